"""How far an input must move for the draws to feel it.

An input's size says nothing of that: 1000 may be a large value, or an origin. So every step that the package takes to
probe a sampler starts from the input's *reach*, the step at which draws with common random numbers change by a given
part of their own spread. A reach follows the input's unit, and ignores its origin.

`ReachSearch` finds it for many inputs at once, by a bracket and bisection in the logarithm of the step. It only says
which steps to try next, so that the host and a trace can drive it alike, each with draws of its own.
"""

from typing import Any, NamedTuple

import numpy as np

from .._jax.trees import Array, namespace

# The mean squares of the changes ahead and behind add up to the square of this, in units of a draw's variance. An
# indicator of probability p then flips in p / 4 of the draws on each side, whether or not p is small.
_TARGET = 0.5**0.5
_LEAST_STRIDE = 4.0  # over a shorter one, a few draws that jump could not show that the response still grows
_MOST_STRIDE = 4096.0  # taken while nothing is felt; twelve of them cross the range of float32
_ROUNDINGS = 8  # units in the last place of a draw, within which a change is rounding
_PART_OF_SPREAD = 1 / 16
_LEAST_GROWTH = 1 / 4  # a response grows as this power of the step or faster, since that of jumps grows as its root
_LEVEL = 2  # times larger, that a response which has levelled off may still be after the longest stride
_LOWERED = 1 / 4  # of such a response, that becomes the target
_OVERSHOOT = 2  # times the step that a linear response calls for, so that the next one brackets the reach
_FLOOR = 2  # units in the last place of an input, below which no step goes
_RANGE = 2.5  # an input at 0 is tried from eps**_RANGE to eps**-_RANGE, whose squares float32 still holds

# The ratios of a final bracket's ends. After a sharp one, the first step tried has left no trace in the reach. A rough
# one serves if that step follows the input's unit and ignores its origin, since all later ones then do too.
_SHARP = 1 + 1e-4
_ROUGH = 16.0


class Baseline(NamedTuple):
    """The draws at the point itself, with an entry for each output."""

    value: Array  # their mean
    spread: Array  # their standard deviation; with several levels, that of their `pooled` squares
    eps: float  # of the floats that they are made in

    @property
    def size(self) -> Array:
        """The root mean square of a draw, which its rounding is in proportion to."""
        return namespace(self.value, self.spread).hypot(self.value, self.spread)

    @property
    def is_noisy(self) -> Array:
        """Which outputs vary by more than rounding."""
        return self.spread > _ROUNDINGS * self.eps * self.size

    @property
    def unit(self) -> Array:
        """What changes are measured against: an output's spread, or its value if it has none. This may be 0."""
        xp = namespace(self.value, self.spread)
        return xp.where(self.is_noisy, xp.maximum(self.spread, 2 * _ROUNDINGS * self.eps * self.size), self.size)

    def beyond(self, relative_rounding: float) -> Array:
        """Return the change in each output that is surely no rounding, though the sampler may have built up so much.

        Far from their origin the draws' own spread may be less than that. A good part of it is then enough.
        """
        xp = namespace(self.value, self.spread)
        of_spread = xp.maximum(_PART_OF_SPREAD * self.spread, _ROUNDINGS * self.eps * self.size)
        return xp.minimum(relative_rounding * self.size, xp.where(self.is_noisy, of_spread, np.inf))


def pooled(squares: Array, draws: Array) -> Array:
    """Return the root of the sum of mean squares, whose first axis is for the level, weighted by each level's draws.

    One draw that jumps so counts alike on every level, however few draws that has.
    """
    xp = namespace(squares, draws)
    shares = (draws / draws[0]).reshape(-1, *[1] * (squares.ndim - 1))
    return xp.sqrt(xp.sum(shares * squares, axis=0))


def least_step(x: Array, eps: float) -> Array:
    """Return, for each input, the shortest step that is worth taking in floats of this precision."""
    xp = namespace(x)
    return xp.maximum(_FLOOR * eps * xp.abs(x), eps**_RANGE / _MOST_STRIDE)


class ReachSearch(NamedTuple):
    """The state of the search, with an entry for each input."""

    step: Array  # to try next; once the search is over, the reach
    short: Array  # the longest step that was felt less than the target, or 0
    long: Array  # the shortest that was felt more, or gave draws that were not finite; or inf
    felt: Array  # the response to the short step
    steepest: Array  # the largest ratio of a response to its step
    target: Array  # it is lowered for an input whose response levels off below it
    least: Array
    most: Array
    precision: Array  # the ratio of long to short that ends the search

    @classmethod
    def start(cls, x: Array, eps: float, guess: Array | None = None) -> "ReachSearch":
        """Begin at x. A positive entry of `guess` is a step that follows its input's unit, and ignores its origin."""
        xp = namespace(x, guess)
        zeros = xp.zeros_like(x)
        guess = zeros if guess is None else guess
        least = least_step(x, eps)
        most = xp.maximum(xp.abs(x) / eps, eps**-_RANGE)
        most = xp.minimum(most, np.finfo(x.dtype).max / _MOST_STRIDE)
        any_step = xp.maximum(eps**0.5 * xp.abs(x), eps**_RANGE)
        step = xp.clip(xp.where(guess > 0, guess, any_step), least, most)
        precision = xp.where(guess > 0, _ROUGH, _SHARP).astype(x.dtype)
        return cls(step, zeros, zeros + np.inf, zeros, zeros, zeros + _TARGET, least, most, precision)

    @property
    def is_bracketed(self) -> Array:
        """Which inputs have a step that is too short and one that is too long."""
        return (self.short > 0) & (self.long < np.inf)

    @property
    def is_unfelt(self) -> Array:
        """Which inputs have changed no draw, however far they were moved."""
        return (self.short >= self.most) & (self.felt == 0)

    @property
    def is_done(self) -> Array:
        """Which inputs have their reach, or have come to an end of the floats' range."""
        is_narrow = self.is_bracketed & (self.long / self.precision <= self.short)
        return is_narrow | (self.short >= self.most) | (self.long <= self.least)

    def after(self, changes: Array, baseline: Baseline, unit: Array) -> "ReachSearch":
        """Return the next state, given the root mean square changes at `step`, by input and output.

        An output feels a change in proportion to its entry of `unit`. The one that feels it most counts.
        """
        xp = namespace(self, changes)
        felt = _response(changes, baseline, unit, self.target)

        is_short = felt < self.target
        new = self._replace(
            short=xp.where(felt <= self.target, self.step, self.short),
            long=xp.where(is_short, self.long, self.step),
            felt=xp.where(is_short, felt, self.felt),
            steepest=xp.maximum(self.steepest, xp.where(is_short, felt / self.step, 0)),
        )
        new = new._replace(step=new._next_step(felt))

        # A response that fails to grow may be that of one draw which has jumped. So only the longest stride can tell.
        stride = self.step / xp.where(self.short > 0, self.short, self.step)
        is_clear = xp.any(changes > baseline.beyond(baseline.eps**0.5)[None], axis=1)
        has_stalled = is_clear & (self.long == np.inf) & is_short & (felt < stride**_LEAST_GROWTH * self.felt)
        new = new._replace(step=xp.where(has_stalled, xp.minimum(_MOST_STRIDE * self.step, self.most), new.step))
        has_levelled = has_stalled & (stride > _MOST_STRIDE / 2) & (felt < _LEVEL * self.felt)
        new = chosen(has_levelled, new._with_target(_LOWERED * xp.maximum(felt, self.felt)), new)
        return chosen(self.is_done, self, new)

    def _with_target(self, target: Array) -> "ReachSearch":
        """Return the search begun again for a lower target, from where the steepest response would meet that.

        Its long end is assumed, to keep the search off the plateau.
        """
        xp = namespace(self, target)
        step = xp.clip(target / xp.where(self.steepest > 0, self.steepest, 1), self.least, self.most)
        return self._replace(step=step, short=0 * step, long=_ROUGH**2 * step, felt=0 * step, target=target)

    def _next_step(self, felt: Array) -> Array:
        """Return the step to follow one that gave this response, and which the bracket has taken in."""
        xp = namespace(self, felt)
        ratio = xp.clip(felt / self.target, 1 / _MOST_STRIDE, _MOST_STRIDE)
        longer = self.step * xp.clip(_OVERSHOOT / ratio, _LEAST_STRIDE, _MOST_STRIDE)
        shorter = self.step / xp.clip(_OVERSHOOT * ratio, _LEAST_STRIDE, _MOST_STRIDE)
        towards_bracket = xp.where(ratio < 1, longer, shorter)
        middle = xp.sqrt(self.short) * xp.sqrt(xp.where(self.is_bracketed, self.long, 0))
        interpolated = xp.clip(self.step / ratio, self.short, self.long)
        within_bracket = xp.where(self.is_done, interpolated, middle)
        return xp.clip(xp.where(self.is_bracketed, within_bracket, towards_bracket), self.least, self.most)


def chosen(condition: Array, yes: Any, no: Any) -> Any:
    """Return the entries of one record for the inputs that meet the condition, and those of the other for the rest."""
    if isinstance(yes, tuple):
        return type(yes)(*(chosen(condition, a, b) for a, b in zip(yes, no, strict=True)))
    return namespace(condition, yes, no).where(condition.reshape(-1, *[1] * (yes.ndim - 1)), yes, no)


def _response(changes: Array, baseline: Baseline, unit: Array, target: Array) -> Array:
    """Return the largest of each input's changes, in the outputs' units. One that is not finite counts as infinite."""
    xp = namespace(changes, baseline, unit, target)
    is_rounding = changes <= _ROUNDINGS * baseline.eps * baseline.size[None]
    has_unit = (unit > 0)[None]
    # An output that is exactly 0 has no unit, so any change in it is just enough.
    relative = xp.where(has_unit, changes / xp.where(has_unit, unit[None], 1), target[:, None])
    relative = xp.where(is_rounding, 0, relative)
    return xp.max(xp.where(xp.isfinite(changes), relative, np.inf), axis=1)
