"""The problem: a level sampler, and what is known about it."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._domains.constraints import Fixing, is_in_parts
from .._jax.tracing import full_precision
from .._jax.trees import Fixed, PyTree, is_float, split
from . import checks
from .labels import is_labelled
from .protocol import MAX_LEVELS, traits_of


class Coupled(NamedTuple):
    """One draw of a level as its two halves, F_k and F_{k-1}, so that `diagnose` can check the coupling.

    On level 1, `coarse` is zero or None.
    """

    fine: PyTree
    coarse: PyTree


def _is_coupled(node: Any) -> bool:
    return isinstance(node, Coupled)


def _has_coarse_half(node: Any) -> bool:
    if not _is_coupled(node) or node.coarse is None:
        return False
    return not (type(node.coarse) in (int, float) and node.coarse == 0)


def _difference(node: Any) -> PyTree:
    if not _has_coarse_half(node):
        return fine_half(node)
    shapes = [jax.tree.map(np.shape, half) for half in node]
    if shapes[0] != shapes[1]:
        raise ValueError(f"The halves of Coupled must match, but their shapes are {shapes[0]} and {shapes[1]}.")
    real = lambda half: half if is_float(half) else 1.0 * half
    return jax.tree.map(lambda fine, coarse: real(fine) - real(coarse), node.fine, node.coarse)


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


def _check_domain(part: Any, domain: Any) -> None:
    if is_in_parts(part):
        for each in part.values() if isinstance(part, dict) else part:
            _check_domain(each, domain)
    elif part is not None and not callable(part):
        raise TypeError(
            "domain must be Box(lower, upper) or a projection theta -> theta, or hold one or None for each part of "
            f"theta, not {domain!r}."
        )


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
        _check_domain(domain, domain)
        for name, value in (("cost", cost), ("hint", hint)):
            if value is not None and not callable(value):
                raise TypeError(f"{name} must be a function, not {value!r}.")
        traits = traits_of(sampler)
        built_in = traits.refinement
        if refinement is None:
            refinement = built_in or 2
        checks.positive(refinement, "refinement", above=1)
        if built_in is not None and refinement != built_in:
            raise ValueError(f"refinement is {refinement}, but the sampler was built with {built_in}. Leave it out.")
        if cost is None or isinstance(cost, _Geometric):
            cost = _OwnCost(Fixed(sampler)) if traits.cost else _Geometric(float(refinement))
        vars(self).update(
            sampler=sampler,
            args=tuple(args),
            refinement=refinement if isinstance(refinement, int) else float(refinement),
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
        """The same problem with some parameters held at these values, whatever the start says of them.

        Keys are those of theta: names, pandas labels or indices, nested if need be, as in `fix({"rates": {0: 0.5}})`.
        `solve` leaves out the equations of the fixed parameters.

        >>> problem = Problem(lambda theta, key, level: (theta["a"] - theta["b"]) ** 2, max_level=1).fix(b=2.0)
        >>> round(minimize(problem, {"a": 0.0, "b": 0.0}, tol=1e-3, key=jax.random.key(0)).theta["a"].item(), 3)
        2.0
        """
        if not (values is None or isinstance(values, dict) or is_labelled(values)):
            raise TypeError(f"fix needs names and values, as in fix(rate=0.5) or fix({{0: 0.5}}), not {values!r}.")
        given = ({} if values is None else dict(values.items())) | named
        domain, entries = (
            (self.domain.domain, self.domain.entries) if isinstance(self.domain, Fixing) else (self.domain, ())
        )
        return dataclasses.replace(self, domain=Fixing(domain, (*entries, *given.items()))) if given else self

    def level(self, k: int) -> Callable[[PyTree, jax.Array], PyTree]:
        """The pure function (theta, key) -> one draw of F_k - F_{k-1}."""
        k = checks.whole(k, "The level")
        if self.max_level is not None and k > self.max_level:
            raise ValueError(f"Level {k} does not exist: max_level is {self.max_level}.")
        return full_precision()(lambda theta, key: increment(self.sampler(theta, key, k, *self.args)))


@dataclasses.dataclass(frozen=True)
class _Geometric:
    refinement: float

    def __call__(self, k: int) -> float:
        return self.refinement**k


@dataclasses.dataclass(frozen=True)
class _OwnCost:
    """A sampler's `cost`. Unlike bound methods, these are equal where the samplers are."""

    sampler: Fixed

    def __call__(self, k: int) -> float:
        return self.sampler.value.cost(k)


def level_costs(problem: Problem, top: int) -> np.ndarray:
    """C_1 ... C_top."""
    return np.array([checks.positive(problem.cost(k), f"cost({k})") for k in range(1, top + 1)])


def level_points(points: tuple[int, ...], top: int) -> np.ndarray:
    """The points that one draw averages on each level, from a sampler's `points`, which lists the first levels'."""
    return np.array([*points, *[1] * top][:top], float)


def deepest_level(problem: Problem) -> int:
    """The last level that can be drawn at all."""
    reach = 1 + int(200 / math.log2(problem.refinement))  # costs stay far from overflow
    return min(problem.max_level or MAX_LEVELS, traits_of(problem.sampler).deepest, MAX_LEVELS, reach)


def known_costs(problem: Problem) -> tuple[float, ...]:
    """Of every level that can be drawn. A cost that is looked up in a table ends the hierarchy where the table ends."""
    costs = list(level_costs(problem, 1))
    for level in range(2, deepest_level(problem) + 1):
        try:
            cost = float(problem.cost(level))
        except (LookupError, OverflowError):
            break
        if not 0 < cost < math.inf:
            level_costs(problem, level if level <= 8 else 1)
            break
        costs.append(cost)
    return tuple(map(float, costs))


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {problem!r}. Wrap a sampler as Problem(sampler).")


_DATA = ("args", "domain")


def settings_of(problem: Problem) -> tuple[tuple[str, Fixed], ...]:
    """All its fields but the data, in a form that can be compared and hashed."""
    names = [field.name for field in dataclasses.fields(Problem) if field.name not in _DATA]
    return tuple((name, Fixed(getattr(problem, name))) for name in names)


def _flatten(problem: Problem) -> tuple[tuple[Any, ...], Any]:
    # Functions and settings among the data stay structure, so that a problem can cross `jit` and `vmap`.
    data, skeleton = vars(problem).get("_parts") or split([getattr(problem, name) for name in _DATA])
    return data, (skeleton, settings_of(problem))


def _unflatten(structure: Any, data: Any) -> Problem:
    skeleton, settings = structure
    problem = object.__new__(Problem)
    vars(problem).update(zip(_DATA, skeleton.fill(data), strict=True), _parts=(tuple(data), skeleton))
    vars(problem).update((name, fixed.value) for name, fixed in settings)
    return problem


jax.tree_util.register_pytree_node(Problem, _flatten, _unflatten)
