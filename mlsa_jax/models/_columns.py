"""Users' numbers and columns of quotes, checked once, at the door."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import Array, is_traced
from .._problem.data import has_masked, real_array
from .._problem.labels import Labels, ambiguous_numbers, are_shuffled, is_bare, is_labelled, labels_of

# What a column may hold: in words, and as a test.
Rule = tuple[str, Callable[[np.ndarray], np.ndarray]]
POSITIVE: Rule = "finite and positive", lambda a: np.isfinite(a) & (a > 0)
FROM_ZERO: Rule = "finite and not negative", lambda a: np.isfinite(a) & (a >= 0)

_SIGNS = {"call": 1.0, "calls": 1.0, "c": 1.0, "put": -1.0, "puts": -1.0, "p": -1.0}


def one_number(value: Any, name: str) -> Any:
    """Return one number as a float, unless it is traced."""
    array = real_array(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}. For many, use jax.vmap.")
    return array if is_traced(array) else float(array)


def number(value: Any, name: str, positive: bool = True) -> Any:
    """One finite number, as a float unless it is traced."""
    value = one_number(value, name)
    if is_traced(value):
        return value
    if not math.isfinite(value) or (positive and value <= 0):
        raise ValueError(f"{name} must be finite{' and positive' * positive}, not {value}.")
    return value


def _is_series(values: Any) -> bool:
    return is_labelled(values) and values.ndim == 1


def _place(values: Any, shape: tuple[int, ...], position: int) -> str:
    if len(shape) > 1:
        return f"entry {[int(i) for i in np.unravel_index(position, shape)]}"
    label = list(values.index)[position] if _is_series(values) else position
    return f"row {position}" + f", labelled {label!r}" * (repr(label) != repr(position))


def numbers(values: Any, name: str, rule: Rule | None = POSITIVE) -> Array:
    """An array of any shape. Unless it is traced it is in float64, and has been checked."""
    array = real_array(values, name)
    if is_traced(array):
        return jnp.asarray(array, float)
    array = array.copy()  # so that a later edit of the user's column changes no problem
    if rule:
        for row in np.flatnonzero(~rule[1](array))[:1].tolist():
            raise ValueError(
                f"{name} must be {rule[0]}, but is {array.flat[row]} in {_place(values, array.shape, row)}. "
                "Correct that quote, or drop it."
            )
    return array


def _sign(entry: Any) -> float:
    if isinstance(entry, str):
        return _SIGNS.get(entry.strip().lower(), math.nan)
    is_bool = isinstance(entry, bool) or (getattr(entry, "dtype", None) == np.bool_ and not np.ndim(entry))
    return 1.0 - 2.0 * bool(entry) if is_bool else math.nan


def signs(puts: Any) -> Array:
    """1 for each call and -1 for each put. Numbers are refused, as 1 is a put in some tables and a call in others."""
    remedy = 'Give True or "put" for a put, and False or "call" for a call. For codes, compare: puts=(codes == -1).'
    if is_traced(puts):
        flags = jnp.asarray(puts)
        if flags.dtype != bool:
            raise TypeError(f"puts is traced, so it must hold bools, not {flags.dtype}. Give a comparison.")
        return jnp.where(flags, -1.0, 1.0)
    if has_masked(puts):
        raise ValueError(f"puts has masked entries. Drop those quotes. {remedy}")
    if isinstance(getattr(puts, "dtype", None), np.dtype) and puts.dtype == bool:
        return np.where(np.asarray(puts), -1.0, 1.0)
    entries = np.asarray(puts, object if isinstance(puts, list | tuple) else None).astype(object)
    found = np.array([_sign(entry) for entry in entries.flat], float).reshape(entries.shape)
    for row in np.flatnonzero(np.isnan(found))[:1].tolist():
        where = f" in {_place(puts, found.shape, row)}" if found.ndim else ""
        raise ValueError(f"puts is {entries.flat[row]!r}{where}. {remedy}")
    return found


def only_calls(puts: Any) -> bool:
    """Whether `puts` is one plain False. A problem then holds no signs, and does no work for them."""
    sign = signs(puts)
    return not isinstance(sign, jax.Array) and sign.ndim == 0 and bool(sign > 0)


def one_sign(puts: Any) -> dict[str, Any]:
    """What a single option adds to its terms: a `sign`, unless it is a plain call."""
    sign = signs(puts)
    if sign.ndim:
        raise ValueError(f"puts must be one bool, but has shape {sign.shape}. For many options, use jax.vmap.")
    return {} if only_calls(puts) else {"sign": number(sign, "puts", positive=False)}


def labelled(given: dict[str, Any]) -> Any:
    """The first pandas Series with labels, or None. Any other that has the same labels must have them in its order.

    They are not aligned instead, because a plain array beside them, or the outputs of a problem, could follow either.
    """
    series = {name: values for name, values in given.items() if _is_series(values)}
    if not series:
        return None
    (first, model), *others = sorted(series.items(), key=lambda item: is_bare(item[1]))
    for name, values in others:
        if len(values) != len(model):
            raise ValueError(
                f"{name} has {len(values)} rows, and {first} has {len(model)}. Give {name}.loc[{first}.index] to match "
                "them by label, or one number for all."
            )
        if not are_shuffled(ours := tuple(values.index), theirs := tuple(model.index)):
            continue
        if is_bare(values):
            raise ambiguous_numbers(name, first)
        row = next(row for row, (a, b) in enumerate(zip(ours, theirs, strict=True)) if a != b)
        raise ValueError(
            f"{name} and {first} have different labels: row {row} is labelled {ours[row]!r} in {name}, but "
            f"{theirs[row]!r} in {first}. Give {name}.loc[{first}.index] to match them by label, or {name}.to_numpy() "
            "to match them by position."
        )
    return model


def row_labels(*given: Any) -> Labels | None:
    """Of columns that `columns` has passed."""
    return next(filter(None, map(labels_of, given)), None)


def columns(rules: dict[str, Rule] | None = None, puts: Any = False, **given: Any) -> list[Any]:
    """Columns of equal length, positive unless they have `rules`, and then the signs. One value stands for a column."""
    found = {name: numbers(values, name, (rules or {}).get(name, POSITIVE)) for name, values in given.items()}
    found["puts"] = signs(puts)
    for name, column in found.items():
        if column.ndim > 1 or not column.size:
            raise ValueError(
                f"{name} must have one row for each quote, and at least one, but has shape {column.shape}."
            )
    lengths = {name: len(column) for name, column in found.items() if column.ndim}
    rows = max(lengths.values(), default=1)
    for name, length in lengths.items():
        if length != rows:
            raise ValueError(
                f"{name} has {length} rows, but {max(lengths, key=lengths.__getitem__)} has {rows}, so row {length} is "
                "incomplete. Give one value for each quote, or one number for all."
            )
    labelled(given | {"puts": puts})
    return [column * np.ones(rows, column.dtype) for column in found.values()]


def surface(
    rules: dict[str, Rule] | None = None, *, strikes: Any, maturities: Any, puts: Any, **others: Any
) -> tuple[dict[str, Any], Labels | None]:
    """Quotes of several maturities, and their labels. `times` are the maturities in order, and `time` each quote's."""
    if is_traced(maturities):
        raise TypeError("maturities shape the time grid, so they cannot be traced. Give them as a NumPy array.")
    given = {"strikes": strikes, "maturities": maturities, **others}
    strike, maturity, *rest, sign = columns(rules, puts, **given)
    times, time = np.unique(maturity, return_inverse=True)
    quotes = {"strike": strike, "times": times, "time": time.astype(np.int32)}
    quotes |= {name.removesuffix("s"): column for name, column in zip(others, rest, strict=True)}
    return quotes if only_calls(puts) else quotes | {"sign": sign}, row_labels(*given.values(), puts)


def parameters(theta: Any, names: tuple[str, ...]) -> list[Any]:
    """The values of a dict of parameters, in the order of `names`."""
    if not isinstance(theta, dict) or set(theta) != set(names) or any(np.ndim(value) for value in theta.values()):
        raise ValueError(f"theta must be a dict with one number for each of {', '.join(names)}, not {theta!r}.")
    return [theta[name] for name in names]
