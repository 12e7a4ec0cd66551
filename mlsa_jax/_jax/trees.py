"""Tools for pytrees, and for arrays that may be NumPy's or JAX's.

Many formulas serve both the host, where NumPy compiles nothing, and traced code. The functions for arrays here choose
the library by whether a value is traced. Those for pytrees separate a user's tree into its data, which compiled code
takes as arguments, and a `Skeleton`, by which that code is found.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any
Array = Any  # a JAX or a NumPy array: many formulas serve both the device and the host
T = TypeVar("T")

_DESCRIBED_LEAVES = 8  # the most that a message lists
_MODULE_LIBRARIES = ("equinox", "flax.nnx.module")  # where the classes of neural networks' modules come from


def pytree(cls: type[T]) -> type[T]:
    """Register a dataclass as a pytree, whose `static()` fields are structure and whose other fields are data."""
    return jax.tree_util.register_dataclass(cls)


def static(**options: Any) -> Any:
    """Return a field of a `pytree` dataclass that is part of its structure. The options are `dataclasses.field`'s."""
    return dataclasses.field(metadata={"static": True}, **options)


def is_traced(tree: PyTree) -> bool:
    """Say whether any leaf of a pytree is a tracer, of `jit`, `vmap` or a derivative."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Say whether operations are being recorded, as under `jit`, even those on concrete values."""
    return is_traced(jax.lax.add(np.int32(0), np.int32(0)))


def is_array(leaf: Any) -> bool:
    """Say whether a leaf is an array or a scalar of JAX or NumPy. A Python number is not."""
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def is_float(leaf: Any) -> bool:
    """Say whether a leaf is an array of real floats. A Python float is not."""
    return is_array(leaf) and bool(jnp.issubdtype(leaf.dtype, jnp.floating))


def is_key(leaf: Any) -> bool:
    """Say whether a leaf is an array of typed random keys."""
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def namespace(*values: PyTree) -> Any:
    """Return NumPy for concrete values, so that the host compiles nothing, and `jax.numpy` if any is traced."""
    return jnp if is_traced(values) else np


def canonical(dtype: Any) -> np.dtype:
    """Return the dtype that JAX uses in place of this one, which has 32 bits unless 64 are enabled."""
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def cast(value: Any, dtype: Any) -> Array:
    """Return a value as an array of this dtype, which is NumPy's unless the value is traced."""
    return namespace(value).asarray(value, dtype)


def resized(array: Array, rows: int) -> Array:
    """Return an array with so many rows, cut or padded with zeros along its first axis."""
    missing = max(0, rows - len(array))
    padding = [(0, missing)] + [(0, 0)] * (array.ndim - 1)
    return namespace(array).pad(array[:rows], padding)


def widened(table: np.ndarray, top: int) -> np.ndarray:
    """Return a table whose last axis runs over levels, with zeros for the further levels up to `top`."""
    missing = top - table.shape[-1]
    zeros = np.zeros((*table.shape[:-1], missing), table.dtype)
    return np.concatenate([table, zeros], axis=-1)


def matmul(a: Array, b: Array) -> Array:
    """Return the matrix product at full precision. A GPU's default rounding would swamp the deep levels."""
    if is_traced((a, b)):
        return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)
    return np.matmul(a, b)


def select(condition: Array, yes: T, no: T) -> T:
    """Return the pytree `yes` where a condition holds, and otherwise `no`, which has the same structure."""
    return jax.tree.map(functools.partial(jnp.where, condition), yes, no)


def detach(tree: T) -> T:
    """Return a pytree with its derivatives stopped. Under an eager `grad`, the result is concrete again."""
    return jax.tree.map(_detached, tree)


def _detached(leaf: Any) -> Any:
    """Return a tracer with its derivative stopped, and any other leaf as it is."""
    if not is_traced(leaf):
        return leaf
    value = jax.lax.stop_gradient(leaf)
    if value is leaf or is_array(value):
        return value
    return np.asarray(value, leaf.dtype)  # an eager derivative gives back the Python number that it was taken at


class Fixed:
    """Any value as a key of a cache. It is compared by equality if it can be hashed, and otherwise by identity.

    The type counts too, so that 1, 1.0 and True are three keys.
    """

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self._key == other._key


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree with its data taken out, which can be hashed."""

    treedef: Any
    leaves: tuple[Fixed | None, ...]  # None where data were

    def blank(self) -> "Skeleton":
        """Return the same skeleton, with None as the value of each leaf that is not data."""
        return Skeleton(self.treedef, tuple(None if leaf is None else Fixed(None) for leaf in self.leaves))

    def fill(self, data: Sequence[Any]) -> PyTree:
        """Return the pytree, with these values in the places of its data."""
        supply = iter(data)
        return self.treedef.unflatten([next(supply) if leaf is None else leaf.value for leaf in self.leaves])


def split(tree: PyTree, is_data: Callable[[Any], bool] | None = None) -> tuple[tuple[Any, ...], Skeleton]:
    """Return the leaves of a pytree that are data, and the rest as a skeleton.

    By default the data are its arrays, and its Python floats outside the modules of neural networks.
    """
    leaves, treedef = jax.tree.flatten(tree)
    if is_data is None:
        are_data = list(map(_is_data_by_default, leaves, inside_modules(tree)))
    else:
        are_data = list(map(is_data, leaves))
    data = tuple(itertools.compress(leaves, are_data))
    rest = tuple(None if is_taken else Fixed(leaf) for leaf, is_taken in zip(leaves, are_data, strict=True))
    return data, Skeleton(treedef, rest)


def _is_data_by_default(leaf: Any, is_in_module: bool) -> bool:
    """Say whether a leaf is an array, or a Python float that no module holds."""
    return is_array(leaf) or (isinstance(leaf, float) and not is_in_module)


def inside_modules(tree: PyTree) -> list[bool]:
    """Say for each leaf whether a network's module holds it. There Python numbers are settings, not parameters."""
    nodes = jax.tree.leaves(tree, is_leaf=_is_module)
    return [_is_module(node) for node in nodes for _ in jax.tree.leaves(node)]


def _is_module(node: Any) -> bool:
    """Say whether a node of a pytree is a module of Equinox or Flax, without importing either."""
    return any(cls.__module__.startswith(_MODULE_LIBRARIES) for cls in type(node).__mro__)


def describe(tree: PyTree) -> str:
    """Return a phrase for messages that gives a pytree's structure, and the shapes of its arrays and numbers."""
    parts = [
        f"{jax.tree_util.keystr(path)} of shape {np.shape(leaf)}".strip()
        for path, leaf in jax.tree.flatten_with_path(tree)[0]
        if hasattr(leaf, "shape") or isinstance(leaf, int | float)
    ]
    text = ", ".join(parts[:_DESCRIBED_LEAVES])
    if len(parts) > _DESCRIBED_LEAVES:
        text += ", ..."
    is_one_array = bool(parts) and jax.tree_util.all_leaves([tree])
    return f"an array {text}" if is_one_array else f"a {type(tree).__name__} ({text})"
