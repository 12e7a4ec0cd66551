"""The rounds of paths' loops that follow one another in the paper's run. They are counted as they run."""

from unittest import mock

import jax
import numpy as np
from problems import paper_run

import mlsa_jax as mlsa
from mlsa_jax._sampling import buckets
from mlsa_jax.levels import _paths


def _rounds_of_a_draw(sampler, theta, args, top):
    """For each level, with the trace that a run uses for it."""
    counted, repeat = [], _paths._repeat

    def counting(body, times, carry):
        return repeat(lambda i, carry: (jax.debug.callback(lambda: counted.append(1)), body(i, carry))[1], times, carry)

    # The builder shares its traces, and these must be neither taken from those nor added to them.
    unshared = mock.patch("mlsa_jax.levels._sde.simulate", _paths.simulate.__wrapped__)
    with mock.patch.object(_paths, "_repeat", counting), unshared:
        draw = lambda level: sampler(theta, jax.random.key(0), level, *args)
        deep, totals = jax.jit(draw), [0]
        for level in range(1, top + 1):
            jax.block_until_ready(jax.jit(draw, static_argnums=0)(1) if level == 1 else deep(level))
            jax.effects_barrier()
            totals.append(len(counted))
    return np.diff(totals)


def sequential_rounds(steps):
    """By level: the buckets of all steps, times the rounds that each takes."""
    problem, start, method = paper_run()
    chosen = mlsa.init(problem, start, method, steps=steps, key=jax.random.key(0))._loop.buckets
    table = mlsa.plan(problem, method, steps).counts.astype(int).tolist()
    taken = np.array([[chosen.taken(*each) for each in enumerate(row)] for row in table])[..., 0].sum(axis=(0, 2))
    return taken * _rounds_of_a_draw(problem.sampler, start, problem.args, len(taken))


if __name__ == "__main__":
    for ahead in (1, buckets.GPU.ahead):
        with mock.patch.object(buckets, "CPU", buckets.GPU._replace(ahead=ahead)):
            rounds = sequential_rounds(250)
        print(f"With the GPU's buckets, {ahead} at a time: {rounds.sum():,} rounds. By level: {rounds}")
