"""Whole numbers of draws past 2**31, without 64-bit integers: a count is two int32 words on the last axis."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._jax.trees import Array, is_traced

BASE = 1 << 24  # each word is exact as a float32
_SHIFTS, _MASKS = np.array([24, 0]), np.array([-1, BASE - 1])


def from_number(count: Array) -> Array:
    """From whole numbers: integers on the host, floats on the device."""
    if isinstance(count, np.ndarray) or not is_traced(count):
        return (np.asarray(count, np.int64)[..., None] >> _SHIFTS & _MASKS).astype(np.int32)
    high = jnp.floor(count / BASE)
    return jnp.stack([high, count - high * BASE], axis=-1).astype(jnp.int32)


def to_number(count: Array, dtype: Any = np.float64) -> Array:
    return count[..., 0].astype(dtype) * BASE + count[..., 1].astype(dtype)


def add(a: Array, b: Array) -> Array:
    low = a[..., 1] + b[..., 1]
    return jnp.stack([a[..., 0] + b[..., 0] + (low >> 24), low & (BASE - 1)], axis=-1)


def less(a: Array, b: Array) -> Array:
    return (a[..., 0] < b[..., 0]) | ((a[..., 0] == b[..., 0]) & (a[..., 1] < b[..., 1]))


def gap(a: Array, b: Array) -> Array:
    """a - b as one int32: exact up to BASE in size, and beyond that at least BASE, with the right sign."""
    return jnp.clip(a[..., 0] - b[..., 0], -2, 2) * BASE + (a[..., 1] - b[..., 1])
