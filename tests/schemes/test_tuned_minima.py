"""`tune(..., minimize=True)`, and the pure `minimize` that it leaves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import key

import mlsa_jax as mlsa
from mlsa_jax import Status

WITH_ROOTS = mlsa.Problem(lambda theta, key, level: (theta - 3 + 0.1 * jax.random.normal(key)) ** 2 - 1, max_level=1)


def pure(problem, tuned, key):
    return mlsa.minimize(problem, tuned.theta0, tuned.method, steps=tuned.steps, key=key)


def test_the_advice_for_jit_leads_to_the_minimum_and_not_to_a_root():
    with pytest.raises(TypeError, match=r"minimize=True\) first, and then minimize\(problem"):
        jax.jit(lambda key: mlsa.minimize(WITH_ROOTS, 0.0, tol=1e-3, key=key))(key(0))
    tuned = mlsa.tune(WITH_ROOTS, 0.0, tol=1e-3, key=key(0), minimize=True)
    found = jax.jit(lambda key: pure(WITH_ROOTS, tuned, key))(key(1))
    assert found.ok and found.theta == pytest.approx(3, abs=4e-3) and found.stderr < 1.2e-3
    with pytest.raises(ValueError, match="only minimize takes it"):
        mlsa.solve(WITH_ROOTS, tuned.theta0, tuned.method, steps=tuned.steps, key=key(0))
    with pytest.raises(ValueError, match="call tune with minimize=True"):
        pure(WITH_ROOTS, mlsa.tune(WITH_ROOTS, 0.0, tol=1e-2, key=key(0)), key(0))


HESSIAN = np.float32([[2, 1.2], [1.2, 1]])


def bowl(theta, key, level, centre):
    offset = theta - centre + 0.3 * jax.random.normal(key, (2,))
    return offset @ HESSIAN @ offset / 2


def bounded(centre):
    return mlsa.Problem(bowl, args=(centre,), max_level=1, domain=mlsa.Box(0.0, 5.0))


def test_a_minimum_on_a_bound_serves_the_problems_near_it():
    """With theta[0] held at 0, theta[1] is centre[1] + 1.2 centre[0]. In the last the bound lets go."""
    tuned = mlsa.tune(bounded(np.float32([-1, 3])), np.ones(2), tol=3e-3, key=key(0), minimize=True)
    centres = jnp.array([[-1, 3], [-0.5, 2], [0.3, 2]])
    found = jax.vmap(lambda centre, key: pure(bounded(centre), tuned, key))(centres, jax.random.split(key(1), 3))
    errors = np.abs(found.theta - np.array([[0, 1.8], [0, 1.4], [0.3, 2]]))
    assert found.status.tolist() == [Status.OK, Status.OK, Status.NEEDS_TUNING]
    assert (errors[:2] < 0.012).all() and (errors <= 4 * np.hypot(found.stderr, found.bias) + 1e-6)[:2].all()


@pytest.mark.slow
def test_a_bound_that_the_gain_was_not_tuned_for_is_flagged():
    tuned = mlsa.tune(bounded(np.float32([0.2, 2])), np.ones(2), tol=3e-3, key=key(0), minimize=True)
    with pytest.warns(mlsa.MLSAWarning, match="tune again"):
        assert pure(bounded(np.float32([-0.5, 2])), tuned, key(1)).status == Status.NEEDS_TUNING


LET_GO = {  # the loss, the numbers that it is tuned for, and others with which a bound no longer holds
    "a soft direction": (lambda x, c: jnp.array([1, 100, 1]) @ (x - c) ** 2, [-0.1, -0.1, 0.5], [0.9, -0.1, 0.5]),
    "a linear loss": (jnp.dot, [-1, 0.5, 1], [-0.01, -0.02, 1]),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", LET_GO)
def test_a_bound_that_lets_go_is_flagged_if_the_steps_only_creep(name):
    loss, *numbers = LET_GO[name]
    sampler = lambda x, key, level, c: loss(x, c + 0.01 * jax.random.normal(key, (3,)))
    problem = lambda c: mlsa.Problem(sampler, args=(c,), max_level=1, domain=mlsa.Box(0.0, 1.0))
    tuned = mlsa.tune(problem(np.float32(numbers[0])), np.full(3, 0.5), tol=3e-3, key=key(0), minimize=True)
    found = jax.vmap(lambda c: pure(problem(c), tuned, key(1)))(jnp.array(numbers))
    assert found.status.tolist() == [Status.OK, Status.NEEDS_TUNING]


@pytest.mark.extended
def test_a_bound_that_barely_holds_raises_no_alarm():
    problem = bounded(np.float32([-0.02, 2]))
    tuned = mlsa.tune(problem, np.ones(2), tol=3e-3, key=key(0), minimize=True)
    found = jax.vmap(lambda key: pure(problem, tuned, key))(jax.random.split(key(1), 16))
    assert found.ok.all() and np.abs(found.theta - np.array([[0, 1.976]])).max() < 0.015


@pytest.mark.slow
def test_a_tuned_minimum_on_a_simplex_and_its_derivative():
    def loss(theta, key, level, centre):
        return jnp.sum(jnp.array([1.0, 2, 4]) * (theta - centre + 0.1 * jax.random.normal(key, (3,))) ** 2)

    problem = lambda first: mlsa.Problem(loss, args=(jnp.array([first, 0.6, -1]),), max_level=1, domain=mlsa.Simplex())
    tuned = mlsa.tune(problem(0.7), np.ones(3) / 3, tol=1e-3, key=key(0), minimize=True)
    theta, slope = jax.jvp(lambda first: pure(problem(first), tuned, key(1)).theta, (0.7,), (1.0,))
    np.testing.assert_allclose(theta, [0.5, 0.5, 0], atol=4e-3)
    np.testing.assert_allclose(slope, [1 / 3, -1 / 3, 0], atol=0.01)
