"""Value at risk and expected shortfall, as one root (Bardou, Frikha and Pagès, after Rockafellar and Uryasev)."""

import dataclasses
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import levels
from .._problem.problem import Coupled, Problem
from .._problem.protocol import traits_of
from ._columns import one_number

_WIDTH = 2.0  # of the smoothing, in inner standard errors. Wider gives the levels less variance and more bias.


def _fraction(value: Any, name: str) -> Any:
    value = one_number(value, name)
    if isinstance(value, jax.core.Tracer):
        return value
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}.")
    return value


def _deconvolved(gap: jax.Array, error: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The step 1{gap > 0} and the ramp max(gap, 0), for a gap that is known only to within a standard error.

    Noise in the gap blurs both by its variance. Here they are smoothed by the kernel (1 + c - c t**2) phi(t), with c
    such that its second moment is minus that variance. The blur cancels to first order, and vanishes with the error.
    """
    width, c = _WIDTH * error, (1 + _WIDTH**-2) / 2
    t = gap / width
    density, below = jnp.exp(-(t**2) / 2) / math.sqrt(2 * math.pi), (1 + jax.lax.erf(t / math.sqrt(2))) / 2
    return below + c * t * density, gap * below + (1 - c) * width * density


def _equations(loss: Any, theta: dict[str, jax.Array], tail: Any, variance: Any = None) -> dict[str, jax.Array]:
    """Their means vanish at the VaR and the ES. `tail` is 1 - confidence, and `variance` that of the loss's error."""
    if not jax.tree_util.all_leaves([loss]) or np.shape(loss) != ():
        raise ValueError(f"The loss must be one number, but has the shapes {jax.tree.map(np.shape, loss)}. Sum it.")
    gap = jnp.asarray(loss - theta["var"])
    step, ramp = (gap > 0).astype(gap.dtype), jnp.maximum(gap, 0)  # the step hides a NaN loss, but the ramp keeps it
    if variance is not None:
        blurs = (gap**2 < (8 * _WIDTH) ** 2 * variance) & jnp.isfinite(variance)
        soft = _deconvolved(gap, jnp.sqrt(jnp.where(blurs, variance, 1)))
        step, ramp = jnp.where(blurs, soft[0], step), jnp.where(blurs, soft[1], ramp)
    return {"var": step / tail - 1, "es": theta["var"] + ramp / tail - theta["es"]}


def _jackknife(loss: Callable[[Any], jax.Array], mean: Any, means: Any) -> jax.Array:
    """The variance of loss(mean), from leaving out each batch in turn."""
    others = len(jax.tree.leaves(means)[0]) - 1
    without = lambda batch: loss(jax.tree.map(lambda whole, part: whole + (whole - part) / others, mean, batch))
    return others * jnp.var(jax.vmap(without)(means))


@dataclasses.dataclass(frozen=True)
class _Plain:
    loss: Callable[..., Any]

    def __call__(self, theta: Any, key: jax.Array, level: int, *args: Any) -> Any:
        return self.loss(key, *args)


@dataclasses.dataclass(frozen=True)
class _Risk:
    loss: Any  # a level sampler
    smooth: bool  # whether it is nested, with batches that its own payoff does not take

    # Where the loss lacks one of these, so does this sampler.
    deepest = property(lambda self: self.loss.deepest)
    is_consistent = property(lambda self: self.loss.is_consistent)
    traced_from = property(lambda self: self.loss.traced_from)

    def __call__(self, theta: Any, key: jax.Array, level: Any, tail: Any, *args: Any) -> Any:
        if not isinstance(theta, dict) or set(theta) != {"var", "es"} or any(map(np.ndim, theta.values())):
            raise ValueError(f'theta must be like {{"var": 0.0, "es": 0.0}}, not {jax.tree.map(np.shape, theta)}.')
        equations = lambda loss, variance=None: _equations(loss, theta, tail, variance)
        if dataclasses.is_dataclass(self.loss) and hasattr(self.loss, "payoff"):
            # An antithetic half is an average of losses, with a law of its own. So the equations go inside the average.
            builder: Any = self.loss

            def smoothed(mean: Any, means: Any, *rest: Any) -> Any:
                loss = lambda mean: builder.payoff(mean, *rest)
                return equations(loss(mean), _jackknife(loss, mean, means))

            payoff = smoothed if self.smooth else lambda *inputs: equations(builder.payoff(*inputs))
            return dataclasses.replace(builder, payoff=payoff)(theta, key, level, *args)
        draw = self.loss(theta, key, level, *args)
        if isinstance(level, int) and level == 1:
            return Coupled(equations(draw.fine if isinstance(draw, Coupled) else draw), None)
        if not isinstance(draw, Coupled):
            raise TypeError(
                "A quantile needs both losses of a level, not their difference. Return Coupled(fine, coarse), "
                "or give the loss's Problem max_level=1 if it is exact."
            )
        return Coupled(equations(draw.fine), equations(draw.coarse))


def value_at_risk(loss: Any, confidence: Any = 0.975, *, args: tuple[Any, ...] = (), smooth: bool = True) -> Problem:
    """The VaR and the expected shortfall of a loss L with a density. Theta is a dict of `var` and `es`, which solve

        P(L > var) = 1 - confidence,    es = var + E[max(L - var, 0)] / (1 - confidence).

    Args:
        loss: A function `loss(key, *args)` that draws L exactly; or a sampler from `levels.sde` or `levels.nested`
            whose payoff is L; or a `Problem` whose sampler returns `Coupled` losses, each half with the law of one
            level's loss, and so not an average of several. A sampler's functions take theta, and need not use it.
        confidence: A probability, such as 0.99.
        args: Further inputs of the loss. A `Problem` brings its own.
        smooth: For `levels.nested` with a `coarsest` that 4, 5, 6, 7 or 8 divides: whether to smooth the indicator over
            each loss's own inner standard error. The root is the same, but the levels vary less, and bias falls faster.

    >>> problem = models.value_at_risk(lambda key, scale: scale * jax.random.normal(key), 0.99, args=(2.0,))
    >>> problem.max_level
    1
    """
    tail = 1 - _fraction(confidence, "confidence")
    if isinstance(loss, Problem):
        if args:
            raise ValueError("The loss is a Problem, which brings its own args. Leave args= out.")
    elif not callable(loss):
        raise TypeError(f"loss must be a function (key, *args), a sampler from levels or a Problem, not {loss!r}.")
    elif hasattr(loss, "refinement"):
        loss = Problem(loss, args=args)
    else:
        loss = Problem(_Plain(loss), args=args, max_level=1)
    settings: dict[str, Any] = {"refinement": loss.refinement, "max_level": loss.max_level, "cost": loss.cost}
    sampler: Any = loss.sampler
    if traits_of(sampler).points:
        raise ValueError(
            "The loss draws Sobol blocks, whose means have other quantiles than the loss. Give the plain problem."
        )
    free = smooth and dataclasses.is_dataclass(sampler) and getattr(sampler, "batches", 0) is None
    batches = max((size for size in range(4, 9) if free and sampler.coarsest % size == 0), default=None)
    if batches:
        sampler = dataclasses.replace(sampler, batches=batches)
    return Problem(_Risk(sampler, bool(batches)), args=(tail, *loss.args), **settings)


_OPTION = levels.nested(
    lambda z, theta, horizon: jnp.sqrt(horizon) * z,
    lambda z, y, theta, horizon: (y + jnp.sqrt(1 - horizon) * z) ** 2,
    lambda value, y, theta, horizon: value - 1,
    coarsest=32,
    outer_normals=(),
    inner_normals=(),
)


def nested_option_risk(confidence: Any = 0.975, horizon: Any = 0.5) -> Problem:
    """The VaR and ES of the loss E[W(1)**2 | W(horizon)] - 1 on an option, by nested simulation of a Brownian motion W.

    Theta is a dict of `var` and `es`. The case is that of Crépey, Frikha and Louzi.

    >>> models.nested_option_risk(confidence=0.99).cost(1)
    32.0
    """
    problem = value_at_risk(_OPTION, confidence, args=(_fraction(horizon, "horizon"),))
    return dataclasses.replace(problem, alpha=1.0, beta=0.25)


def nested_option_risk_exact(confidence: float = 0.975, horizon: float = 0.5) -> dict[str, float]:
    """The root of `nested_option_risk`, whose loss is horizon * (Y**2 - 1) for a standard normal Y.

    >>> {name: round(value, 4) for name, value in models.nested_option_risk_exact().items()}
    {'var': 2.0119, 'es': 2.9011}
    """
    tail, horizon, normal = 1 - _fraction(confidence, "confidence"), _fraction(horizon, "horizon"), NormalDist()
    edge = -normal.inv_cdf(tail / 2)
    return {"var": horizon * (edge**2 - 1), "es": 2 * horizon * edge * normal.pdf(edge) / tail}
