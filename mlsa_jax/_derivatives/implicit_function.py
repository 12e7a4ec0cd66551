"""A derivative as a function of a stack of slopes, by the implicit function theorem. Stacks may be complex."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._linearize.faces import Face
from .._linearize.weights import pulled
from .stencils import Stencil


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


class Formula:
    """Its methods take a row for each of several stacks."""

    def __init__(self, question: Question, stencil: Stencil, dtype: np.dtype) -> None:
        self.question, self.stencil, self.dtype = question, stencil, dtype
        self.shape, self.theta = (*stencil.shape, question.outputs), np.arange(question.moving)
        self.inner = stencil.to_slopes(stencil.layers[0], stencil.inputs)
        self.outer = stencil.to_slopes(stencil.around, self.theta) if question.moving else np.zeros((0, 0))

    def parts(self, stacks: np.ndarray) -> Parts:
        size, question = self.question.moving, self.question
        stacks = stacks.reshape(-1, *self.shape)
        if question.weights is None:
            slopes = (self.inner @ stacks[:, 1:]).swapaxes(1, 2)
            return Parts(stacks[:, 0], -slopes[..., :size], slopes[..., size:])
        slopes, pull = self.inner @ stacks[:, 0, 1:], pulled(question.weights, stacks[:, 0, 0] - question.target)
        bends = self.outer @ np.einsum("rijo,ro->rij", stacks[:, 1:, 1:], pull) @ self.inner.T
        pulls = pulled(question.weights, slopes[:, :size])
        if self._is_full:
            bends[..., :size] = (bends[..., :size] + bends[..., :size].swapaxes(1, 2)) / 2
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

    def moved(self, stacks: np.ndarray, moves: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """A fit's stack holds the slopes of its own first part, and those are more precise than any pilot's."""
        moved = stacks + moves @ slopes
        if self.question.weights is not None:
            old, new = (each.reshape(-1, *self.shape) for each in (stacks, moved))
            new[:, 0] = old[:, 0] + np.einsum("ri,rijo->rjo", moves @ self.outer, old[:, 1:])
            new[:, 0, 0] = old[:, 0, 0] + np.einsum("ri,rio->ro", moves @ self.inner[self.theta], old[:, 0, 1:])
        return moved

    def move(self, stacks: np.ndarray, face: Face) -> np.ndarray:
        """Newton's step to the solution.

        A fit's curvature is that of the residuals which Gauss-Newton's step leaves. The rest of them is noise.
        """
        step = lambda parts: np.einsum("rij,rj->ri", self._gain(parts, face), parts.f)
        parts = self.parts(stacks)
        if self.question.weights is None:
            return step(parts)
        left = stacks.reshape(-1, *self.shape).copy()
        slopes = self.inner[self.theta] @ left[:, 0, 1:]
        gram = pulled(self.question.weights, slopes) @ slopes.swapaxes(1, 2)
        left[:, 0, 0] += np.einsum("ri,rio->ro", step(parts._replace(stiffness=gram)), slopes)
        return step(parts._replace(stiffness=self.parts(left).stiffness))

    def at(self, stacks: np.ndarray, face: Face) -> np.ndarray:
        return (self._gain(parts := self.parts(stacks), face) @ parts.drift).reshape(len(stacks), -1)

    def turning(self, stack: np.ndarray, face: Face) -> np.ndarray:
        """The change in the derivative, for a move along each component, that comes of a curved face turning."""
        if not (face.domain.blocks and face.tangents()[1].any()):
            return np.zeros((len(self.theta), 1))
        moves = 1e-2 * self.stencil.spacing[self.theta].max() * face.unit / face.unit.max()
        face_at = lambda move: Face.at(face.domain, face.unit, face.beyond + move, self.dtype)
        turned = lambda move: self.at(stack[None], face_at(move))
        rows = np.linalg.pinv(face.slope, rtol=1e-4) * moves[:, None] * face.unit / face.unit[:, None]
        return np.vstack([turned(row) - turned(-row) for row in rows]) / moves[:, None] / 2
