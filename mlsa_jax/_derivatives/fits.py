"""A fit with the derivative that `implicit.py` gives it."""

import dataclasses

from .._fitting.calibration import Calibration
from .._fitting.targets import known
from .._jax.trees import Array
from .._linearize.linearization import Linearization
from .._linearize.optimality import LeastSquares
from .._linearize.stencil import Stencil
from .._sampling.field import Field
from .implicit import answer_with_derivative
from .supply import Supply


def differentiable(
    fit: Calibration,
    field: Field,
    supply: Supply,
    linear: Linearization,
    stencil: Stencil,
    usable: Array,
    given: tuple[Array, Array],
) -> Calibration:
    """Return the fit with derivatives in the field's data, and in the target and the weights that were `given`."""
    target, weights = given
    dtype = fit._x.dtype
    optimality = LeastSquares(known(target, weights).astype(dtype), weights.astype(dtype))
    x, fitted = answer_with_derivative(
        linear, field, usable, supply, optimality=optimality, stencil=stencil, dtype=dtype
    )
    weighting = dataclasses.replace(fit._weighting, weights=weights.astype(dtype))
    return dataclasses.replace(fit, _x=x, _fitted=fitted, _target=target, _weighting=weighting)
