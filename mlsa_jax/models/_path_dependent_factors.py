"""The starting factors of the model in `_path_dependent`, from an asset's history of returns r:

R1j = sum of lambda1[j] exp(-lambda1[j] age) r,        R2j = sum of lambda2[j] exp(-lambda2[j] age) r**2.
"""

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._jax.trees import Array, is_traced
from ._arguments import Number, positive_number
from ._columns import Rule, numbers

_RETURNS = Rule("fractions between -1 and 1, not prices or per cent", lambda column: abs(column) < 1)
_DAYS_PER_YEAR = 365.25
_SHORTEST_HISTORY = 0.1  # in years. In a shorter one, weekends and holidays say too much about the frequency.
_FREQUENCY_FACTOR = 2  # by which the dates may contradict `per_year`: calendar days pass for trading days, weeks do not


def _check_dates(returns: ArrayLike, per_year: Number) -> None:
    """Raise if the returns are a pandas column whose dates run backwards, or contradict `per_year`."""
    index = getattr(returns, "index", None)
    dtype = getattr(index, "dtype", None)
    has_dates = getattr(dtype, "kind", None) == "M"
    if index is None or not has_dates or len(index) == 0:
        return
    if not index.is_monotonic_increasing:
        raise ValueError("returns must run from the oldest to the newest, but their dates do not. Use .sort_index().")
    years = (index[-1] - index[0]).days / _DAYS_PER_YEAR
    if years <= _SHORTEST_HISTORY:
        return
    found = (len(index) - 1) / years
    if not 1 / _FREQUENCY_FACTOR < found / per_year < _FREQUENCY_FACTOR:
        raise ValueError(f"By their dates there are {found:.0f} returns a year, not {per_year:g}. Give per_year=.")


def path_dependent_factors(
    returns: ArrayLike, lambda1: ArrayLike, lambda2: ArrayLike, *, per_year: float = 252
) -> dict[str, Array]:
    """Return `r1` and `r2` for `path_dependent_calls`: weighted means of the asset's past returns and of their squares.

    The convention is that of Guyon and Lekeufack's own code, for which their parameters hold. A return is taken over
    the new price, as 1 - S_before / S, and has the weight lambda exp(-lambda age), where the latest has the age 0. For
    `r2`, the time before the history is taken to have been like the history itself. The speeds may be traced, which
    ties the factors to them in a fit.

    Args:
        returns: Simple returns as fractions, oldest first, such as `closes.pct_change().dropna()`.
        lambda1, lambda2: Two speeds each, by the year.
        per_year: The periods in a year.

    >>> factors = models.path_dependent_factors([0.01, -0.01] * 500, (44.42, 33.19), (4.311, 3.254))
    >>> factors["r1"].round(3), factors["r2"].round(4)
    (array([-0.269, -0.204]), array([0.0254, 0.0254]))
    """
    frequency = positive_number(per_year, "per_year")
    _check_dates(returns, frequency)
    history = numbers(returns, "returns", _RETURNS)
    if history.ndim != 1 or history.size == 0:
        raise ValueError(f"returns must be one column with at least one row, but has shape {history.shape}.")
    trend_speeds = numbers(lambda1, "lambda1")
    activity_speeds = numbers(lambda2, "lambda2")
    if trend_speeds.shape != (2,) or activity_speeds.shape != (2,):
        raise ValueError(f"lambda1 and lambda2 must hold two speeds each, not {lambda1!s} and {lambda2!s}.")

    # The arrays below have a row for each speed, and a column for each return.
    xp = jnp if is_traced((history, trend_speeds, activity_speeds)) else np
    ages = np.arange(len(history))[None, ::-1] / frequency
    trend_weights = trend_speeds[:, None] * xp.exp(-trend_speeds[:, None] * ages)
    activity_weights = activity_speeds[:, None] * xp.exp(-activity_speeds[:, None] * ages)
    over_new_price = (history / (1 + history))[None]
    covered = -xp.expm1(-activity_speeds * len(history) / frequency)  # the history's share of all the past's weight
    return {
        "r1": (trend_weights * over_new_price).sum(axis=1),
        "r2": (activity_weights * over_new_price**2).sum(axis=1) / covered,
    }
