"""An eager run, cut into slices of under a second, so that the host can report, save and be interrupted."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from .._hardware import cores
from .._hardware.devices import home_of, place_of, upload
from .._hardware.hardware import Hardware, launch
from .._problem.status import Status
from .._sampling import compiling, counts
from .._sampling.buckets import has_large_arrays, policy_of
from .._sampling.moments import Moments
from .._schemes.loop import Carry, Loop, Row, Slice, scan
from .shares import SHARE, shares

T = TypeVar("T")
_SECONDS = 0.6
_GROWTH = 8
_PIECES = 64  # for each device, in the slice of a cluster
_FEWEST = 16  # rows in a window


class Slicer:
    """The compiled scan of a loop, for tables like `rows`. Compiling starts at once."""

    def __init__(self, loop: Loop, carry: Carry, rows: Row, record: bool) -> None:
        self.record, devices, hierarchy = record, loop.buckets.devices, loop.field.hierarchy
        self.cores, share = cores.usable(devices, hierarchy.calls_back), SHARE / hierarchy.operations[0]
        self.prices = np.array(hierarchy.operations[: loop.buckets.top]) / SHARE
        self.large, self.hosts = 2.0 if self.cores > 1 else np.inf, loop.buckets.hardware.hosts
        # A slice passes every row that it is given, so it gets only a few where even the least step is much work.
        self.window = min(len(rows.n), max(_FEWEST, 1 << int(math.log2(1 + share / loop.buckets.widths[0]))))
        self.nothing = np.zeros((2, loop.buckets.top, 2), np.int32)
        self._examples = self._from(rows, 0), carry, self._part(1)
        place = place_of(devices, home_of(loop))
        self._compile(jax.tree.map(functools.partial(upload, place=place), loop))

    def _compile(self, loop: Loop) -> None:
        options = compiling.options(loop.buckets.devices, large_arrays=has_large_arrays(loop.field))
        self.loop, self.scan = loop, compiling.Compiled(scan, (loop, self.record), self._examples, options)

    def _narrowing(self, work: Callable[..., T], *arguments: Any) -> T:
        def code(hardware: Hardware) -> compiling.Compiled:
            if hardware != self.loop.buckets.hardware:
                self._compile(dataclasses.replace(self.loop, buckets=self.loop.buckets.on(hardware)))
            self.scan.wait()
            return self.scan

        return launch(code, lambda _: work(*arguments), self.loop.buckets.hardware)

    def _from(self, rows: Row, first: int) -> Row:
        """A window of the rows, which holds the one with this index."""
        first = min(first, len(rows.n) - self.window)
        return Row(*(column[first : first + self.window] for column in vars(rows).values()))

    def _part(self, fuel: float, n: int = 0, share: np.ndarray | None = None) -> Slice:
        prices = np.minimum(self.prices / self.large, 1e20).astype(np.float32)
        return Slice(np.float32(fuel), prices, np.int32(n), self.nothing if share is None else share)

    def _alone(self, rows: Row, carry: Carry) -> tuple[Carry, Slice, Any]:
        """Cuts follow the clock, which changes no rounding: one call takes its chunks in order.

        The hosts of a cluster must cut a run at the same places, so they count operations.
        """
        entry, buckets = self.scan.entry, self.loop.buckets
        fuel, started = entry.pace or buckets.strides[0], time.perf_counter()
        if self.hosts.are_met:
            operations = _PIECES * policy_of(buckets.devices).piece * len(buckets.devices or ())
            fuel = max(1.0, operations / self.loop.field.hierarchy.operations[0])
        carry, left, history = compiling.to_host(self.scan(rows, carry, self._part(fuel)))
        seconds = time.perf_counter() - started
        if not left.n and (left.fuel <= 0 or seconds > _SECONDS):
            entry.pace = float(min(_GROWTH * fuel, max(1.0, (fuel - max(left.fuel, 0)) * _SECONDS / seconds)))
        return carry, left, history

    def _together(self, rows: Row, carry: Carry, n: int, count: np.ndarray) -> tuple[Carry, Any]:
        """The next draws of step n, on all cores. If the step before is drawn but not finished, each finishes it."""
        begun = n == carry.step + 1
        done = counts.to_number(carry.done) * begun
        table = shares(self.loop.buckets, self.loop.field.hierarchy.operations, done, count, self.cores)
        blank = dataclasses.replace(carry, partial=jax.tree.map(np.zeros_like, carry.partial)) if begun else carry
        run = lambda share: self.scan(rows, blank, self._part(1, n, share))

        def helper(share: np.ndarray) -> tuple[Any, ...]:
            after = run(share)[0]
            return compiling.to_host((after.status, after.level, after.partial))

        first, *others = counts.from_number(table)
        helpers = [cores.submit(helper, share) for share in others]
        after, _, history = run(first)
        after, history = compiling.to_host((after, history))
        found = [(after.status, after.level, after.partial), *(each.result() for each in helpers)]
        if failed := [(int(level), int(status)) for status, level, _ in found if status != Status.OK]:
            return dataclasses.replace(after, level=np.int32(min(failed)[0]), status=np.int32(min(failed)[1])), history
        with np.errstate(all="ignore"):
            partial = functools.reduce(Moments.merge, [carry.partial] * bool(done.any()) + [each[2] for each in found])
        draws = counts.from_number(counts.to_number(after.draws) + (table[1:, 1] - table[1:, 0]).sum(axis=0))
        return dataclasses.replace(after, partial=partial, done=counts.from_number(table[-1, 1]), draws=draws), history

    def slices(self, rows: Row, carry: Carry) -> Iterator[tuple[Carry, Any]]:
        """Run the rows, and give the carry and the recorded rows after each slice, as NumPy arrays."""
        rows = jax.tree.map(np.asarray, rows)
        first, last = int(rows.n[0]), int(rows.n.max())
        n, count = 0, np.zeros(0)  # the large step that is next, if any
        while carry.step < last and carry.status == Status.OK:
            before = int(carry.step)
            window = self.hosts.aligned(self._from(rows, before + 1 - first))
            if not n:
                carry, left, history = self.hosts.aligned(self._narrowing(self._alone, window, carry))
                n, count = int(left.n), counts.to_number(left.share[1])
            else:
                carry, history = self._narrowing(self._together, window, carry, n, count)
                if (counts.to_number(carry.done) == count).all():
                    known = self.loop.adaptive is None and n < last
                    count = counts.to_number(rows.counts[n + 1 - first]) if known else 0 * count
                    n = (n + 1) * bool(count @ self.prices > 1.001 * self.large)  # in doubt, the scan decides
            new = (window.n > before) & (window.n <= carry.step)
            yield carry, [column[new] for column in history] if self.record else None
