"""The constraints that hold a solution, and how it moves within them.

With or without them, a solution is a fixed point of x = P(x + unit**2 * f(x)), where P projects in the same units.
Derivatives, inference and the error bars of a tuned fit all come from linearising that.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._domains.projections import FLAT_SLOPE, Projection, put
from .._jax.trees import Array, is_staging, is_traced, matmul, namespace


def pushed(domain: Projection, edge: Array, force: Array, rate: Array) -> Array:
    """A gradient step from the edge.

    At a bound only its sign matters, and on a simplex or a polytope its direction. Rounding must not swallow it there,
    nor must it swallow the edge.
    """
    xp = namespace(domain, edge, force, rate)
    sign = xp.sign(force)
    if domain.bounds is not None:
        sign = xp.where((sign == 0) & (domain.bounds[0] == domain.bounds[1]), 1, sign)
    step = rate * force
    unit = xp.broadcast_to(xp.sqrt(rate), edge.shape)
    for where, part in domain.blocks:
        if part.is_polyhedral:
            length = xp.max(xp.abs(step[where] / unit[where]))
            reach = xp.max(xp.abs(edge[where] / unit[where]))
            factor = xp.where((length > 0) & (reach > 0), reach / xp.where(length > 0, length, 1), 1)
            step = put(step, where, factor * step[where])
    return edge + xp.where(domain.separate(edge.size), sign * xp.maximum(xp.abs(edge), 1), step)


def _units(domain: Projection, stiffness: Array) -> Array:
    """Return units in which the stiffness has a diagonal of ones.

    A component with none takes the largest of the others, as any polytope's rows convert it to its own unit.
    """
    xp = namespace(domain, stiffness)
    natural = domain.natural_unit(len(stiffness)).astype(stiffness.dtype)
    own = xp.abs(xp.diagonal(stiffness))
    most = xp.max(xp.abs(stiffness) * xp.outer(natural, natural))
    return domain.even(xp.where(own > 0, own, xp.where(most > 0, most, 1) / natural**2)) ** -0.5


@dataclasses.dataclass(frozen=True)
class Face:
    """A `stiffness` is minus the Jacobian of f, or several of them. For a minimum it is the Hessian."""

    domain: Projection  # in these units
    unit: Array
    beyond: Array  # a point that P takes to the solution
    slope: Array  # of P there, in these units. It is symmetric, and on a flat face a projector

    @classmethod
    def of(cls, domain: Projection, edge: Array, force: Array, stiffness: Array, dtype: Any) -> "Face":
        """`force` is the part of f that the constraints take up at `edge`."""
        unit = _units(domain, stiffness)
        return cls.at(domain.in_units(unit), unit, pushed(domain, edge, force, unit**2), dtype)

    @classmethod
    def at(cls, domain: Projection, unit: Array, beyond: Array, dtype: Any) -> "Face":
        if is_traced((domain, unit, beyond)) or is_staging():
            return cls(domain, unit, beyond, jax.jacfwd(domain)(beyond) * unit[None] / unit[:, None])
        slope = domain.slope_on_host(np.asarray(beyond, float), np.eye(unit.size), dtype)
        return cls(domain, np.asarray(unit), np.asarray(beyond), slope.astype(unit.dtype))

    def system(self, stiffness: Array) -> Array:
        """The derivative of x - P(x + unit**2 * f(x)), in these units."""
        xp = namespace(self.slope, stiffness)
        lead = (None,) * (stiffness.ndim - 2)
        held, units = xp.eye(self.unit.size, dtype=self.slope.dtype) - self.slope, xp.outer(self.unit, self.unit)
        return held[lead] + matmul(self.slope[lead], stiffness * units[lead])

    def responses(self, stiffness: Array) -> tuple[Array, Array]:
        """The matrices that take a change in f, and a move of P(beyond), to the solution's move. NaN if singular."""
        xp, system = namespace(self.slope, stiffness), self.system(stiffness)
        try:
            inverse = self.unit[:, None] * xp.linalg.inv(system)
        except np.linalg.LinAlgError:
            inverse = np.nan * system
        across = self.unit[(None,) * (stiffness.ndim - 1)]
        return matmul(inverse, self.slope[(None,) * (stiffness.ndim - 2)]) * across, inverse / across

    def tangents(self) -> tuple[Array, Array]:
        """The projector on the directions that stay on the face, and the stiffness that the face's own bend adds."""
        xp = namespace(self.slope)
        values, vectors = xp.linalg.eigh(self.slope)
        is_free = values > FLAT_SLOPE
        bend = xp.where(is_free & (values < 1 - FLAT_SLOPE), 1 / xp.where(is_free, values, 1) - 1, 0)
        own = self.domain.separate(self.unit.size)  # for these the slope is exact, and rounding must not mix them
        projector = xp.where(own[:, None] | own[None], self.slope, matmul(vectors * is_free[None], vectors.T))
        return projector, matmul(vectors * bend[None], vectors.T) / xp.outer(self.unit, self.unit)
