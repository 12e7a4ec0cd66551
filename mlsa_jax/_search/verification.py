"""The test of an answer on fresh draws. It takes differences of f itself, with common random numbers."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from .answer import Answer
from .draws import TINY, Draws, NotFinite
from .goals import CLEAR, Root, norms
from .linear import signs
from .locate import wanted_spacing
from .pilot import resolution, summary
from .state import State

_POINTS, _NUMBERS = 1024, 1 << 22  # of the first level where draws are smooth; and the most in a table of draws
_EVENTS = 8  # where draws jump, so many of them should do so over two standard errors
_AGREEMENT = 0.2  # the relative error in a slope, or in an error bar, that passes


@dataclasses.dataclass(frozen=True)
class Verification:
    miss: np.ndarray  # the squared error that f at the answer shows beyond its noise, for each tolerance
    widening: float  # the factor on the standard errors, with which f at two of them is two of its own from zero
    slope_is_wrong: bool  # f is linear about the answer, but not with the Jacobian's slope


def _counts(draws: Draws, state: State, answer: Answer) -> np.ndarray:
    have, points = answer.pool.count, min(_POINTS, 4 * state.pilot)
    if state.spacing.any():  # the Jacobian's error tells how many of its draws jumped over its spacing
        narrower = np.max(state.spacing / np.where(answer.theta_stderr > 0, answer.theta_stderr, np.inf))
        wanted = state.slope[0] * _EVENTS * answer.jacobian_error**2 * narrower
        points = max(points, min(wanted, have[0] / 8) * draws.points[0])
    count = draws.counts(min(points, _NUMBERS / draws.size), len(have), 2)
    return np.minimum(count, np.maximum(np.ceil(have * count[0] / have[0]), 4)).clip(4)


def _directions(goal: Root, answer: Answer, tol: np.ndarray, hidden: np.ndarray) -> Iterator[np.ndarray]:
    """Moves of one standard error: the likeliest that spoils the tightest tolerance, and one at random."""
    found = answer.found
    if not goal.on_theta:
        yield signs(1, goal.size)[0] * wanted_spacing(goal, found.at, found.jacobian, found.step) / 4 * (found.step.force == 0)
        return
    rows = found.step.gain(found.at.errors)
    worst = int(np.argmax(norms(rows) / tol.clip(TINY) if tol.any() else norms(rows) / found.jacobian.scale))
    moves = [rows[:, worst] @ rows / max(norms(rows)[worst], TINY), signs(1, len(rows))[0] @ rows][: goal.size]
    yield from (move for move in moves if (np.abs(move) > 4 * hidden).any())


def verify(draws: Draws, goal: Root, state: State, answer: Answer, tol: np.ndarray) -> Verification:
    """The Jacobian serves only to put what is measured in the units of the tolerance."""
    found, influence, pool = answer.found, answer.influence, answer.pool
    count, n = _counts(draws, state, answer), draws.fresh()
    here, hidden = draws.sample(answer.x, count, n), resolution(found.at, goal, found.jacobian, found.step)
    # Draws that jump may all have stayed put, so the noise of a difference is credited with one that did not.
    unseen = answer.errors.variance[0] * pool.kurtosis[0].max() / count[0] ** 2 * state.spacing.any()

    def change(*terms: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """f(x) - f(answer), summed over terms (x, a weight for each level), and rows of its errors."""
        tables = [0 * table for table in here]
        for x, weights in terms:
            there = draws.sample(x, count, n) if (x != answer.x).any() else here
            tables = [total + w * (a - b) for total, w, a, b in zip(tables, weights, there, here, strict=True)]
        means, errors = summary(tables, goal)
        return means.sum(axis=0), errors

    moved, errors = change(*((batch.x, answer.weights * shares) for batch, shares in zip(state.batches, pool.shares, strict=True)))
    rows = influence(np.vstack([answer.weights @ pool.mean - moved - found.at.value, errors]))
    miss, noise = goal.pooled(rows[0] ** 2), goal.pooled(norms(rows[1:]) ** 2 + unseen) + hidden**2
    unit = np.where(answer.sampling + hidden > 0, np.sqrt(answer.sampling) + hidden, np.inf)

    def response(move: np.ndarray) -> tuple[float, float]:
        """The change in f over the Jacobian's prediction of it, and the standard error of that ratio."""
        y = draws.point(answer.x + move)
        actual, errors = change((y, answer.weights))
        rows = influence(np.vstack([found.jacobian((y - answer.x)[None]), actual, errors])) / unit
        if not rows[0] @ rows[0] > 0 or (np.abs(y - answer.x - move) > np.abs(move) / 2 + 4 * draws.eps * np.abs(y)).any():
            return 1.0, math.inf  # the domain ends there
        along = rows[0] / (rows[0] @ rows[0])
        return rows[1] @ along, math.sqrt(np.sum((rows[2:] @ along) ** 2) + along**2 @ ((unseen + hidden**2) / unit**2 + 0 * along))

    widening, slope_is_wrong = 1.0, False
    for move in _directions(goal, answer, tol, hidden):
        try:
            (ahead, a), (behind, b) = sides = response(2 * move), response(-2 * move)
            wrong = abs((ahead + behind) / 2 - 1) - 3 * math.hypot(a, b) / 2
            slope_is_wrong |= wrong > _AGREEMENT + abs(ahead - behind) + 3 * answer.jacobian_error
            for sign, (ratio, error) in zip((1, -1), sides if goal.on_theta else (), strict=False):
                widening = max(widening, _reach(lambda t: response(2 * sign * t * move), ratio, error))  # noqa: B023
        except NotFinite:  # the sampler's own domain ends there
            continue
    return Verification(np.where(miss > CLEAR**2 * noise, miss, 0), widening, slope_is_wrong)


def _reach(response: Callable[[float], tuple[float, float]], ratio: float, error: float) -> float:
    """The multiple of a move over which f changes by as much as was predicted for the move. Infinite if none does."""
    t, reached = 1.0, abs(ratio)
    if reached + 3 * error >= 1 - _AGREEMENT / 2:
        return t
    while t < 1024:
        ratio, error = response(2 * t)
        if 2 * t * (abs(ratio) + error) >= 1:
            return t * (1 + min(1, (1 - reached) / max(2 * t * abs(ratio) - reached, TINY)))
        t, reached = 2 * t, 2 * t * abs(ratio)
    return math.inf
