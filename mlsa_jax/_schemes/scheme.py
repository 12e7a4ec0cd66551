"""A problem and a method, made ready for the loop."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._hardware.hardware import Hardware
from .._jax.tracing import Traced, trace
from .._jax.trees import Array, cast, detach, is_traced, namespace, resized, widened
from .._linearize.jacobians import draws_of_jacobians
from .._problem import alerts
from .._problem.layout import Layout
from .._problem.problem import Problem, deepest_level
from .._sampling import counts, keys
from .._sampling.buckets import buckets_for
from .._sampling.continuity import require_continuity
from .._sampling.field import Field
from .._sampling.replicates import DENSE
from .._sampling.sampler import Sampler
from .._sampling.smoothness import smoothness
from .appraisal import has_error_bars, paid_probes
from .loop import Adaptive, Carry, Loop, Row
from .methods import Measured, PolyakRuppert, Tuned, TunedFit, broken_conditions, is_optimizer
from .plan import MAX_STEPS, Planner
from .schedules import evaluate

_SPARE_LEVELS = 2  # for a bias bound that grows as theta moves


def require_continuous_loss(loss: Sampler, x: Array, hardware: Hardware) -> Array:
    """Whether the loss jumps near x, where only a trace can tell. Otherwise None, or an error."""
    remedy = "minimize needs a loss that is continuous in theta: smooth it, or integrate the jump out."
    return require_continuity(loss.field(reverse=True), x, np.zeros(2, np.uint32), hardware, remedy)


def drift_sampler(
    problem: Problem, layout: Layout, x: Array, descend: bool, hardware: Hardware
) -> tuple[Sampler, Array]:
    """The sampler whose root is wanted: the problem's own, or that of minus the gradient of the loss that it draws.

    Also what `require_continuous_loss` gives for that loss.
    """
    sampler = Sampler(problem, layout, "scalar" if descend else "theta")
    if not descend:
        return sampler, None
    jumps = require_continuous_loss(sampler, x, hardware)
    if not smoothness(sampler.field(reverse=True), x).reverse:
        raise TypeError("minimize needs reverse-mode autodiff, which cannot pass the sampler's while loop. Use a scan.")
    return sampler.descent(), jumps


def _bounds(problem: Problem, layout: Layout) -> Traced:
    """x -> (noise_bound, bias_bound)."""

    def both(x: Array) -> Array:
        bounds = problem.noise_bound, problem.bias_bound
        values = [jnp.asarray(each(layout.unravel(x)) if callable(each) else each, x.dtype) for each in bounds]
        if any(value.size != 1 for value in values):
            raise ValueError("noise_bound and bias_bound must each give one number for a theta.")
        return jnp.stack([value.reshape(()) for value in values])

    return trace(both, jax.ShapeDtypeStruct((layout.size,), layout.dtype))


def _optimizer(optimizer: Any, layout: Layout, x: Array) -> tuple[Traced, Any]:
    """An optax optimiser's update for flat vectors, and its first state."""

    def update(drift: Array, state: Any, x: Array) -> tuple[Array, Any]:
        change, state = optimizer.update(layout.parameters(-drift), state, layout.parameters(x))
        return layout.ravel(change, "The optimiser's update"), state

    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimizer.init(layout.parameters(x)))
    return trace(update, x, state, x), state


class Scheme:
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
        """A fit gives the sampler of its `outputs`."""
        if isinstance(method, TunedFit) != (outputs is not None):
            raise ValueError(
                "calibrate takes only the method of tune(..., target=), and only calibrate takes that. Tune it again "
                f"{'with' if outputs else 'without'} a target."
            )
        if isinstance(method, Tuned) and method.minimizes != descend:
            raise ValueError(
                "The method was tuned for minimize, so only minimize takes it. For a root, leave minimize= out of tune."
                if method.minimizes
                else "The method was tuned to find a root. For a minimum, call tune with minimize=True."
            )
        self.layout, self.method, self.hardware, self.start = layout, method, hardware, x
        self.deepest = min(deepest_level(problem), top_level or math.inf)
        known = detach(x)
        with jax.ensure_compile_time_eval():
            self.planner = planner = Planner(problem, method, None if is_traced(known) else layout.unravel(known))
        if steps is None and planner.adaptive:
            raise ValueError("Bounds that depend on theta leave the cost open. Give steps= as well as budget=.")
        self.steps, self.top, self.cost = planner.survey(steps or MAX_STEPS, math.inf if planner.adaptive else budget)
        if not self.steps:
            raise ValueError(f"budget is {budget:g}, which does not pay for the first step. Raise it.")
        self.cut_short = steps is not None and self.steps < steps
        if planner.adaptive:
            self.top = int(top_level and self.deepest or min(self.top + _SPARE_LEVELS, self.deepest))
        elif (last := self.top + planner.first - 1) > self.deepest:
            raise ValueError(f"The plan needs level {last}, but the deepest is {self.deepest}. Allow more bias.")
        for _ in self.rows(1 << 16):  # every step size and weight is checked before anything compiles
            pass
        if broken := [] if isinstance(method, Measured) else list(broken_conditions(problem, method)):
            alerts.warn(
                f"The paper's theorem for {type(method).__name__} does not cover these schedules: {'; '.join(broken)}."
            )

        self._jumps: Array
        self.sampler, self._jumps = (outputs, None) if outputs else drift_sampler(problem, layout, x, descend, hardware)
        if self.planner.first > 1:
            self.sampler = self.sampler.starting_at(self.planner.first)
        self._update: Traced | None = None
        self._state = None
        if is_optimizer(method.step_size):
            self._update, self._state = _optimizer(method.step_size, layout, x)
        self.probes: np.ndarray | None = None  # the draws of the error bars' Jacobian, if the user pays for each
        self.probe_cost = 0.0
        if outputs is None and self._update is None and layout.size <= DENSE:
            budget = self._pay_for_probes(steps, budget)
        self.adaptive = None
        if planner.rates is not None and planner.adaptive:
            self.adaptive = Adaptive(
                _bounds(problem, layout), cast(min(budget / problem.cost(1), 1e37), layout.dtype), planner.rates
            )

    def _pay_for_probes(self, steps: int | None, budget: float) -> float:
        """Set aside the cost of the error bars, if the sampler calls back to the host. Return the budget left."""
        field = self.sampler.field(self.top, orders=0)
        if not field.hierarchy.calls_back:
            return budget
        probes = paid_probes(field, self.top, self.cost)
        self.probes = probes.astype(self.layout.dtype)
        made = draws_of_jacobians(self.field(reverse=False), self.start, probes)
        self.probe_cost = float(made @ field.hierarchy.costs[: len(made)])
        if not self.planner.adaptive and self.cost + self.probe_cost > budget:
            self.steps, _, self.cost = self.planner.survey(steps or MAX_STEPS, budget - self.probe_cost)
            self.cut_short = steps is not None and self.steps < steps
        if not self.steps or self.probe_cost >= budget:
            raise ValueError(f"budget is {budget:g}, which does not pay for a step and the error bars. Raise it.")
        return budget - self.probe_cost

    def field(self, reverse: bool) -> Field:
        """The levels that the plan needs. A jump that only a trace could find makes every gradient NaN."""
        field = self.sampler.field(self.top, reverse=reverse, orders=int(reverse))
        if not reverse and smoothness(field, self.start).forward:  # then the error bars use autodiff, and so any rules
            field = self.sampler.field(self.top)
        return (
            field if self._jumps is None else field.scaled(jnp.where(self._jumps, jnp.nan, 1).astype(self.layout.dtype))
        )

    def loop(self, differentiable: bool = False) -> Loop:
        field, method = self.field(differentiable), self.method
        if isinstance(method, Tuned):
            if np.shape(method.gain) != (field.size,) * 2:
                raise ValueError(
                    f"The method was tuned for {len(method.gain)} parameters, not {field.size}. Tune it again."
                )
            field = field.mapped(cast(method.gain, self.layout.dtype))
        buckets = buckets_for(field, self.top, self.hardware, self.planner.typical_draws())
        buckets = buckets.up_to(self.top) if self.adaptive or isinstance(method, TunedFit) else buckets
        pull = cast(method.pull, self.layout.dtype) if isinstance(method, PolyakRuppert) else None
        return Loop(field, buckets, pull, self._update, self.adaptive, self.top if differentiable else 0)

    def first_carry(self, loop: Loop, seed: Array) -> Carry:
        stream, size = keys.stream(seed, keys.Purpose.STEPS), self.layout.size
        return Carry.start(stream, self.start, loop.buckets.top, size, has_error_bars(loop, size), self._state)

    def rows(self, size: int, top: int | None = None, after: int = 0) -> Iterator[Row]:
        """The plan in tables of `size` rows, from the one with step `after` + 1. Without `top` it has no counts."""
        method, dtype, total = self.method, self.layout.dtype, 0.0
        for first in range(1, self.steps + 1, size):
            n = np.arange(first, min(first + size, self.steps + 1))
            weights = evaluate(method.weight, n, "weight") if isinstance(method, PolyakRuppert) else np.ones(len(n))
            xp = namespace(weights, total)
            totals = xp.cumsum(xp.concatenate([xp.reshape(total, 1), weights]))[1:]
            total = totals[-1]
            if n[-1] <= after:
                continue
            step_size = (
                np.zeros(len(n)) if is_optimizer(method.step_size) else evaluate(method.step_size, n, "step_size")
            )
            if top is None:
                table = np.zeros(len(n))
            elif self.planner.adaptive:
                table = np.stack(self.planner.targets(n), axis=1).astype(dtype)
            else:
                table = counts.from_number(widened(self.planner.counts(n), top))
            row = Row(n.astype(np.int32), cast(step_size, dtype), cast(weights / totals, dtype), table)
            yield jax.tree.map(lambda column: resized(column, size), row) if top else row
