"""Catching a signal for the length of a run, and then letting it do what it would have done.

A run that gets Ctrl-C or SIGTERM may first have to save a checkpoint, or to tell the other hosts of a cluster. So its
handler is given a function `pass_on`, which it calls when it is ready for the signal's usual effect.
"""

import contextlib
import ctypes
import signal
import threading
from collections.abc import Callable, Iterator

PassOn = Callable[[], None]
"""Lets a signal that was caught have its usual effect."""

_EXIT_CODE_OF_SIGNALS = 128  # by the shells' convention, a process that a signal ends exits with this plus its number

# Python knows only the handlers that it has set. `jax.distributed` sets one for SIGTERM in C++.
_get_native_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_native_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


@contextlib.contextmanager
def catching(number: int, handler: Callable[[PassOn], None]) -> Iterator[None]:
    """Call `handler(pass_on)` for the signal of this number, inside the block.

    `pass_on()` calls the handler that was there before. Where Python had none, the signal ends the process. Only the
    main thread can catch a signal, so on any other this does nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    python_handler = signal.getsignal(number)
    native_handler = _get_native_handler(number)

    def restore() -> None:
        signal.signal(number, signal.SIG_DFL if python_handler is None else python_handler)
        if _get_native_handler(number) != native_handler:
            _set_native_handler(number, native_handler)

    def pass_on() -> None:
        if callable(python_handler):
            python_handler(number, None)
        elif python_handler != signal.SIG_IGN:
            restore()
            signal.raise_signal(number)
            raise SystemExit(_EXIT_CODE_OF_SIGNALS + number)  # a native handler may have swallowed the signal

    try:
        signal.signal(number, lambda number, frame: handler(pass_on))
        yield
    finally:
        restore()
