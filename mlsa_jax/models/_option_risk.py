"""The test case of Crépey, Frikha and Louzi for the value at risk of a nested loss.

An option pays W(1)**2 on a Brownian motion W, and is sold for its mean, 1. At the horizon its seller has lost

    L = E[W(1)**2 | W(horizon)] - 1 = horizon * (Y**2 - 1),    for a standard normal Y.

The sampler does not use that closed form. Level k takes the inner mean over 32 * 2**(k - 1) samples.
"""

import dataclasses
from statistics import NormalDist

import jax.numpy as jnp
from numpy.typing import ArrayLike

from .. import levels
from .._problem.problem import Problem
from ._arguments import fraction
from ._risk import value_at_risk

_LOSS = levels.nested(
    outer=lambda z, theta, horizon: jnp.sqrt(horizon) * z,
    inner=lambda z, w, theta, horizon: (w + jnp.sqrt(1 - horizon) * z) ** 2,
    payoff=lambda value, w, theta, horizon: value - 1,
    coarsest=32,
    outer_normals=(),
    inner_normals=(),
)


def nested_option_risk(confidence: ArrayLike = 0.975, horizon: ArrayLike = 0.5) -> Problem:
    """Return the problem of the VaR and ES of the loss E[W(1)**2 | W(horizon)] - 1 on an option, by nested simulation.

    W is a Brownian motion, and theta is a dict of `var` and `es`. The case is that of Crépey, Frikha and Louzi.

    >>> models.nested_option_risk(confidence=0.99).cost(1)
    32.0
    """
    problem = value_at_risk(_LOSS, confidence, args=(fraction(horizon, "horizon"),))
    return dataclasses.replace(problem, alpha=1.0, beta=0.25)  # the rates of a nested indicator


def nested_option_risk_exact(confidence: float = 0.975, horizon: float = 0.5) -> dict[str, float]:
    """Return the root of `nested_option_risk`, whose loss is horizon * (Y**2 - 1) for a standard normal Y.

    >>> {name: round(value, 4) for name, value in models.nested_option_risk_exact().items()}
    {'var': 2.0119, 'es': 2.9011}
    """
    tail = 1 - float(fraction(confidence, "confidence"))
    horizon = float(fraction(horizon, "horizon"))
    normal = NormalDist()
    edge = -normal.inv_cdf(tail / 2)  # the loss exceeds its VaR where |Y| exceeds this
    return {"var": horizon * (edge**2 - 1), "es": 2 * horizon * edge * normal.pdf(edge) / tail}
