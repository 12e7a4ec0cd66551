"""The `Linearization` that the steps of a tuned fit end in, under a trace.

The means over the steps give f and its Jacobian at the mean of the iterates. From there one last Newton step, with the
full Hessian, leads to the answer. The scatter of the batches gives the error bars. Were f quadratic there, where the
steps went would not matter.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._domains.projections import Projection
from .._jax.trees import Array, matmul
from .._linearize.curvature import principal_axes, second_derivatives, stencil_within
from .._linearize.faces import Face
from .._linearize.linearization import Errors, Linearization
from .._linearize.newton import newton_step
from .._linearize.stencil import Stencil
from .._linearize.weights import weighed
from .._sampling.field import Field
from .._schemes.loop import Carry
from .._schemes.methods import TunedFit
from .gauss_newton import BATCHES, Batches, GaussNewton, own_sizes, regularised

_FLATTEST = 0.05  # of Gauss-Newton's curvature, that the true one may have in any direction
_CLEAR = 4.5  # standard errors beyond which a multiplier is not noise, as in the search
_DETERMINED = 2  # times its noise and rounding, that the Jacobian must be in every free direction
_ROUNDINGS = 8  # units in the last place, that an output may be off by
_SCATTER = 5  # times the variance that the draws explain, which the batches' residuals may have if f is linear
_WANDER = 3  # times the noise of one step, that the iterates may be from the answer


class Conclusion(NamedTuple):
    """The answer of a tuned fit, and whether it can be trusted."""

    linear: Linearization
    stencil: Stencil  # on which its curvature was measured
    is_regular: Array  # whether it is a minimum that the targets determine
    has_converged: Array


class _Replicated(NamedTuple):
    """Means over the steps, and each batch's offsets from them, as rows whose products add up to a mean square."""

    move: Array
    residual: Array
    slopes: Array
    move_offsets: Array
    residual_offsets: Array
    slope_offsets: Array

    @classmethod
    def of(cls, sums: Batches) -> "_Replicated":
        """Return those of the batches' sums."""
        steps = jnp.sum(sums.steps)
        tables = sums.moves, sums.residuals, sums.slopes
        means = [jnp.sum(table, axis=0) / steps for table in tables]

        def offsets(table: Array, mean: Array) -> Array:
            own_steps = sums.steps.reshape(-1, *[1] * mean.ndim)
            return (table / own_steps - mean[None]) * jnp.sqrt(own_steps / steps)

        return cls(*means, *map(offsets, tables, means))


def _errors_of_mean(offsets: Array) -> Array:
    """Return a mean's errors from the batches' offsets. Student's variance makes up for their small number."""
    return offsets / (BATCHES - 3) ** 0.5


def conclude(gain: GaussNewton, field: Field, carry: Carry) -> Conclusion:
    """Return the answer that the batches of a finished run give."""
    domain = field.domain
    optimality = gain.optimality
    seen = _Replicated.of(carry.optimizer)
    centre = domain(gain.start + seen.move)
    jacobian = seen.slopes.T
    pull = optimality.pull_change(seen.residual)
    gauss_newton = regularised(optimality.stiffness(jacobian), gain.method.scale)
    stencil, second = _second_derivatives(gain, field, carry, centre, gauss_newton)
    curvature = matmul(second, pull)
    x, multiplier, is_minimum = _last_step(gain, domain, centre, gauss_newton, curvature, -matmul(seen.slopes, pull))
    step = x - centre

    # The errors of the optimality residual come from those of f, of the Jacobian, and of where the batches were.
    value_rows = _errors_of_mean(seen.residual_offsets - matmul(seen.move_offsets, seen.slopes))
    from_jacobian = _errors_of_mean(matmul(seen.slope_offsets, pull) - matmul(seen.move_offsets, curvature))
    residual_rows = optimality.residual_change(value_rows, jacobian) - from_jacobian
    firm = _firm_multiplier(domain, multiplier, residual_rows, gauss_newton)
    hessian = gauss_newton + curvature
    face = Face.of(domain, x, firm, hessian, x.dtype)
    response = face.responses(jnp.where(is_minimum, hessian, gauss_newton))[0].T

    # A mean over scattered iterates is off by half their covariance times the second derivatives.
    scatter = matmul(seen.move_offsets.T, seen.move_offsets) - jnp.outer(step, step)
    nonlinear = matmul(scatter.ravel(), second.reshape(scatter.size, -1)) / 2
    value_biases = jnp.stack([_remainder(gain.method, carry), nonlinear])
    theta_biases = matmul(optimality.residual_change(value_biases, jacobian), response)

    linear = Linearization(
        optimality=optimality,
        x=x,
        value=optimality.target + (seen.residual + matmul(step, seen.slopes)),
        multiplier=multiplier,
        edge=x,
        theta_errors=Errors(matmul(residual_rows, response), _joined(theta_biases, x)),
        value_errors=Errors(value_rows, _joined(value_biases, optimality.target)),
        jacobian=jacobian + matmul(step, second.reshape(x.size, -1)).reshape(seen.slopes.shape).T,
        curvature=curvature,
    )
    is_regular = is_minimum & _is_determined(gain, seen, face.responses(gauss_newton)[0])
    return Conclusion(linear, stencil, is_regular, _has_converged(gain, carry, seen, linear, nonlinear))


def _second_derivatives(
    gain: GaussNewton, field: Field, carry: Carry, x: Array, matrix: Array
) -> tuple[Stencil, Array]:
    """Return a stencil along the axes of the Gauss-Newton matrix, and the outputs' second derivatives on it."""
    stencil = stencil_within(x, principal_axes(matrix), gain.method.curvature_spacing, jax.vmap(field.domain))
    gradients = jax.lax.map(lambda end: gain.slopes(field, end, carry.stream, jnp.int32(0)), stencil.ends)
    return stencil, second_derivatives(stencil, gradients)


def _last_step(
    gain: GaussNewton, domain: Projection, x: Array, gauss_newton: Array, curvature: Array, descent: Array
) -> tuple[Array, Array, Array]:
    """Return the end of Newton's step, the multiplier there, and whether that is a minimum.

    Only on the face that holds theta must the true Hessian be positive, so Gauss-Newton's step first finds that face.
    """
    scale = gain.method.scale
    face = Face.of(domain, *newton_step(domain, x, gauss_newton, descent, scale), gauss_newton, x.dtype)
    free = face.tangents()[0]
    held = jnp.eye(x.size, dtype=x.dtype) - free
    units = jnp.outer(face.unit, face.unit)

    def on_face(matrix: Array) -> Array:
        return matmul(matmul(free, matrix), free)

    curvature_within = on_face(curvature * units)
    excess = (1 - _FLATTEST) * gauss_newton * units + curvature_within
    hessian = jnp.where(_is_positive(excess), gauss_newton + curvature_within / units, gauss_newton)
    return *newton_step(domain, x, hessian, descent, scale), _is_positive(on_face(excess) + held)


def _is_positive(matrix: Array) -> Array:
    """Say whether a symmetric matrix is positive definite."""
    return jnp.isfinite(jnp.linalg.cholesky(matrix)).all()


def _firm_multiplier(domain: Projection, multiplier: Array, error_rows: Array, hessian: Array) -> Array:
    """Return the multiplier where it is clear of its noise. An edge that noise led to leaves theta its error."""
    unit = domain.shared_sizes(jnp.diagonal(hessian)) ** -0.5
    noise = domain.lengths(unit * jnp.linalg.norm(error_rows, axis=0))
    return jnp.where(domain.lengths(unit * multiplier) > _CLEAR * noise, multiplier, 0)


def _joined(biases: Array, values: Array) -> Array:
    """Return one bias from two and from the rounding of the values, with the sign of their sum."""
    rounding = jnp.finfo(values.dtype).eps / 2 * values
    return jnp.copysign(jnp.hypot(jnp.hypot(*biases), rounding), biases.sum(axis=0))


def _variances(carry: Carry) -> Array:
    """Return the variance of one draw, by level and output."""
    return carry.seen.square / jnp.maximum(carry.seen.count - 1, 1)[:, None]


def _remainder(method: TunedFit, carry: Carry) -> Array:
    """Return the outputs' bias from the levels left out: the tuned problem's, or more where the levels are larger."""
    second_level = (_variances(carry) + carry.seen.mean**2)[1:2]
    coarseness = jnp.sum((second_level / method.errors[None] ** 2).mean(axis=1))
    return method.remainder * jnp.sqrt(jnp.maximum(coarseness / method.coarseness, 1))


def _is_determined(gain: GaussNewton, seen: _Replicated, inverse: Array) -> Array:
    """Say whether the Jacobian stands out of its noise and rounding in every direction that `inverse` leaves free."""
    weighted_noise = weighed(gain.optimality.weights, _errors_of_mean(seen.slope_offsets), matmul)
    by_parameter = weighted_noise.swapaxes(0, 1).reshape(len(inverse), -1)
    noise = jnp.sum(inverse * matmul(by_parameter, by_parameter.T))
    sizes = own_sizes(gain.optimality.stiffness(seen.slopes.T), gain.method.scale)
    rounding = 2 * _ROUNDINGS * jnp.finfo(sizes.dtype).eps * jnp.max(jnp.diagonal(inverse) * sizes)
    return noise + rounding < 1 / _DETERMINED**2


def _has_converged(
    gain: GaussNewton, carry: Carry, seen: _Replicated, linear: Linearization, nonlinear: Array
) -> Array:
    """Say whether the iterates stayed where f is linear, and no farther from the answer than their noise explains.

    All quantities here are weighted squares of changes in the outputs.
    """
    assert linear.value_errors is not None
    method = gain.method
    weights = gain.optimality.weights
    x = linear.x
    steps = jnp.sum(carry.optimizer.steps)
    squared_weights = jnp.sum(jnp.atleast_2d(weights) ** 2, axis=0)

    def squares(changes: Array) -> Array:
        return jnp.sum(weighed(weights, changes, matmul) ** 2)

    tolerated = jnp.sum(squared_weights * jnp.where(method.errors < jnp.inf, method.errors, 0) ** 2)
    rounded = jnp.stack([gain.optimality.target, matmul(x, seen.slopes)])
    allowed = tolerated + squares(_ROUNDINGS * jnp.finfo(x.dtype).eps * rounded)
    draws = steps * np.ceil(method.draws).astype(x.dtype)
    sampling = jnp.sum(_variances(carry) / draws[:, None] * squared_weights[None])

    scatter = jnp.sum(linear.value_errors.rows**2 * squared_weights[None])
    is_linear = (scatter <= _SCATTER * sampling + allowed / 4) & (squares(nonlinear) <= allowed + sampling)
    moves = jnp.concatenate([seen.move_offsets, (gain.start - x + seen.move)[None]])
    noise_of_step = steps * squares(matmul(linear.theta_errors.rows, seen.slopes))
    return is_linear & (squares(matmul(moves, seen.slopes)) <= _WANDER**2 * noise_of_step + allowed)


def unless_lost(conclusion: Conclusion, last: Array, has_run: Array) -> Linearization:
    """Return the conclusion's linearization, with the `last` iterate as theta if the run failed or led nowhere."""
    linear = conclusion.linear
    x = jnp.where(jnp.isfinite(linear.x).all() & has_run, linear.x, last)
    return dataclasses.replace(linear, x=x, edge=x)
