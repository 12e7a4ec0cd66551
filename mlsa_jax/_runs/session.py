"""The names that `searching.py` and its subclasses import."""

from .driver import hand_over
from .identity import problem_digest, shape_of
from .options import Options

__all__ = ["Options", "hand_over", "problem_digest", "shape_of"]
