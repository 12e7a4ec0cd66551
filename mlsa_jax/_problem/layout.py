"""Where each number of a user's pytree lies in one flat vector.

Users give theta, and samplers give their draws, as pytrees of any structure. Inside, everything is one flat vector, in
the order of `jax.tree.leaves`. A `Layout` converts between the two. It also reads other inputs that are shaped like
the pytree, such as bounds and tolerances, and names the vector's entries in messages.

A "place" is an index into the flat vector. A "path" is JAX's text for the way to a leaf, such as `['rate'][0]`. The
path of a pytree that is a single array is empty.
"""

import dataclasses
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import (
    Array,
    Fixed,
    PyTree,
    Skeleton,
    canonical,
    cast,
    describe,
    inside_modules,
    is_array,
    is_float,
    namespace,
)
from .data import as_array, plain_leaf
from .labels import Labels, is_labelled, is_reordered, labels_of, names_of, order, sorted_dicts

# The most paths that a message lists, so that it stays readable for a large network.
_PATHS_IN_MESSAGE = 8


def _is_parameter(leaf: Any, is_in_module: bool) -> bool:
    """Return whether a leaf belongs in the flat vector. In a network's module, only arrays of floats do."""
    if is_in_module:
        return is_float(leaf)
    if is_array(leaf):
        return bool(jnp.issubdtype(leaf.dtype, jnp.number))
    return type(leaf) in (int, float)


def _has_own_precision(leaf: Any) -> bool:
    """Return whether a leaf is an array of floats that is not weakly typed."""
    return is_float(leaf) and not getattr(leaf, "weak_type", False)


def _choose_dtypes(leaves: Sequence[Any]) -> tuple[tuple[np.dtype, ...], np.dtype]:
    """Return the dtype of each leaf, and that of the flat vector, which is the widest and at least float32.

    A leaf with no precision of its own takes the widest of the others, or else JAX's default.
    """
    stated = [canonical(leaf.dtype) for leaf in leaves if _has_own_precision(leaf)]
    widest = max(stated, key=lambda dtype: dtype.itemsize, default=canonical(float))
    dtypes = tuple(canonical(leaf.dtype) if _has_own_precision(leaf) else widest for leaf in leaves)
    single = np.dtype(np.float32)
    return dtypes, single if widest.itemsize < single.itemsize else widest


def _is_places(leaf: Any) -> bool:
    """Return whether a leaf of `Layout.places()` holds places, and is not one of the pytree's settings."""
    return isinstance(leaf, np.ndarray) and leaf.dtype == int


def _by_index(value: Any, length: int) -> Any:
    """Return a value for a list or tuple of this length as a dict by index. One number stands for every entry.

    A sequence of another length is returned as it is.
    """
    is_sequence = isinstance(value, list | tuple) or np.ndim(value) > 0
    if not is_sequence:
        return dict.fromkeys(range(length), value)
    return dict(enumerate(value)) if len(value) == length else value


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each parameter of a pytree lies in one flat vector.

    Attributes:
        skeleton: The pytree's structure, with the leaves that are not parameters.
        paths, shapes, dtypes: One for each leaf that is a parameter, in the order of the flat vector.
        dtype: That of the flat vector.
        labels: The path and the labels of each leaf that was a pandas column.
        is_reordered: Whether JAX's order differs from the one in which the keys of its dicts were written.
    """

    skeleton: Skeleton
    paths: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    dtype: np.dtype
    labels: tuple[tuple[str, Labels], ...] = ()
    is_reordered: bool = dataclasses.field(default=False, compare=False)

    @classmethod
    def of(cls, tree: PyTree, name: str) -> tuple["Layout", Array]:
        """Return the layout of a parameter pytree, and its flat vector. Whole numbers count as floats."""
        entries, treedef = jax.tree.flatten_with_path(tree)
        settings: list[Fixed | None] = []
        parameters = {}
        labels = []
        for (key_path, given), is_in_module in zip(entries, inside_modules(tree), strict=True):
            path = jax.tree_util.keystr(key_path)
            row_labels = labels_of(given)
            if row_labels and given.ndim == 1:
                labels.append((path, row_labels))
            leaf = plain_leaf(given, name)
            if _is_parameter(leaf, is_in_module):
                parameters[path] = leaf
                settings.append(None)
            else:
                settings.append(Fixed(leaf))

        leaves = list(parameters.values())
        if not any(np.size(leaf) for leaf in leaves):
            raise TypeError(f"{name} holds no numbers: got {tree!r}. Give a float, an array or a pytree of them.")
        dtypes, dtype = _choose_dtypes(leaves)
        layout = cls(
            skeleton=Skeleton(treedef, tuple(settings)),
            paths=tuple(parameters),
            shapes=tuple(np.shape(leaf) for leaf in leaves),
            dtypes=dtypes,
            dtype=dtype,
            labels=tuple(labels),
            is_reordered=is_reordered(tree),
        )
        return layout, layout.join(leaves)

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def _is_one_array(self) -> bool:
        """Whether the pytree is a single array or number."""
        return self.paths == ("",)

    def _labels_at(self, path: str) -> Labels:
        """Return the labels of the leaf at this path. There are none unless it was a pandas column."""
        return dict(self.labels).get(path, ())

    # Between the pytree and the flat vector.

    def join(self, leaves: Sequence[Any]) -> Array:
        """Return the flat vector of these leaves, which are in this layout's order."""
        return namespace(leaves).concatenate([cast(leaf, self.dtype).reshape(-1) for leaf in leaves])

    def pieces(self, flat: Array) -> list[Array]:
        """Return the leaves of a flat vector, each in its own shape and dtype. Leading axes are kept."""
        leaves = []
        start = 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            end = start + math.prod(shape)
            leaves.append(flat[..., start:end].reshape(flat.shape[:-1] + shape).astype(dtype))
            start = end
        return leaves

    def unravel(self, flat: Array) -> PyTree:
        """Return the pytree of a flat vector, with JAX arrays for its parameters and its other leaves put back."""
        leaves = [leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf) for leaf in self.pieces(flat)]
        return self.skeleton.fill(leaves)

    def parameters(self, flat: Array) -> PyTree:
        """Return the pytree of a flat vector, with None for the leaves that are not parameters."""
        return dataclasses.replace(self, skeleton=self.skeleton.blank()).unravel(flat)

    # The places of the pytree's parts.

    def indices(self) -> list[np.ndarray]:
        """Return, for each leaf, the places of its numbers in the flat vector."""
        of_integers = dataclasses.replace(self, dtypes=(np.dtype(int),) * len(self.shapes))
        return of_integers.pieces(np.arange(self.size))

    def places(self) -> PyTree:
        """Return the pytree with each number's place instead of the number."""
        return self.skeleton.fill(self.indices())

    def part(self, places: PyTree) -> tuple["Layout", np.ndarray]:
        """Return the layout of a subtree of `places()`, and the places of its numbers in this layout's vector."""

        def as_parameter(leaf: Any) -> Any:
            return np.zeros(leaf.shape, self.dtype) if _is_places(leaf) else leaf

        where = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(places) if _is_places(leaf)])
        layout, _ = Layout.of(jax.tree.map(as_parameter, places), "theta")
        # Only the subtree's first leaf gets its labels back. That serves a part that is one pandas column.
        first_entry = self.label(int(where[0]), "")
        labels = tuple((layout.paths[0], own) for path, own in self.labels if first_entry.startswith(f"{path}["))
        # The dicts of `places` are sorted already, so they cannot tell how their keys were written.
        may_be_reordered = self.is_reordered and any(sorted_dicts(places))
        return dataclasses.replace(layout, labels=labels, is_reordered=may_be_reordered), where

    def entries(self, given: dict[Any, Any], name: str) -> Iterator[tuple[np.ndarray, Array]]:
        """Yield the places and the values that a nested dict gives to some of the pytree's numbers.

        Its keys are the pytree's keys, fields, labels or indices.
        """
        return self._entries_below(self.places(), given, "", name)

    def _entries_below(self, places: PyTree, value: Any, path: str, name: str) -> Iterator[tuple[np.ndarray, Array]]:
        """Yield the `entries` of the value that is given for the subtree `places`, which lies at `path`."""
        has_keys = isinstance(places, dict) or bool(self._labels_at(path))
        if has_keys and labels_of(value) and value.ndim == 1:
            value = dict(value.items())
        if not isinstance(value, dict | list | tuple) and not is_labelled(value):
            value = plain_leaf(value, name)
        if isinstance(places, list | tuple) and not isinstance(value, dict):
            value = _by_index(value, len(places))

        if isinstance(value, dict):
            for key, inner_value in value.items():
                inner_places, inner_path = self._child(places, key, path, name)
                yield from self._entries_below(inner_places, inner_value, inner_path, name)
        elif isinstance(places, np.ndarray | np.integer):
            yield np.asarray(places), as_array(value, name)
        else:
            raise ValueError(f"{name} has a value for theta{path}, which is no array. Name its parts in a dict.")

    def _child(self, places: PyTree, key: Any, path: str, name: str) -> tuple[PyTree, str]:
        """Return the places and the path of what a key, field, label or index selects from the subtree at `path`."""
        labels = self._labels_at(path)
        is_field = isinstance(key, str) and not isinstance(places, dict | np.ndarray)
        try:
            if is_field:
                return getattr(places, key), f"{path}.{key}"
            index = labels.index(key) if key in labels else key
            return places[index], f"{path}[{key!r}]"
        except (AttributeError, LookupError, TypeError):
            contents = f"the labels {list(labels)}" if labels else self.describe()
            raise ValueError(f"{name} names theta{path}[{key!r}], but theta has {contents}. Check the name.") from None

    # Reading other inputs that are shaped like the pytree.

    def _by_path(self, tree: PyTree, name: str) -> dict[str, Any]:
        """Return the numeric leaves of `tree` by their paths, with any pandas column in this layout's order.

        A pandas column may stand for a dict of single numbers, and such a dict for a column.
        """
        if self._is_one_array:
            labels = self._labels_at("")
            if labels and isinstance(tree, dict) and set(tree) == set(labels):
                return {"": as_array([tree[label] for label in labels], name)}
        elif labels_of(tree) and tree.ndim == 1:
            names = self.names
            if names:
                values = as_array(tree, name)[order(tree, names, name, self.describe())]
                return dict(zip(self.paths, values, strict=False))

        found = {}
        for key_path, given in jax.tree.leaves_with_path(tree):
            path = jax.tree_util.keystr(key_path)
            leaf = plain_leaf(given, name)
            if is_labelled(given) and self._labels_at(path):
                leaf = leaf[order(given, self._labels_at(path), name, f"theta{path}")]
            if hasattr(leaf, "shape") or isinstance(leaf, int | float):
                found[path] = leaf
        return found

    def leaves(self, tree: PyTree, name: str) -> list[Any] | None:
        """Return the leaves of `tree` in this layout's order, or None unless structure and shapes match exactly."""
        found = self._by_path(tree, name)
        if len(found) > len(self.skeleton.leaves):
            return None
        for path, shape in zip(self.paths, self.shapes, strict=True):
            if path not in found or np.shape(found[path]) != shape:
                return None
        return [found[path] for path in self.paths]

    def ravel(self, tree: PyTree, name: str, remedy: str = "Nothing is broadcast: make them match.") -> Array:
        """Return the flat vector of a pytree, which must have this layout's structure and shapes."""
        leaves = self.leaves(tree, name)
        if leaves is None:
            raise ValueError(f"{name} is {describe(tree)}, but it must be {self.describe()}. {remedy}")
        return self.join(leaves)

    def spread(self, tree: PyTree, name: str) -> Array:
        """Return a flat vector from a number, or from a pytree like this one with a number in place of any subtree."""
        found = self._by_path(tree, name)
        if isinstance(tree, list | tuple) and self._is_one_array:
            found = {"": as_array(tree, name)}
        found = self._passed_down(found)
        if len(found) > len(self.skeleton.leaves):
            raise self._misfit(tree, set(found), name)
        xp = namespace(found)
        try:
            shaped = zip(self.paths, self.shapes, strict=True)
            return self.join([xp.broadcast_to(found[path], shape) for path, shape in shaped])
        except (KeyError, ValueError, TypeError):
            raise self._misfit(tree, set(found), name) from None

    def _passed_down(self, found: dict[str, Any]) -> dict[str, Any]:
        """Return these values by path, with each number that stands for a subtree given to all the leaves below it."""
        passed = dict(found)
        for path, value in found.items():
            if path in self.paths or np.ndim(value) != 0:
                continue
            below = [leaf_path for leaf_path in self.paths if leaf_path.startswith((f"{path}[", f"{path}."))]
            if below:
                del passed[path]
                passed.update(dict.fromkeys(below, value))
        return passed

    def _misfit(self, tree: PyTree, paths: set[str], name: str) -> ValueError:
        """Return the error for a pytree with these paths that cannot be spread over this layout."""
        differences = ""
        for which, unmatched in ("first", paths - set(self.paths)), ("second", set(self.paths) - paths):
            if unmatched - {""}:
                differences += f"Only the {which} has {', '.join(sorted(unmatched)[:_PATHS_IN_MESSAGE])}. "
        return ValueError(
            f"{name} is {describe(tree)}, which does not fit {self.describe()}. {differences}"
            "Give both the same structure, or give one number for the first."
        )

    # Names for messages and reports.

    @property
    def names(self) -> Labels | None:
        """A label for each number, if the pytree is a pandas column, or has a key or a field for each."""
        if self._is_one_array:
            return self._labels_at("") or None
        names = names_of(self.places())
        return names if names and len(names) == self.size else None

    def describe(self) -> str:
        """Return the pytree's structure and shapes in words."""
        return describe(self.skeleton.fill([jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.shapes]))

    def label(self, index: int, name: str = "theta") -> str:
        """Return the name of one entry of the flat vector, such as theta['rate'][2]."""
        offset = index
        for path, shape in zip(self.paths, self.shapes, strict=True):
            if offset < math.prod(shape):
                return name + path + self._subscript(path, shape, offset)
            offset -= math.prod(shape)
        raise IndexError(index)

    def _subscript(self, path: str, shape: tuple[int, ...], offset: int) -> str:
        """Return the brackets that select the number at this offset within a leaf. A scalar needs none."""
        labels = self._labels_at(path)
        if labels:
            return f"[{labels[offset]!r}]"
        if not shape:
            return ""
        return str([int(i) for i in np.unravel_index(offset, shape)])

    def short_label(self, index: int, name: str = "theta") -> str:
        """Return the name of one entry for a table or a figure, such as rate[2]."""
        dotted = re.sub(r"\['([^']*)'\]", r".\1", self.label(index, ""))
        return dotted[1:] if dotted.startswith(".") else name + dotted
