"""The state that a run goes on from, as a result hands it to the user and a checkpoint stores it."""

import dataclasses
from typing import Any

from .._jax.trees import Array, pytree, static
from .._search.batches import Batch, Stage
from .._search.state import SearchState

# A state is a pytree. The search knows nothing of JAX, so its records are registered here.
pytree(SearchState)
pytree(Stage)
pytree(Batch)


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """All that a run needs to go on: pass it as `resume=`."""

    _run: Any  # one of the kinds of state that `schema.py` can store; the identity's "solver" says which
    _start: Array  # the first theta, as a flat vector
    _identity: tuple[tuple[str, str], ...] = static()  # named strings, which a run that resumes must match
    _fingerprint: str | None = static(default=None)  # of the sampler's code, in a run that has a checkpoint

    def __repr__(self) -> str:
        return f"State({dict(self._identity)['solver']})"
