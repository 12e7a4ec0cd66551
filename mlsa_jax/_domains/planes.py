"""The numbers that describe a polytope: as they were stated, and scaled for the active-set method.

A polytope may be thinner than its equations say: an equation can be written as two inequalities, and the rows can leave
just one point. Rounding turns such a set into a sliver, or into nothing. So its `Hull` is found once, by `hulls`, and
the projection then works within that, where the polytope has an interior.
"""

from typing import NamedTuple

import numpy as np

from .._jax.trees import Array, detach, matmul, namespace
from .precision import ROUNDINGS, precision_of


class Hull(NamedTuple):
    """The affine hull of a polytope: the least flat set that contains it.

    Attributes:
        spanning: The rows that are its equations, as indices into the equations followed by the inequalities.
        is_implied: Which inequalities are equalities throughout the polytope.
        is_cutting: Which inequalities vary within the hull.
        is_pinched: Whether inequalities that are not opposite pairs squeeze the polytope flat.
        natural_unit: A unit for each component, in which the rows' entries are alike in size.
    """

    spanning: Array
    is_implied: Array
    is_cutting: Array
    is_pinched: Array
    natural_unit: Array

    @classmethod
    def as_stated(cls, normals: Array, equal_normals: Array) -> "Hull":
        """Return the hull that the equations alone give, for when only a trace could tell more."""
        rows, size = normals.shape
        return cls(
            spanning=np.arange(len(equal_normals), dtype=np.int32),
            is_implied=np.zeros(rows, bool),
            is_cutting=np.ones(rows, bool),
            is_pinched=np.bool_(False),
            natural_unit=np.ones(size, normals.dtype),
        )


class Planes(NamedTuple):
    """The polytope normals @ x <= offsets and equal_normals @ x = equal_offsets. Distances are those of x / unit."""

    normals: Array
    offsets: Array
    equal_normals: Array
    equal_offsets: Array
    unit: Array
    hull: Hull  # it follows from the rest

    @classmethod
    def of(cls, normals: Array, offsets: Array, equal_normals: Array, equal_offsets: Array, unit: Array) -> "Planes":
        """Return these planes, with the hull that their equations state."""
        return cls(normals, offsets, equal_normals, equal_offsets, unit, Hull.as_stated(normals, equal_normals))

    @property
    def stated(self) -> tuple[Array, ...]:
        """The arguments of `Planes.of`, by which a stored run knows the polytope."""
        return self.normals, self.offsets, self.equal_normals, self.equal_offsets, self.unit

    @property
    def eps(self) -> float:
        """The precision of the polytope's own numbers."""
        return precision_of(self.normals.dtype)

    @property
    def is_thin(self) -> bool:
        """Whether its hull has any equation."""
        return len(self.hull.spanning) > 0

    def equations(self) -> tuple[Array, Array]:
        """Return the normals and the offsets of its hull's equations."""
        xp = namespace(self)
        normals = xp.concatenate([self.equal_normals, self.normals])
        offsets = xp.concatenate([self.equal_offsets, self.offsets])
        return normals[self.hull.spanning], offsets[self.hull.spanning]


def _row_lengths(normals: Array) -> Array:
    """Return the length of each row, or 1 for a row of zeros. No derivative passes through it."""
    normals = detach(normals)
    xp = namespace(normals)
    largest = xp.max(xp.abs(normals), axis=1, initial=0)  # squares must not overflow
    lengths = largest * xp.linalg.norm(normals / xp.where(largest > 0, largest, 1)[:, None], axis=1)
    return xp.where(lengths > 0, lengths, 1)


def unit_rows(normals: Array, offsets: Array) -> tuple[Array, Array]:
    """Return the same planes with normals of length 1. A row of zeros stays as it is."""
    lengths = _row_lengths(normals)
    return normals / lengths[:, None], offsets / lengths


def unit_normals(normals: Array, unit: Array) -> np.ndarray:
    """Return the normals that these planes have for x / unit, with length 1 and in float64."""
    scaled = np.asarray(normals, np.float64) * np.asarray(unit)
    return scaled / _row_lengths(scaled)[:, None]


def pseudoinverse(rows: Array, eps: float) -> Array:
    """Return the pseudoinverse of some rows, which count as dependent if they are so within the precision `eps`."""
    if not len(rows):
        return rows.T
    return namespace(rows).linalg.pinv(rows, rtol=ROUNDINGS / 2 * eps)


class ScaledPlanes(NamedTuple):
    """The polytope of x / unit, with its inequalities turned to lie within its hull.

    Attributes:
        normals, offsets: The inequalities, with normals of length 1. Those that do not cut the hull are zeros.
        offset_terms: The sizes of the terms that make up each offset, from which its rounding follows.
        normal_terms: The same for each entry of a normal.
        equations: The normals of the hull's equations, with length 1.
        along: The projector on the hull's directions.
        origin: The point of the hull that is nearest to 0.
    """

    normals: Array
    offsets: Array
    offset_terms: Array
    normal_terms: Array
    equations: Array
    along: Array
    origin: Array

    @classmethod
    def of(cls, planes: Planes, dtype: np.dtype, eps: float) -> "ScaledPlanes":
        """Return the scaled planes in this dtype. Rows count as dependent if they are so within the precision `eps`."""
        xp = namespace(planes)
        unit = xp.asarray(planes.unit).astype(dtype)[None]
        normals, offsets = unit_rows(xp.asarray(planes.normals) * unit, xp.asarray(planes.offsets).astype(dtype))
        equations, sides = planes.equations()
        equations, sides = unit_rows(equations * unit, sides.astype(dtype))

        inverse = pseudoinverse(equations, eps)
        along = xp.eye(unit.size, dtype=dtype) - matmul(inverse, equations)
        # A projector's trace is its rank. It equals its square, which has less rounding across the hull.
        has_directions = xp.trace(along) > 1 / 2
        along = xp.where(has_directions, matmul(along, along), 0)
        origin = matmul(inverse, sides)
        origin = origin + matmul(inverse, sides - matmul(equations, origin))  # a step of iterative refinement

        # To turn an inequality is to subtract multiples of the equations from it, and it inherits their rounding.
        multiples = xp.abs(matmul(normals, inverse))
        normal_terms = xp.abs(normals) + matmul(multiples, xp.abs(equations))
        offset_terms = xp.abs(offsets) + matmul(multiples, xp.abs(sides)) + matmul(normal_terms, xp.abs(origin))
        turned = matmul(normals, along)
        shifted = xp.where(planes.hull.is_cutting, offsets - matmul(normals, origin), 0)
        is_long = xp.linalg.norm(detach(turned), axis=1) > ROUNDINGS * eps * (1 + detach(multiples).sum(axis=1))
        turned = xp.where((planes.hull.is_cutting & is_long)[:, None], turned, 0)

        lengths = _row_lengths(turned)
        return cls(
            offset_terms=offset_terms / lengths,
            normal_terms=normal_terms / lengths[:, None],
            normals=turned / lengths[:, None],
            offsets=shifted / lengths,
            equations=equations,
            along=along,
            origin=origin,
        )

    def rounding(self, x: Array, eps: float) -> Array:
        """Return by how much one rounding of all its terms could change each inequality at x."""
        return eps * (self.offset_terms + matmul(self.normal_terms, abs(x)))

    def onto_hull(self, x: Array) -> Array:
        """Return the point of the hull that is nearest to x."""
        return matmul(self.along, x) + self.origin
