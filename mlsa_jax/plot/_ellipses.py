"""The figure of a fit's confidence regions."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import scipy.special

from ._common import axes_or_new, flat, require, require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PAIRED = 6  # parameters whose pairs fit one figure


def _chosen(parameters: Any, names: list[str], is_free: np.ndarray) -> list[int]:
    chosen = np.flatnonzero(is_free)[:_PAIRED].tolist() if parameters is None else []
    for each in () if parameters is None else parameters:
        if each not in names and each not in range(len(names)):
            raise ValueError(f"parameters must list names or positions among {names}, but has {each!r}.")
        chosen.append(names.index(each) if each in names else int(each))
    if len(chosen) < 2 or not is_free[chosen].all():
        raise ValueError(
            "An ellipse needs two parameters with error bars, and none that is fixed, on a bound or undetermined. "
            f"Those that have them are {[names[i] for i in np.flatnonzero(is_free)]}; see calibration.summary()."
        )
    return chosen


def _triangle(ax: "Axes", size: int) -> np.ndarray:
    """Axes on and below the diagonal of a square, in the room that `ax` has."""
    axes, cell, figure = np.full((size, size), None), ax.get_subplotspec(), ax.figure
    if size == 1:
        return np.array([[ax]])
    if cell is None:
        raise ValueError("ax must be a subplot, to be divided among several pairs. Or give just two parameters.")
    ax.remove()
    grid = cell.subgridspec(size, size)
    for column, row in itertools.combinations_with_replacement(range(size), 2):
        axes[row, column] = figure.add_subplot(grid[row, column], sharex=axes[column, column], sharey=axes[row, 0])
    return axes


def ellipses(
    calibration: Any,
    parameters: Sequence[str | int] | None = None,
    *,
    level: float | Sequence[float] = (0.68, 0.95),
    points: Any = None,
    ax: Any = None,
) -> np.ndarray:
    """The joint confidence region of each pair of parameters, from `calibration.inference`.

    The room of `ax` is divided among the pairs. Their axes come back as a square array, with None above its diagonal.

    Args:
        parameters: Names as in `summary()`, or positions among theta's numbers. By default the first six that have
            error bars.
        level: The chance that a region holds its pair's true values, or several.
        points: A theta or a batch of them, such as a bootstrap's, to show as dots.
    """
    require(calibration, "fitted", "calibration", "calibrate")
    require_single(calibration, "calibration")
    inference, centre = calibration.inference, np.asarray(calibration._x, float)
    stderr, correlation, layout = flat(inference.stderr), np.asarray(inference.correlation), calibration._layout
    names, chances = [layout.short_label(i) for i in range(centre.size)], np.sort(np.atleast_1d(level))
    if not ((chances > 0) & (chances < 1)).all():
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    chosen, turn = _chosen(parameters, names, np.isfinite(correlation.diagonal())), np.linspace(0, 2 * np.pi, 241)
    squares = scipy.special.chdtri(2, 1 - chances)
    if np.isfinite(inference._variance):
        squares = 2 * scipy.special.fdtri(2, int(inference.degrees_of_freedom), chances)
    dots = np.zeros((0, centre.size))
    if points is not None and np.size(jax.tree.leaves(points)[0]):
        dots = flat(points, np.ndim(jax.tree.leaves(points)[0]) - len(layout.shapes[0])).reshape(-1, centre.size)
    axes = _triangle(axes_or_new(ax), len(chosen) - 1)
    for (column, i), (row, j) in itertools.combinations(enumerate(chosen), 2):
        pair = axes[row - 1, column]
        for chance, radius in zip(chances, np.sqrt(squares), strict=True):
            ends = ((i, turn), (j, turn + np.arccos(correlation[i, j])))
            outline = (centre[k] + radius * stderr[k] * np.cos(angles) for k, angles in ends)
            opacity = 0.1 + 0.5 * np.mean(chances > chance)
            pair.fill(*outline, facecolor=("C0", opacity), edgecolor="C0", linewidth=0.8, label=f"{100 * chance:g}%")
        pair.plot(dots[:, i], dots[:, j], ".", color="C1", markersize=3 if len(dots) > 1 else 8)
        pair.plot(centre[i], centre[j], "+", color="black", label="estimate")
        pair.set(xlabel=names[i], ylabel=names[j])
        if len(axes) > 1:
            pair.locator_params(nbins=3)
            pair.label_outer()
    outside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(axes) > 1 else {}
    axes[0, 0].legend(fontsize="small", **outside).set_in_layout(False)
    return axes
