"""The limit on memory, as XLA's own analysis counts it, and a device that runs out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from memory import cases, measure
from toys import key, one_level, power

import mlsa_jax as mlsa
from mlsa_jax._hardware import hardware
from mlsa_jax._jax import memory
from mlsa_jax._problem.layout import Layout
from mlsa_jax._sampling import compiling
from mlsa_jax._sampling.sampler import Sampler
from mlsa_jax._sampling.source import Source

LIMIT = 2**25
MANY = mlsa.RobbinsMonro(power(1, -1), power(0.01, -0.5), 1)


def used(compiled):
    found = compiled.memory_analysis()
    return found.temp_size_in_bytes + found.output_size_in_bytes


def path(theta, key, level, speed):
    """A draw holds a few numbers, but its reverse mode holds a few for each of its steps."""

    def step(x, i):
        return x + (theta - jnp.sin(speed * x)) / 256 + jax.random.normal(jax.random.fold_in(key, i)) / 16, None

    return 1 - jax.lax.scan(step, 0.0, jnp.arange(256))[0]


def z(speed, key, limit=LIMIT):
    return mlsa.estimator(mlsa.Problem(path, args=(speed,)), [10**6], memory_limit=limit)(0.5, key)


KEYS = jax.random.split(key(0), 200)
FORMS = {
    "a gradient": lambda z: lambda a, keys: jax.grad(z)(a, keys[0]),
    "a batch": lambda z: jax.vmap(z, (None, 0)),
    "a batch of gradients": lambda z: jax.vmap(jax.grad(z), (None, 0)),
    "the gradient of a batch": lambda z: jax.grad(lambda a, keys: jax.vmap(z, (None, 0))(a, keys).sum()),
    "a batch of batches": lambda z: (
        lambda a, keys: jax.vmap(lambda a: jax.vmap(jax.grad(z), (None, 0))(a, keys))(a * np.ones(50))
    ),
}


@pytest.mark.quick_cases("a batch of gradients")
@pytest.mark.parametrize("form", FORMS)
def test_derivatives_and_batches_keep_to_the_limit_and_use_it(form, gpu):
    need = lambda limit: used(jax.jit(FORMS[form](lambda a, key: z(a, key, limit))).lower(1.0, KEYS).compile())
    assert LIMIT / 256 < need(LIMIT) <= LIMIT
    if form == "a gradient":
        assert need(2**40) > 4 * LIMIT


@pytest.mark.extended
def test_a_batch_whose_members_do_not_all_fit_runs_in_turns():
    sampler = lambda theta, key, level: theta * jnp.sort(jax.random.uniform(key, (2**14,)))[2**13]
    run = lambda limit: jax.jit(jax.vmap(mlsa.estimator(mlsa.Problem(sampler), [3], memory_limit=limit), (None, 0)))
    keys = lambda: jax.random.split(key(0), 59)
    small, large = (run(limit).lower(2.0, keys()).compile() for limit in (2**21, None))
    assert used(small) <= 2**21 < 59 * 4 * 2**14 < used(large)
    np.testing.assert_allclose(small(2.0, keys()), large(2.0, keys()), rtol=1e-6)


def kinked(theta, key, level, a):
    """Its pieces may not meet, so a derivative first looks for a jump. A draw takes about a megabyte."""
    z = jax.random.normal(key, (2**15,))
    return 1 - theta + jnp.sort(jnp.where(z > a, z - a, 0) + jnp.sum(theta) * z)[2**14]


@pytest.mark.extended
def test_the_look_for_a_jump_keeps_to_the_limit():
    z = lambda a, key: mlsa.estimator(mlsa.Problem(kinked, args=(a,)), [99], memory_limit=LIMIT)(0.5, key)
    assert used(jax.jit(jax.vmap(jax.grad(z))).lower(np.ones(199, np.float32), KEYS[1:]).compile()) <= LIMIT


@pytest.mark.extended
@pytest.mark.parametrize("jump", [0, 1])
def test_the_limit_has_no_say_in_whether_a_jump_is_seen(jump):
    def sampler(theta, key, level):
        x = theta + jnp.sort(jax.random.normal(key, (1024,)))[512]
        return jnp.where(x > 0.5, x + jump, 2 * x - 0.5)

    slope = jax.grad(mlsa.estimator(mlsa.Problem(sampler), [999], memory_limit=2**16))
    assert slope(0.5, key(0)) == pytest.approx(np.nan if jump else 1.5, abs=0.07, nan_ok=True)


@pytest.mark.quick_cases("False")
@pytest.mark.parametrize("differences", [False, True])
def test_the_rows_of_a_jacobian_take_turns_if_one_draw_of_all_is_too_large(differences):
    x, rows = np.full(37, 0.01), np.eye(37)
    sampler = Sampler(mlsa.Problem(kinked, args=(0.0,), max_level=1), Layout.of(x, "theta")[0], "theta")
    ends = (x + rows, x - rows) if differences else (rows, None)

    def run(limit):
        source = Source(sampler, np.uint32([1, 2]), hardware.Hardware.of(None, limit))
        changes = source.changes(x, *ends, np.ones(1), 1, 2, lambda *report: None)
        return changes, used(source._level(1, rows, differences).draw.entry.executable.result())

    (found, small), (expected, large) = run(2**22), run(None)
    assert small <= 2**22 < large
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_an_empty_batch_needs_no_memory():
    assert jax.eval_shape(jax.vmap(z, (0, None)), jnp.zeros(0), key(0)).shape == (0,)


@pytest.mark.extended
def test_a_notebooks_problem_fits_4_gib(gpu):
    with jax.debug_key_reuse(False):  # it compiles each form for the same key
        figures = measure(cases()["notebook 2 single level"](), 2**32)
    assert len(figures) == 5 and min(figures.values()) > 2**20 and max(figures.values()) <= 2**32


@pytest.mark.parametrize("pool, limit", [(12, 6), (0, 4)])
def test_the_default_limit_is_half_of_what_the_device_says_it_has(pool, limit, monkeypatch):
    class Device:
        memory_stats = lambda self: {"bytes_limit": pool * 2**30, "bytes_in_use": 2**30}

    assert hardware.Hardware.of(None, None).memory == 4 * 2**30
    monkeypatch.setattr(hardware, "default_device", Device)
    assert hardware.Hardware.of(None, None).memory == limit * 2**30


@pytest.mark.parametrize(
    "limit, message", [(4, "in bytes"), (-1, "above 0"), ("4 GiB", "a number"), (np.inf, "finite")]
)
def test_a_limit_that_cannot_be_meant_is_refused(limit, message):
    with pytest.raises((ValueError, TypeError), match=f"memory_limit.*{message}"):
        mlsa.solve(one_level(), 0.0, tol=0.1, key=key(0), memory_limit=limit)


@given(st.integers(0, 12), st.integers(1, 50), st.integers(1, 2**22))
def test_a_bucket_is_the_widest_that_fits(doublings, size, room):
    tried = []
    function = lambda width: (tried.append(width), jnp.full(width, width) + jnp.zeros((size, width), int).sum(0))[1]
    need = lambda width: memory.peak(jax.make_jaxpr(lambda: function(width))().jaxpr)
    (width,) = jax.eval_shape(lambda: memory.fitted(function, 2**doublings, room)).shape
    assert len(tried) <= 3 and 2**doublings % width == 0
    assert (width == 1 or need(width) <= room) and (width == 2**doublings or need(2 * width) > room)


@pytest.fixture
def small_device(monkeypatch):
    """It has room for so many bytes after so many calls, and gives XLA's error for code that needs more."""

    def arrange(size, after=0):
        calls, call = [], compiling.Compiled.__call__

        def limited(self, *inputs):
            calls.append(len(calls) >= after and used(self._executable.result()) > size)
            if calls[-1]:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes.")
            return call(self, *inputs)

        monkeypatch.setattr(compiling.Compiled, "__call__", limited)
        monkeypatch.setattr(compiling.Entry, "pace", property(lambda self: 1e4, lambda self, pace: None))
        return calls

    return arrange


def wide(theta, key, level, root):
    return root - theta + jnp.median(jax.random.normal(key, (15,)))


@pytest.mark.quick_cases("options1-12")
@pytest.mark.parametrize("options, after", [({"tol": 2e-3}, 0), ({"tol": 2e-3}, 12), ({"method": MANY, "steps": 4}, 3)])
def test_a_run_that_is_out_of_memory_narrows_and_gives_the_same_answer(options, after, gpu, small_device):
    problem = mlsa.Problem(wide, args=(2.0,), max_level=1)
    solve = lambda: mlsa.solve(problem, 0.0, key=key(0), memory_limit=2**24, **options)
    expected, failures = solve(), small_device(2**18, after)
    found = solve()
    assert any(failures) and found.ok and "ran out of memory" in found.message and not expected.message
    np.testing.assert_allclose(
        (found.theta, found.stderr, found.cost), (expected.theta, expected.stderr, expected.cost), rtol=2e-5
    )


@pytest.mark.extended
def test_devices_that_wait_for_each_other_first_try_their_memory(monkeypatch):
    """On a GPU, one that failed to start would leave the other waiting."""
    solve = lambda: mlsa.solve(one_level(), 0.0, MANY, steps=2, key=key(0), devices=jax.devices())
    expected, failures, zeros = solve(), [1], jnp.zeros

    def allocate(*arguments, **options):
        if jax.config.jax_default_device == jax.devices()[1] and failures and failures.pop():
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes.")
        return zeros(*arguments, **options)

    monkeypatch.setattr(jnp, "zeros", allocate)
    assert "ran out of memory" in (found := solve()).message and found.theta == pytest.approx(expected.theta)


def test_a_draw_that_no_device_holds_is_named():
    """XLA's own error, and no imitation of it: this asks for a petabyte."""
    sampler = lambda theta, key, level: theta + jnp.sort(jax.random.uniform(key, (2**16,) * 3))[0, 0, 0]
    with pytest.raises(MemoryError, match="even with one draw at a time"):
        mlsa.estimator(mlsa.Problem(sampler), [2], memory_limit=2**16)(0.0, key(0))
