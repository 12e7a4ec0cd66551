"""Slices, progress, interrupts, resuming and checkpoints."""

import concurrent.futures
import errno
import functools
import os
import pathlib
import shutil
import signal
import subprocess
import sys
import zipfile

import jax
import numpy as np
import optax
import pytest
from toys import key, monro, one_level, power, ruppert, three_levels

import mlsa_jax as mlsa
from mlsa_jax._hardware import cores
from mlsa_jax._runs import progress, shares
from mlsa_jax._sampling import buckets, compiling, source

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"
RUNS = {"steps": {"method": ruppert(), "steps": 1000}, "tol": {"tol": 1e-3}}
SHORT = {"steps": {"method": ruppert(), "steps": 60}, "tol": {"tol": 4e-3}}


def solve(problem=None, **options):
    return mlsa.solve(problem or three_levels(), 0.0, **({"key": key(0)} | options))


def numbers(solution):
    return [float(a) for a in (solution.theta, solution.stderr, solution.bias, solution.cost)]


@pytest.fixture
def tiny_slices(monkeypatch):
    monkeypatch.setattr(compiling.Entry, "pace", property(lambda self: 1.0, lambda self, pace: None))
    monkeypatch.setattr(shares, "_LONGEST", 1)
    monkeypatch.setattr(source, "_REPORT_EVERY", 0.0)
    monkeypatch.setattr(buckets, "CPU", buckets.CPU._replace(piece=1.0))


@pytest.fixture
def interrupt_after(monkeypatch):
    """Ctrl-C arrives at the given report of progress."""

    def arrange(reports):
        countdown, original = iter(range(reports, -(10**9), -1)), progress.Progress.update

        def update(self, *args):
            original(self, *args)
            if next(countdown) == 0:
                raise KeyboardInterrupt

        monkeypatch.setattr(progress.Progress, "update", update)

    return arrange


def test_a_long_step_is_sliced_and_nothing_changes(request, monkeypatch):
    """Only one core's cuts follow the clock."""
    monkeypatch.setattr(cores, "count", lambda: 1)
    method = mlsa.PolyakRuppert(power(1, -0.75), power(2e-3, -0.5), power(0.1, -1), power(1, 1), 1.5)
    whole, reports = solve(method=method, steps=2), []
    request.getfixturevalue("tiny_slices")
    monkeypatch.setattr(progress.Progress, "update", lambda self, spent, compiling=False: reports.append(spent))
    assert numbers(solve(method=method, steps=2)) == numbers(whole)
    assert len(set(reports)) > 10


@pytest.mark.quick_cases("averaged")
@pytest.mark.parametrize("method", [ruppert(), mlsa.RobbinsMonro(optax.adam(0.1), 0.25, 0.1)], ids=["averaged", "adam"])
def test_400_steps_saved_and_600_more_equal_1000(method, tmp_path):
    whole, first = solve(method=method, steps=1000), solve(method=method, steps=400, checkpoint=tmp_path / "run.npz")
    for origin in ({"resume": first.state}, {"checkpoint": tmp_path / "run.npz"}):
        np.testing.assert_array_equal(numbers(solve(method=method, steps=1000, **origin)), numbers(whole))
    assert os.listdir(tmp_path) == ["run.npz"]


def test_resuming_under_jit():
    first = solve(method=ruppert(), steps=400)
    resumed = jax.jit(lambda state: solve(method=ruppert(), steps=1000, resume=state).theta)(first.state)
    assert resumed == pytest.approx(float(solve(**RUNS["steps"]).theta), rel=1e-6)


@pytest.mark.quick_cases("steps-12", "tol-100")
@pytest.mark.parametrize("reports", [3, 12, 100, 160])
@pytest.mark.parametrize("name", SHORT)
def test_an_interrupted_run_goes_on_to_the_same_answer(name, reports, tiny_slices, interrupt_after, tmp_path):
    whole = solve(**SHORT[name])
    interrupt_after(reports)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(**SHORT[name], checkpoint=tmp_path / "run.npz")
    partial = mlsa.last_interrupted()
    assert partial is caught.value.solution and partial.status == mlsa.Status.INTERRUPTED and partial.cost < whole.cost
    for origin in ({"resume": partial.state}, {"checkpoint": tmp_path / "run.npz"}):
        assert numbers(solve(**SHORT[name], **origin)) == numbers(whole)


@pytest.mark.parametrize("every", [1e-9, 60], ids=["in mid-run", "at the end"])
@pytest.mark.parametrize("name", SHORT)
def test_ctrl_c_while_a_checkpoint_is_written(name, every, request, monkeypatch, tmp_path):
    """It comes with a member of the archive open, where zipfile would turn it into a ValueError."""
    whole, signals, original = solve(**SHORT[name]), [signal.SIGINT], zipfile.ZipFile.open

    def opened(*args, **options):
        member = original(*args, **options)
        if signals:
            signal.raise_signal(signals.pop())
        return member

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    monkeypatch.setattr(zipfile.ZipFile, "open", opened)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(**SHORT[name], checkpoint=tmp_path / "run.npz", checkpoint_every=every)
    assert os.listdir(tmp_path) == ["run.npz"]
    for origin in ({"resume": caught.value.solution.state}, {"checkpoint": tmp_path / "run.npz"}):
        assert numbers(solve(**SHORT[name], **origin)) == numbers(whole)


@pytest.mark.quick_cases("7")
@pytest.mark.parametrize("reports", [2, 7, 20])
def test_a_step_that_the_cores_share_is_interrupted_and_goes_on(
    reports, tiny_slices, interrupt_after, monkeypatch, tmp_path
):
    monkeypatch.setattr(cores, "count", lambda: 3)
    run = {"method": mlsa.RobbinsMonro(power(1, -1), power(4e-4, -0.5), 0.1), "steps": 3}
    whole = solve(**run)
    interrupt_after(reports)
    with pytest.raises(KeyboardInterrupt):
        solve(**run, checkpoint=tmp_path / "run.npz")
    assert mlsa.last_interrupted().cost < whole.cost
    assert numbers(solve(**run, checkpoint=tmp_path / "run.npz")) == numbers(whole)


@pytest.mark.parametrize("name", SHORT)
def test_sigterm_saves_and_then_reaches_the_callers_handler(name, tiny_slices, request, monkeypatch, tmp_path):
    path, whole, reports, update = tmp_path / "run.npz", solve(**SHORT[name]), [], progress.Progress.update
    seen = []
    handler = lambda number, frame: seen.append(shutil.copy(path, tmp_path / "then.npz"))
    request.addfinalizer(functools.partial(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, handler)))

    def terminated(*arguments):
        reports.append(update(*arguments))
        if len(reports) == 40:
            with concurrent.futures.thread._global_shutdown_lock:  # as inside any pool's `submit`
                signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(progress.Progress, "update", terminated)
    assert numbers(solve(**SHORT[name], checkpoint=path)) == numbers(whole)
    assert len(seen) == 1 and signal.getsignal(signal.SIGTERM) is handler
    assert path.read_bytes() != seen[0].read_bytes()
    assert numbers(solve(**SHORT[name], checkpoint=seen[0])) == numbers(whole)


JOB = """
import sys, jax, mlsa_jax as mlsa
from mlsa_jax._runs.progress import Progress
Progress.update = lambda self, spent, compiling=False: spent > 1e7 and print("running", flush=True)
problem = mlsa.Problem(lambda theta, key, level: 2 - theta + jax.random.normal(key), max_level=1)
mlsa.solve(problem, 0.0, budget=1e14, key=jax.random.key(0), checkpoint=sys.argv[1], checkpoint_every=1e9)
"""


@pytest.mark.extended
def test_sigterm_with_no_handler_saves_and_ends_the_process(tmp_path):
    with subprocess.Popen([sys.executable, "-c", JOB, tmp_path / "run.npz"], stdout=subprocess.PIPE) as job:
        try:
            assert job.stdout.readline() and not os.listdir(tmp_path)
            job.terminate()
            assert job.wait(timeout=120) == -signal.SIGTERM
        finally:
            job.kill()
    with np.load(tmp_path / "run.npz") as file:
        assert file["search.taken"].sum() > 0 and os.listdir(tmp_path) == ["run.npz"]


def test_a_run_on_another_thread_saves_too(tmp_path):
    with concurrent.futures.ThreadPoolExecutor() as pool:
        assert pool.submit(solve, **SHORT["tol"], checkpoint=tmp_path / "run.npz").result().ok
    assert os.listdir(tmp_path) == ["run.npz"]


def test_a_run_does_not_overwrite_another_that_took_its_path(monkeypatch, tmp_path):
    path = tmp_path / "run.npz"
    monkeypatch.setattr(progress.Progress, "update", lambda *report: shutil.copy(FIXTURES / "version-1-tol.npz", path))
    with pytest.warns(mlsa.MLSAWarning, match="each needs a path of its own"):
        assert solve(**SHORT["tol"], key=key(1), checkpoint=path).ok
    assert path.read_bytes() == (FIXTURES / "version-1-tol.npz").read_bytes()


def test_a_version_1_file_of_steps_opens(tmp_path):
    """It was cut off at step 400."""
    path, options = shutil.copy(FIXTURES / "version-1-steps.npz", tmp_path), RUNS["steps"]
    assert numbers(solve(**options, checkpoint=path))[:2] == pytest.approx(numbers(solve(**options))[:2], rel=1e-4)
    with np.load(path) as now, np.load(FIXTURES / "version-1-steps.npz") as before:
        assert now["carry.step"] > before["carry.step"] > 0


def rewrite(path, **changes):
    with np.load(path) as file:
        arrays = dict(file) | changes
    np.savez(path, **arrays)


def other_sampler(theta, key, level, *args):
    return three_levels().sampler(theta, key, level, *args) + 1e-3


MISMATCHES = {
    "truncated": (lambda path: path.write_bytes(path.read_bytes()[:700]), {}),
    "not a checkpoint": (lambda path: path.write_text("notes"), {}),
    "version 99": (lambda path: rewrite(path, version=np.int64(99)), {}),
    "different key": (None, {"key": key(1)}),
    "different problem": (None, {"problem": three_levels(2.5)}),
    "other draws": (None, {"problem": mlsa.Problem(other_sampler, args=(2.0, 1.0, 1.0), alpha=1, beta=1, max_level=3)}),
    "different (method|solver)": (None, {"method": monro(), "steps": 1000, "tol": None}),
    "different (method's schedules|solver)": (None, {"method": ruppert(2.0), "steps": 1000, "tol": None}),
}


@pytest.mark.parametrize("message", MISMATCHES)
@pytest.mark.parametrize("name", RUNS)
def test_a_file_that_does_not_fit_is_refused_and_untouched(name, message, tmp_path):
    path = pathlib.Path(shutil.copy(FIXTURES / f"version-1-{name}.npz", tmp_path))
    damage, options = MISMATCHES[message]
    if damage:
        damage(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        solve(**(RUNS[name] | options), checkpoint=path)
    assert path.read_bytes() == before


def test_a_file_of_another_shape_is_refused(tmp_path):
    path = shutil.copy(FIXTURES / "version-1-tol.npz", tmp_path)
    problem = mlsa.Problem(lambda theta, key, level: -theta, max_level=1)
    with pytest.raises(ValueError, match=r"different theta: float32: theta \[\]"):
        mlsa.solve(problem, np.ones(2), tol=1e-3, key=key(0), checkpoint=path)


def test_a_path_that_cannot_be_written_fails_first(tmp_path):
    for path in (tmp_path / "missing" / "run.npz", tmp_path):
        with pytest.raises(ValueError, match="cannot be written"):
            solve(one_level(), tol=1e-3, checkpoint=path)


def test_a_full_disk_keeps_the_run_and_the_last_good_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = pathlib.Path(shutil.copy(FIXTURES / "version-1-steps.npz", tmp_path))
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(mlsa.MLSAWarning, match="No space left"):
        assert solve(**RUNS["steps"], checkpoint=path).ok
    assert path.read_bytes() == before and os.listdir(tmp_path) == [path.name]


@pytest.mark.parametrize("name", RUNS)
def test_the_bar_shows_cost_and_changes_nothing(name, monkeypatch, capsys, tiny_slices):
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    monkeypatch.setattr(progress, "_REFRESH", 0.002)
    quiet = solve(**SHORT[name])
    assert capsys.readouterr().err == ""
    assert numbers(solve(**SHORT[name], progress=True)) == numbers(quiet)
    assert "cost" in capsys.readouterr().err


def test_the_bar_is_silent_under_jit(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    trace = lambda shown: str(
        jax.make_jaxpr(lambda key: solve(method=monro(), steps=5, key=key, progress=shown).theta)(key(0))
    )
    assert len(trace(True)) == len(trace(False)) and capsys.readouterr().err == ""
