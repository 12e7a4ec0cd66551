"""Where a sensitivity takes its slopes: within the domain, and to second order for a fit."""

import dataclasses
import functools
import math

import numpy as np

from .._problem.arrays import positive
from .._search.draws import DrawLedger
from .stacks import WIDER, Moves

_DEAR = 32  # draws of the sampler, in one of its slopes


def _ends(
    draws: DrawLedger, x: np.ndarray, index: int, spacing: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Of a difference along one input, such that `reach` times as much stays in the domain.

    It is central if there is room for a quarter of the spacing, and otherwise one-sided.
    """
    unit = draws.domain.shared_sizes(spacing)
    domain, axis = draws.domain.in_units(unit), 1.0 * (np.arange(x.size) == index)
    move = spacing[index] / unit[index] * unit * domain.along(axis)
    inside = lambda move: (domain.on_host(x + reach * move, draws.dtype) - x) / reach
    for narrower in move, move / 2, move / 4:
        slack = 1e-3 * np.abs(narrower) + 8 * draws.eps * np.abs(x)
        if all((np.abs(inside(each) - each) <= slack).all() for each in (narrower, -narrower)):
            return narrower, -narrower
    return max(map(inside, (move, -move)), key=lambda each: np.abs(each / unit).sum()), 0 * move


def differenced(inputs: np.ndarray, moving: int, smooth: bool) -> list[int]:
    """What needs a spacing: the components of a solution, and the inputs too unless autodiff gives their slopes."""
    return (np.arange(moving) if smooth else np.union1d(np.arange(moving), inputs)).tolist()


@dataclasses.dataclass(frozen=True)
class Stencil:
    """The inputs are theta and then any args."""

    x: np.ndarray
    inputs: np.ndarray  # those that f's slopes are taken along
    spacing: np.ndarray  # for each of x; theta's also serves to move the answer, and for a fit's second derivatives
    around: Moves  # differences along theta
    layers: tuple[Moves, ...]  # as `stacked` takes them

    @classmethod
    def of(
        cls,
        draws: DrawLedger,
        x: np.ndarray,
        inputs: np.ndarray,
        spacing: np.ndarray,
        moving: int,
        order: int,
        smooth: bool,
    ) -> "Stencil":
        """The first `moving` inputs are those of a solution, which moves. `order` is 2 for a fit."""
        spacing = 2.0 ** np.floor(np.log2(spacing))  # so that adding it to x seldom rounds
        ends = np.zeros((2, x.size, x.size))
        # By convexity, a sum of moves stays in the domain if as many times each does.
        for i in differenced(inputs, moving, smooth):
            ends[:, i] = _ends(draws, x, i, spacing, WIDER * (order + bool(moving)))
        ends = ends.astype(draws.dtype)
        inner = Moves(np.diag(spacing)[inputs].astype(draws.dtype)) if smooth else Moves(*ends[:, inputs])
        around = Moves(*ends[:, :moving])
        return cls(x, inputs, spacing, around, (inner, around)[:order])

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a draw's stack, but for the outputs. The first entry along each axis is no slope."""
        return tuple(1 + len(each.ahead) for each in reversed(self.layers))

    @property
    def has_differences(self) -> bool:
        return any(each.behind is not None for each in self.layers)

    @property
    def _slope_work(self) -> int:
        return math.prod(each.work for each in self.layers) * (1 + self.has_differences)

    @property
    def more(self) -> int:
        """Further draws of f alone. It places the solution, and may be far noisier than its slopes, which are dear."""
        return self._slope_work if len(self.around.ahead) and self._slope_work >= _DEAR else 0

    @property
    def work(self) -> int:
        """The sampler's draws in one of the stack."""
        return self._slope_work + self.more

    def _by_entry(self, of_rows: list[np.ndarray]) -> np.ndarray:
        """The sum, over the layers, of a number for each of their rows."""
        return functools.reduce(np.add.outer, [np.append(0.0, each) for each in reversed(of_rows)])

    @property
    def is_central(self) -> np.ndarray:
        sided = lambda moves: moves.behind is not None and (moves.ahead + moves.behind).any(axis=1)
        return self._by_entry([np.broadcast_to(sided(each), len(each.ahead)) for each in self.layers]) == 0

    def factors(self, outputs: int) -> np.ndarray | None:
        """For `stacked`. A central difference has a bias of the second order in its spacing, others of the first."""
        counts = self._by_entry([np.full(len(each.ahead), each.behind is not None) for each in self.layers])
        shares = (counts > 0) / (np.where(self.is_central, WIDER**2, WIDER) - 1)
        table = np.repeat(np.reshape([WIDER**-counts, shares, self.is_central], (3, -1)), outputs, axis=1)
        return table.astype(self.layers[0].ahead.dtype) if self.has_differences else None

    def to_slopes(self, moves: Moves, inputs: np.ndarray) -> np.ndarray:
        """The map from changes along those rows to slopes along these inputs."""
        spacing = self.spacing[inputs]
        rows = moves.rows[:, inputs] / spacing
        lengths = positive(np.linalg.norm(rows, axis=1))
        return np.linalg.pinv(rows / lengths[:, None], rtol=1e-4) / lengths / spacing[:, None]

    def spans(self, moves: Moves, inputs: np.ndarray) -> bool:
        """Whether those rows show the slopes along all these inputs. A domain with no thickness hides some."""
        return bool(np.trace(self.to_slopes(moves, inputs) @ moves.rows[:, inputs]) > len(inputs) - 0.5)

    def rounding(self, stack: np.ndarray, eps: float) -> np.ndarray:
        """For each entry of a stack: that of the draws that it is a difference of, and that of the ends."""
        errors = eps * np.abs(stack)
        for axis, moves in zip((-2, -3), self.layers, strict=False):
            if moves.behind is not None:
                rows, own = np.moveaxis(errors, axis, -1), np.moveaxis(np.abs(stack), axis, -1)
                ends = np.max(np.abs(self.x) / positive(np.abs(moves.rows), np.inf), axis=1, initial=0)
                rows[..., 1:] += rows[..., :1] + eps / 2 * own[..., 1:] * np.minimum(ends, 1 / eps**0.6)
        return errors
