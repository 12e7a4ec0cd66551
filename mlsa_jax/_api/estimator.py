"""`estimator`: multilevel Monte Carlo for f(theta) with given counts, as a pure function."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._domains.constraints import with_fixed
from .._hardware.hardware import Hardware
from .._jax import caches
from .._jax.digests import digest
from .._jax.trees import Array, PyTree, detach, is_staging, is_traced
from .._problem.data import as_array
from .._problem.layout import Layout
from .._problem.problem import Problem, check_problem
from .._sampling import keys
from .._sampling.buckets import Buckets, buckets_for
from .._sampling.counts import from_number
from .._sampling.estimator import DrawNames, estimate
from .._sampling.field import Field
from .._sampling.flat_sampler import OutputKind
from .._sampling.moments import Moments
from .._sampling.sampler import Sampler
from .._sampling.source import Source
from .._schemes.plan import MAX_DRAWS
from .arguments import entry_point


def estimator(
    problem: Problem, counts: Sequence[int], *, devices: Sequence[Any] | None = None, memory_limit: float | None = None
) -> Callable[[PyTree, jax.Array], PyTree]:
    """Return the pure function (theta, key) -> Z, the sum over the levels k of the mean of `counts[k - 1]` draws.

    A row of `plan(...).counts` gives the paper's Z_n. Derivatives are pathwise, in both modes, in one bucket's memory.
    `devices` and `memory_limit` are as for `solve`.

    >>> z = estimator(Problem(lambda theta, key, level: theta / 2**level), [100, 10])
    >>> jax.grad(z)(1.0, jax.random.key(0)).item()
    0.75
    """
    check_problem(problem)
    table = _checked_counts(counts)
    chosen_devices = Hardware.of(devices, memory_limit).devices

    def z(theta: PyTree, key: jax.Array) -> PyTree:
        return _estimate_with(problem, table, theta, key, devices=chosen_devices, memory_limit=memory_limit)

    return z


def _checked_counts(counts: Sequence[int]) -> np.ndarray:
    """Return the user's counts as a vector, without any zeros at its end."""
    table = np.asarray(as_array(counts, "counts"))
    if table.ndim == 1:
        table = np.trim_zeros(table, "b")
    if table.ndim != 1 or not table.size or not ((table >= 1) & (table <= MAX_DRAWS) & (table % 1 == 0)).all():
        raise ValueError(
            f"counts must give a whole number of draws, at least 1, for each level from the first, not {counts}."
        )
    return table


@entry_point
def _estimate_with(
    problem: Problem, counts: np.ndarray, theta: PyTree, key: jax.Array, *, devices: Any, memory_limit: Any
) -> PyTree:
    """Return the estimate from these counts. An eager call draws on all cores, and a traced one in one program."""
    layout, x = Layout.of(theta, "theta")
    seed = keys.seed_of(key)
    top = len(counts)
    sampler = Sampler(problem, layout, OutputKind.ANY)
    stream = keys.stream(seed, keys.Purpose.PILOT)
    x = with_fixed(sampler.domain, x)
    field = sampler.field(top, orders=0)
    hardware = Hardware.of(devices, memory_limit)

    costs = np.array(sampler.costs[:top])
    typical_draws = (counts[: len(costs)] * costs).max() / costs[0]  # of level 1, for the cost of the costliest level
    buckets = buckets_for(field, top, hardware, typical_draws).up_to(top)

    def described() -> dict[str, str]:
        return {
            "key": digest(stream),
            "theta": digest(detach(x)),
            "counts": str(counts),
            "problem": sampler.digest(range(1, top + 1)),
        }

    hardware.hosts.agree(described)
    if is_traced((field, x, seed)) or is_staging():
        value = _draw(buckets, sampler.field(top, reverse=True), x, stream, from_number(counts))
    else:
        value = Source(sampler, stream, hardware).value(x, counts)
    return sampler.output.unravel(value)


@caches.jit
def _draw(buckets: Buckets, field: Field, x: Array, stream: Array, count: Array) -> jax.Array:
    """Return the flat estimate. It is NaN if the hosts of a cluster were given different things."""
    hosts_differ = buckets.hardware.differs_in((field, x, stream, count))
    is_cluster = hosts_differ is not False
    if is_cluster:
        count = jnp.where(hosts_differ, 0, count)  # which also puts the devices' two meetings in the same order on all
    draws = DrawNames.of(stream, np.int32(1), count)
    no_moments = Moments.empty(buckets.top, field.size, False, x.dtype)
    z = estimate(buckets, buckets.top, field, x, draws, no_moments)[0]
    return z * jnp.where(hosts_differ, jnp.nan, 1).astype(z.dtype) if is_cluster else z
