"""Loops whose length is not known when they are traced, for builders.

Reverse mode cannot pass a while loop. It can pass a scan whose rounds are each skipped or not, but a flat scan would
test every round up to its limit, and store a carry for each. So a bounded loop is a nest of short scans, which skips
a whole block of rounds with one test, and has a checkpoint at each depth.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from .workload import in_part

Carry = TypeVar("Carry")

_DEPTH = 3  # of the scans that hold a bounded loop. Reverse mode runs the body once more for each.


def repeat(body: Callable[[Any, Carry], Carry], times: int | jax.Array, carry: Carry) -> Carry:
    """Return the carry after `body(i, carry)` for each i below `times`. Reverse mode needs that to be a Python int."""
    if not isinstance(times, int):
        return jax.lax.fori_loop(jnp.int32(0), jnp.asarray(times, jnp.int32), body, carry)

    def counted(state: tuple[jax.Array, Carry], _: None) -> tuple[tuple[jax.Array, Carry], None]:
        index, carry = state
        return (index + 1, body(index, carry)), None

    (_, last), _ = jax.lax.scan(counted, (jnp.int32(0), carry), length=times)
    return last


@jax.custom_batching.custom_vmap
def _most(count: jax.Array) -> jax.Array:
    """Return the largest count over every `vmap`. It is then the same for all lanes, so a test of it can skip work."""
    return jnp.max(count)


# The rule's name is part of a jaxpr's text, of which checkpoints store a digest. So it stays a lambda.
_most.def_vmap(lambda size, batched, count: (_most(count), False))


def repeat_at_least(
    body: Callable[[Any, Carry], Carry], times: jax.Array, usual: int, limit: int, carry: Carry
) -> Carry:
    """Return the carry after `body(i, carry)` as often as any lane of a `vmap` asks. Reverse mode can pass.

    The body must leave alone a lane that is done. There is room for `limit` rounds, and the loop's workload is counted
    as that of the `usual` number.
    """
    base = math.ceil(limit ** (1 / _DEPTH))  # the length of each scan

    def loop(rounds: jax.Array, carry: Carry) -> Carry:
        def nest(depth: int, first: jax.Array, carry: Carry) -> Carry:
            """Run `base` blocks of `base**depth` rounds from round `first` on, less those that start past the end."""
            block = functools.partial(nest, depth - 1) if depth else body
            checkpointed = jax.checkpoint(block, prevent_cse=False)

            def run_or_skip(index: jax.Array, carry: Carry) -> Carry:
                start = first + index * base**depth
                return jax.lax.cond(start < rounds, checkpointed, lambda _, carry: carry, start, carry)

            return repeat(run_or_skip, base, carry)

        return nest(_DEPTH - 1, jnp.int32(0), carry)

    return in_part(loop, usual, most=base**_DEPTH)(_most(times), carry)
