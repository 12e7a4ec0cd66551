"""A Newton step, and the point at which such steps have come to rest."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._problem.arrays import Rows
from .jacobian import Jacobian
from .mean.points import Point


@dataclasses.dataclass(frozen=True)
class Step:
    """Where the linear model of f leads from a point, and how that responds to errors in f.

    The last four fields are those of a minimum or a fit, whose step is a projected gradient step of a quadratic model.
    """

    end: np.ndarray  # within the domain
    inverse: Rows  # of the Hessian or of -J: from errors in minus the gradient, or in f, to errors in the end
    overshoot: np.ndarray  # how far past the domain's edge the end would go; 0 where nothing holds it
    downhill: Rows = np.asarray  # from errors in f to those in minus the gradient
    rate: np.ndarray | float = 1.0  # the overshoot over the gradient that causes it
    free: Rows = np.asarray  # the derivative of the projection that holds the end, in units of sqrt(rate)
    rounding: np.ndarray | float = 0.0  # that the end's components take on from others, through the rows that hold them

    def gain(self, rows: np.ndarray) -> np.ndarray:
        """Return the errors in the end that rows of errors in f cause. For a root this map is -J**-1."""
        return self.inverse(self.downhill(rows))

    @property
    def meets_edge(self) -> bool:
        """Whether the domain's edge stops the step."""
        return bool(self.overshoot.any())

    @property
    def multiplier(self) -> np.ndarray:
        """The part of minus the gradient that the constraints take up: normals times Lagrange multipliers."""
        return self.overshoot / self.rate


class Located(NamedTuple):
    """The end of an iteration on a model of f."""

    at: Point
    jacobian: Jacobian
    step: Step  # that remains
    solved: bool  # whether this is the model's root or minimum, as far as its noise can tell


def cut_to(x: np.ndarray, end: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """Return the farthest point on the way from x to `end` that moves no component by more than its `limit`."""
    length = np.abs((end - x) / limit).max()
    return end if length <= 1 else x + (end - x) / length
