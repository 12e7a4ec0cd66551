"""Schedules: functions of the step n = 1, 2, ..."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._jax import meshes
from .._jax.trees import Array, is_traced, namespace, pytree
from .._problem.data import plain_leaf

Schedule = Callable[[Any], Any]


@pytree
@dataclasses.dataclass(frozen=True)
class Power:
    scale: Any
    exponent: Any

    def __call__(self, n: Any) -> Any:
        return self.scale * (1.0 * n) ** self.exponent


def power(scale: Any, exponent: Any) -> Power:
    """The schedule scale * n**exponent.

    >>> power(0.5, -1)(4)
    0.125
    """
    for name, value in (("scale", scale), ("exponent", exponent)):
        plain_leaf(value, f"The {name} of a power schedule")
        if np.ndim(value) != 0 or isinstance(value, str) or not hasattr(value, "__float__"):
            raise TypeError(f"The {name} of a power schedule must be one number, not {value!r}.")
        if not is_traced(value) and not np.isfinite(value):
            raise ValueError(f"The {name} of a power schedule must be finite, not {value}.")
    if not is_traced(scale) and scale <= 0:
        raise ValueError(f"The scale of a power schedule must be positive, not {scale}.")
    return Power(*(value if is_traced(value) else float(value) for value in (scale, exponent)))


def as_schedule(schedule: Any, name: str) -> Schedule:
    """A number stands for a constant schedule."""
    if callable(schedule):
        return schedule
    try:
        return power(schedule, 0)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be a positive number or a function of n, such as power(1, -1).") from error


def evaluate(schedule: Schedule, n: np.ndarray, name: str) -> Array:
    """The values at the steps n, checked. They are traced only if the schedule's own constants are."""
    from_optax = (getattr(schedule, "__module__", None) or "").startswith("optax")
    argument = (n - 1).astype(np.int32) if from_optax else n.astype(np.float64)  # optax counts from 0

    def table() -> Array:
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            try:
                values = schedule(argument)
                return namespace(values).broadcast_to(values, n.shape)
            except (TypeError, ValueError, IndexError):  # written for one n at a time
                each = [schedule(int(i)) for i in argument]
                return namespace(each).asarray(each)

    values = meshes.value_of(table)
    if values.shape != n.shape:
        raise ValueError(f"{name} must give one number for each n, but gave shape {values.shape[1:]}.")
    if is_traced(values):
        return values
    values = values if values.dtype == np.float32 else values.astype(np.float64)
    may_rest = from_optax and name == "step_size"  # warm-ups start at 0, and decays end there
    bad = ~np.isfinite(values) | (values < 0 if may_rest else values <= 0)
    if bad.any():
        raise ValueError(
            f"{name} is {values[bad][0]} at n = {n[bad][0]}. A schedule must be positive and finite for n = 1, 2, ..."
        )
    return values
