"""Builders of level samplers, which couple the levels correctly."""

from ._functionals import maximum, mean, minimum, survival
from ._sde import sde

__all__ = ["maximum", "mean", "minimum", "sde", "survival"]
from ._nested import nested  # noqa
