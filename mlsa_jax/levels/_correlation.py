"""The correlation of an SDE's Brownian motions: its order, its checks and its factor."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._problem import inspection
from .._problem.data import real_array
from .._problem.labels import Labels, are_shuffled, is_labelled, is_reordered, labels_of, order
from .._problem.trees import Array, is_traced

_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # of an entry, which may have been worked out in float32
_DEFINITE = 1e-6  # the least eigenvalue with which Cholesky's method is safe in float32


def _names_of_motions(x0: Any) -> Labels | None:
    """Return the labels of the state's numbers in JAX's order, if it is a pandas column or a dict of numbers."""
    if isinstance(x0, dict) and all(jax.tree_util.all_leaves([each]) and np.ndim(each) == 0 for each in x0.values()):
        return tuple(place[0].key for place, _ in jax.tree.flatten_with_path(x0)[0])
    return labels_of(x0)


def ordered(correlation: Any, x0: Any, is_diagonal: bool) -> Array:
    """Return the correlation as an array in the order of the motions. With diagonal noise that is the state's."""
    names = _names_of_motions(x0) if is_diagonal else None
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


def check_correlation(correlation: np.ndarray) -> None:
    """Refuse a number outside [-1, 1], and a matrix that is not a correlation. A singular one is allowed."""
    matrix = np.where(np.eye(2), 1, correlation) if correlation.ndim == 0 else correlation
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] and np.isfinite(matrix).all()
    is_unit = is_square and np.allclose(matrix, matrix.T, atol=_ROUNDING) and np.allclose(np.diag(matrix), 1)
    if not is_unit or (correlation.ndim == 0 and abs(correlation) > 1):
        raise ValueError(
            f"correlation must be a number in [-1, 1], or a symmetric matrix with a unit diagonal, not {correlation}."
        )
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -_ROUNDING * len(matrix):
        raise ValueError(
            f"correlation is not positive semi-definite: a combination of the motions would have the variance "
            f"{least:.3g}. Check its entries, or give the nearest correlation matrix."
        )


def factor_of(correlation: Array, motions: int, dtype: Any) -> Array:
    """Return a matrix whose product with its transpose is the correlation. If that is definite, it is Cholesky's."""
    if correlation.shape != (motions, motions):
        raise ValueError(f"correlation has shape {correlation.shape}, but there are {motions} Brownian motions.")
    if not inspection.is_known(correlation):
        return _traced_factor(jnp.asarray(correlation, dtype))
    check_correlation(correlation)
    values, vectors = np.linalg.eigh(correlation)
    if values[0] > _DEFINITE:
        return np.linalg.cholesky(correlation).astype(dtype)
    root = vectors * np.sqrt(values.clip(0))
    triangle = np.linalg.qr(root.T, mode="r").T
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
    return jnp.where(pivoted_miss <= 4 * len(matrix) * _ROUNDING, factor, jnp.nan)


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
