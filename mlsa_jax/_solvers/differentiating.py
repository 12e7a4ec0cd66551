"""The rounds of a sensitivity. Each is a search, at one point and with one spacing, for the mean of a stack of slopes.

A loose round comes first, and shows whether the spacing must narrow or theta must be nearer its solution. A round
that changes neither goes on with the draws of the one before.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._engine import keys
from .._engine.sampler import Sampler
from .._engine.stacks import stacked
from .._problem.replicates import REPLICATES
from .._problem.status import Status
from .._runs.session import Options
from .._search.draws import TABLE, TINY, Stop, padded
from .._search.goals import Value
from .._search.spacing import contradicts, first_spacing
from .derivative_goal import Appraisal, Derivative
from .implicit_function import Question
from .stencils import Stencil
from .tolerance import HAS_ERRORS, Searching

_LOOSER = 3  # than tol, the first round
_ROUNDS = 12
_SHARE = 16  # a round has so many times the draws of its own finer slopes, and of the next round's pilot
_RETRIES = 3  # with a quarter of the spacing, where a draw was not finite
_DOUBTS = 2  # rounds that quarter theta's error, to tell whether a constraint holds it
_SPACING, _TRANSPORT = 0.4, 0.25  # of tol, that these errors may have
_PILOT, _PILOT_LEVELS = 1024, 3  # points for the slopes of the stack, and levels
_ROUGH = Status.NOT_FINITE, Status.HEAVY_TAILS, Status.LEVELS_DIVERGE, Status.TOO_COSTLY  # which differences may mend
_UNSETTLED = "The derivative did not settle as the differences narrowed and theta neared its solution."
_KINK = "The solution cannot be told from the edge of its domain, where its derivative has a kink. Move that edge."
_THIN = (
    "The sampler needs differences, and they cannot leave the domain, which has no thickness. So these are the slopes "
    "along the domain, and NaN where a component cannot move at all."
)


@dataclasses.dataclass(frozen=True)
class Outcome:
    stop: Stop
    found: Appraisal | None = None
    taken: Any = 0.0  # the sampler's draws, by level
    points: float = 0.0  # of the first level, that it rests on
    needed: float = math.nan  # the whole cost of its round's tolerance
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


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
        self.pilot = self._search(sampler, lambda draws: Value(draws, np.zeros(draws.size), x.size), self.left)
        self.top = min(_PILOT_LEVELS, len(self.pilot.draws.costs))
        self.spacing, self.points = np.zeros(x.size), float(_PILOT)

    @property
    def left(self) -> float:
        return self.options.budget - float(self.taken @ self.costs)

    def _search(self, sampler: Sampler, goal: Callable[..., Any], budget: float, state: Any = None) -> Searching:
        self.searches += 1
        seed = np.asarray(keys.level_seeds(self.stream, np.int64(self.searches), 1))[0]
        options = dataclasses.replace(self.options, budget=max(budget, TINY), resume=state)
        search = Searching("sensitivity", sampler, self.x, seed, options, goal)
        if state is None:
            begun, most = (
                search.search.state,
                min(TABLE / sampler.size, search.draws.left / search.draws.point_costs[0] / 64),
            )
            pilot = max(begun.pilot, min(self.known / _SHARE, most / 4))
            search.search.state = search.search.restart(dataclasses.replace(begun, pilot=pilot), first=self.first)
        return search

    def _stencil(self, smooth: bool) -> tuple[Stencil | Stop, np.ndarray, np.ndarray]:
        """Also the spacings that it found, and the pilot's draws."""
        draws, spacing, before = self.pilot.draws, self.spacing.copy(), self.pilot.draws.taken.copy()
        wanted = np.arange(self.question.moving) if smooth else np.union1d(np.arange(self.question.moving), self.inputs)
        draws.budget = draws.spent + self.left
        try:
            with np.errstate(all="ignore"):
                for i in wanted[spacing[wanted] == 0].tolist():
                    spacing[i] = first_spacing(draws, self.x, i, self.top)
        except Stop as stop:
            return Stop(stop.status, stop.level), spacing, draws.taken - before
        usable = np.where(spacing > 0, spacing, np.where(self.x != 0, np.abs(self.x), 1))
        stencil = Stencil.of(draws, self.x, self.inputs, usable, self.question.moving, self.order, smooth)
        return stencil, spacing, draws.taken - before

    def _round(
        self, stencil: Stencil, tol: np.ndarray, budget: float, before: Searching | None
    ) -> tuple[Searching, Outcome]:
        factors, size = stencil.factors(self.question.outputs), math.prod(stencil.shape) * self.question.outputs
        derive = functools.partial(
            stacked, layers=stencil.layers, factors=factors, more=stencil.more, room=self.options.hardware.room
        )
        sampler = self.sampler.derived(
            derive,
            size if factors is None else factors.size,
            orders=int(stencil.layers[0].behind is None),
            work=stencil.work,
        )
        state = before and before.decide(functools.partial(_state_of, before))
        paid = state._run.taken if state else np.zeros(1)
        goal = lambda draws: Derivative(draws, tol, self.question, stencil)
        search = self._search(sampler, goal, budget / stencil.work + paid @ self.costs[: len(paid)], state)

        def outcome(stop: Stop) -> Outcome:
            assert isinstance(search.goal, Derivative)
            with np.errstate(all="ignore"):
                found = search.goal.appraise(search.answer) if search.answer and stop.status in HAS_ERRORS else None
                if (
                    found
                    and stop.status == Status.OK
                    and (found.transport > _TRANSPORT * _error(found) / _LOOSER).any()
                ):
                    with contextlib.suppress(Stop):  # the pilot's slopes may be too noisy beside so many draws
                        points = search.answer.pool.count[0] * search.draws.points[0] / _SHARE / self.question.moving
                        if points > 2 * self.points:
                            search.goal.measure_slopes(
                                search.draws.counts(points, min(self.top, len(search.draws.costs)))
                            )
                            found = search.goal.appraise(search.answer)
            taken = padded(search.draws.taken, len(self.costs)) - padded(paid, len(self.costs))
            fields = search.common(stop, [np.zeros(0)] * 2)
            ending, ended = fields["_ending"], Stop(stop.status, stop.level)
            needed = stencil.work * ending.needed
            return Outcome(ended, found, self.taken + stencil.work * taken, ending.points, needed, fields["_notes"])

        def prepare() -> Outcome | None:
            assert isinstance(search.goal, Derivative)
            draws, state = search.draws, search.search.state
            draws.start_at(state.first)
            if before is not None:
                search.goal.slopes = before.goal.slopes  # type: ignore[attr-defined]
            elif self.question.moving:
                wanted = max(self.points, self.known / _SHARE / self.question.moving)
                affordable = draws.left / _SHARE / self.question.moving / self.top / draws.point_costs[0]
                try:
                    search.goal.measure_slopes(draws.counts(max(min(wanted, affordable), REPLICATES), self.top))
                except Stop as stop:
                    return outcome(stop)
                search.search.state = dataclasses.replace(state, taken=draws.taken.copy(), calls=draws.calls)
            return None

        ended = search.decide(prepare) or search.run(outcome, warn=False, resumable=False)  # type: ignore[arg-type]
        self.taken, self.known = ended.taken, float(ended.points)
        return search, ended

    def _is_smooth(self) -> bool:
        reach = np.where(self.x != 0, np.abs(self.x), 1) * np.isin(np.arange(self.x.size), self.inputs)
        return self.pilot.decide(lambda: self.pilot.draws.source.is_smooth(self.x, reach))

    def _is_blind(self, search: Searching) -> bool:
        """Whether coarse differences show a slope that autodiff has missed, as on a ramp that few draws land on."""
        assert isinstance(search.goal, Derivative)
        draws, top = self.pilot.draws, min(self.top, len(search.answer.pool.count))
        draws.start_at(search.search.state.first)
        slopes, errors = search.goal.first_slopes(search.answer, top)
        with draws.unbilled(), np.errstate(all="ignore"):
            return any(contradicts(draws, self.x, *each, top) for each in zip(self.inputs, slopes, errors, strict=True))

    def _refine(self, found: Appraisal, stencil: Stencil, tol: np.ndarray, is_loose: bool) -> float:
        """Narrow the spacing, or bring theta nearer its solution, if either is due. Returns by what factor it was."""
        allowed = tol if tol.any() else np.hypot(found.stderr, found.levels) / _LOOSER
        over = lambda error: float(np.max((error - 4 * found.rounding) / (allowed + TINY)))
        too_wide = over(found.spacing - is_loose * found.spacing_error) / _SPACING
        if too_wide > 1:
            factor = np.clip(too_wide ** (-1 / 2 if stencil.is_central.all() else -1) / 1.4, 1 / 16, 0.5)
            self.spacing = np.where(self.spacing > 0, stencil.spacing, 0) * factor
        if (location := found.location) is None:
            return too_wide
        too_far = math.inf if location.has_other_face else over(found.transport) / _TRANSPORT
        if too_far > 1 and (location.is_elsewhere or location.has_other_face):
            self.x = np.append(location.x.astype(self.sampler.layout.dtype), self.x[location.x.size :])
            self.question = self.question._replace(force=location.force)
        elif too_far > 1:
            self.points *= min(2 * too_far**2, 64)
        return max(too_wide, too_far)

    def run(self, tol: np.ndarray) -> Outcome:
        """`tol` is zeros if the budget is to be used up."""
        # A fit takes differences in any case. Those of autodiff's slopes are no better, unless rounding is in the way.
        smooth, may_be_smooth = self.order == 1 and self._is_smooth(), self.order > 1
        aim, is_loose, search, stencil, retries, doubts = _LOOSER * tol, True, None, None, _RETRIES, _DOUBTS
        last: Appraisal | None = None
        for _ in range(_ROUNDS):
            if is_new := search is None:
                stencil, self.spacing, taken = self.pilot.decide(functools.partial(self._stencil, smooth))
                self.taken = self.taken + padded(taken, len(self.taken))
            if not isinstance(stencil, Stencil):
                return Outcome(stencil or Stop(Status.SINGULAR), last, self.taken)
            budget = self.left / (_LOOSER**2 if is_loose and not tol.any() else 1)
            search, outcome = self._round(stencil, aim, budget, search)
            outcome = dataclasses.replace(outcome, needed=outcome.needed * (_LOOSER**2 if is_loose else 1))
            status, found = outcome.stop.status, outcome.found
            is_blind = smooth and is_new and found and self.pilot.decide(functools.partial(self._is_blind, search))
            if (
                is_blind
                or (smooth and status in _ROUGH)
                or (status == Status.NOT_FINITE and (retries := retries - 1) >= 0)
            ):
                self.spacing, smooth, search = self.spacing / (1 if smooth else 4), False, None
                continue
            if found is None or status != Status.OK:
                best = min(filter(None, (found, last)), key=lambda each: _error(each).sum(), default=None)
                return dataclasses.replace(outcome, found=best if status in HAS_ERRORS else None)
            if self.question.moving and found.location is None:
                return dataclasses.replace(outcome, stop=Stop(Status.SINGULAR), found=None)
            is_sure = not (found.location and (found.location.may_have_other_face or found.location.has_other_face))
            if is_sure and ((_error(found) <= tol).all() if tol.any() else not is_loose):
                is_whole = self.question.moving or stencil.spans(stencil.layers[0], self.inputs)
                return dataclasses.replace(outcome, warnings=() if is_whole else (_THIN,))
            if tol.any() and (found.rounding > 0.7 * tol).any():
                if not (may_be_smooth and self._is_smooth()):
                    return dataclasses.replace(outcome, stop=Stop(Status.PRECISION))
                smooth, may_be_smooth, search = True, False, None
                continue
            if found.location and not is_sure and not found.location.has_other_face:
                if (doubts := doubts - 1) < 0 or not (tol.any() or is_loose):
                    return Outcome(Stop(Status.SINGULAR, note=_KINK), None, self.taken)
                self.question = self.question._replace(
                    within=np.where(found.location.error, found.location.error / 4, 1e30)
                )
            last, excess = found if is_sure else None, self._refine(found, stencil, tol, is_loose)
            search, is_loose = search if excess <= 1 else None, excess > (16 if tol.any() else 1e30)
            others = np.minimum(found.bias**2 - found.levels**2 + found.spacing_error**2 / 4, 0.6 * tol**2)
            aim = _LOOSER * tol if is_loose else np.sqrt(0.95 * tol**2 - others) if search else 0.85 * tol
        return Outcome(Stop(Status.SINGULAR, note=_UNSETTLED), None, self.taken)


def _state_of(search: Searching) -> Any:
    """With the draws that its slopes took after it had ended."""
    state, draws = search.state(), search.draws
    return dataclasses.replace(state, _run=dataclasses.replace(state._run, taken=draws.taken.copy(), calls=draws.calls))


def _error(found: Appraisal) -> np.ndarray:
    return np.hypot(found.stderr, found.bias)
