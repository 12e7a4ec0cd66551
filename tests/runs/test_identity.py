"""Stored runs whose identity has an earlier form still open, and other runs' do not."""

import jax
import numpy as np
import pytest
import scipy.linalg
from toys import key

import mlsa_jax as mlsa
from mlsa_jax._api import starts
from mlsa_jax._fitting import covariance, fit_identity, searched_fit


def test_a_file_opens_though_its_starts_were_spread_otherwise(tmp_path, monkeypatch):
    def loss(theta, key, level):
        return (theta**2 - 1) ** 2 + 0.5 * (theta - 1) ** 2 + theta * jax.random.normal(key)

    def run(starts):
        problem = mlsa.Problem(loss, max_level=1, domain=mlsa.Box(-2.0, 2.0))
        return mlsa.minimize(problem, -1.5, starts=starts, tol=1e-3, key=key(0), checkpoint=tmp_path / "run.npz")

    first = run(2)
    spread = starts._spread
    monkeypatch.setattr(starts, "_spread", lambda *arguments: 0.99 * spread(*arguments))
    again = run(2)
    assert again.ok and again.theta == first.theta
    with pytest.raises(ValueError, match="different starts"):
        run([0.5, 1.5])


SIZE = 6
COVARIANCE = 0.5 ** np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
LINE = mlsa.Problem(lambda theta, key, level: theta + jax.random.normal(key, (SIZE,)), max_level=1)


@pytest.mark.parametrize("name", ["target_covariance", "weights"])
def test_a_large_matrix_is_known_by_its_checksums_or_by_all_its_bits(name, monkeypatch):
    def fit(matrix=COVARIANCE, **options):
        return mlsa.calibrate(LINE, np.ones(SIZE), 0.0, tol=0.05, key=key(0), **{name: matrix}, **options)

    with monkeypatch.context() as patch:
        patch.setattr(searched_fit, "targets_digest", lambda *fit: next(fit_identity.full_digests(*fit)))
        with_all_bits = fit()
    monkeypatch.setattr(fit_identity, "_MANY_TARGETS", SIZE - 1)
    with_checksums = fit()
    assert with_checksums.state._identity != with_all_bits.state._identity
    other = COVARIANCE.copy()
    other[0, 1] = other[1, 0] = 0.499
    for stored in with_all_bits, with_checksums:
        assert fit(resume=stored.state).theta == stored.theta
        with pytest.raises(ValueError, match="different problem"):
            fit(other, resume=stored.state)


def fit_line(**options):
    return mlsa.calibrate(LINE, np.ones(SIZE), 0.0, target_covariance=COVARIANCE, tol=0.05, key=key(0), **options)


@pytest.mark.parametrize("by_its_whitener", [False, True], ids=["as it is stored", "as 0.2.0 stored it"])
def test_a_fit_is_known_where_its_whitener_rounds_otherwise(by_its_whitener, monkeypatch):
    def released_digest(target, weighting):
        whitener = scipy.linalg.solve_triangular(np.linalg.cholesky(COVARIANCE), np.eye(SIZE), lower=True)
        return fit_identity.digest([target, whitener])

    with monkeypatch.context() as patch:
        if by_its_whitener:
            patch.setattr(searched_fit, "targets_digest", released_digest)
        stored = fit_line()
    inverted = covariance._inverted_in_place
    monkeypatch.setattr(covariance, "_inverted_in_place", lambda *arguments: inverted(*arguments) * (1 + 1e-15))
    assert fit_line(resume=stored.state).theta == pytest.approx(stored.theta)
