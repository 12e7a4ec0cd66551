"""Train the drift of an SDE with Adam, on several levels and on the finest alone: the cost to a given loss.

A network u(t, x) steers dX = u dt + 0.5 dW from X = 1, to minimise E[integral of (4 X**2 + u**2) dt + X(1)**2] on 64
Euler steps. Riccati's recursion gives the best control, which serves only to score the networks.
"""

import itertools
import operator
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import mlsa_jax as mlsa

FINEST = 64  # Euler steps
UPDATES = 400  # of each training run
SCORE_EVERY = 10  # updates
EXCESS = 0.005  # over the least loss, relatively, at which a network counts as trained
SEEDS = 3

# Each way to train gets the best of these settings.
BATCHES = (4, 16, 64)  # draws of level 1
OPTIMIZERS = {rate: optax.adam(rate) for rate in (0.01, 0.03)}

Control = Callable[[jax.Array], jax.Array]  # of the vector (t, x)


def _drift(t: jax.Array, state: tuple[jax.Array, jax.Array], control: Control) -> tuple[jax.Array, jax.Array]:
    """Return the rates of change of X and of the loss so far."""
    x, _ = state
    u = control(jnp.stack([t, x]))
    return u, 4 * x**2 + u**2


def _loss(state: tuple[jax.Array, jax.Array], control: Control) -> jax.Array:
    """Return the loss of a path, from its state at time 1."""
    x, running_loss = state
    return running_loss + x**2


def sampler(coarsest: int) -> Callable[..., mlsa.Coupled]:
    """Return the sampler of the loss with this many steps on level 1. Its theta is the control."""
    return mlsa.levels.sde(
        drift=_drift,
        diffusion=lambda t, state, control: (0.5, 0.0),
        payoff=_loss,
        x0=(1.0, 0.0),
        times=1.0,
        noise="scalar",
        coarsest=coarsest,
    )


def best_control() -> Control:
    """Return the best control on the finest grid, which is minus a gain for each step times x."""
    h = 1 / FINEST
    value = 1.0  # the loss still to come is this times x**2, plus a constant
    gains = []
    for _ in range(FINEST):
        gain = value / (1 + h * value)
        value = 4 * h + gain
        gains.append(gain)
    by_step = jnp.array(gains[::-1])

    def control(inputs: jax.Array) -> jax.Array:
        """Return u at a time on the grid."""
        t, x = inputs
        return -by_step[jnp.round(t * FINEST).astype(int)] * x

    return control


@eqx.filter_jit
def score(control: Control) -> jax.Array:
    """Return the mean loss of a control on the finest grid, always on the same paths."""
    finest = sampler(FINEST)
    keys = jax.random.split(jax.random.key(100), 1024)
    return jax.vmap(lambda key: finest(control, key, 1).fine)(keys).mean()


def network(seed: int) -> eqx.nn.MLP:
    """Return an untrained control."""
    return eqx.nn.MLP(2, "scalar", width_size=32, depth=2, activation=jnp.tanh, key=jax.random.key(seed))


def cost_to_reach(goal: float, problem: mlsa.Problem, method: mlsa.RobbinsMonro, seed: int) -> float:
    """Train one network, and return the fine steps until its score fell below the goal, or infinity if it never did."""
    start = network(seed)
    history = mlsa.minimize(problem, start, method, steps=UPDATES, key=jax.random.key(seed), history=True).history
    for n in range(SCORE_EVERY - 1, UPDATES, SCORE_EVERY):
        weights = jax.tree.map(operator.itemgetter(n), history.theta)
        if score(eqx.combine(weights, start)) < goal:
            return history.cost[n]
    return np.inf


def best_setting(goal: float, problem: mlsa.Problem, precision_per_draw: float) -> str:
    """Return a line with the least median cost to reach the goal, and its setting.

    A method's `noise` of (precision_per_draw * n)**-0.5 gives this problem n draws of level 1.
    """
    costs = {}
    for batch, rate in itertools.product(BATCHES, OPTIMIZERS):
        method = mlsa.RobbinsMonro(OPTIMIZERS[rate], noise=(precision_per_draw * batch) ** -0.5, bias=1e-3)
        costs[batch, rate] = np.median([cost_to_reach(goal, problem, method, seed) for seed in range(SEEDS)])
    batch, rate = min(costs, key=costs.get)
    if costs[batch, rate] == np.inf:
        return "not reached"
    return f"{costs[batch, rate]:.3g} fine steps, with {batch} draws of level 1 and the rate {rate}"


def main() -> None:
    """Print the cost of each of three ways to train."""
    least = float(score(best_control()))
    goal = least * (1 + EXCESS)
    size = sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(network(0), eqx.is_array)))
    print(
        f"{size} parameters. The median cost, over {SEEDS} seeds, to come within {EXCESS:.1%} of the loss {least:.4f}:"
    )
    ways = {
        "multilevel": (mlsa.Problem(sampler(4), alpha=1, beta=1, max_level=5), 2**1.5),
        "single level": (mlsa.Problem(sampler(FINEST), max_level=1), 1),
        "4 steps alone": (mlsa.Problem(sampler(4), max_level=1), 1),
    }
    for name, (problem, precision_per_draw) in ways.items():
        print(f"{name}: {best_setting(goal, problem, precision_per_draw)}", flush=True)


if __name__ == "__main__":
    main()
