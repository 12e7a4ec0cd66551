"""The search to a tolerance. docs/tolerances.md states the method.

Each step takes one state to the next. With no draws in hand it locates theta on a pilot. With a stage planned it draws
that. Otherwise it reviews the draws, and then either plans a stage or, after tests on fresh draws, gives a verdict.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._problem.replicates import REPLICATES
from .._problem.status import Status
from . import levels, tails, verdicts
from .allocation import LEAST
from .answer import Answer, assess
from .draws import Batch, Draws, NotFinite, Stop, diagonals, padded
from .goals import Goal
from .jacobian import Jacobian
from .locate import JUMPS, locate
from .pilot import Pilot
from .planning import Plan, gain_for, next_slope, points_for_rare_events, slope_levels
from .source import Source
from .state import Settings, Stage, State
from .trust_region import USABLE, scale_of, usable, wanted_spacing
from .verification import Verification

DEFAULT_LIMIT = 1e10  # draws of level 1, for a run with no budget
_PILOT, _PILOT_LEVELS, _PILOT_GROWTH = 256, 3, 4
_PATIENCE, _SETBACKS = 100, 3  # a search ends before it costs so many times its pilots, after so many of one kind
_UNLOCATED, _HEAVY, _REFUTED = range(3)  # the kinds of setback
_SMALLEST = 0.02  # a stage has this part of the draws in hand or more; a batch with less of a later one's is dropped
_FINER = "If coarse levels explode, make level 1 finer, or return Coupled(fine, coarse) so that they can be skipped."


class Search:
    """`state` is always one to resume from, and `answer` the latest, if there is one."""

    state: State

    def __init__(self, source: Source, settings: Settings, goal: Callable[[Draws], Goal], listener: Any) -> None:
        limit = DEFAULT_LIMIT * float(source.costs[0] / source.points[0])
        self.draws = Draws(source, settings.budget if settings.budget < math.inf else limit, listener)
        self.settings, self.goal = settings, goal(self.draws)
        self.answer: Answer | None = None
        self.needed = self.expected = math.nan  # the total cost that tol would take, and that this run will
        self._base: Jacobian | None = None

    def begin(self, x: np.ndarray) -> State:
        draws, goal, tol = self.draws, self.goal, self.goal.tol if self.goal.on_theta else 0 * x
        sizes = np.maximum(np.abs(x), tol * (x != 0))
        if not goal.dense:  # only a scale that is even keeps GMRES fast
            sizes = tol * (np.max(sizes / tol) or 1) if tol.any() else np.full(x.size, sizes.max() or 1)
        size, point = goal.size if goal.moves else 1, draws.cost(draws.counts(1e6, self._top())) / 1e6
        affordable = draws.budget / point / (200 * (2 + min(size, 100)) if goal.moves else 16)
        pilot = float(np.clip(min(affordable, _PILOT * 16 / size), LEAST, _PILOT))
        slope = Stage(x, draws.counts(pilot, self._top()), 0)
        return State(draws.source.stream, x, x, scale_of(goal, sizes), 0 * x, pilot, slope, 0 * draws.taken)

    def recognises(self, state: State) -> bool:
        """Whether the sampler still gives the draws that it gave."""
        if (old := state.witness) is None:
            return True
        self.draws.start_at(state.first)
        with self.draws.unbilled():
            new = np.array([table.mean(axis=0) for table in self.draws.sample(old.x, old.count, state.witness_step)])
        sizes = (np.abs(old.mean) + np.sqrt(diagonals(old.square) / old.count[:, None])).max(axis=0)
        return new.shape == old.mean.shape and bool((np.abs(new - old.mean) <= 8 * self.draws.eps * sizes).all())

    def with_partial(self, state: State) -> State:
        """With the draws of a stage under way as a batch."""
        if (stage := state.stage) is None or stage.partial is None or not stage.partial.count.any():
            return replace(state, stage=None)
        batch = Batch.of(stage.x, stage.partial, stage.gain, self.draws.dtype)
        taken = state.taken + padded(np.append(np.zeros(state.first - 1), batch.count), len(state.taken))
        return replace(state, stage=None, batches=(*state.batches, batch), taken=taken)

    def run(self, state: State) -> Stop:
        """Take steps to the end, and say how the search ended."""
        draws, state = self.draws, replace(state, taken=padded(np.trim_zeros(state.taken, "b"), len(self.draws.taken)))
        draws.start_at(state.first)
        if state.stage and state.taken @ draws.whole.costs + draws.cost(state.stage.count) > draws.budget:
            state = self.with_partial(state)
        self.state, draws.taken, draws.calls = state, state.taken.copy(), state.calls
        try:
            with np.errstate(all="ignore"):
                if state.batches:  # what a stored run has drawn is worth an answer, whatever comes next
                    with draws.unbilled():
                        self.answer = self._assess(state)
                while True:
                    self.state = replace(self.step(self.state), calls=draws.calls, taken=draws.taken.copy())
        except Stop as stop:
            draws.start_at(self.state.first)
            is_past_the_limit = stop.status == Status.BUDGET_SPENT and self.settings.budget == math.inf
            return Stop(Status.TOO_COSTLY) if is_past_the_limit else stop

    def step(self, state: State) -> State:
        try:
            if state.stage is not None:
                return self._draw(state, state.stage)
            return self._review(state) if state.batches else self._locate(state)
        except NotFinite as stop:
            level, source = stop.level - state.first + 1, self.draws.source
            if levels.deepest(self.draws, level, *levels.CHASE) == level:
                raise
            if not source.has_halves(level + 1):
                raise NotFinite(stop.status, stop.level, _FINER) from None
            return self._restart(state, first=level + 1, x=state.start)

    def _top(self) -> int:
        """The levels of a first pilot. A short finite hierarchy is used whole, since its levels need follow no law."""
        costs, end = self.draws.point_costs, self.settings.max_level - self.draws.first + 1
        is_short = end <= min(8, len(costs)) and costs[-1] <= levels.HORIZON[0] * costs[0]
        return len(costs) if is_short else min(_PILOT_LEVELS, len(costs))

    def _restart(self, state: State, top: int = 0, first: int = 1, **changes: Any) -> State:
        """Locate theta again, with so many levels, or from a deeper first one."""
        self.draws.start_at(state.first + first - 1)
        state, self.answer = replace(state, batches=(), stage=None, witness=None, ratio=0.0, **changes), None
        top = min(max(self._top(), (top or len(state.slope.count)) - first + 1), len(self.draws.costs))
        return replace(state, first=self.draws.first, slope=Stage(state.x, self.draws.counts(state.pilot, top), 0))

    def _setback(self, state: State, kind: int, stop: Stop, is_early: bool = False) -> State:
        """The same state, unless this has happened too often, or another try would cost too much."""
        count, self.state = state.setbacks.count(kind) + 1, replace(self.state, x=state.x)
        is_dear = _PILOT_GROWTH * self.draws.spent > _PATIENCE * state.pilot_cost
        if count >= _SETBACKS and (is_dear or count >= 2 * _SETBACKS) and not is_early:
            raise stop
        return replace(state, setbacks=(*state.setbacks, kind))

    def _retry(self, state: State, kind: int, stop: Stop, top: int, differences: bool = False) -> State:
        """After a setback, locate theta again with a larger pilot. A flat f may be one of rare events."""
        is_early = stop.note == verdicts.FLAT and 2 * state.pilot < points_for_rare_events(self.draws, self.settings)
        pilot = _PILOT_GROWTH * max(state.pilot, self.draws.counts(state.pilot, 1)[0] * self.draws.points[0])
        state = self._restart(self._setback(state, kind, stop, is_early), top, pilot=pilot)
        return self._by_differences(state) if differences or state.spacing.any() else state

    def _by_differences(self, state: State) -> State:
        return replace(state, spacing=usable(self.goal, state.scale) / 16)

    def _jumps(self, state: State) -> bool:
        """Whether autodiff is in use, and cannot be trusted here."""
        is_in_use = self.goal.moves and not state.spacing.any()
        return is_in_use and not self.draws.source.is_smooth(state.x, usable(self.goal, state.scale))

    def _locate(self, state: State) -> State:
        draws, goal, count = self.draws, self.goal, state.slope.count
        draws.source.prepare(range(1, len(count) + 1))
        state = self._by_differences(state) if self._jumps(state) else state
        if goal.moves:
            draws.source.prepare(range(1, len(count) + 1), goal.size if goal.dense else 1, state.spacing.any())
        pilot = Pilot(goal, count, draws.fresh(), state.spacing)
        found, stop = locate(pilot, state.x, state.scale)
        was, x = state, found.at.x
        state = replace(state, x=x, scale=found.jacobian.scale, spacing=pilot.spacing)
        if self._jumps(state):
            return self._by_differences(state if found.solved else was)
        points = max(_PILOT_GROWTH * state.pilot, points_for_rare_events(draws, self.settings) / 10)
        first = draws.counts(min(points, draws.left / 32 / draws.point_costs[0]) + 1, len(count), 2)
        first = first.clip(LEAST) if draws.cost(first.clip(LEAST)) < draws.left / 4 else first
        state = replace(state, pilot_cost=state.pilot_cost or draws.spent + draws.cost(first))
        if stop:
            return replace(self._retry(state, _REFUTED, stop, len(count) + 1), x=was.x, scale=was.scale)
        squares = np.outer(count, found.at.spread**2)
        state = replace(state, witness=Batch(x, count, pilot.means(x), squares, 0 * squares), witness_step=pilot.n)
        error = goal.relative_error(found.jacobian, found.step) if found.solved else 0
        if state.spacing.any() and error < 1:  # a component that f is linear in has had no call to widen
            state = replace(
                state, spacing=np.maximum(state.spacing, wanted_spacing(goal, found.at, found.jacobian, found.step) / 2)
            )
        state = self._with_slope(state, count * math.ceil(np.clip(2 * error / USABLE, 1, _PILOT_GROWTH) ** 2))
        return replace(state, stage=Stage(x, first, draws.fresh(), gain_for(goal, found.at, found.step)))

    def _draw(self, state: State, stage: Stage) -> State:
        def keep(partial: Any) -> None:
            self.state = replace(state, stage=replace(stage, partial=partial))

        batch = self.draws.batch(stage, keep)
        kept = [old for old in state.batches if (old.count > _SMALLEST * batch.count[: len(old.count)]).any()]
        path = (*state.path, (state.x, self.draws.taken.copy()))
        return replace(state, stage=None, batches=(*kept, batch), path=path)

    def _jacobian(self, state: State) -> Jacobian:
        if self._base is None or self._base.n != state.slope.n:
            base = Jacobian(self.draws, state.slope.x, state.slope.count, state.slope.n, state.spacing, state.scale)
            self._base = base.dense() if self.goal.dense else base
        return self._base

    def _with_slope(self, state: State, count: np.ndarray) -> State:
        """With a new Jacobian, which is paid for now."""
        self._jacobian(state := replace(state, slope=Stage(state.x, count, self.draws.fresh())))
        return state

    def _assess(self, state: State) -> Answer:
        return assess(self.goal, self.settings, state, self._jacobian(state))

    def _review(self, state: State) -> State:
        draws, goal, settings, spent = self.draws, self.goal, self.settings, self.draws.spent
        self.answer = answer = self._assess(state)
        state, top, solved = replace(state, x=answer.x), len(answer.pool.count), answer.found.solved
        if not solved and top > len(state.slope.count):  # the deeper levels may have their answer elsewhere
            return self._restart(state, top)
        # Another review must be paid for, and so must the tests on fresh draws.
        allowed = max(0.97 * draws.left - 3 * (draws.spent - spent) - state.pilot_cost / 2, 0)
        plan, trouble = Plan.of(goal, settings, state, answer), verdicts.trouble(goal, state, answer)
        if (trouble or plan.price > 3 * draws.cost(answer.pool.count) or not solved) and (
            (first := levels.cheapest_start(goal, answer, plan)) > 1
        ):
            return self._restart(state, top, first, x=state.x if solved and not trouble else state.start)
        if (last := slope_levels(goal, answer, plan, len(state.slope.count))) > len(state.slope.count):
            count = state.slope.count[0] * answer.proportions(draws)[:last]
            return self._with_slope(state, REPLICATES * np.ceil(count / REPLICATES))
        if solved and goal.tol.any():  # rounding may have made the target looser than tol
            self.needed = (draws.spent + plan.price) * np.max(plan.target / goal.tol**2)
        verdict = trouble or verdicts.verdict(goal, settings, answer, plan, allowed)
        is_far = plan.price > 30 * draws.spent > 300 * state.pilot_cost
        is_stuck = answer.errors.is_stalled and plan.price > draws.left
        if verdict and verdict.status == Status.BUDGET_SPENT and not is_stuck:
            raise verdict

        if verdict or is_far or is_stuck:
            look = levels.look_deeper(goal, answer, plan.target, settings.refinement)
            if look.wanted:
                return self._restart(replace(state, x=state.start) if trouble or not solved else state, look.wanted)
            is_hopeless = look.size_persists and (plan.least_price > draws.left or top > 3 * _PILOT_LEVELS)
            if is_stuck and (look.mean_persists or is_hopeless) and top > _PILOT_LEVELS:
                raise Stop(Status.LEVELS_DIVERGE)
        if (
            solved
            and USABLE < answer.jacobian_error < 1
            and _PILOT_GROWTH * state.slope.count[0] < answer.pool.count[0]
        ):
            return self._with_slope(state, _PILOT_GROWTH * state.slope.count)
        if trouble:
            return self._retry(
                replace(state, x=state.slope.x),
                _UNLOCATED,
                trouble,
                top + answer.errors.is_stalled,
                differences=answer.jacobian_error == math.inf,
            )
        level, index = tails.heaviest(draws, answer) if plan.has_enough else (0, math.inf)
        if index < tails.HEAVY:
            stop = Stop(Status.HEAVY_TAILS, draws.first + level - 1, f"Their tail index is about {index:.1f}.")
            more = answer.pool.count * np.where(np.arange(top) == level - 1, _PILOT_GROWTH, 1)
            if draws.cost(more) > allowed:
                raise stop
            return self._plan(
                self._setback(state, _HEAVY, stop), answer, Plan.of(goal, settings, state, answer, more), allowed
            )
        if (verdict or is_far) and solved and goal.moves:
            test, bent = (
                Verification(goal, state, answer),
                Stop(Status.SINGULAR, note=JUMPS if state.spacing.any() else verdicts.BENT),
            )
            misses = (
                test.miss() > np.maximum(answer.transport, plan.target - answer.squared_error) + answer.sampling / 4
            ).any()
            if misses or math.isnan(widening := test.widening()):
                return self._retry(state, _REFUTED, bent, top, differences=top == len(state.slope.count))
            if widening > 1:
                self.answer = answer = answer.widened(widening)
                plan = Plan.of(goal, settings, state, answer)
                verdict = verdicts.verdict(goal, settings, answer, plan, allowed)
                state = self._setback(state, _REFUTED, bent) if widening > 1.5 and not verdict else state
        if verdict:
            raise verdict
        return self._plan(state, answer, plan, allowed)

    def _plan(self, state: State, answer: Answer, plan: Plan, allowed: float) -> State:
        draws, goal, have, count = self.draws, self.goal, answer.pool.count, state.slope.count
        allowed = min(allowed, draws.left) / (1 + 2 * goal.jacobian_share * goal.moves)
        self.expected, new = draws.spent + min(plan.price, allowed), plan.next_counts(self.settings, allowed)
        least = min(1 if (answer.transport > plan.target / 2).any() else _SMALLEST, allowed / draws.cost(have))
        if draws.cost(new) < least * draws.cost(have):  # only draws at the answer shorten the way that others are moved
            new = np.maximum(new, padded(np.ceil(least * have), len(new)))
        slope, spacing = next_slope(goal, state, answer, plan, new)
        if slope is not count or draws.cost(new) > draws.cost(have) / 2:
            state = self._with_slope(replace(state, spacing=spacing), slope)
        stage = Stage(state.x, new, draws.fresh(), gain_for(goal, answer.found.at, answer.found.step))
        return replace(state, ratio=plan.forecast.ratio, stage=stage)
