"""A checkpoint is refused only if its problem has changed or its bytes have, and then in our own words."""

import pathlib
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from stored import stepped
from toys import key

import mlsa_jax as mlsa
from mlsa_jax._hardware.hosts import hosts_of
from mlsa_jax._runs.checkpoint import Checkpoint

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"


def test_a_run_of_one_step_goes_on_with_more(tmp_path):
    stepped(steps=1, checkpoint=tmp_path / "new.npz")
    for path in tmp_path / "new.npz", shutil.copy(FIXTURES / "version-2-one-step.npz", tmp_path):
        np.testing.assert_allclose(stepped(steps=30, checkpoint=path).theta, stepped(steps=30).theta, rtol=1e-5)
        assert Checkpoint(path, 60, hosts_of(None)).load()._run.step == 30


def cancelling(tol, path, level=1000.1):
    sampler = lambda theta, key, _: 1000 * jnp.exp(1e-3 * jax.random.normal(key)) * theta - level
    return mlsa.estimate(mlsa.Problem(sampler, max_level=1), 1.0, tol=tol, key=key(0), checkpoint=path)


def rewrite(path, shift, **entries):
    """As if a processor had stored it whose draws differ by `shift`."""
    with np.load(path) as file:
        arrays = dict(file) | entries
    np.savez(path, **arrays | {"search.witness.mean": arrays["search.witness.mean"] + shift})


@pytest.mark.parametrize("shift, entries", [(1.2e-4, {}), (0.1, {}), (1.2e-4, {"fingerprint": ""})])
def test_other_rounding_is_no_other_problem(shift, entries, tmp_path):
    """Two units in the last place of 1000 are 1.2e-4. A threshold may magnify them to any size."""
    first = cancelling(0.01, path := tmp_path / "run.npz")
    rewrite(path, shift, **entries)
    resumed = cancelling(1e-3, path)
    assert resumed.ok and resumed.cost > first.cost and resumed.value == pytest.approx(-0.0995, abs=4e-3)


@pytest.mark.parametrize("level, entries", [(1000.1001, {}), (1000.101, {"fingerprint": ""})])
def test_a_sampler_that_has_changed_a_little_is_refused(level, entries, tmp_path):
    cancelling(0.01, path := tmp_path / "run.npz")
    rewrite(path, 0.0, **entries)
    with pytest.raises(ValueError, match="different problem"):
        cancelling(0.01, path, level)


@pytest.mark.slow
def test_a_run_resumes_with_other_instructions(tmp_path, monkeypatch):
    cancelling(0.01, path := tmp_path / "run.npz")
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=SSE4_2")
    script = (
        f"import sys; sys.path = {sys.path}; import test_resuming as t; assert t.cancelling(1e-3, {str(path)!r}).ok"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_changed_byte_is_refused_in_our_own_words_or_does_no_harm(tmp_path):
    content, path = (FIXTURES / "version-2-steps.npz").read_bytes(), tmp_path / "run.npz"
    checkpoint, directory = Checkpoint(path, 60, hosts_of(None)), content.index(b"PK\x01\x02")
    path.write_bytes(content)
    sound, refusals = checkpoint.load(), 0
    for place in *range(0, 200, 3), *range(directory, directory + 70), *range(len(content) - 22, len(content)):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x5B]) + content[place + 1 :])
        try:
            jax.tree.map(np.testing.assert_array_equal, checkpoint.load(), sound)
        except ValueError as error:
            assert "damaged" in str(error) and "It is untouched" in str(error)
            refusals += 1
    assert refusals > 80


def test_a_solve_ends_on_a_thread_that_outlives_the_main_one(tmp_path):
    script = """
import sys, threading, jax, mlsa_jax as mlsa

def run():
    threading.main_thread().join()
    problem = mlsa.Problem(lambda theta, key, level: 2 - theta + jax.random.normal(key), max_level=1)
    print(round(mlsa.solve(problem, 0.0, tol=5e-4, key=jax.random.key(0), checkpoint=sys.argv[1]).theta.item(), 2))

threading.Thread(target=run).start()
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "run.npz"], capture_output=True, text=True)
    assert done.stdout.strip() == "2.0", done.stderr
