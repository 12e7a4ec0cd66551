"""What the data say of theta: the sandwich covariance of a fit, and Hansen's (1982) test of its restrictions.

The formulas serve the host after a search, and a trace after a tuned run.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special

from .._jax.trees import Array, PyTree, is_traced, matmul, namespace, pytree, static
from .._linearize.faces import Face
from .._linearize.weights import counted, rank, weighed
from .._problem.layout import Layout
from .._runs.solution import check_level, is_concrete
from .targets import Weighting


class Mark(enum.IntEnum):
    FREE = 0
    FIXED = 1
    HELD = 2
    UNDETERMINED = 3


MARKS = "", "fixed", "on a bound", "undetermined"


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

    _x: Array
    _data: Array  # the standard errors that the targets cause
    _simulation: Array  # and the simulation's sampling
    _bias: Array
    _correlation: Array
    _marks: Array
    _bounds: Array
    _variance: Array  # of a weighted residual, if the residuals gave it
    j_statistic: Array
    p_value: Array
    degrees_of_freedom: Array
    _layout: Layout = static()
    _student: int = static()  # the most degrees of freedom, if the variance is an estimate; otherwise 0

    @property
    def _stderr(self) -> Array:
        return namespace(self).hypot(self._data, self._simulation)

    @property
    def stderr(self) -> PyTree:
        """Like theta."""
        return self._layout.parameters(self._stderr)

    @property
    def correlation(self) -> Array:
        """In the order of `jax.tree.leaves(theta)`. NaN in the rows and columns of marked parameters."""
        return self._correlation

    @property
    def covariance(self) -> Array:
        """In the order of `jax.tree.leaves(theta)`."""
        xp, stderr = namespace(self), self._stderr
        with np.errstate(invalid="ignore"):
            products = stderr[..., :, None] * stderr[..., None, :]
        is_plain = (products == 0) | xp.broadcast_to(np.eye(stderr.shape[-1], dtype=bool), products.shape)
        return xp.where(is_plain, products, products * self._correlation)

    @property
    def marks(self) -> dict[str, str]:
        """The parameters that are "fixed", "on a bound" or "undetermined", by name."""
        if is_traced(self._marks) or np.ndim(self._marks) != 1:
            raise TypeError("marks describes one fit. In a batch, such parameters show in stderr as 0, NaN or inf.")
        return {self._layout.label(i): MARKS[mark] for i, mark in enumerate(self._marks.tolist()) if mark}

    def _interval(self, level: float) -> tuple[Array, Array]:
        xp, chance, dtype = namespace(self), (1 + check_level(level)) / 2, self._x.dtype
        normal = on_data = float(scipy.special.ndtri(chance))
        if self._student:
            quantiles = scipy.special.stdtrit(np.arange(self._student + 1), chance).astype(dtype)
            on_data = xp.asarray(quantiles)[self.degrees_of_freedom][..., None]
        half = xp.hypot(on_data * self._data, normal * xp.hypot(self._simulation, self._bias))
        return xp.maximum(self._x - half, self._bounds[..., 0, :]), xp.minimum(self._x + half, self._bounds[..., 1, :])

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """(lower, upper), each like theta and within its bounds. It also allows for the simulation's bias.

        An estimated variance gets Student's quantile.
        """
        lower, upper = self._interval(level)
        return self._layout.parameters(lower), self._layout.parameters(upper)

    def __repr__(self) -> str:
        if not is_concrete(self._x) or np.ndim(self._x) != 1:
            return f"Inference({'a batch' if is_concrete(self._x) else 'traced'})"
        test = f"j_statistic={float(self.j_statistic):.4g}, p_value={float(self.p_value):.3g}"
        return f"Inference(stderr={np.asarray(self._stderr)}, {test})"


class Evidence(NamedTuple):
    """A fit's linear model. Errors are rows whose products add up to the simulation's covariance, and then its bias."""

    x: Array
    jacobian: Array
    residual: Array
    face: Face
    theta_errors: Array
    output_errors: Array
    directions: Array  # that are undetermined, as rows
    loose: Array  # which parameters those move


def _pinv(matrix: Array) -> Array:
    return namespace(matrix).linalg.pinv(matrix, rtol=16 * np.finfo(matrix.dtype).eps)


def _free_directions(found: Evidence) -> Array:
    """The projector on them, in the face's units."""
    projector = found.face.tangents()[0]
    if not len(found.directions):
        return projector
    void = found.directions / found.face.unit[None] @ projector
    void = void / np.linalg.norm(void, axis=1, keepdims=True)
    return projector - _pinv(void) @ void


def _least_squares(columns: Array, free: Array) -> Array:
    """The map from a vector to the free move whose image by these columns is nearest to it."""
    xp = namespace(columns, free)
    largest = xp.max(xp.abs(columns))
    pins = (xp.eye(len(free), dtype=free.dtype) - free) * xp.where(largest > 0, largest, 1)
    return matmul(free, _pinv(xp.concatenate([matmul(columns, free), pins]))[:, : len(columns)])


def _test(found: Evidence, whitener: Array, slopes: Array, free: Array) -> tuple[Array, Array]:
    """The part of the whitened residuals that no move of theta removes, and its degrees of freedom.

    Its covariance is the identity, plus the simulation's own, which Woodbury's formula takes in.
    """
    xp = namespace(whitener, slopes, found.residual)
    columns = weighed(whitener, slopes, matmul).T
    solve = _least_squares(columns, free)
    rows = weighed(whitener, xp.concatenate([found.residual[None], found.output_errors]), matmul)
    rows = rows - matmul(matmul(rows, solve.T), columns.T)
    left, noise = rows[0], rows[1:]
    noise = xp.linalg.qr(noise, mode="r") if len(noise) > len(left) else noise
    shared = xp.linalg.solve(xp.eye(len(noise), dtype=left.dtype) + matmul(noise, noise.T), matmul(noise, left))
    statistic = xp.sum((left - matmul(shared, noise)) ** 2) + xp.sum(shared**2)
    return statistic, counted(whitener).sum(dtype=left.dtype) - xp.sum(solve * columns.T)


def infer(found: Evidence, weighting: Weighting, layout: Layout) -> Inference:
    xp, unit, size = namespace(tuple(found[:3]), found.face.slope, weighting), found.face.unit, found.x.size
    lower, upper = (xp.broadcast_to(each, size) for each in found.face.domain.bounds or (-np.inf, np.inf))
    free, slopes, weights = _free_directions(found), found.jacobian.T * unit[:, None], weighting.weights
    columns = weighed(weights, slopes, matmul).T
    gain, nothing = _least_squares(columns, free), xp.full((), np.nan, columns.dtype)
    if weighting.from_residuals:
        left = weighed(weights, found.residual, matmul)
        freedom = rank(weights).astype(left.dtype) - xp.trace(free)
        variance = xp.sum((left - matmul(columns, matmul(gain, left))) ** 2) / xp.where(freedom > 0.5, freedom, np.nan)
        data, statistic = variance * matmul(gain, gain.T), nothing
    else:
        gain = weighed(weighting.deviations, weighed(weights.T, gain, matmul))
        data = matmul(gain if weighting.correlation is None else matmul(gain, weighting.correlation), gain.T)
        variance, (statistic, freedom) = nothing, _test(found, weighting.whitener, slopes, free)
    freedom = xp.round(xp.nan_to_num(freedom))
    survival = scipy.special.gammaincc if xp is np else jax.scipy.special.gammaincc
    p_value = xp.where(freedom > 0, survival(xp.maximum(freedom, 1) / 2, statistic / 2), np.nan)

    errors = found.theta_errors[:-1] / unit[None]
    both = data + matmul(errors.T, errors)
    stays = lambda projector: xp.linalg.norm(projector, axis=1) < 64 * np.finfo(layout.dtype).eps
    is_held = stays(found.face.tangents()[0])
    is_fixed = (lower == upper) | stays(found.face.domain.along(xp.eye(size, dtype=unit.dtype)))
    marks = xp.where(is_fixed, Mark.FIXED, xp.where(is_held, Mark.HELD, xp.where(found.loose, Mark.UNDETERMINED, 0)))
    marked = xp.asarray([0, 0, np.nan, np.inf], unit.dtype)[marks]
    sizes = xp.sqrt(xp.where((marks == 0) & (xp.diagonal(both) > 0), xp.diagonal(both), np.nan))
    parts = xp.sqrt(xp.abs(xp.diagonal(data))), xp.linalg.norm(errors, axis=0)
    floats = {
        "_x": found.x,
        "_data": xp.where(marks == 0, unit * parts[0], marked),
        "_simulation": xp.where(marks == 0, unit * parts[1], 0),
        "_bias": xp.where(marks == 0, xp.abs(found.theta_errors[-1]), 0),
        "_correlation": xp.clip(both / xp.outer(sizes, sizes), -1, 1),
        "_bounds": xp.stack([lower, upper]),
        "_variance": variance,
        "j_statistic": statistic,
        "p_value": p_value,
    }
    return Inference(
        **{name: xp.asarray(each, layout.dtype) for name, each in floats.items()},
        _marks=xp.asarray(marks, np.int32),
        degrees_of_freedom=xp.asarray(freedom, np.int32),
        _layout=layout,
        _student=len(weights) * weighting.from_residuals,
    )


def unless(failed: Any, inference: Inference) -> Inference:
    """With NaN for all that a failed fit cannot tell."""
    xp = namespace(failed, inference)
    names = "_data", "_simulation", "_correlation", "_variance", "j_statistic", "p_value"
    blanks: dict[str, Any] = {name: xp.where(failed, np.nan, getattr(inference, name)) for name in names}
    return dataclasses.replace(inference, **blanks, _marks=xp.where(failed, 0, inference._marks))
