"""How errors pass through one of the paper's schemes, linearised at the end of its run.

With H the Jacobian of f, the iterate's error follows

    e_n = (I + step_size(n) H) e_{n-1} + step_size(n) (noise_n + bias_n),

and the average's follows a_n = a_{n-1} + share(n) (e_n - a_{n-1}). Each step is an affine map of (e, a) plus noise. The
plan is cut into blocks whose schedules count as constant, and a block's map is that of one step, squared repeatedly.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import Array, cast, matmul, namespace, pytree, resized, static, widened
from .loop import Loop
from .plan import Planner, Rates
from .schedules import evaluate

_BLOCKS = 640  # enough for the longest plan
_BLOCK_SHARE = 16  # a block has at most this part of the steps before it
_MOST_GROWTH = 1e4  # of an error in the first steps, which may be unstable. A domain would have stopped it
_SQUARINGS = 30  # of a step's map, to see whether it is stable
_UNBOUNDED = 1e20  # what an unstable map has then grown past


@pytree
@dataclasses.dataclass(frozen=True)
class Outline:
    """A plan in blocks of 2**doublings steps, each short enough for its schedules to count as constant."""

    used: Array  # the number of blocks; the arrays are padded to one length, so that all plans share their code
    doublings: Array
    step_size: Array
    share: Array  # of a step's iterate in the average
    counts: Array  # by level; or noise(n) and bias(n), as in a Row
    bias_bound: Array
    rates: Rates | None = static()
    probes: Array = None  # the draws of each level for the Jacobian, if the host has set them

    @classmethod
    def of(cls, planner: Planner, steps: int, top: int, dtype: Any, probes: Array = None) -> "Outline":
        """Return the outline of a plan's first steps, with so many levels."""
        lengths = _block_lengths(steps)
        middles = np.cumsum(lengths) - lengths // 2
        method = planner.method
        if callable(method.step_size):
            step_size = evaluate(method.step_size, middles, "step_size")
        else:  # an optimiser, whose runs have no error bars
            step_size = np.zeros(len(middles))
        weights = lengths * evaluate(getattr(method, "weight", np.ones_like), middles, "weight")
        if planner.adaptive:
            counts = np.stack(planner.targets(middles), axis=1)
        else:
            counts = widened(planner.counts(middles), top)
        return cls(
            used=np.int32(len(lengths)),
            doublings=resized(np.log2(lengths).astype(np.int32), _BLOCKS),
            step_size=resized(cast(step_size, dtype), _BLOCKS),
            share=resized(cast(_shares(weights, lengths), dtype), _BLOCKS),
            counts=resized(cast(counts, dtype), _BLOCKS),
            bias_bound=cast(planner.bounds[1], dtype),
            rates=planner.rates,
            probes=probes,
        )

    def draws(self, block: Array, loop: Loop, x: Array) -> Array:
        """Return the draws of each level in one step of a block, taken at x."""
        if loop.adaptive is None:
            return self.counts[block]
        return loop.adaptive.counts(x, self.counts[block], loop.buckets.top)[0]

    def missing_levels(self, draws: Array) -> Array:
        """Return the sum of M**(-alpha k) over the levels k that a step with these draws leaves out."""
        if self.rates is None or self.rates.max_level == 1:
            return jnp.zeros((), draws.dtype)
        ratio = self.rates.refinement**-self.rates.alpha
        top = jnp.sum(draws > 0, dtype=draws.dtype)
        return (ratio**top - ratio ** (self.rates.max_level or np.inf)) * ratio / (1 - ratio)


def _block_lengths(steps: int) -> np.ndarray:
    """Return powers of two that add up to the steps, each a small part of those before it."""
    lengths = []
    done = 0
    while done < steps:
        most = min(max(1, done // _BLOCK_SHARE), steps - done)
        lengths.append(1 << (most.bit_length() - 1))
        done += lengths[-1]
    return np.array(lengths)


def _shares(weights: Array, lengths: np.ndarray) -> Array:
    """Return, for each block, the share of one step with which all its steps have the block's weight in the average."""
    xp = namespace(weights)
    of_block = xp.minimum(weights / xp.cumsum(weights), 1)  # a GPU's division may be an ulp off
    with np.errstate(divide="ignore"):
        return -xp.expm1(xp.log1p(-of_block) / lengths)


def covariance_of_mean(covariances: Array, draws: Array) -> Array:
    """Return that of a multilevel estimate with these draws, given that of one draw of each level, or its diagonal."""
    weights = jnp.where(draws > 0, 1 / jnp.where(draws > 0, draws, 1), 0)
    return jnp.sum(covariances * weights.reshape(-1, *[1] * (covariances.ndim - 1)), axis=0)


class _Map(NamedTuple):
    """The map e -> (I + change) e + shift + noise. Rounding would swallow a small change that was added to I."""

    change: Array
    shift: Array
    covariance: Array  # of the noise

    def then(self, later: "_Map", farthest: Array) -> "_Map":
        """Return this map followed by another. The domain would stop any error from growing past `farthest`."""
        change = self.change + later.change + matmul(later.change, self.change)
        shift = self.shift + matmul(later.change, self.shift) + later.shift
        half = self.covariance + matmul(later.change, self.covariance)
        covariance = half + matmul(half, later.change.T) + later.covariance
        return _Map(_limited(change, _MOST_GROWTH), _limited(shift, farthest), _limited(covariance, farthest**2))


def _limited(array: Array, limit: Array) -> Array:
    """Return the array, scaled down if need be so that no entry exceeds the limit."""
    return array / jnp.maximum(1, jnp.max(jnp.abs(array)) / limit)


class Propagated(NamedTuple):
    """The errors of a scheme's result."""

    variance: Array
    shift: Array  # the mean error that the levels left out cause
    memory: Array  # the matrix that gives the part of the start's error which is left


def propagate(
    loop: Loop, x: Array, outline: Outline, jacobian: Array, covariances: Array, bias: Array, farthest: Array
) -> Propagated:
    """Return the errors of the result at x. All arguments but x must be in one set of units, as the result is.

    Args:
        covariances: Of one draw of each level.
        bias: The vector c with which level k has the mean c * M**(-alpha k).
        farthest: The largest error that an unstable start could have come to.
    """
    size = x.size
    identity = jnp.eye(size, dtype=x.dtype)

    def one_step(block: Array) -> _Map:
        step_size = outline.step_size[block]
        share = outline.share[block]
        draws = outline.draws(block, loop, x)
        entering = step_size * jnp.concatenate([identity, share * identity])  # how an error in Z enters (e, a)
        change = jnp.concatenate([matmul(entering, jacobian), jnp.zeros_like(entering)], axis=1)
        change = change.at[size:].add(share * jnp.concatenate([identity, -identity], axis=1))
        shift = -outline.missing_levels(draws) * matmul(entering, bias)
        return _Map(change, shift, matmul(matmul(entering, covariance_of_mean(covariances, draws)), entering.T))

    def with_block(block: Array, so_far: _Map) -> _Map:
        whole = jax.lax.fori_loop(0, outline.doublings[block], lambda _, a: a.then(a, farthest), one_step(block))
        return so_far.then(whole, farthest)

    nothing = jnp.zeros((2 * size, 2 * size), x.dtype)
    run = jax.lax.fori_loop(0, outline.used, with_block, _Map(nothing, nothing[0], nothing))
    result = slice(0, size) if loop.pull is None else slice(size, None)
    memory = run.change + jnp.eye(2 * size, dtype=x.dtype)
    return Propagated(jnp.diagonal(run.covariance)[result], run.shift[result], memory[result, :size])


def is_unstable(change: Array) -> Array:
    """Say whether the powers of I + change grow without bound."""
    power = jax.lax.fori_loop(0, _SQUARINGS, lambda _, a: 2 * a + matmul(a, a), change)
    return ~(jnp.max(jnp.abs(power)) < _UNBOUNDED)
