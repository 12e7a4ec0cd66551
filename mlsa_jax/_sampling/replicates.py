"""A Jacobian is estimated several times over, on independent draws, and their scatter tells how far to trust it."""

from collections.abc import Callable

import numpy as np

from .._jax.trees import Array

DENSE = 64
"""The most parameters for which compiled code holds a Jacobian as a matrix."""

REPLICATES = 8
"""The number of estimates, which gives their standard error to about a quarter."""


def inverse_error(matrices: Array, eps: float, matmul: Callable[[Array, Array], Array] = np.matmul) -> Array:
    """Return the relative error in the inverse of the mean of some replicates, whose entries have the rounding `eps`.

    The measure pairs each entry of a relative error with its mirror image, so no scaling of rows or columns changes it.
    It is large or infinite if the mean cannot be told from a singular matrix, for noise or for rounding.
    """
    xp = matrices.__array_namespace__()
    mean = matrices.mean(axis=0)
    try:
        inverse = xp.linalg.inv(mean)
    except np.linalg.LinAlgError:
        return np.inf
    relative = matmul(inverse[None], matrices - mean[None])
    squares_by_row = xp.abs(relative * relative.swapaxes(1, 2)).sum(axis=2)
    variance = squares_by_row.mean(axis=0).max() / (len(matrices) - 1)
    rounding = 2 * eps * xp.abs(inverse * mean.T).sum(axis=1).max()
    return xp.nan_to_num(xp.sqrt(variance + rounding**2), nan=np.inf, posinf=np.inf)
