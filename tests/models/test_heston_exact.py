"""Heston's exact price where the variance hardly moves."""

import numpy as np
import pytest

from mlsa_jax import models


@pytest.mark.parametrize("xi", [1e-5, 1e-6, 1e-8, 1e-12, 1e-200, 0.0])
@pytest.mark.parametrize("v0, kappa", [(0.04, 2.0), (0.09, 2.0), (0.09, 0.0)])
def test_it_tends_to_blacks_price(xi, v0, kappa):
    share_of_start = -np.expm1(-kappa) / kappa if kappa else 1  # in the mean of v over the year
    mean_variance = 0.04 + (v0 - 0.04) * share_of_start
    theta = {"v0": v0, "kappa": kappa, "v_bar": 0.04, "xi": xi, "rho": -0.6}
    strikes = [90, 100, 120]
    black = models.black_price(mean_variance**0.5, strikes, 1.0, 100)
    np.testing.assert_allclose(models.heston_exact(theta, strikes, 1.0, 100, 1), black, atol=1e-6 + 10 * xi)
