"""The projection on a polytope, and its faces.

`active_set` finds the rows that hold the nearest point. Given those, the projection is the linear one on their face,
which JAX can differentiate. Unlike other blocks, a polytope can measure distances in a different unit for each
component, since it is a polytope in any units.

`Projection` says what each method returns. The docstrings here say how it is found.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.optimize

from .._jax.trees import Array, PyTree, cast, detach, is_traced, matmul, namespace, pytree
from . import active_set, cones, hulls
from .holding import PROJECTION_ERROR, Doubt, Hold, Minimum
from .planes import Planes, ScaledPlanes, pseudoinverse, unit_normals
from .precision import ROUNDINGS, precision_of, precision_of_point
from .projections import Block

# The most components for which the extent is worth two linear programs each.
_LARGEST_FOR_EXTENT = 256
# A row is reported as tight within this many times eps of its terms, since the point has rounding of its own too.
_TIGHT_ROUNDINGS = 4 * ROUNDINGS
# A row that holds a point but has no multiplier of its own gets up to this share of the least multiplier.
_TOKEN_MULTIPLIER = 1e-2


@pytree
@dataclasses.dataclass(frozen=True)
class PolytopeProjection(Block):
    """The projection on the polytope that some planes describe."""

    planes: Planes

    @classmethod
    def of(cls, planes: Planes) -> "PolytopeProjection":
        """Return the projection with its hull found, and refuse an empty polytope, unless the planes are traced."""
        return cls(hulls.with_hull(planes, hulls.implied_rows(planes)))

    @property
    def stated(self) -> PyTree:
        return self.planes.stated

    @property
    def is_polyhedral(self) -> bool:
        return True

    @property
    def is_pinched(self) -> Array:
        return self.planes.hull.is_pinched

    @property
    def rows(self) -> int:
        return len(self.planes.offsets)

    def __call__(self, x: Array) -> Array:
        """Bounds on single components hold exactly, and other rows within rounding. An empty polytope gives NaN."""
        planes = self.planes
        xp = namespace(x, planes)
        dtype = x.dtype
        if xp is np:
            x = np.asarray(x, np.float64)
        eps = precision_of(x.dtype)
        scaled, on_hull, active = active_set.locate(x, planes, eps)

        active_normals = active_set.in_slots(scaled.normals, active.rows)
        # A derivative must pass through the inverse, and none passes through the method.
        inverse = pseudoinverse(active_normals, eps) if is_traced(active_normals) else active.inverse
        # From afar, the first pass leaves the rounding of large numbers.
        rough = active_set.onto_face(scaled, on_hull, active.rows, inverse)
        y = active_set.onto_face(scaled, rough, active.rows, inverse)
        is_moved = (active_normals != 0).any(axis=0) | planes.is_thin
        nearest = xp.where(is_moved, y * xp.asarray(planes.unit), x)  # the others keep all their digits

        is_zero = is_moved & _is_residue(*detach((y, rough, active_normals, inverse)))
        is_active = (np.arange(self.rows)[:, None] == active.rows[None]).any(axis=1)
        exact = xp.where(is_zero, 0, detach(nearest))
        exact = _within_bounds(exact, detach(planes), planes.hull.is_implied | is_active)
        nearest = exact + (nearest - detach(nearest))  # the value of the one, with the derivative of the other
        return (nearest * xp.where(active.is_feasible, 1, np.nan)).astype(dtype)

    def on_host(self, x: np.ndarray, dtype: Any) -> np.ndarray:
        """A point that is in the polytope but for rounding stays. To mend that would lift it off its bounds."""
        eps = precision_of_point(x, dtype)
        if eps is not None and self._contains(x, eps):
            return x
        return super().on_host(x, dtype)

    def _as_inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the normals and the offsets of all rows, with each of the hull's equations as two inequalities."""
        equations, sides = self.planes.equations()
        normals = np.vstack([self.planes.normals, equations, -equations])
        return normals, np.concatenate([self.planes.offsets, sides, -sides])

    def _contains(self, x: np.ndarray, eps: float) -> bool:
        """Return whether x meets the bounds exactly, and the other rows but for a relative error of eps in itself."""
        normals, offsets = self._as_inequalities()
        meets_rows = (normals @ x - offsets <= eps * (np.abs(normals) @ np.abs(x))).all()
        return bool(meets_rows and (_within_bounds(x, self.planes, self.planes.hull.is_implied) == x).all())

    def start_tolerance(self, x: np.ndarray, eps: float) -> np.ndarray:
        """The length of x would hide the miss of a component with a small unit. So each row is tested on its own too.

        A component may have the rounding of all the terms of any row that it is in, converted to its own unit.
        """
        normals, offsets = self._as_inequalities()
        entries = np.abs(normals, dtype=float)
        terms = entries @ np.abs(x) + np.abs(offsets)
        sizes = np.divide(terms[:, None], entries, out=np.zeros_like(entries), where=entries > 0).max(axis=0)
        allowed = self.relative_start_tolerance(x.size, eps) * (entries @ sizes)
        if (normals @ x - offsets > allowed).any():
            return np.zeros(x.size)
        return super().start_tolerance(x, eps)

    def jacobian_on_host(self, x: np.ndarray, vectors: np.ndarray, dtype: Any) -> np.ndarray:
        """The Jacobian is the projector on the directions that keep the projection of x on its face."""
        scaled, _, active = active_set.locate(x, self.planes, precision_of(x.dtype))
        active_normals = scaled.normals[active.rows[active.rows >= 0]]
        return vectors @ cones.null_projector(np.vstack([scaled.equations, active_normals]))

    def hold(self, minimum: Minimum) -> Hold:
        """A component that the face fixes is known only to the rounding with which its rows were found to be tight."""
        rounding = self._rounding_at(minimum.point, minimum.scale)
        force, projector = self._firm_face(minimum, rounding)
        is_fixed = ~projector.any(axis=0)
        return Hold(
            force=force,
            free=lambda rows: rows @ projector,
            rounding=np.where(is_fixed, rounding, 0) + minimum.projection_error(),
        )

    def _rounding_at(self, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Return how far rounding may move each component of a point that rows hold, where `scale` gives their sizes.

        A component takes on the rounding of the others in its rows, even if it is zero itself.
        """
        natural = np.asarray(self.planes.hull.natural_unit)
        shared = np.minimum(natural * np.max(np.abs(x) / natural), scale)
        sizes = np.maximum(np.abs(x), shared)
        return ROUNDINGS * self.planes.eps * sizes + PROJECTION_ERROR * np.maximum(sizes, scale)

    def _firm_face(self, minimum: Minimum, rounding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the part of the force that rows take up beyond doubt, and the projector on the face that they hold.

        `rounding` is that of the point. If more rows meet there than are independent, those with no clear multiplier
        may still leave no room, and then they hold too. Which rows depend on which is decided in natural units.
        """
        planes = self.planes
        x = minimum.point
        normals = np.asarray(planes.normals, np.float64)
        natural_normals = unit_normals(normals, planes.hull.natural_unit)
        natural_equations = unit_normals(planes.equations()[0], planes.hull.natural_unit)
        is_tight = planes.offsets - normals @ x <= np.abs(normals) @ rounding
        tight = np.flatnonzero(is_tight & planes.hull.is_cutting)
        tight = tight[cones.facets(natural_normals[tight], natural_equations, planes.eps)]

        scaled = ScaledPlanes.of(planes, x.dtype, precision_of(x.dtype))
        chosen, multipliers = _clear_multipliers(scaled.normals[tight], minimum.force, minimum.doubt)
        if not chosen.size:
            return np.zeros(x.size), self._hull_projector(x.dtype)
        held = tight[chosen]

        others = np.setdiff1d(tight, held)
        held_equations = np.vstack([natural_equations, natural_normals[held]])
        implied = others[cones.implied_equations(natural_normals[others], held_equations, planes.eps)]
        # Derivatives know the face by its force alone, so each row gets some. No two weights have a rational ratio.
        tokens = _TOKEN_MULTIPLIER * multipliers.min() * np.exp(-np.linspace(0, 1, implied.size))
        force = multipliers @ scaled.normals[held] + tokens @ scaled.normals[implied]

        holding = np.concatenate([held, implied])
        basis = cones.independent(np.vstack([natural_equations, natural_normals[holding]]), planes.eps)
        face = np.vstack([scaled.equations, unit_normals(normals[holding], planes.unit)])
        return force, cones.null_projector(face[basis])

    def tight_rows(self, x: Array) -> Array:
        planes = self.planes
        xp = namespace(x, planes)
        terms = xp.abs(planes.offsets) + matmul(xp.abs(planes.normals), xp.abs(x))
        rounding = _TIGHT_ROUNDINGS * planes.eps * terms
        return (planes.normals != 0).any(axis=1) & (matmul(planes.normals, x) >= planes.offsets - rounding)

    def _hull_projector(self, dtype: np.dtype) -> Array:
        """Return the projector on the directions of x / unit that stay within the hull."""
        if is_traced(self):
            return ScaledPlanes.of(self.planes, dtype, precision_of(dtype)).along
        equations, _ = self.planes.equations()
        return cones.null_projector(unit_normals(equations, self.planes.unit)).astype(dtype)

    def along(self, rows: Array) -> Array:
        if not self.planes.is_thin:
            return rows
        return matmul(rows, self._hull_projector(rows.dtype))

    def equation_count(self, size: int) -> int:
        return min(len(self.planes.hull.spanning), size)

    def extent(self, size: int) -> np.ndarray:
        """Each end of each component takes a linear program.

        Their solver has absolute tolerances. So they are posed from a point of the polytope, in its natural units.
        """
        if size > _LARGEST_FOR_EXTENT:
            return super().extent(size)
        unit = np.asarray(self.planes.hull.natural_unit, np.float64)
        scaled, _, active = active_set.locate(np.zeros(size), self.planes._replace(unit=unit), precision_of(unit.dtype))
        slacks = np.maximum(scaled.offsets - scaled.normals @ active.x, 0)
        directions = cones.null_projector(scaled.equations)
        below = [-_reach(scaled, slacks, -direction) for direction in directions]
        above = [_reach(scaled, slacks, direction) for direction in directions]
        return (active.x + np.array([below, above])) * unit

    def natural_unit(self, size: int) -> Array:
        return cast(self.planes.hull.natural_unit, float)

    def in_units(self, unit: Array) -> "PolytopeProjection":
        return PolytopeProjection(self.planes._replace(unit=unit))

    def shared_sizes(self, sizes: Array, equations: bool = False) -> Array:
        if equations and self.planes.is_thin:
            return super().shared_sizes(sizes)
        return sizes

    def section(self, is_fixed: np.ndarray, values: Array, name: str) -> "PolytopeProjection":
        """The terms of the fixed components move to the right-hand sides."""
        planes = self.planes
        xp = namespace(planes, values)
        normals = planes.normals[:, ~is_fixed]
        offsets = planes.offsets - matmul(planes.normals[:, is_fixed], values)
        is_left = (normals != 0).any(axis=1)  # the other rows hold, but for rounding
        section = Planes.of(
            normals=normals,
            offsets=xp.where(is_left, offsets, 0),
            equal_normals=planes.equal_normals[:, ~is_fixed],
            equal_offsets=planes.equal_offsets - matmul(planes.equal_normals[:, is_fixed], values),
            unit=planes.unit[~is_fixed],
        )
        # The new offsets hide the rounding of the terms that cancelled in them. So whether the section is empty or
        # thin is asked of the whole polytope, with an equation for each fixed value.
        with_equations = planes._replace(
            equal_normals=xp.concatenate([planes.equal_normals, np.eye(is_fixed.size, dtype=values.dtype)[is_fixed]]),
            equal_offsets=xp.concatenate([planes.equal_offsets, values]),
        )
        is_implied = hulls.implied_rows(with_equations, case=f", with {name} fixed,")
        return PolytopeProjection(section if is_fixed.all() else hulls.with_hull(section, is_implied))


def _is_residue(y: Array, rough: Array, normals: Array, inverse: Array) -> Array:
    """Return which components of y are nothing but the rounding of the pass that took `rough` to these rows' face.

    Elsewhere, rounding to the nearest float swallows such a residue. At zero it would stay, and a vertex there would
    miss its rows by as much as its own size.
    """
    xp = namespace(y, rough, normals, inverse)
    correction_terms = matmul(xp.abs(inverse), matmul(xp.abs(normals), xp.abs(rough - y)))
    return xp.abs(y) <= ROUNDINGS * precision_of(y.dtype) * correction_terms


def _within_bounds(x: Array, planes: Planes, is_held: Array) -> Array:
    """Return x with the rows of one entry met to the last bit, and as equalities where they are held."""
    xp = namespace(x, planes, is_held)
    normals = xp.asarray(planes.normals)
    has_one_entry = (normals != 0).sum(axis=1, keepdims=True) == 1
    is_bound = has_one_entry & (normals != 0)
    limits = xp.asarray(planes.offsets).astype(x.dtype)[:, None] / xp.where(is_bound, normals, 1)
    is_equation = is_bound & is_held[:, None]
    held_limits = xp.where(is_equation, limits, -np.inf).max(axis=0)
    x = xp.where(is_equation.any(axis=0), held_limits, x)
    lower = xp.where(is_bound & (normals < 0), limits, -np.inf).max(axis=0)
    upper = xp.where(is_bound & (normals > 0), limits, np.inf).min(axis=0)
    return xp.clip(x, lower, upper)


def _clear_multipliers(normals: np.ndarray, force: np.ndarray, doubt: Doubt) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the rows whose Lagrange multipliers are clear of their errors, and those multipliers.

    The force is resolved along the normals, and the most doubtful row is let go until all that remain are clear.
    """
    direction = force / (np.linalg.norm(force) or 1)
    chosen = np.flatnonzero(cones.nonnegative_weights(normals, direction) > 0)
    while chosen.size:
        duals = np.linalg.pinv(normals[chosen])
        multipliers = force @ duals
        margins = doubt(duals)
        if (multipliers > margins).all():
            return chosen, multipliers
        chosen = np.delete(chosen, np.argmin(multipliers / margins))
    return chosen, np.zeros(0)


def _reach(planes: ScaledPlanes, slacks: np.ndarray, direction: np.ndarray) -> float:
    """Return the largest product of a direction with a move that stays in the polytope, or infinity if none is found.

    The moves start from a point at which the inequalities have these slacks.
    """
    if not direction.any():
        return 0.0
    size = slacks.max(initial=0) or 1.0  # with no slack the polytope is a cone, which has no size
    program = scipy.optimize.linprog(
        -direction,
        A_ub=planes.normals,
        b_ub=slacks / size,
        A_eq=planes.equations,
        b_eq=np.zeros(len(planes.equations)),
        bounds=(None, None),
    )
    return -size * program.fun if program.success else np.inf
