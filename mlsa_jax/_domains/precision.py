"""How much rounding to allow for, when deciding whether a point lies on a face or rows depend on each other."""

from typing import Any

import jax.numpy as jnp
import numpy as np

# A sum of rounded products may be off by this many times eps, relative to the sizes of its terms.
ROUNDINGS = 16


def precision_of(dtype: Any) -> float:
    """Return eps: the distance from 1 to the next float of this dtype."""
    return float(jnp.finfo(dtype).eps)


def precision_of_point(x: np.ndarray, dtype: Any) -> float | None:
    """Return the relative error of a point in float64, or None if it is beyond the range of `dtype`.

    A point that `dtype` holds exactly is taken to have been rounded to it. Any other has only the error of arithmetic
    in float64.
    """
    if not (np.abs(x) < np.finfo(dtype).max).all():
        return None
    arithmetic = ROUNDINGS * precision_of(np.float64)
    was_rounded = (x.astype(dtype) == x).all()
    return max(arithmetic, precision_of(dtype)) if was_rounded else arithmetic
