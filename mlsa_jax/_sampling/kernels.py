"""One level as compiled code of its own, for a host that learns only as it goes which levels it needs.

A level's kernel does nothing but draw, and code that all levels share takes the moments (see `readers.py`). So a new
level costs no more than plain JAX would take to compile it.

The host cuts a level's draws into pieces, and each `Piece` is one call of `draw_level`. `Code` compiles the kernels of
one trace of the sampler, and gives a `Level` for each level that the trace serves.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._hardware.devices import BY_DEVICE, BY_DRAW, WHOLE, Devices, device_count, local_devices, on_each
from .._hardware.hardware import Hardware
from .._jax.trees import Array
from . import compiling, counts
from .bucket_loop import Repeats, run_buckets
from .buckets import buffer_for, has_large_arrays, policy_of, power_of_two, width_for
from .compiling import Compiled
from .field import Field
from .keys import moved_on
from .probes import Probe, probed
from .replicates import REPLICATES

_LEAST_REPLICATE_WIDTH = 16  # no Jacobian's bucket is narrowed below this, which fills a vector unit


class Inputs(NamedTuple):
    """What is drawn: F(x); or with `ahead` alone, F's derivatives along its rows; or F(ahead[j]) - F(behind[j])."""

    x: Array
    ahead: Array = None
    behind: Array = None

    @property
    def directions(self) -> int:
        """The number of rows of `ahead`, or 0 if F itself is drawn."""
        return 0 if self.ahead is None else len(self.ahead)


class Piece(NamedTuple):
    """The draws of a level that one call makes. Each array has an entry for each device, along its first axis.

    A Jacobian's replicates are often short, so a piece may hold the same draws of several of them.

    Attributes:
        level: The number that the sampler is called with.
        seeds: For each replicate, the seed from whose draw 0 the device counts.
        low, high: The device makes the draws low ... high - 1 of each seed, and stores each in the row of its number.
        replicates: How many of the seeds are used.
        stride: The rows from one replicate's draws to the next one's.
    """

    level: Array
    seeds: Array
    low: Array
    high: Array
    replicates: Array
    stride: Array

    @classmethod
    def blank(cls, devices: Devices | None, most_replicates: int) -> "Piece":
        """Return a piece with no draws, as an example of the shapes to compile for."""
        zeros = np.zeros(device_count(devices), np.int32)
        seeds = np.zeros((len(zeros), most_replicates, 2), np.uint32)
        return cls(level=zeros, seeds=seeds, low=zeros, high=zeros, replicates=zeros, stride=zeros)

    def of(self, places: list[int]) -> "Piece":
        """Return the entries of the devices at these places."""
        if len(places) == len(self.low):
            return self
        return Piece(*(by_device[places] for by_device in self))


def draw_level(
    field: Field, width: int, room: int, rows: int, devices: Devices | None, inputs: Inputs, piece: Piece
) -> jax.Array:
    """Return the draws of a piece, with the shape (directions or 1, `rows` for each device, outputs).

    A bucket has `width` lanes, or fewer if it would need more than `room` bytes.
    """

    def on_one_device(field: Field, inputs: Inputs, piece: Piece) -> jax.Array:
        own = Piece(*(jax.lax.squeeze(by_device, [0]) for by_device in piece))

        def store(array: jax.Array, keys: jax.Array, is_used: jax.Array, offset: jax.Array) -> jax.Array:
            if inputs.ahead is None:
                draws = field(inputs.x, keys, own.level)[None]
            else:
                draws = Probe(None, room).by_row(inputs.x, keys, own.level, (field, inputs.ahead, inputs.behind))
            return jax.lax.dynamic_update_slice_in_dim(array, draws, offset, 1, allow_negative_indices=False)

        empty = jnp.zeros((inputs.directions or 1, rows, field.size), inputs.x.dtype)
        has_replicates = inputs.ahead is not None
        return run_buckets(
            store,
            empty,
            seeds=own.seeds if has_replicates else own.seeds[0],
            low=own.low,
            high=own.high,
            width=width,
            room=room,
            unpadded=field.hierarchy.calls_back,
            repeats=Repeats(own.replicates, own.stride) if has_replicates else None,
        )

    return on_each(devices, on_one_device, inputs=(WHOLE, WHOLE, BY_DEVICE), outputs=BY_DRAW)(field, inputs, piece)


class Level(NamedTuple):
    """A level, ready to be drawn in pieces. Where those end depends on no clock and on no count of cores."""

    number: int  # as `Sampler.signed` gives it
    draw: Compiled  # `draw_level`, as a function of (inputs, piece)
    operations: float  # of one draw
    width: int  # of a bucket
    length: int  # the most draws of a device in one piece, which is a power of two
    devices: int  # that share the draws, those of other hosts too
    most_replicates: int  # in one piece
    calls_back: bool  # whether a draw calls Python code

    def pieces(self, seeds: np.ndarray, start: int, stop: int) -> Iterator[tuple[int, Piece]]:
        """Yield the pieces for the draws start ... stop - 1 of each of these seeds, which has a row for each replicate.

        Each piece comes with the number of its first replicate. A device's draws lie between neighbouring multiples of
        a power of two, so their counts share a high word.
        """
        while start < stop:
            length = self._length_for(stop - start)
            aligned_start = start - start % length
            firsts = range(aligned_start, aligned_start + self.devices * length, length)
            low = [min(max(start - first, 0), length) for first in firsts]
            high = [min(max(stop - first, 0), length) for first in firsts]
            yield from self._by_replicates(seeds, firsts, low, high)
            start = firsts.stop

    def _length_for(self, draws: int) -> int:
        """Return each device's length in the next piece, which is shorter if so few draws would leave some idle."""
        length = self.length
        while self.devices > 1 and length > self.width and self.devices * length >= 2 * draws:
            length //= 2
        return length

    def _by_replicates(
        self, seeds: np.ndarray, firsts: range, low: list[int], high: list[int]
    ) -> Iterator[tuple[int, Piece]]:
        """Yield pieces for every seed's draws first + low ... first + high - 1, as many replicates to each as fit."""
        first_counts = counts.from_number(np.array(firsts)[:, None])
        stride = high[0]  # the first device's draws reach the furthest
        at_once = min(self.most_replicates, self.length // stride)
        for first_replicate in range(0, len(seeds), at_once):
            replicates = min(at_once, len(seeds) - first_replicate)
            # The shape is fixed, so the last seed fills any places that are not used.
            chosen = seeds.take(np.arange(first_replicate, first_replicate + self.most_replicates), axis=0, mode="clip")
            piece = Piece(
                level=np.array([self.number] * self.devices, np.int32),
                seeds=moved_on(chosen, first_counts),
                low=np.array(low, np.int32),
                high=np.array(high, np.int32),
                replicates=np.array([replicates] * self.devices, np.int32),
                stride=np.array([stride] * self.devices, np.int32),
            )
            yield first_replicate, piece


class Code:
    """The kernels of one trace, for inputs like these: one for each width of bucket that its levels ask for."""

    def __init__(self, field: Field, inputs: Inputs, hardware: Hardware) -> None:
        self._field = field
        self._inputs = inputs
        self._hardware = hardware
        self._local_devices = local_devices(hardware.devices)  # no kernel waits for another host
        self._is_jacobian = inputs.ahead is not None
        self._most_replicates = REPLICATES if self._is_jacobian else 1
        # The field whose sizes and operations are those of what is drawn.
        self._drawn = probed(field, hardware.room, inputs.ahead, inputs.behind) if self._is_jacobian else field
        self._rows = buffer_for(self._drawn.size, hardware).rows
        self._kernels: dict[int, Compiled] = {}

    def level(self, number: int, operations: float, shared: bool) -> Level:
        """Return a level of this trace, and start to compile its kernel.

        `operations` are those of one draw of F on the level, and a `shared` trace serves other levels too.
        """
        work = self._drawn.hierarchy.operations[0] / self._field.hierarchy.operations[0]
        drawn_operations = operations * work
        busy = shared or number <= 1
        # A Jacobian often has few draws, so its buckets are narrower, to waste less on padding.
        for_replicates = max(_LEAST_REPLICATE_WIDTH, self._rows // self._most_replicates)
        width = min(width_for(self._drawn, drawn_operations, busy, self._hardware), for_replicates)
        if width not in self._kernels:
            self._kernels[width] = self._compile(width, busy)
        by_operations = power_of_two(policy_of(self._local_devices).piece / drawn_operations)
        return Level(
            number=number,
            draw=self._kernels[width],
            operations=drawn_operations,
            width=width,
            length=min(self._rows, max(width, by_operations)),
            devices=device_count(self._hardware.devices),
            most_replicates=self._most_replicates,
            calls_back=self._field.hierarchy.calls_back,
        )

    def _compile(self, width: int, busy: bool) -> Compiled:
        """Start to compile the kernel whose buckets have this width."""
        devices = self._local_devices
        little_work = self._is_jacobian and not busy  # a Jacobian takes few draws past the first level
        options = compiling.options(devices, little_work=little_work, large_arrays=has_large_arrays(self._drawn))
        fixed = (self._field, width, self._hardware.room, self._rows, devices)
        examples = (self._inputs, Piece.blank(devices, self._most_replicates))
        return Compiled(draw_level, fixed, examples, options)
