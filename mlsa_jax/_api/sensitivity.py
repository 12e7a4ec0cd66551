"""`sensitivity`: a result's derivative, to a tolerance of its own and with error bars."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .._derivatives.derivative_round import Outcome
from .._derivatives.differentiating import Differentiating
from .._derivatives.implicit_function import Question
from .._derivatives.stacks import jointly
from .._fitting.calibration import Calibration
from .._fitting.joint import with_shares
from .._fitting.targets import known
from .._jax.trees import PyTree, detach, is_float, is_staging, is_traced, pytree, split
from .._problem import alerts
from .._problem.domain import Fixing
from .._problem.layout import Layout
from .._problem.problem import Problem, check_problem
from .._problem.status import Status
from .._runs.searching import tolerances
from .._runs.session import problem_digest
from .._runs.solution import Ending, Estimate, Result, Solution, Tally
from .._sampling import counts, keys
from .._sampling.sampler import Sampler
from .._search.stops import Stop
from .arguments import entry_point, options_of, require_target

_INPUTS, _STACK = 1 << 10, 1 << 21  # the most numbers that slopes are taken along, and that a draw may hold


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity(Result):
    """The result of `sensitivity`: `value`, with `stderr`, `bias`, `interval`, `cost`, `status` and `ok`."""

    _name = "derivative"

    @property
    def value(self) -> PyTree:
        return self._layout.unravel(self._x)

    @property
    def message(self) -> str:
        if self._is_single() and self.status == Status.SINGULAR and self._notes:
            return " ".join(self._notes)
        return super().message.replace("; resume= keeps the work", "")


def _jacobian_layout(rows: Layout, columns: PyTree, size: int) -> tuple[Layout, np.ndarray]:
    """That of the pytree which `jax.jacobian` would give, and where its numbers lie in a matrix of `size` columns.

    `columns` is a pytree of the places of the inputs.
    """
    blocks = [jax.tree.map(functools.partial(np.add.outer, size * each), columns) for each in rows.indices()]
    places = rows.skeleton.blank().fill(blocks)
    order = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(places)])
    return Layout.of(jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), rows.dtype), places), "")[0], order


def _like(tol: PyTree, layout: Layout) -> PyTree:
    """A number in `tol` may stand for a whole part of the derivative."""
    try:
        return jax.tree.map(lambda own, part: jax.tree.map(lambda _: own, part), tol, layout.places())
    except ValueError:
        return tol


def _args(sampler: Sampler) -> tuple[tuple[int, ...], np.ndarray, PyTree]:
    """The args' leaves that are finite floats, their numbers, and the pytree of their places, with None elsewhere."""
    which = tuple(i for i, leaf in enumerate(sampler.args) if is_float(leaf) and leaf.size and np.isfinite(leaf).all())
    if not which:
        raise ValueError(
            "The problem's args hold no floats. Pass the values that the derivative is wanted in as Problem(..., "
            "args=(value,)), with 100.0 for 100. For values that the sampler closes over, use jax.grad."
        )
    own, numbers = Layout.of([np.asarray(detach(sampler.args[i]), sampler.layout.dtype) for i in which], "args")
    places, skeleton = dict(zip(which, own.indices(), strict=True)), split(sampler.plain_args)[1]
    return which, numbers, skeleton.blank().fill([places.get(i) for i in range(len(sampler.args))])


def _check(problem: Problem, result: Any, wrt: Any) -> None:
    check_problem(problem)
    if not isinstance(result, Solution | Estimate):
        raise TypeError(f"result must come from solve, minimize, calibrate or estimate, not {result!r}.")
    allowed = ["args", *["theta"] * isinstance(result, Estimate), *["target"] * isinstance(result, Calibration)]
    if not isinstance(wrt, str) or wrt not in allowed:
        choices = " or ".join(f'"{each}"' for each in allowed)
        raise ValueError(f"For a {type(result).__name__}, wrt must be {choices}, not {wrt!r}.")
    if is_staging() or is_traced(detach((problem, result))):
        raise TypeError(
            "sensitivity decides on the host how long to run, so it cannot be under jit or vmap. Use jax.grad there."
        )
    if not result._is_single():
        raise TypeError("result is a batch. Take one from it with jax.tree.map(lambda a: a[i], result).")


def _sampler_of(problem: Problem, result: Any) -> Sampler:
    """That of the function whose value or root the result is, or of a fit's outputs."""
    identity = dict(result.state._identity)
    solver, layout = identity["solver"].split()[0], result._point if isinstance(result, Estimate) else result._layout
    problem = with_shares(problem, getattr(result, "_shares", None))
    sampler = Sampler(problem, layout, {"solve": "theta", "minimize": "scalar"}.get(solver, "any"))
    outputs = result._layout if isinstance(result, Estimate) else getattr(result, "_outputs", sampler.output)
    stored = identity["problem"] if identity["solver"].endswith("with tol") else None
    if outputs.shapes != sampler.output.shapes or (stored and not stored.startswith(problem_digest(sampler))):
        raise ValueError(
            "result is from a different problem: its args, its domain or its outputs are not these. Pass the problem "
            "that it came from, and a result that was not found under jax.grad."
        )
    while isinstance(result, Estimate) and isinstance(problem.domain, Fixing):  # these too have slopes
        sampler = Sampler(problem := dataclasses.replace(problem, domain=problem.domain.domain), layout, "any")
    return sampler.descent() if solver == "minimize" else sampler


def _question(result: Any, sampler: Sampler, wrt: str) -> Question:
    if isinstance(result, Estimate):
        return Question(None, 0, sampler.size, np.zeros(0))
    question = Question(detach(sampler.domain), sampler.inputs, sampler.size, np.asarray(result._force, float))
    if not isinstance(result, Calibration):
        return question
    target, weights = (np.asarray(each, float) for each in (result._target, result._weighting.weights))
    return question._replace(target=known(target, weights), weights=weights, of_target=wrt == "target")


def _first_level(result: Any, sampler: Sampler) -> int:
    """That the result's run started at. One of given steps shows it only in its costs."""
    return getattr(result.state._run, "first", None) or 1 + sampler.costs.index(result._tally.costs[0])


def _disagreement(result: Any, outcome: Outcome) -> Iterator[str]:
    """A run of given steps does not record its problem, so only its place can show that it had another."""
    if outcome.found and (location := outcome.found.location):
        errors = np.hypot(np.hypot(result._stderr, result._bias), location.error)
        for i in np.flatnonzero(np.abs(location.x - result._x) > 8 * errors + 0.01 * np.abs(result._x))[:1].tolist():
            yield (
                f"This problem's solution has {result._layout.label(i)} = {location.x[i]:.6g}, far from the result's "
                f"{result._x[i]:.6g}. The derivative is that of this problem: check that the result came from it."
            )


def _result(outcome: Outcome, layout: Layout, order: np.ndarray, costs: tuple[float, ...]) -> Sensitivity:
    found, stop = outcome.found, outcome.stop
    numbers = np.full((3, layout.size), np.nan) if found is None else (found.value, found.stderr, found.bias)
    value, stderr, bias = (each[order].astype(layout.dtype) for each in numbers)
    return Sensitivity(
        _x=value,
        _stderr=stderr,
        _bias=bias,
        _ending=Ending(
            np.int32(stop.status), np.int32(0), np.int32(stop.level), *np.array([outcome.needed, outcome.points])
        ),
        _tally=Tally(counts.from_number(outcome.taken + np.zeros(len(costs))), costs),
        state=None,  # type: ignore[arg-type]
        _layout=layout,
        _notes=(*outcome.notes, *outcome.warnings, *filter(None, [stop.note])),
    )


@entry_point
def sensitivity(
    problem: Problem,
    result: Solution | Estimate,
    *,
    wrt: str,
    key: jax.Array,
    tol: PyTree = None,
    budget: float | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    top_level: int | None = None,
    rarest: float | None = None,
    memory_limit: float | None = None,
) -> Sensitivity:
    """The derivative of `result.theta`, or of an estimate's `value`, with error bars.

    It is that of the exact root, minimiser or fit, within the constraints that hold it, however loose the result's own
    tolerance was. The sampler may jump. `value`, `stderr` and `bias` are shaped as `jax.jacobian` would shape them,
    with None for the args that are not finite floats. The further arguments are those of `solve`.

    Args:
        problem: The one that `result` came from.
        wrt: "args"; for a fit also "target"; for an estimate also "theta".
        tol: The RMSE of each entry of the derivative, bias included: a number, or a pytree like `value`.

    >>> def sampler(theta, key, level, scale):
    ...     return 0.9 - (scale * jax.random.normal(key) <= theta)
    >>> problem, key = Problem(sampler, args=(2.0,), max_level=1), jax.random.key(0)
    >>> quantile = solve(problem, 0.0, tol=0.01, key=key)
    >>> slope = sensitivity(problem, quantile, wrt="args", tol=3e-3, key=key)
    >>> slope.ok, round(slope.value[0].item(), 1)
    (True, 1.3)
    """
    _check(problem, result, wrt)
    require_target(tol, budget)
    limits: dict[str, Any] = {"top_level": top_level, "rarest": rarest, "memory_limit": memory_limit}
    options = options_of(budget, devices=devices, progress=progress, **limits)
    result, seed = detach(result), keys.seed_of(key)
    sampler = _sampler_of(detach(problem), result)
    question, size = _question(result, sampler, wrt), sampler.inputs
    theta = np.asarray(result._x if question.moving else result.state._start, float)
    which, numbers, columns = _args(sampler) if wrt == "args" else ((), np.zeros(0), None)
    if wrt != "args":
        own = sampler.output if wrt == "target" else sampler.layout
        columns = own.skeleton.blank().fill(own.indices())
    count = sum(np.size(leaf) for leaf in jax.tree.leaves(columns))
    layout, order = _jacobian_layout(result._layout, columns, count)
    flat_tol = tolerances(_like(tol, layout), layout)[np.argsort(order)]

    inputs = np.arange(0 if question.moving or wrt == "theta" else size, size + numbers.size)
    stack = 3 * sampler.size * (1 + inputs.size) * (1 + size * isinstance(result, Calibration))
    if inputs.size > _INPUTS or stack > _STACK:
        raise ValueError(
            f"sensitivity would take slopes of {sampler.size} outputs along {inputs.size} inputs, which is too many. "
            "Keep in args only what the derivative is wanted in, and close over the rest, or use jax.grad."
        )
    if not result.ok:
        outcome = Outcome(Stop(result.status, note="That is how the result itself ended, so it has no derivative."))
    elif len(getattr(result, "_directions", ())):
        outcome = Outcome(Stop(Status.SINGULAR, note="The fit has undetermined directions. Fix some parameters."))
    else:
        join = functools.partial(jointly, size=size, args=which, more=numbers.size, dtype=sampler.layout.dtype)
        joint, first = sampler.derived(join, sampler.size, size + numbers.size), _first_level(result, sampler)
        rounds = Differentiating(joint, np.append(theta, numbers), inputs, question, first, seed, options)
        outcome = rounds.run(flat_tol)
    outcome = dataclasses.replace(outcome, warnings=(*outcome.warnings, *_disagreement(result, outcome)))
    found = _result(outcome, layout, order, sampler.costs)
    found._warn_if_failed()
    for warning in outcome.warnings * found.ok:
        alerts.warn(warning)
    return found
