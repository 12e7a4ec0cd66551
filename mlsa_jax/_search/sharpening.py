"""A fit's Jacobian, made precise enough for the standard errors that the data cause, which rest on it alone."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from .._problem.arrays import norms, positive
from .._sampling.replicates import REPLICATES
from .answer import Answer
from .draws import Stop
from .fits import Fit
from .goals import Step
from .jacobian import Jacobian
from .rare_events import CHEAP

_AIM = 0.005  # the relative error of a standard error, from noise and again from the levels left out
_TRIES = 4


def _errors(goal: Fit, jacobian: Jacobian, step: Step) -> tuple[float, float]:
    """The largest relative errors of the standard errors: from noise, and from the levels that the Jacobian lacks."""
    values, noise, directions, unit = goal.spectrum(jacobian, step)
    is_determined, costs, top = values > 2 * noise, goal.draws.point_costs, len(jacobian.count)
    root = directions[is_determined] / values[is_determined, None]
    covariance = root.T @ root * unit * unit[:, None]
    images = goal.pull(jacobian(covariance))

    def effects(errors: np.ndarray) -> np.ndarray:
        return np.einsum("io,roi->ri", images, errors @ covariance) / positive(covariance.diagonal())

    # Noise also adds its square to the information, which no average removes.
    squares = np.max((noise / values)[is_determined], initial=0) ** 2 / 2
    last = effects(jacobian.table[:, -1]) / max(costs[top - 1] / costs[top - 2] - 1, 1)
    rest = np.abs(last.mean(axis=0)) - 2 * last.std(axis=0) / math.sqrt(max(len(last) - 1, 1))
    return math.hypot(norms(effects(jacobian.deviations)).max(), squares), max(rest.max(), 0)


def sharpened(goal: Fit, answer: Answer) -> tuple[Jacobian, float]:
    """The Jacobian at the answer, and that error. It may cost twice what the search did, or more if that is cheap."""
    draws, (_, jacobian, step, _), shape = goal.draws, answer.found, answer.proportions(goal.draws)
    work = goal.size * (2 if jacobian.spacing.any() else 1)
    limit = draws.spent + min(max(2 * draws.spent, CHEAP / draws.source.operations * draws.costs[0]), draws.left)
    with contextlib.suppress(Stop), np.errstate(all="ignore"):
        for tried in range(_TRIES):
            (noise, rest), top = _errors(goal, jacobian, step), len(jacobian.count)
            top = min(top + 2 * (rest > _AIM), len(shape))
            if noise <= _AIM and top == len(jacobian.count):
                break
            most = (limit - draws.spent) / work / draws.cost(shape[:top])
            first = min(jacobian.count[0] * max(1.5 * (noise / _AIM) ** 2, 1), most)
            if first < jacobian.count[0] * (2 if top == len(jacobian.count) and tried else 1):
                break
            count = REPLICATES * np.ceil(first * shape[:top] / REPLICATES)
            jacobian = replace(jacobian, x=answer.x, count=count, n=draws.fresh()).dense()
    with np.errstate(all="ignore"):
        noise, rest = _errors(goal, jacobian, step)
    return jacobian, math.hypot(noise, rest * (len(jacobian.count) < len(shape)))
