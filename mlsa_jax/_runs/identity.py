"""The named strings by which a stored run is known, so that no other run goes on from it.

Checkpoints hold these strings, so neither their names nor what goes into them may change. Where one must, the
`Identity` still accepts the earlier form.
"""

import dataclasses
from collections.abc import Callable, Mapping

from .._jax.digests import digest
from .._jax.trees import detach
from .._problem.layout import Layout
from .._sampling.sampler import Sampler
from .state import State


@dataclasses.dataclass(frozen=True)
class Identity:
    """What a run must have in common with one that it goes on from, and with its own copies on other hosts.

    Attributes:
        required: Entries that any stored state must match. "solver" names the kind of run, and comes first.
        of_files: Further entries that a checkpoint must match, such as the key. A state that is given as `resume=` is
            a deliberate choice and brings its own, but a file may merely have been left at the same path.
        also_accepts: For the names of some entries, a test by which a stored state passes though its entry differs.
        of_hosts: Gives what else the hosts of a cluster must agree in. It is called only in a cluster.
    """

    required: dict[str, str]
    of_files: dict[str, str] = dataclasses.field(default_factory=dict)
    also_accepts: Mapping[str, Callable[[State], bool]] = dataclasses.field(default_factory=dict)
    of_hosts: Callable[[], dict[str, str]] = dict

    @property
    def entries(self) -> dict[str, str]:
        """All that the state of a new run records."""
        return self.required | self.of_files

    def mismatch(self, stored: State, *, is_from_file: bool) -> str | None:
        """Return why a stored state is another run's, in words that continue "It ...", or None if it is this run's."""
        recorded = dict(stored._identity)
        for name, value in (self.entries if is_from_file else self.required).items():
            if recorded.get(name) == value:
                continue
            if name not in self.also_accepts or not self.also_accepts[name](stored):
                return f"is from a different {name}: {recorded.get(name)}, where this run has {value}"
        return None


def problem_digest(sampler: Sampler) -> str:
    """Return the digests of a problem's args and of its domain's numbers."""
    return f"args {digest(detach(sampler.stated))}, domain {digest(detach(sampler.domain.stated))}"


def shape_of(layout: Layout) -> str:
    """Return theta's dtype, and the path and shape of each of its leaves."""
    leaves = (f"theta{path} {list(shape)}" for path, shape in zip(layout.paths, layout.shapes, strict=True))
    return f"{layout.dtype}: " + ", ".join(leaves)
