"""Fits with a tuned method, against SciPy's least squares on the exact means."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import studies
from toys import key

import mlsa_jax as mlsa

TIMES, TRUTH, SD = np.linspace(0.2, 3, 7), np.array([2.0, 0.8]), 0.05


def exact(theta, shift=0.0):
    return theta[0] * jnp.exp(-theta[1] * (TIMES + shift))


def decay(theta, key, level, shift):
    """Its levels have alpha = beta = 1."""
    value, z = exact(theta, shift), jax.random.normal(key, TIMES.shape)
    return value * (1.02 + 0.1 * z) if level == 1 else value * (0.1 * z - 0.04) / 2**level


def problem(shift=0.0, upper=5.0):
    return mlsa.Problem(decay, args=(shift,), domain=mlsa.Box(0.01, jnp.stack([50.0, upper])))


@functools.cache
def tuned():
    return mlsa.tune(problem(), np.ones(2), target=exact(TRUTH), target_covariance=SD**2, tol=0.05, key=key(0))


def run(target, key, of=None, **options):
    return mlsa.calibrate(
        of or problem(), target, tuned().theta0, tuned().method, steps=tuned().steps, key=key, **options
    )


def best(target, shift=0.0, upper=5.0):
    residual = lambda theta: theta[0] * np.exp(-theta[1] * (TIMES + shift)) - target
    limits = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    return scipy.optimize.least_squares(residual, [2, 0.5], bounds=(0.01, [50, upper]), **limits).x


batch = jax.jit(jax.vmap(run))


def test_a_tuned_fit_of_a_line_to_other_data_is_their_least_squares():
    design, target = np.vander(np.arange(3.0), 2), np.array([1.2, 1.9, 3.1])
    line = mlsa.Problem(lambda theta, key, level: design @ theta + 0.1 * jax.random.normal(key, (3,)), max_level=1)
    found = mlsa.tune(line, np.zeros(2), target=[1.0, 2.0, 3.0], tol=0.01, key=key(0))
    fit = mlsa.calibrate(line, target, found.theta0, found.method, steps=found.steps, key=key(1))
    assert fit.ok and fit.stderr.max() < 0.02
    assert (np.abs(fit.theta - np.linalg.lstsq(design, target)[0]) < 4 * np.hypot(fit.stderr, fit.bias)).all()


@pytest.mark.extended
def test_a_batch_of_data_sets_has_the_optima_the_errors_and_the_tests_of_each():
    tuned()
    targets = np.asarray(exact(TRUTH)) + SD * np.random.default_rng(0).normal(size=(400, 7))
    fits, optima = batch(targets, jax.random.split(key(1), 400)), np.array(list(map(best, targets)))
    assert fits.ok.all() and "400 OK" in repr(fits) and fits.rms.shape == (400,)
    assert 0.6 < np.sqrt(np.mean(((fits.theta - optima) / np.hypot(fits.stderr, fits.bias)) ** 2)) < 1.15
    assert np.sqrt(np.mean((fits.fitted - jax.vmap(exact)(fits.theta)) ** 2)) < 0.05 * SD
    lower, upper = np.asarray(fits.inference.interval())
    assert 0.91 < np.mean((lower < TRUTH) & (upper > TRUTH)) < 0.99
    assert 0.01 < np.mean(fits.inference.p_value < 0.05) < 0.09
    one = jax.tree.map(lambda a: a[3], fits)
    searched = mlsa.calibrate(problem(), targets[3], TRUTH, target_covariance=SD**2, tol=0.02, key=key(2))
    np.testing.assert_allclose(one.inference.covariance, searched.inference.covariance, rtol=0.03)
    assert abs(one.inference.j_statistic - searched.inference.j_statistic) < 0.5 and "J = " in one.summary()


@pytest.mark.extended
def test_far_members_are_right_or_not_ok():
    tuned()
    rng = np.random.default_rng(1)
    thetas = TRUTH * np.exp(rng.normal(size=(400, 2)) * np.linspace(0.1, 2, 400)[:, None])
    targets = np.array(jax.vmap(exact)(thetas)) + rng.normal(size=(400, 7)) * rng.choice([SD, 0.5], (400, 1))
    targets[:2] = np.array([[np.nan], [1e6]])
    fits = batch(targets, jax.random.split(key(1), 400))
    ok = np.asarray(fits.ok)
    assert fits.status[0] == mlsa.Status.NOT_FINITE and ok[2:100].mean() > 0.95 and not ok[2:].all()
    assert np.isnan(np.asarray(fits.inference.stderr)[~ok]).all() and np.isnan(np.asarray(fits.stderr)[~ok]).all()
    residual = lambda theta, target: theta[0] * np.exp(-theta[1] * TIMES) - target
    for theta, error, target in zip(
        *(np.asarray(a)[ok] for a in (fits.theta, np.hypot(fits.stderr, fits.bias), targets)), strict=True
    ):
        near = scipy.optimize.least_squares(
            residual,
            theta.clip(0.0101, [49.9, 4.99]),
            bounds=(0.01, [50, 5]),
            args=(target,),
            ftol=1e-14,
            xtol=1e-14,
            gtol=1e-14,
        ).x
        assert (np.abs(theta - near) < 6 * error + 1e-4).all()


@pytest.mark.extended
def test_derivatives_under_jit_have_the_full_hessian_and_respect_a_bound():
    target = np.asarray(exact(TRUTH)) + 0.4 * np.cos(3 * TIMES)
    theta = lambda target, shift, upper: run(target, key(1), problem(shift, upper)).theta
    derivatives = jax.jit(jax.jacfwd(theta, (0, 1, 2))) if tuned() else None
    for upper in 5.0, 0.81:
        point, nudges = np.append(target + 0.1 * (upper < 1) * (1 - TIMES), [0, upper]), 1e-4 * np.eye(9)
        optimum = lambda point: best(point[:7], *point[7:])
        expected = np.array([(optimum(point + e) - optimum(point - e)) / 2e-4 for e in nudges]).T
        found = np.column_stack(derivatives(point[:7], 0.0, upper))
        assert (expected[1, -1] > 0.99) == (upper < 1)
        np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.extended
def test_a_sampler_that_jumps_within_a_polytope():
    edges = np.linspace(-1, 2, 6)
    counts = lambda theta, key, level: 1.0 * (theta[0] + theta[1] * jax.random.normal(key) < edges)
    law = lambda theta: scipy.special.ndtr((edges - theta[0]) / theta[1])
    of = mlsa.Problem(counts, max_level=1, domain=mlsa.Polytope([[1, 1], [0, -1]], [1.5, -0.1]))
    found = mlsa.tune(of, np.array([0.0, 1.0]), target=law([0.4, 1.0]), tol=2e-3, key=key(0))
    fit = mlsa.calibrate(of, law([0.6, 1.1]), found.theta0, found.method, steps=found.steps, key=key(1))
    miss = lambda mean: np.sum((law([mean, 1.5 - mean]) - law([0.6, 1.1])) ** 2)
    mean = scipy.optimize.minimize_scalar(miss, bounds=(0, 1)).x
    assert fit.ok and fit.active == ("theta is at the limit of row 0 of its Polytope",)
    assert (np.abs(fit.theta - np.array([mean, 1.5 - mean])) < 4 * np.hypot(fit.stderr, fit.bias)).all()
    assert fit.stderr.max() < 0.01


def test_mistakes():
    method, target = tuned().method, exact(TRUTH)
    with pytest.raises(ValueError, match="only calibrate takes"):
        mlsa.solve(problem(), TRUTH, method, steps=24, key=key(0))
    with pytest.raises(ValueError, match="needs 24"):
        mlsa.calibrate(problem(), target, TRUTH, method, steps=3, key=key(0))
    with pytest.raises(ValueError, match="budget cannot apply"):
        run(target, key(0), budget=1e9)
    with pytest.raises(ValueError, match="Give target= too"):
        mlsa.tune(problem(), TRUTH, weights=1.0, tol=0.1, key=key(0))
    with pytest.raises(RuntimeError, match=r"leave theta\[2\] undetermined"):
        mlsa.tune(mlsa.Problem(decay, args=(0.0,)), np.ones(3), target=target, tol=0.01, key=key(0))


@pytest.mark.slow
def test_the_intervals_and_the_test_hold_over_data_sets_of_an_sde():
    fits, _ = studies.in_one_vmap(*studies.data_sets(500, seed=0), tol=0.25, key=key(0))
    covered, rejected = studies.rates(fits)
    assert fits.ok.all() and (np.abs(covered - 0.95) < 0.04).all() and 0.01 < rejected < 0.09
