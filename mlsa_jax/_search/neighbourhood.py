"""How f responds to each input near a point, from the ladder of `_linearize/spacing.py` on a search's own draws."""

import numpy as np

from .._linearize.tables import Neighbourhood, Tables
from .draws import DrawLedger
from .stops import NotFinite


def neighbourhood(draws: DrawLedger, x: np.ndarray, count: np.ndarray, n: int) -> Neighbourhood:
    """Return so many draws of step n about x. Those at x itself are made now, and must be finite."""

    def sample(point: np.ndarray) -> Tables | None:
        try:
            return draws.sample(point, count, n)
        except NotFinite:
            return None

    here = draws.sample(x, count, n)
    return Neighbourhood(sample, x, here, draws.project, points=float(count[0] * draws.points[0]), eps=draws.eps)
