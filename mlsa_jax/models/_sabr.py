"""Calls and puts under the SABR model, which has no exact price:

    dF = sigma F (F / forward)**(beta - 1) dB,    d sigma = nu sigma dW,    sigma(0) = alpha,    dB dW = rho dt.

The state is the logarithms of F / forward and of sigma / alpha, which keeps both positive and has no unit. It takes
the antithetic scheme of `levels.sde`, with 8 steps on level 1. Each option is hedged with a rough delta: F is a
martingale, so that changes no price, and it removes noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from .. import levels
from .._domains.sets import Box
from .._jax.trees import Array, is_traced
from .._problem.problem import Problem
from ._arguments import finite_number, parameters, positive_number
from ._columns import equal_columns, only_calls, row_labels
from ._quotes import Quotes, intrinsic_value, signed
from ._special import normal_cdf

_NAMES = ("alpha", "nu", "rho")
_LOWER = {"alpha": 0.01, "nu": 0.0, "rho": -0.999}
_UPPER = {"alpha": 2.0, "nu": 5.0, "rho": 0.999}
_FLOOR = -10.0  # of log(F / forward). Below it the volatility stops growing, and F is as good as absorbed.

Theta = dict[str, jax.Array]


class _State(NamedTuple):
    """The state of a path, or a coefficient of each of its two equations."""

    log_price: Array  # log(F / forward)
    log_volatility: Array  # log(sigma / alpha)


def _diffusion(t: jax.Array, x: _State, theta: Theta, quotes: Quotes) -> _State:
    """Return the volatilities of F and of sigma."""
    alpha, nu, _ = parameters(theta, _NAMES)
    log_local_factor = (quotes["beta"] - 1) * jnp.maximum(x.log_price, _FLOOR)
    return _State(log_price=alpha * jnp.exp(x.log_volatility + log_local_factor), log_volatility=nu)


def _drift(t: jax.Array, x: _State, theta: Theta, quotes: Quotes) -> _State:
    """Return Itô's terms, with which the exponentials of the state have no drift."""
    volatilities = _diffusion(t, x, theta, quotes)
    return _State(*(-(volatility**2) / 2 for volatility in volatilities))


def _correlation(theta: Theta, quotes: Quotes) -> jax.Array:
    """Return the correlation of B and W."""
    _, _, rho = parameters(theta, _NAMES)
    return rho


def _prices(x: _State, theta: Theta, quotes: Quotes) -> jax.Array:
    """Return one hedged draw of each option's price, from the state at the maturity."""
    names = ("strike", "forward", "discount", "maturity")
    strike, forward, discount, maturity = (jnp.asarray(quotes[name], x.log_price.dtype) for name in names)
    sign = quotes.get("sign")
    gain = forward * jnp.expm1(x.log_price)  # F - forward
    standard_moneyness = jnp.log(forward / strike) / (theta["alpha"] * jnp.sqrt(maturity))
    delta = signed(sign, normal_cdf(signed(sign, standard_moneyness)))
    payoff = intrinsic_value(sign, gain + (forward - strike))
    return discount * (payoff - delta * gain)


_SAMPLER = levels.sde(
    drift=_drift,
    diffusion=_diffusion,
    payoff=_prices,
    x0=_State(log_price=0.0, log_volatility=0.0),
    times=lambda theta, quotes: quotes["maturity"],
    scheme="antithetic",
    correlation=_correlation,
    coarsest=8,
)


def sabr_calls(
    strikes: ArrayLike,
    maturity: ArrayLike,
    forward: ArrayLike,
    discount: ArrayLike,
    *,
    beta: ArrayLike = 1.0,
    puts: ArrayLike = False,
) -> Problem:
    """Return the problem of the prices of European options of one maturity in the SABR model, one for each strike.

    Theta is a dict of `alpha`, `nu` and `rho`:

        dF = sigma F (F / forward)**(beta - 1) dB,    d sigma = nu sigma dW,    sigma(0) = alpha,    dB dW = rho dt.

    So `alpha` is a Black volatility whatever `beta` is: the usual parameter is `alpha * forward**(1 - beta)`. With
    beta = 1 and rho > 0, F is no martingale, and the prices mean little. `strikes` is an array, a list or a pandas
    column, and `puts` says which are puts, as in `heston_calls`. The domain is alpha in [0.01, 2], nu in [0, 5] and
    |rho| <= 0.999.

    >>> problem = models.sabr_calls([90, 100, 110], maturity=0.5, forward=100, discount=0.99, beta=0.5)
    >>> jax.eval_shape(problem.level(1), {"alpha": 0.2, "nu": 1.0, "rho": -0.5}, jax.random.key(0)).shape
    (3,)
    """
    exponent = finite_number(beta, "beta")
    if not is_traced(exponent) and not 0 <= exponent <= 1:
        raise ValueError(f"beta must lie in [0, 1], not {exponent}.")
    quotes: Quotes = {
        "maturity": positive_number(maturity, "maturity"),
        "forward": positive_number(forward, "forward"),
        "discount": positive_number(discount, "discount"),
    }
    strike, sign = equal_columns({"strikes": strikes}, puts)
    quotes |= {"strike": strike, "beta": exponent}
    if not only_calls(puts):
        quotes["sign"] = sign
    return Problem(_SAMPLER, args=(quotes,), domain=Box(_LOWER, _UPPER), labels=row_labels(strikes, puts))
