"""The goal of a sensitivity: a derivative as a function of the mean of a stack of slopes.

Its errors are those of the stack, passed through that function's own derivative, which complex steps give exactly.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._problem.faces import Face
from .._problem.replicates import REPLICATES
from .._problem.weights import pulled
from .._search.answer import Answer
from .._search.draws import TABLE, Draws
from .._search.goals import Point, Step, Value
from .._search.jacobian import Jacobian
from .._search.linear import Rows, norms, signs
from .stencils import Stencil

_STEP = 1e-30  # of the imaginary part
_STIFFNESS = 0.05  # the relative error of the matrix that is inverted, within which the inverse counts as linear
_SECANT = 0.05  # the relative error that is allowed for in moving a derivative to the solution


class Question(NamedTuple):
    """Which derivative is wanted."""

    domain: Any  # of theta
    moving: int  # its components, if it is a solution; 0 for an estimate
    outputs: int
    force: np.ndarray  # that the domain takes up
    target: np.ndarray | None = None  # and the weights, of a fit
    weights: np.ndarray | None = None
    of_target: bool = False


class Parts(NamedTuple):
    """Of the equation f = 0 that theta solves. For a fit, f is minus the gradient of half the weighted squares."""

    f: np.ndarray
    stiffness: np.ndarray  # minus its slope in theta
    drift: np.ndarray  # its slope in the other inputs


class Appraisal(NamedTuple):
    """An answer's derivative, by component of the result and input, with the parts of its error."""

    value: np.ndarray
    stderr: np.ndarray
    levels: np.ndarray  # the bias from those left out
    spacing: np.ndarray  # that from the differences, before it was taken off
    spacing_error: np.ndarray  # the standard error of that
    transport: np.ndarray  # from moving it to the solution
    rounding: np.ndarray
    move: np.ndarray  # to the solution, if that is clearly elsewhere
    force: np.ndarray

    @property
    def bias(self) -> np.ndarray:
        return np.sqrt(self.levels**2 + self.spacing**2 + self.transport**2 + self.rounding**2)


@dataclasses.dataclass(frozen=True)
class _Linearised(Step):
    stack: Any = None
    face: Any = None


class Derivative(Value):
    """Its quantities are the derivative, and then for a solution the relative errors of the stiffness."""

    mixes = True

    def __init__(self, draws: Draws, tol: np.ndarray, question: Question, stencil: Stencil) -> None:
        super().__init__(draws, np.append(tol, np.full(question.moving, _STIFFNESS * tol.any())), stencil.x.size)
        self.question, self.stencil, self.shape = question, stencil, (*stencil.shape, question.outputs)
        self.length, self.theta = math.prod(self.shape), np.arange(question.moving)
        self.used = np.arange(draws.size) < self.length
        self.slopes = np.zeros((1, question.moving, self.length))  # of the stack along theta, by replicate
        self._inner = stencil.to_slopes(stencil.layers[0], stencil.inputs)
        self._outer = stencil.to_slopes(stencil.around, self.theta) if question.moving else None

    def measure_slopes(self, count: np.ndarray) -> None:
        """With them a derivative that is taken near the solution is moved to the solution itself."""
        x, draws = self.stencil.x, self.draws
        ahead, behind = (x + each for each in self.stencil.around)
        changes = draws.changes(x, ahead, behind, count, draws.fresh(), REPLICATES)
        self.slopes = self._outer @ changes.sum(axis=1)[..., : self.length]

    def _parts(self, stacks: np.ndarray) -> Parts:
        size, question = self.question.moving, self.question
        stacks = stacks.reshape(-1, *self.shape)
        if question.weights is None:
            slopes = (self._inner @ stacks[:, 1:]).swapaxes(1, 2)
            return Parts(stacks[:, 0], -slopes[..., :size], slopes[..., size:])
        slopes, pull = self._inner @ stacks[:, 0, 1:], pulled(question.weights, stacks[:, 0, 0] - question.target)
        bends = self._outer @ np.einsum("rijo,ro->rij", stacks[:, 1:, 1:], pull) @ self._inner.T
        pulls = pulled(question.weights, slopes[:, :size])
        bends[..., :size] = (
            (bends[..., :size] + bends[..., :size].swapaxes(1, 2)) / 2 if self._is_full else bends[..., :size]
        )
        both = pulls @ slopes.swapaxes(1, 2) + bends
        drift = pulls if question.of_target else -both[..., size:]
        return Parts(-np.einsum("rio,ro->ri", slopes[:, :size], pull), both[..., :size], drift)

    @functools.cached_property
    def _is_full(self) -> bool:
        """Whether differences along theta span all its directions, so that second derivatives are symmetric."""
        return bool(np.isclose(np.trace(self._outer @ self.stencil.around.rows[:, self.theta]), len(self.theta)))

    def _gain(self, parts: Parts, face: Face) -> np.ndarray:
        """A curved face stiffens in proportion to the force on it, which is f itself."""
        bend = face.tangents()[1] if face.domain.blocks else np.zeros_like(face.slope)
        force = self.question.force * (bend.diagonal() > 0)
        more = parts.f @ force / (force @ force) - 1 if force.any() else np.zeros(len(parts.f))
        return face.responses(parts.stiffness + more[:, None, None] * bend)[0]

    def _move(self, stacks: np.ndarray, face: Face) -> np.ndarray:
        """Newton's step to the solution."""
        return np.einsum("rij,rj->ri", self._gain(parts := self._parts(stacks), face), parts.f)

    def _at(self, stacks: np.ndarray, face: Face) -> np.ndarray:
        return (self._gain(parts := self._parts(stacks), face) @ parts.drift).reshape(len(stacks), -1)

    def _turning(self, stack: np.ndarray, face: Face) -> np.ndarray:
        """The change in the derivative, for a move along each component, that comes of a curved face turning."""
        if not (face.domain.blocks and face.tangents()[1].any()):
            return np.zeros((len(self.theta), 1))
        moves = 1e-2 * self.stencil.spacing[self.theta].max() * face.unit / face.unit.max()
        turned = lambda move: self._at(
            stack[None], Face.at(face.domain, face.unit, face.beyond + move, self.draws.dtype)
        )
        rows = np.linalg.pinv(face.slope, rtol=1e-4) * moves[:, None] * face.unit / face.unit[:, None]
        return np.vstack([turned(row) - turned(-row) for row in rows]) / moves[:, None] / 2

    def _quantities(self, stacks: np.ndarray, step: _Linearised, slopes: np.ndarray | None = None) -> np.ndarray:
        if not self.question.moving:
            return self._parts(stacks).drift.reshape(len(stacks), -1)
        moves, gain = self._move(stacks, step.face), self._gain(self._parts(step.stack), step.face)
        moved = stacks + moves @ (self.slopes.mean(axis=0) if slopes is None else slopes)
        values = self._at(moved, step.face) + moves @ self._turning(step.stack, step.face)
        return np.hstack([values, np.einsum("ij,rji->ri", gain[0], self._parts(stacks).stiffness)])

    def _response(self, function: Rows, stack: np.ndarray, rows: np.ndarray) -> np.ndarray:
        chunks = np.array_split(rows[:, : self.length], math.ceil(len(rows) * self.length / TABLE))
        found = np.vstack([function(stack + _STEP * 1j * chunk).imag for chunk in chunks if len(chunk)])
        return np.nan_to_num(found / _STEP, posinf=0, neginf=0)

    def step(self, at: Point, jacobian: Jacobian, radius: float = math.inf) -> Step:
        stack, question, face = at.value[: self.length], self.question, None
        if question.moving:
            edge, stiffness = at.x[: question.moving], self._parts(stack).stiffness[0]
            face = Face.of(question.domain, edge, question.force, stiffness, self.draws.dtype)
        return _Linearised(**vars(super().step(at, jacobian)), stack=stack, face=face)

    def influence(self, step: Step) -> Rows:
        assert isinstance(step, _Linearised)
        return functools.partial(self._response, lambda stacks: self._quantities(stacks, step), step.stack)

    def sizes(self, at: Point, jacobian: Jacobian) -> np.ndarray:
        step = self.step(at, jacobian)
        assert isinstance(step, _Linearised)
        return np.nan_to_num(self._quantities(step.stack[None], step), posinf=0, neginf=0)

    def appraise(self, answer: Answer) -> Appraisal:
        (at, _, step, _), count, force = answer.found, self.tol.size - self.question.moving, self.question.force
        assert isinstance(step, _Linearised)
        errors, stack, influence = answer.pool.errors(answer.weights), step.stack[None], self.influence(step)
        value, nothing = self._quantities(stack, step)[0], np.zeros(self.tol.size)
        spacing, spacing_error, transport, move = nothing, nothing, nothing, np.zeros(self.question.moving)
        if self.stencil.has_differences:
            spacing = np.abs(influence(at.value[None, self.length :])[0])
            spacing_error = norms(influence(errors[:, self.length :]))
        if self.question.moving:
            each = np.vstack([self._quantities(stack, step, slopes) for slopes in self.slopes])
            unmoved = np.append(self._at(stack, step.face), value[count:])
            transport = np.hypot(each.std(axis=0) / math.sqrt(REPLICATES - 1), _SECANT * (value - unmoved))
            move = self._move(stack, step.face)[0]
            noise = norms(self._response(lambda stacks: self._move(stacks, step.face), step.stack, errors))
            move = move * (np.abs(move) > 3 * noise).any()
            force = np.where(step.face.tangents()[1].diagonal() > 0, self._parts(stack).f[0], force)
        rounded = self.stencil.rounding(stack.reshape(self.shape), self.draws.eps).ravel()
        rounding = norms(influence(signs(4, self.length) * rounded)) / 2
        parts = value, np.sqrt(answer.sampling), np.sqrt(answer.bias), spacing, spacing_error, transport, rounding
        return Appraisal(*(each[:count] for each in parts), move, force)  # type: ignore[call-arg]
