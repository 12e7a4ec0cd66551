"""The labels of pandas objects. They are known by their attributes, so pandas need not be installed."""

from collections import Counter
from typing import Any

import numpy as np

Labels = tuple[Any, ...]


def is_labelled(value: Any) -> bool:
    return hasattr(value, "index") and hasattr(value, "to_numpy")


def labels_of(value: Any) -> Labels | None:
    """Of a column's or a table's rows."""
    return tuple(value.index) if is_labelled(value) else None


def are_positions(labels: Labels) -> bool:
    """Whether they are 0, 1, 2, ..., as pandas numbers rows that were given no labels."""
    return labels == tuple(range(len(labels)))


def are_shuffled(labels: Labels, others: Labels) -> bool:
    return labels != others and Counter(labels) == Counter(others)


def match_by_position(labels: Labels, others: Labels) -> bool:
    """Whether they are the same, or one has no labels of its own and the other is not a shuffle of it."""
    is_bare = len(labels) == len(others) and any(map(are_positions, (labels, others)))
    return labels == others or (is_bare and not are_shuffled(labels, others))


def order(labels: Labels, wanted: Labels, name: str, owner: str) -> np.ndarray:
    """Where each of the `wanted` labels, which are `owner`'s, lies among those of `name`."""
    places = {label: i for i, label in enumerate(labels)}
    missing = [i for i, label in enumerate(wanted) if label not in places]
    if match_by_position(labels, wanted):
        return np.arange(len(labels))
    remedy = "Give both the same labels, or pass .to_numpy() to match them by position."
    if missing:
        raise ValueError(
            f"{name} lacks the label {wanted[missing[0]]!r}, which is row {missing[0]} of {owner}. {remedy}"
        )
    for each, whose in (labels, name), (wanted, owner):
        if repeated := [label for label, count in Counter(each).items() if count > 1]:
            raise ValueError(
                f"{name} and {owner} differ in their labels or their order, and cannot be aligned: {whose} repeats "
                f"the label {repeated[0]!r} of row {each.index(repeated[0])}. {remedy}"
            )
    return np.array([places[label] for label in wanted])
