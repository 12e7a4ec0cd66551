"""What the benchmarks share: clocks, and fresh processes in which compile times and peak memory mean something."""

import concurrent.futures
import contextlib
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def _count_cores() -> int:
    """Return the number of cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


CORES = _count_cores()


def timed(function: Callable[[], T]) -> tuple[T, float]:
    """Call a function, and return its result and the seconds until that was ready."""
    started = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - started


def seconds(function: Callable[[], Any]) -> float:
    """Call a function, and return the seconds until its result was ready."""
    _, elapsed = timed(function)
    return elapsed


def best(*functions: Callable[[], Any], repeats: int = 5) -> list[float]:
    """Return the least warm time of each function. They take turns, so that a machine's slow spells hit all alike."""
    for function in functions:
        seconds(function)
    rounds = [[seconds(function) for function in functions] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def peak_megabytes() -> float:
    """Return the most memory that this process has held so far, in MiB."""
    per_megabyte = 2**20 if sys.platform == "darwin" else 2**10  # macOS counts bytes, and Linux KiB
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_megabyte


def _set_devices(cpu_devices: int) -> None:
    """Give a new process this many CPU devices."""
    jax.config.update("jax_num_cpu_devices", cpu_devices)


def process(cpu_devices: int = 1) -> concurrent.futures.ProcessPoolExecutor:
    """Return a process of its own, to submit calls to. Several may share a GPU."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return concurrent.futures.ProcessPoolExecutor(
        max_workers=1,
        mp_context=multiprocessing.get_context("spawn"),
        initializer=_set_devices,
        initargs=(cpu_devices,),
    )


def fresh(function: Callable[..., T], *arguments: Any, cpu_devices: int = 1) -> T:
    """Return `function(*arguments)`, called in a new process."""
    with process(cpu_devices) as worker:
        return worker.submit(function, *arguments).result()


@contextlib.contextmanager
def first_on_path(directory: str) -> Iterator[None]:
    """Make the processes that start inside import from this directory first."""
    sys.path.insert(0, directory)
    try:
        yield
    finally:
        sys.path.remove(directory)


def machine() -> str:
    """Return a line that names JAX's version and the hardware."""
    return f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {CORES} cores"


def main(description: str, sections: Sequence[Callable[[], None]]) -> None:
    """Run the sections that the command line names, or all. Each one's docstring is printed as its title."""
    by_name = {section.__name__: section for section in sections}
    wanted = sys.argv[1:] or list(by_name)
    if any(name not in by_name for name in wanted):
        raise SystemExit(f"{description}\nSections: {' '.join(by_name)}")
    print(fresh(machine))  # this process leaves the accelerator's memory to its children
    for name in wanted:
        section = by_name[name]
        print(f"\n{section.__doc__}", flush=True)
        section()
