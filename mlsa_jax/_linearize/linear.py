"""Linear systems and convex quadratics within a domain, with a matrix or with products alone.

All are in scaled variables, so that no unit of theta or f has a say in a pivot or a stopping rule.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg

from .._problem.arrays import Rows, signs
from .._sampling.replicates import inverse_error
from .._search.draws import TINY, Draws

FLATTEST = 1e-12  # of the largest curvature: what a convex model has in a direction with less
_KRYLOV = 1 << 26  # numbers that GMRES may hold
_PRODUCTS = 600  # that it may take
_ARITHMETIC = 4e-15  # the relative rounding of a few products of matrices in float64
_NEWTON_STEPS = 30  # on a quadratic within the domain, besides two for each component, which may meet a constraint
_FEW_NEWTON_STEPS = 6  # and as many halvings of each, where every product takes draws
_LONGEST = 1e6  # times the scale: a gradient step, where products show no curvature to limit it
_WOLFE = 0.5  # of its first slope, to which a line search brings the envelope's, as in Wolfe's strong condition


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
    noise = float(inverse_error(system, _ARITHMETIC))
    if noise == np.inf:
        return noise
    # Along a face large entries may cancel, and what is left still has their rounding.
    gain = free @ np.linalg.inv(system.mean(axis=0)) @ free
    rounding = 2 * eps * np.abs(gain * replicates.mean(axis=0).T).sum(axis=1).max()
    return float(np.hypot(noise, rounding))


class _Envelope(NamedTuple):
    """The forward-backward envelope of a `Quadratic`, at the move u."""

    u: np.ndarray
    value: float
    step: np.ndarray  # of the projected gradient method from there
    beyond: np.ndarray  # where that step would end if there were no domain


class Quadratic:
    """The model move . hessian(move) / 2 - force . move, in units in which a plain gradient step is stable."""

    def __init__(
        self, draws: Draws, x: np.ndarray, hessian: np.ndarray | Rows, force: np.ndarray, scale: np.ndarray
    ) -> None:
        self.dtype = draws.dtype
        self.x = x
        self.dense = isinstance(hessian, np.ndarray)
        product: Rows = hessian.__rmatmul__ if isinstance(hessian, np.ndarray) else hessian
        if isinstance(hessian, np.ndarray):
            # With little curvature, a gradient step would end so far past a block that its projection lost all digits.
            pull = np.where(draws.domain.separate(x.size), 0, draws.domain.lengths(force * scale))
            scale = draws.domain.even(np.maximum(hessian.diagonal(), pull / scale**2)) ** -0.5
            norm = max(np.abs(hessian * scale * scale[:, None]).sum(axis=1).max(), 1)
        else:
            vector = signs(1, x.size)
            for _ in range(5):  # the power method
                vector = scale * product(scale * vector / max(float(np.linalg.norm(vector)), TINY))
            norm = max(1.5 * np.linalg.norm(vector), np.abs(force * scale).max() / _LONGEST)
        self.unit = scale / np.sqrt(1.05 * norm or 1.0)
        self.domain = draws.domain.in_units(self.unit)
        self.force = self.unit * force
        self.product: Rows = lambda rows: self.unit * product(self.unit * rows)

    def response(self, free: Rows) -> Rows:
        """The inverse of the derivative of u - P(u - gradient), where `free` is that of the projection P."""
        return inverse(lambda rows: rows - free(rows) + free(self.product(rows)), self.x.size, self.dense)

    def slope(self, beyond: np.ndarray) -> Rows:
        """The derivative of the projection there."""
        return lambda rows: self.domain.slope_on_host(beyond, rows, self.dtype)

    def if_inside(self, y: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """Return y, unless the domain would move it by half of its distance from the other point."""
        inside = self.domain.on_host(y, self.dtype)
        cut, whole = (np.linalg.norm((end - y) / self.unit) for end in (inside, otherwise))
        return inside if cut < whole / 2 else otherwise

    def _envelope(self, u: np.ndarray) -> _Envelope:
        pull = self.force - self.product(u[None])[0]
        beyond = self.x + self.unit * (u + pull)
        step = pull + (self.domain.on_host(beyond, self.dtype) - beyond) / self.unit
        return _Envelope(u, -(self.force + pull) @ u / 2 - pull @ step + step @ step / 2, step, beyond)

    def _backtracked(self, here: _Envelope, direction: np.ndarray, tries: int) -> _Envelope:
        """Return the first of ever shorter steps that lowers the envelope, or else a gradient step."""
        for length in 0.5 ** np.arange(tries):
            trial = self._envelope(here.u + length * direction)
            if trial.value <= here.value:
                return trial
        return self._envelope(here.u + here.step)

    def _advanced(self, here: _Envelope, direction: np.ndarray) -> _Envelope:
        """Return the end of Newton's step if it lowers the envelope, or else the better of two points short of it.

        With no curvature along a face, the step is far too long. The least point along it lies just past the next
        constraint, which so joins the face, as in the simplex method. The projection of its end may meet many at once.
        """
        whole = self._envelope(here.u + direction)
        if whole.value <= here.value:
            return whole
        least = self._least_along(here, direction, whole)
        projected = self._envelope(whole.u + whole.step)
        return projected if projected.value < least.value else least

    def _least_along(self, here: _Envelope, direction: np.ndarray, whole: _Envelope) -> _Envelope:
        """Return the least point of the envelope between here and the `whole` step, or else a gradient step."""
        image = direction - self.product(direction[None])[0]
        first_descent = here.step @ image
        if not first_descent > 0:
            return self._envelope(here.u + here.step)
        # The envelope's derivative along the line is piecewise linear, and Newton's method finds its zero in a bracket.
        near = 0.0
        far = length = 1.0
        trial = whole
        for _ in range(_NEWTON_STEPS):
            descent = trial.step @ image
            if abs(descent) <= _WOLFE * first_descent:
                break
            if descent > 0:
                near = length
            else:
                far = length
            curvature = (direction - self.slope(trial.beyond)(image[None])[0]) @ image
            length = length + descent / curvature
            if not near < length < far:
                length = (near + far) / 2
            trial = self._envelope(here.u + length * direction)
        return trial if trial.value <= here.value else self._envelope(here.u + here.step)

    def minimum(self) -> tuple[np.ndarray, np.ndarray]:
        """The least point within the domain, and where a gradient step from it would end if there were no domain.

        This is Newton's method on the forward-backward envelope (Patrinos and Bemporad, 2013).
        """
        here = self._envelope(np.zeros_like(self.force))
        enough = (here.step @ here.step) * (1e-22 if self.dense else 1e-5)
        enough = max(enough, _ARITHMETIC**2 * np.sum(self.force**2 * ~self.domain.separate(self.x.size)))
        for _ in range(_NEWTON_STEPS + 2 * self.x.size if self.dense else _FEW_NEWTON_STEPS):
            if here.step @ here.step <= enough:
                break
            newton = self.response(self.slope(here.beyond))(here.step[None])[0]
            before = here.value
            here = self._advanced(here, newton) if self.dense else self._backtracked(here, newton, _FEW_NEWTON_STEPS)
            if not here.value < before:
                break
        return self.domain.on_host(here.beyond, self.dtype), here.beyond
