"""The progress bar of a run.

The solver only sets a few attributes, which takes no time. A thread reads them and draws the bar, so that the bar lives
on while the solver waits for a compiler or a device. A short run ends before that thread has shown anything.
"""

import math
import sys
import threading
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

_DELAY = 2.0  # seconds before the bar appears
_REFRESH = 0.25  # seconds between two drawings of it
_EARLIER_READINGS = 20  # over which the pace is averaged. Older ones say little, since a run's steps grow
_UNKNOWN_TOTAL = 10  # times the cost so far: the bar's length until the solver can tell the total

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| cost {n_fmt}/{total_fmt} [{elapsed}{postfix}]"


class _Reading(NamedTuple):
    """The cost that had been spent at some time, in seconds."""

    time: float
    spent: float


def _is_interactive() -> bool:
    """Say whether someone may be watching: in a notebook, or with a terminal as the standard error."""
    if "ipykernel" in sys.modules:
        return True
    return hasattr(sys.stderr, "isatty") and bool(sys.stderr.isatty())


class Progress:
    """A context inside which a bar shows what the solver sets. `wanted=None` shows it only if someone may be watching.

    Attributes:
        spent: The cost so far.
        total: The cost that the whole run is expected to have, or NaN.
        error: The present estimate of the error, or NaN.
        compiling: Whether the solver is waiting for the compiler.
        visible: Whether the bar has appeared. Until then, the solver need not work out an error for it.
    """

    def __init__(self, wanted: bool | None, title: str) -> None:
        if wanted not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {wanted!r}.")
        self.title = title
        self.spent = 0.0
        self.total = math.nan
        self.error = math.nan
        self.compiling = False
        self.visible = False
        self._readings: list[_Reading] = []
        self._is_over = threading.Event()
        is_shown = _is_interactive() if wanted is None else wanted
        self._thread = threading.Thread(target=self._draw, daemon=True) if is_shown else None

    def __enter__(self) -> "Progress":
        """Start the thread that draws the bar."""
        if self._thread:
            self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        """Remove the bar, and wait for its thread to end."""
        self._is_over.set()
        if self._thread:
            self._thread.join()

    def update(self, spent: float, compiling: bool = False) -> None:
        """Note the cost so far, and whether compiling is next."""
        # Time spent on compiling says nothing of the pace, so the readings start again after it.
        earlier = [] if self.compiling else self._readings[-_EARLIER_READINGS:]
        self.spent = spent
        self.compiling = compiling
        self._readings = [*earlier, _Reading(time.perf_counter(), spent)]  # a new list, since the thread reads the old

    def _seconds_left(self) -> float | None:
        """Return the time that the rest of the run would take at the recent pace, or None if that cannot be told."""
        readings = self._readings
        cost_left = self.total - self.spent
        if not readings or not cost_left > 0:
            return None
        recent_cost = readings[-1].spent - readings[0].spent
        recent_seconds = readings[-1].time - readings[0].time
        return cost_left * recent_seconds / recent_cost if recent_cost > 0 else None

    def _status(self, format_interval: Callable[[float], str]) -> str:
        """Return the words after the bar."""
        phrases = []
        if self.compiling:
            phrases.append("compiling")
        if self.error > 0:
            phrases.append(f"error {self.error:.2g}")
        seconds_left = self._seconds_left()
        if seconds_left is not None:
            phrases.append(f"{format_interval(seconds_left)} left")
        return ", ".join(phrases)

    def _draw(self) -> None:
        """Draw the bar again and again until the run is over, on the bar's own thread."""
        if self._is_over.wait(_DELAY):
            return
        with warnings.catch_warnings():  # a notebook without widgets gets a text bar, and needs no warning of it
            warnings.simplefilter("ignore")
            from tqdm.auto import tqdm
        with tqdm(desc=self.title, total=1, unit_scale=True, bar_format=_FORMAT, leave=False) as bar:
            self.visible = True
            while True:
                spent = self.spent
                expected = self.total if self.total > 0 else _UNKNOWN_TOTAL * spent
                bar.n = spent
                bar.total = max(expected, spent) or 1  # tqdm takes a total of 0 for none
                bar.set_postfix_str(self._status(tqdm.format_interval))
                if self._is_over.wait(_REFRESH):
                    return
