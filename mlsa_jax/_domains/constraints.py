"""From a problem's `domain`, its parts and its fixed parameters, to one projection."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._jax.tracing import trace
from .._jax.trees import Array, PyTree, cast, detach, is_traced, matmul, namespace, split
from .._problem.checks import within
from .._problem.layout import Layout
from .polytopes import Planes, implied_rows, onto_polytope, with_hull
from .projections import Parts, Projection, onto_ball, onto_simplex, put, users_own, whole_space
from .sets import Domain

Block = tuple[np.ndarray, Projection]


@dataclasses.dataclass(frozen=True, eq=False)
class Fixing(Domain):
    """A domain, with the entries of theta that `keys` name held at `values`. `Problem.fix` makes it."""

    domain: Any
    entries: tuple[tuple[Any, Any], ...]  # (key, value), in the order given

    def flat(self, layout: Layout) -> Projection:
        bounds, blocks, fixed = _taken_apart(flat_projection(self.domain, layout), layout)
        values = cast(np.zeros(layout.size), layout.dtype)
        is_fixed = np.zeros(layout.size, bool)
        for key, value in self.entries:
            for where, given in layout.entries({key: value}, "fix"):
                if np.shape(given) not in ((), where.shape):
                    raise ValueError(
                        f"fix has a value of shape {np.shape(given)} for {key!r}, whose shape is {where.shape}. "
                        "Give one like it, or a dict by index for some of its entries."
                    )
                values, is_fixed[where] = put(values, where, cast(given, layout.dtype)), True
        if not is_traced(known := detach((values, bounds))):
            (value, (lower, upper)), is_free = known, ~put(np.zeros(layout.size, bool), fixed, True)
            is_outside = ~np.isfinite(value) | (is_free & ((value < lower) | (value > upper)))
            for i in np.flatnonzero(is_fixed & is_outside)[:1].tolist():
                raise ValueError(
                    f"{layout.label(i)} is fixed at {value[i]:.7g}, which is not a finite number within its bounds "
                    f"[{lower[i]:.7g}, {upper[i]:.7g}]. Fix it inside them, or widen the domain."
                )
        xp, narrowed = namespace(values, bounds), []
        rest: list[Block] = []
        for where, part in blocks:
            if (held := is_fixed[where]).any():
                part = _section(part, held, values[where[held]], layout.label(int(where[held][0])))
            narrowed += [len(rest)] * bool(held.any() and not held.all())
            rest += [(where[~held], part)] * (not held.all())
        bounds = xp.where(is_fixed, values, bounds[0]), xp.where(is_fixed, values, bounds[1])
        if (fixed := np.union1d(fixed, np.flatnonzero(is_fixed))).size == layout.size:
            raise ValueError("Every parameter is fixed, so there is nothing to find. Leave one free, or use estimate.")
        return _product(bounds, rest, fixed, tuple(narrowed))


def _section(part: Projection, held: np.ndarray, values: Array, name: str) -> Projection:
    """A block's domain for its other components, where those `held` have these values."""
    xp, data = namespace(part, values), part.data
    if part.rule is onto_polytope:
        less = lambda normals, offsets: (normals[:, ~held], offsets - matmul(normals[:, held], values))
        planes = Planes.of(*less(*data[:2]), *less(*data[2:4]), data.unit[~held])
        is_implied = implied_rows(data._replace(
            equal_normals=xp.concatenate([data.equal_normals, np.eye(held.size, dtype=values.dtype)[held]]),
            equal_offsets=xp.concatenate([data.equal_offsets, values]),
        ), f", with {name} fixed,")  # fmt: skip
        is_left = (planes.normals != 0).any(axis=1)  # the other rows hold, but for rounding
        planes = planes._replace(offsets=xp.where(is_left, planes.offsets, 0))
        return Projection(planes if held.all() else with_hull(planes, is_implied), onto_polytope)
    if part.rule is onto_simplex:
        room = xp.where((values >= 0).all(), 1 - values.sum() / data, -np.inf)
        data, has_room = data * xp.where(room > 0, room, np.nan), xp.abs(room) < 1e-6 if held.all() else room > 0
    elif part.rule is onto_ball:
        room = 1 - xp.sum(((values - data[1][held]) / data[0]) ** 2)
        data, has_room = (data[0] * xp.where(room > 0, room, np.nan) ** 0.5, data[1][~held]), room > -1e-6 * held.all()
    else:
        raise TypeError(
            f"{name} cannot be fixed within a projection of your own. Give that projection to the other parts of theta "
            "alone, as in domain={'a': projection, 'b': None}."
        )
    if not is_traced(has_room := detach(has_room)) and not has_room:
        raise ValueError(f"With {name} fixed, its Simplex or Ball leaves no room. Fix it further inside the domain.")
    return Projection(data, part.rule)


def _taken_apart(projection: Projection, layout: Layout) -> tuple[tuple[Array, Array], list[Block], np.ndarray]:
    endless = np.full(layout.size, np.inf, layout.dtype)
    blocks = [(np.arange(layout.size)[where], part) for where, part in projection.blocks]
    return projection.bounds or (-endless, endless), blocks, projection.fixed


def _product(
    bounds: tuple[Array, Array], blocks: list[Block], fixed: np.ndarray, narrowed: tuple[int, ...] = ()
) -> Projection:
    rule = Parts(tuple(tuple(where.tolist()) for where, _ in blocks), tuple(fixed.tolist()), narrowed)
    return Projection((tuple(bounds), tuple(part for _, part in blocks)), rule)


def is_in_parts(domain: Any) -> bool:
    return isinstance(domain, dict | list | tuple) and not callable(domain)


def _parts(domain: Any, places: PyTree, path: str) -> Iterator[tuple[Any, PyTree, str]]:
    """Each part's domain, the places of its numbers in the flat vector, and its name."""
    if not is_in_parts(domain):
        yield domain, places, path
        return
    keys = list(domain) if isinstance(domain, dict) else list(range(len(domain)))
    if isinstance(places, dict):
        parts = places
    elif isinstance(domain, dict) and not isinstance(places, np.ndarray):
        parts = places._asdict() if hasattr(places, "_asdict") else getattr(places, "__dict__", {})
    else:
        parts = dict(enumerate(places)) if isinstance(places, list | tuple) else {}
    parts = {key: part for key, part in parts.items() if any(isinstance(a, np.ndarray) for a in jax.tree.leaves(part))}
    if wrong := [key for key in keys if key not in parts]:
        has = f"Its parts are {list(parts)}." if parts else "It is one array, so give it one domain."
        raise ValueError(f"domain has an entry for {path}[{wrong[0]!r}], but {path} has no such part. {has}")
    if missing := [key for key in parts if key not in keys]:
        raise ValueError(f"domain has no entry for {path}[{missing[0]!r}]. Give it one, or None to leave it free.")
    for key, part in parts.items():
        yield from _parts(domain[key], part, f"{path}[{key!r}]")


def _of_parts(domain: Any, layout: Layout) -> Projection:
    bounds, blocks, fixed = _taken_apart(flat_projection(None, layout), layout)
    for each, places, path in _parts(domain, layout.places(), "theta"):
        own, where = layout.part(places)
        with within(f"the domain of {path}"):
            own_bounds, own_blocks, own_fixed = _taken_apart(flat_projection(each, own), own)
        bounds = put(bounds[0], where, own_bounds[0]), put(bounds[1], where, own_bounds[1])
        blocks, fixed = blocks + [(where[i], part) for i, part in own_blocks], np.append(fixed, where[own_fixed])
    return _product(bounds, blocks, fixed)


def flat_projection(domain: Any, layout: Layout) -> Projection:
    """Any `Problem.domain`, as a projection of flat vectors."""
    if domain is None:
        return Projection(None, whole_space)
    if isinstance(domain, Domain):
        return domain.flat(layout)
    if is_in_parts(domain):
        return _of_parts(domain, layout)
    data, skeleton = split(domain)

    def apply(x: Array, data: Any) -> Array:
        return layout.ravel(skeleton.fill(data)(layout.unravel(x)), "The domain's projection of theta")

    return Projection((trace(apply, jax.ShapeDtypeStruct((layout.size,), layout.dtype), data), data), users_own)


def with_fixed(projection: Projection, x: Array) -> Array:
    """A start need not have the values of the fixed parameters. It gets them, and their blocks then make room."""
    if projection.bounds is None or not projection.fixed.size:
        return x
    moved = put(x, projection.fixed, projection.bounds[0][projection.fixed])
    for where, part in (projection.blocks[i] for i in getattr(projection.rule, "narrowed", ())):
        moved = put(moved, where, part(x[where]))
    return moved


def start_inside(projection: Projection, layout: Layout, x: Array, name: str) -> None:
    """Refuse a concrete start that is not finite, or lies outside the domain by more than rounding."""
    if is_traced(x):
        return
    x = np.asarray(x)
    if not np.isfinite(x).all():
        index = int(np.argmin(np.isfinite(x)))
        raise ValueError(f"{layout.label(index, name)} is {x[index]}. Give a finite point of the domain.")
    if is_traced(projection):
        return
    with jax.ensure_compile_time_eval():
        nearest = projection.on_host(x.astype(np.float64), layout.dtype)
    size = np.where(projection.separate(x.size), 1, 4 * x.size**0.5) * projection.lengths(x)
    excess = np.abs(nearest - x) - 8 * np.finfo(layout.dtype).eps * size
    if not (excess <= 0).all():
        index = int(np.argmax(excess))
        raise ValueError(
            f"{layout.label(index, name)} = {x[index]:.7g} is outside the domain, whose nearest point has "
            f"{nearest[index]:.7g} there. Give a point inside the domain, or widen the domain."
        )
