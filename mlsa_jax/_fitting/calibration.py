"""What `calibrate` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._jax.trees import Array, PyTree, is_traced, matmul, namespace, pytree, static
from .._linearize.weights import counted, weighed
from .._problem import checks
from .._problem.labels import Labels
from .._problem.layout import Layout
from .._runs.solution import Solution, check_level
from .inference import Inference
from .summary import summary
from .targets import Weighting, known


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration(Solution):
    """The result of `calibrate`: a `Solution` that also has the fitted outputs."""

    _fitted: Array
    _target: Array
    _weighting: Weighting
    _fitted_stderr: Array
    _fitted_bias: Array
    _directions: Array
    _inference: Inference | None
    _outputs: Layout = static()
    _labels: Labels | None = static()
    _shares: Any = static(default=None)  # with which the parts of a joint problem were drawn

    @property
    def fitted(self) -> PyTree:
        """f(theta)."""
        return self._outputs.unravel(self._fitted)

    @property
    def residuals(self) -> PyTree:
        """f(theta) - target, unweighted. Their simulation errors are those of `fitted`."""
        return self._outputs.unravel(self._fitted - self._target)

    @property
    def fitted_stderr(self) -> PyTree:
        """The sampling error of `fitted`."""
        return self._outputs.unravel(self._fitted_stderr)

    @property
    def fitted_bias(self) -> PyTree:
        """The estimated size of its bias."""
        return self._outputs.unravel(self._fitted_bias)

    @property
    def rms(self) -> Array:
        """The root mean square of the weighted residuals, over the targets whose weight is not 0."""

        def one(weights: Array, fitted: Array, target: Array) -> Array:
            weighted = weighed(weights, fitted - known(target, weights), matmul)
            return ((weighted**2).sum() / counted(weights).sum(dtype=weighted.dtype)) ** 0.5

        inputs = self._weighting.weights, self._fitted, self._target
        for _ in range(np.ndim(self._fitted) - 1):
            one = jax.vmap(one)
        return one(*inputs)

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
        """A report: the estimates with both kinds of error, correlations, the test, and the largest `residuals`.

        It is a string, which a notebook shows as tables.
        """
        if not self._is_single() or is_traced(self):
            raise TypeError("summary describes one fit. Take one from a batch with jax.tree.map(lambda a: a[i], ...).")
        return summary(self, check_level(level), residuals and checks.whole(residuals, "residuals"))

    def _remarks(self) -> list[str]:
        return [f"The RMS of the weighted residuals is {float(self.rms):.3g}.", *super()._remarks()]
