"""The correlation of the motions: by label, singular, and not a correlation at all."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toys import key

import mlsa_jax as mlsa
from mlsa_jax import levels
from mlsa_jax.levels._correlation import factor_of

NAMES = ["stock", "bond", "fx"]
TABLE = pd.DataFrame([[1, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 1]], NAMES, NAMES)
SINGULAR = 1.5 * np.eye(3) - 0.5
INDEFINITE = np.array([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])


def motions(x0, correlation):
    """Return the sampler of Brownian motions of unit variance, at the time 1."""

    def zeros(t, x, *_):
        return jax.tree.map(jnp.zeros_like, x)

    def ones(t, x, *_):
        return jax.tree.map(jnp.ones_like, x)

    return levels.sde(zeros, ones, lambda x, *_: x, x0=x0, times=1.0, correlation=correlation, coarsest=1)


def ends(sampler, *args):
    """Return the final states of many paths, with a row for each."""
    draws = jax.vmap(lambda key, args: sampler(0.0, key, 1, *args).fine, (0, None))
    return jax.jit(draws)(jax.random.split(key(0), 20_000), args)


@pytest.mark.parametrize("x0", [dict.fromkeys(NAMES, 0.0), pd.Series(0.0, ["fx", "stock", "bond"])], ids=type)
def test_a_table_is_aligned_with_the_state(x0):
    found = pd.DataFrame(jax.device_get(ends(motions(x0, TABLE[NAMES[::-1]]))), columns=list(x0.keys()))
    np.testing.assert_allclose(found.corr().loc[NAMES, NAMES], TABLE, atol=0.03)


def test_a_table_is_aligned_with_the_fields_of_a_named_tuple():
    x0 = collections.namedtuple("State", NAMES)(0.0, 0.0, 0.0)
    np.testing.assert_allclose(np.corrcoef(ends(motions(x0, TABLE.iloc[::-1, ::-1]))), TABLE, atol=0.03)


def test_a_matrix_needs_labels_if_jax_reorders_the_keys():
    with pytest.raises(ValueError, match="DataFrame labelled by those keys"):
        motions(dict.fromkeys(NAMES, 0.0), TABLE.to_numpy())
    with pytest.raises(ValueError, match="lacks the label 'gold'"):
        motions(dict.fromkeys(["stock", "bond", "gold"], 0.0), TABLE)


@pytest.mark.parametrize("correlation", [SINGULAR, lambda theta, matrix: matrix], ids=["given", "traced"])
def test_a_singular_correlation_ties_its_motions(correlation):
    found = np.asarray(ends(motions(np.zeros(3), correlation), SINGULAR))
    np.testing.assert_allclose(np.cov(found.T), SINGULAR, atol=0.04)
    np.testing.assert_allclose(found.sum(axis=1), 0, atol=1e-5)


@jax.jit
def traced_factor(matrix):
    """Return the factor of a correlation that the host cannot see."""
    return factor_of(matrix, len(matrix), np.float32)


@given(st.sampled_from([4, 12]), st.integers(1, 12), st.integers(0, 1000))
def test_the_factor_gives_back_a_correlation_of_any_rank(size, rank, seed):
    loadings = np.random.default_rng(seed).normal(size=(size, rank))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    matrix = loadings @ loadings.T
    known = factor_of(matrix, size, np.float32)
    assert not np.triu(known, 1).any()
    for factor in known, np.asarray(traced_factor(matrix)):
        np.testing.assert_allclose(factor @ factor.T, matrix, atol=1e-5)


def test_a_matrix_that_is_not_positive_semi_definite_is_refused_as_such():
    with pytest.raises(ValueError, match="not positive semi-definite"):
        motions(np.zeros(3), INDEFINITE)
    in_args = mlsa.Problem(motions(np.zeros(3), lambda theta, matrix: matrix), args=(INDEFINITE,))
    with pytest.raises(ValueError, match="not positive semi-definite"):
        mlsa.estimate(in_args, 0.0, tol=0.1, key=key(0))
    assert np.isnan(traced_factor(np.pad(INDEFINITE, (0, 1)) + np.diag([0, 0, 0, 1]))).all()
