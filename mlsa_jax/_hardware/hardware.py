"""Where a run is, how much of each device's memory it may use, and what happens if a device runs out all the same.

The limit on memory decides only how many draws are made side by side, and so changes nothing but rounding. Work that
fails for lack of memory can therefore be done again with a lower limit, which is called narrowing.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from .._jax.trees import PyTree
from .._problem import checks
from .devices import Device, Devices, are_local, as_devices, copies_differ, default_device, device_count, local_devices
from .hosts import Hosts, hosts_of

T = TypeVar("T")

DEFAULT = 1 << 32  # the limit in bytes for a device that does not say what it has
SMALLEST = 1 << 16  # the least limit in bytes. A smaller one was surely meant in another unit
_LEAST_ROOM = 1 << 8  # bytes. With less a bucket is one draw wide, so that further narrowing is of no use
_NARROWING = 4  # the factor by which the limit falls after a failure. Each fall compiles the code again


class OutOfMemory(MemoryError):
    """A device has run out of memory."""


@contextlib.contextmanager
def recognising_exhaustion() -> Iterator[None]:
    """Raise `OutOfMemory` in place of XLA's error, which has no type of its own and may be wrapped in a ValueError."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        message = str(error)
        if "RESOURCE_EXHAUSTED" in message or "out of memory" in message.lower():
            raise OutOfMemory(message) from error
        raise


def _default_limit(device: Device) -> int:
    """Return half of JAX's pool on a device, in bytes.

    What is free at the moment does not count, so that a call can be repeated exactly. CUDA's asynchronous allocator
    reports a pool of 0 if it takes none in advance.
    """
    statistics = device.memory_stats() or {}
    return statistics.get("bytes_limit", 0) // 2 or DEFAULT


def _limit_of_this_host(devices: Devices | None, memory_limit: Any) -> float:
    """Return the caller's `memory_limit`, checked, or else the default for this host's smallest device, in bytes."""
    if memory_limit is not None:
        limit = checks.positive(memory_limit, "memory_limit")
        if limit < SMALLEST:
            raise ValueError(f"memory_limit is in bytes, so {memory_limit} is too little. 4 GiB is 4 * 2**30.")
        return limit
    if not hosts_of(devices).are_met and not are_local(devices):
        return DEFAULT  # hosts that cannot meet must still compile the same code
    return min(_default_limit(device) for device in local_devices(devices) or [default_device()])


@dataclasses.dataclass(frozen=True)
class Hardware:
    """The devices of a run, and the limits on the memory of each.

    Attributes:
        devices: Those that the caller named, or None.
        memory: The limit in bytes. It sizes the arrays that hold finished draws, and so how the devices share those.
        room: The bytes that one bucket may take while it is drawn.
    """

    devices: Devices | None = None
    memory: int = DEFAULT
    room: int = DEFAULT // 2

    @classmethod
    def of(cls, devices: Sequence[Device] | None, memory_limit: Any) -> "Hardware":
        """Check the caller's `devices=` and `memory_limit=`. The hosts of a cluster all take their least limit."""
        chosen = as_devices(devices)
        own_limit = _limit_of_this_host(chosen, memory_limit)
        memory = math.floor(min(hosts_of(chosen).each(lambda: own_limit)))
        return cls(chosen, memory=memory, room=memory // 2)

    @property
    def hosts(self) -> Hosts:
        """The processes that the devices belong to."""
        return hosts_of(self.devices)

    def for_each_of(self, members: int) -> "Hardware":
        """Return the limits for one of so many computations that share the memory, as the members of a `vmap` do."""
        parts = max(members, 1)
        return Hardware(self.devices, memory=self.memory // parts, room=self.room // parts)

    def differs_in(self, tree: PyTree) -> jax.Array | bool:
        """Return whether the hosts differ in these arrays or in their limits. For one host it is a plain False.

        This is for traced code, in which the hosts cannot meet.
        """
        if len(self.hosts.processes) < 2:
            return False
        return copies_differ((tree, np.float32(self.memory)), self.devices)

    def narrower(self, error: OutOfMemory) -> "Hardware":
        """Return the lower limits to try after this error, or raise a MemoryError if none could help."""
        if self.room < _LEAST_ROOM:
            raise MemoryError(
                "The device is out of memory, even with one draw at a time. Free some of it, or make a draw smaller: "
                "carry a path through lax.scan in place of storing it, or lower top_level."
            ) from error
        return Hardware(self.devices, memory=max(self.memory // _NARROWING, SMALLEST), room=self.room // _NARROWING)


def narrowing(work: Callable[[Hardware], T], hardware: Hardware) -> T:
    """Return `work(hardware)`, tried again with lower limits for as long as a device runs out of memory."""
    while True:
        try:
            with recognising_exhaustion():
                return work(hardware)
        except OutOfMemory as error:
            hardware = hardware.narrower(error)


class _Executable(Protocol):
    """What `launch` needs of compiled code."""

    def try_memory(self, devices: Devices) -> None:
        """Take as much of each device's memory as a call would, and give it back."""


Executable = TypeVar("Executable", bound=_Executable)


def launch(code: Callable[[Hardware], Executable], work: Callable[[Executable], T], hardware: Hardware) -> T:
    """Return `work(code(hardware))`, narrowing as needed, for compiled code in which devices may wait for each other.

    A device that fails to start would leave the others waiting, so each first tries whether it has the memory. The
    hosts of a cluster learn the outcome, since they must all run the same code, and cannot be told anything once
    inside it.
    """
    hosts = hardware.hosts

    def try_memory(limits: Hardware) -> None:
        with recognising_exhaustion():
            code(limits).try_memory(local_devices(limits.devices) or ())

    def tried_code(limits: Hardware) -> Executable:
        if device_count(limits.devices) > 1:
            hosts.each(lambda: try_memory(limits))
        return code(limits)

    if not hosts.are_met:
        return narrowing(lambda limits: work(tried_code(limits)), hardware)
    compiled = narrowing(tried_code, hardware)
    with hosts.launching():
        return work(compiled)
