"""The forecasts that a pool's errors give: one with plain levels, and one with level weights if the means allow."""

import dataclasses
import functools
import math

import numpy as np

from .allocation import Forecast
from .bias import Extrapolation
from .errors import USUAL_BETA, ErrorModel, PoolErrors
from .goals import Goal

_USUAL_ALPHAS = 1.0, 0.5  # as schemes have it. Early levels often feign a faster rate, so that must be given
_FEWEST_LEVELS = 3  # for weights: the first, and two differences to show a ratio
_UNCONFIRMED = 2  # times the larger of the two biases, for weights that may add to the bias instead of cancelling it


def forecasts_of(goal: Goal, model: ErrorModel, errors: PoolErrors) -> tuple[Forecast, ...]:
    """Return the forecast with plain levels, and then any with level weights, for the errors of a goal's quantities."""
    settings = model.settings
    beta = np.clip(np.nan_to_num(errors.beta, nan=USUAL_BETA), 0, 1)  # a rate above Milstein's is not counted on
    plain = Forecast(
        count=model.pool.count,
        variance=goal.pooled(errors.variance),
        decay=settings.refinement ** (-2 * beta),
        squared_bias=functools.cache(lambda top: goal.pooled(errors.laws.squared_bias(top))),
        costs=goal.draws.costs,
        points=goal.draws.points,
    )
    is_endless = settings.max_level == math.inf
    if not (settings.extrapolates and is_endless) or model.pool.top < _FEWEST_LEVELS or errors.is_stalled:
        return (plain,)
    alphas = (settings.alpha,) if settings.alpha else _USUAL_ALPHAS
    for ratio in settings.refinement ** -np.array(alphas):
        extrapolation = Extrapolation.of(ratio, errors.mean, errors.variance / plain.count[:, None], goal.pooled)
        if extrapolation.is_consistent:
            return plain, _weighted(plain, ratio, extrapolation)
    return (plain,)


def _weighted(plain: Forecast, ratio: float, extrapolation: Extrapolation) -> Forecast:
    """Return the forecast for an extrapolated top level. The last two levels need the draws to confirm the ratio."""
    top = len(plain.count)
    is_last_two = np.arange(top) >= top - 2
    fewest = np.ceil(plain.count * np.where(is_last_two, extrapolation.shortfall, 0))

    def squared_bias_at(new_top: int) -> np.ndarray:
        beyond_noise = (extrapolation.misfit - extrapolation.noise).clip(0)
        return extrapolation.factor * beyond_noise * ratio ** (2 * (new_top - top))

    # The top level's noise counts with its weight, and twice more through the bias, where it shows as misfit too.
    top_factor = 1 / (1 - ratio) ** 2 + 2 * extrapolation.factor
    return dataclasses.replace(
        plain, squared_bias=squared_bias_at, ratio=float(ratio), top_factor=top_factor, fewest=fewest
    )


def pooled_squared_bias(
    goal: Goal, model: ErrorModel, errors: PoolErrors, forecasts: tuple[Forecast, ...]
) -> np.ndarray:
    """Return the squared bias for each tolerance. It is larger while the means do not confirm the weights in use."""
    squared_bias = goal.pooled(errors.squared_bias)
    if not model.ratio:
        return squared_bias
    weighted = forecasts[-1]
    lacks_draws = (weighted.fewest > model.pool.count + 1).any()
    if weighted.ratio != model.ratio or lacks_draws:
        return _UNCONFIRMED**2 * np.maximum(squared_bias, forecasts[0].squared_bias(model.pool.top))
    return squared_bias
