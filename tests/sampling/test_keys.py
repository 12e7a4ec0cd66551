"""A draw's key depends on (key, purpose, n, k, l), and no two are alike."""

import dataclasses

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

words = st.integers(0, 2**32 - 1)
big = st.integers(0, 10**15)


@jax.jit
def drawn(seed, n, first):
    seeds = keys.level_seeds(seed, n, 4)
    return jax.random.key_data(
        jax.vmap(lambda level: keys.draw_keys(keys.moved_on(level, first), np.arange(64)))(seeds)
    )


@given(words, words, st.integers(1, 10**8))
def test_keys_differ_over_purposes_steps_levels_and_draws(high, low, n):
    streams = [keys.stream(np.array([high, low], np.uint32), purpose) for purpose in keys.Purpose]
    starts = counts.from_number(np.array([0, 64, 2**24, 2**31, 2**32, 2**40]))
    found = np.array([drawn(stream, n + j, first) for stream in streams for j in (0, 1) for first in starts]).reshape(
        -1, 2
    )
    assert len(np.unique(found, axis=0)) == len(found)


@given(words, words)
def test_the_host_and_the_device_make_the_same_stream(high, low):
    seed = np.array([high, low], np.uint32)
    assert (keys.stream(seed, keys.Purpose.STEPS) == on_device(seed)).all()


@jax.jit
def on_device(seed):
    return keys.stream(seed, keys.Purpose.STEPS)


@given(big, big)
def test_counts_add_and_compare_past_32_bits(a, b):
    wide_a, wide_b = counts.from_number(a), counts.from_number(b)
    assert counts.to_number(np.asarray(counts.add(wide_a, wide_b))) == a + b
    assert counts.less(wide_a, wide_b) == (a < b)


def test_a_run_uses_each_planned_key_once():
    seen = []

    def sampler(theta, key, level):
        jax.debug.callback(
            lambda words, theta: seen.append((level, float(theta), *words.tolist())), jax.random.key_data(key), theta
        )
        return 1 - theta if level == 1 else 0.0

    problem = mlsa.Problem(sampler, alpha=1, beta=1, max_level=2)
    method = mlsa.RobbinsMonro(mlsa.power(0.5, -1), lambda n: 0.25 if n < 10 else 1.0, monro().bias)
    run = mlsa.init(problem, 0.0, method, steps=3, key=key(0))
    for _ in range(3):
        run = mlsa.step(run)
    jax.effects_barrier()
    planned = mlsa.plan(problem, method, 3).counts
    assert [len({row for row in seen if row[0] == k}) for k in (1, 2)] == planned.sum(axis=0).tolist()
    assert len({row[2:] for row in seen}) == planned.sum()


def test_draws_past_2_to_the_36_are_new_and_each_counts_in_float32():
    problem = mlsa.Problem(lambda theta, key, level: theta + jax.random.uniform(key), max_level=1)
    source = Source(Sampler(problem, Layout.of(np.float32(0), "theta")[0], "theta"), np.uint32([1, 2]), Hardware())
    moments = lambda count, start: source.moments(np.zeros(1), np.array([count]), 1, None, start, lambda *report: None)
    first, many = moments(5001.0, None), 2.0**37
    zeros = dataclasses.replace(first, count=np.array([many]), mean=0 * first.mean)
    later = moments(many + 5001, zeros)
    mean = later.mean.item() * later.count.item() / 5001
    assert later.count == many + 5001 and mean == pytest.approx(0.5, abs=0.015) and abs(mean - first.mean) > 1e-5
