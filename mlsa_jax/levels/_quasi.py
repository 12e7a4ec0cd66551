"""Randomised quasi-Monte Carlo for the first levels of an SDE.

A draw of such a level is the mean over a block of paths, whose normals come from scrambled Sobol points. Each path has
the law of a plain one, so the mean is kept, and the block's even spread lowers the variance. Blocks with different keys
are independent. So the solvers treat a block as any other draw, with a higher cost.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import Fixed, PyTree
from .._problem import checks
from .._problem.problem import Coupled, Problem
from .._problem.protocol import traits_of
from .._sampling.keys import seed_at, wrap
from . import _noise, _sobol
from ._grid import known_intervals
from ._paths import Count
from ._sde import SDESampler

# The fewest points in a block. A level that would have fewer stays plain.
_FEWEST_POINTS = 16

# The most points in a block, all of whose paths are in memory at once.
_MOST_POINTS = 1 << 20

# The most steps of a path in a block. Rotating its normals takes the square of this.
_MOST_STEPS = 1024

# The first word of the counters for the points' own keys, which no scramble uses.
_POINT_KEYS = np.uint32(1 << 31)


@dataclasses.dataclass(frozen=True)
class _BlockCost:
    """The cost of a draw, as a function of the level. It is a class so that equal problems compare equal."""

    of_point: Callable[[int], float]
    points: tuple[int, ...]

    def __call__(self, level: int) -> float:
        """Return the cost of all the points in one draw of a level."""
        points = self.points[level - 1] if level <= len(self.points) else 1
        return self.of_point(level) * points


@dataclasses.dataclass(frozen=True, eq=False)
class QuasiSampler:
    """A draw of level k is the mean over `points[k - 1]` paths. The levels after those are the plain sampler's."""

    plain: SDESampler
    points: tuple[int, ...]

    @property
    def _identity(self) -> tuple[Fixed, tuple[int, ...]]:
        """What hashing and equality go by. The plain sampler may hold arrays, which have no hash."""
        return Fixed(self.plain), self.points

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, QuasiSampler) and self._identity == other._identity

    @property
    def refinement(self) -> int:
        """The number of steps into which each level splits those of the one before."""
        return self.plain.refinement

    @property
    def deepest(self) -> int:
        """The last level that the plain sampler can draw."""
        return traits_of(self.plain).deepest

    @property
    def is_consistent(self) -> bool:
        """Blocks keep the mean of each half, so the levels are consistent if the plain ones are."""
        return traits_of(self.plain).is_consistent

    @property
    def traced_from(self) -> int:
        """Each level with blocks has code of its own, and the plain levels after them share theirs."""
        return max(len(self.points) + 1, self.plain.traced_from)

    @property
    def cost(self) -> _BlockCost:
        """The cost of one draw as a function of the level, which counts the steps of every path."""
        return _BlockCost(self.plain.cost, self.points)

    def __call__(self, theta: PyTree, key: jax.Array, level: Count, *args: Any) -> Coupled:
        """Return one draw of a level."""
        if isinstance(level, jax.core.Tracer) or level > len(self.points):
            return self.plain(theta, key, level, *args)
        return self._block_mean(theta, key, int(level), args)

    def _block_mean(self, theta: PyTree, key: jax.Array, level: int, args: tuple[Any, ...]) -> Coupled:
        """Return the mean of each half over the block of paths that belongs to the key."""
        points = self.points[level - 1]
        steps = self.plain.steps(level)
        words = _noise.key_words(key)
        motions, dtype = self._motions_and_dtype(theta, key, args)
        components = _sobol.block(words, points, steps, motions, dtype)
        rotation = self._rotation(level).astype(dtype)
        normals = jnp.matmul(rotation, components.reshape(steps, -1), precision=jax.lax.Precision.HIGHEST)

        def path(index: jax.Array, own_normals: jax.Array) -> Coupled:
            """Return one point's plain draw. Running extrema need further noise, so it has a key of its own too."""
            own_key = wrap(seed_at(words, _POINT_KEYS, index))
            return self.plain(theta, own_key, level, *args, normals=lambda dt, motions: own_normals)

        indices = jnp.arange(points, dtype=np.uint32)
        draws = jax.vmap(path, in_axes=(0, 2))(indices, normals.reshape(steps, motions, points))
        return jax.tree.map(lambda leaf: jnp.mean(1.0 * leaf, axis=0), draws)  # a payoff may be an indicator

    def _motions_and_dtype(self, theta: PyTree, key: jax.Array, args: tuple[Any, ...]) -> tuple[int, np.dtype]:
        """Return the number of Brownian motions and their dtype, which may depend on theta and the args.

        They are read from the plain sampler's request for normals, in a trace that computes nothing.
        """
        requests = []

        def normals(dt: jax.Array, motions: int) -> jax.Array:
            """Note the request, and answer it with zeros."""
            requests.append((motions, dt.dtype))
            return jnp.zeros((len(dt), motions), dt.dtype)

        jax.eval_shape(lambda: self.plain(theta, key, 1, *args, normals=normals))
        return requests[0]

    def _rotation(self, level: int) -> np.ndarray:
        """Return the matrix from the principal components of a level's Brownian path to its steps' normals.

        Every orthogonal matrix keeps the path's law, so steps that the host cannot know are taken to be equal.
        """
        counts = np.array(self.plain.grid.steps) * self.refinement ** (level - 1)
        intervals = known_intervals(self.plain.times)
        lengths = np.ones(counts.sum()) if intervals is None else np.repeat(intervals / counts, counts)
        return _sobol.principal_components(tuple(lengths.tolist()))


def _block_sizes(sampler: SDESampler, points: int, levels: int) -> tuple[int, ...]:
    """Return the points of each level that gets blocks: powers of two, so that none has more steps than the first."""
    sizes = []
    for level in range(1, min(levels, traits_of(sampler).deepest) + 1):
        growth = sampler.refinement ** (level - 1)
        halvings = (growth - 1).bit_length()  # log2(growth), rounded up
        size = points >> halvings
        if size < _FEWEST_POINTS or sampler.steps(level) > _MOST_STEPS:
            break
        sizes.append(size)
    return tuple(sizes)


def _plain_sampler_of(problem: Problem) -> SDESampler:
    """Return a problem's sampler, and refuse one that cannot take its normals from Sobol points."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {problem!r}. Wrap a sampler as Problem(sampler).")
    sampler = problem.sampler
    if isinstance(sampler, QuasiSampler):
        raise ValueError("problem already draws Sobol blocks. Give quasi the plain problem.")
    if not isinstance(sampler, SDESampler):
        raise TypeError(
            f"quasi needs a problem whose sampler was built by levels.sde, not {sampler!r}: it cannot see which random "
            "numbers another sampler draws. Build it with levels.sde, whose increment= takes a step of your own."
        )
    if sampler.jumps is not None:
        raise ValueError("quasi needs the same grid for every path, but jumps add steps. Use the plain problem.")
    return sampler


def quasi(problem: Problem, *, points: int = 4096, levels: int = 3) -> Problem:
    """The same problem with less noise: a draw of a first level is the mean over a block of scrambled Sobol paths.

    Each draw has its own scramble, so draws are independent and keep their mean, and error bars hold as before. The
    leading coordinates of a point drive the principal components of its Brownian path. Cost counts every path.

    Args:
        problem: A problem whose sampler was built by `sde`.
        points: The paths in a block of level 1, a power of two. Later levels have fewer, for about the same cost.
            Larger blocks gain more at a tight tolerance, and raise the least that a run can cost.
        levels: The most levels that get blocks. Each is compiled on its own. Deeper levels stay plain, as does one
            whose block would have under 16 paths, or whose paths have over 1,024 steps.

    >>> problem = levels.quasi(models.implied_volatility(0.8184, spot=10, strike=11, maturity=2, rate=0.01))
    >>> [problem.cost(k) for k in range(1, 6)]
    [16384.0, 16384.0, 16384.0, 256.0, 1024.0]
    """
    sampler = _plain_sampler_of(problem)
    points = checks.whole(points, "points")
    levels = checks.whole(levels, "levels")
    if points.bit_count() != 1 or not _FEWEST_POINTS <= points <= _MOST_POINTS:
        raise ValueError(f"points must be a power of two from {_FEWEST_POINTS} to 2**20, such as 4096, not {points}.")
    if problem.max_level is not None:
        levels = min(levels, problem.max_level)
    sizes = _block_sizes(sampler, points, levels)
    if not sizes:
        raise ValueError(
            f"Level 1 has {sampler.steps(1)} steps, but quasi takes at most {_MOST_STEPS}. Give sde a smaller coarsest."
        )
    return dataclasses.replace(problem, sampler=QuasiSampler(sampler, sizes), cost=_BlockCost(problem.cost, sizes))
