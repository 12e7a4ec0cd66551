"""The search's one source of draws, which hands out keys and counts the cost."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._problem.status import Status
from .._sampling.replicates import REPLICATES
from .source import Report, Source

TINY = 1e-300
TABLE = 1 << 22  # the most numbers in a table of fresh draws


class Stop(Exception):
    """How a search ends. `note` gives the cause where the status alone does not."""

    def __init__(self, status: Status, level: int = 0, note: str = "") -> None:
        self.status, self.level, self.note = status, level, note


class NotFinite(Stop):
    """A draw of that level."""


def padded(table: np.ndarray, top: int) -> np.ndarray:
    """With so many rows: zeros for any further levels."""
    return np.concatenate([table[:top], np.zeros((max(top - len(table), 0), *table.shape[1:]))])


def diagonals(square: np.ndarray) -> np.ndarray:
    return np.diagonal(square, axis1=1, axis2=2) if square.ndim == 3 else square


@dataclasses.dataclass(frozen=True)
class Batch:
    """The moments of some draws at one point, in float64, with a row for each level."""

    x: np.ndarray
    count: np.ndarray
    mean: np.ndarray
    square: np.ndarray  # the sum of centred products, or its diagonal
    kurtosis: np.ndarray  # of each output; 0 where all draws were alike

    @classmethod
    def of(cls, x: np.ndarray, moments: Any, gain: np.ndarray | None, dtype: Any) -> "Batch":
        """From the moments of draws that were multiplied by a matrix or a vector, `gain`."""
        count, mean, square, diagonal = moments.count[:, None], moments.mean, moments.square, diagonals(moments.square)
        with np.errstate(all="ignore"):  # a fourth power overflows only if one draw dwarfs the others
            kurtosis = np.fmin(np.maximum(count * (moments.fourth / diagonal) / diagonal, 1), count)
        kurtosis = np.where(diagonal > count * (np.finfo(dtype).eps * mean) ** 2, kurtosis, 0)
        if gain is not None and gain.ndim == 2:
            back = np.linalg.inv(gain.astype(dtype).astype(np.float64))
            mean, square = mean @ back.T, back @ square @ back.T
        elif gain is not None:
            mean, square = mean / gain, square / (np.outer(gain, gain) if square.ndim == 3 else gain**2)
        return cls(x, count[:, 0].astype(np.float64), mean, square, kurtosis)


class Draws:
    """Levels are counted from `first`, whose draws are of F_first itself. `taken` has the sampler's own numbering.

    `listener(cost so far, whether compiling is next)` is called now and then while draws are made.
    """

    def __init__(self, source: Source, budget: float, listener: Callable[[float, bool], None]) -> None:
        self.whole, self.budget, self.listener = source, budget, listener
        self.size, self.dtype, self.domain = source.size, source.dtype, source.domain
        self.metric = self.domain  # the same set, with distances in the sizes that the start gives
        self.eps, self.calls, self._sources = float(np.finfo(self.dtype).eps), 0, {1: source}
        self.taken = np.zeros(len(source.costs))  # each direction of a slope, or end of a difference, is one draw
        self.start_at(1)

    def start_at(self, first: int) -> None:
        if first not in self._sources:
            self._sources[first] = self.whole.starting_at(first)
        self.first, self.source = first, self._sources[first]
        self.costs, self.points = self.source.costs, self.source.points
        self.point_costs = self.costs / self.points

    def cost(self, count: np.ndarray) -> float:
        return float(count @ self.costs[: len(count)])

    @property
    def spent(self) -> float:
        return float(self.taken @ self.whole.costs)

    @property
    def left(self) -> float:
        return self.budget - self.spent

    @contextlib.contextmanager
    def unbilled(self) -> Iterator[None]:
        """For draws that repeat earlier ones, or that are not the search's."""
        before, self.budget = (self.budget, self.taken.copy(), self.calls), math.inf
        try:
            yield
        finally:
            self.budget, self.taken, self.calls = before

    def fresh(self) -> int:
        """A step number whose keys no draw has had."""
        self.calls += 1
        return self.calls

    def point(self, x: np.ndarray) -> np.ndarray:
        """The point of the domain that the sampler will see for x."""
        largest = float(np.finfo(self.dtype).max) / 2
        return self.metric.on_host(x.clip(-largest, largest), self.dtype).astype(self.dtype).astype(np.float64)

    def counts(self, points: float, top: int, multiple: int | np.ndarray = REPLICATES) -> np.ndarray:
        """For when no variance is known: level 1 gets so many points, and each other level half of their cost."""
        share = np.where(np.arange(top) > 0, 0.5, 1) * self.point_costs[0] / self.point_costs[:top]
        return multiple * np.ceil(points * np.minimum(share, 1) / self.points[:top] / multiple)

    def pilot_counts(self, points: float, top: int) -> np.ndarray:
        """For a smooth pilot. Its slope need not come in as many replicates as a Jacobian's, if each takes a block."""
        return self.counts(points, top, np.where(self.points[:top] > 1, 2, REPLICATES))

    def _afford(self, count: np.ndarray, work: int = 1) -> Report:
        if work * self.cost(count) > self.left:
            raise Stop(Status.BUDGET_SPENT)
        return lambda drawn, _, compiling: self.listener(self.spent + work * self.cost(drawn), compiling)

    def _pay(self, count: np.ndarray, by_level: Sequence[np.ndarray] | np.ndarray) -> None:
        self.taken[self.first - 1 :][: len(count)] += count
        for k, numbers in enumerate(by_level):
            if not np.isfinite(numbers).all():
                raise NotFinite(Status.NOT_FINITE, self.first + k)

    def sample(self, x: np.ndarray, count: np.ndarray, n: int, of_loss: bool = False) -> list[np.ndarray]:
        """For each level, a table of draws of f, or of the loss of which it is minus the gradient."""
        tables = (self.source.losses if of_loss else self.source.sample)(x, count, n, self._afford(count))
        self._pay(count, tables)
        return tables

    def table(self, x: np.ndarray, level: int, count: float) -> np.ndarray:
        """Fresh draws of one level: so many, if there is room."""
        count = max(REPLICATES, min(math.ceil(count), TABLE // self.size))
        return self.sample(x, np.append(np.zeros(level - 1), count), self.fresh())[-1]

    def changes(self, x: np.ndarray, ahead: np.ndarray, behind: Any, count: np.ndarray, n: int, parts: int) -> Any:
        """`Source.changes`, with the draws dealt to so many replicates."""
        each, work = np.ceil(count / parts), len(ahead) * (1 if behind is None else 2)
        means = self.source.changes(x, ahead, behind, each, n, parts, self._afford(parts * each, work))
        self._pay(work * parts * each, means.swapaxes(0, 1))
        return means

    def batch(self, stage: Any, keep: Callable[[Any], None] = lambda partial: None, *, fine: bool = False) -> Batch:
        """The draws that a `Stage` names, or their `fine` halves. `keep` gets their moments on the way."""
        listen = self._afford(stage.count)

        def report(drawn: np.ndarray, sums: Any, compiling: bool) -> None:
            keep(sums)
            listen(drawn, sums, compiling)

        moments = self.source.fine_moments if fine else self.source.moments
        found = moments(stage.x, stage.count, stage.n, stage.gain, stage.partial, report)
        self._pay(found.count, np.hstack([found.mean, diagonals(found.square)]))
        return Batch.of(stage.x, found, stage.gain, self.dtype)
