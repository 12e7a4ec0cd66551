"""The next stage: its draws of f, and those of the Jacobian that will follow it."""

import dataclasses
import math

import numpy as np

from .._problem.replicates import REPLICATES
from .allocation import LEAST, Forecast
from .answer import Answer
from .draws import TINY, Draws, padded
from .goals import Goal, Root, norms
from .locate import USABLE
from .state import Settings, State

EVENTS = 10  # an event counts as shown if so many are expected: it is then missed once in 22,000 runs
_RAREST, _CHEAP = 1e-4, 2.0**34  # by default, if that takes no more operations: about a third of a second of one core
_GROWTH = 10  # of the cost, from one stage to the next
_JACOBIAN_ERROR = 0.04  # that is aimed at, from noise and again from the levels left out


def points_for_rare_events(draws: Draws, settings: Settings, silent: bool = False) -> float:
    """Of the first level. If all draws so far were alike, they may be of an event that is ten times rarer still."""
    if settings.rarest is not None:
        return EVENTS / settings.rarest
    affordable = min(_CHEAP / draws.source.operations * draws.points[0], draws.budget / 4 / draws.point_costs[0])
    return min(EVENTS / _RAREST * (10 if silent else 1), affordable)


@dataclasses.dataclass(frozen=True)
class Plan:
    forecast: Forecast  # the cheapest of the answer's
    squared: np.ndarray  # what the tolerance leaves to sampling and bias
    price: float  # the further cost of that; infinite if the levels run out first
    scatter: float  # the share of the squared tolerance that is left to the Jacobian's noise

    @classmethod
    def of(cls, draws: Draws, state: State, answer: Answer, squared: np.ndarray) -> "Plan":
        # Both the scatter and the sampling error fall as one over a cost, so they share as the roots of the products.
        jacobian = math.sqrt(np.max(answer.scatter / squared) * state.x.size * draws.cost(state.slope))
        pool = math.sqrt(np.max(answer.sampling / squared) * draws.cost(answer.pool.count))
        scatter = min(np.max(answer.scatter / squared), jacobian / max(jacobian + pool, TINY), 0.8)
        squared = squared * (1 - scatter) - np.minimum(answer.linearisation, 0.02 * squared)
        prices = [forecast.price(squared) for forecast in answer.forecasts]
        weighted = len(prices) > 1 and prices[1] < (0.99 if state.ratio else 0.85) * prices[0]
        return cls(answer.forecasts[weighted], squared, prices[weighted], scatter)


def next_counts(draws: Draws, settings: Settings, plan: Plan, allowed: float, total: float) -> np.ndarray:
    """New draws on the way to a `total` further cost, in stages of equal growth, of which this one is within `allowed`."""
    have = plan.forecast.count
    held = draws.cost(have)
    stages = max(1, math.ceil(math.log(1 + total / held) / math.log(_GROWTH)))
    cost = min(allowed, 1.02 * held * ((1 + total / held) ** (1 / stages) - 1))
    deepest = len(have) + max(2, round(math.log(4, settings.refinement)))
    counts = plan.forecast.within(plan.squared, cost, deepest)
    new = counts - padded(have, len(counts))
    return np.where(padded(have, len(new)) == 0, np.maximum(new, LEAST), new)


def next_slope(draws: Draws, goal: Goal, state: State, answer: Answer, plan: Plan, new: np.ndarray) -> np.ndarray:
    """The Jacobian's draws of each level: enough for its error, and for the scatter that it causes."""
    if not isinstance(goal, Root) or not answer.solved:
        return state.slope
    found, have, top = answer.found, padded(answer.pool.count, len(new)) + new, len(state.slope)
    growth, error = draws.cost(have) / draws.cost(answer.pool.count), goal.relative_error(found.jacobian, found.step, True)
    coming = np.maximum(plan.squared, answer.sampling / growth)
    if goal.dense and top < len(have):  # the levels left out may add up to as much as the last one
        last = found.jacobian.levels[-1] / (draws.point_costs[top - 1] / draws.point_costs[max(top - 2, 0)] - 0.999)
        pull = goal.pooled(norms(goal.effect(goal.scatter(found.at, found.jacobian, found.step, last[None]), found.jacobian)) ** 2)
        relative = np.abs(found.step.gain(last.T).diagonal()).max()
        top = min(len(have), top + 2) if relative > _JACOBIAN_ERROR + 2 * error or (pull > 0.05 * coming + answer.scatter).any() else top
    shape = np.maximum(have[:top] / have[0], draws.counts(1e9, top) * draws.points[0] / 2e9)
    price = draws.cost(shape) * (2 if state.spacing.any() else 1) * (goal.size if goal.dense else 100)
    affordable = goal.jacobian_share * draws.cost(new) / price / state.slope[0]
    factor = max(min((error / _JACOBIAN_ERROR) ** 2, affordable), min((2 * answer.jacobian_error / USABLE) ** 2, 16), 1)
    if plan.scatter:
        factor = max(factor, min(16, 1.3 * np.max(answer.scatter / coming) * (1 - plan.scatter) / plan.scatter / 1.3))
    first = min(state.slope[0] * factor, max(state.slope[0], (draws.left - draws.cost(new)) / 2 / price))
    return REPLICATES * np.ceil(first * shape / REPLICATES) if first > 1.2 * state.slope[0] or top > len(state.slope) else state.slope
