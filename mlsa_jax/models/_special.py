"""The normal distribution and the reciprocal, in the forms that are quickest inside a simulation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from ..levels._polynomials import interpolant, polynomial

# In float32, Mills' ratio at x is t times a polynomial in t = 1 / (1 + x / 4), which is fitted from _LEAST_T to 1.
_MILLS_DEGREE = 9  # enough for the tail to keep five digits
_LEAST_T = 0.2  # at x = 16, where the density is 0 in float32


def normal_cdf(x: jax.Array) -> jax.Array:
    """Return the standard normal distribution function, with all its digits in the lower tail."""
    return jax.lax.erfc(x * -math.sqrt(0.5)) / 2


def normal_density(x: jax.Array) -> jax.Array:
    """Return the standard normal density."""
    return jnp.exp(x * x * -0.5) * (2 * math.pi) ** -0.5


def _mills_over_t(t: np.ndarray) -> np.ndarray:
    """Return Mills' ratio, the normal tail beyond x over the density at x, divided by t = 1 / (1 + x / 4)."""
    return math.sqrt(math.pi / 2) * scipy.special.erfcx(math.sqrt(8) * (1 / t - 1)) / t


def cdf_from_density(x: jax.Array, density: jax.Array) -> jax.Array:
    """Return `normal_cdf(x)`, given the density at x. In float32 that takes a quarter of the work.

    Autodiff errs at x = 0, so the caller must write its derivative out.
    """
    if x.dtype != jnp.float32:
        return normal_cdf(x)
    t = 1 / (1 + jnp.abs(x) * 0.25)
    coefficients = interpolant(_mills_over_t, _MILLS_DEGREE, _LEAST_T, 1)
    tail = density * t * polynomial(t, coefficients)
    return jnp.where(x < 0, tail, 1 - tail)


@jax.custom_jvp
def _inverse(x: jax.Array) -> jax.Array:
    """Return 1 / x, with a derivative that divides no further.

    The derivative of a plain quotient takes two more divisions, and on a CPU each is a kernel to compile.
    """
    return 1 / x


_inverse.defjvps(lambda tangent, value, x: -(value**2) * tangent)
inverse = jax.jit(_inverse)
