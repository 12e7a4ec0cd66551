"""The answer that a search's draws give so far, with its errors."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from .allocation import Forecast
from .bias import Extrapolation, Tail, decay_rate, level_weights
from .draws import TINY, Draws
from .goals import Goal, Point, Root, norms
from .jacobian import Jacobian
from .linear import Rows, signs
from .locate import Located, is_solved, locate
from .pilot import Corrected, sketch
from .pool import Pool, guarded, variance_errors
from .state import Settings, State

_ALLOWANCE = 2.0  # standard errors of a variance, that are added to it
_RATES = 1.0, 0.5, 2.0  # alpha, as schemes usually have it


@dataclasses.dataclass(frozen=True)
class Errors:
    """Of some linear image of the estimate of f."""

    mean: np.ndarray  # by level and quantity
    variance: np.ndarray  # of one draw, likewise, with its allowances
    sampling: np.ndarray  # the variance of the estimate
    unsettled: np.ndarray  # each level's part of the squared relative error of that
    tail: Tail
    beta: float
    bias: np.ndarray  # squared


@dataclasses.dataclass(frozen=True)
class Answer:
    pool: Pool
    weights: np.ndarray  # of the levels
    found: Located
    solved: bool  # if not, the one quantity is the residual of f over its size, and theta has no errors
    influence: Rows  # from an error in f to the quantities that have a tolerance
    errors: Errors  # of those
    outputs: Errors  # of f itself
    forecasts: tuple[Forecast, ...]  # with plain levels, and with any weights that the data allow
    jacobian_error: float
    sampling: np.ndarray  # these four are squares, with one entry for each tolerance
    bias: np.ndarray
    scatter: np.ndarray  # from the Jacobian's noise
    linearisation: np.ndarray  # from moving the draws to the answer
    theta_stderr: np.ndarray
    theta_bias: np.ndarray

    @property
    def x(self) -> np.ndarray:
        return self.found.at.x

    @property
    def squared_error(self) -> np.ndarray:
        return self.sampling + self.bias + self.scatter + self.linearisation

    def corrected(self, miss: np.ndarray, widening: float) -> "Answer":
        """With what a test on fresh draws has shown: a squared error, and a factor on the standard errors."""
        more, widening = (miss - self.linearisation).clip(0), min(widening, 1e10)
        moved = more if more.shape == self.x.shape else self.theta_stderr**2 * more / np.maximum(self.sampling, TINY)
        errors = {"theta_stderr": widening * self.theta_stderr, "theta_bias": np.sqrt(self.theta_bias**2 + moved)}
        return dataclasses.replace(self, sampling=widening**2 * self.sampling, linearisation=self.linearisation + more, **errors)


def _level_variances(pool: Pool, image: Rows, by_products: bool) -> np.ndarray:
    if not by_products:
        return np.array([norms(image(rows)) ** 2 for rows in pool.rows])
    # Each row takes a linear solve, so the levels share a few, in proportion to their sizes.
    rows = pool.errors(np.ones(len(pool.count)))
    size = (pool.variance / np.maximum(pool.variance.sum(axis=0), TINY)).sum(axis=1)
    rows = rows if len(pool.count) == 1 else signs(32, len(rows)) @ rows / np.sqrt(32)
    return np.outer(size / max(np.sum(size / pool.count), TINY), norms(image(rows)) ** 2)


def _extrapolation(mean: np.ndarray, noise: np.ndarray, ratio: float, pooled: Any = lambda a: a) -> Extrapolation:
    squares = (mean[-1] - ratio * mean[-2]) ** 2, noise[-1] + ratio**2 * noise[-2], (ratio * mean[-2]) ** 2
    return Extrapolation(ratio, *map(pooled, squares))


def _errors(
    draws: Draws, settings: Settings, pool: Pool, mean: np.ndarray, variance: np.ndarray, kurtosis: np.ndarray, ratio: float
) -> Errors:
    points, count = draws.points[: len(mean), None], pool.count[:, None]
    variance = variance * points  # levels are compared point for point
    beta = decay_rate((variance / np.maximum(variance.max(axis=0), TINY)).sum(axis=1)[1:], settings.refinement) / 2
    variance = guarded(variance, pool.count, kurtosis) / points
    guess = settings.alpha or float(np.clip(2 * np.nan_to_num(beta, nan=0.5), 0.6, 1))  # alpha is never below beta
    tail = Tail.fit(mean, np.sqrt(variance / count), settings.refinement, guess, settings.max_level - draws.first + 1)
    weights, bias = level_weights(len(mean), ratio)[:, None], tail.square(len(mean))
    if ratio:
        found = _extrapolation(mean, variance / count, ratio)
        bias = found.factor * (found.misfit + found.noise)
    unsettled = variance_errors(weights**2 * variance, pool.count, kurtosis)
    variance = variance * (1 + _ALLOWANCE * np.sqrt(unsettled.sum(axis=0)))
    return Errors(mean, variance, (weights**2 * variance / count).sum(axis=0), unsettled, tail, beta, bias)


def _forecasts(draws: Draws, settings: Settings, pool: Pool, errors: Errors, pooled: Any) -> tuple[Forecast, ...]:
    decay = settings.refinement ** (-2 * np.clip(np.nan_to_num(errors.beta, nan=0.5), 0, 1))
    bias, top = functools.cache(lambda top: pooled(errors.tail.square(top))), len(pool.count)
    plain = Forecast(pool.count, pooled(errors.variance), decay, bias, draws.costs, draws.points)
    if not settings.extrapolates or top < 3 or settings.max_level < math.inf:
        return (plain,)
    for alpha in (settings.alpha,) if settings.alpha else _RATES:
        found = _extrapolation(errors.mean, errors.variance / pool.count[:, None], settings.refinement**-alpha, pooled)
        if found.is_consistent:
            r, misfit = found.ratio, (found.misfit - found.noise).clip(0)
            fewest = np.ceil(pool.count * np.where(np.arange(top) < top - 2, 0, 1.1 * found.shortfall))
            rest = lambda last, r=r, excess=found.factor * misfit: excess * r ** (2 * (last - top))
            factor = 1 / (1 - r) ** 2 + 2 * found.factor  # noise also shows as misfit
            return plain, dataclasses.replace(plain, bias=rest, ratio=r, top_factor=factor, fewest=fewest)
    return (plain,)


def _solve(goal: Root, state: State, base: Jacobian, pool: Pool, rough: Point, weights: np.ndarray) -> tuple[Located, Corrected]:
    draws = goal.draws
    # Where draws jump, or only products are known, the Jacobian's own draws are the pilot.
    small = draws.counts(state.pilot, len(state.slope), 2) if goal.dense and not state.spacing.any() else state.slope
    model = Corrected(goal, base, np.minimum(small, state.slope), rough, weights)
    moved = (shares[:, None] * model.change(batch.x) for shares, batch in zip(pool.shares, state.batches, strict=True))
    model.offset = pool.mean - sum(moved)
    return locate(model, state.x, base.scale, explore=False), model


def assess(draws: Draws, goal: Goal, settings: Settings, state: State, base: Any) -> Answer:
    """Solve the corrected pilot, and pass the pool's errors through the Jacobian at its answer."""
    pool = Pool.of(state.batches, draws, goal)
    weights, zeros = level_weights(len(pool.count), state.ratio), np.zeros_like(state.x)
    rough = Point(state.x, weights @ pool.mean, sketch(pool.errors(weights), goal), np.sqrt(pool.variance[0]))
    errors_of = functools.partial(_errors, draws, settings, pool, ratio=state.ratio)
    found, means, solved, jacobian_error = Located(rough, None, goal.step(rough, None), True), pool.mean, True, 0.0  # type: ignore[arg-type]
    scatter = transport = zeros[None]
    if isinstance(goal, Root):
        found, model = _solve(goal, state, base, pool, rough, weights)
        means, solved = model.offset + model.change(found.at.x), is_solved(goal, found)
        if solved:
            jacobian = goal.with_curvature(found.at, found.jacobian, model.own_jacobian(found.at.x))
            if jacobian is not found.jacobian:
                found = dataclasses.replace(found, step=dataclasses.replace(goal.step(found.at, jacobian), y=found.step.y))
            jacobian_error = goal.relative_error(jacobian, found.step)
            scatter = goal.scatter(found.at, jacobian, found.step)
            centre = pool.shares[:, 0] @ np.array([batch.x for batch in state.batches])
            transport = jacobian.errors(found.at.x - centre)

    outputs = errors = theta = errors_of(means, pool.variance, pool.kurtosis)
    influence, pooled, worst = goal.influence(found.step), goal.pooled, pool.kurtosis.max(axis=1, keepdims=True)
    if not solved:
        size = np.sqrt(outputs.sampling + outputs.bias) + draws.eps * np.abs(found.at.value) + TINY
        residual = draws.domain.along(found.at.value) / size
        direction = residual / max(residual @ residual, TINY) / size
        influence, pooled = lambda rows: rows @ draws.domain.along(direction)[:, None], lambda squares: squares
        errors = errors_of(influence(means), _level_variances(pool, influence, False), worst)
    elif goal.moves:
        gain, widening = found.step.gain, 1 + (2 * min(jacobian_error, 1)) ** 2  # it is the inverse of an estimate
        errors = theta = errors_of(gain(means), widening * _level_variances(pool, gain, not goal.dense), worst)
        if not goal.on_theta:
            errors = errors_of(influence(means), influence(np.sqrt(pool.variance)) ** 2, pool.kurtosis)

    forecasts, bias = _forecasts(draws, settings, pool, errors, pooled), pooled(errors.bias)
    noise = errors.variance / pool.count[:, None]
    if state.ratio and not _extrapolation(errors.mean, noise, state.ratio, pooled).is_confirmed:
        bias = 4 * np.maximum(bias, forecasts[0].bias(len(pool.count)))  # the correction may add to the bias
    scattered = linearisation = 0 * bias
    theta_stderr = theta_bias = zeros + (0 if solved else math.nan)
    if solved and isinstance(goal, Root):
        rest = np.vstack([found.step.y - found.at.x, found.step.gain(transport)])
        scattered = pooled(norms(goal.effect(scatter, found.jacobian)) ** 2)
        linearisation = pooled(norms(np.vstack([goal.effect(rest[:1], found.jacobian), influence(transport)])) ** 2)
        theta_stderr = np.sqrt(theta.sampling + norms(scatter) ** 2)
        theta_bias = np.sqrt(theta.bias + norms(rest) ** 2 + (draws.eps / 2 * found.at.x) ** 2)
    parts = pooled(errors.sampling), bias, scattered, linearisation, theta_stderr, theta_bias
    return Answer(pool, weights, found, solved, influence, errors, outputs, forecasts, jacobian_error, *parts)
