"""How much of each part a joint fit draws, from a short run of each.

One draw of a joint problem holds several of each part. Giles' rule, applied among the parts, makes those numbers
proportional to sqrt(V / C), where V is the weighted variance of a part's level and C is its cost. A short search for
the mean of each part, at the start, measures V, and finds the level that the part should begin with.
"""

import dataclasses
import json
from typing import NamedTuple

import numpy as np

from .._jax.trees import detach
from .._problem.arrays import norms, positive
from .._problem.parts import parts_of
from .._problem.problem import Problem, known_costs
from .._problem.protocol import traits_of
from .._runs.driver import Driver
from .._runs.options import Options
from .._runs.shared_search import NO_TOLERANCE, SharedSearch
from .._sampling import keys
from .._sampling.flat_sampler import OutputKind
from .._sampling.sampler import Sampler
from .._search.draws import DrawLedger
from .._search.mean.goals import Value
from .._search.state import SearchState
from .joint import JointSampler, Share, shares_for
from .targets import Fitting

_USUAL_POINTS = 1 << 14  # of its first level, whose cost a part's run may have
_MOST_POINTS = 1 << 22  # the same, if its first levels explode
_FEWEST_BLOCKS = 256  # whose cost it may have in any case, where a draw is a block of many points
_RAREST = 0.01  # the rarest event that it must show: the fit itself looks for rarer ones
_EXPLOSION = 2  # times the first level's variance, that a later one must have for the first levels to be in doubt
_RESOLUTION = 32  # a draw's spread over this is the tolerance at which a run looks for a level that resolves the model
_SEED = np.array([0x4A4F494E, 0], np.uint32)  # not the caller's: a new key should compile nothing
_ENTRY = "balance"  # in a run's identity


class Balance(NamedTuple):
    """How each part is drawn, and what it has cost to find out. A run keeps it, so that no later budget changes it."""

    shares: tuple[Share, ...] | None = None
    cost: float = 0.0

    def entries(self) -> dict[str, str]:
        """Return it as entries of a run's identity."""
        return {} if self.shares is None else {_ENTRY: json.dumps(self._asdict())}

    @classmethod
    def of(cls, identity: dict[str, str]) -> "Balance":
        """Return the one that a run's identity holds, if any."""
        if _ENTRY not in identity:
            return cls()
        stored = json.loads(identity[_ENTRY])
        return cls(tuple(Share(first, tuple(draws)) for first, draws in stored["shares"]), stored["cost"])

    def suits(self, parts: tuple[Problem, ...]) -> bool:
        """Say whether it has a number of draws for each level of these parts."""
        levels = [share.first - 1 + len(share.draws) for share in self.shares or ()]
        return levels == [len(known_costs(part)) for part in parts]


def balance_of(given: Fitting, options: Options) -> Balance:
    """Return the balance of a joint fit: that of the run which it goes on from, if that has drawn, or a new one."""
    joint = given.sampler.problem.sampler
    if not isinstance(joint, JointSampler):
        return Balance()
    stored = options.stored()
    if stored is None or not isinstance(stored._run, SearchState):
        return _measured(given, options)
    kept = Balance.of(dict(stored._identity))
    if stored._run.taken.any() and kept.suits(tuple(joint.bare)):
        return kept
    if kept.shares is None:  # a file of version 2 counts this cost among its draws, and its budget gives it again
        return _measured(given, options)._replace(cost=0.0)
    measured = _measured(given, dataclasses.replace(options, budget=max(options.budget - kept.cost, 0)))
    return measured._replace(cost=kept.cost + measured.cost)


class _PartLevels(NamedTuple):
    """What the run of one part has found."""

    first: int  # the level to start with
    variances: np.ndarray  # weighted, of that level and of each later one
    cost: float  # of the run


def _measured(given: Fitting, options: Options) -> Balance:
    """Return Giles' rule applied among the parts, from runs that take at most half of the budget."""
    weights = norms(np.atleast_2d(np.asarray(detach(given.weighting.weights), float)))
    parts = parts_of(given.sampler.problem, given.sampler.output)
    own_options = dataclasses.replace(
        options, budget=options.budget / 2 / len(parts), resume=None, progress=False, rarest=_RAREST, top_level=None
    )
    found = [_part_levels(part.problem, given, weights[part.places], own_options) for part in parts]

    costs = [np.array(known_costs(part.problem)[each.first - 1 :]) for part, each in zip(parts, found, strict=True)]
    efforts = [np.sqrt(each.variances / cost) for each, cost in zip(found, costs, strict=True)]
    shares = shares_for(costs, efforts, tuple(each.first for each in found))
    return Balance(shares, cost=float(sum(each.cost for each in found)))


def _part_levels(part: Problem, given: Fitting, weights: np.ndarray, options: Options) -> _PartLevels:
    """Return what a short run shows of one part, whose outputs have these weights."""
    costs = known_costs(part)
    block = (traits_of(part.sampler).points or (1,))[0]

    def budget_for(points: int) -> float:
        return min(costs[0] * max(points / block, _FEWEST_BLOCKS), options.budget)

    shared = SharedSearch(
        Driver("estimate", options),  # it runs no job, and so saves nothing
        Sampler(part, given.sampler.layout, OutputKind.ANY),
        _mean_within_budget,
        np.asarray(detach(given.x), np.float64),
        stream=np.asarray(keys.stream(_SEED, keys.Purpose.STAGES)),
        budget=budget_for(_USUAL_POINTS),
        tests_consistency=False,  # the fit tests its parts with far more draws
    )
    return shared.lead(lambda: _run_part(shared, weights, larger_budget=budget_for(_MOST_POINTS)))


def _mean_within_budget(draws: DrawLedger) -> Value:
    """Return the goal of a mean with no tolerance, which uses up its budget."""
    return Value(draws, np.zeros(draws.size))


def _run_part(shared: SharedSearch, weights: np.ndarray, *, larger_budget: float) -> _PartLevels:
    """Run a part's search. If its first levels explode, it goes on with the larger budget, to find a better first."""
    search = shared.search
    search.run(search.state)
    variances = None if search.answer is None else search.answer.pool.variance
    if variances is None or (variances[1:] > _EXPLOSION * variances[:1]).any():
        shared.draws.budget = larger_budget
        if variances is not None:
            shared.goal.tol = positive(np.sqrt(variances[0]) / _RESOLUTION, NO_TOLERANCE)
        search.run(search.state)

    first = search.state.first
    levels = len(known_costs(shared.sampler.problem)) - first + 1
    if search.answer is None:  # the fit itself will say what is wrong
        return _PartLevels(first, np.zeros(levels), shared.draws.spent)
    return _PartLevels(first, search.answer.forecasts[0].variances(levels) @ weights**2, shared.draws.spent)
