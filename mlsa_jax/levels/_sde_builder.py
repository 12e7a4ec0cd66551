"""`levels.sde`, the builder of a stochastic differential equation's sampler, and the checks of its arguments.

What can be checked without theta is checked here. The shapes that the user's functions return are checked when the
sampler is first traced.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._jax.trees import PyTree, is_traced
from .._problem.checks import check_correlation
from .._problem.data import real_array
from ._calls import require_function
from ._correlation import ordered
from ._functionals import Functional
from ._grid import Grid
from ._jumps import Jumps, check_jumps
from ._sde import SDESampler, plain_state

_SCHEMES = ("euler", "milstein", "antithetic")


def sde(
    drift: Callable[..., PyTree] | None,
    diffusion: Callable[..., PyTree] | None,
    payoff: Callable[..., PyTree],
    *,
    x0: Any,
    times: Any,
    scheme: str = "euler",
    noise: str | int = "diagonal",
    correlation: Any = None,
    refinement: int = 2,
    coarsest: int | Sequence[int] | None = None,
    increment: Callable[..., PyTree] | None = None,
    track: Any = None,
    jumps: Jumps | None = None,
    transition: Callable[..., PyTree] | None = None,
) -> SDESampler:
    """A level sampler for F = payoff(X), where dX = drift dt + diffusion dW.

    Every function takes theta and the problem's `args` last. `x0`, `times` and `correlation` are values, or functions
    of (theta, *args). The cost of a draw is its number of fine steps.

    Args:
        drift: `drift(t, x, theta, *args)`, shaped like x.
        diffusion: `diffusion(t, x, theta, *args)`, shaped as `noise` says.
        payoff: `payoff(x, theta, *args)`, or with `track`, `payoff(x, tracked, theta, *args)`. If `times` is a
            sequence, x and the tracked values have a first axis for it.
        x0: The state at time 0: a number, an array or a pytree.
        times: The final time, or increasing output times. Each lies on the grid of every level.
        scheme: "euler", "milstein" or "antithetic". Milstein's term comes from autodiff, without Levy areas: where the
            noise does not commute, use "antithetic" (Giles and Szpruch), which does not need them.
        noise: "diagonal" gives each component its own Brownian motion, and "scalar" gives all the same one; for both,
            the diffusion is shaped like x. A number m gives m motions, and the diffusion has a last axis of that size.
        correlation: The motions' correlation matrix, which may be singular, or for two motions one number. A
            DataFrame is aligned with the keys or labels of `x0`.
        refinement: M. Each level splits every step into this many.
        coarsest: The steps of level 1, M by default. They are shared among the intervals between the times, rounded up.
            A sequence gives each interval its own number; use that if several times are traced.
        increment: `increment(t, dt, x, dW, theta, *args)` is a step of your own, in place of the scheme's. It returns
            the *change* of x, which keeps deep levels accurate in float32. `drift` and `diffusion` may then be None.
        track: A pytree of running functionals: `mean`, `minimum`, `maximum` and `survival`.
        jumps: Those of `levels.jumps`. Each adds a step to level 1, which deeper levels split like any other.
        transition: `transition(t, dt, x, dW, theta, *args)` draws the change of some part of x *exactly*, from that
            part alone. `increment` then gets this change in place of dW, summed over the fine steps of a coarse one.
            A run to a tolerance tests that it is exact.

    >>> sampler = levels.sde(
    ...     lambda t, x, theta: -x, lambda t, x, theta: theta, lambda x, theta: 0.5 - x**2, x0=0.0, times=1.0
    ... )
    >>> problem = Problem(sampler, domain=Box(0.1, 3.0))
    """
    _check_choices(scheme, noise, refinement)
    functionals, structure = jax.tree.flatten(track)
    if not all(isinstance(each, Functional) for each in functionals):
        raise TypeError(f"track must hold running functionals, such as levels.mean(), not {track!r}.")
    has_bridge = any(functional.bridged for functional in functionals)

    require_function(payoff, "payoff")
    if increment is None:
        require_function(drift, "drift")
    else:
        require_function(increment, "increment")
    needs_diffusion = increment is None or has_bridge
    if needs_diffusion:
        require_function(diffusion, "diffusion")
    if transition is not None:
        _check_transition(transition, scheme, needs_diffusion=needs_diffusion)

    if not callable(x0):
        plain_state(x0)  # for its checks
    if correlation is not None and _is_known(correlation):
        known_x0 = None if callable(x0) else x0
        check_correlation(ordered(correlation, known_x0, is_diagonal=noise == "diagonal"))
    if _is_known(times):
        times = _hashable_times(times)
    grid = Grid.of(times, int(refinement) if coarsest is None else coarsest)
    check_jumps(jumps, times)
    return SDESampler(
        drift=drift,
        diffusion=diffusion,
        payoff=payoff,
        x0=x0,
        times=times,
        scheme=scheme,
        noise=noise,
        correlation=correlation,
        refinement=int(refinement),
        grid=grid,
        increment=increment,
        functionals=tuple(functionals),
        track=None if track is None else structure,
        jumps=jumps,
        transition=transition,
        is_consistent=transition is None,
    )


def _check_choices(scheme: object, noise: object, refinement: object) -> None:
    """Refuse a scheme, a kind of noise or a refinement that `sde` does not offer."""
    if scheme not in _SCHEMES:
        raise ValueError(f"scheme must be one of {_SCHEMES}, not {scheme!r}. For a step of your own, give increment=.")
    is_count = type(noise) is int and noise >= 1
    if noise not in ("diagonal", "scalar") and not is_count:
        raise ValueError(f'noise must be "diagonal", "scalar" or a number of Brownian motions, not {noise!r}.')
    if not isinstance(refinement, int | float | np.integer) or refinement != int(refinement) or refinement < 2:
        raise ValueError(f"refinement must be a whole number from 2 up, since it splits steps, not {refinement!r}.")


def _check_transition(transition: object, scheme: str, *, needs_diffusion: bool) -> None:
    """Refuse an exact transition beside anything that needs the Brownian increments, which it replaces."""
    if not callable(transition) or needs_diffusion:
        raise TypeError(
            "transition must be a function, and needs an increment to use its draws. It leaves no Brownian bridge, so "
            "of the functionals only mean goes with it."
        )
    if scheme == "antithetic":
        raise ValueError("Exact transitions cannot be swapped, as the antithetic scheme would. Leave scheme out.")


def _is_known(setting: object) -> bool:
    """Say whether the host has a setting's value now, which it has not for a function or a traced value."""
    return not callable(setting) and not is_traced(setting)


def _hashable_times(times: Any) -> float | tuple[float, ...]:
    """Return the output times as Python floats, so that samplers with equal times are equal."""
    stated = real_array(times, "times")
    return tuple(stated.tolist()) if stated.ndim else float(stated)
