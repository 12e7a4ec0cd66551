"""The search to a tolerance. docs/tolerances.md states the method.

Each step takes one state to the next. With no draws in hand it locates theta on a pilot. With a stage planned it draws
that. Otherwise it reviews the draws, and then plans a stage, starts again or ends.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._problem.status import Status
from . import levels
from .allocation import LEAST
from .answer import Answer, assess
from .draws import Batch, Draws, NotFinite, Stop, padded
from .fits import Fit
from .goals import Goal
from .jacobian import Jacobian
from .locate import locate
from .pilot import Pilot
from .planning import SMALLEST, gain_for
from .rare_events import RareEvents
from .review import FLAT, GROWTH, Review, Setback
from .source import Source
from .state import Settings, Stage, State
from .trust_region import USABLE, resized, scale_of, usable, wanted_spacing
from .valleys import follow_valleys

DEFAULT_LIMIT = 1e10  # draws of level 1, for a run with no budget
_PILOT, PILOT_LEVELS = 256, 3  # points of the first level, for up to 16 parameters, and levels
_PATIENCE, _SETBACKS = 100, 3  # a search ends before it costs so many times its pilots, after so many of one kind
_REPEATED = 2.0  # draws of a callback that are made twice
_ROUNDINGS = 64  # units in the last place, by which they may differ
_FINER = "If coarse levels explode, make level 1 finer, or return Coupled(fine, coarse) so that they can be skipped."


class Search:
    state: State  # always one to resume from
    answer: Answer | None = None  # the latest
    needed = expected = math.nan  # the total cost that tol would take, and that this run will
    _base: Jacobian | None = None

    def __init__(self, source: Source, settings: Settings, goal: Callable[[Draws], Goal], listener: Any) -> None:
        limit = DEFAULT_LIMIT * float(source.costs[0] / source.points[0]) / settings.work
        self.draws = Draws(source, settings.budget if settings.budget < math.inf else limit, listener)
        self.settings, self.goal = settings, goal(self.draws)

    def first_scale(self, x: np.ndarray) -> np.ndarray:
        tol = self.goal.tol if self.goal.on_theta else 0 * x
        sizes = np.maximum(np.abs(x), tol * (x != 0))
        if not self.goal.dense:  # only a scale that is even keeps GMRES fast
            sizes = tol * (np.max(sizes / tol) or 1) if tol.any() else np.full(x.size, sizes.max() or 1)
        return scale_of(self.goal, sizes)

    def measure_from(self, start: np.ndarray) -> None:
        """A polytope's nearest point is then that in the sizes of this start."""
        self.draws.metric = self.draws.domain.in_units(usable(self.goal, self.first_scale(start)))

    def begin(self, x: np.ndarray) -> State:
        draws, goal = self.draws, self.goal
        size, point = goal.size if goal.moves else 1, draws.cost(draws.counts(1e6, self._top())) / 1e6
        evaluations = 200 * (2 + min(size, 100)) if goal.moves else 16  # that the budget should have room for
        pilot = float(np.clip(min(draws.budget / point / evaluations, _PILOT * 16 / size), LEAST, _PILOT))
        slope = Stage(x, draws.counts(pilot, self._top()), 0)
        return State(draws.source.stream, x, x, self.first_scale(x), 0 * x, pilot, slope, 0 * draws.taken)

    def billed(self, state: State) -> State:
        """With all the draws that have been made so far, and their keys used up."""
        return replace(state, taken=self.draws.taken.copy(), calls=self.draws.calls)

    def run(self, state: State) -> Stop:
        """Take steps to the end, and say how the search ended."""
        stop = self.advance(state, lambda state: False)
        assert stop is not None
        return stop

    def advance(self, state: State, until: Callable[[State], bool]) -> Stop | None:
        """Take steps until one leads to such a state, or the search ends."""
        draws, state = self.draws, replace(state, taken=padded(np.trim_zeros(state.taken, "b"), len(self.draws.taken)))
        draws.start_at(state.first)
        self.measure_from(state.start)
        if state.stage and state.taken @ draws.whole.costs + draws.cost(state.stage.count) > draws.budget:
            state = state.cut_short(draws.dtype)
        self.state, draws.taken, draws.calls = state, state.taken.copy(), state.calls
        try:
            with np.errstate(all="ignore"):
                if state.batches:  # what a stored run has drawn is worth an answer, whatever comes next
                    with draws.unbilled():
                        self.assess(state)
                while True:
                    self.state = self.billed(self.step(self.state))
                    if until(self.state):
                        return None
        except Stop as stop:
            draws.start_at(self.state.first)
            if stop.status == Status.BUDGET_SPENT and not self.goal.tol.any() and self._has_usable_answer():
                stop.status = Status.OK  # to use the budget up was all that was asked
            is_past_the_limit = stop.status == Status.BUDGET_SPENT and self.settings.budget == math.inf
            return Stop(Status.TOO_COSTLY) if is_past_the_limit else stop.with_traceback(None)  # it makes a cycle

    def rare_events(self, x: np.ndarray) -> RareEvents:
        return RareEvents(self.draws, self.settings, x)

    def _has_usable_answer(self) -> bool:
        answer = self.answer
        if answer is None or not answer.found.solved or answer.jacobian_error > USABLE:
            return False
        return self.rare_events(answer.x).have_shown(answer)

    def step(self, state: State) -> State:
        try:
            if state.stage is not None:
                return self._draw(state, state.stage)
            return Review(self, state).next_state() if state.batches else self._locate(state)
        except NotFinite as stop:
            level = stop.level - state.first + 1
            if levels.deepest(self.draws, level, *levels.CHASE) == level:
                raise
            if not self.draws.source.has_halves(level + 1):
                raise Stop(stop.status, stop.level, _FINER) from None
            return self.restart(replace(state, x=state.start), first=level + 1)

    def _top(self) -> int:
        """The levels of a first pilot. A short finite hierarchy is used whole, since its levels need follow no law."""
        costs, end = self.draws.point_costs, self.settings.max_level - self.draws.first + 1
        is_short = end <= min(8, len(costs)) and costs[-1] <= levels.HORIZON[0] * costs[0]
        return len(costs) if is_short else min(PILOT_LEVELS, len(costs))

    def restart(self, state: State, top: int = 0, first: int = 1) -> State:
        """Locate theta again, with so many levels, or from a deeper first one."""
        self.draws.start_at(state.first + first - 1)
        state, self.answer = replace(state, batches=(), stage=None, witness=None, ratio=0.0), None
        top = min(max(self._top(), (top or len(state.slope.count)) - first + 1), len(self.draws.costs))
        state = replace(state, first=self.draws.first, slope=Stage(state.x, self.draws.counts(state.pilot, top), 0))
        return self.by_differences(state) if state.spacing.any() else state

    def setback(self, state: State, kind: Setback, stop: Stop) -> State:
        """The search goes on, unless this has happened too often or another try would cost too much."""
        count, self.state = state.setbacks.count(kind) + 1, replace(self.state, x=state.x)
        is_dear = GROWTH * self.draws.spent > _PATIENCE * state.pilot_cost
        may_be_rare = stop.note == FLAT and 2 * state.pilot < self.rare_events(state.x).points()
        # A larger pilot may show that more constraints hold a minimum, which is then not singular on its face.
        tries = _SETBACKS if is_dear and not self._is_constrained_minimum() else 2 * _SETBACKS
        if count >= tries and not may_be_rare:
            raise stop
        return replace(state, setbacks=(*state.setbacks, int(kind)))

    def _is_constrained_minimum(self) -> bool:
        """Say whether the latest answer is the minimum of a loss, and constraints hold it."""
        is_on_face = self.answer is not None and self.answer.found.step.force.any()
        return bool(is_on_face and not self.goal.has_root and not self.goal.has_squares)

    def retry(self, state: State, kind: Setback, stop: Stop, top: int, differences: bool = False) -> State:
        """After a setback, locate theta again with a larger pilot."""
        pilot = GROWTH * self.draws.counts(state.pilot, 1)[0] * self.draws.points[0]
        state = self.restart(replace(self.setback(state, kind, stop), pilot=pilot), top)
        return self.by_differences(state) if differences else state

    def by_differences(self, state: State) -> State:
        return replace(state, spacing=usable(self.goal, state.scale) / 16)

    def _jumps(self, state: State) -> bool:
        """Whether autodiff is in use, and cannot be trusted here."""
        is_in_use = self.goal.moves and not state.spacing.any()
        return is_in_use and not self.draws.source.is_smooth(state.x, usable(self.goal, state.scale))

    def _pilot(self, state: State, count: np.ndarray) -> Pilot:
        few = count if state.spacing.any() else np.minimum(count, self.draws.pilot_counts(state.pilot, len(count)))
        return Pilot(self.goal, few, self.draws.fresh(), state.spacing)

    def _require_pure_callbacks(self, x: np.ndarray) -> None:
        """Refuse code on the host that gives other draws from the same keys. No trace can show that."""
        count = np.array([_REPEATED])
        n = self.draws.calls + 1
        (first,), (second,) = self.draws.sample(x, count, n), self.draws.sample(x, count, n)
        sizes = np.abs(first).max(axis=0)
        allowed = _ROUNDINGS * self.draws.eps * sizes + np.sqrt(self.draws.eps) * first.std(axis=0)
        if (np.abs(second - first) > allowed).any():
            raise ValueError(
                "The sampler's callback gives other numbers for the same key, so it has random numbers of its own. "
                "Pass it jax.random.key_data(key), and seed its generator with that."
            )

    def _locate(self, before: State) -> State:
        draws, goal, count = self.draws, self.goal, before.slope.count
        draws.source.prepare(range(1, len(count) + 1))
        before = self.by_differences(before) if self._jumps(before) else before
        if goal.moves:
            draws.source.prepare(range(1, len(count) + 1), goal.size if goal.dense else 1, any(before.spacing))
        if draws.source.calls_back and not draws.spent:
            self._require_pure_callbacks(before.x)
        pilot = self._pilot(before, count)
        found, stop = locate(pilot, before.x, before.scale)
        at, jacobian, step, solved = found = resized(pilot, found, before.x, before.scale)
        state = replace(before, x=at.x, scale=jacobian.scale, spacing=pilot.spacing)
        if self._jumps(state):
            return self.by_differences(state if solved else before)
        if isinstance(goal, Fit) and not stop and (better := follow_valleys(goal, pilot, found)):
            (at, last, _, _), spacing, points = better
            state = replace(state, x=at.x, scale=last.scale, spacing=spacing, pilot=max(state.pilot, points / GROWTH))
            pilot = self._pilot(state, count := draws.counts(state.pilot, len(count)))
            at, jacobian, solved = pilot.at(state.x), pilot.jacobian(state.x, state.scale), True
            step = goal.step(at, jacobian)
        few = pilot.count
        points = max(GROWTH * state.pilot, self.rare_events(state.x).points() / 10)
        first = draws.counts(min(points, draws.left / 32 / draws.point_costs[0]) + 1, len(count), 2)
        first = first.clip(LEAST) if draws.cost(first.clip(LEAST)) < draws.left / 4 else first
        state = replace(state, pilot_cost=state.pilot_cost or draws.spent + draws.cost(first))
        if stop:
            return replace(self.retry(state, Setback.REFUTED, stop, len(count) + 1), x=before.x, scale=before.scale)
        error, squares = goal.relative_error(jacobian, step) if solved else 0, np.outer(few, at.spread**2)
        if state.spacing.any() and error < 1:  # a component that f is linear in has had no call to widen
            state = replace(state, spacing=np.maximum(state.spacing, wanted_spacing(goal, at, jacobian, step) / 2))
        state = replace(state, witness=Batch(at.x, few, pilot.means(at.x), squares, 0 * squares), witness_n=pilot.n)
        sharper = np.clip(2 * error / USABLE, 1, GROWTH if error < 1 else 1)
        state = self.with_slope(state, count * math.ceil(sharper**2))
        return replace(state, stage=Stage(at.x, first, draws.fresh(), gain_for(goal, at, step)))

    def _draw(self, state: State, stage: Stage) -> State:
        def keep(partial: Any) -> None:
            self.state = replace(state, stage=replace(stage, partial=partial))

        try:
            batch = self.draws.batch(stage, keep)
        except NotFinite:
            if stage.gain is None or np.abs(stage.gain).max() < 2**12:
                raise
            return replace(state, stage=replace(stage, gain=None, partial=None))  # it may have caused an overflow
        kept = [old for old in state.batches if (old.count > SMALLEST * padded(batch.count, len(old.count))).any()]
        path = (*state.path, (state.x, self.draws.taken.copy()))
        return replace(state, stage=None, batches=(*kept, batch), path=path)

    def jacobian(self, state: State) -> Jacobian:
        if self._base is None or self._base.n != state.slope.n:
            base = Jacobian(self.draws, state.slope.x, state.slope.count, state.slope.n, state.spacing, state.scale)
            self._base = base.dense() if self.goal.dense else base
        return self._base

    def with_slope(self, state: State, count: np.ndarray) -> State:
        """With a new Jacobian, which is paid for now."""
        self.jacobian(state := replace(state, slope=Stage(state.x, count, self.draws.fresh())))
        return state

    def assess(self, state: State) -> Answer:
        self.answer = assess(self.goal, self.settings, state, self.jacobian(state))
        return self.answer
