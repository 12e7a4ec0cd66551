"""An SDE's coefficients at one theta, and the increment of each scheme."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.tracing import Recording, Traced, trace
from .._jax.trees import is_traced, pytree, static
from .._jax.workload import workload
from .._problem.data import plain_leaf
from ._correlation import factor_of

PyTree = Any
State = list[jax.Array]  # in parts: see Form
Noise = Any  # one number for each Brownian motion: a list of scalars, or with more than FEW motions a vector
FEW = 8

_LIGHT = 64  # operations for each number of the state
_HIGHEST = jax.lax.Precision.HIGHEST


def add(*trees: PyTree) -> PyTree:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *trees)


def scale(factor: Any, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: factor * leaf, tree)


def dot(a: Noise, b: Noise) -> Any:
    return sum(jnp.sum(u * v) for u, v in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))


def _factor(correlation: Any, motions: int, dtype: Any) -> Any:
    """Return the correlation's factor. For a few motions it is a list of rows, without the zeros known to end them."""
    if correlation.ndim == 0 and motions == 2:
        rho = jnp.asarray(correlation, dtype)
        return [[jnp.ones_like(rho)], [rho, jnp.sqrt(1 - rho * rho)]]
    factor = factor_of(correlation, motions, dtype)
    if motions > FEW:
        return jnp.asarray(factor)
    if is_traced(factor):
        return [list(row) for row in factor]
    return [[jnp.asarray(entry) for entry in row[: i + 1]] for i, row in enumerate(factor)]


@dataclasses.dataclass(frozen=True)
class Form:
    """The user's state as a list of parts. A small one is taken apart into numbers, so that paths fill vector lanes."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: Any

    @classmethod
    def of(cls, x0: PyTree) -> "Form":
        leaves, structure = jax.tree.flatten(x0)
        return cls(structure, tuple(leaf.shape for leaf in leaves), leaves[0].dtype)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def split(self, value: PyTree, name: str, columns: tuple[int, ...] = (), remedy: str = "") -> State:
        """The parts of a value like the state, whose leaves may have a last axis of `columns`."""
        shapes = [shape + columns for shape in self.shapes]
        value = jax.tree.map(lambda leaf: plain_leaf(leaf, f"The {name}"), value)
        try:
            found = [jnp.asarray(leaf, self.dtype) for leaf in self.structure.flatten_up_to(value)]
        except (ValueError, TypeError):
            found = []
        if [leaf.shape for leaf in found] != shapes:
            raise ValueError(
                f"The {name} has the shapes {jax.tree.map(np.shape, value)}, but it must have "
                f"{self.structure.unflatten(shapes)}, like the state. Nothing is broadcast.{remedy}"
            )
        if self.size > FEW:
            return found
        return [leaf[index] for leaf, shape in zip(found, self.shapes, strict=True) for index in np.ndindex(shape)]

    def join(self, parts: State) -> PyTree:
        """The state from its parts. They may have a first axis for the time."""
        if self.size > FEW:
            return self.structure.unflatten(parts)
        supply, times = iter(parts), parts[0].shape
        numbers = lambda shape: (
            [next(supply)[..., None] for _ in np.ndindex(shape)] or [jnp.zeros((*times, 0), self.dtype)]
        )
        stacked = lambda shape: jnp.concatenate(numbers(shape), -1).reshape(times + shape)
        return self.structure.unflatten([stacked(shape) if shape else next(supply) for shape in self.shapes])


@pytree
@dataclasses.dataclass(frozen=True)
class Dynamics:
    """Its functions are traced, so that equal equations share one trace of their paths. They take and give parts."""

    drift: Traced | None
    diffusion: Traced | None
    custom: Traced | None
    transition: Traced | None  # if there is one, its draw drives the custom step
    factor: Any  # Cholesky's, of the correlation
    x0: State
    milstein: bool = static()
    noise: str | int = static()
    motions: int = static()

    @classmethod
    def of(cls, functions: Any, correlation: Any, x0: PyTree, milstein: bool, noise: str | int) -> "Dynamics":
        """From the user's drift and diffusion of (t, x), and step and transition of (t, dt, x, dW), at one theta."""
        form, (drift, diffusion, custom, transition) = Form.of(x0), functions
        motions = form.size if noise == "diagonal" else 1 if noise == "scalar" else int(noise)
        columns = (motions,) * isinstance(noise, int)
        start, t = form.split(x0, "start"), jax.ShapeDtypeStruct((), form.dtype)
        remedy = f" That is for noise={noise!r}." + " For a matrix with m columns, say noise=m." * (not columns)
        slope = lambda t, x: form.split(drift(t, form.join(x)), "drift")
        loads = lambda t, x: form.split(diffusion(t, form.join(x)), "diffusion", columns, remedy)

        def shaped(x: State, w: Noise) -> PyTree:
            return form.join(_like(x, w)) if noise == "diagonal" else w[0] if noise == "scalar" else jnp.asarray(w)

        def step(t: Any, dt: Any, x: State, w: Any) -> State:
            return form.split(custom(t, dt, form.join(x), w if transition else shaped(x, w)), "increment")

        def draw(t: Any, dt: Any, x: State, w: Noise) -> PyTree:
            change = transition(t, dt, form.join(x), shaped(x, w))
            return jax.tree.map(lambda leaf: jnp.asarray(plain_leaf(leaf, "The transition"), form.dtype), change)

        w = [t] * motions if motions <= FEW else jax.ShapeDtypeStruct((motions,), form.dtype)
        driver = Recording(draw, t, t, start, w) if transition else None
        return cls(
            None if custom else trace(slope, t, start),
            diffusion and trace(loads, t, start),
            custom and trace(step, t, t, start, driver.outputs if driver else w),
            driver.traced() if driver else None,
            None if correlation is None else _factor(correlation, motions, form.dtype),
            start,
            milstein,
            noise,
            motions,
        )

    @property
    def dtype(self) -> Any:
        return self.x0[0].dtype

    @property
    def is_light(self) -> bool:
        """Whether a step costs about as little as its noise. XLA cuts a heavier one into many kernels in any case."""
        operations = sum(
            workload(each.program).operations for each in (self.drift, self.diffusion, self.custom) if each
        )
        return self.transition is None and operations <= _LIGHT * len(self.x0) * self.x0[0].size

    def _correlated(self, w: Noise) -> Noise:
        if self.factor is None:
            return w
        if isinstance(w, list):
            return [dot(row, w[: len(row)]) for row in self.factor]
        return jnp.matmul(self.factor, w, precision=_HIGHEST)

    def _applied(self, diffusion: State, w: Noise) -> State:
        """A diffusion times dW, from independent increments."""
        dw = self._correlated(w)
        if self.noise == "diagonal":
            return jax.tree.map(jnp.multiply, diffusion, _like(diffusion, dw))
        if self.noise == "scalar":
            return scale(dw[0], diffusion)
        if isinstance(dw, list):
            return add(*([part[..., j] * each for part in diffusion] for j, each in enumerate(dw)))
        return [jnp.sum(part * jnp.broadcast_to(dw, part.shape), axis=-1) for part in diffusion]

    def driver(self, t: Any, dt: Any, x: State, w: Noise) -> PyTree:
        assert self.transition is not None
        return self.transition(t, dt, x, self._correlated(w))

    def increment(self, t: Any, dt: Any, x: State, w: Noise) -> State:
        """The change of x over one step. Milstein's term leaves out the Levy areas, whose mean is 0."""
        if self.custom is not None:
            return self.custom(t, dt, x, w if self.transition else self._correlated(w))
        assert self.drift is not None and self.diffusion is not None
        at = functools.partial(self.diffusion, t)
        # The diffusion is evaluated once: inside a loop, XLA does not see that repeats of it are equal.
        diffusion, slope = jax.linearize(at, x) if self.milstein else (at(x), None)
        euler = add(scale(dt, self.drift(t, x)), self._applied(diffusion, w))
        if slope is None:
            return euler
        second_order = lambda w: self._applied(slope(self._applied(diffusion, w)), w)  # of the shock, along itself
        basis = np.eye(self.motions, dtype=self.dtype)
        if self.motions == 1:
            return add(euler, scale((w[0] ** 2 - dt) / 2, second_order([basis[0, 0]])))
        if isinstance(w, list):
            mean = add(*(second_order(list(e)) for e in basis))
        else:
            mean = jax.tree.map(lambda a: a.sum(axis=0), jax.vmap(second_order)(basis))
        return add(euler, scale(0.5, second_order(w)), scale(-dt / 2, mean))

    def loadings(self, observe: Callable[[State], jax.Array], t: Any, x: State, like: Noise) -> Noise:
        """How a scalar function of the state responds to each independent motion."""
        assert self.diffusion is not None
        diffusion = self.diffusion(t, x)
        return jax.grad(lambda w: observe(add(x, self._applied(diffusion, w))))(jax.tree.map(jnp.zeros_like, like))


def _like(x: State, w: Noise) -> State:
    """One motion for each number of the state, in its parts."""
    if isinstance(w, list):
        return w
    ends = np.cumsum([part.size for part in x])
    return [w[end - part.size : end].reshape(part.shape) for end, part in zip(ends, x, strict=True)]
