"""Several starts, as a race (Maron and Moore, 1994).

Each start has a search of its own, which first only locates theta on a pilot. The points are then ranked by their loss
on common keys, and those that are clearly beaten drop out. The rest each draw a further stage, until one leads clearly
or all have reached the tolerance. Those that then cannot be told to be worse than the winner are its rivals.

The runners share one search and its ledger, and take turns with it, each with a state of its own.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.spatial

from .._problem.arrays import positive
from .._problem.status import Status
from .._sampling.replicates import REPLICATES
from .answer import ThetaAnswer
from .batches import padded, whole_replicates
from .descent import Descent, Score
from .draws import CLEAR, TABLE
from .search import ThetaSearch
from .state import SearchState
from .stops import NotFinite, Stop

SCREENED = 16  # points that are looked at, for each start that is to be spread over the domain
_SCREENING_PARTS = 4  # each gets a pilot's points over this
_NEIGHBOURS = 8  # that a screened point is compared with: two for each parameter, up to these
_RANKING_PARTS = 8  # a ranking may take one in so many of what is left of the budget,
_STAGES_PARTS = 4  # and a round of stages one in so many, so that most remains for the winner
_LEFT_OUT = 2  # times the last level's part in a gap, that the levels after it may add
_LOSS_ROUNDINGS = 64  # units in the last place, by which equal losses may differ


class Starts(NamedTuple):
    """The further starts of a search."""

    points: np.ndarray
    wanted: int  # of them; if that is fewer than all, a pilot picks them


class RaceResult(NamedTuple):
    """How a race has ended."""

    state: SearchState  # the winner's, to go on from
    rivals: np.ndarray  # their points, as rows
    failures: int  # starts at which a draw was not finite


@dataclasses.dataclass(eq=False)
class _Runner:
    """The search from one start."""

    state: SearchState
    answer: ThetaAnswer | None = None  # if it has usable error bars
    stop: Stop | None = None  # if it has ended

    @property
    def count(self) -> np.ndarray:
        """The draws of each level that its point rests on."""
        return self.state.model_draws.count if self.answer is None else self.answer.pool.count

    def has_ended_with(self, status: Status) -> bool:
        """Say whether its search has ended with this status."""
        return self.stop is not None and self.stop.status == status


class _Place(NamedTuple):
    """A runner, and by how much the loss at its optimum may exceed that at the leader's."""

    runner: _Runner
    least: float
    most: float


class Race:
    """A race with this search. `margin(least loss)` is the largest excess over that which the data cannot tell."""

    def __init__(self, search: ThetaSearch, margin: Callable[[float], float]) -> None:
        assert isinstance(search.goal, Descent), "only a loss can rank starts"
        self.search = search
        self.goal = search.goal
        self.draws = search.draws
        self.margin = margin

    def run(self, start: np.ndarray, starts: Starts, stored: SearchState | None) -> RaceResult:
        """Return the result of a race between a first start and the others.

        The race is always run anew. A `stored` state goes on if it is the winner's or a rival's, and no less far on.
        """
        first = _Runner(self.search.begin(start))
        self.draws.taken = 0 * self.draws.taken
        self.draws.calls = 0
        with np.errstate(all="ignore"):
            try:
                entered = self._entered(first, starts)
                finite = [runner for runner in entered if not runner.has_ended_with(Status.NOT_FINITE)]
                if any(runner.has_ended_with(Status.BUDGET_SPENT) and runner.answer is None for runner in finite):
                    raise Stop(Status.BUDGET_SPENT)
                runners = self._race(finite or [first])
            except Stop:
                raise Stop(Status.BUDGET_SPENT, note="It did not pay for a comparison of the starts.") from None

        winner = runners[0]
        state = self.search.billed(winner.state)
        resumed = None if stored is None else self._runner_of(stored, runners)
        if stored is not None and resumed is not None:
            winner = resumed
            taken = np.maximum(padded(stored.taken, len(state.taken)), state.taken)
            state = replace(stored, taken=taken, calls=max(stored.calls, state.calls))
        self.search.answer = None
        rivals = np.array([runner.state.x for runner in runners if runner is not winner]).reshape(-1, start.size)
        return RaceResult(state, rivals, failures=len(entered) - len(finite))

    def _entered(self, first: _Runner, starts: Starts) -> list[_Runner]:
        """Return a runner for each start, after its first review. All begin at the level that the first chose."""
        self._advance(first)
        runners = [first]
        for x in self._screened(starts, like=first.state):
            runner = _Runner(self.search.restart(replace(self.search.begin(x), first=first.state.first)))
            self._advance(runner)
            runners.append(runner)
        return runners

    def _runner_of(self, stored: SearchState, runners: list[_Runner]) -> _Runner | None:
        """Return the best runner at the same optimum as a stored state, unless that runner has drawn more."""
        same = next((runner for runner in runners if self._are_one(runner.answer, stored.x, None)), None)
        if same is not None and sum(batch.count[0] for batch in stored.batches) >= same.count[0]:
            return same
        return None

    def _race(self, runners: list[_Runner]) -> list[_Runner]:
        """Return the winner, and then its rivals."""
        while True:
            (leader, _, _), places, margin = self._ranked(runners)
            places = [place for place in places if place.least <= margin]
            runners = [leader, *(place.runner for place in places)]
            # A runner's place is settled once it is sure to be behind the leader, and sure to be within the margin.
            unsettled = [place.runner for place in places if place.least <= 0 or place.most > margin]
            going = [runner for runner in (leader, *unsettled) if runner.stop is None] if unsettled else []
            cost = sum(self.draws.cost(runner.state.stage.count) for runner in going if runner.state.stage)
            if not going or cost > self.draws.left / _STAGES_PARTS:
                break
            for runner in going:
                self._advance(runner)
        tied = [leader, *(place.runner for place in places if place.least <= 0)]
        winner = next((runner for runner in tied if runner.answer), leader)
        return [winner, *(runner for runner in runners if runner.answer and runner is not winner)]

    def _advance(self, runner: _Runner) -> None:
        """Take a runner past its next review, or its next setback."""
        search = self.search
        setbacks = len(runner.state.setbacks)

        def is_due(state: SearchState) -> bool:
            return bool(state.batches and state.stage) or len(state.setbacks) > setbacks

        search.answer = None
        runner.stop = search.advance(search.billed(runner.state), until=is_due)
        runner.state = search.state
        answer = search.answer
        runner.answer = answer if answer is not None and answer.is_usable else None
        if answer is not None and runner.stop is not None:  # a search that ends does not store its last point
            runner.state = replace(runner.state, x=answer.x)

    def _screened(self, starts: Starts, like: SearchState) -> np.ndarray:
        """Return the points to start from, by their loss on a small pilot with the levels of this state.

        First come those that beat all their near neighbours (Torn and Viitanen, 1992), and in each kind the best.
        """
        if starts.wanted == len(starts.points):
            return starts.points
        self.draws.start_at(like.first)
        count = self.draws.counts(like.pilot_points / _SCREENING_PARTS, like.model_levels)
        losses = np.array([score.value for score in self._scores(list(starts.points), count)])
        scaled = starts.points / positive(np.ptp(starts.points, 0))
        with_itself = min(2 * self.goal.size, _NEIGHBOURS) + 1
        _, neighbours = scipy.spatial.KDTree(scaled).query(scaled, with_itself)
        is_beaten = (losses[neighbours] < losses[:, None]).any(axis=1) | (losses == math.inf)
        return starts.points[np.lexsort((losses, is_beaten))[: starts.wanted]]

    def _ranked(self, runners: list[_Runner]) -> tuple[_Place, list[_Place], float]:
        """Return the leader's place, those of the other distinct optima from the best down, and the margin."""
        count = self._ranking_counts(runners)
        scores = self._scores([runner.state.x for runner in runners], count)
        (leader, best), *others = sorted(zip(runners, scores, strict=True), key=lambda pair: pair[1].value)
        has_all_levels = len(count) + self.draws.first - 1 >= self.search.settings.max_level

        def place_of(runner: _Runner, score: Score) -> _Place:
            gap = score.value - best.value
            doubt = self._doubt(score, best, has_all_levels)
            least = gap - doubt - CLEAR * self._excess_loss(runner)
            return _Place(runner, least, most=gap + doubt + CLEAR * self._excess_loss(leader))

        places = [place_of(leader, best)]
        for runner, score in others:
            if score.value == math.inf:
                continue
            if not any(self._are_one(ahead.runner.answer, runner.state.x, runner.answer) for ahead in places):
                places.append(place_of(runner, score))
        return places[0], places[1:], self.margin(best.value)

    def _ranking_counts(self, runners: list[_Runner]) -> np.ndarray:
        """Start the ledger at the runners' deepest first level, and return the most draws that any there has."""
        draws = self.draws
        draws.start_at(max(runner.state.first for runner in runners))
        counts = [runner.count for runner in runners if runner.state.first == draws.first]
        top = max(len(each) for each in counts)
        count = np.max([padded(each, top) for each in counts], axis=0).clip(1)
        return count * min(1, draws.left / _RANKING_PARTS / len(runners) / draws.cost(count))

    def _doubt(self, score: Score, best: Score, has_all_levels: bool) -> float:
        """Return by how much the gap between two scores on common keys may be off: for noise, bias and rounding."""
        parts = score.parts - best.parts
        noise = CLEAR * parts.sum(axis=1).std() / math.sqrt(REPLICATES - 1) + CLEAR * (score.excess + best.excess)
        bias = 0 if has_all_levels else _LEFT_OUT * abs(parts[:, -1].mean())
        return noise + (bias + _LOSS_ROUNDINGS * self.draws.eps * abs(best.value))

    def _excess_loss(self, runner: _Runner) -> float:
        """Return by about how much a runner's loss exceeds that of its optimum, or 0 if that is not known."""
        return 0.0 if runner.answer is None else self.goal.excess_loss(runner.answer)

    def _are_one(self, answer: ThetaAnswer | None, x: np.ndarray, other: ThetaAnswer | None) -> bool:
        """Say whether x, where there may be an `other` answer, is the same optimum as an answer, up to errors."""
        if answer is None:
            return False
        squared_error = answer.squared_error + (0 if other is None else other.squared_error)
        squared_distance = self.goal.squares(self.goal.effect((x - answer.x)[None], answer.jacobian))
        return bool((squared_distance <= CLEAR**2 * squared_error + self.goal.tol**2).all())

    def _scores(self, points: list[np.ndarray], count: np.ndarray) -> list[Score]:
        """Return the loss at each point, from so many draws with common fresh keys, in pieces that fit in memory."""
        pieces = math.ceil(count.max() * self.draws.size / TABLE)
        step_numbers = [self.draws.fresh() for _ in range(pieces)]
        return [self._score(x, whole_replicates(count / pieces), step_numbers) for x in points]

    def _score(self, x: np.ndarray, count: np.ndarray, step_numbers: list[int]) -> Score:
        """Return the loss at x from so many draws of each of these steps. It is infinite if a draw is not finite."""
        try:
            pieces = [[_replicate_means(table) for table in self.goal.score_draws(x, count, n)] for n in step_numbers]
        except NotFinite:
            return Score(math.inf, parts=np.zeros((REPLICATES, len(count))))
        return self.goal.score(np.mean(pieces, axis=0).swapaxes(0, 1))


def _replicate_means(table: np.ndarray) -> np.ndarray:
    """Return the means of equal parts of a table of draws, by replicate and output."""
    return table.reshape(REPLICATES, -1, table.shape[1]).mean(axis=1)
