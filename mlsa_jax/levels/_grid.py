"""Time grids that hold every output time on every level."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._problem.data import as_array

_FEW = 8  # times that are picked one by one, which a CPU vectorises better than a gather


@dataclasses.dataclass(frozen=True)
class Grid:
    """Level 1 has `steps[i]` equal steps up to the i-th time. Each level splits the steps of the one before.

    A path runs through cells, each of which holds the same number of equal steps, so that one loop serves all.
    """

    steps: tuple[int, ...]

    @classmethod
    def of(cls, times: Any, coarsest: Any) -> "Grid":
        counts = np.atleast_1d(as_array(coarsest, "coarsest"))
        if counts.ndim != 1 or counts.dtype.kind not in "iu" or not counts.size or counts.min() < 1:
            raise ValueError(f"coarsest must be a whole number of steps, or one for each time, not {coarsest!r}.")
        if callable(times) or any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(times)):
            return cls(tuple(counts.tolist()))
        gaps = np.diff(np.atleast_1d(np.asarray(times, float)), prepend=0)
        if gaps.ndim != 1 or not gaps.size or not (np.isfinite(gaps) & (gaps > 0)).all():
            raise ValueError(f"times must be positive and increasing, but are {times}. Sort them and drop repeats.")
        if np.ndim(coarsest) == 0:
            counts = np.ceil(counts * gaps / gaps.sum() - 1e-9).clip(1).astype(int)
        return cls(tuple(counts.tolist()))

    @property
    def per_cell(self) -> int:
        return math.gcd(*self.steps)

    def at_times(self, by_cell: jax.Array, last: jax.Array) -> jax.Array:
        """A row for each time, from one for the start of each cell and the value at the end of the last."""
        cells = np.cumsum(self.steps[:-1], dtype=int) // self.per_cell
        if len(cells) <= _FEW:
            return jnp.stack([*(by_cell[int(cell)] for cell in cells), last])
        return jnp.concatenate([by_cell[cells], last[None]])

    def gaps(self, times: jax.Array) -> jax.Array:
        """From each time to the next."""
        if times.size != len(self.steps):
            raise ValueError(
                f"There are {times.size} times, but coarsest has {len(self.steps)} entries. "
                "Give coarsest as a tuple, with the number of level-1 steps up to each time."
            )
        return jnp.diff(times.reshape(-1), prepend=jnp.zeros(1, times.dtype))

    def cells(self, times: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The start and the length of each cell."""
        counts = np.array(self.steps) // self.per_cell
        interval = np.repeat(np.arange(len(counts)), counts)
        position = np.concatenate([np.arange(count) for count in counts]).astype(times.dtype)
        edges = jnp.concatenate([jnp.zeros(1, times.dtype), times.reshape(-1)])
        lengths = (self.gaps(times) / counts.astype(times.dtype))[interval]
        return edges[interval] + position * lengths, lengths
