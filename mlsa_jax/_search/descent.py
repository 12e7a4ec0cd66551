"""What a minimum and a fit share: both are the least of a loss within the domain, which may lie on its edge.

A step minimises a convex quadratic model of the loss over the domain. Within a trust region, the model gains the
Levenberg-Marquardt term that shortens the step to the radius (More, 1978). A constraint counts as holding the end of
the step only if its Lagrange multiplier is clear of the gradient's error. The gain then acts within the face that such
constraints leave, so that a component which they hold has no error.
"""

import abc
import math
from typing import NamedTuple

import numpy as np
import scipy.optimize

from .._domains.holding import Doubt, Hold, holding
from .._linearize.newton import Quadratic
from .._problem.arrays import Rows, positive
from .answer import ThetaAnswer
from .draws import CLEAR
from .goals import ThetaGoal
from .jacobian import Jacobian
from .mean.points import Point
from .steps import Step, cut_to

GRADIENT_ROUNDINGS = 4  # times eps and the sizes of its terms: the error of a gradient that no number of draws removes
_NUDGE = 1e-4  # of the scale: a move downhill that shows which constraints are in the way, and meets no further ones

# The damping is sought as exp(t) times one that is sure to be enough. It need not be precise.
_LEAST_LOG_DAMPING = -70  # so little that it is lost in float64's rounding of any curvature that counts
_MOST_LOG_DAMPING = 0.1  # just above 0, so that the step is surely too short there
_LOG_DAMPING_ERROR = 0.01


class ConvexModel(NamedTuple):
    """The second derivatives of a loss, made convex, and how its gradient follows from f."""

    hessian: np.ndarray | Rows  # a matrix, or its products
    downhill: Rows  # from f - target to minus the gradient


class Score(NamedTuple):
    """An estimate of the loss at one point, by which several starts are ranked."""

    value: float
    parts: np.ndarray  # its first-order change with the draws, by replicate and level
    excess: float = 0.0  # that their noise may have added at second order


class Descent(ThetaGoal):
    """The least of a loss within the domain."""

    @abc.abstractmethod
    def convex_model(self, at: Point, jacobian: Jacobian) -> ConvexModel:
        """Return the model of the loss at a point."""

    @abc.abstractmethod
    def score_draws(self, x: np.ndarray, count: np.ndarray, n: int) -> list[np.ndarray]:
        """Return for each level a table of those draws at x from whose means the loss follows."""

    @abc.abstractmethod
    def score(self, means: np.ndarray) -> Score:
        """Return the loss that means of such draws give, which are by replicate, level and output."""

    @abc.abstractmethod
    def excess_loss(self, answer: ThetaAnswer) -> float:
        """Return about how far the loss at an answer exceeds that at its optimum, for the answer's own error."""

    def step(self, at: Point, jacobian: Jacobian, radius: float = math.inf) -> Step:
        """Return the step to the least point of the convex model within the domain, damped and cut to the radius."""
        scale = jacobian.scale
        hessian, to_downhill = self.convex_model(at, jacobian)
        downhill = to_downhill(at.value[None] - self.target)[0]
        if radius < math.inf:
            hessian = _damped(hessian, downhill, scale, radius, free=self._free_downhill(at.x, downhill, scale))
        model = Quadratic(self.draws.domain, self.draws.dtype, at.x, hessian, downhill, scale)
        unit = model.unit
        end, beyond = model.minimum()
        # Products with an indefinite Hessian can lead uphill.
        if not jacobian.is_matrix and (end - at.x) @ downhill < 0:
            end = model.domain.on_host(at.x + unit**2 * downhill, self.draws.dtype)

        terms = np.abs(downhill)
        if isinstance(hessian, np.ndarray):
            terms = terms + np.abs(hessian) @ np.abs(at.x)
        doubt = Doubt(CLEAR * unit * to_downhill(at.errors), GRADIENT_ROUNDINGS * self.draws.eps * unit * terms)
        hold = holding(model, end, beyond, doubt, scale)
        on_face = model.inverse_on_face(hold.free)
        if radius == math.inf and hold.force.any():
            end, on_face = self._on_face(at, jacobian, model, hold, end=end, on_face=on_face)

        def inverse(rows: np.ndarray) -> np.ndarray:
            return unit * on_face(hold.free(unit * rows))

        return Step(
            end=cut_to(at.x, end, scale * radius),
            inverse=inverse,
            overshoot=unit * hold.force,
            downhill=to_downhill,
            rate=unit**2,
            free=hold.free,
            rounding=hold.rounding,
        )

    def _on_face(
        self, at: Point, jacobian: Jacobian, model: Quadratic, hold: Hold, *, end: np.ndarray, on_face: Rows
    ) -> tuple[np.ndarray, Rows]:
        """Return the end of a step that constraints hold, and the inverse Hessian on their face, in the model's units.

        Those that the convex model gave are right unless it differs from the loss along that face.
        """
        return end, on_face

    def _free_downhill(self, x: np.ndarray, downhill: np.ndarray, scale: np.ndarray) -> Rows:
        """Return the derivative of the projection just downhill of x, in units of the scale."""
        domain = self.draws.domain.in_units(scale)
        beyond = x + _NUDGE * scale * (downhill * scale / positive(domain.lengths(downhill * scale)))
        return lambda rows: domain.jacobian_on_host(beyond, rows, self.draws.dtype)

    def is_held(self, step: Step) -> bool:
        """Say whether any constraint has a multiplier that is clear of its error."""
        return step.meets_edge

    def further_bias(self, at: Point, jacobian: Jacobian, step: Step) -> list[np.ndarray]:
        """Return the move past any edge that only noise has led to, since that edge moves the other components too."""
        unheld_end = at.x + step.gain(at.value[None] - self.target)[0]
        if (self.draws.metric.on_host(unheld_end, self.draws.dtype) == unheld_end).all():
            return []
        would_move = self.draws.point(unheld_end) != at.x
        return [(unheld_end - at.x) * would_move]


def _damped(
    hessian: np.ndarray | Rows, downhill: np.ndarray, scale: np.ndarray, radius: float, free: Rows
) -> np.ndarray | Rows:
    """Return H + d / scale**2, with the damping d that brings the step within the `free` directions to the radius.

    The radius is here a Euclidean length. In units of the scale that step is g / (h + d) along each eigenvector, so
    d = |g| / radius is always enough. With products alone, d is the one that would bring a typical component of a
    gradient step to the radius.
    """
    gradient = free((downhill * scale)[None])[0]
    enough = float(np.linalg.norm(gradient)) / radius
    if not isinstance(hessian, np.ndarray):
        product: Rows = hessian
        return lambda rows: product(rows) + enough / np.sqrt(scale.size) * rows / scale**2
    values, vectors = np.linalg.eigh(free(free(hessian * scale * scale[:, None]).T))

    def excess_length(log_part: float) -> float:
        return float(np.linalg.norm(gradient @ vectors / (values.clip(0) + enough * np.exp(log_part))) - radius)

    log_part = -np.inf
    if enough and excess_length(_LEAST_LOG_DAMPING) > 0:
        log_part = scipy.optimize.brentq(excess_length, _LEAST_LOG_DAMPING, _MOST_LOG_DAMPING, xtol=_LOG_DAMPING_ERROR)
    return hessian + np.diag(enough * np.exp(log_part) / scale**2)
