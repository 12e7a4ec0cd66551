"""The key scheme: a draw's key depends on (key, purpose, n, k, l) and on nothing else.

The first four are hashed into the 64 bits of a Threefry key, and the draw's number l is added to them. Threefry gives
independent streams for any distinct keys, as for `jax.random.key(0)` and `key(1)`, so a draw's key needs no hash of
its own. Runs of consecutive keys also collide far more rarely than the same number of hashed keys would.
"""

import enum
from typing import Any

import jax
import jax.numpy as jnp

from .trees import Array, is_array

_THREEFRY = "threefry2x32"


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


def seed_of(key: Any) -> Array:
    """The two words of the caller's key. The engine passes words, and samplers get ordinary typed keys."""
    if not is_array(key) or not (jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.dtype == jnp.uint32):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    typed = key.dtype != jnp.uint32
    if key.ndim != (0 if typed else 1) or (not typed and key.shape[0] not in (2, 4)):
        raise ValueError(f"key must be one key, but has shape {key.shape}. For a batch of keys, use jax.vmap.")
    words = jax.random.key_data(key) if typed else key
    return words if words.shape == (2,) else words[:2] ^ jnp.roll(words[2:], 1) * jnp.uint32(0x9E3779B9)


def wrap(seed: Array) -> jax.Array:
    return jax.random.wrap_key_data(seed, impl=_THREEFRY)


@jax.jit
def fold(seed: Array, number: Array) -> Array:
    return jax.random.key_data(jax.random.fold_in(wrap(seed), number))


def stream(seed: Array, purpose: Purpose) -> Array:
    return fold(seed, int(purpose))


def level_seeds(stream: Array, n: Array, top: int) -> Array:
    """One seed for each level of step n."""
    return jax.vmap(fold, (None, 0))(fold(stream, n), jnp.arange(1, top + 1))


def draw_keys(level_seed: Array, first: Array, lanes: Array) -> jax.Array:
    """The keys of the draws first + lanes, where `first` is a count and the draws share its high word."""
    high, low = level_seed + first.astype(jnp.uint32)
    return wrap(jnp.stack([jnp.broadcast_to(high, lanes.shape), low + lanes.astype(jnp.uint32)], axis=-1))
