"""The term of a fit's Hessian that Gauss-Newton leaves out: the residuals times the outputs' second derivatives."""

import dataclasses

import numpy as np

from .goals import Fit
from .probes import REPLICATES
from .slope import Slope


def curvature(
    goal: Fit, slope: Slope, residual: np.ndarray, span: np.ndarray, share: float, caution: float
) -> np.ndarray:
    """From differences of Jacobians with common random numbers, each with a `share` of the slope's draws.

    They are taken along the fit's own axes, so that a narrow valley does not magnify their errors, and reach as far as
    `span`. An entry within `caution` standard errors of zero is dropped.
    """
    lab, x, pull = goal.lab, slope.recipe.x, goal.weights**2 * residual
    axes = goal.spectrum(slope)[2] * goal.scale
    moves = axes / np.abs(axes / span).max(axis=1, keepdims=True)
    ends = [[lab.point(x + sign * move) for move in moves] for sign in (1, -1)]

    def gradients(y: np.ndarray) -> np.ndarray:
        recipe = dataclasses.replace(slope.recipe, x=y, count=np.ceil(share * slope.recipe.count))
        return pull @ Slope(lab, recipe, dense=True).replicates

    ahead, behind = (np.array([gradients(y) for y in side]).swapaxes(0, 1) for side in ends)
    back = np.linalg.pinv(np.subtract(ends[0], ends[1]) / span, rtol=1e-6) / span[:, None]
    along = axes @ back @ (ahead - behind) @ axes.T
    along = (along + along.swapaxes(1, 2)) / 2
    mean, error = along.mean(axis=0), along.std(axis=0, ddof=1) / np.sqrt(REPLICATES)
    inverse = np.linalg.inv(axes)
    return inverse @ np.where(np.abs(mean) > caution * error, mean, 0) @ inverse.T
