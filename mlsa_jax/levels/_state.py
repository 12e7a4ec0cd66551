"""The state of an SDE as a list of parts, and arithmetic on such lists.

The user's state is any pytree of arrays. Inside the builder it is a flat list. A small state is taken apart into
scalars: under `vmap` each is then a plain vector over the paths, which fills the vector lanes. A large state keeps its
arrays, since the code would otherwise grow with its size. The Brownian increments of a step follow the same rule.
"""

import dataclasses
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._jax.trees import PyTree
from .._problem.data import plain_leaf

# The most numbers of a state, or Brownian motions, that are taken apart into scalars.
MOST_SCALARS = 8

Shape = tuple[int, ...]
State = list[jax.Array]  # the parts of a state
Noise = list[jax.Array] | jax.Array  # one number for each Brownian motion: scalars, or one vector if there are many


def add(*trees: PyTree) -> PyTree:
    """Return the sum of pytrees of one structure, taken from left to right."""
    return jax.tree.map(lambda first, *rest: sum(rest, first), *trees)


def scale(factor: ArrayLike, tree: PyTree) -> PyTree:
    """Return a pytree with each leaf multiplied by a number."""
    return jax.tree.map(lambda leaf: factor * leaf, tree)


def zeros_like(tree: PyTree) -> PyTree:
    """Return zeros with the structure, shapes and dtypes of a pytree."""
    return jax.tree.map(jnp.zeros_like, tree)


def kahan_fold(total: PyTree, pending: PyTree) -> tuple[PyTree, PyTree]:
    """Return total + pending, and the part of `pending` that rounding kept out of it, as in Kahan's summation."""
    new_total = add(total, pending)
    residue = jax.tree.map(lambda change, new, old: change - (new - old), pending, new_total, total)
    return new_total, residue


def dot(first: Noise, second: Noise) -> ArrayLike:
    """Return the inner product of two vectors over the Brownian motions."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return sum(jnp.sum(a * b) for a, b in pairs)


def in_parts(noise: Noise, like: State) -> State:
    """Return noise that has one motion for each number of the state, in the state's parts."""
    if isinstance(noise, list):
        return noise
    ends = np.cumsum([part.size for part in like])
    return [noise[end - part.size : end].reshape(part.shape) for end, part in zip(ends, like, strict=True)]


@dataclasses.dataclass(frozen=True)
class StateLayout:
    """The map between the user's state and its parts."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[Shape, ...]  # of the user's leaves
    dtype: np.dtype

    @classmethod
    def of(cls, x0: PyTree) -> "StateLayout":
        """Return the layout of a state whose leaves are arrays of one dtype."""
        leaves, structure = jax.tree.flatten(x0)
        return cls(structure, tuple(leaf.shape for leaf in leaves), leaves[0].dtype)

    @property
    def size(self) -> int:
        """How many numbers the state has."""
        return sum(map(math.prod, self.shapes))

    def split(self, value: PyTree, name: str, columns: Shape = (), remedy: str = "") -> State:
        """Return the parts of a value that is shaped like the state, and refuse any other.

        With `columns`, each leaf has that further last axis, and each part keeps it. `name` and `remedy` go into the
        error's message.
        """
        value = jax.tree.map(lambda leaf: plain_leaf(leaf, f"The {name}"), value)
        try:
            leaves = [jnp.asarray(leaf, self.dtype) for leaf in self.structure.flatten_up_to(value)]
        except (ValueError, TypeError):  # another structure, which the next test reports
            leaves = []
        expected = [shape + columns for shape in self.shapes]
        if [leaf.shape for leaf in leaves] != expected:
            raise ValueError(
                f"The {name} has the shapes {jax.tree.map(np.shape, value)}, but it must have "
                f"{self.structure.unflatten(expected)}, like the state. Nothing is broadcast.{remedy}"
            )
        if self.size > MOST_SCALARS:
            return leaves
        return [leaf[index] for leaf, shape in zip(leaves, self.shapes, strict=True) for index in np.ndindex(shape)]

    def join(self, parts: State) -> PyTree:
        """Return the user's state from its parts. If they have a first axis for the time, so has each leaf."""
        if self.size > MOST_SCALARS:
            return self.structure.unflatten(parts)
        time_axis = parts[0].shape
        remaining = iter(parts)
        leaves = []
        for shape in self.shapes:
            numbers = list(itertools.islice(remaining, math.prod(shape)))
            leaves.append(self._stacked(numbers, time_axis, shape))
        return self.structure.unflatten(leaves)

    def _stacked(self, numbers: State, time_axis: Shape, shape: Shape) -> jax.Array:
        """Return one leaf of the state from its numbers. A leaf of size 0 has none."""
        if shape == ():
            return numbers[0]
        columns = [number[..., None] for number in numbers]
        if not columns:
            columns = [jnp.zeros((*time_axis, 0), self.dtype)]
        return jnp.concatenate(columns, axis=-1).reshape(time_axis + shape)
