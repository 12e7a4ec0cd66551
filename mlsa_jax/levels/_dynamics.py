"""An SDE's coefficients at one theta, and the increment of each scheme.

For dX = a(t, X) dt + B(t, X) dW, Euler's increment over a step is a dt + B dW. Milstein's adds the next term of the
Ito-Taylor expansion. With q(w) for the derivative of B w in the direction B w, that term is (q(dW) - E q(dW)) / 2 once
the Levy areas, whose mean is 0, are left out. A user may give an increment of their own instead.

Throughout, `w` holds independent Brownian increments, and `dw` the correlated ones that the user's functions see.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._jax.tracing import Recording, Traced, trace
from .._jax.trees import Array, PyTree, pytree, static
from .._jax.workload import workload
from .._problem.data import plain_leaf
from ._correlation import Factor, correlate, factor_for_steps
from ._state import MOST_SCALARS, Noise, State, StateLayout, add, in_parts, scale, zeros_like

# The most operations, for each number of the state, in a step that costs about as little as its noise.
_LIGHT_OPERATIONS = 64


class Coefficients(NamedTuple):
    """The user's functions at one theta, of the user's state. One that the scheme does not need is None."""

    drift: Callable[..., PyTree] | None  # of (t, x)
    diffusion: Callable[..., PyTree] | None  # of (t, x)
    increment: Callable[..., PyTree] | None  # of (t, dt, x, dW), or with a transition of (t, dt, x, its change)
    transition: Callable[..., PyTree] | None  # of (t, dt, x, dW)


@dataclasses.dataclass(frozen=True)
class _OnParts:
    """The user's functions as functions of the state's parts, with the shapes of their results checked."""

    given: Coefficients
    layout: StateLayout
    noise: str | int

    @property
    def motions(self) -> int:
        """The number of Brownian motions."""
        if self.noise == "diagonal":
            return self.layout.size
        return 1 if self.noise == "scalar" else int(self.noise)

    def drift(self, t: jax.Array, x: State) -> State:
        """Return the drift, in parts."""
        assert self.given.drift is not None
        return self.layout.split(self.given.drift(t, self.layout.join(x)), "drift")

    def diffusion(self, t: jax.Array, x: State) -> State:
        """Return the diffusion, in parts. For `noise=m` each part has a last axis for the motions."""
        assert self.given.diffusion is not None
        diffusion = self.given.diffusion(t, self.layout.join(x))
        remedy = f" That is for noise={self.noise!r}."
        if isinstance(self.noise, int):
            return self.layout.split(diffusion, "diffusion", columns=(self.noise,), remedy=remedy)
        return self.layout.split(diffusion, "diffusion", remedy=remedy + " For a matrix with m columns, say noise=m.")

    def increment(self, t: jax.Array, dt: jax.Array, x: State, driver: PyTree) -> State:
        """Return the user's own increment, in parts. `driver` is dW, or the change that a transition has drawn."""
        assert self.given.increment is not None
        state = self.layout.join(x)
        if self.given.transition is None:
            driver = self._as_user_noise(driver, x)
        return self.layout.split(self.given.increment(t, dt, state, driver), "increment")

    def transition(self, t: jax.Array, dt: jax.Array, x: State, dw: Noise) -> PyTree:
        """Return the change that the transition draws, which is any pytree, in the state's dtype."""
        assert self.given.transition is not None
        change = self.given.transition(t, dt, self.layout.join(x), self._as_user_noise(dw, x))
        return jax.tree.map(lambda leaf: jnp.asarray(plain_leaf(leaf, "The transition"), self.layout.dtype), change)

    def _as_user_noise(self, dw: Noise, x: State) -> PyTree:
        """Return dW as the user's functions take it: like the state, as one number, or as a vector."""
        if self.noise == "diagonal":
            return self.layout.join(in_parts(dw, x))
        if self.noise == "scalar":
            return dw[0]
        return jnp.asarray(dw)


@pytree
@dataclasses.dataclass(frozen=True)
class Dynamics:
    """An equation at one theta. Its functions take and give parts.

    They are traced, so that equal equations share one trace of their paths.
    """

    drift: Traced | None
    diffusion: Traced | None
    own_increment: Traced | None  # the user's, in place of the scheme's
    transition: Traced | None  # if there is one, its draw takes the place of dW in `own_increment`
    factor: Factor | None  # of the correlation
    x0: State
    milstein: bool = static()
    noise: str | int = static()
    motions: int = static()

    @classmethod
    def of(
        cls, given: Coefficients, x0: PyTree, *, correlation: Array | None, milstein: bool, noise: str | int
    ) -> "Dynamics":
        """Trace the user's functions, for the start x0 and a correlation that is in the order of the motions."""
        layout = StateLayout.of(x0)
        on_parts = _OnParts(given, layout, noise)
        motions = on_parts.motions
        start = layout.split(x0, "start")

        scalar = jax.ShapeDtypeStruct((), layout.dtype)
        dw = [scalar] * motions if motions <= MOST_SCALARS else jax.ShapeDtypeStruct((motions,), layout.dtype)
        transition = None if given.transition is None else Recording(on_parts.transition, scalar, scalar, start, dw)
        driver = dw if transition is None else transition.outputs
        return cls(
            drift=None if given.drift is None else trace(on_parts.drift, scalar, start),
            diffusion=None if given.diffusion is None else trace(on_parts.diffusion, scalar, start),
            own_increment=None if given.increment is None else trace(on_parts.increment, scalar, scalar, start, driver),
            transition=None if transition is None else transition.traced(),
            factor=None if correlation is None else factor_for_steps(correlation, motions, layout.dtype),
            x0=start,
            milstein=milstein,
            noise=noise,
            motions=motions,
        )

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the state, the time and the noise."""
        return self.x0[0].dtype

    @property
    def size(self) -> int:
        """How many numbers the state has."""
        return sum(part.size for part in self.x0)

    @property
    def is_light(self) -> bool:
        """Whether a step costs about as little as its noise. XLA cuts a heavier one into many kernels in any case."""
        if self.transition is not None:
            return False
        functions = [each for each in (self.drift, self.diffusion, self.own_increment) if each is not None]
        operations = sum(workload(function.program).operations for function in functions)
        rough_size = len(self.x0) * self.x0[0].size
        return operations <= _LIGHT_OPERATIONS * rough_size

    def exact_change(self, t: jax.Array, dt: jax.Array, x: State, w: Noise) -> PyTree:
        """Return what the user's transition draws for one step."""
        assert self.transition is not None
        return self.transition(t, dt, x, correlate(self.factor, w))

    def increment(self, t: jax.Array, dt: jax.Array, x: State, w: Noise) -> State:
        """Return the change of x over one step. With a transition, `w` is its `exact_change` over the step."""
        if self.own_increment is not None:
            driver = correlate(self.factor, w) if self.transition is None else w
            return self.own_increment(t, dt, x, driver)
        assert self.diffusion is not None
        if self.milstein:
            return self._milstein(t, dt, x, w)
        return self._euler(t, dt, x, w, self.diffusion(t, x))

    def _euler(self, t: jax.Array, dt: jax.Array, x: State, w: Noise, diffusion: State) -> State:
        """Return Euler's increment, a dt + B dW."""
        assert self.drift is not None
        return add(scale(dt, self.drift(t, x)), self._times_noise(diffusion, w))

    def _milstein(self, t: jax.Array, dt: jax.Array, x: State, w: Noise) -> State:
        """Return Milstein's increment without Levy areas, a dt + B dW + (q(dW) - E q(dW)) / 2."""
        assert self.diffusion is not None
        # The diffusion is evaluated once: inside a loop, XLA does not see that repeats of it are equal.
        diffusion, derivative_along = jax.linearize(functools.partial(self.diffusion, t), x)
        euler = self._euler(t, dt, x, w, diffusion)

        def quadratic(w: Noise) -> State:
            """Return q(w), the derivative of B w in the direction B w."""
            return self._times_noise(derivative_along(self._times_noise(diffusion, w)), w)

        basis = np.eye(self.motions, dtype=self.dtype)
        if self.motions == 1:
            return add(euler, scale((w[0] ** 2 - dt) / 2, quadratic([basis[0, 0]])))

        # The mean of a quadratic form of independent increments is dt times its trace.
        if isinstance(w, list):
            form_trace = add(*(quadratic(list(direction)) for direction in basis))
        else:
            form_trace = jax.tree.map(lambda terms: terms.sum(axis=0), jax.vmap(quadratic)(jnp.asarray(basis)))
        return add(euler, scale(0.5, quadratic(w)), scale(-dt / 2, form_trace))

    def _times_noise(self, diffusion: State, w: Noise) -> State:
        """Return the product B dW of a diffusion and the correlated form of the increments w."""
        dw = correlate(self.factor, w)
        if self.noise == "diagonal":
            return jax.tree.map(jnp.multiply, diffusion, in_parts(dw, diffusion))
        if self.noise == "scalar":
            return scale(dw[0], diffusion)
        if isinstance(dw, list):
            by_motion = ([part[..., j] * dw_j for part in diffusion] for j, dw_j in enumerate(dw))
            return add(*by_motion)
        return [jnp.sum(part * jnp.broadcast_to(dw, part.shape), axis=-1) for part in diffusion]

    def loadings(self, observe: Callable[[State], ArrayLike], t: jax.Array, x: State, like: Noise) -> Noise:
        """Return the derivative of a scalar function of the state in each independent motion, shaped as `like`."""
        assert self.diffusion is not None
        diffusion = self.diffusion(t, x)

        def observed_after(w: Noise) -> ArrayLike:
            """Return the function's value once the noise w alone has moved the state."""
            return observe(add(x, self._times_noise(diffusion, w)))

        return jax.grad(observed_after)(zeros_like(like))
