"""The nested builder, and the models of risk and design that use it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import mlsa_jax as mlsa
from mlsa_jax import levels, models
from mlsa_jax._jax.versions import enable_x64

# Crépey, Frikha and Louzi's option, at 97.5% and a horizon of 1/2
VAR = 2.0119431
ES = 2.9011283
PEAK = 1.0481471  # Goda and others' design: sqrt(log(3))
START = {"var": 0.0, "es": 0.0}


def draws(function, theta, count, seed=0):
    """Return draws of a function of (theta, key), in float64 with a row for each."""
    result = jax.jit(jax.vmap(function, (None, 0)))(theta, jax.random.split(jax.random.key(seed), count))
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), result)


def halves(sampler, theta, level, count, *args):
    """Return draws of a level's two halves, with the level as a Python integer."""
    return draws(lambda theta, key: sampler(theta, key, level, *args), theta, count, seed=level)


def traced(sampler, theta, count, *args):
    """Return a function from a level to draws of its two halves. All levels share one compilation."""
    run = jax.jit(jax.vmap(lambda key, level: sampler(theta, key, level, *args), (0, None)))

    def wide(leaf):
        return np.asarray(leaf, np.float64)

    return lambda level: jax.tree.map(wide, run(jax.random.split(jax.random.key(level), count), jnp.int32(level)))


def assert_mean(sample, truth, bias=0.0):
    """Assert that the mean is within four standard errors of the truth, beyond any bias that is allowed."""
    assert abs(sample.mean() - truth) <= 4 * sample.std() / math.sqrt(len(sample)) + bias


def assert_root(solution, truth):
    """Assert that a run succeeded, and that its own error bars cover the truth."""
    assert solution.ok
    for found, exact, stderr, bias in zip(
        *map(jax.tree.leaves, (solution.theta, truth, solution.stderr, solution.bias)), strict=True
    ):
        assert abs(found - exact) <= 4 * stderr + bias


def gaussian(payoff, **options):
    """Return the nested sampler in which Y is a standard normal, and h is Y plus another."""

    def inner(z, y, theta):
        return y + z

    return levels.nested(lambda z, theta: z, inner, payoff, outer_normals=(), inner_normals=(), **options)


def square(mean, y, theta):
    return theta * mean**2


@pytest.mark.parametrize(("refinement", "coarsest", "level"), [(2, 16, 1), (3, 1, 2), (4, 6, 3)])
def test_each_half_has_its_own_number_of_inner_samples(refinement, coarsest, level):
    sampler = gaussian(lambda mean, y, theta: (mean - y) ** 2, refinement=refinement, coarsest=coarsest)
    fine, coarse = halves(sampler, 1.0, level, 20_000)
    count = coarsest * refinement ** (level - 1)
    assert mlsa.Problem(sampler).cost(level) == count
    assert_mean(fine, 1 / count)
    assert_mean(coarse, refinement / count if level > 1 else 0)


def test_keys_pytrees_args_and_antithetic_blocks():
    def inner(key, y, theta, scale):
        return {"hit": jax.random.uniform(key) < y["p"], "pair": scale * jnp.stack([y["p"], theta])}

    def payoff(mean, y, theta, scale):
        return (mean["hit"], (mean["hit"] - y["p"]) ** 2, mean["pair"])

    sampler = levels.nested(lambda key, theta, scale: {"p": jax.random.uniform(key)}, inner, payoff, coarsest=4)
    fine, coarse = halves(sampler, 0.5, 2, 20_000, 3.0)
    np.testing.assert_array_equal(fine[0], coarse[0])  # a linear payoff: both halves use the very same samples
    assert_mean(fine[0], 1 / 2)
    assert_mean(fine[1], 1 / 6 / 8)
    assert_mean(coarse[1], 1 / 6 / 4)
    np.testing.assert_allclose(fine[2][:, 1], 1.5)


@pytest.mark.parametrize("shape", [(3,), (3, 3)])
def test_normals_are_standard_and_independent(shape):
    def payoff(mean, y, theta):
        return jnp.concatenate([y, math.sqrt(2) * mean.ravel()])

    options = {"outer_normals": 2, "inner_normals": shape, "coarsest": 2}
    sampler = levels.nested(lambda z, theta: z, lambda z, y, theta: z, payoff, **options)
    sample = halves(sampler, 0.0, 1, 20_000).fine
    np.testing.assert_allclose(sample.T @ sample / len(sample), np.eye(sample.shape[1]), atol=4.5 * math.sqrt(1e-4))


def test_rates_follow_the_payoffs_smoothness():
    run = traced(gaussian(lambda mean, y, theta: (mean**2, jnp.maximum(mean, 0), mean > 0)), 0.0, 40_000)
    variances = np.array([np.var(np.subtract(*run(level)), axis=1) for level in range(2, 7)])
    beta = -np.polyfit(np.arange(5), np.log2(variances), 1)[0] / 2
    np.testing.assert_allclose(beta, [1, 0.75, 0.25], atol=0.05)


def test_a_traced_level_gives_the_same_draws():
    sampler = gaussian(square, coarsest=2)
    level = sampler.traced_from + 2
    np.testing.assert_allclose(traced(sampler, 1.0, 8)(level), halves(sampler, 1.0, level, 8), rtol=1e-4, atol=1e-6)


def test_float32_keeps_the_mean_of_millions():
    def payoff(mean, y, theta):
        return mean

    sampler = levels.nested(lambda key, theta: theta, lambda z, y, theta: y + 1e-6 * z, payoff, inner_normals=())
    np.testing.assert_allclose(halves(sampler, jnp.float32(0.1), 19, 2), 0.1, rtol=4e-7)


def test_float32_theta_gives_float32_under_x64():
    with enable_x64():
        for theta, dtype in ((jnp.float32(1), np.float32), (1.0, np.float64)):
            assert jax.eval_shape(mlsa.Problem(gaussian(square)).level(2), theta, jax.random.key(0)).dtype == dtype


def test_logarithms_neither_overflow_nor_lose_their_gradient():
    def inner(z, y, theta):
        return jnp.stack([theta * z + 500, theta * z - 500, jnp.where(z > 0, 0, -jnp.inf)])

    options = {"inner_normals": (), "log": True, "coarsest": 32}
    sampler = levels.nested(lambda key, theta: None, inner, lambda mean, y, theta: mean, **options)

    def draw(theta, key):
        both = sampler(theta, key, 2)
        return jnp.exp(both.fine[0] - 500), both

    derivative, both = draws(jax.grad(draw, has_aux=True), 0.5, 4000)
    assert_mean(derivative, 0.5 * math.exp(0.125))
    for column, shift, truth in ((0, 500, math.exp(0.125)), (1, -500, math.exp(0.125)), (2, 0, 0.5)):
        assert_mean(np.exp(both.fine[:, column] - shift), truth)
    assert (both.coarse <= both.fine + 1e-4).all()  # Jensen's inequality


def test_batches_are_independent_parts_of_the_mean():
    def payoff(mean, means, y, theta):
        return (means.mean() - mean, means.var(ddof=1))

    fine, coarse = halves(gaussian(payoff, batches=4), 0.0, 3, 5000)
    np.testing.assert_allclose(fine[0], 0, atol=1e-6)
    assert_mean(fine[1], 4 / 64)
    assert_mean(coarse[1], 4 / 32)


@pytest.mark.quick_cases("False")
@pytest.mark.parametrize("reverse", [False, True])
def test_memory_does_not_grow_with_the_level(reverse):
    options = {"outer_normals": (), "inner_normals": ()}
    problem = mlsa.Problem(levels.nested(lambda z, t: z, lambda z, y, t: jnp.sin(t * y + z), square, **options))

    def memory(level):
        function = jax.vmap(jax.grad(problem.level(level)) if reverse else problem.level(level), (None, 0))
        compiled = jax.jit(function).lower(1.0, jax.random.split(jax.random.key(0), 256)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    if reverse:  # the loop's counter is kept: four bytes a round, for all the draws together
        assert memory(12) <= 1.05 * memory(5)
    else:
        assert memory(20) == memory(5)


def test_equal_builders_are_equal():
    parts = (square,) * 3
    assert levels.nested(*parts, inner_normals=2) == levels.nested(*parts, inner_normals=[2])
    for one, other in (
        (models.nested_option_risk(0.9, 0.1), models.nested_option_risk()),
        (models.two_sensor_design((0.5, 2.0)), models.two_sensor_design()),
    ):
        assert one.sampler == other.sampler


def one_draw(problem, level=1, theta=START):
    """Trace one draw, which raises any error in the problem."""
    return jax.eval_shape(problem.level(level), theta, jax.random.key(0))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: levels.nested(square, None, square), TypeError, "inner must be a function"),
        (lambda: gaussian(square, refinement=1), ValueError, "refinement"),
        (lambda: gaussian(square, coarsest=0), ValueError, "coarsest"),
        (lambda: gaussian(square, batches=3), ValueError, "batches must divide"),
        (lambda: levels.nested(square, square, square, inner_normals=True), ValueError, "inner_normals"),
        (lambda: one_draw(mlsa.Problem(gaussian(square)), 40, 1.0), ValueError, "deepest"),
        (lambda: models.nested_option_risk(97.5), ValueError, "confidence"),
        (lambda: models.nested_option_risk(horizon=[0.1, 0.2]), ValueError, "horizon"),
        (lambda: one_draw(models.nested_option_risk(), theta=0.0), ValueError, "theta must be like"),
        (lambda: models.value_at_risk(np.ones(9)), TypeError, "loss must be a function"),
        (lambda: one_draw(models.value_at_risk(lambda key: jnp.ones(2))), ValueError, "one number"),
        (lambda: one_draw(models.value_at_risk(mlsa.Problem(lambda t, key, k: 1.0)), 2), TypeError, "Coupled"),
        (lambda: models.information_gain(square, square, square, normals=2), ValueError, "two counts"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_exact_answers():
    assert models.nested_option_risk_exact() == pytest.approx({"var": VAR, "es": ES}, abs=1e-7)
    loss = stats.chi2(1, loc=-0.2, scale=0.2)
    truth = {"var": loss.ppf(0.9), "es": loss.expect(lb=loss.ppf(0.9), conditional=True)}
    assert models.nested_option_risk_exact(0.9, 0.2) == pytest.approx(truth, rel=1e-6)
    assert np.argmax(models.two_sensor_design_exact(PEAK + np.array([-1e-5, 0, 1e-5]))) == 1


def test_the_options_equations_vanish_at_its_root_for_traced_inputs():
    def draw(inputs, key):
        problem = models.nested_option_risk(*inputs)
        return problem.sampler({"var": VAR, "es": ES}, key, 4, *problem.args)

    for half in draws(draw, (0.975, 0.5), 200_000):
        assert_mean(half["var"], 0)
        assert_mean(half["es"], 0)


@pytest.mark.quick_cases("True")
@pytest.mark.parametrize("smooth", [False, True])
def test_a_nested_loss_has_the_law_of_each_level(smooth):
    """With n inner samples the loss is normal, with variance 1 + 1/n. Smoothing leaves a bias of order 1/n**2."""
    problem = models.value_at_risk(gaussian(lambda mean, y, theta: mean, coarsest=64), 0.5, smooth=smooth)
    sample = draws(problem.level(2), {"var": 1.0, "es": 0.0}, 400_000)

    def step(n):
        return 2 * stats.norm.sf(1 / math.sqrt(1 + 1 / n))

    def ramp(n):
        return 2 * integrate.quad(lambda x: stats.norm.sf(x / math.sqrt(1 + 1 / n)), 1, np.inf)[0]

    for name, mean in (("var", step), ("es", ramp)):
        plain = mean(128) - mean(64)
        assert_mean(sample[name], 0 if smooth else plain, bias=4 / 64**2 if smooth else 0)


def test_a_nested_loss_with_no_inner_noise_keeps_its_indicator():
    loss = levels.nested(lambda z, t: z, lambda key, y, t: y, lambda mean, y, t: mean, outer_normals=())
    assert_mean(draws(models.value_at_risk(loss, 0.5).level(1), START, 4000)["var"], 0)


def normal_loss(key, scale):
    return scale * jax.random.normal(key)


def normal_risk(scale, confidence):
    """Return the exact value at risk and expected shortfall of `normal_loss`."""
    quantile = stats.norm.ppf(confidence)
    return {"var": scale * quantile, "es": scale * stats.norm.pdf(quantile) / (1 - confidence)}


def test_plain_and_coupled_losses():
    plain = draws(models.value_at_risk(normal_loss, 0.9, args=(2.0,)).level(1), normal_risk(2, 0.9), 100_000)
    assert_mean(plain["var"], 0)
    assert_mean(plain["es"], 0)
    coupled = mlsa.Problem(lambda theta, key, level: mlsa.Coupled(3.0, -1.0), max_level=4, refinement=3)
    problem = models.value_at_risk(coupled, 0.5)
    assert (problem.max_level, problem.cost(2)) == (4, 9)
    assert problem.level(2)(START, jax.random.key(0)) == {"var": 2, "es": 6}
    assert np.isnan(models.value_at_risk(lambda key: jnp.nan).level(1)(START, jax.random.key(0))["es"])


def test_a_posterior_proposal_gives_the_gain_on_level_one():
    def proposal(key, y, x):
        mean = x * y / (1 + x**2)
        deviation = (1 + x**2) ** -0.5
        w = mean + deviation * jax.random.normal(key)
        return w, jax.scipy.stats.norm.logpdf(w) - jax.scipy.stats.norm.logpdf(w, mean, deviation)

    def simulate(key, w, x):
        return x * w + jax.random.normal(key)

    def log_likelihood(y, w, x):
        return -((y - x * w) ** 2) / 2

    problem = models.information_gain(jax.random.normal, simulate, log_likelihood, proposal=proposal, coarsest=1)
    assert_mean(-draws(problem.level(1), 3.0, 50_000), math.log(10) / 2)


def test_the_sensors_gain():
    fine = halves(models.two_sensor_design().sampler, 1.5, 5, 30_000).fine
    assert_mean(-fine, math.log((1 + math.exp(-2.25)) * (2.5 - 1.5 * math.exp(-2.25))) / 2, bias=1 / 256)


@pytest.mark.slow
def test_var_and_es_of_the_option():
    tol = {"var": 0.01 * VAR, "es": 0.01 * ES}
    assert_root(mlsa.solve(models.nested_option_risk(), START, tol=tol, key=jax.random.key(0)), {"var": VAR, "es": ES})


@pytest.mark.slow
def test_var_and_es_of_a_plain_loss():
    problem = models.value_at_risk(normal_loss, 0.99, args=(2.0,))
    assert_root(mlsa.solve(problem, START, tol=0.02, key=jax.random.key(0)), normal_risk(2, 0.99))


@pytest.mark.slow
def test_var_and_es_of_a_diffusion():
    loss = levels.sde(lambda t, x, theta: -x, lambda t, x, theta: 1.0, lambda x, theta: x, x0=0.0, times=1.0)
    solution = mlsa.solve(models.value_at_risk(loss, 0.95), START, tol=0.01, key=jax.random.key(0))
    assert_root(solution, normal_risk(math.sqrt((1 - math.exp(-2)) / 2), 0.95))


@pytest.mark.slow
def test_the_best_design():
    assert_root(mlsa.minimize(models.two_sensor_design(), 1.5, tol=0.01 * PEAK, key=jax.random.key(0)), PEAK)
