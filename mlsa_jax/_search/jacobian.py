"""The Jacobian J of f: a matrix where theta is small, and otherwise products with it.

Either way it is a multilevel estimate from a fixed set of draws. Its derivatives come from autodiff, or from central
differences with common random numbers, whose ends stay inside the domain. They are taken along multiples of theta's
scale, so that they stay in the range of floats.

A matrix is estimated several times over, from separate replicates of its draws, and their scatter gives its error. A
product is taken anew for each vector, and its error comes from taking it again with fresh keys.
"""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, Self

import numpy as np

from .._problem.arrays import Rows, norms, positive, signs
from .._sampling.replicates import REPLICATES
from .draws import TINY, Draws
from .mean.goals import FEW_ERROR_ROWS
from .mean.pool import FEW_ROWS, MANY_ROWS, Pool
from .stops import NotFinite

USABLE = 0.3  # the largest relative error of a Jacobian that steps and error bars may rest on
FAR = 4.0**20  # times the scale: nothing is sought farther away
ROUNDINGS = 8  # units in the last place, that a few operations on a draw or on theta may lose
_ARITHMETIC = 1e-14  # the relative error that sums and solves in float64 leave in an entry
_PILOT_PART = 16  # a matrix from autodiff has so many times the draws of the pilot that it corrects
_PRODUCTS = 100  # that the linear solves of one answer are taken to need
_RANDOM_MOVES = 4  # from whose products the size of each output is estimated


@dataclasses.dataclass(frozen=True)
class Jacobian(abc.ABC):
    """J at x, from so many draws of each level, with the keys of step n."""

    draws: Draws
    x: np.ndarray
    count: np.ndarray
    n: int
    spacing: np.ndarray  # of central differences; zeros stand for autodiff
    scale: np.ndarray  # the size of each component of theta

    is_matrix: ClassVar[bool]
    # A row of errors takes a solve with J. That is cheap with a matrix, so that more rows can be had.
    error_rows: ClassVar[int]  # the most in a `Point`
    correlation_rows: ClassVar[int]  # see `Pool.of`
    rounding_rows: ClassVar[int]  # of random signs, that stand for rounding errors
    solve_error: ClassVar[float]  # the part of f that a Newton step may leave, since its solve is not exact
    largest_radius: ClassVar[float]  # of a trust region, in units of the scale

    @classmethod
    @abc.abstractmethod
    def measure(
        cls, draws: Draws, x: np.ndarray, *, count: np.ndarray, n: int, spacing: np.ndarray, scale: np.ndarray
    ) -> Self:
        """Return the Jacobian from these draws. Any that can be made before it is applied are made now."""

    @staticmethod
    @abc.abstractmethod
    def directions_at_once(size: int) -> int:
        """Return along how many directions one call of the source takes derivatives, for so many parameters."""

    @staticmethod
    @abc.abstractmethod
    def directions_in_all(size: int) -> int:
        """Return along about how many directions the derivatives for one answer are taken."""

    @abc.abstractmethod
    def __call__(self, moves: np.ndarray) -> np.ndarray:
        """Return the change in f for each row of moves of theta."""

    @abc.abstractmethod
    def by_level(self, move: np.ndarray) -> np.ndarray:
        """Return the change in each level's mean for one move, by level and output."""

    @abc.abstractmethod
    def errors(self, move: np.ndarray) -> np.ndarray:
        """Return rows whose squares add up to the variance of the change in f for one move."""

    @abc.abstractmethod
    def as_matrix(self) -> "MatrixJacobian":
        """Return it as a matrix, which takes draws unless it is one."""

    @abc.abstractmethod
    def output_sizes(self) -> np.ndarray:
        """Return about how far each output changes if each component of theta moves by its scale."""

    @abc.abstractmethod
    def rounding_of_theta(self, x: np.ndarray) -> np.ndarray:
        """Return the change in each output that rounding the components of x could make."""

    @abc.abstractmethod
    def quadratic_size(self, errors: np.ndarray) -> float:
        """Return about the size of e . J e, if the components of e have these sizes and any signs."""

    @abc.abstractmethod
    def level_variances(self, pool: Pool, gain: Rows) -> np.ndarray:
        """Return by level the variances of `gain(draw)`, where the gain solves with this Jacobian."""

    @abc.abstractmethod
    def pilot_counts(self, pilot_points: float) -> np.ndarray:
        """Return the draws of the pilot that this Jacobian is to correct. They are the first of its own."""

    @property
    def uses_differences(self) -> bool:
        """Whether it comes from differences, and not from autodiff."""
        return bool(self.spacing.any())

    @property
    def rounding(self) -> float:
        """The relative error of an entry that no number of draws removes. Differences magnify it by |x| / spacing."""
        magnification = np.max(np.abs(self.x) / positive(self.spacing, np.inf) / 2, initial=1)
        return max(self.draws.eps * magnification, _ARITHMETIC)

    def _responses(self, rows: np.ndarray, n: int, replicates: int) -> tuple[np.ndarray, np.ndarray]:
        """Return changes of f along these rows, by replicate, level, row and output, and the moves that made them.

        The moves have the size of the scale or of the spacing. The domain may bend or cut those of differences.
        """
        draws = self.draws
        if not self.uses_differences:
            moves = rows / np.abs(rows / self.scale).max(axis=1, keepdims=True)
            return draws.changes(self.x, moves, None, self.count, n, replicates), moves
        moves = rows / np.abs(rows / self.spacing).max(axis=1, keepdims=True)
        ahead, behind = _ends(self, moves)
        return draws.changes(self.x, ahead, behind, self.count, n, replicates), ahead - behind


@dataclasses.dataclass(frozen=True)
class ProductJacobian(Jacobian):
    """A Jacobian that is known only by its products with vectors, each of which takes draws."""

    is_matrix = False
    error_rows = FEW_ERROR_ROWS
    correlation_rows = FEW_ROWS
    rounding_rows = 1
    solve_error = 0.05  # GMRES stops early
    largest_radius = FAR  # the scale must stay even, so the radius grows in its place

    @classmethod
    def measure(
        cls, draws: Draws, x: np.ndarray, *, count: np.ndarray, n: int, spacing: np.ndarray, scale: np.ndarray
    ) -> Self:
        """Return the Jacobian from these draws, none of which is made yet."""
        return cls(draws, x, count, n, spacing, scale)

    @staticmethod
    def directions_at_once(size: int) -> int:
        """Return 1, since each product follows from the one before."""
        return 1

    @staticmethod
    def directions_in_all(size: int) -> int:
        """Return a usual number of products."""
        return _PRODUCTS

    def __call__(self, moves: np.ndarray) -> np.ndarray:
        """Return the change in f for each row, from one product each."""
        return np.array([self.by_level(move).sum(axis=0) for move in moves])

    def by_level(self, move: np.ndarray) -> np.ndarray:
        """Return the change in each level's mean: that over the move which was taken, stretched to the one wanted."""
        if not move.any():
            return np.zeros((len(self.count), self.draws.size))
        responses, (taken,) = self._responses(move[None], self.n, replicates=1)
        wanted = move / self.scale
        return responses[0, :, 0] * (wanted @ wanted) / max(taken / self.scale @ wanted, TINY)

    def errors(self, move: np.ndarray) -> np.ndarray:
        """Return one row: the gap between this product and an independent one, over sqrt(2)."""
        independent = dataclasses.replace(self, n=self.draws.fresh())
        return (independent.by_level(move) - self.by_level(move)).sum(axis=0)[None] / np.sqrt(2)

    def as_matrix(self) -> "MatrixJacobian":
        """Return the matrix from the same draws."""
        return MatrixJacobian.measure(
            self.draws, self.x, count=self.count, n=self.n, spacing=self.spacing, scale=self.scale
        )

    def output_sizes(self) -> np.ndarray:
        """Return the size of each output's changes over a few random moves."""
        return norms(self(signs(_RANDOM_MOVES, self.x.size) * self.scale))

    def rounding_of_theta(self, x: np.ndarray) -> np.ndarray:
        """Return the change if all components are rounded up at once."""
        return np.abs(self(ROUNDINGS * self.draws.eps * np.abs(x)[None])[0])

    def quadratic_size(self, errors: np.ndarray) -> float:
        """Return it from one product."""
        return float(np.abs(self(errors[None])[0]) @ errors)

    def level_variances(self, pool: Pool, gain: Rows) -> np.ndarray:
        """Return them from a few rows that all levels share."""
        return pool.shared_variances_of(gain)

    def pilot_counts(self, pilot_points: float) -> np.ndarray:
        """Return all its draws, since products cannot correct a smaller pilot."""
        return self.count


@dataclasses.dataclass(frozen=True)
class MatrixJacobian(Jacobian):
    """A Jacobian that is held as a matrix, with independent estimates of it."""

    table: np.ndarray  # those estimates, by replicate, level, output and parameter
    curvature: np.ndarray | None = None  # a fit's residuals times the outputs' second derivatives, if measured

    is_matrix = True
    error_rows = 32
    correlation_rows = MANY_ROWS
    rounding_rows = 4
    solve_error = 1e-6  # float64's, in a badly conditioned system
    largest_radius = 4  # the scale itself grows with the way that theta has come

    @classmethod
    def measure(
        cls, draws: Draws, x: np.ndarray, *, count: np.ndarray, n: int, spacing: np.ndarray, scale: np.ndarray
    ) -> Self:
        """Return the matrix from these draws. Derivatives that are not finite tell nothing, and so count as zeros."""
        products = ProductJacobian(draws, x, count, n, spacing, scale)
        replicates = min(REPLICATES, int(count.min()))
        try:
            responses, moves = products._responses(np.eye(x.size), n, replicates)
        except NotFinite:
            responses = np.zeros((replicates, len(count), x.size, draws.size))
            moves = np.eye(x.size)
        if draws.domain.is_box or not products.uses_differences:  # each move is along its own axis, or is 0
            table = responses / np.where(moves.diagonal(), moves.diagonal(), np.inf)[:, None]
        else:
            table = np.linalg.pinv(moves / spacing, rtol=_LEAST_MOVE) @ responses / spacing[:, None]
        return cls(draws, x, count, n, spacing, scale, table=table.swapaxes(2, 3))

    def remeasured(
        self,
        *,
        x: np.ndarray | None = None,
        count: np.ndarray | None = None,
        n: int | None = None,
        spacing: np.ndarray | None = None,
    ) -> Self:
        """Return the matrix measured again, with those of these that are given in place of its own."""
        measured = self.measure(
            self.draws,
            self.x if x is None else x,
            count=self.count if count is None else count,
            n=self.n if n is None else n,
            spacing=self.spacing if spacing is None else spacing,
            scale=self.scale,
        )
        return dataclasses.replace(measured, curvature=self.curvature)

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """Each level's part of J, by level, output and parameter."""
        return self.table.mean(axis=0)

    @functools.cached_property
    def replicates(self) -> np.ndarray:
        """The independent estimates of J, by replicate, output and parameter."""
        return self.table.sum(axis=1)

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        """J, by output and parameter."""
        return self.replicates.mean(axis=0)

    @functools.cached_property
    def deviations(self) -> np.ndarray:
        """Matrices whose squares add up to the variance of `matrix`."""
        return (self.replicates - self.matrix) / np.sqrt(len(self.table) * max(len(self.table) - 1, 1))

    def left_out(self, last: np.ndarray) -> np.ndarray:
        """Return the sum over the levels that J lacks of something that its `last` level has.

        That is taken to fall as fast as costs grow, and at least by half with each level.
        """
        costs = self.draws.point_costs
        top = len(self.count)
        return last / max(costs[top - 1] / costs[top - 2] - 1, 1)

    @staticmethod
    def directions_at_once(size: int) -> int:
        """Return one for each parameter."""
        return size

    @staticmethod
    def directions_in_all(size: int) -> int:
        """Return one for each parameter."""
        return size

    def __call__(self, moves: np.ndarray) -> np.ndarray:
        """Return the change in f for each row."""
        return moves @ self.matrix.T

    def by_level(self, move: np.ndarray) -> np.ndarray:
        """Return the change in each level's mean."""
        return self.levels @ move

    def errors(self, move: np.ndarray) -> np.ndarray:
        """Return a row for each replicate."""
        return self.deviations @ move

    def as_matrix(self) -> "MatrixJacobian":
        """Return itself."""
        return self

    def output_sizes(self) -> np.ndarray:
        """Return the length of each row of J, in units of the scale."""
        return norms((self.matrix * self.scale).T)

    def rounding_of_theta(self, x: np.ndarray) -> np.ndarray:
        """Return the change if each component is rounded the worst way."""
        return np.abs(self(ROUNDINGS * self.draws.eps * np.diag(x))).sum(axis=0)

    def quadratic_size(self, errors: np.ndarray) -> float:
        """Return it from J's diagonal, since the other terms cancel in the mean."""
        return float(np.abs(self.matrix.diagonal()) @ errors**2)

    def level_variances(self, pool: Pool, gain: Rows) -> np.ndarray:
        """Return them from each level's own rows."""
        return pool.variances_of(gain)

    def pilot_counts(self, pilot_points: float) -> np.ndarray:
        """Return a small part of its draws, but all if they are discontinuous: a smaller pilot would be too rough."""
        if self.uses_differences:
            return self.count
        part = REPLICATES * (self.count // (_PILOT_PART * REPLICATES))
        return np.clip(part, self.draws.pilot_counts(pilot_points, len(self.count)), self.count)


# Differences. Below these parts of the longest, a singular value of some moves counts as 0: the domain left no room.
_LEAST_MOVE = 1e-3  # for a Jacobian
_LEAST_SECOND_MOVE = 1e-6  # for second derivatives
_LEAST_AXIS = 1e-12  # of the moves that were asked for, where only float64's rounding counts
_CURVATURE_SPAN = 0.03  # of a component's size
_LEAST_SIZE = 0.1  # of its scale


def _ends(jacobian: Jacobian, moves: np.ndarray) -> np.ndarray:
    """Return the points of the domain ahead of x and behind it, by side and row of `moves`."""
    return np.array([[jacobian.draws.point(jacobian.x + sign * move) for move in moves] for sign in (1, -1)])


def stencil(jacobian: Jacobian, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points on both sides of x along each row, and the matrix from differences there to gradients."""
    ends = _ends(jacobian, moves)
    span = np.abs(moves).max(axis=0).clip(TINY)
    return ends, np.linalg.pinv((ends[0] - ends[1]) / span, rtol=_LEAST_SECOND_MOVE) / span[:, None]


def curvature(jacobian: MatrixJacobian, pull: np.ndarray, moves: np.ndarray, caution: float) -> np.ndarray:
    """Return the Hessian of pull . f, from differences of Jacobians with common random numbers along rows of `moves`.

    In the basis of those rows, an entry within `caution` standard errors of zero is dropped.
    """
    ends, to_gradients = stencil(jacobian, moves)

    def gradients(points: np.ndarray) -> np.ndarray:
        return np.array([pull @ jacobian.remeasured(x=point).replicates for point in points]).swapaxes(0, 1)

    along = moves @ to_gradients @ (gradients(ends[0]) - gradients(ends[1])) @ moves.T
    along = (along + along.swapaxes(1, 2)) / 2
    mean = along.mean(axis=0)
    stderr = along.std(axis=0) / np.sqrt(max(len(along) - 1, 1))
    inverse = np.linalg.pinv(moves / jacobian.scale, rtol=_LEAST_AXIS) / jacobian.scale[:, None]
    return inverse @ np.where(np.abs(mean) > caution * stderr, mean, 0) @ inverse.T


def curvature_span(x: Any, scale: Any) -> Any:
    """Return how far each parameter moves in the differences that give the Hessian for a fit's derivative."""
    return _CURVATURE_SPAN * abs(x).clip(_LEAST_SIZE * scale)
