"""The engine as the host sees it: the moments of f or of its Jacobian, at this point, with these counts and keys."""

import contextlib
import copy
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._hardware import cores
from .._hardware.devices import home_of, own, place_of, upload
from .._hardware.hardware import Hardware, OutOfMemory, recognising_exhaustion
from .._jax.trees import detach
from . import counts, keys
from .buckets import policy_of
from .continuity import finds_jump
from .kernels import Code, Inputs, Level, Piece
from .moments import Moments
from .readers import Means, Reader, Summaries, Tables, Taken, head_for
from .replicates import REPLICATES
from .sampler import Sampler
from .smoothness import smoothness

T = TypeVar("T")
COVARIANCES = 128  # the most outputs whose covariance is held as a matrix
_REPORT_EVERY = 0.1  # seconds
_WORTH_THREADS = 2.0**27  # operations in a call
_MOST_PIECES = 64  # in a round
_COPIES = 16  # of what is taken of a round, that may be on the device at once

Report = Callable[[np.ndarray, Moments | None, bool], None]
"""report(each level's draws so far, their moments if those are taken, whether compiling is next)"""


class _Task(NamedTuple):
    row: int  # of its level
    replicate: int  # its first
    piece: Piece
    operations: float


def _rounds(tasks: Iterable[_Task], operations: float, most: int) -> Iterator[list[_Task]]:
    taken: list[_Task] = []
    for task in tasks:
        taken.append(task)
        if len(taken) == most or sum(each.operations for each in taken) >= operations:
            yield taken
            taken = []
    yield from [taken] * bool(taken)


@dataclasses.dataclass
class _Kernels:
    """The compiled code of the sources of one sampler, for one limit on memory."""

    hardware: Hardware
    traces: dict[tuple[Any, ...], Code] = dataclasses.field(default_factory=dict)
    levels: dict[tuple[Any, ...], Level] = dataclasses.field(default_factory=dict)
    readers: dict[tuple[Any, ...], Any] = dataclasses.field(default_factory=dict)

    def narrow(self, error: OutOfMemory) -> None:
        vars(self).update(vars(_Kernels(self.hardware.narrower(error))))


class Source:
    """Draws from one stream of keys. Step n and a count of each level name them: the same names, the same draws.

    In a cluster, each host makes the same calls, draws on its own devices, and gets the results of all.
    """

    def __init__(self, sampler: Sampler, stream: np.ndarray, hardware: Hardware, top_level: int | None = None) -> None:
        self.stream, self._top_level, self._kernels = stream, top_level, _Kernels(hardware)
        self._use(sampler)
        self.size, self.dtype, self.domain = sampler.size, sampler.layout.dtype, self._first.domain
        self.has_covariances, self.shares_code = self.size <= COVARIANCES, sampler.traced_from is not None
        self._hosts, self._local, self._home = hardware.hosts, own(hardware.devices), home_of(self._first.data)
        self._members = [hardware.devices.index(each) for each in self._local or ()] if hardware.devices else [0]
        self.calls_back = self._first.hierarchy.calls_back
        self._inspected: tuple[np.ndarray, float] | None = None  # the last point, and its probability of a jump
        self._uploads: dict[int, tuple[Any, Any]] = {}
        # A search returns to the same few steps, and hashing takes as long as a small call.
        self._step_seeds = functools.lru_cache(8)(lambda n, top: keys.level_seeds(stream, np.int64(n), top))

    @property
    def hardware(self) -> Hardware:
        """With less memory than at first, if the device has run out."""
        return self._kernels.hardware

    def _use(self, sampler: Sampler) -> None:
        top = self._top_level and self._top_level - sampler.first + 1
        self.sampler, self._first = sampler, detach(sampler.field(orders=0))
        self.costs, self.points = np.array(sampler.costs[:top]), self._first.hierarchy.points[:top]
        self.operations = self._first.hierarchy.operations[0]
        self._loss: Source | None = None
        self._draws_fine_halves = False

    def starting_at(self, first: int) -> "Source":
        """With this level's fine half as level 1. The two sources share their compiled code."""
        other = copy.copy(self)
        other._use(self.sampler.starting_at(first))
        return other

    def has_halves(self, level: int) -> bool:
        return self.sampler.has_halves(level)

    def testable(self, level: int) -> np.ndarray:
        return self.sampler.testable(level)

    def jump_probability(self, x: np.ndarray) -> float:
        if self._inspected is None or (self._inspected[0] != x).any():
            self._inspected = x, self.sampler.inspect(x)
        return self._inspected[1]

    def deepest_within(self, level: int, known: int, operations: float) -> int:
        return self.sampler.deepest_within(level, known, operations / self.sampler.work)

    def _upload(self, leaf: Any) -> Any:
        """Once for the whole call."""
        if id(leaf) not in self._uploads:
            self._uploads[id(leaf)] = leaf, upload(leaf, place_of(self._local, self._home))
        return self._uploads[id(leaf)][1]

    def _level(self, number: int, rows: np.ndarray | None = None, differences: bool = False) -> Level:
        """Of f, or of its changes along so many rows. Compiling starts at once."""
        signed, kind = self.sampler.signed(number), (None if rows is None else len(rows), differences)
        traces, levels = self._kernels.traces, self._kernels.levels
        if (signed, *kind) not in levels:
            variant = self.sampler.variant(number)
            if (variant, *kind) not in traces:
                field = self.sampler.level(number, orders=int(rows is not None and not differences))
                self._hosts.agree(lambda: {f"sampler's level {number}": self.sampler.digest([number])})
                inputs = np.zeros(self.sampler.inputs, self.dtype), rows, rows if differences else None
                traces[variant, *kind] = Code(jax.tree.map(self._upload, detach(field)), inputs, self.hardware)
            code, operations = traces[variant, *kind], self.sampler.operations(number) * self.sampler.work
            levels[signed, *kind] = code.level(signed, operations, self.sampler.is_shared(number))
        level = levels[signed, *kind]
        return level._replace(number=-abs(signed)) if self._draws_fine_halves else level

    def _reader(self, kind: Callable[..., T], *settings: Any) -> T:
        if (kind, *settings) not in (readers := self._kernels.readers):
            readers[kind, *settings] = kind(*settings, self.dtype, self.hardware, self._home)
        return readers[kind, *settings]

    def _summaries(self) -> Summaries:
        return self._reader(Summaries, self.size, self.has_covariances)

    def _means_of(self, rows: int) -> Means:
        return self._reader(Means, (rows or 1, self.size), REPLICATES if rows else 1)

    def prepare(self, levels: Sequence[int], rows: int = 0, differences: bool = False) -> None:
        """Start to compile these levels of f, or of its changes along so many rows, for use soon."""
        for number in levels:
            self._level(number, np.zeros((rows, self.sampler.inputs), self.dtype) if rows else None, differences)
        self._means_of(rows) if rows else self._summaries()

    def _narrowing(self, work: Callable[[], T]) -> T:
        """All hosts learn that one is out of memory, so all narrow alike."""
        while True:
            try:
                with np.errstate(all="ignore"):
                    return work()
            except OutOfMemory as error:
                self._kernels.narrow(error)

    def _parts(
        self,
        inputs: Inputs,
        seeds: np.ndarray,
        done: np.ndarray,
        count: np.ndarray,
        reader: Reader,
        take: Callable[[jax.Array, Piece], Taken],
        report: Callable[[bool], None],
    ) -> Generator[tuple[_Task, Any], None, None]:
        """For each piece of the draws done ... count - 1, and each device: the task, and what is taken of its draws.

        `seeds` is by replicate and level. The parts come in order, so threads change no digit.
        """
        levels = {k: self._level(k + 1, inputs[1], inputs[2] is not None) for k in np.flatnonzero(count).tolist()}
        report(not (reader.ready and all(level.draw.ready for level in levels.values())))
        tasks = (
            _Task(k, first, piece, int(piece.steps[0] * piece.stride[0]) * level.operations)
            for k, level in levels.items()
            for first, piece in level.pieces(seeds[:, k], int(done[k]), int(count[k]))
        )
        most = int(np.clip(self.hardware.room // (_COPIES * reader.held), 1, _MOST_PIECES))
        rounds = _rounds(tasks, policy_of(self._local).round, most)

        def launch(tasks: list[_Task]) -> cores.Later[tuple[list[_Task], Any]]:
            pieces = [task.piece.of(self._members) for task in tasks]
            draws = (levels[task.row].draw(inputs, piece) for task, piece in zip(tasks, pieces, strict=True))
            read = reader.read(pieces, list(map(take, draws, pieces)))
            return lambda: (tasks, read())

        operations = len(seeds) * sum(max(count[k], each.width) * each.operations for k, each in levels.items())
        usable = cores.usable(self._local, any(each.calls_back for each in levels.values()))
        results = cores.in_order(launch, rounds, usable if operations > _WORTH_THREADS else 1)
        finished: list[_Task] = []

        def next_round() -> list[dict[int, Any]]:
            with recognising_exhaustion():
                for level in levels.values():
                    level.draw.wait()
                finished[:], parts = next(results, ([], []))
            return [dict(zip(self._members, each, strict=True)) for each in parts]

        with contextlib.closing(results):
            reported = time.monotonic()
            while (by_host := self._hosts.each(next_round))[0]:
                for task, *found in zip(finished, *by_host, strict=True):
                    parts = sorted(item for each in found for item in each.items() if item[1] is not None)
                    yield from ((task, part) for _, part in parts)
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
        inputs, gain = (x.astype(self.dtype), None, None), None if gain is None else gain.astype(self.dtype)
        so_far = lambda compiling: report(sums.count, sums, compiling)

        def rest() -> Moments:
            nonlocal sums
            take = functools.partial((reader := self._summaries()).take, gain=gain)
            parts = self._parts(inputs, self._seeds(n, count), sums.count, count, reader, take, so_far)
            with contextlib.closing(parts):
                for task, part in parts:
                    sums = _merged(sums, task.row, part)
                    if not np.isfinite(part.mean).all():
                        break
            return sums

        return self._narrowing(rest)

    def fine_moments(self, x: np.ndarray, count: np.ndarray, n: int, gain: Any, start: Any, report: Report) -> Moments:
        """Return the same of F_k itself, for each level k. The level's own kernel draws it, so nothing is compiled."""
        other = copy.copy(self)
        other._draws_fine_halves = True
        return other.moments(x, count, n, gain, start, report)

    def _means(self, inputs: Inputs, count: np.ndarray, n: int, replicates: int, report: Report) -> np.ndarray:
        """By replicate and level. Each is finished even if another is not finite."""
        reader, shape = self._means_of(0 if inputs[1] is None else len(inputs[1])), (replicates, len(count))
        means, drawn = np.zeros((*shape, math.prod(reader.shape))), np.zeros((*shape, 1))
        seeds, so_far = self._seeds(n, count, replicates), lambda flag: report(drawn.sum(axis=(0, 2)), None, flag)
        for task, (new, part) in self._parts(inputs, seeds, 0 * count, count, reader, reader.take, so_far):
            place = slice(task.replicate, task.replicate + len(part)), task.row
            drawn[place] += new
            means[place] += (part - means[place]) * (new / drawn[place])
        return means

    def _tables(self, x: np.ndarray, count: np.ndarray, n: int, report: Report) -> list[np.ndarray]:
        tables, drawn = [np.empty((int(each), self.size), order="F") for each in count], np.zeros(len(count), int)
        inputs, so_far = (x.astype(self.dtype), None, None), lambda compiling: report(drawn, None, compiling)
        reader = self._reader(Tables, self.size, head_for(int(count.max(initial=0))))
        for task, draws in self._parts(inputs, self._seeds(n, count), 0 * count, count, reader, reader.take, so_far):
            tables[task.row][drawn[task.row] : drawn[task.row] + len(draws)] = draws
            drawn[task.row] += len(draws)
        return tables

    def sample(self, x: np.ndarray, count: np.ndarray, n: int, report: Report) -> list[np.ndarray]:
        """The same draws themselves, as a table for each level. Its columns are contiguous, for NumPy's sums."""
        return self._narrowing(lambda: self._tables(x, count, n, report))

    def losses(self, x: np.ndarray, count: np.ndarray, n: int, report: Report) -> list[np.ndarray]:
        """The same of the loss, of which f is minus the gradient."""
        if self._loss is None:
            assert self.sampler.loss is not None
            whole = Source(self.sampler.loss, self.stream, self.hardware, self._top_level)
            self._loss = whole.starting_at(self.sampler.first) if self.sampler.first > 1 else whole
        return self._loss.sample(x, count, n, report)

    def value(self, x: np.ndarray, count: np.ndarray) -> np.ndarray:
        """The multilevel estimate of step 1."""
        return self._narrowing(lambda: self._means((x, None, None), count, 1, 1, lambda *report: None))[0].sum(axis=0)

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
        means = self._narrowing(lambda: self._means(inputs, count, n, replicates, report))
        return means.reshape(replicates, len(count), len(ahead), self.size)

    def is_smooth(self, x: np.ndarray, scale: np.ndarray) -> bool:
        """Whether forward-mode autodiff gives the slope, within about `scale` of x."""
        point, reach = x.astype(self.dtype), scale.astype(self.dtype)
        needs = smoothness(self._first, point)
        if needs.noisy or not needs.forward or not needs.anywhere or needs.certain:
            return needs.forward and not needs.noisy
        return not needs.steps and not finds_jump(self._first, point, self.stream, self.hardware, reach=reach)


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
