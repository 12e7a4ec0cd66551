"""Options on the VIX, under the four-factor model and the step of `_path_dependent`:

    VIX(T) = 100 sqrt(E[the mean of sigma**2 over the 30 days after T | the factors at T]).

That is a nested expectation. An outer path takes the factors to each maturity, and inner paths go on from there through
the window. Each inner path subtracts a martingale that follows its noise, which leaves its mean as it is.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from .. import levels
from .._jax.trees import Array
from .._problem.problem import Problem
from .._problem.protocol import LevelSampler
from .._sampling.smoothness import chaotic
from ._columns import NOT_NEGATIVE, Rule, surface
from ._path_dependent import DOMAIN, Factors, Theta, coarsest_steps, mixed, move, starting_factors
from ._quotes import Quotes, by_quote, intrinsic_value

_WINDOW = 30 / 365  # in years
_INNER_PATHS = 8  # on level 1
_INNER_STEPS = 12  # through the window on level 1, which is about the outer path's rate

# Of sigma**2, which is a VIX of 0.01 points. With the martingale taken off, a mean of few paths can be negative.
_LEAST_MEAN_SQUARE = 1e-8

# The other option models take forwards as their third argument, so a large number there is likely that mistake.
_RULES = {
    "strikes": NOT_NEGATIVE,
    "discounts": Rule("discount factors, not forwards", lambda column: (column > 0) & (column < 2)),
}


class _Window(NamedTuple):
    """The state of an inner path. A step returns the change of each part."""

    factors: Factors
    variance: Array  # the integral of sigma**2 so far, less the martingale


@jax.jit
def _window_step(
    t: jax.Array, dt: jax.Array, x: _Window, dw: jax.Array, theta: Theta, quotes: Quotes, first_factors: Factors
) -> _Window:
    """Return the change of an inner path over a step, where t counts from the start of the window.

    The martingale's increment is the shock's effect on the rest of the window, if that fades at the trends' mean speed.
    """
    step = move(theta, x.factors, dt, dw)
    speed = mixed(theta["theta1"], theta["lambda1"])
    effect = step.response * dw  # on sigma**2, at once
    minus_duration = jnp.expm1(-speed * (_WINDOW - t - dt / 2)) / speed
    return _Window(factors=step.factors, variance=step.variance + effect * minus_duration)


def _prices(variance: jax.Array, factors: Factors, theta: Theta, quotes: Quotes) -> jax.Array:
    """Return one draw of each option's price, from the inner paths' mean variance at each maturity."""
    strike, discount = (quotes[name].astype(variance.dtype) for name in ("strike", "discount"))
    mean_square = jnp.maximum(chaotic(variance) / _WINDOW, _LEAST_MEAN_SQUARE)
    vix = by_quote(100 * jnp.sqrt(mean_square), quotes)
    return discount * intrinsic_value(quotes.get("sign"), vix - strike)


@functools.lru_cache(maxsize=64)
def _sampler(coarsest: tuple[int, ...]) -> LevelSampler:
    """Return the sampler with these outer steps between maturities on level 1. Equal grids share it."""
    outer = levels.sde(
        drift=None,
        diffusion=None,
        payoff=lambda factors, theta, quotes: factors,
        x0=lambda theta, quotes: starting_factors(theta),
        times=lambda theta, quotes: quotes["times"],
        noise="scalar",
        increment=lambda t, dt, factors, dw, theta, quotes: move(theta, factors, dt, dw).factors,
        coarsest=coarsest,
    )
    inner = levels.sde(
        drift=None,
        diffusion=None,
        payoff=lambda x, theta, quotes, first_factors: x.variance,
        x0=lambda theta, quotes, first_factors: _Window(factors=first_factors, variance=0.0),
        times=_WINDOW,
        noise="scalar",
        increment=_window_step,
        coarsest=_INNER_STEPS,
    )
    return levels.nested(outer, inner, _prices, coarsest=_INNER_PATHS)


def path_dependent_vix(
    strikes: ArrayLike, maturities: ArrayLike, discounts: ArrayLike, *, puts: ArrayLike = False
) -> Problem:
    """Return the problem of VIX options' prices in the model of `path_dependent_calls`, with its theta and domain.

    VIX is 100 times the root of the expected mean of sigma**2 over the next 30 days, which is itself simulated, by
    `levels.nested`. Strikes and prices are in its points. A future is a call with a strike of 0 and a discount of 1.

    >>> problem = models.path_dependent_vix([0, 20, 30], 0.1, discounts=[1, 0.995, 0.995])
    >>> problem.cost(1), problem.cost(2)
    (128.0, 448.0)
    """
    quotes, labels = surface(strikes=strikes, maturities=maturities, discounts=discounts, puts=puts, rules=_RULES)
    sampler = _sampler(coarsest_steps(quotes["times"]))
    return Problem(sampler, args=(quotes,), domain=DOMAIN, labels=labels)
