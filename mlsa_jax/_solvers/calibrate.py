"""`calibrate`: weighted least squares of f(theta) against targets."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.linear import Moving, no_tangent, with_derivative
from .._engine.sampler import Sampler
from .._problem import alerts, checks
from .._problem.faces import Face
from .._problem.layout import Layout
from .._problem.problem import Problem
from .._problem.replicates import REPLICATES
from .._problem.trees import Array, PyTree, describe, detach, is_traced, matmul, namespace
from .._search.draws import Stop
from .._search.goals import Fit
from .._search.jacobian import curvature, stencil
from .arguments import derivative_of, entry_point, options_of, point_of, require_target
from .derivatives import Implicit, edge_motion, response
from .solution import Calibration, State
from .tolerance import Searching, require_eager

_POINTS = 1 << 14, 1 << 18  # of the first level, for a derivative's Jacobian: as many as the run's, within these


def _column(values: Any, outputs: Layout, name: str, allowed: Any, remedy: str) -> Array:
    """Targets or weights as a flat vector, from an array, a list, a pandas column or a pytree like the outputs."""
    labels = list(values.index) if hasattr(values, "index") and hasattr(values, "to_numpy") else None
    plain = lambda leaf: leaf.to_numpy(float, na_value=np.nan) if hasattr(leaf, "to_numpy") else leaf
    try:
        values = jax.tree.map(plain, values)
        if outputs.paths == ("",) and not is_traced(values):
            values = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold one number for each output: {error}") from None
    if outputs.paths == ("",):
        values = namespace(values).asarray(values)
        if values.ndim == 1 and len(values) != outputs.size:
            first = min(len(values), outputs.size)
            raise ValueError(
                f"{name} has {len(values)} rows, but the sampler gives {outputs.size} outputs, so row {first} has no "
                "partner. Give one for each output, in the same order."
            )
        values = values.reshape(outputs.shapes[0]) if values.ndim == 1 else values
    if name == "weights" and jax.tree_util.all_leaves([values]) and np.ndim(values) == 0:
        flat = outputs.spread(values, name)
    elif outputs.leaves(values, name) is None:
        raise ValueError(f"{name} is {describe(values)}, but the sampler gives {outputs.describe()}. Make them match.")
    else:
        flat = outputs.ravel(values, name)
    require_eager("calibrate", flat)
    known = np.asarray(detach(flat))
    for row in np.flatnonzero(~allowed(known))[:1].tolist():
        label = f", labelled {labels[row]!r}" if labels and labels[row] != row else ""
        raise ValueError(f"{outputs.label(row, name)} is {known[row]} (row {row}{label}). {remedy}")
    return flat


def _undetermined(search: Searching) -> tuple[np.ndarray, np.ndarray]:
    """The free directions that change the fit by no more than the Jacobian's own noise or rounding, as rows.

    Also which parameters they move.
    """
    goal, answer = search.goal, search.answer
    assert isinstance(goal, Fit)
    if answer is None:
        return np.zeros((0, goal.size)), np.zeros(goal.size, bool)
    jacobian, held = answer.found.jacobian, (answer.found.step.force != 0) & search.draws.domain.separate(goal.size)
    values, errors, directions, unit = goal.spectrum(jacobian, held)
    rows = directions[values < 2 * errors]
    lengths = np.abs(rows * unit / jacobian.scale).max(axis=1, keepdims=True, initial=0)
    return rows * unit / lengths, (np.abs(rows) > 0.02).any(axis=0)


def _local_model(search: Searching, x: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, ...]:
    """The Jacobian at the answer, the full Hessian of half the weighted squares, and a stencil for gradients there."""
    goal, last, count = search.goal, search.answer.found.jacobian, search.search.state.slope.count
    assert isinstance(goal, Fit)
    with search.draws.unbilled():
        n, span = search.draws.fresh(), np.maximum(last.spacing, 0.03 * np.maximum(np.abs(x), 0.1 * last.scale))
        points = np.clip(search.answer.pool.count[0] * search.draws.points[0], *_POINTS)
        count = np.maximum(count, search.draws.counts(points, len(count)))
        jacobian = dataclasses.replace(last, x=np.asarray(x, float), count=count, n=n).dense()
        fewer = dataclasses.replace(jacobian, count=np.maximum(count // 4, REPLICATES))
        moves, weighted = goal.axes(jacobian, span), goal.weights[:, None] * jacobian.matrix
        hessian = weighted.T @ weighted + curvature(fewer, goal.weights**2 * residual, moves, 1)
    return jacobian.matrix, hessian, *stencil(jacobian, moves)


def _differentiable(search: Searching, fit: Calibration, target: Array, weights: Array, derivative: Any) -> Calibration:
    """The optimum is a fixed point of projected gradient steps, and its derivative follows from that."""
    if not (search.is_traced() or is_traced((target, weights))):
        return fit
    field, supply = search.for_derivative(derivative)
    x, size, dtype = fit._x, fit._x.size, fit._x.dtype
    residual, usable = fit._fitted - fit._target, fit.ok and not len(fit._directions)
    blank = np.zeros((residual.size, size)), np.eye(size), np.zeros((2, 0, size)), np.zeros((size, 0))
    slope, hessian, ends, back = search.decide(lambda: _local_model(search, x, residual)) if usable else blank
    face = Face.of(search.draws.domain, x, fit._force, hessian, dtype)
    gain, inverse = (each * (1 if usable else np.nan) for each in face.responses(hessian))
    to_theta, bend_to_theta = ((-gain @ matrix).astype(dtype) for matrix in (slope.T, back))

    def rule(inputs: Any, tangents: Any) -> tuple[Array, Array]:
        (field, x), _, w, supply = inputs
        d_target, d_weights = (Moving(inputs[i], tangents[i], dtype, (0,)).tangent for i in (1, 2))
        d_model = response(field, x, tangents[0], supply)
        d_theta = matmul(to_theta, w**2 * (d_model - d_target) + 2 * w * d_weights * residual)
        # The args also change the Jacobian, and so the pull of the residuals. Each point gets the same keys.
        still, fewer = (tangents[0][0], no_tangent(x)), dataclasses.replace(supply, draws=supply.draws / size)
        pull = lambda y: jnp.sum(w**2 * residual * response(field, y.astype(dtype), still, fewer))
        d_theta += matmul(bend_to_theta, jnp.array([pull(a) - pull(b) for a, b in zip(*ends, strict=True)], dtype))
        d_theta += matmul(inverse.astype(dtype), edge_motion(field, x, tangents[0], face.beyond, face.unit))
        return d_theta, d_model + matmul(slope.astype(dtype), d_theta)

    x, fitted = with_derivative(rule, (x, fit._fitted), ((field, x), target, weights, supply))
    return dataclasses.replace(fit, _x=x, _fitted=fitted, _target=target, _weights=weights)


@entry_point
def calibrate(
    problem: Problem,
    target: PyTree,
    theta0: PyTree,
    *,
    key: jax.Array,
    weights: PyTree = None,
    tol: float | None = None,
    budget: float | None = None,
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

    Residuals and Jacobians come from independent draws, so that their product has no bias. `tol` is the RMS simulation
    error of the weighted fitted outputs. `target` and `weights` are arrays, lists, pandas columns or pytrees like the
    sampler's output, matched by position. The further arguments are those of `solve`.

    The result can be differentiated eagerly in both and in `args`, with the full Hessian.

    >>> def line(theta, key, level):
    ...     return theta[0] + theta[1] * jnp.arange(3.0) + jax.random.normal(key)
    >>> fit = calibrate(Problem(line, max_level=1), [1, 2, 5], jnp.zeros(2), tol=1e-3, key=jax.random.key(0))
    >>> [round(value, 1) for value in fit.residuals.tolist()]
    [-0.3, 0.7, -0.3]
    """
    layout, x, seed = point_of(problem, theta0, key)
    require_target(tol, budget)
    flat_tol = np.array([0.0 if tol is None else checks.positive(tol, "tol")])
    chosen = derivative_of(derivative)
    sampler = Sampler(problem, layout, "any")
    outputs = sampler.output
    target = _column(target, outputs, "target", np.isfinite, "Drop that row from the problem and the targets.")
    allowed = lambda w: np.isfinite(w) & (w >= 0)
    weights = _column(
        1.0 if weights is None else weights, outputs, "weights", allowed, "A weight must be finite and not negative."
    )
    numbers = [np.asarray(detach(column), np.float64) for column in (target, weights)]
    if not numbers[1].any():
        raise ValueError("All weights are 0. Give at least one target a positive weight.")
    options = options_of(
        budget, history, devices, resume, progress, checkpoint, checkpoint_every, top_level, rarest, memory_limit
    )
    make_goal = lambda draws: Fit(draws, flat_tol, layout.size, *numbers)
    search = Searching("calibrate", sampler, x, seed, options, make_goal, numbers)

    def result(stop: Stop) -> Calibration:
        solution, (directions, loose) = search.solution(stop), _undetermined(search)
        fitted = np.full(outputs.size, np.nan) if search.answer is None else search.answer.found.at.value
        errors = search.errors(stop, outputs.size, lambda found: np.sqrt([found.outputs.sampling, found.outputs.bias]))
        if len(directions):
            moved = ", ".join(layout.label(i) for i in np.flatnonzero(loose).tolist())
            note = (
                f"The targets leave {len(directions)} direction{'s' * (len(directions) > 1)} of theta undetermined, "
                f"moving {moved}. Add targets, fix parameters or tighten tol; `undetermined` holds the directions."
            )
            stderr = np.where(loose, np.inf, solution._stderr)
            solution = dataclasses.replace(solution, _stderr=stderr, _notes=(*solution._notes, note))
        names = ("_fitted", "_target", "_weights", "_fitted_stderr", "_fitted_bias", "_directions")
        columns = (np.asarray(a, layout.dtype) for a in (fitted, *numbers, *errors, directions))
        fields: dict[str, Any] = vars(solution) | dict(zip(names, columns, strict=True))
        return Calibration(**fields, _outputs=outputs)

    fit = search.run(result)
    if fit.ok and len(fit._directions):
        alerts.warn(fit._notes[-1])
    return _differentiable(search, fit, target, weights, chosen)
