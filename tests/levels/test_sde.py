"""`levels.sde` against the laws of equations that can be solved by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import DRAWS, KEY, assert_mean, beta, drawer, state, still, unit
from scipy.stats import norm

from mlsa_jax import Problem, levels
from mlsa_jax._jax.versions import enable_x64


def assert_covariance(draws, truth):
    """Assert that rows of mean 0 have this covariance."""
    assert_mean(draws[:, :, None] * draws[:, None, :], truth)


def geometric(payoff=state, **options):
    """Return the sampler of a geometric Brownian motion, whose theta is its volatility."""
    return levels.sde(lambda t, s, sigma: 0.05 * s, lambda t, s, sigma: sigma * s, payoff, x0=1.0, times=1.0, **options)


@pytest.mark.parametrize(("scheme", "rate"), [("euler", 0.5), ("milstein", 1.0)])
def test_rates_of_the_scalar_schemes(scheme, rate):
    assert beta(geometric(scheme=scheme), 0.2) == pytest.approx(rate, abs=0.05)


@pytest.mark.quick_cases("antithetic-1.0")
@pytest.mark.parametrize(("scheme", "rate"), [("milstein", 0.5), ("antithetic", 1.0)])
def test_only_the_antithetic_scheme_is_fast_where_noise_does_not_commute(scheme, rate):
    """Clark and Cameron's system: dX = dW, dY = X dB."""

    def diffusion(t, x, theta):
        return (1.0, x[0])

    def payoff(x, theta):
        return jnp.cos(x[1])

    sampler = levels.sde(still, diffusion, payoff, x0=(0.0, 0.0), times=1.0, scheme=scheme)
    assert beta(sampler, first=4, last=7) == pytest.approx(rate, abs=0.07)
    assert_mean(drawer(sampler)(7).fine, np.cosh(1) ** -0.5)  # Cameron and Martin's formula


@pytest.mark.quick_cases("survival")
@pytest.mark.parametrize(
    ("functional", "rate", "slack", "last"),
    [(levels.mean(), 1.0, 0.05, 10), (levels.minimum(), 0.95, 0.1, 10), (levels.survival(above=0.85), 0.75, 0.1, 7)],
    ids=["mean", "minimum", "survival"],
)
def test_rates_of_the_functionals(functional, rate, slack, last):
    """Giles, Debrabant and Roessler's rates: 1, 1 less a logarithm, and 3/4.

    Past level 7, too few paths end a step near the barrier for their variance to be measured.
    """
    sampler = geometric(lambda s, value, sigma: value, scheme="milstein", track=functional)
    assert beta(sampler, 0.2, 3, last) == pytest.approx(rate, abs=slack)


@pytest.mark.parametrize(
    ("diffusion", "options", "covariance"),
    [
        ([1, 0.5], {}, [[1, 0], [0, 0.25]]),
        ([1, 0.5], {"noise": "scalar"}, [[1, 0.5], [0.5, 0.25]]),
        ([1, 0.5], {"correlation": -0.6}, [[1, -0.3], [-0.3, 0.25]]),
        ([1, 0.5], {"correlation": 1.0}, [[1, 0.5], [0.5, 0.25]]),
        ([[1, 0, 2], [0, 1, 1]], {"noise": 3}, [[5, 2], [2, 2]]),
    ],
    ids=["diagonal", "scalar", "correlated", "fully correlated", "general"],
)
def test_each_kind_of_noise_has_its_covariance(diffusion, options, covariance):
    sampler = levels.sde(still, lambda t, x, theta: np.array(diffusion), state, x0=np.zeros(2), times=1.0, **options)
    fine, coarse = drawer(sampler)(2)
    assert_covariance(fine, covariance)
    np.testing.assert_allclose(fine, coarse, atol=1e-5)


def test_many_correlated_motions():
    correlation = 0.7 ** np.abs(np.subtract.outer(np.arange(9), np.arange(9)))
    sampler = levels.sde(still, unit, state, x0=np.zeros(9), times=1.0, correlation=correlation)
    assert_covariance(drawer(sampler)(2).fine, correlation)


def test_matrix_products_ask_for_full_precision():
    sampler = levels.sde(still, unit, state, x0=np.zeros(9), times=1.0, correlation=np.eye(9))
    text = str(jax.make_jaxpr(lambda key: sampler(1.0, key, 2))(KEY))
    assert 0 < text.count("dot_general") == text.count("precision=(Precision.HIGHEST, Precision.HIGHEST)")


def test_an_increment_of_ones_own_replaces_the_scheme():
    def exact(t, dt, s, dw, sigma):
        return s * jnp.expm1(sigma * dw - sigma**2 * dt / 2)

    fine, coarse = drawer(levels.sde(None, None, state, x0=1.0, times=1.0, increment=exact), 0.5)(3)
    np.testing.assert_allclose(fine, coarse, rtol=1e-5)
    assert_mean(np.stack([fine, fine**2], axis=1), [1, np.exp(0.25)])


def test_with_an_increment_the_unused_coefficients_may_be_anything():
    def step(t, dt, x, dw, theta):
        return dw

    def unused(*_):
        return None

    sampler = levels.sde(unused, unused, state, x0=0.0, times=1.0, increment=step)
    assert jax.eval_shape(Problem(sampler).level(2), 1.0, KEY).shape == ()


def test_a_diffusion_with_a_rule_that_closes_over_the_time_and_a_state_with_an_empty_part():
    def diffusion(t, x, theta):
        scaled = jax.custom_jvp(lambda s: (1 + t) * s)
        scaled.defjvp(lambda primals, tangents: ((1 + t) * primals[0], (1 + t) * tangents[0]))
        return x[0], theta * scaled(x[1])

    def plain(t, x, theta):
        return (x[0], theta * (1 + t) * x[1])

    samplers = (
        levels.sde(still, each, state, x0=(np.ones(0), 1.0), times=1.0, scheme="milstein")
        for each in (diffusion, plain)
    )
    np.testing.assert_allclose(*(jax.jit(Problem(each).level(1))(0.3, KEY)[1] for each in samplers), rtol=1e-5)


def test_every_time_lies_on_every_levels_grid():
    times = np.array([0.1, 0.25, 1 / 3])

    def clock(t, dt, x, dw, theta):
        return (dw, dt, (t + dt) ** 2 - t**2)

    draw = drawer(levels.sde(None, None, state, x0=(0.0, 0.0, 0.0), times=times, noise="scalar", increment=clock))
    for motion, elapsed, square in (draw(1).fine, *draw(2), *draw(5)):
        np.testing.assert_allclose([elapsed[0], square[0]], [times, times**2], rtol=1e-5)
        assert_covariance(motion, np.minimum.outer(times, times))


def test_a_bridged_maximum_is_exact_for_brownian_motion():
    track = {"top": levels.maximum(), "mean": levels.mean()}
    sampler = levels.sde(still, unit, lambda x, seen, theta: seen, x0=0.0, times=[0.5, 2.0], track=track)
    for half in drawer(sampler)(2):
        assert_mean(half["top"], np.sqrt(2 / np.pi * np.array([0.5, 2.0])))
        assert_mean(half["mean"], 0)


def test_two_bridged_functionals_keep_the_levels_consistent():
    def payoff(x, seen, theta):
        low, high, alive = seen
        return jnp.stack([low, high, alive, low * high, alive * high])

    track = levels.minimum(), levels.maximum(), levels.survival(below=1.0)
    draw = drawer(levels.sde(still, unit, payoff, x0=0.0, times=1.0, coarsest=1, track=track), count=4 * DRAWS)
    first = draw(1)
    second = draw(2)
    third = draw(3)
    assert_mean(second.coarse - first.fine, 0)
    assert_mean(third.coarse - second.fine, 0)
    assert_mean(third.fine[:, :3], [-np.sqrt(2 / np.pi), np.sqrt(2 / np.pi), 2 * norm.cdf(1) - 1])


def test_a_level_is_the_same_whether_traced_or_static():
    sampler = geometric(scheme="milstein")
    np.testing.assert_allclose(
        jax.jit(lambda: sampler(0.2, jax.random.key(1), 3))(),
        jax.jit(lambda level: sampler(0.2, jax.random.key(1), level))(3),
        rtol=1e-6,
    )


def test_deep_levels_survive_float32():
    sampler = geometric(scheme="milstein", refinement=4)
    draw = drawer(sampler, np.float32(0.2), 256)
    assert np.subtract(*draw(8)).std() < 2 * np.subtract(*draw(4)).std() / 4**4


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_paths_take_the_precision_of_theta_under_x64(dtype):
    sampler = geometric(lambda s, least, sigma: s - least, scheme="antithetic", track=levels.minimum())
    with enable_x64():
        for level in (1, 2):
            assert jax.eval_shape(Problem(sampler).level(level), dtype(0.2), KEY).dtype == dtype


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"scheme": "heun"}, ValueError, "scheme must be one of"),
        ({"noise": 0}, ValueError, "noise must be"),
        ({"refinement": 2.5}, ValueError, "refinement must be a whole number"),
        ({"coarsest": 0}, ValueError, "coarsest must be"),
        ({"coarsest": (1, 2)}, ValueError, "coarsest has 2 entries"),
        ({"times": [1.0, 0.5]}, ValueError, "positive and increasing"),
        ({"times": np.nan}, ValueError, "positive and increasing"),
        ({"correlation": 1.5}, ValueError, "correlation must be"),
        ({"correlation": np.eye(3)}, ValueError, "2 Brownian motions"),
        ({"drift": None}, TypeError, "drift must be a function"),
        ({"diffusion": lambda t, x, theta: 1.0}, ValueError, "Nothing is broadcast"),
        ({"diffusion": lambda t, x, theta: jnp.eye(2)}, ValueError, "say noise=m"),
        ({"increment": lambda t, dt, x, dw, theta: dt}, ValueError, "The increment has the shapes"),
        ({"track": max}, TypeError, "track must hold"),
        ({"track": levels.mean()}, ValueError, "give of="),
    ],
)
def test_mistakes_are_named(options, error, message):
    good = {"drift": still, "diffusion": unit, "payoff": state, "x0": np.zeros(2), "times": 1.0}
    with pytest.raises(error, match=message):
        jax.eval_shape(Problem(levels.sde(**good | options)).level(1), 1.0, KEY)


def test_survival_takes_exactly_one_barrier():
    for barriers in ({}, {"above": 0, "below": 1}):
        with pytest.raises(ValueError, match="one barrier"):
            levels.survival(**barriers)
