"""A table of options as a sampler gets it among its args, and the steps that all of their payoffs share.

`Quotes` is a dict of arrays, so that new quotes of the same shape compile nothing:

    "strike", "forward", "discount"     one number for each option
    "sign"                              1 for each call and -1 for each put; absent if all are calls
    "times"                             the distinct maturities, in years and in order
    "time"                              for each option, the index of its maturity in "times"

One path serves all the options, and is read at each of the "times".
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import Array

Quotes = dict[str, Array]

# A span that exceeds a whole number of steps by no more than this share of a step does so by rounding alone.
_STEP_SLACK = 1e-9


def signed(sign: jax.Array | None, x: jax.Array) -> jax.Array:
    """Return x for a call, and -x for a put. Where all options are calls, `sign` is None."""
    if sign is None:
        return x
    return jnp.asarray(sign, x.dtype) * x


def intrinsic_value(sign: jax.Array | None, excess: jax.Array) -> jax.Array:
    """Return what a call or a put pays when the underlying lies `excess` above its strike."""
    return jnp.maximum(signed(sign, excess), 0)


def by_quote(by_time: jax.Array, quotes: Quotes) -> jax.Array:
    """Return for each option the entry of `by_time` that belongs to its maturity.

    This selects and does not index, because a gather would lay the quotes across the vector lanes of a CPU.
    """
    index = quotes["time"]
    choices = [jnp.broadcast_to(value, index.shape) for value in by_time]
    return jax.lax.select_n(index, *choices)


def whole_steps(steps: np.ndarray) -> tuple[int, ...]:
    """Return these fractional numbers of time steps, one for each maturity, rounded up and at least 1."""
    rounded = np.ceil(steps - _STEP_SLACK).clip(1)
    return tuple(int(count) for count in rounded)
