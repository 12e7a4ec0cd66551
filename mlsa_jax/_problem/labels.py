"""The labels of pandas objects. They are known by their attributes, so pandas need not be installed."""

import functools
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

Labels = tuple[Any, ...]
_REMEDY = "Give both the same labels, or pass .to_numpy() to match them by position."


def is_labelled(value: Any) -> bool:
    return hasattr(value, "iloc")


def are_positions(labels: Labels) -> bool:
    """Whether they are 0, 1, 2, ..., as pandas numbers rows that were given no labels."""
    return labels == tuple(range(len(labels)))


def is_bare(value: Any) -> bool:
    """Whether a column or a table is a plain array in all but type: just numbered, and with no name."""
    has_name = value.name is not None if value.ndim == 1 else not are_positions(tuple(value.columns))
    return are_positions(tuple(value.index)) and not has_name


def labels_of(value: Any) -> Labels | None:
    """Of a column's or a table's rows, unless it is bare."""
    return tuple(value.index) if is_labelled(value) and not is_bare(value) else None


def names_of(tree: Any) -> Labels | None:
    """Return the keys or the fields of a pytree in JAX's order, if each of them holds one number."""
    entries = jax.tree.leaves_with_path(tree)
    named = jax.tree_util.DictKey | jax.tree_util.GetAttrKey
    if not all(len(path) == 1 and isinstance(path[0], named) and np.ndim(leaf) == 0 for path, leaf in entries):
        return None
    return tuple(place.key if hasattr(place, "key") else place.name for (place,), _ in entries) or None


def are_shuffled(labels: Labels, others: Labels) -> bool:
    return labels != others and Counter(labels) == Counter(others)


def sorted_dicts(tree: Any) -> Iterator[dict[Any, Any]]:
    """Yield the dicts of several keys in a pytree. JAX sorts those, whatever the order in which they were written."""
    is_sorted = lambda node: type(node) in (dict, defaultdict)
    for node in filter(is_sorted, jax.tree.leaves(tree, is_sorted)):
        if len(node) > 1:
            yield node
        yield from sorted_dicts(list(node.values()))


def is_reordered(tree: Any) -> bool:
    """Say whether JAX takes a pytree's leaves in another order than the one in which they were written."""
    return any(list(each) != sorted(each) for each in sorted_dicts(tree))


def ambiguous_numbers(name: str, other: str) -> ValueError:
    """Return the error for rows that are just numbered, beside the same numbers in another order."""
    return ValueError(
        f"{name} and {other} have the same row numbers in different orders, so they may be meant by label or by "
        "position. Put them in one order with .loc, or pass .to_numpy() to match them by position."
    )


def order(value: Any, wanted: Labels, name: str, owner: str, *, header: bool = False) -> np.ndarray:
    """Where each of the `wanted` labels, which are `owner`'s, lies among the rows of `value`, or in its header.

    Mere numbering goes by position.
    """
    labels = tuple(value.columns if header else value.index)
    places = {label: i for i, label in enumerate(labels)}
    missing = [i for i, label in enumerate(wanted) if label not in places]
    is_numbering = len(labels) == len(wanted) and bool(missing) and any(map(are_positions, (labels, wanted)))
    if is_bare(value) and are_shuffled(labels, wanted):
        raise ambiguous_numbers(name, owner)
    if labels == wanted or is_numbering or is_bare(value):
        return np.arange(len(labels))
    if missing:
        raise ValueError(
            f"{name} lacks the label {wanted[missing[0]]!r}, which is row {missing[0]} of {owner}. {_REMEDY}"
        )
    for each, whose in (labels, name), (wanted, owner):
        if repeated := [label for label, count in Counter(each).items() if count > 1]:
            raise ValueError(
                f"{name} and {owner} differ in their labels or their order, and cannot be aligned: {whose} repeats "
                f"the label {repeated[0]!r} of row {each.index(repeated[0])}. {_REMEDY}"
            )
    return np.array([places[label] for label in wanted])


def aligned(tree: Any, model: Any, name: str, owner: str) -> Any:
    """Return a pytree with each pandas object in the order of its counterpart in `model`, which is `owner`."""
    models = dict(jax.tree.leaves_with_path(model))

    def align(path: Any, value: Any) -> Any:
        wanted: Any = models.get(path)
        if not (is_labelled(value) and is_labelled(wanted) and value.ndim == wanted.ndim):
            return value
        place = jax.tree_util.keystr(path)
        order_of = functools.partial(order, value, name=name + place, owner=owner + place)
        value = value.iloc[order_of(tuple(wanted.index))]
        return value.iloc[:, order_of(tuple(wanted.columns), header=True)] if value.ndim == 2 else value

    return jax.tree.map_with_path(align, tree)
