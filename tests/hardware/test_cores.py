"""Threads share the draws, and change nothing but rounding."""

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
    """The threads that have run compiled code."""
    seen, call = set(), compiling.Compiled.__call__
    monkeypatch.setattr(compiling.Compiled, "__call__", lambda *a: (seen.add(threading.get_ident()), call(*a))[1])
    return seen


@pytest.mark.quick_cases("tol")
@pytest.mark.parametrize("name", CALLS)
def test_the_answer_does_not_depend_on_the_cores(name, monkeypatch, threads):
    found = []
    for count in (1, 2, 5):
        monkeypatch.setattr(cores, "count", lambda count=count: count)
        threads.clear()
        found.append(CALLS[name]())
        assert (len(threads) > 1) == (count > 1)
    for other in found[1:]:
        assert other.ok and other.cost == found[0].cost
        assert other.theta == pytest.approx(float(found[0].theta), rel=0 if name == "tol" else 3e-7)
        assert other.stderr == pytest.approx(float(found[0].stderr), rel=1e-4)
        if other.history is not None:
            np.testing.assert_allclose(other.history.theta, found[0].history.theta, rtol=3e-7)
            assert other.history.cost.tolist() == found[0].history.cost.tolist()


def test_an_eager_derivative_is_shared_too(monkeypatch, threads):
    monkeypatch.setattr(cores, "count", lambda: 2)
    _, slope = jax.jvp(lambda root: mlsa.solve(three_levels(root), 0.0, tol=0.1, key=key(0)).theta, (2.0,), (1.0,))
    assert slope == pytest.approx(1) and len(threads) > 1


def test_a_thread_keeps_the_callers_precision_and_device(monkeypatch, x64):
    monkeypatch.setattr(cores, "count", lambda: 2)
    problem = mlsa.Problem(lambda theta, key, level: theta + 0 * jax.random.normal(key), max_level=1)
    with jax.default_device(jax.devices()[1]):
        assert mlsa.estimator(problem, [10**6])(1 + 1e-12, key(0)) == 1 + 1e-12


@pytest.mark.quick_cases("tol")
@pytest.mark.parametrize("options", [{"tol": 1e-3}, {"method": LARGE, "steps": 2}], ids=["tol", "steps"])
def test_a_rare_nan_on_any_thread_ends_the_run(options, monkeypatch):
    monkeypatch.setattr(cores, "count", lambda: 5)
    sampler = lambda theta, key, level: jnp.log(4.5 - jax.random.normal(key)) * 3 - theta
    with pytest.warns(mlsa.MLSAWarning, match="level 1 was not finite"):
        assert (
            mlsa.solve(mlsa.Problem(sampler, max_level=1), 0.0, key=key(1), **options).status == mlsa.Status.NOT_FINITE
        )


def test_one_output_that_is_not_finite_leaves_an_estimators_others_whole():
    problem = mlsa.Problem(lambda theta, key, level: jnp.log(theta) / 2**level)
    np.testing.assert_allclose(
        mlsa.estimator(problem, [10, 10])(np.array([-1, np.e]), key(0)), [np.nan, 0.75], rtol=1e-6
    )


def test_a_level_that_calls_back_to_python_gets_one_thread(monkeypatch, threads):
    def sampler(theta, key, level):
        return (
            jax.pure_callback(np.abs, theta, jax.random.normal(key), vmap_method="expand_dims") if level == 3 else 0.0
        )

    monkeypatch.setattr(cores, "count", lambda: 4)
    assert mlsa.estimator(mlsa.Problem(sampler), [1, 1, 10**6])(0.0, key(0)) == pytest.approx(
        (2 / np.pi) ** 0.5, abs=3e-3
    )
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
    (buckets.Group(1, 1, 4096), buckets.Group(2, 3, 256), buckets.Group(4, 5, 8)), (1, 4, 16, 64, 256), Hardware()
)
OPERATIONS = tuple(600.0 * cost for cost in BUCKETS.costs)


@given(st.lists(st.integers(0, 10**7), min_size=5, max_size=5), st.integers(2, 64))
def test_the_shares_of_a_step_hold_each_draw_once(count, number):
    count, done = np.array(count, float), np.zeros(5)
    while (done < count).any():
        table = shares(BUCKETS, OPERATIONS, done, count, number)
        assert len(table) <= number and (table[:, 0] <= table[:, 1]).all()
        assert (table[0, 0] == done).all() and (table[1:, 0] == table[:-1, 1]).all() and (table[-1, 1] > done).any()
        done = table[-1, 1]
    assert (done == count).all()


def test_the_first_level_evens_out_a_deep_one():
    table = shares(BUCKETS, OPERATIONS, np.zeros(5), np.array([400_000.0, 0, 0, 0, 128]), 2)
    draws = table[:, 1] - table[:, 0]
    assert sorted(draws[:, 4]) == [0, 128] and pytest.approx(np.ptp(draws[:, 0]), abs=2 * 4096) == 16 * (8 + 5) * 256


@pytest.mark.extended
def test_a_deep_levels_last_draws_take_a_narrower_bucket_to_the_same_answer(monkeypatch):
    sampler = lambda theta, key, level: (2 + jax.random.normal(key) - theta) / 2.0**level
    sampler.traced_from = 2
    problem = mlsa.Problem(sampler, refinement=8, alpha=1, beta=0.1, max_level=6)
    method = mlsa.RobbinsMonro(power(1, -1), power(0.3, -0.5), 1e-7)
    loop = mlsa.init(problem, 0.0, method, steps=9, key=key(0))._loop
    assert [loop.buckets.groups[i].width for i in loop.buckets.choices[5]] == [8, 1]
    assert [loop.buckets.lanes(5, draws) for draws in (1, 2, 3)] == [1 + 5, 2 * (1 + 5), 8 + 5]
    assert {1, 2, 3} <= set(mlsa.plan(problem, method, 9).counts[:, 5].tolist())
    narrow = mlsa.solve(problem, 0.0, method, steps=9, key=key(0))
    monkeypatch.setattr(buckets, "CPU", buckets.CPU._replace(last=8))
    assert narrow.theta == pytest.approx(float(mlsa.solve(problem, 0.0, method, steps=9, key=key(0)).theta), rel=1e-6)


@given(st.integers(0, 2**34), st.integers(1, 20_000), st.integers(1, 3), st.integers(1, 9))
def test_the_pieces_of_a_level_hold_each_draw_of_each_step_once(start, size, members, steps):
    level = kernels.Level(1, None, 1.0, 64, 4096, members, 8, False)
    start, seeds = (
        max(0, start // 2**24 * 2**24 - start % 5000),
        np.arange(2 * steps, dtype=np.uint32).reshape(-1, 2) << 27,
    )
    found = [[] for _ in range(steps)]
    for first, piece in level.pieces(seeds, start, start + size):
        assert piece.steps[0] * piece.stride[0] <= level.length and (piece.high <= piece.stride).all()
        for member, i in np.ndindex(members, piece.steps[0]):
            offset = counts.to_number(piece.seeds[member, i] - seeds[first + i])
            found[first + i] += range(int(offset) + int(piece.low[member]), int(offset) + int(piece.high[member]))
    assert all(each == list(range(start, start + size)) for each in found)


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
