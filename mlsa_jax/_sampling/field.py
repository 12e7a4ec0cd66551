"""A sampler as the engine sees it: flat vectors in and out, with every number passed explicitly.

A `Field` is a pytree. Its numbers are data, and its kernel is structure, which is compared by value. So compiled code
is found again for new numbers, and derivatives reach all of them. Gradients, Jacobians and gains are fields derived
from a sampler's own, and one estimator serves them all.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._domains.projections import Projection
from .._jax.trees import Array, PyTree, matmul, pytree, static
from .._problem.problem import level_points

LevelNumber = int | jax.Array
"""A level, counted from 1. It is traced where several levels share a kernel."""

Kernel = Callable[[Array, jax.Array, LevelNumber, PyTree], Array]
"""kernel(x, key, level, data) is one draw, as a vector. For a bucket of keys it gives a row for each."""


@dataclasses.dataclass(frozen=True)
class Hierarchy:
    """What the choice of buckets and of threads needs to know about a sampler's levels.

    Attributes:
        costs: The cost of one draw, for every level that can be drawn.
        footprints: The number of entries in the largest array of a draw, for the first levels.
        operations: A rough count of the operations in one draw, for each level that the field has.
        traced_from: The level from which on one compiled kernel serves all, if there is one.
        blocks: The sampler's `points`: for the first levels, how many points one draw averages.
        calls_back: Whether a draw calls Python code, which two threads may not be able to run at once.
    """

    costs: tuple[float, ...]
    footprints: tuple[int, ...]
    operations: tuple[float, ...]
    traced_from: int | None = None
    blocks: tuple[int, ...] = ()
    calls_back: bool = False

    @property
    def points(self) -> np.ndarray:
        """How many points one draw of each level averages."""
        return level_points(self.blocks, len(self.costs))

    @property
    def point_costs(self) -> np.ndarray:
        """The cost of one point of each level. These grow with the level, as the costs of blocks need not."""
        return np.array(self.costs) / self.points


@pytree
@dataclasses.dataclass(frozen=True)
class Field:
    """A level sampler of flat vectors.

    Attributes:
        data: All the numbers that the kernel reads.
        domain: The projection on the set outside which the sampler is never evaluated.
        kernel: The code of a draw.
        size: The length of a draw.
        hierarchy: The levels' costs and sizes.
        reversible: Whether each level was traced by itself, as reverse mode needs.
        is_derivative: Whether a draw does the work of several of the user's, as a gradient or a Jacobian does.
    """

    data: PyTree
    domain: Projection
    kernel: Kernel = static()
    size: int = static()
    hierarchy: Hierarchy = static()
    reversible: bool = static(default=False)
    is_derivative: bool = static(default=False)

    def __call__(self, x: Array, key: jax.Array, level: LevelNumber) -> Array:
        """Return a draw of a level at x, of shape (size,), or a row for each of a vector of keys."""
        return self.kernel(x, key, level, self.data)

    def derived(self, kernel: Kernel, data: PyTree, size: int, work: int = 1) -> "Field":
        """Return a field built on this one, whose draws hold `work` times as many numbers, and take as much longer."""
        hierarchy = dataclasses.replace(
            self.hierarchy,
            footprints=tuple(max(size, work * footprint) for footprint in self.hierarchy.footprints),
            operations=tuple(work * operations for operations in self.hierarchy.operations),
        )
        is_derivative = self.is_derivative or work > 1
        return Field(data, self.domain, kernel, size, hierarchy, self.reversible, is_derivative=is_derivative)

    def mapped(self, matrix: Array) -> "Field":
        """Return the field whose draws are `matrix @ draw`."""
        return self.derived(_Multiplied(self.kernel), (matrix, self.data), size=matrix.shape[0])

    def scaled(self, factor: Array) -> "Field":
        """Return the field whose draws are this one's times a scalar."""
        return self.derived(_Multiplied(self.kernel), (factor, self.data), size=self.size)

    def descent(self, size: int) -> "Field":
        """Return minus the gradient of a scalar field, for an x of this size."""
        return self.derived(_Descent(self.kernel), self.data, size, work=2)


@dataclasses.dataclass(frozen=True)
class _Multiplied:
    """A kernel whose draws are multiplied by a matrix or a scalar, which comes first in its data."""

    inner: Kernel

    def __call__(self, x: Array, key: jax.Array, level: LevelNumber, data: PyTree) -> Array:
        factor, inner_data = data
        draws = self.inner(x, key, level, inner_data)
        if factor.ndim == 0:
            return factor * draws
        return matmul(draws, factor.T)


@dataclasses.dataclass(frozen=True)
class _Descent:
    """Minus the gradient of a kernel that draws a loss. It is NaN where the loss is not finite."""

    inner: Kernel

    def __call__(self, x: Array, key: jax.Array, level: LevelNumber, data: PyTree) -> Array:
        if key.ndim:
            return jax.vmap(lambda one_key: self(x, one_key, level, data))(key)
        loss, gradient = jax.value_and_grad(lambda point: self.inner(point, key, level, data)[0])(x)
        return jnp.where(jnp.isfinite(loss), -gradient, jnp.nan)
