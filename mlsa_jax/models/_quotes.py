"""The price of an option given the path of its volatility, in the form that is quickest inside a simulation."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from ..levels._polynomials import interpolant, polynomial


def normal_cdf(x: jax.Array) -> jax.Array:
    return jax.lax.erfc(x * -math.sqrt(0.5)) / 2


def normal_density(x: jax.Array) -> jax.Array:
    return jnp.exp(x * x * -0.5) * (2 * math.pi) ** -0.5


def _mills(t: np.ndarray) -> np.ndarray:
    """Mills' ratio at x, over t = 1 / (1 + x / 4). In float32 the density is 0 by t = 0.2."""
    return math.sqrt(math.pi / 2) * scipy.special.erfcx(math.sqrt(8) * (1 / t - 1)) / t


def cdf_from_density(x: jax.Array, density: jax.Array) -> jax.Array:
    """`normal_cdf`, with a quarter of the work where the density is at hand. Not for autodiff, which errs at 0."""
    if x.dtype != jnp.float32:
        return normal_cdf(x)
    t = 1 / (1 + jnp.abs(x) * 0.25)
    tail = density * t * polynomial(t, interpolant(_mills, 9, 0.2, 1))
    return jnp.where(x < 0, tail, 1 - tail)


@jax.custom_jvp
def _inverse(x: jax.Array) -> jax.Array:
    """1 / x. The derivative of a quotient takes two more divisions, and on a CPU each is a kernel to compile."""
    return 1 / x


_inverse.defjvps(lambda tangent, value, x: -(value**2) * tangent)
inverse = jax.jit(_inverse)


def signed(sign: jax.Array | None, x: jax.Array) -> jax.Array:
    """x for a call, and -x for a put. Where all are calls there is no `sign`."""
    return x if sign is None else jnp.asarray(sign, x.dtype) * x


def by_quote(by_time: jax.Array, quotes: dict[str, jax.Array]) -> jax.Array:
    """A gather would lay the quotes across the vector lanes of a CPU."""
    return jax.lax.select_n(quotes["time"], *(jnp.broadcast_to(each, quotes["time"].shape) for each in by_time))


def _black_and_greeks(moneyness: jax.Array, ratio: jax.Array, spread: jax.Array, sign: Any) -> tuple[jax.Array, ...]:
    d1 = moneyness / spread + spread / 2
    density = normal_density(d1)
    delta, vega = signed(sign, cdf_from_density(signed(sign, d1), density)), ratio * density
    return ratio * delta - signed(sign, cdf_from_density(signed(sign, d1 - spread), vega)), delta, vega


@jax.custom_jvp
def _black(moneyness: jax.Array, ratio: jax.Array, spread: jax.Array, sign: Any) -> jax.Array:
    """Black's price in units of the strike, where `ratio` is exp(moneyness), which the caller has cheaply."""
    return _black_and_greeks(moneyness, ratio, spread, sign)[0]


@_black.defjvp
def _black_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """With `ratio` held, the moneyness has no effect: it sets where the option is exercised, and that is optimal."""
    price, delta, vega = _black_and_greeks(*primals)
    return price, delta * tangents[1] + vega * tangents[2]


@jax.jit
def conditional_calls(
    shift: jax.Array, variance: jax.Array, typical: jax.Array, quotes: dict[str, jax.Array]
) -> jax.Array:
    """Call prices where S is log-normal, with mean `forward * exp(shift)` and log-variance `variance`.

    The three arrays are by maturity, and `quotes["time"]` gives each call's. exp(shift) has mean 1, so holding any
    amount of it changes no price. Each call is hedged with its delta at the `typical` log-variance, which removes most
    of the noise of calls in the money. Where `quotes["sign"]` is -1 the price and the hedge are those of a put. It has
    the noise of the call, but it comes from its own tail, so that nothing cancels far out of the money.
    """
    strike, forward, discount = (quotes[name].astype(shift.dtype) for name in ("strike", "forward", "discount"))
    by_call = functools.partial(by_quote, quotes=quotes)
    moneyness, usual = jnp.log(forward / strike), by_call(jnp.sqrt(typical))
    growth, spread = by_call(jnp.exp(shift)), by_call(jnp.sqrt(jnp.maximum(variance, 1e-12)))
    sign = quotes.get("sign")
    prices = strike * _black(moneyness + by_call(shift), forward / strike * growth, spread, sign)
    delta = signed(sign, normal_cdf(signed(sign, moneyness / usual + usual / 2)))
    return discount * (prices - forward * delta * (growth - 1))
