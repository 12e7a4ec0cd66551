"""The figure of a fit's confidence regions.

The estimates of a pair of parameters are taken to be jointly normal, so each region is an ellipse about them. The pairs
are laid out on and below the diagonal of a square of panels.
"""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import scipy.special

from .._jax.trees import PyTree
from ._common import axes_or_new, flat, require_result, require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most parameters that are shown by default. Their pairs still fit one figure.
_MOST_PARAMETERS = 6

# The angles at which an ellipse's outline is drawn.
_TURN = np.linspace(0, 2 * np.pi, 241)


def ellipses(
    calibration: Any,
    parameters: Sequence[str | int] | None = None,
    *,
    level: float | Sequence[float] = (0.68, 0.95),
    points: PyTree = None,
    ax: "Axes | None" = None,
) -> np.ndarray:
    """The joint confidence region of each pair of parameters, from `calibration.inference`.

    The room of `ax` is divided among the pairs. Their axes come back as a square array, with None above its diagonal.

    Args:
        parameters: Names as in `summary()`, or positions among theta's numbers. By default the first six that have
            error bars.
        level: The chance that a region holds its pair's true values, or several.
        points: A theta or a batch of them, such as a bootstrap's, to show as dots.
    """
    require_result(calibration, "calibration", of="calibrate", attribute="fitted")
    require_single(calibration, "calibration")
    chances = np.sort(np.atleast_1d(level))
    if not ((chances > 0) & (chances < 1)).all():
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    centre = np.asarray(calibration._x, float)
    names = [calibration._layout.short_label(i) for i in range(centre.size)]
    stderr = flat(calibration.inference.stderr)
    correlation = np.asarray(calibration.inference.correlation)
    chosen = _chosen(parameters, names, has_error_bar=np.isfinite(correlation.diagonal()))
    radii = _radii(calibration.inference, chances)
    dots = _as_rows(points, first_leaf_ndim=len(calibration._layout.shapes[0]), size=centre.size)

    axes = _triangle(axes_or_new(ax), len(chosen) - 1)
    has_several_panels = len(axes) > 1
    for (column, i), (row, j) in itertools.combinations(enumerate(chosen), 2):
        panel = axes[row - 1, column]
        for chance, radius in zip(chances, radii, strict=True):
            # Two cosines whose phases differ by arccos(rho) trace the contour of normals with the correlation rho.
            across = centre[i] + radius * stderr[i] * np.cos(_TURN)
            up = centre[j] + radius * stderr[j] * np.cos(_TURN + np.arccos(correlation[i, j]))
            opacity = 0.1 + 0.5 * np.mean(chances > chance)  # inner regions are darker
            panel.fill(across, up, facecolor=("C0", opacity), edgecolor="C0", linewidth=0.8, label=f"{100 * chance:g}%")
        panel.plot(dots[:, i], dots[:, j], ".", color="C1", markersize=3 if len(dots) > 1 else 8)
        panel.plot(centre[i], centre[j], "+", color="black", label="estimate")
        panel.set(xlabel=names[i], ylabel=names[j])
        if has_several_panels:
            panel.locator_params(nbins=3)
            panel.label_outer()

    # With several panels, the legend has the empty room above the diagonal.
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if has_several_panels else {}
    axes[0, 0].legend(fontsize="small", **place).set_in_layout(False)
    return axes


def _chosen(parameters: Sequence[str | int] | None, names: list[str], *, has_error_bar: np.ndarray) -> list[int]:
    """Return the positions of the parameters to show, and refuse a choice that gives no ellipse."""
    usable = np.flatnonzero(has_error_bar).tolist()
    chosen = usable[:_MOST_PARAMETERS] if parameters is None else [_position(each, names) for each in parameters]
    if len(chosen) < 2 or not has_error_bar[chosen].all():
        raise ValueError(
            "An ellipse needs two parameters with error bars, and none that is fixed, on a bound or undetermined. "
            f"Those that have them are {[names[i] for i in usable]}; see calibration.summary()."
        )
    return chosen


def _position(parameter: str | int, names: list[str]) -> int:
    """Return the position among theta's numbers of a parameter that is given by its name or its position."""
    if isinstance(parameter, str) and parameter in names:
        return names.index(parameter)
    if parameter not in range(len(names)):
        raise ValueError(f"parameters must list names or positions among {names}, but has {parameter!r}.")
    return int(parameter)


def _radii(inference: Any, chances: np.ndarray) -> np.ndarray:
    """Return the radius, in standard errors, of the region that holds a pair of parameters with each chance.

    Its square is a quantile of the chi-squared law with two degrees of freedom. If the data's variance was estimated
    from the residuals, it is twice that of the F law instead.
    """
    if np.isfinite(inference._variance):
        return np.sqrt(2 * scipy.special.fdtri(2, int(inference.degrees_of_freedom), chances))
    return np.sqrt(scipy.special.chdtri(2, 1 - chances))


def _as_rows(points: PyTree, *, first_leaf_ndim: int, size: int) -> np.ndarray:
    """Return a theta or a batch of them as rows of `size` numbers. One theta's first leaf has so many axes."""
    if points is None:
        return np.zeros((0, size))
    first_leaf = jax.tree.leaves(points)[0]
    if np.size(first_leaf) == 0:
        return np.zeros((0, size))
    batch_axes = np.ndim(first_leaf) - first_leaf_ndim
    return flat(points, batch_axes).reshape(-1, size)


def _triangle(ax: "Axes", size: int) -> np.ndarray:
    """Return a square array with axes on and below its diagonal, and None above. They take the room of `ax`."""
    if size == 1:
        return np.array([[ax]])
    cell = ax.get_subplotspec()
    if cell is None:
        raise ValueError("ax must be a subplot, to be divided among several pairs. Or give just two parameters.")
    figure = ax.figure
    ax.remove()
    grid = cell.subgridspec(size, size)
    axes = np.full((size, size), None)
    for column, row in itertools.combinations_with_replacement(range(size), 2):
        axes[row, column] = figure.add_subplot(grid[row, column], sharex=axes[column, column], sharey=axes[row, 0])
    return axes
