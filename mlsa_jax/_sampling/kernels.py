"""One level as compiled code of its own, for a host that learns only as it goes which levels it needs.

A level's kernel does nothing but draw, and code that all levels share takes the moments. So a new level costs no more
than plain JAX would take to compile it.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._hardware.devices import BY_DEVICE, BY_DRAW, WHOLE, on_each, own
from .._hardware.hardware import Hardware
from .._jax.trees import Array
from . import compiling, counts
from .buckets import buffer_for, has_large_arrays, policy_of, width_for
from .compiling import Compiled
from .estimator import run_buckets
from .field import Field
from .keys import moved_on
from .probes import Probe, probed
from .replicates import REPLICATES

_FEW = 16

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

    def of(self, members: list[int]) -> "Piece":
        """The entries of these devices."""
        return self if len(members) == len(self.low) else Piece(*(each[members] for each in self))


def draw_level(field: Field, width: int, room: int, rows: int, devices: Any, inputs: Inputs, piece: Piece) -> Array:
    """The draws of a piece, by row of `ahead`, draw and output."""

    def local(field: Field, inputs: Inputs, piece: Piece) -> Array:
        (x, ahead, behind), own = inputs, Piece(*(jax.lax.squeeze(each, [0]) for each in piece))

        def store(array: Array, keys: jax.Array, used: Array, offset: Array) -> Array:
            if ahead is None:
                draws = field(x, keys, own.level)[None]
            else:
                draws = Probe(None, room).by_row(x, keys, own.level, (field, ahead, behind))
            return jax.lax.dynamic_update_slice_in_dim(array, draws, offset, 1, allow_negative_indices=False)

        empty = jnp.zeros((1 if ahead is None else len(ahead), rows, field.size), x.dtype)
        seeds, repeats = (own.seeds[0], None) if ahead is None else (own.seeds, (own.steps, own.stride))
        return run_buckets(
            store, width, room, empty, seeds, own.low, own.high, repeats, unpadded=field.hierarchy.calls_back
        )

    return (on_each(devices, local, (WHOLE, WHOLE, BY_DEVICE), BY_DRAW) if devices else local)(field, inputs, piece)


class Level(NamedTuple):
    """A level, ready to be drawn in pieces. No clock and no count of cores has a say in where they end."""

    number: int  # as `Sampler.signed` gives it
    draw: Compiled
    operations: float  # of one draw
    width: int
    length: int  # the most draws of a device in one piece
    members: int  # devices, those of other hosts too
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

    def __init__(self, field: Field, inputs: Inputs, hardware: Hardware) -> None:
        self.field, self.inputs, self.hardware = field, inputs, hardware
        self.asked = field if inputs[1] is None else probed(field, hardware.room, *inputs[1:])
        self._kernels: dict[int, Compiled] = {}

    def level(self, number: int, operations: float, shared: bool) -> Level:
        """Compiling starts at once. `operations` are those of one draw, and a `shared` trace serves other levels."""
        field, asked, hardware, changes = self.field, self.asked, self.hardware, self.inputs[1] is not None
        local = own(hardware.devices)  # no kernel waits for another host
        operations *= asked.hierarchy.operations[0] / field.hierarchy.operations[0]
        busy, most_steps = shared or number <= 1, REPLICATES if changes else 1
        width, (rows, _) = width_for(asked, operations, busy, hardware), buffer_for(asked.size, hardware)
        width = min(width, max(_FEW, rows // most_steps))  # so that short replicates share a piece
        if width not in self._kernels:
            little_work = changes and not busy  # a Jacobian takes few draws past the first level
            options = compiling.options(local, little_work=little_work, large_arrays=has_large_arrays(asked))
            examples = self.inputs, Piece.blank(local, most_steps)
            self._kernels[width] = Compiled(draw_level, (field, width, hardware.room, rows, local), examples, options)
        length = min(rows, max(width, 1 << int(math.log2(max(1, policy_of(local).piece / operations)))))
        members, calls_back = len(hardware.devices or [None]), field.hierarchy.calls_back
        return Level(number, self._kernels[width], operations, width, length, members, most_steps, calls_back)
