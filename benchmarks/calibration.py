"""Fit Heston and SABR to call quotes, and check the Heston fit by Fourier pricing.

    python benchmarks/calibration.py [quotes.csv] [--tol 5e-4] [--seed 0] [--schemes]

The file has the columns maturity, strike, forward, discount, call_price and implied_vol. Without one the quotes are
synthetic. Times include compiling. With --schemes, it compares steps for Heston's variance instead.
"""

import argparse
import contextlib
import dataclasses
import functools
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import mlsa_jax as mlsa
from mlsa_jax import models

COLUMNS = ("maturity", "strike", "forward", "discount", "call_price", "implied_vol")
START = {"v0": 0.04, "kappa": 2.0, "v_bar": 0.04, "xi": 0.5, "rho": -0.5}
TRUTH = {"v0": 0.025, "kappa": 4.0, "v_bar": 0.055, "xi": 1.35, "rho": -0.75}  # like an equity index: Feller fails
SABR_START = {"alpha": 0.2, "nu": 1.0, "rho": -0.5}

_LEAST_VARIANCE = 1e-12  # under the root in Euler's step, whose derivative is infinite at 0
_BATCHES = 64  # of draws, for each row of the comparison of schemes
_BATCH_SIZE = 8192

Quotes = np.ndarray  # a structured array with the COLUMNS


def read_quotes(path: str) -> Quotes:
    """Return the quotes in a CSV file whose first line names its columns."""
    return np.genfromtxt(path, delimiter=",", names=True, ndmin=1)


def contracts(quotes: Quotes) -> tuple[np.ndarray, ...]:
    """Return the strikes, maturities, forwards and discounts, in the order that the option models take them."""
    return quotes["strike"], quotes["maturity"], quotes["forward"], quotes["discount"]


def call_of(row: np.void) -> dict[str, float]:
    """Return one quote as the terms of a call on an asset with no dividends."""
    return {
        "spot": row["forward"] * row["discount"],
        "strike": row["strike"],
        "maturity": row["maturity"],
        "rate": -np.log(row["discount"]) / row["maturity"],
    }


def synthetic_quotes() -> Quotes:
    """Return Heston's exact prices at TRUTH, for 15 strikes at each of three maturities."""
    maturity = np.repeat([0.15, 0.4, 0.9], 15)
    log_moneyness = np.tile(np.linspace(-0.4, 0.2, 15), 3) * np.sqrt(maturity)
    quotes = np.zeros(len(maturity), [(name, float) for name in COLUMNS])
    quotes["maturity"] = maturity
    quotes["forward"] = 100 * np.exp(0.025 * maturity)
    quotes["discount"] = np.exp(-0.04 * maturity)
    quotes["strike"] = quotes["forward"] * np.exp(log_moneyness)
    quotes["call_price"] = models.heston_exact(TRUTH, *contracts(quotes))
    quotes["implied_vol"] = models.black_volatility(quotes["call_price"], *contracts(quotes))
    return quotes


def vega(quotes: Quotes) -> np.ndarray:
    """Return each quote's vega at its own implied volatility."""
    return models.black_vega(quotes["implied_vol"], *contracts(quotes))


def points(errors: ArrayLike, quotes: Quotes) -> float:
    """Return the root mean square of these errors in the prices, in volatility points."""
    return 100 * np.sqrt(np.mean((np.asarray(errors) / vega(quotes)) ** 2))


@contextlib.contextmanager
def timed_section(title: str) -> Iterator[None]:
    """Print the title before the block, and the time that it took after it."""
    print(title)
    wall = time.perf_counter()
    cpu = time.process_time()
    yield
    print(f"  {time.perf_counter() - wall:.1f} s, {time.process_time() - cpu:.1f} s of CPU", flush=True)


def fit(problem: mlsa.Problem, quotes: Quotes, start: dict[str, float], tol: float, key: jax.Array):
    """Fit a model to the quotes in units of volatility, and print and return the result."""
    found = mlsa.calibrate(problem, quotes["call_price"], start, weights=1 / vega(quotes), tol=tol, key=key)
    print("  " + ", ".join(f"{name} {found.theta[name]:.4g} +- {found.stderr[name]:.2g}" for name in start))
    print(f"  ok {found.ok}, cost {found.cost:.3g}, simulated residual {points(found.residuals, quotes):.3f} points")
    return found


def fit_heston(quotes: Quotes, tol: float, key: jax.Array) -> None:
    """Fit Heston's model to all the quotes, and price them exactly at the fitted parameters."""
    with timed_section(f"Heston, {len(quotes)} quotes"):
        found = fit(models.heston_calls(*contracts(quotes)), quotes, START, tol, key)
    exact = models.heston_exact(found.theta, *contracts(quotes))
    residual = points(exact - quotes["call_price"], quotes)
    error = points(exact - found.fitted, quotes)
    print(f"  by Fourier: residual {residual:.3f} points, error of the fitted prices {error:.3f} points")


def fit_sabr(quotes: Quotes, tol: float, key: jax.Array) -> None:
    """Fit the SABR model to the quotes of the middle maturity."""
    maturities = np.unique(quotes["maturity"])
    maturity = maturities[len(maturities) // 2]
    smile = quotes[quotes["maturity"] == maturity]
    with timed_section(f"SABR, {len(smile)} quotes at maturity {maturity:.3g}"):
        problem = models.sabr_calls(smile["strike"], maturity, smile["forward"][0], smile["discount"][0])
        fit(problem, smile, SABR_START, tol, key)


def recover_volatilities(quotes: Quotes, key: jax.Array) -> None:
    """Find the implied volatilities of about five evenly spaced quotes by simulation."""
    stride = max(1, len(quotes) // 5)
    with timed_section("Implied volatilities, tol 2.5e-4"):
        for row in quotes[len(quotes) // 10 :: stride]:
            quoted = row["implied_vol"]
            bounds = (quoted / 4, quoted * 4)
            problem = models.implied_volatility(row["call_price"], **call_of(row), bounds=bounds)
            found = mlsa.solve(problem, np.clip(0.2, *bounds), tol=2.5e-4, key=key).theta
            print(
                f"  maturity {row['maturity']:.3f}, strike {row['strike']:.5g}: {found:.5f}, "
                f"quoted {quoted:.5f}, error {found - quoted:+.1e}"
            )


def euler_step(t, dt, x, dw, theta, quotes):
    """Return the change of the state of `heston_calls` by Euler's scheme, with full truncation."""
    v = jnp.maximum(x.v, 0)
    rho = theta["rho"]
    shock = jnp.sqrt(jnp.maximum(v, _LEAST_VARIANCE)) * dw
    return x._replace(
        v=theta["kappa"] * (theta["v_bar"] - v) * dt + theta["xi"] * shock,
        shift=rho * shock - rho**2 * v * dt / 2,
        log_variance=(1 - rho**2) * v * dt,
    )


def _batch_moments(sampler, args, key: jax.Array, level: int) -> tuple[jax.Array, jax.Array]:
    """Return the means and the variances of one batch of draws at TRUTH, with a column for each quote.

    Their rows are for the fine price, the level's difference, and the fine price's derivative in xi.
    """

    def draw(key: jax.Array) -> jax.Array:
        """Return those three rows for one path."""
        value, in_xi = jax.jvp(lambda xi: sampler(TRUTH | {"xi": xi}, key, level, *args), (TRUTH["xi"],), (1.0,))
        return jnp.stack([value.fine, value.fine - value.coarse, in_xi.fine])

    draws = jax.vmap(draw)(jax.random.split(key, _BATCH_SIZE))
    return draws.mean(axis=0), draws.var(axis=0)


def compare_schemes(quotes: Quotes, key: jax.Array) -> None:
    """Print the bias and the spreads of two schemes at TRUTH, in volatility points, pooled over the quotes."""
    problem = models.heston_calls(*contracts(quotes))
    exact = models.heston_exact(TRUTH, *contracts(quotes))
    euler = dataclasses.replace(problem.sampler, increment=euler_step, transition=None, noise="scalar")
    print("step        steps    bias  (noise)  level's spread  spread of d/dxi")
    for name, sampler in {"Euler": euler, "library": problem.sampler}.items():
        moments = jax.jit(functools.partial(_batch_moments, sampler, problem.args))
        for level in (2, 4):
            batches = np.array([moments(each, level) for each in jax.random.split(key, _BATCHES)], float)
            means, variances = batches.mean(axis=0)
            of_price, of_level, of_derivative = (points(row, quotes) for row in np.sqrt(variances))
            bias = points(means[0] - exact, quotes)
            noise = of_price / np.sqrt(_BATCHES * _BATCH_SIZE)
            steps = round(sampler.cost(level))
            print(f"{name:11} {steps:5} {bias:7.3f} {noise:8.3f} {of_level:15.2f} {of_derivative:16.1f}")


def main() -> None:
    """Run the three fits, or the comparison of schemes."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("quotes", nargs="?", help="a CSV file")
    parser.add_argument("--tol", type=float, default=5e-4, help="the simulation error of the fit, as a volatility")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--schemes", action="store_true")
    options = parser.parse_args()
    quotes = read_quotes(options.quotes) if options.quotes else synthetic_quotes()
    missing = set(COLUMNS) - set(quotes.dtype.names)
    if missing:
        parser.error(f"{options.quotes} lacks the columns {', '.join(sorted(missing))}")

    heston_key, sabr_key, volatility_key = jax.random.split(jax.random.key(options.seed), 3)
    if options.schemes:
        compare_schemes(quotes, heston_key)
    else:
        fit_heston(quotes, options.tol, heston_key)
        fit_sabr(quotes, options.tol, sabr_key)
        recover_volatilities(quotes, volatility_key)


if __name__ == "__main__":
    main()
