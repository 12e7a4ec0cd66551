"""All the draws that a search has in hand, level by level, and the variances that they show.

The batches may have been drawn at slightly different points. So each is centred on its own mean, and the variance of a
level is that within the batches: the sum of their centred squares, over the sum of their counts less one each.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._problem.arrays import Rows, norms, positive, signs
from ..batches import Batch, diagonals, padded
from ..draws import TABLE, TINY, DrawLedger
from .points import Point, sketch

# Fresh draws of the first level that stand for a covariance too large to hold.
FEW_ROWS = 32  # where each row will take a linear solve; also the fewest of any level
MANY_ROWS = 1024  # where each takes only a product with a matrix
_ROW_TABLES = 4  # times `TABLE`: the most numbers in those draws


@dataclasses.dataclass(frozen=True)
class Pool:
    """The moments of several batches together."""

    xs: np.ndarray  # where each batch was drawn
    shares: np.ndarray  # of each level's draws, by batch and level
    count: np.ndarray  # by level
    mean: np.ndarray  # by level and output, wherever the draws were made
    variance: np.ndarray  # of one draw, by level and output
    kurtosis: np.ndarray  # by level and output; 0 where all draws were alike, or the output has no say
    rows: list[np.ndarray]  # for each level, rows whose outer products add up to the covariance of one draw

    @classmethod
    def of(cls, batches: Sequence[Batch], draws: DrawLedger, used: np.ndarray, correlation_rows: int) -> "Pool":
        """Return the pool of these batches. `used` says which outputs have a say.

        If the batches hold no covariances, up to `correlation_rows` fresh draws supply the correlations. With 0 nothing
        will read them, and each level has one row of standard deviations.
        """
        top = max(len(np.trim_zeros(batch.count, "b")) for batch in batches)
        if any(batch.square.ndim == 2 for batch in batches):  # a stored run may hold no covariances
            batches = [dataclasses.replace(batch, square=diagonals(batch.square)) for batch in batches]
        xs = np.array([batch.x for batch in batches])
        counts = np.array([padded(batch.count, top) for batch in batches])
        means = np.array([padded(batch.mean, top) for batch in batches])
        squares = np.array([padded(batch.square, top) for batch in batches])
        kurtoses = np.array([padded(batch.kurtosis, top) for batch in batches])

        count = counts.sum(axis=0)
        shares = counts / np.maximum(count, 1)
        degrees_of_freedom = np.maximum((counts - 1).clip(0).sum(axis=0), 1)
        covariance = (squares.sum(axis=0).T / degrees_of_freedom).T
        variance = diagonals(covariance).clip(0)

        if not correlation_rows:
            rows = list(np.sqrt(variance)[:, None])
        elif covariance.ndim == 3:
            rows = [factor(of_level) for of_level in covariance]
        else:
            most = min(correlation_rows, _ROW_TABLES * TABLE // draws.size)
            fresh_count = np.clip(draws.counts(most, top), FEW_ROWS, np.maximum(count, 2))
            tables = draws.sample(xs[-1], fresh_count, draws.fresh())
            rows = [_matched(table, of_level) for table, of_level in zip(tables, variance, strict=True)]
        return cls(
            xs=xs,
            shares=shares,
            count=count,
            mean=np.einsum("bk,bko->ko", shares, means),
            variance=variance,
            kurtosis=_pooled_kurtosis(kurtoses, squares, shares) * used,
            rows=rows,
        )

    @property
    def top(self) -> int:
        """The number of levels."""
        return len(self.count)

    def errors(self, weights: np.ndarray) -> np.ndarray:
        """Return rows whose outer products add up to the covariance of the weighted sum of the levels' means."""
        levels = zip(weights, self.rows, self.count, strict=True)
        return np.vstack([weight * rows / np.sqrt(count) for weight, rows, count in levels])

    def estimate(self, x: np.ndarray, weights: np.ndarray, most_rows: int) -> Point:
        """Return the weighted sum of the levels' means as an estimate of f at x, with at most so many error rows."""
        errors = sketch(self.errors(weights), most_rows)
        return Point(x, value=weights @ self.mean, errors=errors, spread=np.sqrt(self.variance[0]))

    def variances_of(self, image: Rows) -> np.ndarray:
        """Return the variance of a linear image of one draw, by level and component of the image."""
        return np.array([norms(image(rows)) ** 2 for rows in self.rows])

    def shared_variances_of(self, image: Rows) -> np.ndarray:
        """Return an estimate of `variances_of` from a few rows, for where each takes a linear solve.

        It finds the variance of the image of the whole mean, and shares that among the levels as f's own is shared.
        """
        rows = self.errors(np.ones(self.top))
        if self.top > 1:
            rows = signs(FEW_ROWS, len(rows)) @ rows / np.sqrt(FEW_ROWS)
        sizes = (self.variance / np.maximum(self.variance.sum(axis=0), TINY)).sum(axis=1)
        return np.outer(sizes / max(np.sum(sizes / self.count), TINY), norms(image(rows)) ** 2)

    def kurtosis_of(self, image: Rows, used: np.ndarray, matrix: np.ndarray | None = None) -> np.ndarray | None:
        """Return a kurtosis by level and component of a linear image: the outputs', averaged by their part in it.

        It is None if the outputs that are `used` are too many to go through. Any `matrix` is that of the image.
        """
        outputs = np.flatnonzero(used)
        if len(outputs) * used.size > TABLE:
            return None
        if matrix is None:
            unit_errors = 1.0 * (outputs[:, None] == np.arange(used.size))
            squares = image(unit_errors) ** 2
        else:
            squares = matrix.T[outputs] ** 2
        variance = self.variance[:, outputs]
        return (variance * self.kurtosis[:, outputs]) @ squares / positive(variance @ squares)


def _pooled_kurtosis(kurtoses: np.ndarray, squares: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the kurtosis by level and output, from tables that have a first axis for the batches.

    A batch with the share s of the draws and the part p of their squares adds its own kurtosis times p**2 / s.
    """
    parts = np.array([diagonals(square) for square in squares]).clip(0)
    parts = parts / np.maximum(parts.sum(axis=0), TINY)
    return (kurtoses * parts**2 / np.maximum(shares, TINY)[..., None]).sum(axis=0)


def factor(covariance: np.ndarray) -> np.ndarray:
    """Return rows whose outer products add up to a covariance. Its correlations are factored, so units have no say."""
    deviation = np.sqrt(covariance.diagonal().clip(0))
    values, vectors = np.linalg.eigh(covariance / positive(deviation) / positive(deviation)[:, None])
    return (vectors * np.sqrt(values.clip(0))).T * deviation


def _matched(table: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return rows with the correlations of a few draws, and these variances. What never varied in them gets a row."""
    centred = table - table.mean(axis=0)
    lengths = norms(centred)
    return np.sqrt(variance) * np.vstack([centred / positive(lengths, np.inf), lengths == 0])
