"""Checks of plain arguments, shared by the entry points."""

import contextlib
import math
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from .data import plain_leaf
from .trees import is_traced


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """An error gets a note of where in the user's input it arose."""
    try:
        yield
    except Exception as error:
        error.add_note(f"This was in {place}.")
        raise


def positive(value: Any, name: str, *, above: float = 0.0, infinite: bool = False) -> float:
    if is_traced(value):
        raise TypeError(f"{name} is traced, but the host plans with it. Give a plain number.")
    value = plain_leaf(value, name)
    if isinstance(value, bool | str) or np.ndim(value) != 0 or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not (float(value) > above and (infinite or math.isfinite(value))):
        raise ValueError(f"{name} must be a finite number above {above:g}, not {value}.")
    return float(value)


def whole(value: Any, name: str) -> int:
    if is_traced(value):
        raise TypeError(f"{name} is traced, but it fixes the size of the run. Give a plain integer.")
    plain_leaf(value, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value).is_integer():
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if float(value) < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")
    return int(float(value))
