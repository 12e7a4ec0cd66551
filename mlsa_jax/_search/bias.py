"""What the levels drawn so far say of the levels beyond."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._problem.arrays import positive
from .draws import TINY

STALLED = 0.1  # a rate alpha, or 2 beta, below which levels do not count as converging
_FITTED = 4  # the last levels, in a fit
_ALPHAS = np.geomspace(0.02, 4, 48)
_PRIOR = 0.3, 12  # of log alpha: the width and the degrees of freedom of Student's law
_MISFITS = (0.1, 0.7), (0.4, 0.25), (1.5, 0.05)  # how far means stray from a power law, and how often


def decay_rate(sizes: np.ndarray, refinement: float) -> float:
    """The power of M at which the last of these numbers fall. NaN if they are too few, or one is 0."""
    last = sizes[-_FITTED:]
    if len(last) < 2 or not last.all():
        return math.nan
    ages = np.arange(len(last)) - (len(last) - 1) / 2
    return float(-(ages @ np.log(last)) / (ages @ ages) / math.log(refinement))


@dataclasses.dataclass(frozen=True)
class Tail:
    """A posterior over the power laws c * M**(-alpha * k) for the levels' means, after Collier and others (2015)."""

    ratios: np.ndarray  # M**-alpha
    chances: np.ndarray  # of each alpha
    squares: np.ndarray  # by alpha and quantity: the expected square of the last level's mean
    top: int
    end: float  # the last level that there is

    @classmethod
    def fit(cls, mean: np.ndarray, error: np.ndarray, refinement: float, guess: float, end: float) -> "Tail":
        """From the means of the levels and their standard errors. The prior is broad, around alpha = guess."""
        top, ratios = len(mean), refinement**-_ALPHAS
        mean, error = ((a[1:] if top > 1 else a)[-_FITTED:] for a in (mean, error))
        unit = np.abs(mean).max(axis=0) + error.max(axis=0)
        mean, error = (a / positive(unit) for a in (mean, error))
        age = np.arange(len(mean))[::-1, None]
        shape = ratios[:, None, None] ** -age
        size = (mean**2 + np.vstack([mean[:1], mean[:-1] / refinement**guess]) ** 2) / 2
        size = positive(size, size.max(axis=0))  # a level that gave nothing but zeros proves nothing of the others
        # Quantities are often alike, so together they count as one, in which the clearest have the most say.
        say = (mean**2 / (error**2 + 1e-4 * mean**2 + TINY)).sum(axis=0) + (unit > 0)
        prior = (1 + (np.log(_ALPHAS / guess) / _PRIOR[0]) ** 2 / _PRIOR[1]) ** (-(_PRIOR[1] + 1) / 2)
        evidence, squares = [], []
        for misfit, chance in _MISFITS:
            variance = error**2 + (misfit * 1.5**age) ** 2 * size + 1e-30  # the law holds less well on earlier levels
            precision = (shape**2 / variance).sum(axis=1)
            last = (shape * mean / variance).sum(axis=1) / precision
            deviance = ((mean - last[:, None] * shape) ** 2 / variance + np.log(variance)).sum(axis=1)
            evidence.append(np.log(chance * prior) - deviance @ say / max(say.sum(), TINY) / 2)
            squares.append(np.maximum(last**2 + 1 / precision, mean[-1] ** 2 - (3 * error[-1]) ** 2) * unit**2)
        chances = np.exp(evidence - np.max(evidence))
        chances[chances < 1e-3 * chances.sum()] = 0  # else the remotest chance of alpha = 0 would rule the mean square
        square = np.einsum("ma,mao->ao", chances, squares) / np.maximum(chances.sum(axis=0), TINY)[:, None]
        return cls(ratios, chances.sum(axis=0) / chances.sum(), square, top, end)

    @property
    def stalled(self) -> bool:
        """Whether the means clearly fail to fall."""
        return bool(self.chances[_ALPHAS < STALLED].sum() > 0.5)

    def square(self, top: int) -> np.ndarray:
        """The expected squared bias of each quantity, if the levels up to `top` are used."""
        beyond = self.ratios ** (min(top, self.end) + 1 - self.top) - self.ratios ** (self.end + 1 - self.top)
        return (self.chances * (beyond / (1 - self.ratios)) ** 2) @ self.squares


@dataclasses.dataclass(frozen=True)
class Tails:
    """Those of groups of quantities that each follow a law of their own, end to end."""

    groups: list[Tail]

    @property
    def stalled(self) -> bool:
        return any(each.stalled for each in self.groups)

    def square(self, top: int) -> np.ndarray:
        return np.concatenate([each.square(top) for each in self.groups])


def level_weights(top: int, ratio: float) -> np.ndarray:
    """Richardson's: the last level stands also for all later ones, if each has `ratio` times the mean before it."""
    return np.append(np.ones(top - 1), 1 / (1 - ratio))


@dataclasses.dataclass(frozen=True)
class Extrapolation:
    """How well the last two means, m' and m, bear out a ratio r. All are squares, with one entry for each tolerance."""

    factor: float  # were the true ratio m / m', the squared bias would be this times the misfit, to first order
    misfit: np.ndarray  # of m - r m'
    noise: np.ndarray  # its variance
    expected: np.ndarray  # of r m'

    @classmethod
    def of(cls, r: float, mean: np.ndarray, noise: np.ndarray, pooled: Callable[[Any], Any]) -> "Extrapolation":
        squares = (mean[-1] - r * mean[-2]) ** 2, noise[-1] + r**2 * noise[-2], (r * mean[-2]) ** 2
        return cls((r / (1 - r) ** 2) ** 2, *map(pooled, squares))

    @property
    def is_consistent(self) -> bool:
        return bool((self.misfit <= 2.5**2 * self.noise + self.expected / 5**2).all())

    @property
    def shortfall(self) -> float:
        """The factor by which the noise must still fall, for the clearest r m' to be three standard errors from 0."""
        return float(np.min(3**2 * self.noise / np.maximum(self.expected, 1e-30 * self.noise + TINY)))
