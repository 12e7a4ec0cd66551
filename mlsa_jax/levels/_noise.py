"""Random numbers that XLA fuses into the arithmetic that uses them.

On a CPU, `jax.random` lowers Threefry to a loop, and so stores every number that it makes. Here the same generator is
written out, so that one kernel makes the noise of many paths, with one path in each vector lane.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._sampling.keys import Words, threefry
from ._polynomials import interpolant, polynomial

__all__ = [
    "Words",
    "exponential",
    "key_words",
    "normal_pair",
    "stored",
    "stored_apart",
    "stored_exponentials",
    "stored_pairs",
    "table",
    "threefry",
]

Counters = tuple[tuple[int, int], ...]


def key_words(key: jax.Array) -> Words:
    data = jax.random.key_data(key)
    return (data[0], data[1]) if data.shape == (2,) else (data[0] ^ data[3], data[1] ^ data[2])


def _log_ratio(f: np.ndarray) -> np.ndarray:
    return np.log1p(f) / f


def exponential(word: jax.Array, dtype: Any) -> jax.Array:
    """-log(U), with U on a grid of 2**31 points. The largest value is 32 log 2.

    XLA's own logarithm looks out for special values, and in float64 on a CPU it is a library call for each number.
    """
    scaled = (word >> np.uint32(1)).astype(jnp.int32).astype(dtype) + 0.5
    whole, digits = np.dtype(f"int{8 * scaled.itemsize}"), jnp.finfo(dtype).nmant
    bits = jax.lax.bitcast_convert_type(scaled, whole)
    exponent = jax.lax.shift_right_logical(bits - np.array(math.sqrt(0.125), dtype).view(whole), whole.type(digits)) - 1
    f = jax.lax.bitcast_convert_type(bits - (exponent << digits), dtype) - 1  # from sqrt(1/2) - 1 to sqrt(2) - 1
    if scaled.dtype == jnp.float32:
        near_one = f * polynomial(f, interpolant(_log_ratio, 8, math.sqrt(0.5) - 1, math.sqrt(2) - 1))
    else:
        ratio = f / (f + 2)
        near_one = ratio * polynomial(ratio**2, [2 / (2 * i + 1) for i in range(9)])
    return (31 - exponent.astype(jnp.int32)).astype(dtype) * math.log(2) - near_one


def _sine_ratio(square: np.ndarray) -> np.ndarray:
    return np.sin(math.pi / 2 * np.sqrt(square)) / np.sqrt(square)


def _cosine(square: np.ndarray) -> np.ndarray:
    return np.cos(math.pi / 2 * np.sqrt(square))


@functools.partial(jax.jit, static_argnums=1)
def normal_pair(words: Words, dtype: Any) -> tuple[jax.Array, jax.Array]:
    """Two independent standard normals, by Box and Muller's method. Neither exceeds 6.66 in size."""
    radius = jnp.sqrt(2 * exponential(words[0], dtype))
    angle = jax.lax.bitcast_convert_type(words[1] | np.uint32(1), jnp.int32).astype(dtype) * 2.0**-31  # in right angles
    square, degree = angle * angle, 4 if angle.dtype == jnp.float32 else 7
    sine, cosine = (polynomial(square, interpolant(each, degree, 0, 1)) for each in (_sine_ratio, _cosine))
    return radius * jnp.where(words[1] & np.uint32(1) == 0, cosine, -cosine), radius * (angle * sine)


def stored(make: Callable[[], Any]) -> Any:
    """`make()`, in memory. XLA's CPU kernels have one output each, and each would make the noise again for itself.

    On a CPU, JAX 0.10 fuses across a barrier, but not across a branch. On a GPU, a kernel of its own makes the noise of
    all steps side by side, where the path's one thread would make them in turn.
    """
    blank = lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(make))
    branch = lambda: jax.lax.cond(jax.lax.optimization_barrier(True), make, blank)
    return jax.lax.platform_dependent(cpu=branch, default=lambda: jax.lax.optimization_barrier(make()))


def stored_pairs(words: Callable[[], Words], dtype: Any) -> tuple[jax.Array]:
    """`normal_pair` of the words, in memory, as complex numbers: so one kernel makes both of a pair."""
    if np.dtype(dtype).itemsize > 4:  # in one kernel with float64, the words would fill half of each vector
        both = stored(lambda: jax.lax.complex(*(jax.lax.bitcast_convert_type(word, jnp.float32) for word in words())))
        halves = tuple(jax.lax.bitcast_convert_type(half, jnp.uint32) for half in (both.real, both.imag))
        return (stored(lambda: jax.lax.complex(*normal_pair(halves, dtype))),)
    return (stored(lambda: jax.lax.complex(*normal_pair(words(), dtype))),)


def stored_apart(words: Callable[[], Words], dtype: Any) -> tuple[jax.Array, jax.Array]:
    """The same as two real arrays, for twice the work."""
    return stored(lambda: normal_pair(words(), dtype))


def stored_exponentials(words: Callable[[], Words], dtype: Any) -> tuple[jax.Array]:
    return (stored(lambda: exponential(words()[0], dtype)),)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _rows(make: Callable[..., Any], dtype: Any, counters: Counters, key: Words, start: jax.Array) -> list[Any]:
    shape = (len(counters), *key[0].shape)

    def words() -> Words:
        first, second = (jax.lax.broadcast_in_dim(a, shape, (0,)) for a in np.array(counters, np.uint32).T)
        high, low, offset = (jnp.broadcast_to(a, shape) for a in (*key, start))
        return threefry((high, low), first, offset + second)

    made = make(words, dtype)
    return [tuple(jax.lax.index_in_dim(each, i, keepdims=False) for each in made) for i in range(len(counters))]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))  # so that every trace holds the same rule
def table(make: Callable[..., Any], dtype: Any, counters: Counters, key: Words, start: Any) -> list[Any]:
    """For each counter (i, j), its part of `make(words, dtype)`, from the key's words at (i, start + j).

    Under `vmap` the batch is the last axis of what `make` stores, so that each part fills the vector lanes.
    """
    rows = jax.custom_batching.custom_vmap(functools.partial(_rows, make, dtype, counters))

    @rows.def_vmap
    def batch(size: int, batched: list[Any], key: Words, start: jax.Array) -> tuple[Any, Any]:
        shape = size, *key[0].shape[batched[0][0] :]
        if batched[1]:
            start = jnp.expand_dims(start, range(1, len(shape) + 1 - start.ndim))
        found = rows(tuple(jnp.broadcast_to(word, shape) for word in key), start)
        return found, jax.tree.map(lambda _: True, found)

    return rows(key, jnp.asarray(start, jnp.uint32))
