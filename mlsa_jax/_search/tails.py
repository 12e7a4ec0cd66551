"""Whether draws have a variance. A sample always has one, so where a few draws carry it, their tail is examined."""

import math

import numpy as np

from .answer import Answer
from .draws import Draws

_SETTLED = 64  # draws that must share in carrying the variance of the estimate
_PEAKED = 30  # a kurtosis that no mere lack of draws explains
_DRAWS = 1 << 10, 1 << 21  # whose tail is examined: the fewest, and the most numbers in them


def unsettled(answer: Answer) -> tuple[int, int] | None:
    """The level and the output whose few largest draws carry the variance, if there is one."""
    parts = answer.errors.unsettled
    level = int(np.argmax(parts.max(axis=1)))
    output = int(np.argmax(answer.pool.kurtosis[level]))
    is_settled = parts.sum(axis=0).max() < 1 / _SETTLED or answer.pool.kurtosis[level, output] < _PEAKED
    return None if is_settled else (level, output)


def hill(sizes: np.ndarray, count: int) -> float:
    """Hill's (1975) estimate of 1 / a, where P(size > s) falls as s**-a, from the first of sizes that descend."""
    return float(np.mean(np.log(sizes[:count] / sizes[count])))


def tail_index(values: np.ndarray) -> float:
    """The a of a power tail. Infinite if the tail is bounded, or thins out as a lognormal one does."""
    sizes = np.sort(np.abs(values - np.median(values)))[::-1]
    sizes = sizes[sizes > 0]
    few = min(math.isqrt(len(values)) // 2, len(sizes) // 2)
    if few < 4:
        return math.inf
    farthest, far, near = hill(sizes, min(few, 16)), hill(sizes, few), hill(sizes, min(40 * few, len(sizes) // 2, len(values) // 20))
    thins_out = far < near * (1 - 3 / math.sqrt(few)) or farthest < 0.2
    return math.inf if thins_out else 1 / far


def examine(draws: Draws, answer: Answer, level: int, output: int) -> float:
    """The tail index of fresh draws of that level."""
    count = np.zeros(level + 1)
    count[level] = min(max(answer.pool.count[level], _DRAWS[0]), max(_DRAWS[1] // draws.size, _DRAWS[0]))
    count[level] = max(8, min(count[level], draws.left // draws.costs[level]))
    return tail_index(draws.sample(answer.x, count, draws.fresh())[level][:, output])
