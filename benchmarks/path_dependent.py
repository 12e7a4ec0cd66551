"""Fit the path-dependent volatility model, and judge the fit by a fine Euler grid that shares no code with the library.

    python benchmarks/path_dependent.py [quotes.csv] [--seeds 1] [--grid STEPS,PATHS ...] [--plot FILE]

The file is as for calibration.py. Without one, the quotes are a smooth surface like the S&P 500's of 30 January 2026.
Each --grid adds the usual fit: SciPy on Euler's scheme, with so many steps a year and paths, and one fixed seed.
Every fit starts from Guyon and Lekeufack's parameters in a new process, and its time includes compiling.
"""

import argparse
import concurrent.futures
import time
import warnings

import jax
import jax.numpy as jnp
import numba
import numpy as np
import scipy.optimize
from calibration import COLUMNS, contracts, points, vega
from timing import CORES, fresh

import mlsa_jax as mlsa
from mlsa_jax import models

PUBLISHED = {
    **{"beta0": 0.0254, "beta1": -0.1602, "beta12": 0.1639, "beta2": 0.6922},
    **{"lambda1": (44.42, 33.19), "lambda2": (4.311, 3.254), "r1": (0.2689, 0.2375), "r2": (0.0249, 0.02491)},
    **{"theta1": 0.398, "theta2": 0.72},
}
START = np.array(jax.tree.leaves(PUBLISHED))
# By maturity: the forward, the discount factor, and Gatheral's SVI parameters of the implied variance.
SURFACE = {
    0.134: (6961.0, 0.9949, (-0.0189, 0.3489, -0.2784, 0.0424, 0.0921)),
    0.381: (7014.6, 0.9839, (0.0014, 0.1651, -0.5864, 0.0540, 0.0957)),
    0.882: (7114.0, 0.9669, (0.0142, 0.0806, -1.0, 0.0771, 0.0768)),
}
JUDGE = 8000, 1 << 21  # steps a year, and paths


def smooth_quotes():
    rows = []
    for maturity, (forward, discount, (a, b, rho, m, s)) in SURFACE.items():
        strikes = np.arange(6000.0, 8001, 100)
        k = np.log(strikes / forward) - m
        volatility = np.sqrt(a + b * (rho * k + np.hypot(k, s)))
        prices = models.black_price(volatility, strikes, maturity, forward, discount)
        rows += [(maturity, each[0], forward, discount, *each[1:]) for each in np.c_[strikes, prices, volatility]]
    return np.array(rows, [(name, float) for name in COLUMNS])


def grid_of(quotes, per_year):
    """The length of each step, and for each quote the number of steps to its maturity."""
    times, time_of = np.unique(quotes["maturity"], return_inverse=True)
    counts = np.ceil(np.diff(times, prepend=0) * per_year).astype(int)
    return np.repeat(np.diff(times, prepend=0) / counts, counts), np.cumsum(counts)[time_of]


def outside(ratios, quotes, xp=np):
    """Draws of each call from those of S / forward: the option that is out of the money, and put-call parity."""
    strike, _, forward, discount = (column[:, None] for column in contracts(quotes))
    payoff = xp.maximum(np.where(strike < forward, -1, 1) * (forward * ratios - strike), 0)
    return discount * (payoff + np.maximum(forward - strike, 0))


@numba.njit(nogil=True, fastmath=True)
def _euler(p, dt, kept, rng, pairs):
    """log(S / forward) after the steps that are `kept`, for antithetic pairs of paths."""
    b0, b1, b12, b2, l10, l11, l20, l21, r10, r11, r20, r21, t1, t2 = p
    fast, slow, log = np.full(2 * pairs, r10), np.full(2 * pairs, r11), np.zeros(2 * pairs)
    short, long, found = np.full(2 * pairs, r20), np.full(2 * pairs, r21), np.zeros((len(kept), 2 * pairs))
    for step, h in enumerate(dt):
        z = rng.standard_normal(pairs) * np.sqrt(h)
        dw = np.concatenate((z, -z))
        for i in range(2 * pairs):
            r1, r2 = (1 - t1) * fast[i] + t1 * slow[i], (1 - t2) * short[i] + t2 * long[i]
            sigma = min(b0 + b1 * r1 + b2 * np.sqrt(r2) + b12 * max(r1, 0) ** 2, 1.5)
            log[i] += sigma * dw[i] - sigma**2 * h / 2
            fast[i] += l10 * (sigma * dw[i] - fast[i] * h)
            slow[i] += l11 * (sigma * dw[i] - slow[i] * h)
            short[i] += l20 * (sigma**2 - short[i]) * h
            long[i] += l21 * (sigma**2 - long[i]) * h
        for row in range(len(kept)):
            if kept[row] == step + 1:
                found[row] = log
    return found


def reprice(x, quotes, per_year=JUDGE[0], paths=JUDGE[1], pairs=256):
    """Prices in float64, and their standard errors."""
    dt, ends = grid_of(quotes, per_year)
    kept, row = np.unique(ends, return_inverse=True)
    block = lambda seed: _euler(np.asarray(x, float), dt, kept, np.random.default_rng([7, seed]), pairs)
    mean = lambda seed: outside(np.exp(block(seed))[row], quotes).mean(axis=1)
    with concurrent.futures.ThreadPoolExecutor(CORES) as pool:
        means = np.array(list(pool.map(mean, range(paths // (2 * pairs)))))
    return means.mean(axis=0), means.std(axis=0) / len(means) ** 0.5


def multilevel(quotes, tol, seed):
    started, problem = time.perf_counter(), models.path_dependent_calls(*contracts(quotes))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mlsa.MLSAWarning)  # 61 quotes do not determine 14 parameters
        options = {"weights": 1 / vega(quotes), "tol": tol, "key": jax.random.key(seed)}
        fit = mlsa.calibrate(problem, quotes["call_price"], PUBLISHED, **options)
    note = f"{mlsa.Status(fit.status).name}, {fit.cost:.2g} steps"
    return np.array(jax.tree.leaves(fit.theta)), np.asarray(fit.fitted), time.perf_counter() - started, note


def single_grid(quotes, per_year, paths, seed):
    """With forward differences SciPy stalls.

    It stops once a step gains under a thousandth of the sum of squares, or after 40 evaluations.
    """
    started, (dt, ends) = time.perf_counter(), grid_of(quotes, per_year)
    kept, row = np.unique(ends, return_inverse=True)
    rng = np.random.default_rng(seed)
    parts = [
        (jnp.array(h), jnp.array(rng.standard_normal((len(h), paths), np.float32))) for h in np.split(dt, kept[:-1])
    ]

    @jax.jit
    def prices(p, parts):
        b0, b1, b12, b2, l10, l11, l20, l21, *factors, t1, t2 = p

        def step(state, inputs):
            (fast, slow, short, long, log), (h, z) = state, inputs
            r1, r2 = (1 - t1) * fast + t1 * slow, (1 - t2) * short + t2 * long
            sigma = jnp.minimum(b0 + b1 * r1 + b2 * jnp.sqrt(r2) + b12 * jnp.maximum(r1, 0) ** 2, 1.5)
            shock, square = sigma * jnp.sqrt(h) * z, sigma**2
            trends = fast + l10 * (shock - fast * h), slow + l11 * (shock - slow * h)
            activities = short + l20 * (square - short) * h, long + l21 * (square - long) * h
            return (*trends, *activities, log + shock - square * h / 2), None

        state, logs = tuple(jnp.full(paths, each, jnp.float32) for each in (*factors, 0)), []
        for part in parts:
            state = jax.lax.scan(step, state, part)[0]
            logs.append(state[-1])
        return outside(jnp.exp(jnp.stack(logs))[row], quotes, jnp).mean(axis=1)

    residuals = lambda x: (np.asarray(prices(x, parts), float) - quotes["call_price"]) / vega(quotes)
    domain = models.path_dependent_calls(*contracts(quotes)).domain
    bounds = [
        np.hstack([np.full(np.size(PUBLISHED[k]), side[k]) for k in sorted(side)]) for side in vars(domain).values()
    ]
    options = {"x_scale": np.abs(START), "jac": "3-point", "diff_step": 0.02, "ftol": 1e-3, "max_nfev": 40}
    found = scipy.optimize.least_squares(residuals, START, bounds=bounds, **options)
    note = f"{found.njev} Jacobians"
    return found.x, np.asarray(prices(found.x, parts), float), time.perf_counter() - started, note


def plot(quotes, fits, path):
    """The market's smiles, and under them each fit's true error."""
    import matplotlib.pyplot as plt

    times = np.unique(quotes["maturity"])
    figure, axes = plt.subplots(2, len(times), figsize=(10, 4.6), sharex="col", sharey="row", layout="constrained")
    for (top, bottom), maturity in zip(axes.T, times, strict=True):
        own = quotes["maturity"] == maturity
        moneyness, market = (quotes["strike"] / quotes["forward"])[own], 100 * quotes["implied_vol"][own]
        top.plot(moneyness, market, "k.", label="market")
        for name, prices in fits.items():
            smile = 100 * models.black_volatility(prices, *contracts(quotes))[own]
            top.plot(moneyness, smile, label=name)
            bottom.plot(moneyness, smile - market, ".-")
        bottom.axhline(0, color="k", linewidth=0.5)
        top.set_title(f"{365 * maturity:.0f} days")
        bottom.set_xlabel("strike / forward")
    axes[0, 0].set_ylabel("implied volatility, %")
    axes[1, 0].set_ylabel("true error, points")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("quotes", nargs="?", help="a CSV file")
    parser.add_argument("--tol", type=float, default=1e-3, help="the simulation error of the fit, as a volatility")
    parser.add_argument("--seeds", type=int, default=1, help="of the multilevel fit")
    parser.add_argument("--grid", nargs="*", default=["500,32768"], metavar="STEPS,PATHS")
    parser.add_argument("--plot", help="a file for the smiles of the first fit of each kind")
    options = parser.parse_args()
    quotes = np.genfromtxt(options.quotes, delimiter=",", names=True, ndmin=1) if options.quotes else smooth_quotes()
    runs = {f"mlsa_jax, key {seed}": (multilevel, quotes, options.tol, seed) for seed in range(options.seeds)}
    for steps, paths in (map(int, each.split(",")) for each in options.grid):
        runs[f"{steps:,} steps a year, {paths:,} paths"] = single_grid, quotes, steps, paths, 0

    print(f"{'fit':36} seconds  reported   true  (noise)")
    shown = {}
    for name, run in runs.items():
        x, fitted, seconds, note = fresh(*run)
        prices, errors = reprice(x, quotes)
        reported, true = (points(each - quotes["call_price"], quotes) for each in (fitted, prices))
        print(f"{name:36} {seconds:7.0f} {reported:9.3f} {true:6.3f} {points(errors, quotes):8.3f}  {note}", flush=True)
        label = "mlsa_jax" if run[0] is multilevel else f"one grid of {run[2]:,} steps a year"
        shown.setdefault(run[0], (f"{label}: reports {reported:.2f}, is {true:.2f} off", prices))
    if options.plot:
        plot(quotes, dict(shown.values()), options.plot)


if __name__ == "__main__":
    main()
