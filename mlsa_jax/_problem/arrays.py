"""Small tools for tables of numbers on the host.

Errors are passed around as rows whose outer products add up to a covariance, so that a linear map acts on them
directly. `norms` then gives the standard deviations.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

Rows = Callable[[np.ndarray], np.ndarray]
"""A linear map, applied to each row of an array."""


def norms(rows: np.ndarray) -> np.ndarray:
    """Return the Euclidean norm of each column."""
    return np.sqrt(np.einsum("ij,ij->j", rows, rows))


def positive(sizes: np.ndarray, otherwise: float | np.ndarray = 1.0) -> np.ndarray:
    """Return the sizes, with `otherwise` in place of each that is not positive."""
    return np.where(sizes > 0, sizes, otherwise)


def signs(rows: int, columns: int) -> np.ndarray:
    """Return a fixed matrix of signs, whose columns are orthogonal if they can be, and otherwise random."""
    if columns <= rows and rows.bit_count() == 1:
        return scipy.linalg.hadamard(rows, float)[:, :columns]
    return 2.0 * np.random.default_rng(0).integers(2, size=(rows, columns)) - 1
