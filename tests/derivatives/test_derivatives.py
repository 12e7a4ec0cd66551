"""Derivatives through a solve, against closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm
from toys import PAPER, key, monro, one_level, power, three_levels

import mlsa_jax as mlsa

CALL = {"price": 0.8184034877, "spot": 10.0, "strike": 11.0, "maturity": 2.0, "rate": 0.01}


def closed_form():
    def mispricing(volatility, call):
        spread, discounted = (
            volatility * jnp.sqrt(call["maturity"]),
            call["strike"] * jnp.exp(-call["rate"] * call["maturity"]),
        )
        d1 = jnp.log(call["spot"] / discounted) / spread + spread / 2
        return call["spot"] * norm.cdf(d1) - discounted * norm.cdf(d1 - spread) - call["price"]

    vega, others = jax.jit(jax.grad(mispricing, (0, 1)))(0.2, CALL)
    return {name: -float(value) / float(vega) for name, value in others.items()}


@pytest.mark.extended
@pytest.mark.parametrize(
    "mode, stepped",
    [
        (jax.grad, False),
        (jax.jacfwd, False),
        (jax.grad, True),
    ],
)
def test_the_papers_root_responds_to_each_input_as_the_closed_form_does(mode, stepped):
    options = {"method": PAPER["Polyak-Ruppert"], "steps": 120} if stepped else {"tol": 1.5e-4}
    volatility = lambda call: mlsa.solve(mlsa.models.implied_volatility(**call), 0.1, key=key(0), **options).theta
    found = jax.tree.map(float, (jax.jit(mode(volatility)) if stepped else mode(volatility))(CALL))
    assert found["price"] == pytest.approx(0.178632, rel=0.01)
    assert found == pytest.approx(closed_form(), rel=0.02)


def square(a, **options):
    problem = mlsa.Problem(lambda theta, key, level: a**2 - theta + jax.random.normal(key), max_level=1)
    return mlsa.solve(problem, 0.0, key=key(0), **options).theta


@pytest.mark.extended
def test_a_closed_over_value_in_both_modes_under_jit_and_vmap():
    stepped = lambda a: square(a, method=monro(), steps=20)
    assert jax.jit(jax.jacfwd(stepped))(3.0) == pytest.approx(6)
    np.testing.assert_allclose(jax.vmap(jax.grad(stepped))(jnp.array([3.0, 4.0])), [6, 8], rtol=1e-5)
    assert jax.grad(jax.jit(stepped))(3.0) == pytest.approx(6)
    assert jax.grad(lambda a: square(a, tol=0.01))(3.0) == pytest.approx(6)


def distance(theta, key, level, a):
    return jnp.sum((theta - a + 0.1 * jax.random.normal(key, (2,))) ** 2)


@pytest.mark.quick_cases("tol")
@pytest.mark.parametrize(
    "options",
    [{"tol": 1e-3}, {"method": monro(), "steps": 50}],
    ids=["tol", "steps"],
)
def test_an_active_bound_is_respected_and_named(options):
    def nearest(a, upper):
        problem = mlsa.Problem(distance, args=(a,), max_level=1, domain=mlsa.Box(0.0, upper))
        solution = mlsa.minimize(problem, jnp.zeros(2), key=key(0), **options)
        return solution.theta, solution

    (in_a, in_bound), solution = jax.jacrev(nearest, (0, 1), has_aux=True)(jnp.array([0.5, 2.0]), 1.0)
    np.testing.assert_allclose(in_a, np.diag([1, 0]), atol=1e-5)
    np.testing.assert_allclose(in_bound, [0, 1], atol=1e-5)
    assert solution.ok and solution.active == ("theta[1] is at its upper bound 1",)


@pytest.mark.extended
def test_the_curvature_of_a_ball_enters_the_derivative():
    def nearest(a):
        return mlsa.minimize(
            mlsa.Problem(distance, args=(a,), max_level=1, domain=mlsa.Ball()), jnp.zeros(2), tol=1e-3, key=key(0)
        ).theta

    a = jnp.array([3.0, 4.0])
    np.testing.assert_allclose(jax.jacfwd(nearest)(a), (np.eye(2) - np.outer(a, a) / 25) / 5, atol=2e-3)


def below(theta, key, level, scale):
    return 0.9 - (scale * jax.random.normal(key) <= theta)


def test_a_quantile_has_the_right_derivative_and_the_pathwise_one_is_refused():
    problem = lambda scale: mlsa.Problem(below, args=(scale,), max_level=1)
    assert jax.grad(lambda s: mlsa.solve(problem(s), 0.0, tol=2e-3, key=key(0)).theta)(2.0) == pytest.approx(
        1.28155, rel=0.02
    )
    density = jax.grad(lambda theta: mlsa.estimate(problem(1.0), theta, tol=3e-4, key=key(0)).value)(1.0)
    assert density == pytest.approx(-0.24197, rel=0.02)
    with pytest.raises(TypeError, match="jumps"):
        jax.grad(mlsa.estimator(problem(1.0), [10]))(1.0, key(0))
    with pytest.raises(TypeError, match="continuous"):
        mlsa.minimize(problem(1.0), 0.0, tol=0.1, key=key(0))


def pieces(theta, key, level, gap):
    z = jax.random.normal(key)
    return jnp.where(z > theta, z - theta + gap, 0.0)


def test_pieces_that_meet_are_differentiated_and_a_hidden_jump_gives_nan():
    slope = jax.jit(
        lambda gap: jax.grad(mlsa.estimator(mlsa.Problem(pieces, args=(gap,), max_level=1), [10**5]))(0.0, key(0))
    )
    assert slope(0.0) == pytest.approx(-0.5, abs=0.007) and np.isnan(slope(0.3))


def test_a_failed_or_singular_solve_has_no_plausible_derivative():
    slope = jax.jit(
        jax.grad(lambda root, slope: mlsa.solve(one_level(root, slope), 0.0, monro(), steps=20, key=key(0)).theta)
    )
    assert slope(2.0, 1.0) == pytest.approx(1)
    assert np.isnan([slope(2.0, 0.0), slope(2.0, -1.0), slope(2.0, np.nan)]).all()


def test_second_derivatives_are_refused():
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda a: square(a, method=monro(), steps=5)), 3.0)


def bent(theta, key, level, a):
    return (a - jnp.sinh(theta) * (1 + 0.3 * jax.random.normal(key))) / 4 ** (level - 1)


def test_the_unrolled_derivative_is_that_of_the_steps_and_not_of_the_root():
    """Steps of 1 / 2n leave (1/2)(3/4)(5/6) = 5/16 of the way from the start to the root."""
    theta = lambda root: (
        mlsa.solve(one_level(root), 0.0, monro(0.5), steps=3, key=key(0), derivative=mlsa.Unrolled()).theta
    )
    assert jax.jit(jax.grad(theta))(2.0) == pytest.approx(11 / 16)


@pytest.mark.extended
def test_the_unrolled_derivative_equals_a_central_difference(x64):
    def run(numbers):
        start, a, scale, exponent, weight, pull, upper = numbers
        problem = mlsa.Problem(bent, args=(a,), alpha=1, beta=1, max_level=2, domain=mlsa.Box(-1.0, upper))
        method = mlsa.PolyakRuppert(power(scale, exponent), monro().noise, monro().bias, power(1, weight), pull)
        return mlsa.solve(problem, start, method, steps=12, key=key(0), derivative=mlsa.Unrolled()).theta

    point, value = jnp.array([-0.5, 1.0, 1.5, -0.7, 1.0, 0.5, 1.2]), jax.jit(run)
    expected = np.array([(value(point + 1e-6 * e) - value(point - 1e-6 * e)) / 2e-6 for e in np.eye(7)])
    assert (np.abs(expected) > 1e-5).all()
    for mode in (jax.jacfwd, jax.grad):
        np.testing.assert_allclose(jax.jit(mode(run))(point), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.extended
def test_an_outer_loop_learns_an_input_with_one_compilation(compilations):
    optimizer = optax.sgd(0.3)

    @jax.jit
    def update(root, state, key):
        loss = lambda root: (mlsa.solve(three_levels(root), 0.0, monro(), steps=30, key=key).theta - 5) ** 2
        change, state = optimizer.update(jax.grad(loss)(root), state)
        return optax.apply_updates(root, change), state

    root, keys = jnp.zeros(()), [key(i) for i in range(15)]
    state = optimizer.init(root)
    with compilations() as names:
        for each in keys:
            root, state = update(root, state, each)
    assert names.count("jit(update)") == 1 and root == pytest.approx(4.875, abs=0.05)


@pytest.mark.extended
def test_a_gradient_takes_the_same_memory_for_any_number_of_steps():
    def memory(steps):
        theta = lambda root: mlsa.solve(one_level(root), 0.0, monro(), steps=steps, key=key(0)).theta
        return jax.jit(jax.grad(theta)).lower(2.0).compile().memory_analysis().temp_size_in_bytes

    assert abs(memory(10_000) - memory(100)) < 1000  # XLA packs buffers its own way; one byte a step would be 10 kB


@pytest.mark.extended
def test_many_unknowns_and_inputs_need_no_matrix():
    size = 100
    matrix = np.eye(size) - 0.7 * np.roll(np.eye(size), 1, axis=0)
    sampler = lambda theta, key, level, b: (
        b**2 - theta + 0.7 * jnp.roll(theta, 1) + 0.01 * jax.random.normal(key, (size,))
    )
    root = lambda b: (
        mlsa.solve(
            mlsa.Problem(sampler, args=(b,), max_level=1), np.zeros(size), monro(4.0), steps=30, key=key(0)
        ).theta
    )
    b, vector = jnp.linspace(1, 2, size), jnp.cos(jnp.arange(size))
    exact = np.linalg.solve(matrix, np.diag(2 * b))
    np.testing.assert_allclose(jax.grad(lambda b: root(b) @ vector)(b), vector @ exact, atol=5e-3)
    np.testing.assert_allclose(jax.jvp(root, (b,), (vector,))[1], exact @ vector, atol=5e-3)
