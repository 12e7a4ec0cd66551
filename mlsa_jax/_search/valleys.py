"""A fit whose first pilot is too noisy to see down its valleys.

Where some direction of the Jacobian is lost in noise, the search holds theta still along it, though the fit may improve
there by far more than the tolerance. So that is first tried on growing pilots, each from the answer of the last:
retrospective approximation (Pasupathy and Schmeiser, 2009). It only moves theta. No error bar rests on it.
"""

import contextlib
import dataclasses

import numpy as np

from .._problem.arrays import Rows, norms
from .draws import TABLE, NotFinite
from .fits import Fit
from .goals import Point
from .jacobian import Jacobian
from .pilot import Pilot, summary
from .trust_region import Located, advance, scale_of, wanted_spacing

_GROWTH, _LARGEST = 4, 1 << 16  # of the pilots, and their most points
_STEPS, _IDLE = 12, 2  # on one pilot: the most, and those in a row that may gain next to nothing
_SPACING = 1 / 16  # of the scale


class _Shallow(Pilot):
    """A pilot of the first levels, which takes the later ones as a constant."""

    def __init__(self, goal: Fit, count: np.ndarray, n: int, spacing: np.ndarray, rest: np.ndarray) -> None:
        super().__init__(goal, count, n, spacing)
        self.rest = rest

    def at(self, x: np.ndarray) -> Point:
        point = super().at(x)
        return dataclasses.replace(point, value=point.value + self.rest)


class _Averaged(Fit):
    """Gauss-Newton's model averaged over the Jacobian's noise, which damps each direction as far as it is unknown."""

    def _model(self, at: Point, jacobian: Jacobian) -> tuple[np.ndarray | Rows, Rows]:
        rows = np.vstack([self.weigh(jacobian.matrix.T).T, *self.weighted_noise(jacobian)])
        floor = 8 * jacobian.rounding * np.max(norms(rows) * jacobian.scale) / jacobian.scale
        return rows.T @ rows + np.diag(floor**2), lambda rows: -self.pull(rows) @ jacobian.matrix


def _length(goal: Fit, rows: np.ndarray) -> float:
    return float(np.linalg.norm(goal.weigh(rows)))


def _noise(goal: Fit, jacobian: Jacobian) -> float:
    """Of the change in the weighted outputs, over the scale of theta."""
    return float(np.linalg.norm(goal.weighted_noise(jacobian) * jacobian.scale))


def _is_blurred(goal: Fit, found: Located) -> bool:
    """Whether noise hides a direction, and the others do not already reach every target."""
    values, errors, _, _ = goal.spectrum(found.jacobian, found.step)
    is_lost = values < 2 * errors
    return bool(
        (is_lost & (errors > 64 * found.jacobian.rounding + 1e-6)).any() and (~is_lost).sum() < goal.counted.sum()
    )


def _useful_levels(goal: Fit, jacobian: Jacobian) -> int:
    """The first alone, if the later ones bring most of the Jacobian's noise."""
    first = dataclasses.replace(jacobian, table=jacobian.table[:, :1])
    return 1 if _noise(goal, jacobian) ** 2 > 2 * _noise(goal, first) ** 2 else len(jacobian.count)


def _quieter(goal: Fit, pilot: Pilot, at: Point, scale: np.ndarray) -> np.ndarray:
    """The spacing to use. In a chaotic model a few paths have enormous slopes, which differences cut off."""
    noise = _noise(goal, own := pilot.jacobian(at.x, scale))
    if pilot.spacing.any() or noise < 3 * _length(goal, at.errors):
        return pilot.spacing
    other = dataclasses.replace(own, spacing=_SPACING * scale).dense()
    return other.spacing if 2 * _noise(goal, other) ** 2 < noise**2 else pilot.spacing


def _descend(goal: Fit, pilot: Pilot, at: Point, scale: np.ndarray) -> Located:
    """The point where steps stop gaining more than the pilot's noise would give them."""
    squares = lambda point: _length(goal, point.value - goal.target) ** 2
    radius, idle = 0.5, 0
    for _ in range(_STEPS):
        jacobian = pilot.jacobian(at.x, scale := scale_of(goal, np.maximum(scale, np.abs(at.x))))
        new, radius = advance(pilot, at, jacobian, step := goal.step(at, jacobian), min(radius, 1))
        if new is None:
            break
        idle, at = idle + 1 if squares(at) - squares(new) < _length(goal, at.errors) ** 2 / 4 else 0, new
        if idle == _IDLE:
            break
    return Located(at, jacobian, step, True)


def follow_valleys(fit: Fit, pilot: Pilot, found: Located) -> tuple[Located, np.ndarray, float] | None:
    """A better point than the pilot `found`, the spacing there and the points of the last pilot; or None."""
    draws, goal, best = fit.draws, _Averaged(fit.draws, fit.tol, fit.size, np.asarray(fit.target), fit.weights), None
    points, spacing, top = pilot.count[0] * draws.points[0], pilot.spacing, _useful_levels(goal, found.jacobian)
    most, enough = np.inf, goal.tol[0] * np.sqrt(goal.counted.sum())
    largest = min(_LARGEST, TABLE / draws.size * draws.points[0])
    with contextlib.suppress(NotFinite):
        while points < largest and _is_blurred(goal, found) and (noise := _length(goal, found.at.errors)) > enough > 0:
            points = min(points * np.clip(1.1 * (noise / enough) ** 2, 2, _GROWTH), largest)
            count, x, scale = draws.counts(points, len(pilot.count)), found.at.x, found.jacobian.scale
            if 2 * goal.size * _STEPS * draws.cost(count[:top]) > draws.left / 8:
                break
            means, errors = summary(draws.sample(x, _GROWTH * count, draws.fresh()), goal)
            residual, doubt = _length(goal, means.sum(axis=0) - goal.target), 3 * _length(goal, errors)
            if residual - doubt > most:  # the levels left out of the last pilot mattered
                return None
            spacing = np.minimum(spacing, np.maximum(wanted_spacing(goal, *found[:3]) / 4, _SPACING * scale))
            model = _Shallow(goal, count[:top], draws.fresh(), spacing, means[top:].sum(axis=0))
            model.spacing = spacing = _quieter(goal, model, model.at(x), scale)
            found = _descend(goal, model, model.at(x), scale)
            best, most = (found, spacing, float(points)), residual + doubt + 2 * _length(goal, found.at.errors)
    return best
