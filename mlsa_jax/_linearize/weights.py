"""The weights of a fit, which multiply its residuals: the objective is |W r|^2.

W is a square matrix, or a vector that stands for a diagonal one. Its columns belong to the outputs, and its rows to
the weighted residuals. These functions hide which of the two forms it has, and serve NumPy and JAX alike. Residuals
come as rows, so any array whose last axis runs over the outputs can be weighted.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._jax.trees import Array
from .._problem.arrays import Rows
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
    if len(table) >= _MANY_ROWS and _is_on_host(weights) and _is_on_host(table):
        return weighing(weights)(rows)
    return matmul(table, weights.T).reshape(rows.shape)


def weighing(weights: np.ndarray) -> Rows:
    """Return the map from rows r to W r, for many uses on the host. It looks once for a triangle of zeros."""
    if weights.ndim == 1:
        return functools.partial(weighed, weights)
    if len(weights) >= _MANY_OUTPUTS and _is_on_host(weights):
        below, above = scipy.linalg.bandwidth(weights)
        if below == 0 or above == 0:  # as a covariance's whitener is, and its transpose
            return functools.partial(_triangular_product, weights, is_lower=above == 0)
    return lambda rows: (rows.reshape(-1, len(weights)) @ weights.T).reshape(rows.shape)


def _is_on_host(array: Array) -> bool:
    """Return whether an array is in NumPy's float64."""
    return isinstance(array, np.ndarray) and array.dtype == np.float64


def _triangular_product(weights: np.ndarray, rows: np.ndarray, *, is_lower: bool) -> np.ndarray:
    """Return W r for each row r, for triangular weights, with half the work of a general product."""
    # BLAS would copy a matrix that is in C's order, but the transpose of one is in Fortran's.
    is_transposed = not weights.flags.f_contiguous
    stored = weights.T if is_transposed else weights
    lower = is_lower != is_transposed
    table = rows.reshape(-1, len(weights))
    if len(table) == 1:
        return scipy.linalg.blas.dtrmv(stored, table[0], lower=lower, trans=is_transposed).reshape(rows.shape)
    return scipy.linalg.blas.dtrmm(1.0, stored, table.T, lower=lower, trans_a=is_transposed).T.reshape(rows.shape)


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
