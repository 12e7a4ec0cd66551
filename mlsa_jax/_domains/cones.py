"""Which of some inequalities can hold only as equations, and which say nothing new. This is decided on the host.

Rounding makes rows that are dependent on paper independent by a hair, so every decision allows for `eps`, the precision
of the rows' own numbers. The rows have length 1, in units in which their entries are alike in size.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

ROUNDINGS = 16  # times eps: what a sum of rounded products may be off by, relative to the sizes of its terms
_NEGLIGIBLE = 1e-11  # a component with a smaller part in an orthonormal basis has only rounding there
_ITERATIONS = 30  # of Lawson and Hanson's method, for each row and column


class Slacks(NamedTuple):
    """By how much each inequality holds at some point, and how much of that, or of an equation's miss, is rounding."""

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
    worst = -offsets.min(initial=0)
    if not (worst > 0 and np.isfinite(offsets / worst).all()):
        return np.zeros(0, int)
    rows = np.column_stack([normals, offsets / worst])
    return np.flatnonzero(nonnegative_weights(rows, np.append(np.zeros(normals.shape[1]), -1)))


def independent(rows: np.ndarray, eps: float) -> np.ndarray:
    """Return the indices of a basis of the rows, by QR with pivoting. Rows with one entry are exact, so go first."""
    if not rows.size:
        return np.zeros(0, int)
    preference = np.where(np.count_nonzero(rows, axis=1) == 1, 2.0, 1.0)
    triangle, order = scipy.linalg.qr(rows.T * preference, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > ROUNDINGS * eps)
    return np.sort(order[:rank])


def null_projector(basis: np.ndarray) -> np.ndarray:
    """Return the projector on the directions that independent rows leave free, with exact zeros for what they fix."""
    directions = np.linalg.qr(basis.T, mode="complete")[0][:, len(basis) :]
    directions[np.linalg.norm(directions, axis=1) < _NEGLIGIBLE] = 0
    return directions @ directions.T


def _reduced(normals: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what each normal adds to the basis, over the sizes of the terms that cancel, and its weights on it."""
    shares = normals @ np.linalg.pinv(basis)
    terms = 1 + np.abs(shares).sum(axis=1, keepdims=True)
    return (normals - shares @ basis) / terms, shares


def are_spanned(normals: np.ndarray, basis: np.ndarray, eps: float) -> np.ndarray:
    """Return which normals are combinations of the basis."""
    return np.linalg.norm(_reduced(normals, basis)[0], axis=1) <= ROUNDINGS * eps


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
        reduced, shares = _reduced(normals[candidates], basis)
        with_sum = np.column_stack([reduced, np.ones(candidates.size)])
        weights = nonnegative_weights(with_sum, np.append(np.zeros(normals.shape[1]), 1))
        if np.linalg.norm(weights @ reduced) > ROUNDINGS * eps:
            break
        weights = weights / (1 + np.abs(shares).sum(axis=1))
        gaps = weights * slacks.values[candidates]
        rounding = weights @ (slacks.rounding[candidates] + np.abs(shares) @ basis_rounding)
        if gaps.sum() > rounding:  # the combination reads 0 <= gap, so its loosest row has room
            candidates = np.delete(candidates, np.argmax(gaps))
            continue
        heaviest = np.argmax(weights)
        row = candidates[heaviest]
        is_implied[row] = True
        candidates = np.delete(candidates, heaviest)
        if np.linalg.norm(reduced[heaviest]) > ROUNDINGS * eps:
            basis = np.vstack([basis, normals[row]])
            basis_rounding = np.append(basis_rounding, slacks.rounding[row])
    return is_implied


def facets(normals: np.ndarray, basis: np.ndarray, eps: float) -> np.ndarray:
    """Return the indices of the inequalities through a point that the others and a basis of equations do not imply."""
    kept = np.arange(len(normals))
    if len(independent(np.vstack([basis, normals]), eps)) == len(basis) + len(normals):
        return kept
    reduced = _reduced(normals, basis)[0]
    for row in reversed(range(len(normals))):
        others = kept[kept != row]
        weights = nonnegative_weights(reduced[others], reduced[row])
        if np.linalg.norm(weights @ reduced[others] - reduced[row]) <= ROUNDINGS * eps * (1 + weights.sum()):
            kept = others
    return kept
