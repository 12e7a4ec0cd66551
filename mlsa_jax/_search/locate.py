"""Solving a deterministic model of f, by trust-region methods.

Sums of squares on a box go first to SciPy's trust-region reflective method (Branch, Coleman and Li, 1999). Newton's
method under a trust region (Nocedal and Wright, 2006, chapter 4) finishes, and serves every other case. Where both
stall short of a root, or on a plateau, a bracketing search along the axes finds another start.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy.optimize

from .._problem.replicates import DENSE
from .draws import TINY, Draws, NotFinite
from .goals import CLEAR, Point, Root, Step, norms
from .jacobian import Jacobian
from .pilot import Pilot, resolution

USABLE = 0.3  # the largest relative error of a Jacobian that steps and error bars may rest on
_ITERATIONS = 100  # of Newton's method; SciPy gets ten times as many evaluations
_RESTARTS = 3
_FAR = 4.0**20  # times the scale: a bracket is sought no farther, and theta has run away if it gets there


@dataclasses.dataclass(frozen=True)
class Located:
    at: Point
    jacobian: Jacobian
    step: Step  # that remains
    converged: bool
    jumps: bool = False  # f was seen to cross zero by a jump

    @property
    def remainder(self) -> np.ndarray:
        """What is left of f after that step."""
        return self.at.value + self.jacobian((self.step.y - self.at.x)[None])[0]


def scale_of(draws: Draws, sizes: np.ndarray) -> np.ndarray:
    """A box limits these sizes, and its widths stand in for any that are 0. Other domains have one unit throughout."""
    if not draws.domain.is_box:
        return np.full_like(sizes, sizes.max())
    lower, upper = draws.domain.bounds or (-np.inf, np.inf)
    width = np.where(upper > lower, np.subtract(upper, lower, dtype=float), np.inf)
    return np.where(sizes > 0, np.minimum(sizes, width), np.where(width < np.inf, width, 0))


def usable(scale: np.ndarray) -> np.ndarray:
    """Any number serves to take a slope along a component that has no size yet."""
    return np.where(scale > 0, scale, 1.0)


def sized(model: Pilot, at: Point, scale: np.ndarray) -> np.ndarray:
    """A component with no size gets the change that would alter f by as much as is wrong with it (More, 1978)."""
    if scale.all() or not model.goal.dense:
        return scale
    wrong = np.hypot(at.value - getattr(model.goal, "target", 0), at.spread)
    rows = model.goal.influence(None) if not model.goal.on_theta else lambda rows: rows / np.where(wrong > 0, wrong, np.inf)  # type: ignore[arg-type]
    columns = norms(rows(model.jacobian(at.x, usable(scale)).matrix.T).T)
    found = np.linalg.norm(rows(wrong[None])) / np.where(columns > 0, columns, np.inf)
    return scale_of(model.draws, np.where(scale > 0, scale, found))


def is_small(model: Pilot, at: Point, jacobian: Jacobian, step: Step, change: np.ndarray) -> bool:
    """Whether a change in the quantities that have a tolerance is a tenth of their noise, or within rounding."""
    goal = model.goal
    noise = np.sqrt(goal.pooled(norms(goal.influence(step)(at.errors)) ** 2))
    limit = np.maximum(noise / 10, 4 * resolution(at, goal, jacobian, step)) + TINY
    with np.errstate(over="ignore"):
        return bool(np.mean((np.sqrt(goal.pooled(change**2)) / limit) ** 2) <= 1)


def _has_converged(model: Pilot, at: Point, jacobian: Jacobian, step: Step) -> bool:
    move = step.y - at.x
    return bool((np.abs(move) <= model.spacing).all()) or is_small(model, at, jacobian, step, model.goal.effect(move, jacobian))


def least_squares(model: Pilot, at: Point, scale: np.ndarray) -> Point:
    """SciPy's answer, in variables that start at 1. It is stopped once its steps are lost in the noise."""
    goal, start, best = model.goal, at.x, [at]
    lower, upper = (np.broadcast_to(bound, start.shape) for bound in model.draws.domain.bounds or (-np.inf, np.inf))
    free = np.flatnonzero((scale > 0) & (upper > lower))
    bounds = 1 + (np.array([lower, upper]) - start)[:, free] / scale[free]
    bounds = np.where(np.abs(bounds) < 1e3, bounds, [[-np.inf], [np.inf]])  # a far bound would distort the region
    weigh, target = goal.residuals(at, model.jacobian(start, usable(scale)))
    size = np.linalg.norm(weigh(np.vstack([at.value - target, at.spread]))) or 1.0

    def point(z: np.ndarray) -> Point:
        x = start.copy()
        x[free] += (z - 1) * scale[free]
        return model.at(model.draws.point(x))

    def residuals(z: np.ndarray) -> np.ndarray:
        try:
            return weigh(point(z).value - target) / size
        except NotFinite:
            return np.full(target.size, np.inf)

    def slopes(z: np.ndarray) -> np.ndarray:
        best[0] = here = point(z)
        jacobian = model.jacobian(here.x, usable(scale))
        if _has_converged(model, here, jacobian, goal.step(here, jacobian)):
            raise StopIteration
        return weigh((jacobian.matrix * scale).T[free]).T / size

    try:
        with np.errstate(all="ignore"):
            limits = {"ftol": 1e-10, "xtol": model.draws.eps, "gtol": None, "max_nfev": 10 * _ITERATIONS}
            scipy.optimize.least_squares(residuals, np.ones(free.size), slopes, bounds, "trf", **limits)
    except (StopIteration, NotFinite, ValueError, np.linalg.LinAlgError):  # the last two, for numbers out of range
        pass
    return best[0]


def wanted_spacing(goal: Root, at: Point, jacobian: Jacobian, step: Step) -> np.ndarray:
    """Four standard errors: a wider difference has more bias, and a narrower one sees fewer of the draws that jump."""
    noise = np.sqrt(goal.pooled(norms(goal.influence(step)(at.errors)) ** 2))
    if not goal.on_theta:
        noise = noise / np.sqrt(goal.pooled(goal.effect(np.eye(goal.size), jacobian) ** 2))[:, 0].clip(TINY)
    least = goal.draws.eps ** (2 / 5) * np.maximum(np.abs(at.x), jacobian.scale / 100) / 8
    return np.clip(np.where(step.force != 0, jacobian.spacing, 4 * noise), least, np.maximum(least, jacobian.scale))


def _advance(model: Pilot, at: Point, jacobian: Jacobian, full: Step, radius: float) -> tuple[Point | None, float]:
    """The first trial point that does good, and the next radius. None if the region has shrunk to nothing."""
    goal, scale = model.goal, jacobian.scale
    for _ in range(_ITERATIONS // 4):
        step = full if np.abs((full.y - at.x) / scale).max() <= radius else goal.step(at, jacobian, radius)
        y = model.draws.point(step.y)
        length = float(np.abs((y - at.x) / scale).max())
        if not length or (np.abs(y - at.x) < model.spacing / 4).all():
            break
        try:
            ratio = goal.reduction_ratio(at, new := model.at(y), jacobian, full)
        except NotFinite:
            ratio = -math.inf
        radius = length / 4 if not ratio >= 1 / 4 else max(radius, 2 * length) if ratio > 3 / 4 else radius
        if ratio > 1e-4:
            return new, radius
        if is_small(model, at, jacobian, full, goal.effect(y - at.x, jacobian)):
            break
    return None, radius


def _last_step(model: Pilot, at: Point, jacobian: Jacobian, step: Step) -> Point:
    """A small step is taken if f follows it: so theta comes to rest on a bound, and not just beside it."""
    goal, y = model.goal, model.draws.point(step.y)
    try:
        new = model.at(y)
    except NotFinite:
        return at
    miss = goal.influence(step)((new.value - at.value - jacobian((y - at.x)[None])[0])[None])[0]
    return new if model.spacing.any() or is_small(model, at, jacobian, step, miss) else at


def newton(model: Pilot, at: Point, scale: np.ndarray) -> Located:
    """Differences widen until they show a slope, and narrow as theta closes in, but never widen again."""
    goal, radius, narrowed, converged = model.goal, 1.0, False, False
    for _ in range(_ITERATIONS):
        jacobian = model.jacobian(at.x, usable(scale := sized(model, at, scale)))
        step = goal.step(at, jacobian)
        adapts = model.adapts and model.spacing.any()
        if adapts and not narrowed and (model.spacing < jacobian.scale).any():
            error = goal.relative_error(jacobian, step)
            wanted = jacobian.scale if error > 1 else wanted_spacing(goal, at, jacobian, step)
            if error > USABLE and (wanted > 2 * model.spacing).any():
                model.spacing = np.clip(wanted, model.spacing, 4 * model.spacing)
                continue
        converged = _has_converged(model, at, jacobian, step)
        new, radius = (_last_step(model, at, jacobian, step), radius) if converged else _advance(model, at, jacobian, step, radius)
        if new is None or converged:
            at = new or at
            wanted = wanted_spacing(goal, at, jacobian, step) if adapts else model.spacing
            if not (wanted < model.spacing / 2).any() or goal.relative_error(jacobian, step) > 1:
                break
            model.spacing, narrowed, radius = np.clip(wanted, model.spacing / 4, model.spacing), True, max(radius, 1 / 16)
        else:
            at = new
    # A sum of squares that no step can lower is at its least, though Gauss-Newton's model may promise more.
    stalled = new is None and goal.has_squares and not goal.has_root
    step = goal.step(at, jacobian)
    return Located(at, jacobian, dataclasses.replace(step, y=at.x) if stalled else step, converged or stalled)


def is_zero(goal: Root, at: Point, value: np.ndarray, slack: np.ndarray | float = 0.0) -> bool:
    """Whether noise and rounding can account for this value of f."""
    along, rounding = goal.draws.domain.along, 8 * goal.draws.eps * np.hypot(at.value, at.spread)
    return bool((np.abs(along(value)) <= CLEAR * norms(along(at.errors)) + rounding + slack).all())


def is_solved(goal: Root, found: Located) -> bool:
    if not found.converged or not goal.has_root:
        return found.converged
    at, step, rounding = found.at, found.step, 8 * goal.draws.eps * np.abs(found.at.x)
    inside = not step.force.any() or (np.abs(step.force) <= CLEAR * norms(step.gain(at.errors)) + rounding).all()
    inexact = np.abs(found.jacobian(rounding[None] * [[1], [0]] + 0)[0]) + (not goal.dense) * 0.05 * np.abs(at.value)
    return bool(inside and is_zero(goal, at, found.remainder, inexact + 1e-6 * np.abs(at.value)))


def _ray(model: Pilot, x: np.ndarray, move: np.ndarray) -> Iterator[Point]:
    """Points ever farther from x, until the domain or the finite draws end."""
    last = x
    for factor in itertools.takewhile(lambda factor: factor <= _FAR, (4.0**i for i in itertools.count(-3))):
        if ((y := model.draws.point(x + factor * move)) == last).all() and factor > 1:
            return
        try:
            yield model.at(last := y)
        except NotFinite:
            return


def bracket(model: Pilot, at: Point, jacobian: Jacobian, axes: np.ndarray) -> tuple[Point | None, bool]:
    """A point along one of the axes where much of the residual is gone, and whether it went by a jump across zero."""
    goal, (weigh, target) = model.goal, model.goal.residuals(at, jacobian)
    residual = weigh(at.value - target)
    if goal.has_root:  # what is left of it, whatever else appears: Newton's method may remove the rest
        left = lambda point: weigh(point.value) @ residual / max(residual @ residual, TINY)
    else:
        left = lambda point: np.linalg.norm(weigh(point.value - target)) / max(np.linalg.norm(residual), TINY) - 0.49
    rays = [itertools.pairwise(itertools.chain([at], _ray(model, at.x, sign * axis))) for axis in axes for sign in (1, -1)]
    for pair in filter(None, itertools.chain.from_iterable(itertools.zip_longest(*rays))):
        near, far = pair
        if left(far) < 0.5:
            break
    else:
        return None, False
    for _ in range(_ITERATIONS):
        middle = model.draws.point((near.x + far.x) / 2)
        if left(far) > -0.5 * left(near) * (left(near) > 0.5) - 1e-3 or is_zero(goal, far, far.value):
            return far, False
        if is_zero(goal, near, near.value):
            return near, False
        if (middle == near.x).all() or (middle == far.x).all():
            break
        new = model.at(middle)
        near, far = (new, far) if left(new) > 0 else (near, new)
    return far, True


def locate(model: Pilot, x: np.ndarray, scale: np.ndarray, explore: bool = True) -> Located:
    """The best point found from x. Unless it may `explore`, the search stays in the valley that it starts in."""
    goal, start, jumps = model.goal, model.at(x), False
    uses_scipy = goal.has_squares and goal.dense and model.draws.domain.is_box and not model.spacing.any()
    at, tried = start, []
    for attempt in range(1 + _RESTARTS * explore):
        try:
            # Each iteration of SciPy's takes an SVD, so a large theta goes there only if Newton's method has failed.
            if uses_scipy and (attempt != 1 if goal.size <= DENSE or not goal.has_root else attempt == 1):
                at = least_squares(model, at, scale := sized(model, at, scale))
            found = newton(model, at, scale)
        except NotFinite:  # a slope is infinite there, or a difference left the sampler's own domain
            blank = Jacobian(model.draws, at.x, model.count, model.n, model.spacing, usable(scale))
            blank = dataclasses.replace(blank, table=np.zeros((2, len(model.count), at.value.size, goal.size))) if goal.dense else blank
            found = Located(at, blank, goal.step(at, blank), False)
        flat = ~found.jacobian.matrix.any(axis=0) if goal.dense else np.zeros(goal.size, bool)
        if not goal.has_squares or (is_solved(goal, found) and (goal.has_root or not flat.any())):
            return found
        tried.append(found)
        if goal.has_root and is_zero(goal, found.at, found.at.value):
            return found
        if attempt == 0 and uses_scipy and goal.has_root and explore and (found.at.x != x).any():
            at = start  # the two methods fail in different places
            continue
        axes = np.eye(goal.size)[flat if flat.any() else ...] if goal.dense else np.ones((1, goal.size))
        sizes = np.maximum(found.jacobian.scale, np.abs(found.at.x))
        new, jumped = bracket(model, found.at, found.jacobian, axes * sizes) if explore else (None, False)
        if new is None or (jumped and jumps):
            break
        at, jumps = new, jumps or jumped
        scale = np.where(at.x != found.at.x, scale_of(model.draws, np.maximum(scale, np.abs(at.x - found.at.x))), scale)
        model.spacing = usable(scale) / 64 * model.spacing.any()
    weigh, target = goal.residuals(tried[0].at, tried[0].jacobian)
    best = min(tried, key=lambda each: np.linalg.norm(weigh(each.at.value - target)))
    return dataclasses.replace(best, jumps=jumps)


def has_run_away(x: np.ndarray, start: np.ndarray, scale: np.ndarray) -> bool:
    return bool((np.abs(x - start) > _FAR * usable(scale)).any())
