"""One level as compiled code of its own, for a host that learns only as it goes which levels it needs.

A level's kernel does nothing but draw, and code that all levels share takes the moments. So a new level costs no more
than plain JAX would take to compile it.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._problem.replicates import REPLICATES
from .._problem.trees import Array, matmul
from . import compiling, counts
from .buckets import buffer_for, has_large_arrays, width_for
from .compiling import Compiled
from .cores import Later
from .devices import BY_DEVICE, BY_DRAW, WHOLE, are_local, blocks, met, on_each, sharding
from .estimator import run_buckets
from .field import Field
from .keys import moved_on
from .moments import NARROW, Moments, about_first
from .probes import Probe, probed

PIECE = 2.0**29  # operations in one call of a level: about ten milliseconds of one core

Inputs = tuple[Array, Array, Array]
"""x; and for changes of the field in place of its values, the `ahead` and `behind` of `probed`."""


class Piece(NamedTuple):
    """The draws first + low ... first + high - 1 of a level, for one call. Each array has an entry for each device.

    A Jacobian's replicates are often short, so a piece may hold the same draws of several steps, `stride` rows apart.
    """

    level: Array
    seeds: Array  # of each step, moved on to the draw `first`
    low: Array
    high: Array
    steps: Array
    stride: Array

    @classmethod
    def blank(cls, devices: Any, most_steps: int = 1) -> "Piece":
        zeros = np.zeros(len(devices or [None]), np.int32)
        return cls(zeros, np.zeros((len(zeros), most_steps, 2), np.uint32), zeros, zeros, zeros, zeros)

    def tables(self, draws: jax.Array, devices: Any) -> list[np.ndarray]:
        """The draws of each device that has some, on the host, by step, row of `ahead`, draw and output."""
        steps, stride = int(self.steps[0]), int(self.stride[0])
        return [
            block[:, : steps * stride].reshape(len(block), steps, stride, -1)[:, :, low:high].swapaxes(0, 1)
            for block, low, high in zip(blocks(draws, devices), self.low, self.high, strict=True)
            if low < high
        ]


def draw_level(field: Field, width: int, rows: int, devices: Any, inputs: Inputs, piece: Piece) -> Array:
    """The draws of a piece, by row of `ahead`, draw and output."""

    def local(field: Field, inputs: Inputs, piece: Piece) -> Array:
        (x, ahead, behind), own = inputs, Piece(*(jax.lax.squeeze(each, [0]) for each in piece))

        def store(array: Array, keys: jax.Array, used: Array, offset: Array) -> Array:
            if ahead is None:
                draws = field(x, keys, own.level)[None]
            else:
                draws = Probe(None).by_row(x, keys, own.level, (field, ahead, behind))
            return jax.lax.dynamic_update_slice_in_dim(array, draws, offset, 1, allow_negative_indices=False)

        empty = jnp.zeros((1 if ahead is None else len(ahead), rows, field.size), x.dtype)
        seeds, repeats = (own.seeds[0], None) if ahead is None else (own.seeds, (own.steps, own.stride))
        return run_buckets(store, width, empty, seeds, own.low, own.high, repeats)

    return (on_each(devices, local, (WHOLE, WHOLE, BY_DEVICE), BY_DRAW) if devices else local)(field, inputs, piece)


class Level(NamedTuple):
    """A level, ready to be drawn in pieces. No clock and no count of cores has a say in where they end."""

    number: int  # as `Sampler.signed` gives it
    draw: Compiled
    operations: float  # of one draw
    width: int
    length: int  # the most draws of a device in one piece
    members: int  # devices
    most_steps: int
    calls_back: bool

    def pieces(self, seeds: np.ndarray, start: int, stop: int) -> Iterator[tuple[int, Piece]]:
        """The draws start ... stop - 1 of the steps with these seeds. Each piece comes with its first step.

        A device's draws lie between neighbouring multiples of a power of two, so their counts share a high word.
        """
        while start < stop:
            length = self.length
            while self.members > 1 and length > self.width and self.members * length >= 2 * (stop - start):
                length //= 2
            firsts = range(start - start % length, start + self.members * length - start % length, length)
            moves = counts.from_number(np.array(firsts)[:, None])
            low, high = ([min(max(end - first, 0), length) for first in firsts] for end in (start, stop))
            stride = -(-high[0] // self.width) * self.width
            together = min(self.most_steps, self.length // stride)
            for step in range(0, len(seeds), together):
                same = ([each] * self.members for each in (self.number, min(together, len(seeds) - step), stride))
                level, steps, strides, *ends = np.array([*same, low, high], np.int32)
                moved = moved_on(seeds.take(np.arange(step, step + self.most_steps), axis=0, mode="clip"), moves)
                yield step, Piece(level, moved, ends[0], ends[1], steps, strides)
            start = firsts[-1] + length


class Code:
    """The kernels of one trace, for inputs like these: one for each width of bucket that its levels ask for."""

    def __init__(self, field: Field, inputs: Inputs, devices: Any) -> None:
        self.field, self.inputs, self.devices = field, inputs, devices
        self.asked = field if inputs[1] is None else probed(field, *inputs[1:])
        self._kernels: dict[int, Compiled] = {}

    def level(self, number: int, operations: float, shared: bool) -> Level:
        """Compiling starts at once. `operations` are those of one draw, and a `shared` trace serves other levels."""
        field, asked, devices, changes = self.field, self.asked, self.devices, self.inputs[1] is not None
        operations *= asked.hierarchy.operations[0] / field.hierarchy.operations[0]
        busy, most_steps = shared or number <= 1, REPLICATES if changes else 1
        width, (rows, _) = width_for(asked, operations, busy, devices), buffer_for(asked.size, devices)
        if width not in self._kernels:
            little_work = changes and not busy  # a Jacobian takes few draws past the first level
            options = compiling.options(devices, little_work=little_work, large_arrays=has_large_arrays(asked))
            examples = self.inputs, Piece.blank(devices, most_steps)
            self._kernels[width] = Compiled(draw_level, (field, width, rows, devices), examples, options)
        length = min(rows, max(width, 1 << int(math.log2(max(1, PIECE / operations)))))
        members, calls_back = len(devices or [None]), field.hierarchy.calls_back
        return Level(number, self._kernels[width], operations, width, length, members, most_steps, calls_back)


def take_moments(chunk: int, dense: bool, devices: Any, draws: Array, ends: Array, gain: Array, gained: Array) -> Any:
    """Of each device's draws between its two `ends`, each multiplied by `gain` if they are to be `gained`."""

    def local(draws: Array, ends: Array, gain: Array, gained: Array) -> Moments:
        low, high = ends[0]
        empty = jax.tree.map(lambda a: jnp.asarray(a[0]), Moments.empty(1, draws[:, 0].size, dense, draws.dtype))

        def add(i: Array, moments: Moments) -> Moments:
            part = jax.lax.dynamic_slice_in_dim(draws, i * chunk, chunk, 1).swapaxes(0, 1).reshape(chunk, -1)
            if gain.ndim == 1:
                part = part * gain[None]
            else:
                part = jax.lax.cond(gained, lambda: matmul(part, gain.T), lambda: part)
            first, stop = (jnp.clip(end - i * chunk, 0, chunk) for end in (low, high))
            return moments.add(part, first, stop, fourth=True)

        own = jax.lax.fori_loop(low // chunk, (high + chunk - 1) // chunk, add, empty)
        return met(empty, own) if devices else own

    return (on_each(devices, local, (BY_DRAW, BY_DEVICE, WHOLE, WHOLE)) if devices else local)(
        draws, ends, gain, gained
    )


class Summary:
    """Takes the moments of a piece's draws where they are: with NumPy if that is the host's memory."""

    def __init__(self, changes: int, size: int, dense: bool, dtype: Any, devices: Any, device: Any) -> None:
        self.dense, self.devices, self.compiled = dense, devices, None
        self.identity = np.eye(size, dtype=dtype) if dense and size > 1 else np.ones(changes * size, dtype)
        is_on_host = are_local(devices) and (devices or [device])[0].platform == "cpu"
        if not is_on_host or (dense and size > NARROW):  # the threads of BLAS would take the cores
            (rows, chunk), members = buffer_for(changes * size, devices), len(devices or [None])
            place = sharding(devices, BY_DRAW) if devices else jax.sharding.SingleDeviceSharding(device)
            draws = jax.ShapeDtypeStruct((changes, members * rows, size), dtype, sharding=place)
            examples = draws, np.zeros((members, 2), np.int32), self.identity, np.False_
            self.compiled = Compiled(
                take_moments, (chunk, dense, devices), examples, compiling.options(devices, little_work=True)
            )

    @property
    def ready(self) -> bool:
        return self.compiled is None or self.compiled.ready

    def moments(self, draws: jax.Array, piece: Piece, gain: np.ndarray | None, step: int = 0) -> Later[Moments]:
        """Of one of the piece's steps, in float64."""
        widened = lambda found: Moments(*(np.asarray(each, np.float64) for each in vars(found).values()))
        if self.compiled is not None:
            ends = np.stack([piece.low, piece.high], axis=1) + step * piece.stride[0]
            matrix = self.identity if gain is None else gain if gain.ndim == self.identity.ndim else np.diag(gain)
            launched = self.compiled(draws, ends, matrix, np.bool_(gain is not None))
            return lambda: widened(compiling.to_host(launched))

        def of(table: np.ndarray) -> Moments:
            if gain is not None:
                table = np.einsum("ij,pkj->pik" if gain.ndim == 2 else "i,pki->pik", gain, table).swapaxes(1, 2)
            return widened(Moments.of(table, self.dense))

        return lambda: functools.reduce(Moments.merge, (of(each[step]) for each in piece.tables(draws, self.devices)))

    def means(self, draws: jax.Array, piece: Piece) -> Later[np.ndarray]:
        """Of each of the piece's steps, in float64."""
        if self.compiled is not None:
            launched = [self.moments(draws, piece, None, step) for step in range(piece.steps[0])]
            return lambda: np.array([(part := read()).mean + part.residue for read in launched])

        def on_host() -> np.ndarray:
            mean, drawn = np.zeros((), np.float64), 0
            for table in piece.tables(draws, self.devices):
                (first, offset, _), drawn = about_first(table), drawn + table.shape[2]
                mean = mean + (first + offset.astype(np.float64) - mean) * (table.shape[2] / drawn)
            return mean.reshape(len(mean), -1)

        return on_host
