"""What is still to be done: the draws of f in the next stage, and those of the Jacobian."""

import dataclasses
import math

import numpy as np

from .._problem.arrays import positive
from .._sampling.replicates import REPLICATES
from .allocation import LEAST, Forecast
from .answer import Answer
from .draws import TINY, padded
from .goals import CLEAR, Goal, Point, Step
from .rare_events import RareEvents
from .state import Settings, State
from .trust_region import USABLE, wanted_spacing

SMALLEST = 0.02  # a stage adds this part of the draws in hand or more; a batch with less of a later one's is dropped
_GROWTH = 10  # of the cost, from one stage to the next
_JACOBIAN_ERROR = 0.04  # that is aimed at, from noise and again from the levels left out


def rounding(goal: Goal, answer: Answer) -> np.ndarray:
    """The spacing of the floats that hold the answer, for each tolerance."""
    return goal.draws.eps * np.sqrt(goal.squares(goal.sizes(answer.found.at, answer.found.jacobian)))


def _slope_price(goal: Goal, count: np.ndarray, spacing: np.ndarray) -> float:
    return goal.draws.cost(count) * (2 if spacing.any() else 1) * (goal.size if goal.dense else 100)


@dataclasses.dataclass(frozen=True)
class Plan:
    target: np.ndarray  # the squared tolerance; if f has no root here, the one that would make that clear
    squared: np.ndarray  # what it leaves to sampling and bias
    slope_growth: float  # of the Jacobian's draws, with which its noise takes no more than the rest
    slope_price: float  # of that Jacobian
    forecast: Forecast  # the cheapest of the answer's
    price: float  # the further cost of the target; infinite if the levels run out first
    has_enough: bool  # draws, for rare events to show and for error bars

    @classmethod
    def of(cls, goal: Goal, settings: Settings, state: State, answer: Answer, fewest: np.ndarray | float = 0) -> "Plan":
        draws, have = goal.draws, answer.pool.count
        if goal.has_root and not answer.found.solved:
            target = np.array([(CLEAR + 3) ** -2])
        elif goal.tol.any():
            target = np.maximum(goal.tol, 2 * rounding(goal, answer)) ** 2
        else:
            target = (answer.sampling + answer.bias + TINY) * draws.cost(have) / draws.budget
        # The errors from the Jacobian's noise and from sampling each fall as one over a cost, so they share the target
        # as the roots of those products. New draws also dilute the old ones that have to be moved.
        dilution = np.minimum(target / (answer.sampling + TINY), 1)
        noise = np.max((answer.scatter + answer.transport * dilution**2) / target)
        slope_price = _slope_price(goal, state.slope.count, state.spacing)
        jacobian = math.sqrt(noise * slope_price)
        pool = math.sqrt(np.max(answer.sampling / target) * draws.cost(have))
        best = jacobian / max(jacobian + pool, TINY)
        share = min(noise if 1 - noise > (1 - best) ** 2 else best, 0.8)  # the Jacobian in hand costs nothing
        squared = target * (1 - share)
        points = RareEvents(draws, settings, answer.x).points(silent=not answer.pool.kurtosis.any())
        fewest = np.maximum(fewest, padded(np.ceil([points / draws.points[0]]), len(have))).clip(LEAST)
        forecasts = [dataclasses.replace(each, fewest=np.maximum(each.fewest, fewest)) for each in answer.forecasts]
        prices = [forecast.price(squared) for forecast in forecasts]
        weighted = int(answer.found.solved and prices[-1] < (0.99 if state.ratio else 0.85) * prices[0] < math.inf)
        growth, has_enough = noise / share if share else 0, bool((have >= fewest).all())
        return cls(target, squared, growth, growth * slope_price, forecasts[weighted], prices[weighted], has_enough)

    @property
    def least_price(self) -> float:
        """Were there no bias. This is the surest part of the price."""
        return dataclasses.replace(self.forecast, bias=lambda top: 0 * self.target).price(self.target)

    def next_counts(self, answer: Answer, refinement: float, allowed: float) -> np.ndarray:
        """New draws, in stages of equal growth towards the price, or towards the cost that is allowed."""
        have, total = self.forecast.count, min(self.price, allowed)
        held = have @ self.forecast.costs[: len(have)]
        stages = max(1, math.ceil(math.log(1 + total / held) / math.log(_GROWTH)))
        # The draws that rare events call for must not leave the other levels none.
        bound = (np.ravel(self.forecast.fewest)[0] - have[0]) * self.forecast.costs[0] * min(len(have), 2)
        cost = min(allowed, max(1.02 * held * ((1 + total / held) ** (1 / stages) - 1), bound))
        counts = self.forecast.within(self.squared, cost, len(have) + max(2, round(math.log(4, refinement))))
        new = np.append(counts[: len(have)] - have, counts[len(have) :].clip(LEAST))
        # Draws at the answer shorten the way that the others are moved, which may be cheaper than a better Jacobian.
        is_far = (answer.transport > self.target / 2).any() and self.slope_price > held
        least = min(1 if is_far else SMALLEST, allowed / held)
        is_small = new @ self.forecast.costs[: len(new)] < least * held
        return np.maximum(new, padded(np.ceil(least * have), len(new))) if is_small else new


def slope_levels(goal: Goal, answer: Answer, plan: Plan, top: int) -> int:
    """The levels that a Jacobian needs, which has so many now. Those left out count as flat, so they must be small."""
    at, jacobian, step, costs = answer.found.at, answer.found.jacobian, answer.found.step, goal.draws.point_costs
    if not goal.moves or top == len(answer.pool.count):
        return top
    sizes = answer.pool.variance + answer.outputs.mean**2
    sizes = (sizes / positive(sizes.max(axis=0))).sum(axis=1)
    larger = int(np.max(np.flatnonzero(sizes > 2 * sizes[top - 1]) + 1, initial=top))
    if not goal.dense:
        return larger
    rest = jacobian.levels[-1] / max(costs[top - 1] / costs[top - 2] - 1, 1)  # were slopes to fall as costs grow
    pull = goal.squares(goal.effect(goal.scatter(at, jacobian, step, rest[None]), jacobian))
    noise = goal.relative_error(jacobian, step, worst=True)
    is_off = np.abs(step.gain(rest.T).diagonal()).max() > _JACOBIAN_ERROR + 2 * noise
    return max(larger, min(top + 2 * bool(is_off or (pull > 0.05 * plan.squared + answer.scatter).any()), len(sizes)))


def next_slope(goal: Goal, state: State, answer: Answer, plan: Plan, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian's draws of each level, enough for its error and for the scatter that it causes, and its spacing."""
    draws, found, count, have = goal.draws, answer.found, state.slope.count, padded(answer.pool.count, len(new)) + new
    if not goal.moves or not found.solved:
        return count, state.spacing
    growth = draws.cost(have) / draws.cost(answer.pool.count)
    worst = goal.relative_error(found.jacobian, found.step, worst=True)
    coming = np.maximum(plan.squared, answer.sampling / growth)
    # Differences span a dozen of the coming standard errors, or half of the range where the events that carry the
    # variance keep f linear. The narrower they are, the fewer draws jump within them.
    kurtosis = answer.pool.kurtosis[0].max()
    if goal.dense and goal.on_theta:  # each component has that of the outputs which its error comes from
        shares = found.step.gain(np.diag(np.sqrt(answer.pool.variance[0]))) ** 2
        kurtosis = answer.pool.kurtosis[0] @ shares / positive(shares.sum(axis=0))
    wide = np.maximum(3 / growth**0.5, np.sqrt(answer.pool.count[0] / np.maximum(kurtosis, 1)) / 12)
    spacing = wanted_spacing(goal, found.at, found.jacobian, found.step) * wide
    spacing = np.minimum(spacing, state.spacing / growth ** (1 / 5))
    noisier = np.max(state.spacing / positive(spacing), initial=1)
    shape = answer.proportions(draws)[: len(count)]
    price = _slope_price(goal, shape, spacing)
    # Its error widens the error bars, which more draws of f must make up for. The second count balances the two costs.
    unit = count[0] * noisier * answer.jacobian_error**2
    affordable = max(goal.jacobian_share * draws.cost(new) / price, 3 * math.sqrt(unit * draws.cost(have) / price))
    first = max(min(count[0] * noisier * (worst / _JACOBIAN_ERROR) ** 2, affordable), unit / (USABLE / 2) ** 2)
    first = max(first, count[0] * min(plan.slope_growth * np.min(plan.squared / coming), _GROWTH))
    first = max(count[0], min(first, (draws.left - draws.cost(new)) / 2 / price))
    if first > 1.2 * count[0] or noisier > 1.5:
        return REPLICATES * np.ceil(first * shape / REPLICATES), spacing
    return count, state.spacing


def gain_for(goal: Goal, at: Point, step: Step) -> np.ndarray | None:
    """What f is multiplied by before its moments are taken: units that keep fourth powers within the range of floats.

    If rounding could lose a direction that the Newton step magnifies, f is also turned to that step's singular vectors.
    A rotation, unlike the step itself, can be undone without loss.
    """
    units = positive(at.spread, positive(np.abs(at.value))).clip(2.0**-120, 2.0**120)
    varies, exponents = at.spread > 0, np.round(np.log2(units))
    if goal.mixes:  # the rounding of a mean that dwarfs its own noise would spread to the others
        varies &= at.spread > 1e3 * goal.draws.eps * np.abs(at.value)
    is_mixed = goal.mixes or (goal.on_theta and not step.force.any())
    if is_mixed and goal.draws.source.has_covariances and varies.sum() > 1:
        steps = np.nan_to_num(goal.influence(step)(np.diag(units)[varies]))
        _, sizes, turned = np.linalg.svd((steps / positive(np.abs(steps).max(axis=0))).T)
        if (sizes[sizes > 1e-12 * sizes[0]] < sizes[0] / 30).any():
            rotation = np.eye(units.size)
            rotation[np.ix_(varies, varies)] = turned
            return rotation / units
    return 2.0**-exponents if np.abs(exponents).max() > 12 else None
