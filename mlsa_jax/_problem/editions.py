"""The switch by which a stored run gets the scheme that it was drawn with.

A ready model whose scheme has changed keeps the former one. A stored run knows its sampler by its draws, and raises
`OtherDraws` if they differ. The call is then tried again under `former_schemes`.
"""

import contextlib
import contextvars
from collections.abc import Iterator

_WANTS_FORMER = contextvars.ContextVar("former", default=False)


class OtherDraws(ValueError):
    """The sampler does not give the draws that a stored run knows it by."""


def wants_former() -> bool:
    """Return whether a sampler that has a former scheme should draw with that one."""
    return _WANTS_FORMER.get()


@contextlib.contextmanager
def former_schemes() -> Iterator[None]:
    """Make samplers draw with their former schemes inside this context.

    Samplers are traced anew in every call, so this reaches them inside any function of a user's.
    """
    token = _WANTS_FORMER.set(True)
    try:
        yield
    finally:
        _WANTS_FORMER.reset(token)
