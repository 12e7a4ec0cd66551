"""Polytopes, domains by part and fixed parameters, through the solvers and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from toys import key, monro

import mlsa_jax as mlsa

MEANS = np.array([0.0101110, 0.0043532, 0.0137058])
COVARIANCE = np.array(
    [[0.00324625, 0.00022983, 0.00420395], [0.00022983, 0.00049937, 0.00019247], [0.00420395, 0.00019247, 0.00764097]]
)


def shortfall(theta, key, level):
    loss = -theta["weights"] @ (MEANS + np.linalg.cholesky(COVARIANCE) @ jax.random.normal(key, (3,)))
    return theta["var"] + jnp.maximum(loss - theta["var"], 0) / 0.05


def test_the_portfolio_of_least_expected_shortfall():
    """Rockafellar and Uryasev (2000), tables 1 to 4."""
    allowed = mlsa.Polytope(np.vstack([-np.eye(3), -MEANS]), [0, 0, 0, -0.011], np.ones(3), 1.0)
    problem = mlsa.Problem(shortfall, max_level=1, domain={"weights": allowed, "var": None})
    start, tol = {"weights": np.array([0.1, 0.1, 0.8]), "var": 0.0}, {"weights": 5e-3, "var": 2e-4}
    found = mlsa.minimize(problem, start, tol=tol, key=key(0))
    assert found.ok and found.active == ("theta['weights'] is at the limit of row 3 of its Polytope",)
    np.testing.assert_allclose(found.theta["weights"], [0.452013, 0.115573, 0.432414], atol=4 * 5e-3)
    assert abs(found.theta["var"] - 0.090200) < 4 * 2e-4
    assert abs(mlsa.estimate(problem, found.theta, tol=1e-4, key=key(1)).value - 0.115908) < 4e-4


def bowl(theta, key, level, centre, unit):
    offset = theta / unit - centre + 0.3 * jax.random.normal(key, (3,))
    return offset[0] ** 2 + 3 * offset[1] ** 2 + (offset[2] - offset[0]) ** 2


@pytest.mark.parametrize("unit", [np.ones(3), np.array([1e-6, 1e5, 1.0])])
def test_a_minimum_on_a_face_and_its_derivatives_hold_in_any_units(unit):
    """On x0 + x1 = b, the centre (1, 2, 0) gives x0 = 1 - 3 s, x1 = 2 - s and x2 = -3 s, where s = (3 - b) / 4."""

    def least(centre, limit):
        domain = mlsa.Polytope(np.array([[1, 1, 0], [0, 0, 1]]) / unit, jnp.stack([limit, 5.0]))
        problem = mlsa.Problem(bowl, args=(centre, unit), max_level=1, domain=domain)
        theta = mlsa.minimize(problem, 0.1 * unit, tol=2e-3 * unit, key=key(0)).theta / unit
        return theta, theta

    (by_centre, by_limit), theta = jax.jacfwd(least, (0, 1), has_aux=True)(jnp.array([1.0, 2.0, 0.0]), 1.0)
    np.testing.assert_allclose(theta, [-0.5, 1.5, -1.5], atol=8e-3)
    np.testing.assert_allclose(by_limit, [0.75, 0.25, 0.75], atol=1e-3)
    np.testing.assert_allclose(by_centre, np.array([[1, -3, 0], [-1, 3, 0], [-3, -3, 4]]) / 4, atol=1e-3)


def system(theta, key, level):
    noise = jax.random.normal(key)
    return {"a": 3 * theta["b"] - theta["a"] + noise, "b": 7 - theta["b"] + noise}


@pytest.mark.parametrize("how", [{"tol": 3e-3}, {"method": monro(), "steps": 200}])
def test_solve_leaves_out_the_equation_of_a_fixed_parameter_and_follows_its_value(how):
    def root(value):
        found = mlsa.solve(mlsa.Problem(system, max_level=1).fix(b=value), {"a": 0.0, "b": 0.0}, key=key(0), **how)
        return found.theta, found

    slope, found = jax.jacfwd(root, has_aux=True)(2.0)
    assert found.ok and found.theta["b"] == 2 and found.stderr["b"] == 0 and not found.active
    assert abs(found.theta["a"] - 6) < 4 * found.stderr["a"] < 0.02
    np.testing.assert_allclose([slope["a"], slope["b"]], [3, 1], rtol=1e-4)


def test_a_fit_with_a_fixed_parameter_by_its_label():
    line = lambda theta, key, level: theta[0] + theta[1] * jnp.arange(3.0) + jax.random.normal(key)
    problem = mlsa.Problem(line, max_level=1, domain=mlsa.Box(-9, 9)).fix(slope=1.0)
    fit = mlsa.calibrate(problem, [1, 2, 6], pd.Series({"level": 0.0, "slope": 5.0}), tol=3e-3, key=key(0))
    assert fit.ok and not fit.undetermined and "theta['level']" in repr(fit)
    np.testing.assert_allclose(fit.theta, [2, 1], atol=0.012)


@pytest.mark.parametrize(
    ("domain", "fixed", "words"),
    [
        ({"a": None}, {}, r"no entry for theta\['w'\]"),
        ({"a": None, "w": None, "c": None}, {}, r"theta\['c'\], but theta has no such part"),
        ({"a": None, "w": mlsa.Simplex()}, {"w": {0: 1.5}}, "leaves no room"),
        ({"a": None, "w": mlsa.Polytope(np.eye(2), [1, 1])}, {"w": {1: 2.0}}, r"theta\['w'\]\[1\] fixed, is empty"),
        ({"a": None, "w": mlsa.Polytope([[1, 1, 1]], [1])}, {}, "3 columns"),
        (mlsa.Box(0, 1), {"a": 2.0}, r"theta\['a'\] is fixed at 2.*\[0, 1\]"),
        (None, {"x": 1.0}, r"names theta\['x'\]"),
        (None, {"w": [1.0, 2.0, 3.0]}, "shape"),
        (None, {"w": 1.0, "a": 1.0}, "Every parameter is fixed"),
    ],
)
def test_mistakes_are_named(domain, fixed, words):
    problem = mlsa.Problem(lambda theta, key, level: theta, max_level=1, domain=domain).fix(fixed)
    with pytest.raises(ValueError, match=words):
        mlsa.solve(problem, {"a": 0.5, "w": np.array([0.5, 0.5])}, tol=0.1, key=key(0))


def test_a_later_fix_replaces_an_earlier_and_a_start_is_still_checked():
    parts = mlsa.Problem(lambda theta, key, level: theta, max_level=1, domain={"a": None, "w": mlsa.Simplex()})
    twice, start = parts.fix({"w": {0: 0.2}}).fix({"w": {0: 0.6}}), {"a": 0.0, "w": np.ones(3) / 3}
    np.testing.assert_allclose(mlsa.estimator(twice, [1])(start, key(0))["w"], [0.6, 0.2, 0.2], rtol=1e-6)
    with pytest.raises(ValueError, match="outside the domain"):
        mlsa.estimate(parts.fix(a=1.0), {"a": 0.0, "w": np.ones(3)}, tol=1, key=key(0))
    with pytest.raises(ValueError, match="no room"):
        mlsa.estimate(parts.fix(w=[0.1, 0.1, 0.1]), start, tol=1, key=key(0))
