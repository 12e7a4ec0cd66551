"""Blocks of scrambled Sobol points as standard normals, and the rotation that spends them well on a Brownian path.

The host makes the plain points once, as 32-bit words. Each draw scrambles them with words from its own key, which makes
every point uniform while the block stays evenly spread. The first coordinates are the most even, so they are given to
the principal components of the path, which hold most of its variance.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._jax.trees import Array
from .._sampling.keys import Words, threefry

# To reverse a word, swap neighbouring bits, then pairs of bits, and so on. These are the shift and mask of each swap.
_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))

# The rounds of the scrambling hash. tests/levels/test_quasi.py checks that it then behaves as Owen's scrambling.
_HASH_ROUNDS = 3


def _reversed(words: Array) -> Array:
    """Return each word with its 32 bits in the opposite order."""
    for shift, mask in np.array(_SWAPS, np.uint32):
        words = ((words & mask) << shift) | ((words >> shift) & mask)
    return words


@functools.lru_cache(maxsize=16)
def digits(points: int, dimensions: int) -> np.ndarray:
    """Return the first Sobol points, one to a column. Each coordinate has its leading digit in the lowest bit."""
    from scipy.stats import qmc  # slow to import, and seldom needed

    if dimensions > qmc.Sobol.MAXDIM:
        raise ValueError(
            f"A path has {dimensions} normals, but Sobol points have at most {qmc.Sobol.MAXDIM} coordinates. "
            "Give quasi fewer levels, or the sampler fewer steps."
        )
    in_unit_cube = qmc.Sobol(dimensions, scramble=False, bits=32).random_base2(points.bit_length() - 1)
    return _reversed((in_unit_cube.T * 2.0**32).astype(np.uint32))


def scrambled(words: jax.Array, seeds: jax.Array) -> jax.Array:
    """Return rows of `digits` as 32-bit fractions, each scrambled by its own random words: four for each round.

    Sums and products carry upwards only, so each digit is flipped by a keyed function of those before it. That is
    Owen's nested scrambling with a hash in place of his random tree, an idea of Laine and Karras. The first sum makes
    the coordinates uniform and independent, and all that follows is one to one: the mean owes nothing to the hash.
    """
    for first, odd, second, even in seeds:
        words = (words + first) * (odd | np.uint32(1))
        words = words ^ ((words + second) * (even << np.uint32(1)))
    return _reversed(words)


def normal(fraction: jax.Array, dtype: DTypeLike) -> jax.Array:
    """Return the normal quantile of a 32-bit fraction. Each tail is measured from its own end, so both reach 6.34."""
    is_upper = fraction >= np.uint32(1 << 31)
    from_nearer_end = jnp.where(is_upper, ~fraction, fraction)
    tail_probability = (from_nearer_end.astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-32
    lower_quantile = jax.scipy.special.ndtri(tail_probability)
    return jnp.where(is_upper, -lower_quantile, lower_quantile)


def block(key: Words, points: int, steps: int, motions: int, dtype: DTypeLike) -> jax.Array:
    """Return the normals of the key's own scramble, of shape (steps, motions, points).

    The first axis is for the principal components, of which a path has as many as steps.
    """
    # A coordinate takes two counters for each round of the hash, and each counter gives two words.
    coordinates = np.arange(steps * motions, dtype=np.uint32).reshape(steps, 1, 1, motions, 1)
    counters = np.arange(2 * _HASH_ROUNDS, dtype=np.uint32).reshape(1, _HASH_ROUNDS, 2, 1, 1)
    seeds = jnp.concatenate(threefry(key, *np.broadcast_arrays(coordinates, counters)), axis=2)
    plain = digits(points, steps * motions).reshape(steps, motions, points)
    # A loop stores its inputs and outputs. Without it XLA makes the seeds again for each point, and does not vectorise.
    return jax.lax.map(lambda component: normal(scrambled(*component), dtype), (plain, seeds))


@functools.lru_cache(maxsize=16)
def principal_components(lengths: tuple[float, ...]) -> np.ndarray:
    """Return the orthogonal matrix from a Brownian path's principal components, largest first, to its steps' normals.

    The steps have these lengths, in any unit.
    """
    steps = len(lengths)
    path_from_normals = np.tril(np.ones((steps, steps))) * np.sqrt(lengths)
    components = np.linalg.svd(path_from_normals).Vh
    signs = np.where(components[:, 0] < 0, -1, 1)  # so that they do not depend on the LAPACK at hand
    return components.T * signs
