"""The memory that traced code needs, read from its jaxpr, and the narrowing of a bucket that needs too much.

The estimate follows the operations in their order. An array is allocated by the operation that makes it, and freed
after the last one that reads it. Derivatives count, since it is their jaxpr that is read.
"""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax.extend.core import Jaxpr, Literal, Var

from . import versions
from .jaxprs import AnyJaxpr, Operation, Scan, While, bare, constants_of, type_of
from .visitor import Visitor

# The memory that a primitive takes while it runs, in sizes of its results. For any other that is 1.
_SCRATCH = {"random_bits": 4, "random_split": 2, "random_fold_in": 2, "sort": 2, "fft": 3}

# Narrowing goes on only while it cuts the need to this part. What it leaves beyond that is not the draws' own memory.
_USEFUL_CUT = 0.75

_peaks: weakref.WeakKeyDictionary[Jaxpr, int] = weakref.WeakKeyDictionary()


def peak(jaxpr: AnyJaxpr) -> int:
    """Return the most bytes that are in use at once, inputs aside, if the operations run in order and none is fused."""
    jaxpr = bare(jaxpr)
    if jaxpr not in _peaks:
        _peaks[jaxpr] = _Timeline().peak(jaxpr)
    return _peaks[jaxpr]


def fitted(function: Callable[[int], jax.Array], width: int, room: int) -> jax.Array:
    """Return `function(width)`, or the same with the width halved until it needs at most `room` bytes."""
    if versions.setting("jax_disable_jit"):
        return function(width)
    jaxpr = _trace_at(function, width)
    while width > 1 and peak(jaxpr) > room:
        need = peak(jaxpr)
        halvings = math.ceil(math.log2(need / max(room, 1)))
        width = max(1, width >> halvings)
        narrower = _trace_at(function, width)
        if peak(narrower) > _USEFUL_CUT * need:
            break
        jaxpr = narrower
    return jax.core.eval_jaxpr(bare(jaxpr), constants_of(jaxpr))[0]


def _trace_at(function: Callable[[int], jax.Array], width: int) -> AnyJaxpr:
    """Return the jaxpr of `function(width)`, which has no inputs."""
    return jax.make_jaxpr(functools.partial(function, width))()


def _bytes(variable: Var) -> int:
    """Return the size of a variable in bytes, which is 0 if it is not an array."""
    aval = type_of(variable)
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "shape") else 0


@dataclasses.dataclass
class _Buffer:
    """The memory of one variable."""

    size: int  # in bytes
    last_step: int = 0  # the number of the last operation that needs it


class _Step(NamedTuple):
    """The memory of one operation."""

    working: int  # the bytes that it takes while it runs, with its results
    results: list[_Buffer]


class _Timeline(Visitor[_Buffer]):
    """The visitor that finds how long each array of one jaxpr lives."""

    def __init__(self) -> None:
        self._steps: list[_Step] = []

    def peak(self, jaxpr: Jaxpr) -> int:
        """Read the jaxpr, and return the most bytes that are in use at once."""
        for output in self.walk(jaxpr):
            output.last_step = len(self._steps)
        freed_after = [0] * (len(self._steps) + 1)
        live = 0
        most = 0
        for number, step in enumerate(self._steps):
            most = max(most, live + step.working)
            for result in step.results:
                live += result.size
                freed_after[result.last_step] += result.size
            live -= freed_after[number]
        return most

    def initial(self, variable: Var) -> _Buffer:
        """Return an empty buffer, since inputs and constants are the caller's memory."""
        return _Buffer(size=0)

    def literal(self, literal: Literal, user: Operation | None, position: int) -> _Buffer:
        """Return an empty buffer."""
        return _Buffer(size=0)

    def default(self, operation: Operation, operands: list[_Buffer]) -> list[_Buffer]:
        """Add an operation as the next step, and return the buffers of its results."""
        number = len(self._steps)
        for operand in operands:
            operand.last_step = number
        results = [_Buffer(_bytes(variable), last_step=number) for variable in operation.outputs]
        own = sum(result.size for result in results)
        inner = max(map(peak, operation.bodies), default=0)
        if isinstance(operation, Scan | While):
            working = own + inner  # a loop holds its results while its body runs
        else:
            working = max(own * _SCRATCH.get(operation.name, 1), inner)
        self._steps.append(_Step(working, results))
        return results
