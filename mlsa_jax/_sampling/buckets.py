"""How many draws run side by side: the one policy that depends on the backend.

Compiled code needs static shapes, while a plan asks for any number of draws. So draws are made in a loop over buckets
of a fixed width, one draw to a lane, and the spare lanes of the last bucket are masked. A wide bucket fills the vector
units and starts fewer kernels. A narrow one stays in cache, and wastes less on padding where a level has few draws.

`Policy` holds the numbers that settle this for a CPU and for a GPU. `buckets_for` applies them to a scan, which draws
all levels in one program, and `width_for` and `buffer_for` to a level that is compiled by itself. Every width is a
power of two, and none of them changes a draw's key, so the choice changes only rounding.
"""

import dataclasses
import enum
import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

from .._hardware.cores import platform
from .._hardware.devices import Devices, device_count
from .._hardware.hardware import Hardware
from .field import Field


class Policy(NamedTuple):
    """The sizes that suit one kind of device."""

    work: int  # numbers in flight in one bucket
    widest: int  # the most lanes of any bucket
    middle: int  # the width for the shallower levels that share a kernel
    deep: int  # the width for the deeper ones
    last: int  # the width for the draw or two that a step takes of the deepest
    start: int  # lanes that would take as long as it takes a bucket to start its kernels
    buffer: int  # numbers that one call of a compiled level returns
    padding: float  # operations that a bucket may spend on lanes that nobody needs
    few: int  # the widest bucket for a step of few draws
    narrowest: int  # the least width of any level, memory allowing
    piece: float  # operations in one call of a compiled level
    round: float  # operations in the calls that the host launches before it waits
    in_place: bool  # whether the host reads results where they are
    ahead: int  # rounds of a deep path that are taken as one, with their noise made first. Each adds to compiling


# A CPU's buckets stay in cache, and have little padding. A piece is about ten milliseconds of one core.
CPU = Policy(
    work=1 << 15,
    widest=1 << 12,
    middle=512,
    deep=8,
    last=1,
    start=5,
    buffer=1 << 18,
    padding=2.0**21,
    few=64,
    narrowest=1,
    piece=2.0**29,
    round=0.0,
    in_place=True,
    ahead=1,
)
# A GPU's idle lanes are free. What costs is each round of a loop, and each wait of the host.
GPU = Policy(
    work=1 << 24,
    widest=1 << 20,
    middle=1 << 16,
    deep=1 << 10,
    last=1 << 10,
    start=1 << 16,
    buffer=1 << 24,
    padding=2.0**32,
    few=1 << 10,
    narrowest=1 << 10,
    piece=2.0**34,
    round=2.0**38,
    in_place=False,
    ahead=5,
)

FEW = 512  # draws of level 1 in a step, up to which the usual buckets would be mostly padding
USUAL = 1 << 12  # draws of level 1 in a step of the usual size

# Costs of one draw, in draws of level 1. The costlier a level is, the fewer draws a step takes of it.
_CHUNK_COST = 8  # above this, a level's chunks shrink in proportion, so that each takes little time
_MIDDLE_COST = 64  # up to this, levels that share a kernel take the width `middle`, and above it `deep`
_LAST_COST = 1 << 13  # above this, the plan's deepest level also gets a bucket of the width `last`
_UNUSED_COST = 1 << 22  # above this, a level that the plan does not need gets no bucket

_VECTOR_LANES = 16  # the width that fills a vector unit, which is worth keeping even if the bucket leaves the cache
_MOST_OVERFLOW = 32  # times `work`, that a bucket may hold in order to keep that width
_BUSY_OVERFLOW = 16  # times `work`, that a busy level's bucket may hold in order to keep its usual width
_OUTPUT_OVERFLOW = 4  # times `work`, that a bucket's outputs may hold
_PADDED_SHARE = 4  # a scan's bucket costs at most `work` draws of level 1 over this, which bounds what padding wastes
_DERIVATIVE_NARROWING = 16  # a derivative's shared kernel has only the one width, `middle` over this
_BATCH_NARROWING = 32  # the most by which `vmap` narrows a bucket
_LONG_OUTPUT = 16  # outputs, above which a buffer is doubled, since it holds few draws to share the cost of a call
_COMPILATION = 1 << 10  # times a bucket's usual padding: so much is worth a second kernel to avoid
_BYTES_FOR_A_NUMBER = 256  # a buffer holds at most one number for so many bytes of the memory limit


def policy_of(devices: Devices | None) -> Policy:
    """Return the policy for a run on these devices."""
    return CPU if platform(devices) == "cpu" else GPU


def power_of_two(limit: float) -> int:
    """Return the largest power of two that is at most `limit`, or 1 if there is none."""
    return 1 << int(math.log2(max(1.0, limit)))


def has_large_arrays(field: Field) -> bool:
    """Say whether one draw has an array that is worth sharing among threads inside a CPU's kernel."""
    return max(field.size, *field.hierarchy.footprints) >= CPU.work


def _useful_width(policy: Policy, footprint: float, size: int) -> float:
    """Return the most draws that are of use side by side, if each holds `footprint` numbers and gives `size`.

    A long output fills the vector lanes by itself.
    """
    by_footprint = policy.work / footprint
    if by_footprint < _VECTOR_LANES:
        by_footprint = min(_VECTOR_LANES, _MOST_OVERFLOW * policy.work / footprint)
    by_output = _OUTPUT_OVERFLOW * policy.work / size
    return min(by_footprint, by_output, policy.widest)


# The buckets of a scan.


class Group(NamedTuple):
    """A kernel that can draw the levels first ... last, `width` draws at a time."""

    first: int
    last: int
    width: int


@dataclasses.dataclass(frozen=True)
class Buckets:
    """The buckets of all the levels of a scan. Lists by level have a row for each of 1 ... top.

    A level may lie in several groups. It draws with the first of them, which is the widest, or if its draws are few
    with a later one. Its buckets are gathered into chunks, whose moments are taken together.

    Attributes:
        groups: The kernels, in the order of their levels.
        costs: The cost of one draw of each level, over that of one point of level 1.
        hardware: The devices, and the limits on their memory.
        size: The length of a draw.
        start: The lanes that would take as long as it takes a bucket to start its kernels.
        unpadded: Whether no lane may repeat a draw, as where each calls back to the host.
    """

    groups: tuple[Group, ...]
    costs: tuple[float, ...]
    hardware: Hardware
    size: int = 1
    start: int = CPU.start
    unpadded: bool = False

    @property
    def devices(self) -> Devices | None:
        """The devices that share the draws."""
        return self.hardware.devices

    @property
    def top(self) -> int:
        """The deepest level that can be drawn."""
        return self.groups[-1].last

    @property
    def widest(self) -> int:
        """The width of the widest bucket, which is also the longest chunk."""
        return max(group.width for group in self.groups)

    @functools.cached_property
    def choices(self) -> list[list[int]]:
        """For each level, the places in `groups` of those that can draw it, which are neighbours."""
        return [
            [place for place, group in enumerate(self.groups) if group.first <= level <= group.last]
            for level in range(1, self.top + 1)
        ]

    @functools.cached_property
    def widths(self) -> list[int]:
        """For each level, the width of its first group."""
        return [self.groups[places[0]].width for places in self.choices]

    @functools.cached_property
    def limits(self) -> list[list[int]]:
        """For each level and each of its later groups, the most draws that it makes sooner than the group before."""
        return [
            [self._most_in_narrow(self.groups[a].width, self.groups[b].width) for a, b in itertools.pairwise(places)]
            for places in self.choices
        ]

    def _most_in_narrow(self, wide: int, narrow: int) -> int:
        """Return the most draws that take less time in buckets of `narrow` lanes than in one of `wide` lanes."""
        narrow_buckets = (wide + self.start) // (narrow + self.start)
        return min(wide - 1, narrow_buckets * narrow)

    @functools.cached_property
    def chunks(self) -> list[int]:
        """For each level, the draws whose moments are taken together: a whole number of buckets, and little time."""
        return [
            max(width, power_of_two(self.widest * min(1, _CHUNK_COST / cost)))
            for width, cost in zip(self.widths, self.costs, strict=False)
        ]

    @property
    def strides(self) -> list[int]:
        """For each level, the draws in one chunk on every device."""
        return [chunk * device_count(self.devices) for chunk in self.chunks]

    def taken(self, row: int, draws: int) -> list[tuple[int, int]]:
        """Return (number, width) of the buckets for so many draws of level row + 1: in whole chunks, and the rest."""
        width = self.widths[row]
        rest = draws % self.chunks[row]
        narrowings = sum(rest <= limit for limit in self.limits[row])
        rest_width = self.groups[self.choices[row][narrowings]].width
        return [((draws - rest) // width, width), (math.ceil(rest / rest_width), rest_width)]

    def lanes(self, row: int, draws: int) -> int:
        """Return the time that so many draws of level row + 1 take, in lanes, with padding and starts included."""
        return sum(number * (width + self.start) for number, width in self.taken(row, draws))

    def up_to(self, top: int) -> "Buckets":
        """Return the buckets of the levels 1 ... top alone."""
        needed = [group for group in self.groups if group.first <= top]
        return self._with_groups(group._replace(last=min(top, group.last)) for group in needed)

    def for_batch(self, size: int) -> "Buckets":
        """Return narrower buckets for a `vmap` of this size, whose members fill the lanes and share the memory."""
        factor = min(_BATCH_NARROWING, power_of_two(size))
        narrower = self._with_groups(group._replace(width=max(1, group.width // factor)) for group in self.groups)
        return narrower.on(self.hardware.for_each_of(size))

    def on(self, hardware: Hardware) -> "Buckets":
        """Return the buckets for this hardware, narrowed until its memory has room for a chunk."""
        widest = power_of_two(hardware.memory / _BYTES_FOR_A_NUMBER / self.size)
        narrower = self._with_groups(group._replace(width=min(group.width, widest)) for group in self.groups)
        return dataclasses.replace(narrower, hardware=hardware)

    def _with_groups(self, groups: Iterable[Group]) -> "Buckets":
        """Return the buckets with these groups, less each that a later one can stand in for."""
        distinct = {(group.first, group.width): group for group in groups}
        return dataclasses.replace(self, groups=tuple(distinct.values()))


class _Kind(enum.Enum):
    """How a scan draws a level."""

    OWN = enum.auto()  # with a kernel of its own
    MIDDLE = enum.auto()  # with the shared trace, in wide buckets
    DEEP = enum.auto()  # with the shared trace, in narrow ones
    UNUSED = enum.auto()  # not at all


def _relative_cost(field: Field, level: int) -> float:
    """Return the cost of one point of a level, over that of one point of level 1."""
    costs = field.hierarchy.point_costs
    return costs[level - 1] / costs[0]


def _kind_of(field: Field, level: int, top: int) -> _Kind:
    """Return how a level is drawn, in a scan whose plan needs the levels up to `top`."""
    traced_from = field.hierarchy.traced_from
    if traced_from is None or level < traced_from:
        return _Kind.OWN
    cost = _relative_cost(field, level)
    if cost > _UNUSED_COST and level > top:
        return _Kind.UNUSED
    if field.is_derivative or cost <= _MIDDLE_COST:
        return _Kind.MIDDLE
    return _Kind.DEEP


def _footprint(field: Field, level: int) -> float:
    """Return the numbers in the largest array of a level's draw, extrapolated from the first levels.

    The arrays of a shared trace have static shapes, and so grow no further.
    """
    hierarchy = field.hierarchy
    points = hierarchy.points
    of_a_point = [max(1.0, size / count) for size, count in zip(hierarchy.footprints, points, strict=False)]
    growth = of_a_point[-1] / of_a_point[0]
    levels_of_growth = min(level, hierarchy.traced_from or level) - 1
    return points[level - 1] * of_a_point[0] * growth**levels_of_growth


def _own_width(field: Field, level: int, policy: Policy, draws: float) -> int:
    """Return the width that suits a level by itself, in a scan whose typical step takes so many draws of level 1."""
    most_cost = policy.few if draws <= FEW else policy.work / _PADDED_SHARE
    most_points = max(most_cost / _relative_cost(field, level), policy.narrowest)
    by_padding = most_points / field.hierarchy.points[level - 1]
    return power_of_two(min(_useful_width(policy, _footprint(field, level), field.size), by_padding))


def _shared_width(field: Field, kind: _Kind, policy: Policy) -> int:
    """Return the most lanes for the levels of this kind, which share a trace."""
    if kind is _Kind.DEEP:
        return policy.deep
    if field.is_derivative:
        return policy.middle // _DERIVATIVE_NARROWING
    return policy.middle


def _groups(field: Field, top: int, policy: Policy, draws: float) -> list[Group]:
    """Return the kernels that draw the levels up to `top`.

    Every group of the shared trace starts at `traced_from`. So the last few draws of a level can take the narrower
    bucket of a deeper one.
    """
    levels = range(1, len(field.hierarchy.costs) + 1)
    groups = []
    for kind, run in itertools.groupby(levels, lambda level: _kind_of(field, level, top)):
        members = list(run)
        if members[0] > top:
            break
        if kind is _Kind.OWN:
            groups += [Group(k, k, _own_width(field, k, policy, draws)) for k in members if k <= top]
            continue
        wanted = max(_own_width(field, members[0], policy, draws), policy.deep // 2)
        width = min(wanted, _shared_width(field, kind, policy))
        assert field.hierarchy.traced_from is not None
        shared = Group(first=field.hierarchy.traced_from, last=members[-1], width=width)
        groups.append(shared)
        if kind is _Kind.DEEP and _relative_cost(field, top) > _LAST_COST:
            groups.append(shared._replace(width=min(policy.last, width)))
    return groups


def buckets_for(field: Field, top: int, hardware: Hardware, draws: float = USUAL) -> Buckets:
    """Return a scan's buckets for the levels up to `top`, and for any deeper ones that share their kernel.

    `draws` is the size of a typical step, in draws of level 1. Few draws would be mostly padding in the usual buckets.
    """
    hierarchy = field.hierarchy
    if top > len(hierarchy.costs):
        raise ValueError(
            f"The plan needs level {top}, but the problem has only {len(hierarchy.costs)}. Allow more bias."
        )
    policy = policy_of(hardware.devices)
    point_costs = hierarchy.point_costs
    draw_costs = hierarchy.points * (point_costs / point_costs[0])
    buckets = Buckets(
        groups=tuple(_groups(field, top, policy, draws)),
        costs=tuple(draw_costs.tolist()),
        hardware=hardware,
        size=field.size,
        start=policy.start,
        unpadded=hierarchy.calls_back,
    )
    return buckets.on(hardware)


# The bucket of a level that is compiled by itself.


class Buffer(NamedTuple):
    """The array in which one call of a compiled level returns its draws."""

    rows: int  # the draws that it can hold
    chunk: int  # those whose moments are taken together


def buffer_for(size: int, hardware: Hardware) -> Buffer:
    """Return the buffer for draws of this length."""
    policy = policy_of(hardware.devices)
    wanted = 2 * policy.buffer if size > _LONG_OUTPUT else policy.buffer
    numbers = min(wanted, hardware.memory / _BYTES_FOR_A_NUMBER)
    rows = power_of_two(numbers / size)
    return Buffer(rows, chunk=power_of_two(min(rows, policy.widest, policy.work / size)))


def width_for(level: Field, operations: float, busy: bool, hardware: Hardware) -> int:
    """Return the width for a level that is compiled by itself, and whose draws each take so many operations.

    The first level is `busy`, and so is a trace that levels share. Those have two widths between them, and so at most
    two kernels: a wide one, and a narrow one for levels so deep that padding would cost more than compiling it.
    """
    policy = policy_of(hardware.devices)
    footprint = level.hierarchy.footprints[0]
    useful = _useful_width(policy, footprint, level.size)
    least_wide = min(policy.middle // 2, _BUSY_OVERFLOW * policy.work / footprint)
    if not busy:
        width = min(useful, max(policy.deep, policy.padding / operations))
    elif least_wide * operations <= _COMPILATION * policy.padding:
        width = max(least_wide, min(useful, policy.padding / level.hierarchy.operations[0]))
    else:
        width = min(useful, policy.deep)
    return power_of_two(min(width, buffer_for(level.size, hardware).rows))
