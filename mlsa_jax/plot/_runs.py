"""Figures of runs and of their levels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._problem.data import real_array
from ._common import GUIDE, MOST, axes_or_new, flat, require, require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = ("--", ":", "-.")


def _names(tree: Any) -> list[str]:
    return [
        "θ" + jax.tree_util.keystr(route) + (str(list(index)) if index else "")
        for route, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf))
    ]


def _history(solution: Any) -> tuple[np.ndarray, np.ndarray]:
    """The cost, by any batch axes and step, and theta, which also has an axis of components."""
    require(solution, "history", "solution", "solve, minimize or calibrate")
    if solution.history is None:
        raise ValueError("This solution has no history. Run the solver again with history=True.")
    cost = np.asarray(solution.history.cost, float)
    if not cost.size:
        raise ValueError("This solution's history is empty: the run ended before its first step. See its message.")
    return cost, flat(solution.history.theta, cost.ndim)


def path(solution: Any, *, level: float = 0.95, components: Sequence[int] | None = None, ax: Any = None) -> "Axes":
    """Theta against cost, for a solution with `history=True`, and the confidence interval of its end.

    A solution has error bars for its end alone, and so the band is level: it is that final interval, carried back to
    show when the path came within it. It says nothing of how sure the earlier iterates were.

    Args:
        level: The interval's confidence.
        components: Which numbers of theta to show, by position among its flattened leaves; by default the first ten.
    """
    cost, theta = _history(solution)
    require_single(solution, "solution")
    names, end = _names(solution.theta), flat(solution.theta)
    lower, upper = map(flat, solution.interval(level))
    chosen = range(min(len(names), MOST)) if components is None else components
    if not len(chosen) or not all(isinstance(i, int | np.integer) and -len(names) <= i < len(names) for i in chosen):
        raise ValueError(f"components must list positions from 0 to {len(names) - 1}, not {components!r}.")
    ax, label = axes_or_new(ax), f"{100 * level:g}% interval of the end"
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
        parts = [real_array(part, "The true theta") for part in structure.flatten_up_to(truth)]
        leaves = zip(parts, jax.tree.leaves(solution.theta), strict=True)
        target = flat([np.broadcast_to(part, np.shape(leaf)) for part, leaf in leaves], cost.ndim - 1)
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
            cost, size, name = real_array(source, "costs"), np.abs(real_array(reference, "errors")), "error"
        except TypeError as cause:
            raise TypeError(
                f"Call error(solution, true_theta), or error(costs, errors) with two arrays. {cause}"
            ) from None
        if cost.ndim != 1 or cost.shape != size.shape:
            raise ValueError(f"costs and errors must be vectors of one length, not {cost.shape} and {size.shape}.")
    shown = (cost > 0) & (size > 0) & np.isfinite(cost + size)
    if not shown.any():
        raise ValueError("No point has a positive and finite cost and error, so logarithmic axes would show nothing.")
    ax = axes_or_new(ax)
    ax.loglog(cost, np.where(shown, size, np.nan), marker="." if len(cost) <= 30 else None, label=label)
    cost, size = cost[shown], size[shown]
    late, ends = cost >= np.median(cost), np.array([cost.min(), cost.max()])
    for i, slope in enumerate(np.atleast_1d(slopes)):
        factor, text = np.exp(np.mean(np.log(size[late]) - slope * np.log(cost[late]))), f"slope {slope:.3g}"
        known = text in ax.get_legend_handles_labels()[1]
        ax.plot(ends, factor * ends**slope, _DASHES[i % len(_DASHES)], label=None if known else text, **GUIDE)
    ax.set(xlabel="cost", ylabel=name)
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax


def levels(diagnosis: Any, *, ax: Any = None) -> "Axes":
    """The size of each level's mean, with two standard errors, and its standard deviation, beside the fitted rates.

    For a sampler of several numbers, each point is the Euclidean norm over them. A level that is all 0 has no point.
    """
    require(diagnosis, "kurtosis", "diagnosis", "diagnose")
    ax, k = axes_or_new(ax), np.arange(1, len(diagnosis.draws) + 1)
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
