"""Section 5 of the paper, against figures from an independent float64 program (400 replications, about 4% off)."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import paper_problem
from toys import PAPER, key, one_level, power

import mlsa_jax as mlsa
from mlsa_jax import __main__ as commands

# The root mean square error after so many steps.
RMSE = {
    "Robbins-Monro": {30: 1.76e-3, 50: 6.92e-4, 100: 1.59e-4},
    "Polyak-Ruppert": {30: 2.25e-3, 50: 8.25e-4, 100: 2.02e-4},
}
# Of the levels 1 ... 6, at the root.
MEANS = [4.8e-3, -3.457e-3, -1.036e-3, -2.70e-4, -6.8e-5, -1.70e-5]
VARIANCES = [2.873, 3.62e-4, 2.35e-5, 1.50e-6, 9.36e-8, 5.78e-9]


def errors_and_costs(problem, method, *, start, root, steps, replications):
    """Return the root mean square error over some replications, and the cost so far, after each step."""

    def run(key):
        return mlsa.solve(problem, start, method, steps=steps, key=key, history=True).history

    history = jax.jit(jax.vmap(run))(jax.random.split(key(0), replications))
    errors = np.asarray(history.theta, float) - root
    return np.sqrt(np.mean(errors**2, axis=0)), history.cost[0]


def exponent_of(y, x):
    """Return the p of the least-squares fit of y = c * x**p on logarithmic axes."""
    return np.polyfit(np.log(x), np.log(y), 1)[0]


@pytest.mark.extended
@pytest.mark.parametrize(
    "name, steps", [("Polyak-Ruppert", 50), *(pytest.param(name, 100, marks=pytest.mark.slow) for name in PAPER)]
)
def test_errors_match_the_table(name, steps):
    rmse, _ = errors_and_costs(paper_problem(), PAPER[name], start=0.1, root=0.2, steps=steps, replications=400)
    for n, expected in RMSE[name].items():
        if n <= steps:
            assert rmse[n - 1] == pytest.approx(expected, rel=0.2)
    late_steps = np.arange(20, steps + 1)
    assert exponent_of(rmse[late_steps - 1], late_steps) == pytest.approx(-2, abs=0.15 if steps == 100 else 0.3)


@pytest.mark.extended
def test_level_means_and_variances_match_the_table_and_float32_holds_on_level_9():
    draws = [10**7, 10**6, 200_000, 50_000, 20_000, 10_000, 64, 64, 128]
    found = mlsa.diagnose(paper_problem(), 0.2, key=key(0), draws=draws)
    stderr = np.sqrt(found.variance / draws)[:6]
    error_of_the_table = np.array([4e-4, *(0.01 * np.abs(MEANS[1:]))])
    assert (np.abs(found.mean[:6] - MEANS) < 4 * stderr + error_of_the_table).all()
    np.testing.assert_allclose(found.variance[:6], VARIANCES, rtol=0.12)
    size_of_level_9 = np.sqrt(found.variance[8] + found.mean[8] ** 2)
    assert size_of_level_9 < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPER)
def test_float32_is_accurate_at_500_steps(name):
    assert mlsa.solve(paper_problem(), 0.1, PAPER[name], steps=500, key=key(0)).theta == pytest.approx(0.2, abs=3e-5)


class Levels:
    """f = -theta, with level means and deviations that meet the bounds with equality, for M = 4 and alpha = 1."""

    traced_from = 2

    def __init__(self, beta):
        self.beta = beta

    def __call__(self, theta, key, level):
        noise = 4.0 ** (-self.beta * level) * jax.random.normal(key)
        return noise + jnp.where(level == 1, 0.25 - theta, -3 * 4.0**-level)


@pytest.mark.parametrize("beta, exponent, logs", [(0.5, 2, 2), (0.25, 2.5, 0)])
@pytest.mark.slow
def test_cost_against_error_follows_the_theorems(beta, exponent, logs):
    problem = mlsa.Problem(Levels(beta), refinement=4, alpha=1, beta=beta)
    method = mlsa.RobbinsMonro(power(3, -1), power(2, -0.6), power(1, -1.1))
    rmse, cost = errors_and_costs(problem, method, start=0.0, root=0.0, steps=400, replications=200)
    depth = (mlsa.plan(problem, method, 400).counts > 0).sum(axis=1)  # the theorem's logarithm
    late = slice(40, None)
    cost_without_logs = cost / depth**logs
    assert exponent_of(cost_without_logs[late], 1 / rmse[late]) == pytest.approx(exponent, abs=0.2)


@pytest.fixture
def command(monkeypatch, capsys):
    """Return a function that runs `python -m mlsa_jax` and returns what it prints. This process has compiled code."""

    def run(*arguments):
        monkeypatch.setattr(commands, "_keep_compiled_code", lambda: None)
        monkeypatch.setattr(sys, "argv", ["mlsa_jax", *arguments])
        try:
            commands.main()
        except SystemExit as stop:
            assert stop.code == 0
        return capsys.readouterr().out

    return run


def test_the_solve_command_prints_an_interval_near_the_root(command):
    interval = command("solve", "--tol", "1e-2").split("95% interval:")[1]
    lower, upper = map(float, interval.split(" to "))
    assert 0.14 < lower < upper < 0.26


def test_the_paper_command_prints_its_table_and_saves_the_figure(command, monkeypatch, tmp_path):
    """A toy stands in for the paper's problem, whose schemes take long to compile."""
    monkeypatch.setattr(commands, "paper_problem", lambda: one_level(0.2, slope=3.0, bounds=(0.05, 0.5)))
    output = command("paper", "--steps", "6", "--replications", "2", "--output", str(tmp_path / "figure.png"))
    assert all(name in output for name in (*PAPER, "theory"))
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.extended
@pytest.mark.parametrize("size", [["--steps", "12", "--replications", "8"], pytest.param([], marks=pytest.mark.slow)])
def test_the_command_prints_the_slopes_and_saves_the_figure(size, tmp_path):
    command = [sys.executable, "-m", "mlsa_jax", "paper", "--no-cache", "--output", str(tmp_path / "figure.png"), *size]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Polyak-Ruppert" in output
    assert "theory" in output
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
