"""A search in a cluster. One host makes it, and the others draw what that one asks for.

Were each to search for itself, a different processor or library could round a decision the other way, and part them.
"""

import io
import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from .._hardware.hosts import Hosts
from .._sampling.source import Source
from .progress import Progress

T = TypeVar("T")
_REPORTING = ("sample", "losses", "moments", "fine_moments", "changes")  # calls whose last argument is a report


class _Order(NamedTuple):
    first: int  # the level that the source starts at
    name: str
    arguments: tuple[Any, ...]
    progress: tuple[float, float, float]


class _Abandoned(BaseException):
    """Carries an error past the search, which must not go on from it: the other hosts have left."""


class Leading:
    """The leader's source. Each call that draws or compiles is first announced to the other hosts."""

    def __init__(self, source: Source, progress: Progress) -> None:
        self._source, self._progress = source, progress

    def starting_at(self, first: int) -> "Leading":
        return Leading(self._source.starting_at(first), self._progress)

    def __getattr__(self, name: str) -> Any:
        source, bar, found = self._source, self._progress, getattr(self._source, name)
        if name not in (*_REPORTING, "prepare"):
            return found

        def call(*arguments: Any) -> Any:
            sent = arguments[:-1] if name in _REPORTING else arguments
            try:
                source.hardware.hosts.decide(
                    lambda: _Order(source.sampler.first, name, sent, (bar.spent, bar.total, bar.error))
                )
                return found(*arguments)
            except Exception as error:
                raise _Abandoned from error

        return call


def _serve(hosts: Hosts, whole: Source, progress: Progress) -> bytes:
    sources = {1: whole}
    while isinstance(order := hosts.decide(bytes), _Order):
        source = sources[order.first] = sources.get(order.first) or whole.starting_at(order.first)
        spent, progress.total, progress.error = order.progress

        def report(drawn: Any, moments: Any, compiling: bool, spent: float = spent, costs: Any = source.costs) -> None:
            progress.update(spent + float(drawn @ costs[: len(drawn)]), compiling)

        getattr(source, order.name)(*order.arguments, *[report] * (order.name in _REPORTING))
    return order


def decide(work: Callable[[], T], source: Source, progress: Progress, known: Sequence[Any]) -> T:
    """The leader's `work()`, which may draw from `source` through `Leading`.

    Each host has its own of the objects `known`, which may hold the user's code, and so are not sent.
    """
    if not (hosts := source.hardware.hosts).are_met:
        return work()

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            return next((i for i, each in enumerate(known) if each is value), None)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, i: int) -> Any:
            return known[i]

    with hosts.together():
        if not hosts.leads:
            return Unpickler(io.BytesIO(_serve(hosts, source, progress))).load()
        try:
            found = work()
        except _Abandoned as abandoned:
            error = abandoned.__cause__
            assert error is not None
            raise error from error.__cause__
        Pickler(packed := io.BytesIO()).dump(found)
        hosts.decide(packed.getvalue)
        return found
