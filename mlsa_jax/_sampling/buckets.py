"""How many draws run side by side: the one policy that depends on the backend."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from .._hardware.cores import platform
from .._hardware.hardware import Hardware
from .field import Field


class Policy(NamedTuple):
    work: int  # numbers in flight in one bucket
    widest: int
    middle: int  # the width for the shallower levels that share a kernel
    deep: int  # the width for the deeper ones
    last: int  # the width for the draw or two that a step takes of the deepest
    start: int  # lanes that would take as long as it takes a bucket to start its kernels
    buffer: int  # numbers that one call of a compiled level returns
    padding: float  # operations that a bucket may spend on lanes that nobody needs
    few: int  # the widest bucket for a step of few draws
    narrowest: int  # of any level, memory allowing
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

FEW, USUAL = 512, 1 << 12  # draws of level 1 in a step
_COMPILATION = 1 << 10  # times a bucket's usual padding: so much is worth a second kernel to avoid
_BUFFERS = 256  # a buffer holds at most one number for so many bytes of the memory limit
_MIDDLE_COST = 64  # in draws of level 1
_CHUNK_COST = 8
_LAST_COST = 1 << 13
_DEEP_COST = 1 << 22


class Group(NamedTuple):
    """A kernel that can draw the levels first ... last, `width` draws at a time."""

    first: int
    last: int
    width: int


@dataclasses.dataclass(frozen=True)
class Buckets:
    """A level draws with the first of its groups, which is the widest, or if its draws are few with a later one."""

    groups: tuple[Group, ...]
    costs: tuple[float, ...]  # of one draw of each level, over that of one point of level 1
    hardware: Hardware
    size: int = 1  # of a draw
    start: int = CPU.start
    unpadded: bool = False  # whether no lane may repeat a draw, as where each calls back to the host

    @property
    def devices(self) -> tuple[Any, ...] | None:
        return self.hardware.devices

    @property
    def top(self) -> int:
        return self.groups[-1].last

    @property
    def widest(self) -> int:
        return max(group.width for group in self.groups)

    @functools.cached_property
    def choices(self) -> list[list[int]]:
        """For each level, the places of its groups, which are neighbours."""
        levels = range(1, self.top + 1)
        return [[i for i, group in enumerate(self.groups) if group.first <= k <= group.last] for k in levels]

    @functools.cached_property
    def widths(self) -> list[int]:
        return [self.groups[places[0]].width for places in self.choices]

    @functools.cached_property
    def limits(self) -> list[list[int]]:
        """For each level and each of its later groups, the most draws that take less time in it than in the last."""
        most = lambda wide, narrow: min(wide - 1, (wide + self.start) // (narrow + self.start) * narrow)
        widths = ([self.groups[i].width for i in places] for places in self.choices)
        return [list(itertools.starmap(most, itertools.pairwise(each))) for each in widths]

    def taken(self, row: int, draws: int) -> list[tuple[int, int]]:
        """The buckets that so many draws of the level in this row take, as (number, width)."""
        (whole, rest), width = divmod(draws, self.chunks[row]), self.widths[row]
        narrow = self.groups[self.choices[row][sum(rest <= limit for limit in self.limits[row])]].width
        return [(whole * self.chunks[row] // width, width), (-(-rest // narrow), narrow)]

    def lanes(self, row: int, draws: int) -> int:
        """The time that they take, padding and starts included."""
        return sum(number * (width + self.start) for number, width in self.taken(row, draws))

    @functools.cached_property
    def chunks(self) -> list[int]:
        """For each level, the draws whose moments are taken together: a whole number of buckets, and little time."""
        pairs = zip(self.widths, self.costs, strict=False)
        return [max(width, _power_of_two(self.widest * min(1, _CHUNK_COST / cost))) for width, cost in pairs]

    @property
    def strides(self) -> list[int]:
        """For each level, one chunk on every device."""
        return [chunk * len(self.devices or [None]) for chunk in self.chunks]

    def up_to(self, top: int) -> "Buckets":
        return self.of(group._replace(last=min(top, group.last)) for group in self.groups if group.first <= top)

    def for_batch(self, size: int) -> "Buckets":
        """Narrower buckets under `vmap`, where the batch fills the lanes and shares the memory."""
        shrink = min(32, _power_of_two(size))
        narrower = self.of(group._replace(width=max(1, group.width // shrink)) for group in self.groups)
        return narrower.on(self.hardware.for_each_of(size))

    def on(self, hardware: Hardware) -> "Buckets":
        """With chunks that its memory has room for."""
        most = _power_of_two(hardware.memory / _BUFFERS / self.size)
        groups = (group._replace(width=min(group.width, most)) for group in self.groups)
        return dataclasses.replace(self.of(groups), hardware=hardware)

    def of(self, groups: Iterable[Group]) -> "Buckets":
        """With these groups, less each that the next one can stand in for."""
        distinct = {(group.first, group.width): group for group in groups}
        return dataclasses.replace(self, groups=tuple(distinct.values()))


def _power_of_two(limit: float) -> int:
    return 1 << int(math.log2(max(1.0, limit)))


def policy_of(devices: tuple[Any, ...] | None) -> Policy:
    return CPU if platform(devices) == "cpu" else GPU


def _fitting(policy: Policy, footprint: float, size: int) -> float:
    """The most draws side by side that are of use. A long output fills the vector lanes by itself."""
    by_memory = policy.work / footprint if footprint <= policy.work / 16 else min(16, 32 * policy.work / footprint)
    return min(by_memory, 4 * policy.work / size, policy.widest)


def has_large_arrays(field: Field) -> bool:
    return max(field.size, *field.hierarchy.footprints) >= CPU.work


def buffer_for(size: int, hardware: Hardware) -> tuple[int, int]:
    """The draws that one call of a compiled level can hold, and those whose moments are taken together."""
    policy = policy_of(hardware.devices)
    numbers = policy.buffer * (2 if size > 16 else 1)  # a long output leaves few draws to share the cost of a call
    rows = _power_of_two(min(numbers, hardware.memory / _BUFFERS) / size)
    return rows, _power_of_two(min(rows, policy.widest, policy.work / size))


def width_for(level: Field, operations: float, busy: bool, hardware: Hardware) -> int:
    """The bucket of a level that is compiled by itself. The first is `busy`, and so is a trace that levels share.

    Those have two widths between them, and so at most two kernels.
    """
    policy, rows = policy_of(hardware.devices), buffer_for(level.size, hardware)[0]
    middle = min(policy.middle // 2, 16 * policy.work / level.hierarchy.footprints[0])
    fitting = _fitting(policy, level.hierarchy.footprints[0], level.size)
    if busy and middle * operations <= _COMPILATION * policy.padding:
        return _power_of_two(min(rows, max(middle, min(fitting, policy.padding / level.hierarchy.operations[0]))))
    return _power_of_two(min(rows, fitting, policy.deep if busy else max(policy.deep, policy.padding / operations)))


def buckets_for(field: Field, top: int, hardware: Hardware, draws: float = USUAL) -> Buckets:
    """Buckets for the levels up to `top`, and for any deeper ones that share their kernel.

    `draws` is the size of a typical step. Few draws would be mostly padding in the usual buckets.
    """
    policy = policy_of(hardware.devices)
    costs, points, traced_from = field.hierarchy.point_costs, field.hierarchy.points, field.hierarchy.traced_from
    footprints = [max(1.0, size / count) for size, count in zip(field.hierarchy.footprints, points, strict=False)]
    if top > len(costs):
        raise ValueError(f"The plan needs level {top}, but the problem has only {len(costs)}. Allow more bias.")
    relative = [cost / costs[0] for cost in costs]

    def width(level: int) -> int:
        growth = (footprints[-1] / footprints[0]) ** (min(level, traced_from or level) - 1)
        by_padding = (policy.few if draws <= FEW else policy.work / 4) / relative[level - 1]
        by_padding = max(by_padding, policy.narrowest) / points[level - 1]
        return _power_of_two(min(_fitting(policy, points[level - 1] * footprints[0] * growth, field.size), by_padding))

    def kernel(level: int) -> int | str:
        if traced_from is None or level < traced_from:
            return level
        if relative[level - 1] > _DEEP_COST and level > top:
            return "unused"
        return "middle" if field.is_derivative or relative[level - 1] <= _MIDDLE_COST else "deep"

    groups = []
    for name, members in itertools.groupby(range(1, len(costs) + 1), kernel):
        first, *rest = members
        if first > top:
            break
        if isinstance(name, int):
            groups.append(Group(first, first, width(first)))
            continue
        assert traced_from is not None
        shared = policy.deep if name == "deep" else policy.middle // (16 if field.is_derivative else 1)
        groups.append(Group(traced_from, max([first, *rest]), min(shared, max(width(first), policy.deep // 2))))
        if name == "deep" and relative[top - 1] > _LAST_COST:
            groups.append(groups[-1]._replace(width=min(policy.last, groups[-1].width)))
    draw_costs = tuple((points * relative).tolist())
    buckets = Buckets((), draw_costs, hardware, field.size, policy.start, unpadded=field.hierarchy.calls_back)
    return buckets.of(groups).on(hardware)
