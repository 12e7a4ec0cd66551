"""The search to a tolerance. docs/tolerances.md states the method.

Each step takes one state to the next. With no draws in hand it locates theta on a pilot. With a stage planned it draws
that. Otherwise it assesses the draws, and then either plans a stage or, after tests on fresh draws, gives a verdict.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._problem.status import Status
from . import levels, tails
from .allocation import LEAST
from .answer import Answer, assess
from .bias import STALLED
from .draws import Batch, Draws, NotFinite, Stop, diagonals, padded
from .goals import CLEAR, Goal, Point, Root, Step
from .jacobian import Jacobian
from .locate import USABLE, has_run_away, is_solved, is_zero, locate, scale_of, usable
from .pilot import Pilot
from .planning import Plan, next_counts, next_slope, points_for_rare_events
from .state import Settings, Stage, State
from .verification import verify

DEFAULT_LIMIT = 1e10  # draws of level 1, for a run with no budget
_PILOT, _PILOT_LEVELS, _LARGEST_PILOT = 256, 3, 1 << 22
_PATIENCE = 3, 100  # a search ends at so many setbacks of one kind, once it has cost so many times its pilots

_JUMPS = "f jumps across zero here, as it does at a discrete quantile, so it has no root. theta is at the jump."
_FLAT = "f does not change measurably with some parameter, or some combination of them."
_BENT = "f is far from linear within the error bars, as it is at a multiple root. A looser tol may be reached."
_VALLEY = "f comes nearest to zero here, and is clearly not zero."


class Search:
    """`state` is always one to resume from, and `answer` the latest, if there is one."""

    def __init__(self, source: Any, settings: Settings, goal: Callable[[Draws], Goal], listener: Any) -> None:
        limit = DEFAULT_LIMIT * float(source.costs[0] / source.points[0])
        self.draws = Draws(source, settings.budget if settings.budget < math.inf else limit, listener)
        self.settings, self.goal = settings, goal(self.draws)
        self.state: State
        self.answer: Answer | None = None
        self.needed = self.expected = math.nan  # the total cost that tol would take, and that this run will
        self._base: Jacobian | None = None

    def begin(self, x: np.ndarray) -> State:
        draws, goal, tol = self.draws, self.goal, self.settings.tol
        sizes = np.maximum(np.abs(x), tol * (x != 0) if goal.on_theta else 0)
        if not goal.dense:  # only a scale that is even keeps GMRES fast
            sizes = tol * (np.max(sizes / tol) or 1) if tol.any() else np.full(x.size, sizes.max() or 1)
        evaluations = 200 * (2 + min(x.size, 100)) if goal.moves else 16
        affordable = draws.budget / evaluations / (draws.cost(draws.counts(1e6, self._top())) / 1e6)
        pilot = float(np.clip(min(affordable, _PILOT * 16 / (x.size if goal.moves else 1)), LEAST, _PILOT))
        return State(draws.source.stream, x, x, scale_of(draws, sizes), 0 * x, pilot, draws.counts(pilot, self._top()), 0 * draws.taken)

    def _top(self) -> int:
        """The levels of a first pilot. A short finite hierarchy is used whole, since its levels need follow no law."""
        costs, end = self.draws.point_costs, self.settings.max_level - self.draws.first + 1
        return len(costs) if end <= min(8, len(costs)) and costs[-1] <= levels.HORIZON[0] * costs[0] else min(_PILOT_LEVELS, len(costs))

    @contextlib.contextmanager
    def unbilled(self) -> Iterator[None]:
        """For draws that repeat earlier ones, or that are not the search's."""
        budget, taken, self.draws.budget = self.draws.budget, self.draws.taken.copy(), math.inf
        try:
            yield
        finally:
            self.draws.budget, self.draws.taken = budget, taken

    def recognises(self, state: State) -> bool:
        """Whether the sampler still gives the draws that it gave."""
        if (old := state.witness) is None:
            return True
        with self.unbilled():
            self.draws.start_at(state.witness_keys[0])
            new = _witness(old.x, self.draws.sample(old.x, old.count, state.witness_keys[1], finite=False))
        slack = 8 * self.draws.eps * (np.abs(old.mean) + np.sqrt(np.abs(diagonals(old.square)) / old.count[:, None])).max(axis=0)
        return new.mean.shape == old.mean.shape and bool((np.abs(new.mean - old.mean) <= slack).all())

    def run(self, state: State) -> Stop:
        """Take steps to the end, and say how the search ended."""
        draws, self.state = self.draws, state
        draws.taken, draws.calls = padded(np.trim_zeros(state.taken, "b"), len(draws.taken)), state.calls
        draws.start_at(state.first)
        resumed = bool(state.batches)
        try:
            if state.slope_step:
                with self.unbilled():
                    self._jacobian(state)
            while True:
                try:
                    state = self.step(self.state)
                except NotFinite as stop:
                    state = self._past_explosion(self.state, stop)
                except Stop as stop:
                    if not (stop.status == Status.BUDGET_SPENT and resumed and self.answer is None):
                        raise
                    resumed = False
                    with self.unbilled():  # what a stored run has drawn is always worth an answer
                        self.state = self.with_partial(self.state)
                        self.answer = self._assess(self.state)
                    raise
                self.state = replace(state, calls=draws.calls, taken=draws.taken.copy())
                draws.start_at(state.first)
        except Stop as stop:
            draws.start_at(self.state.first)
            if stop.status == Status.BUDGET_SPENT and self.settings.budget == math.inf:
                return Stop(Status.TOO_COSTLY)
            if stop.status == Status.BUDGET_SPENT and not self.settings.tol.any() and self.answer and self.answer.solved:
                return Stop(Status.OK if self.answer.jacobian_error < USABLE else stop.status)
            return stop

    def step(self, state: State) -> State:
        if state.stage is not None:
            return self._draw(state, state.stage)
        return self._review(state) if state.batches else self._locate(state)

    def _restart(self, state: State, top: int = 0, first: int = 1, **changes: Any) -> State:
        """Locate theta again, with so many levels, or from a deeper first one."""
        self.answer, pilot = None, changes.get("pilot", state.pilot)
        self.draws.start_at(state.first + first - 1)
        top = min(max(self._top(), (top or len(state.slope)) - first + 1), len(self.draws.costs))
        blank: dict[str, Any] = {"batches": (), "stage": None, "ratio": 0.0, "slope_step": 0, "first": self.draws.first}
        return replace(state, slope=self.draws.counts(pilot, top), **blank, **changes)

    def _setback(self, state: State, stop: Stop) -> State:
        count = state.setbacks.count(stop.status) + 1
        if count >= _PATIENCE[0] and (self.draws.spent >= _PATIENCE[1] * state.pilot_cost or count >= 2 * _PATIENCE[0]):
            raise stop
        return replace(state, setbacks=(*state.setbacks, int(stop.status)))

    def _past_explosion(self, state: State, stop: NotFinite) -> State:
        self.draws.start_at(state.first)
        level = max(stop.level - state.first + 1, 2)
        if level > len(self.draws.costs) or state.witness is None:
            raise stop
        if not self.draws.source.has_halves(level):
            raise NotFinite(stop.level, f"If it is a coarse scheme that explodes: {levels.REMEDY}")
        return self._restart(self._setback(replace(state, pilot_cost=0), stop), first=level + 1 if level < len(self.draws.costs) else level)

    def _survey(self, state: State, x: np.ndarray) -> tuple[State, Point | None]:
        """The state with its witness, and f's size at x; or a state that starts past coarse levels that explode."""
        draws, n = self.draws, self.draws.fresh()
        tables = draws.sample(x, state.slope, n, finite=False)
        first, finite = levels.skip_explosion(draws, x, tables), [bool(np.isfinite(each).all()) for each in tables]
        if first > 1 and draws.source.has_halves(first):
            return self._restart(state, first=first, x=x), None
        if not all(finite):
            bare = len(draws.costs) > 1 and not draws.source.has_halves(2)
            raise Stop(Status.NOT_FINITE, draws.first + finite.index(False), bare * f"If it is a coarse scheme that explodes: {levels.REMEDY}")
        if first + 1 > len(tables):
            return self._restart(state, top=first + 1, x=x), None
        if state.witness is None:
            state = replace(state, witness=_witness(x, tables), witness_keys=(draws.first, n))
        return state, Point(x, tables[0].mean(axis=0), np.zeros((1, draws.size)), tables[0].std(axis=0))

    def _locate(self, state: State) -> State:
        draws, goal, step, fresh = self.draws, self.goal, None, state.witness is None
        draws.source.prepare(range(1, len(state.slope) + 1))
        if fresh and goal.moves and not state.spacing.any() and not draws.source.is_smooth(state.x, self._size(state)):
            state = replace(state, spacing=self._size(state) / 16)
        if goal.moves:
            draws.source.prepare(range(1, len(state.slope) + 1), state.x.size if goal.dense else 1, state.spacing.any())
        state, at = self._survey(state, state.x)
        if at is not None and isinstance(goal, Root):
            scale = self._size(state) if state.spacing.any() else state.scale
            pilot = Pilot(draws, goal, state.slope, state.spacing)
            found = locate(pilot, state.x, scale)
            was, step, solved, error = state, found.step, is_solved(goal, found), goal.relative_error(found.jacobian, found.step)
            state = replace(state, x=found.at.x, scale=self._size(replace(state, scale=found.jacobian.scale)), spacing=pilot.spacing)
            self.state = replace(self.state, x=state.x) if draws.left < draws.spent else self.state
            state, at = self._survey(state, state.x)
            if at is None:
                return state
            if not goal.has_root and not found.converged and has_run_away(state.x, state.start, state.scale):
                self.state = state
                raise Stop(Status.DIVERGED)
            if not state.spacing.any() and (not found.converged or error > 1 or not draws.source.is_smooth(state.x, state.scale)):
                return replace(state, x=state.x if solved else was.x, spacing=state.scale / 16)  # autodiff may mislead
            if found.jumps and not solved or not (goal.has_root or solved):
                self.state = state
                stop = Stop(Status.SINGULAR, note=_JUMPS * found.jumps) if state.spacing.any() else Stop(Status.DIVERGED)
                return self._restart(self._setback(state, stop), pilot=4 * state.pilot)
            unsure = error > USABLE if solved else error == math.inf and not found.jacobian(state.scale[None]).any() or is_zero(goal, found.at, found.at.value)
            if unsure and state.pilot < (_LARGEST_PILOT if error < 1e3 and solved else points_for_rare_events(draws, self.settings) / 8):
                return self._restart(state, pilot=state.pilot * (4 if error < 1 else 8))
            if unsure and (solved or is_zero(goal, found.at, found.at.value)):
                self.state = state
                raise Stop(Status.SINGULAR, note=_FLAT)
        if at is None:
            return state
        points = min(max(4 * state.pilot, points_for_rare_events(draws, self.settings) / 10), draws.left / 32 / draws.point_costs[0])
        count = draws.counts(max(points, 2), len(state.slope), 2)
        count = count.clip(LEAST) if draws.cost(count.clip(LEAST)) < draws.left / 4 else count
        state = replace(state, pilot_cost=state.pilot_cost or draws.spent + draws.cost(count))
        return replace(state, stage=Stage(count, draws.fresh(), self._gain(at, step)))

    def _size(self, state: State) -> np.ndarray:
        """The scale, with tol where it is not known, and failing that 1."""
        tol = self.settings.tol * 16 if self.goal.on_theta else 0
        return usable(scale_of(self.draws, np.where(state.scale > 0, state.scale, tol)))

    def _gain(self, at: Point, step: Step | None) -> np.ndarray | None:
        """Moments are taken of Newton steps if those of f would lose a weak direction to rounding, and else of f in
        a unit that keeps fourth powers within the range of floats."""
        unit = np.where(at.spread > 0, at.spread, np.where(at.value != 0, np.abs(at.value), 1))
        if step is not None and self.goal.on_theta and self.draws.source.has_covariances and 1 < unit.size and not step.force.any():
            gain = step.gain(np.diag(unit)).T
            gain /= np.abs(gain).max(axis=1, keepdims=True).clip(1e-300)
            if np.isfinite(gain).all() and 30 < np.linalg.cond(gain) < 1e12:
                return gain / unit
        exponents = np.round(np.log2(unit)).clip(-120, 120)
        return 2.0**-exponents if np.abs(exponents).max() > 12 else None

    def with_partial(self, state: State) -> State:
        if state.stage is None or state.stage.partial is None or not state.stage.partial.count.any():
            return replace(state, stage=None)
        batch = Batch.of(state.x, state.stage.partial, state.stage.gain, self.draws.dtype)
        taken = state.taken + padded(np.append(np.zeros(state.first - 1), state.stage.partial.count), len(state.taken))
        return replace(state, stage=None, batches=(*state.batches, batch), taken=taken)

    def _draw(self, state: State, stage: Stage) -> State:
        def keep(partial: Any) -> None:
            self.state = replace(state, stage=replace(stage, partial=partial))

        batch = self.draws.batch(state.x, stage.count, stage.n, stage.gain, stage.partial, keep)
        total = sum(padded(each.count, len(batch.count)) for each in (*state.batches, batch))
        kept = [old for old in state.batches if (padded(old.count, len(total)) > 0.02 * total).any()]
        return replace(state, stage=None, batches=(*kept, batch), path=(*state.path, (state.x, self.draws.taken.copy())))

    def _jacobian(self, state: State) -> Jacobian | None:
        if self.goal.moves and not (self._base and self._base.n == state.slope_step):
            x, n = (state.slope_x, state.slope_step) if state.slope_step else (state.x, self.draws.fresh())
            base = Jacobian(self.draws, x, state.slope, n, state.spacing, usable(state.scale))
            self._base = base.dense() if self.goal.dense else base
        return self._base

    def _assess(self, state: State) -> Answer:
        return assess(self.draws, self.goal, self.settings, state, self._jacobian(state))

    def _review(self, state: State) -> State:
        draws, goal, settings, spent = self.draws, self.goal, self.settings, self.draws.spent
        answer = self._assess(state)
        top, overhead = len(answer.pool.count), draws.spent - spent
        if not answer.solved and top > len(state.slope):  # the deeper levels may have a root elsewhere
            return self._restart(state, top)
        if not (answer.solved or goal.has_root):
            return self._restart(self._setback(state, Stop(Status.SINGULAR)), pilot=4 * state.pilot)
        self.answer, state = answer, replace(state, x=answer.x)
        draws.units = self._gain(answer.found.at, None)
        if answer.solved and goal.is_saddle(answer.found.jacobian, answer.found.step):
            raise Stop(Status.SINGULAR)
        squared = self._target(answer)
        plan = Plan.of(draws, state, answer, squared)
        if settings.tol.any() and answer.solved:
            self.needed = draws.spent + plan.price
        reserve = 3 * overhead + 0.05 * draws.left * bool(not settings.tol.any())
        verdict = self._verdict(answer, plan, squared, reserve)
        held, shortage = draws.cost(answer.pool.count), self._shortage(answer)

        if (heavy := tails.unsettled(answer)) and not shortage.any():
            index = tails.examine(draws, answer, *heavy)
            if index <= 2:
                level = draws.first + heavy[0]
                stop = Stop(Status.HEAVY_TAILS, level, f"Their tail index is about {index:.1f}, and must be above 2.")
                shortage[heavy[0]] = 7 * answer.pool.count[heavy[0]]
                if (first := levels.cheaper_start(draws, goal, answer, squared, top)) > 1:
                    return self._restart(state, top, first)
                if draws.cost(shortage) > draws.left - reserve:
                    raise stop
                state = self._setback(replace(state, pilot_cost=min(state.pilot_cost, draws.spent / 100)), stop)
        if not answer.solved and is_zero(goal, answer.found.at, answer.found.at.value) and not answer.found.converged:
            state = self._setback(state, Stop(Status.SINGULAR, note=_BENT))
        if answer.jacobian_error > USABLE:
            state, verdict = self._setback(state, Stop(Status.SINGULAR, note=_FLAT)), None
        if plan.price > 3 * held and not (verdict and verdict.status == Status.OK):
            planned = len(plan.forecast.cheapest(plan.squared, top + 6)[0])
            if (first := levels.cheaper_start(draws, goal, answer, squared, planned)) > 1:
                return self._restart(state, top, first)
        if verdict and shortage.any() and verdict.status in (Status.OK, Status.NO_ROOT):
            if draws.cost(shortage) < draws.left - reserve:
                verdict = None
            elif settings.rarest is not None:
                raise Stop(Status.BUDGET_SPENT)

        stalled = plan.price > draws.left and _is_stalled(answer) and top > 2
        if verdict or stalled:
            look = levels.look_deeper(draws, goal, answer, squared, settings.refinement, stalled)
            if look.irregular:
                return self._restart(self._setback(state, Stop(Status.LEVELS_DIVERGE)), look.irregular + 2)
            if stalled and not look.converges and (top >= 5 or top == len(draws.costs) or not verdict):
                if top >= 5:
                    raise Stop(Status.LEVELS_DIVERGE)
        far = plan.price > 30 * draws.spent > 300 * state.pilot_cost
        if (verdict or far) and answer.solved and isinstance(goal, Root) and (not verdict or verdict.status != Status.BUDGET_SPENT):
            test = verify(draws, goal, state, answer, settings.tol)
            if test.slope_is_wrong or (test.miss > np.maximum(answer.sampling, squared - answer.squared_error)).any():
                state = self._setback(state, Stop(Status.SINGULAR, note=_JUMPS if state.spacing.any() else _BENT))
                spacing = state.spacing / 4 if state.spacing.any() or top > len(state.slope) else state.scale / 64
                return self._restart(state, top, pilot=4 * state.pilot, spacing=spacing)
            self.answer = answer = answer.corrected(test.miss, test.widening)
            if test.widening > 1.5 and not (answer.squared_error <= squared).all():
                state = self._setback(state, Stop(Status.SINGULAR, note=_BENT))
            if verdict and verdict.status == Status.OK and settings.tol.any() and not (answer.squared_error <= squared).all():
                verdict, shortage = None, np.ceil(answer.pool.count * np.clip(1.2 * np.max(answer.squared_error / squared) - 1, 0.3, 9))
        if verdict:
            raise verdict
        return self._plan(state, answer, plan, shortage, reserve)

    def _target(self, answer: Answer) -> np.ndarray:
        """The squared tolerance. If f has no root here, it is what would make that clear; with no tol, the error."""
        if not answer.solved:
            return np.array([(CLEAR + 3) ** -2])
        if not self.settings.tol.any():
            return (answer.sampling + answer.bias + 1e-300) * self.draws.cost(answer.pool.count) / self.draws.budget
        return np.maximum(self.settings.tol, 2 * self._rounding(answer)) ** 2

    def _rounding(self, answer: Answer) -> np.ndarray:
        at, goal = answer.found.at, self.goal
        sizes = goal.effect(at.x, answer.found.jacobian) if isinstance(goal, Root) else at.value
        return self.draws.eps * np.sqrt(goal.pooled(sizes**2))

    def _shortage(self, answer: Answer) -> np.ndarray:
        """The draws that are still needed for rare events to show, and for error bars from blocks."""
        draws, have = self.draws, answer.pool.count
        points = points_for_rare_events(draws, self.settings, silent=not answer.pool.kurtosis.any())
        wanted = np.full(len(have), LEAST)
        wanted[0] = max(LEAST, math.ceil(points / draws.points[0]))
        return (wanted - have).clip(0)

    def _verdict(self, answer: Answer, plan: Plan, squared: np.ndarray, reserve: float) -> Stop | None:
        """How the search ends, if the tests on fresh draws bear that out."""
        draws, settings, held = self.draws, self.settings, self.draws.cost(answer.pool.count)
        if not answer.solved:
            if CLEAR * np.sqrt(answer.sampling) + 3 * np.sqrt(answer.bias) < 1:
                flat = not answer.found.jacobian(answer.found.jacobian.scale[None]).any()
                return Stop(Status.SINGULAR, note=_FLAT) if flat else Stop(Status.NO_ROOT, note=_VALLEY * (not answer.found.converged or not answer.found.step.force.any()))
        elif (answer.squared_error <= np.maximum(settings.tol, 2 * self._rounding(answer)) ** 2).all():
            return Stop(Status.PRECISION if settings.tol.any() and (self._rounding(answer) > 2 * settings.tol).any() else Status.OK)
        if draws.left - reserve < 0.05 * held and plan.price > draws.left - reserve:
            return Stop(Status.OK if answer.solved and not settings.tol.any() else Status.BUDGET_SPENT)
        if not settings.tol.any() and answer.solved:
            return None
        last = len(answer.pool.count) == len(draws.costs)
        if last and plan.price == math.inf and ((answer.bias > squared / 2) & (answer.sampling < answer.bias)).any():
            return Stop(Status.TOP_LEVEL, len(draws.whole.costs))
        if settings.budget == math.inf and draws.spent + plan.price > draws.budget and not _is_stalled(answer):
            unbiased = replace(plan.forecast, bias=lambda top: 0 * squared).price(squared)  # the surest part
            if unbiased > 4 * draws.budget or draws.spent > 1e-3 * draws.budget:
                return Stop(Status.TOO_COSTLY)
        return None

    def _plan(self, state: State, answer: Answer, plan: Plan, shortage: np.ndarray, reserve: float) -> State:
        draws, have = self.draws, answer.pool.count
        allowed = max(draws.left - reserve, 0) / (1 + 2 * self.goal.jacobian_share * self.goal.moves)
        total = min(plan.price, allowed)
        self.expected = draws.spent + total
        new = next_counts(draws, self.settings, plan, allowed, total)
        if draws.cost(shortage) < allowed:
            new = np.maximum(new, padded(shortage, len(new)))
        if not new.any():  # the Jacobian, or the distance that draws were moved, is in the way
            new = np.ceil(have * (1 if (answer.linearisation > answer.scatter).any() or answer.jacobian_error > USABLE else 0.02))
        slope = next_slope(draws, self.goal, state, answer, plan, new)
        keeps = slope is state.slope and draws.cost(new) < draws.cost(have) / 2 and self._base is not None
        base: dict[str, Any] = {"slope_x": self._base.x, "slope_step": self._base.n} if keeps and self._base else {"slope_step": 0}
        spacing = state.spacing * (state.slope[0] / slope[0]) ** (1 / 5)
        gain = self._gain(answer.found.at, answer.found.step if answer.solved else None)
        return replace(state, slope=slope, spacing=spacing, ratio=plan.forecast.ratio, stage=Stage(new, draws.fresh(), gain), **base)


def _is_stalled(answer: Answer) -> bool:
    return answer.errors.tail.stalled or answer.errors.beta < STALLED / 2


def _witness(x: np.ndarray, tables: list[np.ndarray]) -> Batch:
    count = np.array([len(table) for table in tables], float)
    mean, variance = (np.array([moment(table, axis=0) for table in tables]) for moment in (np.mean, np.var))
    return Batch(x, count, mean, count[:, None] * variance, 0 * mean)
