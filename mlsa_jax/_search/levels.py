"""Which level to start with, and whether the levels past the last hide something."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from .allocation import LEAST
from .answer import Answer
from .bias import STALLED
from .draws import TABLE, TINY, Draws, NotFinite
from .goals import Goal
from .pilot import summary
from .planning import Plan
from .trust_region import USABLE

HORIZON = 2.0**10, 2.0**23  # a look goes down to so many times the first level's cost, within so many operations a draw
CHASE = 2.0**15, 2.0**29  # the same, for levels that explode or stall
_EVIDENT = 3  # standard errors of a level's mean
_LOOK_SHARE = 0.03  # of the cost so far
_CLEAR, _CHANCE = 6, 1e-5  # standard errors, and a probability: so far may the few draws of a look stray


def _unit(draws: Draws) -> float:
    return draws.whole.costs[0] / draws.whole.points[0]


def deepest(draws: Draws, known: int, factor: float, operations: float) -> int:
    """The deepest level at no more than `factor` times the cost of the sampler's first, within the budget."""
    point = min(factor * _unit(draws), draws.left / (8 * LEAST))
    level = int(np.searchsorted(np.maximum.accumulate(draws.point_costs), point, "right"))
    return draws.source.deepest_within(level, known, operations) if level > known else known


def _fine_half(draws: Draws, answer: Answer, level: int, count: float) -> np.ndarray | None:
    """Draws of F_level itself, if the sampler gives them, and their mean is that of the levels up to it."""
    first, means = draws.first, answer.outputs.mean[:level]
    if not draws.source.has_halves(level) or count * draws.costs[level - 1] > draws.left / 8:
        return None
    try:
        draws.start_at(first + level - 1)
        table = draws.table(answer.x, 1, count)
    finally:
        draws.start_at(first)
    noise = table.var(axis=0) / len(table) + (answer.outputs.variance / answer.pool.count[:, None])[:level].sum(axis=0)
    slack = _CLEAR * np.sqrt(noise) + 64 * draws.eps * np.abs(means).sum(axis=0)
    return table if (np.abs(table.mean(axis=0) - means.sum(axis=0)) <= slack).all() else None


def cheapest_start(goal: Goal, answer: Answer, plan: Plan) -> int:
    """The first level with which the cost, (sum of sqrt(V_k C_k) / tol)**2, is least, if that saves a fifth."""
    draws, top, forecast = goal.draws, len(answer.pool.count), answer.forecasts[0]
    if answer.jacobian_error > 1:  # the variances of theta may mean nothing then, so those of f are heard first
        own = answer.pool.variance
        last = int(np.max(np.flatnonzero((own > own[0] / 4).any(axis=1)) + 1, initial=1))
        has_exploded = (own[-1] < draws.eps * own[0]).any() and last < top and draws.source.has_halves(last)
        if last == 1 or has_exploded:
            return last
    # A bias that is only feared, as the last means are still noise, is no reason to give up the cheap levels.
    is_evident = goal.pooled(answer.errors.mean**2) * forecast.count[:, None] > _EVIDENT**2 * forecast.variance
    needed = np.flatnonzero((is_evident | (forecast.variance >= forecast.variance[0])).any(axis=1)).max(initial=0) + 1
    planned = min(len(forecast.cheapest(plan.squared, top + 2)[0]), needed + 2)
    variance = (forecast.variances(min(top + 2, len(draws.costs))) / plan.squared).max(axis=1)
    efforts = np.sqrt(variance * draws.costs[: len(variance)])
    # Rare events set a least cost too, if the levels serve at all.
    fewest = np.ravel(plan.forecast.fewest)[0] * draws.points[0] * draws.point_costs
    fewest *= answer.found.solved and answer.jacobian_error <= USABLE and not answer.errors.is_stalled
    slope_price = goal.moves * np.nan_to_num(plan.slope_price, posinf=draws.budget)

    def total(level: int, own: float) -> float:
        effort = lambda last: math.sqrt(own * draws.costs[level - 1]) + efforts[level:last].sum()
        # The Jacobian is a multilevel estimate too, on the first three levels, and is taken to vary as f does.
        slopes = slope_price * (effort(level + 2) / max(efforts[:3].sum(), TINY)) ** 2
        return max(effort(max(planned, level + 2)) ** 2, fewest[level - 1]) + slopes

    # Only the most promising fine half is drawn: the best, were they all to vary as level 1 does.
    hoped = lambda level: total(level, variance[0] * draws.points[0] / draws.points[level - 1])
    level, bar = min(range(1, top + 1), key=hoped), 0.8 * total(1, variance[0])
    count = max(answer.pool.count[level - 1] // 4, 4 * LEAST)
    if hoped(level) >= bar or (table := _fine_half(draws, answer, level, count)) is None:
        return 1
    half = len(table) * np.max(goal.squares(answer.influence(summary([table], goal)[1])) / plan.squared)
    # Halves with noise of their own would push the start down for ever.
    is_coupled = variance[top - 1] < half or variance[:level].max() > 16 * half
    return level if half and is_coupled and total(level, half) < bar else 1


class Look(NamedTuple):
    wanted: int = 0  # levels, if those past the last are larger than it foretells
    mean_persists: bool = False  # whether the deepest has about the mean of the last
    size_persists: bool = False  # or no smaller a mean square


def _exceeds(table: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Whether each column is too large for a root mean square of `size`, by Markov's bound on its j largest draws."""
    j, squares = np.arange(1, min(len(table), 64) + 1)[:, None], np.sort(table**2, axis=0)[::-1][:64]
    ways = -np.log(len(table) + 1) - scipy.special.betaln(len(table) - j + 1, j + 1)
    return (ways + j * (np.log(size**2 + TINY) - np.log(squares + TINY)) < math.log(_CHANCE)).any(axis=0)


def _far_levels(draws: Draws, answer: Answer, sizes: np.ndarray) -> np.ndarray:
    """A few draws of far deeper levels: of all where that compiles nothing, and otherwise of one."""
    top, shared = len(sizes), draws.source.shares_code
    vanish = bool((sizes[1:] <= 1e-4 * sizes[:1]).all())  # then they foretell nothing, not even where to look
    factor, operations = CHASE if answer.errors.is_stalled and shared else HORIZON
    factor = max(factor if shared or not vanish else factor / 16, 8 * draws.point_costs[top - 1] / _unit(draws))
    count = np.zeros(deepest(draws, top, factor, operations))
    rows = np.arange(top, len(count))[0 if shared or vanish else -1 :]
    each = max(_LOOK_SHARE * draws.spent / max(len(rows), 1), LEAST * HORIZON[0] * _unit(draws) / 2)
    share = min(each, draws.left / 4 / max(len(rows), 1)) / draws.costs[rows]
    count[rows] = np.ceil(share).clip(np.where(draws.points[rows] > 1, 4, LEAST), max(TABLE // 16 // draws.size, LEAST))
    return count


def are_rising(goal: Goal, answer: Answer, squared: np.ndarray) -> bool:
    """Whether the last levels vary far more than all before them, the first too. They then foretell nothing."""
    variance = answer.pool.variance * goal.draws.points[: len(answer.pool.count), None]
    early, late = (part.max(axis=0, initial=0) for part in np.split(variance, [max(len(variance) - 3, 1)]))
    return bool((goal.squares(answer.influence(np.sqrt(late * (late > 2**2 * early))[None])) > squared).any())


def look_deeper(goal: Goal, answer: Answer, squared: np.ndarray, refinement: float) -> Look:
    draws, outputs, top = goal.draws, answer.outputs, len(answer.pool.count)
    sizes, last = np.sqrt(answer.pool.variance + outputs.mean**2), np.abs(outputs.mean[-1])
    matters = lambda change: bool((goal.squares(answer.influence(change[None])) > squared / 9).any())
    try:
        tables = draws.sample(answer.x, count := _far_levels(draws, answer, sizes), draws.fresh())
    except NotFinite:  # a sampler need not work on levels that the answer does not need
        if answer.errors.is_stalled:
            raise
        return Look()
    size, mean, reached, blocks, wanted = sizes[-1], last, top, 1.0, 0
    for row in np.flatnonzero(count).tolist():
        table, blocks = tables[row], draws.points[top - 1] / draws.points[row]
        fall = refinement ** (-np.clip(np.nan_to_num(outputs.beta), 0, 1) * (row + 1 - top))
        size, error = np.sqrt(np.mean(table**2, axis=0)), table.std(axis=0) / math.sqrt(len(table) - 1)
        mean = np.abs(table.mean(axis=0)) - _CLEAR * error
        foretold = fall * np.sqrt(blocks * outputs.variance[-1] + last**2)
        least = mean * (row + 1 - top)  # bias, if the means on the way are no smaller
        is_odd = _exceeds(table, 2 * foretold), least > 1.5 * np.sqrt(outputs.tail.square(top))
        wanted, reached = wanted or (matters(size * is_odd[0]) or matters(least * is_odd[1])) * (reached + 2), row + 1
    fall = refinement ** (-STALLED / 2 * (reached - top))
    is_steady, is_large = (mean > fall**2 * last) & (mean < 2 * last), size > fall * sizes[-1] * blocks**0.5
    return Look(wanted, matters(mean * is_steady), not wanted and matters(size * is_large))
