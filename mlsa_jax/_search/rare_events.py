"""The draws that a search takes for the sake of events that it may not have seen yet."""

from typing import TYPE_CHECKING

import numpy as np

from .draws import Draws
from .state import Settings

if TYPE_CHECKING:
    from .answer import Answer

EVENTS = 10  # an event counts as shown if so many are expected: it is then missed once in 22,000 runs
CHEAP = 2.0**34  # operations: about a third of a second of one core
_RAREST = 1e-4  # that is looked for by default, if that is `CHEAP`
_USABLE = 0.97  # of a budget, that stages may take


class RareEvents:
    """An event must show if the user has given its probability, or else if it is one of a builder's jumps at x."""

    def __init__(self, draws: Draws, settings: Settings, x: np.ndarray) -> None:
        self.draws = draws
        self.settings = settings
        self.probability = settings.rarest or draws.source.jump_probability(x)
        self.required_points = EVENTS / self.probability if self.probability < 1 else 0.0

    @property
    def least_cost(self) -> float:
        """The cost of the points of the first level that must be drawn."""
        return self.required_points * float(self.draws.point_costs[0])

    @property
    def are_out_of_reach(self) -> bool:
        """Whether that is more than a run spends without a budget."""
        return self.settings.budget == np.inf and self.least_cost > _USABLE * self.draws.budget

    def have_shown(self, answer: "Answer") -> bool:
        """Say whether an answer rests on the points that must be drawn."""
        return bool(answer.pool.count[0] * self.draws.points[0] >= self.required_points)

    def points(self, *, silent: bool = False) -> float:
        """Return the points of the first level to draw. `silent` draws, all alike, may be of a rarer event still."""
        if self.are_out_of_reach:
            return 0.0
        if self.settings.rarest is not None:
            return self.required_points
        draws = self.draws
        cheap = min(CHEAP / draws.source.operations * draws.points[0], draws.budget / 4 / draws.point_costs[0])
        usual = EVENTS / _RAREST * (10 if silent else 1)
        return max(min(usual, cheap), self.required_points)
