"""What the steps of a tuned fit say of their answer, under a trace.

The means of their replicates give one last Newton step, with the full Hessian, and their scatter gives the error bars.
Were f quadratic there, where the steps went would not matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._domains.projections import Projection
from .._jax.trees import Array, matmul
from .._linearize.faces import Face
from .._linearize.weights import pulled, weighed
from .._sampling.field import Field
from .._schemes.loop import Carry
from .._schemes.methods import TunedFit
from .._search.goals import CLEAR
from .._search.jacobian import curvature_span
from .gauss_newton import (
    BATCHES,
    Batches,
    GaussNewton,
    ends_of,
    gram_of,
    least_in_domain,
    own_sizes,
    regularised,
    to_gradient,
)

_FLATTEST = 0.05  # of Gauss-Newton's curvature, that the true one may have in any direction


class Finding(NamedTuple):
    x: Array
    residual: Array
    force: Array  # that the domain takes up
    slopes: Array
    hessian: Array
    ends: Array  # and the map `to_gradient` for them
    to_gradient: Array
    theta_errors: Array  # as rows, of which the last is the bias
    output_errors: Array
    is_regular: Array
    has_converged: Array = None


def _bends(gain: GaussNewton, field: Field, carry: Carry, x: Array, hessian: Array) -> tuple[Array, ...]:
    """The outputs' second derivatives, by differences with common keys along the Hessian's axes, and that stencil."""
    method, unit = gain.method, jnp.diagonal(hessian) ** -0.5
    span = curvature_span(x, method.scale)
    span = span if method.spacing is None else jnp.maximum(span, 3 * method.spacing)
    moves = jnp.linalg.eigh(hessian * jnp.outer(unit, unit))[1].T * unit[None]
    ends = ends_of(field.domain, x, moves / jnp.max(jnp.abs(moves) / span[None], axis=1, keepdims=True))
    slopes = jax.lax.map(lambda y: gain.slopes(field, y, carry.stream, jnp.int32(0)), ends.reshape(-1, x.size))
    back = to_gradient(ends, span)
    bends = matmul(back, (slopes[: x.size] - slopes[x.size :]).reshape(x.size, -1)).reshape(x.size, x.size, -1)
    return (bends + bends.swapaxes(0, 1)) / 2, ends, back


class _Replicated(NamedTuple):
    """Means over the steps, and each batch's offsets from them, as rows whose products add up to a mean square."""

    move: Array
    residual: Array
    slopes: Array
    moves: Array
    residuals: Array
    noise: Array  # of the slopes

    @classmethod
    def of(cls, sums: Batches) -> "_Replicated":
        tables, steps = (sums.moves, sums.residuals, sums.slopes), jnp.sum(sums.steps)
        means = [jnp.sum(table, axis=0) / steps for table in tables]

        def offsets(table: Array, mean: Array) -> Array:
            own = sums.steps.reshape(-1, *[1] * mean.ndim)
            return (table / own - mean[None]) * jnp.sqrt(own / steps)

        return cls(*means, *map(offsets, tables, means))


def _of_the_mean(rows: Array) -> Array:
    """Its errors, from the batches' offsets. The variance of Student's law makes up for their small number."""
    return rows / (BATCHES - 3) ** 0.5


def _newton(domain: Projection, x: Array, gram: Array, curvature: Array, force: Array) -> tuple[Array, Array, Array]:
    """The step's end, the force that the domain takes up there, and whether that is a minimum.

    Only on the face that holds theta must the true Hessian be positive.
    """
    face = Face.of(domain, *least_in_domain(domain, x, gram, force), gram, x.dtype)
    free, units = face.tangents()[0], jnp.outer(face.unit, face.unit)
    on_face, held = lambda matrix: matmul(matmul(free, matrix), free), jnp.eye(x.size, dtype=x.dtype) - free
    is_positive = lambda matrix: jnp.isfinite(jnp.linalg.cholesky(matrix)).all()
    within = on_face(curvature * units)
    flatter = (1 - _FLATTEST) * gram * units + within
    hessian = jnp.where(is_positive(flatter), gram + within / units, gram)
    return *least_in_domain(domain, x, hessian, force), is_positive(on_face(flatter) + held)


def _is_determined(gain: GaussNewton, seen: _Replicated, inverse: Array) -> Array:
    """Whether the Jacobian is twice its noise and its rounding, in every direction that the `inverse` leaves free."""
    lost = weighed(gain.weights, _of_the_mean(seen.noise), matmul).swapaxes(0, 1).reshape(len(inverse), -1)
    sizes = own_sizes(gram_of(gain.weights, seen.slopes), gain.method.scale)
    rounding = 16 * jnp.finfo(sizes.dtype).eps * jnp.max(jnp.diagonal(inverse) * sizes)
    return jnp.sum(inverse * matmul(lost, lost.T)) + rounding < 1 / 2**2


def _has_converged(gain: GaussNewton, carry: Carry, seen: _Replicated, found: Finding, bent: Array) -> Array:
    """Whether the iterates stayed where f is linear, and no farther from the answer than their noise explains."""
    method, steps, x = gain.method, jnp.sum(carry.optimizer.steps), found.x
    squares = lambda rows: jnp.sum(weighed(gain.weights, rows, matmul) ** 2)
    diagonal = jnp.sum(jnp.atleast_2d(gain.weights) ** 2, axis=0)
    allowed = jnp.sum(diagonal * jnp.where(method.errors < jnp.inf, method.errors, 0) ** 2)
    allowed += squares(8 * jnp.finfo(x.dtype).eps * jnp.stack([gain.target, matmul(x, seen.slopes)]))
    draws = steps * np.ceil(method.draws).astype(x.dtype)
    expected = jnp.sum(_variances(carry) / draws[:, None] * diagonal[None])
    is_linear = jnp.sum(found.output_errors[:-1] ** 2 * diagonal[None]) <= 5 * expected + allowed / 4
    distance = squares(matmul(jnp.concatenate([seen.moves, (gain.start + seen.move - x)[None]]), seen.slopes))
    noise_of_one = steps * squares(matmul(found.theta_errors[:-1], seen.slopes))
    return is_linear & (distance <= 3**2 * noise_of_one + allowed) & (squares(bent) <= allowed + expected)


def _variances(carry: Carry) -> Array:
    """Of one draw, by level and output."""
    return carry.seen.square / jnp.maximum(carry.seen.count - 1, 1)[:, None]


def _remainder(method: TunedFit, carry: Carry) -> Array:
    """The outputs' bias from the levels left out. It is the tuned problem's, or more where the levels are larger."""
    coarseness = jnp.sum(((_variances(carry) + carry.seen.mean**2)[1:2] / method.errors[None] ** 2).mean(axis=1))
    return method.remainder * jnp.sqrt(jnp.maximum(coarseness / method.coarseness, 1))


def conclude(gain: GaussNewton, field: Field, carry: Carry) -> Finding:
    domain, seen = field.domain, _Replicated.of(carry.optimizer)
    slopes, centre, pull = seen.slopes, domain(gain.start + seen.move), pulled(gain.weights, seen.residual, matmul)
    gram = regularised(gram_of(gain.weights, slopes), gain.method.scale)
    bends, ends, back = _bends(gain, field, carry, centre, gram)
    curvature = matmul(bends, pull)
    x, taken_up, is_least = _newton(domain, centre, gram, curvature, -matmul(slopes, pull))

    as_forces = lambda errors: matmul(pulled(gain.weights, errors, matmul), slopes.T)
    output_errors = _of_the_mean(seen.residuals - matmul(seen.moves, slopes))
    forces = as_forces(output_errors) + _of_the_mean(matmul(seen.noise, pull) - matmul(seen.moves, curvature))
    # An edge that noise alone may have brought theta to takes nothing off its error.
    size = lambda force: domain.lengths(force * domain.even(jnp.diagonal(gram)) ** -0.5)
    is_clear = size(taken_up) > CLEAR * size(jnp.linalg.norm(forces, axis=0))
    face = Face.of(domain, x, jnp.where(is_clear, taken_up, 0), gram + curvature, x.dtype)
    respond = face.responses(jnp.where(is_least, gram + curvature, gram))[0].T

    spread = matmul(seen.moves.T, seen.moves) - jnp.outer(x - centre, x - centre)
    bent = matmul(spread.ravel(), bends.reshape(spread.size, -1)) / 2
    biases, eps = jnp.stack([_remainder(gain.method, carry), bent]), jnp.finfo(x.dtype).eps
    join = lambda parts, value: jnp.copysign(jnp.hypot(jnp.hypot(*parts), eps / 2 * value), parts.sum(axis=0))[None]
    found = Finding(
        x=x,
        residual=seen.residual + matmul(x - centre, slopes),
        force=taken_up,
        slopes=slopes + matmul(x - centre, bends.reshape(x.size, -1)).reshape(slopes.shape),
        hessian=gram + curvature,
        ends=ends,
        to_gradient=back,
        theta_errors=jnp.concatenate([matmul(forces, respond), join(matmul(as_forces(biases), respond), x)]),
        output_errors=jnp.concatenate([output_errors, join(biases, gain.target)]),
        is_regular=is_least & _is_determined(gain, seen, face.responses(gram)[0]),
    )
    return found._replace(has_converged=_has_converged(gain, carry, seen, found, bent))
