"""The one visitor of jaxprs, on which every analysis of them is built.

An analysis gives each variable a value of its own choice, such as an array, a number or a set of flags, and says what
each kind of operation (`jaxprs.py`) does to those values. It must say so for an operation of which nothing is known,
and may say more for the others. So a primitive that a later JAX adds gets that cautious treatment.
"""

import abc
from collections.abc import Sequence
from typing import Generic

from jax.extend.core import Literal, Var

from .jaxprs import (
    AnyJaxpr,
    Atom,
    Call,
    Cond,
    Control,
    CustomRule,
    Operation,
    Plain,
    Scan,
    V,
    While,
    bare,
    leading_to,
    operations_of,
)
from .trees import Array


class Visitor(abc.ABC, Generic[V]):
    """An analysis of jaxprs, which carries a value of type V from the inputs through each operation to the outputs.

    Each method for a kind of operation takes the values of the operands, and returns one for each result. Unless it is
    overridden, it passes them to that of the more general kind, and in the end to `default`. None enters a body by
    itself: a method that wants to do so calls `walk`.
    """

    def walk(
        self,
        jaxpr: AnyJaxpr,
        inputs: Sequence[V] | None = None,
        constants: Sequence[V] | None = None,
        wanted: Sequence[Atom] | None = None,
    ) -> list[V]:
        """Visit the operations of a jaxpr in their order, and return the values of its outputs.

        Where `inputs` or `constants` are left out, `initial` gives their values. With `wanted`, only the operations
        that lead to those variables are visited, and the values returned are theirs.
        """
        jaxpr = bare(jaxpr)
        if constants is None:
            constants = list(map(self.initial, jaxpr.constvars))
        if inputs is None:
            inputs = list(map(self.initial, jaxpr.invars))
        values = dict(zip(jaxpr.constvars, constants, strict=True))
        values.update(zip(jaxpr.invars, inputs, strict=True))

        for operation in operations_of(jaxpr) if wanted is None else leading_to(jaxpr, wanted):
            operands = [
                self.literal(atom, operation, position) if isinstance(atom, Literal) else values[atom]
                for position, atom in enumerate(operation.inputs)
            ]
            values.update(zip(operation.outputs, self.visit(operation, operands), strict=True))

        outputs = jaxpr.outvars if wanted is None else wanted
        return [self.literal(atom, None, 0) if isinstance(atom, Literal) else values[atom] for atom in outputs]

    def initial(self, variable: Var) -> V:
        """Return the value of an input or a constant for which `walk` was given none."""
        raise NotImplementedError(f"{type(self).__name__} needs the values of a jaxpr's inputs and constants.")

    @abc.abstractmethod
    def literal(self, literal: Literal, user: Operation | None, position: int) -> V:
        """Return the value of a literal, which is operand `position` of `user`. An output has None and 0 for those."""

    def visit(self, operation: Operation, operands: list[V]) -> list[V]:
        """Return the values of an operation's results, from the method for its kind."""
        match operation:
            case Plain():
                return self.plain(operation, operands)
            case CustomRule():
                return self.custom_rule(operation, operands)
            case Call():
                return self.call(operation, operands)
            case Scan():
                return self.scan(operation, operands)
            case While():
                return self.while_loop(operation, operands)
            case Cond():
                return self.cond(operation, operands)
            case Control():
                return self.control(operation, operands)
        return self.default(operation, operands)

    @abc.abstractmethod
    def default(self, operation: Operation, operands: list[V]) -> list[V]:
        """Visit an operation for whose kind there is no other method. This must be safe for an `Unknown` one."""

    def plain(self, operation: Plain, operands: list[V]) -> list[V]:
        """Visit arithmetic."""
        return self.default(operation, operands)

    def custom_rule(self, operation: CustomRule, operands: list[V]) -> list[V]:
        """Visit a function with a rule of its own."""
        return self.default(operation, operands)

    def control(self, operation: Control, operands: list[V]) -> list[V]:
        """Visit a checkpoint, or any call, loop or branch for which there is no other method."""
        return self.default(operation, operands)

    def call(self, operation: Call, operands: list[V]) -> list[V]:
        """Visit a call of a jitted function."""
        return self.control(operation, operands)

    def scan(self, operation: Scan, operands: list[V]) -> list[V]:
        """Visit a scan."""
        return self.control(operation, operands)

    def while_loop(self, operation: While, operands: list[V]) -> list[V]:
        """Visit a while loop."""
        return self.control(operation, operands)

    def cond(self, operation: Cond, operands: list[V]) -> list[V]:
        """Visit a choice among branches."""
        return self.control(operation, operands)


class Interpreter(Visitor[Array]):
    """The visitor whose values are arrays. It runs a jaxpr as it is, and its subclasses run one with changes."""

    def literal(self, literal: Literal, user: Operation | None, position: int) -> Array:
        """Return the literal's own value."""
        return literal.val

    def default(self, operation: Operation, operands: list[Array]) -> list[Array]:
        """Apply the operation as it was traced, with its bodies unchanged."""
        return operation.apply(operands)
