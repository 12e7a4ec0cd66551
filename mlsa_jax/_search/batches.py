"""Sets of draws: a `Stage` names one, and a `Batch` holds its moments. Every table has a row for each level."""

import dataclasses

import numpy as np

from .._sampling.replicates import REPLICATES
from .source import LevelMoments


def padded(table: np.ndarray, top: int) -> np.ndarray:
    """Return a table with `top` rows: cut short, or with zeros for the further levels."""
    further = np.zeros((max(top - len(table), 0), *table.shape[1:]))
    return np.concatenate([table[:top], further])


def diagonals(square: np.ndarray) -> np.ndarray:
    """Return the sums of squares by level and output, from a matrix of products for each level or from those sums."""
    return np.diagonal(square, axis1=1, axis2=2) if square.ndim == 3 else square


def whole_replicates(count: np.ndarray) -> np.ndarray:
    """Return the counts rounded up, so that they can be dealt evenly to the replicates."""
    return REPLICATES * np.ceil(count / REPLICATES)


def last_level(is_chosen: np.ndarray, at_least: int) -> int:
    """Return the number, counted from 1, of the last level that is chosen, or `at_least` if that is more."""
    return int(np.max(np.flatnonzero(is_chosen) + 1, initial=at_least))


@dataclasses.dataclass(frozen=True)
class Stage:
    """The name of some draws: so many of each level, at x, with the keys of step n."""

    x: np.ndarray
    count: np.ndarray
    n: int
    conditioner: np.ndarray | None = None  # it multiplies each before moments are taken; see `mean/conditioners.py`
    partial: LevelMoments | None = None  # those moments, of the draws so far


@dataclasses.dataclass(frozen=True)
class Batch:
    """The moments of some draws at one point, in float64 and in f's own units."""

    x: np.ndarray
    count: np.ndarray
    mean: np.ndarray
    square: np.ndarray  # the sum of centred products, or its diagonal
    kurtosis: np.ndarray  # of each output; 0 if all draws were alike

    @classmethod
    def of(cls, x: np.ndarray, moments: LevelMoments, conditioner: np.ndarray | None, dtype: np.dtype) -> "Batch":
        """Return the batch of draws that were made in `dtype` and multiplied by `conditioner`, which is undone here.

        A rotation of fourth powers cannot be undone, so each output gets the largest kurtosis that it has a part in.
        """
        mean = moments.mean
        square = moments.square
        kurtosis = _kurtosis(moments, dtype)
        if conditioner is not None and conditioner.ndim == 2:
            inverse = np.linalg.inv(conditioner.astype(dtype).astype(np.float64))
            mean = mean @ inverse.T
            square = inverse @ square @ inverse.T
            kurtosis = (kurtosis[:, :, None] * (conditioner != 0)).max(axis=1)
        elif conditioner is not None:
            mean = mean / conditioner
            square = square / (np.outer(conditioner, conditioner) if square.ndim == 3 else conditioner**2)
        return cls(x, moments.count.astype(np.float64), mean, square, kurtosis)


def _kurtosis(moments: LevelMoments, dtype: np.dtype) -> np.ndarray:
    """Return N sum(d**4) / sum(d**2)**2 by level and output, or 0 where the deviations d are only rounding.

    It lies between 1 and N. A fourth power overflows only if one draw dwarfs the others, and the kurtosis is then N.
    """
    count = moments.count[:, None]
    squares = diagonals(moments.square)
    with np.errstate(all="ignore"):
        kurtosis = np.fmin(np.maximum(count * (moments.fourth / squares) / squares, 1), count)
    varies = squares > count * (np.finfo(dtype).eps * moments.mean) ** 2
    return np.where(varies, kurtosis, 0)
