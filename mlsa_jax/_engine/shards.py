"""A call inside the caller's `shard_map`, where JAX's types say along which axes a value varies.

They must match wherever values meet, and neither the engine's loops nor most samplers are written to that. So the types
are taken off at the door, and put back on the result.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from .._problem import versions
from .._problem.trees import Array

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


def _unchecked(function: Callable[..., Any]) -> Callable[..., Any]:
    """Inside a `shard_map`, a further one over no new axis, in which JAX does not track what varies."""
    axes, whole = frozenset(jax.sharding.get_abstract_mesh().manual_axes), PartitionSpec()
    return jax.shard_map(function, in_specs=whole, out_specs=whole, axis_names=axes, check_vma=False)


def tracks_varying() -> bool:
    axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    return bool(axes and versions.varying_axes(versions.varying(jnp.zeros(()), axes)))


def per_shard(call: Callable[[], T]) -> T:
    """The trace's constants are all that the call reads: its arguments, and what its functions close over."""
    found: list[Any] = []
    jax.eval_shape(_unchecked(lambda: found.extend(jax.make_jaxpr(call, return_shape=True)())))
    closed, result = found
    axes = frozenset().union(*map(versions.varying_axes, closed.consts))
    inputs = [_retyped(versions.varying(a, axes - versions.varying_axes(a)), frozenset()) for a in closed.consts]
    outputs = jax.jit(_unchecked(lambda inputs: jax.core.eval_jaxpr(closed.jaxpr, inputs)))(inputs)
    return jax.tree.structure(result).unflatten([_retyped(each, axes) for each in outputs])
