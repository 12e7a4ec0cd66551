"""Puts in the option models, against parity, closed forms and the same draws in float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from mlsa_jax import calibrate, models, solve
from mlsa_jax._jax.versions import enable_x64
from mlsa_jax.models._conditional import conditional_calls

HESTON = {"v0": 0.04, "kappa": 4.0, "v_bar": 0.25, "xi": 1.0, "rho": -0.5}
SABR = {"alpha": 0.2, "nu": 1.0, "rho": -0.5}
MARKET = {"spot": 100, "maturity": 1, "rate": 0.05}
# For each model: how to build it from strikes, a forward and a discount, and a theta.
MODELS = {
    "heston": (lambda k, f, d, **puts: models.heston_calls(k, 0.25, f, d, **puts), HESTON),
    "sabr": (lambda k, f, d, **puts: models.sabr_calls(k, 0.25, f, d, beta=0.5, **puts), SABR),
}


def fine_draws(problem, theta, level, count):
    """Return the fine halves of this many draws of a level."""
    keys = jax.random.split(jax.random.key(1), count)
    return jax.vmap(lambda key: problem.sampler(theta, key, level, *problem.args).fine)(keys)


def test_lewis_puts():
    """As in QuantLib's tests."""
    found = models.heston_exact(HESTON, [80, 100, 120], 1, 100 * np.exp(-0.01), np.exp(-0.01), puts=True)
    np.testing.assert_allclose(found, [7.958878, 17.055271, 29.811026], atol=1e-6)


@pytest.mark.quick_cases("sabr")
@pytest.mark.parametrize("name", MODELS)
def test_each_draw_and_its_derivatives_obey_parity(name):
    """So a put has the noise and the bias of its call."""
    build, theta = MODELS[name]

    def parity_error(theta, strikes, forward, discount):
        """Return by how much some draws break parity, twice: to be differentiated, and as it is."""
        problem = build(jnp.tile(strikes, 2), forward, discount, puts=np.repeat([False, True], 3))
        calls, puts = jnp.split(fine_draws(problem, theta, 1, 32), 2, axis=1)
        error = calls - puts - discount * (forward - strikes[None])
        return error, error

    with_derivatives = jax.jit(jax.jacfwd(parity_error, (0, 1, 2, 3), has_aux=True))
    for leaf in jax.tree.leaves(with_derivatives(theta, np.array([80.0, 101, 120]), 100.0, 0.9)):
        np.testing.assert_allclose(leaf, 0, atol=3e-4)


@pytest.mark.parametrize("name", MODELS)
def test_only_a_plain_false_leaves_the_args_as_released(name):
    build_model, _ = MODELS[name]
    build = functools.partial(build_model, [90, 110], 100, 1)
    released = {"heston": "discount forward strike time times", "sabr": "beta discount forward maturity strike"}
    assert sorted(build().args[0]) == sorted(build(puts="call").args[0]) == released[name].split()
    assert jax.tree.structure(build(puts=[False, False])) == jax.tree.structure(build(puts=True))
    traced = jax.jit(lambda puts: build(puts=puts).args[0]["sign"])(np.array([True, False]))
    assert traced.tolist() == [-1, 1]


def test_a_put_far_out_of_the_money_keeps_its_digits_in_float32():
    strikes = np.array([70, 50, 35.0])
    shift = -0.05
    variance = 0.02
    quotes = models.heston_calls(strikes, 1, 100, 1, puts=True).args[0]
    with enable_x64(False):
        found = conditional_calls(jnp.array([shift]), jnp.array([variance]), jnp.array([0.01]), quotes)
    hedge = 100 * norm.cdf(np.log(strikes / 100) / 0.1 - 0.05) * np.expm1(shift)
    exact = models.black_price(variance**0.5, strikes, 1, 100 * np.exp(shift), puts=True) + hedge
    assert exact[-1] < 1e-11
    np.testing.assert_allclose(found, exact, rtol=1e-3)


@pytest.mark.parametrize(
    "puts",
    [
        [True, False],
        jnp.array,
        [np.True_, "Call"],
        np.array(["P", "C"]),
        pd.Series([True, False], dtype="boolean"),
        pd.Series(["put", "call"], dtype="category"),
    ],
)
def test_the_ways_to_name_puts(puts):
    if callable(puts):  # a JAX array is made here, so that collecting the tests starts no device
        puts = puts([True, False])
    assert models.heston_calls(100, 1, 100, 1, puts=puts).args[0]["sign"].tolist() == [-1, 1]


@pytest.mark.quick_cases("european-terms0")
@pytest.mark.parametrize(
    ("payoff", "terms"),
    [
        ("european", {"strike": 95}),
        ("asian", {"strike": 100}),
        ("lookback", {}),
        ("digital", {"strike": 95}),
        ("down_and_out", {"strike": 105, "barrier": 80}),
    ],
)
def test_black_scholes_puts(payoff, terms):
    if payoff == "asian":  # Giles' call, less the worth of the mean's excess over the strike
        exact = 5.763088 - 100 * np.exp(-0.05) * (np.expm1(0.05) / 0.05 - 1)
    else:
        exact = models.black_scholes_exact(payoff, 0.2, **MARKET, **terms, puts=True)
    problem = models.black_scholes(payoff, **MARKET, **terms, puts=True)
    draws = np.asarray(jax.jit(fine_draws, static_argnums=3)(problem, 0.2, 3, 1 << 15), float)
    assert abs(draws.mean() - exact) < 4 * draws.std() / len(draws) ** 0.5


@pytest.mark.parametrize("rate", [0.05, 0])
def test_closed_forms_of_puts_against_integrals(rate):
    """The integrals are over x = log(S / spot), which is normal at the maturity."""
    exact = functools.partial(models.black_scholes_exact, volatility=0.2, spot=100, maturity=1, rate=rate, puts=True)
    drift = rate - 0.02
    discount = np.exp(-rate)
    barrier = np.log(0.8)

    def surviving_density(x):
        """Return the density of ending at x with no touch of the barrier."""
        return norm.pdf(x, drift, 0.2) * -np.expm1(2 * barrier * (x - barrier) / 0.04)

    def chance_to_reach(x):
        """Return the chance that the path's maximum exceeds x."""
        return norm.sf(x, drift, 0.2) + np.exp(2 * drift * x / 0.04) * norm.sf(x, -drift, 0.2)

    black = models.black_price(0.2, 95, 1, 100 / discount, discount, puts=True)
    assert exact("european", strike=95) == pytest.approx(black)
    assert exact("digital", strike=95) == pytest.approx(discount * norm.cdf(np.log(0.95), drift, 0.2))

    surviving_put, _ = quad(lambda x: (105 - 100 * np.exp(x)) * surviving_density(x), barrier, np.log(1.05))
    assert exact("down_and_out", strike=105, barrier=80) == pytest.approx(discount * surviving_put)
    assert exact("down_and_out", strike=75, barrier=80) == 0

    mean_rise, _ = quad(lambda x: 100 * np.exp(x) * chance_to_reach(x), 0, 3)
    assert exact("lookback") == pytest.approx(discount * (100 + mean_rise) - 100)


@pytest.mark.extended
def test_the_implied_volatility_of_a_put():
    terms = {"spot": 10, "strike": 9, "maturity": 2, "rate": 0.01, "puts": True}
    problem = models.implied_volatility(models.black_scholes_exact("european", 0.2, **terms), **terms)
    found = solve(problem, 0.1, tol=2e-3, key=jax.random.key(0))
    assert found.ok
    assert abs(found.theta - 0.2) < 4 * found.stderr + found.bias

    def hint(price, **changes):
        """Return what the problem would say of this price, if it found no root."""
        return problem.hint(*models.implied_volatility(price, **terms | changes).args)

    assert hint(0.5) is None
    assert "a put is worth less than the discounted strike 8.82" in hint(8.9)
    assert "a put is worth more than its lower bound 1.76" in hint(1.5, strike=12)


@pytest.mark.slow
def test_a_heston_fit_to_options_out_of_the_money():
    truth = {"v0": 0.03, "kappa": 2.0, "v_bar": 0.05, "xi": 0.8, "rho": -0.7}
    maturities = np.repeat([0.25, 0.5, 1.5], 5)
    strikes = 100 * np.exp(np.tile(np.linspace(-0.4, 0.2, 5), 3) * np.sqrt(maturities))
    contracts = (strikes, maturities, 100, 1)
    puts = strikes < 100
    prices = models.heston_exact(truth, *contracts, puts=puts)
    weights = 1 / models.black_vega(models.black_volatility(prices, *contracts, puts=puts), *contracts)
    problem = models.heston_calls(*contracts, puts=puts)
    fit = calibrate(problem, prices, HESTON | {"v_bar": 0.04}, weights=weights, tol=1e-3, key=jax.random.key(7))
    assert fit.ok
    for name, value in truth.items():
        assert abs(fit.theta[name] - value) < 4 * fit.stderr[name] + fit.bias[name], name


ROWS = pd.Series([90.0, 110.0], ["a", "b"])


def heston(puts):
    """Return the model of the labelled `ROWS`, with these puts."""
    return models.heston_calls(ROWS, 1, 100, 1, puts=puts)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: heston([True, np.nan]), ValueError, "puts is nan in row 1. Give True"),
        (lambda: heston(pd.Series([True, None], ROWS.index, "boolean")), ValueError, "<NA> in row 1, labelled 'b'"),
        (lambda: heston(["put", "straddle"]), ValueError, "'straddle' in row 1"),
        (lambda: heston([1, 1]), ValueError, "1 in row 0.* compare"),
        (lambda: heston(None), ValueError, "puts is None. Give"),
        (lambda: heston([True] * 3), ValueError, "strikes has 2 rows, but puts has 3"),
        (lambda: heston([[True, False]]), ValueError, "puts must have one row for each"),
        (lambda: heston(ROWS[::-1] < 100), ValueError, r"row 0 is labelled 'b' in puts.*puts.loc\[strikes.index\]"),
        (lambda: jax.jit(heston)(1.0), TypeError, "must hold bools"),
        (lambda: models.heston_exact(HESTON, ROWS, 1, ROWS[::-1], 1), ValueError, "forwards and strikes have diff"),
        (lambda: models.sabr_calls(ROWS, 1, 100, 1, puts=ROWS[::-1] < 100), ValueError, "different labels"),
        (lambda: models.black_scholes("lookback", **MARKET, puts=[True]), ValueError, "puts must be one bool"),
        (lambda: jax.jit(lambda p: models.black_scholes("lookback", **MARKET, puts=p))(True), TypeError, "be traced"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
