"""Fields whose draw holds a sampler's draw and its slopes, so that a search can take all of them to a tolerance."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._problem.trees import Array, detach
from .field import Field
from .linear import substitute
from .probes import Probe

WIDER = 3  # differences are also taken over so many times their spacing, which shows their bias


@dataclasses.dataclass(frozen=True)
class _Joint:
    which: tuple[int, ...]
    size: int

    def __call__(self, x: Array, key: jax.Array, level: Array, field: Field) -> Array:
        leaves, treedef = jax.tree.flatten(field)
        return treedef.unflatten(substitute(leaves, self.which, x[self.size :]))(x[: self.size], key, level)


def jointly(field: Field, size: int, args: tuple[int, ...], more: int, dtype: np.dtype) -> Field:
    """The field of a longer x: the `size` numbers of theta, and then the `more` of these leaves of the args."""
    first = len(jax.tree.leaves(field.data[0]))
    joint = field.derived(_Joint(tuple(first + i for i in args), size), field, field.size)
    return dataclasses.replace(joint, domain=detach(field.domain).extended(size, more, dtype))


class Moves(NamedTuple):
    """Rows to add to x, for the two ends of each difference. With no `behind`, directions for autodiff."""

    ahead: Array
    behind: Array = None

    @property
    def rows(self) -> Array:
        return self.ahead if self.behind is None else self.ahead - self.behind

    @property
    def work(self) -> int:
        """The draws of a field that one with these slopes takes."""
        return 1 + len(self.ahead) * (1 if self.behind is None else 2)


@dataclasses.dataclass(frozen=True)
class _Sloped:
    room: int

    def __call__(self, x: Array, key: jax.Array, level: Array, data: tuple[Field, Moves]) -> Array:
        field, moves = data
        ends = moves if moves.behind is None else (x[None] + each for each in moves)
        return jnp.concatenate([field(x, key, level), Probe(None, self.room)(x, key, level, (field, *ends))], axis=-1)


def _sloped(field: Field, layers: tuple[Moves, ...], room: int) -> Field:
    for moves in layers:
        field = field.derived(_Sloped(room), (field, moves), (1 + len(moves.ahead)) * field.size, moves.work)
    return field


@dataclasses.dataclass(frozen=True)
class _Extrapolated:
    room: int

    def __call__(self, x: Array, key: jax.Array, level: Array, data: tuple[Field, tuple[Moves, ...], Array]) -> Array:
        field, layers, (shrink, share) = data

        def stack(factor: Array) -> Array:
            wider = (
                each if each.behind is None else Moves(factor * each.ahead, factor * each.behind) for each in layers
            )
            return _sloped(field, tuple(wider), self.room)(x, key, level)

        narrow, wide = jax.vmap(stack)(jnp.array([1, WIDER], x.dtype))
        bias = (wide * shrink[(None,) * key.ndim] - narrow) * share[(None,) * key.ndim]
        return jnp.concatenate([narrow - bias, bias], axis=-1)


def stacked(field: Field, layers: tuple[Moves, ...], factors: Array | None, room: int) -> Field:
    """Each layer adds, to all that a draw holds so far, its changes along the layer's rows.

    If there are differences, Richardson's extrapolation from two spacings takes their leading bias off, and a second
    half of the draw holds that bias. For each entry, `factors` bring the wider difference to the narrower one's length,
    and give the part of their gap that is bias.
    """
    plain = _sloped(field, layers, room)
    if factors is None:
        return plain
    return plain.derived(_Extrapolated(room), (field, layers, factors), 2 * plain.size, work=2)
