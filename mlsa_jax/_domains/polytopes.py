"""The projection on a polytope, by the dual active-set method of Goldfarb and Idnani (1983).

It ends after finitely many steps, at the exact nearest point. The same code runs on the host and under a trace.

A polytope may be thinner than its equations say: an equation can be written as two inequalities, and the rows can leave
just one point. Rounding turns such a set into a sliver, or into nothing. So its `Hull` is found once, when it is made,
and the projection then works within that, where the polytope has an interior.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from .._jax.trees import Array, detach, is_traced, matmul, namespace
from . import cones
from .cones import ROUNDINGS

T = TypeVar("T")

_STEPS = 8  # of the active-set method, at most, for each row and each component
_RUIZ_PASSES = 12
_ARITHMETIC = 1e-12  # the relative error of a projection in float64, with room for rows that meet at small angles
_TOKEN_FORCE = 1e-2  # of the whole force, that goes to a row which holds a point but has no multiplier of its own


class Hull(NamedTuple):
    """The affine hull of a polytope: the least flat set that contains it."""

    spanning: Array  # the rows that are its equations, as indices into the equations followed by the inequalities
    is_implied: Array  # which inequalities are equalities throughout the polytope
    is_cutting: Array  # which inequalities vary within the hull
    is_pinched: Array  # whether inequalities that are not opposite pairs squeeze it flat
    natural_unit: Array  # of each component, in which the rows' entries are alike in size

    @classmethod
    def as_stated(cls, normals: Array, equal_normals: Array) -> "Hull":
        """Return the hull that the equations alone give, for when only a trace could tell more."""
        rows, size = normals.shape
        spanning = np.arange(len(equal_normals), dtype=np.int32)
        return cls(spanning, np.zeros(rows, bool), np.ones(rows, bool), np.bool_(False), np.ones(size, normals.dtype))


class Planes(NamedTuple):
    """normals @ x <= offsets and equal_normals @ x = equal_offsets. Distances are those of x / unit."""

    normals: Array
    offsets: Array
    equal_normals: Array
    equal_offsets: Array
    unit: Array
    hull: Hull  # it follows from the rest

    @classmethod
    def of(cls, normals: Array, offsets: Array, equal_normals: Array, equal_offsets: Array, unit: Array) -> "Planes":
        """Return these planes, with the hull that their equations state."""
        return cls(normals, offsets, equal_normals, equal_offsets, unit, Hull.as_stated(normals, equal_normals))

    @property
    def stated(self) -> tuple[Array, ...]:
        """The numbers by which a stored run knows the polytope."""
        return self.normals, self.offsets, self.equal_normals, self.equal_offsets, self.unit

    @property
    def eps(self) -> float:
        """The precision of the polytope's own numbers."""
        return float(jnp.finfo(self.normals.dtype).eps)

    @property
    def is_thin(self) -> bool:
        """Whether its hull has any equation."""
        return bool(len(self.hull.spanning))

    def equations(self) -> tuple[Array, Array]:
        """Return the normals and the offsets of its hull's equations."""
        xp = namespace(self)
        normals = xp.concatenate([self.equal_normals, self.normals])
        offsets = xp.concatenate([self.equal_offsets, self.offsets])
        return normals[self.hull.spanning], offsets[self.hull.spanning]


class _Active(NamedTuple):
    """There are as many slots for rows as x has components."""

    x: Array
    rows: Array  # by slot; -1 where it is empty
    inverse: Array  # the pseudoinverse of their normals
    multipliers: Array
    entering: Array  # the row that is being made to hold; -1 once none is broken
    weight: Array  # its multiplier so far; infinite if it cannot be made to hold
    is_excused: Array  # which rows depend on those in the slots, and are broken only by their rounding
    steps: Array


def _while(condition: Callable[[T], Array], body: Callable[[T], T], state: T, traced: bool) -> T:
    if traced:
        return jax.lax.while_loop(condition, body, state)
    with np.errstate(all="ignore"):
        while condition(state):
            state = body(state)
    return state


def _lengths(normals: Array) -> Array:
    """Return the length of each row, or 1 for a row of zeros. No derivative passes through it."""
    normals = detach(normals)
    xp = namespace(normals)
    largest = xp.max(xp.abs(normals), axis=1, initial=0)  # squares must not overflow
    lengths = largest * xp.linalg.norm(normals / xp.where(largest > 0, largest, 1)[:, None], axis=1)
    return xp.where(lengths > 0, lengths, 1)


def _unit_rows(normals: Array, offsets: Array) -> tuple[Array, Array]:
    lengths = _lengths(normals)
    return normals / lengths[:, None], offsets / lengths


def _pinv(rows: Array, eps: float) -> Array:
    return namespace(rows).linalg.pinv(rows, rtol=ROUNDINGS / 2 * eps) if len(rows) else rows.T


class _Scaled(NamedTuple):
    """The polytope of x / unit, with its inequalities turned to lie within its hull."""

    normals: Array
    offsets: Array
    offset_terms: Array  # the sizes of the terms that make up each offset, for its rounding
    normal_terms: Array  # the same for each entry of a normal
    equations: Array  # of the hull
    along: Array  # the projector on its directions
    origin: Array  # its point nearest to 0

    @classmethod
    def of(cls, planes: Planes, dtype: np.dtype, eps: float) -> "_Scaled":
        """Rows count as dependent if they are so within the precision `eps`."""
        xp = namespace(planes)
        unit = xp.asarray(planes.unit).astype(dtype)[None]
        normals, offsets = _unit_rows(xp.asarray(planes.normals) * unit, xp.asarray(planes.offsets).astype(dtype))
        equations, sides = planes.equations()
        equations, sides = _unit_rows(equations * unit, sides.astype(dtype))

        inverse = _pinv(equations, eps)
        along = xp.eye(unit.size, dtype=dtype) - matmul(inverse, equations)
        along = xp.where(xp.trace(along) > 1 / 2, matmul(along, along), 0)  # the square has less rounding across
        origin = matmul(inverse, sides)
        origin = origin + matmul(inverse, sides - matmul(equations, origin))

        shares = xp.abs(matmul(normals, inverse))
        normal_terms = xp.abs(normals) + matmul(shares, xp.abs(equations))
        offset_terms = xp.abs(offsets) + matmul(shares, xp.abs(sides)) + matmul(normal_terms, xp.abs(origin))
        turned = matmul(normals, along)
        shifted = xp.where(planes.hull.is_cutting, offsets - matmul(normals, origin), 0)
        is_long = xp.linalg.norm(detach(turned), axis=1) > ROUNDINGS * eps * (1 + detach(shares).sum(axis=1))
        turned = xp.where((planes.hull.is_cutting & is_long)[:, None], turned, 0)
        lengths = _lengths(turned)
        terms = offset_terms / lengths, normal_terms / lengths[:, None]
        return cls(turned / lengths[:, None], shifted / lengths, *terms, equations, along, origin)

    def in_slots(self, table: Array, rows: Array) -> Array:
        xp = namespace(table, rows)
        return xp.where((rows >= 0).reshape(-1, *[1] * (table.ndim - 1)), xp.asarray(table)[rows], 0)

    def rounding(self, x: Array, eps: float) -> Array:
        """Return by how much one rounding of all its terms could change each row at x."""
        return eps * (self.offset_terms + matmul(self.normal_terms, abs(x)))

    def active(self, start: Array, eps: float) -> _Active:
        """Return the rows that hold the point nearest to `start`, within the precision `eps`."""
        xp = namespace(self, start)
        normals = xp.asarray(self.normals)
        offsets = xp.asarray(self.offsets)
        slots = xp.arange(start.size, dtype=np.int32)
        numbers = xp.arange(len(offsets), dtype=np.int32)
        none = np.int32(-1)

        def most_broken(x: Array, rows: Array, is_excused: Array) -> Array:
            is_settled = is_excused | (numbers[:, None] == rows[None]).any(axis=1)
            excess = matmul(normals, x) - offsets - 2 * self.rounding(x, eps)
            excess = xp.where(is_settled, 0, excess)
            return xp.where(excess.max() > 0, xp.argmax(excess).astype(np.int32), none)

        def is_met(state: _Active, shares: Array, floor: Array) -> Array:
            """Return whether rounding accounts for the miss of an entering row that depends on those in the slots."""
            misses = matmul(normals, state.x) - offsets
            rounding = self.rounding(state.x, eps) + floor
            miss = misses[state.entering] - matmul(shares, self.in_slots(misses, state.rows))
            inherited = matmul(xp.abs(shares), self.in_slots(rounding, state.rows))
            return miss <= ROUNDINGS / 2 * (rounding[state.entering] + inherited)

        def step(state: _Active) -> _Active:
            normal = normals[state.entering]
            shares = matmul(normal, state.inverse)
            direction = normal - matmul(shares, self.in_slots(normals, state.rows))
            square = xp.sum(direction**2)
            least = ROUNDINGS * eps * (1 + xp.abs(shares).sum())
            is_new = (state.rows < 0).any() & (square > least**2)
            broken = xp.sum(normal * state.x) - offsets[state.entering]

            # The step ends where the entering row holds, or where the multiplier of another has fallen to zero.
            whole = xp.where(is_new, broken / square, np.inf)
            limits = xp.where((state.rows >= 0) & (shares > ROUNDINGS * eps), state.multipliers / shares, np.inf)
            length = xp.minimum(whole, limits.min())
            # To swap rows for their rounding would cycle. With none to swap, the rounding of all of x counts too.
            floor = xp.where(length < np.inf, 0, _precision(start.dtype) * xp.abs(state.x).max())
            excuses = ~is_new & (state.weight == 0) & is_met(state, shares, floor)
            moves = ~excuses & (length < np.inf)
            enters = moves & (whole <= limits.min())
            weight = state.weight + length
            length = xp.where(moves, length, 0)

            slot = moves & (slots == xp.where(enters, xp.argmin(state.rows), xp.argmin(limits)).astype(np.int32))
            rows = xp.where(slot, xp.where(enters, state.entering, none), state.rows)
            multipliers = xp.where(slot, xp.where(enters, weight, 0), state.multipliers - length * shares)
            held = self.in_slots(normals, rows)
            inverse = _pinv(held, eps)
            x = xp.where(is_new, state.x - length * direction, state.x)
            x = self.onto_face(x, rows, inverse)  # a long step leaves the rounding of large numbers

            is_excused = xp.where(excuses, state.is_excused | (numbers == state.entering), False)
            is_done = enters | excuses
            entering = xp.where(is_done, most_broken(x, rows, is_excused), state.entering)
            weight = xp.where(is_done, 0, weight)
            return _Active(x, rows, inverse, multipliers, entering, weight, is_excused, state.steps + 1)

        def goes_on(state: _Active) -> Array:
            has_steps = state.steps < _STEPS * (len(offsets) + start.size)
            return (state.entering >= 0) & (state.weight < np.inf) & has_steps

        first = _Active(
            x=start,
            rows=xp.full(start.size, none),
            inverse=xp.zeros((start.size, start.size), start.dtype),
            multipliers=0 * start,
            entering=none,
            weight=xp.zeros((), start.dtype),
            is_excused=xp.zeros(len(offsets), bool),
            steps=np.int32(0),
        )
        if xp is np:
            first = self._guessed(first, eps)
        first = first._replace(entering=most_broken(first.x, first.rows, first.is_excused))
        return _while(goes_on, step, first, xp is not np)

    def _guessed(self, empty: _Active, eps: float) -> _Active:
        """Return the state with the rows that SciPy finds, if the method can go on from it: each step takes an SVD."""
        guess = cones.nearest_face(self.normals, self.offsets - self.normals @ empty.x)
        if not 0 < guess.size <= empty.x.size:
            return empty
        rows = np.append(guess, empty.rows[guess.size :]).astype(np.int32)
        held = self.in_slots(self.normals, rows)
        inverse = _pinv(held, eps)
        x = self.onto_face(self.onto_face(empty.x, rows, inverse), rows, inverse)
        multipliers = np.where(rows >= 0, (empty.x - x) @ inverse, 0)
        rank = round(float(np.sum(held * inverse.T)))
        if rank < guess.size or (multipliers < 0).any():
            return empty
        return empty._replace(x=x, rows=rows, inverse=inverse, multipliers=multipliers)

    def onto_face(self, x: Array, rows: Array, inverse: Array) -> Array:
        """Return the nearest point of the hull at which these rows are equalities, given their pseudoinverse."""
        misses = self.in_slots(matmul(self.normals, x) - self.offsets, rows)
        return matmul(self.along, x - matmul(inverse, misses)) + self.origin


def _precision(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype).eps)


def _located(x: Array, planes: Planes, eps: float) -> tuple[_Scaled, Array, _Active]:
    """Return the scaled polytope, the nearest point of its hull, and the rows that hold its own nearest point."""
    scaled = _Scaled.of(planes, x.dtype, eps)
    start = matmul(scaled.along, x / namespace(planes).asarray(planes.unit)) + scaled.origin
    return scaled, start, detach(scaled).active(detach(start), eps)


def _within_bounds(x: Array, planes: Planes, is_held: Array) -> Array:
    """Return x with the rows of one entry met to the last bit, and as equalities where they are held."""
    xp = namespace(x, planes, is_held)
    normals = xp.asarray(planes.normals)
    is_bound = ((normals != 0).sum(axis=1, keepdims=True) == 1) & (normals != 0)
    limits = xp.asarray(planes.offsets).astype(x.dtype)[:, None] / xp.where(is_bound, normals, 1)
    is_equation = is_bound & is_held[:, None]
    x = xp.where(is_equation.any(axis=0), xp.where(is_equation, limits, -np.inf).max(axis=0), x)
    lower = xp.where(is_bound & (normals < 0), limits, -np.inf).max(axis=0)
    upper = xp.where(is_bound & (normals > 0), limits, np.inf).min(axis=0)
    return xp.clip(x, lower, upper)


def onto_polytope(x: Array, planes: Planes) -> Array:
    """NaN if the polytope is empty. Bounds on single components hold exactly, and other rows within rounding."""
    xp = namespace(x, planes)
    dtype = x.dtype
    if xp is np:
        x = np.asarray(x, np.float64)
    eps = _precision(x.dtype)
    scaled, y, found = _located(x, planes, eps)
    held = scaled.in_slots(scaled.normals, found.rows)
    inverse = _pinv(held, eps) if is_traced(held) else found.inverse  # a derivative must pass through it
    for _ in range(2):  # from afar, the first pass leaves the rounding of large numbers
        y = scaled.onto_face(y, found.rows, inverse)
    y = xp.where((held != 0).any(axis=0) | planes.is_thin, y * xp.asarray(planes.unit), x)
    is_held = planes.hull.is_implied | (np.arange(len(planes.offsets))[:, None] == found.rows[None]).any(axis=1)
    y = _within_bounds(detach(y), detach(planes), is_held) + (y - detach(y))
    return (y * xp.where(found.entering < 0, 1, np.nan)).astype(dtype)


def contains(x: np.ndarray, planes: Planes, eps: float) -> bool:
    """Return whether x meets the bounds exactly, and the other rows but for a relative error of eps in itself."""
    equations, sides = planes.equations()
    normals = np.vstack([planes.normals, equations, -equations])
    offsets = np.concatenate([planes.offsets, sides, -sides])
    is_met = (normals @ x - offsets <= eps * (np.abs(normals) @ np.abs(x))).all()
    return bool(is_met and (_within_bounds(x, planes, planes.hull.is_implied) == x).all())


def along(planes: Planes, dtype: np.dtype) -> Array:
    """The projector on the directions of x / unit that stay within the hull."""
    if is_traced(planes):
        return _Scaled.of(planes, dtype, _precision(dtype)).along
    return cones.null_projector(_unit_normals(planes.equations()[0], planes.unit)).astype(dtype)


def slope(x: np.ndarray, planes: Planes) -> np.ndarray:
    """The projector on the directions of x / unit that keep the projection of x on its face."""
    scaled, _, found = _located(x, planes, _precision(x.dtype))
    return cones.null_projector(np.vstack([scaled.equations, scaled.normals[found.rows[found.rows >= 0]]]))


def tight_rows(x: Array, planes: Planes) -> Array:
    """Which inequalities are equalities at a point of the polytope."""
    xp = namespace(x, planes)
    rounding = 4 * ROUNDINGS * planes.eps * (xp.abs(planes.offsets) + matmul(xp.abs(planes.normals), xp.abs(x)))
    return (planes.normals != 0).any(axis=1) & (matmul(planes.normals, x) >= planes.offsets - rounding)


def _unit_normals(normals: Array, unit: Array) -> np.ndarray:
    """Return the normals of the planes of x / unit, with length 1 and in float64."""
    scaled = np.asarray(normals, np.float64) * np.asarray(unit)
    return scaled / _lengths(scaled)[:, None]


def rounding_at(x: np.ndarray, planes: Planes, scale: np.ndarray) -> np.ndarray:
    """Return how far rounding may move each component of a point that rows hold, where `scale` gives their sizes.

    A component takes on the rounding of the others in its rows, even if it is zero itself.
    """
    natural = np.asarray(planes.hull.natural_unit)
    shared = np.minimum(natural * np.max(np.abs(x) / natural), scale)
    sizes = np.maximum(np.abs(x), shared)
    return ROUNDINGS * planes.eps * sizes + _ARITHMETIC * np.maximum(sizes, scale)


def firm_face(
    x: np.ndarray, planes: Planes, force: np.ndarray, doubt: Callable[[np.ndarray], np.ndarray], rounding: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the part of a force at x that rows take up beyond doubt, and the projector on the face that they hold.

    The force and the projector are those of x / unit. `doubt` gives the margin that the force's product with each
    column of a matrix must exceed, and `rounding` is that of x.

    The force is resolved into Lagrange multipliers, and the most doubtful row is let go until all are clear. If more
    rows meet at x than are independent, those that are let go may still leave no room, and then they hold too.
    """
    normals = np.asarray(planes.normals, np.float64)
    is_tight = planes.offsets - normals @ x <= np.abs(normals) @ rounding
    tight = np.flatnonzero(is_tight & planes.hull.is_cutting)
    natural = _unit_normals(normals, planes.hull.natural_unit)
    equations = _unit_normals(planes.equations()[0], planes.hull.natural_unit)
    tight = tight[cones.facets(natural[tight], equations, planes.eps)]

    scaled = _Scaled.of(planes, x.dtype, _precision(x.dtype))
    held = tight[cones.nonnegative_weights(scaled.normals[tight], force / (np.linalg.norm(force) or 1)) > 0]
    multipliers = np.zeros(0)
    while held.size:
        duals = np.linalg.pinv(scaled.normals[held])
        multipliers = force @ duals
        margins = doubt(duals)
        if (multipliers > margins).all():
            break
        held = np.delete(held, np.argmin(multipliers / margins))
    if not held.size:
        return np.zeros(x.size), along(planes, x.dtype)

    others = np.setdiff1d(tight, held)
    implied = others[cones.implied_equations(natural[others], np.vstack([equations, natural[held]]), planes.eps)]
    taken_up = multipliers @ scaled.normals[held]
    # Derivatives know the face by its force alone, so each row gets some. No two weights have a rational ratio.
    tokens = _TOKEN_FORCE * multipliers.min() * np.exp(-np.linspace(0, 1, implied.size))
    taken_up = taken_up + tokens @ scaled.normals[implied]
    rows = np.concatenate([held, implied])
    basis = cones.independent(np.vstack([equations, natural[rows]]), planes.eps)
    face = np.vstack([scaled.equations, _unit_normals(normals[rows], planes.unit)])
    return taken_up, cones.null_projector(face[basis])


def natural_unit(planes: Planes) -> np.ndarray:
    """Units in which the rows' entries are alike in size (Ruiz, 2001)."""
    rows = np.abs(np.vstack([planes.normals, planes.equal_normals]), dtype=float)
    unit = np.ones(rows.shape[1])
    for _ in range(_RUIZ_PASSES):
        scaled = rows * unit / (rows * unit).max(axis=1, keepdims=True).clip(1e-300)
        mixed = scaled[(rows != 0).sum(axis=1) > 1].max(axis=0, initial=0)
        unit = unit / np.where(mixed > 0, mixed, 1)
    return unit


def extent(planes: Planes) -> np.ndarray:
    """The least and the greatest value of each component, by linear programs."""
    unit = np.asarray(planes.hull.natural_unit, np.float64)
    scaled = _Scaled.of(planes._replace(unit=unit), unit.dtype, _precision(unit.dtype))
    size = np.abs(scaled.offsets).max(initial=0) or 1.0
    directions = cones.null_projector(scaled.equations)

    def reach(direction: np.ndarray) -> float:
        """Return how far the polytope goes that way from the origin of its hull."""
        if not direction.any():
            return 0.0
        level = np.zeros(len(scaled.equations))
        found = scipy.optimize.linprog(
            -direction, scaled.normals, scaled.offsets / size, scaled.equations, level, bounds=(None, None)
        )
        return -size * found.fun if found.status == 0 else np.inf

    moves = [[sign * reach(sign * direction) for direction in directions] for sign in (-1, 1)]
    return (scaled.origin + np.array(moves)) * unit


def _some_point(planes: Planes, case: str) -> np.ndarray:
    """Return a point of x / unit that meets all rows within their rounding, or name the rows that leave none."""
    scaled, _, found = _located(np.zeros(planes.unit.size), planes, planes.eps)
    normals, offsets = _unit_rows(planes.equal_normals * planes.unit, planes.equal_offsets.astype(float))
    rounding = ROUNDINGS * planes.eps * np.linalg.norm(scaled.origin)
    remedy = "Check the signs, as each row of A says A @ theta <= b, or loosen a row."
    if (misses := np.abs(normals @ scaled.origin - offsets) > rounding).any():
        rows = ", ".join(map(str, np.flatnonzero(misses)))
        raise ValueError(
            f"The Polytope{case} is empty: no theta meets A_eq @ theta = b_eq in row {rows}. Drop or mend a row."
        )
    if found.entering >= 0:
        others = np.sort(found.rows[scaled.normals[found.entering] @ found.inverse < -1e-9])
        against = [f"row {row}" for row in others] + ["that value" if case else "A_eq"] * bool(len(offsets))
        cause = f"contradicts {' and '.join(against)}" if against else "holds for no theta"
        raise ValueError(f"The Polytope{case} is empty: row {found.entering} of A {cause}. {remedy}")
    return found.x


def implied_rows(planes: Planes, case: str = "") -> np.ndarray | None:
    """Return which inequalities are equalities throughout, and refuse an empty polytope. Under a trace it is None."""
    planes = detach(planes)
    if is_traced(planes):
        return None
    planes = Planes.of(*map(np.asarray, planes.stated))
    planes = planes._replace(unit=natural_unit(planes))
    x = _some_point(planes, case)
    normals, offsets = _unit_rows(planes.normals * planes.unit, planes.offsets.astype(float))
    equations, sides = _unit_rows(planes.equal_normals * planes.unit, planes.equal_offsets.astype(float))

    def rounding(normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return ROUNDINGS * planes.eps * (np.abs(offsets) + np.abs(normals) @ np.abs(x))

    slack = offsets - normals @ x
    is_near = slack <= planes.eps**0.5 * np.linalg.norm(x)
    slacks = cones.Slacks(slack[is_near], rounding(normals, offsets)[is_near], rounding(equations, sides))
    is_implied = np.zeros(len(offsets), bool)
    is_implied[is_near] = cones.implied_equations(normals[is_near], equations, planes.eps, slacks)
    return is_implied


def with_hull(planes: Planes, is_implied: np.ndarray | None) -> Planes:
    """Return the planes with the hull that their equations and these `implied_rows` give."""
    if is_implied is None:
        return planes
    known = detach(planes)
    unit = natural_unit(known)
    normals = _unit_normals(known.normals, unit)
    stated = _unit_normals(known.equal_normals, unit)
    rows = np.vstack([stated, normals * is_implied[:, None]])
    spanning = cones.independent(rows, planes.eps)
    is_cutting = ~is_implied & ~cones.are_spanned(normals, rows[spanning], planes.eps)

    implied = normals[is_implied]
    is_paired = [(np.linalg.norm(implied + row, axis=1) <= ROUNDINGS * planes.eps).any() for row in implied]
    plain_rank = len(cones.independent(np.vstack([stated, implied[np.array(is_paired, bool)]]), planes.eps))
    is_pinched = np.bool_(plain_rank < len(spanning))
    hull = Hull(spanning.astype(np.int32), is_implied, is_cutting, is_pinched, unit.astype(planes.normals.dtype))
    return planes._replace(hull=hull)
