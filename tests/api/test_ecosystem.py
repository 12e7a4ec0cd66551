"""Optax, Equinox, Flax and diffrax, with the real packages."""

import diffrax
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from toys import key, monro, power

import mlsa_jax as mlsa


def quartic(theta, key, level):
    return jnp.sum((theta["w"] - jnp.array([1.0, 3.0])) ** 4)


def test_an_optimiser_replaces_the_plain_step_with_projection_and_averaging():
    optimizer = optax.adamw(optax.linear_schedule(0.0, 0.3, 5), weight_decay=0.1)
    problem = mlsa.Problem(quartic, max_level=1, domain=mlsa.Box(0, 2))
    method = mlsa.PolyakRuppert(optimizer, 1, 1, weight=power(1, 1), pull=2.0)
    solution = mlsa.minimize(problem, {"w": jnp.zeros(2)}, method, steps=20, key=key(0), history=True)
    theta, path = {"w": jnp.zeros(2)}, []
    state, update = optimizer.init(theta), jax.jit(optimizer.update)
    for _ in range(20):
        inside = np.clip(theta["w"], 0, 2)
        change, state = update({"w": 4 * (inside - np.array([1, 3])) ** 3 + 2 * (theta["w"] - inside)}, state, theta)
        path.append((theta := optax.apply_updates(theta, change))["w"])
    np.testing.assert_allclose(
        solution.history.theta["w"][-1], np.average(path, axis=0, weights=np.arange(1, 21)), rtol=1e-4
    )
    assert np.isnan(solution.stderr["w"]).all() and "no error bars" in solution.message


def test_an_optax_schedule_starts_at_its_step_zero():
    problem = mlsa.Problem(lambda theta, key, level: 1.0, max_level=1)
    run = mlsa.init(problem, 0.0, mlsa.RobbinsMonro(optax.linear_schedule(0.0, 4.0, 4), 1, 1), steps=3, key=key(0))
    assert [float((run := mlsa.step(run)).theta) for _ in range(3)] == [0, 1, 3]


def nnx_layer():
    # NNX imports private names of JAX, so the newest JAX may have no Flax yet with which it imports at all.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    return nnx.Linear(1, 1, rngs=nnx.Rngs(0))


LINEN = nn.Sequential([nn.Dense(8), jnp.tanh, nn.Dense(1)])
NETWORKS = {
    "equinox": (lambda: eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.PRNGKey(0)), lambda model, x: model(x)),
    "linen": (lambda: jax.jit(LINEN.init)(key(0), jnp.ones(1)), LINEN.apply),
    "nnx": (nnx_layer, lambda model, x: model(x)),
}


@pytest.mark.quick_cases("equinox", "linen")
@pytest.mark.parametrize("name", NETWORKS)
def test_networks_as_theta_and_in_args(name):
    make, apply = NETWORKS[name]

    def loss(student, key, level, teacher):
        x = jax.random.uniform(key, (1,))
        return (apply(student, x) - apply(teacher, x) - 1)[0] ** 2

    problem, method = mlsa.Problem(loss, args=(make(),), max_level=1), mlsa.RobbinsMonro(optax.adam(0.03), 0.25, 1)
    trained = mlsa.minimize(problem, make(), method, steps=300, key=key(0)).theta
    assert type(trained) is type(make())
    assert (apply(trained, jnp.array([0.5])) - apply(make(), jnp.array([0.5]))).item() == pytest.approx(1, abs=0.03)


@pytest.mark.extended
def test_a_root_is_differentiated_in_a_module():
    sampler = lambda theta, key, level, model: model(jnp.ones(1))[0] - theta
    root = lambda model: (
        mlsa.solve(mlsa.Problem(sampler, args=(model,), max_level=1), 0.0, monro(), steps=3, key=key(0)).theta
    )
    model = NETWORKS["equinox"][0]()
    expected = eqx.filter_grad(lambda model: model(jnp.ones(1))[0])(model)
    for a, b in zip(*map(jax.tree.leaves, (eqx.filter_jit(eqx.filter_grad(root))(model), expected)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-5)


def test_a_diffrax_solve_is_the_body_of_a_sampler():
    """dX = -theta X dt + dW from X = 1, in two and four Euler steps on one path, and E[X(1)] = 1/2."""

    def sampler(theta, key, level):
        ts = jnp.linspace(0, 1, 5)
        path = diffrax.LinearInterpolation(ts, jnp.cumsum(jax.random.normal(key, (5,)) * (ts > 0)) / 2)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, args: -theta * x), diffrax.ControlTerm(lambda t, x, args: 1.0, path)
        )
        end = lambda steps: (
            diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 1 / steps, 1.0, max_steps=4, throw=False).ys[0] - 0.5
        )
        return end(2) if level == 1 else end(4) - end(2)

    with jax.numpy_rank_promotion("allow"):
        solution = mlsa.solve(mlsa.Problem(sampler, max_level=2, domain=mlsa.Box(0, 1.5)), 0.2, tol=5e-3, key=key(0))
    assert solution.theta == pytest.approx(4 * (1 - 0.5**0.25), abs=0.02)
