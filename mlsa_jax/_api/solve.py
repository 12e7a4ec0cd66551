"""`solve` and `minimize`."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import jax

from .._derivatives.choices import Implicit, Unrolled
from .._derivatives.implicit import answer_with_derivative
from .._jax.trees import PyTree, detach, is_staging, is_traced
from .._linearize.linearization import Linearization
from .._linearize.optimality import Zero
from .._problem import checks
from .._problem.problem import Problem
from .._problem.status import Status
from .._runs.searching import Searching, tolerances
from .._runs.session import Options
from .._runs.solution import Solution, State
from .._runs.stepping import Stepping
from .._sampling.sampler import Sampler
from .._schemes.methods import Method, check_method
from .._schemes.scheme import Scheme, drift_sampler, require_continuous_loss
from .._search.minima import Minimum
from .._search.roots import Root
from .arguments import derivative_of, entry_point, options_of, point_of
from .starts import starts_of


def _continuous_at(solution: Solution, sampler: Sampler, options: Options) -> Solution:
    """A loss may jump near its minimum though it did not near the start."""
    if sampler.loss is not None and not is_staging() and not is_traced(x := detach(solution._x)) and solution.ok:
        require_continuous_loss(sampler.loss, x, options.hardware)
    return solution


def _run(
    descend: bool,
    problem: Problem,
    theta0: PyTree,
    method: Any,
    key: Any,
    steps: Any,
    tol: Any,
    derivative: Any,
    options: Options,
    starts: Any = None,
) -> Solution:
    layout, x, seed = point_of(problem, theta0, key)
    derivative, unlimited = derivative_of(derivative, method is not None), options.budget == float("inf")
    if method is not None:
        check_method(method)
        if starts is not None:
            raise ValueError(
                "A method runs from one start. Give starts= with tol=, or jax.vmap the run over its starts."
            )
        if tol is not None:
            raise ValueError("A method fixes every step, so tol cannot apply. Give steps= with it, or tol= without it.")
        if options.rarest is not None:
            raise ValueError("A method fixes every draw, so rarest cannot apply. Give it with tol=, and no method.")
        if steps is None and unlimited:
            raise ValueError("A method needs steps= or budget=.")
        steps = None if steps is None else checks.whole(steps, "steps")
        limits: dict[str, Any] = {"budget": options.budget, "top_level": options.top_level}
        scheme = Scheme(problem, layout, x, method, steps, options.hardware, descend=descend, **limits)
        stepping = Stepping(problem, scheme, seed, options, descend, isinstance(derivative, Unrolled))
        return _continuous_at(stepping.run(derivative), scheme.sampler, options)

    if steps is not None:
        raise ValueError("steps= needs a method, such as RobbinsMonro(...). Without one, give tol= instead.")
    if tol is None and unlimited:
        raise ValueError("Say when to stop: give tol= or budget=, or a method and steps=.")
    name, goal = ("minimize", Minimum) if descend else ("solve", Root)
    flat_tol, sampler = tolerances(tol, layout), drift_sampler(problem, layout, x, descend, options.hardware)[0]
    starts = starts_of(starts, sampler.domain, layout, x, seed)
    search = Searching(name, sampler, x, seed, options, lambda draws: goal(draws, flat_tol, layout.size), (), starts)
    solution = _continuous_at(search.run(search.solution), sampler, options)
    if not search.is_traced():
        return solution
    field, supply = search.for_derivative(derivative)
    linear = dataclasses.replace(
        Linearization.without_errors(Zero(), solution._x, layout.size),
        multiplier=solution._force,
        value=0 * solution._x,
    )
    x, _ = answer_with_derivative(linear, field, solution.status == Status.OK, supply, dtype=layout.dtype)
    return dataclasses.replace(solution, _x=x)


@entry_point
def solve(
    problem: Problem,
    theta0: PyTree,
    method: Method | None = None,
    *,
    key: jax.Array,
    steps: int | None = None,
    tol: PyTree = None,
    budget: float | None = None,
    history: bool = False,
    devices: Sequence[Any] | None = None,
    resume: State | None = None,
    derivative: Implicit | Unrolled | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    top_level: int | None = None,
    rarest: float | None = None,
    memory_limit: float | None = None,
) -> Solution:
    """Find theta with f(theta) = 0, starting from `theta0`, which is any pytree of floats.

    Give `tol`, `budget` or both, and the library finds the rest. Or give a `method` and `steps` to run that scheme to
    the letter; that call is pure, so `jit` and `vmap` apply. Either can be differentiated.

    Args:
        key: One JAX key.
        steps: The total number of steps, those resumed included.
        tol: The RMSE of each component of theta, bias included: a number, or a pytree like theta.
        budget: The most that `cost` may come to. Without it, a run to `tol` stops at 1e10 draws of level 1.
        history: Whether to record the path in `Solution.history`.
        devices: JAX devices that share each level's draws.
        resume: The `state` of an earlier solution, to go on from. It brings its own start and random stream.
        derivative: `Implicit()`, the default, or `Unrolled()`.
        progress: Whether a long eager run shows a bar. By default it does if the output is interactive.
        checkpoint: A file to save to every `checkpoint_every` seconds, and to resume from if it exists.
        top_level: The deepest level to use. A run that needs more ends with the status `TOP_LEVEL`.
        rarest: With `tol` or `budget`, take draws enough to show an event of this probability. The default is 1e-4 if
            the sampler is cheap. `Solution.rarest` says what was reached.
        memory_limit: The bytes of each device that the draws may use, those of derivatives and of a `vmap` included.
            The default is half of what JAX has of the device, and 4 GiB on a CPU.

    >>> def sampler(theta, key, level):
    ...     return 2.0 - theta + jax.random.normal(key)
    >>> solution = solve(Problem(sampler, max_level=1), 0.0, tol=1e-3, key=jax.random.key(0))
    >>> solution.ok, round(float(solution.theta), 2)
    (True, 2.0)
    """
    options = options_of(
        budget, history, devices, resume, progress, checkpoint, checkpoint_every, top_level, rarest, memory_limit
    )
    return _run(False, problem, theta0, method, key, steps, tol, derivative, options)


@entry_point
def minimize(
    problem: Problem,
    theta0: PyTree,
    method: Method | None = None,
    *,
    key: jax.Array,
    steps: int | None = None,
    tol: PyTree = None,
    budget: float | None = None,
    history: bool = False,
    devices: Sequence[Any] | None = None,
    resume: State | None = None,
    derivative: Implicit | Unrolled | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    top_level: int | None = None,
    rarest: float | None = None,
    memory_limit: float | None = None,
    starts: Any = None,
) -> Solution:
    """Minimise the mean of a scalar loss over the domain. The arguments are those of `solve`, and `starts`.

    The sampler draws the loss's levels, and f is minus its gradient, so the loss must be continuous in theta. To train
    with an optax optimiser, give it as a method's `step_size`. For `jit` and `vmap`, `tune(..., minimize=True)` makes a
    method. A minimum on the domain's edge is a success, and `Solution.active` names the constraints.

    The search is local. `starts` adds others to `theta0`: so many, spread over the domain, or a batch of them. The best
    minimum is returned, and any that the draws cannot tell from it are in `Solution.rivals`.

    >>> def loss(theta, key, level):
    ...     return jnp.sum((theta - jnp.array([0.5, 2.0]) + jax.random.normal(key, (2,))) ** 2)
    >>> problem = Problem(loss, max_level=1, domain=Box(0, 1))
    >>> minimize(problem, jnp.zeros(2), tol=1e-2, key=jax.random.key(0)).active
    ('theta[1] is at its upper bound 1',)
    """
    options = options_of(
        budget, history, devices, resume, progress, checkpoint, checkpoint_every, top_level, rarest, memory_limit
    )
    return _run(True, problem, theta0, method, key, steps, tol, derivative, options, starts)
