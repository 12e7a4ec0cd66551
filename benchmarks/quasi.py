"""Cost, error and coverage of `levels.quasi` on the paper's problem, over many seeds.

python benchmarks/quasi.py 200 --tol 1e-5
"""

import argparse
import math
import time
from typing import NamedTuple

import jax
import numpy as np
from problems import ROOT, START, paper_problem

import mlsa_jax as mlsa


class Run(NamedTuple):
    """How one run did."""

    error: float  # over tol
    cost: float  # times tol**2
    is_covered: bool  # by the 95% interval
    ok: bool
    cpu_seconds: float


def run(problem: mlsa.Problem, tol: float, seed: int) -> Run:
    """Solve the problem with this seed's key."""
    started = time.process_time()
    solution = mlsa.solve(problem, START, tol=tol, key=jax.random.key(seed), progress=False)
    lower, upper = solution.interval(0.95)
    return Run(
        error=(float(solution.theta) - ROOT) / tol,
        cost=solution.cost * tol**2,
        is_covered=lower <= ROOT <= upper,
        ok=solution.ok,
        cpu_seconds=time.process_time() - started,
    )


def report(tol: float, runs: list[Run]) -> None:
    """Print a summary of the runs to one tolerance, with the standard errors of the RMSE and of the coverage."""
    errors, costs, covered, ok, seconds = np.array(runs, float).T
    rmse = math.sqrt(np.mean(errors**2))
    root_count = math.sqrt(len(runs))
    print(f"tol {tol:g}: {ok.sum():.0f} of {len(runs)} runs ok")
    print(f"  cost * tol**2  mean {costs.mean():.5f}, median {np.median(costs):.5f}, largest {costs.max():.5f}")
    print(f"  RMSE / tol     {rmse:.3f} +- {np.std(errors**2) / (2 * rmse * root_count):.3f}")
    print(f"  95% coverage   {covered.mean():.3f} +- {covered.std() / root_count:.3f}")
    print(f"  CPU seconds    first {seconds[0]:.1f}, median {np.median(seconds):.3f}", flush=True)


def main() -> None:
    """Print a summary for each tolerance on the command line."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", type=int, nargs="?", default=100, help="the number of runs")
    parser.add_argument("--tol", type=float, nargs="+", default=[1e-5])
    parser.add_argument("--points", type=int, help="the paths in a block of level 1")
    parser.add_argument("--plain", action="store_true", help="measure plain draws, for comparison")
    parser.add_argument("--float64", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.float64)

    if options.plain:
        problem = paper_problem()
    elif options.points:
        problem = mlsa.levels.quasi(paper_problem(), points=options.points)
    else:
        problem = mlsa.levels.quasi(paper_problem())
    for tol in options.tol:
        report(tol, [run(problem, tol, seed) for seed in range(options.seeds)])


if __name__ == "__main__":
    main()
