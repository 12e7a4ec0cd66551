"""What `calibrate` returns, and the conclusion of a fit's job that it is built from."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from .._jax.trees import Array, PyTree, is_traced, matmul, namespace, pytree, static
from .._linearize.weights import counted, weighed
from .._problem import checks
from .._problem.labels import Labels
from .._problem.layout import Layout
from .._runs.record import Solved
from .._runs.solution import Solution, check_level
from .inference import Inference
from .joint import Share
from .summary import summary
from .targets import Fitting, Weighting, known


class Fitted(NamedTuple):
    """The conclusion of a fit, by a search or by a tuned method."""

    solved: Solved
    inference: Inference | None  # None if nothing is known of the targets' errors
    undetermined: np.ndarray  # directions of theta, as rows


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration(Solution):
    """The result of `calibrate`: a `Solution` that also has the fitted outputs."""

    _fitted: Array  # like the target and its errors, a flat vector over the outputs
    _target: Array
    _weighting: Weighting
    _fitted_stderr: Array
    _fitted_bias: Array
    _directions: Array  # that are undetermined, as rows
    _inference: Inference | None
    _outputs: Layout = static()
    _labels: Labels | None = static()
    _shares: tuple[Share, ...] | None = static(default=None)  # with which the parts of a joint problem were drawn

    @classmethod
    def of_fit(cls, fitted: Fitted, given: Fitting) -> "Calibration":
        """Return the result of a job that has fitted what was `given`."""
        linear = fitted.solved.linear
        assert linear.value_errors is not None
        dtype = given.sampler.layout.dtype
        return cls(
            **vars(Solution.of(fitted.solved, given.sampler)),
            _fitted=linear.value.astype(dtype),
            _target=_own_copy(given.target, dtype),
            _weighting=jax.tree.map(lambda leaf: _own_copy(leaf, dtype), given.weighting),
            _fitted_stderr=linear.value_errors.stderr.astype(dtype),
            _fitted_bias=abs(linear.value_errors.bias).astype(dtype),
            _directions=fitted.undetermined.astype(dtype),
            _inference=fitted.inference,
            _outputs=given.sampler.output,
            _labels=given.labels,
            _shares=given.shares,
        )

    @property
    def fitted(self) -> PyTree:
        """The value of f at theta, in a pytree like the sampler's output."""
        return self._outputs.unravel(self._fitted)

    @property
    def residuals(self) -> PyTree:
        """The differences f(theta) - target, unweighted. Their simulation errors are those of `fitted`."""
        return self._outputs.unravel(self._fitted - self._target)

    @property
    def fitted_stderr(self) -> PyTree:
        """The sampling error of `fitted`."""
        return self._outputs.unravel(self._fitted_stderr)

    @property
    def fitted_bias(self) -> PyTree:
        """The estimated size of the bias of `fitted`."""
        return self._outputs.unravel(self._fitted_bias)

    @property
    def rms(self) -> Array:
        """The root mean square of the weighted residuals, over the targets whose weight is not 0."""
        rms = _weighted_rms
        for _ in range(np.ndim(self._fitted) - 1):  # the axes of a batch of fits
            rms = jax.vmap(rms)
        return rms(self._weighting.weights, self._fitted, self._target)

    @property
    def undetermined(self) -> tuple[PyTree, ...]:
        """Directions of theta along which the fit does not measurably change."""
        return tuple(self._layout.parameters(row) for row in namespace(self).moveaxis(self._directions, -2, 0))

    @property
    def inference(self) -> Inference:
        """What the data say of theta: `stderr`, `interval`, `covariance`, `correlation`, `j_statistic`, `p_value`."""
        if self._inference is None:
            raise ValueError(
                "inference needs the errors of the targets. Give calibrate a target_covariance: a matrix, a vector of "
                'variances, or "residuals" to estimate one variance from the fit.'
            )
        return dataclasses.replace(self._inference, _x=self._x)

    def summary(self, level: float = 0.95, residuals: int = 5) -> str:
        """Return a report: the estimates with both kinds of error, correlations, the test, the largest `residuals`.

        It is a string, which a notebook shows as tables.
        """
        if not self._is_single() or is_traced(self):
            raise TypeError("summary describes one fit. Take one from a batch with jax.tree.map(lambda a: a[i], ...).")
        shown = checks.whole(residuals, "residuals") if residuals else 0
        return summary(self, check_level(level), shown)

    def _remarks(self) -> list[str]:
        """Return the size of the residuals, and then what any solution says."""
        return [f"The RMS of the weighted residuals is {float(self.rms):.3g}.", *super()._remarks()]


def _weighted_rms(weights: Array, fitted: Array, target: Array) -> Array:
    """Return `Calibration.rms` for one fit."""
    weighted = weighed(weights, fitted - known(target, weights), matmul)
    return ((weighted**2).sum() / counted(weights).sum(dtype=weighted.dtype)) ** 0.5


def _own_copy(array: Array, dtype: np.dtype) -> Array:
    """Return an argument in this dtype, where the user cannot change it. Unless it is traced, it is NumPy's."""
    return array.astype(dtype) if is_traced(array) else np.array(array, dtype)
