"""The test case of Goda and others for Bayesian design, in which one number x shares sensitivity between two sensors:

    Y = (g W[0], h W[1]) + noise,    g**2 = exp(-x**2),    h**2 = 1.5 (1 - g**2).

W and the noise are pairs of standard normals. So the gain is known: (log(1 + g**2) + log(1 + h**2)) / 2.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._domains.sets import Box
from .._problem.problem import Problem
from ._design import information_gain


def _signals(w: Sequence[jax.Array], design: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return what the two sensors would read without noise."""
    first = jnp.exp(-(design**2) / 2) * w[0]
    second = jnp.sqrt(-1.5 * jnp.expm1(-(design**2))) * w[1]
    return first, second


def _prior(z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return W, from two standard normals."""
    return z[0], z[1]


def _simulate(z: jax.Array, w: Sequence[jax.Array], design: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return Y, from two standard normals."""
    first, second = _signals(w, design)
    return first + z[0], second + z[1]


def _log_likelihood(y: Sequence[jax.Array], w: Sequence[jax.Array], design: jax.Array) -> jax.Array:
    """Return the logarithm of the density of Y given W, up to a constant."""
    first, second = _signals(w, design)
    return -((y[0] - first) ** 2 + (y[1] - second) ** 2) / 2


def two_sensor_design(bounds: tuple[ArrayLike, ArrayLike] = (0.25, 2.5)) -> Problem:
    """Return the test case of Goda and others for `minimize`: one number x shares sensitivity between two sensors.

    W is a pair of standard normals, and Y = (g W[0], h W[1]) plus standard normal noise, with g**2 = exp(-x**2) and
    h**2 = 1.5 (1 - g**2). The gain is even in x and h has a kink at 0, so keep the bounds clear of 0.

    >>> models.two_sensor_design().cost(2)
    32.0
    """
    return information_gain(_prior, _simulate, _log_likelihood, domain=Box(*bounds), normals=(2, 2))


def two_sensor_design_exact(design: ArrayLike) -> np.ndarray:
    """Return the expected information gain of `two_sensor_design`, in nats. It peaks at sqrt(log(3)).

    >>> round(float(models.two_sensor_design_exact(1.0481471)), 4)
    0.4904
    """
    g_squared = np.exp(-np.square(design))
    h_squared = 1.5 * (1 - g_squared)
    return (np.log1p(g_squared) + np.log1p(h_squared)) / 2
