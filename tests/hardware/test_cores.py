"""Threads share the draws, and change nothing but rounding."""

import contextlib
import itertools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toys import key, line, power, three_levels

import mlsa_jax as mlsa
from mlsa_jax._hardware import cores
from mlsa_jax._hardware.hardware import Hardware
from mlsa_jax._runs.shares import shares
from mlsa_jax._sampling import buckets, compiling, counts, kernels

LARGE = mlsa.RobbinsMonro(power(1, -1), power(6e-4, -0.5), 0.1)
ADAPTIVE = mlsa.Problem(
    line, args=(2.0, 1.0, 1.0), alpha=1, beta=1, max_level=3, noise_bound=lambda theta: 1 + theta / 9
)
CALLS = {
    "tol": lambda: mlsa.solve(three_levels(), 0.0, tol=5e-4, key=key(0)),
    "steps": lambda: mlsa.solve(three_levels(), 0.0, LARGE, steps=3, key=key(0), history=True),
    "counts that depend on theta": lambda: mlsa.solve(ADAPTIVE, 0.0, LARGE, steps=3, key=key(0), top_level=3),
}


@pytest.fixture
def threads(monkeypatch):
    """Return a set that collects the threads that run compiled code."""
    seen = set()
    call = compiling.Compiled.__call__

    def watched_call(self, *inputs):
        seen.add(threading.get_ident())
        return call(self, *inputs)

    monkeypatch.setattr(compiling.Compiled, "__call__", watched_call)
    return seen


def pretend_cores(monkeypatch, number):
    """Make the library believe that it has so many cores."""
    monkeypatch.setattr(cores, "count", lambda: number)


@pytest.mark.quick_cases("tol")
@pytest.mark.parametrize("name", CALLS)
def test_the_answer_does_not_depend_on_the_cores(name, monkeypatch, threads):
    solutions = []
    for number in (1, 2, 5):
        pretend_cores(monkeypatch, number)
        threads.clear()
        solutions.append(CALLS[name]())
        assert (len(threads) > 1) == (number > 1)

    alone, *shared = solutions
    rounding = 0 if name == "tol" else 3e-7  # a search merges its pieces in one order, whoever drew them
    for other in shared:
        assert other.ok
        assert other.cost == alone.cost
        assert other.theta == pytest.approx(float(alone.theta), rel=rounding)
        assert other.stderr == pytest.approx(float(alone.stderr), rel=1e-4)
        if other.history is not None:
            np.testing.assert_allclose(other.history.theta, alone.history.theta, rtol=3e-7)
            assert other.history.cost.tolist() == alone.history.cost.tolist()


def test_an_eager_derivative_is_shared_too(monkeypatch, threads):
    def solved(root):
        return mlsa.solve(three_levels(root), 0.0, tol=0.1, key=key(0)).theta

    pretend_cores(monkeypatch, 2)
    _, derivative = jax.jvp(solved, (2.0,), (1.0,))
    assert derivative == pytest.approx(1)
    assert len(threads) > 1


def test_a_thread_keeps_the_callers_precision_and_device(monkeypatch, x64):
    pretend_cores(monkeypatch, 2)
    problem = mlsa.Problem(lambda theta, key, level: theta + 0 * jax.random.normal(key), max_level=1)
    with jax.default_device(jax.devices()[1]):
        assert mlsa.estimator(problem, [10**6])(1 + 1e-12, key(0)) == 1 + 1e-12


@pytest.mark.quick_cases("tol")
@pytest.mark.parametrize("options", [{"tol": 1e-3}, {"method": LARGE, "steps": 2}], ids=["tol", "steps"])
def test_a_rare_nan_on_any_thread_ends_the_run(options, monkeypatch):
    def sampler(theta, key, level):
        return jnp.log(4.5 - jax.random.normal(key)) * 3 - theta

    pretend_cores(monkeypatch, 5)
    with pytest.warns(mlsa.MLSAWarning, match="level 1 was not finite"):
        solution = mlsa.solve(mlsa.Problem(sampler, max_level=1), 0.0, key=key(1), **options)
    assert solution.status == mlsa.Status.NOT_FINITE


@pytest.mark.parametrize("number", [1, 3])
def test_work_comes_back_in_order_and_runs_only_a_little_ahead(number):
    supplied = []

    def items():
        for item in range(1000):
            supplied.append(item)
            yield item

    def launch(item):
        return lambda: item**2

    with contextlib.closing(cores.in_order(launch, items(), number)) as results:
        assert list(itertools.islice(results, 20)) == [item**2 for item in range(20)]
    assert 20 < len(supplied) <= 20 + 4 * number


def test_one_output_that_is_not_finite_leaves_an_estimators_others_whole():
    problem = mlsa.Problem(lambda theta, key, level: jnp.log(theta) / 2**level)
    z = mlsa.estimator(problem, [10, 10])(np.array([-1, np.e]), key(0))
    np.testing.assert_allclose(z, [np.nan, 0.75], rtol=1e-6)


def test_a_level_that_calls_back_to_python_gets_one_thread(monkeypatch, threads):
    def sampler(theta, key, level):
        if level != 3:
            return 0.0
        return jax.pure_callback(np.abs, theta, jax.random.normal(key), vmap_method="expand_dims")

    pretend_cores(monkeypatch, 4)
    z = mlsa.estimator(mlsa.Problem(sampler), [1, 1, 10**6])(0.0, key(0))
    assert z == pytest.approx((2 / np.pi) ** 0.5, abs=3e-3)
    assert len(threads) == 1


@pytest.mark.extended
def test_jaxs_aids_to_debugging_work():
    z = mlsa.estimator(mlsa.Problem(lambda theta, key, level: jnp.sqrt(theta + 0 * jax.random.uniform(key))), [3000])
    with jax.disable_jit(), jax.debug_key_reuse(False):
        assert z(4.0, key(0)) == 2
    # With both checks on, JAX 0.12 itself recurses without end at a NaN in any loop.
    with jax.debug_nans(), jax.debug_key_reuse(False), pytest.raises(FloatingPointError):
        z(-1.0, key(0))


BUCKETS = buckets.Buckets(
    groups=(buckets.Group(1, 1, width=4096), buckets.Group(2, 3, width=256), buckets.Group(4, 5, width=8)),
    costs=(1, 4, 16, 64, 256),
    hardware=Hardware(),
)
OPERATIONS = tuple(600.0 * cost for cost in BUCKETS.costs)


@given(st.lists(st.integers(0, 10**7), min_size=5, max_size=5), st.integers(2, 64))
def test_the_shares_of_a_step_hold_each_draw_once(draws, number):
    count = np.array(draws, float)
    done = np.zeros(5)
    while (done < count).any():
        table = shares(BUCKETS, OPERATIONS, done, count, number)
        starts, stops = table.swapaxes(0, 1)
        assert len(table) <= number
        assert (starts <= stops).all()
        assert (starts[0] == done).all()
        assert (starts[1:] == stops[:-1]).all()
        assert (stops[-1] > done).any()
        done = stops[-1]
    assert (done == count).all()


def test_the_first_level_evens_out_a_deep_one():
    table = shares(BUCKETS, OPERATIONS, done=np.zeros(5), count=np.array([400_000.0, 0, 0, 0, 128]), cores=2)
    draws = table[:, 1] - table[:, 0]
    assert sorted(draws[:, 4]) == [0, 128]
    work_of_the_deep_chunk = 16 * (8 + 5) * 256  # 16 buckets, of 8 lanes and a start of 5, at the level's cost
    assert np.ptp(draws[:, 0]) == pytest.approx(work_of_the_deep_chunk, abs=2 * 4096)


@pytest.mark.extended
def test_a_deep_levels_last_draws_take_a_narrower_bucket_to_the_same_answer(monkeypatch):
    def sampler(theta, key, level):
        return (2 + jax.random.normal(key) - theta) / 2.0**level

    sampler.traced_from = 2
    problem = mlsa.Problem(sampler, refinement=8, alpha=1, beta=0.1, max_level=6)
    method = mlsa.RobbinsMonro(power(1, -1), power(0.3, -0.5), 1e-7)
    chosen = mlsa.init(problem, 0.0, method, steps=9, key=key(0))._loop.buckets
    assert [chosen.groups[place].width for place in chosen.choices[5]] == [8, 1]
    assert [chosen.lanes(5, draws) for draws in (1, 2, 3)] == [1 + 5, 2 * (1 + 5), 8 + 5]
    assert {1, 2, 3} <= set(mlsa.plan(problem, method, 9).counts[:, 5].tolist())

    narrow = mlsa.solve(problem, 0.0, method, steps=9, key=key(0))
    monkeypatch.setattr(buckets, "CPU", buckets.CPU._replace(last=8))
    wide = mlsa.solve(problem, 0.0, method, steps=9, key=key(0))
    assert narrow.theta == pytest.approx(float(wide.theta), rel=1e-6)


@given(st.integers(0, 2**34), st.integers(1, 20_000), st.integers(1, 3), st.integers(1, 9))
def test_the_pieces_of_a_level_hold_each_draw_of_each_replicate_once(number, size, devices, replicates):
    level = kernels.Level(
        number=1, draw=None, operations=1.0, width=64, length=4096, devices=devices, most_replicates=8, calls_back=False
    )
    # The draws start a little before the high word of their count changes.
    start = max(0, number // counts.BASE * counts.BASE - number % 5000)
    seeds = np.arange(2 * replicates, dtype=np.uint32).reshape(-1, 2) << 27

    drawn = [[] for _ in range(replicates)]
    for first_replicate, piece in level.pieces(seeds, start, start + size):
        assert piece.replicates[0] * piece.stride[0] <= level.length
        assert (piece.high <= piece.stride).all()
        for device, i in np.ndindex(devices, piece.replicates[0]):
            replicate = first_replicate + i
            origin = int(counts.to_number(piece.seeds[device, i] - seeds[replicate]))
            drawn[replicate] += range(origin + int(piece.low[device]), origin + int(piece.high[device]))
    assert all(each == list(range(start, start + size)) for each in drawn)


FUNCTIONS = """sin cos tan asin acos sinh cosh tanh asinh atanh exp exp2 expm1 log log1p erf erfc erf_inv lgamma digamma
logistic sqrt rsqrt cbrt""".split()  # noqa: SIM905


@pytest.mark.parametrize("names", [FUNCTIONS, ["atan"]], ids=["others", "atan"])
def test_the_compilers_options_change_no_function(names, precision):
    def values(x):
        return [getattr(jax.lax, name)(x) for name in names]

    x = np.linspace(0.1, 0.9, 256).astype(jnp.zeros(()).dtype)
    usual = compiling._known((("xla_cpu_use_fusion_emitters", True),))  # which conftest.py turns off
    found = compiling.Compiled(values, (), (x,), compiling.options(None) + usual)(x)
    one_by_one = jax.lax.map(values, x)  # which fills no vector
    np.testing.assert_allclose(found, one_by_one, rtol=1e-5)
