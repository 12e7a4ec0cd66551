"""Problems with known roots, for measuring error bars and speed. The tests use them too.

A `Run` is one of four SDEs with the paper's Robbins-Monro method, and a `Case` is a problem to solve to a tolerance.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from numpy.typing import ArrayLike

import mlsa_jax as mlsa

# The paper's call, which is worth PRICE at the volatility ROOT.
PRICE = 0.8184034877
SPOT = 10.0
STRIKE = 11.0
MATURITY = 2.0
RATE = 0.01
DISCOUNT = math.exp(-RATE * MATURITY)
ROOT = 0.2
START = 0.1
BOUNDS = (0.05, 0.5)
GAIN = 2 / 3.3204088461  # step n has the size GAIN / n

# The second SDE: dX = SPEED (1 - X) dt + theta sqrt(1 + X**2) dW from X = 1, and f = TARGET - E[X(1)**2].
# The mean stays 1, so the second moment m solves m' = 2 SPEED + theta**2 - (2 SPEED - theta**2) m.
SPEED = 1.0
REVERTING_ROOT = 0.4
REVERTING_START = 0.1
REVERTING_BOUNDS = (0.1, 0.8)
REVERTING_GAIN = 4.0
_DECAY = 2 * SPEED - REVERTING_ROOT**2
TARGET = 1 + 2 * REVERTING_ROOT**2 * -math.expm1(-_DECAY) / _DECAY

# A system of two: dS = RATE S dt + theta sqrt(V) S dW and dV = PULL (1 - V) dt + SHAKE sqrt(V) dB, from V = 1.
PULL = 2.0
SHAKE = 0.5
CORRELATION = -0.7

ASIAN_PRICE = 0.3  # of the paper's call, if it is on the mean of the price over time

# Giles' test case: a spot and a strike of 100, a rate of 0.05, one year, and the true volatility 0.2.
_GILES_CALL = 10.450584
_GILES_DIGITAL = 53.232482  # which pays 100
_GILES_DISCOUNT = math.exp(-0.05)


class Run(NamedTuple):
    """What `solve` needs for a run of the paper's scheme, but for the number of steps and the key."""

    problem: mlsa.Problem
    start: float
    method: mlsa.RobbinsMonro


class Case(NamedTuple):
    """A problem, its true answer, and how to run it to a tolerance."""

    problem: mlsa.Problem
    start: ArrayLike
    root: ArrayLike  # for `estimate`, the true value at the start
    tol: float
    solver: Callable[..., Any] = mlsa.solve


def paper_problem(price: ArrayLike = PRICE) -> mlsa.Problem:
    """Return the problem of the implied volatility of the paper's call at this price."""
    return mlsa.models.implied_volatility(price, spot=SPOT, strike=STRIKE, maturity=MATURITY, rate=RATE)


def _papers_method(gain: float) -> mlsa.RobbinsMonro:
    """Return the paper's Robbins-Monro method, with the step sizes gain / n."""
    return mlsa.RobbinsMonro(step_size=mlsa.power(gain, -1), noise=mlsa.power(1, -1.5), bias=mlsa.power(1, -2))


def _on_the_papers_plan(sampler: Callable[..., Any], start=START, gain=GAIN, bounds=BOUNDS) -> Run:
    """Return a run that takes the draws of the paper's on each level. The sampler's refinement must be 4."""
    problem = mlsa.Problem(sampler, alpha=1.0, beta=1.0, domain=mlsa.Box(*bounds))
    return Run(problem, start, _papers_method(gain))


def paper_run() -> Run:
    """Return the paper's Robbins-Monro run."""
    return Run(paper_problem(), START, _papers_method(GAIN))


_REVERTING = mlsa.levels.sde(
    drift=lambda t, x, theta: SPEED * (1 - x),
    diffusion=lambda t, x, theta: theta * jnp.sqrt(1 + x * x),
    payoff=lambda x, theta: TARGET - x * x,
    x0=1.0,
    times=1.0,
    scheme="milstein",
    refinement=4,
)


def reverting_run() -> Run:
    """Return the run of the second SDE, on the paper's plan."""
    return _on_the_papers_plan(_REVERTING, start=REVERTING_START, gain=REVERTING_GAIN, bounds=REVERTING_BOUNDS)


def _system_diffusion(t, x, theta):
    """Return the diffusion coefficients of the price and of its variance."""
    price, variance = x
    root = jnp.sqrt(jnp.maximum(variance, 0))
    return theta * root * price, SHAKE * root


def system_run() -> Run:
    """Return the run of the paper's call under a random variance, on the paper's plan, though Euler's beta is 1/2."""
    sampler = mlsa.levels.sde(
        drift=lambda t, x, theta: (RATE * x[0], PULL * (1 - x[1])),
        diffusion=_system_diffusion,
        payoff=lambda x, theta: PRICE - DISCOUNT * jnp.maximum(x[0] - STRIKE, 0),
        x0=(SPOT, 1.0),
        times=MATURITY,
        correlation=CORRELATION,
        refinement=4,
    )
    return _on_the_papers_plan(sampler)


def asian_run() -> Run:
    """Return the run of the paper's call on the mean of the price over time, on the paper's plan."""
    sampler = mlsa.levels.sde(
        drift=lambda t, s, theta: RATE * s,
        diffusion=lambda t, s, theta: theta * s,
        payoff=lambda s, mean, theta: ASIAN_PRICE - DISCOUNT * jnp.maximum(mean - STRIKE, 0),
        x0=SPOT,
        times=MATURITY,
        scheme="milstein",
        refinement=4,
        track=mlsa.levels.mean(),
    )
    return _on_the_papers_plan(sampler)


def _giles_stock(payoff: Callable[..., jax.Array], diffusion: Callable[..., jax.Array], **options: Any):
    """Return the sampler of a payoff of the stock in Giles' test case. The options are those of `levels.sde`."""
    return mlsa.levels.sde(lambda t, s, theta: 0.05 * s, diffusion, payoff, x0=100.0, times=1.0, **options)


def _unknown_volatility(payoff: Callable[..., jax.Array], **options: Any) -> mlsa.Problem:
    """Return a problem on Giles' stock in which theta is the volatility."""
    sampler = _giles_stock(payoff, lambda t, s, theta: theta * s, **options)
    return mlsa.Problem(sampler, domain=mlsa.Box(0.01, 1))


def _unknown_strike(payoff: Callable[..., jax.Array], **options: Any) -> mlsa.Problem:
    """Return a problem on Giles' stock at its true volatility, in which theta enters the payoff alone."""
    return mlsa.Problem(_giles_stock(payoff, lambda t, s, theta: 0.2 * s, **options))


def _call(s: jax.Array, strike: ArrayLike) -> jax.Array:
    """Return the discounted payoff of a call in Giles' test case."""
    return _GILES_DISCOUNT * jnp.maximum(s - strike, 0)


def _ill_conditioned() -> Case:
    """Return the case f = A g(theta - root), where A is not symmetric and has the condition number 1e6."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((10, 10))).Q for _ in range(2))
    matrix = (left * np.geomspace(1e-3, 1e3, 10)) @ right
    root = np.linspace(-1, 1, 10)

    def sampler(theta: jax.Array, key: jax.Array, level: int) -> jax.Array:
        """Return one draw. Level 1 has a bias of 1/2, which the later levels add up to cancel."""
        gap = theta - root.astype(theta.dtype)
        noise = jax.random.normal(key, (10,), theta.dtype)
        if level == 1:
            return matrix.astype(theta.dtype) @ (gap + 0.2 * jnp.sin(gap) + noise + 0.5)
        return matrix.astype(theta.dtype) @ ((noise - 2) / 4**level * 3)

    return Case(mlsa.Problem(sampler, refinement=4), start=np.zeros(10, np.float32), root=root, tol=5e-3)


def large(size: int = 200) -> Case:
    """Return a case with this many unknowns in a ring, and one level."""
    root = np.linspace(0, 1, size)

    def sampler(theta: jax.Array, key: jax.Array, level: int) -> jax.Array:
        """Return one draw, in which each equation has its own unknown and the one before."""
        gap = theta - root.astype(theta.dtype)
        return 0.6 * jnp.roll(gap, 1) - jnp.sinh(gap) + 0.3 * jax.random.normal(key, (size,), theta.dtype)

    return Case(mlsa.Problem(sampler, max_level=1), start=np.zeros(size, np.float32), root=root, tol=3e-3)


def cases() -> dict[str, Case]:
    """Return all the cases, by name."""
    euler = _unknown_volatility(lambda s, theta: _GILES_CALL - _call(s, 100), refinement=4)
    rising = _unknown_volatility(lambda s, theta: _call(s, 100) - _GILES_CALL, scheme="milstein")
    digital = _unknown_strike(lambda s, theta: 100 * _GILES_DISCOUNT * (s > theta) - _GILES_DIGITAL, refinement=4)
    flat = _unknown_strike(lambda s, theta: _call(s, theta) - _GILES_CALL, scheme="milstein", refinement=4)
    quantile = _unknown_strike(lambda s, theta: 0.95 - (s <= theta), scheme="milstein")
    true_quantile = 100 * math.exp(0.03 + 0.2 * scipy.special.ndtri(0.95))
    design = mlsa.models.two_sensor_design()
    peak = math.sqrt(math.log(3))
    least_loss = -mlsa.models.two_sensor_design_exact(peak)
    return {
        "paper, beta = 1": Case(paper_problem(), start=START, root=ROOT, tol=5e-4),
        "Euler call, beta = 1/2": Case(euler, start=0.6, root=0.2, tol=5e-4),
        "Euler digital, beta = 1/4": Case(digital, start=80.0, root=100.0, tol=0.1),
        "95% quantile of an SDE": Case(quantile, start=100.0, root=true_quantile, tol=0.1),
        "rising f": Case(rising, start=0.05, root=0.2, tol=5e-4),
        "flat start": Case(flat, start=300.0, root=100.0, tol=0.03),
        "10 unknowns, condition 1e6": _ill_conditioned(),
        "information gain, its value": Case(design, start=peak, root=least_loss, tol=2e-3, solver=mlsa.estimate),
        "information gain, its peak": Case(design, start=1.5, root=peak, tol=3e-3, solver=mlsa.minimize),
        "200 unknowns": large(),
    }
