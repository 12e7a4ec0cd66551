"""The one place where a search is made, of the class that its goal calls for."""

import math
from collections.abc import Callable

from .draws import DrawLedger, Listener
from .fits import Fit
from .goals import ThetaGoal
from .mean.goals import Goal, Value
from .mean.search import MeanSearch, StagedSearch
from .search import ThetaSearch
from .source import DrawSource
from .state import Settings
from .valleys import ValleySearch

DEFAULT_LIMIT = 1e10  # points of the user's level 1, whose cost a run with no budget does not go past


def search_for(
    source: DrawSource, settings: Settings, make_goal: Callable[[DrawLedger], Goal], listener: Listener
) -> StagedSearch:
    """Return a search for the goal that `make_goal` gives for its ledger. `begin` then gives it a first state."""
    budget = settings.budget
    if budget == math.inf:
        budget = DEFAULT_LIMIT * float(source.costs[0] / source.points[0]) / settings.work
    goal = make_goal(DrawLedger(source, budget, listener))
    match goal:
        case Value():
            return MeanSearch(goal, settings)
        case Fit():
            return ValleySearch(goal, settings)
        case ThetaGoal():
            return ThetaSearch(goal, settings)
    raise TypeError(f"No search serves the goal {goal!r}.")
