"""What the report of a fit says: the estimates, their correlations, the J-test and the largest residuals.

Without a covariance of the targets there is no inference, and the report has only the simulation's errors.
"""

from typing import Any

import numpy as np

from .._linearize.weights import counted, used
from .inference import Inference, Mark
from .reports import Summary, Table, number_of, rounded

_WHOLE_MATRIX = 10  # the most parameters whose correlations are all shown: a wider matrix would not fit a line
_STRONGEST = 10  # correlations that are shown of more parameters, in about the same room
_REJECTED = 0.01  # the p-value below which the report says that the model does not fit


Reported = Any
"""One `Calibration`. That class makes its report with this module, which therefore cannot import it."""


def summary(fit: Reported, level: float, residuals: int) -> Summary:
    """Return the report of one fit, with intervals at this confidence `level` and so many of its `residuals`."""
    inference = fit._inference
    parts: list[Table | str] = [_headline(fit)]
    if inference is None:
        parts.append(_simulated_estimates(fit))
        parts.append(
            "These errors are the simulation's alone. For those that the data cause, give target_covariance: a matrix, "
            'variances, or "residuals".'
        )
    else:
        parts.append(_inferred_estimates(fit, inference, level))
        has_failed = np.isnan(inference._simulation).any()
        if not has_failed:
            parts.extend(_correlations(inference))
            parts.append(_goodness_of_fit(inference))
    if residuals:
        parts.append(_largest_residuals(fit, residuals))

    closing = fit.message
    if inference is not None and fit.active:
        closing += " The errors take the constraints that hold as given."
    return Summary.of([*parts, closing])


def _headline(fit: Reported) -> str:
    """Return the sentence that says what was fitted, how it ended and what it cost."""
    parameters = number_of(fit._x.size, "parameter")
    targets = number_of(int(counted(np.asarray(fit._weighting.weights)).sum()), "target")
    return f"Calibration of {parameters} to {targets}: {fit.status}, at a cost of {float(fit.cost):.3g}."


def _simulated_estimates(fit: Reported) -> Table:
    """Return the table of the parameters with the simulation's error alone: its sampling and its bias together."""
    x = np.asarray(fit._x, float)
    errors = np.hypot(fit._stderr, fit._bias)
    rows = [[fit._layout.short_label(i), rounded(x[i], errors[i]), f"{errors[i]:.2g}"] for i in range(x.size)]
    return Table("Estimates", ["", "estimate", "simulation error"], rows)


def _inferred_estimates(fit: Reported, inference: Inference, level: float) -> Table:
    """Return the table of the parameters with their errors by source, and their intervals at this `level`."""
    x = np.asarray(fit._x, float)
    stderr = np.asarray(inference._stderr, float)
    lower, upper = np.asarray(inference._interval(level), float)
    from_data = np.asarray(inference._data)
    from_simulation = np.asarray(fit._stderr)
    bias = np.asarray(fit._bias)
    rows = []
    for i, mark in enumerate(map(Mark, inference._marks.tolist())):
        row = [fit._layout.short_label(i), rounded(x[i], stderr[i])]
        if mark == Mark.FREE:
            row += [f"{stderr[i]:.3g}", f"{from_data[i]:.3g}", f"{from_simulation[i]:.2g}", f"{bias[i]:.2g}"]
            row.append(f"[{rounded(lower[i], stderr[i])}, {rounded(upper[i], stderr[i])}]")
        else:
            row += ["", "", "", "", mark.words]
        rows.append(row)
    header = ["", "estimate", "std. error", "from data", "from simulation", "its bias", f"{100 * level:g}% interval"]
    return Table("Estimates", header, rows)


def _correlations(inference: Inference) -> list[Table]:
    """Return the table of the correlations among the free parameters, or no table if there are fewer than two."""
    matrix = np.asarray(inference.correlation)
    free = np.flatnonzero(np.isfinite(matrix.diagonal())).tolist()
    if len(free) < 2:
        return []
    names = [inference._layout.short_label(i) for i in free]
    among_free = matrix[np.ix_(free, free)]
    if len(free) > _WHOLE_MATRIX:
        return [_strongest_correlations(among_free, names)]
    return [_all_correlations(among_free, names)]


def _all_correlations(matrix: np.ndarray, names: list[str]) -> Table:
    """Return the table of a correlation matrix's entries below the diagonal."""
    rows = []
    for i in range(1, len(names)):
        entries = [f"{value:.3f}" for value in matrix[i, :i]]
        blanks = [""] * (len(names) - 1 - i)
        rows.append([names[i], *entries, *blanks])
    return Table("Correlations", ["", *names[:-1]], rows)


def _strongest_correlations(matrix: np.ndarray, names: list[str]) -> Table:
    """Return the table of the pairs of parameters whose correlations are largest in size."""
    first, second = np.triu_indices(len(names), k=1)
    values = matrix[first, second]
    strongest = np.argsort(-np.abs(values), kind="stable")[:_STRONGEST]
    rows = [[f"{names[first[pair]]}, {names[second[pair]]}", f"{values[pair]:.3f}"] for pair in strongest]
    return Table("Strongest correlations", ["", "correlation"], rows)


def _goodness_of_fit(inference: Inference) -> str:
    """Return the paragraph that gives the J-test's result, or says why there is none."""
    freedom = int(inference.degrees_of_freedom)
    degrees = f"{number_of(freedom, 'degree')} of freedom"
    if inference._student:
        return (
            f"The weighted residuals have the standard deviation {float(inference._variance) ** 0.5:.4g}, on "
            f"{degrees}. With the variance taken from them, there is no J-test of the fit."
        )
    if not freedom:
        return "There are no more independent targets than free parameters, so there is no J-test of the fit."
    paragraph = (
        f"Test of over-identifying restrictions: J = {float(inference.j_statistic):.4g} on {degrees}, "
        f"p = {float(inference.p_value):.3g}."
    )
    if inference.p_value < _REJECTED:
        paragraph += (
            " The model does not explain the targets within their errors, so the intervals understate the doubt."
        )
    return paragraph


def _scaled_residuals(fit: Reported, residuals: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the residuals on a scale on which they can be compared, and the heading that names that scale."""
    deviations = fit._weighting.deviations
    if deviations is not None:
        return residuals / np.where(deviations > 0, deviations, np.nan), "in std. dev."
    weights = np.asarray(fit._weighting.weights, float)
    if weights.ndim == 2:  # a matrix mixes the residuals, so each is weighted as if it were the only one
        weights = np.linalg.norm(weights, axis=0)
    return residuals * weights, "weighted"


def _largest_residuals(fit: Reported, count: int) -> Table:
    """Return the table of the `count` targets that are fitted worst, among those that have a weight."""
    target = np.asarray(fit._target, float)
    fitted = np.asarray(fit._fitted, float)
    residuals = fitted - target
    scaled, scale_name = _scaled_residuals(fit, residuals)
    errors = np.hypot(fit._fitted_stderr, fit._fitted_bias)

    candidates = np.flatnonzero(used(np.asarray(fit._weighting.weights)))
    worst_first = candidates[np.argsort(-np.abs(scaled[candidates]), kind="stable")]
    rows = []
    for i in worst_first[:count].tolist():
        name = str(fit._labels[i]) if fit._labels else fit._outputs.short_label(i, "target")
        values = [f"{target[i]:.6g}", f"{fitted[i]:.6g}", f"{residuals[i]:.3g}", f"{scaled[i]:.3g}", f"{errors[i]:.2g}"]
        rows.append([name, *values])
    return Table("Largest residuals", ["", "target", "fitted", "residual", scale_name, "simulation error"], rows)
