"""What a builder tells the host about its settings, from inside any sampler that calls it.

The builder leaves a note in the trace: a labelled value that is never used, so that it compiles to nothing. The host
finds the notes, also inside a user's jitted functions and loops, and works out their values at a given theta from just
the operations that lead to them. Nothing is drawn, so a setting that depends on the key stays unknown.
"""

import contextlib
import contextvars
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from .jaxprs import AnyJaxpr, Atom, Call, Operation, at_any_depth, bare, constants_of, operations_of
from .marks import Label, Mark, labelled
from .tracing import Recording
from .trees import Array, detach, namespace
from .visitor import Visitor

MaybeKnown: TypeAlias = Array | None  # None stands for a value that is not known

_NOTES = (Label.EXPECTED_JUMPS, Label.CORRELATION)

_repeats: contextvars.ContextVar[int] = contextvars.ContextVar("repeats", default=1)


@contextlib.contextmanager
def repeated(times: int) -> Iterator[None]:
    """Declare that one draw of the sampler holds so many independent draws of what is traced inside this context."""
    token = _repeats.set(_repeats.get() * times)
    try:
        yield
    finally:
        _repeats.reset(token)


def note_jumps(rate: Array, times: Array) -> None:
    """Leave a note of the jumps that a draw is expected to have by the first of its output times."""
    first_time = namespace(times).ravel(times)[0]
    expected_jumps = float(_repeats.get()) * rate * first_time
    labelled(detach(expected_jumps), Label.EXPECTED_JUMPS)


def note_correlation(correlation: jax.Array) -> None:
    """Leave a note of a traced correlation matrix, for the host to check."""
    labelled(detach(correlation), Label.CORRELATION)


class Settings(NamedTuple):
    """What the notes in a trace say, as far as its inputs decide them."""

    correlations: list[np.ndarray]  # square matrices, which have not been checked
    jump_probability: float  # that one draw has a jump of the rarest kind that can occur, or 1 if there is no such kind


def has_notes(recording: Recording) -> bool:
    """Say whether a builder has left a note anywhere in a recording."""
    return any(map(_holds_note, operations_of(recording.jaxpr)))


def read_notes(recording: Recording, inputs: Sequence[MaybeKnown]) -> Settings:
    """Return what the notes in a recording say at these flat inputs, of which None is unknown."""
    correlations: list[np.ndarray] = []
    jump_probability = 1.0
    for label, value in _notes(recording.jaxpr, inputs):
        if label is Label.CORRELATION:
            correlations.extend(value.reshape(-1, *value.shape[-2:]))  # a `vmap` adds axes
        else:
            fewest_jumps = value[value > 0].min(initial=np.inf)
            jump_probability = min(jump_probability, -math.expm1(-fewest_jumps))  # their number is Poisson
    return Settings(correlations, jump_probability)


def _holds_note(operation: Operation) -> bool:
    """Say whether an operation is a note, or has one inside it."""
    return any(each.mark in _NOTES for each in at_any_depth([operation]))


def _notes(jaxpr: AnyJaxpr, inputs: Sequence[MaybeKnown]) -> Iterator[tuple[Mark | None, np.ndarray]]:
    """Yield the label and the value of each note that these inputs decide."""
    for operation in filter(_holds_note, operations_of(jaxpr)):
        operands = _known_values(jaxpr, inputs, wanted=operation.inputs)
        if operation.mark in _NOTES:
            if operands[0] is not None:
                yield operation.mark, np.asarray(operands[0], np.float64)
            continue
        for body, fixed in zip(operation.bodies, operation.fixed_inputs(operands), strict=True):
            unknown = [None] * (len(bare(body).invars) - len(fixed))
            yield from _notes(body, [*fixed, *unknown])


def _known_values(jaxpr: AnyJaxpr, inputs: Sequence[MaybeKnown], wanted: Sequence[Atom]) -> list[MaybeKnown]:
    """Return the values of these variables of a jaxpr, with None for those that the inputs do not decide."""
    constants = detach(list(constants_of(jaxpr)))
    return _PartialEvaluation().walk(jaxpr, inputs, constants or None, wanted)


class _PartialEvaluation(Visitor[MaybeKnown]):
    """The visitor that applies each operation whose operands are all known."""

    def initial(self, variable: Var) -> MaybeKnown:
        """Return None, for a constant whose value the jaxpr does not hold."""
        return None

    def literal(self, literal: Literal, user: Operation | None, position: int) -> MaybeKnown:
        """Return the literal's own value."""
        return literal.val

    def visit(self, operation: Operation, operands: list[MaybeKnown]) -> list[MaybeKnown]:
        """Return an operation's results if all its operands are known, and otherwise what its kind allows."""
        if any(operand is None for operand in operands):
            return super().visit(operation, operands)
        return operation.apply(list(map(jnp.asarray, operands)))

    def default(self, operation: Operation, operands: list[MaybeKnown]) -> list[MaybeKnown]:
        """Return that the results are unknown, as one of the operands is."""
        return [None] * len(operation.outputs)

    def call(self, operation: Call, operands: list[MaybeKnown]) -> list[MaybeKnown]:
        """Return those results of a jitted function that do not need its unknown operands."""
        (body,) = operation.bodies
        return _known_values(body, operands, wanted=bare(body).outvars)
