"""A problem's sampler during one call of an entry point. Each level is traced once, when it is first needed."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._domains.constraints import flat_projection
from .._jax.digests import digest, digest_of_code, exact_digest_of_code
from .._jax.inspection import has_note, inspect
from .._jax.jaxprs import Rules, common, has_primitive, holds_arrays
from .._jax.meshes import on_host
from .._jax.randomness import require_own_key, require_repeatable
from .._jax.tracing import Program, Recording, Traced
from .._jax.trees import Array, Fixed, Skeleton, canonical, cast, describe, detach, is_float, is_traced, split
from .._jax.workload import Workload, workload
from .._problem.checks import within
from .._problem.data import plain_args
from .._problem.layout import Layout
from .._problem.problem import Problem, fine_half, increment, is_halved, known_costs
from .._problem.protocol import traits_of
from . import keys
from .field import Field, Hierarchy

_SHARED = 0  # stands for the levels that one trace serves, which gets its level as data
_LARGE = 1 << 10  # numbers in a constant that is worth holding only once
_FOOTPRINT, _EQUATIONS = 1 << 20, 1 << 10  # the largest array and trace of a level that is drawn only for a look


def _signed(level: Any, first: int) -> Any:
    """The sampler's own number for a level of a hierarchy that starts at `first`. Minus k asks for F_k itself."""
    if first == 1:
        return level
    return -first if isinstance(level, int) and level == 1 else level + (first - 1)


@dataclasses.dataclass(frozen=True)
class _Levels:
    """The kernel of a user's sampler. Its data are the traced values that it closes over, args, and other constants."""

    programs: tuple[tuple[int, Program, tuple[int | None, ...]], ...]  # level, program, which traced value is where
    first: int = 1  # the sampler's own number for level 1

    def __call__(self, x: Array, key: jax.Array, level: Any, data: Any) -> Array:
        captured, args, constants = data
        levels = [each for each, _, _ in self.programs]
        level = _signed(level, self.first)
        which = levels.index(abs(level) if isinstance(level, int) and abs(level) in levels else _SHARED)
        _, program, places = self.programs[which]
        own = tuple(each if i is None else captured[i] for i, each in zip(places, constants[which], strict=True))
        draw = lambda seed: Traced(own, program)(x, seed, jnp.asarray(level, jnp.int32), args)
        return (jax.vmap(draw) if key.ndim else draw)(jax.random.key_data(key))


class _Flat:
    """The user's sampler as a function of flat vectors. It holds no trace, so a call's traces go when the call ends."""

    output: Layout

    def __init__(self, problem: Problem, skeleton: Skeleton, layout: Layout, output: str, halves: bool) -> None:
        self.sampler, self.skeleton, self.layout = problem.sampler, skeleton, layout
        self.scalar, self.halves = output == "scalar", halves
        self.halved: dict[int, np.ndarray] = {}  # for each trace so far, which outputs come with their halves
        if output == "theta":
            self.output = layout

    def _ravel(self, draw: Any, where: str) -> Array:
        if not hasattr(self, "output"):
            example = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), self.layout.dtype), draw)
            self.output, _ = Layout.of(example, "The sampler's output")
            if self.scalar and self.output.shapes != ((),):
                raise ValueError(f"minimize needs a scalar loss, but the sampler gives {describe(draw)}. Sum it.")
        remedy = "It must match theta" if self.output is self.layout else "All levels must match"
        name = f"The sampler's output {where}"
        return jnp.asarray(self.output.ravel(draw, name, f"{remedy} in structure and shape; nothing is broadcast."))

    def draw(self, level: int, where: str, x: Array, seed: Array, traced_level: Array, args: Any) -> Array:
        key = keys.wrap(seed)
        with within(f"sampler(theta, key, level, *args), with theta and key traced, {where}"):
            found = self.sampler(self.layout.unravel(x), key, level or abs(traced_level), *self.skeleton.fill(args))
        difference = self._ravel(increment(found), where)
        halved = np.asarray(self.output.ravel(is_halved(found), "The halves")) > 0
        self.halved[level] = halved | (level == 1)
        fine = self._ravel(fine_half(found), where) if halved.any() else difference
        if self.halves:
            return jnp.concatenate([difference, fine, fine - difference])
        return difference if fine is difference or level == 1 else jax.lax.select(traced_level < 0, fine, difference)


class Sampler:
    """`output` is "theta", "scalar" or "any", and then the attribute of that name is the layout of a draw.

    With `halves`, a draw is the difference, the fine half and the coarse half, end to end.
    """

    def __init__(self, problem: Problem, layout: Layout, output: str, halves: bool = False) -> None:
        def settled(leaf: Any) -> Any:  # one type for Python floats, NumPy floats and weak arrays: one executable
            if type(leaf) is float or (is_float(leaf) and getattr(leaf, "weak_type", False)):
                return cast(leaf, layout.dtype)
            return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf, canonical(leaf.dtype))

        self.plain_args = plain_args(problem.args)
        leaves, skeleton = split(self.plain_args)
        self.problem, self.layout, self.args = problem, layout, tuple(map(settled, leaves))
        self._flat, self._orders = _Flat(problem, skeleton, layout, output, halves), 0
        self.work = 1  # the user's draws in one of this sampler's
        self._derivations: tuple[Callable[[Field], Field], ...] = ()
        self.loss: Sampler | None = None  # of which this is minus the gradient
        self._recordings: dict[int, Recording] = {}
        self._traces: dict[tuple[int, int], Traced] = {}
        self._large: list[np.ndarray] = []
        self._costs, self.first, self.domain = known_costs(problem), 1, flat_projection(problem.domain, layout)
        self.traits = traits_of(problem.sampler)
        self.traced_from = self.traits.traced_from
        if self.traced_from is not None and len(self.costs) <= max(2, self.traced_from):
            self.traced_from = None  # no two levels could share a trace
        self._first = [self._workload(level) for level in (1, 2)[: len(self.costs)]]
        self.output = self._flat.output
        self.inputs, self.size = layout.size, self.output.size * (3 if halves else 1)  # the numbers in x, and in a draw

    @property
    def costs(self) -> tuple[float, ...]:
        return self._costs[self.first - 1 :]

    @property
    def coupled(self) -> bool:
        """Whether the levels traced so far return their halves."""
        return all(halved.all() for halved in self._flat.halved.values())

    def has_halves(self, level: int) -> bool:
        return bool(self._halved(level).all())

    def _halved(self, level: int) -> np.ndarray:
        self._traced(self.variant(level), 0)
        return self._flat.halved[self.variant(level)]

    def testable(self, level: int) -> np.ndarray:
        """Return, for each number of a draw, whether its halves on this level are given and might not be consistent."""
        if self.traits.is_consistent:
            return np.zeros(self.size, bool)
        return np.full(self.size, self.has_halves(level)) if self._derivations else self._halved(level)

    def starting_at(self, first: int) -> "Sampler":
        """The same f, with this level's fine half as level 1, and the levels after it renumbered. Traces are shared."""
        if first > len(self.costs) or not self.has_halves(first):
            raise ValueError(
                f"The run starts at level {first}, so the sampler must return Coupled(fine, coarse) there."
            )
        other = copy.copy(self)
        other.first = self.first + first - 1
        other._first = [other._workload(level) for level in (1, 2)[: len(other.costs)]]
        return other

    def signed(self, level: int) -> int:
        """The number that a kernel of `level` is called with."""
        return _signed(level, self.first)

    def _record(self, level: int) -> Recording:
        where = f"on level {level}" if level else f"on a traced level, which traced_from = {self.traced_from} allows"
        x = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        draw = functools.partial(self._flat.draw, level, where)
        return Recording(draw, x, np.zeros(2, np.uint32), np.int32(level), self.args, hold=self._once)

    def _once(self, constant: Array) -> Array:
        """JAX converts a closed-over NumPy array anew for each trace. And no constant ties a run to its device."""
        if not is_traced(constant) and getattr(constant, "committed", False):
            constant = on_host(constant)
        if not isinstance(constant, np.ndarray) or constant.size < _LARGE:
            return constant
        alike = (
            each
            for each in self._large
            if each is constant or (each.dtype == constant.dtype and np.array_equal(each, constant))
        )
        if (known := next(alike, None)) is None:
            self._large.append(known := constant)
        return known

    def _traced(self, variant: int, orders: int) -> Traced:
        is_new = variant not in self._recordings
        if is_new:
            self._recordings[variant] = self._record(variant)
        recording = self._recordings[variant]
        if (variant, orders) not in self._traces:
            self._traces[variant, orders] = jax.tree.map(self._once, recording.traced(orders, lasting=True))
        if is_new:
            self._require_keyed(variant, self._traces[variant, orders])
        return self._traces[variant, orders]

    def _require_keyed(self, variant: int, traced: Traced) -> None:
        """Refuse a new trace whose randomness is not from its key, and forget it, so that later uses fail too."""
        recording = self._recordings.pop(variant)
        require_own_key(recording, 1, "The sampler")
        owner = self.problem.sampler, self.problem.args
        require_repeatable(recording, traced, functools.partial(self._record, variant), owner)
        self._recordings[variant] = recording

    @functools.cached_property
    def _has_notes(self) -> bool:
        return any(map(has_note, self._recordings[1].closed.jaxpr.eqns))

    def inspect(self, x: np.ndarray) -> float:
        """Check the settings of the sampler's builders at x, and return the probability that a draw has a jump."""
        if not self._has_notes:
            return 1.0
        inputs = [x[: self.layout.size].astype(self.layout.dtype), None, np.int32(1), *detach(self.args)]
        return inspect(self._recordings[1].closed, inputs)

    def variant(self, level: int) -> int:
        """Equal for the levels that share a trace."""
        level += self.first - 1
        return _SHARED if self.traced_from is not None and level >= max(2, self.traced_from) else level

    def is_shared(self, level: int) -> bool:
        return self.variant(level) == _SHARED

    def _workload(self, level: int) -> Workload:
        own = workload(self._traced(self.variant(level), 0).program)
        if self.variant(level) != _SHARED or not own.open_ended:
            return own
        before = max(1, (self.traced_from or 1) - 1)
        operations = workload(self._traced(before, 0).program).operations
        return own._replace(operations=operations * self.costs[level - 1] / self._costs[before - 1])

    def operations(self, level: int) -> float:
        return self._workload(level).operations

    def deepest_within(self, level: int, known: int, operations: float) -> int:
        """The deepest level from `known` up to `level` that can be traced, and whose draws take at most `operations`.

        A trace may itself grow with the level, so its size is forecast from the levels `known` - 1 and `known`.
        """
        last, before = self._workload(known), self._workload(max(1, known - 1))
        for k in range(level, known, -1):
            guess = [a * (a / b) ** (k - known) for a, b in zip(last[:3], before[:3], strict=True)]
            limits = max(_FOOTPRINT, last.footprint), operations, max(_EQUATIONS, 2 * last.equations)
            if (self.is_shared(k) and self.is_shared(known)) or all(np.less_equal(guess, limits)):
                with contextlib.suppress(Exception):  # a sampler need not have levels that no run has asked for
                    if self.operations(k) <= operations:
                        return k
        return known

    def _data(self, variants: list[int], orders: int) -> tuple[list[Any], Any]:
        captured: dict[int, Any] = {}
        programs, constants = [], []
        for variant in variants:
            traced = self._traced(variant, orders + self._orders)
            captured |= {id(each): each for each in traced.constants if is_traced(each)}
            places = tuple(list(captured).index(id(each)) if is_traced(each) else None for each in traced.constants)
            programs.append((variant, traced.program, places))
            constants.append(tuple(None if is_traced(each) else each for each in traced.constants))
        return programs, (tuple(captured.values()), self.args, tuple(constants))

    def _field(self, kernel: _Levels, data: Any, domain: Any, hierarchy: Hierarchy, reversible: bool) -> Field:
        field = Field(data, domain, kernel, self.output.size * (3 if self._flat.halves else 1), hierarchy, reversible)
        return functools.reduce(lambda field, derive: derive(field), self._derivations, field)

    def field(self, top: int = 2, *, reverse: bool = False, orders: int = 1) -> Field:
        """The levels up to `top`, and all that share their trace, good for so many orders of derivatives.

        Reverse mode cannot pass a loop of traced length, so with `reverse` each of them has a trace of its own too.
        """
        levels = range(1, min(max(top, 2), len(self.costs)) + 1)
        variants = list(dict.fromkeys([*(k + self.first - 1 for k in levels if reverse), *map(self.variant, levels)]))
        operations = tuple(map(self.operations, range(1, len(self.costs) + 1) if _SHARED in variants else levels))
        footprints, calls_back = (
            tuple(each.footprint for each in self._first),
            any(self._workload(level).calls_back for level in levels),
        )
        blocks = tuple(self.traits.points)[self.first - 1 :]
        traced_from = self.traced_from and max(2, self.traced_from - self.first + 1)
        hierarchy = Hierarchy(self.costs, footprints, operations, traced_from, blocks, calls_back)
        programs, data = self._data(variants, orders)
        kernel = _Levels(tuple(programs), self.first)
        return self._field(kernel, data, self.domain, hierarchy, reverse or _SHARED not in variants)

    def level(self, level: int, orders: int = 0) -> Field:
        """One level, with no trace of its number or of the rest of the problem, so that equal levels share code."""
        ((_, program, places),), data = self._data([self.variant(level)], orders)
        own = workload(program)
        hierarchy = Hierarchy((1.0,), (own.footprint,), (own.operations,), calls_back=own.calls_back)
        kernel = _Levels(((_SHARED, program, places),))
        return self._field(kernel, data, flat_projection(None, self.layout), hierarchy, False)

    def descent(self) -> "Sampler":
        """The sampler of minus the gradient of this one, which is a scalar loss."""
        other = self.derived(functools.partial(Field.descent, size=self.inputs), self.inputs, orders=1)
        other.traced_from, other.loss = None, self
        return other

    def derived(
        self, derive: Callable[[Field], Field], size: int, inputs: int = 0, orders: int = 0, work: int = 1
    ) -> "Sampler":
        """The sampler of `derive(field)`, which takes so many `orders` of derivatives. Traces are shared."""
        other = copy.copy(self)
        other._derivations, other._orders = (*self._derivations, derive), self._orders + orders
        other.size, other.inputs, other.work = size, inputs or self.inputs, work * self.work
        return other

    def identity(self) -> Hashable:
        """Equal for calls that have traced the same levels to the same programs.

        What the sampler makes anew on every trace, such as a callback, cannot be compared. It stands for that itself.
        """
        programs = {name: traced.program for name, traced in self._traces.items() if name[1]}
        again = lambda variant, orders: self._record(variant).traced(orders, lasting=True).program
        first = tuple((name, program.fingerprint) for name, program in programs.items())
        second = tuple((name, (each if each.repeated else again(*name)).fingerprint) for name, each in programs.items())
        return first if first == second else (Fixed(self.problem.sampler), common(first, second))

    def digest(self, levels: Sequence[int]) -> str:
        """Equal in processes that have the same args and the same sampler on these levels."""
        variants = dict.fromkeys(self.variant(level) for level in levels)
        return f"args {digest(detach(self.args))}, code {digest_of_code([self._traced(each, 0) for each in variants])}"

    def exact_digest(self, levels: Sequence[int]) -> str:
        """Return a digest that any edit of these levels' code or constants changes, unless `hides_code`."""
        return exact_digest_of_code([self._traced(each, 0) for each in dict.fromkeys(map(self.variant, levels))])

    def hides_code(self, levels: Sequence[int]) -> bool:
        """Say whether the draws of these levels depend on something that the text of their traces does not show."""
        for variant in dict.fromkeys(map(self.variant, levels)):
            program = self._traced(variant, 0).program
            is_foreign = workload(program).calls_back or has_primitive(program.jaxpr, "ffi_call")
            uses_rules = Rules.LIVE in program.rules or (program.rules and self._orders)
            if is_foreign or uses_rules or holds_arrays(program.jaxpr):
                return True
        return False

    @property
    def stated(self) -> Any:
        """The numbers by which a stored run knows its problem: args, and closed-over values that are traced."""
        return self._data([*dict.fromkeys(map(self.variant, range(1, len(self._first) + 1)))], 0)[1][:2]

    @property
    def is_traced(self) -> bool:
        """Whether a derivative or a batch reaches the domain, args, or any level traced so far."""
        return is_traced((self.domain, self.args, list(self._traces.values())))
