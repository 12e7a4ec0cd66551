"""The schemes: what each one is given, and when the paper's theorems cover it.

A method is a record of schedules and constants, and does no work itself. `plan.py` turns it into counts of draws, and
`loop.py` holds its recursion. `RobbinsMonro` and `PolyakRuppert` are the paper's two schemes, whose counts follow from
the problem's rates. `Tuned` and `TunedFit` are made by `tune`, and their counts follow from a pilot's variances.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._jax.trees import Array, Fixed, Skeleton, is_traced, split
from .._problem import checks
from .._problem.problem import Problem
from .schedules import Power, as_schedule

BURN_IN = 8  # the whole Gauss-Newton steps of a tuned fit, before its averaging starts
_EFFORT_DOUBLINGS = 3  # in the last steps of that burn-in. Earlier steps are far from the answer, and need few draws
_EXPONENT_ROUNDING = 1e-9  # exponents that differ by less than this count as equal

SomeMethod = TypeVar("SomeMethod", bound="Method")
_Structure = tuple[Skeleton, tuple[Fixed, ...]]


def is_optimizer(value: Any) -> bool:
    """Say whether a value has the interface of an optax optimiser."""
    return hasattr(value, "init") and hasattr(value, "update")


class Method:
    """The base of all methods, each of which is a pytree.

    The host plans with the fields that `_planned` names, so those are structure. The numbers in the others are data,
    which may be traced.
    """

    _planned: tuple[str, ...] = ("noise", "bias")
    step_size: Any

    def __init_subclass__(cls) -> None:
        """Register each kind of method as a pytree."""
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[tuple[Any, ...], _Structure]:
        """Return the method's data, and its structure: the skeleton around those, and the planned fields."""
        if "_parts" in vars(self):  # `split` would not take JAX's placeholders for data
            data, skeleton = vars(self)["_parts"]
        else:
            names = [name for name in type(self).__annotations__ if name not in self._planned]
            data, skeleton = split({name: getattr(self, name) for name in names})
        planned = tuple(Fixed(getattr(self, name)) for name in self._planned)
        return data, (skeleton, planned)

    @classmethod
    def _unflatten(cls: type[SomeMethod], structure: _Structure, data: Any) -> SomeMethod:
        """Return the method with these data. JAX rebuilds pytrees from placeholders, so nothing is checked."""
        skeleton, planned = structure
        method = object.__new__(cls)
        fields = vars(method)
        fields.update(skeleton.fill(data))
        fields.update({name: fixed.value for name, fixed in zip(cls._planned, planned, strict=True)})
        fields["_parts"] = (tuple(data), skeleton)
        return method

    def _make_schedules(self, *names: str) -> None:
        """Check these fields, and turn those that are numbers into constant schedules."""
        for name in names:
            value = getattr(self, name)
            if name in self._planned and is_traced(value):
                raise TypeError(
                    f"{name} is traced, but it fixes whole numbers of draws, which the host plans. "
                    "Give plain numbers. step_size, weight and pull may be traced."
                )
            if name == "step_size" and is_optimizer(value):
                continue
            object.__setattr__(self, name, as_schedule(value, name))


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
        """Check the schedules."""
        self._make_schedules("step_size", "noise", "bias")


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
        """Check the schedules and the pull."""
        self._make_schedules("step_size", "noise", "bias", "weight")
        if not is_traced(self.pull):
            object.__setattr__(self, "pull", checks.positive(self.pull, "pull"))


class Measured(Method):
    """A method whose draws a pilot has set: step n takes `effort(n) * draws[k - 1]` of level k, rounded up."""

    draws: tuple[float, ...]
    first: int  # the problem's level whose fine half is drawn as level 1

    def effort(self, n: Array) -> Array:
        """Return the size of the steps n, in multiples of `draws`."""
        raise NotImplementedError


class TunedMinimum(NamedTuple):
    """What a tuned `minimize` compares its result with, to tell whether that is the constrained minimum."""

    x: Array  # the pilot's answer
    across: Array  # the projector on the directions that leave the face of the domain on which that lies
    tol: Array  # the tolerance that the method was tuned for


@dataclasses.dataclass(frozen=True, eq=False)
class Tuned(Measured):
    """The method that `tune` makes: Robbins-Monro with a matrix gain, near minus the inverse Jacobian.

    A step's size is its share of the effort so far. With an exact gain and a linear f, theta_n is then the root that
    all the draws so far would give together.

    Attributes:
        gain: The matrix by which every draw is multiplied.
        draws: Each level's draws for one unit of effort.
        floor: The effort that every step has besides n**2.
        remainder: The bias of the deepest level, in the units of theta.
        first: The problem's level whose fine half is drawn as level 1.
        minimum: Given if f is minus the gradient of the problem's loss.
    """

    gain: Array
    draws: tuple[float, ...]
    floor: float
    remainder: Array
    first: int = 1
    minimum: TunedMinimum | None = None
    _planned = ("draws", "floor", "first")

    @property
    def minimizes(self) -> bool:
        """Whether the method was tuned for `minimize`."""
        return self.minimum is not None

    def effort(self, n: Array) -> Array:
        """Return the size of the steps n, in multiples of `draws`."""
        return n**2 + self.floor

    def step_size(self, n: Array) -> Array:
        """Return effort(n) / (effort(1) + ... + effort(n))."""
        sum_of_squares = n * (n + 1) * (2 * n + 1) / 6
        return self.effort(n) / (sum_of_squares + n * self.floor)


@dataclasses.dataclass(frozen=True, eq=False)
class TunedFit(Measured):
    """The method that `tune` makes for a fit: the averaged scheme, with a Gauss-Newton gain that follows theta.

    The first `BURN_IN` steps are whole ones, which go to the answer. The rest shrink as k**-0.5, and are averaged.
    """

    draws: tuple[float, ...]
    slope_draws: tuple[float, ...]  # of each level, for a step's Jacobian
    scale: Array  # of theta; a step goes at most half as far
    spacing: Array  # of differences; None for autodiff
    curvature_spacing: Array  # of the differences that give f's second derivatives
    errors: Array  # of the outputs, that tol allows
    remainder: Array  # their bias on the deepest level
    coarseness: Array  # the mean square of level 2 there, over `errors` squared, with which that bias grows
    weighting: Any  # that it was tuned with
    first: int = 1
    shares: Any = None  # of the parts of a joint problem
    _planned = ("draws", "slope_draws", "first", "shares")

    def effort(self, n: Array) -> Array:
        """Return the size of the steps n in multiples of `draws`, which doubles up to 1 at the end of the burn-in."""
        return 2.0 ** np.clip(n - BURN_IN, -_EFFORT_DOUBLINGS, 0)

    def step_size(self, n: Array) -> Array:
        """Return 1 during the burn-in, and k**-0.5 from then on, where k = 1 is its last step."""
        return np.maximum(n - BURN_IN + 1, 1) ** -0.5


def check_method(method: Any) -> None:
    """Raise a TypeError unless the caller's `method` is one."""
    if is_optimizer(method):
        raise TypeError(
            "An optax optimiser goes in a method, which plans the draws: RobbinsMonro(optimiser, noise, bias)."
        )
    if not isinstance(method, Method):
        raise TypeError(f"method must be RobbinsMonro(...), PolyakRuppert(...) or tune(...).method, not {method!r}.")


# The theorems' conditions.


class _Exponents(NamedTuple):
    """The exponents of a method's schedules, under the paper's names.

    One that is not known is NaN. That fails every comparison, so it breaks no condition.
    """

    r1: float  # gamma_n falls as n**-r1
    r: float  # sigma_n**2 falls as n**-r
    r3: float  # b_n grows as n**r3
    bias: float  # epsilon_n is proportional to n**bias


def _exponent(method: Method, name: str) -> float:
    """Return the exponent of the method's schedule of this name, or NaN unless it is a power that is not traced."""
    schedule = getattr(method, name, None)
    if isinstance(schedule, Power) and not is_traced(schedule.exponent):
        return float(schedule.exponent)
    return math.nan


def broken_conditions(problem: Problem, method: Method) -> Iterator[str]:
    """Yield a phrase for each of the theorems' conditions that the method's power schedules break.

    The conditions on constants need numbers that are not known, and are not checked. No theorem covers an optimiser.
    """
    if is_optimizer(method.step_size):
        return
    exponents = _Exponents(
        r1=0.0 - _exponent(method, "step_size"),  # a plain minus would turn 0 into -0 in the messages
        r=0.0 - 2 * _exponent(method, "noise"),
        r3=_exponent(method, "weight"),
        bias=_exponent(method, "bias"),
    )
    is_averaged = isinstance(method, PolyakRuppert)
    if is_averaged:
        yield from _broken_for_polyak_ruppert(exponents)
    else:
        yield from _broken_for_robbins_monro(exponents)
    is_infinite = problem.max_level is None  # a finite hierarchy runs out of bias
    if is_infinite and problem.alpha is not None and problem.beta is not None:
        yield from _broken_for_bias(exponents)
        yield from _broken_for_cost(exponents.r, problem.alpha, problem.beta, is_averaged)


def _broken_for_robbins_monro(exponents: _Exponents) -> Iterator[str]:
    """Yield those that fail of r1 = 1 and r > -1."""
    if abs(exponents.r1 - 1) > _EXPONENT_ROUNDING:
        yield f"step_size must fall as 1/n, but its exponent is {0.0 - exponents.r1:g}"
    if exponents.r <= -1:
        yield f"noise**2 must fall as n**-r with r > -1, but r = {exponents.r:g}"


def _broken_for_polyak_ruppert(exponents: _Exponents) -> Iterator[str]:
    """Yield those that fail of 0 < r1 < 1, r > -r1 and r3 >= r/2."""
    r1, r, r3, _ = exponents
    if r1 <= 0 or r1 >= 1:
        yield f"step_size must fall as n**-r1 with 0 < r1 < 1, but r1 = {r1:g}"
    if r1 > 0 and r <= -r1:
        yield f"noise**2 must fall as n**-r with r > -r1, but r = {r:g} and r1 = {r1:g}"
    if r3 < r / 2 - _EXPONENT_ROUNDING:
        yield f"weight must grow as n**r3 with r3 >= r/2, but r3 = {r3:g} and noise**2 falls with r = {r:g}"


def _broken_for_bias(exponents: _Exponents) -> Iterator[str]:
    """Yield a phrase unless the bias falls as fast as the error, which is as n**-rho with rho = (1 + r)/2."""
    rho = (1 + exponents.r) / 2
    if -exponents.bias < rho - _EXPONENT_ROUNDING:
        yield f"bias must fall at least as n**-rho with rho = (1 + r)/2 = {rho:g}, but falls as n**{exponents.bias:g}"


def _broken_for_cost(r: float, alpha: float, beta: float, is_averaged: bool) -> Iterator[str]:
    """Yield the first that fails of alpha > b = min(beta, 1/2) and r > b/(alpha - b). Averaging allows equality."""
    b = min(beta, 0.5)
    if alpha <= b:
        yield f"the cost bound needs alpha > min(beta, 1/2), but alpha = {alpha:g}"
        return
    threshold = b / (alpha - b)
    least_r = threshold - _EXPONENT_ROUNDING if is_averaged else threshold + _EXPONENT_ROUNDING
    if r < least_r:
        relation = ">=" if is_averaged else ">"
        yield (
            f"the cost bound needs noise**2 to fall as n**-r with r {relation} b/(alpha - b) = {threshold:g}, "
            f"where b = min(beta, 1/2), but r = {r:g}"
        )
