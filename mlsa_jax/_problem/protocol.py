"""What a level sampler is, and what it may declare about itself.

A sampler is any callable `sampler(theta, key, level, *args)`. A plain function is enough. A builder knows more about
its levels than their draws show, and declares that in attributes, which `Traits` lists with their defaults. The rest
of the package learns them from `traits_of`, and never probes a sampler itself.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax

from .._jax.trees import PyTree

# The most levels of any hierarchy. At the usual refinement of 2, no budget comes near the last of them.
MAX_LEVELS = 128


class LevelSampler(Protocol):
    """A pure function that gives one draw of F_level - F_{level-1}, or its two halves as a `Coupled`."""

    def __call__(self, theta: PyTree, key: jax.Array, level: Any, /, *args: Any) -> PyTree: ...


@dataclasses.dataclass(frozen=True)
class Traits:
    """The attributes that a sampler may have, with the values that stand for those it lacks.

    Attributes:
        refinement: The growth in cost from one level to the next, which is then the default of `Problem`.
        cost: `cost(k)` is the cost of one draw of level k, which is then the default of `Problem`.
        traced_from: From this level on, `level` may be a traced integer, so that deep levels share their code.
        points: For each of the first levels, the number of points that one draw averages. Later levels have one.
        deepest: The last level that can be drawn.
        is_consistent: Whether each coarse half has the mean of the fine half before it by construction.
    """

    refinement: float | None = None
    cost: Callable[[int], float] | None = None
    traced_from: int | None = None
    points: tuple[int, ...] = ()
    deepest: int = MAX_LEVELS
    is_consistent: bool = False


def traits_of(sampler: LevelSampler) -> Traits:
    """Return what a sampler declares about itself."""
    names = (field.name for field in dataclasses.fields(Traits))
    return Traits(**{name: getattr(sampler, name) for name in names if hasattr(sampler, name)})
