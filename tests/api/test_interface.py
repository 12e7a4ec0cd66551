"""One interface: the options that the entry points share, and what all results can tell."""

import inspect
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import key, ruppert, three_levels

import mlsa_jax as mlsa
from mlsa_jax._runs import progress


def table_of_options():
    """Return the entry points that the manual's table says take each option."""
    page = (pathlib.Path(__file__).parents[2] / "docs" / "api.md").read_text()
    lines = page[page.index("| Option |") :].partition("\n\n")[0].splitlines()
    (_, *names), _, *rows = ([cell.strip(" `") for cell in line.strip("|").split("|")] for line in lines)
    return {option: {name for name, cell in zip(names, cells, strict=True) if cell} for option, *cells in rows}, names


def test_the_table_of_options_is_that_of_the_signatures():
    takers, names = table_of_options()
    parameters = {name: inspect.signature(getattr(mlsa, name)).parameters for name in names}
    for option, listed in takers.items():
        assert {name for name in names if option in parameters[name]} == listed, option
        assert len({parameters[name][option].default for name in listed}) == 1, option


def two_wells(theta, key, level):
    """The well near -1 is the shallower."""
    return (theta**2 - 1) ** 2 + 0.1 * (theta - 1) ** 2 + 0.3 * theta * jax.random.normal(key)


WELLS = mlsa.Problem(two_wells, max_level=1, domain=mlsa.Box(-2.0, 2.0))


def test_tune_races_its_starts():
    assert mlsa.tune(WELLS, -1.2, tol=1e-3, key=key(0), minimize=True).theta0 < 0
    assert mlsa.tune(WELLS, -1.2, tol=1e-3, key=key(0), minimize=True, starts=[1.5]).theta0 == pytest.approx(
        1, abs=0.02
    )
    with pytest.raises(ValueError, match="a root has none"):
        mlsa.tune(WELLS, -1.2, tol=1e-3, key=key(0), starts=4)


@pytest.mark.extended
def test_tune_races_the_starts_of_a_fit():
    def curve(theta, key, level):
        return jnp.stack([theta**2, 0.3 * theta]) + 0.1 * jax.random.normal(key, (2,))

    problem = mlsa.Problem(curve, max_level=1)
    tuned = mlsa.tune(problem, -1.2, target=[1.0, 0.3], target_covariance=1e-3, tol=0.02, starts=[1.5], key=key(0))
    assert tuned.theta0 == pytest.approx(1, abs=0.02) and tuned.rivals == ()


def tune(**options):
    return mlsa.tune(three_levels(), 0.0, **({"tol": 1e-3, "key": key(0)} | options))


def test_tune_goes_on_from_a_state_a_file_or_an_interrupt(tmp_path, monkeypatch):
    whole = tune(checkpoint=tmp_path / "whole.npz")
    reports = iter(range(3, -(10**9), -1))

    def update(*report):
        if next(reports) == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(progress.Progress, "update", update)
    with pytest.raises(KeyboardInterrupt):
        tune()
    partial = mlsa.last_interrupted()
    assert partial.status == mlsa.Status.INTERRUPTED
    for origin in {"resume": whole.state}, {"checkpoint": tmp_path / "whole.npz"}, {"resume": partial.state}:
        again = tune(**origin)
        assert (again.theta0, again.cost, again.method.draws) == (whole.theta0, whole.cost, whole.method.draws)
    with pytest.raises(ValueError, match="different solver"):
        mlsa.solve(three_levels(), 0.0, tol=1e-3, key=key(0), resume=whole.state)


def test_a_budget_cuts_the_plan_of_init_short():
    affordable = mlsa.plan(three_levels(), ruppert(), 3).cost
    run = mlsa.init(three_levels(), 0.0, ruppert(), key=key(0), steps=100, budget=float(np.max(affordable)))
    for _ in range(5):
        run = mlsa.step(run)
    assert run.steps == 3 and run.status == mlsa.Status.BUDGET_SPENT and "budget" in run.message


def test_results_share_their_attributes_and_print_as_a_few_lines():
    size = 40
    problem = mlsa.Problem(lambda theta, key, level: 2 - theta + jax.random.normal(key, (size,)), max_level=1)
    start = np.zeros(size)
    solution = mlsa.solve(problem, start, tol=0.1, key=key(0), history=True)
    estimate = mlsa.estimate(problem, start, tol=0.1, key=key(0))
    fit = mlsa.calibrate(problem, start, start, target_covariance=1.0, tol=0.1, key=key(0))
    tuned = mlsa.tune(problem, start, tol=0.1, key=key(0))
    run = mlsa.init(problem, start, mlsa.RobbinsMonro(mlsa.power(1, -1), 1, 1), key=key(0), steps=2)
    for result in solution, estimate, fit:
        assert all(hasattr(result, name) for name in ("stderr", "bias", "interval", "needed_cost", "rarest", "state"))
    for result in solution, estimate, fit, tuned, run:
        assert result.ok and result.status == mlsa.Status.OK and result.cost >= 0 and isinstance(result.message, str)
    for printed in map(repr, (solution, estimate, fit, tuned, run, fit.inference, solution.history, solution.state)):
        assert len(printed.splitlines()) <= 16 and "rray" not in printed and " at 0x" not in printed

    # A result does not carry its Jacobian about.
    stateless = [leaf for name, field in vars(solution).items() if name != "state" for leaf in jax.tree.leaves(field)]
    assert all(np.shape(leaf) != (size, size) for leaf in stateless)
