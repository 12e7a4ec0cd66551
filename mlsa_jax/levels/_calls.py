"""Calls of the functions that a user gives a builder.

Each of them takes theta and the problem's args last. `Inputs` holds those for one draw, and supplies them. An error
inside such a function gets a note of which one it was and of what it is given, since a wrong signature is the usual
mistake.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import PyTree, is_float
from .._problem.checks import within


@dataclasses.dataclass(frozen=True)
class Inputs:
    """The theta and the args at which one draw is made."""

    theta: PyTree
    args: tuple[Any, ...]

    @property
    def dtype(self) -> np.dtype:
        """The precision of the draw: theta's, but at least float32. Python floats leave it at JAX's default."""
        leaves = jax.tree.leaves(self.theta)
        stated = [leaf.dtype for leaf in leaves if is_float(leaf) and not jax.typeof(leaf).weak_type]
        return jnp.result_type(jnp.float32, *stated) if stated else jnp.result_type(float)

    def followed_by(self, last: PyTree) -> "Inputs":
        """Return these inputs with one more after the args."""
        return Inputs(self.theta, (*self.args, last))

    def bind(self, function: Callable[..., PyTree], name: str, leading: str) -> Callable[..., PyTree]:
        """Return a user's function as one of its leading arguments alone, which `leading` lists, as in "t, x"."""

        def call(*values: Any) -> PyTree:
            with within(f"{name}({leading}, theta, *args)"):
                return function(*values, self.theta, *self.args)

        return call

    def value_of(self, setting: Any, name: str) -> Any:
        """Return the value of a setting that is given either as a value or as a function of (theta, *args)."""
        if not callable(setting):
            return setting
        with within(f"{name}(theta, *args)"):
            return setting(self.theta, *self.args)


def require_function(function: object, name: str) -> None:
    """Refuse an argument of a builder that cannot be called."""
    if not callable(function):
        raise TypeError(f"{name} must be a function that takes theta and the problem's args last, not {function!r}.")
