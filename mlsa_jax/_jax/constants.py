"""The numbers of a trace that are passed to compiled code as data, so that new values of them compile nothing.

These constants are the arrays that a function closes over, and the floats written in its code or in the bodies of its
loops and branches. All else is code: whole numbers, exponents, and the floats inside jitted functions, which include
JAX's own.

`fingerprints.survey` collects the constants of a jaxpr as it reads it. `evaluate` then runs the jaxpr with others in
their place. Both ask `float_role` and `is_opened` what counts as a constant.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Primitive

from .jaxprs import AnyJaxpr, Call, Control, Operation, constants_of, type_of, value_of
from .queries import holds_arrays
from .trees import Array, canonical
from .visitor import Interpreter


class FloatRole(NamedTuple):
    """A float, and the use that is made of it.

    Equal floats in equal roles are one constant, so that XLA can still merge an expression with its repeats.
    """

    dtype: np.dtype
    bits: bytes
    primitive: Primitive | None  # None for an output of the jaxpr
    position: int  # among the primitive's operands


def float_role(literal: Literal, user: Operation | None, position: int) -> FloatRole | None:
    """Return the role of a literal that is operand `position` of `user`, or None if the literal is part of the code."""
    aval = type_of(literal)
    if aval.shape or not jnp.issubdtype(aval.dtype, jnp.floating):
        return None
    if user is not None and user.name == "pow" and position == 1:
        return None  # XLA turns a power into a root or a product only if it sees the exponent
    value = value_of(literal)
    primitive = None if user is None else user.equation.primitive
    return FloatRole(value.dtype, value.tobytes(), primitive, position)


def is_opened(operation: Control) -> bool:
    """Say whether the constants in an operation's bodies are taken out. A jitted function's are if it has arrays."""
    if isinstance(operation, Call):
        return holds_arrays(operation.bodies[0])
    return operation.can_be_rebuilt


class ArraySlots(NamedTuple):
    """The places, in the list of a trace's constants, of the arrays that one jaxpr and its bodies close over."""

    own: range
    bodies: list["ArraySlots"]  # for each body that is opened, in the order in which a visitor meets them


@dataclasses.dataclass
class Constants:
    """The constants of a trace, in the order in which they were met."""

    arrays: list[Array] = dataclasses.field(default_factory=list)
    # For each dtype, the index that each of its floats has in that dtype's vector.
    floats: dict[np.dtype, dict[FloatRole, int]] = dataclasses.field(default_factory=dict)

    def add_arrays(self, jaxpr: AnyJaxpr) -> ArraySlots:
        """Add the arrays that a jaxpr itself closes over, and return their places. Those of its bodies are to come."""
        start = len(self.arrays)
        self.arrays.extend(constants_of(jaxpr))
        return ArraySlots(own=range(start, len(self.arrays)), bodies=[])

    def add_float(self, role: FloatRole) -> int:
        """Add a float unless it is there already, and return its index among those of its dtype."""
        indices = self.floats.setdefault(role.dtype, {})
        return indices.setdefault(role, len(indices))

    def packed(self) -> tuple[Array, ...]:
        """Return the arrays, and then the floats in one vector for each dtype, which is cheaper to pass than each."""
        arrays = [each if isinstance(each, jax.Array) else np.asarray(each) for each in self.arrays]
        vectors = [
            np.frombuffer(b"".join(role.bits for role in roles), dtype).copy() for dtype, roles in self.floats.items()
        ]
        return (*arrays, *vectors)

    def read_float(self, role: FloatRole, packed: Sequence[Array]) -> jax.Array:
        """Return the float that has this role, from values that are laid out as those of `packed()` are."""
        vector = packed[len(self.arrays) + list(self.floats).index(role.dtype)]
        return jax.lax.index_in_dim(vector, self.floats[role.dtype][role], keepdims=False)


def evaluate(
    jaxpr: AnyJaxpr, slots: ArraySlots, constants: Constants, packed: Sequence[Array], *inputs: Array
) -> list[Array]:
    """Return a jaxpr's outputs for these inputs, with the values of `packed` in place of its own `constants`."""
    arrays = [packed[index] for index in slots.own]
    return _Substitution(slots, constants, packed).walk(jaxpr, inputs, arrays)


class _Substitution(Interpreter):
    """One run of one jaxpr with other constants. JAX may trace a body several times, and each time gets a new run."""

    def __init__(self, slots: ArraySlots, constants: Constants, packed: Sequence[Array]) -> None:
        self._slots_of_bodies = iter(slots.bodies)
        self._constants = constants
        self._packed = packed

    def literal(self, literal: Literal, user: Operation | None, position: int) -> Array:
        """Return the new value of a float, read from its vector at the place of its use, or else the literal's own."""
        role = float_role(literal, user, position)
        if role is None:
            return literal.val
        value = self._constants.read_float(role, self._packed)
        if not type_of(literal).weak_type:
            return value
        # A custom rule may see the type, so a weak float stays weak. JAX 0.7 takes its own literal for a strong one.
        weak_example = 0.0 if role.dtype == canonical(float) else literal.val
        return jax.lax.full_like(weak_example, value)

    def control(self, operation: Control, operands: list[Array]) -> list[Array]:
        """Apply a call, a loop or a branch, with the new constants in its bodies if those are opened."""
        if not is_opened(operation):
            return operation.apply(operands)
        functions = [
            functools.partial(evaluate, body, next(self._slots_of_bodies), self._constants, self._packed)
            for body in operation.bodies
        ]
        return operation.apply_with(functions, operands)
