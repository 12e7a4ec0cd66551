"""A stage's conditioner: what each draw of f is multiplied by before its moments are taken. `Batch.of` undoes it.

The engine takes moments in the draws' own type, often float32, and that can go wrong in two ways. Fourth powers leave
the range of floats, unless the outputs are brought near 1. And if the quantities magnify some combination of outputs
that barely varies, rounding in the covariance loses it. Then f is also turned to the singular vectors of the influence.
A rotation, unlike the influence itself, can be undone without loss.
"""

import numpy as np

from ..._problem.arrays import Rows, positive
from ..draws import DrawLedger
from .points import Point

_WIDEST_UNIT = 2.0**120  # and its inverse: a conditioner must itself be a normal float32, which ends at 2**-126
_SAFE_EXPONENT = 12  # outputs within 2**12 of 1 are left alone: sums of their fourth powers fit well in float32
_ILL_CONDITIONED = 30  # an influence's condition number, whose square would cost a covariance three digits
_VOID = 1e-12  # of the largest singular value: a smaller one is float64's rounding, in a direction with no influence
_MIXING_ROUNDINGS = 1e3  # units in the last place of its mean, that an output's noise must span to be mixed with others

LARGE_CONDITIONER = 2**_SAFE_EXPONENT  # from here on, a conditioner may itself have made a rare draw overflow


def _units(at: Point) -> np.ndarray:
    """Return a size for each output: its spread, or else its value, or else 1."""
    return positive(at.spread, positive(np.abs(at.value))).clip(1 / _WIDEST_UNIT, _WIDEST_UNIT)


def scaling_conditioner(at: Point) -> np.ndarray | None:
    """Return powers of 2 that bring each output near 1, or None if all are near enough."""
    exponents = np.round(np.log2(_units(at)))
    return 2.0**-exponents if np.abs(exponents).max() > _SAFE_EXPONENT else None


def rotating_conditioner(draws: DrawLedger, at: Point, influence: Rows, may_turn: np.ndarray) -> np.ndarray | None:
    """Return a matrix that scales f and turns the outputs that `may_turn`, if the influence is ill-conditioned on them.

    Otherwise, or if the engine takes no covariances, return the `scaling_conditioner`.
    """
    if not draws.source.has_covariances or may_turn.sum() <= 1:
        return scaling_conditioner(at)
    units = _units(at)
    effects = np.nan_to_num(influence(np.diag(units)[may_turn]))
    _, sizes, directions = np.linalg.svd((effects / positive(np.abs(effects).max(axis=0))).T)
    if not (sizes[sizes > _VOID * sizes[0]] < sizes[0] / _ILL_CONDITIONED).any():
        return scaling_conditioner(at)
    rotation = np.eye(units.size)
    rotation[np.ix_(may_turn, may_turn)] = directions
    return rotation / units


def mixing_conditioner(draws: DrawLedger, at: Point, influence: Rows) -> np.ndarray | None:
    """Return the `rotating_conditioner` for outputs whose means need not be near 0.

    The rounding of a mean that dwarfs its own noise would spread to the others, so such an output is not turned.
    """
    may_turn = at.spread > _MIXING_ROUNDINGS * draws.eps * np.abs(at.value)
    return rotating_conditioner(draws, at, influence, may_turn)
