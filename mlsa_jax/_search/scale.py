"""The scale of theta: a size for each component, in which steps are measured. 0 means that nothing has told it yet.

The size of the start itself is no guide, since it depends on the origin. So the scale comes from how f responds. At the
start it is several times the range over which f is linear, or the move that changes f by all that is wrong. It
then grows with the way that theta has come. At the answer it is the move that changes f by about the spread of a draw,
and for a fit the range over which f is linear there, which its second derivatives need. A ladder finds that range,
unless autodiff's Jacobian is seen to hold over a step that is long enough.
"""

import numpy as np

from .._linearize.spacing import NONLINEAR, RUNG, Ladder
from .._problem.arrays import norms, positive, signs
from .._sampling.reach import least_step
from .goals import ThetaGoal
from .jacobian import Jacobian
from .mean.points import Point
from .neighbourhood import neighbourhood
from .pilot import Pilot
from .state import SearchState
from .steps import Located
from .stops import NotFinite

FEW_AXES = 32
"""The most parameters that each get a ladder for their scale. That takes about twenty calls of the sampler apiece."""

UNRESOLVED = "f changes too much between neighbouring floats of theta. Move its origin nearer, or use float64."

# Linear ranges in a first scale. With 4 or fewer, NIST's MGH10 spends its linear factor first and is lost in a valley.
_RANGES = 12
# The rungs of a ladder whose reach is half the move that would remove all that is wrong.
_TOP_RUNGS = 3 / 2, 1 / 2, 1 / 6, 1 / 18
_LADDER_POINTS = 64  # of the first level, which show a smooth f's response well enough
_PILOT_PARTS = 4  # or a pilot's points over this, where the budget has made those few


def scale_of(goal: ThetaGoal, sizes: np.ndarray) -> np.ndarray:
    """Return these sizes as a scale: within the domain's widths, and alike in each block that needs one unit."""
    return goal.shared_sizes(np.minimum(sizes, _widths(goal)))


def _widths(goal: ThetaGoal) -> np.ndarray:
    """Return the domain's width along each component, or infinity if it has no ends there or no room."""
    return positive(goal.extent[1] - goal.extent[0], np.inf)


def _first_steps(goal: ThetaGoal) -> np.ndarray:
    """Return where a ladder with no scale starts: the less of the tolerance and the domain's width, or else 0."""
    widths = _widths(goal)
    return np.where(goal.theta_tol > 0, np.minimum(goal.theta_tol, widths), np.where(widths < np.inf, widths, 0))


def usable(goal: ThetaGoal, scale: np.ndarray) -> np.ndarray:
    """Return a scale with no zeros. In their place comes the domain's width, or else the component's tolerance.

    With neither, it is 1. That only keeps a slope in the range of floats, until f's response has given a size.
    """
    widths = _widths(goal)
    stand_ins = np.where(widths < np.inf, widths, positive(goal.theta_tol, goal.draws.domain.natural_unit(goal.size)))
    return scale_of(goal, positive(scale, stand_ins))


def travelled(goal: ThetaGoal, scale: np.ndarray, way: np.ndarray) -> np.ndarray:
    """Return the scale once theta has come this way, which is a size too, unless the scale must stay even."""
    return scale_of(goal, np.maximum(scale, np.abs(way)) if goal.jacobian_type.is_matrix else scale)


class Axes:
    """The directions that a goal's ladders go along.

    These are the axes of theta, if the Jacobian is a matrix. Otherwise only a scale that is even keeps GMRES fast, so
    there is one direction, which moves every component by its tolerance.
    """

    def __init__(self, goal: ThetaGoal) -> None:
        self.goal = goal
        self.are_separate = goal.jacobian_type.is_matrix
        if self.are_separate:
            self.directions = np.eye(goal.size)
        else:
            self.directions = signs(1, goal.size) * goal.shared_sizes(positive(goal.theta_tol))

    def climb(
        self,
        x: np.ndarray,
        count: np.ndarray,
        n: int,
        scale: np.ndarray,
        *,
        on_residual: bool = False,
        to_the_end: bool = False,
    ) -> Ladder:
        """Return the ladder at x on these draws, begun from a scale, the tolerance or the domain's width.

        Changes count against f's whole distance from its target if `on_residual`, and otherwise against its spread.
        """
        goal = self.goal
        around = neighbourhood(goal.draws, x, count, n)
        unit = around.baseline.unit
        if on_residual:
            unit = np.maximum(unit * around.baseline.is_noisy, np.abs(around.baseline.value - goal.target))
        guess = positive(scale, _first_steps(goal))
        if not self.are_separate:
            guess = np.max(guess / np.abs(self.directions), axis=1)
        return around.climb(self.directions, guess=guess, unit=np.where(goal.used, unit, np.inf), to_the_end=to_the_end)

    def by_component(self, steps: np.ndarray) -> np.ndarray:
        """Return how far each component moves for these steps along the directions."""
        return steps @ np.abs(self.directions)

    def linear_range(self, ladder: Ladder) -> np.ndarray:
        """Return a ladder's linear range for each component, with 0 for those that f did not respond to."""
        return self.by_component(ladder.linearity.range * ladder.is_felt)


def smooth_ladder(goal: ThetaGoal, state: SearchState, *, on_residual: bool) -> Ladder:
    """Return the ladder at a state's point, on fresh draws that are a part of a pilot's."""
    model = small_pilot(goal, state)
    guess = positive(state.scale, goal.theta_tol)
    if not guess.all() and has_exact_matrix(goal, state):
        guess = _guess_from_jacobian(goal, model, state.x)
    return Axes(goal).climb(state.x, model.count, model.n, guess, on_residual=on_residual)


def small_pilot(goal: ThetaGoal, state: SearchState) -> Pilot:
    """Return a part of a state's pilot, with fresh keys."""
    draws = goal.draws
    count = draws.counts(min(state.pilot_points / _PILOT_PARTS, _LADDER_POINTS), state.model_levels, 2)
    return goal.pilot(count, draws.fresh(), state.spacing)


def has_exact_matrix(goal: ThetaGoal, state: SearchState) -> bool:
    """Say whether a state's Jacobians are matrices from autodiff."""
    return goal.jacobian_type.is_matrix and not state.uses_differences


def linear_steps(goal: ThetaGoal, model: Pilot, x: np.ndarray, rungs: np.ndarray) -> np.ndarray:
    """Return for each axis its step in the first of the `rungs` over which a pilot follows its Jacobian, or 0.

    This takes a few of the draws of a ladder, which has no Jacobian to hold its differences against.
    """
    found = np.zeros(goal.size)
    if not (rungs > RUNG * least_step(x, goal.draws.eps)).all():
        return found
    at = model.at(x)
    jacobian = model.jacobian(x, rungs[0])
    weigh = goal.weigher(at, jacobian)

    def follows(move: np.ndarray) -> bool:
        end = goal.draws.point(x + move)
        predicted = jacobian((end - x)[None])
        try:
            miss = model.at(end).value - at.value - predicted
        except NotFinite:
            return False
        return bool(np.linalg.norm(weigh(miss)) < NONLINEAR * np.linalg.norm(weigh(predicted)))

    for i, axis in enumerate(np.eye(goal.size)):
        for step in rungs[:, i]:
            if follows(step * axis) and follows(-step * axis):
                found[i] = step
                break
        else:  # a ladder is needed after all
            break
    return found


def _guess_from_jacobian(goal: ThetaGoal, model: Pilot, x: np.ndarray) -> np.ndarray:
    """Return the least move of each component that would change some output by as much as is wrong with it, or 0."""
    at = model.at(x)
    wrong = np.hypot(at.value - goal.target, at.spread)
    slopes = np.abs(model.jacobian(x, usable(goal, 0 * x)).as_matrix().matrix)
    steepest = (slopes / positive(wrong * goal.used, np.inf)[:, None]).max(axis=0)
    return scale_of(goal, 1 / positive(steepest, np.inf))


def first_scale(goal: ThetaGoal, state: SearchState) -> np.ndarray:
    """Return the scale at a state's point. With many axes it is left at 0, for `sized` to take from the Jacobian."""
    axes = Axes(goal)
    if len(axes.directions) > FEW_AXES:
        return np.zeros(goal.size)
    if has_exact_matrix(goal, state):
        model = small_pilot(goal, state)
        guess = _guess_from_jacobian(goal, model, state.x)
        rungs = np.outer(_TOP_RUNGS, guess)
        steps = linear_steps(goal, model, state.x, rungs)
        if steps.all():
            return scale_of(goal, np.where(steps == rungs[0], 1, _RANGES) * steps)
    ladder = smooth_ladder(goal, state, on_residual=True)
    ranges = np.where(ladder.is_linear_throughout, 1, _RANGES)
    return scale_of(goal, axes.by_component(ranges * ladder.linearity.range * ladder.is_felt))


def sized(goal: ThetaGoal, model: Pilot, at: Point, scale: np.ndarray) -> np.ndarray:
    """Return the scale, with each 0 replaced by the change that would alter f by as much as is wrong (More, 1978)."""
    if scale.all() or not goal.jacobian_type.is_matrix:
        return scale
    return scale_of(goal, positive(scale, _residual_moves(goal, at, model.jacobian(at.x, usable(goal, scale)))))


def _residual_moves(goal: ThetaGoal, at: Point, given: Jacobian) -> np.ndarray:
    """Return the move of each component that would change f by its residual and its spread, or 0 if none would."""
    jacobian = given.as_matrix()
    weigh = goal.weigher(at, jacobian)
    wrong = np.linalg.norm(weigh(np.stack([at.value - goal.target, at.spread])))
    column_lengths = norms(weigh(jacobian.matrix.T).T)
    return wrong / positive(column_lengths, np.inf)


def settled_scale(goal: ThetaGoal, model: Pilot, found: Located) -> np.ndarray:
    """Return the scale at an answer, which forgets a far start, and a slight derivative there.

    See test_a_slight_slope_at_the_start_sets_no_unit.
    """
    scale = found.jacobian.scale
    if not (found.solved and goal.jacobian_type.is_matrix):
        return scale
    own = _residual_moves(goal, found.at, found.jacobian)
    floor = np.max([goal.theta_tol, model.spacing, least_step(found.at.x, goal.draws.eps)], axis=0)
    return scale_of(goal, np.maximum(np.minimum(scale, positive(own, scale)), floor))
