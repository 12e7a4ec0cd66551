"""What the solvers return."""

import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.special

from .._domains.projections import Projection
from .._jax.trees import Array, PyTree, detach, is_traced, namespace, pytree, static
from .._problem import alerts
from .._problem.layout import Layout
from .._problem.status import Status
from .._sampling import counts
from .._search.mean.rare_events import EVENTS
from .state import State

_SHOWN = 12
_REMEDIES = {
    Status.OK: "",
    Status.NOT_FINITE: "{what} was not finite{when}. theta is the last good point: try problem.level(k) there, and "
    "guard the sampler or narrow the domain.",
    Status.BUDGET_SPENT: "The budget was spent first.{needed} Raise the budget, or ask for less; "
    "resume= keeps the work.",
    Status.TOO_COSTLY: "The run would cost more than is spent without a budget.{needed} Loosen tol, or give budget=; "
    "resume= keeps the work.",
    Status.NO_ROOT: "No root was found in the domain. Widen it if theta is on its edge, check the target, or start "
    "elsewhere. The paper's schemes also end on the edge if f rises.",
    Status.DIVERGED: "The iterates diverged{when}. There may be no root or minimum: check the sign. The paper's "
    "schemes also need an f that points towards its root, and steps that are small enough. A domain helps.",
    Status.SINGULAR: "The Jacobian of f cannot be told from a singular one, f jumps at its root, or theta is at a "
    "saddle. Check that every parameter matters and that there is a root, or start elsewhere.",
    Status.LEVELS_DIVERGE: "The levels do not converge: their means or variances fail to fall. Run diagnose, and check "
    "that a level is fine minus coarse from one key. If the last level is the target, give max_level.",
    Status.TOP_LEVEL: "The bias is still too large at the deepest level allowed{level}. Raise top_level or ask for "
    "less. If that level is the target, give max_level.",
    Status.PRECISION: "tol is below the spacing of the floats that hold the answer. Use float64, or loosen tol.",
    Status.INTERRUPTED: "The run was interrupted. Pass resume=solution.state to go on.",
    Status.HEAVY_TAILS: "The variance of the draws{of_level} does not settle: ever larger ones keep coming, so no "
    "error bar holds. Bound or transform the output, use a quantile, or integrate the tail out.",
    Status.HOSTS_DIFFER: "The hosts that share this run were given different keys, starts, problems or limits. "
    "Give all the same, or leave out devices= for independent runs.",
    Status.LEVELS_INCONSISTENT: "A coarse half{up_to_level} does not have the mean of the fine half before it, so "
    "the levels do not add up to f. Give both the same scheme and law, and level 1 no coarse half. In levels.sde, "
    "transition must be exact: put an approximate step in increment. diagnose shows each level.",
    Status.NEEDS_TUNING: "The steps did not reach the minimum, which rests on other constraints than the one that the "
    "method was tuned for. Call tune again with this problem.",
}
_RESULT_NOT_FINITE = (
    "The result is not finite, though the draws were. It may be past the range of its floats: rescale the problem, or "
    "use float64."
)


def check_level(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    return level


def is_concrete(array: Any) -> bool:
    """JAX also fills pytrees with tracers, and with placeholders that are no arrays."""
    return hasattr(array, "shape") and not is_traced(array)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Tally:
    """Draws by level, kept whole so that the cost is exact even where floats have 32 bits."""

    draws: Array
    costs: tuple[float, ...] = static()
    overhead: float = static(default=0.0)  # the cost of any other draws, such as those that balance a joint fit

    @property
    def cost(self) -> Array:
        if is_traced(self.draws):
            dtype = jax.dtypes.canonicalize_dtype(float)
            draws = counts.to_number(self.draws, dtype)
            return (draws * np.broadcast_to(np.array(self.costs, dtype), draws.shape)).sum(axis=-1) + self.overhead
        return counts.to_number(np.asarray(self.draws)) @ np.array(self.costs) + self.overhead


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class History:
    """Row n - 1 is the result and the cost after step n, or after the n-th round of a run to a tolerance."""

    _x: Array
    _tally: Tally
    _layout: Layout = static()

    @property
    def theta(self) -> PyTree:
        """With a first axis for the step."""
        return self._layout.parameters(self._x)

    @property
    def cost(self) -> Array:
        """Up to each step."""
        return self._tally.cost


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Ending:
    status: Array
    step: Array  # at which the run failed; 0 if it has no steps to speak of
    level: Array
    needed: Array  # the cost that tol would take
    points: Array  # of the first level, that the result rests on


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Constraints:
    """As much of a domain as it takes to name what holds a solution."""

    tight: Array  # which rows of the polytopes are equalities there
    blocks: tuple[tuple[tuple[int, ...], int], ...] = static()  # the components of each, and its number of such rows
    fixed: tuple[int, ...] = static()

    @classmethod
    def of(cls, domain: Projection, edge: Array) -> "Constraints":
        places = np.arange(edge.size)
        blocks = tuple((tuple(places[where].tolist()), part.rows) for where, part in domain.blocks)
        return cls(domain.tight_rows(edge), blocks, tuple(domain.fixed.tolist()))

    def holding(self, layout: Layout, force: np.ndarray, edge: np.ndarray) -> Iterator[str]:
        coupled, first = {i for block, _ in self.blocks for i in block}, 0
        for i in sorted(set(np.flatnonzero(force).tolist()) - coupled - set(self.fixed)):
            yield f"{layout.label(i)} is at its {'upper' if force[i] > 0 else 'lower'} bound {edge[i]:.7g}"
        for block, rows in self.blocks:
            tight, first = np.flatnonzero(np.asarray(self.tight)[first : first + rows]), first + rows
            name = os.path.commonprefix([layout.label(i) + "[" for i in block]).rpartition("[")[0] or "theta"
            if force[list(block)].any():
                yield from (f"{name} is at the limit of row {row} of its Polytope" for row in tight)
                yield from [f"{name} is on the edge of its domain"] * (not rows)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Some numbers with their errors, and how the run that found them ended."""

    _x: Array
    _stderr: Array
    _bias: Array
    _ending: Ending
    _tally: Tally
    state: State
    _layout: Layout = static()
    _notes: tuple[str, ...] = static()

    _name = "theta"

    @property
    def stderr(self) -> PyTree:
        """The standard error that sampling causes. NaN where it cannot be estimated."""
        return self._layout.parameters(self._stderr)

    @property
    def bias(self) -> PyTree:
        """The estimated size of the error that is not sampling's: missing levels, a start not forgotten, rounding."""
        return self._layout.parameters(self._bias)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """A confidence interval (lower, upper) for each component, which allows for the bias."""
        xp = namespace(self._x)
        two_sided, one_sided = scipy.special.ndtri([(1 + check_level(level)) / 2, level]).tolist()
        half = xp.maximum(two_sided * xp.hypot(self._stderr, self._bias), self._bias + one_sided * self._stderr)
        return self._layout.parameters(self._x - half), self._layout.parameters(self._x + half)

    @property
    def cost(self) -> Array:
        """Of all draws, in the units of the problem's `cost`."""
        return self._tally.cost

    @property
    def needed_cost(self) -> Array:
        """For a run that stopped short of `tol`, the total cost that is expected to reach it, if that is known."""
        return self._ending.needed

    @property
    def rarest(self) -> Array:
        """An event of this probability or more has shown in the draws, except once in 22,000 runs.

        A rarer one may have been missed, and then the error bars know nothing of it. `rarest=` asks for more draws.
        """
        points = self._ending.points
        return EVENTS / namespace(points).maximum(points, EVENTS)

    @property
    def status(self) -> Any:
        """A `Status`; an array of their codes under `jit` or from `vmap`."""
        code = self._ending.status
        numbers = detach(self._x)
        if is_traced(code) or not is_traced(numbers):
            xp = namespace(code, numbers)
            is_broken = (code == Status.OK) & ~xp.isfinite(xp.asarray(numbers)).all(axis=-1)
            code = xp.where(is_broken, np.int32(Status.NOT_FINITE), code)
        return Status(int(code)) if self._is_single() else code

    @property
    def ok(self) -> Any:
        """Whether `status` is `OK`."""
        return self.status == Status.OK

    def _is_single(self) -> bool:
        return not is_traced(self._ending.status) and np.ndim(self._ending.status) == 0

    def _remarks(self) -> list[str]:
        return list(self._notes)

    @property
    def message(self) -> str:
        """What went wrong and what to do about it, and anything else that deserves notice."""
        if is_traced(self._ending.status):
            return "The status is traced."
        if not self._is_single():
            found = zip(*np.unique(self.status, return_counts=True), strict=True)
            return ", ".join(f"{count} {Status(int(code))}" for code, count in found)
        step, level, needed = int(self._ending.step), int(self._ending.level), float(self._ending.needed)
        if self.status != self._ending.status:
            return " ".join([_RESULT_NOT_FINITE, *self._notes])
        remedy = _REMEDIES[self.status].format(
            up_to_level=f" of level {level} or before" if level else "",
            what=f"A draw of level {level}" if level else "noise_bound or bias_bound was not positive, or",
            of_level=f" of level {level}" if level else "",
            when=f" at step {step}" if step else "",
            level=f" (level {level} is not enough, or is missing)" if level else "",
            needed=f" tol would take a cost of about {needed:.2g}." if needed > 0 else "",
        )
        return " ".join(filter(None, [remedy, *self._remarks()]))

    def _warn(self) -> None:
        self._warn_if_failed()

    def _warn_if_failed(self) -> None:
        if self._is_single() and not self.ok:
            alerts.warn(f"{self.status}: {self.message}")

    def __repr__(self) -> str:
        title = type(self).__name__
        if not is_concrete(self._x) or is_traced(self._ending.status):
            return f"{title}(traced)"
        if not self._is_single():
            return f"{title}: a batch of shape {np.shape(self._ending.status)}: {self.message}"
        rows = [("", "value", "stderr", "bias")]
        for i, (x, stderr, bias) in enumerate(np.stack([self._x, self._stderr, self._bias], axis=1)[:_SHOWN]):
            rows.append((self._layout.label(i, self._name), f"{x:.7g}", f"{stderr:.2g}", f"{bias:.2g}"))
        widths = [max(len(row[j]) for row in rows) for j in range(4)]
        rare = f", events rarer than {float(self.rarest):.1g} may be missed" * bool(self.rarest < 1)
        lines = [f"{title}: {self.status}, cost {float(self.cost):.3g}{rare}"]
        lines += ["  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
        lines += [f"  ... and {self._x.size - _SHOWN} more"] * (self._x.size > _SHOWN)
        return "\n".join(filter(None, [*lines, self.message]))


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(Result):
    """The result of `estimate`: `value`, with `stderr`, `bias`, `interval`, `cost`, `status`, `ok` and `state`."""

    _point: Layout = static()  # of theta

    _name = "f"

    @property
    def value(self) -> PyTree:
        """The estimate."""
        return self._layout.unravel(self._x)


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Result):
    """The result of a solver: `theta`, with `stderr`, `bias`, `interval`, `cost`, `status`, `ok` and `state`.

    It is a pytree, so `jit` and `vmap` can return it. `history` is None unless it was asked for.
    """

    history: History | None
    _force: Array
    _edge: Array
    _constraints: Constraints
    _rivals: Array = None

    @property
    def theta(self) -> PyTree:
        """The result, which is always in the domain."""
        return self._layout.unravel(self._x)

    @property
    def active(self) -> tuple[str, ...]:
        """The constraints that hold theta, by name."""
        if not self._is_single():
            raise TypeError(
                "active describes one solution. Take one from a batch with jax.tree.map(lambda a: a[i], ...)."
            )
        force, edge = np.asarray(self._force), np.asarray(self._edge)
        return tuple(self._constraints.holding(self._layout, force, edge))

    @property
    def rivals(self) -> tuple[PyTree, ...]:
        """With `starts=`, the other optima that were found and cannot be told to be worse, best first."""
        return () if self._rivals is None else tuple(map(self._layout.unravel, self._rivals))

    def _remarks(self) -> list[str]:
        remarks = ["; ".join(self.active[:_SHOWN]) + "."] * bool(self.active) + list(self._notes)
        if self.ok and np.isnan(self._stderr).any():
            remarks.append(
                "There are no error bars: with steps= they need a plain step, at most 64 parameters, more than a few "
                "draws, and a Jacobian that is not singular. A run with tol= has them."
            )
        return remarks
