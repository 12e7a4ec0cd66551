"""An eager run of a scan, cut into slices of under a second, so that the host can report, save and be interrupted.

Every slice is a call of the same compiled scan, which `_schemes/slicing.py` lets stop anywhere. There are two kinds.
Usually one call runs alone, with as much fuel as the clock suggests. But it ends before a step that is large enough
for several cores, and then one call on each core draws a share of that step, as `shares.py` deals them out.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from .._hardware import cores
from .._hardware.devices import device_count, home_of, place_of, upload
from .._hardware.hardware import Hardware, launch
from .._jax.trees import Array, PyTree
from .._problem.status import Status
from .._sampling import compiling, counts
from .._sampling.buckets import has_large_arrays, policy_of, power_of_two
from .._sampling.moments import Moments
from .._schemes.loop import Carry, Loop, Row, scan
from .._schemes.slicing import Slice
from .shares import SHARE, shares

T = TypeVar("T")

_SECONDS = 0.6  # that a slice should take: short enough for Ctrl-C, and long against the cost of a call
_GROWTH = 8  # the most by which the fuel grows from one slice to the next, since a short time is a poor measure
_CLUSTER_PIECES = 64  # for each device, in the slice of a cluster. A piece's operations are in the `Policy`
_FEWEST_ROWS = 16  # in a window
_LARGE_STEP = 2.0  # times `SHARE`: the least work that gives two cores a share each
_SURELY_LARGE = 1.001  # times that. Closer to it, the scan's float32 might disagree with the host, so the scan decides
_HIGHEST_PRICE = 1e20  # of a draw, so that a step's price stays finite in float32


class _LargeStep(NamedTuple):
    """A step that the cores share."""

    n: int
    draws: np.ndarray  # of each level, as floats


class _DrawnShare(NamedTuple):
    """What the host needs of the carry of a call that has drawn a share."""

    level: Array
    status: Array
    moments: Moments

    @classmethod
    def of(cls, carry: Carry) -> "_DrawnShare":
        """Return those parts of a carry."""
        return cls(carry.level, carry.status, carry.partial)


class Slicer:
    """The compiled scan of a loop, for carries like `carry` and tables like `rows`. Compiling starts at once.

    Attributes:
        loop: The loop, with its data on the devices, and with narrower buckets if a device has run out of memory.
    """

    def __init__(self, loop: Loop, carry: Carry, rows: Row, record: bool) -> None:
        buckets = loop.buckets
        hierarchy = loop.field.hierarchy
        self._record = record
        self._hosts = buckets.hardware.hosts
        self._cores = cores.usable(buckets.devices, hierarchy.calls_back)
        self._prices = np.array(hierarchy.operations[: buckets.top]) / SHARE  # of a draw of each level
        self._large_price = _LARGE_STEP if self._cores > 1 else math.inf

        # A slice passes every row that it is given, so it gets only a few where even the least step is much work.
        least_steps_in_a_share = SHARE / hierarchy.operations[0] / buckets.widths[0]
        self._window_rows = min(len(rows.n), max(_FEWEST_ROWS, power_of_two(1 + least_steps_in_a_share)))

        self._no_share = np.zeros((2, buckets.top, 2), np.int32)
        self._examples = (self._window(rows, 0), carry, self._slice(fuel=1))
        place = place_of(buckets.devices, home_of(loop))
        self._compile(jax.tree.map(functools.partial(upload, place=place), loop))

    def slices(self, rows: Row, carry: Carry) -> Iterator[tuple[Carry, list[np.ndarray] | None]]:
        """Run the rows. After each slice, yield the carry and any `History` of its completed steps, in NumPy."""
        rows = jax.tree.map(np.asarray, rows)
        first_step = int(rows.n[0])
        last_step = int(rows.n.max())  # the table may end in rows of zeros
        large_step = None
        while carry.step < last_step and carry.status == Status.OK:
            steps_before = int(carry.step)
            window = self._hosts.aligned(self._window(rows, steps_before + 1 - first_step))
            if large_step is None:
                carry, left, history = self._hosts.aligned(self._narrowing(self._run_alone, window, carry))
                if left.n:
                    large_step = _LargeStep(int(left.n), draws=counts.to_number(left.share[1]))
            else:
                carry, history = self._narrowing(self._run_shares, window, carry, large_step)
                if (counts.to_number(carry.done) == large_step.draws).all():
                    large_step = self._if_surely_large(rows, large_step.n + 1)
            is_new = (window.n > steps_before) & (window.n <= carry.step)
            yield carry, [column[is_new] for column in history] if self._record else None

    def _if_surely_large(self, rows: Row, n: int) -> _LargeStep | None:
        """Return step n if the table shows it to be large, which saves the call that would find that out."""
        if self.loop.adaptive is not None or n > rows.n.max():
            return None
        count = counts.to_number(rows.counts[n - rows.n[0]])
        if count @ self._prices > _SURELY_LARGE * self._large_price:
            return _LargeStep(n, count)
        return None

    def _run_alone(self, window: Row, carry: Carry) -> tuple[Carry, Slice, PyTree]:
        """Run one call of the scan, and return its results on the host. Its time sets the fuel of the next.

        Cuts that follow the clock change no rounding, since one call takes its chunks in order.
        """
        fuel = self._next_fuel()
        started = time.perf_counter()
        carry, left, history = compiling.to_host(self._scan(window, carry, self._slice(fuel)))
        seconds = time.perf_counter() - started
        # A call that ended early, at a large step or at the end of its rows, says little of the pace.
        if not left.n and (left.fuel <= 0 or seconds > _SECONDS):
            used = fuel - max(left.fuel, 0)
            for_the_time = max(1.0, used * _SECONDS / seconds)
            self._scan.entry.pace = float(min(for_the_time, _GROWTH * fuel))
        return carry, left, history

    def _next_fuel(self) -> float:
        """Return the fuel for a call that runs alone, in draws of level 1."""
        buckets = self.loop.buckets
        if self._hosts.are_met:  # they must cut a run at the same places, so they count operations
            operations = _CLUSTER_PIECES * policy_of(buckets.devices).piece * device_count(buckets.devices)
            return max(1.0, operations / self.loop.field.hierarchy.operations[0])
        return self._scan.entry.pace or buckets.strides[0]

    def _run_shares(self, window: Row, carry: Carry, step: _LargeStep) -> tuple[Carry, PyTree]:
        """Make the next draws of a large step on all cores, and return the carry with them merged in, and the history.

        If the step before is drawn but not finished, each core's call finishes it for itself.
        """
        if step.n == carry.step + 1:
            done = counts.to_number(carry.done)
            # Each call starts from no moments, so that the earlier ones are merged in only once.
            start = dataclasses.replace(carry, partial=jax.tree.map(np.zeros_like, carry.partial))
        else:
            done = np.zeros_like(step.draws)
            start = carry
        table = shares(self.loop.buckets, self.loop.field.hierarchy.operations, done, step.draws, self._cores)

        def run_share(share: np.ndarray) -> tuple[Carry, Slice, PyTree]:
            return self._scan(window, start, self._slice(fuel=1, n=step.n, share=share))

        def run_other_share(share: np.ndarray) -> _DrawnShare:
            other_carry, _, _ = run_share(share)
            return compiling.to_host(_DrawnShare.of(other_carry))

        own_share, *other_shares = counts.from_number(table)
        futures = [cores.submit(run_other_share, share) for share in other_shares]
        after, _, history = run_share(own_share)
        after, history = compiling.to_host((after, history))
        drawn = [_DrawnShare.of(after), *(future.result() for future in futures)]
        earlier = [carry.partial] if done.any() else []
        return _merged(after, table, drawn, earlier), history

    def _window(self, rows: Row, index: int) -> Row:
        """Return as many rows as the scan is compiled for, from this index on, or else the table's last ones."""
        first = min(index, len(rows.n) - self._window_rows)
        return jax.tree.map(lambda column: column[first : first + self._window_rows], rows)

    def _slice(self, fuel: float, n: int = 0, share: np.ndarray | None = None) -> Slice:
        """Return the `Slice` for a call with this fuel, or for one that draws this share of step n."""
        prices = np.minimum(self._prices / self._large_price, _HIGHEST_PRICE).astype(np.float32)
        return Slice(np.float32(fuel), prices, np.int32(n), self._no_share if share is None else share)

    def _compile(self, loop: Loop) -> None:
        """Take this loop, and start to compile its scan."""
        options = compiling.options(loop.buckets.devices, large_arrays=has_large_arrays(loop.field))
        self.loop = loop
        self._scan = compiling.Compiled(scan, (loop, self._record), self._examples, options)

    def _narrowing(self, work: Callable[..., T], *arguments: object) -> T:
        """Return `work(*arguments)`, with the scan compiled again for narrower buckets while a device runs out."""

        def compiled_for(hardware: Hardware) -> compiling.Compiled:
            if hardware != self.loop.buckets.hardware:
                self._compile(dataclasses.replace(self.loop, buckets=self.loop.buckets.on(hardware)))
            self._scan.wait()
            return self._scan

        return launch(compiled_for, lambda _: work(*arguments), self.loop.buckets.hardware)


def _merged(carry: Carry, table: np.ndarray, drawn: list[_DrawnShare], earlier: list[Moments]) -> Carry:
    """Return the first core's carry with all the shares of `table` in it, after any `earlier` moments of the step.

    If any share has failed, the carry reports the failure on the lowest level instead.
    """
    failures = [(int(share.level), int(share.status)) for share in drawn if share.status != Status.OK]
    if failures:
        level, status = min(failures)
        return dataclasses.replace(carry, level=np.int32(level), status=np.int32(status))
    with np.errstate(all="ignore"):
        partial = functools.reduce(Moments.merge, [*earlier, *(share.moments for share in drawn)])
    starts = table[:, 0]
    stops = table[:, 1]
    of_other_cores = (stops[1:] - starts[1:]).sum(axis=0)
    draws = counts.from_number(counts.to_number(carry.draws) + of_other_cores)
    return dataclasses.replace(carry, partial=partial, done=counts.from_number(stops[-1]), draws=draws)
