"""Seeded families of problems with known answers, in random units and from random starts: how often is OK right?

A run is right if it ends OK within 4.5 tol of the answer, or, where there is no answer, if it does not end OK.

The script exits with status 1 on any of three findings. A sound library seldom gives one, whatever the seeds are.

1. A run is wrong but OK. A normal error with an RMSE of at most tol exceeds 4.5 tol with a chance of at most 7e-6. A
   problem has fewer than two such errors on average, so 180 problems give a false alarm less than once in 400 times.
2. The 95% intervals cover too seldom. The unknowns of one run are not independent, so each run that ends OK counts
   once, with the share of its intervals that cover. These n shares are independent, lie in [0, 1], and should have a
   mean of at least p = 0.95. By Hoeffding's inequality, their average falls to q < p with a chance of at most
   exp(-n D), where D = q log(q / p) + (1 - q) log((1 - q) / (1 - p)). The script fails if that is below 1e-3: at a
   coverage of 87% for n = 160, and of 91% for n = 480.
3. Too many runs fail and say so, or else a library that never said OK would pass. The limit is the same inequality,
   for the share of runs that do not fail and p = 0.99. It allows 8 failures among 180 problems, and 16 among 540.
"""

import argparse
import collections
import functools
import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats

import mlsa_jax as mlsa

RIGHT, FAILED, WRONG = "right", "failed", "wrong but OK"
COVERAGE = 0.95  # of the intervals
SUCCESS = 0.99  # the least share of runs that should not fail
FALSE_ALARM = 1e-3  # the most chance that a library with this coverage, or this success, is said to fall short of it


class Trial(NamedTuple):
    run: Callable[..., Any]  # given a key
    answer: Any  # NaN if there is none
    tol: Any
    distance: Callable[[np.ndarray], np.ndarray] | None = None  # from theta to what tol is on, if that is not theta


def between(rng, low, high, size=None):
    """Log-uniform."""
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def units(rng, size=None):
    return between(rng, 1e-9, 1e9, size)


def solving(sampler, args, start, answer, tol, solver=mlsa.solve, **options):
    problem = mlsa.Problem(sampler, args=jax.tree.map(np.float32, args), **options)
    return Trial(functools.partial(solver, problem, np.float32(start), tol=tol, budget=1e9), answer, tol)


def with_levels(draw):
    """A sampler for F = draw(theta, z, h, ...) at h = 0, where level k has h = 2**-k and z is a normal."""

    def sampler(theta, key, level, *args):
        at = lambda h: draw(theta, functools.partial(jax.random.normal, key), h, *args)
        return mlsa.Coupled(at(0.5**level), jnp.where(level == 1, 0, at(0.5 ** (level - 1))))

    sampler.traced_from = 2
    return sampler


@with_levels
def _curve(theta, z, h, shape, unit, size, root, noise):
    gap = theta / unit - root
    shapes = jnp.stack([jnp.tanh(gap), jnp.arcsinh(gap), gap + gap**3, 1 - jnp.exp(-gap.clip(-40)), jnp.arctan(gap)])
    return size * (shapes[shape.astype(int)] + noise * (z() * (1 + h) + h))


def curves(rng):
    """One unknown. f saturates, or grows fast, and the start is up to 100 of its widths away."""
    unit, root, noise = units(rng), rng.normal() * 3, between(rng, 0.03, 1)
    start = rng.choice([0, root + rng.choice([-1, 1]) * between(rng, 0.3, 100)], p=[0.2, 0.8])
    args = rng.integers(5), unit, units(rng) * rng.choice([-1, 1]), root, noise
    return solving(_curve, args, start * unit, root * unit, noise * unit * between(rng, 1e-3, 1e-2))


@with_levels
def _system(theta, z, h, matrix, bend, unit, size, root):
    gap = theta / unit - root
    inner = gap + 0.7 * jnp.sin(gap) + bend * jnp.append(0, gap[:-1] ** 2) + 0.1 * (z(gap.shape) * (1 + h) + h)
    return size * (matrix @ inner)


def systems(rng):
    """Two to eight unknowns along a curved valley, each with its own unit, as has each equation."""
    n = rng.choice([2, 4, 8])
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    matrix, unit, root = left * np.geomspace(1, between(rng, 1, 1e3), n) @ right, units(rng, n), rng.normal(size=n)
    args = matrix, rng.uniform(0, 1), unit, units(rng, n), root
    start = (root + rng.normal(size=n) * between(rng, 0.3, 3)) * (rng.uniform(size=n) > 0.2)
    return solving(_system, args, start * unit, root * unit, unit * between(rng, 1e-4, 1e-3) * between(rng, 1, 3, n))


def _quantile(theta, key, level, chance, skew, unit, shift):
    return chance - (unit * (shift + jnp.expm1(skew * jax.random.normal(key)) / skew) <= theta)


def quantiles(rng):
    """Of normal to lognormal laws, out to 1 in 2,000."""
    tail, skew, unit, shift = between(rng, 5e-4, 0.5), between(rng, 0.01, 1), units(rng), rng.choice([0, 1, 30])
    chance = rng.choice([tail, 1 - tail])
    z = scipy.stats.norm.ppf(chance)
    spread = math.sqrt(tail * (1 - tail)) * math.exp(skew * z) / scipy.stats.norm.pdf(z)
    answer, start = shift + math.expm1(skew * z) / skew, rng.choice([0, shift + 1, 10 * rng.normal()])
    tol = unit * spread * between(rng, 1e-3, 4e-3)
    return solving(_quantile, (chance, skew, unit, shift), start * unit, answer * unit, tol, max_level=1)


def _claim(theta, key, level, kind, shape, unit):
    first, second = jax.random.split(key)
    z, rare = jax.random.normal(first), jax.random.bernoulli(second, shape) / shape
    return unit * jnp.stack([jnp.exp(shape * z), jax.random.pareto(first, shape), z + rare])[kind.astype(int)] - theta


def tails(rng):
    """Means of lognormal and Pareto laws, and of claims as rare as 1 in 10,000."""
    kind, unit = rng.integers(3), units(rng)
    shape = [rng.uniform(1, 2.2), rng.uniform(2.8, 5), between(rng, 1e-4, 1e-2)][kind]
    law = [scipy.stats.lognorm(shape), scipy.stats.pareto(shape), scipy.stats.norm(1, shape**-0.5)][kind]
    tol = unit * law.std() * between(rng, 1e-3, 5e-3)
    return solving(_claim, (kind, shape, unit), unit * rng.normal(), unit * law.mean(), tol, max_level=1)


_REVERTING = mlsa.levels.sde(
    lambda t, x, vol, speed, swing, cycles, unit, target: -speed * x,
    lambda t, x, vol, speed, swing, cycles, unit, target: vol / unit * (1 + swing * jnp.cos(2 * jnp.pi * cycles * t)),
    lambda x, vol, speed, swing, cycles, unit, target: x * x - target,
    x0=0.0,
    times=1.0,
)


def _volatility(rng, speed, swing, cycles):
    unit, t = units(rng), (np.arange(1 << 18) + 0.5) / (1 << 18)
    variance = np.mean(np.exp(-2 * speed * (1 - t)) * (1 + swing * np.cos(2 * np.pi * cycles * t)) ** 2)
    domain = mlsa.Box(0.05 * unit, 10 * unit)
    args, start = (speed, swing, cycles, unit, variance), unit * between(rng, 0.2, 5)
    return solving(_REVERTING, args, start, unit, unit * between(rng, 0.01, 0.03), domain=domain)


def stiff(rng):
    """The volatility of an Ornstein-Uhlenbeck process whose Euler scheme explodes on up to eight levels."""
    return _volatility(rng, between(rng, 2, 500), 0, 0)


def aliased(rng):
    """The same, with a seasonal volatility that the first grids see as constant."""
    return _volatility(rng, between(rng, 0.1, 1), rng.uniform(0.3, 0.9), rng.choice([4, 8, 12, 16, 32, 64, 52]))


_TIMES = np.linspace(0.1, 4, 24)
_CURVES = (
    lambda xp, b: b[0] * xp.exp(-b[1] * _TIMES) + b[2],
    lambda xp, b: b[0] / (1 + xp.exp(2 * b[1] * (b[2] - _TIMES))),
    lambda xp, b: b[0] * xp.exp(-(((_TIMES - 1.5 * b[1]) / b[2]) ** 2)),
    lambda xp, b: b[0] * _TIMES / (b[1] + _TIMES + b[2] ** 2 * _TIMES**2 / 4),
)


@functools.cache
def _model(kind):
    @with_levels
    def sampler(theta, z, h, unit, size, noise):
        return size * _CURVES[kind](jnp, theta / unit) * (1 + noise * (z(_TIMES.shape) * (1 + h) + h))

    return sampler


def fits(rng):
    """Three parameters of a decay, a step, a peak or a saturation, from data that no parameters fit exactly."""
    kind, unit, size, truth = rng.integers(4), units(rng, 3), units(rng), between(rng, 0.7, 1.5, 3)
    curve = functools.partial(_CURVES[kind], np)
    data = curve(truth) + between(rng, 1e-3, 0.03) * rng.normal(size=_TIMES.size)
    best = scipy.optimize.least_squares(lambda b: curve(b) - data, truth, xtol=1e-14, ftol=1e-14).x
    noise, start = between(rng, 0.03, 0.5), truth * between(rng, 0.5, 2, 3)
    problem = mlsa.Problem(_model(kind), args=jax.tree.map(np.float32, (unit, size, noise)), domain=mlsa.Box(0, np.inf))
    tol = size * noise * between(rng, 1e-3, 1e-2)
    run = functools.partial(mlsa.calibrate, problem, size * data, np.float32(start * unit), tol=tol, budget=1e9)
    return Trial(run, np.abs(best) * unit, tol, lambda x: size * np.sqrt(np.mean((curve(x / unit) - curve(best)) ** 2)))


@with_levels
def _loss(theta, z, h, matrix, unit, size, centre):
    gap = theta / unit - centre
    return size * (jnp.sum(jnp.sqrt(1 + (matrix @ gap) ** 2)) + 0.3 * gap @ (z(gap.shape) * (1 + h) + h))


def minima(rng):
    """Of a convex loss in three unknowns that is almost linear far away, with bounds that may hold some of them."""
    matrix, unit, centre = np.eye(3) + rng.normal(size=(3, 3)) / 4, units(rng, 3), rng.normal(size=3)
    lower = np.where(rng.uniform(size=3) < 0.3, centre + rng.uniform(0.1, 1, 3), -np.inf)
    loss = lambda x: np.sum(np.sqrt(1 + (matrix @ (x - centre)) ** 2))
    slope = lambda x: (matrix @ (x - centre) / np.sqrt(1 + (matrix @ (x - centre)) ** 2)) @ matrix
    limits = {"bounds": [(each, None) for each in lower], "tol": 1e-15}
    best = scipy.optimize.minimize(loss, np.maximum(lower, centre), jac=slope, **limits).x
    start = np.maximum(lower, centre + rng.normal(size=3) * between(rng, 1, 30))
    tol = unit * np.linalg.norm(np.linalg.inv(matrix.T @ matrix), axis=1) * between(rng, 5e-4, 3e-3)
    args, domain = (matrix, unit, units(rng), centre), mlsa.Box(np.float32(lower * unit), np.inf)
    return solving(_loss, args, start * unit, best * unit, tol, mlsa.minimize, domain=domain)


def _hopeless(theta, key, level, kind, shape, unit, size):
    x, z = theta / unit, jax.random.normal(key)
    pareto = jax.random.pareto(key, 1.1 + 0.7 * shape)
    atoms = 0.5 - (jnp.round(z * (0.3 + shape)) <= x)
    return (
        size * jnp.stack([shape + 0.05 + x**2 + z, jnp.tanh(x) + 1.05 + shape + z, pareto - x, atoms])[kind.astype(int)]
    )


def hopeless(rng):
    """No root, an infinite variance, or a jump across zero."""
    unit = units(rng)
    args = rng.integers(4), rng.uniform(), unit, units(rng)
    return solving(_hopeless, args, unit * 3 * rng.normal(), np.nan, unit * between(rng, 0.01, 0.1), max_level=1)


FAMILIES = {each.__name__: each for each in (curves, systems, quantiles, tails, stiff, aliased, fits, minima, hopeless)}


class Outcome(NamedTuple):
    verdict: str
    status: str
    errors: np.ndarray  # over tol; empty unless the run ended OK
    covered: np.ndarray  # by the 95% interval, for each component
    cost: float


def outcome(family, seed):
    trial = FAMILIES[family](np.random.default_rng([list(FAMILIES).index(family), seed]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mlsa.MLSAWarning)
        result = trial.run(key=jax.random.key(seed))
    if not result.ok:
        verdict = RIGHT if np.isnan(trial.answer).any() else FAILED
        return Outcome(verdict, str(result.status), np.zeros(0), np.zeros(0), result.cost)
    theta, (lower, upper) = np.asarray(result.theta, float), result.interval(COVERAGE)
    errors = np.ravel((trial.distance(theta) if trial.distance else np.abs(theta - trial.answer)) / trial.tol)
    covered = np.ravel((lower <= np.float32(trial.answer)) & (np.float32(trial.answer) <= upper))
    return Outcome(RIGHT if (errors < 4.5).all() else WRONG, "OK", errors, covered, result.cost)


def report(name, outcomes, seconds):
    counts = collections.Counter(each.verdict for each in outcomes)
    errors, covered = (np.concatenate([getattr(each, field) for each in outcomes]) for field in ("errors", "covered"))
    errors, covered = errors[np.isfinite(errors)], covered.astype(float)
    rmse, coverage = (np.sqrt(np.mean(errors**2)), covered.mean()) if errors.size else (math.nan, math.nan)
    cost = np.median([each.cost for each in outcomes])
    print(
        f"{name:12}{counts[RIGHT]:7}{counts[FAILED]:8}{counts[WRONG]:14}{rmse:10.2f}{coverage:10.1%}{cost:13.1e}{seconds:9.0f}"
    )


def falls_short(shares, promised):
    """Whether independent numbers in [0, 1] have too low an average for their mean to be at least `promised`."""
    if not shares or np.mean(shares) >= promised:
        return False
    found = np.mean(shares)
    divergence = scipy.special.rel_entr([found, 1 - found], [promised, 1 - promised]).sum()
    return math.exp(-len(shares) * divergence) < FALSE_ALARM


def findings(outcomes):
    """A sentence for each of the three findings that the outcomes give."""
    counts = collections.Counter(each.verdict for each in outcomes)
    covered = [each.covered.mean() for each in outcomes if each.covered.size]
    if counts[WRONG]:
        yield f"{counts[WRONG]} of {len(outcomes)} runs were wrong but OK."
    if falls_short(covered, COVERAGE):
        yield f"The {COVERAGE:.0%} intervals of {len(covered)} runs had a coverage of {np.mean(covered):.1%}."
    if falls_short([each.verdict != FAILED for each in outcomes], SUCCESS):
        yield f"{counts[FAILED]} of {len(outcomes)} runs failed."


def main(arguments=None):
    """Print the table, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", type=int, default=60, help="of each family")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", nargs="*", default=list(FAMILIES), choices=FAMILIES)
    options, everything, began = parser.parse_args(arguments), [], time.perf_counter()
    print(f"{'family':12}  right  failed  wrong but OK  RMSE/tol  coverage  median cost  seconds")
    for family in options.only:
        started, seeds = time.perf_counter(), range(options.first_seed, options.first_seed + options.problems)
        outcomes = [outcome(family, seed) for seed in seeds]
        report(family, outcomes, time.perf_counter() - started)
        for seed, each in zip(seeds, outcomes, strict=True):
            if each.verdict != RIGHT:
                print(f"  seed {seed}: {each.verdict}, {each.status}, {each.errors.max(initial=0):.1f} tol", flush=True)
        everything += outcomes
    report("all", everything, time.perf_counter() - began)
    found = list(findings(everything))
    for finding in found:
        print(f"FAILED: {finding}")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
