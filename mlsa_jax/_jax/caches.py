"""The package's caches. Each is bounded, holds no data, and is emptied by `jax.clear_caches()`.

`jax.jit` keeps the code for every static argument that it has seen, for as long as the jitted function lives. Users'
programs are such arguments, and there may be no end of them. So `jit` here makes a new function for each set of static
arguments, and keeps only the latest of those functions.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.backend

from .trees import Skeleton, is_array, split

SIZE = 256  # entries of each cache. A search takes up to two for each level.


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` with its latest results kept, until JAX's caches are cleared."""
    cached = functools.lru_cache(SIZE)(function)
    jax.extend.backend.register_backend_cache(cached, f"{function.__module__}.{function.__name__}")
    return cached


def separated(arguments: tuple[Any, ...]) -> tuple[tuple[Any, ...], Skeleton]:
    """Return a call's data, which are its arrays and floats, and the rest, by which its compiled code is found."""
    return split(arguments, lambda leaf: is_array(leaf) or isinstance(leaf, float))


def of_data(function: Callable[..., Any], skeleton: Skeleton) -> Callable[..., Any]:
    """Return `function` as one of the data that fill the skeleton, and of any further arguments.

    JAX keeps what it compiles for this new object only as long as the object lives.
    """

    def wrapper(data: tuple[Any, ...], *more: Any) -> Any:
        return function(*skeleton.fill(data), *more)

    wrapper.__name__ = function.__name__  # which names the compiled code
    wrapper.__qualname__ = function.__name__
    return wrapper


@remembered
def _jitted(function: Callable[..., Any], skeleton: Skeleton) -> Callable[..., Any]:
    """Return the jitted function of the data, for calls with this skeleton."""
    return jax.jit(of_data(function, skeleton))


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` jitted, for arguments that hold users' traced code. All but arrays and floats is static."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        data, skeleton = separated(arguments)
        return _jitted(function, skeleton)(data)

    return call
