"""Black's price, vega and implied volatility, for quotes as users have them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import Array, is_traced
from . import _black_formula as formula
from ._columns import FROM_ZERO, POSITIVE, Rule, labelled, numbers, signs

Kernel = Callable[..., Array]

# Prices and volatilities may be missing, and any price has an answer.
_RULES: dict[str, Rule | None] = {
    "prices": None,
    "volatility": ("finite and not negative", lambda a: ~((a < 0) | np.isinf(a))),
    "strikes": POSITIVE,
    "maturities": FROM_ZERO,
    "forwards": POSITIVE,
    "discounts": POSITIVE,
}


def _price(volatility: Array, strike: Array, root: Array, forward: Array, discount: Array, sign: Array) -> Array:
    return discount * formula.price(volatility * root, strike, forward, sign)


def _vega(volatility: Array, strike: Array, root: Array, forward: Array, discount: Array, sign: Array) -> Array:
    return discount * root * formula.slope(volatility * root, strike, forward)


def _volatility(price: Array, strike: Array, root: Array, forward: Array, discount: Array, sign: Array) -> Array:
    xp = formula.namespace(price)
    spread = formula.implied_spread(price / discount, strike, forward, sign)
    known = (spread >= 0) & (root > 0)
    return xp.where(known, xp.where(known, spread, 0) / xp.where(known, root, 1), xp.nan)


def _guarded(kernel: Kernel, *arrays: Array) -> Array:
    """NaN in the rows whose inputs make no sense. Those see harmless numbers instead, so their derivatives are 0."""
    xp = formula.namespace(arrays[0])
    *inputs, sign = xp.broadcast_arrays(*arrays)
    first, strike, maturity, forward, discount = inputs
    valid = (first >= 0) & (strike > 0) & (maturity >= 0) & (forward > 0) & (discount > 0)
    for each in inputs:
        valid &= xp.isfinite(each)
    first, strike, maturity, forward, discount = (xp.where(valid, each, 1) for each in inputs)
    root = xp.where(maturity > 0, xp.sqrt(xp.where(maturity > 0, maturity, 1)), 0)
    return xp.where(valid, kernel(first, strike, root, forward, discount, sign), xp.nan)


_compiled = jax.jit(_guarded, static_argnums=0)


def _evaluate(kernel: Kernel, name: str, puts: Any, **given: Any) -> Any:
    """Check the inputs, and answer in their kind: a Series, a JAX array or a NumPy array."""
    for key, values in (given | {"puts": puts}).items():
        if hasattr(values, "iloc") and values.ndim > 1:
            raise TypeError(f"{key} is a whole table. Give one of its columns, or {key}.to_numpy() to broadcast it.")
    arrays = {key: numbers(values, key, _RULES[key]) for key, values in given.items()} | {"puts": signs(puts)}
    series = labelled(given | {"puts": puts})
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{key} {array.shape}" for key, array in arrays.items() if array.ndim)
        raise ValueError(
            f"These shapes do not broadcast: {shapes}. Give one value for each quote, or one for all."
        ) from None
    on_device = [leaf for leaf in jax.tree.leaves(given) if isinstance(leaf, jax.Array)]
    if is_traced(arrays) or (on_device and series is None):
        dtype = jnp.promote_types(jnp.result_type(*on_device, float), jnp.float32)
        return _compiled(kernel, *(formula.namespace(array).asarray(array, dtype) for array in arrays.values()))
    with np.errstate(under="ignore", over="ignore"):
        result = _guarded(kernel, *arrays.values())
    return type(series)(result, index=series.index, name=name) if np.shape(series) == shape != () else result[()]


def black_price(
    volatility: Any, strikes: Any, maturities: Any, forwards: Any, discounts: Any = 1.0, *, puts: Any = False
) -> Any:
    """Black's price of European options. With w = 1 for a call and -1 for a put, and s = volatility * sqrt(maturity):

        discount * w * (forward * N(w d) - strike * N(w (d - s))),        d = log(forward / strike) / s + s / 2.

    Each argument is a number, a list, an array or a pandas column, and they broadcast. `puts` holds bools, or the words
    "put" and "call". Columns must have the same labels in the same order, and give a column with those labels.
    Otherwise JAX arrays give a JAX array of their precision, and the rest give NumPy's float64. Any argument may be
    traced, and the result is then a JAX array.

    A volatility or a maturity of 0 gives the discounted intrinsic value. A volatility of NaN gives NaN. Other bad input
    raises an error, or gives NaN if it is traced. The derivatives of a NaN are 0.

    >>> models.black_price(0.2, [90, 110], 1.0, 100, puts=[True, False]).round(4)
    array([3.5891, 4.292 ])
    """
    quotes = {"strikes": strikes, "maturities": maturities, "forwards": forwards, "discounts": discounts}
    return _evaluate(_price, "price", puts, volatility=volatility, **quotes)


def black_vega(volatility: Any, strikes: Any, maturities: Any, forwards: Any, discounts: Any = 1.0) -> Any:
    """The derivative of `black_price` in the volatility, for a call or a put. It takes the same kinds of input.

    With `weights=1 / vega`, the residuals and the `tol` of `calibrate` are in units of volatility.

    >>> models.black_vega(0.2, [90, 110], 1.0, 100).round(4)
    array([32.7791, 37.1638])
    """
    quotes = {"strikes": strikes, "maturities": maturities, "forwards": forwards, "discounts": discounts}
    return _evaluate(_vega, "vega", False, volatility=volatility, **quotes)


def black_volatility(
    prices: Any, strikes: Any, maturities: Any, forwards: Any, discounts: Any = 1.0, *, puts: Any = False
) -> Any:
    """The volatility at which `black_price` gives these prices. It takes the same kinds of input.

    A price over its discount must be at least the intrinsic value, where the volatility is 0, and less than the forward
    for a call, or the strike for a put. Any other price gives NaN, as do a price of NaN and a maturity of 0.

    Derivatives of any order, in every argument, come from the implicit function theorem. They are 0 where the result is
    0 or NaN. Deep in the money the price's own rounding hides its time value, so prefer the option out of the money.

    >>> models.black_volatility([3.5891, 4.292, 101], [90, 110, 110], 1.0, 100, puts=[True, False, False]).round(4)
    array([0.2, 0.2, nan])
    """
    quotes = {"strikes": strikes, "maturities": maturities, "forwards": forwards, "discounts": discounts}
    return _evaluate(_volatility, "volatility", puts, prices=prices, **quotes)
