"""Value at risk and expected shortfall, as one root (Bardou, Frikha and Pagès, after Rockafellar and Uryasev).

With tail = 1 - confidence, the two equations in `var` and `es` are

    E[1{L > var}] / tail - 1 = 0,        var + E[max(L - var, 0)] / tail - es = 0.

Each level applies them to the fine and the coarse loss of the loss's own sampler.

A nested loss is a mean of inner samples, whose noise blurs the indicator and the ramp. That biases both equations, and
makes the levels noisy. So both are smoothed over the loss's own inner standard error, which a jackknife gives, by a
kernel that cancels the blur to first order. The smoothing vanishes with that error, and so leaves the root as it is.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._jax.trees import PyTree
from .._problem.problem import Coupled, Problem
from .._problem.protocol import LevelSampler, traits_of
from ..levels._nested import NestedSampler
from ..levels._sde import SDESampler
from ._arguments import Number, fraction, is_dict_of_numbers

_WIDTH = 2.0  # of the smoothing, in inner standard errors. Wider gives the levels less variance and more bias.
_REACH = 8  # of the smoothing, in widths. The normal density there is 5e-15.
_BATCH_COUNTS = (8, 7, 6, 5, 4)  # for the jackknife: the first that divides level 1's inner samples is taken

Theta = dict[str, jax.Array]


def _deconvolved(gap: jax.Array, error: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the step 1{gap > 0} and the ramp max(gap, 0), for a gap that is known only to within a standard error.

    Noise in the gap blurs both by its variance. Here they are smoothed by the kernel (1 + c - c t**2) phi(t), with c
    such that its second moment is minus that variance. The blur cancels to first order, and vanishes with the error.
    """
    c = (1 + _WIDTH**-2) / 2
    width = _WIDTH * error
    t = gap / width
    density = jnp.exp(-(t**2) / 2) / math.sqrt(2 * math.pi)
    cdf = (1 + jax.lax.erf(t / math.sqrt(2))) / 2
    step = cdf + c * t * density
    ramp = gap * cdf + (1 - c) * width * density
    return step, ramp


def _equations(loss: PyTree, theta: Theta, tail: Number, variance: jax.Array | None = None) -> Theta:
    """Return one draw of the two equations from one loss, smoothed if the `variance` of its error is given."""
    if not jax.tree_util.all_leaves([loss]) or np.shape(loss) != ():
        raise ValueError(f"The loss must be one number, but has the shapes {jax.tree.map(np.shape, loss)}. Sum it.")
    gap = jnp.asarray(loss - theta["var"])
    step = (gap > 0).astype(gap.dtype)
    ramp = jnp.maximum(gap, 0)  # the step hides a NaN loss, but the ramp keeps it
    if variance is not None:
        is_blurred = (gap**2 < (_REACH * _WIDTH) ** 2 * variance) & jnp.isfinite(variance)
        error = jnp.sqrt(jnp.where(is_blurred, variance, 1))  # the 1 is never used, but keeps derivatives finite
        smooth_step, smooth_ramp = _deconvolved(gap, error)
        step = jnp.where(is_blurred, smooth_step, step)
        ramp = jnp.where(is_blurred, smooth_ramp, ramp)
    return {"var": step / tail - 1, "es": theta["var"] + ramp / tail - theta["es"]}


def _jackknife(loss: Callable[[PyTree], jax.Array], mean: PyTree, batch_means: PyTree) -> jax.Array:
    """Return the variance of `loss(mean)`, from leaving out each batch in turn. Batches lie along the first axis."""
    others = len(jax.tree.leaves(batch_means)[0]) - 1

    def loss_without(batch_mean: PyTree) -> jax.Array:
        """Return the loss at the mean of all the other batches."""
        return loss(jax.tree.map(lambda whole, part: whole + (whole - part) / others, mean, batch_mean))

    return others * jnp.var(jax.vmap(loss_without)(batch_means))


@dataclasses.dataclass(frozen=True)
class _ExactLoss:
    """The sampler, with one level, of a function `draw(key, *args)`."""

    draw: Callable[..., jax.Array]

    def __call__(self, theta: PyTree, key: jax.Array, level: int, *args: Any) -> jax.Array:
        """Return one loss."""
        return self.draw(key, *args)


@dataclasses.dataclass(frozen=True)
class _RiskSampler:
    """The level sampler of the two equations. Its args are `tail`, and then those of the loss."""

    loss: LevelSampler
    is_smoothed: bool  # whether the loss is nested, with batches that its own payoff does not take

    @property
    def deepest(self) -> int:
        """The last level of the loss."""
        return traits_of(self.loss).deepest

    @property
    def is_consistent(self) -> bool:
        """Whether the loss's coarse halves have the law of the fine halves before them by construction."""
        return traits_of(self.loss).is_consistent

    @property
    def traced_from(self) -> int | None:
        """The level from which the loss takes a traced level."""
        return traits_of(self.loss).traced_from

    def __call__(self, theta: Theta, key: jax.Array, level: Any, tail: Number, *args: Any) -> PyTree:
        """Return the two equations on the fine and the coarse half of one draw of this level."""
        if not is_dict_of_numbers(theta, ("var", "es")):
            raise ValueError(f'theta must be like {{"var": 0.0, "es": 0.0}}, not {jax.tree.map(np.shape, theta)}.')
        if isinstance(self.loss, SDESampler | NestedSampler):
            # An antithetic half is an average of losses, with a law of its own. So the equations go inside the average.
            payoff = self._equations_as_payoff(self.loss.payoff, theta, tail)
            return dataclasses.replace(self.loss, payoff=payoff)(theta, key, level, *args)

        draw = self.loss(theta, key, level, *args)
        if isinstance(level, int) and level == 1:
            loss = draw.fine if isinstance(draw, Coupled) else draw
            return Coupled(_equations(loss, theta, tail), None)
        if not isinstance(draw, Coupled):
            raise TypeError(
                "A quantile needs both losses of a level, not their difference. Return Coupled(fine, coarse), "
                "or give the loss's Problem max_level=1 if it is exact."
            )
        return Coupled(_equations(draw.fine, theta, tail), _equations(draw.coarse, theta, tail))

    def _equations_as_payoff(self, loss: Callable[..., jax.Array], theta: Theta, tail: Number) -> Callable[..., Theta]:
        """Return the payoff that gives the two equations, in place of a builder's payoff that gives the loss."""

        def plain(*inputs: Any) -> Theta:
            """Return the equations, from the inputs of the loss."""
            return _equations(loss(*inputs), theta, tail)

        def smoothed(mean: PyTree, batch_means: PyTree, *rest: Any) -> Theta:
            """Return the smoothed equations, from the inputs of the loss and the inner means of its batches."""
            value = loss(mean, *rest)
            variance = _jackknife(lambda other_mean: loss(other_mean, *rest), mean, batch_means)
            return _equations(value, theta, tail, variance)

        return smoothed if self.is_smoothed else plain


def _as_problem(loss: Callable[..., PyTree] | Problem, args: tuple[Any, ...]) -> Problem:
    """Return the problem whose draws are losses, from any of the forms that `value_at_risk` takes."""
    if isinstance(loss, Problem):
        if args:
            raise ValueError("The loss is a Problem, which brings its own args. Leave args= out.")
        return loss
    if not callable(loss):
        raise TypeError(f"loss must be a function (key, *args), a sampler from levels or a Problem, not {loss!r}.")
    has_levels = traits_of(loss).refinement is not None
    if has_levels:
        return Problem(loss, args=args)
    return Problem(_ExactLoss(loss), args=args, max_level=1)


def _risk_sampler(loss: LevelSampler, smooth: bool) -> _RiskSampler:
    """Return the sampler of the equations. It is smoothed if that is wanted, and the loss can be cut into batches."""
    if smooth and isinstance(loss, NestedSampler) and loss.batches is None:
        for batches in _BATCH_COUNTS:
            if loss.coarsest % batches == 0:
                return _RiskSampler(dataclasses.replace(loss, batches=batches), is_smoothed=True)
    return _RiskSampler(loss, is_smoothed=False)


def value_at_risk(
    loss: Callable[..., PyTree] | Problem,
    confidence: ArrayLike = 0.975,
    *,
    args: tuple[Any, ...] = (),
    smooth: bool = True,
) -> Problem:
    """Return the problem whose root is the VaR and the expected shortfall of a loss L with a density.

    Theta is a dict of `var` and `es`, which solve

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
    tail = 1 - fraction(confidence, "confidence")
    losses = _as_problem(loss, args)
    if traits_of(losses.sampler).points:
        raise ValueError(
            "The loss draws Sobol blocks, whose means have other quantiles than the loss. Give the plain problem."
        )
    return Problem(
        _risk_sampler(losses.sampler, smooth),
        args=(tail, *losses.args),
        refinement=losses.refinement,
        max_level=losses.max_level,
        cost=losses.cost,
    )
