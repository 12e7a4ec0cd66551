"""A Jacobian is estimated several times over, and the scatter tells how far it can be trusted."""

from collections.abc import Callable
from typing import Any

import numpy as np

DENSE = 64  # the most parameters for which compiled code holds a Jacobian as a matrix
REPLICATES = 8


def inverse_error(matrices: Any, eps: float, matmul: Callable[[Any, Any], Any] = np.matmul) -> Any:
    """The relative error in the inverse of the mean of some replicates, in a measure that no scaling changes.

    It is large or infinite if the mean cannot be told from a singular matrix, for noise or for rounding.
    """
    xp, mean = matrices.__array_namespace__(), matrices.mean(axis=0)
    try:
        inverse = xp.linalg.inv(mean)
    except np.linalg.LinAlgError:
        return np.inf
    relative = matmul(inverse[None], matrices - mean[None])
    noise = xp.abs(relative * relative.swapaxes(1, 2)).sum(axis=2).mean(axis=0).max() / (len(matrices) - 1)
    rounding = 2 * eps * xp.abs(inverse * mean.T).sum(axis=1).max()
    return xp.nan_to_num(xp.sqrt(noise + rounding**2), nan=np.inf, posinf=np.inf)
