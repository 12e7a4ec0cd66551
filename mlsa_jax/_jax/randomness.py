"""The refusal of randomness that does not come from the key.

A sampler runs once, to be traced. Whatever it takes from NumPy's or Python's generators then is a constant of the
trace, and the same in every draw. A second trace shows it, by other numbers or by a generator that moves on. The second
sign is needed for a rare event, which will have the same outcome in both traces.
"""

import collections
import dataclasses
import gc
import pickle
import random
import time
import types
from collections.abc import Callable, Hashable, Iterator

import numpy as np

from . import caches
from .digests import digest
from .fingerprints import hash_of_numbers
from .jaxprs import at_any_depth, bare, leading_to
from .tracing import Recording, Traced, past_jax_caches
from .trees import Array

Generator = np.random.Generator | np.random.RandomState | random.Random

_SAMPLED_NUMBERS = 1 << 10  # of a large constant, by which a trace that has passed is known again
_SEARCHED_OBJECTS = 1 << 11  # the most objects that are searched for generators, nearest first
_WATCHED_TRACES = 4  # in a row, in which a generator must move, and not in the pauses between, for it to be to blame

_DRAWING = ("random_bits", "random_gamma")  # the primitives that turn a key into random numbers

_REMEDY = (
    "Draw from the key, with jax.random. Numbers that are meant to stay fixed can be drawn outside, and closed over or "
    "passed in args."
)


def require_own_key(recording: Recording, position: int, name: str) -> None:
    """Refuse a function whose result comes from `jax.random`, but not from its key, which is flat input `position`."""
    jaxpr = bare(recording.jaxpr)
    key = jaxpr.invars[position]
    needed = leading_to(jaxpr, jaxpr.outvars)
    if any(atom is key for operation in needed for atom in operation.inputs):
        return
    if any(operation.name in _DRAWING for operation in at_any_depth(needed)):
        raise ValueError(
            f"{name} ignores its key, and takes random numbers from another one, so they are the same in every draw. "
            + _REMEDY
        )


def require_repeatable(first: Recording, traced: Traced, record: Callable[[], Recording], owner: object) -> None:
    """Refuse a sampler that takes numbers from a generator of the host's.

    `traced` is the function of the recording `first`, and `record` makes another. The `owner` holds the user's code and
    data. A trace that equals one which has passed is its own repetition, so only new ones take a second.
    """
    samples = [_sample_of(constant) for constant in traced.constants]
    verdict = _verdict_on((hash(traced.program), digest(samples)))
    if verdict.has_passed:
        return
    generators = list(_generators_near(owner))
    states_before = _states(generators)
    with past_jax_caches():
        second = record()
    has_other_numbers = hash_of_numbers(first.jaxpr) != hash_of_numbers(second.jaxpr)
    if has_other_numbers or (_states(generators) != states_before and _keeps_moving(generators, record)):
        raise ValueError(
            "The sampler, or a function given to its builder, takes random numbers that do not come from its key, as "
            f"from np.random or random. It is traced once, so they would be the same in every draw. {_REMEDY} If it "
            "has no such call, something that it reads changes while it is traced, or has changed since JAX traced a "
            "jitted function of it: call jax.clear_caches()."
        )
    verdict.has_passed = True


@dataclasses.dataclass
class _Verdict:
    """Whether a trace has been found to be repeatable."""

    has_passed: bool = False


@caches.remembered
def _verdict_on(trace: Hashable) -> _Verdict:
    """Return the verdict on a trace, which is one object for as long as the cache holds it."""
    return _Verdict()


def _sample_of(constant: Array) -> Array:
    """Return a small constant whole, and some of the numbers of a large one. Of one on a device, return the size."""
    if constant.size <= _SAMPLED_NUMBERS:
        return constant
    if isinstance(constant, np.ndarray):
        return constant.flat[:: constant.size // _SAMPLED_NUMBERS]
    return constant.size


def _generators_near(owner: object) -> Iterator[Generator]:
    """Yield the generators that an object's functions and attributes lead to, by a breadth-first search."""
    waiting = collections.deque([owner])
    seen: dict[int, object] = {}  # it holds the objects, so that no new one can take the identity of one of them
    while waiting and len(seen) < _SEARCHED_OBJECTS:
        each = waiting.popleft()
        # Classes and modules lead to everything, and the system's generator has no state. The test is of the type,
        # since `isinstance` may run a proxy's own code.
        if id(each) in seen or issubclass(type(each), type | types.ModuleType | random.SystemRandom):
            continue
        seen[id(each)] = each
        if issubclass(type(each), Generator) and isinstance(each, Generator):
            yield each
        else:
            waiting.extend(_referents(each))


def _referents(holder: object) -> list[object]:
    """Return the objects that one refers to. Of a function's globals, those are just the ones that its code names."""
    if type(holder) is not types.FunctionType:
        return gc.get_referents(holder)[:_SEARCHED_OBJECTS]
    named_globals = map(holder.__globals__.get, _names_in(holder.__code__))
    return [holder.__closure__, holder.__defaults__, *named_globals]


def _names_in(code: types.CodeType) -> Iterator[str]:
    """Yield the global names that a function may read, in the functions that it defines too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _states(generators: list[Generator]) -> bytes:
    """Return the states of these generators, and of those behind `np.random` and `random`."""
    own = [each.getstate() if isinstance(each, random.Random) else each for each in generators]
    return pickle.dumps((own, np.random.get_state(legacy=False), random.getstate()))


def _keeps_moving(generators: list[Generator], record: Callable[[], Recording]) -> bool:
    """Say whether every trace moves a generator. One that also moves in a pause as long is another thread's."""
    for _ in range(_WATCHED_TRACES):
        before_trace = _states(generators)
        started = time.monotonic()
        record()
        after_trace = _states(generators)
        time.sleep(time.monotonic() - started)
        after_pause = _states(generators)
        if after_trace == before_trace or after_pause != after_trace:
            return False
    return True
