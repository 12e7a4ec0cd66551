"""What the operations of a draw say of its derivative.

Autodiff of a draw that jumps, as an indicator does, misses the jump's part of the derivative and gives no sign of it.
The operations can show that no draw jumps. This analysis gives each variable a set of flags, which say how it depends
on the inputs that move and on the key, and carries them from the inputs to the result. For example, with x moving and
z random:

    x + z                       MOVES, RANDOM
    x + z > 0                   STEPS, ANYWHERE, RANDOM: a jump, at a place that the key decides
    where(x > 0, x, 0)          MOVES, BRANCHES: its pieces meet, but the operations do not show that

STEPS and BRANCHES raise a doubt and prove nothing. Only the draws themselves can show that there is a jump.
"""

import enum
import functools
import operator
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jax.extend.core import Literal, Var

from .jaxprs import (
    AnyJaxpr,
    Call,
    Cond,
    Control,
    CustomRule,
    Operation,
    Plain,
    Scan,
    Unknown,
    While,
    type_of,
)
from .marks import Label
from .visitor import Visitor


class Dependence(enum.Flag):
    """How a value depends on the moving inputs, and on the key."""

    NONE = 0
    RANDOM = enum.auto()  # it depends on the key
    MOVES = enum.auto()  # it depends on the moving inputs through a derivative
    STEPS = enum.auto()  # it does so through a term that a comparison switches
    BRANCHES = enum.auto()  # it does so through pieces that may or may not meet
    ANYWHERE = enum.auto()  # the place where it steps or branches depends on the key
    KINKED = enum.auto()  # it may touch 0 at a kink, as abs does
    POLE = enum.auto()  # it may pass through infinity, at a place that depends on the key
    REVERSE_ONLY = enum.auto()  # it has passed a rule that allows no forward mode
    OPAQUE = enum.auto()  # it has passed foreign code, which allows no autodiff
    NOISY = enum.auto()  # its derivative is right in the mean, but differences vary less


_ON_MOVING_INPUTS = Dependence.MOVES | Dependence.STEPS | Dependence.BRANCHES

# Primitives, by what they can do to a value that moves.
_COMPARING = {"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "sign"}
_ROUNDING = {"floor", "ceil", "round", "sign"}  # their results are floats, but take whole values only
_INDEXING = {"select_n", "gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add"}
_CHOOSING = _INDEXING | {"mul", "dot_general"}  # a product with a mask chooses too
_DISCONTINUOUS = {"rem", "atan2", "eig", "eigh", "svd", "qr", "geqrf", "lu", "schur"}  # at a cut, a sign or a pivot
_KINKED = {"abs", "sqrt", "cbrt", "max", "min", "reduce_max", "reduce_min"}
_BOUNDING = {"atan", "tanh", "erf", "erfc", "logistic", "exp", "max", "min", "clamp"}  # they turn a pole into a jump


def dependence_of_outputs(jaxpr: AnyJaxpr, inputs: Sequence[Dependence]) -> list[Dependence]:
    """Return the flags of each output of a jaxpr, given those of its inputs."""
    return _Propagation().walk(jaxpr, inputs)


def _union(flags: Iterable[Dependence]) -> Dependence:
    """Return the flags that any of these has."""
    return functools.reduce(operator.or_, flags, Dependence.NONE)


def _chosen(chooser: Dependence, choices: Dependence) -> Dependence:
    """Return the flags of a value that `chooser` picks from among `choices`.

    A choice between constants steps. One between moving values may be continuous, as in where(x > 0, x, 0).
    """
    if Dependence.STEPS in chooser and Dependence.MOVES in choices:
        return choices | Dependence.BRANCHES | (chooser & ~Dependence.STEPS)
    return choices | chooser


def _break_in(flags: Dependence, kind: Dependence) -> Dependence:
    """Return the flags that a step or a branch adds to a value with these flags. A random value's is at any place."""
    return kind | Dependence.ANYWHERE if Dependence.RANDOM in flags else kind


def _divisor(operation: Operation, operands: list[Dependence]) -> Dependence:
    """Return the flags of the operand that an operation divides by, or may. They are NONE if it has no such operand."""
    if operation.name == "div":
        return operands[-1]
    is_negative_power = operation.name == "integer_pow" and operation.parameters["y"] < 0
    if is_negative_power or operation.name in ("rsqrt", "pow"):
        return operands[0]
    return Dependence.NONE


def _added_by_arithmetic(operation: Operation, operands: list[Dependence]) -> Dependence:
    """Return the flags that an operation on moving floats adds to those of its operands."""
    name = operation.name
    joint = _union(operands)
    branches = _break_in(joint, Dependence.BRANCHES)
    sorts_by_a_key = name == "sort" and len(operands) > 1
    bounds_a_pole = name in _BOUNDING and Dependence.POLE in joint
    if name in _DISCONTINUOUS or sorts_by_a_key or bounds_a_pole:
        return branches
    divisor = _divisor(operation, operands)
    if (Dependence.MOVES | Dependence.RANDOM) in divisor:
        # A divisor with a kink can leave a jump in place of a pole, as in x / abs(x) or x * rsqrt(x * x).
        may_jump = name in ("rsqrt", "pow") or Dependence.KINKED in divisor
        return branches if may_jump else Dependence.POLE
    return Dependence.KINKED if name in _KINKED else Dependence.NONE


def _of_floats(operation: Operation, operands: list[Dependence]) -> Dependence:
    """Return the flags of those results of an arithmetic operation that can vary continuously."""
    joint = _union(operands)
    if operation.is_foreign:
        return joint | Dependence.OPAQUE
    if operation.name in _CHOOSING:
        choosers = _union(each for each in operands if Dependence.MOVES not in each)
        choices = _union(each for each in operands if Dependence.MOVES in each)
        return _chosen(choosers, choices)
    if Dependence.MOVES not in joint:
        return joint
    if operation.name == "exp":  # it never touches 0
        joint &= ~Dependence.KINKED
    return joint | _added_by_arithmetic(operation, operands)


def _by_result(operation: Operation, of_floats: Dependence) -> list[Dependence]:
    """Return the flags of each result, given those of the floats. A discrete result jumps where a float would move."""
    of_discrete = of_floats & ~(Dependence.MOVES | Dependence.REVERSE_ONLY)
    if Dependence.MOVES in of_floats:
        kind = Dependence.STEPS if operation.name in _COMPARING else Dependence.BRANCHES
        of_discrete |= _break_in(of_floats, kind)
    if operation.name in _ROUNDING:
        return [of_discrete] * len(operation.outputs)
    are_floats = [jnp.issubdtype(type_of(result).dtype, jnp.inexact) for result in operation.outputs]
    return [of_floats if is_float else of_discrete for is_float in are_floats]


def _guards_against_nan(operation: Operation) -> bool:
    """Say whether an operation is `isfinite(x)` or `x != x`, which is taken to be the same in all draws that count."""
    return operation.name == "is_finite" or (operation.name == "ne" and operation.inputs[0] is operation.inputs[1])


class _Propagation(Visitor[Dependence]):
    """The visitor that carries the flags through a jaxpr."""

    def initial(self, variable: Var) -> Dependence:
        """Return no flags, since a constant depends on nothing."""
        return Dependence.NONE

    def literal(self, literal: Literal, user: Operation | None, position: int) -> Dependence:
        """Return no flags."""
        return Dependence.NONE

    def visit(self, operation: Operation, operands: list[Dependence]) -> list[Dependence]:
        """Return the flags of an operation's results. One that no moving input reaches passes on those it gets."""
        joint = _union(operands)
        if not joint & _ON_MOVING_INPUTS:
            return [joint] * len(operation.outputs)
        return super().visit(operation, operands)

    def default(self, operation: Operation, operands: list[Dependence]) -> list[Dependence]:
        """Follow the body of an operation that only wraps it. Any other may hide a jump, so its draws need a look."""
        if isinstance(operation, Unknown) and operation.wrapped is not None:
            return self.walk(operation.wrapped, operands)
        joint = _union(operands)
        if operation.name == "custom_linear_solve":  # it is differentiated as an exact solution, whatever its bodies do
            return _by_result(operation, joint)
        return _by_result(operation, joint | _break_in(joint, Dependence.BRANCHES))

    def plain(self, operation: Plain, operands: list[Dependence]) -> list[Dependence]:
        """Return the flags of the results of arithmetic."""
        if _guards_against_nan(operation):
            return [Dependence.NONE]
        return _by_result(operation, _of_floats(operation, operands))

    def custom_rule(self, operation: CustomRule, operands: list[Dependence]) -> list[Dependence]:
        """Take a function with a rule of its own to be smooth, without a look at its body."""
        joint = _union(operands)
        if operation.is_reverse:
            joint |= Dependence.REVERSE_ONLY
        return _by_result(operation, joint)

    def control(self, operation: Control, operands: list[Dependence]) -> list[Dependence]:
        """Follow the body of a checkpoint, or of a call."""
        return self.walk(operation.bodies[0], operands)

    def call(self, operation: Call, operands: list[Dependence]) -> list[Dependence]:
        """Follow the body of a jitted function, unless a label says what its result is."""
        if operation.mark is Label.SCORED:
            flags = (_union(operands) & ~Dependence.MOVES) | Dependence.NOISY
        elif operation.mark is Label.CHAOTIC:
            flags = _union(operands) | Dependence.NOISY
        else:
            return self.control(operation, operands)
        return [flags] * len(operation.outputs)

    def scan(self, operation: Scan, operands: list[Dependence]) -> list[Dependence]:
        """Return the flags of a scan's results after any number of rounds."""
        constants, carry, rows = operation.split(operands)
        return self._fixed_point(operation.bodies[0], constants, carry, rows)

    def while_loop(self, operation: While, operands: list[Dependence]) -> list[Dependence]:
        """Return the flags of a loop's carry, whose test chooses among its values after each number of rounds."""
        test, step = operation.bodies
        test_constants, step_constants, start = operation.split(operands)
        carry = self._fixed_point(step, step_constants, start, rows=[])
        (chooser,) = self.walk(test, test_constants + carry)
        return [_chosen(chooser, each) for each in carry]

    def cond(self, operation: Cond, operands: list[Dependence]) -> list[Dependence]:
        """Return the flags of a choice among the results of the branches."""
        index, inputs = operation.split(operands)
        by_branch = [self.walk(branch, inputs) for branch in operation.bodies]
        return [_chosen(index, _union(choices)) for choices in zip(*by_branch, strict=True)]

    def _fixed_point(
        self, step: AnyJaxpr, constants: list[Dependence], carry: list[Dependence], rows: list[Dependence]
    ) -> list[Dependence]:
        """Return the flags of a loop's carry and further results, once another round adds none to the carry."""
        while True:
            results = self.walk(step, constants + carry + rows)
            grown = [old | new for old, new in zip(carry, results[: len(carry)], strict=True)]
            if grown == carry:
                return carry + results[len(carry) :]
            carry = grown
