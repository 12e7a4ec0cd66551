"""Where a sensitivity's own draws put the solution, and whether they agree on the constraints that hold it.

The derivative jumps where a constraint begins to hold, so it is only as sure as the face is. The constraints that hold
the solution are those that its Newton step runs into, less any that the residual clearly pulls it away from.
"""

from typing import NamedTuple

import numpy as np

from ..._linearize.faces import Face
from ..._problem.arrays import norms
from ..._search.draws import CLEAR
from .formulas import ImplicitDerivative, directional_derivatives

_ELSEWHERE = 3  # standard errors, beyond which a Newton step is worth taking
_ROUNDINGS = 2  # units in the last place of theta, within which its place is not known


class Location(NamedTuple):
    """The solution, as one round's draws show it."""

    theta: np.ndarray
    error: np.ndarray
    multiplier: np.ndarray
    is_elsewhere: bool  # clearly, than where the draws were made
    has_other_face: bool  # clearly, than the derivative was taken on
    may_have_other_face: bool

    @property
    def is_sure_of_face(self) -> bool:
        """Whether the derivative was clearly taken on the right face."""
        return not (self.has_other_face or self.may_have_other_face)


def _dimension(face: Face) -> int:
    """Return the number of directions that stay on a face."""
    projector, _ = face.tangents()
    return round(float(np.trace(projector)))


def _meets_constraints(face: Face, move: np.ndarray, errors: np.ndarray, dtype: np.dtype) -> list[bool]:
    """Say whether a further constraint holds the end of a move that is nudged to each side by each row of errors."""
    if not (face.domain.blocks or face.domain.bounds):
        return [False]
    dimension = _dimension(face)
    nudged = face.beyond + move + CLEAR * np.vstack([errors, -errors])
    return [_dimension(Face.at(face.domain, face.unit, point, dtype)) < dimension for point in nudged]


def _released(face: Face, multiplier: np.ndarray, residual: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return which components the residual clearly pulls away from the bound that was taken to hold them."""
    is_released = face.domain.separate(residual.size) & (residual * np.sign(multiplier) < -CLEAR * noise)
    if face.domain.bounds is not None:
        lower, upper = face.domain.bounds
        is_released &= lower < upper
    return is_released


def locate(formula: ImplicitDerivative, stack: np.ndarray, face: Face, errors: np.ndarray) -> Location:
    """Return the solution that the mean of a stack shows, given rows for the errors of that mean."""
    theta = formula.theta
    dtype = formula.dtype
    move = formula.newton_step(stack[None], face)[0]
    move_errors = directional_derivatives(lambda stacks: formula.newton_step(stacks, face), stack, errors)
    is_free = move_errors.any(axis=0) | (formula.multiplier == 0)
    rounding = np.where(is_free, _ROUNDINGS * float(np.finfo(dtype).eps) * theta, 0)
    move_errors = np.vstack([np.linalg.qr(move_errors, mode="r"), rounding])
    meets = _meets_constraints(face, move, move_errors, dtype)

    residual = formula.expansion(stack[None]).residual[0]
    residual_errors = directional_derivatives(lambda stacks: formula.expansion(stacks).residual, stack, errors)
    is_released = _released(face, formula.multiplier, residual, norms(residual_errors))

    if all(meets):
        beyond = face.beyond + move
        solution = face.domain.on_host(beyond, dtype)
        multiplier = face.domain.along((beyond - solution) / face.unit) / face.unit
    else:
        solution = face.domain.on_host(theta + move, dtype)
        _, added_stiffness = face.tangents()
        multiplier = np.where(added_stiffness.diagonal() > 0, residual, formula.multiplier)
        multiplier = np.where(is_released, 0.0, multiplier)

    error = norms(move_errors)
    return Location(
        theta=solution,
        error=error,
        multiplier=multiplier,
        is_elsewhere=bool((np.abs(move) > _ELSEWHERE * error).any()),
        has_other_face=all(meets) or bool(is_released.any()),
        may_have_other_face=any(meets),
    )
