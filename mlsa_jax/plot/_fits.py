"""The figure of a fit and its residuals.

The upper panel shows the targets and the fitted outputs, and the lower one their differences with the simulation's
error bars. A transform, as from prices to implied volatilities, may fail at some points or at the end of some bars. The
figure then marks what is missing, and drops nothing silently.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._jax.trees import PyTree
from ._common import BAR_STDERRS, GUIDE, GUIDE_COLOUR, MOST_CURVES, axes_or_new, flat, require_result, require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VectorFunction = Callable[[np.ndarray], np.ndarray]


class _Shown(NamedTuple):
    """What the figure shows of each output. A number that the transform could not give is NaN."""

    fitted: np.ndarray
    target: np.ndarray
    residuals: np.ndarray
    bars: np.ndarray  # two rows: how far each error bar reaches down, and up


def fit(
    calibration: Any,
    x: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    *,
    transform: Callable[[PyTree], PyTree] | None = None,
    ylabel: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The targets as rings and the fitted outputs as lines, above the residuals with two standard errors of simulation.

    The residuals are unweighted. Their panel takes the lower part of the room of `ax`, and is `ax.figure.axes[-1]`.

    Args:
        x: The place of each output, such as its strike. The default is its position.
        groups: A name for each output, such as its maturity. Each name gets its own line.
        transform: A function from all the outputs to what is shown, one number for each. For a smile, give
            `lambda prices: models.black_volatility(prices, strikes, maturities, forwards, discounts)`. The residuals
            are then differences of what is shown, and the ends of each error bar go through the function too. If it
            mixes outputs, a bar is the widest that any correlation of their errors allows. A point that is not finite
            is marked at the foot of the figure and counted in the legend. A bar without a finite end is dotted.
        ylabel: The name of what is shown.
    """
    require_result(calibration, "calibration", of="calibrate", attribute="fitted")
    require_single(calibration, "calibration")
    size = flat(calibration.fitted).size
    places = np.arange(size) if x is None else _per_output(x, size, "x")
    names = np.full(size, "fit") if groups is None else _per_output(groups, size, "groups")
    shown = _shown(calibration, transform)

    ax = axes_or_new(ax)
    below = _panel_below(ax)
    distinct_names, group_of_output = np.unique(names, return_inverse=True)
    colours = np.empty(size, object)
    for group, name in enumerate(distinct_names):
        rows = np.flatnonzero(group_of_output == group)
        rows = rows[np.argsort(places[rows], kind="stable")]
        label = f"{name:.4g}" if isinstance(name, np.floating) else str(name)
        (line,) = ax.plot(places[rows], shown.fitted[rows], marker=".", markersize=4, label=label)
        colour = line.get_color()
        ax.plot(places[rows], shown.target[rows], "o", color=colour, fillstyle="none")
        finite_bars = np.where(np.isnan(shown.bars[:, rows]), 0, shown.bars[:, rows])
        below.errorbar(places[rows], shown.residuals[rows], finite_bars, fmt=".", color=colour, capsize=2)
        for row in rows:  # one by one, since a colour may be a tuple
            colours[row] = colour
    ax.plot([], [], "o", color=GUIDE_COLOUR, fillstyle="none", label="target")
    _mark_missing(ax, places, shown.fitted, colours, name="fit", marker="v", height=0.06)
    _mark_missing(ax, places, shown.target, colours, name="target", marker="x", height=0.025)
    _draw_endless_bars(below, places, shown, colours)

    if ylabel is None:
        ylabel = "output" if transform is None else "transformed output"
    xlabel = "position" if x is None else getattr(x, "name", None) or "x"  # a column of a table has a name
    ax.set(ylabel=ylabel)
    below.set(xlabel=xlabel, ylabel="fit − target")
    ax.legend(title=getattr(groups, "name", None), ncols=1 + len(distinct_names) // MOST_CURVES)
    return ax


def _per_output(values: ArrayLike, size: int, name: str) -> np.ndarray:
    """Return values as a vector, and refuse them unless there is one for each output."""
    vector = np.ravel(np.asarray(values))
    if vector.size != size:
        raise ValueError(f"{name} must have one entry for each of the {size} fitted outputs, but has {vector.size}.")
    return vector


def _shown(calibration: Any, transform: Callable[[PyTree], PyTree] | None) -> _Shown:
    """Return the numbers to draw, through the transform if there is one."""
    fitted = flat(calibration.fitted)
    residuals = flat(calibration.residuals)
    target = fitted - residuals
    margin = BAR_STDERRS * flat(calibration.fitted_stderr)
    if transform is None:
        return _Shown(fitted, target, residuals, bars=np.array([margin, margin]))
    show = _on_vectors(transform, calibration.fitted)
    shown_fitted = show(fitted)
    shown_target = show(target)
    return _Shown(shown_fitted, shown_target, shown_fitted - shown_target, _transformed_bars(show, fitted, margin))


def _on_vectors(transform: Callable[[PyTree], PyTree], outputs: PyTree) -> VectorFunction:
    """Return a transform of pytrees like `outputs` as one between flat vectors. What is not finite becomes NaN."""
    if not callable(transform):
        raise TypeError(f"transform must be a function of the outputs, not a {type(transform).__name__}.")
    leaves, structure = jax.tree.flatten(outputs)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])

    def apply(vector: np.ndarray) -> np.ndarray:
        """Return the transform of a vector. It is given a copy, which it may edit."""
        pieces = np.split(vector.copy(), ends[:-1])
        tree = structure.unflatten([piece.reshape(np.shape(leaf)) for piece, leaf in zip(pieces, leaves, strict=True)])
        with np.errstate(all="ignore"):
            result = transform(tree)
        if result is None:
            raise TypeError("transform returned None. It must return what is to be shown, one number for each output.")
        shown = _per_output(flat(result), vector.size, "The result of transform")
        return np.where(np.isfinite(shown), shown, np.nan)

    return apply


def _transformed_bars(show: VectorFunction, fitted: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """Return how far `show` can fall and rise, as two rows, while each output moves by its margin. NaN means no end.

    The outputs move one at a time, and their effects add. That is exact for a monotone function of each output alone.
    For one that mixes outputs it is a bound to first order, whatever their correlations, which a result does not hold.
    """
    centre = show(fitted)
    bars = np.zeros((2, fitted.size))
    for i in np.flatnonzero(margin != 0):
        move = np.where(np.arange(fitted.size) == i, margin, 0)
        changes = np.array([show(fitted - move), show(fitted + move)]) - centre
        fall = np.fmax(0, np.fmax(*-changes))  # fmax passes over NaN
        rise = np.fmax(0, np.fmax(*changes))
        reach = np.array([fall, rise])
        # Where one end of the move has no value, it belongs to the side that the other end does not reach.
        is_endless = np.isnan(changes).any(axis=0) & (reach == 0)
        bars += np.where(is_endless, np.nan, reach)
    return bars


def _panel_below(ax: "Axes") -> "Axes":
    """Return the axes for residuals: those of an earlier call, or else the lowest part of the room that `ax` has."""
    label = f"residuals {id(ax)}"
    for other in ax.get_shared_x_axes().get_siblings(ax):
        if other.get_label() == label:
            return other
    cell = ax.get_subplotspec()
    if cell is None:  # axes that were placed by hand keep their room
        below = ax.inset_axes((0, -0.45, 1, 0.4), sharex=ax)
    else:
        rows = cell.subgridspec(2, 1, height_ratios=(5, 2))
        ax.set_subplotspec(rows[0])
        below = ax.figure.add_subplot(rows[1], sharex=ax)
    below.set_label(label)
    below.axhline(0, **GUIDE)
    ax.tick_params(labelbottom=False)
    return below


def _mark_missing(
    ax: "Axes", places: np.ndarray, values: np.ndarray, colours: np.ndarray, *, name: str, marker: str, height: float
) -> None:
    """Mark the values that are NaN at `height`, a fraction of the axes' own, and count them in the legend."""
    missing = np.flatnonzero(np.isnan(values))
    if not missing.size:
        return
    for row in missing:
        ax.plot([places[row]], [height], marker, color=colours[row], transform=ax.get_xaxis_transform(), scaley=False)
    ax.plot([], [], marker, color=GUIDE_COLOUR, label=f"{name} not finite ({missing.size})")


def _draw_endless_bars(ax: "Axes", places: np.ndarray, shown: _Shown, colours: np.ndarray) -> None:
    """Draw dotted lines from the residuals to the edge of the axes, for error bars with no lower or no upper end."""
    sides, rows = np.nonzero(np.isnan(shown.bars) & np.isfinite(shown.residuals))
    if not rows.size:
        return
    limits = ax.get_ylim()
    edges = np.take(limits, sides)
    ax.vlines(places[rows], shown.residuals[rows], edges, colors=list(colours[rows]), linestyles=":", label="no end")
    ax.set_ylim(limits)
    ax.legend(fontsize="small")
