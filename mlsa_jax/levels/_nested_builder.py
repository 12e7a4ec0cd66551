"""`levels.nested`, the builder of a nested expectation's sampler, and the checks of its arguments."""

from collections.abc import Callable

import numpy as np

from .._jax.trees import PyTree
from .._problem import checks
from .._problem.problem import Problem
from .._problem.protocol import traits_of
from ._calls import require_function
from ._nested import NestedSampler
from ._sde import MOST_COUNTED, SDESampler
from ._state import Shape


def nested(
    outer: Callable[..., PyTree],
    inner: Callable[..., PyTree],
    payoff: Callable[..., PyTree],
    *,
    refinement: int = 2,
    coarsest: int = 16,
    outer_normals: int | Shape | None = None,
    inner_normals: int | Shape | None = None,
    log: bool = False,
    batches: int | None = None,
) -> NestedSampler:
    """A level sampler for F = payoff(E[h | Y], Y), with `coarsest * refinement**(k - 1)` inner samples on level k.

    The fine half is the payoff of the mean of all the inner samples. The coarse half splits the same samples into M
    blocks and averages the blocks' payoffs. Then alpha = 1, and beta is 1 for a smooth payoff, 3/4 for one with a kink
    and 1/4 for an indicator. The cost of a draw is its number of inner samples; its memory does not grow with them.

    `outer`, `inner` or both may be a sampler from `sde`. Each level then refines their time steps as well, and the
    coarse half takes the coarse paths. The cost counts steps, and with an inner SDE it grows by M**2 a level.

    Every function takes theta and the problem's `args` last, except that those of an inner SDE then take y as well.

    Args:
        outer: `outer(key, theta, *args)` draws Y, which is any pytree. Or an SDE whose payoff is Y. If that has several
            times, `inner` runs from each, and `mean` has a first axis for them, as every array of Y must.
        inner: `inner(key, y, theta, *args)` draws one h given Y = y: any pytree. Or an SDE whose payoff is h. Its
            functions, `x0` and `times` among them, get y after the `args`, and its time starts at 0.
        payoff: `payoff(mean, y, theta, *args)`, where `mean` is shaped like h.
        refinement: M. Each level has this many times the inner samples of the one before.
        coarsest: The inner samples of level 1.
        outer_normals, inner_normals: A shape, such as `()` or `3`. That function then gets standard normals of this
            shape in place of a key. On a CPU they are several times faster than those of `jax.random`.
        log: If true, `inner` returns log h and `payoff` gets the logarithm of the mean of h, which neither overflows
            nor underflows. Each inner sample is then made twice.
        batches: A divisor of `coarsest`. The payoff is then `payoff(mean, means, y, theta, *args)`, where `means` has a
            first axis for this many equal batches of the same samples. Their scatter tells the error of `mean`.

    >>> sampler = levels.nested(
    ...     lambda key, theta: jax.random.uniform(key),
    ...     lambda z, y, theta: jnp.exp(y * z),
    ...     lambda mean, y, theta: jnp.maximum(mean - theta, 0) - 0.1,
    ...     inner_normals=(),
    ... )
    >>> Problem(sampler).cost(3)
    64.0
    """
    for name, function in {"outer": outer, "inner": inner, "payoff": payoff}.items():
        if isinstance(function, Problem):
            raise TypeError(f"{name} is a Problem. Give its sampler, and give its args to the nested problem.")
        require_function(function, name)
    _check_source(outer, "outer", normals=outer_normals, refinement=refinement)
    _check_source(inner, "inner", normals=inner_normals, refinement=refinement)
    if log and isinstance(inner, SDESampler) and inner.jumps is not None:
        raise ValueError("log=True cannot weigh inner paths that jump. Let their payoff return h itself.")

    refinement = checks.whole(refinement, "refinement")
    coarsest = checks.whole(coarsest, "coarsest")
    if refinement < 2:
        raise ValueError("refinement must be at least 2, since it is the number of blocks, not 1.")
    if coarsest * refinement > MOST_COUNTED:
        raise ValueError(f"coarsest * refinement must be below 2**31, not {coarsest * refinement}.")
    if batches is not None:
        batches = checks.whole(batches, "batches")
        if coarsest % batches:
            raise ValueError(f"batches must divide coarsest, but {batches} does not divide {coarsest}.")
    return NestedSampler(
        outer=outer,
        inner=inner,
        payoff=payoff,
        refinement=refinement,
        coarsest=coarsest,
        outer_normals=_shape(outer_normals, "outer_normals"),
        inner_normals=_shape(inner_normals, "inner_normals"),
        log=bool(log),
        batches=batches,
    )


def _check_source(source: Callable[..., PyTree], name: str, *, normals: object, refinement: int) -> None:
    """Refuse an `outer` or `inner` that is a level sampler, unless it is an SDE that suits the other settings."""
    own_refinement = traits_of(source).refinement
    if not isinstance(source, SDESampler):
        if own_refinement is not None:
            raise TypeError(f"{name} must be a function or a sampler from levels.sde, not a {type(source).__name__}.")
        return
    if normals is not None:
        raise ValueError(f"{name} is an SDE, which draws its own normals. Leave {name}_normals out.")
    if own_refinement != refinement:
        raise ValueError(f"{name} was built with refinement={own_refinement}. Give nested the same.")


def _shape(normals: int | Shape | None, name: str) -> Shape | None:
    """Return the shape of a function's normals as a tuple, or None if it is to get a key."""
    if normals is None:
        return None
    sizes = normals if isinstance(normals, tuple | list) else (normals,)
    if not all(isinstance(size, int | np.integer) and not isinstance(size, bool) and size >= 1 for size in sizes):
        raise ValueError(f"{name} must be a shape, such as () or 3, or None for a key, not {normals!r}.")
    return tuple(map(int, sizes))
