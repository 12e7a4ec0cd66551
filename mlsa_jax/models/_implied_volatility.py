"""The paper's problem: the volatility at which a call, or a put, has a given price. It is the root of

    f(volatility) = price - exp(-rate * maturity) E[max(S - strike, 0)],    dS = rate S dt + volatility S dW.

Level k takes 4**k steps of Milstein's scheme, whose weak and strong orders are both 1.
"""

import math

import jax
from numpy.typing import ArrayLike

from .._domains.sets import Box
from .._problem.problem import Problem
from ._arguments import finite_number, positive_number
from ._black_scholes import Terms, asset_sampler, discount_factor, exercise_value
from ._columns import one_sign


def _shortfall(s: jax.Array, volatility: jax.Array, terms: Terms) -> jax.Array:
    """Return the quoted price less the discounted payoff of a path that ends at s."""
    return terms["price"] - discount_factor(terms) * exercise_value(s, terms)


_SAMPLER = asset_sampler(_shortfall, scheme="milstein")


def _arbitrage(terms: Terms) -> str | None:
    """Return a sentence that says why no volatility gives the quoted price, or None if one does."""
    price = float(terms["price"])
    spot = float(terms["spot"])
    discounted_strike = float(terms["strike"]) * math.exp(-float(terms["rate"]) * float(terms["maturity"]))
    if float(terms.get("sign", 1)) > 0:
        kind = "call"
        least = max(0.0, spot - discounted_strike)
        most = spot
        name_of_most = "spot"
    else:
        kind = "put"
        least = max(0.0, discounted_strike - spot)
        most = discounted_strike
        name_of_most = "discounted strike"

    opening = f"No volatility gives the price {price:.7g}: a {kind} is worth"
    if price <= least:
        return f"{opening} more than its lower bound {least:.7g}."
    if price >= most:
        return f"{opening} less than the {name_of_most} {most:.7g}."
    return None


def implied_volatility(
    price: ArrayLike,
    *,
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    bounds: tuple[ArrayLike, ArrayLike] = (0.05, 0.5),
    puts: ArrayLike = False,
) -> Problem:
    """Return the problem whose root is the Black-Scholes volatility of a European call: Section 5 of the paper.

    Its levels are Milstein paths of 4**k steps, and its domain is `bounds`. With `puts=True` the price is that of a
    put. `black_volatility` gives the answer without simulation.

    >>> problem = models.implied_volatility(0.8184034877, spot=10, strike=11, maturity=2, rate=0.01)
    >>> solution = solve(problem, 0.1, tol=1e-3, key=jax.random.key(0))
    >>> round(float(solution.theta), 2)
    0.2
    """
    terms = {
        "price": positive_number(price, "price"),
        "spot": positive_number(spot, "spot"),
        "strike": positive_number(strike, "strike"),
        "maturity": positive_number(maturity, "maturity"),
        "rate": finite_number(rate, "rate"),
        **one_sign(puts),
    }
    return Problem(_SAMPLER, args=(terms,), alpha=1.0, beta=1.0, domain=Box(*bounds), hint=_arbitrage)
