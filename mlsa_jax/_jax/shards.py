"""A call inside the caller's `shard_map`, where JAX's types say along which axes a value varies.

Those must match wherever values meet, and neither the library's loops nor most samplers are written to that. So the
axes are taken off the types of a call's inputs, and put back on its result.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, PartitionSpec

from . import versions

T = TypeVar("T")

NO_MESH = AbstractMesh((), ())

# The identity, whose result varies along `axes` where its operand varied along `before`. Its transpose changes the type
# back and nothing else, whereas that of JAX's own cast sums over the devices.
_retyped_p = jax.extend.core.Primitive("mlsa_retyped")


def _retyped(value: jax.Array, axes: frozenset[str]) -> jax.Array:
    """Return the same value, with a type that varies along exactly these axes."""
    return _retyped_p.bind(value, axes=axes, before=versions.varying_axes(value))


_retyped_p.def_impl(lambda value, **_: value)
_retyped_p.def_abstract_eval(lambda aval, axes, before: versions.with_varying_axes(aval, axes))
ad.deflinear(_retyped_p, lambda cotangent, axes, before: [_retyped(cotangent, before)])
batching.defvectorized(_retyped_p)
mlir.register_lowering(_retyped_p, lambda context, value, **_: [value])


def unchecked(trace: Callable[[], T]) -> T:
    """Return `trace()`, during which JAX does not track what varies.

    The only public switch for that is an option of `shard_map`. So `trace` is called inside one that is traced and
    never run, with the caller's mesh put back in place of that one's.
    """
    callers_mesh = jax.sharding.get_abstract_mesh()
    results = []

    def inside() -> None:
        with jax.sharding.use_abstract_mesh(NO_MESH), jax.sharding.use_abstract_mesh(callers_mesh):
            results.append(trace())

    one_device = AbstractMesh((1,), ("mlsa_unchecked",))
    whole = PartitionSpec()
    with jax.sharding.use_abstract_mesh(NO_MESH):
        jax.eval_shape(jax.shard_map(inside, mesh=one_device, in_specs=whole, out_specs=whole, check_vma=False))
    return results[0]


def tracks_varying() -> bool:
    """Say whether this is inside a `shard_map` whose types say what varies, as they do without `check_vma=False`."""
    axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    if not axes:
        return False
    trial = versions.varying(jnp.zeros(()), axes)
    return bool(versions.varying_axes(trial))


def stripped(value: jax.Array, axes: frozenset[str]) -> jax.Array:
    """Return an input of a call whose result varies along these axes, with a type that varies along none.

    It is first cast to vary along them all, so that its gradient is summed along those where it does not vary itself.
    """
    missing = axes - versions.varying_axes(value)
    return _retyped(versions.varying(value, missing), frozenset())


def restored(value: jax.Array, axes: frozenset[str]) -> jax.Array:
    """Return a result of a call, with a type that varies along these axes."""
    return _retyped(jnp.asarray(value), axes) if axes else value
