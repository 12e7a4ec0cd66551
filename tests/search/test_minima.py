"""Losses that are far from quadratic, have no minimum, or press on a bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.random import bernoulli, normal
from stand_in import StandIn, search
from toys import key

import mlsa_jax as mlsa
from mlsa_jax import Status


@pytest.mark.parametrize(
    "gradient, least",
    [
        (lambda x, z: np.tanh(x - 100 - 0.3 * z), 100),
        (lambda x, z: (u := x - 1.01 - 0.15 * z) * np.exp(-(u**2) / 2), 1.01),
        (lambda x, z: np.exp(x) - 1e7 * z**2, np.log(1e7)),
    ],
    ids=["log-cosh", "a well, from its inflection", "a log link"],
)
def test_a_newton_step_that_is_far_too_long(gradient, least):
    for seed in range(3):
        run = search(StandIn(lambda x, z, h: -gradient(x, z), seed=seed), 0.0, 1e-2, "minimum")
        assert run.stop.status == Status.OK and run.answer.x == pytest.approx([least], abs=0.04)


@pytest.mark.extended
@pytest.mark.parametrize("noise", [0, 0.01])
def test_an_inflection_is_no_minimum(noise):
    for seed in range(5):
        run = search(StandIn(lambda x, z, h: noise * z - 3 * x**2, seed=seed), 1.0, 1e-2, "minimum")
        assert run.stop.status != Status.OK


@pytest.mark.parametrize("least, held", [(0.2, False), (-0.5, True)])
def test_a_bound_is_not_active_for_the_bias_alone(least, held):
    source = StandIn(lambda x, z, h: least - 30 * h - x + z * (1 + h), levels=20, bounds=([0.0], [1.0]))
    run = search(source, 0.5, 1e-2, "minimum")
    assert run.stop.status == Status.OK and run.answer.x == pytest.approx([max(least, 0)], abs=0.03)
    assert run.answer.step.meets_edge == held


def test_a_slight_slope_at_the_start_sets_no_unit():
    problem = mlsa.Problem(lambda x, key, level: jnp.sqrt(1 + (x - 750 - 0.3 * normal(key)) ** 2), max_level=1)
    found = mlsa.minimize(problem, 0.0, tol=0.02, key=key(0))
    assert found.ok and found.theta == pytest.approx(750, abs=0.02)


@pytest.mark.extended
def test_a_logistic_regression_with_features_that_a_pilot_lacks():
    def loss(x, key, level, truth):
        first, second = jax.random.split(key)
        features = bernoulli(first, np.float32([1, 0.2, 0.005, 0.003])).astype(x.dtype)
        return jax.nn.softplus(x @ features) - bernoulli(second, jax.nn.sigmoid(truth @ features)) * (x @ features)

    for seed in range(4):
        truth = np.float32(np.random.default_rng(seed).normal(size=4))
        problem = mlsa.Problem(loss, args=(truth,), max_level=1)
        found = mlsa.minimize(problem, np.zeros(4, np.float32), tol=0.1, key=key(seed))
        assert found.ok and found.theta == pytest.approx(truth, abs=0.35)
