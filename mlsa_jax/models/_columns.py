"""Checks of the columns of a table of option quotes: strikes, maturities, forwards, and which rows are puts.

A column may be a list, an array, a pandas Series, or one number for all rows. It is checked once, when the model is
built, and an error names the first bad row by its position and its label. Traced columns are checked for shape alone.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._jax.trees import Array, is_traced
from .._problem.data import has_masked, real_array
from .._problem.labels import Labels, ambiguous_numbers, are_shuffled, is_bare, is_labelled, labels_of
from ._arguments import Number, finite_number
from ._quotes import Quotes

Series = Any  # pandas is optional, so its class cannot be named


class Rule(NamedTuple):
    """What the entries of a column must be."""

    words: str  # completes "strikes must be ..."
    allows: Callable[[np.ndarray], np.ndarray]  # gives one bool for each entry


POSITIVE = Rule("finite and positive", lambda column: np.isfinite(column) & (column > 0))
NOT_NEGATIVE = Rule("finite and not negative", lambda column: np.isfinite(column) & (column >= 0))

_CALL = 1.0
_PUT = -1.0
_SIGN_OF_WORD = {"call": _CALL, "calls": _CALL, "c": _CALL, "put": _PUT, "puts": _PUT, "p": _PUT}
_HOW_TO_NAME_PUTS = (
    'Give True or "put" for a put, and False or "call" for a call. For codes, compare: puts=(codes == -1).'
)


def _is_series(values: Any) -> bool:
    """Say whether this is a pandas column."""
    return is_labelled(values) and values.ndim == 1


def _place(values: Any, shape: tuple[int, ...], position: int) -> str:
    """Return the words by which a message points to the entry at this flat position of a user's array."""
    if len(shape) > 1:
        index = [int(i) for i in np.unravel_index(position, shape)]
        return f"entry {index}"
    label = list(values.index)[position] if _is_series(values) else position
    if repr(label) == repr(position):
        return f"row {position}"
    return f"row {position}, labelled {label!r}"


def numbers(values: ArrayLike, name: str, rule: Rule | None = POSITIVE) -> Array:
    """Return the argument `name` as an array of any shape. Unless it is traced, it is float64 and obeys the rule."""
    array = real_array(values, name)
    if is_traced(array):
        return jnp.asarray(array, float)
    array = array.copy()  # so that a later edit of the user's column changes no problem
    if rule is None:
        return array
    is_bad = ~rule.allows(array)
    if is_bad.any():
        first = int(np.argmax(is_bad))
        raise ValueError(
            f"{name} must be {rule.words}, but is {array.flat[first]} in {_place(values, array.shape, first)}. "
            "Correct that quote, or drop it."
        )
    return array


def _sign_of(entry: Any) -> float:
    """Return the sign that one entry of `puts` stands for, or NaN if it is neither a bool nor a known word."""
    if isinstance(entry, str):
        return _SIGN_OF_WORD.get(entry.strip().lower(), math.nan)
    is_array_bool = getattr(entry, "dtype", None) == np.bool_ and np.ndim(entry) == 0
    if isinstance(entry, bool) or is_array_bool:
        return _PUT if entry else _CALL
    return math.nan


def signs(puts: ArrayLike) -> Array:
    """Return 1 for each call and -1 for each put, in the shape of `puts`.

    Numbers are refused, as 1 is a put in some tables and a call in others.
    """
    if is_traced(puts):
        flags = jnp.asarray(puts)
        if flags.dtype != bool:
            raise TypeError(f"puts is traced, so it must hold bools, not {flags.dtype}. Give a comparison.")
        return jnp.where(flags, _PUT, _CALL)
    if has_masked(puts):
        raise ValueError(f"puts has masked entries. Drop those quotes. {_HOW_TO_NAME_PUTS}")
    dtype = getattr(puts, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype == np.bool_:
        return np.where(np.asarray(puts), _PUT, _CALL)

    # A list may mix bools and words, all of which NumPy would otherwise turn into strings.
    is_sequence = isinstance(puts, list | tuple)
    entries = np.asarray(puts, object) if is_sequence else np.asarray(puts).astype(object)
    found = np.array([_sign_of(entry) for entry in entries.flat], float).reshape(entries.shape)
    is_bad = np.isnan(found)
    if is_bad.any():
        first = int(np.argmax(is_bad))
        where = f" in {_place(puts, found.shape, first)}" if found.ndim else ""
        raise ValueError(f"puts is {entries.flat[first]!r}{where}. {_HOW_TO_NAME_PUTS}")
    return found


def only_calls(puts: ArrayLike) -> bool:
    """Say whether `puts` is one concrete False. A problem then holds no signs, and does no work for them."""
    sign = signs(puts)
    return not isinstance(sign, jax.Array) and sign.ndim == 0 and bool(sign > 0)


def one_sign(puts: ArrayLike) -> dict[str, Number]:
    """Return what a single option adds to its terms: its `sign`, or nothing if it is known to be a call."""
    sign = signs(puts)
    if sign.ndim:
        raise ValueError(f"puts must be one bool, but has shape {sign.shape}. For many options, use jax.vmap.")
    if only_calls(puts):
        return {}
    return {"sign": finite_number(sign, "puts")}


def _check_same_rows(name: str, series: Series, reference_name: str, reference: Series) -> None:
    """Raise unless a pandas column has the length of the reference and, if it has the same labels, their order."""
    if len(series) != len(reference):
        raise ValueError(
            f"{name} has {len(series)} rows, and {reference_name} has {len(reference)}. "
            f"Give {name}.loc[{reference_name}.index] to match them by label, or one number for all."
        )
    labels = tuple(series.index)
    wanted = tuple(reference.index)
    if not are_shuffled(labels, wanted):
        return
    if is_bare(series):
        raise ambiguous_numbers(name, reference_name)
    row = next(row for row in range(len(labels)) if labels[row] != wanted[row])
    raise ValueError(
        f"{name} and {reference_name} have different labels: row {row} is labelled {labels[row]!r} in {name}, but "
        f"{wanted[row]!r} in {reference_name}. Give {name}.loc[{reference_name}.index] to match them by label, or "
        f"{name}.to_numpy() to match them by position."
    )


def reference_series(given: dict[str, ArrayLike]) -> Series | None:
    """Return the pandas column whose labels stand for all, after checking the others against it, or None if none is.

    That is the first column with labels of its own, or else the first. Columns in another order are refused and not
    aligned, because a plain array beside them, or the outputs of a problem, could follow either order.
    """
    columns = [(name, values) for name, values in given.items() if _is_series(values)]
    if not columns:
        return None
    columns.sort(key=lambda column: is_bare(column[1]))
    reference_name, reference = columns[0]
    for name, series in columns[1:]:
        _check_same_rows(name, series, reference_name, reference)
    return reference


def row_labels(*given: ArrayLike) -> Labels | None:
    """Return the labels of the first of these columns that has any. They must have passed `equal_columns`."""
    for column in given:
        labels = labels_of(column)
        if labels:
            return labels
    return None


def _count_rows(arrays: dict[str, Array]) -> int:
    """Return the common length of these columns, among which a single number fits any length."""
    for name, array in arrays.items():
        if array.ndim > 1 or array.size == 0:
            raise ValueError(f"{name} must have one row for each quote, and at least one, but has shape {array.shape}.")
    lengths = {name: len(array) for name, array in arrays.items() if array.ndim == 1}
    if not lengths:
        return 1
    longest = max(lengths, key=lambda name: lengths[name])
    rows = lengths[longest]
    for name, length in lengths.items():
        if length != rows:
            raise ValueError(
                f"{name} has {length} rows, but {longest} has {rows}, so row {length} is incomplete. "
                "Give one value for each quote, or one number for all."
            )
    return rows


def equal_columns(given: dict[str, ArrayLike], puts: ArrayLike, rules: dict[str, Rule] | None = None) -> list[Array]:
    """Return the given columns and then the signs of `puts`, as vectors of one length.

    A column must be positive, unless `rules` has another rule under its name.
    """
    rules = rules or {}
    arrays = {name: numbers(values, name, rules.get(name, POSITIVE)) for name, values in given.items()}
    arrays["puts"] = signs(puts)
    rows = _count_rows(arrays)
    reference_series(given | {"puts": puts})
    return [array * np.ones(rows, array.dtype) for array in arrays.values()]


def surface(
    *, strikes: ArrayLike, maturities: ArrayLike, puts: ArrayLike, rules: dict[str, Rule] | None = None, **others: Any
) -> tuple[Quotes, Labels | None]:
    """Return options of several maturities as `Quotes`, and the labels of their rows.

    Each of the `others` is a further column, and is kept under the singular of its name: `forwards` as "forward".
    """
    if is_traced(maturities):
        raise TypeError("maturities shape the time grid, so they cannot be traced. Give them as a NumPy array.")
    given = {"strikes": strikes, "maturities": maturities, **others}
    strike, maturity, *other_columns, sign = equal_columns(given, puts, rules)
    times, time_index = np.unique(maturity, return_inverse=True)
    quotes = {"strike": strike, "times": times, "time": time_index.astype(np.int32)}
    for name, column in zip(others, other_columns, strict=True):
        quotes[name.removesuffix("s")] = column
    if not only_calls(puts):
        quotes["sign"] = sign
    return quotes, row_labels(*given.values(), puts)
