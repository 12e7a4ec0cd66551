"""The correlation of an SDE's Brownian motions: its order, its checks and its factor."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.inspection import note_correlation
from .._jax.trees import Array, is_traced
from .._problem.checks import CORRELATION_ROUNDING, check_correlation
from .._problem.data import real_array
from .._problem.labels import are_shuffled, is_labelled, is_reordered, labels_of, names_of, order

_DEFINITE = 1e-6  # the least eigenvalue with which Cholesky's method is safe in float32


def ordered(correlation: Any, x0: Any, is_diagonal: bool) -> Array:
    """Return the correlation as an array in the order of the motions. With diagonal noise that is the state's."""
    names = (labels_of(x0) or names_of(x0)) if is_diagonal else None
    matrix = real_array(correlation, "correlation")
    if matrix.ndim != 2:
        return matrix
    if labels_of(correlation) and names:
        rows = order(correlation, names, "correlation", "x0")
        return matrix[np.ix_(rows, order(correlation, names, "correlation", "x0", header=True))]
    if is_labelled(correlation) and are_shuffled(tuple(correlation.columns), tuple(correlation.index)):
        matrix = matrix[:, order(correlation, tuple(correlation.index), "correlation", "its rows", header=True)]
    if is_diagonal and is_reordered(x0) and not _is_symmetric_in_motions(matrix):
        raise ValueError(
            "correlation does not name its rows, and JAX sorts the keys of x0, which are written in another order. "
            "Give a DataFrame labelled by those keys, or write them in sorted order, or make x0 a tuple."
        )
    return matrix


def _is_symmetric_in_motions(matrix: Array) -> bool:
    """Say whether all pairs of motions are known to have one correlation, so that their order cannot matter."""
    return len(matrix) <= 2 or (not is_traced(matrix) and np.ptp(matrix[np.triu_indices_from(matrix, 1)]) == 0)


def factor_of(correlation: Array, motions: int, dtype: Any) -> Array:
    """Return a matrix whose product with its transpose is the correlation. If that is definite, it is Cholesky's."""
    if correlation.shape != (motions, motions):
        raise ValueError(f"correlation has shape {correlation.shape}, but there are {motions} Brownian motions.")
    if is_traced(correlation):
        note_correlation(correlation)
        return _traced_factor(jnp.asarray(correlation, dtype))
    check_correlation(correlation)
    values, vectors = np.linalg.eigh(correlation)
    if values[0] > _DEFINITE:
        return np.linalg.cholesky(correlation).astype(dtype)
    root = vectors * np.sqrt(values.clip(0))
    triangle = np.linalg.qr(root.T).R.T
    return (triangle * np.where(triangle.diagonal() < 0, -1, 1)).astype(dtype)


def _traced_factor(matrix: jax.Array) -> jax.Array:
    """Return Cholesky's factor, or NaN if the matrix is not positive semi-definite.

    For a singular matrix the method is stable only with pivoting (Higham, 1990). That is not continuous in the matrix,
    so it is used only where the plain factor fails.
    """
    plain, plain_miss = _cholesky(matrix, pivoting=False)
    pivoted, pivoted_miss = _cholesky(matrix, pivoting=True)
    rounding = 4 * len(matrix) * jnp.finfo(matrix.dtype).eps
    factor = jnp.where(plain_miss <= rounding, plain, pivoted)
    return jnp.where(pivoted_miss <= 4 * len(matrix) * CORRELATION_ROUNDING, factor, jnp.nan)


def _cholesky(matrix: jax.Array, *, pivoting: bool) -> tuple[jax.Array, jax.Array]:
    """Return the factor, with a column of zeros for each motion that the others determine, and its largest miss."""
    motions = jnp.arange(len(matrix))
    least_pivot = len(matrix) * jnp.finfo(matrix.dtype).eps

    def eliminate(rest: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        motion = jnp.argmax(jnp.diagonal(rest)) if pivoting else step
        is_free = rest[motion, motion] > least_pivot
        column = rest[:, motion] * jnp.where(is_free, jnp.where(is_free, rest[motion, motion], 1) ** -0.5, 0)
        return rest - jnp.outer(column, column), column

    missed, columns = jax.lax.scan(eliminate, matrix, motions)
    return columns.T, jnp.abs(missed).max()
