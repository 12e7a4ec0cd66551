"""The weights of a fit, which multiply its residuals: the objective is |W r|^2.

W is a square matrix, or a vector that stands for a diagonal one. Its columns belong to the outputs, and its rows to
the weighted residuals. These functions hide which of the two forms it has, and serve NumPy and JAX alike. Residuals
come as rows, so any array whose last axis runs over the outputs can be weighted.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._jax.trees import Array
from .conditioning import is_well_conditioned

Matmul = Callable[[Array, Array], Array]

_RANK_TOLERANCE = 1e-6  # singular values below this share of the largest count as 0: it is some roundings of float32
_MANY_OUTPUTS = 1024  # with fewer, a product with the weights takes milliseconds in any case
_MANY_ROWS = 32  # with fewer, a product is bound by reading the weights, which a look for zeros would do again


def weighed(weights: Array, rows: Array, matmul: Matmul = np.matmul) -> Array:
    """Return W r for each row r, in the shape of `rows`. Traced code passes a `matmul` of its own."""
    if weights.ndim == 1:
        leading_axes = (None,) * (rows.ndim - 1)
        return rows * weights[leading_axes]
    table = rows.reshape(-1, len(weights))
    if _is_large_on_host(weights, table):
        below, above = scipy.linalg.bandwidth(weights)
        if below == 0 or above == 0:  # as a covariance's whitener is, and its transpose
            return _triangular_product(weights, table, is_lower=above == 0).reshape(rows.shape)
    return matmul(table, weights.T).reshape(rows.shape)


def _is_large_on_host(weights: Array, table: Array) -> bool:
    """Return whether a product is in NumPy's float64, and large enough to be worth a look for zeros in the weights."""
    is_on_host = all(isinstance(array, np.ndarray) and array.dtype == np.float64 for array in (weights, table))
    return is_on_host and len(weights) >= _MANY_OUTPUTS and len(table) >= _MANY_ROWS


def _triangular_product(weights: np.ndarray, table: np.ndarray, *, is_lower: bool) -> np.ndarray:
    """Return table @ weights.T for triangular weights, with half the work of a general product."""
    # BLAS would copy a matrix that is in C's order, but the transpose of one is in Fortran's.
    if weights.flags.f_contiguous:
        return scipy.linalg.blas.dtrmm(1.0, weights, table.T, lower=is_lower).T
    return scipy.linalg.blas.dtrmm(1.0, weights.T, table.T, lower=not is_lower, trans_a=True).T


def pulled(weights: Array, rows: Array, matmul: Matmul = np.matmul) -> Array:
    """Return W^T W r for each row r, which is the gradient of |W r|^2 / 2 in r."""
    return weighed(weights.T, weighed(weights, rows, matmul), matmul)


def used(weights: Array) -> Array:
    """Return, for each output, whether it enters any weighted residual."""
    if weights.ndim == 1:
        return weights != 0
    if isinstance(weights, np.ndarray) and weights.diagonal().all():  # this spares a pass over a large matrix
        return np.ones(len(weights), bool)
    return (weights != 0).any(axis=0)


def counted(weights: Array) -> Array:
    """Return, for each weighted residual, whether any output enters it. The others are always 0."""
    return used(weights.T)


def rank(weights: Array) -> Array:
    """Return the number of weighted residuals that are linearly independent, whatever the units of the outputs."""
    if weights.ndim == 1:
        return used(weights).sum()
    xp = weights.__array_namespace__()
    balanced = weights
    for axis in 0, 1:
        sizes = abs(balanced).max(axis=axis, keepdims=True)
        balanced = balanced / xp.where(sizes > 0, sizes, 1)
    if xp is np:
        core = balanced[np.ix_(counted(balanced), used(balanced))]
        if _is_clearly_invertible(core):
            return np.intp(len(core))
    singular_values = xp.linalg.svd(balanced, compute_uv=False)
    return (singular_values > _RANK_TOLERANCE * singular_values[0]).sum()


def _is_clearly_invertible(matrix: np.ndarray) -> bool:
    """Return whether an LU factorisation, which costs far less than an SVD, shows a matrix to have full rank."""
    size, columns = matrix.shape
    if size == 0 or size != columns:
        return False
    lu, pivots, zero_pivot = scipy.linalg.lapack.dgetrf(matrix)
    if zero_pivot:
        return False

    def multiply(vector: np.ndarray) -> np.ndarray:
        return matrix.T @ (matrix @ vector)

    def solve(vector: np.ndarray) -> np.ndarray:
        halfway = scipy.linalg.lu_solve((lu, pivots), vector, trans=1, check_finite=False)
        return scipy.linalg.lu_solve((lu, pivots), halfway, check_finite=False)

    # The eigenvalues of matrix.T @ matrix are the squares of the singular values.
    return is_well_conditioned(multiply, solve, size=size, limit=_RANK_TOLERANCE**-2)
