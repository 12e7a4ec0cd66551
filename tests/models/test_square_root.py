"""Exact transitions of the square-root process, against SciPy's noncentral chi-squared law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mlsa_jax.models._square_root import NORMALS, gamma, transition

NOISE = np.random.default_rng(0).normal(size=(1 << 17, NORMALS))

# v, kappa, v_bar, xi, dt
CASES = {
    "feller_fails_badly": (0.04, 0.5, 0.04, 1.0, 0.125),
    "from_zero": (0.0, 2.0, 0.04, 0.5, 0.1),
    "near_zero": (1e-4, 0.5, 0.04, 1.0, 0.01),
    "feller_holds": (0.04, 1.5, 0.04, 0.3, 0.25),
    "where_zero_goes_out_of_reach": (0.04, 1.0, 0.04, 0.45, 0.01),
    "nearly_constant": (0.09, 4.0, 0.04, 0.01, 0.01),
}


@jax.jit
def next_values(case, noise):
    """Return the value of v after the step of one of the `CASES`, for each row of normals."""
    v = case[0]
    return v + jax.vmap(lambda normals: transition(*case, normals))(noise)


@pytest.mark.parametrize("case", CASES)
def test_a_transition_has_the_law(case):
    v, kappa, v_bar, xi, dt = CASES[case]
    unit = xi**2 * -np.expm1(-kappa * dt) / (4 * kappa)
    law = stats.ncx2(4 * kappa * v_bar / xi**2, v * np.exp(-kappa * dt) / unit + 1e-12, scale=unit)
    draws = np.asarray(next_values(jnp.array(CASES[case]), NOISE), float)
    # Below the rounding of the start, float32 cannot tell a value from 0.
    places = law.ppf([0.001, 0.02, 0.2, 0.5, 0.8, 0.9, 0.98, 0.999]).clip(1e-5 * v + 1e-30)
    chances = law.cdf(places)
    errors = (draws[:, None] <= places).mean(axis=0) - chances
    np.testing.assert_array_less(np.abs(errors), 4 * np.sqrt(chances * (1 - chances) / len(draws)))
    assert abs(draws.mean() - law.mean()) < 4 * law.std() / len(draws) ** 0.5


@pytest.mark.parametrize("shape", [1e-6, 0.04, 1.0, 30.0, 1e5])
def test_the_gamma_quantile_has_the_right_mean_to_rounding(shape):
    z = np.linspace(-6.6, 6.6, 2001)
    found = np.asarray(gamma(jnp.float32(shape), jnp.asarray(z), 0.0), float)
    assert np.average(found, weights=stats.norm.pdf(z)) == pytest.approx(shape + 1, rel=3e-7)
    usual = np.abs(z) < 3
    np.testing.assert_allclose(found[usual], stats.gamma.ppf(stats.norm.cdf(z[usual]), shape + 1), rtol=3e-4)


@pytest.mark.quick_cases("0")
@pytest.mark.parametrize("moved", range(5))
def test_draws_are_continuous_and_autodiff_is_their_derivative(x64, moved):
    """Along a way on which some draws leave 0, the derivatives add up to the change."""
    case = np.array(CASES["feller_fails_badly"])
    factors = np.linspace(1, 2, 2001)

    def draws_at(factor):
        """Return some draws, with one of the case's numbers multiplied by this factor."""
        return next_values(case * jnp.where(np.arange(5) == moved, factor, 1), NOISE[:64])

    with_derivatives = jax.vmap(lambda factor: jax.jvp(draws_at, (factor,), (1.0,)))
    values, derivatives = map(np.asarray, jax.jit(with_derivatives)(factors))
    assert np.ptp(values, axis=0).max() > 0.005
    np.testing.assert_allclose(np.trapezoid(derivatives, factors, axis=0), values[-1] - values[0], atol=1e-4)
