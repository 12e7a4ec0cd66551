"""What the data say of theta: the sandwich covariance of a fit, and Hansen's (1982) test of its restrictions.

Near the answer f is taken to be linear, with the Jacobian J. An error e in the targets then moves theta by G W e, where
W are the weights and G = (W J)^+ is the gain, a pseudo-inverse within the directions in which theta is free. So targets
with the covariance C give theta the covariance G W C W^T G^T, the sandwich. The simulation's covariance adds to that.

The J-test whitens the residuals, takes out what a move of theta could remove, and sums the squares of what is left. If
the model is right, that is chi-squared with a degree of freedom for each independent target, less one for each free
parameter.

Moves of theta are in the units of the face, in which all parameters are about equally well determined. The formulas
serve the host after a search, and a trace after a tuned run.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import numpy as np
import scipy.special
from jax.typing import DTypeLike

from .._domains.projections import Projection
from .._jax.trees import Array, PyTree, is_traced, matmul, namespace, pytree, static
from .._linearize.faces import Face
from .._linearize.linearization import Linearization
from .._linearize.optimality import LeastSquares
from .._linearize.weights import counted, rank, weighed
from .._problem.layout import Layout
from .._runs.solution import check_level, is_concrete, number_lines
from .targets import Weighting

_SINGULAR_ROUNDINGS = 16  # a singular value within so many roundings of the largest is no different from 0
_PROJECTOR_ROUNDINGS = 64  # nor is a row of a projector that is shorter than so many, after an eigendecomposition


class Mark(enum.IntEnum):
    """The reason, if there is one, why a parameter has no ordinary standard error."""

    FREE = 0
    FIXED = 1
    HELD = 2
    UNDETERMINED = 3

    @property
    def words(self) -> str:
        """How a report names it."""
        return ("", "fixed", "on a bound", "undetermined")[self]


_STDERR_BY_MARK = (0, 0, np.nan, np.inf)  # in place of a marked parameter's own


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Inference:
    """The errors of a fit's theta that the targets' errors and the simulation's cause together.

    They are those of the model linearised at theta, given the constraints that hold it there. A parameter on a bound
    has NaN for its error and interval, one that is undetermined has infinite ones, and a fixed one has none.

    Attributes:
        j_statistic: Chi-squared with `degrees_of_freedom` if the model is right, whatever the weights. NaN with
            `target_covariance="residuals"`, which leaves nothing to test.
        p_value: The chance of a larger statistic, if the model is right. NaN if there is no degree of freedom.
        degrees_of_freedom: The independent targets, less the parameters that are free.
    """

    # The last axis of a vector runs over the flat theta. A batch of fits has further axes in front.
    _x: Array
    _data: Array  # the standard errors that the targets cause
    _simulation: Array  # the standard errors that the simulation's sampling causes
    _bias: Array  # the size of the simulation's bias
    _correlation: Array
    _marks: Array  # a `Mark` for each parameter
    _bounds: Array  # a row of lower bounds, and a row of upper ones
    _variance: Array  # of a weighted residual, if it was estimated from the residuals; otherwise NaN
    j_statistic: Array
    p_value: Array
    degrees_of_freedom: Array
    _layout: Layout = static()
    _student: int = static()  # the most degrees of freedom that an estimated variance can have; 0 for a given one

    @property
    def _stderr(self) -> Array:
        """The standard errors from both sources, as a flat vector."""
        return namespace(self).hypot(self._data, self._simulation)

    @property
    def stderr(self) -> PyTree:
        """The standard errors from the data and the simulation together, in a pytree like theta."""
        return self._layout.parameters(self._stderr)

    @property
    def correlation(self) -> Array:
        """The correlation matrix, in the order of `jax.tree.leaves(theta)`.

        The rows and columns of marked parameters are NaN.
        """
        return self._correlation

    @property
    def covariance(self) -> Array:
        """The covariance matrix, in the order of `jax.tree.leaves(theta)`."""
        xp = namespace(self)
        stderr = self._stderr
        with np.errstate(invalid="ignore"):  # a fixed parameter's 0 may meet an undetermined one's inf
            products = stderr[..., :, None] * stderr[..., None, :]
        is_diagonal = xp.broadcast_to(np.eye(stderr.shape[-1], dtype=bool), products.shape)
        # These entries are known even where the correlation is NaN.
        return xp.where((products == 0) | is_diagonal, products, products * self._correlation)

    @property
    def marks(self) -> dict[str, str]:
        """The parameters that are "fixed", "on a bound" or "undetermined", by name."""
        if is_traced(self._marks) or np.ndim(self._marks) != 1:
            raise TypeError("marks describes one fit. In a batch, such parameters show in stderr as 0, NaN or inf.")
        marks = map(Mark, self._marks.tolist())
        return {self._layout.label(i): mark.words for i, mark in enumerate(marks) if mark != Mark.FREE}

    def _interval(self, level: float) -> tuple[Array, Array]:
        """Return the lower and the upper ends of the confidence intervals, as flat vectors."""
        xp = namespace(self)
        probability = (1 + check_level(level)) / 2
        normal_quantile = float(scipy.special.ndtri(probability))
        data_quantile = normal_quantile
        if self._student:  # the degrees of freedom may be traced, so the quantile is looked up in a table
            table = scipy.special.stdtrit(np.arange(self._student + 1), probability).astype(self._x.dtype)
            data_quantile = xp.asarray(table)[self.degrees_of_freedom][..., None]
        half_width = xp.hypot(data_quantile * self._data, normal_quantile * xp.hypot(self._simulation, self._bias))
        lower = xp.maximum(self._x - half_width, self._bounds[..., 0, :])
        upper = xp.minimum(self._x + half_width, self._bounds[..., 1, :])
        return lower, upper

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Return the confidence intervals as (lower, upper), each like theta and within its bounds.

        They also allow for the simulation's bias. An estimated variance gets Student's quantile.
        """
        lower, upper = self._interval(level)
        return self._layout.parameters(lower), self._layout.parameters(upper)

    def __repr__(self) -> str:
        if not is_concrete(self._x):
            return "Inference(traced)"
        if np.ndim(self._x) != 1:
            return "Inference(a batch)"
        test = f"j_statistic={float(self.j_statistic):.4g}, p_value={float(self.p_value):.3g}"
        table = number_lines(self._layout, "theta", {"value": self._x, "stderr": self._stderr})
        return "\n".join([f"Inference({test})", *table])


class Undetermined(NamedTuple):
    """The directions of theta along which the fit does not measurably change. Only a search finds any."""

    directions: np.ndarray  # as rows
    is_moved: np.ndarray  # for each parameter, whether they move it

    @classmethod
    def none(cls, size: int) -> "Undetermined":
        """Return those of a fit that determines all of so many parameters."""
        return cls(np.zeros((0, size)), np.zeros(size, bool))


class _LeastSquares(NamedTuple):
    """A linear least-squares problem for a free move of theta, with its solution."""

    design: Array  # the weighted Jacobian, by weighted residual and parameter
    gain: Array  # takes a vector of weighted residuals to the free move whose image is nearest to it

    @classmethod
    def of(cls, weights: Array, derivatives: Array, free: Array) -> "_LeastSquares":
        """Return the problem for f's `derivatives`, by parameter and output, and the projector on the `free` moves."""
        design = weighed(weights, derivatives, matmul).T
        xp = namespace(design, free)
        # Further equations, as strong as the others, hold the remaining directions at 0. Rounding cannot then pass
        # for a small singular value there.
        largest = xp.max(xp.abs(design))
        pins = (xp.eye(len(free), dtype=free.dtype) - free) * xp.where(largest > 0, largest, 1)
        inverse = _pinv(xp.concatenate([matmul(design, free), pins]))
        return cls(design, matmul(free, inverse[:, : len(design)]))


class _FromData(NamedTuple):
    """What follows from the errors of the targets."""

    covariance: Array  # of theta, in the face's units
    freedom: Array  # the residuals' degrees of freedom: a whole number but for rounding
    variance: Array = np.nan  # of a weighted residual, if it is estimated
    j_statistic: Array = np.nan  # if the targets' errors are given


def _pinv(matrix: Array) -> Array:
    """Return the pseudo-inverse of a matrix, without the singular values that rounding could explain."""
    return namespace(matrix).linalg.pinv(matrix, rtol=_SINGULAR_ROUNDINGS * np.finfo(matrix.dtype).eps)


def _determined(tangents: Array, undetermined: Array) -> Array:
    """Return the projector `tangents` less the `undetermined` directions, which are rows. Only a search has any."""
    if not len(undetermined):
        return tangents
    on_face = undetermined @ tangents
    on_face = on_face / np.linalg.norm(on_face, axis=1, keepdims=True)
    return tangents - _pinv(on_face) @ on_face


def _with_estimated_variance(fit: _LeastSquares, weights: Array, residual: Array, free: Array) -> _FromData:
    """Return theta's covariance if the weighted residuals are independent, with one variance that their sizes show."""
    xp = namespace(fit, residual)
    weighted = weighed(weights, residual, matmul)
    unexplained = weighted - matmul(fit.design, matmul(fit.gain, weighted))
    freedom = rank(weights).astype(weighted.dtype) - xp.trace(free)
    variance = xp.sum(unexplained**2) / xp.where(freedom > 0.5, freedom, np.nan)
    return _FromData(covariance=variance * matmul(fit.gain, fit.gain.T), freedom=freedom, variance=variance)


def _sandwich(gain: Array, weighting: Weighting) -> Array:
    """Return the covariance that the targets' given errors cause in theta, in the units of the `gain`."""
    per_target = weighed(weighting.weights.T, gain, matmul)
    per_deviation = weighed(weighting.deviations, per_target)
    if weighting.correlation is None:
        return matmul(per_deviation, per_deviation.T)
    return matmul(matmul(per_deviation, weighting.correlation), per_deviation.T)


def _j_test(efficient: _LeastSquares, whitener: Array, residual: Array, output_errors: Array) -> tuple[Array, Array]:
    """Return Hansen's statistic and its degrees of freedom. `efficient` has the whitener for its weights.

    Let r be the part of the whitened residuals that no move of theta removes, and N the same part of the simulation's
    errors, as rows. Then r has the covariance I + N^T N, and the statistic is r^T (I + N^T N)^-1 r. By Woodbury's
    formula that is |r - N^T s|^2 + |s|^2, where (I + N N^T) s = N r.
    """
    xp = namespace(efficient, residual)
    whitened = weighed(whitener, xp.concatenate([residual[None], output_errors]), matmul)
    unexplained = whitened - matmul(matmul(whitened, efficient.gain.T), efficient.design.T)
    misfit = unexplained[0]
    noise = unexplained[1:]
    if len(noise) > len(misfit):  # fewer rows can have the same N^T N
        noise = xp.linalg.qr(noise, mode="r")
    system = xp.eye(len(noise), dtype=misfit.dtype) + matmul(noise, noise.T)
    from_noise = xp.linalg.solve(system, matmul(noise, misfit))
    statistic = xp.sum((misfit - matmul(from_noise, noise)) ** 2) + xp.sum(from_noise**2)

    independent_targets = counted(whitener).sum(dtype=misfit.dtype)
    fitted_parameters = xp.sum(efficient.gain * efficient.design.T)  # the trace of the hat matrix
    return statistic, independent_targets - fitted_parameters


def _from_data(
    weighting: Weighting, *, derivatives: Array, free: Array, residual: Array, output_errors: Array
) -> _FromData:
    """Return what follows from the targets' errors, whether those are given or are to be estimated.

    `derivatives` are f's, by parameter and output, and `free` is the projector on the moves that the targets
    determine. Both are in the face's units.
    """
    fit = _LeastSquares.of(weighting.weights, derivatives, free)
    if weighting.from_residuals:
        return _with_estimated_variance(fit, weighting.weights, residual, free)
    if weighting.is_efficient:
        statistic, freedom = _j_test(fit, weighting.weights, residual, output_errors)
    else:
        efficient = _LeastSquares.of(weighting.whitener, derivatives, free)
        statistic, freedom = _j_test(efficient, weighting.whitener, residual, output_errors)
    return _FromData(covariance=_sandwich(fit.gain, weighting), freedom=freedom, j_statistic=statistic)


def _p_value(statistic: Array, freedom: Array) -> Array:
    """Return the chance that a chi-squared variable exceeds the statistic, or NaN if it has no degree of freedom."""
    xp = namespace(statistic, freedom)
    special = scipy.special if xp is np else jax.scipy.special
    survival = special.gammaincc(xp.maximum(freedom, 1) / 2, statistic / 2)
    return xp.where(freedom > 0, survival, np.nan)


def _marks(face: Face, tangents: Array, *, has_equal_bounds: Array, is_undetermined: Array, dtype: DTypeLike) -> Array:
    """Return a `Mark` for each parameter. `tangents` is the projector on the moves that stay on the face."""
    xp = namespace(face.slope, tangents, has_equal_bounds)

    def cannot_move(projector: Array) -> Array:
        return xp.linalg.norm(projector, axis=1) < _PROJECTOR_ROUNDINGS * np.finfo(dtype).eps

    within_equations = face.domain.along(xp.eye(len(tangents), dtype=face.unit.dtype))
    marks = xp.where(is_undetermined, Mark.UNDETERMINED, Mark.FREE)
    marks = xp.where(cannot_move(tangents), Mark.HELD, marks)
    return xp.where(has_equal_bounds | cannot_move(within_equations), Mark.FIXED, marks)


def _correlation(covariance: Array, is_free: Array) -> Array:
    """Return the correlation matrix of a covariance, with NaN for parameters that are not free or have no variance."""
    xp = namespace(covariance, is_free)
    variances = xp.diagonal(covariance)
    deviations = xp.sqrt(xp.where(is_free & (variances > 0), variances, np.nan))
    return xp.clip(covariance / xp.outer(deviations, deviations), -1, 1)


def infer(
    linear: Linearization, weighting: Weighting, layout: Layout, domain: Projection, undetermined: Undetermined
) -> Inference:
    """Return the inference from a fit's linearization, for a weighting that has a covariance.

    The rows of its errors must give the simulation's covariances. Its curvature plays no part, as in Gauss-Newton.
    """
    assert isinstance(linear.optimality, LeastSquares) and linear.value_errors is not None
    face = dataclasses.replace(linear, curvature=None).face(domain, layout.dtype)
    unit = face.unit
    xp = namespace(linear.x, linear.jacobian, linear.value, face.slope, weighting)
    tangents = face.tangents()[0]
    data = _from_data(
        weighting,
        derivatives=linear.jacobian.T * unit[:, None],
        free=_determined(tangents, undetermined.directions / unit[None]),
        residual=linear.value - linear.optimality.target,
        output_errors=xp.concatenate([linear.value_errors.rows, linear.value_errors.bias[None]]),
    )
    freedom = xp.round(xp.nan_to_num(data.freedom))
    sampling_errors = linear.theta_errors.rows / unit[None]
    covariance = data.covariance + matmul(sampling_errors.T, sampling_errors)

    lower, upper = (xp.broadcast_to(side, layout.size) for side in face.domain.bounds or (-np.inf, np.inf))
    marks = _marks(
        face, tangents, has_equal_bounds=lower == upper, is_undetermined=undetermined.is_moved, dtype=layout.dtype
    )
    is_free = marks == Mark.FREE
    data_stderr = unit * xp.sqrt(xp.abs(xp.diagonal(data.covariance)))
    simulation_stderr = unit * xp.linalg.norm(sampling_errors, axis=0)
    marked_stderr = xp.asarray(_STDERR_BY_MARK, unit.dtype)[marks]

    def floats(values: Array) -> Array:
        return xp.asarray(values, layout.dtype)

    return Inference(
        _x=floats(linear.x),
        _data=floats(xp.where(is_free, data_stderr, marked_stderr)),
        _simulation=floats(xp.where(is_free, simulation_stderr, 0)),
        _bias=floats(xp.where(is_free, xp.abs(linear.theta_errors.bias), 0)),
        _correlation=floats(_correlation(covariance, is_free)),
        _marks=xp.asarray(marks, np.int32),
        _bounds=floats(xp.stack([lower, upper])),
        _variance=floats(data.variance),
        j_statistic=floats(data.j_statistic),
        p_value=floats(_p_value(data.j_statistic, freedom)),
        degrees_of_freedom=xp.asarray(freedom, np.int32),
        _layout=layout,
        _student=len(weighting.weights) if weighting.from_residuals else 0,
    )


def blanked_if(failed: Array, inference: Inference) -> Inference:
    """Return the inference as it is, or if the fit has `failed`, with NaN for all that it cannot tell and no marks."""
    xp = namespace(failed, inference)

    def blanked(values: Array) -> Array:
        return xp.where(failed, np.nan, values)

    return dataclasses.replace(
        inference,
        _data=blanked(inference._data),
        _simulation=blanked(inference._simulation),
        _correlation=blanked(inference._correlation),
        _marks=xp.where(failed, Mark.FREE.value, inference._marks),
        _variance=blanked(inference._variance),
        j_statistic=blanked(inference.j_statistic),
        p_value=blanked(inference.p_value),
    )
