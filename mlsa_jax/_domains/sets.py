"""The closed convex domains that users can state.

Each holds its numbers as the user gave them, and checks what it can without knowing theta. Once theta's layout is
known, `flat` turns it into the projection of flat vectors that the solvers use.
"""

import abc
import dataclasses
from typing import Any

import jax
import numpy as np

from .._jax.trees import PyTree, cast, is_traced
from .._problem.data import as_array, plain_leaf
from .._problem.labels import aligned, have_same_labels, is_labelled
from .._problem.layout import Layout
from .blocks import BallProjection, SimplexProjection
from .matrices import StatedRows
from .planes import Planes
from .polytopes import PolytopeProjection
from .projections import Bounds, Projection

_LOWER = "The Box's lower bound"
_UPPER = "The Box's upper bound"


class Domain(abc.ABC):
    """A domain is a pytree of its numbers, and calling it projects a parameter pytree."""

    def __init_subclass__(cls) -> None:
        """Register the subclass as a pytree, whose children are its annotated fields."""
        names = list(cls.__annotations__)

        def flatten(domain: Domain) -> tuple[list[Any], None]:
            return [getattr(domain, name) for name in names], None

        def unflatten(_: None, values: Any) -> Domain:
            domain = object.__new__(cls)  # JAX rebuilds pytrees from placeholders, so nothing is checked
            vars(domain).update(zip(names, values, strict=True))
            return domain

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    @abc.abstractmethod
    def flat(self, layout: Layout) -> Projection:
        """Return the projection of the flat vectors of a theta with this layout."""

    def __call__(self, theta: PyTree) -> PyTree:
        """Return the point of the domain that is nearest to theta."""
        layout, x = Layout.of(theta, "theta")
        return layout.unravel(self.flat(layout)(x))


def _check_size(value: Any, name: str) -> None:
    """Refuse a radius or a total that is not one positive, finite number. Of a traced one, only the shape is known."""
    value = plain_leaf(value, name)
    if np.ndim(value) != 0 or (not is_traced(value) and not 0 < value < np.inf):
        raise ValueError(f"{name} must be one positive, finite number, not {value}.")


def _check_order(lower: Any, upper: Any) -> None:
    """Refuse concrete bounds that leave no point between them."""
    if not is_traced((lower, upper)) and not np.all(np.asarray(lower) <= np.asarray(upper)):
        raise ValueError(f"The Box is empty: lower = {lower} is not at or below upper = {upper}. Swap or widen them.")


def _differ_in_labels(lower: Any, upper: Any) -> bool:
    """Return whether two leaves are pandas objects with different labels, which only theta's own may reconcile."""
    return is_labelled(lower) and is_labelled(upper) and not have_same_labels(lower, upper)


def _upper_in_order(lower: PyTree, upper: PyTree) -> PyTree:
    """Return the upper bound with the rows and columns of its pandas objects in the order of the lower one's."""
    return aligned(upper, lower, _UPPER, "its lower bound")


def _leaf_in_order(lower: Any, upper: Any) -> Any:
    """Return a leaf of the upper bound in the order of the lower one's leaf, if the two have the same labels."""
    return upper if _differ_in_labels(lower, upper) else _upper_in_order(lower, upper)


@dataclasses.dataclass(frozen=True)
class Box(Domain):
    """lower <= theta <= upper. Each bound is a number or a pytree like theta, and may be infinite.

    >>> Box(0.0, 1.0)({"a": 2.0, "b": 0.5})["a"].item()
    1.0
    """

    lower: PyTree
    upper: PyTree

    def __post_init__(self) -> None:
        if not jax.tree.leaves(self.lower) or not jax.tree.leaves(self.upper):
            raise TypeError("A Box needs both bounds. Use -inf or inf for an open side.")
        if jax.tree.structure(self.lower) != jax.tree.structure(self.upper):
            return  # only theta's layout can pair their numbers
        if any(map(is_labelled, jax.tree.leaves(self.upper))):
            object.__setattr__(self, "upper", jax.tree.map(_leaf_in_order, self.lower, self.upper))
        for lower, upper in zip(jax.tree.leaves(self.lower), jax.tree.leaves(self.upper), strict=True):
            # A bound that is shaped like a network has the network's functions among its leaves.
            if not callable(lower) and not _differ_in_labels(lower, upper):
                _check_order(as_array(lower, _LOWER), as_array(upper, _UPPER))

    def flat(self, layout: Layout) -> Bounds:
        theta_settles_order = layout.labels or layout.names
        upper = self.upper if theta_settles_order else _upper_in_order(self.lower, self.upper)
        box = Bounds(layout.spread(self.lower, _LOWER), layout.spread(upper, _UPPER))
        _check_order(box.lower, box.upper)
        return box


@dataclasses.dataclass(frozen=True)
class Ball(Domain):
    """|theta - center| <= radius, in the Euclidean norm over all of theta's numbers."""

    radius: Any = 1.0
    center: PyTree = 0.0

    def __post_init__(self) -> None:
        _check_size(self.radius, "The Ball's radius")

    def flat(self, layout: Layout) -> BallProjection:
        return BallProjection(cast(self.radius, layout.dtype), layout.spread(self.center, "The Ball's center"))


@dataclasses.dataclass(frozen=True)
class Simplex(Domain):
    """All of theta's numbers are at least 0, and they sum to `total`."""

    total: Any = 1.0

    def __post_init__(self) -> None:
        _check_size(self.total, "The Simplex's total")

    def flat(self, layout: Layout) -> SimplexProjection:
        return SimplexProjection(cast(self.total, layout.dtype))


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
        normals, _ = self._inequalities.read(layout=None)
        equal_normals, _ = self._equations.read(layout=None)
        if any(isinstance(matrix, dict) or is_labelled(matrix) for matrix in (self.A, self.A_eq)):
            return  # only theta's layout can place named columns
        # An empty polytope is refused at once. Theta's precision is not known yet, so the coarser one is allowed for.
        size = normals.shape[1] or equal_normals.shape[1] or 1
        layout, _ = Layout.of(np.zeros(size, np.float32), "theta")
        self.flat(layout)

    @property
    def _inequalities(self) -> StatedRows:
        """A and b, as they were given."""
        return StatedRows(self.A, self.b, name="A", sides_name="b", may_be_endless=True)

    @property
    def _equations(self) -> StatedRows:
        """A_eq and b_eq, as they were given."""
        return StatedRows(self.A_eq, self.b_eq, name="A_eq", sides_name="b_eq", may_be_endless=False)

    def flat(self, layout: Layout) -> PolytopeProjection:
        normals, offsets = self._inequalities.read(layout)
        equal_normals, equal_offsets = self._equations.read(layout)
        if not len(offsets):  # the active-set method needs a row to look at, and 0 <= 0 changes nothing
            normals = np.zeros((1, layout.size))
            offsets = np.zeros(1)
        planes = Planes.of(
            normals=cast(normals, layout.dtype),
            offsets=cast(offsets, layout.dtype),
            equal_normals=cast(equal_normals, layout.dtype),
            equal_offsets=cast(equal_offsets, layout.dtype),
            unit=np.ones(layout.size, layout.dtype),
        )
        return PolytopeProjection.of(planes)
