"""Exact transitions of the square-root process, from draws that are continuous in its parameters.

The next value is a multiple of a noncentral chi-squared variable. Its usual samplers count Poisson events and reject
draws, so they jump in the parameters. Here it is a sum of two parts, each made by inversion. What has flowed in
is a gamma variable, and what is left of the start is chi-squared with no degrees of freedom.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from ..levels._polynomials import polynomial
from ._quotes import cdf_from_density, inverse, normal_density

NORMALS = 6  # that a transition takes
_FAR = 9.0  # from 0, in standard deviations of a step: no normal that is drawn reaches so far
_REACH = 6.7  # of those normals


@functools.cache
def _gamma_table(degree: int) -> np.ndarray:
    """The coefficients of log(q / b) / t, in powers of 2 t - 1 and z / 4, where t = b**-0.5 for a shape b from 1 up.

    q is the gamma law's quantile at the normal z. The fit is by least squares, weighted towards likely z.
    """
    z, t = np.linspace(-_REACH, _REACH, 401)[:, None], (np.polynomial.chebyshev.chebpts1(degree + 1) + 1) / 2
    below, above = (
        each(t**-2, scipy.special.ndtr(-np.abs(z))) for each in (scipy.special.gammaincinv, scipy.special.gammainccinv)
    )
    values, fit = np.log(np.where(z < 0, below, above) * t**2) / t, np.polynomial.polynomial.polyfit
    return fit(2 * t - 1, fit(z[:, 0] / 4, values, degree, w=np.exp(-(z[:, 0] ** 2) / 5)).T, degree)


def gamma(shape: jax.Array, z: jax.Array, exponential: jax.Array) -> jax.Array:
    """A draw of the gamma law: one with a shape larger by 1, times a uniform variable to the power 1 / shape."""
    t, table = jax.lax.rsqrt(shape + 1), _gamma_table(12 if z.dtype == jnp.float32 else 20).astype(z.dtype)
    coefficients = list(polynomial(2 * t - 1, list(table)))
    return (shape + 1) * jnp.exp(t * polynomial(z / 4, coefficients) - exponential * inverse(shape))


def _density(c: jax.Array, s: jax.Array, near: jax.Array) -> jax.Array:
    """Of s**2, where `near` is the normal density at s - c."""
    return near * -jnp.expm1(-2 * c * s) * inverse(2 * s)


def _tails(x: jax.Array, density: jax.Array) -> tuple[jax.Array, jax.Array]:
    small = cdf_from_density(-jnp.abs(x), density)
    return jnp.where(x < 0, small, 1 - small), jnp.where(x < 0, 1 - small, small)


@jax.custom_jvp
def _survivor(c: jax.Array, above: jax.Array, below: jax.Array, guess: jax.Array) -> jax.Array:
    """The end s of a Brownian motion from c that has not met 0, with these chances of a higher and of a lower one.

    P(end > s) = Phi(c - s) - Phi(-c - s). Newton's method is applied to the logarithm of the smaller tail, in s**2.
    """
    lost = 2 * cdf_from_density(-c, normal_density(c))
    is_high, least = above * (1 - lost) < 0.5, jnp.finfo(c.dtype).eps
    aim = jnp.where(is_high, above * (1 - lost), lost + below * (1 - lost))

    def improved(_: Any, s: jax.Array) -> jax.Array:
        near = normal_density(s - c)
        (lower, higher), mirrored = _tails(s - c, near), cdf_from_density(-c - s, normal_density(c + s))
        tail = jnp.where(is_high, higher - mirrored, lower + mirrored)
        step = jnp.where(is_high, tail, -tail) * jnp.log(tail / aim) / _density(c, s, near)
        return jnp.sqrt(jnp.maximum(s * s + step, s * s / 16 + least**2))

    share = jnp.minimum(lost / (lost + below * (1 - lost)), 1)
    start = jnp.maximum(guess * jnp.sqrt(1 - share * share), least)
    return jax.lax.fori_loop(0, 3 if c.dtype == jnp.float32 else 5, improved, start)


@_survivor.defjvp
def _survivor_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    s, (c, above, _, _) = _survivor(*primals), primals
    near, far = normal_density(s - c), normal_density(s + c)
    unit, alive = inverse(2 * s * _density(c, s, near)), jax.lax.erf(c * math.sqrt(0.5))
    return s, unit * (near + far - 2 * above * normal_density(c)) * tangents[0] - unit * alive * tangents[1]


def _remainder(start: jax.Array, z: jax.Array, plane: tuple[jax.Array, jax.Array]) -> jax.Array:
    """The change from `start` to a chi-squared variable with that noncentrality and no degrees of freedom.

    That is 0 with the chance exp(-start / 2). Otherwise it is the square of a Brownian motion that has not met 0 from
    c, where start - c**2 is the square of one coordinate of a normal point in the disc of radius sqrt(start).
    z alone decides which, so that the draw leaves 0 gently, and its derivative has a finite variance.
    """
    dies, lives = jnp.exp(-start / 2), -jnp.expm1(-start / 2)
    below, above = (jax.lax.erfc(each * math.sqrt(0.5)) / 2 for each in (-z, z))
    is_alive = jnp.where(z < 0, below > dies, above < lives)
    start_, dies, lives = (jnp.where(is_alive, a, b) for a, b in ((start, 50.0), (dies, 0.0), (lives, 1.0)))
    above, below = above * inverse(lives), jnp.where(z < 0, below - dies, lives - above) * inverse(lives)

    square = plane[0] ** 2 + plane[1] ** 2
    inside = -jnp.expm1(-square / 2) * lives  # a radius in the disc, by its chance
    radius = jnp.where(inside < 0.5, jnp.log1p(-jnp.minimum(inside, 0.5)), jnp.log(dies + jnp.exp(-square / 2) * lives))
    taken = jnp.minimum(-2 * radius * plane[0] ** 2 / square, start_)
    # Nearer to 0 than this, c has no effect on the law that rounding would not hide.
    c = jnp.sqrt(jnp.maximum(start_ - taken, jnp.finfo(start.dtype).eps ** (2 / 3)))
    near = jnp.minimum(c, _FAR)
    guess = jnp.maximum(near + z, jnp.sqrt(-2 * jnp.log(above)) * (near < 1))
    move = _survivor(near, above, below, jax.lax.stop_gradient(guess)) - near
    return jnp.where(is_alive, jnp.where(c < _FAR, (near + move) ** 2 - start, move * (2 * c + move) - taken), -start)


remainder = jax.custom_jvp(_remainder)


@remainder.defjvp
def _remainder_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """In the start alone, as the noise is fixed. All directions of a fit share the one slope."""
    start, *noise = primals
    value, slope = jax.jvp(lambda start: _remainder(start, *noise), (start,), (jnp.ones_like(start),))
    return value, slope * tangents[0]


def transition(v: jax.Array, kappa: Any, v_bar: Any, xi: Any, dt: Any, normals: Any) -> jax.Array:
    """The change over dt of dv = kappa (v_bar - v) dt + xi sqrt(v) dW, from `NORMALS` standard normals."""
    pull, held = -jnp.expm1(-kappa * dt), jnp.maximum(v, 0)
    unit, shape = xi**2 * pull * inverse(4 * kappa), jnp.asarray(2 * kappa * v_bar * inverse(xi**2), v.dtype)
    left = remainder(held * ((1 - pull) * inverse(unit)), normals[0], (normals[1], normals[2]))
    inflow = 2 * gamma(shape, normals[3], (normals[4] ** 2 + normals[5] ** 2) / 2)
    return unit * (left + inflow) - held * pull + (held - v)
