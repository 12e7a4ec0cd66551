"""The test that each level's coarse half has the mean of the fine half before it (Giles, 2015, section 3.3).

If they all do, the means of the levels 1 ... k add up to the mean of F_k. So a few draws of each F_k are held against
the sums of the pool's means. That screening only raises a suspicion, of one output on one level. It is then put to
`_ROUNDS` tests on fresh draws of both sides, each of which must show the same gap.

For a sound sampler the screening errs with a probability of at most `_SUSPICION`, by Bonferroni's bound over outputs
and levels. The rounds are independent of it and of each other, and each errs if a mean is `_CONFIRMING` standard errors
too large. For normal means that gives 0.05 * 0.023**4 = 1.4e-8. Were skew to make each of the five errors four times as
likely, it would be 1.4e-5. A run makes one or two such tests, so under 1 in 10,000 accuse a sound sampler.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from ..batches import Stage, diagonals
from ..draws import TINY
from .allocation import LEAST
from .answer import Answer
from .goals import Goal

SHARE = 0.12  # of the cost so far, that the screening takes
_BUDGET_PARTS = 3  # it may take one in so many of the budget that is left
_SUSPICION = 0.05  # the probability that the screening suspects a sound sampler
_MATTERS = 2  # a gap matters if it would move the quantities by the tolerance over this
_ROUNDS = 4  # that must all confirm a suspicion
_CONFIRMING = 2.0  # standard errors, by which each must show the gap
_SHARPER = 1.5  # a round's precision over the screening's, with which it passes few of the gaps that that can find
_EVIDENT = 7.0  # standard errors of a round, that it is enough for a gap to span
_HALF_ROUNDINGS = 64  # units in the last place, by which equal halves may differ
_FEWEST = 2  # draws of a fine half in the screening. The pool supplies their variance


class Gap(NamedTuple):
    """By how much the mean of F_level exceeds the sum of the levels' means up to there, in one output."""

    level: int
    output: int
    size: float
    stderr: float


class Consistency:
    """The test of the levels that an answer rests on, at its point."""

    def __init__(self, goal: Goal, answer: Answer) -> None:
        self.goal = goal
        self.answer = answer
        self.draws = goal.draws
        top = answer.pool.top
        self.testable = np.array([self.draws.source.testable(k) & goal.used & (k > 1) for k in range(1, top + 1)])

        # A few draws may miss the events that carry a variance, so the pool sets a floor under each.
        points = self.draws.points[:top, None]
        self.level_variance = answer.outputs.variance
        self.fine_variance = np.cumsum(self.level_variance * points, axis=0) / points
        sizes = np.cumsum(np.abs(answer.outputs.mean), axis=0) + np.sqrt(self.fine_variance)
        self.rounding = _HALF_ROUNDINGS * self.draws.eps * sizes

    def confirmed_gap(self, squared_tolerance: np.ndarray) -> Gap | None:
        """Return a gap that matters beside the tolerance and that fresh draws bear out, or None."""
        suspected = self._screen(squared_tolerance)
        if suspected is None:
            return None
        wanted_stderr = max(suspected.stderr / _SHARPER, abs(suspected.size) / _EVIDENT)
        counts = self._round_counts(suspected, wanted_stderr)
        if _ROUNDS * self._cost_of_round(counts) > self.draws.left:
            return None
        for _ in range(_ROUNDS):
            found = self._measure(suspected, counts)
            beyond_rounding = np.sign(suspected.size) * found.size - self.rounding[found.level - 1, found.output]
            if beyond_rounding <= _CONFIRMING * found.stderr:
                return None
        return found

    def _draw(self, count: np.ndarray, *, fine: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the means of fresh draws and the variances of those means, by level and output."""
        stage = Stage(self.answer.x, count, self.draws.fresh(), self.answer.conditioner)
        batch = self.draws.batch(stage, fine=fine)
        shown = diagonals(batch.square) / np.maximum(count - 1, 1)[:, None]
        foretold = (self.fine_variance if fine else self.level_variance)[: len(count)]
        return batch.mean, np.maximum(shown, foretold) / np.maximum(count, 1)[:, None]

    def _screening_counts(self) -> np.ndarray:
        """Return the draws of each fine half. Each gets half the cost of the one before, whose gap it includes."""
        is_tested = self.testable.any(axis=1)
        shares = is_tested * 0.5 ** np.cumsum(is_tested)
        affordable = self.draws.left / _BUDGET_PARTS
        cost = min(SHARE * self.draws.spent, affordable)
        counts = np.floor(cost * shares / max(shares.sum(), TINY) / self.draws.costs[: len(shares)])
        with_fewest = np.maximum(counts, _FEWEST * is_tested)
        return with_fewest if self.draws.cost(with_fewest) <= affordable else counts

    def _screen(self, squared_tolerance: np.ndarray) -> Gap | None:
        """Return the clearest gap between a fine half and the pool, if it stands out of the noise and would matter."""
        counts = self._screening_counts()
        if not counts.any():
            return None
        is_tested = self.testable & (counts > 0)[:, None]
        fine_mean, fine_noise = self._draw(counts, fine=True)
        gaps = fine_mean - np.cumsum(self.answer.outputs.mean, axis=0)
        pool_noise = np.cumsum(self.level_variance / self.answer.pool.count[:, None], axis=0)
        stderr = np.sqrt(fine_noise + pool_noise)
        scores = is_tested * (np.abs(gaps) - self.rounding) / (stderr + self.rounding + TINY)
        stands_out = scores > -scipy.special.ndtri(_SUSPICION / 2 / is_tested.sum())

        for row in np.argsort(-scores.max(axis=1)).tolist():
            if not stands_out[row].any():
                break
            effect = self.goal.squares(self.answer.influence((gaps[row] * stands_out[row])[None]))
            if (effect > squared_tolerance / _MATTERS**2).any():
                output = int(np.argmax(scores[row]))
                return Gap(row + 1, output, gaps[row, output], stderr[row, output])
        return None

    def _round_counts(self, gap: Gap, stderr: float) -> np.ndarray:
        """Return the draws of the levels up to the gap's, and then of its fine half, by Giles' rule and the budget."""
        variance = np.append(
            self.level_variance[: gap.level, gap.output], self.fine_variance[gap.level - 1, gap.output]
        )
        costs = np.append(self.draws.costs[: gap.level], self.draws.costs[gap.level - 1])
        counts = np.sqrt(variance / costs) * np.sqrt(variance * costs).sum() / stderr**2
        affordable = self.draws.left / _ROUNDS - LEAST * costs.sum()
        return np.floor(counts * min(1, affordable / max(counts @ costs, TINY))).clip(LEAST)

    def _cost_of_round(self, counts: np.ndarray) -> float:
        """Return the cost of a round's counts, the last of which is that of the fine half."""
        return self.draws.cost(counts[:-1]) + counts[-1] * self.draws.costs[len(counts) - 2]

    def _measure(self, gap: Gap, counts: np.ndarray) -> Gap:
        """Return the same gap as fresh draws of both sides show it."""
        level_mean, level_noise = self._draw(counts[:-1], fine=False)
        only_last_level = np.zeros(gap.level)
        only_last_level[-1] = counts[-1]
        fine_mean, fine_noise = self._draw(only_last_level, fine=True)
        size = fine_mean[-1] - level_mean.sum(axis=0)
        variance = fine_noise[-1] + level_noise.sum(axis=0)
        return gap._replace(size=size[gap.output], stderr=np.sqrt(variance[gap.output]))
