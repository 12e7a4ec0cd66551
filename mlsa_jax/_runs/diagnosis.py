"""What `diagnose` returns: the moments of a sampler's levels, the rates at which they fall, and any faults.

The means fall as M**(-alpha k), and the standard deviations as M**(-beta k), where k is the level. Each rate is the
slope of a weighted straight line through the logarithms.
"""

import dataclasses
import html
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._problem.problem import Problem
from .._search.batches import Batch, diagonals
from .._search.draws import TINY

_FITTED = 4  # the last levels that a rate is fitted to, since the first ones need follow no law
_CLEAR = 2.5  # standard errors that a number must exceed for its logarithm to be of use
_MISFIT = 0.02  # the relative error with which even exact numbers follow a power law
_NEAR_HALF = 0.05  # a beta so near to 1/2 makes no difference over the levels that a run can afford
_ROUNDINGS = 8  # units in the last place, by which the means of equal halves may differ

# The thresholds of the warnings.
_EXACT = 1e-5  # of a draw's size: the most by which rounding parts the halves of an exact scheme, even in float32
_UNCOUPLED = 0.6  # of the sum of the halves' variances. The difference of independent halves has all of it
_LEAST_BETA = 0.08  # below which the variances are not taken to fall
_LEAST_ALPHA = 0.1  # and the means
_SURE = 4  # standard errors, past which a mean is not noise
_PER_COMPARISON = 0.3  # further ones for each factor of e in the number of means that are compared
_FAR_LARGER = 4  # times the means before it, that a level's must be to show that they missed something
_FEWEST_EVENTS = 30  # draws that must carry a variance. Their number is about the draws over the kurtosis
_MOST_KURTOSIS = 1000  # that is warned of however many draws there are
_RATE_SLACK = 0.15  # by which a stated rate may exceed the fitted one, besides three standard errors
_SAME_NOISE = "Draw both from the same random numbers."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """Row k - 1 of each array is about level k. For a sampler of several numbers there is a column for each.

    `consistency` is Giles' check, in standard errors: the coarse half of a level against the fine half of the one
    before. It is NaN where the sampler does not return `Coupled`. A rate that cannot be fitted is NaN, and that of
    levels which vanish is infinite.
    """

    mean: np.ndarray
    variance: np.ndarray
    kurtosis: np.ndarray
    consistency: np.ndarray
    cost: np.ndarray
    draws: np.ndarray
    refinement: float
    alpha: float
    alpha_stderr: float
    beta: float
    beta_stderr: float
    warnings: tuple[str, ...]

    @property
    def regime(self) -> str:
        """What the rates mean for the cost of an error e."""
        if math.isnan(self.beta):
            return "There are too few levels with any variance to fit beta."
        if abs(self.beta - 0.5) <= _NEAR_HALF + 2 * self.beta_stderr:
            return "beta is near 1/2: all levels cost about the same, and an error e costs e**-2 * log(e)**2."
        if self.beta > 0.5:
            return "beta > 1/2: the first levels hold the cost, and an error e costs e**-2."
        exponent = f"{2 + (1 - 2 * self.beta) / self.alpha:.2f}" if self.alpha > 0 else "(2 + (1 - 2 beta)/alpha)"
        return f"beta < 1/2: the last levels hold the cost, and an error e costs e**-{exponent}."

    def _table(self) -> list[list[str]]:
        """Return the cells of a table, with a heading and then a row for each level."""
        rows = [["level", "draws", "cost", "mean", "variance", "kurtosis", "consistency"]]
        for row, (draws, cost) in enumerate(zip(self.draws, self.cost, strict=True)):
            cells = [
                _largest(self.mean[row], ".3e"),
                _largest(self.variance[row], ".3e"),
                _largest(self.kurtosis[row], ".1f"),
                _largest(self.consistency[row], ".1f"),
            ]
            rows.append([str(row + 1), str(draws), f"{cost:g}", *cells])
        return rows

    def _summary(self) -> list[str]:
        """Return the lines that follow the table."""
        lines = ["Each cell is the largest among the outputs."] if self.mean.ndim > 1 else []
        rates = f"alpha = {self.alpha:.2f} +- {self.alpha_stderr:.2f}, beta = {self.beta:.2f} +- {self.beta_stderr:.2f}"
        lines.append(f"{rates}, in powers of M = {self.refinement:g}.")
        lines.append(self.regime)
        lines.extend(f"Warning: {warning}" for warning in self.warnings)
        return lines

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in table]
        return "\n".join(lines + self._summary())

    def _repr_html_(self) -> str:
        """Return the same for a notebook."""
        heading, *rows = self._table()
        body = "".join(_html_row(row, "td") for row in rows)
        notes = "<br>".join(map(html.escape, self._summary()))
        return f"<table><thead>{_html_row(heading, 'th')}</thead><tbody>{body}</tbody></table><p>{notes}</p>"


def _largest(values: np.ndarray, form: str) -> str:
    """Return the value that is largest in size in this format, or nothing if it is NaN."""
    flat = np.ravel(values)
    largest = flat[np.argmax(np.nan_to_num(np.abs(flat)))]
    return "" if np.isnan(largest) else format(largest, form)


def _html_row(cells: list[str], tag: str) -> str:
    """Return a row of an HTML table."""
    return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"


class _Moments(NamedTuple):
    """Those of the differences, or of one kind of half, by level and output."""

    mean: np.ndarray
    variance: np.ndarray
    kurtosis: np.ndarray  # NaN where the draws never varied


class _Rate(NamedTuple):
    """A fitted rate."""

    value: float
    stderr: float


def diagnosis_of(
    batch: Batch, problem: Problem, *, costs: np.ndarray, points: np.ndarray, is_coupled: bool, eps: float
) -> Diagnosis:
    """Return the diagnosis from a batch whose draws are the difference, the fine half and the coarse half, end to end.

    `costs` and `points` are those of one draw of each level. The halves count only if the sampler `is_coupled`, and
    `eps` is the precision of its floats.
    """
    count = batch.count
    top = len(count)
    level, fine, coarse = _moments(batch)
    consistency = _consistency(fine, coarse, count, eps) if is_coupled else np.full_like(level.mean, np.nan)
    alpha, beta = _rates(level, count, is_block=points[:top] > 1, refinement=problem.refinement)

    def shown(table: np.ndarray) -> np.ndarray:
        return table[:, 0] if table.shape[1] == 1 else table

    found = Diagnosis(
        mean=shown(level.mean),
        variance=shown(level.variance),
        kurtosis=shown(level.kurtosis),
        consistency=shown(consistency),
        cost=costs[:top],
        draws=count.astype(np.int64),
        refinement=problem.refinement,
        alpha=alpha.value,
        alpha_stderr=alpha.stderr,
        beta=beta.value,
        beta_stderr=beta.stderr,
        warnings=(),
    )
    if_independent = fine.variance + coarse.variance if is_coupled and points[top - 1] == 1 else None
    rounding = _EXACT * np.sqrt(level.variance[0] + level.mean[0] ** 2)
    warnings = (
        *_of_coupling(level, beta, if_independent, rounding),
        *_of_consistency(consistency),
        *_of_means(level, count, alpha, rounding, has_all_levels=problem.max_level == top),
        *_of_rare_draws(level, count),
        *_of_stated_rate("alpha", problem.alpha, alpha),
        *_of_stated_rate("beta", problem.beta, beta),
    )
    return dataclasses.replace(found, warnings=warnings)


def _moments(batch: Batch) -> list[_Moments]:
    """Return the moments of the differences, of the fine halves and of the coarse halves."""
    variance = diagonals(batch.square) / np.maximum(batch.count - 1, 1)[:, None]
    kurtosis = np.where(batch.kurtosis > 0, batch.kurtosis, np.nan)
    thirds = (np.split(table, 3, axis=1) for table in (batch.mean, variance, kurtosis))
    return [_Moments(*tables) for tables in zip(*thirds, strict=True)]


def _consistency(fine: _Moments, coarse: _Moments, count: np.ndarray, eps: float) -> np.ndarray:
    """Return the gap between each coarse half's mean and the fine one's before it, in standard errors."""
    draws = count[:, None]
    gap = np.abs(coarse.mean[1:] - fine.mean[:-1])
    sampling = np.sqrt(coarse.variance[1:] / draws[1:] + fine.variance[:-1] / draws[:-1])
    error = sampling + _ROUNDINGS * eps * np.abs(fine.mean[:-1])
    return np.vstack([np.full(fine.mean.shape[1], np.nan), gap / np.maximum(error, TINY)])


def _rates(level: _Moments, count: np.ndarray, *, is_block: np.ndarray, refinement: float) -> tuple[_Rate, _Rate]:
    """Return alpha and beta, for all outputs together, each in units of its largest level."""
    unit = np.sqrt(level.variance + level.mean**2).max(axis=0).clip(TINY)
    sizes = np.linalg.norm(level.mean / unit, axis=1)
    size_errors = np.sqrt((level.variance / count[:, None] / unit / unit).sum(axis=1))

    # Blocks gain less on each level than on the one before, so their variances tell nothing of beta or the coupling.
    spreads = np.where(is_block, np.nan, np.sqrt((level.variance / unit / unit).sum(axis=1)))
    kurtosis = np.nan_to_num(level.kurtosis, nan=1).max(axis=1)
    spread_errors = spreads * np.sqrt((kurtosis - 1) / count) / 2
    return _fitted_rate(sizes, size_errors, refinement), _fitted_rate(spreads, spread_errors, refinement)


def _fitted_rate(sizes: np.ndarray, errors: np.ndarray, refinement: float) -> _Rate:
    """Return the rate at which positive numbers with these standard errors fall, over the levels after the first."""
    if len(sizes) > 1 and not sizes[1:].any() and not errors[1:].any():
        return _Rate(math.inf, 0.0)
    rows = np.flatnonzero(sizes[1:] > _CLEAR * errors[1:])[-_FITTED:] + 1
    if len(rows) < 2:
        return _Rate(math.nan, math.nan)
    logarithms = np.log(sizes[rows])
    weights = 1 / np.hypot(errors[rows] / sizes[rows], _MISFIT)
    (slope, offset), covariance = np.polyfit(rows, logarithms, 1, w=weights, cov="unscaled")
    misfit = np.sum((weights * (logarithms - slope * rows - offset)) ** 2) / max(len(rows) - 2, 1)
    stderr = math.sqrt(covariance[0, 0] * max(misfit, 1))
    return _Rate(float(-slope / math.log(refinement)), stderr / math.log(refinement))


def _named(is_named: np.ndarray) -> str:
    """Return the numbers of the levels that are marked in a vector."""
    return ", ".join(str(row + 1) for row in np.flatnonzero(is_named))


def _of_coupling(
    level: _Moments, beta: _Rate, if_independent: np.ndarray | None, rounding: np.ndarray
) -> Iterator[str]:
    """Warn of halves with different noise. `if_independent` is the variance that their difference would then have."""
    last = level.variance[-1]
    is_seen_in_halves = False
    if len(level.variance) > 1 and if_independent is not None:
        is_seen_in_halves = bool(((last > _UNCOUPLED * if_independent[-1]) & (if_independent[-1] > 0)).any())
    if is_seen_in_halves:
        yield f"Fine and coarse are not coupled: their difference varies as if they had different noise. {_SAME_NOISE}"
    elif beta.value + 2 * beta.stderr < _LEAST_BETA and (last > rounding**2).any():
        yield (
            f"The variance does not fall with the level, so fine and coarse seem to have different noise. {_SAME_NOISE}"
        )


def _of_consistency(consistency: np.ndarray) -> Iterator[str]:
    """Warn of levels that fail Giles' check."""
    limit = _SURE + _PER_COMPARISON * math.log(consistency.size)
    fails = (np.nan_to_num(consistency) > limit).any(axis=1)
    if fails.any():
        yield (
            f"The levels are not consistent: on level {_named(fails)} the coarse half differs in mean from the fine "
            "half of the level before. They must have the same law."
        )


def _of_means(
    level: _Moments, count: np.ndarray, alpha: _Rate, rounding: np.ndarray, *, has_all_levels: bool
) -> Iterator[str]:
    """Warn of means that do not fall, and of one that is far larger than the differences before it."""
    if not has_all_levels and alpha.value + 2 * alpha.stderr < _LEAST_ALPHA:
        yield "The means do not fall with the level. A level must be the difference from the one before."
    size = np.abs(level.mean)
    margin = _SURE * np.sqrt(level.variance / count[:, None])
    most_before = np.maximum.accumulate((size + margin)[1:-1]) + 10 * rounding  # of the levels from the third on
    is_far_larger = ((size - margin)[2:] > _FAR_LARGER * most_before).any(axis=1)
    if is_far_larger.any():
        yield (
            f"The mean of level {_named(np.r_[False, False, is_far_larger])} is far larger than those before it, so "
            "the first levels miss part of the model. Make level 1 finer."
        )


def _of_rare_draws(level: _Moments, count: np.ndarray) -> Iterator[str]:
    """Warn of levels whose variance comes from a few draws, or from none."""
    limit = np.minimum(count[:, None] / _FEWEST_EVENTS, _MOST_KURTOSIS)
    is_unsure = (np.nan_to_num(level.kurtosis) > limit).any(axis=1)
    if is_unsure.any():
        yield (
            f"On level {_named(is_unsure)} a few rare draws carry the variance, which is therefore unsure. "
            "Take more draws, or smooth the payoff."
        )
    is_zero = ((level.variance == 0) & (level.mean == 0)).all(axis=1)
    if is_zero.any():
        yield (
            f"Every draw of level {_named(is_zero)} was 0. If the scheme is exact, give max_level; "
            "otherwise the events are too rare for these draws."
        )


def _of_stated_rate(name: str, stated: float | None, fitted: _Rate) -> Iterator[str]:
    """Warn if the problem states a rate that is clearly above the fitted one."""
    if stated is not None and stated > fitted.value + 3 * fitted.stderr + _RATE_SLACK:
        yield f"The problem says {name} = {stated:g}, but the levels show {fitted.value:.2f}."
