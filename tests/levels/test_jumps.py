"""`levels.jumps` against Poisson's law and Merton's series."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import KEY, assert_mean, beta, drawer, state, still, unit
from scipy import stats

from mlsa_jax import Box, Problem, calibrate, diagnose, estimate, estimator, levels, minimize, models, sensitivity
from mlsa_jax._jax.tracing import trace
from mlsa_jax._jax.workload import in_part, workload

STRIKES = np.array([70.0, 80, 90, 95, 100, 105, 110, 120, 130])
MATURITY = 0.5
VOLATILITY = 0.15
MERTON = {"rate": 1.0, "mean": -0.12, "sd": 0.15}


def one(key, t, x, theta):
    """A jump of size 1."""
    return 1.0


def counter(rate, payoff=state, times=1.0, **options):
    """Return the sampler of a Poisson process, whose state counts its jumps."""
    return levels.sde(still, still, payoff, x0=0.0, times=times, jumps=levels.jumps(rate, one), **options)


def merton_series(p):
    """Return the exact prices of the calls, as Merton's sum over the number of jumps."""
    n = np.arange(40)[:, None]
    growth = np.exp(p["mean"] + p["sd"] ** 2 / 2)
    forwards = 100 * np.exp(-p["rate"] * (growth - 1) * MATURITY) * growth**n
    calls = models.black_price(np.sqrt(VOLATILITY**2 + n * p["sd"] ** 2 / MATURITY), STRIKES, MATURITY, forwards)
    return (stats.poisson.pmf(n, p["rate"] * MATURITY) * calls).sum(axis=0)


def merton(scheme="milstein", with_jumps=True):
    """Return the sampler of the calls under Merton's model."""

    def size(key, t, s, p):
        return s * jnp.expm1(p["mean"] + p["sd"] * jax.random.normal(key))

    return levels.sde(
        lambda t, s, p: -p["rate"] * jnp.expm1(p["mean"] + p["sd"] ** 2 / 2) * s,
        lambda t, s, p: VOLATILITY * s,
        lambda s, p: jnp.maximum(s - STRIKES, 0),
        x0=100.0,
        times=MATURITY,
        scheme=scheme,
        jumps=levels.jumps(lambda p: p["rate"], size) if with_jumps else None,
    )


def test_counts_are_poisson_at_every_time_and_shared_by_both_paths():
    times = np.array([0.1, 0.25, 1.0])
    sampler = counter(lambda theta: theta, times=(0.1, 0.25, 1.0))
    draw = jax.jit(jax.vmap(lambda rate, key: sampler(rate, key, 2), (None, 0)))
    for rate in 0.0, 0.3, 5.0, 200.0:
        fine, coarse = map(np.asarray, draw(rate, jax.random.split(jax.random.key(1), 1 << 13)))
        np.testing.assert_array_equal(fine, coarse)
        gaps = np.diff(fine, prepend=0)
        means = rate * np.diff(times, prepend=0)
        assert_mean(gaps, means)
        assert_mean((gaps - means) ** 2, means)
        assert_mean(gaps == 0, np.exp(-means))
        assert_mean((gaps - means)[:, 0] * (gaps - means)[:, 2], 0)


def test_a_jump_sees_its_time_and_leaves_the_clock_whole():
    def size(key, t, x, theta):
        return (t, 0.0)

    sampler = levels.sde(lambda *_: (0.0, 1.0), still, state, x0=(0.0, 0.0), times=2.0, jumps=levels.jumps(3.0, size))
    total, clock = drawer(sampler)(1).fine
    assert_mean(total, 6.0)
    assert_mean((total - 6) ** 2, 8.0)
    np.testing.assert_allclose(clock, 2.0, rtol=1e-5)


@pytest.mark.extended
def test_mertons_prices():
    found = estimate(Problem(merton()), MERTON, tol=0.02, key=KEY)
    assert found.ok
    np.testing.assert_allclose(found.value, merton_series(MERTON), atol=0.08)


@pytest.mark.extended
@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_beta_is_as_without_jumps(scheme):
    rates = [beta(merton(scheme, with_jumps), MERTON)[2:6] for with_jumps in (True, False)]
    np.testing.assert_allclose(*rates, atol=0.08)


@pytest.mark.extended
def test_milstein_keeps_its_order_where_jumps_and_noise_do_not_commute():
    """Were a jump put off to the end of its step, beta would be 1/2."""
    jumps = levels.jumps(2.0, lambda key, t, x, theta: jax.random.normal(key))
    sampler = levels.sde(still, lambda t, x, theta: 0.4 * x, state, x0=1.0, times=1.0, scheme="milstein", jumps=jumps)
    assert beta(sampler) == pytest.approx(1, abs=0.07)


@pytest.mark.extended
def test_the_antithetic_scheme_keeps_its_order():
    def diffusion(t, x, theta):
        return (1.0, x[0])

    def payoff(x, theta):
        return jnp.cos(x[1])

    jumps = levels.jumps(1.0, lambda key, t, x, theta: (0.5, 0.0))
    sampler = levels.sde(still, diffusion, payoff, x0=(0.0, 0.0), times=1.0, scheme="antithetic", jumps=jumps)
    assert beta(sampler) == pytest.approx(1, abs=0.1)


def test_functionals_see_the_jumps():
    track = {"mean": levels.mean(), "most": levels.maximum(), "least": levels.minimum()}
    end, found = drawer(counter(3.0, lambda x, tracked, theta: (x, tracked), track=track))(2).fine
    assert_mean(found["mean"], 1.5)
    np.testing.assert_allclose([found["most"], found["least"]], [end, 0 * end], atol=1e-5)


@pytest.mark.extended
def test_a_jump_across_a_barrier_knocks_out_though_the_drift_brings_the_path_back():
    jumps = levels.jumps(0.7, lambda key, t, x, theta: -2 - x)
    track = levels.survival(above=-1.0)

    def payoff(x, alive, theta):
        return alive

    sampler = levels.sde(lambda *_: 3.0, unit, payoff, x0=0.0, times=1.0, jumps=jumps, track=track)
    exact = np.exp(-0.7) * (stats.norm.cdf(4) - np.exp(-6) * stats.norm.cdf(2))
    for half in drawer(sampler)(3):
        assert_mean(half, exact)


@pytest.mark.extended
def test_autodiff_of_the_draws_is_right_in_the_rate_the_sizes_and_the_time():
    """E[X**2] = (rate T size)**2 + rate T size**2."""
    jumps = levels.jumps(lambda p: p[0], lambda key, t, x, p: p[1])
    sampler = levels.sde(still, still, lambda x, p: x**2, x0=0.0, times=lambda p: p[2], jumps=jumps)
    point = jnp.array([2.0, 0.5, 1.5])

    def exact(p):
        return (p[0] * p[2] * p[1]) ** 2 + p[0] * p[2] * p[1] ** 2

    gradients = jax.jit(jax.vmap(jax.grad(Problem(sampler).level(1)), (None, 0)))
    assert_mean(np.asarray(gradients(point, jax.random.split(jax.random.key(2), 1 << 15))), jax.grad(exact)(point))
    assert np.isnan(gradients(point.at[0].set(0), jax.random.split(jax.random.key(1), 1 << 15))[:, 0]).all()


@pytest.mark.extended
def test_solvers_differentiate_in_the_rate():
    problem = Problem(counter(lambda rate: rate, lambda n, rate: (n - 2.5) ** 2), domain=Box(0.1, 6.0), max_level=1)
    derivative = jax.grad(lambda rate: estimate(problem, rate, tol=0.01, key=jax.random.key(1)).value)(3.0)
    assert derivative == pytest.approx(2.0, abs=0.1)  # of (rate - 2.5)**2 + rate
    assert jax.grad(estimator(problem, counts=[1 << 17]))(3.0, jax.random.key(2)) == pytest.approx(2.0, abs=0.15)
    least = minimize(problem, 4.0, tol=0.02, key=jax.random.key(3))
    assert least.ok and least.theta == pytest.approx(2.0, abs=0.08)


@pytest.mark.extended
def test_a_chance_inside_the_size_is_seen_as_a_jump_in_theta():
    """Kou's model has one. Autodiff would give 0."""
    jumps = levels.jumps(2.0, lambda key, t, x, up: jnp.where(jax.random.uniform(key) < up, 1.0, -1.0))
    problem = Problem(levels.sde(still, still, state, x0=0.0, times=1.0, jumps=jumps), domain=Box(0, 1), max_level=1)
    assert jax.grad(lambda up: estimate(problem, up, tol=0.01, key=KEY).value)(0.3) == pytest.approx(4.0, abs=0.3)


@pytest.mark.slow
def test_mertons_sensitivities():
    problem = Problem(merton())

    def moved(name, by):
        return merton_series(MERTON | {name: MERTON[name] + by})

    prices = estimate(problem, MERTON, tol=0.05, key=jax.random.key(1))
    found = sensitivity(problem, prices, wrt="theta", tol=0.05, key=KEY)
    assert found.ok
    for name in MERTON:
        np.testing.assert_allclose(found.value[name], (moved(name, 1e-4) - moved(name, -1e-4)) / 2e-4, atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("start", [(0.5, 0.0, 0.3), (0.0, -0.3, 0.1)])
def test_mertons_parameters_are_recovered_from_a_smile(start):
    prices = merton_series(MERTON)
    contracts = (STRIKES, MATURITY, 100.0)
    domain = Box({"rate": 0.0, "mean": -1.0, "sd": 0.01}, {"rate": 5.0, "mean": 1.0, "sd": 1.0})
    weights = 1 / models.black_vega(models.black_volatility(prices, *contracts), *contracts)
    start = dict(zip(MERTON, start, strict=True))
    fit = calibrate(Problem(merton(), domain=domain), prices, start, weights=weights, tol=5e-4, key=KEY)
    assert fit.ok
    for name, value in MERTON.items():
        assert abs(fit.theta[name] - value) < 4 * fit.stderr[name] + fit.bias[name] < 0.1 * abs(value), name


def test_a_loop_that_skips_most_rounds_does_not_seem_costly():
    """The engine cuts its calls by the operations that it reads from a trace, in which a jump loop has 9,261 rounds.

    A trace that closes over an array is rebuilt, and must keep the mark of how few are usually run.
    """

    def operations(sizes, usual):
        def loop(x):
            return jax.lax.scan(lambda x, _: (jnp.sum(sizes * x), None), x, length=1000)[0]

        return workload(trace(in_part(loop, usual, 1000), jnp.float32(0)).program).operations

    for sizes in 0.3, np.array([0.1, 0.2]):
        assert operations(sizes, 10) == pytest.approx(operations(sizes, 1000) / 100, rel=0.1)


@pytest.mark.extended
def test_an_exact_scheme_is_not_taken_for_an_uncoupled_one():
    problem = Problem(levels.sde(still, unit, state, x0=0.0, times=1.0, jumps=levels.jumps(0.7, one)))
    assert not any("different noise" in each for each in diagnose(problem, 0.0, key=KEY, draws=4096).warnings)


def test_a_rate_that_is_not_valid_gives_no_number():
    draw = jax.jit(Problem(counter(lambda theta: theta)).level(1))
    assert np.isnan([draw(rate, jax.random.key(0)) for rate in (-1.0, np.nan, np.inf, 1e5)]).all()


def test_float32_stays_float32(x64):
    found = jax.eval_shape(Problem(merton()).level(2), jax.tree.map(jnp.float32, MERTON), KEY)
    assert jax.eval_shape(Problem(counter(1.0)).level(2), jnp.float32(1), KEY).dtype == np.float32
    assert found.shape == STRIKES.shape


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: levels.jumps(-1.0, one), ValueError, "from 0 up"),
        (lambda: levels.jumps([1.0, 2.0], one), ValueError, "one finite number"),
        (lambda: levels.jumps(1.0, 0.1), TypeError, "size must be a function"),
        (lambda: levels.sde(still, still, state, x0=0.0, times=1.0, jumps=(1.0, one)), TypeError, "levels.jumps"),
        (lambda: counter(1e4), ValueError, "Add output times"),
        (lambda: counter(lambda theta: jnp.ones(2))(1.0, KEY, 1), ValueError, "several kinds of jump"),
        (lambda: levels.quasi(Problem(counter(1.0))), ValueError, "jumps add steps"),
        (
            lambda: levels.sde(still, still, state, x0=(0.0, 0.0), times=1.0, jumps=levels.jumps(1, one))(1.0, KEY, 1),
            ValueError,
            "size of a jump has the shapes",
        ),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
