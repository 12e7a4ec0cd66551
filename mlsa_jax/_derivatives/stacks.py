"""Fields whose draw holds a sampler's draw and its slopes, so that a search can take all of them to a tolerance."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.rules import substitute
from .._jax.trees import Array, detach
from .._sampling import keys
from .._sampling.field import Field
from .._sampling.probes import Probe, end_to_end, for_rows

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
    """A draw, and then its slopes, or its changes to all the ends ahead and to all those behind."""

    room: int

    def __call__(self, x: Array, key: jax.Array, level: Array, data: tuple[Field, Moves]) -> Array:
        (field, moves), probe = data, Probe(None, self.room)
        here = field(x, key, level)
        if moves.behind is None:
            return jnp.concatenate([here, probe(x, key, level, (field, *moves))], axis=-1)
        points = x[None] + jnp.concatenate(moves)
        ends = end_to_end(for_rows(key, self.room, lambda y: field(y, key, level), points), key)
        return jnp.concatenate([here, ends - jnp.tile(here, moves.work - 1)], axis=-1)


def _sloped(field: Field, layers: tuple[Moves, ...], room: int) -> Field:
    for moves in layers:
        field = field.derived(_Sloped(room), (field, moves), moves.work * field.size, moves.work)
    return field


def _odd_and_even(stack: Array, layers: tuple[Moves, ...]) -> tuple[Array, Array]:
    """From changes to the ends, the first differences, and the sum over the layers of the second ones."""
    lead = stack.shape[:-1]
    odd = stack.reshape(*lead, *(each.work for each in reversed(layers)), -1)
    even = jnp.zeros_like(odd)
    for axis, moves in zip((-2, -3), layers, strict=False):
        if moves.behind is not None:
            (here, ahead, behind), others = (jnp.split(each, [1, 1 + len(moves.ahead)], axis) for each in (odd, even))
            odd = jnp.concatenate([here, ahead - behind], axis)
            even = jnp.concatenate([others[0], others[1] - others[2] + ahead + behind], axis)
    return odd.reshape(*lead, -1), even.reshape(*lead, -1)


@dataclasses.dataclass(frozen=True)
class _Extrapolated:
    room: int

    def __call__(self, x: Array, key: jax.Array, level: Array, data: tuple[Field, tuple[Moves, ...], Array]) -> Array:
        field, layers, factors = data
        shrink, share, is_central = (each[(None,) * key.ndim] for each in factors)

        def stack(factor: Array) -> tuple[Array, Array]:
            wider = (each if each.behind is None else Moves(*(factor * end for end in each)) for each in layers)
            return _odd_and_even(_sloped(field, tuple(wider), self.room)(x, key, level), layers)

        (narrow, wide), (narrow_bend, wide_bend) = jax.vmap(stack)(jnp.array([1, WIDER], x.dtype))
        bias, kink = (wide * shrink - narrow) * share, (WIDER * narrow_bend - wide_bend * shrink) / (WIDER - 1)
        return jnp.concatenate([narrow - bias, bias, kink * is_central], axis=-1)


@dataclasses.dataclass(frozen=True)
class _Steadied:
    more: int
    room: int

    def __call__(self, x: Array, key: jax.Array, level: Array, data: tuple[Field, Field]) -> Array:
        (field, stack), words = data, jnp.moveaxis(jax.random.key_data(key), -1, 0)
        draws = stack(x, key, level)
        own = draws[..., : field.size]

        def other(i: Array) -> Array:
            seed = keys.threefry((words[0], words[1]), i, keys.Purpose.SENSITIVITY)
            return field(x, keys.wrap(jnp.stack(seed, axis=-1)), level) - own

        mean = own + for_rows(key, self.room, other, jnp.arange(self.more)).sum(axis=0) / (1 + self.more)
        return jnp.concatenate([mean, draws[..., field.size :]], axis=-1)


def stacked(field: Field, layers: tuple[Moves, ...], factors: Array | None, more: int, room: int) -> Field:
    """Each layer adds, to all that a draw holds so far, its changes along the layer's rows.

    If there are differences, a draw has three such stacks. In the first, Richardson's extrapolation from two spacings
    has taken their leading bias off. The second is that bias. The third is the bias that a kink close to x would cause,
    which first differences hide, and which shows as second ones that do not grow with the square of the spacing.

    For each entry, `factors` bring the wider difference to the narrower one's length, give the part of their gap that
    is bias, and tell whether it is central. The field's own value, which comes first, is averaged with `more` draws.
    """
    stack = _sloped(field, layers, room)
    if factors is not None:
        stack = stack.derived(_Extrapolated(room), (field, layers, factors), factors.size, work=2)
    return stack.derived(_Steadied(more, room), (field, stack), stack.size, work=2) if more else stack
