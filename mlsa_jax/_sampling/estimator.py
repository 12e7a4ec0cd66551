"""The multilevel estimator of a scan, and its pathwise derivative.

    Z(x) = sum over the levels k of the mean of N_k draws of level k at x

The counts N_k are exact and may be traced, while all shapes are static. Three loops make that so: one over the levels,
one over a level's chunks, and `run_buckets` over a chunk's buckets. Each chunk is merged into its level's `Moments`, so
a call can go on where another stopped. Several devices take the chunks in turn, and meet once to merge their moments.

JAX cannot transpose a loop of traced length. So the derivative of Z is a pass of its own over the same keys, which
averages each bucket's Jacobian-vector or vector-Jacobian products.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from .._hardware.devices import AXIS, device_count, on_each
from .._jax.rules import Moving, first_order, linear_map, no_tangent
from .._jax.trees import Array, PyTree, pytree
from . import counts, keys
from .batches import counting_batches
from .bucket_loop import batch_maximum, run_buckets
from .buckets import Buckets, Group
from .continuity import pathwise_factor
from .field import Field, LevelNumber
from .moments import Moments
from .smoothness import smoothness

LinearMap = Callable[[Array], Array]

_NO_LIMIT = -1  # pads the table of limits. No number of draws is at most this


@pytree
@dataclasses.dataclass(frozen=True)
class DrawNames:
    """Which draws are to be made: for each level, its seed and the counts of the draws start ... stop - 1.

    Each array has the shape (levels, 2).
    """

    seeds: Array
    start: Array
    stop: Array

    @classmethod
    def of(cls, stream: Array, n: Array, count: Array) -> "DrawNames":
        """Return the first `count` draws of each level in step n."""
        return cls(keys.level_seeds(stream, n, count.shape[0]), start=jnp.zeros_like(count), stop=count)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def estimate(
    buckets: Buckets, used_levels: int, field: Field, x: Array, draws: DrawNames, moments: Moments
) -> tuple[Array, Moments]:
    """Return Z at x, which has a pathwise derivative, and the moments behind it, continued from `moments`.

    The levels past `used_levels` must have no draws if a derivative is taken, which then compiles nothing for them.
    """
    continued = level_moments(buckets, field, x, draws, moments)
    return total(continued), continued


def level_moments(buckets: Buckets, field: Field, x: Array, draws: DrawNames, moments: Moments) -> Moments:
    """Return each level's `moments`, continued through its `draws` of the field at x."""
    return _run_levels(_DrawCollector(), buckets, (field, x), draws, moments)


def total(moments: Moments) -> Array:
    """Return Z, the sum of the levels' means."""
    return jnp.sum(moments.mean, axis=0) + jnp.sum(moments.residue, axis=0)


# The loops over levels and chunks.


class _Collector(Protocol):
    """How buckets become moments: those of a chunk are gathered into one array, which is then absorbed."""

    def empty(self, buckets: Buckets, moments: Moments) -> jax.Array:
        """Return the array before a chunk's first bucket."""

    def gather(
        self, inputs: PyTree, level: LevelNumber, array: jax.Array, keys: jax.Array, is_used: jax.Array, offset: Array
    ) -> jax.Array:
        """Return the array with one bucket taken in. The last four arguments are those of a `Gather`."""

    def absorb(self, moments: Moments, array: jax.Array, low: jax.Array, high: jax.Array) -> Moments:
        """Return one level's moments, merged with those of the chunk's draws low ... high - 1."""


class _DrawCollector:
    """A `_Collector` that stores a chunk's draws as the rows of a table. Its inputs are (field, x)."""

    def empty(self, buckets: Buckets, moments: Moments) -> jax.Array:
        """Return a table with room for the longest chunk."""
        return jnp.zeros((buckets.widest, moments.mean.size), moments.mean.dtype)

    def gather(
        self, inputs: PyTree, level: LevelNumber, array: jax.Array, keys: jax.Array, is_used: jax.Array, offset: Array
    ) -> jax.Array:
        """Return the table with the bucket's draws written from the row `offset` on, spare lanes included."""
        field, x = inputs
        return jax.lax.dynamic_update_slice_in_dim(array, field(x, keys, level), offset, 0)

    def absorb(self, moments: Moments, array: jax.Array, low: jax.Array, high: jax.Array) -> Moments:
        """Return the moments with the table's rows low ... high - 1 taken in."""
        return moments.add(array, low, high)


class _LevelRow(NamedTuple):
    """What the loops read of one level's buckets. The table of all levels has them along a first axis."""

    level: Array
    group: Array  # the place of its first group
    limits: list[Array]  # as in `Buckets.limits`
    chunk: Array


def _level_table(buckets: Buckets) -> _LevelRow:
    """Return the rows of all levels, as int32 arrays."""
    limits = itertools.zip_longest(*buckets.limits, fillvalue=_NO_LIMIT)
    return _LevelRow(
        level=np.arange(1, buckets.top + 1, dtype=np.int32),
        group=np.array([places[0] for places in buckets.choices], np.int32),
        limits=[np.array(column, np.int32) for column in limits],
        chunk=np.array(buckets.chunks, np.int32),
    )


def _run_levels(collector: _Collector, buckets: Buckets, inputs: PyTree, draws: DrawNames, moments: Moments) -> Moments:
    """Continue each level's moments through its draws, with buckets that narrow under `vmap`."""
    return counting_batches(functools.partial(_run_member, collector), buckets)(inputs, draws, moments)


def _run_member(collector: _Collector, buckets: Buckets, inputs: PyTree, draws: DrawNames, moments: Moments) -> Moments:
    """Do the work of `_run_levels` for one member of any batch."""
    table = _level_table(buckets)

    def on_one_device(inputs: PyTree, draws: DrawNames, moments: Moments) -> Moments:
        return jax.lax.map(lambda rows: _run_level(collector, buckets, inputs, *rows), (table, draws, moments))

    def on_each_device(inputs: PyTree, draws: DrawNames, moments: Moments) -> Moments:
        own_moments = on_one_device(inputs, draws, jax.tree.map(jnp.zeros_like, moments))
        return _merged_over_devices(moments, own_moments)

    if buckets.devices is None:
        return on_one_device(inputs, draws, moments)
    return on_each(buckets.devices, on_each_device)(inputs, draws, moments)


def _merged_over_devices(moments: Moments, own_moments: Moments) -> Moments:
    """Return `moments` merged with every device's own, inside `on_each`. They travel as one vector, in one meeting."""
    packed, unpack = ravel_pytree(own_moments)

    def merge_next(merged: Moments, of_device: jax.Array) -> tuple[Moments, None]:
        return merged.merge(unpack(of_device)), None

    merged, _ = jax.lax.scan(merge_next, moments, jax.lax.all_gather(packed, AXIS))
    return merged


def _plus(count: jax.Array, draws: jax.Array) -> jax.Array:
    """Return a count of two words, moved on by an int32 number of draws."""
    return counts.add(count, jnp.stack([jnp.zeros_like(draws), draws]))


def _run_level(
    collector: _Collector, buckets: Buckets, inputs: PyTree, row: _LevelRow, draws: DrawNames, moments: Moments
) -> Moments:
    """Continue one level's moments through this device's chunks of its draws.

    One loop serves every level, and only the draws themselves branch. So XLA compiles the rest once, and stores each
    draw instead of working it out again for each moment.
    """
    devices = device_count(buckets.devices)

    def run_group(group: Group, chunk_start: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
        level = group.first if group.first == group.last else row.level  # a Python integer, where it can be
        empty = collector.empty(buckets, moments)
        return run_buckets(
            functools.partial(collector.gather, inputs, level),
            empty,
            seeds=keys.moved_on(draws.seeds, chunk_start),
            low=low,
            high=high,
            width=group.width,
            room=buckets.hardware.room,
            unpadded=buckets.unpadded,
        )

    def run_chunk(state: tuple[jax.Array, Moments]) -> tuple[jax.Array, Moments]:
        chunk_start, so_far = state
        low = jnp.clip(counts.gap(draws.start, chunk_start), 0, row.chunk)
        high = jnp.clip(counts.gap(draws.stop, chunk_start), 0, row.chunk)
        choice = row.group
        for limit in row.limits:  # each limit that the draws stay within moves on to a narrower group
            choice = choice + (batch_maximum(high) <= limit)
        branches = [functools.partial(run_group, group) for group in buckets.groups]
        array = jax.lax.switch(choice, branches, chunk_start, low, high)
        return _plus(chunk_start, row.chunk * devices), collector.absorb(so_far, array, low, high)

    def is_unfinished(state: tuple[jax.Array, Moments]) -> jax.Array:
        chunk_start, _ = state
        return counts.less(chunk_start, draws.stop) & counts.less(draws.start, draws.stop)

    # A chunk is a power of two, so the mask rounds the low word down to a multiple of it.
    first_chunk = draws.start & jnp.stack([jnp.int32(-1), -row.chunk])
    if devices > 1:  # the levels start on different devices, since a deep one has a single chunk
        turn = (jax.lax.axis_index(AXIS) + row.level) % devices
        first_chunk = _plus(first_chunk, row.chunk * turn)
    _, continued = jax.lax.while_loop(is_unfinished, run_chunk, (first_chunk, moments))
    return continued


# The derivative.

_BucketSum = Callable[[PyTree, LevelNumber, jax.Array, jax.Array], jax.Array]
"""bucket_sum(inputs, level, keys, weights) is the weighted sum of some vector over the lanes of a bucket."""


@dataclasses.dataclass(frozen=True)
class _SumCollector:
    """A `_Collector` that adds up a chunk's buckets, and so gives a mean and no higher moments."""

    bucket_sum: _BucketSum

    def empty(self, buckets: Buckets, moments: Moments) -> jax.Array:
        """Return a sum of zero."""
        return jnp.zeros_like(moments.mean)

    def gather(
        self, inputs: PyTree, level: LevelNumber, array: jax.Array, keys: jax.Array, is_used: jax.Array, offset: Array
    ) -> jax.Array:
        """Return the sum with the bucket's added, in which spare lanes have the weight 0."""
        return array + self.bucket_sum(inputs, level, keys, is_used.astype(array.dtype))

    def absorb(self, moments: Moments, array: jax.Array, low: jax.Array, high: jax.Array) -> Moments:
        """Return the moments with the chunk's mean merged in."""
        count = (high - low).astype(array.dtype)
        zeros = jnp.zeros_like(array)
        return moments.merge(Moments(count, array / jnp.maximum(count, 1), residue=zeros, square=zeros, fourth=zeros))


def _multilevel_mean(
    bucket_sum: _BucketSum, buckets: Buckets, inputs: PyTree, draws: DrawNames, *, size: int, dtype: DTypeLike
) -> Array:
    """Return Z for a vector of this size, of which `bucket_sum` gives the weighted sum over one bucket."""
    empty = Moments.empty(buckets.top, size, dense=False, dtype=dtype)
    return total(_run_levels(_SumCollector(bucket_sum), buckets, inputs, draws, empty))


def _transposed(linear: LinearMap, size: int, dtype: DTypeLike) -> LinearMap:
    """Return the transpose of a linear map of `size` numbers, which applies that map to each unit vector in turn."""

    def transpose(vector: Array) -> Array:
        return jax.lax.map(lambda unit: jnp.sum(vector * linear(unit)), jnp.eye(size, dtype=dtype))

    return transpose


def pathwise(buckets: Buckets, moving: Moving, draws: DrawNames, size: int) -> tuple[LinearMap, LinearMap]:
    """Return the derivative of Z in the moving leaves of (field, x), and its transpose. Z has `size` numbers.

    Each is a pass of its own over the same keys, so neither stores more than one bucket. A sampler that has only one
    mode of autodiff gets the other by transposing.
    """
    dtype = moving.point.dtype
    modes = smoothness(*moving.at(moving.point), moving.which)

    def weighted_sum(leaves: PyTree, level: LevelNumber, keys: jax.Array, weights: jax.Array, point: Array) -> Array:
        field, x = moving.at(point, leaves)
        return jnp.sum(weights[:, None] * field(x, keys, level), 0)

    def bucket_jvp(inputs: PyTree, level: LevelNumber, keys: jax.Array, weights: jax.Array) -> jax.Array:
        leaves, point, tangent = inputs
        _, change = jax.jvp(functools.partial(weighted_sum, leaves, level, keys, weights), (point,), (tangent,))
        return change

    def bucket_vjp(inputs: PyTree, level: LevelNumber, keys: jax.Array, weights: jax.Array) -> jax.Array:
        leaves, point, cotangent = inputs
        _, pull_back = jax.vjp(functools.partial(weighted_sum, leaves, level, keys, weights), point)
        return pull_back(cotangent)[0]

    def forward(tangent: Array) -> Array:
        inputs = (moving.leaves, moving.point, tangent)
        return _multilevel_mean(bucket_jvp, buckets, inputs, draws, size=size, dtype=dtype)

    def backward(cotangent: Array) -> Array:
        # Reverse mode needs each level as a Python integer, and so in a group of its own.
        groups = tuple(Group(level, level, width) for level, width in enumerate(buckets.widths, 1))
        apart = dataclasses.replace(buckets, groups=groups)
        inputs = (moving.leaves, moving.point, cotangent)
        return _multilevel_mean(bucket_vjp, apart, inputs, draws, size=moving.point.size, dtype=dtype)

    derivative = forward if modes.forward else _transposed(backward, size, dtype)
    transpose = backward if modes.reverse else _transposed(forward, moving.point.size, dtype)
    return derivative, transpose


def _estimate_jvp(buckets: Buckets, used_levels: int, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    """Return the results of `estimate` and their tangents. Only Z has one, from those of the field and of x."""
    field, x, draws, earlier = first_order(primals)
    z, moments = estimate(buckets, used_levels, field, x, draws, earlier)
    moving = Moving((field, x), tangents[:2], x.dtype)
    if not moving.which:
        return (z, moments), no_tangent((z, moments))
    used_draws = jax.tree.map(lambda by_level: by_level[:used_levels], draws)
    forward, backward = pathwise(buckets.up_to(used_levels), moving, used_draws, field.size)
    factor = pathwise_factor(moving, draws.seeds[0], buckets.hardware)
    z_tangent = factor * linear_map(forward, backward, moving.tangent, field.size)
    return (z, moments), (z_tangent, no_tangent(moments))


estimate.defjvp(_estimate_jvp, symbolic_zeros=True)
