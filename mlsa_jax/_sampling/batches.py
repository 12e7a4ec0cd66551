"""Draws under the caller's `vmap`, where the members of a batch share a device's lanes and its memory.

Code under `vmap` is traced for one member, and cannot see how many there are. A custom batching rule can. So the rule
here traces the code again, with buckets that are narrowed for the size of the batch.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._jax.memory import peak
from .._jax.trees import PyTree
from .buckets import Buckets


def counting_batches(function: Callable[..., PyTree], buckets: Buckets) -> Callable[..., PyTree]:
    """Return `function(buckets, *inputs)` as a function of the inputs, whose buckets narrow with each `vmap` of it."""
    run = jax.custom_batching.custom_vmap(functools.partial(function, buckets))

    @run.def_vmap
    def run_batch(size: int, batched: list[Any], *inputs: PyTree) -> tuple[PyTree, PyTree]:
        for_all_members = functools.partial(_for_each_member, function, size, batched)
        result = counting_batches(for_all_members, buckets)(*inputs)  # there may be another `vmap` around this one
        return result, jax.tree.map(lambda _: True, result)

    return run


def _for_each_member(
    function: Callable[..., PyTree], size: int, batched: PyTree, buckets: Buckets, *inputs: PyTree
) -> PyTree:
    """Return `function` of each of a batch's `size` members, stacked along a first axis.

    `batched` says for each leaf of the inputs whether it has that axis. If the memory cannot hold even one draw of
    every member, the members take turns, and only as many run at once as fit.
    """
    leaves, structure = jax.tree.flatten(inputs)
    are_batched = jax.tree.leaves(batched)
    stacks = list(itertools.compress(leaves, are_batched))
    narrowed = buckets.for_batch(size)

    def of_one_member(own_leaves: list[jax.Array]) -> PyTree:
        supply = iter(own_leaves)
        all_leaves = [next(supply) if is_own else leaf for leaf, is_own in zip(leaves, are_batched, strict=True)]
        return function(narrowed, *structure.unflatten(all_leaves))

    member = jax.jit(of_one_member, inline=True)  # so that the trace that is measured is also the one that is run
    examples = [jax.ShapeDtypeStruct(stack.shape[1:], stack.dtype) for stack in stacks]
    bytes_per_member = peak(member.trace(examples).jaxpr)
    if size * bytes_per_member <= buckets.hardware.memory:
        return jax.vmap(member)(stacks)
    return _in_turns(member, stacks, size, most_at_once=max(1, buckets.hardware.room // bytes_per_member))


def _in_turns(member: Callable[..., PyTree], stacks: list[jax.Array], size: int, most_at_once: int) -> PyTree:
    """Return `member` of each of the `size` rows of the stacks, in the fewest equal turns that are small enough."""
    turns = math.ceil(size / most_at_once)
    spare = -size % turns  # a shorter last turn would be compiled apart, so it is filled with repeats
    padded = [jnp.concatenate([stack, stack[:spare]]) for stack in stacks]
    results = jax.lax.map(member, padded, batch_size=math.ceil(size / turns))
    return jax.tree.map(lambda leaf: leaf[:size], results)
