"""What a fit's derivative and its tuning need to know of f beyond first order, at the answer of a search."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._linearize.curvature import stencil_within
from .._linearize.stencil import Stencil
from .._sampling.replicates import REPLICATES
from .answer import ThetaAnswer
from .fits import Fit
from .jacobian import MatrixJacobian
from .scale import Axes
from .state import SearchState

# A derivative's Jacobian has as many points of the first level as the run had, within these.
_LEAST_POINTS = 1 << 14
_MOST_POINTS = 1 << 18
_CURVATURE_PART = 4  # its second derivatives have that over this at each end, as there are twice as many ends as axes
_CAUTION = 1  # standard errors, within which one of those is dropped
_LADDER_POINTS = 512
_STEPS_PER_RANGE = 8  # a tuned step may go so many linear ranges, which is about where a model's slope doubles


class SecondOrder(NamedTuple):
    """A fit's Jacobian and curvature, and the stencil that the curvature was measured on."""

    jacobian: np.ndarray
    curvature: np.ndarray
    stencil: Stencil


def curvature_spacing(goal: Fit, jacobian: MatrixJacobian, x: np.ndarray, points: float) -> np.ndarray:
    """Return the spacing for differences of Jacobians at x that have so many points each."""
    draws = goal.draws
    count = draws.counts(_LADDER_POINTS, len(jacobian.count))
    ladder = Axes(goal).climb(x, count, draws.fresh(), jacobian.scale)
    # A second difference has the noise of a first one over the spacing, so if draws may jump it takes the whole range.
    spacing = ladder.linearity.range if jacobian.uses_differences else ladder.linearity.spacing(points)
    return np.where(ladder.is_felt, spacing, jacobian.scale)


def second_order(goal: Fit, answer: ThetaAnswer, state: SearchState) -> SecondOrder:
    """Return what the implicit function theorem needs, from fresh draws that are not part of the search's cost."""
    draws = goal.draws
    with draws.unbilled(), np.errstate(all="ignore"):
        points = np.clip(answer.pool.count[0] * draws.points[0], _LEAST_POINTS, _MOST_POINTS)
        count = np.maximum(state.model_draws.count, draws.counts(points, len(state.model_draws.count)))
        x = draws.point(answer.x)
        jacobian = answer.jacobian.as_matrix().remeasured(x=x, count=count, n=draws.fresh())
        spacing = curvature_spacing(goal, jacobian, x, points / _CURVATURE_PART)
        spectrum = goal.spectrum(jacobian)
        stencil = stencil_within(x, spectrum.directions * spectrum.unit, spacing, draws.project)
        fewer = dataclasses.replace(jacobian, count=np.maximum(count // _CURVATURE_PART, REPLICATES))
        curvature = fewer.curvature_on(stencil, goal.pull(answer.at.value - goal.target), _CAUTION)
    return SecondOrder(jacobian.matrix, curvature, stencil)


def tuned_scale(goal: Fit, jacobian: MatrixJacobian, x: np.ndarray) -> np.ndarray:
    """Return how far each parameter may move in one step of a tuned fit, for all that f's curvature says.

    The ladder climbs on past the reach, until f is clearly not linear.
    """
    draws = goal.draws
    count = draws.counts(_LADDER_POINTS, len(jacobian.count))
    ladder = Axes(goal).climb(x, count, draws.fresh(), jacobian.scale, to_the_end=True)
    width = goal.extent[1] - goal.extent[0]
    scale = np.minimum(_STEPS_PER_RANGE * ladder.linearity.range, width)
    return np.where(ladder.is_felt & (scale > 0), scale, jacobian.scale)
