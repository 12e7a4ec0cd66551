"""Projections, by the inequality that defines them."""

import jax
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import mlsa_jax as mlsa

vectors = arrays(np.float32, 4, elements=st.floats(-50, 50, width=32, allow_subnormal=False))
DOMAINS = {
    "box": (mlsa.Box(-1.0, np.array([0, 1, 2, np.inf])), lambda p: (p >= -1).all() and (p <= [0, 1, 2, np.inf]).all()),
    "ball": (mlsa.Ball(2.0, 1.0), lambda p: np.linalg.norm(p - 1) <= 2 + 1e-5),
    "simplex": (mlsa.Simplex(3.0), lambda p: (p >= 0).all() and abs(p.sum() - 3) < 1e-5),
}


@pytest.mark.parametrize("name", DOMAINS)
@given(vectors, vectors)
def test_the_projection_is_the_nearest_point_of_the_domain(name, x, other):
    domain, contains = DOMAINS[name]
    p, q = np.asarray(domain(x), float), np.asarray(domain(other), float)
    assert contains(p)
    assert (x - p) @ (q - p) <= 1e-3
    np.testing.assert_allclose(domain(p.astype(np.float32)), p, atol=1e-5)


@given(vectors)
def test_the_simplex_agrees_with_optax(x):
    np.testing.assert_allclose(mlsa.Simplex()(x), optax.projections.projection_simplex(x), atol=2e-5)


def test_bounds_are_numbers_or_pytrees():
    box = mlsa.Box(0, {"a": 1.0, "b": np.array([1.0, 5.0])})
    projected = box({"a": 3.0, "b": np.array([-1.0, 4.0])})
    assert (projected["a"], projected["b"].tolist()) == (1, [0, 4])


def test_a_ball_survives_a_point_whose_square_overflows():
    np.testing.assert_allclose(mlsa.Ball()(np.array([3e30, 4e30], np.float32)), [0.6, 0.8], rtol=1e-6)


@st.composite
def polytopes(draw):
    """Whole entries make many vertices at which more rows meet than there are dimensions."""
    whole = lambda shape, low, high: draw(arrays(float, shape, elements=st.integers(low, high)))
    normals, equal, inside = whole((7, 4), -2, 2), whole((1, 4), -2, 2), whole(4, -3, 3)
    return mlsa.Polytope(normals, normals @ inside + whole(7, 0, 1), equal, equal @ inside)


traced_projection = jax.jit(lambda domain, x: domain(x))


@given(polytopes(), vectors)
def test_the_nearest_point_of_a_polytope_meets_the_kkt_conditions(domain, x):
    for nearest in np.asarray(domain(x), float), np.asarray(traced_projection(domain, x), float):
        slack = domain.b - domain.A @ nearest
        assert slack.min() > -1e-3 and abs(domain.A_eq @ nearest - domain.b_eq) < 1e-3
        cone = np.vstack([domain.A[slack < 1e-3], domain.A_eq, -domain.A_eq])
        assert scipy.optimize.nnls(cone.T, x - nearest, maxiter=1000)[1] < 1e-3


@given(vectors)
def test_a_polytope_can_be_a_simplex_and_keeps_its_bounds_exactly(x):
    nearest = mlsa.Polytope(-np.eye(4), np.zeros(4), np.ones(4), 1.0)(x)
    np.testing.assert_allclose(nearest, mlsa.Simplex()(x), atol=3e-5)
    assert nearest.min() >= 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([[1, 0], [0, 1], [-1, 0]], [1, 5, -2]), "empty: row 0 of A contradicts row 2"),
        (([[1e-9, 1e8], [-1, 0], [0, -1]], [1, -1e9, -1e-9]), "empty: row . of A contradicts row . and row ."),
        (([[0, 0]], [-1]), "row 0 of A holds for no theta"),
        (([[1, 1]], [0.5], [[1, 1]], [1]), "row 0 of A contradicts A_eq"),
        ((None, None, [[1, 1], [0, 1], [2, 2]], [1, 0, 3]), "empty.*row 0, 2"),
        (([[1, np.nan]], [1]), "Row 0 .* not finite"),
        (([[1, 1]], [1, 2]), "one row for each"),
    ],
)
def test_a_bad_polytope_is_refused_by_row(arguments, words):
    with pytest.raises(ValueError, match=words):
        mlsa.Polytope(*arguments)


def test_a_polytope_takes_columns_by_name():
    theta, columns = {"b": 2.0, "a": 0.0}, {"b": [1.0], "a": [2.0]}
    in_order = dict(sorted(theta.items()))
    for matrix, point in (columns, theta), (pd.DataFrame(columns), theta), ([[2.0, 1.0]], in_order):
        nearest = mlsa.Polytope(matrix, [0.0])(point)
        np.testing.assert_allclose([nearest["a"], nearest["b"]], [-0.8, 1.6], rtol=1e-6)
    with pytest.raises(ValueError, match=r"names theta\['c'\]"):
        mlsa.Polytope({"c": [1.0]}, [0.0])(theta)


def test_labelled_bounds_are_aligned_with_a_labelled_theta():
    nearest = mlsa.Box(0.0, pd.Series({"a": 1.0, "b": 2.0}))(pd.Series({"b": 9.0, "a": 9.0}))
    assert nearest.tolist() == [2, 1]


@given(vectors)
def test_each_part_has_its_own_domain_and_fixed_entries_leave_the_rest_of_it(x):
    theta = {"w": x, "free": x[0], "rest": (x[:2], x[1:], x[2:])}
    parts = {"w": mlsa.Simplex(), "free": None, "rest": (mlsa.Box(0, 1), mlsa.Ball(5.0), lambda a: a.clip(max=0))}
    problem = mlsa.Problem(print, domain=parts).fix({"w": {1: 0.25}, "rest": {1: {0: 3.0}}})
    found = problem.domain(theta)
    np.testing.assert_allclose(found["w"], np.insert(mlsa.Simplex(0.75)(x[[0, 2, 3]]), 1, 0.25), atol=1e-6)
    expected = x[:2].clip(0, 1), np.hstack([3, mlsa.Ball(4.0)(x[2:])]), x[2:].clip(max=0)
    np.testing.assert_allclose(np.concatenate(found["rest"]), np.concatenate(expected), atol=1e-6)
    assert found["free"] == x[0]
