"""Another unit of a price or a loss, or another origin of a loss, changes the models' draws only by rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mlsa_jax import levels, models

SPOTS = (1e-6, 1e8)
MONEYNESS = np.array([0.9, 1.0, 1.1])
MARKET = {"maturity": 1, "rate": 0.05}
PATH_DEPENDENT = {
    "lambda1": (20.0, 5.0),
    "theta1": 0.4,
    "lambda2": (4.0, 3.0),
    "theta2": 0.7,
    "beta0": 0.03,
    "beta1": -0.16,
    "beta2": 0.7,
    "beta12": 0.05,
    "r1": (0.25, 0.2),
    "r2": (0.025, 0.025),
}

# For each model: how to build it at a spot, and a theta.
OPTIONS = {
    "asian": (lambda spot: models.black_scholes("asian", spot=spot, strike=spot, **MARKET), 0.2),
    "lookback": (lambda spot: models.black_scholes("lookback", spot=spot, **MARKET), 0.2),
    "barrier": (
        lambda spot: models.black_scholes("down_and_out", spot=spot, strike=spot, barrier=0.85 * spot, **MARKET),
        0.2,
    ),
    "implied": (lambda spot: models.implied_volatility(0.1 * spot, spot=spot, strike=spot, **MARKET), 0.2),
    "sabr": (
        lambda spot: models.sabr_calls(MONEYNESS * spot, 0.5, spot, 0.9, beta=0.5),
        {"alpha": 0.2, "nu": 1.0, "rho": -0.5},
    ),
    "heston": (
        lambda spot: models.heston_calls(MONEYNESS * spot, 0.5, spot, 0.9),
        {"v0": 0.04, "kappa": 2.0, "v_bar": 0.05, "xi": 0.3, "rho": -0.5},
    ),
    "path_dependent": (lambda spot: models.path_dependent_calls(MONEYNESS * spot, 0.1, spot, 0.9), PATH_DEPENDENT),
}

NESTED_LOSS = levels.nested(
    outer=lambda z, theta, origin, unit: z,
    inner=lambda z, y, theta, origin, unit: origin + unit * (y + z),
    payoff=lambda mean, y, theta, origin, unit: mean,
    coarsest=32,
    outer_normals=(),
    inner_normals=(),
)


@jax.jit
def halves(problem, theta):
    """Return the fine and the coarse halves of some draws of level 2."""
    keys = jax.random.split(jax.random.key(0), 256)
    draws = jax.vmap(lambda key: problem.sampler(theta, key, 2, *problem.args))(keys)
    return draws.fine, draws.coarse


@pytest.mark.quick_cases("barrier")
@pytest.mark.parametrize("name", OPTIONS)
def test_an_options_draws_are_in_proportion_to_the_spot(name):
    build, theta = OPTIONS[name]
    expected = np.array(halves(build(1.0), theta), float)
    for spot in SPOTS:
        found = np.array(halves(build(spot), theta), float) / spot
        np.testing.assert_allclose(found, expected, rtol=0, atol=2e-5 * np.abs(expected).max())


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray], ids=["numpy", "jax"])
@pytest.mark.parametrize("spot", SPOTS)
def test_a_volatility_does_not_depend_on_the_spot(spot, array):
    prices = spot * models.black_price(0.2, MONEYNESS, 1, 1)
    np.testing.assert_allclose(models.black_volatility(array(prices), MONEYNESS * spot, 1, spot), 0.2, rtol=2e-6)


def risk_equations(origin, unit):
    """Return both halves of draws of the two smoothed equations, with that of the ES in the loss's standard unit."""
    problem = models.value_at_risk(NESTED_LOSS, 0.9, args=(origin, unit))
    theta = {"var": origin + unit, "es": origin + 2 * unit}
    return np.array([(half["var"], half["es"] / unit) for half in halves(problem, theta)], float)


@pytest.mark.parametrize(("origin", "unit"), [(0.0, 1e-6), (0.0, 1e8), (1e6, 1e3)])
def test_the_equations_of_a_risk_do_not_depend_on_the_origin_or_the_unit_of_the_loss(origin, unit):
    expected = risk_equations(0.0, 1.0)
    rounding = np.finfo(np.float32).eps * (1 + origin / unit)  # of a loss, in its unit
    allowed = 20 * rounding * np.abs(expected).max()
    np.testing.assert_allclose(risk_equations(origin, unit), expected, rtol=0, atol=allowed)
