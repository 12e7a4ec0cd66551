"""From a level's draws to numbers on the host: the draws themselves, their moments, or only their means.

A CPU's draws are in the host's memory, and NumPy takes them as they are. Any other device first boils each piece down,
and the host then waits once for a whole round of pieces.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._hardware.cores import Later
from .._hardware.devices import BY_DEVICE, BY_DRAW, WHOLE, blocks, on_each, own, place_of
from .._hardware.hardware import Hardware
from .._jax.trees import Array, matmul
from . import compiling
from .buckets import buffer_for, policy_of
from .compiling import Compiled
from .kernels import Piece
from .moments import NARROW, Moments, about_first

_FEWEST_ROWS = 256  # of a table that is read


class Taken(NamedTuple):
    """An array that is split `BY_DRAW`, and how a device's block of it and its two ends give that device's part."""

    array: jax.Array
    finish: Callable[[np.ndarray, int, int], Any]


def take_moments(
    chunk: int, dense: bool, most_steps: int, devices: Any, draws: Array, piece: Piece, gain: Array, gained: Array
) -> Array:
    """For each step and device, in one row: the moments of its draws, each multiplied by `gain` if they are `gained`.

    With no gain at all, the row has only the mean and its residue.
    """

    def local(draws: Array, piece: Piece, gain: Array, gained: Array) -> Array:
        empty = jax.tree.map(lambda a: jnp.asarray(a[0]), Moments.empty(1, draws[:, 0].size, dense, draws.dtype))

        def of_step(step: Array) -> Array:
            low, high = (end[0] + step * piece.stride[0] for end in (piece.low, piece.high))

            def add(i: Array, moments: Moments) -> Moments:
                part = jax.lax.dynamic_slice_in_dim(draws, i * chunk, chunk, 1).swapaxes(0, 1).reshape(chunk, -1)
                if gain is not None and gain.ndim == 1:
                    part = part * gain[None]
                elif gain is not None:
                    part = jax.lax.cond(gained, lambda: matmul(part, gain.T), lambda: part)
                first, stop = (jnp.clip(end - i * chunk, 0, chunk) for end in (low, high))
                return moments.add(part, first, stop, fourth=gain is not None)

            chunks = jnp.where(step < piece.steps[0], (high + chunk - 1) // chunk, 0)
            found = jax.lax.fori_loop(low // chunk, chunks, add, empty)
            wanted = (found.mean, found.residue) if gain is None else vars(found).values()
            return jnp.concatenate([each.ravel() for each in wanted])[None]

        return jax.lax.map(of_step, jnp.arange(most_steps, dtype=jnp.int32))

    shared = on_each(devices, local, (BY_DRAW, BY_DEVICE, WHOLE, WHOLE), BY_DRAW) if devices else local
    return shared(draws, piece, gain, gained)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _head(rows: int, devices: Any, draws: Array) -> Array:
    local = lambda draws: draws[:, :rows]
    return (on_each(devices, local, BY_DRAW, BY_DRAW) if devices else local)(draws)


_joined = jax.jit(jnp.concatenate)


def _power_from(least: int, base: int) -> int:
    """Each shape is compiled, so there are few."""
    return base ** next(i for i in range(64) if base**i >= least)


def _by_step(block: np.ndarray, piece: Piece, low: int, high: int) -> np.ndarray:
    """A device's draws, by step, row of `ahead`, draw and output."""
    steps, stride = int(piece.steps[0]), int(piece.stride[0])
    return block[:, : steps * stride].reshape(len(block), steps, stride, -1)[:, :, low:high].swapaxes(0, 1)


class Reader:
    """For pieces whose draws have so many rows of so many outputs. It reads those of this host's devices."""

    def __init__(self, shape: tuple[int, int], dtype: Any, hardware: Hardware, device: Any) -> None:
        self.shape, self.dtype, self.devices, self.device = shape, dtype, own(hardware.devices), device
        self.in_place = policy_of(self.devices).in_place
        self.rows, self.chunk = buffer_for(shape[0] * shape[1], hardware)
        self.compiled: Compiled | None = None
        self.held = self.rows * shape[0] * shape[1] * np.dtype(dtype).itemsize  # the most bytes taken of a piece

    def _compile(self, dense: bool, most_steps: int, gain: np.ndarray | None) -> None:
        (changes, size), place = self.shape, place_of(self.devices, self.device, BY_DRAW)
        shape = changes, len(self.devices or [None]) * self.rows, size
        examples = jax.ShapeDtypeStruct(shape, self.dtype, sharding=place), Piece.blank(self.devices, most_steps)
        options, fixed = (
            compiling.options(self.devices, little_work=True),
            (self.chunk, dense, most_steps, self.devices),
        )
        self.compiled = Compiled(take_moments, fixed, (*examples, gain, np.False_), options)
        self.held = most_steps * changes * size * (4 + size * dense) * np.dtype(self.dtype).itemsize

    @property
    def ready(self) -> bool:
        return self.compiled is None or self.compiled.ready

    def read(self, pieces: Sequence[Piece], taken: Sequence[Taken]) -> Later[list[list[Any]]]:
        """For each piece of a round, each device's part, or None where it has no draws."""
        arrays = [each.array for each in taken]
        copies = _power_from(len(arrays), 4)
        whole = _joined(arrays + arrays[-1:] * (copies - len(arrays))) if copies > 1 else arrays[0]

        def finish() -> list[list[Any]]:
            by_piece = zip(
                *(block.reshape(copies, -1, *block.shape[1:]) for block in blocks(whole, self.devices)), strict=True
            )
            return [
                [
                    each.finish(block, low, high) if low < high else None
                    for block, low, high in zip(found, piece.low.tolist(), piece.high.tolist(), strict=True)
                ]
                for piece, each, found in zip(pieces, taken, by_piece, strict=False)
            ]

        return finish


def head_for(most: int) -> int:
    """The rows that are read of each piece, if no level has more than so many draws."""
    return _power_from(max(most, _FEWEST_ROWS), 16)


class Tables(Reader):
    def __init__(self, size: int, head: int, dtype: Any, hardware: Hardware, device: Any) -> None:
        super().__init__((1, size), dtype, hardware, device)
        self.head = self.rows if self.in_place else min(head, self.rows)
        self.held = self.held // self.rows * self.head

    def take(self, draws: jax.Array, piece: Piece) -> Taken:
        array = draws if self.head == self.rows else _head(self.head, self.devices, draws)
        return Taken(array, lambda block, low, high: block[0, low:high])


class Summaries(Reader):
    def __init__(self, size: int, dense: bool, dtype: Any, hardware: Hardware, device: Any) -> None:
        super().__init__((1, size), dtype, hardware, device)
        self.dense, self.identity = dense, np.eye(size, dtype=dtype) if dense and size > 1 else np.ones(size, dtype)
        if not self.in_place or (dense and size > NARROW):  # the threads of BLAS would take the cores
            self._compile(dense, 1, self.identity)

    def take(self, draws: jax.Array, piece: Piece, gain: np.ndarray | None) -> Taken:
        """The moments, in float64, of the draws times any gain."""
        size = self.shape[1]

        def unpacked(block: np.ndarray, low: int, high: int) -> Moments:
            count, mean, residue, square, fourth = np.split(
                block.ravel().astype(np.float64), [1, 1 + size, 1 + 2 * size, -size]
            )
            return Moments(count[0], mean, residue, square.reshape(size, size) if self.dense else square, fourth)

        def on_host(block: np.ndarray, low: int, high: int) -> Moments:
            table = block[:, low:high]
            if gain is not None:
                table = np.einsum("ij,pkj->pik" if gain.ndim == 2 else "i,pki->pik", gain, table).swapaxes(1, 2)
            return Moments(*(np.asarray(each, np.float64) for each in vars(Moments.of(table, self.dense)).values()))

        if self.compiled is None:
            return Taken(draws, on_host)
        matrix = self.identity if gain is None else gain if gain.ndim == self.identity.ndim else np.diag(gain)
        return Taken(self.compiled(draws, piece, matrix, np.bool_(gain is not None)), unpacked)


class Means(Reader):
    def __init__(self, shape: tuple[int, int], most_steps: int, dtype: Any, hardware: Hardware, device: Any) -> None:
        super().__init__(shape, dtype, hardware, device)
        if not self.in_place:
            self._compile(False, most_steps, None)

    def take(self, draws: jax.Array, piece: Piece) -> Taken:
        """The number of draws in each of the piece's steps, and for each of those their mean, in float64."""
        steps = int(piece.steps[0])

        def unpacked(block: np.ndarray, low: int, high: int) -> tuple[int, np.ndarray]:
            return high - low, block[:steps].reshape(steps, 2, -1).sum(axis=1, dtype=np.float64)

        def on_host(block: np.ndarray, low: int, high: int) -> tuple[int, np.ndarray]:
            first, offset, _ = about_first(_by_step(block, piece, low, high))
            return high - low, (first + offset.astype(np.float64)).reshape(steps, -1)

        if self.compiled is None:
            return Taken(draws, on_host)
        return Taken(self.compiled(draws, piece, None, np.False_), unpacked)
