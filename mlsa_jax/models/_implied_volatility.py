"""The paper's problem: the volatility at which a call, or a put, has a given price."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from .. import levels
from .._domains.sets import Box
from .._problem.problem import Problem
from ._columns import number, one_sign
from ._quotes import signed


def _shortfall(s: jax.Array, volatility: jax.Array, call: dict[str, Any]) -> jax.Array:
    discount = jnp.exp(-call["rate"] * call["maturity"])
    return call["price"] - discount * jnp.maximum(signed(call.get("sign"), s - call["strike"]), 0)


_SAMPLER = levels.sde(
    lambda t, s, volatility, call: call["rate"] * s,
    lambda t, s, volatility, call: volatility * s,
    _shortfall,
    x0=lambda volatility, call: call["spot"],
    times=lambda volatility, call: call["maturity"],
    scheme="milstein",
    refinement=4,
)


def _arbitrage(call: dict[str, Any]) -> str | None:
    price, spot, strike, maturity, rate = (
        float(call[name]) for name in ("price", "spot", "strike", "maturity", "rate")
    )
    sign, present = float(call.get("sign", 1)), strike * math.exp(-rate * maturity)
    kind, bound, most = ("call", "spot", spot) if sign > 0 else ("put", "discounted strike", present)
    least = max(0.0, sign * (spot - present))
    if price <= least:
        return f"No volatility gives the price {price:.7g}: a {kind} is worth more than its lower bound {least:.7g}."
    if price >= most:
        return f"No volatility gives the price {price:.7g}: a {kind} is worth less than the {bound} {most:.7g}."
    return None


def implied_volatility(
    price: Any,
    *,
    spot: Any,
    strike: Any,
    maturity: Any,
    rate: Any,
    bounds: tuple[Any, Any] = (0.05, 0.5),
    puts: Any = False,
) -> Problem:
    """The Black-Scholes volatility of a European call, from Milstein paths of 4**k steps: Section 5 of the paper.

    With `puts=True` the price is that of a put. `black_volatility` gives the answer without simulation.

    >>> problem = models.implied_volatility(0.8184034877, spot=10, strike=11, maturity=2, rate=0.01)
    >>> solution = solve(problem, 0.1, tol=1e-3, key=jax.random.key(0))
    >>> round(float(solution.theta), 2)
    0.2
    """
    call = {"price": price, "spot": spot, "strike": strike, "maturity": maturity, "rate": rate}
    call = {name: number(value, name, positive=name != "rate") for name, value in call.items()}
    return Problem(_SAMPLER, args=(call | one_sign(puts),), alpha=1.0, beta=1.0, domain=Box(*bounds), hint=_arbitrage)
