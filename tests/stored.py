"""The runs whose checkpoints are in tests/fixtures. Each file was saved in mid-run, in the format that it names."""

import jax
import jax.numpy as jnp
import numpy as np
from toys import key, ruppert, three_levels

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
    """Its file of version 1 is of a run that ended at tol=0.05."""
    return mlsa.estimate(mlsa.models.heston_calls([90.0, 105.0], 0.5, 100.0, 0.99), HESTON, key=key(0), **options)


def _two_wells(**options):
    def loss(theta, key, level):
        return (theta**2 - 1) ** 2 + 0.5 * (theta - 1) ** 2 + theta * jax.random.normal(key)

    problem = mlsa.Problem(loss, max_level=1, domain=mlsa.Box(-2.0, 2.0))
    return mlsa.minimize(problem, -1.5, starts=[-0.5, 1.5], key=key(0), **options)


def _joint_fit(**options):
    quiet = mlsa.Problem(lambda theta, key, level: theta + 0.1 * jax.random.normal(key), max_level=1)
    return mlsa.calibrate(mlsa.joint([three_levels(), quiet]), [0.125, 2.0], 0.0, key=key(0), **options)


def _growth(**options):
    """dX = X dt / 2 + theta X dW, from 1 to the time 1."""
    parts = (lambda t, x, theta: x / 2, lambda t, x, theta: theta * x, lambda x, theta: x)
    return mlsa.Problem(mlsa.levels.sde(*parts, x0=1.0, times=1.0, **options))


def _estimating(problem):
    return lambda **options: mlsa.estimate(problem, 0.3, key=key(0), **options)


def stepped(**options):
    """Its file is of a run that ended after 20 steps."""
    return mlsa.solve(three_levels(), 0.0, ruppert(), key=key(0), **options)


_FALLS = mlsa.levels.jumps(1.0, lambda key, t, x, theta: -0.4 * jax.random.uniform(key) * x)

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
    "version-2-locating": (_solving(median, 0.0), 3e-3, 30),
    "version-2-gain": (_solving(narrow, np.zeros(2)), 1e-3, [1, 2]),
    "version-2-fit": (_fit, 1e-3, [2, 1]),
    "version-2-starts": (_two_wells, 1e-4, 1),
    "version-2-joint": (_joint_fit, 1e-3, 2),
    "version-2-heston": (heston, 0.01, mlsa.models.heston_exact(HESTON, [90, 105], 0.5, 100, 0.99)),
    "version-2-jumps": (_estimating(_growth(jumps=_FALLS)), 2e-3, np.exp(0.3)),
    "version-2-sobol": (_estimating(mlsa.levels.quasi(_growth(), points=64, levels=2)), 1e-3, np.exp(0.5)),
    "version-3-fit": (_fit, 1e-3, [2, 1]),
    "version-3-joint": (_joint_fit, 1e-3, 2),
}
