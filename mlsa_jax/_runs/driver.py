"""The driver of a run: all that surrounds the numerical work, whatever that work is.

The work is a `Job`. `Driver(name, options).run(job, present)` does these things, in this order:

1. It has the hosts of a cluster agree on the job's identity.
2. It finds the state to go on from, in the checkpoint or in `resume=`, and refuses one of another run.
3. It calls `job.begin`, and then `job.run` with a progress bar. The job calls `report` now and then, which moves the
   bar and saves `job.state()` when a save is due. SIGTERM saves it too, and so does the end of the run.
4. It turns what the job has concluded into the user's result, by `present`, and warns if that is a failure.

After Ctrl-C it saves, presents `job.interrupted()` and hands that result over with the `KeyboardInterrupt`.

**A job of several searches**, such as a sensitivity, makes a `SharedSearch(driver, sampler, ...)` for each in turn.
Each reports to the driver by itself, with the cost of the earlier ones as `paid`. The job's `state()` holds its own
record, with `shared.search.state` in it for the search under way. `schema.py` says how that record is stored.

In a cluster every host runs the job's own code, and so makes the same samplers and the same `SharedSearch`. But only
the leader's search moves. So whatever draws from a search or reads it goes inside `shared.lead(work)`: the leader does
`work()`, the others make their share of its draws, and all get its result, which must be picklable. For instance

    stop, taken = shared.lead(lambda: (shared.search.run(shared.search.state), shared.draws.taken))

Only the leader's `job.state()` is ever saved. Every host calls `job.interrupted()`, so it too must use `lead`.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

from .._jax.trees import is_traced
from .._sampling.sampler import Sampler
from .identity import Identity
from .options import Options
from .progress import Progress
from .state import State


class Presented(Protocol):
    """What the driver asks of the user's result."""

    def _warn(self) -> None:
        """Warn of a failure, or of anything else that the user must not overlook."""


Concluded = TypeVar("Concluded", covariant=True)
Shown = TypeVar("Shown", bound=Presented)

_interrupted: list[Any] = []  # the latest partial result, once there is one


class Job(Protocol[Concluded]):
    """The numerical work of a run."""

    @property
    def sampler(self) -> Sampler:
        """The problem's sampler, in whose domain and costs the hosts of a cluster must agree."""

    @property
    def is_watched(self) -> bool:
        """Whether the host regains control now and then. A job that is one traced or compiled call never reports."""

    def identity(self) -> Identity:
        """Return what a stored state must match."""

    def begin(self, driver: "Driver", stored: State | None) -> None:
        """Get ready to go on from a stored state, or to start if there is none. From then on `state` must work."""

    def run(self) -> Concluded:
        """Do the work, and return its conclusion, good or bad."""

    def state(self) -> State:
        """Return a state to go on from. A signal may ask for one at any moment."""

    def interrupted(self) -> Concluded:
        """Return what can be concluded after Ctrl-C, with the status `INTERRUPTED` and no new draws."""


class Driver:
    """The surroundings of one run, whose progress bar has this name.

    Attributes:
        progress: The bar. A job sets its `total` and its `error`.
    """

    def __init__(self, name: str, options: Options) -> None:
        self.options = options
        self.hosts = options.hardware.hosts
        self.progress = Progress(options.progress, name)
        self._state: Callable[[], State] | None = None  # of the job that is being watched

    def run(self, job: Job[Concluded], present: Callable[[Concluded], Shown]) -> Shown:
        """Run a job, and return `present` of its conclusion."""
        identity = job.identity()
        self.options.agree(job.sampler, lambda: identity.entries | identity.of_hosts())
        job.begin(self, self._restored(identity))
        try:
            conclusion = self._watch(job) if job.is_watched else job.run()
        except KeyboardInterrupt as interrupt:
            if job.is_watched:
                self.options.checkpoint.save(job.state, now=True)
                hand_over(interrupt, present(job.interrupted()))
            raise
        result = present(conclusion)
        result._warn()
        return result

    def report(self, spent: float, compiling: bool = False) -> None:
        """Take note of the cost so far and of whether compiling is next, and save the job if that is due."""
        self.progress.update(spent, compiling)
        if self._state is not None:
            self.options.checkpoint.save(self._state)

    def save(self) -> None:
        """Save the job now, as before something slow that leaves its state as it is."""
        if self._state is not None:
            self.options.checkpoint.save(self._state, now=True)

    def refusal(self, reason: str, kind: type[ValueError] = ValueError) -> ValueError:
        """Return the error that says why the stored state cannot be used. The reason continues "It ..."."""
        if self.options.resume is None:
            return self.options.checkpoint.refuse(reason, kind)
        return kind(f"resume {reason}. Start a new run.")

    def _watch(self, job: Job[Concluded]) -> Concluded:
        """Return `job.run()`, with the bar shown and the job saved along the way."""
        self._state = job.state
        try:
            with self.options.checkpoint.saving_on_sigterm(job.state), self.progress, self.hosts.together():
                conclusion = job.run()
                self.save()
                return conclusion
        finally:
            self._state = None  # with no cycle of references, the call's traces and data go when it returns

    def _restored(self, identity: Identity) -> State | None:
        """Return the state to go on from, if there is one. It must be of a run with this identity."""
        saved = self.options.saved()
        resume = self.options.resume
        if saved is not None and resume is not None:
            reason = "exists, and resume= was given too, so that there are two states to go on from"
            raise self.options.checkpoint.refuse(reason)
        state = saved or resume
        if state is None:
            return None
        if not isinstance(state, State):
            raise TypeError(
                f"resume must be the state of an earlier result, as in resume=solution.state, not {state!r}."
            )

        def require_match() -> None:
            mismatch = identity.mismatch(state, is_from_file=saved is not None)
            if mismatch is not None:
                raise self.refusal(mismatch)

        self.hosts.decide(require_match)  # only the leader knows the file's path, which a refusal names
        if not is_traced(state) and np.ndim(state._start) != 1:
            raise ValueError("resume is a batch of states. Resume under jax.vmap, or take one with jax.tree.map.")
        return state


def hand_over(interrupt: KeyboardInterrupt, partial: Any) -> None:
    """Leave a partial result where the user can find it after Ctrl-C."""
    _interrupted[:] = [partial]
    vars(interrupt)["solution"] = partial
    interrupt.add_note("The partial solution is mlsa_jax.last_interrupted(). Pass its state as resume= to go on.")


def last_interrupted() -> Any:
    """Return the partial result of the last run that Ctrl-C stopped, or None. Pass its `state` as `resume=` to go on.

    The `KeyboardInterrupt` carries the same result as its `solution` attribute.
    """
    return _interrupted[0] if _interrupted else None
