"""The goal of `minimize`: f is minus the gradient of a loss, so that its Jacobian is minus the Hessian.

The loss itself is drawn only to rank several starts. Its fall over a step comes from its gradients.
"""

import numpy as np

from .._domains.holding import Hold
from .._linearize.newton import Quadratic
from .._linearize.solvers import FLATTEST, convex_inverse
from .._problem.arrays import Rows, signs
from .._sampling.replicates import REPLICATES
from .answer import ThetaAnswer
from .descent import GRADIENT_ROUNDINGS, ConvexModel, Descent, Score
from .draws import TINY
from .goals import Escape, matrix_error, product_error
from .jacobian import FAR, Jacobian, MatrixJacobian
from .mean.points import Point
from .pilot import Pilot
from .scale import usable
from .steps import Located, Step
from .trust_region import newton

_SADDLE = -0.5  # the gain times the Hessian has eigenvalues of 1 where that is convex, 0 where held, and else -1


def _hessian(jacobian: MatrixJacobian) -> np.ndarray:
    """Return the loss's second derivatives: the symmetric part of -J."""
    return -(jacobian.matrix + jacobian.matrix.T) / 2


class Minimum(Descent):
    """The least mean loss, with a tolerance on each component of theta."""

    def convex_model(self, at: Point, jacobian: Jacobian) -> ConvexModel:
        """Return the Hessian with each eigenvalue replaced by its size, so that steps lead away from saddles.

        With products alone it is left as it is.
        """
        if not isinstance(jacobian, MatrixJacobian):
            return ConvexModel(lambda rows: -jacobian(rows), downhill=np.asarray)
        hessian = _hessian(jacobian)
        unit = np.abs(hessian.diagonal()) ** -0.5 if hessian.diagonal().all() else jacobian.scale
        unit = self.draws.domain.shared_sizes(unit)
        # Across an equation's plane theta cannot move, and differences show nothing. Any large curvature serves there.
        along = self.draws.domain.in_units(unit).along(np.diag(1.0 * self.is_free))
        scaled = along @ (hessian * unit * unit[:, None]) @ along
        values, vectors = np.linalg.eigh(scaled + np.abs(scaled).max() * (np.eye(self.size) - along))
        largest = np.abs(values).max() or np.abs(unit * np.hypot(at.value, at.spread)).max() or 1
        sizes = np.maximum(np.abs(values), FLATTEST * largest)
        return ConvexModel((vectors * sizes) @ vectors.T / unit / unit[:, None], downhill=np.asarray)

    def _on_face(
        self, at: Point, jacobian: Jacobian, model: Quadratic, hold: Hold, *, end: np.ndarray, on_face: Rows
    ) -> tuple[np.ndarray, Rows]:
        """Return the end of a step that constraints hold, and the inverse Hessian on their face, in the model's units.

        Both are worked out again from the true Hessian if that is indefinite and the face is flat. The convex model has
        then mixed curvature across the face into that along it, which alone counts there.
        """
        if not (isinstance(jacobian, MatrixJacobian) and self.draws.domain.is_polyhedral):
            return end, on_face
        unit = model.unit
        hessian = _hessian(jacobian)
        scaled = hessian * unit * unit[:, None]
        values = np.linalg.eigvalsh(scaled)
        if not values[0] < -self.size * jacobian.rounding * np.abs(values).max():
            return end, on_face
        on_face = convex_inverse(scaled, hold.free(np.eye(self.size)))
        downhill_at_end = at.value - hessian @ (end - at.x)
        return model.if_inside(end + unit * on_face(unit * downhill_at_end), otherwise=end), on_face

    def reduction_ratio(self, model: Pilot, at: Point, new: Point, jacobian: Jacobian, step: Step) -> float:
        """Return the actual over the predicted fall of the loss, from one point to a new one.

        The actual fall is the smaller of the trapezoidal and midpoint rules on the gradient. For a quadratic the two
        agree. The first alone would credit a leap over a valley with a fall.

        Rounding puts a point beside a block's face, where the loss may be steep. What that can change is added to both
        falls, so that it decides nothing (Conn, Gould and Toint, 2000, section 17.4.2).
        """
        # Each of these falls is doubled.
        move = new.x - at.x
        predicted = max((2 * at.value + jacobian(move[None])[0]) @ move, at.value @ move)
        fall = (at.value + new.value) @ move
        if fall > 0:
            fall = min(fall, 2 * model.at(self.draws.point(at.x + move / 2)).value @ move)
        is_in_block = ~self.draws.domain.separate(self.size)
        misplacement = self.draws.eps * np.abs(at.x) * is_in_block + step.rounding
        rounding = GRADIENT_ROUNDINGS * np.abs(at.value) @ misplacement
        return float((fall + rounding) / max(predicted + rounding, TINY))

    def descend(self, model: Pilot, at: Point, scale: np.ndarray) -> Located:
        """Return where Newton's method comes to rest on a model of f, from this point."""
        return newton(self, model, at, scale)

    def is_solved(self, at: Point, jacobian: Jacobian, step: Step, *, converged: bool, stalled: bool) -> bool:
        """Say whether a minimum is found, as it is once the steps have converged."""
        return converged

    def has_diverged(self, found: Located, start: np.ndarray, scale: np.ndarray) -> bool:
        """Say whether the loss is still falling, farther from the start than anything is sought."""
        return not found.solved and bool((np.abs(found.at.x - start) > FAR * usable(self, scale)).any())

    def escape(self, found: Located, scale: np.ndarray) -> Escape:
        """Return the steepest way down within the domain, to be followed until the derivative has halved (Wolfe)."""
        at = found.at
        scale = np.maximum(usable(self, scale), found.jacobian.scale)
        downhill = self.draws.domain.along(scale * at.value)
        move = self.draws.point(at.x + scale * downhill / max(np.abs(downhill).max(), TINY)) - at.x
        moves = move[None] if at.value @ move > 0 else np.zeros((0, self.size))
        return Escape(moves, remaining=lambda point: float(point.value @ move / (at.value @ move)))

    def best_of(self, tried: list[Located]) -> Located:
        """Return the last iteration's end as the best, since every escape and every step goes downhill."""
        return tried[-1]

    def relative_error(self, jacobian: Jacobian, step: Step) -> float:
        """Return the relative error of the Hessian's inverse, within the face that holds the minimum."""
        domain = self.draws.domain
        if isinstance(jacobian, MatrixJacobian):
            scaled = jacobian.replicates * np.sqrt(step.rate) * np.sqrt(step.rate)[:, None]
            return matrix_error(scaled, step.free(np.eye(self.size)), domain.lengths, jacobian.rounding)
        direction = domain.along(signs(1, self.size))
        if domain.is_polyhedral:
            return product_error(jacobian, step, step.free(direction), follows_edge=False)
        return product_error(jacobian, step, direction, follows_edge=step.meets_edge)

    def is_saddle(self, jacobian: Jacobian, step: Step) -> bool:
        """Say whether the loss curves down along some free direction. Products alone cannot tell."""
        if not jacobian.is_matrix:
            return False
        unit = np.sqrt(step.rate)
        free = step.free(np.eye(self.size))
        return bool(np.linalg.eigvals(step.gain(-jacobian(free * unit)) / unit).real.min() < _SADDLE)

    def deserves_more_tries(self, step: Step) -> bool:
        """Say whether constraints hold the answer. A larger pilot may show that more do, and it is then regular."""
        return step.meets_edge

    def may_have_run_away(self, solved: bool) -> bool:
        """Say that a pilot may always have run away: for lack of a rare feature, its loss may be least at infinity."""
        return True

    def is_better_at(self, move: np.ndarray, change: np.ndarray) -> bool:
        """Say whether the loss falls over the move."""
        return bool(change @ move > 0)

    def score_draws(self, x: np.ndarray, count: np.ndarray, n: int) -> list[np.ndarray]:
        """Return for each level a table of draws of the loss itself at x, by which starts are ranked."""
        return self.draws.sample(x, count, n, of_loss=True)

    def score(self, means: np.ndarray) -> Score:
        """Return the mean loss, from its means by replicate and level."""
        return Score(means.sum() / REPLICATES, parts=means[..., 0])

    def excess_loss(self, answer: ThetaAnswer) -> float:
        """Return about how far the answer's loss exceeds the least: the Hessian's quadratic form in theta's errors."""
        return answer.jacobian.quadratic_size(np.sqrt(answer.squared_error))
