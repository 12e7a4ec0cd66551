"""Handing the pieces of some levels to threads, devices and hosts, and getting their parts back in order.

The pieces are grouped into rounds, and the host waits once for each. On a CPU a round is one piece, and threads work
on several at once. On a GPU, where each wait is costly, it is many. In a cluster every host makes the same rounds,
draws on its own devices, and meets the others after each round to exchange the parts.

The parts come in the order of level, piece and device whoever made them, so threads change no digit of a sum.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._hardware import cores
from .._hardware.devices import local_devices
from .._hardware.hardware import Hardware, recognising_exhaustion
from .buckets import policy_of
from .kernels import Inputs, Level, Piece
from .readers import Part, Reader, Taken

_WORTH_THREADS = 2.0**27  # operations in a request, above which other threads save more time than they take
_MOST_PIECES = 64  # in a round
_COPIES = 16  # of what is taken of a round, that may be on the device at once: rounds ahead, joined and padded


class Request(NamedTuple):
    """The draws start[k - 1] ... stop[k - 1] - 1 of each level k and replicate, and what is to be taken of them."""

    inputs: Inputs
    seeds: np.ndarray  # of the shape (replicates, levels, 2)
    start: np.ndarray
    stop: np.ndarray
    reader: Reader
    take: Callable[[jax.Array, Piece], Taken]  # the reader's, with any further arguments given


class Task(NamedTuple):
    """One piece of a request."""

    row: int  # its level, counted from 0
    replicate: int  # the first that it holds
    piece: Piece
    operations: float  # on each device, padding included


_Round = tuple[list[Task], list[list[Part | None]]]
"""Some tasks, and for each of them each local device's part."""


def _tasks(levels: dict[int, Level], request: Request) -> Iterator[Task]:
    """Yield all the pieces of a request, level by level."""
    for row, level in levels.items():
        for replicate, piece in level.pieces(request.seeds[:, row], int(request.start[row]), int(request.stop[row])):
            lanes = math.ceil(piece.replicates[0] * piece.stride[0] / level.width) * level.width
            yield Task(row, replicate, piece, operations=lanes * level.operations)


def _in_rounds(tasks: Iterable[Task], operations: float, most: int) -> Iterator[list[Task]]:
    """Yield the tasks in lists, each of which ends once it has so many operations, or `most` tasks."""
    this_round: list[Task] = []
    for task in tasks:
        this_round.append(task)
        if len(this_round) == most or sum(each.operations for each in this_round) >= operations:
            yield this_round
            this_round = []
    if this_round:
        yield this_round


class Dispatcher:
    """This host's share in the requests to some hardware's devices.

    Attributes:
        devices: Those of this host, or None if the caller named none.
    """

    def __init__(self, hardware: Hardware) -> None:
        self.devices = local_devices(hardware.devices)
        self._hosts = hardware.hosts
        self._places = [0]  # of this host's devices among all
        if hardware.devices and self.devices:
            self._places = [hardware.devices.index(device) for device in self.devices]

    def rounds(
        self, levels: dict[int, Level], request: Request, room: int
    ) -> Generator[list[tuple[Task, Part]], None, None]:
        """Yield, for each round, the part of every device that had draws, with its task.

        `levels` has the level of each row that has draws. What is taken of the rounds stays within `room` bytes.
        """
        fitting_pieces = room // (_COPIES * request.reader.bytes_taken)
        most_pieces = min(max(fitting_pieces, 1), _MOST_PIECES)
        planned = _in_rounds(_tasks(levels, request), policy_of(self.devices).round, most_pieces)
        launch = functools.partial(self._launch, levels, request)
        results = cores.in_order(launch, planned, self._threads(levels, request))
        tasks: list[Task] = []  # of the latest round. Every host has the same, so they are not sent

        def finish_next_round() -> list[dict[int, Part | None]]:
            nonlocal tasks
            with recognising_exhaustion():
                for level in levels.values():
                    level.draw.wait()
                tasks, parts = next(results, ([], []))
            return [dict(zip(self._places, by_device, strict=True)) for by_device in parts]

        with contextlib.closing(results):
            while True:
                by_host = self._hosts.each(finish_next_round)
                if not tasks:
                    return
                yield _in_order_of_devices(tasks, by_host)

    def _threads(self, levels: dict[int, Level], request: Request) -> int:
        """Return the number of threads that a request is worth."""
        draws = len(request.seeds) * request.stop
        if sum(max(draws[row], level.width) * level.operations for row, level in levels.items()) <= _WORTH_THREADS:
            return 1
        return cores.usable(self.devices, calls_back=any(level.calls_back for level in levels.values()))

    def _launch(self, levels: dict[int, Level], request: Request, tasks: list[Task]) -> cores.Later[_Round]:
        """Set this host's devices to work on a round."""
        pieces = [task.piece.of(self._places) for task in tasks]
        # No name holds a piece's draws, so that they are freed as soon as they have been taken.
        taken = [
            request.take(levels[task.row].draw(request.inputs, piece), piece)
            for task, piece in zip(tasks, pieces, strict=True)
        ]
        read = request.reader.read(pieces, taken)
        return lambda: (tasks, read())


def _in_order_of_devices(tasks: list[Task], by_host: list[list[dict[int, Part | None]]]) -> list[tuple[Task, Part]]:
    """Return a round's parts by task and device. For each task, each host gives its parts by their devices' places."""
    ordered = []
    for i, task in enumerate(tasks):
        parts = {place: part for of_host in by_host for place, part in of_host[i].items() if part is not None}
        ordered += [(task, parts[place]) for place in sorted(parts)]
    return ordered
