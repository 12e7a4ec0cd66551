"""The derivative of a solution as a function of a stack, by the implicit function theorem.

The solution is a zero of its optimality residual g (`_linearize/optimality.py`), within the face of the domain that
holds it. With K for the stiffness, its derivative in any other input p is K^-1 dg/dp within that face.

Every method takes a row for each of several flat stacks. They may be complex, so that a complex step differentiates it.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._domains.projections import Projection
from ..._linearize.faces import Face
from ..._linearize.optimality import LeastSquares, Optimality
from .design import StackDesign

_IMAGINARY = 1e-60  # the step of a complex derivative. Nothing cancels, so it can be far below any unit
_TABLE = 1 << 22  # the most numbers that go through a formula at once
_TURN = 1e-2  # of the spacing: the move over which the turning of a curved face is measured
_RIGID = 1e-4  # a singular value of the projection's derivative, below which a direction is taken to be held


def directional_derivatives(
    function: Callable[[np.ndarray], np.ndarray], stack: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Return a function's derivative at a stack along each row, by complex steps, which are exact.

    Rows that are longer than the stack are cut to its length. A derivative that is not finite counts as 0.
    """
    chunks = np.array_split(rows[:, : stack.size], np.ceil(len(rows) * stack.size / _TABLE))
    changes = np.vstack([function(stack + _IMAGINARY * 1j * chunk).imag for chunk in chunks if len(chunk)])
    return np.nan_to_num(changes / _IMAGINARY, posinf=0, neginf=0)


class Equation(NamedTuple):
    """The equation that a solution solves."""

    optimality: Optimality
    domain: Projection  # of theta
    size: int  # of theta
    in_target: bool = False  # whether the derivative is wanted in a fit's target, and not in the args

    @property
    def is_fit(self) -> bool:
        """Whether the residual holds f's Jacobian, so that its own derivatives need f's second ones."""
        return isinstance(self.optimality, LeastSquares)


class Expansion(NamedTuple):
    """The optimality residual g to first order. Each array has a first axis for the stack."""

    residual: np.ndarray
    stiffness: np.ndarray  # minus its Jacobian in theta
    in_inputs: np.ndarray  # its Jacobian in what the derivative is wanted in


class ImplicitDerivative(abc.ABC):
    """The theorem for the stacks of one design. `multiplier` is the part of g that the constraints take up."""

    def __init__(self, equation: Equation, design: StackDesign, multiplier: np.ndarray) -> None:
        assert design.along_theta is not None
        self.equation = equation
        self.design = design
        self.multiplier = multiplier
        self.dtype = design.dtype
        self.along_theta = design.along_theta
        self.theta = design.x[: equation.size]

    @abc.abstractmethod
    def expansion(self, stacks: np.ndarray) -> Expansion:
        """Return g and its derivatives."""

    @abc.abstractmethod
    def newton_step(self, stacks: np.ndarray, face: Face) -> np.ndarray:
        """Return the move from theta to the solution, within a face."""

    def transported(self, stacks: np.ndarray, moves: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the stacks after these moves of theta, given a stack's slope along each component."""
        return stacks + moves @ slopes

    def face(self, stack: np.ndarray) -> Face:
        """Return the face that holds theta, in the units that one stack's stiffness gives."""
        stiffness = self.expansion(stack[None]).stiffness[0]
        return Face.of(self.equation.domain, self.theta, self.multiplier, stiffness, self.dtype)

    def derivative(self, stacks: np.ndarray, face: Face) -> np.ndarray:
        """Return the solution's derivative, as a flat table by component and input."""
        expansion = self.expansion(stacks)
        return (self._gain(expansion, face) @ expansion.in_inputs).reshape(len(stacks), -1)

    def turning(self, stack: np.ndarray, face: Face) -> np.ndarray:
        """Return the slope of the derivative along each component of theta that comes of a curved face turning."""
        if not _added_stiffness(face).any():
            return np.zeros((self.equation.size, 1))

        def derivative_beyond(push: np.ndarray) -> np.ndarray:
            return self.derivative(stack[None], Face.at(face.domain, face.unit, face.beyond + push, self.dtype))

        # Row i moves the point beyond the face so that its projection moves by lengths[i] along component i.
        lengths = _TURN * self.design.spacing[: self.equation.size, None]
        pushes = np.linalg.pinv(face.slope, rtol=_RIGID) * lengths * face.unit / face.unit[:, None]
        changes = np.vstack([derivative_beyond(push) - derivative_beyond(-push) for push in pushes])
        return changes / (2 * lengths)

    def _shaped(self, stacks: np.ndarray) -> np.ndarray:
        """Return flat stacks with the axes of their design."""
        return stacks.reshape(-1, *self.design.shape)

    def _gain(self, expansion: Expansion, face: Face) -> np.ndarray:
        """Return the matrices that take a change in g to the solution's move.

        A curved face adds stiffness in proportion to its Lagrange multiplier. The face knows that of the result. The
        residual is a better estimate of it, so the stiffness is corrected by their ratio.
        """
        added = _added_stiffness(face)
        pressing = np.where(added.diagonal() > 0, self.multiplier * face.unit, 0)
        stiffness = expansion.stiffness
        if pressing.any():
            ratio = (expansion.residual * face.unit) @ pressing / (pressing @ pressing)
            stiffness = stiffness + (ratio - 1)[:, None, None] * added
        gain, _ = face.responses(stiffness)
        return gain

    def _step(self, expansion: Expansion, face: Face) -> np.ndarray:
        """Return the move that takes an expansion of g to 0."""
        return np.einsum("rij,rj->ri", self._gain(expansion, face), expansion.residual)


def _added_stiffness(face: Face) -> np.ndarray:
    """Return the stiffness that a face's curvature adds. Only a block's face can be curved."""
    if not face.domain.blocks:
        return np.zeros_like(face.slope)
    _, added = face.tangents()
    return added


class RootDerivative(ImplicitDerivative):
    """The derivative of a root or a minimiser. Its stacks are by change and output."""

    def expansion(self, stacks: np.ndarray) -> Expansion:
        """Return g and its derivatives, which are f's own."""
        stacks = self._shaped(stacks)
        optimality = self.equation.optimality
        slopes = self.design.along_inputs.to_slopes @ stacks[:, 1:]
        jacobian = slopes[:, : self.equation.size].swapaxes(1, 2)
        in_args = optimality.residual_change(slopes[:, self.equation.size :], jacobian).swapaxes(1, 2)
        return Expansion(optimality.residual(stacks[:, 0], jacobian), optimality.stiffness(jacobian), in_args)

    def newton_step(self, stacks: np.ndarray, face: Face) -> np.ndarray:
        """Return the move from theta to the solution, within a face."""
        return self._step(self.expansion(stacks), face)


class FitDerivative(ImplicitDerivative):
    """The derivative of a least-squares fit. Its stacks are by change along theta, along the inputs, and output."""

    def _theta_slopes(self, stacks: np.ndarray) -> np.ndarray:
        """Return f's slopes by component of theta and output, from stacks that have their axes."""
        return self.design.along_inputs.to_slopes[: self.equation.size] @ stacks[:, 0, 1:]

    def expansion(self, stacks: np.ndarray) -> Expansion:
        """Return g and its derivatives, with the curvature that the fit's residuals add to both."""
        stacks = self._shaped(stacks)
        optimality = self.equation.optimality
        assert isinstance(optimality, LeastSquares)
        size = self.equation.size
        to_slopes = self.design.along_inputs.to_slopes
        value = stacks[:, 0, 0]
        jacobian = self._theta_slopes(stacks).swapaxes(1, 2)

        curvature = self.along_theta.to_slopes @ optimality.curvature(value, stacks[:, 1:, 1:]) @ to_slopes.T
        in_theta = curvature[..., :size]
        if self.along_theta.shows_all:  # then each mixed derivative has been measured twice
            in_theta = (in_theta + in_theta.swapaxes(1, 2)) / 2

        if self.equation.in_target:
            in_inputs = -optimality.pull_change(optimality.carrier(jacobian))
        else:
            arg_slopes = to_slopes[size:] @ stacks[:, 0, 1:]
            in_inputs = optimality.residual_change(arg_slopes, jacobian).swapaxes(1, 2) - curvature[..., size:]
        return Expansion(optimality.residual(value, jacobian), optimality.stiffness(jacobian, in_theta), in_inputs)

    def newton_step(self, stacks: np.ndarray, face: Face) -> np.ndarray:
        """Return Newton's step, with the curvature of the residuals that Gauss-Newton's leaves. The rest is noise."""
        expansion = self.expansion(stacks)
        after = self._shaped(stacks).copy()
        slopes = self._theta_slopes(after)
        gauss_newton = expansion._replace(stiffness=self.equation.optimality.stiffness(slopes.swapaxes(1, 2)))
        after[:, 0, 0] += np.einsum("ri,rio->ro", self._step(gauss_newton, face), slopes)
        return self._step(expansion._replace(stiffness=self.expansion(after).stiffness), face)

    def transported(self, stacks: np.ndarray, moves: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the moved stacks. They hold the slopes of f and of its Jacobian, more precisely than `slopes` do."""
        old = self._shaped(stacks)
        new = self._shaped(super().transported(stacks, moves, slopes))
        new[:, 0] = old[:, 0] + np.einsum("ri,rijo->rjo", moves @ self.along_theta.to_slopes, old[:, 1:])
        new[:, 0, 0] = old[:, 0, 0] + np.einsum("ri,rio->ro", moves, self._theta_slopes(old))
        return new.reshape(len(new), -1)
