"""A domain that is moved or rescaled behaves the same, up to the rounding of its floats."""

import jax
import numpy as np
import pytest

import mlsa_jax as mlsa
from mlsa_jax._domains.constraints import check_start, flat_projection
from mlsa_jax._problem.layout import Layout

UNITS = [1.0, 1e-9, 1e9]


def flat(domain, like):
    return flat_projection(domain, Layout.of(like, "theta")[0])


def check_flat_start(domain, start):
    layout, x = Layout.of(np.asarray(start, np.float32), "theta")
    check_start(flat_projection(domain, layout), layout, x, "theta0")


@pytest.mark.parametrize("origin", [0.0, 1e3])
def test_a_start_may_be_on_a_sphere_wherever_that_lies(origin):
    for offset in np.random.default_rng(0).normal(size=(20, 3)):
        ball = mlsa.Ball(np.linalg.norm(offset), origin + offset)
        check_flat_start(ball, np.full(3, origin))
        with pytest.raises(ValueError, match="outside the domain"):
            check_flat_start(ball, origin - 0.01 * offset / np.linalg.norm(offset))


@pytest.mark.parametrize("origin", [0.0, 1e3])
def test_all_of_a_ball_may_be_fixed_on_its_sphere(origin):
    theta = {"ball": np.zeros(2), "free": 0.0}
    problem = mlsa.Problem(print, domain={"ball": mlsa.Ball(1.0, origin), "free": None})
    for angle in range(20):
        direction = np.array([np.cos(angle), np.sin(angle)])
        flat(problem.fix(ball=origin + direction).domain, theta)
        with pytest.raises(ValueError, match="no room"):
            flat(problem.fix(ball=origin + 1.001 * direction).domain, theta)


@pytest.mark.parametrize("unit", UNITS)
def test_a_start_is_checked_in_each_components_own_unit(unit):
    triangle = mlsa.Polytope([[1, 1 / unit], [-1, 0], [0, -1]], [1, 0, 0])
    check_flat_start(triangle, [0.3, 0.7 * unit])
    for outside in [0.5, 0.6 * unit], [0.5, -0.01 * unit], [-0.01, 0.5 * unit]:
        with pytest.raises(ValueError, match="outside the domain"):
            check_flat_start(triangle, outside)


@pytest.mark.parametrize("origin", [0.0, 1.0])
def test_a_vertex_meets_its_rows_and_may_be_a_start(origin):
    """Three rows meet in the first three components, and the fourth is free."""
    rng = np.random.default_rng(0)
    compiled = jax.jit(lambda projection, x: projection(x))
    for normals in rng.normal(size=(20, 3, 3)):
        cone = mlsa.Polytope(np.column_stack([normals, np.zeros(3)]), normals @ np.full(3, origin))
        beyond = np.append(origin + rng.uniform(0.5, 1, 3) @ normals, 1).astype(np.float32)
        projection = flat(cone, beyond)
        for vertex in projection(beyond), np.asarray(compiled(projection, beyond)):
            assert projection.tight_rows(vertex).all()
            check_flat_start(cone, vertex)


@pytest.mark.parametrize("unit", UNITS)
def test_a_chain_of_rows_is_not_empty_in_any_unit(unit):
    """The first row does not reach the last component, whose unit only the second row tells."""
    chain = mlsa.Polytope([[1, 1, 0], [0, 1, 1 / unit], [0, 0, -1]], [1, -1, 0])
    projection = flat(chain, np.zeros(3))
    assert projection.dimension(3) == 3
    np.testing.assert_allclose(projection.extent(3)[1, 1], -1)


@pytest.mark.parametrize("unit", UNITS)
def test_an_unrelated_equation_hides_no_contradiction(unit):
    equations = [[1, 0], [0, 1], [0, 3]]
    mlsa.Polytope(None, None, equations, [unit, 0.1, 0.3])
    with pytest.raises(ValueError, match="empty.*row 1, 2"):
        mlsa.Polytope(None, None, equations, [unit, 0.1, 0.6])


@pytest.mark.parametrize(("origin", "unit"), [(1e6, 1.0), (1e9, 1.0), (0.0, 1e-9)])
def test_the_extent_of_a_polytope_moves_with_it(origin, unit, x64):
    normals = np.random.default_rng(0).normal(size=(20, 3))
    expected = flat(mlsa.Polytope(normals, np.ones(20)), np.zeros(3)).extent(3)
    moved = mlsa.Polytope(normals, unit + normals @ np.full(3, origin))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose((flat(moved, np.zeros(3)).extent(3) - origin) / unit, expected, atol=1e-5)
