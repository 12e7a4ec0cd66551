"""Whole numbers of draws past 2**31, without 64-bit integers, which JAX has only if the user turns them on.

A count is two int32 words on the last axis, (high, low), and stands for high * BASE + low. `from_number` and `add`
leave the low word between 0 and BASE - 1, which `less` relies on. The plain difference of two counts' arrays may have a
negative low word, and is good for `to_number` and `add`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._jax.trees import Array, is_traced

_BITS = 24  # of the low word, so that each word is exact as a float32
BASE = 1 << _BITS

# On the host, one shift and one mask give both words.
_SHIFTS = np.array([_BITS, 0])
_MASKS = np.array([-1, BASE - 1])


def from_number(count: Array) -> Array:
    """Return whole numbers as counts, on a new last axis. If they are traced, they must be floats."""
    if isinstance(count, np.ndarray) or not is_traced(count):  # the first test is only the quicker
        numbers = np.asarray(count, np.int64)[..., None]
        return ((numbers >> _SHIFTS) & _MASKS).astype(np.int32)
    high = jnp.floor(count / BASE)
    low = count - high * BASE
    return jnp.stack([high, low], axis=-1).astype(jnp.int32)


def to_number(count: Array, dtype: DTypeLike = np.float64) -> Array:
    """Return counts as floats, without their last axis."""
    return count[..., 0].astype(dtype) * BASE + count[..., 1].astype(dtype)


def add(a: Array, b: Array) -> jax.Array:
    """Return the count a + b."""
    low = a[..., 1] + b[..., 1]
    high = a[..., 0] + b[..., 0] + (low >> _BITS)
    return jnp.stack([high, low & (BASE - 1)], axis=-1)


def less(a: Array, b: Array) -> Array:
    """Return whether the count a is less than the count b."""
    by_high_word = a[..., 0] < b[..., 0]
    by_low_word = (a[..., 0] == b[..., 0]) & (a[..., 1] < b[..., 1])
    return by_high_word | by_low_word


def gap(a: Array, b: Array) -> jax.Array:
    """Return a - b as one int32: exact up to BASE in size, and beyond that at least BASE, with the right sign."""
    high = jnp.clip(a[..., 0] - b[..., 0], -2, 2)  # the low words can take back less than one BASE
    return high * BASE + (a[..., 1] - b[..., 1])
