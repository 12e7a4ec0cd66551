"""The memory that traced code needs, read from its jaxpr. Derivatives count, since it is their jaxpr that is read."""

import math
import weakref
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal

from .trees import Array
from .versions import jaxprs_in_params

_SCRATCH = {"random_bits": 4, "random_split": 2, "random_fold_in": 2, "sort": 2, "fft": 3}  # in sizes of the result
_HELPS = 0.75  # narrowing goes on only while it cuts the need to this part

_peaks: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def _bytes(var: Any) -> int:
    return math.prod(var.aval.shape) * var.aval.dtype.itemsize if hasattr(var.aval, "shape") else 0


def peak(jaxpr: Any) -> int:
    """The most bytes that are in use at once, inputs aside, if the operations run in order and none is fused."""
    if jaxpr in _peaks:
        return _peaks[jaxpr]
    last = {var: i for i, eqn in enumerate(jaxpr.eqns) for var in eqn.invars if not isinstance(var, Literal)}
    last |= {var: len(jaxpr.eqns) for var in jaxpr.outvars if not isinstance(var, Literal)}
    freed, live, most = [0] * (len(jaxpr.eqns) + 1), 0, 0
    for i, eqn in enumerate(jaxpr.eqns):
        name, results = eqn.primitive.name, sum(map(_bytes, eqn.outvars))
        inner = max(map(peak, jaxprs_in_params(eqn.params)), default=0)
        during = results + inner if name in ("scan", "while") else max(results * _SCRATCH.get(name, 1), inner)
        for var in eqn.outvars:
            freed[last.get(var, i)] += _bytes(var)
        most, live = max(most, live + during), live + results - freed[i]
    _peaks[jaxpr] = most
    return most


def fitted(function: Callable[[int], Array], width: int, room: int) -> Array:
    """`function(width)`, or the same with the width halved until it needs only so much room."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return function(width)
    trace = lambda width: jax.make_jaxpr(lambda: function(width))()
    closed = trace(width)
    while width > 1 and (need := peak(closed.jaxpr)) > room:
        width = max(1, width >> math.ceil(math.log2(need / max(room, 1))))
        if peak((narrower := trace(width)).jaxpr) > _HELPS * need:  # the rest is not the draws' own
            break
        closed = narrower
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts)[0]
