"""Deterministic models of f: a pilot with its keys fixed, and the same corrected to agree with all the draws."""

import dataclasses
import functools

import numpy as np

from .draws import Draws, padded
from .goals import Goal, Point, Root, Step, norms
from .jacobian import Jacobian
from .linear import signs


def sketch(rows: np.ndarray, goal: Goal) -> np.ndarray:
    """Fewer rows with the same sums of products: exactly if the columns are few, and otherwise in the mean."""
    most = 32 if goal.dense else 3
    if rows.shape[1] <= most:
        return np.linalg.qr(rows, mode="r")
    return rows if len(rows) <= most else signs(most, len(rows)) @ rows / np.sqrt(most)


def summary(tables: list[np.ndarray], goal: Goal) -> tuple[np.ndarray, np.ndarray]:
    """Each level's mean, and rows whose products add up to the covariance of their sum."""
    means = np.array([table.mean(axis=0) for table in tables])
    rows = [(table - mean) / np.sqrt(len(table) * max(len(table) - 1, 1)) for table, mean in zip(tables, means, strict=True)]
    return means, sketch(np.vstack(rows), goal)


def resolution(at: Point, goal: Root, jacobian: Jacobian, step: Step) -> np.ndarray:
    """The change, in each quantity that has a tolerance, that rounding in theta or in a draw could hide."""
    rows = signs(4 if goal.dense else 1, at.value.size) * np.hypot(at.value, at.spread)
    squares = np.mean(goal.influence(step)(rows) ** 2, axis=0)
    moves = goal.effect(signs(4, at.x.size) * at.x, jacobian)
    return goal.draws.eps * np.sqrt(goal.pooled(squares + np.mean(moves**2, axis=0)))


class Pilot:
    """The mean of the same few draws at any point: a sample average approximation of f."""

    adapts = True  # whether its spacing may be changed

    def __init__(self, draws: Draws, goal: Root, count: np.ndarray, spacing: np.ndarray) -> None:
        self.draws, self.goal, self.count, self.spacing, self.n = draws, goal, count, spacing, draws.fresh()
        self._seen: dict[bytes, tuple[np.ndarray, Point]] = {}
        self._last: Jacobian | None = None

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, Point]:
        if x.tobytes() not in self._seen:
            tables = self.draws.sample(x, self.count, self.n)
            means, errors = summary(tables, self.goal)
            self._seen = dict(list(self._seen.items())[-3:])
            self._seen[x.tobytes()] = means, Point(x, means.sum(axis=0), errors, tables[0].std(axis=0))
        return self._seen[x.tobytes()]

    def at(self, x: np.ndarray) -> Point:
        return self._evaluate(x)[1]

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

    def __init__(self, goal: Root, base: Jacobian, count: np.ndarray, rough: Point, weights: np.ndarray) -> None:
        """`rough` has the pool's errors. `offset` is to be set, by level, once `change` has moved the pool's draws."""
        self.draws, self.goal, self.count, self.spacing, self.n = base.draws, goal, count, base.spacing, base.n
        self._seen, self._last = {}, base if (count == base.count).all() else None
        self.base, self.rough, self.weights = base, rough, weights
        self.offset = np.zeros((len(weights), rough.value.size))
        self._hidden = 4 * resolution(rough, goal, base, goal.step(rough, base))

    @functools.cached_property
    def _own(self) -> tuple[np.ndarray, Jacobian]:
        return self._evaluate(self.base.x)[0], super().jacobian(self.base.x, self.base.scale)

    def _is_near(self, x: np.ndarray) -> bool:
        move = x - self.base.x
        size = np.sqrt(self.goal.pooled(norms(self.goal.effect(move[None], self.base)) ** 2))
        return bool((np.abs(move) <= self.spacing).all() or (size <= self._hidden).all())

    def change(self, x: np.ndarray) -> np.ndarray:
        """Of each level's mean, from the base's point. Levels past the Jacobian's count as flat."""
        move = x - self.base.x
        if self._is_near(x):
            return padded(self.base.by_level(move), len(self.weights))
        means, own = self._own
        correction = (self.base.levels - own.levels) @ move if self.goal.dense else 0
        return padded(self._evaluate(x)[0] - means + correction, len(self.weights))

    def at(self, x: np.ndarray) -> Point:
        return dataclasses.replace(self.rough, x=x, value=self.weights @ (self.offset + self.change(x)))

    def jacobian(self, x: np.ndarray, scale: np.ndarray) -> Jacobian:
        if self._is_near(x):
            return dataclasses.replace(self.base, scale=scale)
        own, there = self._own[1], super().jacobian(x, scale)
        return dataclasses.replace(there, table=self.base.table + there.levels - own.levels) if self.goal.dense else there

    def own_jacobian(self, x: np.ndarray) -> Jacobian:
        """How to take the pilot's, with no draw made yet."""
        return dataclasses.replace(self.base, x=x, count=self.count, table=None)
