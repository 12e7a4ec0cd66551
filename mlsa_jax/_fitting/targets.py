"""What a fit is given: targets, weights and a covariance, checked at the door."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._api.arguments import point_of
from .._jax.trees import Array, detach, is_traced, namespace, pytree, static
from .._linearize.weights import rank, used, weighed
from .._problem import alerts
from .._problem.data import filled, has_masked
from .._problem.labels import Labels
from .._problem.problem import Problem
from .._sampling.sampler import Sampler
from .joint import Share, with_shares
from .rows import Rows, plain_rows

_SINGULAR = 1e-12  # a correlation matrix's least eigenvalue over its largest, at which it is not inverted
_DOUBTFUL = 1e-6  # at which it is, with a warning


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Weighting:
    """How residuals count, and what is known of the targets' errors."""

    weights: Array  # a vector or a matrix
    deviations: Array = None  # of the targets; 0 for those that are not used
    correlation: Array = None  # None for independent targets
    whitener: Array = None  # a vector or a matrix that gives their errors unit variances and no correlation, or 0
    from_residuals: bool = static(default=False)

    @property
    def has_covariance(self) -> bool:
        return self.from_residuals or self.deviations is not None

    def cast(self, dtype: Any) -> "Weighting":
        return jax.tree.map(lambda leaf: leaf.astype(dtype), self)


def _precision(values: Any) -> float:
    """Of the floats in which the user gave them."""
    dtypes = [getattr(leaf, "dtypes", getattr(leaf, "dtype", float)) for leaf in jax.tree.leaves(values)]
    is_narrow = any("32" in str(each) and "float" in str(each) for each in dtypes)
    return float(np.finfo(np.float32 if is_narrow else float).eps)


def _dependent_row(correlation: np.ndarray, least: float) -> int:
    """The first row with which the leading block's least eigenvalue is no more than `least`."""
    low, high = 0, len(correlation) - 1
    while low < high:
        middle = (low + high) // 2
        is_past = np.linalg.eigvalsh(correlation[: middle + 1, : middle + 1])[0] <= least
        low, high = (low, middle) if is_past else (middle + 1, high)
    return low


def _check_correlation(rows: Rows, correlation: np.ndarray, eps: float, inverted: bool) -> None:
    name, values = "target_covariance", np.linalg.eigvalsh((correlation + correlation.T) / 2)
    rounding = max(_SINGULAR, 16 * eps) * values[-1]
    for row, column in np.argwhere(np.abs(correlation - correlation.T) > max(1e-8, 64 * eps))[:1].tolist():
        raise ValueError(
            f"{name} is not symmetric: column {column} of {rows.place(row)} differs from its mirror image."
            f" Give the covariance itself, not a factor of it. If rounding is the cause, give (C + C.T) / 2."
        )
    if values[0] < -rounding:
        raise ValueError(
            f"{name} is not positive semi-definite: with {rows.place(_dependent_row(correlation, -rounding))}, a "
            "combination of the targets has a negative variance. Check its correlations, or give variances alone."
        )
    if inverted and values[0] <= max(rounding, _DOUBTFUL * values[-1]):
        is_singular = values[0] <= rounding
        row = _dependent_row(correlation, rounding if is_singular else _DOUBTFUL * values[-1])
        cause = f"{rows.place(row)} is {'all but ' * (not is_singular)}a combination of the rows before it"
        remedy = (
            "Leave that target out, or give weights= too, such as 1 / its standard deviations: then it is not inverted."
        )
        if is_singular:
            raise ValueError(f"{name} is singular, or too nearly so to be inverted: {cause}. {remedy}")
        alerts.warn(
            f"{name} is nearly singular, with a condition number of {values[-1] / values[0]:.1g}: {cause}. Its inverse "
            f"magnifies any error of the model in that combination. {remedy}"
        )


def _with_covariance(rows: Rows, weights: Array, given: Any, is_masked: Array) -> Weighting:
    """Without weights, they are the inverse of the covariance's Cholesky factor."""
    name, eps = "target_covariance", _precision(given)
    covariance = rows.read(given, name, float, rows.is_matrix(given))
    xp = namespace(covariance, weights, is_masked)
    variances = covariance if covariance.ndim == 1 else xp.diagonal(covariance)
    variances = xp.where(is_masked, np.inf, variances)
    is_used = variances != np.inf if weights is None else used(weights)
    faults = is_used & ~((variances >= 0) & (variances < np.inf))
    rows.refuse(
        faults, variances, name, "A variance must be finite and not negative. Without weights, inf leaves a row out."
    )
    if weights is None:
        remedy = "A variance must be positive to be inverted. Leave that target out, or give weights= too."
        rows.refuse(variances == 0, variances, name, remedy)
    is_random = is_used & (variances != 0)
    deviations = xp.sqrt(xp.where(is_random, variances, 1))
    whitener, correlation = xp.where(is_random, 1 / deviations, 0), None
    efficient = xp.where(variances == 0, np.nan, whitener)
    if covariance.ndim == 2:
        are_used, identity = xp.outer(is_used, is_used), xp.eye(len(covariance), dtype=covariance.dtype)
        rows.refuse(are_used & ~xp.isfinite(covariance), covariance, name, "Mend that entry, or leave its target out.")
        remedy = "A target with no variance can have no covariance: the matrix is not positive semi-definite."
        rows.refuse(are_used & ~is_random[:, None] & (covariance != 0), covariance, name, remedy)
        correlation = xp.where(xp.outer(is_random, is_random), covariance, identity) / xp.outer(deviations, deviations)
        if not is_traced(known := detach(correlation)):
            _check_correlation(rows, np.asarray(known, float), eps, weights is None)
        # Under a trace a fault shows as NaN, and so in the status.
        is_sound = xp.max(xp.abs(known - known.T)) <= max(1e-8, 64 * eps)
        correlation, kept = (correlation + correlation.T) / 2, detach(whitener)
        values, vectors = namespace(known).linalg.eigh(detach(correlation) * (kept > 0)[None])
        rounding = max(_SINGULAR, 16 * eps) * values[-1]
        is_sound &= (values[0] >= -rounding) & (weights is not None or (values > rounding).sum() == (kept > 0).sum())
        correlation = correlation * xp.where(is_sound, 1, np.nan).astype(correlation.dtype)
        if weights is None:
            solve = jax.scipy.linalg.solve_triangular if xp is jnp else scipy.linalg.solve_triangular
            efficient = solve(xp.linalg.cholesky(correlation), xp.diag(efficient), lower=True)
        sizes = xp.where(values > rounding, xp.abs(values).clip(rounding + 1e-30) ** -0.5, 0)
        whitener = sizes[:, None] * vectors.T * kept[None]
    errors = detach((xp.where(is_random, deviations, 0), correlation, whitener))
    return Weighting(efficient if weights is None else weights, *errors)


def _check_squaring(weighting: Weighting) -> None:
    """Weights multiply residuals, where other libraries' multiply their squares."""
    weights, deviations, correlation = known = detach((weighting.weights, weighting.deviations, weighting.correlation))
    if is_traced(known) or not (deviations > 0).all() or (weights.ndim == 1 and correlation is not None):
        return
    scaled = weighed(deviations, weighed(deviations, weights).T)
    product, identity = (scaled, 1.0) if scaled.ndim == 1 else (scaled, np.eye(len(scaled)))
    product = product if correlation is None else product @ correlation
    is_even = correlation is None and np.ptp(deviations) < 0.01 * np.max(deviations)
    if np.allclose(product, identity, atol=1e-3) and not is_even and not np.allclose(scaled, identity * deviations):
        alerts.warn(
            "weights is the inverse of target_covariance. But weights multiply the residuals, not their squares, so "
            "that inverse counts twice. For the efficient weighting, leave weights out."
        )


def _without(is_masked: Array, weights: Array) -> Array:
    """Return a vector or a matrix of weights with zeros for the masked targets."""
    xp = namespace(is_masked, weights)
    return xp.where(xp.broadcast_to(is_masked, weights.shape), 0, weights)


def _masked_rows(rows: Rows, target: Any) -> Array:
    """Return which outputs have a masked target: those that follow the value that the mask is filled with."""
    if not has_masked(target):
        return np.zeros(rows.outputs.size, bool)
    size = rows.outputs.size
    low, high = (
        rows.read(plain_rows(filled(target, fill, "target"), "target", size), "target", float) for fill in (0, 1)
    )
    return low < high


def weighting_of(rows: Rows, weights: Any, covariance: Any, free: int, is_masked: Array) -> Weighting:
    """For a fit of so many `free` parameters. A row whose target `is_masked` gets no weight."""
    if isinstance(covariance, str) and covariance != "residuals":
        raise ValueError(f'target_covariance must be a matrix, variances or "residuals", not {covariance!r}.')
    is_given = covariance is not None and not isinstance(covariance, str)
    if weights is not None or not is_given:
        weights = rows.read(1.0 if weights is None else weights, "weights", rows.outputs.dtype, rows.is_matrix(weights))
        weights = _without(is_masked, weights)
        faults = ~namespace(weights).isfinite(weights) | ((weights < 0) & (weights.ndim == 1))
        rows.refuse(faults, weights, "weights", f"A weight must be finite{' and not negative' * (weights.ndim == 1)}.")
    if is_given:
        weighting = _with_covariance(rows, weights, covariance, is_masked)
        if weights is not None:
            _check_squaring(weighting)
    else:
        weighting = Weighting(weights, from_residuals=covariance is not None)
    if not is_traced(known := detach(weighting.weights)):
        if not (count := int(rank(np.asarray(known)))):
            raise ValueError("All weights are 0. Give at least one target a positive weight.")
        if weighting.from_residuals and count <= free:
            raise ValueError(
                f'target_covariance="residuals" needs more targets than parameters, but {count} rows have a weight '
                f"and {free} parameters are free, so no residual is left. Give the variances, or add targets."
            )
    return weighting


def target_of(rows: Rows, target: Any, weighting: Weighting) -> Array:
    """It is NaN only where it has no weight."""
    target = rows.read(target, "target", rows.outputs.dtype)
    faults = used(weighting.weights) & ~namespace(target).isfinite(target)
    rows.refuse(faults, target, "target", "It has a weight. Make that 0, or its variance inf, or drop the row.")
    return target


def known(target: Array, weights: Array) -> Array:
    """With 0 for what is missing and has no weight."""
    xp = namespace(target, weights)
    return xp.where(used(weights) | xp.isfinite(target), target, 0)


@dataclasses.dataclass(frozen=True)
class Fitting:
    """The arguments of a fit, in the engine's terms."""

    sampler: Sampler
    x: Array
    seed: Array
    target: Array
    weighting: Weighting
    labels: Labels | None
    shares: tuple[Share, ...] | None = None  # of a joint problem's parts, if they were measured

    @classmethod
    def of(
        cls, problem: Problem, theta0: Any, key: Any, target: Any, weights: Any, covariance: Any, tuned: Any = None
    ) -> "Fitting":
        """With neither weights nor a covariance, a `tuned` weighting applies."""
        layout, x, seed = point_of(problem, theta0, key)
        sampler = Sampler(problem, layout, "any")
        given = {
            "target": filled(target, np.nan, "target"),
            "weights": filled(weights, 0, "weights"),
            "target_covariance": covariance,
        }
        given = {name: plain_rows(values, name, sampler.size) for name, values in given.items()}
        rows = Rows.of(problem, sampler.output, given)
        is_masked = _masked_rows(rows, target)
        if tuned is None or weights is not None or covariance is not None or len(tuned.weights) != sampler.size:
            free = detach(sampler.domain).dimension(layout.size)
            weighting = weighting_of(rows, given["weights"], given["target_covariance"], free, is_masked)
        elif tuned.deviations is None:
            weighting = dataclasses.replace(tuned, weights=_without(is_masked, tuned.weights))
        else:
            weighting = tuned
            remedy = "It is masked, but the method was tuned with its variance. Give target_covariance here too."
            rows.refuse(is_masked & used(tuned.weights), np.full(sampler.size, np.nan), "target", remedy)
        return cls(sampler, x, seed, target_of(rows, given["target"], weighting), weighting, rows.labels)

    def drawn_with(self, shares: tuple[Share, ...] | None) -> "Fitting":
        """For a joint problem. None leaves any as it is."""
        if shares is None:
            return self
        sampler = Sampler(with_shares(self.sampler.problem, shares), self.sampler.layout, "any")
        return dataclasses.replace(self, sampler=sampler, shares=shares)
