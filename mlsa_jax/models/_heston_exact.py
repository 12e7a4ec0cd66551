"""Heston's prices by Fourier inversion, in NumPy, to check simulations against."""

from typing import Any

import numpy as np
import scipy.integrate

from ._columns import columns, parameters
from ._heston import NAMES


def _log_transform(u: float, t: np.ndarray, v0: float, kappa: float, v_bar: float, xi: float, rho: float) -> np.ndarray:
    """log E[(S / forward)**(1/2 + iu)], in the form whose logarithm stays on one branch."""
    b, square = kappa - rho * xi * (0.5 + 1j * u), u**2 + 0.25
    d = np.sqrt(b**2 + xi**2 * square)
    root = -square / (b + d)  # (b - d) / xi**2, without the cancellation
    g, decay = xi**2 * root / (b + d), np.exp(-d * t)
    logarithm = np.log((1 - g * decay) / (1 - g))
    return v0 * root * (1 - decay) / (1 - g * decay) + kappa * v_bar * (root * t - 2 * logarithm / xi**2)


def heston_exact(
    theta: dict[str, Any], strikes: Any, maturities: Any, forwards: Any, discounts: Any, *, puts: Any = False
) -> np.ndarray:
    """The exact prices of `heston_calls`, by Lewis' integral, to about 1e-9 of the forward. Float64; not traceable.

    >>> theta = {"v0": 0.04, "kappa": 0.5, "v_bar": 0.04, "xi": 1.0, "rho": -0.7}
    >>> models.heston_exact(theta, [100], 1, 100, 1).round(4)
    array([4.8134])
    """
    values = [float(value) for value in parameters(theta, NAMES)]
    if not (np.isfinite(values).all() and min(values[:3]) >= 0 and values[3] > 0 and abs(values[4]) <= 1):
        raise ValueError(f"theta needs v0, kappa and v_bar from 0 up, xi above 0 and rho in [-1, 1], not {theta}.")
    strike, t, forward, discount, sign = columns(
        strikes=strikes, maturities=maturities, forwards=forwards, discounts=discounts, puts=puts
    )
    moneyness = np.log(forward / strike)
    integrand = lambda u: np.exp(1j * u * moneyness + _log_transform(u, t, *values)).real / (u**2 + 0.25)
    integral, error = scipy.integrate.quad_vec(integrand, 0, np.inf, epsabs=1e-9, epsrel=0, norm="max")
    if not error < 1e-6:
        raise ValueError(f"The Fourier integral does not converge at {theta}: the variance is too near 0.")
    return discount * (np.where(sign > 0, forward, strike) - np.sqrt(forward * strike) * integral / np.pi)
