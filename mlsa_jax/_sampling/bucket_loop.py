"""The innermost loop: the draws low ... high - 1 of one level, a bucket at a time.

A scan and a compiled level both draw through `run_buckets`, so keys, padding and the limit on memory are dealt with
here alone. What becomes of a bucket's draws is up to the caller's `gather`, which writes them into an array that the
loop carries.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import memory
from .._jax.tracing import full_precision
from .._jax.trees import Array
from . import keys

# The widths of the buckets that take what is left after the whole ones, where none may be padded. Each is compiled.
_REST_WIDTHS = (256, 16, 1)

Gather = Callable[[jax.Array, jax.Array, jax.Array, jax.Array], jax.Array]
"""gather(array, keys, is_used, offset) returns `array` with one bucket taken in.

`keys` and `is_used` have an entry for each lane, and `offset` is the row of the first lane.
"""


class Repeats(NamedTuple):
    """The same draws are wanted of `number` seeds, and the rows of each lie `stride` after those of the one before."""

    number: jax.Array
    stride: jax.Array


class _State(NamedTuple):
    """What the loop carries."""

    offset: Array  # the row of the next bucket's first lane
    array: jax.Array


@jax.custom_batching.custom_vmap
def batch_maximum(count: jax.Array) -> jax.Array:
    """Return the count, or under `vmap` the batch's largest. A loop that all members share need not copy its state."""
    return count


@batch_maximum.def_vmap
def _batch_maximum_rule(size: int, batched: list[bool], count: jax.Array) -> tuple[jax.Array, bool]:
    """Reduce over this `vmap`, and leave the result open to the next one around it."""
    return batch_maximum(jnp.max(count, axis=0)), False


@dataclasses.dataclass(frozen=True, eq=False)
class _BucketLoop:
    """The arguments of `run_buckets` that stay the same whatever width is tried."""

    gather: Gather
    seeds: jax.Array
    low: jax.Array
    high: jax.Array
    repeats: Repeats | None

    def padded(self, array: jax.Array, width: int) -> jax.Array:
        """Gather the draws in buckets of one width, of which the first and the last may have spare lanes."""
        if self.repeats is not None:
            end = self.repeats.number * self.repeats.stride
        elif array.ndim >= 2 and array.shape[-2] == width:  # one bucket fills the array, so no loop is needed
            return self._bucket(width, _State(jnp.int32(0), array)).array
        else:
            end = batch_maximum(self.high)
        next_bucket = functools.partial(self._bucket, width)
        return jax.lax.while_loop(lambda state: state.offset < end, next_bucket, _State(np.int32(0), array)).array

    def unpadded(self, array: jax.Array, width: int) -> jax.Array:
        """Gather the draws in buckets of this width and narrower ones, so that no lane is spare."""
        if self.repeats is None:
            return self._exactly(width, 0, array)
        stride = self.repeats.stride

        def one_repeat(repeat: jax.Array, array: jax.Array) -> jax.Array:
            return self._exactly(width, repeat * stride, array)

        return jax.lax.fori_loop(jnp.int32(0), self.repeats.number, one_repeat, array)

    def _exactly(self, widest: int, first_row: jax.Array | int, array: jax.Array) -> jax.Array:
        """Gather the draws of the seed whose rows start at `first_row`, in ever narrower buckets."""
        end = first_row + batch_maximum(self.high)
        state = _State(first_row - batch_maximum(-self.low), array)  # from the batch's least `low`

        def fits(width: int, state: _State) -> jax.Array:
            return state.offset + width <= end

        for width in (widest, *(each for each in _REST_WIDTHS if each < widest)):
            state = jax.lax.while_loop(functools.partial(fits, width), functools.partial(self._bucket, width), state)
        return state.array

    def _bucket(self, width: int, state: _State) -> _State:
        """Gather the one bucket that starts at the state's offset. It may hold the draws of several repeats."""
        lanes = state.offset + jax.lax.iota(jnp.int32, width)
        seed = self.seeds
        if self.repeats is not None:
            repeat = jnp.minimum(jax.lax.div(lanes, self.repeats.stride), self.repeats.number - 1)
            lanes = lanes - repeat * self.repeats.stride
            seed = self.seeds.at[repeat].get(mode="promise_in_bounds")
        # Spare lanes repeat a real draw. They are masked, and so can bring in no NaN, not even in reverse mode.
        drawn = jax.lax.clamp(self.low, lanes, self.high - 1)
        next_offset = state.offset + width
        bucket_keys = keys.draw_keys(seed, drawn)
        is_used = (lanes >= self.low) & (lanes < self.high)
        return _State(next_offset, self.gather(state.array, bucket_keys, is_used, state.offset))


def run_buckets(
    gather: Gather,
    array: jax.Array,
    *,
    seeds: jax.Array,
    low: jax.Array,
    high: jax.Array,
    width: int,
    room: int,
    unpadded: bool,
    repeats: Repeats | None = None,
) -> jax.Array:
    """Return `array` with the draws low ... high - 1 gathered into it.

    Args:
        seeds: One seed, or with `repeats` a row for each repeat.
        width: The lanes of a bucket. It gets fewer if it would need more than `room` bytes.
        unpadded: Whether narrower buckets take the last draws. This is for samplers in which every lane is paid for,
            as a callback's is.
    """
    loop = _BucketLoop(gather, seeds, low, high, repeats)
    run = loop.unpadded if unpadded else loop.padded
    with full_precision():  # for the sampler's derivative rules, which run only now
        return memory.fitted(functools.partial(run, array), width, room)
