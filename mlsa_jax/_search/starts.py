"""Several starts, as a race (Maron and Moore, 1994).

Each start has a search of its own, which first only locates theta on a pilot. The points are then ranked on common
keys, and those that are clearly beaten drop out. The rest each draw a further stage, until one leads clearly or all
have reached the tolerance.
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
from .answer import Answer
from .draws import TABLE, NotFinite, Stop, padded
from .fits import Fit
from .goals import CLEAR
from .search import Search
from .state import State
from .trust_region import USABLE

SCREENED = 16  # points that are looked at, for each start that is to be spread over the domain


class Starts(NamedTuple):
    points: np.ndarray
    wanted: int  # of them; if that is fewer than all, a pilot picks them


class Outcome(NamedTuple):
    state: State  # the winner's, to go on from
    rivals: np.ndarray
    failures: int  # starts at which a draw was not finite


@dataclasses.dataclass(eq=False)
class _Runner:
    state: State
    answer: Answer | None = None  # if it has error bars
    stop: Stop | None = None

    @property
    def count(self) -> np.ndarray:
        return self.state.slope.count if self.answer is None else self.answer.pool.count


class _Score(NamedTuple):
    """The loss, or a fit's weighted squares."""

    value: float
    parts: np.ndarray  # its first-order response to the draws, by replicate and level
    excess: float  # that their noise may have added at second order


class Race:
    def __init__(self, search: Search, margin: Callable[[float], float]) -> None:
        """`margin` gives by how much a score may exceed the best, for all that the data can tell."""
        self.search, self.goal, self.draws, self.margin = search, search.goal, search.draws, margin

    def _advance(self, runner: _Runner) -> _Runner:
        """To its next review, or its next setback."""
        search, before = self.search, runner.state
        search.answer = None
        is_due = lambda state: bool(state.batches and state.stage) or len(state.setbacks) > len(before.setbacks)
        runner.stop, runner.state = search.advance(search.billed(before), is_due), search.state
        answer = search.answer
        runner.answer = answer if answer and answer.found.solved and answer.jacobian_error <= USABLE else None
        runner.state = replace(runner.state, x=answer.x) if answer and runner.stop else runner.state
        return runner

    def _score(self, x: np.ndarray, count: np.ndarray, steps: list[int]) -> _Score:
        goal = self.goal
        try:
            samples = (self.draws.sample(x, count, n, of_loss=not goal.has_squares) for n in steps)
            split = lambda table: table.reshape(REPLICATES, -1, table.shape[1]).mean(axis=1)
            means = np.mean([list(map(split, tables)) for tables in samples], axis=0).swapaxes(0, 1)
        except NotFinite:
            return _Score(math.inf, np.zeros((REPLICATES, len(count))), 0)
        if not isinstance(goal, Fit):
            return _Score(means.sum() / REPLICATES, means[..., 0], 0)
        totals = goal.weigh(means.sum(axis=1) - goal.target)
        residual, noise = totals.mean(axis=0), totals.var(axis=0).sum() / (REPLICATES - 1)
        return _Score(residual @ residual, 2 * goal.weigh(means) @ residual, noise)

    def _scores(self, points: list[np.ndarray], count: np.ndarray) -> list[_Score]:
        chunks = math.ceil(count.max() * self.draws.size / TABLE)
        steps = [self.draws.fresh() for _ in range(chunks)]
        return [self._score(x, REPLICATES * np.ceil(count / chunks / REPLICATES), steps) for x in points]

    def _screened(self, starts: Starts, like: State) -> np.ndarray:
        """First those that beat all their near neighbours (Torn and Viitanen, 1992), and in each kind the best."""
        if starts.wanted == len(starts.points):
            return starts.points
        self.draws.start_at(like.first)
        scores = self._scores(list(starts.points), self.draws.counts(like.pilot / 4, len(like.slope.count)))
        values, scaled = np.array([each.value for each in scores]), starts.points / positive(np.ptp(starts.points, 0))
        near = scipy.spatial.KDTree(scaled).query(scaled, min(2 * self.goal.size, 8) + 1)[1]
        is_beaten = (values[near] < values[:, None]).any(axis=1) | (values == math.inf)
        return starts.points[np.lexsort((values, is_beaten))[: starts.wanted]]

    def _are_one(self, answer: Answer | None, x: np.ndarray, other: Answer | None) -> bool:
        """Whether x, where there may be an `other` answer, is the same optimum."""
        if answer is None:
            return False
        squared = answer.squared_error + (0 if other is None else other.squared_error)
        apart = self.goal.squares(self.goal.effect((x - answer.x)[None], answer.found.jacobian))
        return bool((apart <= CLEAR**2 * squared + self.goal.tol**2).all())

    def _shortfall(self, runner: _Runner) -> float:
        """By how much its score may exceed that of its optimum."""
        if (answer := runner.answer) is None:
            return 0.0
        if isinstance(self.goal, Fit):
            return float(self.goal.counted.sum() * answer.squared_error[0])
        move = np.sqrt(answer.squared_error)
        if not self.goal.dense:
            return float(np.abs(answer.found.jacobian(move[None])[0]) @ move)
        return float(np.abs(answer.found.jacobian.matrix.diagonal()) @ move**2)

    def _ranked(self, runners: list[_Runner]) -> list[tuple[_Runner, float, float, float]]:
        """The distinct ones, best first, each with the least and the most that it may trail by, and the margin."""
        draws, first = self.draws, max(each.state.first for each in runners)
        draws.start_at(first)
        counts = [each.count for each in runners if each.state.first == first]
        count = np.max([padded(each, max(map(len, counts))) for each in counts], axis=0).clip(1)
        count *= min(1, draws.left / 8 / len(runners) / draws.cost(count))
        scores = self._scores([each.state.x for each in runners], count)
        pairs = sorted(zip(runners, scores, strict=True), key=lambda pair: pair[1].value)
        best, is_whole = pairs[0][1], len(count) + first - 1 >= self.search.settings.max_level
        ranked: list[tuple[_Runner, float, float, float]] = []
        for runner, score in pairs:
            if ranked and (
                score.value == math.inf
                or any(self._are_one(a.answer, runner.state.x, runner.answer) for a, *_ in ranked)
            ):
                continue
            parts = score.parts - best.parts
            doubt = CLEAR * parts.sum(axis=1).std() / math.sqrt(REPLICATES - 1) + CLEAR * (score.excess + best.excess)
            doubt += 2 * abs(parts[:, -1].mean()) * (not is_whole) + 64 * draws.eps * abs(best.value)
            gap = score.value - best.value
            least, most = (
                gap - doubt - CLEAR * self._shortfall(runner),
                gap + doubt + CLEAR * self._shortfall(pairs[0][0]),
            )
            ranked.append((runner, least, most, self.margin(best.value)))
        return ranked

    def _race(self, runners: list[_Runner]) -> list[_Runner]:
        """The winner, and then its rivals."""
        while True:
            (leader, *_), *others = self._ranked(runners)
            others = [each for each in others if each[1] <= each[3]]
            runners[:] = [leader, *(each[0] for each in others)]
            unsettled = [each for each, least, most, margin in others if least <= 0 or most > margin]
            going = [each for each in [leader] * bool(unsettled) + unsettled if each.stop is None]
            stages = sum(self.draws.cost(each.state.stage.count) for each in going if each.state.stage)
            if not going or stages > self.draws.left / 4:
                tied = [leader, *(each for each, least, *_ in others if least <= 0)]
                winner = next((each for each in tied if each.answer), leader)
                return [winner, *(each for each in runners if each.answer and each is not winner)]
            for each in going:
                self._advance(each)

    def run(self, start: np.ndarray, starts: Starts, stored: State | None) -> Outcome:
        """The race is always run anew. A `stored` state goes on if it is the winner's or a rival's, and further on."""
        search, runners, failures = self.search, [_Runner(self.search.begin(start))], 0
        self.draws.taken, self.draws.calls = 0 * self.draws.taken, 0
        with np.errstate(all="ignore"):
            try:
                like = self._advance(runners[0]).state
                for x in self._screened(starts, like):
                    runners.append(self._advance(_Runner(search.restart(replace(search.begin(x), first=like.first)))))
                failed = [each for each in runners if each.stop and each.stop.status == Status.NOT_FINITE]
                runners, failures = [each for each in runners if each not in failed] or runners[:1], len(failed)
                if any(each.stop and each.stop.status == Status.BUDGET_SPENT and not each.answer for each in runners):
                    raise Stop(Status.BUDGET_SPENT)
                runners = self._race(runners)
            except Stop:
                raise Stop(Status.BUDGET_SPENT, note="It did not pay for a comparison of the starts.") from None
        state = search.billed(runners[0].state)
        ours = [each for each in runners if stored and self._are_one(each.answer, stored.x, None)]
        if stored and ours and sum(each.count[0] for each in stored.batches) >= ours[0].count[0]:
            runners = [ours[0], *(each for each in runners if each is not ours[0])]
            taken = np.maximum(padded(stored.taken, len(state.taken)), state.taken)
            state = replace(stored, taken=taken, calls=max(stored.calls, state.calls))
        search.answer = None
        return Outcome(state, np.array([each.state.x for each in runners[1:]]).reshape(-1, start.size), failures)
