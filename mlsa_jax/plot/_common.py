"""What every figure needs: axes, checks of the result that it is given, and a pytree's numbers as one array.

matplotlib is imported only when new axes are made, so the package works without it. A figure checks its arguments
before it makes any, so that a mistake leaves no empty figure behind.
"""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._jax.trees import PyTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most curves that matplotlib's default colours can tell apart.
MOST_CURVES = 10

# The style of whatever guides the eye, and is not data.
GUIDE_COLOUR = "0.45"
GUIDE: dict[str, Any] = {"color": GUIDE_COLOUR, "linewidth": 0.9}

# The standard errors that an error bar reaches to each side.
BAR_STDERRS = 2


def axes_or_new(ax: "Axes | None") -> "Axes":
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as missing:
        raise ImportError(
            'mlsa_jax.plot needs matplotlib. Install the extra "plot": in a clone, run pip install ".[plot]".'
        ) from missing
    _, new = pyplot.subplots(layout="constrained")
    return new


def require_result(result: object, name: str, *, of: str, attribute: str) -> None:
    """Refuse an argument that lacks an attribute by which the results of some entry point are known."""
    if not hasattr(result, attribute):
        raise TypeError(f"{name} must be a result of {of}, not a {type(result).__name__}.")


def require_single(result: Any, name: str) -> None:
    """Refuse a batch of results from `vmap`."""
    if np.ndim(result.ok):
        raise ValueError(f"{name} is a batch, but this figure shows one. Take jax.tree.map(lambda a: a[0], {name}).")


def flat(tree: PyTree, leading: int = 0) -> np.ndarray:
    """Return a pytree's numbers on one last axis, after the `leading` axes that its leaves share."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree)]
    return np.concatenate([leaf.reshape(*leaf.shape[:leading], -1) for leaf in leaves], axis=-1)
