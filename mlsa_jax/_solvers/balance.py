"""How much of each part a joint fit draws, from a short run of each."""

import copy
import dataclasses
from typing import Any

import numpy as np

from .._engine.sampler import Sampler
from .._problem.problem import Problem, known_costs
from .._problem.trees import detach
from .._runs.session import Options
from .._search.goals import Value
from .._search.linear import norms, positive
from .joint import JointSampler, parts_of, shares_for
from .targets import Fitting
from .tolerance import Searching, require_eager

_DRAWS = 1 << 14, 1 << 22  # of its first level, that a part's run may cost: usually, and if its first levels explode
_SEED = np.array([0x4A4F494E, 0], np.uint32)  # not the caller's: a new key should compile nothing


def _levels(part: Problem, given: Fitting, weights: np.ndarray, options: Options) -> tuple[int, np.ndarray, float]:
    """The level to start with, the weighted variance of that and each later one, and the cost of finding out."""
    sampler, costs = Sampler(part, given.sampler.layout, "any"), np.array(known_costs(part))
    points = getattr(part.sampler, "points", (1,))[0]
    unsaved = copy.copy(options.checkpoint)  # a new one would choose the leader of a cluster again
    unsaved.path, unsaved.is_kept = None, False
    budgets = np.minimum(costs[0] * np.maximum(np.divide(_DRAWS, points), 256), options.budget)
    limits: dict[str, Any] = {"budget": budgets[0], "rarest": 0.01, "top_level": None}
    own = dataclasses.replace(options, history=False, resume=None, progress=False, checkpoint=unsaved, **limits)
    value = lambda draws: Value(draws, np.zeros(draws.size), given.x.size)
    search = Searching("estimate", sampler, given.x, _SEED, own, value)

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


def balanced(given: Fitting, options: Options) -> tuple[Fitting, float]:
    """The fit with Giles' rule applied among its parts, if it has any, and what that has cost."""
    problem = given.sampler.problem
    if not isinstance(problem.sampler, JointSampler):
        return given, 0.0
    require_eager("A joint fit to a tolerance", given.x, given.weighting, problem.args)
    weights = norms(np.atleast_2d(np.asarray(detach(given.weighting.weights), float)))
    parts, _, places = zip(*parts_of(problem, given.sampler.output), strict=True)
    each = dataclasses.replace(options, budget=options.budget / 2 / len(parts))
    found = [_levels(part, given, weights[where], each) for part, where in zip(parts, places, strict=True)]
    firsts, variances, spent = zip(*found, strict=True)
    costs = [np.array(known_costs(part)[first - 1 :]) for part, first in zip(parts, firsts, strict=True)]
    efforts = [np.sqrt(variance / cost) for variance, cost in zip(variances, costs, strict=True)]
    return given.drawn_with(shares_for(costs, efforts, firsts)), float(sum(spent))
