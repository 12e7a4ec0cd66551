"""The processes of a cluster that share a run. They meet to exchange values, and with those any error or signal.

A meeting has the same form wherever it is called. So a host that fails can tell the others at whichever meeting they
come to next. No host launches code that waits for other devices unless it has just met the hosts of those.
"""

import concurrent.futures
import contextlib
import functools
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from .._jax import versions
from .._jax.digests import digest
from .._jax.trees import is_staging
from . import signals
from .devices import BY_DEVICE, WHOLE, sharding

T = TypeVar("T")
_LENGTH, _FIRST = 8, 1 << 10  # bytes: of a message's length, and of the part that is sent along with it
_PATIENCE = 10.0  # seconds, after which a second Ctrl-C no longer waits for the other hosts


def _same(array: jax.Array) -> jax.Array:
    return array


def _portable(error: BaseException) -> bytes:
    """An exception, or if it cannot be rebuilt elsewhere, its words."""
    try:
        pickle.loads(packed := pickle.dumps(error))
    except Exception:
        return pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
    return packed


def _raise(error: BaseException) -> None:
    raise error


def _heeding_signals(work: Callable[[], T]) -> T:
    """Python runs no handler while its main thread waits inside JAX. The other thread must not keep a process alive."""
    outcome: concurrent.futures.Future[T] = concurrent.futures.Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result()


class Hosts:
    """They meet only inside `together`. Elsewhere, and where one process has all the devices, it is alone."""

    def __init__(self, delegates: tuple[Any, ...]) -> None:
        self._delegates, self.processes = delegates, [device.process_index for device in delegates]
        self.are_met, self.leader = False, 0  # the place of the host that decides
        self._first: list[Callable[[], None]] = []  # what every host does before a signal takes effect on any
        self._caught: list[tuple[float, signals.PassOn]] = []
        self._agreed: BaseException | None = None
        self._broken: BaseException | None = None
        self._are_connected = False

    @property
    def leads(self) -> bool:
        return not self.are_met or self.processes[self.leader] == jax.process_index()

    def _all_gather(self, row: bytes, size: int) -> list[bytes]:
        own = np.frombuffer(row.ljust(size, b"\0"), np.uint8)[None]
        shape, spread = (len(self.processes), size), sharding(self._delegates, BY_DEVICE)
        rows = jax.make_array_from_callback(shape, spread, lambda _: own)
        whole = jax.jit(_same, out_shardings=sharding(self._delegates, WHOLE))(rows)
        return [row.tobytes() for row in np.asarray(whole.addressable_data(0))]

    def _exchange(self, message: bytes) -> list[Any]:
        """Once one has failed, or been left, the hosts are out of step for good."""
        if self._broken is not None:
            raise self._broken
        try:
            return _heeding_signals(lambda: self._gather_messages(message))
        except BaseException as error:
            self._broken = self._agreed = error
            raise

    def _gather_messages(self, message: bytes) -> list[Any]:
        if not self._are_connected:  # a CPU's first collective fails if a host is half a minute late
            versions.wait_for([each for each in jax.devices() if each.process_index in self.processes])
            self._are_connected = True
        found = self._all_gather(len(message).to_bytes(_LENGTH) + message[:_FIRST], _LENGTH + _FIRST)
        if (rest := max(int.from_bytes(row[:_LENGTH]) for row in found) - _FIRST) > 0:
            size = _FIRST << 2 * -(-(rest // _FIRST).bit_length() // 2)  # few sizes, since each is compiled
            found = [a + b for a, b in zip(found, self._all_gather(message[_FIRST:], size), strict=True)]
        return [pickle.loads(row[_LENGTH:]) for row in found]

    def each(self, work: Callable[[], T] = lambda: None) -> list[T]:  # type: ignore[assignment, return-value]
        """Every host's `work()`. What one raises, all raise, and a signal that one has caught takes effect here."""
        if not self.are_met:
            return [work()]
        own, value = None, b""
        try:
            value = pickle.dumps(work())
        except BaseException as error:
            own = error
        found = self._exchange(pickle.dumps((own and _portable(own), bool(self._caught), value)))
        for process, (failure, _, _) in zip(self.processes, found, strict=True):
            if failure:
                self._agreed = first = pickle.loads(failure)
                if own is not None and (process == jax.process_index() or type(own) is type(first)):
                    self._agreed = own
                    raise own
                first.add_note(f"This was in process {process}, which shares the run.")
                raise first from own
        if any(has_caught for _, has_caught, _ in found):
            caught, self._caught = self._caught, []
            self.each(lambda: [action() for action in self._first])
            self.each(lambda: [pass_on() for _, pass_on in caught])
        return [pickle.loads(value) for _, _, value in found]

    def decide(self, work: Callable[[], T]) -> T:
        """The leader's `work()`, which no other host does."""
        return self.each(lambda: work() if self.leads else None)[self.leader * self.are_met]  # type: ignore[return-value]

    def agree(self, given: Callable[[], dict[str, str]]) -> None:
        """Refuse a run whose hosts were given different things."""
        first, *others = self.each(given) if self.are_met else [{}]
        for process, other in zip(self.processes[1:], others, strict=False):
            for name in (name for name in first | other if first.get(name) != other.get(name)):
                self._agreed = ValueError(
                    f"The hosts that share this run differ in its {name}: process {self.processes[0]} has "
                    f"{first.get(name)}, and process {process} has {other.get(name)}. Give all the same, or leave out "
                    "devices= for independent runs."
                )
                raise self._agreed

    def aligned(self, tree: T) -> T:
        """The leader's arrays. They are sent only if another host's differ, as rounding can make them."""
        if not self.are_met or len(set(self.each(lambda: digest(tree)))) == 1:
            return tree
        return self.decide(lambda: tree)

    @contextlib.contextmanager
    def before_signals(self, action: Callable[[], None]) -> Iterator[None]:
        self._first.append(action)
        try:
            yield
        finally:
            self._first.remove(action)

    @contextlib.contextmanager
    def launching(self) -> Iterator[None]:
        """After an error in code that they all wait in, no meeting is possible. The others fail when this host ends."""
        try:
            yield
        except Exception as error:
            self._broken = error
            raise

    def put_off(self, pass_on: signals.PassOn) -> None:
        """A signal's handler, with which it takes effect at the next meeting, or at once on a host that is alone."""
        if not self.are_met:
            pass_on()
        elif self._caught and time.monotonic() - self._caught[0][0] > _PATIENCE:
            self._broken, self._caught = KeyboardInterrupt(), []
            pass_on()
            self._broken = None
        else:
            self._caught.append((time.monotonic(), pass_on))

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """All hosts leave this block in the same way: at its end, or by the same exception."""
        if len(self.processes) < 2 or is_staging():
            yield
            return
        with contextlib.ExitStack() as stack:
            if not self.are_met:
                self.are_met, self.leader = True, 0
                stack.callback(self._part)
                stack.enter_context(signals.catching(signal.SIGINT, self.put_off))
            try:
                yield
            except BaseException as error:
                if error is not self._agreed and self._broken is None:
                    self.each(functools.partial(_raise, error))
                raise
            self.each()

    def _part(self) -> None:
        caught, self._caught, self._agreed, self.are_met = self._caught, [], None, False
        if self._broken is not None:
            self._broken = RuntimeError("An earlier run left the hosts out of step. Start all their processes again.")
        for _, pass_on in caught:
            pass_on()


_ALONE, _of_delegates = Hosts(()), functools.cache(Hosts)


def hosts_of(devices: tuple[Any, ...] | None) -> Hosts:
    delegates = {device.process_index: device for device in sorted(devices or (), key=lambda device: -device.id)}
    return _of_delegates(tuple(delegates[each] for each in sorted(delegates))) if len(delegates) > 1 else _ALONE
