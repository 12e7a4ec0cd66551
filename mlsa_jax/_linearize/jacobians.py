"""The Jacobian of a field's mean, in code that a trace can hold: for `jax.grad`, tuned fits and the paper's schemes.

It comes from autodiff where that is right, and otherwise from differences with common random numbers, whose spacing the
ladder of `spacing.py` finds. An eager call drives the same compiled pieces from the host, on all its cores.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._hardware import cores
from .._hardware.hardware import Hardware, launch
from .._jax import caches
from .._jax.rules import flat_leaves
from .._jax.trees import Array, PyTree, is_staging, is_traced, namespace
from .._sampling import compiling, counts
from .._sampling.buckets import buckets_for, has_large_arrays
from .._sampling.estimator import DrawNames, level_moments, total
from .._sampling.field import Field, Hierarchy
from .._sampling.moments import Moments
from .._sampling.probes import differenced, probed
from .._sampling.reach import Baseline, pooled
from .._sampling.replicates import REPLICATES
from .._sampling.smoothness import smoothness
from .spacing import LEAST_RUNGS, Ladder, Response
from .stencil import Stencil

_LADDER_SHARE = 1 / 32  # of the Jacobian's draws, that each step of the ladder takes
_LADDER_POINTS = 512  # or so many, which a bucket holds in any case, unless the sampler calls back for each
_LADDER_LEVELS = 3  # the later ones change the linear range little, and cost much
_TRIALS_FROM_GUESS = 4  # for the reach, where a guess follows the input's unit. Each may be off by 4,096 times less
_STEPS_FROM_GUESS = _TRIALS_FROM_GUESS + LEAST_RUNGS
_LADDER_KEYS = REPLICATES  # the step number of the ladder's draws; the replicates have those before it
_LEVEL_COST_PARTS = 8  # each level of a Jacobian gets at least the first's cost over this
_SURE_LEVELS = 2  # the first and one difference, which a Jacobian has however thin they are
_CLEAR = 2  # standard errors, within which a later level's slope is taken for noise


class Replicates(NamedTuple):
    """Independent estimates of a Jacobian."""

    table: Array  # by replicate, output and input
    spacing: Array  # of the differences along each input; zeros for autodiff

    @property
    def mean(self) -> Array:
        """The Jacobian itself."""
        return self.table.mean(axis=0)


class Probing(NamedTuple):
    """The request for a Jacobian of f in the leaves `which` of (field, x). `draws` has a float for each level."""

    field: Field
    x: Array
    which: tuple[int, ...]
    draws: Array
    stream: Array
    hardware: Hardware

    @classmethod
    def in_theta(cls, field: Field, x: Array, draws: Array, stream: Array, hardware: Hardware) -> "Probing":
        """Return the request for the Jacobian in x alone."""
        return cls(field, x, (len(jax.tree.leaves(field)),), draws, stream, hardware)

    @property
    def point(self) -> Array:
        """The inputs, as one vector. If x is among them, it comes last."""
        return flat_leaves((self.field, self.x), self.which, self.x.dtype)

    @property
    def moves_x(self) -> bool:
        """Whether x is among the inputs."""
        return len(jax.tree.leaves(self.field)) in self.which

    @property
    def points(self) -> Array:
        """The number of points of the first level that the draws hold."""
        return self.draws[0] * float(self.field.hierarchy.points[0])

    def stencil(self, spacing: Array) -> Stencil:
        """Return the stencil with this spacing for each input."""

        def project(points: Array) -> Array:
            if not self.moves_x:
                return points
            first = points.shape[1] - self.x.size
            return points.at[:, first:].set(jax.vmap(self.field.domain)(points[:, first:]))

        return Stencil.on_axes(self.point, jnp.asarray(spacing), project)

    def gradient(self, stencil: Stencil, changes: Array) -> Array:
        """Return the slopes along the inputs, from the changes over a stencil on their axes."""
        return stencil.gradient(changes, on_own_axes=self.field.domain.is_box or not self.moves_x)

    def moments(self, probe: Field, n: Array, draws: Array) -> Moments:
        """Return the moments, by level, of so many draws of step n from a field that is derived from this one."""
        top = len(self.draws)
        named = DrawNames.of(self.stream, n, counts.from_number(jnp.ceil(draws)))
        buckets = buckets_for(probe, top, self.hardware).up_to(top)
        return level_moments(buckets, probe, self.x, named, Moments.empty(top, probe.size, False, self.x.dtype))

    def estimate(self, n: Array, spacing: Array | None, directions: Array) -> Array:
        """Return one estimate, by input and output, from all the draws of step n.

        With no `spacing` it is by autodiff, along these multiples of the axes, which keep it in the range of floats.
        """
        room = self.hardware.room
        if spacing is None:
            probe = probed(self.field, room, jnp.diag(directions), which=self.which)
            return total(self.moments(probe, n, self.draws)).reshape(len(directions), -1) / directions[:, None]
        stencil = self.stencil(spacing)
        probe = probed(self.field, room, stencil.ahead, stencil.behind, self.which)
        return self.gradient(stencil, total(self.moments(probe, n, self.draws)).reshape(len(spacing), -1))

    def each(self, function: Callable[..., PyTree], steps: Array, *more: PyTree) -> PyTree:
        """Return `function(self, n, *more)` for each of the steps, stacked. An eager call uses every core."""
        if is_traced((self, steps, more)) or is_staging():
            return jax.lax.map(lambda n: function(self, n, *more), steps)
        devices = self.hardware.devices
        options = compiling.options(devices, large_arrays=has_large_arrays(self.field))
        threads = min(cores.usable(devices, self.field.hierarchy.calls_back), len(steps))

        def compiled(hardware: Hardware) -> compiling.Compiled:
            return compiling.Compiled(function, (self._replace(hardware=hardware),), (steps[0], *more), options)

        def run(call: compiling.Compiled) -> PyTree:
            results = cores.in_order(lambda n: functools.partial(compiling.to_host, call(n, *more)), steps, threads)
            return jax.tree.map(lambda *parts: np.stack(parts), *results)

        with self.hardware.hosts.together():
            return self.hardware.hosts.aligned(launch(compiled, run, self.hardware))


def jacobians(probing: Probing, *, smooth: bool = False, guess: Array = None, spacing: Array = None) -> Replicates:
    """Return `REPLICATES` estimates of the Jacobian, which share the request's draws.

    Args:
        smooth: It vouches for autodiff where the sampler's code leaves doubt.
        guess: Steps that follow the inputs' units and ignore their origins. The ladder then has a fixed cost.
        spacing: That of an earlier Jacobian nearby. It serves in place of the ladder.
    """
    needs = smoothness(probing.field, probing.x, probing.which)
    steps = np.arange(REPLICATES, dtype=np.int32)
    if needs.forward and (smooth or needs.certain):
        return _from_slopes(probing.each(_slopes, steps))
    if spacing is None and (is_traced((probing, guess)) or is_staging()):
        return _from_differences(probing, *_traced_differences(probing, guess))
    if spacing is None:
        spacing = _eager_spacing(probing, guess)
    measured = probing.each(_differences, steps, spacing, probing.draws / REPLICATES)
    return _from_differences(probing, measured.first, spacing)


def _slopes(probing: Probing, n: Array) -> Array:
    """Return one replicate's slopes by autodiff, by level, input and output."""
    size = probing.point.size
    probe = probed(probing.field, probing.hardware.room, jnp.eye(size, dtype=probing.x.dtype), which=probing.which)
    return probing.moments(probe, n, probing.draws / REPLICATES).mean.reshape(-1, size, probing.field.size)


class _Measured(NamedTuple):
    """What some draws show over a stencil."""

    first: Array  # the means of the first differences, by level, input and output
    response: Response
    value: Array  # the mean at the point itself
    spread: Array  # as in `Baseline`


def _differences(probing: Probing, n: Array, spacing: Array, draws: Array) -> _Measured:
    """Return the differences that so many draws of step n have over this spacing."""
    stencil = probing.stencil(spacing)
    size = len(spacing)
    points = jnp.concatenate([stencil.x[None], stencil.ends])
    weights = stencil.second_difference_weights()
    probe = differenced(probing.field, probing.hardware.room, probing.which, points, weights)
    moments = probing.moments(probe, n, draws)

    pairs = jnp.maximum(moments.count * (moments.count - 1), 1)
    errors = jnp.sqrt(jnp.sum(moments.square / pairs[:, None], axis=0)).reshape(len(points), -1)
    means = total(moments).reshape(len(points), -1)
    first = slice(1, 1 + size)
    second = slice(1 + size, None)
    length = spacing * sum(stencil.sides())

    by_level = moments.mean.reshape(len(moments.mean), len(points), -1)
    per_point = float(probing.field.hierarchy.points[0]) / jnp.maximum(moments.count, 1)
    variances = (per_point[:, None] * moments.square).reshape(by_level.shape)
    squares = variances + by_level**2
    changes = pooled((squares[:, first] + squares[:, second]) / 2, moments.count)
    response = Response(length, means[first], errors[first], means[second], errors[second], changes)
    return _Measured(by_level[:, first], response, means[0], pooled(variances[:, 0], moments.count))


def _ladder_draws(draws: Array, hierarchy: Hierarchy) -> Array:
    """Return the draws of each level for one step of the ladder, given those of the Jacobian."""
    xp = namespace(draws)
    least = 0 if hierarchy.calls_back else _LADDER_POINTS / float(hierarchy.points[0])
    share = xp.clip(least / xp.maximum(draws[0], 1), _LADDER_SHARE, 1)
    is_used = (np.arange(len(draws)) < _LADDER_LEVELS) & (draws > 0)
    return xp.where(is_used, xp.maximum(xp.ceil(share * draws), 2), 0)


def _first_ladder(probing: Probing, point: Array, guess: Array) -> Ladder:
    """Return the ladder before its first step."""
    eps = float(jnp.finfo(point.dtype).eps)
    if guess is None:
        return Ladder.start(point, probing.field.size, eps)
    return Ladder.start(point, probing.field.size, eps, guess, _TRIALS_FROM_GUESS)


def _goes_on(ladder: Ladder, taken: Array, guess: Array) -> Array:
    """Say whether the ladder takes another step, after so many."""
    if guess is None:
        return ~ladder.is_done.all()
    return taken < _STEPS_FROM_GUESS


def _after(ladder: Ladder, measured: _Measured, draws: Array, hierarchy: Hierarchy) -> Ladder:
    """Return the ladder after a step with these draws."""
    points = draws[0] * float(hierarchy.points[0])
    eps = float(jnp.finfo(measured.value.dtype).eps)
    return ladder.after(measured.response, Baseline(measured.value, measured.spread, eps), points)


def _eager_spacing(probing: Probing, guess: Array) -> np.ndarray:
    """Return the spacing, with the ladder on the host."""
    dtype = probing.x.dtype
    hierarchy = probing.field.hierarchy
    draws = _ladder_draws(np.asarray(probing.draws), hierarchy).astype(dtype)
    leaves = jax.tree.leaves((probing.field, probing.x))
    point = np.concatenate([np.ravel(compiling.to_host(leaves[i])) for i in probing.which]).astype(dtype)
    taken = 0
    with np.errstate(all="ignore"):
        ladder = _first_ladder(probing, point, None if guess is None else np.asarray(guess))
        while _goes_on(ladder, taken, guess):
            measured = probing.each(_differences, np.array([_LADDER_KEYS], np.int32), ladder.steps.astype(dtype), draws)
            ladder = _after(ladder, jax.tree.map(lambda leaf: leaf[0], measured), draws, hierarchy)
            taken += 1
        return ladder.linearity.spacing(np.asarray(probing.points)).astype(dtype)


def _traced_differences(probing: Probing, guess: Array) -> tuple[Array, Array]:
    """Return the replicates' first differences and their spacing.

    One loop first climbs the ladder and then draws the replicates, so that the sampler is compiled once.
    """
    hierarchy = probing.field.hierarchy
    ladder_draws = _ladder_draws(probing.draws, hierarchy)
    point = probing.point

    def advance(state: tuple[Ladder, Array, Array, Array]) -> tuple[Ladder, Array, Array, Array]:
        ladder, taken, replicate, table = state
        is_climbing = _goes_on(ladder, taken, guess)
        measured = _differences(
            probing,
            n=jnp.where(is_climbing, _LADDER_KEYS, replicate),
            spacing=jnp.where(is_climbing, ladder.steps, ladder.linearity.spacing(probing.points)),
            draws=jnp.where(is_climbing, ladder_draws, probing.draws / REPLICATES),
        )
        climbed = _after(ladder, measured, ladder_draws, hierarchy)
        ladder = jax.tree.map(functools.partial(jnp.where, is_climbing), climbed, ladder)
        # The ladder's differences go where the first replicate's will.
        return ladder, taken + 1, jnp.where(is_climbing, 0, replicate + 1), table.at[replicate].set(measured.first)

    table = jnp.zeros((REPLICATES, len(probing.draws), point.size, probing.field.size), point.dtype)
    start = _first_ladder(probing, point, guess), jnp.int32(0), jnp.int32(0), table
    ladder, _, _, table = jax.lax.while_loop(lambda state: state[2] < REPLICATES, advance, start)
    return table, ladder.linearity.spacing(probing.points)


def _sum_of_levels(levels: Array) -> Array:
    """Return each replicate's sum over the levels, in which a later level counts as far as it stands out of its noise.

    A derivative's levels may have a variance that grows where the function's falls, and their draws follow the latter.
    """
    mean = levels.mean(axis=0)
    noise = _CLEAR**2 * levels.var(axis=0, ddof=1) / len(levels)
    weights = jnp.where(mean**2 > noise, 1 - noise / mean**2, noise == 0)
    return jnp.sum(weights.at[0].set(1)[None] * levels, axis=1)


@caches.jit
def _from_slopes(levels: Array) -> Replicates:
    """Return the Jacobians, from slopes by replicate, level, input and output."""
    return Replicates(_sum_of_levels(levels).swapaxes(1, 2), jnp.zeros(levels.shape[2], levels.dtype))


@caches.jit
def _from_differences(probing: Probing, levels: Array, spacing: Array) -> Replicates:
    """Return the Jacobians, from first differences by replicate, level, input and output."""
    slopes = probing.gradient(probing.stencil(spacing), _sum_of_levels(levels).swapaxes(0, 1))
    return Replicates(slopes.transpose(1, 2, 0), spacing)


def draws_of_jacobians(field: Field, x: Array, draws: np.ndarray) -> np.ndarray:
    """Return the draws of each level that `jacobians` makes in x, when it has a guess and these draws to share."""
    of_replicates = REPLICATES * np.ceil(draws / REPLICATES)
    needs = smoothness(field, x)
    if needs.forward and needs.certain:
        return x.size * of_replicates
    of_ladder = _STEPS_FROM_GUESS * _ladder_draws(draws, field.hierarchy)
    return (2 * x.size + 1) * (of_ladder + of_replicates)


def probe_draws(draws: Array, hierarchy: Hierarchy, share: Array, least: float) -> Array:
    """Return the draws of each level for a Jacobian: this share of a run's own, and at least so many points.

    A derivative's levels fall more slowly than the function's, so each gets an eighth of the first's cost or more. A
    level that is still too thin for the replicates would only add noise, and gets none, unless it ends the hierarchy.
    """
    xp = namespace(draws, share)
    top = len(draws)
    points_in_draw = hierarchy.points[:top].astype(draws.dtype)
    points = draws * points_in_draw
    first = xp.maximum(share * points[0], least)
    in_proportion = points * first / xp.maximum(points[0], 1)
    at_equal_cost = first * (hierarchy.point_costs[0] / hierarchy.point_costs[:top]).astype(draws.dtype)
    wanted = xp.maximum(in_proportion, at_equal_cost / _LEVEL_COST_PARTS)
    is_needed = (np.arange(top) < _SURE_LEVELS) | (top == len(hierarchy.point_costs))
    is_drawn = (draws > 0) & (is_needed | (wanted >= REPLICATES))
    return xp.where(is_drawn, xp.maximum(wanted / points_in_draw, 2 * REPLICATES), 0)
