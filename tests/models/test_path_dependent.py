"""Guyon and Lekeufack's model, against Euler's scheme in NumPy and the cases that have a formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from mlsa_jax import MLSAWarning, calibrate, estimate, joint, models
from mlsa_jax._problem.layout import Layout
from mlsa_jax._sampling.sampler import Sampler
from mlsa_jax._sampling.smoothness import smoothness

KEY = jax.random.key(11)
PUBLISHED = {  # their fit of 2 June 2021
    "lambda1": (44.42, 33.19),
    "theta1": 0.398,
    "lambda2": (4.311, 3.254),
    "theta2": 0.72,
    "beta0": 0.0254,
    "beta1": -0.1602,
    "beta2": 0.6922,
    "beta12": 0.1639,
    "r1": (0.2689, 0.2375),
    "r2": (0.0249, 0.02491),
}
MILD = PUBLISHED | {"lambda1": (20.0, 5.0), "lambda2": (15.0, 2.0), "beta12": 0.05, "r2": (0.02, 0.05)}
NO_FACTORS = {name: value for name, value in PUBLISHED.items() if name not in ("r1", "r2")}
SMILE = ([0.9, 1.0, 1.05], 0.25, 1.0, 1.0)  # strikes, maturity, forward and discount


def euler(theta, *, maturity, steps, paths, seed):
    """Return the asset at the maturity, and the mean of sigma**2 over the 30 days after it, on paths of Euler steps."""
    rng = np.random.default_rng(seed)
    dt = maturity / steps
    window_steps = round(30 / 365 / dt)
    r1, r2, lambda1, lambda2 = (np.array(theta[name])[:, None] for name in ("r1", "r2", "lambda1", "lambda2"))
    log_asset = 0
    squares = []
    for step in range(steps + window_steps):
        trend = (1 - theta["theta1"]) * r1[0] + theta["theta1"] * r1[1]
        activity = (1 - theta["theta2"]) * r2[0] + theta["theta2"] * r2[1]
        linear = theta["beta0"] + theta["beta1"] * trend + theta["beta2"] * np.sqrt(activity)
        sigma = np.minimum(linear + theta["beta12"] * trend.clip(0) ** 2, 1.5)
        shock = sigma * np.sqrt(dt) * rng.normal(size=paths)
        r1 = r1 + lambda1 * (shock - r1 * dt)
        r2 = r2 + lambda2 * (sigma**2 - r2) * dt
        if step < steps:
            log_asset = log_asset + shock - sigma**2 * dt / 2
        else:
            squares.append(sigma**2)
    return np.exp(log_asset), np.mean(squares, axis=0)


def test_a_constant_volatility_gives_blacks_prices_and_its_own_vix():
    flat = PUBLISHED | {"beta0": 0.25, "beta1": 0.0, "beta2": 0.0, "beta12": 0.0}
    contracts = ([70, 100, 130, 90, 150], [0.1, 0.1, 0.1, 1 / 3, 1 / 3], 101, 0.98)
    puts = [True, False, True, False, False]
    exact = models.black_price(0.25, *contracts, puts=puts)
    found = estimate(models.path_dependent_calls(*contracts, puts=puts), flat, tol=0.005, key=KEY)
    assert found.ok
    np.testing.assert_array_less(np.abs(found.value - exact), 4 * found.stderr + found.bias + 1e-4)
    vix = models.path_dependent_vix([0, 20, 30], [0.1, 0.2, 0.1], [1, 0.5, 0.5], puts=[False, False, True])
    np.testing.assert_allclose(jax.jit(vix.level(1))(flat, jax.random.key(0)), [25, 2.5, 2.5], rtol=1e-5)


@pytest.mark.extended
def test_prices_agree_with_a_fine_euler_grid():
    strikes = np.array(SMILE[0])
    ends, _ = euler(MILD, maturity=0.25, steps=400, paths=100_000, seed=0)
    hedged_calls = np.maximum(ends[:, None] - strikes, 0) - 0.5 * (ends[:, None] - 1)
    stderr = hedged_calls.std(axis=0) / len(ends) ** 0.5
    found = estimate(models.path_dependent_calls(*SMILE), MILD, tol=5e-5, key=KEY)
    assert found.ok
    np.testing.assert_array_less(np.abs(found.value - hedged_calls.mean(axis=0)), 4 * stderr + 1e-4)


@pytest.mark.extended
def test_the_vix_has_the_mean_square_of_the_variance_that_follows():
    """E[VIX**2] is twice the integral of the calls over their strikes, and needs no nesting."""
    strikes = np.arange(0.0, 150.0)
    _, squares = euler(MILD, maturity=30 / 365, steps=150, paths=100_000, seed=1)
    found = estimate(models.path_dependent_vix(strikes, 30 / 365, 1), MILD, tol=0.04, key=KEY)
    assert found.ok
    assert 2 * np.trapezoid(found.value, strikes) == pytest.approx(1e4 * squares.mean(), rel=0.02)


@pytest.mark.slow
def test_the_published_smile_in_the_limit_of_small_steps():
    """An independent Euler program gave these at 2,000 and 8,000 steps a year, each to 0.03 points."""
    coarse = np.array([23.21, 15.96, 13.56])
    fine = np.array([22.99, 15.82, 13.38])
    limit = fine + (fine - coarse) / 3  # by Richardson's extrapolation
    error = 0.03 * 17**0.5 / 3  # of that
    vega = models.black_vega(fine / 100, *SMILE)
    found = estimate(models.path_dependent_calls(*SMILE), PUBLISHED, tol=3e-4 * vega, key=KEY)
    assert found.ok
    smile = 100 * models.black_volatility(np.asarray(found.value), *SMILE)
    np.testing.assert_array_less(np.abs(smile - limit), 3 * np.hypot(error, 0.03))


@pytest.mark.slow
def test_a_joint_fit_reprices_index_and_vix_quotes():
    maturities = np.repeat([0.1, 0.3], 6)
    strikes = 100 * np.exp(np.tile(np.linspace(-0.3, 0.2, 6), 2) * np.sqrt(maturities))
    contracts = (strikes, maturities, 100, 1)
    parts = {
        "index": models.path_dependent_calls(*contracts),
        "vix": models.path_dependent_vix([0, 18, 22, 28], 0.1, 1),
    }
    weights = {"index": 1 / models.black_vega(0.2, *contracts), "vix": np.full(4, 0.01)}
    tol = 1e-3

    def prices_at(theta, seed):
        """Return the prices of both parts, to a quarter of the fit's tolerance."""
        return {
            name: estimate(part, theta, tol=tol / 4 / weights[name], key=jax.random.key(seed)).value
            for name, part in parts.items()
        }

    quotes = prices_at(MILD, seed=1)
    with pytest.warns(MLSAWarning, match="undetermined"):
        fit = calibrate(joint(parts), quotes, PUBLISHED, weights=weights, tol=tol, key=KEY)
    assert fit.ok
    for name, prices in prices_at(fit.theta, seed=2).items():
        residuals = weights[name] * (prices - quotes[name])
        assert np.sqrt(np.mean(residuals**2)) < tol, name


@pytest.mark.extended
def test_draws_are_finite_all_over_the_domain():
    index = models.path_dependent_calls(*SMILE)
    vix = models.path_dependent_vix([0, 20], 0.1, 1)
    layout, _ = Layout.of(PUBLISHED, "theta")
    lower, upper = index.domain.flat(layout).bounds
    corners = np.where(np.random.default_rng(0).random((2048, layout.size)) < 0.5, lower, upper)
    for problem in index, vix:
        draw = jax.jit(jax.vmap(lambda x, key, problem=problem: problem.level(2)(layout.unravel(x), key)))
        assert np.isfinite(draw(corners, jax.random.split(jax.random.key(0), len(corners)))).all()


@pytest.mark.extended
def test_derivatives_come_from_differences_and_float32_stays(x64):
    theta = jax.tree.map(jnp.float32, PUBLISHED)
    layout, x = Layout.of(theta, "theta")
    for problem in models.path_dependent_calls(*SMILE), models.path_dependent_vix(20, 0.1, 1):
        assert smoothness(Sampler(problem, layout, "any").field(), x).noisy
        assert jax.eval_shape(problem.level(2), theta, KEY).dtype == np.float32


def test_pairs_are_fixed_as_they_are_written():
    problem = models.path_dependent_calls(*SMILE).fix(lambda1=(35, 10), r1=np.array([0.1, 0.2]), r2=0.03)
    held = problem.domain(PUBLISHED)
    np.testing.assert_allclose([held["lambda1"], held["r1"], held["r2"]], [[35, 10], [0.1, 0.2], [0.03, 0.03]])


def test_factors_follow_their_own_recursion():
    returns = 0.01 * np.random.default_rng(0).normal(size=3000)
    speeds = np.array([[44.0, 5.0], [20.0, 3.0]])
    kept = np.exp(-speeds / 252)  # of a factor, from one day to the next
    factors = np.zeros((2, 2))
    for each in returns:
        over_new_price = 1 - 1 / (1 + each)
        factors = kept * factors + speeds * np.array([[over_new_price], [over_new_price**2]])
    found = models.path_dependent_factors(pd.Series(returns, pd.date_range("2010-01-01", periods=3000)), *speeds)
    np.testing.assert_allclose([found["r1"], found["r2"]], factors)
    traced = jax.jit(lambda speeds: models.path_dependent_factors(returns, *speeds))(speeds)
    np.testing.assert_allclose(traced["r2"], found["r2"], rtol=1e-4)


def test_a_short_history_keeps_its_variance():
    short, long = (models.path_dependent_factors([0.02] * n, (40, 5), (4, 0.5), per_year=52) for n in (10, 10_000))
    np.testing.assert_allclose(short["r2"], long["r2"])
    np.testing.assert_allclose(short["r2"], 52 * 0.02**2, rtol=0.04)


def test_the_latest_return_of_a_sell_off_has_the_whole_speed_as_its_weight():
    found = models.path_dependent_factors([0.0] * 999 + [-0.2], (55, 10), (20, 3))
    np.testing.assert_allclose(found["r1"], np.array([55, 10]) * (1 - 100 / 80))


def factors_of(returns, lambda1=(40, 5)):
    """Return the factors of a history, at some speeds."""
    return models.path_dependent_factors(returns, lambda1, (4, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: factors_of(pd.Series([100.0, 101.0]).pct_change()), "nan in row 0"),
        (lambda: factors_of([4500.0, 4510.0]), "not prices or per cent"),
        (lambda: factors_of(pd.Series([0.01, 0.02], pd.to_datetime(["2021-06-02", "2021-06-01"]))), "sort_index"),
        (lambda: factors_of(pd.Series(0.01, pd.date_range("2021-01-01", periods=99, freq="W"))), "52 returns a year"),
        (lambda: models.path_dependent_vix(20, 0.1, 18.0), "discount factors, not forwards"),
        (lambda: estimate(models.path_dependent_calls(*SMILE), NO_FACTORS, tol=1, key=KEY), r"has \['r1'\], \['r2'\]"),
        (lambda: factors_of([]), "at least one row"),
        (lambda: factors_of([0.01], 40), "two speeds each"),
        (lambda: factors_of([0.01], (40, 0)), "lambda1 must be finite and positive"),
        (lambda: models.path_dependent_vix(-1, 0.1, 1), "strikes must be finite and not negative"),
        (lambda: models.path_dependent_calls(0, 0.1, 1, 1), "strikes must be finite and positive"),
        (lambda: models.path_dependent_calls(*SMILE).level(1)(PUBLISHED | {"r1": 0.1}, KEY), "two numbers for each"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
