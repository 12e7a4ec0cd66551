"""Figures of the solvers' results. Each function draws on the axes `ax`, or on new ones, and returns them.

They need matplotlib, which is the extra `plot`.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import scipy.special

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["ellipses", "error", "fit", "levels", "path"]

_MOST = 10  # curves that colours can tell apart
_PAIRED = 6  # parameters whose pairs fit one figure
_GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9}
_DASHES = ("--", ":", "-.")


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as missing:
        raise ImportError(
            'mlsa_jax.plot needs matplotlib. Install the extra "plot": in a clone, run pip install ".[plot]".'
        ) from missing
    return pyplot.subplots(layout="constrained")[1]


def _require(result: Any, attribute: str, name: str, source: str) -> None:
    if not hasattr(result, attribute):
        raise TypeError(f"{name} must be a result of {source}, not a {type(result).__name__}.")


def _flat(tree: Any, leading: int = 0) -> np.ndarray:
    """A pytree's numbers on one last axis, after the `leading` axes that its leaves share."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree)]
    return np.concatenate([leaf.reshape(*leaf.shape[:leading], -1) for leaf in leaves], axis=-1)


def _names(tree: Any) -> list[str]:
    return [
        "θ" + jax.tree_util.keystr(route) + (str(list(index)) if index else "")
        for route, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf))
    ]


def _history(solution: Any) -> tuple[np.ndarray, np.ndarray]:
    """The cost, by any batch axes and step, and theta, which also has an axis of components."""
    _require(solution, "history", "solution", "solve, minimize or calibrate")
    if solution.history is None:
        raise ValueError("This solution has no history. Run the solver again with history=True.")
    cost = np.asarray(solution.history.cost, float)
    if not cost.size:
        raise ValueError("This solution's history is empty: the run ended before its first step. See its message.")
    return cost, _flat(solution.history.theta, cost.ndim)


def _single(result: Any, name: str) -> None:
    if np.ndim(result.ok):
        raise ValueError(f"{name} is a batch, but this figure shows one. Take jax.tree.map(lambda a: a[0], {name}).")


def path(solution: Any, *, level: float = 0.95, components: Sequence[int] | None = None, ax: Any = None) -> "Axes":
    """Theta against cost, for a solution with `history=True`, and the confidence interval of its end.

    A solution has error bars for its end alone, and so the band is level: it is that final interval, carried back to
    show when the path came within it. It says nothing of how sure the earlier iterates were.

    Args:
        level: The interval's confidence.
        components: Which numbers of theta to show, by position among its flattened leaves; by default the first ten.
    """
    cost, theta = _history(solution)
    _single(solution, "solution")
    names, end = _names(solution.theta), _flat(solution.theta)
    lower, upper = map(_flat, solution.interval(level))
    chosen = range(min(len(names), _MOST)) if components is None else components
    if not len(chosen) or not all(isinstance(i, int | np.integer) and -len(names) <= i < len(names) for i in chosen):
        raise ValueError(f"components must list positions from 0 to {len(names) - 1}, not {components!r}.")
    ax, label = _axes(ax), f"{100 * level:g}% interval of the end"
    for i in chosen:
        (line,) = ax.plot(cost, theta[:, i], marker="." if len(cost) <= 30 else None, label=names[i])
        if np.isfinite(upper[i] - lower[i]):
            ax.axhspan(lower[i], upper[i], color=line.get_color(), alpha=0.2, linewidth=0, label=label)
            ax.errorbar(float(solution.cost), end[i], (upper[i] - lower[i]) / 2, color=line.get_color(), capsize=3)
            label = ""
    ax.set(xscale="log", xlabel="cost", ylabel="θ")
    if not solution.ok:
        ax.set_title(f"The run ended with {solution.status}")
    ax.legend()
    return ax


def _error_curve(solution: Any, truth: Any) -> tuple[np.ndarray, np.ndarray, str]:
    cost, theta = _history(solution)
    try:  # by structure, so that a dict cannot be paired with the wrong components
        structure = jax.tree.structure(solution.theta)
        parts = [np.asarray(part, float) for part in structure.flatten_up_to(truth)]
        leaves = zip(parts, jax.tree.leaves(solution.theta), strict=True)
        target = _flat([np.broadcast_to(part, np.shape(leaf)) for part, leaf in leaves], cost.ndim - 1)
    except (ValueError, TypeError):
        shapes = jax.tree.map(np.shape, solution.theta)
        raise ValueError(f"The true theta must be like the solution's, of shape {shapes}, not {truth!r}.") from None
    squares = np.sum((theta - target[..., None, :]) ** 2, axis=-1).reshape(-1, cost.shape[-1])
    name = "error" if cost.ndim == 1 else f"RMSE of {len(squares)} runs"
    return cost.reshape(squares.shape).mean(axis=0), np.sqrt(squares.mean(axis=0)), name


def error(
    source: Any, reference: Any, /, *, slopes: float | Sequence[float] = -0.5, label: str | None = None, ax: Any = None
) -> "Axes":
    """Error against cost on logarithmic axes: `error(solution, true_theta)` or `error(costs, errors)`.

    A solution needs `history=True`, and its error is the Euclidean distance from the true theta. For a batch from
    `vmap` it is the root mean square over all the runs, failed ones included, against their mean cost.

    Args:
        slopes: For each s, a line error = c * cost**s is laid through the later half of the curve. -1/2 is the best
            rate of Monte Carlo. Give () for none.
        label: The curve's name in the legend, for several on the same axes.
    """
    if hasattr(source, "history"):
        cost, size, name = _error_curve(source, reference)
    else:
        try:
            cost, size, name = np.asarray(source, float), np.abs(np.asarray(reference, float)), "error"
        except (TypeError, ValueError):
            raise TypeError("Call error(solution, true_theta), or error(costs, errors) with two arrays.") from None
        if cost.ndim != 1 or cost.shape != size.shape:
            raise ValueError(f"costs and errors must be vectors of one length, not {cost.shape} and {size.shape}.")
    shown = (cost > 0) & (size > 0) & np.isfinite(cost + size)
    if not shown.any():
        raise ValueError("No point has a positive and finite cost and error, so logarithmic axes would show nothing.")
    ax = _axes(ax)
    ax.loglog(cost, np.where(shown, size, np.nan), marker="." if len(cost) <= 30 else None, label=label)
    cost, size = cost[shown], size[shown]
    late, ends = cost >= np.median(cost), np.array([cost.min(), cost.max()])
    for i, slope in enumerate(np.atleast_1d(slopes)):
        factor, text = np.exp(np.mean(np.log(size[late]) - slope * np.log(cost[late]))), f"slope {slope:.3g}"
        known = text in ax.get_legend_handles_labels()[1]
        ax.plot(ends, factor * ends**slope, _DASHES[i % len(_DASHES)], label=None if known else text, **_GUIDE)
    ax.set(xlabel="cost", ylabel=name)
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax


def levels(diagnosis: Any, *, ax: Any = None) -> "Axes":
    """The size of each level's mean, with two standard errors, and its standard deviation, beside the fitted rates.

    For a sampler of several numbers, each point is the Euclidean norm over them. A level that is all 0 has no point.
    """
    _require(diagnosis, "kurtosis", "diagnosis", "diagnose")
    ax, k = _axes(ax), np.arange(1, len(diagnosis.draws) + 1)
    mean = np.linalg.norm(np.reshape(diagnosis.mean, (len(k), -1)), axis=1)
    spread = np.sqrt(np.reshape(diagnosis.variance, (len(k), -1)).sum(axis=1))
    margin = 2 * spread / np.sqrt(diagnosis.draws)
    series = (
        ("|mean|", "o", mean, margin, "α", diagnosis.alpha, diagnosis.alpha_stderr),
        ("standard deviation", "s", spread, None, "β", diagnosis.beta, diagnosis.beta_stderr),
    )
    for name, marker, size, bars, symbol, rate, stderr in series:
        drawn = ax.errorbar(k, np.where(size > 0, size, np.nan), bars, fmt=marker, capsize=3, label=name)
        clear = np.flatnonzero((size > (0 if bars is None else bars)) & (k > 1))
        if np.isfinite(rate) and clear.size:  # level 1 is no difference, and follows no rate
            law = size[clear[-1]] * float(diagnosis.refinement) ** (-rate * (k[1:] - k[clear[-1]]))
            text = f"{symbol} = {rate:.2f} ± {stderr:.2f}"
            ax.plot(k[1:], law, "--", color=drawn[0].get_color(), linewidth=1, label=text)
    ax.set(yscale="log" if (mean + spread).any() else "linear", xticks=k, xlabel="level", ylabel="size of a draw")
    ax.legend()
    return ax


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
    below.axhline(0, **_GUIDE)
    ax.tick_params(labelbottom=False)
    return below


def _on_vectors(transform: Callable[[Any], Any], outputs: Any) -> Callable[[np.ndarray], np.ndarray]:
    """`transform` between flat vectors, where it is given pytrees like `outputs`. What is not finite becomes NaN."""
    if not callable(transform):
        raise TypeError(f"transform must be a function of the outputs, not a {type(transform).__name__}.")
    leaves, structure = jax.tree.flatten(outputs)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])

    def apply(flat: np.ndarray) -> np.ndarray:
        pieces = zip(np.split(flat.copy(), ends[:-1]), leaves, strict=True)
        with np.errstate(all="ignore"):
            shown = transform(structure.unflatten([piece.reshape(np.shape(leaf)) for piece, leaf in pieces]))
        if shown is None:
            raise TypeError("transform returned None. It must return what is to be shown, one number for each output.")
        shown = _per_output(_flat(shown), flat.size, "The result of transform")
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
        ax.plot([], [], marker, color=_GUIDE["color"], label=f"{name} not finite ({len(places)})")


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
    _require(calibration, "fitted", "calibration", "calibrate")
    _single(calibration, "calibration")
    fitted, residuals, stderr = map(_flat, (calibration.fitted, calibration.residuals, calibration.fitted_stderr))
    places = np.arange(fitted.size) if x is None else _per_output(x, fitted.size, "x")
    names = np.zeros(fitted.size) if groups is None else _per_output(groups, fitted.size, "groups")
    target, bars = fitted - residuals, np.array([2 * stderr, 2 * stderr])
    if transform is not None:
        show = _on_vectors(transform, calibration.fitted)
        fitted, target, bars = show(fitted), show(target), _carried(show, fitted, 2 * stderr)
        residuals = fitted - target
    ax, endless = _axes(ax), np.isnan(bars)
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
    ax.plot([], [], "o", color=_GUIDE["color"], fillstyle="none", label="target")
    for values, marker, height, what in ((fitted, "v", 0.06, "fit"), (target, "x", 0.025, "target")):
        _mark_gaps(ax, places[np.isnan(values)], palette[group[np.isnan(values)]], marker, height, what)
    _open_bars(below, places, residuals, palette[group], endless)
    ax.set(ylabel=("output" if transform is None else "transformed output") if ylabel is None else ylabel)
    below.set(xlabel=getattr(x, "name", None) or ("position" if x is None else "x"), ylabel="fit − target")
    ax.legend(title=getattr(groups, "name", None), ncols=1 + len(distinct) // _MOST)
    return ax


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
    _require(calibration, "fitted", "calibration", "calibrate")
    _single(calibration, "calibration")
    inference, centre = calibration.inference, np.asarray(calibration._x, float)
    stderr, correlation, layout = _flat(inference.stderr), np.asarray(inference.correlation), calibration._layout
    names, chances = [layout.short_label(i) for i in range(centre.size)], np.sort(np.atleast_1d(level))
    if not ((chances > 0) & (chances < 1)).all():
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    chosen, turn = _chosen(parameters, names, np.isfinite(correlation.diagonal())), np.linspace(0, 2 * np.pi, 241)
    squares = scipy.special.chdtri(2, 1 - chances)
    if np.isfinite(inference._variance):
        squares = 2 * scipy.special.fdtri(2, int(inference.degrees_of_freedom), chances)
    dots = np.zeros((0, centre.size))
    if points is not None and np.size(jax.tree.leaves(points)[0]):
        dots = _flat(points, np.ndim(jax.tree.leaves(points)[0]) - len(layout.shapes[0])).reshape(-1, centre.size)
    axes = _triangle(_axes(ax), len(chosen) - 1)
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
