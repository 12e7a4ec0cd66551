"""Loops whose length is not known when they are traced, for builders."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .workload import in_part

_DEPTH = 3  # of the scans that hold a bounded loop. Reverse mode runs its body once more for each


def repeat(body: Callable[[Any, Any], Any], times: Any, carry: Any) -> Any:
    """`body(i, carry)` so many times. Reverse mode can pass if that is a Python integer."""
    if not isinstance(times, int):
        return jax.lax.fori_loop(jnp.int32(0), jnp.asarray(times, jnp.int32), body, carry)
    counted = lambda state, _: ((state[0] + 1, body(*state)), None)
    return jax.lax.scan(counted, (jnp.int32(0), carry), length=times)[0][1]


@jax.custom_batching.custom_vmap
def _most(count: jax.Array) -> jax.Array:
    """The largest over every `vmap`, which is then the same for all lanes."""
    return jnp.max(count)


_most.def_vmap(lambda size, batched, count: (_most(count), False))


def repeat_at_least(body: Callable[[Any, Any], Any], times: jax.Array, usual: int, limit: int, carry: Any) -> Any:
    """`body(i, carry)` as often as any lane of a `vmap` asks, up to `limit`. Reverse mode can pass.

    It is a nest of scans, each of which skips what lies past the end. The body must leave alone a lane that is done.
    """
    base = math.ceil(limit ** (1 / _DEPTH))

    def loop(most: jax.Array, carry: Any) -> Any:
        def nest(depth: int, first: jax.Array, carry: Any) -> Any:
            inner = jax.checkpoint(functools.partial(nest, depth - 1) if depth else body, prevent_cse=False)

            def part(i: jax.Array, carry: Any) -> Any:
                start = first + i * base**depth
                return jax.lax.cond(start < most, inner, lambda _, carry: carry, start, carry)

            return repeat(part, base, carry)

        return nest(_DEPTH - 1, jnp.int32(0), carry)

    return in_part(loop, usual, base**_DEPTH)(_most(times), carry)
