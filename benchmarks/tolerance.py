"""What a solve to a tolerance costs on the paper's problem, beside Brent's method on fixed-seed estimates."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import timing
from problems import BOUNDS, DISCOUNT, MATURITY, PRICE, RATE, ROOT, SPOT, START, STRIKE, paper_problem, paper_run
from scipy.optimize import brentq
from timing import best, fresh, seconds

import mlsa_jax as mlsa

TOL = 1e-4
# The rivals are given what a solve has to find out: the vega, the levels' variances, and the bias times the steps.
VEGA, VARIANCES, BIAS = 5.598, np.array([2.873, 3.62e-4, 2.35e-5, 1.50e-6]), 0.023


def _solve(tol, seed, price=PRICE):
    return mlsa.solve(paper_problem(price), START, tol=tol, key=jax.random.key(seed))


def _cost():
    solutions = [_solve(5e-5, seed) for seed in range(40)]
    errors, costs = np.array([(each.theta - ROOT, each.cost) for each in solutions]).T
    print(f"cost * tol**2 {costs.mean() * 25e-10:.3f}, at most {costs.max() * 25e-10:.3f};", end=" ")
    print(f"RMSE / tol {np.sqrt(np.mean(errors**2)) / 5e-5:.2f}")


def cost():
    """tol = 5e-5, 40 seeds, pilots counted"""
    fresh(_cost)


def _payoff(theta, dw):
    h = MATURITY / len(dw)
    end = SPOT * jnp.prod(1 + (RATE * h + theta * dw + theta**2 / 2 * (dw**2 - h)))
    return DISCOUNT * jnp.maximum(end - STRIKE, 0)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _mean(theta, steps, paths, coupled):
    def draw(key):
        dw = math.sqrt(MATURITY / steps) * jax.random.normal(key, (steps,))
        return _payoff(theta, dw) - (_payoff(theta, dw.reshape(-1, 4).sum(axis=1)) if coupled else 0)

    width = min(paths, (1 << 20) // steps)
    chunk = lambda key: jax.vmap(draw)(jax.random.split(key, width)).mean()
    return jax.lax.map(chunk, jax.random.split(jax.random.key(steps), math.ceil(paths / width))).mean()


def _brent():
    allowed = (TOL * VEGA) ** 2
    steps = round(BIAS / math.sqrt(allowed / 3))  # the cheapest split leaves a third of the MSE to the bias
    paths = round(VARIANCES[0] / (2 * allowed / 3))
    costs = 4 ** np.arange(1, 5)
    counts = np.sqrt(VARIANCES / costs) * np.sqrt(VARIANCES * costs).sum() / (allowed - (BIAS / 256) ** 2)
    counts = np.ceil(counts).astype(int).tolist()
    ours = jax.jit(mlsa.estimator(paper_problem(), counts))
    rivals = {
        f"single level, {paths:.2g} paths of {steps} steps": lambda x: PRICE - _mean(x, steps, paths, False),
        "multilevel": lambda x: PRICE - sum(_mean(x, 4**k, n, k > 1) for k, n in enumerate(counts, 1)),
        "multilevel, by mlsa_jax.estimator": lambda x: ours(x, jax.random.key(0)),
    }
    _solve(TOL, 0)
    time = np.mean([seconds(functools.partial(_solve, TOL, seed)) for seed in range(1, 21)])
    print(f"solve: {time:.3f} s, the mean of 20 seeds")
    for name, f in rivals.items():
        f(START)
        search = functools.partial(brentq, lambda x, f=f: float(f(x)), *BOUNDS, xtol=TOL / 4, full_output=True)
        found = []
        theirs = seconds(lambda search=search, found=found: found.extend(search()))
        print(f"brentq, {name}: {theirs:.1f} s, {theirs / time:.0f} times as long;", end=" ")
        print(f"{found[1].function_calls} calls, error {found[0] - ROOT:+.1e}", flush=True)


def brent():
    """tol = 1e-4, warm"""
    fresh(_brent)


def _gradient():
    _, start, method = paper_run()
    stepped = lambda price: mlsa.solve(paper_problem(price), start, method, steps=150, key=jax.random.key(0)).theta
    for name, theta, wrap in (
        ("tol = 1e-4", lambda price: _solve(TOL, 0, price).theta, lambda function: function),
        ("150 steps under jit", stepped, jax.jit),
    ):
        value, both = (functools.partial(wrap(f), PRICE) for f in (theta, jax.value_and_grad(theta)))
        alone, together = best(value, both)
        print(f"{name}: {alone:.3f} s alone, {together:.3f} s with the gradient {both()[1]:.5f},", end=" ")
        print(f"{together / alone:.1f} times as long")


def gradient():
    """A warm value and gradient in the price, which is 0.17863"""
    fresh(_gradient)


if __name__ == "__main__":
    timing.main(__doc__, [cost, brent, gradient])
