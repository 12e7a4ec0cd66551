"""VaR and ES of the nested option from a start at (0, 0), untuned: error, coverage and warm time over seeds.

Usage: python benchmarks/nested_risk.py [seeds] [--tol 0.013]
"""

import argparse
import time

import jax
import numpy as np

import mlsa_jax as mlsa


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="?", default=100, help="the number of warm runs")
    parser.add_argument("--tol", type=float, default=0.013, help="the RMSE asked of both VaR and ES")
    options = parser.parse_args()
    if options.seeds < 2:
        parser.error("seeds must be at least 2")
    problem, exact = mlsa.models.nested_option_risk(), mlsa.models.nested_option_risk_exact()

    def run(seed: int) -> tuple[mlsa.Solution, float, float]:
        wall, cpu = time.perf_counter(), time.process_time()
        solution = mlsa.solve(problem, {"var": 0.0, "es": 0.0}, tol=options.tol, key=jax.random.key(seed))
        jax.block_until_ready(solution.theta)
        return solution, time.perf_counter() - wall, time.process_time() - cpu

    _, wall, cpu = run(options.seeds)
    print(f"JAX {jax.__version__} on {jax.default_backend()}, tol {options.tol}")
    print(f"first run, with compiling: {wall:.1f} s, {cpu:.1f} CPU-s")
    solutions, walls, cpus = zip(*map(run, range(options.seeds)), strict=True)
    print(f"{sum(bool(each.ok) for each in solutions)} of {options.seeds} warm runs ok")
    print(f"time: median {np.median(walls):.3f} s, longest {max(walls):.3f} s, median {np.median(cpus):.3f} CPU-s")
    print(f"cost: median {np.median([each.cost for each in solutions]):.3g} inner samples")
    for name, truth in exact.items():
        errors = np.array([float(each.theta[name]) - truth for each in solutions])
        rmse = np.sqrt(np.mean(errors**2))
        doubt = np.std(errors**2, ddof=1) / (2 * rmse * np.sqrt(len(errors)))
        intervals = [each.interval(0.95) for each in solutions]
        covered = np.mean([lower[name] <= truth <= upper[name] for lower, upper in intervals])
        print(f"{name}: RMSE {rmse:.4f} +- {doubt:.4f}, mean error {errors.mean():+.4f}, 95% coverage {covered:.1%}")


if __name__ == "__main__":
    main()
