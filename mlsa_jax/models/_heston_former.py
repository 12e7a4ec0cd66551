"""The step of Heston's variance in version 0.1, with which that version's checkpoints go on.

The next value has the true conditional mean and, nearly, the true variance, and is made from one normal z:

    next v = mean * max(b + z, 0)**2 / E[max(b + z, 0)**2].

b is a function of psi, the variance over the squared mean. For a small psi it is about 2 / sqrt(psi).
"""

import jax
import jax.numpy as jnp

from ._special import cdf_from_density, inverse, normal_density

# b is 2 / sqrt(psi) less an offset. These are the offset's coefficients, from the first power of sqrt(log(1 + psi)) on.
# They are a least-squares fit that gives `unit_shock` its variance, for psi up to _MOST_PSI.
_OFFSET = (0.2475, 0.30677, 0.01643, -0.00851)
_MOST_PSI = 7000.0


def _shock_and_derivatives(psi: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return `unit_shock`, and its derivatives in psi and in z."""
    capped = jnp.minimum(psi, _MOST_PSI)
    size = jnp.sqrt(jnp.log1p(capped))
    inverse_root = jax.lax.rsqrt(capped)
    b = 2 * inverse_root - sum(c * size**power for power, c in enumerate(_OFFSET, 1))
    density = normal_density(b)
    cdf = cdf_from_density(b, density)
    inverse_mean = inverse((1 + b**2) * cdf + b * density)  # of height**2
    height = jnp.maximum(b + z, 0)

    in_z = 2 * height * inverse_mean
    in_b = in_z * (1 - height * inverse_mean * (b * cdf + density))
    offset_in_size = sum(power * c * size ** (power - 1) for power, c in enumerate(_OFFSET, 1))
    b_in_psi = -(inverse_root**3) - offset_in_size / (2 * size * (1 + capped))

    shock = height**2 * inverse_mean - 1
    in_psi = jnp.where(psi < _MOST_PSI, in_b * b_in_psi, 0)
    return shock, in_psi, in_z


@jax.custom_jvp
def unit_shock(psi: jax.Array, z: jax.Array) -> jax.Array:
    """Return max(b + z, 0)**2 over its mean, less 1. For a normal z its mean is 0, and its variance psi to 0.5%.

    It rises with z, which couples the levels. It has a continuous derivative, and like v itself an exponential tail.
    """
    shock, _, _ = _shock_and_derivatives(psi, z)
    return shock


@unit_shock.defjvp
def _unit_shock_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    """Return the shock and its tangent.

    Written out, this compiles in half the time, and a fit's five directions share all of its costly part.
    """
    shock, in_psi, in_z = _shock_and_derivatives(*primals)
    d_psi, d_z = tangents
    return shock, in_psi * d_psi + in_z * d_z


def transition(
    v: jax.Array, kappa: jax.Array, v_bar: jax.Array, xi: jax.Array, dt: jax.Array, z: jax.Array
) -> jax.Array:
    """Return a change of v over dt with the true conditional mean and variance, from the standard normal z."""
    reversion = -jnp.expm1(-kappa * dt)
    mean = v + (v_bar - v) * reversion
    variance = xi**2 * reversion * inverse(kappa) * (v * (1 - reversion) + v_bar * reversion / 2)
    mean_change = (v_bar - v) * reversion
    psi = variance * inverse(mean) * inverse(mean)
    return mean_change + mean * unit_shock(psi, z)
