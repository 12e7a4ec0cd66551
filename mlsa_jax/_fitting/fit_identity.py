"""The digest of a fit's targets and weights, by which a stored fit knows them.

A covariance stands for its own whitener, whose last bits depend on the processor and the linear algebra library. A
large matrix counts by checksums, since to digest every bit would take longer than much of the fit.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from .._jax.digests import digest
from .._problem.arrays import positive
from .targets import Weighting

_MANY_TARGETS = 1024  # up to which a matrix is digested whole, in some milliseconds


def targets_digest(target: np.ndarray, weighting: Weighting) -> str:
    """Return the digest of a fit's target, with no NaN in it, and of its weighting. All are in float64."""
    weights = weighting.weights
    if weights.ndim == 2 and weighting.is_efficient:
        return digest([target, weighting.deviations, *_summary(weighting.correlation)])
    return digest([target, *_summary(weights)])


def full_digests(target: np.ndarray, weighting: Weighting) -> Iterator[str]:
    """Yield the digests of every bit that a stored run may have of the same fit. Each is slow for a large one.

    Version 0.2.0 made a whitener by NumPy's factorisation and one solve, which may round differently.
    """
    yield digest([target, weighting.weights])
    if weighting.is_efficient and weighting.correlation is not None:
        scales = 1 / positive(weighting.deviations, np.inf)
        factor = np.linalg.cholesky(weighting.correlation)
        yield digest([target, scipy.linalg.solve_triangular(factor, np.diag(scales), lower=True)])


def _summary(matrix: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return a vector or a small matrix itself, and otherwise the sums of the bits of each column and of each row."""
    if matrix.ndim == 1 or len(matrix) <= _MANY_TARGETS:
        return (matrix,)
    bits = matrix.view(np.uint64)
    return bits.sum(axis=0), bits.sum(axis=1)
