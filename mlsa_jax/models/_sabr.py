"""Calls and puts under the SABR model, which has no exact price."""

from typing import Any

import jax
import jax.numpy as jnp

from .. import levels
from .._domains.sets import Box
from .._jax.trees import is_traced
from .._problem.problem import Problem
from ._columns import columns, number, only_calls, parameters, row_labels
from ._quotes import normal_cdf, signed

_NAMES = ("alpha", "nu", "rho")
_LOWER = {"alpha": 0.01, "nu": 0.0, "rho": -0.999}
_UPPER = {"alpha": 2.0, "nu": 5.0, "rho": 0.999}
_FLOOR = -10.0  # of log(F / forward). Below it the volatility stops growing, and F is as good as absorbed.

State = tuple[jax.Array, jax.Array]  # log(F / forward) and log(sigma / alpha)


def _diffusion(t: Any, x: State, theta: Any, quotes: dict[str, Any]) -> State:
    alpha, nu, _ = parameters(theta, _NAMES)
    return alpha * jnp.exp(x[1] + (quotes["beta"] - 1) * jnp.maximum(x[0], _FLOOR)), nu


def _calls(x: State, theta: Any, quotes: dict[str, Any]) -> jax.Array:
    """F is a martingale, so hedging each option with a rough delta changes no price, and removes noise."""
    strike, forward, discount, maturity = (
        jnp.asarray(quotes[name], x[0].dtype) for name in ("strike", "forward", "discount", "maturity")
    )
    gain, sign = forward * jnp.expm1(x[0]), quotes.get("sign")
    hedge = signed(sign, normal_cdf(signed(sign, jnp.log(forward / strike) / (theta["alpha"] * jnp.sqrt(maturity)))))
    return discount * (jnp.maximum(signed(sign, gain + (forward - strike)), 0) - hedge * gain)


_SAMPLER = levels.sde(
    lambda *inputs: tuple(-(each**2) / 2 for each in _diffusion(*inputs)),
    _diffusion,
    _calls,
    x0=(0.0, 0.0),
    times=lambda theta, quotes: quotes["maturity"],
    scheme="antithetic",
    correlation=lambda theta, quotes: parameters(theta, _NAMES)[2],
    coarsest=8,
)


def sabr_calls(
    strikes: Any, maturity: Any, forward: Any, discount: Any, *, beta: Any = 1.0, puts: Any = False
) -> Problem:
    """The prices of European options of one maturity, where theta is a dict of `alpha`, `nu` and `rho`:

        dF = sigma F (F / forward)**(beta - 1) dB,    d sigma = nu sigma dW,    sigma(0) = alpha,    dB dW = rho dt.

    So `alpha` is a Black volatility whatever `beta` is: the usual parameter is `alpha * forward**(1 - beta)`. With
    beta = 1 and rho > 0, F is no martingale, and the prices mean little. `strikes` is an array, a list or a pandas
    column, and `puts` says which are puts, as in `heston_calls`. The domain is alpha in [0.01, 2], nu in [0, 5] and
    |rho| <= 0.999.

    >>> problem = models.sabr_calls([90, 100, 110], maturity=0.5, forward=100, discount=0.99, beta=0.5)
    >>> jax.eval_shape(problem.level(1), {"alpha": 0.2, "nu": 1.0, "rho": -0.5}, jax.random.key(0)).shape
    (3,)
    """
    beta = number(beta, "beta", positive=False)
    if not is_traced(beta) and not 0 <= beta <= 1:
        raise ValueError(f"beta must lie in [0, 1], not {beta}.")
    shared = {"maturity": maturity, "forward": forward, "discount": discount}
    quotes = {name: number(value, name) for name, value in shared.items()}
    strike, sign = columns(strikes=strikes, puts=puts)
    quotes |= {"strike": strike, "beta": beta}
    if not only_calls(puts):
        quotes["sign"] = sign
    return Problem(_SAMPLER, args=(quotes,), domain=Box(_LOWER, _UPPER), labels=row_labels(strikes, puts))
