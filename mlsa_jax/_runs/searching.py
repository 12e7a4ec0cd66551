"""A run to a tolerance or a budget: the search, watched and saved, and its result."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from .._derivatives.choices import Implicit
from .._derivatives.supply import Supply
from .._jax.digests import digest
from .._jax.trees import Array, detach, is_staging, is_traced, resized
from .._problem import alerts
from .._problem.arrays import positive
from .._problem.editions import OtherDraws
from .._problem.layout import Layout
from .._problem.parts import parts_of
from .._problem.status import Status
from .._sampling import counts, keys
from .._sampling.field import Field
from .._sampling.sampler import Sampler
from .._sampling.source import Source
from .._search.batches import diagonals
from .._search.choice import search_for
from .._search.draws import DrawLedger
from .._search.jacobian import USABLE
from .._search.mean.goals import Goal
from .._search.search import ThetaSearch
from .._search.starts import Race, RaceResult, Starts
from .._search.state import SearchState, Settings
from .._search.stops import NotFinite, Stop
from . import following
from .driver import Driver
from .identity import Identity
from .progress import Progress
from .recognition import SamplerRecord, fingerprint_of, is_same_sampler
from .record import hints_of as hints
from .session import Options, hand_over, problem_digest, shape_of
from .shared_search import HAS_ERRORS
from .solution import Constraints, Ending, History, Result, Solution, State, Tally

T = TypeVar("T")

_PURE_WAYS = {
    "solve": "For a pure solve, call tuned = tune(problem, theta0, tol=, key=) first, and then solve(problem, "
    "tuned.theta0, tuned.method, steps=tuned.steps, key=).",
    "minimize": "For a pure run, call tuned = tune(problem, theta0, tol=, key=, minimize=True) first, and then "
    "minimize(problem, tuned.theta0, tuned.method, steps=tuned.steps, key=).",
    "calibrate": "For a pure fit, call tuned = tune(problem, theta0, target=, tol=, key=) first, and then "
    "calibrate(problem, target, tuned.theta0, tuned.method, steps=tuned.steps, key=).",
    "estimate": "For a pure estimate of f, use estimator.",
}


def require_eager(solver: str, *inputs: Any) -> None:
    """Refuse a call of this solver under `jit` or `vmap`, and name its pure counterpart."""
    if is_staging() or is_traced(detach(inputs)):
        name = f"{solver} with tol or budget" if solver in _PURE_WAYS else solver
        remedy = _PURE_WAYS.get(solver, "Call it outside.")
        raise TypeError(f"{name} decides on the host how long to run, so it cannot be under jit or vmap. {remedy}")


def tolerances(tol: Any, layout: Layout) -> np.ndarray:
    if tol is None:
        return np.zeros(layout.size)
    if is_traced(tol):
        raise TypeError("tol is traced, but the host plans with it. Give plain numbers.")
    wide = dataclasses.replace(layout, dtype=np.dtype(np.float64))
    flat = np.asarray(wide.spread(tol, "tol"))
    if not (flat > 0).all() or np.isinf(flat).all():
        raise ValueError(f"tol must be positive and finite, not {tol}.")
    return np.minimum(flat, 1e30)


class Searching:
    tests_consistency = True
    overhead = 0.0  # the cost of what was drawn before the search, out of the same budget

    def __init__(
        self,
        name: str,
        sampler: Sampler,
        x: Array,
        seed: Array,
        options: Options,
        make_goal: Callable[[DrawLedger], Goal],
        numbers: Any = (),
        starts: Starts | None = None,
        *,
        first: int = 1,
        pilot_points: float = 0.0,
    ) -> None:
        """`numbers` are the goal's own, by which a stored run knows it.

        A new run begins with the level `first`, and a pilot of at least `pilot_points` if it can.
        """
        require_eager(name, x, sampler.field(orders=0), seed, numbers)
        problem, layout, x = sampler.problem, sampler.layout, np.asarray(detach(x), np.float64)
        self.name, self.problem, self.layout, self.sampler, self.options = name, problem, layout, sampler, options
        sampler.inspect(x)
        stream = np.asarray(keys.stream(seed, keys.Purpose.STAGES))
        self.identity = {"solver": f"{name} with tol", "theta": shape_of(layout)}
        self.identity["problem"] = f"{problem_digest(sampler)}, targets {digest(detach(numbers))}"
        strict = {"key": digest(stream), "start": digest(x)}
        if starts is not None:
            strict["starts"] = digest(starts.points)
        if name == "estimate":
            self.identity["point"] = strict["start"]
        options.agree(sampler, lambda: self.identity | strict)
        state = Driver("", options)._restored(Identity(self.identity, strict))
        self.identity = dict(state._identity) if state else self.identity | strict
        self._stored_fingerprint = state._fingerprint if state else None
        self._fingerprints: dict[range, str] = {}

        self.progress = Progress(options.progress, name)
        self.source = Source(sampler, state._run.stream if state else stream, options.hardware, options.top_level)
        self.hosts = options.hardware.hosts
        source: Any = following.Leading(self.source, self.progress) if self.hosts.are_met else self.source
        if state and np.flatnonzero(state._run.taken).max(initial=0) >= len(source.costs):
            raise ValueError(f"The run has drawn levels past top_level = {options.top_level}. Raise it, or start anew.")
        rates = problem.refinement, problem.alpha, problem.max_level or math.inf
        parts = parts_of(problem, sampler.output) if sampler.size == sampler.output.size and not sampler.loss else []
        laws = tuple((part.outputs.size, part.problem.refinement, part.problem.alpha) for part in parts)
        settings = Settings(
            options.budget - self.overhead,
            options.rarest,
            *rates,
            extrapolates=name != "tune",
            work=sampler.work,
            tests_consistency=self.tests_consistency,
            parts=laws,
        )
        self.search = search = search_for(source, settings, make_goal, self._listen)
        self.draws = search.draws
        self.goal = search.goal
        search.state = state._run if state else search.begin(x, first=first, pilot_points=pilot_points)
        self._starts, self._start, self._stored = starts, x, state._run if state else None
        self._before_race = None if starts is None else search.state  # what is saved until the race is over
        self.outcome: RaceResult | None = None
        self.hosts.agree(lambda: {"tol": f"{self.goal.tol.min():g} ({digest(self.goal.tol)})", "rates": str(rates)})

    def decide(self, work: Callable[[], T]) -> T:
        """In a cluster only the leader has made the search, so whatever reads it or draws from it goes through here."""
        return following.lead(work, self.source, self.progress)

    def margin(self, best: float) -> float:
        """By how much a loss may exceed the least, for all that any data can tell."""
        return 0.0

    def is_traced(self) -> bool:
        return self.hosts.decide(lambda: self.sampler.is_traced)

    def _listen(self, spent: float, compiling: bool) -> None:
        self.progress.update(spent, compiling)
        self.progress.total, answer = self.search.expected, self.answer
        self.progress.error = math.nan if answer is None else float(np.sqrt(answer.squared_error.max()))
        self.options.checkpoint.save(self.state)

    @property
    def answer(self) -> Any:
        """The latest that has error bars, or None."""
        answer = self.search.answer
        return answer if answer is not None and answer.has_error_bars else None

    def state(self) -> State:
        state = self._before_race or self.search.state
        return State(state, state.start, tuple(self.identity.items()), self._fingerprint(state))

    def _fingerprint(self, state: SearchState) -> str | None:
        """Return that of the levels in the state's fingerprint draws. Only a checkpoint is worth the time."""
        if state.fingerprint_draws is None or not (self.options.checkpoint.is_kept or self._stored_fingerprint):
            return None
        levels = range(state.first, state.first + len(state.fingerprint_draws.count))
        if levels not in self._fingerprints:
            self._fingerprints[levels] = fingerprint_of(self.sampler, levels)
        return self._fingerprints[levels]

    def _recognises(self) -> bool:
        """Whether the sampler still gives the draws that a stored run has kept as its fingerprint."""
        state, draws = self.search.state, self.draws
        if (old := state.fingerprint_draws) is None:
            return True
        draws.start_at(state.first)
        try:
            with draws.unbilled():
                new = np.array([table.mean(axis=0) for table in draws.sample(old.x, old.count, state.fingerprint_n)])
        except NotFinite:
            return False
        deviations = np.sqrt(diagonals(old.square) / old.count[:, None])
        return is_same_sampler(
            SamplerRecord(old.mean, self._stored_fingerprint),
            SamplerRecord(new, self._fingerprint(state)),
            size=(np.abs(old.mean) + deviations).max(axis=0),
            spread=deviations.max(axis=0),
            dtype=draws.dtype,
        )

    def _finish(self, result: Callable[[Stop], Result]) -> Result:
        if not self._recognises():
            reason = "is from a different problem: the sampler now gives other draws"
            raise (
                OtherDraws(f"resume {reason}. Start a new run.")
                if self.options.resume
                else self.options.checkpoint.refuse(reason, OtherDraws)
            )
        if self._starts is not None:
            assert isinstance(self.search, ThetaSearch)
            try:
                self.outcome = Race(self.search, self.margin).run(self._start, self._starts, self._stored)
            except Stop as early:
                return result(early.with_traceback(None))
            self.search.state, self._before_race = self.outcome.state, None
        stop = self.search.run(self.search.state)
        self.options.checkpoint.save(self.state, now=True)
        return result(stop)

    def run(self, result: Callable[[Stop], Result], warn: bool = True, resumable: bool = True) -> Any:
        checkpoint = self.options.checkpoint
        try:
            with checkpoint.saving_on_sigterm(self.state), self.progress:
                outcome: Any = self.decide(lambda: self._finish(result))
        except KeyboardInterrupt as interrupt:
            checkpoint.save(self.state, now=True)
            if resumable:
                hand_over(interrupt, self.decide(lambda: result(Stop(Status.INTERRUPTED))))
            raise
        finally:
            self.draws.listener = lambda spent, compiling: None  # with no cycle, the call's traces and data go with it
        if warn:
            outcome._warn_if_failed()
        if warn and outcome.ok and getattr(outcome, "rivals", ()):
            alerts.warn(self._of_rivals(outcome._rivals, outcome.state._run))
        return outcome

    def errors(self, stop: Stop, size: int, read: Callable[[Any], Any]) -> list[np.ndarray]:
        """Two error estimates of the latest answer, or NaN where the way the run ended leaves them no meaning."""
        known = self.answer is not None and stop.status in HAS_ERRORS
        return [np.asarray(a, self.layout.dtype) for a in (read(self.answer) if known else np.full((2, size), np.nan))]

    def common(self, stop: Stop, errors: list[np.ndarray], notes: tuple[str, ...] = ()) -> dict[str, Any]:
        """The fields that every result has."""
        search, answer = self.search, self.search.answer
        taken = np.maximum(self.draws.taken, search.state.cut_short(self.draws.dtype).taken)
        short = stop.status in (Status.BUDGET_SPENT, Status.TOO_COSTLY, Status.INTERRUPTED)
        is_quoted = short and self.draws.spent < search.needed < math.inf
        needed = np.float64(search.needed + self.overhead if is_quoted else np.nan)
        points = 0 if answer is None else answer.pool.count[0] * self.draws.points[0]
        ending = Ending(np.int32(stop.status), np.int32(0), np.int32(stop.level), needed, np.float64(points))
        notes = (*filter(None, [stop.note]), *notes, *self.options.notes_on_memory(self.source.hardware))
        if short:
            notes += tuple(self._of_rare_events(points))
        if search.state.first > 1:
            notes += (f"The run starts at level {search.state.first}: those before it are worse than none.",)
        fields = {"_stderr": errors[0], "_bias": errors[1], "_ending": ending, "_notes": notes}
        return fields | {"_tally": self._tally(taken), "state": self.state()}

    def _of_rare_events(self, points: float) -> Iterator[str]:
        """Yield a note if so many points of the first level are too few for an event that must show."""
        events = self.search.rare_events(self.search.state.x)
        if points >= events.required_points:
            return
        if self.options.rarest:
            yield f"The draws are too few for rarest = {self.options.rarest:g}, so the error bars may miss such events."
        else:
            yield (
                f"Only one draw in {1 / events.probability:.2g} has a jump, so the error bars may miss the jumps. To "
                f"show them takes a cost of {events.least_cost:.2g}. If they cannot matter, give rarest=, such as 1e-4."
            )

    @property
    def cost(self) -> float:
        """The cost of all draws so far."""
        return self.draws.spent + self.overhead

    def _tally(self, draws: np.ndarray) -> Tally:
        return Tally(counts.from_number(draws), tuple(self.draws.whole.costs.tolist()), self.overhead)

    def for_derivative(self, derivative: Implicit) -> tuple[Field, Supply]:
        """The levels that the answer rests on, and the draws of each that its derivative may take."""
        pooled = lambda: np.ones(1) if self.answer is None else self.answer.pool.count
        draws, first = self.decide(lambda: (pooled().astype(self.layout.dtype), self.search.state.first))
        field = (self.sampler.starting_at(first) if first > 1 else self.sampler).field(len(draws), reverse=True)
        return field, Supply.of(field, draws, derivative.effort, self.source.stream, self.source.hardware)

    def solution(self, stop: Stop) -> Solution:
        """With no derivative yet."""
        assert isinstance(self.search, ThetaSearch)
        answer, state, layout = self.search.answer, self.search.state, self.layout
        x = self.draws.point(state.x if answer is None else answer.x).astype(layout.dtype)
        force = np.zeros(x.size)
        is_held = answer is not None and answer.solved and self.search.goal.is_held(answer.step)
        if answer is not None and (stop.status == Status.NO_ROOT or is_held):
            step, scale = answer.step, answer.jacobian.scale
            is_there = np.abs(step.end - answer.x) <= np.where(self.draws.domain.separate(x.size), 1e-6 * scale, np.inf)
            force = step.multiplier * is_there * (answer.solved or answer.jacobian_error < USABLE)
        history = None
        if self.options.history:
            xs, taken = zip(*state.path, (x, self.draws.taken), strict=True)
            draws = np.array([resized(each, len(self.draws.taken)) for each in taken])
            history = History(np.array(xs, layout.dtype), self._tally(draws), layout)
        errors = self.errors(stop, x.size, lambda answer: (answer.theta_stderr, answer.theta_bias))
        notes = (*(hints(self.problem) if stop.status == Status.NO_ROOT else ()), *self._of_starts())
        return Solution(
            _x=x,
            _layout=layout,
            history=history,
            _force=force.astype(layout.dtype),
            _edge=x,
            _constraints=Constraints.of(self.draws.domain, x),
            _rivals=self.outcome and self.outcome.rivals.astype(layout.dtype),
            **self.common(stop, errors, notes),
        )

    def _of_rivals(self, rivals: np.ndarray, state: SearchState) -> str:
        """Return the note on other optima, which names the component in which the best of them differs most."""
        i = int(np.argmax(np.abs(rivals[0] - state.x) / positive(state.scale)))
        optima = "optima" if len(rivals) > 1 else "optimum"
        return (
            f"{len(rivals)} other {optima} cannot be told to be worse, as where {self.layout.label(i)} = "
            f"{rivals[0][i]:.6g}. The error bars are those of this one; `rivals` holds the rest."
        )

    def _of_starts(self) -> Iterator[str]:
        if self.outcome is not None and len(self.outcome.rivals):
            yield self._of_rivals(self.outcome.rivals.astype(self.layout.dtype), self.search.state)
        if self.outcome is not None and self.outcome.failures:
            yield f"From {self.outcome.failures} of the starts a draw was not finite, so they were left out."
