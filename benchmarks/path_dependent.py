"""Fit the path-dependent volatility model, and check the fit by a fine Euler grid that shares no code with the library.

    python benchmarks/path_dependent.py [quotes.csv] [--seeds 1] [--grid STEPS,PATHS ...] [--plot FILE]

The file is as for calibration.py. Without one, the quotes are a smooth surface like the S&P 500's of 30 January 2026.
Each --grid adds the usual fit: SciPy on Euler's scheme, with so many steps a year and paths, and one fixed seed.
Every fit starts from Guyon and Lekeufack's parameters in a new process, and its time includes compiling.
"""

import argparse
import concurrent.futures
import functools
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numba
import numpy as np
import scipy.optimize
from calibration import COLUMNS, Quotes, contracts, points, read_quotes, vega
from timing import CORES, fresh

import mlsa_jax as mlsa
from mlsa_jax import models

# The keys are in alphabetical order, which is that of the 14 numbers in a flat theta.
PUBLISHED = {
    "beta0": 0.0254,
    "beta1": -0.1602,
    "beta12": 0.1639,
    "beta2": 0.6922,
    "lambda1": (44.42, 33.19),
    "lambda2": (4.311, 3.254),
    "r1": (0.2689, 0.2375),
    "r2": (0.0249, 0.02491),
    "theta1": 0.398,
    "theta2": 0.72,
}
START = np.array(jax.tree.leaves(PUBLISHED))
CAP = 1.5  # of the volatility

# By maturity: the forward, the discount factor, and Gatheral's SVI parameters of the implied variance.
SURFACE = {
    0.134: (6961.0, 0.9949, (-0.0189, 0.3489, -0.2784, 0.0424, 0.0921)),
    0.381: (7014.6, 0.9839, (0.0014, 0.1651, -0.5864, 0.0540, 0.0957)),
    0.882: (7114.0, 0.9669, (0.0142, 0.0806, -1.0, 0.0771, 0.0768)),
}

# The grid that gives the true prices.
REFERENCE_STEPS_PER_YEAR = 8000
REFERENCE_PATHS = 1 << 21
_PAIRS_PER_BLOCK = 256  # of antithetic paths. Each block has its own seed.


class Grid(NamedTuple):
    """Time steps that meet every maturity."""

    dt: np.ndarray  # the length of each step
    ends: np.ndarray  # for each distinct maturity, the number of steps to it
    row: np.ndarray  # for each quote, the index of its maturity


class Fit(NamedTuple):
    """The result of one way to fit."""

    x: np.ndarray  # the flat theta
    fitted: np.ndarray  # the prices that the fit itself reports
    seconds: float
    note: str


def smooth_quotes() -> Quotes:
    """Return 21 quotes for each maturity of the SURFACE."""
    strikes = np.arange(6000.0, 8001, 100)
    rows = []
    for maturity, (forward, discount, (a, b, rho, m, s)) in SURFACE.items():
        k = np.log(strikes / forward) - m
        volatilities = np.sqrt(a + b * (rho * k + np.hypot(k, s)))
        prices = models.black_price(volatilities, strikes, maturity, forward, discount)
        for strike, price, volatility in zip(strikes, prices, volatilities, strict=True):
            rows.append((maturity, strike, forward, discount, price, volatility))
    return np.array(rows, [(name, float) for name in COLUMNS])


def grid_of(quotes: Quotes, per_year: int) -> Grid:
    """Return a grid for these quotes with at least this many steps a year, which are equal between two maturities."""
    times, row = np.unique(quotes["maturity"], return_inverse=True)
    spans = np.diff(times, prepend=0)
    counts = np.ceil(spans * per_year).astype(int)
    return Grid(dt=np.repeat(spans / counts, counts), ends=np.cumsum(counts), row=row)


def call_draws(ratios: np.ndarray | jax.Array, quotes: Quotes, xp=np) -> np.ndarray | jax.Array:
    """Return draws of each call from those of S / forward, both by quote and path.

    They are those of the option that is out of the money, with put-call parity.
    """
    strike, _, forward, discount = (column[:, None] for column in contracts(quotes))
    sign = np.where(strike < forward, -1, 1)
    payoff = xp.maximum(sign * (forward * ratios - strike), 0)
    return discount * (payoff + np.maximum(forward - strike, 0))


@numba.njit(nogil=True, fastmath=True)
def _euler(x, dt, ends, rng, pairs):
    """Return log(S / forward) by maturity and path, for antithetic pairs of Euler paths at the flat theta x."""
    beta0, beta1, beta12, beta2 = x[:4]
    lambda10, lambda11, lambda20, lambda21 = x[4:8]
    theta1, theta2 = x[12:]
    paths = 2 * pairs
    r10 = np.full(paths, x[8])
    r11 = np.full(paths, x[9])
    r20 = np.full(paths, x[10])
    r21 = np.full(paths, x[11])
    log_price = np.zeros(paths)
    found = np.zeros((len(ends), paths))
    for step, h in enumerate(dt):
        half_of_dw = rng.standard_normal(pairs) * np.sqrt(h)
        dw = np.concatenate((half_of_dw, -half_of_dw))
        for i in range(paths):
            r1 = (1 - theta1) * r10[i] + theta1 * r11[i]
            r2 = (1 - theta2) * r20[i] + theta2 * r21[i]
            sigma = min(beta0 + beta1 * r1 + beta2 * np.sqrt(r2) + beta12 * max(r1, 0) ** 2, CAP)
            log_price[i] += sigma * dw[i] - sigma**2 * h / 2
            r10[i] += lambda10 * (sigma * dw[i] - r10[i] * h)
            r11[i] += lambda11 * (sigma * dw[i] - r11[i] * h)
            r20[i] += lambda20 * (sigma**2 - r20[i]) * h
            r21[i] += lambda21 * (sigma**2 - r21[i]) * h
        for row in range(len(ends)):
            if ends[row] == step + 1:
                found[row] = log_price
    return found


def reprice(
    x: np.ndarray, quotes: Quotes, per_year: int = REFERENCE_STEPS_PER_YEAR, paths: int = REFERENCE_PATHS
) -> tuple[np.ndarray, np.ndarray]:
    """Return the prices at the flat theta x on a fine grid, in float64, and their standard errors."""
    grid = grid_of(quotes, per_year)

    def block_mean(seed: int) -> np.ndarray:
        """Return the prices from one block of paths."""
        rng = np.random.default_rng([7, seed])
        log_prices = _euler(np.asarray(x, float), grid.dt, grid.ends, rng, _PAIRS_PER_BLOCK)
        return call_draws(np.exp(log_prices)[grid.row], quotes).mean(axis=1)

    blocks = paths // (2 * _PAIRS_PER_BLOCK)
    with concurrent.futures.ThreadPoolExecutor(CORES) as pool:
        means = np.array(list(pool.map(block_mean, range(blocks))))
    return means.mean(axis=0), means.std(axis=0) / blocks**0.5


def multilevel(quotes: Quotes, tol: float, seed: int) -> Fit:
    """Return the library's fit."""
    started = time.perf_counter()
    problem = models.path_dependent_calls(*contracts(quotes))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mlsa.MLSAWarning)  # 61 quotes do not determine 14 parameters
        fit = mlsa.calibrate(
            problem, quotes["call_price"], PUBLISHED, weights=1 / vega(quotes), tol=tol, key=jax.random.key(seed)
        )
    return Fit(
        x=np.array(jax.tree.leaves(fit.theta)),
        fitted=np.asarray(fit.fitted),
        seconds=time.perf_counter() - started,
        note=f"{mlsa.Status(fit.status).name}, {fit.cost:.2g} steps",
    )


def _euler_step(x: jax.Array, state: tuple[jax.Array, ...], inputs: tuple[jax.Array, jax.Array]):
    """Return the four factors and log(S / forward) after one step of `_euler`'s scheme, in JAX, for `scan`."""
    beta0, beta1, beta12, beta2 = x[:4]
    lambda10, lambda11, lambda20, lambda21 = x[4:8]
    theta1, theta2 = x[12:]
    r10, r11, r20, r21, log_price = state
    h, z = inputs
    r1 = (1 - theta1) * r10 + theta1 * r11
    r2 = (1 - theta2) * r20 + theta2 * r21
    sigma = jnp.minimum(beta0 + beta1 * r1 + beta2 * jnp.sqrt(r2) + beta12 * jnp.maximum(r1, 0) ** 2, CAP)
    shock = sigma * jnp.sqrt(h) * z
    square = sigma**2
    after = (
        r10 + lambda10 * (shock - r10 * h),
        r11 + lambda11 * (shock - r11 * h),
        r20 + lambda20 * (square - r20) * h,
        r21 + lambda21 * (square - r21) * h,
        log_price + shock - square * h / 2,
    )
    return after, None


def _flat_bounds(bounds: dict[str, float]) -> np.ndarray:
    """Return one side of the model's domain as a flat theta."""
    return np.hstack([np.full(np.size(value), bounds[name]) for name, value in PUBLISHED.items()])


def single_grid(quotes: Quotes, per_year: int, paths: int, seed: int) -> Fit:
    """Return SciPy's fit on one grid, with stored normals and central differences. With forward ones it stalls.

    It stops once a step gains under a thousandth of the sum of squares, or after 40 evaluations.
    """
    started = time.perf_counter()
    grid = grid_of(quotes, per_year)
    rng = np.random.default_rng(seed)
    stretches = []  # the steps and the normals from each maturity to the next
    for dt in np.split(grid.dt, grid.ends[:-1]):
        stretches.append((jnp.array(dt), jnp.array(rng.standard_normal((len(dt), paths), np.float32))))

    @jax.jit
    def prices(x: jax.Array, stretches: list[tuple[jax.Array, jax.Array]]) -> jax.Array:
        """Return the prices at the flat theta x. The normals are an argument, so that they are not compiled in."""
        state = tuple(jnp.full(paths, first, jnp.float32) for first in (*x[8:12], 0))
        log_prices = []
        for stretch in stretches:
            state, _ = jax.lax.scan(functools.partial(_euler_step, x), state, stretch)
            log_prices.append(state[-1])
        return call_draws(jnp.exp(jnp.stack(log_prices))[grid.row], quotes, jnp).mean(axis=1)

    def residuals(x: np.ndarray) -> np.ndarray:
        """Return the errors of the prices at x, as volatilities."""
        return (np.asarray(prices(x, stretches), float) - quotes["call_price"]) / vega(quotes)

    domain = models.path_dependent_calls(*contracts(quotes)).domain
    found = scipy.optimize.least_squares(
        residuals,
        START,
        bounds=(_flat_bounds(domain.lower), _flat_bounds(domain.upper)),
        x_scale=np.abs(START),
        jac="3-point",
        diff_step=0.02,
        ftol=1e-3,
        max_nfev=40,
    )
    fitted = np.asarray(prices(found.x, stretches), float)
    return Fit(x=found.x, fitted=fitted, seconds=time.perf_counter() - started, note=f"{found.njev} Jacobians")


def plot(quotes: Quotes, true_prices: dict[str, np.ndarray], path: str) -> None:
    """Save a figure of the market's smiles with those of each named fit, and under them each fit's true error."""
    import matplotlib.pyplot as plt

    times = np.unique(quotes["maturity"])
    figure, axes = plt.subplots(2, len(times), figsize=(10, 4.6), sharex="col", sharey="row", layout="constrained")
    for (top, bottom), maturity in zip(axes.T, times, strict=True):
        rows = quotes["maturity"] == maturity
        moneyness = quotes["strike"][rows] / quotes["forward"][rows]
        market = 100 * quotes["implied_vol"][rows]
        top.plot(moneyness, market, "k.", label="market")
        for name, prices in true_prices.items():
            smile = 100 * models.black_volatility(prices, *contracts(quotes))[rows]
            top.plot(moneyness, smile, label=name)
            bottom.plot(moneyness, smile - market, ".-")
        bottom.axhline(0, color="k", linewidth=0.5)
        top.set_title(f"{365 * maturity:.0f} days")
        bottom.set_xlabel("strike / forward")
    axes[0, 0].set_ylabel("implied volatility, %")
    axes[1, 0].set_ylabel("true error, points")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def run_and_check(name: str, label: str, method: Callable[[], Fit], quotes: Quotes) -> tuple[str, np.ndarray]:
    """Run a fit in a new process and print its row. Return its entry in the figure's legend, and its true prices."""
    fit = fresh(method)
    prices, stderr = reprice(fit.x, quotes)
    reported = points(fit.fitted - quotes["call_price"], quotes)
    true = points(prices - quotes["call_price"], quotes)
    noise = points(stderr, quotes)
    print(f"{name:36} {fit.seconds:7.0f} {reported:9.3f} {true:6.3f} {noise:8.3f}  {fit.note}", flush=True)
    return f"{label}: reports {reported:.2f}, is {true:.2f} off", prices


def main() -> None:
    """Print a row for each fit that the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("quotes", nargs="?", help="a CSV file")
    parser.add_argument("--tol", type=float, default=1e-3, help="the simulation error of the fit, as a volatility")
    parser.add_argument("--seeds", type=int, default=1, help="of the multilevel fit")
    parser.add_argument("--grid", nargs="*", default=["500,32768"], metavar="STEPS,PATHS")
    parser.add_argument("--plot", help="a file for the smiles of the first fit of each kind")
    options = parser.parse_args()
    quotes = read_quotes(options.quotes) if options.quotes else smooth_quotes()
    grids = [[int(number) for number in text.split(",")] for text in options.grid]

    print(f"{'fit':36} seconds  reported   true  (noise)")
    ours = []
    for seed in range(options.seeds):
        method = functools.partial(multilevel, quotes, options.tol, seed)
        ours.append(run_and_check(f"mlsa_jax, key {seed}", "mlsa_jax", method, quotes))
    theirs = []
    for steps, paths in grids:
        method = functools.partial(single_grid, quotes, steps, paths, seed=0)
        name = f"{steps:,} steps a year, {paths:,} paths"
        theirs.append(run_and_check(name, f"one grid of {steps:,} steps a year", method, quotes))
    if options.plot:
        plot(quotes, dict(ours[:1] + theirs[:1]), options.plot)


if __name__ == "__main__":
    main()
