"""The gain of a tuned `minimize`, where constraints may hold the minimum.

A step is multiplied by the gain and then projected. Such steps come to rest at the constrained minimum only if the gain
keeps the constraints' force normal to the domain's edge. So it is Newton's within the face that holds the pilot's
answer, and one number across that face: the two-metric projection of Bertsekas (1982).
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._problem import caches
from .._problem.projections import Projection
from .._problem.trees import Array, detach
from .._schemes.methods import Tuned
from .._search.trust_region import Located
from .propagation import Verdict

_NORMAL = 1e-10  # of the Newton gain's largest singular value: a direction with less leaves the face
_MISPLACED = 2.0  # error bars, by which the last step's own projection may move a result that is a minimum


def two_metric_gain(found: Located, newton_gain: np.ndarray) -> np.ndarray:
    """Return the Newton gain, which is zero across the face, with a stable gradient step in those directions."""
    _, sizes, directions = np.linalg.svd(newton_gain)
    normals = directions[sizes <= _NORMAL * sizes[0]]
    if not len(normals):
        return newton_gain
    curvature = np.linalg.norm(found.jacobian(normals) @ normals.T, 2)
    slope = np.linalg.norm(found.at.value) + np.linalg.norm(found.at.spread)
    linear_limit = slope / np.linalg.norm(found.jacobian.scale)  # a linear loss has no curvature to set a step by
    return newton_gain + normals.T @ normals / (max(curvature, linear_limit) or 1)


def undo_gain(method: Tuned, domain: Projection, verdict: Verdict) -> tuple[Array, Array]:
    """Return the constraints' force on a run's result without the gain, and whether that would move the result."""
    return _undo_gain(detach(method.gain), domain, verdict)


@caches.jit
def _undo_gain(gain: Array, domain: Projection, verdict: Verdict) -> tuple[jax.Array, jax.Array]:
    force = jnp.linalg.solve(gain.astype(verdict.force.dtype), verdict.force)
    length = jnp.linalg.norm(force)
    push = force * jnp.linalg.norm(verdict.force) / jnp.where(length > 0, length, 1)
    slip = jnp.abs(domain(verdict.edge + push) - verdict.edge)
    rounding = jnp.finfo(force.dtype).eps ** 0.5 * (jnp.abs(verdict.edge) + jnp.linalg.norm(push))
    allowed = _MISPLACED * jnp.nan_to_num(jnp.hypot(verdict.stderr, verdict.bias)) + rounding
    return force, jnp.any(slip > allowed)
