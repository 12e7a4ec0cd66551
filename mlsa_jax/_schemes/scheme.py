"""A problem and a method, made ready for the loop.

A `Scheme` plans the steps and checks every schedule before anything compiles. It then gives the three inputs of the
scan in `loop.py`: the `Loop`, which never changes, the first `Carry`, and the plan in tables of `Row`.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._hardware.hardware import Hardware
from .._jax.tracing import Traced, trace
from .._jax.trees import Array, PyTree, cast, detach, is_traced, namespace, resized, widened
from .._linearize.jacobians import draws_of_jacobians
from .._problem import alerts
from .._problem.layout import Layout
from .._problem.problem import Problem, deepest_level
from .._sampling import counts, keys
from .._sampling.buckets import buckets_for
from .._sampling.continuity import require_continuity
from .._sampling.field import Field
from .._sampling.flat_sampler import OutputKind
from .._sampling.replicates import DENSE
from .._sampling.sampler import Sampler
from .._sampling.smoothness import smoothness
from .appraisal import has_error_bars, paid_probes
from .loop import Adaptive, Carry, Loop, Row
from .methods import Measured, PolyakRuppert, Tuned, TunedFit, broken_conditions, is_optimizer
from .plan import MAX_STEPS, Planner
from .schedules import evaluate

_SPARE_LEVELS = 2  # for a bias bound that grows as theta moves
_CHECKED_AT_ONCE = 1 << 16  # steps whose schedules are evaluated together, which takes little memory
_MOST_DRAWS = 1e37  # of level 1, that stand for no budget in the scan: it is finite in float32


def require_continuous_loss(loss: Sampler, x: Array, hardware: Hardware) -> Array:
    """Refuse a loss that jumps near x. Where only a trace can tell, return whether it does, and otherwise None."""
    remedy = "minimize needs a loss that is continuous in theta: smooth it, or integrate the jump out."
    return require_continuity(loss.field(reverse=True), x, np.zeros(2, np.uint32), hardware, remedy)


def drift_sampler(
    problem: Problem, layout: Layout, x: Array, descend: bool, hardware: Hardware
) -> tuple[Sampler, Array]:
    """Return the sampler whose root is wanted, and what `require_continuous_loss` gives for any loss.

    That is the problem's own sampler, or with `descend` that of minus the gradient of the loss which it draws.
    """
    if not descend:
        return Sampler(problem, layout, OutputKind.THETA), None
    loss = Sampler(problem, layout, OutputKind.SCALAR)
    jumps = require_continuous_loss(loss, x, hardware)
    if not smoothness(loss.field(reverse=True), x).reverse:
        raise TypeError("minimize needs reverse-mode autodiff, which cannot pass the sampler's while loop. Use a scan.")
    return loss.descent(), jumps


class Scheme:
    """A method's plan for a problem, from the flat start x, with the sampler that it draws from.

    With no `steps`, the plan is as long as the budget allows. A fit gives the sampler of its `outputs`.

    Attributes:
        descends: Whether the problem's sampler draws a loss, which is to be minimised.
        steps, top, cost: The plan's steps, the levels that it needs, and the cost of its draws.
        deepest: The deepest level that may be drawn.
        probes: The draws of each level for the error bars' Jacobian, if the user pays for each. Otherwise None.
        probe_cost: The cost of those.
        adaptive: What the scan needs to set each step's draws itself, if the problem's bounds depend on theta.
    """

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        x: Array,
        method: Any,
        steps: int | None,
        hardware: Hardware,
        *,
        descend: bool = False,
        budget: float = math.inf,
        top_level: int | None = None,
        outputs: Sampler | None = None,
    ) -> None:
        _check_purpose(method, descend=descend, fits=outputs is not None)
        self.layout = layout
        self.method = method
        self.hardware = hardware
        self.start = x
        self.descends = descend
        self.deepest = min(deepest_level(problem), top_level or math.inf)
        self._asked_steps = steps

        start = detach(x)
        with jax.ensure_compile_time_eval():
            self.planner = Planner(problem, method, None if is_traced(start) else layout.unravel(start))
        self.steps, self.top, self.cost = self._survey(budget)
        self._settle_levels(has_top_level=top_level is not None)
        self._check_schedules(problem)

        self._jumps: Array = None  # whether the loss jumps, where only a trace can tell
        if outputs is None:
            self.sampler, self._jumps = drift_sampler(problem, layout, x, descend, hardware)
        else:
            self.sampler = outputs
        if self.planner.first > 1:
            self.sampler = self.sampler.starting_at(self.planner.first)

        self._update: Traced | None = None
        self._optimizer_state: PyTree = None
        if is_optimizer(method.step_size):
            self._update, self._optimizer_state = _flat_optimizer(method.step_size, layout, x)

        self.probes: np.ndarray | None = None
        self.probe_cost = 0.0
        if outputs is None and self._update is None and layout.size <= DENSE:
            self._pay_for_probes(budget)

        self.adaptive = None
        if self.planner.rates is not None and self.planner.adaptive:
            affordable = min((budget - self.probe_cost) / problem.cost(1), _MOST_DRAWS)
            self.adaptive = Adaptive(_bounds(problem, layout), cast(affordable, layout.dtype), self.planner.rates)

    @property
    def cut_short(self) -> bool:
        """Whether the budget pays for fewer steps than were asked for."""
        return self._asked_steps is not None and self.steps < self._asked_steps

    def _survey(self, budget: float) -> tuple[int, int, float]:
        """Return the steps, the levels and the cost of the plan. An adaptive one leaves the budget to the scan."""
        if self._asked_steps is None and self.planner.adaptive:
            raise ValueError("Bounds that depend on theta leave the cost open. Give steps= as well as budget=.")
        limit = math.inf if self.planner.adaptive else budget
        steps, top, cost = self.planner.survey(self._asked_steps or MAX_STEPS, limit)
        if not steps:
            raise ValueError(f"budget is {budget:g}, which does not pay for the first step. Raise it.")
        return steps, top, cost

    def _settle_levels(self, *, has_top_level: bool) -> None:
        """Give an adaptive plan levels to spare, and refuse any other that needs more levels than there are."""
        if self.planner.adaptive:
            self.top = int(self.deepest if has_top_level else min(self.top + _SPARE_LEVELS, self.deepest))
            return
        last = self.top + self.planner.first - 1
        if last > self.deepest:
            raise ValueError(f"The plan needs level {last}, but the deepest is {self.deepest}. Allow more bias.")

    def _check_schedules(self, problem: Problem) -> None:
        """Refuse a bad step size or weight at any step, and warn of schedules that the paper's theorems leave out."""
        for _ in self.rows(_CHECKED_AT_ONCE):  # to evaluate a schedule is to check it
            pass
        if isinstance(self.method, Measured):
            return
        broken = "; ".join(broken_conditions(problem, self.method))
        if broken:
            name = type(self.method).__name__
            alerts.warn(f"The paper's theorem for {name} does not cover these schedules: {broken}.")

    def _pay_for_probes(self, budget: float) -> None:
        """Set aside the cost of the error bars out of the budget, if the sampler calls back to the host."""
        field = self.sampler.field(self.top, orders=0)
        if not field.hierarchy.calls_back:
            return
        probes = paid_probes(field, self.top, self.cost)
        self.probes = probes.astype(self.layout.dtype)
        draws = draws_of_jacobians(self.field(reverse=False), self.start, probes)
        self.probe_cost = float(draws @ field.hierarchy.costs[: len(draws)])
        if not self.planner.adaptive and self.cost + self.probe_cost > budget:
            self.steps, _, self.cost = self.planner.survey(self._asked_steps or MAX_STEPS, budget - self.probe_cost)
        if not self.steps or self.probe_cost >= budget:
            raise ValueError(f"budget is {budget:g}, which does not pay for a step and the error bars. Raise it.")

    def field(self, reverse: bool) -> Field:
        """Return the levels that the plan needs. A jump that only a trace could find makes every gradient NaN."""
        field = self.sampler.field(self.top, reverse=reverse, orders=int(reverse))
        if not reverse and smoothness(field, self.start).forward:  # then the error bars use autodiff, and so any rules
            field = self.sampler.field(self.top)
        if self._jumps is None:
            return field
        return field.scaled(jnp.where(self._jumps, jnp.nan, 1).astype(self.layout.dtype))

    def loop(self, differentiable: bool = False) -> Loop:
        """Return the loop, in a form that reverse mode can pass if it is to be `differentiable`."""
        method = self.method
        dtype = self.layout.dtype
        field = self.field(reverse=differentiable)
        if isinstance(method, Tuned):
            if np.shape(method.gain) != (field.size, field.size):
                raise ValueError(
                    f"The method was tuned for {len(method.gain)} parameters, not {field.size}. Tune it again."
                )
            field = field.mapped(cast(method.gain, dtype))
        buckets = buckets_for(field, self.top, self.hardware, self.planner.typical_draws())
        if self.adaptive or isinstance(method, TunedFit):
            buckets = buckets.up_to(self.top)
        pull = cast(method.pull, dtype) if isinstance(method, PolyakRuppert) else None
        return Loop(field, buckets, pull, self._update, self.adaptive, used_levels=self.top if differentiable else 0)

    def first_carry(self, loop: Loop, seed: Array) -> Carry:
        """Return the carry before the first step, for the key with these words."""
        size = self.layout.size
        stream = keys.stream(seed, keys.Purpose.STEPS)
        return Carry.start(
            stream, self.start, loop.buckets.top, size, has_error_bars(loop, size), self._optimizer_state
        )

    def rows(self, size: int, top: int | None = None, after: int = 0) -> Iterator[Row]:
        """Yield the plan in tables of `size` rows, from the table that has the step `after` + 1.

        The tables have counts for `top` levels, and the last is filled up with zeros. Without `top` they have neither.
        """
        method = self.method
        dtype = self.layout.dtype
        weight_so_far = 0.0
        for first in range(1, self.steps + 1, size):
            n = np.arange(first, min(first + size, self.steps + 1))
            weights = evaluate(method.weight, n, "weight") if isinstance(method, PolyakRuppert) else np.ones(len(n))
            # The sums go on from the table before, so that they round alike wherever the tables are cut.
            xp = namespace(weights, weight_so_far)
            weight_sums = xp.cumsum(xp.concatenate([xp.reshape(weight_so_far, 1), weights]))[1:]
            weight_so_far = weight_sums[-1]
            if n[-1] <= after:
                continue
            step_sizes = cast(self._step_sizes(n), dtype)
            table = Row(n.astype(np.int32), step_sizes, cast(weights / weight_sums, dtype), self._counts(n, top))
            yield jax.tree.map(lambda column: resized(column, size), table) if top else table

    def _step_sizes(self, n: np.ndarray) -> Array:
        """Return the sizes of the steps n. An optimiser has its own, and gets zeros."""
        if is_optimizer(self.method.step_size):
            return np.zeros(len(n))
        return evaluate(self.method.step_size, n, "step_size")

    def _counts(self, n: np.ndarray, top: int | None) -> np.ndarray:
        """Return the draws of `top` levels in the steps n, or in an adaptive plan the targets that they follow from."""
        if top is None:
            return np.zeros(len(n))
        if self.planner.adaptive:
            return np.stack(self.planner.targets(n), axis=1).astype(self.layout.dtype)
        return counts.from_number(widened(self.planner.counts(n), top))


def _check_purpose(method: Any, *, descend: bool, fits: bool) -> None:
    """Refuse a method that was tuned for another entry point, and an untuned one for a fit."""
    if isinstance(method, TunedFit) != fits:
        raise ValueError(
            "calibrate takes only the method of tune(..., target=), and only calibrate takes that. Tune it again "
            f"{'with' if fits else 'without'} a target."
        )
    if not isinstance(method, Tuned) or method.minimizes == descend:
        return
    if method.minimizes:
        raise ValueError(
            "The method was tuned for minimize, so only minimize takes it. For a root, leave minimize= out of tune."
        )
    raise ValueError("The method was tuned to find a root. For a minimum, call tune with minimize=True.")


def _bounds(problem: Problem, layout: Layout) -> Traced:
    """Return the traced function from a flat theta to the vector of the problem's noise bound and bias bound."""

    def both(x: jax.Array) -> jax.Array:
        values = []
        for bound in problem.noise_bound, problem.bias_bound:
            values.append(jnp.asarray(bound(layout.unravel(x)) if callable(bound) else bound, x.dtype))
        if any(value.size != 1 for value in values):
            raise ValueError("noise_bound and bias_bound must each give one number for a theta.")
        return jnp.stack([value.reshape(()) for value in values])

    return trace(both, jax.ShapeDtypeStruct((layout.size,), layout.dtype))


def _flat_optimizer(optimizer: Any, layout: Layout, x: Array) -> tuple[Traced, PyTree]:
    """Return an optax optimiser's traced update for flat vectors, and its first state."""

    def update(drift: jax.Array, state: PyTree, x: jax.Array) -> tuple[jax.Array, PyTree]:
        change, state = optimizer.update(layout.parameters(-drift), state, layout.parameters(x))
        return layout.ravel(change, "The optimiser's update"), state

    state = optimizer.init(layout.parameters(x))
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)  # a scan needs strong types
    return trace(update, x, state, x), state
