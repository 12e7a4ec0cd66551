"""The correlation of an SDE's Brownian motions: its order, its checks and its factor.

Independent increments w become correlated ones as L w, where L times its transpose is the correlation. A matrix that is
known on the host is checked and factored there, in float64. One that is traced is factored on the device, and gives NaN
if it is no correlation. Either may be singular.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._jax.inspection import note_correlation
from .._jax.trees import Array, PyTree, is_traced
from .._problem.checks import CORRELATION_ROUNDING, check_correlation
from .._problem.data import real_array
from .._problem.labels import are_shuffled, is_labelled, is_reordered, labels_of, names_of, order
from ._state import MOST_SCALARS, Noise, dot

# The least eigenvalue with which Cholesky's method is safe in float32. A correlation has no unit.
_LEAST_EIGENVALUE = 1e-6

# The roundings, for each motion, that an entry of a factor's product may gather in the elimination.
_ROUNDINGS_PER_MOTION = 4

Factor = list[list[jax.Array]] | jax.Array  # rows of scalars, or one matrix if there are many motions


def ordered(correlation: Any, x0: PyTree, *, is_diagonal: bool) -> Array:
    """Return the correlation as an array in the order of the motions. With diagonal noise that is the state's."""
    names = (labels_of(x0) or names_of(x0)) if is_diagonal else None
    matrix = real_array(correlation, "correlation")
    if matrix.ndim != 2:
        return matrix
    if labels_of(correlation) and names:
        rows = order(correlation, names, "correlation", "x0")
        columns = order(correlation, names, "correlation", "x0", header=True)
        return matrix[np.ix_(rows, columns)]
    if is_labelled(correlation) and are_shuffled(tuple(correlation.columns), tuple(correlation.index)):
        columns = order(correlation, tuple(correlation.index), "correlation", "its rows", header=True)
        matrix = matrix[:, columns]
    if is_diagonal and is_reordered(x0) and not _is_same_for_all_pairs(matrix):
        raise ValueError(
            "correlation does not name its rows, and JAX sorts the keys of x0, which are written in another order. "
            "Give a DataFrame labelled by those keys, or write them in sorted order, or make x0 a tuple."
        )
    return matrix


def _is_same_for_all_pairs(matrix: Array) -> bool:
    """Say whether all pairs of motions are known to have one correlation, so that their order cannot matter."""
    if len(matrix) <= 2:
        return True
    return not is_traced(matrix) and np.ptp(matrix[np.triu_indices_from(matrix, 1)]) == 0


def correlate(factor: Factor | None, independent: Noise) -> Noise:
    """Return correlated increments from independent ones. With no factor they stay independent."""
    if factor is None:
        return independent
    if isinstance(factor, list):
        return [jnp.asarray(dot(row, independent[: len(row)])) for row in factor]
    assert not isinstance(independent, list)
    return jnp.matmul(factor, independent, precision=jax.lax.Precision.HIGHEST)


def factor_for_steps(correlation: Array, motions: int, dtype: DTypeLike) -> Factor:
    """Return the factor as `correlate` takes it. Rows of scalars leave out the zeros that are known to end them."""
    if correlation.ndim == 0 and motions == 2:
        rho = jnp.asarray(correlation, dtype)
        return [[jnp.ones_like(rho)], [rho, jnp.sqrt(1 - rho * rho)]]
    factor = factor_of(correlation, motions, dtype)
    if motions > MOST_SCALARS:
        return jnp.asarray(factor)
    if is_traced(factor):  # with pivoting it need not be triangular
        return [list(row) for row in factor]
    return [[jnp.asarray(entry) for entry in row[: i + 1]] for i, row in enumerate(factor)]


def factor_of(correlation: Array, motions: int, dtype: DTypeLike) -> Array:
    """Return a matrix whose product with its transpose is the correlation. If that is definite, it is Cholesky's."""
    if correlation.shape != (motions, motions):
        raise ValueError(f"correlation has shape {correlation.shape}, but there are {motions} Brownian motions.")
    if is_traced(correlation):
        note_correlation(correlation)
        return _traced_factor(jnp.asarray(correlation, dtype))
    check_correlation(correlation)
    return _triangular_factor(correlation).astype(dtype)


def _triangular_factor(matrix: np.ndarray) -> np.ndarray:
    """Return a lower triangular factor of a positive semi-definite matrix, with no negative entry on its diagonal."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    if eigenvalues[0] > _LEAST_EIGENVALUE:
        return np.linalg.cholesky(matrix)
    root = eigenvectors * np.sqrt(eigenvalues.clip(0))
    triangle = np.linalg.qr(root.T).R.T
    return triangle * np.where(triangle.diagonal() < 0, -1, 1)


def _traced_factor(matrix: jax.Array) -> jax.Array:
    """Return Cholesky's factor, or NaN if the matrix is not positive semi-definite.

    For a singular matrix the method is stable only with pivoting (Higham, 1990). That is not continuous in the matrix,
    so it is used only where the plain factor fails.
    """
    plain = _cholesky(matrix, pivoting=False)
    pivoted = _cholesky(matrix, pivoting=True)
    roundings = _ROUNDINGS_PER_MOTION * len(matrix)
    factor = jnp.where(plain.residual <= roundings * jnp.finfo(matrix.dtype).eps, plain.factor, pivoted.factor)
    is_semi_definite = pivoted.residual <= roundings * CORRELATION_ROUNDING
    return jnp.where(is_semi_definite, factor, jnp.nan)


class _Factorization(NamedTuple):
    """A factor, and the largest entry of the matrix that its product with its transpose leaves unexplained."""

    factor: jax.Array
    residual: jax.Array


def _cholesky(matrix: jax.Array, *, pivoting: bool) -> _Factorization:
    """Factor a correlation by Cholesky's elimination, with a column of zeros for each motion that others determine."""
    steps = jnp.arange(len(matrix))
    least_pivot = len(matrix) * jnp.finfo(matrix.dtype).eps

    def eliminate(rest: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Take one motion out of the Schur complement `rest`, and return the new one and the motion's column."""
        motion = jnp.argmax(jnp.diagonal(rest)) if pivoting else step
        is_free = rest[motion, motion] > least_pivot
        covariances = rest[:, motion]
        pivot = jnp.where(is_free, rest[motion, motion], 1)  # the root of 0 would make the derivative NaN
        column = covariances * jnp.where(is_free, pivot**-0.5, 0)
        return rest - jnp.outer(column, column), column

    unexplained, columns = jax.lax.scan(eliminate, matrix, steps)
    return _Factorization(columns.T, jnp.abs(unexplained).max())
