"""The option models against published prices and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special
from scipy.stats import ncx2

from mlsa_jax import calibrate, diagnose, estimate, models
from mlsa_jax._jax.versions import enable_x64
from mlsa_jax.models._conditional import conditional_calls
from mlsa_jax.models._heston import NAMES
from mlsa_jax.models._special import cdf_from_density, normal_density

KEY = jax.random.key(7)

# Giles' test cases at a volatility of 0.2, as printed by Aslett's R package mlmc. Its digital pays 100.
MARKET = {"spot": 100, "maturity": 1, "rate": 0.05}
OPTIONS = {
    "european": ({"strike": 100}, 10.450584),
    "asian": ({"strike": 100}, 5.763088),
    "lookback": ({}, 17.216802),
    "digital": ({"strike": 100}, 0.53232482),
    "down_and_out": ({"strike": 100, "barrier": 85}, 9.949270),
}

# Theta, rate, dividend yield and prices by strike, for a spot of 100 and one year. The first is Lewis' case in
# QuantLib's tests, the second is Broadie and Kaya's, and the others come from an independent Fourier integral.
HESTON = {
    "lewis": ((0.04, 4.0, 0.25, 1.0, -0.5), 0.01, 0.02, {80: 26.774759, 100: 16.070155, 120: 9.024913}),
    "broadie_kaya": ((0.010201, 6.21, 0.019, 0.61, -0.7), 0.0319, 0, {100: 6.806113}),
    "feller_holds": ((0.04, 1.5, 0.04, 0.3, -0.7), 0.05, 0, {90: 17.106937, 120: 2.193310}),
    "feller_fails_badly": ((0.04, 0.5, 0.04, 1.0, -0.7), 0, 0, {100: 4.813425}),
}
GRADIENT = (63.40, 1.230, 24.54, -2.508, 1.658)  # of the last


def named(values):
    """Return Heston's five parameters as theta."""
    return dict(zip(NAMES, values, strict=True))


def heston_case(name):
    """Return theta, the arguments of `heston_calls` and the true prices of one of the cases in `HESTON`."""
    values, rate, dividend, prices = HESTON[name]
    forward = 100 * np.exp(rate - dividend)
    contracts = (list(prices), 1, forward, np.exp(-rate))
    return named(values), contracts, np.array(list(prices.values()))


@functools.partial(jax.jit, static_argnums=3)
def fine_draws(problem, theta, level, count):
    """Return the fine halves of this many draws of a level."""
    keys = jax.random.split(jax.random.key(1), count)
    return jax.vmap(lambda key: problem.sampler(theta, key, level, *problem.args).fine)(keys)


def assert_prices(problem, theta, level, truth, count=1 << 16):
    """Check the prices by plain Monte Carlo, on a level that is fine enough for its bias to hide in the noise."""
    draws = np.asarray(fine_draws(problem, theta, level, count), float)
    stderr = draws.std(axis=0) / count**0.5
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - truth), 4 * stderr)


def assert_estimate(problem, theta, truth, share):
    """Check the prices and the error bars of `estimate`, with this share of the truth as its tolerance."""
    found = estimate(problem, theta, tol=share * truth, key=KEY)
    assert found.ok
    np.testing.assert_array_less(np.abs(found.value - truth), 4 * found.stderr + found.bias)


@pytest.mark.parametrize("payoff", [name for name in OPTIONS if name != "asian"])
def test_closed_forms(payoff):
    terms, price = OPTIONS[payoff]
    assert models.black_scholes_exact(payoff, 0.2, **MARKET, **terms) == pytest.approx(price, rel=1e-7)


def test_closed_forms_at_their_limits():
    below, at_zero, above = (
        models.black_scholes_exact("lookback", 0.2, spot=100, maturity=1, rate=rate) for rate in (-1e-5, 0, 1e-5)
    )
    assert at_zero == pytest.approx((below + above) / 2, rel=1e-8)

    # With hardly any volatility the reflected paths have a huge weight, and no chance.
    calm = models.black_scholes_exact("down_and_out", 0.001, spot=100, maturity=1, rate=-0.05, strike=90, barrier=50)
    assert calm == pytest.approx(100 - 90 * np.exp(0.05))


@pytest.mark.parametrize("payoff", OPTIONS)
def test_black_scholes_paths(payoff):
    terms, price = OPTIONS[payoff]
    assert_prices(models.black_scholes(payoff, **MARKET, **terms), 0.2, 3, price)


def test_a_barrier_above_the_strike():
    terms = MARKET | {"strike": 70, "barrier": 90}
    exact = models.black_scholes_exact("down_and_out", 0.3, **terms)
    assert_prices(models.black_scholes("down_and_out", **terms), 0.3, 3, exact)


@pytest.mark.slow
@pytest.mark.parametrize("payoff", OPTIONS)
def test_black_scholes_to_a_tolerance(payoff):
    terms, price = OPTIONS[payoff]
    assert_estimate(models.black_scholes(payoff, **MARKET, **terms), 0.2, price, 0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("payoff", "unit", "variances", "beta"),
    [("european", 1, [1.063, 0.273, 0.0687], 0.5), ("digital", 100, [165.1, 85.8, 43.3], 0.25)],
)
def test_euler_levels_have_giles_variances(payoff, unit, variances, beta):
    """At 16, 64 and 256 steps."""
    problem = models.black_scholes(payoff, **MARKET, strike=100, scheme="euler")
    found = diagnose(problem, 0.2, key=KEY, levels=4, draws=1 << 18)
    np.testing.assert_allclose(unit**2 * found.variance[1:], variances, rtol=0.15)
    assert found.beta == pytest.approx(beta, abs=0.05)


@pytest.mark.parametrize("name", HESTON)
def test_fourier_prices(name):
    theta, contracts, prices = heston_case(name)
    np.testing.assert_allclose(models.heston_exact(theta, *contracts), prices, atol=1e-6)


def test_fourier_prices_tend_to_black_scholes():
    exact = [models.black_scholes_exact("european", 0.2, spot=100, strike=105, maturity=t, rate=0) for t in (0.02, 30)]
    found = models.heston_exact(named((0.04, 1, 0.04, 1e-3, 0)), 105, [0.02, 30], 100, 1)
    np.testing.assert_allclose(found, exact, rtol=1e-4)


@pytest.mark.quick_cases("lewis")
@pytest.mark.parametrize("name", HESTON)
def test_heston_paths(name):
    theta, (strikes, *rest), prices = heston_case(name)
    problem = models.heston_calls(np.resize(strikes, 3), *rest)  # one shape, so one compilation
    assert_prices(problem, theta, 3, np.resize(prices, 3))
    assert jax.tree.all(jax.tree.map(np.isclose, problem.domain(theta), theta))


@pytest.mark.extended
def test_heston_rows_of_any_maturity_come_in_any_order():
    quotes = pd.DataFrame({"k": [110, 95, 100, 90], "t": [1 / 3, 0.1, 0.25, 1 / 3], "f": [102, 100, 101, 102]})
    contracts = (quotes.k, quotes.t, quotes.f, 0.98)
    theta = named((0.024, 4.0, 0.054, 1.35, -0.75))
    assert_prices(models.heston_calls(*contracts), theta, 2, models.heston_exact(theta, *contracts))


@pytest.mark.extended
def test_heston_derivatives_are_right_and_finite_where_the_variance_touches_zero():
    theta, contracts, _ = heston_case("feller_fails_badly")
    problem = models.heston_calls(*contracts)

    def price(values, key):
        """Return one draw of the price."""
        return problem.sampler(named(values), key, 2, *problem.args).fine[0]

    @jax.jit
    def gradients(values):
        """Return the gradients of many draws."""
        keys = jax.random.split(jax.random.key(2), 1 << 14)
        return jax.vmap(jax.jacfwd(price), (None, 0))(values, keys)

    draws = np.asarray(gradients(np.array(list(theta.values()))), float)
    stderr = draws.std(axis=0) / len(draws) ** 0.5
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - GRADIENT), 4 * stderr)

    lower = [problem.domain.lower[name] for name in NAMES]
    upper = [problem.domain.upper[name] for name in NAMES]
    for corner in np.ndindex((2,) * 5):
        assert np.isfinite(gradients(np.where(corner, upper, lower))).all(), corner


@pytest.mark.slow
@pytest.mark.parametrize("name", HESTON)
def test_heston_to_a_tolerance(name):
    theta, contracts, prices = heston_case(name)
    assert_estimate(models.heston_calls(*contracts), theta, prices, 0.002)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_heston_greeks(seed):
    theta, contracts, _ = heston_case("feller_fails_badly")
    options = {"tol": 0.004, "key": jax.random.key(seed)}
    found = jax.grad(lambda theta: estimate(models.heston_calls(*contracts), theta, **options).value[0])(theta)
    np.testing.assert_allclose([found[name] for name in NAMES], GRADIENT, rtol=0.03)


@pytest.mark.extended
def test_heston_levels_converge_at_a_feller_ratio_of_a_twenty_fifth():
    theta, contracts, _ = heston_case("feller_fails_badly")
    assert diagnose(models.heston_calls(*contracts), theta, key=KEY, levels=5, draws=4096).beta > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("rho", [-0.9, -0.7])
def test_ten_years_of_heston_to_a_thousandth(rho):
    """With rho = -0.9 it is Andersen's first case."""
    theta = named((0.04, 0.5, 0.04, 1.0, rho))
    contracts = ([100], 10, 100, 1)
    (exact,) = models.heston_exact(theta, *contracts)
    found = estimate(models.heston_calls(*contracts), theta, tol=exact / 1000, key=KEY)
    assert found.ok
    assert found.cost < 1e9
    assert abs(found.value[0] - exact) < 4 * exact / 1000


@pytest.mark.slow
def test_a_heston_fit_recovers_from_the_edge():
    truth = named((0.03, 2.0, 0.05, 0.8, -0.7))
    start = named((0.04, 1.0, 0.04, 0.5, -0.99))
    maturities = np.repeat([0.25, 0.5, 1.5], 5)
    strikes = 100 * np.exp(np.tile(np.linspace(-0.3, 0.2, 5), 3) * np.sqrt(maturities))
    contracts = (strikes, maturities, 100, 1)
    prices = models.heston_exact(truth, *contracts)
    fit = calibrate(models.heston_calls(*contracts), prices, start, tol=0.005, key=KEY)
    assert fit.ok
    assert fit.stderr["rho"] < 0.01
    for name in NAMES:
        assert abs(fit.theta[name] - truth[name]) < 4 * fit.stderr[name] + fit.bias[name], name


@pytest.mark.extended
def test_three_quotes_do_not_determine_five_parameters():
    theta, contracts, prices = heston_case("lewis")
    with pytest.warns(Warning, match="undetermined"):
        fit = calibrate(models.heston_calls(*contracts), prices, theta | {"v_bar": 0.1}, tol=0.03, key=KEY)
    assert len(fit.undetermined) >= 2
    assert np.isinf([fit.stderr[name] for name in ("v0", "kappa", "v_bar")]).all()


STRIKES = np.array([80.0, 100.0, 120.0])


def test_sabr_with_constant_volatility_is_the_cev_model():
    """Schroder's formula, for beta = 1/2 and a forward that is absorbed at 0."""
    x = 4 / 0.8**2
    y = x * STRIKES / 100
    exact = 0.9 * (100 * ncx2.sf(y, 4, x) - STRIKES * ncx2.cdf(x, 2, y))
    assert_prices(models.sabr_calls(STRIKES, 1, 100, 0.9, beta=0.5), {"alpha": 0.8, "nu": 0.0, "rho": 0.0}, 5, exact)


def test_sabr_agrees_with_hagans_expansion_at_a_short_maturity():
    theta = {"alpha": 0.2, "nu": 1.0, "rho": -0.6}
    alpha, nu, rho = theta.values()
    maturity = 0.1
    strikes = np.array([92.0, 101.0, 108.0])
    z = nu / alpha * np.log(100 / strikes)
    leading_term = alpha * z / np.log((np.sqrt(1 - 2 * rho * z + z**2) + z - rho) / (1 - rho))
    smile = leading_term * (1 + (rho * nu * alpha / 4 + (2 - 3 * rho**2) * nu**2 / 24) * maturity)
    prices = models.black_price(smile, strikes, maturity, 100)
    assert_prices(models.sabr_calls(strikes, maturity, 100, 1), theta, 4, prices)


@pytest.mark.slow
def test_a_sabr_fit_recovers_its_parameters():
    truth = {"alpha": 0.2, "nu": 1.2, "rho": -0.6}
    problem = models.sabr_calls(np.linspace(80, 120, 7), 0.5, 100, 1)
    prices = estimate(problem, truth, tol=0.002, key=jax.random.key(3)).value
    fit = calibrate(problem, prices, {"alpha": 0.3, "nu": 0.5, "rho": 0.0}, tol=0.01, key=KEY)
    for name, value in truth.items():
        assert abs(fit.theta[name] - value) < 4 * fit.stderr[name] + fit.bias[name] < 0.1 * abs(value), name


# For each model: how to build it with many of its numbers made from one, and a theta.
BUILDERS = {
    "black_scholes": (lambda k: models.black_scholes("down_and_out", **MARKET, strike=k, barrier=k / 2), 0.2),
    "heston": (lambda k: models.heston_calls([k, 100], [0.5, 1], k, 1), named((0.04, 2.0, 0.04, 0.5, -0.5))),
    "sabr": (lambda k: models.sabr_calls([k, 100], k / 100, k, 1, beta=k / 200), {"alpha": 0.2, "nu": 1.0, "rho": 0.0}),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_numbers_are_data(name):
    build, theta = BUILDERS[name]

    def draw(strike):
        """Return one draw in float32, of a model that is built from a traced number."""
        return build(strike).level(2)(jax.tree.map(jnp.float32, theta), jax.random.key(0))

    assert jax.tree.structure(build(90.0)) == jax.tree.structure(build(110.0))
    with enable_x64():
        assert jax.eval_shape(jax.vmap(draw), STRIKES.astype(np.float32)).dtype == np.float32


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: models.black_scholes("american", **MARKET), ValueError, "payoff must be one of"),
        (lambda: models.black_scholes("european", **MARKET), ValueError, "needs strike="),
        (lambda: models.black_scholes("lookback", **MARKET, strike=1), ValueError, "has no strike"),
        (lambda: models.black_scholes("digital", **MARKET, strike=[1, 2]), ValueError, "strike must be one number"),
        (lambda: models.black_scholes("digital", **MARKET, strike=-1), ValueError, "finite and positive"),
        (lambda: models.black_scholes("down_and_out", **MARKET, strike=1, barrier=100), ValueError, "below the spot"),
        (lambda: models.black_scholes_exact("asian", 0.2, **MARKET, strike=1), ValueError, "no closed form"),
        (lambda: models.heston_calls([90, np.nan], 1, 100, 1), ValueError, "strikes .* nan in row 1"),
        (lambda: models.heston_calls(90, pd.Series([1, 0], ["a", "b"]), 100, 1), ValueError, "row 1, labelled 'b'"),
        (lambda: models.heston_calls(pd.Series([1, None], dtype="Int64"), 1, 100, 1), ValueError, "nan in row 1"),
        (lambda: models.heston_calls([1, 2, 3], [1, 2], 100, 1), ValueError, "maturities has 2 rows.*row 2"),
        (lambda: models.heston_calls([], 1, 100, 1), ValueError, "at least one"),
        (lambda: models.heston_calls(["atm"], 1, 100, 1), TypeError, "strikes must hold one number"),
        (lambda: jax.jit(lambda t: models.heston_calls(90, t, 100, 1))(1.0), TypeError, "cannot be traced"),
        (lambda: models.heston_calls(90, 1, 100, 1).level(1)({"v0": 0.1}, KEY), ValueError, "v0, kappa, v_bar"),
        (lambda: models.heston_exact(named((0.1, 1, 0.1, 1, -2)), 90, 1, 100, 1), ValueError, "rho in"),
        (lambda: models.sabr_calls([90], [1, 2], 100, 1), ValueError, "maturity must be one number"),
        (lambda: models.sabr_calls([90], 1, 100, 1, beta=2), ValueError, "beta must lie"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_written_out_derivatives_match_differences(x64):
    quotes = {
        "strike": np.array([80.0, 125.0]),
        "forward": np.full(2, 100.0),
        "discount": np.ones(2),
        "time": np.array([1, 0], np.int32),
    }

    @jax.jit
    def calls(point):
        """Return the prices, from two shifts, two variances and a factor on the strikes."""
        shift = point[:2]
        variance = point[2:4]
        return conditional_calls(shift, variance, variance * 1.1, quotes | {"strike": quotes["strike"] * point[4]})

    point = np.array([0.05, -0.1, 0.04, 0.09, 1])
    differences = np.array([calls(point + step) - calls(point - step) for step in 1e-6 * np.eye(5)]).T / 2e-6
    np.testing.assert_allclose(jax.jit(jax.jacfwd(calls))(point), differences, rtol=1e-6, atol=1e-6)


def test_the_quick_normal_distribution_keeps_its_digits_in_the_tail():
    x = np.linspace(-12, 6, 500, dtype=np.float32)
    found = jax.jit(lambda x: cdf_from_density(x, normal_density(x)))(x)
    np.testing.assert_allclose(found, scipy.special.ndtr(x.astype(float)), rtol=1e-5)
