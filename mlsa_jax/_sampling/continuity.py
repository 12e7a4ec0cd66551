"""Evidence that a sampler's draws are discontinuous, from a bisection that follows many of them.

Each draw is followed along a random segment about the point, which spans about the reach of each input (`reach.py`).
It is halved again and again, each time into the half with the larger second difference. That difference fades
where the draw is continuous, and grows at a pole. Only at a jump does it keep its size.
"""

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
from .._jax.rules import Moving, flat_leaves, substitute
from .._jax.tracing import full_precision
from .._jax.trees import Array, detach, is_traced
from . import compiling, keys
from .batches import counting_batches
from .buckets import Buckets, Group
from .field import Field
from .reach import Baseline, ReachSearch
from .smoothness import first_levels, smoothness

_FEWEST_SEGMENTS = 1 << 9
_MOST_SEGMENTS = 1 << 16  # for a draw with an indicator in it, which may be of a rare event
_OPERATIONS = 1 << 26  # that one draw for each of those may take in all
_BISECTIONS = 15
_STEADY = 5  # the last bisections, over which the second difference of a jump stays within a quarter of its size
_SMALLEST = 1 / 256  # jump that counts, over the range of the draws
_ROUNDINGS = 32  # units in the last place of a draw or an input, which the floats' own steps may come to
_REACHES = 4  # the length of a segment, of which half is bisected
_GROUPS = 16  # the most reaches that are sought; further inputs share them with their neighbours
_REACH_DRAWS = 32
_REACH_TRIALS = 16  # enough to cross the range of the floats, and to bring the last stride down to a factor of 2


def finds_jump(
    field: Field,
    x: Array,
    seed: Array,
    hardware: Hardware,
    which: tuple[int, ...] | None = None,
    reach: Array | None = None,
) -> Array:
    """Say whether a draw jumps in the leaves `which` of (field, x), by default x.

    `reach` is the length of the segments along each input, if the caller has measured how f responds.
    """
    affordable = 1 << int(math.log2(1 + _OPERATIONS / sum(field.hierarchy.operations[:2])))
    has_indicator = smoothness(field, x, which).steps
    segments = int(np.clip(affordable, _FEWEST_SEGMENTS, _MOST_SEGMENTS)) if has_indicator else _FEWEST_SEGMENTS
    which = which or (len(jax.tree.leaves(field)),)
    group = Group(1, 1, max(8, segments // 256))

    def search(hardware: Hardware) -> Array:
        buckets = Buckets((group,), (1.0,), hardware.for_each_of(2))  # XLA may draw the two levels side by side
        found = compiling.call(_search, which, segments, buckets, field, x, seed, reach)
        return found if is_traced(found) else np.bool_(found)

    return narrowing(search, dataclasses.replace(hardware, devices=None))


def _search(which: tuple[int, ...], segments: int, buckets: Buckets, *inputs: Any) -> Array:
    """Run `_any_jump` with a bucket of segments that is fitted to the memory, as one of draws is."""

    def fitted(buckets: Buckets, *inputs: Any) -> Array:
        with_width = functools.partial(_any_jump, which, segments, *inputs)
        return memory.fitted(with_width, buckets.widest, buckets.hardware.room)

    return counting_batches(fitted, buckets)(*inputs)


@dataclasses.dataclass(frozen=True)
class _Draws:
    """The sum of a field's first two levels, as a function of some of its inputs. So many are drawn side by side."""

    field: Field
    x: Array
    which: tuple[int, ...]
    width: int

    @property
    def point(self) -> Array:
        """Those inputs, as one vector."""
        return flat_leaves((self.field, self.x), self.which, self.x.dtype)

    def at(self, move: Array, seed: Array) -> Array:
        """Return one draw, with the inputs moved by so much."""
        leaves, structure = jax.tree.flatten((self.field, self.x))
        moved, y = structure.unflatten(substitute(leaves, self.which, self.point + move))
        return first_levels(moved, moved.domain(y), seed)

    def along(self, direction: Array, places: Array, seed: Array) -> Array:
        """Return the same draw at several multiples of a direction."""

        def at_place(place: Array) -> Array:
            return self.at(place * direction, seed)

        return jax.vmap(at_place)(places) if self.width > 1 else jax.lax.map(at_place, places)


def _reach(draws: _Draws, seeds: Array) -> Array:
    """Return the reach of each input, from the draws with these seeds, or 0 if nothing feels it."""
    point = draws.point
    dtype = point.dtype
    eps = float(jnp.finfo(dtype).eps)
    groups = min(point.size, _GROUPS)
    group_of = np.arange(point.size) * groups // point.size
    signs = np.random.default_rng(0).choice([-1, 1], point.size).astype(dtype)
    places = jnp.array([0, 1, -1], dtype)

    def measure(group: Array, step: Array) -> tuple[Array, Array, Array]:
        """Return the root mean square change of each output, and its mean and spread at the point."""
        direction = jnp.where(group_of == group, step * signs, 0)
        by_draw = functools.partial(draws.along, direction, places)
        values = jax.lax.map(by_draw, seeds, batch_size=min(draws.width, len(seeds)))
        here = values[:, 0]
        squares = jnp.sum((values[:, 1:] - here[:, None]) ** 2, axis=1)
        return jnp.sqrt(squares.mean(axis=0)), here.mean(axis=0), here.std(axis=0)

    def advance(_: Array, search: ReachSearch) -> ReachSearch:
        changes, value, spread = jax.lax.map(lambda row: measure(*row), (jnp.arange(groups), search.step))
        baseline = Baseline(value[0], spread[0], eps)
        return search.after(changes, baseline, baseline.unit)

    positions = jax.ops.segment_max(jnp.abs(point), group_of, groups)
    search = jax.lax.fori_loop(0, _REACH_TRIALS, advance, ReachSearch.start(positions, eps))
    is_felt = (search.felt > 0) | (search.long < np.inf)
    return jnp.where(is_felt, search.step, 0)[group_of]


def _followed(draws: _Draws, lengths: Array, key: jax.Array) -> tuple[Array, Array]:
    """Follow one draw along a random segment. Return, for each output, the size of any jump and the range seen."""
    dtype = draws.x.dtype
    draw_key, direction_key = jax.random.split(key)
    seed = jax.random.key_data(draw_key)
    direction = lengths * jax.random.uniform(direction_key, lengths.shape, dtype, -1, 1)

    def bisect(carry: tuple[Array, Array], length: Array) -> tuple[tuple[Array, Array], Array]:
        left, seen = carry
        values = draws.along(direction, left + length * jnp.linspace(0, 1, 5, dtype=dtype), seed)
        second = jnp.abs(values[0:3:2] - 2 * values[1:4:2] + values[2:5:2])
        seen = jnp.maximum(seen, jnp.ptp(values, axis=0))
        half = jnp.argmax(jnp.max(second / jnp.where(seen > 0, seen, 1)[None], axis=1))
        rounding = _ROUNDINGS * jnp.finfo(dtype).eps * jnp.abs(values).max(axis=0)
        return (left + half.astype(dtype) * length / 2, seen), jnp.where(second[half] > rounding, second[half], 0)

    halvings = 0.5 ** jnp.arange(1, _BISECTIONS + 1, dtype=dtype)
    start = -halvings[1], jnp.zeros(draws.field.size, dtype)
    (_, seen), second = jax.lax.scan(bisect, start, halvings)
    is_steady = jnp.all(jnp.abs(second[-_STEADY:] - second[-1:]) < second[-1:] / 4, axis=0)
    return jnp.where(is_steady, second[-1], 0), jnp.where(jnp.isfinite(seen), seen, 0)


@full_precision()
def _any_jump(
    which: tuple[int, ...], segments: int, field: Field, x: Array, seed: Array, lengths: Array | None, width: int
) -> Array:
    """Say whether any of so many draws jumps, by more than rounding and a small part of the range of all."""
    draws = _Draws(field, x, which, width)
    stream = keys.wrap(keys.stream(seed, keys.Purpose.CONTINUITY))
    all_keys = jax.random.split(stream, segments + _REACH_DRAWS)
    if lengths is None:
        lengths = _REACHES * _reach(draws, jax.random.key_data(all_keys[segments:]))

    def bucket(largest: tuple[Array, Array], members: jax.Array) -> tuple[tuple[Array, Array], None]:
        jumps, ranges = jax.vmap(functools.partial(_followed, draws, lengths))(members)
        return (jnp.maximum(largest[0], jumps.max(axis=0)), jnp.maximum(largest[1], ranges.max(axis=0))), None

    zeros = jnp.zeros(field.size, x.dtype)
    (jump, whole_range), _ = jax.lax.scan(bucket, (zeros, zeros), all_keys[:segments].reshape(-1, width))

    # Far from the origin, one step of an input's floats is a sizeable part of the segment, and so of the range.
    stairs = _ROUNDINGS * jnp.finfo(x.dtype).eps * jnp.abs(draws.point) / jnp.where(lengths > 0, lengths, np.inf)
    return jnp.any(jump > jnp.maximum(_SMALLEST, stairs.max()) * whole_range)


def require_continuity(
    field: Field, x: Array, seed: Array, hardware: Hardware, remedy: str, which: tuple[int, ...] | None = None
) -> Array:
    """Refuse a sampler whose pathwise derivative is wrong, and otherwise return None.

    If only a trace can tell, the result is a traced flag that says whether it is wrong. Under a trace there are no
    draws to clear an indicator, so it is refused on sight.
    """
    needs = smoothness(field, x, which)
    if not (needs.forward or needs.reverse):
        raise TypeError(f"JAX cannot differentiate the sampler, which may call back to Python. {remedy}")
    if needs.unbiased:
        return None
    known = detach((field, x, seed))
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
    """Return 1 if the pathwise derivative in the moving leaves is right, and NaN if a trace finds a jump."""
    field, x = moving.at(moving.point)
    remedy = "Smooth the sampler, or use the default derivative of solve or estimate, which takes differences."
    jumps = require_continuity(field, x, seed, hardware, remedy, moving.which)
    if jumps is None:
        return jnp.ones((), x.dtype)
    return jnp.where(jumps, jnp.nan, 1).astype(x.dtype)
