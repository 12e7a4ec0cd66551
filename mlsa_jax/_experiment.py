"""`python -m mlsa_jax paper`: the experiment of the paper's Section 5, with its table and its figure.

Each method is run many times for its RMSE at every step, a few times at several lengths for its speed, and once for
longer, to show a single path. Slopes fitted on logarithmic axes are then set beside those of the theory.
"""

import pathlib
import time
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

import mlsa_jax as mlsa

from ._paper import START, VOLATILITY, paper_methods

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In theory the error falls as n**-2 and the cost grows as n**4.
_ERROR_EXPONENT = -2
_COST_EXPONENT = 4

# The step from which slopes are fitted, in a run that is long enough. Before it the start still shows.
_FIRST_FITTED = 20

# The figure's lines of the theory start at this step, and lie this many times above the last RMSE, to stay clear of it.
_FIRST_GUIDED = 5
_GUIDE_OFFSET = 1.6

# The fewest steps that leave those lines a length.
FEWEST_STEPS = _FIRST_GUIDED + 1

# A method is timed at so many evenly spaced lengths, by the mean of so many runs.
_TIMED_LENGTHS = 5
_TIMED_RUNS = 3

# The keys that are split off besides those of the replications. They are more than the other runs need.
_SPARE_KEYS = 100


class Sizes(NamedTuple):
    """How much is run of each method."""

    replications: int
    steps: int  # of each replication
    path_steps: int  # of the one long run

    @property
    def timed_steps(self) -> list[int]:
        """The lengths of the runs that are timed."""
        return sorted({max(1, self.steps * i // _TIMED_LENGTHS) for i in range(1, _TIMED_LENGTHS + 1)})


class _Measurements(NamedTuple):
    """What the runs of one method gave. Each array has an entry for each step."""

    path_errors: np.ndarray  # of the one long run
    rmse: np.ndarray
    cost: np.ndarray
    seconds: dict[int, float]  # by the length of the run


def report(problem: mlsa.Problem, sizes: Sizes, seed: int, figure_path: pathlib.Path) -> None:
    """Run both methods on the paper's problem, print the table, and save the figure."""
    methods = paper_methods()
    keys = jax.random.split(jax.random.key(seed), len(methods))
    total = len(methods) * _cost_of_runs(problem, methods["Robbins-Monro"], sizes)  # both have the same plan
    with tqdm(total=total, desc="Section 5", unit=" steps", unit_scale=True, leave=False, disable=None) as bar:
        results = {
            name: _measure(problem, method, sizes, key, bar)
            for (name, method), key in zip(methods.items(), keys, strict=True)
        }
    _print_table(results, sizes)
    _save_figure(results, figure_path)
    print(f"The figure is in {figure_path}")


def _cost_of_runs(problem: mlsa.Problem, method: mlsa.RobbinsMonro | mlsa.PolyakRuppert, sizes: Sizes) -> float:
    """Return the planned cost of all the runs of one method, for the progress bar."""

    def cost(steps: int) -> float:
        """Return the planned cost of one run."""
        return mlsa.plan(problem, method, steps).cost

    timed = _TIMED_RUNS * sum(map(cost, sizes.timed_steps))
    return sizes.replications * cost(sizes.steps) + cost(sizes.path_steps) + timed


def _measure(
    problem: mlsa.Problem, method: mlsa.RobbinsMonro | mlsa.PolyakRuppert, sizes: Sizes, key: jax.Array, bar: tqdm
) -> _Measurements:
    """Make all the runs of one method, each with a key of its own."""
    keys = iter(jax.random.split(key, sizes.replications + _SPARE_KEYS))

    def run(steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the error and the cost after each step of a new run."""
        solution = mlsa.solve(problem, START, method, steps=steps, key=next(keys), history=True)
        bar.update(float(solution.cost))
        assert solution.history is not None
        return np.asarray(solution.history.theta, float) - VOLATILITY, solution.history.cost

    errors, costs = zip(*(run(sizes.steps) for _ in range(sizes.replications)), strict=True)
    rmse = np.sqrt(np.mean(np.square(errors), axis=0))
    seconds = {}
    for steps in sizes.timed_steps:
        started = time.perf_counter()
        for _ in range(_TIMED_RUNS):
            run(steps)
        seconds[steps] = (time.perf_counter() - started) / _TIMED_RUNS
    path_errors, _ = run(sizes.path_steps)
    return _Measurements(path_errors, rmse, costs[0], seconds)


def _exponent(x: np.ndarray, y: np.ndarray) -> float:
    """Return the slope of log y against log x, from the step `_FIRST_FITTED` on, or over a short run's later half."""
    first = min(_FIRST_FITTED, len(x) // 2) - 1
    slope, _ = np.polyfit(np.log(x[first:]), np.log(y[first:]), 1)
    return float(slope)


def _print_table(results: dict[str, _Measurements], sizes: Sizes) -> None:
    """Print each method's final RMSE and cost, its fitted exponents and its long run's error, and then the theory."""
    print(f"Section 5 of the paper: {sizes.replications} replications to n = {sizes.steps}, on {jax.default_backend()}")
    last_heading = f"error at {sizes.path_steps}"
    print(f"{'':16}{'RMSE':>10}{'cost':>12}{'RMSE ~ n':>10}{'cost ~ n':>10}{'cost ~ RMSE':>13}{last_heading:>14}")
    n = np.arange(1, sizes.steps + 1)
    for name, (path_errors, rmse, cost, _) in results.items():
        exponents = f"{_exponent(n, rmse):10.2f}{_exponent(n, cost):10.2f}{1 / _exponent(cost, rmse):13.2f}"
        print(f"{name:16}{rmse[-1]:10.2e}{cost[-1]:12,.0f}{exponents}{abs(path_errors[-1]):14.1e}")
    print(f"{'theory':38}{_ERROR_EXPONENT:10.2f}{_COST_EXPONENT:10.2f}{_COST_EXPONENT / _ERROR_EXPONENT:13.2f}")


def _save_figure(results: dict[str, _Measurements], path: pathlib.Path) -> None:
    """Save four panels: one run's error, the RMSE against the step and against the cost, and the time."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7.5), layout="constrained")
    (one_run, by_step), (by_cost, timing) = figure.subplots(2, 2)
    for name, result in results.items():
        one_run.loglog(_step_numbers(result.path_errors), np.abs(result.path_errors), linewidth=0.9, label=name)
        by_step.loglog(_step_numbers(result.rmse), result.rmse, label=name)
        by_cost.loglog(result.cost, result.rmse, label=name)
        timing.plot(list(result.seconds), list(result.seconds.values()), "o-", label=name)

    *_, last = results.values()
    steps = len(last.rmse)
    height = _GUIDE_OFFSET * last.rmse[-1]
    _draw_theory(one_run, [_FIRST_GUIDED, len(last.path_errors)], through=(steps, height), slope=_ERROR_EXPONENT)
    _draw_theory(by_step, [_FIRST_GUIDED, steps], through=(steps, height), slope=_ERROR_EXPONENT)
    cost_ends = [last.cost[_FIRST_GUIDED - 1], last.cost[-1]]
    _draw_theory(by_cost, cost_ends, through=(last.cost[-1], height), slope=_ERROR_EXPONENT / _COST_EXPONENT)

    one_run.set(xlabel="step n", ylabel="error", title="One run")
    by_step.set(xlabel="step n", ylabel="RMSE", title="Replications")
    by_cost.set(xlabel="cost", ylabel="RMSE", title="Error against cost")
    timing.set(xlabel="step n", ylabel="seconds", title="Mean time, once compiled")
    for ax in figure.axes:
        ax.legend()
    figure.savefig(path, dpi=100)


def _step_numbers(by_step: np.ndarray) -> np.ndarray:
    """Return 1, 2, ... for the entries of an array."""
    return np.arange(1, len(by_step) + 1)


def _draw_theory(ax: "Axes", ends: list[float], *, through: tuple[float, float], slope: float) -> None:
    """Draw a power law between two values of x, as a dashed line through a point."""
    x = np.array(ends)
    y = through[1] * (x / through[0]) ** slope
    ax.loglog(x, y, color="black", linestyle="--", linewidth=0.8, label=f"slope {slope}")
