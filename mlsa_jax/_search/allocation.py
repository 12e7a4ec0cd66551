"""How many levels, and how many draws of each, reach a tolerance at the least cost."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .draws import padded

LEAST = 16  # draws of a level
_BIAS_SHARE = 0.2  # of the squared tolerance, at most: a bias estimate is less sure than a variance
_MARGIN = 0.96  # of the squared tolerance, that is aimed at


@dataclasses.dataclass(frozen=True)
class Forecast:
    """The errors that any counts would give, in the quantities that have a tolerance."""

    count: np.ndarray  # the draws in hand
    variance: np.ndarray  # of one draw, by level and quantity
    decay: float  # of the variance, from one further level to the next
    bias: Callable[[int], np.ndarray]  # squared, given the top level
    costs: np.ndarray  # of every level that may be used
    points: np.ndarray  # in one draw of each
    ratio: float = 0.0  # with which the top level is extrapolated
    top_factor: float = 1.0  # on that level's variance
    fewest: np.ndarray | float = LEAST  # draws of the levels in hand

    def variances(self, top: int) -> np.ndarray:
        """With further levels up to `top`."""
        last = len(self.count)
        further = self.decay ** np.arange(1, top - last + 1) * self.points[last - 1] / self.points[last:top]
        return np.vstack([self.variance, further[:, None] * self.variance[-1]])

    def _counts(self, top: int, allowed: np.ndarray) -> np.ndarray:
        """Giles' rule, N_k in proportion to sqrt(V_k / C_k), where levels that have enough leave more to the others."""
        variance = self.variances(top) / allowed
        variance[-1] *= self.top_factor
        have = np.maximum(padded(np.maximum(self.count, self.fewest), top), LEAST)
        shape, full = np.sqrt(variance.max(axis=1) / self.costs[:top]) + 1e-150, np.zeros(top, bool)
        while True:
            room = np.maximum(1 - (variance[full] / have[full, None]).sum(axis=0), 1e-9)
            wanted = shape * ((variance[~full] / shape[~full, None]).sum(axis=0) / room).max()
            if not (~full & (wanted < have)).any():
                return np.where(full, have, np.ceil(wanted))
            full |= wanted < have

    def extra_cost(self, counts: np.ndarray) -> float:
        return float((counts - padded(self.count, len(counts))) @ self.costs[: len(counts)])

    def cheapest(self, squared: np.ndarray, deepest: float = math.inf) -> tuple[np.ndarray, bool]:
        """Total counts for a squared tolerance, and whether the levels allowed bring the bias within it."""
        best, least, last = None, math.inf, max(len(self.count), int(min(deepest, len(self.costs))))
        for top in range(len(self.count), last + 1):
            if ((bias := self.bias(top)) <= _BIAS_SHARE * squared).all():
                counts = self._counts(top, _MARGIN * squared - bias)
                if not self.extra_cost(counts) < least:
                    break
                best, least = counts, self.extra_cost(counts)
        if best is not None:
            return best, True
        enough = bool((bias <= squared / 2).all())
        return self._counts(last, _MARGIN * squared - bias if enough else np.maximum(squared, bias) / 2), enough

    def price(self, squared: np.ndarray) -> float:
        """The further cost of a squared tolerance. Infinite if the levels run out first."""
        counts, enough = self.cheapest(squared)
        return self.extra_cost(counts) if enough else math.inf

    def within(self, squared: np.ndarray, cost: float, deepest: float) -> np.ndarray:
        """Total counts for a squared tolerance, or for about the least multiple of it that a further cost pays for."""
        held, factor, counts = self.count @ self.costs[: len(self.count)], 1.0, self.count
        for _ in range(8):
            counts = self.cheapest(factor * squared, deepest)[0]
            excess = (held + self.extra_cost(counts)) / (held + cost)
            if excess <= 1.02 and (excess > 0.9 or factor == 1):
                break
            factor = max(1.0, factor * excess ** (0.8 if factor > 1 else 1))
        have = padded(self.count, len(counts))
        return np.trim_zeros(have + np.floor((counts - have) * min(1, cost / (self.extra_cost(counts) or 1))), "b")
