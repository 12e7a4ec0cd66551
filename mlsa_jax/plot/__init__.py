"""Figures of the solvers' results. Each function draws on the axes `ax`, or on new ones, and returns them.

They need matplotlib, which is the extra `plot`.
"""

from ._diagnosis import levels
from ._ellipses import ellipses
from ._fits import fit
from ._runs import error, path

__all__ = ["ellipses", "error", "fit", "levels", "path"]
