"""Blocks of scrambled Sobol points as standard normals, and the rotation that spends them well on a Brownian path."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import _noise

_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))
_ROUNDS = 3


def _reversed(words: Any) -> Any:
    """The 32 bits of each word in the opposite order."""
    for shift, mask in np.array(_SWAPS, np.uint32):
        words = ((words & mask) << shift) | ((words >> shift) & mask)
    return words


@functools.lru_cache(maxsize=16)
def digits(points: int, dimensions: int) -> np.ndarray:
    """The first Sobol points, one to a column, each coordinate with its leading binary digit in the lowest bit."""
    from scipy.stats import qmc  # slow to import, and seldom needed

    if dimensions > qmc.Sobol.MAXDIM:
        raise ValueError(
            f"A path has {dimensions} normals, but Sobol points have at most {qmc.Sobol.MAXDIM} coordinates. "
            "Give quasi fewer levels, or the sampler fewer steps."
        )
    unit = qmc.Sobol(dimensions, scramble=False, bits=32).random_base2(points.bit_length() - 1)
    return _reversed((unit.T * 2.0**32).astype(np.uint32))


def scrambled(words: jax.Array, seeds: jax.Array) -> jax.Array:
    """Rows of `digits` as 32-bit fractions, each scrambled by its own random words: four for each round.

    Sums and products carry upwards only, so each digit is flipped by a keyed function of those before it. That is
    Owen's nested scrambling with a hash in place of his random tree, an idea of Laine and Karras. The first sum makes
    the coordinates uniform and independent, and all that follows is one to one: the mean owes nothing to the hash.
    """
    for first, odd, second, even in seeds:
        words = (words + first) * (odd | np.uint32(1))
        words = words ^ ((words + second) * (even << np.uint32(1)))
    return _reversed(words)


def normal(fraction: jax.Array, dtype: Any) -> jax.Array:
    """The normal quantile of a 32-bit fraction. Each tail is measured from its own end, so both reach 6.34."""
    upper = fraction >= np.uint32(1 << 31)
    tail = (jnp.where(upper, ~fraction, fraction).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-32
    lower = jax.scipy.special.ndtri(tail)
    return jnp.where(upper, -lower, lower)


def block(key: _noise.Words, points: int, steps: int, motions: int, dtype: Any) -> jax.Array:
    """Normals by component, motion and point, from the scramble that belongs to the key."""
    coordinates = np.arange(steps * motions, dtype=np.uint32).reshape(steps, 1, 1, motions, 1)
    counters = np.arange(2 * _ROUNDS, dtype=np.uint32).reshape(1, _ROUNDS, 2, 1, 1)
    seeds = jnp.concatenate(_noise.threefry(key, *np.broadcast_arrays(coordinates, counters)), axis=2)
    table = digits(points, steps * motions).reshape(steps, motions, points)
    # A loop stores its inputs and outputs. Without it XLA makes the seeds again for each point, and does not vectorise.
    return jax.lax.map(lambda row: normal(scrambled(*row), dtype), (table, seeds))


@functools.lru_cache(maxsize=16)
def principal_components(lengths: tuple[float, ...]) -> np.ndarray:
    """The orthogonal matrix that takes a Brownian path's principal components, largest first, to its steps' normals."""
    path = np.tril(np.ones((len(lengths),) * 2)) * np.sqrt(lengths)
    components = np.linalg.svd(path)[2]
    return components.T * np.where(components[:, 0] < 0, -1, 1)  # signs that do not depend on the LAPACK at hand
