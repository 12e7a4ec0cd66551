"""Options on an index and on its VIX, under the four-factor path-dependent model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import levels
from .._problem.problem import Problem
from .._sampling.smoothness import chaotic
from ..levels._polynomials import polynomial
from ._columns import FROM_ZERO, surface
from ._path_dependent import DOMAIN, Factors, mixed, move, start
from ._quotes import by_quote, normal_cdf, signed

_PER_YEAR, _FEWEST = 128, 32  # steps of level 1, and of those up to any maturity
_SPREAD = 2.0  # the variance that importance sampling adds to W at the first maturity, over its own
_HEDGED = 0.2  # the volatility at which deltas are taken
_RALLY = 0.1  # the rise of S, at least, by which a hedge has come to hold the whole asset
_REACH = 0.6  # times sigma: the least move of S over which that hedge is built up, or it would lose much in a burst
_WINDOW = 30 / 365  # of the VIX

Quotes = dict[str, jax.Array]
# With the factors: S / forward - 1, W up to the first maturity, and the gain from holding S while it is high.
State = tuple[Factors, jax.Array, jax.Array, jax.Array]


def _grid(times: np.ndarray) -> tuple[int, ...]:
    """Even numbers of steps, which a path takes two at a time."""
    steps = np.diff(times, prepend=0) * np.maximum(_PER_YEAR, _FEWEST / times)
    return tuple(2 * int(each) for each in np.ceil(steps / 2 - 1e-9).clip(1))


@jax.jit
def _index_step(t: Any, dt: Any, x: State, dw: jax.Array, theta: Any, quotes: Quotes) -> State:
    """Up to the first maturity, W has a random normal drift. Far strikes are then reached more often.

    Given W so far, that drift has the mean W k / (1 + k t), where k is its variance.
    """
    first = quotes["times"][0].astype(dt.dtype)
    is_tilted = t + dt / 2 < first
    pull = jnp.where(is_tilted, _SPREAD * dt / (first + _SPREAD * t), 0)
    dw = x[2] * pull + jnp.sqrt(1 + pull) * dw
    found = move(theta, x[0], dt, dw)
    log, highest = found.shock - found.variance / 2, (quotes["strike"] / quotes["forward"]).max() - 1
    change = (1 + x[1]) * log * polynomial(log, (1, 1 / 2, 1 / 6, 1 / 24))  # the series keeps S positive, and is quick
    middle = 2 / 3 * jnp.maximum(highest, _RALLY).astype(dt.dtype)
    held = jnp.clip(0.5 + (x[1] - middle) / jnp.maximum(middle, _REACH * jnp.abs(found.sigma)), 0, 1)
    return found.factors, change, jnp.where(is_tilted, dw, 0), held * change


def _index_prices(x: State, theta: Any, quotes: Quotes) -> jax.Array:
    """The option that is out of the money is simulated, and put-call parity gives the other.

    It is hedged with its first delta, and in full as S nears the highest strike. A rally that feeds its own
    volatility would otherwise give the draws a tail too heavy for an error bar.
    """
    strike, forward, discount, times = (
        quotes[k].astype(x[1].dtype) for k in ("strike", "forward", "discount", "times")
    )
    weight = (1 + _SPREAD) ** 0.5 * jnp.exp(-_SPREAD / (1 + _SPREAD) * x[2][0] ** 2 / (2 * times[0]))
    gain, side = forward * by_quote(chaotic(x[1]), quotes), jnp.where(strike < forward, -1, 1)
    hedge = side * normal_cdf(-jnp.abs(jnp.log(forward / strike)) / (_HEDGED * by_quote(jnp.sqrt(times), quotes)))
    rally = forward * by_quote(x[3], quotes)
    outside = (
        jnp.maximum(side * (gain + (forward - strike)), 0) - hedge * (gain - rally) - jnp.where(side > 0, rally, 0)
    )
    return discount * (weight * outside + jnp.maximum(signed(quotes.get("sign"), forward - strike), 0))


@functools.lru_cache(maxsize=64)
def _index_sampler(coarsest: tuple[int, ...]) -> Any:
    x0, times = lambda theta, quotes: (start(theta), 0.0, 0.0, 0.0), lambda theta, quotes: quotes["times"]
    return levels.sde(
        None, None, _index_prices, x0=x0, times=times, noise="scalar", increment=_index_step, coarsest=coarsest
    )


def path_dependent_calls(strikes: Any, maturities: Any, forwards: Any, discounts: Any, *, puts: Any = False) -> Problem:
    """The prices of European options in Guyon and Lekeufack's model, which has no formula. For j = 0 and 1:

        dF = sigma F dW,    dR1j = lambda1[j] (sigma dW - R1j dt),    dR2j = lambda2[j] (sigma**2 - R2j) dt,
        R1 = (1 - theta1) R10 + theta1 R11,    R2 = (1 - theta2) R20 + theta2 R21,
        sigma = beta0 + beta1 R1 + beta2 sqrt(R2) + beta12 max(R1, 0)**2,  up to a size of 1.5.

    Theta is a dict of those parameters and of `r1` and `r2`, where the factors start; `path_dependent_factors` gives
    these from past returns. The lambdas and the factors are two numbers each. The arguments are `heston_calls`'.

    The domain is the lambdas in [0.01, 250], the thetas in [0, 1], beta0 in [0, 0.5], beta1 in [-0.5, 0], beta2 in
    [0, 0.99], beta12 in [0, 1], r1 in [-5, 5] and r2 in [1e-6, 2.25].

    >>> problem = models.path_dependent_calls([90, 100, 105], 0.25, forwards=100, discounts=0.99)
    >>> problem.cost(1), problem.cost(2)
    (32.0, 64.0)
    """
    quotes, labels = surface(strikes=strikes, maturities=maturities, forwards=forwards, discounts=discounts, puts=puts)
    return Problem(_index_sampler(_grid(quotes["times"])), args=(quotes,), domain=DOMAIN, labels=labels)


@jax.jit
def _window_step(t: Any, dt: Any, x: Any, dw: jax.Array, theta: Any, *_: Any) -> Any:
    """The variance so far, less a martingale that follows its noise: each shock's effect on the rest of the window."""
    found, speed = move(theta, x[0], dt, dw), mixed(theta["theta1"], theta["lambda1"])
    return found.factors, found.variance + found.response * dw * (jnp.expm1(-speed * (_WINDOW - t - dt / 2)) / speed)


def _vix_prices(variance: jax.Array, factors: Factors, theta: Any, quotes: Quotes) -> jax.Array:
    strike, discount = (quotes[name].astype(variance.dtype) for name in ("strike", "discount"))
    vix = by_quote(100 * jnp.sqrt(jnp.maximum(chaotic(variance) / _WINDOW, 1e-8)), quotes)
    return discount * jnp.maximum(signed(quotes.get("sign"), vix - strike), 0)


@functools.lru_cache(maxsize=64)
def _vix_sampler(coarsest: tuple[int, ...]) -> Any:
    path = functools.partial(levels.sde, None, None, noise="scalar")
    outer = path(
        lambda factors, theta, quotes: factors,
        x0=lambda theta, quotes: start(theta),
        times=lambda theta, quotes: quotes["times"],
        increment=lambda t, dt, factors, dw, theta, quotes: move(theta, factors, dt, dw).factors,
        coarsest=coarsest,
    )
    inner = path(
        lambda x, *_: x[1],
        x0=lambda theta, quotes, factors: (factors, 0.0),
        times=_WINDOW,
        increment=_window_step,
        coarsest=12,
    )
    return levels.nested(outer, inner, _vix_prices, coarsest=8)


def path_dependent_vix(strikes: Any, maturities: Any, discounts: Any, *, puts: Any = False) -> Problem:
    """The prices of VIX options in the model of `path_dependent_calls`, with the same theta and domain.

    VIX is 100 times the root of the expected mean of sigma**2 over the next 30 days, which is itself simulated, by
    `levels.nested`. Strikes and prices are in its points. A future is a call with a strike of 0 and a discount of 1.

    >>> problem = models.path_dependent_vix([0, 20, 30], 0.1, discounts=[1, 0.995, 0.995])
    >>> problem.cost(1), problem.cost(2)
    (128.0, 448.0)
    """
    rules = {"strikes": FROM_ZERO, "discounts": ("discount factors, not forwards", lambda a: (a > 0) & (a < 2))}
    quotes, labels = surface(rules, strikes=strikes, maturities=maturities, discounts=discounts, puts=puts)
    return Problem(_vix_sampler(_grid(quotes["times"])), args=(quotes,), domain=DOMAIN, labels=labels)
