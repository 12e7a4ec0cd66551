"""Finding theta on a pilot, from a start that may be far away.

A local method stalls on a plateau, where it has no derivative to follow. The goal then names some directions, and
points along them are tried at distances of 4**j times the scale, nearest first. Once one is clearly better, bisection
brings it near the change of sign, and the local method starts again from there. If bisection ends between neighbouring
floats, f is discontinuous there, and has no root.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._problem.arrays import Rows, norms
from .._problem.status import Status
from .goals import Escape, ThetaGoal
from .jacobian import FAR
from .mean.points import Point
from .pilot import Pilot
from .scale import scale_of
from .steps import Located
from .stops import NotFinite, Stop
from .trust_region import ITERATIONS, NOISE_PARTS

DISCONTINUITY = "f jumps across zero here, as it does at a discrete quantile, so it has no root. theta is at the jump."
_DESCENTS = 3  # local iterations on one pilot, each but the first from a bracket
_NEAREST = 1 / 64  # of the scale: the first point along a direction
_STRIDE = 4  # times as far is each point as the one before
_HALVINGS = 16  # of the last stride of a ray, if its end is not finite


class _Bracket(NamedTuple):
    """A better start."""

    at: Point
    is_at_discontinuity: bool = False


def locate(goal: ThetaGoal, model: Pilot, x: np.ndarray, scale: np.ndarray) -> tuple[Located, Stop | None]:
    """Return the best point that is found from x, and any reason why no point will do."""
    at = model.at(x)
    tried = []
    was_at_discontinuity = False
    for _ in range(_DESCENTS):
        found = goal.descend(model, at, scale)
        tried.append(found)
        if goal.has_diverged(found, x, scale):
            return found, Stop(Status.DIVERGED)
        if goal.is_final(found):
            return found, None
        escape = goal.escape(found, scale)
        if not len(escape.moves):
            return found, None
        bracket = _bracket(goal, model, found.at, escape)
        if bracket is None:
            break
        # With several components, the others may still lead around one discontinuity.
        if bracket.is_at_discontinuity and (was_at_discontinuity or goal.size == 1):
            return found._replace(at=bracket.at, solved=False), Stop(Status.SINGULAR, note=DISCONTINUITY)
        at = bracket.at
        was_at_discontinuity = bracket.is_at_discontinuity
        scale = scale_of(goal, np.maximum(scale, np.abs(at.x - found.at.x)))
    return goal.best_of(tried), None


def _bracket(goal: ThetaGoal, model: Pilot, at: Point, escape: Escape) -> _Bracket | None:
    """Return a point along one of the escape's moves where f is clearly better, or None if there is none."""
    rays = [_ray(model, at, move) for move in escape.moves]
    nearest_first = filter(None, itertools.chain.from_iterable(itertools.zip_longest(*rays)))
    pair = next((pair for pair in nearest_first if escape.remaining(pair[1]) < escape.enough), None)
    if pair is None:
        return None
    near, far = pair
    if not escape.bisects:
        return _Bracket(far)
    for _ in range(ITERATIONS):
        for end in far, near:
            if abs(escape.remaining(end)) < escape.enough or goal.is_zero(end):
                return _Bracket(end)
        try:
            middle = model.at(model.draws.point((near.x + far.x) / 2))
        except NotFinite:  # a pole, past which f is better
            return _Bracket(far)
        if (middle.x == near.x).all() or (middle.x == far.x).all():
            break
        if escape.remaining(middle) > 0:
            near = middle
        else:
            far = middle
    return _Bracket(far, is_at_discontinuity=True)


def _ray(model: Pilot, at: Point, move: np.ndarray) -> Iterator[tuple[Point, Point]]:
    """Yield pairs of neighbouring points ever farther along a move, until the domain or the finite draws end.

    f may change sign just before it overflows, as an exponential does, so that end is approached by bisection.
    """
    near = at
    factor = _NEAREST
    while factor <= FAR:
        x = model.draws.point(at.x + factor * move)
        if factor >= 1 and (x == near.x).all():  # a shorter move may only have been rounded away
            return
        try:
            far = model.at(x)
        except NotFinite:
            yield from _towards_end(model, near, x)
            return
        yield near, far
        near = far
        factor *= _STRIDE


def _towards_end(model: Pilot, near: Point, beyond: np.ndarray) -> Iterator[tuple[Point, Point]]:
    """Yield such pairs between a point whose draws are finite and one whose draws are not."""
    for _ in range(_HALVINGS):
        middle = model.draws.point((near.x + beyond) / 2)
        try:
            far = model.at(middle)
        except NotFinite:
            beyond = middle
            continue
        yield near, far
        near = far


def along_axes(goal: ThetaGoal, found: Located, weigh: Rows) -> np.ndarray:
    """Return the moves of an escape for a sum of squares: both ways along each axis, as far as its size.

    If the point is solved, they are only along the axes on which f is flat. With too many axes for a matrix, they are
    along the diagonal.
    """
    at, jacobian, _, solved = found
    axes = np.eye(goal.size) if jacobian.is_matrix else np.ones((1, goal.size))
    if solved and jacobian.is_matrix:
        changes = norms(weigh(jacobian(np.diag(jacobian.scale))).T)
        negligible = np.linalg.norm(weigh(at.errors)) / NOISE_PARTS + goal.draws.eps * np.linalg.norm(weigh(at.value))
        axes = axes[changes <= negligible]
    return np.kron(axes * jacobian.scale, [[1], [-1]])


def least_residual(goal: ThetaGoal, tried: list[Located]) -> Located:
    """Return the point with the least sum of squares, with the outputs in the units that the first gives them."""
    weigh = goal.weigher(tried[0].at, tried[0].jacobian)
    return min(tried, key=lambda found: float(np.linalg.norm(weigh(found.at.value - goal.target))))
