"""The answer that a search's draws give so far, with its errors."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._problem.arrays import Rows, norms, positive, signs
from .._sampling.replicates import REPLICATES
from .allocation import Forecast
from .bias import STALLED, Extrapolation, Tail, Tails, decay_rate, level_weights
from .draws import TABLE, TINY, Draws
from .goals import Goal, Point
from .jacobian import Jacobian
from .locate import descend
from .pilot import Corrected
from .pool import Pool, guarded
from .state import Settings, State
from .trust_region import Located

_ALLOWANCE = 2.0  # standard errors of a variance, that are added to it; this also covers the effect of skew
_RATES = 1.0, 0.5  # alpha, as schemes usually have it. Early levels often feign a faster one, so that must be given


@dataclasses.dataclass(frozen=True)
class Errors:
    """Of some linear image of the estimate of f. The tables are by level and quantity."""

    mean: np.ndarray
    variance: np.ndarray  # of one draw, with its allowances
    unsettled: np.ndarray  # each level's part in the squared relative error of `sampling`
    sampling: np.ndarray  # the variance of the estimate
    bias: np.ndarray  # squared
    tail: Tails
    beta: float
    kurtosis: np.ndarray

    @property
    def is_stalled(self) -> bool:
        return self.tail.stalled or 2 * self.beta < STALLED


@dataclasses.dataclass(frozen=True)
class Answer:
    """If a root is sought and not found, the one quantity is the residual of f over its size."""

    pool: Pool
    weights: np.ndarray  # of the levels
    found: Located
    jacobian_error: float
    influence: Rows  # from errors in f to the quantities that have a tolerance
    errors: Errors  # of those
    outputs: Errors  # of f itself
    forecasts: tuple[Forecast, ...]  # with plain levels, and with any weights that the data allow
    sampling: np.ndarray  # these four are squares, with one entry for each tolerance
    bias: np.ndarray
    scatter: np.ndarray  # from the Jacobian's noise
    transport: np.ndarray  # from moving the draws to the answer
    theta_stderr: np.ndarray
    theta_bias: np.ndarray

    @property
    def x(self) -> np.ndarray:
        return self.found.at.x

    @property
    def squared_error(self) -> np.ndarray:
        return self.sampling + self.bias + self.scatter + self.transport

    def proportions(self, draws: Draws) -> np.ndarray:
        """Draws of each level for one of the first: Giles', within a quarter of the first's cost and all its points."""
        variance, top = self.forecasts[0].variance, len(self.pool.count)
        shape = np.sqrt(((variance + TINY) / (variance[0] + TINY)).max(axis=1) * draws.costs[0] / draws.costs[:top])
        return np.clip(shape, draws.counts(1e9, top) * draws.points[0] / 2e9, draws.points[0] / draws.points[:top])

    def widened(self, factor: float) -> "Answer":
        """With standard errors so many times as large."""
        forecasts = tuple(dataclasses.replace(each, variance=factor**2 * each.variance) for each in self.forecasts)
        sampling, stderr = factor**2 * self.sampling, factor * self.theta_stderr
        return dataclasses.replace(self, forecasts=forecasts, sampling=sampling, theta_stderr=stderr)


def _level_variances(pool: Pool, image: Rows, by_products: bool) -> np.ndarray:
    if not by_products:
        return np.array([norms(image(rows)) ** 2 for rows in pool.rows])
    # Each row takes a linear solve, so the levels share a few, in proportion to their sizes.
    rows = pool.errors(np.ones(len(pool.count)))
    size = (pool.variance / np.maximum(pool.variance.sum(axis=0), TINY)).sum(axis=1)
    rows = rows if len(pool.count) == 1 else signs(32, len(rows)) @ rows / np.sqrt(32)
    return np.outer(size / max(np.sum(size / pool.count), TINY), norms(image(rows)) ** 2)


def _mixed_kurtosis(pool: Pool, image: Rows, used: np.ndarray) -> np.ndarray | None:
    """Each quantity has that of the outputs which its variance comes from. None if those are too many to go through."""
    if len(outputs := np.flatnonzero(used)) * used.size > TABLE:
        return None
    squares = image(1.0 * (outputs[:, None] == np.arange(used.size))) ** 2
    variance = pool.variance[:, outputs]
    return (variance * pool.kurtosis[:, outputs]) @ squares / positive(variance @ squares)


def _beta(variance: np.ndarray, refinement: float) -> float:
    return decay_rate((variance / np.maximum(variance.max(axis=0), TINY)).sum(axis=1)[1:], refinement) / 2


def _errors(
    draws: Draws,
    settings: Settings,
    pool: Pool,
    ratio: float,
    mean: np.ndarray,
    raw: np.ndarray,
    kurtosis: Any = None,
    are_outputs: bool = False,
) -> Errors:
    """From the levels' means and the variances that their draws show. Outputs may be of parts with their own rates."""
    top, count, points = len(mean), pool.count[:, None], draws.points[: len(mean), None]
    if kurtosis is None:
        kurtosis = pool.kurtosis if raw is pool.variance else pool.kurtosis.max(axis=1, keepdims=True)
    shown = raw * points  # levels are compared point for point
    beta, variance = _beta(shown, settings.refinement), guarded(shown, pool.count, kurtosis) / points
    groups = (
        settings.parts if are_outputs and settings.parts else [(mean.shape[1], settings.refinement, settings.alpha)]
    )
    tail, ends = Tails([]), np.cumsum([size for size, _, _ in groups])
    for (size, refinement, alpha), end in zip(groups, ends, strict=True):
        own, error, sizes = (table[:, end - size : end] for table in (mean, np.sqrt(variance / count), shown))
        # alpha is never below beta
        guess = alpha or float(np.clip(2 * np.nan_to_num(_beta(sizes, refinement), nan=0.5), 0.6, 1))
        tail.groups.append(Tail.fit(own, error, refinement, guess, settings.max_level - draws.first + 1))
    bias, parts = tail.square(top), level_weights(top, ratio)[:, None] ** 2 * variance / count
    if ratio:
        found = Extrapolation.of(ratio, mean, variance / count, lambda squares: squares)
        bias = found.factor * (found.misfit + found.noise)
    unsettled = (parts / np.maximum(parts.sum(axis=0), TINY)) ** 2 * (kurtosis - 1).clip(0) / count
    allowance = 1 + _ALLOWANCE * np.sqrt(unsettled.sum(axis=0))
    return Errors(mean, allowance * variance, unsettled, allowance * parts.sum(axis=0), bias, tail, beta, kurtosis)


def _forecasts(goal: Goal, settings: Settings, count: np.ndarray, errors: Errors) -> Iterator[Forecast]:
    decay, top = settings.refinement ** (-2 * np.clip(np.nan_to_num(errors.beta, nan=0.5), 0, 1)), len(count)
    bias: Callable[[int], np.ndarray] = functools.cache(lambda last: goal.pooled(errors.tail.square(last)))
    yield (plain := Forecast(count, goal.pooled(errors.variance), decay, bias, goal.draws.costs, goal.draws.points))
    if not settings.extrapolates or top < 3 or settings.max_level < math.inf or errors.is_stalled:
        return
    for r in settings.refinement ** -np.array((settings.alpha,) if settings.alpha else _RATES):
        found = Extrapolation.of(r, errors.mean, errors.variance / count[:, None], goal.pooled)
        if found.is_consistent:
            break
    else:
        return
    fewest = np.ceil(count * np.where(np.arange(top) < top - 2, 0, 1.1 * found.shortfall))
    bias = lambda last: found.factor * (found.misfit - found.noise).clip(0) * r ** (2 * (last - top))
    factor = 1 / (1 - r) ** 2 + 2 * found.factor  # noise also shows as misfit
    yield dataclasses.replace(plain, bias=bias, ratio=float(r), top_factor=factor, fewest=fewest)


def _transport_errors(pool: Pool, weights: np.ndarray, at: Point, jacobian: Jacobian, noise: float) -> np.ndarray:
    """Of moving the draws to a point, as rows. The part that is not linear has the pilot's relative `noise`."""
    move = at.x - pool.shares[:, 0] @ pool.xs
    bend = at.value - weights @ pool.mean - jacobian(move[None])
    # Within its spacing, a difference also misses what is not linear.
    return np.vstack([jacobian.errors(move) * (1 + jacobian.spacing.any()), noise * bend])


def assess(goal: Goal, settings: Settings, state: State, base: Jacobian) -> Answer:
    """Solve the corrected pilot, and pass the pool's errors through the Jacobian at its answer."""
    draws, pool = goal.draws, Pool.of(state.batches, goal)
    weights, pilot = level_weights(len(pool.count), state.ratio), base.count
    if goal.dense and not state.spacing.any():  # where draws jump, or only products are known, it takes them all
        pilot = np.clip(REPLICATES * (pilot // (16 * REPLICATES)), draws.pilot_counts(state.pilot, len(pilot)), pilot)
    model = Corrected(goal, pilot, base, pool, weights)
    found = descend(model, model.at(state.x), base.scale)
    at, jacobian, step = found.at, goal.with_curvature(found.at, found.jacobian, pilot), found.step
    means, errors_of = model.means(at.x), functools.partial(_errors, draws, settings, pool, state.ratio)
    outputs = errors_of(means, pool.variance, are_outputs=True)
    if jacobian is not found.jacobian or (step.force.any() and not goal.has_root):
        doubts = np.vstack([at.errors, np.copysign(np.sqrt(outputs.bias), means[-1])])  # bias, too, can lead to an edge
        step = goal.step(dataclasses.replace(at, errors=doubts), jacobian)
    jacobian_error = goal.relative_error(jacobian, step)

    influence, scatter, rest = goal.influence(step), np.zeros((1, goal.size)), np.zeros((1, goal.size))
    if goal.has_root and not found.solved:
        size = np.sqrt(outputs.sampling + outputs.bias) + draws.eps * np.abs(at.value) + TINY
        residual = draws.domain.along(at.value) / size
        direction = draws.domain.along(residual / max(residual @ residual, TINY) / size)
        influence = lambda rows: rows @ direction[:, None]
        theta = errors = errors_of(influence(means), _level_variances(pool, influence, False))
    else:
        error = min(jacobian_error, 1)
        widening = 1 + error + (2 * error) ** 2  # the gain is the inverse of an estimate
        theta = errors = errors_of(step.gain(means), widening * _level_variances(pool, step.gain, not goal.dense))
        if goal.mixes:
            variance, kurtosis = _level_variances(pool, influence, False), _mixed_kurtosis(pool, influence, goal.used)
            errors = errors_of(influence(means), variance, kurtosis, are_outputs=variance.shape == means.shape)
        elif not goal.on_theta:
            weighted = influence(means), influence(np.sqrt(pool.variance)) ** 2
            errors = errors_of(*weighted, are_outputs=True) if goal.moves else outputs
        noise = min(1, jacobian_error * math.sqrt(base.count[0] / pilot[0]))
        moved = _transport_errors(pool, weights, at, jacobian, noise) if goal.moves else 0 * means
        scatter, rest = goal.scatter(at, jacobian, step), np.vstack([step.y - at.x, step.gain(moved)])

    forecasts, bias = tuple(_forecasts(goal, settings, pool.count, errors)), goal.pooled(errors.bias)
    if state.ratio and (forecasts[-1].ratio != state.ratio or (forecasts[-1].fewest > 1.1 * pool.count + 1).any()):
        bias = 2**2 * np.maximum(bias, forecasts[0].bias(len(pool.count)))  # unconfirmed, it may add to the bias
    scattered, transport = (goal.squares(goal.effect(rows, jacobian)) for rows in (scatter, rest))
    if not goal.has_root:  # an edge that noise led to moves the other components too
        y = at.x + step.gain(at.value[None] - goal.target)[0]
        is_cut = (draws.metric.on_host(y, draws.dtype) != y).any()
        rest = np.vstack([rest, (y - at.x) * (draws.point(y) != at.x)]) if is_cut else rest
        rest = np.vstack([rest, goal.lag(at, jacobian, step)])
    student = (REPLICATES - 1) / (REPLICATES - 3)  # the variance of an error over its estimate from so few replicates
    stderr, rounding = np.sqrt(theta.sampling + student * norms(scatter) ** 2), draws.eps / 2 * at.x
    parts = pool, weights, Located(at, jacobian, step, found.solved), jacobian_error, influence, errors, outputs
    squares = goal.pooled(errors.sampling), bias, scattered, transport
    return Answer(*parts, forecasts, *squares, stderr, np.sqrt(theta.bias + norms(rest) ** 2 + rounding**2))
