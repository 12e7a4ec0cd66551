"""The rounds of paths' loops that follow one another in the paper's run. They are counted as they run.

A GPU does all the paths of a bucket side by side, so this count, and not the cost, bounds its time from below.
"""

import contextlib
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np
from problems import paper_run

import mlsa_jax as mlsa
from mlsa_jax._sampling import buckets
from mlsa_jax.levels import _paths


@contextlib.contextmanager
def _calling_each_round(callback: Callable[[], None]) -> Iterator[None]:
    """Make the paths that are traced inside call back in every round of their loops."""
    plain_repeat = _paths._repeat

    def repeat(body, times, carry):
        """Run a loop as the library does, with the callback in its body."""

        def calling_body(i, carry):
            """Call back, and do one round."""
            jax.debug.callback(callback)
            return body(i, carry)

        return plain_repeat(calling_body, times, carry)

    # The builder shares its traces, and these must be neither taken from those nor added to them.
    unshared = mock.patch("mlsa_jax.levels._sde.simulate", _paths.simulate.__wrapped__)
    with mock.patch.object(_paths, "_repeat", repeat), unshared:
        yield


def _rounds_of_a_draw(problem: mlsa.Problem, theta: float, top: int) -> np.ndarray:
    """Return the rounds that one draw takes on each level up to `top`, with the trace that a run uses for it."""

    def draw(level):
        """Return one draw of a level."""
        return problem.sampler(theta, jax.random.key(0), level, *problem.args)

    # Level 1 has its own code, and all the others share one in which the level is traced.
    first = jax.jit(draw, static_argnums=0)
    deeper = jax.jit(draw)
    calls = []
    rounds = []
    with _calling_each_round(lambda: calls.append(None)):
        for level in range(1, top + 1):
            calls.clear()
            jax.block_until_ready(first(level) if level == 1 else deeper(level))
            jax.effects_barrier()
            rounds.append(len(calls))
    return np.array(rounds)


def buckets_taken(policy, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the number and the width of the buckets in which a loop's `policy` takes these draws.

    The counts are by step and level, and the results by step, level and kind of bucket.
    """
    table = counts.astype(int).tolist()
    taken = np.array([[policy.taken(index, draws) for index, draws in enumerate(row)] for row in table])
    return taken[..., 0], taken[..., 1]


def sequential_rounds(steps: int) -> np.ndarray:
    """Return for each level the buckets of all steps of the paper's run, times the rounds that each takes."""
    problem, start, method = paper_run()
    policy = mlsa.init(problem, start, method, steps=steps, key=jax.random.key(0))._loop.buckets
    numbers, _ = buckets_taken(policy, mlsa.plan(problem, method, steps).counts)
    by_level = numbers.sum(axis=(0, 2))
    return by_level * _rounds_of_a_draw(problem, start, top=len(by_level))


def main() -> None:
    """Print the rounds of the run to n = 250 with the GPU's buckets, for one step at a time and for several."""
    for ahead in (1, buckets.GPU.ahead):
        with mock.patch.object(buckets, "CPU", buckets.GPU._replace(ahead=ahead)):
            rounds = sequential_rounds(250)
        print(f"With the GPU's buckets, {ahead} at a time: {rounds.sum():,} rounds. By level: {rounds}")


if __name__ == "__main__":
    main()
