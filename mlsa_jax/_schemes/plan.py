"""The plan: how many draws of each level every step takes. The host works it out, and simulates nothing."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._jax.trees import Array, PyTree, namespace, widened
from .._problem import checks
from .._problem.problem import Problem, check_problem, deepest_level, level_costs, level_points
from .._problem.protocol import traits_of
from .._sampling.buckets import FEW, USUAL
from .methods import Measured, check_method
from .schedules import evaluate

MAX_STEPS = 10**8
MAX_DRAWS = 1e15  # of one level in a whole run: counts stay exact in float64
MAX_COST = 1e17  # in draws of level 1
_TABLE = 1 << 27  # entries of `Plan.counts`
_BLOCK = 1 << 16


class Rates(NamedTuple):
    refinement: float
    alpha: float
    beta: float
    max_level: int | None
    blocks: tuple[int, ...] = ()  # the sampler's `points`


def rates_of(problem: Problem) -> Rates:
    blocks = traits_of(problem.sampler).points
    if problem.alpha is not None and problem.beta is not None:
        return Rates(float(problem.refinement), problem.alpha, problem.beta, problem.max_level, blocks)
    if problem.max_level == 1 and problem.beta is None:
        return Rates(1.0, 1.0, 1.0, 1, blocks)  # no rate applies, and a step takes (noise_bound / noise)**2 draws
    if problem.max_level == 1 and problem.beta is not None:
        return Rates(float(problem.refinement), 1.0, problem.beta, 1, blocks)
    missing = " and ".join(name for name in ("alpha", "beta") if getattr(problem, name) is None)
    raise ValueError(
        f"The paper's schemes need {missing}. Give Problem(..., alpha=, beta=), which diagnose can measure, "
        "or call solve with tol= and no method."
    )


def _ceil(value: Array, eps: float) -> Array:
    """The ceiling, where a value that is whole but for rounding counts as whole."""
    xp = namespace(value)
    nearest = xp.round(value)
    return xp.where(xp.abs(value - nearest) <= eps * xp.maximum(xp.abs(value), 1), nearest, xp.ceil(value))


def depth(rates: Rates, bias_ratio: Array, eps: float) -> Array:
    """m_n, from bias_bound / bias(n)."""
    xp = namespace(bias_ratio)
    if rates.max_level == 1:
        return xp.ones_like(bias_ratio)
    m = xp.maximum(1, _ceil(xp.log(bias_ratio) / (rates.alpha * math.log(rates.refinement)), eps))
    return m if rates.max_level is None else xp.minimum(m, rates.max_level)


def level_counts(rates: Rates, noise_ratio: Array, m: Array, top: int, eps: float) -> Array:
    """N_{n,1} ... N_{n,top} on a new last axis, from noise_bound / noise(n) and m_n.

    Where a draw is a block, the paper's count is one of points, and is rounded up to whole blocks.
    """
    xp = namespace(noise_ratio, m)
    refinement, beta = rates.refinement, rates.beta
    noise_ratio, m = noise_ratio[..., None], m[..., None]
    k = xp.arange(1, top + 1, dtype=m.dtype).reshape((1,) * (m.ndim - 1) + (top,))
    kappa = noise_ratio**2 * (m if beta == 0.5 else refinement ** (m * max(0.0, 0.5 - beta)))
    if rates.blocks:
        kappa = kappa / level_points(rates.blocks, top).astype(m.dtype).reshape(k.shape)
    return xp.where(k <= m, xp.maximum(1, _ceil(kappa * refinement ** (-k * (beta + 0.5)), eps)), 0)


def rounding(*arrays: Array) -> float:
    """How far rounding may have moved a count, given the schedule values that it came from."""
    return 2e-14 if all(array.dtype == np.float64 for array in arrays) else 6e-7


class Planner:
    """Counts for any steps n. Bounds that depend on theta are taken at the given point."""

    def __init__(self, problem: Problem, method: Any, theta: PyTree = None) -> None:
        check_method(method)
        self.problem, self.method = problem, method
        self.rates = None if isinstance(method, Measured) else rates_of(problem)
        self.first = method.first if isinstance(method, Measured) else 1
        bounds = {name: getattr(problem, name) for name in ("noise_bound", "bias_bound")}
        self.adaptive = self.rates is not None and any(map(callable, bounds.values()))
        self.bounds = [
            (1.0 if theta is None else checks.positive(bound(theta), f"{name}(theta)")) if callable(bound) else bound
            for name, bound in bounds.items()
        ]

    def targets(self, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """noise(n) and bias(n)."""
        return evaluate(self.method.noise, n, "noise"), evaluate(self.method.bias, n, "bias")

    def counts(self, n: np.ndarray) -> np.ndarray:
        """N_{n,k}, as floats, with a column for each level that these steps use."""
        if self.rates is None:
            return np.ceil(np.outer(self.method.effort(n.astype(np.float64)), self.method.draws))
        noise, bias = self.targets(n)
        eps = rounding(noise, bias)
        with np.errstate(over="ignore", invalid="ignore"):
            m = depth(self.rates, self.bounds[1] / bias.astype(np.float64), eps)
            deepest = deepest_level(self.problem)
            if m.max() > deepest:
                cost = np.float64(self.rates.refinement) ** m.max()
                raise ValueError(
                    f"Step {n[m.argmax()]} needs level {m.max():g}, of which one draw would cost about {cost:.3g}. "
                    f"The limit is level {deepest}. Take fewer steps, or let the bias schedule fall more slowly."
                )
            return level_counts(self.rates, self.bounds[0] / noise.astype(np.float64), m, int(m.max()), eps)

    def blocks(self, steps: int) -> Iterator[np.ndarray]:
        start, size = 0, 64  # small at first, for a budget that ends the run long before the plan gets out of hand
        while start < steps:
            yield self.counts(np.arange(start + 1, min(start + size, steps) + 1))
            start, size = start + size, min(start + size, _BLOCK)

    def survey(self, steps: int, budget: float = math.inf) -> "Survey":
        """Check every step, or those that the budget allows. A plan past the limits is refused."""
        if budget == math.inf and steps > _BLOCK:  # a quick look first
            n = np.unique(np.geomspace(1, steps, 2000).round())
            rough = np.gradient(n) @ self.counts(n)
            self._refuse_excess(steps, rough, slack=2.0)
        done, draws = 0, np.zeros(0)
        for counts in self.blocks(min(steps, MAX_STEPS)):
            spent = self.cost(draws) + np.cumsum(counts @ self.costs(counts.shape[1]))
            affordable = int(np.searchsorted(spent, budget, side="right")) if budget < math.inf else len(counts)
            new = np.trim_zeros(counts[:affordable].sum(axis=0), "b")
            top = max(len(draws), len(new))
            done, draws = done + affordable, widened(draws, top) + widened(new, top)
            if affordable < len(counts):
                break
        self._refuse_excess(done, draws)
        return Survey(done, max(len(draws), 1), self.cost(draws))

    def cost(self, draws: np.ndarray) -> float:
        return float(draws @ self.costs(len(draws)))

    def costs(self, top: int) -> np.ndarray:
        return level_costs(self.problem, top + self.first - 1)[self.first - 1 :]

    def _refuse_excess(self, steps: int, draws: np.ndarray, slack: float = 1.0) -> None:
        cost, most = self.cost(draws), draws.max(initial=0)
        if not (steps <= MAX_STEPS and most <= slack * MAX_DRAWS and cost <= slack * MAX_COST * self.problem.cost(1)):
            raise ValueError(
                f"The plan would cost about {cost:.3g}, in {steps:,} steps with {most:.3g} draws of one level. The "
                f"limits are {MAX_STEPS:.0e} steps, {MAX_DRAWS:.0e} draws of a level and a cost of {MAX_COST:.0e} "
                "draws of level 1. Take fewer steps, or let the noise and bias schedules fall more slowly."
            )

    def typical_draws(self) -> float:
        """The size of a step, for the choice of buckets. No number of steps changes it, so nor does resuming."""
        if self.rates is None:
            return USUAL
        try:
            early, late = (self.bounds[0] / evaluate(self.method.noise, np.array([100, 1000]), "noise")) ** 2
        except (ValueError, LookupError):  # a schedule from a short table
            return USUAL
        return FEW if late <= min(USUAL, 12 * early) else USUAL


class Survey(NamedTuple):
    steps: int
    top: int
    cost: float


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """`counts[n - 1, k - 1]` is the number of draws of level k in step n, and `cost` is the cost of them all."""

    counts: np.ndarray
    cost: float


def plan(problem: Problem, method: Any, steps: int, *, theta: PyTree = None) -> Plan:
    """The draws that `solve(problem, theta0, method, steps=steps)` will take.

    Where the problem's bounds depend on theta, so do the draws, and this is the plan of a run that stays at `theta`.

    >>> problem = Problem(lambda theta, key, level: 0.0, refinement=4, alpha=1, beta=1)
    >>> plan(problem, RobbinsMonro(power(1, -1), power(1, -1.5), power(1, -2)), 8).counts[-1]
    array([64,  8,  1])
    """
    check_problem(problem)
    planner = Planner(problem, method, theta)
    if planner.adaptive and theta is None:
        raise ValueError("This problem's bounds depend on theta, and so does its plan. Give plan(..., theta=).")
    survey = planner.survey(checks.whole(steps, "steps"))
    if survey.steps * survey.top > _TABLE:
        raise ValueError(f"The plan costs {survey.cost:.3g}, and is too long to list. solve can run it all the same.")
    counts = np.concatenate([widened(block, survey.top) for block in planner.blocks(survey.steps)])
    return Plan(counts.astype(np.int64), survey.cost)
