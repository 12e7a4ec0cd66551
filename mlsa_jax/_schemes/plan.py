"""The plan: how many draws of each level every step takes. The host works it out, and simulates nothing.

In the paper's notation, step n is to have a standard deviation of the order of sigma_n = noise(n), and a bias of at
most epsilon_n = bias(n). The problem states the rates M, alpha and beta, and the bounds Gamma_1 = noise_bound and
Gamma_2 = bias_bound. From these, `depth` gives the number of levels m_n, and `kappa` and `level_counts` give the draws
N_{n,k}. Those three serve NumPy and JAX alike, since bounds that depend on theta give their counts inside the scan.

`Planner` applies them to a problem and a method, adds up the cost, and refuses a plan that could never run.
"""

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

MAX_STEPS = 10**8  # the host checks every step's schedules before a run
MAX_DRAWS = 1e15  # of one level in a whole run: counts stay exact in float64
MAX_COST = 1e17  # in draws of level 1
_MOST_ENTRIES = 1 << 27  # of `Plan.counts`, which then takes a gibibyte

# The relative error that rounding may leave in a count, after the schedules' own powers and those of the formulas.
_ROUNDING_IN_FLOAT64 = 2e-14  # about 90 times the machine epsilon
_ROUNDING_IN_FLOAT32 = 6e-7  # about 5 times

_FIRST_BLOCK = 64  # steps. Few, for a budget that ends the run long before the plan gets out of hand
_LARGEST_BLOCK = 1 << 16  # steps whose counts are held at once
_QUADRATURE_STEPS = 2000  # at which a long plan is looked at first, so that a hopeless one is refused quickly
_QUADRATURE_SLACK = 2.0  # times the limits, that this rough sum must exceed for a refusal

_UNKNOWN_BOUND = 1.0  # stands for a bound that depends on a theta whose value the host cannot see

# A run has few draws in a step if, between these steps, they stay below `USUAL` and grow no faster than about n.
_EARLY_STEP = 100
_LATE_STEP = 1000
_SLOW_GROWTH = 12


class Rates(NamedTuple):
    """What the paper's formulas need to know of a problem's levels."""

    refinement: float  # M
    alpha: float
    beta: float
    max_level: int | None
    blocks: tuple[int, ...] = ()  # the sampler's `points`: for the first levels, how many one draw averages


def rates_of(problem: Problem) -> Rates:
    """Return a problem's rates, or raise an error if it lacks one. A single level needs none."""
    blocks = traits_of(problem.sampler).points
    refinement = float(problem.refinement)
    if problem.alpha is not None and problem.beta is not None:
        return Rates(refinement, problem.alpha, problem.beta, problem.max_level, blocks)
    if problem.max_level != 1:
        missing = " and ".join(name for name in ("alpha", "beta") if getattr(problem, name) is None)
        raise ValueError(
            f"The paper's schemes need {missing}. Give Problem(..., alpha=, beta=), which diagnose can measure, "
            "or call solve with tol= and no method."
        )
    if problem.beta is None:  # with M = 1 no rate applies, and a step takes (noise_bound / noise)**2 draws
        return Rates(refinement=1.0, alpha=1.0, beta=1.0, max_level=1, blocks=blocks)
    return Rates(refinement, alpha=1.0, beta=problem.beta, max_level=1, blocks=blocks)


def depth(rates: Rates, bias_ratio: Array, eps: float) -> Array:
    """Return the number of levels as a float, from `bias_ratio` = Gamma_2 / epsilon_n, but at most `max_level`:

    m_n = max(1, ceil(log_M(Gamma_2 / epsilon_n) / alpha))
    """
    xp = namespace(bias_ratio)
    if rates.max_level == 1:
        return xp.ones_like(bias_ratio)
    unrounded = xp.log(bias_ratio) / (rates.alpha * math.log(rates.refinement))
    m = xp.maximum(1, _ceil(unrounded, eps))
    return m if rates.max_level is None else xp.minimum(m, rates.max_level)


def kappa(rates: Rates, noise_ratio: Array, m: Array) -> Array:
    """Return the factor that all of a step's counts have, from `noise_ratio` = Gamma_1 / sigma_n and m = m_n:

    kappa_n = (Gamma_1 / sigma_n)**2 * m_n                              if beta = 1/2
    kappa_n = (Gamma_1 / sigma_n)**2 * M**(m_n * max(0, 1/2 - beta))    otherwise
    """
    if rates.beta == 0.5:
        return noise_ratio**2 * m
    return noise_ratio**2 * rates.refinement ** (m * max(0.0, 0.5 - rates.beta))


def level_counts(rates: Rates, noise_ratio: Array, m: Array, top: int, eps: float) -> Array:
    """Return the draws of the levels k = 1 ... top as floats on a new last axis, from the arguments of `kappa`:

        N_{n,k} = ceil(kappa_n * M**(-k * (beta + 1/2)))    for k <= m_n, and 0 beyond

    Where a draw is a block, the paper's count is one of points, and is rounded up to whole blocks.
    """
    xp = namespace(noise_ratio, m)
    by_level = (1,) * m.ndim + (top,)
    noise_ratio = noise_ratio[..., None]
    m = m[..., None]
    k = xp.arange(1, top + 1, dtype=m.dtype).reshape(by_level)
    factor = kappa(rates, noise_ratio, m)
    if rates.blocks:
        factor = factor / level_points(rates.blocks, top).astype(m.dtype).reshape(by_level)
    is_used = k <= m
    unrounded = factor * rates.refinement ** (-k * (rates.beta + 0.5))
    return xp.where(is_used, xp.maximum(1, _ceil(unrounded, eps)), 0)


def _ceil(value: Array, eps: float) -> Array:
    """Return the ceiling, where a value that is whole but for a relative error of `eps` counts as whole."""
    xp = namespace(value)
    nearest = xp.round(value)
    is_whole = xp.abs(value - nearest) <= eps * xp.maximum(xp.abs(value), 1)
    return xp.where(is_whole, nearest, xp.ceil(value))


def rounding(*arrays: Array) -> float:
    """Return the relative error `eps` that rounding may leave in a count, given the values that it comes from."""
    if all(array.dtype == np.float64 for array in arrays):
        return _ROUNDING_IN_FLOAT64
    return _ROUNDING_IN_FLOAT32


class Bounds(NamedTuple):
    """The problem's bounds at one theta."""

    noise: float  # Gamma_1
    bias: float  # Gamma_2


class Survey(NamedTuple):
    """The totals of a plan."""

    steps: int
    top: int  # the deepest level that any step uses
    cost: float


def _bound_at(bound: Any, theta: PyTree, name: str) -> float:
    """Return the value of a bound, which is a number or a function of theta."""
    if not callable(bound):
        return bound
    if theta is None:
        return _UNKNOWN_BOUND
    return checks.positive(bound(theta), f"{name}(theta)")


class Planner:
    """The counts of a method on a problem, for any steps n. Bounds that depend on theta are taken at the given point.

    Attributes:
        rates: The problem's, or None for a `Measured` method, whose draws a pilot has set.
        first: The problem's level whose fine half is drawn as level 1.
        adaptive: Whether a bound depends on theta, so that a run's counts may differ from these.
        bounds: The bounds' values.
    """

    def __init__(self, problem: Problem, method: Any, theta: PyTree = None) -> None:
        check_method(method)
        self.problem = problem
        self.method = method
        is_measured = isinstance(method, Measured)
        self.rates = None if is_measured else rates_of(problem)
        self.first = method.first if is_measured else 1
        self.adaptive = not is_measured and (callable(problem.noise_bound) or callable(problem.bias_bound))
        self.bounds = Bounds(
            noise=_bound_at(problem.noise_bound, theta, "noise_bound"),
            bias=_bound_at(problem.bias_bound, theta, "bias_bound"),
        )

    def targets(self, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return sigma_n and epsilon_n for the steps n."""
        return evaluate(self.method.noise, n, "noise"), evaluate(self.method.bias, n, "bias")

    def counts(self, n: np.ndarray) -> np.ndarray:
        """Return N_{n,k} as floats, with a row for each of the steps n and a column for each level that they use."""
        if self.rates is None:
            effort = self.method.effort(n.astype(np.float64))
            return np.ceil(np.outer(effort, self.method.draws))
        noise, bias = self.targets(n)
        eps = rounding(noise, bias)
        with np.errstate(over="ignore", invalid="ignore"):
            m = depth(self.rates, self.bounds.bias / bias.astype(np.float64), eps)
            self._refuse_too_deep(n, m, self.rates)
            return level_counts(self.rates, self.bounds.noise / noise.astype(np.float64), m, int(m.max()), eps)

    def blocks(self, steps: int) -> Iterator[np.ndarray]:
        """Yield the `counts` of the steps 1 ... `steps`, in blocks that double in length."""
        done = 0
        length = _FIRST_BLOCK
        while done < steps:
            stop = min(done + length, steps)
            yield self.counts(np.arange(done + 1, stop + 1))
            done = stop
            length = min(done, _LARGEST_BLOCK)

    def survey(self, steps: int, budget: float = math.inf) -> Survey:
        """Check every step, or those that the budget pays for, and return their totals. A plan too large is refused."""
        if budget == math.inf and steps > _LARGEST_BLOCK:
            self._refuse_excess(steps, self._rough_draws(steps), slack=_QUADRATURE_SLACK)
        done = 0
        draws = np.zeros(0)  # of each level, in the steps done
        for block in self.blocks(min(steps, MAX_STEPS)):
            affordable = self._affordable_steps(block, self.cost(draws), budget)
            new_draws = np.trim_zeros(block[:affordable].sum(axis=0), "b")
            top = max(len(draws), len(new_draws))
            draws = widened(draws, top) + widened(new_draws, top)
            done += affordable
            if affordable < len(block):
                break
        self._refuse_excess(done, draws)
        return Survey(done, top=max(len(draws), 1), cost=self.cost(draws))

    def _rough_draws(self, steps: int) -> np.ndarray:
        """Return each level's draws in all the steps, by a quadrature over a few of them."""
        n = np.unique(np.geomspace(1, steps, _QUADRATURE_STEPS).round())
        return np.gradient(n) @ self.counts(n)

    def _affordable_steps(self, block: np.ndarray, spent: float, budget: float) -> int:
        """Return how many of a block's steps the budget pays for, after `spent` on the steps before it."""
        if budget == math.inf:
            return len(block)
        spent_after_each = spent + np.cumsum(block @ self.costs(block.shape[1]))
        return int(np.searchsorted(spent_after_each, budget, side="right"))

    def cost(self, draws: np.ndarray) -> float:
        """Return the cost of so many draws of each level."""
        return float(draws @ self.costs(len(draws)))

    def costs(self, top: int) -> np.ndarray:
        """Return the cost of one draw of each of the run's levels 1 ... top."""
        skipped = self.first - 1
        return level_costs(self.problem, skipped + top)[skipped:]

    def _refuse_too_deep(self, n: np.ndarray, m: np.ndarray, rates: Rates) -> None:
        """Raise an error if one of the steps n, which use m levels, needs a level that cannot be drawn."""
        deepest = deepest_level(self.problem)
        if m.max() > deepest:
            cost = np.float64(rates.refinement) ** m.max()
            raise ValueError(
                f"Step {n[m.argmax()]} needs level {m.max():g}, of which one draw would cost about {cost:.3g}. "
                f"The limit is level {deepest}. Take fewer steps, or let the bias schedule fall more slowly."
            )

    def _refuse_excess(self, steps: int, draws: np.ndarray, slack: float = 1.0) -> None:
        """Raise an error if the steps pass their limit, or the draws or their cost pass `slack` times theirs."""
        cost = self.cost(draws)
        most_draws = draws.max(initial=0)
        cost_limit = slack * MAX_COST * self.problem.cost(1)
        is_within_limits = steps <= MAX_STEPS and most_draws <= slack * MAX_DRAWS and cost <= cost_limit
        if not is_within_limits:  # as a NaN is not
            raise ValueError(
                f"The plan would cost about {cost:.3g}, in {steps:,} steps with {most_draws:.3g} draws of one level. "
                f"The limits are {MAX_STEPS:.0e} steps, {MAX_DRAWS:.0e} draws of a level and a cost of {MAX_COST:.0e} "
                "draws of level 1. Take fewer steps, or let the noise and bias schedules fall more slowly."
            )

    def typical_draws(self) -> float:
        """Return the size of a step, `FEW` or `USUAL`, for the choice of buckets.

        It does not depend on the number of steps, so a run that is resumed for more of them rounds as a long one does.
        """
        if self.rates is None:
            return USUAL
        try:
            noise = evaluate(self.method.noise, np.array([_EARLY_STEP, _LATE_STEP]), "noise")
            early_draws, late_draws = (self.bounds.noise / noise) ** 2
        except (ValueError, LookupError):  # a schedule from a short table
            return USUAL
        return FEW if late_draws <= min(USUAL, _SLOW_GROWTH * early_draws) else USUAL


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """`counts[n - 1, k - 1]` is the number of draws of level k in step n, and `cost` is the cost of them all."""

    counts: np.ndarray
    cost: float


def plan(problem: Problem, method: Any, steps: int, *, theta: PyTree = None) -> Plan:
    """Return the draws that `solve(problem, theta0, method, steps=steps)` will take.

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
    if survey.steps * survey.top > _MOST_ENTRIES:
        raise ValueError(f"The plan costs {survey.cost:.3g}, and is too long to list. solve can run it all the same.")
    counts = np.concatenate([widened(block, survey.top) for block in planner.blocks(survey.steps)])
    return Plan(counts.astype(np.int64), survey.cost)
