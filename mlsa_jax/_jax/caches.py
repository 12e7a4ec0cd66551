"""The package's caches. Each is bounded, holds no data, and is emptied by `jax.clear_caches()`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.backend

from .trees import Skeleton, is_array, split

SIZE = 256  # entries of each cache. A search takes up to two for each level.


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with its latest results kept."""
    cached = functools.lru_cache(SIZE)(function)
    jax.extend.backend.register_backend_cache(cached, f"{function.__module__}.{function.__name__}")
    return cached


def separated(arguments: tuple[Any, ...]) -> tuple[tuple[Any, ...], Skeleton]:
    """A call's data, which are its arrays and floats, and the rest, by which its compiled code is found."""
    return split(arguments, lambda leaf: is_array(leaf) or isinstance(leaf, float))


def of_data(function: Callable[..., Any], skeleton: Skeleton) -> Callable[..., Any]:
    """`function` of a call's data alone. JAX keeps what it compiles for this new object only as long as that lives."""
    wrapper = lambda data, *more: function(*skeleton.fill(data), *more)
    wrapper.__name__ = wrapper.__qualname__ = function.__name__
    return wrapper


@remembered
def _jitted(function: Callable[..., Any], skeleton: Skeleton) -> Callable[..., Any]:
    return jax.jit(of_data(function, skeleton))


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for a function whose arguments hold users' traced code, of which there may be no end.

    Whatever is not an array or a float is static.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        data, skeleton = separated(arguments)
        return _jitted(function, skeleton)(data)

    return call
