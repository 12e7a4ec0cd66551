"""The errors and the error bars of `sensitivity`, over many seeds.

    python benchmarks/sensitivities.py [NAME ...] [--seeds 100] [--agreement]

Each seed finds the result anew, to a loose tolerance, and then its derivative. With --agreement, the derivatives
that `jax.jacfwd` gives are compared with `sensitivity`'s, in float64, also with theta in another origin and unit.
"""

import argparse
import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from problems import paper_problem
from scipy.optimize import least_squares
from scipy.stats import norm

import mlsa_jax as mlsa
from mlsa_jax import levels, models
from mlsa_jax._problem.protocol import traits_of

TERMS = {"spot": 100.0, "strike": 100.0, "maturity": 1.0, "rate": 0.05}
INVERSE_VEGA = 0.1786319750  # of the paper's call: the derivative of its implied volatility in its price

# Five calls that have a skew, so that no volatility fits them all.
STRIKES = np.array([80.0, 90.0, 100.0, 110.0, 125.0])
QUOTES = np.array([26.0, 17.6, 10.2, 5.2, 1.3])

PyTree = Any


class Case(NamedTuple):
    """A derivative to take, and its true value."""

    problem: mlsa.Problem
    find: functools.partial  # an entry point with its arguments. Given `key=`, it returns the result to differentiate
    wrt: str
    tol: PyTree
    exact: PyTree  # like tol, with NaN for the entries that are not checked


class Trial(NamedTuple):
    """How one derivative did. The arrays have an entry for each number with an exact value."""

    ok: bool
    cost: float
    errors: np.ndarray  # over tol
    covered: np.ndarray  # by the interval


def differences(function: Callable[[np.ndarray], Any], x: np.ndarray, relative_step: float = 1e-4) -> np.ndarray:
    """Return the Jacobian of a closed form at x, none of whose entries may be 0, by central differences in float64."""
    columns = []
    with jax.enable_x64():
        for step, direction in zip(relative_step * np.abs(x), np.eye(len(x)), strict=True):
            columns.append((function(x + step * direction) - function(x - step * direction)) / (2 * step))
    return np.array(columns).T


def paper() -> Case:
    """Return the case of the paper's implied volatility, in its price alone."""
    problem = paper_problem()
    (terms,) = problem.args
    tol = dict.fromkeys(terms, np.inf) | {"price": 5e-4}
    exact = dict.fromkeys(terms, np.nan) | {"price": INVERSE_VEGA}
    return Case(problem, functools.partial(mlsa.solve, problem, 0.3, tol=5e-3), wrt="args", tol=(tol,), exact=(exact,))


def _exact_quantile(args: np.ndarray) -> float:
    """Return the root of `quantile`'s problem, from its chance and its volatility."""
    chance, sigma = args
    return 100 * np.exp(0.05 - sigma**2 / 2 + sigma * norm.ppf(chance))


def quantile() -> Case:
    """Return the case of a quantile of a geometric Brownian motion at time 1, in its chance and the volatility."""
    sampler = levels.sde(
        drift=lambda t, x, theta, chance, sigma: 0.05 * x,
        diffusion=lambda t, x, theta, chance, sigma: sigma * x,
        payoff=lambda x, theta, chance, sigma: chance - (x <= theta),
        x0=100.0,
        times=1.0,
        scheme="milstein",
    )
    problem = mlsa.Problem(sampler, args=(0.95, 0.2))
    find = functools.partial(mlsa.solve, problem, 120.0, tol=0.3)
    exact = differences(_exact_quantile, np.array(problem.args))
    return Case(problem, find, wrt="args", tol=(5.0, 4.0), exact=tuple(exact))


def greeks(payoff: str, tol: list[float], **more_terms: float) -> Case:
    """Return the case of an option's delta and vega, as derivatives in a theta of the spot and the volatility."""
    terms = TERMS | more_terms
    option = models.black_scholes(payoff, **terms).sampler

    def sampler(theta: jax.Array, key: jax.Array, level: int) -> mlsa.Coupled:
        """Return a draw of the option's price at this spot and volatility."""
        return option(theta[1], key, level, terms | {"spot": theta[0]})

    def exact_price(theta: np.ndarray) -> float:
        """Return the option's true price at this spot and volatility."""
        return models.black_scholes_exact(payoff, theta[1], **terms | {"spot": theta[0]})

    sampler.traced_from = traits_of(option).traced_from
    sampler.cost = traits_of(option).cost
    problem = mlsa.Problem(sampler, refinement=4)
    point = np.array([100.0, 0.2])
    find = functools.partial(mlsa.estimate, problem, point, tol=1.0)
    return Case(problem, find, wrt="theta", tol=np.array(tol), exact=differences(exact_price, point))


def _exact_fit(quotes: np.ndarray) -> np.ndarray:
    """Return the spot and the volatility that fit these prices of the STRIKES best, by Black's formula."""

    def residuals(theta: np.ndarray) -> np.ndarray:
        """Return the errors of the prices at this spot and volatility."""
        spot, volatility = theta
        return models.black_price(volatility, STRIKES, 1.0, spot * np.exp(0.05), np.exp(-0.05)) - quotes

    return least_squares(residuals, [100, 0.2], xtol=1e-15, ftol=1e-15, gtol=1e-15, jac="3-point", x_scale="jac").x


def fit() -> Case:
    """Return the case of the spot and the volatility that fit the QUOTES, in those quotes. Residuals remain."""
    sampler = levels.sde(
        drift=lambda t, x, theta: 0.05 * x,
        diffusion=lambda t, x, theta: theta[1] * x,
        payoff=lambda x, theta: np.exp(-0.05) * jnp.maximum(x - STRIKES, 0),
        x0=lambda theta: theta[0],
        times=1.0,
        scheme="milstein",
    )
    problem = mlsa.Problem(sampler, domain=mlsa.Box(0.01, 200.0))
    find = functools.partial(mlsa.calibrate, problem, QUOTES, np.array([95.0, 0.3]), tol=0.05)
    tol = np.outer([3e-3, 6e-5], np.ones(len(QUOTES)))
    return Case(problem, find, wrt="target", tol=tol, exact=differences(_exact_fit, QUOTES, relative_step=1e-3))


CASES = {
    "paper": paper,
    "quantile": quantile,
    "digital": functools.partial(greeks, "digital", tol=[2e-4, 0.02]),
    "barrier": functools.partial(greeks, "down_and_out", tol=[3e-3, 0.3], barrier=85.0),
    "fit": fit,
}


def flat(tree: PyTree) -> np.ndarray:
    """Return all the numbers of a tree as one vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def trial(case: Case, seed: int) -> Trial:
    """Find a case's result and its derivative with this seed's keys, and compare that with the true one."""
    result_key, derivative_key = jax.random.split(jax.random.key(seed))
    result = case.find(key=result_key)
    found = mlsa.sensitivity(case.problem, result, wrt=case.wrt, tol=case.tol, key=derivative_key)
    exact = flat(case.exact)
    lower, upper = map(flat, found.interval())
    errors = (flat(found.value) - exact) / flat(case.tol)
    covered = (lower <= exact) & (exact <= upper)
    is_known = np.isfinite(exact)
    return Trial(ok=bool(found.ok), cost=found.cost, errors=errors[is_known], covered=covered[is_known])


def report(name: str, seeds: int) -> None:
    """Run one case with this many seeds, and print a summary."""
    case = CASES[name]()
    started = time.perf_counter()
    trials = [trial(case, 0)]
    cold = time.perf_counter() - started
    trials += [trial(case, seed) for seed in range(1, seeds)]
    warm = (time.perf_counter() - started - cold) / max(seeds - 1, 1)

    ok = sum(each.ok for each in trials)
    cost = np.mean([each.cost for each in trials])
    errors = np.array([each.errors for each in trials])
    rmse = np.sqrt(np.mean(errors**2, axis=0))
    coverage = np.mean([each.covered for each in trials], axis=0)
    print(f"{name}: {ok} of {seeds} OK, cost {cost:.2g}, first {cold:.1f} s, then {warm:.1f} s")
    print(f"  RMSE / tol {rmse.round(2)}, mean {errors.mean(axis=0).round(2)}")
    print(f"  coverage {coverage.round(2)}", flush=True)


class Frame(NamedTuple):
    """Another origin and unit for all of theta: the sampler gets (theta - origin) / unit."""

    origin: float
    unit: float


FRAMES = {"plain": Frame(0.0, 1.0), "shifted and scaled": Frame(-50.0, 1e-3)}


def in_frame(case: Case, frame: Frame) -> Case:
    """Return the same case with theta in another frame. Its `exact` is left as it was."""
    origin, unit = frame
    inner = case.problem.sampler

    def sampler(theta: jax.Array, key: jax.Array, level: int, *args: Any) -> Any:
        """Return the case's own draw."""
        return inner((theta - origin) / unit, key, level, *args)

    sampler.traced_from = traits_of(inner).traced_from
    sampler.cost = traits_of(inner).cost
    box = case.problem.domain
    domain = None if box is None else mlsa.Box(origin + unit * box.lower, origin + unit * box.upper)
    problem = dataclasses.replace(case.problem, sampler=sampler, domain=domain)
    _, *target, start = case.find.args
    result_tol = case.find.keywords["tol"] * (unit if case.find.func is mlsa.solve else 1.0)  # others are on f
    find = functools.partial(case.find.func, problem, *target, origin + unit * start, tol=result_tol)
    tol = jax.tree.map(lambda own: own * _derivative_unit(case, frame), case.tol)
    return case._replace(problem=problem, find=find, tol=tol)


def _derivative_unit(case: Case, frame: Frame) -> float:
    """Return what a frame multiplies a case's derivative by."""
    return 1 / frame.unit if case.wrt == "theta" else frame.unit


def by_autodiff(case: Case, key: jax.Array) -> np.ndarray:
    """Return the derivative that `jax.jacfwd` gives of a case's result, at a quarter of its usual tolerance."""
    problem, *rest = case.find.args
    find = functools.partial(case.find.func, tol=case.find.keywords["tol"] / 4, key=key)
    if case.wrt == "theta":
        return flat(jax.jacfwd(lambda theta: find(problem, theta).value)(*rest))
    if case.wrt == "target":
        target, start = rest
        return flat(jax.jacfwd(lambda quotes: find(problem, quotes, start).theta)(target))
    args = jax.tree.map(float, problem.args)
    return flat(jax.jacfwd(lambda args: find(dataclasses.replace(problem, args=args), *rest).theta)(args))


class Agreement(NamedTuple):
    """Two derivatives of one case, in its plain units, with an entry for each number that has an exact value."""

    sensitivity: np.ndarray
    autodiff: np.ndarray  # the mean over the seeds
    scatter: np.ndarray  # the standard deviation of one of those
    gaps: np.ndarray  # between the two, over the error that the mean and the sensitivity have together


def agreement(name: str, frame: Frame, seeds: int, looser: float = 2.0) -> Agreement:
    """Compare one sensitivity, at so many times the case's tolerance, with autodiff's derivatives from these seeds."""
    case = in_frame(CASES[name](), frame)
    is_known = np.isfinite(flat(case.exact))
    unit = _derivative_unit(case, frame)
    *keys, result_key, derivative_key = jax.random.split(jax.random.key(0), seeds + 2)
    tol = jax.tree.map(lambda own: looser * own, case.tol)
    found = mlsa.sensitivity(case.problem, case.find(key=result_key), wrt=case.wrt, tol=tol, key=derivative_key)
    value, stderr, bias = (flat(each)[is_known] / unit for each in (found.value, found.stderr, found.bias))
    slopes = np.array([by_autodiff(case, key)[is_known] / unit for key in keys])
    mean = slopes.mean(axis=0)
    scatter = slopes.std(axis=0, ddof=1)
    return Agreement(value, mean, scatter, np.abs(mean - value) / np.sqrt(scatter**2 / seeds + stderr**2 + bias**2))


def report_agreement(name: str, seeds: int) -> None:
    """Print how well the two derivatives of one case agree, in each frame."""
    for label, frame in FRAMES.items():
        with jax.enable_x64(), np.printoptions(precision=4, linewidth=200):
            found = agreement(name, frame, seeds)
            print(f"{name}, {label}: the largest gap is {found.gaps.max():.1f} standard errors")
            print(f"  sensitivity {found.sensitivity}\n  jax.jacfwd  {found.autodiff}")
            print(f"  scatter     {found.scatter}", flush=True)


def main() -> None:
    """Report the cases that the command line names, or all."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--agreement", action="store_true", help="compare with jax.jacfwd, and not with the truth")
    options = parser.parse_args()
    show = report_agreement if options.agreement else report
    for name in options.names:
        show(name, options.seeds)


if __name__ == "__main__":
    main()
