"""Whether the levels past the last one in use hide something.

The bias estimate continues a power law, and is wrong if the first levels are too coarse to show some effect at all. So
before a verdict, a *look* takes a few draws of far deeper levels, and holds each against what the last level foretells:

- Are its draws too large? If their mean square is s**2, Markov's inequality bounds the chance that one has a square
  above t by s**2 / t. So j of n draws all do with a chance of at most binomial(n, j) * (s**2 / t)**j.
- Is its mean too large? If the means on the way to it are no smaller, the bias is at least their number times that one.

A finding counts only if it would move the quantities by a third of the tolerance.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from ..draws import CLEAR, TABLE, TINY, DrawLedger
from ..stops import NotFinite
from .allocation import LEAST
from .answer import Answer
from .bias import STALLED
from .goals import Goal


class Depth(NamedTuple):
    """How deep a search goes for some purpose."""

    cost_factor: float  # of a point, over one of the sampler's own first level
    operations: float  # in a draw


HORIZON = Depth(2.0**10, 2.0**23)  # of a look
CHASE = Depth(2.0**15, 2.0**29)  # after levels that explode or stall
STRAYING = 6  # standard errors, that the mean of a few draws may stray: more than `CLEAR`, as they need not be normal

_AFFORDABLE = 8 * LEAST  # points of a level, that what is left of the budget must pay for if it is to be drawn at all
_HALF_ROUNDINGS = 64  # units in the last place of a draw, by which the halves of an exact scheme may differ
_VANISHING = 1e-4  # of the first level's size: later levels that are all smaller foretell nothing
_COMPILED_PART = 16  # if every level must be both compiled and looked at, the look goes this many times less deep
_BEYOND = 8  # times the cost of the last level in use, that a look goes down to in any case
_SECOND_LOOK = 4  # times the draws, for a level in doubt: see test_a_shift_on_one_deeper_level_is_seen_in_its_noise
_COST_SHARE = 0.03  # of the cost so far, that a look takes,
_LEAST_POINTS = LEAST * HORIZON.cost_factor / 2  # but on each level at least the cost of so many points of the first,
_BUDGET_SHARE = 1 / 4  # and at most this part of the budget that is left
_FEWEST_BLOCKS = 4  # of a level whose draws are blocks of points
_TABLE_PARTS = 16  # levels whose draws should fit in one `TABLE` together

_CHANCE = 1e-5  # below which Markov's bound shows that draws are too large
_LARGEST_DRAWS = 64  # the most that the bound is tried on
_SIZE_MARGIN = 2  # times the foretold root mean square, which is only a forecast
_BIAS_MARGIN = 1.5  # times the estimated bias, likewise
_MATTERS = 3  # a change matters if it is the tolerance over this
_STEADY = 2  # times the last level's mean: a deep one that is larger is something new, and not the same that persists
_MORE_LEVELS = 2  # that are wanted past the deepest level that seemed sound

_LATE_LEVELS = 3  # see `are_rising`, and test_levels_that_still_rise_at_the_end_of_a_run_are_followed
_RISE = 2  # times the standard deviation of every level before them


class Look(NamedTuple):
    """What a look at deeper levels has found."""

    wanted: int = 0  # levels to use, if some past the last are larger than it foretells; otherwise 0
    mean_persists: bool = False  # whether the deepest has about the mean of the last in use
    size_persists: bool = False  # whether it has no smaller a mean square


def deepest(draws: DrawLedger, known: int, depth: Depth) -> int:
    """Return the deepest level within a depth and the budget, or the level that is `known` if that is deeper."""
    point_cost = min(depth.cost_factor * _first_point_cost(draws), draws.left / _AFFORDABLE)
    level = int(np.searchsorted(np.maximum.accumulate(draws.point_costs), point_cost, "right"))
    return draws.source.deepest_within(level, known, depth.operations) if level > known else known


def are_rising(goal: Goal, answer: Answer, squared: np.ndarray) -> bool:
    """Say whether the last levels vary far more than all before them, the first too. They then foretell nothing.

    That counts only where one point's deviation is more than the tolerance, whose square is given.
    """
    variance = answer.pool.variance * goal.draws.points[: answer.pool.top, None]
    split = max(len(variance) - _LATE_LEVELS, 1)
    early = variance[:split].max(axis=0, initial=0)
    late = variance[split:].max(axis=0, initial=0)
    risen = np.sqrt(late * (late > _RISE**2 * early))
    return bool((goal.squares(answer.influence(risen[None])) > squared).any())


def look_deeper(goal: Goal, answer: Answer, squared: np.ndarray, refinement: float) -> Look:
    """Draw a little of far deeper levels, and return what they show that matters beside a squared tolerance."""
    draws = goal.draws
    outputs = answer.outputs
    top = answer.pool.top
    sizes = np.sqrt(answer.pool.variance + outputs.mean**2)
    last_mean = np.abs(outputs.mean[-1])

    def matters(change: np.ndarray) -> bool:
        return bool((goal.squares(answer.influence(change[None])) > squared / _MATTERS**2).any())

    count = _look_counts(draws, answer, sizes)
    try:
        tables = draws.sample(answer.x, count, draws.fresh())
    except NotFinite:  # a sampler need not work on levels that the answer does not need
        if answer.errors.is_stalled:
            raise
        return Look()

    seen = _Level(top, size=sizes[-1], mean=last_mean, fewer_points=1.0)
    wanted = 0
    for row in np.flatnonzero(count).tolist():
        sound = seen.level
        seen = _Level.of(row + 1, tables[row], fewer_points=draws.points[top - 1] / draws.points[row])
        if wanted:
            continue
        if (
            _is_suspect(tables[row], outputs.laws.squared_bias(top))
            and _SECOND_LOOK * count[row] * draws.costs[row] < _BUDGET_SHARE * draws.left
        ):
            tables[row] = draws.table(answer.x, row + 1, _SECOND_LOOK * count[row])
            seen = _Level.of(row + 1, tables[row], seen.fewer_points)
        fall = refinement ** (-np.clip(np.nan_to_num(outputs.beta), 0, 1) * (seen.level - top))
        foretold_size = fall * np.sqrt(seen.fewer_points * outputs.variance[-1] + last_mean**2)
        is_too_large = _exceeds(tables[row], _SIZE_MARGIN * foretold_size)
        least_bias = seen.mean * (seen.level - top)
        is_too_biased = least_bias > _BIAS_MARGIN * np.sqrt(outputs.laws.squared_bias(top))
        if matters(seen.size * is_too_large) or matters(least_bias * is_too_biased):
            wanted = sound + _MORE_LEVELS

    # Levels that only just count as converging would have fallen by this in size, and by its square in the mean.
    stalled_fall = refinement ** (-STALLED / 2 * (seen.level - top))
    is_steady = (seen.mean > stalled_fall**2 * last_mean) & (seen.mean < _STEADY * last_mean)
    is_large = seen.size > stalled_fall * sizes[-1] * seen.fewer_points**0.5
    return Look(wanted, matters(seen.mean * is_steady), not wanted and matters(seen.size * is_large))


class _Level(NamedTuple):
    """What some draws of one level show of each output."""

    level: int
    size: np.ndarray  # their root mean square
    mean: np.ndarray  # the least that the size of the level's mean can be; negative if it may be 0
    fewer_points: float  # how many times fewer points a draw averages than one of the last level in use

    @classmethod
    def of(cls, level: int, table: np.ndarray, fewer_points: float) -> "_Level":
        """Return what a table of draws shows."""
        stderr = table.std(axis=0) / math.sqrt(len(table) - 1)
        least_mean = np.abs(table.mean(axis=0)) - STRAYING * stderr
        return cls(level, np.sqrt(np.mean(table**2, axis=0)), least_mean, fewer_points)


def _is_suspect(table: np.ndarray, squared_bias: np.ndarray) -> bool:
    """Say whether some mean is clear of its noise, but too narrowly to show that it exceeds the bias foretold."""
    stderr = table.std(axis=0) / math.sqrt(len(table) - 1)
    excess = np.abs(table.mean(axis=0)) - _BIAS_MARGIN * np.sqrt(squared_bias)
    return bool(((excess > CLEAR * stderr) & (excess < (STRAYING + 1) * stderr)).any())


def _first_point_cost(draws: DrawLedger) -> float:
    """Return the cost of a point of the sampler's own first level, whichever level the hierarchy starts with."""
    return draws.whole.costs[0] / draws.whole.points[0]


def _look_counts(draws: DrawLedger, answer: Answer, sizes: np.ndarray) -> np.ndarray:
    """Return the draws of each level in a look, given the root mean squares of the levels in use.

    It draws every deeper level if that compiles nothing, and otherwise the deepest alone. But if the differences in use
    vanish, they do not even tell where to look, so all are drawn in any case.
    """
    top = len(sizes)
    shares_code = draws.source.shares_code
    negligible = _VANISHING * np.sqrt(answer.pool.variance[0]) + _HALF_ROUNDINGS * draws.eps * sizes[0]
    vanish = bool((sizes[1:] <= negligible).all())
    cost_factor, operations = CHASE if answer.errors.is_stalled and shares_code else HORIZON
    if vanish and not shares_code:
        cost_factor /= _COMPILED_PART
    cost_factor = max(cost_factor, _BEYOND * draws.point_costs[top - 1] / _first_point_cost(draws))

    count = np.zeros(deepest(draws, top, Depth(cost_factor, operations)))
    rows = np.arange(top, len(count))
    if not (shares_code or vanish):
        rows = rows[-1:]
    levels = max(len(rows), 1)
    cost_of_each = max(_COST_SHARE * draws.spent / levels, _LEAST_POINTS * _first_point_cost(draws))
    cost_of_each = min(cost_of_each, _BUDGET_SHARE * draws.left / levels)
    fewest = np.where(draws.points[rows] > 1, _FEWEST_BLOCKS, LEAST)
    most = max(TABLE // _TABLE_PARTS // draws.size, LEAST)
    count[rows] = np.ceil(cost_of_each / draws.costs[rows]).clip(fewest, most)
    return count


def _exceeds(table: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Say for each column whether its largest draws are too large for a root mean square of `size`."""
    n = len(table)
    j = np.arange(1, min(n, _LARGEST_DRAWS) + 1)[:, None]
    largest_squares = np.sort(table**2, axis=0)[::-1][:_LARGEST_DRAWS]
    log_binomial = -np.log(n + 1) - scipy.special.betaln(n - j + 1, j + 1)
    log_chance = log_binomial + j * (np.log(size**2 + TINY) - np.log(largest_squares + TINY))
    return (log_chance < math.log(_CHANCE)).any(axis=0)
