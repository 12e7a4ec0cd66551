"""The inner samples of a nested expectation: their randomness, and their means by block and batch.

A level's inner samples fall into blocks, each as large as the level before, and each block into equal batches. Every
sample is made from a counter. A loop takes several counters at a time, side by side in lanes, and adds to one running
sum for each lane. So memory does not grow with the level.

Counters are dealt to the blocks and batches in turn, so the number of lanes changes nothing but rounding.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from .._jax.loops import repeat
from .._jax.trees import PyTree
from .._sampling.keys import Words, seed_at, threefry, wrap
from . import _noise
from ._paths import Count
from ._state import Shape, kahan_fold, zeros_like

# The most counters of one block that run side by side.
_MOST_LANES = 16

# Levels share a kernel once each of their blocks has this many counters, which is enough to fill a few lanes.
_SHARED_COUNTERS = 4

# The most normals of a sample that are made one by one, which fuses best.
_MOST_SCALAR_NORMALS = 8

Draw = Callable[[jax.Array], list[PyTree]]  # the samples that share a counter


def random_sources(
    key: Words, counter: ArrayLike, *, normals: Shape | None, samples: int, dtype: DTypeLike
) -> list[jax.Array]:
    """Return, for each of the samples that share a counter, standard normals of a shape, or with no shape a key."""
    if normals is None:
        return [wrap(seed_at(key, counter, 0))]

    def pair(number: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """Return the counter's pair of normals with this number, or its pairs with these."""
        return _noise.normal_pair(threefry(key, counter, number), dtype)

    size = math.prod(normals)
    pairs = (samples * size + 1) // 2
    flat: list[jax.Array] | jax.Array
    if size <= _MOST_SCALAR_NORMALS:
        flat = [normal for number in range(pairs) for normal in pair(number)]
    else:
        flat = jnp.concatenate(pair(np.arange(pairs, dtype=np.uint32)))
    return [jnp.asarray(flat[j * size : (j + 1) * size]).reshape(normals) for j in range(samples)]


@dataclasses.dataclass(frozen=True)
class InnerSamples:
    """How the inner samples are drawn and averaged. It holds none of the user's functions."""

    refinement: int
    coarsest: int  # the samples of level 1
    normals: Shape | None  # those that a sample takes, or None if it takes a key
    log: bool  # whether samples and means are given as logarithms
    batches: int  # in a block

    @property
    def per_counter(self) -> int:
        """The samples that share a counter. Normals come in pairs, so it is two if each takes an odd number."""
        takes_odd_number = self.normals is not None and math.prod(self.normals) % 2 == 1
        batches_are_even = self.coarsest % (2 * self.batches) == 0
        return 2 if takes_odd_number and batches_are_even else 1

    def counters(self, level: Count) -> Count:
        """Return the number of counters that a level's samples take."""
        return self.coarsest // self.per_counter * self.refinement ** (level - 1)

    @property
    def traced_from(self) -> int:
        """The first level whose blocks are long enough for all deeper levels to share its kernel."""
        level = 2
        while self.counters(level - 1) < _SHARED_COUNTERS:
            level += 1
        return level

    def pooled(self, means: PyTree) -> PyTree:
        """Return the mean of equally large groups of samples, from their own means along the first axis."""
        if self.log:
            return jax.tree.map(lambda logs: jax.nn.logsumexp(logs, axis=0) - math.log(len(logs)), means)
        return jax.tree.map(lambda leaf: leaf.mean(axis=0), means)

    def means(self, draw: Draw, *, blocks: int, block_level: Count) -> PyTree:
        """Return the means of so many blocks, each with the samples of `block_level`, on axes for block and batch."""
        lanes = self._lanes(block_level)
        loop = _Loop(draw, blocks, self.batches, lanes, self.counters(block_level) // lanes, self.per_counter)
        zeros = zeros_like(jax.eval_shape(loop.samples, jnp.int32(0))[0])
        if not self.log:
            return loop.means(lambda sample: sample, zeros)

        # A first pass finds each batch's largest logarithm. A running maximum would be stored by reverse mode.
        peaks = loop.maxima(zeros)

        def relative_to_peak(logs: jax.Array, peak: jax.Array) -> jax.Array:
            """Return the samples of all lanes, as fractions of the largest in their batch."""
            return jnp.exp(loop.grouped(logs) - peak[None]).reshape(logs.shape)

        relative_means = loop.means(lambda sample: jax.tree.map(relative_to_peak, sample, peaks), zeros)
        return jax.tree.map(lambda mean, peak: jnp.log(mean) + peak, relative_means, peaks)

    def _lanes(self, block_level: Count) -> int:
        """Return how many counters of a block run side by side: a multiple of the batches that divides them all."""
        # The counters of a traced level are a multiple of those of the first level that is traced.
        counters = int(self.counters(block_level if isinstance(block_level, int) else self.traced_from - 1))
        # XLA drops a loop of one round, and then fuses the generator into a reduction, which does not vectorise.
        most = max(self.batches, min(_MOST_LANES, counters // 2))
        return max(lanes for lanes in range(self.batches, most + 1, self.batches) if counters % lanes == 0)


@dataclasses.dataclass(frozen=True)
class _Loop:
    """A pass over the counters of all blocks. Each round takes `lanes` counters from every block."""

    draw: Draw
    blocks: int
    batches: int
    lanes: int
    rounds: Count
    per_counter: int

    def samples(self, i: jax.Array) -> list[PyTree]:
        """Return the samples that share each counter of the i-th round, with a first axis for those counters."""
        width = self.blocks * self.lanes
        counters = i.astype(jnp.uint32) * np.uint32(width) + jax.lax.iota(jnp.uint32, width)
        return jax.vmap(self.draw)(counters)

    def grouped(self, leaf: jax.Array) -> jax.Array:
        """Return an array whose axis for a round's counters is split into lanes of one batch, blocks and batches."""
        return leaf.reshape(self.lanes // self.batches, self.blocks, self.batches, *leaf.shape[1:])

    def means(self, function: Callable[[PyTree], PyTree], zeros: PyTree) -> PyTree:
        """Return the mean of a function of the samples, by block and batch. `zeros` is shaped like a round's sample."""

        def sum_of_round(i: jax.Array) -> PyTree:
            """Return the function's sum over the samples of each counter in the i-th round."""
            return _combined(jnp.add, [function(sample) for sample in self.samples(i)])

        def mean(sums: jax.Array) -> jax.Array:
            """Return the mean of each batch, from the sums in all lanes."""
            total = self.grouped(sums).sum(axis=0)
            samples_in_round = self.lanes // self.batches * self.per_counter
            return total / (jnp.asarray(self.rounds, sums.dtype) * samples_in_round)

        return jax.tree.map(mean, _compensated_sum(sum_of_round, self.rounds, zeros))

    def maxima(self, zeros: PyTree) -> PyTree:
        """Return the largest sample by block and batch, with no derivative. It is finite even if all are -inf."""

        def include_round(i: jax.Array, largest: PyTree) -> PyTree:
            """Return the largest sample in each lane, up to the i-th round."""
            return _combined(jnp.maximum, [largest, *jax.lax.stop_gradient(self.samples(i))])

        lowest = jax.tree.map(lambda zero: zero + jnp.finfo(zero.dtype).min, zeros)
        by_lane = repeat(include_round, self.rounds, lowest)
        return jax.tree.map(lambda leaf: self.grouped(leaf).max(axis=0), by_lane)


def _combined(operation: Callable[[jax.Array, jax.Array], jax.Array], trees: list[PyTree]) -> PyTree:
    """Return pytrees of one structure reduced to one, leaf by leaf and from left to right."""
    return jax.tree.map(lambda *leaves: functools.reduce(operation, leaves), *trees)


def _compensated_sum(term: Callable[[jax.Array], PyTree], count: Count, zeros: PyTree) -> PyTree:
    """Return term(0) + ... + term(count - 1), by Kahan's summation. Reverse mode makes each again, and stores none."""

    def add_term(i: jax.Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        """Move what is pending into the total, and leave the i-th term pending beside the residue."""
        total, residue = kahan_fold(*carry)
        return total, jax.tree.map(jnp.add, residue, jax.checkpoint(term, prevent_cse=False)(i))

    total, pending = repeat(add_term, count, (zeros, zeros))
    return jax.tree.map(jnp.add, total, pending)
