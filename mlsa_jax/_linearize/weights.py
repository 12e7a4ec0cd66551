"""A fit's weights multiply its residuals. They are a vector, which stands for a diagonal matrix, or a full one."""

from collections.abc import Callable
from typing import Any

import numpy as np


def weighed(weights: Any, rows: Any, matmul: Callable[[Any, Any], Any] = np.matmul) -> Any:
    """Each row multiplied by the weights."""
    if weights.ndim == 1:
        return rows * weights[(None,) * (rows.ndim - 1)]
    return matmul(rows.reshape(-1, len(weights)), weights.T).reshape(rows.shape)


def pulled(weights: Any, rows: Any, matmul: Callable[[Any, Any], Any] = np.matmul) -> Any:
    """The gradient of half the weighted squares of each row."""
    return weighed(weights.T, weighed(weights, rows, matmul), matmul)


def used(weights: Any) -> Any:
    """Which outputs have a say."""
    return weights != 0 if weights.ndim == 1 else (weights != 0).any(axis=0)


def counted(weights: Any) -> Any:
    """Which of the weighted residuals are not always 0."""
    return used(weights.T)


def rank(weights: Any) -> Any:
    """The number of weighted residuals that are independent."""
    if weights.ndim == 1:
        return used(weights).sum()
    xp = weights.__array_namespace__()
    for axis in 0, 1:
        sizes = abs(weights).max(axis=axis, keepdims=True)
        weights = weights / xp.where(sizes > 0, sizes, 1)
    values = xp.linalg.svd(weights, compute_uv=False)
    return (values > 1e-6 * values[0]).sum()
