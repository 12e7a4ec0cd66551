"""What a builder tells the host about its settings, from inside any sampler that calls it.

The builder leaves a note in the trace: a marked operation whose result is never used, so that it compiles to nothing.
The host finds the notes, also inside a user's jitted functions and loops, and works out their values at a given theta
from just the operations that lead to them. Nothing is drawn, so a setting that depends on the key stays unknown.
"""

import contextlib
import contextvars
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .._problem.checks import check_correlation
from . import jaxprs
from .trees import Array, detach, namespace

_JUMPS = "expected_jumps"
_CORRELATION = "correlation"
_NOTES = {kind: jaxprs.marked(lambda value: value, kind) for kind in (_JUMPS, _CORRELATION)}

_repeats: contextvars.ContextVar[int] = contextvars.ContextVar("repeats", default=1)


@contextlib.contextmanager
def repeated(times: int) -> Iterator[None]:
    """Say that a draw holds so many independent draws of what is traced inside."""
    token = _repeats.set(_repeats.get() * times)
    try:
        yield
    finally:
        _repeats.reset(token)


def note_jumps(rate: Array, times: Array) -> None:
    """Leave a note of the jumps that a draw is expected to have by the first of its output times."""
    first_time = namespace(times).ravel(times)[0]
    _NOTES[_JUMPS](detach(float(_repeats.get()) * rate * first_time))


def note_correlation(correlation: jax.Array) -> None:
    """Leave a note of a traced correlation matrix, for the host to check."""
    _NOTES[_CORRELATION](detach(correlation))


def inspect(closed: Any, inputs: Sequence[Array | None]) -> float:
    """Check the notes in a trace at these inputs, of which None is unknown, and return the probability of a jump.

    That is for one draw and the rarest kind of jump that can occur. It is 1 if there is none.
    """
    probability = 1.0
    for kind, value in _notes(closed, inputs):
        if kind == _CORRELATION:
            for matrix in value.reshape(-1, *value.shape[-2:]):  # a `vmap` adds axes
                check_correlation(matrix)
        else:
            probability = min(probability, -math.expm1(-value[value > 0].min(initial=np.inf)))
    return probability


def has_note(eqn: Any) -> bool:
    """Say whether an equation is a note, or has one inside it."""
    return any(jaxprs.mark_of(each) in _NOTES for each in jaxprs.equations_in(eqn))


def _values(closed: Any, inputs: Sequence[Array | None], wanted: Sequence[Any]) -> list[Array | None]:
    """Return these variables of a jaxpr, and None for those that the inputs do not decide."""
    jaxpr = jaxprs.bare(closed)
    values = dict(zip(jaxpr.constvars, detach(getattr(closed, "consts", [])), strict=True))
    values |= zip(jaxpr.invars, inputs, strict=True)

    def read(atom: Any) -> Array | None:
        return atom.val if isinstance(atom, Literal) else values.get(atom)

    for eqn in jaxprs.leading_to(jaxpr, wanted):
        operands = list(map(read, eqn.invars))
        if not any(operand is None for operand in operands):
            values |= zip(eqn.outvars, jaxprs.apply(eqn, list(map(jnp.asarray, operands))), strict=True)
        elif eqn.primitive.name == "jit":
            body = eqn.params["jaxpr"]
            values |= zip(eqn.outvars, _values(body, operands, jaxprs.bare(body).outvars), strict=True)
    return list(map(read, wanted))


def _notes(closed: Any, inputs: Sequence[Array | None]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the kind and the value of each note that these inputs decide."""
    for eqn in filter(has_note, jaxprs.bare(closed).eqns):
        operands = _values(closed, inputs, eqn.invars)
        if jaxprs.mark_of(eqn) not in _NOTES:
            for body, fixed in jaxprs.bodies_with_fixed_inputs(eqn, operands):
                yield from _notes(body, fixed)
        elif operands[0] is not None:
            yield jaxprs.mark_of(eqn), np.asarray(operands[0], np.float64)
