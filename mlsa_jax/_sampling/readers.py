"""From a level's draws to numbers on the host: the draws themselves, their moments, or only their means.

A CPU's draws are in the host's memory, and NumPy takes them as they are. Any other device first boils each piece down,
and the host then waits once for a whole round of pieces.

So a reader works in two stages. `take` starts whatever the device does with a piece's draws, and waits for nothing.
`read` fetches all that was taken of a round, and finishes each device's part on the host.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._hardware.cores import Later
from .._hardware.devices import (
    BY_DEVICE,
    BY_DRAW,
    WHOLE,
    Device,
    Devices,
    blocks,
    device_count,
    local_devices,
    on_each,
    place_of,
)
from .._hardware.hardware import Hardware
from .._jax.trees import matmul
from . import compiling
from .buckets import buffer_for, policy_of
from .compiling import Compiled
from .kernels import Piece
from .moments import NARROW, Moments, about_first

# Each shape is compiled, so sizes are rounded up to powers of these bases.
_ROUND_BASE = 4  # for the pieces that are read at once
_HEAD_BASE = 16  # for the rows of a table that are read
_FEWEST_ROWS = 256  # of a table that are read. Fewer would save no time

Part = Any
"""What a reader makes of one device's draws in one piece: a table, `Moments` or `ReplicateMeans`."""


class Taken(NamedTuple):
    """What the devices have made of a piece, and how the host finishes it."""

    array: jax.Array  # split `BY_DRAW`
    finish: Callable[[np.ndarray, int, int], Part]  # of a device's block of the array, and its `low` and `high`


class ReplicateMeans(NamedTuple):
    """The means of one device's draws in one piece."""

    draws: int  # of each replicate
    means: np.ndarray  # in float64, with a row for each replicate


# On the devices.


def take_moments(
    chunk: int,
    dense: bool,
    most_replicates: int,
    devices: Devices | None,
    draws: jax.Array,
    piece: Piece,
    conditioner: jax.Array | None,
    has_conditioner: jax.Array,
) -> jax.Array:
    """Return the moments of a piece's draws, with the shape (most_replicates, devices, numbers).

    The last axis holds the fields of `Moments` end to end, for the draws times `conditioner`. One that is a matrix is
    applied only if `has_conditioner`, so that one kernel serves both cases. If it is None, that axis holds only the
    mean and its residue. The draws are taken `chunk` at a time.
    """

    def on_one_device(
        draws: jax.Array, piece: Piece, conditioner: jax.Array | None, has_conditioner: jax.Array
    ) -> jax.Array:
        one_level = Moments.empty(1, draws[:, 0].size, dense, draws.dtype)
        empty = jax.tree.map(lambda by_level: jnp.asarray(by_level[0]), one_level)

        def of_replicate(replicate: jax.Array) -> jax.Array:
            low = piece.low[0] + replicate * piece.stride[0]
            high = piece.high[0] + replicate * piece.stride[0]

            def add_chunk(i: jax.Array, moments: Moments) -> Moments:
                by_direction = jax.lax.dynamic_slice_in_dim(draws, i * chunk, chunk, 1)
                table = _times_conditioner(by_direction.swapaxes(0, 1).reshape(chunk, -1), conditioner, has_conditioner)
                first_row = jnp.clip(low - i * chunk, 0, chunk)
                stop_row = jnp.clip(high - i * chunk, 0, chunk)
                return moments.add(table, first_row, stop_row, fourth=conditioner is not None)

            stop_chunk = jnp.where(replicate < piece.replicates[0], (high + chunk - 1) // chunk, 0)
            moments = jax.lax.fori_loop(low // chunk, stop_chunk, add_chunk, empty)
            wanted = (moments.mean, moments.residue) if conditioner is None else moments.arrays()
            return jnp.concatenate([array.ravel() for array in wanted])[None]

        return jax.lax.map(of_replicate, jnp.arange(most_replicates, dtype=jnp.int32))

    on_devices = on_each(devices, on_one_device, inputs=(BY_DRAW, BY_DEVICE, WHOLE, WHOLE), outputs=BY_DRAW)
    return on_devices(draws, piece, conditioner, has_conditioner)


def _times_conditioner(table: jax.Array, conditioner: jax.Array | None, has_conditioner: jax.Array) -> jax.Array:
    """Return each row of a table multiplied by the conditioner, which is a matrix or its diagonal."""
    if conditioner is None:
        return table
    if conditioner.ndim == 1:
        return table * conditioner[None]
    return jax.lax.cond(has_conditioner, lambda: matmul(table, conditioner.T), lambda: table)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _head(rows: int, devices: Devices | None, draws: jax.Array) -> jax.Array:
    """Return the first rows of each device's draws."""
    return on_each(devices, lambda own_draws: own_draws[:, :rows], inputs=BY_DRAW, outputs=BY_DRAW)(draws)


_concatenate = jax.jit(jnp.concatenate)


# On the host.


def _next_power(least: int, base: int) -> int:
    """Return the smallest power of `base` that is at least `least`."""
    power = 1
    while power < least:
        power *= base
    return power


def head_for(most: int) -> int:
    """Return the rows that are read of each piece's table, if no level has more than so many draws."""
    return _next_power(max(most, _FEWEST_ROWS), _HEAD_BASE)


class Reader:
    """The base of the readers, for draws of the shape (directions or 1, outputs). It reads this host's devices.

    Attributes:
        bytes_taken: The most bytes that `take` leaves on a device for one piece.
    """

    def __init__(self, shape: tuple[int, int], dtype: DTypeLike, hardware: Hardware, home: Device) -> None:
        self.shape = shape
        self._numbers = shape[0] * shape[1]
        self._dtype = np.dtype(dtype)
        self._devices = local_devices(hardware.devices)
        self._home = home
        self._in_place = policy_of(self._devices).in_place
        self._buffer = buffer_for(self._numbers, hardware)
        self._take_moments: Compiled | None = None  # None if the host does all the work
        self.bytes_taken = self._buffer.rows * self._numbers * self._dtype.itemsize

    def _compile(self, *, dense: bool, most_replicates: int, conditioner: np.ndarray | None) -> None:
        """Start to compile `take_moments`, for conditioners like this one."""
        directions, size = self.shape
        shape = (directions, device_count(self._devices) * self._buffer.rows, size)
        draws = jax.ShapeDtypeStruct(shape, self._dtype, sharding=place_of(self._devices, self._home, BY_DRAW))
        examples = (draws, Piece.blank(self._devices, most_replicates), conditioner, np.False_)
        fixed = (self._buffer.chunk, dense, most_replicates, self._devices)
        self._take_moments = Compiled(take_moments, fixed, examples, compiling.options(self._devices, little_work=True))
        for_an_output = 4 + size if dense else 4  # its mean, residue, square and fourth power, and any covariances
        self.bytes_taken = most_replicates * self._numbers * for_an_output * self._dtype.itemsize

    @property
    def ready(self) -> bool:
        """Whether nothing is left to compile."""
        return self._take_moments is None or self._take_moments.ready

    def read(self, pieces: Sequence[Piece], taken: Sequence[Taken]) -> Later[list[list[Part | None]]]:
        """Start to read a round. For each piece the result has each device's part, or None where it has no draws."""
        arrays = [each.array for each in taken]
        slots = _next_power(len(arrays), _ROUND_BASE)
        padding = [arrays[-1]] * (slots - len(arrays))
        joined = _concatenate(arrays + padding) if slots > 1 else arrays[0]

        def finish() -> list[list[Part | None]]:
            by_device = [block.reshape(slots, -1, *block.shape[1:]) for block in blocks(joined, self._devices)]
            return [_parts(taken[i], piece, [block[i] for block in by_device]) for i, piece in enumerate(pieces)]

        return finish


def _parts(taken: Taken, piece: Piece, by_device: list[np.ndarray]) -> list[Part | None]:
    """Return each device's part of a piece from its block of what was taken, or None where it has no draws."""
    ranges = zip(by_device, piece.low.tolist(), piece.high.tolist(), strict=True)
    return [taken.finish(block, low, high) if low < high else None for block, low, high in ranges]


class Tables(Reader):
    """A reader of the draws themselves. Where they must be copied to the host, only the first `head` rows are."""

    def __init__(self, size: int, head: int, dtype: DTypeLike, hardware: Hardware, home: Device) -> None:
        super().__init__((1, size), dtype, hardware, home)
        self._head = self._buffer.rows if self._in_place else min(head, self._buffer.rows)
        self.bytes_taken = self._head * size * self._dtype.itemsize

    def take(self, draws: jax.Array, piece: Piece) -> Taken:
        """Take a piece, whose parts are tables of the shape (draws, outputs)."""
        array = draws if self._head == self._buffer.rows else _head(self._head, self._devices, draws)
        return Taken(array, lambda block, low, high: block[0, low:high])


class Summaries(Reader):
    """A reader of the draws' moments, with covariances if it is `dense`."""

    def __init__(self, size: int, dense: bool, dtype: DTypeLike, hardware: Hardware, home: Device) -> None:
        super().__init__((1, size), dtype, hardware, home)
        self._dense = dense
        self._identity = np.eye(size, dtype=dtype) if dense and size > 1 else np.ones(size, dtype)
        needs_blas = dense and size > NARROW  # whose threads would take the cores from those that draw
        if needs_blas or not self._in_place:
            self._compile(dense=dense, most_replicates=1, conditioner=self._identity)

    def take(self, draws: jax.Array, piece: Piece, conditioner: np.ndarray | None) -> Taken:
        """Take a piece, whose parts are the `Moments` in float64 of the draws times any conditioner."""
        if self._take_moments is None:
            return Taken(draws, functools.partial(self._moments_on_host, conditioner))
        if conditioner is None:
            as_compiled = self._identity
        elif conditioner.ndim == self._identity.ndim:
            as_compiled = conditioner
        else:
            as_compiled = np.diag(conditioner)
        return Taken(self._take_moments(draws, piece, as_compiled, np.bool_(conditioner is not None)), self._unpacked)

    def _moments_on_host(self, conditioner: np.ndarray | None, block: np.ndarray, low: int, high: int) -> Moments:
        """Return the moments of a block's draws low ... high - 1, times any conditioner."""
        table = block[:, low:high]
        if conditioner is not None:
            # The draws k come out contiguous, for the sums.
            product = "ij,pkj->pik" if conditioner.ndim == 2 else "i,pki->pik"
            table = np.einsum(product, conditioner, table).swapaxes(1, 2)
        return Moments(*(np.asarray(array, np.float64) for array in Moments.of(table, self._dense).arrays()))

    def _unpacked(self, block: np.ndarray, low: int, high: int) -> Moments:
        """Return the moments that `take_moments` has laid end to end."""
        size = self.shape[1]
        numbers = block.ravel().astype(np.float64)
        count, mean, residue, square, fourth = np.split(numbers, [1, 1 + size, 1 + 2 * size, -size])
        if self._dense:
            square = square.reshape(size, size)
        return Moments(count[0], mean, residue, square, fourth)


class Means(Reader):
    """A reader of the mean of each replicate, of which a piece has up to `most_replicates`."""

    def __init__(
        self, shape: tuple[int, int], most_replicates: int, dtype: DTypeLike, hardware: Hardware, home: Device
    ) -> None:
        super().__init__(shape, dtype, hardware, home)
        if not self._in_place:
            self._compile(dense=False, most_replicates=most_replicates, conditioner=None)

    def take(self, draws: jax.Array, piece: Piece) -> Taken:
        """Take a piece, whose parts are `ReplicateMeans`."""
        replicates = int(piece.replicates[0])
        if self._take_moments is None:
            return Taken(draws, functools.partial(_means_on_host, replicates, int(piece.stride[0])))
        return Taken(self._take_moments(draws, piece, None, np.False_), functools.partial(_unpacked_means, replicates))


def _means_on_host(replicates: int, stride: int, block: np.ndarray, low: int, high: int) -> ReplicateMeans:
    """Return the means of the draws low ... high - 1 of each replicate in a device's block of draws."""
    directions = len(block)
    by_direction = block[:, : replicates * stride].reshape(directions, replicates, stride, -1)
    first, mean_offset, _ = about_first(by_direction[:, :, low:high].swapaxes(0, 1))
    means = first + mean_offset.astype(np.float64)
    return ReplicateMeans(high - low, means.reshape(replicates, -1))


def _unpacked_means(replicates: int, block: np.ndarray, low: int, high: int) -> ReplicateMeans:
    """Return the means from a device's block of `take_moments`, in which each is followed by its residue."""
    means_and_residues = block[:replicates].reshape(replicates, 2, -1)
    return ReplicateMeans(high - low, means_and_residues.sum(axis=1, dtype=np.float64))
