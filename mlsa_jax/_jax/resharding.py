"""The trace of a function that closes over sharded values, made again without their sharding.

A call's arguments can be made plain before any code sees them, but the values that a user's function closes over show
only in its jaxpr, where their sharding has spread to the types of other variables. So that jaxpr is run again, with
plain constants and without the operations and parameters that ask for a sharding.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.sharding import NamedSharding

from . import versions
from .boundary import Boundary
from .jaxprs import (
    AnyJaxpr,
    Control,
    CustomRule,
    Function,
    Operation,
    Plain,
    constants_of,
    operations_of,
    type_of,
)
from .trees import Array
from .visitor import Interpreter

_RESHARDING = ("reshard", "mesh_cast", "sharding_constraint", "pvary")  # primitives that change only a value's sharding


def has_sharded_types(jaxpr: AnyJaxpr) -> bool:
    """Say whether any operation of a jaxpr takes or gives a value with sharding in its type."""
    return any(map(_is_typed, operations_of(jaxpr)))


def unsharded(jaxpr: AnyJaxpr, boundary: Boundary) -> Function:
    """Return a jaxpr as a function of plain values. Its constants come through the boundary at once."""
    constants = list(map(boundary.plain, constants_of(jaxpr)))

    def run(*inputs: Array) -> list[Array]:
        return _Unsharding(boundary).walk(jaxpr, inputs, constants)

    return run


def _is_typed(operation: Operation) -> bool:
    """Say whether any operand or result of an operation has explicit sharding or varying axes in its type."""
    types = map(type_of, (*operation.inputs, *operation.outputs))
    of_arrays = (each for each in types if hasattr(each, "sharding"))
    return any(each.sharding.mesh.explicit_axes or versions.varying_axes(each) for each in of_arrays)


class _Unsharding(Interpreter):
    """The interpreter that leaves out all sharding."""

    def __init__(self, boundary: Boundary) -> None:
        self._boundary = boundary

    def default(self, operation: Operation, operands: list[Array]) -> list[Array]:
        """Apply an operation whose bodies cannot be replaced. If they were traced with sharded types, refuse it."""
        if _is_typed(operation):
            raise TypeError(
                f"The function closes over an array that is sharded by its type, and passes it to {operation.name}. "
                "Put that array in the problem's args, or close over a NumPy array."
            )
        return _apply_unsharded(operation, operands)

    def plain(self, operation: Plain, operands: list[Array]) -> list[Array]:
        """Apply arithmetic, and pass over a change of sharding."""
        if operation.name in _RESHARDING:
            return operands
        return _apply_unsharded(operation, operands)

    def control(self, operation: Control, operands: list[Array]) -> list[Array]:
        """Apply a call, a loop or a branch, with the sharding left out of its bodies too."""
        if not operation.can_be_rebuilt:
            return self.default(operation, operands)
        return operation.apply_with([unsharded(body, self._boundary) for body in operation.bodies], operands)

    def custom_rule(self, operation: CustomRule, operands: list[Array]) -> list[Array]:
        """Apply a function with a rule of its own. Only a forward rule can be made again for plain values."""
        if operation.is_forward and _is_typed(operation):
            return _with_forward_rule(operation, self._boundary)(*operands)
        return self.default(operation, operands)


def _apply_unsharded(operation: Operation, operands: list[Array]) -> list[Array]:
    """Return an operation's results, with no sharding asked of them, and outside the mesh that it was traced in."""
    parameters = {
        name: None if isinstance(value, NamedSharding) else value for name, value in operation.parameters.items()
    }
    return operation.bind(operands, parameters)


def _with_forward_rule(operation: CustomRule, boundary: Boundary) -> Callable[..., list[Array]]:
    """Return the function of a `custom_jvp` with its rule, and with the sharding left out of both."""
    (body,) = operation.bodies
    function = jax.custom_jvp(unsharded(body, boundary))

    def derivative(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        return jax.jvp(lambda *operands: operation.apply(operands), primals, tangents)

    @function.defjvp
    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        examples = jax.tree.map(_plain_type, (primals, tangents))
        jaxpr = boundary.loosely(lambda: jax.make_jaxpr(derivative)(*examples))
        results = unsharded(jaxpr, boundary)(*primals, *tangents)
        count = len(operation.outputs)
        return results[:count], results[count:]

    return function


def _plain_type(value: Array) -> jax.ShapeDtypeStruct:
    """Return the shape and dtype of a value."""
    return jax.ShapeDtypeStruct(np.shape(value), jax.typeof(value).dtype)
