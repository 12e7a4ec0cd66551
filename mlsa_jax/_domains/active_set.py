"""The nearest point of a polytope, by the dual active-set method of Goldfarb and Idnani (1983).

The method starts at the nearest point of the hull. It takes the inequality that is most broken, and moves until that
one holds, while those in the active set stay equalities. If the Lagrange multiplier of an active row falls to zero on
the way, that row leaves the set. It ends after finitely many steps, at the exact nearest point.

The same code runs on the host and under a trace. So shapes are fixed, and choices are made by `where`: the active set
has one slot for each component of x, and an empty slot counts as a row of zeros.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._jax.trees import Array, detach, matmul, namespace
from . import cones
from .planes import Planes, ScaledPlanes, pseudoinverse
from .precision import ROUNDINGS, precision_of

# The most steps for each row and each component. Only cycling through rounding could need as many.
_STEPS = 8
# The index that stands for no row.
_NO_ROW = np.int32(-1)


class ActiveSet(NamedTuple):
    """The state of the method.

    Attributes:
        x: The current point, in the scaled units.
        rows: The inequality in each slot, or -1 where it is empty.
        inverse: The pseudoinverse of their normals.
        multipliers: The Lagrange multiplier of each slot.
        entering: The row that is being made to hold, or -1 once none is broken.
        entering_multiplier: Its multiplier so far. That is infinite if the row cannot be made to hold.
        is_excused: Which rows depend on those in the slots, and are broken only by their rounding.
        steps: The number of steps so far.
    """

    x: Array
    rows: Array
    inverse: Array
    multipliers: Array
    entering: Array
    entering_multiplier: Array
    is_excused: Array
    steps: Array

    @property
    def is_feasible(self) -> Array:
        """Whether x meets every row. If it does not at the end, the polytope is empty."""
        return self.entering < 0


def in_slots(table: Array, rows: Array) -> Array:
    """Return, for each slot, its row's entry in a table with one entry for each inequality. Empty slots get zeros."""
    xp = namespace(table, rows)
    is_filled = (rows >= 0).reshape((-1,) + (1,) * (table.ndim - 1))
    return xp.where(is_filled, xp.asarray(table)[rows], 0)


def onto_face(planes: ScaledPlanes, x: Array, rows: Array, inverse: Array) -> Array:
    """Return the nearest point of the hull at which the rows in these slots are equalities, given their `inverse`."""
    misses = in_slots(matmul(planes.normals, x) - planes.offsets, rows)
    return planes.onto_hull(x - matmul(inverse, misses))


class _Method:
    """The method for one polytope and one `start` in its hull. Rows are dependent or met within the precision `eps`."""

    def __init__(self, planes: ScaledPlanes, start: Array, eps: float) -> None:
        self.planes = planes
        self.start = start
        self.eps = eps
        self.xp = namespace(planes, start)
        self.normals = self.xp.asarray(planes.normals)
        self.offsets = self.xp.asarray(planes.offsets)
        self.slot_numbers = self.xp.arange(start.size, dtype=np.int32)
        self.row_numbers = self.xp.arange(len(self.offsets), dtype=np.int32)

    def run(self) -> ActiveSet:
        """Return the last state."""
        state = self._empty()
        if self.xp is not np:
            return jax.lax.while_loop(self._goes_on, self._step, self._with_entering(state))
        state = self._with_entering(self._guessed(state))
        with np.errstate(all="ignore"):  # the branches that `where` drops may divide by zero
            while self._goes_on(state):
                state = self._step(state)
        return state

    def _empty(self) -> ActiveSet:
        """Return the state at the start, with no active rows."""
        xp = self.xp
        size = self.start.size
        return ActiveSet(
            x=self.start,
            rows=xp.full(size, _NO_ROW),
            inverse=xp.zeros((size, size), self.start.dtype),
            multipliers=0 * self.start,
            entering=_NO_ROW,
            entering_multiplier=xp.zeros((), self.start.dtype),
            is_excused=xp.zeros(len(self.offsets), bool),
            steps=np.int32(0),
        )

    def _guessed(self, empty: ActiveSet) -> ActiveSet:
        """Return the state with the rows that SciPy finds, if the method can go on from it, or else the empty one.

        That saves most steps on the host, each of which takes an SVD.
        """
        guess = cones.nearest_face(self.normals, self.offsets - self.normals @ empty.x)
        if not 0 < guess.size <= empty.x.size:
            return empty
        rows = np.append(guess, empty.rows[guess.size :]).astype(np.int32)
        active_normals = in_slots(self.normals, rows)
        inverse = pseudoinverse(active_normals, self.eps)
        x = onto_face(self.planes, empty.x, rows, inverse)
        x = onto_face(self.planes, x, rows, inverse)  # from afar, the first pass leaves the rounding of large numbers
        multipliers = np.where(rows >= 0, (empty.x - x) @ inverse, 0)
        rank = round(float(np.sum(active_normals * inverse.T)))
        if rank < guess.size or (multipliers < 0).any():
            return empty
        return empty._replace(x=x, rows=rows, inverse=inverse, multipliers=multipliers)

    def _with_entering(self, state: ActiveSet) -> ActiveSet:
        """Return the state with its most broken row as the entering one."""
        return state._replace(entering=self._most_broken(state.x, state.rows, state.is_excused))

    def _most_broken(self, x: Array, rows: Array, is_excused: Array) -> Array:
        """Return the row that x breaks by the most beyond rounding, or -1. Active and excused rows do not count."""
        xp = self.xp
        is_settled = is_excused | (self.row_numbers[:, None] == rows[None]).any(axis=1)
        excess = matmul(self.normals, x) - self.offsets - 2 * self.planes.rounding(x, self.eps)
        excess = xp.where(is_settled, 0, excess)
        return xp.where(excess.max() > 0, xp.argmax(excess).astype(np.int32), _NO_ROW)

    def _goes_on(self, state: ActiveSet) -> Array:
        """Return whether a row is still broken, and may yet be made to hold."""
        has_steps = state.steps < _STEPS * (len(self.offsets) + self.start.size)
        return (state.entering >= 0) & (state.entering_multiplier < np.inf) & has_steps

    def _is_broken_by_rounding(self, state: ActiveSet, shares: Array, floor: Array) -> Array:
        """Return whether rounding accounts for the miss of an entering row that is a combination of the active ones.

        `shares` are the weights of that combination, and `floor` is added to the rounding of every row.
        """
        misses = matmul(self.normals, state.x) - self.offsets
        rounding = self.planes.rounding(state.x, self.eps) + floor
        own_miss = misses[state.entering] - matmul(shares, in_slots(misses, state.rows))
        inherited = matmul(self.xp.abs(shares), in_slots(rounding, state.rows))
        return own_miss <= ROUNDINGS / 2 * (rounding[state.entering] + inherited)

    def _step(self, state: ActiveSet) -> ActiveSet:
        """Return the next state: the entering row has joined the active set or been excused, or another has left."""
        xp = self.xp

        # The entering normal is a combination of the active ones, plus a direction that keeps those rows equalities.
        normal = self.normals[state.entering]
        shares = matmul(normal, state.inverse)
        direction = normal - matmul(shares, in_slots(self.normals, state.rows))
        squared_length = xp.sum(direction**2)
        direction_rounding = ROUNDINGS * self.eps * (1 + xp.abs(shares).sum())
        is_independent = (state.rows < 0).any() & (squared_length > direction_rounding**2)
        miss = xp.sum(normal * state.x) - self.offsets[state.entering]

        # The step ends where the entering row holds, or where the multiplier of another has fallen to zero.
        full_step = xp.where(is_independent, miss / squared_length, np.inf)
        is_falling = (state.rows >= 0) & (shares > ROUNDINGS * self.eps)
        partial_steps = xp.where(is_falling, state.multipliers / shares, np.inf)
        length = xp.minimum(full_step, partial_steps.min())

        # To swap rows for their rounding would cycle. With none to swap, the rounding of all of x counts too.
        floor = xp.where(length < np.inf, 0, precision_of(self.start.dtype) * xp.abs(state.x).max())
        is_untouched = state.entering_multiplier == 0
        excuses = ~is_independent & is_untouched & self._is_broken_by_rounding(state, shares, floor)
        moves = ~excuses & (length < np.inf)
        enters = moves & (full_step <= partial_steps.min())
        entering_multiplier = state.entering_multiplier + length
        length = xp.where(moves, length, 0)

        # Either the entering row takes the first empty slot, or the row whose multiplier is zero leaves its own.
        slot = xp.where(enters, xp.argmin(state.rows), xp.argmin(partial_steps)).astype(np.int32)
        is_changed = moves & (self.slot_numbers == slot)
        new_row = xp.where(enters, state.entering, _NO_ROW)
        rows = xp.where(is_changed, new_row, state.rows)
        new_multiplier = xp.where(enters, entering_multiplier, 0)
        multipliers = xp.where(is_changed, new_multiplier, state.multipliers - length * shares)
        inverse = pseudoinverse(in_slots(self.normals, rows), self.eps)
        x = xp.where(is_independent, state.x - length * direction, state.x)
        x = onto_face(self.planes, x, rows, inverse)  # a long step leaves the rounding of large numbers

        # An excuse lasts only as long as the active set stays the same.
        is_excused = xp.where(excuses, state.is_excused | (self.row_numbers == state.entering), False)
        is_settled = enters | excuses
        return ActiveSet(
            x=x,
            rows=rows,
            inverse=inverse,
            multipliers=multipliers,
            entering=xp.where(is_settled, self._most_broken(x, rows, is_excused), state.entering),
            entering_multiplier=xp.where(is_settled, 0, entering_multiplier),
            is_excused=is_excused,
            steps=state.steps + 1,
        )


class Located(NamedTuple):
    """Where a point is projected to, in the scaled units.

    Attributes:
        planes: The scaled polytope.
        on_hull: The nearest point of its hull. Derivatives pass through this and through `planes`.
        active: The method's last state, which has the rows that hold the nearest point of the polytope.
    """

    planes: ScaledPlanes
    on_hull: Array
    active: ActiveSet


def locate(x: Array, planes: Planes, eps: float) -> Located:
    """Return the rows that hold the point of a polytope that is nearest to x, within the precision `eps`."""
    scaled = ScaledPlanes.of(planes, x.dtype, eps)
    on_hull = scaled.onto_hull(x / namespace(planes).asarray(planes.unit))
    return Located(scaled, on_hull, _Method(detach(scaled), detach(on_hull), eps).run())
