"""Builders of level samplers, which couple the levels correctly."""

from ._functionals import maximum, mean, minimum, survival
from ._jumps import jumps
from ._nested import nested
from ._quasi import quasi
from ._sde import sde

__all__ = ["jumps", "maximum", "mean", "minimum", "nested", "quasi", "sde", "survival"]
