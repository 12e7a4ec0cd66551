"""The gain of a tuned `minimize`, where constraints may hold the minimum.

A step is multiplied by the gain and then projected. Such steps come to rest at the constrained minimum only if the gain
keeps the constraints' force normal to the domain's edge. So it is Newton's within the face that holds the pilot's
answer, and one number across that face: the two-metric projection of Bertsekas (1982).
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._domains.projections import Projection
from .._jax import caches
from .._jax.trees import Array, detach, matmul
from .._search.steps import Located
from .appraisal import Appraisal
from .methods import Tuned, TunedMinimum

_NORMAL = 1e-10  # of the Newton gain's largest singular value: a direction with less leaves the face
_MISPLACED = 2.0  # error bars, by which the last step's own projection may move a result that is a minimum
_SHORT = 2.0  # tolerances, by which a result may be seen to fall short of the minimum


def across_face(newton_gain: np.ndarray) -> np.ndarray:
    """Return the projector on the directions in which the Newton gain is zero, since constraints hold theta there."""
    _, sizes, directions = np.linalg.svd(newton_gain)
    normals = directions[sizes <= _NORMAL * sizes[0]]
    return normals.T @ normals


def two_metric_gain(found: Located, newton_gain: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Return the Newton gain with a stable gradient step across the face."""
    if not across.any():
        return newton_gain
    curvature = np.linalg.norm(found.jacobian(across) @ across, 2)
    slope = np.linalg.norm(found.at.value) + np.linalg.norm(found.at.spread)
    linear_limit = slope / np.linalg.norm(found.jacobian.scale)  # a linear loss has no curvature to set a step by
    return newton_gain + across / (max(curvature, linear_limit) or 1)


def judge_minimum(method: Tuned, domain: Projection, verdict: Appraisal) -> tuple[Array, Array]:
    """Return the constraints' force on a run's result without the gain, and whether the result misses the minimum."""
    return _judge_minimum(*detach((method.gain, method.minimum, domain)), verdict)


@caches.jit
def _judge_minimum(
    gain: Array, tuned: TunedMinimum, domain: Projection, verdict: Appraisal
) -> tuple[jax.Array, jax.Array]:
    force = jnp.linalg.solve(gain.astype(verdict.linear.multiplier.dtype), verdict.linear.multiplier)
    return force, _is_misplaced(force, domain, verdict) | _creeps(tuned, domain, verdict)


def _is_misplaced(force: Array, domain: Projection, verdict: Appraisal) -> jax.Array:
    """Say whether the true force would move a result that is at rest under the gain's, as on a new constraint."""
    length = jnp.linalg.norm(force)
    push = force * jnp.linalg.norm(verdict.linear.multiplier) / jnp.where(length > 0, length, 1)
    slip = jnp.abs(domain(verdict.linear.edge + push) - verdict.linear.edge)
    rounding = jnp.finfo(force.dtype).eps ** 0.5 * (jnp.abs(verdict.linear.edge) + jnp.linalg.norm(push))
    allowed = (
        _MISPLACED * jnp.nan_to_num(jnp.hypot(verdict.linear.theta_errors.stderr, verdict.linear.theta_errors.bias))
        + rounding
    )
    return jnp.any(slip > allowed)


def _creeps(tuned: TunedMinimum, domain: Projection, verdict: Appraisal) -> jax.Array:
    """Say whether a result still has far to go across the face, where the steps are short.

    If the run cannot tell its lag, a result that has come far across the face is taken to be still on its way.
    """
    x = verdict.linear.x
    still_to_go = domain(x + jnp.nan_to_num(verdict.lag)) - x
    come_so_far = x - tuned.x
    move = jnp.where(jnp.isnan(verdict.lag).any(), come_so_far, still_to_go)
    return jnp.any(jnp.abs(matmul(tuned.across, move)) > _SHORT * tuned.tol)
