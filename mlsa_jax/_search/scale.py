"""The scale of theta: a size for each component, in which steps are measured. 0 means that nothing has told it yet.

A component's size is that of its start, limited by the domain's width, or the way that it has come. For a start of 0 it
is that width, or else the change that would alter f by its residual, or else its tolerance.
"""

import dataclasses

import numpy as np

from .._problem.arrays import norms, positive
from .goals import ThetaGoal
from .mean.points import Point
from .pilot import Pilot
from .steps import Located


def first_scale(goal: ThetaGoal, x: np.ndarray) -> np.ndarray:
    """Return the scale of a start: its own size, but no less than its tolerance unless it is 0."""
    tol = goal.theta_tol
    sizes = np.maximum(np.abs(x), tol * (x != 0))
    if goal.jacobian_type.is_matrix:
        return scale_of(goal, sizes)
    # Only a scale that is even keeps GMRES fast.
    if tol.any():
        return scale_of(goal, tol * (np.max(sizes / tol) or 1))
    return scale_of(goal, np.full(x.size, sizes.max() or 1))


def scale_of(goal: ThetaGoal, sizes: np.ndarray) -> np.ndarray:
    """Return these sizes as a scale. The domain's widths limit them, and stand in for any that are 0."""
    width = positive(goal.extent[1] - goal.extent[0], np.inf)
    return goal.shared_sizes(positive(np.minimum(sizes, width), np.where(width < np.inf, width, 0)))


def usable(goal: ThetaGoal, scale: np.ndarray) -> np.ndarray:
    """Return a scale with no zeros. A component's tolerance serves to take a derivative, and failing that 1."""
    return positive(scale_of(goal, positive(scale, goal.theta_tol)))


def travelled(goal: ThetaGoal, scale: np.ndarray, way: np.ndarray) -> np.ndarray:
    """Return the scale once theta has come this way, which is a size too, unless the scale must stay even."""
    return scale_of(goal, np.maximum(scale, np.abs(way)) if goal.jacobian_type.is_matrix else scale)


def sized(goal: ThetaGoal, model: Pilot, at: Point, scale: np.ndarray) -> np.ndarray:
    """Return the scale, with each 0 replaced by the change that would alter f by as much as is wrong (More, 1978)."""
    if scale.all() or not goal.jacobian_type.is_matrix:
        return scale
    jacobian = model.jacobian(at.x, usable(goal, scale)).as_matrix()
    weigh = goal.weigher(at, jacobian)
    wrong = np.linalg.norm(weigh(np.stack([at.value - goal.target, at.spread])))
    column_lengths = norms(weigh(jacobian.matrix.T).T)
    return scale_of(goal, positive(scale, wrong / positive(column_lengths, np.inf)))


def resized(goal: ThetaGoal, model: Pilot, found: Located, start: np.ndarray, given: np.ndarray) -> Located:
    """Return the answer with the sizes that were not `given` guessed again there, if that makes them smaller.

    A slight derivative at the start makes them far too large: see test_a_slight_slope_at_the_start_sets_no_unit.
    """
    if given.all() or not (goal.jacobian_type.is_matrix and goal.theta_tol.any()):
        return found
    sizes = np.max([np.abs(found.at.x - start), sized(goal, model, found.at, given), goal.theta_tol], axis=0)
    scale = np.minimum(found.jacobian.scale, scale_of(goal, sizes))
    return found._replace(jacobian=dataclasses.replace(found.jacobian, scale=scale))
