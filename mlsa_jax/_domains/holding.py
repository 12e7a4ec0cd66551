"""The face of the domain that holds a minimum beyond doubt.

Noise alone can bring theta to an edge, and such an edge takes nothing off its error. So a constraint holds only if its
Lagrange multiplier is clear of the gradient's error: strict complementarity, tested on each constraint. Theta's errors,
and whether its Hessian is singular, are then judged within the face that those constraints leave.

Everything here is in the units of theta / unit, in which the domain projects.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._linearize.linear import Quadratic
from .._problem.arrays import Rows, norms

# The relative error of a projection in float64, with room for constraints that meet at small angles.
_ARITHMETIC = 1e-12


@dataclasses.dataclass(frozen=True)
class Doubt:
    """By how much a gradient may be off."""

    noise: np.ndarray  # rows whose products add up to the square of the margin that noise calls for
    rounding: np.ndarray  # of each component

    def __call__(self, directions: np.ndarray) -> np.ndarray:
        """Return the margin of the gradient's product with each column."""
        return norms(self.noise @ directions) + self.rounding @ np.abs(directions)

    def by_component(self) -> np.ndarray:
        """Return the margin of each component of the gradient."""
        return norms(self.noise) + self.rounding

    def of(self, where: Any) -> "Doubt":
        """Return the same for some of the components."""
        return Doubt(self.noise[:, where], self.rounding[where])


class Hold(NamedTuple):
    """What some constraints do to a minimum."""

    force: np.ndarray  # that they take up
    free: Rows  # the derivative of the projection under that force; on a flat face, the projector on its directions
    rounding: np.ndarray | float = 0.0  # that they pass from one component of theta to another, in its own units


def _on_simplex(y: np.ndarray, force: np.ndarray, doubt: Doubt) -> Hold:
    """A component at zero has as its multiplier the amount by which its force is below that of the positive ones."""
    is_positive = y > 0

    def multipliers(rows: np.ndarray) -> np.ndarray:
        return rows[..., is_positive].mean(axis=-1, keepdims=True) - rows

    margins = norms(multipliers(doubt.noise)) + doubt.rounding + doubt.rounding[is_positive].mean()
    is_held = ~is_positive & (multipliers(force) > margins)
    taken_up = -multipliers(force) * is_held

    def free(rows: np.ndarray) -> np.ndarray:
        return (rows - rows[..., ~is_held].mean(axis=-1, keepdims=True)) * ~is_held

    return Hold(taken_up - taken_up.mean(), free)


def _on_polytope(part: Any, y: np.ndarray, force: np.ndarray, doubt: Doubt, scale: np.ndarray) -> Hold:
    taken_up, projector, rounding = part.firm_face(y, force, doubt, scale)
    return Hold(taken_up, lambda rows: rows @ projector, rounding * ~projector.any(axis=0))


def _on_any_set(part: Any, y: np.ndarray, force: np.ndarray, doubt: Doubt, unit: np.ndarray, model: Quadratic) -> Hold:
    """Only the projection tells of such a set. It is asked where the force leads, and where noise could lead."""
    margins = doubt.by_component()
    if not np.linalg.norm(force) > np.linalg.norm(margins) + _ARITHMETIC * np.linalg.norm(y / unit):
        return Hold(0 * force, lambda rows: rows)
    beyond = y + unit * force
    if part.is_ball or not model.dense:
        return Hold(force, lambda rows: part.slope_on_host(beyond, rows, model.dtype))
    slope = part.firm_slope_on_host(beyond, unit * margins, model.dtype)
    return Hold(force, lambda rows: rows @ slope)


def holding(model: Quadratic, y: np.ndarray, beyond: np.ndarray, doubt: Doubt, scale: np.ndarray) -> Hold:
    """Return what holds the model's least point y, from which a gradient step would end at `beyond`."""
    domain = model.domain
    unit = model.unit
    force = domain.along((beyond - y) / unit)
    is_held = np.abs(force) > norms(doubt.noise) + _ARITHMETIC * np.abs(y / unit)
    is_free = ~is_held & np.less(*domain.bounds or (0, 1))
    taken_up = np.where(is_held, force, 0)
    rounding = np.zeros(y.size)
    blocks = []
    for where, part in domain.blocks:
        own = y[where], force[where], doubt.of(where)
        if part.is_simplex:
            hold = _on_simplex(*own)
        elif part.is_polytope:
            hold = _on_polytope(part, *own, scale[where])
        else:
            hold = _on_any_set(part, *own, unit[where], model)
        taken_up[where] = hold.force
        arithmetic = _ARITHMETIC * unit[where] * np.linalg.norm(beyond[where] / unit[where])
        rounding[where] = hold.rounding + arithmetic
        blocks.append((where, hold.free))

    def free(rows: np.ndarray) -> np.ndarray:
        moves = np.where(is_free, rows, 0.0)
        for where, within in blocks:
            moves[..., where] = within(rows[..., where])
        return moves

    return Hold(taken_up, free, rounding)
