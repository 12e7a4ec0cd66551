"""The model of f that a pool gives: a pilot, plus the linear term that brings it into line with better draws.

The pool knows f well, but only where it was drawn. The Jacobian J knows its derivative well, at one point b. A pilot p
knows f everywhere, but roughly. The first-order correction of Alexandrov, Dennis, Lewis and Torczon (1998) joins them:

    change(x) = p(x) - p(b) + (J - p'(b)) (x - b)
    model(x) = the pool's mean + change(x) - the mean of change(x_i) over the points x_i of the pool's draws.

This is done level by level. The pilot so supplies only what is not linear. Within the spacing of differences, or within
rounding, that would be noise, and the change is J (x - b) alone. Where f is linear, to solve this model after each
stage is the Robbins-Monro scheme with its best matrix gain and step sizes.
"""

import dataclasses
import functools

import numpy as np

from .batches import padded
from .goals import ThetaGoal
from .jacobian import Jacobian, MatrixJacobian
from .mean.points import Point
from .mean.pool import Pool
from .pilot import Pilot
from .trust_region import RESOLUTIONS

_LINEAR_PARTS = 100  # f counts as linear over a move if the rest would change the move by one part in so many


class Corrected(Pilot):
    """A pilot of so many of the first draws of the Jacobian `base`, corrected by that and by a pool."""

    adapts = False

    def __init__(self, goal: ThetaGoal, count: np.ndarray, base: Jacobian, pool: Pool, weights: np.ndarray) -> None:
        super().__init__(goal.draws, goal.jacobian_type, count, base.n, base.spacing)
        self.goal = goal
        self.base = base
        self.weights = weights
        if (count == base.count).all():
            self._last_jacobian = base
        self._unmoved = pool.estimate(base.x, weights, goal.error_rows)
        step = goal.step(self._unmoved, base)
        self._gain = step.gain
        self._hidden = RESOLUTIONS * goal.resolution(self._unmoved, base, step)
        self._at_base = pool.mean - np.einsum("bk,bko->ko", pool.shares, [self._change(x) for x in pool.xs])

    def means(self, x: np.ndarray) -> np.ndarray:
        """Return the pool's means, moved to x."""
        return self._at_base + self._change(x)

    def at(self, x: np.ndarray) -> Point:
        """Return their weighted sum, with the pool's errors."""
        return dataclasses.replace(self._unmoved, x=x, value=self.weights @ self.means(x))

    def jacobian(self, x: np.ndarray, scale: np.ndarray) -> Jacobian:
        """Return the base's Jacobian, plus the change in the pilot's from there to x if that matters."""
        base = self.base
        if self._is_near(x) or (base.is_matrix and self.goal.may_keep_jacobian() and self._is_linear(x)):
            return dataclasses.replace(base, scale=scale)
        if not isinstance(base, MatrixJacobian):  # the pilot has all of its draws
            return super().jacobian(x, scale)
        at_base = self._own_at_base
        there = super().jacobian(x, scale).as_matrix()
        change = there.levels - at_base.levels
        # Replicate by replicate, so that the pilot's noise counts. A pilot of blocks has fewer, which are repeated.
        repeats = (len(base.table) - 1) / max(len(at_base.table) - 1, 1)
        noise = there.table - at_base.table
        noise -= change
        noise *= np.sqrt(repeats)
        table = base.table + change
        for replicate, estimate in enumerate(table):
            estimate += noise[replicate % len(noise)]
        return dataclasses.replace(there, table=table)

    @functools.cached_property
    def _own_at_base(self) -> MatrixJacobian:
        """The Jacobian of the uncorrected pilot at the base's point."""
        return super().jacobian(self.base.x, self.base.scale).as_matrix()

    @functools.cached_property
    def _missing_derivative(self) -> np.ndarray:
        """What the base's Jacobian has beyond that one, by level, output and parameter."""
        return self.base.as_matrix().levels - self._own_at_base.levels

    def _change(self, x: np.ndarray) -> np.ndarray:
        """Return the change of each level's mean from the base's point to x. Levels that the base lacks are flat."""
        base = self.base
        top = len(self.weights)
        if self._is_near(x):
            return padded(base.by_level(x - base.x), top)
        correction = 0.0
        if isinstance(base, MatrixJacobian):
            correction = self._missing_derivative @ (x - base.x)
        return padded(super().means(x) - super().means(base.x) + correction, top)

    def _is_near(self, x: np.ndarray) -> bool:
        """Say whether x is within the spacing of the base's point, or within what rounding hides."""
        move = x - self.base.x
        squares = self.goal.squares(self.goal.effect(move[None], self.base))
        return bool((np.abs(move) <= self.spacing).all() or (squares <= self._hidden**2).all())

    def _is_linear(self, x: np.ndarray) -> bool:
        """Say whether the base's Jacobian gives nearly all of the change up to x."""
        move = x - self.base.x
        nonlinear = self._gain(self._change(x).sum(axis=0) - self.base(move[None]))
        return bool((np.abs(nonlinear) <= np.abs(move) / _LINEAR_PARTS).all())
