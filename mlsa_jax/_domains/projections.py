"""A domain as the solvers see it: an orthogonal projection of flat vectors that knows its own faces.

A component is either separate, with bounds of its own, or coupled with others in a block. So there are three families:

    Separable    `WholeSpace` and `Bounds`, which treat each component on its own
    Block        a ball, a simplex or the user's own projection in `blocks`, and a polytope in `polytopes`
    Product      bounds for some components and a block for each group of the others. Some may be fixed

Each is a pytree of its numbers, which may be traced. A method whose arguments are typed `Array` serves both NumPy and a
trace. One that takes `np.ndarray` runs on the host, in float64. "Rows" are vectors along an array's last axis.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import Array, PyTree, is_traced, matmul, namespace, pytree, static
from .._problem.arrays import norms
from .holding import PROJECTION_ERROR, Hold, Minimum, Places

# An eigenvalue of a projection's Jacobian that is this near to 0 or 1 differs from it by rounding alone.
EIGENVALUE_ROUNDING = 1e-4
# A held direction counts as free once nearby faces leave this share of it free. A curved face that turns gives less.
_FREED_SHARE = 0.1
# A start may lie outside by this many times eps, relative to its size, since it may be the result of a few operations.
START_ROUNDINGS = 8
# In a block it may lie further outside, by this times the root of the block's size, as a sum gathers more rounding.
_BLOCK_ROUNDINGS = 4


def put(array: Array, where: Any, values: Array) -> Array:
    """Return a copy of an array in which the entries `where` of the last axis have these values."""
    xp = namespace(array, values)
    array = xp.array(array)
    if xp is not np:
        return array.at[..., where].set(values)
    array[..., where] = values
    return array


def _widest_jacobian(jacobians: Array) -> Array:
    """Return the first of a projection's Jacobians at points near each other, with any direction that another frees.

    The others are taken where noise could have put the first point, so what remains held is held beyond doubt.
    """
    xp = namespace(jacobians)
    values, vectors = xp.linalg.eigh(jacobians[0])
    values = xp.where(values > 1 - EIGENVALUE_ROUNDING, 1, values)
    values = xp.where(values < EIGENVALUE_ROUNDING, 0, values)
    held = matmul(vectors * (values == 0)[None], vectors.T)
    shares, directions = xp.linalg.eigh(matmul(matmul(held, jacobians.sum(axis=0)), held))
    freed = directions * (shares > _FREED_SHARE)[None]
    return matmul(vectors * values[None], vectors.T) + matmul(freed, freed.T)


class Projection(abc.ABC):
    """The orthogonal projection on a closed convex set of flat vectors."""

    # What it is made of.

    @property
    @abc.abstractmethod
    def stated(self) -> PyTree:
        """The numbers by which a stored run knows its domain. Checkpoints hold a digest of its leaves, in order."""

    @property
    def bounds(self) -> tuple[Array, Array] | None:
        """The lower and upper bounds of all components, if it has any. Those in blocks have infinite ones."""
        return None

    @property
    def blocks(self) -> list[tuple[Places, "Block"]]:
        """The places of each block's components, with the block."""
        return []

    @property
    def fixed(self) -> np.ndarray:
        """The places of the components that are fixed. They stay at their lower bound, and have no equation."""
        return np.zeros(0, int)

    @property
    def is_unconstrained(self) -> bool:
        """Whether it has neither bounds nor blocks, so that it leaves every point where it is."""
        return self.bounds is None and not self.blocks

    @property
    def is_box(self) -> bool:
        """Whether each component is projected on its own. The whole space counts."""
        return not self.blocks

    @property
    @abc.abstractmethod
    def is_polyhedral(self) -> bool:
        """Whether all its faces are known to be flat."""

    @property
    def is_pinched(self) -> Array:
        """Whether some polytope is flat only by a coincidence of its numbers, so that it has no derivative in them."""
        return np.False_

    def separate(self, size: int) -> np.ndarray:
        """Return a flag for each of the `size` components, which says whether it is in no block."""
        is_separate = np.ones(size, bool)
        for where, _ in self.blocks:
            is_separate[where] = False
        return is_separate

    def as_product(self, size: int, dtype: np.dtype) -> "Product":
        """Return the same domain as a `Product`. Components that had no bounds get infinite ones of this dtype."""
        endless = np.full(size, np.inf, dtype)
        lower, upper = self.bounds or (-endless, endless)
        blocks = [(np.arange(size)[where], block) for where, block in self.blocks]
        return Product.of(Bounds(lower, upper), blocks, self.fixed)

    def extended(self, size: int, more: int, dtype: Any) -> "Projection":
        """Return this domain for the first `size` components of a vector, with so many `more` that are free."""
        product = self.as_product(size, dtype)
        lower = np.append(np.broadcast_to(product.box.lower, size), np.full(more, -np.inf))
        upper = np.append(np.broadcast_to(product.box.upper, size), np.full(more, np.inf))
        return dataclasses.replace(product, box=Bounds(lower.astype(dtype), upper.astype(dtype)))

    # Projecting.

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array:
        """Return the point of the domain that is nearest to x. JAX can differentiate it in x and in the domain."""

    def on_host(self, x: np.ndarray, dtype: Any) -> np.ndarray:
        """Return the projection of x in float64. What the domain leaves alone keeps all its digits.

        `dtype` is theta's own precision, to which x may have been rounded.
        """
        return np.asarray(self(x), np.float64)

    def with_fixed(self, x: Array) -> Array:
        """Return x with the values of the fixed components, for which the rest of their blocks make room."""
        return x

    @abc.abstractmethod
    def start_tolerance(self, x: np.ndarray, eps: float) -> np.ndarray:
        """Return by how much each component of a start x of precision `eps` may differ from its projection."""

    # Its faces.

    @abc.abstractmethod
    def jacobian_on_host(self, x: np.ndarray, vectors: np.ndarray, dtype: Any) -> np.ndarray:
        """Return the projection's Jacobian at x, applied to each row of `vectors`, which are in the domain's units."""

    @abc.abstractmethod
    def firm_jacobian(self, x: jax.Array, nudges: jax.Array) -> jax.Array:
        """Return the projection's Jacobian at x under a trace, with only those directions held that noise cannot free.

        Noise may move each component of x by its nudge. Only blocks heed that, since the caller tests the bound of a
        separate component on its own.
        """

    @abc.abstractmethod
    def hold(self, minimum: Minimum) -> Hold:
        """Return what the constraints whose Lagrange multipliers are clear of the gradient's error do to a minimum."""

    @property
    def rows(self) -> int:
        """The number of its inequalities if it is a polytope, and otherwise 0."""
        return 0

    def tight_rows(self, x: Array) -> Array:
        """Return which inequalities of its polytopes, taken in turn, are equalities at a point of the domain."""
        return np.zeros(0, bool)

    # Its extent.

    def along(self, rows: Array) -> Array:
        """Return the part of each row along which the domain extends. Equations and equal bounds leave no thickness."""
        return rows

    def equation_count(self, size: int) -> int:
        """Return the number of independent equations that hold throughout the domain, whose numbers are concrete."""
        return 0

    def dimension(self, size: int) -> int:
        """Return the number of directions that are free. If only a trace can tell, it is that of the components."""
        return size if is_traced(self) else size - self.equation_count(size)

    def extent(self, size: int) -> np.ndarray:
        """Return the least box around the domain, as a lower and an upper row. It is infinite where it is not known."""
        return np.array([np.full(size, -np.inf), np.full(size, np.inf)])

    # Its units.

    def natural_unit(self, size: int) -> Array:
        """Return units in which the entries of each polytope's rows are alike in size, and 1 for other components."""
        return np.ones(size)

    def in_units(self, unit: Array) -> "Projection":
        """Return the projection on the same set that measures distances in x / unit, where `unit` is `shared_sizes`."""
        return self

    @abc.abstractmethod
    def shared_sizes(self, sizes: Array, equations: bool = False) -> Array:
        """Return these sizes of the components, with the largest throughout each block that needs one unit.

        A polytope needs none, unless its `equations` are to cancel parts of f.
        """

    @abc.abstractmethod
    def lengths(self, vector: Array) -> Array:
        """Return for each component its own size, or in a block the length of the block's part of the vector."""


class Separable(Projection):
    """A domain that treats each component on its own, so that its units do not matter."""

    @property
    def is_polyhedral(self) -> bool:
        return True

    def start_tolerance(self, x: np.ndarray, eps: float) -> np.ndarray:
        return START_ROUNDINGS * eps * np.abs(x)

    def firm_jacobian(self, x: jax.Array, nudges: jax.Array) -> jax.Array:
        return jax.jacfwd(self)(x)

    def hold(self, minimum: Minimum) -> Hold:
        """The multiplier of a bound is the force on its component."""
        margins = norms(minimum.doubt.noise) + PROJECTION_ERROR * np.abs(minimum.point / minimum.unit)
        is_held = np.abs(minimum.force) > margins

        def free(rows: np.ndarray) -> np.ndarray:
            return self.along(np.where(is_held, 0.0, rows))

        return Hold(force=np.where(is_held, minimum.force, 0), free=free, rounding=np.zeros(is_held.size))

    def shared_sizes(self, sizes: Array, equations: bool = False) -> Array:
        return sizes

    def lengths(self, vector: Array) -> Array:
        return namespace(vector).abs(vector)


@pytree
@dataclasses.dataclass(frozen=True)
class WholeSpace(Separable):
    """No constraint at all."""

    @property
    def stated(self) -> PyTree:
        return None

    def __call__(self, x: Array) -> Array:
        return x

    def jacobian_on_host(self, x: np.ndarray, vectors: np.ndarray, dtype: Any) -> np.ndarray:
        return vectors


@pytree
@dataclasses.dataclass(frozen=True)
class Bounds(Separable):
    """The box lower <= x <= upper. A bound may be infinite, and a component whose bounds are equal is "pinned"."""

    lower: Array
    upper: Array

    @property
    def stated(self) -> PyTree:
        return self.bounds

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def __call__(self, x: Array) -> Array:
        xp = namespace(x, self)
        # A pinned component follows its bound even where x equals it, so that it has no derivative in x.
        takes_lower = (x < self.lower) | ((x == self.lower) & (self.lower == self.upper))
        return xp.where(takes_lower, self.lower, xp.where(x > self.upper, self.upper, x))

    def jacobian_on_host(self, x: np.ndarray, vectors: np.ndarray, dtype: Any) -> np.ndarray:
        is_inside = self(x) == x
        return self.along(np.where(is_inside, vectors, 0.0))

    def along(self, rows: Array) -> Array:
        is_pinned = self.lower == self.upper
        if isinstance(is_pinned, np.ndarray) and not is_pinned.any():
            return rows
        xp = namespace(rows, is_pinned)
        return xp.where(xp.broadcast_to(is_pinned, rows.shape), 0, rows)

    def equation_count(self, size: int) -> int:
        lower, upper = self.extent(size)
        return int(np.count_nonzero(lower == upper))

    def extent(self, size: int) -> np.ndarray:
        return np.array([np.broadcast_to(self.lower, size), np.broadcast_to(self.upper, size)], float)


class Block(Projection):
    """A domain that couples all its components. Unless a subclass says otherwise, they must share one unit."""

    @property
    def blocks(self) -> list[tuple[Places, "Block"]]:
        return [(slice(None), self)]

    @abc.abstractmethod
    def section(self, is_fixed: np.ndarray, values: Array, name: str) -> "Block":
        """Return the domain of the other components, where those that `is_fixed` marks have these values.

        Values that leave no point of the domain are refused, with the `name` of the first fixed component. If all
        components are fixed, only that check counts.
        """

    def start_tolerance(self, x: np.ndarray, eps: float) -> np.ndarray:
        return self.relative_start_tolerance(x.size, eps) * self.lengths(x)

    @staticmethod
    def relative_start_tolerance(size: int, eps: float) -> float:
        """Return the relative error that a start may have in a constraint on so many components."""
        return START_ROUNDINGS * eps * _BLOCK_ROUNDINGS * size**0.5

    def firm_jacobian(self, x: jax.Array, nudges: jax.Array) -> jax.Array:
        moves = jnp.diag(nudges)
        points = x[None] + jnp.concatenate([0 * moves[:1], moves, -moves])
        return _widest_jacobian(jax.vmap(jax.jacfwd(self))(points))

    def firm_jacobian_on_host(self, x: np.ndarray, nudges: np.ndarray, dtype: Any) -> np.ndarray:
        """Return `firm_jacobian` on the host. The nudged Jacobians are added up as they come, which saves memory."""
        identity = np.eye(x.size)
        moves = np.vstack([np.diag(nudges), -np.diag(nudges)])
        here = self.jacobian_on_host(x, identity, dtype)
        nearby = sum(self.jacobian_on_host(x + move, identity, dtype) for move in moves)
        return _widest_jacobian(np.stack([here, nearby]))

    def in_units(self, unit: Array) -> "Block":
        return self

    def shared_sizes(self, sizes: Array, equations: bool = False) -> Array:
        return namespace(sizes).full(sizes.shape, sizes.max(axis=-1, keepdims=True))

    def lengths(self, vector: Array) -> Array:
        xp = namespace(vector)
        return xp.full(vector.shape, xp.linalg.norm(vector))


@pytree
@dataclasses.dataclass(frozen=True)
class Product(Projection):
    """A product of domains. Each method asks the box about all components, and then each block about its own.

    Attributes:
        box: The bounds of all components. They are infinite for those in blocks, and equal for the fixed ones.
        factors: The blocks.
        places: For each block, the places of its components.
        fixed_places: The places of the fixed components, which are in no block.
        narrowed: The indices of the blocks from which fixed components have been taken out.
    """

    box: Bounds
    factors: tuple[Block, ...]
    places: tuple[tuple[int, ...], ...] = static()
    fixed_places: tuple[int, ...] = static()
    narrowed: tuple[int, ...] = static()

    @classmethod
    def of(
        cls, box: Bounds, blocks: list[tuple[np.ndarray, Block]], fixed: np.ndarray, narrowed: tuple[int, ...] = ()
    ) -> "Product":
        """Return the product from arrays of places, which become tuples so that they can be hashed."""
        return cls(
            box=box,
            factors=tuple(block for _, block in blocks),
            places=tuple(tuple(where.tolist()) for where, _ in blocks),
            fixed_places=tuple(fixed.tolist()),
            narrowed=narrowed,
        )

    def _by_block(self, rows: Array, change: Callable[[Block, Array], Array]) -> Array:
        """Return the rows with `change(block, its columns)` in place of the columns of each block."""
        for where, block in self.blocks:
            rows = put(rows, where, change(block, rows[..., where]))
        return rows

    @property
    def stated(self) -> PyTree:
        return self.box.stated, [block.stated for block in self.factors]

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.box.bounds

    @property
    def blocks(self) -> list[tuple[Places, Block]]:
        return [(np.array(where), block) for where, block in zip(self.places, self.factors, strict=True)]

    @property
    def fixed(self) -> np.ndarray:
        return np.array(self.fixed_places, int)

    @property
    def is_polyhedral(self) -> bool:
        return all(block.is_polyhedral for block in self.factors)

    @property
    def is_pinched(self) -> Array:
        flags = [block.is_pinched for block in self.factors]
        return namespace(flags).asarray(flags, bool).any()

    def __call__(self, x: Array) -> Array:
        nearest = self.box(x)
        for where, block in self.blocks:
            nearest = put(nearest, where, block(x[where]))
        return put(nearest, self.fixed, self.box.lower[self.fixed])

    def on_host(self, x: np.ndarray, dtype: Any) -> np.ndarray:
        return self._by_block(self.box.on_host(x, dtype), lambda block, own: block.on_host(own, dtype))

    def with_fixed(self, x: Array) -> Array:
        if not self.fixed_places:
            return x
        moved = put(x, self.fixed, self.box.lower[self.fixed])
        for index in self.narrowed:
            where, block = self.blocks[index]
            moved = put(moved, where, block(x[where]))
        return moved

    def start_tolerance(self, x: np.ndarray, eps: float) -> np.ndarray:
        tolerance = self.box.start_tolerance(x, eps)
        for where, block in self.blocks:
            tolerance[where] = block.start_tolerance(x[where], eps)
        return tolerance

    def jacobian_on_host(self, x: np.ndarray, vectors: np.ndarray, dtype: Any) -> np.ndarray:
        moves = self.box.jacobian_on_host(x, vectors, dtype)
        for where, block in self.blocks:
            moves = put(moves, where, block.jacobian_on_host(x[where], moves[..., where], dtype))
        return moves

    def firm_jacobian(self, x: jax.Array, nudges: jax.Array) -> jax.Array:
        jacobian = self.box.firm_jacobian(x, nudges)
        for places, block in zip(self.places, self.factors, strict=True):
            where = np.array(places)
            jacobian = jacobian.at[np.ix_(where, where)].set(block.firm_jacobian(x[where], nudges[where]))
        return jacobian

    def hold(self, minimum: Minimum) -> Hold:
        of_box = self.box.hold(minimum)
        of_blocks = [(where, block.hold(minimum.of(where))) for where, block in self.blocks]
        force = of_box.force.copy()
        rounding = of_box.rounding.copy()
        for where, own in of_blocks:
            force[where] = own.force
            rounding[where] = own.rounding

        def free(rows: np.ndarray) -> np.ndarray:
            moves = of_box.free(rows)
            for where, own in of_blocks:
                moves[..., where] = own.free(rows[..., where])
            return moves

        return Hold(force=force, free=free, rounding=rounding)

    def tight_rows(self, x: Array) -> Array:
        flags = [block.tight_rows(x[where]) for where, block in self.blocks if block.rows]
        return namespace(flags).concatenate([np.zeros(0, bool), *flags])

    def along(self, rows: Array) -> Array:
        return self._by_block(self.box.along(rows), lambda block, own: block.along(own))

    def equation_count(self, size: int) -> int:
        pairs = zip(self.places, self.factors, strict=True)
        return self.box.equation_count(size) + sum(block.equation_count(len(where)) for where, block in pairs)

    def extent(self, size: int) -> np.ndarray:
        return self._by_block(self.box.extent(size), lambda block, own: block.extent(own.shape[-1]))

    def natural_unit(self, size: int) -> Array:
        return self._by_block(self.box.natural_unit(size), lambda block, own: block.natural_unit(own.size))

    def in_units(self, unit: Array) -> "Product":
        factors = tuple(block.in_units(unit[where]) for where, block in self.blocks)
        return dataclasses.replace(self, factors=factors)

    def shared_sizes(self, sizes: Array, equations: bool = False) -> Array:
        return self._by_block(sizes, lambda block, own: block.shared_sizes(own, equations))

    def lengths(self, vector: Array) -> Array:
        return self._by_block(self.box.lengths(vector), lambda block, own: block.lengths(own))
