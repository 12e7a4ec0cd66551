"""The checks that every entry point makes at the door."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from .._derivatives.choices import Implicit, Unrolled
from .._domains.constraints import check_start, flat_projection, with_fixed
from .._hardware.devices import WHOLE, as_devices, sharding
from .._hardware.hardware import Hardware
from .._hardware.hosts import hosts_of
from .._jax import meshes
from .._jax.trees import Array, PyTree, detach, is_traced
from .._problem import checks
from .._problem.editions import OtherDraws, former_schemes
from .._problem.layout import Layout
from .._problem.problem import Problem, check_problem
from .._runs.checkpoint import Checkpoint, heeding_sigterm
from .._runs.session import Options
from .._sampling import keys

P = ParamSpec("P")
T = TypeVar("T")


def outside_meshes(function: Callable[..., T], devices: Any, /, *arguments: Any, **options: Any) -> T:
    """The call gives what it would with no mesh of the caller's, wherever its arrays lie."""
    return meshes.call_without_sharding(function, devices and sharding(devices, WHOLE), arguments, options)


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """The hosts that share its `devices` make the call together."""

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        devices = as_devices(options.get("devices"))  # type: ignore[arg-type]
        with heeding_sigterm(options.get("checkpoint"), hosts := hosts_of(devices)), hosts.together():
            derivative = options.get("derivative") or Implicit()
            hosts.agree(lambda: {"call": function.__name__, "derivative": repr(derivative)})
            try:
                return outside_meshes(function, devices, *arguments, **options)
            except OtherDraws:
                if hosts.are_met:  # only the leader has seen the file
                    raise
            with former_schemes():
                return outside_meshes(function, devices, *arguments, **options)

    return call


def point_of(problem: Problem, theta: PyTree, key: Any, name: str = "theta0") -> tuple[Layout, Array, Array]:
    """The layout of theta, its flat vector, and the key's words."""
    check_problem(problem)
    layout, x = Layout.of(theta, name)
    domain = flat_projection(problem.domain, layout)
    check_start(detach(domain), layout, detach(x := with_fixed(domain, x)), name)
    return layout, x, keys.seed_of(key)


def options_of(
    budget: Any = None,
    history: Any = False,
    devices: Any = None,
    resume: Any = None,
    progress: Any = None,
    checkpoint: Any = None,
    checkpoint_every: float = 60.0,
    top_level: Any = None,
    rarest: Any = None,
    memory_limit: Any = None,
) -> Options:
    budget = math.inf if budget is None else checks.positive(budget, "budget")
    top_level = None if top_level is None else checks.whole(top_level, "top_level")
    if rarest is not None and not (rarest := checks.positive(rarest, "rarest")) < 1:
        raise ValueError(f"rarest is a probability, such as 1e-6, so it must be below 1, not {rarest:g}.")
    hardware = Hardware.of(devices, memory_limit)
    history = any(hardware.hosts.each(lambda: bool(history)))  # the hosts of a cluster must run the same code
    file = Checkpoint(checkpoint, checkpoint_every, hardware.hosts)
    return Options(budget, history, hardware, resume, progress, file, top_level, rarest)


def derivative_of(derivative: Any, stepped: bool = False) -> Any:
    if derivative is None:
        return Implicit()
    if not isinstance(derivative, Implicit | Unrolled):
        raise TypeError(f"derivative must be Implicit() or Unrolled(), not {derivative!r}.")
    if isinstance(derivative, Unrolled) and not stepped:
        raise ValueError(
            "Unrolled() differentiates the steps of a method. Give a method and steps=, or use Implicit()."
        )
    return derivative


def require_target(tol: Any, budget: Any) -> None:
    if tol is None and budget is None:
        raise ValueError("Say when to stop: give tol=, budget= or both.")


def hints(problem: Problem) -> tuple[str, ...]:
    """What the problem itself can say about a root that is missing."""
    args = detach(problem.args)
    said = None if problem.hint is None or is_traced(args) else problem.hint(*args)
    return (said,) if said else ()
