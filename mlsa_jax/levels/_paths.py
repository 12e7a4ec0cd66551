"""Coupled paths: fine, coarse and antithetic, stepped together through one stream of noise.

The paths of a draw take different routes through the fine steps of each block. The fine path takes them in order, the
coarse path takes their sum as one step, and the antithetic path takes them in reverse.

A deep level adds up very many small changes, and rounding would soon exceed the difference between its paths. So a path
is kept as a base and a pending change. The steps of a round add to the pending change, which is small. Between rounds
it moves into the base, and what rounding leaves over stays pending, as in Kahan's summation.

The loops, from the outside in, are over the cells of the grid (`simulate`), the rounds of a cell (`Stepper.cross`) and
the steps of a round (`Stepper.advance`). "Kernels on a CPU" in docs/architecture.md has the reasons for their shape.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from .._jax.loops import repeat
from .._jax.tracing import shared
from .._jax.trees import PyTree, pytree, static
from .._sampling.keys import Words
from ._dynamics import Dynamics
from ._functionals import Tracker
from ._grid import Grid
from ._rounds import RoundNoise, Rounds, StepNoise
from ._state import add, kahan_fold, scale, zeros_like
from ._step import Path, change_over_step

T = TypeVar("T")
Count = int | jax.Array  # traced on the levels that share their code


class Route(enum.IntEnum):
    """The way that a path takes through a block's noise. It is also the path's position among those of a draw."""

    FINE = 0
    COARSE = 1
    ANTITHETIC = 2


class Carry(NamedTuple):
    """All the paths of a draw, which stand at base + pending. Both are packed as by `Stepper.packed`."""

    base: list[jax.Array]
    pending: list[jax.Array]


class Cell(NamedTuple):
    """A stretch of time that a path crosses in equal steps."""

    number: jax.Array  # its place along the path, which picks its noise
    start: jax.Array
    length: jax.Array


@pytree
@dataclasses.dataclass(frozen=True)
class Stepper:
    """Takes the paths of one draw through blocks of fine steps."""

    dynamics: Dynamics
    trackers: Sequence[Tracker]
    key: Words
    given_normals: jax.Array | None  # to use in place of the key's, with a row for each fine step
    routes: tuple[Route, ...] = static()  # one for each path
    rounds: Rounds = static()

    def _starts(self) -> list[Path]:
        """Return the paths at time 0."""
        x0 = self.dynamics.x0
        return [Path(x0, [tracker.start(x0) for tracker in self.trackers])] * len(self.routes)

    def origin(self) -> Carry:
        """Return the carry at time 0."""
        base = self.packed(self._starts())
        return Carry(base, zeros_like(base))

    def paths(self, carry: Carry) -> list[Path]:
        """Return where the paths of a carry stand."""
        return self.unpacked(add(carry.base, carry.pending))

    def packed(self, paths: list[Path]) -> list[jax.Array]:
        """Return the leaves of the paths, scalars first. If steps are light, two scalars travel as one complex number.

        One kernel then steps both, and what they share is made once.
        """
        leaves = jax.tree.leaves(paths)
        scalars = [leaf for leaf in leaves if leaf.ndim == 0]
        arrays = [leaf for leaf in leaves if leaf.ndim > 0]
        paired = len(scalars) // 2 * 2 if self.dynamics.is_light else 0
        pairs = [jax.lax.complex(scalars[i], scalars[i + 1]) for i in range(0, paired, 2)]
        return [*pairs, *scalars[paired:], *arrays]

    def unpacked(self, packed: list[jax.Array]) -> list[Path]:
        """Return the paths that were packed. They may have gained a first axis for the time."""
        like = self._starts()
        leaves = []
        for array in packed:
            leaves += [array.real, array.imag] if jnp.iscomplexobj(array) else [array]
        scalar_count = sum(leaf.ndim == 0 for leaf in jax.tree.leaves(like))
        scalars = iter(leaves[:scalar_count])
        arrays = iter(leaves[scalar_count:])
        return jax.tree.map(lambda leaf: next(scalars if leaf.ndim == 0 else arrays), like)

    def cross(self, carry: Carry, cell: Cell, blocks: Count) -> Carry:
        """Return the carry at the end of a cell, which the paths cross in so many blocks of equal steps."""
        dtype = self.dynamics.dtype
        rounds = self.rounds
        dt = cell.length / (jnp.asarray(blocks, dtype) * rounds.block)

        @functools.partial(jax.checkpoint, prevent_cse=False, static_argnums=0)
        def take_rounds(together: int, blocks_done: jax.Array, i: jax.Array, carry: Carry) -> Carry:
            """Take the i-th group of rounds after `blocks_done`. One kernel first makes the noise of all its steps."""
            first_block = blocks_done + i * together * rounds.unroll
            noise = self._noise(together).starting_at(cell.number * blocks + first_block)
            for j in range(together):
                t = cell.start + (first_block + j * rounds.unroll).astype(dtype) * rounds.block * dt
                carry = _round(self, noise[j * rounds.steps : (j + 1) * rounds.steps], t, dt, carry)
            return carry

        # Long groups take as much of the cell as they can, and single rounds take the rest.
        blocks_done: Count = 0
        for together in sorted({rounds.ahead, 1}, reverse=True):
            groups = (blocks - blocks_done) // (together * rounds.unroll)
            carry = _repeat(functools.partial(take_rounds, together, blocks_done), groups, carry)
            blocks_done += groups * together * rounds.unroll
        return carry

    def _noise(self, together: int) -> RoundNoise:
        """Return the source of the noise for so many rounds at a time."""
        return RoundNoise(
            rounds=dataclasses.replace(self.rounds, unroll=together * self.rounds.unroll),
            dynamics=self.dynamics,
            bridged=[tracker.rule.bridged for tracker in self.trackers],
            key=self.key,
            given_normals=self.given_normals,
        )

    def advance(
        self, bases: list[Path], pending: list[Path], noise: list[StepNoise], t: jax.Array, dt: jax.Array
    ) -> list[Path]:
        """Return each path's pending change after one round from the time t, given its fine steps' standard noise."""
        root_dt = jnp.sqrt(dt)
        parts = [StepNoise(scale(root_dt, step.w), step.exponentials) for step in noise]
        if self.dynamics.transition is not None:
            return self._follow_transitions(bases, pending, parts, t, dt)
        return [
            self._follow(base, change, _steps_along(route, parts, self.rounds.block), t, dt)
            for base, change, route in zip(bases, pending, self.routes, strict=True)
        ]

    def _follow(self, base: Path, pending: Path, steps: list[list[StepNoise]], t: jax.Array, dt: jax.Array) -> Path:
        """Return one path's pending change after these steps, each of which spans some fine steps of the length dt.

        Light steps are written out, to share a kernel. Heavy ones are a loop, to be compiled once.
        """
        length = len(steps[0]) * dt
        if self.dynamics.is_light:
            for j, parts in enumerate(steps):
                pending = _stepped(self, base, pending, t + j * length, length, parts)
            return pending

        def take_step(j: jax.Array, pending: Path) -> Path:
            """Take the j-th step."""
            parts = _select(j, steps)
            return _stepped(self, base, pending, t + j.astype(dt.dtype) * length, length, parts)

        return _repeat(take_step, len(steps), pending)

    def _follow_transitions(
        self, bases: list[Path], pending: list[Path], parts: list[StepNoise], t: jax.Array, dt: jax.Array
    ) -> list[Path]:
        """Return each path's pending change after one block that is driven by exact transitions.

        They are drawn from the fine path's states, and the coarse step gets their sum.
        """
        fine_base = bases[Route.FINE]
        block = self.rounds.block
        no_exponentials = parts[0].exponentials  # no bridged functional goes with a transition

        def take_fine_step(j: jax.Array, so_far: tuple[Path, PyTree]) -> tuple[Path, PyTree]:
            """Take the j-th fine step, and add its transition to those before."""
            change, total = so_far
            w = _select(j, parts).w
            now = t + j.astype(dt.dtype) * dt
            exact = self.dynamics.exact_change(now, dt, add(fine_base, change).state, w)
            change = _stepped(self, fine_base, change, now, dt, [StepNoise(exact, no_exponentials)])
            return change, add(total, exact)

        shapes = jax.eval_shape(self.dynamics.exact_change, t, dt, fine_base.state, parts[0].w)
        fine, total = _repeat(take_fine_step, block, (pending[Route.FINE], zeros_like(shapes)))
        if Route.COARSE not in self.routes:
            return [fine]
        summed = [StepNoise(total, no_exponentials)]
        return [fine, _stepped(self, bases[Route.COARSE], pending[Route.COARSE], t, block * dt, summed)]


def _steps_along(route: Route, parts: list[StepNoise], block: int) -> list[list[StepNoise]]:
    """Return the steps that a route takes through a round, each as the noise of the fine steps that it spans."""
    if route == Route.FINE:
        return [[part] for part in parts]
    blocks = [parts[i : i + block] for i in range(0, len(parts), block)]
    if route == Route.COARSE:
        return blocks
    return [[part] for each in blocks for part in reversed(each)]


def _select(index: jax.Array, options: Sequence[T]) -> T:
    """Return `options[index]`, for a traced index and pytrees of one structure."""
    return jax.tree.map(functools.partial(jax.lax.select_n, index), *options)


def _repeat(body: Callable[[jax.Array, T], T], times: Count, carry: T) -> T:
    """Apply `body(i, carry)` so many times, with no loop if that is known to be once."""
    if isinstance(times, int) and times == 1:
        return body(jnp.int32(0), carry)
    return repeat(body, times, carry)


@shared
def _stepped(
    stepper: Stepper, base: Path, pending: Path, t: jax.Array, dt: jax.Array, parts: Sequence[StepNoise]
) -> Path:
    """Return a path's pending change after one more step, from t to t + dt."""
    path = _fusible(add(base, pending))
    change = change_over_step(stepper.dynamics, stepper.trackers, path, t, dt, parts)
    return _fusible(add(pending, change))


def _fusible(path: Path) -> Path:
    """Return the same numbers, through an operation that rounds nothing.

    XLA ends a kernel at any sum that is needed both before and after a costly operation with two users, such as the
    square root in a Milstein step. It does not at the result of a unary operation.
    """

    def unchanged(leaf: jax.Array) -> jax.Array:
        """Round a leaf to its own precision."""
        own = jnp.finfo(leaf.dtype)
        return jax.lax.reduce_precision(leaf, own.nexp, own.nmant)

    return jax.tree.map(unchanged, path)


@shared
def _round(stepper: Stepper, noise: list[StepNoise], t: jax.Array, dt: jax.Array, carry: Carry) -> Carry:
    """Return the carry after one round from the time t, which starts by moving the pending changes into the base."""
    base, residue = kahan_fold(carry.base, carry.pending)
    pending = stepper.advance(stepper.unpacked(base), stepper.unpacked(residue), noise, t, dt)
    return Carry(base, stepper.packed(pending))


@shared
def simulate(stepper: Stepper, grid: Grid, times: jax.Array, level: Count) -> list[Path]:
    """Return the paths of one draw at the output times. If `times` is a vector, each leaf has a first axis for it."""
    starts, lengths = grid.cells(times)
    blocks = stepper.rounds.blocks(grid.per_cell, level)

    def cross_cell(carry: Carry, cell: Cell) -> tuple[Carry, list[jax.Array]]:
        """Cross a cell, and record the paths at its start. For its end, XLA would take the last steps twice."""
        return stepper.cross(carry, cell, blocks), add(carry.base, carry.pending)

    if len(starts) == 1:
        carry, _ = cross_cell(stepper.origin(), Cell(jnp.int32(0), starts[0], lengths[0]))
        at_end = stepper.paths(carry)
        return jax.tree.map(lambda leaf: leaf[None], at_end) if times.ndim else at_end

    cells = Cell(jnp.arange(len(starts), dtype=jnp.int32), starts, lengths)
    carry, at_cell_starts = jax.lax.scan(cross_cell, stepper.origin(), cells)
    at_end = stepper.paths(carry)
    return jax.tree.map(grid.at_times, stepper.unpacked(at_cell_starts), at_end) if times.ndim else at_end
