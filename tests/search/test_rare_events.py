"""Events that must show before an answer counts: a builder's jumps, and those of `rarest=`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from stand_in import StandIn, search
from toys import key

import mlsa_jax as mlsa
from mlsa_jax import Status, levels
from mlsa_jax._problem.layout import Layout
from mlsa_jax._sampling.sampler import Sampler


def with_jumps(probability, **traits):
    """Its mean is 1 - x, all of which comes from the jumps."""
    draw = lambda x, z, h: (z[:, :1] < scipy.special.ndtri(probability)) / probability + z[:, 1:] - x
    return StandIn(draw, normals=2, jumps=probability, **traits)


def test_a_search_draws_until_the_jumps_show_however_costly_its_sampler():
    run = search(with_jumps(1e-4, operations=1e9), 0.0, 0.2)
    assert run.stop.status == Status.OK and run.answer.x == pytest.approx(1, abs=0.8)
    assert run.answer.pool.count[0] >= 1e5


@pytest.mark.parametrize("source, rarest", [(with_jumps(1e-15), None), (with_jumps(0.5), 1e-15)])
def test_an_event_past_the_limit_ends_the_search_after_its_pilot(source, rarest):
    run = search(source, 0.0, 0.1, budget=np.inf, rarest=rarest)
    assert run.stop.status == Status.TOO_COSTLY and run.draws.spent < 1e4
    assert run.needed == pytest.approx(1e16, rel=0.01)


@pytest.mark.parametrize("tol", [0.0, 0.1])
def test_a_budget_that_cannot_show_the_jumps_is_no_success(tol):
    assert search(with_jumps(1e-7), 0.0, tol, budget=1e5).stop.status == Status.BUDGET_SPENT


def test_rarest_overrides_the_jumps():
    assert search(with_jumps(1e-15), 0.0, 0.1, budget=np.inf, rarest=1e-3).stop.status == Status.OK


def motion(rate, times=2.0):
    jumps = levels.jumps(rate, lambda key, t, x, *_: 1e6 + 0 * x)
    return levels.sde(
        lambda t, x, *_: 0 * x, lambda t, x, *_: 1 + 0 * x, lambda x, *_: x, x0=0.0, times=times, jumps=jumps
    )


def wrapped(theta, key, level):
    return motion(lambda theta: 1e-6 * theta)(theta, key, level)


def after_a_helper(theta, key, level):
    doubled, other_key = jax.jit(lambda theta, key: (2 * theta, jax.random.fold_in(key, 1)))(theta, key)
    return wrapped(doubled, other_key, level)


PROBLEMS = {  # at theta = 3
    "a number": (mlsa.Problem(motion(1e-6)), 2e-6),
    "of theta and args": (mlsa.Problem(motion(lambda theta, a: a * jnp.square(theta)), args=(1e-6,)), 18e-6),
    "by the first time": (mlsa.Problem(motion(1e-6, times=(0.5, 2.0))), 0.5e-6),
    "in a sampler of the user's": (mlsa.Problem(wrapped, max_level=1), 6e-6),
    "after the user's own arithmetic": (mlsa.Problem(lambda t, *rest: wrapped(jnp.square(t), *rest)), 18e-6),
    "in the user's jit": (mlsa.Problem(jax.jit(wrapped, static_argnums=2)), 6e-6),
    "after a jitted helper that takes the key": (mlsa.Problem(after_a_helper), 12e-6),
    "in the user's vmap": (
        mlsa.Problem(lambda t, *rest: jax.vmap(lambda size: wrapped(size * t, *rest).fine)(jnp.array([2, 0, 0.5]))),
        3e-6,
    ),
    "in the user's loop": (
        mlsa.Problem(lambda t, key, level: jax.lax.map(lambda k: wrapped(t, k, level).fine, jax.random.split(key))),
        6e-6,
    ),
    "never": (mlsa.Problem(motion(0.0)), 1),
    "a part that is drawn 64 times": (
        mlsa.joint(
            [mlsa.Problem(motion(1e-6), max_level=1), mlsa.Problem(lambda t, *_: t, cost=lambda k: 128, max_level=1)]
        ),
        128e-6,
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_builder_tells_how_likely_its_jumps_are(name):
    problem, probability = PROBLEMS[name]
    for _ in range(2):  # JAX keeps the trace of a jitted function
        sampler = Sampler(problem, Layout.of(3.0, "theta")[0], "any")
        assert sampler.inspect(np.array([3.0])) == pytest.approx(probability, rel=1e-3)


def test_jumps_that_are_out_of_reach_are_named_with_their_cost():
    with pytest.warns(mlsa.MLSAWarning, match=r"one draw in 5e\+11 has a jump.*a cost of 1e\+13"):
        found = mlsa.estimate(mlsa.Problem(motion(1e-12), max_level=1), 0.0, tol=0.1, key=key(0))
    assert found.status == Status.TOO_COSTLY and found.needed_cost == pytest.approx(1e13, rel=0.01)


@pytest.mark.extended
def test_tune_takes_the_remedy_for_jumps_that_cannot_matter():
    drift = lambda t, x, theta: theta - 2 + 0 * x
    jumps = levels.jumps(1e-12, lambda key, t, x, _: 0.01 + 0 * x)
    sampler = levels.sde(drift, lambda t, x, _: 1 + 0 * x, lambda x, _: x, x0=0.0, times=1.0, jumps=jumps)
    tuned = mlsa.tune(mlsa.Problem(sampler, max_level=1), 0.0, tol=0.01, key=key(0), rarest=1e-4)
    assert tuned.theta0 == pytest.approx(2, abs=0.2)


@pytest.mark.slow
def test_jumps_once_in_a_million_paths_are_counted():
    found = mlsa.estimate(mlsa.Problem(motion(1e-6, times=1.0)), 0.0, tol=0.2, key=jax.random.key(0))
    assert found.ok and found.value == pytest.approx(1, abs=0.8)
