"""Threads for every CPU core.

JAX has one CPU device, which runs as many computations at once as there are threads that call it. So a run fills the
cores by calling the same compiled code from several threads, each with other draws. `in_order` hands the results back
in the order of the work, so that the number of threads changes no digit.
"""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from .devices import Devices, chosen_default

T = TypeVar("T")
Item = TypeVar("Item")

Later = Callable[[], T]
"""A result that a device has been set to work out. Calling it waits for the device, and does the host's part."""

_DEBUGGING_OPTIONS = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")

# Items that are launched before the caller asks for them. They keep all busy, but each holds its result in memory.
_AHEAD_ALONE = 2
_AHEAD_FOR_A_THREAD = 4  # more for each further thread, since items take unequal times


def count() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def platform(devices: Devices | None) -> str:
    """Return the platform of a run on these devices, such as "cpu". Without any, `jax.default_device` counts."""
    if devices:
        return devices[0].platform
    default = chosen_default()  # a device, the name of a platform, or None
    return getattr(default, "platform", default) or jax.default_backend()


def is_debugging() -> bool:
    """Say whether one of JAX's aids to debugging is on. They hold for one thread, and only for calls through `jit`."""
    return any(getattr(jax.config, name) for name in _DEBUGGING_OPTIONS)


def usable(devices: Devices | None, calls_back: bool) -> int:
    """Return the number of threads that a run should draw with.

    Devices that the caller names are all that the run gets. A sampler that `calls_back` to Python may not be safe for
    two threads at once.
    """
    if devices or calls_back or is_debugging() or platform(devices) != "cpu":
        return 1
    return count()


@functools.cache
def _pool(name: str, threads: int) -> ThreadPoolExecutor:
    """Return the pool of this name and size. It starts its threads on first use."""
    return ThreadPoolExecutor(threads, f"mlsa_jax {name}")


def on_thread(pool: str, threads: int, function: Callable[..., T], *arguments: Any) -> Future[T]:
    """Start `function(*arguments)` in the pool of that name, which has so many threads.

    Python closes every pool when the main thread ends. A run that outlives it makes the call on its own thread.
    """
    with contextlib.suppress(RuntimeError):
        return _pool(pool, threads).submit(function, *arguments)
    future: Future[T] = Future()
    try:
        future.set_result(function(*arguments))
    except Exception as error:
        future.set_exception(error)
    return future


def submit(function: Callable[..., T], *arguments: Any) -> Future[T]:
    """Start a call on one of the threads that draw. There is one to spare, since each spends some time in Python."""
    return on_thread("draws", count() + 1, function, *arguments)


def in_order(launch: Callable[[Item], Later[T]], items: Iterable[Item], threads: int) -> Generator[T, None, None]:
    """Yield `launch(item)()` for each item in turn, worked out by so many threads.

    The work runs only a little ahead of the caller, and what is left is dropped if the caller stops. A single thread
    launches ahead too, so that the device works while the host finishes an earlier item.
    """
    most_ahead = _AHEAD_ALONE + _AHEAD_FOR_A_THREAD * (threads - 1)
    if threads == 1:
        return _on_this_thread(launch, items, most_ahead)
    return _on_other_threads(launch, items, most_ahead)


def _on_this_thread(
    launch: Callable[[Item], Later[T]], items: Iterable[Item], most_ahead: int
) -> Generator[T, None, None]:
    """Yield each item's result, with up to `most_ahead` later items launched already."""
    pending: collections.deque[Later[T]] = collections.deque()
    for item in items:
        pending.append(launch(item))
        if len(pending) > most_ahead:
            yield pending.popleft()()
    while pending:
        yield pending.popleft()()


def _on_other_threads(
    launch: Callable[[Item], Later[T]], items: Iterable[Item], most_ahead: int
) -> Generator[T, None, None]:
    """Yield each item's result, with up to `most_ahead` later items handed to the threads that draw."""

    def launch_and_finish(item: Item) -> T:
        return launch(item)()

    pending: collections.deque[Future[T]] = collections.deque()
    try:
        for item in items:
            pending.append(submit(launch_and_finish, item))
            if len(pending) > most_ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
