"""A run of given steps, as a job for the driver.

Under a trace it is one scan. Otherwise it is slices of the same scan (`slices.py`), between which the host reports.
Either way it ends in an `Appraisal`, from which its status follows.
"""

import dataclasses
import functools
import time
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._hardware.hardware import Hardware, launch
from .._jax import caches
from .._jax.digests import digest, digest_of_code
from .._jax.trees import Array, PyTree, cast, detach, is_staging, is_traced, namespace
from .._linearize.linearization import Linearization
from .._linearize.optimality import Zero
from .._problem.status import Status
from .._sampling import compiling, counts
from .._sampling.field import Field
from .._schemes.appraisal import Appraisal, appraise
from .._schemes.loop import Carry, Loop, scan
from .._schemes.methods import Tuned
from .._schemes.propagation import Outline
from .._schemes.scheme import Scheme
from .._schemes.tuned_minimum import check_minimum
from . import step_identity
from .driver import Driver
from .identity import Identity, shape_of
from .options import Options
from .record import Ending, History, ImplicitBasis, RunRecord, Solved, Tally, UnrolledBasis, hints_of
from .slices import Slicer
from .state import State
from .step_identity import SCHEDULES

_MOST_ROWS = 1024  # steps in one table of the plan, and so in the executable
_HISTORY_NUMBERS = 1 << 20  # that the iterates of one table may come to, which shortens the table for a large theta
_ERROR_EVERY = 10.0  # seconds between the progress bar's error estimates, each of which measures a Jacobian


class StepJob:
    """The steps of a scheme, from the stream that `seed` gives. With `unrolled`, derivatives pass through them.

    Attributes:
        is_watched: Whether the run is eager, and so is made in slices.
    """

    _driver: Driver

    def __init__(self, scheme: Scheme, seed: Array, options: Options, *, unrolled: bool) -> None:
        self.scheme = scheme
        self.sampler = scheme.sampler
        self._options = options
        self._unrolled = unrolled
        loop = scheme.loop(differentiable=unrolled)
        self._loop: Loop = self._as_run(loop)
        self._carry: Carry = self._as_run(scheme.first_carry(loop, seed))
        self._start = detach(scheme.start)
        self._resumed_at: Array = self._carry.step
        self._slicer: Slicer | None = None
        self._recorded: list[Any] = []  # the iterates and the draws of each slice, if the history is wanted
        self._entries: dict[str, str] = {}
        self._fingerprint: str | None = None
        self._last_error_time = -np.inf

        inputs = (self._loop, self._carry, options.resume, self._as_run((scheme.method, next(scheme.rows(1)))))
        self.is_watched = not (is_staging() or is_traced(inputs))

    def _as_run(self, tree: PyTree) -> PyTree:
        """Return inputs of the scan as it is to see them: cut off from derivatives, unless those pass through it."""
        return tree if self._unrolled else detach(tree)

    # Where the run starts

    def identity(self) -> Identity:
        """Return the identity of the run. What only a file must match is worked out only if there is a checkpoint."""
        scheme = self.scheme
        required = {
            "solver": "minimize with steps" if scheme.descends else "solve with steps",
            "theta": shape_of(scheme.layout),
            "method": type(scheme.method).__name__ + (" with an optimiser" if self._loop.update else ""),
        }
        of_files = {}
        if self._options.checkpoint.is_kept:
            if not self.is_watched:
                raise ValueError(
                    "checkpoint needs an eager run. Under jit, vmap or grad, keep solution.state yourself."
                )
            of_files = {
                "key": digest(self._carry.stream),
                "start": digest(self._start),
                SCHEDULES: step_identity.schedules_entry(scheme, scheme.steps),
                "problem": step_identity.problem_entry(self.sampler),
            }
        also_accepts = {SCHEDULES: functools.partial(step_identity.had_one_step, scheme)}
        identity = Identity(required, of_files, also_accepts, of_hosts=self._described)
        self._entries = identity.entries
        return identity

    def _described(self) -> dict[str, str]:
        """Return what the hosts of a cluster must agree in."""
        scheme = self.scheme
        described = {
            "key": digest(self._carry.stream),
            "start": digest(self._start),
            "optimiser": digest_of_code((self._loop.update, self._carry.optimizer)),
            "noise_bound or bias_bound": digest_of_code(self._loop.adaptive),
            "problem": self.sampler.digest(range(1, scheme.top + 1)),
            "plan": f"{scheme.steps} steps on {scheme.top} levels, at a cost of {scheme.cost:.4g}",
        }
        if self.is_watched:
            described[SCHEDULES] = step_identity.schedules_entry(scheme, scheme.steps)
        return described

    def begin(self, driver: Driver, stored: State | None) -> None:
        """Make the draws by which any checkpoint knows the sampler, and take up a stored state."""
        self._driver = driver
        checkpoint = self._options.checkpoint
        if checkpoint.is_kept:
            record = step_identity.sampler_record(self.sampler, self._start)
            checkpoint.probe = record.values
            self._fingerprint = record.fingerprint
            if stored is not None and self._options.resume is None and driver.hosts.leads:
                step_identity.require_same_sampler(checkpoint, stored, record, self.scheme.layout.dtype)
        if stored is not None:
            self._take_up(stored)

    def _take_up(self, stored: State) -> None:
        """Go on from a stored state. If a limit ended its run, this one may have a higher limit, and tries again."""
        scheme = self.scheme
        carry = self._as_run(stored._run)
        if not is_traced(carry.step) and carry.step > scheme.steps:
            raise ValueError(
                f"The state is at step {carry.step}, past the {scheme.steps} asked for. steps counts all of them."
            )
        if self._loop.update is not None:
            optimizer = step_identity.optimizer_state(self._carry.optimizer, carry.optimizer)
            carry = dataclasses.replace(carry, optimizer=optimizer)
        if len(carry.draws) > self._loop.buckets.top:
            scheme.top = len(carry.draws)
            self._loop = self._as_run(scheme.loop(differentiable=self._unrolled))
        met_limit = (carry.status == Status.BUDGET_SPENT) | (carry.status == Status.TOP_LEVEL)
        status = namespace(carry.status).where(met_limit, Status.OK.value, carry.status).astype(np.int32)
        self._carry = dataclasses.replace(carry, status=status).with_levels(self._loop.buckets.top)
        self._start = stored._start
        self._resumed_at = carry.step

    def state(self) -> State:
        """Return the state after the latest slice."""
        return State(self._carry, self._start, tuple(self._entries.items()), self._fingerprint)

    # The steps

    def run(self) -> Solved:
        """Take the steps, and return the conclusion."""
        if not self.is_watched:
            self._run_whole()
            return self._concluded(self._appraisal(self.scheme.steps))
        progress = self._driver.progress
        progress.total = self.scheme.cost
        self._run_slices()
        while self._carry.status == Status.TOP_LEVEL and self._carry.level <= self.scheme.deepest:
            self._deepen()
            self._run_slices()
        progress.compiling = True
        return self._concluded(self._appraisal(max(int(self._carry.step), 1)))

    def _run_whole(self) -> None:
        """Take all steps in one scan."""
        (rows,) = self.scheme.rows(self.scheme.steps, self._loop.buckets.top)
        rows = self._as_run(rows)
        carry = self._loop.checked(self._carry)
        self._carry, _, history = caches.jit(scan)(self._loop, self._options.history, rows, carry)
        self._recorded = [history]

    def _run_slices(self) -> None:
        """Take the steps slice by slice, until the plan ends or the scan stops with another status than OK."""
        scheme = self.scheme
        table_rows = int(np.clip(_HISTORY_NUMBERS // scheme.layout.size, 1, _MOST_ROWS))
        carry = self._carry
        self._carry = dataclasses.replace(carry, step=np.asarray(carry.step), status=np.asarray(carry.status))
        slicer = None
        for rows in map(detach, scheme.rows(table_rows, self._loop.buckets.top, after=int(carry.step))):
            if slicer is None:
                self._driver.progress.update(self._driver.progress.spent, True)
                slicer = Slicer(self._loop, self._carry, rows, self._options.history)
                self._slicer = slicer
                self._compiled_appraisal(1, self.hardware)  # which compiles meanwhile, on another core
            for carry, history in slicer.slices(rows, self._carry):
                self._carry = carry
                if history is not None:
                    self._recorded.append(history)
                self._driver.report(float(self._tally(carry.draws).cost))
                self._show_error()
            if self._carry.status != Status.OK:
                return

    def _deepen(self) -> None:
        """Plan again with the level that bounds which depend on theta have asked for, and with one to spare."""
        scheme = self.scheme
        scheme.top = int(min(self._carry.level + 1, scheme.deepest))
        scheme.hardware = self.hardware
        self._loop = detach(scheme.loop())
        self._options.agree(self.sampler, self._described)
        self._carry = dataclasses.replace(self._carry, status=np.int32(Status.OK)).with_levels(scheme.top)

    def _show_error(self) -> None:
        """Give the progress bar a new error estimate, if any host shows one and its draws cost the user nothing."""
        progress = self._driver.progress
        is_old = time.monotonic() - self._last_error_time > _ERROR_EVERY
        is_wanted = progress.visible and self.scheme.probes is None and is_old
        if any(self._driver.hosts.each(lambda: is_wanted)) and self._carry.step:
            errors = self._appraisal(int(self._carry.step)).linear.theta_errors
            progress.error = float(np.max(np.hypot(errors.stderr, errors.bias)))
            self._last_error_time = time.monotonic()

    @property
    def hardware(self) -> Hardware:
        """The run's devices, with less memory than at first if one has run out."""
        return self._running_loop.buckets.hardware

    @property
    def _running_loop(self) -> Loop:
        """The loop as it is being run. A slicer's has its data on the devices already."""
        return self._loop if self._slicer is None else self._slicer.loop

    # The error bars

    def _appraisal(self, steps: int) -> Appraisal:
        """Return what can be said of the result after so many steps."""
        if not self.is_watched:
            return caches.jit(appraise)(*self._appraisal_arguments(steps, self.hardware))
        compiled = functools.partial(self._compiled_appraisal, steps)
        appraisal = launch(compiled, lambda call: compiling.to_host(call()), self.hardware)
        return self._driver.hosts.aligned(appraisal)

    def _compiled_appraisal(self, steps: int, hardware: Hardware) -> compiling.Compiled:
        """Return `appraise` with all its arguments, which starts to compile if it has not yet."""
        options = compiling.options(hardware.devices, little_work=True)
        return compiling.Compiled(appraise, self._appraisal_arguments(steps, hardware), (), options)

    def _appraisal_arguments(self, steps: int, hardware: Hardware) -> tuple[Loop, Carry, Array, Outline]:
        """Return the arguments of `appraise`. No derivative passes through the error bars."""
        scheme = self.scheme
        loop = detach(self._running_loop)
        loop = dataclasses.replace(loop, buckets=loop.buckets.on(hardware), used_levels=0)
        outline = Outline.of(scheme.planner, steps, loop.buckets.top, scheme.layout.dtype, scheme.probes)
        return loop, detach(self._carry), self._start, detach(outline)

    # The conclusion

    def _concluded(self, appraisal: Appraisal) -> Solved:
        """Return the conclusion of a run whose steps are over."""
        method = self.scheme.method
        carry = self._carry
        linear = appraisal.linear
        endings = self._endings(appraisal)
        if isinstance(method, Tuned) and self.scheme.descends:
            multiplier, misses_minimum = check_minimum(method, self._loop.field.domain, appraisal)
            linear = dataclasses.replace(linear, multiplier=multiplier)
            endings.append((misses_minimum, Status.NEEDS_TUNING))
        xp = namespace(carry, appraisal)
        conditions = [xp.asarray(condition) for condition, _ in endings]
        codes = [xp.asarray(code, np.int32) for _, code in endings]
        status = xp.select(conditions, codes, Status.OK.value).astype(np.int32)

        if isinstance(method, Tuned):  # its plan has no rates, and so the pilot has measured what its levels leave out
            bias = xp.hypot(linear.theta_errors.bias, cast(detach(method.remainder), linear.x.dtype))
            linear = dataclasses.replace(linear, theta_errors=linear.theta_errors._replace(bias=bias))
        # Under a trace the error bars are those of all planned steps, so they do not hold if the scan stopped early.
        suits_steps_taken = self.is_watched | (carry.status == Status.OK)
        has_errors = (status == Status.OK) | ((status == Status.BUDGET_SPENT) & suits_steps_taken)

        notes = hints_of(self.sampler.problem) if self.is_watched and status == Status.NO_ROOT else ()
        notes += self._options.notes_on_memory(self.hardware)
        return Solved(linear.with_known_errors(has_errors), self._record(status, notes), self._basis(status))

    def _endings(self, appraisal: Appraisal) -> list[tuple[Array, Array]]:
        """Return the ways that a run can fail, as pairs of a condition and a status. The first that holds counts."""
        scan_status = self._carry.status
        seeks_root = not self.scheme.descends
        is_held = namespace(self._carry, appraisal).any(appraisal.linear.multiplier != 0)
        return [
            (scan_status != Status.OK, scan_status),
            (is_held & seeks_root, Status.NO_ROOT),
            (appraisal.is_unstable & seeks_root, Status.DIVERGED),
            (self.scheme.cut_short, Status.BUDGET_SPENT),
        ]

    def _basis(self, status: Array) -> ImplicitBasis | UnrolledBasis | None:
        """Return what a derivative of the result rests on, or None if nothing is traced.

        Where the domain's edge holds the paper's schemes, their result still solves a projected equation, and has that
        equation's derivative. A tuned gain changes the equation.
        """
        scheme = self.scheme
        is_plain = not isinstance(scheme.method, Tuned)
        is_usable = (status == Status.OK) | ((status == Status.NO_ROOT) & is_plain)
        if self._unrolled:
            if self.is_watched:
                return None
            return UnrolledBasis(is_usable, self._loop.field.domain(self._loop.result(self._carry)))
        if not self.sampler.is_traced:
            return None
        draws = counts.to_number(self._carry.draws[: scheme.top], scheme.layout.dtype)
        return ImplicitBasis(is_usable, draws, self._carry.stream)

    def derivative_field(self, basis: ImplicitBasis) -> Field:
        """Return the levels of the plan, in a form that reverse mode can pass."""
        return self.scheme.field(reverse=True)

    def interrupted(self) -> Solved:
        """Return the result of the steps so far. Error bars would take draws, so it has none."""
        result = np.asarray(self._loop.result(self._carry), float)
        x = self._loop.field.domain.on_host(result, self.scheme.layout.dtype)
        return Solved(Linearization.without_errors(Zero(), x, x.size), self._record(np.int32(Status.INTERRUPTED)))

    def _record(self, status: Array, notes: tuple[str, ...] = ()) -> RunRecord:
        """Return the record of a run that ended with this status."""
        state = detach(self.state())
        tally = dataclasses.replace(self._tally(state._run.draws), overhead=self.scheme.probe_cost)
        history = self._history() if self._options.history else None
        return RunRecord(scan_ending(self._loop, state._run, status), tally, state, notes, history=history)

    def _tally(self, draws: Array) -> Tally:
        """Return the tally of so many draws of each level."""
        return Tally(draws, self._loop.field.hierarchy.costs[: draws.shape[-2]])

    def _history(self) -> History:
        """Return a row for every step of the plan. The steps that this call did not take have NaN for theta."""
        layout = self.scheme.layout
        steps = self.scheme.steps
        if not self.is_watched:
            iterates, draws = self._recorded[0]
            n = np.arange(1, steps + 1)[:, None]
            iterates = jnp.where((n > self._resumed_at) & (n <= self._carry.step), iterates, jnp.nan)
            return History(iterates, self._tally(draws), layout)

        iterates = np.full((steps, layout.size), np.nan, layout.dtype)
        draws = np.zeros((steps, self._loop.buckets.top, 2), np.int32)
        row = int(self._resumed_at)
        for slice_iterates, slice_draws in self._recorded:
            end = row + len(slice_iterates)
            iterates[row:end] = slice_iterates
            draws[row:end, : slice_draws.shape[1]] = slice_draws  # an earlier plan may have had fewer levels
            row = end
        draws[row:] = self._carry.draws
        return History(iterates, self._tally(draws), layout)


def scan_ending(loop: Loop, carry: Carry, status: Array) -> Ending:
    """Return the ending of a run that has this status, and whose scan ended in this carry."""
    dtype = carry.x.dtype
    failed_step = namespace(status, carry.status).where(carry.status != Status.OK, carry.step + 1, 0)
    points = counts.to_number(carry.draws[0], dtype) * float(loop.field.hierarchy.points[0])
    return Ending(status, failed_step.astype(np.int32), carry.level, needed=dtype.type(np.nan), points=points)
