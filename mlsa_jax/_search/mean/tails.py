"""Whether draws have a variance. A sample always has one, so where a few draws carry it, their tail is examined.

A tail has the index a if P(size > s) falls as s**-a, and there is a variance only if a > 2. Hill's (1975) estimate of 1
/ a is the mean of log(size / threshold), over the sizes above a threshold. It takes any draws that stand far above the
others for a power tail. So a tail passes if it is bounded, if it thins out farther up as a lognormal one does, or if a
generalised Pareto law that is fitted past some threshold is clearly light, as for rare events of any light law.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..._problem.arrays import positive
from ..draws import TABLE, TINY
from .answer import Answer
from .goals import Examined, Goal

HEAVY = 2.25  # a tail index below which a variance, if there is one, settles too slowly to be of use

# When a tail is in doubt.
_SETTLED = 64  # draws that must share in carrying the variance of the estimate
_DOMINANT = 4  # times as many, on a level that has most of the variance: no other level's draws would cover for it
_PEAKED = 30  # a kurtosis that no mere lack of draws explains
_APART = 3  # times the first level's large draws: a difference with smaller ones is cut off where F is

# The fresh draws; see test_a_heavy_tail_is_found_in_any_output_of_an_ill_conditioned_system.
_ALIKE = 1 / 2  # of the largest priority. Moments cannot rank the numbers above that, so fresh draws choose among them
_FEWEST = _PEAKED**2  # so that those which carry the variance are not too few to see
_SECOND_LOOK = 4  # times the pool's draws, of a level that has seemed heavy before
_BUDGET_SHARE = 1 / 2  # of what is left, at most
_PIECES = 32  # tables, at most

# Hill's estimate is taken over about sqrt(N) / 2 of N draws, and compared with those over fewer and more.
_FEWEST_LARGE = 4  # sizes, without which there is no tail to speak of
_FARTHEST = 16  # sizes, in the estimate that is farthest out
_BOUNDED = 0.2  # an estimate of 1 / a there, below which the tail is as good as bounded
_NEARER = 20  # times as many sizes are in the nearer estimate, but no more than one in so many of all draws
_THINNING = 4  # standard errors, by which the estimate must fall from the nearer one

# The generalised Pareto law; see test_rare_events_of_many_sizes_are_no_heavy_tail.
_MOST_EXCESSES = 3  # times sqrt(N), past the lowest threshold
_HALVINGS = np.arange(0, 8, 0.5)  # of that number, for the higher thresholds
_FEWEST_EXCESSES = 64  # for a fit
_PLAINLY_HEAVY = 2 / 3  # the shape of a = 1.5, which a light tail must be clearly below
_SHAPE_MARGIN = 5  # over sqrt(excesses): three standard errors, which are (1 + shape) over that root
_RATES = np.geomspace(1e-2, 1e4, 100)  # shape over scale, in units of the mean excess: from exponential to very heavy


class Tail(NamedTuple):
    """The tail that was examined. With no doubt there is none, and its index is infinite."""

    level: int = 0
    tail_index: float = math.inf


def heaviest(goal: Goal, answer: Answer, doubted_level: int) -> Tail:
    """Return the tail of fresh draws of the level whose variance is the least settled, if that is in doubt.

    A lull in large draws clears nothing, so the sampler's `doubted_level` counts as if one draw carried its variance.
    """
    draws = goal.draws
    examined = goal.examined(answer)
    noise = answer.errors.variance / answer.pool.count[:, None]
    is_doubted = np.arange(answer.pool.top) == doubted_level - draws.first
    doubts = _doubts(goal, answer, examined, noise, is_doubted)
    while _is_in_doubt(goal, noise.sum(axis=0), doubts):
        row = int(np.argmax(doubts.max(axis=1)))
        if examined.kurtosis[row].max() < _PEAKED:
            doubts[row] = 0
            continue
        priority = doubts if examined.priority is None else examined.priority
        suspects = np.flatnonzero(priority[row] >= _ALIKE * priority[row].max())
        count = max(answer.pool.count[row], _FEWEST) * (_SECOND_LOOK if is_doubted[row] else 1)
        column, values = _fresh(goal, answer, row=row, suspects=suspects, count=count)
        tail = Tail(row + 1, tail_index(values))
        if tail.tail_index >= HEAVY or row == 0:
            return tail
        # Moments understate the large draws of F where those are rare, so they are looked for, at the same cost: see
        # test_rare_bursts_that_the_first_level_has_too_are_no_heavy_tail.
        _, of_first = _fresh(goal, answer, row=0, suspects=column, count=count * draws.costs[row] / draws.costs[0])
        if _sizes(values)[0] ** 2 * draws.points[row] > _sizes(of_first).max(initial=0) ** 2 * draws.points[0]:
            return tail
        doubts[row] = 0
    return Tail()


def _doubts(goal: Goal, answer: Answer, examined: Examined, noise: np.ndarray, is_doubted: np.ndarray) -> np.ndarray:
    """Return by level and quantity the terms whose sum is about one over the number of draws that carry the variance.

    `noise` has the variances of the levels' means.
    """
    shares = noise / positive(noise.sum(axis=0))
    doubts = np.where(is_doubted[:, None], shares**2, answer.errors.unsettled)
    doubts *= np.where(shares > 1 / 2, _DOMINANT, 1)
    # Halves that now and then come apart make a peaked difference, whose tail yet ends where that of F does.
    large_squares = examined.variance * examined.kurtosis * goal.draws.points[: len(shares), None]
    doubts[1:] *= (large_squares[1:] > _APART**2 * large_squares[0]).any(axis=1, keepdims=True)
    return doubts


def _is_in_doubt(goal: Goal, variance: np.ndarray, doubts: np.ndarray) -> bool:
    """Say whether too few draws carry the variance for some tolerance, given that of each quantity's estimate.

    Quantities that share a tolerance count by their part in its variance, and may all be unsettled together.
    """
    relative_error = goal.pooled(variance * np.sqrt(doubts.sum(axis=0))) / positive(goal.pooled(variance))
    return bool(relative_error.max() ** 2 >= 1 / _SETTLED)


def _fresh(
    goal: Goal, answer: Answer, *, row: int, suspects: np.ndarray, count: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the most peaked of the `suspects`, as their only one, and about so many fresh draws of it.

    They are columns of the examined numbers, on the level row + 1. One table of many outputs is short, and a bounded
    tail would show only how it starts. So there may be several, and the first one chooses.
    """
    draws = goal.draws
    of_draws = goal.examined(answer).of_draws
    count = min(count, _BUDGET_SHARE * draws.left / draws.costs[row])
    pieces = max(1, min(math.ceil(count * draws.size / TABLE), draws.size, _PIECES))
    tables = (of_draws(draws.table(answer.x, row + 1, count / pieces)) for _ in range(pieces))
    first = next(tables)
    column = suspects[[np.argmax(_kurtosis(first[:, suspects]))]]
    return column, np.concatenate([table[:, column] for table in itertools.chain([first], tables)]).ravel()


def _kurtosis(table: np.ndarray) -> np.ndarray:
    """Return the kurtosis of each column, or 0 for one whose draws are all alike."""
    centred = table - table.mean(axis=0)
    return np.mean((centred / positive(centred.std(axis=0))) ** 4, axis=0)


def tail_index(values: np.ndarray) -> float:
    """Return Hill's estimate of the tail index of these draws, or infinity if their tail passes as a light one."""
    sizes = _sizes(values)
    root = math.isqrt(len(values))
    large = min(root, len(sizes)) // 2
    if large < _FEWEST_LARGE:
        return math.inf
    estimate = _hill(sizes, large)
    nearer = _hill(sizes, min(_NEARER * large, len(sizes) // 2, len(values) // _NEARER))
    thins_out = estimate < nearer * (1 - _THINNING / math.sqrt(large))
    is_bounded = _hill(sizes, min(large, _FARTHEST)) < _BOUNDED
    if thins_out or is_bounded:
        return math.inf
    excesses = (min(_MOST_EXCESSES * root, len(sizes) - 1) / 2**_HALVINGS).astype(int)
    if any(_is_light_past(sizes, count) for count in excesses if count >= _FEWEST_EXCESSES):
        return math.inf
    return float(1 / estimate)


def _sizes(values: np.ndarray) -> np.ndarray:
    """Return the distances from the median that are not 0, largest first."""
    return np.trim_zeros(np.sort(np.abs(values - np.median(values))))[::-1]


def _hill(sizes: np.ndarray, count: int) -> float:
    """Return Hill's estimate of 1 / a from so many of the largest sizes. Its relative error is 1 / sqrt(count)."""
    return np.mean(np.log(sizes[:count] / sizes[count]))


def _is_light_past(sizes: np.ndarray, count: int) -> bool:
    """Say whether so many of the largest sizes have a light shape, clearly below Hill's and that of a heavy tail."""
    clearly_below = min(_PLAINLY_HEAVY, _hill(sizes, count)) - _SHAPE_MARGIN / math.sqrt(count)
    return _pareto_shape(sizes[:count] - sizes[count]) < min(1 / HEAVY, clearly_below)


def _pareto_shape(excesses: np.ndarray) -> float:
    """Return the shape of a generalised Pareto law: 1 / a for a power tail, and 0 for an exponential one.

    For a given rate t, which is shape over scale, the likeliest shape is the mean of log(1 + t * excess). The profile
    log-likelihood of each excess is then log(t / shape) - shape - 1, and is maximised over a grid of t.
    """
    rates = _RATES / positive(excesses.mean())
    shapes = np.log1p(np.outer(rates, excesses)).mean(axis=1) + TINY
    return float(shapes[np.argmax(np.log(rates) - np.log(shapes) - shapes)])
