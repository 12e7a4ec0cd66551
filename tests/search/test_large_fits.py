"""The algebra that keeps large fits cheap gives what the plain formulas give, and is not done twice."""

import dataclasses
import gc
import hashlib

import jax
import numpy as np
import pytest
from stand_in import StandIn, search

import mlsa_jax as mlsa
from mlsa_jax._jax.digests import digest
from mlsa_jax._linearize.solvers import solver
from mlsa_jax._linearize.weights import weighing
from mlsa_jax._search.fits import Fit
from mlsa_jax._search.jacobian import Estimates
from mlsa_jax._search.spectrum import WeightedJacobian

EPS = np.finfo(float).eps
TIMES = np.linspace(0.1, 3, 8)


def weighted_with(singular_values, noise, outputs=12):
    """Return a Jacobian with these singular values and weights of 1, whose replicates have this much noise."""
    rng = np.random.default_rng(0)
    size = len(singular_values)
    left, _ = np.linalg.qr(rng.normal(size=(max(outputs, size), size)))
    right, _ = np.linalg.qr(rng.normal(size=(size, size)))
    errors = noise * rng.normal(size=(8, 1, outputs, size))
    table = (left * singular_values @ right)[:outputs] + errors - errors.mean(axis=0)
    return WeightedJacobian(Estimates(table), np.asarray, np.asarray)


@pytest.fixture(scope="module")
def decay():
    """A finished fit that leaves residuals, and whose Jacobian is noisy."""
    source = StandIn(lambda x, z, h: x[0] * np.exp(-x[1] * TIMES) * (1 + z / 10), size=8)
    return search(source, [1, 1], 1e-2, "fit", 2 * np.exp(-0.7 * TIMES) + np.sin(5 * TIMES) / 20)


@pytest.mark.parametrize(("least", "outputs"), [(0.3, 12), (1e-9, 12), (0.3, 2)])
def test_the_spectrum_is_as_accurate_as_an_svd(least, outputs):
    weighted = weighted_with(np.geomspace(1, least, 4), noise=1e-3, outputs=outputs)
    unit = weighted.unit(np.ones(4))
    values, errors, directions, _ = weighted.spectrum(unit, np.zeros((0, 4)), EPS)

    padded = np.vstack([weighted.matrix * unit, np.zeros((4, 4))])
    assert values == pytest.approx(np.linalg.svd(padded, compute_uv=False), rel=0, abs=1e-14)
    assert np.linalg.norm(padded @ directions.T, axis=0) == pytest.approx(values, rel=0, abs=1e-14)
    assert directions @ directions.T == pytest.approx(np.eye(4))
    assert errors == pytest.approx(np.linalg.norm(weighted.noise @ (directions * unit).T, axis=(0, 1)), rel=1e-3)


@pytest.mark.parametrize("noise", [0, 1e-7, 1e-3])
def test_the_spectrum_is_skipped_only_if_it_has_no_lost_direction(noise):
    verdicts = []
    for least in np.geomspace(1, 1e-10, 41):
        weighted = weighted_with(np.geomspace(1, least, 4), noise)
        unit = weighted.unit(np.ones(4))
        is_sure = weighted.surely_loses_nothing(unit, EPS)
        assert not (is_sure and weighted.spectrum(unit, np.zeros((0, 4)), EPS).is_lost.any())
        verdicts.append(is_sure)
    assert verdicts[0] and not verdicts[-1]


def test_the_algebra_of_a_jacobian_is_kept_for_as_long_as_its_table(decay):
    goal = decay.goal
    jacobian = decay.answer.jacobian
    rescaled = dataclasses.replace(jacobian, scale=2 * jacobian.scale)
    assert goal.spectrum(rescaled).directions is goal.spectrum(jacobian).directions

    gc.collect()
    kept = len(goal._weighted)
    doubled = dataclasses.replace(jacobian, table=2 * jacobian.table)
    assert goal.weighted_jacobian(doubled) == pytest.approx(2 * goal.weighted_jacobian(jacobian))
    del doubled
    gc.collect()
    assert len(goal._weighted) == kept


def test_scatter_is_the_move_that_an_error_in_the_jacobian_causes(decay):
    rng = np.random.default_rng(0)
    weights = np.eye(8) + np.tril(rng.normal(size=(8, 8))) / 4
    goal = Fit(decay.draws, decay.goal.tol, 2, decay.goal.target, weights)
    at = decay.answer.at
    jacobian = dataclasses.replace(decay.answer.jacobian, curvature=None)
    error = rng.normal(size=(8, 2))

    design = weights @ jacobian.matrix
    expected = np.linalg.solve(design.T @ design, (weights @ error).T @ weights @ (goal.target - at.value))
    assert goal.scatter(at, jacobian, goal.step(at, jacobian), error[None])[0] == pytest.approx(expected)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("part", [np.tril, np.triu, np.asarray])
def test_large_weights_give_the_plain_product(part, order):
    rng = np.random.default_rng(0)
    weights = np.array(part(rng.normal(size=(1024, 1024))), order=order)
    for shape in [(), (1,), (3,), (2, 3)]:
        rows = rng.normal(size=(*shape, 1024))
        np.testing.assert_allclose(weighing(weights)(rows), rows @ weights.T, atol=1e-11)


@pytest.mark.parametrize("matrix", [[[1.0, 2.0], [3.0, 5.0]], [[1.0, 2.0], [0.0, 0.0]]])
def test_a_solver_applies_the_inverse_or_the_pseudo_inverse(matrix):
    rows = np.arange(6.0).reshape(3, 2)
    assert solver(np.array(matrix))(rows) == pytest.approx(rows @ np.linalg.pinv(matrix))


@pytest.mark.parametrize("order", ["C", "F"])
def test_the_digest_of_a_large_array_is_that_of_all_its_bytes(order):
    array = np.array(np.random.default_rng(0).normal(size=(701, 600)), order=order)
    assert digest(array) == hashlib.sha256(b"(701, 600)" + array.tobytes()).hexdigest()[:16]


def test_outputs_far_from_zero_limit_the_tolerance():
    times = TIMES.astype(np.float32)

    def sampler(theta, key, level):
        return 1e6 + theta * times + jax.random.normal(key, times.shape, np.float32)

    def fit_to(tol):
        problem = mlsa.Problem(sampler, max_level=1)
        return mlsa.calibrate(problem, 1e6 + 2 * TIMES, np.float32(1), tol=tol, key=jax.random.key(0))

    assert fit_to(0.5).status == mlsa.Status.OK
    with pytest.warns(mlsa.MLSAWarning, match="PRECISION"):
        fit = fit_to(0.01)  # these floats are 1 / 16 apart
    assert fit.status == mlsa.Status.PRECISION
    assert fit.theta == pytest.approx(2, abs=0.5)
