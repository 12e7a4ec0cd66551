"""A trace is a program and its constants. Equal programs must compute alike, whatever constants they are given."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from mlsa_jax._jax.tracing import trace

X = np.array([0.5, -1.5], np.float32)


def jitted_with(array):
    return jax.jit(lambda x: array * x)


def in_loops(a, b):
    """Return a function that uses these floats in a scan, a branch, a checkpoint and a while loop."""

    def function(x):
        x, rows = lax.scan(lambda x, row: (a * x + row, x - b), x, np.arange(3, dtype=np.float32) * a, reverse=True)
        x = lax.switch((x[0] > 0).astype(int), [lambda: x / b, lambda: jax.checkpoint(lambda x: x + a)(x)])
        return x + rows.sum() + lax.while_loop(lambda total: total < 4 * b, lambda total: total + a, 0.25)

    return function


DATA = {
    "floats": lambda a, b: lambda x: a * x - b,
    "NumPy scalars": lambda a, b: lambda x: np.float32(a) * x - np.array(b),
    "arrays": lambda a, b: lambda x: np.array([a, b]) * x + jnp.asarray(np.array([[b, a], [1, 2]])) @ x,
    "the output": lambda a, b: lambda x: (a, b * x),
    "loops and branches": in_loops,
    "a batched while loop": lambda a, b: jax.vmap(lambda x: lax.while_loop(lambda y: y < 0, lambda y: y + (a + b), x)),
    "a jitted helper's array": lambda a, b: (
        lambda x: jitted_with(np.array([a, 1]))(x) - jitted_with(np.array([1, b]))(x)
    ),
    "a reduction of one's own": lambda a, b: lambda x: (lax.reduce(a * x, 0.0, lambda u, v: u + v, [0]), b),
    "custom rules nearby": lambda a, b: lambda x: jax.nn.relu(a * x) + jnp.logaddexp(x, b),
}


@jax.jit
def run(traced):
    return traced(X)


@pytest.mark.parametrize("name", DATA)
@given(st.floats(1, 1.875), st.floats(2, 3))
def test_new_constants_are_data_of_the_same_program(name, a, b):
    function = DATA[name](a, b)
    traced = trace(function, X)
    assert traced.program is trace(DATA[name](1.125, 2.625), X).program
    np.testing.assert_allclose(np.hstack(run(traced)), np.hstack(EXPECTED[name](a, b)), rtol=2e-5, atol=1e-5)


def loops_by_hand(a, b):
    """Return what `in_loops(a, b)` gives at X, in NumPy."""
    x = X
    rows = 0
    for row in (2 * a, a, 0):
        rows += (x - b).sum()
        x = a * x + row
    total = np.float32(0.25)
    while total < np.float32(4 * b):
        total += np.float32(a)
    return (x + a if x[0] > 0 else x / b) + rows + total


EXPECTED = {
    "floats": lambda a, b: a * X - b,
    "NumPy scalars": lambda a, b: a * X - b,
    "arrays": lambda a, b: np.array([a, b]) * X + np.array([[b, a], [1, 2]]) @ X,
    "the output": lambda a, b: (a, b * X),
    "loops and branches": loops_by_hand,
    "a batched while loop": lambda a, b: X + (X < 0) * (a + b),
    "a jitted helper's array": lambda a, b: np.array([a - 1, 1 - b]) * X,
    "a reduction of one's own": lambda a, b: (a * X.sum(), b),
    "custom rules nearby": lambda a, b: np.maximum(a * X, 0) + np.logaddexp(X, b),
}


def with_rule(slope):
    """Return the identity, with a forward rule that gives it this derivative."""
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return function


def with_second_rule(slope):
    """Return the identity, with a rule in which only a second derivative shows this number."""
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], with_rule(slope)(primals[0]) * tangents[0]))
    return function


def with_reverse_rule(slope):
    """Return the identity, with a reverse rule that gives it this derivative."""
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, cotangent: (slope * cotangent,))
    return function


def with_batching_rule(factor):
    """Return the identity, with a batching rule that multiplies by this factor."""
    function = jax.custom_batching.custom_vmap(lambda x: x)
    function.def_vmap(lambda size, batched, x: (factor * x, True))
    return function


def test_an_equal_trace_does_not_use_an_earlier_ones_rule():
    def make(slope):
        function = jax.custom_vjp(lambda x: x)
        function.defvjp(lambda x: (x, None), lambda _, cotangent: (slope[0] * cotangent,))
        return function

    earlier = [1.5]
    trace(make(earlier), X)
    earlier[0] = 5.0
    assert jax.grad(lambda x: trace(make([1.5]), X)(x).sum())(X).tolist() == [1.5, 1.5]


def test_a_float_given_to_a_reverse_rule_stays_weak(x64):
    clipped = jax.custom_vjp(lambda limit, x: x)
    clipped.defvjp(lambda limit, x: (x, limit), lambda limit, cotangent: (None, jnp.minimum(cotangent, limit)))
    gradient = jax.grad(trace(lambda x: clipped(0.5, x).sum(), X))(X)
    assert gradient.dtype == np.float32 and gradient.tolist() == [0.5, 0.5]


def test_a_mutable_reference_is_refused_by_name():
    reference = jax.new_ref(jnp.ones(2))
    with pytest.raises(TypeError, match="jax.Ref"):
        trace(lambda x: reference[...] * x, X)


def test_whatever_is_not_data_tells_programs_apart():
    functions = [jnp.sin, jnp.cos, lambda x: x - x[::-1], lambda x: x[::-1] - x, lambda x: (x,), lambda x: {"a": x}]
    functions += [lambda x: 2.0 * x + 2.0 * x[0], lambda x: 2.0 * x + 3.0 * x[0]]  # one constant, or two
    for n in (2, 3):
        functions += [
            lambda x, n=n: x ** (n + 0.5),
            lambda x, n=n: x**n,
            lambda x, n=n: jnp.roll(jnp.tile(x, 2), n),
            lambda x, n=n: lax.fori_loop(0, n, lambda i, x: x * x, x),
            lambda x, n=n: jax.jit(lambda x: float(n) * x)(x),
            lambda x, n=n: jax.pure_callback(lambda x: n * x, x, x),
            *(make(float(n)) for make in (with_rule, with_second_rule, with_reverse_rule, with_batching_rule)),
        ]
    programs = [trace(function, X).program for function in functions]
    assert not [(i, j) for (i, a), (j, b) in itertools.combinations(enumerate(programs), 2) if a == b]


def test_an_array_inside_a_custom_rule_is_read_anew():
    def gradient():
        return jax.grad(lambda x: trace(with_rule(slope), X)(x).sum())(X).tolist()

    slope = np.ones(2, np.float32)
    assert gradient() == [1, 1]
    slope = np.array([1, 3], np.float32)
    assert gradient() == [1, 3]


def test_a_rule_that_closes_over_a_value_of_the_trace_still_works():
    def function(x, z):
        inner = jax.custom_jvp(lambda x: z * x)
        inner.defjvp(lambda primals, tangents: (z * primals[0], 2 * z * tangents[0]))
        return inner(x).sum()

    assert jax.grad(trace(function, X, X))(X, X).tolist() == (2 * X).tolist()
