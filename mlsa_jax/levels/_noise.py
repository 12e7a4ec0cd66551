"""Random numbers that XLA fuses into the arithmetic that uses them.

On a CPU, `jax.random` lowers Threefry to a loop, and so stores every number that it makes. The builders use the same
generator written out, so that one kernel makes the noise of many paths, with one path in each vector lane. It maps a
key and a counter, of two 32-bit words each, to two random words. This module turns those words into exponentials and
normals with polynomials alone, and lets a builder say where they are stored.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from .._sampling.keys import Words, threefry
from ._polynomials import interpolant, polynomial
from ._state import zeros_like

# The sizes of the polynomials. tests/levels/test_noise.py holds the normals to 3e-6 in float32 and 1e-13 in float64.
_LOG_DEGREE_32 = 8
_LOG_TERMS_64 = 9
_CIRCLE_DEGREE_32 = 4
_CIRCLE_DEGREE_64 = 7

T = TypeVar("T")
Counters = tuple[tuple[int, int], ...]
Maker = Callable[[Callable[[], Words], DTypeLike], tuple[jax.Array, ...]]  # one of the `stored_` functions below


def key_words(key: jax.Array) -> Words:
    """Return the two words of a JAX key. A key of four words is folded into two."""
    data = jax.random.key_data(key)
    if data.shape == (2,):
        return data[0], data[1]
    return data[0] ^ data[3], data[1] ^ data[2]


def exponential(word: jax.Array, dtype: DTypeLike) -> jax.Array:
    """Return -log(U) for a uniform U on a grid of 2**31 points, which a random word picks. The largest is 32 log 2.

    XLA's own logarithm looks out for special values, and in float64 on a CPU it is a library call for each number.
    """
    scaled = (word >> np.uint32(1)).astype(jnp.int32).astype(dtype) + 0.5  # 2**31 U
    exponent, fraction = _exponent_and_fraction(scaled)
    log_mantissa = _log1p_near_zero(fraction)
    return (31 - exponent.astype(jnp.int32)).astype(dtype) * math.log(2) - log_mantissa


def _exponent_and_fraction(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the integer e and the f with x = 2**e (1 + f) and sqrt(1/2) <= 1 + f < sqrt(2), for x from 1/2 up."""
    integer = np.dtype(f"int{8 * x.itemsize}")
    mantissa_bits = jnp.finfo(x.dtype).nmant
    bits = jax.lax.bitcast_convert_type(x, integer)
    # Counting from sqrt(1/8), an octave below sqrt(1/2), keeps the difference positive for the logical shift.
    octave_below = np.array(math.sqrt(0.125), x.dtype).view(integer)
    exponent = jax.lax.shift_right_logical(bits - octave_below, integer.type(mantissa_bits)) - 1
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << mantissa_bits), x.dtype)
    return exponent, mantissa - 1


def _log1p_near_zero(f: jax.Array) -> jax.Array:
    """Return log(1 + f), for 1 + f between sqrt(1/2) and sqrt(2)."""
    if f.dtype == jnp.float32:
        return f * polynomial(f, interpolant(_log_ratio, _LOG_DEGREE_32, math.sqrt(0.5) - 1, math.sqrt(2) - 1))
    ratio = f / (f + 2)  # log(1 + f) = 2 artanh(ratio), whose series has odd powers alone
    return ratio * polynomial(ratio**2, [2 / (2 * i + 1) for i in range(_LOG_TERMS_64)])


def _log_ratio(f: np.ndarray) -> np.ndarray:
    """Return log(1 + f) / f."""
    return np.log1p(f) / f


def _sine_ratio(square: np.ndarray) -> np.ndarray:
    """Return the sine of an angle over the angle, from its square. The angle is in right angles."""
    return np.sin(math.pi / 2 * np.sqrt(square)) / np.sqrt(square)


def _cosine(square: np.ndarray) -> np.ndarray:
    """Return the cosine of an angle, from its square. The angle is in right angles."""
    return np.cos(math.pi / 2 * np.sqrt(square))


@functools.partial(jax.jit, static_argnums=1)
def normal_pair(words: Words, dtype: DTypeLike) -> tuple[jax.Array, jax.Array]:
    """Return two independent standard normals, by Box and Muller's method. Neither exceeds 6.66 in size.

    The first word gives the radius. The last bit of the second picks a half of the circle, and the rest an angle in it.
    """
    radius = jnp.sqrt(2 * exponential(words[0], dtype))
    odd_integer = jax.lax.bitcast_convert_type(words[1] | np.uint32(1), jnp.int32)
    angle = odd_integer.astype(dtype) * 2.0**-31  # in right angles, from -1 to 1
    square = angle * angle
    degree = _CIRCLE_DEGREE_32 if angle.dtype == jnp.float32 else _CIRCLE_DEGREE_64
    sine_ratio = polynomial(square, interpolant(_sine_ratio, degree, 0, 1))
    cosine = polynomial(square, interpolant(_cosine, degree, 0, 1))
    is_right_half = (words[1] & np.uint32(1)) == 0
    return radius * jnp.where(is_right_half, cosine, -cosine), radius * (angle * sine_ratio)


def stored(make: Callable[[], T]) -> T:
    """Return `make()`, held in memory. XLA's CPU kernels have one output each, and each would make it again for itself.

    On a CPU, JAX 0.10 fuses across a barrier, but not across a branch. On a GPU, a kernel of its own makes the noise of
    all steps side by side, where the path's one thread would make them in turn.
    """

    def behind_a_branch() -> T:
        """Make it in a branch that is always taken, though XLA cannot tell."""
        always = jax.lax.optimization_barrier(True)
        return jax.lax.cond(always, make, lambda: zeros_like(jax.eval_shape(make)))

    def behind_a_barrier() -> T:
        """Make it before an optimization barrier."""
        return jax.lax.optimization_barrier(make())

    return jax.lax.platform_dependent(cpu=behind_a_branch, default=behind_a_barrier)


def stored_pairs(words: Callable[[], Words], dtype: DTypeLike) -> tuple[jax.Array]:
    """Return `normal_pair` of the words, in memory, as one complex array: so one kernel makes both of a pair."""
    if np.dtype(dtype) == np.float32:
        return (stored(lambda: jax.lax.complex(*normal_pair(words(), dtype))),)
    # In one kernel with float64, the words would fill half of each vector.
    words_in_memory = _stored_words(words)
    return (stored(lambda: jax.lax.complex(*normal_pair(words_in_memory, dtype))),)


def _stored_words(words: Callable[[], Words]) -> Words:
    """Return the words, in memory. They pass through it as the bits of one complex array, which one kernel makes."""

    def as_complex() -> jax.Array:
        """Return the two words as the real and the imaginary part."""
        real, imaginary = (jax.lax.bitcast_convert_type(word, jnp.float32) for word in words())
        return jax.lax.complex(real, imaginary)

    both = stored(as_complex)
    first, second = (jax.lax.bitcast_convert_type(half, jnp.uint32) for half in (both.real, both.imag))
    return first, second


def stored_apart(words: Callable[[], Words], dtype: DTypeLike) -> tuple[jax.Array, jax.Array]:
    """Return `normal_pair` of the words, in memory, as two real arrays. That is twice the work of `stored_pairs`."""
    return stored(lambda: normal_pair(words(), dtype))


def stored_exponentials(words: Callable[[], Words], dtype: DTypeLike) -> tuple[jax.Array]:
    """Return the `exponential` of the first words, in memory."""
    return (stored(lambda: exponential(words()[0], dtype)),)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))  # jitted, so that every trace holds the same rule for vmap
def table(make: Maker, dtype: DTypeLike, counters: Counters, key: Words, start: ArrayLike) -> list[tuple[jax.Array]]:
    """Return, for each counter (i, j), what `make` gives for the key's words at (i, start + j).

    All are made and stored together. Under `vmap` the batch is the last axis of what is stored, so that each counter's
    row fills the vector lanes.
    """
    rows = jax.custom_batching.custom_vmap(functools.partial(_rows, make, dtype, counters))

    @rows.def_vmap
    def batch(size: int, is_batched: list, key: Words, start: jax.Array) -> tuple[list, list]:
        """Make the table once, for keys that have the batch as a further first axis."""
        (is_key_batched, _), is_start_batched = is_batched
        shape = key[0].shape if is_key_batched else (size, *key[0].shape)
        if is_start_batched:
            start = jnp.expand_dims(start, range(1, len(shape) + 1 - start.ndim))
        made = rows(tuple(jnp.broadcast_to(word, shape) for word in key), start)
        return made, jax.tree.map(lambda _: True, made)

    return rows(key, jnp.asarray(start, jnp.uint32))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _rows(make: Maker, dtype: DTypeLike, counters: Counters, key: Words, start: jax.Array) -> list[tuple]:
    """Return `table`'s rows, for a key whose words are arrays of any one shape. Each row has that shape."""
    shape = (len(counters), *key[0].shape)

    def words() -> Words:
        """Return the random words, with a first axis for the counters."""
        first, second = (jax.lax.broadcast_in_dim(column, shape, (0,)) for column in np.array(counters, np.uint32).T)
        high, low = (jnp.broadcast_to(word, shape) for word in key)
        return threefry((high, low), first, jnp.broadcast_to(start, shape) + second)

    arrays = make(words, dtype)
    return [tuple(jax.lax.index_in_dim(array, i, keepdims=False) for array in arrays) for i in range(len(counters))]
