"""Where a run is, and how much of each device's memory it may use."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from .._jax.trees import Array, PyTree
from .._problem import checks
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
    """Half of JAX's pool. What is free at the moment has no say, so that a call can be repeated exactly.

    CUDA's asynchronous allocator reports a pool of 0 if it takes none in advance.
    """
    return (device.memory_stats() or {}).get("bytes_limit", 0) // 2 or DEFAULT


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

    def narrower(self, error: OutOfMemory) -> "Hardware":
        if self.room < _LEAST_ROOM:
            raise MemoryError(
                "The device is out of memory, even with one draw at a time. Free some of it, or make a draw smaller: "
                "carry a path through lax.scan in place of storing it, or lower top_level."
            ) from error
        return Hardware(self.devices, max(self.memory // _NARROWING, SMALLEST), self.room // _NARROWING)


def _trying(work: Callable[[Hardware], T], hardware: Hardware) -> T:
    with recognising_exhaustion():
        return work(hardware)


def narrowing(work: Callable[[Hardware], T], hardware: Hardware) -> T:
    """`work(hardware)`, with less memory for as long as a device runs out."""
    while True:
        try:
            return _trying(work, hardware)
        except OutOfMemory as error:
            hardware = hardware.narrower(error)


def launch(code: Callable[[Hardware], Any], work: Callable[[Any], T], hardware: Hardware) -> T:
    """`work(code(hardware))`, narrowing. `code` gives a `Compiled`, in which the devices may wait for each other.

    One that fails to start would leave the others waiting, so each first tries whether it has the memory. The hosts of
    a cluster learn the outcome, since they must all run the same code, and cannot be told anything once inside it.
    """
    hosts = hardware.hosts

    def tried(hardware: Hardware) -> Any:
        if len(hardware.devices or ()) > 1:
            hosts.each(lambda: _trying(lambda each: code(each).try_memory(own(each.devices)), hardware))
        return code(hardware)

    if not hosts.are_met:
        return narrowing(lambda hardware: work(tried(hardware)), hardware)
    compiled = narrowing(tried, hardware)
    with hosts.launching():
        return work(compiled)
