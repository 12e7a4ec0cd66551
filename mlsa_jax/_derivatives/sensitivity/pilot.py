"""What a few plain draws of the sampler tell a sensitivity: each input's linear range, and whether autodiff is blind.

The draws are those of one step, so that all points have common random numbers.
"""

import numpy as np

from ..._linearize.spacing import RUNG
from ..._linearize.stencil import Stencil
from ..._linearize.tables import Neighbourhood
from ..._problem.arrays import norms, positive
from ..._problem.status import Status
from ..._search.draws import CLEAR, TABLE, DrawLedger
from ..._search.mean.rare_events import CHEAP
from ..._search.neighbourhood import neighbourhood
from ..._search.stops import Stop
from .stacks import WIDER

_STEP = 1  # the step number of the draws
_POINTS = 4096  # of the first level, unless events are rare or the budget is small
_FEWEST_POINTS = 64
_EVENTS = 200  # draws that should carry an output's variance, for a rung to show a tenth of its slope
_GROWTH = 8  # of a pilot that has fewer
_TABLES = 4  # that are held at once: the draws at x, those at two ends, and their differences
_PILOTS = 1000  # for each input, that the budget should have room for. A ladder draws about 60
_CHEAP_PILOTS = 16  # that together are as costly as a test for rare events may be
_STAGGER = 0.05  # the most that a spacing is narrowed by, to set it apart from the others
_GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo 1, keep far apart

_COARSE = 1 / 9  # of the linear range: the step of a difference that checks autodiff, whose bias is then slight
_MISMATCH = 1 / 3  # of such a difference, that its bias may still account for in a single output
_ROUNDINGS = 64  # units in the last place of a draw, that a sampler may build up
_LEAST_NOISE = 1 / 200  # of a difference. With less, all draws change alike, and autodiff cannot have missed a few

_UNRESOLVED = "An input is so far from 0 that f is not linear over even the shortest step that its floats can make."


def _events(draws: np.ndarray) -> np.ndarray:
    """Return, for each output of a table, about how many of its draws carry its variance."""
    deviations = draws - np.median(draws, axis=0)
    squares = (deviations / positive(np.abs(deviations).max(axis=0))) ** 2
    return squares.sum(axis=0) ** 2 / positive((squares**2).sum(axis=0))


def pilot_about(draws: DrawLedger, x: np.ndarray, levels: int) -> Neighbourhood:
    """Return draws of so many levels about x. They are more where rare events carry the variance, if that is cheap."""
    for_memory = TABLE / _TABLES / draws.size
    for_budget = draws.left / draws.point_costs[0] / levels / x.size / _PILOTS
    for_time = CHEAP / draws.source.operations * draws.points[0] / _CHEAP_PILOTS
    most = min(for_memory, for_budget, for_time)
    has_blocks = draws.points[0] > 1  # the mean of a block of quasi-random points shows no single event
    points = _POINTS
    while True:
        count = draws.counts(max(min(points, most), _FEWEST_POINTS), levels, multiple=2)
        pilot = neighbourhood(draws, x, count, _STEP)
        if points >= most or has_blocks or np.median(_events(pilot.here[0])) >= _EVENTS:
            return pilot
        points *= _GROWTH


def _climbed(pilot: Neighbourhood, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the linear range of each of these inputs, and whether the draws have felt it."""
    directions = np.eye(pilot.x.size)[inputs]
    ladder = pilot.climb(directions)
    if ladder.is_unresolved.any():
        raise Stop(Status.PRECISION, note=_UNRESOLVED)

    # Where the ladder stopped below its top, f ceases to be linear somewhere on the way to the next rung. The middle is
    # the better guess, since later rounds mend a spacing that is too wide, but never one that is too narrow.
    last_linear = ladder.linearity.range
    ranges = np.clip(RUNG * ladder.reach.step, last_linear, np.sqrt(RUNG) * last_linear)
    return ranges, ladder.is_felt


def linear_ranges(draws: DrawLedger, x: np.ndarray, inputs: np.ndarray, levels: int) -> np.ndarray:
    """Return, for each of x, the widest step over which f is linear. Those that are not among the `inputs` get 0.

    The first level stands for f. The later ones cost more, and change the range little.
    So many `levels` are used only where the first has no noise to measure by, or does not feel an input.
    """
    ranges = np.zeros(x.size)
    remaining = inputs
    first_level = pilot_about(draws, x, 1)
    if levels == 1 or first_level.baseline.is_noisy.any():
        ranges[inputs], is_felt = _climbed(first_level, inputs)
        remaining = inputs[~is_felt]
    if levels > 1 and remaining.size:
        ranges[remaining], _ = _climbed(pilot_about(draws, x, levels), remaining)
    lower, upper = draws.domain.extent(x.size)
    widths = positive(upper - lower, np.inf)  # nothing else bounds the range of an input that no draw feels
    return np.minimum(ranges, widths)


def first_spacing(ranges: np.ndarray) -> np.ndarray:
    """Return spacings whose wider differences span about these linear ranges.

    Inputs that enter only as a sum have ranges that agree to four digits. Their differences would then part in so few
    of the draws that jump that the ratio of their slopes would have no sound error bar. So the spacings are staggered.
    """
    offsets = np.arange(ranges.size) * _GOLDEN % 1
    return ranges / WIDER * (1 - _STAGGER * offsets)


def contradicts(
    pilot: Neighbourhood, inputs: np.ndarray, ranges: np.ndarray, slopes: np.ndarray, errors: np.ndarray
) -> bool:
    """Say whether a coarse difference is clearly not what autodiff found, as on a ramp that few draws land on.

    `slopes` and their standard `errors` are by input and output, and are of the levels that the pilot has.
    """
    rounding = _ROUNDINGS * pilot.baseline.eps * pilot.baseline.size
    for index, direction in zip(inputs, np.eye(pilot.x.size)[inputs], strict=True):
        step = _COARSE * ranges[index]
        response = pilot.response(direction, step)
        span = Stencil.along(pilot.x, step * direction[None], pilot.project).spans[0, inputs]
        noise = np.hypot(response.first_error, norms(span[:, None] * errors))
        allowed = CLEAR * noise + _MISMATCH * np.abs(response.first) + rounding
        is_off = np.abs(response.first - span @ slopes) > allowed
        draws_differ = response.first_error > _LEAST_NOISE * np.abs(response.first)
        if (is_off & draws_differ).any():
            return True
    return False
