"""The one loop of every scheme: a `lax.scan` over the rows of a plan.

A `Loop` is what stays the same throughout a run, a `Row` is what the plan says of one step, and the `Carry` is the
run's state. `step` finds the step's counts, draws the multilevel estimate Z_n, and applies one of the paper's two
recursions, `_robbins_monro` or `_polyak_ruppert`.

Traced code cannot raise an error or leave a scan. So trouble sets the carry's status, after which no row does anything.
A step may also stay unfinished (see `slicing.py`). The carry then keeps its moments, and the same row goes on later.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.tracing import Traced
from .._jax.trees import Array, PyTree, detach, pytree, resized, select, static
from .._problem.status import Status
from .._sampling import counts, keys
from .._sampling.buckets import Buckets
from .._sampling.estimator import DrawNames, estimate
from .._sampling.field import Field
from .._sampling.moments import Moments, compensated_add
from .plan import MAX_DRAWS, Rates, depth, level_counts, rounding
from .slicing import Portion, Slice, portion_of

_RECENCY = 4  # in `seen`, a draw of step j counts (j / n)**4 after step n, so that those far from the root fade


@pytree
@dataclasses.dataclass(frozen=True)
class Carry:
    """All that a run needs to go on. Checkpoints store the fields by name.

    Arrays by level have one row for each level of the buckets.

    Attributes:
        stream: The seed of the steps' draws.
        step: The number of steps completed, n.
        status: A `Status`, as an int32.
        level: The level of a draw that was not finite, or one that was needed and missing. Otherwise 0.
        x, x_residue: The iterate theta_n, and the part that rounding has left out of it.
        average, average_residue: The same for the averaged scheme's weighted mean of the iterates.
        optimizer: The state of an optax optimiser, or that of the loop's gain.
        draws: The counts of each level's draws in the whole run.
        done: The counts of those in the step under way.
        partial: The moments of the draws in the step under way, by level.
        seen: The moments of the recent steps' draws, by level, from which the error bars come.
        centre: The mean of the points at which those were taken.
    """

    stream: Array
    step: Array
    status: Array
    level: Array
    x: Array
    x_residue: Array
    average: Array
    average_residue: Array
    optimizer: PyTree
    draws: Array
    done: Array
    partial: Moments
    seen: Moments
    centre: Array

    @classmethod
    def start(cls, stream: Array, x: Array, top: int, size: int, dense: bool, optimizer: PyTree = None) -> "Carry":
        """Return the state before step 1 at x, for `top` levels of `size` outputs. `dense` asks for covariances."""
        no_draws = np.zeros((top, 2), np.int32)
        no_moments = Moments.empty(top, size, dense, x.dtype)
        no_residue = np.zeros(x.shape, x.dtype)
        return cls(
            stream=stream,
            step=np.int32(0),
            status=np.int32(Status.OK),
            level=np.int32(0),
            x=x,
            x_residue=no_residue,
            average=x,
            average_residue=no_residue,
            optimizer=optimizer,
            draws=no_draws,
            done=no_draws,
            partial=no_moments,
            seen=no_moments,
            centre=x,
        )

    def with_levels(self, top: int) -> "Carry":
        """Return the carry with its arrays by level cut, or padded with zeros, to `top` rows."""
        if len(self.draws) == top:
            return self
        by_level = {"draws": self.draws, "done": self.done, "partial": self.partial, "seen": self.seen}
        return dataclasses.replace(self, **jax.tree.map(lambda array: resized(array, top), by_level))


@pytree
@dataclasses.dataclass(frozen=True)
class Row:
    """One step of a plan, or a table of steps along a first axis. A row that is not the run's next does nothing.

    Attributes:
        n: The number of the step.
        step_size: gamma_n.
        share: b_n / (b_1 + ... + b_n), the new iterate's share in the average.
        counts: N_{n,k} by level. Where the bounds depend on theta, it holds sigma_n and epsilon_n instead.
    """

    n: Array
    step_size: Array
    share: Array
    counts: Array


@pytree
@dataclasses.dataclass(frozen=True)
class Adaptive:
    """Counts that depend on theta, and so are worked out inside the loop.

    Attributes:
        bounds: Maps x to the vector (Gamma_1, Gamma_2).
        budget: The most that the run may cost, in draws of level 1.
        rates: The problem's rates.
    """

    bounds: Traced
    budget: Array
    rates: Rates = static()

    def counts(self, x: Array, targets: Array, top: int) -> tuple[Array, Array]:
        """Return N_{n,k} at x as floats, and m_n, for `targets` = (sigma_n, epsilon_n). Bad bounds give NaN counts."""
        ratios = self.bounds(x) / targets
        eps = rounding(ratios)
        m = depth(self.rates, ratios[1], eps)
        are_valid = jnp.all(ratios > 0) & jnp.all(jnp.isfinite(ratios))
        return jnp.where(are_valid, level_counts(self.rates, ratios[0], m, top, eps), jnp.nan), m


@pytree
@dataclasses.dataclass(frozen=True)
class Loop:
    """A scheme, ready to run.

    Attributes:
        field: The sampler of f, with its domain.
        buckets: How its levels are drawn.
        pull: The paper's c for the averaged scheme, and None for Robbins-Monro.
        update: An optimiser's (drift, state, x) -> (change of x, state), which takes the place of the step size.
        adaptive: The counts, if they depend on theta.
        used_levels: The levels that derivatives through the steps must pass.
        gain: Where Z is no direction for theta itself, as in a fit, a pytree that makes it one.
            `gain(field, carry, n, z)` returns that direction, and the gain's own new state.
    """

    field: Field
    buckets: Buckets = static()
    pull: Array = None
    update: Traced | None = None
    adaptive: Adaptive | None = None
    used_levels: int = static(default=0)
    gain: PyTree = None

    @property
    def is_averaged(self) -> bool:
        """Whether this is the Polyak-Ruppert scheme."""
        return self.pull is not None

    @property
    def costs(self) -> np.ndarray:
        """The cost of one draw of each level of the buckets."""
        return np.array(self.field.hierarchy.costs[: self.buckets.top])

    def result(self, carry: Carry) -> Array:
        """Return the scheme's own result, before any projection."""
        return carry.average if self.is_averaged else carry.x

    def checked(self, carry: Carry) -> Carry:
        """Return the carry, failed if the hosts of a cluster were given different things.

        This is for a traced run, which no host watches.
        """
        if len(self.buckets.hardware.hosts.processes) < 2:
            return carry
        start = jnp.where(carry.step == 0, carry.x, 0)  # each host rounds the later iterates for itself
        given = (self.field, self.gain, self.pull, self.update, self.adaptive, carry.stream, carry.step, start)
        hosts_differ = self.buckets.hardware.differs_in(given)
        return dataclasses.replace(carry, status=jnp.where(hosts_differ, np.int32(Status.HOSTS_DIFFER), carry.status))


# The two recursions.


def _move(loop: Loop, carry: Carry, row: Row, point: Array, z: Array) -> Carry:
    """Return the carry with theta moved by the loop's recursion, where z is the estimate Z_n at `point`."""
    if loop.gain is not None:
        z, gain_state = loop.gain(loop.field, carry, row.n, z)
        carry = dataclasses.replace(carry, optimizer=gain_state)
    if loop.is_averaged:
        return _polyak_ruppert(loop, carry, row, point, z)
    return _robbins_monro(loop, carry, row, z)


def _robbins_monro(loop: Loop, carry: Carry, row: Row, z: Array) -> Carry:
    """Take a step of the projected scheme (Theorem 3.1 and Extension 4.2):

    theta_n = pr_D(theta_{n-1} + gamma_n * Z_n(theta_{n-1}))
    """
    moved = _along(loop, carry, row, drift=z)
    projected = loop.field.domain(moved.x)
    residue = jnp.where(projected == moved.x, moved.x_residue, 0)  # it is lost where the projection acts
    return dataclasses.replace(moved, x=projected, x_residue=residue)


def _polyak_ruppert(loop: Loop, carry: Carry, row: Row, point: Array, z: Array) -> Carry:
    """Take a step of the averaged scheme (Theorem 3.2 and Extension 4.5). With p = pr_D(theta_{n-1}) as `point`:

    theta_n   = theta_{n-1} + gamma_n * (Z_n(p) - c * (theta_{n-1} - p))
    average_n = average_{n-1} + b_n / (b_1 + ... + b_n) * (theta_n - average_{n-1})
    """
    moved = _along(loop, carry, row, drift=z - loop.pull * (carry.x - point))
    gap = (moved.x - carry.average) + (moved.x_residue - carry.average_residue)
    is_first = row.share == 1  # then the average is the iterate exactly, however far away the start was
    updated = compensated_add(carry.average, carry.average_residue, row.share * gap)
    average, residue = select(is_first, (moved.x, moved.x_residue), updated)
    return dataclasses.replace(moved, average=average, average_residue=residue)


def _along(loop: Loop, carry: Carry, row: Row, drift: Array) -> Carry:
    """Return the carry with gamma_n * drift added to theta, or with an optimiser's change in place of that.

    The sum is compensated, since late steps are smaller than the spacing of float32.
    """
    change = row.step_size * drift
    optimizer = carry.optimizer
    if loop.update is not None:
        change, optimizer = loop.update(drift, optimizer, carry.x)
    x, residue = compensated_add(carry.x, carry.x_residue, change)
    return dataclasses.replace(carry, x=x, x_residue=residue, optimizer=optimizer)


# One step.


class _Condition(NamedTuple):
    """A `Status`, and the level that it is about, or 0."""

    status: jax.Array
    level: jax.Array


def _counts_of_step(loop: Loop, carry: Carry, row: Row, point: Array) -> tuple[Array, _Condition]:
    """Return the step's counts, and whether it can be taken. Only counts that depend on theta can forbid that."""
    if loop.adaptive is None:
        return row.counts, _Condition(jnp.int32(Status.OK), jnp.int32(0))
    wanted, m = detach(loop.adaptive).counts(detach(point), row.counts, loop.buckets.top)
    earlier_draws = counts.to_number(carry.draws, wanted.dtype) - counts.to_number(carry.done, wanted.dtype)
    relative_costs = (loop.costs / loop.costs[0]).astype(wanted.dtype)
    cost_after = jnp.sum((earlier_draws + wanted) * relative_costs)
    troubles = {  # of which the first that holds is reported
        Status.NOT_FINITE: jnp.isnan(wanted[0]),
        Status.TOP_LEVEL: m > loop.buckets.top,
        Status.BUDGET_SPENT: cost_after > loop.adaptive.budget,
        Status.TOO_COSTLY: wanted[0] > MAX_DRAWS,
    }
    status = jnp.select(list(troubles.values()), [jnp.int32(cause) for cause in troubles], jnp.int32(Status.OK))
    missing_level = jnp.where(status == Status.TOP_LEVEL, m, 0).astype(jnp.int32)
    return counts.from_number(jnp.where(status == Status.OK, wanted, 0)), _Condition(status, missing_level)


def _condition_after(before: _Condition, is_finite: jax.Array, is_complete: jax.Array, new_x: Array) -> _Condition:
    """Return the condition after a step's draws. `is_finite` says of each level whether its mean is."""
    has_diverged = is_complete & ~jnp.all(jnp.isfinite(new_x))
    status = jnp.where(has_diverged, Status.DIVERGED, before.status)
    status = jnp.where(jnp.all(is_finite), status, Status.NOT_FINITE)
    level = jnp.where(jnp.all(is_finite), before.level, jnp.argmin(is_finite) + 1)
    return _Condition(status.astype(jnp.int32), level.astype(jnp.int32))


def _completed(moved: Carry, n: Array, point: Array, moments: Moments) -> Carry:
    """Close step n, whose draws at `point` have these moments: add them to those `seen`, and clear the way for more."""
    fading = (1 - 1 / n.astype(point.dtype)) ** _RECENCY
    seen = moved.seen.faded(fading).merge(moments)
    to_point = detach(point - moved.centre)
    share_of_step = moments.count[0] / jnp.maximum(seen.count[0], 1)
    return dataclasses.replace(
        moved,
        step=n,
        seen=seen,
        centre=moved.centre + to_point * share_of_step,
        done=jnp.zeros_like(moved.done),
        partial=jax.tree.map(jnp.zeros_like, moments),
    )


def step(loop: Loop, carry: Carry, row: Row, part: Slice | None = None) -> tuple[Carry, Slice | None]:
    """Take the row's step, or the slice's portion of it. Return the new carry, and what is left of the slice."""
    point = loop.field.domain(carry.x) if loop.is_averaged else carry.x
    count, condition = _counts_of_step(loop, carry, row, point)
    is_due = (carry.status == Status.OK) & (row.n == carry.step + 1)
    is_live = is_due & (condition.status == Status.OK)

    if part is None:
        portion = Portion(start=carry.done, stop=count, is_held=np.False_)
    else:
        portion, part = portion_of(part, row.n, done=carry.done, count=count, buckets=loop.buckets, costs=loop.costs)
    start, stop = select(is_live, (portion.start, portion.stop), (carry.done, carry.done))
    draws = DrawNames(keys.level_seeds(carry.stream, row.n, loop.buckets.top), start, stop)
    z, moments = estimate(loop.buckets, loop.used_levels, loop.field, point, draws, carry.partial)
    all_draws = counts.add(carry.draws, stop - start)

    # The move is worked out in any case, and kept only if the step is complete and nothing has gone wrong.
    is_finite = jnp.all(jnp.isfinite(moments.mean), axis=1)
    moved = _move(loop, carry, row, point, jnp.where(jnp.all(is_finite), z, 0))
    is_complete = is_live & ~portion.is_held & jnp.all(stop == count)
    condition = _condition_after(condition, is_finite, is_complete, moved.x)
    status, level = select(is_due, condition, _Condition(carry.status, carry.level))

    finished = _completed(moved, row.n, point, moments)
    unfinished = dataclasses.replace(carry, done=stop, partial=moments)
    kept = select(is_complete & (status == Status.OK), finished, unfinished)
    return dataclasses.replace(kept, status=status, level=level, draws=all_draws), part


def _no_step(loop: Loop, carry: Carry, row: Row, part: Slice) -> tuple[Carry, Slice]:
    """Leave the carry and the slice as they are."""
    return carry, part


History = tuple[Array, Array]
"""After each row, the scheme's result and the counts of each level's draws so far."""


def scan(
    loop: Loop, record: bool, rows: Row, carry: Carry, part: Slice | None = None
) -> tuple[Carry, Slice | None, PyTree]:
    """Run a table of rows. Return the carry, what is left of any slice, and with `record` the `History`, or None."""

    def run_row(state: tuple[Carry, Slice | None], row: Row) -> tuple[tuple[Carry, Slice | None], History | None]:
        carry, part = state
        if part is None:
            carry, part = step(loop, carry, row)
        else:  # a slice leaves most of its rows for later, and must pass them quickly
            is_due = (part.fuel > 0) & (row.n == carry.step + 1) & (carry.status == Status.OK)
            carry, part = jax.lax.cond(is_due, step, _no_step, loop, carry, row, part)
        recorded = (loop.result(carry), carry.draws) if record else None
        return (carry, part), recorded

    (carry, part), history = jax.lax.scan(run_row, (carry, part), rows)
    return carry, part, history
