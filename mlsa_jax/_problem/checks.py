"""Checks of plain arguments, shared by the entry points."""

import contextlib
import math
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._jax.trees import is_traced
from .data import plain_leaf

CORRELATION_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # of an entry, which may have been worked out in float32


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


def check_correlation(correlation: np.ndarray) -> None:
    """Refuse a number outside [-1, 1], and a matrix that is not a correlation. A singular one is allowed."""
    matrix = np.where(np.eye(2), 1, correlation) if correlation.ndim == 0 else correlation
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] and np.isfinite(matrix).all()
    is_unit = is_square and np.allclose(matrix, matrix.T, atol=CORRELATION_ROUNDING) and np.allclose(np.diag(matrix), 1)
    if not is_unit or (correlation.ndim == 0 and abs(correlation) > 1):
        raise ValueError(
            f"correlation must be a number in [-1, 1], or a symmetric matrix with a unit diagonal, not {correlation}."
        )
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -CORRELATION_ROUNDING * len(matrix):
        raise ValueError(
            f"correlation is not positive semi-definite: a combination of the motions would have the variance "
            f"{least:.3g}. Check its entries, or give the nearest correlation matrix."
        )
