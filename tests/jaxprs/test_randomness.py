"""Randomness that is not from the key is refused, and fixed random numbers are not."""

import functools
import random
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from toys import key

import mlsa_jax as mlsa
from mlsa_jax import levels
from mlsa_jax._problem.layout import Layout
from mlsa_jax._sampling.sampler import Sampler

RNG = np.random.default_rng(0)
PYTHON_RNG = random.Random(0)


def trace(sampler, *args):
    """Trace a sampler's first levels, as every solver does first, and return the `Sampler`."""
    return Sampler(mlsa.Problem(sampler, args=args), Layout.of(0.0, "theta")[0], "any")


def noisy(extra):
    """Return a sampler that uses its key, and adds `extra()`."""
    return lambda theta, key, level: theta + jax.random.normal(key) + extra()


FOREIGN = {
    "np.random": np.random.normal,
    "random": random.random,
    "scipy": scipy.stats.norm.rvs,
    "a generator": RNG.normal,
    "a new generator": lambda: np.random.default_rng().normal(),
    "an array": lambda: jnp.sum(np.random.normal(size=5000)),
    "a seed": lambda: jax.random.normal(jax.random.key(np.random.randint(2**31))),
    "a rare event": lambda: float(np.random.rand() < 1e-9),
    "a generator's rare event": lambda: float(RNG.poisson(1e-9)),
    "Python's rare event": lambda: float(PYTHON_RNG.random() < 1e-9),
    "a jitted function": jax.jit(lambda: np.random.normal()),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_a_generator_of_the_hosts_is_refused_every_time(name):
    for _ in range(2):
        with pytest.raises(ValueError, match="random numbers that do not come from its key"):
            trace(noisy(FOREIGN[name]))


def test_it_is_refused_on_a_later_level_and_after_the_same_code_has_passed():
    table = np.ones(5000, np.float32)
    trace(noisy(lambda: jnp.sum(table)))
    with pytest.raises(ValueError, match="np.random"):
        trace(noisy(lambda: jnp.sum(RNG.random(5000, np.float32))))
    sampler = trace(lambda theta, key, level: theta + (RNG.normal() if level == 3 else 0))
    for _ in range(2):
        with pytest.raises(ValueError, match="np.random"):
            sampler.level(3)


def sde(drift=lambda t, x, _: -x, payoff=lambda x, _: x, **options):
    return levels.sde(drift, lambda t, x, _: 1 + 0 * x, payoff, **{"x0": 1.0, "times": 1.0} | options)


def nested(outer=lambda key, _: jax.random.normal(key), inner=lambda key, y, _: y + jax.random.normal(key)):
    return levels.nested(outer, inner, lambda mean, y, _: mean**2)


BUILT = {
    "drift": sde(drift=lambda t, x, _: RNG.normal() - x),
    "payoff": sde(payoff=lambda x, _: x + random.gauss()),
    "x0": sde(x0=lambda _: np.random.normal()),
    "size": sde(jumps=levels.jumps(1.0, lambda key, t, x, _: RNG.choice([-1.0, 1.0]))),
    "outer": nested(outer=lambda key, _: RNG.normal()),
    "inner": nested(inner=lambda key, y, _: y + RNG.normal()),
}


@pytest.mark.parametrize("name", BUILT)
def test_it_is_refused_in_a_function_given_to_a_builder(name):
    with pytest.raises(ValueError, match="np.random"):
        trace(BUILT[name])


def test_another_key_is_refused_in_a_function_that_ignores_its_own():
    def other(*_):
        return jax.random.normal(jax.random.key(0))

    for sampler in other, sde(jumps=levels.jumps(1.0, other)), nested(inner=other):
        with pytest.raises(ValueError, match="ignores its key"):
            trace(sampler)


def test_a_level_may_leave_its_draws_unused():
    def sampler(theta, key, level):
        z = jax.random.normal(key)
        return theta + z if level == 1 else 0 * theta

    assert trace(sampler).size == 1


def reseeded():
    np.random.seed(3)
    return np.random.normal()


FIXED = {
    "a seeded generator": lambda: np.random.default_rng(3).normal(),
    "a seed": reseeded,
    "a cache": functools.cache(np.random.normal),
    "a fixed key beside the sampler's": lambda: jax.random.normal(jax.random.key(3)),
}


@pytest.mark.parametrize("name", FIXED)
def test_numbers_that_stay_fixed_pass(name):
    assert trace(noisy(FIXED[name])).size == 1


def test_the_draws_of_another_thread_are_not_blamed_on_the_sampler():
    finished = threading.Event()

    def load():
        while not finished.wait(1e-5):
            np.random.normal()

    loader = threading.Thread(target=load)
    loader.start()
    try:
        assert trace(noisy(lambda: 0.123456)).size == 1
    finally:
        finished.set()
        loader.join()


def test_a_callback_with_a_generator_of_its_own_is_refused():
    def host(theta):
        return theta + RNG.normal(size=theta.shape).astype(theta.dtype)

    def sampler(theta, key, level):
        return jax.pure_callback(host, theta, theta + jax.random.normal(key), vmap_method="expand_dims")

    with pytest.raises(ValueError, match="callback gives other numbers for the same key"):
        mlsa.estimate(mlsa.Problem(sampler, max_level=1), 0.0, tol=0.1, key=key(0))
