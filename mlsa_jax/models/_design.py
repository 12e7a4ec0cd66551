"""Bayesian experimental design: the design whose outcome is expected to tell the most.

An unknown W has a prior, and an experiment with some design has the outcome Y. Minus its expected information gain is

    E[log p(Y | design) - log p(Y | W, design)] = E[log E[p(Y | W', design) / p(Y | W, design) | W, Y]],

where W' is a fresh draw from the prior. That is a nested expectation, whose levels double the inner samples of W'. The
inner mean is taken in logarithms, since a likelihood may be far too small for a float.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import levels
from .._jax.trees import PyTree
from .._problem import checks
from .._problem.problem import Problem


class _Observation(NamedTuple):
    """One outer draw."""

    outcome: PyTree  # Y
    log_likelihood: jax.Array  # of Y, at the W from which it came


@dataclasses.dataclass(frozen=True)
class _Experiment:
    """The user's functions, as `information_gain` describes them. Their `source` is a key or a vector of normals."""

    prior: Callable[..., PyTree]
    simulate: Callable[..., PyTree]
    log_likelihood: Callable[..., jax.Array]
    proposal: Callable[..., tuple[PyTree, jax.Array]] | None
    prior_normals: int | None  # None if the functions take keys

    def checked_log_likelihood(self, outcome: PyTree, unknown: PyTree, design: PyTree, *args: Any) -> jax.Array:
        """Return the log-likelihood, after checking that it is one number."""
        value = self.log_likelihood(outcome, unknown, design, *args)
        if np.shape(value) != ():
            raise ValueError(f"log_likelihood must give one number, but gives the shape {np.shape(value)}. Sum it.")
        return value


# The outer and the inner function are dataclasses, and not closures or bound methods, so that they are equal for equal
# experiments. Those then share their compiled code.


@dataclasses.dataclass(frozen=True)
class _Observe:
    """The outer function of the nested expectation."""

    experiment: _Experiment

    def __call__(self, source: jax.Array, design: PyTree, *args: Any) -> _Observation:
        """Draw W from the prior, and return an outcome of the experiment given W."""
        experiment = self.experiment
        if experiment.prior_normals is None:
            prior_source, outcome_source = jax.random.split(source)
        else:
            prior_source, outcome_source = jnp.split(source, [experiment.prior_normals])
        truth = experiment.prior(prior_source, *args)
        outcome = experiment.simulate(outcome_source, truth, design, *args)
        return _Observation(outcome, experiment.checked_log_likelihood(outcome, truth, design, *args))


@dataclasses.dataclass(frozen=True)
class _LogLikelihoodRatio:
    """The inner function of the nested expectation."""

    experiment: _Experiment

    def __call__(self, source: jax.Array, observed: _Observation, design: PyTree, *args: Any) -> jax.Array:
        """Draw W', and return the logarithm of its likelihood over that of W, times any importance weight."""
        experiment = self.experiment
        outcome, true_log_likelihood = observed
        if experiment.proposal is None:
            rival = experiment.prior(source, *args)
            return experiment.checked_log_likelihood(outcome, rival, design, *args) - true_log_likelihood
        rival, log_weight = experiment.proposal(source, outcome, design, *args)
        return experiment.checked_log_likelihood(outcome, rival, design, *args) - true_log_likelihood + log_weight


def _log_of_inner_mean(log_mean: jax.Array, *_: Any) -> jax.Array:
    """Return the payoff, which `levels.nested` has already formed, as it works in logarithms."""
    return log_mean


def _check_function(function: Any, name: str) -> None:
    """Raise unless the argument `name` can be called."""
    if not callable(function):
        raise TypeError(f"{name} must be a function that takes the problem's args last, not {function!r}.")


def _count_normals(normals: tuple[int, int] | None) -> tuple[int | None, int | None]:
    """Return the normals of an outer draw of W and Y, and of an inner draw of W'. None stands for a key."""
    if normals is None:
        return None, None
    if np.shape(normals) != (2,):
        raise ValueError(f"normals must be two counts, for prior and for simulate, not {normals!r}.")
    for_prior = checks.whole(normals[0], "normals[0]")
    for_outcome = checks.whole(normals[1], "normals[1]")
    return for_prior + for_outcome, for_prior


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
    """Return the problem, for `minimize`, of minus the expected information gain of a design, in nats:

        E[log p(Y | design) - log p(Y | W, design)].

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
    _check_function(prior, "prior")
    _check_function(simulate, "simulate")
    _check_function(log_likelihood, "log_likelihood")
    if proposal is not None:
        _check_function(proposal, "proposal")
    outer_normals, inner_normals = _count_normals(normals)
    experiment = _Experiment(
        prior=prior, simulate=simulate, log_likelihood=log_likelihood, proposal=proposal, prior_normals=inner_normals
    )
    sampler = levels.nested(
        outer=_Observe(experiment),
        inner=_LogLikelihoodRatio(experiment),
        payoff=_log_of_inner_mean,
        coarsest=coarsest,
        outer_normals=outer_normals,
        inner_normals=inner_normals,
        log=True,
    )
    return Problem(sampler, args=args, domain=domain)
