"""A user's columns and matrices, with a row for each output, put in the order of the sampler's outputs."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._problem.labels import Labels, are_positions, are_shuffled, is_labelled, labels_of, order
from .._problem.layout import Layout
from .._problem.problem import Problem
from .._problem.trees import Array, describe, detach, is_traced, namespace


@dataclasses.dataclass(frozen=True)
class Rows:
    """The sampler's outputs, with any labels that they have or that the user's columns give them."""

    outputs: Layout
    labels: Labels | None
    owner: str  # of the labels

    @classmethod
    def of(cls, problem: Problem, outputs: Layout, given: dict[str, Any]) -> "Rows":
        if problem.labels is not None and len(problem.labels) != outputs.size:
            raise ValueError(
                f"The problem has {len(problem.labels)} labels, but its sampler gives {outputs.size} outputs. "
                "Give one label for each."
            )
        if outputs.paths != ("",) or len(outputs.shapes[0]) != 1:
            return cls(outputs, problem.labels or outputs.names, "the sampler's output")
        theirs = {name: labels for name, value in given.items() if (labels := labels_of(value))}
        inputs = map(labels_of, jax.tree.leaves(problem.args))
        known = [problem.labels] if problem.labels else [each for each in inputs if each]
        for name, labels in theirs.items():
            if problem.labels is None and (shuffled := [each for each in known if are_shuffled(labels, each)]):
                raise ValueError(
                    f"{name} has the labels of a pandas object in args, but in another order: row "
                    f"{_first_difference(labels, shuffled[0])}. Put them in one order, or give Problem(..., labels=) "
                    "the order of the sampler's outputs."
                )
        if problem.labels and not (are_positions(problem.labels) and theirs and not _any_shuffled(theirs, known[0])):
            return cls(outputs, problem.labels, "the problem")
        owner = next((name for name, labels in theirs.items() if not are_positions(labels)), "target")
        owner = "target" if "target" in theirs and _any_shuffled(theirs, theirs["target"]) else owner
        if owner != "target" and _any_shuffled(theirs, theirs[owner]):
            raise ValueError(
                "weights and target_covariance have their labels in different orders, and target has none to settle "
                "which is that of the outputs. Label target too, or put them in one order."
            )
        return cls(outputs, theirs.get(owner), owner)

    def place(self, row: int) -> str:
        return f"row {row}" + (f", labelled {self.labels[row]!r}" if self.labels and self.labels[row] != row else "")

    def _order(self, labels: Any, name: str) -> Any:
        return slice(None) if self.labels is None else order(tuple(labels), self.labels, name, self.owner)

    def _numbers(self, values: Any, name: str, matrix: bool) -> Any:
        """With pandas objects as arrays, in the order of the outputs."""
        if is_labelled(values) and (values.ndim == 1 or matrix):
            if matrix and self.labels is None and are_shuffled(tuple(values.columns), tuple(values.index)):
                values = values[list(values.index)]
            rows = self._order(values.index, name)
            columns = (slice(None), self._order(values.columns, f"The header of {name}")) if matrix else slice(None)
            return values.to_numpy(float, na_value=np.nan)[rows][columns]
        plain = lambda leaf: leaf.to_numpy(float, na_value=np.nan) if hasattr(leaf, "to_numpy") else leaf
        values = jax.tree.map(plain, values)
        if matrix or self.outputs.paths == ("",):
            return jnp.asarray(values) if is_traced(values) else np.asarray(values, float)
        return values

    def is_matrix(self, values: Any) -> bool:
        """Whether `values` has two axes, and is not simply shaped like the outputs."""
        try:
            shape = (len(values), len(values[0])) if isinstance(values, list) else getattr(values, "shape", ())
        except (TypeError, IndexError):
            return False
        is_nested = isinstance(values, list) and self.outputs.paths != ("",)
        return len(shape) == 2 and (shape,) != self.outputs.shapes and not is_nested

    def read(self, values: Any, name: str, dtype: Any, matrix: bool = False) -> Array:
        """A flat vector or a square matrix, from an array, a list, a pandas object or a pytree like the outputs."""
        outputs, is_flat = dataclasses.replace(self.outputs, dtype=np.dtype(dtype)), self.outputs.paths == ("",)
        try:
            values = self._numbers(values, name, matrix)
        except (TypeError, ValueError) as error:
            if "label" in str(error):
                raise
            raise TypeError(f"{name} must hold one number for each output: {error}") from None
        if is_traced(values):
            outputs = self.outputs
        is_array = jax.tree_util.all_leaves([values])
        if (
            is_array
            and np.ndim(values)
            and (matrix or np.ndim(values) == 1 and (is_flat or name != "target" or self.labels))
        ):
            if set(values.shape) != {outputs.size}:
                has = f"the shape {values.shape}" if matrix else f"{len(values)} rows"
                first = min(n for n in (*values.shape, outputs.size) if n != outputs.size or min(values.shape) >= n)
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


def _any_shuffled(given: dict[str, Labels], labels: Labels) -> bool:
    return any(are_shuffled(each, labels) for each in given.values())


def _first_difference(labels: Labels, others: Labels) -> str:
    row = next(i for i, (a, b) in enumerate(zip(labels, others, strict=True)) if a != b)
    return f"{row} is labelled {labels[row]!r}, and there {others[row]!r}"
