"""Where each number of a user's pytree lies in the engine's flat vector."""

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


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each float of a pytree lies in one flat vector."""

    skeleton: Skeleton
    paths: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    dtype: np.dtype
    labels: tuple[tuple[str, Labels], ...] = ()  # by path, of the leaves that were pandas columns
    is_reordered: bool = dataclasses.field(default=False, compare=False)  # from how its dicts' keys were written

    @classmethod
    def of(cls, tree: PyTree, name: str) -> tuple["Layout", Array]:
        """The layout of a parameter pytree, and its flat vector. Whole numbers count as floats."""
        entries, treedef = jax.tree.flatten_with_path(tree)
        kept: list[Fixed | None] = []
        found, labels = {}, []
        for (path, leaf), held in zip(entries, inside_modules(tree), strict=True):
            if (own := labels_of(leaf)) and leaf.ndim == 1:
                labels.append((jax.tree_util.keystr(path), own))
            leaf = plain_leaf(leaf, name)
            number = (is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.number)) or type(leaf) in (int, float)
            parameter = is_float(leaf) if held else number
            kept.append(None if parameter else Fixed(leaf))
            if parameter:
                found[jax.tree_util.keystr(path)] = leaf
        if not sum(np.size(leaf) for leaf in found.values()):
            raise TypeError(f"{name} holds no numbers: got {tree!r}. Give a float, an array or a pytree of them.")
        strong = [canonical(a.dtype) for a in found.values() if is_float(a) and not getattr(a, "weak_type", False)]
        default = max(strong, key=lambda dtype: dtype.itemsize) if strong else canonical(float)
        dtypes = tuple(
            canonical(a.dtype) if is_float(a) and not getattr(a, "weak_type", False) else default
            for a in found.values()
        )
        dtype = default if default.itemsize >= 4 else np.dtype(np.float32)
        shapes = tuple(np.shape(leaf) for leaf in found.values())
        skeleton = Skeleton(treedef, tuple(kept))
        layout = cls(skeleton, tuple(found), shapes, dtypes, dtype, tuple(labels), is_reordered(tree))
        return layout, layout.join(list(found.values()))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def join(self, leaves: Sequence[Any]) -> Array:
        return namespace(leaves).concatenate([cast(leaf, self.dtype).reshape(-1) for leaf in leaves])

    def pieces(self, flat: Array) -> list[Array]:
        """The leaves of a flat vector. Leading axes are kept."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        return [
            flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape).astype(dtype)
            for end, shape, dtype in zip(ends, self.shapes, self.dtypes, strict=True)
        ]

    def unravel(self, flat: Array) -> PyTree:
        """The pytree of a flat vector, with the leaves that are not parameters put back."""
        return self.skeleton.fill([a if isinstance(a, jax.Array) else jax.device_put(a) for a in self.pieces(flat)])

    def parameters(self, flat: Array) -> PyTree:
        """The pytree of a flat vector, with None for the leaves that are not parameters."""
        return dataclasses.replace(self, skeleton=self.skeleton.blank()).unravel(flat)

    @property
    def names(self) -> Labels | None:
        """A label for each number, if the pytree is a pandas column, or has a key or a field for each."""
        if self.paths == ("",):
            return dict(self.labels).get("")
        names = names_of(self.places())
        return names if names and len(names) == self.size else None

    def indices(self) -> list[np.ndarray]:
        """For each leaf, the places of its numbers in the flat vector."""
        return dataclasses.replace(self, dtypes=(np.dtype(int),) * len(self.shapes)).pieces(np.arange(self.size))

    def places(self) -> PyTree:
        """The pytree, with each number's place instead of the number."""
        return self.skeleton.fill(self.indices())

    def part(self, places: PyTree) -> tuple["Layout", np.ndarray]:
        """The layout of a part of `places()`, and where its numbers lie in this one."""
        is_place = lambda leaf: isinstance(leaf, np.ndarray) and leaf.dtype == int
        example = jax.tree.map(lambda leaf: np.zeros(leaf.shape, self.dtype) if is_place(leaf) else leaf, places)
        where = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(places) if is_place(leaf)])
        own, first = Layout.of(example, "theta")[0], self.label(int(where[0]), "")
        labels = [(p, each) for path, each in self.labels for p in own.paths[:1] if first.startswith(f"{path}[")]
        is_reordered = self.is_reordered and any(sorted_dicts(places))
        return dataclasses.replace(own, labels=tuple(labels), is_reordered=is_reordered), where

    def entries(self, given: dict[Any, Any], name: str) -> Iterator[tuple[np.ndarray, Any]]:
        """The places and the values of a nested dict, whose keys are the pytree's keys, fields, labels or indices."""

        def walk(places: Any, value: Any, path: str) -> Iterator[tuple[np.ndarray, Any]]:
            if labels_of(value) and value.ndim == 1 and (isinstance(places, dict) or path in dict(self.labels)):
                value = dict(value.items())
            if not isinstance(value, dict | list | tuple) and not is_labelled(value):
                value = plain_leaf(value, name)
            if isinstance(places, list | tuple) and not isinstance(value, dict):
                given = value if isinstance(value, list | tuple) or np.ndim(value) else [value] * len(places)
                value = dict(enumerate(given)) if len(given) == len(places) else value
            if not isinstance(value, dict):
                if not isinstance(places, np.ndarray | np.integer):
                    raise ValueError(
                        f"{name} has a value for theta{path}, which is no array. Name its parts in a dict."
                    )
                yield np.asarray(places), as_array(value, name)
                return
            for key, each in value.items():
                labels = dict(self.labels).get(path, ())
                is_field = isinstance(key, str) and not isinstance(places, dict | np.ndarray)
                try:
                    part = getattr(places, key) if is_field else places[labels.index(key) if key in labels else key]
                except (AttributeError, LookupError, TypeError):
                    has = f"the labels {list(labels)}" if labels else self.describe()
                    raise ValueError(
                        f"{name} names theta{path}[{key!r}], but theta has {has}. Check the name."
                    ) from None
                yield from walk(part, each, path + (f".{key}" if is_field else f"[{key!r}]"))

        return walk(self.places(), given, "")

    def _by_path(self, tree: PyTree, name: str) -> dict[str, Any]:
        """The numbers of `tree`, with any pandas column in the order of this layout's labels."""
        names = self.names if isinstance(tree, dict) or is_labelled(tree) else None
        if names and labels_of(tree) and tree.ndim == 1 and self.paths != ("",):
            return dict(zip(self.paths, as_array(tree, name)[order(tree, names, name, self.describe())], strict=False))
        if names and isinstance(tree, dict) and self.paths == ("",) and set(tree) == set(names):
            return {"": as_array([tree[label] for label in names], name)}
        found, wanted = {}, dict(self.labels)
        for place, given in jax.tree.flatten_with_path(tree)[0]:
            path, leaf = jax.tree_util.keystr(place), plain_leaf(given, name)
            if path in wanted and is_labelled(given):
                leaf = leaf[order(given, wanted[path], name, f"theta{path}")]
            if hasattr(leaf, "shape") or isinstance(leaf, int | float):
                found[path] = leaf
        return found

    def leaves(self, tree: PyTree, name: str) -> list[Any] | None:
        """The leaves of `tree` in this layout's order, or None unless structure and shapes match exactly."""
        found = self._by_path(tree, name)
        if len(found) > len(self.paths) + sum(leaf is not None for leaf in self.skeleton.leaves):
            return None
        if any(p not in found or np.shape(found[p]) != s for p, s in zip(self.paths, self.shapes, strict=True)):
            return None
        return [found[path] for path in self.paths]

    def ravel(self, tree: PyTree, name: str, remedy: str = "Nothing is broadcast: make them match.") -> Array:
        leaves = self.leaves(tree, name)
        if leaves is None:
            raise ValueError(f"{name} is {describe(tree)}, but it must be {self.describe()}. {remedy}")
        return self.join(leaves)

    def spread(self, tree: PyTree, name: str) -> Array:
        """A flat vector from a number, or from a pytree like this one in which a number may stand for any part."""
        found = self._by_path(tree, name)
        if isinstance(tree, list | tuple) and self.paths == ("",):
            found = {"": as_array(tree, name)}
        for path in [path for path, value in found.items() if path not in self.paths and np.ndim(value) == 0]:
            if below := [each for each in self.paths if each.startswith((f"{path}[", f"{path}."))]:
                found |= dict.fromkeys(below, found.pop(path))
        try:
            if len(found) > len(self.skeleton.leaves):
                raise ValueError
            xp = namespace(found)
            return self.join([xp.broadcast_to(found[p], s) for p, s in zip(self.paths, self.shapes, strict=True)])
        except (KeyError, ValueError, TypeError):
            alone = {"first": found.keys() - set(self.paths), "second": set(self.paths) - found.keys()}
            differences = (
                f"Only the {which} has {', '.join(sorted(paths)[:8])}. " for which, paths in alone.items() if any(paths)
            )
            raise ValueError(
                f"{name} is {describe(tree)}, which does not fit {self.describe()}. {''.join(differences)}"
                "Give both the same structure, or give one number for the first."
            ) from None

    def describe(self) -> str:
        return describe(self.skeleton.fill([jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.shapes]))

    def short_label(self, index: int, name: str = "theta") -> str:
        """For a table or a figure, such as rate[2]."""
        label = self.label(index, "")
        short = re.sub(r"\['([^']*)'\]", r".\1", label)
        return short[1:] if short.startswith(".") else name + short

    def label(self, index: int, name: str = "theta") -> str:
        """The name of one entry of the flat vector, such as theta['rate'][2]."""
        for path, shape in zip(self.paths, self.shapes, strict=True):
            if index < math.prod(shape) and path in dict(self.labels):
                return f"{name}{path}[{dict(self.labels)[path][index]!r}]"
            if index < math.prod(shape):
                return name + path + (str([int(i) for i in np.unravel_index(index, shape)]) if shape else "")
            index -= math.prod(shape)
        raise IndexError(index)
