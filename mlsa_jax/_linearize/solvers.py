"""Linear systems, with a matrix or with products alone.

All are in scaled variables, so that no unit of theta or f has a say in a pivot or a stopping rule.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from .._jax.trees import Array, is_traced, matmul
from .._problem.arrays import Rows
from .._sampling.replicates import inverse_error

FLATTEST = 1e-12
"""The curvature that a convex model has in a direction with less, as a part of its largest."""

PRODUCT_ROUNDING = 4e-15
"""The relative rounding of a few products of matrices in float64."""

_THREADED_SIZE = 100  # from which OpenBLAS factorises a matrix with threads
_KRYLOV_NUMBERS = 1 << 26  # that a Krylov method may hold
_KRYLOV_ACCURACY = 2e-3  # the relative residual that counts as solved: well below the noise of any Jacobian
_HOST_PRODUCTS = 600  # that GMRES may take
_TRACED_PRODUCTS = 400
_TRACED_MEMORY = 32  # directions that the traced method keeps
_TRACED_AIM = 1e-4  # the relative residual at which it stops
_POOR_STEP = 0.1  # of the residual: after a step that removes less, the next direction is the last product


def inverse(operator: Rows, size: int, dense: bool, dtype: np.dtype | type = float) -> Rows:
    """Return an operator's inverse, by LU if it is `dense` and otherwise by GMRES.

    Where the operator is singular, the host gives a solution of least squares.
    """
    if dense:
        inverted = _inverted(operator(np.eye(size, dtype=dtype)))
        return lambda rows: matmul(rows, inverted)

    wrapped = scipy.sparse.linalg.LinearOperator((size, size), lambda v: operator(v.reshape(1, -1))[0], dtype=float)
    restart = max(10, min(_HOST_PRODUCTS // 3, _KRYLOV_NUMBERS // size))

    def solve(row: np.ndarray) -> np.ndarray:
        cycles = _HOST_PRODUCTS // restart
        return scipy.sparse.linalg.gmres(wrapped, row, rtol=_KRYLOV_ACCURACY, restart=restart, maxiter=cycles)[0]

    return lambda rows: np.array([solve(row) for row in rows])


def solver(matrix: np.ndarray) -> Rows:
    """Return the map from rows r to r @ inverse(matrix). A large one is only factorised, a quarter of the work.

    Where the matrix is singular, it gives a solution of least squares.
    """
    if len(matrix) < _THREADED_SIZE:  # `lu_solve` would wake a thread of OpenBLAS, which then spins on a core for 0.1 s
        inverted = _inverted(matrix)
        return lambda rows: rows @ inverted
    (factorise,) = scipy.linalg.get_lapack_funcs(["getrf"], [matrix])
    lu, pivots, zero_pivot = factorise(matrix.T)
    if zero_pivot:
        inverted = np.linalg.pinv(matrix)
        return lambda rows: rows @ inverted
    return lambda rows: scipy.linalg.lu_solve((lu, pivots), rows.T, check_finite=False).T


def _inverted(matrix: Array) -> Array:
    """Return a matrix's inverse, or on the host its pseudo-inverse if it has none."""
    if is_traced(matrix):
        return jnp.linalg.inv(matrix)
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrix)


def convex_inverse(hessian: np.ndarray, face: np.ndarray) -> Rows:
    """Return the inverse of a Hessian within the face that has this projector. Curvature counts by its size."""
    largest = np.abs(hessian).max()
    values, vectors = np.linalg.eigh(face @ hessian @ face + largest * (np.eye(len(face)) - face))
    vectors = face @ vectors
    inverted = (vectors / np.maximum(np.abs(values), FLATTEST * largest)) @ vectors.T
    return lambda rows: rows @ inverted


def error_on_face(replicates: np.ndarray, free: np.ndarray, eps: float) -> float:
    """Return the relative error in the inverse of the replicates' mean, within the directions that are `free`.

    The matrices have entries of size 1 at most, and relative rounding `eps`. A face that is one point has no error.
    """
    system = free @ replicates @ free - (np.eye(len(free)) - free)
    noise = float(inverse_error(system, PRODUCT_ROUNDING))
    if noise == np.inf:
        return noise
    # Along a face large entries may cancel, and what is left still has their rounding.
    inverted = free @ np.linalg.inv(system.mean(axis=0)) @ free
    rounding = 2 * eps * np.abs(inverted * replicates.mean(axis=0).T).sum(axis=1).max()
    return float(np.hypot(noise, rounding))


class _Krylov(NamedTuple):
    """The state of `krylov_solve`."""

    iteration: Array
    x: Array
    residual: Array
    direction: Array  # to try next
    directions: Array  # the recent ones
    products: Array  # their images, which are orthonormal


def krylov_solve(operator: Callable[[Array], Array], right: Array) -> Array:
    """Return the solution of operator(x) = right by least residuals, in traced code. It is NaN if it is not reached.

    The operator, which draws, appears in the code once. The new direction is the residual, or after a poor step the
    last product (Jiranek and Rozloznik, 2010).
    """
    memory = max(2, min(_TRACED_MEMORY, right.size, _KRYLOV_NUMBERS // right.size))

    def advance(state: _Krylov) -> _Krylov:
        direction = state.direction
        product = operator(direction)
        for _ in range(2):  # Gram and Schmidt's method needs a second pass to stay orthogonal
            overlap = matmul(state.products, product)
            product = product - matmul(overlap, state.products)
            direction = direction - matmul(overlap, state.directions)
        length = jnp.linalg.norm(product)
        product = product / length
        direction = direction / length

        step_length = jnp.sum(product * state.residual)
        residual = state.residual - step_length * product
        left = jnp.linalg.norm(residual)
        slot = state.iteration % memory
        return _Krylov(
            iteration=state.iteration + 1,
            x=state.x + step_length * direction,
            residual=residual,
            direction=jnp.where(jnp.abs(step_length) > _POOR_STEP * left, residual / left, product),
            directions=state.directions.at[slot].set(direction),
            products=state.products.at[slot].set(product),
        )

    def goes_on(state: _Krylov) -> Array:
        return (state.iteration < _TRACED_PRODUCTS) & (jnp.linalg.norm(state.residual) > _TRACED_AIM)

    norm = jnp.linalg.norm(right)
    unit = right / jnp.where(norm > 0, norm, 1)
    empty = jnp.zeros((memory, right.size), right.dtype)
    last = jax.lax.while_loop(goes_on, advance, _Krylov(jnp.int32(0), 0 * unit, unit, unit, empty, empty))
    return jnp.where(jnp.linalg.norm(last.residual) <= _KRYLOV_ACCURACY, norm * last.x, jnp.nan)
