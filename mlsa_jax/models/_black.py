"""Black's price, vega and implied volatility, for quotes as users have them.

The mathematics is in `_black_formula`. This module checks and broadcasts the inputs, applies maturities and discounts,
and answers in the kind of array that it was given. Without a JAX array among the inputs, nothing is compiled.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._jax.trees import Array, is_traced
from . import _black_formula as formula
from ._columns import NOT_NEGATIVE, POSITIVE, Rule, numbers, reference_series, signs

# Prices and volatilities may be missing, and any price has an answer.
_RULES: dict[str, Rule | None] = {
    "prices": None,
    "volatility": Rule("finite and not negative", lambda column: ~((column < 0) | np.isinf(column))),
    "strikes": POSITIVE,
    "maturities": NOT_NEGATIVE,
    "forwards": POSITIVE,
    "discounts": POSITIVE,
}


class _Options(NamedTuple):
    """The terms of valid options, as arrays of one shape."""

    strike: Array
    root_maturity: Array
    forward: Array
    discount: Array
    sign: Array


Kernel = Callable[[Array, _Options], Array]  # takes the volatilities or the prices of the options


def _price(volatility: Array, options: _Options) -> Array:
    """Return the discounted prices."""
    spread = volatility * options.root_maturity
    return options.discount * formula.price(spread, options.strike, options.forward, options.sign)


def _vega(volatility: Array, options: _Options) -> Array:
    """Return the derivatives of the discounted prices in the volatility."""
    scale = options.discount * options.root_maturity
    spread = volatility * options.root_maturity
    return scale * formula.vega(spread, options.strike, options.forward)


def _volatility(price: Array, options: _Options) -> Array:
    """Return the volatilities that give these discounted prices, and NaN where there is none."""
    xp = formula.namespace(price)
    spread = formula.implied_spread(price / options.discount, options.strike, options.forward, options.sign)
    exists = (spread >= 0) & (options.root_maturity > 0)
    volatility = xp.where(exists, spread, 0) / xp.where(exists, options.root_maturity, 1)
    return xp.where(exists, volatility, xp.nan)


def _guarded(kernel: Kernel, *arrays: Array) -> Array:
    """Apply a kernel to the broadcast arguments of a public function, with NaN in the rows that make no sense.

    The kernel sees harmless numbers in those rows, so that their derivatives are 0.
    """
    xp = formula.namespace(arrays[0])
    *inputs, sign = xp.broadcast_arrays(*arrays)
    quoted, strike, maturity, forward, discount = inputs
    is_valid = (quoted >= 0) & (strike > 0) & (maturity >= 0) & (forward > 0) & (discount > 0)
    for array in inputs:
        is_valid &= xp.isfinite(array)
    quoted, strike, maturity, forward, discount = (xp.where(is_valid, array, 1) for array in inputs)

    # The inner `where` keeps the root's infinite derivative at 0 out of the result.
    root_maturity = xp.where(maturity > 0, xp.sqrt(xp.where(maturity > 0, maturity, 1)), 0)
    options = _Options(strike=strike, root_maturity=root_maturity, forward=forward, discount=discount, sign=sign)
    return xp.where(is_valid, kernel(quoted, options), xp.nan)


_compiled = jax.jit(_guarded, static_argnums=0)


def _refuse_tables(given: dict[str, ArrayLike]) -> None:
    """Raise if an argument is a pandas DataFrame."""
    for name, values in given.items():
        if hasattr(values, "iloc") and np.ndim(values) > 1:
            raise TypeError(f"{name} is a whole table. Give one of its columns, or {name}.to_numpy() to broadcast it.")


def _common_shape(arrays: dict[str, Array]) -> tuple[int, ...]:
    """Return the shape to which these arrays broadcast, or raise an error that names them."""
    try:
        return np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array.ndim)
        raise ValueError(
            f"These shapes do not broadcast: {shapes}. Give one value for each quote, or one for all."
        ) from None


def _evaluate(kernel: Kernel, given: dict[str, ArrayLike], *, puts: ArrayLike, name: str) -> Array:
    """Check the inputs, and return the kernel's values in their kind: a Series called `name`, or else an array."""
    all_given = given | {"puts": puts}
    _refuse_tables(all_given)
    arrays = {argument: numbers(values, argument, _RULES[argument]) for argument, values in given.items()}
    arrays["puts"] = signs(puts)
    series = reference_series(all_given)
    shape = _common_shape(arrays)

    on_device = [leaf for leaf in jax.tree.leaves(given) if isinstance(leaf, jax.Array)]
    if is_traced(arrays) or (on_device and series is None):
        dtype = jnp.promote_types(jnp.result_type(*on_device, float), jnp.float32)
        converted = [formula.namespace(array).asarray(array, dtype) for array in arrays.values()]
        return _compiled(kernel, *converted)

    with np.errstate(under="ignore", over="ignore"):
        result = _guarded(kernel, *arrays.values())
    if series is not None and series.shape == shape:
        return type(series)(result, index=series.index, name=name)
    return result[()]  # a plain number in place of an array with no axes


def black_price(
    volatility: ArrayLike,
    strikes: ArrayLike,
    maturities: ArrayLike,
    forwards: ArrayLike,
    discounts: ArrayLike = 1.0,
    *,
    puts: ArrayLike = False,
) -> Array:
    """Return Black's price of European options.

    With w = 1 for a call and -1 for a put, and s = volatility * sqrt(maturity), it is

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
    return _evaluate(_price, {"volatility": volatility, **quotes}, puts=puts, name="price")


def black_vega(
    volatility: ArrayLike, strikes: ArrayLike, maturities: ArrayLike, forwards: ArrayLike, discounts: ArrayLike = 1.0
) -> Array:
    """Return the derivative of `black_price` in the volatility, for a call or a put. It takes the same kinds of input.

    With `weights=1 / vega`, the residuals and the `tol` of `calibrate` are in units of volatility.

    >>> models.black_vega(0.2, [90, 110], 1.0, 100).round(4)
    array([32.7791, 37.1638])
    """
    quotes = {"strikes": strikes, "maturities": maturities, "forwards": forwards, "discounts": discounts}
    return _evaluate(_vega, {"volatility": volatility, **quotes}, puts=False, name="vega")


def black_volatility(
    prices: ArrayLike,
    strikes: ArrayLike,
    maturities: ArrayLike,
    forwards: ArrayLike,
    discounts: ArrayLike = 1.0,
    *,
    puts: ArrayLike = False,
) -> Array:
    """Return the volatility at which `black_price` gives these prices. It takes the same kinds of input.

    A price over its discount must be at least the intrinsic value, where the volatility is 0, and less than the forward
    for a call, or the strike for a put. Any other price gives NaN, as do a price of NaN and a maturity of 0.

    Derivatives of any order, in every argument, come from the implicit function theorem. They are 0 where the result is
    0 or NaN. Deep in the money the price's own rounding hides its time value, so prefer the option out of the money.

    >>> models.black_volatility([3.5891, 4.292, 101], [90, 110, 110], 1.0, 100, puts=[True, False, False]).round(4)
    array([0.2, 0.2, nan])
    """
    quotes = {"strikes": strikes, "maturities": maturities, "forwards": forwards, "discounts": discounts}
    return _evaluate(_volatility, {"prices": prices, **quotes}, puts=puts, name="volatility")
