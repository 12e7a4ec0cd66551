"""`init` and `step`: the loop of `solve`, for callers who own theirs.

A `Run` holds the scan's loop, its carry and the whole plan. `step` applies the scan's body to the plan's next row.
"""

import dataclasses
import math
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
from .._runs.record import Tally
from .._runs.remedies import remedy
from .._runs.solution import is_concrete, number_lines, statuses_in
from .._sampling.field import Kernel
from .._sampling.flat_sampler import OutputKind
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
    """Return the loop with this kernel in its field, or with None in place of one."""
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
        return self._layout.unravel(self._x)

    @property
    def _x(self) -> Array:
        """The result as a flat vector. An iterate is in the domain, but rounding may put an average outside."""
        x = self._loop.result(self._carry)
        if self._loop.pull is None:
            return x
        return jnp.vectorize(lambda point: self._loop.field.domain(point), signature="(d)->(d)")(x)

    @property
    def steps(self) -> Array:
        """The number of steps taken."""
        return self._carry.step

    @property
    def cost(self) -> Array:
        """The cost of the steps so far."""
        return Tally(self._carry.draws, tuple(self._loop.costs.tolist())).cost

    @property
    def status(self) -> Array:
        """The code of a `Status`. A run that has failed stays where it is."""
        return self._carry.status

    @property
    def ok(self) -> Array:
        """Whether `status` is `OK`."""
        return self.status == Status.OK

    @property
    def message(self) -> str:
        """What went wrong, if anything did, and what to do about it."""
        if not is_concrete(self.status):
            return "The status is traced."
        if np.ndim(self.status):
            return statuses_in(self.status)
        status = Status(int(self.status))
        if status == Status.BUDGET_SPENT:
            return "The run has taken all the steps that its plan and any budget allow. Give init more."
        return remedy(status, step=int(self.steps) + 1, level=int(self._carry.level))

    def __repr__(self) -> str:
        if not all(map(is_concrete, jax.tree.leaves((self._carry, self._loop.field.domain)))):
            return "Run(traced)"
        if np.ndim(self.status):
            return f"Run: a batch of shape {np.shape(self.status)}: {self.message}"
        taken = f"{int(self.steps)} of {len(self._rows.n)} steps"
        headline = f"Run: {Status(int(self.status))}, cost {float(self.cost):.3g}, {taken}"
        table = number_lines(self._layout, "theta", {"value": self._x})
        return "\n".join(filter(None, [headline, *table, self.message]))


@entry_point
def init(
    problem: Problem,
    theta0: PyTree,
    method: Method,
    *,
    key: jax.Array,
    steps: int,
    budget: float | None = None,
    devices: Sequence[Any] | None = None,
    top_level: int | None = None,
    memory_limit: float | None = None,
) -> Run:
    """Plan `steps` steps of a method, and take none. `step` then takes them one at a time, as `solve` would.

    The further arguments are those of `solve`. A `budget` cuts the plan short.

    >>> problem = Problem(lambda theta, key, level: 2.0 - theta, max_level=1)
    >>> run = init(problem, 0.0, RobbinsMonro(power(1, -1), 1, 1), key=jax.random.key(0), steps=10)
    >>> run = step(run)
    >>> run.theta.item()
    2.0
    """
    hardware = Hardware.of(devices, memory_limit)
    layout, x, seed = point_of(problem, theta0, key)
    scheme = Scheme(
        problem,
        layout,
        x,
        method,
        checks.whole(steps, "steps"),
        hardware,
        budget=math.inf if budget is None else checks.positive(budget, "budget"),
        top_level=None if top_level is None else checks.whole(top_level, "top_level"),
    )
    loop = scheme.loop(differentiable=True)
    (rows,) = scheme.rows(scheme.steps, loop.buckets.top)
    run = Run(
        _loop=_with_kernel(loop, None),
        _carry=scheme.first_carry(loop, seed),
        _rows=rows,
        _held=_Held(scheme.sampler.identity(), loop.field.kernel),
        _layout=layout,
        _tuned=isinstance(method, Tuned),
    )
    return jax.tree.map(_on_device, run)


def _on_device(leaf: Array) -> jax.Array:
    """Return a leaf as JAX's array. One of NumPy's is copied, since a CPU's device may share its owner's memory."""
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(np.array(leaf))


@caches.jit
def _step(loop: core.Loop, carry: core.Carry, rows: core.Row) -> core.Carry:
    """Return the carry after the next step in `rows`, which are the whole plan."""
    planned = len(rows.n)
    is_spent = (carry.step >= planned) & (carry.status == Status.OK)
    carry = dataclasses.replace(carry, status=jnp.where(is_spent, jnp.int32(Status.BUDGET_SPENT), carry.status))
    row = jax.tree.map(lambda column: column[jnp.minimum(carry.step, planned - 1)], rows)
    return core.step(loop, loop.checked(carry), row)[0]


def step(run: Run, problem: Problem | None = None) -> Run:
    """Return the run after one more step. It is pure, and its derivatives are those of `Unrolled()`.

    A run holds its problem as `init` found it. `problem` stands in for that in this step, as it is now: with other
    `args`, say. A step past those planned moves nothing and sets the status `BUDGET_SPENT`.
    """
    if not isinstance(run, Run):
        raise TypeError(f"step takes the run that init or step returned, not {run!r}.")
    return outside_meshes(_stepped, run._loop.buckets.devices, run, problem)


def _stepped(run: Run, problem: Problem | None) -> Run:
    """Do the work of `step`."""
    loop = _with_kernel(run._loop, run._held.kernel)
    if problem is not None:
        sampler = Sampler(problem, run._layout, OutputKind.THETA)
        field = sampler.field(loop.used_levels, reverse=True, orders=0)
        if is_traced((run, field)) or is_staging():  # only then can a derivative need the sampler's own rules
            field = sampler.field(loop.used_levels, reverse=True)
        if run._tuned:
            gain = loop.field.data[0]
            field = field.mapped(gain)
        loop = dataclasses.replace(loop, field=field)
    return dataclasses.replace(run, _carry=_step(loop, run._carry, run._rows))
