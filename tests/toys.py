"""Small problems that many tests share, so that they also share compiled code."""

import jax
import jax.numpy as jnp

import mlsa_jax as mlsa

key = jax.random.key
power = mlsa.power


def line(theta, key, level, root, slope, noise):
    """f = slope * (root - theta). Level k has the mean -2**-k, if k > 1, and the deviation noise * 2**(1 - k)."""
    z = noise * jax.random.normal(key, dtype=theta.dtype)
    return slope * (root - theta) + 0.5 + z if level == 1 else (2 * z - 1) / 2**level


def classical(theta, key, level, root, slope, noise):
    return slope * (root - theta) + noise * jax.random.normal(key, dtype=theta.dtype)


def one_level(root=2.0, slope=1.0, noise=1.0, bounds=(-jnp.inf, jnp.inf)):
    return mlsa.Problem(classical, args=(root, slope, noise), max_level=1, domain=mlsa.Box(*bounds))


def three_levels(root=2.0, slope=1.0, noise=1.0, **options):
    """Its root is root + 1 / (8 * slope)."""
    return mlsa.Problem(line, args=(root, slope, noise), alpha=1, beta=1, max_level=3, **options)


def monro(step=1.0):
    return mlsa.RobbinsMonro(power(step, -1), power(0.25, -0.5), power(0.5, -1))


def ruppert(step=1.0):
    return mlsa.PolyakRuppert(power(step, -0.75), power(0.25, -0.5), power(0.5, -1), power(1, 1), pull=1.5)


# Section 5 of the paper. L = 3.3204088461 is the least vega on the domain.
PAPER = {
    "Robbins-Monro": mlsa.RobbinsMonro(power(2 / 3.3204088461, -1), power(1, -1.5), power(1, -2)),
    "Polyak-Ruppert": mlsa.PolyakRuppert(power(1, -0.9), power(1, -1.5), power(1, -2), power(1, 2), 5.6418958355),
}
