"""The multilevel estimator Z: for each level, the mean of an exact number of draws, taken in static buckets."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from . import counts, keys
from .buckets import Buckets, Group
from .field import Field
from .linear import Moving, first_order, linear_map, no_tangent
from .moments import Moments
from .smoothness import pathwise_factor, smoothness
from .trees import Array, PyTree, pytree

_AXIS = "mlsa_draws"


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


Absorb = Callable[[PyTree, Moments, Any, jax.Array, Array], Moments]
"""absorb(inputs, moments, level, keys, used) takes one bucket into a level's moments."""


def _run_level(
    absorb: Absorb, inputs: PyTree, width: int, devices: int, level: Any, draws: Draws, moments: Moments
) -> Moments:
    lanes = jnp.arange(width, dtype=jnp.int32)
    ahead = lambda count, by: counts.add(count, jnp.stack([jnp.int32(0), jnp.int32(by)]))

    def bucket(carry: tuple[Array, Moments]) -> tuple[Array, Moments]:
        first, moments = carry
        low, high = counts.gap(draws.start, first), counts.gap(draws.stop, first)
        # Padded lanes repeat a real draw. They are masked, and so can bring in no NaN, not even in reverse mode.
        bucket_keys = keys.draw_keys(draws.seeds, first, jnp.clip(lanes, low, high - 1))
        return ahead(first, width * devices), absorb(
            inputs, moments, level, bucket_keys, (lanes >= low) & (lanes < high)
        )

    first = draws.start & np.array([-1, -width], np.int32)
    if devices > 1:
        first = ahead(first, width * jax.lax.axis_index(_AXIS))
    return jax.lax.while_loop(lambda carry: counts.less(carry[0], draws.stop), bucket, (first, moments))[1]


def _run_levels(absorb: Absorb, buckets: Buckets, inputs: PyTree, draws: Draws, moments: Moments) -> Moments:
    """Continue each level's moments through its draws. Several devices share the buckets, and meet once."""
    devices = len(buckets.devices) if buckets.devices else 1

    def run_group(inputs: PyTree, group: Group, records: tuple[Draws, Moments]) -> Moments:
        run = functools.partial(_run_level, absorb, inputs, group.width, devices)
        if group.first == group.last:
            moments = run(group.first, *jax.tree.map(lambda a: a[group.first - 1], records))
            return jax.tree.map(lambda a: a[None], moments)
        levels = np.arange(group.first, group.last + 1, dtype=np.int32)
        rows = jax.tree.map(lambda a: a[group.first - 1 : group.last], records)
        return jax.lax.map(lambda row: run(*row), (levels, *rows))

    def local(inputs: PyTree, draws: Draws, moments: Moments) -> Moments:
        parts = [run_group(inputs, group, (draws, moments)) for group in buckets.groups]
        return jax.tree.map(lambda *a: jnp.concatenate(a), *parts)

    def shared(inputs: PyTree, draws: Draws, moments: Moments) -> Moments:
        packed, unpack = ravel_pytree(local(inputs, draws, jax.tree.map(jnp.zeros_like, moments)))
        merge = lambda total, part: (jax.vmap(Moments.merge)(total, unpack(part)), None)
        return jax.lax.scan(merge, moments, jax.lax.all_gather(packed, _AXIS))[0]

    if buckets.devices is None:
        return local(inputs, draws, moments)
    mesh = jax.sharding.Mesh(np.array(buckets.devices), (_AXIS,))
    everywhere = jax.sharding.PartitionSpec()
    return jax.shard_map(shared, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False)(
        inputs, draws, moments
    )


def _bucket(field: Field, x: Array, level: Any, bucket_keys: jax.Array) -> Array:
    return jax.vmap(lambda key: field(x, key, level))(bucket_keys)


def _absorb_draws(
    inputs: tuple[Field, Array], moments: Moments, level: Any, bucket_keys: Array, used: Array
) -> Moments:
    return moments.add(_bucket(*inputs, level, bucket_keys), used)


def level_moments(buckets: Buckets, field: Field, x: Array, draws: Draws, moments: Moments) -> Moments:
    """`moments`, continued through `draws` of the field at x."""

    @jax.custom_batching.custom_vmap
    def run(field: Field, x: Array, draws: Draws, moments: Moments) -> Moments:
        return _run_levels(_absorb_draws, buckets, (field, x), draws, moments)

    @run.def_vmap
    def run_batch(size: int, batched: list[Any], *inputs: Any) -> tuple[Moments, Moments]:
        narrower = functools.partial(_run_levels, _absorb_draws, buckets.for_batch(size))
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(batched))
        result = jax.vmap(lambda field, x, draws, moments: narrower((field, x), draws, moments), axes)(*inputs)
        return result, jax.tree.map(lambda _: True, result)

    return run(field, x, draws, moments)


def total(moments: Moments) -> Array:
    """Z, the sum of the levels' means."""
    return jnp.sum(moments.mean, axis=0) + jnp.sum(moments.residue, axis=0)


def _mean_of(
    per_bucket: Callable[..., Array], size: int, buckets: Buckets, inputs: PyTree, draws: Draws, dtype: Any
) -> Array:
    """Z for a quantity of which `per_bucket` gives the weighted sum over one bucket."""

    def absorb(inputs: PyTree, moments: Moments, level: Any, bucket_keys: Array, used: Array) -> Moments:
        count = jnp.sum(used, dtype=dtype)
        mean = per_bucket(inputs, level, bucket_keys, used.astype(dtype) / jnp.maximum(count, 1))
        zeros = jnp.zeros_like(mean)
        return moments.merge(Moments(count, mean, zeros, zeros, zeros))

    return total(_run_levels(absorb, buckets, inputs, draws, Moments.empty(buckets.top, size, False, dtype)))


def pathwise(
    buckets: Buckets, moving: Moving, draws: Draws, size: int
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """The derivative of Z in the moving leaves of (field, x), and its transpose.

    Each is a pass of its own over the same keys, so neither stores more than one bucket.
    """
    each = tuple(Group(k, k, g.width) for g in buckets.groups for k in range(g.first, g.last + 1))
    dtype = moving.point.dtype
    needs = smoothness(*moving.at(moving.point), moving.which)

    def weighted(leaves: Any, level: Any, bucket_keys: Array, weights: Array) -> Callable[[Array], Array]:
        def function(point: Array) -> Array:
            field, x = moving.at(point, leaves)
            return jnp.sum(
                weights[:, None] * _bucket(dataclasses.replace(field, compact=True), x, level, bucket_keys), 0
            )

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
        return _mean_of(pull, moving.point.size, Buckets(each, buckets.devices), inputs, draws, dtype)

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
    factor = pathwise_factor(moving, draws.seeds[0])
    return (z, moments), (factor * linear_map(forward, backward, moving.tangent, field.size), no_tangent(moments))


estimate.defjvp(_estimate_jvp, symbolic_zeros=True)
