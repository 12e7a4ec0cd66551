"""One round of a sensitivity: a search, at one point and with one spacing, for the mean of a stack of slopes."""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np

from .._problem.status import Status
from .._runs.searching import HAS_ERRORS, Searching
from .._runs.solution import State
from .._sampling.replicates import REPLICATES
from .._search.mean.search import PILOT_LEVELS
from .._search.stops import Stop
from .derivative_goal import Appraisal, Derivative

LOOSER = 3  # than tol, the first round
SHARE = 16  # a round has so many times the draws of its own finer slopes, and of the next round's pilot
TRANSPORT = 0.25  # of tol, that moving the derivative to the solution may add to its error


@dataclasses.dataclass(frozen=True)
class Outcome:
    stop: Stop
    found: Appraisal | None = None
    taken: Any = 0.0  # the sampler's draws, by level
    points: float = 0.0  # of the first level, that it rests on
    needed: float = math.nan  # the whole cost of its round's tolerance
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Round(Searching):
    goal: Derivative
    tests_consistency = False  # the run that found the result has tested these levels

    def whole_state(self) -> State:
        """With the draws that its slopes took after it had ended."""
        state = self.state()
        return dataclasses.replace(state, _run=self.search.billed(state._run))

    def _measure_slopes(self, points: float) -> None:
        self.goal.measure_slopes(self.draws.counts(points, min(PILOT_LEVELS, len(self.draws.costs))))

    def _prepare(self, before: "Round | None", points: float) -> Outcome | None:
        """Find the slopes of the stack along theta, unless the round that it goes on from has them."""
        draws, moving = self.draws, self.goal.question.moving
        draws.start_at(self.search.state.first)
        if before is not None:
            self.goal.slopes = before.goal.slopes
        elif moving:
            affordable = draws.left / SHARE / moving / min(PILOT_LEVELS, len(draws.costs)) / draws.point_costs[0]
            try:
                self._measure_slopes(max(min(points, affordable), REPLICATES))
            except Stop as stop:
                return self._outcome(stop, points)
            self.search.state = self.search.billed(self.search.state)
        return None

    def _appraisal(self, stop: Stop, had: float) -> Appraisal | None:
        """Slopes from the points that they `had` may be too noisy beside so many draws, and are then found again."""
        if not self.answer or stop.status not in HAS_ERRORS:
            return None
        found = self.goal.appraise(self.answer)
        if stop.status == Status.OK and (found.transport > TRANSPORT * found.error / LOOSER).any():
            points = self.answer.pool.count[0] * self.draws.points[0] / SHARE / self.goal.question.moving
            if points > 2 * had:
                with contextlib.suppress(Stop):
                    self._measure_slopes(points)
                    return self.goal.appraise(self.answer)
        return found

    def _outcome(self, stop: Stop, points: float) -> Outcome:
        with np.errstate(all="ignore"):
            found = self._appraisal(stop, points)
        fields, work = self.common(stop, [np.zeros(0)] * 2), self.goal.stencil.work
        ending, ended = fields["_ending"], Stop(stop.status, stop.level)
        return Outcome(ended, found, work * self.draws.taken, ending.points, work * ending.needed, fields["_notes"])

    def play(self, before: "Round | None", points: float) -> Outcome:
        """The slopes along theta get so many points. The outcome's draws include those of the round `before`."""
        outcome: Any = lambda stop: self._outcome(stop, points)
        return self.decide(lambda: self._prepare(before, points)) or self.run(outcome, warn=False, resumable=False)
