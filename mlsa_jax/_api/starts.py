"""The `starts` argument: a batch of points, or a number of them to spread over the domain.

A batch is checked and flattened. For a number, many more points are spread, and the search's pilot picks among them.
Each parameter is then spread by the best length that the domain and the start offer:

- Between two bounds, evenly.
- With one bound, within a factor of 10 of the start's distance from it, evenly in the logarithm.
- With none, within three times the start's own size of the start.

The first two do not depend on the parameter's origin or unit. The third depends on its origin, for want of any other
length. Where the length is 0, as for a start on its only bound, it counts as 1, and so depends on the unit.
"""

import math
import numbers
from typing import Any

import jax
import numpy as np

from .._domains.constraints import check_start, with_fixed
from .._domains.projections import Projection
from .._jax.trees import Array, PyTree, describe, detach, is_traced
from .._problem import checks
from .._problem.data import as_array, plain_but_labelled
from .._problem.labels import is_labelled
from .._problem.layout import Layout
from .._search.starts import SCREENED, Starts

_LEAST_ROUNDINGS = 1024  # of a number, in the shortest length that is added to it: three digits of the length survive
_PROJECTION_ROUNDINGS = 4  # by which a user's projection may move a point that is inside, as in centre + (x - centre)
_BROUGHT_BACK = 0.01  # of a probe's distance. From so far off, even a round domain's end is seen to four digits
_PROBE_RATIO = 32  # between two probes' distances, so that the one that counts is at most 3,200 times the domain's size

# The distances whose squares a user's projection can form, even in float32.
_NEAREST_PROBE = math.sqrt(np.finfo(np.float32).tiny)
_FARTHEST_PROBE = math.sqrt(np.finfo(np.float32).max) / _PROBE_RATIO


def starts_of(starts: Any, domain: Projection, layout: Layout, x: Array, seed: Array) -> Starts | None:
    """Return the user's `starts` as flat points, with the number of them that is wanted, or None if there are none.

    `x` is the flat theta0, and `seed` holds the words of the key, which scramble points that are spread.
    """
    if starts is None:
        return None
    starts, domain, x, seed = detach((starts, domain, x, seed))
    if is_traced((starts, domain, x, seed)):
        raise TypeError("starts are ranked on the host, so they cannot be under jit or vmap. Leave them out there.")
    is_scalar = isinstance(starts, numbers.Number | str) or getattr(starts, "shape", None) == ()
    if is_scalar:
        count = checks.whole(starts.item() if isinstance(starts, jax.Array | np.ndarray) else starts, "starts")
        points = _spread(count, domain, np.asarray(x, float), np.asarray(seed), layout.dtype)
    else:
        points = _flat_batch(starts, domain, layout)
        count = len(points)
    return Starts(points.astype(layout.dtype).astype(float), count)


def _flat_batch(starts: PyTree, domain: Projection, layout: Layout) -> np.ndarray:
    """Return a batch of starts as rows, with any fixed values put in. Each must lie in the domain."""
    members = _members(starts, layout)
    if not members:
        raise ValueError("starts is an empty batch. Give at least one, or leave it out.")
    points = [with_fixed(domain, layout.ravel(member, f"starts[{i}]")) for i, member in enumerate(members)]
    for i, point in enumerate(points):
        check_start(domain, layout, point, f"starts[{i}]")
    return np.array(points)


def _members(starts: PyTree, layout: Layout) -> list[PyTree]:
    """Return the thetas in a list of them, a pytree like theta with a further first axis, or a table's rows."""
    starts = plain_but_labelled(starts, "starts")
    if is_labelled(starts) and starts.ndim == 2:
        return _members_of_leaf(starts)
    if isinstance(starts, list):
        thetas = _as_thetas(starts, layout)
        if thetas is not None:
            return thetas
    try:
        skeleton = layout.skeleton
        entries = zip(skeleton.treedef.flatten_up_to(starts), skeleton.leaves, strict=True)
        columns = [_members_of_leaf(batch) for batch, setting in entries if setting is None]
        return [skeleton.fill(row) for row in zip(*columns, strict=True)]
    except (TypeError, ValueError):
        raise ValueError(
            f"starts is {describe(starts)}, but theta is {layout.describe()}. Give a whole number, a list of thetas, "
            "or a pytree like theta whose arrays have a further first axis."
        ) from None


def _as_thetas(entries: list[PyTree], layout: Layout) -> list[PyTree] | None:
    """Return a list's entries if each is like theta, and otherwise None. A list may stand for a theta of one array."""
    is_one_array = layout.paths == ("",)
    thetas = []
    for entry in entries:
        theta = as_array(entry, "starts") if is_one_array and isinstance(entry, list | tuple) else entry
        if layout.leaves(theta, "starts") is None:
            return None
        thetas.append(theta)
    return thetas


def _members_of_leaf(batch: Any) -> list[Any]:
    """Return the entries along the first axis. The rows of a pandas table keep its columns' labels."""
    if is_labelled(batch) and batch.ndim == 2:
        return [row for _, row in batch.iterrows()]
    return list(np.asarray(as_array(batch, "starts")))


def _spread(count: int, domain: Projection, x: np.ndarray, seed: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return scrambled Sobol points in the domain, as rows: enough for a pilot to pick `count` starts from."""
    from scipy.stats import qmc  # slow to import

    corners = _corners(domain, x, dtype)
    lower, upper = corners
    can_move = lower < upper
    if not np.isfinite(corners[:, can_move]).any():
        raise ValueError(
            f"starts={count} spreads points over the domain, but that has no bounds. Give the problem a Box, or give "
            "a batch of starts."
        )
    engine = qmc.Sobol(x.size, rng=np.random.default_rng(seed.tolist()))
    uniform = engine.random_base2(math.ceil(math.log2(SCREENED * count)))
    columns = [_spread_parameter(uniform[:, i], x[i], lower[i], upper[i], dtype) for i in range(x.size)]
    return _moved_inside(np.column_stack(columns), domain, engine.rng, dtype)


def _spread_parameter(uniform: np.ndarray, start: float, lower: float, upper: float, dtype: np.dtype) -> np.ndarray:
    """Return values of one parameter, from numbers that are uniform on [0, 1], by the rules in the module's header."""
    if math.isfinite(lower) and math.isfinite(upper):
        return lower + uniform * (upper - lower)
    if math.isfinite(lower) or math.isfinite(upper):
        bound, inward = (lower, 1) if math.isfinite(lower) else (upper, -1)
        offset = start - bound
        if offset == 0:
            offset = inward * max(1.0, _shortest_length(bound, dtype))
        return bound + offset * 10 ** (2 * uniform - 1)
    if start == 0:
        return 6 * uniform - 3
    return start * (6 * uniform - 2)


def _shortest_length(position: float, dtype: np.dtype) -> float:
    """Return the shortest length that is worth adding to a number in these floats."""
    return _LEAST_ROUNDINGS * float(np.finfo(dtype).eps) * abs(position)


def _moved_inside(points: np.ndarray, domain: Projection, rng: np.random.Generator, dtype: np.dtype) -> np.ndarray:
    """Return the points in the domain. Those that the projection puts on its edge go some way in again.

    They go towards the mean of all, by a random share that would fill a cone with its tip there evenly.
    """
    count, size = points.shape
    projected = np.array([domain.on_host(point, dtype) for point in points])
    centre = projected.mean(axis=0)
    radius = rng.uniform(size=(count, 1)) ** (1 / size)
    rounding = _PROJECTION_ROUNDINGS * np.finfo(dtype).eps * np.abs(points).max(axis=0, keepdims=True)
    is_moved = np.abs(projected - points) > rounding
    is_moved_point = is_moved.any(axis=1, keepdims=True)
    is_in_moved_block = domain.lengths(is_moved.any(axis=0).astype(float)) > 0
    return np.where(is_moved_point & is_in_moved_block, centre + radius * (projected - centre), projected)


def _corners(domain: Projection, x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the lower and the upper corner of a box around the domain, as two rows, with inf where it has no end.

    Where the domain does not state its extent, as for a user's own projection, that is found by probing from `x`.
    """
    corners = domain.extent(x.size)
    is_unknown = np.isinf(corners).all(axis=0) & ~domain.separate(x.size)
    for index in np.flatnonzero(is_unknown).tolist():
        corners[0, index] = _probed_end(domain, x, index, sign=-1, dtype=dtype)
        corners[1, index] = _probed_end(domain, x, index, sign=1, dtype=dtype)
    return corners


def _probed_end(domain: Projection, x: np.ndarray, index: int, *, sign: int, dtype: np.dtype) -> float:
    """Return how far one parameter reaches in the domain, in the direction of `sign`. That may be infinite.

    Points on its axis through `x` are projected, from the farthest inward, so that no length need be known. One that
    is brought most of the way back shows the end. The nearest such point counts, since it loses the fewest digits.
    """
    nearest = max(_shortest_length(np.abs(x).max(), dtype), _NEAREST_PROBE)
    distance = _FARTHEST_PROBE
    end = sign * math.inf
    while distance > nearest:
        probe = x.copy()
        probe[index] += sign * distance
        projected = float(domain.on_host(probe, dtype)[index])
        if abs(projected - x[index]) >= _BROUGHT_BACK * distance:
            break
        if math.isfinite(projected):
            end = projected
        distance /= _PROBE_RATIO
    return end
