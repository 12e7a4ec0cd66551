"""Derivatives of results, from multilevel estimates on keys of their own."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._hardware.hardware import Hardware
from .._jax import caches
from .._jax.rules import Moving, krylov_solve, linear_map, with_derivative
from .._jax.trees import Array, is_staging, is_traced, matmul, pytree, static
from .._linearize.faces import Face, pushed
from .._problem import checks
from .._sampling import counts, keys
from .._sampling.buckets import buckets_for
from .._sampling.continuity import finds_jump, pathwise_factor
from .._sampling.estimator import Draws, pathwise
from .._sampling.field import Field
from .._sampling.probes import jacobians, probe_draws
from .._sampling.replicates import DENSE, inverse_error
from .._sampling.smoothness import smoothness

_FEW = 16  # inputs that are probed one by one even where reverse mode could take them at once
_MANY = 256  # inputs that are, if the sampler jumps
_LEAST_DRAWS = 2048
_DOUBTFUL = 0.3


@dataclasses.dataclass(frozen=True)
class Implicit:
    """The default derivative, by the implicit function theorem: -H^-1 df/dphi, within any active constraints.

    Both factors are estimated on fresh keys, with `effort` times the run's own draws. Their error falls as the square
    root of that. Where the sampler jumps, they are differences with common random numbers.
    """

    effort: float = 0.5

    def __post_init__(self) -> None:
        checks.positive(self.effort, "effort")


@dataclasses.dataclass(frozen=True)
class Unrolled:
    """The derivative of the run itself, through its steps, for studies of the start, the step sizes and the weights."""


@pytree
@dataclasses.dataclass(frozen=True)
class Supply:
    """The draws that a derivative may take."""

    draws: Array  # by level
    stream: Array
    hardware: Hardware = static()

    @classmethod
    def of(cls, field: Field, draws: Array, effort: float, stream: Array, hardware: Hardware) -> "Supply":
        allowed = probe_draws(draws, field.hierarchy, effort, _LEAST_DRAWS)
        return cls(allowed, stream, hardware)

    def pathwise(self, moving: Moving, n: int) -> Any:
        """The Jacobian in the moving leaves as a function and its transpose."""
        field, _ = moving.at(moving.point)
        wider = field.derived(field.kernel, field.data, field.size, work=2)
        buckets = buckets_for(wider, len(self.draws), self.hardware).up_to(len(self.draws))
        taken = counts.from_number(jnp.ceil(jnp.asarray(self.draws)))
        draws = Draws.of(keys.stream(self.stream, keys.Purpose.DERIVATIVE), jnp.int32(-n), taken)
        factor = pathwise_factor(moving, self.stream, self.hardware)
        return [
            lambda vector, apply=apply: factor * apply(vector) for apply in pathwise(buckets, moving, draws, field.size)
        ]

    def matrices(self, moving: Moving) -> Array:
        field, x = moving.at(moving.point)
        needs = smoothness(field, x, moving.which)
        traced = is_traced((field, x, self)) or is_staging()
        stream = keys.stream(self.stream, keys.Purpose.DERIVATIVE)
        measure = functools.partial(
            caches.jit(jacobians) if traced else jacobians, field, x, moving.which, self.draws, stream, self.hardware
        )
        if needs.steps or needs.noisy or not needs.branches or not needs.forward:
            return measure(False)
        jumps = finds_jump(field, x, self.stream, self.hardware, moving.which)
        return jax.lax.cond(jumps, lambda: measure(False), lambda: measure(True)) if traced else measure(not jumps)


def _by_columns(moving: Moving) -> bool:
    size = moving.point.size
    return size <= _FEW or (size <= _MANY and not smoothness(*moving.at(moving.point), moving.which).certain)


def _parts(field: Field, x: Array, tangents: Any) -> tuple[Moving, Moving]:
    """What moves among the sampler's inputs (x included), and among the domain's numbers."""
    every, first = Moving((field, x), tangents, x.dtype), len(jax.tree.leaves(field.data))
    in_domain = range(first, first + len(jax.tree.leaves(field.domain)))
    chosen = (tuple(i for i in every.which if (i in in_domain) == inside) for inside in (False, True))
    return tuple(Moving((field, x), tangents, x.dtype, which) for which in chosen)  # type: ignore[return-value]


def response(field: Field, x: Array, tangents: Any, supply: Supply) -> Array:
    """The change in f(x), given the tangents of (field, x)."""
    moving, _ = _parts(field, x, tangents)
    if not moving.point.size:
        return jnp.zeros(field.size, x.dtype)
    if _by_columns(moving):
        return matmul(supply.matrices(moving).mean(axis=0), moving.tangent)
    return linear_map(*supply.pathwise(moving, 1), moving.tangent, field.size)  # type: ignore[call-arg]


def edge_motion(field: Field, x: Array, tangents: Any, beyond: Array, unit: Array) -> Array:
    """How the projection of `beyond`, in these units, moves with the domain's own numbers."""
    _, moving = _parts(field, x, tangents)
    if not moving.point.size:
        return jnp.zeros_like(x)
    project = lambda numbers: moving.at(numbers)[0].domain.in_units(unit.astype(x.dtype))(jnp.asarray(beyond, x.dtype))
    motion = jax.jvp(project, (moving.point,), (moving.tangent,))[1]
    return motion * jnp.where(field.domain.is_pinched, jnp.nan, 1).astype(x.dtype)


def _root_motion(inputs: Any, tangents: Any) -> Array:
    """Differentiate the fixed point x = P(x + rate * f(x)), which holds whether or not the domain is in the way."""
    (field, x), (force, edge, usable, supply) = inputs
    tangents = tangents[0]
    data, domain = _parts(field, x, tangents)
    if not data.point.size and not domain.point.size:
        return jnp.zeros_like(x)
    own, size = (len(data.leaves) - 1,), x.size
    moving = lambda which: Moving((field, x), tangents, x.dtype, which)

    if size <= DENSE:
        jointly = _by_columns(data)
        matrices = supply.matrices(moving(data.which + own if jointly else own))
        drift = (
            matmul(matrices[:, :, :-size].mean(axis=0), data.tangent)
            if jointly
            else response(field, x, tangents, supply)
        )
        stiffness = -matrices[:, :, -size:]
        face = Face.of(field.domain, edge, force, stiffness.mean(axis=0), x.dtype)
        usable &= inverse_error(face.system(stiffness), float(jnp.finfo(x.dtype).eps), matmul) < _DOUBTFUL
        gain, follow = (jnp.where(usable, each, jnp.nan) for each in face.responses(stiffness.mean(axis=0)))
        return matmul(gain, drift) + matmul(follow, edge_motion(field, x, tangents, face.beyond, face.unit))

    forward, backward = supply.pathwise(moving(own), 2)
    steepest = jnp.max(jnp.abs(forward(jnp.cos(jnp.arange(size, dtype=x.dtype)))))
    rate = 1 / jnp.where(steepest > 0, steepest, 1)
    beyond = jnp.asarray(pushed(field.domain, edge, force, rate))
    free = lambda vector: jax.jvp(field.domain, (beyond,), (vector,))[1]
    right = rate * free(response(field, x, tangents, supply)) + edge_motion(
        field, x, tangents, beyond, jnp.ones_like(x)
    )
    # The derivative of an orthogonal projection is symmetric.
    solve = functools.partial(krylov_solve, lambda v: (v - free(v)) - rate * free(forward(v)))
    transposed = functools.partial(krylov_solve, lambda v: (v - free(v)) - rate * backward(free(v)))
    return jnp.where(usable, 1, jnp.nan).astype(x.dtype) * linear_map(solve, transposed, right, size)


def implicit(field: Field, x: Array, force: Array, edge: Array, usable: Array, supply: Supply) -> Array:
    """x, a root of the field or a point where its domain holds it, with the derivative that follows from that."""
    if not is_traced(field):
        return x
    return with_derivative(_root_motion, x, ((field, x), (force, edge, np.bool_(True) & usable, supply)))


def unless_failed(x: Array, usable: Array) -> Array:
    """x, whose derivative is NaN unless it is usable."""

    def rule(inputs: Any, tangents: Any) -> Array:
        return Moving(inputs[0], tangents[0], x.dtype, (0,)).tangent * jnp.where(inputs[1], 1, jnp.nan).astype(x.dtype)

    return with_derivative(rule, jax.lax.stop_gradient(x), (x, usable))
