"""The derivative of a fit. Its optimum is a root of the gradient, so the implicit function theorem applies to that."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._fitting.calibration import Calibration
from .._fitting.targets import known
from .._jax.rules import Moving, no_tangent, with_derivative
from .._jax.trees import Array, matmul, namespace
from .._linearize.faces import Face
from .._linearize.weights import pulled, weighed
from .._sampling.field import Field
from .derivatives import Supply, edge_motion, response


class LocalModel(NamedTuple):
    """Of a fit at its answer."""

    jacobian: Array
    hessian: Array  # of half the weighted squares, in full
    ends: Array  # of a stencil about the answer
    to_gradient: Array  # from differences between those


def _motion(inputs: Any, tangents: Any) -> tuple[Array, Array]:
    (field, x), _, weights, (residual, jacobian, ends, to_gradient, gain, follow, beyond, unit), supply = inputs
    d_target, d_weights = (Moving(inputs[i], tangents[i], x.dtype, (0,)).tangent for i in (1, 2))
    d_weights, d_model = d_weights.reshape(weights.shape), response(field, x, tangents[0], supply)
    d_pull = pulled(weights, d_model - d_target, matmul)
    for one, other in (weights, d_weights), (d_weights, weights):
        d_pull += weighed(one.T, weighed(other, residual, matmul), matmul)
    # The args also change the Jacobian, and so the pull of the residuals. Each point gets the same keys.
    still, fewer = (tangents[0][0], no_tangent(x)), dataclasses.replace(supply, draws=supply.draws / x.size)
    pull = lambda y: jnp.sum(pulled(weights, residual, matmul) * response(field, y, still, fewer))
    bend = jnp.array([pull(a) - pull(b) for a, b in zip(*ends, strict=True)], x.dtype)
    d_theta = -matmul(gain[0], d_pull) - matmul(matmul(gain[1], to_gradient), bend)
    d_theta += matmul(follow, edge_motion(field, x, tangents[0], beyond, unit))
    return d_theta, d_model + matmul(jacobian, d_theta)


def differentiable(
    fit: Calibration,
    field: Field,
    supply: Supply,
    model: LocalModel,
    face: Face,
    usable: Any,
    given: tuple[Array, Array],
) -> Calibration:
    """With derivatives in the field's data, and in the target and the weights that were `given`. NaN unless usable."""
    xp, (target, weights), dtype = namespace(model, face.slope, usable), given, fit._x.dtype
    gain, follow = (xp.where(usable, each, float("nan")) for each in face.responses(model.hessian))
    residual = fit._fitted - known(fit._target, fit._weighting.weights)
    narrow = lambda *arrays: tuple(each.astype(dtype) for each in arrays)
    gains = narrow(matmul(gain, model.jacobian.T), gain)
    local = *narrow(residual, model.jacobian, *model[2:]), gains, *narrow(follow, face.beyond, face.unit)
    inputs = (field, fit._x), known(target, weights), weights.astype(dtype), local, supply
    x, fitted = with_derivative(_motion, (fit._x, fit._fitted), inputs)
    weighting = dataclasses.replace(fit._weighting, weights=weights.astype(dtype))
    return dataclasses.replace(fit, _x=x, _fitted=fitted, _target=target, _weighting=weighting)
