"""Problems with known roots, for measuring error bars. The tests use them too."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import mlsa_jax as mlsa

PRICE = 0.8184034877  # of the paper's call, at the volatility 0.2


class Case(NamedTuple):
    problem: mlsa.Problem
    start: Any
    root: Any
    tol: Any


def paper_problem(price: Any = PRICE) -> mlsa.Problem:
    return mlsa.models.implied_volatility(price, spot=10, strike=11, maturity=2, rate=0.01)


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


def _large(size: int = 200) -> Case:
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
        "200 unknowns, no matrix": _large(),
    }
