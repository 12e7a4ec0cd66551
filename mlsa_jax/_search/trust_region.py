"""The local solution of a deterministic model of f.

Sums of squares on a box can go to SciPy's trust-region reflective method (Branch, Coleman and Li, 1999). Newton's
method under a trust region (Nocedal and Wright, 2006, algorithm 4.1) finishes, and serves every other case.
"""

import contextlib
import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy.optimize

from .._problem.arrays import norms, positive
from .draws import TINY, NotFinite
from .goals import CLEAR, Goal, Point, Step
from .jacobian import Jacobian
from .pilot import Pilot, resolution

USABLE = 0.3  # the largest relative error of a Jacobian that steps and error bars may rest on
ITERATIONS = 100  # of Newton's method; SciPy gets ten times as many evaluations
_RADIUS = 0.9  # times the scale, at first. With 1, a step could end on 0 exactly, where many models are flat
_NEAR = 4  # over less than the spacing of differences divided by this, a pilot shows only noise
FAR = 4.0**20  # times the scale: nothing is sought farther away


class Located(NamedTuple):
    at: Point
    jacobian: Jacobian
    step: Step  # that remains
    solved: bool


def scale_of(goal: Goal, sizes: np.ndarray) -> np.ndarray:
    """The domain's widths limit these sizes, and stand in for any that are 0. Some blocks have one unit throughout."""
    width = positive(goal.extent[1] - goal.extent[0], np.inf)
    sizes = positive(np.minimum(sizes, width), np.where(width < np.inf, width, 0))
    return goal.draws.domain.even(sizes, goal.has_root)


def usable(goal: Goal, scale: np.ndarray) -> np.ndarray:
    """Where a component has no size yet, its tolerance serves to take a slope, and failing that any number."""
    return positive(scale_of(goal, positive(scale, goal.tol if goal.on_theta else 0)))


def _sized(model: Pilot, at: Point, scale: np.ndarray) -> np.ndarray:
    """A component with no size gets the change that would alter f by as much as is wrong with it (More, 1978)."""
    if scale.all() or not model.goal.dense:
        return scale
    jacobian = model.jacobian(at.x, usable(model.goal, scale))
    weigh = model.goal.weigher(at, jacobian)
    wrong = np.linalg.norm(weigh(np.stack([at.value - model.goal.target, at.spread])))
    return scale_of(model.goal, positive(scale, wrong / positive(norms(weigh(jacobian.matrix.T).T), np.inf)))


def resized(model: Pilot, found: Located, start: np.ndarray, given: np.ndarray) -> Located:
    """Sizes that were not `given` are guessed again at the answer: a slight first slope makes them far too large."""
    goal, jacobian = model.goal, found.jacobian
    if given.all() or not (goal.on_theta and goal.dense and goal.tol.any()):
        return found
    sizes = np.max([np.abs(found.at.x - start), _sized(model, found.at, given), goal.tol], axis=0)
    return found._replace(
        jacobian=dataclasses.replace(jacobian, scale=np.minimum(jacobian.scale, scale_of(goal, sizes)))
    )


def _is_small(goal: Goal, at: Point, jacobian: Jacobian, step: Step, change: np.ndarray, part: float = 0.1) -> bool:
    """Whether a change in the quantities that have a tolerance is that part of their noise, or within rounding."""
    noise = np.sqrt(goal.squares(goal.influence(step)(at.errors)))
    limit = np.maximum(part * noise, 4 * resolution(goal, at, jacobian, step)) + TINY
    return bool(np.mean(np.minimum(np.sqrt(goal.squares(change)), 1e3 * limit) / limit) <= 1)


def _has_converged(goal: Goal, at: Point, jacobian: Jacobian, step: Step) -> bool:
    """Where draws jump, the model itself is no more precise than its differences and its noise.

    That excuses less where f is clearly not at its root: noise that grows with f can dwarf every step from there.
    """
    is_far, jumps = goal.has_root and not step.force.any() and not is_zero(goal, at), jacobian.spacing.any()
    move = np.where(np.abs(step.y - at.x) <= jacobian.spacing / (_NEAR if is_far else 1), 0, step.y - at.x)
    return _is_small(goal, at, jacobian, step, goal.effect(move[None], jacobian), 0 if is_far else 1 if jumps else 0.1)


def is_zero(goal: Goal, at: Point, change: np.ndarray | float = 0.0, slack: np.ndarray | float = 0.0) -> bool:
    """Whether noise and rounding can account for f there, after any change."""
    along, rounding = goal.along, 8 * goal.draws.eps * np.hypot(at.value, at.spread)
    return bool((np.abs(along(at.value + change)) <= CLEAR * norms(along(at.errors)) + rounding + slack).all())


def _inexact(goal: Goal, at: Point, jacobian: Jacobian) -> np.ndarray:
    """The change in f that rounding each component of theta could make."""
    moves = 8 * goal.draws.eps * (np.diag(at.x) if goal.dense else np.abs(at.x)[None])
    return np.abs(jacobian(moves)).sum(axis=0)


def _is_rounding(goal: Goal, at: Point, jacobian: Jacobian) -> bool:
    """Whether what is left of f is rounding, or a tenth of its noise. An ill-conditioned step from it may be long."""
    return bool((np.abs(at.value - goal.target) <= _inexact(goal, at, jacobian) + norms(at.errors) / 10).all())


def _is_root(goal: Goal, at: Point, jacobian: Jacobian, step: Step) -> bool:
    """Whether the step that remains stays in the domain, as far as noise can tell, and leaves nothing of f."""
    rounding = 8 * goal.draws.eps * jacobian.scale * goal.draws.domain.lengths(at.x / jacobian.scale)
    is_inside = not step.force.any() or (np.abs(step.force) <= CLEAR * norms(step.gain(at.errors)) + rounding).all()
    slack = _inexact(goal, at, jacobian) + (1e-6 if goal.dense else 0.05) * np.abs(at.value)
    return is_inside and is_zero(goal, at, jacobian((step.y - at.x)[None])[0], slack)


def least_squares(model: Pilot, at: Point, scale: np.ndarray) -> Point:
    """SciPy's answer, in variables whose start is its first radius. It stops once its steps are lost in noise."""
    goal, start, scale, best = model.goal, at.x, _sized(model, at, scale), [at]
    free = np.flatnonzero((scale > 0) & goal.is_free)
    bounds = _RADIUS + (goal.bounds - start)[:, free] / scale[free]
    bounds = np.where(np.abs(bounds) < 1e3, bounds, [[-np.inf], [np.inf]])  # a far bound would distort the region
    weigh, axes = goal.weigher(at, model.jacobian(start, usable(goal, scale))), np.diag(scale)[free]
    size = np.linalg.norm(weigh(np.stack([at.value - goal.target, at.spread]))) or 1.0
    point = lambda z: model.at(goal.draws.point(start + (z - _RADIUS) @ axes))

    def residuals(z: np.ndarray) -> np.ndarray:
        try:
            return weigh(point(z).value - goal.target) / size
        except NotFinite:
            return np.full(at.value.size, np.inf)

    def slopes(z: np.ndarray) -> np.ndarray:
        best[0] = here = point(z)
        jacobian = model.jacobian(here.x, usable(goal, scale))
        if _has_converged(goal, here, jacobian, goal.step(here, jacobian)):
            raise StopIteration
        return weigh(jacobian(axes)).T / size

    limits = {"ftol": 1e-10, "xtol": goal.draws.eps, "gtol": None, "max_nfev": 10 * ITERATIONS}
    with contextlib.suppress(StopIteration, NotFinite, ValueError):  # the last, for numbers out of range
        scipy.optimize.least_squares(residuals, np.full(free.size, _RADIUS), slopes, bounds, "trf", **limits)
    return best[0]


def wanted_spacing(goal: Goal, at: Point, jacobian: Jacobian, step: Step) -> np.ndarray:
    """Four standard errors: a wider difference has more bias, and a narrower one sees fewer of the draws that jump."""
    noise = np.sqrt(goal.squares(goal.influence(step)(at.errors)))
    if not goal.on_theta:
        noise = noise / np.sqrt(positive(goal.pooled(goal.effect(np.eye(goal.size), jacobian) ** 2), TINY))[:, 0]
    # Rounding sets a floor, which only a system, with its condition number, needs to be high.
    least = goal.draws.eps ** (2 / 5 if goal.size > 1 else 3 / 5) * np.maximum(np.abs(at.x), jacobian.scale / 100) / 8
    # A component that its block holds still has the size of the others' errors. If all are held, nothing changes.
    shared = goal.draws.domain.lengths(noise / jacobian.scale) * jacobian.scale
    is_held = (step.force != 0) & (goal.draws.domain.separate(goal.size) | (shared < least / 1000))
    noise = np.where(noise < 1e-4 * shared, shared, noise)
    return np.clip(np.where(is_held, jacobian.spacing, 4 * noise), least, np.maximum(least, jacobian.scale))


def _widened(model: Pilot, at: Point, scale: np.ndarray) -> np.ndarray:
    """The scale, once the differences along each component have been widened until they show a slope.

    Where they never do, it is draws that are lacking, and they go back to what they were.
    """
    goal, most = model.goal, scale_of(model.goal, FAR * usable(model.goal, scale)) / 8
    before = model.spacing, scale
    while True:
        jacobian = model.jacobian(at.x, usable(goal, scale))
        if goal.dense:
            weigh, parts = goal.weigher(at, jacobian), (jacobian.matrix[None], jacobian.deviations)
            slope, noise = (np.linalg.norm(weigh(each.swapaxes(1, 2)), axis=(0, 2)) for each in parts)
            is_lost, factor = noise >= USABLE * slope, np.where(slope > 0, 4, 16)
        else:
            is_lost, factor = goal.relative_error(jacobian, goal.step(at, jacobian)) > USABLE, np.array(4)
        # Far from the answer, a bracket is the better way to look beyond the scale.
        wider = np.minimum(factor * model.spacing, most if is_zero(goal, at, -goal.target) else positive(scale, most))
        if not (is_lost & (wider > model.spacing)).any():
            model.spacing, scale = np.where(is_lost & (model.spacing >= most), before, (model.spacing, scale))
            return scale
        model.spacing = np.where(is_lost, np.maximum(wider, model.spacing), model.spacing)
        scale = np.where(scale > 0, np.maximum(scale, model.spacing), 0)


def advance(model: Pilot, at: Point, jacobian: Jacobian, full: Step, radius: float) -> tuple[Point | None, float]:
    """The first trial point that does good, and the next radius. None if the region has shrunk to nothing."""
    goal, scale = model.goal, jacobian.scale
    for _ in range(ITERATIONS // 4):
        step = full if np.abs((full.y - at.x) / scale).max() <= radius else goal.step(at, jacobian, radius)
        move = (y := goal.draws.point(step.y)) - at.x
        if (np.abs(move) <= model.spacing / _NEAR).all():
            break
        length, ratio = float(np.abs(move / scale).max()), -math.inf
        with contextlib.suppress(NotFinite):
            ratio = goal.reduction_ratio(at, new := model.at(y), jacobian, full, model.at)
        radius = max(radius, 2 * length) if ratio > 3 / 4 else radius if ratio >= 1 / 4 else length / 4
        if ratio > 1e-4:
            return new, radius
        if _is_small(goal, at, jacobian, full, goal.effect(move[None], jacobian)):
            break
    return None, radius


def _last_step(model: Pilot, at: Point, jacobian: Jacobian, step: Step) -> Point:
    """A small step is taken if f follows it: so theta comes to rest on a bound, and not just beside it."""
    with contextlib.suppress(NotFinite):
        new = model.at(model.draws.point(step.y if (np.abs(step.y - at.x) <= jacobian.scale).all() else at.x))
        miss = model.goal.influence(step)(new.value - at.value - jacobian((new.x - at.x)[None]))
        return new if _is_small(model.goal, at, jacobian, step, miss / (20 if model.spacing.any() else 1)) else at
    return at


def newton(model: Pilot, at: Point, scale: np.ndarray) -> Located:
    """Differences widen while they show no slope, and narrow as theta closes in, but then never widen again."""
    goal, radius, adapts = model.goal, _RADIUS, model.adapts and model.spacing.any()
    start, widens = at.x, adapts
    for _ in range(ITERATIONS):
        scale = _widened(model, at, scale) if widens else scale
        jacobian = model.jacobian(at.x, usable(goal, scale := _sized(model, at, scale)))
        converged = _has_converged(goal, at, jacobian, step := goal.step(at, jacobian))
        new, radius = (None, radius) if converged else advance(model, at, jacobian, step, radius)
        at = _last_step(model, at, jacobian, step) if converged else new or at
        if new is not None:  # the way that theta has come is a size too
            scale = scale_of(goal, np.maximum(scale, np.abs(at.x - start) * goal.dense))
            radius = min(radius, 4 if goal.dense else FAR)
        else:
            wanted = wanted_spacing(goal, at, jacobian, step) if adapts else model.spacing
            if not (wanted < model.spacing / 2).any() or goal.relative_error(jacobian, step) > 1:
                break
            model.spacing, radius, widens = wanted.clip(model.spacing / 4, model.spacing), max(radius, 1 / 16), False
    step = goal.step(at, jacobian)
    converged = converged or (new is None and _is_rounding(goal, at, jacobian))
    if goal.has_root:
        converged = converged or bool((np.abs(step.y - at.x) < jacobian.spacing).all())  # jumps may allow no better
        return Located(at, jacobian, step, converged and _is_root(goal, at, jacobian, step))
    # A sum of squares that no step can lower is at its least, though Gauss-Newton's model may promise more.
    stalled = goal.has_squares and new is None and not converged
    return Located(at, jacobian, step, converged or stalled)
