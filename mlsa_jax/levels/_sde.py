"""The level sampler of a stochastic differential equation, which `sde` builds.

A draw evaluates the user's settings at theta, traces the user's functions, simulates the coupled paths of the level,
and applies the payoff to each. Paths that jump also have a weight, which carries the derivative in the rate.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._jax.trees import PyTree
from .._problem.data import as_array, real_array
from .._problem.editions import wants_former
from .._problem.problem import Coupled
from .._sampling.keys import Words
from . import _noise
from ._calls import Inputs
from ._correlation import ordered
from ._dynamics import Coefficients, Dynamics
from ._functionals import Functional
from ._grid import Grid
from ._jumps import MOST_JUMPS, Jumps, simulate_with_jumps
from ._paths import Count, Route, Stepper, simulate
from ._rounds import Rounds
from ._state import StateLayout, scale, zeros_like
from ._step import Path

# Steps and inner samples are counted in 31 bits.
MOST_COUNTED = 2**31 - 1

Normals = Callable[[jax.Array, int], jax.Array]
"""normals(dt, motions) gives standard normals of shape (len(dt), motions) for fine steps of the lengths dt."""


def deepest_countable(first_count: int, refinement: int) -> int:
    """Return the last level whose count fits in 31 bits, if it is `first_count` on level 1 and grows by a factor."""
    return 1 + int(math.log(MOST_COUNTED / first_count, refinement))


def is_first(level: Count) -> bool:
    """Say whether this is level 1, which is never traced."""
    return isinstance(level, int) and level == 1


class Outcomes(NamedTuple):
    """The payoffs of some paths of one draw, and the weight that they share if they jump."""

    payoffs: list[PyTree]
    weight: jax.Array | None

    def weighted(self) -> list[PyTree]:
        """Return the payoffs, times any weight."""
        return self.payoffs if self.weight is None else scale(self.weight, self.payoffs)

    def coupled(self) -> Coupled:
        """Return a level's two halves, from the payoffs of all its routes. An antithetic one joins the fine half."""
        payoffs = self.weighted()
        fine = payoffs[Route.FINE]
        if len(payoffs) == 1:
            return Coupled(fine, zeros_like(fine))
        if len(payoffs) == len(Route):
            fine = jax.tree.map(lambda a, b: 0.5 * a + 0.5 * b, fine, payoffs[Route.ANTITHETIC])
        return Coupled(fine, payoffs[Route.COARSE])


@dataclasses.dataclass(frozen=True)
class SDESampler:
    """A level sampler for the payoff of an SDE. Fields without a comment are the checked arguments of `sde`."""

    drift: Callable[..., PyTree] | None
    diffusion: Callable[..., PyTree] | None
    payoff: Callable[..., PyTree]
    x0: Any
    times: Any
    scheme: str
    noise: str | int
    correlation: Any
    refinement: int
    grid: Grid  # of level 1
    increment: Callable[..., PyTree] | None
    functionals: tuple[Functional, ...]  # the leaves of `track`
    track: jax.tree_util.PyTreeDef | None  # the structure in which the payoff gets them
    jumps: Jumps | None = None
    transition: Callable[..., PyTree] | None = None
    former: "SDESampler | None" = None  # a model's earlier scheme, on the same grid
    is_consistent: bool = True  # False if a coarse half has the right law only on the word of the user's transition

    traced_from = 2

    @property
    def deepest(self) -> int:
        """The last level whose steps can be counted, with those that jumps may add."""
        added = 0 if self.jumps is None else MOST_JUMPS
        return deepest_countable(self.steps(1) + added, self.refinement)

    def steps(self, level: int) -> int:
        """Return the steps of a level's fine path, without any that jumps add."""
        return sum(self.grid.steps) * self.refinement ** (level - 1)

    def cost(self, level: int) -> float:
        """Return the fine steps of one draw. An antithetic path doubles them."""
        fine_paths = 2 if self.scheme == "antithetic" and level > 1 else 1
        return float(self.steps(level) * fine_paths)

    def routes(self, level: Count) -> tuple[Route, ...]:
        """Return the routes of the paths that make up a draw of this level."""
        if is_first(level):
            return (Route.FINE,)
        if self.scheme == "antithetic":
            return (Route.FINE, Route.COARSE, Route.ANTITHETIC)
        return (Route.FINE, Route.COARSE)

    def has_several_times(self, inputs: Inputs) -> bool:
        """Say whether the payoff's inputs have a first axis for the output times."""
        return jnp.asarray(inputs.value_of(self.times, "times")).ndim > 0

    def __call__(
        self, theta: PyTree, key: jax.Array, level: Count, *args: Any, normals: Normals | None = None
    ) -> Coupled:
        """Return one draw of a level. `normals` may supply the Brownian motions' normals, in place of the key."""
        words = _noise.key_words(key)
        return self.outcomes(words, level, Inputs(theta, args), self.routes(level), normals).coupled()

    def outcomes(
        self, key: Words, level: Count, inputs: Inputs, routes: tuple[Route, ...], normals: Normals | None = None
    ) -> Outcomes:
        """Return the payoffs of the paths that take these routes through the noise of one draw."""
        if self.former is not None and wants_former():
            former = dataclasses.replace(self.former, payoff=self.payoff)
            return former.outcomes(key, level, inputs, routes, normals)

        layout, dynamics = self._dynamics(inputs)
        stated_times = real_array(inputs.value_of(self.times, "times"), "times")
        times = jnp.asarray(stated_times, layout.dtype)
        simulated = routes
        if self.transition is not None and Route.COARSE in routes:
            simulated = (Route.FINE, Route.COARSE)  # the fine path drives the coarse one
        given_normals = None if normals is None else normals(self._step_lengths(times, level), dynamics.motions)
        trackers = [functional.tracker(layout, dynamics.x0, inputs) for functional in self.functionals]
        stepper = Stepper(dynamics, trackers, key, given_normals, simulated, self._rounds(dynamics, level))

        weight = None
        if self.jumps is None:
            paths = simulate(stepper, self.grid, times, level)
        else:
            law = self.jumps.at(inputs, layout, dynamics.x0, stated_times)
            paths, weight = simulate_with_jumps(stepper, law, self.grid, times, level)
        payoffs = [self._payoff_of(paths[simulated.index(route)], layout, times, inputs) for route in routes]
        return Outcomes(payoffs, weight)

    def _dynamics(self, inputs: Inputs) -> tuple[StateLayout, Dynamics]:
        """Return the layout of the state, and the equation at one theta."""
        stated_x0 = inputs.value_of(self.x0, "x0")
        dtype = inputs.dtype
        x0 = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), plain_state(stated_x0))
        correlation = inputs.value_of(self.correlation, "correlation")
        if correlation is not None:
            correlation = ordered(correlation, stated_x0, is_diagonal=self.noise == "diagonal")
        dynamics = Dynamics.of(
            self._coefficients(inputs), x0, correlation=correlation, milstein=self.scheme != "euler", noise=self.noise
        )
        return StateLayout.of(x0), dynamics

    def _coefficients(self, inputs: Inputs) -> Coefficients:
        """Return those of the user's functions that the scheme needs, at one theta. The others may be anything."""

        def bound(function: Callable[..., PyTree] | None, name: str, leading: str) -> Callable[..., PyTree] | None:
            """Bind a function to the inputs, if there is one."""
            return None if function is None else inputs.bind(function, name, leading)

        needs_drift = self.increment is None
        needs_diffusion = needs_drift or any(functional.bridged for functional in self.functionals)
        return Coefficients(
            drift=bound(self.drift, "drift", "t, x") if needs_drift else None,
            diffusion=bound(self.diffusion, "diffusion", "t, x") if needs_diffusion else None,
            increment=bound(self.increment, "increment", "t, dt, x, dW"),
            transition=bound(self.transition, "transition", "t, dt, x, dW"),
        )

    def _step_lengths(self, times: jax.Array, level: Count) -> jax.Array:
        """Return the length of each fine step of a level, which must not be traced."""
        per_cell = self.grid.per_cell * self.refinement ** (level - 1)
        _, cell_lengths = self.grid.cells(times)
        return jnp.repeat(cell_lengths / per_cell, per_cell)

    def _rounds(self, dynamics: Dynamics, level: Count) -> Rounds:
        """Return the shape of a level's loop. With jumps, each step of level 1 is a cell of its own."""
        return Rounds.choose(
            dynamics,
            bridged=[functional.bridged for functional in self.functionals],
            paths=len(self.routes(level)),
            refinement=self.refinement,
            per_cell=self.grid.per_cell if self.jumps is None else 1,
            first_steps=self.steps(1),
            is_shared=not isinstance(level, int),
        )

    def _payoff_of(self, path: Path, layout: StateLayout, times: jax.Array, inputs: Inputs) -> PyTree:
        """Return the payoff of one path, from where it stands at the output times."""
        x = layout.join(path.state)
        if self.track is None:
            return inputs.bind(self.payoff, "payoff", "x")(x)
        tracked = [each.finish(value, times) for each, value in zip(self.functionals, path.tracked, strict=True)]
        return inputs.bind(self.payoff, "payoff", "x, tracked")(x, self.track.unflatten(tracked))


def plain_state(x0: PyTree) -> PyTree:
    """Return a state with an array for each list or column. A Python number stays one, and so is data."""

    def plain(part: Any) -> Any:
        """Return one leaf as a number or an array."""
        return part if type(part) in (int, float) else as_array(part, "x0")

    return jax.tree.map(plain, x0, is_leaf=lambda part: isinstance(part, list))
