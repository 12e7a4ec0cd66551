"""Bayesian experimental design: the design whose outcome is expected to tell the most."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import levels
from .._domains.sets import Box
from .._problem import checks
from .._problem.problem import Problem

PyTree = Any


@dataclasses.dataclass(frozen=True)
class _Experiment:
    """`draw` and `weigh` are the outer and the inner function of a nested expectation."""

    prior: Callable[..., PyTree]
    simulate: Callable[..., PyTree]
    log_likelihood: Callable[..., jax.Array]
    proposal: Callable[..., tuple[PyTree, jax.Array]] | None
    normals: int | None  # how many the prior takes

    def _log_likelihood(self, *inputs: Any) -> jax.Array:
        value = self.log_likelihood(*inputs)
        if np.shape(value) != ():
            raise ValueError(f"log_likelihood must give one number, but gives the shape {np.shape(value)}. Sum it.")
        return value

    def draw(self, source: jax.Array, design: PyTree, *args: Any) -> tuple[PyTree, jax.Array]:
        first, second = jax.random.split(source) if self.normals is None else jnp.split(source, [self.normals])
        truth = self.prior(first, *args)
        outcome = self.simulate(second, truth, design, *args)
        return outcome, self._log_likelihood(outcome, truth, design, *args)

    def weigh(self, source: jax.Array, drawn: tuple[PyTree, jax.Array], design: PyTree, *args: Any) -> jax.Array:
        outcome, own = drawn
        if self.proposal is None:
            return self._log_likelihood(outcome, self.prior(source, *args), design, *args) - own
        rival, log_weight = self.proposal(source, outcome, design, *args)
        return self._log_likelihood(outcome, rival, design, *args) - own + log_weight


@dataclasses.dataclass(frozen=True)
class _Bound:
    """A method that is equal for equal experiments, so that they share compiled code."""

    method: Callable[..., Any]
    experiment: _Experiment

    def __call__(self, *inputs: Any) -> Any:
        return self.method(self.experiment, *inputs)


def _log_ratio(log_mean: jax.Array, *_: Any) -> jax.Array:
    return log_mean


def information_gain(
    prior: Callable[..., PyTree],
    simulate: Callable[..., PyTree],
    log_likelihood: Callable[..., jax.Array],
    *,
    args: tuple[Any, ...] = (),
    domain: Any = None,
    proposal: Callable[..., tuple[PyTree, jax.Array]] | None = None,
    normals: tuple[int, int] | None = None,
    coarsest: int = 16,
) -> Problem:
    """For `minimize`: minus the expected information gain, E[log p(Y | design) - log p(Y | W, design)], in nats.

    Theta is the design. The evidence p(Y | design) is an inner mean over fresh draws of the unknown W, taken in
    logarithms.

    Args:
        prior: `prior(key, *args)` draws W.
        simulate: `simulate(key, w, design, *args)` draws Y. For a fixed key it must be continuous in the design, so
            discrete outcomes do not fit.
        log_likelihood: `log_likelihood(y, w, design, *args)`, up to terms that are free of w.
        args, domain: As in `Problem`.
        proposal: `proposal(key, y, design, *args)` draws the inner W from near its posterior, and returns it with the
            logarithm of prior density over proposal density. The default is the prior, with which a gain of G needs
            well over exp(G) inner samples, and the levels have heavy tails until then.
        normals: Two counts. `prior` and `proposal` then get a vector of the first count of standard normals in place
            of a key, and `simulate` one of the second.
        coarsest: The inner samples of level 1.

    >>> problem = models.information_gain(
    ...     lambda key: jax.random.normal(key),
    ...     lambda key, w, time: w * jnp.sin(time) + jax.random.normal(key),
    ...     lambda y, w, time: -((y - w * jnp.sin(time)) ** 2) / 2,
    ...     domain=Box(0.5, 2.5),
    ... )
    """
    functions = {"prior": prior, "simulate": simulate, "log_likelihood": log_likelihood}
    for name, function in (functions | ({} if proposal is None else {"proposal": proposal})).items():
        if not callable(function):
            raise TypeError(f"{name} must be a function that takes the problem's args last, not {function!r}.")
    inner = outer = None
    if normals is not None:
        if np.shape(normals) != (2,):
            raise ValueError(f"normals must be two counts, for prior and for simulate, not {normals!r}.")
        inner = checks.whole(normals[0], "normals[0]")
        outer = inner + checks.whole(normals[1], "normals[1]")
    experiment = _Experiment(prior, simulate, log_likelihood, proposal, inner)
    draw, weigh = _Bound(_Experiment.draw, experiment), _Bound(_Experiment.weigh, experiment)
    sampler = levels.nested(
        draw, weigh, _log_ratio, coarsest=coarsest, outer_normals=outer, inner_normals=inner, log=True
    )
    return Problem(sampler, args=args, domain=domain)


def _signals(w: Any, design: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.exp(-(design**2) / 2) * w[0], jnp.sqrt(-1.5 * jnp.expm1(-(design**2))) * w[1]


def _prior(z: jax.Array) -> tuple[jax.Array, jax.Array]:
    return z[0], z[1]


def _simulate(z: jax.Array, w: Any, design: jax.Array) -> list[jax.Array]:
    return [signal + z[i] for i, signal in enumerate(_signals(w, design))]


def _log_likelihood(y: Any, w: Any, design: jax.Array) -> jax.Array:
    first, second = _signals(w, design)
    return -((y[0] - first) ** 2 + (y[1] - second) ** 2) / 2


def two_sensor_design(bounds: tuple[Any, Any] = (0.25, 2.5)) -> Problem:
    """For `minimize`: the test case of Goda and others, in which one number x shares sensitivity between two sensors.

    W is a pair of standard normals, and Y = (g W[0], h W[1]) plus standard normal noise, with g**2 = exp(-x**2) and
    h**2 = 1.5 (1 - g**2). The gain is even in x and h has a kink at 0, so keep the bounds clear of 0.

    >>> models.two_sensor_design().cost(2)
    32.0
    """
    return information_gain(_prior, _simulate, _log_likelihood, domain=Box(*bounds), normals=(2, 2))


def two_sensor_design_exact(design: Any) -> Any:
    """The expected information gain of `two_sensor_design`. It peaks at sqrt(log(3)).

    >>> round(float(models.two_sensor_design_exact(1.0481471)), 4)
    0.4904
    """
    share = np.exp(-np.square(design))
    return (np.log1p(share) + np.log1p(1.5 * (1 - share))) / 2
