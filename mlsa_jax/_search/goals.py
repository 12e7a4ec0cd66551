"""What a search is after: a value, a root, a minimum or a best fit. Each answers for its own steps and errors."""

import dataclasses
import math

import numpy as np
import scipy.optimize

from .._problem.replicates import inverse_error
from .draws import TINY, Draws
from .jacobian import Jacobian, curvature
from .linear import Quadratic, Rows, inverse, signs

DENSE = 256  # the most parameters for which a Jacobian is held as a matrix
CLEAR = 4.5  # standard errors beyond which a number is not noise


def norms(rows: np.ndarray) -> np.ndarray:
    """Of each column."""
    return np.sqrt(np.einsum("ij,ij->j", rows, rows))


@dataclasses.dataclass(frozen=True)
class Point:
    """An estimate of f at x."""

    x: np.ndarray
    value: np.ndarray
    errors: np.ndarray  # rows whose products add up to its covariance
    spread: np.ndarray  # the standard deviation of one draw of the first level


@dataclasses.dataclass(frozen=True)
class Step:
    y: np.ndarray  # where the linear model leads, within the domain
    gain: Rows  # the response of y to an error in f
    force: np.ndarray  # with which y presses on the domain's edge


class Goal:
    """The value of f at a point that stays. The tolerance is on each output."""

    moves = False  # whether theta is sought
    on_theta = False  # whether the tolerance is on theta, and not on f
    has_root = False  # whether f must vanish at the answer
    has_squares = False  # whether the answer is the least of a sum of squares
    dense = True
    jacobian_share = 0.05  # of a stage's cost, that a better Jacobian may have

    def __init__(self, draws: Draws, size: int) -> None:
        self.draws, self.size = draws, size

    def is_saddle(self, jacobian: Jacobian, step: Step) -> bool:
        return False

    def step(self, at: Point, jacobian: Jacobian, radius: float = math.inf) -> Step:
        """To the linear model's answer, or to its best point within `radius` times the Jacobian's scale."""
        return Step(at.x, lambda rows: np.zeros((len(rows), at.x.size)), 0 * at.x)

    def influence(self, step: Step) -> Rows:
        """From an error in f to the error that the tolerance is on."""
        return lambda rows: rows

    def pooled(self, squares: np.ndarray) -> np.ndarray:
        """From the squares of those errors to one number for each tolerance."""
        return squares

    def scatter(self, at: Point, jacobian: Jacobian, step: Step, errors: np.ndarray | None = None) -> np.ndarray:
        """Errors of theta that the Jacobian's noise, or these errors in it, cause even at the answer, as rows."""
        return np.zeros((1, at.x.size))

    def with_curvature(self, at: Point, jacobian: Jacobian, pilot: Jacobian) -> Jacobian:
        """With any second derivatives that the error bars need, from the pilot's draws."""
        return jacobian


class Root(Goal):
    """f(theta) = 0, by Newton's method. The tolerance is on each component of theta."""

    moves = on_theta = has_root = has_squares = True

    def __init__(self, draws: Draws, size: int) -> None:
        self.draws, self.size, self.dense = draws, size, size <= DENSE

    def row_sizes(self, at: Point, jacobian: Jacobian) -> np.ndarray:
        """A unit for each output: its change over the scale of theta, or failing that its noise or its value."""
        sizes = norms(jacobian((np.eye(self.size) if self.dense else signs(4, self.size)) * jacobian.scale))
        sizes = np.where(sizes > 0, sizes, np.hypot(at.spread, at.value))
        return np.where(sizes > 0, sizes, 1) if self.draws.domain.is_box else np.full(self.size, sizes.max() or 1)

    def residuals(self, at: Point, jacobian: Jacobian) -> tuple[Rows, np.ndarray]:
        """A linear map and a target, such that the squares of map(f - target) are least at the answer."""
        sizes = self.row_sizes(at, jacobian)
        return lambda rows: self.draws.domain.along(rows / sizes), np.zeros(self.size)

    def step(self, at: Point, jacobian: Jacobian, radius: float = math.inf) -> Step:
        along, scale, (scaled, _) = self.draws.domain.along, jacobian.scale, self.residuals(at, jacobian)
        solve = inverse(lambda rows: rows - along(rows) - scaled(jacobian(scale * along(rows))), self.size, self.dense)
        gain = lambda rows: scale * solve(scaled(rows))
        root = at.x + gain(at.value[None])[0]
        y = self.draws.domain.on_host(root, self.draws.dtype)
        return Step(self._cut(at.x, y, scale * radius), gain, root - y)

    def _cut(self, x: np.ndarray, y: np.ndarray, reach: np.ndarray) -> np.ndarray:
        length = np.abs((y - x) / reach).max()
        return y if length <= 1 else x + (y - x) / length

    def reduction_ratio(self, at: Point, new: Point, jacobian: Jacobian, step: Step) -> float:
        """The actual over the predicted reduction. The merit is Deuflhard's natural one: the Newton step's length."""
        before, after = step.gain(np.stack([at.value, new.value])) / jacobian.scale
        predicted = np.linalg.norm(before) - np.linalg.norm(before - (new.x - at.x) / jacobian.scale)
        return float((np.linalg.norm(before) - np.linalg.norm(after)) / max(float(predicted), TINY))

    def influence(self, step: Step) -> Rows:
        return step.gain

    def effect(self, moves: np.ndarray, jacobian: Jacobian) -> np.ndarray:
        """From a change of theta to the change that the tolerance is on."""
        return moves

    def relative_error(self, jacobian: Jacobian, step: Step, worst: bool = False) -> float:
        """The Jacobian's, from noise and rounding, in the directions that are free. Infinite if it is singular."""
        if not self.dense:
            move = signs(1, self.size) * jacobian.scale
            error, there = step.gain(np.vstack([jacobian.errors(move[0]), jacobian(move)]))
            back = step.gain(jacobian(there[None]))[0] + there if step.force.any() else there + move[0]
            return float(np.sqrt(np.mean((error**2 + back**2) / jacobian.scale**2)))
        free = self.draws.domain.along(np.eye(self.size))
        if step.force.any() and not self.has_root:
            free = self.draws.domain.slope_on_host(step.y + step.force, free, self.draws.dtype)
        scaled = free @ (jacobian.replicates * jacobian.scale) @ free
        sizes = np.abs(scaled).max(axis=(0, 2) if self.draws.domain.is_box else None, keepdims=True)
        held = np.eye(self.size) - free
        return float(inverse_error(scaled / np.where(sizes > 0, sizes, 1) - held, self.draws.eps))


class Minimum(Root):
    """f is minus the gradient of a loss, whose minimum may lie on the domain's edge."""

    has_root = has_squares = False

    def _model(self, at: Point, jacobian: Jacobian) -> tuple[np.ndarray | Rows, Rows, np.ndarray]:
        """A convex Hessian, the map from f to minus the gradient, and what f is measured from."""
        if not self.dense:
            return lambda rows: -jacobian(rows), lambda rows: rows, np.zeros(self.size)
        hessian, scale = -(jacobian.matrix + jacobian.matrix.T) / 2, jacobian.scale
        unit = np.abs(hessian.diagonal()) ** -0.5 if hessian.diagonal().all() else scale
        values, vectors = np.linalg.eigh(hessian * unit * unit[:, None])
        # Curvature counts by its size, so that steps lead away from saddles and maxima.
        least = 1e-12 * (np.abs(values).max() or np.abs(unit * np.hypot(at.value, at.spread)).max() or 1)
        convex = (vectors * np.maximum(np.abs(values), least)) @ vectors.T / unit / unit[:, None]
        return convex, lambda rows: rows, np.zeros(self.size)

    def _damped(self, hessian: np.ndarray | Rows, force: np.ndarray, scale: np.ndarray, radius: float) -> np.ndarray | Rows:
        """With the Levenberg-Marquardt term that brings the step to the radius (More, 1978)."""
        most = float(np.linalg.norm(force * scale)) / radius
        if not isinstance(hessian, np.ndarray):
            return lambda rows: hessian(rows) + most / np.sqrt(self.size) * rows / scale**2
        values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
        excess = lambda log: np.linalg.norm(force * scale @ vectors / (values.clip(0) + most * np.exp(log))) - radius
        log = scipy.optimize.brentq(excess, -70, 0.1, xtol=0.01) if most and excess(-70) > 0 else -np.inf
        return hessian + np.diag(most * np.exp(log) / scale**2)

    def step(self, at: Point, jacobian: Jacobian, radius: float = math.inf) -> Step:
        domain, scale, (hessian, pull, target) = self.draws.domain, jacobian.scale, self._model(at, jacobian)
        force = pull(at.value[None] - target)[0]
        if radius < math.inf:
            free_force = domain.slope_on_host(at.x + 1e-6 * scale * np.sign(force), force, self.draws.dtype)
            hessian = self._damped(hessian, free_force if domain.is_box else force, scale, radius)
        model = Quadratic(self.draws, at.x, hessian, scale)
        y, beyond = model.minimum(force)
        if (y - at.x) @ force < 0:  # uphill, which only products with an indefinite Hessian can give
            y = domain.on_host(at.x + model.unit**2 * force, self.draws.dtype)
        # An edge that noise alone may have brought theta to takes nothing off its error.
        held, size = domain.along(beyond - y), np.abs if domain.is_box else np.linalg.norm
        clear = size(held) > CLEAR * size(model.unit**2 * norms(pull(at.errors))) + 1e-12 * size(y)
        free = model.slope(np.where(clear, beyond, y)) if clear.any() else domain.along
        respond = model.response(free)
        gain = lambda rows: model.unit * respond(free(model.unit * pull(rows)))
        return Step(self._cut(at.x, y, scale * radius), gain, np.where(clear, held, 0))

    def reduction_ratio(self, at: Point, new: Point, jacobian: Jacobian, step: Step) -> float:
        """The fall in the loss comes from its gradients, by the trapezoidal rule."""
        move = new.x - at.x
        predicted = max((2 * at.value + jacobian(move[None])[0]) @ move, at.value @ move, TINY)
        return float((at.value + new.value) @ move / predicted)

    def is_saddle(self, jacobian: Jacobian, step: Step) -> bool:
        if not self.dense:
            return False
        free = self.draws.domain.slope_on_host(step.y + step.force, np.diag(jacobian.scale), self.draws.dtype)
        return bool(np.linalg.eigvals(step.gain(-jacobian(free)) / jacobian.scale).real.min() < -0.5)


class Fit(Minimum):
    """The least weighted squares of f - target, by Gauss-Newton. The tolerance is on the outputs' RMS error."""

    has_squares, on_theta, jacobian_share = True, False, 0.3

    def __init__(self, draws: Draws, size: int, target: np.ndarray, weights: np.ndarray) -> None:
        self.draws, self.size, self.target, self.weights = draws, size, target, weights

    def residuals(self, at: Point, jacobian: Jacobian) -> tuple[Rows, np.ndarray]:
        return lambda rows: rows * self.weights, self.target

    def spectrum(self, jacobian: Jacobian, held: np.ndarray | bool = False) -> tuple[np.ndarray, ...]:
        """Of the weighted Jacobian with columns of length 1: singular values, their errors, directions as rows, and
        the change of each parameter that has that length. A parameter that a bound holds counts as measured."""
        weighted = self.weights[:, None] * jacobian.matrix
        lengths = norms(weighted)
        unit = 1 / np.where(lengths > 0, lengths, (np.max(lengths * jacobian.scale) or 1) / jacobian.scale)
        pins = np.diag(np.broadcast_to(held, self.size).astype(float))
        _, values, directions = np.linalg.svd(np.vstack([weighted * unit, pins]), full_matrices=False)
        noise = self.weights[:, None] * jacobian.deviations @ (directions * unit).T
        return values, norms(noise.reshape(-1, self.size)) + max(8 * self.draws.eps, 3e-8), directions, unit

    def _model(self, at: Point, jacobian: Jacobian) -> tuple[np.ndarray | Rows, Rows, np.ndarray]:
        values, errors, directions, unit = self.spectrum(jacobian)
        # A direction that the targets do not determine is damped, so that theta does not wander along it.
        root = np.hypot(values, np.where(values < 2 * errors, 30 * errors, 0))[:, None] * directions
        middle = np.eye(self.size)
        if jacobian.curvature is not None:  # Newton's model, kept convex
            back = unit[:, None] * np.linalg.inv(root)
            sizes, vectors = np.linalg.eigh(back.T @ jacobian.curvature @ back)
            middle = (vectors * (1 + sizes).clip(0.1)) @ vectors.T
        pull = lambda rows: -(rows * self.weights**2) @ jacobian.matrix
        return root.T @ middle @ root / unit / unit[:, None], pull, self.target

    def axes(self, jacobian: Jacobian, span: np.ndarray) -> np.ndarray:
        """Moves as far as `span`, along which a narrow valley does not magnify the errors of differences."""
        _, _, directions, unit = self.spectrum(jacobian)
        return directions * unit / np.abs(directions * unit / span).max(axis=1, keepdims=True)

    def with_curvature(self, at: Point, jacobian: Jacobian, pilot: Jacobian) -> Jacobian:
        residuals, noise = self.weights * (at.value - self.target), self.weights * norms(at.errors)
        if self.size > DENSE // 8 or np.linalg.norm(residuals) < CLEAR * np.linalg.norm(noise):
            return jacobian
        moves = self.axes(jacobian, np.maximum(jacobian.spacing, 0.01 * np.maximum(np.abs(at.x), jacobian.scale / 100)))
        return dataclasses.replace(jacobian, curvature=curvature(pilot, self.weights * residuals, moves, 2.5))

    def reduction_ratio(self, at: Point, new: Point, jacobian: Jacobian, step: Step) -> float:
        residuals = self.weights * (at.value - self.target)
        fall = lambda change: -(2 * residuals + self.weights * change) @ (self.weights * change)
        return float(fall(new.value - at.value) / max(fall(jacobian(new.x - at.x)), TINY))

    def influence(self, step: Step) -> Rows:
        return lambda rows: rows * self.weights

    def effect(self, moves: np.ndarray, jacobian: Jacobian) -> np.ndarray:
        return jacobian(moves) * self.weights

    def pooled(self, squares: np.ndarray) -> np.ndarray:
        return squares[..., self.weights > 0].mean(axis=-1, keepdims=True)

    def relative_error(self, jacobian: Jacobian, step: Step, worst: bool = False) -> float:
        """In the best determined direction, since a fit can do without the others; or in the `worst` that is not void."""
        values, errors, _, _ = self.spectrum(jacobian)
        ratios = (errors / values.clip(TINY))[values > 16 * self.draws.eps + 1e-7]
        return math.inf if not ratios.size else float(ratios.max() if worst else ratios[0])

    def scatter(self, at: Point, jacobian: Jacobian, step: Step, errors: np.ndarray | None = None) -> np.ndarray:
        """The gain takes errors of f, so it is given those that would pull as the Jacobian's errors do."""
        forces = (self.weights**2 * (self.target - at.value)) @ (jacobian.deviations if errors is None else errors)
        unit = self.spectrum(jacobian)[3]
        errors = forces * unit @ np.linalg.pinv(self.weights[:, None] * jacobian.matrix * unit, rtol=1e-7)
        return step.gain(errors / np.where(self.weights > 0, self.weights, np.inf))

    def is_saddle(self, jacobian: Jacobian, step: Step) -> bool:
        return False
