"""Coupled paths: fine, coarse and antithetic, stepped together through one stream of noise."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import _noise
from ._dynamics import FEW, Dynamics, Noise, PyTree, add, dot, scale
from ._functionals import Functional, Segment

_EXPONENTIALS = 1 << 31  # where their counters start, far from the normals'

Path = tuple[PyTree, list[jax.Array]]  # the state, and the running functionals


@dataclasses.dataclass(frozen=True)
class Stepper:
    """Takes the paths of one draw through a block of fine steps, which on a coupled level is one coarse step."""

    dynamics: Dynamics
    functionals: Sequence[Functional]
    inputs: tuple[Any, ...]  # theta and the problem's args
    key: _noise.Words
    block: int
    paths: int  # 1: fine; 2: and coarse; 3: and antithetic
    given: jax.Array | None = None  # normals to use in place of the key's, one row for each fine step

    def start(self) -> list[Path]:
        x0 = self.dynamics.x0
        return [(x0, [each.start(each.observe(x0)) for each in self.functionals])] * self.paths

    def normals(self, index: Any) -> list[Noise]:
        """For each fine step of a block, its standard normals."""
        motions, dtype = self.dynamics.motions, self.dynamics.dtype
        if self.given is not None:
            rows = jax.lax.dynamic_slice_in_dim(self.given, index * self.block, self.block)
            return [list(row) if motions <= FEW else row for row in rows]
        pair = lambda number: _noise.normal_pair(_noise.threefry(self.key, number, index), dtype)
        pairs = (self.block * motions + 1) // 2
        flat: Any
        if motions <= FEW:
            flat = [normal for number in range(pairs) for normal in pair(number)]
        else:
            flat = jnp.concatenate(pair(np.arange(pairs, dtype=np.uint32)))
        return [flat[j * motions : (j + 1) * motions] for j in range(self.block)]

    def _exponentials(self, index: Any, j: int) -> list[jax.Array]:
        count = len(self.functionals)
        words = [_noise.threefry(self.key, np.uint32(_EXPONENTIALS + j * count + i), index)[0] for i in range(count)]
        return [_noise.exponential(word, self.dynamics.dtype) for word in words]

    def _step(self, path: Path, t: Any, dt: Any, parts: Sequence[tuple[Noise, list[jax.Array]]]) -> Path:
        """The path's change over one step, whose noise comes in one part or in the parts of the finer path."""
        (x, values), w = path, add(*(part for part, _ in parts))
        dx = self.dynamics.increment(t, dt, x, w)
        # Interpolating a coarse step keeps the law of one bridged functional, but not the joint law of two.
        alone = sum(each.bridged for each in self.functionals) == 1
        changes = []
        for i, (each, value) in enumerate(zip(self.functionals, values, strict=True)):
            first, last = each.observe(x), each.observe(add(x, dx))
            loadings = self.dynamics.loadings(each.observe, t, x, w) if each.bridged else scale(0, w)
            pieces = len(parts) if each.bridged and alone else 1
            slope, left, change = last - first - dot(loadings, w), first, jnp.zeros_like(value)
            for j, (part, exponentials) in enumerate(parts[:pieces], 1):
                right = last if j == pieces else left + slope / pieces + dot(loadings, part)
                segment = Segment(left, right, dt / pieces, dot(loadings, loadings) * dt / pieces, exponentials[i])
                left, change = right, change + each.change(value + change, segment, self.inputs)
            changes.append(change)
        return dx, changes

    def advance(
        self, base: list[Path], moved: list[Path], index: Any, t: Any, dt: Any, normals: list[Noise]
    ) -> list[Path]:
        """The paths are at base + moved. Small changes add up in `moved`, where rounding loses little of them."""
        parts = [(scale(jnp.sqrt(dt), z), self._exponentials(index, j)) for j, z in enumerate(normals)]
        routes = [[[part] for part in parts], [parts], [[part] for part in reversed(parts)]]
        result = []
        for origin, change, route in zip(base, moved, routes, strict=False):
            for j, step in enumerate(route):
                here = _fusible(add(origin, change))
                change = _fusible(add(change, self._step(here, t + j * dt, len(step) * dt, step)))
            result.append(change)
        return result


def _fusible(path: Path) -> Path:
    """The same numbers, through an operation that rounds nothing.

    XLA ends a kernel at any sum that is needed both before and after a costly operation with two users, such as the
    square root in a Milstein step. It does not at the result of a unary operation.
    """
    same = lambda leaf: jax.lax.reduce_precision(leaf, jnp.finfo(leaf.dtype).nexp, jnp.finfo(leaf.dtype).nmant)
    return jax.tree.map(same, path)


def _packed(paths: list[Path]) -> list[Path]:
    """Fine and coarse as one complex number. XLA would make the noise twice for two outputs of one kernel."""
    return paths if len(paths) == 1 else [jax.tree.map(jax.lax.complex, *paths[:2]), *paths[2:]]


def _unpacked(packed: list[Path], paths: int) -> list[Path]:
    return packed if paths == 1 else [jax.tree.map(part, packed[0]) for part in (jnp.real, jnp.imag)] + packed[1:]


def simulate(stepper: Stepper, starts: jax.Array, lengths: jax.Array, blocks: Any, unroll: int) -> list[Path]:
    """The paths at the end of each cell, which holds `blocks` blocks. That number may be traced."""
    base = _packed(stepper.start())
    dtype = stepper.dynamics.dtype
    # With several outputs, XLA repeats the generator for each. Noise that is carried from the round before is stored.
    stored = len(jax.tree.leaves(base)) > 1 or stepper.dynamics.motions > 1
    normals = lambda first: [stepper.normals(first + j) for j in range(unroll)]

    def cell(carry: Any, where: tuple[jax.Array, ...]) -> tuple[Any, list[Path]]:
        number, start, length = where
        dt = length / (jnp.asarray(blocks, dtype) * stepper.block)

        @jax.checkpoint
        def round_(i: Any, carry: Any) -> Any:
            old, pending, ahead = carry
            base = add(old, pending)
            moved = jax.tree.map(lambda change, new, old: change - (new - old), pending, base, old)  # Kahan's residue
            paths, moved, first = _unpacked(base, stepper.paths), _unpacked(moved, stepper.paths), i * unroll
            for j, z in enumerate(ahead if stored else normals(number * blocks + first)):
                t = start + jnp.asarray(first + j, dtype) * stepper.block * dt
                moved = stepper.advance(paths, moved, number * blocks + first + j, t, dt, z)
            return base, _packed(moved), normals(number * blocks + first + unroll) if stored else None

        carry = _repeat(round_, blocks // unroll, carry)
        return carry, add(carry[0], carry[1])

    carry = base, jax.tree.map(jnp.zeros_like, base), normals(0) if stored else None
    if len(starts) == 1:
        ends = jax.tree.map(lambda leaf: leaf[None], cell(carry, (jnp.int32(0), starts[0], lengths[0]))[1])
    else:
        ends = jax.lax.scan(cell, carry, (jnp.arange(len(starts), dtype=jnp.int32), starts, lengths))[1]
    return _unpacked(ends, stepper.paths)


def _repeat(body: Callable[[Any, Any], Any], times: Any, carry: Any) -> Any:
    if not isinstance(times, int):
        return jax.lax.fori_loop(jnp.int32(0), times, body, carry)
    if times == 1:
        return body(jnp.int32(0), carry)
    counted = lambda state, _: ((state[0] + 1, body(*state)), None)
    return jax.lax.scan(counted, (jnp.int32(0), carry), length=times)[0][1]
