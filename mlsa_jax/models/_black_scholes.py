"""Five options under Black and Scholes' model, as functions of the volatility, and their exact prices."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from scipy.special import log_ndtr, ndtr

from .. import levels
from .._domains.sets import Box
from .._jax.trees import is_traced
from .._problem.problem import Problem
from ._columns import number, one_sign
from ._quotes import signed

Terms = dict[str, Any]


def _exercised(s: jax.Array, terms: Terms) -> jax.Array:
    return jnp.maximum(signed(terms.get("sign"), s - terms["strike"]), 0)


def _digital(s: jax.Array, _: Any, terms: Terms) -> jax.Array:
    above = s > terms["strike"]
    return (above == (terms["sign"] > 0) if "sign" in terms else above).astype(s.dtype)


# For each payoff: what it tracks, and what it pays given the final price and that.
_PAYOFFS: dict[str, tuple[Any, Any]] = {
    "european": ((), lambda s, _, terms: _exercised(s, terms)),
    "asian": (levels.mean(), lambda s, mean, terms: _exercised(mean, terms)),
    "lookback": (levels.minimum(), lambda s, least, terms: s - least),
    "digital": ((), _digital),
    "down_and_out": (
        levels.survival(above=lambda volatility, terms: terms["barrier"]),
        lambda s, alive, terms: alive * _exercised(s, terms),
    ),
}
_LOOKBACK_PUT = levels.maximum(), lambda s, most, terms: most - s


def _terms(payoff: str, puts: Any, **given: Any) -> Terms:
    if not isinstance(payoff, str) or payoff not in _PAYOFFS:
        raise ValueError(f"payoff must be one of {tuple(_PAYOFFS)}, not {payoff!r}.")
    for name, needed in (("strike", payoff != "lookback"), ("barrier", payoff == "down_and_out")):
        if needed and given[name] is None:
            raise ValueError(f"The {payoff} payoff needs {name}=.")
        if not needed and given.pop(name) is not None:
            raise ValueError(f"The {payoff} payoff has no {name}. Leave it out.")
    terms = {name: number(value, name, positive=name != "rate") for name, value in given.items()}
    barrier, spot = terms.get("barrier", 0.0), terms["spot"]
    if not is_traced((barrier, spot)) and barrier >= spot:
        raise ValueError(f"barrier must lie below the spot {spot:g}, or the option is out already, but is {barrier:g}.")
    return terms | one_sign(puts)


@functools.lru_cache(maxsize=64)
def _sampler(payoff: str, scheme: str, lookback_put: bool) -> Any:
    track, pay = _LOOKBACK_PUT if lookback_put else _PAYOFFS[payoff]

    def discounted(s: jax.Array, tracked: Any, volatility: jax.Array, terms: Terms) -> jax.Array:
        return jnp.exp(-terms["rate"] * terms["maturity"]) * pay(s, tracked, terms)

    return levels.sde(
        lambda t, s, volatility, terms: terms["rate"] * s,
        lambda t, s, volatility, terms: volatility * s,
        discounted,
        x0=lambda volatility, terms: terms["spot"],
        times=lambda volatility, terms: terms["maturity"],
        scheme=scheme,
        refinement=4,
        track=track,
    )


def black_scholes(
    payoff: str,
    *,
    spot: Any,
    maturity: Any,
    rate: Any,
    strike: Any = None,
    barrier: Any = None,
    scheme: str = "milstein",
    puts: Any = False,
) -> Problem:
    """An option's price as a function of the volatility theta, in [0.001, 2], from paths of 4**k steps.

    Args:
        payoff: "european" is a call. "asian" is a call on the mean over time. "lookback" pays the final price less the
            least, and has no strike. "digital" pays 1 above the strike. "down_and_out" is a call that is lost if the
            price ever touches `barrier`.
        spot, maturity, rate, strike, barrier: One number each, which may be traced.
        scheme: As in `levels.sde`.
        puts: One bool. True makes each call a put: "lookback" then pays the greatest price less the final one, and
            "digital" pays 1 below the strike.

    >>> problem = models.black_scholes("asian", spot=100, strike=100, maturity=1, rate=0.05)
    >>> problem.cost(2)
    16.0
    """
    terms = _terms(payoff, puts, spot=spot, maturity=maturity, rate=rate, strike=strike, barrier=barrier)
    if payoff == "lookback" and is_traced(puts):
        raise TypeError("A lookback put and call track different extremes, so puts cannot be traced. Give a bool.")
    return Problem(
        _sampler(payoff, scheme, payoff == "lookback" and "sign" in terms), args=(terms,), domain=Box(0.001, 2.0)
    )


def _exact(
    payoff: str,
    sigma: float,
    spot: float,
    maturity: float,
    rate: float,
    strike: float = 0,
    barrier: float = 0,
    sign: float = 1,
) -> float:
    spread, discount, power = sigma * math.sqrt(maturity), math.exp(-rate * maturity), 2 * rate / sigma**2
    d2 = lambda start, edge: (math.log(start / edge) + rate * maturity) / spread - spread / 2

    def gain(start: float, edge: float, log_weight: float = 0.0, side: float = 1) -> float:
        """S - strike, paid above the edge, or below it if `side` is -1. A huge weight may meet a tiny chance."""
        chance = lambda d: math.exp(log_weight + log_ndtr(side * d))
        return start * chance(d2(start, edge) + spread) - discount * strike * chance(d2(start, edge))

    if payoff == "european":
        return sign * gain(spot, strike, side=sign)
    if payoff == "digital":
        return discount * ndtr(sign * d2(spot, strike))
    if payoff == "down_and_out":  # by reflection in the barrier
        log_weight = (power - 1) * math.log(barrier / spot)
        alive = lambda edge: gain(spot, edge) - gain(barrier**2 / spot, edge, log_weight)
        return alive(max(strike, barrier)) - (alive(barrier) if sign < 0 else 0)
    d1 = d2(spot, spot) + spread
    if abs(power) < 1e-8:
        excess = spread * (math.exp(-(d1**2) / 2) / math.sqrt(2 * math.pi) - sign * d1 * ndtr(-sign * d1))
    else:
        excess = sign * (discount * ndtr(sign * (power * spread - d1)) - ndtr(-sign * d1)) / power
    return spot * (sign * (ndtr(sign * d1) - discount * ndtr(sign * (d1 - spread))) + excess)


def black_scholes_exact(
    payoff: str,
    volatility: Any,
    *,
    spot: Any,
    maturity: Any,
    rate: Any,
    strike: Any = None,
    barrier: Any = None,
    puts: Any = False,
) -> float:
    """The exact value of `black_scholes`, in float64, for every payoff but "asian". Not traceable.

    >>> round(models.black_scholes_exact("lookback", 0.2, spot=100, maturity=1, rate=0.05), 4)
    17.2168
    """
    terms = _terms(payoff, puts, spot=spot, maturity=maturity, rate=rate, strike=strike, barrier=barrier)
    if payoff == "asian":
        raise ValueError("The asian payoff has no closed form. Use estimate(models.black_scholes(...), volatility).")
    if is_traced((volatility, terms)):
        raise TypeError("black_scholes_exact works in NumPy, so its inputs cannot be traced.")
    return float(_exact(payoff, number(volatility, "volatility"), **terms))
