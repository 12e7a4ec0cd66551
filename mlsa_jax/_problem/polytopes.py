"""The projection on a polytope, by the dual active-set method of Goldfarb and Idnani (1983).

It ends after finitely many steps, at the exact nearest point. The same code runs on the host and under a trace.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from .trees import Array, detach, is_traced, matmul, namespace

T = TypeVar("T")


class Planes(NamedTuple):
    """normals @ x <= offsets and equal_normals @ x = equal_offsets. Distances are those of x / unit."""

    normals: Array
    offsets: Array
    equal_normals: Array
    equal_offsets: Array
    unit: Array


class _Active(NamedTuple):
    """There are as many slots for rows as x has components."""

    x: Array
    rows: Array  # by slot; -1 where it is empty
    multipliers: Array
    entering: Array  # the row that is being made to hold; -1 once none is broken
    weight: Array  # its multiplier so far; infinite if it cannot be made to hold
    steps: Array


def _while(condition: Callable[[T], Array], body: Callable[[T], T], state: T, traced: bool) -> T:
    if traced:
        return jax.lax.while_loop(condition, body, state)
    with np.errstate(all="ignore"):
        while condition(state):
            state = body(state)
    return state


def _unit_rows(normals: Array, offsets: Array, least: Array | float = 0.0) -> tuple[Array, Array]:
    """A row no longer than `least` becomes zeros."""
    xp = namespace(normals, offsets)
    largest = detach(xp.max(xp.abs(normals), axis=1, keepdims=True))  # squares must not overflow
    largest = xp.where(largest > 0, largest, 1)
    lengths = largest * detach(xp.linalg.norm(normals / largest, axis=1, keepdims=True))
    sizes = xp.where(lengths > least, lengths, 1)
    return xp.where(lengths > least, normals / sizes, 0), offsets / sizes[:, 0]


def _pinv(rows: Array) -> Array:
    return namespace(rows).linalg.pinv(rows, rtol=8 * jnp.finfo(rows.dtype).eps) if len(rows) else rows.T


class _Scaled(NamedTuple):
    """The polytope of x / unit, with its inequalities turned to lie within the solutions of its equations."""

    normals: Array
    offsets: Array
    sizes: Array  # of the terms that make up each row, for its rounding
    along: Array  # the projector on those solutions' directions
    origin: Array  # the solution nearest to 0

    @classmethod
    def of(cls, planes: Planes, dtype: np.dtype) -> "_Scaled":
        xp = namespace(planes)
        normals, offsets, equal_normals, equal_offsets, unit = map(xp.asarray, planes)
        unit = unit.astype(dtype)[None]
        normals, offsets = _unit_rows(normals * unit, offsets.astype(dtype))
        equal_normals, equal_offsets = _unit_rows(equal_normals * unit, equal_offsets.astype(dtype))
        inverse = _pinv(equal_normals)
        along, origin = xp.eye(unit.size, dtype=dtype) - matmul(inverse, equal_normals), matmul(inverse, equal_offsets)
        turned, shifted = matmul(normals, along), offsets - matmul(normals, origin)
        least = 16 * jnp.finfo(planes.normals.dtype).eps
        sizes = _unit_rows(turned, xp.abs(offsets) + matmul(xp.abs(normals), xp.abs(origin)), least)[1]
        return cls(*_unit_rows(turned, shifted, least), sizes, along, origin)

    def in_slots(self, table: Array, rows: Array) -> Array:
        xp = namespace(table, rows)
        return xp.where((rows >= 0).reshape(-1, *[1] * (table.ndim - 1)), xp.asarray(table)[rows], 0)

    def excess(self, x: Array, eps: float) -> Array:
        """By how much more than rounding each row is broken."""
        xp = namespace(self, x)
        return matmul(self.normals, x) - self.offsets - 4 * eps * (self.sizes + matmul(xp.abs(self.normals), xp.abs(x)))

    def active(self, start: Array, eps: float) -> _Active:
        """The rows that hold the point nearest to `start`. `eps` is the precision of the polytope's own numbers."""
        xp, size = namespace(self, start), start.size
        slots, zero, none = xp.arange(size, dtype=np.int32), xp.zeros((), start.dtype), np.int32(-1)

        def most_broken(x: Array, rows: Array) -> Array:
            is_in = (xp.arange(len(self.offsets), dtype=np.int32)[:, None] == rows[None]).any(axis=1)
            excess = xp.where(is_in, 0, self.excess(x, eps))
            return xp.where(excess.max() > 0, xp.argmax(excess).astype(np.int32), none)

        def step(state: _Active) -> _Active:
            held, normal = self.in_slots(self.normals, state.rows), xp.asarray(self.normals)[state.entering]
            shares = matmul(normal, _pinv(held))
            direction = normal - matmul(shares, held)
            square, is_full = xp.sum(direction**2), (state.rows >= 0).all()
            is_new = ~is_full & (square > (16 * eps * (1 + xp.abs(shares).sum())) ** 2)
            broken = xp.sum(normal * state.x) - xp.asarray(self.offsets)[state.entering]
            whole = xp.where(is_new, broken / square, np.inf)
            limits = xp.where((state.rows >= 0) & (shares > 16 * eps), state.multipliers / shares, np.inf)
            length, enters = xp.minimum(whole, limits.min()), whole <= limits.min()
            # With no way to go on, the row is either met within the rounding of those that hold it, or cannot be met.
            rounding = 16 * eps * matmul(xp.abs(shares), self.in_slots(self.sizes, state.rows) + xp.abs(start).max())
            is_stuck, weight = length == np.inf, state.weight + length
            x = xp.where(is_new, state.x - length * direction, state.x)
            slot = ~is_stuck & (slots == xp.where(enters, xp.argmin(state.rows), xp.argmin(limits)).astype(np.int32))
            rows = xp.where(slot, xp.where(enters, state.entering, none), state.rows)
            multipliers = xp.where(slot, xp.where(enters, weight, 0), state.multipliers - length * shares)
            entering = xp.where(is_stuck, xp.where(broken <= rounding, none, state.entering), most_broken(x, rows))
            entering = xp.where(enters, entering, state.entering)
            weight = xp.where(enters & ~is_stuck, zero, weight)
            return _Active(x, rows, multipliers, entering, weight, state.steps + 1)

        empty, most = xp.full(size, none), 8 * (len(self.offsets) + size)
        state = _Active(start, empty, 0 * start, most_broken(start, empty), zero, np.int32(0))
        goes_on = lambda state: (state.entering >= 0) & (state.weight < np.inf) & (state.steps < most)
        return _while(goes_on, step, state, is_traced((self, start)))


def _located(x: Array, planes: Planes) -> tuple[_Scaled, Array, _Active]:
    """The scaled polytope, the nearest solution of its equations, and the rows that hold the nearest point."""
    scaled = _Scaled.of(planes, x.dtype)
    start = matmul(scaled.along, x / namespace(planes).asarray(planes.unit)) + scaled.origin
    return scaled, start, detach(scaled).active(detach(start), float(jnp.finfo(planes.normals.dtype).eps))


def bounds_of(planes: Planes) -> tuple[Array, Array]:
    """Those that rows with one entry set."""
    xp = namespace(planes)
    normals = xp.asarray(planes.normals)
    is_bound = ((normals != 0).sum(axis=1, keepdims=True) == 1) & (normals != 0)
    limits = xp.asarray(planes.offsets)[:, None] / xp.where(is_bound, normals, 1)
    lower = xp.where(is_bound & (normals < 0), limits, -np.inf).max(axis=0)
    return lower, xp.where(is_bound & (normals > 0), limits, np.inf).min(axis=0)


def onto_polytope(x: Array, planes: Planes) -> Array:
    """NaN if the polytope is empty. Bounds on single components hold exactly, and other rows within rounding."""
    xp, (scaled, y, found) = namespace(x, planes), _located(x, planes)
    held, offsets = (scaled.in_slots(table, found.rows) for table in (scaled.normals, scaled.offsets))
    inverse = _pinv(held)
    for _ in range(2):  # from afar, the first pass leaves the rounding of large numbers
        y = matmul(scaled.along, y - matmul(inverse, matmul(held, y) - offsets)) + scaled.origin
    y = xp.where((held != 0).any(axis=0) | bool(len(planes.equal_offsets)), y * xp.asarray(planes.unit), x)
    y = xp.clip(detach(y), *bounds_of(detach(planes))) + (y - detach(y))
    return y * xp.where(found.entering < 0, 1, np.nan).astype(y.dtype)


def along(planes: Planes, dtype: np.dtype) -> Array:
    """The projector on the directions of x / unit that keep the equations."""
    return _Scaled.of(planes, dtype).along


def slope(x: np.ndarray, planes: Planes) -> np.ndarray:
    """The projector on the directions of x / unit that keep the projection of x on its face."""
    scaled, _, found = _located(x, planes)
    held = scaled.in_slots(scaled.normals, found.rows)
    return scaled.along - _pinv(held) @ held


def tight_rows(x: Array, planes: Planes) -> Array:
    """Which inequalities are equalities at a point of the polytope."""
    xp, eps = namespace(x, planes), jnp.finfo(planes.normals.dtype).eps
    rounding = 64 * eps * (xp.abs(planes.offsets) + matmul(xp.abs(planes.normals), xp.abs(x)))
    return (planes.normals != 0).any(axis=1) & (matmul(planes.normals, x) >= planes.offsets - rounding)


def natural_unit(planes: Planes) -> np.ndarray:
    """Units in which the rows' entries are alike in size (Ruiz, 2001)."""
    rows = np.abs(np.vstack([planes.normals, planes.equal_normals]), dtype=float)
    unit = np.ones(rows.shape[1])
    for _ in range(12):
        scaled = rows * unit / (rows * unit).max(axis=1, keepdims=True).clip(1e-300)
        mixed = scaled[(rows != 0).sum(axis=1) > 1].max(axis=0, initial=0)
        unit = unit / np.where(mixed > 0, mixed, 1)
    return unit


def extent(planes: Planes) -> np.ndarray:
    """The least and the greatest value of each component, by linear programs."""
    unit = natural_unit(planes := Planes(*map(np.asarray, planes)))
    rows = (
        _unit_rows(planes.normals * unit, planes.offsets),
        _unit_rows(planes.equal_normals * unit, planes.equal_offsets),
    )
    size = max(np.abs(offsets).max(initial=0) for _, offsets in rows) or 1.0
    arguments = [each for normals, offsets in rows for each in (normals, offsets / size)]
    found = (scipy.optimize.linprog(axis, *arguments, (None, None)) for axis in np.kron([[1], [-1]], np.eye(unit.size)))
    least = np.array([each.fun if each.status == 0 else -np.inf for each in found])
    return least.reshape(2, -1) * [[1], [-1]] * size * unit


def require_points(planes: Planes, case: str = "") -> None:
    """Refuse a polytope that is empty, unless only a trace could tell."""
    if is_traced(planes := detach(planes)):
        return
    planes = Planes(*map(np.asarray, planes))
    planes = planes._replace(unit=natural_unit(planes))
    scaled, _, found = _located(np.zeros(planes.unit.size), planes)
    normals, offsets = _unit_rows(planes.equal_normals * planes.unit, planes.equal_offsets.astype(float))
    rounding = 16 * jnp.finfo(planes.normals.dtype).eps * (np.abs(offsets).max(initial=0))
    remedy = "Check the signs, as each row of A says A @ theta <= b, or loosen a row."
    if (misses := np.abs(normals @ scaled.origin - offsets) > rounding).any():
        rows = ", ".join(map(str, np.flatnonzero(misses)))
        raise ValueError(
            f"The Polytope{case} is empty: no theta meets A_eq @ theta = b_eq in row {rows}. Drop or mend a row."
        )
    if found.entering >= 0:
        held = scaled.in_slots(scaled.normals, found.rows)
        others = np.sort(found.rows[scaled.normals[found.entering] @ _pinv(held) < -1e-9])
        against = [f"row {row}" for row in others] + ["that value" if case else "A_eq"] * bool(len(offsets))
        cause = f"contradicts {' and '.join(against)}" if against else "holds for no theta"
        raise ValueError(f"The Polytope{case} is empty: row {found.entering} of A {cause}. {remedy}")
