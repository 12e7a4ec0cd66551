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
from .._search.goals import CLEAR, Point, Step, Value
from .._search.jacobian import Jacobian
from .._search.linear import Rows, norms, signs
from .stencils import Stencil

_STEP = 1e-30  # of the imaginary part
_STIFFNESS = (
    0.1  # the relative error of the singular values that are inverted, within which the inverse counts as linear
)
_KINKED = 4  # standard errors, at which a kink within the differences counts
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
    within: Any = 1e30  # the error that theta may have, for its constraints to be known


class Parts(NamedTuple):
    """Of the equation f = 0 that theta solves. For a fit, f is minus the gradient of half the weighted squares."""

    f: np.ndarray
    stiffness: np.ndarray  # minus its slope in theta
    drift: np.ndarray  # its slope in the other inputs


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


@dataclasses.dataclass(frozen=True)
class _Linearised(Step):
    stack: Any = None
    face: Any = None


class Derivative(Value):
    """Its quantities are the derivative, and for a solution its stiffness's relative singular values, and theta."""

    mixes = True

    def __init__(self, draws: Draws, tol: np.ndarray, question: Question, stencil: Stencil) -> None:
        others = np.append(np.full(question.moving, _STIFFNESS), np.broadcast_to(question.within, question.moving))
        super().__init__(draws, np.append(tol, others * tol.any()), stencil.x.size)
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
        return self.stencil.spans(self.stencil.around, self.theta)

    def _gain(self, parts: Parts, face: Face) -> np.ndarray:
        """A curved face stiffens in proportion to the force on it, which is f itself."""
        bend = face.tangents()[1] if face.domain.blocks else np.zeros_like(face.slope)
        force = self.question.force * (bend.diagonal() > 0)
        more = parts.f @ force / (force @ force) - 1 if force.any() else np.zeros(len(parts.f))
        return face.responses(parts.stiffness + more[:, None, None] * bend)[0]

    def _moved(self, stacks: np.ndarray, moves: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """A fit's stack holds the slopes of its own first part, and those are more precise than any pilot's."""
        moved = stacks + moves @ slopes
        if self.question.weights is not None:
            old, new = (each.reshape(-1, *self.shape) for each in (stacks, moved))
            new[:, 0] = old[:, 0] + np.einsum("ri,rijo->rjo", moves @ self._outer, old[:, 1:])
            new[:, 0, 0] = old[:, 0, 0] + np.einsum("ri,rio->ro", moves @ self._inner[self.theta], old[:, 0, 1:])
        return moved

    def _move(self, stacks: np.ndarray, face: Face) -> np.ndarray:
        """Newton's step to the solution.

        A fit's curvature is that of the residuals which Gauss-Newton's step leaves. The rest of them is noise.
        """
        step = lambda parts: np.einsum("rij,rj->ri", self._gain(parts, face), parts.f)
        parts = self._parts(stacks)
        if self.question.weights is None:
            return step(parts)
        left = stacks.reshape(-1, *self.shape).copy()
        slopes = self._inner[self.theta] @ left[:, 0, 1:]
        gram = pulled(self.question.weights, slopes) @ slopes.swapaxes(1, 2)
        left[:, 0, 0] += np.einsum("ri,rio->ro", step(parts._replace(stiffness=gram)), slopes)
        return step(parts._replace(stiffness=self._parts(left).stiffness))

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
        moves, slopes = self._move(stacks, step.face), self.slopes.mean(axis=0) if slopes is None else slopes
        moved = self._moved(stacks, moves, slopes)
        centre = self._moved(step.stack[None], self._move(step.stack[None], step.face), slopes)
        values = self._at(moved, step.face) + moves @ self._turning(step.stack, step.face)
        system = lambda stacks: step.face.system(self._parts(stacks).stiffness)
        left, sizes, right = np.linalg.svd(np.nan_to_num(system(centre)[0], posinf=0, neginf=0))
        return np.hstack([values, np.einsum("ji,rjk,ik->ri", left, system(moved), right) / sizes, moves])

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

    def _locate(self, step: _Linearised, errors: np.ndarray) -> Location:
        """The constraints that hold it are those that its Newton step runs into, less any that f pulls it from."""
        face, force, x, dtype = step.face, self.question.force, self.stencil.x[self.theta], self.draws.dtype
        move, f = self._move(step.stack[None], face)[0], self._parts(step.stack).f[0]
        rows = self._response(lambda stacks: self._move(stacks, face), step.stack, errors)
        rows = np.vstack([np.linalg.qr(rows, mode="r"), 2 * self.draws.eps * x * (rows.any(axis=0) | (force == 0))])
        noise = norms(self._response(lambda stacks: self._parts(stacks).f, step.stack, errors))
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
        return self._inner @ rows.reshape(2, -1, *self.shape[-2:])[:, 0, 1:]

    def appraise(self, answer: Answer) -> Appraisal:
        (at, _, step, _), count = answer.found, self.tol.size - 2 * self.question.moving
        assert isinstance(step, _Linearised)
        errors, stack, influence = answer.pool.errors(answer.weights), step.stack[None], self.influence(step)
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
        rounded = self.stencil.rounding(stack.reshape(self.shape), self.draws.eps).ravel()
        rounding = norms(influence(signs(4, self.length) * rounded)) / 2
        parts = value, np.sqrt(answer.sampling), np.sqrt(answer.bias), spacing, spacing_error, transport, rounding
        found = Appraisal._make([*(each[:count] for each in parts), location])
        if self.question.moving:
            return found
        # Differences show nothing of a slope along which the domain has no room.
        is_shown = np.tile(np.abs(self._inner).max(axis=1) > 0, self.question.outputs)
        return found._replace(value=np.where(is_shown, found.value, np.nan))
