"""What every figure needs. matplotlib is imported only when new axes are."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST = 10  # curves that colours can tell apart
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9}


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as missing:
        raise ImportError(
            'mlsa_jax.plot needs matplotlib. Install the extra "plot": in a clone, run pip install ".[plot]".'
        ) from missing
    return pyplot.subplots(layout="constrained")[1]


def require(result: Any, attribute: str, name: str, source: str) -> None:
    if not hasattr(result, attribute):
        raise TypeError(f"{name} must be a result of {source}, not a {type(result).__name__}.")


def flat(tree: Any, leading: int = 0) -> np.ndarray:
    """A pytree's numbers on one last axis, after the `leading` axes that its leaves share."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree)]
    return np.concatenate([leaf.reshape(*leaf.shape[:leading], -1) for leaf in leaves], axis=-1)


def require_single(result: Any, name: str) -> None:
    if np.ndim(result.ok):
        raise ValueError(f"{name} is a batch, but this figure shows one. Take jax.tree.map(lambda a: a[0], {name}).")
