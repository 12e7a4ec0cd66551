"""The limit on memory, as XLA's own analysis counts it, and a device that runs out."""

import functools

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
OUT_OF_MEMORY = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes."  # in XLA's words


def used(compiled):
    """Return the bytes that compiled code needs besides its inputs."""
    analysis = compiled.memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes


def path(theta, key, level, speed):
    """A draw holds a few numbers, but its reverse mode holds a few for each of its steps."""

    def step(x, i):
        return x + (theta - jnp.sin(speed * x)) / 256 + jax.random.normal(jax.random.fold_in(key, i)) / 16, None

    return 1 - jax.lax.scan(step, 0.0, jnp.arange(256))[0]


def path_mean(speed, key, limit=LIMIT):
    """Return the mean of a million draws of `path`, under a limit on memory."""
    return mlsa.estimator(mlsa.Problem(path, args=(speed,)), [10**6], memory_limit=limit)(0.5, key)


def gradient(z, speed, keys):
    return jax.grad(z)(speed, keys[0])


def batch(z, speed, keys):
    return jax.vmap(z, (None, 0))(speed, keys)


def batch_of_gradients(z, speed, keys):
    return batch(jax.grad(z), speed, keys)


def gradient_of_a_batch(z, speed, keys):
    return jax.grad(lambda speed: batch(z, speed, keys).sum())(speed)


def batch_of_batches(z, speed, keys):
    return jax.vmap(lambda speed: batch_of_gradients(z, speed, keys))(speed * np.ones(50))


KEYS = jax.random.split(key(0), 200)
FORMS = {
    "a gradient": gradient,
    "a batch": batch,
    "a batch of gradients": batch_of_gradients,
    "the gradient of a batch": gradient_of_a_batch,
    "a batch of batches": batch_of_batches,
}


@pytest.mark.quick_cases("a batch of gradients")
@pytest.mark.parametrize("form", FORMS)
def test_derivatives_and_batches_keep_to_the_limit_and_use_it(form, gpu):
    def need(limit):
        z = functools.partial(path_mean, limit=limit)
        return used(jax.jit(functools.partial(FORMS[form], z)).lower(1.0, KEYS).compile())

    assert LIMIT / 256 < need(LIMIT) <= LIMIT
    if form == "a gradient":
        assert need(2**40) > 4 * LIMIT


@pytest.mark.extended
def test_a_batch_whose_members_do_not_all_fit_runs_in_turns():
    def sampler(theta, key, level):
        return theta * jnp.sort(jax.random.uniform(key, (2**14,)))[2**13]

    def new_keys():
        return jax.random.split(key(0), 59)

    def compiled_for(limit):
        z = mlsa.estimator(mlsa.Problem(sampler), [3], memory_limit=limit)
        return jax.jit(jax.vmap(z, (None, 0))).lower(2.0, new_keys()).compile()

    small = compiled_for(2**21)
    large = compiled_for(None)
    one_draw_of_each = 59 * 4 * 2**14  # in bytes
    assert used(small) <= 2**21 < one_draw_of_each < used(large)
    np.testing.assert_allclose(small(2.0, new_keys()), large(2.0, new_keys()), rtol=1e-6)


def kinked(theta, key, level, a):
    """Its pieces may not meet, so a derivative first looks for a jump. A draw takes about a megabyte."""
    z = jax.random.normal(key, (2**15,))
    return 1 - theta + jnp.sort(jnp.where(z > a, z - a, 0) + jnp.sum(theta) * z)[2**14]


@pytest.mark.extended
def test_the_look_for_a_jump_keeps_to_the_limit():
    def z(a, key):
        return mlsa.estimator(mlsa.Problem(kinked, args=(a,)), [99], memory_limit=LIMIT)(0.5, key)

    gradients = jax.jit(jax.vmap(jax.grad(z))).lower(np.ones(199, np.float32), KEYS[1:]).compile()
    assert used(gradients) <= LIMIT


@pytest.mark.extended
@pytest.mark.parametrize("jump", [0, 1])
def test_the_limit_has_no_say_in_whether_a_jump_is_seen(jump):
    def sampler(theta, key, level):
        x = theta + jnp.sort(jax.random.normal(key, (1024,)))[512]
        return jnp.where(x > 0.5, x + jump, 2 * x - 0.5)

    derivative = jax.grad(mlsa.estimator(mlsa.Problem(sampler), [999], memory_limit=2**16))
    assert derivative(0.5, key(0)) == pytest.approx(np.nan if jump else 1.5, abs=0.07, nan_ok=True)


@pytest.mark.quick_cases("False")
@pytest.mark.parametrize("differences", [False, True])
def test_the_rows_of_a_jacobian_take_turns_if_one_draw_of_all_is_too_large(differences):
    x = np.full(37, 0.01)
    rows = np.eye(37)
    sampler = Sampler(mlsa.Problem(kinked, args=(0.0,), max_level=1), Layout.of(x, "theta")[0], "theta")
    ahead, behind = (x + rows, x - rows) if differences else (rows, None)

    def changes_and_bytes(limit):
        source = Source(sampler, np.uint32([1, 2]), hardware.Hardware.of(None, limit))
        changes = source.changes(x, ahead, behind, count=np.ones(1), n=1, replicates=2, report=lambda *report: None)
        kernel = source._level(1, len(rows), differences).draw
        return changes, used(kernel.entry.executable.result())

    found, small = changes_and_bytes(2**22)
    expected, large = changes_and_bytes(None)
    assert small <= 2**22 < large
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_an_empty_batch_needs_no_memory():
    assert jax.eval_shape(jax.vmap(path_mean, (0, None)), jnp.zeros(0), key(0)).shape == (0,)


@pytest.mark.extended
def test_a_notebooks_problem_fits_4_gib(gpu):
    with jax.debug_key_reuse(False):  # it compiles each form for the same key
        figures = measure(cases()["notebook 2 single level"](), 2**32)
    assert len(figures) == 5
    assert all(2**20 < figure <= 2**32 for figure in figures.values())


@pytest.mark.parametrize("pool, limit", [(12, 6), (0, 4)])
def test_the_default_limit_is_half_of_what_the_device_says_it_has(pool, limit, monkeypatch):
    class Device:
        def memory_stats(self):
            return {"bytes_limit": pool * 2**30, "bytes_in_use": 2**30}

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

    def draw(width):
        tried.append(width)
        return jnp.full(width, width) + jnp.zeros((size, width), int).sum(0)

    def need(width):
        return memory.peak(jax.make_jaxpr(lambda: draw(width))().jaxpr)

    widest = 2**doublings
    (width,) = jax.eval_shape(lambda: memory.fitted(draw, widest, room)).shape
    assert len(tried) <= 3
    assert widest % width == 0
    assert width == 1 or need(width) <= room
    assert width == widest or need(2 * width) > room


@pytest.fixture
def small_device(monkeypatch):
    """Return a function that leaves the device `size` bytes after so many calls. Code that needs more gets XLA's error.

    That function returns a list, which comes to say of each call whether it failed.
    """

    def arrange(size, after=0):
        failures = []
        call = compiling.Compiled.__call__

        def limited_call(self, *inputs):
            fails = len(failures) >= after and used(self._executable.result()) > size
            failures.append(fails)
            if fails:
                raise jax.errors.JaxRuntimeError(OUT_OF_MEMORY)
            return call(self, *inputs)

        monkeypatch.setattr(compiling.Compiled, "__call__", limited_call)
        # Slices of a fixed length make the number of calls independent of the clock.
        monkeypatch.setattr(compiling.Entry, "pace", property(lambda self: 1e4, lambda self, pace: None))
        return failures

    return arrange


def wide(theta, key, level, root):
    return root - theta + jnp.median(jax.random.normal(key, (15,)))


@pytest.mark.quick_cases("options1-12")
@pytest.mark.parametrize("options, after", [({"tol": 2e-3}, 0), ({"tol": 2e-3}, 12), ({"method": MANY, "steps": 4}, 3)])
def test_a_run_that_is_out_of_memory_narrows_and_gives_the_same_answer(options, after, gpu, small_device):
    def solve():
        problem = mlsa.Problem(wide, args=(2.0,), max_level=1)
        return mlsa.solve(problem, 0.0, key=key(0), memory_limit=2**24, **options)

    expected = solve()
    assert not expected.message

    failures = small_device(2**18, after)
    found = solve()
    assert any(failures)
    assert found.ok
    assert "ran out of memory" in found.message
    np.testing.assert_allclose(
        (found.theta, found.stderr, found.cost), (expected.theta, expected.stderr, expected.cost), rtol=2e-5
    )


@pytest.mark.extended
def test_devices_that_wait_for_each_other_first_try_their_memory(monkeypatch):
    """On a GPU, one that failed to start would leave the other waiting."""

    def solve():
        return mlsa.solve(one_level(), 0.0, MANY, steps=2, key=key(0), devices=jax.devices())

    zeros = jnp.zeros
    has_failed = False

    def zeros_that_fail_once(*arguments, **options):
        nonlocal has_failed
        if jax.config.jax_default_device == jax.devices()[1] and not has_failed:
            has_failed = True
            raise jax.errors.JaxRuntimeError(OUT_OF_MEMORY)
        return zeros(*arguments, **options)

    expected = solve()
    monkeypatch.setattr(jnp, "zeros", zeros_that_fail_once)
    found = solve()
    assert "ran out of memory" in found.message
    assert found.theta == pytest.approx(expected.theta)


def test_a_draw_that_no_device_holds_is_named():
    """XLA's own error, and no imitation of it: this asks for a petabyte."""

    def sampler(theta, key, level):
        return theta + jnp.sort(jax.random.uniform(key, (2**16,) * 3))[0, 0, 0]

    with pytest.raises(MemoryError, match="even with one draw at a time"):
        mlsa.estimator(mlsa.Problem(sampler), [2], memory_limit=2**16)(0.0, key(0))
