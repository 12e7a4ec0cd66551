"""A fit to a tolerance: its search, and what the search's answer says of the parameters."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import scipy.special

from .._derivatives.choices import Implicit
from .._derivatives.fits import differentiable
from .._jax.trees import detach, is_traced
from .._linearize.faces import Face
from .._linearize.linearization import Linearization
from .._linearize.optimality import LeastSquares
from .._linearize.stencil import Stencil
from .._linearize.weights import rank, weighed
from .._problem.arrays import norms, positive
from .._problem.status import Status
from .._runs.searching import Searching, require_eager
from .._runs.session import Options
from .._runs.solution import Solution
from .._search.fits import Fit
from .._search.jacobian import MatrixJacobian
from .._search.second_order import second_order
from .._search.sharpening import sharpened
from .._search.starts import Starts
from .._search.stops import Stop
from .balance import balance_of
from .calibration import Calibration
from .inference import Evidence, Inference, infer, unless
from .targets import Fitting, known

_ROUGH = 0.05  # the relative error of the data's standard errors that deserves a note


class FitSearch(Searching):
    goal: Fit

    def __init__(self, name: str, given: Fitting, tol: float, options: Options, starts: Starts | None = None) -> None:
        require_eager(name, given.target, given.weighting)
        balance = balance_of(given, options)
        given = given.drawn_with(balance.shares)
        self.overhead = balance.cost
        wide = lambda leaf: np.asarray(leaf, np.float64)
        self.given, (self.target, self.weighting) = given, jax.tree.map(wide, detach((given.target, given.weighting)))
        numbers, size = [known(self.target, self.weighting.weights), self.weighting.weights], given.x.size
        make_goal = lambda draws: Fit(draws, np.array([tol]), size, *numbers)
        super().__init__(name, given.sampler, given.x, given.seed, options, make_goal, numbers, starts)
        self.identity |= balance.entries()

    def margin(self, best: float) -> float:
        """The rise in the weighted squares that bounds the 95% region of the likelihood ratio."""
        weights, deviations = self.weighting.weights, self.weighting.deviations
        free, count = self.draws.domain.dimension(self.goal.size), int(rank(weights))
        if deviations is None:
            return best * free / (count - free) * scipy.special.fdtri(free, count - free, 0.95) if count > free else 0.0
        rows = weighed(deviations, weights)
        correlated = rows if self.weighting.correlation is None or rows.ndim == 1 else rows @ self.weighting.correlation
        return float(np.sum(rows * correlated) / count * scipy.special.chdtri(free, 0.05))

    def undetermined(self, jacobian: MatrixJacobian | None) -> tuple[np.ndarray, np.ndarray]:
        """The free directions that change the fit by no more than the Jacobian's own noise or rounding, as rows.

        Also which parameters they move.
        """
        if jacobian is None:
            return np.zeros((0, self.goal.size)), np.zeros(self.goal.size, bool)
        spectrum = self.goal.spectrum(jacobian, self.answer.step)
        rows, unit = spectrum.directions[spectrum.is_lost], spectrum.unit
        lengths = np.abs(rows * unit / jacobian.scale).max(axis=1, keepdims=True, initial=0)
        return rows * unit / lengths, (np.abs(rows) > 0.02).any(axis=0)

    def output_bias(self, size: np.ndarray) -> np.ndarray:
        """With the sign that the last level suggests."""
        return np.copysign(size, self.answer.outputs.mean[-1])

    def _inference(
        self, solution: Solution, jacobian: MatrixJacobian | None, void: tuple[np.ndarray, ...]
    ) -> Inference:
        goal, x, domain = self.goal, solution._x.astype(float), self.draws.domain
        matrix, residual = np.zeros((self.draws.size, x.size)), np.zeros(self.draws.size)
        force, errors, output_errors = 0 * x, np.zeros((1, x.size)), residual[None]
        if not (failed := jacobian is None or np.isnan(solution._stderr).any()):
            assert jacobian is not None
            answer, (at, _, step, _) = self.answer, self.answer.located
            matrix, residual = jacobian.matrix, at.value - goal.target
            # Any edge that theta rests on counts, also one that noise may have led it to.
            resting = goal.step(replace(at, errors=0 * at.errors[:1]), answer.jacobian)
            at_bound = (x == goal.bounds[1]) * 1.0 - (x == goal.bounds[0])
            force = np.where(domain.separate(x.size), at_bound, resting.multiplier)
            errors = np.vstack([step.gain(at.errors), goal.scatter(at, answer.jacobian, step)])
            bias = self.output_bias(np.sqrt(answer.outputs.bias))
            errors = np.vstack([errors * answer.theta_stderr / positive(norms(errors)), answer.theta_bias])
            output_errors = np.vstack([answer.pool.errors(answer.weights), bias])
        rows = goal.weigh(matrix.T)
        face = Face.of(domain, x, force, rows @ rows.T, self.draws.dtype)
        evidence = Evidence(x, matrix, residual, face, errors, output_errors, *void)
        with np.errstate(all="ignore"):
            return unless(failed, infer(evidence, self.weighting, self.layout))

    def calibration(self, stop: Stop) -> Calibration:
        """With no derivative yet."""
        layout, outputs, answer, notes = self.layout, self.sampler.output, self.answer, []
        jacobian = answer and answer.jacobian
        if self.weighting.has_covariance and stop.status == Status.OK:
            jacobian, error = sharpened(self.goal, answer)
            if error > _ROUGH:
                notes.append(
                    f"The Jacobian is noisy, so the standard errors from the data may be off by {error:.0%}. "
                    "Tighten tol, or raise any budget."
                )
        solution, (directions, loose) = self.solution(stop), self.undetermined(jacobian)
        inference = self._inference(solution, jacobian, (directions, loose)) if self.weighting.has_covariance else None
        fitted = np.full(outputs.size, np.nan) if answer is None else answer.at.value
        errors = self.errors(stop, outputs.size, lambda found: np.sqrt([found.outputs.sampling, found.outputs.bias]))
        if len(directions):
            moved = ", ".join(layout.label(i) for i in np.flatnonzero(loose).tolist())
            notes.append(
                f"The targets leave {len(directions)} direction{'s' * (len(directions) > 1)} of theta undetermined, "
                f"moving {moved}. Add targets, fix parameters or tighten tol; `undetermined` holds the directions."
            )
        stderr = np.where(loose, np.inf, solution._stderr)
        solution = dataclasses.replace(solution, _stderr=stderr, _notes=(*solution._notes, *notes))
        names = ("_fitted", "_target", "_fitted_stderr", "_fitted_bias", "_directions")
        columns = (np.asarray(a, layout.dtype) for a in (fitted, self.target, *errors, directions))
        fields: dict[str, Any] = vars(solution) | dict(zip(names, columns, strict=True))
        weighting = self.weighting.cast(layout.dtype)
        fields |= {"_outputs": outputs, "_labels": self.given.labels, "_shares": self.given.shares}
        return Calibration(**fields, _weighting=weighting, _inference=inference)

    def with_derivative(self, fit: Calibration, derivative: Implicit) -> Calibration:
        given = self.given.target, self.given.weighting.weights
        if not (self.is_traced() or is_traced(given)):
            return fit
        x, size, usable = fit._x, fit._x.size, fit.ok and not len(fit._directions)
        field, supply = self.for_derivative(derivative)
        matrix, curved, around = np.eye(fit._fitted.size, size), np.eye(size), Stencil(x, x[None], x[None], x)
        if usable:
            matrix, curved, around = self.decide(lambda: second_order(self.goal, self.answer, self.search.state))
        linear = Linearization.without_errors(LeastSquares(self.goal.target, self.goal.weights), x, 1)
        linear = replace(linear, value=fit._fitted, multiplier=fit._force, jacobian=matrix, curvature=curved)
        return differentiable(fit, field, supply, linear, around, usable, given)
