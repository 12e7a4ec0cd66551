"""Polynomials in place of special functions, where a kernel spends most of its time in those."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from .._jax.trees import Array


def polynomial(x: Array, coefficients: Sequence[Array]) -> Array:
    """Return the polynomial's value at x, by Horner's scheme. The coefficients start with the constant term."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@functools.cache
def interpolant(function: Callable[[np.ndarray], np.ndarray], degree: int, low: float, high: float) -> list[float]:
    """Return the coefficients, for `polynomial`, of Chebyshev's interpolant of a function on [low, high].

    It is close to the best polynomial of its degree.
    """
    series = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
    return series.convert(kind=np.polynomial.Polynomial).coef.astype(float).tolist()
