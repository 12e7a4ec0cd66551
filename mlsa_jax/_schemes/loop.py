"""The one loop: a `lax.scan` over the rows of a plan, for every scheme."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.tracing import Traced
from .._jax.trees import Array, detach, pytree, resized, select, static
from .._problem.status import Status
from .._sampling import counts, keys
from .._sampling.buckets import Buckets
from .._sampling.estimator import Draws, estimate
from .._sampling.field import Field
from .._sampling.moments import Moments, compensated_add
from .plan import MAX_DRAWS, Rates, depth, level_counts, rounding

_RECENCY = 4  # in `seen`, a draw of step j counts (j / n)**4 after step n


@pytree
@dataclasses.dataclass(frozen=True)
class Carry:
    """All that a run needs to go on. Arrays by level have one row for each level of the buckets."""

    stream: Array
    step: Array  # steps completed
    status: Array
    level: Array  # the level of a draw that was not finite, or one that was needed and missing
    x: Array
    x_residue: Array
    average: Array
    average_residue: Array
    optimizer: Any  # its state, or that of the gain
    draws: Array  # by level, in all
    done: Array  # by level, in the step under way
    partial: Moments  # of those draws
    seen: Moments  # of the recent steps
    centre: Array  # where those were taken

    @classmethod
    def start(cls, stream: Array, x: Array, top: int, size: int, dense: bool, optimizer: Any = None) -> "Carry":
        zero, none, empty = np.int32(0), np.zeros((top, 2), np.int32), Moments.empty(top, size, dense, x.dtype)
        nothing = np.zeros(x.shape, x.dtype)
        return cls(stream, zero, zero, zero, x, nothing, x, nothing, optimizer, none, none, empty, empty, x)

    def with_levels(self, top: int) -> "Carry":
        resize = lambda array: resized(array, top)
        by_level = {name: getattr(self, name) for name in ("draws", "done", "partial", "seen")}
        return self if len(self.draws) == top else dataclasses.replace(self, **jax.tree.map(resize, by_level))


@pytree
@dataclasses.dataclass(frozen=True)
class Row:
    """One step of a plan. A row that is not the run's next step does nothing."""

    n: Array
    step_size: Array
    share: Array  # b_n / (b_1 + ... + b_n)
    counts: Array  # by level; or noise(n) and bias(n), where the bounds depend on theta


@pytree
@dataclasses.dataclass(frozen=True)
class Adaptive:
    """Counts that depend on theta, worked out inside the loop."""

    bounds: Any  # a pytree, which maps x to (noise_bound, bias_bound)
    budget: Array
    rates: Rates = static()

    def counts(self, x: Array, targets: Array, top: int) -> tuple[Array, Array]:
        """N_{n,k} as floats, and m_n."""
        ratios = self.bounds(x) / targets
        eps = rounding(ratios)
        m = depth(self.rates, ratios[1], eps)
        valid = jnp.all(ratios > 0) & jnp.all(jnp.isfinite(ratios))
        return jnp.where(valid, level_counts(self.rates, ratios[0], m, top, eps), jnp.nan), m


@pytree
@dataclasses.dataclass(frozen=True)
class Loop:
    """A scheme, ready to run."""

    field: Field
    buckets: Buckets = static()
    pull: Array = None  # not None for the averaged scheme
    update: Traced | None = None  # an optimiser's: (drift, state, x) -> (change of x, state)
    adaptive: Adaptive | None = None
    used_levels: int = static(default=0)  # for derivatives through the steps
    gain: Any = None  # a pytree that gives (drift, its own state) for (field, carry, n, z), where Z is no drift itself

    def result(self, carry: Carry) -> Array:
        """The scheme's own result, before any projection."""
        return carry.x if self.pull is None else carry.average

    def checked(self, carry: Carry) -> Carry:
        """For a run that no host watches: it fails at once if the hosts of a cluster were given different things."""
        if len(self.buckets.hardware.hosts.processes) < 2:
            return carry
        start = jnp.where(carry.step == 0, carry.x, 0)  # each host rounds the later iterates for itself
        given = self.field, self.gain, self.pull, self.update, self.adaptive, carry.stream, carry.step, start
        differ = self.buckets.hardware.differs_in(given)
        return dataclasses.replace(carry, status=jnp.where(differ, np.int32(Status.HOSTS_DIFFER), carry.status))

    @property
    def costs(self) -> np.ndarray:
        return np.array(self.field.hierarchy.costs[: self.buckets.top])


class Slice(NamedTuple):
    """How far an eager call of the scan goes.

    It ends before a large step. Several calls at once then each draw a share of that step, and do not
    finish it. The host merges their moments into the carry, from which the next call finishes it.
    """

    fuel: Array  # the cost that is left, padding included, in draws of level 1
    prices: Array  # of a draw of each level. A large step comes to 1 or more
    n: Array  # the step that this call has a share of, or 0; afterwards, the large step that it ended at, or 0
    share: Array  # by level, the start and the stop of its draws; afterwards, the stop is that step's counts


def _move(loop: Loop, carry: Carry, row: Row, point: Array, z: Array) -> Carry:
    """The two recursions."""
    z, optimizer = (z, carry.optimizer) if loop.gain is None else loop.gain(loop.field, carry, row.n, z)
    drift = z if loop.pull is None else z - loop.pull * (carry.x - point)
    change = row.step_size * drift
    if loop.update is not None:
        change, optimizer = loop.update(drift, optimizer, carry.x)
    x, residue = compensated_add(carry.x, carry.x_residue, change)
    if loop.pull is None:
        projected = loop.field.domain(x)
        return dataclasses.replace(
            carry, x=projected, x_residue=jnp.where(projected == x, residue, 0), optimizer=optimizer
        )
    gap = (x - carry.average) + (residue - carry.average_residue)
    average, rest = select(
        row.share == 1, (x, residue), compensated_add(carry.average, carry.average_residue, row.share * gap)
    )
    return dataclasses.replace(
        carry, x=x, x_residue=residue, average=average, average_residue=rest, optimizer=optimizer
    )


def _demand(loop: Loop, carry: Carry, row: Row, point: Array) -> tuple[Array, Array, Array]:
    """The step's counts, a status that says whether it can be taken, and the level that it needs."""
    if loop.adaptive is None:
        return row.counts, jnp.int32(Status.OK), jnp.int32(0)
    wanted, m = detach(loop.adaptive).counts(detach(point), row.counts, loop.buckets.top)
    so_far = counts.to_number(carry.draws, wanted.dtype) - counts.to_number(carry.done, wanted.dtype)
    cost = jnp.sum((so_far + wanted) * (loop.costs / loop.costs[0]).astype(wanted.dtype))
    troubles = [jnp.isnan(wanted[0]), m > loop.buckets.top, cost > loop.adaptive.budget, wanted[0] > MAX_DRAWS]
    causes = [Status.NOT_FINITE, Status.TOP_LEVEL, Status.BUDGET_SPENT, Status.TOO_COSTLY]
    status = jnp.select(troubles, [jnp.int32(cause) for cause in causes], jnp.int32(Status.OK))
    level = jnp.where(status == Status.TOP_LEVEL, m, 0).astype(jnp.int32)
    return counts.from_number(jnp.where(status == Status.OK, wanted, 0)), status, level


def _affordable(loop: Loop, done: Array, count: Array, fuel: Array) -> tuple[Array, Array]:
    """Where the fuel runs out, in whole buckets so that slicing changes no rounding, and the fuel that is left."""
    strides = np.array(loop.buckets.strides, np.float32)
    price = (strides * loop.costs / loop.costs[0]).astype(np.float32)
    apart = counts.to_number(count - done, jnp.float32)
    needed = jnp.ceil(apart / strides)
    taken = jnp.clip(jnp.ceil((fuel - (jnp.cumsum(needed * price) - needed * price)) / price), 0, needed)
    stop = counts.add(done, counts.from_number(taken * strides))
    whole = (taken == needed) | counts.less(count, stop)
    return jnp.where(whole[:, None], count, stop), fuel - jnp.sum(taken * price)


def _sliced(loop: Loop, carry: Carry, n: Array, count: Array, part: Slice) -> tuple[Array, Array, Array, Slice]:
    """The start and the stop of the slice's draws in step n, whether that stays unfinished, and the slice after."""
    large = jnp.sum(counts.to_number(count, jnp.float32) * part.prices) >= 1
    shared, (stop, fuel) = n == part.n, _affordable(loop, carry.done, count, part.fuel)
    held = shared | (large & jnp.any(count != carry.done))
    start, stop = select(shared, (part.share[0], part.share[1]), (carry.done, jnp.where(held, carry.done, stop)))
    return (
        start,
        stop,
        held,
        select(held, Slice(jnp.zeros_like(fuel), part.prices, n, jnp.stack([start, count])), part._replace(fuel=fuel)),
    )


def step(loop: Loop, carry: Carry, row: Row, part: Slice | None = None) -> tuple[Carry, Slice | None]:
    """One step, or the slice's part of it."""
    point = carry.x if loop.pull is None else loop.field.domain(carry.x)
    count, status, level = _demand(loop, carry, row, point)
    due = (carry.status == Status.OK) & (row.n == carry.step + 1)
    live = due & (status == Status.OK)
    start, stop, held = carry.done, count, np.False_
    if part is not None:
        start, stop, held, part = _sliced(loop, carry, row.n, count, part)
    start, stop = select(live, (start, stop), (carry.done, carry.done))
    draws = Draws(keys.level_seeds(carry.stream, row.n, loop.buckets.top), start, stop)
    z, moments = estimate(loop.buckets, loop.used_levels, loop.field, point, draws, carry.partial)
    taken = counts.add(carry.draws, stop - start)

    finite = jnp.all(jnp.isfinite(moments.mean), axis=1)
    moved = _move(loop, carry, row, point, jnp.where(jnp.all(finite), z, 0))
    complete = live & ~held & jnp.all(stop == count)
    status = jnp.where(complete & ~jnp.all(jnp.isfinite(moved.x)), Status.DIVERGED, status)
    status = jnp.where(jnp.all(finite), status, Status.NOT_FINITE)
    level = jnp.where(jnp.all(finite), level, jnp.argmin(finite) + 1)
    status, level = select(due, (status.astype(jnp.int32), level.astype(jnp.int32)), (carry.status, carry.level))

    fade = (1 - 1 / row.n.astype(point.dtype)) ** _RECENCY
    seen = carry.seen.faded(fade).merge(moments)
    centre = carry.centre + detach(point - carry.centre) * (moments.count[0] / jnp.maximum(seen.count[0], 1))
    fresh = jax.tree.map(jnp.zeros_like, (stop, moments))
    after = dataclasses.replace(moved, step=row.n, done=fresh[0], partial=fresh[1], seen=seen, centre=centre)
    during = dataclasses.replace(carry, done=stop, partial=moments)
    carry = select(complete & (status == Status.OK), after, during)
    return dataclasses.replace(carry, status=status, level=level, draws=taken), part


def scan(loop: Loop, record: bool, rows: Row, carry: Carry, part: Slice | None = None) -> tuple[Carry, Any, Any]:
    """Run the rows. Returns the carry, the rest of a slice, and with `record` each row's result and draws."""

    def body(state: tuple[Carry, Any], row: Row) -> tuple[tuple[Carry, Any], Any]:
        carry, part = state
        if part is None:
            state = step(loop, carry, row)
        else:  # a slice leaves most of its rows for later, and must pass them quickly
            due = (part.fuel > 0) & (row.n == carry.step + 1) & (carry.status == Status.OK)
            state = jax.lax.cond(due, step, lambda loop, carry, row, part: (carry, part), loop, carry, row, part)
        return state, (loop.result(state[0]), state[0].draws) if record else None

    (carry, part), history = jax.lax.scan(body, (carry, part), rows)
    return carry, part, history
