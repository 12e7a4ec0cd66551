"""Sending bytes from every host of a cluster to every other, through JAX's own collectives.

One device stands for each host, and is called its delegate. An all-gather needs rows of one length, which the hosts
cannot know in advance. So the first all-gather carries each message's length and its start, and a second carries the
rest if any message is longer.
"""

import concurrent.futures
import math
import threading
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from .._jax import versions
from .devices import BY_DEVICE, WHOLE, Devices, sharding

T = TypeVar("T")

_LENGTH_BYTES = 8  # that hold a message's length
_FIRST_BYTES = 1 << 10  # of a message, that are sent along with its length. Most messages need no more


class Channel:
    """The connection between the hosts that have these delegates. All of them must call `exchange` in step."""

    def __init__(self, delegates: Devices) -> None:
        self._delegates = delegates
        self._is_connected = False

    def exchange(self, message: bytes) -> list[bytes]:
        """Send a message, and return every host's in the order of the delegates. Zeros may follow the end of each."""
        return _heeding_signals(lambda: self._exchange(message))

    def _exchange(self, message: bytes) -> list[bytes]:
        """Do the work of `exchange` on the calling thread."""
        if not self._is_connected:
            self._connect()
        head = len(message).to_bytes(_LENGTH_BYTES) + message[:_FIRST_BYTES]
        heads = self._all_gather(head, _LENGTH_BYTES + _FIRST_BYTES)
        starts = [each[_LENGTH_BYTES:] for each in heads]
        longest = max(int.from_bytes(each[:_LENGTH_BYTES]) for each in heads)
        if longest <= _FIRST_BYTES:
            return starts
        rests = self._all_gather(message[_FIRST_BYTES:], _padded_size(longest - _FIRST_BYTES))
        return [start + rest for start, rest in zip(starts, rests, strict=True)]

    def _connect(self) -> None:
        """Wait for all hosts, since a CPU's first collective fails if one of them is half a minute late."""
        processes = [delegate.process_index for delegate in self._delegates]
        versions.wait_for([device for device in jax.devices() if device.process_index in processes])
        self._is_connected = True

    def _all_gather(self, row: bytes, size: int) -> list[bytes]:
        """Return every host's row, padded with zeros to `size` bytes."""
        own_row = np.frombuffer(row.ljust(size, b"\0"), np.uint8)[None]
        shape = (len(self._delegates), size)
        spread = jax.make_array_from_callback(shape, sharding(self._delegates, BY_DEVICE), lambda _: own_row)
        gathered = jax.jit(_identity, out_shardings=sharding(self._delegates, WHOLE))(spread)
        return [each.tobytes() for each in np.asarray(gathered.addressable_data(0))]


def _identity(array: jax.Array) -> jax.Array:
    """Return the array. It is one function for all calls, so that JAX finds its compiled code again."""
    return array


def _padded_size(size: int) -> int:
    """Return the least of `_FIRST_BYTES` times a power of 4 above `size`. Each size is compiled, so there are few."""
    doublings = (size // _FIRST_BYTES).bit_length()
    return _FIRST_BYTES * 4 ** math.ceil(doublings / 2)


def _heeding_signals(work: Callable[[], T]) -> T:
    """Return `work()`, done on another thread, since Python runs no handler while its main thread waits inside JAX."""
    outcome: concurrent.futures.Future[T] = concurrent.futures.Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()  # a daemon, since it must not keep the process alive
    return outcome.result()
