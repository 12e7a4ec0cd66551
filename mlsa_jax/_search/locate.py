"""Finding theta on a pilot. Where the trust-region methods stall, a bracket gives another start."""

import contextlib
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from .._problem.arrays import norms
from .._problem.status import Status
from .draws import TINY, NotFinite, Stop
from .goals import Goal, Point
from .pilot import Pilot
from .trust_region import FAR, ITERATIONS, Located, is_zero, least_squares, newton, scale_of, usable

JUMPS = "f jumps across zero here, as it does at a discrete quantile, so it has no root. theta is at the jump."
_BRACKETS = 3


def descend(model: Pilot, at: Point, scale: np.ndarray) -> Located:
    """A fit goes to SciPy first. A root goes there if Newton's method fails: the two fail in different places."""
    goal = model.goal
    if not (goal.has_squares and goal.dense and goal.draws.domain.is_box) or model.spacing.any():
        return newton(model, at, scale)
    if goal.has_root and (found := newton(model, at, scale)).solved:
        return found
    return newton(model, least_squares(model, at, scale), scale)


def _ray(model: Pilot, at: Point, move: np.ndarray) -> Iterator[tuple[Point, Point]]:
    """Neighbouring points ever farther away, until the domain or the finite draws end."""
    near, factor = at, 1 / 64
    with contextlib.suppress(NotFinite):
        while factor <= FAR and (((y := model.draws.point(at.x + factor * move)) != near.x).any() or factor < 1):
            yield near, (near := model.at(y))
            factor *= 4


def bracket(
    model: Pilot, at: Point, moves: np.ndarray, left: Callable[[Point], float]
) -> tuple[Point | None, np.ndarray, bool]:
    """A point along one of these moves where f is clearly better, the last bracket's width, and whether f jumps.

    `left` gives the part of what is wrong with f that remains at a point.
    """
    goal, rays = model.goal, itertools.zip_longest(*(_ray(model, at, move) for move in moves))
    pairs = filter(None, itertools.chain.from_iterable(rays))
    near, far = next((pair for pair in pairs if left(pair[1]) < (0.5 if goal.on_theta else 0.98)), (None, None))
    if near is None or far is None or not goal.on_theta:
        return far, np.abs(moves).max(axis=0), False
    for _ in range(ITERATIONS):
        if good := [each for each in (far, near) if abs(left(each)) < 0.5 or is_zero(goal, each)]:
            return good[0], np.abs(far.x - near.x), False
        middle = model.at(model.draws.point((near.x + far.x) / 2))
        if (middle.x == near.x).all() or (middle.x == far.x).all():
            break
        near, far = (middle, far) if left(middle) > 0 else (near, middle)
    return far, np.abs(moves).max(axis=0), True


def _axes(goal: Goal, found: Located) -> tuple[np.ndarray, Callable[[Point], float]]:
    """For a sum of squares: both ways along each axis, or if it is solved along those that are flat."""
    at, scale, weigh = found.at, found.jacobian.scale, goal.weigher(found.at, found.jacobian)
    axes, residual = np.eye(goal.size) if goal.dense else np.ones((1, goal.size)), weigh(at.value - goal.target)
    if found.solved and goal.dense:  # a component whose whole size changes f by a tenth of its noise
        noise, size = (np.linalg.norm(weigh(each)) for each in (at.errors, at.value))
        axes = axes[norms(weigh(found.jacobian(np.diag(scale))).T) <= noise / 10 + goal.draws.eps * size]

    def left(point: Point) -> float:
        """For a root other residuals may appear: Newton's method can remove them."""
        other = weigh(point.value - goal.target)
        return float(other @ (residual if goal.has_root else other) / max(residual @ residual, TINY))

    return np.kron(axes * np.maximum(scale, np.abs(at.x)), [[1], [-1]]), left


def _downhill(goal: Goal, at: Point, scale: np.ndarray) -> tuple[np.ndarray, Callable[[Point], float]]:
    """For a loss: the steepest descent within the domain, until the slope has halved, as in Wolfe's condition."""
    scale = scale_of(goal, np.maximum(usable(goal, scale), np.abs(at.x)))
    pull = goal.draws.domain.along(scale * at.value)
    move = goal.draws.point(at.x + scale * pull / max(np.abs(pull).max(), TINY)) - at.x
    return move[None][[at.value @ move > 0]], lambda point: float(point.value @ move / (at.value @ move))


def locate(model: Pilot, x: np.ndarray, scale: np.ndarray) -> tuple[Located, Stop | None]:
    """The best point found from x, and any reason why no point will do."""
    goal, at, tried, jumps = model.goal, model.at(x), [], False
    for _ in range(_BRACKETS):
        tried.append(found := descend(model, at, scale))
        if not (goal.has_squares or found.solved) and (np.abs(found.at.x - x) > FAR * usable(goal, scale)).any():
            return found, Stop(Status.DIVERGED)
        if not goal.moves or (found.solved and goal.on_theta) or is_zero(goal, found.at, -goal.target):
            return found, None
        moves, left = _axes(goal, found) if goal.has_squares else _downhill(goal, found.at, scale)
        if not len(moves):
            return found, None
        new, width, jumped = bracket(model, found.at, moves, left)
        if new is None:
            break
        if jumped and (jumps or goal.size == 1):
            return Located(new, found.jacobian, found.step, False), Stop(Status.SINGULAR, note=JUMPS)
        at, jumps, scale = new, jumped, scale_of(goal, np.maximum(scale, np.abs(new.x - found.at.x)))
        model.spacing = np.where(width > 0, np.minimum(width, scale / 64), model.spacing) * model.spacing.any()
    if not goal.has_squares:
        return found, None
    weigh = goal.weigher(tried[0].at, tried[0].jacobian)
    return min(tried, key=lambda each: float(np.linalg.norm(weigh(each.at.value - goal.target)))), None
