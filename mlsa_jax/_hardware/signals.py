"""Catching a signal for the length of a run, and then letting it do what it would have done."""

import contextlib
import ctypes
import signal
import threading
from collections.abc import Callable, Iterator

PassOn = Callable[[], None]

# Python knows only the handlers that it has set. `jax.distributed` sets one for SIGTERM in C++.
_get_native = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_native = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(("PyOS_setsig", ctypes.pythonapi))


@contextlib.contextmanager
def catching(number: int, handler: Callable[[PassOn], None]) -> Iterator[None]:
    """`handler(pass_on)` gets the signal. Only the main thread can catch one, so on any other this does nothing.

    `pass_on()` calls the handler that was there before. Where Python had none, the signal ends the process.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before, native = signal.getsignal(number), _get_native(number)

    def restore() -> None:
        signal.signal(number, signal.SIG_DFL if before is None else before)
        if _get_native(number) != native:
            _set_native(number, native)

    def pass_on() -> None:
        if callable(before):
            before(number, None)
        elif before != signal.SIG_IGN:
            restore()
            signal.raise_signal(number)
            raise SystemExit(128 + number)

    try:
        signal.signal(number, lambda number, frame: handler(pass_on))
        yield
    finally:
        restore()
