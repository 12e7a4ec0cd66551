"""Where a run is, and how much of each device's memory it may use."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from .._problem import checks
from .._problem.trees import Array, PyTree
from .devices import are_local, as_devices, copies_differ, default_device, own
from .hosts import Hosts, hosts_of

T = TypeVar("T")
DEFAULT = 1 << 32  # bytes, for a device that does not say what it has
SMALLEST, _LEAST_ROOM = 1 << 16, 1 << 8
_NARROWING = 4


class OutOfMemory(MemoryError):
    """A device's."""


@contextlib.contextmanager
def recognising_exhaustion() -> Iterator[None]:
    """XLA's error has no type of its own, and JAX sometimes wraps it in a ValueError."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
            raise
        raise OutOfMemory(str(error)) from error


def _offered(device: Any) -> int:
    """Half of JAX's pool. What is free at the moment has no say, so that a call can be repeated exactly."""
    return (device.memory_stats() or {}).get("bytes_limit", 2 * DEFAULT) // 2


@dataclasses.dataclass(frozen=True)
class Hardware:
    devices: tuple[Any, ...] | None = None
    memory: int = DEFAULT  # in bytes. It sizes the arrays that hold finished draws, and so how the devices share those
    room: int = DEFAULT // 2  # the bytes that one bucket may take while it is drawn

    @classmethod
    def of(cls, devices: Sequence[Any] | None, memory_limit: Any) -> "Hardware":
        chosen = as_devices(devices)
        hosts = hosts_of(chosen)
        if memory_limit is not None:
            if (memory := checks.positive(memory_limit, "memory_limit")) < SMALLEST:
                raise ValueError(f"memory_limit is in bytes, so {memory_limit} is too little. 4 GiB is 4 * 2**30.")
        elif hosts.are_met or are_local(chosen):
            memory = min(map(_offered, own(chosen) or [default_device()]))
        else:  # hosts that cannot meet must still compile the same code
            memory = DEFAULT
        least = math.floor(min(hosts.each(lambda: memory)))
        return cls(chosen, least, least // 2)

    @property
    def hosts(self) -> Hosts:
        return hosts_of(self.devices)

    def for_each_of(self, members: int) -> "Hardware":
        return Hardware(self.devices, self.memory // max(members, 1), self.room // max(members, 1))

    def differs_in(self, tree: PyTree) -> Array:
        """Whether the hosts differ in these arrays or in their limits. For traced code, in which they cannot meet."""
        return len(self.hosts.processes) > 1 and copies_differ((tree, np.float32(self.memory)), self.devices)

    def narrower(self, error: OutOfMemory, alone: bool) -> "Hardware":
        """A host that narrows `alone` keeps its share of the draws, so that the other hosts need know nothing."""
        if self.room < _LEAST_ROOM:
            raise MemoryError(
                "The device is out of memory, even with one draw at a time. Free some of it, or make a draw smaller: "
                "carry a path through lax.scan in place of storing it, or lower top_level."
            ) from error
        keeps_share = alone and not are_local(self.devices)
        memory = self.memory if keeps_share else max(self.memory // _NARROWING, SMALLEST)
        return Hardware(self.devices, memory, self.room // _NARROWING)


def narrowing(work: Callable[[Hardware], T], hardware: Hardware) -> T:
    """`work(hardware)`, with less memory for as long as the device runs out. It must be safe to repeat."""
    while True:
        try:
            with recognising_exhaustion():
                return work(hardware)
        except OutOfMemory as error:
            hardware = hardware.narrower(error, alone=True)
