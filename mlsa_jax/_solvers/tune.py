"""`tune`: the host's part of a run to a tolerance, which leaves a pure run to do."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._engine.sampler import Sampler
from .._problem.problem import Problem
from .._problem.trees import PyTree
from .._schemes.methods import Tuned
from .._search.goals import Root
from .arguments import entry_point, options_of, point_of
from .tolerance import Searching, tolerances

_LOOSER = 5  # the pilot's tolerance over the run's
_STEPS = 16
_SPARE = 1.1  # for a gain that is a little off
_LARGEST = 1024


@dataclasses.dataclass(frozen=True, eq=False)
class Tuning:
    """The arguments of a pure `solve`, and the `cost` of finding them."""

    theta0: PyTree
    method: Tuned
    steps: int
    cost: float


@entry_point
def tune(
    problem: Problem,
    theta0: PyTree,
    *,
    tol: PyTree,
    key: jax.Array,
    budget: float | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    top_level: int | None = None,
    memory_limit: float | None = None,
) -> Tuning:
    """A start, a method and a number of steps with which `solve` reaches `tol` under `jit` or `vmap`.

    They also serve problems near this one, whose error bars say how well. `budget` caps the pilot. If the pilot fails,
    a `RuntimeError` gives its status and remedy.

    >>> problem = Problem(lambda theta, key, level: theta - 2.0 + jax.random.normal(key), max_level=1)
    >>> tuned = tune(problem, 0.0, tol=1e-3, key=jax.random.key(0))
    >>> run = lambda key: solve(problem, tuned.theta0, tuned.method, steps=tuned.steps, key=key).theta
    >>> jax.vmap(run)(jax.random.split(jax.random.key(1), 3)).round(1).tolist()
    [2.0, 2.0, 2.0]
    """
    layout, x, seed = point_of(problem, theta0, key)
    if tol is None:
        raise ValueError("tune needs tol=.")
    if layout.size > _LARGEST:
        raise ValueError(
            f"tune makes a dense gain, for at most {_LARGEST} parameters, and theta has {layout.size}. "
            "Use solve with tol=, which needs no matrix, or PolyakRuppert, which needs no gain."
        )
    options = options_of(budget, devices=devices, progress=progress, top_level=top_level, memory_limit=memory_limit)
    flat_tol = tolerances(tol, layout)
    sampler = Sampler(problem, layout, "theta")
    search = Searching("tune", sampler, x, seed, options, lambda draws: Root(draws, _LOOSER * flat_tol, layout.size))
    pilot = search.run(search.solution, warn=False)
    if not pilot.ok:
        raise RuntimeError(f"tune failed with {pilot.status}. {pilot.message}")
    method, cost = search.decide(lambda: (_method(search, flat_tol), search.draws.spent))
    return Tuning(pilot.theta, method, _STEPS, cost)


def _method(search: Searching, flat_tol: np.ndarray) -> Tuned:
    answer, state, layout = search.answer, search.search.state, search.layout
    forecast = answer.forecasts[0]
    totals, enough = dataclasses.replace(forecast, count=0 * forecast.count).cheapest(flat_tol**2)
    if not enough:
        raise RuntimeError(f"tune failed with TOP_LEVEL: level {len(totals)} leaves too much bias. Loosen tol.")
    totals, squares = _SPARE * totals, np.arange(1, _STEPS + 1) ** 2
    # Each step has draws enough to stay where f is linear.
    floor = float(squares.sum() * min(2 * state.pilot / (totals[0] * search.draws.points[0]), 0.25))
    draws = tuple((totals / (squares + floor).sum()).tolist())
    with search.draws.unbilled():
        gain, remainder = answer.found.step.gain(np.eye(layout.size)).T, np.sqrt(forecast.bias(len(totals)))
    return Tuned(gain.astype(layout.dtype), draws, floor, remainder.astype(layout.dtype), state.first)
