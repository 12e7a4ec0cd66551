"""The options that every solver takes alike, after `_api/arguments.py` has checked them."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._hardware.hardware import SMALLEST, Hardware
from .._jax.digests import digest, digest_of_code
from .._jax.trees import detach
from .._sampling.sampler import Sampler
from .checkpoint import Checkpoint
from .state import State


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `solve` that have these names. `hardware` stands for `devices` and `memory_limit`."""

    budget: float  # infinite if none was given
    history: bool
    hardware: Hardware
    resume: State | None
    progress: bool | None
    checkpoint: Checkpoint
    top_level: int | None
    rarest: float | None

    def agree(self, sampler: Sampler, given: Callable[[], dict[str, str]]) -> None:
        """Refuse a run whose hosts differ in what is `given`, or in anything else that has a say in the answer."""

        def described() -> dict[str, str]:
            return given() | {
                "budget": str(self.budget),
                "top_level": str(self.top_level),
                "rarest": str(self.rarest),
                "domain": f"{type(sampler.domain).__name__} {digest_of_code(sampler.domain)}",
                "costs": digest_of_code(np.array(sampler.costs)),
                "resume": digest(detach(self.resume)),
            }

        self.hardware.hosts.agree(described)

    def notes_on_memory(self, final: Hardware) -> tuple[str, ...]:
        """Return a note if a run that ended on the `final` hardware had less memory than it began with."""
        if final == self.hardware:
            return ()
        limit = max(2 * final.room, SMALLEST)
        return (f"The device ran out of memory, so the run went on as with memory_limit={limit:_}.",)

    def saved(self) -> State | None:
        """Return the state in the checkpoint, if there is one. Only the leader of a cluster reads the file."""
        return self.hardware.hosts.decide(self.checkpoint.load) if self.checkpoint.is_kept else None

    def stored(self) -> State | None:
        """Return the state that the run is to go on from, before anything has been checked against it."""
        return self.saved() or (self.resume if isinstance(self.resume, State) else None)
