"""The report of a fit, as text and as a notebook's tables."""

import html
import math
import textwrap
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._linearize.weights import counted, used, weighed
from .inference import MARKS, Inference

if TYPE_CHECKING:
    from .calibration import Calibration

_MATRIX = 10  # the most parameters whose correlations are shown whole; of more, so many of the strongest are


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        line = lambda row: "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        return "\n".join(
            [self.title, line(self.header), "-" * (sum(widths) + 2 * len(widths) - 2), *map(line, self.rows)]
        )

    def html(self) -> str:
        line = lambda row, tag: f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in row)}</tr>"
        body = "".join(line(row, "td") for row in self.rows)
        caption = f'<caption style="caption-side: top; text-align: left">{html.escape(self.title)}</caption>'
        return f"<table>{caption}<thead>{line(self.header, 'th')}</thead><tbody>{body}</tbody></table>"


class Summary(str):
    """A string, which a notebook shows as tables."""

    _html: str

    @classmethod
    def of(cls, parts: list[Table | str]) -> "Summary":
        text = lambda part: textwrap.fill(part, 100) if isinstance(part, str) else part.text()
        summary = cls("\n\n".join(map(text, parts)))
        summary._html = "\n".join(f"<p>{html.escape(p)}</p>" if isinstance(p, str) else p.html() for p in parts)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _rounded(value: float, error: float) -> str:
    """To the third digit of its error."""
    if not (math.isfinite(value) and 1e-6 * abs(value) < error < math.inf):
        return f"{value:.8g}"
    last = math.floor(math.log10(error)) - 2
    digits = max(math.floor(math.log10(abs(value) or error)) - last + 1, 1)
    return f"{value:.{-last}f}" if -9 < last <= 0 else f"{value:.{digits - 1}e}"


def _estimates(fit: "Calibration", inference: Inference | None, level: float) -> Table:
    x, simulation = np.asarray(fit._x, float), np.hypot(fit._stderr, fit._bias)
    names = [fit._layout.short_label(i) for i in range(x.size)]
    if inference is None:
        rows = [
            [name, _rounded(value, error), f"{error:.2g}"]
            for name, value, error in zip(names, x, simulation, strict=True)
        ]
        return Table("Estimates", ["", "estimate", "simulation error"], rows)
    rows = []
    for i, (error, *ends) in enumerate(np.stack([inference._stderr, *inference._interval(level)], axis=1).tolist()):
        errors = [f"{error:.3g}", f"{inference._data[i]:.3g}", f"{fit._stderr[i]:.2g}", f"{fit._bias[i]:.2g}"]
        interval = f"[{', '.join(_rounded(end, error) for end in ends)}]"
        mark = MARKS[inference._marks[i]]
        rows.append([names[i], _rounded(x[i], error), *(["", "", "", "", mark] if mark else [*errors, interval])])
    header = ["", "estimate", "std. error", "from data", "from simulation", "its bias", f"{100 * level:g}% interval"]
    return Table("Estimates", header, rows)


def _correlations(inference: Inference) -> list[Table]:
    matrix, name = np.asarray(inference.correlation), inference._layout.short_label
    shown = np.flatnonzero(np.isfinite(matrix.diagonal())).tolist()
    if len(shown) > _MATRIX:
        pairs = sorted(((i, j) for i in shown for j in shown if i < j), key=lambda pair: -abs(matrix[pair]))[:_MATRIX]
        rows = [[f"{name(i)}, {name(j)}", f"{matrix[i, j]:.3f}"] for i, j in pairs]
        return [Table("Strongest correlations", ["", "correlation"], rows)]
    rows = [[name(i), *(f"{matrix[i, j]:.3f}" * (j < i) for j in shown[:-1])] for i in shown[1:]]
    return [Table("Correlations", ["", *map(name, shown[:-1])], rows)] if rows else []


def _test(inference: Inference) -> str:
    freedom = int(inference.degrees_of_freedom)
    degrees = f"{freedom} degree{'s' * (freedom != 1)} of freedom"
    if inference._student:
        return (
            f"The weighted residuals have the standard deviation {float(inference._variance) ** 0.5:.4g}, on "
            f"{degrees}. With the variance taken from them, there is no J-test of the fit."
        )
    if not freedom:
        return "There are no more independent targets than free parameters, so there is no J-test of the fit."
    return (
        f"Test of over-identifying restrictions: J = {float(inference.j_statistic):.4g} on {degrees}, "
        f"p = {float(inference.p_value):.3g}."
        + " The model does not explain the targets within their errors, so the intervals understate the doubt."
        * bool(inference.p_value < 0.01)
    )


def _residuals(fit: "Calibration", most: int) -> Table:
    target, fitted, weights = (np.asarray(each, float) for each in (fit._target, fit._fitted, fit._weighting.weights))
    rows, unit = np.flatnonzero(used(weights)), "weighted"
    sizes = weighed(weights if weights.ndim == 1 else np.linalg.norm(weights, axis=0), fitted - target)
    if (deviations := fit._weighting.deviations) is not None:
        sizes, unit = (fitted - target) / np.where(deviations > 0, deviations, np.nan), "in std. dev."
    errors = np.hypot(fit._fitted_stderr, fit._fitted_bias)
    label = lambda i: str(fit._labels[i]) if fit._labels else fit._outputs.short_label(i, "target")
    table = [
        [
            label(i),
            f"{target[i]:.6g}",
            f"{fitted[i]:.6g}",
            f"{fitted[i] - target[i]:.3g}",
            f"{sizes[i]:.3g}",
            f"{errors[i]:.2g}",
        ]
        for i in rows[np.argsort(-np.abs(sizes[rows]), kind="stable")][:most].tolist()
    ]
    return Table("Largest residuals", ["", "target", "fitted", "residual", unit, "simulation error"], table)


def summary(fit: "Calibration", level: float, residuals: int) -> Summary:
    inference, count = fit._inference, int(counted(np.asarray(fit._weighting.weights)).sum())
    parts: list[Table | str] = [
        f"Calibration of {fit._x.size} parameter{'s' * (fit._x.size > 1)} to {count} target{'s' * (count > 1)}: "
        f"{fit.status}, at a cost of {float(fit.cost):.3g}.",
        _estimates(fit, inference, level),
    ]
    if inference is None:
        parts.append(
            "These errors are the simulation's alone. For those that the data cause, give target_covariance: a matrix, "
            'variances, or "residuals".'
        )
    elif not np.isnan(inference._simulation).any():
        parts += [*_correlations(inference), _test(inference)]
    parts += [_residuals(fit, residuals)] * bool(residuals)
    given = " The errors take the constraints that hold as given." * (inference is not None and bool(fit.active))
    return Summary.of([*parts, fit.message + given])
