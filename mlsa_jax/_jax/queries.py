"""Questions of yes or no about what a jaxpr holds, at any depth."""

import weakref
from collections.abc import Iterator

from .jaxprs import AnyJaxpr, Operation, While, at_any_depth, constants_of, operations_of

# JAX reuses the jaxpr of a jitted function, so every new trace of a sampler asks about the same ones.
_holds_arrays: weakref.WeakKeyDictionary[AnyJaxpr, bool] = weakref.WeakKeyDictionary()


def _all_operations(jaxpr: AnyJaxpr) -> Iterator[Operation]:
    """Return the operations of a jaxpr and of its bodies."""
    return at_any_depth(operations_of(jaxpr))


def has_while_loop(jaxpr: AnyJaxpr) -> bool:
    """Say whether a jaxpr has a loop of traced length."""
    return any(isinstance(operation, While) for operation in _all_operations(jaxpr))


def has_arctangent(jaxpr: AnyJaxpr) -> bool:
    """Say whether a jaxpr takes an arctangent, of one argument or of two."""
    return any(operation.name in ("atan", "atan2") for operation in _all_operations(jaxpr))


def has_foreign_code(jaxpr: AnyJaxpr) -> bool:
    """Say whether a jaxpr calls back to Python, or calls a native library."""
    return any(operation.is_foreign for operation in _all_operations(jaxpr))


def holds_arrays(jaxpr: AnyJaxpr) -> bool:
    """Say whether a jaxpr, or any body inside it, closes over an array."""
    answer = _holds_arrays.get(jaxpr)
    if answer is None:
        bodies = (body for operation in operations_of(jaxpr) for body in operation.bodies)
        answer = bool(constants_of(jaxpr)) or any(map(holds_arrays, bodies))
        _holds_arrays[jaxpr] = answer
    return answer
