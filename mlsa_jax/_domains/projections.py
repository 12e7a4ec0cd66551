"""A domain as the engine sees it: an orthogonal projection of flat vectors.

Components are either separate, each between its own bounds, or coupled in blocks, such as a ball or a polytope.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import caches
from .._jax.tracing import Traced
from .._jax.trees import Array, detach, is_traced, matmul, namespace, pytree, static
from . import polytopes
from .cones import ROUNDINGS
from .polytopes import onto_polytope

_PROGRAMS = 256  # the most components of a polytope whose extent is worth two linear programs each
FLAT_SLOPE = 1e-4  # an eigenvalue of a projection's derivative that is so near to 0 or 1 differs by rounding alone
_FREED = 0.1  # the share in other faces from which a direction counts as free: a curved face that turns gives less


def whole_space(x: Array, data: None) -> Array:
    return x


def clip(x: Array, bounds: tuple[Array, Array]) -> Array:
    xp = namespace(x, bounds)
    lower, upper = bounds
    is_below = (x < lower) | ((x == lower) & (lower == upper))  # between equal bounds x has no derivative of its own
    return xp.where(is_below, lower, xp.where(x > upper, upper, x))


def onto_ball(x: Array, data: tuple[Array, Array]) -> Array:
    xp, (radius, center) = namespace(x, data), data
    reach = detach(xp.maximum(xp.max(xp.abs(x - center)), radius))  # squares must not overflow
    offset = (x - center) / reach
    squared = xp.sum(offset**2)
    outside = squared > (radius / reach) ** 2
    return xp.where(outside, center + radius * offset / xp.sqrt(xp.where(outside, squared, 1)), x)


def onto_simplex(x: Array, total: Array) -> Array:
    xp = namespace(x, total)
    x = x - xp.max(x)
    shifts = (xp.cumsum(xp.sort(x)[::-1]) - total) / xp.arange(1, x.size + 1, dtype=x.dtype)
    return xp.maximum(x - xp.max(shifts), 0)


def _simplex_slope(x: np.ndarray, total: Array, rows: np.ndarray) -> np.ndarray:
    """Apply the derivative of `onto_simplex` at x to each row: the positive components move, and keep their sum."""
    is_positive = onto_simplex(x, total) > 0
    count = max(np.count_nonzero(is_positive), 1)
    return (rows - (rows * is_positive).sum(axis=-1, keepdims=True) / count) * is_positive


def users_own(x: Array, data: tuple[Traced, Any]) -> Array:
    return data[0](x, data[1])


def widest_slope(slopes: Array) -> Array:
    """Return the first of a projection's derivatives at points near each other, with any direction that another frees.

    The others are taken where noise could have put the first point, so what remains held is held beyond doubt.
    """
    xp = namespace(slopes)
    values, vectors = xp.linalg.eigh(slopes[0])
    values = xp.where(values < FLAT_SLOPE, 0, xp.where(values > 1 - FLAT_SLOPE, 1, values))
    held = matmul(vectors * (values == 0)[None], vectors.T)
    shares, directions = xp.linalg.eigh(matmul(matmul(held, slopes.sum(axis=0)), held))
    freed = directions * (shares > _FREED)[None]
    return matmul(vectors * values[None], vectors.T) + matmul(freed, freed.T)


def put(array: Array, where: Any, values: Array) -> Array:
    """A copy, with these entries of the last axis replaced."""
    xp = namespace(array, values)
    array = xp.array(array)
    if xp is not np:
        return array.at[..., where].set(values)
    array[..., where] = values
    return array


@dataclasses.dataclass(frozen=True)
class Parts:
    """The rule of a product of domains. Its data are the bounds of all components, and a projection for each block."""

    blocks: tuple[tuple[int, ...], ...]
    fixed: tuple[int, ...] = ()  # components that stay at their lower bound, and have no equation
    narrowed: tuple[int, ...] = ()  # the blocks that those have left
    __name__ = "parts"

    def __call__(self, x: Array, data: Any) -> Array:
        y, fixed = clip(x, data[0]), np.array(self.fixed, int)
        for where, part in zip(map(np.array, self.blocks), data[1], strict=True):
            y = put(y, where, part(x[where]))
        return put(y, fixed, data[0][0][fixed])


@pytree
@dataclasses.dataclass(frozen=True)
class Projection:
    """A rule, and the numbers that it takes."""

    data: Any
    rule: Callable[[Array, Any], Array] = static()

    def __call__(self, x: Array) -> Array:
        return self.rule(x, self.data)

    @property
    def blocks(self) -> list[tuple[Any, "Projection"]]:
        """The indices of each block's components, and its own projection."""
        if isinstance(self.rule, Parts):
            return list(zip(map(np.array, self.rule.blocks), self.data[1], strict=True))
        return [] if self.rule in (whole_space, clip) else [(slice(None), self)]

    @property
    def is_box(self) -> bool:
        """Whether each component is projected on its own. The whole space counts."""
        return not self.blocks

    @property
    def is_ball(self) -> bool:
        return self.rule is onto_ball

    @property
    def is_simplex(self) -> bool:
        return self.rule is onto_simplex

    @property
    def is_polytope(self) -> bool:
        return self.rule is onto_polytope

    @property
    def is_polyhedral(self) -> bool:
        """Whether all its faces are known to be flat."""
        return all(part.is_simplex or part.is_polytope for _, part in self.blocks)

    @property
    def is_pinched(self) -> Array:
        """Whether some polytope is flat only by a coincidence of its numbers, so that it has no derivative in them."""
        flags = [part.data.hull.is_pinched for _, part in self.blocks if part.is_polytope]
        return namespace(flags).asarray(flags, bool).any()

    @property
    def bounds(self) -> tuple[Array, Array] | None:
        """Of the separate components. Those in blocks have infinite ones."""
        return self.data if self.rule is clip else self.data[0] if isinstance(self.rule, Parts) else None

    @property
    def fixed(self) -> np.ndarray:
        return np.array(getattr(self.rule, "fixed", ()), int)

    @property
    def rows(self) -> int:
        """The inequalities, if it is a polytope."""
        return len(self.data.offsets) if self.rule is onto_polytope else 0

    def dimension(self, size: int) -> int:
        """The number of directions that are free. If only a trace can tell, that of the components."""
        if is_traced(self):
            return size
        is_free = self._unless_pinned(np.ones(size))
        return round(float(np.trace(self.along(np.diag(1.0 * is_free))))) if self.blocks else int(is_free.sum())

    def separate(self, size: int) -> np.ndarray:
        """Which components are in no block."""
        return self._by_block(np.ones(size, bool), lambda part, _, own: ~own)

    @property
    def stated(self) -> Any:
        """The numbers by which a stored run knows its domain: not the constants of a user's function."""
        if isinstance(self.rule, Parts):
            return self.data[0], [part.stated for part in self.data[1]]
        if self.rule is onto_polytope:
            return self.data.stated
        if self.rule is not users_own:
            return self.data
        return [each for each in self.data[0].constants if is_traced(each)], self.data[1]

    def _by_block(self, rows: Array, change: Callable[["Projection", Any, Array], Array]) -> Array:
        """With `change(its projection, its indices, its columns)` for the columns of each block."""
        for where, part in self.blocks:
            rows = put(rows, where, change(part, where, rows[..., where]))
        return rows

    def _has_rounded(self, x: np.ndarray, dtype: Any) -> bool:
        """Return whether x is a point of this simplex or polytope, as float64 or `dtype` has rounded it."""
        if not (self.is_simplex or self.is_polytope) or not (np.abs(x) < np.finfo(dtype).max).all():
            return False
        eps = ROUNDINGS * float(np.finfo(np.float64).eps)
        if (x.astype(dtype) == x).all():
            eps = max(eps, float(np.finfo(dtype).eps))
        if self.is_polytope:
            return polytopes.contains(x, self.data, eps)
        return bool((x >= 0).all() and abs(x.sum() - float(self.data)) <= eps * x.sum())

    def on_host(self, x: np.ndarray, dtype: Any) -> np.ndarray:
        """The projection in float64. What the domain leaves alone keeps all its digits."""
        if isinstance(self.rule, Parts):
            return self._by_block(clip(x, self.data[0]), lambda part, _, own: part.on_host(own, dtype))
        if self._has_rounded(x, dtype):
            return x  # to mend its rounding would lift it off its bounds
        if self.rule is not users_own:
            return np.asarray(self(x), np.float64)
        rounded = x.astype(dtype)
        projected = np.asarray(_project(self, rounded))
        return np.where(projected == rounded, x, projected)

    def slope_on_host(self, x: np.ndarray, vectors: np.ndarray, dtype: Any) -> np.ndarray:
        """The projection's derivative at x, applied to each row of `vectors`, which are in the domain's units."""

        def of_block(part: Projection, where: Any, rows: np.ndarray) -> np.ndarray:
            if part.rule is onto_polytope:
                return rows @ polytopes.slope(x[where], part.data)
            if part.rule is onto_simplex:
                return _simplex_slope(x[where], np.asarray(part.data), rows)
            size = np.abs(rows).max(axis=-1, keepdims=True) + 1e-300
            return size * np.asarray(_slopes(part, x[where].astype(dtype), (rows / size).astype(dtype)), np.float64)

        inside = np.where(clip(x, self.bounds) == x, vectors, 0.0) if self.bounds else vectors
        return self._by_block(self._unless_pinned(inside), of_block)

    def firm_slope_on_host(self, x: np.ndarray, nudges: np.ndarray, dtype: Any) -> np.ndarray:
        """Return `widest_slope` as a matrix, for x and the points that each component's nudge could take it to."""
        points = x + np.vstack([0 * x, np.diag(nudges), -np.diag(nudges)])
        slopes = (self.slope_on_host(point, np.eye(x.size), dtype) for point in points)
        return widest_slope(np.stack([next(slopes), sum(slopes)]))

    def firm_slope(self, x: Array, nudges: Array) -> Array:
        """Return the same under a trace. Only blocks need it, as a separate component's bound is judged on its own."""

        def of_block(part: Projection, where: Any, columns: Array) -> Array:
            moves = jnp.diag(nudges[where])
            points = x[where][None] + jnp.concatenate([0 * moves[:1], moves, -moves])
            return put(columns.T, where, widest_slope(jax.vmap(jax.jacfwd(part))(points))).T

        separate = Projection(self.bounds, clip if self.bounds else whole_space)
        return self._by_block(jax.jacfwd(separate)(x), of_block)

    def along(self, rows: Array) -> Array:
        """The part of each row along which the domain extends: equations and equal bounds leave no thickness."""

        def of_block(part: Projection, _: Any, rows: Array) -> Array:
            if part.rule is onto_polytope and part.data.is_thin:
                return matmul(rows, polytopes.along(part.data, rows.dtype))
            return rows - rows.mean(axis=-1, keepdims=True) if part.rule is onto_simplex else rows

        return self._by_block(self._unless_pinned(rows), of_block)

    def _unless_pinned(self, rows: Array) -> Array:
        """Return the rows with zeros for the components whose bounds are equal, as those of a fixed one are."""
        if self.bounds is None:
            return rows
        is_pinned = operator.eq(*self.bounds)
        if isinstance(is_pinned, np.ndarray) and not is_pinned.any():
            return rows
        xp = namespace(rows, is_pinned)
        return xp.where(xp.broadcast_to(is_pinned, rows.shape), 0, rows)

    def firm_face(
        self, x: np.ndarray, force: np.ndarray, doubt: Callable[[np.ndarray], np.ndarray], scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `polytopes.firm_face` of this polytope, and the rounding of x, whose components have these sizes."""
        rounding = polytopes.rounding_at(x, self.data, scale)
        return *polytopes.firm_face(x, self.data, force, doubt, rounding), rounding

    def natural_unit(self, size: int) -> Array:
        """Return units in which the entries of each polytope's rows are alike in size, and 1 for other components."""

        def of_block(part: Projection, _: Any, ones: Array) -> Array:
            return part.data.hull.natural_unit if part.is_polytope else ones

        return self._by_block(np.ones(size), of_block)

    def in_units(self, unit: Array) -> "Projection":
        """The projection that measures distances in x / unit, where `unit` is `even`."""
        if isinstance(self.rule, Parts):
            parts = tuple(part.in_units(unit[where]) for where, part in self.blocks)
            return Projection((self.data[0], parts), self.rule)
        return Projection(self.data._replace(unit=unit), self.rule) if self.rule is onto_polytope else self

    def even(self, sizes: Array, equations: bool = False) -> Array:
        """With the largest size throughout each block that needs one unit.

        A polytope needs none, unless its `equations` are to cancel parts of f.
        """

        def of_block(part: Projection, _: Any, own: Array) -> Array:
            is_tied = part.rule is not onto_polytope or (equations and part.data.is_thin)
            return namespace(own).broadcast_to(own.max(axis=-1, keepdims=True), own.shape) if is_tied else own

        return self._by_block(sizes, of_block)

    def lengths(self, vector: Array) -> Array:
        """For each component its own size, or in a block the length of the block's part of the vector."""
        xp = namespace(vector)
        return self._by_block(xp.abs(vector), lambda part, _, own: xp.broadcast_to(xp.linalg.norm(own), own.shape))

    def extent(self, size: int) -> np.ndarray:
        """The lower and the upper corner of the least box around the domain. Infinite where that is not known."""

        def of_block(part: Projection, _: Any, endless: np.ndarray) -> Any:
            if part.rule is onto_polytope:
                return polytopes.extent(part.data) if endless.shape[1] <= _PROGRAMS else endless
            if part.rule is onto_ball:
                return np.asarray(part.data[1]) + np.array([[-1], [1]]) * float(part.data[0])
            return np.array([[0], [part.data]]) if part.rule is onto_simplex else endless

        corners = [np.broadcast_to(each, size) for each in self.bounds or (-np.inf, np.inf)]
        return self._by_block(np.array(corners, float), of_block)

    def extended(self, size: int, more: int, dtype: Any) -> "Projection":
        """The same for the first `size` components of a vector, with so many `more` that are free."""
        corners = zip(self.bounds or (-np.inf, np.inf), (-np.inf, np.inf), strict=True)
        bounds = tuple(np.append(np.broadcast_to(own, size), np.full(more, end)).astype(dtype) for own, end in corners)
        blocks = tuple(tuple(np.arange(size)[where].tolist()) for where, _ in self.blocks)
        return Projection((bounds, tuple(part for _, part in self.blocks)), Parts(blocks, tuple(self.fixed.tolist())))

    def tight_rows(self, x: Array) -> Array:
        """Which inequalities of its polytopes, taken in turn, are equalities at a point of the domain."""
        found = [polytopes.tight_rows(x[where], part.data) for where, part in self.blocks if part.rows]
        return namespace(found).concatenate([np.zeros(0, bool), *found])


@caches.jit
def _project(projection: Projection, x: Array) -> Array:
    return projection(x)


@caches.jit
def _slopes(projection: Projection, x: Array, vectors: Array) -> Array:
    return jax.vmap(lambda vector: jax.jvp(projection, (x,), (vector,))[1])(vectors)
