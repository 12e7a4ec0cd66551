"""The one rule for the spacing of differences. It goes by how f responds, and never by an input's size.

1. Each input's *reach* is found: the step that changes the draws by about half of their spread (`_sampling/reach.py`).
2. A ladder of steps climbs from well below the reach to three times it. As in Lepski's rule, it stops at the first rung
   after a linear one that is clearly not linear: its second difference is large, or its slope is not that of the rung
   before. The last linear rung is the input's *linear range* L. The ladder climbs higher while rounding matters, and
   while no noisy output has felt the step, since a reach that a noise-free output has set says nothing of those.
   It also climbs on where draws have lost their common random numbers, as in a chaotic model: their changes have then
   levelled off, while that of their mean is still noise.
3. At the spacing h, a central difference has a relative bias b (h/L)**2, where b is the bias that the ladder saw at L.
   If draws jump, its noise is e (L/h)**(1/2), where e falls with the root of the number of draws. Its rounding is
   r L/h. The spacing balances the bias against the larger of those: h = L min(1, max((e/b)**(2/5), (r/b)**(1/3))).

All rungs use the same few draws. A `Ladder` only says which steps to try next, and takes the `Response` to them. So the
host drives it with tables of draws, and a trace with running moments.
"""

from typing import NamedTuple

import numpy as np

from .._jax.trees import Array, namespace
from .._sampling.reach import Baseline, ReachSearch, chosen, least_step

RUNG = 3
"""The ratio of each step of the ladder to the one before."""

_RUNGS_BELOW = 4  # from the first rung to the reach. A linear range down to a 27th of the reach is so found
LEAST_RUNGS = _RUNGS_BELOW + 2
"""The rungs from the first to the last, unless rounding calls for wider ones."""

_MOST_RUNGS = 24  # enough to climb from the last digit of float32 to the first, for a sampler with no noise
_HIGHEST = 12  # the last rung of a climb to the end: half a million times the reach
_MOST_TRIALS = 32  # for the reach: about 12 to cross the range of the floats, and 17 to bisect the last stride
_ENDLESS_ROUNDINGS = 2.0**18  # least steps, which leave a difference five digits
_PAST_REACH = 1.3  # times the response at the reach. A rung above it, that of draws which jump is 3**0.5 times as large
_LEAP = 2  # rungs, that are climbed at once while only outputs with no noise feel the step
NONLINEAR = 0.2  # a second difference, or a change of slope between rungs, over the first difference
_CLEAR = 3  # standard errors by which a second difference must exceed that
_CLEAR_GAP = 2  # and a change of slope, whose standard error is overstated since the rungs share their draws
_EVIDENT = 5  # standard errors, past which a difference is surely no noise
_PRECISE = 10  # and past which it is precise enough for a Jacobian, to whose error the other outputs add
_UNEVEN = 1 / 2  # a second difference over the first, at which one side has three times the change of the other
_TELLING = 1 / 4  # of the draws' changes: with a smaller standard error, a mean change of their size would be clear
_LEVELLED = 1.5  # a smaller growth of the draws' changes from rung to rung is less than that of jumps, 3**0.5
_FROZEN = 1e-3  # standard errors: a rung that is so like the last has the same draws, which no wider step will change
_SMOOTH_GROWTH = 2  # a larger one is on the way to that of smooth draws, 3, so wider steps would not lessen the noise
_FELT = 256  # units in the last place of a draw: a smaller change may be rounding that the sampler has built up
_ROUNDINGS = 4  # units in the last place of a draw or an input, that a difference may be off by
_ACCURATE = 1 / 16  # the ladder climbs past its usual top until rounding is below this part of the root of eps
_QUIETER = 64  # or below the ladder's own noise by this factor


class Response(NamedTuple):
    """The differences over one step for each input. The tables are by input and output."""

    length: Array  # from the end behind to the end ahead, which the domain may have cut short
    first: Array  # the mean of F(ahead) - F(behind)
    first_error: Array  # its standard error
    second: Array  # the mean of F(ahead) - 2 F(x) + F(behind), or its like for unequal sides
    second_error: Array
    size: Array  # the root of the mean squares of one draw's changes to both sides, `pooled` over the levels


class Linearity(NamedTuple):
    """What the ladder has found of each input.

    The errors are those of a first difference over the linear range, in the outputs' units. Only their ratios count.
    """

    range: Array  # L; or if no rung was linear, the narrowest that was felt; or 0
    is_found: Array  # whether a rung was linear
    bias: Array
    noise: Array  # with one point
    rounding: Array

    def spacing(self, points: Array) -> Array:
        """Return the spacing for differences that average so many points of the first level."""
        xp = namespace(self, points)
        bias = xp.maximum(self.bias, self.rounding)
        bias = xp.where(bias > 0, bias, 1)
        for_noise = (self.noise / points**0.5 / bias) ** (2 / 5)
        for_rounding = (self.rounding / bias) ** (1 / 3)
        share = xp.minimum(xp.maximum(for_noise, for_rounding), 1)
        return self.range * xp.where(self.is_found, share, 1)


def narrowed(spacing: np.ndarray, growth: float, x: np.ndarray, eps: float) -> np.ndarray:
    """Return the spacing at x that the same rule gives when draws that jump have grown by this factor."""
    return np.maximum(spacing / growth ** (1 / 5), np.minimum(spacing, _FELT * least_step(x, eps)))


class _Climb(NamedTuple):
    """The ladder proper, with an entry for each input."""

    step: Array  # the next rung
    rung: Array  # its number, where the reach has 0
    top: Array  # the number of the last that is wanted
    below: Response  # at the rung before; its length is 0 unless that was felt
    narrowest: Array  # the size of the outputs' changes at the first rung that was felt
    found: Linearity
    is_past_end: Array  # whether it goes on only because the mean's change is still noise
    is_done: Array


class Ladder(NamedTuple):
    """The search for each input's linear range. Measure the response to `steps`, and pass it to `after`."""

    x: Array
    reach: ReachSearch
    climb: _Climb
    is_climbing: Array  # which inputs have their reach
    trials: Array  # how many more the search for the reach may take

    @classmethod
    def start(
        cls,
        x: Array,
        outputs: int,
        eps: float,
        guess: Array = None,
        trials: int = _MOST_TRIALS,
        *,
        to_the_end: bool = False,
    ) -> "Ladder":
        """Begin at the inputs x, for floats of this precision. `guess` is as for `ReachSearch.start`.

        With `to_the_end` the ladder climbs for as long as f is linear, though no difference needs to be so wide.
        """
        xp = namespace(x, guess)
        zeros = xp.zeros_like(x)
        table = xp.zeros((x.size, outputs), x.dtype)
        never = xp.zeros(x.size, bool)
        climb = _Climb(
            step=zeros,
            rung=zeros - _RUNGS_BELOW,
            top=zeros + (_HIGHEST if to_the_end else 1),
            below=Response(zeros, table, table, table, table, table),
            narrowest=table,
            found=Linearity(zeros, never, zeros, zeros, zeros),
            is_past_end=never,
            is_done=never,
        )
        return cls(x, ReachSearch.start(x, eps, guess), climb, never, np.int32(trials))

    @property
    def steps(self) -> Array:
        """The step to take along each input."""
        return namespace(self).where(self.is_climbing, self.climb.step, self.reach.step)

    @property
    def is_done(self) -> Array:
        """Which inputs need no more steps."""
        return self.climb.is_done

    @property
    def is_felt(self) -> Array:
        """Which inputs have changed the draws at all."""
        return self.climb.found.range > 0

    @property
    def is_unresolved(self) -> Array:
        """Which inputs f is not linear in even over the shortest step that their floats can make."""
        found = self.climb.found
        return self.is_felt & ~found.is_found & (found.range <= RUNG * self.reach.least)

    @property
    def is_linear_throughout(self) -> Array:
        """Which inputs f is linear in past their reach."""
        return self.climb.found.is_found & (self.climb.found.range > 2 * self.reach.step)

    @property
    def narrowest_changes(self) -> Array:
        """The root mean square changes over the shortest step that was felt, by input and output."""
        return self.climb.narrowest

    @property
    def linearity(self) -> Linearity:
        """The result. An input that was never felt has the widest step that is known to change nothing."""
        xp = namespace(self)
        found = self.climb.found
        harmless = xp.maximum(self.reach.short, self.reach.least)
        # Where f was linear to the last rung, any step serves that is clear of rounding.
        is_endless = found.is_found & (self.climb.rung > _MOST_RUNGS - _RUNGS_BELOW)
        enough = xp.maximum(RUNG**_RUNGS_BELOW * self.reach.step, _ENDLESS_ROUNDINGS * self.reach.least)
        linear_range = xp.where(is_endless, xp.minimum(found.range, enough), found.range)
        return found._replace(range=xp.where(self.is_felt, linear_range, harmless))

    def after(self, response: Response, baseline: Baseline, points: Array, unit: Array = None) -> "Ladder":
        """Return the next state. The response and the baseline are of the same draws, with so many points.

        `unit` is the change in each output that the reach is measured by, if that is not its spread.
        """
        xp = namespace(self, response, baseline)
        unit = baseline.unit if unit is None else unit
        reach = self.reach.after(response.size, baseline, unit)
        reach = chosen(self.is_climbing, self.reach, reach)
        first_rung = xp.maximum(reach.step / RUNG**_RUNGS_BELOW, reach.least)
        waiting = self.climb._replace(step=first_rung, is_done=reach.is_unfelt)

        climbed = _climbed(self.climb, self.x, response, baseline, points, unit, self.reach.target)
        climbed = chosen(self.climb.is_done, self.climb, climbed)
        climb = chosen(self.is_climbing, climbed, waiting)
        trials = self.trials - 1
        return Ladder(self.x, reach, climb, self.is_climbing | reach.is_done | (trials <= 0), trials)


def _climbed(
    climb: _Climb, x: Array, response: Response, baseline: Baseline, points: Array, unit: Array, target: Array
) -> _Climb:
    """Return the state after one more rung. `target` is the response that defined each input's reach."""
    xp = namespace(climb, response, baseline)
    changes = response.size
    is_finite = xp.all(xp.isfinite(changes), axis=1)
    is_change = (changes > baseline.beyond(_FELT * baseline.eps)[None]) & (unit < np.inf)[None]
    is_felt = is_finite & xp.any(is_change, axis=1)
    has_grown = response.length > RUNG / 2 * climb.below.length  # otherwise the domain ends here

    # Beside noisy outputs, one with no noise is measured by its own change: its value may be near 0 by chance.
    is_noisy = baseline.is_noisy & (unit < np.inf)
    unit = xp.where(xp.any(is_noisy) & ~is_noisy & (unit < np.inf), 0, unit)
    in_spreads = changes / xp.where(is_noisy, unit, np.inf)[None]
    felt_in_noise = xp.max(in_spreads, axis=1)

    rung = _judged(climb, x, response, baseline, points, unit)
    is_linear = is_felt & (climb.below.length > 0) & has_grown & rung.is_found
    is_narrowest = is_felt & (climb.found.range == 0)
    shows_slope, is_faint = _past_end(climb, response, is_change, unit)
    is_range = is_linear & (shows_slope | ~climb.is_past_end)
    found = chosen(is_range | is_narrowest, rung._replace(is_found=is_range), climb.found)

    # A sampler whose own rounding makes a staircase is linear only over many stairs. So the climb goes on until some
    # rung has been linear.
    has_passed_range = climb.found.is_found & ~is_linear
    negligible = _ACCURATE * baseline.eps**0.5 * xp.abs(response.first) + response.first_error / _QUIETER
    is_accurate = rung.rounding <= _norm(negligible, unit, changes)
    is_high_enough = is_linear & (climb.rung >= climb.top) & is_accurate & (felt_in_noise >= _PAST_REACH * target)
    is_past_end = climb.is_past_end | has_passed_range | is_high_enough
    is_out_of_rungs = climb.rung >= _MOST_RUNGS - _RUNGS_BELOW
    is_done = (is_past_end & ~(is_felt & is_faint)) | is_out_of_rungs | ~is_finite | (is_felt & ~has_grown)

    below = response._replace(length=xp.where(is_felt, response.length, 0))
    is_far_below_noise = is_linear & (climb.rung >= climb.top) & xp.any(is_noisy) & (felt_in_noise == 0)
    rungs = xp.where(is_far_below_noise, _LEAP, 1).astype(climb.rung.dtype)
    step = xp.where(is_done, climb.step, RUNG**rungs * climb.step)
    narrowest = chosen(is_narrowest, changes, climb.narrowest)
    return _Climb(step, climb.rung + 1, climb.top, below, narrowest, found, is_past_end, is_done)


def _past_end(climb: _Climb, response: Response, is_change: Array, unit: Array) -> tuple[Array, Array]:
    """Say whether a rung past the usual end shows a slope to go by, and whether a wider one may show it better.

    A slope counts if the draws' changes have levelled off, or if both sides share it. That of rare events does neither.
    Nothing is concluded where the draws are too few, as on deep levels, to tell a slow mean from one that follows them.
    """
    xp = namespace(climb, response)

    def exceeds(mean: Array, error: Array, standard_errors: float) -> Array:
        return is_change & (xp.abs(mean) > standard_errors * error)

    size = _norm(response.size, unit, response.size)
    size_below = _norm(climb.below.size, unit, response.size)
    is_telling = _norm(response.first_error, unit, response.size) < _TELLING * size
    has_levelled = size < _LEVELLED * size_below
    may_level_off = (climb.rung <= climb.top) | (size < _SMOOTH_GROWTH * size_below)

    is_sloped = exceeds(response.first, response.first_error, _EVIDENT)
    is_shared = xp.abs(response.second) < _UNEVEN * xp.abs(response.first)
    shows_slope = xp.any(is_sloped & (is_shared | has_levelled[:, None]), axis=1)

    is_bent = xp.any(exceeds(response.second, response.second_error, _EVIDENT), axis=1)
    is_precise = xp.any(exceeds(response.first, response.first_error, _PRECISE), axis=1)
    is_faint = xp.where(xp.any(is_sloped, axis=1), has_levelled & ~is_precise, may_level_off)
    news = xp.abs(response.first - climb.below.first) + xp.abs(response.size - climb.below.size)
    is_frozen = (climb.rung > climb.top) & xp.all(news <= _FROZEN * response.first_error, axis=1)
    return is_telling & shows_slope, is_telling & is_faint & ~is_bent & ~is_frozen


def _norm(table: Array, unit: Array, changes: Array) -> Array:
    """Return the length of each input's row in the outputs' units. An output with none has its own change as one."""
    xp = namespace(table, unit, changes)
    units = xp.where(unit[None] > 0, unit[None], xp.where(changes > 0, changes, 1))
    return xp.linalg.norm(table / units, axis=1)


def _judged(climb: _Climb, x: Array, response: Response, baseline: Baseline, points: Array, unit: Array) -> Linearity:
    """Return the errors of this rung's differences, with `is_found` where they agree with a linear f."""
    xp = namespace(climb, response, baseline)
    changes = response.size
    below = climb.below

    def norm(table: Array) -> Array:
        return _norm(table, unit, changes)

    def beyond(table: Array, margin: Array) -> Array:
        return norm(xp.maximum(xp.abs(table) - margin, 0))

    length = xp.where(response.length > 0, response.length, np.inf)
    of_draws = baseline.size[None] + changes
    of_input = xp.abs(response.first) * (xp.abs(x) / length)[:, None]
    rounding = baseline.eps * (of_draws + of_input)

    # The rung below may have seen no jump at all, but its slope is at least as noisy as this one's.
    ratio = (response.length / xp.where(below.length > 0, below.length, np.inf))[:, None]
    gap = response.first - ratio * below.first
    gap_error = xp.hypot(response.first_error, xp.maximum(ratio * below.first_error, response.first_error))

    size = norm(xp.hypot(response.first, response.first_error))
    clear_second = beyond(response.second, _CLEAR * response.second_error + _ROUNDINGS * rounding)
    clear_gap = beyond(gap, _CLEAR_GAP * gap_error + _ROUNDINGS * RUNG * rounding)
    is_linear = (clear_second <= NONLINEAR * size) & (clear_gap <= NONLINEAR * size)

    # The bias is the third-order term. The gap shows it, unless noise hides it. It is then taken to be the square of
    # the second-order term, as for an exponential, or as much as a rung that passes for linear usually has.
    from_second = norm(response.second) ** 2 / xp.where(size > 0, size, 1)
    hidden = xp.minimum(norm(gap_error), NONLINEAR**2 * size)
    bias = xp.maximum(xp.maximum(clear_gap, from_second), hidden)

    # Draws that jump may all have stayed put, so the noise is credited with one that moved by a whole spread.
    unseen = xp.max(xp.where(baseline.is_noisy, baseline.spread / xp.where(unit > 0, unit, 1), 0)) / points
    noise = xp.hypot(norm(response.first_error), unseen) * points**0.5
    return Linearity(climb.step, is_linear, bias, noise, norm(rounding))
