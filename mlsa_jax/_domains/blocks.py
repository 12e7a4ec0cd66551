"""The projections on a ball, on a simplex, and on a set that only the user's own function describes.

`Projection` says what each method returns. The docstrings here say how it is found.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._jax import caches
from .._jax.tracing import Traced
from .._jax.trees import Array, PyTree, detach, is_traced, namespace, pytree
from .._problem.arrays import Rows, norms, positive
from .holding import PROJECTION_ERROR, Hold, Minimum
from .precision import precision_of, precision_of_point
from .projections import START_ROUNDINGS, Block

# If all components of a ball or a simplex are fixed, they may miss it by this share: a few roundings of float32.
_FIXED_VALUES_ERROR = 1e-6


@caches.jit
def _project(projection: Block, x: Array) -> jax.Array:
    """Return the projection of x, compiled."""
    return projection(x)


@caches.jit
def _jacobian_products(projection: Block, x: Array, vectors: Array) -> jax.Array:
    """Return the projection's Jacobian at x applied to each row of `vectors`, compiled."""
    return jax.vmap(lambda vector: jax.jvp(projection, (x,), (vector,))[1])(vectors)


def _check_room(has_room: Array, name: str) -> None:
    """Refuse fixed values that leave no room in their block, unless only a trace can tell."""
    has_room = detach(has_room)
    if not is_traced(has_room) and not has_room:
        raise ValueError(f"With {name} fixed, its Simplex or Ball leaves no room. Fix it further inside the domain.")


class _Curved(Block):
    """A set whose faces may be curved, and are known through automatic differentiation of its projection."""

    @property
    def is_polyhedral(self) -> bool:
        return False

    def jacobian_on_host(self, x: np.ndarray, vectors: np.ndarray, dtype: Any) -> np.ndarray:
        # Each row is brought to size 1, since float64 holds numbers that `dtype` may not.
        sizes = positive(np.abs(vectors).max(axis=-1, keepdims=True))
        products = _jacobian_products(self, x.astype(dtype), (vectors / sizes).astype(dtype))
        return sizes * np.asarray(products, np.float64)

    def hold(self, minimum: Minimum) -> Hold:
        """The set takes up the whole force if that is clear of its error, and otherwise none of it."""
        margin = np.linalg.norm(minimum.doubt.by_component())
        margin += PROJECTION_ERROR * np.linalg.norm(minimum.point / minimum.unit)
        if np.linalg.norm(minimum.force) > margin:
            return Hold(force=minimum.force, free=self._face_under_force(minimum), rounding=minimum.projection_error())
        return Hold(force=0 * minimum.force, free=np.copy, rounding=minimum.projection_error())

    def _face_under_force(self, minimum: Minimum) -> Rows:
        """Return the projection's Jacobian where the force leads."""
        pressed = minimum.point + minimum.unit * minimum.force
        return lambda rows: self.jacobian_on_host(pressed, rows, minimum.dtype)


@pytree
@dataclasses.dataclass(frozen=True)
class BallProjection(_Curved):
    """The projection on |x - center| <= radius."""

    radius: Array
    center: Array

    @property
    def stated(self) -> PyTree:
        return self.radius, self.center

    def __call__(self, x: Array) -> Array:
        xp = namespace(x, self)
        # Distances are taken relative to the largest number at hand, so that their squares do not overflow.
        reach = detach(xp.maximum(xp.max(xp.abs(x - self.center)), self.radius))
        offset = (x - self.center) / reach
        squared = xp.sum(offset**2)
        is_outside = squared > (self.radius / reach) ** 2
        # The root's derivative must be finite at the centre, although it is not used there.
        on_sphere = self.center + self.radius * offset / xp.sqrt(xp.where(is_outside, squared, 1))
        return xp.where(is_outside, on_sphere, x)

    def start_tolerance(self, x: np.ndarray, eps: float) -> np.ndarray:
        """The point has its own rounding, and the sphere has that of its radius, even where it passes through 0."""
        of_point = START_ROUNDINGS * eps * self.lengths(x)
        return of_point + self.relative_start_tolerance(x.size, eps) * float(self.radius)

    def extent(self, size: int) -> np.ndarray:
        center = np.asarray(self.center, float)
        return np.array([center - float(self.radius), center + float(self.radius)])

    def section(self, is_fixed: np.ndarray, values: Array, name: str) -> "BallProjection":
        """It is a ball around the rest of the centre, whose radius follows from Pythagoras' theorem."""
        xp = namespace(self, values)
        offsets = (values - self.center[is_fixed]) / self.radius
        room = 1 - xp.sum(offsets**2)  # the share of the squared radius that is left
        if is_fixed.all():
            roundings = precision_of(values.dtype) * (xp.abs(values) + xp.abs(self.center)) / self.radius
            _check_room(room > -_FIXED_VALUES_ERROR - xp.sum(xp.abs(offsets) * roundings), name)
        else:
            _check_room(room > 0, name)
        return BallProjection(self.radius * xp.where(room > 0, room, np.nan) ** 0.5, self.center[~is_fixed])


@pytree
@dataclasses.dataclass(frozen=True)
class OwnProjection(_Curved):
    """A projection that the user wrote, which is called as `function(x, data)`."""

    function: Traced
    data: PyTree

    @property
    def stated(self) -> PyTree:
        """The concrete constants that the function closed over do not count."""
        return [constant for constant in self.function.constants if is_traced(constant)], self.data

    def __call__(self, x: Array) -> Array:
        return self.function(x, self.data)

    def on_host(self, x: np.ndarray, dtype: Any) -> np.ndarray:
        """The function runs in `dtype`, so the components that it leaves alone get their digits back afterwards."""
        rounded = x.astype(dtype)
        projected = np.asarray(_project(self, rounded))
        return np.where(projected == rounded, x, projected)

    def _face_under_force(self, minimum: Minimum) -> Rows:
        """Such a set may have edges. So if a matrix is affordable, it is also asked where noise could lead."""
        if not minimum.is_dense:
            return super()._face_under_force(minimum)
        pressed = minimum.point + minimum.unit * minimum.force
        nudges = minimum.unit * minimum.doubt.by_component()
        jacobian = self.firm_jacobian_on_host(pressed, nudges, minimum.dtype)
        return lambda rows: rows @ jacobian

    def section(self, is_fixed: np.ndarray, values: Array, name: str) -> Block:
        """A projection on a set does not tell how to project on its sections."""
        raise TypeError(
            f"{name} cannot be fixed within a projection of your own. Give that projection to the other parts of theta "
            "alone, as in domain={'a': projection, 'b': None}."
        )


@pytree
@dataclasses.dataclass(frozen=True)
class SimplexProjection(Block):
    """The projection on the points x >= 0 whose components add up to `total`."""

    total: Array

    @property
    def stated(self) -> PyTree:
        return self.total

    @property
    def is_polyhedral(self) -> bool:
        return True

    def __call__(self, x: Array) -> Array:
        """All components are lowered by one shift and cut off at zero.

        If the k largest stay positive, the shift is the excess of their sum over the total, divided by k. The right k
        is the one that gives the largest shift.
        """
        xp = namespace(x, self)
        x = x - xp.max(x)  # this changes nothing on paper, and keeps large components from swamping the total
        shifts = (xp.cumsum(xp.sort(x)[::-1]) - self.total) / xp.arange(1, x.size + 1, dtype=x.dtype)
        return xp.maximum(x - xp.max(shifts), 0)

    def on_host(self, x: np.ndarray, dtype: Any) -> np.ndarray:
        """A point that is in the simplex but for rounding stays. To mend its sum would lift it off its bounds."""
        eps = precision_of_point(x, dtype)
        if eps is not None and (x >= 0).all() and abs(x.sum() - float(self.total)) <= eps * x.sum():
            return x
        return super().on_host(x, dtype)

    def jacobian_on_host(self, x: np.ndarray, vectors: np.ndarray, dtype: Any) -> np.ndarray:
        """The positive components move, and keep their sum."""
        is_positive = SimplexProjection(np.asarray(self.total))(x) > 0
        count = max(np.count_nonzero(is_positive), 1)
        mean_move = (vectors * is_positive).sum(axis=-1, keepdims=True) / count
        return (vectors - mean_move) * is_positive

    def hold(self, minimum: Minimum) -> Hold:
        """The multiplier of a component at zero is the amount by which its force is below the positive ones'."""
        is_positive = minimum.point > 0
        doubt = minimum.doubt

        def multipliers_of(forces: np.ndarray) -> np.ndarray:
            return forces[..., is_positive].mean(axis=-1, keepdims=True) - forces

        multipliers = multipliers_of(minimum.force)
        margins = norms(multipliers_of(doubt.noise)) + doubt.rounding + doubt.rounding[is_positive].mean()
        is_held = ~is_positive & (multipliers > margins)
        is_free = ~is_held

        def free(rows: np.ndarray) -> np.ndarray:
            return (rows - rows[..., is_free].mean(axis=-1, keepdims=True)) * is_free

        return Hold(force=self.along(-multipliers * is_held), free=free, rounding=minimum.projection_error())

    def along(self, rows: Array) -> Array:
        return rows - rows.mean(axis=-1, keepdims=True)

    def equation_count(self, size: int) -> int:
        return 1

    def extent(self, size: int) -> np.ndarray:
        return np.array([np.zeros(size), np.full(size, float(self.total))])

    def section(self, is_fixed: np.ndarray, values: Array, name: str) -> "SimplexProjection":
        """It is a simplex with what is left of the total."""
        xp = namespace(self, values)
        room = xp.where((values >= 0).all(), 1 - values.sum() / self.total, -np.inf)  # the share that is left
        if is_fixed.all():
            _check_room(xp.abs(room) < _FIXED_VALUES_ERROR, name)
        else:
            _check_room(room > 0, name)
        return SimplexProjection(self.total * xp.where(room > 0, room, np.nan))
