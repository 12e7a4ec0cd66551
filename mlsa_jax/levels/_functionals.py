"""Running functionals of a path, each kept in one number.

A functional follows one observed number, the state itself or `of(x)`. At each step it is shown a `Segment`, and answers
with the change of its value, so that it is summed with the same compensation as the state.

Between two points of the grid the observed number is taken to be a Brownian bridge, whose extremes have a known law.
For a bridge from a to b whose motion has the variance v over the step, and a level m beyond both ends, the chance of
reaching m is exp(-2 (m - a) (m - b) / v). `survival` uses this chance itself, and the extrema invert it.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from .._jax.tracing import Traced, trace
from .._jax.trees import PyTree, pytree, static
from .._problem.data import plain_leaf
from ._calls import Inputs
from ._state import State, StateLayout

# The chance of a crossing is never taken to be below exp(-80). That is still a normal number in float32, and is lost
# beside 1 in float64. The bound keeps the exponent finite where the motion has no variance.
_LARGEST_EXPONENT = 80

Observable = Callable[[PyTree], jax.Array]


class Bridge(NamedTuple):
    """What a bridged functional needs to know of a step, besides its ends."""

    variance: jax.Array  # of the observed number's motion over the step
    exponential: jax.Array  # a standard exponential draw


class Segment(NamedTuple):
    """The observed number over one step of the length dt."""

    first: jax.Array
    last: jax.Array
    dt: jax.Array
    bridge: Bridge | None = None  # only a bridged functional gets one


@dataclasses.dataclass(frozen=True)
class Functional(abc.ABC):
    """A running functional of the number `of(x)`, or with no `of` of the state itself."""

    of: Observable | None
    bridged: ClassVar[bool] = True  # whether it looks between the points of the grid

    def tracker(self, layout: StateLayout, x0: State, inputs: Inputs) -> "Tracker":
        """Return this functional at one theta, ready to follow the parts of a state."""
        return Tracker(self._observer(layout, x0), barrier=None, rule=dataclasses.replace(self, of=None))

    def _observer(self, layout: StateLayout, x0: State) -> Traced:
        """Return the observed number as a traced function of the state's parts."""

        def observe(parts: State) -> jax.Array:
            """Return the observed number, and refuse anything that is not one."""
            x = layout.join(parts)
            observed = x if self.of is None else self.of(x)
            if getattr(observed, "shape", None) != ():
                raise ValueError(
                    "A running functional follows one number. For a system give of=, such as of=lambda x: x[0]."
                )
            return observed

        return trace(observe, x0)

    def start(self, first: jax.Array) -> jax.Array:
        """Return the running value at time 0, where the observed number is `first`."""
        return first

    @abc.abstractmethod
    def change(self, value: jax.Array, segment: Segment, barrier: jax.Array | None) -> jax.Array:
        """Return the change of the running value over a segment."""

    def finish(self, value: jax.Array, time: jax.Array) -> jax.Array:
        """Return what the payoff gets, from the running value at an output time."""
        return value


@pytree
@dataclasses.dataclass(frozen=True)
class Tracker:
    """A functional at one theta. All that the user gave it is data, so that equal rules share a trace of the paths."""

    observe: Traced  # of the state's parts
    barrier: jax.Array | None
    rule: Functional = static()  # with nothing of the user's left in it

    def start(self, x0: State) -> jax.Array:
        """Return the running value at time 0."""
        return self.rule.start(self.observe(x0))

    def change(self, value: jax.Array, segment: Segment) -> jax.Array:
        """Return the change of the running value over a segment."""
        return self.rule.change(value, segment, self.barrier)


@dataclasses.dataclass(frozen=True)
class _Mean(Functional):
    """The mean over time. The running value is the integral."""

    bridged = False

    def start(self, first: jax.Array) -> jax.Array:
        """Return 0, the integral over no time."""
        return jnp.zeros_like(first)

    def change(self, value: jax.Array, segment: Segment, barrier: jax.Array | None) -> jax.Array:
        """Return the integral over the segment, by the trapezoidal rule."""
        return segment.dt * (segment.first + segment.last) / 2

    def finish(self, value: jax.Array, time: jax.Array) -> jax.Array:
        """Return the integral over the time that has passed."""
        return value / time


@dataclasses.dataclass(frozen=True)
class _Extremum(Functional):
    """The greatest value so far, or the least."""

    sign: int  # 1 for the maximum, and -1 for the minimum

    def change(self, value: jax.Array, segment: Segment, barrier: jax.Array | None) -> jax.Array:
        """Return how far the bridge passes the extremum so far.

        With a standard exponential E, the bridge's own extremum lies sqrt((b - a)**2 + 2 v E) / 2 from (a + b) / 2.
        """
        assert segment.bridge is not None
        variance, exponential = segment.bridge
        rise = segment.last - segment.first
        squared_reach = rise**2 + 2 * variance * exponential
        # The floor keeps the root's derivative finite for a path that stands still.
        reach = jnp.sqrt(jnp.maximum(squared_reach, jnp.finfo(rise.dtype).tiny))
        midpoint_excess = self.sign * (segment.first - value + rise / 2)
        return self.sign * jnp.maximum(midpoint_excess + reach / 2, 0)


@dataclasses.dataclass(frozen=True)
class _Survival(Functional):
    """The probability, given the grid's points, that the path has stayed on one side of a barrier."""

    barrier: Any  # a number, or a function of (theta, *args)
    sign: int  # 1 to stay above it, and -1 to stay below

    def tracker(self, layout: StateLayout, x0: State, inputs: Inputs) -> Tracker:
        """Return this functional at one theta, with the barrier's value there."""
        barrier = plain_leaf(inputs.value_of(self.barrier, "barrier"), "barrier")
        rule = dataclasses.replace(self, of=None, barrier=None)
        return Tracker(self._observer(layout, x0), jnp.asarray(barrier), rule)

    def start(self, first: jax.Array) -> jax.Array:
        """Return 1. A path that starts beyond the barrier loses it in its first step."""
        return jnp.ones_like(first)

    def change(self, value: jax.Array, segment: Segment, barrier: jax.Array | None) -> jax.Array:
        """Return minus the probability of surviving up to the segment, and of crossing within it."""
        assert barrier is not None and segment.bridge is not None
        barrier = barrier.astype(value.dtype)
        first_distance = jnp.maximum(self.sign * (segment.first - barrier), 0)
        last_distance = jnp.maximum(self.sign * (segment.last - barrier), 0)
        return -value * _crossing_chance(first_distance * last_distance, segment.bridge.variance)

    def finish(self, value: jax.Array, time: jax.Array) -> jax.Array:
        """Return the probability, which rounding may have taken just below 0."""
        return jnp.maximum(value, 0)


def _crossing_chance(distances: jax.Array, variance: jax.Array) -> jax.Array:
    """Return exp(-2 distances / variance), the chance that a Brownian bridge reaches a barrier.

    `distances` is the product of its two ends' distances from the barrier, and is 0 if either lies beyond it. The
    chance is then 1, even with no variance. A NaN in either gives NaN.
    """
    least_variance = distances / (_LARGEST_EXPONENT / 2)
    has_crossed = least_variance < jnp.finfo(least_variance.dtype).tiny
    # The 1 is never seen. It keeps 0 / 0 out of the derivative of the branch that is not taken.
    divisor = jnp.where(has_crossed, 1, jnp.maximum(variance, least_variance))
    return jnp.where(has_crossed, 1, jnp.exp(_ratio(-2 * distances, divisor)))


def _ratio(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    """Return numerator / denominator, with derivatives that stay in range whatever the unit of the two.

    JAX's own rule squares the denominator. For a variance that is a fourth power of the state's unit, which leaves the
    range of float32 at about 1e-9 and 1e9. So both are first measured in the denominator's present value.
    """
    unit = jax.lax.stop_gradient(denominator)
    return (numerator / unit) * (denominator / unit) ** -1


def mean(of: Observable | None = None) -> Functional:
    """For `sde(track=)`: the mean over time of the state, or of the number `of(x)`, by the trapezoidal rule."""
    return _Mean(of)


def minimum(of: Observable | None = None) -> Functional:
    """For `sde(track=)`: the least value so far, drawn from the Brownian bridge between the grid's points."""
    return _Extremum(of, sign=-1)


def maximum(of: Observable | None = None) -> Functional:
    """For `sde(track=)`: the greatest value so far, drawn from the Brownian bridge between the grid's points."""
    return _Extremum(of, sign=1)


def survival(*, above: Any = None, below: Any = None, of: Observable | None = None) -> Functional:
    """For `sde(track=)`: the probability, given the grid's points, of having stayed above or below a barrier.

    Multiply the payoff by it. The barrier is a number or a function of (theta, *args). For two barriers, track two.
    """
    if (above is None) == (below is None):
        raise ValueError("survival takes one barrier, as above= or below=. For two, track two and multiply them.")
    if above is None:
        return _Survival(of, barrier=below, sign=-1)
    return _Survival(of, barrier=above, sign=1)
