"""How the cores share a large step. No clock has a say, so a resumed run makes the same cuts, and rounds the same."""

import itertools
import math

import numpy as np

from .._sampling.buckets import Buckets

SHARE = 2.0**26  # the fewest operations that are worth a core of their own: about a millisecond
_LONGEST = 64  # such shares, for one core between two reports


def shares(
    buckets: Buckets, operations: tuple[float, ...], done: np.ndarray, count: np.ndarray, cores: int
) -> np.ndarray:
    """The next of the draws done ... count - 1, in whole chunks, by core, start or stop, and level.

    The deepest levels are dealt out first, and the many small chunks of the first ones then even out the loads.
    """
    price = lambda k, draws: operations[k] * buckets.lanes(k, draws)
    levels, left = [], cores * _LONGEST * SHARE
    for k in np.flatnonzero(count > done).tolist():
        start, chunk = int(done[k]), buckets.chunks[k]
        if left > 0:
            stop = min(int(count[k]), start + chunk * math.ceil(left / price(k, chunk)))
            levels.append((k, start, stop, chunk))
            left -= price(k, stop - start)
    loads = [0.0] * max(1, min(cores, int(_LONGEST * cores - left / SHARE)))
    table = np.tile(done, (len(loads), 2, 1))
    for k, start, stop, chunk in reversed(levels):
        even = (sum(loads) + price(k, stop - start)) / len(loads)
        room = list(itertools.accumulate(max(even - load, 0) for load in loads))
        chunks = math.ceil((stop - start) / chunk)
        cuts = [start, *(min(stop, start + chunk * round(chunks * each / room[-1])) for each in room)]
        table[:, 0, k], table[:, 1, k] = cuts[:-1], cuts[1:]
        loads = [load + price(k, b - a) for load, a, b in zip(loads, cuts, cuts[1:], strict=False)]
    return table
