"""Under `vmap`, the members of a batch share a device's lanes and its memory."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._jax.memory import peak
from .._jax.trees import PyTree
from .buckets import Buckets


def _in_turns(function: Callable[..., PyTree], size: int, batched: PyTree, buckets: Buckets, *inputs: PyTree) -> PyTree:
    """`function` of each member. If not even one draw of each fits, only as many run at once as do."""
    leaves, structure = jax.tree.flatten(inputs)
    is_batched = jax.tree.leaves(batched)
    members = [leaf for leaf, flag in zip(leaves, is_batched, strict=True) if flag]

    def one(buckets: Buckets, own: list[Any]) -> PyTree:
        supply = iter(own)
        whole = [next(supply) if flag else leaf for leaf, flag in zip(leaves, is_batched, strict=True)]
        return function(buckets, *structure.unflatten(whole))

    member = jax.jit(functools.partial(one, buckets.for_batch(size)), inline=True)
    need = peak(member.trace([jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in members]).jaxpr.jaxpr)
    if size * need <= buckets.hardware.memory:
        return jax.vmap(member)(members)
    turns = math.ceil(size / max(1, buckets.hardware.room // need))
    padded = [jnp.concatenate([leaf, leaf[: -size % turns]]) for leaf in members]  # a rest would be compiled apart
    return jax.tree.map(lambda leaf: leaf[:size], jax.lax.map(member, padded, batch_size=math.ceil(size / turns)))


def counting_batches(function: Callable[..., PyTree], buckets: Buckets) -> Callable[..., PyTree]:
    """`function(buckets, *inputs)` as a function of the inputs, whose buckets narrow with each `vmap` around it."""
    run = jax.custom_batching.custom_vmap(functools.partial(function, buckets))

    @run.def_vmap
    def run_batch(size: int, batched: list[Any], *inputs: PyTree) -> tuple[PyTree, PyTree]:
        result = counting_batches(functools.partial(_in_turns, function, size, batched), buckets)(*inputs)
        return result, jax.tree.map(lambda _: True, result)

    return run
