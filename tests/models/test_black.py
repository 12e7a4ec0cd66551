"""Black's price, vega and volatility against SciPy, quadrature, published prices and plain autodiff."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad_vec
from scipy.stats import norm

from mlsa_jax._jax.versions import enable_x64
from mlsa_jax.models import black_price, black_vega, black_volatility


def textbook(volatility, strike, maturity, forward, discount, sign, xp=np, cdf=norm.cdf):
    """Return Black's price by the usual formula, which loses digits far from the money."""
    spread = volatility * xp.sqrt(maturity)
    d1 = xp.log(forward / strike) / spread + spread / 2
    d2 = d1 - spread
    return discount * sign * (forward * cdf(sign * d1) - strike * cdf(sign * d2))


def by_quadrature(spread, strike, forward):
    """Return the price out of the money, as the integral of its payoff. Nothing cancels, so tails keep 13 digits."""
    low = np.minimum(strike, forward)
    high = np.maximum(strike, forward)
    edge = np.log1p((high - low) / low) / spread + spread / 2  # the normal at which the option starts to pay
    size = spread / (1 + edge**2)  # about that of the integral, so that one tolerance suits all rows

    def integrand(z):
        """Return the scaled payoff times the density, at the distance z beyond the edge."""
        return -np.expm1(-spread * z) * np.exp(-z * (edge - spread + z / 2)) / size

    integral, _ = quad_vec(integrand, 0, 20, epsabs=0, epsrel=1e-13, norm="max")
    return low * norm.pdf(edge - spread) * size * integral


class Kind(NamedTuple):
    """A kind of input."""

    array: Callable  # makes one
    floats: np.finfo


@pytest.fixture(params=["numpy", "float32", "float64"])
def kind(request):
    """Yield each kind of input, with JAX set to its precision."""
    with enable_x64(request.param == "float64"):
        if request.param == "numpy":
            yield Kind(np.asarray, np.finfo(float))
        else:
            yield Kind(jnp.asarray, np.finfo(request.param))


def test_published_prices():
    """Hull's call and put on a stock, and his put on a future."""
    discount = np.exp(-0.05)
    assert black_price(0.2, 40, 0.5, 42 / discount, discount, puts=[False, True]).round(2).tolist() == [4.76, 0.81]
    assert round(black_price(0.25, 20, 1 / 3, 20, np.exp(-0.03), puts=True), 2) == 1.12


@pytest.mark.quick_cases("numpy", "float32")
def test_a_surface_broadcasts_and_agrees_with_scipy(kind):
    array, floats = kind
    strikes = np.array([80, 100, 115])
    maturities = np.array([[0.5], [4.0], [30.0]])
    puts = np.array([False, True]).reshape(2, 1, 1)
    quotes = (strikes, maturities, 100, 0.9)
    rtol = 300 * floats.eps

    prices = black_price(array(0.3), *quotes, puts=puts)
    assert prices.dtype == floats.dtype
    assert isinstance(prices, type(array([0.0])))
    np.testing.assert_allclose(prices, textbook(0.3, *quotes, np.where(puts, -1, 1)), rtol=rtol)
    np.testing.assert_allclose(black_volatility(prices, *quotes, puts=puts), np.full((2, 3, 3), 0.3), rtol=rtol)

    spread = 0.3 * np.sqrt(maturities)
    vega = 0.9 * 100 * np.sqrt(maturities) * norm.pdf(np.log(100 / strikes) / spread + spread / 2)
    np.testing.assert_allclose(black_vega(array(0.3), *quotes), vega, rtol=rtol)


@pytest.mark.quick_cases("numpy", "float32")
def test_digits_are_kept_far_from_the_money_at_any_spread_and_in_any_unit(kind):
    array, floats = kind
    rng = np.random.default_rng(0)
    farthest = 9 if floats.bits == 32 else 30  # in spreads from the money
    spread = np.geomspace(10 * floats.eps, 5, 600)
    h = np.clip(farthest * rng.uniform(-1, 1, 600) ** 3, -20 / spread, 20 / spread)
    forward = 10 ** rng.uniform(-6, 12, 600)
    strike = forward * np.exp(h * spread)
    # The reference must see the inputs as they are rounded.
    spread, strike, forward = (each.astype(floats.dtype).astype(float) for each in (spread, strike, forward))
    exact = by_quadrature(spread, strike, forward)
    puts = strike < forward

    prices = np.asarray(black_price(array(spread), strike, 1, forward, puts=puts), float)
    allowed = 20 * floats.eps * (1 + h**2)  # as much as rounding the spread would change the price
    np.testing.assert_array_less(np.abs(prices / exact - 1), allowed)

    volatilities = np.asarray(black_volatility(array(exact), strike, 1, forward, puts=puts), float)
    np.testing.assert_array_less(np.abs(volatilities / spread - 1), 20 * floats.eps * np.exp(spread**2 / 8))


@pytest.mark.quick_cases("numpy")
def test_the_bounds(kind):
    array = kind.array
    rng = np.random.default_rng(1)
    strike = rng.uniform(50, 150, 200)
    discount = rng.uniform(0.5, 1.1, 200)
    puts = rng.random(200) < 0.5

    def invert(prices, maturity=1):
        """Return the volatilities of these options at these prices."""
        return black_volatility(array(prices), strike, maturity, 100, discount, puts=puts)

    intrinsic = discount * np.maximum(np.where(puts, strike - 100, 100 - strike), 0)
    least = black_price(array(np.zeros(200)), strike, 1, 100, discount, puts=puts)
    expired = black_price(array(np.ones(200)), strike, 0, 100, discount, puts=puts)
    np.testing.assert_allclose(least, intrinsic, atol=2e-5)
    np.testing.assert_array_equal(expired, least)
    np.testing.assert_array_equal(invert(least), 0)

    most = array(discount) * array(np.where(puts, strike, 100))
    for impossible in (least - 1e-3, most, most + 1, most * np.nan, most * np.inf):
        assert np.isnan(invert(impossible)).all()
    assert np.isnan(invert(least + 1, maturity=0)).all()
    assert (invert(most * 0.9999) > 5).all()
    assert np.isnan(black_vega(array([np.nan, 0.2]), 100, 1, 100)).tolist() == [True, False]


def gradients_and_hessians(function, points, puts):
    """Return the first and second derivatives of `function(point, put)` in the point, for each row."""

    def both(point, put):
        """Return them for one row."""
        return jax.grad(function)(point, put), jax.hessian(function)(point, put)

    return jax.jit(jax.vmap(both))(points, puts)


# Volatility, strike, maturity, forward and discount. The Greeks must be smooth exactly at the money too.
POINTS = np.array([[0.2, 100, 1, 100, 0.9], [0.3, 80, 0.5, 100, 1], [0.1, 1.3, 0.2, 1, 0.7], [1.5, 90, 4, 100, 1]] * 2)
PUTS = np.repeat([False, True], 4)


def traced_textbook(point, put):
    """Return the textbook price at one of the `POINTS`, in JAX."""
    return textbook(*point, sign=jnp.where(put, -1, 1), xp=jnp, cdf=jax.scipy.stats.norm.cdf)


def test_derivatives_of_the_price_are_those_of_the_textbook_formula(x64):
    true_gradients, true_hessians = gradients_and_hessians(traced_textbook, POINTS, PUTS)
    gradients, hessians = gradients_and_hessians(lambda point, put: black_price(*point, puts=put), POINTS, PUTS)
    np.testing.assert_allclose(gradients, true_gradients, rtol=1e-8, atol=1e-13)
    np.testing.assert_allclose(hessians, true_hessians, rtol=1e-8, atol=1e-12)
    gradients_of_vega = jax.jit(jax.vmap(jax.grad(lambda point: black_vega(*point))))(POINTS)
    np.testing.assert_allclose(gradients_of_vega, true_hessians[:, 0], rtol=1e-8, atol=1e-12)


@pytest.mark.extended
def test_the_volatility_undoes_the_textbook_formula_to_second_order_in_every_argument(x64):
    def round_trip(point, put):
        """Return the volatility of the textbook price, which should be the point's own."""
        return black_volatility(traced_textbook(point, put), *point[1:], puts=put)

    has_time_value = np.arange(len(POINTS)) != 6  # that put is so deep in the money that its price is all intrinsic
    gradients, hessians = gradients_and_hessians(round_trip, POINTS[has_time_value], PUTS[has_time_value])
    np.testing.assert_allclose(gradients, np.tile([1, 0, 0, 0, 0], (7, 1)), atol=1e-10)
    np.testing.assert_allclose(hessians, 0, atol=1e-8)


@pytest.mark.quick_cases("black_volatility")
@pytest.mark.parametrize("function", [black_price, black_vega, black_volatility])
def test_edges_and_bad_rows_have_finite_derivatives(function):
    volatilities_or_prices = [0, 1e-12, 10, 1e3, -1, np.nan]
    strikes = [1e-3, 90, 100, 110, 1e6, -1]
    maturities = [0, 1e-8, 1]
    points = np.stack(np.meshgrid(volatilities_or_prices, strikes, maturities, [100], [1]), -1).reshape(-1, 5)
    has_bad_strike = points[:, 1] < 0
    for derivatives in gradients_and_hessians(lambda point, _: function(*point), points, None):
        assert np.isfinite(derivatives).all()
        assert not derivatives[has_bad_strike].any()


def test_traced_input_that_makes_no_sense_gives_nan():
    assert np.isnan(jax.jit(black_price)(0.2, np.array([-1.0, 90]), 1, 100)).tolist() == [True, False]


def test_float32_stays_float32_where_float64_is_on(x64):
    found = jax.eval_shape(lambda p: black_volatility(p, [90, 110], 1, 100.0), np.float32(12))
    assert found.dtype == np.float32


TABLE = pd.DataFrame({"strike": [90, 110], "type": ["Put", "C"], "volatility": [0.25, 0.2]}, ["a", "b"])


def test_columns_keep_their_labels_and_compile_nothing(compilations):
    on_device = jnp.array([5.0, 4.0])
    with compilations() as names:
        prices = black_price(TABLE.volatility, TABLE.strike, 1, 100, puts=TABLE.type)
        volatilities = black_volatility(prices, TABLE.strike, 1, 100, puts=TABLE.type)
        from_device = black_volatility(on_device, TABLE.strike, 1, 100, puts=TABLE.type)
    assert not names
    pd.testing.assert_series_equal(volatilities, TABLE.volatility)
    assert from_device.index.equals(TABLE.index)
    np.testing.assert_allclose(prices, textbook(TABLE.volatility, TABLE.strike, 1, 100, 1, sign=np.array([-1, 1])))
    assert black_vega(0.2, TABLE.strike, [[1], [2]], 100).shape == (2, 2)
    assert jax.eval_shape(lambda volatility: black_vega(volatility, TABLE.strike, 1, 100), 0.2).shape == (2,)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: black_vega(TABLE.volatility, TABLE.strike[::-1], 1, 100), ValueError, "row 0 is labelled 'b' in str"),
        (lambda: black_vega(TABLE.volatility, TABLE.strike[:1], 1, 100), ValueError, r"strikes.loc\[volatility.index"),
        (lambda: black_price(0.2, TABLE.strike, 1, 100, puts=TABLE.type[::-1]), ValueError, "different labels"),
        (lambda: black_price(0.2, TABLE[["strike"]], 1, 100), TypeError, "strikes is a whole table"),
        (lambda: black_price(-TABLE.volatility, 90, 1, 100), ValueError, "volatility must .* row 0, labelled 'a'"),
        (lambda: black_price(0.2, [[90, np.nan]], 1, 100), ValueError, r"strikes must .* entry \[0, 1\]"),
        (lambda: black_volatility(5, 90, [1, -1], 100), ValueError, "maturities must .* row 1"),
        (lambda: black_volatility(5, 90, pd.Series(pd.to_timedelta(["30D"])), 100), TypeError, "Give years"),
        (lambda: black_volatility(["n/a"], 90, 1, 100), TypeError, "prices must hold one number"),
        (lambda: black_volatility([1, 2, 3], [90, 95], 1, 100), ValueError, r"prices \(3,\), strikes \(2,\)"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
