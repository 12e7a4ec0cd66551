"""Whether a factorised matrix is well conditioned, at the cost of a few products with a vector.

Power iteration on a positive definite matrix A and on its inverse brackets A's condition number in the 2-norm. From a
unit vector x, the growth |A^k x| / |A^(k-1) x| rises with k and never passes the largest eigenvalue, which gives the
lower end. Since it rises, it is at least |A^k x|^(1/k), and so at least the largest eigenvalue times c^(1/k), where c
is x's component along that eigenvector. A random x rarely has a small one, which gives the upper end.

LAPACK's estimate is no substitute. It is in the 1-norm, which may differ by a factor of the matrix's size, and it
starts from a vector of ones, which is orthogonal to the null vector that a repeated row causes.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

Product = Callable[[np.ndarray], np.ndarray]
"""The product of some matrix with a vector."""

_LEAST_COMPONENT = 1e-4  # as a share of the usual 1 / sqrt(size). It is also about the chance of a smaller one
_MOST_STEPS = 64  # by then the bracket's ends differ by a factor of about 1.5


def _growths(multiply: Product, start: np.ndarray) -> Iterator[float]:
    """Yield the factor by which each step of power iteration lengthens its vector."""
    vector = start / np.linalg.norm(start)
    while True:
        vector = multiply(vector)
        length = float(np.linalg.norm(vector))
        yield length
        vector = vector / length


def is_well_conditioned(multiply: Product, solve: Product, *, size: int, limit: float) -> bool:
    """Return True if a positive definite matrix's condition number is below `limit`, and False if it may not be.

    `multiply` applies the matrix to a vector of this `size`, and `solve` applies its inverse. The answer is the same
    on every call.
    """
    start = np.random.default_rng(0).normal(size=size)
    least_component = _LEAST_COMPONENT / math.sqrt(size)
    largest = _growths(multiply, start)
    largest_of_inverse = _growths(solve, start)
    with np.errstate(all="ignore"):  # the inverse of a nearly singular matrix may overflow
        for step in range(1, _MOST_STEPS + 1):
            at_least = next(largest) * next(largest_of_inverse)
            at_most = at_least / least_component ** (2 / step)
            if at_most < limit:
                return True
            if not at_least < limit:
                return False
    return False
