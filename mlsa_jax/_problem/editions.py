"""A ready model whose scheme has changed keeps the former one, for the stored runs that were drawn with it."""

import contextlib
import contextvars
from collections.abc import Iterator

_FORMER = contextvars.ContextVar("former", default=False)
wants_former = _FORMER.get


class OtherDraws(ValueError):
    """The sampler does not give the draws that a stored run knows it by."""


@contextlib.contextmanager
def former_schemes() -> Iterator[None]:
    """Samplers are traced anew in every call, so this reaches them inside any function of a user's."""
    token = _FORMER.set(True)
    try:
        yield
    finally:
        _FORMER.reset(token)
