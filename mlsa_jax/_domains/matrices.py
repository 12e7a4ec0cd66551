"""Reading the rows of a `Polytope`: a matrix and its right-hand sides, in any of the forms that users may give.

A matrix is an array with a column for each number of theta, a dict of columns by name, or a pandas table. The rows of a
table are matched to the right-hand sides by label, and its columns to theta's names.
"""

import dataclasses
from typing import Any

import numpy as np

from .._jax.trees import Array, is_traced, namespace
from .._problem.data import real_array
from .._problem.labels import are_positions, are_shuffled, is_labelled, labels_of, order
from .._problem.layout import Layout
from .projections import put


@dataclasses.dataclass(frozen=True)
class StatedRows:
    """The inequalities or the equations of a polytope, as the user gave them.

    Attributes:
        matrix, sides: The user's values. Both are None if there are no such rows.
        name, sides_name: What the two arguments are called, for messages.
        may_be_endless: Whether a right-hand side may be +inf, as that of an inequality may.
    """

    matrix: Any
    sides: Any
    name: str
    sides_name: str
    may_be_endless: bool

    def read(self, layout: Layout | None) -> tuple[Array, Array]:
        """Return the matrix, with a column for each number of theta, and its right-hand sides.

        A row whose right-hand side is infinite always holds, and becomes 0 <= 0. Without a layout any number of columns
        will do, and of a dict only the right-hand sides are read.
        """
        if (self.matrix is None) != (self.sides is None):
            raise TypeError(f"A Polytope needs {self.name} and {self.sides_name} together, or None for both.")
        no_rows = np.zeros((0, layout.size if layout else 0)), np.zeros(0)
        if self.matrix is None:
            return no_rows

        sides = self._sides()
        if layout is None and isinstance(self.matrix, dict):
            return np.zeros((0, 0)), sides
        given = self._in_order_of(layout, len(sides)) if layout else self.matrix
        matrix = real_array(given, f"The Polytope's {self.name}")
        if matrix.ndim == 1 and matrix.size:
            matrix = matrix[None]
        if not matrix.size and not sides.size:
            return no_rows

        self._check_shape(matrix, sides, layout)
        if not is_traced((matrix, sides)):
            self._check_finite(matrix, sides)
        xp = namespace(matrix, sides)
        is_binding = sides < np.inf
        return xp.where(is_binding[:, None], matrix, 0), xp.where(is_binding, sides, 0)

    def _sides(self) -> Array:
        """Return the right-hand sides as a vector, in the order of the matrix's rows."""
        sides = self.sides
        if is_labelled(self.matrix) and is_labelled(sides) and self.matrix.ndim == 2:
            sides = sides.iloc[order(sides, tuple(self.matrix.index), self.sides_name, self.name)]
        return real_array(sides, f"The Polytope's {self.sides_name}").reshape(-1)

    def _in_order_of(self, layout: Layout, rows: int) -> Any:
        """Return the matrix of so many rows with its columns in the order of theta's flat vector."""
        if isinstance(self.matrix, dict):
            return self._assembled(self.matrix, layout, rows)
        if _names_its_columns(self.matrix, layout):
            columns = {label: real_array(column, "The Polytope's matrix") for label, column in self.matrix.items()}
            return self._assembled(columns, layout, rows)
        if layout.is_reordered:
            raise ValueError(
                f"The Polytope's {self.name} does not name its columns, and JAX sorts the keys of theta, which are "
                f"written in another order: {layout.describe()}. Give a dict of columns by name, or write the keys in "
                "that order."
            )
        return self.matrix

    def _assembled(self, columns: dict[Any, Any], layout: Layout, rows: int) -> Array:
        """Return the matrix of so many rows that has these columns by name, and zeros for those left out."""
        matrix = np.zeros((rows, layout.size))
        for where, given in layout.entries(columns, f"The Polytope's {self.name}"):
            values = real_array(given, self.name)
            if values.size != rows * where.size:
                raise ValueError(
                    f"The Polytope's {self.name} has {values.size} numbers for {layout.label(where.flat[0])}, where "
                    f"the {rows} rows of {self.sides_name} need {rows * where.size}. Give a row for each."
                )
            matrix = put(matrix, where.ravel(), values.reshape(rows, -1))
        return matrix

    def _check_shape(self, matrix: Array, sides: Array, layout: Layout | None) -> None:
        """Refuse a matrix that lacks a row for each right-hand side, or a column for each number of theta."""
        if matrix.ndim != 2 or len(matrix) != len(sides):
            raise ValueError(
                f"The Polytope's {self.name} has the shape {matrix.shape}, and {self.sides_name} has {len(sides)} "
                f"numbers. Give {self.name} one row for each."
            )
        if layout and matrix.shape[1] != layout.size:
            raise ValueError(
                f"The Polytope's {self.name} has {matrix.shape[1]} columns, but theta is {layout.describe()}. Give a "
                "column for each of its numbers, in the order of jax.tree.leaves, or a dict of columns."
            )

    def _check_finite(self, matrix: np.ndarray, sides: np.ndarray) -> None:
        """Refuse the first row with a number that is not finite, unless it is a right-hand side that may be +inf."""
        has_good_side = np.isfinite(sides)
        if self.may_be_endless:
            has_good_side |= sides == np.inf
        is_good = np.isfinite(matrix).all(axis=1) & has_good_side
        if not is_good.all():
            raise ValueError(
                f"Row {np.argmin(is_good)} of the Polytope's {self.name} or {self.sides_name} is not finite. Mend it, "
                "or drop the row."
            )


def _names_its_columns(matrix: Any, layout: Layout) -> bool:
    """Return whether a matrix is a pandas table, or one row of it, whose labels are to be matched to theta's names.

    Columns that are merely numbered go by position, unless theta's names are the same numbers in another order.
    """
    if not is_labelled(matrix):
        return False
    names = layout.names
    labels = labels_of(matrix.T)
    if not names or not labels:
        return False
    return not are_positions(labels) or are_shuffled(labels, names)
