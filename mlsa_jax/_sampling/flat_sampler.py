"""A user's sampler as a function of flat vectors, which is the form in which it is traced.

The user's sampler takes theta as a pytree, and returns a pytree or a `Coupled` pair of them. The flat one takes a
vector and a seed, and returns a vector. It also checks that the output has the structure that the call needs.
"""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import PyTree, Skeleton, describe
from .._problem.checks import within
from .._problem.layout import Layout
from .._problem.problem import fine_half, increment, is_halved
from .._problem.protocol import LevelSampler
from . import keys

# A variant is one trace of the sampler. It is the sampler's own number for a level, or this for the trace that serves
# all the deep levels, and gets its level as data.
SHARED = 0


class OutputKind(enum.StrEnum):
    """What a call needs of a sampler's output."""

    THETA = "theta"  # it has the structure of theta, for a root
    SCALAR = "scalar"  # it is one number, for a minimum
    ANY = "any"  # it is the same on all levels


class FlatSampler:
    """The user's sampler on flat vectors. It holds no trace, so that a call's traces go when the call ends.

    With `with_halves`, a draw is the difference, the fine half and the coarse half, end to end.

    Attributes:
        layout: The layout of theta.
        halved: For each variant that has been traced, which numbers of the output come with their halves.
    """

    def __init__(
        self, sampler: LevelSampler, skeleton: Skeleton, layout: Layout, kind: OutputKind, *, with_halves: bool
    ) -> None:
        self._sampler = sampler
        self._skeleton = skeleton  # of the problem's args
        self._kind = kind
        self._with_halves = with_halves
        self._output = layout if kind is OutputKind.THETA else None
        self.layout = layout
        self.halved: dict[int, np.ndarray] = {}

    @property
    def output(self) -> Layout:
        """The layout of the sampler's output, which is known once a level has been traced."""
        assert self._output is not None
        return self._output

    @property
    def size(self) -> int:
        """The count of numbers in a draw."""
        return 3 * self.output.size if self._with_halves else self.output.size

    def draw(
        self, variant: int, where: str, x: jax.Array, seed: jax.Array, signed_level: jax.Array, args: tuple[Any, ...]
    ) -> jax.Array:
        """Return one draw of a variant at x, as a vector. `where` names the variant in messages.

        A `signed_level` of k asks for the difference F_k - F_{k-1}, and one of -k asks for F_k itself. `args` are the
        leaves of the problem's args that are data.
        """
        key = keys.wrap(seed)
        with within(f"sampler(theta, key, level, *args), with theta and key traced, {where}"):
            theta = self.layout.unravel(x)
            level = abs(signed_level) if variant == SHARED else variant
            result = self._sampler(theta, key, level, *self._skeleton.fill(args))
        difference = self._ravel(increment(result), where)
        halved = np.asarray(self.output.ravel(is_halved(result), "The halves")) > 0
        self.halved[variant] = halved | (variant == 1)  # level 1 is its own fine half
        fine = self._ravel(fine_half(result), where) if halved.any() else difference
        if self._with_halves:
            return jnp.concatenate([difference, fine, fine - difference])
        if fine is difference or variant == 1:
            return difference
        return jax.lax.select(signed_level < 0, fine, difference)

    def _ravel(self, output: PyTree, where: str) -> jax.Array:
        """Return an output as a vector, or refuse one whose layout differs. The first one sets any that is not set."""
        if self._output is None:
            self._output = self._layout_of(output)
        rule = "It must match theta" if self._kind is OutputKind.THETA else "All levels must match"
        remedy = f"{rule} in structure and shape; nothing is broadcast."
        return jnp.asarray(self._output.ravel(output, f"The sampler's output {where}", remedy))

    def _layout_of(self, output: PyTree) -> Layout:
        """Return the layout of an output in theta's dtype, or refuse it if it should be a scalar and is not."""
        example = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), self.layout.dtype), output)
        layout, _ = Layout.of(example, "The sampler's output")
        if self._kind is OutputKind.SCALAR and layout.shapes != ((),):
            raise ValueError(f"minimize needs a scalar loss, but the sampler gives {describe(output)}. Sum it.")
        return layout
