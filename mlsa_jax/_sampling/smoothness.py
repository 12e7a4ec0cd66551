"""Whether autodiff of a field's draws gives the derivative of their mean, as far as their operations show.

Autodiff of a draw that jumps, as an indicator does, misses the jump's part of the derivative and gives no sign of it.
`_jax/dependence.py` reads the operations of the first two levels, which can show that no draw jumps. Where they leave
doubt, `continuity.py` looks for evidence in the draws.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from .._jax.caches import remembered
from .._jax.dependence import Dependence, dependence_of_outputs
from .._jax.marks import Label, labelled
from .._jax.queries import has_while_loop
from .._jax.rules import substitute
from .._jax.tracing import full_precision
from .._jax.trees import Array
from . import keys
from .field import Field

_SEED = jax.ShapeDtypeStruct((2,), jnp.uint32)


def scored(value: Array) -> jax.Array:
    """Return a value with no derivative, for builders. Draws may jump in it: a likelihood ratio supplies that term."""
    return labelled(jax.lax.stop_gradient(value), Label.SCORED)


def chaotic(value: Array) -> jax.Array:
    """Return the same value, for models, labelled as one whose pathwise derivative is known to have heavy tails."""
    return labelled(value, Label.CHAOTIC)


@dataclasses.dataclass(frozen=True)
class Smoothness:
    """What the operations of a draw say of its derivative."""

    steps: bool  # a draw has a term that a comparison switches, as an indicator is
    branches: bool  # it is made of pieces that may not meet
    anywhere: bool  # the place of a step or a branch depends on the key, so that f may be smooth where draws are not
    forward: bool  # forward-mode autodiff works
    reverse: bool  # reverse-mode autodiff works
    noisy: bool  # a builder or a model says that differences vary less than autodiff

    @property
    def unbiased(self) -> bool:
        """Whether autodiff works and is right in the mean, with no need to look at draws."""
        may_jump = self.steps or self.branches
        return not may_jump and (self.forward or self.reverse)

    @property
    def certain(self) -> bool:
        """Whether autodiff is unbiased, and also to be preferred to differences."""
        return self.unbiased and not self.noisy


def first_levels(field: Field, x: Array, seed: Array) -> Array:
    """Return the sum of one draw of each of a field's first two levels, or of its only one, with this seed's key."""
    last = min(2, len(field.hierarchy.costs))
    return sum(field(x, keys.wrap(seed), level) for level in range(1, last + 1))


def smoothness(field: Field, x: Array, which: tuple[int, ...] | None = None) -> Smoothness:
    """Return how a draw depends on the leaves of (field, x) that are numbered in `which`. By default that is x."""
    leaves, treedef = jax.tree.flatten((field, x))
    types = tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    if which is None:
        which = (len(leaves) - 1,)
    return _smoothness(treedef, types, which)


@remembered
@full_precision()
def _smoothness(treedef: Any, types: tuple[jax.ShapeDtypeStruct, ...], which: tuple[int, ...]) -> Smoothness:
    """Return the smoothness of every (field, x) with this structure and these types of leaves."""
    jaxpr = jax.make_jaxpr(lambda leaves, seed: _draw(treedef, leaves, seed))(list(types), _SEED)
    of_leaves = [Dependence.MOVES if number in which else Dependence.NONE for number in range(len(types))]
    (flags,) = dependence_of_outputs(jaxpr, [*of_leaves, Dependence.RANDOM])

    is_opaque = Dependence.OPAQUE in flags
    has_reverse_mode = not is_opaque
    field, _ = treedef.unflatten(types)
    if has_reverse_mode and field.reversible and has_while_loop(jaxpr):
        # A while loop is in the way only if the derivative passes through it, which a trial tells.
        has_reverse_mode = _can_trace_gradient(treedef, types, which)
    return Smoothness(
        steps=Dependence.STEPS in flags,
        branches=Dependence.BRANCHES in flags,
        anywhere=Dependence.ANYWHERE in flags,
        forward=not is_opaque and Dependence.REVERSE_ONLY not in flags,
        reverse=has_reverse_mode,
        noisy=Dependence.NOISY in flags,
    )


def _draw(treedef: Any, leaves: list[jax.Array], seed: jax.Array) -> jax.Array:
    """Return `first_levels` of the (field, x) that has this structure and these leaves."""
    field, x = treedef.unflatten(leaves)
    return first_levels(field, x, seed)


def _can_trace_gradient(treedef: Any, types: tuple[jax.ShapeDtypeStruct, ...], which: tuple[int, ...]) -> bool:
    """Say whether JAX can trace the gradient of a draw in the leaves of (field, x) that are numbered in `which`."""

    def gradient(leaves: list[jax.Array], seed: jax.Array) -> jax.Array:
        def total(point: jax.Array) -> jax.Array:
            return _draw(treedef, substitute(leaves, which, point), seed).sum()

        dtype = leaves[-1].dtype  # that of x
        return jax.grad(total)(jnp.concatenate([leaves[number].ravel().astype(dtype) for number in which]))

    try:
        jax.eval_shape(gradient, list(types), _SEED)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True
