"""A first spacing for differences along one input, in whatever unit that has.

It climbs a ladder from the narrowest that rounding allows, and stops, as Lepski's rule does, below the first rung
that clearly disagrees with the one before.
"""

import contextlib
import functools

import numpy as np

from .._problem.arrays import positive
from .draws import CLEAR, TABLE, DrawLedger
from .mean.rare_events import CHEAP
from .stops import NotFinite

Tables = list[np.ndarray]  # of draws, for each level

_RUNG = 3
_POINTS, _EVENTS = 4096, 200  # of a pilot, and those of them that should carry its variance
_REACH = 1e12  # times its own size, or 1: an input that changes nothing within that has no say
_COARSE, _FELT = 1 / 64, 1e-3  # of an input, and the least part of their spread that this should move the draws by
_BEND = 0.2  # the relative change of slope, from one rung to the next, at which f counts as no longer linear


def _mean(tables: Tables) -> tuple[np.ndarray, np.ndarray]:
    """Of the sum over the levels, and its standard error."""
    variances = [table.var(axis=0) / max(len(table) - 1, 1) for table in tables]
    return np.sum([table.mean(axis=0) for table in tables], axis=0), np.sqrt(np.sum(variances, axis=0))


def _rms(tables: Tables) -> np.ndarray:
    return np.sqrt(_mean([table**2 for table in tables])[0])


def _is_large(gaps: Tables, changes: Tables, caution: float) -> bool:
    """Whether the mean of the gaps, less so many standard errors, is more than f's being linear allows."""
    gap, error = _mean(gaps)
    sizes = _mean([np.abs(table) for table in changes])[0]  # for where the mean change is 0. Rare events swell an RMS
    allowed = _BEND * np.linalg.norm(_mean(changes)[0]) + _BEND**2 * np.linalg.norm(sizes)
    return bool(np.linalg.norm((np.abs(gap) - caution * error).clip(0)) > allowed)


def _disagree(narrow: Tables, wide: Tables, ratio: float) -> bool:
    """Whether the mean change is not in proportion to the spacing, or the draws' changes have stopped growing."""
    pairs = list(zip(narrow, wide, strict=True))
    growth, doubt = _mean([(b**2 - 0.6 * ratio * a**2).sum(axis=1) for a, b in pairs])
    return _is_large([b - ratio * a for a, b in pairs], wide, CLEAR) or bool(growth < -CLEAR * doubt)


class Ladder:
    """At one point, from a few draws of so many levels, with common keys."""

    def __init__(self, draws: DrawLedger, x: np.ndarray, top: int) -> None:
        self.draws, self.x, self.top = draws, x, top
        self._affordable = draws.left / draws.point_costs[0] / top / x.size

    @functools.cached_property
    def _pilot(self) -> tuple[np.ndarray, Tables]:
        """Counts, and the draws at x. They are more where rare events carry the variance, as far as that is cheap."""
        draws, points = self.draws, _POINTS
        most = min(TABLE / 4 / draws.size, self._affordable / 1000)
        most = min(most, CHEAP / draws.source.operations * draws.points[0] / 16)
        while True:
            count = draws.counts(max(min(points, most), 64), self.top, 2)
            here = draws.sample(self.x, count, 1)
            squares = (here[0] - np.median(here[0], axis=0)) ** 2
            events = squares.sum(axis=0) ** 2 / positive((squares**2).sum(axis=0))
            if points >= most or draws.points[0] > 1 or np.median(events) >= _EVENTS:
                return count, here
            points *= 8

    def _both_sides(self, index: int, spacing: float, count: np.ndarray) -> tuple[np.ndarray, Tables, Tables]:
        """How far the domain lets this input go ahead and behind, and the draws there."""
        ends = [self.draws.point(self.x + sign * spacing * (np.arange(self.x.size) == index)) for sign in (1, -1)]
        ahead, behind = (self.draws.sample(end, count, 1) for end in ends)
        return np.abs([(end - self.x)[index] for end in ends]), ahead, behind

    def contradicts(self, index: int, slope: np.ndarray, error: np.ndarray) -> bool:
        """Whether a coarse difference along one input is clearly not this slope, though its draws vary."""
        count = self.draws.counts(np.clip(self._affordable / 16, 64, _POINTS), self.top, 2)
        with contextlib.suppress(NotFinite):
            reach, ahead, behind = self._both_sides(index, _COARSE * abs(self.x[index]), count)
            if (_rms([ahead[0] - behind[0]]) <= _FELT * ahead[0].std(axis=0)).all():  # as for an input near 0
                reach, ahead, behind = self._both_sides(index, self.first_spacing(index), count)
            change, noise = _mean([a - b for a, b in zip(ahead, behind, strict=True)])
            allowed = CLEAR * np.hypot(noise, error * reach.sum()) + np.abs(change) / 3
            allowed += 64 * self.draws.eps * _rms(ahead)
            return bool(((np.abs(change - slope * reach.sum()) > allowed) & (noise > np.abs(change) / 200)).any())
        return False

    def first_spacing(self, index: int) -> float:
        (count, here), size, eps = self._pilot, abs(self.x[index]), self.draws.eps
        whole = _rms(here)
        unit = positive(np.sqrt(sum(table.var(axis=0) for table in here)), positive(whole))
        spacing, length, narrow, best = eps**0.6 * size or 1e-12, 0.0, None, 0.0
        with contextlib.suppress(NotFinite):
            while spacing < _REACH * max(size, 1):
                reach, ahead, behind = self._both_sides(index, spacing, count)
                wide = [(a - b) / unit for a, b in zip(ahead, behind, strict=True)]
                before, length, changes = length, reach.sum(), _rms(wide) * unit
                if length < 2 * before or not length or (narrow and _disagree(narrow, wide, length / before)):
                    break
                # The second difference shows sooner than the third, which is the bias, and may turn back by chance.
                share, sides = reach[1] / length, zip(ahead, behind, here, strict=True)
                if narrow and _is_large([2 * (share * a + (1 - share) * b - c) / unit for a, b, c in sides], wide, 3):
                    break
                narrow = wide if (changes > 256 * eps * whole).any() else None
                best = best if narrow is None else spacing / (_RUNG if best else 1)
                if spacing > size / 8 and (changes > 4 * whole).any():  # f is linear, and a wider spacing gains little
                    break
                spacing *= _RUNG**2 if narrow is None else _RUNG
        return best or (size or 1) / 16
