"""Whole searches, with NumPy standing in for the engine."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri
from stand_in import StandIn, prepared, search

from mlsa_jax import Status

TIMES = np.linspace(0.1, 3, 8)
DATA = 2 * np.exp(-0.7 * TIMES) + np.sin(5 * TIMES) / 20


def noise(z, h):
    return (z * (1 + h) + h) / 10


# The draw, the start, the goal, the lower bounds, the stand-in's traits and how the search ends.
UNITS = {
    "root": (lambda x, z, h: np.array([x[1] - x[0]**2, 2 - x[0]]) + noise(z, h), [-1, 0], "root", None, {}, Status.OK),
    "quantiles": (lambda x, z, h: 0.9 - (z + h <= x), [0, 5], "root", None, {"smooth": False}, Status.OK),
    "singular": (lambda x, z, h: 1 - x[0] - x[1] + noise(z, h)[:, :1], [1, 1], "root", None, {}, Status.SINGULAR),
    "no root": (lambda x, z, h: 1 - x + noise(z, h), [3, 3], "root", [0, 2], {}, Status.NO_ROOT),
    "bound": (lambda x, z, h: np.tanh(1 - x - x[::-1] / 3) + noise(z, h), [3, 3], "minimum", [0, 2], {}, Status.OK),
    "fit": (lambda x, z, h: x[0] * np.exp(-x[1] * TIMES) + noise(z, h), [1, 0], "fit", None, {"size": 8}, Status.OK),
    "undetermined": (lambda x, z, h: x[0] * x[1] * TIMES + noise(z, h), [1, 2], "fit", None, {"size": 8}, Status.OK),
}  # fmt: skip


def in_units(name, unit, size):
    """What a search finds if theta and f are multiplied by these, in the units that it had before."""
    draw, start, goal, lower, traits, status = UNITS[name]
    size = {"root": size, "minimum": size[0] / unit, "fit": size[0]}[goal]
    options = {"size": 2, "levels": 20, "bounds": lower and (lower * unit, np.inf)} | traits
    source, tol = StandIn(lambda x, z, h: size * draw(x / unit, z, h), **options), size if goal == "fit" else unit
    run = search(source, start * unit, 1e-2 * tol, goal, size * DATA if goal == "fit" else None, rarest=1e-3)
    assert run.stop.status == status
    found, verdicts = run.answer, run.answer.step.overshoot != 0
    if goal == "fit":
        values, errors, _, _ = run.goal.spectrum(found.jacobian)
        verdicts = values < 2 * errors
    return run.draws.spent, verdicts, found.at.value / size if goal == "fit" else found.at.x / unit


@pytest.mark.quick_cases("root", "bound")
@pytest.mark.parametrize("name", UNITS)
@settings(max_examples=6)
@given(st.lists(st.floats(-15, 15), min_size=4, max_size=4))
def test_units_do_not_matter(name, exponents):
    cost, verdicts, answer = in_units(name, np.ones(2), np.ones(2))
    other = in_units(name, *10 ** np.reshape(exponents, (2, 2)))
    assert verdicts.any() == (name in ("no root", "bound", "undetermined"))
    assert other[1].tolist() == verdicts.tolist()
    if name != "singular":
        assert other[0] == pytest.approx(cost, rel=0.1) and other[2] == pytest.approx(answer, abs=2e-4)


# The draw, the start, the root, tol and the stand-in's traits.
HONEST = {
    "beta = 1": (lambda x, z, h: 8 - x**3 + z * (1 + h) + h, 1, 2, 3e-4, {"levels": 30}),
    "beta = 1/2": (lambda x, z, h: 2 - x + z @ [[1], [h**0.5]] + h, 1, 2, 1e-2, {"levels": 30, "normals": 2}),
    "alpha = 0.7": (lambda x, z, h: 2 - x + z * (1 + h) + h**0.7, 1, 2, 4e-3, {"levels": 30}),
    "lognormal": (lambda x, z, h: np.exp(1.7 * z) - x, 1, np.exp(1.445), 0.05, {}),
    "rare claim": (lambda x, z, h: 1e4 * (z > ndtri(1 - 1e-4)) - x, 0, 1, 0.3, {}),
    "quantile": (lambda x, z, h: 0.99 - (np.exp(z) <= x), 1, np.exp(ndtri(0.99)), 0.1, {"smooth": False}),
    "triple root": (lambda x, z, h: x**3 + z / 10, 1, 0, 0.1, {}),
    "an unseen jump": (lambda x, z, h: 2.5 - x - 2 * (x.real > z + 1.5), 0, 1.5, 3e-3, {}),
}


@pytest.mark.quick_cases("triple root")
@pytest.mark.parametrize("name", HONEST)
def test_the_tolerance_is_met_and_the_error_bars_cover(name):
    draw, start, root, tol, traits = HONEST[name]
    runs = [search(StandIn(draw, 1, seed, **traits), start, tol) for seed in range(40)]
    assert {run.stop.status for run in runs} == {Status.OK}
    errors, bars = np.array(
        [(each.x - root, np.hypot(each.theta_stderr, each.theta_bias)) for each in (run.answer for run in runs)]
    ).T[0]
    assert np.sqrt(np.mean(errors**2)) < 1.35 * tol and np.mean(np.abs(errors) < 1.96 * bars) > 0.8


# The draw, the stand-in's traits, the status and a word of the note.
HOPELESS = {
    "a valley": (lambda x, z, h: 1 + x**2 + z, {}, Status.NO_ROOT, ""),
    "an asymptote": (lambda x, z, h: 2 + x / np.sqrt(1 + x * x) + z, {}, Status.NO_ROOT, ""),
    "a flat f": (lambda x, z, h: z + 0 * x, {}, Status.SINGULAR, "slope"),
    "an atom": (lambda x, z, h: 0.75 - (np.floor(10 * ndtr(z)) <= x), {"smooth": False}, Status.SINGULAR, "jumps"),
    "no variance": (lambda x, z, h: ndtr(z) ** (-1 / 1.5) - x, {}, Status.HEAVY_TAILS, "tail index"),
    "steady means": (lambda x, z, h: 1 - x + z - np.log(h) * (1 + z / 10), {"levels": 30}, Status.LEVELS_DIVERGE, ""),
    "bare levels": (lambda x, z, h: z / (h < 0.2) - x, {"levels": 30, "bare": True}, Status.NOT_FINITE, "Coupled"),
}  # fmt: skip


@pytest.mark.parametrize("name", HOPELESS)
def test_a_hopeless_problem_fails_soon_and_says_why(name):
    draw, traits, status, word = HOPELESS[name]
    run = search(StandIn(draw, **traits), 3.3, 0.05)
    assert run.stop.status == status and word in run.stop.note
    assert run.draws.spent < (2e7 if status == Status.HEAVY_TAILS else 1e7)


def errors_over_tol(draw, start, tol, truth, goal="root", seeds=12, **traits):
    runs = [search(StandIn(draw, seed=seed, **traits), start, tol, goal) for seed in range(seeds)]
    assert all(run.stop.status == Status.OK for run in runs)
    found = np.array([run.answer.at.value if goal == "value" else run.answer.x for run in runs])
    return np.sqrt(np.mean((found - truth) ** 2)) / tol


@pytest.mark.extended
@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda x, z, h: np.maximum(np.exp(z[:, :1]) - 30, 0), 0.0034076),
        (lambda x, z, h: (z[:, :1] < ndtri(3e-4)) * -np.log(ndtr(z[:, 1:])) * 1e4 + z[:, :1], 3.0),
    ],
    ids=["a call far out of the money", "rare exponential claims over noise"],
)
def test_rare_events_of_many_sizes_are_no_heavy_tail(draw, mean):
    assert errors_over_tol(draw, 0.0, 0.07 * mean, mean, "value", seeds=4, normals=2) < 1.8


@pytest.mark.extended
def test_differences_narrow_where_f_bends_within_them():
    """f is the fourth root of theta, less a constant."""
    draw, root = lambda x, z, h: 0.05 - (np.log(ndtr(z)) ** 4 <= x), np.log(0.95) ** 4
    assert errors_over_tol(draw, 1.0, 2e-7, root, seeds=20, smooth=False) < 1.35


def test_no_stage_grows_tenfold_to_confirm_a_bias_that_is_lost_in_noise():
    draw = lambda x, z, h: 1 - x + z[:, :1] + h / 50 + 3 * h**0.25 * z[:, 1:]
    for seed in range(4):
        run = search(StandIn(draw, seed=seed, normals=2, levels=30), 0.0, 4e-3)
        spent = np.array([taken @ run.draws.whole.costs for _, taken in run.state.path])
        assert run.stop.status == Status.OK and (spent[1:] < 11 * spent[:-1]).all()


@pytest.mark.extended
def test_a_shift_on_one_deeper_level_is_seen_in_its_noise():
    draw = lambda x, z, h: 1 - x + z[:, :1] * (1 + 6 * h) + (h < 0.02) * (0.2 + 0.4 * z[:, 1:])
    assert errors_over_tol(draw, 0.0, 0.01, 1.2, normals=2, levels=30, bare=True) < 1.5


@pytest.mark.extended
def test_levels_that_only_begin_to_vary_are_followed():
    """Implicit Euler's variance for a stiff Ornstein-Uhlenbeck process is 1 / (1 + 125 h)."""
    draw = lambda x, z, h: np.maximum(z / np.sqrt(1 + 125 * h) - 1, 0)
    assert errors_over_tol(draw, 0.0, 5e-3, 0.0833155, "value", levels=30) < 1.5


def test_noise_that_grows_with_f_does_not_stop_a_search_far_from_the_root():
    """The variably dimensioned function of Moré, Garbow and Hillstrom."""
    i = np.arange(1.0, 11)
    draw = lambda x, z, h: (
        (x - 1 + i * (i @ (x - 1)) * (1 + 2 * (i @ (x - 1)) ** 2)) * (1 + z[:, :10] / 10) + z[:, 10:] / 10
    )
    assert errors_over_tol(draw, 1 - i / 10, 2e-3, 1, seeds=2, size=10, normals=20) < 1.5


@pytest.mark.extended
def test_the_step_that_a_fit_with_large_residuals_leaves_is_in_its_error_bars():
    """Brown and Dennis's function, whose least squares Moré, Garbow and Hillstrom give."""
    t, best = np.arange(1, 21) / 5, np.array([-11.594440, 13.203630, -0.4034395, 0.2367788])
    model = lambda x: (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2
    sources = (StandIn(lambda x, z, h: model(x) * (1 + z / 5), 20, seed) for seed in range(8))
    answers = [search(each, [25, 5, -5, -1], 0.6, "fit", np.zeros(20), rarest=1e-3).answer for each in sources]
    scores = [(each.x - best) / np.hypot(each.theta_stderr, each.theta_bias) for each in answers]
    assert np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.quick_cases("0.001-OK")
@pytest.mark.parametrize(("size", "status"), [(1.0, Status.HEAVY_TAILS), (1e-3, Status.OK)])
def test_a_heavy_tail_on_a_deeper_level_counts_if_it_carries_the_variance(size, status):
    draw = lambda x, z, h: 1 - x + z[:, :1] + size * (h < 0.3) * np.sign(z[:, :1]) * ndtr(z[:, 1:]) ** (-1 / 1.5)
    for seed in range(2):
        run = search(StandIn(draw, seed=seed, normals=2, levels=2, bare=True), 0.0, 0.01, max_level=2)
        assert run.stop.status == status
        assert run.stop.level == 2 if status == Status.HEAVY_TAILS else abs(run.answer.x[0] - 1) < 0.03


def test_halves_that_now_and_then_come_apart_are_no_heavy_tail():
    """Their difference follows a power law, but only up to the size of F."""
    apart = lambda z: np.sign(z[:, :1]) * np.minimum(0.01 * ndtr(z[:, 1:]) ** (-1 / 1.5), 2)
    draw, costs = lambda x, z, h: 1 - x + z[:, :1] + (h < 0.3) * apart(z), np.array([1, 1e3])
    for seed in range(8):
        run = search(StandIn(draw, seed=seed, normals=2, levels=2, bare=True, costs=costs), 0.0, 0.02, max_level=2)
        assert run.stop.status == Status.OK and abs(run.answer.x[0] - 1) < 0.06


def test_rare_bursts_that_the_first_level_has_too_are_no_heavy_tail():
    """F's are so rare that its moments hardly show them. Those of the difference follow a power law, up to less."""
    burst = lambda z: 20 * np.sign(z[:, :1]) * (z[:, 1:] > 4)
    apart = lambda z: np.sign(z[:, :1]) * np.minimum(0.02 * ndtr(z[:, 1:]) ** (-1 / 1.5), 18)
    draw, costs = lambda x, z, h: 1 - x + z[:, :1] + burst(z) + (h < 0.3) * apart(z), np.array([1, 20])
    for seed in range(8):
        run = search(StandIn(draw, seed=seed, normals=2, levels=2, bare=True, costs=costs), 0.0, 0.005, max_level=2)
        assert run.stop.status == Status.OK and not run.state.setbacks and abs(run.answer.x[0] - 1) < 0.015


@pytest.mark.parametrize(
    "error",
    [lambda h: 1 / (h < 0.01) - 1, lambda h: (10 * h) ** (0.5 / h), lambda h: -3.0 * (h > 0.01)],
    ids=["not finite", "explosive", "aliased"],
)
def test_no_verdict_rests_on_coarse_levels(error):
    """The first levels have no root within the bounds."""
    draw = lambda x, z, h: 1 - x + (z + 1) * (h + error(np.float64(h))) + z
    run = search(StandIn(draw, levels=30, bounds=(0.0, 2.0)), 0.5, 2e-2, budget=1e9)
    assert run.stop.status == Status.OK and run.answer.x[0] == pytest.approx(1, abs=0.08)


@pytest.mark.extended
def test_level_weights_pay_where_deep_levels_are_dear():
    draw = lambda x, z, h: 2 - x + z @ [[1], [h**0.25]] + 4 * h
    cost = lambda seed, weighted: search(StandIn(draw, 1, seed, levels=30, normals=2), 1, 1e-2, extrapolates=weighted)
    runs = {weighted: [cost(seed, weighted) for seed in range(8)] for weighted in (False, True)}
    assert sum(run.draws.spent for run in runs[True]) < sum(run.draws.spent for run in runs[False]) / 2
    assert all(abs(run.answer.x[0] - 2) < 4e-2 for run in runs[True])


@pytest.mark.parametrize("rarest, points", [(None, 1e5), (1e-2, 1e3), (5e-6, 2e6)])
def test_enough_draws_are_taken_for_rare_events(rarest, points):
    run = search(StandIn(lambda x, z, h: z - x), 1, 0.5, rarest=rarest)
    assert run.stop.status == Status.OK and points <= run.answer.pool.count[0] < 1.3 * points


@pytest.mark.quick_cases("2000.0", "50000.0")
@pytest.mark.parametrize("budget", [2e3, 5e4, 1e6])
def test_a_budget_alone_ends_well(budget):
    for seed in range(6):
        run = search(StandIn(HONEST["beta = 1"][0], 1, seed, levels=30), 1, 0.0, budget=budget)
        assert run.stop.status == Status.OK and budget / 3 < run.draws.spent <= budget


def test_means_that_stay_while_variances_fall():
    run = search(StandIn(lambda x, z, h: z * h - np.log2(h) / 10, levels=30), 0, 1e-2, "value")
    assert run.stop.status == Status.LEVELS_DIVERGE and run.draws.spent < 1e7


@pytest.mark.extended
def test_products_alone_serve_a_large_theta():
    root = np.linspace(0, 1, 300)
    draw = lambda x, z, h: 0.5 * np.roll(x - root, 1) - np.sinh(x - root) + z / 3
    run = search(StandIn(draw, 300, has_covariances=False), np.zeros(300), 1e-2, rarest=1e-2)
    assert run.stop.status == Status.OK and not run.answer.jacobian.is_matrix
    assert np.std((run.answer.x - root) / run.answer.theta_stderr) == pytest.approx(1, abs=0.3)


@pytest.mark.quick_cases("quantile")
@pytest.mark.parametrize("name", ["beta = 1", "quantile"])
def test_a_search_cut_off_anywhere_resumes_to_the_same_end(name):
    draw, start, _, tol, traits = HONEST[name]
    calls = []
    whole = search(StandIn(draw, **traits), start, tol, listener=lambda *_: calls.append(0))
    for cut in range(0, len(calls), 3):
        left = iter(range(cut))
        run = prepared(StandIn(draw, **traits), start, tol, listener=lambda *_, left=left: next(left))
        with contextlib.suppress(StopIteration):
            run.run(run.state)
        again = search(StandIn(draw, **traits), start, tol, state=run.state)
        assert (again.answer.x, again.draws.spent) == (whole.answer.x, whole.draws.spent)


@pytest.mark.extended
def test_a_quantile_that_the_pilots_hardly_reach():
    """Differences that span the pilot's nearest event overstate the slope tenfold, and so understate the error."""
    source = StandIn(lambda x, z, h: 1e-4 - (z <= x), 1, 13, smooth=False)
    run = search(source, 0.0, 0.08)
    assert run.stop.status == Status.OK and abs(run.answer.x - ndtri(1e-4)) < 0.3


@pytest.mark.quick_cases("2")
@pytest.mark.parametrize("output", range(3))
def test_a_heavy_tail_is_found_in_any_output_of_an_ill_conditioned_system(output):
    """The moments are those of rotated outputs, and so do not say which one is heavy."""
    left, right = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 3, 3))).Q
    matrix = (left * [1, 10, 1000]) @ right
    draw = lambda x, z, h: matrix @ (1 - x) + np.where(np.arange(3) == output, ndtr(z) ** (-1 / 1.5) - 3, z)
    assert search(StandIn(draw, 3), np.zeros(3), 0.05, budget=2e7).stop.status == Status.HEAVY_TAILS


@pytest.mark.parametrize("unit", [2e-6, 2.0, 2e6])
def test_rounding_does_not_steer_a_fit_from_a_start_where_two_parameters_act_alike(unit):
    """At a rate of 0, the amplitude and the constant have the same column, and the rate has none."""
    draw = lambda x, z, h: x[0] * np.exp(-x[1] * TIMES) + x[2] + unit * z / 20
    data = unit * (np.exp(-1.3 * TIMES) + 0.25)
    for seed in range(3):
        run = search(StandIn(draw, 8, seed), np.zeros(3), unit * 1e-3, "fit", data, rarest=1e-2)
        assert run.stop.status == Status.OK
        assert run.answer.x / [unit, 1, unit] == pytest.approx([1, 1.3, 0.25], abs=0.03)
