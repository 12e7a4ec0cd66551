"""The `starts` argument: a batch of points, or a number of them to spread over the domain."""

import numbers
from typing import Any

import jax
import numpy as np

from .._domains.constraints import start_inside, with_fixed
from .._domains.projections import Projection
from .._jax.trees import describe, detach, is_traced
from .._problem import checks
from .._problem.arrays import positive
from .._problem.data import as_array, plain_but_labelled
from .._problem.labels import is_labelled
from .._problem.layout import Layout
from .._search.starts import SCREENED, Starts

_FAR = 1e3  # times the start's size: a user's projection that brings such a point far back shows where its domain ends


def _members_of_leaf(batch: Any) -> list[Any]:
    """Return the entries along the first axis. The rows of a pandas table keep its columns' labels."""
    if is_labelled(batch) and batch.ndim == 2:
        return [row for _, row in batch.iterrows()]
    return list(np.asarray(as_array(batch, "starts")))


def _members(starts: Any, layout: Layout) -> list[Any]:
    """Of a list of thetas, of a pytree like theta with a further first axis, or of a table with a row for each."""
    starts = plain_but_labelled(starts, "starts")
    if is_labelled(starts) and starts.ndim == 2:
        return _members_of_leaf(starts)
    whole = lambda each: as_array(each, "starts") if layout.paths == ("",) and isinstance(each, list | tuple) else each
    if isinstance(starts, list) and all(layout.leaves(whole(each), "starts") is not None for each in starts):
        return list(map(whole, starts))
    try:
        treedef, kept = layout.skeleton.treedef, layout.skeleton.leaves
        columns = [a for a, other in zip(treedef.flatten_up_to(starts), kept, strict=True) if other is None]
        columns = [_members_of_leaf(each) for each in columns]
        return [layout.skeleton.fill(row) for row in zip(*columns, strict=True)]
    except (TypeError, ValueError):
        raise ValueError(
            f"starts is {describe(starts)}, but theta is {layout.describe()}. Give a whole number, a list of thetas, "
            "or a pytree like theta whose arrays have a further first axis."
        ) from None


def _corners(domain: Projection, x: np.ndarray, dtype: Any) -> np.ndarray:
    corners, far = domain.extent(x.size), _FAR * (np.abs(x).max() or 1)
    for i in np.flatnonzero(np.isinf(corners).all(axis=0) & ~domain.separate(x.size)):
        for side, sign in enumerate((-1, 1)):
            end = domain.on_host(x + sign * far * (np.arange(x.size) == i), dtype)[i]
            corners[side, i] = end if abs(end - x[i]) < far / 100 else sign * np.inf
    return corners


def _spread(count: int, domain: Projection, x: np.ndarray, seed: np.ndarray, dtype: Any) -> np.ndarray:
    """Scrambled Sobol points: even between two bounds, and otherwise within a factor of the start's own size."""
    from scipy.stats import qmc  # slow to import

    lower, upper = corners = _corners(domain, x, dtype)
    if not np.isfinite(corners[:, lower < upper]).any():
        raise ValueError(
            f"starts={count} spreads points over the domain, but that has no bounds. Give the problem a Box, or give "
            "a batch of starts."
        )
    engine = qmc.Sobol(x.size, rng=np.random.default_rng(seed.tolist()))
    u = engine.random_base2(int(np.ceil(np.log2(SCREENED * count))))
    with np.errstate(invalid="ignore"):
        bound = np.where(np.isfinite(lower), lower, upper)
        away = np.where(x != bound, x - bound, np.where(np.isfinite(lower), 1, -1) * positive(np.abs(x)))
        either_way = np.where(x != 0, x * (6 * u - 2), 6 * u - 3)
        open_ended = np.where(np.isfinite(bound), bound + away * 10 ** (2 * u - 1), either_way)
        points = np.where(np.isfinite(upper - lower), lower + u * (upper - lower), open_ended)
    inside = np.array([domain.on_host(each, dtype) for each in points])
    # What a projection has put on the edge goes some way in again.
    depth = engine.rng.uniform(size=(len(u), 1)) ** (1 / x.size)
    centre, is_moved = inside.mean(axis=0), domain.lengths(np.abs(inside - points).max(axis=0)) > 0
    is_moved = is_moved & (inside != points).any(axis=1, keepdims=True)
    return np.where(is_moved, centre + depth * (inside - centre), inside)


def starts_of(starts: Any, domain: Projection, layout: Layout, x: Any, seed: Any) -> Starts | None:
    if starts is None:
        return None
    if is_traced(given := detach((starts, domain, x, seed))):
        raise TypeError("starts are ranked on the host, so they cannot be under jit or vmap. Leave them out there.")
    starts, domain, x, seed = given
    if isinstance(starts, numbers.Number | str) or getattr(starts, "shape", None) == ():
        count = checks.whole(starts.item() if isinstance(starts, jax.Array | np.ndarray) else starts, "starts")
        points = _spread(count, domain, np.asarray(x, float), np.asarray(seed), layout.dtype)
    else:
        names = ((f"starts[{i}]", each) for i, each in enumerate(_members(starts, layout)))
        flat = {name: with_fixed(domain, layout.ravel(each, name)) for name, each in names}
        for name, point in flat.items():
            start_inside(domain, layout, point, name)
        if not (count := len(flat)):
            raise ValueError("starts is an empty batch. Give at least one, or leave it out.")
        points = np.array(list(flat.values()))
    return Starts(points.astype(layout.dtype).astype(float), count)
