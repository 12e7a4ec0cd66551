"""The engine as the host sees it: the moments of f or of its Jacobian, at this point, with these counts and keys."""

import contextlib
import copy
import dataclasses
import functools
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any

import jax
import numpy as np

from .._problem.trees import detach
from . import cores, counts, kernels, keys
from .devices import WHOLE, are_local, sharding
from .jumps import finds_jump
from .kernels import Code, Inputs, Level, Piece, Summary
from .moments import Moments
from .sampler import Sampler
from .smoothness import smoothness

COVARIANCES = 128  # the most outputs whose covariance is held as a matrix
_REPORT_EVERY = 0.1  # seconds
_WORTH_THREADS = kernels.PIECE / 4  # operations in a call

Report = Callable[[np.ndarray, Moments | None, bool], None]
"""report(each level's draws so far, their moments if those are taken, whether compiling is next)"""


class Source:
    """Draws from one stream of keys. Step n and a count of each level name them: the same names, the same draws."""

    def __init__(self, sampler: Sampler, stream: np.ndarray, devices: Any, top_level: int | None = None) -> None:
        self.stream, self.devices, self._top_level = stream, devices, top_level
        self._use(sampler)
        self.size, self.dtype, self.domain = sampler.size, sampler.layout.dtype, self._first.domain
        self.has_covariances, self.shares_code = self.size <= COVARIANCES, sampler.traced_from is not None
        held = [a for a in jax.tree.leaves(self._first.data) if isinstance(a, jax.Array) and a.committed]
        self._device = min(held[0].devices(), key=lambda device: device.id) if held else _default_device()
        self._uploads: dict[int, tuple[Any, Any]] = {}
        self._traces: dict[tuple[Any, ...], Code] = {}
        self._levels: dict[tuple[Any, ...], Level] = {}
        self._moments: dict[tuple[int, int, bool], Summary] = {}
        # A search returns to the same few steps, and hashing takes as long as a small call.
        self._step_seeds = functools.lru_cache(8)(lambda n, top: keys.level_seeds(stream, np.int64(n), top))

    def _use(self, sampler: Sampler) -> None:
        top = self._top_level and self._top_level - sampler.first + 1
        self.sampler, self._first = sampler, detach(sampler.field(orders=0))
        self.costs, self.points = np.array(sampler.costs[:top]), self._first.hierarchy.points[:top]
        self.operations = self._first.hierarchy.operations[0]

    def starting_at(self, first: int) -> "Source":
        """With this level's fine half as level 1. The two sources share their compiled code."""
        other = copy.copy(self)
        other._use(self.sampler.starting_at(first))
        return other

    def has_halves(self, level: int) -> bool:
        return self.sampler.has_halves(level)

    def deepest_within(self, level: int, known: int, operations: float) -> int:
        return self.sampler.deepest_within(level, known, operations)

    def _upload(self, leaf: Any) -> Any:
        """Once for the whole call. In a cluster that would be a collective, so there JAX is left to do it."""
        if id(leaf) not in self._uploads:
            place = sharding(self.devices, WHOLE) if self.devices else self._device
            self._uploads[id(leaf)] = leaf, jax.device_put(leaf, place) if are_local(self.devices) else leaf
        return self._uploads[id(leaf)][1]

    def _level(self, number: int, rows: np.ndarray | None = None, differences: bool = False) -> Level:
        """Of f, or of its changes along so many rows. Compiling starts at once."""
        signed, kind = self.sampler.signed(number), (None if rows is None else len(rows), differences)
        if (signed, *kind) not in self._levels:
            variant = self.sampler.variant(number)
            if (variant, *kind) not in self._traces:
                field = self.sampler.level(number, orders=int(rows is not None and not differences))
                inputs = np.zeros(self.sampler.layout.size, self.dtype), rows, rows if differences else None
                self._traces[variant, *kind] = Code(jax.tree.map(self._upload, detach(field)), inputs, self.devices)
            code, operations = self._traces[variant, *kind], self.sampler.operations(number)
            self._levels[signed, *kind] = code.level(signed, operations, self.sampler.is_shared(number))
        return self._levels[signed, *kind]

    def _summary(self, rows: int, dense: bool) -> Summary:
        if (shape := (rows, self.size, dense)) not in self._moments:
            self._moments[shape] = Summary(*shape, self.dtype, self.devices, self._device)
        return self._moments[shape]

    def prepare(self, levels: Sequence[int], rows: int = 0, differences: bool = False) -> None:
        """Start to compile these levels of f, or of its changes along so many rows, for use soon."""
        for number in levels:
            self._level(number, np.zeros((rows, self.sampler.layout.size), self.dtype) if rows else None, differences)
        self._summary(rows or 1, self.has_covariances and not rows)

    def _pieces(
        self,
        inputs: Inputs,
        seeds: np.ndarray,
        done: np.ndarray,
        count: np.ndarray,
        take: Callable[[jax.Array, Piece], cores.Later[Any]],
        report: Callable[[bool], None],
    ) -> Generator[tuple[int, int, Piece, Any], None, None]:
        """For each piece of the draws done ... count - 1: its level's row, its first replicate, itself, and its `take`.

        `seeds` is by replicate and level. The pieces come in order, so threads change no digit.
        """
        levels = {k: self._level(k + 1, inputs[1], inputs[2] is not None) for k in np.flatnonzero(count).tolist()}
        is_ready = all(level.draw.ready for level in levels.values())
        report(not (is_ready and all(summary.ready for summary in self._moments.values())))
        for level in levels.values():
            level.draw.wait()
        tasks = (
            (k, *piece)
            for k, level in levels.items()
            for piece in level.pieces(seeds[:, k], int(done[k]), int(count[k]))
        )

        def launch(task: tuple[int, int, Piece]) -> cores.Later[Any]:
            taken = take(levels[task[0]].draw(inputs, task[2]), task[2])
            return lambda: (*task, taken())

        operations = len(seeds) * sum(max(count[k], each.width) * each.operations for k, each in levels.items())
        usable = cores.usable(self.devices, any(each.calls_back for each in levels.values()))
        results = cores.in_order(launch, tasks, usable if operations > _WORTH_THREADS else 1)
        with contextlib.closing(results):
            reported = time.monotonic()
            for result in results:
                yield result
                if time.monotonic() - reported > _REPORT_EVERY:
                    report(False)
                    reported = time.monotonic()
        report(False)

    def _seeds(self, n: int, count: np.ndarray, replicates: int = 1) -> np.ndarray:
        """Each replicate takes the next `count` draws of step n."""
        firsts = counts.from_number(np.arange(replicates)[:, None] * count)
        return keys.moved_on(self._step_seeds(n, len(count))[None], firsts)

    def moments(
        self, x: np.ndarray, count: np.ndarray, n: int, gain: np.ndarray | None, start: Moments | None, report: Report
    ) -> Moments:
        """Of f's draws, each multiplied by any `gain`, in float64. They stop at the first that is not finite.

        A call with moments that were reported as `start` goes on from there, to the same result.
        """
        sums = Moments.empty(len(count), self.size, self.has_covariances, np.float64) if start is None else start
        gain, summary = None if gain is None else gain.astype(self.dtype), self._summary(1, sums.dense)
        inputs, take = (x.astype(self.dtype), None, None), functools.partial(summary.moments, gain=gain)
        so_far = lambda compiling: report(sums.count, sums, compiling)
        pieces = self._pieces(inputs, self._seeds(n, count), sums.count, count, take, so_far)
        with contextlib.closing(pieces), np.errstate(all="ignore"):
            for row, _, _, part in pieces:
                sums = _merged(sums, row, part)
                if not np.isfinite(part.mean).all():
                    break
        return sums

    def _means(self, inputs: Inputs, count: np.ndarray, n: int, replicates: int, report: Report) -> np.ndarray:
        """By replicate and level. Each is finished even if another is not finite."""
        rows = 1 if inputs[1] is None else len(inputs[1])
        means, drawn = np.zeros((replicates, len(count), rows * self.size)), np.zeros((replicates, len(count), 1))
        seeds, so_far = self._seeds(n, count, replicates), lambda flag: report(drawn.sum(axis=(0, 2)), None, flag)
        pieces = self._pieces(inputs, seeds, 0 * count, count, self._summary(rows, False).means, so_far)
        with contextlib.closing(pieces), np.errstate(all="ignore"):
            for row, first, piece, part in pieces:
                place, new = (slice(first, first + len(part)), row), int((piece.high - piece.low).sum())
                drawn[place] += new
                means[place] += (part - means[place]) * (new / drawn[place])
        return means

    def sample(self, x: np.ndarray, count: np.ndarray, n: int, report: Report) -> list[np.ndarray]:
        """The same draws themselves, as a table for each level. Its columns are contiguous, for NumPy's sums."""
        tables, drawn = [np.empty((int(each), self.size), order="F") for each in count], np.zeros(len(count), int)
        inputs, so_far = (x.astype(self.dtype), None, None), lambda compiling: report(drawn, None, compiling)
        take = lambda draws, piece: functools.partial(piece.tables, draws, self.devices)
        pieces = self._pieces(inputs, self._seeds(n, count), 0 * count, count, take, so_far)
        with contextlib.closing(pieces), np.errstate(all="ignore"):
            for row, _, _, parts in pieces:
                for draws in (part[0, 0] for part in parts):
                    tables[row][drawn[row] : drawn[row] + len(draws)] = draws
                    drawn[row] += len(draws)
        return tables

    def value(self, x: np.ndarray, count: np.ndarray) -> np.ndarray:
        """The multilevel estimate of step 1."""
        return self._means((x, None, None), count, 1, 1, lambda *report: None)[0].sum(axis=0)

    def changes(
        self,
        x: np.ndarray,
        ahead: np.ndarray,
        behind: np.ndarray | None,
        count: np.ndarray,
        n: int,
        replicates: int,
        report: Report,
    ) -> np.ndarray:
        """The means of f(ahead[j]) - f(behind[j]), or of the slopes along ahead[j] at x, by replicate, level and j."""
        inputs = jax.tree.map(lambda a: a.astype(self.dtype), (x, ahead, behind))
        return self._means(inputs, count, n, replicates, report).reshape(replicates, len(count), len(ahead), self.size)

    def is_smooth(self, x: np.ndarray, scale: np.ndarray) -> bool:
        """Whether forward-mode autodiff gives the slope, within about `scale` of x."""
        point, reach = x.astype(self.dtype), scale.astype(self.dtype)
        needs = smoothness(self._first, point)
        if not needs.forward or not needs.anywhere or needs.certain:
            return needs.forward
        return not needs.steps and not finds_jump(self._first, point, self.stream, reach=reach)


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _merged(sums: Moments, row: int, part: Moments) -> Moments:
    """With `part` added to one level's row. The old sums stay as they were, for whoever saved them."""
    tables = list(vars(sums).values())
    if sums.count[row]:
        part = Moments(*(table[row] for table in tables)).merge(part)
    part = dataclasses.replace(part, mean=part.mean + part.residue, residue=0.0)
    tables = [table.copy() for table in tables]
    for table, value in zip(tables, vars(part).values(), strict=True):
        table[row] = value
    return Moments(*tables)
