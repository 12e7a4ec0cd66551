"""Checks of the models' single numbers and of their dicts of parameters. Those of whole columns are in `_columns`.

A concrete number is checked, and comes back as a Python float. A traced one has no value to check yet, so only its
shape is. A model can therefore be built inside `jax.jit` or `jax.vmap`.
"""

import math

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._jax.trees import PyTree, is_traced
from .._problem.data import real_array

Number = float | jax.Array  # an array only if it is traced


def one_number(value: ArrayLike, name: str) -> Number:
    """Return the argument `name` as one number, which may be infinite or NaN."""
    array = real_array(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}. For many, use jax.vmap.")
    return array if is_traced(array) else float(array)


def finite_number(value: ArrayLike, name: str) -> Number:
    """Return the argument `name` as one finite number."""
    number = one_number(value, name)
    if not is_traced(number) and not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}.")
    return number


def positive_number(value: ArrayLike, name: str) -> Number:
    """Return the argument `name` as one finite number above 0."""
    number = one_number(value, name)
    if not is_traced(number) and not 0 < number < math.inf:
        raise ValueError(f"{name} must be finite and positive, not {number}.")
    return number


def fraction(value: ArrayLike, name: str) -> Number:
    """Return the argument `name` as one number strictly between 0 and 1."""
    number = one_number(value, name)
    if not is_traced(number) and not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {number}.")
    return number


def is_dict_of_numbers(theta: PyTree, names: tuple[str, ...]) -> bool:
    """Say whether theta is a dict with one number for each of these names, and nothing else."""
    if not isinstance(theta, dict) or set(theta) != set(names):
        return False
    return all(np.ndim(value) == 0 for value in theta.values())


def parameters(theta: PyTree, names: tuple[str, ...]) -> list[jax.Array]:
    """Return the numbers of the dict theta in the order of `names`, which must be all of its keys."""
    if not is_dict_of_numbers(theta, names):
        raise ValueError(f"theta must be a dict with one number for each of {', '.join(names)}, not {theta!r}.")
    return [theta[name] for name in names]
