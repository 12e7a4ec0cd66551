"""How the cores share a large step of a scan.

Each core gets one range of draws of each level, in whole chunks, so that all have about the same work. Work is counted
in operations, read from the sampler's trace. No clock has a say, so a resumed run makes the same cuts, and rounds the
same.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._sampling.buckets import Buckets

SHARE = 2.0**26  # the fewest operations that are worth a core of their own: about a millisecond
_LONGEST = 64  # times `SHARE`: the most work for one core between two reports


class _Range(NamedTuple):
    """The draws start ... stop - 1 of the level row + 1."""

    row: int
    start: int
    stop: int


def shares(
    buckets: Buckets, operations: tuple[float, ...], done: np.ndarray, count: np.ndarray, cores: int
) -> np.ndarray:
    """Deal out the next of each level's draws done ... count - 1, each of which takes that level's `operations`.

    The result has the shape (cores used, 2, levels), and holds the start and the stop of each core's draws. One core
    starts where the one before it stops. The deepest levels are dealt out first, and the many small chunks of the first
    ones then even out the loads.
    """

    def work(row: int, draws: int) -> float:
        return operations[row] * buckets.lanes(row, draws)

    ranges = []
    work_left = cores * _LONGEST * SHARE
    for row in np.flatnonzero(count > done).tolist():
        if work_left <= 0:
            break
        chunk = buckets.chunks[row]
        start = int(done[row])
        affordable_chunks = math.ceil(work_left / work(row, chunk))
        stop = min(int(count[row]), start + affordable_chunks * chunk)
        ranges.append(_Range(row, start, stop))
        work_left -= work(row, stop - start)

    shares_of_work = int(cores * _LONGEST - work_left / SHARE)
    loads = [0.0] * max(1, min(cores, shares_of_work))
    table = np.tile(done, (len(loads), 2, 1))
    for draws in reversed(ranges):
        cuts = _cuts(draws, buckets.chunks[draws.row], work(draws.row, draws.stop - draws.start), loads)
        for core, (start, stop) in enumerate(itertools.pairwise(cuts)):
            table[core, :, draws.row] = (start, stop)
            loads[core] += work(draws.row, stop - start)
    return table


def _cuts(draws: _Range, chunk: int, work: float, loads: list[float]) -> list[int]:
    """Return where to cut a range that is so much work, with both of its ends, for cores that have these loads.

    Each core gets chunks in proportion to how far it falls short of an even load.
    """
    even_load = (sum(loads) + work) / len(loads)
    shortfalls = list(itertools.accumulate(max(even_load - load, 0) for load in loads))  # of the first 1, 2, ... cores
    chunks = math.ceil((draws.stop - draws.start) / chunk)
    chunks_up_to = [round(chunks * shortfall / shortfalls[-1]) for shortfall in shortfalls]
    return [draws.start, *(min(draws.stop, draws.start + chunk * each) for each in chunks_up_to)]
