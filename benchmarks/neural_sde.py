"""Train the drift of an SDE with Adam, on several levels and on the finest alone: the cost to a given loss.

A network u(t, x) steers dX = u dt + 0.5 dW from X = 1, to minimise E[integral of (4 X**2 + u**2) dt + X(1)**2] on 64
Euler steps. Riccati's recursion gives the best control, which serves only to score the networks.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import mlsa_jax as mlsa

STEPS, FINEST, EXCESS, SEEDS = 400, 64, 0.005, 3
OPTIMIZERS = {rate: optax.adam(rate) for rate in (0.01, 0.03)}


def _drift(t, x, control):
    u = control(jnp.stack([t, x[0]]))
    return u, 4 * x[0] ** 2 + u**2


def sampler(coarsest):
    loss = lambda x, control: x[1] + x[0] ** 2
    return mlsa.levels.sde(
        _drift, lambda *_: (0.5, 0.0), loss, x0=(1.0, 0.0), times=1.0, noise="scalar", coarsest=coarsest
    )


def best_control():
    h, value, gains = 1 / FINEST, 1.0, []
    for _ in range(FINEST):
        gains.append(value / (1 + h * value))
        value = 4 * h + gains[-1]
    table = jnp.array(gains[::-1])
    return lambda tx: -table[jnp.round(tx[0] * FINEST).astype(int)] * tx[1]


def main():
    finest, keys = sampler(FINEST), jax.random.split(jax.random.key(100), 1024)
    score = eqx.filter_jit(lambda control: jax.vmap(lambda key: finest(control, key, 1).fine)(keys).mean())
    least = float(score(best_control()))
    network = lambda seed: eqx.nn.MLP(2, "scalar", 32, 2, jnp.tanh, key=jax.random.key(seed))
    size = sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(network(0), eqx.is_array)))
    print(
        f"{size} parameters. The median cost, over {SEEDS} seeds, to come within {EXCESS:.1%} of the loss {least:.4f}:"
    )
    problems = {
        "multilevel": (mlsa.Problem(sampler(4), alpha=1, beta=1, max_level=5), 2**1.5),
        "single level": (mlsa.Problem(finest, max_level=1), 1),
        "4 steps alone": (mlsa.Problem(sampler(4), max_level=1), 1),
    }

    def cost(problem, method, seed):
        start = network(seed)
        history = mlsa.minimize(problem, start, method, steps=STEPS, key=jax.random.key(seed), history=True).history
        for n in range(9, STEPS, 10):
            trained = eqx.combine(jax.tree.map(lambda leaf, n=n: leaf[n], history.theta), start)
            if score(trained) < least * (1 + EXCESS):
                return history.cost[n]
        return np.inf

    for name, (problem, factor) in problems.items():
        costs = {}
        for batch, rate in itertools.product((4, 16, 64), OPTIMIZERS):  # each gets its own best setting
            method = mlsa.RobbinsMonro(OPTIMIZERS[rate], noise=(factor * batch) ** -0.5, bias=1e-3)
            costs[batch, rate] = np.median([cost(problem, method, seed) for seed in range(SEEDS)])
        batch, rate = min(costs, key=costs.get)
        reached = f"{costs[batch, rate]:.3g} fine steps, with {batch} draws of level 1 and the rate {rate}"
        print(f"{name}: {reached if costs[batch, rate] < np.inf else 'not reached'}", flush=True)


if __name__ == "__main__":
    main()
