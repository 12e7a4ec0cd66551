"""Linear systems and convex quadratics within a domain, with a matrix or with products alone.

All are in scaled variables, so that no unit of theta or f has a say in a pivot or a stopping rule.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse.linalg

from .draws import TINY, Draws

Rows = Callable[[np.ndarray], np.ndarray]
"""A linear map, applied to each row of an array."""

_KRYLOV = 1 << 26  # numbers that GMRES may hold
_PRODUCTS = 600  # that it may take


def norms(rows: np.ndarray) -> np.ndarray:
    """Of each column."""
    return np.sqrt(np.einsum("ij,ij->j", rows, rows))


def positive(sizes: np.ndarray, otherwise: float | np.ndarray = 1.0) -> np.ndarray:
    return np.where(sizes > 0, sizes, otherwise)


def signs(rows: int, columns: int) -> np.ndarray:
    """Random ones, which are the same on every call."""
    return 2.0 * np.random.default_rng(0).integers(2, size=(rows, columns)) - 1


def inverse(operator: Rows, size: int, dense: bool) -> Rows:
    """By LU or by GMRES. Where the operator is singular, it gives a solution of least squares."""
    if dense:
        matrix = operator(np.eye(size))
        try:
            inverted = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            inverted = np.linalg.pinv(matrix)
        return lambda rows: rows @ inverted
    wrapped = scipy.sparse.linalg.LinearOperator((size, size), lambda v: operator(v.reshape(1, -1))[0], dtype=float)
    restart = max(10, min(_PRODUCTS // 3, _KRYLOV // size))
    limits = {"rtol": 2e-3, "restart": restart, "maxiter": _PRODUCTS // restart}
    return lambda rows: np.array([scipy.sparse.linalg.gmres(wrapped, row, **limits)[0] for row in rows])


class Quadratic:
    """The model move . hessian(move) / 2 - force . move, in units in which a plain gradient step is stable."""

    def __init__(self, draws: Draws, x: np.ndarray, hessian: np.ndarray | Rows, scale: np.ndarray) -> None:
        self.dtype, self.x, self.dense = draws.dtype, x, isinstance(hessian, np.ndarray)
        product: Rows = hessian.__rmatmul__ if isinstance(hessian, np.ndarray) else hessian
        if isinstance(hessian, np.ndarray):
            scale = draws.domain.even(hessian.diagonal()) ** -0.5
            norm = np.abs(hessian * scale * scale[:, None]).sum(axis=1).max()
        else:
            vector = signs(1, x.size)
            for _ in range(5):  # the power method
                vector = scale * product(scale * vector / max(float(np.linalg.norm(vector)), TINY))
            norm = 1.5 * np.linalg.norm(vector)
        self.unit = scale / np.sqrt(1.05 * norm or 1.0)
        self.domain = draws.domain.in_units(self.unit)
        self.product: Rows = lambda rows: self.unit * product(self.unit * rows)

    def response(self, free: Rows) -> Rows:
        """The inverse of the derivative of u - P(u - gradient), where `free` is that of the projection P."""
        return inverse(lambda rows: rows - free(rows) + free(self.product(rows)), self.x.size, self.dense)

    def slope(self, beyond: np.ndarray) -> Rows:
        """The derivative of the projection there."""
        return lambda rows: self.domain.slope_on_host(beyond, rows, self.dtype)

    def minimum(self, force: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least point within the domain, and where a gradient step from it would end if there were no domain.

        This is Newton's method on the forward-backward envelope (Patrinos and Bemporad, 2013).
        """
        force = self.unit * force

        def envelope(u: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            pull = force - self.product(u[None])[0]
            beyond = self.x + self.unit * (u + pull)
            step = pull + (self.domain.on_host(beyond, self.dtype) - beyond) / self.unit
            return -(force + pull) @ u / 2 - pull @ step + step @ step / 2, step, beyond

        u = np.zeros_like(force)
        value, step, beyond = envelope(u)
        enough, tries = (step @ step) * (1e-22 if self.dense else 1e-5), 30 if self.dense else 6
        for _ in range(tries):
            newton = self.response(self.slope(beyond))(step[None])[0]
            trials = (u + length * newton for length in 0.5 ** np.arange(tries))
            u = next((trial for trial in trials if envelope(trial)[0] <= value), u + step)
            before, (value, step, beyond) = value, envelope(u)
            if step @ step <= enough or value >= before:
                break
        return self.domain.on_host(beyond, self.dtype), beyond
