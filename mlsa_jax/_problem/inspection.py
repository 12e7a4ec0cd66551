"""What a builder can tell the host about its settings, from inside any sampler that calls it.

Settings that are plain numbers are seen in an ordinary trace. For functions of theta or of args, the builder asks for
a further trace, in which those are given as numbers and only the key is traced. Nothing is drawn in either.
"""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .trees import is_traced


@dataclasses.dataclass
class Inspection:
    """The findings of one trace."""

    has_numbers: bool = False  # whether theta and args are concrete in it
    wants_numbers: bool = False  # whether a builder has met a setting that was traced
    jump_probability: float = 1.0  # that a draw has a jump, for the rarest kind that can occur
    repeats: int = 1  # of the sampler that is now being traced, in one draw


_current: contextvars.ContextVar[Inspection] = contextvars.ContextVar("inspection")


def _inspection() -> Inspection:
    return _current.get(Inspection())


@contextlib.contextmanager
def inspecting(inspection: Inspection) -> Iterator[None]:
    """Collect the findings of the builders that are traced inside."""
    token = _current.set(inspection)
    try:
        yield
    finally:
        _current.reset(token)


@contextlib.contextmanager
def repeated(times: int) -> Iterator[None]:
    """Say that a draw holds so many independent draws of what is traced inside."""
    inspection = _inspection()
    inspection.repeats *= times
    try:
        yield
    finally:
        inspection.repeats //= times


def evaluating_settings() -> contextlib.AbstractContextManager[Any]:
    """Within it, a function of theta and args gives numbers if it is given numbers."""
    return jax.ensure_compile_time_eval() if _inspection().has_numbers else contextlib.nullcontext()


def is_known(setting: Any) -> bool:
    """Say whether the host can read a setting. If not, a trace with numbers is asked for."""
    _inspection().wants_numbers |= is_traced(setting)
    return not is_traced(setting)


def note_jumps(rate: Any, times: Any) -> None:
    """Record how likely a draw is to have a jump by the first of its output times."""
    if not is_known((rate, times)):
        return
    inspection = _inspection()
    expected = inspection.repeats * float(rate) * float(np.ravel(times)[0])
    if expected > 0:
        inspection.jump_probability = min(inspection.jump_probability, -math.expm1(-expected))
