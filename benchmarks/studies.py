"""Fit many data sets of an SDE in one vmap, and check the intervals, the test and the time.

    python benchmarks/studies.py [--sets 500] [--tol 0.25] [--loop 20] [--estimagic 0] [--seed 0]

Each data set is the first two moments of 2,000 exact paths of a square-root process at four times, with their own
estimated covariance. The first --loop of them are also fitted one by one, to the same tolerance, and the first
--estimagic by that package (pip install optimagic), on one grid and one seed.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import mlsa_jax as mlsa

TIMES, FIRST, PATHS = np.array([0.5, 1.0, 1.5, 2.0]), 2.0, 2000
TRUTH = {"kappa": 1.0, "mean": 1.0, "sigma": 0.4}
START = {"kappa": 0.5, "mean": 1.5, "sigma": 0.3}


def drift(t, x, theta):
    return theta["kappa"] * (theta["mean"] - x)


def diffusion(t, x, theta):
    return theta["sigma"] * jnp.sqrt(jnp.maximum(x, 1e-8))


def problem():
    moments = lambda x, theta: jnp.concatenate([x, x**2])
    sampler = mlsa.levels.sde(drift, diffusion, moments, x0=FIRST, times=TIMES, scheme="milstein", coarsest=2)
    return mlsa.Problem(sampler, domain=mlsa.Box(0.05, 5.0))


def exact_moments(kappa, mean, sigma):
    decay = np.exp(-kappa * TIMES)
    first = mean + (FIRST - mean) * decay
    return np.append(first, first**2 + sigma**2 / kappa * (1 - decay) * (FIRST * decay + mean * (1 - decay) / 2))


def data_sets(count, seed):
    """The moments and their covariances, from the process's noncentral chi-squared transitions."""
    rng, x, (kappa, mean, sigma), path = np.random.default_rng(seed), np.full((count, PATHS), FIRST), TRUTH.values(), []
    for decay in np.exp(-kappa * np.diff(TIMES, prepend=0)):
        scale = sigma**2 * (1 - decay) / (4 * kappa)
        path.append(x := scale * rng.noncentral_chisquare(4 * kappa * mean / sigma**2, x * decay / scale))
    rows = np.stack([*path, *np.square(path)], axis=1)
    return rows.mean(axis=2), np.array([np.cov(each) / PATHS for each in rows])


def exact_fit(target, covariance):
    white = np.linalg.inv(np.linalg.cholesky(covariance))
    return least_squares(lambda x: white @ (exact_moments(*x) - target), list(TRUTH.values()), xtol=1e-12).x


def flat(tree):
    return np.stack(jax.tree.leaves(tree), axis=-1)


def timed(work):
    started = time.perf_counter()
    return jax.block_until_ready(work()), time.perf_counter() - started


def in_one_vmap(targets, covariances, tol, key):
    """The fits, and the seconds of tuning, of the first call and of a second."""
    of, (tuning_key, fit_key) = problem(), jax.random.split(key)
    tune = lambda: mlsa.tune(of, START, target=targets[0], target_covariance=covariances[0], tol=tol, key=tuning_key)
    tuned, tuning = timed(tune)

    @jax.jit
    @jax.vmap
    def fit(target, covariance, key):
        return mlsa.calibrate(
            of, target, tuned.theta0, tuned.method, steps=tuned.steps, target_covariance=covariance, key=key
        )

    run = lambda: fit(targets, covariances, jax.random.split(jax.random.clone(fit_key), len(targets)))
    (fits, cold), (_, warm) = timed(run), timed(run)
    return fits, (tuning, cold, warm)


def rates(fits):
    """How often each parameter's 95% interval holds the truth, and how often the test rejects at 5%."""
    lower, upper = map(flat, fits.inference.interval())
    return np.mean((lower < flat(TRUTH)) & (flat(TRUTH) < upper), axis=0), np.mean(
        np.asarray(fits.inference.p_value) < 0.05
    )


def by_estimagic(target, covariance, paths, steps):
    """Its simulator is compiled too. The noise is drawn once, as its documentation advises."""
    import estimagic
    import optimagic

    noise, dt = np.random.default_rng(0).normal(size=(len(TIMES), steps, paths)), TIMES[0] / steps

    @jax.jit
    def simulate(theta, noise):
        def step(x, z):
            spread = diffusion(0, x, theta) * dt**0.5 * z + theta["sigma"] ** 2 * dt * (z**2 - 1) / 4
            return x + drift(0, x, theta) * dt + spread, None

        period = lambda x, zs: (jax.lax.scan(step, x, zs)[0],) * 2
        x = jax.lax.scan(period, jnp.full(paths, FIRST, noise.dtype), noise)[1]
        return jnp.concatenate([x.mean(axis=1), (x**2).mean(axis=1)])

    with jax.enable_x64():  # its derivatives are differences
        noise = jnp.asarray(noise)
        found = estimagic.estimate_msm(
            lambda x: np.asarray(simulate(dict(zip(TRUTH, x, strict=True)), noise)),
            target,
            covariance,
            flat(TRUTH),
            optimize_options="scipy_ls_trf",
            bounds=optimagic.Bounds(np.full(3, 0.05), np.full(3, 5.0)),
            weights="optimal",
        )
        return found.params, found.se()


def against_a_loop(targets, covariances, tol, key, sets, times):
    of, (tuning, cold, warm) = problem(), times
    given = lambda i: {"target_covariance": covariances[i], "tol": tol, "key": jax.random.fold_in(key, i)}
    one = lambda i: mlsa.calibrate(of, targets[i], TRUTH, **given(i))
    for i in range(3):
        one(i)
    looped, seconds = timed(lambda: [one(i) for i in range(len(targets))])
    each, cost = seconds / len(targets), np.mean([fit.cost for fit in looped])
    print(f"A loop of warm fits: {each:.3f} s and a cost of {cost:.2g} each, so {each * sets:.0f} s for all")
    shares = np.array([warm, tuning + cold]) / each / sets
    print(f"  the vmap takes {shares[0]:.3f} of that, or {shares[1]:.3f} with tuning and compiling")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"sets": 500, "tol": 0.25, "loop": 20, "estimagic": 0, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    options = parser.parse_args()
    (targets, covariances), key = data_sets(options.sets, options.seed), jax.random.key(options.seed)
    fits, times = in_one_vmap(targets, covariances, options.tol, key)
    (covered, rejected), optima = rates(fits), np.array(list(map(exact_fit, targets, covariances)))
    theta, stderr, own = flat(fits.theta), flat(fits.inference.stderr), np.hypot(flat(fits.stderr), flat(fits.bias))
    rms = lambda unit: np.sqrt(np.mean(((theta - optima) / unit) ** 2, axis=0)).round(2)
    print(f"{fits.message}; 95% intervals cover {covered}; the test rejects {rejected:.3f}")
    print(f"  from the exact fits: {rms(stderr)} standard errors, {rms(own)} of the simulation's")
    print(
        "  tuning {:.1f} s, first call {:.1f} s, second {:.1f} s;".format(*times), f"each costs {fits.cost.mean():.2g}"
    )
    if options.loop:
        against_a_loop(targets[: options.loop], covariances[: options.loop], options.tol, key, options.sets, times)
    for i in range(options.estimagic):
        paths = round(PATHS / options.tol**2)  # as much noise as tol allows, and 128 steps a period for little bias
        (found, errors), seconds = timed(lambda i=i, paths=paths: by_estimagic(targets[i], covariances[i], paths, 128))
        ours, exact = (((found - other) / stderr[i]).round(2) for other in (theta[i], optima[i]))
        print(f"estimagic, set {i}: {seconds:.1f} s; {ours} standard errors from ours, {exact} from the exact fit")
        print(f"  its standard errors over ours {(errors / stderr[i]).round(3)}")


if __name__ == "__main__":
    main()
