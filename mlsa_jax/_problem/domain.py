"""What a problem records of its domain.

`Problem.domain` is None, a projection such as a `Box`, a dict or sequence with one of those for each part of theta, or
a `Fixing` around any of them. A problem only stores it. What it means for a given theta is worked out in `_domains`.
"""

import dataclasses
import functools
from typing import Any

from .._jax.trees import PyTree, pytree


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Fixing:
    """A domain in which some entries of theta are held at given values. `Problem.fix` makes it.

    Attributes:
        domain: The domain before anything was fixed.
        entries: The (key, value) pairs in the order given, so that a later one replaces an earlier one.
    """

    domain: Any
    entries: tuple[tuple[Any, Any], ...]

    def __call__(self, theta: PyTree) -> PyTree:
        """Return the nearest point to theta that has the fixed values and lies in the domain."""
        return project(self, theta)


@functools.singledispatch
def project(domain: object, theta: PyTree) -> PyTree:
    """Return the point of a domain that is nearest to theta.

    Users can call any domain to project. The geometry lies in `_domains`, which registers it here for a `Fixing`.
    """
    raise NotImplementedError(f"No projection is registered for {type(domain).__name__}.")


def is_in_parts(domain: Any) -> bool:
    """Return whether a domain is a dict or a sequence, with an entry for each part of theta."""
    return isinstance(domain, dict | list | tuple) and not callable(domain)


def _is_domain(domain: Any) -> bool:
    """Return whether a value is None, a projection, or made of parts that are."""
    if not is_in_parts(domain):
        return domain is None or callable(domain)
    parts = domain.values() if isinstance(domain, dict) else domain
    return all(_is_domain(part) for part in parts)


def check_domain(domain: Any) -> None:
    """Refuse a value that cannot be a domain, such as a pair of bounds."""
    if not _is_domain(domain):
        raise TypeError(
            "domain must be Box(lower, upper) or a projection theta -> theta, or hold one or None for each part of "
            f"theta, not {domain!r}."
        )
