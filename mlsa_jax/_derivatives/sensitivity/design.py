"""Where a stack takes its changes, and how they become slopes.

The first layer has a change along each input that the derivative needs. A solution also has differences along theta.
They move the stack's mean to the solution, and for a fit they are the second layer. All ends lie within the domain.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from ..._domains.projections import Projection
from ..._linearize.stencil import Stencil, on_host
from ..._problem.arrays import positive
from ..._sampling.sampler import Sampler
from .stacks import LAYER_AXES, PARTS, WIDER, Extrapolation, Moves, stacked

_COSTLY = 32  # draws of the sampler in one stack, from which as many again go to f alone
_NARROWINGS = (1 / 2, 1 / 4)  # of the spacing, that are tried for a central difference, which has far less bias
_SLACK = 1e-3  # of a move, by which the rounding of a projection may shift an end that still counts as in place
_ROUNDINGS = 2  # units in the last place of an input, by which an end may be off besides


class Differences(NamedTuple):
    """The changes along some inputs, one for each."""

    inputs: np.ndarray
    moves: Moves
    to_slopes: np.ndarray  # the matrix that takes the changes to the slopes along those inputs
    central_part: np.ndarray  # of each change's spacing, with which it is central, or 0. Autodiff's have 1
    shows_all: bool  # whether the changes tell every slope. A domain with no thickness hides some
    rounding: np.ndarray  # the relative error of each change, if the sampler rounds its inputs

    @property
    def is_central(self) -> np.ndarray:
        """Which changes are central as they are."""
        return self.central_part == 1


def by_autodiff(inputs: np.ndarray, spacing: np.ndarray, dtype: np.dtype) -> Differences:
    """Return derivatives along these inputs. The directions are as long as the spacing, so changes have f's unit."""
    directions = np.diag(spacing)[inputs].astype(dtype)
    lengths = directions.max(axis=1).astype(float)
    return Differences(
        inputs=inputs,
        moves=Moves(directions),
        to_slopes=np.diag(1 / lengths),
        central_part=np.ones(inputs.size),
        shows_all=True,
        rounding=np.zeros(inputs.size),
    )


def _representable(x: np.ndarray, moves: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the nearest moves that the floats can add to x, and take from it, with no rounding."""
    farther = (np.abs(x) + np.abs(moves)).astype(dtype)
    return np.sign(moves) * (farther - np.abs(x))


def within_domain(
    x: np.ndarray,
    inputs: np.ndarray,
    spacing: np.ndarray,
    domain: Projection,
    dtype: np.dtype,
    room: float,
    *,
    may_narrow: bool,
) -> Differences:
    """Return differences along these inputs, such that `room` times each move stays in the domain.

    Where the domain is in the way, it cuts one side short. With `may_narrow`, the difference is instead made central
    if there is room for that at a quarter of its spacing.
    """
    eps = float(np.finfo(dtype).eps)
    unit = domain.shared_sizes(spacing)
    domain = domain.in_units(unit)
    project = functools.partial(on_host, domain, dtype=dtype)
    axes = np.eye(x.size)[inputs]
    lengths = (spacing / unit)[inputs, None]
    full_moves = lengths * unit * domain.along(axes)

    def narrowed(factors: np.ndarray) -> tuple[Stencil, np.ndarray]:
        """Return the stencil with so much of each move, and which of its differences are central."""
        moves = _representable(x, factors[:, None] * full_moves, dtype)
        stencil = Stencil.along(x, moves, project, room)
        misses = np.maximum(np.abs(stencil.ahead - x - moves), np.abs(stencil.behind - x + moves))
        slack = _SLACK * factors[:, None] * lengths * unit + _ROUNDINGS * eps * np.abs(x)
        return dataclasses.replace(stencil, unit=unit), (misses <= slack).all(axis=1)

    stencil, is_central = narrowed(np.ones(inputs.size))
    central_part = 1.0 * is_central
    if not is_central.all():
        for factor in _NARROWINGS:
            _, fits = narrowed(np.full(inputs.size, factor))
            central_part = np.maximum(central_part, factor * fits)
        if may_narrow:
            stencil, is_central = narrowed(positive(central_part))
            central_part = 1.0 * is_central

    to_slopes = stencil.to_gradient[inputs]
    rank = np.trace(to_slopes @ stencil.spans[:, inputs])
    positions = np.where(stencil.spans != 0, np.abs(x) / unit, 0).max(axis=1)
    widths = np.abs(stencil.spans / unit).max(axis=1)
    return Differences(
        inputs=inputs,
        moves=Moves((stencil.ahead - x).astype(dtype), (stencil.behind - x).astype(dtype)),
        to_slopes=to_slopes,
        central_part=central_part,
        shows_all=round(rank) == inputs.size,
        rounding=eps / 2 * positions / positive(widths, np.inf),
    )


@dataclasses.dataclass(frozen=True)
class StackDesign:
    """All that fixes what a draw of a stack holds."""

    x: np.ndarray
    spacing: np.ndarray  # for each of x
    dtype: np.dtype  # that draws are made in
    outputs: int
    layers: tuple[Differences, ...]  # along the inputs, and for a fit then along theta
    along_theta: Differences | None  # for a solution

    @property
    def along_inputs(self) -> Differences:
        """The first layer."""
        return self.layers[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one stack."""
        return (*(1 + len(layer.moves.ahead) for layer in reversed(self.layers)), self.outputs)

    @property
    def size(self) -> int:
        """The numbers in one stack."""
        return math.prod(self.shape)

    @property
    def has_differences(self) -> bool:
        """Whether any layer takes differences, so that a draw holds their bias too."""
        return any(layer.moves.are_differences for layer in self.layers)

    @property
    def central_part(self) -> np.ndarray:
        """For each of x, the part of its spacing with which the layers' differences are central, or 0."""
        parts = np.ones(self.x.size)
        for layer in self.layers:
            parts[layer.inputs] = np.minimum(parts[layer.inputs], layer.central_part)
        return parts

    @property
    def work(self) -> int:
        """The sampler's draws in one draw of the stack."""
        return self._work_of_slopes + self._plain_draws

    @property
    def _work_of_slopes(self) -> int:
        """The sampler's draws that the layers take."""
        spacings = 2 if self.has_differences else 1
        return spacings * math.prod(layer.moves.work for layer in self.layers)

    @property
    def _plain_draws(self) -> int:
        """Further draws of f alone. It places a solution, and may be far noisier than its slopes, which are costly."""
        is_worthwhile = self.along_theta is not None and self._work_of_slopes >= _COSTLY
        return self._work_of_slopes if is_worthwhile else 0

    def _count_by_entry(self, flags: list[np.ndarray]) -> np.ndarray:
        """Return, for each number of a stack, how many of its changes have a flag. Each layer gives one per change."""
        along_axes = [np.append(0.0, each) for each in reversed(flags)]
        return np.repeat(functools.reduce(np.add.outer, along_axes).ravel(), self.outputs)

    def _extrapolation(self) -> Extrapolation:
        """Return Richardson's constants. The bias of a central difference is of the second order, and others' first."""
        differences = self._count_by_entry(
            [np.full(len(layer.moves.ahead), layer.moves.are_differences) for layer in self.layers]
        )
        is_central = self._count_by_entry([~layer.is_central for layer in self.layers]) == 0
        growth_of_bias = np.where(is_central, WIDER**2, WIDER)
        bias_share = np.where(differences > 0, 1 / (growth_of_bias - 1), 0)
        return Extrapolation(*(each.astype(self.dtype) for each in (WIDER**-differences, bias_share, is_central)))

    def sampler_of_stacks(self, sampler: Sampler, room: int) -> Sampler:
        """Return the sampler whose draws are these stacks of another's. One draw may take `room` bytes."""
        stack = functools.partial(
            stacked,
            layers=tuple(layer.moves for layer in self.layers),
            extrapolation=self._extrapolation() if self.has_differences else None,
            plain_draws=self._plain_draws,
            room=room,
        )
        size = PARTS * self.size if self.has_differences else self.size
        orders = 0 if self.along_inputs.moves.are_differences else 1
        return sampler.derived(stack, size, orders=orders, work=self.work)

    def rounding(self, stack: np.ndarray) -> np.ndarray:
        """Return the rounding of each number of a flat stack: of the draws that it is a difference of, and of x."""
        sizes = np.abs(stack).reshape(self.shape)
        errors = float(np.finfo(self.dtype).eps) * sizes
        for axis, layer in zip(LAYER_AXES, self.layers, strict=False):
            if layer.moves.are_differences:
                view = np.moveaxis(errors, axis, -1)
                changes = np.moveaxis(sizes, axis, -1)[..., 1:]
                view[..., 1:] += view[..., :1] + layer.rounding * changes
        return errors.ravel()
