"""Warnings that point at the user's line, however deep inside the package they arise."""

import pathlib
import sys
import warnings

from .status import MLSAWarning

_PACKAGE = str(pathlib.Path(__file__).parents[1])


def warn(message: str) -> None:
    """Issue an `MLSAWarning`, attributed to the nearest caller outside this package."""
    frame = sys._getframe()
    depth = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, MLSAWarning, stacklevel=depth)
