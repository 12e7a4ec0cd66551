"""What every eager run shares: where it resumes from, where it saves to, and what an interrupt leaves behind."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._hardware.hardware import SMALLEST, Hardware
from .._jax.digests import digest, digest_of_code
from .._jax.trees import detach, is_traced
from .._problem.layout import Layout
from .._sampling.sampler import Sampler
from .checkpoint import Checkpoint
from .state import State

_interrupted: list[Any] = []


def last_interrupted() -> Any:
    """The partial result of the last run that Ctrl-C stopped, or None. Pass its `state` as `resume=` to go on.

    The `KeyboardInterrupt` carries the same result as its `solution` attribute.
    """
    return _interrupted[0] if _interrupted else None


def hand_over(interrupt: KeyboardInterrupt, partial: Any) -> None:
    _interrupted[:] = [partial]
    interrupt.solution = partial  # type: ignore[attr-defined]
    interrupt.add_note("The partial solution is mlsa_jax.last_interrupted(). Pass its state as resume= to go on.")


def problem_digest(sampler: Sampler) -> str:
    return f"args {digest(detach(sampler.stated))}, domain {digest(detach(sampler.domain.stated))}"


def shape_of(layout: Layout) -> str:
    return f"{layout.dtype}: " + ", ".join(
        f"theta{path} {list(shape)}" for path, shape in zip(layout.paths, layout.shapes, strict=True)
    )


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments that all solvers take alike."""

    budget: float
    history: bool
    hardware: Hardware
    resume: State | None
    progress: bool | None
    checkpoint: Checkpoint
    top_level: int | None
    rarest: float | None

    def agree(self, sampler: Sampler, given: Callable[[], dict[str, str]]) -> None:
        """Refuse a run whose hosts differ in what is `given`, or in anything else that has a say in the answer."""

        def rest() -> dict[str, str]:
            found = {name: str(getattr(self, name)) for name in ("budget", "top_level", "rarest")}
            found["domain"] = f"{type(sampler.domain).__name__} {digest_of_code(sampler.domain)}"
            return found | {"costs": digest_of_code(np.array(sampler.costs)), "resume": digest(detach(self.resume))}

        self.hardware.hosts.agree(lambda: given() | rest())

    def narrowed(self, hardware: Hardware) -> tuple[str, ...]:
        """A note, if the run came to have less memory than it began with."""
        limit = max(2 * hardware.room, SMALLEST)
        note = f"The device ran out of memory, so the run went on as with memory_limit={limit:_}."
        return (note,) * (hardware != self.hardware)

    def stored(self) -> State | None:
        """Return the state that the run is to go on from, before anything has been checked against it."""
        saved = self.hardware.hosts.decide(self.checkpoint.load) if self.checkpoint.is_kept else None
        return saved or (self.resume if isinstance(self.resume, State) else None)

    def restored(self, identity: dict[str, str], strict: dict[str, str]) -> State | None:
        """The state to go on from. It must match `identity`, and one from a file must match `strict` too."""
        find = lambda: self._restored(identity, strict)
        return self.hardware.hosts.decide(find) if self.checkpoint.is_kept else find()

    def _restored(self, identity: dict[str, str], strict: dict[str, str]) -> State | None:
        saved = self.checkpoint.load()
        if saved is not None and self.resume is not None:
            raise self.checkpoint.refuse(
                "exists, and resume= was given too, so that there are two states to go on from"
            )
        state = saved or self.resume
        if state is None:
            return None
        if not isinstance(state, State):
            raise TypeError(
                f"resume must be the state of an earlier result, as in resume=solution.state, not {state!r}."
            )
        had = dict(state._identity)
        for name, value in (identity | strict if saved else identity).items():
            if had.get(name) != value:
                reason = f"is from a different {name}: {had.get(name)}, where this run has {value}"
                raise self.checkpoint.refuse(reason) if saved else ValueError(f"resume {reason}. Start a new run.")
        if not is_traced(state) and np.ndim(state._start) != 1:
            raise ValueError("resume is a batch of states. Resume under jax.vmap, or take one with jax.tree.map.")
        return state
