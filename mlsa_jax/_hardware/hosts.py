"""The processes of a cluster that share a run. They meet to exchange values, and with those any error or signal.

A meeting has the same form wherever it is called. So a host that fails can tell the others at whichever meeting they
come to next. No host launches code that waits for other devices unless it has just met the hosts of those.

`Hosts.each` is the meeting. `decide`, `agree` and `aligned` are made of it, and `together` is the block inside which
meetings take place.
"""

import contextlib
import functools
import pickle
import signal
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn, TypeVar, cast

import jax

from .._jax.digests import digest
from .._jax.trees import is_staging
from . import signals
from .devices import Device, Devices
from .messages import Channel

T = TypeVar("T")

_PATIENCE = 10.0  # seconds, after which a second Ctrl-C no longer waits for the other hosts


class _Message(NamedTuple):
    """What one host brings to a meeting."""

    value: bytes  # the pickled result of its work, unless that failed
    error: bytes | None  # the pickled exception, if it did
    has_signal: bool  # whether it has caught a signal that has yet to take effect


class _CaughtSignal(NamedTuple):
    """A signal whose effect is put off until the next meeting."""

    time: float
    pass_on: signals.PassOn


def _pickled_error(error: BaseException) -> bytes:
    """Return an exception pickled, or if it could not be rebuilt on another host, a RuntimeError with its words."""
    try:
        pickled = pickle.dumps(error)
        pickle.loads(pickled)
    except Exception:
        return pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
    return pickled


def _raise(error: BaseException) -> NoReturn:
    """Raise the error, as the work of a host that has failed between two meetings."""
    raise error


def _nothing() -> None:
    """Do no work, for a meeting that carries only errors and signals."""


class Hosts:
    """The hosts that have these delegates, which are one device of each.

    They meet only inside `together`. Elsewhere, and where one process has all the devices, a host is alone: it does
    all work itself, and sends nothing.

    Attributes:
        processes: JAX's index of each host.
        are_met: Whether the hosts are inside `together`.
        leader: The place in `processes` of the host that decides.
    """

    def __init__(self, delegates: Devices) -> None:
        self.processes = [device.process_index for device in delegates]
        self.are_met = False
        self.leader = 0
        self._channel = Channel(delegates)
        self._before_signals: list[Callable[[], None]] = []  # every host does these before any signal takes effect
        self._caught: list[_CaughtSignal] = []
        self._shared_error: BaseException | None = None  # one that all hosts raise, so that none need be told of it
        self._broken_by: BaseException | None = None  # an error that has left the hosts out of step

    @property
    def leads(self) -> bool:
        """Whether this host is the leader, as one that is alone always is."""
        return not self.are_met or self.processes[self.leader] == jax.process_index()

    def each(self, work: Callable[[], T]) -> list[T]:
        """Return every host's `work()`, in the order of `processes`.

        What one host raises, all raise. A signal that one has caught takes effect here.
        """
        if not self.are_met:
            return [work()]
        value = b""
        own_error = None
        try:
            value = pickle.dumps(work())
        except BaseException as error:
            own_error = error
        pickled_error = None if own_error is None else _pickled_error(own_error)
        messages = self._exchange(_Message(value, pickled_error, has_signal=bool(self._caught)))

        for process, message in zip(self.processes, messages, strict=True):
            if message.error is not None:
                self._raise_on_all(pickle.loads(message.error), process, own_error)
        if any(message.has_signal for message in messages):
            self._pass_on_signals()
        return [pickle.loads(message.value) for message in messages]

    def _exchange(self, message: _Message) -> list[_Message]:
        """Return every host's message. Once an exchange has failed or been left, the hosts stay out of step."""
        if self._broken_by is not None:
            raise self._broken_by
        try:
            return [pickle.loads(each) for each in self._channel.exchange(pickle.dumps(message))]
        except BaseException as error:
            self._broken_by = error
            self._shared_error = error
            raise

    def _raise_on_all(self, error: BaseException, process: int, own_error: BaseException | None) -> NoReturn:
        """Raise the error of the first process that failed. This host's own takes its place if it is of that type."""
        if own_error is not None and (process == jax.process_index() or type(own_error) is type(error)):
            self._shared_error = own_error
            raise own_error
        self._shared_error = error
        error.add_note(f"This was in process {process}, which shares the run.")
        raise error from own_error

    def _pass_on_signals(self) -> None:
        """Let the signals that any host has caught take effect, once all hosts have done what must come first."""
        caught = self._caught
        self._caught = []
        self.each(lambda: [action() for action in self._before_signals])
        self.each(lambda: [each.pass_on() for each in caught])

    def decide(self, work: Callable[[], T]) -> T:
        """Return the leader's `work()`, which no other host does."""
        if not self.are_met:
            return work()
        results = self.each(lambda: work() if self.leads else None)
        return cast(T, results[self.leader])

    def agree(self, given: Callable[[], dict[str, str]]) -> None:
        """Refuse a run whose hosts were given different things. `given()` describes each thing under its name."""
        if not self.are_met:
            return
        first, *others = self.each(given)
        for process, other in zip(self.processes[1:], others, strict=True):
            for name in first | other:
                if first.get(name) != other.get(name):
                    self._shared_error = ValueError(
                        f"The hosts that share this run differ in its {name}: process {self.processes[0]} has "
                        f"{first.get(name)}, and process {process} has {other.get(name)}. Give all the same, or leave "
                        "out devices= for independent runs."
                    )
                    raise self._shared_error

    def aligned(self, tree: T) -> T:
        """Return the leader's arrays. They are sent only if another host's differ, as rounding can make them."""
        if not self.are_met:
            return tree
        digests = self.each(lambda: digest(tree))
        if len(set(digests)) == 1:
            return tree
        return self.decide(lambda: tree)

    @contextlib.contextmanager
    def before_signals(self, action: Callable[[], None]) -> Iterator[None]:
        """Inside this block, have every host call `action` before a signal takes effect on any."""
        self._before_signals.append(action)
        try:
            yield
        finally:
            self._before_signals.remove(action)

    @contextlib.contextmanager
    def launching(self) -> Iterator[None]:
        """Mark a block that runs code in which all hosts wait for each other.

        After an error there, no meeting is possible. The other hosts fail when this one ends.
        """
        try:
            yield
        except Exception as error:
            self._broken_by = error
            raise

    def put_off(self, pass_on: signals.PassOn) -> None:
        """Handle a signal, so that it takes effect at the next meeting, or at once on a host that is alone.

        A second signal that finds the first still waiting after `_PATIENCE` takes effect at once too.
        """
        if not self.are_met:
            pass_on()
        elif self._caught and time.monotonic() - self._caught[0].time > _PATIENCE:
            self._caught = []
            self._broken_by = KeyboardInterrupt()
            pass_on()
            self._broken_by = None  # the signal raised nothing, so the hosts are still in step
        else:
            self._caught.append(_CaughtSignal(time.monotonic(), pass_on))

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Let the hosts meet inside this block. All leave it in the same way: at its end, or by the same exception."""
        if len(self.processes) < 2 or is_staging():
            yield
            return
        with contextlib.ExitStack() as stack:
            if not self.are_met:  # blocks may nest, and this is the outermost
                self.are_met = True
                self.leader = 0
                stack.callback(self._part_ways)
                stack.enter_context(signals.catching(signal.SIGINT, self.put_off))
            try:
                yield
            except BaseException as error:
                if error is not self._shared_error and self._broken_by is None:
                    self.each(functools.partial(_raise, error))
                raise
            self.each(_nothing)

    def _part_ways(self) -> None:
        """Leave the outermost `together`, and let any signal that came after the last meeting take effect."""
        caught = self._caught
        self._caught = []
        self._shared_error = None
        self.are_met = False
        if self._broken_by is not None:
            self._broken_by = RuntimeError(
                "An earlier run left the hosts out of step. Start all their processes again."
            )
        for each in caught:
            each.pass_on()


_ALONE = Hosts(())


@functools.cache
def _hosts_with(delegates: Devices) -> Hosts:
    """Return the one `Hosts` of these delegates, which remembers from run to run whether they are in step."""
    return Hosts(delegates)


def hosts_of(devices: Devices | None) -> Hosts:
    """Return the hosts that these devices belong to. Each one's delegate is its device with the least id."""
    delegates: dict[int, Device] = {}
    for device in sorted(devices or (), key=lambda device: device.id):
        delegates.setdefault(device.process_index, device)
    if len(delegates) < 2:
        return _ALONE
    return _hosts_with(tuple(delegates[process] for process in sorted(delegates)))
