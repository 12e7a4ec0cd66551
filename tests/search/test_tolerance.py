"""`solve(tol=)`, `estimate`, `tune` and `diagnose`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from error_bars import score
from problems import cases, large, paper_problem
from toys import key, line, one_level, three_levels

import mlsa_jax as mlsa
from mlsa_jax import Status

CASES = cases()
QUICK = ("paper, beta = 1", "95% quantile of an SDE")


@pytest.mark.extended
@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES]
)
def test_the_tolerance_is_met_and_intervals_cover(name):
    """The limits are those of 30 seeds. benchmarks/error_bars.py has 200."""
    found = score(CASES[name]._replace(tol=2 * CASES[name].tol), 30)
    assert found.ok == 30 and found.rmse < 1.45 and found.coverage > 0.79 and found.width < 6


def test_the_cost_is_near_the_bound_and_a_second_price_compiles_nothing(compilations):
    solution = mlsa.solve(paper_problem(), 0.1, tol=1e-4, key=key(0), history=True)
    assert 0.35 < solution.cost * 1e-8 < 0.55  # no plan of plain draws gets below 0.40
    assert solution.history.cost[-1] == solution.cost and solution.history.theta[-1] == solution.theta
    other = key(1)
    with compilations() as names:
        assert mlsa.solve(paper_problem(1.0), 0.3, tol=3e-4, key=other).ok
    assert not names


@pytest.mark.parametrize("slope", [1e-6, -1.0, 1e8])
@pytest.mark.parametrize("start", [0.0, -1e4])
def test_the_sign_and_scale_of_f_do_not_matter(slope, start, precision):
    solution = mlsa.solve(one_level(slope=slope, noise=slope), start, tol=2e-3, key=key(0))
    assert solution.ok and solution.theta.dtype == precision
    assert abs(solution.theta - 2) < 8e-3 and 1.5e-3 < solution.stderr <= 2e-3


@pytest.mark.parametrize("start", [-300.0, 25.0])
def test_a_start_where_f_is_flat(start):
    assert mlsa.solve(SATURATING, start, tol=1e-3, key=key(0)).theta == pytest.approx(1, abs=4e-3)


SATURATING = mlsa.Problem(lambda theta, key, level: jnp.tanh(theta - 1) + 0.1 * jax.random.normal(key), max_level=1)


def test_each_component_has_its_own_tolerance():
    def sampler(theta, key, level):
        z = jax.random.normal(key, (2,))
        return {"a": 1 - theta["a"] + z[0], "b": theta["a"] - theta["b"] / 100 + z[1]}

    solution = mlsa.solve(mlsa.Problem(sampler, max_level=1), {"a": 0, "b": 0}, tol={"a": 1.0, "b": 0.5}, key=key(0))
    assert 0.4 < solution.stderr["b"] <= 0.5 and abs(solution.theta["b"] - 100) < 2
    assert "theta['b']" in repr(solution)


@pytest.mark.quick_cases("400")
@pytest.mark.parametrize("size", [200, 400])
def test_many_unknowns_with_a_matrix_and_without(size):
    case = large(size)
    solution = mlsa.solve(case.problem, case.start, tol=0.01, key=key(0), rarest=1e-3)
    assert solution.ok and (solution.stderr <= 0.01).all()
    assert np.std((solution.theta - case.root) / solution.stderr) == pytest.approx(1, abs=0.3)


def test_a_root_on_a_simplex():
    sampler = lambda theta, key, level: jnp.array([1.2, 1.3, 1.5]) - theta + 0.1 * jax.random.normal(key, (3,))
    solution = mlsa.solve(mlsa.Problem(sampler, max_level=1, domain=mlsa.Simplex()), np.eye(3)[0], tol=1e-3, key=key(0))
    np.testing.assert_allclose(solution.theta, [0.2, 0.3, 0.5], atol=4e-3)


def test_a_small_budget_gives_honest_bars_and_the_cost_of_the_tolerance():
    with pytest.warns(mlsa.MLSAWarning, match="would take a cost"):
        solution = mlsa.solve(paper_problem(), 0.1, tol=1e-9, budget=3e5, key=key(0))
    lower, upper = solution.interval(0.9999)
    assert solution.status == Status.BUDGET_SPENT and solution.cost <= 3e5 and lower < 0.2 < upper < 0.22
    assert 0.2 < solution.needed_cost * 1e-18 < 1.5


def test_a_budget_alone_is_used():
    solution = mlsa.solve(paper_problem(), 0.1, budget=1e7, key=key(0))
    assert solution.ok and 0.85e7 < solution.cost <= 1e7
    assert solution.stderr < 1.25 * np.sqrt(0.4 / 1e7) and abs(solution.theta - 0.2) < 4 * solution.stderr


def stuck(theta, key, level, mean, spread):
    """Past level 1, neither the mean nor the spread falls."""
    z = jax.random.normal(key)
    return jnp.where(level == 1, 1 - theta + z, mean + spread * z)


stuck.traced_from = 2

FAILURES = {
    "its lower bound 1541.516": (
        mlsa.models.implied_volatility(1529.75, spot=4127.83, strike=2600, maturity=133 / 252, rate=0.01),
{},
Status.NO_ROOT,
    ),
    "upper bound 1": (one_level(bounds=(0, 1)), {}, Status.NO_ROOT),
    "cost of about": (paper_problem(), {"tol": 1e-7}, Status.TOO_COSTLY),
    "singular": (one_level(slope=0.0), {}, Status.SINGULAR),
    "level 1 was not finite": (one_level(np.nan), {}, Status.NOT_FINITE),
    "do not converge": (mlsa.Problem(stuck, args=(0.1, 0.01)), {}, Status.LEVELS_DIVERGE),
    "diagnose": (mlsa.Problem(stuck, args=(0.0, 1.0)), {"tol": 1e-4}, Status.LEVELS_DIVERGE),
    "top_level": (mlsa.Problem(line, args=(2.0, 1.0, 1.0)), {"top_level": 3}, Status.TOP_LEVEL),
    "float64": (one_level(1e4 + 1 / 3, noise=0.0), {"tol": 1e-6}, Status.PRECISION),
}  # fmt: skip


@pytest.mark.parametrize("words", FAILURES)
def test_each_failure_has_its_status_and_remedy(words):
    problem, options, status = FAILURES[words]
    with pytest.warns(mlsa.MLSAWarning, match=words):
        solution = mlsa.solve(problem, 0.1, key=key(0), **({"tol": 1e-3} | options))
    assert solution.status == status and not solution.ok


def test_a_tighter_tolerance_keeps_the_work_done():
    first = mlsa.solve(three_levels(), 0.0, tol=2e-3, key=key(0))
    second = mlsa.solve(three_levels(), 0.0, tol=1.5e-3, key=key(0), resume=first.state)
    assert second.stderr <= 1.5e-3 and second.cost < 1.15 * first.cost * (2 / 1.5) ** 2
    assert second.theta == pytest.approx(2.125, abs=6e-3)
    with pytest.raises(ValueError, match="different problem"):
        mlsa.solve(three_levels(2.5), 0.0, tol=1e-3, key=key(0), resume=first.state)


def test_a_tuned_solve_is_pure_and_meets_the_tolerance():
    tuned = mlsa.tune(three_levels(slope=-3.0), 0.0, tol=2e-3, key=key(0))
    solve = lambda key, root: mlsa.solve(
        three_levels(root, -3.0), tuned.theta0, tuned.method, steps=tuned.steps, key=key
    )
    roots = jnp.linspace(1, 3, 200)
    batch = jax.jit(jax.vmap(solve))(jax.random.split(key(1), 200), roots)
    rmse = np.sqrt(np.mean((batch.theta - roots + 1 / 24) ** 2))
    assert batch.ok.all() and 1.3e-3 < rmse < 2.3e-3 and np.mean(batch.stderr) == pytest.approx(float(rmse), rel=0.2)


def rare(theta, key, level, chance):
    """A digital, whose level k > 1 pays with the probability chance / 2**k. With chance 0 the scheme is exact."""
    return 1.0 * (jax.random.uniform(key) < jnp.where(level == 1, 0.5, chance / 2.0**level))


rare.traced_from = 2


@pytest.mark.parametrize("chance", [0.0, 4e-3])
def test_levels_that_show_only_zeros_are_neither_dropped_nor_nan(chance):
    found = mlsa.estimate(mlsa.Problem(rare, args=(chance,)), 0.0, tol=2e-4, key=key(0))
    assert found.ok and abs(found.value - 0.5 - chance / 2) < 4 * found.stderr + found.bias < 1e-3


@pytest.mark.extended
def test_a_period_that_the_first_grids_miss_is_found():
    drift = lambda t, x, size: size * jnp.cos(2 * jnp.pi * t) ** 2
    problem = mlsa.Problem(mlsa.levels.sde(drift, lambda *_: 0.3, lambda x, size: x - 4, x0=0.0, times=8.0))
    solution = mlsa.solve(problem, 0.2, tol=2e-3, key=key(0))
    assert solution.ok and solution.theta == pytest.approx(1, abs=8e-3)
    assert "level 5 is far larger" in " ".join(mlsa.diagnose(problem, 0.5, key=key(0)).warnings)


@pytest.mark.slow
def test_a_discrete_quantile_and_a_loss_with_no_minimum_are_flagged():
    steps = mlsa.Problem(lambda x, key, level: 0.75 - (jax.random.randint(key, (), 0, 10) <= x), max_level=1)
    with pytest.warns(mlsa.MLSAWarning, match="jumps at its root"):
        assert mlsa.solve(steps, 3.3, tol=0.05, key=key(0)).cost < 2e9
    concave = mlsa.Problem(lambda x, key, level: -((x - 1 - jax.random.normal(key)) ** 2), max_level=1)
    with pytest.warns(mlsa.MLSAWarning, match="DIVERGED"):
        mlsa.minimize(concave, 0.0, tol=0.01, key=key(0))


def test_random_numbers_from_outside_the_key_are_refused():
    rng = np.random.default_rng(0)
    for shape in (None, (2,)):
        problem = mlsa.Problem(lambda theta, key, level, shape=shape: rng.normal(size=shape) - theta, max_level=1)
        with pytest.raises(ValueError, match="do not come from its key"):
            mlsa.solve(problem, np.zeros(shape or ()), tol=0.1, key=key(0))
    deep = lambda theta, key, level: jax.random.normal(key) - theta if level == 1 else rng.normal()
    with pytest.raises(ValueError, match="do not come from its key"):
        mlsa.solve(mlsa.Problem(deep, max_level=2), 0.0, tol=0.1, key=key(0))


def test_an_event_too_rare_for_the_pilot_is_found():
    found = mlsa.estimate(
        mlsa.Problem(lambda p, key, level: jax.random.uniform(key) < p, max_level=1), 2e-5, tol=2e-6, key=key(0)
    )
    assert found.value == pytest.approx(2e-5, abs=8e-6)


def halves(theta, key, level, shared, offset):
    common, own = jax.random.normal(key, (2,))
    value = lambda z, k: z * (1 + 2.0**-k) + 2.0**-k
    coarse = value(jnp.where(shared, common, own), level - 1) + offset
    return mlsa.Coupled(value(common, level), coarse if level > 1 else 0.0)


@pytest.mark.parametrize(
    "shared, offset, words", [(1.0, 0.0, None), (0.0, 0.0, "different noise"), (1.0, 0.1, "not consistent")]
)
def test_diagnose_says_what_is_wrong_with_a_coupling(shared, offset, words):
    found = mlsa.diagnose(mlsa.Problem(halves, args=(shared, offset)), 0.0, key=key(0), levels=5)
    said = {
        phrase for phrase in ("different noise", "not consistent") if any(phrase in text for text in found.warnings)
    }
    assert said == {words} - {None}
    if words is None:
        assert not found.warnings and (found.alpha, found.beta) == pytest.approx((1, 1), abs=0.03)
        assert found.kurtosis == pytest.approx(3, abs=0.1) and found.cost.tolist() == [2, 4, 8, 16, 32]
        assert "beta > 1/2" in repr(found) and "<table>" in found._repr_html_()


def test_diagnose_of_an_exact_scheme_has_no_nan_rates():
    found = mlsa.diagnose(mlsa.Problem(rare, args=(0.0,)), 0.0, key=key(0), levels=4, draws=100)
    assert found.alpha == found.beta == np.inf and "max_level" in found.warnings[0]
