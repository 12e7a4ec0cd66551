"""The labels of pandas objects. They are known by their attributes, so pandas need not be installed."""

from collections import Counter
from typing import Any

import numpy as np

from . import alerts

Labels = tuple[Any, ...]
_REMEDY = "Give both the same labels, or pass .to_numpy() to match them by position."


def is_labelled(value: Any) -> bool:
    return hasattr(value, "index") and hasattr(value, "to_numpy")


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


def are_shuffled(labels: Labels, others: Labels) -> bool:
    return labels != others and Counter(labels) == Counter(others)


def warn_of_positions(name: str, other: str) -> None:
    alerts.warn(f"{name} and {other} have different labels, and are matched by position. {_REMEDY}")


def order(
    value: Any, wanted: Labels, name: str, owner: str, *, header: bool = False, strict: bool = True
) -> np.ndarray:
    """Where each of the `wanted` labels, which are `owner`'s, lies among the rows of `value`, or in its header.

    Mere numbering goes by position. Unless `strict`, so do labels of another kind, of which most are not wanted.
    """
    labels = tuple(value.columns if header else value.index)
    places = {label: i for i, label in enumerate(labels)}
    missing, is_as_long = [i for i, label in enumerate(wanted) if label not in places], len(labels) == len(wanted)
    is_numbering = is_as_long and bool(missing) and any(map(are_positions, (labels, wanted)))
    if (
        labels == wanted
        or is_numbering
        or is_bare(value)
        or (is_as_long and not strict and 2 * len(missing) > len(wanted))
    ):
        if is_as_long and labels != wanted and not is_numbering:
            warn_of_positions(name, owner)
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
