"""Control flow for algorithms that run both on the host, in NumPy, and under a trace."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def iterate(goes_on: Callable[[T], Any], advance: Callable[[T], T], state: T, *, traced: bool) -> T:
    """Return the first state that does not go on: by `lax.while_loop` if it is `traced`, or else by Python's loop."""
    if traced:
        return jax.lax.while_loop(goes_on, advance, state)
    while goes_on(state):
        state = advance(state)
    return state
