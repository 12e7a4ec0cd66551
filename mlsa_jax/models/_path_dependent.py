"""Guyon and Lekeufack's four-factor model, in which the volatility is a function of past returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._domains.sets import Box
from .._jax.trees import is_traced
from ..levels._noise import stored
from ._columns import number, numbers

CAP = 1.5  # of the volatility
_PAIRS = "lambda1", "lambda2", "r1", "r2"
_BOUNDS = {
    "lambda1": (0.01, 250.0),
    "lambda2": (0.01, 250.0),
    "theta1": (0.0, 1.0),
    "theta2": (0.0, 1.0),
    "beta0": (0.0, 0.5),
    "beta1": (-0.5, 0.0),
    "beta2": (0.0, 0.99),
    "beta12": (0.0, 1.0),
    "r1": (-5.0, 5.0),
    "r2": (1e-6, CAP**2),
}
DOMAIN = Box(*({name: bounds[side] for name, bounds in _BOUNDS.items()} for side in (0, 1)))

Pair = tuple[jax.Array, jax.Array]
Factors = tuple[Pair, Pair]  # R1 and R2, each at two speeds


class Move(NamedTuple):
    """What one step does."""

    factors: Factors  # their change
    sigma: jax.Array  # before the shock, and so independent of it
    shock: jax.Array  # the integral of sigma dW, whose mean is exactly 0
    variance: jax.Array  # the integral of sigma**2 dt
    response: jax.Array  # of sigma**2 to W, on average over the step's reach


def start(theta: Any) -> Factors:
    shapes = {name: (2,) * (name in _PAIRS) for name in _BOUNDS}
    found = {name: jnp.asarray(value).shape for name, value in theta.items()} if isinstance(theta, dict) else None
    if found != shapes:
        singles = ", ".join(name for name in _BOUNDS if name not in _PAIRS)
        raise ValueError(
            f"theta must be a dict with two numbers for each of {', '.join(_PAIRS)}, and one for each of {singles}, "
            f"but has {found or theta}."
        )
    return (theta["r1"][0], theta["r1"][1]), (theta["r2"][0], theta["r2"][1])


def mixed(share: jax.Array, pair: Any) -> jax.Array:
    return (1 - share) * pair[0] + share * pair[1]


def move(theta: Any, factors: Factors, dt: jax.Array, dw: jax.Array) -> Move:
    """A step of weak order 2: half of the decay, the shock, and the other half, after Strang.

    The shock is that of Platen's explicit scheme. It takes differences of sigma over the step's own reach, not
    derivatives, and so stays continuous where sigma meets its cap.
    """
    (trends, activities), fast, slow = factors, theta["lambda1"], theta["lambda2"]
    decays = [jnp.expm1(-fast[j] * dt / 2) for j in (0, 1)]
    trend = mixed(theta["theta1"], [r + r * decay for r, decay in zip(trends, decays, strict=True)])
    floor = lambda activities: theta["beta0"] + theta["beta2"] * jnp.sqrt(mixed(theta["theta2"], activities))
    towards = lambda square, dt: [(activities[j] - square) * jnp.expm1(-slow[j] * dt) for j in (0, 1)]

    def sigma(floor: jax.Array, shock: Any) -> jax.Array:
        r = trend + mixed(theta["theta1"], fast) * shock
        return jnp.clip(floor + theta["beta1"] * r + theta["beta12"] * jnp.maximum(r, 0) ** 2, -CAP, CAP)

    halfway = towards(sigma(floor(activities), 0) ** 2, dt / 2)
    middle, root = floor([r + change for r, change in zip(activities, halfway, strict=True)]), jnp.sqrt(dt)
    here = sigma(middle, 0)
    up, down = sigma(middle, here * root), sigma(middle, -here * root)
    # Each number of the state would otherwise work these two out again for itself.
    shock = stored(lambda: (up + down + 2 * here) / 4 * dw + (up - down) * (dw * dw - dt) * (0.25 / root))
    square = stored(lambda: (here**2 + sigma(middle, shock) ** 2) / 2)
    first, second = (
        r * d * (2 + d) + fast[j] * (1 + d) * shock for j, (r, d) in enumerate(zip(trends, decays, strict=True))
    )
    changes = (first, second), tuple(towards(square, dt))
    return Move(changes, here, shock, square * dt, (up**2 - down**2) * (0.5 / root))


def _check_dates(index: Any, per_year: float) -> None:
    if getattr(getattr(index, "dtype", None), "kind", None) != "M":
        return
    if not index.is_monotonic_increasing:
        raise ValueError("returns must run from the oldest to the newest, but their dates do not. Use .sort_index().")
    years = (index[-1] - index[0]).days / 365.25 if len(index) else 0
    if years > 0.1 and not 0.5 < (found := (len(index) - 1) / years) / per_year < 2:
        raise ValueError(f"By their dates there are {found:.0f} returns a year, not {per_year:g}. Give per_year=.")


def path_dependent_factors(returns: Any, lambda1: Any, lambda2: Any, *, per_year: float = 252) -> dict[str, Any]:
    """`r1` and `r2` for `path_dependent_calls`, from the asset's history: means of its returns and of their squares.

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
    _check_dates(getattr(returns, "index", None), per_year := number(per_year, "per_year"))
    returns = numbers(returns, "returns", ("fractions between -1 and 1, not prices or per cent", lambda a: abs(a) < 1))
    if returns.ndim != 1 or not returns.size:
        raise ValueError(f"returns must be one column with at least one row, but has shape {returns.shape}.")
    speeds = [numbers(each, name) for each, name in ((lambda1, "lambda1"), (lambda2, "lambda2"))]
    if any(each.shape != (2,) for each in speeds):
        raise ValueError(f"lambda1 and lambda2 must hold two speeds each, not {lambda1} and {lambda2}.")
    xp = jnp if is_traced((returns, speeds)) else np
    ages = np.arange(len(returns))[None, ::-1] / per_year
    trend_weights, activity_weights = (each[:, None] * xp.exp(-each[:, None] * ages) for each in speeds)
    over_new_price = (returns / (1 + returns))[None]
    covered = -xp.expm1(-speeds[1] * len(returns) / per_year)  # the history's share of all the past's weight
    return {
        "r1": (trend_weights * over_new_price).sum(axis=1),
        "r2": (activity_weights * over_new_price**2).sum(axis=1) / covered,
    }
