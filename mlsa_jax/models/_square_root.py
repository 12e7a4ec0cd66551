"""Exact transitions of the square-root process, from draws that are continuous in its parameters:

    dv = kappa (v_bar - v) dt + xi sqrt(v) dW.

The next value is a multiple of a noncentral chi-squared variable. Its usual samplers count Poisson events and reject
draws, so they jump in the parameters. Here it is a sum of two parts, each made by inversion:

    next v = unit * (2 Gamma(2 kappa v_bar / xi**2) + X(v exp(-kappa dt) / unit)),
    unit = xi**2 (1 - exp(-kappa dt)) / (4 kappa).

The gamma variable is what has flowed in. X(start) is what is left of v: it is chi-squared with no degrees of freedom,
and `start` is its noncentrality. Everything but `transition` works in multiples of `unit`, and so has no unit itself.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from numpy.polynomial.chebyshev import chebpts1
from numpy.polynomial.polynomial import polyfit

from ..levels._polynomials import polynomial
from ._special import cdf_from_density, inverse, normal_density

NORMALS = 6  # that a transition takes: three for each part
_LARGEST_NORMAL = 6.7  # that is ever drawn
_FAR = 9.0  # from 0, in standard deviations of a step: no normal that is drawn reaches so far

# The table of the gamma law's quantiles.
_TABLE_NORMALS = 401  # the values of z to which it is fitted, far more than it has coefficients
_Z_SCALE = 4  # it is in powers of z over this, which are of order 1 where z is likely
_DEGREE_FLOAT32 = 12  # gives the mean to float32's rounding
_DEGREE_FLOAT64 = 20

# Newton's method for the end of a surviving path.
_STEPS_FLOAT32 = 3
_STEPS_FLOAT64 = 5
_MOST_SHRINKING = 16  # a step divides s**2 by no more than this, which keeps it positive

_HARMLESS_START = 50.0  # stands in where a draw is 0, so that the branch that is not taken stays finite


@functools.cache
def _gamma_table(degree: int) -> np.ndarray:
    """Return the coefficients of log(q / b) / t, in powers of 2 t - 1 by row and of z / 4 by column.

    q is the quantile of the gamma law with a shape b from 1 up, at the normal z, and t = b**-0.5. The fit in z is by
    least squares, weighted towards likely z. In t it interpolates at Chebyshev's points.
    """
    z = np.linspace(-_LARGEST_NORMAL, _LARGEST_NORMAL, _TABLE_NORMALS)
    t = (chebpts1(degree + 1) + 1) / 2
    shape = t**-2

    # Each half comes from its own tail, whose chance has all its digits.
    tail = scipy.special.ndtr(-np.abs(z))[:, None]
    lower_quantiles = scipy.special.gammaincinv(shape, tail)
    upper_quantiles = scipy.special.gammainccinv(shape, tail)
    quantiles = np.where(z[:, None] < 0, lower_quantiles, upper_quantiles)

    values = np.log(quantiles * t**2) / t
    in_powers_of_z = polyfit(z / _Z_SCALE, values, degree, w=np.exp(-(z**2) / 5))
    return polyfit(2 * t - 1, in_powers_of_z.T, degree)


def gamma(shape: jax.Array, z: jax.Array, exponential: jax.Array) -> jax.Array:
    """Return a draw of the gamma law with this shape and scale 1, from a standard normal and a standard exponential.

    It is a draw with a shape larger by 1, times the uniform variable exp(-exponential) to the power 1 / shape.
    """
    degree = _DEGREE_FLOAT32 if z.dtype == jnp.float32 else _DEGREE_FLOAT64
    table = _gamma_table(degree).astype(z.dtype)
    t = jax.lax.rsqrt(shape + 1)
    coefficients = list(polynomial(2 * t - 1, list(table)))
    larger_shape = shape + 1
    log_quantile = t * polynomial(z / _Z_SCALE, coefficients)  # over the larger shape
    return larger_shape * jnp.exp(log_quantile - exponential * inverse(shape))


def _density_of_square(c: jax.Array, s: jax.Array, direct: jax.Array) -> jax.Array:
    """Return the density at s**2 of the squared end of a Brownian motion from c that is killed at 0.

    `direct` is the normal density at s - c.
    """
    return direct * -jnp.expm1(-2 * c * s) * inverse(2 * s)


def _tails(x: jax.Array, density: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the normal chances below and above x, the smaller with all its digits, given the density at x."""
    smaller = cdf_from_density(-jnp.abs(x), density)
    below = jnp.where(x < 0, smaller, 1 - smaller)
    above = jnp.where(x < 0, 1 - smaller, smaller)
    return below, above


@jax.custom_jvp
def _survivor(c: jax.Array, above: jax.Array, below: jax.Array, guess: jax.Array) -> jax.Array:
    """Return the end s of a Brownian motion from c that has not met 0 by time 1.

    Given that it survives, `above` is the chance of a higher end, and `below` that of a lower one. By reflection,
    P(survives, and end > s) = Phi(c - s) - Phi(-c - s). Newton's method is applied to the logarithm of that chance or
    of its complement, whichever is smaller, as a function of s**2.
    """
    killed = 2 * cdf_from_density(-c, normal_density(c))  # the chance of meeting 0
    is_upper_tail = above * (1 - killed) < 0.5
    wanted_tail = jnp.where(is_upper_tail, above * (1 - killed), killed + below * (1 - killed))
    least = jnp.finfo(c.dtype).eps

    def newton_step(_: jax.Array, s: jax.Array) -> jax.Array:
        """Return a better s."""
        direct = normal_density(s - c)
        lower, higher = _tails(s - c, direct)
        reflected = cdf_from_density(-c - s, normal_density(c + s))
        tail = jnp.where(is_upper_tail, higher - reflected, lower + reflected)
        signed_tail = jnp.where(is_upper_tail, tail, -tail)
        step = signed_tail * jnp.log(tail / wanted_tail) / _density_of_square(c, s, direct)
        return jnp.sqrt(jnp.maximum(s * s + step, s * s / _MOST_SHRINKING + least**2))

    # Where killed paths make up most of the lower tail, the end is near 0, and so the guess is moved there.
    killed_share = jnp.minimum(killed / (killed + below * (1 - killed)), 1)
    first = jnp.maximum(guess * jnp.sqrt(1 - killed_share * killed_share), least)
    steps = _STEPS_FLOAT32 if c.dtype == jnp.float32 else _STEPS_FLOAT64
    return jax.lax.fori_loop(0, steps, newton_step, first)


@_survivor.defjvp
def _survivor_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    """Return s and its tangent, by differentiating Phi(c - s) - Phi(-c - s) = above * P(survives).

    `below` is 1 - `above`, so its tangent says nothing more, and the guess has no effect on the root.
    """
    c, above, _, _ = primals
    d_c, d_above, _, _ = tangents
    s = _survivor(*primals)
    direct = normal_density(s - c)
    reflected = normal_density(s + c)
    inverse_density = inverse(2 * s * _density_of_square(c, s, direct))  # of s
    survives = jax.lax.erf(c * math.sqrt(0.5))
    in_c = inverse_density * (direct + reflected - 2 * above * normal_density(c))
    return s, in_c * d_c - inverse_density * survives * d_above


def _squared_coordinate(plane: tuple[jax.Array, jax.Array], outside: jax.Array, inside: jax.Array) -> jax.Array:
    """Return the square of one coordinate of a standard normal point in the plane, given that it lies in a disc.

    The disc is about 0, and has the chance `inside`, which is 1 - `outside`. The two normals of `plane` give the
    point's direction, and the quantile of its radius.
    """
    x, y = plane
    free_square = x**2 + y**2
    chance_within = -jnp.expm1(-free_square / 2) * inside  # of the radius that is wanted
    is_small = chance_within < 0.5
    from_within = jnp.log1p(-jnp.minimum(chance_within, 0.5))
    from_beyond = jnp.log(outside + jnp.exp(-free_square / 2) * inside)
    log_chance_beyond = jnp.where(is_small, from_within, from_beyond)
    squared_radius = -2 * log_chance_beyond
    return squared_radius * x**2 / free_square


def _remainder(start: jax.Array, z: jax.Array, plane: tuple[jax.Array, jax.Array]) -> jax.Array:
    """Return X(start) - start, from three standard normals: z, and the two of `plane`.

    X is 0 with the chance exp(-start / 2). Otherwise it is the square of a Brownian motion that has not met 0 from
    c, where start - c**2 is the square of one coordinate of a normal point in the disc of radius sqrt(start).
    z alone decides which, so that the draw leaves 0 gently, and its derivative has a finite variance.
    """
    dies = jnp.exp(-start / 2)
    lives = -jnp.expm1(-start / 2)
    below_z = jax.lax.erfc(-z * math.sqrt(0.5)) / 2
    above_z = jax.lax.erfc(z * math.sqrt(0.5)) / 2
    is_alive = jnp.where(z < 0, below_z > dies, above_z < lives)  # one test, in the tail that has the digits

    # From here on, all is conditional on X > 0.
    live_start = jnp.where(is_alive, start, _HARMLESS_START)
    dies = jnp.where(is_alive, dies, 0.0)
    lives = jnp.where(is_alive, lives, 1.0)
    above = above_z * inverse(lives)
    below = jnp.where(z < 0, below_z - dies, lives - above_z) * inverse(lives)
    taken = jnp.minimum(_squared_coordinate(plane, outside=dies, inside=lives), live_start)

    # Nearer to 0 than this, c has no effect on the law that rounding would not hide.
    least_square = jnp.finfo(start.dtype).eps ** (2 / 3)
    c = jnp.sqrt(jnp.maximum(live_start - taken, least_square))
    capped_c = jnp.minimum(c, _FAR)  # from farther away a path makes the same move, but has fewer digits for it

    # Far from 0 the end is normal about c. From near 0 it has Rayleigh's law.
    normal_end = capped_c + z
    rayleigh_end = jnp.sqrt(-2 * jnp.log(above)) * (capped_c < 1)
    guess = jax.lax.stop_gradient(jnp.maximum(normal_end, rayleigh_end))
    move = _survivor(capped_c, above, below, guess) - capped_c

    # Both forms are (c + move)**2 - start. The second does not cancel where c is large.
    change = jnp.where(c < _FAR, (capped_c + move) ** 2 - start, move * (2 * c + move) - taken)
    return jnp.where(is_alive, change, -start)


remainder = jax.custom_jvp(_remainder)


@remainder.defjvp
def _remainder_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """Return the remainder and its tangent in the start alone, as the noise is fixed.

    The derivative is taken once, and all directions of a fit share it.
    """
    start, z, plane = primals
    d_start, _, _ = tangents
    value, in_start = jax.jvp(functools.partial(_remainder, z=z, plane=plane), (start,), (jnp.ones_like(start),))
    return value, in_start * d_start


def transition(
    v: jax.Array, kappa: jax.Array, v_bar: jax.Array, xi: jax.Array, dt: jax.Array, normals: jax.Array
) -> jax.Array:
    """Return an exact draw of the change of v over dt, from `NORMALS` standard normals."""
    reversion = -jnp.expm1(-kappa * dt)
    clipped = jnp.maximum(v, 0)  # a sum of changes may be rounded to below 0
    unit = xi**2 * reversion * inverse(4 * kappa)
    shape = jnp.asarray(2 * kappa * v_bar * inverse(xi**2), v.dtype)

    noncentrality = clipped * ((1 - reversion) * inverse(unit))
    change_of_rest = remainder(noncentrality, normals[0], (normals[1], normals[2]))
    inflow = 2 * gamma(shape, z=normals[3], exponential=(normals[4] ** 2 + normals[5] ** 2) / 2)
    return unit * (change_of_rest + inflow) - clipped * reversion + (clipped - v)
