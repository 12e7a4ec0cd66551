"""From a pilot search to a tuned method, with which a pure run finds a root or a minimum to a tolerance.

The pilot has the tolerance `PILOT_LOOSER` times as wide, and so about a twenty-fifth of the cost. Its Jacobian gives
the gain, and its forecast of the levels gives the draws.
"""

import dataclasses
from typing import Any

import numpy as np

from .._schemes.methods import Tuned, TunedMinimum
from .._schemes.tuned_minimum import across_face, step_across
from .._search.answer import ThetaAnswer
from .._search.mean.answer import Answer
from .search_job import SearchJob

PILOT_LOOSER = 5
STEPS = 16  # of a tuned run, whose draws grow as the square of the step's number
_SPARE = 1.1  # times the draws that the forecast asks for, since the gain is a little off
_PILOTS_IN_FLOOR = 2  # pilots' worth of points that the steps take between them, whatever their numbers
_MOST_FLOOR = 0.25  # of the growing efforts' sum, that each step may take as that floor


def total_draws(answer: Answer, squared_tol: np.ndarray) -> np.ndarray:
    """Return the draws of each level with which a new run would reach these squared tolerances."""
    forecast = answer.forecasts[0]
    totals, is_enough = dataclasses.replace(forecast, count=0 * forecast.count).cheapest(squared_tol)
    if not is_enough:
        raise RuntimeError(f"tune failed with TOP_LEVEL: level {len(totals)} leaves too much bias. Loosen tol.")
    return _SPARE * totals


def tuned_method(job: SearchJob[Any], tol: np.ndarray) -> Tuned:
    """Return the method for a flat vector of tolerances, from a pilot that has succeeded."""
    shared = job.shared
    answer = shared.answer
    assert isinstance(answer, ThetaAnswer)
    state = shared.search.state
    dtype = job.sampler.layout.dtype

    totals = total_draws(answer, tol**2)
    growing = np.arange(1, STEPS + 1) ** 2
    # Each step has draws enough to stay where f is linear.
    pilot_share = _PILOTS_IN_FLOOR * state.pilot_points / (totals[0] * shared.draws.points[0])
    floor = float(growing.sum() * min(pilot_share, _MOST_FLOOR))

    minimum = None
    with shared.draws.unbilled():
        gain = answer.step.gain(np.eye(tol.size)).T
        remainder = np.sqrt(answer.forecasts[0].squared_bias(len(totals)))
        if job.sampler.loss is not None:
            across = across_face(gain, answer.jacobian.scale)
            gain = _two_metric_gain(answer, gain, across)
            minimum = TunedMinimum(answer.x.astype(dtype), across.astype(dtype), tol.astype(dtype))
    return Tuned(
        gain=gain.astype(dtype),
        draws=tuple((totals / (growing + floor).sum()).tolist()),
        floor=floor,
        remainder=remainder.astype(dtype),
        first=state.first,
        minimum=minimum,
    )


def _two_metric_gain(answer: ThetaAnswer, newton_gain: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Return the Newton gain within the face, plus a stable gradient step in the directions `across` it."""
    if not across.any():
        return newton_gain
    step = step_across(
        across,
        jacobian_rows=answer.jacobian(across),
        gradient=answer.at.value,
        spread=answer.at.spread,
        scale=answer.jacobian.scale,
    )
    return newton_gain + step * across
