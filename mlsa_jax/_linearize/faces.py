"""The constraints that hold an answer, and how it moves within them.

With or without constraints, an answer is a fixed point of x = P(x + unit**2 * g(x)). Here g is its optimality residual,
and P is the projection on the domain that measures distances in x / unit. Let S be the derivative of P there, and K the
stiffness, both in those units. A change dg then moves the answer by the solution of

    (I - S + S K) dx = S dg.

`held_system` is that operator. Newton's step, error bars, inference and derivatives all invert it.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._domains.projections import EIGENVALUE_ROUNDING, Projection, put
from .._jax.trees import Array, is_staging, is_traced, matmul, namespace
from .._problem.arrays import Rows


def held_system(free: Rows, stiffness: Rows) -> Rows:
    """Return the operator I - S + S K, given the projection's derivative S and the stiffness K as operators on rows."""
    return lambda rows: rows - free(rows) + free(stiffness(rows))


def pushed(domain: Projection, edge: Array, multiplier: Array, rate: Array) -> Array:
    """Return a point that the projection takes to `edge`, and presses there as the multiplier does.

    That is a gradient step of this `rate`. But at a bound only its sign matters, and on a simplex or a polytope only
    its direction. There its length is chosen so that rounding swallows neither the step nor the edge.
    """
    xp = namespace(domain, edge, multiplier, rate)
    unit = xp.broadcast_to(xp.sqrt(rate), edge.shape)
    step = rate * multiplier
    for where, part in domain.blocks:
        if part.is_polyhedral:
            length = xp.max(xp.abs(step[where] / unit[where]))
            size = xp.max(xp.abs(edge[where] / unit[where]))
            factor = xp.where((length > 0) & (size > 0), size / xp.where(length > 0, length, 1), 1)
            step = put(step, where, factor * step[where])

    side = xp.sign(multiplier)
    if domain.bounds is not None:
        is_fixed = domain.bounds[0] == domain.bounds[1]
        side = xp.where((side == 0) & is_fixed, 1, side)
    return edge + xp.where(domain.separate(edge.size), side * (xp.abs(edge) + unit), step)


def _units(domain: Projection, stiffness: Array) -> Array:
    """Return units in which the stiffness has a diagonal of ones.

    A component with none takes the largest of the others, as any polytope's rows convert it to its own unit.
    """
    xp = namespace(domain, stiffness)
    natural = domain.natural_unit(len(stiffness)).astype(stiffness.dtype)
    own = xp.abs(xp.diagonal(stiffness))
    largest = xp.max(xp.abs(stiffness) * xp.outer(natural, natural))
    borrowed = xp.where(largest > 0, largest, 1) / natural**2
    return domain.shared_sizes(xp.where(own > 0, own, borrowed)) ** -0.5


@dataclasses.dataclass(frozen=True)
class Face:
    """The face of the domain that holds an answer. A `stiffness` below may be a stack of several."""

    domain: Projection  # in these units
    unit: Array
    beyond: Array  # a point that P takes to the answer
    slope: Array  # S, the derivative of P there, in these units. It is symmetric, and on a flat face a projector

    @classmethod
    def of(cls, domain: Projection, edge: Array, multiplier: Array, stiffness: Array, dtype: Any) -> "Face":
        """Return the face at `edge`, where the constraints take up the part `multiplier` of the residual."""
        unit = _units(domain, stiffness)
        return cls.at(domain.in_units(unit), unit, pushed(domain, edge, multiplier, unit**2), dtype)

    @classmethod
    def at(cls, domain: Projection, unit: Array, beyond: Array, dtype: Any) -> "Face":
        """Return the face that a domain, which is in these units, projects `beyond` on."""
        if is_traced((domain, unit, beyond)) or is_staging():
            return cls(domain, unit, beyond, jax.jacfwd(domain)(beyond) * unit[None] / unit[:, None])
        slope = domain.jacobian_on_host(np.asarray(beyond, float), np.eye(unit.size), dtype)
        return cls(domain, np.asarray(unit), np.asarray(beyond), slope.astype(unit.dtype))

    def system(self, stiffness: Array) -> Array:
        """Return the matrix of `held_system`, in the face's units."""
        xp = namespace(self.slope, stiffness)

        def stacked(matrix: Array) -> Array:
            return xp.broadcast_to(matrix, stiffness.shape)

        scaled = stiffness * stacked(xp.outer(self.unit, self.unit))
        operator = held_system(
            free=lambda rows: matmul(rows, stacked(self.slope.T)),
            stiffness=lambda rows: matmul(rows, scaled.swapaxes(-1, -2)),
        )
        return operator(stacked(xp.eye(self.unit.size, dtype=self.slope.dtype))).swapaxes(-1, -2)

    def responses(self, stiffness: Array) -> tuple[Array, Array]:
        """Return the matrices that take a change in the residual, and a move of P(beyond), to the answer's move.

        They are NaN if the system is singular.
        """
        xp = namespace(self.slope, stiffness)
        system = self.system(stiffness)
        try:
            inverse = xp.linalg.inv(system)
        except np.linalg.LinAlgError:
            inverse = np.nan * system
        row_units = xp.broadcast_to(self.unit[:, None], system.shape)
        column_units = row_units.swapaxes(-1, -2)
        on_face = matmul(inverse, xp.broadcast_to(self.slope, system.shape))
        return row_units * on_face * column_units, row_units * inverse / column_units

    def tangents(self) -> tuple[Array, Array]:
        """Return the projector on the directions that stay on the face, and the stiffness that its curvature adds."""
        xp = namespace(self.slope)
        values, vectors = xp.linalg.eigh(self.slope)
        is_free = values > EIGENVALUE_ROUNDING
        projector = matmul(vectors * is_free[None], vectors.T)
        is_separate = self.domain.separate(self.unit.size)  # for these S is exact, and rounding must not mix them
        projector = xp.where(is_separate[:, None] | is_separate[None], self.slope, projector)

        is_curved = is_free & (values < 1 - EIGENVALUE_ROUNDING)
        added = xp.where(is_curved, 1 / xp.where(is_free, values, 1) - 1, 0)
        return projector, matmul(vectors * added[None], vectors.T) / xp.outer(self.unit, self.unit)
