"""The gain of a tuned fit, and what the run's steps say of their answer. All of it runs under a trace.

Each step estimates f and, on keys of its own, the Jacobian. The steps after the burn-in are kept as replicates. Their
means give one last Newton step, with the full Hessian, and their scatter gives the error bars.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engine import keys
from .._engine.estimator import total
from .._engine.field import Field
from .._engine.hardware import Hardware
from .._engine.probes import Probing
from .._problem.faces import Face
from .._problem.projections import Projection, whole_space
from .._problem.trees import Array, matmul, pytree, static
from .._problem.weights import pulled, weighed
from .._schemes.loop import Carry
from .._schemes.methods import BURN_IN, TunedFit

BATCHES = 16
_NEWTON = 30  # iterations on a quadratic within the domain, and halvings in each
_FLATTEST = 0.05  # of Gauss-Newton's curvature, that the true one may have in any direction


def least_in_domain(domain: Projection, x: Array, hessian: Array, force: Array) -> tuple[Array, Array]:
    """The least point of move . hessian(move) / 2 - force . move, and the force that the domain takes up there.

    This is the traced twin of the search's `Quadratic.minimum`.
    """
    unit = domain.even(jnp.diagonal(hessian)) ** -0.5
    unit = unit / jnp.sqrt(1.05 * jnp.max(jnp.sum(jnp.abs(hessian * jnp.outer(unit, unit)), axis=1)))
    hessian, force, identity = hessian * jnp.outer(unit, unit), force * unit, jnp.eye(x.size, dtype=x.dtype)
    if domain.rule is whole_space:
        return x + unit * jnp.linalg.solve(hessian, force), jnp.zeros_like(x)
    domain = domain.in_units(unit)

    def envelope(u: Array) -> tuple[Array, Array, Array]:
        pull = force - matmul(hessian, u)
        beyond = x + unit * (u + pull)
        step = pull + (domain(beyond) - beyond) / unit
        return jnp.sum(step**2 / 2 - (force + pull) * u / 2 - pull * step), step, beyond

    def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
        i, _, u, value, step, beyond = state
        free = Face.at(domain, unit, beyond, x.dtype).slope
        direction = jnp.linalg.solve(identity - free + matmul(free, hessian), step)
        lengths = (0.5 ** np.arange(0, _NEWTON, 2)).astype(x.dtype)
        trials = u[None] + jnp.concatenate([lengths[:, None] * direction[None], step[None]])
        found = jax.vmap(envelope)(trials)
        best = jnp.argmax((found[0] <= value).at[-1].set(True))
        return i + 1, value, trials[best], *(each[best] for each in found)

    state = jnp.int32(0), jnp.asarray(jnp.inf, x.dtype), 0 * x, *envelope(0 * x)
    beyond = jax.lax.while_loop(lambda state: (state[0] < _NEWTON) & (state[3] < state[1]), newton, state)[-1]
    y = domain(beyond)
    return y, domain.along((beyond - y) / unit) / unit


def _gram(weights: Array, slopes: Array) -> Array:
    rows = weighed(weights, slopes, matmul)
    return matmul(rows, rows.T)


def _sizes(hessian: Array, scale: Array) -> Array:
    """Its diagonal, where a parameter that changes nothing is measured against the others."""
    own = jnp.diagonal(hessian)
    return jnp.where(own > 0, own, (jnp.max(own * scale**2) + 1e-30) / scale**2)


def _regular(hessian: Array, scale: Array) -> Array:
    """With as much on its diagonal as rounding hides, so that a step stays finite."""
    return hessian + jnp.diag(4 * jnp.finfo(hessian.dtype).eps * _sizes(hessian, scale))


@pytree
@dataclasses.dataclass(frozen=True)
class Batches:
    """Sums over the steps that were dealt to each."""

    steps: Array
    moves: Array  # from the start
    residuals: Array
    slopes: Array  # by parameter and output

    @classmethod
    def empty(cls, size: int, outputs: int, dtype: np.dtype) -> "Batches":
        return cls(*(np.zeros((BATCHES, *shape), dtype) for shape in ((), (size,), (outputs,), (size, outputs))))


@pytree
@dataclasses.dataclass(frozen=True)
class GaussNewton:
    method: TunedFit
    start: Array
    target: Array
    weights: Array
    hardware: Hardware = static()

    def slopes(self, field: Field, x: Array, stream: Array, n: Array) -> Array:
        """The Jacobian, with a row for each parameter."""
        which, draws = (len(jax.tree.leaves(field)),), np.array(self.method.slope_draws, x.dtype)
        probing = Probing(field, x, which, draws, keys.stream(stream, keys.Purpose.JACOBIAN), self.hardware)
        measure = lambda ahead, behind: total(probing.measure(ahead, behind, n, 1.0)).reshape(x.size, field.size)
        if (spacing := self.method.spacing) is None:
            return measure(jnp.diag(self.method.scale), None) / self.method.scale[:, None]
        ends = ends_of(field.domain, x, jnp.diag(spacing))
        return matmul(to_gradient(ends, spacing), measure(*ends))

    def __call__(self, field: Field, carry: Carry, n: Array, z: Array) -> tuple[Array, Batches]:
        x, residual, scale = carry.x, z - self.target, self.method.scale
        slopes = self.slopes(field, x, carry.stream, n)
        force = -matmul(slopes, pulled(self.weights, residual, matmul))
        move = least_in_domain(field.domain, x, _regular(_gram(self.weights, slopes), scale), force)[0] - x
        length = jnp.max(jnp.abs(move) / jnp.maximum(scale, jnp.abs(x - self.start)))
        share, batch = (n > BURN_IN).astype(x.dtype), (n - 1) % BATCHES
        new = Batches(jnp.ones((), x.dtype), x - self.start, residual, slopes)
        return move / jnp.maximum(2 * length, 1), jax.tree.map(
            lambda a, b: a.at[batch].add(share * b), carry.optimizer, new
        )


def ends_of(domain: Projection, x: Array, moves: Array) -> Array:
    """Points of the domain on both sides of x along each row."""
    return jax.vmap(jax.vmap(domain))(x[None, None] + jnp.stack([moves, -moves]))


def to_gradient(ends: Array, span: Array) -> Array:
    """The map from differences between those ends to gradients."""
    return jnp.linalg.pinv((ends[0] - ends[1]) / span[None], rtol=1e-4) / span[:, None]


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
    has_converged: Array


def _bends(gain: GaussNewton, field: Field, carry: Carry, x: Array, hessian: Array) -> tuple[Array, ...]:
    """The outputs' second derivatives, by differences with common keys along the Hessian's axes, and that stencil."""
    method, unit = gain.method, jnp.diagonal(hessian) ** -0.5
    span = 0.03 * jnp.maximum(jnp.abs(x), 0.1 * method.scale)
    span = span if method.spacing is None else jnp.maximum(span, 3 * method.spacing)
    moves = jnp.linalg.eigh(hessian * jnp.outer(unit, unit))[1].T * unit[None]
    ends = ends_of(field.domain, x, moves / jnp.max(jnp.abs(moves) / span[None], axis=1, keepdims=True))
    slopes = jax.lax.map(lambda y: gain.slopes(field, y, carry.stream, jnp.int32(0)), ends.reshape(-1, x.size))
    back = to_gradient(ends, span)
    bends = matmul(back, (slopes[: x.size] - slopes[x.size :]).reshape(x.size, -1)).reshape(x.size, x.size, -1)
    return (bends + bends.swapaxes(0, 1)) / 2, ends, back


def conclude(gain: GaussNewton, field: Field, carry: Carry) -> Finding:
    """Newton's step from the mean of the iterates. Were f quadratic there, where the steps went would not matter."""
    method, weights, domain, sums = gain.method, gain.weights, field.domain, carry.optimizer
    shares, eps = sums.steps / jnp.sum(sums.steps), jnp.finfo(carry.x.dtype).eps
    by_batch = lambda table: table / sums.steps.reshape(-1, *[1] * (table.ndim - 1))
    mean = lambda table: jnp.sum(table, axis=0) / jnp.sum(sums.steps)
    (move, residual, slopes), (moves, residuals, noise) = zip(
        *((mean(each), by_batch(each) - mean(each)[None]) for each in (sums.moves, sums.residuals, sums.slopes)),
        strict=True,
    )
    # As rows whose products add up to the variance of a mean. That of Student's law makes up for their small number.
    rows = lambda table: table * jnp.sqrt(shares / (BATCHES - 3)).reshape(-1, *[1] * (table.ndim - 1))
    centre, pull = domain(gain.start + move), pulled(weights, residual, matmul)
    gram, force = _regular(_gram(weights, slopes), method.scale), -matmul(slopes, pull)
    bends, ends, back = _bends(gain, field, carry, centre, gram)
    curvature = matmul(bends, pull)

    # Only on the face that holds theta must the true Hessian be positive.
    face = Face.of(domain, *least_in_domain(domain, centre, gram, force), gram, centre.dtype)
    free, units = face.tangents()[0], jnp.outer(face.unit, face.unit)
    within = matmul(matmul(free, curvature * units), free) / units
    is_convex = jnp.isfinite(jnp.linalg.cholesky(((1 - _FLATTEST) * gram + within) * units)).all()
    held = jnp.eye(centre.size, dtype=centre.dtype) - free
    on_face = matmul(matmul(free, ((1 - _FLATTEST) * gram + within) * units), free) + held
    is_least = jnp.isfinite(jnp.linalg.cholesky(on_face)).all()
    x, taken_up = least_in_domain(domain, centre, jnp.where(is_convex, gram + within, gram), force)

    # An edge that noise alone may have brought theta to takes nothing off its error.
    output_errors = rows(residuals - matmul(moves, slopes))
    forces = matmul(pulled(weights, output_errors, matmul), slopes.T) + rows(
        matmul(noise, pull) - matmul(moves, curvature)
    )
    size = lambda force: domain.lengths(force * face.unit)
    is_clear = size(taken_up) > 4.5 * size(jnp.linalg.norm(forces, axis=0))
    hessian = gram + curvature
    clear = Face.of(domain, x, jnp.where(is_clear, taken_up, 0), hessian, x.dtype)
    respond = clear.responses(jnp.where(is_least, hessian, gram))[0]
    theta_errors = matmul(forces, respond.T)

    spread = matmul(moves.T * shares[None], moves) - jnp.outer(x - centre, x - centre)
    bent = matmul(spread.ravel(), bends.reshape(spread.size, -1)) / 2
    seen, diagonal = carry.seen, jnp.sum(jnp.atleast_2d(weights) ** 2, axis=0)
    variances = seen.square / jnp.maximum(seen.count - 1, 1)[:, None]
    coarseness = jnp.sum(((variances + seen.mean**2)[1:2] / method.errors[None] ** 2).mean(axis=1))
    remainder = method.remainder * jnp.sqrt(jnp.maximum(coarseness / method.coarseness, 1))
    biases = jnp.stack([remainder, bent])
    drifts = matmul(matmul(pulled(weights, biases, matmul), slopes.T), respond.T)
    join = lambda parts, value: jnp.copysign(jnp.hypot(jnp.hypot(*parts), eps / 2 * value), parts.sum(axis=0))

    # The iterates must have stayed where f is linear, and no farther from the answer than their noise explains.
    squares = lambda rows: jnp.sum(weighed(weights, rows, matmul) ** 2)
    allowed = jnp.sum(diagonal * jnp.where(method.errors < jnp.inf, method.errors, 0) ** 2)
    allowed += squares(8 * eps * jnp.stack([gain.target, matmul(x, slopes)]))
    draws = jnp.sum(sums.steps) * np.ceil(method.draws).astype(x.dtype)
    expected = jnp.sum(variances / draws[:, None] * diagonal[None])
    is_linear = jnp.sum(output_errors**2 * diagonal[None]) <= 5 * expected + allowed / 4
    distances = matmul((moves + (centre - x)[None]) * jnp.sqrt(shares)[:, None], slopes)
    noise_of_one = jnp.sum(sums.steps) * squares(matmul(theta_errors, slopes))
    is_near = (squares(distances) <= 9 * noise_of_one + allowed) & (squares(bent) <= allowed + expected)

    # The Jacobian must stand out of its noise and its rounding, in every free direction.
    inverse = clear.responses(gram)[0]
    lost = weighed(weights, rows(noise), matmul).swapaxes(0, 1).reshape(x.size, -1)
    rounding = 16 * eps * jnp.max(jnp.diagonal(inverse) * _sizes(_gram(weights, slopes), method.scale))
    doubt = jnp.sum(inverse * matmul(lost, lost.T)) + rounding
    return Finding(
        x,
        residual + matmul(x - centre, slopes),
        taken_up,
        slopes + matmul(x - centre, bends.reshape(x.size, -1)).reshape(slopes.shape),
        hessian,
        ends,
        back,
        jnp.concatenate([theta_errors, join(drifts, x)[None]]),
        jnp.concatenate([output_errors, join(biases, gain.target)[None]]),
        is_least & (doubt < 0.25),
        is_linear & is_near,
    )
