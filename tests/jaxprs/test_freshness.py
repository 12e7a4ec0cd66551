"""A call answers for the user's functions as they are at that moment, and compiles only code that is new."""

import collections
import gc
import os
import subprocess
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from toys import key, monro, power

import mlsa_jax as mlsa
from mlsa_jax import levels
from mlsa_jax._jax import caches
from mlsa_jax._jax.tracing import trace
from mlsa_jax._sampling import compiling

KEY = key(0)


def shifted(read):
    """Return a problem whose root is `read()` at the time of each call."""
    return mlsa.Problem(lambda theta, key, level: read() - theta + 0.01 * jax.random.normal(key), max_level=1)


def root_of(problem):
    """Return the root that a search finds, to within 0.01."""
    return float(mlsa.solve(problem, 0.0, tol=1e-2, key=KEY).theta)


def assigned(make, use=lambda value: value):
    """Return a function that reads `use(make(1.0))`, and one that assigns `make(2.0)` in its place."""
    box = types.SimpleNamespace(value=make(1.0))
    return lambda: use(box.value), lambda: setattr(box, "value", make(2.0))


def in_place(table, column):
    """Return a function that reads the mean of a column, and one that sets the column to 2 in place."""
    return lambda: np.mean(np.asarray(table[column])), lambda: table.__setitem__(column, 2.0)


EDITS = {
    "a number": lambda: assigned(float),
    "a jitted helper": lambda: assigned(lambda a: jax.jit(lambda: a), lambda helper: helper()),
    "a module": lambda: assigned(lambda a: eqx.nn.Lambda(lambda x: a * x), lambda module: module(1.0)),
    "an object of a library": lambda: assigned(lambda a: np.polynomial.Polynomial([a]), lambda curve: curve(0.5)),
    "a table's column": lambda: in_place(pd.DataFrame({"p": [1.0]}), "p"),
    "part of a large array": lambda: in_place(np.ones((200_000, 2)), np.s_[:, 1]),
}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_between_two_solves_is_seen(name):
    read, edit = EDITS[name]()
    problem = shifted(read)
    before = root_of(problem)
    edit()
    assert (before, root_of(problem)) == pytest.approx((1, 2), abs=0.01)


READERS = {
    "the sampler": lambda table: shifted(lambda: (jnp.ones(2) * table)[1]),
    "a helper that it jits": lambda table: shifted(lambda: jax.jit(lambda x: x * table)(1.0)[1]),
    "a builder's function": lambda table: mlsa.Problem(
        levels.nested(lambda key, theta: 0.0, lambda key, y, theta: (y + table)[1], lambda h, y, theta: h - theta),
        max_level=1,
    ),
}


@pytest.mark.quick_cases("the sampler")
@pytest.mark.parametrize("name", READERS)
def test_an_edit_in_place_of_a_float64_array_is_seen_with_no_garbage_collected(name):
    """JAX reuses its 32-bit copy of the array for as long as anything holds that."""
    table = np.ones(2)
    problem = READERS[name](table)
    gc.disable()
    try:
        before = root_of(problem)
        table += 1
        assert (before, root_of(problem)) == pytest.approx((1, 2), abs=0.01)
    finally:
        gc.enable()


def stepped(problem):
    """Return theta after four steps towards the root."""
    return mlsa.solve(problem, 0.0, monro(), steps=4, key=KEY).theta


def loss_of(read):
    """Return a problem whose minimum is at `read()`."""
    return mlsa.Problem(lambda theta, key, level: (theta - read()) ** 2 / 2, max_level=1)


def term_of(read, name):
    """Return a function of a name, which gives `read()` for this one and 0 for any other."""
    return lambda wanted: read() if wanted == name else 0.0


def sde(read, name):
    """Return a call that estimates an SDE's mean payoff, which the function of this name makes `read()`."""
    own = term_of(read, name)
    problem = mlsa.Problem(
        levels.sde(
            lambda t, x, theta: own("drift"),
            lambda t, x, theta: 0.0,
            lambda x, seen, theta: seen + own("payoff"),
            x0=lambda theta: own("x0"),
            times=2.0,
            track=levels.mean(of=lambda x: x + own("of")),
        )
    )
    return lambda: mlsa.estimator(problem, [4, 4])(0.0, KEY)


def nested(read, name):
    """Return a call that estimates a nested expectation, which the function of this name makes `read()`."""
    own = term_of(read, name)
    sampler = levels.nested(
        outer=lambda key, theta: own("outer"),
        inner=lambda key, y, theta: y + own("inner"),
        payoff=lambda mean, y, theta: mean + own("payoff"),
    )
    problem = mlsa.Problem(sampler)
    return lambda: mlsa.estimator(problem, [4, 4])(0.0, KEY)


def by_rule(read):
    """Return a call that takes a gradient, which a custom rule makes `read()`."""
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], read() * tangents[0]))
    problem = mlsa.Problem(lambda theta, key, level: function(theta), max_level=1)
    return lambda: jax.grad(mlsa.estimator(problem, [1]))(0.0, KEY)


def one_step(problem, step_size=None):
    """Return a call that starts a run and takes one step, by default of size 1."""
    method = mlsa.RobbinsMonro(power(1, -1) if step_size is None else step_size, 1, 1)
    return lambda: mlsa.step(mlsa.init(problem, 0.0, method, steps=1, key=KEY)).theta


def by_bound(read):
    """Return a call that gives a step's cost, which the bound on the noise makes proportional to `read()`."""
    problem = mlsa.Problem(lambda theta, key, level: 0.0, max_level=1, noise_bound=lambda theta: read() ** 0.5)
    return lambda: mlsa.step(mlsa.init(problem, 0.0, monro(), steps=1, key=KEY)).cost / 32


def once(make, use):
    """Objects are made once, as in a notebook, and used again after the edit."""

    def call_for(read):
        made = make(read)
        return lambda: use(made)

    return call_for


def run_and_problem(read):
    """Return a run that has not stepped yet, and its problem."""
    problem = shifted(read)
    return mlsa.init(problem, 0.0, monro(), steps=1, key=KEY), problem


ONE = mlsa.Problem(lambda theta, key, level: 1.0, max_level=1)
CALLS = {
    "solve with steps": once(shifted, stepped),
    "minimize": once(loss_of, lambda problem: mlsa.minimize(problem, 0.0, tol=1e-2, key=KEY).theta),
    "calibrate": once(shifted, lambda problem: mlsa.calibrate(problem, 0.0, 0.0, tol=1e-2, key=KEY).theta),
    "estimate": once(shifted, lambda problem: mlsa.estimate(problem, 0.0, tol=1e-2, key=KEY).value),
    "estimator": once(lambda read: mlsa.estimator(shifted(read), [16]), lambda z: z(0.0, KEY)),
    "diagnose": once(shifted, lambda problem: mlsa.diagnose(problem, 0.0, key=KEY, draws=16).mean[0]),
    "tune": once(shifted, lambda problem: mlsa.tune(problem, 0.0, tol=1e-2, key=KEY).theta0),
    "init": lambda read: one_step(shifted(read)),
    "step with a problem": once(run_and_problem, lambda made: mlsa.step(*made).theta),
    "a projection": lambda read: one_step(
        mlsa.Problem(lambda theta, key, level: 9.0, max_level=1, domain=lambda theta: jnp.minimum(theta, read()))
    ),
    "a schedule": lambda read: one_step(ONE, lambda n: read() / n),
    "an optimiser": lambda read: one_step(ONE, optax.sgd(lambda count: read())),
    "a bound": by_bound,
    "a derivative's rule": by_rule,
    **{f"sde's {name}": lambda read, name=name: sde(read, name) for name in ("drift", "payoff", "x0", "of")},
    **{f"nested's {name}": lambda read, name=name: nested(read, name) for name in ("outer", "inner", "payoff")},
}


@pytest.mark.parametrize("name", CALLS)
def test_every_entry_point_and_every_function_sees_an_edit(name, compilations):
    read, edit = assigned(lambda a: a + 0.125)
    call = CALLS[name](read)
    before = float(call())
    edit()
    with compilations() as names:
        after = float(call())
    assert (before, after) == pytest.approx((1.125, 2.125), abs=0.03)
    assert not names or name == "a derivative's rule"


BUILDERS = {
    "sde": lambda f: levels.sde(
        lambda t, x, theta: f(theta), lambda t, x, theta: 0.0, lambda x, theta: x, x0=0.0, times=1.0
    ),
    "nested": lambda f: levels.nested(lambda key, theta: 0.0, lambda key, y, theta: f(theta), lambda h, y, theta: h),
}


@pytest.mark.quick_cases("nested")
@pytest.mark.parametrize("name", BUILDERS)
def test_a_builder_does_not_use_the_rule_of_an_earlier_equal_function(name, compilations):
    def problem(slope):
        function = jax.custom_vjp(lambda x: x)
        function.defvjp(lambda x: (x, None), lambda _, cotangent: (slope[0] * cotangent,))
        return mlsa.Problem(BUILDERS[name](function), max_level=1)

    def gradient():
        return jax.grad(mlsa.estimator(problem([1.5]), [1]))(0.0, KEY)

    earlier = [1.5]
    mlsa.estimator(problem(earlier), [1])(0.0, KEY)
    earlier[0] = 5.0
    assert gradient() == pytest.approx(1.5)
    with compilations() as names:
        gradient()
    assert not names


def filtered_reverse(shift):
    """Its rule refuses a derivative in the second argument."""
    function = eqx.filter_custom_vjp(lambda x, z: x + z)
    function.def_fwd(lambda perturbed, x, z: (x + z, None))
    function.def_bwd(lambda _, cotangent, perturbed, x, z: cotangent - shift)
    return lambda x, z: function(x, z) ** 2 / 2


def filtered_forward(shift):
    """Its rule has a branch for each choice of moving arguments."""
    function = eqx.filter_custom_jvp(lambda x, z: (x + z) ** 2 / 2)

    @function.def_jvp
    def rule(primals, tangents):
        x, z = primals
        dx, dz = tangents
        tangent = (x + z - shift) * dx if dz is None else (x + z) * (dx + dz)
        return (x + z) ** 2 / 2, tangent

    return function


def batched(shift):
    """Return a function whose batching rule subtracts the shift if its first argument is not batched."""
    function = jax.custom_batching.custom_vmap(lambda x, z: x + z)
    function.def_vmap(lambda size, mapped, x, z: (x + z - (0.0 if mapped[0] else shift), True))
    return function


@pytest.mark.quick_cases("batched-solve-options2")
@pytest.mark.parametrize(
    "make, solver, options",
    [
        (filtered_reverse, mlsa.minimize, {"tol": 0.01}),
        (filtered_forward, mlsa.minimize, {"method": monro(), "steps": 4}),
        (batched, mlsa.solve, {"tol": 0.01}),
    ],
)
def test_a_rule_that_is_told_how_it_is_used_is_never_stale_and_is_compiled_once(make, solver, options, compilations):
    def answer(shift):
        def sampler(theta, key, level):
            return make(shift)(theta, 0.01 * jax.random.normal(key))

        return float(solver(mlsa.Problem(sampler, max_level=1), 0.0, key=KEY, **options).theta)

    assert (answer(1.0), answer(2.0)) == pytest.approx((1, 2), abs=0.02)
    with compilations() as names:
        answer(2.0)
    assert not names


def test_an_equal_system_of_sdes_is_the_same_program():
    """Or else its eager derivatives would compile on every call. Its noise has a batching rule."""

    def program(same):
        sampler = levels.sde(
            drift=lambda t, x, theta: -theta * same(x),
            diffusion=lambda t, x, theta: 0.1 * x,
            payoff=lambda x, theta: x[-1, 0],
            x0=np.ones(2),
            times=[0.5, 1.0],
        )
        return trace(lambda theta, key: sampler(theta, key, 2), 1.0, KEY).program

    with_reverse_rule = jax.custom_vjp(lambda x: x)
    with_reverse_rule.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    for same in (lambda x: x, with_reverse_rule):
        assert program(same) is program(same)


def test_a_rule_in_a_builders_function_may_close_over_args():
    def drift(t, x, theta, a):
        scaled = jax.custom_jvp(lambda theta: a * theta)
        scaled.defjvp(lambda primals, tangents: (a * primals[0], a * tangents[0]))
        return scaled(theta)

    sampler = levels.sde(drift, lambda t, x, theta, a: 0.0, lambda x, theta, a: x - 1, x0=0.0, times=1.0)
    assert root_of(mlsa.Problem(sampler, args=(4.0,), max_level=2)) == pytest.approx(0.25, abs=0.01)


def logged(x, z):
    """Return x, after a debugging callback that is new in each trace."""
    jax.debug.callback(lambda x: None, x)
    return x


def with_rule(x, z):
    """Return x, with a derivative rule that closes over z."""
    inner = jax.custom_jvp(lambda x: x)
    inner.defjvp(lambda primals, tangents: (primals[0], z * tangents[0]))
    return inner(x)


def called_back(x, z):
    """Return x, by way of a callback that is new in each trace."""
    return jax.pure_callback(lambda x: x, x, x, vmap_method="broadcast_all")


@pytest.mark.extended
@pytest.mark.parametrize("unrepeatable", [logged, with_rule, called_back])
def test_runs_of_a_sampler_that_never_traces_alike_can_be_stacked_and_still_see_an_edit(unrepeatable):
    read, edit = assigned(int)

    def sampler(theta, key, level, a):
        return unrepeatable(a * read() - theta, jax.random.normal(key))

    def start(a):
        return mlsa.init(mlsa.Problem(sampler, args=(a,), max_level=1), 0.0, monro(), steps=1, key=KEY)

    runs = jax.tree.map(lambda *leaves: jnp.stack(leaves), start(2.0), start(3.0))
    assert jax.vmap(mlsa.step)(runs).theta.tolist() == [2, 3]
    step = jax.jit(mlsa.step)
    assert step(start(2.0)).theta == 2
    edit()
    assert step(start(2.0)).theta == 4


def test_a_jitted_step_sees_that_a_run_has_another_callback():
    read, edit = assigned(lambda a: lambda x: a + x)

    def sampler(theta, key, level):
        return logged(jax.pure_callback(read(), theta, theta, vmap_method="sequential"), 0)

    def start():
        return mlsa.init(mlsa.Problem(sampler, max_level=1), 0.0, monro(), steps=1, key=KEY)

    step = jax.jit(mlsa.step)
    assert step(start()).theta == 1
    edit()
    assert step(start()).theta == 2


def euler(traces):
    """Return a problem with a new function and new data, which adds each level that it traces to this list."""
    weights = np.random.default_rng(len(traces)).uniform(0.9, 1.1, 3).astype(np.float32)

    def sampler(theta, key, level):
        traces.append(level)
        z = jax.random.normal(key, (2**level,)).mean()
        return weights.mean() - theta + z if level == 1 else (1 + z) / 4**level

    return mlsa.Problem(sampler, max_level=4)


def test_each_new_level_is_traced_twice_and_compiled_once_for_all_keys_and_solvers(compilations):
    traces = []
    keys = [key(i) for i in range(4)]
    with compilations() as names:
        mlsa.solve(euler(traces), 0.0, tol=3e-3, key=keys[0])
    assert collections.Counter(traces) == dict.fromkeys((1, 2, 3, 4), 2)  # the second shows foreign randomness
    assert 4 < names.count("jit(draw_level)") <= 8  # each level, and its Jacobian
    with compilations() as names:
        mlsa.solve(euler(traces), 3.0, tol=1e-3, key=keys[1])
        mlsa.estimate(euler(traces), 0.5, tol=1e-2, key=keys[2])
        mlsa.calibrate(euler(traces), 0.0, 0.0, tol=1e-2, key=keys[3])
        mlsa.estimator(euler(traces), [100, 10, 5])(0.0, keys[0])
    assert not names


def test_a_level_that_has_passed_is_traced_once_a_call():
    traces = []
    problem = euler(traces)
    mlsa.solve(problem, 0.0, tol=3e-3, key=key(0))
    traces.clear()
    mlsa.solve(problem, 0.0, tol=3e-3, key=key(1))
    assert collections.Counter(traces) == dict.fromkeys((1, 2, 3, 4), 1)


def test_levels_that_differ_only_in_their_numbers_share_a_kernel(compilations):
    problem = mlsa.Problem(lambda theta, key, level: jnp.tanh(theta + jax.random.uniform(key)) / 3.0**level)
    with compilations() as names:
        mlsa.estimator(problem, [8] * 12)(0.0, KEY)
    assert names.count("jit(draw_level)") <= 2


def test_a_closed_over_value_may_be_traced_on_a_deep_level_alone():
    def value(a):
        problem = mlsa.Problem(lambda theta, key, level: a**2 if level == 4 else 0.0, max_level=4)
        return mlsa.estimate(problem, 0.0, tol=0.1, key=KEY).value

    assert jax.grad(value)(3.0) == pytest.approx(6)


def held():
    """Return the bytes of all the arrays that are alive on the devices."""
    gc.collect()
    return sum(array.nbytes for array in jax.live_arrays())


def test_new_lambdas_with_new_data_hold_nothing(compilations):
    def solve(i):
        data = jax.device_put(np.full(100_000, i, np.float32))
        return root_of(shifted(lambda: data[7]))

    solve(0)
    before = held()
    entries = compiling._shortcut.cache_info().currsize
    with compilations() as names:
        assert [round(solve(i)) for i in range(1, 31)] == list(range(1, 31))
    assert not names
    assert held() - before < 400_000
    assert compiling._shortcut.cache_info().currsize == entries


def test_a_cache_forgets_its_oldest_entries():
    identity = caches.remembered(lambda i: [i])
    first = identity(0)
    assert identity(0) is first
    for i in range(caches.SIZE + 1):
        identity(i)
    assert identity(0) is not first


SCRIPT = """
import gc, sys, jax, numpy as np, mlsa_jax as mlsa
events = []
jax.monitoring.register_event_listener(lambda event, **details: events.append(event.split("/")[-1]))
problem = mlsa.Problem(lambda theta, key, level: 2 - theta + jax.random.normal(key), max_level=1)
method = mlsa.RobbinsMonro(mlsa.power(1, -1), 1, 1)
for options in ({"tol": 0.1}, {"method": method, "steps": 3}):
    mlsa.solve(problem, 0.0, key=jax.random.key(0), **options)
live = lambda: len(jax.extend.backend.get_backend().live_executables())
before = live()
jax.clear_caches()
gc.collect()
print(events.count("cache_misses"), events.count("cache_hits"), before, live(), len(jax.live_arrays()))
"""


@pytest.mark.extended
def test_a_second_process_compiles_nothing_and_clearing_frees_everything(tmp_path):
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def counts_of_a_new_process():
        printed = subprocess.check_output([sys.executable, "-c", SCRIPT], env=os.environ | settings)
        return map(int, printed.split())

    compiled, _, before, after, arrays = counts_of_a_new_process()
    missed, found, *_ = counts_of_a_new_process()
    assert compiled >= 4 and (missed, found) == (0, compiled)
    assert before >= 4 and (after, arrays) == (0, 0)


@pytest.mark.extended
def test_the_command_keeps_its_compiled_code_unless_told_not_to(tmp_path):
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-m", "mlsa_jax", "solve", "--tol", "1e-2"]
    for flags, kept in ((["--no-cache"], False), ([], True)):
        subprocess.run(command + flags, env=plain | {"XDG_CACHE_HOME": str(tmp_path)}, check=True)
        assert bool(list(tmp_path.glob("mlsa_jax/jit_draw_level*"))) == kept
