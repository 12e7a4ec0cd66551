"""Problems with known roots, for measuring error bars. The tests use them too."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import mlsa_jax as mlsa

# The paper's call, priced at the volatility ROOT.
PRICE, SPOT, STRIKE, MATURITY, RATE = 0.8184034877, 10.0, 11.0, 2.0, 0.01
DISCOUNT = math.exp(-RATE * MATURITY)
START, ROOT, BOUNDS, GAIN = 0.1, 0.2, (0.05, 0.5), 2 / 3.3204088461

# The second SDE: dX = SPEED (1 - X) dt + theta sqrt(1 + X**2) dW from X = 1, and f = TARGET - E[X(1)**2].
# The mean stays 1, so the second moment m solves m' = 2 SPEED + theta**2 - (2 SPEED - theta**2) m.
SPEED, REVERTING_START, REVERTING_ROOT, REVERTING_BOUNDS, REVERTING_GAIN = 1.0, 0.1, 0.4, (0.1, 0.8), 4.0
_DECAY = 2 * SPEED - REVERTING_ROOT**2
TARGET = 1 + 2 * REVERTING_ROOT**2 * -math.expm1(-_DECAY) / _DECAY

# A system of two: dS = RATE S dt + theta sqrt(V) S dW and dV = PULL (1 - V) dt + SHAKE sqrt(V) dB, from V = 1.
PULL, SHAKE, CORRELATION = 2.0, 0.5, -0.7
ASIAN_PRICE = 0.3  # of the paper's call, if it is on the mean of the price over time


class Case(NamedTuple):
    problem: mlsa.Problem
    start: Any
    root: Any
    tol: Any
    solver: Any = mlsa.solve


def paper_problem(price: Any = PRICE) -> mlsa.Problem:
    return mlsa.models.implied_volatility(price, spot=SPOT, strike=STRIKE, maturity=MATURITY, rate=RATE)


def _method(gain):
    return mlsa.RobbinsMonro(mlsa.power(gain, -1), mlsa.power(1, -1.5), mlsa.power(1, -2))


def paper_run():
    """The problem, start and method of the paper's Robbins-Monro run."""
    return paper_problem(), START, _method(GAIN)


_REVERTING = mlsa.levels.sde(
    lambda t, x, theta: SPEED * (1 - x),
    lambda t, x, theta: theta * jnp.sqrt(1 + x * x),
    lambda x, theta: TARGET - x * x,
    x0=1.0,
    times=1.0,
    scheme="milstein",
    refinement=4,
)


def reverting_run():
    """The same for the second SDE. Its plan is the paper's."""
    problem = mlsa.Problem(_REVERTING, alpha=1.0, beta=1.0, domain=mlsa.Box(*REVERTING_BOUNDS))
    return problem, REVERTING_START, _method(REVERTING_GAIN)


def _on_the_papers_plan(*functions, **options):
    sampler = mlsa.levels.sde(*functions, times=MATURITY, refinement=4, **options)
    return mlsa.Problem(sampler, alpha=1.0, beta=1.0, domain=mlsa.Box(*BOUNDS)), START, _method(GAIN)


def system_run():
    """The paper's call under a random variance, by Euler's scheme. Its beta is 1/2, but the plan is the paper's."""

    def diffusion(t, x, theta):
        root = jnp.sqrt(jnp.maximum(x[1], 0))
        return theta * root * x[0], SHAKE * root

    drift = lambda t, x, theta: (RATE * x[0], PULL * (1 - x[1]))
    payoff = lambda x, theta: PRICE - DISCOUNT * jnp.maximum(x[0] - STRIKE, 0)
    return _on_the_papers_plan(drift, diffusion, payoff, x0=(SPOT, 1.0), correlation=CORRELATION)


def asian_run():
    payoff = lambda s, mean, theta: ASIAN_PRICE - DISCOUNT * jnp.maximum(mean - STRIKE, 0)
    drift, diffusion = lambda t, s, theta: RATE * s, lambda t, s, theta: theta * s
    return _on_the_papers_plan(drift, diffusion, payoff, x0=SPOT, scheme="milstein", track=mlsa.levels.mean())


def _stock(payoff: Any, volatility: Any, **options: Any) -> Any:
    """Giles' test case: S = 100, r = 0.05, T = 1."""
    return mlsa.levels.sde(
        lambda t, s, theta: 0.05 * s, lambda t, s, theta: volatility(theta) * s, payoff, x0=100.0, times=1.0, **options
    )


def _call(s: jax.Array, strike: Any) -> jax.Array:
    return math.exp(-0.05) * jnp.maximum(s - strike, 0)


def _ill_conditioned() -> Case:
    """f = A g(theta - root), where A is not symmetric and has the condition number 1e6."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((10, 10)))[0] for _ in range(2))
    matrix, root = (left * np.geomspace(1e-3, 1e3, 10)) @ right, np.linspace(-1, 1, 10)

    def sampler(theta: jax.Array, key: jax.Array, level: int) -> jax.Array:
        gap, noise = theta - root.astype(theta.dtype), jax.random.normal(key, (10,), theta.dtype)
        inner = gap + 0.2 * jnp.sin(gap) + noise + 0.5 if level == 1 else (noise - 2) / 4**level * 3
        return matrix.astype(theta.dtype) @ inner

    return Case(mlsa.Problem(sampler, refinement=4), np.zeros(10, np.float32), root, 5e-3)


def large(size: int = 200) -> Case:
    root = np.linspace(0, 1, size)

    def sampler(theta: jax.Array, key: jax.Array, level: int) -> jax.Array:
        gap = theta - root.astype(theta.dtype)
        return 0.6 * jnp.roll(gap, 1) - jnp.sinh(gap) + 0.3 * jax.random.normal(key, (size,), theta.dtype)

    return Case(mlsa.Problem(sampler, max_level=1), np.zeros(size, np.float32), root, 3e-3)


def cases() -> dict[str, Case]:
    euler = _stock(lambda s, theta: 10.450584 - _call(s, 100), lambda theta: theta, refinement=4)
    digital = _stock(lambda s, theta: 100 * math.exp(-0.05) * (s > theta) - 53.232482, lambda theta: 0.2, refinement=4)
    quantile = _stock(lambda s, theta: 0.95 - (s <= theta), lambda theta: 0.2, scheme="milstein")
    rising = _stock(lambda s, theta: _call(s, 100) - 10.450584, lambda theta: theta, scheme="milstein")
    flat = _stock(lambda s, theta: _call(s, theta) - 10.450584, lambda theta: 0.2, scheme="milstein", refinement=4)
    design, peak = mlsa.models.two_sensor_design(), math.sqrt(math.log(3))
    return {
        "paper, beta = 1": Case(paper_problem(), 0.1, 0.2, 5e-4),
        "Euler call, beta = 1/2": Case(mlsa.Problem(euler, domain=mlsa.Box(0.01, 1)), 0.6, 0.2, 5e-4),
        "Euler digital, beta = 1/4": Case(mlsa.Problem(digital), 80.0, 100.0, 0.1),
        "95% quantile of an SDE": Case(
            mlsa.Problem(quantile), 100.0, 100 * math.exp(0.03 + 0.2 * scipy.special.ndtri(0.95)), 0.1
        ),
        "rising f": Case(mlsa.Problem(rising, domain=mlsa.Box(0.01, 1)), 0.05, 0.2, 5e-4),
        "flat start": Case(mlsa.Problem(flat), 300.0, 100.0, 0.03),
        "10 unknowns, condition 1e6": _ill_conditioned(),
        "information gain, its value": Case(
            design, peak, -mlsa.models.two_sensor_design_exact(peak), 2e-3, mlsa.estimate
        ),
        "information gain, its peak": Case(design, 1.5, peak, 3e-3, mlsa.minimize),
        "200 unknowns": large(),
    }
