"""What one draw takes, read from its jaxpr. Clocks would tell better, but then no run could be repeated exactly."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from .caches import remembered
from .jaxprs import mark_of, marked
from .tracing import Program
from .versions import jaxprs_in_params

_ROUNDS = 32  # a guess at a loop of unknown length
_WEIGHTS = {  # in additions
    **dict.fromkeys(("random_bits", "random_split", "random_fold_in", "threefry2x32"), 256),
    **dict.fromkeys(("exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "pow", "erf", "erfc", "erf_inv"), 32),
    **dict.fromkeys(("div", "sqrt", "rsqrt", "gather", "scatter", "scatter-add", "sort"), 8),
}


class Workload(NamedTuple):
    footprint: int  # the size of the largest array
    operations: float
    equations: int  # in the trace
    open_ended: bool  # it has a loop of unknown length
    calls_back: bool


def in_part(function: Callable[..., Any], usual: int, most: int) -> Callable[..., Any]:
    """A loop that is traced with its `most` rounds, and skips all but the `usual` ones."""
    return marked(function, f"usually_{usual}_rounds_of_{most}")


def _measure(jaxpr: Any) -> Workload:
    size = lambda var: math.prod(getattr(var.aval, "shape", ()))
    parts = [Workload(1, 1.0, 1, False, False)]
    for eqn in jaxpr.eqns:
        name, largest = eqn.primitive.name, max(map(size, eqn.outvars), default=1)
        inner = [_measure(each) for each in jaxprs_in_params(eqn.params)]
        operations = float(largest * _WEIGHTS.get(name, 1))
        if name == "cond":
            operations = max(each.operations for each in inner)
        elif inner:
            operations = sum(each.operations for each in inner) * (
                _ROUNDS if name == "while" else eqn.params.get("length", 1)
            )
            if part := re.search(r"usually_(\d+)_rounds_of_(\d+)", mark_of(eqn)):
                operations *= int(part[1]) / int(part[2])
        elif name == "dot_general":
            operations *= math.prod(eqn.invars[0].aval.shape[i] for i in eqn.params["dimension_numbers"][0][0])
        parts += [Workload(largest, operations, 1, name == "while", "callback" in name)]
        parts += [each._replace(operations=0) for each in inner]
    footprints, counts, equations, open_ended, calls_back = zip(*parts, strict=True)
    return Workload(max(footprints), sum(counts), sum(equations), any(open_ended), any(calls_back))


@remembered
def workload(program: Program) -> Workload:
    return _measure(program.jaxpr)
