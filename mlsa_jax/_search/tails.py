"""Whether draws have a variance. A sample always has one, so where a few draws carry it, their tail is examined."""

import math

import numpy as np

from .answer import Answer
from .draws import Draws
from .linear import positive

HEAVY = 2.25  # a tail index at which a variance, if there is one, settles too slowly to be of use
_SETTLED = 64  # draws that must share in carrying the variance of the estimate
_PEAKED = 30  # a kurtosis that no mere lack of draws explains


def tail_index(values: np.ndarray) -> float:
    """Hill's (1975) estimate of a, where P(size > s) falls as s**-a.

    It is infinite if the tail is bounded, or thins out as a lognormal one does.
    """
    sizes = np.trim_zeros(np.sort(np.abs(values - np.median(values))))[::-1]
    few = min(math.isqrt(len(values)), len(sizes)) // 2
    if few < 4:
        return math.inf
    counts = min(few, 16), few, min(20 * few, len(sizes) // 2, len(values) // 20)
    farthest, far, near = (np.mean(np.log(sizes[:count] / sizes[count])) for count in counts)
    return math.inf if far < near * (1 - 4 / math.sqrt(few)) or farthest < 0.2 else float(1 / far)


def heaviest(draws: Draws, answer: Answer, doubted: int) -> tuple[int, float]:
    """The level whose variance is the least settled, and the tail index of fresh draws of it, if there is a doubt.

    A lull in large draws clears nothing, so a level that is `doubted` counts as if one draw carried its variance.
    """
    pool, shares = answer.pool, answer.errors.variance / answer.pool.count[:, None]
    is_doubted = np.arange(len(shares))[:, None] == doubted - draws.first
    parts = np.where(is_doubted, (shares / positive(shares.sum(axis=0))) ** 2, answer.errors.unsettled)
    row = int(np.argmax(parts.max(axis=1)))
    if parts.sum(axis=0).max() < 1 / _SETTLED or pool.kurtosis[row].max() < _PEAKED:
        return row + 1, math.inf
    count = min(max(pool.count[row], _PEAKED**2), draws.left / 2 / draws.costs[row])
    return row + 1, tail_index(draws.table(answer.x, row + 1, count)[:, np.argmax(pool.kurtosis[row])])
