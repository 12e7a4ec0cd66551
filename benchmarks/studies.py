"""Fit many data sets of an SDE in one vmap, and check the intervals, the test and the time.

    python benchmarks/studies.py [--sets 500] [--tol 0.25] [--loop 20] [--estimagic 0] [--seed 0]

Each data set is the first two moments of 2,000 exact paths of a square-root process at four times, with their own
estimated covariance. The first --loop of them are also fitted one by one, to the same tolerance, and the first
--estimagic by that package (pip install optimagic), on one grid and one seed.
"""

import argparse
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from timing import timed

import mlsa_jax as mlsa

# The process is dX = kappa (mean - X) dt + sigma sqrt(X) dW from X = FIRST. It is seen at the TIMES on PATHS paths.
FIRST = 2.0
TIMES = np.array([0.5, 1.0, 1.5, 2.0])
PATHS = 2000
TRUTH = {"kappa": 1.0, "mean": 1.0, "sigma": 0.4}
START = {"kappa": 0.5, "mean": 1.5, "sigma": 0.3}
BOUNDS = (0.05, 5.0)  # of each parameter

_LEAST_X = 1e-8  # under the root, whose derivative is infinite at 0
_ESTIMAGIC_STEPS = 128  # from one of the TIMES to the next, for little bias

Theta = dict[str, Any]


class Times(NamedTuple):
    """The seconds that the fits in one vmap take."""

    tuning: float
    cold: float  # the first call
    warm: float  # the second


def drift(t: jax.Array, x: jax.Array, theta: Theta) -> jax.Array:
    """Return the process's drift."""
    return theta["kappa"] * (theta["mean"] - x)


def diffusion(t: jax.Array, x: jax.Array, theta: Theta) -> jax.Array:
    """Return the process's diffusion coefficient."""
    return theta["sigma"] * jnp.sqrt(jnp.maximum(x, _LEAST_X))


def moments_problem() -> mlsa.Problem:
    """Return the problem whose outputs are the means of X at the TIMES, and then those of X**2."""
    sampler = mlsa.levels.sde(
        drift=drift,
        diffusion=diffusion,
        payoff=lambda x, theta: jnp.concatenate([x, x**2]),
        x0=FIRST,
        times=TIMES,
        scheme="milstein",
        coarsest=2,
    )
    return mlsa.Problem(sampler, domain=mlsa.Box(*BOUNDS))


def exact_moments(kappa: float, mean: float, sigma: float) -> np.ndarray:
    """Return the true outputs of `moments_problem`."""
    decay = np.exp(-kappa * TIMES)
    means = mean + (FIRST - mean) * decay
    variances = sigma**2 / kappa * (1 - decay) * (FIRST * decay + mean * (1 - decay) / 2)
    return np.append(means, means**2 + variances)


def data_sets(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments of this many data sets and their covariances, from exact noncentral chi-squared steps."""
    rng = np.random.default_rng(seed)
    kappa, mean, sigma = TRUTH.values()
    degrees_of_freedom = 4 * kappa * mean / sigma**2
    x = np.full((count, PATHS), FIRST)
    seen = []
    for decay in np.exp(-kappa * np.diff(TIMES, prepend=0)):
        scale = sigma**2 * (1 - decay) / (4 * kappa)
        x = scale * rng.noncentral_chisquare(degrees_of_freedom, x * decay / scale)
        seen.append(x)
    powers = np.stack([*seen, *np.square(seen)], axis=1)  # by data set, moment and path
    covariances = np.array([np.cov(each) / PATHS for each in powers])
    return powers.mean(axis=2), covariances


def exact_fit(target: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the flat theta that fits one data set best, with exact moments in place of simulated ones."""
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    return least_squares(lambda x: whitening @ (exact_moments(*x) - target), list(TRUTH.values()), xtol=1e-12).x


def flat(theta: Theta) -> np.ndarray:
    """Return a dict like theta as an array, with the parameters along its last axis."""
    return np.stack(jax.tree.leaves(theta), axis=-1)


def in_one_vmap(targets: np.ndarray, covariances: np.ndarray, tol: float, key: jax.Array) -> tuple[Any, Times]:
    """Tune a method on the first data set, and return the fits of all of them with it, and the times."""
    problem = moments_problem()
    tuning_key, fit_key = jax.random.split(key)
    tuned, tuning = timed(
        lambda: mlsa.tune(problem, START, target=targets[0], target_covariance=covariances[0], tol=tol, key=tuning_key)
    )

    @jax.jit
    @jax.vmap
    def fit(target: jax.Array, covariance: jax.Array, key: jax.Array) -> Any:
        """Return the fit of one data set."""
        return mlsa.calibrate(
            problem, target, tuned.theta0, tuned.method, steps=tuned.steps, target_covariance=covariance, key=key
        )

    def fit_all() -> Any:
        """Return the fits of all data sets, always with the same keys."""
        return fit(targets, covariances, jax.random.split(jax.random.clone(fit_key), len(targets)))

    fits, cold = timed(fit_all)
    _, warm = timed(fit_all)
    return fits, Times(tuning=tuning, cold=cold, warm=warm)


def rates(fits: Any) -> tuple[np.ndarray, float]:
    """Return how often each parameter's 95% interval holds the truth, and how often the test rejects at 5%."""
    lower, upper = map(flat, fits.inference.interval())
    truth = flat(TRUTH)
    covered = np.mean((lower < truth) & (truth < upper), axis=0)
    rejected = np.mean(np.asarray(fits.inference.p_value) < 0.05)
    return covered, rejected


@jax.jit
def _moments_on_one_grid(theta: Theta, noise: jax.Array) -> jax.Array:
    """Return the moments of Milstein paths, from standard normals by period, step and path."""
    _, steps, paths = noise.shape
    dt = TIMES[0] / steps  # the periods are equal

    def step(x: jax.Array, z: jax.Array) -> tuple[jax.Array, None]:
        """Return X after one step."""
        shock = diffusion(0, x, theta) * dt**0.5 * z + theta["sigma"] ** 2 * dt * (z**2 - 1) / 4
        return x + drift(0, x, theta) * dt + shock, None

    def period(x: jax.Array, normals: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return X after one period, to go on from and to keep."""
        end, _ = jax.lax.scan(step, x, normals)
        return end, end

    _, seen = jax.lax.scan(period, jnp.full(paths, FIRST, noise.dtype), noise)
    return jnp.concatenate([seen.mean(axis=1), (seen**2).mean(axis=1)])


def by_estimagic(target: np.ndarray, covariance: np.ndarray, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """Return estimagic's flat theta for one data set, and its standard errors.

    Its simulator is compiled too. The noise is drawn once, as its documentation advises.
    """
    import estimagic
    import optimagic

    lower, upper = BOUNDS
    with jax.enable_x64():  # its derivatives are differences
        noise = jnp.asarray(np.random.default_rng(0).normal(size=(len(TIMES), _ESTIMAGIC_STEPS, paths)))
        found = estimagic.estimate_msm(
            lambda x: np.asarray(_moments_on_one_grid(dict(zip(TRUTH, x, strict=True)), noise)),
            target,
            covariance,
            flat(TRUTH),
            optimize_options="scipy_ls_trf",
            bounds=optimagic.Bounds(np.full(len(TRUTH), lower), np.full(len(TRUTH), upper)),
            weights="optimal",
        )
        return found.params, found.se()


def report_vmap(fits: Any, optima: np.ndarray, times: Times) -> None:
    """Print the fits' coverage, their distances from the exact fits `optima`, and their times."""
    covered, rejected = rates(fits)
    errors = flat(fits.theta) - optima
    statistical = flat(fits.inference.stderr)
    simulation = np.hypot(flat(fits.stderr), flat(fits.bias))
    in_statistical, in_simulation = (
        np.sqrt(np.mean((errors / unit) ** 2, axis=0)).round(2) for unit in (statistical, simulation)
    )
    print(f"{fits.message}; 95% intervals cover {covered}; the test rejects {rejected:.3f}")
    print(f"  from the exact fits: {in_statistical} standard errors, {in_simulation} of the simulation's")
    print(
        f"  tuning {times.tuning:.1f} s, first call {times.cold:.1f} s, second {times.warm:.1f} s; "
        f"each costs {fits.cost.mean():.2g}"
    )


def against_a_loop(
    targets: np.ndarray, covariances: np.ndarray, *, tol: float, key: jax.Array, sets: int, times: Times
) -> None:
    """Fit these data sets one by one, and print what `sets` of them would take beside the vmap's times."""
    problem = moments_problem()

    def fit(i: int) -> Any:
        """Return the fit of data set i."""
        own_key = jax.random.fold_in(key, i)
        return mlsa.calibrate(problem, targets[i], TRUTH, target_covariance=covariances[i], tol=tol, key=own_key)

    for i in range(min(3, len(targets))):  # to compile
        fit(i)
    fits, seconds = timed(lambda: [fit(i) for i in range(len(targets))])
    per_fit = seconds / len(targets)
    for_all = per_fit * sets
    cost = np.mean([each.cost for each in fits])
    print(f"A loop of warm fits: {per_fit:.3f} s and a cost of {cost:.2g} each, so {for_all:.0f} s for all")
    warm_share = times.warm / for_all
    cold_share = (times.tuning + times.cold) / for_all
    print(f"  the vmap takes {warm_share:.3f} of that, or {cold_share:.3f} with tuning and compiling")


def main() -> None:
    """Fit all the data sets in one vmap, and make the comparisons that the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", type=int, default=500)
    parser.add_argument("--tol", type=float, default=0.25)
    parser.add_argument("--loop", type=int, default=20)
    parser.add_argument("--estimagic", type=int, default=0)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    targets, covariances = data_sets(options.sets, options.seed)
    key = jax.random.key(options.seed)

    fits, times = in_one_vmap(targets, covariances, options.tol, key)
    optima = np.array([exact_fit(*each) for each in zip(targets, covariances, strict=True)])
    report_vmap(fits, optima, times)

    if options.loop:
        first = slice(options.loop)
        against_a_loop(targets[first], covariances[first], tol=options.tol, key=key, sets=options.sets, times=times)

    paths = round(PATHS / options.tol**2)  # as much noise as tol allows
    for i in range(options.estimagic):
        (theirs, their_stderr), seconds = timed(functools.partial(by_estimagic, targets[i], covariances[i], paths))
        stderr = flat(fits.inference.stderr)[i]
        from_ours = ((theirs - flat(fits.theta)[i]) / stderr).round(2)
        from_exact = ((theirs - optima[i]) / stderr).round(2)
        print(
            f"estimagic, set {i}: {seconds:.1f} s; {from_ours} standard errors from ours, "
            f"{from_exact} from the exact fit"
        )
        print(f"  its standard errors over ours {(their_stderr / stderr).round(3)}")


if __name__ == "__main__":
    main()
