"""What the draws in hand amount to, and what follows. No verdict is given before it is tested on fresh draws."""

import enum
import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._problem.status import Status
from .._sampling.replicates import REPLICATES
from . import consistency, levels, tails
from .draws import Stop
from .goals import CLEAR
from .locate import JUMPS
from .planning import Plan, gain_for, next_slope, rounding, slope_levels
from .rare_events import RareEvents
from .state import Stage, State
from .trust_region import USABLE, is_zero
from .verification import Verification

if TYPE_CHECKING:
    from .search import Search

GROWTH = 4  # of a pilot, or of whatever else fell short, after a setback
FLAT = "The slope of f along some parameter, or some combination of them, cannot be told from 0 or is not finite."
_BENT = "f is far from linear within the error bars, as at a multiple root or a kink. A looser tol may be reached."
_PLATEAU = "A tolerance away, f is the same or the loss is less: this is a plateau, an underflow or an inflection."
_VALLEY = "f comes nearest to zero here, and is clearly not zero."
_BROAD = 64  # times the first level's cost: a pilot must go so deep to show that there is no root
_LONG = 9  # levels, after which a variance that does not fall is taken to stay

Setback = enum.IntEnum("Setback", "UNLOCATED HEAVY REFUTED STRAYED")  # checkpoints store their numbers


class Review:
    """Each check gives the next state, or None if it finds no fault, or ends the search."""

    def __init__(self, search: "Search", state: State) -> None:
        self.search, self.goal, self.draws, spent = search, search.goal, search.draws, search.draws.spent
        self.answer = answer = search.assess(state)
        self.state, self.top, self.solved = replace(state, x=answer.x), len(answer.pool.count), answer.found.solved
        # The next review must be paid for too, and so must its tests.
        self.allowed = max(0.97 * self.draws.left - 3 * (self.draws.spent - spent) - state.pilot_cost / 2, 0)
        if not self.goal.tol.any() and self._tests_consistency():
            self.allowed = max(self.allowed - consistency.SHARE * self.draws.budget, 0)
        self.rare_events = RareEvents(self.draws, search.settings, answer.x)
        self.plan, self.trouble = Plan.of(self.goal, search.settings, state, answer), self._trouble()
        self.verdict = self.trouble or self._verdict()
        self.is_stuck = answer.errors.is_stalled and self.plan.price > self.draws.left
        # A long run is tested early as well, so that a fault does not wait for its end.
        self.is_due = bool(self.verdict) or self.plan.price > 30 * self.draws.spent > 300 * state.pilot_cost
        self._quote()

    def _quote(self) -> None:
        if self.solved and self.goal.tol.any():  # rounding may have made the target looser than tol
            price = self.plan.price if self.plan.price < math.inf or self.is_stuck else self.plan.least_price
            self.search.needed = (self.draws.spent + price) * np.max(self.plan.target / self.goal.tol**2)

    def next_state(self) -> State:
        if self.rare_events.are_out_of_reach:
            self.search.needed = np.fmax(self.search.needed, self.draws.spent + self.rare_events.least_cost)
            raise Stop(Status.TOO_COSTLY)
        if self.verdict and self.verdict.status == Status.BUDGET_SPENT and not self.is_stuck:
            raise self.verdict
        for check in self._first_level, self._deep_levels, self._slope, self._tails, self._fresh_draws, self._halves:
            if state := check():
                return state
        if self.verdict:
            raise self.verdict
        return self._next_stage()

    def _trouble(self) -> Stop | None:
        """Why the answer can have no error bars, unless a larger pilot does better."""
        answer, found, by_differences = self.answer, self.answer.found, self.state.spacing.any()
        is_noisy = answer.jacobian_error > USABLE
        if self.goal.has_root and not self.solved and not is_zero(self.goal, found.at):
            # With no slope to go by, a pilot must itself be clear of zero, and autodiff must have missed nothing.
            points = (2 * CLEAR) ** 2 * answer.sampling[0] * answer.pool.count[0] * self.draws.points[0]
            is_stall = by_differences and not found.step.force.any()  # which draws that jump can cause anywhere
            is_blind = answer.jacobian_error == math.inf and not by_differences
            if is_blind or (self.state.pilot < points and (is_stall or is_noisy)):
                return Stop(Status.NO_ROOT, note=FLAT)
            # A pilot whose slope is noise may have turned away from a root that f has.
            noise = answer.jacobian_error**2 * self.state.slope.count[0] * self.draws.points[0] / self.state.pilot
            return Stop(Status.NO_ROOT, note=_VALLEY * is_noisy) if is_stall or noise > USABLE**2 else None
        if is_noisy or not self.solved:
            return Stop(Status.SINGULAR, note=FLAT if is_noisy else _BENT)
        return Stop(Status.SINGULAR) if self.goal.is_saddle(found.jacobian, found.step) else None

    def _verdict(self) -> Stop | None:
        """How the search ends, if it should not draw on."""
        draws, answer, plan, tol = self.draws, self.answer, self.plan, self.goal.tol
        is_spent = self.allowed < min(plan.price or math.inf, 0.05 * draws.cost(answer.pool.count))
        floats, settings = rounding(self.goal, answer), self.search.settings
        if self.solved and not tol.any():  # the budget is to be used up, unless the answer is exact
            is_done = is_spent or (plan.has_enough and (answer.squared_error <= (2 * floats) ** 2).all())
            status = Status.OK if self.rare_events.have_shown(answer) else Status.BUDGET_SPENT
            return Stop(status) if is_done else None
        if plan.has_enough and self.solved and (answer.squared_error <= plan.target).all():
            return Stop(Status.PRECISION if (floats > 2 * tol).any() else Status.OK)
        if plan.has_enough and not self.solved and CLEAR * answer.sampling[0] ** 0.5 + 3 * answer.bias[0] ** 0.5 < 1:
            return Stop(Status.NO_ROOT, note=_VALLEY * any(draws.point(answer.found.step.y) != answer.x))
        is_biased = ((answer.bias > plan.target / 2) & (answer.sampling < answer.bias)).any()
        if is_biased and plan.price == math.inf and self.top == len(draws.costs):
            return Stop(Status.TOP_LEVEL, len(draws.whole.costs))
        is_dear = settings.budget == math.inf and plan.price > draws.left and not answer.errors.is_stalled
        is_far = plan.least_price > 4 * draws.budget and self.goal.is_linear_within(answer.squared_error)
        is_sure = is_dear and (is_far or draws.spent > draws.budget / 1000)
        return Stop(Status.BUDGET_SPENT if is_spent else Status.TOO_COSTLY) if is_spent or is_sure else None

    def _restart(self, top: int, first: int = 1) -> State:
        """A point that rests on poor levels is no better a start than the user's."""
        x = self.state.x if self.solved and not self.trouble else self.state.start
        return self.search.restart(replace(self.state, x=x), top, first)

    def _first_level(self) -> State | None:
        if not self.solved and self.top > len(self.state.slope.count):  # the deeper levels may have a root elsewhere
            return self.search.restart(self.state, self.top)
        if self.verdict and self.verdict.status == Status.NO_ROOT:  # the bias may be larger where a root is
            top = levels.deepest(self.draws, self.top, _BROAD, levels.HORIZON[1])
            if top > len(self.state.slope.count):
                return self._restart(top)
        is_early = self.trouble or not self.solved or self.plan.price > 3 * self.draws.cost(self.answer.pool.count)
        first = levels.cheapest_start(self.goal, self.answer, self.plan) if is_early else 1
        return self._restart(self.top, first) if first > 1 else None

    def _deep_levels(self) -> State | None:
        count = self.state.slope.count
        if (last := slope_levels(self.goal, self.answer, self.plan, len(count))) > len(count):
            count = count[0] * self.answer.proportions(self.draws)[:last]
            return self.search.with_slope(self.state, REPLICATES * np.ceil(count / REPLICATES))
        if not (self.is_due or self.is_stuck):
            return None
        look = levels.look_deeper(self.goal, self.answer, self.plan.target, self.search.settings.refinement)
        is_far_enough = self.plan.least_price > self.draws.left or self.top > _LONG
        is_hopeless = self.is_stuck and look.size_persists and is_far_enough
        is_last = self.plan.price > self.draws.left and (self.top > 3 or (self.verdict and not self.trouble))
        if (look.mean_persists and self.top > _LONG) or (is_last and (look.mean_persists or is_hopeless)):
            raise Stop(Status.LEVELS_DIVERGE)
        if look.wanted:
            return self._restart(look.wanted)
        may_rise = self.verdict and self.verdict.status == Status.OK and self.top < min(len(self.draws.costs), _LONG)
        if may_rise and levels.are_rising(self.goal, self.answer, self.plan.target):
            return self._restart(self.top + 2)
        return None

    def _slope(self) -> State | None:
        error, count = self.answer.jacobian_error, GROWTH * self.state.slope.count
        if self.solved and USABLE < error < 1 and count[0] < self.answer.pool.count[0]:
            return self.search.with_slope(self.state, count)
        is_far = (self.answer.transport > np.maximum(CLEAR**2 * self.answer.sampling, self.plan.target)).any()
        if not self.trouble and is_far and len(self.state.batches) > 1:  # the pool was drawn too far away to be of use
            return self.search.retry(self.state, Setback.STRAYED, Stop(Status.SINGULAR, note=_BENT), self.top)
        if not self.trouble:
            return None
        state, top = replace(self.state, x=self.state.slope.x), self.top + self.answer.errors.is_stalled
        may_have_run = self.goal.on_theta and (self.solved or not self.goal.has_root)  # if its pilot lacks some event
        differences = error == math.inf and (not may_have_run or self._is_blind())
        if may_have_run and not (self.goal.has_root and (differences or state.spacing.any())):
            state = replace(state, x=state.start, scale=self.search.first_scale(state.start))
        return self.search.retry(state, Setback.UNLOCATED, self.trouble, top, differences)

    def _is_blind(self) -> bool:
        """Whether differences show a slope where autodiff has none at all, and more of one than underflow would."""
        state, draws = self.state, self.draws
        if state.spacing.any() or not self.goal.dense:
            return True
        spacing, slopes = self.search.by_differences(state).spacing, self.search.jacobian(state)
        changes = np.abs(replace(slopes, spacing=spacing).dense().matrix) * spacing
        at_first = draws.table(state.start, 1, slopes.count[0]).std(axis=0)
        noise = draws.eps**0.5 * self.answer.found.at.spread + draws.eps * at_first
        return bool((changes > noise[:, None])[slopes.matrix == 0].any())

    def _tails(self) -> State | None:
        if not self.plan.has_enough:
            return None
        level, index = tails.heaviest(self.goal, self.answer, self.state.doubted)
        if index >= tails.HEAVY:
            self.state = replace(self.state, doubted=0)
            return None
        stop = Stop(Status.HEAVY_TAILS, self.draws.first + level - 1, f"Their tail index is about {index:.1f}.")
        more = self.answer.pool.count * np.where(np.arange(self.top) == level - 1, GROWTH, 1)
        if self.draws.cost(more) > self.allowed:
            raise stop
        self.state = replace(self.search.setback(self.state, Setback.HEAVY, stop), doubted=stop.level)
        self.allowed = self.draws.cost(more)
        self.plan = Plan.of(self.goal, self.search.settings, self.state, self.answer, more)
        return self._next_stage()

    def _fresh_draws(self) -> State | None:
        if not (self.is_due and self.solved and self.goal.moves):
            return None
        search, state, answer = self.search, self.state, self.answer
        test = Verification(self.goal, state, answer)
        stop = Stop(Status.SINGULAR, note=JUMPS if state.spacing.any() else _BENT)
        if test.is_flat():
            return search.retry(state, Setback.REFUTED, Stop(Status.SINGULAR, note=_PLATEAU), self.top)
        if test.is_too_wide():
            state = search.setback(state, Setback.REFUTED, stop) if self.verdict else state
            return search.with_slope(replace(state, spacing=state.spacing / 3), 3 * state.slope.count)
        room = np.maximum(answer.transport, self.plan.target - answer.squared_error) + answer.sampling / 4
        if test.misses(room) or math.isnan(widening := test.widening()):
            return search.retry(state, Setback.REFUTED, stop, self.top, self.top == len(state.slope.count))
        if widening > 1:
            search.answer = self.answer = answer.widened(widening)
            self.plan = Plan.of(self.goal, search.settings, state, self.answer)
            self.verdict = self._verdict()
            self._quote()
            self.state = search.setback(state, Setback.REFUTED, stop) if widening > 1.5 and not self.verdict else state
        return None

    def _tests_consistency(self) -> bool:
        testable = (self.draws.source.testable(level).any() for level in range(2, self.top + 1))
        return self.search.settings.tests_consistency and any(testable)

    def _halves(self) -> None:
        """End the search if a coarse half does not have the mean of the fine half before it."""
        if not (self.is_due and self._tests_consistency()):
            return
        gap = consistency.Consistency(self.goal, self.answer).confirmed_gap(self.plan.target)
        if gap is not None:
            where = f" in output {gap.output}" if self.draws.size > 1 else ""
            note = f"The levels' sum misses the fine half there by {gap.size:.3g} +- {gap.stderr:.1g}{where}."
            raise Stop(Status.LEVELS_INCONSISTENT, self.draws.first + gap.level - 1, note)

    def _next_stage(self) -> State:
        draws, goal, state, answer, plan = self.draws, self.goal, self.state, self.answer, self.plan
        allowed = min(self.allowed, draws.left) / (1 + 2 * goal.jacobian_share * goal.moves)
        self.search.expected = draws.spent + min(plan.price, allowed)
        new = plan.next_counts(answer, self.search.settings.refinement, allowed)
        count, spacing = next_slope(goal, state, answer, plan, new)
        if count is not state.slope.count or draws.cost(new) > draws.cost(answer.pool.count) / 2:
            state = self.search.with_slope(replace(state, spacing=spacing), count)
        stage = Stage(state.x, new, draws.fresh(), gain_for(goal, answer.found.at, answer.found.step))
        return replace(state, ratio=plan.forecast.ratio, stage=stage)
