"""Users' pytrees on one side, the engine's flat vectors and plain arrays on the other."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any
Array = Any  # a JAX or a NumPy array: many formulas serve both the device and the host
T = TypeVar("T")


def pytree(cls: type[T]) -> type[T]:
    """Register a dataclass, whose `static()` fields are structure and whose other fields are data."""
    return jax.tree_util.register_dataclass(cls)


def static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, even those on concrete values."""
    return is_traced(jax.lax.add(np.int32(0), np.int32(0)))


def namespace(*values: PyTree) -> Any:
    """NumPy for concrete values, so that the host compiles nothing, and `jax.numpy` for traced ones."""
    return jnp if is_traced(values) else np


def resized(array: Array, rows: int) -> Array:
    """Cut or padded with zeros along the first axis."""
    return namespace(array).pad(array[:rows], [(0, max(0, rows - len(array)))] + [(0, 0)] * (array.ndim - 1))


def widened(table: np.ndarray, top: int) -> np.ndarray:
    """With zeros for the further levels, on the last axis."""
    return np.concatenate([table, np.zeros((*table.shape[:-1], top - table.shape[-1]), table.dtype)], axis=-1)


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def is_float(leaf: Any) -> bool:
    return is_array(leaf) and bool(jnp.issubdtype(leaf.dtype, jnp.floating))


def canonical(dtype: Any) -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def cast(value: Any, dtype: Any) -> Array:
    return jnp.asarray(value, dtype) if is_traced(value) else np.asarray(value, dtype)


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision: a GPU's default rounding would swamp the deep levels."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST) if is_traced((a, b)) else np.matmul(a, b)


def select(condition: Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def detach(tree: T) -> T:
    """Stop derivatives. Under an eager `grad` the result is concrete again."""

    def stopped(leaf: Any) -> Any:
        value = jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf
        return value if value is leaf or is_array(value) else np.asarray(value, leaf.dtype)

    return jax.tree.map(stopped, tree)


class Fixed:
    """Any value as a key of the compilation cache: by equality if it can be hashed, otherwise by identity."""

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
    """A pytree with its data taken out."""

    treedef: Any
    leaves: tuple[Fixed | None, ...]

    def blank(self) -> "Skeleton":
        """With None for the leaves that are not data."""
        return Skeleton(self.treedef, tuple(leaf and Fixed(None) for leaf in self.leaves))

    def fill(self, data: Sequence[Any]) -> PyTree:
        supply = iter(data)
        return self.treedef.unflatten([next(supply) if leaf is None else leaf.value for leaf in self.leaves])


def _is_module(node: Any) -> bool:
    return any(cls.__module__.startswith(("equinox", "flax.nnx.module")) for cls in type(node).__mro__)


def inside_modules(tree: PyTree) -> list[bool]:
    """For each leaf, whether a network's module holds it. There Python numbers are settings, not parameters."""
    return [_is_module(node) for node in jax.tree.leaves(tree, _is_module) for _ in jax.tree.leaves(node)]


def split(tree: PyTree, is_data: Callable[[Any], bool] | None = None) -> tuple[tuple[Any, ...], Skeleton]:
    """Separate a pytree's data from the rest. By default data are arrays, and Python floats outside modules."""
    leaves, treedef = jax.tree.flatten(tree)
    if is_data is None:
        inside = inside_modules(tree)
        chosen = [is_array(a) or (isinstance(a, float) and not held) for a, held in zip(leaves, inside, strict=True)]
    else:
        chosen = [is_data(leaf) for leaf in leaves]
    pairs = list(zip(leaves, chosen, strict=True))
    skeleton = Skeleton(treedef, tuple(None if data else Fixed(leaf) for leaf, data in pairs))
    return tuple(leaf for leaf, data in pairs if data), skeleton


def describe(tree: PyTree) -> str:
    """A pytree's structure and shapes, for messages."""
    parts = [f"{jax.tree_util.keystr(path)} of shape {np.shape(leaf)}".strip() for path, leaf in numbers(tree)]
    text = ", ".join(parts[:8]) + (", ..." if len(parts) > 8 else "")
    return f"an array {text}" if jax.tree_util.all_leaves([tree]) and parts else f"a {type(tree).__name__} ({text})"


def numbers(tree: PyTree) -> list[tuple[Any, Any]]:
    return [
        (path, leaf)
        for path, leaf in jax.tree.flatten_with_path(tree)[0]
        if hasattr(leaf, "shape") or isinstance(leaf, int | float)
    ]
