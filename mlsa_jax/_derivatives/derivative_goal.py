"""The goal of a sensitivity: a `Formula` of the mean of a stack of slopes.

Its errors are those of the stack, passed through the formula's own derivative, which complex steps give exactly.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._linearize.faces import Face
from .._problem.arrays import Rows, norms, signs
from .._sampling.replicates import REPLICATES
from .._search.draws import CLEAR, TABLE, DrawLedger
from .._search.jacobian import USABLE
from .._search.mean.answer import Answer
from .._search.mean.goals import MixedValue
from .._search.mean.points import Point
from .implicit_function import Formula, Question
from .stencils import Stencil

_STEP = 1e-30  # of the imaginary part
_STIFFNESS = 0.1  # the relative error of the singular values that are inverted, within which that counts as linear
_KINKED = 4  # standard errors, at which a kink within the differences counts
_SECANT = 0.05  # the relative error that is allowed for in moving a derivative to the solution


class Location(NamedTuple):
    """Of the solution, as the same draws show it."""

    x: np.ndarray
    error: np.ndarray
    force: np.ndarray
    is_elsewhere: bool  # clearly, than where the draws were made
    has_other_face: bool  # clearly, than the derivative was taken on
    may_have_other_face: bool


class Appraisal(NamedTuple):
    """An answer's derivative, by component of the result and input, with the parts of its error."""

    value: np.ndarray
    stderr: np.ndarray
    levels: np.ndarray  # the bias from those left out
    spacing: np.ndarray  # that from the differences, before it was taken off
    spacing_error: np.ndarray  # the standard error of that
    transport: np.ndarray  # from moving it to the solution
    rounding: np.ndarray
    location: Location | None

    @property
    def bias(self) -> np.ndarray:
        return np.sqrt(self.levels**2 + self.spacing**2 + self.transport**2 + self.rounding**2)

    @property
    def error(self) -> np.ndarray:
        return np.hypot(self.stderr, self.bias)


class _Linearised(NamedTuple):
    """The mean of the stack at which the formula is linearised, and the face that holds a solution there."""

    stack: np.ndarray
    face: Any


class Derivative(MixedValue):
    """Its quantities are the derivative, and for a solution its stiffness's relative singular values, and theta."""

    def __init__(self, draws: DrawLedger, tol: np.ndarray, question: Question, stencil: Stencil) -> None:
        others = np.append(np.full(question.moving, _STIFFNESS), np.broadcast_to(question.within, question.moving))
        super().__init__(draws, np.append(tol, others * tol.any()))
        self.question, self.stencil, self.formula = question, stencil, Formula(question, stencil, draws.dtype)
        self.length = math.prod(self.formula.shape)
        self.used = np.arange(draws.size) < self.length
        self.slopes = np.zeros((1, question.moving, self.length))  # of the stack along theta, by replicate

    def measure_slopes(self, count: np.ndarray) -> None:
        """With them a derivative that is taken near the solution is moved to the solution itself."""
        x, draws = self.stencil.x, self.draws
        ahead, behind = (x + each for each in self.stencil.around)
        changes = draws.changes(x, ahead, behind, count, draws.fresh(), REPLICATES)
        self.slopes = self.formula.outer @ changes.sum(axis=1)[..., : self.length]

    def _quantities(self, stacks: np.ndarray, step: _Linearised, slopes: np.ndarray | None = None) -> np.ndarray:
        if not self.question.moving:
            return self.formula.parts(stacks).drift.reshape(len(stacks), -1)
        moves, slopes = self.formula.move(stacks, step.face), self.slopes.mean(axis=0) if slopes is None else slopes
        moved = self.formula.moved(stacks, moves, slopes)
        centre = self.formula.moved(step.stack[None], self.formula.move(step.stack[None], step.face), slopes)
        values = self.formula.at(moved, step.face) + moves @ self.formula.turning(step.stack, step.face)
        system = lambda stacks: step.face.system(self.formula.parts(stacks).stiffness)
        left, sizes, right = np.linalg.svd(np.nan_to_num(system(centre)[0], posinf=0, neginf=0))
        return np.hstack([values, np.einsum("ji,rjk,ik->ri", left, system(moved), right) / sizes, moves])

    def _response(self, function: Rows, stack: np.ndarray, rows: np.ndarray) -> np.ndarray:
        chunks = np.array_split(rows[:, : self.length], math.ceil(len(rows) * self.length / TABLE))
        found = np.vstack([function(stack + _STEP * 1j * chunk).imag for chunk in chunks if len(chunk)])
        return np.nan_to_num(found / _STEP, posinf=0, neginf=0)

    def _linearised(self, at: Point) -> _Linearised:
        stack, question, face = at.value[: self.length], self.question, None
        if question.moving:
            edge, stiffness = at.x[: question.moving], self.formula.parts(stack).stiffness[0]
            face = Face.of(question.domain, edge, question.force, stiffness, self.draws.dtype)
        return _Linearised(stack, face)

    def influence(self, at: Point) -> Rows:
        step = self._linearised(at)
        return functools.partial(self._response, lambda stacks: self._quantities(stacks, step), step.stack)

    def is_linear_within(self, squared_error: np.ndarray) -> bool:
        size = self.question.moving
        return bool((squared_error[self.tol.size - 2 * size :][:size] < USABLE**2).all())

    def quantities(self, at: Point) -> np.ndarray:
        step = self._linearised(at)
        return np.nan_to_num(self._quantities(step.stack[None], step)[0], posinf=0, neginf=0)

    def _locate(self, step: _Linearised, errors: np.ndarray) -> Location:
        """The constraints that hold it are those that its Newton step runs into, less any that f pulls it from."""
        face, force, x, dtype = step.face, self.question.force, self.stencil.x[self.formula.theta], self.draws.dtype
        move, f = self.formula.move(step.stack[None], face)[0], self.formula.parts(step.stack).f[0]
        rows = self._response(lambda stacks: self.formula.move(stacks, face), step.stack, errors)
        rows = np.vstack([np.linalg.qr(rows, mode="r"), 2 * self.draws.eps * x * (rows.any(axis=0) | (force == 0))])
        noise = norms(self._response(lambda stacks: self.formula.parts(stacks).f, step.stack, errors))
        is_released = face.domain.separate(x.size) & (f * np.sign(force) < -CLEAR * noise)
        is_released &= np.less(*face.domain.bounds or (0, 1))

        def is_held_more(nudge: np.ndarray) -> bool:
            other = Face.at(face.domain, face.unit, face.beyond + move + nudge, dtype)
            return bool(np.trace(other.tangents()[0]) < np.trace(face.tangents()[0]) - 0.5)

        has_edges = face.domain.blocks or face.domain.bounds
        meets = [is_held_more(sign * CLEAR * row) for row in rows for sign in (1, -1)] if has_edges else [False]
        force = np.where(face.tangents()[1].diagonal() > 0, f, force) * ~is_released
        y = face.domain.on_host(x + move, dtype)
        if all(meets):
            y = face.domain.on_host(beyond := face.beyond + move, dtype)
            force = face.domain.along((beyond - y) / face.unit) / face.unit
        is_elsewhere, has_other = bool((np.abs(move) > 3 * norms(rows)).any()), all(meets) or bool(is_released.any())
        return Location(y, norms(rows), force, is_elsewhere, has_other, any(meets))

    def first_slopes(self, answer: Answer, top: int) -> np.ndarray:
        """Of the sampler's first levels, by input and output, and their standard errors."""
        rows = np.vstack([answer.outputs.mean[:top].sum(axis=0), np.sqrt(answer.outputs.sampling)])[:, : self.length]
        return self.formula.inner @ rows.reshape(2, -1, *self.formula.shape[-2:])[:, 0, 1:]

    def appraise(self, answer: Answer) -> Appraisal:
        at = answer.at
        step = self._linearised(at)
        count = self.tol.size - 2 * self.question.moving
        errors, stack, influence = answer.pool.errors(answer.weights), step.stack[None], answer.influence
        value, location = self._quantities(stack, step)[0], None
        spacing = spacing_error = transport = np.zeros(self.tol.size)
        if self.stencil.has_differences:
            spacing = np.abs(influence(at.value[None, self.length :])[0])
            spacing_error = norms(influence(errors[:, self.length :]))
            kink = influence(np.vstack([at.value, errors])[:, 2 * self.length :])
            spacing = np.maximum(spacing, np.abs(kink[0]) * (np.abs(kink[0]) > _KINKED * norms(kink[1:])))
        if self.question.moving and np.isfinite(value).all():
            each = np.vstack([self._quantities(stack, step, slopes) for slopes in self.slopes])
            unmoved = self._quantities(stack, step, 0 * self.slopes[0])[0]
            transport = np.hypot(each.std(axis=0) / math.sqrt(REPLICATES - 1), _SECANT * (value - unmoved))
            bias = np.copysign(np.sqrt(answer.outputs.bias), answer.outputs.mean[-1])
            location = self._locate(step, np.vstack([errors, bias]))
        rounded = self.stencil.rounding(stack.reshape(self.formula.shape), self.draws.eps).ravel()
        rounding = norms(influence(signs(4, self.length) * rounded)) / 2
        parts = value, np.sqrt(answer.sampling), np.sqrt(answer.bias), spacing, spacing_error, transport, rounding
        found = Appraisal._make([*(each[:count] for each in parts), location])
        if self.question.moving:
            return found
        # Differences show nothing of a slope along which the domain has no room.
        is_shown = np.tile(np.abs(self.formula.inner).max(axis=1) > 0, self.question.outputs)
        return found._replace(value=np.where(is_shown, found.value, np.nan))
