"""What a solve to a tolerance costs on the paper's problem, beside Brent's method on fixed-seed estimates."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import timing
from problems import BOUNDS, DISCOUNT, MATURITY, PRICE, RATE, ROOT, SPOT, START, STRIKE, paper_problem, paper_run
from scipy.optimize import brentq
from timing import best, fresh, seconds, timed

import mlsa_jax as mlsa

TOL = 1e-4

# The rivals are given what a solve has to find out.
VEGA = 5.598
VARIANCES = np.array([2.873, 3.62e-4, 2.35e-5, 1.50e-6])  # of the first four levels
BIAS = 0.023  # of the price, times the number of steps
ALLOWED_MSE = (TOL * VEGA) ** 2  # of the price

_CHUNK = 1 << 20  # normals that a rival draws at a time


def _solve(tol: float, seed: int, price: float = PRICE) -> mlsa.Solution:
    """Return the solution of the paper's problem to this tolerance."""
    return mlsa.solve(paper_problem(price), START, tol=tol, key=jax.random.key(seed))


def _cost() -> None:
    """Print the cost and the error of 40 solves."""
    tol = 5e-5
    solutions = [_solve(tol, seed) for seed in range(40)]
    costs = np.array([each.cost for each in solutions]) * tol**2
    errors = np.array([each.theta - ROOT for each in solutions], float) / tol
    print(f"cost * tol**2 {costs.mean():.3f}, at most {costs.max():.3f}; RMSE / tol {np.sqrt(np.mean(errors**2)):.2f}")


def cost() -> None:
    """tol = 5e-5, 40 seeds, pilots counted"""
    fresh(_cost)


def _payoff(theta: jax.Array, dw: jax.Array) -> jax.Array:
    """Return the discounted payoff of the paper's call, from one Milstein step for each increment of W."""
    h = MATURITY / len(dw)
    end = SPOT * jnp.prod(1 + (RATE * h + theta * dw + theta**2 / 2 * (dw**2 - h)))
    return DISCOUNT * jnp.maximum(end - STRIKE, 0)


@functools.partial(jax.jit, static_argnames=("steps", "paths", "is_coupled"))
def _mean(theta: jax.Array, *, steps: int, paths: int, is_coupled: bool) -> jax.Array:
    """Return the mean payoff of fixed paths. If `is_coupled`, each is less that of a quarter of the steps."""
    width = min(paths, _CHUNK // steps)

    def draw(key: jax.Array) -> jax.Array:
        """Return the payoff, or the difference, of one path."""
        dw = math.sqrt(MATURITY / steps) * jax.random.normal(key, (steps,))
        if is_coupled:
            return _payoff(theta, dw) - _payoff(theta, dw.reshape(-1, 4).sum(axis=1))
        return _payoff(theta, dw)

    def chunk_mean(key: jax.Array) -> jax.Array:
        """Return the mean of `width` draws."""
        return jax.vmap(draw)(jax.random.split(key, width)).mean()

    keys = jax.random.split(jax.random.key(steps), math.ceil(paths / width))
    return jax.lax.map(chunk_mean, keys).mean()


def _best_counts() -> list[int]:
    """Return the cheapest draws of four levels whose noise, with the bias of the last, has the allowed MSE."""
    costs = 4 ** np.arange(1, len(VARIANCES) + 1)
    allowed_variance = ALLOWED_MSE - (BIAS / costs[-1]) ** 2
    counts = np.sqrt(VARIANCES / costs) * np.sqrt(VARIANCES * costs).sum() / allowed_variance
    return np.ceil(counts).astype(int).tolist()


def _rivals() -> dict[str, Callable[[float], jax.Array]]:
    """Return three fixed-seed estimates of f as functions of the volatility, each just exact enough for TOL."""
    # On one level, the cheapest split leaves a third of the MSE to the bias.
    steps = round(BIAS / math.sqrt(ALLOWED_MSE / 3))
    paths = round(VARIANCES[0] / (2 * ALLOWED_MSE / 3))
    counts = _best_counts()
    estimator = jax.jit(mlsa.estimator(paper_problem(), counts))

    def multilevel(theta: float) -> jax.Array:
        """Return f from the sum of the levels' means."""
        return PRICE - sum(_mean(theta, steps=4**k, paths=n, is_coupled=k > 1) for k, n in enumerate(counts, 1))

    def single_level(theta: float) -> jax.Array:
        """Return f from one fine grid."""
        return PRICE - _mean(theta, steps=steps, paths=paths, is_coupled=False)

    return {
        f"single level, {paths:.2g} paths of {steps} steps": single_level,
        "multilevel": multilevel,
        "multilevel, by mlsa_jax.estimator": lambda theta: estimator(theta, jax.random.key(0)),
    }


def _brent_root(f: Callable[[float], jax.Array]) -> tuple[float, int]:
    """Return the root of f within the paper's bounds, and the number of calls that it took."""
    root, details = brentq(lambda theta: float(f(theta)), *BOUNDS, xtol=TOL / 4, full_output=True)
    return root, details.function_calls


def _brent() -> None:
    """Print the warm time of a solve, and that of each rival."""
    _solve(TOL, 0)
    ours = np.mean([seconds(functools.partial(_solve, TOL, seed)) for seed in range(1, 21)])
    print(f"solve: {ours:.3f} s, the mean of 20 seeds")
    for name, f in _rivals().items():
        jax.block_until_ready(f(START))
        (root, calls), theirs = timed(functools.partial(_brent_root, f))
        print(
            f"brentq, {name}: {theirs:.1f} s, {theirs / ours:.0f} times as long; "
            f"{calls} calls, error {root - ROOT:+.1e}",
            flush=True,
        )


def brent() -> None:
    """tol = 1e-4, warm"""
    fresh(_brent)


def _root_to_tolerance(price: float) -> jax.Array:
    """Return the implied volatility of this price, to TOL."""
    return _solve(TOL, 0, price).theta


def _root_in_steps(price: float) -> jax.Array:
    """Return the implied volatility of this price, from 150 steps of the paper's scheme."""
    _, start, method = paper_run()
    return mlsa.solve(paper_problem(price), start, method, steps=150, key=jax.random.key(0)).theta


def _compare_gradient(name: str, value: Callable, value_and_grad: Callable) -> None:
    """Print the warm times of a root alone, and with its gradient."""
    alone, together = best(lambda: value(PRICE), lambda: value_and_grad(PRICE))
    _, found = value_and_grad(PRICE)
    print(
        f"{name}: {alone:.3f} s alone, {together:.3f} s with the gradient {found:.5f}, "
        f"{together / alone:.1f} times as long"
    )


def _gradient() -> None:
    """Print that comparison for both kinds of run."""
    _compare_gradient("tol = 1e-4", _root_to_tolerance, jax.value_and_grad(_root_to_tolerance))
    _compare_gradient("150 steps under jit", jax.jit(_root_in_steps), jax.jit(jax.value_and_grad(_root_in_steps)))


def gradient() -> None:
    """A warm value and gradient in the price, which is 0.17863"""
    fresh(_gradient)


if __name__ == "__main__":
    timing.main(__doc__, [cost, brent, gradient])
