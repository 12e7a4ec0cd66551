"""The names of the constraints that hold a solution.

A result is a pytree of arrays, and does not keep its domain, which may hold the user's code. It keeps this summary.
"""

import dataclasses
import os
from collections.abc import Iterator

import numpy as np

from .._domains.projections import Projection
from .._jax.trees import Array, pytree, static
from .._problem.layout import Layout


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Constraints:
    """As much of a domain as it takes to name what holds a solution."""

    tight: Array  # for each row of the polytopes in turn, whether it is an equality there
    blocks: tuple[tuple[tuple[int, ...], int], ...] = static()  # the components of each, and its number of such rows
    fixed: tuple[int, ...] = static()  # the components that the user holds fixed

    @classmethod
    def of(cls, domain: Projection, edge: Array) -> "Constraints":
        """Return the summary of a domain, for a solution that rests on it at the point `edge`."""
        components = np.arange(edge.size)
        blocks = tuple((tuple(components[where].tolist()), part.rows) for where, part in domain.blocks)
        return cls(domain.tight_rows(edge), blocks, tuple(domain.fixed.tolist()))

    def holding(self, layout: Layout, multiplier: np.ndarray, edge: np.ndarray) -> Iterator[str]:
        """Yield a phrase for each constraint that has a Lagrange multiplier: first the bounds, and then the blocks."""
        in_blocks = {i for block, _ in self.blocks for i in block}
        at_bounds = set(np.flatnonzero(multiplier).tolist()) - in_blocks - set(self.fixed)
        for i in sorted(at_bounds):
            side = "upper" if multiplier[i] > 0 else "lower"
            yield f"{layout.label(i)} is at its {side} bound {edge[i]:.7g}"

        first_row = 0
        for block, rows in self.blocks:
            is_tight = np.asarray(self.tight)[first_row : first_row + rows]
            first_row += rows
            if not multiplier[list(block)].any():
                continue
            name = _common_name(layout, block)
            if not rows:
                yield f"{name} is on the edge of its domain"
            for row in np.flatnonzero(is_tight):
                yield f"{name} is at the limit of row {row} of its Polytope"


def _common_name(layout: Layout, components: tuple[int, ...]) -> str:
    """Return the name of the smallest part of theta that holds all these components."""
    common = os.path.commonprefix([layout.label(i) + "[" for i in components])
    return common.rpartition("[")[0] or "theta"
