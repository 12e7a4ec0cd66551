"""A sampler may be made of parts: whole problems with one theta, each of which gives some of its outputs."""

import abc
import dataclasses
from typing import Any

import numpy as np

from .layout import Layout
from .problem import Problem


class Composite(abc.ABC):
    """A sampler whose draw has one entry for each of several problems."""

    structure: Any  # the pytree structure of the parts, which is also that of a draw

    @abc.abstractmethod
    def parts(self, args: Any) -> list[Problem]:
        """Return the problems, each with its own share of these args, in the order of the outputs."""

    @property
    def names(self) -> list[Any]:
        """The parts' keys or indices, in the order of the outputs."""
        places = self.structure.unflatten(range(self.structure.num_leaves))
        if isinstance(places, dict):
            return sorted(places, key=places.__getitem__)
        return list(places)


@dataclasses.dataclass(frozen=True)
class Part:
    """One of the problems that a composite sampler draws."""

    name: Any
    problem: Problem
    outputs: Layout
    places: np.ndarray  # of its outputs among all


def parts_of(problem: Problem, outputs: Layout) -> list[Part]:
    """Return the parts of a problem whose draws have this layout. An ordinary problem has none."""
    sampler = problem.sampler
    if not isinstance(sampler, Composite):
        return []
    places = sampler.structure.flatten_up_to(outputs.places())
    parts = []
    for name, own_problem, own_places in zip(sampler.names, sampler.parts(*problem.args), places, strict=True):
        layout, where = outputs.part(own_places)
        parts.append(Part(name=name, problem=own_problem, outputs=layout, places=where))
    return parts
