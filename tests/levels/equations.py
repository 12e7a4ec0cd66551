"""Pieces of simple equations, and ways to draw from a builder's sampler and to test the draws."""

import jax
import jax.numpy as jnp
import numpy as np

KEY = jax.random.key(5)
DRAWS = 1 << 14


def still(t, x, theta):
    """A drift or a diffusion of 0."""
    return jax.tree.map(jnp.zeros_like, x)


def unit(t, x, theta):
    """A drift or a diffusion of 1."""
    return jax.tree.map(jnp.ones_like, x)


def state(x, theta):
    """The payoff that is the state itself."""
    return x


def drawer(sampler, theta=1.0, count=DRAWS):
    """Return a function from a level to its two halves, in float64 with a row for each draw.

    The coupled levels share one compilation.
    """

    def batch(key, level):
        return jax.vmap(lambda key: sampler(theta, key, level))(jax.random.split(key, count))

    first = jax.jit(batch, static_argnums=1)
    coupled = jax.jit(batch)

    def draw(level):
        compiled = first if level == 1 else coupled
        halves = compiled(jax.random.fold_in(KEY, level), level)
        return jax.tree.map(lambda leaf: np.asarray(leaf, float), halves)

    return draw


def assert_mean(draws, truth):
    """Assert that the mean of the rows is within four standard errors of the truth, or within rounding."""
    stderr = draws.std(axis=0) / len(draws) ** 0.5
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - truth), 4 * stderr + 1e-6)


def beta(sampler, theta=1.0, first=3, last=6):
    """Return the rate at which the levels' standard deviation falls between two of them, in powers of M."""
    draw = drawer(sampler, theta)
    shallow, deep = (np.subtract(*draw(level)).std(axis=0) for level in (first, last))
    return np.log(shallow / deep) / np.log(sampler.refinement) / (last - first)
