"""Deterministic models of f: a pilot with its keys fixed, and the same corrected to agree with the pool."""

import dataclasses
import functools

import numpy as np

from .._problem.arrays import signs
from .draws import padded
from .goals import Goal, Point, Step
from .jacobian import Jacobian
from .pool import Pool


def sketch(rows: np.ndarray, goal: Goal) -> np.ndarray:
    """Fewer rows with the same sums of products: exactly if the columns are few, and otherwise in the mean."""
    most = 32 if goal.dense else 3
    if rows.shape[1] <= most:
        return np.asarray(np.linalg.qr(rows, mode="r"))
    return rows if len(rows) <= most else signs(most, len(rows)) @ rows / np.sqrt(most)


def summary(tables: list[np.ndarray], goal: Goal) -> tuple[np.ndarray, np.ndarray]:
    """Each level's mean, and rows whose products add up to the covariance of their sum."""
    rows = [(table - table.mean(axis=0)) / np.sqrt(len(table) * max(len(table) - 1, 1)) for table in tables]
    return np.array([table.mean(axis=0) for table in tables]), sketch(np.vstack(rows), goal)


def resolution(goal: Goal, at: Point, jacobian: Jacobian, step: Step) -> np.ndarray:
    """The change, in each quantity that has a tolerance, that rounding in theta or in a draw could hide."""
    rows = 4 if goal.dense else 1
    of_f = goal.influence(step)(signs(rows, at.value.size) * np.hypot(at.value, at.spread))
    sizes = at.x + np.copysign(step.rounding / goal.draws.eps, at.x)
    of_theta = goal.effect(signs(rows, at.x.size) * sizes, jacobian)
    return goal.draws.eps * np.sqrt(goal.squares(np.vstack([of_f, of_theta])) / rows)


class Pilot:
    """The mean of the same few draws at any point: a sample average approximation of f."""

    adapts = True  # whether its spacing may be changed

    def __init__(self, goal: Goal, count: np.ndarray, n: int, spacing: np.ndarray) -> None:
        self.draws, self.goal, self.count, self.n, self.spacing = goal.draws, goal, count, n, spacing
        self._seen: dict[bytes, tuple[np.ndarray, Point]] = {}
        self._last: Jacobian | None = None

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, Point]:
        """The four points that were last asked for are kept."""
        if (found := self._seen.pop(x.tobytes(), None)) is None:
            tables = self.draws.sample(x, self.count, self.n)
            means, errors = summary(tables, self.goal)
            found = means, Point(x, means.sum(axis=0), errors, tables[0].std(axis=0))
        self._seen = dict([*self._seen.items(), (x.tobytes(), found)][-4:])
        return found

    def at(self, x: np.ndarray) -> Point:
        return self._evaluate(x)[1]

    def means(self, x: np.ndarray) -> np.ndarray:
        return self._evaluate(x)[0]

    def jacobian(self, x: np.ndarray, scale: np.ndarray) -> Jacobian:
        last = self._last
        if last is None or (last.x != x).any() or (last.spacing != self.spacing).any():
            last = Jacobian(self.draws, x, self.count, self.n, self.spacing, scale)
            self._last = last = last.dense() if self.goal.dense else last
        return dataclasses.replace(last, scale=scale)


class Corrected(Pilot):
    """A pilot plus a linear term, with which it has the pool's value and a more precise Jacobian, `base`.

    This is the first-order correction of Alexandrov, Dennis, Lewis and Torczon (1998). The pilot then supplies only
    what is not linear. Within the spacing of differences, or within rounding, that would be noise, and is left out.
    """

    adapts = False

    def __init__(self, goal: Goal, count: np.ndarray, base: Jacobian, pool: Pool, weights: np.ndarray) -> None:
        super().__init__(goal, count, base.n, base.spacing)
        self.base, self.weights, self._last = base, weights, base if (count == base.count).all() else None
        self._rough = Point(base.x, weights @ pool.mean, sketch(pool.errors(weights), goal), np.sqrt(pool.variance[0]))
        step = goal.step(self._rough, base)
        self._gain, self._hidden = step.gain, 4 * resolution(goal, self._rough, base, step)
        self._offset = pool.mean - np.einsum("bk,bko->ko", pool.shares, [self._change(x) for x in pool.xs])

    @functools.cached_property
    def _own(self) -> Jacobian:
        return super().jacobian(self.base.x, self.base.scale)

    def _is_near(self, x: np.ndarray) -> bool:
        move = x - self.base.x
        squares = self.goal.squares(self.goal.effect(move[None], self.base))
        return bool((np.abs(move) <= self.spacing).all() or (squares <= self._hidden**2).all())

    def _change(self, x: np.ndarray) -> np.ndarray:
        """Of each level's mean, from the base's point. Levels past the Jacobian's count as flat."""
        if self._is_near(x):
            return padded(self.base.by_level(x - self.base.x), len(self.weights))
        correction = (self.base.levels - self._own.levels) @ (x - self.base.x) if self.goal.dense else 0
        return padded(super().means(x) - super().means(self.base.x) + correction, len(self.weights))

    def _is_linear(self, x: np.ndarray) -> bool:
        """Whether the base's Jacobian gives the change up to x within a hundredth."""
        move = x - self.base.x
        bend = self._gain(self._change(x).sum(axis=0) - self.base(move[None]))
        return bool((np.abs(bend) <= np.abs(move) / 100).all())

    def means(self, x: np.ndarray) -> np.ndarray:
        """The pool's, moved to x."""
        return self._offset + self._change(x)

    def at(self, x: np.ndarray) -> Point:
        return dataclasses.replace(self._rough, x=x, value=self.weights @ self.means(x))

    def jacobian(self, x: np.ndarray, scale: np.ndarray) -> Jacobian:
        if self._is_near(x) or (self.goal.on_theta and self.goal.dense and self._is_linear(x)):
            return dataclasses.replace(self.base, scale=scale)
        own, there = self._own, super().jacobian(x, scale)
        if not self.goal.dense:
            return there
        # Replicate by replicate, so that the pilot's noise counts. A pilot of blocks has fewer, which are repeated.
        change, factor = there.levels - own.levels, (len(self.base.table) - 1) / max(len(own.table) - 1, 1)
        noise = np.resize(there.table - own.table - change, self.base.table.shape) * np.sqrt(factor)
        return dataclasses.replace(there, table=self.base.table + change + noise)
