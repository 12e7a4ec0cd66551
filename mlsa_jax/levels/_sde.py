"""The level sampler of a stochastic differential equation."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.trees import is_traced
from .._problem.checks import check_correlation
from .._problem.data import as_array, real_array
from .._problem.editions import wants_former
from .._problem.problem import Coupled
from .._sampling.buckets import policy_of
from . import _noise
from ._calls import bound, value
from ._correlation import ordered
from ._dynamics import Dynamics, Form, PyTree, scale
from ._functionals import Functional
from ._grid import Grid
from ._jumps import MOST, Jumps, check_jumps, simulate_with_jumps
from ._paths import ANTITHETIC, COARSE, FINE, Stepper, simulate

_SCHEMES = ("euler", "milstein", "antithetic")
_ROUND = {1: 16, 2: 8, 3: 4, 4: 4}  # the most fine steps in a round of the loop, by the size of a step; else 2
_FUSED = 8  # the most normals of a path that is one kernel, from its key to its payoff

Normals = Callable[[jax.Array, int], jax.Array]
"""normals(dt, motions) gives standard normals of shape (len(dt), motions) for fine steps of the lengths dt."""


@dataclasses.dataclass(frozen=True)
class SDESampler:
    drift: Callable[..., PyTree] | None
    diffusion: Callable[..., PyTree] | None
    payoff: Callable[..., PyTree]
    x0: Any
    times: Any
    scheme: str
    noise: str | int
    correlation: Any
    refinement: int
    grid: Grid
    increment: Callable[..., PyTree] | None
    functionals: tuple[Functional, ...]
    track: Any  # the structure in which the payoff gets them
    jumps: Jumps | None = None
    transition: Callable[..., PyTree] | None = None
    former: "SDESampler | None" = None  # a model's earlier scheme, on the same grid
    is_consistent: bool = True  # False if a coarse half has the right law only on the word of the user's transition

    traced_from = 2

    @property
    def deepest(self) -> int:
        """Steps are counted in 31 bits."""
        return 1 + int(math.log((2**31 - 1) / (sum(self.grid.steps) + MOST * bool(self.jumps)), self.refinement))

    def steps(self, level: int) -> int:
        return sum(self.grid.steps) * self.refinement ** (level - 1)

    def cost(self, level: int) -> float:
        return float(self.steps(level) * (2 if self.scheme == "antithetic" and level > 1 else 1))

    def routes(self, level: Any) -> tuple[int, ...]:
        """The paths of a draw."""
        if isinstance(level, int) and level == 1:
            return (FINE,)
        return (FINE, COARSE, ANTITHETIC) if self.scheme == "antithetic" else (FINE, COARSE)

    def has_several_times(self, inputs: tuple[Any, ...]) -> bool:
        """Whether the payoff's inputs have a first axis for them."""
        return jnp.ndim(jnp.asarray(value(self.times, "times", inputs))) > 0

    def _rounds(self, dynamics: Dynamics, size: int, level: Any) -> tuple[bool, int, int, bool, int]:
        """A level's `Stepper`, from `is_coupled` on. Only that and `block` have a say in the draws.

        Longer rounds take time to compile, so only the trace that all deep levels share has them.
        """
        paths, per_cell = len(self.routes(level)), 1 if self.jumps else self.grid.per_cell
        block = self.refinement if paths > 1 else math.gcd(per_cell, 2)
        fewest = per_cell if paths > 1 else per_cell // block
        if not dynamics.is_light:
            return paths > 1, block, 1, False, 1
        size += sum(each.bridged for each in self.functionals)
        size *= (dynamics.motions if dynamics.milstein else 1) * (2 if paths == 3 else 1)
        unroll = max(each for each in range(1, max(1, _ROUND.get(size, 2) // block) + 1) if fewest % each == 0)
        whole = paths == 1 and unroll * block == self.steps(1) and self.steps(1) * dynamics.motions <= _FUSED
        scalar = size == dynamics.motions == 1 and not self.functionals
        ahead = 1 if isinstance(level, int) else policy_of(None).ahead
        return paths > 1, block, unroll, dynamics.dtype == jnp.float32 and (whole or scalar) and ahead == 1, ahead

    def outcomes(
        self, key: _noise.Words, level: Any, inputs: tuple[Any, ...], routes: tuple[int, ...], normals: Any = None
    ) -> tuple[list[PyTree], jax.Array | None]:
        """The payoffs of these paths of one draw, at `inputs` = (theta, *args), and any weight that they have."""
        if self.former and wants_former():
            return dataclasses.replace(self.former, payoff=self.payoff).outcomes(key, level, inputs, routes, normals)
        floats = [leaf for leaf in jax.tree.leaves(inputs[0]) if hasattr(leaf, "dtype") or isinstance(leaf, float)]
        dtype = jnp.promote_types(jnp.result_type(1.0, *floats), jnp.float32) if floats else jnp.result_type(float)
        dtype = jnp.result_type(float) if all(getattr(a, "weak_type", type(a) is float) for a in floats) else dtype
        start = value(self.x0, "x0", inputs)
        x0 = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), _plain_state(start))
        diffusion = self.diffusion if self.increment is None or any(each.bridged for each in self.functionals) else None
        functions = (
            bound(self.drift, "drift", "t, x", inputs),
            bound(diffusion, "diffusion", "t, x", inputs),
            bound(self.increment, "increment", "t, dt, x, dW", inputs),
            bound(self.transition, "transition", "t, dt, x, dW", inputs),
        )
        form, correlation = Form.of(x0), value(self.correlation, "correlation", inputs)
        if correlation is not None:
            correlation = ordered(correlation, start, self.noise == "diagonal")
        dynamics = Dynamics.of(functions, correlation, x0, self.scheme != "euler", self.noise)
        stated_times = real_array(value(self.times, "times", inputs), "times")
        times = jnp.asarray(stated_times, dtype)

        given = None
        if normals is not None:
            steps = self.grid.per_cell * self.refinement ** (level - 1)
            given = normals(jnp.repeat(self.grid.cells(times)[1] / steps, steps), dynamics.motions)
        trackers = [each.tracker(form, dynamics.x0, inputs) for each in self.functionals]
        taken = (FINE, COARSE) if self.transition and COARSE in routes else routes  # the fine path drives the coarse
        stepper = Stepper(dynamics, trackers, key, given, taken, *self._rounds(dynamics, form.size, level))
        if self.jumps is None:
            paths, weight = simulate(stepper, self.grid, times, level), None
        else:
            jumper = self.jumps.at(form, dynamics.x0, stated_times, inputs)
            paths, weight = simulate_with_jumps(stepper, jumper, self.grid, times, level)

        def outcome(path: Any) -> PyTree:
            parts, values = path
            x = form.join(parts)
            if self.track is None:
                return bound(self.payoff, "payoff", "x", inputs)(x)
            finished = [each.finish(kept, times) for each, kept in zip(self.functionals, values, strict=True)]
            return bound(self.payoff, "payoff", "x, tracked", inputs)(x, self.track.unflatten(finished))

        return [outcome(paths[taken.index(route)]) for route in routes], weight

    def __call__(
        self, theta: PyTree, key: jax.Array, level: Any, *args: Any, normals: Normals | None = None
    ) -> Coupled:
        return coupled(*self.outcomes(_noise.key_words(key), level, (theta, *args), self.routes(level), normals))


def _plain_state(x0: Any) -> PyTree:
    """Return a state with an array for each list or column. A Python number stays one, and so data."""

    def plain(part: Any) -> Any:
        return part if type(part) in (int, float) else as_array(part, "x0")

    return jax.tree.map(plain, x0, is_leaf=lambda part: isinstance(part, list))


def weighted(weight: jax.Array | None, tree: PyTree) -> PyTree:
    return tree if weight is None else scale(weight, tree)


def coupled(payoffs: list[PyTree], weight: jax.Array | None) -> Coupled:
    """From the payoffs of a level's paths. An antithetic one joins the fine half."""
    fine, *others = weighted(weight, payoffs)
    if len(others) == 2:
        fine = jax.tree.map(lambda a, b: 0.5 * a + 0.5 * b, fine, others[1])
    return Coupled(fine, others[0] if others else jax.tree.map(jnp.zeros_like, fine))


def sde(
    drift: Callable[..., PyTree] | None,
    diffusion: Callable[..., PyTree] | None,
    payoff: Callable[..., PyTree],
    *,
    x0: Any,
    times: Any,
    scheme: str = "euler",
    noise: str | int = "diagonal",
    correlation: Any = None,
    refinement: int = 2,
    coarsest: int | Sequence[int] | None = None,
    increment: Callable[..., PyTree] | None = None,
    track: Any = None,
    jumps: Jumps | None = None,
    transition: Callable[..., PyTree] | None = None,
) -> SDESampler:
    """A level sampler for F = payoff(X), where dX = drift dt + diffusion dW.

    Every function takes theta and the problem's `args` last. `x0`, `times` and `correlation` are values, or functions
    of (theta, *args). The cost of a draw is its number of fine steps.

    Args:
        drift: `drift(t, x, theta, *args)`, shaped like x.
        diffusion: `diffusion(t, x, theta, *args)`, shaped as `noise` says.
        payoff: `payoff(x, theta, *args)`, or with `track`, `payoff(x, tracked, theta, *args)`. If `times` is a
            sequence, x and the tracked values have a first axis for it.
        x0: The state at time 0: a number, an array or a pytree.
        times: The final time, or increasing output times. Each lies on the grid of every level.
        scheme: "euler", "milstein" or "antithetic". Milstein's term comes from autodiff, without Levy areas: where the
            noise does not commute, use "antithetic" (Giles and Szpruch), which does not need them.
        noise: "diagonal" gives each component its own Brownian motion, and "scalar" gives all the same one; for both,
            the diffusion is shaped like x. A number m gives m motions, and the diffusion has a last axis of that size.
        correlation: The motions' correlation matrix, which may be singular, or for two motions one number. A
            DataFrame is aligned with the keys or labels of `x0`.
        refinement: M. Each level splits every step into this many.
        coarsest: The steps of level 1, M by default. They are shared among the intervals between the times, rounded up.
            A sequence gives each interval its own number; use that if several times are traced.
        increment: `increment(t, dt, x, dW, theta, *args)` is a step of your own, in place of the scheme's. It returns
            the *change* of x, which keeps deep levels accurate in float32. `drift` and `diffusion` may then be None.
        track: A pytree of running functionals: `mean`, `minimum`, `maximum` and `survival`.
        jumps: Those of `levels.jumps`. Each adds a step to level 1, which deeper levels split like any other.
        transition: `transition(t, dt, x, dW, theta, *args)` draws the change of some part of x *exactly*, from that
            part alone. `increment` then gets this change in place of dW, summed over the fine steps of a coarse one.
            A run to a tolerance tests that it is exact.

    >>> sampler = levels.sde(
    ...     lambda t, x, theta: -x, lambda t, x, theta: theta, lambda x, theta: 0.5 - x**2, x0=0.0, times=1.0
    ... )
    >>> problem = Problem(sampler, domain=Box(0.1, 3.0))
    """
    if scheme not in _SCHEMES:
        raise ValueError(f"scheme must be one of {_SCHEMES}, not {scheme!r}. For a step of your own, give increment=.")
    if noise not in ("diagonal", "scalar") and not (type(noise) is int and noise >= 1):
        raise ValueError(f'noise must be "diagonal", "scalar" or a number of Brownian motions, not {noise!r}.')
    if not isinstance(refinement, int | float | np.integer) or refinement != int(refinement) or refinement < 2:
        raise ValueError(f"refinement must be a whole number from 2 up, since it splits steps, not {refinement!r}.")
    functionals, structure = jax.tree.flatten(track)
    if not all(isinstance(each, Functional) for each in functionals):
        raise TypeError(f"track must hold running functionals, such as levels.mean(), not {track!r}.")
    needed: dict[str, Any] = {"payoff": payoff}
    needed |= {"drift": drift} if increment is None else {"increment": increment}
    if increment is None or any(each.bridged for each in functionals):
        needed["diffusion"] = diffusion
    for name, function in needed.items():
        if not callable(function):
            raise TypeError(
                f"{name} must be a function that takes theta and the problem's args last, not {function!r}."
            )
    if transition is not None and not (callable(transition) and set(needed) == {"payoff", "increment"}):
        raise TypeError(
            "transition must be a function, and needs an increment to use its draws. It leaves no Brownian bridge, so "
            "of the functionals only mean goes with it."
        )
    if transition is not None and scheme == "antithetic":
        raise ValueError("Exact transitions cannot be swapped, as the antithetic scheme would. Leave scheme out.")
    if not callable(x0):
        _plain_state(x0)
    if not (correlation is None or callable(correlation) or is_traced(correlation)):
        check_correlation(ordered(correlation, None if callable(x0) else x0, noise == "diagonal"))
    if not (callable(times) or is_traced(times)):
        stated = real_array(times, "times")
        times = tuple(stated.tolist()) if stated.ndim else float(stated)
    grid = Grid.of(times, int(refinement) if coarsest is None else coarsest)
    check_jumps(jumps, times)
    return SDESampler(
        drift=drift,
        diffusion=diffusion,
        payoff=payoff,
        x0=x0,
        times=times,
        scheme=scheme,
        noise=noise,
        correlation=correlation,
        refinement=int(refinement),
        grid=grid,
        increment=increment,
        functionals=tuple(functionals),
        track=None if track is None else structure,
        jumps=jumps,
        transition=transition,
        is_consistent=transition is None,
    )
