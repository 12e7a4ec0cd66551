"""Multilevel Monte Carlo for f(theta): to a tolerance, or as a pure function with given counts."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._derivatives.choices import Implicit
from .._derivatives.implicit import mean_with_derivative
from .._domains.constraints import with_fixed
from .._hardware.hardware import Hardware
from .._jax import caches
from .._jax.digests import digest
from .._jax.trees import Array, PyTree, detach, is_staging, is_traced
from .._problem.data import as_array
from .._problem.layout import Layout
from .._problem.problem import Problem, check_problem
from .._problem.status import Status
from .._runs.searching import Searching, tolerances
from .._runs.solution import Estimate, State
from .._sampling import counts as wide
from .._sampling import estimator as core
from .._sampling import keys
from .._sampling.buckets import buckets_for
from .._sampling.moments import Moments
from .._sampling.sampler import Sampler
from .._sampling.source import Source
from .._schemes.plan import MAX_DRAWS
from .._search.mean.goals import Value
from .._search.stops import Stop
from .arguments import derivative_of, entry_point, options_of, point_of, require_target


@entry_point
def estimate(
    problem: Problem,
    theta: PyTree,
    *,
    key: jax.Array,
    tol: PyTree = None,
    budget: float | None = None,
    devices: Sequence[Any] | None = None,
    resume: State | None = None,
    derivative: Implicit | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    top_level: int | None = None,
    rarest: float | None = None,
    memory_limit: float | None = None,
) -> Estimate:
    """f(theta), to an RMSE of `tol` in each component. The sampler's output may have any shape.

    It can be differentiated eagerly in theta, in `args` and in closed-over values, which gives Greeks. The further
    arguments are those of `solve`.

    >>> problem = models.implied_volatility(0.8184034877, spot=10, strike=11, maturity=2, rate=0.01)
    >>> abs(estimate(problem, 0.2, tol=2e-3, key=jax.random.key(0)).value.item()) < 0.01
    True
    """
    layout, x, seed = point_of(problem, theta, key, "theta")
    require_target(tol, budget)
    chosen = derivative_of(derivative)
    options = options_of(
        budget, False, devices, resume, progress, checkpoint, checkpoint_every, top_level, rarest, memory_limit
    )
    sampler = Sampler(problem, layout, "any")
    flat_tol = tolerances(tol, sampler.output)
    search = Searching("estimate", sampler, x, seed, options, lambda draws: Value(draws, flat_tol))

    def result(stop: Stop) -> Estimate:
        known = search.answer is not None and stop.status != Status.NOT_FINITE
        value = search.answer.at.value if known else np.full(sampler.size, np.nan)
        rounding = search.draws.eps / 2 * value
        errors = search.errors(stop, sampler.size, lambda answer: np.sqrt([answer.sampling, answer.bias + rounding**2]))
        return Estimate(
            _x=value.astype(layout.dtype), _layout=sampler.output, _point=layout, **search.common(stop, errors)
        )

    outcome = search.run(result)
    if not (search.is_traced() or is_traced(x)):
        return outcome
    field, supply = search.for_derivative(chosen)
    return dataclasses.replace(outcome, _x=mean_with_derivative(outcome._x, field, x, outcome.ok, supply))


@caches.jit
def _draw(buckets: Any, field: Any, x: Array, stream: Array, count: Array) -> Array:
    if (differ := buckets.hardware.differs_in((field, x, stream, count))) is not False:
        count = jnp.where(differ, 0, count)  # which also puts the devices' two meetings in the same order on all
    draws, empty = core.DrawNames.of(stream, np.int32(1), count), Moments.empty(buckets.top, field.size, False, x.dtype)
    z = core.estimate(buckets, buckets.top, field, x, draws, empty)[0]
    return z if differ is False else z * jnp.where(differ, jnp.nan, 1).astype(z.dtype)


@entry_point
def _estimate_with(
    problem: Problem, table: np.ndarray, theta: PyTree, key: Any, *, devices: Any, memory_limit: Any
) -> PyTree:
    (layout, x), seed, top = Layout.of(theta, "theta"), keys.seed_of(key), len(table)
    sampler, stream = Sampler(problem, layout, "any"), keys.stream(seed, keys.Purpose.PILOT)
    x = with_fixed(sampler.domain, x)
    field, hardware = sampler.field(top, orders=0), Hardware.of(devices, memory_limit)
    costs = np.array(sampler.costs[:top])
    buckets = buckets_for(field, top, hardware, (table[: len(costs)] * costs).max() / costs[0]).up_to(top)
    given = lambda: {"key": digest(stream), "theta": digest(detach(x)), "counts": str(table)}
    hardware.hosts.agree(lambda: given() | {"problem": sampler.digest(range(1, top + 1))})
    if is_traced((field, x, seed)) or is_staging():
        value = _draw(buckets, sampler.field(top, reverse=True), x, stream, wide.from_number(table))
    else:
        value = Source(sampler, stream, hardware).value(x, table)
    return sampler.output.unravel(value)


def estimator(
    problem: Problem, counts: Sequence[int], *, devices: Sequence[Any] | None = None, memory_limit: float | None = None
) -> Callable[[PyTree, jax.Array], PyTree]:
    """The pure function (theta, key) -> Z, the sum over the levels k of the mean of `counts[k - 1]` draws.

    A row of `plan(...).counts` gives the paper's Z_n. Derivatives are pathwise, in both modes, in one bucket's memory.
    `devices` and `memory_limit` are as for `solve`.

    >>> z = estimator(Problem(lambda theta, key, level: theta / 2**level), [100, 10])
    >>> jax.grad(z)(1.0, jax.random.key(0)).item()
    0.75
    """
    check_problem(problem)
    table = np.asarray(as_array(counts, "counts"))
    table = np.trim_zeros(table, "b") if table.ndim == 1 else table
    if table.ndim != 1 or not table.size or not ((table >= 1) & (table <= MAX_DRAWS) & (table % 1 == 0)).all():
        raise ValueError(
            f"counts must give a whole number of draws, at least 1, for each level from the first, not {counts}."
        )
    chosen = Hardware.of(devices, memory_limit).devices

    def z(theta: PyTree, key: jax.Array) -> PyTree:
        return _estimate_with(problem, table, theta, key, devices=chosen, memory_limit=memory_limit)

    return z
