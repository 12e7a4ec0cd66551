"""Checkpoints of earlier formats, as entries of the present one. A run with `steps=` is stored alike in all."""

from typing import Any

import numpy as np

from .._engine import counts
from .._problem.replicates import REPLICATES
from .._problem.trees import resized


def _stage(old: dict[str, Any]) -> dict[str, Any] | None:
    """The draws of a stage under way, as a batch. Version 1 held them as a step under way."""
    carry = old["carry"]
    moments = {name: np.float64(a) for name, a in carry["partial" if carry["done"].any() else "seen"].items()}
    top = len(old["count"])
    count, mean, square, fourth = (
        resized(a, top)
        for a in (
            counts.to_number(carry["draws"]),
            moments["mean"] + moments["residue"],
            moments["square"],
            moments["fourth"],
        )
    )
    return {"count": count, "mean": mean, "residue": 0 * mean, "square": square, "fourth": fourth}


def from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """A search keeps theta, its pooled draws and its cost. Its Jacobian is measured again."""
    return old
