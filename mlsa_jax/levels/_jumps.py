"""Compound Poisson jumps, on a grid that holds their times.

Level 1 steps to each point of its grid and to each jump, as in Platen's jump-adapted schemes. Every further level
splits all of those steps. So the fine and the coarse path jump together, between steps, and a scheme keeps its order.

Each interval between output times has a Poisson process of rate 1, on a clock that runs from 0 to the interval's
expected number of jumps. The jumps are drawn with that number held fixed for autodiff, since their count is a step
function of it. A likelihood ratio, whose value is 1, weighs the payoff and supplies the derivative instead.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._jax.inspection import note_jumps
from .._jax.loops import repeat_at_least
from .._jax.randomness import require_own_key
from .._jax.tracing import Recording, Traced, shared
from .._jax.trees import Array, PyTree, is_traced, pytree
from .._problem.data import real_array
from .._sampling.keys import Words, seed_at, threefry, wrap
from .._sampling.smoothness import scored
from . import _noise
from ._calls import Inputs
from ._grid import Grid, known_intervals
from ._paths import Carry, Cell, Count, Stepper
from ._state import State, StateLayout, add, zeros_like
from ._step import Path

# The most jumps of one path from one output time to the next. Reverse mode needs a bound on the loop.
MOST_JUMPS = 8000

# The most that may be expected there. The limit is then more than nine standard deviations away.
_MOST_EXPECTED = 0.9 * MOST_JUMPS

# A guess at the most jumps that any path of a bucket takes there, for the count of operations.
_USUAL_JUMPS = 8

# The first words of counters, far from those of the steps.
_INTERVAL_KEYS = np.uint32(2**32 - 2)
_WAITS = np.uint32(2**32 - 3)
_SIZE_KEYS = np.uint32(2**32 - 4)


@dataclasses.dataclass(frozen=True)
class Jumps:
    """The jumps as the user gave them to `jumps`."""

    rate: Any  # a number, or a function of (theta, *args)
    size: Callable[..., PyTree]

    def at(self, inputs: Inputs, layout: StateLayout, x0: State, times: Array) -> "JumpLaw":
        """Return the law of the jumps at one theta, for a path with these output times."""
        stated_rate = real_array(inputs.value_of(self.rate, "rate"), "The rate of the jumps")
        rate = jnp.asarray(stated_rate, layout.dtype)
        if rate.ndim:
            raise ValueError(
                f"The rate of the jumps must be one number, but has shape {rate.shape}. For several kinds of jump, add "
                "their rates, and let size choose among them."
            )
        note_jumps(stated_rate, times)
        draw_size = inputs.bind(self.size, "size", "key, t, x")

        def size(seed: jax.Array, t: jax.Array, x: State) -> State:
            """Return the change of the state at a jump, in parts."""
            return layout.split(draw_size(wrap(seed), t, layout.join(x)), "size of a jump")

        recording = Recording(size, np.zeros(2, np.uint32), jax.ShapeDtypeStruct((), layout.dtype), x0)
        require_own_key(recording, 0, "The size of the jumps")
        return JumpLaw(rate, recording.traced())


@pytree
@dataclasses.dataclass(frozen=True)
class JumpLaw:
    """The jumps at one theta."""

    rate: jax.Array  # in a unit of time
    size: Traced  # of a seed, the time and the state's parts


class _Interval(NamedTuple):
    """The time from one output time to the next."""

    number: jax.Array
    start: jax.Array
    length: jax.Array
    steps: jax.Array  # of level 1's grid, without the jumps


class _Arrivals(NamedTuple):
    """The Poisson process of one interval."""

    key: Words
    total: jax.Array  # the number of its jumps in the interval
    span: jax.Array  # the length of the interval on its clock, or 1 if that is 0 and so nothing arrives


class _Progress(NamedTuple):
    """How far the paths have come through an interval."""

    carry: Carry
    place: jax.Array  # as a fraction of the interval
    jumps_taken: jax.Array
    next_arrival: jax.Array  # on the clock of the Poisson process


def _wait(key: Words, number: ArrayLike, dtype: np.dtype) -> jax.Array:
    """Return the wait of a Poisson process of rate 1 for its arrival with this number, counted from 0."""
    word, _ = threefry(key, _WAITS, number)
    return _noise.exponential(word, dtype)


def _count_arrivals(key: Words, expected: jax.Array) -> jax.Array:
    """Return the arrivals of a Poisson process of rate 1 before the time `expected`, or `MOST_JUMPS` + 1 if more."""

    def is_within(state: tuple[jax.Array, jax.Array]) -> jax.Array:
        """Say whether the next arrival counts."""
        count, arrival = state
        return (arrival < expected) & (count <= MOST_JUMPS)

    def arrive(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Count an arrival, and find the next."""
        count, arrival = state
        return count + 1, arrival + _wait(key, count + 1, expected.dtype)

    count, _ = jax.lax.while_loop(is_within, arrive, (jnp.int32(0), _wait(key, jnp.int32(0), expected.dtype)))
    return count


def _likelihood_ratio(expected: jax.Array, held: jax.Array, count: jax.Array) -> jax.Array:
    """Return the Poisson probability of a count at the mean `expected`, over that at the mean `held`.

    The two means have one value, and only `expected` has a derivative. So the ratio is 1, and its derivatives are those
    that the rate gives. It is NaN for too many jumps, and for a mean that is not valid. At a mean of 0 no jump is ever
    seen, so the derivative is NaN there.
    """
    change = expected - held
    log_ratio = count.astype(held.dtype) * jnp.log1p(change / jnp.where(held > 0, held, 1)) - change
    ratio = jnp.exp(log_ratio)
    ratio = jnp.where(count > MOST_JUMPS, jnp.nan, ratio)
    return ratio + 0 * jnp.sqrt(expected)  # the root is NaN below 0, and its derivative is infinite at 0


def _take_piece(
    stepper: Stepper,
    law: JumpLaw,
    interval: _Interval,
    arrivals: _Arrivals,
    blocks: Count,
    i: jax.Array,
    progress: _Progress,
) -> _Progress:
    """Take the paths through the i-th piece of an interval, which ends at the next point of the grid or the next jump.

    The noise follows i, so a path changes little when a jump passes a point of the grid. Paths that have no i-th piece
    stay as they are, since they may run side by side with others that have.
    """
    dtype = stepper.dynamics.dtype
    carry, place, jumps_taken, arrival = progress
    grid_point = (i + 1 - jumps_taken).astype(dtype) / interval.steps.astype(dtype)
    has_jumps_left = jumps_taken < arrivals.total
    comes_first = arrival / arrivals.span < grid_point
    # A jump that rounding puts at the very end of the interval must still be taken.
    is_last_step = i + 1 - jumps_taken == interval.steps
    is_jump = has_jumps_left & (comes_first | is_last_step)
    has_piece = i < interval.steps + arrivals.total
    end = jnp.where(is_jump, jnp.minimum(arrival / arrivals.span, grid_point), grid_point)

    # A step of length 0 has a root with no derivative. The floor is a fraction of the interval.
    length = interval.length * jnp.maximum(end - place, jnp.finfo(dtype).eps)
    carry = stepper.cross(carry, Cell(i, interval.start + interval.length * place, length), blocks)

    seed = seed_at(arrivals.key, _SIZE_KEYS, jumps_taken)
    t = interval.start + interval.length * end
    changes = []
    for path in stepper.paths(carry):
        size = [jnp.where(is_jump, part, 0) for part in law.size(seed, t, path.state)]
        changes.append(Path(size, zeros_like(path.tracked)))
    arrival = arrival + jnp.where(is_jump, _wait(arrivals.key, jumps_taken + 1, dtype), 0)
    carry = Carry(carry.base, add(carry.pending, stepper.packed(changes)))

    advanced = _Progress(carry, end, jumps_taken + is_jump.astype(jnp.int32), arrival)
    return jax.tree.map(lambda new, old: jnp.where(has_piece, new, old), advanced, progress)


@shared
def simulate_with_jumps(
    stepper: Stepper, law: JumpLaw, grid: Grid, times: jax.Array, level: Count
) -> tuple[list[Path], jax.Array]:
    """Return the paths of one draw at the output times, as `simulate` does, and the weight of their payoffs."""
    dtype = stepper.dynamics.dtype
    blocks = stepper.rounds.blocks(1, level)  # each piece is one step of level 1
    lengths = grid.intervals(times)

    def cross_interval(carry: Carry, interval: _Interval) -> tuple[Carry, tuple[list[Path], jax.Array]]:
        """Cross an interval, and record the paths at its end and its likelihood ratio."""
        key = threefry(stepper.key, _INTERVAL_KEYS, interval.number)
        held = scored(law.rate * interval.length)
        arrivals = _Arrivals(key, total=_count_arrivals(key, held), span=jnp.where(held > 0, held, 1))
        own_stepper = dataclasses.replace(stepper, key=key)
        take_piece = functools.partial(_take_piece, own_stepper, law, interval, arrivals, blocks)

        at_start = _Progress(carry, jnp.zeros((), dtype), jnp.int32(0), _wait(key, jnp.int32(0), dtype))
        usual = max(grid.steps) + _USUAL_JUMPS
        limit = max(grid.steps) + MOST_JUMPS
        carry = repeat_at_least(take_piece, interval.steps + arrivals.total, usual, limit, at_start).carry
        return carry, (stepper.paths(carry), _likelihood_ratio(law.rate * interval.length, held, arrivals.total))

    intervals = _Interval(
        number=jnp.arange(len(lengths), dtype=jnp.int32),
        start=times.reshape(-1) - lengths,
        length=lengths,
        steps=jnp.array(grid.steps, jnp.int32),
    )
    _, recorded = jax.lax.scan(cross_interval, stepper.origin(), intervals)
    paths, ratios = recorded
    if times.ndim == 0:
        paths = jax.tree.map(lambda leaf: leaf[0], paths)
    return paths, jnp.prod(ratios)


def check_jumps(given: object, times: Any) -> None:
    """Refuse a value of `sde(jumps=)` that `jumps` did not make, or whose rate is known to be too high."""
    if given is None:
        return
    if not isinstance(given, Jumps):
        raise TypeError(f"jumps must be made by levels.jumps(rate, size), not {given!r}.")
    lengths = known_intervals(times)
    if lengths is None or callable(given.rate) or is_traced(given.rate):
        return
    expected = given.rate * lengths.max()
    if expected > _MOST_EXPECTED:
        raise ValueError(
            f"{expected:.3g} jumps are expected from one output time to the next, but a path can take {MOST_JUMPS} "
            "there. Add output times, or replace the small jumps by a diffusion."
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
