"""Several devices in one process."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toys import key, three_levels

import mlsa_jax as mlsa
from mlsa_jax._hardware.devices import _checksum
from mlsa_jax._hardware.hardware import Hardware
from mlsa_jax._problem.layout import Layout
from mlsa_jax._sampling import buckets
from mlsa_jax._sampling.sampler import Sampler
from mlsa_jax._sampling.source import Source

MANY = mlsa.RobbinsMonro(mlsa.power(1, -1), mlsa.power(0.01, -0.6), mlsa.power(0.5, -1))


@pytest.mark.quick_cases("tol")
@pytest.mark.parametrize(
    "options",
    [{"method": MANY, "steps": 10}, {"tol": 2e-3}],
    ids=["steps", "tol"],
)
def test_two_devices_give_the_answer_and_the_derivative_of_one(options):
    def solve(slope, devices):
        solution = mlsa.solve(three_levels(slope=slope), 0.0, key=key(0), devices=devices, **options)
        return solution.theta, solution

    def run(devices):
        derivative, solution = jax.grad(solve, has_aux=True)(1.0, devices)
        return solution.theta, solution.stderr, solution.cost, derivative

    np.testing.assert_allclose(run(jax.devices()), run(None), rtol=2e-5)


@pytest.mark.extended
def test_devices_meet_once_a_step_under_vmap_too():
    def solved(key, devices):
        return mlsa.solve(three_levels(), 0.0, MANY, steps=4, key=key, devices=devices).theta

    keys = jax.random.split(key(0), 3)
    shared = jax.jit(jax.vmap(lambda key: solved(key, jax.devices())))
    collectives = re.findall(r"stablehlo\.all_\w+", shared.lower(keys).as_text())
    assert len(collectives) == 1
    one_by_one = [solved(each, None) for each in jax.random.split(key(0), 3)]
    np.testing.assert_allclose(shared(keys), one_by_one, rtol=2e-6)


def test_a_closed_over_array_may_lie_on_any_device():
    held = jax.device_put(np.ones(2, np.float32), jax.devices()[1])
    problem = mlsa.Problem(lambda theta, key, level: theta * held.sum())
    assert mlsa.estimator(problem, [10], devices=jax.devices())(1.5, key(0)) == 3


def quiet(*report):
    """Ignore a report of progress."""


@pytest.mark.parametrize("in_place", [True, False], ids=["on the host", "on the devices"])
def test_the_moments_of_shared_draws_are_those_of_one_table(in_place, monkeypatch):
    problem = mlsa.Problem(lambda theta, key, level: theta * jax.random.exponential(key, (2,)), max_level=1)
    sampler = Sampler(problem, Layout.of(np.ones(2, np.float32), "theta")[0], "theta")
    x = np.array([1.0, 3.0])
    count = np.array([5001.0])  # of each of 8 replicates
    (table,) = Source(sampler, np.uint32([1, 2]), Hardware()).sample(x, 8 * count, n=1, report=quiet)
    monkeypatch.setattr(buckets, "CPU", buckets.CPU._replace(in_place=in_place, round=0 if in_place else 2.0**30))
    shared = Source(sampler, np.uint32([1, 2]), Hardware(tuple(jax.devices()[::-1])))

    np.testing.assert_array_equal(shared.sample(x, 8 * count, n=1, report=quiet)[0], table)

    moments = shared.moments(x, 8 * count, n=1, conditioner=None, start=None, report=quiet)
    np.testing.assert_allclose(moments.mean[0], table.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(moments.square[0] / (len(table) - 1), np.cov(table.T), atol=1e-4)

    # A draw is linear in theta, so its derivative along x is the draw itself.
    derivatives = shared.changes(x, ahead=x[None], behind=None, count=count, n=1, replicates=8, report=quiet)
    np.testing.assert_allclose(derivatives[:, 0, 0], table.reshape(8, -1, 2).mean(axis=1), rtol=1e-5)

    # Short replicates share their buckets.
    derivatives = shared.changes(x, ahead=x[None], behind=None, count=np.array([37.0]), n=1, replicates=8, report=quiet)
    np.testing.assert_allclose(derivatives[:, 0, 0], table[: 8 * 37].reshape(8, 37, 2).mean(axis=1), rtol=1e-4)


def checksum(values):
    """Return the checksum of an array on the host."""
    return _checksum(jnp.asarray(values))


@given(
    st.sampled_from([bool, np.int32, np.float16, np.float32, np.complex64]), st.integers(0, 999), st.integers(0, 999)
)
def test_a_checksum_sees_one_entry_change_or_two_change_places(dtype, i, j):
    array = np.resize([0, 6e4, 1, 0.001], 1000).astype(dtype)
    changed = array.copy()
    changed[i] = not array[i]
    assert checksum(changed) != checksum(array)

    swapped = array.copy()
    swapped[[i, j]] = array[[j, i]]
    assert (checksum(swapped) == checksum(array)) == (array[i] == array[j])


def test_a_checksum_does_not_see_the_rounding_of_float64(x64):
    original = checksum([1e-80, 0.1])
    assert checksum([1e-80, 0.1 * (1 + 1e-15)]) == original
    assert checksum([1e-80, 0.1 * (1 + 1e-6)]) != original
