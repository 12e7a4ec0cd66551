"""The labels of pandas objects and the keys of pytrees, and how two sets of them are matched.

Two labelled inputs are matched by label. A column that pandas has merely numbered, and that has no name, is "bare": it
counts as a plain array, and is matched by position. Where either reading could be meant, the input is refused.

Pandas objects are known by their attributes, so pandas need not be installed.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._jax.trees import PyTree

Labels = tuple[Any, ...]

_REMEDY = "Give both the same labels, or pass .to_numpy() to match them by position."


def is_labelled(value: Any) -> bool:
    """Return whether a value is a pandas column or table."""
    return hasattr(value, "iloc")


def are_positions(labels: Labels) -> bool:
    """Return whether the labels are 0, 1, 2, ..., as pandas numbers rows that were given no labels."""
    return labels == tuple(range(len(labels)))


def is_bare(value: Any) -> bool:
    """Return whether a pandas column or table is a plain array in all but type: just numbered, and with no name."""
    if not are_positions(tuple(value.index)):
        return False
    if value.ndim == 1:
        return value.name is None
    return are_positions(tuple(value.columns))


def labels_of(value: Any) -> Labels | None:
    """Return the labels of the rows of a pandas column or table, or None for a bare one and for any other value."""
    if is_labelled(value) and not is_bare(value):
        return tuple(value.index)
    return None


def names_of(tree: PyTree) -> Labels | None:
    """Return the keys or the fields of a pytree in JAX's order, or None unless each of them holds one number."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        if len(path) != 1:
            return None
        if isinstance(path[0], jax.tree_util.DictKey):
            names.append(path[0].key)
        elif isinstance(path[0], jax.tree_util.GetAttrKey):
            names.append(path[0].name)
        else:
            return None
        if np.ndim(leaf) != 0:
            return None
    return tuple(names) or None


def are_shuffled(labels: Labels, others: Labels) -> bool:
    """Return whether two sequences hold the same labels in different orders."""
    return labels != others and Counter(labels) == Counter(others)


def have_same_labels(value: Any, other: Any) -> bool:
    """Return whether two pandas objects have the same labels on each of their axes, in whatever order."""
    return [Counter(axis) for axis in value.axes] == [Counter(axis) for axis in other.axes]


def _is_sorted_by_jax(node: Any) -> bool:
    """Return whether a node is a dict whose keys JAX sorts. An `OrderedDict` keeps its order."""
    return type(node) in (dict, defaultdict)


def sorted_dicts(tree: PyTree) -> Iterator[dict[Any, Any]]:
    """Yield the dicts of several keys in a pytree. JAX sorts those, whatever the order in which they were written."""
    for node in jax.tree.leaves(tree, is_leaf=_is_sorted_by_jax):
        if not _is_sorted_by_jax(node):
            continue
        if len(node) > 1:
            yield node
        yield from sorted_dicts(list(node.values()))


def is_reordered(tree: PyTree) -> bool:
    """Return whether JAX takes a pytree's leaves in another order than the one in which they were written."""
    return any(list(each) != sorted(each) for each in sorted_dicts(tree))


def ambiguous_numbers(name: str, other: str) -> ValueError:
    """Return the error for rows that are just numbered, beside the same numbers in another order."""
    return ValueError(
        f"{name} and {other} have the same row numbers in different orders, so they may be meant by label or by "
        "position. Put them in one order with .loc, or pass .to_numpy() to match them by position."
    )


def _first_repeated(labels: Labels) -> int | None:
    """Return the position of the first label that occurs more than once, or None if all differ."""
    counts = Counter(labels)
    for position, label in enumerate(labels):
        if counts[label] > 1:
            return position
    return None


def order(value: Any, wanted: Labels, name: str, owner: str, *, header: bool = False) -> np.ndarray:
    """Return the position of each of the `wanted` labels among the rows of a pandas object, or in its `header`.

    If one side is merely numbered, the two are matched by position. For messages, `name` is that of `value`, and
    `owner` is that of whatever has the wanted labels.
    """
    labels = tuple(value.columns if header else value.index)
    by_position = np.arange(len(labels))
    if is_bare(value):
        if are_shuffled(labels, wanted):
            raise ambiguous_numbers(name, owner)
        return by_position
    if labels == wanted:
        return by_position

    positions = {label: i for i, label in enumerate(labels)}
    missing = [i for i, label in enumerate(wanted) if label not in positions]
    if missing:
        if len(labels) == len(wanted) and (are_positions(labels) or are_positions(wanted)):
            return by_position
        raise ValueError(
            f"{name} lacks the label {wanted[missing[0]]!r}, which is row {missing[0]} of {owner}. {_REMEDY}"
        )
    for side, whose in (labels, name), (wanted, owner):
        row = _first_repeated(side)
        if row is not None:
            raise ValueError(
                f"{name} and {owner} differ in their labels or their order, and cannot be aligned: {whose} repeats "
                f"the label {side[row]!r} of row {row}. {_REMEDY}"
            )
    return np.array([positions[label] for label in wanted])


def aligned(tree: PyTree, model: PyTree, name: str, owner: str) -> PyTree:
    """Return a pytree with the rows and columns of each pandas object in the order of its counterpart in `model`.

    For messages, `name` is that of the tree, and `owner` is that of the model.
    """
    counterparts = dict(jax.tree.leaves_with_path(model))

    def align(path: jax.tree_util.KeyPath, value: Any) -> Any:
        counterpart: Any = counterparts.get(path)
        if not (is_labelled(value) and is_labelled(counterpart) and value.ndim == counterpart.ndim):
            return value
        place = jax.tree_util.keystr(path)
        rows = order(value, tuple(counterpart.index), name + place, owner + place)
        if value.ndim == 1:
            return value.iloc[rows]
        columns = order(value, tuple(counterpart.columns), name + place, owner + place, header=True)
        return value.iloc[rows, columns]

    return jax.tree.map_with_path(align, tree)
