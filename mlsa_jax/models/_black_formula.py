"""Black's formula and its inverse, on arrays of one shape, in NumPy or in JAX.

With the spread s = volatility * sqrt(maturity), h = |log(forward / strike)| / s and t = s / 2, an option's time value
is min(forward, strike) * c, where

    c = phi(h - t) (R(h - t) - R(h + t)),        1 - c = phi(h - t) (R(t - h) + R(h + t)),        dc/ds = phi(h - t),

phi is the normal density, and R is Mills' ratio. As in Jäckel's "Let's be rational", the exponential is kept apart, the
difference is a series in t where it would cancel, and the inverse works on the logarithm of the smaller of c and 1 - c.

phi(h - t) is log-concave in s, and so both logarithms are concave. Newton's steps on log c therefore rise from a lower
bound to the root without passing it, and those on log(1 - c) pass it once, and then fall to it.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from .._jax.trees import Array
from ._quotes import normal_cdf, normal_density

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_FARTHEST = 64.0  # of h. Beyond it phi(h - t) is 0 in float64, whatever the forward and the strike.

# By the bytes of a float: enough to reach its rounding error. Tiny spreads near h = 1 take the most steps.
_ODD_TERMS = {4: 6, 8: 11}
_NEWTON_STEPS = {4: 8, 8: 10}
_TAIL, _FRACTION_TERMS = 5, {4: 8, 8: 24}  # where Laplace's fraction starts


def namespace(array: Array) -> Any:
    return jnp if isinstance(array, jax.Array) else np


def _mills(u: Array) -> Array:
    """R(u), the normal tail beyond u over the density there.

    The product of erfc and an exponential loses u**2 roundings, so in the tail Laplace's fraction takes over.
    """
    if not isinstance(u, jax.Array):
        return _ROOT_TWO_PI / 2 * scipy.special.erfcx(u * math.sqrt(0.5))
    near = u < _TAIL
    z, far = jnp.where(near, u, 0) * math.sqrt(0.5), jnp.where(near, _TAIL, u)
    fraction = far
    for k in range(_FRACTION_TERMS[u.dtype.itemsize], 0, -1):
        fraction = far + k / fraction
    return jnp.where(near, _ROOT_TWO_PI / 2 * jax.lax.erfc(z) * jnp.exp(z * z), 1 / fraction)


def _mills_difference(h: Array, t: Array) -> Array:
    """R(h - t) - R(h + t) by Taylor's series, for t and h t below 1/2. Its terms follow from R' = u R - 1."""
    even = _mills(h)
    total = odd = t * (1 - h * even)
    for k in range(2, 2 * _ODD_TERMS[h.dtype.itemsize], 2):
        even = t * (t * even - h * odd) / k
        odd = t * (t * odd - h * even) / (k + 1)
        total = total + odd
    return 2 * total


def _over_density(h: Array, t: Array, complement: Array) -> Array:
    """c / phi(h - t), or (1 - c) / phi(h - t) where `complement` holds."""
    xp = namespace(h)
    side = xp.where(complement, -1, 1).astype(h.dtype)
    direct = _mills(side * (h - t)) - side * _mills(h + t)
    cancels = ~complement & (t * xp.maximum(h, 1) < 0.5)
    return xp.where(cancels, _mills_difference(h, xp.where(cancels, t, 0)), direct)


def _moneyness(strike: Array, forward: Array) -> Array:
    """log(forward / strike), with all its digits near the money."""
    xp, above = namespace(strike), forward >= strike
    size = xp.log1p(xp.where(above, forward - strike, strike - forward) / xp.where(above, strike, forward))
    return xp.where(above, size, -size)


def _in_spreads(moneyness: Array, spread: Array) -> Array:
    """moneyness / spread, or its limit where the spread is as good as 0. No moneyness but 0 is below eps / 2."""
    xp = namespace(spread)
    finite = (xp.abs(moneyness) < _FARTHEST * spread) & (spread > xp.finfo(spread.dtype).eps / (2 * _FARTHEST))
    return xp.where(finite, moneyness / xp.where(finite, spread, 1), xp.sign(moneyness) * _FARTHEST)


def _density(x: Array) -> Array:
    return namespace(x).exp(-x * x / 2) / _ROOT_TWO_PI


def slope(spread: Array, strike: Array, forward: Array) -> Array:
    """The derivative of the undiscounted price in the spread."""
    return forward * _density(_in_spreads(_moneyness(strike, forward), spread) + spread / 2)


def _price(spread: Array, strike: Array, forward: Array, sign: Array) -> Array:
    xp = namespace(spread)
    h, t = xp.abs(_in_spreads(_moneyness(strike, forward), spread)), spread / 2
    complement = t > xp.maximum(h, 0.5)
    part = _density(h - t) * _over_density(h, t, complement)
    return xp.maximum(sign * (forward - strike), 0) + xp.minimum(forward, strike) * xp.where(complement, 1 - part, part)


_differentiable_price = jax.custom_jvp(_price)


@_differentiable_price.defjvp
def _price_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The Greeks are smooth at the money, where the intrinsic value and the time value each have a kink."""
    spread, strike, forward, sign = primals
    centre = _in_spreads(_moneyness(strike, forward), spread)
    d1, d2 = centre + spread / 2, centre - spread / 2
    greeks = forward * normal_density(d1), -sign * normal_cdf(sign * d2), sign * normal_cdf(sign * d1)
    return _differentiable_price(*primals), sum(a * b for a, b in zip(greeks, tangents[:3], strict=True))


def price(spread: Array, strike: Array, forward: Array, sign: Array) -> Array:
    """The undiscounted price of a call, where `sign` is 1, or of a put, where it is -1."""
    return (_differentiable_price if isinstance(spread, jax.Array) else _price)(spread, strike, forward, sign)


def _newton(distance: Array, c: Array, rest: Array) -> Array:
    """The spread at which the time value is c, where `rest` is 1 - c and `distance` is |log(forward / strike)|."""
    xp, special = (jnp, jax.scipy.special) if isinstance(c, jax.Array) else (np, scipy.special)
    complement, goal = rest < c, xp.minimum(c, rest)
    side = xp.where(complement, -1, 1).astype(c.dtype)

    def step(_: Any, spread: Array) -> Array:
        h, t = distance / spread, spread / 2
        ratio = _over_density(h, t, complement)
        return spread - side * ratio * (xp.log(ratio / _ROOT_TWO_PI / goal) - (h - t) ** 2 / 2)

    # Two lower bounds: c is less than the normal distribution function at t - h, and less than s phi(0).
    d = side * special.ndtri(goal)
    width = xp.sqrt(d * d + 2 * distance) + xp.abs(d)
    spread = xp.maximum(xp.where(d < 0, 2 * distance / xp.where(d < 0, width, 1), width), _ROOT_TWO_PI * c)
    if xp is jnp:
        return jax.lax.fori_loop(0, _NEWTON_STEPS[c.dtype.itemsize], step, spread)
    for i in range(_NEWTON_STEPS[c.dtype.itemsize]):
        spread = step(i, spread)
    return spread


def _spread(value: Array, strike: Array, forward: Array, sign: Array) -> Array:
    xp = namespace(value)
    floats, unit = xp.finfo(value.dtype), xp.minimum(forward, strike)
    intrinsic, most = xp.maximum(sign * (forward - strike), 0), xp.where(sign > 0, forward, strike)
    c, rest = (value - intrinsic) / unit, (most - value) / unit
    # A value on a bound may be rounded to either side of it, and the intrinsic value has the rounding of the forward.
    least = intrinsic - xp.where(intrinsic > 0, 2 * floats.eps * most, 0)
    possible = (value >= least) & (value < most * (1 - floats.eps))
    inside = possible & (value > intrinsic * (1 + floats.eps)) & (c >= floats.tiny)
    found = _newton(xp.abs(_moneyness(strike, forward)), xp.where(inside, c, 0.5), xp.where(inside, rest, 0.5))
    return xp.where(inside, found, xp.where(possible, 0, xp.nan))


_differentiable_spread = jax.custom_jvp(_spread)


@_differentiable_spread.defjvp
def _spread_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By the implicit function theorem. A Greek over the vega is a Mills ratio, which stays finite where both vanish.

    Where the spread is 0 or NaN there is no derivative. It is given as 0, so that such a row spoils no other's.
    """
    found = _differentiable_spread(*primals)
    inside = found > 0
    spread, strike, forward, sign = (jnp.where(inside, each, 1) for each in (found, *primals[1:]))
    centre = _moneyness(strike, forward) / spread
    d1, d2 = centre + spread / 2, centre - spread / 2
    in_value = _ROOT_TWO_PI * jnp.exp(d1 * d1 / 2 - jnp.log(forward))
    slopes = in_value, sign * _mills(-sign * d2) / strike, -sign * _mills(-sign * d1) / forward
    return found, sum(a * jnp.where(inside, b, 0) for a, b in zip(slopes, tangents[:3], strict=True))


def implied_spread(value: Array, strike: Array, forward: Array, sign: Array) -> Array:
    """The inverse of `price`: 0 at the intrinsic value, to its rounding, and NaN where no spread gives the value."""
    return (_differentiable_spread if isinstance(value, jax.Array) else _spread)(value, strike, forward, sign)
