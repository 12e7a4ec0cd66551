"""A user's columns and matrices, with a row for each output, put in the order of the sampler's outputs.

A fit's target, weights and covariance may each be an array, a list, a pandas object or a pytree like the outputs.
pandas objects are aligned by their labels, and everything else goes by position. The labels that set the order are the
problem's, or the names in the sampler's output, or else those of the user's own columns. A row that is matched to the
wrong output gives a wrong fit with no other symptom, so an order that is in doubt is refused.

For a joint problem each argument may also have one entry for each part, which is then read as for that part alone.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.typing import DTypeLike

from .._jax.trees import Array, PyTree, describe, detach, is_traced, namespace
from .._problem.checks import within
from .._problem.data import plain_but_labelled, plain_leaf, real_array
from .._problem.labels import (
    Labels,
    aligned,
    ambiguous_numbers,
    are_positions,
    are_shuffled,
    is_bare,
    is_labelled,
    labels_of,
    order,
    sorted_dicts,
)
from .._problem.layout import Layout
from .._problem.parts import Part, parts_of
from .._problem.problem import Problem


@dataclasses.dataclass(frozen=True)
class OutputRows:
    """The sampler's outputs as the rows of a table, by which a fit's arguments are read.

    Attributes:
        outputs: Where each output lies in the flat vector.
        labels: One for each output, in that order, if there are any.
        owner: Where the labels come from, in the words of an error message.
        parts: For a joint problem, the rows of each part, by its name. Otherwise it is empty.
        target: The user's target, if the outputs are no plain vector. Its columns and tables then give the order to
            their counterparts in the other arguments.
    """

    outputs: Layout
    labels: Labels | None
    owner: str
    parts: dict[Any, "OutputRows"] = dataclasses.field(default_factory=dict)
    target: PyTree = None

    @classmethod
    def of(cls, problem: Problem, outputs: Layout, given: dict[str, PyTree]) -> "OutputRows":
        """Return the rows of a problem's outputs. `given` holds the target, weights and covariance, by name."""
        labels = problem.labels
        if labels is not None and len(labels) != outputs.size:
            raise ValueError(
                f"The problem has {len(labels)} labels, but its sampler gives {outputs.size} outputs. "
                "Give one label for each."
            )
        parts = parts_of(problem, outputs)
        if parts:
            return cls._of_parts(parts, labels, outputs, given)

        has_sorted_keys = any(sorted_dicts(outputs.places()))
        if labels and has_sorted_keys:
            if set(labels) != set(outputs.names or ()):
                raise ValueError(
                    "The problem has labels, but its sampler gives a dict, whose keys JAX sorts. So they do not say "
                    "which output is which. Leave labels out, or let the sampler return an array or a tuple."
                )
            return cls(outputs, outputs.names, "the sampler's output")

        is_vector = _is_one_array(outputs) and len(outputs.shapes[0]) == 1
        has_own_order = labels or outputs.names or has_sorted_keys
        is_named_by_target = labels_of(given["target"]) and given["target"].ndim == 1
        if is_vector or (is_named_by_target and not has_own_order):
            return cls._of_vector(problem, outputs, given)
        return cls(outputs, labels or outputs.names, "the sampler's output", target=given["target"])

    @classmethod
    def _of_vector(cls, problem: Problem, outputs: Layout, given: dict[str, PyTree]) -> "OutputRows":
        """Return the rows of outputs that are simply a sequence, labelled by the problem or by one of the arguments."""
        labelled = _labels_by_argument(given)
        if problem.labels:
            # Mere row numbers give way to the user's labels, unless those are the same numbers in another order.
            gives_way = are_positions(problem.labels) and labelled and not _any_shuffled(labelled, problem.labels)
            if not gives_way:
                return cls(outputs, problem.labels, "the problem")
        owner = _owner_of_order(labelled)
        for leaf in jax.tree.leaves(problem.args):
            _check_same_order(given[owner], owner, leaf, "a pandas object in args")
        _check_same_order(given[owner], owner, given["target"], "target")
        return cls(outputs, labelled.get(owner), owner)

    @classmethod
    def _of_parts(
        cls, parts: list[Part], labels: Labels | None, outputs: Layout, given: dict[str, PyTree]
    ) -> "OutputRows":
        """Return the rows of a joint problem. Without `labels`, each is labelled (its part's name, its label there)."""
        names = [part.name for part in parts]
        rows_by_part = {}
        part_labels = []
        for part in parts:
            own = {name: values[part.name] if _is_by_part(values, names) else None for name, values in given.items()}
            rows = cls.of(part.problem, part.outputs, own)
            rows_by_part[part.name] = rows
            part_labels += [(part.name, label) for label in rows.labels or range(rows.outputs.size)]
        return cls(outputs, labels or tuple(part_labels), "the problem", parts=rows_by_part)

    def place(self, row: int) -> str:
        """Return the words for a row in a message: its number, and its label if that says more."""
        if self.labels and self.labels[row] != row:
            return f"row {row}, labelled {self.labels[row]!r}"
        return f"row {row}"

    def is_matrix(self, values: PyTree) -> bool:
        """Return whether an argument, or any part's entry in it, has two axes and is not shaped like the outputs."""
        if self._is_by_part(values):
            return any(rows.is_matrix(values[part]) for part, rows in self.parts.items())
        if not isinstance(values, list):
            shape = getattr(values, "shape", ())
        elif not _is_one_array(self.outputs):
            return False  # a nested list is then a pytree like the outputs
        else:
            try:
                shape = (len(values), len(values[0]))
            except (TypeError, IndexError):
                return False
        return len(shape) == 2 and (shape,) != self.outputs.shapes

    def read(self, values: PyTree, name: str, dtype: DTypeLike, *, matrix: bool = False) -> Array:
        """Return the argument called `name` as a flat vector, or as a square `matrix`, in the order of the outputs.

        It has this `dtype`, or that of the outputs if it is traced. One number stands for all rows, but for a target.
        """
        if self._is_by_part(values):
            return self._read_by_part(values, name, dtype, matrix=matrix)
        self._require_names(values, name)
        numbers = self._ordered_numbers(values, name, matrix=matrix)
        outputs = self.outputs
        if not is_traced(numbers):
            outputs = dataclasses.replace(outputs, dtype=np.dtype(dtype))

        is_one_leaf = jax.tree_util.all_leaves([numbers])
        if matrix or (is_one_leaf and np.ndim(numbers) == 1):
            _check_shape(numbers.shape, name, outputs.size, matrix=matrix)
            return namespace(numbers).asarray(numbers, outputs.dtype)
        if name != "target" and is_one_leaf and np.ndim(numbers) == 0:
            return outputs.spread(numbers, name)
        if outputs.leaves(numbers, name) is None:
            raise ValueError(
                f"{name} is {describe(numbers)}, but the sampler gives {outputs.describe()}. Make them match."
            )
        return outputs.ravel(numbers, name)

    def refuse(self, faults: Array, values: Array, name: str, remedy: str) -> None:
        """Raise a ValueError for the first entry of a vector or a matrix of `values` at which `faults` is true.

        Nothing is raised if they are traced, and so not yet known.
        """
        faults, values = detach((faults, values))
        if is_traced((faults, values)) or not np.asarray(faults).any():
            return
        index = np.argwhere(faults)[0].tolist()
        row = index[0]
        if len(index) == 1:
            entry = self.outputs.label(row, name)
            place = self.place(row)
        else:
            entry = f"{name}[{row}, {index[1]}]"
            place = f"{self.place(row)}, column {index[1]}"
        raise ValueError(f"{entry} is {np.asarray(values)[*index]} ({place}). {remedy}")

    def _is_by_part(self, values: PyTree) -> bool:
        """Return whether these are the rows of a joint problem, and an argument has one entry for each part."""
        return bool(self.parts) and _is_by_part(values, list(self.parts))

    def _read_by_part(self, values: PyTree, name: str, dtype: DTypeLike, *, matrix: bool) -> Array:
        """Return the parts' entries joined into one vector, or into a block-diagonal `matrix`."""
        pieces = []
        for part, rows in self.parts.items():
            own = values[part]
            with within(f"{name}[{part!r}]"):
                pieces.append(rows.read(own, name, dtype, matrix=matrix and rows.is_matrix(own)))
        xp = namespace(pieces)
        if not matrix:
            return xp.concatenate(pieces)
        blocks = [piece if piece.ndim == 2 else xp.diag(piece) for piece in pieces]
        linalg = jax.scipy.linalg if xp is jnp else scipy.linalg
        return linalg.block_diag(*blocks)

    def _require_names(self, values: PyTree, name: str) -> None:
        """Refuse rows that go by position beside a dict of outputs. JAX sorts its keys, however they were written."""
        places = self.outputs.places()
        is_dict = isinstance(places, dict)
        is_flat = getattr(values, "ndim", 0) > 0 or (isinstance(values, list | tuple) and is_dict)
        if not is_flat or self._has_every_label(values) or not any(sorted_dicts(places)):
            return
        if self.parts and is_dict:
            raise ValueError(
                f"{name} does not say which of its rows belong to which part. Give a dict with the keys "
                f"{list(self.parts)}. For one matrix across the parts, join a list, which settles their order."
            )
        raise ValueError(
            f"{name} does not say which of its rows is which output, since the sampler gives a dict, whose keys JAX "
            f"sorts: {self.outputs.describe()}. Give a dict with the same keys, or a pandas object labelled by them. "
            "Or let the sampler return an array or a tuple, which keep their order."
        )

    def _has_every_label(self, values: PyTree) -> bool:
        """Return whether an argument is a pandas object with all the outputs' labels on each of its axes."""
        if not (self.labels and is_labelled(values)):
            return False
        return all(set(self.labels) <= set(axis) for axis in values.axes)

    def _ordered_numbers(self, values: PyTree, name: str, *, matrix: bool) -> PyTree:
        """Return an argument with arrays in place of its pandas objects, and those in the order of the outputs."""
        if is_labelled(values) and matrix:
            values = self._ordered_table(values, name)
        elif is_labelled(values) and values.ndim == 1:
            values = values.iloc[self._order(values, name)]
        elif not matrix:
            values = aligned(values, self.target, name, "target")
        if matrix or _is_one_array(self.outputs):
            return real_array(values, name)
        return jax.tree.map(lambda leaf: plain_leaf(leaf, name), values)

    def _ordered_table(self, table: Any, name: str) -> Any:
        """Return a pandas table with its rows and its columns in the order of the outputs.

        If the outputs have no labels, the rows go by position, and the columns follow the rows.
        """
        if self.labels is None and are_shuffled(tuple(table.columns), tuple(table.index)):
            table = table[list(table.index)]
        table = table.iloc[self._order(table, name)]
        return table.iloc[:, self._order(table, name, header=True)]

    def _order(self, values: Any, name: str, *, header: bool = False) -> np.ndarray | slice:
        """Return the index that puts a pandas object's rows, or its `header`, in the order of the outputs."""
        if self.labels is None:
            return slice(None)
        return order(values, self.labels, name, self.owner, header=header)


def plain_rows(values: PyTree, name: str, size: int) -> PyTree:
    """Return `values` with its columns as arrays, unless they have labels, and a square nested list as one matrix."""
    values = plain_but_labelled(values, name)
    has_rows = isinstance(values, list | tuple) and len(values) == size > 1
    if has_rows and all(_is_plain_row(row, size) for row in values):
        return real_array(values, name)
    return values


def _is_plain_row(row: PyTree, size: int) -> bool:
    """Return whether an entry of a list is `size` numbers with no labels, as a row of a matrix would be."""
    if isinstance(row, list | tuple):
        return len(row) == size and all(np.ndim(entry) == 0 for entry in row)
    return not is_labelled(row) and np.shape(row) == (size,)


def _is_one_array(outputs: Layout) -> bool:
    """Return whether the sampler gives a single array, and not a container of them."""
    return outputs.paths == ("",)


def _is_by_part(values: PyTree, names: list[Any]) -> bool:
    """Return whether an argument is a dict or a sequence whose keys or indices are the names of the parts."""
    if isinstance(values, dict):
        return set(values) == set(names)
    return isinstance(values, list | tuple) and set(range(len(values))) == set(names)


def _check_shape(shape: tuple[int, ...], name: str, size: int, *, matrix: bool) -> None:
    """Refuse a vector or a `matrix` unless each of its axes has the `size` of the outputs."""
    if set(shape) == {size}:
        return
    if matrix and len(set(shape)) > 1:
        raise ValueError(
            f"{name} has the shape {shape}, but a matrix must be square, with a row and a column for each of the "
            f"{size} outputs. Pad it with zeros, or give a vector."
        )
    found = f"the shape {shape}" if matrix else f"{shape[0]} rows"
    wanted = "one row and one column" if matrix else "one"
    raise ValueError(
        f"{name} has {found}, but the sampler gives {size} outputs, so row {min(*shape, size)} has no partner. "
        f"Give {wanted} for each output, in the same order."
    )


def _labels_by_argument(given: dict[str, PyTree]) -> dict[str, Labels]:
    """Return the row labels of those arguments that have any, by the argument's name."""
    found = {name: labels_of(values) for name, values in given.items()}
    return {name: labels for name, labels in found.items() if labels}


def _any_shuffled(labelled: dict[str, Labels], labels: Labels) -> bool:
    """Return whether any argument has these labels in another order."""
    return any(are_shuffled(own, labels) for own in labelled.values())


def _owner_of_order(labelled: dict[str, Labels]) -> str:
    """Return the name of the argument whose rows are taken to be in the order of the outputs.

    It is the first whose labels are more than row numbers. Where the arguments disagree, only the target may decide.
    """
    if "target" in labelled and _any_shuffled(labelled, labelled["target"]):
        return "target"
    owner = next((name for name, labels in labelled.items() if not are_positions(labels)), "target")
    if owner != "target" and _any_shuffled(labelled, labelled[owner]):
        raise ValueError(
            "weights and target_covariance have their labels in different orders, and target has none to settle "
            "which is that of the outputs. Label target too, or put them in one order."
        )
    return owner


def _check_same_order(values: PyTree, name: str, other: PyTree, other_name: str) -> None:
    """Refuse an argument that is to give the order, if the `other` object has the same labels in a different one.

    The outputs are likely to follow the rows of a pandas object in args, but nothing says that they do.
    """
    if not (is_labelled(values) and is_labelled(other)):
        return
    ours = tuple(values.index)
    theirs = tuple(other.index)
    if not are_shuffled(ours, theirs):
        return
    if is_bare(values) or is_bare(other):
        raise ambiguous_numbers(name, other_name)
    row = next(i for i in range(len(ours)) if ours[i] != theirs[i])
    raise ValueError(
        f"{name} has the labels of a pandas object in args, but in another order: row {row} is labelled "
        f"{ours[row]!r}, and there {theirs[row]!r}. Put them in one order, or give Problem(..., labels=) the order "
        "of the sampler's outputs."
    )
