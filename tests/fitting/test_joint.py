"""`joint`: its draws, its shares, and fits of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from toys import HESTON, heston_vix, heston_vix_exact, key

from mlsa_jax import Ball, Box, Coupled, Problem, calibrate, estimate, joint, levels, models, sensitivity, tune
from mlsa_jax._fitting.joint import shares_for


def noisy(theta, key, level, row, spread):
    return row @ theta + spread * jax.random.normal(key)


def exact_part(row, spread=1.0, cost=1.0, **options):
    return Problem(noisy, args=(np.array(row, float), spread), max_level=1, cost=lambda k: cost, **options)


def biased(theta, key, level, rate):
    """F_k is off by 2**(-rate k), and its noise halves from level to level."""
    half = lambda k: theta[1] + 2.0 ** (-rate * k) + (0.1 + 2.0**-k) * jax.random.normal(jax.random.clone(key))
    return Coupled(half(level), half(level - 1) if level > 1 else None)


def decay(rate=1.0):
    """E[X(1)] = theta[0] exp(-rate), where Euler's steps explode until they are shorter than 2 / rate."""
    drift, diffusion = lambda t, x, theta, rate: -rate * (x - theta[0]), lambda t, x, theta, rate: 1.0
    return Problem(levels.sde(drift, diffusion, lambda x, *_: x, x0=0.0, times=1.0), args=(rate,))


@given(st.lists(st.tuples(st.floats(1, 1e6), st.floats(0, 1e6)), min_size=1, max_size=4))
def test_shares_cost_little_more_than_the_best(parts):
    costs, variances = np.array(parts).T
    shares = shares_for(costs[:, None], np.sqrt(variances / costs)[:, None], [1] * len(parts))
    draws = np.array([share.draws[0] for share in shares])
    assert draws.min() == 1 and (draws @ costs <= 18 * len(parts) * costs.max())
    if costs.max() < 256 * costs.min() and variances.max() > 0:
        assert (draws @ costs) * (variances @ (1 / draws)) <= 1.7 * np.sum(np.sqrt(variances * costs)) ** 2


@pytest.mark.extended
def test_parts_and_their_repeats_have_noise_of_their_own():
    problem = joint([exact_part([0, 0]), exact_part([0, 0]), exact_part([0, 0], cost=4.0), exact_part([0, 0], cost=32)])
    draws = np.array(jax.jit(jax.vmap(problem.level(1), (None, 0)))(jnp.zeros(2), jax.random.split(key(0), 1 << 14)))
    np.testing.assert_allclose(np.cov(draws * np.sqrt([[32], [32], [8], [1]])), np.eye(4), atol=0.05)
    assert problem.cost(1) == 4 * 32


def test_each_part_has_its_own_levels():
    problem = joint({"sde": decay(), "exact": exact_part([1, 1]), "short": Problem(biased, args=(1.0,), max_level=3)})
    found = estimate(problem, jnp.array([2.0, 1.0]), tol=0.005, key=key(1))
    assert found.ok and problem.max_level is None
    for name, value in {"sde": 2 * (1 - np.exp(-1)), "exact": 3.0, "short": 1.125}.items():
        assert found.value[name] == pytest.approx(value, abs=0.02), name


@pytest.mark.quick_cases("4.0-32")
@pytest.mark.parametrize(("spread", "ratio"), [(4.0, 32), (1.0, 8), (0.01, 4)])
def test_a_fit_draws_each_part_as_much_as_it_needs(spread, ratio):
    problem = joint([exact_part([1, 0], spread), exact_part([0, 1], cost=64.0)])
    fit = calibrate(problem, [1.0, 2.0], jnp.zeros(2), tol=1e-3, key=key(2))
    np.testing.assert_allclose(fit.theta, [1, 2], atol=6e-3)
    (cheap,), (dear,) = (share.draws for share in fit._shares)
    assert fit.ok and cheap / dear == ratio
    assert fit.cost < 1.5 * (spread + 8) ** 2 / 2e-6  # Giles' least cost


def test_weights_move_the_draws():
    problem = joint({"a": exact_part([1, 0]), "b": exact_part([0, 1])})
    fit = calibrate(problem, {"a": 1, "b": 2}, jnp.zeros(2), weights={"a": 4, "b": 1}, tol=0.02, key=key(3))
    assert [share.draws for share in fit._shares] == [(4,), (1,)]


@pytest.mark.extended
def test_a_stiff_part_starts_deeper_by_itself():
    fit = calibrate(joint([decay(40.0), Problem(biased, args=(1.0,))]), [2.0, 1.0], jnp.ones(2), tol=0.005, key=key(4))
    assert fit.ok and fit._shares[0].first > 3 and fit._shares[1].first < 3
    np.testing.assert_allclose(fit.theta, [2, 1], atol=0.03)


@pytest.mark.extended
def test_a_slow_bias_is_not_hidden_by_a_fast_one():
    parts = [Problem(biased, args=(2.0,), alpha=2), Problem(biased, args=(0.5,), alpha=0.5)]
    found = estimate(joint(parts), jnp.zeros(2), tol=0.05, key=key(5))
    assert found.ok and abs(found.value[1]) < 1.5 * found.bias[1] + 4 * found.stderr[1] < 0.2


def test_columns_are_aligned_part_by_part():
    rows = Problem(lambda theta, key, level: theta + jax.random.normal(key), max_level=1, labels=["x", "y"])
    target = {"rows": pd.Series({"y": 2.0, "x": 1.0}), "sum": 3.0}
    problem = joint({"sum": exact_part([1, 1]), "rows": rows})
    variances = {"rows": [0.01, 0.01], "sum": 0.04}
    fit = calibrate(problem, target, jnp.zeros(2), target_covariance=variances, tol=0.1, key=key(6))
    np.testing.assert_allclose(fit.theta, [1, 2], atol=0.05)
    assert "('rows', 'y')" in fit.summary() and fit.inference.degrees_of_freedom == 1
    with pytest.raises(ValueError, match="'x'") as error:
        calibrate(problem, target | {"rows": pd.Series({"y": 2.0, "z": 1.0})}, jnp.zeros(2), tol=0.1, key=key(6))
    assert "target['rows']" in error.value.__notes__[0]


def test_rows_are_never_matched_to_sorted_keys_by_position():
    problem, target = joint({"z": exact_part([1, 0]), "a": exact_part([0, 1])}), {"z": 1.0, "a": 2.0}
    fit = lambda target, **options: calibrate(problem, target, jnp.zeros(2), tol=0.05, key=key(6), **options)
    for flat, options in [
        (np.array([1.0, 2.0]), {}),
        (pd.Series([1.0, 2.0]), {}),
        (target, {"weights": [1, 2]}),
        (target, {"target_covariance": np.diag([0.01, 100])}),
    ]:
        with pytest.raises(ValueError, match=r"Give a dict with the keys \['a', 'z'\]"):
            fit(flat, **options)
    stacked = pd.concat({name: pd.Series([value]) for name, value in target.items()})
    np.testing.assert_allclose(fit(stacked).theta, [1, 2], atol=0.05)


@pytest.mark.extended
def test_a_part_may_have_a_covariance_matrix():
    pair = Problem(lambda theta, key, level: theta + 0.1 * jax.random.normal(key, (2,)), max_level=1)
    block, rows = np.array([[1.0, 0.6], [0.6, 0.5]]), np.array([[1, 0], [0, 1], [1, 1]])
    whole = scipy.linalg.block_diag(block, 0.25)
    exact = np.linalg.inv(rows.T @ np.linalg.solve(whole, rows))
    for problem, target, covariance in [
        ({"z": pair, "a": exact_part([1, 1], 0.1)}, {"z": [1, 2], "a": 3}, {"z": block, "a": 0.25}),
        ([pair, exact_part([1, 1], 0.1)], [[1, 2], 3], whole),
    ]:
        fit = calibrate(joint(problem), target, jnp.zeros(2), target_covariance=covariance, tol=0.01, key=key(6))
        np.testing.assert_allclose(fit.inference.covariance, exact, atol=2e-3)


@pytest.mark.extended
def test_a_joint_fit_is_tuned_differentiated_and_resumed(tmp_path):
    build = lambda slope: joint([exact_part([1, 0], cost=16.0), Problem(noisy, args=(slope, 1.0), max_level=1)])
    problem, target, start = build(np.array([0.0, 2.0])), [1.0, 4.0], jnp.zeros(2)
    fit = calibrate(problem, target, start, tol=0.02, key=key(7), checkpoint=tmp_path / "fit")
    more = calibrate(problem, target, start, tol=0.002, key=key(7), checkpoint=tmp_path / "fit")
    assert more.ok and more.cost > fit.cost and more._shares == fit._shares

    slopes = sensitivity(problem, fit, wrt="target", tol=0.01, key=key(8))
    np.testing.assert_allclose(np.array(slopes.value).reshape(2, 2), np.diag([1, 0.5]), atol=0.04)
    moved = jax.grad(lambda slope: calibrate(build(slope), target, start, tol=0.02, key=key(7)).theta[1])
    np.testing.assert_allclose(moved(jnp.array([0.0, 2.0])), [-0.5, -1], atol=0.05)

    tuned = tune(problem, start, target=target, tol=0.02, key=key(9))
    refit = lambda target, key: calibrate(problem, target, tuned.theta0, tuned.method, steps=tuned.steps, key=key)
    fits = jax.vmap(refit)(jnp.array([[1.0, 4.0], [1.2, 3.8]]), jax.random.split(key(10), 2))
    np.testing.assert_allclose(fits.theta, [[1, 2], [1.2, 1.9]], atol=0.1)


@pytest.mark.slow
def test_index_and_vix_quotes_under_heston_are_both_repriced():
    t, tol = np.repeat([0.25, 1.0], 5), 5e-4
    contracts = 100 * np.exp(np.tile(np.linspace(-0.3, 0.2, 5), 2) * np.sqrt(t)), t, 100, 1
    price = lambda theta: {"index": models.heston_exact(theta, *contracts), "vix": heston_vix_exact(theta)}
    quotes, weights = price(HESTON), {"index": 1 / models.black_vega(0.2, *contracts), "vix": 0.01}
    problem = joint({"index": models.heston_calls(*contracts), "vix": heston_vix()})
    start = {"v0": 0.04, "kappa": 1.0, "v_bar": 0.04, "xi": 0.3, "rho": -0.3}
    fit = calibrate(problem, quotes, start, weights=weights, tol=tol, key=key(11))
    assert fit.ok
    for name, prices in price(fit.theta).items():
        assert np.sqrt(np.mean((weights[name] * (prices - quotes[name])) ** 2)) < tol, name


def test_domains_are_intersected():
    part = lambda domain: exact_part([1, 1], domain=domain)
    both = joint([part(Box(0.0, 3.0)), part(None), part(Box(1.0, 5.0)).fix({1: 2.0})])
    np.testing.assert_array_equal(both.domain(jnp.array([9.0, 9.0])), [3, 2])
    assert joint([part(Ball(1.0)), part(Ball(1.0))]).domain.radius == 1
    for parts in [part(Box(0, 1)), part(Ball(1.0))], [part(None).fix({0: 1.0}), part(None).fix({0: 2.0})]:
        with pytest.raises(ValueError, match="Give joint a domain="):
            joint(parts)
        assert joint(parts, domain=Box(0, 2)).domain.upper == 2


def test_equal_parts_give_equal_structure():
    assert jax.tree.structure(joint({"a": decay(1.0).fix({0: 1.0})})).num_leaves == 2
    build = lambda strike: joint([models.heston_calls(strike, 1, 100, 1), models.heston_calls(90, 2, strike, 1)])
    assert jax.tree.structure(build(90.0)) == jax.tree.structure(build(110.0))


@pytest.mark.parametrize("problems", [[], {}, exact_part([1]), [noisy], {"a": [exact_part([1])]}])
def test_only_problems_are_joined(problems):
    with pytest.raises(TypeError, match="a dict or a list of problems"):
        joint(problems)
