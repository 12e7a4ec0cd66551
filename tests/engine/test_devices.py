"""Several devices, several processes, and what can be checked of CUDA without a GPU."""

import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import paper_problem
from toys import PAPER, key, monro, ruppert, three_levels

import mlsa_jax as mlsa
from mlsa_jax._engine import buckets, compiling, kernels
from mlsa_jax._engine.sampler import Sampler
from mlsa_jax._engine.source import Source
from mlsa_jax._problem import caches
from mlsa_jax._problem.tracing import types_of
from mlsa_jax._problem.trees import Layout

MANY = mlsa.RobbinsMonro(mlsa.power(1, -1), mlsa.power(0.01, -0.6), mlsa.power(0.5, -1))


@pytest.mark.parametrize(
    "options",
    [{"method": MANY, "steps": 10}, {"tol": 2e-3}],
    ids=["steps", "tol"],
)
def test_two_devices_give_the_answer_and_the_derivative_of_one(options):
    def run(devices):
        solve = lambda slope: (
            solution := mlsa.solve(three_levels(slope=slope), 0.0, key=key(0), devices=devices, **options),
            solution.theta,
        )[::-1]
        derivative, solution = jax.grad(solve, has_aux=True)(1.0)
        return solution.theta, solution.stderr, solution.cost, derivative

    np.testing.assert_allclose(run(jax.devices()), run(None), rtol=2e-5)


def test_devices_meet_once_a_step_under_vmap_too():
    theta = lambda devices: lambda key: mlsa.solve(three_levels(), 0.0, MANY, steps=4, key=key, devices=devices).theta
    keys = jax.random.split(key(0), 3)
    shared = jax.jit(jax.vmap(theta(jax.devices())))
    assert len(re.findall(r"stablehlo\.all_\w+", shared.lower(keys).as_text())) == 1
    np.testing.assert_allclose(shared(keys), [theta(None)(each) for each in jax.random.split(key(0), 3)], rtol=2e-6)


def test_a_closed_over_array_may_lie_on_any_device():
    held = jax.device_put(np.ones(2, np.float32), jax.devices()[1])
    problem = mlsa.Problem(lambda theta, key, level: theta * held.sum())
    assert mlsa.estimator(problem, [10], devices=jax.devices())(1.5, key(0)) == 3


@pytest.mark.parametrize("local", [True, False], ids=["on the host", "on the devices"])
def test_the_moments_of_shared_draws_are_those_of_one_table(local, monkeypatch):
    problem = mlsa.Problem(lambda theta, key, level: theta * jax.random.exponential(key, (2,)), max_level=1)
    sampler = Sampler(problem, Layout.of(np.ones(2, np.float32), "theta")[0], "theta")
    x, count, quiet = np.array([1.0, 3.0]), np.array([5001.0]), lambda *report: None
    (table,) = Source(sampler, np.uint32([1, 2]), None).sample(x, 8 * count, 1, quiet)
    monkeypatch.setattr(kernels, "are_local", lambda devices: local)
    shared = Source(sampler, np.uint32([1, 2]), tuple(jax.devices()[::-1]))

    np.testing.assert_array_equal(shared.sample(x, 8 * count, 1, quiet)[0], table)
    found = shared.moments(x, 8 * count, 1, None, None, quiet)
    np.testing.assert_allclose(found.mean[0], table.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(found.square[0] / (len(table) - 1), np.cov(table.T), atol=1e-4)
    slopes = shared.changes(x, x[None], None, count, 1, 8, quiet)[:, 0, 0]
    np.testing.assert_allclose(slopes, table.reshape(8, -1, 2).mean(axis=1), rtol=1e-5)


WORKER = """
import sys, jax
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import mlsa_jax as mlsa
def sampler(theta, key, level):
    return 2 - theta + jax.random.normal(key)
problem = mlsa.Problem(sampler, max_level=1)
method = mlsa.RobbinsMonro(mlsa.power(1, -1), mlsa.power(0.01, -0.5), 1)
for options in ({"tol": 3e-3}, {"method": method, "steps": 5}):
    solve = lambda devices: mlsa.solve(problem, 0.0, key=jax.random.key(0), devices=devices, **options).theta
    print("theta", float(solve(jax.devices())), float(solve(None)))
"""


def test_two_processes_give_the_answer_of_one():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, address, rank], stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    values = np.array([re.findall(r"theta (\S+) (\S+)", output) for output in outputs], float)
    assert values.shape == (2, 2, 2) and (values[0] == values[1]).all()
    np.testing.assert_allclose(values[0, :, 0], values[0, :, 1], rtol=2e-6)


@pytest.mark.parametrize("options", [{"method": MANY, "steps": 3}, {"tol": 3e-2}], ids=["steps", "tol"])
def test_the_gpu_policy_gives_the_same_answer(options, monkeypatch):
    solve = lambda: mlsa.solve(three_levels(), 0.0, key=key(0), **options)
    expected = solve()
    monkeypatch.setattr(buckets, "CPU", buckets.GPU)
    found = solve()
    np.testing.assert_allclose(
        (found.theta, found.stderr, found.cost), (expected.theta, expected.stderr, expected.cost), rtol=2e-5
    )


def assert_lowers_for_cuda(function, *arguments):
    """`export` itself refuses host callbacks, and custom calls that it does not know to be portable."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text and not re.search("callback|infeed|outfeed|lapack|xla_cpu", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


def test_a_solve_with_its_error_bars_and_derivatives_lowers_for_cuda():
    solve = lambda price, **options: mlsa.solve(
        paper_problem(price), 0.1, PAPER["Polyak-Ruppert"], steps=20, key=key(0), **options
    )
    assert_lowers_for_cuda(jax.grad(lambda price: (solve(price).theta, solve(price).stderr), has_aux=True), 0.8)
    unrolled = lambda root: (
        mlsa.solve(three_levels(root), 0.0, ruppert(), steps=5, key=key(0), derivative=mlsa.Unrolled()).theta
    )
    assert_lowers_for_cuda(jax.grad(unrolled), 1.0)


def test_the_compiled_parts_of_the_host_solvers_lower_for_cuda(monkeypatch):
    calls = {}

    def spy(self, function, fixed, examples, options):
        calls[function, jax.tree.structure(fixed)] = function, fixed, examples
        prepare(self, function, fixed, examples, options)

    prepare = compiling.Compiled.__init__
    monkeypatch.setattr(compiling.Compiled, "__init__", spy)
    sampler = lambda theta, key, level: jnp.array([1.0, 2.0]) - theta + jax.random.normal(key, (2,))
    problem, start, options = mlsa.Problem(sampler, max_level=1), np.zeros(2), {"tol": 0.1, "key": key(0)}
    mlsa.solve(problem, start, **options)
    mlsa.calibrate(problem, start, start, **options)
    mlsa.minimize(mlsa.Problem(lambda *a: jnp.sum(sampler(*a) ** 2), max_level=1), start, monro(), steps=2, key=key(0))
    mlsa.estimate(mlsa.Problem(lambda *a: jnp.tile(sampler(*a), 5), max_level=1), start, **options)
    assert {function.__name__ for function, *_ in calls.values()} == {"draw_level", "take_moments", "scan", "judge"}
    for function, fixed, examples in calls.values():
        data, skeleton = caches.separated(fixed)
        assert_lowers_for_cuda(caches.of_data(function, skeleton), *types_of((data, *examples)))
