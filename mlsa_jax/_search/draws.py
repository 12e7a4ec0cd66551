"""The ledger through which a search makes every draw. It hands out keys, counts the cost and keeps to the budget."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._linearize.stencil import on_host
from .._problem.status import Status
from .._sampling.replicates import REPLICATES
from .batches import Batch, Stage, diagonals
from .source import DrawSource, LevelMoments, Report
from .stops import NotFinite, Stop

TINY = 1e-300  # keeps a divisor from 0. It is near the least float64, so that no unit can notice it
TABLE = 1 << 22  # the most numbers in a table of fresh draws: 32 MB in float64
CLEAR = 4.5  # standard errors beyond which a number is not noise: a normal one strays so far once in 150,000 times
_LATER_SHARE = 0.5  # of the first level's cost, that each later level gets while no variance is known
_FEWEST_BLOCKS = 2  # of quasi-random points in a pilot: the fewest that show a variance

Listener = Callable[[float, bool], None]
"""It is called as listener(the cost so far, whether compiling is next), now and then while draws are made."""


class DrawLedger:
    """A source of draws, with the record of all that has been drawn from it.

    A search may skip the sampler's first levels. Counts, `source`, `costs` and `points` then begin at the level
    `first`, whose draws are of F_first itself. `whole`, `taken` and the level of a `Stop` keep the sampler's numbering.

    Every method that draws raises a `Stop` first if the budget would not pay for it, and `NotFinite` afterwards if a
    draw was not finite.
    """

    def __init__(self, source: DrawSource, budget: float, listener: Listener) -> None:
        self.whole = source
        self.budget = budget
        self.listener = listener
        self.size = source.size
        self.dtype = source.dtype
        self.eps = float(np.finfo(self.dtype).eps)
        self.domain = source.domain
        self.metric = source.domain  # the same set; a search for theta gives it distances in the sizes of its start
        self.calls = 0  # step numbers used
        self.taken = np.zeros(len(source.costs))  # each direction of a derivative, or end of a difference, is one draw
        self._sources = {1: source}
        self.start_at(1)

    def start_at(self, first: int) -> None:
        """Make the sampler's level `first` the first of the hierarchy."""
        if first not in self._sources:
            self._sources[first] = self.whole.starting_at(first)
        self.first = first
        self.source = self._sources[first]
        self.costs = self.source.costs
        self.points = self.source.points
        self.point_costs = self.costs / self.points

    def cost(self, count: np.ndarray) -> float:
        """Return the cost of so many draws of each level."""
        return float(count @ self.costs[: len(count)])

    @property
    def spent(self) -> float:
        """The cost of all draws so far."""
        return float(self.taken @ self.whole.costs)

    @property
    def left(self) -> float:
        """What remains of the budget."""
        return self.budget - self.spent

    @contextlib.contextmanager
    def unbilled(self) -> Iterator[None]:
        """Within this context draws cost nothing and use up no keys. They repeat others, or are not the search's."""
        before = self.budget, self.taken.copy(), self.calls
        self.budget = math.inf
        try:
            yield
        finally:
            self.budget, self.taken, self.calls = before

    def fresh(self) -> int:
        """Return a step number whose keys no draw has had."""
        self.calls += 1
        return self.calls

    def point(self, x: np.ndarray) -> np.ndarray:
        """Return the point that the sampler will see for x: within the domain, and rounded to the draws' type."""
        return self.project(x[None])[0]

    def project(self, points: np.ndarray) -> np.ndarray:
        """Return for each row the point that the sampler will see: within the domain, and rounded."""
        return on_host(self.metric, points, self.dtype)

    def counts(self, points: float, top: int, multiple: int | np.ndarray = REPLICATES) -> np.ndarray:
        """Return draws of `top` levels for when no variance is known, each rounded up to a `multiple`.

        Level 1 gets so many points. Each other level gets half of their cost, but no more points.
        """
        cost_shares = np.where(np.arange(top) > 0, _LATER_SHARE, 1)
        point_shares = np.minimum(cost_shares * self.point_costs[0] / self.point_costs[:top], 1)
        return multiple * np.ceil(points * point_shares / self.points[:top] / multiple)

    def pilot_counts(self, points: float, top: int) -> np.ndarray:
        """Return the `counts` of a smooth pilot. Where each draw is a block, fewer replicates serve its Jacobian."""
        is_block = self.points[:top] > 1
        return self.counts(points, top, multiple=np.where(is_block, _FEWEST_BLOCKS, REPLICATES))

    def sample(self, x: np.ndarray, count: np.ndarray, n: int, of_loss: bool = False) -> list[np.ndarray]:
        """Return for each level a table of draws of f, or of the loss of which f is minus the gradient."""
        draw = self.source.losses if of_loss else self.source.sample
        tables = draw(x, count, n, self._afford(count))
        self._pay(count, tables)
        return tables

    def table(self, x: np.ndarray, level: int, count: float) -> np.ndarray:
        """Return a table of fresh draws of one level: so many, if there is room."""
        rows = max(REPLICATES, min(math.ceil(count), TABLE // self.size))
        return self.sample(x, np.append(np.zeros(level - 1), rows), self.fresh())[-1]

    def changes(
        self, x: np.ndarray, ahead: np.ndarray, behind: np.ndarray | None, count: np.ndarray, n: int, replicates: int
    ) -> np.ndarray:
        """Return `DrawSource.changes`, for `count` draws in all, which are dealt to the replicates."""
        per_replicate = np.ceil(count / replicates)
        work = len(ahead) if behind is None else 2 * len(ahead)
        report = self._afford(replicates * per_replicate, work)
        means = self.source.changes(x, ahead, behind, per_replicate, n, replicates, report)
        self._pay(work * replicates * per_replicate, means.swapaxes(0, 1))
        return means

    def batch(self, stage: Stage, keep: Callable[[LevelMoments], None] | None = None, *, fine: bool = False) -> Batch:
        """Return the moments of the draws that a stage names, or of their `fine` halves.

        `keep` gets the moments so far now and then, so that a run which is cut off can go on from them.
        """
        listen = self._afford(stage.count)

        def report(drawn: np.ndarray, so_far: LevelMoments, compiling: bool) -> None:
            if keep is not None:
                keep(so_far)
            listen(drawn, so_far, compiling)

        draw = self.source.fine_moments if fine else self.source.moments
        moments = draw(stage.x, stage.count, stage.n, stage.conditioner, stage.partial, report)
        self._pay(moments.count, np.hstack([moments.mean, diagonals(moments.square)]))
        return Batch.of(stage.x, moments, stage.conditioner, self.dtype)

    def _afford(self, count: np.ndarray, work: int = 1) -> Report:
        """Stop unless the budget pays for these draws `work` times over. Return the report for their progress."""
        if work * self.cost(count) > self.left:
            raise Stop(Status.BUDGET_SPENT)
        return lambda drawn, _, compiling: self.listener(self.spent + work * self.cost(drawn), compiling)

    def _pay(self, count: np.ndarray, by_level: Sequence[np.ndarray] | np.ndarray) -> None:
        """Count these draws as taken, and then name the first level whose numbers are not all finite."""
        self.taken[self.first - 1 :][: len(count)] += count
        for row, numbers in enumerate(by_level):
            if not np.isfinite(numbers).all():
                raise NotFinite(Status.NOT_FINITE, self.first + row)
