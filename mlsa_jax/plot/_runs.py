"""Figures of runs against their cost: the path of theta, and the fall of its error."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._jax.trees import PyTree
from .._problem.data import real_array
from ._common import GUIDE, MOST_CURVES, axes_or_new, flat, require_result, require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most points of a curve that get markers. More would run together.
_MOST_MARKED = 30

# The styles of the lines for successive slopes.
_DASHES = ("--", ":", "-.")


class _ErrorCurve(NamedTuple):
    """Errors against cost, as two vectors, and the name of that kind of error."""

    cost: np.ndarray
    error: np.ndarray
    name: str


def path(
    solution: Any, *, level: float = 0.95, components: Sequence[int] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Theta against cost, for a solution with `history=True`, and the confidence interval of its end.

    A solution has error bars for its end alone, and so the band is level: it is that final interval, carried back to
    show when the path came within it. It says nothing of how sure the earlier iterates were.

    Args:
        level: The interval's confidence.
        components: Which numbers of theta to show, by position among its flattened leaves; by default the first ten.
    """
    cost, theta = _history(solution)
    require_single(solution, "solution")
    names = _component_names(solution.theta)
    end = flat(solution.theta)
    lower, upper = map(flat, solution.interval(level))
    chosen = range(min(len(names), MOST_CURVES)) if components is None else components
    if not len(chosen) or not all(isinstance(i, int | np.integer) and -len(names) <= i < len(names) for i in chosen):
        raise ValueError(f"components must list positions from 0 to {len(names) - 1}, not {components!r}.")

    ax = axes_or_new(ax)
    band_label = f"{100 * level:g}% interval of the end"
    for i in chosen:
        (line,) = ax.plot(cost, theta[:, i], marker=_marker(len(cost)), label=names[i])
        half_width = (upper[i] - lower[i]) / 2
        if np.isfinite(half_width):
            ax.axhspan(lower[i], upper[i], color=line.get_color(), alpha=0.2, linewidth=0, label=band_label)
            ax.errorbar(float(solution.cost), end[i], half_width, color=line.get_color(), capsize=3)
            band_label = ""  # one entry in the legend serves all the bands
    ax.set(xscale="log", xlabel="cost", ylabel="θ")
    if not solution.ok:
        ax.set_title(f"The run ended with {solution.status}")
    ax.legend()
    return ax


def error(
    source: Any,
    reference: PyTree,
    /,
    *,
    slopes: float | Sequence[float] = -0.5,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Error against cost on logarithmic axes: `error(solution, true_theta)` or `error(costs, errors)`.

    A solution needs `history=True`, and its error is the Euclidean distance from the true theta. For a batch from
    `vmap` it is the root mean square over all the runs, failed ones included, against their mean cost.

    Args:
        slopes: For each s, a line error = c * cost**s is laid through the later half of the curve. -1/2 is the best
            rate of Monte Carlo. Give () for none.
        label: The curve's name in the legend, for several on the same axes.
    """
    curve = _curve_of_runs(source, reference) if hasattr(source, "history") else _given_curve(source, reference)
    is_shown = (curve.cost > 0) & (curve.error > 0) & np.isfinite(curve.cost) & np.isfinite(curve.error)
    if not is_shown.any():
        raise ValueError("No point has a positive and finite cost and error, so logarithmic axes would show nothing.")

    ax = axes_or_new(ax)
    ax.loglog(curve.cost, np.where(is_shown, curve.error, np.nan), marker=_marker(len(curve.cost)), label=label)
    for i, slope in enumerate(np.atleast_1d(slopes)):
        _draw_power_law(ax, curve.cost[is_shown], curve.error[is_shown], slope, dashes=_DASHES[i % len(_DASHES)])
    ax.set(xlabel="cost", ylabel=curve.name)
    if _legend_labels(ax):
        ax.legend()
    return ax


def _history(solution: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the cost, by any batch axes and step, and theta, which also has a last axis for its components."""
    require_result(solution, "solution", of="solve, minimize or calibrate", attribute="history")
    if solution.history is None:
        raise ValueError("This solution has no history. Run the solver again with history=True.")
    cost = np.asarray(solution.history.cost, float)
    if not cost.size:
        raise ValueError("This solution's history is empty: the run ended before its first step. See its message.")
    return cost, flat(solution.history.theta, cost.ndim)


def _component_names(theta: PyTree) -> list[str]:
    """Return a name for each number of theta, such as θ['b'][1], in the order of `flat`."""
    names = []
    for key_path, leaf in jax.tree.leaves_with_path(theta):
        stem = "θ" + jax.tree_util.keystr(key_path)
        names += [f"{stem}{list(index)}" if index else stem for index in np.ndindex(np.shape(leaf))]
    return names


def _marker(points: int) -> str | None:
    """Return the marker for a curve of so many points, or None if it is to be a bare line."""
    return "." if points <= _MOST_MARKED else None


def _curve_of_runs(solution: Any, truth: PyTree) -> _ErrorCurve:
    """Return a run's distance from the true theta at each step, or a batch's root mean square against its mean cost."""
    cost, theta = _history(solution)
    steps = cost.shape[-1]
    target = flat(_broadcast_like(truth, solution.theta), cost.ndim - 1)
    squared_errors = np.sum((theta - target[..., None, :]) ** 2, axis=-1).reshape(-1, steps)  # by run and step
    name = "error" if cost.ndim == 1 else f"RMSE of {len(squared_errors)} runs"
    return _ErrorCurve(cost.reshape(-1, steps).mean(axis=0), np.sqrt(squared_errors.mean(axis=0)), name)


def _broadcast_like(truth: PyTree, theta: PyTree) -> list[np.ndarray]:
    """Return the true theta as leaves shaped like those of a solution's theta, which may be a batch.

    They are matched by structure, so that a dict cannot be paired with the wrong components.
    """
    leaves, structure = jax.tree.flatten(theta)
    try:
        parts = [real_array(part, "The true theta") for part in structure.flatten_up_to(truth)]
        return [np.broadcast_to(part, np.shape(leaf)) for part, leaf in zip(parts, leaves, strict=True)]
    except (ValueError, TypeError):
        shapes = jax.tree.map(np.shape, theta)
        raise ValueError(f"The true theta must be like the solution's, of shape {shapes}, not {truth!r}.") from None


def _given_curve(costs: ArrayLike, errors: ArrayLike) -> _ErrorCurve:
    """Return the curve of two vectors, with the errors' signs dropped."""
    try:
        cost = real_array(costs, "costs")
        size = np.abs(real_array(errors, "errors"))
    except TypeError as cause:
        raise TypeError(f"Call error(solution, true_theta), or error(costs, errors) with two arrays. {cause}") from None
    if cost.ndim != 1 or cost.shape != size.shape:
        raise ValueError(f"costs and errors must be vectors of one length, not {cost.shape} and {size.shape}.")
    return _ErrorCurve(cost, size, "error")


def _draw_power_law(ax: "Axes", cost: np.ndarray, errors: np.ndarray, slope: float, *, dashes: str) -> None:
    """Draw the line error = c * cost**slope, with c fitted on logarithmic axes to the later half of the points."""
    is_late = cost >= np.median(cost)
    factor = np.exp(np.mean(np.log(errors[is_late]) - slope * np.log(cost[is_late])))
    ends = np.array([cost.min(), cost.max()])
    label = f"slope {slope:.3g}"
    is_listed = label in _legend_labels(ax)  # by an earlier curve on the same axes
    ax.plot(ends, factor * ends**slope, dashes, label=None if is_listed else label, **GUIDE)


def _legend_labels(ax: "Axes") -> list[str]:
    """Return the entries that a legend of these axes would have."""
    _, labels = ax.get_legend_handles_labels()
    return labels
