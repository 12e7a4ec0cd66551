"""Calls and puts under Heston's model, by a scheme that stays accurate where the variance touches 0."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import levels
from .._problem.domains import Box
from .._problem.problem import Problem
from .._problem.trees import is_traced
from ._columns import columns, only_calls, parameters, row_labels
from ._quotes import cdf_from_density, conditional_calls, inverse, normal_density

NAMES = ("v0", "kappa", "v_bar", "xi", "rho")
_LOWER = {"v0": 1e-4, "kappa": 0.01, "v_bar": 1e-4, "xi": 0.01, "rho": -0.999}
_UPPER = {"v0": 1.0, "kappa": 20.0, "v_bar": 1.0, "xi": 5.0, "rho": 0.999}

# A least-squares fit to the offset that gives `unit_shock` its variance, for psi up to _MOST_PSI.
_OFFSET = (0.2475, 0.30677, 0.01643, -0.00851)
_MOST_PSI = 7000.0

State = tuple[jax.Array, jax.Array, jax.Array]  # v; given its path, log(E[S] / forward) and the variance of log S


def _shock_and_slopes(psi: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    capped = jnp.minimum(psi, _MOST_PSI)
    size, reach = jnp.sqrt(jnp.log1p(capped)), jax.lax.rsqrt(capped)
    b = 2 * reach - sum(c * size**power for power, c in enumerate(_OFFSET, 1))
    density = normal_density(b)
    below = cdf_from_density(b, density)
    scale, height = inverse((1 + b**2) * below + b * density), jnp.maximum(b + z, 0)
    in_z = 2 * height * scale
    in_b = in_z * (1 - height * scale * (b * below + density))
    offset_slope = sum(power * c * size ** (power - 1) for power, c in enumerate(_OFFSET, 1))
    b_in_psi = -(reach**3) - offset_slope / (2 * size * (1 + capped))
    return height**2 * scale - 1, jnp.where(psi < _MOST_PSI, in_b * b_in_psi, 0), in_z


@jax.custom_jvp
def unit_shock(psi: jax.Array, z: jax.Array) -> jax.Array:
    """max(b + z, 0)**2 over its mean, less 1. For a standard normal z its mean is 0, and its variance psi to 0.5%.

    It rises with z, which couples the levels. It has a continuous derivative, and like v itself an exponential tail.
    """
    return _shock_and_slopes(psi, z)[0]


@unit_shock.defjvp
def _unit_shock_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Written out, it compiles in half the time, and a fit's five directions share all of its costly part."""
    value, in_psi, in_z = _shock_and_slopes(*primals)
    return value, in_psi * tangents[0] + in_z * tangents[1]


@functools.partial(jax.jit, static_argnames="shock")
def step(t: Any, dt: Any, x: State, dw: jax.Array, theta: Any, quotes: Any, shock: Any = unit_shock) -> State:
    """The next variance has the true conditional mean and variance. The two integrals follow from its path's ends."""
    _, kappa, v_bar, xi, rho = parameters(theta, NAMES)
    v, pull = jnp.maximum(x[0], 0), -jnp.expm1(-kappa * dt)
    mean, span = v + (v_bar - v) * pull, pull * inverse(kappa)
    variance = xi**2 * span * (v * (1 - pull) + v_bar * pull / 2)
    surprise = mean * shock(variance * inverse(mean) * inverse(mean), dw * jax.lax.rsqrt(dt))
    half = span * inverse(2 - pull)  # about dt / 2; with it the trapezoidal rule has the right mean
    area = v_bar * (dt - 2 * half) + half * (v + mean + surprise)  # of v dt
    martingale = surprise * (1 + kappa * half) * inverse(xi)  # of sqrt(v) dW, from the equation of v
    known = rho**2 * area * 2 * half * inverse(dt)  # the part of the asset's variance that the ends of v explain
    return (v_bar - v) * pull + surprise, rho * martingale - known / 2, area - known


def _calls(x: State, theta: Any, quotes: dict[str, jax.Array]) -> jax.Array:
    v0, kappa, v_bar, _, _ = parameters(theta, NAMES)
    times = quotes["times"].astype(x[0].dtype)
    expected = v_bar * times - (v0 - v_bar) * jnp.expm1(-kappa * times) / kappa
    return conditional_calls(x[1], x[2], expected, quotes)


@functools.lru_cache(maxsize=64)
def _sampler(coarsest: tuple[int, ...]) -> Any:
    return levels.sde(
        None,
        None,
        _calls,
        x0=lambda theta, quotes: (parameters(theta, NAMES)[0], 0.0, 0.0),
        times=lambda theta, quotes: quotes["times"],
        noise="scalar",
        increment=step,
        coarsest=coarsest,
    )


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
    if is_traced(maturities):
        raise TypeError("maturities shape the time grid, so they cannot be traced. Give them as a NumPy array.")
    strike, maturity, forward, discount, sign = columns(
        strikes=strikes, maturities=maturities, forwards=forwards, discounts=discounts, puts=puts
    )
    times, time = np.unique(maturity, return_inverse=True)
    # A step of level 1 is at most a quarter of the next maturity, and at most an eighth of a year.
    steps = np.ceil(np.diff(times, prepend=0) / np.minimum(times / 4, 1 / 8) - 1e-9).clip(1)
    quotes = {"strike": strike, "forward": forward, "discount": discount, "times": times, "time": time.astype(np.int32)}
    if not only_calls(puts):
        quotes["sign"] = sign
    labels = row_labels(strikes, maturities, forwards, discounts, puts)
    return Problem(_sampler(tuple(map(int, steps))), args=(quotes,), domain=Box(_LOWER, _UPPER), labels=labels)
