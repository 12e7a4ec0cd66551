"""What the figures draw, read back from the axes. Stand-ins for the results save compiling."""

import importlib
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import mlsa_jax as mlsa
from mlsa_jax import plot

matplotlib.use("agg")
COST = np.array([1.0, 4, 16, 64])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def solution(path, half=0.1, batch=(), ok=True):
    """Return a stand-in for a solution with this history. At level 1 its interval would reach `half` to each side."""
    theta = jax.tree.map(lambda leaf: leaf.take(-1, axis=len(batch)), path)

    def interval(level):
        return tuple(jax.tree.map(lambda a, s=s: a + s * half * level, theta) for s in (-1, 1))

    history = SimpleNamespace(theta=path, cost=np.broadcast_to(COST, (*batch, 4)))
    return SimpleNamespace(
        theta=theta, history=history, interval=interval, cost=COST[-1], ok=np.full(batch, ok), status="NO_ROOT"
    )


def diagnosis(mean, variance, rate=1.0):
    """Return a stand-in for a diagnosis with these moments by level."""
    rates = {"alpha": rate, "beta": rate, "alpha_stderr": 0.01, "beta_stderr": 0.01}
    return SimpleNamespace(
        mean=mean, variance=variance, kurtosis=3, draws=np.full(len(mean), 1e4), refinement=4, **rates
    )


def calibration():
    """Return a stand-in for a fit of four outputs."""
    fitted = np.array([[1.0, 2], [3, 4]])
    return SimpleNamespace(fitted=fitted, residuals=fitted / 10, fitted_stderr=fitted / 100, ok=True)


def curves(ax):
    """Return the points of each line, by its label."""
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_path_draws_each_component_and_the_final_interval():
    given = pyplot.subplots()[1]
    run = solution({"a": 1 + 1 / COST, "b": np.outer(COST, [1, 2])})
    assert plot.path(run, level=0.5, ax=given) is given
    np.testing.assert_array_equal(curves(given)["θ['b'][1]"], np.outer(COST, [1, 2]))
    assert given.patches[0].get_bbox().intervaly == pytest.approx(1 + 1 / 64 + np.array([-0.05, 0.05]))
    assert len(plot.path(run, components=[2]).patches) == 1


def test_path_invents_no_band_and_shows_a_failure():
    ax = plot.path(solution(COST, half=np.nan, ok=False))
    assert not ax.patches
    assert "NO_ROOT" in ax.get_title()


def test_error_of_one_run_of_a_batch_and_of_arrays():
    one = plot.error(solution({"a": 1 + 3 / COST, "b": 4 / COST}), {"b": 0, "a": 1}, label="run")
    np.testing.assert_allclose(curves(one)["run"][:, 1], 5 / COST)
    batch = plot.error(solution(2 + np.outer([1, -7], 1 / COST), batch=(2,)), 2.0, label="runs")
    np.testing.assert_allclose(curves(batch)["runs"].T, [COST, 5 / COST])
    arrays = plot.error(COST, [0, -1, 0.5, 0.25], slopes=(-0.5, -1))
    np.testing.assert_allclose(curves(arrays)["slope -0.5"], [[4, 1], [64, 0.25]])
    assert arrays.get_xscale() == arrays.get_yscale() == "log"


def test_levels_lays_the_rates_through_the_later_levels():
    size = np.array([3, 1 / 4, 1 / 16, 1 / 64])
    drawn = curves(plot.levels(diagnosis(np.outer(size, [3, -4]), np.outer(size**2, [1, 3]))))
    np.testing.assert_allclose(drawn["α = 1.00 ± 0.01"].T, [[2, 3, 4], 5 * size[1:]])
    np.testing.assert_allclose(drawn["β = 1.00 ± 0.01"][:, 1], 2 * size[1:])


@pytest.mark.parametrize("first", [0.0, 1.0])
def test_levels_that_vanish_draw_without_a_warning(first):
    size = np.array([first, 0, 0])
    plot.levels(diagnosis(size, size, np.inf)).figure.canvas.draw()


def test_fit_groups_and_sorts_its_outputs():
    ax = plot.fit(calibration(), [20, 20, 10, 10], ["near", "far", "near", "far"])
    np.testing.assert_array_equal(curves(ax)["near"], [[10, 3], [20, 1]])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), [3.6, 1.8])  # the targets of "far"
    np.testing.assert_allclose(ax.figure.axes[-1].containers[0][0].get_xydata(), [[10, 0.4], [20, 0.2]])
    assert len(plot.fit(calibration(), ax=ax).figure.axes) == 2
    assert plot.fit(calibration(), ax=pyplot.figure().add_axes((0.1, 0.4, 0.8, 0.5))).child_axes


def bar_ends(ax):
    """Return the lower and upper end of each residual's error bar."""
    return np.array(ax.figure.axes[-1].containers[0][2][0].get_segments())[:, :, 1]


@pytest.mark.parametrize("transform", [np.log, lambda a: 1 / a])
def test_fit_carries_points_and_the_ends_of_bars_through_a_transform(transform):
    ax = plot.fit(calibration(), transform=transform, ylabel="shown")
    fitted = np.arange(1.0, 5)
    np.testing.assert_allclose(curves(ax)["fit"][:, 1], transform(fitted))
    np.testing.assert_allclose(ax.lines[1].get_ydata(), transform(0.9 * fitted))
    ends = np.sort(transform(np.outer(fitted, [0.98, 1.02]))) - transform(0.9 * fitted)[:, None]
    np.testing.assert_allclose(bar_ends(ax), ends)
    assert ax.get_ylabel() == "shown"


def test_a_transform_gets_the_pytree_and_errors_that_it_mixes_do_not_cancel():
    def tree(a, b):
        return {"a": np.array([a]), "b": b}

    fitted = SimpleNamespace(fitted=tree(3.0, 1.0), residuals=tree(0.0, 0.0), fitted_stderr=tree(0.1, 0.1), ok=True)
    ax = plot.fit(fitted, transform=lambda f: [f["a"][0] - f["b"], f["b"]])
    np.testing.assert_allclose(bar_ends(ax), [[-0.4, 0.4], [-0.2, 0.2]])


def test_what_a_transform_loses_is_marked():
    """It loses the first fit, the first two targets, and the upper end of the last bar."""
    ax = plot.fit(calibration(), [10, 20, 30, 40], transform=lambda a: np.log((a - 1.9) / (4.05 - a)))
    assert {"fit not finite (1)", "target not finite (2)"} < {text.get_text() for text in ax.get_legend().get_texts()}
    assert [x for line in ax.lines if line.get_marker() == "x" for x in line.get_xdata()] == [10, 20]
    assert ax.get_xlim()[0] < 10
    below = ax.figure.axes[-1]
    ((start, end),) = below.collections[-1].get_segments()
    assert start[0] == 40 and end[1] == below.get_ylim()[1]
    plot.fit(calibration(), transform=lambda a: a * np.nan).figure.canvas.draw()


@pytest.mark.parametrize(
    ("call", "kind", "text"),
    [
        (lambda: plot.path(SimpleNamespace(history=None)), ValueError, "history=True"),
        (lambda: plot.error(SimpleNamespace(history=None), 0.2), ValueError, "history=True"),
        (lambda: plot.path(solution(np.ones((2, 4)), batch=(2,))), ValueError, "batch"),
        (lambda: plot.path(solution(COST), components=[1]), ValueError, "components"),
        (lambda: plot.error(solution(COST), [1, 2]), ValueError, "true theta"),
        (lambda: plot.error(solution({"a": COST}), {"b": 1}), ValueError, "true theta"),
        (lambda: plot.error(COST, COST[1:]), ValueError, "one length"),
        (lambda: plot.error(COST, 0 * COST), ValueError, "positive"),
        (lambda: plot.levels(solution(COST)), TypeError, "diagnose"),
        (lambda: plot.fit(solution(COST)), TypeError, "calibrate"),
        (lambda: plot.fit(calibration(), x=[1, 2]), ValueError, "x must have"),
        (lambda: plot.fit(calibration(), transform=np.sum), ValueError, "transform must have one entry for each"),
        (lambda: plot.fit(calibration(), transform="log"), TypeError, "must be a function"),
        (lambda: plot.fit(calibration(), transform=lambda a: None), TypeError, "returned None"),
    ],
)
def test_mistakes_leave_no_figure_behind(call, kind, text):
    with pytest.raises(kind, match=text):
        call()
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_import_works_and_a_call_names_the_extra(monkeypatch):
    with monkeypatch.context() as patch:
        for name in [name for name in sys.modules if name.partition(".")[0] == "matplotlib"]:
            patch.setitem(sys.modules, name, None)
        for name in [name for name in sys.modules if name.startswith("mlsa_jax.plot")]:
            patch.delitem(sys.modules, name)
        patch.setattr(mlsa, "plot", plot)  # to be put back
        fresh = importlib.import_module("mlsa_jax.plot")
        with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
            fresh.error(COST, COST)


def line(theta, key, level):
    """A sampler of three noisy points on a straight line."""
    return theta[0] + theta[1] * jnp.arange(3.0) + (1 + jax.random.normal(key)) * 2.0**-level


def test_a_real_diagnosis():
    found = mlsa.diagnose(mlsa.Problem(line), jnp.zeros(2), key=jax.random.key(0), levels=2, draws=64)
    plot.levels(found).figure.canvas.draw()


def test_real_solutions():
    def sampler(theta, key, level):
        return 2 - theta + jax.random.normal(key)

    problem = mlsa.Problem(sampler, max_level=1)
    method = mlsa.RobbinsMonro(*map(mlsa.power, (2, 1, 1), (-1, 0, -1)))

    def run(key):
        return mlsa.solve(problem, 0.0, method, steps=50, key=key, history=True)

    batch = jax.vmap(run)(jax.random.split(jax.random.key(0), 8))
    expected = np.sqrt(np.mean((np.asarray(batch.history.theta) - 2) ** 2, axis=0))
    np.testing.assert_allclose(plot.error(batch, 2).lines[0].get_ydata(), expected, rtol=1e-5)
    assert len(plot.path(jax.tree.map(lambda a: a[0], batch)).patches) == 1

    fitted = mlsa.calibrate(
        mlsa.Problem(line, max_level=1), [1, 2, 5], jnp.zeros(2), tol=1e-2, key=jax.random.key(0), history=True
    )
    np.testing.assert_allclose(plot.fit(fitted).lines[1].get_ydata(), [1, 2, 5], rtol=1e-5)
    assert len(plot.path(fitted).patches) == 2


def test_ellipses_are_contours_of_the_fits_covariance():
    def cubic(theta, key, level):
        return np.vander(np.arange(6.0), 4) @ theta + 0.01 * jax.random.normal(key)

    problem = mlsa.Problem(cubic, max_level=1).fix({0: 0.0})
    target = [1, 2, 5, 9, 17, 26]
    fitted = mlsa.calibrate(problem, target, jnp.zeros(4), target_covariance=0.3, tol=0.1, key=jax.random.key(0))
    axes = plot.ellipses(fitted, level=0.9, points=np.ones((5, 4)))
    assert axes[0, 1] is None and (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("theta[1]", "theta[3]")
    offsets = axes[1, 0].patches[0].get_xy() - np.asarray(fitted.theta)[[1, 3]]
    squares = np.sum(offsets @ np.linalg.inv(fitted.inference.covariance[1::2, 1::2]) * offsets, axis=1)
    np.testing.assert_allclose(squares, -2 * np.log(0.1), rtol=1e-3)
    assert len(axes[1, 0].lines[0].get_xdata()) == 5 and plot.ellipses(fitted, ["theta[2]", 1]).shape == (1, 1)
    with pytest.raises(ValueError, match="none that is fixed"):
        plot.ellipses(fitted, [0, 1])
