"""The problem: a level sampler, and what is known about it.

A sampler gives one draw of the increment F_k - F_{k-1}, either as a pytree or as the two halves of a `Coupled`. A
`Problem` adds its args, its domain, and the rates and costs of its levels. The problem is itself a pytree, whose leaves
are the numbers in its args and its domain, so that it can cross `jit`, `grad` and `vmap`.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._jax.tracing import full_precision
from .._jax.trees import Fixed, PyTree, Skeleton, is_float, split
from . import checks
from .domain import Fixing, check_domain
from .labels import is_labelled
from .protocol import MAX_LEVELS, traits_of

# The growth in cost from level to level where nothing else is stated: each level halves a step.
_DEFAULT_REFINEMENT = 2
# The base-2 logarithm of the most that a level may cost, so that costs and their products stay far from overflow.
_LOG2_LARGEST_COST = 200
# A cost that is not positive and finite is a mistake up to this level. Beyond it, it only ends the hierarchy.
_LEVELS_WITH_CHECKED_COST = 8
# The fields of a `Problem` that hold its numbers. The others are settings.
_DATA_FIELDS = ("args", "domain")


class Coupled(NamedTuple):
    """One draw of a level as its two halves, F_k and F_{k-1}, so that `diagnose` can check the coupling.

    On level 1, `coarse` is zero or None.
    """

    fine: PyTree
    coarse: PyTree


def _is_coupled(node: Any) -> bool:
    """Return whether a node of a draw is a `Coupled`."""
    return isinstance(node, Coupled)


def _has_coarse_half(node: Any) -> bool:
    """Return whether a node is a `Coupled` whose coarse half is neither None nor Python's zero."""
    if not _is_coupled(node) or node.coarse is None:
        return False
    is_plain_zero = type(node.coarse) in (int, float) and node.coarse == 0
    return not is_plain_zero


def _as_float(leaf: Any) -> Any:
    """Return a leaf as floats, since booleans cannot be subtracted and unsigned integers would wrap around."""
    return leaf if is_float(leaf) else 1.0 * leaf


def _difference(node: Any) -> PyTree:
    """Return the fine half of a `Coupled` minus its coarse half. Any other node is a difference already."""
    if not _has_coarse_half(node):
        return fine_half(node)
    fine_shapes = jax.tree.map(np.shape, node.fine)
    coarse_shapes = jax.tree.map(np.shape, node.coarse)
    if fine_shapes != coarse_shapes:
        raise ValueError(f"The halves of Coupled must match, but their shapes are {fine_shapes} and {coarse_shapes}.")
    return jax.tree.map(lambda fine, coarse: _as_float(fine) - _as_float(coarse), node.fine, node.coarse)


def increment(draw: Any) -> PyTree:
    """Return F_k - F_{k-1}, from whatever a sampler returned. All of that may be a `Coupled`, or any part of it."""
    return jax.tree.map(_difference, draw, is_leaf=_is_coupled)


def fine_half(draw: Any) -> PyTree:
    """Return the draw with F_k in place of each `Coupled`."""
    return jax.tree.map(lambda node: node.fine if _is_coupled(node) else node, draw, is_leaf=_is_coupled)


def is_halved(draw: Any) -> PyTree:
    """Return flags shaped like the draw's increment, which say of each number whether both of its halves are given."""

    def flags(node: Any) -> PyTree:
        return jax.tree.map(lambda leaf: np.full(np.shape(leaf), _has_coarse_half(node)), fine_half(node))

    return jax.tree.map(flags, draw, is_leaf=_is_coupled)


@dataclasses.dataclass(frozen=True)
class _GeometricCost:
    """The default cost of a draw of level k, which is refinement**k."""

    refinement: float

    def __call__(self, k: int) -> float:
        return self.refinement**k


@dataclasses.dataclass(frozen=True)
class _SamplersCost:
    """The cost that a sampler declares. Unlike bound methods, two of these are equal where their samplers are."""

    sampler: Fixed

    def __call__(self, k: int) -> float:
        return self.sampler.value.cost(k)


def _checked_refinement(given: float | None, declared: float | None) -> float:
    """Return the refinement that the user gave, or else the one that the sampler declares. An integer stays one."""
    refinement = given
    if refinement is None:
        refinement = declared or _DEFAULT_REFINEMENT
    checks.positive(refinement, "refinement", above=1)
    if declared is not None and refinement != declared:
        raise ValueError(f"refinement is {refinement}, but the sampler was built with {declared}. Leave it out.")
    return refinement if isinstance(refinement, int) else float(refinement)


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Problem:
    """Find theta with f(theta) = 0, where f is the sum over the levels k = 1, 2, ... of the sampler's means.

    Args:
        sampler: `sampler(theta, key, level, *args)` gives one draw of F_level - F_{level-1}, with F_0 = 0, or anything
            with the same mean. `level` is a Python integer. The result is a pytree or a `Coupled`.
        args: Further inputs. Their floats and arrays are data: new values compile nothing.
        refinement: M > 1, the growth in cost from one level to the next. The default is the sampler's own
            `refinement` attribute, which the builders in `levels` set, or else 2.
        alpha: The bias of F_k is at most `bias_bound * M**(-k * alpha)`.
        beta: The standard deviation of a level-k draw is at most `noise_bound * M**(-k * beta)`.
        noise_bound, bias_bound: Numbers, or functions of theta. Only the paper's schemes need these and the rates.
        domain: A `Box`, `Ball`, `Simplex` or `Polytope`, or any projection `theta -> theta` on a closed convex set.
            Or one for each part of theta, as in `{"weights": Simplex(), "var": None}`, where None leaves a part free.
        max_level: K says that F_K is the target itself. 1 is classical stochastic approximation.
        cost: `cost(k)` is the cost of one draw of level k. The default is the sampler's own `cost`, or else M**k.
        hint: `hint(*args)` may return a sentence to add to the report that the domain holds no root.
        labels: One for each number of a draw. `calibrate` aligns pandas columns by them, and reports them.

    >>> problem = Problem(lambda theta, key, level, a: a - theta, args=(3.0,), max_level=1)
    >>> problem.level(1)(1.0, jax.random.key(0))
    2.0
    """

    sampler: Callable[..., Any]
    args: tuple[Any, ...]
    refinement: float
    alpha: float | None
    beta: float | None
    noise_bound: Any
    bias_bound: Any
    domain: Any
    max_level: int | None
    cost: Callable[[int], float]
    hint: Callable[..., str | None] | None
    labels: tuple[Any, ...] | None

    def __init__(
        self,
        sampler: Callable[..., Any],
        *,
        args: tuple[Any, ...] = (),
        refinement: float | None = None,
        alpha: float | None = None,
        beta: float | None = None,
        noise_bound: Any = 1.0,
        bias_bound: Any = 1.0,
        domain: Any = None,
        max_level: int | None = None,
        cost: Callable[[int], float] | None = None,
        hint: Callable[..., str | None] | None = None,
        labels: Iterable[Any] | None = None,
    ) -> None:
        if not callable(sampler):
            raise TypeError(f"sampler must be a function (theta, key, level, *args), not {sampler!r}.")
        if type(args) not in (tuple, list):
            raise TypeError(f"args must be a tuple, not a {type(args).__name__}. For one input write args=(value,).")
        check_domain(domain)
        for name, value in (("cost", cost), ("hint", hint)):
            if value is not None and not callable(value):
                raise TypeError(f"{name} must be a function, not {value!r}.")
        traits = traits_of(sampler)
        refinement = _checked_refinement(refinement, traits.refinement)
        # `dataclasses.replace` passes the default cost back in, and it must then follow the new refinement.
        if cost is None or isinstance(cost, _GeometricCost):
            cost = _SamplersCost(Fixed(sampler)) if traits.cost else _GeometricCost(float(refinement))
        vars(self).update(
            sampler=sampler,
            args=tuple(args),
            refinement=refinement,
            alpha=None if alpha is None else checks.positive(alpha, "alpha"),
            beta=None if beta is None else checks.positive(beta, "beta"),
            noise_bound=noise_bound if callable(noise_bound) else checks.positive(noise_bound, "noise_bound"),
            bias_bound=bias_bound if callable(bias_bound) else checks.positive(bias_bound, "bias_bound"),
            domain=domain,
            max_level=None if max_level is None else checks.whole(max_level, "max_level"),
            cost=cost,
            hint=hint,
            labels=None if labels is None else tuple(labels),
        )

    def fix(self, values: dict[Any, Any] | None = None, /, **named: Any) -> "Problem":
        """Return the same problem with some parameters held at these values, whatever the start says of them.

        Keys are those of theta: names, pandas labels or indices, nested if need be, as in `fix({"rates": {0: 0.5}})`.
        `solve` leaves out the equations of the fixed parameters.

        >>> problem = Problem(lambda theta, key, level: (theta["a"] - theta["b"]) ** 2, max_level=1).fix(b=2.0)
        >>> round(minimize(problem, {"a": 0.0, "b": 0.0}, tol=1e-3, key=jax.random.key(0)).theta["a"].item(), 3)
        2.0
        """
        if not (values is None or isinstance(values, dict) or is_labelled(values)):
            raise TypeError(f"fix needs names and values, as in fix(rate=0.5) or fix({{0: 0.5}}), not {values!r}.")
        given = {} if values is None else dict(values.items())
        given.update(named)
        if not given:
            return self
        earlier = self.domain if isinstance(self.domain, Fixing) else Fixing(self.domain, ())
        return dataclasses.replace(self, domain=Fixing(earlier.domain, (*earlier.entries, *given.items())))

    def level(self, k: int) -> Callable[[PyTree, jax.Array], PyTree]:
        """Return the pure function (theta, key) -> one draw of F_k - F_{k-1}."""
        k = checks.whole(k, "The level")
        if self.max_level is not None and k > self.max_level:
            raise ValueError(f"Level {k} does not exist: max_level is {self.max_level}.")

        @full_precision()
        def draw(theta: PyTree, key: jax.Array) -> PyTree:
            return increment(self.sampler(theta, key, k, *self.args))

        return draw


def check_problem(problem: Any) -> None:
    """Refuse an argument that is not a `Problem`."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {problem!r}. Wrap a sampler as Problem(sampler).")


def _checked_cost(problem: Problem, level: int) -> float:
    """Return the cost of one draw of a level, which must be a positive and finite number."""
    return checks.positive(problem.cost(level), f"cost({level})")


def level_costs(problem: Problem, top: int) -> np.ndarray:
    """Return the cost of one draw of each of the levels 1 to `top`."""
    return np.array([_checked_cost(problem, level) for level in range(1, top + 1)])


def level_points(points: tuple[int, ...], top: int) -> np.ndarray:
    """Return the number of points that one draw averages on each of the levels 1 to `top`.

    `points` is the sampler's trait, which lists those of the first levels. Later levels have one.
    """
    listed = points[:top]
    counts = np.ones(top)
    counts[: len(listed)] = listed
    return counts


def deepest_level(problem: Problem) -> int:
    """Return the last level that can be drawn at all."""
    before_overflow = 1 + int(_LOG2_LARGEST_COST / math.log2(problem.refinement))
    return min(problem.max_level or MAX_LEVELS, traits_of(problem.sampler).deepest, MAX_LEVELS, before_overflow)


def known_costs(problem: Problem) -> tuple[float, ...]:
    """Return the cost of one draw of every level that can be drawn.

    A cost that is looked up in a table ends the hierarchy where the table ends.
    """
    costs = [_checked_cost(problem, 1)]
    for level in range(2, deepest_level(problem) + 1):
        try:
            cost = float(problem.cost(level))
        except (LookupError, OverflowError):
            break
        if not 0 < cost < math.inf:
            if level <= _LEVELS_WITH_CHECKED_COST:
                _checked_cost(problem, level)  # raises the error that names it
            break
        costs.append(cost)
    return tuple(costs)


Settings = tuple[tuple[str, Fixed], ...]


def settings_of(problem: Problem) -> Settings:
    """Return all the fields of a problem but its args and domain, by name, in a form that can be hashed."""
    names = [field.name for field in dataclasses.fields(Problem) if field.name not in _DATA_FIELDS]
    return tuple((name, Fixed(getattr(problem, name))) for name in names)


def _flatten(problem: Problem) -> tuple[tuple[Any, ...], tuple[Skeleton, Settings]]:
    """Return a problem's leaves and its structure.

    Functions and settings among the args and the domain stay structure, so that a problem can cross `jit` and `vmap`.
    """
    remembered = vars(problem).get("_flattened")
    leaves, skeleton = remembered or split([getattr(problem, name) for name in _DATA_FIELDS])
    return leaves, (skeleton, settings_of(problem))


def _unflatten(structure: tuple[Skeleton, Settings], leaves: Any) -> Problem:
    """Return the problem with this structure and these leaves.

    JAX may pass placeholders as leaves. So nothing is checked, and the problem remembers which of its values are the
    leaves, as their types may not tell.
    """
    skeleton, settings = structure
    problem = object.__new__(Problem)
    fields = vars(problem)
    fields.update(zip(_DATA_FIELDS, skeleton.fill(leaves), strict=True))
    fields.update((name, setting.value) for name, setting in settings)
    fields["_flattened"] = (tuple(leaves), skeleton)
    return problem


jax.tree_util.register_pytree_node(Problem, _flatten, _unflatten)
