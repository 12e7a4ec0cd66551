"""The state that a run goes on from."""

import dataclasses
from typing import Any

from .._jax.trees import Array, pytree, static
from .._search import state as search
from .._search.draws import Batch

for _record in (search.State, search.Stage, Batch):  # a state is a pytree, though the search knows nothing of JAX
    pytree(_record)


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """All that a run needs to go on: pass it as `resume=`."""

    _run: Any
    _start: Array
    _identity: tuple[tuple[str, str], ...] = static()
    _fingerprint: str | None = static(default=None)  # of the sampler's code, in a run that has a checkpoint

    def __repr__(self) -> str:
        return f"State({dict(self._identity)['solver']})"
