"""Error bars for a run of given steps: the scheme, linearised at its end, is fed the noise and bias that the run saw.

With H the Jacobian, the error follows e_n = (I + step_size(n) H) e_{n-1} + step_size(n) (noise_n + bias_n).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import Array, cast, matmul, namespace, pytree, resized, static, widened
from .._sampling import counts, keys
from .._sampling.estimator import total
from .._sampling.field import Field
from .._sampling.moments import Moments
from .._sampling.probes import jacobians, probe_draws
from .._sampling.replicates import DENSE, inverse_error
from .loop import Carry, Loop
from .plan import Planner, Rates
from .schedules import evaluate

_BLOCKS = 640  # enough for the longest plan
_CLEAR = 4  # standard errors beyond which a drift is not noise
_PROBE_LEVELS = 4
_PROBE_DRAWS = 256, 1 << 15
_FEWEST_PAID = 32  # draws of level 1, for the Jacobian of a sampler that calls back
_DRAWS_PER_SLOPE = 3  # the two ends of a difference, and half as many again to find its spacing


@pytree
@dataclasses.dataclass(frozen=True)
class Outline:
    """A plan in blocks of 2**doublings steps, each short enough for its schedules to count as constant."""

    used: Array
    doublings: Array
    step_size: Array
    share: Array
    counts: Array  # or noise(n) and bias(n), as in a Row
    bias_bound: Array
    rates: Rates | None = static()
    probes: Array = None  # the Jacobian's draws of each level, if the host has set them

    @classmethod
    def of(cls, planner: Planner, steps: int, top: int, dtype: Any, probes: Array = None) -> "Outline":
        lengths: list[int] = []
        done = 0
        while done < steps:
            lengths.append(1 << (min(max(1, done // 16), steps - done).bit_length() - 1))
            done += lengths[-1]
        length = np.array(lengths)
        n, method = np.cumsum(length) - length // 2, planner.method
        step_size = evaluate(method.step_size, n, "step_size") if callable(method.step_size) else np.zeros(len(n))
        weights = length * evaluate(getattr(method, "weight", np.ones_like), n, "weight")
        with np.errstate(divide="ignore"):
            xp = namespace(weights)
            part = xp.minimum(weights / xp.cumsum(weights), 1)  # a GPU's division may be an ulp off
            share = -xp.expm1(xp.log1p(-part) / length)
        table = np.stack(planner.targets(n), axis=1) if planner.adaptive else widened(planner.counts(n), top)
        columns = (resized(cast(column, dtype), _BLOCKS) for column in (step_size, share, table))
        doublings = resized(np.log2(length).astype(np.int32), _BLOCKS)
        return cls(np.int32(len(n)), doublings, *columns, cast(planner.bounds[1], dtype), planner.rates, probes)  # type: ignore[call-arg]


@pytree
@dataclasses.dataclass(frozen=True)
class Verdict:
    stderr: Array
    bias: Array
    force: Array  # f at the end, if that presses theta against the domain's edge, and otherwise 0
    edge: Array  # the point of the edge
    unstable: Array
    lag: Array  # the move to the root that the last steps' drift clearly calls for


def _covariances(seen: Moments, rates: Rates | None, points: np.ndarray) -> Array:
    """Of one draw of each level. A level with few draws leans on the one before."""
    decay = 1.0 if rates is None else rates.refinement ** (-2 * rates.beta)
    trust = np.where(np.arange(len(seen.count)) >= 2, 4, 0.01).astype(seen.count.dtype)

    def level(before: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        count, square, trust, points = row
        covariance = (square + trust * decay * before / points) / (jnp.maximum(count - 1, 0) + trust)
        return points * covariance, covariance

    rows = seen.count, seen.square, trust, points[: len(trust)].astype(trust.dtype)
    return jax.lax.scan(level, jnp.zeros_like(seen.square[0]), rows)[1]


def _press(loop: Loop, carry: Carry, x: Array, noise: Array, error: Array, step_size: Array) -> tuple[Array, ...]:
    """The force, a point that it pushes x to, and how far the force's error could move each component of that point.

    `noise` is that of one step's Z, and `error` that of the mean.
    """
    domain, drift = loop.field.domain, loop.field.domain.along(total(carry.seen))
    clear = jnp.abs(drift) > _CLEAR * error
    norm = domain.lengths
    drift = jnp.where(norm(clear.astype(x.dtype)) > 0, drift, 0)
    slack = 1e-5 * norm(x) + jnp.finfo(x.dtype).tiny ** 0.5
    push = drift / jnp.where(norm(drift) > 0, norm(drift), 1) * (3 * step_size * norm(noise) + 4 * slack)
    blocked = lambda y: norm(domain(y + push) - (y + push)) > slack
    # The last iterate alone might be there by chance. Early steps may hold the centre of the recent ones a little back.
    pressed = blocked(x) & blocked(x + (carry.centre - x) * (norm(carry.centre - x) > 0.01 * norm(x)))
    force = jnp.where(pressed, drift, 0)
    nudges = _CLEAR * error * norm(push) / jnp.where(norm(drift) > 0, norm(drift), 1)
    return force, x + jnp.where(pressed, push, 0), jnp.where(pressed, nudges, 0)


def _level_bias(seen: Moments, variances: Array, outline: Outline) -> Array:
    """c, in the fit of the level means by c * M**(-alpha * k)."""
    assert outline.rates is not None
    refinement, alpha = outline.rates.refinement, outline.rates.alpha
    shape = (refinement ** (-alpha * np.arange(1, len(seen.count) + 1))).astype(seen.mean.dtype)[:, None]
    uncertainty = variances / jnp.maximum(seen.count, 1e-6)[:, None] + (0.2 * seen.mean) ** 2
    useful = ((np.arange(len(seen.count)) > 0) & (seen.count > 0))[:, None]
    weights = jnp.where(useful, 1 / jnp.maximum(uncertainty / shape**2, 1e-30), 0)
    weights = weights / jnp.sum(weights, axis=0, keepdims=True)
    fitted = jnp.sum(jnp.where(useful, weights * seen.mean / shape, 0), axis=0)
    return jnp.where(jnp.any(useful), fitted, outline.bias_bound * (refinement**alpha - 1))


def _propagate(
    loop: Loop, x: Array, outline: Outline, slope: Array, covariances: Array, drifts: Array, cap: Array
) -> Any:
    """The covariance of (iterate, average) at the end, the mean due to bias, and the part of the start's error left."""
    size, dtype = x.size, x.dtype
    identity, top = jnp.eye(size, dtype=dtype), loop.buckets.top
    sandwich = lambda change, matrix: (lambda half: half + matmul(half, change.T))(matrix + matmul(change, matrix))

    def then(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
        """Compose two maps e -> (I + change) e + shift + noise. The domain would stop any growth past `cap`."""
        change = first[0] + second[0] + matmul(second[0], first[0])
        shift = first[1] + matmul(second[0], first[1]) + second[1]
        limited = lambda a, limit: a / jnp.maximum(1, jnp.max(jnp.abs(a)) / limit)
        return limited(change, 1e4), limited(shift, cap), limited(sandwich(second[0], first[2]) + second[2], cap**2)

    def block(i: Array, so_far: tuple[Array, ...]) -> tuple[Array, ...]:
        step_size, share, row = outline.step_size[i], outline.share[i], outline.counts[i]
        count = row if loop.adaptive is None else loop.adaptive.counts(x, row, top)[0]
        noise = jnp.sum(covariances * jnp.where(count > 0, 1 / jnp.maximum(count, 1), 0)[:, None, None], axis=0)
        missing = jnp.zeros((), dtype)
        if outline.rates is not None and outline.rates.max_level != 1:
            ratio, last = outline.rates.refinement**-outline.rates.alpha, outline.rates.max_level or np.inf
            missing = (ratio ** jnp.sum(count > 0, dtype=dtype) - ratio**last) * ratio / (1 - ratio)
        both = jnp.concatenate([identity, share * identity])
        change = jnp.concatenate([step_size * matmul(both, slope), jnp.zeros_like(both)], axis=1)
        change = change.at[size:].add(share * jnp.concatenate([identity, -identity], axis=1))
        one = change, -step_size * missing * matmul(both, drifts), step_size**2 * matmul(matmul(both, noise), both.T)
        return then(so_far, jax.lax.fori_loop(0, outline.doublings[i], lambda _, a: then(a, a), one))

    nothing = jnp.zeros((2 * size, 2 * size), dtype)
    change, shift, covariance = jax.lax.fori_loop(0, outline.used, block, (nothing, nothing[0], nothing))
    part = slice(0, size) if loop.pull is None else slice(size, None)
    return jnp.diagonal(covariance)[part], shift[part], (change + jnp.eye(2 * size, dtype=dtype))[part, :size]


def _grows(change: Array) -> Array:
    """Whether the powers of I + change grow without bound."""
    power = jax.lax.fori_loop(0, 30, lambda _, a: 2 * a + matmul(a, a), change)
    return ~(jnp.max(jnp.abs(power)) < 1e20)


def paid_probes(field: Field, top: int, cost: float) -> np.ndarray:
    """Return the Jacobian's draws of each level, for a run of this cost whose sampler calls back to the host.

    Its user pays for every call, so these are fixed beforehand and count in the cost. They take about an eighth of it.
    """
    costs = np.array(field.hierarchy.costs[: min(top, _PROBE_LEVELS)])
    shape = np.where(np.arange(len(costs)) > 0, costs[0] / costs / 2, 1)
    first = np.clip(cost / 8 / (_DRAWS_PER_SLOPE * field.size * shape @ costs), _FEWEST_PAID, _PROBE_DRAWS[1])
    return np.ceil(first * shape)


def has_error_bars(loop: Loop, size: int) -> bool:
    return size <= DENSE and loop.update is None


def judge(loop: Loop, carry: Carry, start: Array, outline: Outline) -> tuple[Array, Verdict]:
    """The run's result, inside the domain, and what can be said of it."""
    field, seen, last, size = loop.field, carry.seen, outline.used - 1, start.size
    x = field.domain(loop.result(carry))
    covariances = _covariances(seen, outline.rates, field.hierarchy.points)
    variances = jnp.diagonal(covariances, axis1=1, axis2=2) if seen.dense else covariances
    spread = lambda count: jnp.sqrt(jnp.sum(variances * jnp.where(count > 0, 1 / count, 0)[:, None], axis=0))
    count = (
        outline.counts[last]
        if loop.adaptive is None
        else loop.adaptive.counts(x, outline.counts[last], len(seen.count))[0]
    )
    force, beyond, nudges = _press(loop, carry, x, spread(count), spread(seen.count), outline.step_size[last])
    unknown = jnp.full_like(x, jnp.nan)
    if not has_error_bars(loop, size):
        return x, Verdict(unknown, unknown, force, field.domain(beyond), jnp.bool_(False), unknown)

    draws = counts.to_number(carry.draws[:_PROBE_LEVELS], x.dtype)
    share = jnp.minimum(1 / 8, _PROBE_DRAWS[1] / float(field.hierarchy.points[0]) / draws[0])
    draws = probe_draws(draws, field.hierarchy, share, _PROBE_DRAWS[0]) if outline.probes is None else outline.probes
    which = (len(jax.tree.leaves(field)),)
    slopes = jacobians(field, x, which, draws, keys.stream(carry.stream, keys.Purpose.ERRORS), loop.buckets.hardware)
    free = field.domain.firm_slope(beyond, nudges)
    held = (jnp.eye(size, dtype=x.dtype) - free) * jnp.maximum(jnp.max(jnp.abs(slopes)), 1e-20)
    slopes = matmul(matmul(free[None], slopes), free[None])
    slope, eps = slopes.mean(axis=0), float(jnp.finfo(x.dtype).eps)
    doubtful = inverse_error(slopes - held[None], eps, matmul) > 0.5
    covariances = matmul(matmul(free[None], covariances), free.T[None])
    drifts = jnp.zeros_like(x) if outline.rates is None else matmul(free, _level_bias(seen, variances, outline))
    cap = 1e3 * jnp.max(jnp.abs(x) + jnp.abs(start) + 1)
    variance, shift, memory = _propagate(loop, x, outline, slope, covariances, drifts, cap)

    # A start that is not yet forgotten shows in the recursion, and as a drift that the last steps still saw.
    gain = matmul(jnp.linalg.inv(slope - held), free)
    root = carry.centre - matmul(gain, total(seen))
    mean_covariance = jnp.sum(covariances * jnp.where(seen.count > 0, 1 / seen.count, 0)[:, None, None], axis=0)
    lag_error = jnp.sqrt(variance + jnp.sum(matmul(gain, mean_covariance) * gain, axis=1))
    lag = matmul(free, root - x)
    lag = jnp.where(jnp.abs(lag) > _CLEAR * lag_error, lag, 0)
    remembered = matmul(memory, matmul(free, start - root))
    bias = jnp.abs(shift) + jnp.maximum(jnp.abs(lag), jnp.abs(remembered)) + jnp.finfo(x.dtype).eps / 2 * jnp.abs(x)
    blind = doubtful | (seen.count[0] < 1.5)
    lower, upper = field.domain.bounds or (-np.inf, np.inf)
    open_ended = jnp.any(field.domain.separate(size) & jnp.isinf(upper - lower))
    unstable = open_ended & ~doubtful & _grows(outline.step_size[last] * slope)
    stderr, bias, lag = (jnp.where(blind, unknown, a) for a in (jnp.sqrt(jnp.maximum(variance, 0)), bias, lag))
    return x, Verdict(stderr, bias, force, field.domain(beyond), unstable, lag)
