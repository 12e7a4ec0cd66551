"""Running functionals of a path, each kept in one number."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from .._jax.tracing import Traced, trace
from .._jax.trees import pytree, static
from .._problem.data import plain_leaf
from . import _calls
from ._dynamics import Form, State


class Segment(NamedTuple):
    """An observed quantity over one step, taken to be a Brownian bridge."""

    first: jax.Array
    last: jax.Array
    dt: jax.Array
    variance: Any = None  # of the motion over the step. Only a bridged functional gets this and the next
    exponential: Any = None  # a standard exponential draw


@dataclasses.dataclass(frozen=True)
class Functional:
    of: Callable[[Any], jax.Array] | None
    bridged: ClassVar[bool] = True

    def tracker(self, form: Form, x0: State, inputs: tuple[Any, ...]) -> "Tracker":
        """At this theta and these args."""
        return Tracker(self._observer(form, x0), None, dataclasses.replace(self, of=None))

    def _observer(self, form: Form, x0: State) -> Traced:
        return trace(lambda x: self._observe(form.join(x)), x0)

    def _observe(self, x: Any) -> jax.Array:
        value = x if self.of is None else self.of(x)
        if getattr(value, "shape", None) != ():
            raise ValueError(
                "A running functional follows one number. For a system give of=, such as of=lambda x: x[0]."
            )
        return value

    def start(self, first: jax.Array) -> jax.Array:
        return first

    def change(self, value: jax.Array, segment: Segment, barrier: Any) -> jax.Array:
        raise NotImplementedError

    def finish(self, value: jax.Array, time: jax.Array) -> jax.Array:
        return value


@pytree
@dataclasses.dataclass(frozen=True)
class Tracker:
    """A functional with all that the user gave it traced."""

    observe: Traced
    barrier: Any
    rule: Functional = static()


@dataclasses.dataclass(frozen=True)
class _Mean(Functional):
    bridged = False

    def start(self, first: jax.Array) -> jax.Array:
        return jnp.zeros_like(first)

    def change(self, value: jax.Array, segment: Segment, barrier: Any) -> jax.Array:
        return segment.dt * (segment.first + segment.last) / 2

    def finish(self, value: jax.Array, time: jax.Array) -> jax.Array:
        return value / time


@dataclasses.dataclass(frozen=True)
class _Extremum(Functional):
    sign: int

    def change(self, value: jax.Array, segment: Segment, barrier: Any) -> jax.Array:
        rise = segment.last - segment.first
        reach = jnp.sqrt(jnp.maximum(rise**2 + 2 * segment.variance * segment.exponential, jnp.finfo(rise.dtype).tiny))
        return self.sign * jnp.maximum(self.sign * (segment.first - value + rise / 2) + reach / 2, 0)


@dataclasses.dataclass(frozen=True)
class _Survival(Functional):
    barrier: Any
    sign: int

    def tracker(self, form: Form, x0: State, inputs: tuple[Any, ...]) -> Tracker:
        barrier = plain_leaf(_calls.value(self.barrier, "barrier", inputs), "barrier")
        return Tracker(self._observer(form, x0), jnp.asarray(barrier), _Survival(None, None, self.sign))

    def start(self, first: jax.Array) -> jax.Array:
        return jnp.ones_like(first)

    def change(self, value: jax.Array, segment: Segment, barrier: Any) -> jax.Array:
        barrier = barrier.astype(value.dtype)
        first, last = (jnp.maximum(self.sign * (end - barrier), 0) for end in (segment.first, segment.last))
        variance = jnp.maximum(segment.variance, first * last / 40 + jnp.finfo(value.dtype).tiny ** 0.4)
        return -value * jnp.exp(-2 * first * last / variance)

    def finish(self, value: jax.Array, time: jax.Array) -> jax.Array:
        return jnp.maximum(value, 0)


def mean(of: Callable[[Any], jax.Array] | None = None) -> Functional:
    """For `sde(track=)`: the mean over time of the state, or of the number `of(x)`, by the trapezoidal rule."""
    return _Mean(of)


def minimum(of: Callable[[Any], jax.Array] | None = None) -> Functional:
    """For `sde(track=)`: the least value so far, drawn from the Brownian bridge between the grid's points."""
    return _Extremum(of, -1)


def maximum(of: Callable[[Any], jax.Array] | None = None) -> Functional:
    """For `sde(track=)`: the greatest value so far, drawn from the Brownian bridge between the grid's points."""
    return _Extremum(of, 1)


def survival(*, above: Any = None, below: Any = None, of: Callable[[Any], jax.Array] | None = None) -> Functional:
    """For `sde(track=)`: the probability, given the grid's points, of having stayed above or below a barrier.

    Multiply the payoff by it. The barrier is a number or a function of (theta, *args). For two barriers, track two.
    """
    if (above is None) == (below is None):
        raise ValueError("survival takes one barrier, as above= or below=. For two, track two and multiply them.")
    return _Survival(of, below, -1) if above is None else _Survival(of, above, 1)
