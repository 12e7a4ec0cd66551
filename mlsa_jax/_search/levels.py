"""Which level to start with, and whether the levels past the last hide something."""

import dataclasses
import math

import numpy as np

from .allocation import LEAST
from .answer import Answer
from .bias import STALLED, decay_rate
from .draws import TINY, Batch, Draws, NotFinite, diagonals
from .goals import CLEAR, Goal, norms
from .pool import Pool

HORIZON = 1 << 10, 2.0**23  # a look goes down to so many times the first level's cost, within so many operations a draw
_CHASE = 1 << 15, 2.0**29  # the same, for levels that explode
_LOOK_SHARE = 0.03  # of the cost so far
_EVENTS = 8  # draws that must carry a variance, for it to be compared with another
REMEDY = (
    "The first levels do not resolve the model. Make level 1 finer, or return Coupled(fine, coarse), so that the "
    "search can start deeper."
)


def deepest(draws: Draws, known: int, factor: float, operations: float) -> int:
    """The deepest level at no more than `factor` times the first's cost, and that the budget has room for."""
    cost = min(factor * draws.point_costs[0], draws.left / (8 * LEAST))
    level = int(np.searchsorted(np.maximum.accumulate(draws.point_costs), cost, "right"))
    return draws.source.deepest_within(level, known, operations) if level > known else known


def _only(level: int, count: float) -> np.ndarray:
    return np.append(np.zeros(level - 1), count)


def skip_explosion(draws: Draws, x: np.ndarray, tables: list[np.ndarray]) -> int:
    """The first level past those whose typical draw is not finite, grows, or is undone by the next. Often it is 1."""
    size = lambda table: np.median(np.abs(table), axis=0) if np.isfinite(table).all() else np.full(draws.size, np.inf)
    sizes = list(map(size, tables))
    explodes = np.isinf(sizes[-1]).any() or (len(sizes) > 2 and (sizes[-1] > 2 * np.maximum(sizes[0], sizes[-2])).any())
    while explodes and (np.isinf(sizes[-1]) | ((sizes[-1] > sizes[-2:][0] / 2) & (sizes[-1] >= np.min(sizes, axis=0) * 2))).any():
        level = len(sizes) + 1
        bare = level <= len(draws.costs) and np.isinf(sizes).any() and not draws.source.has_halves(level)
        if bare or level > len(draws.costs) or draws.point_costs[level - 1] > _CHASE[0] * draws.point_costs[0]:
            return 1
        if deepest(draws, level - 1, draws.point_costs[level - 1] / draws.point_costs[0] * 1.01, _CHASE[1]) < level:
            return 1
        sizes.append(size(draws.sample(x, _only(level, 4), draws.fresh(), finite=False)[-1]))
    undone = lambda k: k > 0 and ((sizes[k] > sizes[0] / 2) & (sizes[k] > 8 * sizes[k + 1]) & (sizes[0] > sizes[k] / 2)).any()
    wild = [max(k + 1, 2) for k in range(len(sizes) - 1) if np.isinf(sizes[k]).any() or undone(k)]
    return len(sizes) - 1 if explodes else max(wild, default=1)


def _fine_halves(draws: Draws, x: np.ndarray, level: int, count: float, goal: Goal) -> Pool | None:
    """Of F_level itself. None if the sampler does not give it, or it is not finite."""
    first = draws.first
    if not draws.source.has_halves(level):
        return None
    try:
        draws.start_at(first + level - 1)
        return Pool.of([draws.batch(x, np.array([count]), draws.fresh())], draws, goal)
    except NotFinite:
        return None
    finally:
        draws.start_at(first)


def _agrees(fine: Pool, answer: Answer, level: int, eps: float) -> bool:
    """Whether the mean of a fine half is that of the levels up to it, as it must be."""
    means, noise = answer.outputs.mean[:level], (answer.outputs.variance / answer.pool.count[:, None])[:level].sum(axis=0)
    bias = np.sqrt(answer.outputs.tail.square(level if level <= len(answer.pool.count) else len(answer.pool.count)))
    slack = 64 * eps * np.abs(means).sum(axis=0) + 3 * bias * (level > len(answer.pool.count))
    return bool((np.abs(fine.mean[0] - means.sum(axis=0)) <= 6 * np.sqrt(fine.variance[0] / fine.count[0] + noise) + slack).all())


def cheaper_start(draws: Draws, goal: Goal, answer: Answer, squared: np.ndarray, planned: int) -> int:
    """The first level with which the sum of sqrt(V_k C_k) is least (Giles, 2015), if that saves a fifth of the cost."""
    pool, forecast, pooled = answer.pool, answer.forecasts[0], goal.pooled if answer.solved else lambda squares: squares
    top, last = len(pool.count), min(len(draws.costs), max(planned, len(pool.count) + 2))
    variance = (forecast.variance / squared).max(axis=1)
    variance = np.append(variance, variance[-1] * forecast.decay ** np.arange(1, last - top + 1))
    efforts = np.sqrt(variance * draws.costs[:last])
    best, least = 1, 0.9 * efforts[:planned].sum()
    for level in range(2, top + 1 if goal.dense else 0):
        # A fine half is drawn only if it would pay, were it to vary as level 1 does.
        hoped = math.sqrt(variance[0] * draws.points[0] * draws.point_costs[level - 1])
        count = max(pool.count[level - 1] // 4, 4 * LEAST)
        if hoped + efforts[level:planned].sum() > least * (1 if best == 1 else math.inf) or count * draws.costs[level - 1] > draws.left / 8:
            continue
        fine = _fine_halves(draws, answer.x, level, count, goal)
        if fine is None or fine.count[0] < _EVENTS * fine.kurtosis.max() or not _agrees(fine, answer, level, draws.eps):
            continue
        own = (pooled(norms(answer.influence(fine.rows[0])) ** 2) / squared).max()
        rest = np.sqrt(np.minimum(variance, np.where(np.arange(last) < top, np.inf, own)) * draws.costs[:last])
        total = math.sqrt(own * draws.costs[level - 1]) + rest[level : max(planned, level + 2)].sum()
        if total < least and 0 < own and variance[-1] < 4 * max(own, variance[0]) and _is_coupled(variance, own, level, top):
            best, least = level, total
    return best


def _is_coupled(variance: np.ndarray, own: float, level: int, top: int) -> bool:
    """Halves with noise of their own would push the start down for ever."""
    return variance[top - 1] < own or variance[: level].max() > 16 * own


@dataclasses.dataclass(frozen=True)
class Look:
    irregular: int = 0  # the last level that is larger than the one before by enough to matter, if any
    converges: bool = True  # whether the levels are smaller that far down


def _table(batch: Batch, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By level and output: the root mean square of one point, and the standard error of the mean."""
    count = np.maximum(batch.count, 2)[:, None]
    variance = diagonals(batch.square).clip(0) / (count - 1)
    return np.sqrt(variance * points[: len(count), None] + batch.mean**2), np.sqrt(variance / count)


def look_deeper(draws: Draws, goal: Goal, answer: Answer, squared: np.ndarray, refinement: float, stalled: bool) -> Look:
    """A few draws of far deeper levels: of all where that compiles nothing, and otherwise of one.

    If they are larger than the last levels foretell, more draws of the levels in between show where that began.
    """
    pool, top, shared = answer.pool, len(answer.pool.count), draws.source.shares_code
    sizes = np.sqrt(pool.variance * draws.points[:top, None] + answer.outputs.mean**2)
    vanish = top > 1 and bool((sizes[1:] <= 1e-4 * sizes[:1]).all())  # then they foretell nothing
    factor = max(HORIZON[0], shared * _LOOK_SHARE * draws.spent / (8 * LEAST * draws.point_costs[0]))
    factor = max(factor, stalled * 16 * draws.point_costs[top - 1] / draws.point_costs[0])
    last = deepest(draws, top, factor / (1 if shared or not vanish else 16), _CHASE[1] if stalled else HORIZON[1])
    if last == top or top == 1:
        return Look(converges=not stalled)
    levels = np.arange(top if shared or vanish else last - 1, last)
    count = np.zeros(last)
    count[levels] = np.ceil(min(_LOOK_SHARE * draws.spent, draws.left / 4) / len(levels) / draws.costs[levels]).clip(LEAST)
    pooled = goal.pooled if answer.solved else lambda squares: squares
    matters = lambda change: bool((pooled(answer.influence(change[None])[0] ** 2) > squared / 9).any())
    try:
        batch = draws.batch(answer.x, count, draws.fresh())
        size, error = _table(batch, draws.points)
        rate = np.clip(np.nan_to_num(decay_rate((sizes / (sizes.max(axis=0) + TINY))[1:].sum(axis=1), refinement)), 0, 1)
        foretold = sizes[-1] * refinement ** (-rate * (np.arange(last)[:, None] + 1 - top))
        beyond = np.abs(batch.mean) > 6 * error + 3 * np.sqrt(answer.outputs.tail.square(top))
        odd = [k for k in levels if (flags := (size[k] > 4 * foretold[k]) | beyond[k]).any() and matters(flags * size[k])]
        if not shared and not odd and (fine := _fine_halves(draws, answer.x, last, count[-1], goal)):
            odd = [last - 1] * (not _agrees(fine, answer, last, draws.eps))
        fall = refinement ** (-STALLED / 2 * (last - top))
        persists = (size[-1] > fall * sizes[-1]) | (np.abs(batch.mean[-1]) - CLEAR * error[-1] > fall**2 * np.abs(answer.outputs.mean[-1]))
        converges = not (persists.any() and matters(persists * size[-1]))
        if not odd:
            return Look(0, converges)
        levels = np.arange(max(top, odd[0] - 1) if shared else top, odd[-1] + 1)
        each = min(max(draws.spent / 4, 16 * LEAST * draws.costs[levels[0]]), draws.left / 4) / len(levels)
        count = np.zeros(levels[-1] + 1)
        count[levels] = np.clip(each // draws.costs[levels], LEAST, 1 << 16)
        batch = draws.batch(answer.x, count, draws.fresh())
    except NotFinite:  # a sampler need not work on levels that the answer does not need
        return Look(converges=not stalled)
    (size, error), mean = _table(batch, draws.points), np.abs(batch.mean)
    size[top - 1], mean[top - 1], error[top - 1] = sizes[-1], np.abs(answer.outputs.mean[-1]), np.sqrt(pool.variance[-1] / pool.count[-1])
    rises = lambda k: ((size[k] > 2 * size[k - 1]) & (count[k] >= _EVENTS / 2 * batch.kurtosis[k])) | (mean[k] - CLEAR * error[k] > mean[k - 1] + 2 * error[k - 1])
    irregular = [k + 1 for k in levels if (k == top or count[k - 1]) and (flags := rises(k)).any() and matters(flags * size[k])]
    return Look(int(max(irregular, default=0)), converges)
