"""VaR and ES of the nested option from a start at (0, 0), untuned: error, coverage and warm time over seeds.

Usage: python benchmarks/nested_risk.py [seeds] [--tol 0.013]
"""

import argparse
import time
from typing import NamedTuple

import jax
import numpy as np

import mlsa_jax as mlsa


class Run(NamedTuple):
    """A solution, and the seconds that it took."""

    solution: mlsa.Solution
    wall: float
    cpu: float


def run(problem: mlsa.Problem, tol: float, seed: int) -> Run:
    """Solve the problem with this seed's key."""
    wall = time.perf_counter()
    cpu = time.process_time()
    solution = mlsa.solve(problem, {"var": 0.0, "es": 0.0}, tol=tol, key=jax.random.key(seed))
    jax.block_until_ready(solution.theta)
    return Run(solution, wall=time.perf_counter() - wall, cpu=time.process_time() - cpu)


def report_errors(solutions: list[mlsa.Solution], name: str, truth: float) -> None:
    """Print the RMSE, the mean error and the coverage of one of the two unknowns."""
    errors = np.array([float(each.theta[name]) - truth for each in solutions])
    rmse = np.sqrt(np.mean(errors**2))
    stderr = np.std(errors**2, ddof=1) / (2 * rmse * np.sqrt(len(errors)))  # of the RMSE, by the delta method
    intervals = [each.interval(0.95) for each in solutions]
    coverage = np.mean([lower[name] <= truth <= upper[name] for lower, upper in intervals])
    print(f"{name}: RMSE {rmse:.4f} +- {stderr:.4f}, mean error {errors.mean():+.4f}, 95% coverage {coverage:.1%}")


def main() -> None:
    """Print the time of a first run, and then a summary of the warm ones."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="?", default=100, help="the number of warm runs")
    parser.add_argument("--tol", type=float, default=0.013, help="the RMSE asked of both VaR and ES")
    options = parser.parse_args()
    if options.seeds < 2:
        parser.error("seeds must be at least 2")
    problem = mlsa.models.nested_option_risk()

    first = run(problem, options.tol, seed=options.seeds)  # a seed that no warm run has
    print(f"JAX {jax.__version__} on {jax.default_backend()}, tol {options.tol}")
    print(f"first run, with compiling: {first.wall:.1f} s, {first.cpu:.1f} CPU-s")

    runs = [run(problem, options.tol, seed) for seed in range(options.seeds)]
    solutions = [each.solution for each in runs]
    walls = [each.wall for each in runs]
    cpus = [each.cpu for each in runs]
    print(f"{sum(bool(each.ok) for each in solutions)} of {options.seeds} warm runs ok")
    print(f"time: median {np.median(walls):.3f} s, longest {max(walls):.3f} s, median {np.median(cpus):.3f} CPU-s")
    print(f"cost: median {np.median([each.cost for each in solutions]):.3g} inner samples")
    for name, truth in mlsa.models.nested_option_risk_exact().items():
        report_errors(solutions, name, truth)


if __name__ == "__main__":
    main()
