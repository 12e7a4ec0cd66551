"""Guyon and Lekeufack's four-factor model, in which the volatility is a function of past returns. For j = 0 and 1:

    dF = sigma F dW,    dR1j = lambda1[j] (sigma dW - R1j dt),    dR2j = lambda2[j] (sigma**2 - R2j) dt,
    R1 = (1 - theta1) R10 + theta1 R11,    R2 = (1 - theta2) R20 + theta2 R21,
    sigma = beta0 + beta1 R1 + beta2 sqrt(R2) + beta12 max(R1, 0)**2,  up to a size of 1.5.

R1 is the trend of the asset, and R2 its activity. Time is in years. This module has the domain and one step of the
factors, which options on the index and on its VIX share.

A step has weak order 2 away from the cap. After Strang, it is half of the factors' decay, a shock, and the other half.
The shock is that of Platen's explicit scheme. It takes differences of sigma over the step's own reach, not
derivatives, and so stays continuous where sigma meets its cap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._domains.sets import Box
from .._jax.trees import Array, PyTree
from ..levels._noise import stored
from ._quotes import whole_steps

_CAP = 1.5  # of the size of the volatility, which makes F a martingale all over the domain
_STEPS_PER_YEAR = 128  # on level 1, whose derivatives are then near those of the limit
_FEWEST_STEPS = 32  # on level 1, up to any maturity

_PAIRS = ("lambda1", "lambda2", "r1", "r2")  # the parameters that hold two numbers
_BOUNDS = {
    "lambda1": (0.01, 250.0),
    "lambda2": (0.01, 250.0),
    "theta1": (0.0, 1.0),
    "theta2": (0.0, 1.0),
    "beta0": (0.0, 0.5),
    "beta1": (-0.5, 0.0),
    "beta2": (0.0, 0.99),  # from 1 up, R2 would feed itself without end
    "beta12": (0.0, 1.0),
    "r1": (-5.0, 5.0),
    "r2": (1e-6, _CAP**2),
}
DOMAIN = Box(
    {name: lower for name, (lower, _) in _BOUNDS.items()},
    {name: upper for name, (_, upper) in _BOUNDS.items()},
)

Theta = dict[str, Array]
Pair = tuple[jax.Array, jax.Array]  # one number for each of two speeds


class Factors(NamedTuple):
    """The four factors, or their changes."""

    trends: Pair  # R10 and R11
    activities: Pair  # R20 and R21


class Move(NamedTuple):
    """What one step does."""

    factors: Factors  # their change
    sigma: jax.Array  # before the shock, and so independent of it
    shock: jax.Array  # the integral of sigma dW, whose mean is exactly 0
    variance: jax.Array  # the integral of sigma**2 dt
    response: jax.Array  # of sigma**2 to W, on average over the step's reach


def coarsest_steps(times: np.ndarray) -> tuple[int, ...]:
    """Return level 1's steps from each maturity to the next. They are even, because a path takes them two at a time."""
    per_year = np.maximum(_STEPS_PER_YEAR, _FEWEST_STEPS / times)
    steps = np.diff(times, prepend=0) * per_year
    return tuple(2 * pairs for pairs in whole_steps(steps / 2))


def _check_theta(theta: PyTree) -> None:
    """Raise unless theta is a dict with the model's names and shapes."""
    wanted = {name: (2,) if name in _PAIRS else () for name in _BOUNDS}
    shapes = None
    if isinstance(theta, dict):
        shapes = {name: jnp.asarray(value).shape for name, value in theta.items()}
    if shapes != wanted:
        singles = ", ".join(name for name in _BOUNDS if name not in _PAIRS)
        raise ValueError(
            f"theta must be a dict with two numbers for each of {', '.join(_PAIRS)}, and one for each of {singles}, "
            f"but has {shapes or theta}."
        )


def starting_factors(theta: Theta) -> Factors:
    """Return the factors at time 0, after checking theta."""
    _check_theta(theta)
    return Factors(trends=(theta["r1"][0], theta["r1"][1]), activities=(theta["r2"][0], theta["r2"][1]))


def mixed(share: jax.Array, pair: Sequence[jax.Array]) -> jax.Array:
    """Return the weighted mean of a pair, in which the second number has this share."""
    return (1 - share) * pair[0] + share * pair[1]


def _base_volatility(theta: Theta, activities: Sequence[jax.Array]) -> jax.Array:
    """Return beta0 + beta2 sqrt(R2), the part of sigma that no shock moves at once."""
    activity = mixed(theta["theta2"], activities)
    return theta["beta0"] + theta["beta2"] * jnp.sqrt(activity)


def _volatility(theta: Theta, base: jax.Array, trend: jax.Array, shock: jax.Array | int) -> jax.Array:
    """Return sigma after R1 has moved from `trend` by this shock, given the `_base_volatility`."""
    r1 = trend + mixed(theta["theta1"], theta["lambda1"]) * shock
    uncapped = base + theta["beta1"] * r1 + theta["beta12"] * jnp.maximum(r1, 0) ** 2
    return jnp.clip(uncapped, -_CAP, _CAP)


def _activity_changes(theta: Theta, activities: Pair, square: jax.Array, dt: jax.Array) -> Pair:
    """Return the exact changes of R20 and R21 over dt, if sigma**2 stays at `square`."""
    first, second = ((activities[j] - square) * jnp.expm1(-theta["lambda2"][j] * dt) for j in (0, 1))
    return first, second


def _trend_changes(theta: Theta, trends: Pair, half_decays: Sequence[jax.Array], shock: jax.Array) -> Pair:
    """Return the changes of R10 and R11, which decay for the whole step and take the shock in its middle.

    Half a step multiplies a trend by 1 + d, where d is its entry in `half_decays`.
    """
    first, second = (trends[j] * d * (2 + d) + theta["lambda1"][j] * (1 + d) * shock for j, d in enumerate(half_decays))
    return first, second


def move(theta: Theta, factors: Factors, dt: jax.Array, dw: jax.Array) -> Move:
    """Return what a step of length dt does, in which W changes by `dw`."""
    trends, activities = factors

    # The first half of the decay.
    half_decays = [jnp.expm1(-theta["lambda1"][j] * dt / 2) for j in (0, 1)]
    trend = mixed(theta["theta1"], [r + r * d for r, d in zip(trends, half_decays, strict=True)])
    first_sigma = _volatility(theta, _base_volatility(theta, activities), trend, shock=0)
    half_changes = _activity_changes(theta, activities, first_sigma**2, dt / 2)
    base = _base_volatility(theta, [r + change for r, change in zip(activities, half_changes, strict=True)])

    # Platen's scheme looks at sigma one standard deviation of the shock to either side.
    root_dt = jnp.sqrt(dt)
    sigma = _volatility(theta, base, trend, shock=0)
    up = _volatility(theta, base, trend, shock=sigma * root_dt)
    down = _volatility(theta, base, trend, shock=-sigma * root_dt)

    # These two are stored, since each number of the state would otherwise work them out again for itself.
    shock = stored(lambda: (up + down + 2 * sigma) / 4 * dw + (up - down) * (dw * dw - dt) * (0.25 / root_dt))
    mean_square = stored(lambda: (sigma**2 + _volatility(theta, base, trend, shock) ** 2) / 2)

    changes = Factors(
        trends=_trend_changes(theta, trends, half_decays, shock),
        activities=_activity_changes(theta, activities, mean_square, dt),
    )
    variance = mean_square * dt
    response = (up**2 - down**2) * (0.5 / root_dt)
    return Move(factors=changes, sigma=sigma, shock=shock, variance=variance, response=response)
