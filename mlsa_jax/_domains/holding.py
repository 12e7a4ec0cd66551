"""The face of the domain that holds a minimum beyond doubt.

Noise alone can bring theta to an edge, and such an edge takes nothing off its error. So a constraint holds only if its
Lagrange multiplier is clear of the gradient's error: strict complementarity, tested on each constraint. Theta's errors,
and whether its Hessian is singular, are then judged within the face that those constraints leave.

This module has the question, a `Minimum`, and the answer, a `Hold`. Each kind of projection answers for its own faces.
The "force" is minus the gradient. Forces and directions are in the units of theta / unit, in which the domain projects.
"""

import dataclasses
from typing import NamedTuple, Protocol

import numpy as np

from .._problem.arrays import Rows, norms

# The relative error of a projection in float64, with room for constraints that meet at small angles.
PROJECTION_ERROR = 1e-12

Places = np.ndarray | slice
"""The indices of some components of a flat vector."""


@dataclasses.dataclass(frozen=True)
class Doubt:
    """By how much a gradient may be off.

    Attributes:
        noise: Rows whose outer products add up to the square of the margin that noise calls for.
        rounding: The rounding error of each component.
    """

    noise: np.ndarray
    rounding: np.ndarray

    def __call__(self, directions: np.ndarray) -> np.ndarray:
        """Return the margin of the gradient's product with each column."""
        return norms(self.noise @ directions) + self.rounding @ np.abs(directions)

    def by_component(self) -> np.ndarray:
        """Return the margin of each component of the gradient."""
        return norms(self.noise) + self.rounding

    def of(self, where: Places) -> "Doubt":
        """Return the doubt about some of the components."""
        return Doubt(self.noise[:, where], self.rounding[where])


@dataclasses.dataclass(frozen=True)
class Minimum:
    """The least point of a quadratic model within a domain, and the force that presses it against the edge.

    Attributes:
        point: The least point, in theta's own units.
        beyond: Where a gradient step from it would end if there were no domain, in the same units.
        force: That step over `unit`, without any part that the domain's equations cancel.
        doubt: The error of the force.
        unit: The unit of each component in which the domain projects.
        scale: The typical size of each component, which bounds the rounding that it may take on from the others.
        is_dense: Whether there are few enough components for a matrix.
        dtype: The precision in which a user's own projection is evaluated.
    """

    point: np.ndarray
    beyond: np.ndarray
    force: np.ndarray
    doubt: Doubt
    unit: np.ndarray
    scale: np.ndarray
    is_dense: bool
    dtype: np.dtype

    def of(self, where: Places) -> "Minimum":
        """Return the same record for some of the components."""
        return dataclasses.replace(
            self,
            point=self.point[where],
            beyond=self.beyond[where],
            force=self.force[where],
            doubt=self.doubt.of(where),
            unit=self.unit[where],
            scale=self.scale[where],
        )

    def projection_error(self) -> np.ndarray:
        """Return the error that a projection which mixes all the components leaves in each, in theta's own units."""
        return PROJECTION_ERROR * self.unit * np.linalg.norm(self.beyond / self.unit)


class Hold(NamedTuple):
    """What the constraints that hold firmly do to a minimum.

    Attributes:
        force: The part of the force that they take up.
        free: The Jacobian of the projection under that force. On a flat face it is the projector on its directions.
        rounding: The rounding error that they pass from one component of theta to another, in theta's own units.
    """

    force: np.ndarray
    free: Rows
    rounding: np.ndarray


class _Domain(Protocol):
    """The methods of a `Projection` that `holding` calls."""

    def along(self, rows: np.ndarray) -> np.ndarray: ...

    def hold(self, minimum: Minimum) -> Hold: ...


class Model(Protocol):
    """What `holding` reads of a quadratic model. The last three are as in `Minimum`."""

    @property
    def domain(self) -> _Domain:
        """The domain, which measures distances in `unit`."""

    @property
    def unit(self) -> np.ndarray: ...

    @property
    def dense(self) -> bool: ...

    @property
    def dtype(self) -> np.dtype: ...


def holding(model: Model, y: np.ndarray, beyond: np.ndarray, doubt: Doubt, scale: np.ndarray) -> Hold:
    """Return what holds the model's least point y, from which a gradient step would end at `beyond`."""
    minimum = Minimum(
        point=y,
        beyond=beyond,
        force=model.domain.along((beyond - y) / model.unit),
        doubt=doubt,
        unit=model.unit,
        scale=scale,
        is_dense=model.dense,
        dtype=model.dtype,
    )
    return model.domain.hold(minimum)
