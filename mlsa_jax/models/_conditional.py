"""The prices of European options, given the path of a stochastic volatility.

Given that path, the asset S is log-normal, with the mean `forward * exp(shift)` and some variance of log S. Black's
formula then integrates out the asset's own noise. What noise is left comes mostly from exp(shift). That has mean 1, so
holding any amount of it changes no price, and each option is hedged with its delta:

    draw = discount * (Black(forward * exp(shift), strike, variance) - forward * delta * (exp(shift) - 1)).

This removes most of the noise of calls in the money. A put has the noise of its call, but comes from its own tail of
the normal distribution, so that nothing cancels far out of the money.
"""

import jax
import jax.numpy as jnp

from ._quotes import Quotes, by_quote, signed
from ._special import cdf_from_density, normal_cdf, normal_density

# Of log S, which has no unit. Black's formula divides by its root, and a path may leave no variance at all.
_LEAST_VARIANCE = 1e-12


def _black_and_greeks(
    moneyness: jax.Array, ratio: jax.Array, spread: jax.Array, sign: jax.Array | None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the price that `_black` gives, and its derivatives in `ratio` and in `spread`."""
    d1 = moneyness / spread + spread / 2
    density = normal_density(d1)
    delta = signed(sign, cdf_from_density(signed(sign, d1), density))
    vega = ratio * density  # which is also the density at d2
    asset_leg = ratio * delta
    d2 = d1 - spread
    strike_leg = signed(sign, cdf_from_density(signed(sign, d2), vega))
    return asset_leg - strike_leg, delta, vega


@jax.custom_jvp
def _black(moneyness: jax.Array, ratio: jax.Array, spread: jax.Array, sign: jax.Array | None) -> jax.Array:
    """Return Black's price in units of the strike, where `spread` is the standard deviation of log S.

    `ratio` is the mean of S over the strike, and `moneyness` its logarithm. The caller has both cheaply.
    """
    price, _, _ = _black_and_greeks(moneyness, ratio, spread, sign)
    return price


@_black.defjvp
def _black_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    """Return the price and its tangent.

    With `ratio` held, the moneyness has no effect: it sets where the option is exercised, and that is optimal.
    """
    price, delta, vega = _black_and_greeks(*primals)
    _, d_ratio, d_spread, _ = tangents
    return price, delta * d_ratio + vega * d_spread


@jax.jit
def conditional_calls(shift: jax.Array, variance: jax.Array, typical_variance: jax.Array, quotes: Quotes) -> jax.Array:
    """Return one hedged draw of each option's price. The three arrays have one number for each maturity.

    S has the mean `forward * exp(shift)`, and log S this `variance`. The deltas are taken at `typical_variance`, which
    must not depend on the path.
    """
    strike, forward, discount = (quotes[name].astype(shift.dtype) for name in ("strike", "forward", "discount"))
    sign = quotes.get("sign")
    moneyness = jnp.log(forward / strike)
    typical_spread = by_quote(jnp.sqrt(typical_variance), quotes)
    growth = by_quote(jnp.exp(shift), quotes)
    spread = by_quote(jnp.sqrt(jnp.maximum(variance, _LEAST_VARIANCE)), quotes)

    path_moneyness = moneyness + by_quote(shift, quotes)
    prices = strike * _black(path_moneyness, forward / strike * growth, spread, sign)

    d1 = moneyness / typical_spread + typical_spread / 2
    delta = signed(sign, normal_cdf(signed(sign, d1)))
    hedge = forward * delta * (growth - 1)
    return discount * (prices - hedge)
