"""The `Linearization` that a run of given steps ends in, with its error bars.

The run has kept the moments of its recent draws. A Jacobian is measured at its result, and `propagation.py` passes the
noise and the bias of those draws through the linearised scheme. A start that is not yet forgotten shows in that
recursion too, and as a drift that the last steps still saw.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import Array, matmul
from .._linearize.faces import Face
from .._linearize.jacobians import Probing, jacobians, probe_draws
from .._linearize.linearization import Errors, Linearization
from .._linearize.optimality import Zero
from .._sampling import counts, keys
from .._sampling.estimator import total
from .._sampling.field import Field
from .._sampling.moments import Moments
from .._sampling.replicates import DENSE, inverse_error
from .loop import Carry, Loop
from .plan import Rates
from .propagation import Outline, covariance_of_mean, is_unstable, propagate

_CLEAR = 4  # standard errors beyond which a drift is not noise
_DOUBTFUL = 0.5  # the relative error of the inverse Jacobian from which there are no error bars
_JACOBIAN_LEVELS = 4
_JACOBIAN_SHARE = 1 / 8  # of the run's draws, within the next two numbers of points
_LEAST_POINTS = 256
_MOST_POINTS = 1 << 15
_FEWEST_PAID = 32  # draws of level 1, for the Jacobian of a sampler that calls back
_DRAWS_PER_SLOPE = 4  # the two ends of a difference and its centre, and a third as many again to find its spacing
_PRIOR_DRAWS = 4  # that the level before counts for in a level's covariance, from the third on
_NO_PRIOR = 0.01  # the same for the second level, which need be nothing like the first
_MISFIT = 0.2  # the relative error with which a level's mean follows the power law
_PUSH = 3  # times the noise of one step: a result so near to the edge may be held there
_ROUNDINGS = 32  # units in the last place, that a projection may be off by
_HELD_BACK = 0.01  # of the way from the start, by which early steps may keep the centre of the recent ones back
_FARTHEST = 1e3  # times the way from the start or a draw's spread, past which no error is taken to have grown


class Appraisal(NamedTuple):
    """What can be said of a run's result."""

    linear: Linearization
    is_unstable: Array  # whether the last steps would magnify an error, with no bound to stop it
    lag: Array  # the move to the root that the last steps' drift clearly calls for


def has_error_bars(loop: Loop, size: int) -> bool:
    """Say whether a run with so many parameters gets error bars. An optimiser's recursion is not known."""
    return size <= DENSE and loop.update is None


def paid_probes(field: Field, top: int, cost: float) -> np.ndarray:
    """Return the Jacobian's draws of each level, for a run of this cost whose sampler calls back to the host.

    Its user pays for every call, so these are fixed beforehand and count in the cost. They take about an eighth of it.
    """
    costs = np.array(field.hierarchy.costs[: min(top, _JACOBIAN_LEVELS)])
    proportions = np.where(np.arange(len(costs)) > 0, costs[0] / costs / 2, 1)
    price = _DRAWS_PER_SLOPE * field.size * proportions @ costs
    return np.ceil(np.clip(_JACOBIAN_SHARE * cost / price, _FEWEST_PAID, _MOST_POINTS) * proportions)


def appraise(loop: Loop, carry: Carry, start: Array, outline: Outline) -> Appraisal:
    """Return the result of a run from `start`, inside the domain, with what can be said of it."""
    x = loop.field.domain(loop.result(carry))
    seen = carry.seen
    last = outline.used - 1
    covariances = _covariances(seen, outline.rates, loop.field.hierarchy.points)
    variances = jnp.diagonal(covariances, axis1=1, axis2=2) if seen.dense else covariances
    step_noise = outline.step_size[last] * jnp.sqrt(covariance_of_mean(variances, outline.draws(last, loop, x)))
    contact = _contact(loop, carry, x, start, step_noise, jnp.sqrt(covariance_of_mean(variances, seen.count)))

    unknown = Errors.unknown(x.size, x.dtype)
    linear = Linearization(Zero(), x, total(seen), contact.multiplier, loop.field.domain(contact.beyond), unknown)
    if not has_error_bars(loop, x.size):
        return Appraisal(linear, jnp.bool_(False), unknown.bias)

    replicates = _jacobians(loop, carry, x, outline, guess=jnp.where(step_noise > 0, step_noise, jnp.abs(x - start)))
    jacobian = replicates.mean(axis=0)
    linear = dataclasses.replace(linear, value=linear.value + matmul(jacobian, x - carry.centre), jacobian=jacobian)
    face = _firm_face(loop, contact, linear.stiffness)
    is_doubtful = inverse_error(face.system(-replicates), float(jnp.finfo(x.dtype).eps), matmul) > _DOUBTFUL

    # The recursion runs within the face, and in units of each component's own noise and travel.
    unit = _units(loop, jnp.sqrt(variances[0]) * face.unit**2, x - start)
    onto_face = face.slope / unit[:, None]
    within = matmul(matmul(onto_face, jacobian), face.slope) * unit[None]
    bias = jnp.zeros_like(x) if outline.rates is None else _level_bias(seen, variances, outline)
    on_face = matmul(matmul(onto_face[None], covariances), onto_face.T[None])
    errors = propagate(loop, x, outline, within, on_face, matmul(onto_face, bias), _FARTHEST)
    variance = unit**2 * jnp.maximum(errors.variance, 0)

    gain = linear.gains(face).of_residual
    to_root = matmul(gain, linear.value)
    root_variance = jnp.sum(matmul(gain, covariance_of_mean(covariances, seen.count)) * gain, axis=1)
    lag = jnp.where(jnp.abs(to_root) > _CLEAR * jnp.sqrt(variance + root_variance), to_root, 0)
    remembered = unit * matmul(errors.memory, matmul(onto_face, start - x - to_root))
    rounding = jnp.finfo(x.dtype).eps / 2 * jnp.abs(x)
    theta_bias = unit * jnp.abs(errors.shift) + jnp.maximum(jnp.abs(lag), jnp.abs(remembered)) + rounding

    is_known = ~is_doubtful & (seen.count[0] >= 1.5)
    linear = dataclasses.replace(linear, theta_errors=Errors(jnp.sqrt(variance)[None], theta_bias).where(is_known))
    lower, upper = loop.field.domain.bounds or (-np.inf, np.inf)
    is_open = jnp.any(loop.field.domain.separate(x.size) & jnp.isinf(upper - lower))
    diverges = is_open & ~is_doubtful & is_unstable(outline.step_size[last] * within)
    return Appraisal(linear, diverges, jnp.where(is_known, lag, jnp.nan))


def _units(loop: Loop, noise: Array, travel: Array) -> Array:
    """Return a size for each component: the move that a draw's noise causes, or its way from the start."""
    sizes = jnp.maximum(noise, jnp.abs(travel))
    sizes = jnp.where(sizes > 0, sizes, jnp.max(sizes))
    return loop.field.domain.shared_sizes(jnp.where(sizes > 0, sizes, 1))


def _covariances(seen: Moments, rates: Rates | None, points: np.ndarray) -> Array:
    """Return the covariance of one draw of each level, or its diagonal. A thin level leans on the one before."""
    decay = 1.0 if rates is None else rates.refinement ** (-2 * rates.beta)
    dtype = seen.count.dtype
    prior_draws = np.where(np.arange(len(seen.count)) >= 2, _PRIOR_DRAWS, _NO_PRIOR).astype(dtype)

    def level(point_before: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        count, square, prior, own_points = row
        foretold = decay * point_before / own_points
        covariance = (square + prior * foretold) / (jnp.maximum(count - 1, 0) + prior)
        return own_points * covariance, covariance

    rows = seen.count, seen.square, prior_draws, points[: len(prior_draws)].astype(dtype)
    return jax.lax.scan(level, jnp.zeros_like(seen.square[0]), rows)[1]


class _Contact(NamedTuple):
    """Where the drift presses the result against the domain's edge. Elsewhere the entries are 0, x and 0."""

    multiplier: Array  # the drift
    beyond: Array  # a point that it pushes the result to
    nudges: Array  # how far the drift's error could move each component of that point


def _contact(loop: Loop, carry: Carry, x: Array, start: Array, step_noise: Array, error: Array) -> _Contact:
    """Return what holds the result x, given the noise of one step's move and the standard error of the drift."""
    domain = loop.field.domain
    lengths = domain.lengths
    drift = domain.along(total(carry.seen))
    is_clear = lengths((jnp.abs(drift) > _CLEAR * error).astype(x.dtype)) > 0
    drift = jnp.where(is_clear, drift, 0)
    strength = jnp.where(lengths(drift) > 0, lengths(drift), 1)

    floats = jnp.finfo(x.dtype)
    rounding = _ROUNDINGS * floats.eps * (lengths(x) + lengths(x - start)) + floats.tiny**0.5
    push = drift / strength * (_PUSH * lengths(step_noise) + 4 * rounding)

    def is_blocked(point: Array) -> Array:
        return lengths(domain(point + push) - (point + push)) > rounding

    # The last iterate alone might be on the edge by chance, so the centre of the recent ones must be there too.
    is_held_back = lengths(carry.centre - x) <= _HELD_BACK * lengths(x - start)
    is_pressed = is_blocked(x) & is_blocked(jnp.where(is_held_back, x, carry.centre))
    nudges = _CLEAR * error * lengths(push) / strength
    return _Contact(*(jnp.where(is_pressed, *pair) for pair in ((drift, 0), (x + push, x), (nudges, 0))))


def _jacobians(loop: Loop, carry: Carry, x: Array, outline: Outline, guess: Array) -> Array:
    """Return replicates of the Jacobian at x, on keys of their own."""
    hierarchy = loop.field.hierarchy
    draws = outline.probes
    if draws is None:
        taken = counts.to_number(carry.draws[:_JACOBIAN_LEVELS], x.dtype)
        share = jnp.minimum(_JACOBIAN_SHARE, _MOST_POINTS / float(hierarchy.points[0]) / taken[0])
        draws = probe_draws(taken, hierarchy, share, _LEAST_POINTS)
    stream = keys.stream(carry.stream, keys.Purpose.ERRORS)
    return jacobians(Probing.in_theta(loop.field, x, draws, stream, loop.buckets.hardware), guess=guess).table


def _firm_face(loop: Loop, contact: _Contact, stiffness: Array) -> Face:
    """Return the face that holds the result beyond doubt. A scheme projects in one unit for all components."""
    largest = jnp.max(jnp.abs(jnp.diagonal(stiffness)))
    largest = jnp.where(largest > 0, largest, jnp.max(jnp.abs(stiffness)))
    unit = jnp.full_like(contact.beyond, jnp.where(largest > 0, largest, 1) ** -0.5)
    domain = loop.field.domain
    return Face(domain, unit, contact.beyond, domain.firm_jacobian(contact.beyond, contact.nudges))


def _level_bias(seen: Moments, variances: Array, outline: Outline) -> Array:
    """Return c, from a weighted fit of c * M**(-alpha k) to the means of the levels after the first."""
    assert outline.rates is not None
    growth = outline.rates.refinement**outline.rates.alpha
    levels = np.arange(1, len(seen.count) + 1)
    law = (growth ** -levels.astype(float)).astype(seen.mean.dtype)[:, None]
    is_useful = ((levels > 1) & (seen.count > 0))[:, None]

    estimates = jnp.where(is_useful, seen.mean / law, 0)
    sampling = jnp.sqrt(variances / jnp.where(is_useful, seen.count[:, None], 1)) / law
    errors = jnp.where(is_useful, jnp.hypot(sampling, _MISFIT * estimates), jnp.inf)
    least = jnp.min(errors, axis=0, keepdims=True)
    weights = jnp.where(errors > least, (least / errors) ** 2, is_useful)
    fitted = jnp.sum(weights * estimates, axis=0) / jnp.maximum(jnp.sum(weights, axis=0), 1)
    return jnp.where(jnp.any(is_useful), fitted, outline.bias_bound * (growth - 1))
