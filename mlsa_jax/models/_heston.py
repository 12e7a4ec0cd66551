"""Calls and puts under Heston's model, from exact draws of the variance, which may touch 0:

    dF = sqrt(v) F dB,    dv = kappa (v_bar - v) dt + xi sqrt(v) dW,    v(0) = v0,    dB dW = rho dt.

Only v is simulated, by the exact transitions of `_square_root`. The coarse path takes every second point of the fine
one, which gives beta = 1 at any Feller ratio. Given the path of v, log F is normal, and `_conditional` prices the
options. Its mean and variance need two integrals, which each step takes from the two ends of v:

    the integral of v dt, by a trapezoidal rule whose weight is chosen to give the exact mean;
    the integral of sqrt(v) dW, from the equation of v, as (dv - kappa (v_bar - v) dt) / xi.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .. import levels
from .._domains.sets import Box
from .._jax.trees import Array
from .._problem.problem import Problem
from .._problem.protocol import LevelSampler
from .._sampling.smoothness import chaotic
from . import _heston_former, _square_root
from ._arguments import parameters
from ._columns import surface
from ._conditional import conditional_calls
from ._quotes import Quotes, whole_steps
from ._special import inverse

NAMES = ("v0", "kappa", "v_bar", "xi", "rho")
_LOWER = {"v0": 1e-4, "kappa": 0.01, "v_bar": 1e-4, "xi": 0.01, "rho": -0.999}
_UPPER = {"v0": 1.0, "kappa": 20.0, "v_bar": 1.0, "xi": 5.0, "rho": 0.999}

_LONGEST_STEP = 1 / 8  # of level 1, in years
_FEWEST_STEPS = 4  # a step of level 1 is no longer than the next maturity over this

Theta = dict[str, jax.Array]


class _State(NamedTuple):
    """The variance, and the law of F given its path so far. A step returns the change of each."""

    v: Array
    shift: Array  # log(E[F] / forward)
    log_variance: Array  # the variance of log F


def _start(theta: Theta, quotes: Quotes) -> _State:
    """Return the state at time 0."""
    v0, *_ = parameters(theta, NAMES)
    return _State(v=v0, shift=0.0, log_variance=0.0)


@jax.jit
def _variance_change(t: jax.Array, dt: jax.Array, x: _State, dw: jax.Array, theta: Theta, quotes: Quotes) -> jax.Array:
    """Return an exact draw of the change of v over a step, from as many Brownian increments as it takes normals."""
    _, kappa, v_bar, xi, _ = parameters(theta, NAMES)
    normals = dw * jax.lax.rsqrt(dt)
    return _square_root.transition(x.v, kappa, v_bar, xi, dt, normals)


@jax.jit
def _step(t: jax.Array, dt: jax.Array, x: _State, dv: jax.Array, theta: Theta, quotes: Quotes) -> _State:
    """Return the change of the state over a step in which the variance changes by `dv`."""
    _, kappa, v_bar, xi, rho = parameters(theta, NAMES)
    reversion = -jnp.expm1(-kappa * dt)  # the share of the way to v_bar that the mean of v goes
    end_weight = reversion * inverse(kappa * (2 - reversion))  # about dt / 2
    time_integral = v_bar * (dt - 2 * end_weight) + end_weight * (2 * x.v + dv)  # of v dt
    surprise = dv - (v_bar - x.v) * reversion
    noise_integral = surprise * (1 + kappa * end_weight) * inverse(xi)  # of sqrt(v) dW
    explained = (
        rho**2 * time_integral * 2 * end_weight * inverse(dt)
    )  # the variance of log F that the ends of v explain
    return _State(v=dv, shift=rho * noise_integral - explained / 2, log_variance=time_integral - explained)


def _former_step(t: jax.Array, dt: jax.Array, x: _State, dw: jax.Array, theta: Theta, quotes: Quotes) -> _State:
    """Return the change of the state by the scheme of version 0.1, which takes one Brownian increment."""
    _, kappa, v_bar, xi, _ = parameters(theta, NAMES)
    v = jnp.maximum(x.v, 0)
    dv = _heston_former.transition(v, kappa, v_bar, xi, dt, dw * jax.lax.rsqrt(dt))
    return _step(t, dt, x._replace(v=v), dv, theta, quotes)


def _prices(x: _State, theta: Theta, quotes: Quotes) -> jax.Array:
    """Return one draw of each option's price, from the state at each maturity."""
    v0, kappa, v_bar, _, _ = parameters(theta, NAMES)
    times = quotes["times"].astype(x.v.dtype)
    mean_time_integral = v_bar * times - (v0 - v_bar) * jnp.expm1(-kappa * times) / kappa
    # Near 0, paths of v that start side by side either merge or part for good.
    return conditional_calls(chaotic(x.shift), x.log_variance, mean_time_integral, quotes)


@functools.lru_cache(maxsize=64)
def _sampler(coarsest: tuple[int, ...]) -> LevelSampler:
    """Return the sampler with these steps between maturities on level 1. Equal grids share it, and so their code."""
    exact = levels.sde(
        drift=None,
        diffusion=None,
        payoff=_prices,
        x0=_start,
        times=lambda theta, quotes: quotes["times"],
        noise=_square_root.NORMALS,
        transition=_variance_change,
        increment=_step,
        coarsest=coarsest,
    )
    former = dataclasses.replace(exact, noise="scalar", transition=None, increment=_former_step)
    return dataclasses.replace(exact, former=former, is_consistent=True)


def heston_calls(
    strikes: ArrayLike, maturities: ArrayLike, forwards: ArrayLike, discounts: ArrayLike, *, puts: ArrayLike = False
) -> Problem:
    """Return the problem of European options' prices in Heston's model, with one output for each row.

    Theta is a dict of `v0`, `kappa`, `v_bar`, `xi` and `rho`:

        dF = sqrt(v) F dB,    dv = kappa (v_bar - v) dt + xi sqrt(v) dW,    v(0) = v0,    dB dW = rho dt.

    Each argument is an array, a list, a pandas column or one number for all rows. Rows may come in any order, but
    pandas columns must have the same labels in the same order. `puts` says which rows are puts, by bools or by the
    words "put" and "call". All but `maturities`, which shape the grid, may be traced. Feller's condition need not hold.

    One path of the variance serves all rows, and the asset's own noise is integrated out. `heston_exact` gives the
    exact prices. The domain is v0 and v_bar in [1e-4, 1], kappa in [0.01, 20], xi in [0.01, 5] and |rho| <= 0.999.

    >>> problem = models.heston_calls([90, 100, 110], [0.5, 0.5, 1.0], forwards=100, discounts=0.99)
    >>> theta = {"v0": 0.04, "kappa": 2.0, "v_bar": 0.04, "xi": 0.5, "rho": -0.5}
    >>> jax.eval_shape(problem.level(1), theta, jax.random.key(0)).shape
    (3,)
    """
    quotes, labels = surface(strikes=strikes, maturities=maturities, forwards=forwards, discounts=discounts, puts=puts)
    times = quotes["times"]
    longest_steps = np.minimum(times / _FEWEST_STEPS, _LONGEST_STEP)
    coarsest = whole_steps(np.diff(times, prepend=0) / longest_steps)
    return Problem(_sampler(coarsest), args=(quotes,), domain=Box(_LOWER, _UPPER), labels=labels)
