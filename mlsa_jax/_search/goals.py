"""What a search is after: a value, a root or a minimum. Each answers for its own steps and errors."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from .._domains.holding import Doubt, holding
from .._linearize.linear import FLATTEST, Quadratic, convex_inverse, error_on_face, inverse
from .._problem.arrays import Rows, norms, positive, signs
from .draws import TINY, Draws
from .jacobian import Jacobian

DENSE = 256  # the most parameters for which a Jacobian is held as a matrix
CLEAR = 4.5  # standard errors beyond which a number is not noise
_ROUNDINGS = 4  # times eps and the sizes of its terms: the error of a gradient that no number of draws removes


@dataclasses.dataclass(frozen=True)
class Point:
    """An estimate of f at x."""

    x: np.ndarray
    value: np.ndarray
    errors: np.ndarray  # rows whose products add up to its covariance
    spread: np.ndarray  # the standard deviation of one draw of the first level


Model = Callable[[np.ndarray], Point]


@dataclasses.dataclass(frozen=True)
class Step:
    y: np.ndarray  # where the linear model leads, within the domain
    gain: Rows  # the response of y to an error in f
    force: np.ndarray  # how far past the domain's edge y would go
    rate: np.ndarray | float = 1.0  # that distance over the gradient that causes it
    free: Rows = np.asarray  # for a minimum, the derivative of the projection that holds y, in units of sqrt(rate)
    rounding: np.ndarray | float = 0.0  # that components of y take on from others, through the rows that hold them


def _cut(x: np.ndarray, y: np.ndarray, reach: np.ndarray) -> np.ndarray:
    length = np.abs((y - x) / reach).max()
    return y if length <= 1 else x + (y - x) / length


class Goal:
    """Unless a goal says otherwise, theta is sought, and the tolerance is on each of its components."""

    moves = on_theta = True
    has_root = False  # whether f must vanish at the answer
    has_squares = False  # whether the answer is the least of a sum of squares
    target: np.ndarray | float = 0.0  # that f is measured from
    used: Any = True  # which outputs have a say
    mixes = False  # whether a quantity that has a tolerance depends on several outputs, other than through theta
    jacobian_share = 0.05  # of a stage's cost, that a better Jacobian may have

    def __init__(self, draws: Draws, tol: np.ndarray, size: int) -> None:
        """Theta has so many components. `tol` is zeros if the budget is to be used up."""
        self.draws, self.tol, self.size, self.dense = draws, tol, size, self.moves and size <= DENSE
        self.bounds = [np.broadcast_to(bound, size) for bound in draws.domain.bounds or (-np.inf, np.inf)]
        self.extent = draws.domain.extent(size) if self.moves else np.zeros((2, size))
        self.is_free = self.bounds[0] < self.bounds[1]

    def step(self, at: Point, jacobian: Jacobian, radius: float = math.inf) -> Step:
        """To the linear model's answer, or to its best point within `radius` times the Jacobian's scale."""
        raise NotImplementedError

    def reduction_ratio(self, at: Point, new: Point, jacobian: Jacobian, step: Step, f: Model) -> float:
        """The actual over the predicted reduction. The merit is Deuflhard's natural one: the Newton step's length."""
        before, after = step.gain(np.stack([at.value, new.value])) / jacobian.scale
        predicted = np.linalg.norm(before) - np.linalg.norm(before - (new.x - at.x) / jacobian.scale)
        return float((np.linalg.norm(before) - np.linalg.norm(after)) / max(float(predicted), TINY))

    def along(self, rows: np.ndarray) -> np.ndarray:
        """The part of f that counts: the domain's equations take up the rest."""
        return self.draws.domain.along(rows)

    def weigher(self, at: Point, jacobian: Jacobian) -> Rows:
        """It gives each output a unit: its change over the scale of theta, or failing that its noise and value."""
        scale = jacobian.scale
        sizes = norms((jacobian.matrix * scale).T if self.dense else jacobian(signs(4, self.size) * scale))
        sizes = positive(sizes, np.hypot(at.spread, at.value))
        sizes = positive(self.draws.domain.even(sizes, True))
        return lambda rows: self.along(rows / sizes)

    def influence(self, step: Step) -> Rows:
        """From errors in f to errors in the quantities that the tolerance is on."""
        return step.gain

    def effect(self, moves: np.ndarray, jacobian: Jacobian) -> np.ndarray:
        """From changes of theta to changes in those quantities."""
        return moves

    def sizes(self, at: Point, jacobian: Jacobian) -> np.ndarray:
        """Of those quantities, as a row, for their rounding."""
        return self.effect(at.x[None], jacobian)

    def pooled(self, squares: np.ndarray) -> np.ndarray:
        """From the squares of those to one number for each tolerance."""
        return squares

    def squares(self, rows: np.ndarray) -> np.ndarray:
        return self.pooled(norms(rows) ** 2)

    def relative_error(self, jacobian: Jacobian, step: Step, worst: bool = False) -> float:
        """The Jacobian's, from noise and rounding, in the directions that are free. Infinite if it is singular."""
        domain = self.draws.domain
        if not self.dense:
            return self._error_by_products(jacobian, step)
        if self.has_root:
            scaled = jacobian.replicates * jacobian.scale
            free = domain.in_units(jacobian.scale).along(np.eye(self.size))
        else:
            scaled = jacobian.replicates * np.sqrt(step.rate) * np.sqrt(step.rate)[:, None]
            free = step.free(np.eye(self.size))
        moves = free.any(axis=0)
        scaled = scaled * np.outer(moves, moves)
        sizes = np.abs(scaled).max(axis=(0, 2))
        sizes = domain.even(sizes, True) if self.has_root else domain.lengths(sizes)
        return error_on_face(scaled / positive(sizes)[:, None], free, jacobian.rounding)

    def _error_by_products(self, jacobian: Jacobian, step: Step) -> float:
        """Return by how much the gain fails to undo the change that a random move within the face makes."""
        domain = self.draws.domain
        move = domain.along(signs(1, self.size))
        is_flat_faced = not self.has_root and domain.is_polyhedral
        if is_flat_faced:
            move = step.free(move)
        size = np.linalg.norm(move)
        move = move * jacobian.scale
        if step.force.any() and not is_flat_faced:
            move = -step.gain(jacobian(move))
        errors = step.gain(np.vstack([jacobian.errors(move[0]), jacobian(move)])) + [[0], [1]] * move
        return float(np.linalg.norm(errors / jacobian.scale) / (size or 1))

    def lag(self, at: Point, jacobian: Jacobian, step: Step) -> np.ndarray:
        """Rows of errors in theta, from the Jacobian's being that of a point nearby."""
        return np.zeros((1, self.size))

    def scatter(self, at: Point, jacobian: Jacobian, step: Step, errors: np.ndarray | None = None) -> np.ndarray:
        """Errors of theta that the Jacobian's noise, or these errors in it, cause even at the answer, as rows."""
        return np.zeros((1, at.x.size))

    def with_curvature(self, at: Point, jacobian: Jacobian, pilot: np.ndarray) -> Jacobian:
        """With any second derivatives that the error bars need, from so many of its draws."""
        return jacobian

    def is_saddle(self, jacobian: Jacobian, step: Step) -> bool:
        return False

    def is_linear_within(self, squared_error: np.ndarray) -> bool:
        """Whether the quantities are near enough to linear in f, at these errors, for a cost to be forecast."""
        return True


class Value(Goal):
    """f at a point that stays. The tolerance is on each output."""

    moves = on_theta = False

    def step(self, at: Point, jacobian: Jacobian, radius: float = math.inf) -> Step:
        return Step(at.x, lambda rows: np.zeros((len(rows), at.x.size)), 0 * at.x)

    def influence(self, step: Step) -> Rows:
        return lambda rows: rows

    def effect(self, moves: np.ndarray, jacobian: Jacobian) -> np.ndarray:
        return np.zeros((len(moves), self.tol.size))

    def sizes(self, at: Point, jacobian: Jacobian) -> np.ndarray:
        return at.value[None]

    def relative_error(self, jacobian: Jacobian, step: Step, worst: bool = False) -> float:
        return 0.0


class Root(Goal):
    """f(theta) = 0, by Newton's method."""

    has_root = has_squares = True

    def step(self, at: Point, jacobian: Jacobian, radius: float = math.inf) -> Step:
        along, scale, weigh = self.draws.domain.along, jacobian.scale, self.weigher(at, jacobian)
        solve = inverse(lambda rows: rows - along(rows) - weigh(jacobian(scale * along(rows))), self.size, self.dense)
        gain = lambda rows: scale * solve(weigh(rows))
        root = at.x + gain(at.value[None])[0]
        y = self.draws.metric.on_host(root, self.draws.dtype)
        return Step(_cut(at.x, y, scale * radius), gain, root - y)


def _damped(hessian: np.ndarray | Rows, force: np.ndarray, scale: np.ndarray, radius: float, free: Rows) -> Any:
    """With the Levenberg-Marquardt term that brings the step to the radius (More, 1978).

    That is the step in the directions that the domain leaves `free`, in units of the scale.
    """
    most = float(np.linalg.norm(force := free((force * scale)[None])[0])) / radius
    if not isinstance(hessian, np.ndarray):
        return lambda rows: hessian(rows) + most / np.sqrt(scale.size) * rows / scale**2
    values, vectors = np.linalg.eigh(free(free(hessian * scale * scale[:, None]).T))
    excess = lambda log: np.linalg.norm(force @ vectors / (values.clip(0) + most * np.exp(log))) - radius
    log = scipy.optimize.brentq(excess, -70, 0.1, xtol=0.01) if most and excess(-70) > 0 else -np.inf
    return hessian + np.diag(most * np.exp(log) / scale**2)


class Minimum(Goal):
    """f is minus the gradient of a loss, whose minimum may lie on the domain's edge."""

    def _model(self, at: Point, jacobian: Jacobian) -> tuple[np.ndarray | Rows, Rows]:
        """A convex Hessian, and the map from f - target to minus the gradient."""
        if not self.dense:
            return lambda rows: -jacobian(rows), lambda rows: rows
        hessian = -(jacobian.matrix + jacobian.matrix.T) / 2
        unit = np.abs(hessian.diagonal()) ** -0.5 if hessian.diagonal().all() else jacobian.scale
        # Across an equation's plane theta cannot move, and differences show nothing.
        domain = self.draws.domain.in_units(unit := self.draws.domain.even(unit))
        along, scaled = domain.along(np.diag(1.0 * self.is_free)), hessian * unit * unit[:, None]
        scaled = along @ scaled @ along
        values, vectors = np.linalg.eigh(scaled + np.abs(scaled).max() * (np.eye(self.size) - along))
        # Curvature counts by its size, so that steps lead away from saddles and maxima.
        least = FLATTEST * (np.abs(values).max() or np.abs(unit * np.hypot(at.value, at.spread)).max() or 1)
        return (vectors * np.maximum(np.abs(values), least)) @ vectors.T / unit / unit[:, None], lambda rows: rows

    def _is_indefinite(self, jacobian: Jacobian, unit: np.ndarray) -> bool:
        """Return whether a loss on a domain with flat faces has a matrix of second derivatives that is not convex."""
        if self.has_squares or not self.dense or not self.draws.domain.is_polyhedral:
            return False
        values = np.linalg.eigvalsh(-(jacobian.matrix + jacobian.matrix.T) * unit * unit[:, None])
        return bool(values[0] < -self.size * jacobian.rounding * np.abs(values).max())

    def step(self, at: Point, jacobian: Jacobian, radius: float = math.inf) -> Step:
        (hessian, pull), scale, dtype = self._model(at, jacobian), jacobian.scale, self.draws.dtype
        force = pull(at.value[None] - self.target)[0]
        if radius < math.inf:
            domain = self.draws.domain.in_units(scale)
            beyond = at.x + 1e-4 * scale * (force * scale / positive(domain.lengths(force * scale)))
            hessian = _damped(hessian, force, scale, radius, lambda rows: domain.slope_on_host(beyond, rows, dtype))
        model = Quadratic(self.draws, at.x, hessian, force, scale)
        unit = model.unit
        y, beyond = model.minimum()
        if not self.dense and (y - at.x) @ force < 0:  # uphill, as products with an indefinite Hessian can give
            y = model.domain.on_host(at.x + unit**2 * force, dtype)
        terms = np.abs(force) + (np.abs(hessian) @ np.abs(at.x) if isinstance(hessian, np.ndarray) else 0)
        doubt = Doubt(CLEAR * unit * pull(at.errors), _ROUNDINGS * self.draws.eps * unit * terms)
        hold = holding(model, y, beyond, doubt, scale)
        respond = model.response(hold.free)
        if radius == math.inf and hold.force.any() and self._is_indefinite(jacobian, unit):
            # The convex model has mixed curvature across the face into that along it, which alone counts there.
            curvature = -(jacobian.matrix + jacobian.matrix.T) / 2
            respond = convex_inverse(curvature * unit * unit[:, None], hold.free(np.eye(self.size)))
            y = model.if_inside(y + unit * respond(unit * (force - curvature @ (y - at.x))), otherwise=y)

        def gain(rows: np.ndarray) -> np.ndarray:
            return unit * respond(hold.free(unit * pull(rows)))

        return Step(_cut(at.x, y, scale * radius), gain, unit * hold.force, unit**2, hold.free, hold.rounding)

    def reduction_ratio(self, at: Point, new: Point, jacobian: Jacobian, step: Step, f: Model) -> float:
        """The fall in the loss comes from its gradients, by the trapezoidal or the midpoint rule, whichever gives less.

        For a quadratic the two agree. The first alone would credit a leap over a valley with a fall.

        Rounding puts a point beside a block's face, where the loss may be steep. What that can change is added to both
        falls, so that it decides nothing (Conn, Gould and Toint, 2000, section 17.4.2).
        """
        move = new.x - at.x
        is_coupled = ~self.draws.domain.separate(self.size)
        rounding = _ROUNDINGS * np.abs(at.value) @ (self.draws.eps * np.abs(at.x) * is_coupled + step.rounding)
        predicted = max((2 * at.value + jacobian(move[None])[0]) @ move, at.value @ move)
        if (fall := (at.value + new.value) @ move) > 0:
            fall = min(fall, 2 * f(self.draws.point(at.x + move / 2)).value @ move)
        return float((fall + rounding) / max(predicted + rounding, TINY))

    def is_saddle(self, jacobian: Jacobian, step: Step) -> bool:
        if not self.dense or self.has_squares:
            return False
        unit = np.sqrt(step.rate)
        free = step.free(np.eye(self.size))
        return bool(np.linalg.eigvals(step.gain(-jacobian(free * unit)) / unit).real.min() < -0.5)
