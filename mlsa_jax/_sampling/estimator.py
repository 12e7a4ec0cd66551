"""The multilevel estimator Z: for each level, the mean of an exact number of draws, taken in static buckets."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._hardware.devices import AXIS, met, on_each
from .._jax import memory
from .._jax.rules import Moving, first_order, linear_map, no_tangent
from .._jax.tracing import full_precision
from .._jax.trees import Array, PyTree, pytree
from . import counts, keys
from .batches import counting_batches
from .buckets import Buckets, Group
from .continuity import pathwise_factor
from .field import Field
from .moments import Moments
from .smoothness import smoothness

_REST_WIDTHS = 256, 16, 1  # of the buckets that take what is left after the whole ones, where none may be padded


@pytree
@dataclasses.dataclass(frozen=True)
class Draws:
    """For each level, its seed and the draws start ... stop - 1."""

    seeds: Array
    start: Array
    stop: Array

    @classmethod
    def of(cls, stream: Array, n: Array, count: Array) -> "Draws":
        """All the draws of step n."""
        return cls(keys.level_seeds(stream, n, count.shape[0]), jnp.zeros_like(count), count)


class _Collector(NamedTuple):
    """How buckets become moments: they are gathered into one array, a chunk at a time, which is then taken in."""

    empty: Callable[[Buckets, Moments], Array]
    gather: Callable[[PyTree, Any, Array, jax.Array, Array, Array], Array]  # (inputs, level, array, keys, used, offset)
    absorb: Callable[[Moments, Array, Array, Array], Moments]  # (moments, array, first row used, end of those used)


def run_buckets(
    gather: Callable[..., Array],
    width: int,
    room: int,
    array: Array,
    seeds: Array,
    low: Array,
    high: Array,
    repeats: Any = None,
    *,
    unpadded: bool = False,
) -> Array:
    """Gather the draws low ... high - 1 from a seed, a bucket at a time. A scan and a compiled level both do so here.

    `gather(array, keys, used, offset)` takes a bucket in. That is narrower than `width` if it would need more than
    `room` bytes. With `repeats`, which is (how many, stride), there is a seed for each, and their offsets lie that
    stride apart. Where each lane costs, as a callback's does, the buckets are `unpadded`: narrower ones take the rest.
    """

    def bucket(width: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        offset, array = carry
        seed, first = seeds, offset
        if repeats is not None:
            which, first = jax.lax.div(offset, repeats[1]), jax.lax.rem(offset, repeats[1])
            seed = jax.lax.dynamic_index_in_dim(seeds, which, keepdims=False, allow_negative_indices=False)
        lanes = first + jax.lax.iota(jnp.int32, width)
        # Padded lanes repeat a real draw. They are masked, and so can bring in no NaN, not even in reverse mode.
        drawn = jax.lax.clamp(low, lanes, high - 1)
        return offset + width, gather(array, keys.draw_keys(seed, drawn), (lanes >= low) & (lanes < high), offset)

    def exactly(widest: int, step: Any, array: Array) -> Array:
        start = 0 if repeats is None else step * repeats[1]
        end = start + _most(high)
        carry = start - _most(-low), array
        for width in (widest, *(each for each in _REST_WIDTHS if each < widest)):
            fits = lambda carry, width=width: carry[0] + width <= end
            carry = jax.lax.while_loop(fits, functools.partial(bucket, width), carry)
        return carry[1]

    def loop(width: int) -> Array:
        if unpadded and repeats is None:
            return exactly(width, 0, array)
        if unpadded:
            return jax.lax.fori_loop(jnp.int32(0), repeats[0], functools.partial(exactly, width), array)
        if array.shape[-2:-1] == (width,) and repeats is None:
            return bucket(width, (jnp.int32(0), array))[1]
        end = _most(high) if repeats is None else repeats[0] * repeats[1]
        unfinished = lambda carry: carry[0] < end
        return jax.lax.while_loop(unfinished, functools.partial(bucket, width), (np.int32(0), array))[1]

    with full_precision():  # for the sampler's derivative rules, which run only now
        return memory.fitted(loop, width, room)


def _run_level(
    collector: _Collector, buckets: Buckets, inputs: PyTree, row: tuple[Any, ...], draws: Draws, moments: Moments
) -> Moments:
    """One loop serves every level, and only the draws themselves branch. So XLA compiles the rest once, and stores
    each draw instead of working it out again for each moment."""
    level, kernel, limits, chunk = row
    devices = len(buckets.devices or [None])
    ahead = lambda count, by: counts.add(count, jnp.stack([jnp.zeros_like(by), by]))

    def run_group(group: Group, first: Array, low: Array, high: Array) -> Array:
        gather = functools.partial(collector.gather, inputs, group.first if group.first == group.last else level)
        empty, seeds = collector.empty(buckets, moments), keys.moved_on(draws.seeds, first)
        return run_buckets(
            gather, group.width, buckets.hardware.room, empty, seeds, low, high, unpadded=buckets.unpadded
        )

    def run_chunk(carry: tuple[Array, Moments]) -> tuple[Array, Moments]:
        first, moments = carry
        low, high = (jnp.clip(counts.gap(end, first), 0, chunk) for end in (draws.start, draws.stop))
        choice = sum((_most(high) <= limit for limit in limits), kernel)
        array = jax.lax.switch(
            choice, [functools.partial(run_group, each) for each in buckets.groups], first, low, high
        )
        return ahead(first, chunk * devices), collector.absorb(moments, array, low, high)

    first = draws.start & jnp.stack([jnp.int32(-1), -chunk])
    if devices > 1:  # the levels start on different devices, since a deep one has a single chunk
        first = ahead(first, chunk * ((jax.lax.axis_index(AXIS) + level) % devices))
    unfinished = lambda carry: counts.less(carry[0], draws.stop) & counts.less(draws.start, draws.stop)
    return jax.lax.while_loop(unfinished, run_chunk, (first, moments))[1]


@jax.custom_batching.custom_vmap
def _most(count: Array) -> Array:
    """The count, or under `vmap` the batch's largest: a loop that all members share need not copy what it carries."""
    return count


_most.def_vmap(lambda size, batched, count: (_most(jnp.max(count, axis=0)), False))


def _run_levels(collector: _Collector, buckets: Buckets, inputs: PyTree, draws: Draws, moments: Moments) -> Moments:
    """Continue each level's moments through its draws."""
    return counting_batches(functools.partial(_run_one, collector), buckets)(inputs, draws, moments)


def _run_one(collector: _Collector, buckets: Buckets, inputs: PyTree, draws: Draws, moments: Moments) -> Moments:
    """For one member of any batch. Several devices share the chunks, and meet once."""
    column = functools.partial(np.array, dtype=np.int32)
    limits = [column(each) for each in itertools.zip_longest(*buckets.limits, fillvalue=-1)]
    levels, kernels = range(1, buckets.top + 1), [places[0] for places in buckets.choices]
    table = column(levels), column(kernels), limits, column(buckets.chunks)

    def local(inputs: PyTree, draws: Draws, moments: Moments) -> Moments:
        return jax.lax.map(lambda rows: _run_level(collector, buckets, inputs, *rows), (table, draws, moments))

    def shared(inputs: PyTree, draws: Draws, moments: Moments) -> Moments:
        return met(moments, local(inputs, draws, jax.tree.map(jnp.zeros_like, moments)))

    return (local if buckets.devices is None else on_each(buckets.devices, shared))(inputs, draws, moments)


def _store(
    inputs: tuple[Field, Array], level: Any, array: Array, bucket_keys: Array, used: Array, offset: Array
) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(array, inputs[0](inputs[1], bucket_keys, level), offset, 0)


_DRAWS = _Collector(
    lambda buckets, moments: jnp.zeros((buckets.widest, moments.mean.size), moments.mean.dtype), _store, Moments.add
)


def level_moments(buckets: Buckets, field: Field, x: Array, draws: Draws, moments: Moments) -> Moments:
    """`moments`, continued through `draws` of the field at x."""
    return _run_levels(_DRAWS, buckets, (field, x), draws, moments)


def total(moments: Moments) -> Array:
    """Z, the sum of the levels' means."""
    return jnp.sum(moments.mean, axis=0) + jnp.sum(moments.residue, axis=0)


def _mean_of(
    per_bucket: Callable[..., Array], size: int, buckets: Buckets, inputs: PyTree, draws: Draws, dtype: Any
) -> Array:
    """Z for a quantity of which `per_bucket` gives the weighted sum over one bucket."""

    def gather(inputs: PyTree, level: Any, array: Array, bucket_keys: Array, used: Array, offset: Array) -> Array:
        return array + per_bucket(inputs, level, bucket_keys, used.astype(dtype))

    def absorb(moments: Moments, array: Array, low: Array, high: Array) -> Moments:
        count, zeros = (high - low).astype(dtype), jnp.zeros_like(array)
        return moments.merge(Moments(count, array / jnp.maximum(count, 1), zeros, zeros, zeros))

    collector = _Collector(lambda buckets, moments: jnp.zeros_like(moments.mean), gather, absorb)
    return total(_run_levels(collector, buckets, inputs, draws, Moments.empty(buckets.top, size, False, dtype)))


def pathwise(
    buckets: Buckets, moving: Moving, draws: Draws, size: int
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """The derivative of Z in the moving leaves of (field, x), and its transpose.

    Each is a pass of its own over the same keys, so neither stores more than one bucket.
    """
    each = tuple(Group(k, k, width) for k, width in enumerate(buckets.widths, 1))
    dtype = moving.point.dtype
    needs = smoothness(*moving.at(moving.point), moving.which)

    def weighted(leaves: Any, level: Any, bucket_keys: Array, weights: Array) -> Callable[[Array], Array]:
        def function(point: Array) -> Array:
            field, x = moving.at(point, leaves)
            return jnp.sum(weights[:, None] * field(x, bucket_keys, level), 0)

        return function

    def push(inputs: Any, *bucket: Any) -> Array:
        leaves, point, tangent = inputs
        return jax.jvp(weighted(leaves, *bucket), (point,), (tangent,))[1]

    def pull(inputs: Any, *bucket: Any) -> Array:
        leaves, point, cotangent = inputs
        return jax.vjp(weighted(leaves, *bucket), point)[1](cotangent)[0]

    def forward(tangent: Array) -> Array:
        return _mean_of(push, size, buckets, (moving.leaves, moving.point, tangent), draws, dtype)

    def backward(cotangent: Array) -> Array:
        inputs = moving.leaves, moving.point, cotangent
        return _mean_of(pull, moving.point.size, dataclasses.replace(buckets, groups=each), inputs, draws, dtype)

    # A sampler that has one mode only gets the other by transposing a dense matrix, one column or row at a time.
    by_columns = lambda cotangent: jax.lax.map(
        lambda e: jnp.sum(cotangent * forward(e)), jnp.eye(moving.point.size, dtype=dtype)
    )
    by_rows = lambda tangent: jax.lax.map(lambda e: jnp.sum(tangent * backward(e)), jnp.eye(size, dtype=dtype))
    return forward if needs.forward else by_rows, backward if needs.reverse else by_columns


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def estimate(
    buckets: Buckets, used_levels: int, field: Field, x: Array, draws: Draws, moments: Moments
) -> tuple[Array, Moments]:
    """Z, with its pathwise derivative, and the moments behind it. Levels past `used_levels` have no draws."""
    moments = level_moments(buckets, field, x, draws, moments)
    return total(moments), moments


def _estimate_jvp(buckets: Buckets, used_levels: int, primals: Any, tangents: Any) -> Any:
    field, x, draws, moments = first_order(primals)
    z, moments = estimate(buckets, used_levels, field, x, draws, moments)
    moving = Moving((field, x), tangents[:2], x.dtype)
    if not moving.which:
        return (z, moments), no_tangent((z, moments))
    shallow = jax.tree.map(lambda a: a[:used_levels], draws)
    forward, backward = pathwise(buckets.up_to(used_levels), moving, shallow, field.size)
    factor = pathwise_factor(moving, draws.seeds[0], buckets.hardware)
    return (z, moments), (factor * linear_map(forward, backward, moving.tangent, field.size), no_tangent(moments))


estimate.defjvp(_estimate_jvp, symbolic_zeros=True)
