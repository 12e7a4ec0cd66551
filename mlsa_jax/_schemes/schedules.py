"""Schedules: functions of the step n = 1, 2, ..., such as the paper's gamma_n, sigma_n, epsilon_n and b_n.

Any function of n is a schedule, and a number stands for a constant one. The host evaluates a schedule for many steps
at once, so the compiled loop sees only a table of values. `Power` is the kind that the paper's theorems speak of, and
the only one whose exponent can be checked against them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._jax import meshes
from .._jax.trees import Array, is_traced, namespace, pytree
from .._problem.data import plain_leaf

Schedule = Callable[[Any], Any]
"""A function of one step n, or of an array of steps."""


@pytree
@dataclasses.dataclass(frozen=True)
class Power:
    """The schedule scale * n**exponent. Either number may be traced."""

    scale: float | jax.Array
    exponent: float | jax.Array

    def __call__(self, n: Array) -> Array:
        """Return the value at a step, or at each of an array of steps."""
        return self.scale * (1.0 * n) ** self.exponent  # NumPy takes no negative power of an integer


def power(scale: Any, exponent: Any) -> Power:
    """Return the schedule scale * n**exponent.

    >>> power(0.5, -1)(4)
    0.125
    """
    schedule = Power(_one_number(scale, "scale"), _one_number(exponent, "exponent"))
    if not is_traced(scale) and scale <= 0:
        raise ValueError(f"The scale of a power schedule must be positive, not {scale}.")
    return schedule


def _one_number(value: Any, name: str) -> float | jax.Array:
    """Check that an argument of `power` is one finite number, and return it as a float unless it is traced."""
    subject = f"The {name} of a power schedule"
    plain_leaf(value, subject)
    if np.ndim(value) != 0 or isinstance(value, str) or not hasattr(value, "__float__"):
        raise TypeError(f"{subject} must be one number, not {value!r}.")
    if is_traced(value):
        return value
    if not np.isfinite(value):
        raise ValueError(f"{subject} must be finite, not {value}.")
    return float(value)


def as_schedule(schedule: Any, name: str) -> Schedule:
    """Return the caller's argument `name` as a schedule. A number stands for a constant one."""
    if callable(schedule):
        return schedule
    try:
        return power(schedule, 0)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be a positive number or a function of n, such as power(1, -1).") from error


def evaluate(schedule: Schedule, n: np.ndarray, name: str) -> Array:
    """Return the values at the steps n of the schedule that the caller gave as `name`, checked.

    They are traced only if the schedule's own constants are. Otherwise they are float64, or float32 if the schedule
    gave that, which tells the plan how far rounding may have moved them.
    """
    is_from_optax = (getattr(schedule, "__module__", None) or "").startswith("optax")
    argument = (n - 1).astype(np.int32) if is_from_optax else n.astype(np.float64)  # optax counts from 0
    values = meshes.value_of(lambda: _values_at(schedule, argument))
    if values.shape != n.shape:
        raise ValueError(f"{name} must give one number for each n, but gave shape {values.shape[1:]}.")
    if is_traced(values):
        return values
    if values.dtype != np.float32:
        values = values.astype(np.float64)

    may_be_zero = is_from_optax and name == "step_size"  # warm-ups start at 0, and decays end there
    is_too_small = values < 0 if may_be_zero else values <= 0
    is_bad = is_too_small | ~np.isfinite(values)
    if is_bad.any():
        raise ValueError(
            f"{name} is {values[is_bad][0]} at n = {n[is_bad][0]}. "
            "A schedule must be positive and finite for n = 1, 2, ..."
        )
    return values


def _values_at(schedule: Schedule, steps: np.ndarray) -> Array:
    """Call a schedule on all the steps at once, or on one at a time if it was written for that."""
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        try:
            values = schedule(steps)
            return namespace(values).broadcast_to(values, steps.shape)
        except (TypeError, ValueError, IndexError):
            one_by_one = [schedule(int(step)) for step in steps]
            return namespace(one_by_one).asarray(one_by_one)
