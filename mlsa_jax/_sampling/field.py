"""A sampler as the engine sees it: flat vectors in and out, with every number passed explicitly."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._domains.projections import Projection
from .._jax.trees import Array, matmul, pytree, static
from .._problem.problem import level_points

Kernel = Callable[[Array, jax.Array, Any, Any], Array]
"""kernel(x, key, level, data) is one draw. For a bucket of keys it gives a row for each."""


@dataclasses.dataclass(frozen=True)
class Hierarchy:
    """What the choice of buckets and of threads needs to know about a sampler's levels."""

    costs: tuple[float, ...]  # of every level that can be drawn
    footprints: tuple[int, ...]  # the size of the largest array in a draw of the first levels
    operations: tuple[float, ...]  # roughly, in one draw of each level that the field has
    traced_from: int | None = None  # from this level on, one compiled kernel serves all
    blocks: tuple[int, ...] = ()  # the sampler's `points`
    calls_back: bool = False  # to Python code, which two threads may not be able to run at once

    @property
    def points(self) -> np.ndarray:
        """How many points one draw of each level averages."""
        return level_points(self.blocks, len(self.costs))

    @property
    def point_costs(self) -> np.ndarray:
        """These grow with the level, as the costs of blocks need not."""
        return np.array(self.costs) / self.points


@pytree
@dataclasses.dataclass(frozen=True)
class Field:
    data: Any
    domain: Projection  # the sampler is never evaluated outside
    kernel: Kernel = static()
    size: int = static()
    hierarchy: Hierarchy = static()
    reversible: bool = static(default=False)  # each level was traced by itself, as reverse mode needs
    is_derivative: bool = static(default=False)

    def __call__(self, x: Array, key: jax.Array, level: Any) -> Array:
        return self.kernel(x, key, level, self.data)

    def derived(self, kernel: Kernel, data: Any, size: int, work: int = 1) -> "Field":
        """A field built on this one, whose draws hold `work` times as many numbers, and take as much longer."""
        footprints = tuple(max(size, work * footprint) for footprint in self.hierarchy.footprints)
        operations = tuple(work * each for each in self.hierarchy.operations)
        hierarchy = dataclasses.replace(self.hierarchy, footprints=footprints, operations=operations)
        return Field(data, self.domain, kernel, size, hierarchy, self.reversible, self.is_derivative or work > 1)

    def mapped(self, matrix: Array) -> "Field":
        """Each draw multiplied by a matrix."""
        return self.derived(_Mapped(self.kernel), (matrix, self.data), matrix.shape[0])

    def scaled(self, factor: Array) -> "Field":
        return self.derived(_Mapped(self.kernel), (factor, self.data), self.size)

    def descent(self, size: int) -> "Field":
        """Minus the gradient of a scalar field."""
        return self.derived(_Descent(self.kernel), self.data, size, work=2)


@dataclasses.dataclass(frozen=True)
class _Mapped:
    inner: Kernel

    def __call__(self, x: Array, key: jax.Array, level: Any, data: Any) -> Array:
        draws = self.inner(x, key, level, data[1])
        return matmul(draws, data[0].T) if data[0].ndim else data[0] * draws


@dataclasses.dataclass(frozen=True)
class _Descent:
    inner: Kernel

    def __call__(self, x: Array, key: jax.Array, level: Any, data: Any) -> Array:
        if key.ndim:
            return jax.vmap(lambda key: self(x, key, level, data))(key)
        loss, gradient = jax.value_and_grad(lambda x: self.inner(x, key, level, data)[0])(x)
        return jnp.where(jnp.isfinite(loss), -gradient, jnp.nan)
