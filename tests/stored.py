"""The runs whose checkpoints are in tests/fixtures. Each file was saved in mid-search, in the format it names."""

import jax
import jax.numpy as jnp
import numpy as np
from toys import key, three_levels

import mlsa_jax as mlsa

MIXING, TIMES = np.float32([[1, 1], [1, 1.01]]), np.linspace(0, 2, 4, dtype=np.float32)


def narrow(theta, key, level):
    """Its moments are taken of Newton steps."""
    return jnp.matmul(MIXING, jnp.array([1.0, 2.0]) - theta + jax.random.normal(key, (2,)))


def plain(theta, key, level):
    return jnp.array([1.0, 2.0]) - theta + jax.random.normal(key, (2,))


def median(theta, key, level):
    return 0.5 - (jax.random.normal(key) + 30 <= theta)


def decay(theta, key, level):
    return theta[0] * jnp.exp(-theta[1] * TIMES) + jax.random.normal(key, (4,))


def _solving(sampler, start):
    return lambda **options: mlsa.solve(mlsa.Problem(sampler, max_level=1), start, key=key(0), **options)


def _fit(**options):
    return mlsa.calibrate(mlsa.Problem(decay, max_level=1), 2 * np.exp(-TIMES), np.ones(2), key=key(0), **options)


HESTON = {"v0": 0.04, "kappa": 2.0, "v_bar": 0.05, "xi": 0.9, "rho": -0.6}


def heston(**options):
    """Its file is of a run that ended at tol=0.05."""
    return mlsa.estimate(mlsa.models.heston_calls([90.0, 105.0], 0.5, 100.0, 0.99), HESTON, key=key(0), **options)


# The file's name: how to run it, its tol and its answer.
STORED = {
    "version-1-tol": (lambda **options: mlsa.solve(three_levels(), 0.0, key=key(0), **options), 1e-3, 2.125),
    "version-1-locating": (_solving(median, 0.0), 3e-3, 30),
    "version-1-differences": (_solving(median, 0.0), 1e-3, 30),
    "version-1-gain": (_solving(narrow, np.zeros(2)), 1e-3, [1, 2]),
    "version-1-system": (_solving(plain, np.zeros(2)), 1e-3, [1, 2]),
    "version-1-fit": (_fit, 1e-3, [2, 1]),
    "version-1-estimate": (lambda **options: mlsa.estimate(three_levels(), 0.0, key=key(0), **options), 1e-3, 2.125),
    "version-2-tol": (lambda **options: mlsa.solve(three_levels(), 0.0, key=key(0), **options), 1e-3, 2.125),
}
