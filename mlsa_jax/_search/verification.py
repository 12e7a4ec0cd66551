"""The test of an answer on fresh draws. It takes differences of f itself, with common random numbers.

The Jacobian serves only to put what is measured in the units of the tolerance.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from .._problem.arrays import norms, positive, signs
from .allocation import LEAST
from .answer import Answer
from .draws import TABLE, TINY, NotFinite
from .goals import CLEAR, Goal
from .pilot import resolution, summary
from .state import State
from .trust_region import wanted_spacing

_EVENTS = 8  # where draws jump, so many of them should do so over two standard errors
_AGREEMENT = 0.2  # the relative error of a slope that passes
_WIDEST = 1024  # times the standard errors, that an interval is followed


class Verification:
    def __init__(self, goal: Goal, state: State, answer: Answer, more: int = 1) -> None:
        draws, found, have, points = goal.draws, answer.found, answer.pool.count, 4 * state.pilot
        if state.spacing.any():  # the Jacobian's error tells how many of its draws jumped over its spacing
            narrower = np.max(state.spacing / positive(answer.theta_stderr, np.inf))
            wanted = state.slope.count[0] * _EVENTS * answer.jacobian_error**2 * narrower
            points = max(points, min(wanted, have[0] / 8) * draws.points[0])
        affordable = draws.left / draws.cost(answer.proportions(draws)) / (2 * len(state.batches) + 12)
        first = min(min(more * points, TABLE / draws.size) / draws.points[0], affordable)
        count = np.minimum(np.ceil(first * answer.proportions(draws)), have)
        # The levels go on past the Jacobian's, for as long as their part of these draws is enough to show anything.
        self.count = count[: np.max(np.flatnonzero(count >= LEAST) + 1, initial=len(state.slope.count) + 2)].clip(4)
        self.goal, self.state, self.answer, self.more, self.n = goal, state, answer, more, draws.fresh()
        self.here = draws.sample(answer.x, self.count, self.n)
        self.hidden = resolution(goal, found.at, found.jacobian, found.step)
        # Draws that jump may all have stayed put, so the noise of a difference is credited with one that did not.
        unseen = answer.errors.variance[0] * answer.pool.kurtosis[0].max() / self.count[0] ** 2
        self.floor = self.hidden**2 + unseen * state.spacing.any()
        self.moves = list(self._moves())

    def _change(self, xs: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """f(x) - f(answer), summed over these x with a weight for each level. Further rows hold its errors."""
        tables = [0 * table for table in self.here]
        for x, shares in zip(xs, weights[:, : len(tables)], strict=True):
            there = self.goal.draws.sample(x, self.count, self.n) if (x != self.answer.x).any() else self.here
            tables = [total + w * (a - b) for total, w, a, b in zip(tables, shares, there, self.here, strict=True)]
        means, errors = summary(tables, self.goal)
        return np.vstack([means.sum(axis=0), errors])

    def misses(self, room: np.ndarray) -> bool:
        """Whether f at the answer clearly shows a squared error above `room`. A doubt is settled with more draws."""
        answer, pool = self.answer, self.answer.pool
        rows = self._change(pool.xs, answer.weights * pool.shares)
        rows[0] += answer.found.at.value - answer.weights @ pool.mean
        rows = answer.influence(rows)
        miss = self.goal.squares(rows[:1])
        noise = self.goal.squares(rows[1:]) + self.goal.pooled(self.floor + 0 * rows[0])
        exceeds = lambda errors: bool((miss > np.maximum(room, errors**2 * noise)).any())
        if self.more == 1 and exceeds(2) and not exceeds(CLEAR):
            return Verification(self.goal, self.state, answer, 8).misses(room)
        return exceeds(CLEAR)

    def _response(self, move: np.ndarray) -> tuple[float, float]:
        """The change in f over the Jacobian's prediction of it, and the standard error of that ratio."""
        answer, draws = self.answer, self.goal.draws
        y, unit = draws.point(answer.x + move), positive(np.sqrt(answer.sampling) + self.hidden, np.inf)
        if (np.abs(y - answer.x - move) <= np.abs(move) / 2 + 4 * draws.eps * np.abs(y)).all():
            with contextlib.suppress(NotFinite):
                changes = answer.found.jacobian((y - answer.x)[None]), self._change(y[None], answer.weights[None])
                rows = answer.influence(np.vstack(changes)) / unit
                along = rows[0] / max(rows[0] @ rows[0], TINY)
                variance = np.sum((rows[2:] @ along) ** 2) + np.sum(along**2 * self.floor / unit**2)
                return rows[1] @ along, math.sqrt(variance) if along.any() else math.inf
        return 1.0, math.inf  # the domain ends there, or the sampler's own does

    def _moves(self) -> Iterator[np.ndarray]:
        """Of two standard errors: the likeliest that spoils the tightest tolerance, and for autodiff one at random."""
        goal, at, jacobian, step = self.goal, self.answer.found.at, self.answer.found.jacobian, self.answer.found.step
        if not goal.on_theta:
            yield signs(1, goal.size)[0] * wanted_spacing(goal, at, jacobian, step) / 2 * (step.force == 0)
            return
        rows = step.gain(at.errors)
        worst = rows[:, np.argmax(norms(rows) / positive(goal.tol, jacobian.scale))]
        mixtures = np.stack([worst / (np.linalg.norm(worst) or 1), signs(1, len(rows))[0]])
        moves = 2 * mixtures[: 1 if jacobian.spacing.any() else goal.size] @ rows
        yield from (move for move in moves if (np.abs(move) > 8 * self.hidden).any())

    def is_flat(self) -> bool:
        """Whether f stays put over a tolerance, or a loss falls, along components that have next to no noise."""
        answer, goal = self.answer, self.goal
        if not goal.on_theta:
            return False
        move = np.maximum(goal.tol, 64 * self.hidden) * (np.sqrt(answer.sampling) <= 4 * self.hidden + goal.tol / 1e6)
        for y in (goal.draws.point(answer.x + sign * signs(1, goal.size)[0] * move) for sign in (1, -1)):
            predicted = np.abs(answer.influence(answer.found.jacobian((y - answer.x)[None]))[0])
            with contextlib.suppress(NotFinite):
                if (counts := (predicted > move / 2) & (move > 0)).any():
                    change = self._change(y[None], answer.weights[None])[:1]
                    falls = not goal.has_root and change[0] @ (y - answer.x) > 0
                    if falls or (np.abs(answer.influence(change)[0]) < predicted / 1000)[counts].any():
                        return True
        return False

    def is_too_wide(self) -> bool:
        """Whether differences over a third of the Jacobian's spacing show another slope."""
        spacing = self.answer.found.jacobian.spacing
        move = self.moves[0] if self.moves and spacing.any() and self.goal.on_theta else 0 * spacing
        if not 0 < (part := np.max(np.abs(move) / positive(spacing, np.inf))) < 1 / 3:
            return False
        (ahead, a), (behind, b) = (self._response(sign * move / part / 3) for sign in (1, -1))
        error = math.hypot(a / 2, b / 2, self.answer.jacobian_error)
        return abs((ahead + behind) / 2 - 1) > max(_AGREEMENT, 2.5 * error)

    def _reach(self, move: np.ndarray, ratio: float, error: float) -> float:
        """The multiple of a move over which f changes by as much as was predicted for the move."""
        size = abs if self.goal.has_root else float  # f may turn back at a root, but at a minimum it may not
        t, reached = 1.0, size(ratio)
        if reached + 3 * error >= 1 - _AGREEMENT / 2:
            return t
        while t < _WIDEST:
            ratio, error = self._response(2 * t * move)
            if 2 * t * (size(ratio) + error) >= 1:
                return t * (1 + min(1, (1 - reached) / max(2 * t * size(ratio) - reached, TINY)))
            t, reached = 2 * t, 2 * t * size(ratio)
        return t

    def widening(self) -> float:
        """The factor on the standard errors, with which f at two of them is two of its own from zero.

        NaN if f is linear about the answer, but not with the Jacobian's slope.
        """
        factor = 1.0
        for move in self.moves:
            (ahead, a), (behind, b) = self._response(move), self._response(-move)
            slack = 3 * (math.hypot(a, b) / 2 + self.answer.jacobian_error) + abs(ahead - behind)
            if abs((ahead + behind) / 2 - 1) > _AGREEMENT + slack:
                return math.nan
            if self.goal.on_theta:
                factor = max(factor, self._reach(move, ahead, a), self._reach(-move, behind, b))
        return factor
