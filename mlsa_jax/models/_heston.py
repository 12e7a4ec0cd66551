"""Calls and puts under Heston's model, from exact draws of the variance, which may touch 0."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import levels
from .._domains.sets import Box
from .._problem.problem import Problem
from .._sampling.smoothness import chaotic
from . import _heston_former
from ._columns import parameters, surface
from ._quotes import conditional_calls, inverse
from ._square_root import NORMALS, transition

NAMES = ("v0", "kappa", "v_bar", "xi", "rho")
_LOWER = {"v0": 1e-4, "kappa": 0.01, "v_bar": 1e-4, "xi": 0.01, "rho": -0.999}
_UPPER = {"v0": 1.0, "kappa": 20.0, "v_bar": 1.0, "xi": 5.0, "rho": 0.999}

State = tuple[jax.Array, jax.Array, jax.Array]  # v; given its path, log(E[S] / forward) and the variance of log S


@jax.jit
def _variance_change(t: Any, dt: Any, x: State, dw: jax.Array, theta: Any, quotes: Any) -> jax.Array:
    _, kappa, v_bar, xi, _ = parameters(theta, NAMES)
    return transition(x[0], kappa, v_bar, xi, dt, dw * jax.lax.rsqrt(dt))


@jax.jit
def _step(t: Any, dt: Any, x: State, change: jax.Array, theta: Any, quotes: Any) -> State:
    """The two integrals follow from the ends of the variance's path."""
    v, (_, kappa, v_bar, xi, rho) = x[0], parameters(theta, NAMES)
    pull = -jnp.expm1(-kappa * dt)
    half = pull * inverse(kappa * (2 - pull))  # about dt / 2; with it the trapezoidal rule has the right mean
    area = v_bar * (dt - 2 * half) + half * (2 * v + change)  # of v dt
    martingale = (change - (v_bar - v) * pull) * (1 + kappa * half) * inverse(xi)  # of sqrt(v) dW, from dv
    known = rho**2 * area * 2 * half * inverse(dt)  # the part of the asset's variance that the ends of v explain
    return change, rho * martingale - known / 2, area - known


def _former_step(t: Any, dt: Any, x: State, dw: jax.Array, theta: Any, quotes: Any) -> State:
    v, (_, kappa, v_bar, xi, _) = jnp.maximum(x[0], 0), parameters(theta, NAMES)
    change = _heston_former.transition(v, kappa, v_bar, xi, dt, dw * jax.lax.rsqrt(dt))
    return _step(t, dt, (v, *x[1:]), change, theta, quotes)


def _calls(x: State, theta: Any, quotes: dict[str, jax.Array]) -> jax.Array:
    v0, kappa, v_bar, _, _ = parameters(theta, NAMES)
    times = quotes["times"].astype(x[0].dtype)
    expected = v_bar * times - (v0 - v_bar) * jnp.expm1(-kappa * times) / kappa
    # Near 0, paths of v that start side by side either merge or part for good.
    return conditional_calls(chaotic(x[1]), x[2], expected, quotes)


@functools.lru_cache(maxsize=64)
def _sampler(coarsest: tuple[int, ...]) -> Any:
    exact = levels.sde(
        None,
        None,
        _calls,
        x0=lambda theta, quotes: (parameters(theta, NAMES)[0], 0.0, 0.0),
        times=lambda theta, quotes: quotes["times"],
        noise=NORMALS,
        transition=_variance_change,
        increment=_step,
        coarsest=coarsest,
    )
    former = dataclasses.replace(exact, noise="scalar", transition=None, increment=_former_step)
    return dataclasses.replace(exact, former=former, is_consistent=True)


def heston_calls(strikes: Any, maturities: Any, forwards: Any, discounts: Any, *, puts: Any = False) -> Problem:
    """The prices of European options, one for each row. Theta is a dict of `v0`, `kappa`, `v_bar`, `xi` and `rho`:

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
    # A step of level 1 is at most a quarter of the next maturity, and at most an eighth of a year.
    times = quotes["times"]
    steps = np.ceil(np.diff(times, prepend=0) / np.minimum(times / 4, 1 / 8) - 1e-9).clip(1)
    return Problem(_sampler(tuple(map(int, steps))), args=(quotes,), domain=Box(_LOWER, _UPPER), labels=labels)
