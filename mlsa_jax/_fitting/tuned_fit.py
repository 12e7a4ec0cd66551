"""A fit with a tuned method, as a job for the driver: one scan, which `jit`, `vmap` and `grad` can take.

`gauss_newton.py` gives the scan its gain, and `conclusion.py` turns its last carry into a `Linearization`. The scan,
that conclusion and the inference are compiled together.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import caches
from .._jax.digests import digest
from .._jax.trees import Array, PyTree, detach, is_traced
from .._linearize.linearization import Linearization
from .._linearize.optimality import LeastSquares
from .._linearize.stencil import Stencil
from .._problem.layout import Layout
from .._problem.status import Status
from .._runs.driver import Driver
from .._runs.identity import Identity, shape_of
from .._runs.options import Options
from .._runs.record import History, ImplicitBasis, RunRecord, Solved, Tally
from .._runs.state import State
from .._runs.stepping import scan_ending
from .._sampling import counts, keys
from .._sampling.field import Field
from .._schemes.loop import Carry, Loop, Row, scan
from .._schemes.methods import BURN_IN, TunedFit
from .._schemes.scheme import Scheme
from .calibration import Fitted
from .conclusion import Conclusion, conclude, unless_lost
from .gauss_newton import BATCHES, Batches, GaussNewton
from .inference import Inference, Undetermined, blanked_if, infer
from .targets import Fitting, Weighting, known

STEPS = BURN_IN + BATCHES  # the fewest that a tuned fit takes


class TunedFitJob:
    """So many steps of the method that `tune` made for a fit."""

    is_watched = False

    def __init__(self, given: Fitting, method: Any, steps: int, options: Options) -> None:
        layout = given.sampler.layout
        if isinstance(method, TunedFit):  # the scheme refuses any other
            _check(method, given, steps, options)
        self.given = given
        self.sampler = given.sampler
        self.hardware = options.hardware
        self._method = method
        self._records_history = options.history
        self._scheme = Scheme(
            given.sampler.problem,
            layout,
            given.x,
            method,
            steps,
            options.hardware,
            top_level=options.top_level,
            outputs=given.sampler,
        )

        self._start, target, self._weighting = detach((given.x, given.target, given.weighting.cast(layout.dtype)))
        weights = self._weighting.weights
        optimality = LeastSquares(known(target, weights), weights)
        self._gain = GaussNewton(dataclasses.replace(method, weighting=None), self._start, optimality, self.hardware)
        self._loop = detach(dataclasses.replace(self._scheme.loop(), gain=self._gain))
        self._stream = keys.stream(given.seed, keys.Purpose.STEPS)
        batches = Batches.empty(layout.size, self.sampler.size, layout.dtype)
        self._carry = Carry.start(self._stream, self._start, self._loop.buckets.top, self.sampler.size, False, batches)

    def identity(self) -> Identity:
        """Return the identity of the run, which nothing is resumed from."""
        required = {"solver": "calibrate with steps", "theta": shape_of(self.sampler.layout)}
        return Identity(required, of_hosts=self._described)

    def _described(self) -> dict[str, str]:
        """Return what the hosts of a cluster must agree in."""
        scheme = self._scheme
        return {
            "problem": self.sampler.digest(range(1, scheme.top + 1)),
            "fit": digest((self._gain, self._stream, scheme.steps)),
        }

    def begin(self, driver: Driver, stored: State | None) -> None:
        """Do nothing, since a tuned fit has refused any stored state."""

    def run(self) -> Fitted:
        """Take the steps, and return the conclusion."""
        layout = self.sampler.layout
        steps = self._scheme.steps
        (rows,) = self._scheme.rows(steps, self._loop.buckets.top)
        ended = _fit(self._loop, self._records_history, layout, rows, self._carry, self._weighting)
        self._carry = carry = ended.carry

        history = None
        if self._records_history:
            iterates, draws = ended.history
            history = History(iterates, self._tally(draws, jacobians=np.arange(1, steps + 1)[:, None]), layout)
        # There is a Jacobian in each step, and at each end of the stencil for the curvature.
        tally = self._tally(carry.draws, jacobians=steps + 2 * layout.size)
        record = RunRecord(scan_ending(self._loop, carry, ended.status), tally, self.state(), history=history)

        basis = None
        if self._scheme.sampler.is_traced or is_traced((self.given.target, self.given.weighting.weights)):
            draws = counts.to_number(carry.draws[: self._scheme.top], layout.dtype)
            basis = ImplicitBasis(ended.status == Status.OK, draws, self._stream, stencil=ended.stencil)
        return Fitted(Solved(ended.linear, record, basis), ended.inference, Undetermined.none(layout.size).directions)

    def state(self) -> State:
        """Return the state, which only tells other functions where the result came from."""
        carry = dataclasses.replace(self._carry, optimizer=None)
        return State(carry, self._start, tuple(self.identity().entries.items()))

    def interrupted(self) -> Fitted:
        """Refuse, since one compiled call has no partial result. The driver does not ask a job that is not watched."""
        raise NotImplementedError

    def derivative_field(self, basis: ImplicitBasis) -> Field:
        """Return the levels of the plan, in a form that reverse mode can pass if it has to."""
        return self._scheme.field(reverse=True) if self._scheme.sampler.is_traced else self._loop.field

    def _tally(self, value_draws: Array, *, jacobians: int | np.ndarray) -> Tally:
        """Return the tally of the scan's own draws, and of so many Jacobians."""
        method = self._method
        draws_per_column = 1 if method.spacing is None else 2  # by autodiff, or by a difference
        per_jacobian = np.zeros(self._loop.buckets.top)
        per_jacobian[: len(method.slope_draws)] = np.ceil(method.slope_draws) * self._start.size * draws_per_column
        draws = counts.add(value_draws, counts.from_number(jacobians * per_jacobian))
        return Tally(draws, tuple(self._loop.costs.tolist()))


def _check(method: TunedFit, given: Fitting, steps: int, options: Options) -> None:
    """Refuse too few steps, a method for other sizes, and options that only a search can honour."""
    if steps < STEPS:
        raise ValueError(
            f"steps is {steps}, but a tuned fit needs {STEPS} to settle and for its error bars. Give tuned.steps."
        )
    tuned_sizes = (np.size(method.scale), np.size(method.errors))
    sizes = (given.x.size, given.sampler.size)
    if tuned_sizes != sizes:
        raise ValueError(f"The method was tuned for (parameters, targets) = {tuned_sizes}, not {sizes}. Tune it again.")
    are_given = {
        "budget": options.budget < np.inf,
        "rarest": options.rarest is not None,
        "resume": options.resume is not None,
        "checkpoint": options.checkpoint.is_kept,
    }
    for name, is_given in are_given.items():
        if is_given:
            raise ValueError(
                f"A tuned fit is one short run of given draws, so {name} cannot apply. "
                "Give it with tol=, and no method."
            )


class _Ended(NamedTuple):
    """The results of the compiled fit."""

    carry: Carry
    history: PyTree
    linear: Linearization
    stencil: Stencil
    status: jax.Array
    inference: Inference | None


@caches.jit
def _fit(loop: Loop, record: bool, layout: Layout, rows: Row, carry: Carry, weighting: Weighting) -> _Ended:
    """Take the steps in `rows`, and conclude. With `record`, the history is kept."""
    carry, _, history = scan(loop, record, rows, loop.checked(carry))
    conclusion = conclude(loop.gain, loop.field, carry)
    status = _status(conclusion, carry.status, data=(loop.gain.optimality.target, weighting))
    linear = unless_lost(conclusion, carry.x, carry.status == Status.OK)
    inference = None
    if weighting.has_covariance:
        inference = infer(linear, weighting, layout, loop.field.domain, Undetermined.none(layout.size))
        inference = blanked_if(status != Status.OK, inference)
    linear = linear.with_known_errors(status == Status.OK)
    return _Ended(carry, history, linear, conclusion.stencil, status, inference)


def _status(conclusion: Conclusion, scan_status: jax.Array, *, data: PyTree) -> jax.Array:
    """Return how the fit has ended. Traced `data` could not be checked, so a fault in them shows here as NaN."""
    are_data_finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(data)]).all()
    has_point = conclusion.is_regular | jnp.isfinite(conclusion.linear.x).all()
    endings = {
        Status.NOT_FINITE: ~are_data_finite,
        Status.DIVERGED: ~conclusion.has_converged & has_point,
        Status.SINGULAR: ~conclusion.is_regular,
    }
    status = jnp.select(list(endings.values()), list(map(jnp.int32, endings)), jnp.int32(Status.OK))
    return jnp.where((scan_status != Status.OK) & are_data_finite, scan_status, status)
