"""Which of some inequalities can hold only as equations, and which say nothing new. This is decided on the host.

Rounding makes rows that are dependent on paper independent by a hair, so every decision allows for `eps`, the precision
of the rows' own numbers. The rows have length 1, in units in which their entries are alike in size.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from .precision import ROUNDINGS

# A component with a smaller part in an orthonormal basis has only the rounding of float64 there.
_NEGLIGIBLE = 1e-11
# The most iterations of Lawson and Hanson's method for each row and column, with room for degenerate vertices.
_ITERATIONS = 30
# Rows with one entry are exact, so they are lengthened by this factor, and pivoting takes them first.
_BOUND_PREFERENCE = 2.0


class Slacks(NamedTuple):
    """How nearly some rows are equalities at one point.

    Attributes:
        values: By how much each inequality holds.
        rounding: How much of that may be rounding.
        equations_rounding: By how much rounding may make each equation miss.
    """

    values: np.ndarray
    rounding: np.ndarray
    equations_rounding: np.ndarray


def nonnegative_weights(rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return the weights, none negative, whose combination of the rows is nearest to the vector."""
    if not rows.size:
        return np.zeros(len(rows))
    return scipy.optimize.nnls(rows.T, vector, maxiter=_ITERATIONS * sum(rows.shape))[0]


def nearest_face(normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the indices of rows that hold the point of normals @ x <= offsets nearest to 0, unless rounding misleads.

    This is least distance programming, by nonnegative least squares (Lawson and Hanson, 1974, chapter 23).
    """
    worst_miss = -offsets.min(initial=0)
    if not (worst_miss > 0 and np.isfinite(offsets / worst_miss).all()):
        return np.zeros(0, int)
    rows = np.column_stack([normals, offsets / worst_miss])
    contradiction = np.append(np.zeros(normals.shape[1]), -1)  # the row that reads 0 <= -1
    return np.flatnonzero(nonnegative_weights(rows, contradiction))


def independent(rows: np.ndarray, eps: float) -> np.ndarray:
    """Return the indices of a basis of the rows, in ascending order, by QR with pivoting."""
    if not rows.size:
        return np.zeros(0, int)
    preference = np.where(np.count_nonzero(rows, axis=1) == 1, _BOUND_PREFERENCE, 1.0)
    triangle, order = scipy.linalg.qr(rows.T * preference, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > ROUNDINGS * eps)
    return np.sort(order[:rank])


def null_projector(basis: np.ndarray) -> np.ndarray:
    """Return the projector on the directions that independent rows leave free, with exact zeros for what they fix."""
    orthogonal, _ = np.linalg.qr(basis.T, mode="complete")
    directions = orthogonal[:, len(basis) :]
    directions[np.linalg.norm(directions, axis=1) < _NEGLIGIBLE] = 0
    return directions @ directions.T


class _Reduced(NamedTuple):
    """Normals as combinations of a basis, and what is left over.

    Attributes:
        shares: The weights of each normal on the basis.
        terms: The sum of the sizes of the terms that cancel in each normal, its own length included.
        residuals: What each normal adds to the basis, over its `terms`, so that all have the same rounding.
    """

    shares: np.ndarray
    terms: np.ndarray
    residuals: np.ndarray

    @classmethod
    def of(cls, normals: np.ndarray, basis: np.ndarray) -> "_Reduced":
        """Return these normals reduced by the rows of a basis."""
        shares = normals @ np.linalg.pinv(basis)
        terms = 1 + np.abs(shares).sum(axis=1)
        return cls(shares, terms, (normals - shares @ basis) / terms[:, None])


def are_spanned(normals: np.ndarray, basis: np.ndarray, eps: float) -> np.ndarray:
    """Return which normals are combinations of the basis."""
    return np.linalg.norm(_Reduced.of(normals, basis).residuals, axis=1) <= ROUNDINGS * eps


def _cancelling_weights(rows: np.ndarray, eps: float) -> np.ndarray | None:
    """Return weights, none negative and with the sum 1, whose combination of the rows is zero, or None."""
    with_sum = np.column_stack([rows, np.ones(len(rows))])
    weights = nonnegative_weights(with_sum, np.append(np.zeros(rows.shape[1]), 1))
    return None if np.linalg.norm(weights @ rows) > ROUNDINGS * eps else weights


def implied_equations(
    normals: np.ndarray, equations: np.ndarray, eps: float, slacks: Slacks | None = None
) -> np.ndarray:
    """Return which inequalities are equalities wherever all of them and the equations hold.

    By Farkas' lemma they are those with a weight in some nonnegative combination that reads 0 <= 0 (Schrijver, 1986,
    section 8.1). Each one that is found joins the equations. Without `slacks`, all rows pass through one point.
    """
    if slacks is None:
        slacks = Slacks(np.zeros(len(normals)), np.zeros(len(normals)), np.zeros(len(equations)))
    chosen = independent(equations, eps)
    basis = equations[chosen]
    basis_rounding = slacks.equations_rounding[chosen]
    is_implied = np.zeros(len(normals), bool)
    candidates = np.arange(len(normals))
    while candidates.size:
        reduced = _Reduced.of(normals[candidates], basis)
        residual_weights = _cancelling_weights(reduced.residuals, eps)
        if residual_weights is None:
            break
        weights = residual_weights / reduced.terms
        gaps = weights * slacks.values[candidates]
        rounding = weights @ (slacks.rounding[candidates] + np.abs(reduced.shares) @ basis_rounding)
        if gaps.sum() > rounding:  # the combination reads 0 <= gap, so its loosest row has room
            candidates = np.delete(candidates, np.argmax(gaps))
            continue
        heaviest = np.argmax(weights)
        row = candidates[heaviest]
        is_implied[row] = True
        candidates = np.delete(candidates, heaviest)
        if np.linalg.norm(reduced.residuals[heaviest]) > ROUNDINGS * eps:
            basis = np.vstack([basis, normals[row]])
            basis_rounding = np.append(basis_rounding, slacks.rounding[row])
    return is_implied


def facets(normals: np.ndarray, basis: np.ndarray, eps: float) -> np.ndarray:
    """Return the indices of the inequalities through a point that the others and a basis of equations do not imply."""
    kept = np.arange(len(normals))
    rank = len(independent(np.vstack([basis, normals]), eps))
    if rank == len(basis) + len(normals):
        return kept
    residuals = _Reduced.of(normals, basis).residuals
    for row in reversed(range(len(normals))):
        # By Farkas' lemma, the others imply a row if it is a nonnegative combination of them.
        others = kept[kept != row]
        weights = nonnegative_weights(residuals[others], residuals[row])
        misfit = np.linalg.norm(weights @ residuals[others] - residuals[row])
        if misfit <= ROUNDINGS * eps * (1 + weights.sum()):
            kept = others
    return kept
