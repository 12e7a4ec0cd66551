"""The goal of `solve`: f(theta) = 0, by Newton's method.

A domain with equations takes up the part of f across them, so only the rest must vanish. Its edges hold nothing: a step
that ends on one has found no root.
"""

import math

import numpy as np

from .._linearize.solvers import inverse
from .._problem.arrays import Rows, norms, signs
from .draws import CLEAR, TINY
from .goals import Escape, ThetaGoal, matrix_error, product_error
from .jacobian import ROUNDINGS, Jacobian, MatrixJacobian
from .locate import along_axes, least_residual
from .mean.errors import PoolErrors
from .mean.points import Point
from .pilot import Pilot
from .steps import Located, Step, cut_to
from .trust_region import least_squares, newton, suits_least_squares


class Root(ThetaGoal):
    """A zero of f, with a tolerance on each component of theta."""

    def shared_sizes(self, sizes: np.ndarray) -> np.ndarray:
        """Return sizes that are alike within each block, also of a polytope whose equations cancel parts of f."""
        return self.draws.domain.shared_sizes(sizes, equations=True)

    def step(self, at: Point, jacobian: Jacobian, radius: float = math.inf) -> Step:
        """Return Newton's step, -J**-1 f, projected on the domain and cut to the radius."""
        along = self.draws.domain.along
        scale = jacobian.scale
        weigh = self.weigher(at, jacobian)

        def system(rows: np.ndarray) -> np.ndarray:
            """Apply -J, scaled, along the domain, and the identity across it, where theta cannot move."""
            return rows - along(rows) - weigh(jacobian(scale * along(rows)))

        solve = inverse(system, self.size, jacobian.is_matrix)

        def gain(rows: np.ndarray) -> np.ndarray:
            return scale * solve(weigh(rows))

        root = at.x + gain(at.value[None])[0]
        inside = self.draws.metric.on_host(root, self.draws.dtype)
        return Step(cut_to(at.x, inside, scale * radius), gain, overshoot=root - inside)

    def reduction_ratio(self, model: Pilot, at: Point, new: Point, jacobian: Jacobian, step: Step) -> float:
        """Return the actual over the predicted fall of the Newton step's length, from one point to a new one.

        That length is Deuflhard's natural merit, which no scaling of f changes.
        """
        before, after = step.gain(np.stack([at.value, new.value])) / jacobian.scale
        predicted = np.linalg.norm(before) - np.linalg.norm(before - (new.x - at.x) / jacobian.scale)
        return float((np.linalg.norm(before) - np.linalg.norm(after)) / max(float(predicted), TINY))

    def descend(self, model: Pilot, at: Point, scale: np.ndarray) -> Located:
        """Return Newton's answer, or if that fails SciPy's from the same start. The two fail in different places."""
        found = newton(self, model, at, scale)
        if found.solved or not suits_least_squares(model):
            return found
        return newton(self, model, least_squares(self, model, at, scale), scale)

    def is_solved(self, at: Point, jacobian: Jacobian, step: Step, *, converged: bool, stalled: bool) -> bool:
        """Say whether the step that remains is small, stays in the domain as far as noise can tell, and zeroes f."""
        is_within_spacing = (np.abs(step.end - at.x) < jacobian.spacing).all()  # discontinuous draws allow no better
        if not (converged or is_within_spacing):
            return False
        is_inside = not step.meets_edge or self._is_noise_past_edge(at, jacobian, step)
        slack = jacobian.rounding_of_theta(at.x) + jacobian.solve_error * np.abs(at.value)
        return is_inside and self.is_zero(at, change=jacobian((step.end - at.x)[None])[0], slack=slack)

    def _is_noise_past_edge(self, at: Point, jacobian: Jacobian, step: Step) -> bool:
        """Say whether noise and rounding can account for how far outside the domain the root seems to lie."""
        rounding = ROUNDINGS * self.draws.eps * jacobian.scale * self.draws.domain.lengths(at.x / jacobian.scale)
        return bool((np.abs(step.overshoot) <= CLEAR * norms(step.gain(at.errors)) + rounding).all())

    def is_clearly_off(self, at: Point, step: Step) -> bool:
        """Say whether f is clearly not zero, with no edge to account for that."""
        return not step.meets_edge and not self.is_zero(at)

    def escape(self, found: Located, scale: np.ndarray) -> Escape:
        """Return the axes as the moves along which to look for a better start.

        Only what remains along the present residual counts, since Newton's method can remove the rest.
        """
        weigh = self.weigher(found.at, found.jacobian)
        residual = weigh(found.at.value)

        def remaining(point: Point) -> float:
            return float(weigh(point.value) @ residual / max(residual @ residual, TINY))

        return Escape(along_axes(self, found, weigh), remaining)

    def best_of(self, tried: list[Located]) -> Located:
        """Return that one of several iterations' ends where f is nearest to zero."""
        return least_residual(self, tried)

    def residual_influence(self, found: Located, outputs: PoolErrors) -> Rows | None:
        """Return, if no root was found, the map from errors in f to the relative error of what is left of f.

        Each output is measured in its own error, and only errors along the residual count.
        """
        if found.solved:
            return None
        along = self.draws.domain.along
        unit = np.sqrt(outputs.sampling + outputs.squared_bias) + self.draws.eps * np.abs(found.at.value) + TINY
        residual = along(found.at.value) / unit
        direction = along(residual / max(residual @ residual, TINY) / unit)
        return lambda rows: rows @ direction[:, None]

    def relative_error(self, jacobian: Jacobian, step: Step) -> float:
        """Return the relative error of J's inverse, within the directions along which the domain extends."""
        domain = self.draws.domain
        if not isinstance(jacobian, MatrixJacobian):
            return product_error(jacobian, step, domain.along(signs(1, self.size)), follows_edge=step.meets_edge)
        free = domain.in_units(jacobian.scale).along(np.eye(self.size))
        return matrix_error(jacobian.replicates * jacobian.scale, free, self.shared_sizes, jacobian.rounding)

    def is_held(self, step: Step) -> bool:
        """Say that no constraint holds the answer: an edge can stop a step, but holds no root."""
        return False

    def may_have_run_away(self, solved: bool) -> bool:
        """Say whether the pilot may have led far off. One that found no root has stayed where f is least."""
        return solved

    def returns_to_start(self, uses_differences: bool) -> bool:
        """Say whether the next pilot begins at the start. Differences need not: they widen, and find their way back."""
        return not uses_differences

    def change_size(self, ratio: float) -> float:
        """Return the size of f's change over the predicted one, whatever its sign, since f may turn back at a root."""
        return abs(ratio)
