"""The gain of a tuned fit, inside the scan.

Each step estimates f and, on keys of its own, the Jacobian. The steps after the burn-in are kept as replicates.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._domains.projections import Projection, whole_space
from .._hardware.hardware import Hardware
from .._jax.trees import Array, matmul, pytree, static
from .._linearize.faces import Face
from .._linearize.weights import pulled, weighed
from .._sampling import keys
from .._sampling.estimator import total
from .._sampling.field import Field
from .._sampling.probes import Probing
from .._schemes.loop import Carry
from .._schemes.methods import BURN_IN, TunedFit

BATCHES = 16
_NEWTON = 30  # iterations on a quadratic within the domain, and halvings in each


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


def gram_of(weights: Array, slopes: Array) -> Array:
    rows = weighed(weights, slopes, matmul)
    return matmul(rows, rows.T)


def own_sizes(hessian: Array, scale: Array) -> Array:
    """Its diagonal, where a parameter that changes nothing is measured against the others."""
    own = jnp.diagonal(hessian)
    return jnp.where(own > 0, own, (jnp.max(own * scale**2) + 1e-30) / scale**2)


def regularised(hessian: Array, scale: Array) -> Array:
    """With as much on its diagonal as rounding hides, so that a step stays finite."""
    return hessian + jnp.diag(4 * jnp.finfo(hessian.dtype).eps * own_sizes(hessian, scale))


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
        move = least_in_domain(field.domain, x, regularised(gram_of(self.weights, slopes), scale), force)[0] - x
        length = jnp.max(jnp.abs(move) / jnp.maximum(scale, jnp.abs(x - self.start)))
        share, batch = (n > BURN_IN).astype(x.dtype), (n - 1) % BATCHES
        new = Batches(jnp.ones((), x.dtype), x - self.start, residual, slopes)
        sums = jax.tree.map(lambda old, one: old.at[batch].add(share * one), carry.optimizer, new)
        return move / jnp.maximum(2 * length, 1), sums


def ends_of(domain: Projection, x: Array, moves: Array) -> Array:
    """Points of the domain on both sides of x along each row."""
    return jax.vmap(jax.vmap(domain))(x[None, None] + jnp.stack([moves, -moves]))


def to_gradient(ends: Array, span: Array) -> Array:
    """The map from differences between those ends to gradients."""
    return jnp.linalg.pinv((ends[0] - ends[1]) / span[None], rtol=1e-4) / span[:, None]
