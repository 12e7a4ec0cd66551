"""The goal of a calibration."""

import dataclasses
import functools
import math

import numpy as np

from .._linearize.weights import counted, pulled, used, weighed
from .._problem.arrays import Rows, norms, positive
from .._sampling.replicates import REPLICATES
from .draws import TINY, Draws
from .goals import CLEAR, DENSE, Minimum, Model, Point, Step
from .jacobian import Jacobian, curvature

_NOISY = 30  # a column of the Jacobian counts as so many times its noise, if it is shorter: else that spoils the others


class Fit(Minimum):
    """The least weighted squares of f - target, by Gauss-Newton. The tolerance is on the outputs' RMS error."""

    has_squares, on_theta, jacobian_share = True, False, 0.3

    def __init__(self, draws: Draws, tol: np.ndarray, size: int, target: np.ndarray, weights: np.ndarray) -> None:
        super().__init__(draws, tol, size)
        self.target, self.weights, self.dense = target, weights, True
        self.used, self.counted, self.mixes = used(weights), counted(weights), weights.ndim == 2

    def weigh(self, rows: np.ndarray) -> np.ndarray:
        return weighed(self.weights, rows)

    def pull(self, rows: np.ndarray) -> np.ndarray:
        return pulled(self.weights, rows)

    @functools.cached_property
    def _unweights(self) -> np.ndarray:
        if not self.mixes:
            return 1 / positive(self.weights, np.inf)
        sizes = positive(norms(self.weights))
        return np.linalg.pinv(self.weights / sizes) / sizes[:, None]

    def weighted_noise(self, jacobian: Jacobian) -> np.ndarray:
        """Matrices whose squares add up to the variance of the weighted Jacobian."""
        return self.weigh(jacobian.deviations.swapaxes(1, 2)).swapaxes(1, 2)

    def spectrum(self, jacobian: Jacobian, step: Step | None = None) -> tuple[np.ndarray, ...]:
        """Of the weighted Jacobian with columns of length 1 or less: singular values, their errors, directions as
        rows, and each parameter's unit. A direction that is fixed, or held in the `step`, counts as measured."""
        weighted = self.weigh(jacobian.matrix.T).T
        deviations = self.weighted_noise(jacobian)
        sizes = np.hypot(norms(weighted), _NOISY * norms(deviations.reshape(-1, self.size)))
        unit = 1 / positive(sizes, (np.max(sizes * jacobian.scale) or 1) / jacobian.scale)
        if step is None:
            own = self.draws.domain.even(unit)
            free = self.draws.domain.in_units(own).along(np.diag(1.0 * self.is_free))
        else:
            own = np.sqrt(step.rate)
            free = step.free(np.eye(self.size))
        pins = np.eye(self.size) - free
        pins *= (norms(pins.T) > 1e-4)[:, None] * unit / own
        pins /= positive(norms(pins.T))[:, None]
        _, values, directions = np.linalg.svd(np.vstack([weighted * unit, pins]), False)
        noise = deviations @ (directions * unit).T
        return values, norms(noise.reshape(-1, self.size)) + max(8 * jacobian.rounding, 3e-8), directions, unit

    def _model(self, at: Point, jacobian: Jacobian) -> tuple[np.ndarray | Rows, Rows]:
        values, errors, directions, unit = self.spectrum(jacobian)
        # A direction that the targets do not determine is damped, so that theta does not wander along it.
        root, middle = np.hypot(values, 30 * errors * (values < 2 * errors))[:, None] * directions, np.eye(self.size)
        if jacobian.curvature is not None:  # Newton's model, kept convex
            back = unit[:, None] * np.linalg.inv(root)
            sizes, vectors = np.linalg.eigh(back.T @ jacobian.curvature @ back)
            middle = (vectors * (1 + sizes).clip(0.1)) @ vectors.T
        return root.T @ middle @ root / unit / unit[:, None], lambda rows: -self.pull(rows) @ jacobian.matrix

    def axes(self, jacobian: Jacobian, span: np.ndarray) -> np.ndarray:
        """Moves as far as `span`, along which a narrow valley does not magnify the errors of differences."""
        _, _, directions, unit = self.spectrum(jacobian)
        return directions * unit / np.abs(directions * unit / span).max(axis=1, keepdims=True)

    def with_curvature(self, at: Point, jacobian: Jacobian, pilot: np.ndarray) -> Jacobian:
        residuals, noise = self.weigh(at.value - self.target), self.weigh(at.errors)
        if self.size**2 > 4 * DENSE or np.linalg.norm(residuals) < CLEAR * np.linalg.norm(noise):
            return jacobian
        moves = self.axes(jacobian, np.maximum(jacobian.spacing, np.maximum(np.abs(at.x), jacobian.scale / 100) / 100))
        values, errors, _, _ = self.spectrum(jacobian)
        if not len(moves := moves[values >= 2 * errors]):  # the other directions are damped in any case
            return jacobian
        if jacobian.spacing.any():  # its pilot has all the Jacobian's draws, and each move takes two Jacobians
            pilot = REPLICATES * np.ceil(pilot * min(1, 2 / len(moves)) ** 2 / REPLICATES)
        here = dataclasses.replace(jacobian, x=at.x, count=pilot)
        found = curvature(here, self.pull(at.value - self.target), moves, 2.5)
        return dataclasses.replace(jacobian, curvature=found)

    def reduction_ratio(self, at: Point, new: Point, jacobian: Jacobian, step: Step, f: Model) -> float:
        fall = lambda change: -(2 * (at.value - self.target) + change) @ self.pull(change)
        return float(fall(new.value - at.value) / max(fall(jacobian(new.x - at.x)), TINY))

    def along(self, rows: np.ndarray) -> np.ndarray:
        return rows * self.used

    def weigher(self, at: Point, jacobian: Jacobian) -> Rows:
        return self.weigh

    def influence(self, step: Step) -> Rows:
        return self.weigh

    def effect(self, moves: np.ndarray, jacobian: Jacobian) -> np.ndarray:
        return self.weigh(jacobian(moves))

    def pooled(self, squares: np.ndarray) -> np.ndarray:
        return squares[..., self.counted].mean(axis=-1, keepdims=True)

    def relative_error(self, jacobian: Jacobian, step: Step, worst: bool = False) -> float:
        """In the best determined direction, as a fit can do without others, or in the `worst` that is not void."""
        values, errors, _, _ = self.spectrum(jacobian)
        ratios = (errors / values.clip(TINY))[values > 16 * jacobian.rounding + 1e-7]
        return math.inf if not ratios.size else float(ratios.max() if worst else ratios[0])

    def scatter(self, at: Point, jacobian: Jacobian, step: Step, errors: np.ndarray | None = None) -> np.ndarray:
        forces = self.pull(self.target - at.value) @ (jacobian.deviations if errors is None else errors)
        return self._moves(forces, jacobian, step)

    def lag(self, at: Point, jacobian: Jacobian, step: Step) -> np.ndarray:
        if jacobian.curvature is None:
            return super().lag(at, jacobian, step)
        return self._moves((jacobian.x - at.x)[None] @ jacobian.curvature, jacobian, step)

    def _moves(self, forces: np.ndarray, jacobian: Jacobian, step: Step) -> np.ndarray:
        """The gain takes errors of f, so it is given those that would pull with these forces."""
        unit = self.spectrum(jacobian)[3]
        errors = forces * unit @ np.linalg.pinv(self.weigh(jacobian.matrix.T).T * unit, rtol=1e-7)
        return step.gain(weighed(self._unweights, errors))
