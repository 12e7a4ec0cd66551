"""A first spacing for differences along one input, in whatever unit that has.

It climbs a ladder from the narrowest that rounding allows, and stops, as Lepski's rule does, below the first rung
that clearly disagrees with the one before.
"""

import contextlib

import numpy as np

from .draws import TABLE, Draws, NotFinite
from .goals import CLEAR
from .linear import positive
from .planning import CHEAP

_RUNG = 3
_POINTS, _EVENTS = 4096, 200  # of a pilot, and those of them that should carry its variance
_REACH = 1e12  # times its own size, or 1: an input that changes nothing within that has no say
_BEND = 0.2  # the relative change of slope, from one rung to the next, at which f counts as no longer linear


def _mean(tables: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Of the sum over the levels, and its standard error."""
    variances = [table.var(axis=0) / max(len(table) - 1, 1) for table in tables]
    return np.sum([table.mean(axis=0) for table in tables], axis=0), np.sqrt(np.sum(variances, axis=0))


def _rms(tables: list[np.ndarray]) -> np.ndarray:
    return np.sqrt(_mean([table**2 for table in tables])[0])


def _is_large(gaps: list[np.ndarray], changes: list[np.ndarray], caution: float) -> bool:
    """Whether the mean of the gaps, less so many standard errors, is more than f's being linear allows."""
    gap, error = _mean(gaps)
    sizes = _mean([np.abs(table) for table in changes])[0]  # for where the mean change is 0. Rare events swell an RMS
    allowed = _BEND * np.linalg.norm(_mean(changes)[0]) + _BEND**2 * np.linalg.norm(sizes)
    return bool(np.linalg.norm((np.abs(gap) - caution * error).clip(0)) > allowed)


def _disagree(narrow: list[np.ndarray], wide: list[np.ndarray], ratio: float) -> bool:
    """Whether the mean change is not in proportion to the spacing, or the draws' changes have stopped growing."""
    pairs = list(zip(narrow, wide, strict=True))
    growth, doubt = _mean([(b**2 - 0.6 * ratio * a**2).sum(axis=1) for a, b in pairs])
    return _is_large([b - ratio * a for a, b in pairs], wide, CLEAR) or bool(growth < -CLEAR * doubt)


def _pilot(draws: Draws, x: np.ndarray, top: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Counts, and the draws at x. They are more where rare events carry the variance, as far as that is cheap."""
    most = min(TABLE / 4 / draws.size, draws.left / draws.point_costs[0] / top / 1000 / x.size)
    most, points = min(most, CHEAP / draws.source.operations * draws.points[0] / 16), _POINTS
    while True:
        count = draws.counts(max(min(points, most), 64), top, 2)
        here = draws.sample(x, count, 1)
        squares = (here[0] - np.median(here[0], axis=0)) ** 2
        events = squares.sum(axis=0) ** 2 / positive((squares**2).sum(axis=0))
        if points >= most or draws.points[0] > 1 or np.median(events) >= _EVENTS:
            return count, here
        points *= 8


def contradicts(draws: Draws, x: np.ndarray, index: int, slope: np.ndarray, error: np.ndarray, top: int) -> bool:
    """Whether a coarse difference along one input is clearly not this slope, though its draws vary."""
    ends = [draws.point(x + sign * x / 64 * (np.arange(x.size) == index)) for sign in (1, -1)]
    with contextlib.suppress(NotFinite):
        ahead, behind = (draws.sample(end, draws.counts(_POINTS, top, 2), 1) for end in ends)
        change, noise = _mean([a - b for a, b in zip(ahead, behind, strict=True)])
        expected, doubt = (each * (ends[0] - ends[1])[index] for each in (slope, error))
        allowed = CLEAR * np.hypot(noise, doubt) + np.abs(change) / 3 + 64 * draws.eps * _rms(ahead)
        return bool(((np.abs(change - expected) > allowed) & (noise > np.abs(change) / 200)).any())
    return False


def first_spacing(draws: Draws, x: np.ndarray, index: int, top: int) -> float:
    """From a few draws of so many levels."""
    (count, here), axis, size = _pilot(draws, x, top), np.arange(x.size) == index, abs(x[index])
    whole = _rms(here)
    unit = positive(np.sqrt(sum(table.var(axis=0) for table in here)), positive(whole))
    spacing, length, narrow, best = draws.eps**0.6 * size or 1e-12, 0.0, None, 0.0
    with contextlib.suppress(NotFinite):
        while spacing < _REACH * max(size, 1):
            ends = [draws.point(x + sign * spacing * axis) for sign in (1, -1)]
            ahead, behind = (draws.sample(end, count, 1) for end in ends)
            wide = [(a - b) / unit for a, b in zip(ahead, behind, strict=True)]
            before, length, changes = length, abs(ends[0] - ends[1])[index], _rms(wide) * unit
            if length < 2 * before or not length or (narrow is not None and _disagree(narrow, wide, length / before)):
                break
            # The second difference shows sooner than the third, which is the bias, and which may turn back by chance.
            share = (x - ends[1])[index] / length
            even = [2 * (share * a + (1 - share) * b - c) / unit for a, b, c in zip(ahead, behind, here, strict=True)]
            if narrow is not None and _is_large(even, wide, 3):
                break
            narrow = wide if (changes > 256 * draws.eps * whole).any() else None
            best = best if narrow is None else spacing / (_RUNG if best else 1)
            if spacing > size / 8 and (changes > 4 * whole).any():  # f is linear, and a wider spacing gains little
                break
            spacing *= _RUNG**2 if narrow is None else _RUNG
    return best or (size or 1) / 16
