"""Randomness that does not come from the key.

A sampler runs once, to be traced. Whatever it takes from NumPy's or Python's generators then is a constant of the
trace, and the same in every draw. A second trace shows it, by other numbers or by a generator that moves on.
"""

import collections
import gc
import pickle
import random
import time
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from . import caches, jaxprs
from .digests import digest
from .tracing import Recording, Traced, past_jax_caches
from .trees import Array

_SAMPLED = 1 << 10  # numbers of a large constant, by which a trace that has passed is known again
_VISITED = 1 << 11  # objects that are searched for generators, nearest first
_WATCHES = 4  # traces in a row in which a generator must move, and not in the pauses between, for it to be to blame
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random

_REMEDY = (
    "Draw from the key, with jax.random. Numbers that are meant to stay fixed can be drawn outside, and closed over or "
    "passed in args."
)


def require_own_key(recording: Recording, position: int, name: str) -> None:
    """Refuse a function whose result comes from `jax.random`, but not from its key, which is in this position."""
    jaxpr = recording.closed.jaxpr
    live = jaxprs.leading_to(jaxpr, jaxpr.outvars)
    if any(atom is jaxpr.invars[position] for eqn in live for atom in eqn.invars):
        return
    if any(eqn.primitive.name in ("random_bits", "random_gamma") for eqn in jaxprs.equations_in(*live)):
        raise ValueError(
            f"{name} ignores its key, and takes random numbers from another one, so they are the same in every draw. "
            + _REMEDY
        )


def require_repeatable(first: Recording, traced: Traced, record: Callable[[], Recording], owner: Any) -> None:
    """Refuse a sampler that takes numbers from a generator of the host's.

    `traced` is the function of the recording `first`, and `record` makes another. The `owner` holds the user's code and
    data. A trace that equals one which has passed is its own repetition, so only new ones take a second.
    """
    verdicts = _verdicts((hash(traced.program), digest(list(map(_sample_of, traced.constants)))))
    if verdicts:
        return
    generators = list(_generators_near(owner))
    before = _states(generators)
    with past_jax_caches():
        second = record()
    differs = jaxprs.hash_of_numbers(first.closed) != jaxprs.hash_of_numbers(second.closed)
    if differs or (_states(generators) != before and _keeps_moving(generators, record)):
        raise ValueError(
            "The sampler, or a function given to its builder, takes random numbers that do not come from its key, as "
            f"from np.random or random. It is traced once, so they would be the same in every draw. {_REMEDY} If it "
            "has no such call, something that it reads changes while it is traced, or has changed since JAX traced a "
            "jitted function of it: call jax.clear_caches()."
        )
    verdicts.append("passed")


@caches.remembered
def _verdicts(trace: Hashable) -> list[str]:
    """Return the list that says whether a trace has passed, for as long as the cache holds it."""
    return []


def _sample_of(constant: Array) -> Array:
    """Return a small constant whole, and some of the numbers of a large one. Those on a device stay there."""
    if constant.size <= _SAMPLED:
        return constant
    return constant.flat[:: constant.size // _SAMPLED] if isinstance(constant, np.ndarray) else constant.size


def _generators_near(owner: Any) -> Iterator[Any]:
    """Yield the generators that an object's functions and attributes lead to."""
    waiting = collections.deque([owner])
    seen: dict[int, Any] = {}
    while waiting and len(seen) < _VISITED:
        each = waiting.popleft()
        if id(each) in seen or issubclass(type(each), type | types.ModuleType | random.SystemRandom):
            continue
        seen[id(each)] = each
        if issubclass(type(each), _GENERATORS):
            yield each
        elif type(each) is types.FunctionType:
            waiting += [each.__closure__, each.__defaults__, *map(each.__globals__.get, _names_in(each.__code__))]
        else:
            waiting += gc.get_referents(each)[:_VISITED]


def _names_in(code: types.CodeType) -> Iterator[str]:
    """Yield the global names that a function may read, in the functions that it defines too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _states(generators: list[Any]) -> bytes:
    """Return the states of these generators, and of those behind `np.random` and `random`."""
    own = [each.getstate() if isinstance(each, random.Random) else each for each in generators]
    return pickle.dumps((own, np.random.get_state(legacy=False), random.getstate()))


def _keeps_moving(generators: list[Any], record: Callable[[], Recording]) -> bool:
    """Say whether every trace moves a generator. One that also moves in a pause as long is another thread's."""
    for _ in range(_WATCHES):
        before = _states(generators)
        started = time.monotonic()
        record()
        after = _states(generators)
        time.sleep(time.monotonic() - started)
        if after == before or _states(generators) != after:
            return False
    return True
