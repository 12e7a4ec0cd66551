"""Fields whose draw holds a sampler's draw and its slopes, so that a search can take all of them to a tolerance.

A stack is built in layers. Each layer adds, to all that a draw holds so far, its changes along some moves of x. So the
first layer adds first derivatives and the second adds second ones, each times its moves. As an array, a stack has an
axis for each layer, the last layer first, and then one for the output. Along each layer's axis, entry 0 is no change.

If there are differences, they are taken at two spacings, and a draw holds three such stacks, end to end:

1. The stack after Richardson's extrapolation has taken the leading bias off.
2. That bias.
3. The bias that a kink close to x would cause. First differences hide it. It shows as second differences that do not
   grow with the square of the spacing.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.rules import substitute
from ..._jax.trees import Array, detach
from ..._sampling import keys
from ..._sampling.field import Field
from ..._sampling.probes import Probe, end_to_end, for_rows

WIDER = 3
"""The ratio of the two spacings of a difference."""

PARTS = 3
"""The stacks in one draw, if there are differences."""

LAYER_AXES = (-2, -3)
"""The axes of a stack that belong to its first and its second layer."""


@dataclasses.dataclass(frozen=True)
class _ArgsAsInputs:
    """The kernel of `with_args_as_inputs`."""

    leaves: tuple[int, ...]  # of the field
    size: int  # of theta

    def __call__(self, x: jax.Array, key: jax.Array, level: Array, field: Field) -> jax.Array:
        leaves, structure = jax.tree.flatten(field)
        moved = structure.unflatten(substitute(leaves, self.leaves, x[self.size :]))
        return moved(x[: self.size], key, level)


def with_args_as_inputs(field: Field, size: int, args: tuple[int, ...], more: int, dtype: np.dtype) -> Field:
    """Return the field of a longer x: the `size` numbers of theta, and then the `more` of these leaves of the args."""
    first_arg = len(jax.tree.leaves(field.data[0]))
    kernel = _ArgsAsInputs(tuple(first_arg + leaf for leaf in args), size)
    longer = field.derived(kernel, field, field.size)
    return dataclasses.replace(longer, domain=detach(field.domain).extended(size, more, dtype))


class Moves(NamedTuple):
    """Rows to add to x, for the two ends of each difference. With no `behind`, they are directions for autodiff."""

    ahead: Array
    behind: Array = None

    @property
    def are_differences(self) -> bool:
        """Whether these are the ends of differences."""
        return self.behind is not None

    @property
    def work(self) -> int:
        """The draws of a field that one draw with these changes takes."""
        return 1 + len(self.ahead) * (2 if self.are_differences else 1)

    def widened(self, factor: Array) -> "Moves":
        """Return differences that are so many times as wide. Directions for autodiff stay as they are."""
        return Moves(factor * self.ahead, factor * self.behind) if self.are_differences else self


class Extrapolation(NamedTuple):
    """The constants of Richardson's extrapolation, with an entry for each number of a stack."""

    shrink: Array  # brings a change over the wider spacing to the length of the narrower
    bias_share: Array  # of the gap between the two, that is the bias of the narrower
    is_central: Array  # 1 or 0


@dataclasses.dataclass(frozen=True)
class _Layer:
    """A draw, and then its slopes, or its changes to all the ends ahead and to all those behind."""

    room: int  # bytes

    def __call__(self, x: jax.Array, key: jax.Array, level: Array, data: tuple[Field, Moves]) -> jax.Array:
        field, moves = data
        here = field(x, key, level)
        if not moves.are_differences:
            slopes = Probe(None, self.room)(x, key, level, (field, *moves))
            return jnp.concatenate([here, slopes], axis=-1)
        ends = x[None] + jnp.concatenate(moves)
        at_ends = end_to_end(for_rows(key, self.room, lambda end: field(end, key, level), ends), key)
        return jnp.concatenate([here, at_ends - jnp.tile(here, len(ends))], axis=-1)


def _layered(field: Field, layers: tuple[Moves, ...], room: int) -> Field:
    """Return the field with each of these layers on it in turn."""
    for moves in layers:
        field = field.derived(_Layer(room), (field, moves), moves.work * field.size, moves.work)
    return field


def _first_and_second_differences(changes: jax.Array, layers: tuple[Moves, ...]) -> tuple[jax.Array, jax.Array]:
    """Return two stacks from a draw of `_layered`: its first differences, and the sum of each layer's second ones."""
    draw_axes = changes.shape[:-1]
    first = changes.reshape(*draw_axes, *(moves.work for moves in reversed(layers)), -1)
    second = jnp.zeros_like(first)
    for axis, moves in zip(LAYER_AXES, layers, strict=False):
        if moves.are_differences:
            cuts = [1, 1 + len(moves.ahead)]
            here, ahead, behind = jnp.split(first, cuts, axis)
            second_here, second_ahead, second_behind = jnp.split(second, cuts, axis)
            first = jnp.concatenate([here, ahead - behind], axis)
            second = jnp.concatenate([second_here, second_ahead - second_behind + ahead + behind], axis)
    return first.reshape(*draw_axes, -1), second.reshape(*draw_axes, -1)


@dataclasses.dataclass(frozen=True)
class _Extrapolated:
    """The three stacks of the module's header."""

    room: int

    def __call__(
        self, x: jax.Array, key: jax.Array, level: Array, data: tuple[Field, tuple[Moves, ...], Extrapolation]
    ) -> jax.Array:
        field, layers, extrapolation = data
        shrink, bias_share, is_central = (each[(None,) * key.ndim] for each in extrapolation)

        def differences(factor: jax.Array) -> tuple[jax.Array, jax.Array]:
            widened = tuple(moves.widened(factor) for moves in layers)
            return _first_and_second_differences(_layered(field, widened, self.room)(x, key, level), layers)

        (narrow, wide), (narrow_second, wide_second) = jax.vmap(differences)(jnp.array([1, WIDER], x.dtype))
        bias = (wide * shrink - narrow) * bias_share
        kink = (WIDER * narrow_second - wide_second * shrink) / (WIDER - 1)
        return jnp.concatenate([narrow - bias, bias, kink * is_central], axis=-1)


@dataclasses.dataclass(frozen=True)
class _WithPlainDraws:
    """A stack whose first part, the draw of f itself, is averaged with further draws on other keys."""

    count: int
    room: int

    def __call__(self, x: jax.Array, key: jax.Array, level: Array, data: tuple[Field, Field]) -> jax.Array:
        field, stack = data
        words = jnp.moveaxis(jax.random.key_data(key), -1, 0)
        draws = stack(x, key, level)
        own = draws[..., : field.size]

        def deviation(number: jax.Array) -> jax.Array:
            seed = keys.threefry((words[0], words[1]), number, keys.Purpose.SENSITIVITY)
            return field(x, keys.wrap(jnp.stack(seed, axis=-1)), level) - own

        deviations = for_rows(key, self.room, deviation, jnp.arange(self.count))
        mean = own + deviations.sum(axis=0) / (1 + self.count)
        return jnp.concatenate([mean, draws[..., field.size :]], axis=-1)


def stacked(
    field: Field, layers: tuple[Moves, ...], extrapolation: Extrapolation | None, plain_draws: int, room: int
) -> Field:
    """Return the field whose draws are stacks with these layers. `extrapolation` is None if none takes differences.

    The field's own value, which comes first, is averaged with so many further `plain_draws`. One draw of a stack may
    take `room` bytes.
    """
    stack = _layered(field, layers, room)
    if extrapolation is not None:
        size = PARTS * extrapolation.shrink.size
        stack = stack.derived(_Extrapolated(room), (field, layers, extrapolation), size, work=2)
    if plain_draws:
        stack = stack.derived(_WithPlainDraws(plain_draws, room), (field, stack), stack.size, work=2)
    return stack
