"""Heston's prices by Fourier inversion, in NumPy, to check simulations against.

By Lewis' formula, with m = log(forward / strike), an undiscounted call is worth

    forward - sqrt(forward * strike) / pi * integral over u > 0 of Re[exp(i u m) T(u)] / (u**2 + 1/4),

where T(u) = E[(S / forward)**(1/2 + iu)]. A put has the strike in place of the first forward. T is written so that
nothing is divided by xi, and so the prices tend to Black's as xi goes to 0.
"""

import numpy as np
import scipy.integrate
import scipy.special
from numpy.typing import ArrayLike

from ._arguments import one_number, parameters
from ._columns import equal_columns
from ._heston import NAMES

# Errors of the integral, which has no unit: the one that is asked of the quadrature, and the largest that is accepted.
_WANTED_ERROR = 1e-9
_LARGEST_ERROR = 1e-6


def _log1p_over(z: np.ndarray) -> np.ndarray:
    """Return log(1 + z) / z for complex z, to full precision near 0, where NumPy's complex `log1p` loses it."""
    is_tiny = np.abs(z) < np.finfo(float).eps
    return np.where(is_tiny, 1, scipy.special.log1p(z) / np.where(is_tiny, 1, z))


def _log_transform(
    u: float, t: np.ndarray, *, v0: float, kappa: float, v_bar: float, xi: float, rho: float
) -> np.ndarray:
    """Return log T(u) at each of the maturities t, in the form whose logarithm stays on one branch."""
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

    from_start = v0 * root * decayed / (1 - g + g * decayed)
    from_reversion = kappa * v_bar * (root * t - 2 * logarithm)
    return from_start + from_reversion


def _checked_parameters(theta: dict[str, ArrayLike]) -> dict[str, float]:
    """Return theta's numbers as floats, if the model is defined at them."""
    given = zip(NAMES, parameters(theta, NAMES), strict=True)
    values = {name: float(one_number(value, name)) for name, value in given}
    are_in_range = all(0 <= values[name] < np.inf for name in ("v0", "kappa", "v_bar", "xi"))
    if not (are_in_range and abs(values["rho"]) <= 1):
        raise ValueError(f"theta needs v0, kappa, v_bar and xi from 0 up, and rho in [-1, 1], not {theta}.")
    return values


def heston_exact(
    theta: dict[str, ArrayLike],
    strikes: ArrayLike,
    maturities: ArrayLike,
    forwards: ArrayLike,
    discounts: ArrayLike,
    *,
    puts: ArrayLike = False,
) -> np.ndarray:
    """Return the exact prices of `heston_calls`, by Lewis' integral, to about 1e-9 of the forward.

    They are in float64, and the inputs cannot be traced.

    >>> theta = {"v0": 0.04, "kappa": 0.5, "v_bar": 0.04, "xi": 1.0, "rho": -0.7}
    >>> models.heston_exact(theta, [100], 1, 100, 1).round(4)
    array([4.8134])
    """
    values = _checked_parameters(theta)
    given = {"strikes": strikes, "maturities": maturities, "forwards": forwards, "discounts": discounts}
    strike, maturity, forward, discount, sign = equal_columns(given, puts)
    moneyness = np.log(forward / strike)

    def integrand(u: float) -> np.ndarray:
        """Return Lewis' integrand for each option."""
        exponent = 1j * u * moneyness + _log_transform(u, maturity, **values)
        return np.exp(exponent).real / (u**2 + 0.25)

    integral, error = scipy.integrate.quad_vec(integrand, 0, np.inf, epsabs=_WANTED_ERROR, epsrel=0, norm="max")
    if not error < _LARGEST_ERROR:
        raise ValueError(f"The Fourier integral does not converge at {theta}: the variance is too near 0.")
    upper_bound = np.where(sign > 0, forward, strike)
    return discount * (upper_bound - np.sqrt(forward * strike) * integral / np.pi)
