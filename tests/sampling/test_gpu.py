"""What can be checked without a GPU: its policy on a CPU, and the code that it would be given."""

import contextlib
import re
import types

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from problems import large, paper_problem
from rounds import sequential_rounds
from toys import PAPER, key, monro, ruppert, three_levels

import mlsa_jax as mlsa
from mlsa_jax import levels
from mlsa_jax._hardware import devices
from mlsa_jax._jax import caches
from mlsa_jax._jax.tracing import types_of
from mlsa_jax._sampling import buckets, compiling

MANY = mlsa.RobbinsMonro(mlsa.power(1, -1), mlsa.power(0.01, -0.6), mlsa.power(0.5, -1))


@pytest.mark.quick_cases("steps")
@pytest.mark.parametrize("options", [{"method": MANY, "steps": 3}, {"tol": 3e-2}], ids=["steps", "tol"])
def test_the_gpu_policy_gives_the_same_answer(options, request):
    solve = lambda: mlsa.solve(three_levels(), 0.0, key=key(0), **options)
    expected = solve()
    request.getfixturevalue("gpu")
    found = solve()
    np.testing.assert_allclose(
        (found.theta, found.stderr, found.cost), (expected.theta, expected.stderr, expected.cost), rtol=2e-5
    )


def test_a_step_of_few_draws_takes_one_bucket_of_each_level(gpu):
    problem, method = (
        mlsa.Problem(three_levels().sampler, args=(2.0, 1.0, 1.0), alpha=1, beta=1, max_level=5),
        mlsa.RobbinsMonro(mlsa.power(1, -1), 0.2, 0.01),
    )
    found = mlsa.init(problem, 0.0, method, steps=20, key=key(0))._loop.buckets
    assert found.top > 3 and set(found.widths) == {1024}


@pytest.fixture
def reads(monkeypatch):
    """The arrays that the host has waited for. JAX's transfer guard does not see a CPU's, which need no transfer."""
    seen, concrete = [], type(jnp.zeros(()))

    def watched(function):
        def read(value, *arguments, **options):
            seen.extend([value.shape] * isinstance(value, concrete) if isinstance(value, jax.Array) else [])
            return function(value, *arguments, **options)

        return read

    for name in ("asarray", "array"):
        monkeypatch.setattr(np, name, watched(getattr(np, name)))
    for name in ("__bool__", "__float__", "__int__", "__index__", "__array__", "item", "tolist"):
        monkeypatch.setattr(concrete, name, watched(getattr(concrete, name)))
    np.asarray(jnp.ones(2)), float(jnp.ones(()))
    assert len(seen) >= 2
    seen.clear()
    return seen


def test_arrays_of_any_kind_come_back_in_one_read(gpu, reads):
    kinds = bool, np.int32, np.float32, np.complex64, jnp.bfloat16
    expected = [np.arange(6).reshape(2, 3).astype(kind) for kind in kinds]
    expected[3] = expected[3] * np.complex64(1 + 2j)
    arrays = list(map(jnp.asarray, expected))
    found = compiling.to_host(arrays)
    assert len(reads) == 1 and all(a.dtype == b.dtype and (a == b).all() for a, b in zip(found, expected, strict=True))


def test_data_on_another_kind_of_device_do_not_move_the_run_there(monkeypatch):
    data = [np.ones(2), jax.device_put(1.0, jax.devices()[1])]
    assert devices.home_of(data) == jax.devices()[1]
    monkeypatch.setattr(devices, "default_device", lambda: types.SimpleNamespace(platform="gpu"))
    assert devices.home_of(data).platform == "gpu"


def three_levels_of(size):
    def sampler(theta, key, level):
        if level == 1:
            return large(size).problem.sampler(theta, key, 1) + 0.5
        return (0.1 * jax.random.normal(key, (size,)) - 1) / 2**level

    return mlsa.Problem(sampler, alpha=1, beta=1, max_level=3)


@pytest.mark.extended
@pytest.mark.parametrize("options", [{"tol": 3e-3}, {"method": monro(), "steps": 200}], ids=["tol", "steps"])
def test_a_solve_with_100_parameters_makes_at_most_200_reads(options, gpu, reads):
    solution = mlsa.solve(three_levels_of(100), np.zeros(100), key=key(0), memory_limit=2**27, **options)
    assert 0 < len(reads) <= 200 and solution.ok


@pytest.mark.quick_cases("tol-one device")
@pytest.mark.parametrize("shared", [None, jax.devices()], ids=["one device", "two"])
@pytest.mark.parametrize("options", [{"tol": 3e-3}, {"method": MANY, "steps": 9}], ids=["tol", "steps"])
def test_numpy_args_are_uploaded_once(options, shared, monkeypatch):
    data, uploads, calls = np.ones(12345, np.float32), [], []
    is_data = lambda leaf: isinstance(leaf, np.ndarray) and leaf.shape == data.shape
    put, call = jax.device_put, compiling.Compiled.__call__

    def spy(self, *inputs):
        calls.append(any(map(is_data, jax.tree.leaves((self._data, inputs)))))
        return call(self, *inputs)

    monkeypatch.setattr(jax, "device_put", lambda x, *a: (uploads.extend([1] * is_data(x)), put(x, *a))[1])
    monkeypatch.setattr(compiling.Compiled, "__call__", spy)
    monkeypatch.setattr(compiling.Entry, "pace", property(lambda self: 1e4, lambda self, pace: None))
    problem = mlsa.Problem(
        lambda theta, key, level, a: a[7] - theta + jax.random.normal(key), args=(data,), max_level=1
    )
    assert mlsa.solve(problem, 0.0, key=key(0), devices=shared, **options).ok
    assert len(uploads) == 1 and len(calls) > 10 and not any(calls)


@pytest.mark.extended
def test_the_papers_run_takes_under_a_quarter_of_the_rounds_that_it_did(gpu):
    """With 16 steps in each, there were 767,000."""
    assert 12.3e6 / 80 < sequential_rounds(250).sum() < 767_000 / 4


SDES = {
    "scalar": {"x0": 1.0, "times": 1.0, "scheme": "milstein", "refinement": 4},
    "a system with a minimum, and steps left over": {"x0": np.ones(2), "times": (0.4, 1.0), "refinement": 3},
}


@pytest.mark.quick_cases("scalar")
@pytest.mark.parametrize("name", SDES)
def test_noise_made_ahead_gives_the_same_draws(name, monkeypatch):
    options = SDES[name] | {"track": levels.minimum(lambda x: x[0]) if "minimum" in name else ()}
    payoff = lambda x, tracked, theta: (x, tracked)
    sampler = levels.sde(lambda t, x, theta: t - x, lambda t, x, theta: theta * x, payoff, **options)
    draws = lambda: [
        jax.tree.leaves(draw(jax.random.split(key(0), 3), level))
        for draw in [jax.jit(jax.vmap(lambda key, level: sampler(0.3, key, level), (0, None)))]
        for level in (2, 5)
    ]
    expected = draws()
    monkeypatch.setattr(buckets, "CPU", buckets.CPU._replace(ahead=4))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=2e-6), draws(), expected)


@jax.custom_vjp
def product(matrix, x):
    return matrix @ x


product.defvjp(lambda matrix, x: (matrix @ x, matrix), lambda matrix, g: (None, g @ matrix))


def precisions(function):
    text = jax.jit(function).lower(np.ones(3, np.float32)).as_text()
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return {(re.findall(r"(DEFAULT|HIGHEST|HIGH)\b", line) or ["DEFAULT"])[0] for line in lines}


@pytest.mark.quick_cases("None")
@pytest.mark.parametrize("chosen", [None, "tensorfloat32"])
def test_a_samplers_products_have_full_precision_unless_the_user_has_chosen(chosen):
    matrix = np.eye(3, dtype=np.float32) + 0.1

    def loss(theta, key, level, a):
        x = jax.jit(lambda x: matrix @ x)(theta - a + jax.random.normal(key, (3,)))
        return jnp.sum(jnp.convolve(product(matrix, x), matrix[0]) ** 2)

    problem = lambda a: mlsa.Problem(loss, args=(a,), max_level=1)
    with jax.default_matmul_precision(chosen) if chosen else contextlib.nullcontext():
        found = precisions(jax.grad(lambda a: mlsa.estimator(problem(a), [9])(a, key(0))))
        found |= precisions(lambda a: problem(a).level(1)(a, key(0)))
        assert found == {"HIGH" if chosen else "HIGHEST"}
        found = precisions(lambda a: mlsa.minimize(problem(a), a, monro(0.1), steps=2, key=key(0)).stderr)
        assert found == {"HIGHEST", "HIGH" if chosen else "HIGHEST"}  # the library's own products stay at full
    assert jax.config.jax_default_matmul_precision is None


def test_a_product_keeps_a_precision_of_its_own():
    sampler = lambda theta, key, level: jnp.dot(theta, theta, precision="default")
    assert precisions(lambda x: mlsa.estimator(mlsa.Problem(sampler), [9])(x, key(0))) == {"DEFAULT"}


def assert_lowers_for_cuda(function, *arguments):
    """`export` itself refuses host callbacks, and custom calls that it does not know to be portable."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.add" in text and not re.search("callback|infeed|outfeed|lapack|xla_cpu", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.extended
def test_a_solve_with_its_error_bars_and_derivatives_lowers_for_cuda(gpu):
    solve = lambda price, **options: mlsa.solve(
        paper_problem(price), 0.1, PAPER["Polyak-Ruppert"], steps=20, key=key(0), **options
    )
    assert_lowers_for_cuda(jax.grad(lambda price: (solve(price).theta, solve(price).stderr), has_aux=True), 0.8)
    unrolled = lambda root: (
        mlsa.solve(three_levels(root), 0.0, ruppert(), steps=5, key=key(0), derivative=mlsa.Unrolled()).theta
    )
    assert_lowers_for_cuda(jax.grad(unrolled), 1.0)


@pytest.mark.extended
def test_a_tuned_fit_with_its_inference_lowers_for_cuda(gpu):
    line = lambda theta, key, level: theta[0] + theta[1] * jnp.arange(3.0) + jax.random.normal(key)
    problem, target = mlsa.Problem(line, max_level=1, domain=mlsa.Polytope([[1, 1]], [9])), np.array([1.0, 2, 4])
    tuned = mlsa.tune(problem, np.ones(2), target=target, tol=0.1, key=key(0))
    given = {"steps": tuned.steps, "key": key(1)}
    fit = lambda errors: mlsa.calibrate(problem, target, tuned.theta0, tuned.method, target_covariance=errors, **given)
    assert_lowers_for_cuda(lambda errors: fit(errors).inference, jnp.eye(3))


@pytest.mark.extended
def test_the_compiled_parts_of_the_host_solvers_lower_for_cuda(gpu, monkeypatch):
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
    assert {function.__name__ for function, *_ in calls.values()} == {"draw_level", "take_moments", "scan", "appraise"}
    for function, fixed, examples in calls.values():
        data, skeleton = caches.separated(fixed)
        assert_lowers_for_cuda(caches.of_data(function, skeleton), *types_of((data, *examples)))
