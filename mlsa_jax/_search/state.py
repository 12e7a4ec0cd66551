"""What a search is asked for, and where it stands."""

import dataclasses
import math
from typing import Any

import numpy as np

from .draws import Batch, padded


@dataclasses.dataclass(frozen=True)
class Settings:
    budget: float = math.inf
    rarest: float | None = None  # the probability of the rarest event that must show, if the user gave one
    refinement: float = 2
    alpha: float | None = None
    max_level: float = math.inf
    extrapolates: bool = True  # whether the levels may have weights
    work: int = 1  # the user's draws in one of the source's
    tests_consistency: bool = True  # whether the coarse halves are held against the fine ones before a verdict
    parts: tuple[tuple[int, float, float | None], ...] = ()  # of a joint problem: outputs, refinement and alpha


@dataclasses.dataclass(frozen=True)
class Stage:
    """The name of some draws: so many of each level, at x, with the keys of step n."""

    x: np.ndarray
    count: np.ndarray
    n: int
    gain: np.ndarray | None = None  # by which they are multiplied before their moments are taken
    partial: Any = None  # those moments, of the draws so far


@dataclasses.dataclass(frozen=True)
class State:
    """Each step of a search depends on this and the settings alone, so a resumed run repeats it exactly."""

    stream: np.ndarray  # of keys
    start: np.ndarray
    x: np.ndarray
    scale: np.ndarray  # the size of each component of theta; 0 where nothing has told it yet
    spacing: np.ndarray  # of differences; zeros stand for autodiff
    pilot: float  # points of the first level in a pilot
    slope: Stage  # the Jacobian's draws; a pilot has as many levels
    taken: np.ndarray  # all draws so far, by the sampler's own levels
    calls: int = 0  # step numbers used
    first: int = 1  # the sampler's level that the hierarchy starts with
    ratio: float = 0.0  # of one level's mean to the one before, if the last level is extrapolated with it
    pilot_cost: float = 0.0  # of the search up to its first answer
    witness: Batch | None = None  # a few draws, by which a stored run knows its sampler
    witness_n: int = 1  # their step number
    batches: tuple[Batch, ...] = ()  # the pool; it is empty until theta is located
    stage: Stage | None = None  # the batch that is to be drawn next
    setbacks: tuple[int, ...] = ()  # the kind of each
    doubted: int = 0  # the sampler's level whose tail last seemed heavy
    path: tuple[tuple[np.ndarray, np.ndarray], ...] = ()  # x and `taken` after each batch

    def cut_short(self, dtype: np.dtype) -> "State":
        """With the draws so far of any stage under way as a batch. Part of the first is too little to keep."""
        if (stage := self.stage) is None or stage.partial is None or not stage.partial.count.any():
            return dataclasses.replace(self, stage=None)
        batch = Batch.of(stage.x, stage.partial, stage.gain, dtype)
        taken = self.taken + padded(np.append(np.zeros(self.first - 1), batch.count), len(self.taken))
        return dataclasses.replace(self, stage=None, batches=self.batches and (*self.batches, batch), taken=taken)
