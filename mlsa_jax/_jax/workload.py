"""The work that one draw takes, read from its jaxpr.

A clock would tell better. But the work decides where a run's sums are cut, which changes their rounding, and with a
clock no run could be repeated exactly.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jax.extend.core import Literal, Var

from .caches import remembered
from .jaxprs import AnyJaxpr, Call, Cond, Operation, Plain, Scan, While, shape_of
from .marks import UsualRounds, marked
from .tracing import Program
from .visitor import Visitor

Shape = tuple[int, ...]

_WHILE_ROUNDS = 32  # a guess at the length of a loop whose length is traced

# The rough cost of one number of a primitive's result, in additions. That of any other primitive is 1.
_HASH_COST = 256
_TRANSCENDENTAL_COST = 32
_SLOW_ARITHMETIC_COST = 8
_COSTS = {
    **dict.fromkeys(("random_bits", "random_split", "random_fold_in", "threefry2x32"), _HASH_COST),
    **dict.fromkeys(("exp", "expm1", "log", "log1p", "pow"), _TRANSCENDENTAL_COST),
    **dict.fromkeys(("sin", "cos", "tanh", "erf", "erfc", "erf_inv"), _TRANSCENDENTAL_COST),
    **dict.fromkeys(("div", "sqrt", "rsqrt", "gather", "scatter", "scatter-add", "sort"), _SLOW_ARITHMETIC_COST),
}


class Workload(NamedTuple):
    """The size of a piece of traced code, and of the work that one run of it does."""

    footprint: int  # the numbers in its largest array
    operations: float  # its arithmetic, in additions
    equations: int  # the length of its trace, with the bodies
    open_ended: bool  # it has a loop of unknown length, so that `operations` is a guess
    calls_back: bool  # it runs Python code on the host


@remembered
def workload(program: Program) -> Workload:
    """Return the workload of one run of a program."""
    return _measure(program.jaxpr)


def in_part(function: Callable[..., Any], usual: int, most: int) -> Callable[..., Any]:
    """Return `function`, marked as a loop that is traced with its `most` rounds and skips all but the `usual` ones."""
    return marked(function, UsualRounds(usual, most))


def _measure(jaxpr: AnyJaxpr) -> Workload:
    """Return the workload of a jaxpr. Each of its sizes is at least 1, so that it can be divided by."""
    meter = _Meter()
    meter.walk(jaxpr)
    parts = [Workload(footprint=1, operations=1.0, equations=1, open_ended=False, calls_back=False), *meter.parts]
    return Workload(
        footprint=max(part.footprint for part in parts),
        operations=sum(part.operations for part in parts),
        equations=sum(part.equations for part in parts),
        open_ended=any(part.open_ended for part in parts),
        calls_back=any(part.calls_back for part in parts),
    )


def _largest_result(operation: Operation) -> int:
    """Return the count of numbers in an operation's largest result."""
    return max((math.prod(shape_of(result)) for result in operation.outputs), default=1)


class _Meter(Visitor[Shape]):
    """The visitor that lists the workload of each operation of one jaxpr. The value of a variable is its shape."""

    def __init__(self) -> None:
        self.parts: list[Workload] = []

    def initial(self, variable: Var) -> Shape:
        """Return the shape of an input or a constant."""
        return shape_of(variable)

    def literal(self, literal: Literal, user: Operation | None, position: int) -> Shape:
        """Return the shape of a literal."""
        return shape_of(literal)

    def default(self, operation: Operation, operands: list[Shape]) -> list[Shape]:
        """Count one run of each body."""
        return self._add_bodies(operation, rounds=1)

    def plain(self, operation: Plain, operands: list[Shape]) -> list[Shape]:
        """Count the cost of each number of the result. In a matrix product, that is the length of its sum."""
        if operation.bodies:
            return self.default(operation, operands)
        operations = float(_largest_result(operation) * _COSTS.get(operation.name, 1))
        if operation.name == "dot_general":
            (summed_axes, _), _ = operation.parameters["dimension_numbers"]
            operations *= math.prod(operands[0][axis] for axis in summed_axes)
        return self._add(operation, operations, bodies=[])

    def call(self, operation: Call, operands: list[Shape]) -> list[Shape]:
        """Count one run of the body, or the part of it that a mark says is usual."""
        mark = operation.mark
        part = mark.usual / mark.most if isinstance(mark, UsualRounds) else 1
        return self._add_bodies(operation, rounds=part)

    def scan(self, operation: Scan, operands: list[Shape]) -> list[Shape]:
        """Count every round of the scan."""
        return self._add_bodies(operation, rounds=operation.length)

    def while_loop(self, operation: While, operands: list[Shape]) -> list[Shape]:
        """Count a guessed number of rounds of the test and the step."""
        return self._add_bodies(operation, rounds=_WHILE_ROUNDS)

    def cond(self, operation: Cond, operands: list[Shape]) -> list[Shape]:
        """Count the costliest branch."""
        branches = list(map(_measure, operation.bodies))
        return self._add(operation, max(branch.operations for branch in branches), branches)

    def _add_bodies(self, operation: Operation, rounds: float) -> list[Shape]:
        """List an operation that runs each of its bodies so many times, and return the shapes of its results."""
        bodies = list(map(_measure, operation.bodies))
        return self._add(operation, sum(body.operations for body in bodies) * rounds, bodies)

    def _add(self, operation: Operation, operations: float, bodies: list[Workload]) -> list[Shape]:
        """List an operation with this arithmetic, its bodies' included, and return the shapes of its results."""
        own = Workload(
            footprint=_largest_result(operation),
            operations=operations,
            equations=1,
            open_ended=isinstance(operation, While),
            calls_back=operation.calls_back,
        )
        self.parts.append(own)
        self.parts.extend(body._replace(operations=0) for body in bodies)
        return list(map(shape_of, operation.outputs))
