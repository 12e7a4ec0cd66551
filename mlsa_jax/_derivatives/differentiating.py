"""The rounds of a sensitivity, and what changes between them.

A loose round comes first, and shows whether the spacing must narrow or theta must be nearer its solution. A round
that changes neither goes on with the draws of the one before.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._problem.status import Status
from .._runs.searching import HAS_ERRORS, Searching
from .._runs.session import Options
from .._sampling import keys
from .._sampling.sampler import Sampler
from .._search.batches import padded
from .._search.draws import TINY, DrawLedger
from .._search.mean.goals import Value
from .._search.mean.search import PILOT_LEVELS
from .._search.spacing import Ladder
from .._search.stops import Stop
from .derivative_goal import Appraisal, Derivative, Location
from .derivative_round import LOOSER, SHARE, TRANSPORT, Outcome, Round
from .implicit_function import Question
from .stacks import stacked
from .stencils import Stencil, differenced

T = TypeVar("T")
S = TypeVar("S", bound=Searching)

_ROUNDS = 12
_RETRIES = 3  # with a quarter of the spacing, where a draw was not finite
_DOUBTS = 2  # rounds that quarter theta's error, to tell whether a constraint holds it
_SPACING = 0.4  # of tol, that the bias of differences may have
_PILOT = 1024  # points for the slopes of the stack
_ROUGH = Status.NOT_FINITE, Status.HEAVY_TAILS, Status.LEVELS_DIVERGE, Status.TOO_COSTLY  # which differences may mend
_UNSETTLED = "The derivative did not settle as the differences narrowed and theta neared its solution."
_KINK = "The solution cannot be told from the edge of its domain, where its derivative has a kink. Move that edge."
_THIN = (
    "The sampler needs differences, and they cannot leave the domain, which has no thickness. So these are the slopes "
    "along the domain, and NaN where a component cannot move at all."
)


class Differentiating:
    def __init__(
        self,
        sampler: Sampler,
        x: np.ndarray,
        inputs: np.ndarray,
        question: Question,
        first: int,
        seed: Any,
        options: Options,
    ) -> None:
        """`sampler` takes theta and any args as one vector, x. Its slopes are taken along `inputs`."""
        self.sampler, self.x, self.inputs, self.question, self.first = sampler, x, inputs, question, first
        self.stream, self.options = keys.stream(seed, keys.Purpose.SENSITIVITY), options
        self.order = 1 + (question.weights is not None)
        self.searches, self.costs, self.taken = 0, np.array(sampler.costs), np.zeros(len(sampler.costs))
        self.known = 0.0  # points of the last round. Narrower differences need no fewer
        self.spacing, self.points = np.zeros(x.size), float(_PILOT)
        self.retries, self.doubts = _RETRIES, _DOUBTS
        self.last: Appraisal | None = None  # what a run that is cut short can still give
        value = lambda draws: Value(draws, np.zeros(draws.size))
        self.pilot = self._search(Searching, sampler, value, self.left)
        self.top = min(PILOT_LEVELS, len(self.pilot.draws.costs))
        # A fit takes differences in any case. Those of autodiff's slopes are no better, unless rounding is in the way.
        self.by_autodiff, self.may_use_autodiff = self.order == 1 and self._is_smooth(), self.order > 1

    @property
    def left(self) -> float:
        return self.options.budget - float(self.taken @ self.costs)

    def _search(self, kind: type[S], sampler: Sampler, goal: Callable[..., Any], budget: float, state: Any = None) -> S:
        self.searches += 1
        seed = np.asarray(keys.level_seeds(self.stream, np.int64(self.searches), 1))[0]
        options = dataclasses.replace(self.options, budget=max(budget, TINY), resume=state)
        return kind(
            "sensitivity", sampler, self.x, seed, options, goal, first=self.first, pilot_points=self.known / SHARE
        )

    def _from_pilot(self, work: Callable[[DrawLedger], T]) -> T:
        """What it finds from plain draws of the sampler, which count in the cost. It may raise a `Stop`."""
        draws = self.pilot.draws

        def attempt() -> tuple[T | Stop, np.ndarray]:
            before, draws.budget = draws.taken.copy(), draws.spent + self.left
            try:
                with np.errstate(all="ignore"):
                    return work(draws), draws.taken - before
            except Stop as stop:
                return Stop(stop.status, stop.level), draws.taken - before

        found, taken = self.pilot.decide(attempt)
        self.taken = self.taken + padded(taken, len(self.taken))
        if isinstance(found, Stop):
            raise found
        return found

    def _stencil(self, draws: DrawLedger) -> tuple[Stencil, np.ndarray]:
        """Also the spacings that it found."""
        x, spacing, moving, ladder = self.x, self.spacing.copy(), self.question.moving, Ladder(draws, self.x, self.top)
        for i in differenced(self.inputs, moving, self.by_autodiff):
            spacing[i] = spacing[i] or ladder.first_spacing(i)
        usable = np.where(spacing > 0, spacing, np.where(x != 0, np.abs(x), 1))
        return Stencil.of(draws, x, self.inputs, usable, moving, self.order, self.by_autodiff), spacing

    def _play(self, before: Round | None, tol: np.ndarray, share: float) -> tuple[Round, Outcome]:
        """A round with this share of what is left of the budget. It goes on from the one `before`, if there is one."""
        if before is None:
            stencil, self.spacing = self._from_pilot(self._stencil)
            state, paid = None, np.zeros(len(self.costs))
        else:
            stencil, state = before.goal.stencil, before.decide(before.whole_state)
            paid = stencil.work * padded(state._run.taken, len(self.costs))
        factors, room = stencil.factors(self.question.outputs), self.options.hardware.room
        sampler = self.sampler.derived(
            functools.partial(stacked, layers=stencil.layers, factors=factors, more=stencil.more, room=room),
            math.prod(stencil.shape) * self.question.outputs if factors is None else factors.size,
            orders=int(stencil.layers[0].behind is None),
            work=stencil.work,
        )
        goal = lambda draws: Derivative(draws, tol, self.question, stencil)
        played = self._search(Round, sampler, goal, (share * self.left + paid @ self.costs) / stencil.work, state)
        outcome = played.play(before, max(self.points, self.known / SHARE / max(self.question.moving, 1)))
        self.taken, self.known = self.taken + padded(outcome.taken, len(paid)) - paid, float(outcome.points)
        return played, outcome

    def _is_smooth(self) -> bool:
        reach = np.where(self.x != 0, np.abs(self.x), 1) * np.isin(np.arange(self.x.size), self.inputs)
        return self.pilot.decide(lambda: self.pilot.draws.source.is_smooth(self.x, reach))

    def _is_blind(self, played: Round, draws: DrawLedger) -> bool:
        """Whether coarse differences show a slope that autodiff has missed, as on a ramp that few draws land on."""
        top = min(self.top, len(played.answer.pool.count))
        draws.start_at(played.search.state.first)
        ladder, (slopes, errors) = Ladder(draws, self.x, top), played.goal.first_slopes(played.answer, top)
        return any(map(ladder.contradicts, self.inputs, slopes, errors))

    def _takes_other_slopes(self, played: Round, outcome: Outcome, is_new: bool) -> bool:
        """Turn to differences if autodiff has failed, or to narrower ones if those have. Returns whether it did."""
        if self.by_autodiff:
            is_blind = is_new and outcome.found and self._from_pilot(functools.partial(self._is_blind, played))
            self.by_autodiff = not is_blind and outcome.stop.status not in _ROUGH
            return not self.by_autodiff
        if outcome.stop.status != Status.NOT_FINITE or not self.retries:
            return False
        self.spacing, self.retries = self.spacing / 4, self.retries - 1
        return True

    def _refine(self, found: Appraisal, stencil: Stencil, tol: np.ndarray, is_loose: bool) -> float:
        """Narrow the spacing, or bring theta nearer its solution, if either is due. Returns by what factor it was."""
        allowed = tol if tol.any() else np.hypot(found.stderr, found.levels) / LOOSER
        over = lambda error: float(np.max((error - 4 * found.rounding) / (allowed + TINY)))
        too_wide = over(found.spacing - is_loose * found.spacing_error) / _SPACING
        if too_wide > 1:
            factor = np.clip(too_wide ** (-1 / 2 if stencil.is_central.all() else -1) / 1.4, 1 / 16, 0.5)
            self.spacing = np.where(self.spacing > 0, stencil.spacing, 0) * factor
        if (location := found.location) is None:
            return too_wide
        too_far = math.inf if location.has_other_face else over(found.transport) / TRANSPORT
        if too_far > 1 and (location.is_elsewhere or location.has_other_face):
            self.x = np.append(location.x.astype(self.sampler.layout.dtype), self.x[location.x.size :])
            self.question = self.question._replace(force=location.force)
        elif too_far > 1:
            self.points *= min(2 * too_far**2, 64)
        return max(too_wide, too_far)

    def _doubt_the_face(self, location: Location, can_go_on: bool) -> None:
        """Ask for theta more precisely, to tell whether a constraint holds it."""
        if not (self.doubts and can_go_on):
            raise Stop(Status.SINGULAR, note=_KINK)
        self.question = self.question._replace(within=np.where(location.error, location.error / 4, 1e30))
        self.doubts -= 1

    def _rounds(self, tol: np.ndarray) -> Outcome:
        aim, is_loose, before = LOOSER * tol, True, None
        for _ in range(_ROUNDS):
            played, outcome = self._play(before, aim, LOOSER**-2 if is_loose and not tol.any() else 1)
            outcome = dataclasses.replace(outcome, needed=outcome.needed * (LOOSER**2 if is_loose else 1))
            status, found, stencil = outcome.stop.status, outcome.found, played.goal.stencil
            if self._takes_other_slopes(played, outcome, before is None):
                before = None
                continue
            if found is None or status != Status.OK:
                best = min(filter(None, (found, self.last)), key=lambda each: each.error.sum(), default=None)
                return dataclasses.replace(outcome, found=best if status in HAS_ERRORS else None)
            if (location := found.location) is None and self.question.moving:
                return dataclasses.replace(outcome, stop=Stop(Status.SINGULAR), found=None)
            is_sure = not (location and (location.may_have_other_face or location.has_other_face))
            if is_sure and ((found.error <= tol).all() if tol.any() else not is_loose):
                is_whole = self.question.moving or stencil.spans(stencil.layers[0], self.inputs)
                return dataclasses.replace(outcome, warnings=() if is_whole else (_THIN,))
            if tol.any() and (found.rounding > 0.7 * tol).any():
                if not (self.may_use_autodiff and self._is_smooth()):
                    return dataclasses.replace(outcome, stop=Stop(Status.PRECISION))
                self.by_autodiff, self.may_use_autodiff, before = True, False, None
                continue
            self.last = found if is_sure else None
            if location and not is_sure and not location.has_other_face:
                self._doubt_the_face(location, bool(tol.any()) or is_loose)
            excess = self._refine(found, stencil, tol, is_loose)
            before, is_loose = played if excess <= 1 else None, excess > (16 if tol.any() else 1e30)
            others = np.minimum(found.bias**2 - found.levels**2 + found.spacing_error**2 / 4, 0.6 * tol**2)
            aim = LOOSER * tol if is_loose else np.sqrt(0.95 * tol**2 - others) if before else 0.85 * tol
        return Outcome(Stop(Status.SINGULAR, note=_UNSETTLED))

    def run(self, tol: np.ndarray) -> Outcome:
        """`tol` is zeros if the budget is to be used up."""
        try:
            outcome = self._rounds(tol)
        except Stop as stop:
            outcome = Outcome(stop.with_traceback(None), self.last if stop.status in HAS_ERRORS else None)
        return dataclasses.replace(outcome, taken=self.taken)
