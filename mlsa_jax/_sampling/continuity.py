"""Evidence that a sampler's draws jump, from a bisection that follows many of them."""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._hardware.hardware import Hardware, narrowing
from .._jax import memory
from .._jax.rules import Moving, substitute
from .._jax.tracing import full_precision
from .._jax.trees import Array, detach, is_traced
from . import compiling, keys
from .batches import counting_batches
from .buckets import Buckets, Group
from .field import Field
from .smoothness import first_levels, smoothness

_SEGMENTS = 1 << 9, 1 << 16  # the fewest, and the most: an indicator may be of a rare event
_OPERATIONS = 1 << 26  # in one draw for each of them
_BISECTIONS = 15
_SMALLEST = 1 / 256  # jump, over the range of the draws


def finds_jump(
    field: Field,
    x: Array,
    seed: Array,
    hardware: Hardware,
    which: tuple[int, ...] | None = None,
    reach: Array | None = None,
) -> Array:
    """Whether a draw jumps in the leaves `which` of (field, x), by default x. `reach` is the size of each number."""
    affordable = 1 << int(math.log2(1 + _OPERATIONS / sum(field.hierarchy.operations[:2])))
    segments = min(max(affordable * smoothness(field, x, which).steps, _SEGMENTS[0]), _SEGMENTS[1])
    which, group = which or (len(jax.tree.leaves(field)),), Group(1, 1, max(8, segments // 256))

    def search(hardware: Hardware) -> Array:
        buckets = Buckets((group,), (1.0,), hardware.for_each_of(2))  # XLA may draw the two levels side by side
        found = compiling.call(_search, which, segments, buckets, field, x, seed, reach)
        return found if is_traced(found) else np.bool_(found)

    return narrowing(search, dataclasses.replace(hardware, devices=None))


def _search(which: tuple[int, ...], segments: int, buckets: Buckets, *inputs: Any) -> Array:
    """A bucket holds segments, and is fitted to the memory as one of draws is."""

    def fitted(buckets: Buckets, *inputs: Any) -> Array:
        bisect = functools.partial(_bisect, which, segments, *inputs)
        return memory.fitted(bisect, buckets.widest, buckets.hardware.room)

    return counting_batches(fitted, buckets)(*inputs)


@full_precision()
def _bisect(
    which: tuple[int, ...], segments: int, field: Field, x: Array, seed: Array, reach: Array | None, width: int
) -> Array:
    """Follow draws along random segments, each time into the half with the larger second difference.

    That difference fades where a draw is continuous, and grows at a pole. Only at a jump does it keep its size.
    """
    leaves, treedef = jax.tree.flatten((field, x))
    point = jnp.concatenate([leaves[i].ravel().astype(x.dtype) for i in which])

    def follow(segment: tuple[jax.Array, Array]) -> tuple[Array, Array]:
        (draw_key, direction_key), any_size = jax.random.split(segment[0]), segment[1]
        draw_seed = jax.random.key_data(draw_key)
        direction = jax.random.uniform(direction_key, point.shape, x.dtype, -1, 1)
        direction *= jnp.where(point == 0, any_size, jnp.abs(point)) if reach is None else reach

        def at(t: Array) -> Array:
            moved, y = treedef.unflatten(substitute(leaves, which, point + t * direction))
            return first_levels(moved, moved.domain(y), draw_seed)

        def bisect(carry: tuple[Array, Array], length: Array) -> tuple[tuple[Array, Array], Array]:
            left, span = carry
            places = left + length * jnp.linspace(0, 1, 5, dtype=x.dtype)
            values = jax.vmap(at)(places) if width > 1 else jax.lax.map(at, places)
            bends = jnp.abs(values[0:3:2] - 2 * values[1:4:2] + values[2:5:2])
            span = jnp.maximum(span, jnp.ptp(values, axis=0) + jnp.abs(values[0]) * _SMALLEST)
            half = jnp.argmax(jnp.max(bends / jnp.where(span > 0, span, 1)[None], axis=1))
            return (left + half.astype(x.dtype) * length / 2, span), bends[half]

        lengths = 0.5 ** jnp.arange(1, _BISECTIONS + 1, dtype=x.dtype)
        (_, span), bends = jax.lax.scan(bisect, (-lengths[1], jnp.zeros(field.size, x.dtype)), lengths)
        steady = jnp.all(jnp.abs(bends[-5:] - bends[-1:]) < bends[-1:] / 4, axis=0)
        return jnp.where(steady, bends[-1], 0), jnp.where(jnp.isfinite(span), span, 0)

    def bucket(carry: tuple[Array, Array], members: tuple[jax.Array, Array]) -> tuple[tuple[Array, Array], Array]:
        jumps, spans = jax.vmap(follow)(members)
        spans = jnp.maximum(jax.lax.cummax(spans), carry[1][None])
        return (jnp.maximum(carry[0], jumps.max(axis=0)), spans[-1]), jnp.any(jumps > _SMALLEST * spans)

    segment_keys = jax.random.split(keys.wrap(keys.stream(seed, keys.Purpose.CONTINUITY)), segments)
    sizes = np.geomspace(1e-9, 1e9, segments, dtype=x.dtype)  # for a number that is 0, whose unit nothing tells
    members, zeros = (segment_keys.reshape(-1, width), sizes.reshape(-1, width)), jnp.zeros(field.size, x.dtype)
    (jump, span), found = jax.lax.scan(bucket, (zeros, zeros), members)
    # The range is that of all segments that are no longer. In one draw that has all but vanished, rounding is a jump.
    return jnp.any(found if reach is None else jump > _SMALLEST * span)


def require_continuity(
    field: Field, x: Array, seed: Array, hardware: Hardware, remedy: str, which: tuple[int, ...] | None = None
) -> Array:
    """Refuse a sampler whose pathwise derivative is wrong. If only a trace can tell, that gives whether it is.

    Under a trace there are no draws to clear an indicator, so it is refused on sight.
    """
    needs, known = smoothness(field, x, which), detach((field, x, seed))
    if not (needs.forward or needs.reverse):
        raise TypeError(f"JAX cannot differentiate the sampler, which may call back to Python. {remedy}")
    if needs.unbiased:
        return None
    with contextlib.nullcontext() if is_traced(known) else jax.core.eval_context():
        jumps = (needs.steps and is_traced(known)) or finds_jump(*known, hardware, which)
    if is_traced(jumps):
        return jumps
    if jumps:
        raise TypeError(
            "The sampler jumps, as an indicator or a rounding does, so its pathwise derivative would miss a term. "
            + remedy
        )
    return None


def pathwise_factor(moving: Moving, seed: Array, hardware: Hardware) -> Array:
    """1 if the pathwise derivative in the moving leaves of (field, x) is right, and NaN if a trace finds a jump."""
    field, x = moving.at(moving.point)
    remedy = "Smooth the sampler, or use the default derivative of solve or estimate, which takes differences."
    jumps = require_continuity(field, x, seed, hardware, remedy, moving.which)
    return jnp.ones((), x.dtype) if jumps is None else jnp.where(jumps, jnp.nan, 1).astype(x.dtype)
