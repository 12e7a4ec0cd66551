"""Black's price, vega and volatility against SciPy, quadrature, published prices and plain autodiff."""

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
    spread = volatility * xp.sqrt(maturity)
    d1 = xp.log(forward / strike) / spread + spread / 2
    return discount * sign * (forward * cdf(sign * d1) - strike * cdf(sign * (d1 - spread)))


def by_quadrature(spread, strike, forward):
    """The price out of the money, as the integral of its payoff. Nothing cancels, so the far tails keep 13 digits."""
    low, high = np.minimum(strike, forward), np.maximum(strike, forward)
    edge = np.log1p((high - low) / low) / spread + spread / 2
    size = spread / (1 + edge**2)
    payoff = lambda z: -np.expm1(-spread * z) * np.exp(-z * (edge - spread + z / 2)) / size
    return low * norm.pdf(edge - spread) * size * quad_vec(payoff, 0, 20, epsabs=0, epsrel=1e-13, norm="max")[0]


@pytest.fixture(params=["numpy", "float32", "float64"])
def kind(request):
    """What makes an input of this kind, and its float's limits."""
    with enable_x64(request.param == "float64"):
        yield (np.asarray, np.finfo(float)) if request.param == "numpy" else (jnp.asarray, np.finfo(request.param))


def test_published_prices():
    """Hull's call and put on a stock, and his put on a future."""
    discount = np.exp(-0.05)
    assert black_price(0.2, 40, 0.5, 42 / discount, discount, puts=[False, True]).round(2).tolist() == [4.76, 0.81]
    assert round(black_price(0.25, 20, 1 / 3, 20, np.exp(-0.03), puts=True), 2) == 1.12


@pytest.mark.quick_cases("numpy", "float32")
def test_a_surface_broadcasts_and_agrees_with_scipy(kind):
    array, floats = kind
    quotes = np.array([80, 100, 115]), np.array([[0.5], [4.0], [30.0]]), 100, 0.9
    puts, rtol = np.array([False, True]).reshape(2, 1, 1), 300 * floats.eps
    prices = black_price(array(0.3), *quotes, puts=puts)
    assert prices.dtype == floats.dtype and isinstance(prices, type(array([0.0])))
    np.testing.assert_allclose(prices, textbook(0.3, *quotes, np.where(puts, -1, 1)), rtol=rtol)
    np.testing.assert_allclose(black_volatility(prices, *quotes, puts=puts), np.full((2, 3, 3), 0.3), rtol=rtol)
    root = np.sqrt(quotes[1])
    vega = 90 * root * norm.pdf(np.log(100 / quotes[0]) / (0.3 * root) + 0.15 * root)
    np.testing.assert_allclose(black_vega(array(0.3), *quotes), vega, rtol=rtol)


@pytest.mark.quick_cases("numpy", "float32")
def test_digits_are_kept_far_from_the_money_at_any_spread_and_in_any_unit(kind):
    array, floats = kind
    random, farthest = np.random.default_rng(0), 9 if floats.bits == 32 else 30
    spread = np.geomspace(10 * floats.eps, 5, 600)
    h = np.clip(farthest * random.uniform(-1, 1, 600) ** 3, -20 / spread, 20 / spread)
    forward = 10 ** random.uniform(-6, 12, 600)
    spread, strike, forward = (
        a.astype(floats.dtype).astype(float) for a in (spread, forward * np.exp(h * spread), forward)
    )
    exact, quotes, puts = by_quadrature(spread, strike, forward), (strike, 1, forward), strike < forward
    error = np.abs(np.asarray(black_price(array(spread), *quotes, puts=puts), float) / exact - 1)
    np.testing.assert_array_less(error, 20 * floats.eps * (1 + h**2))  # as much as rounding the spread would change it
    error = np.abs(np.asarray(black_volatility(array(exact), *quotes, puts=puts), float) / spread - 1)
    np.testing.assert_array_less(error, 20 * floats.eps * np.exp(spread**2 / 8))


@pytest.mark.quick_cases("numpy")
def test_the_bounds(kind):
    array, _ = kind
    random = np.random.default_rng(1)
    strike, discount, puts = random.uniform(50, 150, 200), random.uniform(0.5, 1.1, 200), random.random(200) < 0.5
    invert = lambda prices, maturity=1: black_volatility(array(prices), strike, maturity, 100, discount, puts=puts)
    least = black_price(array(np.zeros(200)), strike, 1, 100, discount, puts=puts)
    most = array(discount) * array(np.where(puts, strike, 100))
    np.testing.assert_allclose(least, discount * np.maximum(np.where(puts, strike - 100, 100 - strike), 0), atol=2e-5)
    np.testing.assert_array_equal(black_price(array(np.ones(200)), strike, 0, 100, discount, puts=puts), least)
    np.testing.assert_array_equal(invert(least), 0)
    for found in (*map(invert, (least - 1e-3, most, most + 1, most * np.nan, most * np.inf)), invert(least + 1, 0)):
        assert np.isnan(found).all()
    assert (invert(most * 0.9999) > 5).all()
    assert np.isnan(black_vega(array([np.nan, 0.2]), 100, 1, 100)).tolist() == [True, False]


def slopes_and_curvatures(function, points, puts):
    both = lambda x, put: (jax.grad(function)(x, put), jax.hessian(function)(x, put))
    return jax.jit(jax.vmap(both))(points, puts)


# Volatility, strike, maturity, forward and discount. The Greeks must be smooth exactly at the money too.
POINTS = np.array([[0.2, 100, 1, 100, 0.9], [0.3, 80, 0.5, 100, 1], [0.1, 1.3, 0.2, 1, 0.7], [1.5, 90, 4, 100, 1]] * 2)
PUTS = np.repeat([False, True], 4)


def plain(x, put):
    return textbook(*x, jnp.where(put, -1, 1), jnp, jax.scipy.stats.norm.cdf)


def test_derivatives_of_the_price_are_those_of_the_textbook_formula(x64):
    slopes, curvatures = slopes_and_curvatures(plain, POINTS, PUTS)
    found = slopes_and_curvatures(lambda x, put: black_price(*x, puts=put), POINTS, PUTS)
    np.testing.assert_allclose(found[0], slopes, rtol=1e-8, atol=1e-13)
    np.testing.assert_allclose(found[1], curvatures, rtol=1e-8, atol=1e-12)
    of_vega = jax.jit(jax.vmap(jax.grad(lambda x: black_vega(*x))))(POINTS)
    np.testing.assert_allclose(of_vega, curvatures[:, 0], rtol=1e-8, atol=1e-12)


@pytest.mark.extended
def test_the_volatility_undoes_the_textbook_formula_to_second_order_in_every_argument(x64):
    undone = lambda x, put: black_volatility(plain(x, put), *x[1:], puts=put)
    slopes, curvatures = slopes_and_curvatures(
        undone, np.delete(POINTS, 6, 0), np.delete(PUTS, 6)
    )  # 6 is all intrinsic
    np.testing.assert_allclose(slopes, np.tile([1, 0, 0, 0, 0], (7, 1)), atol=1e-10)
    np.testing.assert_allclose(curvatures, 0, atol=1e-8)


@pytest.mark.quick_cases("black_volatility")
@pytest.mark.parametrize("function", [black_price, black_vega, black_volatility])
def test_edges_and_bad_rows_have_finite_derivatives(function):
    firsts, strikes, maturities = [0, 1e-12, 10, 1e3, -1, np.nan], [1e-3, 90, 100, 110, 1e6, -1], [0, 1e-8, 1]
    points = np.stack(np.meshgrid(firsts, strikes, maturities, [100], [1]), -1).reshape(-1, 5)
    for found in slopes_and_curvatures(lambda x, _: function(*x), points, None):
        assert np.isfinite(found).all()
        assert not found[points[:, 1] < 0].any()


def test_traced_input_that_makes_no_sense_gives_nan():
    assert np.isnan(jax.jit(black_price)(0.2, np.array([-1.0, 90]), 1, 100)).tolist() == [True, False]


def test_float32_stays_float32_where_float64_is_on(x64):
    found = jax.eval_shape(lambda p: black_volatility(p, [90, 110], 1, 100.0), np.float32(12))
    assert found.dtype == np.float32


TABLE = pd.DataFrame({"strike": [90, 110], "type": ["Put", "C"], "volatility": [0.25, 0.2]}, ["a", "b"])


def test_columns_keep_their_labels_and_compile_nothing(compilations):
    fitted = jnp.array([5.0, 4.0])
    with compilations() as names:
        prices = black_price(TABLE.volatility, TABLE.strike, 1, 100, puts=TABLE.type)
        pd.testing.assert_series_equal(
            black_volatility(prices, TABLE.strike, 1, 100, puts=TABLE.type), TABLE.volatility
        )
        assert black_volatility(fitted, TABLE.strike, 1, 100, puts=TABLE.type).index.equals(TABLE.index)
    assert not names
    np.testing.assert_allclose(prices, textbook(TABLE.volatility, TABLE.strike, 1, 100, 1, np.array([-1, 1])))
    assert black_vega(0.2, TABLE.strike, [[1], [2]], 100).shape == (2, 2)
    assert jax.eval_shape(lambda v: black_vega(v, TABLE.strike, 1, 100), 0.2).shape == (2,)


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
