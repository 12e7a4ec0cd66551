"""How a compiled scan stops early, even in the middle of a step, so that the host gets control back in time.

An eager run calls the scan again and again, each time with a `Slice` that holds some fuel. The draws use the fuel up,
and the call ends when none is left. It stops only after whole chunks, whose moments are merged in the same order
wherever it stops. So slicing changes no rounding.

A call also ends before a step that is large enough for several cores. Several calls at once then each draw a share of
that step, and do not finish it. The host merges their moments into the carry, from which the next call finishes it.
`_runs/slices.py` is the host's side of this.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import Array, select
from .._sampling import counts
from .._sampling.buckets import Buckets


class Slice(NamedTuple):
    """How far an eager call of the scan may go. The call returns another, which says where it ended.

    Attributes:
        fuel: The cost that is left, padding included, in draws of level 1.
        prices: The price of a draw of each level, in a unit in which a large step comes to 1 or more.
        n: The step that the call has a share of, or 0. Afterwards, the large step that it ended at, or 0.
        share: The counts at which that share starts and stops, of the shape (2, levels, 2). Afterwards, the second of
            them is the large step's own counts.
    """

    fuel: Array
    prices: Array
    n: Array
    share: Array


class Portion(NamedTuple):
    """The draws start ... stop - 1 of each level, which one call makes of a step."""

    start: Array
    stop: Array
    is_held: Array  # whether the step must stay unfinished, since the cores share it


def portion_of(
    part: Slice, n: Array, *, done: Array, count: Array, buckets: Buckets, costs: np.ndarray
) -> tuple[Portion, Slice]:
    """Return the slice's portion of step n, and the slice that is left after it.

    The step takes `count` draws of each level, which cost `costs` each, and `done` of them are made.
    """
    is_large = jnp.sum(counts.to_number(count, jnp.float32) * part.prices) >= 1
    is_shared = n == part.n
    stop_of_fuel, fuel_left = _affordable(part.fuel, done=done, count=count, buckets=buckets, costs=costs)
    is_held = is_shared | (is_large & jnp.any(count != done))

    share = (part.share[0], part.share[1])
    alone = (done, jnp.where(is_held, done, stop_of_fuel))
    start, stop = select(is_shared, share, alone)
    ended = Slice(fuel=jnp.zeros_like(fuel_left), prices=part.prices, n=n, share=jnp.stack([start, count]))
    return Portion(start, stop, is_held), select(is_held, ended, part._replace(fuel=fuel_left))


def _affordable(
    fuel: Array, *, done: Array, count: Array, buckets: Buckets, costs: np.ndarray
) -> tuple[jax.Array, jax.Array]:
    """Return each level's count at which the fuel runs out, and the fuel that is then left.

    The levels are paid for in order, a stride at a time, which is one chunk on every device. The last stride may
    overdraw the fuel, so that every call gets somewhere.
    """
    strides = np.array(buckets.strides, np.float32)
    stride_costs = (strides * costs / costs[0]).astype(np.float32)
    needed = jnp.ceil(counts.to_number(count - done, jnp.float32) / strides)
    cost_of_earlier_levels = jnp.cumsum(needed * stride_costs) - needed * stride_costs
    taken = jnp.clip(jnp.ceil((fuel - cost_of_earlier_levels) / stride_costs), 0, needed)
    stop = counts.add(done, counts.from_number(taken * strides))
    is_whole = (taken == needed) | counts.less(count, stop)
    return jnp.where(is_whole[:, None], count, stop), fuel - jnp.sum(taken * stride_costs)
