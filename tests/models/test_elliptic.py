"""The elliptic equation with a log-normal coefficient."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, sparse

import mlsa_jax as mlsa
from mlsa_jax import models
from mlsa_jax.models import _elliptic

ROOT = 1.0386899  # of -(exp(Z/2) (1 + x) u')' = theta with E[u(1/2)] = 0.1, by integrating twice
SQUARE = 0.07367135  # u at the centre of the unit square if -laplacian(u) = 1, from its Fourier series


def draws(problem, level, count, theta=1.0):
    """Return this many draws of a level, in float64."""
    keys = jax.random.split(jax.random.key(level), count)
    return np.asarray(jax.jit(jax.vmap(problem.level(level), (None, 0)))(theta, keys), np.float64)


def cosines(points, modes):
    """Return the field's basis at these points, with a last axis for the modes."""
    norms = np.where(np.arange(modes) > 0, 2**0.5, 1)
    return norms * np.cos(np.pi * np.multiply.outer(points, np.arange(modes)))


def test_exact_answer():
    assert models.elliptic_exact() == pytest.approx(ROOT, abs=1e-7)
    for slope in (0, 9e-7, 1e-4):
        assert models.elliptic_exact(1.0, sigma=0, slope=slope) == pytest.approx(8 + 4 * slope, rel=1e-8)


def test_the_levels_add_up_to_zero_at_the_root():
    problem = models.elliptic(modes=1)
    counts = {1: 2_000_000, 2: 20_000, 3: 20_000}
    samples = [draws(problem, level, count, ROOT) for level, count in counts.items()]
    total = sum(sample.mean() for sample in samples)
    stderr = math.sqrt(sum(sample.var() / len(sample) for sample in samples))
    bias = abs(samples[-1].mean()) / 2
    assert abs(total) < 4 * stderr + bias
    assert samples[1].std() / samples[2].std() == pytest.approx(4, rel=0.1)  # beta = 2


def test_the_interval_against_quadrature():
    amplitudes = np.array([0.3, -0.5, 0.2])

    def coefficient(x):
        """Return a(x)."""
        return (1 + x) * math.exp(cosines(x, 3) @ amplitudes)

    def moment(power, end):
        """Return the integral of x**power / a from 0 to `end`."""
        return integrate.quad(lambda x: x**power / coefficient(x), 0, end)[0]

    flux_at_zero = moment(1, end=1) / moment(0, end=1)
    truth = flux_at_zero * moment(0, end=0.5) - moment(1, end=0.5)
    found = jax.jit(lambda z: _elliptic._centre_of_interval(z, 1.0, 2048))(amplitudes)
    assert found == pytest.approx(truth, rel=5e-6)


def test_the_square_against_a_direct_solver():
    amplitudes = np.array([[0.3, -0.6], [0.8, 0.4]])
    cells = 32
    nodes = np.arange(1, cells) / cells
    middles = (np.arange(cells) + 0.5) / cells

    def coefficient(x, y):
        """Return a on a grid, as a diagonal matrix."""
        field = cosines(x, 2) @ amplitudes @ cosines(y, 2).T
        return sparse.diags(((1 + x[:, None]) * np.exp(field)).ravel())

    difference = cells * (sparse.eye(cells, cells - 1) - sparse.eye(cells, cells - 1, k=-1))
    dx = sparse.kron(difference, sparse.eye(cells - 1))
    dy = sparse.kron(sparse.eye(cells - 1), difference)
    matrix = dx.T @ coefficient(middles, nodes) @ dx + dy.T @ coefficient(nodes, middles) @ dy
    u = sparse.linalg.spsolve(matrix.tocsc(), np.ones((cells - 1) ** 2))

    solve = jax.jit(lambda z: _elliptic._centre_of_square(z, 1.0, cells))
    assert solve(amplitudes) == pytest.approx(u[len(u) // 2], rel=2e-5)
    assert np.isnan(solve(30 * amplitudes))  # a solve that fails does not pass for an answer


def test_the_field_has_the_variance_asked_for():
    for shape in ((8,), (4, 4)):
        amplitudes = jax.jit(_elliptic._amplitudes)(np.ones(shape), {"sigma": 0.7, "length": 0.2})
        assert np.square(amplitudes).sum() == pytest.approx(0.49, rel=1e-5)


def test_numbers_are_data():
    def draw(sigma):
        """Return one draw of a model that is built from a traced number."""
        return models.elliptic(sigma=sigma, dimension=2).level(2)(1.0, jax.random.key(0))

    assert models.elliptic(0.2, sigma=1, length=2).sampler == models.elliptic().sampler
    assert jax.eval_shape(jax.vmap(jax.grad(draw)), jnp.ones(3)).shape == (3,)


@pytest.mark.parametrize(
    "mistake", [{"dimension": 3}, {"modes": 0}, {"sigma": -1}, {"length": 0}, {"slope": -1}, {"target": math.nan}]
)
def test_mistakes_are_named(mistake):
    with pytest.raises(ValueError, match=next(iter(mistake))):
        models.elliptic(**mistake)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "truth"), [({}, ROOT), ({"dimension": 2, "slope": 0.0}, 0.1 / SQUARE / math.exp(0.125))]
)
def test_roots(settings, truth):
    solution = mlsa.solve(models.elliptic(modes=1, **settings), 0.5, tol=0.002 * truth, key=jax.random.key(0))
    assert solution.ok
    assert abs(solution.theta - truth) <= 4 * solution.stderr + solution.bias


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2])
def test_a_fields_levels_fall_at_second_order(dimension):
    problem = models.elliptic(dimension=dimension)
    beta = math.log(draws(problem, 3, 2000).std() / draws(problem, 4, 2000).std(), problem.refinement)
    assert beta == pytest.approx(2 / dimension, rel=0.1)
