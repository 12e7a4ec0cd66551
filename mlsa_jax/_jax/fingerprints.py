"""Fingerprints, by which one process knows that two traces compute the same thing, and so can share compiled code.

A fingerprint lists a jaxpr's operations with their parameters, and names each variable by the order in which it was
made. A jaxpr is read in one of two ways. If it is *opened*, its constants are left out and collected, as `constants.py`
describes. If it is *sealed*, they count with their values.

A false match would run stale code, whereas a false difference only compiles again. So whatever is not understood makes
fingerprints differ: the bodies of an unknown operation are sealed, and a parameter that cannot be read, such as a
callback, is equal only to itself.
"""

import enum
import hashlib
import itertools
import weakref
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from .constants import ArraySlots, Constants, float_role, is_opened
from .jaxprs import (
    AnyJaxpr,
    Control,
    CustomRule,
    Operation,
    constants_of,
    is_jaxpr,
    shape_of,
    type_of,
    value_of,
)
from .queries import holds_arrays
from .trees import Array, Fixed, is_array, is_key, is_traced
from .visitor import Visitor

# `orders` says which custom rules a fingerprint covers: the derivative rules up to that order. From 0 on it covers the
# batching rules too, since a sampler is always batched. Code that is about to be compiled will use no more rules.
_NO_RULES = -1


class Rules(enum.Flag):
    """The kinds of custom derivative rule in a jaxpr."""

    NONE = 0
    KEPT = enum.auto()  # JAX keeps the rule's first trace
    LIVE = enum.auto()  # JAX runs the rule's Python again when it is used


class Fingerprint:
    """A value that is equal for jaxprs that compute the same thing. Unlike a tuple, it works out its hash once."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self.parts = parts
        self._hash = hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._hash == other._hash and self.parts == other.parts


class Description(NamedTuple):
    """What the reading of a jaxpr finds."""

    fingerprint: Fingerprint
    rules: Rules
    has_escaped: bool  # a derivative rule closes over a value of the trace, and so cannot run once that is over


class Survey(NamedTuple):
    """The description of an opened jaxpr, with the constants that it leaves out and the places of their arrays."""

    description: Description
    constants: Constants
    slots: ArraySlots


def survey(jaxpr: AnyJaxpr, orders: int) -> Survey:
    """Take a jaxpr apart into its constants and a fingerprint, which covers so many orders of its derivatives."""
    constants = Constants()
    slots = constants.add_arrays(jaxpr)
    return Survey(_OpenedReader(orders, constants, slots).describe(jaxpr), constants, slots)


def whole(jaxpr: AnyJaxpr) -> Fingerprint:
    """Return the fingerprint of a jaxpr's values, with its constants in it and without its custom rules."""
    return _sealed(jaxpr, _NO_RULES).fingerprint


def common(first: Hashable, second: Hashable) -> Hashable:
    """Return the parts in which two fingerprints, or nested tuples of them, agree, with None for each other part."""
    if first == second:
        return first
    first_parts = first.parts if isinstance(first, Fingerprint) else first
    second_parts = second.parts if isinstance(second, Fingerprint) else second
    if isinstance(first_parts, tuple) and isinstance(second_parts, tuple):
        return tuple(map(common, first_parts, second_parts))
    return None


def _content(array: Array) -> Hashable:
    """Return a short value that is equal for arrays with the same dtype, shape and bits."""
    numbers = np.asarray(jax.random.key_data(array) if is_key(array) else array)
    return array.dtype, numbers.shape, hashlib.blake2b(numbers.tobytes()).digest()


# JAX reuses the jaxpr of a jitted function, so its description is kept, for each number of orders.
_sealed_before: weakref.WeakKeyDictionary[AnyJaxpr, dict[int, Description]] = weakref.WeakKeyDictionary()


def _sealed(jaxpr: AnyJaxpr, orders: int) -> Description:
    """Return the description of a jaxpr with its constants in it."""
    known = _sealed_before.setdefault(jaxpr, {})
    if orders in known:
        return known[orders]
    reader = _SealedReader(orders)
    reader.add_constants(constants_of(jaxpr))
    description = reader.describe(jaxpr)
    if not description.has_escaped and not holds_arrays(jaxpr):  # a NumPy array can change in place
        known[orders] = description
    return description


class _SealedReader(Visitor[Hashable]):
    """The reader of one sealed jaxpr. The value of a variable is its number, and that of a literal is its bits."""

    def __init__(self, orders: int) -> None:
        self._orders = orders
        self._numbers = itertools.count()
        self._parts: list[Hashable] = []
        self._rules = Rules.NONE
        self._has_escaped = False

    def add_constants(self, arrays: Iterable[Array]) -> None:
        """Make the arrays that the jaxpr closes over part of the fingerprint. A traced one is equal to no other."""
        for array in arrays:
            if is_traced(array):
                self._has_escaped = True
                self._parts.append(object())
            else:
                self._parts.append(_content(array))

    def describe(self, jaxpr: AnyJaxpr) -> Description:
        """Read the jaxpr, and return its description."""
        outputs = tuple(self.walk(jaxpr))
        return Description(Fingerprint((*self._parts, outputs)), self._rules, self._has_escaped)

    def initial(self, variable: Var) -> Hashable:
        """Record the type of an input or a constant, and return its number."""
        self._parts.append(variable.aval)
        return next(self._numbers)

    def literal(self, literal: Literal, user: Operation | None, position: int) -> Hashable:
        """Return the type and the bits of a literal."""
        return literal.aval, value_of(literal).tobytes()

    def default(self, operation: Operation, operands: list[Hashable]) -> list[Hashable]:
        """Record an operation with its parameters, of which any bodies are sealed."""
        parameters = operation.parameters
        if operation.name == "reduce":  # its Python function may be new in each trace, and its body says the same
            parameters = {name: value for name, value in parameters.items() if name != "computation"}
        return self._record(operation, operands, parameters)

    def custom_rule(self, operation: CustomRule, operands: list[Hashable]) -> list[Hashable]:
        """Record a function with a rule of its own, and the rule too if it is of an order that counts."""
        is_derivative = operation.is_forward or operation.is_reverse
        if is_derivative:
            is_live = operation.is_reverse or operation.is_told_its_use
            self._rules |= Rules.LIVE if is_live else Rules.KEPT
        order_of_rule = 1 if is_derivative else 0
        if self._orders >= order_of_rule:
            self._parts.append(self._rule(operation))
        # The other parameters are Python objects that hold the rule, and are new in each trace.
        readable = {
            name: value for name, value in operation.parameters.items() if is_jaxpr(value) or isinstance(value, int)
        }
        return self._record(operation, operands, readable)

    def _record(self, operation: Operation, operands: list[Hashable], parameters: dict[str, Any]) -> list[Hashable]:
        """Add an operation with these of its parameters to the fingerprint, and return the numbers of its results."""
        settings = tuple([(name, self._parameter(parameters[name])) for name in sorted(parameters)])
        equation = operation.equation
        self._parts.append((equation.primitive, tuple(operands), settings, equation.ctx))
        return [next(self._numbers) for _ in operation.outputs]

    def _parameter(self, value: Any) -> Hashable:
        """Return what stands for the value of a parameter in the fingerprint."""
        if is_jaxpr(value):
            return self._include(_sealed(value, self._orders))
        if isinstance(value, tuple | list):
            is_nested = any(is_jaxpr(item) or isinstance(item, tuple | list | np.ndarray) for item in value)
            if is_nested:
                return tuple(map(self._parameter, value))
            return Fixed(tuple(value) if isinstance(value, list) else value)
        return _content(value) if is_array(value) else Fixed(value)

    def _include(self, body: Description) -> Fingerprint:
        """Take over what was found in a body, and return its fingerprint."""
        self._rules |= body.rules
        self._has_escaped |= body.has_escaped
        return body.fingerprint

    def _rule(self, operation: CustomRule) -> Hashable:
        """Return what stands for a custom rule in the fingerprint.

        A rule is a Python function, which no jaxpr shows until it is used. So it is used here, in a trial.

        One that is told which of its inputs move, or are batched, may do something else for each choice. No trial can
        stand for it, and a trial would overwrite what JAX has noted of its other uses. So it is equal only to itself.
        """
        if operation.is_told_its_use:
            return tuple(Fixed(value) for value in operation.parameters.values() if not is_jaxpr(value))
        try:
            derivative = _trace_derivative(operation)
        except jax.errors.UnexpectedTracerError:
            self._has_escaped = True
            return None
        except Exception as error:  # a rule may refuse to be used, and need never be
            return type(error).__name__
        description = _sealed(derivative, self._orders - 1)
        self._has_escaped |= description.has_escaped
        return description.fingerprint


class _OpenedReader(_SealedReader):
    """The reader of one opened jaxpr, which adds the constants that it meets to those of the whole trace."""

    def __init__(self, orders: int, constants: Constants, slots: ArraySlots) -> None:
        super().__init__(orders)
        self._constants = constants
        self._slots = slots

    def literal(self, literal: Literal, user: Operation | None, position: int) -> Hashable:
        """Return the place of a float among the constants, or the type and the bits of any other literal."""
        role = float_role(literal, user, position)
        if role is None:
            return super().literal(literal, user, position)
        return role.dtype, self._constants.add_float(role)

    def control(self, operation: Control, operands: list[Hashable]) -> list[Hashable]:
        """Record a call, a loop or a branch, with its bodies opened if they can be."""
        if not is_opened(operation):
            return self.default(operation, operands)
        for body in operation.bodies:
            slots = self._constants.add_arrays(body)
            self._slots.bodies.append(slots)
            description = _OpenedReader(self._orders, self._constants, slots).describe(body)
            self._parts.append(self._include(description))
        others = {name: value for name, value in operation.parameters.items() if name not in operation.body_parameters}
        return self._record(operation, operands, others)


def _trace_derivative(operation: CustomRule) -> AnyJaxpr:
    """Return the jaxpr of an operation's derivative by its custom rule, in all the operands that can move."""
    types = list(map(type_of, operation.inputs))
    own_positions = range(operation.constant_count, len(types))
    moving = [position for position in own_positions if jnp.issubdtype(types[position].dtype, jnp.inexact)]

    def derivative(*operands: jax.Array) -> Any:
        def function(*moved: jax.Array) -> list[jax.Array]:
            changes = dict(zip(moving, moved, strict=True))
            results = operation.apply([changes.get(position, value) for position, value in enumerate(operands)])
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        # Any traced arrays of the right types serve as the directions. The product makes them variables of their own.
        point = [operands[position] for position in moving]
        if operation.is_forward:
            return jax.jvp(function, point, [1 * each for each in point])
        values, pull_back = jax.vjp(function, *point)
        return values, pull_back([1 * each for each in values])

    examples = [jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in types]
    return jax.make_jaxpr(derivative)(*examples)


def hash_of_numbers(jaxpr: AnyJaxpr) -> int:
    """Return a hash of a jaxpr's operations, shapes and numbers, at any depth.

    This errs the other way from a fingerprint. Functions and tracers are left out, so two traces of one function have
    the same hash even if it makes a new callback each time. A difference shows that some number has changed.
    """
    return _NumberReader(hashes={}).hash_of(jaxpr)


class _NumberReader(Visitor[Hashable]):
    """The reader of one jaxpr's numbers. The value of a variable is its shape, and that of a literal is its content."""

    def __init__(self, hashes: dict[int, int]) -> None:
        self._hashes = hashes  # of the bodies that have been read, by their identities
        self._parts: list[Hashable] = []

    def hash_of(self, jaxpr: AnyJaxpr) -> int:
        """Read the jaxpr, and return its hash."""
        outputs = tuple(self.walk(jaxpr))
        return hash((*self._parts, outputs, self._numbers_in(constants_of(jaxpr))))

    def initial(self, variable: Var) -> Hashable:
        """Return the shape of an input or a constant."""
        return shape_of(variable)

    def literal(self, literal: Literal, user: Operation | None, position: int) -> Hashable:
        """Return the content of a literal."""
        return _content(value_of(literal))

    def default(self, operation: Operation, operands: list[Hashable]) -> list[Hashable]:
        """Record an operation with the numbers in its parameters, and return the shapes of its results."""
        numbers = self._numbers_in(list(operation.parameters.values()))
        self._parts.append((operation.equation.primitive, tuple(operands), numbers))
        return list(map(shape_of, operation.outputs))

    def _numbers_in(self, value: Any) -> Hashable:
        """Return the numbers in a parameter or a constant. A tracer gives its shape, and any other object None."""
        if is_jaxpr(value):
            if id(value) not in self._hashes:
                self._hashes[id(value)] = _NumberReader(self._hashes).hash_of(value)
            return self._hashes[id(value)]
        if isinstance(value, tuple | list):
            return tuple(map(self._numbers_in, value))
        if is_array(value):
            return value.shape if is_traced(value) else _content(value)
        return value if isinstance(value, int) else None
