"""The gain of a tuned fit, inside the scan.

Each step estimates f and, on keys of its own, the Jacobian. It then moves towards the least point of the Gauss-Newton
model within the domain. The steps after the burn-in are dealt to batches, which serve as replicates for the error bars.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._hardware.hardware import Hardware
from .._jax.trees import Array, matmul, pytree, static
from .._linearize.jacobians import Probing
from .._linearize.newton import newton_step
from .._linearize.optimality import LeastSquares
from .._sampling import keys
from .._sampling.field import Field
from .._schemes.loop import Carry
from .._schemes.methods import BURN_IN, TunedFit

BATCHES = 16
"""The number of replicates, and the fewest steps after the burn-in."""

_ROUNDINGS = 4  # units in the last place of a Hessian's diagonal, that are added to it
_LONGEST = 0.5  # of the scale, or of the way from the start: no step goes farther


def own_sizes(hessian: Array, scale: Array) -> Array:
    """Return a Hessian's diagonal, where a parameter that changes nothing is measured against the others."""
    own = jnp.diagonal(hessian)
    largest = jnp.max(own * scale**2)
    return jnp.where(own > 0, own, jnp.where(largest > 0, largest, 1) / scale**2)


def regularised(hessian: Array, scale: Array) -> Array:
    """Return a Hessian with as much added to its diagonal as rounding hides, so that a step stays finite."""
    return hessian + jnp.diag(_ROUNDINGS * jnp.finfo(hessian.dtype).eps * own_sizes(hessian, scale))


@pytree
@dataclasses.dataclass(frozen=True)
class Batches:
    """For each batch, sums over the steps that were dealt to it."""

    steps: Array
    moves: Array  # of theta from the start
    residuals: Array
    slopes: Array  # the transposed Jacobians

    @classmethod
    def empty(cls, size: int, outputs: int, dtype: np.dtype) -> "Batches":
        """Return the sums before the first step, for so many parameters and outputs."""
        shapes = (), (size,), (outputs,), (size, outputs)
        return cls(*(np.zeros((BATCHES, *shape), dtype) for shape in shapes))


@pytree
@dataclasses.dataclass(frozen=True)
class GaussNewton:
    """The gain that a `Loop` calls with each step's estimate of f."""

    method: TunedFit
    start: Array
    optimality: LeastSquares
    hardware: Hardware = static()

    def slopes(self, field: Field, x: Array, stream: Array, n: Array) -> Array:
        """Return the transposed Jacobian at x, from the keys of step n."""
        draws = np.array(self.method.slope_draws, x.dtype)
        probing = Probing.in_theta(field, x, draws, keys.stream(stream, keys.Purpose.JACOBIAN), self.hardware)
        return probing.estimate(n, self.method.spacing, self.method.scale)

    def __call__(self, field: Field, carry: Carry, n: Array, z: Array) -> tuple[Array, Batches]:
        """Return the move of step n, whose estimate of f is z, and the batches with that step in them."""
        x = carry.x
        scale = self.method.scale
        slopes = self.slopes(field, x, carry.stream, n)
        hessian = regularised(self.optimality.stiffness(slopes.T), scale)
        descent = -matmul(slopes, self.optimality.pull(z))
        move = newton_step(field.domain, x, hessian, descent, scale)[0] - x
        length = jnp.max(jnp.abs(move) / jnp.maximum(scale, jnp.abs(x - self.start)))

        is_kept = (n > BURN_IN).astype(x.dtype)
        batch = (n - 1) % BATCHES
        this_step = Batches(jnp.ones((), x.dtype), x - self.start, z - self.optimality.target, slopes)
        sums = jax.tree.map(lambda old, new: old.at[batch].add(is_kept * new), carry.optimizer, this_step)
        return move / jnp.maximum(length / _LONGEST, 1), sums
