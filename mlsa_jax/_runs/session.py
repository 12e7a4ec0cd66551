"""What every eager run shares: where it resumes from, where it saves to, and what an interrupt leaves behind."""

import dataclasses
import hashlib
from typing import Any

import jax
import numpy as np

from .._engine.sampler import Sampler
from .._problem.trees import Layout, PyTree, detach, is_traced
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


def digest(tree: PyTree) -> str:
    summary = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        typed = hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(leaf) if typed else leaf)
        summary.update(str(array.shape).encode() + array.tobytes())
    return summary.hexdigest()[:16]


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
    devices: tuple[Any, ...] | None
    resume: State | None
    progress: bool | None
    checkpoint: Checkpoint
    top_level: int | None
    rarest: float | None

    def restored(self, identity: dict[str, str], strict: dict[str, str]) -> State | None:
        """The state to go on from. It must match `identity`, and one from a file must match `strict` too."""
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
