"""The one stencil of finite differences, for Jacobians and second derivatives, on the host and under a trace.

A difference is taken between x + move and x - move, with common random numbers. The sampler may not leave its domain,
so both ends are projected on it. That can shorten a move, make it one-sided, or turn it, and the floats round it too.
The stencil therefore keeps the moves that were really made, and solves for the gradient that explains the changes.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._domains.projections import Projection
from .._jax.trees import Array, matmul, namespace, pytree

# Of the largest singular value of the moves, each of length 1. A direction with less is one that the domain does not
# have, and that shows only through the rounding of a projection.
_THINNEST = 1e-3
_SHORTEST_MOVE = _THINNEST**2  # in the stencil's unit: a shorter move has been undone by the domain, and is left out
_LEAST_WEIGHT = _THINNEST  # of an input in the moves: one with less is not scaled up, which would magnify rounding

Projector = Callable[[Array], Array]
"""It takes each row of an array to the point of the domain that the sampler will see for it."""


def on_host(domain: Projection, points: np.ndarray, dtype: Any) -> np.ndarray:
    """Return, in float64, the point of the domain that a sampler which works in `dtype` will see for each row."""
    largest = float(np.finfo(dtype).max) / 2
    inside = np.array([domain.on_host(point, dtype) for point in points.clip(-largest, largest)])
    return inside.reshape(points.shape).astype(dtype).astype(np.float64)


@pytree
@dataclasses.dataclass(frozen=True)
class Stencil:
    """Pairs of points about x. `ahead` and `behind` have a row for each difference, and a column for each input."""

    x: Array
    ahead: Array
    behind: Array
    unit: Array  # for each input, the farthest that it was meant to move

    @classmethod
    def along(cls, x: Array, moves: Array, project: Projector, room: float = 1) -> "Stencil":
        """Return the stencil with a difference along each row of `moves`.

        With `room`, moves so many times as long also stay in the domain, and by convexity so do sums of that many.
        """
        xp = namespace(x, moves)
        wanted = x[None] + room * xp.concatenate([moves, -moves])
        ends = project(wanted)
        if room != 1:
            ends = project(x[None] + (ends - x[None]) / room)
        unit = xp.max(xp.abs(moves), axis=0, initial=0)
        return cls(x, ends[: len(moves)], ends[len(moves) :], unit)

    @classmethod
    def on_axes(cls, x: Array, spacing: Array, project: Projector) -> "Stencil":
        """Return the stencil that moves each input in turn by its spacing."""
        return cls.along(x, namespace(spacing).diag(spacing), project)

    @property
    def spans(self) -> Array:
        """The move from the end behind to the end ahead, for each difference."""
        return self.ahead - self.behind

    @property
    def ends(self) -> Array:
        """All the points ahead, and then all those behind."""
        return namespace(self).concatenate([self.ahead, self.behind])

    @property
    def to_gradient(self) -> Array:
        """The matrix that takes the changes between the ends to the slopes along the inputs.

        It gives the least gradient that explains them, so the slope is 0 across a domain that has no thickness.
        """
        xp = namespace(self)
        unit = xp.where(self.unit > 0, self.unit, 1)
        spans = self.spans / unit[None]
        lengths = xp.linalg.norm(spans, axis=1)
        lengths = xp.where(lengths > _SHORTEST_MOVE, lengths, np.inf)
        spans = spans / lengths[:, None]
        weights = xp.linalg.norm(spans, axis=0)  # of each input in the moves, which may differ greatly in length
        weights = xp.where(weights > _LEAST_WEIGHT, weights, 1)
        inverse = xp.linalg.pinv(spans / weights[None], rtol=_THINNEST)
        return inverse / lengths[None] / (weights * unit)[:, None]

    def gradient(self, changes: Array, *, on_own_axes: bool = False) -> Array:
        """Return slopes with a first axis for the input, from changes with a first axis for the difference.

        `on_own_axes` says that each difference moved only its own input, as in a box. No matrix is inverted then.
        """
        xp = namespace(self, changes)
        table = changes.reshape(len(changes), -1)
        if on_own_axes:
            lengths = xp.diagonal(self.spans)
            slopes = table / xp.where(lengths != 0, lengths, np.inf)[:, None]
        else:
            slopes = matmul(self.to_gradient, table)
        return slopes.reshape(len(slopes), *changes.shape[1:])

    def gradient_of(self, at_ends: Array) -> Array:
        """Return the same from the values of a function at `ends`."""
        count = len(self.ahead)
        return self.gradient(at_ends[:count] - at_ends[count:])

    def sides(self) -> tuple[Array, Array]:
        """Return how far each difference went ahead and behind, in units of the inputs' intended moves."""
        xp = namespace(self)
        unit = xp.where(self.unit > 0, self.unit, 1)
        ahead = xp.linalg.norm((self.ahead - self.x[None]) / unit[None], axis=1)
        behind = xp.linalg.norm((self.behind - self.x[None]) / unit[None], axis=1)
        return ahead, behind

    def second_difference_weights(self) -> Array:
        """Return the weights, by side and difference, under which the changes from x cancel for a linear function.

        They are 1 and 1 for a central difference, and give 0 for a one-sided one.
        """
        xp = namespace(self)
        ahead, behind = self.sides()
        whole = ahead + behind
        return 2 * xp.stack([behind, ahead]) / xp.where(whole > 0, whole, 1)[None]
