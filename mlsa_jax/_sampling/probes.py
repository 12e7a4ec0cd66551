"""Derivatives of a field's mean: by autodiff, or by differences with common random numbers where draws jump."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._hardware import cores
from .._hardware.hardware import Hardware, launch
from .._jax import caches, memory
from .._jax.rules import substitute
from .._jax.trees import Array, PyTree, is_staging, is_traced, matmul, namespace
from . import compiling, counts
from .buckets import buckets_for, has_large_arrays
from .estimator import Draws, level_moments, total
from .field import Field, Hierarchy
from .moments import Moments
from .replicates import REPLICATES
from .smoothness import smoothness

_RUNGS = 2 * REPLICATES
_LADDER_SHARE = 0.5  # of a Jacobian's draws, that the search for its spacing takes besides


def for_rows(key: jax.Array, room: int, function: Callable[[Array], Array], rows: Array) -> Array:
    """With the rows as the first axis, the draws of a bucket still fill the vector lanes.

    A bucket of one draw cannot be narrowed, so if that needs too much room, its rows take turns.
    """

    def in_turns(at_once: int) -> Array:
        return jax.vmap(function)(rows) if at_once == len(rows) else jax.lax.map(function, rows, batch_size=at_once)

    return memory.fitted(in_turns, len(rows), room) if key.size == 1 else in_turns(len(rows))


@dataclasses.dataclass(frozen=True)
class Probe:
    which: tuple[int, ...] | None
    room: int  # bytes
    apart: bool = False  # whether the two ends of the differences are wanted, one after the other

    def __call__(self, x: Array, key: jax.Array, level: Any, data: Any) -> Array:
        return jnp.moveaxis(self.by_row(x, key, level, data), 0, -2).reshape(*key.shape, -1)

    def by_row(self, x: Array, key: jax.Array, level: Any, data: Any) -> Array:
        field, ahead, behind = data
        leaves, treedef = jax.tree.flatten((field, x))

        def draw(point: Array) -> Array:
            moved, y = treedef.unflatten(substitute(leaves, self.which, point)) if self.which else (field, point)
            return moved(y, key, level)

        of_rows = functools.partial(for_rows, key, self.room)
        if behind is not None:
            both = of_rows(draw, jnp.concatenate([ahead, behind]))
            return both if self.apart else both[: len(ahead)] - both[len(ahead) :]
        point = jnp.concatenate([leaves[i].ravel().astype(x.dtype) for i in self.which]) if self.which else x
        along = lambda direction: jax.jvp(draw, (point,), (direction,))[1]
        return along(ahead[0])[None] if len(ahead) == 1 else of_rows(along, ahead)


def probed(field: Field, room: int, ahead: Array, behind: Array = None, which: tuple[int, ...] | None = None) -> Field:
    """The field whose draw is F(ahead[j]) - F(behind[j]) for each j, or with no `behind`, the slope along ahead[j].

    The rows run over the leaves of (field, x) that are numbered in `which`, by default x alone.
    """
    return field.derived(Probe(which, room), (field, ahead, behind), len(ahead) * field.size, work=2 * len(ahead))


def _spacing(found: tuple[Array, ...], point: Array) -> Array:
    """Lepski's rule: the widest spacing whose slope agrees with those of all narrower ones. The arrays are by rung."""
    spacings, slopes, errors = found
    rungs = np.arange(len(spacings))
    below = (rungs[None, :] > rungs[:, None])[..., None, None]
    # A narrow rung may see no jump at all, and so no error: it is at least as noisy as the rungs above it.
    noise = jax.lax.cummax(jnp.where(below, errors[None], 0), axis=1)
    rounding = 4 * jnp.finfo(point.dtype).eps * jnp.maximum(jnp.abs(point), 1)[None] / spacings
    allowed = 3 * noise + 0.01 * jnp.abs(slopes)[None] + rounding[None, :, :, None] * jnp.abs(slopes)[:, None]
    agrees = ~jnp.any(below & (jnp.abs(slopes[:, None] - slopes[None]) > allowed), axis=(1, 3))
    widest = jnp.argmax(agrees & jnp.all(jnp.isfinite(slopes), axis=2), axis=0)
    return jnp.take_along_axis(spacings, widest[None], axis=0)[0] / 3  # the estimate has more draws than the ladder


def _summed(levels: Array) -> Array:
    """Replicates of a derivative's levels, added up. A later level counts only as far as it stands out of its noise.

    A derivative's levels may have a variance that grows, where the function's falls, and their draws follow the latter.
    """
    mean, variance = levels.mean(axis=0), levels.var(axis=0, ddof=1) / len(levels)
    weights = jnp.where(mean**2 > 4 * variance, 1 - 4 * variance / mean**2, variance == 0).at[0].set(1)
    return jnp.sum(weights[None] * levels, axis=1)


class Probing(NamedTuple):
    """The Jacobian of f in the leaves `which` of (field, x). The replicates share `draws`, a float for each level."""

    field: Field
    x: Array
    which: tuple[int, ...]
    draws: Array
    stream: Array
    hardware: Hardware

    @property
    def point(self) -> Array:
        leaves = jax.tree.leaves((self.field, self.x))
        return jnp.concatenate([leaves[i].ravel().astype(self.x.dtype) for i in self.which])

    @property
    def moves_x(self) -> bool:
        return len(jax.tree.leaves(self.field)) in self.which

    def measure(self, ahead: Array, behind: Array, n: Array, share: Array) -> Moments:
        probe, top = probed(self.field, self.hardware.room, ahead, behind, self.which), len(self.draws)
        taken = Draws.of(self.stream, n, counts.from_number(jnp.ceil(self.draws * share)))
        buckets = buckets_for(probe, top, self.hardware).up_to(top)
        return level_moments(buckets, probe, self.x, taken, Moments.empty(top, probe.size, False, self.x.dtype))

    def each(self, function: Callable[..., PyTree], steps: Array, *more: PyTree) -> PyTree:
        """`function(self, n, *more)` for each of the steps, stacked. An eager call shares them among the cores."""
        if is_traced((self, steps, more)) or is_staging():
            return _mapped(function, self, steps, *more)
        devices, hosts = self.hardware.devices, self.hardware.hosts
        options = compiling.options(devices, large_arrays=has_large_arrays(self.field))
        threads = cores.usable(devices, self.field.hierarchy.calls_back)
        calls = steps[:, None] if threads > 1 else steps[None]

        def compiled(hardware: Hardware) -> compiling.Compiled:
            return compiling.Compiled(_mapped, (function, self._replace(hardware=hardware)), (calls[0], *more), options)

        def run(call: compiling.Compiled) -> PyTree:
            results = cores.in_order(lambda n: functools.partial(compiling.to_host, call(n, *more)), calls, threads)
            return jax.tree.map(lambda *parts: np.concatenate(parts), *results)

        with hosts.together():
            return hosts.aligned(launch(compiled, run, self.hardware))


def _mapped(function: Callable[..., PyTree], probing: Probing, steps: Array, *more: PyTree) -> PyTree:
    if len(steps) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(probing, steps[0], *more))
    return jax.lax.map(lambda n: function(probing, n, *more), steps)


def _by_autodiff(probing: Probing, n: Array) -> Array:
    size = probing.point.size
    levels = probing.measure(jnp.eye(size, dtype=probing.x.dtype), None, n, 1 / REPLICATES).mean
    return levels.reshape(-1, size, probing.field.size)


def _by_differences(probing: Probing, n: Array, found: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array, Array]:
    """The first steps climb down a ladder of spacings, and give a rung each. The rest use what those `found`."""
    field, x, point = probing.field, probing.x, probing.point
    size, climbing = point.size, n < _RUNGS

    def inside(points: Array) -> Array:
        own = points[:, size - x.size :]
        return points.at[:, size - x.size :].set(jax.vmap(field.domain)(own)) if probing.moves_x else points

    widest, narrowest = jnp.maximum(jnp.abs(point), 1), 1e-3 * jnp.where(point == 0, 1, jnp.abs(point))
    rung = widest * (narrowest / widest) ** (n.astype(x.dtype) / (_RUNGS - 1))
    spacing = jnp.where(climbing, rung, _spacing(found, point))
    ahead, behind = (inside(point[None] + sign * jnp.diag(spacing)) for sign in (1, -1))
    moments = probing.measure(ahead, behind, n, jnp.where(climbing, _LADDER_SHARE / _RUNGS, 1 / REPLICATES))
    length = jnp.maximum(jnp.linalg.norm(ahead - behind, axis=1, keepdims=True), jnp.finfo(x.dtype).tiny ** 0.5)
    error = jnp.sqrt(jnp.sum(moments.square / jnp.maximum(moments.count, 1)[:, None] ** 2, axis=0))
    slope, error = (a.reshape(size, field.size) / length for a in (total(moments), error))
    new = jnp.minimum(spacing, length[:, 0]), slope, jnp.nan_to_num(error, posinf=0)
    return new, moments.mean.reshape(-1, size, field.size) / length[None], (ahead - behind) / length


@caches.jit
def _matrices(levels: Array, directions: Array) -> Array:
    """From slopes by replicate, level and input, along `directions` where a projection has bent those."""
    slopes = _summed(levels)
    return (slopes if directions is None else matmul(jnp.linalg.pinv(directions, rtol=1e-3)[None], slopes)).swapaxes(
        1, 2
    )


def jacobians(
    field: Field,
    x: Array,
    which: tuple[int, ...],
    draws: Array,
    stream: Array,
    hardware: Hardware,
    smooth: bool = False,
) -> Array:
    """`REPLICATES` estimates of the Jacobian of f in the leaves `which` of (field, x). Traceable.

    They share `draws`, a float for each level. `smooth` vouches for autodiff where the sampler's code leaves doubt.
    """
    probing, needs = Probing(field, x, which, draws, stream, hardware), smoothness(field, x, which)
    steps = np.arange(_RUNGS + REPLICATES, dtype=np.int32).reshape(-1, REPLICATES)
    if needs.forward and (smooth or needs.certain):
        return _matrices(probing.each(_by_autodiff, steps[0]), None)

    def round_(state: tuple[Any, ...], steps: Array) -> tuple[tuple[Any, ...], None]:
        new, levels, directions = probing.each(_by_differences, steps, state[0])
        found = tuple(
            namespace(old, rows).concatenate([old[len(rows) :], rows]) for old, rows in zip(state[0], new, strict=True)
        )
        return (found, levels, directions[-1]), None

    size = sum(np.size(leaf) for i, leaf in enumerate(jax.tree.leaves((field, x))) if i in which)
    blank = lambda *shape: np.ones(shape, x.dtype)
    ladder = blank(_RUNGS, size), blank(_RUNGS, size, field.size), blank(_RUNGS, size, field.size)
    state = ladder, blank(REPLICATES, len(draws), size, field.size), blank(size, size)
    if is_traced(probing) or is_staging():
        state = jax.lax.scan(round_, state, steps)[0]
    else:
        state = functools.reduce(lambda state, steps: round_(state, steps)[0], steps, state)
    return _matrices(state[1], state[2] if probing.moves_x and not field.domain.is_box else None)


def draws_of_jacobians(field: Field, x: Array, draws: np.ndarray) -> np.ndarray:
    """Return the draws of each level that `jacobians` makes for the Jacobian in x, when it is given these to share."""
    of_replicates = REPLICATES * np.ceil(draws / REPLICATES)
    needs = smoothness(field, x)
    if needs.forward and needs.certain:
        return x.size * of_replicates
    of_ladder = _RUNGS * np.ceil(draws * _LADDER_SHARE / _RUNGS)
    return 2 * x.size * (of_ladder + of_replicates)


def probe_draws(draws: Array, hierarchy: Hierarchy, share: Array, least: float) -> Array:
    """Draws for a Jacobian, from a run's own. A derivative's levels fall more slowly, and thin ones add noise."""
    xp = namespace(draws, share)
    costs, points = hierarchy.point_costs, hierarchy.points[: len(draws)].astype(draws.dtype)
    draws, relative = draws * points, (costs[0] / costs[: len(draws)]).astype(draws.dtype)  # `least` is in points
    first = xp.maximum(share * draws[0], least)
    wanted = xp.maximum(draws * first / xp.maximum(draws[0], 1), first * relative / 8)
    needed = (np.arange(len(draws)) < 2) | (len(draws) == len(costs))
    enough = xp.maximum(wanted / points, 2 * REPLICATES)
    return xp.where(draws > 0, xp.where(needed | (wanted >= REPLICATES), enough, 0), 0)
