"""How a level's steps are grouped into the rounds of a loop, and the noise of one round.

Fine steps come in blocks. On a coupled level a block is one coarse step; on level 1 it is two steps where it can be,
since normals come in pairs. A block's noise has the counters (i, number of the block), with i for the pair within it.
A round of the loop writes out several blocks, so that XLA can fuse them. The draws do not depend on how many.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._sampling.buckets import policy_of
from .._sampling.keys import Words, threefry
from . import _noise
from ._dynamics import Dynamics
from ._state import MOST_SCALARS, Noise

# The most fine steps in a round, by the size of a step. Longer rounds take time to compile.
_MOST_STEPS_BY_SIZE = {1: 16, 2: 8, 3: 4, 4: 4}
_MOST_LARGE_STEPS = 2

# The most normals of a path that is one kernel, from its key to its payoff.
_MOST_FUSED_NORMALS = 8

# Where the first word of the exponentials' counters starts, far from the normals'.
_FIRST_EXPONENTIAL = 1 << 31


@dataclasses.dataclass(frozen=True)
class Rounds:
    """The shape of a level's loop. Only `is_coupled` and `block` have a say in the draws."""

    is_coupled: bool  # whether the level is past the first
    block: int  # the fine steps in a block
    unroll: int = 1  # the blocks in a round
    is_fused: bool = False  # whether the kernel that takes the steps also makes their normals
    ahead: int = 1  # the rounds that a long path takes as one, with all their noise made first

    @classmethod
    def choose(
        cls,
        dynamics: Dynamics,
        *,
        bridged: Sequence[bool],
        paths: int,
        refinement: int,
        per_cell: int,
        first_steps: int,
        is_shared: bool,
    ) -> "Rounds":
        """Return the rounds that suit a level.

        Args:
            bridged: For each running functional, whether it is bridged.
            paths: The paths of a draw: 1 on level 1, then 2, or 3 with an antithetic one.
            per_cell, first_steps: The steps that level 1 takes in a cell, and in all.
            is_shared: Whether the level is traced, so that all deep levels share this code. Only then are rounds taken
                ahead, since that takes time to compile.
        """
        is_coupled = paths > 1
        block = refinement if is_coupled else math.gcd(per_cell, 2)
        if not dynamics.is_light:
            return cls(is_coupled, block)

        size = _size_of_a_step(dynamics, bridges=sum(bridged), paths=paths)
        most_blocks = max(1, _MOST_STEPS_BY_SIZE.get(size, _MOST_LARGE_STEPS) // block)
        # Rounds must fill a cell on the first level that uses them. Deeper levels have multiples of its blocks.
        blocks_in_cell = per_cell if is_coupled else per_cell // block
        unroll = max(blocks for blocks in range(1, most_blocks + 1) if blocks_in_cell % blocks == 0)
        ahead = policy_of(None).ahead if is_shared else 1

        is_one_round = not is_coupled and unroll * block == first_steps
        is_one_kernel = is_one_round and first_steps * dynamics.motions <= _MOST_FUSED_NORMALS
        is_one_number = size == 1 and dynamics.motions == 1 and not bridged
        is_fused = dynamics.dtype == jnp.float32 and (is_one_kernel or is_one_number) and ahead == 1
        return cls(is_coupled, block, unroll, is_fused, ahead)

    @property
    def steps(self) -> int:
        """The fine steps in a round."""
        return self.unroll * self.block

    def blocks(self, first_steps: int, level: int | jax.Array) -> int | jax.Array:
        """Return the blocks that a level takes in a cell, where level 1 takes `first_steps` steps."""
        if self.is_coupled:
            return first_steps * self.block ** (level - 2)
        return first_steps // self.block


def _size_of_a_step(dynamics: Dynamics, *, bridges: int, paths: int) -> int:
    """Return the size of a fine step's code, where Euler's step of one number is 1."""
    size = dynamics.size + bridges
    if dynamics.milstein:
        size *= dynamics.motions
    if paths > 2:  # the antithetic path takes each fine step again
        size *= 2
    return size


class StepNoise(NamedTuple):
    """The noise of one fine step."""

    w: Noise  # independent normals: standard ones, until they are scaled to the step
    exponentials: list[jax.Array | None]  # for each running functional, a standard draw if it is bridged


@dataclasses.dataclass(frozen=True)
class RoundNoise:
    """The source of one path's noise, a round at a time."""

    rounds: Rounds
    dynamics: Dynamics
    bridged: Sequence[bool]  # for each running functional
    key: Words
    given_normals: jax.Array | None  # to use in place of the key's, with a row for each fine step

    def starting_at(self, first_block: jax.Array) -> list[StepNoise]:
        """Return the standard noise of each fine step in the round that starts with this block of the path."""
        normals = self._normals(first_block)
        exponentials = self._exponentials(first_block)
        return [StepNoise(*step) for step in zip(normals, exponentials, strict=True)]

    def _normals(self, first_block: jax.Array) -> list[Noise]:
        """Return the standard normals of each fine step in the round."""
        motions = self.dynamics.motions
        block = self.rounds.block
        if self.given_normals is not None:
            rows = jax.lax.dynamic_slice_in_dim(self.given_normals, first_block * block, self.rounds.steps)
            return [list(row) if motions <= MOST_SCALARS else row for row in rows]
        pairs = (block * motions + 1) // 2
        by_block = self._scalars(first_block, pairs) if motions <= MOST_SCALARS else self._vectors(first_block, pairs)
        return [normals[j * motions : (j + 1) * motions] for normals in by_block for j in range(block)]

    def _scalars(self, first_block: jax.Array, pairs: int) -> list[list[jax.Array]]:
        """Return, for each block in the round, so many pairs of normals as a list of scalars."""
        dtype = self.dynamics.dtype
        counters = tuple((pair, block) for block in range(self.rounds.unroll) for pair in range(pairs))
        if self.rounds.is_fused:
            made = [
                _noise.normal_pair(threefry(self.key, pair, first_block + block), dtype) for pair, block in counters
            ]
        else:
            made = [_as_pair(row) for row in _noise.table(self._store, dtype, counters, self.key, first_block)]
        normals = [normal for pair in made for normal in pair]
        return [normals[i : i + 2 * pairs] for i in range(0, len(normals), 2 * pairs)]

    def _vectors(self, first_block: jax.Array, pairs: int) -> jax.Array:
        """Return, for each block in the round, so many pairs of normals as a row of one matrix."""
        block_numbers, pair_numbers = np.indices((self.rounds.unroll, pairs), np.uint32)

        def words() -> Words:
            """Return the random words, by block and pair."""
            return threefry(self.key, pair_numbers, first_block.astype(np.uint32) + block_numbers)

        return jnp.concatenate(_as_pair(self._store(words, self.dynamics.dtype)), axis=1)

    @property
    def _store(self) -> _noise.Maker:
        """The way to make and store normals. Making each pair once matters only where the steps are light."""
        return _noise.stored_pairs if self.dynamics.is_light else _noise.stored_apart

    def _exponentials(self, first_block: jax.Array) -> list[list[jax.Array | None]]:
        """Return, for each fine step in the round, an exponential for each functional, or None if it needs none."""
        counters = tuple(
            (_FIRST_EXPONENTIAL + step * len(self.bridged) + functional, block)
            for block, step in np.ndindex(self.rounds.unroll, self.rounds.block)
            for functional, is_bridged in enumerate(self.bridged)
            if is_bridged
        )
        rows = []
        if counters:
            rows = _noise.table(_noise.stored_exponentials, self.dynamics.dtype, counters, self.key, first_block)
        draws = (row[0] for row in rows)
        return [[next(draws) if is_bridged else None for is_bridged in self.bridged] for _ in range(self.rounds.steps)]


def _as_pair(made: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Return two real arrays of normals, from the result of `stored_pairs` or of `stored_apart`."""
    if len(made) == 1:
        return made[0].real, made[0].imag
    return made[0], made[1]
