"""What every class of projection must agree on, whichever way it finds its answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mlsa_jax as mlsa
from mlsa_jax._domains.constraints import flat_projection
from mlsa_jax._jax.digests import digest
from mlsa_jax._problem.layout import Layout

VECTOR = np.zeros(3, np.float32)
PARTS = {
    "whole space": None,
    "bounds": mlsa.Box(0, np.array([0, 1, np.inf])),
    "ball": mlsa.Ball(1.0, 0.25),
    "simplex": mlsa.Simplex(2.0),
    "polytope": mlsa.Polytope(-np.eye(3), np.zeros(3), [1, 2, 3], 1.0),
    "own": jax.tree_util.Partial(jnp.minimum, 0.5),
}
FIXED = mlsa.Problem(print, domain=PARTS).fix(ball={0: 0.5}, simplex={1: 0.5}, polytope={2: 0.125}).domain
CASES = {name: (domain, VECTOR) for name, domain in PARTS.items()} | {"product": (FIXED, dict.fromkeys(PARTS, VECTOR))}


def projection_of(name):
    domain, theta = CASES[name]
    layout, _ = Layout.of(theta, "theta")
    return flat_projection(domain, layout), layout.size


@pytest.mark.parametrize("name", CASES)
def test_the_jacobian_on_the_host_is_that_of_the_projection(name):
    projection, size = projection_of(name)
    x = np.random.default_rng(1).normal(size=size)
    step = 1e-3
    ahead = np.array([projection.on_host(point, np.float32) for point in x + step * np.eye(size)])
    behind = np.array([projection.on_host(point, np.float32) for point in x - step * np.eye(size)])
    jacobian = projection.jacobian_on_host(x, np.eye(size), np.float32)
    np.testing.assert_allclose(jacobian, (ahead - behind) / (2 * step), atol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_its_points_lie_within_its_extent_and_its_hull(name):
    projection, size = projection_of(name)
    points = np.array([projection.on_host(x, np.float32) for x in np.random.default_rng(0).normal(size=(10, size))])
    lower, upper = projection.extent(size)
    assert (lower - 1e-6 <= points).all() and (points <= upper + 1e-6).all()
    np.testing.assert_allclose(projection.along(points - points[0]), points - points[0], atol=1e-6)
    assert projection.dimension(size) == round(np.trace(projection.along(np.eye(size))))


DIGESTS = {
    "whole space": "e3b0c44298fc1c14",
    "bounds": "995994bf2c01412c",
    "ball": "9189bced92e4b0ae",
    "simplex": "232569e05b49da08",
    "polytope": "2ba1a5ce8891953b",
    "own": "3c1bf3ad2aa6e8e6",
    "product": "550138ce625838e0",
}


@pytest.mark.parametrize("name", CASES)
def test_a_stored_run_still_knows_its_domain(name):
    """Checkpoints hold these digests, so they must never change."""
    projection, _ = projection_of(name)
    assert digest(projection.stated) == DIGESTS[name]
