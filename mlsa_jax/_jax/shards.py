"""A call inside the caller's `shard_map`, where JAX's types say along which axes a value varies.

They must match wherever values meet, and neither the engine's loops nor most samplers are written to that. So the types
are taken off at the door, and put back on the result.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, PartitionSpec

from . import versions
from .trees import Array

T = TypeVar("T")

# The identity, whose result varies along the given axes of a `shard_map`. JAX's own cast sums in reverse mode.
_retyped_p = jax.extend.core.Primitive("mlsa_retyped")


def _retyped(value: Array, axes: frozenset[str]) -> Array:
    return _retyped_p.bind(value, axes=axes, before=versions.varying_axes(value))


_retyped_p.def_impl(lambda value, **_: value)
_retyped_p.def_abstract_eval(lambda aval, axes, before: versions.with_varying_axes(aval, axes))
ad.deflinear(_retyped_p, lambda cotangent, axes, before: [_retyped(cotangent, before)])
batching.defvectorized(_retyped_p)
mlir.register_lowering(_retyped_p, lambda context, value, **_: [value])


def unchecked(trace: Callable[[], T]) -> T:
    """`trace()`, with JAX not tracking what varies. That is an option of `shard_map`, here of one that never runs."""
    own, nothing, found = jax.sharding.get_abstract_mesh(), AbstractMesh((), ()), []

    def inside() -> None:
        with jax.sharding.use_abstract_mesh(nothing), jax.sharding.use_abstract_mesh(own):
            found.append(trace())

    one, whole = AbstractMesh((1,), ("mlsa_unchecked",)), PartitionSpec()
    with jax.sharding.use_abstract_mesh(nothing):
        jax.eval_shape(jax.shard_map(inside, mesh=one, in_specs=whole, out_specs=whole, check_vma=False))
    return found[0]


def tracks_varying() -> bool:
    axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    return bool(axes and versions.varying_axes(versions.varying(jnp.zeros(()), axes)))


def stripped(value: Array, axes: frozenset[str]) -> Array:
    """An input of a call whose result varies along these axes. Its gradient is summed along those that it does not."""
    return _retyped(versions.varying(value, axes - versions.varying_axes(value)), frozenset())


def restored(value: Array, axes: frozenset[str]) -> Array:
    return _retyped(jnp.asarray(value), axes) if axes else value
