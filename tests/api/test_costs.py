"""`cost` is what was drawn, and `budget` bounds it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import key, monro, one_level

import mlsa_jax as mlsa
from mlsa_jax import Status

calls = []


def simulator(values):
    calls.append(values.size)
    return np.asarray(values)


def calling_back(theta, key, level):
    noise = jax.random.normal(key)
    draw = 2 - theta + noise if level == 1 else noise / 8
    return jax.pure_callback(simulator, jax.ShapeDtypeStruct((), jnp.float32), draw, vmap_method="expand_dims")


ONE_LEVEL = mlsa.Problem(calling_back, max_level=1, cost=lambda level: 1)
TWO_LEVELS = dataclasses.replace(ONE_LEVEL, max_level=2)
RUNS = {
    "estimate": lambda: mlsa.estimate(TWO_LEVELS, 1.0, budget=3000, key=key(0)),
    "solve": lambda: mlsa.solve(ONE_LEVEL, 1.0, budget=3000, key=key(0)),
    "calibrate": lambda: mlsa.calibrate(ONE_LEVEL, 0.0, 1.0, budget=3000, key=key(0)),
    "steps": lambda: mlsa.solve(ONE_LEVEL, 1.0, monro(), budget=3000, key=key(0)),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_callback_is_called_as_often_as_cost_says(name):
    calls.clear()
    found = RUNS[name]()
    assert found.ok and sum(calls) == found.cost and 2000 < found.cost <= 3000
    answer, expected = (found.value, 1) if name == "estimate" else (found.theta, 2)
    assert answer == pytest.approx(expected, abs=4 * float(found.stderr))


def test_a_callback_gets_the_same_draws_as_a_sampler_without_one():
    plain = mlsa.Problem(lambda theta, key, level: 2 - theta + jax.random.normal(key))
    calls.clear()
    with_callback, without = (mlsa.estimator(problem, [4373])(1.0, key(0)) for problem in (ONE_LEVEL, plain))
    assert sum(calls) == 4373 and with_callback == pytest.approx(float(without), abs=1e-6)


def joint_fit(cost, **options):
    parts = [one_level(bounds=(0.0, 4.0)), dataclasses.replace(one_level(noise=3.0), cost=lambda level: cost)]
    return mlsa.calibrate(mlsa.joint(parts), [0.0, 0.0], 1.0, key=key(0), **options)


@pytest.mark.parametrize("starts", [None, 2])
def test_a_joint_fit_keeps_to_its_budget_and_reports_what_it_spent(starts):
    with pytest.warns(mlsa.MLSAWarning, match="BUDGET_SPENT"):
        found = joint_fit(1e5, tol=0.01, budget=1e4, starts=starts)
    assert 0 < found.cost <= 1e4


def test_a_joint_fit_resumes_with_a_larger_budget(tmp_path):
    with pytest.warns(mlsa.MLSAWarning, match="BUDGET_SPENT"):
        first = joint_fit(2, tol=5e-3, budget=3e4, checkpoint=tmp_path / "fit.npz")
    from_state = joint_fit(2, tol=5e-3, budget=1e8, resume=first.state)
    from_file = joint_fit(2, tol=5e-3, budget=1e8, checkpoint=tmp_path / "fit.npz")
    assert from_state.ok and from_state.theta == pytest.approx(2, abs=0.02) and first.cost <= 3e4
    assert from_file.theta == from_state.theta and from_file.cost == from_state.cost
    assert from_state._tally.overhead == first._tally.overhead > 0


def test_a_result_that_is_not_finite_is_never_ok():
    solution = mlsa.solve(one_level(), 0.0, tol=0.1, key=key(0))
    broken = dataclasses.replace(solution, _x=np.float32([np.nan]))
    assert solution.ok and broken.status == Status.NOT_FINITE and "not finite" in broken.message
    both = jax.tree.map(lambda *leaves: np.stack(leaves), solution, broken)
    assert both.ok.tolist() == jax.jit(lambda batch: batch.ok)(both).tolist() == [True, False]
