"""The schemes: what each one is given, and when the paper's theorems cover it."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._jax.trees import Array, Fixed, is_traced, split
from .._problem import checks
from .._problem.problem import Problem
from .schedules import Power, as_schedule

BURN_IN = 8


def is_optimizer(value: Any) -> bool:
    return hasattr(value, "init") and hasattr(value, "update")


class Method:
    """A method is a pytree. The host plans with the fields in `_planned`, so they are structure, and the rest data."""

    _planned: tuple[str, ...] = ("noise", "bias")
    step_size: Any

    def __init_subclass__(cls) -> None:
        def flatten(self: Any) -> tuple[Any, Any]:
            fields = {name: getattr(self, name) for name in cls.__annotations__}
            data, skeleton = vars(self).get("_parts") or split(
                {k: v for k, v in fields.items() if k not in cls._planned}
            )
            return data, (skeleton, tuple(Fixed(fields[name]) for name in cls._planned))

        def rebuild(structure: Any, data: Any) -> Any:  # JAX rebuilds pytrees from placeholders, so nothing is checked
            method = object.__new__(cls)
            vars(method).update(structure[0].fill(data), _parts=(tuple(data), structure[0]))
            vars(method).update(zip(cls._planned, (fixed.value for fixed in structure[1]), strict=True))
            return method

        jax.tree_util.register_pytree_node(cls, flatten, rebuild)

    def _settle(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if name in self._planned and is_traced(value):
                raise TypeError(
                    f"{name} is traced, but it fixes whole numbers of draws, which the host plans. "
                    "Give plain numbers. step_size, weight and pull may be traced."
                )
            if not (name == "step_size" and is_optimizer(value)):
                vars(self)[name] = as_schedule(value, name)


@dataclasses.dataclass(frozen=True)
class RobbinsMonro(Method):
    """The projected multilevel Robbins-Monro scheme (Theorem 3.1 and Extension 4.2).

        theta_n = pr_D(theta_{n-1} + step_size(n) * Z_n(theta_{n-1}))

    Z_n is a multilevel estimate of f whose standard deviation is of the order of `noise(n)`, and whose bias is at most
    `bias(n)`. Each argument is a schedule or a constant. `step_size` may also be an optax optimiser, which gets -Z_n
    as its gradient.

    >>> method = RobbinsMonro(step_size=power(0.6, -1), noise=power(1, -1.5), bias=power(1, -2))
    """

    step_size: Any
    noise: Any
    bias: Any

    def __post_init__(self) -> None:
        self._settle("step_size", "noise", "bias")


@dataclasses.dataclass(frozen=True)
class PolyakRuppert(Method):
    """The multilevel Polyak-Ruppert scheme (Theorem 3.2 and Extension 4.5). With p = pr_D(theta_{n-1}),

        theta_n = theta_{n-1} + step_size(n) * (Z_n(p) - pull * (theta_{n-1} - p))

    and the result is the mean of theta_1 ... theta_n with the weights `weight(1)` ... `weight(n)`. The iterate may
    leave the domain, but the sampler is only evaluated inside. `pull` should exceed half the steepest slope of f.

    >>> method = PolyakRuppert(power(1, -0.9), power(1, -1.5), power(1, -2), weight=power(1, 2), pull=5.6)
    """

    step_size: Any
    noise: Any
    bias: Any
    weight: Any = 1.0
    pull: Any = 1.0

    def __post_init__(self) -> None:
        self._settle("step_size", "noise", "bias", "weight")
        if not is_traced(self.pull):
            vars(self)["pull"] = checks.positive(self.pull, "pull")


class Measured(Method):
    """A method whose draws a pilot has set: step n takes `effort(n) * draws[k - 1]` of level k."""

    draws: tuple[float, ...]
    first: int  # the problem's level whose fine half is drawn as level 1

    def effort(self, n: Any) -> Any:
        raise NotImplementedError


class TunedMinimum(NamedTuple):
    """What a tuned `minimize` holds its result against."""

    x: Array  # the pilot's answer
    across: Array  # the projector on the directions that leave the face that holds it
    tol: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Tuned(Measured):
    """The method that `tune` makes: Robbins-Monro with a matrix gain, near minus the inverse Jacobian.

    A step's size is its share of the effort so far.
    """

    gain: Array
    draws: tuple[float, ...]
    floor: float
    remainder: Array  # the bias of the deepest level, in the units of theta
    first: int = 1
    minimum: TunedMinimum | None = None  # given if f is minus the gradient of the problem's loss
    _planned = ("draws", "floor", "first")

    @property
    def minimizes(self) -> bool:
        return self.minimum is not None

    def effort(self, n: Any) -> Any:
        return n**2 + self.floor

    def step_size(self, n: Any) -> Any:
        return self.effort(n) / (n * (n + 1) * (2 * n + 1) / 6 + n * self.floor)


@dataclasses.dataclass(frozen=True, eq=False)
class TunedFit(Measured):
    """The method that `tune` makes for a fit: the averaged scheme, with a Gauss-Newton gain that follows theta.

    The first `BURN_IN` steps are whole ones, which go to the answer. The rest shrink as k**-0.5, and are averaged.
    """

    draws: tuple[float, ...]
    slope_draws: tuple[float, ...]  # of each level, for a step's Jacobian
    scale: Array  # of theta; a step goes at most half as far
    spacing: Array  # of differences; None for autodiff
    errors: Array  # of the outputs, that tol allows
    remainder: Array  # their bias on the deepest level
    coarseness: Array  # the mean square of level 2 there, over `errors` squared, with which that bias grows
    weighting: Any  # that it was tuned with
    first: int = 1
    shares: Any = None  # of the parts of a joint problem
    _planned = ("draws", "slope_draws", "first", "shares")

    def effort(self, n: Any) -> Any:
        return 2.0 ** np.clip(n - BURN_IN, -3, 0)

    def step_size(self, n: Any) -> Any:
        return np.maximum(n - BURN_IN + 1, 1) ** -0.5


def check_method(method: Any) -> None:
    if is_optimizer(method):
        raise TypeError(
            "An optax optimiser goes in a method, which plans the draws: RobbinsMonro(optimiser, noise, bias)."
        )
    if not isinstance(method, Method):
        raise TypeError(f"method must be RobbinsMonro(...), PolyakRuppert(...) or tune(...).method, not {method!r}.")


def broken_conditions(problem: Problem, method: Any) -> Iterator[str]:
    """The theorems' conditions that the method's power schedules break. Constants are not known, and not checked."""

    def exponent(name: str) -> float:  # NaN fails every comparison, so what is not a power passes
        schedule = getattr(method, name, None)
        return float(schedule.exponent) if isinstance(schedule, Power) and not is_traced(schedule.exponent) else np.nan

    slack = 1e-9
    r1, r, r3 = -exponent("step_size"), -2 * exponent("noise"), exponent("weight")
    averaged = isinstance(method, PolyakRuppert)
    if np.isnan(r1) and is_optimizer(method.step_size):
        return
    if averaged:
        if r1 <= 0 or r1 >= 1:
            yield f"step_size must fall as n**-r1 with 0 < r1 < 1, but r1 = {r1 + 0:g}"
        if r <= -r1 and r1 > 0:
            yield f"noise**2 must fall as n**-r with r > -r1, but r = {r + 0:g} and r1 = {r1:g}"
        if r3 < r / 2 - slack:
            yield f"weight must grow as n**r3 with r3 >= r/2, but r3 = {r3:g} and noise**2 falls with r = {r:g}"
    else:
        if abs(r1 - 1) > slack:
            yield f"step_size must fall as 1/n, but its exponent is {-r1 + 0:g}"
        if r <= -1:
            yield f"noise**2 must fall as n**-r with r > -1, but r = {r:g}"
    if problem.max_level is not None or problem.alpha is None or problem.beta is None:
        return  # a finite hierarchy runs out of bias
    if -exponent("bias") < (1 + r) / 2 - slack:
        yield (
            f"bias must fall at least as n**-rho with rho = (1 + r)/2 = {(1 + r) / 2:g}, "
            f"but falls as n**{exponent('bias'):g}"
        )
    b = min(problem.beta, 0.5)
    if problem.alpha <= b:
        yield f"the cost bound needs alpha > min(beta, 1/2), but alpha = {problem.alpha:g}"
    elif r < b / (problem.alpha - b) + (-slack if averaged else slack):
        yield (
            f"the cost bound needs noise**2 to fall as n**-r with r {'>=' if averaged else '>'} b/(alpha - b) = "
            f"{b / (problem.alpha - b):g}, where b = min(beta, 1/2), but r = {r + 0:g}"
        )
