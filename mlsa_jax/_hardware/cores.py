"""Threads for every CPU core. JAX's one CPU device runs as many computations at once as threads give it."""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")
Later = Callable[[], T]
"""What a device has been set to work out. The call waits for it, and does the host's part."""


def count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def platform(devices: tuple[Any, ...] | None) -> str:
    """Where a run will be, `jax.default_device` allowed for."""
    device = devices[0] if devices else jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def is_debugging() -> bool:
    """Whether one of JAX's aids is on that holds for one thread, and only for calls through `jit`."""
    return any(getattr(jax.config, name) for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"))


def usable(devices: tuple[Any, ...] | None, calls_back: bool) -> int:
    """The threads that a run should draw with. Devices that the caller names are all that it gets."""
    return 1 if devices or calls_back or is_debugging() or platform(devices) != "cpu" else count()


@functools.cache
def _pool(name: str, threads: int) -> ThreadPoolExecutor:
    """It starts its threads on first use."""
    return ThreadPoolExecutor(threads, f"mlsa_jax {name}")


def on_thread(pool: str, threads: int, function: Callable[..., T], *arguments: Any) -> Future[T]:
    """Start a call in the pool of that name, which has so many threads.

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
    """Draw on another thread. There is one to spare, since each spends part of its time in Python."""
    return on_thread("draws", count() + 1, function, *arguments)


def in_order(launch: Callable[[Any], Later[T]], items: Iterable[Any], threads: int) -> Generator[T, None, None]:
    """`launch(item)()` for each item. It runs only a little ahead, and drops what is left if the caller stops.

    One thread launches ahead too, so that the device works while the host finishes an earlier item.
    """
    pending: collections.deque[Any] = collections.deque()
    first = lambda: pending.popleft()() if threads == 1 else pending.popleft().result()
    try:
        for item in items:
            pending.append(launch(item) if threads == 1 else submit(lambda item=item: launch(item)()))
            if len(pending) > 4 * threads - 2:
                yield first()
        while pending:
            yield first()
    finally:
        for future in pending if threads > 1 else ():
            future.cancel()
