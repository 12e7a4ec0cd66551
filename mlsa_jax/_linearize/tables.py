"""The ladder of `spacing.py`, driven on the host by tables of draws."""

from collections.abc import Callable

import numpy as np

from .._sampling.reach import Baseline, pooled
from .spacing import Ladder, Response
from .stencil import Projector, Stencil

Tables = list[np.ndarray]
"""For each level, a table with a row for each draw and a column for each output."""


def multilevel_mean(tables: Tables) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum of the levels' means, and its standard error."""
    mean = sum(table.mean(axis=0) for table in tables)
    # About the first draw, so that the rounding of a long sum gives no variance to draws that are all alike.
    variance = sum((table - table[0]).var(axis=0) / max(len(table) - 1, 1) for table in tables)
    return np.asarray(mean), np.sqrt(variance)


class Neighbourhood:
    """The same few draws, at x and at points near it.

    Args:
        sample: It gives the draws at a point, always from the same keys, or None if one of them is not finite.
        points: The number of points that the draws of the first level hold.
        eps: The precision of the floats that the draws are made in.
    """

    def __init__(
        self,
        sample: Callable[[np.ndarray], Tables | None],
        x: np.ndarray,
        here: Tables,
        project: Projector,
        points: float,
        eps: float,
    ) -> None:
        self.sample = sample
        self.x = x
        self.here = here
        self.project = project
        self.points = points
        self.counts = np.array([len(table) for table in here])
        self.baseline = Baseline(multilevel_mean(here)[0], pooled(self._variances(here), self.counts), eps)

    def _variances(self, tables: Tables) -> np.ndarray:
        """Return the variance of one point, by level and output, where a draw may be the mean of a block of them."""
        return self.points / self.counts[0] * np.array([(table - table[0]).var(axis=0) for table in tables])

    def _mean_squares(self, tables: Tables) -> np.ndarray:
        """Return the mean square of one point, by level and output."""
        return self._variances(tables) + np.array([table.mean(axis=0) for table in tables]) ** 2

    def _at(self, point: np.ndarray) -> Tables | None:
        """Return the draws at a point. One that the domain has sent back to x costs nothing."""
        return self.here if (point == self.x).all() else self.sample(point)

    def response(self, direction: np.ndarray, step: float) -> Response:
        """Return the differences over so many times a direction, with no axis for the input."""
        stencil = Stencil.along(self.x, step * direction[None], self.project)
        length = step * np.sum(stencil.sides()) / np.sqrt(np.count_nonzero(direction))
        ahead = self._at(stencil.ahead[0])
        behind = None if ahead is None else self._at(stencil.behind[0])
        if ahead is None or behind is None:
            return Response(length, *np.full((5, self.baseline.value.size), np.nan))
        weight_ahead, weight_behind = stencil.second_difference_weights()[:, 0]
        sides = list(zip(ahead, behind, self.here, strict=True))
        first = [a - b for a, b, _ in sides]
        second = [weight_ahead * (a - centre) + weight_behind * (b - centre) for a, b, centre in sides]
        size = pooled((self._mean_squares(first) + self._mean_squares(second)) / 2, self.counts)
        return Response(length, *multilevel_mean(first), *multilevel_mean(second), size)

    def climb(
        self,
        directions: np.ndarray,
        *,
        guess: np.ndarray | None = None,
        unit: np.ndarray | None = None,
        to_the_end: bool = False,
    ) -> Ladder:
        """Return the finished ladder along each row of `directions`, whose steps are multiples of those rows.

        `guess` and `to_the_end` are as for `Ladder.start`, and `unit` as for `Ladder.after`.
        """
        outputs = self.baseline.value.size
        with np.errstate(all="ignore"):
            positions = np.abs(np.where(directions != 0, self.x / directions, 0)).max(axis=1)
            ladder = Ladder.start(positions, outputs, self.baseline.eps, guess, to_the_end=to_the_end)
            nothing = Response(0.0, *np.zeros((5, outputs)))
            while not ladder.is_done.all():
                rungs = zip(directions, ladder.steps, ladder.is_done, strict=True)
                rows = [nothing if is_done else self.response(direction, step) for direction, step, is_done in rungs]
                response = Response(*map(np.array, zip(*rows, strict=True)))
                ladder = ladder.after(response, self.baseline, self.points, unit)
        return ladder
