"""Fields whose draws are changes of another field's: slopes by autodiff, or differences with common random numbers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._jax import memory
from .._jax.rules import flat_leaves, substitute
from .._jax.trees import Array
from .field import Field


def for_rows(key: jax.Array, room: int, function: Callable[[Array], Array], rows: Array) -> Array:
    """Return `function` of each row, stacked, where the function makes a draw for each of these keys.

    With the rows as the first axis, the draws of a bucket still fill the vector lanes. A bucket of one draw cannot be
    narrowed, so if that needs more than `room` bytes, its rows take turns.
    """

    def in_turns(at_once: int) -> Array:
        if at_once == len(rows):
            return jax.vmap(function)(rows)
        return jax.lax.map(function, rows, batch_size=at_once)

    if key.size == 1:
        return memory.fitted(in_turns, len(rows), room)
    return in_turns(len(rows))


def end_to_end(by_row: Array, key: jax.Array) -> Array:
    """Return draws that have a first axis for the row as one long vector for each key."""
    return jnp.moveaxis(by_row, 0, -2).reshape(*key.shape, -1)


def draw_at(field: Field, x: Array, which: tuple[int, ...] | None, key: jax.Array, level: Any, point: Array) -> Array:
    """Return the field's draw with `point` in place of the leaves of (field, x) that `which` numbers, or of x."""
    if not which:
        return field(point, key, level)
    leaves, structure = jax.tree.flatten((field, x))
    moved, y = structure.unflatten(substitute(leaves, which, point))
    return moved(y, key, level)


@dataclasses.dataclass(frozen=True)
class Probe:
    """The kernel of `probed`. Its data are the field, and the rows `ahead` and `behind`."""

    which: tuple[int, ...] | None
    room: int  # bytes

    def __call__(self, x: Array, key: jax.Array, level: Any, data: Any) -> Array:
        return end_to_end(self.by_row(x, key, level, data), key)

    def by_row(self, x: Array, key: jax.Array, level: Any, data: Any) -> Array:
        """Return the changes with a first axis for the row."""
        field, ahead, behind = data
        draw = functools.partial(draw_at, field, x, self.which, key, level)
        if behind is not None:
            both = for_rows(key, self.room, draw, jnp.concatenate([ahead, behind]))
            return both[: len(ahead)] - both[len(ahead) :]

        point = flat_leaves((field, x), self.which, x.dtype) if self.which else x

        def along(direction: Array) -> Array:
            return jax.jvp(draw, (point,), (direction,))[1]

        if len(ahead) == 1:
            return along(ahead[0])[None]
        return for_rows(key, self.room, along, ahead)


def probed(field: Field, room: int, ahead: Array, behind: Array = None, which: tuple[int, ...] | None = None) -> Field:
    """Return the field whose draw is F(ahead[j]) - F(behind[j]) for each j.

    With no `behind`, it is the slope along ahead[j]. The rows run over the leaves of (field, x) that are numbered
    in `which`, by default x alone.
    """
    return field.derived(Probe(which, room), (field, ahead, behind), len(ahead) * field.size, work=2 * len(ahead))


@dataclasses.dataclass(frozen=True)
class _BothDifferences:
    """The kernel of `differenced`."""

    which: tuple[int, ...]
    room: int

    def __call__(self, x: Array, key: jax.Array, level: Any, data: Any) -> Array:
        field, points, weights = data
        draw = functools.partial(draw_at, field, x, self.which, key, level)
        here, ahead, behind = jnp.split(for_rows(key, self.room, draw, points), [1, 1 + weights.shape[1]])
        weights = weights.reshape(*weights.shape, *[1] * (here.ndim - 1))
        second = weights[0] * (ahead - here) + weights[1] * (behind - here)
        return end_to_end(jnp.concatenate([here, ahead - behind, second]), key)


def differenced(field: Field, room: int, which: tuple[int, ...], points: Array, weights: Array) -> Field:
    """Return the field whose draw holds F at a point, its first differences about that, and its second ones.

    `points` has that point, then the ends ahead, then those behind. The second differences give the changes to the two
    sides the `weights`, which are by side and difference.
    """
    kernel = _BothDifferences(which, room)
    return field.derived(kernel, (field, points, weights), len(points) * field.size, work=len(points))
