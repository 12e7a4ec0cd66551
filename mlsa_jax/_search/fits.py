"""The goal of `calibrate`: the least of |W (f - target)|**2, by Gauss-Newton.

The weights W are a vector, which stands for a diagonal matrix, or a full one. The one tolerance is on the root mean
square error of the weighted outputs, and not on theta. So a direction of theta that the targets do not determine does
no harm: it is damped, so that theta does not wander along it, and is reported.

A fit's answer solves J^T W^T W (f - target) = 0. Unlike a root, it so depends on the Jacobian wherever residuals
remain. J's noise then scatters theta, and the residuals times f's second derivatives add to Gauss-Newton's Hessian.
"""

import dataclasses
import math
import weakref

import numpy as np

from .._linearize.curvature import stencil_within
from .._linearize.spacing import RUNG
from .._linearize.weights import counted, used, weighing
from .._problem.arrays import Rows, norms, positive, signs
from .._sampling.replicates import REPLICATES
from .answer import ThetaAnswer
from .batches import whole_replicates
from .descent import ConvexModel, Descent, Score
from .draws import CLEAR, TINY, DrawLedger
from .goals import Escape
from .jacobian import Estimates, Jacobian, MatrixJacobian
from .locate import along_axes, least_residual
from .mean.answer import Answer
from .mean.conditioners import mixing_conditioner, scaling_conditioner
from .mean.errors import ErrorModel, PoolErrors
from .mean.goals import Examined
from .mean.points import Point
from .pilot import Pilot
from .scale import FEW_AXES
from .spectrum import Spectrum, WeightedJacobian
from .steps import Located, Step
from .trust_region import least_squares, newton, suits_least_squares

# The spectrum, whose largest singular value is about 1.
_PINNED = 1e-4  # the length of a row of the projector across the free directions, below which it is rounding
_VOID = 1e-7  # a smaller singular value counts as 0, and so does one within
_VOID_ROUNDINGS = 16  # so many times the Jacobian's rounding
_DAMPING = 30  # times its error, that the singular value of an undetermined direction is taken to be

# Second derivatives; see test_the_step_that_a_fit_with_large_residuals_leaves_is_in_its_error_bars.
_CAUTION = 2.5  # standard errors, within which one is dropped
_LEAST_CURVATURE = 0.1  # of Gauss-Newton's, that they may leave in any direction
_JACOBIANS = 2  # moves that may each have all the draws of a Jacobian from differences; more moves get far fewer

# Each draw that supplies the outputs' correlations takes a product with full weights, at every assessment.
_WEIGHING_WORK = 1 << 32  # entries of the weights times such draws. It allows all of them for up to 2,048 targets
_FEWEST_ROWS = 128  # of those draws, which still give any one standard error to about 6%

_BETTER = 0.98  # of the sum of squares: a point with less is another start. Most of that sum may be beyond any fit


class Fit(Descent):
    """The least weighted squares of f - target, with one tolerance on the weighted outputs."""

    jacobian_share = 0.3  # the answer itself depends on the Jacobian
    target: np.ndarray

    def __init__(self, draws: DrawLedger, tol: np.ndarray, size: int, target: np.ndarray, weights: np.ndarray) -> None:
        super().__init__(draws, tol, size)
        self.target = target
        self.weights = weights
        self.used = used(weights)
        self.counted = counted(weights)  # which weighted residuals are not always 0
        self._has_full_weights = weights.ndim == 2
        if self._has_full_weights:
            affordable = max(_WEIGHING_WORK // weights.size, _FEWEST_ROWS)
            self.correlation_rows = min(self.correlation_rows, affordable)
        self.weigh = weighing(weights)  # W times each row
        self._weigh_transposed = weighing(weights.T)
        self._weighted: weakref.WeakKeyDictionary[Estimates, WeightedJacobian] = weakref.WeakKeyDictionary()

    def _jacobian_type(self) -> type[Jacobian]:
        """Return the class of a matrix Jacobian at any size, since Gauss-Newton's method needs J's transpose."""
        return MatrixJacobian

    # The weights and the spectrum.

    def pull(self, rows: np.ndarray) -> np.ndarray:
        """Return W^T W times each row: the gradient of half its weighted squares."""
        return self._weigh_transposed(self.weigh(rows))

    def weighted(self, jacobian: Jacobian) -> WeightedJacobian:
        """Return W J and what follows from it, which is kept for as long as the Jacobian's estimates are."""
        estimates = jacobian.as_matrix().estimates
        if estimates not in self._weighted:
            self._weighted[estimates] = WeightedJacobian(estimates, self.weigh, self._weigh_transposed)
        return self._weighted[estimates]

    def weighted_jacobian(self, jacobian: Jacobian) -> np.ndarray:
        """Return W J."""
        return self.weighted(jacobian).matrix

    def weighted_noise(self, jacobian: Jacobian) -> np.ndarray:
        """Return matrices whose squares add up to the variance of W J."""
        return self.weighted(jacobian).noise

    def spectrum(self, jacobian: Jacobian, step: Step | None = None) -> Spectrum:
        """Return the spectrum of W J. A direction that is fixed, or held in any `step`, counts as measured."""
        weighted = self.weighted(jacobian)
        unit = weighted.unit(jacobian.scale)
        return weighted.spectrum(unit, self._pins(unit, step), jacobian.rounding)

    def _pins(self, unit: np.ndarray, step: Step | None) -> np.ndarray:
        """Return rows of length 1, in this unit, that span the directions in which theta cannot move."""
        if step is None:
            domain_unit = self.draws.domain.shared_sizes(unit)
            free = self.draws.domain.in_units(domain_unit).along(np.diag(1.0 * self.is_free))
        else:
            domain_unit = np.sqrt(step.rate)
            free = step.free(np.eye(self.size))
        pins = np.eye(self.size) - free
        pins = pins[norms(pins.T) > _PINNED] * (unit / domain_unit)
        return pins / positive(norms(pins.T))[:, None]

    # Solving a model of f.

    def along(self, rows: np.ndarray) -> np.ndarray:
        """Return rows of f with zeros for the outputs that have no weight."""
        return rows * self.used

    def weigher(self, at: Point, jacobian: Jacobian) -> Rows:
        """Return the map that gives each output a unit, which for a fit multiplies by its own weights W."""
        return self.weigh

    def downhill(self, jacobian: Jacobian) -> Rows:
        """Return the map from residuals r to minus the gradient of half the weighted squares, -J^T W^T W r."""
        to_gradient = self.weighted(jacobian).to_gradient
        return lambda rows: -(rows @ to_gradient)

    def convex_model(self, at: Point, jacobian: Jacobian) -> ConvexModel:
        """Return Gauss-Newton's Hessian with lost directions damped, or with second derivatives Newton's, kept convex.

        With R^T R for the first, the second is R^T (I + R^-T C R^-1) R, where C is the Jacobian's `curvature`.
        """
        weighted = self.weighted(jacobian)
        unit = weighted.unit(jacobian.scale)
        second_derivatives = jacobian.as_matrix().curvature
        if second_derivatives is None and weighted.surely_loses_nothing(unit, jacobian.rounding):
            pins = self._pins(unit, None) / unit
            return ConvexModel(weighted.gram + pins.T @ pins, self.downhill(jacobian))

        spectrum = self.spectrum(jacobian)
        root = np.hypot(spectrum.values, _DAMPING * spectrum.errors * spectrum.is_lost)[:, None] * spectrum.directions
        if second_derivatives is not None:
            inverse_root = unit[:, None] * np.linalg.inv(root)
            sizes, vectors = np.linalg.eigh(inverse_root.T @ second_derivatives @ inverse_root)
            root = np.sqrt((1 + sizes).clip(_LEAST_CURVATURE))[:, None] * (vectors.T @ root)
        return ConvexModel(root.T @ root / unit / unit[:, None], self.downhill(jacobian))

    def reduction_ratio(self, model: Pilot, at: Point, new: Point, jacobian: Jacobian, step: Step) -> float:
        """Return the actual over the predicted fall of the weighted squares, from one point to a new one."""

        def fall(change: np.ndarray) -> float:
            return -(2 * (at.value - self.target) + change) @ self.pull(change)

        return float(fall(new.value - at.value) / max(fall(jacobian(new.x - at.x)), TINY))

    def descend(self, model: Pilot, at: Point, scale: np.ndarray) -> Located:
        """Return where Newton's method comes to rest. It starts from SciPy's answer if SciPy can take the model."""
        if suits_least_squares(model):
            at = least_squares(self, model, at, scale)
        return newton(self, model, at, scale)

    def is_solved(self, at: Point, jacobian: Jacobian, step: Step, *, converged: bool, stalled: bool) -> bool:
        """Say whether the steps have ended. Squares that no step lowers are least, whatever the model promises."""
        return converged or stalled

    def is_final(self, found: Located) -> bool:
        """Say whether every target is reached. Otherwise even a solved fit may lie on a plateau along some axis."""
        return self.is_zero(found.at, -self.target)

    def escape(self, found: Located, scale: np.ndarray) -> Escape:
        """Return the axes as the moves to a better start. Any clear fall of the weighted squares is enough."""
        residual = self.weigh(found.at.value - self.target)

        def remaining(point: Point) -> float:
            other = self.weigh(point.value - self.target)
            return float(other @ other / max(residual @ residual, TINY))

        return Escape(along_axes(self, found, self.weigh), remaining, enough=_BETTER, bisects=False)

    def best_of(self, tried: list[Located]) -> Located:
        """Return that one of several iterations' ends which has the least weighted squares."""
        return least_residual(self, tried)

    def may_have_run_away(self, solved: bool) -> bool:
        """Say that no pilot runs away: a fit is damped along any direction that its pilot does not determine."""
        return False

    # The quantities, which are the weighted outputs.

    @property
    def theta_tol(self) -> np.ndarray:
        """The tolerance of each component of theta: zeros, since a fit's is on the outputs."""
        return np.zeros(self.size)

    def pooled(self, squares: np.ndarray) -> np.ndarray:
        """Return the mean square of the weighted outputs that count."""
        return squares[..., self.counted].mean(axis=-1, keepdims=True)

    def influence(self, step: Step) -> Rows:
        """Return the map from errors in f to errors in the weighted outputs, which multiplies by W."""
        return self.weigh

    def effect(self, moves: np.ndarray, jacobian: Jacobian) -> np.ndarray:
        """Return W J times each move."""
        return moves @ self.weighted_jacobian(jacobian).T

    def sizes(self, at: Point, jacobian: Jacobian) -> np.ndarray:
        """Return the size to which the floats' rounding is relative: that of W J theta, or of the weighted outputs.

        Each number rounds by itself, and so gets a random sign: terms that cancel each other cancel none of it.
        """
        rows = jacobian.rounding_rows
        of_outputs = self.squares(self.weigh(signs(rows, at.value.size) * at.value)) / rows
        of_theta = self.squares(self.effect(signs(rows, at.x.size) * at.x, jacobian)) / rows
        return np.sqrt(np.maximum(of_outputs, of_theta))

    def theta_noise(self, at: Point, jacobian: Jacobian, step: Step) -> np.ndarray:
        """Return the outputs' standard error over each component's effect on them."""
        squared_effects = self.pooled(self.weighted_jacobian(jacobian).T ** 2)
        return self.noise(at, step) / np.sqrt(positive(squared_effects, TINY))[:, 0]

    def errors(self, model: ErrorModel, means: np.ndarray, of_theta: PoolErrors) -> PoolErrors:
        """Return the errors of the weighted outputs."""
        if self._has_full_weights:
            return model.of_mixtures(means, self.weigh, self.used, matrix=self.weights)
        return model.of(self.weigh(means), self.weigh(np.sqrt(model.pool.variance)) ** 2, are_outputs=True)

    def conditioner(self, at: Point, step: Step) -> np.ndarray | None:
        """Return a conditioner that scales the outputs, and turns them too if the weights mix them."""
        return mixing_conditioner(self.draws, at, self.weigh) if self._has_full_weights else scaling_conditioner(at)

    def examined(self, answer: Answer) -> Examined:
        """Return the numbers whose tails are examined: the outputs, or the weighted ones if the weights mix them."""
        return Examined.quantities(answer) if self._has_full_weights else Examined.outputs(answer)

    # What the Jacobian adds to the errors.

    def relative_error(self, jacobian: Jacobian, step: Step) -> float:
        """Return the relative error of the largest singular value, since a fit can do without the other directions."""
        errors = self._relative_errors(jacobian)
        return float(errors[0]) if errors.size else math.inf

    def worst_relative_error(self, jacobian: Jacobian, step: Step) -> float:
        """Return the largest relative error of a singular value."""
        errors = self._relative_errors(jacobian)
        return float(errors.max()) if errors.size else math.inf

    def _relative_errors(self, jacobian: Jacobian) -> np.ndarray:
        """Return the relative errors of the singular values that are not void, the largest value's first."""
        values, errors, _, _ = self.spectrum(jacobian)
        return (errors / values.clip(TINY))[values > _VOID_ROUNDINGS * jacobian.rounding + _VOID]

    def may_keep_jacobian(self) -> bool:
        """Say that no other point's Jacobian may serve: with residuals, even a small change in it moves the answer."""
        return False

    def scatter(self, at: Point, jacobian: Jacobian, step: Step, errors: np.ndarray | None = None) -> np.ndarray:
        """Return the moves of theta that errors in J cause, as the residuals turn them into errors in the gradient."""
        if errors is None:
            errors = jacobian.as_matrix().deviations
        return step.inverse(self.pull(self.target - at.value) @ errors)

    def remaining_move(self, at: Point, jacobian: Jacobian, step: Step) -> np.ndarray:
        """Return the step, with what it lacks if the Jacobian is that of a point nearby and the residuals bend f."""
        move = super().remaining_move(at, jacobian, step)
        second_derivatives = jacobian.as_matrix().curvature
        if second_derivatives is None:
            return move
        return move + step.inverse((jacobian.x - at.x)[None] @ second_derivatives)[0]

    def with_curvature(self, at: Point, jacobian: Jacobian, count: np.ndarray) -> Jacobian:
        """Return the Jacobian with the residuals times f's second derivatives, if the residuals are not noise."""
        # More parameters get no linear range to space the differences by. Up to there, the size**2 second derivatives
        # cost no more than a few of the largest Jacobians that are held as matrices.
        if self.size > FEW_AXES:
            return jacobian
        residual = at.value - self.target
        if np.linalg.norm(self.weigh(residual)) < CLEAR * np.linalg.norm(self.weigh(at.errors)):
            return jacobian
        spectrum = self.spectrum(jacobian)
        axes = (spectrum.directions * spectrum.unit)[~spectrum.is_lost]  # the other directions are damped in any case
        if not len(axes):
            return jacobian
        if jacobian.uses_differences:  # `count` is then all of the Jacobian's draws, and each move takes two Jacobians
            count = whole_replicates(count * min(1, _JACOBIANS / len(axes)) ** 2)
        # A fit's scale is by now the range over which f is linear (see `valleys.py`), so this is one rung inside it.
        spacing = np.maximum(jacobian.spacing, jacobian.scale / RUNG)
        stencil = stencil_within(at.x, axes, spacing, self.draws.project)
        matrix = jacobian.as_matrix()
        here = dataclasses.replace(matrix, x=at.x, count=count)
        return dataclasses.replace(matrix, curvature=here.curvature_on(stencil, self.pull(residual), _CAUTION))

    # Ranking several starts.

    def score_draws(self, x: np.ndarray, count: np.ndarray, n: int) -> list[np.ndarray]:
        """Return for each level a table of draws of f at x, by which starts are ranked."""
        return self.draws.sample(x, count, n)

    def score(self, means: np.ndarray) -> Score:
        """Return the weighted squares of the mean residual. The variance of that mean adds to them."""
        replicates = self.weigh(means.sum(axis=1) - self.target)
        residual = replicates.mean(axis=0)
        variance = replicates.var(axis=0).sum() / (REPLICATES - 1)
        return Score(residual @ residual, parts=2 * self.weigh(means) @ residual, excess=variance)

    def excess_loss(self, answer: ThetaAnswer) -> float:
        """Return about how far the answer's weighted squares exceed the least: the sum of its squared errors."""
        return float(self.counted.sum() * answer.squared_error[0])
