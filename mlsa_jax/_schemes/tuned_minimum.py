"""The gain of a tuned `minimize`, where constraints may hold the minimum, and the test of its result.

A step is multiplied by the gain and then projected. Such steps come to rest at the constrained minimum only if the gain
keeps the constraints' multiplier normal to the domain's edge. So it is Newton's within the face that holds the pilot's
answer, and one number across that face: the two-metric projection of Bertsekas (1982).

On a problem whose minimum lies on another face, the run may come to rest elsewhere, or creep. `check_minimum` tells.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._domains.projections import Projection
from .._jax import caches
from .._jax.trees import Array, detach, matmul
from .appraisal import Appraisal
from .methods import Tuned, TunedMinimum

_NORMAL = 1e-10  # of the scaled Newton gain's largest singular value: a direction with less leaves the face
_MISPLACED = 2.0  # error bars, by which the last step's own projection may move a result that is a minimum
_SHORT = 2.0  # tolerances, by which a result may be seen to fall short of the minimum
_ROUNDINGS = 64  # units in the last place, that a projection may be off by


def across_face(newton_gain: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return the orthogonal projector on the directions in which constraints hold theta, so that the gain is zero.

    They are found with each component in units of its `scale`. Otherwise a small unit could pass for a constraint.
    """
    _, sizes, directions = np.linalg.svd(newton_gain / np.outer(scale, scale))
    normals = directions[sizes <= _NORMAL * sizes[0]] / scale
    if len(normals) == len(scale):
        return np.eye(len(scale))
    basis, _ = np.linalg.qr(normals.T)
    return basis @ basis.T


def step_across(
    across: np.ndarray, *, jacobian_rows: np.ndarray, gradient: np.ndarray, spread: np.ndarray, scale: np.ndarray
) -> float:
    """Return a stable size for gradient steps across a face: one over the largest second derivative there.

    `jacobian_rows` are the Jacobian's products with the rows of the projector `across`, and `spread` is the standard
    deviation of one draw of the `gradient`. A linear loss has no second derivative to go by, so no step may be much
    longer than the components' `scale`. Only the parts across the face count, since the rest may have other units.
    """
    share = across.diagonal().clip(0)  # of each component's square, that lies across the face
    second_derivative = np.linalg.norm(jacobian_rows @ across, 2)
    steepness = np.linalg.norm(across @ gradient) + np.sqrt(share @ spread**2)
    stiffness = max(second_derivative, steepness / np.sqrt(share @ scale**2))
    return float(1 / stiffness) if stiffness > 0 else 1.0  # with no gradient at all, any size serves


def check_minimum(method: Tuned, domain: Projection, appraisal: Appraisal) -> tuple[jax.Array, jax.Array]:
    """Return the constraints' multiplier at a run's result without the gain, and whether that misses the minimum."""
    gain, tuned, domain = detach((method.gain, method.minimum, domain))
    return _check_minimum(gain, tuned, domain, appraisal)


@caches.jit
def _check_minimum(
    gain: Array, tuned: TunedMinimum, domain: Projection, appraisal: Appraisal
) -> tuple[jax.Array, jax.Array]:
    """Do the work of `check_minimum`, compiled."""
    with_gain = appraisal.linear.multiplier
    multiplier = jnp.linalg.solve(gain.astype(with_gain.dtype), with_gain)
    return multiplier, _is_misplaced(multiplier, domain, appraisal) | _creeps(tuned, domain, appraisal)


def _is_misplaced(multiplier: jax.Array, domain: Projection, appraisal: Appraisal) -> jax.Array:
    """Say whether the true multiplier would move a result that is at rest under the gain's, as on a new constraint."""
    linear = appraisal.linear
    length = jnp.linalg.norm(multiplier)
    push = multiplier * jnp.linalg.norm(linear.multiplier) / jnp.where(length > 0, length, 1)
    slip = jnp.abs(domain(linear.edge + push) - linear.edge)
    eps = jnp.finfo(multiplier.dtype).eps
    rounding = _ROUNDINGS * eps * domain.lengths(linear.edge) + eps**0.5 * domain.lengths(push)
    errors = jnp.nan_to_num(jnp.hypot(linear.theta_errors.stderr, linear.theta_errors.bias))
    return jnp.any(slip > _MISPLACED * errors + rounding)


def _creeps(tuned: TunedMinimum, domain: Projection, appraisal: Appraisal) -> jax.Array:
    """Say whether a result still has far to go across the face, where the steps are short.

    If the run cannot tell its lag, a result that has come far across the face is taken to be still on its way.
    """
    x = appraisal.linear.x
    still_to_go = domain(x + jnp.nan_to_num(appraisal.lag)) - x
    come_so_far = x - tuned.x
    move = jnp.where(jnp.isnan(appraisal.lag).any(), come_so_far, still_to_go)
    return jnp.any(jnp.abs(matmul(tuned.across, move)) > _SHORT * tuned.tol)
