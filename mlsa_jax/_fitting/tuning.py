"""From a pilot fit to a tuned method, with which a pure run fits other data of the same kind to a tolerance.

Such a run draws values and Jacobians afresh in each step. The values get what the tolerance needs. The Jacobians get
the most that any of three things needs: the steps, the standard errors from the data, and the scatter that their noise
causes by acting on the residuals.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.linalg

from .._problem.arrays import norms, positive, signs
from .._runs.search_endings import signed_bias
from .._runs.tuning import total_draws
from .._schemes.methods import TunedFit
from .._search.answer import ThetaAnswer
from .._search.draws import TINY
from .._search.fits import Fit
from .._search.jacobian import MatrixJacobian
from .._search.mean.pool import factor
from .._search.second_order import curvature_spacing, tuned_scale
from .._search.sharpening import sharpened
from .gauss_newton import BATCHES
from .searched_fit import FitJob
from .targets import Weighting

_JACOBIAN_ERROR = 0.1  # relative, of a fit's Jacobian over a whole run, in its weakest direction
_STDERR_ERROR = 0.02  # relative, that it may cause in the standard errors from the data
_SCATTER = 0.2  # of the squared tolerance, that its noise may take
_EVENTS = 4  # in each of a fit's steps, of those that carry a variance
_DATA_SETS = 8  # that are made up, to see how far other data move the fit
_PILOT_PARTS = 8  # a step's Jacobian has at least the pilot's points over this
_REACH = 4  # standard errors, from the data or from the pilot, that one step must be allowed to go
_MANY_TARGETS = 1024  # up to which the eigenvectors of their correlations take no time to speak of


def tuned_fit_method(job: FitJob[Any], tol: float) -> TunedFit:
    """Return the method for this tolerance, from a pilot that has succeeded. It draws a sharper Jacobian."""
    goal = job.goal
    answer = job.answer
    assert answer is not None
    state = job.shared.search.state
    jacobian, stderr_error = sharpened(goal, answer)
    is_moved = job.undetermined(jacobian).is_moved
    if is_moved.any():
        raise RuntimeError(
            f"tune failed with SINGULAR: the targets leave {job.names_of(is_moved)} undetermined. Fix some, or add "
            "targets."
        )

    target_errors = _made_up_errors(job.weighting)
    moves = answer.step.gain(target_errors)
    scatter = _scatter(goal, answer, jacobian, answer.at.value + target_errors + jacobian(moves)) / tol**2
    sizes, noise, _, _ = goal.spectrum(jacobian, answer.step)
    for_steps = (np.max(noise / sizes) / _JACOBIAN_ERROR) ** 2
    for_inference = (stderr_error / _STDERR_ERROR) ** 2
    growth = max(for_steps, for_inference, scatter / _SCATTER)  # of the Jacobian's draws, from the pilot to a run

    totals = total_draws(answer, np.array([tol**2 * (1 - scatter / max(growth, TINY))]))
    totals[0] = max(totals[0], BATCHES * _EVENTS * answer.pool.kurtosis[0].max())
    fewest = goal.draws.counts(state.pilot_points / _PILOT_PARTS, len(jacobian.count), 1)
    jacobian_draws = np.maximum(growth * jacobian.count / BATCHES, fewest)[: len(totals)]

    linear_reach = tuned_scale(goal, jacobian, answer.x)
    stderr = np.maximum(norms(moves) / np.sqrt(len(moves)), answer.theta_stderr)
    allowed = np.where(goal.used, tol / positive(norms(np.atleast_2d(job.weighting.weights))), np.inf)
    second_level = (answer.pool.variance + answer.outputs.mean**2)[1:2]  # its mean squares; no row if there is none
    coarseness = (second_level / allowed**2).mean(axis=1).sum()
    dtype = job.sampler.layout.dtype

    def narrow(array: Any) -> np.ndarray:
        return np.asarray(array, dtype)

    return TunedFit(
        draws=tuple((totals / BATCHES).tolist()),
        slope_draws=tuple(jacobian_draws.tolist()),
        scale=narrow(np.maximum(linear_reach, _REACH * stderr)),
        curvature_spacing=narrow(curvature_spacing(goal, jacobian, answer.x, jacobian_draws[0] * goal.draws.points[0])),
        spacing=narrow(jacobian.spacing) if jacobian.spacing.any() else None,
        errors=narrow(allowed),
        remainder=narrow(signed_bias(answer, answer.outputs.laws.squared_bias(len(totals)))),
        coarseness=narrow(coarseness or np.inf),
        weighting=job.weighting.cast(dtype),
        first=state.first,
        shares=job.given.shares,
    )


def _made_up_errors(weighting: Weighting) -> np.ndarray:
    """Return rows of errors with the targets' covariance, or one row of zeros if that is not known.

    Other data sets have residuals of their own, as large as these, on which the Jacobian's noise acts.
    """
    size = len(weighting.weights)
    if weighting.deviations is None:
        return np.zeros((1, size))
    white = signs(_DATA_SETS, size)
    if weighting.correlation is None:
        return white * weighting.deviations
    whitener = weighting.weights if weighting.is_efficient else weighting.whitener
    if size > _MANY_TARGETS and scipy.linalg.bandwidth(whitener)[1] == 0:  # it is lower triangular, and quick to undo
        is_random = whitener.diagonal() != 0
        errors = np.zeros(white.shape)
        core = whitener if is_random.all() else whitener[np.ix_(is_random, is_random)]
        errors[:, is_random] = scipy.linalg.solve_triangular(core, white[:, is_random].T, lower=True).T
        return errors
    return white @ factor(weighting.correlation) * weighting.deviations


def _scatter(goal: Fit, answer: ThetaAnswer, jacobian: MatrixJacobian, values: np.ndarray) -> float:
    """Return the mean square error that this Jacobian's noise causes, averaged over rows of values of f at the fit."""
    points = (dataclasses.replace(answer.at, value=value) for value in values)
    rows = np.vstack([goal.scatter(point, jacobian, answer.step) for point in points])
    return float(goal.squares(goal.effect(rows, jacobian))[0]) / len(values)
