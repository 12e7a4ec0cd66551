"""Five options under Black and Scholes' model, as functions of the volatility:

    dS = rate S dt + volatility S dW,    S(0) = spot,    price = exp(-rate * maturity) E[payoff].

Level k takes 4**k steps of Milstein's scheme, or of another that `levels.sde` offers. The options that depend on the
whole path read its mean, an extreme or its chance of survival from the functionals of `levels`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from .. import levels
from .._domains.sets import Box
from .._jax.trees import PyTree, is_traced
from .._problem.problem import Problem
from .._problem.protocol import LevelSampler
from ._arguments import Number, finite_number, positive_number
from ._columns import one_sign
from ._quotes import intrinsic_value

# "spot", "maturity" and "rate", with "strike" and "barrier" if the payoff has them, and "sign" unless it is a call.
Terms = dict[str, Number]


def asset_sampler(payoff: Callable[..., jax.Array], *, scheme: str, track: PyTree = None) -> LevelSampler:
    """Return the sampler of a payoff of S, whose theta is the volatility and whose one arg is the `Terms`."""
    return levels.sde(
        drift=lambda t, s, volatility, terms: terms["rate"] * s,
        diffusion=lambda t, s, volatility, terms: volatility * s,
        payoff=payoff,
        x0=lambda volatility, terms: terms["spot"],
        times=lambda volatility, terms: terms["maturity"],
        scheme=scheme,
        refinement=4,
        track=track,
    )


def discount_factor(terms: Terms) -> jax.Array:
    """Return the value today of 1 at the maturity."""
    return jnp.exp(-terms["rate"] * terms["maturity"])


def exercise_value(s: jax.Array, terms: PyTree) -> jax.Array:
    """Return what the call or put with these terms pays on an underlying that is worth s."""
    return intrinsic_value(terms.get("sign"), s - terms["strike"])


def _digital(s: jax.Array, _: PyTree, terms: Terms) -> jax.Array:
    """Return 1 if a call ends above its strike, or a put does not, and otherwise 0."""
    is_above = s > terms["strike"]
    if "sign" not in terms:
        return is_above.astype(s.dtype)
    is_call = terms["sign"] > 0
    return (is_above == is_call).astype(s.dtype)


class _Payoff(NamedTuple):
    """An option's payoff, and what it must know of the path."""

    track: PyTree  # as for `levels.sde`
    pay: Callable[[jax.Array, PyTree, Terms], jax.Array]  # of the final price, of what was tracked, and of the terms


_PAYOFFS = {
    "european": _Payoff((), lambda s, _, terms: exercise_value(s, terms)),
    "asian": _Payoff(levels.mean(), lambda s, mean, terms: exercise_value(mean, terms)),
    "lookback": _Payoff(levels.minimum(), lambda s, least, terms: s - least),
    "digital": _Payoff((), _digital),
    "down_and_out": _Payoff(
        levels.survival(above=lambda volatility, terms: terms["barrier"]),
        lambda s, survival, terms: survival * exercise_value(s, terms),
    ),
}
_LOOKBACK_PUT = _Payoff(levels.maximum(), lambda s, greatest, terms: greatest - s)


def checked_terms(
    payoff: str,
    *,
    spot: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    strike: ArrayLike | None,
    barrier: ArrayLike | None,
    puts: ArrayLike,
) -> Terms:
    """Return the terms of an option, after checking that they are valid, and are those that its payoff takes."""
    if not isinstance(payoff, str) or payoff not in _PAYOFFS:
        raise ValueError(f"payoff must be one of {tuple(_PAYOFFS)}, not {payoff!r}.")
    optional = {"strike": strike, "barrier": barrier}
    is_needed = {"strike": payoff != "lookback", "barrier": payoff == "down_and_out"}
    for name, value in optional.items():
        if is_needed[name] and value is None:
            raise ValueError(f"The {payoff} payoff needs {name}=.")
        if not is_needed[name] and value is not None:
            raise ValueError(f"The {payoff} payoff has no {name}. Leave it out.")

    terms = {
        "spot": positive_number(spot, "spot"),
        "maturity": positive_number(maturity, "maturity"),
        "rate": finite_number(rate, "rate"),
    }
    for name, value in optional.items():
        if value is not None:
            terms[name] = positive_number(value, name)
    if "barrier" in terms:
        _check_barrier(terms["barrier"], terms["spot"])
    return terms | one_sign(puts)


def _check_barrier(barrier: Number, spot: Number) -> None:
    """Raise if the price is known to start on or below the barrier."""
    if not is_traced((barrier, spot)) and barrier >= spot:
        raise ValueError(f"barrier must lie below the spot {spot:g}, or the option is out already, but is {barrier:g}.")


@functools.lru_cache(maxsize=64)
def _sampler(payoff: str, scheme: str, is_lookback_put: bool) -> LevelSampler:
    """Return the sampler of a discounted payoff. It is cached, so that equal options share their compiled code."""
    track, pay = _LOOKBACK_PUT if is_lookback_put else _PAYOFFS[payoff]

    def discounted(s: jax.Array, tracked: PyTree, volatility: jax.Array, terms: Terms) -> jax.Array:
        """Return the value today of what one path pays."""
        return discount_factor(terms) * pay(s, tracked, terms)

    return asset_sampler(discounted, scheme=scheme, track=track)


def black_scholes(
    payoff: str,
    *,
    spot: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    strike: ArrayLike | None = None,
    barrier: ArrayLike | None = None,
    scheme: str = "milstein",
    puts: ArrayLike = False,
) -> Problem:
    """Return the problem of an option's price, from paths of 4**k steps. Theta is the volatility, in [0.001, 2].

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
    terms = checked_terms(payoff, spot=spot, maturity=maturity, rate=rate, strike=strike, barrier=barrier, puts=puts)
    if payoff == "lookback" and is_traced(puts):
        raise TypeError("A lookback put and call track different extremes, so puts cannot be traced. Give a bool.")
    is_lookback_put = payoff == "lookback" and "sign" in terms
    return Problem(_sampler(payoff, scheme, is_lookback_put), args=(terms,), domain=Box(0.001, 2.0))
