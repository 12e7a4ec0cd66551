"""The one way in for users' numbers.

`np.asarray` reads lists, and the columns and tables of pandas, polars and Arrow. But it drops a mask, and a cast to
floats drops an imaginary part and counts a date's ticks. Those are refused here, with the `name` of the argument.
"""

import datetime
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import Array, PyTree, is_traced
from .labels import is_labelled

_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_COMPLEX_TYPES = (complex, np.complexfloating)


def as_array(value: Any, name: str, *, may_be_complex: bool = False) -> Array:
    """Return a number, a list, a column or a table as an array of its own dtype. Python objects become floats."""
    if has_masked(value):
        raise ValueError(
            f"{name} has masked entries, which only a fit's target and weights may have. Fill them with .filled(), or "
            "drop them."
        )
    array: Array
    if isinstance(value, jax.Array | np.generic):
        array = value
    elif is_traced(value):
        array = jnp.asarray(value)
    else:
        array = _to_numpy(value, name)

    if _has_entries_of(array, _TIME_TYPES):
        raise TypeError(f"{name} holds dates or durations. Give years, such as (expiry - today).dt.days / 365.")
    if not may_be_complex and _has_entries_of(array, _COMPLEX_TYPES):
        raise TypeError(f"{name} is complex. Give its real and imaginary parts as separate real numbers.")
    if array.dtype != object:
        return array
    if hasattr(value, "isna"):  # pandas' own missing value is no float
        array = np.where(np.asarray(value.isna()), np.nan, array)
    return _to_numpy(array, name, float)


def real_array(value: Any, name: str) -> Array:
    """Return a number, a list, a column or a table as a NumPy array in float64. A traced value keeps its dtype."""
    array = as_array(value, name)
    return array if is_traced(array) else _to_numpy(array, name, float)


def _to_numpy(value: Any, name: str, dtype: type | None = None) -> np.ndarray:
    """Return `np.asarray(value, dtype)`, or raise a `TypeError` that names the argument."""
    try:
        return np.asarray(value, dtype)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold one number in each entry: {error}") from None


def _has_entries_of(array: Array, types: tuple[type, ...]) -> bool:
    """Return whether any entry of an array has one of these types. An array of objects is read entry by entry."""
    if array.dtype == object:
        return any(issubclass(kind, types) for kind in set(map(type, array.flat)))
    return issubclass(array.dtype.type, types)


def _holds_array(leaf: Any) -> bool:
    """Return whether NumPy can read a leaf as an array. A class such as np.float32 has the method, but no numbers."""
    return hasattr(type(leaf), "__array__")


def plain_leaf(leaf: Any, name: str) -> Any:
    """Return a leaf of a pytree of numbers as an array. Python's real numbers, functions and settings stay."""
    if _holds_array(leaf) or isinstance(leaf, _TIME_TYPES + _COMPLEX_TYPES):
        return as_array(leaf, name)
    return leaf


def plain_but_labelled(tree: PyTree, name: str) -> PyTree:
    """Return a pytree with plain leaves, but for those of pandas, which are only checked and keep their labels."""

    def plain(leaf: Any) -> Any:
        array = plain_leaf(leaf, name)
        return leaf if is_labelled(leaf) else array

    return jax.tree.map(plain, tree)


def plain_args(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return a problem's args with their columns and tables as arrays. Only the sampler reads them, complex or not."""

    def plain(path: jax.tree_util.KeyPath, leaf: Any) -> Any:
        if not _holds_array(leaf):
            return leaf
        return as_array(leaf, f"args{jax.tree_util.keystr(path)}", may_be_complex=True)

    return jax.tree.map_with_path(plain, args)


def has_masked(tree: PyTree) -> bool:
    """Return whether any entry of any array in a pytree is masked."""
    return any(isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf) for leaf in jax.tree.leaves(tree))


def filled(tree: PyTree, value: float, name: str) -> PyTree:
    """Return a pytree with this value in place of each masked entry."""
    if not has_masked(tree):
        return tree  # rebuilding it would sort the keys of its dicts

    def fill(leaf: Any) -> Any:
        if not has_masked(leaf):
            return leaf
        return np.where(np.ma.getmaskarray(leaf), value, real_array(leaf.data, name))

    return jax.tree.map(fill, tree)
