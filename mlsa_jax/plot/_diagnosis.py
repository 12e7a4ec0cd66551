"""The figure of a diagnosis: how the levels' means and standard deviations fall."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ._common import BAR_STDERRS, axes_or_new, require_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Rate(NamedTuple):
    """A fitted rate r, with which some size falls as refinement**(-r * level)."""

    symbol: str
    value: float
    stderr: float


def levels(diagnosis: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The size of each level's mean, with two standard errors, and its standard deviation, beside the fitted rates.

    For a sampler of several numbers, each point is the Euclidean norm over them. A level that is all 0 has no point.
    """
    require_result(diagnosis, "diagnosis", of="diagnose", attribute="kurtosis")
    count = len(diagnosis.draws)
    mean = np.linalg.norm(np.reshape(diagnosis.mean, (count, -1)), axis=1)
    deviation = np.sqrt(np.reshape(diagnosis.variance, (count, -1)).sum(axis=1))
    margin = BAR_STDERRS * deviation / np.sqrt(diagnosis.draws)
    alpha = _Rate("α", diagnosis.alpha, diagnosis.alpha_stderr)
    beta = _Rate("β", diagnosis.beta, diagnosis.beta_stderr)
    refinement = float(diagnosis.refinement)

    ax = axes_or_new(ax)
    _draw_sizes(ax, mean, alpha, refinement, name="|mean|", marker="o", margin=margin)
    _draw_sizes(ax, deviation, beta, refinement, name="standard deviation", marker="s")
    scale = "log" if (mean + deviation).any() else "linear"
    ax.set(yscale=scale, xticks=np.arange(1, count + 1), xlabel="level", ylabel="size of a draw")
    ax.legend()
    return ax


def _draw_sizes(
    ax: "Axes",
    sizes: np.ndarray,
    rate: _Rate,
    refinement: float,
    *,
    name: str,
    marker: str,
    margin: np.ndarray | None = None,
) -> None:
    """Draw a size for each level, and the rate as a line through the deepest that stands clear of its margin."""
    numbers = np.arange(1, len(sizes) + 1)
    points = ax.errorbar(numbers, np.where(sizes > 0, sizes, np.nan), margin, fmt=marker, capsize=3, label=name)

    is_difference = numbers > 1  # level 1 follows no rate
    noise = 0 if margin is None else margin
    clear = np.flatnonzero(is_difference & (sizes > noise))
    if not np.isfinite(rate.value) or not clear.size:
        return
    anchor = clear[-1]
    line = sizes[anchor] * refinement ** (-rate.value * (numbers[is_difference] - numbers[anchor]))
    label = f"{rate.symbol} = {rate.value:.2f} ± {rate.stderr:.2f}"
    ax.plot(numbers[is_difference], line, "--", color=points[0].get_color(), linewidth=1, label=label)
