"""A search in a cluster. One host makes it, and the others draw what that one asks for.

Were each to search for itself, a different processor or library could round a decision the other way, and part them.
So the leader announces each call of its source as an order, at a meeting of the hosts, and all then make that call.
Its last announcement is the result of its work.
"""

import functools
import io
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._sampling.source import Source
from .progress import Progress

T = TypeVar("T")

_DRAWING = ("sample", "losses", "moments", "fine_moments", "changes")  # methods whose last argument is a report
_ANNOUNCED = (*_DRAWING, "prepare")


class _Order(NamedTuple):
    """A call of the source that all hosts are to make, with the readings of the leader's progress bar."""

    first: int  # the level that the source starts at
    method: str
    arguments: tuple[Any, ...]  # without any report
    spent: float
    total: float
    error: float


class _Finished(NamedTuple):
    """The leader's last announcement."""

    pickled_result: bytes


class _Abandoned(BaseException):
    """Carries an error past the search, which must not go on from it: the other hosts have left."""


class Leading:
    """The leader's source. Each call that draws or compiles is first announced to the other hosts."""

    def __init__(self, source: Source, progress: Progress) -> None:
        self._source = source
        self._progress = progress

    def starting_at(self, first: int) -> "Leading":
        """Return the leader's source for the hierarchy that begins with this level."""
        return Leading(self._source.starting_at(first), self._progress)

    def __getattr__(self, name: str) -> Any:
        """Return the source's own attribute, or for a method that needs all hosts, one that announces itself."""
        if name in _ANNOUNCED:
            return functools.partial(self._announce_and_call, name)
        return getattr(self._source, name)

    def _announce_and_call(self, method: str, *arguments: Any) -> Any:
        """Return the result of a method of the source, which the other hosts are told to call too."""
        bar = self._progress
        sent = arguments[:-1] if method in _DRAWING else arguments
        order = _Order(self._source.sampler.first, method, sent, bar.spent, bar.total, bar.error)
        try:
            self._source.hardware.hosts.decide(lambda: order)
            return getattr(self._source, method)(*arguments)
        except Exception as error:
            raise _Abandoned from error


def lead(work: Callable[[], T], source: Source, progress: Progress) -> T:
    """Return the leader's `work()` on every host. It may draw from `source` through `Leading`."""
    hosts = source.hardware.hosts
    if not hosts.are_met:
        return work()
    known = (source.sampler.layout, source.sampler.output)  # these may hold the user's code, and so are not sent
    with hosts.together():
        if not hosts.leads:
            return _unpickled(_follow(source, progress), known)
        try:
            result = work()
        except _Abandoned as abandoned:
            error = abandoned.__cause__
            assert error is not None
            raise error from error.__cause__
        hosts.decide(lambda: _Finished(_pickled(result, known)))
        return result


def _follow(whole: Source, progress: Progress) -> bytes:
    """Carry out the leader's orders until it has finished, and return its pickled result."""
    sources = {1: whole}
    while True:
        announced: Any = whole.hardware.hosts.decide(lambda: None)
        if isinstance(announced, _Finished):
            return announced.pickled_result
        if announced.first not in sources:
            sources[announced.first] = whole.starting_at(announced.first)
        _carry_out(announced, sources[announced.first], progress)


def _carry_out(order: _Order, source: Source, progress: Progress) -> None:
    """Make the call that the leader has ordered, with this host's bar showing the leader's readings."""
    progress.total = order.total
    progress.error = order.error

    def report(drawn: np.ndarray, moments: Any, compiling: bool) -> None:
        progress.update(order.spent + float(drawn @ source.costs[: len(drawn)]), compiling)

    arguments = (*order.arguments, report) if order.method in _DRAWING else order.arguments
    getattr(source, order.method)(*arguments)


def _pickled(result: Any, known: tuple[Any, ...]) -> bytes:
    """Return a result pickled, with a number in place of each `known` object, of which every host has its own."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            return next((place for place, each in enumerate(known) if each is value), None)

    stream = io.BytesIO()
    Pickler(stream).dump(result)
    return stream.getvalue()


def _unpickled(pickled: bytes, known: tuple[Any, ...]) -> Any:
    """Return the result that `_pickled` made, with this host's `known` objects in it."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return known[place]

    return Unpickler(io.BytesIO(pickled)).load()
