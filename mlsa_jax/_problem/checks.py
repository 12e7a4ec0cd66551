"""Checks of plain arguments, shared by the entry points.

Each raises a `TypeError` or a `ValueError` that names the argument, before anything is compiled.
"""

import contextlib
import math
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._jax.trees import is_traced
from .data import plain_leaf

# The rounding of one entry of a correlation matrix, which may have been worked out in float32.
CORRELATION_ROUNDING = 4 * float(np.finfo(np.float32).eps)


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Add a note to any error raised inside this context, which says where in the user's input it arose."""
    try:
        yield
    except Exception as error:
        error.add_note(f"This was in {place}.")
        raise


def positive(value: Any, name: str, *, above: float = 0.0, infinite: bool = False) -> float:
    """Return an argument as a float. It must be one concrete number beyond `above`, and finite unless `infinite`."""
    if is_traced(value):
        raise TypeError(f"{name} is traced, but the host plans with it. Give a plain number.")
    value = plain_leaf(value, name)
    if isinstance(value, bool | str) or np.ndim(value) != 0 or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    is_allowed = number > above and (infinite or math.isfinite(number))
    if not is_allowed:
        raise ValueError(f"{name} must be a finite number above {above:g}, not {value}.")
    return number


def whole(value: Any, name: str) -> int:
    """Return an argument as an integer. It must be a concrete whole number of at least 1, such as 3 or 1e6."""
    if is_traced(value):
        raise TypeError(f"{name} is traced, but it fixes the size of the run. Give a plain integer.")
    plain_leaf(value, name)  # refuses a duration, which NumPy counts as an integer
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value).is_integer():
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if float(value) < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")
    return int(float(value))


def _is_symmetric_with_unit_diagonal(matrix: np.ndarray) -> bool:
    """Return whether an array is a finite symmetric matrix with ones on its diagonal, up to rounding."""
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if not is_square or not np.isfinite(matrix).all():
        return False
    return np.allclose(matrix, matrix.T, atol=CORRELATION_ROUNDING) and np.allclose(np.diag(matrix), 1)


def check_correlation(correlation: np.ndarray) -> None:
    """Refuse a number outside [-1, 1], and a matrix that is not a correlation. A singular one is allowed."""
    if correlation.ndim == 0:
        matrix = np.where(np.eye(2), 1, correlation)
        is_well_formed = bool(abs(correlation) <= 1)
    else:
        matrix = correlation
        is_well_formed = _is_symmetric_with_unit_diagonal(matrix)
    if not is_well_formed:
        raise ValueError(
            f"correlation must be a number in [-1, 1], or a symmetric matrix with a unit diagonal, not {correlation}."
        )
    least_eigenvalue = np.linalg.eigvalsh(matrix)[0]
    if least_eigenvalue < -CORRELATION_ROUNDING * len(matrix):
        raise ValueError(
            f"correlation is not positive semi-definite: a combination of the motions would have the variance "
            f"{least_eigenvalue:.3g}. Check its entries, or give the nearest correlation matrix."
        )
