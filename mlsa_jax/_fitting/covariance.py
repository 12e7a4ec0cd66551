"""The covariance of a fit's targets: its checks, and the matrix that whitens the targets' errors.

The covariance is split as D R D, into the standard deviations D and the correlation matrix R. Only R is tested for
symmetry and conditioning, so the targets' units have no say. With the Cholesky factorisation R = L L^T, the whitener
L^-1 D^-1 turns the targets' errors into uncorrelated ones of variance 1. It is the efficient weighting, and the J-test
needs it whatever the weights are.

A sound matrix costs one factorisation and one triangular inverse. Eigenvalues, which cost many times as much, are
computed in three cases: when R may be ill conditioned, to say what is wrong; when it is singular beside explicit
weights, to whiten within its range; and when it is traced, as under `jit` or `vmap`. A traced fault cannot raise an
error, so it becomes NaN, which shows in the fit's status.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._jax.trees import Array, detach, is_traced, namespace
from .._linearize.conditioning import is_well_conditioned
from .._linearize.weights import used
from .._problem import alerts
from .rows import OutputRows

_NAME = "target_covariance"

_SINGULAR = 1e-12  # R's least eigenvalue over its largest, at which an inverse would keep only four digits in float64
_DOUBTFUL = 1e-6  # the same ratio, at which the weights magnify some error a thousandfold, and there is a warning
_ASYMMETRY = 1e-8  # between a correlation and its mirror image: half of float64's digits
_EIGENVALUE_ROUNDINGS = 16  # of the user's floats, by which an eigenvalue may be off, relative to the largest
_ENTRY_ROUNDINGS = 64  # of the user's floats, by which a correlation may be off


class TargetErrors(NamedTuple):
    """The errors of the targets, in the order of the outputs. Targets that are exact or not used have none."""

    deviations: Array  # the standard deviations, or 0
    correlation: Array | None  # None for independent targets
    whitener: Array  # a vector or a matrix, like weights. It gives errors of variance 1 or 0, with no correlation


class _Tolerances(NamedTuple):
    """What rounding may have done to a correlation matrix."""

    asymmetry: float  # between an entry and its mirror image
    eigenvalue: float  # as a share of the largest

    @classmethod
    def of(cls, given: Any) -> "_Tolerances":
        """Return those for a covariance as the user gave it, which may be in float32 in whole or in part."""
        eps = float(np.finfo(np.float64).eps)
        for leaf in jax.tree.leaves(given):
            dtypes = str(getattr(leaf, "dtypes", getattr(leaf, "dtype", float)))  # a table has one for each column
            if "32" in dtypes and "float" in dtypes:
                eps = float(np.finfo(np.float32).eps)
        return cls(max(_ASYMMETRY, _ENTRY_ROUNDINGS * eps), max(_SINGULAR, _EIGENVALUE_ROUNDINGS * eps))


def target_errors(rows: OutputRows, given: Any, weights: Array | None, is_masked: Array) -> TargetErrors:
    """Check the variances or the covariance matrix that the user has `given`, and return the targets' errors.

    Without `weights`, the whitener is to serve in their place. The covariance must then be invertible, an infinite
    variance or a mask leaves a target out, and the whitener can be differentiated in the covariance. With `weights`,
    they say which targets are used, and the covariance may be singular.
    """
    is_inverted = weights is None
    covariance = rows.read(given, _NAME, float, matrix=rows.is_matrix(given))
    xp = namespace(covariance, detach(weights), is_masked)
    variances = covariance if covariance.ndim == 1 else xp.diagonal(covariance)
    variances = xp.where(is_masked, np.inf, variances)
    is_used = xp.asarray(variances != np.inf if is_inverted else used(detach(weights)))
    _check_variances(rows, variances, is_used, is_inverted=is_inverted)

    is_random = is_used & (variances != 0)
    divisors = xp.sqrt(xp.where(is_random, variances, 1))
    deviations = xp.where(is_random, divisors, 0)
    scales = xp.where(is_random, 1 / divisors, 0)
    if is_inverted:
        scales = xp.where(variances == 0, np.nan, scales)  # only a traced 0 has come this far
    if covariance.ndim == 1:
        return TargetErrors(deviations, None, scales)

    _check_covariances(rows, covariance, is_used, is_random)
    correlation = _correlation_of(covariance, divisors, is_random)
    tolerances = _Tolerances.of(given)
    if is_traced(detach(correlation)):
        correlation, whitener = _whitened_in_trace(correlation, scales, tolerances, is_inverted=is_inverted)
    else:
        correlation, whitener = _whitened_on_host(rows, correlation, scales, tolerances, is_inverted=is_inverted)
    return TargetErrors(deviations, correlation, whitener)


def _check_variances(rows: OutputRows, variances: Array, is_used: Array, *, is_inverted: bool) -> None:
    """Refuse a used variance that is negative or not finite, and a variance of 0 that is to be inverted."""
    is_valid = (variances >= 0) & (variances < np.inf)
    remedy = "A variance must be finite and not negative. Without weights, inf leaves a row out."
    rows.refuse(is_used & ~is_valid, variances, _NAME, remedy)
    if is_inverted:
        remedy = "A variance must be positive to be inverted. Leave that target out, or give weights= too."
        rows.refuse(variances == 0, variances, _NAME, remedy)


def _check_covariances(rows: OutputRows, covariance: Array, is_used: Array, is_random: Array) -> None:
    """Refuse an entry between two used targets that is not finite, or that is not 0 beside a variance of 0."""
    xp = namespace(covariance, is_used)
    if xp is np and is_random.all() and np.isfinite(covariance).all():  # this spares passes over a large matrix
        return
    are_used = xp.outer(is_used, is_used)
    remedy = "Mend that entry, or leave its target out."
    rows.refuse(are_used & ~xp.isfinite(covariance), covariance, _NAME, remedy)
    remedy = "A target with no variance can have no covariance: the matrix is not positive semi-definite."
    rows.refuse(are_used & ~is_random[:, None] & (covariance != 0), covariance, _NAME, remedy)


def _correlation_of(covariance: Array, divisors: Array, is_random: Array) -> Array:
    """Return the correlation matrix, with the identity's rows and columns for the targets that have no error.

    `divisors` are the standard deviations, with 1 for those targets.
    """
    xp = namespace(covariance, divisors, is_random)
    if is_traced(is_random) or not is_random.all():
        identity = xp.eye(len(covariance), dtype=covariance.dtype)
        covariance = xp.where(xp.outer(is_random, is_random), covariance, identity)
    products = xp.outer(divisors, divisors)
    if xp is np:  # this spares a copy of a large matrix
        return np.divide(covariance, products, out=products)
    return covariance / products


def _symmetrised(matrix: Array) -> Array:
    """Return the mean of a matrix and its transpose."""
    return (matrix + matrix.T) / 2


def _spectral_whitener(correlation: Array, scales: Array, tolerances: _Tolerances) -> tuple[Array, Array]:
    """Return a whitener that allows a singular correlation matrix, and that matrix's eigenvalues in rising order.

    The whitener has a row for each eigenvector, which is 0 if the eigenvalue is lost in rounding. `scales` are the
    inverse standard deviations, with 0 for the targets that have no error. Those get the eigenvalue 0.
    """
    xp = namespace(correlation, scales)
    values, vectors = xp.linalg.eigh(correlation * (scales > 0)[None])
    is_positive = values > tolerances.eigenvalue * values[-1]
    inverse_roots = xp.where(is_positive, xp.where(is_positive, values, 1) ** -0.5, 0)
    return inverse_roots[:, None] * vectors.T * scales[None], values


def _differentiable_whitener(correlation: jax.Array, scales: jax.Array) -> jax.Array:
    """Return L^-1 diag(scales), where L is the Cholesky factor of the correlation matrix, in JAX."""
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(correlation), jnp.diag(scales), lower=True)


def _whitened_in_trace(
    correlation: jax.Array, scales: jax.Array, tolerances: _Tolerances, *, is_inverted: bool
) -> tuple[jax.Array, jax.Array]:
    """Return a traced correlation matrix made symmetric, or all NaN if it has a fault, and the whitener."""
    is_symmetric = jnp.max(jnp.abs(detach(correlation - correlation.T))) <= tolerances.asymmetry
    correlation = _symmetrised(correlation)

    def blanked_unless(is_sound: jax.Array) -> jax.Array:
        return correlation * jnp.where(is_symmetric & is_sound, 1, np.nan).astype(correlation.dtype)

    if is_inverted:
        values = jnp.linalg.eigvalsh(detach(correlation))
        checked = blanked_unless(values[0] > tolerances.eigenvalue * values[-1])
        return checked, _differentiable_whitener(checked, scales)
    whitener, values = _spectral_whitener(detach(correlation), detach(scales), tolerances)
    return blanked_unless(values[0] >= -tolerances.eigenvalue * values[-1]), whitener


def _whitened_on_host(
    rows: OutputRows, correlation: Array, scales: Array, tolerances: _Tolerances, *, is_inverted: bool
) -> tuple[Array, Array]:
    """Check a correlation matrix whose numbers are known. Return it made symmetric, and the whitener."""
    matrix = np.asarray(detach(correlation), float)
    if not scipy.linalg.issymmetric(matrix):
        _check_symmetry(rows, matrix, tolerances)
        matrix = _symmetrised(matrix)
    whitener = _checked_whitener(rows, matrix, np.asarray(detach(scales), float), tolerances, is_inverted=is_inverted)
    if is_inverted and is_traced(correlation):  # an eager `grad` must follow the weights back to the covariance
        return matrix, _differentiable_whitener(_symmetrised(correlation), scales)
    return matrix, whitener


def _checked_whitener(
    rows: OutputRows, correlation: np.ndarray, scales: np.ndarray, tolerances: _Tolerances, *, is_inverted: bool
) -> np.ndarray:
    """Return the whitener for a symmetric correlation matrix, once that is known to be fit for its use."""
    least_ratio = max(tolerances.eigenvalue, _DOUBTFUL) if is_inverted else tolerances.eigenvalue
    factor, failed_minor = _cholesky(correlation)
    if not failed_minor and _is_well_conditioned(correlation, factor, limit=1 / least_ratio):
        return _inverted_in_place(factor, scales)
    if not is_inverted:
        whitener, values = _spectral_whitener(correlation, scales, tolerances)
        _check_semidefinite(rows, correlation, values, tolerances)
        return whitener
    values = np.linalg.eigvalsh(correlation)
    _check_semidefinite(rows, correlation, values, tolerances)
    _check_invertible(rows, correlation, values, tolerances, is_factorised=not failed_minor)
    return _inverted_in_place(factor, scales)


def _cholesky(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """Return a new array with a symmetric matrix's lower Cholesky factor, and 0.

    If there is no such factor, the number is the size of the first leading block that is not positive definite.
    """
    # The transpose is the same matrix in Fortran's order, which is quicker to copy.
    return scipy.linalg.lapack.dpotrf(matrix.T, lower=True)


def _is_well_conditioned(matrix: np.ndarray, factor: np.ndarray, *, limit: float) -> bool:
    """Return whether a matrix with this Cholesky factor is seen to have a condition number below `limit`."""

    def solve(vector: np.ndarray) -> np.ndarray:
        halfway = scipy.linalg.solve_triangular(factor, vector, lower=True, check_finite=False)
        return scipy.linalg.solve_triangular(factor, halfway, lower=True, trans="T", check_finite=False)

    return is_well_conditioned(matrix.dot, solve, size=len(matrix), limit=limit)


def _inverted_in_place(factor: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Overwrite `factor`, a Cholesky factor L, with L^-1 diag(scales), and return it."""
    inverse, _ = scipy.linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)
    inverse *= scales
    return inverse


def _check_symmetry(rows: OutputRows, correlation: np.ndarray, tolerances: _Tolerances) -> None:
    """Refuse a correlation matrix that differs from its transpose by more than rounding."""
    differences = correlation - correlation.T
    if differences.max() <= tolerances.asymmetry:  # each difference appears with both signs
        return
    row, column = np.argwhere(~(np.abs(differences) <= tolerances.asymmetry))[0].tolist()
    raise ValueError(
        f"{_NAME} is not symmetric: column {column} of {rows.place(row)} differs from its mirror image."
        " Give the covariance itself, not a factor of it. If rounding is the cause, give (C + C.T) / 2."
    )


def _first_dependent_row(correlation: np.ndarray, least: float) -> int:
    """Return the first row with which the leading block has an eigenvalue of no more than `least`.

    That is where the Cholesky factorisation fails, once `least` is taken off the diagonal.
    """
    _, failed_minor = _cholesky(correlation - least * np.eye(len(correlation)))
    return (failed_minor or len(correlation)) - 1


def _check_semidefinite(rows: OutputRows, correlation: np.ndarray, values: np.ndarray, tolerances: _Tolerances) -> None:
    """Refuse a correlation matrix if the least of its eigenvalues, `values`, is negative by more than rounding."""
    rounding = tolerances.eigenvalue * values[-1]
    if values[0] < -rounding:
        row = _first_dependent_row(correlation, -rounding)
        raise ValueError(
            f"{_NAME} is not positive semi-definite: with {rows.place(row)}, a combination of the targets has a "
            "negative variance. Check its correlations, or give variances alone."
        )


def _check_invertible(
    rows: OutputRows, correlation: np.ndarray, values: np.ndarray, tolerances: _Tolerances, *, is_factorised: bool
) -> None:
    """Refuse a correlation matrix whose eigenvalues, `values`, show it to be singular. Warn if it nearly is."""
    rounding = tolerances.eigenvalue * values[-1]
    doubtful = _DOUBTFUL * values[-1]
    remedy = (
        "Leave that target out, or give weights= too, such as 1 / its standard deviations: then it is not inverted."
    )
    if values[0] <= rounding or not is_factorised:
        place = rows.place(_first_dependent_row(correlation, rounding))
        raise ValueError(
            f"{_NAME} is singular, or too nearly so to be inverted: {place} is a combination of the rows before it. "
            f"{remedy}"
        )
    if values[0] <= doubtful:
        place = rows.place(_first_dependent_row(correlation, doubtful))
        alerts.warn(
            f"{_NAME} is nearly singular, with a condition number of {values[-1] / values[0]:.1g}: {place} is all but "
            "a combination of the rows before it. Its inverse magnifies any error of the model in that combination. "
            f"{remedy}"
        )
