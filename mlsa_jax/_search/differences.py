"""When a search measures the spacing of its differences, which it takes where autodiff cannot be trusted.

The rule itself is in `_linearize/spacing.py`. A pilot applies it at its start, and again wherever it comes to rest far
from there. The stages then only narrow the spacing as their draws grow.
"""

import dataclasses

import numpy as np

from .._linearize.spacing import RUNG, narrowed
from .._problem.arrays import positive
from .._sampling.reach import least_step
from .answer import ThetaAnswer
from .goals import ThetaGoal
from .pilot import Pilot
from .scale import Axes, usable
from .state import SearchState

_RARE = 30  # a kurtosis at which a first pilot has fewer than ten of the events that carry the variance


def by_differences(goal: ThetaGoal, state: SearchState) -> SearchState:
    """Return the state whose next pilot takes differences. Any positive spacing says so, until that measures one."""
    return dataclasses.replace(state, spacing=usable(goal, state.scale))


def measured_spacing(goal: ThetaGoal, x: np.ndarray, count: np.ndarray, n: int, scale: np.ndarray) -> np.ndarray:
    """Return the spacing at x for these draws. A component that f does not respond to has its scale.

    Where no step was linear, as on a plateau beside a cliff, a difference over the cliff would feign a slope. So it
    stays short of it, and leaves the cliff to a bracket. Where f has no linear term at all, as at a triple root, it
    spans a part of the reach.
    """
    axes = Axes(goal)
    ladder = axes.climb(x, count, n, scale, on_residual=False)
    linearity = ladder.linearity
    otherwise = np.maximum(linearity.range / RUNG, ladder.reach.step / RUNG**2)
    steps = np.where(linearity.is_found, linearity.spacing(count[0] * goal.draws.points[0]), otherwise)
    spacing = axes.by_component(steps * ladder.is_felt)
    return np.maximum(np.where(spacing > 0, spacing, usable(goal, scale)), least_step(x, goal.draws.eps))


def respace(goal: ThetaGoal, model: Pilot, x: np.ndarray, scale: np.ndarray) -> float:
    """Measure a pilot's spacing at x, unless it was measured nearby. Return the largest factor that it changed by."""
    if not (model.adapts and model.uses_differences):
        return 1.0
    if model.spaced_at is not None and (np.abs(x - model.spaced_at) <= model.spacing).all():
        return 1.0
    before = model.spacing
    guess = scale if model.spaced_at is None else before
    model.spacing = measured_spacing(goal, x, model.count, model.n, guess)
    model.spaced_at = x
    return float(np.max([model.spacing / before, before / model.spacing]))


def next_spacing(goal: ThetaGoal, spacing: np.ndarray, answer: ThetaAnswer, growth: float) -> np.ndarray:
    """Return the spacing for a pool that is to grow by this factor. It only narrows, and zeros stay zeros.

    A pilot may have had too few rare events to find the reach, which the pool knows better. Draws that jump do so by
    about sqrt(kurtosis) spreads. So the reach, over which a quarter of those events come or go, is the move that
    changes f by a spread, over 4 sqrt(kurtosis).
    """
    if not spacing.any():
        return spacing
    at, jacobian, step, _ = answer.located
    pool = answer.pool
    kurtosis = pool.kurtosis[0].max()
    if jacobian.is_matrix:  # each component has that of the outputs which its error comes from
        shares = step.gain(np.diag(np.sqrt(pool.variance[0]))) ** 2
        kurtosis = pool.kurtosis[0] @ shares / positive(shares.sum(axis=0))
    reach = goal.theta_noise(at, jacobian, step) * np.sqrt(pool.count[0] / np.maximum(kurtosis, 1)) / 4
    is_rare = (kurtosis > _RARE) & (step.overshoot == 0) & (reach > 0)
    within_reach = np.where(is_rare, np.maximum(reach, spacing / RUNG**2), spacing)
    return np.minimum(narrowed(spacing, growth, at.x, goal.draws.eps), within_reach)


def is_past_reach(goal: ThetaGoal, spacing: np.ndarray, answer: ThetaAnswer) -> bool:
    """Say whether differences span more than a ladder would let them, by the reach that the pool shows."""
    return bool((RUNG * next_spacing(goal, spacing, answer, growth=1) < spacing).any())
