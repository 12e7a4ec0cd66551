"""The names that the reference documents: each module's `__all__`, and the classes that those names return."""

import enum
import inspect
import typing
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import mlsa_jax

# Methods of public classes that only the package calls. A domain's `flat` returns the solvers' own form of it.
_INTERNAL_METHODS = {"flat"}


def _public_names(module: ModuleType) -> Iterator[tuple[str, Any]]:
    """Yield the full name and the value of a module, and of all in its `__all__` and in that of its submodules."""
    yield module.__name__, module
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from _public_names(value)
        else:
            yield f"{module.__name__}.{name}", value


def is_internal(member: Any) -> bool:
    """Say whether a member of a class is a method that is not for users: a listed one, or one with no docstring."""
    if not inspect.isfunction(member):
        return False
    return member.__name__ in _INTERNAL_METHODS or not inspect.getdoc(member)


def _own_classes(hint: Any) -> list[type]:
    """Return the package's classes that an annotation names, alone or as the arguments of a union or a container."""
    named = typing.get_args(hint) or [hint]
    return [each for each in named if inspect.isclass(each) and each.__module__.startswith("mlsa_jax.")]


def _given_by_class(owner: type) -> list[type]:
    """Return the package's classes that a class's public methods, properties and optional fields give."""
    found = []
    for name, member in inspect.getmembers(owner):
        if not (name.startswith("_") or is_internal(member) or inspect.isclass(member)):
            found += returned_classes(member)
    # A field that may be None is one to ask for, as `history` is. The others, as `state`, are opaque or plain.
    for name, hint in inspect.get_annotations(owner).items():
        if not name.startswith("_") and type(None) in typing.get_args(hint):
            found += _own_classes(hint)
    return found


def returned_classes(value: Any) -> list[type]:
    """Return the package's classes that a function or a property returns, or that a class's public members give."""
    if inspect.isclass(value):
        return _given_by_class(value)
    function = value.fget if isinstance(value, property) else value
    if not inspect.isfunction(function):
        return []
    return _own_classes(inspect.get_annotations(function).get("return"))


def _result_classes(public: dict[str, Any]) -> set[type]:
    """Return the classes with no public name that the top-level names return, at first hand or through each other.

    The submodules are left out, because what a builder returns is only passed on.
    """
    named = {value for value in public.values() if inspect.isclass(value)}
    waiting = [value for name, value in public.items() if name.count(".") == 1]
    results = set()
    while waiting:
        new = set(returned_classes(waiting.pop())) - named - results
        results |= new
        waiting += new
    return results


PUBLIC = dict(_public_names(mlsa_jax))
RESULTS = _result_classes(PUBLIC)

# The name under which each class is documented.
CLASS_NAMES = {value: name for name, value in PUBLIC.items() if inspect.isclass(value)}
CLASS_NAMES |= {result: f"{result.__module__}.{result.__name__}" for result in RESULTS}


def is_result(kind: type) -> bool:
    """Say whether only the package makes objects of this class."""
    has_private_field = any(field.startswith("_") for field in getattr(kind, "__dataclass_fields__", ()))
    return has_private_field or kind in RESULTS or issubclass(kind, enum.Enum)
