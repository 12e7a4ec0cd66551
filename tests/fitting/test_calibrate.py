"""`calibrate`, on models whose least squares are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from toys import key

import mlsa_jax as mlsa

TIMES = np.linspace(0, 2, 5)
TARGET, WEIGHTS = np.array([2.3, 0.9, 1.2, 0.1, 0.7]), np.array([1.0, 2, 1, 0.5, 1])


def decay(theta, key, level):
    """The noise multiplies the model, so a draw's residual and Jacobian are strongly correlated."""
    return theta["size"] * jnp.exp(-theta["rate"] * TIMES) * (1 + jax.random.normal(key, (5,)))


def problem(most=10.0):
    return mlsa.Problem(decay, max_level=1, domain=mlsa.Box(0.0, {"size": 10.0, "rate": most}))


def best(target=TARGET, weights=WEIGHTS):
    residuals = lambda p: weights * (p[1] * np.exp(-p[0] * TIMES) - target)
    return scipy.optimize.least_squares(residuals, [1, 1], xtol=1e-14, ftol=1e-14, gtol=1e-14).x


def fit(target=TARGET, weights=WEIGHTS, most=10.0, seed=0, **options):
    start = {"size": 0.5, "rate": 0.1}
    return mlsa.calibrate(problem(most), target, start, weights=weights, key=key(seed), **({"tol": 2e-3} | options))


def flat(theta):
    return np.array([theta["rate"], theta["size"]])


def test_the_fit_is_the_least_squares_one_within_its_errors():
    result = fit(pd.Series(TARGET), WEIGHTS.tolist())
    rate, size = best()
    assert result.ok and not result.undetermined and not result.active
    assert (np.abs(flat(result.theta) - [rate, size]) < 4 * flat(result.stderr)).all()
    assert (np.abs(result.residuals - size * np.exp(-rate * TIMES) + TARGET) < 5 * result.fitted_stderr + 2e-3).all()
    assert 1e-3 < np.sqrt(np.mean((WEIGHTS * result.fitted_stderr) ** 2)) <= 2e-3


@pytest.mark.extended
def test_small_samples_leave_no_bias():
    """With residual and Jacobian from the same draws, the size would be halved."""
    fits = [fit(tol=0.1, seed=seed) for seed in range(30)]
    errors = np.array([flat(each.theta) - best() for each in fits])
    assert (np.abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / np.sqrt(30)).all()
    assert np.std(errors / [flat(each.stderr) for each in fits]) < 1.5


def test_an_active_bound_is_named():
    result = fit(most=0.5)
    assert result.ok and result.active == ("theta['rate'] is at its upper bound 0.5",)


def test_too_few_targets_give_a_warning_and_no_confident_bars():
    with pytest.warns(mlsa.MLSAWarning, match="1 direction of theta undetermined"):
        result = fit(weights=[0, 0, 1, 0, 0])
    assert np.isinf(flat(result.stderr)).all() and abs(result.residuals[2]) < 0.01
    direction = result.undetermined[0]
    assert direction["size"] / direction["rate"] == pytest.approx(float(result.theta["size"]), rel=0.05)


@pytest.mark.extended
def test_derivatives_use_the_full_hessian():
    """The error of theta enters three times over, so tol is tight."""
    found = jax.jacrev(lambda target, weights: fit(target, weights, tol=4e-4).theta["rate"], (0, 1))(
        jnp.array(TARGET), jnp.array(WEIGHTS)
    )
    nudges = 1e-4 * np.eye(5)
    in_target = [(best(TARGET + e)[0] - best(TARGET - e)[0]) / 2e-4 for e in nudges]
    in_weights = [(best(TARGET, WEIGHTS + e)[0] - best(TARGET, WEIGHTS - e)[0]) / 2e-4 for e in nudges]
    np.testing.assert_allclose(found, [in_target, in_weights], atol=0.015)


def test_the_derivative_in_args_holds_where_residuals_remain():
    """Without the Jacobian's own change it would be positive."""
    times, target = np.arange(4.0), np.array([2.0, 1.6, 0.5, 1.7])
    model = lambda size, key, level, rate: size * jnp.exp(-rate * times) + 0.1 * jax.random.normal(key, (4,))
    problem = lambda rate: mlsa.Problem(model, args=(rate,), max_level=1)
    found = jax.grad(lambda rate: mlsa.calibrate(problem(rate), target, 1.0, tol=1e-3, key=key(0)).theta)(1.0)
    exact = lambda rate: np.exp(-rate * times) @ target / np.exp(-2 * rate * times).sum()
    assert found == pytest.approx((exact(1.001) - exact(0.999)) / 0.002, abs=0.005)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"target": pd.Series([1, 2, np.nan, 4, 5], index=list("abcde"))}, "row 2, labelled 'c'"),
        ({"target": [1, 2, None, 4, 5]}, "row 2"),
        ({"target": [1, 2, 3]}, "3 rows, but the sampler gives 5"),
        ({"weights": [1, 1, 1, -1, 1]}, "row 3"),
        ({"weights": [1, 1]}, "row 2 has no partner"),
        ({"weights": 0}, "All weights"),
    ],
)
def test_bad_rows_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_an_array_beside_a_dict_of_outputs_is_refused():
    both = mlsa.Problem(lambda theta, key, level: {"put": theta[0], "call": theta[1]}, max_level=1)
    fit = lambda target: mlsa.calibrate(both, target, jnp.ones(2), tol=1e-3, key=key(0)).theta
    for target in np.array([2.0, 3.0]), [2.0, 3.0], pd.Series([2.0, 3.0]):
        with pytest.raises(ValueError, match="Give a dict with the same keys"):
            fit(target)
    for target in {"put": 2.0, "call": 3.0}, pd.Series({"put": 2.0, "call": 3.0}):
        np.testing.assert_allclose(fit(target), [2, 3], atol=1e-3)
