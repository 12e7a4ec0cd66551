"""A sensitivity is a run like any other: it resumes exactly, and depends on no origin or unit."""

import dataclasses
import pathlib
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sensitivities
from scipy.stats import norm
from toys import key

import mlsa_jax as mlsa
from mlsa_jax._runs import progress
from mlsa_jax._sampling import source

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"


def quantile(theta, key, level, scale):
    return 0.9 - (scale * jax.random.normal(key) <= theta)


PROBLEM = mlsa.Problem(quantile, args=(2.0,), max_level=1)


@pytest.fixture(scope="module")
def root():
    return mlsa.solve(PROBLEM, 1.0, tol=0.05, key=key(0))


def slope(root, tol=0.02, seed=1, **options):
    return mlsa.sensitivity(PROBLEM, root, wrt="args", tol=tol, key=key(seed), **options)


def numbers(found):
    return [float(each) for each in (*found.value, *found.stderr, *found.bias, found.cost)]


def watch(monkeypatch, interrupt_at=None):
    """Return a list that gets the cost at each report of progress. Ctrl-C arrives at the given one."""
    reports = []

    def update(self, spent, compiling=False):
        reports.append(spent)
        if len(reports) == interrupt_at:
            raise KeyboardInterrupt

    monkeypatch.setattr(progress.Progress, "update", update)
    monkeypatch.setattr(source, "_REPORT_EVERY", np.inf)  # or the clock would add reports
    return reports


@pytest.mark.parametrize("before_the_end", [1, 8, 14, 20, 26, 32, 60])
@pytest.mark.quick_cases("8")
def test_an_interrupted_run_goes_on_to_the_same_numbers(before_the_end, root, monkeypatch, tmp_path):
    reports = watch(monkeypatch)
    whole = slope(root)
    watch(monkeypatch, interrupt_at=len(reports) - before_the_end)
    with pytest.raises(KeyboardInterrupt) as caught:
        slope(root, checkpoint=tmp_path / "run.npz")
    partial = mlsa.last_interrupted()
    assert partial is caught.value.solution and partial.status == mlsa.Status.INTERRUPTED
    assert partial.cost <= whole.cost
    for origin in {"resume": partial.state}, {"checkpoint": tmp_path / "run.npz"}:
        again = watch(monkeypatch)
        assert numbers(slope(root, **origin)) == numbers(whole)
        assert before_the_end > 8 or len(again) < len(reports) / 2


def test_a_finished_run_is_repeated_or_taken_further(root):
    first = slope(root, tol=0.05)
    assert numbers(slope(root, tol=0.05, resume=first.state)) == numbers(first)
    with pytest.warns(mlsa.MLSAWarning, match="resume= keeps the work"):
        short = slope(root, budget=1.5 * first.cost, tol=3e-3, resume=first.state)
    further = slope(root, resume=short.state)
    assert further.ok and further.cost > first.cost
    assert further.value[0] == pytest.approx(norm.ppf(0.9), abs=0.08)


def test_another_runs_state_is_refused(root, tmp_path):
    slope(root, tol=0.05, checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="different key"):
        slope(root, seed=2, checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="different solver"):
        slope(root, resume=root.state)
    edited = mlsa.Problem(
        lambda theta, key, level, scale: 2 * quantile(theta, key, level, scale), args=(2.0,), max_level=1
    )
    with pytest.raises(ValueError, match="other draws"):
        mlsa.sensitivity(edited, root, wrt="args", tol=0.05, key=key(1), checkpoint=tmp_path / "run.npz")


def test_a_stored_file_goes_on(root, tmp_path):
    """It was saved near the end of a round, with an earlier round's derivative to fall back on."""
    found = slope(root, tol=0.01, checkpoint=shutil.copy(FIXTURES / "version-3-sensitivity.npz", tmp_path))
    assert found.ok and found.value[0] == pytest.approx(norm.ppf(0.9), abs=0.04)


# Each frame has an origin and a unit for theta, for the arg, and for the output.
PLAIN = np.array([[0.0, 1.0], [0.0, 1.0], [0.0, 1.0]])
FRAMES = {
    "shifted": np.array([[1e4, 1.0], [-3e3, 1.0], [500.0, 1.0]]),
    "scaled": np.array([[0.0, 3e-7], [0.0, 7e5], [0.0, 1e-9]]),
}
TIMES = np.arange(3.0)


def smooth(theta, key, arg):
    return arg - jnp.exp(theta + 0.3 * jax.random.normal(key))


def jumping(theta, key, arg):
    return 0.7 - (arg * jax.random.normal(key) <= theta)


def decaying(theta, key, arg):
    return jnp.exp(-theta * TIMES) * (arg + 0.2 * jax.random.normal(key))


def framed(theta, key, level, arg, draw, frame):
    (theta_origin, theta_unit), (arg_origin, arg_unit), (origin, unit) = np.reshape(frame, (3, 2))
    return origin + unit * draw((theta - theta_origin) / theta_unit, key, (arg - arg_origin) / arg_unit)


def in_frame(kind, draw, frame):
    """Return a derivative, its standard error and its bias, in the plain frame's units."""
    frame = frame.copy()
    if kind == "root":
        frame[2, 0] = 0.0
    (theta_origin, theta_unit), (arg_origin, arg_unit), (origin, unit) = frame
    sampler = lambda theta, key, level, arg: framed(theta, key, level, arg, draw, frame)
    problem = mlsa.Problem(sampler, args=(arg_origin + 1.5 * arg_unit,), max_level=1)
    theta = theta_origin + 0.5 * theta_unit
    if kind == "estimate":
        result = mlsa.estimate(problem, theta, tol=0.1 * unit, key=key(0))
    elif kind == "root":
        result = mlsa.solve(problem, theta, tol=0.02 * theta_unit, key=key(0))
    else:
        target = origin + unit * np.array([1.4, 1.0, 0.4])
        result = mlsa.calibrate(problem, target, theta, tol=0.02 * theta_unit, key=key(0))
    if kind != "estimate":  # so that only the sensitivity's own dependence on the frame shows
        near = theta_origin + theta_unit * {smooth: 0.36, jumping: 0.79, decaying: 0.53}[draw]
        result = dataclasses.replace(result, _x=np.array([near]), _stderr=np.array([theta_unit]))
    scale = (unit if kind == "estimate" else theta_unit) / arg_unit
    found = mlsa.sensitivity(problem, result, wrt="args", tol=0.01 * scale, key=key(1))
    assert found.ok
    return np.array(numbers(found)[:3]) / scale


@pytest.mark.extended
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("kind", "draw"),
    [("estimate", smooth), ("estimate", jumping), ("root", smooth), ("root", jumping), ("fit", decaying)],
)
def test_no_origin_or_unit_has_a_say(kind, draw):
    plain = in_frame(kind, draw, PLAIN)
    allowed = 0.2 * plain[1] if draw is jumping else 1e-6
    for frame in FRAMES.values():
        np.testing.assert_allclose(in_frame(kind, draw, frame), plain, rtol=0, atol=allowed)


@pytest.mark.parametrize("origin", [1e6, 1e8])
def test_floats_that_cannot_resolve_the_differences_are_said_to(origin):
    sampler = lambda theta, key, level: 1.0 * (jax.random.normal(key) <= theta - origin)
    problem = mlsa.Problem(sampler, max_level=1)
    value = mlsa.estimate(problem, origin, tol=0.1, key=key(0))
    with pytest.warns(mlsa.MLSAWarning, match="PRECISION"):
        assert not mlsa.sensitivity(problem, value, wrt="theta", tol=2e-3, key=key(0)).ok


@pytest.mark.extended
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("frame", ["plain", "shifted and scaled"])
def test_jax_grad_agrees(frame):
    assert (sensitivities.agreement("digital", sensitivities.FRAMES[frame], seeds=6, looser=4).gaps < 6).all()
