"""How a stored run of given steps is recognised, and taken up again.

Such a run keeps no draws, so one that is given as `resume=` may go on with other args or schedules. A checkpoint is
held to more: the same key, start, schedules and problem, and a sampler that still gives the same few draws.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.digests import digest
from .._jax.trees import Array, PyTree, detach, is_key
from .._problem.editions import OtherDraws
from .._problem.layout import Layout
from .._sampling import compiling, keys
from .._sampling.field import Field
from .._sampling.sampler import Sampler
from .._schemes.methods import Tuned, is_optimizer
from .._schemes.schedules import evaluate
from .._schemes.scheme import Scheme
from .checkpoint import Checkpoint
from .identity import problem_digest
from .recognition import SamplerRecord, fingerprint_of, is_same_sampler
from .state import State

SCHEDULES = "method's schedules"  # the name of their entry in an identity

# Stored files depend on these.
_PROBE_DRAWS = 8  # of each level, that a checkpoint keeps
_PROBE_LEVELS = (1, 2)
_PROBE_OUTPUTS = 64  # of each of those draws
_OPTIMIZER_LEAVES = 4  # of an optimiser's first update, by which it is known


def schedules_entry(scheme: Scheme, steps: int) -> str:
    """Return the method's values at the first two of so many steps, by which a checkpoint knows it."""
    method = scheme.method
    if isinstance(method, Tuned):
        return digest((method.gain, method.draws, method.floor))
    parts = []
    for field in dataclasses.fields(method):
        value = getattr(method, field.name)
        if is_optimizer(value):
            value = _first_update(value, scheme.layout)
        elif callable(value):
            value = evaluate(value, np.array([1, min(steps, 2)]), field.name)
        numbers = " ".join(f"{float(number):.6g}" for number in np.ravel(value) if np.isreal(number))
        parts.append(f"{field.name} {numbers}")
    return ", ".join(parts)


def _first_update(optimizer: Any, layout: Layout) -> list[Any]:
    """Return a few numbers of the update and the state that an optimiser makes of a gradient of ones."""
    ones = layout.parameters(np.ones(layout.size, layout.dtype))
    leaves = jax.tree.leaves(optimizer.update(ones, optimizer.init(ones), ones))
    return [np.ravel(leaf)[0] for leaf in leaves[:_OPTIMIZER_LEAVES]]


def had_one_step(scheme: Scheme, stored: State) -> bool:
    """Say whether a stored run had this method for a single step, so that its entry lacks the second values."""
    return dict(stored._identity).get(SCHEDULES) == schedules_entry(scheme, 1) and bool(stored._run.step <= 1)


def problem_entry(sampler: Sampler) -> str:
    """Return the identity's entry for the problem: all that its plan depends on, and the digests of its numbers."""
    problem = sampler.problem
    bounds = ["f" if callable(bound) else bound for bound in (problem.noise_bound, problem.bias_bound)]
    rates = f"M {problem.refinement:g}, alpha {problem.alpha}, beta {problem.beta}, bounds {bounds}"
    return f"{rates}, max_level {problem.max_level}, {problem_digest(sampler)}"


def sampler_record(sampler: Sampler, x: Array) -> SamplerRecord:
    """Return a few of the sampler's draws at x, by level, draw and output, and the fingerprint of their code."""
    draws = np.asarray(compiling.call(_probe, detach(sampler.field(orders=0)), x))
    return SamplerRecord(draws, fingerprint_of(sampler, range(1, len(draws) + 1)))


def _probe(field: Field, x: Array) -> jax.Array:
    """Return those draws, from keys that are always the same."""
    seeds = np.arange(2 * _PROBE_DRAWS, dtype=np.uint32).reshape(_PROBE_DRAWS, 2)

    def draws_of(level: int) -> jax.Array:
        return jax.vmap(lambda seed: field(x, keys.wrap(seed), level))(seeds)[:, :_PROBE_OUTPUTS]

    return jnp.stack([draws_of(level) for level in _PROBE_LEVELS[: len(field.hierarchy.costs)]])


def require_same_sampler(checkpoint: Checkpoint, stored: State, new: SamplerRecord, dtype: np.dtype) -> None:
    """Refuse the state that a checkpoint has loaded, unless its sampler had the `new` record but for rounding."""
    old = SamplerRecord(checkpoint.stored_probe, stored._fingerprint)
    finite = np.where(np.isfinite(new.values), new.values, 0).astype(float)
    spread = finite.std(axis=1).max(axis=0)
    if not is_same_sampler(old, new, size=np.abs(finite).max(), spread=spread, dtype=dtype):
        raise checkpoint.refuse("is from a different problem: the sampler now gives other draws", OtherDraws)


def optimizer_state(template: PyTree, stored: PyTree) -> PyTree:
    """Return an optimiser's stored state with the structure and the types of `template`. A file has only its leaves."""
    examples, structure = jax.tree.flatten(template)
    leaves = jax.tree.leaves(stored)
    if len(leaves) == len(examples):
        leaves = [_typed_like(leaf, example) for leaf, example in zip(leaves, examples, strict=True)]
    if [np.shape(leaf) for leaf in leaves] != [example.shape for example in examples]:
        raise ValueError("The state is from a different optimiser. Resume with the same one, or start a new run.")
    return structure.unflatten(leaves)


def _typed_like(leaf: Array, example: jax.Array) -> Array:
    """Return a leaf in the example's dtype. A file holds a typed key as its words."""
    if is_key(example) and not is_key(leaf):
        return jax.random.wrap_key_data(leaf)
    return leaf.astype(example.dtype)
