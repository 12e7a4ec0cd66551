"""`levels.quasi`: blocks keep the mean, lose variance, and fit the solvers."""

import dataclasses
import functools
import math

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mlsa_jax as mlsa
from mlsa_jax import levels, models
from mlsa_jax._jax.versions import enable_x64
from mlsa_jax.levels import _sobol

slow = pytest.mark.slow
PAPER_METHOD = mlsa.RobbinsMonro(mlsa.power(2 / 3.3204088461, -1), mlsa.power(1, -1.5), mlsa.power(1, -2))


def paper(price=0.8184034877):
    """Return the problem of the paper's Section 5."""
    return models.implied_volatility(price, spot=10, strike=11, maturity=2, rate=0.01)


def brownian(payoff, **settings):
    """Return the sampler of a Brownian motion whose volatility is theta."""
    settings = {"x0": 0.0, "times": 1.0} | settings
    return levels.sde(lambda t, x, theta: 0 * x, lambda t, x, theta: theta + 0 * x, payoff, **settings)


def draws(function, count):
    """Return draws of a function of the key, in float64. The keys are consecutive, as the solvers' are."""
    words = np.stack([np.full(count, 7), np.arange(count)], axis=1).astype(np.uint32)
    result = jax.jit(jax.vmap(lambda data: function(jax.random.wrap_key_data(data))))(words)
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), result)


def assert_mean(sample, expected, error=0.0):
    """Assert that the mean is within four standard errors of a value, which may have a standard error of its own."""
    stderr = np.hypot(sample.std(axis=0, ddof=1) / math.sqrt(len(sample)), error)
    np.testing.assert_array_less(np.abs(sample.mean(axis=0) - expected), 4 * stderr)


@functools.cache
def uniforms():
    """Return blocks of scrambled points in the unit cube, by scramble, coordinate and point."""

    def block(key):
        return _sobol.block(tuple(jax.random.key_data(key)), 64, 4, 1, jnp.float32)[:, 0]

    return stats.norm.cdf(draws(block, 2048))


def test_a_scrambled_block_is_still_a_net():
    u = uniforms()[:16]
    for across in (1, 2, 4, 8, 16, 32, 64):  # every dyadic box of area 1/64 holds one point
        boxes = np.floor(u[:, 0] * across) * (64 // across) + np.floor(u[:, 1] * (64 // across))
        assert (np.sort(boxes) == np.arange(64)).all()


def test_each_point_is_uniform_in_the_cube_and_independent_of_the_next_block():
    u = uniforms()
    for point in (0, 1, 63):
        assert stats.kstest(u[:, :, point].ravel(), "uniform").pvalue > 1e-4
        correlations = np.corrcoef(np.hstack([u[1:, :, point], u[:-1, :, point]]).T) - np.eye(8)
        assert np.abs(correlations).max() < 4.5 / math.sqrt(len(u))


def test_the_hash_behaves_as_owens_scrambling():
    # That gives a stratified sample. A plain shift has 64 times this variance, and a matrix scramble has rare spikes.
    errors = (uniforms().mean(axis=2).ravel() - 0.5) * math.sqrt(12 * 64**3)
    assert abs(errors.var() - 1) < 0.15
    assert abs(stats.kurtosis(errors)) < 1


def test_normals_are_symmetric_and_keep_their_tails_in_float32():
    fractions = np.array([0, 1, 1000, 2**24, 2**30, 2**31 - 1], np.uint32)
    lower, upper = np.asarray(jax.jit(_sobol.normal, static_argnums=1)(np.stack([fractions, ~fractions]), jnp.float32))
    np.testing.assert_allclose(lower, stats.norm.ppf((fractions + 0.5) / 2**32), atol=3e-6)
    np.testing.assert_array_equal(upper, -lower)


def test_the_rotation_gives_principal_components_for_unequal_steps():
    lengths = np.array([0.1, 0.1, 0.7, 0.02])
    rotation = _sobol.principal_components(tuple(lengths))
    times = np.cumsum(lengths)
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(4), atol=1e-14)
    path = np.cumsum(np.sqrt(lengths)[:, None] * rotation, axis=0)
    np.testing.assert_allclose(
        path.T @ path, np.diag(np.linalg.eigvalsh(np.minimum.outer(times, times))[::-1]), atol=1e-14
    )


@pytest.mark.parametrize(  # the means and variances of plain draws are from an independent float64 program
    ("level", "mean", "error", "variance", "gain"),
    [
        (1, 4.8e-3, 2e-4, 2.873, 1000),
        (2, -3.457e-3, 4e-6, 3.62e-4, 3),
        pytest.param(3, -1.036e-3, 2e-6, 2.35e-5, 1, marks=slow),
    ],
)
def test_the_papers_levels_keep_their_means_and_lose_variance(level, mean, error, variance, gain):
    problem = levels.quasi(paper())
    sample = draws(lambda key: problem.level(level)(0.2, key), 256)
    assert_mean(sample, mean, error)
    assert sample.var() * problem.cost(level) < variance * 4**level / gain


def test_correlated_motions_at_unequal_times_have_the_right_covariance():
    times = np.array([0.1, 0.25, 1.5])

    def payoff(x, theta):
        return jnp.outer(x, x)

    sampler = brownian(payoff, x0=jnp.zeros(2), times=times, coarsest=(2, 1, 1), correlation=-0.6)
    problem = levels.quasi(mlsa.Problem(sampler), points=256)
    expected = np.kron(np.minimum.outer(times, times), [[1, -0.6], [-0.6, 1]])
    assert_mean(draws(lambda key: problem.level(1)(1.0, key), 128), expected)


def test_running_functionals_get_noise_of_their_own():
    track = levels.maximum(), levels.mean()
    sampler = brownian(lambda x, seen, theta: jnp.stack([seen[0], seen[0] * x, seen[1] * x, x > 1]), track=track)
    problem = levels.quasi(mlsa.Problem(sampler), points=256)
    sample = draws(lambda key: problem.level(1)(1.0, key), 256)
    assert_mean(sample, [math.sqrt(2 / math.pi), 0.5, 0.5, stats.norm.sf(1)])
    assert sample[:, 0].var() < (1 - 2 / math.pi) / 256 / 3


@pytest.mark.extended
@pytest.mark.parametrize("scheme", ["euler", "milstein", "antithetic"])
@pytest.mark.parametrize("x64", [False, True])
def test_both_halves_keep_the_plain_means_for_noise_that_does_not_commute(scheme, x64):
    with enable_x64(x64):
        sampler = levels.sde(
            lambda t, x, theta, end: {"a": -x["a"], "b": t},
            lambda t, x, theta, end: {"a": jnp.array([theta, 0, 0.3]), "b": jnp.array([0, x["a"], 0.1])},
            lambda x, theta, end: jnp.stack([jnp.cos(x["b"]), x["a"] * x["b"] ** 2]),
            x0={"a": 0.5, "b": 0.0},
            times=lambda theta, end: end,
            scheme=scheme,
            noise=3,
            refinement=3,
        )
        blocks = levels.quasi(mlsa.Problem(sampler, args=(1.5,)), points=512).sampler
        plain = draws(lambda key: sampler(1.0, key, 2, 1.5), 1 << 16)
        quasi = draws(lambda key: blocks(1.0, key, 2, 1.5), 256)
    for part in (lambda d: d.fine, lambda d: d.coarse, lambda d: d.fine - d.coarse):
        assert_mean(part(quasi), part(plain).mean(axis=0), part(plain).std(axis=0) / 256)


def test_many_motions():
    problem = levels.quasi(mlsa.Problem(brownian(lambda x, theta: x * x.sum(), x0=jnp.zeros(12))), points=64)
    assert_mean(draws(lambda key: problem.level(1)(1.0, key), 256), np.ones(12))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_block_has_the_dtype_of_theta_and_lowers_for_a_gpu(dtype):
    with enable_x64(True):
        draw = jax.jit(levels.quasi(paper(), points=64).level(2))
        exported = jax.export.export(draw, platforms=["cuda"])(np.asarray(0.2, dtype), jax.random.key(0))
    assert exported.out_avals[0].dtype == dtype
    products = [line for line in exported.mlir_module().splitlines() if "dot_general" in line and "stablehlo" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_deep_levels_are_the_plain_ones():
    plain = paper()
    quasi = levels.quasi(paper())

    def trace(problem):
        return jax.make_jaxpr(lambda key, k: problem.sampler(0.2, key, k, *problem.args))

    assert str(trace(quasi)(jax.random.key(0), 4)) == str(trace(plain)(jax.random.key(0), 4))
    assert quasi.sampler.traced_from == 4


def test_cost_counts_every_point_and_the_rest_is_kept():
    plain = dataclasses.replace(paper(), cost=lambda k: 10.0 * k, noise_bound=2.0)
    quasi = levels.quasi(plain, points=256, levels=5)
    assert [quasi.cost(k) for k in range(1, 6)] == [2560, 1280, 480, 40, 50]
    for name in ("refinement", "alpha", "beta", "noise_bound", "domain", "hint", "args", "max_level"):
        assert getattr(quasi, name) == getattr(plain, name)
    assert levels.quasi(dataclasses.replace(plain, max_level=1)).sampler.points == (4096,)


def test_new_args_give_the_same_structure_even_for_a_sampler_with_no_hash():
    assert jax.tree.structure(levels.quasi(paper(0.7))) == jax.tree.structure(levels.quasi(paper(0.9)))
    assert jax.tree.structure(levels.quasi(paper())) != jax.tree.structure(levels.quasi(paper(), points=64))
    sampler = brownian(lambda x, theta: x, x0=np.zeros(2))
    first, second = (jax.tree.structure(levels.quasi(mlsa.Problem(sampler))) for _ in range(2))
    assert first == second


@pytest.mark.parametrize(
    ("call", "kind", "text"),
    [
        (lambda: levels.quasi(mlsa.Problem(lambda theta, key, level: theta)), TypeError, "built by levels.sde"),
        (lambda: levels.quasi(paper().sampler), TypeError, "must be a Problem"),
        (lambda: levels.quasi(levels.quasi(paper())), ValueError, "already"),
        (lambda: levels.quasi(paper(), points=1000), ValueError, "power of two"),
        (lambda: levels.quasi(paper(), levels=0), ValueError, "levels"),
        (lambda: levels.quasi(mlsa.Problem(brownian(lambda x, theta: x, coarsest=5000))), ValueError, "coarsest"),
    ],
)
def test_mistakes(call, kind, text):
    with pytest.raises(kind, match=text):
        call()


def test_the_papers_plan_counts_points_in_whole_blocks():
    counts = mlsa.plan(levels.quasi(paper()), PAPER_METHOD, 100).counts
    assert counts[-1].tolist() == [31, 16, 8, 245, 31, 4, 1]  # of 125000, 15625 and 1954 points
    assert counts[0].tolist() == [1, 0, 0, 0, 0, 0, 0]


@slow
def test_the_papers_scheme_gains_and_keeps_honest_error_bars():
    problem = levels.quasi(paper())
    runs = [mlsa.solve(problem, 0.1, PAPER_METHOD, steps=100, key=jax.random.key(seed)) for seed in range(40)]
    errors = np.array([run.theta - 0.2 for run in runs])
    assert all(run.ok and run.cost < 1.15 * 25_890_376 for run in runs)
    assert np.sqrt(np.mean(errors**2)) < 1.59e-4 / 8  # plain draws give 1.59e-4 at that cost
    assert 0.55 < errors.std() / np.mean([run.stderr for run in runs]) < 1.45


@slow
@pytest.mark.parametrize(("tol", "most"), [(1e-5, 0.002), (1e-3, 10)])
def test_a_tolerance_is_met_cheaply(tol, most):
    runs = [mlsa.solve(levels.quasi(paper()), 0.1, tol=tol, key=jax.random.key(seed)) for seed in range(60)]
    errors = np.array([run.theta - 0.2 for run in runs])
    lower, upper = np.array([run.interval() for run in runs]).T
    assert all(run.ok for run in runs)
    assert np.mean([run.cost for run in runs]) * tol**2 < most
    assert np.sqrt(np.mean(errors**2)) < tol * (1 + 4 / math.sqrt(2 * len(runs)))
    assert np.mean((lower < 0.2) & (upper > 0.2)) > 0.95 - 4 * math.sqrt(0.95 * 0.05 / len(runs))


@pytest.mark.extended
def test_a_new_price_compiles_nothing(caplog):
    def solve(price):
        return mlsa.solve(levels.quasi(paper(price)), 0.1, tol=1e-4, key=jax.random.key(0))

    solve(0.8)
    with jax.log_compiles():
        assert solve(0.9).ok
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


@pytest.mark.extended
def test_the_derivative_of_the_root():
    def root(price):
        return mlsa.solve(levels.quasi(paper(price)), 0.1, tol=1e-4, key=jax.random.key(0)).theta

    assert jax.grad(root)(0.8184034877) == pytest.approx(0.1786319750, rel=0.01)


@pytest.mark.extended
def test_diagnose_finds_the_rates_and_no_fault():
    found = mlsa.diagnose(levels.quasi(paper()), 0.2, key=jax.random.key(0))
    assert not found.warnings
    assert found.draws @ found.cost < 2e8
    assert (found.alpha, found.beta) == pytest.approx((1, 1), abs=0.15)
