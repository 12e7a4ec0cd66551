"""Cost, error and coverage of `levels.quasi` on the paper's problem, over many seeds.

python benchmarks/quasi.py 200 --tol 1e-5
"""

import argparse
import math
import time

import jax
import numpy as np

import mlsa_jax as mlsa

ROOT = 0.2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", type=int, nargs="?", default=100, help="the number of runs")
    parser.add_argument("--tol", type=float, nargs="+", default=[1e-5])
    parser.add_argument("--points", type=int, help="the paths in a block of level 1")
    parser.add_argument("--plain", action="store_true", help="measure plain draws, for comparison")
    parser.add_argument("--float64", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.float64)

    problem = mlsa.models.implied_volatility(0.8184034877, spot=10, strike=11, maturity=2, rate=0.01)
    if not options.plain:
        problem = mlsa.levels.quasi(problem, **({"points": options.points} if options.points else {}))
    for tol in options.tol:
        rows = []
        for seed in range(options.seeds):
            start = time.process_time()
            solution = mlsa.solve(problem, 0.1, tol=tol, key=jax.random.key(seed), progress=False)
            lower, upper = solution.interval(0.95)
            error, seconds = float(solution.theta) - ROOT, time.process_time() - start
            rows.append((error / tol, solution.cost * tol**2, lower <= ROOT <= upper, solution.ok, seconds))
        errors, costs, covered, ok, times = np.array(rows, float).T
        rmse, coverage, root_n = math.sqrt(np.mean(errors**2)), covered.mean(), math.sqrt(options.seeds)
        print(f"tol {tol:g}: {ok.sum():.0f} of {options.seeds} runs ok")
        print(f"  cost * tol**2  mean {costs.mean():.5f}, median {np.median(costs):.5f}, largest {costs.max():.5f}")
        print(f"  RMSE / tol     {rmse:.3f} +- {np.std(errors**2) / (2 * rmse * root_n):.3f}")
        print(f"  95% coverage   {coverage:.3f} +- {covered.std() / root_n:.3f}")
        print(f"  CPU seconds    first {times[0]:.1f}, median {np.median(times):.3f}", flush=True)


if __name__ == "__main__":
    main()
