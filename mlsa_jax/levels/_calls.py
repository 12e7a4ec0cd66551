"""Calls of the functions that a user gives a builder. An error says which it was, and what that is given."""

from typing import Any

from .._problem.checks import within


def bound(function: Any, name: str, first: str, inputs: tuple[Any, ...]) -> Any:
    """As a function of the arguments that `first` names, at `inputs` = (theta, *args). None stays None."""

    def call(*values: Any) -> Any:
        with within(f"{name}({first}{', ' * bool(first)}theta, *args)"):
            return function(*values, *inputs)

    return function and call


def value(setting: Any, name: str, inputs: tuple[Any, ...]) -> Any:
    """Of a setting that is a value, or a function of (theta, *args)."""
    return bound(setting, name, "", inputs)() if callable(setting) else setting
