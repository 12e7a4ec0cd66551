"""`calibrate`: weighted least squares of f(theta) against targets."""

import os
from collections.abc import Sequence
from typing import Any

import jax

from .._derivatives.choices import Implicit
from .._fitting.calibration import Calibration
from .._fitting.searched_fit import FitSearch
from .._fitting.targets import Fitting
from .._fitting.tuned_fit import tuned_fit
from .._jax.trees import PyTree
from .._problem import alerts, checks
from .._problem.problem import Problem
from .._runs.solution import State
from .._schemes.methods import Method, check_method
from .arguments import derivative_of, entry_point, options_of, require_target
from .starts import starts_of


@entry_point
def calibrate(
    problem: Problem,
    target: PyTree,
    theta0: PyTree,
    method: Method | None = None,
    *,
    key: jax.Array,
    weights: PyTree = None,
    target_covariance: Any = None,
    tol: float | None = None,
    budget: float | None = None,
    starts: Any = None,
    steps: int | None = None,
    history: bool = False,
    devices: Sequence[Any] | None = None,
    resume: State | None = None,
    derivative: Implicit | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    top_level: int | None = None,
    rarest: float | None = None,
    memory_limit: float | None = None,
) -> Calibration:
    """Minimise |weights * (f(theta) - target)|**2 over the domain, by Gauss-Newton steps under a trust region.

    Residuals and Jacobians come from independent draws, so that their product has no bias. The result can be
    differentiated in the target, the weights and `args`, with the full Hessian. The further arguments are `solve`'s.

    Args:
        target: An array, a list, a pandas column or a pytree like the sampler's output. pandas objects are aligned by
            their labels, and everything else by position.
        method, steps: Those of `tune(..., target=)`, in place of `tol`. The call is then pure, so `jit` and `vmap`
            apply. With neither `weights` nor `target_covariance`, it has those that it was tuned with.
        weights: Like `target`, or a square matrix. They multiply the residuals, not their squares.
        target_covariance: Of the targets' errors, for `inference` and `summary()`: a matrix, variances like `target`,
            or "residuals" to estimate one variance of the weighted residuals. Without `weights`, a matrix or variances
            also give the efficient weighting.
        tol: The RMS simulation error of the weighted fitted outputs. With the efficient weighting, that is in standard
            deviations of the targets.
        starts: Further starts: so many, spread over the domain, or a batch of them. The best fit is returned, and any
            others that the data cannot tell from it are in `rivals`.

    >>> def line(theta, key, level):
    ...     return theta[0] + theta[1] * jnp.arange(3.0) + jax.random.normal(key)
    >>> problem, key = Problem(line, max_level=1), jax.random.key(0)
    >>> fit = calibrate(problem, [1, 2, 5], jnp.zeros(2), target_covariance=[0.5, 0.5, 0.5], tol=1e-3, key=key)
    >>> [round(value, 1) for value in fit.residuals.tolist()]
    [-0.3, 0.7, -0.3]
    >>> round(fit.inference.stderr[1].item(), 2), round(fit.inference.p_value.item(), 2)
    (0.5, 0.25)
    """
    if method is None and steps is not None:
        raise ValueError("steps= needs the method of tune(..., target=). Without one, give tol= instead.")
    if method is None:
        require_target(tol, budget)
    else:
        check_method(method)
        if steps is None or tol is not None or starts is not None:
            raise ValueError("A tuned method fixes every step. Give steps=tuned.steps with it, and no tol or starts.")
    flat_tol, chosen = 0.0 if tol is None else checks.positive(tol, "tol"), derivative_of(derivative)
    given = Fitting.of(problem, theta0, key, target, weights, target_covariance, getattr(method, "weighting", None))
    options = options_of(
        budget, history, devices, resume, progress, checkpoint, checkpoint_every, top_level, rarest, memory_limit
    )
    if method is not None:
        given = given.drawn_with(getattr(method, "shares", None))
        return tuned_fit(given, method, checks.whole(steps, "steps"), options, chosen)
    starts = starts_of(starts, given.sampler.domain, given.sampler.layout, given.x, given.seed)
    search = FitSearch("calibrate", given, flat_tol, options, starts)
    fit = search.run(search.calibration)
    if fit.ok and len(fit._directions):
        alerts.warn(fit._notes[-1])
    return search.with_derivative(fit, chosen)
