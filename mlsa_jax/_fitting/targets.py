"""The arguments of a fit, checked and put in the order of the sampler's outputs.

A fit minimises |W (f(theta) - target)|^2. The weights W and the targets' covariance are separate things. W says what is
minimised. The covariance says how far the targets can be trusted, which inference needs. A covariance that comes
alone also gives W, as the whitener of the targets' errors, since that weighting gives theta the least variance.

A target is left out by a weight of 0, by an infinite variance or by a mask, and may then be NaN.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from .._jax.trees import Array, PyTree, detach, is_traced, namespace, pytree, static
from .._linearize.weights import rank, used, weighed
from .._problem import alerts
from .._problem.data import filled, has_masked
from .._problem.labels import Labels
from .._sampling.flat_sampler import OutputKind
from .._sampling.sampler import Sampler
from .covariance import target_errors
from .joint import Share, with_shares
from .rows import OutputRows, plain_rows

_INVERSE_TOLERANCE = 1e-3  # on the entries of a product that should be the identity: a rounded inverse still counts
_EVEN_SPREAD = 0.01  # standard deviations within this share of each other give the same fit, squared or not
_ROWS_AT_ONCE = 16  # of a product of two large matrices, whose first rows nearly always settle the question


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Weighting:
    """The weights of a fit's residuals, and what is known of the targets' errors.

    Attributes:
        weights: A vector or a square matrix, which multiplies the residuals.
        deviations: The targets' standard deviations, with 0 for those that are not used. None if none were given.
        correlation: The targets' correlation matrix. None for independent targets.
        whitener: A vector or a matrix that turns the targets' errors into uncorrelated ones, of variance 1 or 0. It
            is None if no errors were given, and also if the weights themselves do that.
        from_residuals: Whether one variance for all weighted residuals is to be estimated from the fit.
    """

    weights: Array
    deviations: Array = None
    correlation: Array = None
    whitener: Array = None
    from_residuals: bool = static(default=False)

    @property
    def has_covariance(self) -> bool:
        """Whether the targets' errors are given or estimated, so that inference is possible."""
        return self.from_residuals or self.deviations is not None

    @property
    def is_efficient(self) -> bool:
        """Whether the weights are the whitener of the targets' given errors."""
        return self.deviations is not None and self.whitener is None

    def cast(self, dtype: DTypeLike) -> "Weighting":
        """Return the same with all its arrays in this dtype."""
        return jax.tree.map(lambda leaf: leaf.astype(dtype), self)


@dataclasses.dataclass(frozen=True)
class Fitting:
    """The checked arguments of a fit.

    Attributes:
        sampler: The problem's sampler, for flat vectors.
        x: The start, as a flat vector.
        seed: The two words of the key.
        target: A flat vector, which is NaN only where it has no weight.
        weighting: The weights, and the targets' errors.
        labels: Those of the outputs, if they or the user's columns have any.
        shares: How the parts of a joint problem are drawn, once that has been measured.
    """

    sampler: Sampler
    x: Array
    seed: Array
    target: Array
    weighting: Weighting
    labels: Labels | None
    shares: tuple[Share, ...] | None = None

    @classmethod
    def of(
        cls,
        sampler: Sampler,
        x: Array,
        seed: Array,
        target: PyTree,
        weights: PyTree,
        covariance: PyTree,
        tuned: Weighting | None = None,
    ) -> "Fitting":
        """Check and flatten what the user gave. With neither weights nor a covariance, a `tuned` weighting applies."""
        unmasked = {
            "target": filled(target, np.nan, "target"),
            "weights": filled(weights, 0, "weights"),
            "target_covariance": covariance,
        }
        given = {name: plain_rows(values, name, sampler.size) for name, values in unmasked.items()}
        rows = OutputRows.of(sampler.problem, sampler.output, given)
        is_masked = _masked_rows(rows, target)

        has_own_weighting = weights is not None or covariance is not None
        if tuned is not None and not has_own_weighting and len(tuned.weights) == sampler.size:
            weighting = _tuned_weighting(rows, tuned, is_masked)
        else:
            weighting = _given_weighting(rows, given["weights"], given["target_covariance"], is_masked)
            _check_enough_targets(weighting, free=detach(sampler.domain).dimension(sampler.layout.size))
        flat_target = _read_target(rows, given["target"], weighting.weights)
        return cls(sampler=sampler, x=x, seed=seed, target=flat_target, weighting=weighting, labels=rows.labels)

    def drawn_with(self, shares: tuple[Share, ...] | None) -> "Fitting":
        """Return the same fit of a joint problem, with its parts drawn by these shares. None changes nothing."""
        if shares is None:
            return self
        sampler = Sampler(with_shares(self.sampler.problem, shares), self.sampler.layout, OutputKind.ANY)
        return dataclasses.replace(self, sampler=sampler, shares=shares)


def known(target: Array, weights: Array) -> Array:
    """Return the target with 0 for each entry that is missing and has no weight, so that its NaN cannot spread."""
    xp = namespace(target, weights)
    return xp.where(used(weights) | xp.isfinite(target), target, 0)


def _masked_rows(rows: OutputRows, target: PyTree) -> Array:
    """Return, for each output, whether its target is masked.

    The target is read twice, with 0 and with 1 under its mask. So the mask is aligned exactly as the numbers are.
    """
    size = rows.outputs.size
    if not has_masked(target):
        return np.zeros(size, bool)

    def read_with(fill: float) -> Array:
        return rows.read(plain_rows(filled(target, fill, "target"), "target", size), "target", float)

    return read_with(0) < read_with(1)


def _without(is_masked: Array, weights: Array) -> Array:
    """Return a vector or a matrix of weights with zeros for the masked targets."""
    xp = namespace(is_masked, weights)
    return xp.where(xp.broadcast_to(is_masked, weights.shape), 0, weights)


def _read_target(rows: OutputRows, given: PyTree, weights: Array) -> Array:
    """Return the target as a flat vector. An entry that has a weight must be finite."""
    target = rows.read(given, "target", rows.outputs.dtype)
    is_missing = ~namespace(target).isfinite(target)
    remedy = "It has a weight. Make that 0, or its variance inf, or drop the row."
    rows.refuse(used(weights) & is_missing, target, "target", remedy)
    return target


def _read_weights(rows: OutputRows, given: PyTree, is_masked: Array) -> Array:
    """Return the weights as a flat vector or a square matrix, with none for a masked target."""
    weights = _without(is_masked, rows.read(given, "weights", rows.outputs.dtype, matrix=rows.is_matrix(given)))
    is_not_finite = ~namespace(weights).isfinite(weights)
    if weights.ndim == 1:
        rows.refuse(is_not_finite | (weights < 0), weights, "weights", "A weight must be finite and not negative.")
    else:
        rows.refuse(is_not_finite, weights, "weights", "A weight must be finite.")
    return weights


def _given_weighting(rows: OutputRows, weights: PyTree, covariance: Any, is_masked: Array) -> Weighting:
    """Return the weighting for the user's `weights` and `target_covariance`, either of which may be None."""
    from_residuals = isinstance(covariance, str)
    if from_residuals and covariance != "residuals":
        raise ValueError(f'target_covariance must be a matrix, variances or "residuals", not {covariance!r}.')
    if covariance is None or from_residuals:
        flat_weights = _read_weights(rows, 1.0 if weights is None else weights, is_masked)
        return Weighting(flat_weights, from_residuals=from_residuals)
    if weights is None:
        errors = target_errors(rows, covariance, None, is_masked)
        return Weighting(errors.whitener, detach(errors.deviations), detach(errors.correlation))

    flat_weights = _read_weights(rows, weights, is_masked)
    errors = detach(target_errors(rows, covariance, flat_weights, is_masked))
    if _are_inverse_covariance(detach(flat_weights), errors.deviations, errors.correlation):
        alerts.warn(
            "weights is the inverse of target_covariance. But weights multiply the residuals, not their squares, so "
            "that inverse counts twice. For the efficient weighting, leave weights out."
        )
    return Weighting(flat_weights, errors.deviations, errors.correlation, errors.whitener)


def _tuned_weighting(rows: OutputRows, tuned: Weighting, is_masked: Array) -> Weighting:
    """Return the weighting that a method was tuned with, for a target that may have masked entries."""
    if tuned.deviations is None:
        return dataclasses.replace(tuned, weights=_without(is_masked, tuned.weights))
    remedy = "It is masked, but the method was tuned with its variance. Give target_covariance here too."
    rows.refuse(is_masked & used(tuned.weights), np.full(rows.outputs.size, np.nan), "target", remedy)
    return tuned


def _are_inverse_covariance(weights: Array, deviations: Array, correlation: Array | None) -> bool:
    """Return whether the weights are seen to be the inverse of the covariance, in a fit where that does harm.

    It is a likely mistake, since other libraries' weights multiply the squares of the residuals.
    """
    if is_traced((weights, deviations, correlation)) or not (deviations > 0).all():
        return False
    if weights.ndim == 1 and correlation is not None:
        return False
    if correlation is None and np.ptp(deviations) < _EVEN_SPREAD * np.max(deviations):
        return False
    # With the covariance D R D, the weights W are its inverse if D W^T D is the inverse of R.
    scaled = weighed(deviations, weighed(deviations, weights).T)
    if not _is_inverse(scaled, correlation):
        return False
    if_efficient = deviations if scaled.ndim == 1 else np.diag(deviations)  # W = 1 / D is right, and 1 / D^2 if D is 1
    return not np.allclose(scaled, if_efficient)


def _is_inverse(candidate: np.ndarray, correlation: np.ndarray | None) -> bool:
    """Return whether a matrix is the inverse of a correlation matrix.

    A vector stands for a diagonal matrix, and None for the identity.
    """
    if candidate.ndim == 1:
        return np.allclose(candidate, 1.0, atol=_INVERSE_TOLERANCE)
    for start in range(0, len(candidate), _ROWS_AT_ONCE):
        block = candidate[start : start + _ROWS_AT_ONCE]
        product = block if correlation is None else block @ correlation
        if not np.allclose(product, np.eye(len(block), len(candidate), k=start), atol=_INVERSE_TOLERANCE):
            return False
    return True


def _check_enough_targets(weighting: Weighting, *, free: int) -> None:
    """Refuse weights that leave no target, or too few to estimate a variance beside so many `free` parameters."""
    if is_traced(detach(weighting.weights)):
        return
    weights = np.asarray(detach(weighting.weights))
    if not used(weights).any():
        raise ValueError("All weights are 0. Give at least one target a positive weight.")
    if not weighting.from_residuals:
        return
    count = int(rank(weights))
    if count <= free:
        raise ValueError(
            f'target_covariance="residuals" needs more targets than parameters, but {count} rows have a weight '
            f"and {free} parameters are free, so no residual is left. Give the variances, or add targets."
        )
