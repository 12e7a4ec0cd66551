"""What a sampler's operations say of its derivative.

Autodiff of a draw that jumps, as an indicator does, misses the jump's part of the derivative and gives no sign of it.
The operations can show that no draw jumps. Where they leave doubt, `jumps.py` looks for evidence in the draws.
"""

import dataclasses
import enum
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp

from .._jax.caches import remembered
from .._jax.jaxprs import has_primitive, mark_of, marked, scan_sizes
from .._jax.rules import substitute
from .._jax.tracing import full_precision
from .._jax.trees import Array
from . import keys
from .field import Field


class _Mark(enum.Flag):
    """How a value depends on the moving inputs, and on the key."""

    NONE = 0
    RANDOM = enum.auto()
    MOVES = enum.auto()  # through a derivative
    STEPS = enum.auto()  # through a term that a comparison switches
    BRANCHES = enum.auto()  # through pieces that may or may not meet
    ANYWHERE = enum.auto()  # the key has a say in where it steps or branches
    KINKED = enum.auto()  # it may touch 0 at a kink, as abs does
    POLE = enum.auto()  # it may pass through infinity, at a place in which the key has a say
    REVERSE_ONLY = enum.auto()
    OPAQUE = enum.auto()
    NOISY = enum.auto()  # its derivative is right in the mean, but differences vary less


_DEPENDS = _Mark.MOVES | _Mark.STEPS | _Mark.BRANCHES
_COMPARING = {"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "sign"}
_ROUNDING = {"floor", "ceil", "round", "sign"}
_CHOOSING = {
    *("select_n", "gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add", "mul", "dot_general")
}
_CUT = {"rem", "atan2", "eig", "eigh", "svd", "qr", "geqrf", "lu", "schur"}  # at a branch cut, a sign or a pivot
_KINKS = {"abs", "sqrt", "cbrt", "max", "min", "reduce_max", "reduce_min"}
_BOUNDING = {"atan", "tanh", "erf", "erfc", "logistic", "exp", "max", "min", "clamp"}  # these turn a pole into a jump


_HELD, _CHAOTIC = "held_for_a_score", "chaotic_in_theta"
_held_for_a_score, _chaotic_in_theta = (marked(lambda value: value, mark) for mark in (_HELD, _CHAOTIC))


def scored(value: Array) -> Array:
    """For builders: the value with no derivative. Draws may jump in it, as a likelihood ratio supplies that term."""
    return _held_for_a_score(jax.lax.stop_gradient(value))


def chaotic(value: Array) -> Array:
    """For models: the same value, whose pathwise derivative is known to have heavy tails."""
    return _chaotic_in_theta(value)


def _union(marks: Sequence[_Mark]) -> _Mark:
    return functools.reduce(_Mark.__or__, marks, _Mark.NONE)


def _walk(jaxpr: Any, inputs: Sequence[_Mark]) -> list[_Mark]:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    marks = dict(zip(jaxpr.invars[len(jaxpr.invars) - len(inputs) :], inputs, strict=True))
    read = lambda var: _Mark.NONE if isinstance(var, jax.extend.core.Literal) else marks.get(var, _Mark.NONE)
    for eqn in jaxpr.eqns:
        given = [read(var) for var in eqn.invars]
        if any(given):
            marks.update(zip(eqn.outvars, _outputs(eqn, given), strict=True))
    return [read(var) for var in jaxpr.outvars]


def _looped(body: Any, before: list[_Mark], carry: list[_Mark], after: list[_Mark]) -> list[_Mark]:
    while True:
        outputs = _walk(body, before + carry + after)
        grown = [old | new for old, new in zip(carry, outputs, strict=False)]
        if grown == carry:
            return carry + outputs[len(carry) :]
        carry = grown


def _chosen(chooser: _Mark, mark: _Mark) -> _Mark:
    """A choice between constants steps. One between moving values may be continuous, as in where(x > 0, x, 0)."""
    if _Mark.STEPS in chooser and _Mark.MOVES in mark:
        return mark | _Mark.BRANCHES | (chooser & ~_Mark.STEPS)
    return mark | chooser


def _doubt(eqn: Any, given: list[_Mark]) -> _Mark:
    """What an operation on floats adds to the marks of its inputs."""
    name, joint = eqn.primitive.name, _union(given)
    branches = _Mark.BRANCHES | (_Mark.ANYWHERE if _Mark.RANDOM in joint else _Mark.NONE)
    if name in _CUT or (name == "sort" and len(given) > 1) or (name in _BOUNDING and _Mark.POLE in joint):
        return branches
    divides = name in ("div", "rsqrt", "pow") or (name == "integer_pow" and eqn.params["y"] < 0)
    divisor = given[-1 if name == "div" else 0]
    if divides and _Mark.MOVES | _Mark.RANDOM in divisor:
        return branches if name in ("rsqrt", "pow") or _Mark.KINKED in divisor else _Mark.POLE
    return _Mark.KINKED if name in _KINKS else _Mark.NONE


def _outputs(eqn: Any, given: list[_Mark]) -> list[_Mark]:
    name, params, joint = eqn.primitive.name, eqn.params, _union(given)
    if not joint & _DEPENDS:
        return [joint] * len(eqn.outvars)
    if _HELD in mark_of(eqn):
        return [joint & ~_Mark.MOVES | _Mark.NOISY]
    if _CHAOTIC in mark_of(eqn):
        return [joint | _Mark.NOISY] * len(eqn.outvars)
    if name == "scan":
        fixed, carried = scan_sizes(eqn)
        return _looped(params["jaxpr"], given[:fixed], given[fixed : fixed + carried], given[fixed + carried :])
    if name == "while":
        tests, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = _looped(params["body_jaxpr"], given[tests:fixed], given[fixed:], [])
        (test,) = _walk(params["cond_jaxpr"], given[:tests] + carry)
        return [_chosen(test, mark) for mark in carry]
    if name == "cond":
        branches = [_walk(branch, given[1:]) for branch in params["branches"]]
        return [_chosen(given[0], _union(marks)) for marks in zip(*branches, strict=True)]
    inner = params.get("jaxpr") or params.get("call_jaxpr")
    if inner is not None and not name.startswith("custom_"):
        return _walk(inner, given)
    if name == "is_finite" or (name == "ne" and eqn.invars[0] is eqn.invars[1]):  # guards against NaN
        return [_Mark.NONE]
    if name.startswith("custom_vjp"):
        joint |= _Mark.REVERSE_ONLY
    elif "callback" in name or name == "ffi_call":
        joint |= _Mark.OPAQUE
    elif name in _CHOOSING:
        choosers = [mark for mark in given if _Mark.MOVES not in mark]
        joint = _chosen(_union(choosers), _union([mark for mark in given if _Mark.MOVES in mark]))
    elif _Mark.MOVES in joint:
        joint = (joint & ~_Mark.KINKED if name == "exp" else joint) | _doubt(eqn, given)
    discrete = joint & ~(_Mark.MOVES | _Mark.REVERSE_ONLY)
    if _Mark.MOVES in joint:
        discrete |= _Mark.STEPS if name in _COMPARING else _Mark.BRANCHES
        discrete |= _Mark.ANYWHERE if _Mark.RANDOM in joint else _Mark.NONE
    whole = lambda var: name in _ROUNDING or not jnp.issubdtype(var.aval.dtype, jnp.inexact)
    return [discrete if whole(var) else joint for var in eqn.outvars]


@dataclasses.dataclass(frozen=True)
class Smoothness:
    steps: bool  # a draw has a term that a comparison switches, as an indicator is
    branches: bool  # it is made of pieces that may not meet
    anywhere: bool  # the key has a say in where, so that f may be smooth where draws are not
    forward: bool  # which modes of autodiff work
    reverse: bool
    noisy: bool  # a builder or a model says that differences vary less than autodiff

    @property
    def unbiased(self) -> bool:
        """Whether autodiff is right, with no need to look further."""
        return not (self.steps or self.branches) and (self.forward or self.reverse)

    @property
    def certain(self) -> bool:
        """Whether it is also the way to take."""
        return self.unbiased and not self.noisy


def first_levels(field: Field, x: Array, seed: Array) -> Array:
    return sum(field(x, keys.wrap(seed), level) for level in (1, 2)[: len(field.hierarchy.costs)])


def smoothness(field: Field, x: Array, which: tuple[int, ...] | None = None) -> Smoothness:
    """How a draw depends on the leaves of (field, x) that are numbered in `which`. By default that is x alone."""
    leaves, treedef = jax.tree.flatten((field, x))
    types = tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _smoothness(treedef, types, (len(leaves) - 1,) if which is None else which)


@remembered
@full_precision()
def _smoothness(treedef: Any, types: tuple[Any, ...], which: tuple[int, ...]) -> Smoothness:
    def draw(leaves: list[Any], seed: Array) -> Array:
        field, x = treedef.unflatten(leaves)
        return first_levels(field, x, seed)

    def pulled(leaves: list[Any], seed: Array) -> Array:
        point = jnp.concatenate([leaves[i].ravel().astype(leaves[-1].dtype) for i in which])
        return jax.grad(lambda point: draw(substitute(leaves, which, point), seed).sum())(point)

    examples = list(types), jax.ShapeDtypeStruct((2,), jnp.uint32)
    inputs = [_Mark.MOVES if i in which else _Mark.NONE for i in range(len(types))] + [_Mark.RANDOM]
    jaxpr = jax.make_jaxpr(draw)(*examples)
    (mark,) = _walk(jaxpr, inputs)
    reverse = _Mark.OPAQUE not in mark
    if reverse and treedef.unflatten(types)[0].reversible and has_primitive(jaxpr.jaxpr, "while"):
        try:
            jax.eval_shape(pulled, *examples)
        except (ValueError, TypeError, NotImplementedError):
            reverse = False
    forward = not mark & (_Mark.OPAQUE | _Mark.REVERSE_ONLY)
    doubts = _Mark.STEPS in mark, _Mark.BRANCHES in mark, _Mark.ANYWHERE in mark
    return Smoothness(*doubts, forward, reverse, _Mark.NOISY in mark)
