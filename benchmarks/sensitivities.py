"""The errors and the error bars of `sensitivity`, over many seeds.

    python benchmarks/sensitivities.py [NAME ...] [--seeds 100]

Each seed finds the result anew, to a loose tolerance, and then its derivative.
"""

import argparse
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from scipy.stats import norm

import mlsa_jax as mlsa
from mlsa_jax import levels, models

TERMS = {"spot": 100.0, "strike": 100.0, "maturity": 1.0, "rate": 0.05}
STRIKES, QUOTES = np.array([80.0, 90.0, 100.0, 110.0, 125.0]), np.array([26.0, 17.6, 10.2, 5.2, 1.3])


class Case(NamedTuple):
    problem: mlsa.Problem
    result: Any  # of a key
    wrt: str
    tol: Any
    exact: Any  # like tol


def differences(function, x, step=1e-4):
    with jax.enable_x64():
        nudges = step * np.diag(np.abs(x))
        return np.array([(function(x + e) - function(x - e)) / (2 * e.sum()) for e in nudges]).T


def paper():
    problem = models.implied_volatility(0.8184034877, spot=10, strike=11, maturity=2, rate=0.01)
    only = lambda value, rest: (dict.fromkeys(problem.args[0], rest) | {"price": value},)
    root = lambda key: mlsa.solve(problem, 0.3, tol=5e-3, key=key)
    return Case(problem, root, "args", only(5e-4, np.inf), only(0.1786319750, np.nan))


def quantile():
    """Of a geometric Brownian motion at time 1, in its level and the volatility."""
    sampler = levels.sde(
        lambda t, x, theta, level, sigma: 0.05 * x,
        lambda t, x, theta, level, sigma: sigma * x,
        lambda x, theta, level, sigma: level - (x <= theta),
        x0=100.0,
        times=1.0,
        scheme="milstein",
    )
    problem = mlsa.Problem(sampler, args=(0.95, 0.2))
    exact = differences(lambda x: 100 * np.exp(0.05 - x[1] ** 2 / 2 + x[1] * norm.ppf(x[0])), np.array(problem.args))
    return Case(problem, lambda key: mlsa.solve(problem, 120.0, tol=0.3, key=key), "args", (5.0, 4.0), tuple(exact))


def greeks(payoff, tol, **more):
    """Delta and vega, as derivatives in theta."""
    terms = lambda theta: TERMS | more | {"spot": theta[0]}
    inner = models.black_scholes(payoff, **TERMS, **more)

    def sampler(theta, key, level):
        return inner.sampler(theta[1], key, level, terms(theta))

    sampler.traced_from, sampler.cost = inner.sampler.traced_from, inner.sampler.cost
    problem, theta = mlsa.Problem(sampler, refinement=4), np.array([100.0, 0.2])
    exact = differences(lambda x: models.black_scholes_exact(payoff, x[1], **terms(x)), theta)
    return Case(problem, lambda key: mlsa.estimate(problem, theta, tol=1.0, key=key), "theta", np.array(tol), exact)


def fit():
    """Spot and volatility from five calls that have a skew, so that residuals remain, in those quotes."""
    sampler = levels.sde(
        lambda t, x, theta: 0.05 * x,
        lambda t, x, theta: theta[1] * x,
        lambda x, theta: np.exp(-0.05) * jnp.maximum(x - STRIKES, 0),
        x0=lambda theta: theta[0],
        times=1.0,
        scheme="milstein",
    )
    problem = mlsa.Problem(sampler, domain=mlsa.Box(0.01, 200.0))
    prices = lambda x: models.black_price(x[1], STRIKES, 1.0, x[0] * np.exp(0.05), np.exp(-0.05))
    limits = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point", "x_scale": "jac"}
    exact = differences(
        lambda quotes: least_squares(lambda x: prices(x) - quotes, [100, 0.2], **limits).x, QUOTES, 1e-3
    )
    result = lambda key: mlsa.calibrate(problem, QUOTES, np.array([95.0, 0.3]), tol=0.05, key=key)
    return Case(problem, result, "target", np.outer([3e-3, 6e-5], np.ones(5)), exact)


CASES = {
    "paper": paper,
    "quantile": quantile,
    "digital": lambda: greeks("digital", [2e-4, 0.02]),
    "barrier": lambda: greeks("down_and_out", [3e-3, 0.3], barrier=85.0),
    "fit": fit,
}


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def trial(case, seed):
    """The result, and for each entry that has an exact value its error over tol and whether its interval holds that."""
    first, second = jax.random.split(jax.random.key(seed))
    found = mlsa.sensitivity(case.problem, case.result(first), wrt=case.wrt, tol=case.tol, key=second)
    exact, (lower, upper) = flat(case.exact), map(flat, found.interval())
    known = np.isfinite(exact)
    return found, ((flat(found.value) - exact) / flat(case.tol))[known], ((lower <= exact) & (exact <= upper))[known]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=100)
    options = parser.parse_args()
    for name in options.names:
        case, started = CASES[name](), time.perf_counter()
        first = trial(case, 0)
        cold = time.perf_counter() - started
        results, errors, covered = zip(first, *(trial(case, seed) for seed in range(1, options.seeds)), strict=True)
        warm = (time.perf_counter() - started - cold) / max(options.seeds - 1, 1)
        cost, ok = np.mean([each.cost for each in results]), sum(each.ok for each in results)
        print(f"{name}: {ok} of {options.seeds} OK, cost {cost:.2g}, first {cold:.1f} s, then {warm:.1f} s")
        rmse = np.sqrt(np.mean(np.square(errors), axis=0))
        print(f"  RMSE / tol {rmse.round(2)}, mean {np.mean(errors, axis=0).round(2)}")
        print(f"  coverage {np.mean(covered, axis=0).round(2)}", flush=True)


if __name__ == "__main__":
    main()
