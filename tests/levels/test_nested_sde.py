"""`levels.nested` with SDEs, against conditional expectations that have a formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import KEY, assert_mean, beta, drawer, state, still, unit
from scipy import stats
from toys import HESTON, heston_vix, heston_vix_exact

from mlsa_jax import Problem, diagnose, estimate, levels, models, solve

DATES = np.array([0.25, 0.5])
QUANTILES = stats.norm.ppf((np.arange(20000) + 0.5) / 20000)


def growing(t, s, *_):
    return 0.1 * s


def diffusion(t, s, *_):
    return 0.2 * s


def spot(z, date):
    """Return the exact spot at a date, for a standard normal z."""
    return 100 * np.exp(0.08 * date + 0.2 * np.sqrt(date) * z)


def call_value(z, date):
    """Return the exact value of the call at that spot."""
    return models.black_price(0.2, 100, 1 - date, spot(z, date))


def position(payoff, dates, scheme="milstein"):
    """Return the sampler of a call that ends at time 1, priced with no drift at dates that the spot drifts to."""
    outer = levels.sde(growing, diffusion, lambda s, _: (s, jnp.array(dates)), x0=100.0, times=dates, scheme=scheme)
    inner = levels.sde(
        lambda t, s, *_: 0 * s,
        diffusion,
        lambda s, theta, y: jnp.maximum(s - 100, 0),
        x0=lambda theta, y: y[0],
        times=lambda theta, y: 1 - y[1],
        scheme=scheme,
    )
    return levels.nested(outer, inner, payoff)


@pytest.mark.extended
def test_an_exposure_at_several_dates():
    problem = Problem(position(lambda value, y, collateral: jnp.maximum(value - collateral, 0), DATES))
    found = estimate(problem, 8.0, tol=0.02, key=KEY)
    assert found.ok
    exact = [np.maximum(call_value(QUANTILES, date) - 8, 0).mean() for date in DATES]
    np.testing.assert_allclose(found.value, exact, atol=0.08)
    assert [problem.cost(k) for k in (1, 2)] == [2 + 2 * 16 * 2, 4 + 2 * 32 * 4]


@pytest.mark.extended
def test_the_value_at_risk_of_a_position_that_is_simulated():
    problem = models.value_at_risk(position(lambda value, y, theta: value - 8, 0.25), 0.95)
    found = solve(problem, {"var": 5.0, "es": 10.0}, tol=0.15, key=KEY)
    losses = call_value(QUANTILES, 0.25) - 8
    assert found.ok and found.theta["var"] == pytest.approx(losses[19000], abs=0.6)
    assert found.theta["es"] == pytest.approx(losses[19000:].mean(), abs=0.6)


@pytest.mark.extended
@pytest.mark.parametrize(("scheme", "rate"), [("euler", 0.5), ("milstein", 1.0)])
def test_steps_and_samples_are_refined_together(scheme, rate):
    sampler = position(lambda value, y, theta: jnp.log1p(value + 20), 0.5, scheme)
    assert beta(sampler, first=3, last=5) == pytest.approx(rate, abs=0.12)


def square(x, *_):
    return x**2


def decaying(scheme, **options):
    """Return the sampler of an equation that reverts to 0, on which coarse steps have a clear bias."""
    return levels.sde(lambda t, x, *_: -x, lambda t, x, *_: 1 + 0.5 * jnp.sin(x), scheme=scheme, times=1.0, **options)


@pytest.mark.quick_cases("antithetic-euler")
@pytest.mark.parametrize(
    ("outer", "inner"), [("antithetic", "euler"), ("euler", "antithetic"), (None, "euler"), ("euler", None)]
)
def test_the_coarse_half_has_the_law_of_the_level_before(outer, inner):
    """Levels this coarse differ by many standard errors, so a half with other steps or samples would show."""
    outer = decaying(outer, payoff=state, x0=2.0) if outer else lambda key, theta: jax.random.normal(key)

    def plain(key, y, theta):
        return (y + jax.random.normal(key)) ** 2

    inner = decaying(inner, payoff=square, x0=lambda theta, y: y) if inner else plain
    draw = drawer(levels.nested(outer, inner, square, coarsest=8), count=1 << 16)
    first = draw(1)
    second = draw(2)
    assert_mean(second.coarse - first.fine, 0)
    with pytest.raises(AssertionError):
        assert_mean(second.fine - first.fine, 0)


@pytest.mark.extended
def test_both_equations_may_jump_and_the_rate_has_a_derivative():
    """The counts are N1 and N2, so E[E[N1 + N2 | N1]**2] = 4 rate**2 + rate, and 16 samples add rate / 16."""
    jumps = levels.jumps(lambda rate, *_: rate, lambda key, t, x, *_: 1.0)

    def counting(x0):
        return levels.sde(lambda *_: 0.0, lambda *_: 0.0, lambda n, *_: n, x0=x0, times=1.0, jumps=jumps)

    draw = Problem(levels.nested(counting(0.0), counting(lambda rate, y: y), square)).level(1)
    both = jax.jit(jax.vmap(lambda key: jnp.stack(jax.jvp(lambda rate: draw(rate, key), (2.0,), (1.0,)))))
    assert_mean(np.asarray(both(jax.random.split(jax.random.key(1), 1 << 14))), [18 + 2 / 16, 17 + 1 / 16])


@pytest.mark.extended
def test_vix_futures_and_calls_under_heston():
    found = estimate(heston_vix(), HESTON, tol=0.04, key=KEY)
    assert found.ok
    np.testing.assert_allclose(found.value, heston_vix_exact(HESTON), atol=0.16)


@pytest.mark.extended
def test_exact_transitions_give_both_paths_the_same_points():
    """The integral of an Ornstein-Uhlenbeck process, by the trapezoidal rule."""

    def transition(t, dt, x, dw, theta):
        return x[0] * jnp.expm1(-dt) + dw * jnp.sqrt(-jnp.expm1(-2 * dt) / (2 * dt))

    def increment(t, dt, x, change, theta):
        return (change, dt * (x[0] + change / 2))

    options = {"x0": (1.0, 0.0), "times": 2.0, "noise": "scalar", "increment": increment, "transition": transition}
    fine, coarse = drawer(levels.sde(None, None, state, **options))(2)
    np.testing.assert_allclose(fine[0], coarse[0], atol=1e-6)
    assert_mean((fine[0] - np.exp(-2)) ** 2, -np.expm1(-4) / 2)
    assert_mean(coarse[1], np.trapezoid(np.exp(-np.arange(3.0))))
    assert diagnose(Problem(levels.sde(None, None, lambda x, _: x[1], **options)), 1.0, key=KEY).beta > 0.95


def brownian(payoff=state, times=1.0, **options):
    """Return the sampler of a standard Brownian motion."""
    return levels.sde(still, unit, payoff, x0=0.0, times=times, **options)


def drawn(key, y, theta):
    """An inner sample that is Y itself. It also stands in for any function that is never called."""
    return y


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: levels.nested(brownian(refinement=4), drawn, square), ValueError, "refinement=4"),
        (lambda: levels.nested(brownian(), drawn, square, outer_normals=()), ValueError, "its own normals"),
        (lambda: levels.nested(levels.nested(drawn, drawn, drawn), drawn, square), TypeError, "from levels.sde"),
        (
            lambda: levels.nested(brownian(times=(1, 2), payoff=lambda x, _: x[0]), drawn, square)(1.0, KEY, 1),
            ValueError,
            "needs a first axis",
        ),
        (lambda: brownian(transition=drawn), TypeError, "needs an increment"),
        (lambda: brownian(transition=drawn, increment=drawn, track=levels.maximum()), TypeError, "only mean"),
        (lambda: brownian(transition=drawn, increment=drawn, scheme="antithetic"), ValueError, "Leave scheme out"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def equation(**changes):
    """Return the sampler of a geometric Brownian motion, with some of its settings replaced."""
    settings = {"drift": growing, "diffusion": diffusion, "payoff": lambda s, *_: s, "x0": 100.0, "times": 1.0}
    return levels.sde(**settings | changes)


@pytest.mark.parametrize(
    ("sampler", "notes"),
    [
        (equation(drift=lambda x, theta: x), "drift(t, x, theta, *args)"),
        (equation(track=levels.mean(), payoff=lambda x, theta: x), "payoff(x, tracked, theta, *args)"),
        (equation(jumps=levels.jumps(lambda t, x, theta: 1.0, still)), "rate(theta, *args)"),
        (equation(jumps=levels.jumps(1.0, lambda t, x, theta: 1.0)), "size(key, t, x, theta, *args)"),
        (levels.nested(equation(), equation(x0=lambda y: y), still), "x0(theta, *args). This was in the inner SDE"),
        (levels.nested(equation(), equation(), lambda mean, theta: mean), "payoff(mean, y, theta, *args)"),
    ],
)
def test_a_function_with_other_arguments_is_named(sampler, notes):
    with pytest.raises(TypeError, match="positional argument") as error:
        estimate(Problem(sampler), 0.0, tol=1.0, key=KEY)
    assert notes in " ".join(error.value.__notes__)
