"""A fit to a tolerance: its job, and what the search's answer says of the parameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
import scipy.special

from .._jax.trees import Array, detach, is_traced
from .._linearize.linearization import Errors, Linearization
from .._linearize.optimality import LeastSquares
from .._linearize.stencil import Stencil
from .._linearize.weights import counted, rank, weighed
from .._problem.arrays import norms, positive
from .._problem.status import Status
from .._runs.driver import Driver
from .._runs.options import Options
from .._runs.record import ImplicitBasis, RunRecord, Solved
from .._runs.search_endings import basis_of, linearization_of, theta_record
from .._runs.search_job import SearchJob
from .._runs.state import State
from .._search.answer import ThetaAnswer
from .._search.draws import DrawLedger
from .._search.fits import Fit
from .._search.jacobian import MatrixJacobian
from .._search.second_order import second_order
from .._search.sharpening import sharpened
from .._search.starts import Starts
from .._search.stops import Stop
from .balance import balance_of
from .calibration import Fitted
from .fit_identity import full_digests, targets_digest
from .inference import Inference, Undetermined, blanked_if, infer
from .reports import number_of
from .targets import Fitting, known

T = TypeVar("T")

_ROUGH = 0.05  # the relative error of the data's standard errors that deserves a note
_CONFIDENCE = 0.95  # of the region of the likelihood ratio, within which another optimum is a rival
_MOVED = 0.02  # the entry of a unit direction, from which that direction counts as moving a parameter


class FitJob(SearchJob[T]):
    """The search for a fit. Making the job of a joint fit also balances its parts, which takes draws.

    Attributes:
        given: The fit's arguments as the caller traces them, with the sampler of any balance.
        target, weighting: The same on the host, in float64. The target is 0 where it is missing.
    """

    def __init__(
        self,
        name: str,
        given: Fitting,
        tol: float,
        options: Options,
        *,
        conclude: "Callable[[FitJob[T], Stop], T]",
        starts: Starts | None = None,
        extrapolates: bool = True,
    ) -> None:
        self._balance = balance_of(given, options)
        self.given = given = given.drawn_with(self._balance.shares)
        widened = functools.partial(np.asarray, dtype=np.float64)
        target, weighting = jax.tree.map(widened, detach((given.target, given.weighting)))
        target = known(target, weighting.weights)
        self.target = target
        self.weighting = weighting

        def make_goal(draws: DrawLedger) -> Fit:
            return Fit(draws, np.array([tol]), given.x.size, target, weighting.weights)

        super().__init__(
            name,
            given.sampler,
            given.x,
            given.seed,
            options,
            make_goal=make_goal,
            conclude=conclude,
            starts=starts,
            extrapolates=extrapolates,
            overhead=self._balance.cost,
        )

    def begin(self, driver: Driver, stored: State | None) -> None:
        """Make the search, whose state is to record any balance."""
        super().begin(driver, stored)
        self._entries |= self._balance.entries()

    @property
    def goal(self) -> Fit:
        """The search's goal."""
        goal = self.shared.goal
        assert isinstance(goal, Fit)
        return goal

    @property
    def answer(self) -> ThetaAnswer | None:
        """The latest answer, if it has error bars."""
        answer = self.shared.answer
        assert answer is None or isinstance(answer, ThetaAnswer)
        return answer

    def margin(self, best: float) -> float:
        """Return the rise in the weighted squares, from the `best`, that bounds the region of the likelihood ratio.

        With no errors of the targets, their variance is estimated from the best fit, and the test is Fisher's F.
        """
        free = self.shared.draws.domain.dimension(self.goal.size)
        if self.weighting.deviations is not None:
            return float(self._residual_variance * scipy.special.chdtri(free, 1 - _CONFIDENCE))
        spare = self._independent_residuals - free
        if spare <= 0:
            return 0.0
        return best * free / spare * scipy.special.fdtri(free, spare, _CONFIDENCE)

    @functools.cached_property
    def _independent_residuals(self) -> int:
        """The number of weighted residuals that are linearly independent."""
        weights = self.weighting.weights
        return int(counted(weights).sum() if self.weighting.is_efficient else rank(weights))

    @functools.cached_property
    def _residual_variance(self) -> float:
        """The mean variance that the targets' given errors cause in an independent weighted residual."""
        weighting = self.weighting
        if weighting.is_efficient:
            return 1.0
        rows = weighed(weighting.deviations, weighting.weights)
        are_independent = weighting.correlation is None or rows.ndim == 1
        correlated = rows if are_independent else rows @ weighting.correlation
        return float(np.sum(rows * correlated) / self._independent_residuals)

    def undetermined(self, jacobian: MatrixJacobian | None) -> Undetermined:
        """Return the free directions that change the fit by no more than a Jacobian's own noise or rounding.

        The search's Jacobian is used instead if that loses more of them, since theta was not solved along those.
        Each is as long as moves no parameter by more than its scale.
        """
        answer = self.answer
        if jacobian is None or answer is None:
            return Undetermined.none(self.goal.size)
        spectra = [self.goal.spectrum(each, answer.step) for each in (jacobian, answer.jacobian)]
        spectrum = max(spectra, key=lambda each: each.is_lost.sum())
        unit_directions = spectrum.directions[spectrum.is_lost]
        directions = unit_directions * spectrum.unit
        lengths = np.abs(directions / jacobian.scale).max(axis=1, keepdims=True, initial=0)
        return Undetermined(directions / lengths, is_moved=(np.abs(unit_directions) > _MOVED).any(axis=0))

    def names_of(self, is_named: np.ndarray) -> str:
        """Return the names of the parameters that are marked in a vector."""
        return ", ".join(self.sampler.layout.label(i) for i in np.flatnonzero(is_named).tolist())

    def _targets_digest(self) -> str:
        """Return the digest of the target and the weighting."""
        return targets_digest(self.target, self.weighting)

    def _had_other_digest(self, stored: State) -> bool:
        """Say whether a stored run has a digest of every bit of this fit's numbers."""
        recorded = dict(stored._identity).get("problem")
        return any(recorded == self._problem_entry(each) for each in full_digests(self.target, self.weighting))


def fitted(job: FitJob[Fitted], stop: Stop) -> Fitted:
    """Return the conclusion of a fit. Inference and derivatives need sharper Jacobians, which this draws."""
    answer = job.answer
    jacobian = None if answer is None else answer.jacobian.as_matrix()
    notes = []
    if answer is not None and job.weighting.has_covariance and stop.status == Status.OK:
        jacobian, error = sharpened(job.goal, answer)
        if error > _ROUGH:
            notes.append(
                f"The Jacobian is noisy, so the standard errors from the data may be off by {error:.0%}. "
                "Tighten tol, or raise any budget."
            )
    linear = linearization_of(job, stop, LeastSquares(job.target, job.weighting.weights))
    record = theta_record(job, stop, linear.x)
    record = record._replace(notes=(*record.notes, *notes))

    undetermined = job.undetermined(jacobian)
    inference = _inference(job, linear, jacobian, undetermined) if job.weighting.has_covariance else None
    if len(undetermined.directions):
        linear, record = _with_undetermined(job, linear, record, undetermined)

    are_others_traced = is_traced((job.given.target, job.given.weighting.weights))
    basis = basis_of(job, stop, linear.x, are_others_traced=are_others_traced)
    if basis is not None:
        basis = basis._replace(is_usable=basis.is_usable and not len(undetermined.directions))
        linear, basis = _to_second_order(job, linear, basis)
    return Fitted(Solved(linear, record, basis), inference, undetermined.directions)


def _with_undetermined(
    job: FitJob[Fitted], linear: Linearization, record: RunRecord, undetermined: Undetermined
) -> tuple[Linearization, RunRecord]:
    """Return the linearization with infinite errors where theta is undetermined, and the record with a warning."""
    warning = (
        f"The targets leave {number_of(len(undetermined.directions), 'direction')} of theta undetermined, moving "
        f"{job.names_of(undetermined.is_moved)}. Add targets, fix parameters or tighten tol; `undetermined` holds the "
        "directions."
    )
    errors = linear.theta_errors._replace(rows=np.where(undetermined.is_moved, np.inf, linear.theta_errors.rows))
    record = record._replace(notes=(*record.notes, warning), warnings=(*record.warnings, warning))
    return dataclasses.replace(linear, theta_errors=errors), record


def _inference(
    job: FitJob[Fitted], linear: Linearization, jacobian: MatrixJacobian | None, undetermined: Undetermined
) -> Inference:
    """Return what the data say of theta. A fit that has no error bars gets an inference of NaN."""
    answer = job.answer
    has_failed = bool(np.isnan(linear.theta_errors.rows).any())
    if answer is None or jacobian is None or has_failed:
        linear = _flat(linear, job.target)
    else:
        linear = _with_covariances(job.goal, answer, dataclasses.replace(linear, jacobian=jacobian.matrix))
    with np.errstate(all="ignore"):
        inference = infer(linear, job.weighting, job.sampler.layout, job.shared.draws.domain, undetermined)
        return blanked_if(has_failed, inference)


def _flat(linear: Linearization, target: np.ndarray) -> Linearization:
    """Return a linearization of zeros at the same point, whose inference has the right shapes and raises no error."""

    def no_errors(size: int) -> Errors:
        return Errors(np.zeros((1, size)), np.zeros(size))

    size = linear.x.size
    return dataclasses.replace(
        linear,
        value=target,
        multiplier=np.zeros(size),
        theta_errors=no_errors(size),
        value_errors=no_errors(target.size),
        jacobian=np.zeros((target.size, size)),
    )


def _with_covariances(goal: Fit, answer: ThetaAnswer, linear: Linearization) -> Linearization:
    """Return the linearization as inference needs it: with errors whose rows also give the simulation's covariances.

    Any edge that theta rests on then holds it, even one that noise may have led it to.
    """
    at = answer.at
    resting = goal.step(dataclasses.replace(at, errors=0 * at.errors[:1]), answer.jacobian)
    lower, upper = goal.bounds
    side = np.subtract(linear.x == upper, linear.x == lower, dtype=float)  # 1 on an upper bound, -1 on a lower one
    multiplier = np.where(goal.draws.domain.separate(goal.size), side, resting.multiplier)

    rows = np.vstack([answer.step.gain(at.errors), goal.scatter(at, answer.jacobian, answer.step)])
    assert linear.value_errors is not None
    return dataclasses.replace(
        linear,
        multiplier=multiplier,
        theta_errors=linear.theta_errors._replace(rows=rows * answer.theta_stderr / positive(norms(rows))),
        value_errors=linear.value_errors._replace(rows=answer.pool.errors(answer.weights)),
    )


def _to_second_order(
    job: FitJob[Fitted], linear: Linearization, basis: ImplicitBasis
) -> tuple[Linearization, ImplicitBasis]:
    """Return the linearization with a fresh Jacobian and the curvature, and the basis with the stencil of that.

    A derivative that is to be NaN gets placeholders of the same kind, and no draws.
    """
    x = linear.x
    answer = job.answer
    jacobian: Array = np.eye(linear.value.size, x.size)
    curvature: Array = np.eye(x.size)
    stencil = Stencil(x, x[None], x[None], x)
    if basis.is_usable and answer is not None:
        jacobian, curvature, stencil = second_order(job.goal, answer, job.shared.search.state)
    return dataclasses.replace(linear, jacobian=jacobian, curvature=curvature), basis._replace(stencil=stencil)
