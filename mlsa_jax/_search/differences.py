"""The spacing of the central differences that give a Jacobian where autodiff cannot be trusted.

Where draws are discontinuous, a difference sees only those that change within it. So a wider one has less noise and
more bias. It starts as a part of the scale, widens while it shows no derivative, and narrows with theta's standard
error.
"""

import dataclasses

import numpy as np

from .._problem.arrays import positive
from .goals import ThetaGoal
from .jacobian import FAR, USABLE, Jacobian, MatrixJacobian
from .mean.points import Point
from .pilot import Pilot
from .scale import scale_of, usable
from .state import SearchState
from .steps import Located

FIRST_SPACING = 1 / 16  # of the scale
_STANDARD_ERRORS = 4  # that a spacing is wanted to span
_WIDENING = 4  # of a spacing whose derivative is noise; its square if there is no derivative at all
_WIDEST_PART = 8  # the widest spacing is the domain's width over this

# Rounding sets a floor of eps**power * size / 8. Only a system, with its condition number, needs it to be high.
_SYSTEM_POWER = 2 / 5
_SCALAR_POWER = 3 / 5
_FLOOR_PART = 8
_LEAST_SIZE_PART = 100  # that size is |x|, or the scale over this

_STILL_PART = 1000  # a block is held still if its error is below the floor over this
_HELD = 1e-4  # of its block's error: a component with less is held


def by_differences(goal: ThetaGoal, state: SearchState) -> SearchState:
    """Return the state with a first spacing, so that its Jacobians come from differences."""
    return dataclasses.replace(state, spacing=FIRST_SPACING * usable(goal, state.scale))


def wanted_spacing(goal: ThetaGoal, found: Located) -> np.ndarray:
    """Return a spacing of a few of the standard errors at a point, between the floor of rounding and the scale."""
    at, jacobian, step, _ = found
    domain = goal.draws.domain
    noise = goal.theta_noise(at, jacobian, step)
    power = _SYSTEM_POWER if goal.size > 1 else _SCALAR_POWER
    floor = goal.draws.eps**power * np.maximum(np.abs(at.x), jacobian.scale / _LEAST_SIZE_PART) / _FLOOR_PART
    # A component that its block holds still has the size of the others' errors. If all are held, nothing changes.
    of_block = domain.lengths(noise / jacobian.scale) * jacobian.scale
    is_held = (step.overshoot != 0) & (domain.separate(goal.size) | (of_block < floor / _STILL_PART))
    noise = np.where(noise < _HELD * of_block, of_block, noise)
    wanted = np.where(is_held, jacobian.spacing, _STANDARD_ERRORS * noise)
    return np.clip(wanted, floor, np.maximum(floor, jacobian.scale))


def widen(goal: ThetaGoal, model: Pilot, at: Point, scale: np.ndarray) -> np.ndarray:
    """Widen a pilot's differences along each component until they show a derivative, and return the scale then.

    Where they never do, it is draws that are lacking, and they go back to what they were.
    """
    widest = scale_of(goal, FAR * usable(goal, scale)) / _WIDEST_PART
    first_spacing = model.spacing
    first_scale = scale
    while True:
        is_lost, factor = _lost_in_noise(goal, at, model.jacobian(at.x, usable(goal, scale)))
        # Far from the answer, a bracket is the better way to look beyond the scale.
        limit = widest if goal.is_zero(at, -goal.target) else positive(scale, widest)
        wider = np.minimum(factor * model.spacing, limit)
        if not (is_lost & (wider > model.spacing)).any():
            was_in_vain = is_lost & (model.spacing >= widest)
            model.spacing = np.where(was_in_vain, first_spacing, model.spacing)
            return np.where(was_in_vain, first_scale, scale)
        model.spacing = np.where(is_lost, np.maximum(wider, model.spacing), model.spacing)
        scale = np.where(scale > 0, np.maximum(scale, model.spacing), 0)


def _lost_in_noise(goal: ThetaGoal, at: Point, jacobian: Jacobian) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each component's derivative is lost in noise, and by what factor its spacing should then grow."""
    if not isinstance(jacobian, MatrixJacobian):  # products tell only of all components together
        return np.array(goal.relative_error(jacobian, goal.step(at, jacobian)) > USABLE), np.array(_WIDENING)
    weigh = goal.weigher(at, jacobian)
    size = np.linalg.norm(weigh(jacobian.matrix[None].swapaxes(1, 2)), axis=(0, 2))
    noise = np.linalg.norm(weigh(jacobian.deviations.swapaxes(1, 2)), axis=(0, 2))
    return noise >= USABLE * size, np.where(size > 0, _WIDENING, _WIDENING**2)
