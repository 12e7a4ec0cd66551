"""Labels that a builder or a model leaves in a trace, for the analyses of jaxprs to find.

A mark travels as the name of a jitted function. That is a detour, and this module alone knows of it. JAX has no public
way to attach data to a part of a jaxpr, and a `jit` comes nearest. It spans a whole region, such as a loop. It keeps
its name under `vmap` and `grad`, and inside a user's own jitted functions, whose Python need not run again. And XLA
inlines it, so it costs nothing. A primitive of our own could label single values only, and would need a rule for each
of JAX's transformations.

The names are part of a jaxpr's text, of which checkpoints store a digest. So they must stay as they are.
"""

import enum
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

_PREFIX = "mlsa_jax_"


class Label(enum.Enum):
    """The marks that label one value."""

    EXPECTED_JUMPS = "expected_jumps"  # the mean number of jumps in a draw
    CORRELATION = "correlation"  # a traced correlation matrix, which the host should check
    SCORED = "held_for_a_score"  # a value whose part of the derivative a likelihood ratio supplies
    CHAOTIC = "chaotic_in_theta"  # a value whose pathwise derivative has heavy tails


class UsualRounds(NamedTuple):
    """The mark of a loop that is traced with its `most` rounds, and skips all but the `usual` ones."""

    usual: int
    most: int


Mark = Label | UsualRounds


def marked(function: Callable[..., Any], mark: Mark) -> Callable[..., Any]:
    """Return a function that computes what `function` does, and leaves this mark around it in a trace."""

    def named(*inputs: Any) -> Any:
        return function(*inputs)

    text = mark.value if isinstance(mark, Label) else f"usually_{mark.usual}_rounds_of_{mark.most}"
    named.__name__ = _PREFIX + text
    return jax.jit(named)


def mark_in(name: str) -> Mark | None:
    """Return the mark that the name of a jitted function carries, or None if it carries none."""
    _, _, text = name.partition(_PREFIX)
    if not text:
        return None
    rounds = re.match(r"usually_(\d+)_rounds_of_(\d+)", text)
    if rounds:
        return UsualRounds(usual=int(rounds[1]), most=int(rounds[2]))
    return next((label for label in Label if text.startswith(label.value)), None)


# Each is jitted once, so that JAX traces it once for each type of value.
_IDENTITIES = {label: marked(lambda value: value, label) for label in Label}


def labelled(value: Any, label: Label) -> jax.Array:
    """Return the same array, having left this label on it in the trace."""
    return _IDENTITIES[label](value)
