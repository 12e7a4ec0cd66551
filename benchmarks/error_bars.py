"""How honest `tol=` is: RMSE, coverage and width of the 95% intervals, over many seeds."""

import argparse
import time
from typing import NamedTuple

import jax
import numpy as np
from problems import Case, cases

import mlsa_jax as mlsa

# The worst of many RMSEs, or of noisy ones, overstates the error. It is reported only within these limits.
_MOST_COMPONENTS = 10
_FEWEST_SEEDS = 100


class Score(NamedTuple):
    """How the runs of one case did."""

    ok: int  # the number of runs
    rmse: float  # over tol, of the worst component if there are few, and otherwise of all together
    coverage: float
    width: float  # over tol
    cost: float  # times tol**2
    seconds: float  # the median


def score(case: Case, seeds: int) -> Score:
    """Run a case with this many keys, and return how the results compare with its root."""
    results = []
    seconds = []
    for seed in range(seeds):
        started = time.perf_counter()
        results.append(case.solver(case.problem, case.start, tol=case.tol, key=jax.random.key(seed)))
        seconds.append(time.perf_counter() - started)

    # These have a first axis for the seeds.
    found = np.array([each.value if case.solver is mlsa.estimate else each.theta for each in results], float)
    intervals = np.array([each.interval(0.95) for each in results], float)
    lower = intervals[:, 0]
    upper = intervals[:, 1]
    costs = np.array([each.cost for each in results], float)

    mean_squares = np.mean((found - case.root) ** 2, axis=0)
    is_worst_known = mean_squares.size <= _MOST_COMPONENTS and seeds >= _FEWEST_SEEDS
    mean_square = mean_squares.max() if is_worst_known else mean_squares.mean()
    return Score(
        ok=sum(bool(each.ok) for each in results),
        rmse=np.sqrt(mean_square) / case.tol,
        coverage=np.mean((lower <= case.root) & (case.root <= upper)),
        width=np.nanmean(upper - lower) / case.tol,
        cost=costs.mean() * case.tol**2,
        seconds=np.median(seconds),
    )


def main() -> None:
    """Print a row for each case that the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the problems' names")
    parser.add_argument("--tol", type=float, help="in place of each problem's own")
    options = parser.parse_args()
    print(
        f"{'problem':28}{'tol':>8}{'ok':>5}{'RMSE/tol':>10}{'coverage':>10}"
        f"{'width/tol':>11}{'cost*tol^2':>12}{'seconds':>9}"
    )
    for name, case in cases().items():
        if not any(part in name for part in options.only):
            continue
        tol = options.tol or case.tol
        found = score(case._replace(tol=tol), options.seeds)
        print(
            f"{name:28}{tol:8g}{found.ok:5}{found.rmse:10.2f}{found.coverage:10.1%}"
            f"{found.width:11.2f}{found.cost:12.3g}{found.seconds:9.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
