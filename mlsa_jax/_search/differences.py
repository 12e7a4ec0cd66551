"""When a search measures the spacing of its differences, which it takes where autodiff cannot be trusted.

The rule itself is in `_linearize/spacing.py`. A pilot applies it at its start, and again wherever it comes to rest far
from there. The stages then only narrow the spacing as their draws grow.
"""

import dataclasses

import numpy as np

from .._linearize.spacing import RUNG
from .._sampling.reach import least_step
from .goals import ThetaGoal
from .pilot import Pilot
from .scale import Axes, usable
from .state import SearchState


def by_differences(goal: ThetaGoal, state: SearchState) -> SearchState:
    """Return the state whose next pilot takes differences. Any positive spacing says so, until that measures one."""
    return dataclasses.replace(state, spacing=usable(goal, state.scale))


def measured_spacing(goal: ThetaGoal, x: np.ndarray, count: np.ndarray, n: int, scale: np.ndarray) -> np.ndarray:
    """Return the spacing at x for these draws. A component that f does not respond to has its scale.

    Where no step was linear, as on a plateau beside a cliff, a difference over the cliff would feign a slope. So it
    stays short of it, and leaves the cliff to a bracket.
    """
    axes = Axes(goal)
    ladder = axes.climb(x, count, n, scale, on_residual=False)
    linearity = ladder.linearity
    steps = np.where(linearity.is_found, linearity.spacing(count[0] * goal.draws.points[0]), linearity.range / RUNG)
    spacing = axes.by_component(steps * ladder.is_felt)
    return np.maximum(np.where(spacing > 0, spacing, usable(goal, scale)), least_step(x, goal.draws.eps))


def respace(goal: ThetaGoal, model: Pilot, x: np.ndarray, scale: np.ndarray) -> float:
    """Measure a pilot's spacing at x, unless it was measured nearby. Return the largest factor that it changed by."""
    if not (model.adapts and model.uses_differences):
        return 1.0
    if model.spaced_at is not None and (np.abs(x - model.spaced_at) <= model.spacing).all():
        return 1.0
    before = model.spacing
    guess = scale if model.spaced_at is None else before
    model.spacing = measured_spacing(goal, x, model.count, model.n, guess)
    model.spaced_at = x
    return float(np.max([model.spacing / before, before / model.spacing]))
