"""The Jacobian of f: a matrix where theta is small, and otherwise products with it."""

import dataclasses
import functools
from typing import Any

import numpy as np

from .._problem.arrays import positive
from .._sampling.replicates import REPLICATES
from .draws import TINY, Draws, NotFinite


@dataclasses.dataclass(frozen=True)
class Jacobian:
    """At x, from these draws of step n. Slopes are taken along multiples of `scale`, to stay in the range of floats."""

    draws: Draws
    x: np.ndarray
    count: np.ndarray
    n: int
    spacing: np.ndarray  # of central differences; zeros stand for autodiff
    scale: np.ndarray
    table: Any = None  # independent estimates, by replicate, level, output and parameter, if it is a matrix
    curvature: Any = None  # a fit's residuals times the outputs' second derivatives, where that has been measured

    def _responses(self, rows: np.ndarray, n: int, replicates: int) -> tuple[np.ndarray, np.ndarray]:
        """By replicate, level and row, and the moves that they are responses to: the domain may bend or cut those."""
        draws, x = self.draws, self.x
        if not self.spacing.any():
            rows = rows / np.abs(rows / self.scale).max(axis=1, keepdims=True)
            return draws.changes(x, rows, None, self.count, n, replicates), rows
        rows = rows / np.abs(rows / self.spacing).max(axis=1, keepdims=True)
        ahead, behind = (np.array([draws.point(x + sign * row) for row in rows]) for sign in (1, -1))
        return draws.changes(x, ahead, behind, self.count, n, replicates), ahead - behind

    def dense(self) -> "Jacobian":
        """As a matrix. Slopes that are not finite tell nothing, and so count as zeros."""
        size, replicates = self.x.size, min(REPLICATES, int(self.count.min()))
        try:
            responses, moves = self._responses(np.eye(size), self.n, replicates)
        except NotFinite:
            responses, moves = np.zeros((replicates, len(self.count), size, self.draws.size)), np.eye(size)
        if self.draws.domain.is_box or not self.spacing.any():
            table = responses / np.where(moves.diagonal(), moves.diagonal(), np.inf)[:, None]
        else:
            table = np.linalg.pinv(moves / self.spacing, rtol=1e-3) @ responses / self.spacing[:, None]
        return dataclasses.replace(self, table=table.swapaxes(2, 3))

    @property
    def rounding(self) -> float:
        """The relative error of an entry that no number of draws removes."""
        return max(self.draws.eps * np.max(np.abs(self.x) / positive(self.spacing, np.inf) / 2, initial=1), 1e-14)

    @functools.cached_property
    def levels(self) -> np.ndarray:
        return self.table.mean(axis=0)

    @functools.cached_property
    def replicates(self) -> np.ndarray:
        return self.table.sum(axis=1)

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        return self.replicates.mean(axis=0)

    @functools.cached_property
    def deviations(self) -> np.ndarray:
        """Matrices whose squares add up to the variance of `matrix`."""
        return (self.replicates - self.matrix) / np.sqrt(len(self.table) * max(len(self.table) - 1, 1))

    def by_level(self, move: np.ndarray, n: int | None = None) -> np.ndarray:
        """The change in each level's mean. Another step number n gives an independent estimate of a product."""
        if self.table is not None:
            return self.levels @ move
        if not move.any():
            return np.zeros((len(self.count), self.draws.size))
        responses, (taken,) = self._responses(move[None], n or self.n, 1)
        wanted = move / self.scale
        return responses[0, :, 0] * (wanted @ wanted) / max(taken / self.scale @ wanted, TINY)

    def __call__(self, moves: np.ndarray) -> np.ndarray:
        """The change in f for each row."""
        if self.table is not None:
            return moves @ self.matrix.T
        return np.array([self.by_level(move).sum(axis=0) for move in moves])

    def errors(self, move: np.ndarray) -> np.ndarray:
        """Rows whose squares add up to the variance of the change in f."""
        if self.table is not None:
            return self.deviations @ move
        return (self.by_level(move, self.draws.fresh()) - self.by_level(move)).sum(axis=0)[None] / np.sqrt(2)


def curvature(jacobian: Jacobian, pull: np.ndarray, moves: np.ndarray, caution: float) -> np.ndarray:
    """The Hessian of pull . f, from differences of Jacobians with common random numbers over the rows of `moves`.

    In the basis of those rows, an entry within `caution` standard errors of zero is dropped.
    """
    ends, back = stencil(jacobian, moves)
    gradients = lambda y: pull @ dataclasses.replace(jacobian, x=y).dense().replicates
    ahead, behind = (np.array([gradients(y) for y in side]).swapaxes(0, 1) for side in ends)
    along = moves @ back @ (ahead - behind) @ moves.T
    along = (along + along.swapaxes(1, 2)) / 2
    mean, error = along.mean(axis=0), along.std(axis=0) / np.sqrt(max(len(along) - 1, 1))
    inverse = np.linalg.pinv(moves / jacobian.scale, rtol=1e-12) / jacobian.scale[:, None]
    return inverse @ np.where(np.abs(mean) > caution * error, mean, 0) @ inverse.T


def curvature_span(x: Any, scale: Any) -> Any:
    """How far each parameter moves in the differences that give the Hessian for a fit's derivative."""
    return 0.03 * abs(x).clip(0.1 * scale)


def stencil(jacobian: Jacobian, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points of the domain on both sides of x along each row, and the map from differences there to gradients."""
    ends = np.array([[jacobian.draws.point(jacobian.x + sign * move) for move in moves] for sign in (1, -1)])
    span = np.abs(moves).max(axis=0).clip(TINY)
    return ends, np.linalg.pinv((ends[0] - ends[1]) / span, rtol=1e-6) / span[:, None]
