"""`joint`: several problems with one theta as one problem, whose draws hold as many of each as it needs.

The solvers know one hierarchy of levels, with one number of draws for each. But the parts of a joint problem differ in
noise and in cost, and so need different numbers. A joint draw of level k therefore holds, for each part, the mean of
several independent draws of that part's k-th level. The solver chooses how many joint draws to make, and each part's
`Share` fixes how many of its own go into one. A part whose levels have ended adds zeros to the deeper ones.

Joint levels count from each part's `Share.first`, so a part whose coarsest levels are useless can leave them out.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._domains.sets import Box
from .._jax import inspection
from .._jax.loops import repeat
from .._jax.trees import Fixed, PyTree, namespace
from .._problem.domain import Fixing
from .._problem.parts import Composite
from .._problem.problem import Coupled, Problem, fine_half, known_costs, settings_of
from .._problem.protocol import traits_of
from .._sampling import keys

_LEAST_SHARE = 1 / 12  # of a level's cost, for any part. Less would save little, and make each joint draw far larger
_MOST_DRAWS = 1 << 12  # of a part in one joint draw, which is the least that a solver can ask for
_FEWEST_LANES = 16  # draws of a part that run side by side: fewer would not fill a vector
_MOST_LANES = 256  # more run in turn, since the solver already runs many joint draws side by side

# The words that set apart the two uses of `keys.seed_at`.
_FOR_PART = 0
_FOR_REPEAT = 1

Level = int | jax.Array
"""A joint level, counted from 1. From `traced_from` on it may be traced."""


class Share(NamedTuple):
    """How one part of a joint problem is drawn."""

    first: int  # the part's own level that is the first joint level
    draws: tuple[int, ...]  # in one joint draw of each level, for as long as the part has levels. Powers of two


def shares_for(costs: Sequence[np.ndarray], efforts: Sequence[np.ndarray], firsts: Sequence[int]) -> tuple[Share, ...]:
    """Return each part's share, from the cost of one of its draws and the number that it wants, by joint level.

    Of the wanted numbers, the `efforts`, only the ratios within a level count. `firsts` are the parts' first levels.
    """
    draws: list[list[int]] = [[] for _ in costs]
    for level in range(max(map(len, costs))):
        present = [part for part, own in enumerate(costs) if level < len(own)]
        cost = np.array([costs[part][level] for part in present])
        effort = np.array([efforts[part][level] for part in present])
        for part, count in zip(present, _draws_of_level(cost, effort), strict=True):
            draws[part].append(count)
    return tuple(Share(first, tuple(own)) for first, own in zip(firsts, draws, strict=True))


def _draws_of_level(cost: np.ndarray, effort: np.ndarray) -> list[int]:
    """Return a power of two for each part, about in the ratios of `effort`, and as small as those ratios allow."""
    total_cost = effort @ cost or 1  # if no part wants any draws, any total gives them all the same cost
    effort = np.maximum(effort, _LEAST_SHARE * total_cost / cost)
    scale = min(1 / effort.min(), _MOST_DRAWS / effort.max())
    wanted = np.maximum(effort * scale, 1)
    return [1 << round(math.log2(count)) for count in wanted]


def _ends(part: Problem, share: Share) -> bool:
    """Return whether the last level in a part's share is its `max_level`, so that deeper levels add nothing to it."""
    return part.max_level == share.first - 1 + len(share.draws)


@dataclasses.dataclass(frozen=True)
class JointSampler(Composite):
    """A sampler whose draw of level k holds, for each part, the mean of independent draws of that part's k-th level.

    It holds no data, so that it can be a key of compiled code. The parts' args come with each call.

    Attributes:
        structure: The pytree structure of the parts, which is also that of a draw and of the args.
        settings: For each part, the fields of its `Problem` that are not data, by name.
        shares: For each part, how it is drawn.
    """

    structure: Any
    settings: tuple[tuple[tuple[str, Fixed], ...], ...]
    shares: tuple[Share, ...]

    def parts(self, args: PyTree) -> list[Problem]:
        """Return the problems, each with its own entry of these args, in the order of the outputs."""
        problems = []
        for settings, own_args in zip(self.settings, self.structure.flatten_up_to(args), strict=True):
            options = {name: setting.value for name, setting in settings}
            problems.append(Problem(args=own_args, **options))
        return problems

    @functools.cached_property
    def bare(self) -> list[Problem]:
        """The parts with no args, which is enough to learn their levels and costs."""
        return self.parts(self.structure.unflatten([()] * len(self.settings)))

    @functools.cached_property
    def _drawn_parts(self) -> list[tuple[Problem, Share]]:
        """Each bare part with its share."""
        return list(zip(self.bare, self.shares, strict=True))

    @functools.cached_property
    def _costs(self) -> list[np.ndarray]:
        """For each part, what it costs in one joint draw, by joint level."""
        return [np.multiply(known_costs(part)[share.first - 1 :], share.draws) for part, share in self._drawn_parts]

    @property
    def max_level(self) -> int | None:
        """The joint level at which the last part ends, or None if any part has no end."""
        if all(_ends(part, share) for part, share in self._drawn_parts):
            return max(len(share.draws) for share in self.shares)
        return None

    @property
    def deepest(self) -> int:
        """The last joint level that can be drawn. The first part to run out of levels before its end sets it."""
        limits = [len(share.draws) for part, share in self._drawn_parts if not _ends(part, share)]
        return self.max_level or min(limits)

    @property
    def traced_from(self) -> int | None:
        """The first joint level at which each part has ended or takes a traced level, or None if there is none."""
        first_traced = 2  # level 1 keeps only the fine halves, so it has code of its own
        for part, share in self._drawn_parts:
            own = traits_of(part.sampler).traced_from
            if _ends(part, share):
                first_traced = max(first_traced, len(share.draws) + 1)
            elif own:
                first_traced = max(first_traced, own - share.first + 1)
            else:
                return None
        return first_traced

    @property
    def is_consistent(self) -> bool:
        """Whether, in every part, each coarse half has the mean of the fine half before it by construction."""
        return all(part.max_level == 1 or traits_of(part.sampler).is_consistent for part in self.bare)

    def cost(self, level: int) -> float:
        """Return the cost of one joint draw of this level."""
        return float(sum(costs[level - 1] for costs in self._costs if level <= len(costs)))

    def __call__(self, theta: PyTree, key: jax.Array, level: Level, args: PyTree) -> PyTree:
        """Return one joint draw. It is a `Coupled` if every part gives two halves, and otherwise a pytree of parts."""
        seed = keys.seed_of(key)
        draws = []
        for index, (part, share) in enumerate(zip(self.parts(args), self.shares, strict=True)):
            own_seed = keys.seed_at((seed[0], seed[1]), _FOR_PART, index)
            # A traced level is at least `traced_from`, which lies past every end.
            is_past_its_levels = not isinstance(level, int) or level > len(share.draws)
            if is_past_its_levels and _ends(self.bare[index], share):
                shapes = jax.eval_shape(functools.partial(self._mean_of_part, part, share, theta, level=1), own_seed)
                draws.append(jax.tree.map(jnp.zeros_like, shapes))
            else:
                draws.append(self._mean_of_part(part, share, theta, own_seed, level))
        if all(isinstance(draw, Coupled) and draw.coarse is not None for draw in draws):
            fine = self.structure.unflatten([draw.fine for draw in draws])
            coarse = self.structure.unflatten([draw.coarse for draw in draws])
            return Coupled(fine, coarse)
        return self.structure.unflatten(draws)

    def _mean_of_part(self, part: Problem, share: Share, theta: PyTree, seed: jax.Array, level: Level) -> PyTree:
        """Return the mean of a part's draws in one joint draw, in the form that the part gives them.

        They run in blocks of equal width, side by side within a block, and the blocks in turn.
        """
        count: int | jax.Array
        if isinstance(level, int):
            possible_counts = share.draws[level - 1 : level]
            count = possible_counts[0]
        else:  # one piece of code serves all traced levels, so the width must divide the count of each
            possible_counts = share.draws[(self.traced_from or 1) - 1 : self.deepest]
            count = jnp.asarray(share.draws, jnp.int32)[level - 1]
        fewest = min(possible_counts)
        width = min(fewest, _MOST_LANES) if fewest >= _FEWEST_LANES else 1

        def one(index: jax.Array) -> PyTree:
            key = keys.wrap(keys.seed_at((seed[0], seed[1]), _FOR_REPEAT, index))
            with inspection.repeated(possible_counts[0]):
                draw = part.sampler(theta, key, level + share.first - 1, *part.args)
            if isinstance(level, int) and level == 1:
                draw = fine_half(draw)
            return jax.tree.map(_as_float, draw)

        def block(number: jax.Array) -> PyTree:
            if width == 1:
                return one(number)
            indices = number * width + jnp.arange(width, dtype=jnp.int32)
            return jax.tree.map(lambda leaf: leaf.mean(axis=0), jax.vmap(one)(indices))

        if max(possible_counts) == width:
            return block(jnp.int32(0))
        cached_block = jax.jit(block)  # so that one trace serves both its shapes and the loop

        def include(number: jax.Array, mean: PyTree) -> PyTree:
            """Return the running mean with one more block. Rounding does not build up in it, as it would in a sum."""
            new = cached_block(number)
            return jax.tree.map(lambda old, own: old + (own - old) / (number + 1).astype(old.dtype), mean, new)

        blocks = count // width
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(cached_block, jnp.int32(0)))
        return repeat(include, blocks, zeros)


def _as_float(leaf: Any) -> jax.Array:
    """Return a number or an array as an array of floats, which can hold a mean. Floats keep their dtype."""
    return 1.0 * jnp.asarray(leaf)


def with_shares(problem: Problem, shares: tuple[Share, ...] | None) -> Problem:
    """Return the same joint problem, drawn by these shares. With None, any problem is returned as it is."""
    if shares is None:
        return problem
    if not isinstance(problem.sampler, JointSampler) or len(shares) != len(problem.sampler.shares):
        raise ValueError(
            f"That was found for a joint problem of {len(shares)} parts, which this is not. Pass that one."
        )
    sampler = dataclasses.replace(problem.sampler, shares=shares)
    # With no cost given, `Problem` takes the new sampler's own.
    return dataclasses.replace(problem, sampler=sampler, max_level=sampler.max_level, cost=None)  # type: ignore[arg-type]


def _are_equal(first: PyTree, second: PyTree) -> bool:
    """Return whether two pytrees have the same structure, equal numbers and the very same functions."""

    def is_same_leaf(a: Any, b: Any) -> bool:
        return a is b or (not callable(a) and np.array_equal(a, b))

    if jax.tree.structure(first) != jax.tree.structure(second):
        return False
    return jax.tree.all(jax.tree.map(is_same_leaf, first, second))


def _unfixed(domain: Any) -> tuple[Any, tuple[tuple[Any, Any], ...]]:
    """Return a domain without its fixed values, and those as pairs of a key and a value."""
    if isinstance(domain, Fixing):
        return domain.domain, domain.entries
    return domain, ()


def _intersection(first: Any, second: Any) -> Any:
    """Return the intersection of two problems' domains where it is plain to see, and otherwise raise a ValueError."""
    if isinstance(first, Fixing) or isinstance(second, Fixing):
        first_inner, first_fixed = _unfixed(first)
        second_inner, second_fixed = _unfixed(second)
        pairs = itertools.product(first_fixed, second_fixed)
        if all(_are_equal(a, b) for (key, a), (other_key, b) in pairs if key == other_key):
            return Fixing(_intersection(first_inner, second_inner), first_fixed + second_fixed)
    elif first is None:
        return second
    elif second is None:
        return first
    elif isinstance(first, Box) and isinstance(second, Box) and jax.tree.structure(first) == jax.tree.structure(second):
        xp = namespace((first, second))
        lower = jax.tree.map(xp.maximum, first.lower, second.lower)
        upper = jax.tree.map(xp.minimum, first.upper, second.upper)
        return Box(lower, upper)
    elif _are_equal(first, second):
        return first
    raise ValueError("The problems have different domains or fixed values. Give joint a domain= that suits them all.")


def joint(problems: dict[Any, Problem] | Sequence[Problem], *, domain: Any = None) -> Problem:
    """One problem from several that take the same theta, for a joint fit. Its output has one entry for each of them.

    Each keeps its own sampler, args, levels and costs, and has its own random numbers. `calibrate` and `tune` measure
    how noisy each part is under the fit's weights, and then draw each as much as it needs, level by level. Other
    solvers give all parts about the same cost. Costs should therefore be in one unit, such as time steps.

    Args:
        problems: A dict or a list of them. Targets, weights and covariances are then given in the same form.
        domain: By default, what the problems' domains have in common. Unless those are equal or boxes, give it.

    >>> line = Problem(lambda theta, key, level: theta[0] + theta[1] + jax.random.normal(key), max_level=1)
    >>> slope = Problem(lambda theta, key, level: theta[1] + 0.01 * jax.random.normal(key), max_level=1)
    >>> both = joint({"line": line, "slope": slope})
    >>> fit = calibrate(both, {"line": 3.0, "slope": 1.0}, jnp.zeros(2), tol=0.01, key=jax.random.key(0))
    >>> fit.theta.round(1).tolist()
    [2.0, 1.0]
    """
    parts, structure = jax.tree.flatten(problems, is_leaf=lambda node: node is not problems)
    is_container = isinstance(problems, dict | list | tuple)
    if not (is_container and parts and all(isinstance(part, Problem) for part in parts)):
        kinds = structure.unflatten(type(part).__name__ for part in parts)
        raise TypeError(f"joint needs a dict or a list of problems, not {kinds}. Wrap a sampler in Problem.")

    costs = [np.array(known_costs(part)) for part in parts]
    equally_costly = shares_for(costs, efforts=[1 / own for own in costs], firsts=[1] * len(parts))
    sampler = JointSampler(structure, settings=tuple(map(settings_of, parts)), shares=equally_costly)
    if domain is None:
        domain = functools.reduce(_intersection, [part.domain for part in parts])
    return Problem(
        sampler,
        args=(structure.unflatten([part.args for part in parts]),),
        refinement=min(part.refinement for part in parts),
        domain=domain,
        max_level=sampler.max_level,
    )
