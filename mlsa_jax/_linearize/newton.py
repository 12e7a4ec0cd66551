"""The one constrained Newton step: the least point of a convex quadratic within the domain.

A domain is known by its projection P alone. So the step is found by Newton's method on the forward-backward envelope
(Patrinos and Bemporad, 2013). That is a smooth function with the same least point, whose value at u takes one projected
gradient step from u. Its Newton direction solves the `held_system` of `faces.py`.

The same code serves the search on the host, with a Hessian or only products with it, and a tuned fit under a trace.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._domains.projections import Projection
from .._jax.control import iterate
from .._jax.trees import Array, is_staging, is_traced, matmul, namespace
from .._problem.arrays import Rows, signs
from .faces import Face, held_system
from .solvers import PRODUCT_ROUNDING, inverse, solver

_NEWTON_STEPS = 30  # at most, besides two for each component, which may meet a constraint
_LINE_TRIALS = 30  # of one line search, at most. So many halvings leave a billionth of the step
_FEW_NEWTON_STEPS = 6  # these two take their places where every product with the Hessian takes draws
_FEW_LINE_TRIALS = 6
_POWER_STEPS = 5  # of the power method, for the norm of a Hessian that is known by its products
_POWER_MARGIN = 1.5  # on that norm, which the method approaches from below
_STABLE = 1.05  # times the Hessian's norm: the inverse of the gradient step, which the envelope needs to be stable
_LONGEST = 1e6  # times the scale: a gradient step, where products show no curvature to limit it
_WOLFE = 0.5  # of its first slope, to which a line search brings the envelope's, as in Wolfe's strong condition
_CONVERGED = 1e-22  # the squared gradient step that ends the method, over the first
_CONVERGED_BY_PRODUCTS = 1e-5  # the same where GMRES limits the accuracy


class _Envelope(NamedTuple):
    """The forward-backward envelope at the move u."""

    u: Array
    value: Array
    step: Array  # of the projected gradient method from there
    beyond: Array  # where that step would end if there were no domain


class Quadratic:
    """The model move . hessian(move) / 2 - descent . move, of a move from x.

    It is held in units in which a plain gradient step is stable. `scale` has the size of a move in each component, for
    where the Hessian does not tell it, and the sampler works in `dtype`.
    """

    def __init__(
        self, domain: Projection, dtype: Any, x: Array, hessian: Array | Rows, descent: Array, scale: Array
    ) -> None:
        self.dtype = dtype
        self.x = x
        self.dense = not callable(hessian)
        self.is_traced = is_traced((domain, x, descent)) or is_staging()
        self._on_host = hessian if isinstance(hessian, np.ndarray) and not self.is_traced else None
        if callable(hessian):
            self._hessian = hessian
            self.unit = _stable_unit_by_products(hessian, descent, scale)
        else:
            self._hessian = lambda rows: matmul(rows, hessian)
            self.unit = _stable_unit(domain, hessian, descent, scale)
        self.domain = domain.in_units(self.unit)
        self.descent = self.unit * descent

    def product(self, rows: Array) -> Array:
        """Apply the Hessian to each row, in the model's units."""
        return self.unit[None] * self._hessian(self.unit[None] * rows)

    def inverse_on_face(self, free: Rows) -> Rows:
        """Return the inverse of the `held_system`, where `free` is the derivative of the projection."""
        if self._on_host is None:
            return inverse(held_system(free, self.product), self.x.size, self.dense, self.descent.dtype)
        # The system is applied to the identity alone, whose product with the Hessian needs no multiplying out.
        stiffness = self.unit[:, None] * self._on_host * self.unit
        system = held_system(free, lambda identity: stiffness)
        return solver(system(np.eye(self.x.size, dtype=self.descent.dtype)))

    def if_inside(self, y: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """Return y's projection if that is nearer to y than half of the way to `otherwise`, and else `otherwise`."""
        inside = self._project(y)
        cut = np.linalg.norm((inside - y) / self.unit)
        whole = np.linalg.norm((otherwise - y) / self.unit)
        return inside if cut < whole / 2 else otherwise

    def minimum(self) -> tuple[Array, Array]:
        """Return the least point within the domain, and where a gradient step from it would end without the domain."""
        xp = namespace(self.descent)
        first = self._envelope(xp.zeros_like(self.descent))
        enough = xp.sum(first.step**2) * (_CONVERGED if self.dense else _CONVERGED_BY_PRODUCTS)
        in_blocks = xp.where(self.domain.separate(self.x.size), 0, self.descent)  # whose projections round
        enough = xp.maximum(enough, PRODUCT_ROUNDING**2 * xp.sum(in_blocks**2))
        most_steps = _NEWTON_STEPS + 2 * self.x.size if self.dense else _FEW_NEWTON_STEPS

        def goes_on(state: tuple[Array, Array, _Envelope]) -> Array:
            taken, has_fallen, here = state
            return (taken < most_steps) & has_fallen & (xp.sum(here.step**2) > enough)

        def advance(state: tuple[Array, Array, _Envelope]) -> tuple[Array, Array, _Envelope]:
            taken, _, here = state
            direction = self.inverse_on_face(self._free(here.beyond))(here.step[None])[0]
            there = self._line_search(here, direction)
            return taken + 1, there.value < here.value, there

        _, _, least = iterate(goes_on, advance, (np.int32(0), np.True_, first), traced=self.is_traced)
        return self._project(least.beyond), least.beyond

    def multiplier(self, y: Array, beyond: Array) -> Array:
        """Return the part of the descent that the constraints take up, given the two points of `minimum`."""
        return self.domain.along((beyond - y) / self.unit) / self.unit

    def _project(self, point: Array) -> Array:
        """Return the projection of a point, which the host works out in float64."""
        return self.domain(point) if self.is_traced else self.domain.on_host(point, self.dtype)

    def _free(self, beyond: Array) -> Rows:
        """Return the derivative of the projection at a point."""
        if self.is_traced:
            slope = Face.at(self.domain, self.unit, beyond, self.dtype).slope
            return lambda rows: matmul(rows, slope)
        return functools.partial(self.domain.jacobian_on_host, beyond, dtype=self.dtype)

    def _envelope(self, u: Array) -> _Envelope:
        """Return the envelope at a move."""
        descent_there = self.descent - self.product(u[None])[0]
        beyond = self.x + self.unit * (u + descent_there)
        step = descent_there + (self._project(beyond) - beyond) / self.unit
        model = -matmul(self.descent + descent_there, u) / 2
        return _Envelope(u, model - matmul(descent_there, step) + matmul(step, step) / 2, step, beyond)

    def _line_search(self, here: _Envelope, direction: Array) -> _Envelope:
        """Return a point with a lower envelope, along Newton's direction if there is one."""
        if self.is_traced:
            return self._backtracked(here, direction, _LINE_TRIALS)
        if not self.dense:
            return self._backtracked(here, direction, _FEW_LINE_TRIALS)

        # With no curvature along a face, the step is far too long. The least point along it lies just past the next
        # constraint, which so joins the face, as in the simplex method. Its end, projected, may meet many at once.
        whole = self._envelope(here.u + direction)
        if whole.value <= here.value:
            return whole
        least = self._least_along(here, direction, whole)
        projected = self._envelope(whole.u + whole.step)
        return projected if projected.value < least.value else least

    def _backtracked(self, here: _Envelope, direction: Array, tries: int) -> _Envelope:
        """Return the first of so many ever shorter steps that lowers the envelope, or else a gradient step."""
        xp = namespace(here, direction)

        def goes_on(state: tuple[Array, Array, _Envelope]) -> Array:
            tried, _, trial = state
            return (tried == 0) | ((tried <= tries) & ~(trial.value <= here.value))

        def advance(state: tuple[Array, Array, _Envelope]) -> tuple[Array, Array, _Envelope]:
            tried, move, _ = state
            trial = self._envelope(here.u + xp.where(tried < tries, move, here.step))
            return tried + 1, move / 2, trial

        return iterate(goes_on, advance, (np.int32(0), direction, here), traced=self.is_traced)[2]

    def _least_along(self, here: _Envelope, direction: np.ndarray, whole: _Envelope) -> _Envelope:
        """Return the least point of the envelope between here and the `whole` step, or else a gradient step."""
        image = direction - self.product(direction[None])[0]
        first_descent = here.step @ image
        if not first_descent > 0:
            return self._envelope(here.u + here.step)

        # The envelope's derivative along the line is piecewise linear, and Newton's method finds its zero in a bracket.
        near = 0.0
        far = length = 1.0
        trial = whole
        for _ in range(_LINE_TRIALS):
            descent = trial.step @ image
            if abs(descent) <= _WOLFE * first_descent:
                break
            if descent > 0:
                near = length
            else:
                far = length
            curvature = (direction - self._free(trial.beyond)(image[None])[0]) @ image
            length = length + descent / curvature
            if not near < length < far:
                length = (near + far) / 2
            trial = self._envelope(here.u + length * direction)
        return trial if trial.value <= here.value else self._envelope(here.u + here.step)


def _stable_unit(domain: Projection, hessian: Array, descent: Array, scale: Array) -> Array:
    """Return units in which the Hessian has an even diagonal, and a norm just below 1."""
    xp = namespace(domain, hessian, descent, scale)
    # With little curvature, a gradient step would end so far past a block that its projection lost all digits.
    in_blocks = xp.where(domain.separate(descent.size), 0, domain.lengths(descent * scale))
    unit = domain.shared_sizes(xp.maximum(xp.diagonal(hessian), in_blocks / scale**2)) ** -0.5
    norm = xp.abs(hessian * xp.outer(unit, unit)).sum(axis=1).max()
    return unit / xp.sqrt(_STABLE * xp.maximum(norm, 1))


def _stable_unit_by_products(hessian: Rows, descent: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return a multiple of the scale in which the Hessian has a norm below 1."""
    vector = signs(1, descent.size)
    for _ in range(_POWER_STEPS):
        vector = scale * hessian(scale * vector / (np.linalg.norm(vector) or 1))
    norm = max(_POWER_MARGIN * float(np.linalg.norm(vector)), np.abs(descent * scale).max() / _LONGEST)
    return scale / np.sqrt(_STABLE * norm or 1.0)


def newton_step(domain: Projection, x: Array, hessian: Array, descent: Array, scale: Array) -> tuple[Array, Array]:
    """Return the least point of a convex quadratic about x, and the part of the descent that constraints take up."""
    model = Quadratic(domain, x.dtype, x, hessian, descent, scale)
    if domain.is_unconstrained:  # nothing to iterate on, or to compile
        move = model.inverse_on_face(lambda rows: rows)(model.descent[None])[0]
        return x + model.unit * move, namespace(x).zeros_like(x)
    y, beyond = model.minimum()
    return y, model.multiplier(y, beyond)
