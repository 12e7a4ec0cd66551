"""Whether a polytope is empty, and if not, how thin it is. This is decided once, on the host, when it is made.

The decisions are taken in the polytope's natural units, so that those of theta have no say in them. They allow for the
rounding of the polytope's own numbers.
"""

import numpy as np
import scipy.sparse.csgraph

from .._jax.trees import detach, is_traced
from .._problem.arrays import positive
from . import active_set, cones
from .planes import Hull, Planes, pseudoinverse, unit_normals, unit_rows
from .precision import ROUNDINGS, precision_of

# The passes of Ruiz's equilibration. The units need only be right to within a small factor.
_RUIZ_PASSES = 12
# An entry below this share of its row's largest links its component only weakly with the others. Two such links in a
# row are at the rounding of float32.
_WEAK_ENTRY = 1e-3
# A row with a smaller weight in a contradiction has only the rounding of float64 there, and is not named.
_NEGLIGIBLE_WEIGHT = 1e-9


def _relative_entries(rows: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Return the entries of nonzero rows for x / unit, relative to the largest of their row."""
    scaled = rows * unit
    return scaled / scaled.max(axis=1, keepdims=True)


def _with_groups_joined(rows: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Return units in which any components that these rows link at all are linked through large entries.

    Equilibration stops once each row and each column has one large entry. That can leave groups of components whose
    units are right among themselves, and far too small beside another group's. So the largest entry between two groups
    is raised to 1, by scaling the whole group of its component, until no such entry is left.
    """
    entries = _relative_entries(rows, unit)
    is_large = (entries >= _WEAK_ENTRY).astype(float)
    count, groups = scipy.sparse.csgraph.connected_components(is_large.T @ is_large, directed=False)
    for _ in range(count - 1):
        row_groups = groups[entries.argmax(axis=1)]
        links = np.where(row_groups[:, None] != groups, entries, 0)
        if not links.any():
            break
        row, column = np.unravel_index(links.argmax(), links.shape)
        is_raised = groups == groups[column]
        unit = np.where(is_raised, unit / links[row, column], unit)
        groups = np.where(is_raised, row_groups[row], groups)
        entries = _relative_entries(rows, unit)
    return unit


def natural_unit(planes: Planes) -> np.ndarray:
    """Return a unit for each component, in which the entries of the rows are alike in size (Ruiz, 2001).

    A row with one entry is a bound, and says nothing of how units compare.
    """
    rows = np.abs(np.vstack([planes.normals, planes.equal_normals]), dtype=float)
    rows = rows[np.count_nonzero(rows, axis=1) > 1]
    unit = np.ones(rows.shape[1])
    if not len(rows):
        return unit
    for _ in range(_RUIZ_PASSES):
        unit = unit / positive(_relative_entries(rows, unit).max(axis=0))
    return _with_groups_joined(rows, unit)


def _check_equations(planes: Planes, origin: np.ndarray, case: str) -> None:
    """Refuse equations that their least-squares solution `origin` misses by more than rounding, and name the rows."""
    normals, offsets = unit_rows(planes.equal_normals * planes.unit, planes.equal_offsets.astype(float))
    # A row takes on the rounding of those that it depends on, and not that of unrelated ones, whose unit may be larger.
    onto_residuals = np.eye(len(offsets)) - normals @ pseudoinverse(normals, planes.eps)
    terms = np.abs(onto_residuals) @ (np.abs(offsets) + np.abs(normals) @ np.abs(origin))
    rounding = ROUNDINGS * (planes.eps * terms + precision_of(origin.dtype) * np.linalg.norm(origin))
    is_missed = np.abs(normals @ origin - offsets) > rounding
    if is_missed.any():
        rows = ", ".join(map(str, np.flatnonzero(is_missed)))
        raise ValueError(
            f"The Polytope{case} is empty: no theta meets A_eq @ theta = b_eq in row {rows}. Drop or mend a row."
        )


def _contradiction(planes: Planes, located: active_set.Located, case: str) -> ValueError:
    """Return the error for an inequality that could not be made to hold, which names the rows against it."""
    active = located.active
    weights = located.planes.normals[active.entering] @ active.inverse
    opponents = [f"row {row}" for row in np.sort(active.rows[weights < -_NEGLIGIBLE_WEIGHT])]
    if len(planes.equal_offsets):
        opponents.append("that value" if case else "A_eq")
    cause = f"contradicts {' and '.join(opponents)}" if opponents else "holds for no theta"
    return ValueError(
        f"The Polytope{case} is empty: row {active.entering} of A {cause}. "
        "Check the signs, as each row of A says A @ theta <= b, or loosen a row."
    )


def _some_point(planes: Planes, case: str) -> np.ndarray:
    """Return a point of x / unit that meets all rows within their rounding, or name the rows that leave none."""
    located = active_set.locate(np.zeros(planes.unit.size), planes, planes.eps)
    _check_equations(planes, located.planes.origin, case)
    if not located.active.is_feasible:
        raise _contradiction(planes, located, case)
    return located.active.x


def implied_rows(planes: Planes, case: str = "") -> np.ndarray | None:
    """Return which inequalities are equalities throughout, and refuse an empty polytope. Under a trace it is None.

    If the last equations stand for fixed values, `case` says so in the error's message.
    """
    planes = detach(planes)
    if is_traced(planes):
        return None
    planes = Planes.of(*map(np.asarray, planes.stated))
    planes = planes._replace(unit=natural_unit(planes))
    x = _some_point(planes, case)
    normals, offsets = unit_rows(planes.normals * planes.unit, planes.offsets.astype(float))
    equations, sides = unit_rows(planes.equal_normals * planes.unit, planes.equal_offsets.astype(float))
    rounding = ROUNDINGS * planes.eps * (np.abs(offsets) + np.abs(normals) @ np.abs(x))
    equations_rounding = ROUNDINGS * planes.eps * (np.abs(sides) + np.abs(equations) @ np.abs(x))

    # A row that leaves x with half the digits of room is surely no equation, and need not be tested.
    slack = offsets - normals @ x
    is_near = slack <= planes.eps**0.5 * np.linalg.norm(x)
    slacks = cones.Slacks(slack[is_near], rounding[is_near], equations_rounding)
    is_implied = np.zeros(len(offsets), bool)
    is_implied[is_near] = cones.implied_equations(normals[is_near], equations, planes.eps, slacks)
    return is_implied


def _opposite_pairs(normals: np.ndarray, eps: float) -> np.ndarray:
    """Return those of these normals of length 1 whose opposite is among them too."""
    has_opposite = [(np.linalg.norm(normals + normal, axis=1) <= ROUNDINGS * eps).any() for normal in normals]
    return normals[np.array(has_opposite, bool)]


def with_hull(planes: Planes, is_implied: np.ndarray | None) -> Planes:
    """Return the planes with the hull that their equations and these `implied_rows` give."""
    if is_implied is None:
        return planes
    concrete = detach(planes)
    unit = natural_unit(concrete)
    normals = unit_normals(concrete.normals, unit)
    equations = unit_normals(concrete.equal_normals, unit)
    # The other inequalities become zeros and keep their places, so that the indices are those that `Hull` wants.
    candidates = np.vstack([equations, normals * is_implied[:, None]])
    spanning = cones.independent(candidates, planes.eps)

    # An opposite pair is a way to write an equation. Any further loss of dimension is a coincidence of the numbers.
    written = np.vstack([equations, _opposite_pairs(normals[is_implied], planes.eps)])
    hull = Hull(
        spanning=spanning.astype(np.int32),
        is_implied=is_implied,
        is_cutting=~is_implied & ~cones.are_spanned(normals, candidates[spanning], planes.eps),
        is_pinched=np.bool_(len(cones.independent(written, planes.eps)) < len(spanning)),
        natural_unit=unit.astype(planes.normals.dtype),
    )
    return planes._replace(hull=hull)
