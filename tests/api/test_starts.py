"""Several starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import key

import mlsa_jax as mlsa
from mlsa_jax._api.starts import starts_of
from mlsa_jax._domains.constraints import flat_projection
from mlsa_jax._problem.layout import Layout

TIMES = np.linspace(0, 6, 25)


def wave(theta, key, level):
    return theta["size"] * jnp.cos(theta["frequency"] * TIMES) + 0.2 * jax.random.normal(key, TIMES.shape)


def fit(lowest, seed=0, **options):
    domain = mlsa.Box({"frequency": lowest, "size": 0.1}, {"frequency": 8.0, "size": 5.0})
    target = 2 * np.cos(5.3 * TIMES) + 0.1 * np.random.default_rng(0).normal(size=25)
    options = {"target_covariance": 0.01, "tol": 0.02} | options
    start = {"frequency": 1.0, "size": 1.0}
    return mlsa.calibrate(mlsa.Problem(wave, max_level=1, domain=domain), target, start, key=key(seed), **options)


@pytest.mark.extended
def test_a_periodic_models_global_optimum_where_one_search_fails():
    assert abs(fit(0.1).theta["frequency"] - 5.3) > 1
    for seed in range(3):
        found = fit(0.1, seed, starts=8)
        assert found.ok and not found.rivals and abs(found.theta["frequency"] - 5.3) < 0.02


def test_a_rival_that_the_data_cannot_tell_apart_is_reported():
    with pytest.warns(mlsa.MLSAWarning, match="1 other optimum cannot be told"):
        found = fit(-8.0, starts={"frequency": np.array([-5.2, 5.4, 5.2, 3.0]), "size": np.ones(4)})
    (rival,) = found.rivals
    assert found.ok and abs(rival["frequency"] + found.theta["frequency"]) < 0.01 and "rivals" in found.summary()


@pytest.mark.extended
def test_a_run_with_starts_resumes_to_the_same_result(tmp_path):
    whole = fit(0.1, starts=4, checkpoint=tmp_path / "fit.npz")
    for again in fit(0.1, starts=4, checkpoint=tmp_path / "fit.npz"), fit(0.1, starts=4, resume=whole.state):
        assert again.theta == whole.theta and again.cost == whole.cost


def test_a_budget_that_cannot_pay_for_the_starts_is_not_ok():
    with pytest.warns(mlsa.MLSAWarning, match="comparison of the starts"):
        assert fit(0.1, starts=64, budget=2e4, tol=None).status == mlsa.Status.BUDGET_SPENT


def wells(theta, key, level, tilt):
    """Level 1 favours the left well, and the limit the right one, by about 2 * tilt."""
    z = jax.random.normal(key)
    return (theta**2 - 1) ** 2 + theta * (z + 0.1 - tilt) if level == 1 else theta * (z - 0.3) / 4 ** (level - 1)


@pytest.mark.quick_cases("4")
@pytest.mark.parametrize("starts", [4, [0.5], np.array([2.0, -0.2])])
def test_a_minimum_that_only_many_draws_and_levels_tell_from_another(starts):
    problem = mlsa.Problem(wells, args=(0.01,), refinement=4, domain=mlsa.Box(-2, 2))
    found = mlsa.minimize(problem, -1.0, starts=starts, tol=1e-4, key=key(0))
    assert found.ok and not found.rivals and abs(found.theta - 1.001248) < 4e-4


@pytest.mark.parametrize(
    ("domain", "starts", "words"),
    [
        (None, 4, "has no bounds"),
        (mlsa.Box(-2, 2), 0, "at least 1"),
        (mlsa.Box(-2, 2), [0.0, 3.0], r"starts\[1\] = 3 is outside"),
        (mlsa.Box(-2, 2), {"a": np.ones(2)}, "starts"),
    ],
)
def test_mistakes(domain, starts, words):
    with pytest.raises(ValueError, match=words):
        mlsa.minimize(mlsa.Problem(wells, args=(0.0,), domain=domain), 1.0, starts=starts, tol=0.1, key=key(0))


def test_starts_spread_from_a_start_on_its_only_bound():
    loss = lambda theta, key, level: -jnp.exp(-(theta**2)) - 3 * jnp.exp(-((theta - 3) ** 2))
    problem = mlsa.Problem(loss, max_level=1, domain=mlsa.Box(0, np.inf))
    assert abs(mlsa.minimize(problem, 0.0, starts=4, tol=1e-3, key=key(0)).theta - 3) < 4e-3


def spread(domain, theta):
    """Return the points from which starts=4 would pick."""
    layout, x = Layout.of(np.array(theta, float), "theta0")
    return starts_of(4, flat_projection(domain, layout), layout, x, np.array([1, 2], np.uint32)).points


def own_disc(centre, radius):
    """Return a user's projection on a disc, which does not state its extent."""

    def project(theta):
        offset = theta - centre
        return centre + offset * radius / jnp.maximum(jnp.linalg.norm(offset), radius)

    return project


@pytest.mark.parametrize(
    ("domain_at", "start"),
    [
        (lambda origin: mlsa.Box(origin, origin + 3), [1.0, 2.0]),
        (lambda origin: mlsa.Box(origin, np.inf), [0.5, 0.0]),
        (lambda origin: mlsa.Box(-np.inf, origin), [-0.5, 0.0]),
        (lambda origin: own_disc(origin + 1, 50.0), [0.0, 0.0]),
    ],
    ids=["two bounds", "lower bound", "upper bound", "own projection"],
)
def test_spread_starts_move_with_the_origin(domain_at, start):
    moved = spread(domain_at(300.0), np.add(start, 300))
    np.testing.assert_allclose(moved - 300, spread(domain_at(0.0), start), atol=0.01)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_starts_in_a_users_own_domain_scale_with_its_unit(unit):
    scaled = spread(own_disc(unit, 2 * unit), [0, 0])
    np.testing.assert_allclose(scaled / unit, spread(own_disc(1.0, 2.0), [0, 0]), atol=0.01)


def test_probing_finds_no_end_where_a_domain_has_none():
    for endless in mlsa.Polytope([[1, -1]], [0]), lambda theta: theta - jnp.maximum(theta.sum(), 0) / 2:
        with pytest.raises(ValueError, match="has no bounds"):
            spread(endless, [0, 0])
