"""Closed convex domains, each given by its orthogonal projection."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._jax.trees import Array, PyTree, cast, is_traced, namespace
from .._problem.data import as_array, plain_leaf, real_array
from .._problem.labels import aligned, are_positions, are_shuffled, is_labelled, labels_of, order
from .._problem.layout import Layout
from .polytopes import Planes, implied_rows, onto_polytope, with_hull
from .projections import Projection, clip, onto_ball, onto_simplex, put


class Domain:
    """A domain is a pytree of its numbers, and calling it projects a parameter pytree."""

    def __init_subclass__(cls) -> None:
        names = list(cls.__annotations__)

        def rebuild(_: None, values: Any) -> Any:  # JAX rebuilds pytrees from placeholders, so nothing is checked
            domain = object.__new__(cls)
            vars(domain).update(zip(names, values, strict=True))
            return domain

        jax.tree_util.register_pytree_node(cls, lambda self: ([getattr(self, name) for name in names], None), rebuild)

    def flat(self, layout: Layout) -> Projection:
        raise NotImplementedError

    def __call__(self, theta: PyTree) -> PyTree:
        layout, x = Layout.of(theta, "theta")
        return layout.unravel(self.flat(layout)(x))


def _check_size(value: Any, name: str) -> None:
    value = plain_leaf(value, name)
    if np.ndim(value) != 0 or (not is_traced(value) and not 0 < value < np.inf):
        raise ValueError(f"{name} must be one positive, finite number, not {value}.")


def _check_order(lower: Any, upper: Any) -> None:
    if not is_traced((lower, upper)) and not np.all(np.asarray(lower) <= np.asarray(upper)):
        raise ValueError(f"The Box is empty: lower = {lower} is not at or below upper = {upper}. Swap or widen them.")


def _aligned(lower: Any, upper: Any) -> Any:
    """Return an upper bound in the order of the lower one, if both are pandas columns with the same labels."""
    if not (is_labelled(lower) and is_labelled(upper) and are_shuffled(tuple(lower.index), tuple(upper.index))):
        return upper
    return upper.iloc[order(upper, tuple(lower.index), "The Box's upper bound", "its lower bound")]


@dataclasses.dataclass(frozen=True)
class Box(Domain):
    """lower <= theta <= upper. Each bound is a number or a pytree like theta, and may be infinite.

    >>> Box(0.0, 1.0)({"a": 2.0, "b": 0.5})["a"].item()
    1.0
    """

    lower: PyTree
    upper: PyTree

    def __post_init__(self) -> None:
        lower, upper = (jax.tree.leaves(bound) for bound in (self.lower, self.upper))
        if not lower or not upper:
            raise TypeError("A Box needs both bounds. Use -inf or inf for an open side.")
        if jax.tree.structure(self.lower) != jax.tree.structure(self.upper):
            return
        if any(map(is_labelled, upper)):
            vars(self)["upper"] = jax.tree.map(_aligned, self.lower, self.upper)
        for low, high in zip(lower, jax.tree.leaves(self.upper), strict=True):
            if not callable(low) and not (is_labelled(low) and is_labelled(high) and set(low.index) != set(high.index)):
                _check_order(as_array(low, "The Box's lower bound"), as_array(high, "The Box's upper bound"))

    def flat(self, layout: Layout) -> Projection:
        upper = self.upper
        if not (layout.labels or layout.names):  # else theta's own labels settle the order
            upper = aligned(upper, self.lower, "The Box's upper bound", "its lower bound")
        bounds = layout.spread(self.lower, "The Box's lower bound"), layout.spread(upper, "The Box's upper bound")
        _check_order(*bounds)
        return Projection(bounds, clip)


@dataclasses.dataclass(frozen=True)
class Ball(Domain):
    """|theta - center| <= radius, in the Euclidean norm over all of theta's numbers."""

    radius: Any = 1.0
    center: PyTree = 0.0

    def __post_init__(self) -> None:
        _check_size(self.radius, "The Ball's radius")

    def flat(self, layout: Layout) -> Projection:
        return Projection((cast(self.radius, layout.dtype), layout.spread(self.center, "The Ball's center")), onto_ball)


@dataclasses.dataclass(frozen=True)
class Simplex(Domain):
    """All of theta's numbers are at least 0, and they sum to `total`."""

    total: Any = 1.0

    def __post_init__(self) -> None:
        _check_size(self.total, "The Simplex's total")

    def flat(self, layout: Layout) -> Projection:
        return Projection(cast(self.total, layout.dtype), onto_simplex)


def _columns(table: Any) -> dict[Any, np.ndarray]:
    """Return a pandas table's columns, or the entries of its one row, by their labels."""
    return {label: real_array(column, "The Polytope's matrix") for label, column in table.items()}


def _rows(matrix: Any, sides: Any, names: tuple[str, str], layout: Layout | None) -> tuple[Array, Array]:
    """A matrix with a column for each number of theta, and its right-hand sides. Without a layout, any columns do."""
    name, other = names
    if (matrix is None) != (sides is None):
        raise TypeError(f"A Polytope needs {name} and {other} together, or None for both.")
    if matrix is None:
        return np.zeros((0, layout.size if layout else 0)), np.zeros(0)
    if is_labelled(matrix) and is_labelled(sides) and matrix.ndim == 2:
        sides = sides.iloc[order(sides, tuple(matrix.index), other, name)]
    sides = real_array(sides, f"The Polytope's {other}").reshape(-1)
    if layout and layout.names and labels_of(matrix.T if is_labelled(matrix) else None):
        named = tuple(matrix.T.index)
        matrix = matrix if are_positions(named) and not are_shuffled(named, layout.names) else _columns(matrix)
    if layout and isinstance(matrix, dict):
        columns = np.zeros((len(sides), layout.size))
        for where, values in layout.entries(matrix, f"The Polytope's {name}"):
            if (values := real_array(values, name)).size != len(sides) * where.size:
                raise ValueError(
                    f"The Polytope's {name} has {values.size} numbers for {layout.label(where.flat[0])}, where the "
                    f"{len(sides)} rows of {other} need {len(sides) * where.size}. Give a row for each."
                )
            columns = put(columns, where.ravel(), values.reshape(len(sides), -1))
        matrix = columns
    elif isinstance(matrix, dict):
        return np.zeros((0, 0)), sides
    elif layout and layout.is_reordered:
        raise ValueError(
            f"The Polytope's {name} does not name its columns, and JAX sorts the keys of theta, which are written in "
            f"another order: {layout.describe()}. Give a dict of columns by name, or write the keys in that order."
        )
    matrix = real_array(matrix, f"The Polytope's {name}")
    matrix = matrix[None] if matrix.ndim == 1 and matrix.size else matrix
    if not matrix.size and not sides.size:
        return _rows(None, None, names, layout)
    if matrix.ndim != 2 or len(matrix) != len(sides):
        raise ValueError(
            f"The Polytope's {name} has the shape {matrix.shape}, and {other} has {len(sides)} numbers. "
            f"Give {name} one row for each."
        )
    if layout and matrix.shape[1] != layout.size:
        raise ValueError(
            f"The Polytope's {name} has {matrix.shape[1]} columns, but theta is {layout.describe()}. Give a column for "
            "each of its numbers, in the order of jax.tree.leaves, or a dict of columns."
        )
    if not is_traced((matrix, sides)):
        allowed = np.isfinite(matrix).all(axis=1) & (np.isfinite(sides) | ((sides > 0) & (name == "A")))
        for row in np.flatnonzero(~allowed)[:1]:
            raise ValueError(f"Row {row} of the Polytope's {name} or {other} is not finite. Mend it, or drop the row.")
    xp = namespace(matrix, sides)
    return xp.where((sides < np.inf)[:, None], matrix, 0), xp.where(sides < np.inf, sides, 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Polytope(Domain):
    """A @ theta <= b and A_eq @ theta = b_eq. Either pair may be None.

    A matrix has a column for each number of theta. Or it is a dict of columns by name, in which those left out are
    zeros. JAX sorts a dict's keys, so a theta whose keys are written in another order needs the names.

    >>> stationary = Polytope({"arch": [1, -1, 0], "garch": [1, 0, -1]}, [1, 0, 0])
    >>> round(stationary({"arch": 0.5, "garch": 1.0, "level": 3.0})["garch"].item(), 4)
    0.75
    """

    A: Any
    b: Any
    A_eq: Any = None
    b_eq: Any = None

    def __post_init__(self) -> None:
        if self.A is None and self.A_eq is None:
            raise TypeError("A Polytope needs A and b, or A_eq and b_eq. For no constraint, leave the domain out.")
        (normals, _), (equal_normals, _) = self._pairs(None)
        if not any(isinstance(each, dict) or is_labelled(each) for each in (self.A, self.A_eq)):
            self.flat(Layout.of(np.zeros(normals.shape[1] or equal_normals.shape[1] or 1, np.float32), "theta")[0])

    def _pairs(self, layout: Layout | None) -> tuple[tuple[Array, Array], ...]:
        return _rows(self.A, self.b, ("A", "b"), layout), _rows(self.A_eq, self.b_eq, ("A_eq", "b_eq"), layout)

    def flat(self, layout: Layout) -> Projection:
        rows, equations = self._pairs(layout)
        rows = rows if len(rows[1]) else (np.zeros((1, layout.size)), np.zeros(1))
        planes = Planes.of(*(cast(each, layout.dtype) for each in (*rows, *equations, np.ones(layout.size))))
        return Projection(with_hull(planes, implied_rows(planes)), onto_polytope)
