"""One step of one path: the change of its state, and of its running functionals.

A fine step has one part of noise. A coarse step has the parts of all the fine steps that it spans, and moves the state
by their sum. A bridged functional can use the parts themselves: it interpolates the coarse path at the fine times, with
the same Brownian increments and exponentials as the fine path, so that the two stay close.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ._dynamics import Dynamics
from ._functionals import Bridge, Segment, Tracker
from ._rounds import StepNoise
from ._state import Noise, State, add, dot


class Path(NamedTuple):
    """Where a path stands, or a change of that."""

    state: State
    tracked: list[jax.Array]  # the running value of each functional


def change_over_step(
    dynamics: Dynamics,
    trackers: Sequence[Tracker],
    path: Path,
    t: jax.Array,
    dt: jax.Array,
    parts: Sequence[StepNoise],
) -> Path:
    """Return the change of a path from t to t + dt. The noise of each part is scaled to its share of the step."""
    x = path.state
    w = add(*(part.w for part in parts))
    dx = dynamics.increment(t, dt, x, w)

    # Interpolating a coarse step keeps the law of one bridged functional, but not the joint law of two.
    may_interpolate = sum(tracker.rule.bridged for tracker in trackers) == 1
    pieces = parts if may_interpolate else parts[:1]
    changes = []
    for i, (tracker, value) in enumerate(zip(trackers, path.tracked, strict=True)):
        whole = Segment(first=tracker.observe(x), last=tracker.observe(add(x, dx)), dt=dt)
        if tracker.rule.bridged:
            loadings = dynamics.loadings(tracker.observe, t, x, like=w)
            noise = [(piece.w, piece.exponentials[i]) for piece in pieces]
            changes.append(_bridged_change(tracker, value, whole, loadings=loadings, w=w, pieces=noise))
        else:
            changes.append(tracker.change(value, whole))
    return Path(dx, changes)


def _bridged_change(
    tracker: Tracker,
    value: jax.Array,
    whole: Segment,
    *,
    loadings: Noise,
    w: Noise,
    pieces: Sequence[tuple[Noise, jax.Array | None]],
) -> jax.Array:
    """Return the change of a bridged functional over a step, which is cut into equal pieces.

    Within the step the observed number is taken to be a straight line plus `loadings` times the Brownian motion, whose
    increment is `w` in all. Each piece has its own Brownian increment and exponential draw. The last piece ends where
    the step does, so its increment is not read.
    """
    count = len(pieces)
    trend = whole.last - whole.first - dot(loadings, w)
    change = jnp.zeros_like(value)
    left = whole.first
    for number, (piece_w, exponential) in enumerate(pieces, start=1):
        assert exponential is not None
        right = whole.last if number == count else left + trend / count + dot(loadings, piece_w)
        length = whole.dt / count
        variance = dot(loadings, loadings) * whole.dt / count
        segment = Segment(left, right, length, Bridge(variance, exponential))
        change = change + tracker.change(value + change, segment)
        left = right
    return change
