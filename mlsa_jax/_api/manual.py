"""`init` and `step`: the loop of `solve`, for callers who own theirs."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._hardware.hardware import Hardware
from .._jax import caches
from .._jax.trees import Array, PyTree, is_staging, is_traced, pytree, static
from .._problem import checks
from .._problem.layout import Layout
from .._problem.problem import Problem
from .._problem.status import Status
from .._runs.solution import Tally
from .._sampling.field import Kernel
from .._sampling.sampler import Sampler
from .._schemes import loop as core
from .._schemes.methods import Method, Tuned
from .._schemes.scheme import Scheme
from .arguments import entry_point, outside_meshes, point_of


@dataclasses.dataclass(frozen=True)
class _Held:
    """A run's kernel, set apart so that two runs of one sampler have the same structure, and can be stacked."""

    identity: Hashable
    kernel: Kernel = dataclasses.field(compare=False)


def _with_kernel(loop: core.Loop, kernel: Any) -> core.Loop:
    return dataclasses.replace(loop, field=dataclasses.replace(loop.field, kernel=kernel))


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A scheme under way. It is a pytree whose structure no step changes."""

    _loop: core.Loop
    _carry: core.Carry
    _rows: core.Row
    _held: _Held = static()
    _layout: Layout = static()
    _tuned: bool = static()

    @property
    def theta(self) -> PyTree:
        """What `solve` would return after the steps so far."""
        project = jnp.vectorize(lambda x: self._loop.field.domain(x), signature="(d)->(d)")
        x = self._loop.result(self._carry)
        return self._layout.unravel(x if self._loop.pull is None else project(x))

    @property
    def steps(self) -> Array:
        """The number taken."""
        return self._carry.step

    @property
    def cost(self) -> Array:
        """Of the steps so far."""
        return Tally(self._carry.draws, tuple(self._loop.costs.tolist())).cost

    @property
    def status(self) -> Array:
        """The code of a `Status`. A run that has failed stays where it is."""
        return self._carry.status

    @property
    def ok(self) -> Array:
        """Whether `status` is `OK`."""
        return self.status == Status.OK


@entry_point
def init(
    problem: Problem,
    theta0: PyTree,
    method: Method,
    *,
    key: jax.Array,
    steps: int,
    devices: Sequence[Any] | None = None,
    top_level: int | None = None,
    memory_limit: float | None = None,
) -> Run:
    """Plan `steps` steps of a method, and take none. `step` then takes them one at a time, as `solve` would.

    >>> problem = Problem(lambda theta, key, level: 2.0 - theta, max_level=1)
    >>> run = init(problem, 0.0, RobbinsMonro(power(1, -1), 1, 1), key=jax.random.key(0), steps=10)
    >>> run = step(run)
    >>> run.theta.item()
    2.0
    """
    hardware = Hardware.of(devices, memory_limit)
    layout, x, seed = point_of(problem, theta0, key)
    top_level = None if top_level is None else checks.whole(top_level, "top_level")
    scheme = Scheme(problem, layout, x, method, checks.whole(steps, "steps"), hardware, top_level=top_level)
    loop = scheme.loop(differentiable=True)
    (rows,) = scheme.rows(scheme.steps, loop.buckets.top)
    held = _Held(scheme.sampler.identity(), loop.field.kernel)
    run = Run(_with_kernel(loop, None), scheme.first_carry(loop, seed), rows, held, layout, isinstance(method, Tuned))
    # Copies, since a CPU's device may share the memory of an array that its owner then changes.
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(np.array(leaf)), run)


@caches.jit
def _step(loop: core.Loop, carry: core.Carry, rows: core.Row) -> core.Carry:
    spent = (carry.step >= len(rows.n)) & (carry.status == Status.OK)
    carry = dataclasses.replace(carry, status=jnp.where(spent, jnp.int32(Status.BUDGET_SPENT), carry.status))
    row = jax.tree.map(lambda column: column[jnp.minimum(carry.step, len(rows.n) - 1)], rows)
    return core.step(loop, loop.checked(carry), row)[0]


def step(run: Run, problem: Problem | None = None) -> Run:
    """The run after one more step. It is pure, and its derivatives are those of `Unrolled()`.

    A run holds its problem as `init` found it. `problem` stands in for that in this step, as it is now: with other
    `args`, say. A step past those planned moves nothing and sets the status `BUDGET_SPENT`.
    """
    if not isinstance(run, Run):
        raise TypeError(f"step takes the run that init or step returned, not {run!r}.")
    return outside_meshes(_stepped, run._loop.buckets.devices, run, problem)


def _stepped(run: Run, problem: Problem | None) -> Run:
    loop = _with_kernel(run._loop, run._held.kernel)
    if problem is not None:
        sampler = Sampler(problem, run._layout, "theta")
        field = sampler.field(loop.used_levels, reverse=True, orders=0)
        if is_traced((run, field)) or is_staging():
            field = sampler.field(loop.used_levels, reverse=True)
        loop = dataclasses.replace(loop, field=field.mapped(loop.field.data[0]) if run._tuned else field)
    return dataclasses.replace(run, _carry=_step(loop, run._carry, run._rows))
