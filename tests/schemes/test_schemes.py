"""The two recursions, and the engine under them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from toys import key, line, monro, one_level, power, ruppert, three_levels

import mlsa_jax as mlsa

MATRIX, ROOT = np.array([[2.0, 0.5], [-0.5, 1.0]]), np.array([0.3, -0.2])


def noise_free(theta, key, level):
    gap = ROOT.astype(theta.dtype) - theta
    return MATRIX.astype(theta.dtype) @ jnp.tanh(gap) if level == 1 else jnp.cos(theta) / 4**level


def by_hand(method, steps, project, x):
    """The recursions of Theorems 3.1 and 3.2 with their extensions, for M = 4, alpha = 1 and at most three levels."""
    path, weighted, total = [], 0, 0
    for n in range(1, steps + 1):
        p, depth = project(x), np.clip(np.ceil(np.log(1 / method.bias(n)) / np.log(4) - 1e-9), 1, 3)
        z = MATRIX @ np.tanh(ROOT - p) + sum(np.cos(p) / 4**k for k in range(2, int(depth) + 1))
        if isinstance(method, mlsa.RobbinsMonro):
            path.append(x := project(x + method.step_size(n) * z))
        else:
            x = x + method.step_size(n) * (z - method.pull * (x - p))
            weighted, total = weighted + method.weight(n) * x, total + method.weight(n)
            path.append(weighted / total)
    return np.array(path)


@pytest.mark.quick_cases("float32-Robbins-Monro", "float64-Polyak-Ruppert")
@pytest.mark.parametrize("method", [monro(3.0), ruppert(2.0)], ids=["Robbins-Monro", "Polyak-Ruppert"])
def test_a_noise_free_sampler_follows_the_recursion(method, precision):
    problem = mlsa.Problem(noise_free, refinement=4, alpha=1, beta=1, max_level=3, domain=mlsa.Box(-0.5, 0.6))
    start = np.array([-0.5, 0.5])
    history = jax.jit(lambda key: mlsa.solve(problem, start, method, steps=40, key=key, history=True).history)(key(0))
    expected = by_hand(method, 40, lambda x: np.clip(x, -0.5, 0.6), start)
    assert history.theta.dtype == precision
    np.testing.assert_allclose(history.theta, expected, atol=30 * np.finfo(precision).eps)
    assert history.cost.tolist() == np.cumsum(mlsa.plan(problem, method, 40).counts @ [4, 16, 64]).tolist()


def test_eager_jit_vmap_and_manual_steps_agree():
    solve = lambda key, start, root: mlsa.solve(three_levels(root), start, monro(), steps=30, key=key)
    keys, starts, roots = jax.random.split(jax.random.PRNGKey(0), 3), jnp.array([0.0, 1, 5]), jnp.array([1.0, 2, 3])
    batch = jax.vmap(solve)(keys, starts, roots)
    singles = [solve(keys[i], starts[i], roots[i]) for i in range(3)]
    for name in ("theta", "stderr", "cost"):
        np.testing.assert_allclose(
            getattr(batch, name), [getattr(one, name) for one in singles], rtol=1e-4 if name == "stderr" else 2e-6
        )
    run = mlsa.init(three_levels(1.0), 0.0, monro(), steps=30, key=keys[0])
    run = jax.lax.fori_loop(0, 30, lambda _, run: mlsa.step(run), run)
    np.testing.assert_allclose((run.theta, run.cost), (singles[0].theta, singles[0].cost), rtol=2e-6)
    past = mlsa.step(run)
    assert (past.theta, past.status) == (run.theta, mlsa.Status.BUDGET_SPENT)


def test_new_numbers_compile_nothing(compilations):
    mlsa.solve(one_level(bounds=(0, 9)), 1.0, monro(), steps=20, key=key(0)).interval()
    keys = [key(i) for i in range(10)]
    with compilations() as names:
        for i in range(10):
            problem = one_level(np.float32(2 + i) if i % 2 else 2.0 + i, bounds=(-i, 20))
            assert mlsa.solve(problem, i, monro(1 + i / 10), steps=20 + i, key=keys[i]).theta == pytest.approx(
                2 + i, abs=0.2
            )
    assert not names


def test_a_changed_global_is_not_answered_with_old_code():
    settings = {"root": 1.0}
    problem = mlsa.Problem(lambda theta, key, level: settings["root"] - theta, max_level=1)
    z = mlsa.estimator(problem, [1])
    assert z(0.0, key(0)) == 1
    settings["root"] = 5.0
    assert z(0.0, key(0)) == 5


@pytest.mark.parametrize("start", [1, 1.0, np.array(1.0), np.float32(1), jnp.array(1)])
@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_any_start_and_key_will_do(start, make_key):
    expected = mlsa.solve(one_level(), 1.0, monro(), steps=20, key=key(3)).theta
    assert mlsa.solve(one_level(), start, monro(), steps=20, key=make_key(3)).theta == expected


@pytest.mark.extended
def test_float32_stays_float32_under_x64(x64):
    solution = mlsa.solve(one_level(), np.float32(1), monro(), steps=20, key=key(0))
    assert solution.ok and solution.theta.dtype == solution.stderr.dtype == np.float32


def test_theta_is_any_pytree_and_the_domain_any_projection():
    target = {"a": np.array([3.0, 0.0], np.float32), "b": (4.0,)}
    sampler = lambda theta, key, level: jax.tree.map(lambda goal, value: goal / 10 - value, target, theta)
    problem = mlsa.Problem(sampler, max_level=1, domain=optax.projections.projection_l2_ball)
    run = mlsa.init(problem, {"a": np.zeros(2), "b": (0,)}, monro(10.0), steps=1, key=key(0))
    theta = mlsa.step(run).theta
    np.testing.assert_allclose([*theta["a"], *theta["b"]], [0.6, 0, 0.8], atol=1e-6)


def undefined_outside(theta, key, level):
    return jnp.where((theta < 0) | (theta > 1), jnp.nan, 0.02 - (jax.random.uniform(key) < theta))


@pytest.mark.quick_cases("None")
@pytest.mark.parametrize(
    "method", [mlsa.PolyakRuppert(power(50, -0.75), monro().noise, 1, power(1, 2), pull=0.03), None]
)
def test_the_sampler_is_never_evaluated_outside_the_domain(method):
    problem = mlsa.Problem(undefined_outside, max_level=1, domain=mlsa.Box(0, 1))
    solution = mlsa.solve(problem, 1.0, method, key=key(0), **({"steps": 3000} if method else {"tol": 1e-3}))
    assert solution.ok and abs(solution.theta - 0.02) < 4 * solution.stderr + solution.bias < 0.05


@pytest.mark.extended
def test_long_float32_averages_and_large_means_keep_their_digits():
    method = mlsa.PolyakRuppert(power(0.5, -0.6), 1, 1, 1, 1)
    assert mlsa.solve(one_level(0.1, noise=0.0), 0.1, method, steps=10**5, key=key(0)).theta == pytest.approx(
        0.1, abs=1e-8
    )
    found = mlsa.diagnose(one_level(1e4), 0.0, key=key(0), draws=10**6)
    assert found.variance[0] == pytest.approx(1, abs=0.006) and found.mean[0] == pytest.approx(1e4, abs=0.004)


@pytest.mark.extended
def test_one_bad_member_spoils_no_other():
    roots = jnp.arange(8.0).at[3].set(jnp.nan)
    batch = jax.vmap(lambda root: mlsa.solve(one_level(root), 1.0, monro(), steps=50, key=key(0)))(roots)
    assert batch.ok.tolist() == [True] * 3 + [False] + [True] * 4
    np.testing.assert_allclose(batch.theta, roots.at[3].set(1), atol=0.04)
    assert np.isnan(batch.stderr[3]) and "1 NOT_FINITE" in repr(batch)


def test_a_draw_that_is_not_finite_is_reported_with_its_step_and_level():
    sampler = lambda theta, key, level: 1 - theta if level < 3 else jnp.log(-theta)
    problem = mlsa.Problem(sampler, alpha=1, beta=1, max_level=3)
    with pytest.warns(mlsa.MLSAWarning, match="level 3 was not finite at step 3"):
        solution = mlsa.solve(problem, 0.0, monro(0.25), steps=10, key=key(0), history=True)
    assert (solution.ok, solution.status) == (False, mlsa.Status.NOT_FINITE)
    assert solution.theta == solution.history.theta[1] > 0 and np.isnan(solution.history.theta[2:]).all()


@pytest.mark.parametrize(
    "problem, status, words",
    [
        (one_level(5.0, bounds=(0, 3)), mlsa.Status.NO_ROOT, "upper bound 3"),
        (one_level(slope=-1.0), mlsa.Status.DIVERGED, "sign"),
    ],
)
def test_a_failed_run_does_not_look_like_a_good_one(problem, status, words):
    with pytest.warns(mlsa.MLSAWarning, match=words):
        solution = mlsa.solve(problem, 1.0, monro(), steps=100, key=key(0))
    assert solution.status == status and np.isnan(solution.interval()).all()


def test_a_budget_ends_a_plan():
    cost = mlsa.plan(one_level(), monro(), 20).cost
    assert mlsa.solve(one_level(), 1.0, monro(), budget=cost + 1, key=key(0)).cost == cost
    with pytest.warns(mlsa.MLSAWarning, match="BUDGET_SPENT"):
        assert mlsa.solve(one_level(), 1.0, monro(), steps=30, budget=cost, key=key(0)).cost == cost


@pytest.mark.extended
@pytest.mark.parametrize(
    "method", [pytest.param(monro(2.0), marks=pytest.mark.slow), ruppert()], ids=["Robbins-Monro", "Polyak-Ruppert"]
)
def test_error_bars_match_the_scatter_of_replications(method):
    solve = lambda key: mlsa.solve(three_levels(), 0.0, method, steps=60, key=key)
    batch = jax.vmap(solve)(jax.random.split(key(0), 400))
    assert np.std(batch.theta) == pytest.approx(float(np.mean(batch.stderr)), rel=0.15)
    lower, upper = batch.interval()
    assert np.mean((lower < 2.125) & (upper > 2.125)) > 0.91


def test_a_start_that_is_not_forgotten_shows_in_the_bias():
    solution = mlsa.solve(one_level(slope=0.1), -50.0, monro(), steps=100, key=key(0))
    assert solution.bias == pytest.approx(2 - float(solution.theta), rel=0.05)


@pytest.mark.extended
def test_bounds_that_depend_on_theta_set_the_counts_and_the_top_level():
    """The bias bound grows from 1 to 2**4 as theta goes from 0 to 2, past the levels that the host first allows."""
    bounds = {"noise_bound": lambda theta: 1 + theta, "bias_bound": lambda theta: 4**theta}
    problem = mlsa.Problem(line, args=(1.5, 1.0, 0.0), alpha=1, beta=1, **bounds)
    method = mlsa.RobbinsMonro(power(1, -1), lambda n: 0.3, lambda n: 0.7)
    solution = mlsa.solve(problem, 0.0, method, steps=4, key=key(0), history=True)
    points = [0.0, *solution.history.theta[:-1].tolist()]
    assert np.diff(solution.history.cost, prepend=0).tolist() == [
        mlsa.plan(problem, method, 1, theta=p).cost for p in points
    ]
    capped = jax.jit(lambda key: mlsa.solve(problem, 0.0, method, steps=4, key=key, top_level=1).status)(key(0))
    assert capped == mlsa.Status.TOP_LEVEL


def test_a_large_step_that_the_cores_share_gives_the_answer_of_the_plain_scan():
    method = mlsa.RobbinsMonro(power(1, -1), power(5e-4, -0.5), 1)
    solve = lambda key: mlsa.solve(one_level(), 0.0, method, steps=1, key=key).theta
    assert solve(key(0)) == pytest.approx(float(jax.jit(solve)(key(0))), rel=1e-6)


def test_compiled_memory_does_not_grow_with_the_counts():
    def memory(noise):
        method = mlsa.RobbinsMonro(power(1, -1), power(noise, -1), 1)
        solve = jax.jit(lambda key: mlsa.solve(one_level(), 0.0, method, steps=5, key=key).theta)
        return solve.lower(key(0)).compile().memory_analysis().temp_size_in_bytes

    assert memory(1e-6) == memory(1e-2)
