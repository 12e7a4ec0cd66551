"""Whether draws have a variance. A sample always has one, so where a few draws carry it, their tail is examined."""

import math

import numpy as np

from .._problem.arrays import positive
from .answer import Answer
from .draws import TABLE, TINY
from .goals import Goal

HEAVY = 2.25  # a tail index at which a variance, if there is one, settles too slowly to be of use
_SETTLED = 64  # draws that must share in carrying the variance of the estimate
_APART = 3  # times the large draws of the first level: those of a later one must be larger, to be in doubt
_PIECES = 32  # tables, at most
_PEAKED = 30  # a kurtosis that no mere lack of draws explains


def _shape(excesses: np.ndarray) -> float:
    """Of a generalised Pareto law, by profile likelihood. It is 1 / a for a power tail, and 0 for an exponential."""
    rates = np.geomspace(1e-2, 1e4, 100) / positive(excesses.mean())
    shapes = np.log1p(np.outer(rates, excesses)).mean(axis=1) + TINY
    return float(shapes[np.argmax(np.log(rates) - np.log(shapes) - shapes)])


def _sizes(values: np.ndarray) -> np.ndarray:
    """The distances from the median that are not 0, largest first."""
    return np.trim_zeros(np.sort(np.abs(values - np.median(values))))[::-1]


def tail_index(values: np.ndarray) -> float:
    """Hill's (1975) estimate of a, where P(size > s) falls as s**-a.

    It is infinite if the tail is bounded, thins out as a lognormal one does, or is light past some threshold: to
    Hill's estimator rare events of any law look heavy, since they stand far above the other draws.
    """
    sizes = _sizes(values)
    few = min(math.isqrt(len(values)), len(sizes)) // 2
    if few < 4:
        return math.inf
    hill = lambda count: np.mean(np.log(sizes[:count] / sizes[count]))
    farthest, far, near = map(hill, (min(few, 16), few, min(20 * few, len(sizes) // 2, len(values) // 20)))
    if far < near * (1 - 4 / math.sqrt(few)) or farthest < 0.2:
        return math.inf
    for k in (min(3 * math.isqrt(len(values)), len(sizes) - 1) / 2 ** np.arange(0, 8, 0.5)).astype(int):
        # The shape must also be three standard errors below that of a = 1.5, and below Hill's.
        if k >= 64 and _shape(sizes[:k] - sizes[k]) < min(1 / HEAVY, min(2 / 3, hill(k)) - 5 / math.sqrt(k)):
            return math.inf
    return float(1 / far)


def _is_in_doubt(goal: Goal, variance: np.ndarray, unsettled: np.ndarray) -> bool:
    """Quantities that share a tolerance count by their part in its variance, and may all be unsettled together."""
    doubt = goal.pooled(variance * np.sqrt(unsettled.sum(axis=0))) / positive(goal.pooled(variance))
    return bool(doubt.max() ** 2 >= 1 / _SETTLED)


def _fresh(goal: Goal, answer: Answer, row: int, column: int, count: float) -> np.ndarray:
    """Draws of one quantity. One table of many outputs is short: a bounded tail would show only how it starts."""
    draws = goal.draws
    count = min(count, draws.left / 2 / draws.costs[row])
    pieces = max(1, min(math.ceil(count * draws.size / TABLE), draws.size, _PIECES))
    tables = (draws.table(answer.x, row + 1, count / pieces) for _ in range(pieces))
    return np.concatenate([(answer.influence(table) if goal.mixes else table)[:, column].copy() for table in tables])


def heaviest(goal: Goal, answer: Answer, doubted: int) -> tuple[int, float]:
    """The level whose variance is the least settled, and the tail index of fresh draws of it, if there is a doubt.

    A lull in large draws clears nothing, so a level that is `doubted` counts as if one draw carried its variance.
    """
    draws, pool, noise = goal.draws, answer.pool, answer.errors.variance / answer.pool.count[:, None]
    # Where many outputs mix, the most peaked of them may have next to no say.
    seen = answer.errors if goal.mixes else pool
    shares = noise / positive(noise.sum(axis=0))
    is_doubted = np.arange(len(shares))[:, None] == doubted - draws.first
    parts = np.where(is_doubted, shares**2, answer.errors.unsettled)
    parts *= np.where(shares > 1 / 2, 4, 1)  # no other level's draws would cover for this one's
    # Halves that now and then come apart make a peaked difference, whose tail yet ends where that of F does.
    large = seen.variance * seen.kurtosis * draws.points[: len(shares), None]  # the draws that carry a variance
    parts[1:] *= (large[1:] > _APART**2 * large[0]).any(axis=1, keepdims=True)
    while _is_in_doubt(goal, noise.sum(axis=0), parts):
        row = int(np.argmax(parts.max(axis=1)))
        if seen.kurtosis[row].max() < _PEAKED:
            break
        count = max(pool.count[row], _PEAKED**2) * (4 if is_doubted[row, 0] else 1)
        column = int(np.argmax(parts[row] if goal.mixes else pool.kurtosis[row]))
        values = _fresh(goal, answer, row, column, count)
        if (index := tail_index(values)) >= HEAVY or not row:
            return row + 1, index
        # Moments understate the large draws of F where those are rare, so they are looked for, at the same cost.
        first = _fresh(goal, answer, 0, column, count * draws.costs[row] / draws.costs[0])
        if _sizes(values)[0] ** 2 * draws.points[row] > _sizes(first).max(initial=0) ** 2 * draws.points[0]:
            return row + 1, index
        parts[row] = 0
    return 0, math.inf
