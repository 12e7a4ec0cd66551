"""Time grids that hold every output time on every level.

The output times cut the horizon into intervals. Level 1 takes a whole number of equal steps in each, and every further
level splits the steps of the one before. The intervals are cut again into cells, which all hold the same number of
steps, so that one loop serves them all. For example, intervals of 2 and 6 steps make four cells of 2.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import is_traced
from .._problem.data import as_array

# The most output times that are picked one by one, which a CPU vectorises better than a gather.
_MOST_PICKED = 8

# An interval's share of the steps is rounded up, unless it exceeds a whole number by less than this fraction of a step.
# Such an excess comes from rounding in the times.
_SHARE_ROUNDING = 1e-9


def known_intervals(times: Any) -> np.ndarray | None:
    """Return the length of the interval up to each output time, or None if the times are a function or traced."""
    if callable(times) or is_traced(times):
        return None
    return np.diff(np.atleast_1d(np.asarray(times, float)), prepend=0)


@dataclasses.dataclass(frozen=True)
class Grid:
    """The grid of level 1, which takes `steps[i]` equal steps from one output time to the i-th."""

    steps: tuple[int, ...]

    @classmethod
    def of(cls, times: Any, coarsest: Any) -> "Grid":
        """Return the grid for `sde`'s arguments. One number of steps is shared among the intervals by their lengths."""
        counts = np.atleast_1d(as_array(coarsest, "coarsest"))
        if counts.ndim != 1 or counts.dtype.kind not in "iu" or not counts.size or counts.min() < 1:
            raise ValueError(f"coarsest must be a whole number of steps, or one for each time, not {coarsest!r}.")
        lengths = known_intervals(times)
        if lengths is None:
            return cls(tuple(counts.tolist()))
        if lengths.ndim != 1 or not lengths.size or not (np.isfinite(lengths) & (lengths > 0)).all():
            raise ValueError(f"times must be positive and increasing, but are {times}. Sort them and drop repeats.")
        if np.ndim(coarsest) == 0:
            shares = counts * lengths / lengths.sum()
            counts = np.ceil(shares - _SHARE_ROUNDING).clip(1).astype(int)
        return cls(tuple(counts.tolist()))

    @property
    def per_cell(self) -> int:
        """The steps that level 1 takes in each cell."""
        return math.gcd(*self.steps)

    def intervals(self, times: jax.Array) -> jax.Array:
        """Return the length of the interval up to each output time, as a vector."""
        if times.size != len(self.steps):
            raise ValueError(
                f"There are {times.size} times, but coarsest has {len(self.steps)} entries. "
                "Give coarsest as a tuple, with the number of level-1 steps up to each time."
            )
        return jnp.diff(times.reshape(-1), prepend=jnp.zeros(1, times.dtype))

    def cells(self, times: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the start and the length of each cell, as two vectors."""
        cell_counts = np.array(self.steps) // self.per_cell
        interval_of_cell = np.repeat(np.arange(len(cell_counts)), cell_counts)
        place_in_interval = np.concatenate([np.arange(count) for count in cell_counts]).astype(times.dtype)
        edges = jnp.concatenate([jnp.zeros(1, times.dtype), times.reshape(-1)])
        lengths = (self.intervals(times) / cell_counts.astype(times.dtype))[interval_of_cell]
        starts = edges[interval_of_cell] + place_in_interval * lengths
        return starts, lengths

    def at_times(self, at_cell_starts: jax.Array, at_end: jax.Array) -> jax.Array:
        """Return a quantity with a row for each output time, from its rows at the cells' starts and its last value."""
        next_cells = np.cumsum(self.steps[:-1], dtype=int) // self.per_cell  # those that start at an output time
        if len(next_cells) <= _MOST_PICKED:
            return jnp.stack([*(at_cell_starts[int(cell)] for cell in next_cells), at_end])
        return jnp.concatenate([at_cell_starts[next_cells], at_end[None]])
