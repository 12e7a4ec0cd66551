"""`diagnose`: what a sampler's levels do, and whether they fit together."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._hardware.hardware import Hardware
from .._jax.digests import digest
from .._jax.trees import PyTree
from .._problem import checks
from .._problem.data import as_array
from .._problem.problem import Problem
from .._runs.diagnosis import Diagnosis, diagnosis_of
from .._runs.progress import Progress
from .._sampling import keys
from .._sampling.field import Hierarchy
from .._sampling.flat_sampler import OutputKind
from .._sampling.sampler import Sampler
from .._sampling.source import Source
from .._search.batches import Batch, Stage
from .._search.draws import DrawLedger
from .._search.stops import NotFinite
from .arguments import entry_point, point_of, require_eager

# The defaults.
_COST_GROWTH = 64  # of a draw, from the first level to the last
_FEWEST_LEVELS = 5  # which give four differences to fit the rates to
_MOST_LEVELS = 8
_DRAWS = 1 << 16  # of each level
_FULL_UP_TO = 256  # levels that cost more than this many draws of level 1 get fewer draws,
_FEWEST_DRAWS = 64  # down to these
_FEWEST_BLOCKS = 256  # on a level whose draws are blocks of points

_STEP_NUMBER = 2  # which names the keys of the draws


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
    sampler = Sampler(problem, layout, OutputKind.ANY, halves=True)
    require_eager("diagnose", sampler, x, seed)
    hierarchy = sampler.field(orders=0).hierarchy
    count = _counts(hierarchy, levels, draws)

    with Progress(progress, "diagnose") as bar:
        stream = np.asarray(keys.stream(seed, keys.Purpose.PILOT))
        hardware = Hardware.of(devices, memory_limit)
        hardware.hosts.agree(lambda: {"key": digest(stream), "theta": digest(x), "draws": str(count)})
        ledger = DrawLedger(Source(sampler, stream, hardware), math.inf, bar.update)
        bar.total = ledger.cost(count)
        batch = _finite_batch(ledger, np.asarray(x, float), count)

    found = diagnosis_of(
        batch, problem, costs=ledger.costs, points=hierarchy.points, is_coupled=sampler.coupled, eps=ledger.eps
    )
    if len(batch.count) == len(count):
        return found
    warning = f"A draw of level {len(batch.count) + 1} is not finite, so the table ends before it."
    return dataclasses.replace(found, warnings=(warning, *found.warnings))


def _counts(hierarchy: Hierarchy, levels: Any, draws: Any) -> np.ndarray:
    """Return the draws of each level that is to be measured, from the user's `levels` and `draws`."""
    costs = hierarchy.point_costs
    is_by_level = np.ndim(draws) > 0
    if levels is None and is_by_level:
        levels = len(draws)
    elif levels is None:
        for_growth = 1 + int(np.searchsorted(costs, _COST_GROWTH * costs[0]))
        levels = max(_FEWEST_LEVELS, min(_MOST_LEVELS, for_growth))
    top = min(checks.whole(levels, "levels"), len(costs))

    if draws is None:
        wanted = np.ceil(_DRAWS * np.minimum(1, _FULL_UP_TO * costs[0] / costs[:top])).clip(_FEWEST_DRAWS)
        block = hierarchy.points[:top]
        return np.where(block > 1, np.ceil(wanted / block).clip(_FEWEST_BLOCKS), wanted)
    if is_by_level and len(draws) != levels:
        raise ValueError(f"draws must be one number, or one for each of the {levels} levels.")
    given = np.broadcast_to(as_array(draws, "draws"), levels)[:top]
    return np.maximum([checks.whole(each, "draws") for each in given.tolist()], 2.0)  # a variance needs two


def _finite_batch(ledger: DrawLedger, x: np.ndarray, count: np.ndarray) -> Batch:
    """Return the moments of so many draws at x, for the levels before the first whose draws are not all finite."""
    while True:
        try:
            return ledger.batch(Stage(x, count, _STEP_NUMBER))
        except NotFinite as stop:
            if stop.level == 1:
                raise ValueError("A draw of level 1 is not finite at this theta. Try problem.level(1) there.") from None
            count = count[: stop.level - 1]
