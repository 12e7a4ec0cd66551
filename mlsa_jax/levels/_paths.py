"""Coupled paths: fine, coarse and antithetic, stepped together through one stream of noise."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.loops import repeat
from .._jax.tracing import shared
from .._jax.trees import pytree, static
from . import _noise
from ._dynamics import FEW, Dynamics, Noise, PyTree, add, dot, scale
from ._functionals import Segment, Tracker
from ._grid import Grid

_EXPONENTIALS = 1 << 31  # where their counters start, far from the normals'

FINE, COARSE, ANTITHETIC = range(3)  # the routes through a block's noise

Carry = tuple[list[jax.Array], list[jax.Array]]  # packed paths, as a base and the change that is still to be added
Path = tuple[PyTree, list[jax.Array]]  # the state, and the running functionals
Part = tuple[Noise, list[Any]]  # a fine step's noise, and for each bridged functional an exponential


@pytree
@dataclasses.dataclass(frozen=True)
class Stepper:
    """Takes the paths of one draw through blocks of fine steps. On a coupled level a block is one coarse step."""

    dynamics: Dynamics
    trackers: Sequence[Tracker]
    key: _noise.Words
    given: jax.Array | None  # normals to use in place of the key's, one row for each fine step
    routes: tuple[int, ...] = static()  # one for each path
    is_coupled: bool = static()  # whether the level is past the first
    block: int = static()
    unroll: int = static()  # the blocks in one round of the loop
    fused: bool = static()  # whether the kernel that takes the steps also makes their normals
    ahead: int = static(default=1)  # rounds that a long path takes as one

    def start(self) -> list[Path]:
        x0 = self.dynamics.x0
        return [(x0, [each.rule.start(each.observe(x0)) for each in self.trackers])] * len(self.routes)

    def packed(self, paths: list[Path]) -> list[jax.Array]:
        """Two numbers at a time as one complex number: one kernel then steps both, with what they share made once."""
        leaves = jax.tree.leaves(paths)
        numbers, arrays = [a for a in leaves if not a.ndim], [a for a in leaves if a.ndim]
        paired = len(numbers) // 2 * 2 if self.dynamics.is_light else 0
        return [*map(jax.lax.complex, numbers[:paired:2], numbers[1:paired:2]), *numbers[paired:], *arrays]

    def unpacked(self, packed: list[jax.Array]) -> list[Path]:
        like = self.start()
        leaves = [half for a in packed for half in ((a.real, a.imag) if jnp.iscomplexobj(a) else [a])]
        count = sum(not a.ndim for a in jax.tree.leaves(like))
        numbers, arrays = iter(leaves[:count]), iter(leaves[count:])
        return jax.tree.map(lambda a: next(arrays if a.ndim else numbers), like)

    def origin(self) -> Carry:
        return (base := self.packed(self.start())), jax.tree.map(jnp.zeros_like, base)

    def paths(self, carry: Carry) -> list[Path]:
        return self.unpacked(add(*carry))

    def blocks(self, steps: int, level: Any) -> Any:
        """In a cell that has so many steps on level 1."""
        return steps * self.block ** (level - 2) if self.is_coupled else steps // self.block

    def cross(self, carry: Carry, number: jax.Array, start: jax.Array, length: jax.Array, blocks: Any) -> Carry:
        """Through the cell with that number, in equal steps."""
        dtype, done = self.dynamics.dtype, 0
        dt = length / (jnp.asarray(blocks, dtype) * self.block)

        @functools.partial(jax.checkpoint, prevent_cse=False, static_argnums=0)
        def rounds(count: int, done: Any, i: Any, carry: Carry) -> Carry:
            """So many rounds. For several, one kernel first makes the noise of all their steps side by side."""
            first, steps = done + i * count * self.unroll, self.unroll * self.block
            noise = dataclasses.replace(self, unroll=count * self.unroll).noise(number * blocks + first)
            for j in range(count):
                t = start + (first + j * self.unroll).astype(dtype) * self.block * dt
                carry = _round(self, noise[j * steps : (j + 1) * steps], t, dt, *carry)
            return carry

        for count in sorted({self.ahead, 1}, reverse=True):
            times = (blocks - done) // (count * self.unroll)
            carry = _repeat(functools.partial(rounds, count, done), times, carry)
            done += times * count * self.unroll
        return carry

    def _normals(self, first: Any) -> list[Noise]:
        """For each fine step of the round that starts with the block `first`, its standard normals."""
        motions, dtype = self.dynamics.motions, self.dynamics.dtype
        if self.given is not None:
            rows = jax.lax.dynamic_slice_in_dim(self.given, first * self.block, self.unroll * self.block)
            return [list(row) if motions <= FEW else row for row in rows]
        pairs, light = (self.block * motions + 1) // 2, self.dynamics.is_light
        counters = tuple((pair, block) for block in range(self.unroll) for pair in range(pairs))
        make = _noise.stored_pairs if light else _noise.stored_apart
        halves = lambda made: (made[0].real, made[0].imag) if light else made
        flats: Any
        if motions > FEW:
            blocks, numbers = np.indices((self.unroll, pairs), np.uint32)
            words = lambda: _noise.threefry(self.key, numbers, first.astype(np.uint32) + blocks)
            flats = jnp.concatenate(halves(make(words, dtype)), axis=1)
        else:
            if self.fused:
                found = [_noise.normal_pair(_noise.threefry(self.key, i, first + j), dtype) for i, j in counters]
            else:
                found = list(map(halves, _noise.table(make, dtype, counters, self.key, first)))
            flats = [[z for two in found[i : i + pairs] for z in two] for i in range(0, len(found), pairs)]
        return [flat[j * motions : (j + 1) * motions] for flat in flats for j in range(self.block)]

    def _exponentials(self, first: Any) -> list[list[Any]]:
        """The same for the functionals: one for each, or None if it needs none."""
        count, bridged = len(self.trackers), [i for i, each in enumerate(self.trackers) if each.rule.bridged]
        steps = list(np.ndindex(self.unroll, self.block))
        counters = tuple((_EXPONENTIALS + j * count + i, block) for block, j in steps for i in bridged)
        made = (
            _noise.table(_noise.stored_exponentials, self.dynamics.dtype, counters, self.key, first) if bridged else []
        )
        found = iter(made)
        return [[next(found)[0] if i in bridged else None for i in range(count)] for _ in steps]

    def step(self, path: Path, t: Any, dt: Any, parts: Sequence[Part]) -> Path:
        """The path's change over one step, whose noise comes in one part or in the parts of the finer path."""
        (x, values), w = path, add(*(part for part, _ in parts))
        dx = self.dynamics.increment(t, dt, x, w)
        # Interpolating a coarse step keeps the law of one bridged functional, but not the joint law of two.
        alone = sum(each.rule.bridged for each in self.trackers) == 1
        changes = []
        for i, (each, value) in enumerate(zip(self.trackers, values, strict=True)):
            first, last = each.observe(x), each.observe(add(x, dx))
            if not each.rule.bridged:
                changes.append(each.rule.change(value, Segment(first, last, dt), each.barrier))
                continue
            loadings, pieces = self.dynamics.loadings(each.observe, t, x, w), len(parts) if alone else 1
            slope, left, change = last - first - dot(loadings, w), first, jnp.zeros_like(value)
            for j, (part, exponentials) in enumerate(parts[:pieces], 1):
                right = last if j == pieces else left + slope / pieces + dot(loadings, part)
                segment = Segment(left, right, dt / pieces, dot(loadings, loadings) * dt / pieces, exponentials[i])
                left, change = right, change + each.rule.change(value + change, segment, each.barrier)
            changes.append(change)
        return dx, changes

    def noise(self, first: Any) -> list[Part]:
        """For each fine step of the round that starts with the block `first`, of unit size."""
        return list(zip(self._normals(first), self._exponentials(first), strict=True))

    def advance(self, base: list[Path], moved: list[Path], noise: list[Part], t: Any, dt: Any) -> list[Path]:
        """One round. The paths are at base + moved: small changes add up in `moved`, where rounding loses little."""
        root = jnp.sqrt(dt)
        parts = [(scale(root, z), e) for z, e in noise]
        if self.dynamics.transition is not None:
            return self._drive(base, moved, parts, t, dt)
        blocks = [parts[i : i + self.block] for i in range(0, len(parts), self.block)]
        routes = [[[part] for part in parts], blocks, [[part] for block in blocks for part in reversed(block)]]
        return [self._follow(a, b, routes[i], t, dt) for a, b, i in zip(base, moved, self.routes, strict=True)]

    def _drive(self, base: list[Path], moved: list[Path], parts: list[Part], t: Any, dt: Any) -> list[Path]:
        """One block, driven by exact transitions from the fine path's states. The coarse step gets their sum."""
        none = parts[0][1]

        def step(j: Any, carry: tuple[Path, PyTree]) -> tuple[Path, PyTree]:
            (w, _), now = jax.tree.map(functools.partial(jax.lax.select_n, j), *parts), t + j.astype(dt.dtype) * dt
            driver = self.dynamics.driver(now, dt, add(base[0], carry[0])[0], w)
            return _stepped(self, base[0], carry[0], now, dt, [(driver, none)]), add(carry[1], driver)

        like = jax.eval_shape(self.dynamics.driver, t, dt, base[0][0], parts[0][0])
        fine, total = _repeat(step, self.block, (moved[0], jax.tree.map(jnp.zeros_like, like)))
        coarse = zip(base[1:], moved[1:], strict=True)
        return [fine, *(_stepped(self, *path, t, self.block * dt, [(total, none)]) for path in coarse)]

    def _follow(self, origin: Path, change: Path, route: list[list[Part]], t: Any, dt: Any) -> Path:
        """Light steps are written out, to share a kernel. Heavy ones are a loop, to be compiled once."""
        length = len(route[0]) * dt
        if self.dynamics.is_light:
            for j, parts in enumerate(route):
                change = _stepped(self, origin, change, t + j * length, length, parts)
            return change

        def step(j: Any, change: Path) -> Path:
            parts = jax.tree.map(functools.partial(jax.lax.select_n, j), *route)
            return _stepped(self, origin, change, t + j.astype(dt.dtype) * length, length, parts)

        return _repeat(step, len(route), change)


@shared
def _stepped(stepper: Stepper, origin: Path, change: Path, t: Any, dt: Any, parts: Sequence[Part]) -> Path:
    return _fusible(add(change, stepper.step(_fusible(add(origin, change)), t, dt, parts)))


def _fusible(path: Path) -> Path:
    """The same numbers, through an operation that rounds nothing.

    XLA ends a kernel at any sum that is needed both before and after a costly operation with two users, such as the
    square root in a Milstein step. It does not at the result of a unary operation.
    """
    same = lambda leaf: jax.lax.reduce_precision(leaf, jnp.finfo(leaf.dtype).nexp, jnp.finfo(leaf.dtype).nmant)
    return jax.tree.map(same, path)


@shared
def _round(stepper: Stepper, noise: list[Part], t: Any, dt: Any, old: Any, pending: Any) -> Carry:
    base = add(old, pending)
    moved = jax.tree.map(lambda change, new, old: change - (new - old), pending, base, old)  # Kahan's residue
    return base, stepper.packed(stepper.advance(stepper.unpacked(base), stepper.unpacked(moved), noise, t, dt))


@shared
def simulate(stepper: Stepper, grid: Grid, times: jax.Array, level: Any) -> list[Path]:
    """The paths at the times. The level may be traced."""
    (starts, lengths), blocks = grid.cells(times), stepper.blocks(grid.per_cell, level)
    # The paths at a cell's start are at hand. For those at its end, XLA would take the last steps twice.
    cell = lambda carry, where: (stepper.cross(carry, where[0], where[1], where[2], blocks), add(*carry))
    if len(starts) == 1:
        carry, before = cell(stepper.origin(), (jnp.int32(0), starts[0], lengths[0]))[0], None
    else:
        where = jnp.arange(len(starts), dtype=jnp.int32), starts, lengths
        carry, before = jax.lax.scan(cell, stepper.origin(), where)
    last = stepper.paths(carry)
    if before is None or not times.ndim:
        return jax.tree.map(lambda leaf: leaf[None] if times.ndim else leaf, last)
    return jax.tree.map(grid.at_times, stepper.unpacked(before), last)


def _repeat(body: Callable[[Any, Any], Any], times: Any, carry: Any) -> Any:
    return body(jnp.int32(0), carry) if isinstance(times, int) and times == 1 else repeat(body, times, carry)
