"""Compound Poisson jumps, on a grid that holds their times.

Level 1 steps to each point of its grid and to each jump, as in Platen's jump-adapted schemes. Every further level
splits all of those steps. So the fine and the coarse path jump together, between steps, and a scheme keeps its order.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.inspection import note_jumps
from .._jax.loops import repeat_at_least
from .._jax.randomness import require_own_key
from .._jax.tracing import Recording, Traced, shared
from .._jax.trees import is_traced, pytree
from .._problem.data import real_array
from .._sampling.keys import seed_at, wrap
from .._sampling.smoothness import scored
from . import _noise
from ._calls import bound, value
from ._dynamics import Form, PyTree, State, add
from ._grid import Grid
from ._paths import Carry, Path, Stepper

MOST = 8000  # jumps of one path from one output time to the next
_USUAL = 8  # a guess at the most of them in a bucket of paths
_INTERVALS, _ARRIVALS, _SIZES = (np.uint32(2**32 - i) for i in (2, 3, 4))  # counters, far from those of the steps


@dataclasses.dataclass(frozen=True)
class Jumps:
    rate: Any
    size: Callable[..., PyTree]

    def at(self, form: Form, x0: State, times: Any, inputs: tuple[Any, ...]) -> "Jumper":
        """At this theta and these args, for a path with these output times."""
        given = real_array(value(self.rate, "rate", inputs), "The rate of the jumps")
        rate = jnp.asarray(given, form.dtype)
        if rate.ndim:
            raise ValueError(
                f"The rate of the jumps must be one number, but has shape {rate.shape}. For several kinds of jump, add "
                "their rates, and let size choose among them."
            )
        note_jumps(given, times)
        change = bound(self.size, "size", "key, t, x", inputs)
        size = lambda seed, t, x: form.split(change(wrap(seed), t, form.join(x)), "size of a jump")
        recording = Recording(size, np.zeros(2, np.uint32), jax.ShapeDtypeStruct((), form.dtype), x0)
        require_own_key(recording, 0, "The size of the jumps")
        return Jumper(rate, recording.traced())


@pytree
@dataclasses.dataclass(frozen=True)
class Jumper:
    rate: jax.Array
    size: Traced  # of a seed, the time and the state


def _wait(key: _noise.Words, number: jax.Array, dtype: Any) -> jax.Array:
    return _noise.exponential(_noise.threefry(key, _ARRIVALS, number)[0], dtype)


def _count(key: _noise.Words, expected: jax.Array) -> jax.Array:
    """The arrivals of a Poisson process of rate 1 before the time `expected`, or one more than the most allowed."""
    going = lambda state: (state[1] < expected) & (state[0] <= MOST)
    arrive = lambda state: (state[0] + 1, state[1] + _wait(key, state[0] + 1, expected.dtype))
    return jax.lax.while_loop(going, arrive, (jnp.int32(0), _wait(key, jnp.int32(0), expected.dtype)))[0]


def _likelihood_ratio(expected: jax.Array, held: jax.Array, count: jax.Array) -> jax.Array:
    """Of so many jumps, against the mean with which they were drawn. It is 1, and its derivatives are the rate's.

    It is NaN for a mean that is not valid. At a mean of 0 no jump is ever seen, so the derivative is NaN there.
    """
    change = expected - held
    ratio = jnp.exp(count.astype(held.dtype) * jnp.log1p(change / jnp.where(held > 0, held, 1)) - change)
    return jnp.where(count > MOST, jnp.nan, ratio) + 0 * jnp.sqrt(expected)


@shared
def simulate_with_jumps(
    stepper: Stepper, jumper: Jumper, grid: Grid, times: jax.Array, level: Any
) -> tuple[list[Path], jax.Array]:
    """The paths at the times, and the weight of their payoffs. The level may be traced."""
    dtype, blocks, gaps = stepper.dynamics.dtype, stepper.blocks(1, level), grid.gaps(times)

    def interval(carry: Carry, where: tuple[jax.Array, ...]) -> tuple[Carry, Any]:
        number, start, gap, cells = where
        key = _noise.threefry(stepper.key, _INTERVALS, number)
        own, held = dataclasses.replace(stepper, key=key), scored(jumper.rate * gap)
        count, mean = _count(key, held), jnp.where(held > 0, held, 1)

        def piece(i: jax.Array, state: Any) -> Any:
            """Up to the next point of the grid or the next jump. Places are fractions of the interval.

            The noise follows i, so a path changes little when a jump passes a point of the grid.
            """
            carry, place, jumped, arrival = state
            edge = (i + 1 - jumped).astype(dtype) / cells.astype(dtype)
            is_jump = (jumped < count) & ((arrival / mean < edge) | (i + 1 - jumped == cells))
            is_left, end = i < cells + count, jnp.where(is_jump, jnp.minimum(arrival / mean, edge), edge)
            length = gap * jnp.maximum(end - place, jnp.finfo(dtype).eps)
            base, moved = own.cross(carry, i, start + gap * place, length, blocks)
            seed, t = seed_at(key, _SIZES, jumped), start + gap * end
            sizes = [
                (
                    [jnp.where(is_jump, part, 0) for part in jumper.size(seed, t, x)],
                    jax.tree.map(jnp.zeros_like, values),
                )
                for x, values in own.paths((base, moved))
            ]
            arrival += jnp.where(is_jump, _wait(key, jumped + 1, dtype), 0)
            new = (base, add(moved, own.packed(sizes))), end, jumped + is_jump.astype(jnp.int32), arrival
            return jax.tree.map(lambda a, b: jnp.where(is_left, a, b), new, state)

        state = carry, jnp.zeros((), dtype), jnp.int32(0), _wait(key, jnp.int32(0), dtype)
        carry = repeat_at_least(piece, cells + count, max(grid.steps) + _USUAL, max(grid.steps) + MOST, state)[0]
        return carry, (stepper.paths(carry), _likelihood_ratio(jumper.rate * gap, held, count))

    where = jnp.arange(len(gaps), dtype=jnp.int32), times.reshape(-1) - gaps, gaps, jnp.array(grid.steps, jnp.int32)
    paths, ratios = jax.lax.scan(interval, stepper.origin(), where)[1]
    return jax.tree.map(lambda leaf: leaf if times.ndim else leaf[0], paths), jnp.prod(ratios)


def check_jumps(given: Any, times: Any) -> None:
    if given is not None and not isinstance(given, Jumps):
        raise TypeError(f"jumps must be made by levels.jumps(rate, size), not {given!r}.")
    if given is None or callable(given.rate) or callable(times) or is_traced((given.rate, times)):
        return
    if (expected := given.rate * np.diff(np.atleast_1d(np.asarray(times, float)), prepend=0).max()) > 0.9 * MOST:
        raise ValueError(
            f"{expected:.3g} jumps are expected from one output time to the next, but a path can take {MOST} there. "
            "Add output times, or replace the small jumps by a diffusion."
        )


def jumps(rate: Any, size: Callable[..., PyTree]) -> Jumps:
    """For `sde(jumps=)`: compound Poisson jumps, which the fine and the coarse path share.

    Nothing is compensated: put that in the drift. The rate and the law of the sizes may depend on theta.

    Args:
        rate: The expected jumps in a unit of time: a number, or `rate(theta, *args)`.
        size: `size(key, t, x, theta, *args)` draws the *change* of x at a jump, from the state just before it.

    >>> crash = levels.jumps(0.5, lambda key, t, s, theta: -0.2 * jax.random.uniform(key) * s)
    >>> drift, diffusion = lambda t, s, theta: 0.05 * s, lambda t, s, theta: theta * s
    >>> sampler = levels.sde(drift, diffusion, lambda s, theta: s, x0=1.0, times=1.0, jumps=crash)
    """
    if not callable(size):
        raise TypeError(f"size must be a function (key, t, x, theta, *args) that gives the change of x, not {size!r}.")
    if not (callable(rate) or is_traced(rate)):
        number = real_array(rate, "rate")
        if number.ndim or not 0 <= number < np.inf:
            raise ValueError(f"rate must be one finite number from 0 up, or a function (theta, *args), not {rate!r}.")
        rate = float(number)
    return Jumps(rate, size)
