"""The step of Heston's variance in version 0.1, with which that version's checkpoints go on."""

from typing import Any

import jax
import jax.numpy as jnp

from ._quotes import cdf_from_density, inverse, normal_density

# A least-squares fit to the offset that gives `unit_shock` its variance, for psi up to _MOST_PSI.
_OFFSET = (0.2475, 0.30677, 0.01643, -0.00851)
_MOST_PSI = 7000.0


def _shock_and_slopes(psi: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    capped = jnp.minimum(psi, _MOST_PSI)
    size, reach = jnp.sqrt(jnp.log1p(capped)), jax.lax.rsqrt(capped)
    b = 2 * reach - sum(c * size**power for power, c in enumerate(_OFFSET, 1))
    density = normal_density(b)
    below = cdf_from_density(b, density)
    scale, height = inverse((1 + b**2) * below + b * density), jnp.maximum(b + z, 0)
    in_z = 2 * height * scale
    in_b = in_z * (1 - height * scale * (b * below + density))
    offset_slope = sum(power * c * size ** (power - 1) for power, c in enumerate(_OFFSET, 1))
    b_in_psi = -(reach**3) - offset_slope / (2 * size * (1 + capped))
    return height**2 * scale - 1, jnp.where(psi < _MOST_PSI, in_b * b_in_psi, 0), in_z


@jax.custom_jvp
def unit_shock(psi: jax.Array, z: jax.Array) -> jax.Array:
    """max(b + z, 0)**2 over its mean, less 1. For a standard normal z its mean is 0, and its variance psi to 0.5%.

    It rises with z, which couples the levels. It has a continuous derivative, and like v itself an exponential tail.
    """
    return _shock_and_slopes(psi, z)[0]


@unit_shock.defjvp
def _unit_shock_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Written out, it compiles in half the time, and a fit's five directions share all of its costly part."""
    value, in_psi, in_z = _shock_and_slopes(*primals)
    return value, in_psi * tangents[0] + in_z * tangents[1]


def transition(v: jax.Array, kappa: Any, v_bar: Any, xi: Any, dt: Any, z: jax.Array) -> jax.Array:
    """A change of the variance with the true conditional mean and variance."""
    pull = -jnp.expm1(-kappa * dt)
    mean, variance = v + (v_bar - v) * pull, xi**2 * pull * inverse(kappa) * (v * (1 - pull) + v_bar * pull / 2)
    return (v_bar - v) * pull + mean * unit_shock(variance * inverse(mean) * inverse(mean), z)
