"""The figure of a fit and its residuals."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ._common import GUIDE, MOST, axes_or_new, flat, require, require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _per_output(values: Any, size: int, name: str) -> np.ndarray:
    values = np.ravel(np.asarray(values))
    if values.size != size:
        raise ValueError(f"{name} must have one entry for each of the {size} fitted outputs, but has {values.size}.")
    return values


def _panel_below(ax: "Axes") -> "Axes":
    """The axes for residuals: those of an earlier call, or else the lowest part of the room that `ax` has."""
    for other in ax.get_shared_x_axes().get_siblings(ax):
        if other.get_label() == f"residuals {id(ax)}":
            return other
    if (cell := ax.get_subplotspec()) is None:
        below = ax.inset_axes((0, -0.45, 1, 0.4), sharex=ax)
    else:
        rows = cell.subgridspec(2, 1, height_ratios=(5, 2))
        ax.set_subplotspec(rows[0])
        below = ax.figure.add_subplot(rows[1], sharex=ax)
    below.set_label(f"residuals {id(ax)}")
    below.axhline(0, **GUIDE)
    ax.tick_params(labelbottom=False)
    return below


def _on_vectors(transform: Callable[[Any], Any], outputs: Any) -> Callable[[np.ndarray], np.ndarray]:
    """`transform` between flat vectors, where it is given pytrees like `outputs`. What is not finite becomes NaN."""
    if not callable(transform):
        raise TypeError(f"transform must be a function of the outputs, not a {type(transform).__name__}.")
    leaves, structure = jax.tree.flatten(outputs)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])

    def apply(numbers: np.ndarray) -> np.ndarray:
        pieces = zip(np.split(numbers.copy(), ends[:-1]), leaves, strict=True)
        with np.errstate(all="ignore"):
            shown = transform(structure.unflatten([piece.reshape(np.shape(leaf)) for piece, leaf in pieces]))
        if shown is None:
            raise TypeError("transform returned None. It must return what is to be shown, one number for each output.")
        shown = _per_output(flat(shown), numbers.size, "The result of transform")
        return np.where(np.isfinite(shown), shown, np.nan)

    return apply


def _carried(show: Callable[[np.ndarray], np.ndarray], fitted: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """How far `show` can fall and rise, as two rows, while each output moves by its margin. NaN where there is no end.

    The outputs move one at a time, and their effects add. That is exact for a monotone function of each output alone.
    For one that mixes outputs it is a bound to first order, whatever their correlations, which a result does not hold.
    """
    centre, bars = show(fitted), np.zeros((2, fitted.size))
    for i in np.flatnonzero(margin != 0):
        move = np.where(np.arange(fitted.size) == i, margin, 0)
        changes = np.array([show(fitted - move), show(fitted + move)]) - centre
        reach = np.fmax(0, [np.fmax(*-changes), np.fmax(*changes)])
        bars += np.where(np.isnan(changes).any(axis=0) & (reach == 0), np.nan, reach)
    return bars


def _mark_gaps(ax: "Axes", places: np.ndarray, colours: np.ndarray, marker: str, height: float, name: str) -> None:
    """Marks near the foot of the axes, for points that have no height."""
    if len(places):
        frame = ax.get_xaxis_transform()
        for place, colour in zip(places, colours, strict=True):
            ax.plot([place], [height], marker, color=colour, transform=frame, scaley=False)
        ax.plot([], [], marker, color=GUIDE["color"], label=f"{name} not finite ({len(places)})")


def _open_bars(ax: "Axes", places: np.ndarray, heights: np.ndarray, colours: np.ndarray, endless: np.ndarray) -> None:
    """Dotted lines to the edge of the axes, for error bars that have no lower or no upper end."""
    sides, rows = np.nonzero(endless & np.isfinite(heights))
    if rows.size:
        limits = ax.get_ylim()
        ax.vlines(places[rows], heights[rows], np.take(limits, sides), list(colours[rows]), ":", label="no end")
        ax.set_ylim(limits)
        ax.legend(fontsize="small")


def fit(
    calibration: Any,
    x: Any = None,
    groups: Any = None,
    *,
    transform: Callable[[Any], Any] | None = None,
    ylabel: str | None = None,
    ax: Any = None,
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
    require(calibration, "fitted", "calibration", "calibrate")
    require_single(calibration, "calibration")
    fitted, residuals, stderr = map(flat, (calibration.fitted, calibration.residuals, calibration.fitted_stderr))
    places = np.arange(fitted.size) if x is None else _per_output(x, fitted.size, "x")
    names = np.zeros(fitted.size) if groups is None else _per_output(groups, fitted.size, "groups")
    target, bars = fitted - residuals, np.array([2 * stderr, 2 * stderr])
    if transform is not None:
        show = _on_vectors(transform, calibration.fitted)
        fitted, target, bars = show(fitted), show(target), _carried(show, fitted, 2 * stderr)
        residuals = fitted - target
    ax, endless = axes_or_new(ax), np.isnan(bars)
    below, (distinct, group) = _panel_below(ax), np.unique(names, return_inverse=True)
    palette = np.empty(len(distinct), object)
    for i, name in enumerate(distinct):
        rows = np.flatnonzero(group == i)
        rows = rows[np.argsort(places[rows], kind="stable")]
        text = "fit" if groups is None else f"{name:.4g}" if isinstance(name, np.floating) else str(name)
        (line,) = ax.plot(places[rows], fitted[rows], marker=".", markersize=4, label=text)
        palette[i] = line.get_color()
        ax.plot(places[rows], target[rows], "o", color=line.get_color(), fillstyle="none")
        sizes = np.where(endless, 0, bars)[:, rows]
        below.errorbar(places[rows], residuals[rows], sizes, fmt=".", color=line.get_color(), capsize=2)
    ax.plot([], [], "o", color=GUIDE["color"], fillstyle="none", label="target")
    for values, marker, height, what in ((fitted, "v", 0.06, "fit"), (target, "x", 0.025, "target")):
        _mark_gaps(ax, places[np.isnan(values)], palette[group[np.isnan(values)]], marker, height, what)
    _open_bars(below, places, residuals, palette[group], endless)
    ax.set(ylabel=("output" if transform is None else "transformed output") if ylabel is None else ylabel)
    below.set(xlabel=getattr(x, "name", None) or ("position" if x is None else "x"), ylabel="fit − target")
    ax.legend(title=getattr(groups, "name", None), ncols=1 + len(distinct) // MOST)
    return ax
