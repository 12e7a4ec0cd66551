"""All the draws that a search has near its answer, level by level, and the variances that they show."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._problem.arrays import norms, positive
from .draws import TABLE, TINY, Batch, diagonals, padded
from .goals import Goal

_ROWS = 32, 1024  # draws that stand for a covariance too large to hold: with products alone, and with a matrix
_UNSEEN = 3.0  # events that a level is expected to have, before its own draws are believed


@dataclasses.dataclass(frozen=True)
class Pool:
    xs: np.ndarray  # where each batch was drawn
    shares: np.ndarray  # of each level's draws, by batch and level
    count: np.ndarray
    mean: np.ndarray  # wherever the draws were made
    variance: np.ndarray  # of one draw, by level and output
    kurtosis: np.ndarray
    rows: list[np.ndarray]  # for each level, rows whose products add up to the covariance of one draw

    @classmethod
    def of(cls, batches: Sequence[Batch], goal: Goal) -> "Pool":
        top, xs = max(len(np.trim_zeros(each.count, "b")) for each in batches), np.array([each.x for each in batches])
        if any(batch.square.ndim == 2 for batch in batches):  # a stored run may hold no covariances
            batches = [dataclasses.replace(batch, square=diagonals(batch.square)) for batch in batches]
        stacked = lambda name: np.array([padded(getattr(batch, name), top) for batch in batches])
        counts, squares = stacked("count"), stacked("square")
        count, freedom = counts.sum(axis=0), np.maximum((counts - 1).clip(0).sum(axis=0), 1)
        covariance, shares = (squares.sum(axis=0).T / freedom).T, counts / np.maximum(count, 1)
        variance, parts = diagonals(covariance).clip(0), np.array([diagonals(square) for square in squares]).clip(0)
        parts = parts / np.maximum(parts.sum(axis=0), TINY)
        kurtosis = (stacked("kurtosis") * parts**2 / np.maximum(shares, TINY)[..., None]).sum(axis=0)
        kurtosis *= goal.used
        if not (goal.moves or goal.mixes):
            rows = list(np.sqrt(variance)[:, None])
        elif covariance.ndim == 3:
            rows = list(map(factor, covariance))
        else:
            most = min(_ROWS[goal.dense or goal.mixes], 4 * TABLE // goal.draws.size)
            sizes = np.clip(goal.draws.counts(most, top), _ROWS[0], np.maximum(count, 2))
            rows = list(map(_matched, goal.draws.sample(xs[-1], sizes, goal.draws.fresh()), variance))
        return cls(xs, shares, count, np.einsum("bk,bko->ko", shares, stacked("mean")), variance, kurtosis, rows)

    def errors(self, weights: np.ndarray) -> np.ndarray:
        """Rows whose products add up to the covariance of the weighted sum of the levels' means."""
        return np.vstack([w * rows / np.sqrt(n) for w, rows, n in zip(weights, self.rows, self.count, strict=True)])


def factor(covariance: np.ndarray) -> np.ndarray:
    """Rows whose products add up to it."""
    deviation = np.sqrt(covariance.diagonal().clip(0))
    values, vectors = np.linalg.eigh(covariance / positive(deviation) / positive(deviation)[:, None])
    return (vectors * np.sqrt(values.clip(0))).T * deviation


def _matched(table: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A few draws for their correlations, scaled to the variances of all. What never varied in them gets a row."""
    rows = table - table.mean(axis=0)
    return np.sqrt(variance) * np.vstack([rows / positive(norms(rows), np.inf), norms(rows) == 0])


def guarded(variance: np.ndarray, count: np.ndarray, kurtosis: np.ndarray) -> np.ndarray:
    """Variances by level and quantity, raised where few draws or rare events may have hidden some.

    Count over kurtosis is the number of draws that carry a variance. A level that has few of them is credited with one
    more, as large as such a draw of its own or of the level before.
    """
    variance, large = variance.copy(), np.zeros(variance.shape[1])
    for k, (n, peak) in enumerate(zip(count, kurtosis, strict=True)):
        own = variance[k] * peak
        events = np.where(own > 0, n / np.maximum(peak, 1), 0)
        variance[k] += np.maximum(large, own) * np.exp(-events / _UNSEEN) / n
        large = positive(own, large)
    return variance
