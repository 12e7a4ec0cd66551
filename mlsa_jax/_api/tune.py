"""`tune`: the host's part of a run to a tolerance, which leaves a pure run to do."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._fitting.gauss_newton import BATCHES
from .._fitting.searched_fit import FitSearch
from .._fitting.targets import Fitting
from .._fitting.tuned_fit import STEPS
from .._jax.trees import PyTree
from .._problem import checks
from .._problem.arrays import norms, positive, signs
from .._problem.problem import Problem
from .._runs.searching import Searching, tolerances
from .._runs.session import Options
from .._schemes.methods import Tuned, TunedFit, TunedMinimum
from .._schemes.scheme import drift_sampler
from .._schemes.tuned_minimum import across_face, two_metric_gain
from .._search.draws import TINY
from .._search.mean.answer import Answer
from .._search.mean.pool import factor
from .._search.minima import Minimum
from .._search.roots import Root
from .._search.second_order import curvature_spacing, tuned_scale
from .._search.sharpening import sharpened
from .arguments import entry_point, options_of, point_of

_LOOSER = 5  # the pilot's tolerance over the run's
_STEPS = 16
_SPARE = 1.1  # for a gain that is a little off
_LARGEST = 1024
_SLOPE_ERROR = 0.1  # of a fit's Jacobian over a whole run, in its weakest direction
_STDERR_ERROR = 0.02  # that it may cause in the standard errors from the data
_SCATTER = 0.2  # of the squared tolerance, that its noise may take
_EVENTS = 4  # in each of a fit's steps, of those that carry a variance


@dataclasses.dataclass(frozen=True, eq=False)
class Tuning:
    """The arguments of a pure `solve`, `minimize` or `calibrate`, and the `cost` of finding them."""

    theta0: PyTree
    method: Tuned | TunedFit
    steps: int
    cost: float


@entry_point
def tune(
    problem: Problem,
    theta0: PyTree,
    *,
    tol: PyTree,
    key: jax.Array,
    minimize: bool = False,
    target: PyTree = None,
    weights: PyTree = None,
    target_covariance: Any = None,
    budget: float | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    top_level: int | None = None,
    rarest: float | None = None,
    memory_limit: float | None = None,
) -> Tuning:
    """A start, a method and a number of steps with which `solve` reaches `tol` under `jit` or `vmap`.

    With `minimize=True` they are for `minimize`, and the sampler draws a loss. With a `target` they are for
    `calibrate`, whose `weights`, `target_covariance` and `tol` these then are.

    They also serve problems near this one, whose error bars say how well. `budget` and `rarest` are the pilot's. If it
    fails, a `RuntimeError` gives its status and remedy.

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
    options = options_of(
        budget, devices=devices, progress=progress, top_level=top_level, rarest=rarest, memory_limit=memory_limit
    )
    if target is not None and minimize:
        raise ValueError("target= tunes a fit for calibrate, and minimize=True a loss for minimize. Give one of them.")
    if target is not None:
        return _for_fit(Fitting.of(problem, theta0, key, target, weights, target_covariance), tol, options)
    if weights is not None or target_covariance is not None:
        raise ValueError("weights and target_covariance belong to a fit. Give target= too.")
    flat_tol = tolerances(tol, layout)
    sampler, _ = drift_sampler(problem, layout, x, bool(minimize), options.hardware)
    goal = Minimum if minimize else Root
    search = Searching("tune", sampler, x, seed, options, lambda draws: goal(draws, _LOOSER * flat_tol, layout.size))
    pilot = _checked(search.run(search.solution, warn=False))
    method, cost = search.decide(lambda: (_method(search, flat_tol), search.cost))
    return Tuning(pilot.theta, method, _STEPS, cost)


def _checked(pilot: Any) -> Any:
    if not pilot.ok:
        raise RuntimeError(f"tune failed with {pilot.status}. {pilot.message}")
    return pilot


def _totals(answer: Answer, squared: np.ndarray) -> np.ndarray:
    """The draws of each level that a whole run needs."""
    forecast = answer.forecasts[0]
    totals, enough = dataclasses.replace(forecast, count=0 * forecast.count).cheapest(squared)
    if not enough:
        raise RuntimeError(f"tune failed with TOP_LEVEL: level {len(totals)} leaves too much bias. Loosen tol.")
    return _SPARE * totals


def _for_fit(given: Fitting, tol: Any, options: Options) -> Tuning:
    tol = checks.positive(tol, "tol")
    search = FitSearch("tune", given, _LOOSER * tol, options)
    pilot = _checked(search.run(search.solution, warn=False))
    method, cost = search.decide(lambda: (_fit_method(search, tol), search.cost))
    return Tuning(pilot.theta, method, STEPS, cost)


def _fit_method(search: FitSearch, tol: float) -> TunedFit:
    goal, answer, draws, weighting = search.goal, search.answer, search.draws, search.weighting
    at, _, step, _ = answer.located
    jacobian, error = sharpened(goal, answer)
    if (loose := search.undetermined(jacobian)[1]).any():
        moved = ", ".join(map(search.layout.label, np.flatnonzero(loose).tolist()))
        raise RuntimeError(
            f"tune failed with SINGULAR: the targets leave {moved} undetermined. Fix some, or add targets."
        )
    # Other data sets have residuals of their own, as large as the targets' errors, on which the Jacobian's noise acts.
    errors = np.zeros((1, draws.size))
    if weighting.deviations is not None:
        errors = signs(8, draws.size) @ (
            factor(weighting.correlation) if weighting.correlation is not None else np.eye(draws.size)
        )
        errors *= weighting.deviations
    moves = step.gain(errors)
    values = at.value + errors + jacobian(moves)
    rows = np.vstack([goal.scatter(dataclasses.replace(at, value=value), jacobian, step) for value in values])
    scatter = float(goal.squares(goal.effect(rows, jacobian))[0]) / len(values) / tol**2
    values, noise, _, _ = goal.spectrum(jacobian, step)
    more = max((np.max(noise / values) / _SLOPE_ERROR) ** 2, (error / _STDERR_ERROR) ** 2, scatter / _SCATTER)
    totals = _totals(answer, np.array([tol**2 * (1 - scatter / max(more, TINY))]))
    totals[0] = max(totals[0], BATCHES * _EVENTS * answer.pool.kurtosis[0].max())
    least = draws.counts(search.search.state.pilot_points / 8, len(jacobian.count), 1)
    slope_draws = np.maximum(more * jacobian.count / BATCHES, least)[: len(totals)]

    sizes = np.max(
        [tuned_scale(goal, jacobian, at.x), 4 * norms(moves) / np.sqrt(len(moves)), 4 * answer.theta_stderr], 0
    )
    allowed = np.where(goal.used, tol / positive(norms(np.atleast_2d(weighting.weights))), np.inf)
    coarseness = ((answer.pool.variance + answer.outputs.mean**2)[1:2] / allowed**2).mean(axis=1).sum()
    remainder = search.output_bias(np.sqrt(answer.outputs.laws.squared_bias(len(totals))))
    narrow = lambda array: np.asarray(array, search.layout.dtype)
    return TunedFit(
        draws=tuple((totals / BATCHES).tolist()),
        slope_draws=tuple(slope_draws.tolist()),
        scale=narrow(sizes),
        curvature_spacing=narrow(curvature_spacing(goal, jacobian, at.x, slope_draws[0] * draws.points[0])),
        spacing=narrow(jacobian.spacing) if jacobian.spacing.any() else None,
        errors=narrow(allowed),
        remainder=narrow(remainder),
        coarseness=narrow(coarseness or np.inf),
        weighting=weighting.cast(search.layout.dtype),
        first=search.search.state.first,
        shares=search.given.shares,
    )


def _method(search: Searching, flat_tol: np.ndarray) -> Tuned:
    answer, state, layout = search.answer, search.search.state, search.layout
    forecast, totals, squares = answer.forecasts[0], _totals(answer, flat_tol**2), np.arange(1, _STEPS + 1) ** 2
    # Each step has draws enough to stay where f is linear.
    floor = float(squares.sum() * min(2 * state.pilot_points / (totals[0] * search.draws.points[0]), 0.25))
    draws = tuple((totals / (squares + floor).sum()).tolist())
    with search.draws.unbilled():
        gain, remainder = answer.step.gain(np.eye(layout.size)).T, np.sqrt(forecast.bias(len(totals)))
        minimum = None
        if search.sampler.loss is not None:
            across = across_face(gain)
            gain = two_metric_gain(answer.located, gain, across)
            minimum = TunedMinimum(*(each.astype(layout.dtype) for each in (answer.x, across, flat_tol)))
    return Tuned(gain.astype(layout.dtype), draws, floor, remainder.astype(layout.dtype), state.first, minimum)
