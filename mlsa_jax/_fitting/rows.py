"""A user's columns and matrices, with a row for each output, put in the order of the sampler's outputs."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._jax.trees import Array, describe, detach, is_traced, namespace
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
from .._problem.parts import parts_of
from .._problem.problem import Problem


@dataclasses.dataclass(frozen=True)
class Rows:
    """The sampler's outputs, with any labels that they have or that the user's columns give them."""

    outputs: Layout
    labels: Labels | None
    owner: str  # of the labels
    parts: Any = None  # of a joint problem: the rows of each, by its name
    target: Any = None  # whose columns and tables give the order, if the outputs have no labels as a whole

    @classmethod
    def of(cls, problem: Problem, outputs: Layout, given: dict[str, Any]) -> "Rows":
        if problem.labels is not None and len(problem.labels) != outputs.size:
            raise ValueError(
                f"The problem has {len(problem.labels)} labels, but its sampler gives {outputs.size} outputs. "
                "Give one label for each."
            )
        if parts_of(problem, outputs):
            return cls._of_parts(problem, outputs, given)
        if problem.labels and any(sorted_dicts(outputs.places())):
            if set(problem.labels) != set(outputs.names or ()):
                raise ValueError(
                    "The problem has labels, but its sampler gives a dict, whose keys JAX sorts. So they do not say "
                    "which output is which. Leave labels out, or let the sampler return an array or a tuple."
                )
            return cls(outputs, outputs.names, "the sampler's output")
        is_vector = outputs.paths == ("",) and len(outputs.shapes[0]) == 1
        is_named_by_target = labels_of(given["target"]) and given["target"].ndim == 1
        has_own_order = problem.labels or outputs.names or any(sorted_dicts(outputs.places()))
        if not is_vector and (has_own_order or not is_named_by_target):
            return cls(outputs, problem.labels or outputs.names, "the sampler's output", target=given["target"])
        if problem.labels and not are_positions(problem.labels):
            return cls(outputs, problem.labels, "the problem")
        theirs = {name: labels for name, value in given.items() if (labels := labels_of(value))}
        if problem.labels and (not theirs or _any_shuffled(theirs, problem.labels)):
            return cls(outputs, problem.labels, "the problem")
        owner = next((name for name, labels in theirs.items() if not are_positions(labels)), "target")
        owner = "target" if "target" in theirs and _any_shuffled(theirs, theirs["target"]) else owner
        if owner != "target" and _any_shuffled(theirs, theirs[owner]):
            raise ValueError(
                "weights and target_covariance have their labels in different orders, and target has none to settle "
                "which is that of the outputs. Label target too, or put them in one order."
            )
        _check_order(owner, given[owner], jax.tree.leaves(problem.args) + [given["target"]])
        return cls(outputs, theirs.get(owner), owner)

    @classmethod
    def _of_parts(cls, problem: Any, outputs: Layout, given: dict[str, Any]) -> "Rows":
        """A row's label is the name of its part, and its label there."""
        names = problem.sampler.names
        split = {name: _by_part(names, value) or [None] * len(names) for name, value in given.items()}
        parts = {
            part.name: cls.of(part.problem, part.outputs, {each: values[i] for each, values in split.items()})
            for i, part in enumerate(parts_of(problem, outputs))
        }
        labels = [(name, each) for name, rows in parts.items() for each in rows.labels or range(rows.outputs.size)]
        return cls(outputs, problem.labels or tuple(labels), "the problem", parts)

    def place(self, row: int) -> str:
        return f"row {row}" + (f", labelled {self.labels[row]!r}" if self.labels and self.labels[row] != row else "")

    def _order(self, values: Any, name: str, header: bool = False) -> Any:
        if self.labels is None:
            return slice(None)
        return order(values, self.labels, name, self.owner, header=header)

    def _numbers(self, values: Any, name: str, matrix: bool) -> Any:
        """With pandas objects as arrays, in the order of the outputs."""
        if is_labelled(values) and (values.ndim == 1 or matrix):
            if matrix and self.labels is None and are_shuffled(tuple(values.columns), tuple(values.index)):
                values = values[list(values.index)]
            values = values.iloc[self._order(values, name)]
            values = values.iloc[:, self._order(values, name, header=True)] if matrix else values
        elif not matrix:
            values = aligned(values, self.target, name, "target")
        if matrix or self.outputs.paths == ("",):
            return real_array(values, name)
        return jax.tree.map(lambda leaf: plain_leaf(leaf, name), values)

    def is_matrix(self, values: Any) -> bool:
        """Whether `values` has two axes, and is not simply shaped like the outputs."""
        if self.parts and (split := _by_part(list(self.parts), values)):
            return any(rows.is_matrix(own) for rows, own in zip(self.parts.values(), split, strict=True))
        try:
            shape = (len(values), len(values[0])) if isinstance(values, list) else getattr(values, "shape", ())
        except (TypeError, IndexError):
            return False
        is_nested = isinstance(values, list) and self.outputs.paths != ("",)
        return len(shape) == 2 and (shape,) != self.outputs.shapes and not is_nested

    def _joined(self, split: list[Any], name: str, dtype: Any, matrix: bool) -> Array:
        found = []
        for (part, rows), own in zip(self.parts.items(), split, strict=True):
            with within(f"{name}[{part!r}]"):
                found.append(rows.read(own, name, dtype, matrix and rows.is_matrix(own)))
        xp = namespace(found)
        if not matrix:
            return xp.concatenate(found)
        blocks = (each if each.ndim == 2 else xp.diag(each) for each in found)
        return (jax.scipy.linalg if xp is jnp else scipy.linalg).block_diag(*blocks)

    def _require_names(self, values: Any, name: str) -> None:
        """Refuse rows that go by position beside a dict of outputs. JAX sorts its keys, however they were written."""
        places = self.outputs.places()
        is_flat = getattr(values, "ndim", 0) > 0 or (isinstance(values, list | tuple) and isinstance(places, dict))
        axes = values.axes if is_labelled(values) else ()
        is_named = bool(axes and self.labels) and all(set(self.labels or ()) <= set(axis) for axis in axes)
        if not is_flat or is_named or not any(sorted_dicts(places)):
            return
        if self.parts and isinstance(places, dict):
            raise ValueError(
                f"{name} does not say which of its rows belong to which part. Give a dict with the keys "
                f"{list(self.parts)}. For one matrix across the parts, join a list, which settles their order."
            )
        raise ValueError(
            f"{name} does not say which of its rows is which output, since the sampler gives a dict, whose keys JAX "
            f"sorts: {self.outputs.describe()}. Give a dict with the same keys, or a pandas object labelled by them. "
            "Or let the sampler return an array or a tuple, which keep their order."
        )

    def read(self, values: Any, name: str, dtype: Any, matrix: bool = False) -> Array:
        """A flat vector or a square matrix, from an array, a list, a pandas object or a pytree like the outputs."""
        if self.parts and (split := _by_part(list(self.parts), values)):
            return self._joined(split, name, dtype, matrix)
        self._require_names(values, name)
        values = self._numbers(values, name, matrix)
        outputs = self.outputs if is_traced(values) else dataclasses.replace(self.outputs, dtype=np.dtype(dtype))
        is_array = jax.tree_util.all_leaves([values])
        if matrix or (is_array and np.ndim(values) == 1):
            if set(values.shape) != {outputs.size}:
                if matrix and len(set(values.shape)) > 1:
                    raise ValueError(
                        f"{name} has the shape {values.shape}, but a matrix must be square, with a row and a column "
                        f"for each of the {outputs.size} outputs. Pad it with zeros, or give a vector."
                    )
                has = f"the shape {values.shape}" if matrix else f"{len(values)} rows"
                first = min(*values.shape, outputs.size)
                raise ValueError(
                    f"{name} has {has}, but the sampler gives {outputs.size} outputs, so row {first} has no "
                    f"partner. Give one {'row and one column ' * matrix}for each output, in the same order."
                )
            return namespace(values).asarray(values, outputs.dtype)
        if name != "target" and is_array and np.ndim(values) == 0:
            return outputs.spread(values, name)
        if outputs.leaves(values, name) is None:
            raise ValueError(
                f"{name} is {describe(values)}, but the sampler gives {outputs.describe()}. Make them match."
            )
        return outputs.ravel(values, name)

    def refuse(self, faults: Array, values: Array, name: str, remedy: str) -> None:
        """At the first fault in a vector or a matrix, unless only a trace could find it."""
        if is_traced(known := detach((faults, values))):
            return
        for row, *column in np.argwhere(known[0])[:1].tolist():
            place = self.place(row) + "".join(f", column {each}" for each in column)
            entry = f"{name}[{row}, {column[0]}]" if column else self.outputs.label(row, name)
            raise ValueError(f"{entry} is {np.asarray(known[1])[row, *column]} ({place}). {remedy}")


def plain_rows(values: Any, name: str, size: int) -> Any:
    """Return `values` with its columns as arrays, unless they have labels, and a square nested list as one matrix."""
    values = plain_but_labelled(values, name)
    has_rows = isinstance(values, list | tuple) and len(values) == size > 1
    if has_rows and all(_is_plain_row(row, size) for row in values):
        return real_array(values, name)
    return values


def _is_plain_row(row: Any, size: int) -> bool:
    if isinstance(row, list | tuple):
        return len(row) == size and all(np.ndim(entry) == 0 for entry in row)
    return not is_labelled(row) and np.shape(row) == (size,)


def _by_part(names: list[Any], values: Any) -> list[Any] | None:
    """If `values` has an entry for each part of a joint problem, those."""
    own = values if isinstance(values, dict) else range(len(values)) if isinstance(values, list | tuple) else ()
    return [values[name] for name in names] if set(own) == set(names) else None


def _any_shuffled(given: dict[str, Labels], labels: Labels) -> bool:
    return any(are_shuffled(each, labels) for each in given.values())


def _check_order(name: str, value: Any, inputs: list[Any]) -> None:
    """The outputs are likely to follow the rows of a pandas object in args, but nothing says that they do."""
    for other in filter(is_labelled, inputs) if is_labelled(value) else ():
        if not are_shuffled(ours := tuple(value.index), theirs := tuple(other.index)):
            continue
        if is_bare(value) or is_bare(other):
            raise ambiguous_numbers(name, "target" if other is inputs[-1] else "a pandas object in args")
        row = next(i for i, (a, b) in enumerate(zip(ours, theirs, strict=True)) if a != b)
        raise ValueError(
            f"{name} has the labels of a pandas object in args, but in another order: row {row} is labelled "
            f"{ours[row]!r}, and there {theirs[row]!r}. Put them in one order, or give Problem(..., labels=) the order "
            "of the sampler's outputs."
        )
