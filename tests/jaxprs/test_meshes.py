"""The caller's own sharding changes no answer."""

import contextlib
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from toys import key, monro

import mlsa_jax as mlsa

EXPLICIT = jax.make_mesh((2,), ("i",), (AxisType.Explicit,))
AUTO = jax.make_mesh((2,), ("i",), (AxisType.Auto,))
ROOTS = np.linspace(1, 2, 4, dtype=np.float32)


@pytest.fixture(autouse=True)
def keys_may_be_reused():
    """JAX's check does not pass through `shard_map`."""
    with jax.debug_key_reuse(False):
        yield


def walk(theta, key, level, root):
    """Its loop starts from a number that does not vary, which JAX refuses inside `shard_map`."""

    def step(x, z):
        return x + jnp.sum(root) * z, None

    return jax.nn.relu(jnp.sum(root)) - theta + jax.lax.scan(step, 0.0, jax.random.normal(key, (4,)))[0]


def in_args(root):
    """Return a problem that has its root in `args`."""
    return mlsa.Problem(walk, args=(root,), max_level=1)


def closed_over(root):
    """Return the same problem, whose sampler and domain close over their arrays."""
    half = jnp.ones(()) / 2  # under `set_mesh`, this is on the mesh too

    def sampler(theta, key, level):
        return walk(theta, key, level, 2 * half * root)

    return mlsa.Problem(sampler, max_level=1, domain=lambda theta: jnp.clip(theta, -half, 99.0))


def batch(build):
    """Return a function that solves `build(root)` for each of some keys and roots."""

    def one(key, root):
        method = monro()
        if build is closed_over:  # and so does its schedule
            method = dataclasses.replace(method, step_size=lambda n: root / root * monro().step_size(n))
        solution = mlsa.solve(build(root), 0.0, method, steps=4, key=key)
        return solution.theta, solution.stderr

    return jax.vmap(one)


def inputs(mesh=None):
    """Return four keys and four roots, which are sharded if a mesh is given."""
    both = jax.random.split(key(0), 4), jnp.asarray(ROOTS)
    return both if mesh is None else jax.device_put(both, NamedSharding(mesh, P("i")))


def mapped(function, mesh=EXPLICIT, specs=P("i")):  # noqa: B008
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=P("i"))


def under(mesh, function):
    with jax.set_mesh(mesh):
        return function(*inputs(mesh))


@functools.cache
def unsharded():
    return np.array(batch(in_args)(*inputs()))


WAYS = {
    "shard_map": lambda f: jax.jit(mapped(f))(*inputs(EXPLICIT)),
    "make_mesh": lambda f: f(*inputs(EXPLICIT)),
    "make_mesh and jit": lambda f: jax.jit(f)(*inputs(EXPLICIT)),
    "set_mesh": lambda f: under(EXPLICIT, f),
    "set_mesh and jit": lambda f: under(EXPLICIT, jax.jit(f)),
    "automatic axes": lambda f: under(AUTO, f),
}
CASES = [*((way, in_args) for way in WAYS), *((way, closed_over) for way in ("shard_map", "set_mesh"))]


@pytest.mark.quick_cases("shard_map-in_args")
@pytest.mark.parametrize("way, build", CASES)
def test_a_sharded_batch_gives_the_unsharded_answers(way, build):
    found = WAYS[way](batch(build))
    np.testing.assert_allclose(found, unsharded(), rtol=2e-5)
    assert [shard.data.shape for shard in found[0].addressable_shards] == [(2,), (2,)]


@pytest.mark.extended
def test_shard_map_may_leave_some_explicit_axes_alone():
    mesh = jax.make_mesh((2, 1), ("i", "j"), (AxisType.Explicit,) * 2)
    runs = jax.shard_map(batch(in_args), mesh=mesh, in_specs=P("i"), out_specs=P("i"), axis_names={"i"})
    np.testing.assert_allclose(under(mesh, jax.jit(runs)), unsharded(), rtol=2e-5)


@pytest.mark.extended
def test_each_device_of_a_sharded_batch_draws_only_for_its_own_runs():
    whole, shared = (jax.jit(batch(in_args)).lower(*inputs(mesh)).compile() for mesh in (None, EXPLICIT))
    assert shared.memory_analysis().temp_size_in_bytes < 0.6 * whole.memory_analysis().temp_size_in_bytes
    assert "all-gather" not in shared.as_text()


@pytest.mark.extended
def test_a_gradient_through_shard_map_adds_up_every_devices_part():
    def loss(wrap, keys, root):
        def theta(keys, root):
            return jax.vmap(lambda key: batch(in_args)(key[None], root[None])[0][0])(keys)

        return jnp.sum(wrap(theta)(keys, root) ** 2 * ROOTS)

    def gradient(wrap):
        keys, _ = inputs()
        return jax.jit(jax.grad(functools.partial(loss, wrap, keys)))(1.5)

    found = gradient(functools.partial(mapped, mesh=AUTO, specs=(P("i"), P())))
    expected = gradient(lambda function: function)
    assert found == pytest.approx(float(expected), rel=1e-5)


def by_hand(problem, **options):
    return mlsa.step(mlsa.init(problem, 0.0, monro(), steps=2, key=key(0), **options), problem).theta


CALLS = {
    "tol": lambda problem, **options: mlsa.solve(problem, jnp.zeros(()), tol=0.3, key=key(0), **options).theta,
    "steps": lambda problem, **options: mlsa.solve(problem, 0.0, monro(), steps=3, key=key(0), **options).theta,
    "estimator": lambda problem, **options: mlsa.estimator(problem, [99], **options)(jnp.ones(()), key(0)),
    "step": by_hand,
}
PLACES = {
    "one device, with devices=": (None, jax.devices()[1], jax.devices()),
    "set_mesh": (EXPLICIT, NamedSharding(EXPLICIT, P("i")), None),
}


@pytest.mark.quick_cases("tol-set_mesh")
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("call", CALLS)
def test_args_may_lie_anywhere(call, place):
    mesh, sharding, devices = PLACES[place]

    def run(root, **options):
        return CALLS[call](in_args(root), **options)

    value, gradient = jax.value_and_grad(run)(jnp.asarray(ROOTS))
    with jax.set_mesh(mesh) if mesh else contextlib.nullcontext():
        root = jax.device_put(ROOTS, sharding)
        np.testing.assert_allclose(run(root, devices=devices), value, rtol=1e-4)
        if not (mesh and call == "step"):  # a limit that the manual states
            np.testing.assert_allclose(jax.grad(run)(root, devices=devices), gradient, rtol=1e-4)


@pytest.mark.extended
def test_a_cotangent_may_lie_anywhere():
    def loss(root, **options):
        return root.sum() * CALLS["tol"](in_args(root), **options)

    roots = jnp.linspace(0, 0.1, 40)  # enough for reverse mode to be a pass of its own
    found = jax.grad(loss)(jax.device_put(roots, jax.devices()[0]), devices=jax.devices())
    np.testing.assert_allclose(found, jax.grad(loss)(roots), rtol=1e-4)


def test_devices_inside_a_mesh_of_the_callers_are_refused():
    def solve(key):
        return mlsa.solve(in_args(1.0), 0.0, monro(), steps=2, key=key, devices=jax.devices()).theta

    for function in (jax.vmap(solve), jax.jit(mapped(jax.vmap(solve)))):
        with pytest.raises(ValueError, match="Leave out devices="):
            function(inputs(EXPLICIT)[0])
