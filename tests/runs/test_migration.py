"""Stored searches of every format open, and go on."""

import pathlib
import shutil

import numpy as np
import pytest
from stored import HESTON, STORED, heston, stepped

import mlsa_jax as mlsa
from mlsa_jax._hardware.hosts import hosts_of
from mlsa_jax._runs.checkpoint import VERSION, Checkpoint
from mlsa_jax._sampling import counts

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("name", [name for name in STORED if name.startswith("version-1")])
def test_a_migration_keeps_theta_the_pool_and_the_cost(name, tmp_path):
    state = Checkpoint(shutil.copy(FIXTURES / f"{name}.npz", tmp_path), 60, hosts_of(None)).load()._run
    with np.load(FIXTURES / f"{name}.npz") as old:
        pooled = [old[entry] for entry in old if entry.startswith("search.batches") and entry.endswith("mean")]
        under_way = counts.to_number(old["search.stage.carry.draws"]).sum() if "search.stage.count" in old else 0
        assert (state.x == old["search.x"]).all() and state.taken.sum() == old["search.draws"].sum() + under_way
    if name == "version-1-locating":
        assert not state.batches and not under_way
        return
    assert under_way and all((batch.mean == mean).all() for batch, mean in zip(state.batches, pooled, strict=False))
    # The file lacks the gain that a stage under way was drawn with, if there was one.
    assert len(state.batches) == len(pooled) + (name != "version-1-gain")


@pytest.mark.parametrize("name", STORED)
def test_a_stored_search_goes_on_to_its_tolerance(name, tmp_path):
    (run, tol, answer), path = STORED[name], shutil.copy(FIXTURES / f"{name}.npz", tmp_path)
    before, found = Checkpoint(path, 60, hosts_of(None)).load()._run, run(tol=tol, checkpoint=path)
    np.testing.assert_allclose(found.theta if isinstance(found, mlsa.Solution) else found.value, answer, atol=5 * tol)
    after = Checkpoint(path, 60, hosts_of(None)).load()._run
    with np.load(path) as file:
        assert found.ok and after.taken.sum() >= before.taken.sum() and file["version"] == VERSION
    assert not before.batches or not after.setbacks, "the pool was given up"


def test_a_stored_pool_gives_an_answer_though_the_budget_is_gone(tmp_path):
    run, _, answer = STORED["version-1-tol"]
    with pytest.warns(mlsa.MLSAWarning, match="BUDGET_SPENT"):
        found = run(tol=1e-4, budget=1e3, checkpoint=shutil.copy(FIXTURES / "version-1-tol.npz", tmp_path))
    assert found.stderr < 3e-3 and found.theta == pytest.approx(answer, abs=4 * float(found.stderr))


def test_a_heston_run_goes_on_with_the_scheme_that_it_was_stored_with(tmp_path):
    path = shutil.copy(FIXTURES / "version-1-heston.npz", tmp_path)
    same, finer, again = (heston(tol=tol, checkpoint=path) for tol in (0.05, 0.005, 0.005))
    assert finer.ok and same.cost < finer.cost <= again.cost < 1.2 * finer.cost
    np.testing.assert_allclose(finer.value, mlsa.models.heston_exact(HESTON, [90, 105], 0.5, 100, 0.99), atol=0.02)


@pytest.mark.parametrize("name", ["version-2-steps", "version-3-steps"])
def test_a_stored_run_with_steps_goes_on_as_an_unbroken_one(name, tmp_path):
    resumed = stepped(steps=30, checkpoint=shutil.copy(FIXTURES / f"{name}.npz", tmp_path), history=True)
    unbroken = stepped(steps=30)
    assert np.isnan(resumed.history.theta[:20]).all() and resumed.cost == unbroken.cost
    np.testing.assert_allclose(resumed.theta, unbroken.theta, rtol=1e-5)
