"""The one way in for users' numbers.

`np.asarray` reads lists, and the columns and tables of pandas, polars and Arrow. But it drops a mask, and a cast to
floats drops an imaginary part and counts a date's ticks. Those are refused here, by name.
"""

import datetime
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import Array, PyTree, is_traced
from .labels import is_labelled

_TIMES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64
_COMPLEX = complex, np.complexfloating


def as_array(value: Any, name: str, *, may_be_complex: bool = False) -> Array:
    """Return a number, a list, a column or a table as an array of its own dtype. Python objects become floats."""
    if has_masked(value):
        raise ValueError(
            f"{name} has masked entries, which only a fit's target and weights may have. Fill them with .filled(), or "
            "drop them."
        )
    if isinstance(value, jax.Array | np.generic):
        array: Array = value
    else:
        array = jnp.asarray(value) if is_traced(value) else _converted(value, name)
    kinds = set(map(type, array.flat)) if array.dtype == object else {array.dtype.type}
    if any(issubclass(kind, _TIMES) for kind in kinds):
        raise TypeError(f"{name} holds dates or durations. Give years, such as (expiry - today).dt.days / 365.")
    if any(issubclass(kind, _COMPLEX) for kind in kinds) and not may_be_complex:
        raise TypeError(f"{name} is complex. Give its real and imaginary parts as separate real numbers.")
    if array.dtype != object:
        return array
    if hasattr(value, "isna"):  # pandas' own missing value is no float
        array = np.where(np.asarray(value.isna()), np.nan, array)
    return _converted(array, name, float)


def real_array(value: Any, name: str) -> Array:
    """Return the same in float64, unless it is traced."""
    array = as_array(value, name)
    return array if is_traced(array) else _converted(array, name, float)


def _converted(value: Any, name: str, dtype: type | None = None) -> np.ndarray:
    try:
        return np.asarray(value, dtype)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold one number in each entry: {error}") from None


def _holds_array(leaf: Any) -> bool:
    """Say whether NumPy can read a leaf as an array. A class such as np.float32 has the method, but no numbers."""
    return hasattr(type(leaf), "__array__")


def plain_leaf(leaf: Any, name: str) -> Any:
    """Return a leaf of a pytree of numbers as an array. Python's real numbers, functions and settings stay."""
    return as_array(leaf, name) if _holds_array(leaf) or isinstance(leaf, _TIMES + _COMPLEX) else leaf


def plain_but_labelled(tree: PyTree, name: str) -> PyTree:
    """Return a pytree with plain leaves, but for those of pandas, which are only checked and keep their labels."""

    def plain(leaf: Any) -> Any:
        array = plain_leaf(leaf, name)
        return leaf if is_labelled(leaf) else array

    return jax.tree.map(plain, tree)


def plain_args(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return a problem's args with their columns and tables as arrays. Only the sampler reads them, complex or not."""

    def plain(path: Any, leaf: Any) -> Any:
        if not _holds_array(leaf):
            return leaf
        return as_array(leaf, f"args{jax.tree_util.keystr(path)}", may_be_complex=True)

    return jax.tree.map_with_path(plain, args)


def has_masked(tree: PyTree) -> bool:
    """Say whether any entry of any array in a pytree is masked."""
    return any(isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf) for leaf in jax.tree.leaves(tree))


def filled(tree: PyTree, value: float, name: str) -> PyTree:
    """Return a pytree with this value in place of each masked entry."""

    def fill(leaf: Any) -> Any:
        if not has_masked(leaf):
            return leaf
        return np.where(np.ma.getmaskarray(leaf), value, real_array(leaf.data, name))

    return jax.tree.map(fill, tree) if has_masked(tree) else tree
