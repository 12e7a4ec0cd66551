"""The closed forms of the options in `_black_scholes`, in float64, to check simulations against.

log S is normal at the maturity, with the standard deviation `spread`. The European and the digital option follow from
that law, and the barrier and the lookback option from reflecting the paths in a level.
"""

import dataclasses
import math

from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr

from .._jax.trees import is_traced
from ._arguments import positive_number
from ._black_scholes import checked_terms

# The lookback's formula divides by `power`. Below the root of float64's rounding, its limit at 0 is the more exact.
_LEAST_POWER = 1e-8


@dataclasses.dataclass(frozen=True)
class _Option:
    """An option and its market. Each payoff reads only the terms that it has."""

    volatility: float
    spot: float
    maturity: float
    rate: float
    strike: float = 0
    barrier: float = 0
    sign: float = 1  # -1 for a put

    @property
    def spread(self) -> float:
        """The standard deviation of log S at the maturity."""
        return self.volatility * math.sqrt(self.maturity)

    @property
    def discount(self) -> float:
        """The value today of 1 at the maturity."""
        return math.exp(-self.rate * self.maturity)

    @property
    def power(self) -> float:
        """The exponent with which the drift weights a reflected path."""
        return 2 * self.rate / self.volatility**2

    def d2(self, start: float, edge: float) -> float:
        """Return the normal quantile of the chance that S, from `start`, ends above `edge`."""
        return (math.log(start / edge) + self.rate * self.maturity) / self.spread - self.spread / 2


def _gap_option(option: _Option, start: float, edge: float, *, side: float = 1, log_weight: float = 0.0) -> float:
    """Return a weight times the value of S - strike, paid if S ends above the edge, or below it if `side` is -1.

    The weight comes as a logarithm, because a huge weight may meet a tiny chance.
    """
    d2 = option.d2(start, edge)
    d1 = d2 + option.spread
    asset_leg = start * math.exp(log_weight + log_ndtr(side * d1))
    strike_leg = option.discount * option.strike * math.exp(log_weight + log_ndtr(side * d2))
    return asset_leg - strike_leg


def _european(option: _Option) -> float:
    """Return the value of a call or a put."""
    return option.sign * _gap_option(option, option.spot, option.strike, side=option.sign)


def _digital(option: _Option) -> float:
    """Return the value of 1, paid if the option ends in the money."""
    return option.discount * ndtr(option.sign * option.d2(option.spot, option.strike))


def _surviving_gap_option(option: _Option, edge: float) -> float:
    """Return the value of S - strike, paid if S ends above the edge and has never touched the barrier below that."""
    reflected_spot = option.barrier**2 / option.spot
    log_weight = (option.power - 1) * math.log(option.barrier / option.spot)
    on_all_paths = _gap_option(option, option.spot, edge)
    on_those_that_touch = _gap_option(option, reflected_spot, edge, log_weight=log_weight)
    return on_all_paths - on_those_that_touch


def _down_and_out(option: _Option) -> float:
    """Return the value of a call or a put that is lost at the barrier."""
    call = _surviving_gap_option(option, max(option.strike, option.barrier))
    if option.sign > 0:
        return call
    surviving_forward = _surviving_gap_option(option, option.barrier)
    return call - surviving_forward  # put-call parity, on the paths that survive


def _lookback(option: _Option) -> float:
    """Return the value of a lookback: the option at the money, plus what the moves of its strike add."""
    sign = option.sign
    spread = option.spread
    d1 = option.d2(option.spot, option.spot) + spread
    at_the_money = sign * (ndtr(sign * d1) - option.discount * ndtr(sign * (d1 - spread)))
    if abs(option.power) < _LEAST_POWER:
        density = math.exp(-(d1**2) / 2) / math.sqrt(2 * math.pi)
        from_extreme = spread * (density - sign * d1 * ndtr(-sign * d1))
    else:
        reflected = option.discount * ndtr(sign * (option.power * spread - d1))
        from_extreme = sign * (reflected - ndtr(-sign * d1)) / option.power
    return option.spot * (at_the_money + from_extreme)


_FORMULAS = {"european": _european, "digital": _digital, "down_and_out": _down_and_out, "lookback": _lookback}


def black_scholes_exact(
    payoff: str,
    volatility: ArrayLike,
    *,
    spot: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    strike: ArrayLike | None = None,
    barrier: ArrayLike | None = None,
    puts: ArrayLike = False,
) -> float:
    """Return the exact value of `black_scholes`, in float64, for every payoff but "asian". It cannot be traced.

    >>> round(models.black_scholes_exact("lookback", 0.2, spot=100, maturity=1, rate=0.05), 4)
    17.2168
    """
    terms = checked_terms(payoff, spot=spot, maturity=maturity, rate=rate, strike=strike, barrier=barrier, puts=puts)
    if payoff == "asian":
        raise ValueError("The asian payoff has no closed form. Use estimate(models.black_scholes(...), volatility).")
    if is_traced((volatility, terms)):
        raise TypeError("black_scholes_exact works in NumPy, so its inputs cannot be traced.")
    terms["volatility"] = positive_number(volatility, "volatility")
    option = _Option(**{name: float(value) for name, value in terms.items()})
    return float(_FORMULAS[payoff](option))
