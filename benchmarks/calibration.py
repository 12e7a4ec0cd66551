"""Fit Heston and SABR to call quotes, and check the Heston fit by Fourier pricing.

    python benchmarks/calibration.py [quotes.csv] [--tol 5e-4] [--seed 0] [--schemes]

The file has the columns maturity, strike, forward, discount, call_price and implied_vol. Without one the quotes are
synthetic. Times include compiling. With --schemes, it compares steps for Heston's variance instead.
"""

import argparse
import contextlib
import dataclasses
import time

import jax
import jax.numpy as jnp
import numpy as np

import mlsa_jax as mlsa
from mlsa_jax import models

COLUMNS = ("maturity", "strike", "forward", "discount", "call_price", "implied_vol")
START = {"v0": 0.04, "kappa": 2.0, "v_bar": 0.04, "xi": 0.5, "rho": -0.5}
TRUTH = {"v0": 0.025, "kappa": 4.0, "v_bar": 0.055, "xi": 1.35, "rho": -0.75}  # like an equity index: Feller fails


def contracts(quotes):
    return quotes["strike"], quotes["maturity"], quotes["forward"], quotes["discount"]


def call_of(row):
    """The row as a call on an asset with no dividends."""
    rate = -np.log(row["discount"]) / row["maturity"]
    return {
        "spot": row["forward"] * row["discount"],
        "strike": row["strike"],
        "maturity": row["maturity"],
        "rate": rate,
    }


def synthetic_quotes():
    quotes = np.zeros(45, [(name, float) for name in COLUMNS])
    t = quotes["maturity"] = np.repeat([0.15, 0.4, 0.9], 15)
    quotes["forward"], quotes["discount"] = 100 * np.exp(0.025 * t), np.exp(-0.04 * t)
    quotes["strike"] = quotes["forward"] * np.exp(np.tile(np.linspace(-0.4, 0.2, 15), 3) * np.sqrt(t))
    quotes["call_price"] = models.heston_exact(TRUTH, *contracts(quotes))
    quotes["implied_vol"] = models.black_volatility(quotes["call_price"], *contracts(quotes))
    return quotes


def vega(quotes):
    return models.black_vega(quotes["implied_vol"], *contracts(quotes))


def points(errors, quotes):
    """The RMS of price errors, in volatility points."""
    return 100 * np.sqrt(np.mean((np.asarray(errors) / vega(quotes)) ** 2))


@contextlib.contextmanager
def timed(title):
    print(title)
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    print(f"  {time.perf_counter() - wall:.1f} s, {time.process_time() - cpu:.1f} s of CPU", flush=True)


def fit(problem, quotes, start, tol, key):
    found = mlsa.calibrate(problem, quotes["call_price"], start, weights=1 / vega(quotes), tol=tol, key=key)
    print("  " + ", ".join(f"{name} {found.theta[name]:.4g} +- {found.stderr[name]:.2g}" for name in start))
    print(f"  ok {found.ok}, cost {found.cost:.3g}, simulated residual {points(found.residuals, quotes):.3f} points")
    return found


def fit_heston(quotes, tol, key):
    with timed(f"Heston, {len(quotes)} quotes"):
        found = fit(models.heston_calls(*contracts(quotes)), quotes, START, tol, key)
    exact = models.heston_exact(found.theta, *contracts(quotes))
    print(f"  by Fourier: residual {points(exact - quotes['call_price'], quotes):.3f} points,", end=" ")
    print(f"error of the fitted prices {points(exact - found.fitted, quotes):.3f} points")


def fit_sabr(quotes, tol, key):
    maturities = np.unique(quotes["maturity"])
    quotes = quotes[quotes["maturity"] == maturities[len(maturities) // 2]]
    strikes, *shared = contracts(quotes)
    with timed(f"SABR, {len(quotes)} quotes at maturity {shared[0][0]:.3g}"):
        problem = models.sabr_calls(strikes, *(column[0] for column in shared))
        fit(problem, quotes, {"alpha": 0.2, "nu": 1.0, "rho": -0.5}, tol, key)


def recover_volatilities(quotes, key):
    with timed("Implied volatilities, tol 2.5e-4"):
        for row in quotes[len(quotes) // 10 :: max(1, len(quotes) // 5)]:
            bounds = row["implied_vol"] / 4, row["implied_vol"] * 4
            problem = models.implied_volatility(row["call_price"], **call_of(row), bounds=bounds)
            found = mlsa.solve(problem, np.clip(0.2, *bounds), tol=2.5e-4, key=key)
            print(f"  maturity {row['maturity']:.3f}, strike {row['strike']:.5g}: {found.theta:.5f},", end=" ")
            print(f"quoted {row['implied_vol']:.5f}, error {found.theta - row['implied_vol']:+.1e}")


def euler_step(t, dt, x, dw, theta, quotes):
    """With full truncation."""
    v, rho = jnp.maximum(x[0], 0), theta["rho"]
    shock = jnp.sqrt(jnp.maximum(v, 1e-12)) * dw
    change = theta["kappa"] * (theta["v_bar"] - v) * dt + theta["xi"] * shock
    return change, rho * shock - rho**2 * v * dt / 2, (1 - rho**2) * v * dt


def compare_schemes(quotes, key, batches=64, width=8192):
    """At TRUTH, in volatility points, pooled over the quotes."""
    problem, exact = models.heston_calls(*contracts(quotes)), models.heston_exact(TRUTH, *contracts(quotes))
    euler = dataclasses.replace(problem.sampler, increment=euler_step, transition=None, noise="scalar")
    print("step        steps    bias  (noise)  level's spread  spread of d/dxi")
    for name, sampler in {"Euler": euler, "library": problem.sampler}.items():

        def draw(key, level, sampler=sampler):
            at = lambda xi: sampler(TRUTH | {"xi": xi}, key, level, *problem.args)
            value, slope = jax.jvp(at, (TRUTH["xi"],), (1.0,))
            return jnp.stack([value.fine, value.fine - value.coarse, slope.fine])

        @jax.jit
        def moments(key, level, draw=draw):
            draws = jax.vmap(draw, (0, None))(jax.random.split(key, width), level)
            return draws.mean(axis=0), draws.var(axis=0)

        for level in (2, 4):
            found = np.array([moments(each, level) for each in jax.random.split(key, batches)], float)
            mean, variance = found.mean(axis=0)
            fine, difference, slope = (points(row, quotes) for row in np.sqrt(variance))
            bias, noise = points(mean[0] - exact, quotes), fine / np.sqrt(batches * width)
            print(f"{name:11} {sampler.steps(level):5} {bias:7.3f} {noise:8.3f} {difference:15.2f} {slope:16.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("quotes", nargs="?", help="a CSV file")
    parser.add_argument("--tol", type=float, default=5e-4, help="the simulation error of the fit, as a volatility")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--schemes", action="store_true")
    options = parser.parse_args()
    quotes = np.genfromtxt(options.quotes, delimiter=",", names=True, ndmin=1) if options.quotes else synthetic_quotes()
    if missing := set(COLUMNS) - set(quotes.dtype.names):
        parser.error(f"{options.quotes} lacks the columns {', '.join(sorted(missing))}")
    keys = jax.random.split(jax.random.key(options.seed), 3)
    if options.schemes:
        return compare_schemes(quotes, keys[0])
    fit_heston(quotes, options.tol, keys[0])
    fit_sabr(quotes, options.tol, keys[1])
    recover_volatilities(quotes, keys[2])


if __name__ == "__main__":
    main()
