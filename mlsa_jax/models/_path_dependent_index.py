"""Options on an index, under the four-factor model and the step of `_path_dependent`.

Three measures take noise out of the prices, and none changes their means.

Importance sampling. Up to the first maturity T, W has a random normal drift with the variance k = _TILT / T. Far
strikes are then reached more often. Given W so far, that drift has the mean W k / (1 + k t), so it needs no draw of
its own. Each path is weighted by the ratio of the two normal densities of W(T).

Parity. The option that is out of the money is simulated, and put-call parity gives the other.

Hedges. Each option is hedged with its first delta, and a call in full as F nears the highest strike. A rally that feeds
its own volatility would otherwise give the draws a tail too heavy for an error bar.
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
from ..levels._polynomials import polynomial
from ._columns import surface
from ._path_dependent import DOMAIN, Factors, Theta, coarsest_steps, move, starting_factors
from ._quotes import Quotes, by_quote, intrinsic_value
from ._special import normal_cdf

_TILT = 2.0  # the variance that importance sampling adds to W at the first maturity, over its own
_HEDGE_VOLATILITY = 0.2  # at which the first deltas are taken
_LEAST_RALLY = 0.1  # the relative rise of F, at least, by which the full hedge has come to hold the whole asset
_LEAST_RAMP = 0.6  # times sigma: the least rise over which that hedge is built up, or it would lose much in a burst
_EXPM1_SERIES = (1, 1 / 2, 1 / 6, 1 / 24)  # of expm1(x) / x. Cut off here it keeps F positive, and is quick.


class _State(NamedTuple):
    """The state of a path. A step returns the change of each part."""

    factors: Factors
    gain: Array  # F / forward - 1
    tilted_noise: Array  # W, up to the first maturity
    rally_gain: Array  # from holding F while it is high, over the forward


def _start(theta: Theta, quotes: Quotes) -> _State:
    """Return the state at time 0."""
    return _State(factors=starting_factors(theta), gain=0.0, tilted_noise=0.0, rally_gain=0.0)


def _rally_holding(gain: jax.Array, sigma: jax.Array, highest_gain: jax.Array, dtype: jnp.dtype) -> jax.Array:
    """Return the share of the asset that the full hedge holds, where the highest strike lies at `highest_gain`.

    It is a ramp from 0 to 1 in the gain. Unless sigma is high, it spans the last two thirds of the way to that strike.
    """
    middle = 2 / 3 * jnp.maximum(highest_gain, _LEAST_RALLY).astype(dtype)
    past_middle = gain - middle
    width = jnp.maximum(middle, _LEAST_RAMP * jnp.abs(sigma))
    return jnp.clip(0.5 + past_middle / width, 0, 1)


@jax.jit
def _index_step(t: jax.Array, dt: jax.Array, x: _State, dw: jax.Array, theta: Theta, quotes: Quotes) -> _State:
    """Return the change of the state over a step, from the increment `dw` of a Brownian motion with no drift."""
    first_maturity = quotes["times"][0].astype(dt.dtype)
    is_tilted = t + dt / 2 < first_maturity
    tilt = jnp.where(is_tilted, _TILT * dt / (first_maturity + _TILT * t), 0)  # dt k / (1 + k t)
    tilted_dw = x.tilted_noise * tilt + jnp.sqrt(1 + tilt) * dw

    step = move(theta, x.factors, dt, tilted_dw)
    log_return = step.shock - step.variance / 2
    highest_gain = (quotes["strike"] / quotes["forward"]).max() - 1
    gain = (1 + x.gain) * log_return * polynomial(log_return, _EXPM1_SERIES)
    holding = _rally_holding(x.gain, step.sigma, highest_gain, dt.dtype)
    return _State(
        factors=step.factors, gain=gain, tilted_noise=jnp.where(is_tilted, tilted_dw, 0), rally_gain=holding * gain
    )


def _likelihood_ratio(tilted_noise: jax.Array, times: jax.Array) -> jax.Array:
    """Return the density of W at the first of the `times` without its random drift, over that with it."""
    return (1 + _TILT) ** 0.5 * jnp.exp(-_TILT / (1 + _TILT) * tilted_noise[0] ** 2 / (2 * times[0]))


def _prices(x: _State, theta: Theta, quotes: Quotes) -> jax.Array:
    """Return one weighted and hedged draw of each option's price, from the state at each maturity."""
    names = ("strike", "forward", "discount", "times")
    strike, forward, discount, times = (quotes[name].astype(x.gain.dtype) for name in names)
    weight = _likelihood_ratio(x.tilted_noise, times)
    gain = forward * by_quote(chaotic(x.gain), quotes)  # paths that start side by side part in a burst

    side = jnp.where(strike < forward, -1, 1)  # the sign of the option that is out of the money
    moneyness = -jnp.abs(jnp.log(forward / strike))
    hedge_spread = _HEDGE_VOLATILITY * by_quote(jnp.sqrt(times), quotes)
    delta = side * normal_cdf(moneyness / hedge_spread)

    # While the full hedge is on, it takes the place of the first delta: a call then holds the asset, and a put nothing.
    rally_gain = forward * by_quote(x.rally_gain, quotes)
    payoff = jnp.maximum(side * (gain + (forward - strike)), 0)
    hedged = payoff - delta * (gain - rally_gain) - jnp.where(side > 0, rally_gain, 0)
    time_value = weight * hedged
    return discount * (time_value + intrinsic_value(quotes.get("sign"), forward - strike))


@functools.lru_cache(maxsize=64)
def _sampler(coarsest: tuple[int, ...]) -> LevelSampler:
    """Return the sampler with these steps between maturities on level 1. Equal grids share it, and so their code."""
    return levels.sde(
        drift=None,
        diffusion=None,
        payoff=_prices,
        x0=_start,
        times=lambda theta, quotes: quotes["times"],
        noise="scalar",
        increment=_index_step,
        coarsest=coarsest,
    )


def path_dependent_calls(
    strikes: ArrayLike, maturities: ArrayLike, forwards: ArrayLike, discounts: ArrayLike, *, puts: ArrayLike = False
) -> Problem:
    """Return the problem of European options' prices in Guyon and Lekeufack's model, which has no formula.

    For j = 0 and 1:

        dF = sigma F dW,    dR1j = lambda1[j] (sigma dW - R1j dt),    dR2j = lambda2[j] (sigma**2 - R2j) dt,
        R1 = (1 - theta1) R10 + theta1 R11,    R2 = (1 - theta2) R20 + theta2 R21,
        sigma = beta0 + beta1 R1 + beta2 sqrt(R2) + beta12 max(R1, 0)**2,  up to a size of 1.5.

    Theta is a dict of those parameters and of `r1` and `r2`, where the factors start; `path_dependent_factors` gives
    these from past returns. The lambdas and the factors are two numbers each. The arguments are `heston_calls`'.

    The domain is the lambdas in [0.01, 250], the thetas in [0, 1], beta0 in [0, 0.5], beta1 in [-0.5, 0], beta2 in
    [0, 0.99], beta12 in [0, 1], r1 in [-5, 5] and r2 in [1e-6, 2.25].

    >>> problem = models.path_dependent_calls([90, 100, 105], 0.25, forwards=100, discounts=0.99)
    >>> problem.cost(1), problem.cost(2)
    (32.0, 64.0)
    """
    quotes, labels = surface(strikes=strikes, maturities=maturities, forwards=forwards, discounts=discounts, puts=puts)
    sampler = _sampler(coarsest_steps(quotes["times"]))
    return Problem(sampler, args=(quotes,), domain=DOMAIN, labels=labels)
