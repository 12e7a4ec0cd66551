"""A pilot: the mean of the same few draws at any point.

With its keys fixed, that is a deterministic function of theta, a sample average approximation of f. So ordinary methods
can solve it. Their answer is off by the pilot's noise, which the stages then reduce.
"""

import dataclasses

import numpy as np

from .draws import DrawLedger
from .jacobian import Jacobian
from .mean.points import Point, estimate_from

_KEPT = 4  # points whose draws are remembered: a step's two ends, its middle, and a corrected pilot's base


class Pilot:
    """The mean of so many draws of each level with the keys of step n, and Jacobians from the same draws."""

    adapts = True  # whether an iteration may change `spacing`

    def __init__(
        self, draws: DrawLedger, jacobian_type: type[Jacobian], count: np.ndarray, n: int, spacing: np.ndarray
    ) -> None:
        self.draws = draws
        self.jacobian_type = jacobian_type
        self.count = count
        self.n = n
        self.spacing = spacing
        self.spaced_at: np.ndarray | None = None  # the point where that was measured
        self._seen: dict[bytes, tuple[np.ndarray, Point]] = {}  # the one last asked for comes last
        self._last_jacobian: Jacobian | None = None

    @property
    def uses_differences(self) -> bool:
        """Whether its Jacobians come from differences, and not from autodiff."""
        return bool(self.spacing.any())

    def at(self, x: np.ndarray) -> Point:
        """Return the estimate of f at x."""
        return self._evaluate(x)[1]

    def means(self, x: np.ndarray) -> np.ndarray:
        """Return the levels' means at x, by level and output."""
        return self._evaluate(x)[0]

    def jacobian(self, x: np.ndarray, scale: np.ndarray) -> Jacobian:
        """Return the Jacobian at x, with this scale. It is measured again only for another point or spacing."""
        last = self._last_jacobian
        if last is None or (last.x != x).any() or (last.spacing != self.spacing).any():
            last = self.jacobian_type.measure(
                self.draws, x, count=self.count, n=self.n, spacing=self.spacing, scale=scale
            )
            self._last_jacobian = last
        return dataclasses.replace(last, scale=scale)

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, Point]:
        """Return the levels' means at x and their sum, from new draws unless the point is remembered."""
        name = x.tobytes()
        found = self._seen.pop(name, None)
        if found is None:
            found = estimate_from(x, self.draws.sample(x, self.count, self.n), self.jacobian_type.error_rows)
        self._seen[name] = found
        if len(self._seen) > _KEPT:
            del self._seen[next(iter(self._seen))]
        return found
