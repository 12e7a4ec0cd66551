"""A fit's weighted Jacobian A = W J, and how well it determines each direction of theta.

A direction is lost if its singular value is not clear of the error that A's noise and rounding give it. The columns are
first scaled to a length of 1 or less, so that no unit has a say, and the largest singular value is about 1.

With many parameters or a full W, this algebra costs more than the draws. So each product is formed at most once for a
Jacobian, and only when it is read. Most steps need no spectrum at all, but only the proof that nothing is lost.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._linearize.solvers import PRODUCT_ROUNDING
from .._problem.arrays import Rows, norms, positive
from .jacobian import ROUNDINGS, Estimates

DETERMINED = 2  # times its error, that a singular value must be for its direction to count as determined
_NOISY = 30  # a column of the Jacobian counts as so many times its noise, if it is shorter: else that spoils the others
_LEAST_ERROR = 3e-8  # of a singular value: Gauss-Newton's matrix has its square, which float64 would lose below this
_WELL_CONDITIONED = 1e-4  # of a Gram matrix's largest eigenvalue: any above this keep twelve digits in float64


class Spectrum(NamedTuple):
    """The singular values of a fit's weighted Jacobian, with its columns scaled to a length of 1 or less."""

    values: np.ndarray  # largest first
    errors: np.ndarray  # of each, from noise and rounding
    directions: np.ndarray  # as rows, in units of `unit`
    unit: np.ndarray  # of each parameter

    @property
    def is_lost(self) -> np.ndarray:
        """Whether each direction cannot be told from one that changes nothing."""
        return self.values < DETERMINED * self.errors


class WeightedJacobian:
    """W J and its noise, from the estimates of J and the maps that apply W and its transpose to rows.

    Attributes:
        matrix: W J, by weighted output and parameter.
        noise: Matrices of that shape, whose squares add up to its variance.
    """

    def __init__(self, estimates: Estimates, weigh: Rows, weigh_transposed: Rows) -> None:
        self.matrix = weigh(estimates.matrix.T).T
        self.noise = weigh(estimates.deviations.swapaxes(1, 2)).swapaxes(1, 2)
        self._weigh_transposed = weigh_transposed
        self._noise_lengths = np.sqrt(np.einsum("rop,rop->p", self.noise, self.noise))
        self._lengths = np.hypot(norms(self.matrix), _NOISY * self._noise_lengths)
        self._spectra: dict[bytes, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}  # by unit and pins

    @functools.cached_property
    def to_gradient(self) -> np.ndarray:
        """W^T W J, which takes rows of residuals to the gradient of half their weighted squares."""
        return self._weigh_transposed(self.matrix.T).T

    @functools.cached_property
    def gram(self) -> np.ndarray:
        """The product of W J's transpose with itself, which is Gauss-Newton's Hessian."""
        return self.matrix.T @ self.matrix

    @functools.cached_property
    def noise_gram(self) -> np.ndarray:
        """The sum of that product over the matrices of `noise`."""
        return np.sum([deviation.T @ deviation for deviation in self.noise], axis=0)

    def unit(self, scale: np.ndarray) -> np.ndarray:
        """Return the unit of each parameter in which its column has a length of 1 or less.

        A column of zeros gets the length that the longest has in units of theta's `scale`.
        """
        return 1 / positive(self._lengths, (np.max(self._lengths * scale) or 1) / scale)

    def surely_loses_nothing(self, unit: np.ndarray, rounding: float) -> bool:
        """Return True if no direction is lost, and False if one may be, for a Jacobian with this relative rounding.

        No direction has more noise than all the columns together. Every singular value exceeds a bound if the Gram
        matrix, less the bound's square on its diagonal, still has a Cholesky factor.
        """
        bound = DETERMINED * (np.linalg.norm(self._noise_lengths * unit) + _rounding_error(rounding))
        shifted = self.gram * unit * unit[:, None]
        shifted[np.diag_indices(unit.size)] -= bound**2 + unit.size * PRODUCT_ROUNDING
        factor, failed_minor = scipy.linalg.lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)
        return not failed_minor and bool(np.isfinite(factor.diagonal()).all())

    def spectrum(self, unit: np.ndarray, pins: np.ndarray, rounding: float) -> Spectrum:
        """Return the spectrum in this unit, with the further rows `pins`, for a Jacobian with this rounding."""
        name = unit.tobytes() + pins.tobytes()
        if name not in self._spectra:
            values, directions = self._singular_pairs(unit, pins)
            self._spectra[name] = (values, directions, self._noise_along(directions, unit))
        values, directions, noise = self._spectra[name]
        return Spectrum(values, noise + _rounding_error(rounding), directions, unit)

    def _noise_along(self, directions: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Return the length of the noise in W J times each row of directions, which are in this unit."""
        # The replicates agree where noise is only added to f.
        if (self._noise_lengths * unit <= PRODUCT_ROUNDING).all():
            return np.zeros(len(directions))
        moves = directions * unit
        variances = np.einsum("ij,ij->i", moves @ self.noise_gram, moves)
        return np.sqrt(variances.clip(0))

    def _singular_pairs(self, unit: np.ndarray, pins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a singular value for each parameter, largest first, and the right singular vectors as rows.

        The Gram matrix gives them several times sooner than an SVD does, but it squares the condition number.
        """
        squares, vectors = np.linalg.eigh(self.gram * unit * unit[:, None] + pins.T @ pins)
        if squares[0] > _WELL_CONDITIONED * squares[-1]:
            return np.sqrt(squares[::-1]), vectors.T[::-1].copy()
        # The triangular factor has the same values and right vectors, and spares the long left ones.
        _, values, directions = np.linalg.svd(np.linalg.qr(np.vstack([self.matrix * unit, pins]), mode="r"))
        return np.pad(values, (0, unit.size - values.size)), directions


def _rounding_error(rounding: float) -> float:
    """Return the error that a Jacobian's relative rounding leaves in any singular value."""
    return max(ROUNDINGS * rounding, _LEAST_ERROR)
