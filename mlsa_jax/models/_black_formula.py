"""Black's formula and its inverse, on arrays of one shape, in NumPy or in JAX.

With the spread s = volatility * sqrt(maturity), h = |log(forward / strike)| / s and t = s / 2, an option's time value
is min(forward, strike) * c, where

    c = phi(h - t) (R(h - t) - R(h + t)),        1 - c = phi(h - t) (R(t - h) + R(h + t)),        dc/ds = phi(h - t),

phi is the normal density, and R is Mills' ratio. As in Jäckel's "Let's be rational", the exponential is kept apart, the
difference is a series in t where it would cancel, and the inverse works on the logarithm of the smaller of c and 1 - c.

phi(h - t) is log-concave in s, and so both logarithms are concave. Newton's steps on log c therefore rise from a lower
bound to the root without passing it, and those on log(1 - c) pass it once, and then fall to it.

All prices here are undiscounted, and `sign` is 1 for a call and -1 for a put. Where a `where` picks one of two
formulas, the other gets harmless inputs, so that it raises no warning in NumPy and puts no NaN into a derivative.
"""

import math
from types import ModuleType

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from .._jax.trees import Array
from ._special import normal_cdf, normal_density

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_FARTHEST = 64.0  # of h. Beyond it phi(h - t) is 0 in float64, whatever the forward and the strike.
_TAIL = 5  # from here on, Mills' ratio comes from Laplace's continued fraction
_SERIES_RADIUS = 0.5  # with t and h t below it, R(h - t) - R(h + t) would cancel, and comes from its series

# By the bytes of a float: enough to reach its rounding error.
_FRACTION_TERMS = {4: 8, 8: 24}
_ODD_TERMS = {4: 6, 8: 11}
_NEWTON_STEPS = {4: 8, 8: 10}  # tiny spreads near h = 1 take the most


def namespace(array: Array) -> ModuleType:
    """Return `jax.numpy` for a JAX array, and `numpy` for anything else."""
    return jnp if isinstance(array, jax.Array) else np


def _density(x: Array) -> Array:
    """Return phi(x), the standard normal density."""
    return namespace(x).exp(-x * x / 2) / _ROOT_TWO_PI


def _mills(u: Array) -> Array:
    """Return R(u), the normal tail beyond u over the density there.

    In JAX it is a product of erfc and an exponential. That loses u**2 roundings, so Laplace's fraction takes the tail.
    """
    if not isinstance(u, jax.Array):
        return _ROOT_TWO_PI / 2 * scipy.special.erfcx(u * math.sqrt(0.5))
    is_near = u < _TAIL
    z = jnp.where(is_near, u, 0) * math.sqrt(0.5)
    far = jnp.where(is_near, _TAIL, u)
    fraction = far
    for k in range(_FRACTION_TERMS[u.dtype.itemsize], 0, -1):
        fraction = far + k / fraction
    product = _ROOT_TWO_PI / 2 * jax.lax.erfc(z) * jnp.exp(z * z)
    return jnp.where(is_near, product, 1 / fraction)


def _mills_difference(h: Array, t: Array) -> Array:
    """Return R(h - t) - R(h + t), for t and h t below `_SERIES_RADIUS`.

    That is twice the sum of the odd terms of Taylor's series of R(h - t). Its terms follow from R' = u R - 1.
    """
    even = _mills(h)
    odd = t * (1 - h * even)
    total = odd
    for k in range(2, 2 * _ODD_TERMS[h.dtype.itemsize], 2):
        even = t * (t * even - h * odd) / k
        odd = t * (t * odd - h * even) / (k + 1)
        total = total + odd
    return 2 * total


def _over_density(h: Array, t: Array, is_complement: Array) -> Array:
    """Return c / phi(h - t), or (1 - c) / phi(h - t) where `is_complement` holds."""
    xp = namespace(h)
    side = xp.where(is_complement, -1, 1).astype(h.dtype)
    direct = _mills(side * (h - t)) - side * _mills(h + t)
    cancels = ~is_complement & (t * xp.maximum(h, 1) < _SERIES_RADIUS)
    by_series = _mills_difference(h, xp.where(cancels, t, 0))
    return xp.where(cancels, by_series, direct)


def _moneyness(strike: Array, forward: Array) -> Array:
    """Return log(forward / strike), with all its digits near the money."""
    xp = namespace(strike)
    is_above = forward >= strike
    gap = xp.where(is_above, forward - strike, strike - forward)
    smaller = xp.where(is_above, strike, forward)
    size = xp.log1p(gap / smaller)
    return xp.where(is_above, size, -size)


def _in_spreads(moneyness: Array, spread: Array) -> Array:
    """Return moneyness / spread, but no larger than `_FARTHEST`, and its limit where the spread is as good as 0."""
    xp = namespace(spread)
    # No moneyness but 0 is below eps / 2, so with a smaller spread than this every other one is out of reach.
    least_spread = xp.finfo(spread.dtype).eps / (2 * _FARTHEST)
    is_in_reach = (xp.abs(moneyness) < _FARTHEST * spread) & (spread > least_spread)
    quotient = moneyness / xp.where(is_in_reach, spread, 1)
    return xp.where(is_in_reach, quotient, xp.sign(moneyness) * _FARTHEST)


def vega(spread: Array, strike: Array, forward: Array) -> Array:
    """Return the derivative of `price` in the spread, which is the same for a call and a put."""
    d1 = _in_spreads(_moneyness(strike, forward), spread) + spread / 2
    return forward * _density(d1)


def _price(spread: Array, strike: Array, forward: Array, sign: Array) -> Array:
    """Return the intrinsic value plus the time value."""
    xp = namespace(spread)
    h = xp.abs(_in_spreads(_moneyness(strike, forward), spread))
    t = spread / 2
    is_complement = t > xp.maximum(h, _SERIES_RADIUS)  # where c may be near 1
    c_or_complement = _density(h - t) * _over_density(h, t, is_complement)
    intrinsic = xp.maximum(sign * (forward - strike), 0)
    unit = xp.minimum(forward, strike)
    c = xp.where(is_complement, 1 - c_or_complement, c_or_complement)
    return intrinsic + unit * c


_differentiable_price = jax.custom_jvp(_price)


@_differentiable_price.defjvp
def _price_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[Array, Array]:
    """Return the price and its tangent, by the Greeks.

    Those are smooth at the money, where the intrinsic value and the time value each have a kink.
    """
    spread, strike, forward, sign = primals
    centre = _in_spreads(_moneyness(strike, forward), spread)
    d1 = centre + spread / 2
    d2 = centre - spread / 2
    in_spread = forward * normal_density(d1)
    in_strike = -sign * normal_cdf(sign * d2)
    in_forward = sign * normal_cdf(sign * d1)
    value = _differentiable_price(*primals)
    pairs = zip((in_spread, in_strike, in_forward), tangents[:3], strict=True)
    return value, sum(derivative * tangent for derivative, tangent in pairs)


def price(spread: Array, strike: Array, forward: Array, sign: Array) -> Array:
    """Return Black's price, in the unit of the strike and the forward."""
    if isinstance(spread, jax.Array):
        return _differentiable_price(spread, strike, forward, sign)
    return _price(spread, strike, forward, sign)


def _least_spread(distance: Array, c: Array, quantile: Array) -> Array:
    """Return a lower bound of the spread that gives c, from the standard normal `quantile` of c.

    It is the larger of two. c is less than the normal distribution function at t - h, and less than s phi(0).
    """
    xp = namespace(c)
    # t - h = quantile is a quadratic in s. Each sign of the quantile has a form of its root that cannot cancel.
    width = xp.sqrt(quantile * quantile + 2 * distance) + xp.abs(quantile)
    from_tail = xp.where(quantile < 0, 2 * distance / xp.where(quantile < 0, width, 1), width)
    return xp.maximum(from_tail, _ROOT_TWO_PI * c)


def _newton(distance: Array, c: Array, complement: Array) -> Array:
    """Return the spread that gives c, where `complement` is 1 - c and `distance` is |log(forward / strike)|."""
    xp = namespace(c)
    is_complement = complement < c
    goal = xp.minimum(c, complement)
    side = xp.where(is_complement, -1, 1).astype(c.dtype)

    def step(_: Array, spread: Array) -> Array:
        """Return the next spread. The derivative of the logarithm that is solved for is side / ratio."""
        h = distance / spread
        t = spread / 2
        ratio = _over_density(h, t, is_complement)
        inverse_derivative = side * ratio
        log_error = xp.log(ratio / _ROOT_TWO_PI / goal) - (h - t) ** 2 / 2
        return spread - inverse_derivative * log_error

    special = jax.scipy.special if xp is jnp else scipy.special
    spread = _least_spread(distance, c, quantile=side * special.ndtri(goal))
    steps = _NEWTON_STEPS[c.dtype.itemsize]
    if xp is jnp:
        return jax.lax.fori_loop(0, steps, step, spread)
    for i in range(steps):
        spread = step(i, spread)
    return spread


def _spread(value: Array, strike: Array, forward: Array, sign: Array) -> Array:
    """Return the spread at which an option has this value, or 0 or NaN as `implied_spread` says."""
    xp = namespace(value)
    floats = xp.finfo(value.dtype)
    unit = xp.minimum(forward, strike)
    intrinsic = xp.maximum(sign * (forward - strike), 0)
    most = xp.where(sign > 0, forward, strike)
    c = (value - intrinsic) / unit
    complement = (most - value) / unit

    # A value on a bound may be rounded to either side of it, and the intrinsic value has the rounding of the forward.
    least = intrinsic - xp.where(intrinsic > 0, 2 * floats.eps * most, 0)
    is_possible = (value >= least) & (value < most * (1 - floats.eps))
    has_time_value = is_possible & (value > intrinsic * (1 + floats.eps)) & (c >= floats.tiny)

    distance = xp.abs(_moneyness(strike, forward))
    found = _newton(distance, xp.where(has_time_value, c, 0.5), xp.where(has_time_value, complement, 0.5))
    return xp.where(has_time_value, found, xp.where(is_possible, 0, xp.nan))


_differentiable_spread = jax.custom_jvp(_spread)


@_differentiable_spread.defjvp
def _spread_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[Array, Array]:
    """Return the spread and its tangent, by the implicit function theorem.

    A Greek over the vega is a Mills ratio, which stays finite where both vanish. Where the spread is 0 or NaN there is
    no derivative. It is given as 0, so that such a row spoils no other's.
    """
    found = _differentiable_spread(*primals)
    is_smooth = found > 0
    spread = jnp.where(is_smooth, found, 1)
    strike, forward, sign = (jnp.where(is_smooth, primal, 1) for primal in primals[1:])
    centre = _moneyness(strike, forward) / spread
    d1 = centre + spread / 2
    d2 = centre - spread / 2
    in_value = _ROOT_TWO_PI * jnp.exp(d1 * d1 / 2 - jnp.log(forward))
    in_strike = sign * _mills(-sign * d2) / strike
    in_forward = -sign * _mills(-sign * d1) / forward
    pairs = zip((in_value, in_strike, in_forward), tangents[:3], strict=True)
    return found, sum(derivative * jnp.where(is_smooth, tangent, 0) for derivative, tangent in pairs)


def implied_spread(value: Array, strike: Array, forward: Array, sign: Array) -> Array:
    """Return the inverse of `price`: 0 at the intrinsic value, to its rounding, and NaN where no spread gives it."""
    if isinstance(value, jax.Array):
        return _differentiable_spread(value, strike, forward, sign)
    return _spread(value, strike, forward, sign)
