"""The constraints that hold a solution, and how it moves within them.

With or without them, a solution is a fixed point of x = P(x + unit**2 * f(x)), where P projects in the same units.
Derivatives, inference and the error bars of a tuned fit all come from linearising that.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from .projections import Projection
from .trees import Array, is_staging, is_traced, matmul, namespace


def pushed(domain: Projection, edge: Array, force: Array, rate: Array) -> Array:
    """A gradient step from the edge. At a bound only its sign matters, and rounding must not swallow it."""
    xp = namespace(domain, edge, force, rate)
    sign = xp.sign(force)
    if domain.bounds is not None:
        sign = xp.where((sign == 0) & (domain.bounds[0] == domain.bounds[1]), 1, sign)
    return edge + xp.where(domain.separate(edge.size), sign * xp.maximum(xp.abs(edge), 1), rate * force)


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
        xp = namespace(domain, edge, force, stiffness)
        own, most = xp.abs(xp.diagonal(stiffness)), xp.max(xp.abs(stiffness))
        unit = domain.even(xp.where(own > 0, own, xp.where(most > 0, most, 1))) ** -0.5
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
        is_free = values > 1e-4
        bend = xp.where(is_free & (values < 1 - 1e-4), 1 / xp.where(is_free, values, 1) - 1, 0)
        own = self.domain.separate(self.unit.size)  # for these the slope is exact, and rounding must not mix them
        projector = xp.where(own[:, None] | own[None], self.slope, matmul(vectors * is_free[None], vectors.T))
        return projector, matmul(vectors * bend[None], vectors.T) / xp.outer(self.unit, self.unit)
