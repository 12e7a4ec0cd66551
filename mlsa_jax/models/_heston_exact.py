"""Heston's prices by Fourier inversion, in NumPy, to check simulations against."""

from typing import Any

import numpy as np
import scipy.integrate
import scipy.special

from ._columns import columns, one_number, parameters
from ._heston import NAMES


def _log_transform(u: float, t: np.ndarray, v0: float, kappa: float, v_bar: float, xi: float, rho: float) -> np.ndarray:
    """log E[(S / forward)**(1/2 + iu)], in the form whose logarithm stays on one branch."""
    square = u**2 + 0.25
    b = kappa - rho * xi * (0.5 + 1j * u)
    d = np.sqrt(b**2 + xi**2 * square)
    if d == 0:  # the variance stays where it starts
        return -square * v0 * t / 2
    root = -square / (b + d)  # (b - d) / xi**2, without the cancellation
    g = xi**2 * root / (b + d)
    decayed = -np.expm1(-d * t)
    # The logarithm of (1 - g exp(-d t)) / (1 - g) is log(1 + xi**2 * excess), and is wanted over xi**2.
    excess = root / (b + d) * decayed / (1 - g)
    logarithm = excess * _log1p_over(xi**2 * excess)
    return v0 * root * decayed / (1 - g + g * decayed) + kappa * v_bar * (root * t - 2 * logarithm)


def _log1p_over(z: np.ndarray) -> np.ndarray:
    """Return log(1 + z) / z for complex z, to full precision near 0, where NumPy's complex `log1p` loses it."""
    is_tiny = np.abs(z) < np.finfo(float).eps
    return np.where(is_tiny, 1, scipy.special.log1p(z) / np.where(is_tiny, 1, z))


def heston_exact(
    theta: dict[str, Any], strikes: Any, maturities: Any, forwards: Any, discounts: Any, *, puts: Any = False
) -> np.ndarray:
    """The exact prices of `heston_calls`, by Lewis' integral, to about 1e-9 of the forward. Float64; not traceable.

    >>> theta = {"v0": 0.04, "kappa": 0.5, "v_bar": 0.04, "xi": 1.0, "rho": -0.7}
    >>> models.heston_exact(theta, [100], 1, 100, 1).round(4)
    array([4.8134])
    """
    values = [one_number(value, name) for name, value in zip(NAMES, parameters(theta, NAMES), strict=True)]
    if not (np.isfinite(values).all() and min(values[:4]) >= 0 and abs(values[4]) <= 1):
        raise ValueError(f"theta needs v0, kappa, v_bar and xi from 0 up, and rho in [-1, 1], not {theta}.")
    strike, t, forward, discount, sign = columns(
        strikes=strikes, maturities=maturities, forwards=forwards, discounts=discounts, puts=puts
    )
    moneyness = np.log(forward / strike)
    integrand = lambda u: np.exp(1j * u * moneyness + _log_transform(u, t, *values)).real / (u**2 + 0.25)
    integral, error = scipy.integrate.quad_vec(integrand, 0, np.inf, epsabs=1e-9, epsrel=0, norm="max")
    if not error < 1e-6:
        raise ValueError(f"The Fourier integral does not converge at {theta}: the variance is too near 0.")
    return discount * (np.where(sign > 0, forward, strike) - np.sqrt(forward * strike) * integral / np.pi)
