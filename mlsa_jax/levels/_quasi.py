"""Randomised quasi-Monte Carlo for the first levels of an SDE."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import Fixed, PyTree, is_traced
from .._problem import checks
from .._problem.problem import Coupled, Problem
from .._sampling.keys import seed_at, wrap
from . import _noise, _sobol
from ._sde import SDESampler

_FEWEST, _MOST = 16, 1 << 20  # points in a block
_LONGEST = 1024  # steps of a path in a block: rotating its normals takes the square of this
_POINT_KEYS = 1 << 31  # a counter that no scramble uses
_HIGHEST = jax.lax.Precision.HIGHEST


def _noise_of(sampler: SDESampler, theta: PyTree, key: jax.Array, args: tuple[Any, ...]) -> tuple[int, Any]:
    """The number of Brownian motions and their dtype, which may depend on theta and the args. Nothing is computed."""
    asked = []

    def normals(dt: jax.Array, motions: int) -> jax.Array:
        asked.append((motions, dt.dtype))
        return jnp.zeros((len(dt), motions), dt.dtype)

    jax.eval_shape(lambda: sampler(theta, key, 1, *args, normals=normals))
    return asked[0]


@dataclasses.dataclass(frozen=True)
class _BlockCost:
    of_point: Callable[[int], float]
    points: tuple[int, ...]

    def __call__(self, level: int) -> float:
        return self.of_point(level) * (self.points[level - 1] if level <= len(self.points) else 1)


@dataclasses.dataclass(frozen=True, eq=False)
class QuasiSampler:
    """A draw of level k is the mean over `points[k - 1]` paths. The levels after those are the plain sampler's."""

    plain: SDESampler
    points: tuple[int, ...]

    def __hash__(self) -> int:  # the plain sampler may hold arrays, which have no hash
        return hash((Fixed(self.plain), self.points))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, QuasiSampler) and (Fixed(self.plain), self.points) == (
            Fixed(other.plain),
            other.points,
        )

    @property
    def refinement(self) -> int:
        return self.plain.refinement

    @property
    def deepest(self) -> int:
        return self.plain.deepest

    @property
    def is_consistent(self) -> bool:
        return self.plain.is_consistent

    @property
    def traced_from(self) -> int:
        return max(len(self.points) + 1, self.plain.traced_from)

    @property
    def cost(self) -> _BlockCost:
        return _BlockCost(self.plain.cost, self.points)

    def _rotation(self, level: int) -> np.ndarray:
        """Every orthogonal matrix keeps the path's law, so steps that the host cannot know are taken to be equal."""
        times, counts = self.plain.times, np.array(self.plain.grid.steps) * self.refinement ** (level - 1)
        known = not callable(times) and not is_traced(times)
        gaps = np.diff(np.atleast_1d(np.asarray(times, float)), prepend=0) if known else counts
        return _sobol.principal_components(tuple(np.repeat(gaps / counts, counts).tolist()))

    def __call__(self, theta: PyTree, key: jax.Array, level: Any, *args: Any) -> Coupled:
        if isinstance(level, jax.core.Tracer) or level > len(self.points):
            return self.plain(theta, key, level, *args)
        level = int(level)
        size, words = self.points[level - 1], _noise.key_words(key)

        plain, steps = self.plain, self.plain.steps(level)
        motions, dtype = _noise_of(plain, theta, key, args)
        components = _sobol.block(words, size, steps, motions, dtype)
        normals = jnp.matmul(self._rotation(level).astype(dtype), components.reshape(steps, -1), precision=_HIGHEST)

        def path(index: jax.Array, normals: jax.Array) -> Coupled:
            # Running extrema draw further noise, which each path takes from a key of its own.
            own_key = wrap(seed_at(words, np.uint32(_POINT_KEYS), index))
            return plain(theta, own_key, level, *args, normals=lambda dt, motions: normals)

        draws = jax.vmap(path, (0, 2))(jnp.arange(size, dtype=np.uint32), normals.reshape(steps, motions, size))
        return jax.tree.map(lambda leaf: jnp.mean(1.0 * leaf, axis=0), draws)


def _block_sizes(sampler: SDESampler, points: int, levels: int) -> tuple[int, ...]:
    """Powers of two that fall as the paths grow, so that no block has more steps in all than the first."""
    sizes = []
    for level in range(1, min(levels, sampler.deepest) + 1):
        size = points >> (sampler.refinement ** (level - 1) - 1).bit_length()
        if size < _FEWEST or sampler.steps(level) > _LONGEST:
            break
        sizes.append(size)
    return tuple(sizes)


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
    points, levels = checks.whole(points, "points"), checks.whole(levels, "levels")
    if points & (points - 1) or not _FEWEST <= points <= _MOST:
        raise ValueError(f"points must be a power of two from {_FEWEST} to 2**20, such as 4096, not {points}.")
    sizes = _block_sizes(sampler, points, min(levels, problem.max_level or levels))
    if not sizes:
        raise ValueError(
            f"Level 1 has {sampler.steps(1)} steps, but quasi takes at most {_LONGEST}. Give sde a smaller coarsest."
        )
    return dataclasses.replace(problem, sampler=QuasiSampler(sampler, sizes), cost=_BlockCost(problem.cost, sizes))
