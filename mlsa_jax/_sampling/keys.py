"""The key scheme: a draw's key depends on (key, purpose, n, k, l) and on nothing else.

The first four are hashed into the 64 bits of a Threefry key, and the draw's number l is added to them. Threefry gives
independent streams for any distinct keys, as for `jax.random.key(0)` and `key(1)`, so a draw's key needs no hash of
its own. Runs of consecutive keys also collide far more rarely than the same number of hashed keys would.
"""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import Array, is_array, is_traced

_THREEFRY = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA

Words = tuple[Array, Array]


class Purpose(enum.IntEnum):
    # Far from 0, because fold_in(key, i) is also split(key)[i], which the caller may be using.
    STEPS = 0x4D4C5300
    PILOT = enum.auto()
    JACOBIAN = enum.auto()
    STAGES = enum.auto()
    ERRORS = enum.auto()
    DERIVATIVE = enum.auto()
    SPACING = enum.auto()
    CONTINUITY = enum.auto()
    SENSITIVITY = enum.auto()


def seed_of(key: Any) -> Array:
    """The two words of the caller's key. The engine passes words, and samplers get ordinary typed keys."""
    if not is_array(key) or not (jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.dtype == jnp.uint32):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    typed = key.dtype != jnp.uint32
    if key.ndim != (0 if typed else 1) or (not typed and key.shape[0] not in (2, 4)):
        raise ValueError(f"key must be one key, but has shape {key.shape}. For a batch of keys, use jax.vmap.")
    words = jax.random.key_data(key) if typed else key
    if words.shape == (1,):  # Philox-2x32 has one
        return jnp.pad(words, (1, 0))
    return words if words.shape == (2,) else words[:2] ^ jnp.roll(words[2:], 1) * jnp.uint32(0x9E3779B9)


def wrap(seed: Array) -> jax.Array:
    return jax.random.wrap_key_data(seed, impl=_THREEFRY)


def _threefry(key: Words, a: Array, b: Array) -> Words:
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(_PARITY))
    a, b = a + key[0], b + key[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = a ^ ((b << np.uint32(bits)) | (b >> np.uint32(32 - bits)))
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + np.uint32(group)
    return a, b


_traced_once = jax.jit(_threefry)


def threefry(key: Words, first: Any, second: Any) -> Words:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), of the counter (first, second).

    It is JAX's own generator, written out: on a CPU, JAX lowers it to a loop that is slow to compile and does not fuse.
    """
    return _traced_once(key, jnp.asarray(first, jnp.uint32), jnp.asarray(second, jnp.uint32))


def seed_at(key: Words, first: Any, second: Any) -> jax.Array:
    """The seed of the independent stream that a sampler finds at a counter."""
    return jnp.stack(threefry(key, first, second), axis=-1)


def _hashed(seed: Array, first: Array, second: Array) -> Array:
    """Two words on a new last axis, worked out on the host if they can be."""
    if is_traced((seed, first)):
        return seed_at((seed[0], seed[1]), first, second)
    words = np.asarray(seed)[:, None]  # NumPy warns of overflow in scalars, but not in arrays
    counters = np.broadcast_arrays(np.asarray(first).astype(np.uint32), np.asarray(second, np.uint32))
    return np.stack(_threefry((words[0], words[1]), *map(np.ravel, counters)), axis=-1).reshape(*counters[0].shape, 2)


def stream(seed: Array, purpose: Purpose) -> Array:
    return _hashed(seed, 0, int(purpose))


def level_seeds(stream: Array, n: Array, top: int) -> Array:
    """One seed for each level of step n."""
    return _hashed(stream, n, np.arange(1, top + 1))


def moved_on(level_seed: Array, first: Array) -> Array:
    """The seed from which the draw `first`, which is a count, is draw 0."""
    return level_seed + first.astype(np.uint32)


def draw_keys(seed: Array, lanes: Array) -> jax.Array:
    """The keys of these draws, which must share the high word of their count with the seed's draw 0."""
    high, low = (jax.lax.index_in_dim(seed, i, keepdims=False) for i in (0, 1))
    return wrap(jnp.stack([jax.lax.broadcast(high, lanes.shape), low + lanes.astype(np.uint32)], axis=-1))
