"""`diagnose`: what a sampler's levels do, and whether they fit together."""

import dataclasses
import html
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .._hardware.hardware import Hardware
from .._jax.digests import digest
from .._jax.trees import PyTree
from .._problem import checks
from .._problem.data import as_array
from .._problem.problem import Problem
from .._runs.progress import Progress
from .._sampling import keys
from .._sampling.sampler import Sampler
from .._sampling.source import Source
from .._search.batches import Batch, Stage, diagonals
from .._search.draws import DrawLedger
from .._search.stops import NotFinite
from .arguments import entry_point, point_of, require_eager

_DRAWS = 1 << 16
_FULL_UP_TO = 256  # levels that cost more than this many draws of level 1 get fewer draws
_BLOCKS = 256  # the fewest draws of a level whose draws are blocks of points
_FITTED = 4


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
        if abs(self.beta - 0.5) <= 0.05 + 2 * self.beta_stderr:
            return "beta is near 1/2: all levels cost about the same, and an error e costs e**-2 * log(e)**2."
        if self.beta > 0.5:
            return "beta > 1/2: the first levels hold the cost, and an error e costs e**-2."
        exponent = f"{2 + (1 - 2 * self.beta) / self.alpha:.2f}" if self.alpha > 0 else "(2 + (1 - 2 beta)/alpha)"
        return f"beta < 1/2: the last levels hold the cost, and an error e costs e**-{exponent}."

    def _table(self) -> list[list[str]]:
        rows = [["level", "draws", "cost", "mean", "variance", "kurtosis", "consistency"]]
        for k, (draws, cost) in enumerate(zip(self.draws, self.cost, strict=True)):
            columns = (np.ravel(column[k]) for column in (self.mean, self.variance, self.kurtosis, self.consistency))
            largest = [column[np.argmax(np.nan_to_num(np.abs(column)))] for column in columns]
            cells = [
                "" if np.isnan(a) else format(a, form)
                for a, form in zip(largest, (".3e", ".3e", ".1f", ".1f"), strict=True)
            ]
            rows.append([str(k + 1), str(draws), f"{cost:g}", *cells])
        return rows

    def _summary(self) -> list[str]:
        rates = f"alpha = {self.alpha:.2f} +- {self.alpha_stderr:.2f}, beta = {self.beta:.2f} +- {self.beta_stderr:.2f}"
        several = ["Each cell is the largest among the outputs."] * (self.mean.ndim > 1)
        return [
            *several,
            f"{rates}, in powers of M = {self.refinement:g}.",
            self.regime,
            *(f"Warning: {w}" for w in self.warnings),
        ]

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join(["  ".join(map(str.rjust, row, widths)).rstrip() for row in table] + self._summary())

    def _repr_html_(self) -> str:
        cells = lambda row, tag: "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in row) + "</tr>"
        head, *body = self._table()
        rows, notes = "".join(cells(row, "td") for row in body), "<br>".join(map(html.escape, self._summary()))
        return f"<table><thead>{cells(head, 'th')}</thead><tbody>{rows}</tbody></table><p>{notes}</p>"


def _rate(size: np.ndarray, error: np.ndarray, refinement: float) -> tuple[float, float]:
    """The rate at which positive numbers fall over the levels after the first, and its standard error."""
    if len(size) > 1 and not size[1:].any() and not error[1:].any():
        return math.inf, 0.0
    clear = np.flatnonzero(size[1:] > 2.5 * error[1:])[-_FITTED:] + 1
    if len(clear) < 2:
        return math.nan, math.nan
    weights = 1 / np.hypot(error[clear] / size[clear], 0.02)
    (slope, offset), covariance = np.polyfit(clear, np.log(size[clear]), 1, w=weights, cov="unscaled")
    misfit = np.sum((weights * (np.log(size[clear]) - slope * clear - offset)) ** 2) / max(len(clear) - 2, 1)
    unit = math.log(refinement)
    return float(-slope / unit), math.sqrt(covariance[0, 0] * max(misfit, 1)) / unit


def _warnings(found: Diagnosis, problem: Problem, halves: np.ndarray | None) -> Iterator[str]:
    top = len(found.draws)
    variance, kurtosis, consistency, mean = (
        a.reshape(top, -1) for a in (found.variance, found.kurtosis, found.consistency, found.mean)
    )
    rounding = 1e-5 * np.sqrt(variance[0] + mean[0] ** 2)  # at most, between the halves of an exact scheme
    named = lambda flags: ", ".join(str(k + 1) for k in np.flatnonzero(flags))
    whole, remedy = problem.max_level == top, "Draw both from the same random numbers."
    if top > 1 and halves is not None and ((variance[-1] > 0.6 * halves[-1]) & (halves[-1] > 0)).any():
        yield f"Fine and coarse are not coupled: their difference varies as if they had different noise. {remedy}"
    elif found.beta + 2 * found.beta_stderr < 0.08 and (variance[-1] > rounding**2).any():
        yield f"The variance does not fall with the level, so fine and coarse seem to have different noise. {remedy}"
    if (flags := (np.nan_to_num(consistency) > 4 + 0.3 * math.log(consistency.size)).any(axis=1)).any():
        yield (
            f"The levels are not consistent: on level {named(flags)} the coarse half differs in mean from the fine "
            "half of the level before. They must have the same law."
        )
    if not whole and found.alpha + 2 * found.alpha_stderr < 0.1:
        yield "The means do not fall with the level. A level must be the difference from the one before."
    size, margin = np.abs(mean), 4 * np.sqrt(variance / found.draws[:, None])
    before = np.maximum.accumulate((size + margin)[1:-1]) + 10 * rounding
    if (flags := np.r_[False, False, ((size - margin)[2:] > 4 * before).any(axis=1)]).any():
        yield (
            f"The mean of level {named(flags)} is far larger than those before it, so the first levels miss part of "
            "the model. Make level 1 finer."
        )
    if (flags := (np.nan_to_num(kurtosis) > np.minimum(found.draws[:, None] / 30, 1000)).any(axis=1)).any():
        yield (
            f"On level {named(flags)} a few rare draws carry the variance, which is therefore unsure. "
            "Take more draws, or smooth the payoff."
        )
    if (flags := ~(variance.any(axis=1) | mean.any(axis=1))).any():
        yield (
            f"Every draw of level {named(flags)} was 0. If the scheme is exact, give max_level; "
            "otherwise the events are too rare for these draws."
        )
    for name in ("alpha", "beta"):
        stated, fitted = getattr(problem, name), getattr(found, name)
        if stated is not None and stated > fitted + 3 * getattr(found, f"{name}_stderr") + 0.15:
            yield f"The problem says {name} = {stated:g}, but the levels show {fitted:.2f}."


def _moments(batch: Batch) -> tuple[np.ndarray, ...]:
    parts = (
        batch.mean,
        diagonals(batch.square) / np.maximum(batch.count - 1, 1)[:, None],
        np.where(batch.kurtosis > 0, batch.kurtosis, np.nan),
    )
    return tuple(part.reshape(len(part), 3, -1).swapaxes(0, 1) for part in parts)


@entry_point
def diagnose(
    problem: Problem,
    theta: PyTree,
    *,
    key: jax.Array,
    levels: int | None = None,
    draws: int | Sequence[int] | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    memory_limit: float | None = None,
) -> Diagnosis:
    """Measure the first `levels` levels at theta, fit their rates, and check their coupling.

    By default there are enough levels for the cost of a draw to grow 64 times, and at least five. `draws` is one number
    or one for each level; the default is 65,536, and fewer on levels that cost over 256 times the first.

    >>> problem = models.implied_volatility(0.8184034877, spot=10, strike=11, maturity=2, rate=0.01)
    >>> round(diagnose(problem, 0.2, key=jax.random.key(0), levels=4).beta, 1)
    1.0
    """
    layout, x, seed = point_of(problem, theta, key, "theta")
    sampler = Sampler(problem, layout, "any", halves=True)
    field = sampler.field(orders=0)
    require_eager("diagnose", sampler, x, seed)
    costs, points = field.hierarchy.point_costs, field.hierarchy.points
    if levels is None:
        levels = len(draws) if np.ndim(draws) else max(5, min(8, 1 + int(np.searchsorted(costs, 64 * costs[0]))))  # type: ignore[arg-type]
    top = min(checks.whole(levels, "levels"), len(costs))
    if draws is None:
        count = np.ceil(_DRAWS * np.minimum(1, _FULL_UP_TO * costs[0] / costs[:top])).clip(64)
        count = np.where(points[:top] > 1, np.ceil(count / points[:top]).clip(_BLOCKS), count)
    elif np.ndim(draws) and len(draws) != levels:  # type: ignore[arg-type]
        raise ValueError(f"draws must be one number, or one for each of the {levels} levels.")
    else:
        given = np.broadcast_to(as_array(draws, "draws"), levels)[:top]
        count = np.maximum([checks.whole(n, "draws") for n in given.tolist()], 2.0)

    with Progress(progress, "diagnose") as bar:
        stream = np.asarray(keys.stream(seed, keys.Purpose.PILOT))
        hardware = Hardware.of(devices, memory_limit)
        hardware.hosts.agree(lambda: {"key": digest(stream), "theta": digest(x), "draws": str(count)})
        source = DrawLedger(Source(sampler, stream, hardware), math.inf, bar.update)
        bar.total, trouble = source.cost(count), []
        while True:
            try:
                batch = source.batch(Stage(np.asarray(x, float), count, 2))
                break
            except NotFinite as stop:
                if stop.level == 1:
                    raise ValueError(
                        "A draw of level 1 is not finite at this theta. Try problem.level(1) there."
                    ) from None
                trouble = [f"A draw of level {stop.level} is not finite, so the table ends before it."]
                count, top = count[: stop.level - 1], stop.level - 1

    (mean, fine, coarse), (variance, fine_variance, coarse_variance), (kurtosis, _, _) = _moments(batch)
    n, consistency = count[:, None], np.full_like(mean, np.nan)
    if sampler.coupled:
        error = np.sqrt(coarse_variance[1:] / n[1:] + fine_variance[:-1] / n[:-1]) + 8 * source.eps * np.abs(fine[:-1])
        consistency[1:] = np.abs(coarse[1:] - fine[:-1]) / np.maximum(error, 1e-300)
    unit = np.sqrt(variance + mean**2).max(axis=0).clip(1e-300)
    errors = np.sqrt((variance / n / unit**2).sum(axis=1))
    alpha = _rate(np.linalg.norm(mean / unit, axis=1), errors, problem.refinement)
    # Blocks gain less on each level than on the one before, so their variances tell nothing of beta or the coupling.
    spread = np.where(points[:top] > 1, np.nan, np.sqrt((variance / unit**2).sum(axis=1)))
    beta = _rate(
        spread, spread * np.sqrt((np.nan_to_num(kurtosis, nan=1).max(axis=1) - 1) / count) / 2, problem.refinement
    )
    columns = (a[:, 0] if a.shape[1] == 1 else a for a in (mean, variance, kurtosis, consistency))
    found = Diagnosis(*columns, source.costs[:top], count.astype(np.int64), problem.refinement, *alpha, *beta, ())  # type: ignore[call-arg]
    halves = fine_variance + coarse_variance if sampler.coupled and points[top - 1] == 1 else None
    return dataclasses.replace(found, warnings=(*trouble, *_warnings(found, problem, halves)))
