"""A run of given steps: one scan where it is traced, and slices of the same scan where it is not."""

import dataclasses
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._api.arguments import hints
from .._derivatives.choices import Implicit, Unrolled
from .._derivatives.implicit import answer_with_derivative, unless_failed
from .._derivatives.supply import Supply
from .._hardware.hardware import Hardware, launch
from .._jax import caches
from .._jax.digests import digest, digest_of_code
from .._jax.trees import Array, cast, detach, is_staging, is_traced, namespace
from .._linearize.linearization import Linearization
from .._linearize.optimality import Zero
from .._problem.editions import OtherDraws
from .._problem.problem import Problem
from .._problem.status import Status
from .._sampling import compiling, counts, keys
from .._sampling.field import Field
from .._schemes.appraisal import Appraisal, appraise
from .._schemes.loop import scan
from .._schemes.methods import Tuned, is_optimizer
from .._schemes.propagation import Outline
from .._schemes.schedules import evaluate
from .._schemes.scheme import Scheme
from .._schemes.tuned_minimum import judge_minimum
from .driver import Driver
from .identity import Identity
from .progress import Progress
from .recognition import SamplerRecord, fingerprint_of, is_same_sampler
from .session import Options, hand_over, problem_digest, shape_of
from .slices import Slicer
from .solution import Constraints, Ending, History, Solution, State, Tally

_ROWS = 1024  # of one table, and so of the executable
_SCHEDULES = "method's schedules"  # their name in a checkpoint's identity
_ERROR_EVERY = 10.0  # seconds between the progress bar's error estimates


def _sample(field: Field, x: Array) -> Array:
    """A few draws, by which a checkpoint knows its sampler."""
    seeds = np.arange(16, dtype=np.uint32).reshape(8, 2)
    draws = lambda level: jax.vmap(lambda seed: field(x, keys.wrap(seed), level))(seeds)[:, :64]
    return jnp.stack([draws(level) for level in (1, 2)[: len(field.hierarchy.costs)]])


def _numbers(scheme: Scheme, steps: int) -> str:
    """Return the method's values at the first two of so many steps. A checkpoint knows it by them."""
    method = scheme.method
    if isinstance(method, Tuned):
        return digest((method.gain, method.draws, method.floor))
    parts = []
    for name in (field.name for field in dataclasses.fields(method)):
        value = getattr(method, name)
        if is_optimizer(value):
            ones = scheme.layout.parameters(np.ones(scheme.layout.size, scheme.layout.dtype))
            value = [np.ravel(leaf)[0] for leaf in jax.tree.leaves(value.update(ones, value.init(ones), ones))][:4]
        elif callable(value):
            value = evaluate(value, np.array([1, min(steps, 2)]), name)
        parts.append(f"{name} {' '.join(f'{float(number):.6g}' for number in np.ravel(value) if np.isreal(number))}")
    return ", ".join(parts)


class Stepping:
    def __init__(
        self, problem: Problem, scheme: Scheme, seed: Array, options: Options, descend: bool, unrolled: bool
    ) -> None:
        self.problem, self.scheme, self.options, self.descend = problem, scheme, options, descend
        self.loop = scheme.loop(differentiable=unrolled)
        self.carry, self.start = scheme.first_carry(self.loop, seed), detach(scheme.start)
        if not unrolled:
            self.loop, self.carry = detach((self.loop, self.carry))
        self.unrolled, self.hosts = unrolled, options.hardware.hosts
        self.slicer: Slicer | None = None
        self.recorded: list[Any] = []
        self.fingerprint: str | None = None
        self.traced = is_staging() or is_traced(
            (self.loop, self.carry, options.resume, scheme.method if unrolled else detach(scheme.method))
        )
        self.traced |= is_traced(first := next(scheme.rows(1))) and (unrolled or is_traced(detach(first)))
        self._restore()

    def _given(self) -> dict[str, str]:
        """What the hosts of a cluster must agree in."""
        scheme = self.scheme
        given = {"key": digest(self.carry.stream), "start": digest(self.start)}
        given |= {"optimiser": digest_of_code((self.loop.update, self.carry.optimizer))}
        given |= {"noise_bound or bias_bound": digest_of_code(self.loop.adaptive)}
        given |= {"problem": scheme.sampler.digest(range(1, scheme.top + 1))}
        given |= {"plan": f"{scheme.steps} steps on {scheme.top} levels, at a cost of {scheme.cost:.4g}"}
        return self.identity | given | ({} if self.traced else {_SCHEDULES: _numbers(scheme, scheme.steps)})

    def _restore(self) -> None:
        scheme, checkpoint, problem = self.scheme, self.options.checkpoint, self.problem
        method = type(scheme.method).__name__ + (" with an optimiser" if self.loop.update else "")
        self.identity = {
            "solver": ("minimize" if self.descend else "solve") + " with steps",
            "theta": shape_of(scheme.layout),
        }
        self.identity["method"], strict = method, {}
        self.options.agree(scheme.sampler, self._given)
        if checkpoint.is_kept:
            if self.traced:
                raise ValueError(
                    "checkpoint needs an eager run. Under jit, vmap or grad, keep solution.state yourself."
                )
            bounds = [bound if not callable(bound) else "f" for bound in (problem.noise_bound, problem.bias_bound)]
            rates = f"M {problem.refinement:g}, alpha {problem.alpha}, beta {problem.beta}, bounds {bounds}"
            rates += f", max_level {problem.max_level}"
            strict = {
                "key": digest(self.carry.stream),
                "start": digest(self.start),
                _SCHEDULES: self._schedules_as_stored(),
            }
            strict |= {"problem": f"{rates}, {problem_digest(scheme.sampler)}"}
            checkpoint.probe = np.asarray(compiling.call(_sample, detach(scheme.sampler.field(orders=0)), self.start))
            self.fingerprint = fingerprint_of(scheme.sampler, range(1, len(checkpoint.probe) + 1))
        state = Driver("", self.options)._restored(Identity(self.identity, strict))
        self.identity |= strict
        if checkpoint.is_kept:
            self.identity[_SCHEDULES] = _numbers(scheme, scheme.steps)
        if state is None:
            return
        if self.options.resume is None and self.hosts.leads:
            self._require_same_sampler(state)
        carry, self.start = state._run if self.unrolled else detach(state._run), state._start
        if not is_traced(carry.step) and carry.step > scheme.steps:
            raise ValueError(
                f"The state is at step {carry.step}, past the {scheme.steps} asked for. steps counts all of them."
            )
        if self.loop.update is not None:
            carry = dataclasses.replace(carry, optimizer=_like(self.carry.optimizer, jax.tree.leaves(carry.optimizer)))
        if len(carry.draws) > self.loop.buckets.top:
            scheme.top = len(carry.draws)
            self.loop = scheme.loop(differentiable=True) if self.unrolled else detach(scheme.loop())
        xp = namespace(carry.status)
        passing = (carry.status == Status.BUDGET_SPENT) | (carry.status == Status.TOP_LEVEL)
        status = xp.where(passing, 0, carry.status).astype(np.int32)
        self.carry = dataclasses.replace(carry, status=status).with_levels(self.loop.buckets.top)

    def _schedules_as_stored(self) -> str:
        """Return the method's first values, as far as the stored run has them. One of a single step has no second."""
        first_only = _numbers(self.scheme, 1)
        stored = self.options.stored()
        if stored is not None and dict(stored._identity).get(_SCHEDULES) == first_only and stored._run.step <= 1:
            return first_only
        return _numbers(self.scheme, self.scheme.steps)

    def _require_same_sampler(self, stored: State) -> None:
        checkpoint = self.options.checkpoint
        old = SamplerRecord(checkpoint.stored_probe, stored._fingerprint)
        new = SamplerRecord(checkpoint.probe, self.fingerprint)
        finite = np.where(np.isfinite(new.values), new.values, 0).astype(float)
        spread = finite.std(axis=1).max(axis=0)
        if not is_same_sampler(old, new, size=np.abs(finite).max(), spread=spread, dtype=self.scheme.layout.dtype):
            raise checkpoint.refuse("is from a different problem: the sampler now gives other draws", OtherDraws)

    def state(self) -> State:
        return State(self.carry, self.start, tuple(self.identity.items()), self.fingerprint)

    def _run_whole(self) -> None:
        (rows,) = self.scheme.rows(self.scheme.steps, self.loop.buckets.top)
        rows = rows if self.unrolled else detach(rows)
        self.carry = self.loop.checked(self.carry)
        self.carry, _, history = caches.jit(scan)(self.loop, self.options.history, rows, self.carry)
        self.recorded = [history]

    def _run_slices(self, progress: Progress) -> None:
        scheme, record, last_error = self.scheme, self.options.history, time.monotonic() - _ERROR_EVERY
        size = int(np.clip((1 << 20) // scheme.layout.size, 1, _ROWS))
        self.carry = dataclasses.replace(
            self.carry, step=np.asarray(self.carry.step), status=np.asarray(self.carry.status)
        )
        slicer = None
        for rows in map(detach, scheme.rows(size, self.loop.buckets.top, int(self.carry.step))):
            if slicer is None:
                progress.update(progress.spent, True)
                self.slicer = slicer = Slicer(self.loop, self.carry, rows, record)
                self._compiled_judge(1, self.hardware)  # which compiles meanwhile, on another core
            for self.carry, history in slicer.slices(rows, self.carry):  # noqa: B020
                self.recorded += [history] if record else []
                progress.update(float(self._tally(self.carry.draws).cost))
                self.options.checkpoint.save(self.state)
                is_due = progress.visible and scheme.probes is None and time.monotonic() - last_error > _ERROR_EVERY
                if any(self.hosts.each(functools.partial(bool, is_due))) and self.carry.step:
                    errors = self._judge(int(self.carry.step)).linear.theta_errors
                    progress.error, last_error = float(np.max(np.hypot(errors.stderr, errors.bias))), time.monotonic()
            if self.carry.status != Status.OK:
                break
        if self.carry.status == Status.TOP_LEVEL and self.carry.level <= scheme.deepest:  # plan again, with that level
            scheme.top, scheme.hardware = int(min(self.carry.level + 1, scheme.deepest)), self.hardware
            self.loop = detach(scheme.loop())
            self.options.agree(scheme.sampler, self._given)
            self.carry = dataclasses.replace(self.carry, status=np.int32(0)).with_levels(scheme.top)
            self._run_slices(progress)

    def _tally(self, draws: Array) -> Tally:
        return Tally(draws, self.loop.field.hierarchy.costs[: draws.shape[-2]])

    @property
    def hardware(self) -> Hardware:
        """With less memory than at first, if the device has run out."""
        return (self.slicer or self).loop.buckets.hardware

    def _evidence(self, steps: int, hardware: Hardware) -> tuple[Any, ...]:
        scheme, loop = self.scheme, detach((self.slicer or self).loop)  # a slicer's is on the device already
        loop = dataclasses.replace(loop, buckets=loop.buckets.on(hardware), used_levels=0)
        outline = Outline.of(scheme.planner, steps, loop.buckets.top, scheme.layout.dtype, scheme.probes)
        return loop, detach(self.carry), self.start, detach(outline)

    def _compiled_judge(self, steps: int, hardware: Hardware) -> compiling.Compiled:
        options = compiling.options(hardware.devices, little_work=True)
        return compiling.Compiled(appraise, self._evidence(steps, hardware), (), options)

    def _judge(self, steps: int) -> Appraisal:
        if self.traced:
            return caches.jit(appraise)(*self._evidence(steps, self.hardware))
        compiled = functools.partial(self._compiled_judge, steps)
        return self.hosts.aligned(launch(compiled, lambda call: compiling.to_host(call()), self.hardware))

    def _history(self, resumed_at: Any) -> History | None:
        """Steps that this call did not take have NaN for theta."""
        if not self.options.history:
            return None
        scheme, top, steps = self.scheme, self.loop.buckets.top, self.scheme.steps
        if self.traced:
            (x, draws), n = self.recorded[0], np.arange(1, steps + 1)[:, None]
            x = jnp.where((n > resumed_at) & (n <= self.carry.step), x, jnp.nan)
        else:
            x, draws = (
                np.full((steps, scheme.layout.size), np.nan, scheme.layout.dtype),
                np.zeros((steps, top, 2), np.int32),
            )
            row = int(resumed_at)
            for xs, taken in self.recorded:
                x[row : row + len(xs)], draws[row : row + len(xs), : taken.shape[1]] = xs, taken
                row += len(xs)
            draws[row:] = self.carry.draws
        return History(x, self._tally(draws), scheme.layout)

    def _solution(
        self, x: Array, linear: Linearization, status: Array, resumed_at: Any, notes: tuple[str, ...] = ()
    ) -> Solution:
        xp, carry, dtype = namespace(status, linear), detach(self.carry), self.scheme.layout.dtype
        stopped = carry.status != Status.OK
        points = counts.to_number(carry.draws[0], dtype) * float(self.loop.field.hierarchy.points[0])
        step = xp.where(stopped, carry.step + 1, 0).astype(np.int32)
        ending = Ending(status, step, carry.level, dtype.type(np.nan), points)
        return Solution(
            _x=x,
            _stderr=linear.theta_errors.stderr,
            _bias=linear.theta_errors.bias,
            _ending=ending,
            _tally=dataclasses.replace(self._tally(carry.draws), overhead=self.scheme.probe_cost),
            state=detach(self.state()),
            _layout=self.scheme.layout,
            _notes=notes,
            history=self._history(resumed_at),
            _force=linear.multiplier,
            _edge=linear.edge,
            _constraints=Constraints.of(detach(self.loop.field.domain), linear.edge),
        )

    def run(self, derivative: Implicit | Unrolled) -> Solution:
        scheme, resumed_at, eager = self.scheme, self.carry.step, not self.traced
        if self.traced:
            self._run_whole()
        else:
            try:
                progress = Progress(self.options.progress, "minimize" if self.descend else "solve")
                with self.options.checkpoint.saving_on_sigterm(self.state), progress, self.hosts.together():
                    progress.total = scheme.cost
                    self._run_slices(progress)
                    self.options.checkpoint.save(self.state, now=True)
                    progress.compiling = True
                    verdict = self._judge(max(int(self.carry.step), 1))
            except KeyboardInterrupt as interrupt:
                self.options.checkpoint.save(self.state, now=True)
                x = self.loop.field.domain.on_host(np.asarray(self.loop.result(self.carry), float), scheme.layout.dtype)
                linear = Linearization.without_errors(Zero(), x, x.size)
                hand_over(interrupt, self._solution(x, linear, np.int32(Status.INTERRUPTED), resumed_at))
                raise
        if not eager:
            verdict = self._judge(scheme.steps)
        linear = verdict.linear
        x = linear.x

        xp, carry = namespace(self.carry, verdict), self.carry
        pressed, tuned = xp.any(linear.multiplier != 0), isinstance(scheme.method, Tuned)
        endings = [(carry.status != Status.OK, carry.status), (pressed & (not self.descend), Status.NO_ROOT)]
        endings += [
            (verdict.is_unstable & (not self.descend), Status.DIVERGED),
            (scheme.cut_short, Status.BUDGET_SPENT),
        ]
        if tuned and self.descend:
            force, misses = judge_minimum(scheme.method, self.loop.field.domain, verdict)
            linear = dataclasses.replace(linear, multiplier=force)
            endings += [(misses, Status.NEEDS_TUNING)]
        status = xp.select(
            [xp.asarray(test) for test, _ in endings], [xp.asarray(code, np.int32) for _, code in endings], 0
        )
        status = status.astype(np.int32)
        sound = (status == Status.OK) | ((status == Status.BUDGET_SPENT) & (eager | (carry.status == Status.OK)))
        if tuned:
            bias = xp.hypot(linear.theta_errors.bias, cast(detach(scheme.method.remainder), x.dtype))
            linear = dataclasses.replace(linear, theta_errors=linear.theta_errors._replace(bias=bias))
        linear = linear.with_known_errors(sound)
        usable = (status == Status.OK) | ((status == Status.NO_ROOT) & (not tuned))
        if self.unrolled:
            x = unless_failed(self.loop.field.domain(self.loop.result(carry)), usable) if self.traced else x
        elif scheme.sampler.is_traced:
            assert isinstance(derivative, Implicit)
            field = scheme.field(reverse=True)
            draws = counts.to_number(carry.draws[: scheme.top], x.dtype)
            supply = Supply.of(field, draws, derivative.effort, carry.stream, self.hardware)
            x, _ = answer_with_derivative(linear, field, usable, supply, dtype=x.dtype)
        notes = hints(self.problem) if eager and status == Status.NO_ROOT else ()
        solution = self._solution(x, linear, status, resumed_at, (*notes, *self.options.notes_on_memory(self.hardware)))
        solution._warn_if_failed()
        return solution


def _like(template: Any, leaves: list[Any]) -> Any:
    """An optimiser's state, from its leaves."""
    examples, structure = jax.tree.flatten(template)
    typed = lambda leaf: jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    if len(leaves) == len(examples):
        leaves = [
            jax.random.wrap_key_data(a) if typed(b) and not typed(a) else a.astype(b.dtype)
            for a, b in zip(leaves, examples, strict=True)
        ]
    if [np.shape(leaf) for leaf in leaves] != [leaf.shape for leaf in examples]:
        raise ValueError("The state is from a different optimiser. Resume with the same one, or start a new run.")
    return structure.unflatten(leaves)
