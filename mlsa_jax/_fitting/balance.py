"""How much of each part a joint fit draws, from a short run of each."""

import copy
import dataclasses
import json
from typing import Any, NamedTuple

import numpy as np

from .._jax.trees import detach
from .._problem.arrays import norms, positive
from .._problem.parts import parts_of
from .._problem.problem import Problem, known_costs
from .._problem.protocol import traits_of
from .._runs.searching import Searching, require_eager
from .._runs.session import Options
from .._sampling.sampler import Sampler
from .._search.mean.goals import Value
from .joint import JointSampler, Share, shares_for
from .targets import Fitting

_DRAWS = 1 << 14, 1 << 22  # of its first level, that a part's run may cost: usually, and if its first levels explode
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


class _PartRun(Searching):
    tests_consistency = False  # the fit tests its parts with far more draws


def _levels(part: Problem, given: Fitting, weights: np.ndarray, options: Options) -> tuple[int, np.ndarray, float]:
    """The level to start with, the weighted variance of that and each later one, and the cost of finding out."""
    sampler, costs = Sampler(part, given.sampler.layout, "any"), np.array(known_costs(part))
    points = (traits_of(part.sampler).points or (1,))[0]
    unsaved = copy.copy(options.checkpoint)  # a new one would choose the leader of a cluster again
    unsaved.path, unsaved.is_kept = None, False
    budgets = np.minimum(costs[0] * np.maximum(np.divide(_DRAWS, points), 256), options.budget)
    limits: dict[str, Any] = {"budget": budgets[0], "rarest": 0.01, "top_level": None}
    own = dataclasses.replace(options, history=False, resume=None, progress=False, checkpoint=unsaved, **limits)
    value = lambda draws: Value(draws, np.zeros(draws.size))
    search = _PartRun("estimate", sampler, given.x, _SEED, own, value)

    def measure() -> tuple[int, np.ndarray, float]:
        run = search.search
        run.run(run.state)
        if run.answer is None or (run.answer.pool.variance[1:] > 2 * run.answer.pool.variance[:1]).any():
            # With a tolerance of a small part of a draw, the run looks for a level that resolves the model.
            search.draws.budget = budgets[1]
            if run.answer is not None:
                search.goal.tol = positive(np.sqrt(run.answer.pool.variance[0]) / 32, 1e30)
            run.run(run.state)
        first, answer = run.state.first, run.answer
        if answer is None:  # the fit itself will say what is wrong
            return first, np.zeros(len(costs) - first + 1), search.draws.spent
        return first, answer.forecasts[0].variances(len(costs) - first + 1) @ weights**2, search.draws.spent

    return search.decide(measure)


def _measured(given: Fitting, options: Options) -> Balance:
    """Return Giles' rule applied among the parts, from runs that take at most half of the budget."""
    weights = norms(np.atleast_2d(np.asarray(detach(given.weighting.weights), float)))
    described = parts_of(given.sampler.problem, given.sampler.output)
    parts = [part.problem for part in described]
    places = [part.places for part in described]
    each = dataclasses.replace(options, budget=options.budget / 2 / len(parts))
    found = [_levels(part, given, weights[where], each) for part, where in zip(parts, places, strict=True)]
    firsts, variances, spent = zip(*found, strict=True)
    costs = [np.array(known_costs(part)[first - 1 :]) for part, first in zip(parts, firsts, strict=True)]
    efforts = [np.sqrt(variance / cost) for variance, cost in zip(variances, costs, strict=True)]
    return Balance(shares_for(costs, efforts, firsts), float(sum(spent)))


def balance_of(given: Fitting, options: Options) -> Balance:
    """Return the balance of a joint fit: that of the run which it goes on from, if that has drawn, or a new one."""
    problem = given.sampler.problem
    if not isinstance(problem.sampler, JointSampler):
        return Balance()
    require_eager("calibrate", given.x, given.weighting, problem.args)
    stored = options.stored()
    if stored is None or not hasattr(stored._run, "taken"):
        return _measured(given, options)
    kept = Balance.of(dict(stored._identity))
    if stored._run.taken.any() and kept.suits(tuple(problem.sampler.bare)):
        return kept
    if kept.shares is None:  # a file of version 2 counts this cost among its draws, and its budget gives it again
        return _measured(given, options)._replace(cost=0.0)
    measured = _measured(given, dataclasses.replace(options, budget=max(options.budget - kept.cost, 0)))
    return measured._replace(cost=kept.cost + measured.cost)
