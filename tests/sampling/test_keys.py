"""A draw's key depends on (key, purpose, n, k, l), and no two are alike."""

import collections
import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toys import key, monro

import mlsa_jax as mlsa
from mlsa_jax._hardware.hardware import Hardware
from mlsa_jax._problem.layout import Layout
from mlsa_jax._sampling import counts, keys
from mlsa_jax._sampling.sampler import Sampler
from mlsa_jax._sampling.source import Source

WORDS = st.integers(0, 2**32 - 1)
LARGE_COUNTS = st.integers(0, 10**15)


@jax.jit
def words_of_draws(stream, n, first):
    """Return the words of the keys of 64 draws from the count `first` on, for each of 4 levels of step n."""

    def of_level(level_seed):
        return keys.draw_keys(keys.moved_on(level_seed, first), np.arange(64))

    return jax.random.key_data(jax.vmap(of_level)(keys.level_seeds(stream, n, 4)))


@jax.jit
def stream_on_the_device(seed):
    """Return the steps' stream, from a seed that is traced."""
    return keys.stream(seed, keys.Purpose.STEPS)


@given(WORDS, WORDS, st.integers(1, 10**8))
def test_keys_differ_over_purposes_steps_levels_and_draws(high, low, n):
    streams = [keys.stream(np.array([high, low], np.uint32), purpose) for purpose in keys.Purpose]
    firsts = counts.from_number(np.array([0, 64, 2**24, 2**31, 2**32, 2**40]))
    names = itertools.product(streams, (n, n + 1), firsts)
    words = np.array([words_of_draws(*name) for name in names]).reshape(-1, 2)
    assert len(np.unique(words, axis=0)) == len(words)


@given(WORDS, WORDS)
def test_the_host_and_the_device_make_the_same_stream(high, low):
    seed = np.array([high, low], np.uint32)
    assert (keys.stream(seed, keys.Purpose.STEPS) == stream_on_the_device(seed)).all()


@given(LARGE_COUNTS, LARGE_COUNTS)
def test_counts_add_and_compare_past_32_bits(a, b):
    count_a = counts.from_number(a)
    count_b = counts.from_number(b)
    assert counts.to_number(np.asarray(counts.add(count_a, count_b))) == a + b
    assert counts.less(count_a, count_b) == (a < b)


class Draw(NamedTuple):
    """What a sampler was called with."""

    level: int
    theta: float
    words: tuple[int, int]


def test_a_run_uses_each_planned_key_once():
    seen = set()

    def note(level, theta, words):
        seen.add(Draw(level, float(theta), tuple(words.tolist())))

    def sampler(theta, key, level):
        jax.debug.callback(functools.partial(note, level), theta, jax.random.key_data(key))
        return 1 - theta if level == 1 else 0.0

    problem = mlsa.Problem(sampler, alpha=1, beta=1, max_level=2)
    method = mlsa.RobbinsMonro(mlsa.power(0.5, -1), lambda n: 0.25 if n < 10 else 1.0, monro().bias)
    run = mlsa.init(problem, 0.0, method, steps=3, key=key(0))
    for _ in range(3):
        run = mlsa.step(run)
    jax.effects_barrier()

    planned = mlsa.plan(problem, method, 3).counts
    by_level = collections.Counter(draw.level for draw in seen)
    assert [by_level[1], by_level[2]] == planned.sum(axis=0).tolist()
    assert len({draw.words for draw in seen}) == planned.sum()


def test_draws_past_2_to_the_36_are_new_and_each_counts_in_float32():
    problem = mlsa.Problem(lambda theta, key, level: theta + jax.random.uniform(key), max_level=1)
    layout, _ = Layout.of(np.float32(0), "theta")
    source = Source(Sampler(problem, layout, "theta"), np.uint32([1, 2]), Hardware())

    def moments(count, start):
        return source.moments(
            np.zeros(1), np.array([count]), n=1, conditioner=None, start=start, report=lambda *report: None
        )

    first = moments(5001.0, start=None)
    many = 2.0**37
    many_zeros = dataclasses.replace(first, count=np.array([many]), mean=0 * first.mean)
    later = moments(many + 5001, start=many_zeros)
    assert later.count == many + 5001
    mean_of_new_draws = later.mean.item() * later.count.item() / 5001
    assert mean_of_new_draws == pytest.approx(0.5, abs=0.015)
    assert abs(mean_of_new_draws - first.mean) > 1e-5
