"""What an answer amounts to. The search still tests a verdict on fresh draws before it gives it."""

import math

import numpy as np

from .._problem.status import Status
from .answer import Answer
from .draws import Stop
from .goals import CLEAR, Goal
from .planning import Plan, rounding
from .state import Settings, State
from .trust_region import USABLE, is_zero

FLAT = "The slope of f along some parameter, or some combination of them, cannot be told from 0 or is not finite."
BENT = "f is far from linear within the error bars, as it is at a multiple root or a jump. A looser tol may be reached."
_VALLEY = "f comes nearest to zero here, and is clearly not zero."


def trouble(goal: Goal, state: State, answer: Answer) -> Stop | None:
    """Why the answer can have no error bars, unless a larger pilot does better."""
    found = answer.found
    if goal.has_root and not found.solved and not is_zero(goal, found.at):
        # With no slope to go by, a pilot must itself be clear of zero, and autodiff must have missed nothing.
        is_small = (2 * CLEAR) ** 2 * answer.sampling[0] * answer.pool.count[0] * goal.draws.points[0] > state.pilot
        is_blind = answer.jacobian_error == math.inf and not state.spacing.any()
        is_stall = state.spacing.any() and not found.step.force.any()  # which draws that jump can cause anywhere
        if is_blind or (is_small and (is_stall or answer.jacobian_error > USABLE)):
            return Stop(Status.SINGULAR, note=FLAT)
        return Stop(Status.NO_ROOT) if is_stall else None
    if answer.jacobian_error > USABLE:
        return Stop(Status.SINGULAR, note=FLAT)
    if not found.solved:
        return Stop(Status.SINGULAR, note=BENT)
    return Stop(Status.SINGULAR) if goal.is_saddle(found.jacobian, found.step) else None


def verdict(goal: Goal, settings: Settings, answer: Answer, plan: Plan, allowed: float) -> Stop | None:
    """How the search ends, if it should not draw on with the cost that is `allowed`."""
    draws, solved = goal.draws, answer.found.solved
    if plan.has_enough and not solved and (CLEAR * np.sqrt(answer.sampling) + 3 * np.sqrt(answer.bias) < 1).all():
        return Stop(Status.NO_ROOT, note=_VALLEY * (answer.jacobian_error > USABLE))
    if plan.has_enough and solved and goal.tol.any() and (answer.squared_error <= plan.target).all():
        return Stop(Status.PRECISION if (rounding(goal, answer) > 2 * goal.tol).any() else Status.OK)
    has_no_tol, is_exact = (
        solved and not goal.tol.any(),
        (answer.squared_error <= 4 * rounding(goal, answer) ** 2).all(),
    )
    is_spent = allowed < min(plan.price or math.inf, 0.05 * draws.cost(answer.pool.count))
    if has_no_tol and (is_spent or (is_exact and plan.has_enough)):
        return Stop(Status.OK if plan.has_enough or settings.rarest is None else Status.BUDGET_SPENT)
    if is_spent or has_no_tol:
        return Stop(Status.BUDGET_SPENT) if is_spent else None
    is_biased = ((answer.bias > plan.target / 2) & (answer.sampling < answer.bias)).any()
    if is_biased and plan.price == math.inf and len(answer.pool.count) == len(draws.costs):
        return Stop(Status.TOP_LEVEL, len(draws.whole.costs))
    if settings.budget == math.inf and plan.price > draws.left and not answer.errors.is_stalled:
        if plan.least_price > 4 * draws.budget or draws.spent > 1e-3 * draws.budget:
            return Stop(Status.BUDGET_SPENT)
    return None
