"""What the levels drawn so far say of the levels beyond.

**The posterior.** As in continuation multilevel Monte Carlo (Collier and others, 2015), the last few means are taken to
follow a power law. With r = M**-alpha, the level that lies `age` before the last has the mean

    m[age] = c * r**-age + noise + misfit,

where c is the law's value on the last level. The noise has the mean's standard error. The misfit, since the law only
holds in the limit, is a fraction of the mean's own size, which grows with the age. For each alpha on a grid, and each
of three such fractions, c comes from weighted least squares, and the fit's deviance gives the pair its likelihood.

If the levels up to L are used, and the fitted ones end at K, the bias is c times the sum of r**(k - K) over k > L. Its
mean square under the posterior is the estimate. So a rate that is in doubt counts by its slower possibilities.

**Level weights.** If each mean is r times the one before, the weight 1 / (1 - r) on the last level stands also for all
later ones, and cancels the bias: Richardson's extrapolation. `Extrapolation` says how well the means bear that out.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ..._problem.arrays import positive
from ..draws import TINY

STALLED = 0.1  # a rate alpha, or 2 beta, below which levels do not count as converging: ten doublings would halve them
_FITTED = 4  # the last levels, in a fit; earlier ones say little of the limit
_ALPHAS = np.geomspace(0.02, 4, 48)  # from well below `STALLED` to the order of any usual scheme, 12% apart

# The prior of log(alpha / guess) is Student's law, whose tails let clear means overrule the guess.
_PRIOR_WIDTH = 0.3
_PRIOR_FREEDOM = 12

# How far means stray from a power law, as a part of their size, and the prior probability of each: mostly a little.
_MISFITS = (0.1, 0.7), (0.4, 0.25), (1.5, 0.05)
_MISFIT_GROWTH = 1.5  # with each level back from the last, since the law holds less well on earlier ones

_LEAST_VARIANCE = 1e-30  # of a mean, in units of the largest, so that exact zeros have a likelihood
_LEAST_NOISE = 1e-4  # of a mean's square: past 100 standard errors a quantity gains no more say
_EVIDENT = 3  # standard errors. What the last mean has beyond them is there, whatever the law says
_REMOTE = 1e-3  # a smaller posterior probability is dropped, or the remotest chance of alpha = 0 would rule the bias

_AGREEING = 2.5  # standard errors, by which the last mean may miss the one that a ratio foretells
_NEAR_ENOUGH = 5  # or it may miss by one part in so many, since no ratio is exact
_CONFIRMING = 3  # standard errors that the foretold mean must be from 0, before its agreement means anything
_LEAST_SIGNAL = 1e-30  # of the noise, which keeps the ratio of the two finite


def decay_rate(sizes: np.ndarray, refinement: float) -> float:
    """Return the power of M at which the last of these numbers fall, by regression of their logarithms.

    It is NaN if they are too few, or one is 0.
    """
    last = sizes[-_FITTED:]
    if len(last) < 2 or not last.all():
        return math.nan
    centred = np.arange(len(last)) - (len(last) - 1) / 2
    return float(-(centred @ np.log(last)) / (centred @ centred) / math.log(refinement))


@dataclasses.dataclass(frozen=True)
class PowerLaw:
    """The posterior over power laws for the levels' means. The quantities share alpha, and each has its own c."""

    ratios: np.ndarray  # M**-alpha, for each alpha of the grid
    chances: np.ndarray  # the posterior probability of each
    squares: np.ndarray  # the expected c**2, by alpha and quantity
    top: int  # the last level that was fitted
    end: float  # the last level that there is

    @classmethod
    def fit(cls, mean: np.ndarray, error: np.ndarray, refinement: float, guess: float, end: float) -> "PowerLaw":
        """Return the posterior from means and their standard errors, by level and quantity, and a `guess` of alpha."""
        top = len(mean)
        fitted = slice(max(top - _FITTED, 1), None) if top > 1 else slice(None)  # the first level is no difference
        unit = np.abs(mean[fitted]).max(axis=0) + error[fitted].max(axis=0)
        mean = mean[fitted] / positive(unit)
        error = error[fitted] / positive(unit)

        ratios = refinement**-_ALPHAS
        age = np.arange(len(mean))[::-1, None]
        shape = ratios[:, None, None] ** -age  # by alpha, level and quantity
        size = _squared_sizes(mean, refinement**guess)
        prior = (1 + (np.log(_ALPHAS / guess) / _PRIOR_WIDTH) ** 2 / _PRIOR_FREEDOM) ** (-(_PRIOR_FREEDOM + 1) / 2)
        # Quantities are often alike, so together they count as one, in which the clearest have the most say.
        say = (mean**2 / (error**2 + _LEAST_NOISE * mean**2 + TINY)).sum(axis=0) + (unit > 0)
        evident_square = mean[-1] ** 2 - (_EVIDENT * error[-1]) ** 2

        log_posterior = []
        squares = []
        for misfit, chance in _MISFITS:
            variance = error**2 + (misfit * _MISFIT_GROWTH**age) ** 2 * size + _LEAST_VARIANCE
            precision = (shape**2 / variance).sum(axis=1)
            c = (shape * mean / variance).sum(axis=1) / precision
            deviance = ((mean - c[:, None] * shape) ** 2 / variance + np.log(variance)).sum(axis=1)
            log_posterior.append(np.log(chance * prior) - deviance @ say / max(say.sum(), TINY) / 2)
            squares.append(np.maximum(c**2 + 1 / precision, evident_square) * unit**2)

        chances = np.exp(log_posterior - np.max(log_posterior))  # by misfit and alpha
        chances[chances < _REMOTE * chances.sum()] = 0
        by_alpha = chances.sum(axis=0)
        square = np.einsum("ma,mao->ao", chances, squares) / np.maximum(by_alpha, TINY)[:, None]
        return cls(ratios, chances=by_alpha / chances.sum(), squares=square, top=top, end=end)

    @property
    def is_stalled(self) -> bool:
        """Whether it is more likely than not that the means fail to fall."""
        return bool(self.chances[_ALPHAS < STALLED].sum() > 1 / 2)

    def squared_bias(self, top: int) -> np.ndarray:
        """Return the expected squared bias of each quantity, if the levels up to `top` are used."""
        first_left_out = self.ratios ** (min(top, self.end) + 1 - self.top)
        past_the_end = self.ratios ** (self.end + 1 - self.top)
        geometric_sum = (first_left_out - past_the_end) / (1 - self.ratios)
        return (self.chances * geometric_sum**2) @ self.squares


def _squared_sizes(mean: np.ndarray, fall: float) -> np.ndarray:
    """Return the squared size that each mean's misfit is a part of, by level and quantity.

    A mean may be small by chance, so its square is averaged with what the level before foretells, if means `fall` so.
    """
    foretold = np.vstack([mean[:1], mean[:-1] / fall])
    size = (mean**2 + foretold**2) / 2
    return positive(size, size.max(axis=0))  # a level that gave nothing but zeros proves nothing of the others


@dataclasses.dataclass(frozen=True)
class PowerLaws:
    """The posteriors of groups of quantities, end to end. Each part of a joint problem follows a law of its own."""

    groups: list[PowerLaw]

    @property
    def is_stalled(self) -> bool:
        """Whether the means of any group fail to fall."""
        return any(group.is_stalled for group in self.groups)

    def squared_bias(self, top: int) -> np.ndarray:
        """Return the expected squared bias of every quantity, if the levels up to `top` are used."""
        return np.concatenate([group.squared_bias(top) for group in self.groups])


def level_weights(top: int, ratio: float) -> np.ndarray:
    """Return Richardson's weights for so many levels, if each mean is `ratio` times the one before. 0 gives ones."""
    return np.append(np.ones(top - 1), 1 / (1 - ratio))


@dataclasses.dataclass(frozen=True)
class Extrapolation:
    """How well the last two means, m' and m, bear out a ratio r. All are squares, with one entry for each tolerance.

    Were the true ratio m / m', the weighted sum would have the bias r / (1 - r)**2 * (m - r m'), to first order.
    """

    factor: float  # the square of r / (1 - r)**2
    misfit: np.ndarray  # the square of m - r m'
    noise: np.ndarray  # the variance of m - r m'
    expected: np.ndarray  # the square of r m'

    @classmethod
    def of(
        cls, r: float, mean: np.ndarray, noise: np.ndarray, pooled: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> "Extrapolation":
        """Return the extrapolation with the ratio r, from means and their variances by level and quantity.

        `pooled` takes the quantities' squares to one number for each tolerance.
        """
        return cls(
            factor=(r / (1 - r) ** 2) ** 2,
            misfit=pooled((mean[-1] - r * mean[-2]) ** 2),
            noise=pooled(noise[-1] + r**2 * noise[-2]),
            expected=pooled((r * mean[-2]) ** 2),
        )

    @property
    def is_consistent(self) -> bool:
        """Whether the last mean agrees with the ratio, for every tolerance."""
        return bool((self.misfit <= _AGREEING**2 * self.noise + self.expected / _NEAR_ENOUGH**2).all())

    @property
    def shortfall(self) -> float:
        """The factor by which the variance must still fall, for the clearest r m' to confirm the ratio."""
        signal = np.maximum(self.expected, _LEAST_SIGNAL * self.noise + TINY)
        return float(np.min(_CONFIRMING**2 * self.noise / signal))
