"""`joint`: several problems with one theta as one problem, whose draws hold as many of each as it needs."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._domains.constraints import Fixing
from .._domains.sets import Box
from .._jax import inspection
from .._jax.loops import repeat
from .._jax.trees import Fixed, PyTree, namespace
from .._problem.parts import Composite
from .._problem.problem import Coupled, Problem, fine_half, known_costs, settings_of
from .._problem.protocol import traits_of
from .._sampling import keys

_LEAST = 1 / 12  # of a level's cost, that any part gets. Less would save little, and make each joint draw far larger
_MOST = 1 << 12  # draws of a part in one of the whole
_LANES = 16, 256  # draws of a part that run side by side: fewer would not fill a vector


class Share(NamedTuple):
    """How a part is drawn."""

    first: int  # its own level that the joint hierarchy starts with
    draws: tuple[int, ...]  # in one joint draw of each level, for as long as it has levels. Powers of two


def shares_for(costs: Sequence[np.ndarray], efforts: Sequence[np.ndarray], firsts: Sequence[int]) -> tuple[Share, ...]:
    """From each part's costs and wanted draws by joint level, of which only the ratios within a level count."""
    draws: list[list[int]] = [[] for _ in costs]
    for k in range(max(map(len, costs))):
        present = [i for i, each in enumerate(costs) if k < len(each)]
        cost, effort = (np.array([table[i][k] for i in present]) for table in (costs, efforts))
        effort = np.maximum(effort, _LEAST * (effort @ cost or 1) / cost)
        wanted = np.maximum(effort * min(1 / effort.min(), _MOST / effort.max()), 1)
        for i, each in zip(present, wanted, strict=True):
            draws[i].append(1 << round(math.log2(each)))
    return tuple(Share(first, tuple(each)) for first, each in zip(firsts, draws, strict=True))


@dataclasses.dataclass(frozen=True)
class JointSampler(Composite):
    """A draw of level k holds, for each part, the mean of some independent draws of that part's k-th level."""

    structure: Any  # of the parts, which is that of a draw and of the args
    settings: tuple[tuple[tuple[str, Fixed], ...], ...]  # of each part's `Problem`, but for its data
    shares: tuple[Share, ...]

    def parts(self, args: Any) -> list[Problem]:
        given = zip(self.settings, self.structure.flatten_up_to(args), strict=True)
        return [Problem(args=own, **{name: each.value for name, each in settings}) for settings, own in given]

    @functools.cached_property
    def bare(self) -> list[Problem]:
        """The parts with no args."""
        return self.parts(self.structure.unflatten([()] * len(self.settings)))

    @functools.cached_property
    def _costs(self) -> list[np.ndarray]:
        tables = zip(map(known_costs, self.bare), self.shares, strict=True)
        return [np.multiply(costs[share.first - 1 :], share.draws) for costs, share in tables]

    @property
    def _ends(self) -> list[bool]:
        """Whether each part's last level is its target."""
        pairs = zip(self.bare, self.shares, strict=True)
        return [part.max_level == share.first - 1 + len(share.draws) for part, share in pairs]

    @property
    def max_level(self) -> int | None:
        return max(len(share.draws) for share in self.shares) if all(self._ends) else None

    @property
    def deepest(self) -> int:
        unending = (len(share.draws) for share, ends in zip(self.shares, self._ends, strict=True) if not ends)
        return self.max_level or min(unending)

    @property
    def traced_from(self) -> int | None:
        starts = []
        for part, share, ends in zip(self.bare, self.shares, self._ends, strict=True):
            if not (own := traits_of(part.sampler).traced_from or 0) and not ends:
                return None
            starts.append(len(share.draws) + 1 if ends else own - share.first + 1)
        return max(2, *starts)

    @property
    def is_consistent(self) -> bool:
        return all(part.max_level == 1 or traits_of(part.sampler).is_consistent for part in self.bare)

    def cost(self, level: int) -> float:
        return float(sum(each[level - 1] for each in self._costs if level <= len(each)))

    def _draw(self, part: Problem, share: Share, theta: PyTree, seed: jax.Array, level: Any) -> Any:
        """The mean of the part's draws, in the form that it gives them."""
        is_known = isinstance(level, int)
        table = share.draws[level - 1 :][:1] if is_known else share.draws[(self.traced_from or 1) - 1 : self.deepest]
        width = min(*table, _LANES[1]) if min(table) >= _LANES[0] else 1
        count = table[0] if is_known else jnp.asarray(share.draws, jnp.int32)[level - 1]

        def one(index: jax.Array) -> Any:
            key = keys.wrap(keys.seed_at((seed[0], seed[1]), 1, index))
            with inspection.repeated(table[0]):
                found = part.sampler(theta, key, level + share.first - 1, *part.args)
            if is_known and level == 1:
                found = fine_half(found)
            return jax.tree.map(lambda leaf: 1.0 * jnp.asarray(leaf), found)

        def block(i: jax.Array) -> Any:
            if width == 1:
                return one(i)
            return jax.tree.map(lambda a: a.mean(axis=0), jax.vmap(one)(i * width + jnp.arange(width, dtype=jnp.int32)))

        if max(table) == width:
            return block(jnp.int32(0))
        # A running mean, in which rounding does not build up as in a sum.
        block = jax.jit(block)
        nearer = lambda i, mean: jax.tree.map(lambda m, a: m + (a - m) / (i + 1).astype(m.dtype), mean, block(i))
        return repeat(nearer, count // width, jax.tree.map(jnp.zeros_like, jax.eval_shape(block, jnp.int32(0))))

    def __call__(self, theta: PyTree, key: jax.Array, level: Any, args: Any) -> Any:
        seed, draws = keys.seed_of(key), []
        for i, (part, share, ends) in enumerate(zip(self.parts(args), self.shares, self._ends, strict=True)):
            own = keys.seed_at((seed[0], seed[1]), 0, i)
            if ends and (not isinstance(level, int) or level > len(share.draws)):
                like = jax.eval_shape(functools.partial(self._draw, part, share, theta, level=1), own)
                draws.append(jax.tree.map(jnp.zeros_like, like))
            else:
                draws.append(self._draw(part, share, theta, own, level))
        if all(isinstance(each, Coupled) and each.coarse is not None for each in draws):
            return Coupled(*(self.structure.unflatten(half) for half in zip(*draws, strict=True)))
        return self.structure.unflatten(draws)


def with_shares(problem: Problem, shares: tuple[Share, ...] | None) -> Problem:
    """The same joint problem, drawn in another way. Without `shares` it is any problem, and stays as it is."""
    if shares is None:
        return problem
    if not isinstance(problem.sampler, JointSampler) or len(shares) != len(problem.sampler.shares):
        raise ValueError(
            f"That was found for a joint problem of {len(shares)} parts, which this is not. Pass that one."
        )
    sampler = dataclasses.replace(problem.sampler, shares=shares)
    return dataclasses.replace(problem, sampler=sampler, max_level=sampler.max_level, cost=None)  # type: ignore[arg-type]


def _are_equal(a: Any, b: Any) -> bool:
    same = lambda x, y: x is y or (not callable(x) and np.array_equal(x, y))
    return jax.tree.structure(a) == jax.tree.structure(b) and jax.tree.all(jax.tree.map(same, a, b))


def _common(a: Any, b: Any) -> Any:
    """The intersection of two domains, where it is plain to see."""
    if isinstance(a, Fixing) or isinstance(b, Fixing):
        inner, entries = zip(
            *((e.domain, e.entries) if isinstance(e, Fixing) else (e, ()) for e in (a, b)), strict=True
        )
        if not any(key == other and not _are_equal(x, y) for key, x in entries[0] for other, y in entries[1]):
            return Fixing(_common(*inner), entries[0] + entries[1])
    elif a is None or b is None:
        return b if a is None else a
    elif isinstance(a, Box) and isinstance(b, Box) and jax.tree.structure(a) == jax.tree.structure(b):
        xp = namespace((a, b))
        return Box(jax.tree.map(xp.maximum, a.lower, b.lower), jax.tree.map(xp.minimum, a.upper, b.upper))
    elif _are_equal(a, b):
        return a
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
    parts, structure = jax.tree.flatten(problems, lambda node: node is not problems)
    if not isinstance(problems, dict | list | tuple) or not parts or not all(isinstance(p, Problem) for p in parts):
        kinds = structure.unflatten(type(each).__name__ for each in parts)
        raise TypeError(f"joint needs a dict or a list of problems, not {kinds}. Wrap a sampler in Problem.")
    settings = tuple(map(settings_of, parts))
    costs = [np.array(known_costs(part)) for part in parts]
    sampler = JointSampler(structure, settings, shares_for(costs, [1 / each for each in costs], [1] * len(parts)))
    return Problem(
        sampler,
        args=(structure.unflatten([part.args for part in parts]),),
        refinement=min(part.refinement for part in parts),
        domain=functools.reduce(_common, [part.domain for part in parts]) if domain is None else domain,
        max_level=sampler.max_level,
    )
