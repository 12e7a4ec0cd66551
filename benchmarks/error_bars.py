"""How honest `tol=` is: RMSE, coverage and width of the 95% intervals, over many seeds."""

import argparse
import time
from typing import NamedTuple

import jax
import numpy as np
from problems import Case, cases

import mlsa_jax as mlsa


class Score(NamedTuple):
    ok: int
    rmse: float  # over tol, of the worst component if there are few, and otherwise of all together
    coverage: float
    width: float  # over tol
    cost: float  # times tol**2
    seconds: float


def score(case: Case, seeds: int) -> Score:
    rows, seconds = [], []
    for seed in range(seeds):
        started = time.perf_counter()
        solution = case.solver(case.problem, case.start, tol=case.tol, key=jax.random.key(seed))
        seconds.append(time.perf_counter() - started)
        found = solution.value if case.solver is mlsa.estimate else solution.theta
        rows.append((found, *solution.interval(0.95), solution.cost, solution.ok))
    theta, lower, upper, cost, ok = (np.array(column, float) for column in zip(*rows, strict=True))
    squares = np.mean((theta - case.root) ** 2, axis=0)
    rmse = np.sqrt(squares.max() if squares.size <= 10 and seeds >= 100 else squares.mean())
    coverage = np.mean((lower <= case.root) & (case.root <= upper))
    return Score(
        int(ok.sum()),
        rmse / case.tol,
        coverage,
        np.nanmean(upper - lower) / case.tol,
        cost.mean() * case.tol**2,
        np.median(seconds),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the problems' names")
    parser.add_argument("--tol", type=float, help="in place of each problem's own")
    options = parser.parse_args()
    print(
        f"{'problem':28}{'tol':>8}{'ok':>5}{'RMSE/tol':>10}{'coverage':>10}{'width/tol':>11}{'cost*tol^2':>12}{'seconds':>9}"
    )
    for name, case in cases().items():
        if any(part in name for part in options.only):
            s = score(case := case._replace(tol=options.tol or case.tol), options.seeds)
            print(
                f"{name:28}{case.tol:8g}{s.ok:5}{s.rmse:10.2f}{s.coverage:10.1%}{s.width:11.2f}{s.cost:12.3g}{s.seconds:9.2f}",
                flush=True,
            )
