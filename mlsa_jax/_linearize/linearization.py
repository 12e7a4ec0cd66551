"""The linear model of a problem at its answer. Every solver ends in one.

A result's error bars and active constraints are read from it. A fit's inference is a function of it, and so is every
derivative, by the implicit function theorem.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from .._domains.projections import Projection
from .._jax.trees import Array, matmul, namespace, pytree
from .faces import Face
from .optimality import Optimality


class Errors(NamedTuple):
    """The simulation's errors in some numbers. They are NaN where nothing can be said."""

    rows: Array  # their squares add up to the variances of sampling, and their products to any known covariances
    bias: Array  # the estimated error that is not sampling's, with the sign that it is likelier to have

    @classmethod
    def unknown(cls, size: int, dtype: Any = float) -> "Errors":
        """Return the errors of so many numbers that have no error bars."""
        return cls(np.full((1, size), np.nan, dtype), np.full(size, np.nan, dtype))

    @property
    def stderr(self) -> Array:
        """The standard errors, whose squares may be out of the range of the floats."""
        xp = namespace(self.rows)
        largest = xp.max(xp.abs(self.rows), axis=0)
        unit = xp.where((largest > 0) & (largest < np.inf), largest, 1)
        return unit * xp.linalg.norm(self.rows / unit[None], axis=0)

    def where(self, is_known: Array) -> "Errors":
        """Return these errors if they are known, and otherwise NaN."""
        xp = namespace(self, is_known)
        return Errors(*(xp.where(is_known, each, np.nan).astype(each.dtype) for each in self))


class Gains(NamedTuple):
    """The implicit function theorem: matrices that take each kind of change to the move of the answer."""

    of_residual: Array  # a change in the optimality residual
    of_pull: Array  # a change in its pull, which has an entry for each output
    of_edge: Array  # a move of the projection of `beyond`, as the domain's own numbers change
    beyond: Array  # and the units of that projection, as in `Face`
    unit: Array

    def where(self, is_usable: Array, dtype: Any) -> "Gains":
        """Return the gains in these floats, with NaN unless they are usable."""
        xp = namespace(self, is_usable)
        matrices = (xp.where(is_usable, each, np.nan) for each in self[:3])
        return Gains(*(each.astype(dtype) for each in (*matrices, self.beyond, self.unit)))


@pytree
@dataclasses.dataclass(frozen=True)
class Linearization:
    """An answer x, with f and its derivatives there, the constraints that hold it, and the errors of all that."""

    optimality: Optimality
    x: Array
    value: Array  # f(x)
    multiplier: Array  # the part of the optimality residual that constraints take up; zeros if none do
    edge: Array  # the point where they do so. An average of iterates may lie a little inside it
    theta_errors: Errors
    value_errors: Errors | None = None
    jacobian: Array = None  # by output and parameter; None if it is too large to hold, or was not measured
    curvature: Array = None  # of a fit, if it was measured

    @classmethod
    def without_errors(cls, optimality: Optimality, x: np.ndarray, outputs: int) -> "Linearization":
        """Return what is known where a run stopped with no estimate to speak of."""
        unknown = Errors.unknown(outputs, x.dtype)
        return cls(optimality, x, unknown.bias, np.zeros_like(x), x, Errors.unknown(x.size, x.dtype), unknown)

    @functools.cached_property
    def stiffness(self) -> Array:
        """Minus the Jacobian of the optimality residual. For a minimum or a fit it is the Hessian."""
        return self.optimality.stiffness(self.jacobian, self.curvature)

    @property
    def residual(self) -> Array:
        """The optimality residual."""
        return self.optimality.residual(self.value, self.jacobian)

    def face(self, domain: Projection, dtype: Any) -> Face:
        """Return the face that holds the answer, in a domain whose sampler works in `dtype`."""
        return Face.of(domain, self.edge, self.multiplier, self.stiffness, dtype)

    def gains(self, face: Face) -> Gains:
        """Return how the answer moves within a face. The gains are NaN if the stiffness is singular there."""
        of_residual, of_edge = face.responses(self.stiffness)
        of_pull = matmul(of_residual, self.optimality.carrier(self.jacobian))
        return Gains(of_residual, of_pull, of_edge, face.beyond, face.unit)

    def with_known_errors(self, is_known: Array) -> "Linearization":
        """Return the same, with NaN for all its errors unless they are known."""
        value_errors = None if self.value_errors is None else self.value_errors.where(is_known)
        return dataclasses.replace(self, theta_errors=self.theta_errors.where(is_known), value_errors=value_errors)
