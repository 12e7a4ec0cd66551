"""From a problem's `domain`, with its parts and its fixed parameters, to one projection of flat vectors.

A domain in parts becomes a `Product` of its parts' projections. To fix a separate component is to make its bounds
equal. A fixed component of a block leaves the block, and the others keep the section of it at that value.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._jax.tracing import trace
from .._jax.trees import Array, PyTree, cast, detach, is_traced, namespace, split
from .._problem.checks import within
from .._problem.domain import Fixing, is_in_parts, project
from .._problem.layout import Layout
from .blocks import OwnProjection
from .precision import precision_of
from .projections import Block, Bounds, Product, Projection, WholeSpace, put
from .sets import Domain


def flat_projection(domain: Any, layout: Layout) -> Projection:
    """Return any `Problem.domain` as a projection of the flat vectors of a theta with this layout."""
    if domain is None:
        return WholeSpace()
    if isinstance(domain, Domain):
        return domain.flat(layout)
    if isinstance(domain, Fixing):
        return _of_fixing(domain, layout)
    if is_in_parts(domain):
        return _of_parts(domain, layout)
    return _of_function(domain, layout)


@project.register
def _project_with_fixed_values(domain: Fixing, theta: PyTree) -> PyTree:
    """Return the nearest point to theta that has the fixed values and lies in the domain."""
    layout, x = Layout.of(theta, "theta")
    return layout.unravel(flat_projection(domain, layout)(x))


def _of_function(function: Any, layout: Layout) -> OwnProjection:
    """Return a user's projection of pytrees as one of flat vectors. The function may be a pytree with data itself."""
    data, skeleton = split(function)

    def apply(x: jax.Array, data: Any) -> jax.Array:
        projected = skeleton.fill(data)(layout.unravel(x))
        return layout.ravel(projected, "The domain's projection of theta")

    return OwnProjection(trace(apply, jax.ShapeDtypeStruct((layout.size,), layout.dtype), data), data)


# A domain for each part of theta.


def _children(places: PyTree, by_name: bool) -> dict[Any, PyTree]:
    """Return the parts of a subtree of `Layout.places()` that hold parameters, by their keys, fields or indices."""
    if isinstance(places, dict):
        children = places
    elif by_name and hasattr(places, "_asdict"):
        children = places._asdict()
    elif by_name:
        children = getattr(places, "__dict__", {})
    elif isinstance(places, list | tuple):
        children = dict(enumerate(places))
    else:
        children = {}
    return {key: child for key, child in children.items() if _has_parameters(child)}


def _has_parameters(places: PyTree) -> bool:
    """Return whether a subtree of `Layout.places()` holds any places, and not only settings."""
    return any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(places))


def _parts(domain: Any, places: PyTree, path: str) -> Iterator[tuple[Any, PyTree, str]]:
    """Yield each part's domain, the subtree of its places, and its name. Every part of theta must have an entry."""
    if not is_in_parts(domain):
        yield domain, places, path
        return
    entries = domain if isinstance(domain, dict) else dict(enumerate(domain))
    children = _children(places, by_name=isinstance(domain, dict))
    for key in entries:
        if key not in children:
            remedy = f"Its parts are {list(children)}." if children else "It is one array, so give it one domain."
            raise ValueError(f"domain has an entry for {path}[{key!r}], but {path} has no such part. {remedy}")
    for key in children:
        if key not in entries:
            raise ValueError(f"domain has no entry for {path}[{key!r}]. Give it one, or None to leave it free.")
    for key, child in children.items():
        yield from _parts(entries[key], child, f"{path}[{key!r}]")


def _of_parts(domain: Any, layout: Layout) -> Product:
    """Return the product of the domains that a dict or a sequence gives to the parts of theta."""
    lower = np.full(layout.size, -np.inf, layout.dtype)
    upper = np.full(layout.size, np.inf, layout.dtype)
    blocks: list[tuple[np.ndarray, Block]] = []
    fixed = np.zeros(0, int)
    for own_domain, places, path in _parts(domain, layout.places(), "theta"):
        own_layout, where = layout.part(places)
        with within(f"the domain of {path}"):
            own = flat_projection(own_domain, own_layout).as_product(own_layout.size, own_layout.dtype)
        lower = put(lower, where, own.box.lower)
        upper = put(upper, where, own.box.upper)
        blocks += [(where[inner], block) for inner, block in own.blocks]
        fixed = np.append(fixed, where[own.fixed])
    return Product.of(Bounds(lower, upper), blocks, fixed)


# Fixed parameters.


def _fixed_values(fixing: Fixing, layout: Layout) -> tuple[np.ndarray, Array]:
    """Return which components are fixed, and a flat vector with their values and with zeros for the others."""
    is_fixed = np.zeros(layout.size, bool)
    values = np.zeros(layout.size, layout.dtype)
    for key, value in fixing.entries:
        for where, given in layout.entries({key: value}, "fix"):
            if np.shape(given) not in ((), where.shape):
                raise ValueError(
                    f"fix has a value of shape {np.shape(given)} for {key!r}, whose shape is {where.shape}. "
                    "Give one like it, or a dict by index for some of its entries."
                )
            is_fixed[where] = True
            values = put(values, where, cast(given, layout.dtype))
    return is_fixed, values


def _check_fixed_values(is_fixed: np.ndarray, values: Array, domain: Product, layout: Layout) -> None:
    """Refuse a fixed value that is not finite or is beyond its bounds, unless only a trace can tell."""
    values, box = detach((values, domain.box))
    if is_traced((values, box)):
        return
    # The bounds of a component that was fixed before are just its earlier value, which the new one replaces.
    was_free = ~np.isin(np.arange(layout.size), domain.fixed)
    is_beyond = was_free & ((values < box.lower) | (values > box.upper))
    is_wrong = is_fixed & (is_beyond | ~np.isfinite(values))
    if is_wrong.any():
        index = int(np.argmax(is_wrong))
        raise ValueError(
            f"{layout.label(index)} is fixed at {values[index]:.7g}, which is not a finite number within its bounds "
            f"[{box.lower[index]:.7g}, {box.upper[index]:.7g}]. Fix it inside them, or widen the domain."
        )


def _of_fixing(fixing: Fixing, layout: Layout) -> Product:
    """Return the domain that is left when some components are fixed."""
    domain = flat_projection(fixing.domain, layout).as_product(layout.size, layout.dtype)
    is_fixed, values = _fixed_values(fixing, layout)
    _check_fixed_values(is_fixed, values, domain, layout)

    blocks: list[tuple[np.ndarray, Block]] = []
    narrowed = []
    for places, block in zip(domain.places, domain.factors, strict=True):
        where = np.array(places)
        leaves_block = is_fixed[where]
        if not leaves_block.any():
            blocks.append((where, block))
            continue
        leaving = where[leaves_block]
        section = block.section(leaves_block, values[leaving], layout.label(int(leaving[0])))
        if not leaves_block.all():
            narrowed.append(len(blocks))
            blocks.append((where[~leaves_block], section))

    fixed = np.union1d(domain.fixed, np.flatnonzero(is_fixed))
    if fixed.size == layout.size:
        raise ValueError("Every parameter is fixed, so there is nothing to find. Leave one free, or use estimate.")
    xp = namespace(values, domain.box)
    box = Bounds(xp.where(is_fixed, values, domain.box.lower), xp.where(is_fixed, values, domain.box.upper))
    return Product.of(box, blocks, fixed, tuple(narrowed))


# Starts.


def with_fixed(projection: Projection, x: Array) -> Array:
    """Return a start with the values of the fixed parameters, which the user's own start need not have."""
    return projection.with_fixed(x)


def check_start(projection: Projection, layout: Layout, x: Array, name: str) -> None:
    """Refuse a concrete start that is not finite, or lies outside the domain by more than rounding."""
    if is_traced(x):
        return
    start = np.asarray(x, np.float64)
    is_finite = np.isfinite(start)
    if not is_finite.all():
        index = int(np.argmin(is_finite))
        raise ValueError(f"{layout.label(index, name)} is {start[index]}. Give a finite point of the domain.")
    if is_traced(projection):
        return
    with jax.ensure_compile_time_eval():
        nearest = projection.on_host(start, layout.dtype)
        tolerance = projection.start_tolerance(start, precision_of(layout.dtype))
    excess = np.abs(nearest - start) - tolerance
    if not (excess <= 0).all():
        index = int(np.argmax(excess))
        raise ValueError(
            f"{layout.label(index, name)} = {start[index]:.7g} is outside the domain, whose nearest point has "
            f"{nearest[index]:.7g} there. Give a point inside the domain, or widen the domain."
        )
