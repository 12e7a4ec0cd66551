"""The paper's Robbins-Monro run as users of other tools would write it.

Each rival is a function (counts, seed, dtype) -> theta, where counts[n - 1, k - 1] is the number of draws of level k in
step n. One call warms it: no later call compiles, if the table has no more levels. Run this file to check them all.
"""

import concurrent.futures
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numba
import numpy as np
from problems import (
    ASIAN_PRICE,
    BOUNDS,
    CORRELATION,
    DISCOUNT,
    GAIN,
    MATURITY,
    PRICE,
    PULL,
    RATE,
    REVERTING_BOUNDS,
    REVERTING_GAIN,
    REVERTING_ROOT,
    REVERTING_START,
    ROOT,
    SHAKE,
    SPEED,
    SPOT,
    START,
    STRIKE,
    TARGET,
    paper_run,
)
from timing import CORES

import mlsa_jax as mlsa

_CHUNK = 1 << 16  # normals at a time, which stay in cache
_LARGEST_ERROR = 2e-3  # of a rival at n = 100: over ten times the scheme's RMSE


def _robbins_monro(
    counts: np.ndarray, estimate: Callable[[float, np.ndarray], float], start=START, gain=GAIN, bounds=BOUNDS
) -> float:
    """Return theta after one projected step for each row of counts, where `estimate(theta, row)` gives f."""
    lower, upper = bounds
    theta = start
    for n, row in enumerate(counts, 1):
        theta = min(max(theta + gain / n * estimate(theta, row), lower), upper)
    return theta


# NumPy


def _numpy_payoffs(z: np.ndarray, sigma: float, h: float) -> float:
    """Return the sum of the discounted payoffs of Milstein paths with steps h, from normals by step and path."""
    # A step multiplies the price by 1 + RATE h + sigma sqrt(h) z + half_variance (z**2 - 1), by Horner's scheme.
    half_variance = sigma * sigma * h / 2
    growth = z * half_variance
    growth += sigma * math.sqrt(h)
    growth *= z
    growth += RATE * h - half_variance
    growth += 1  # apart, or float32 would round the drift of every step the same way
    excess = growth.prod(axis=0)
    excess -= STRIKE / SPOT
    return DISCOUNT * SPOT * float(np.maximum(excess, 0, out=excess).sum())


def numpy_chunked(counts: np.ndarray, seed: int, dtype: type) -> float:
    """Run on one thread, with time-major chunks that stay in cache, and arithmetic in place."""
    rng = np.random.Generator(np.random.SFC64(seed))
    buffer = np.empty(max(_CHUNK, 4 ** counts.shape[1]), dtype)

    def level_mean(theta: float, k: int, count: int) -> float:
        """Return the mean of this many draws of level k, without the quoted price."""
        steps = 4**k
        h = MATURITY / steps
        width = max(1, _CHUNK // steps)
        total = 0.0
        for first in range(0, count, width):
            z = buffer[: steps * min(width, count - first)].reshape(steps, -1)
            rng.standard_normal(dtype=dtype, out=z)
            total -= _numpy_payoffs(z, theta, h)
            if k > 1:
                coarse_z = (z[0::4] + z[1::4] + z[2::4] + z[3::4]) * 0.5
                total += _numpy_payoffs(coarse_z, theta, 4 * h)
        return total / count

    def estimate(theta: float, row: np.ndarray) -> float:
        """Return f, from these draws of each level."""
        return PRICE + sum(level_mean(theta, k, count) for k, count in enumerate(row.tolist(), 1) if count)

    return _robbins_monro(counts, estimate)


# JAX


def _jax_payoff(theta: jax.Array, dw: jax.Array) -> jax.Array:
    """Return the discounted payoff of one Milstein path, from its increments of W."""
    h = MATURITY / len(dw)
    end = SPOT * jnp.prod(1 + (RATE * h + theta * dw + theta**2 / 2 * (dw**2 - h)))
    return DISCOUNT * jnp.maximum(end - STRIKE, 0)


def _jax_draw(theta: jax.Array, key: jax.Array, k: int) -> jax.Array:
    """Return one draw of level k."""
    dw = math.sqrt(MATURITY / 4**k) * jax.random.normal(key, (4**k,), theta.dtype)
    if k == 1:
        return PRICE - _jax_payoff(theta, dw)
    return _jax_payoff(theta, dw.reshape(-1, 4).sum(axis=1)) - _jax_payoff(theta, dw)


def _jax_level_mean(theta: jax.Array, key: jax.Array, k: int, count: jax.Array, chunk: int) -> jax.Array:
    """Return the mean of a traced number of draws of level k, which are made `chunk` normals at a time."""
    width = max(1, chunk // 4**k)

    def add_chunk(i: jax.Array, total: jax.Array) -> jax.Array:
        """Return the total with chunk i, of which the last may be used only in part."""
        keys = jax.random.split(jax.random.fold_in(key, i), width)
        draws = jax.vmap(lambda key: _jax_draw(theta, key, k))(keys)
        is_wanted = i * width + jnp.arange(width) < count
        return total + jnp.where(is_wanted, draws, 0).sum()

    chunks = (count + width - 1) // width
    total = jax.lax.fori_loop(0, chunks, add_chunk, jnp.zeros_like(theta))
    return total / jnp.maximum(count, 1).astype(theta.dtype)


@functools.partial(jax.jit, static_argnames="chunk")
def _jax_step(theta: jax.Array, key: jax.Array, n: jax.Array, row: jax.Array, chunk: int) -> jax.Array:
    """Return theta after step n, which takes the draws in `row`."""
    step_key = jax.random.fold_in(key, n)
    levels = range(1, len(row) + 1)
    f = sum(_jax_level_mean(theta, jax.random.fold_in(step_key, k), k, row[k - 1], chunk) for k in levels)
    return jnp.clip(theta + GAIN / n.astype(theta.dtype) * f, *BOUNDS)


def jax_vmap(counts: np.ndarray, seed: int, dtype: type) -> float:
    """Run a `vmap` over keys with `jax.random`, in chunks of fixed width. Each number of levels compiles once."""
    chunk = _CHUNK // 4 if jax.default_backend() == "cpu" else 1 << 22
    with jax.enable_x64(np.dtype(dtype) == np.float64):
        theta = jnp.asarray(START, dtype)
        key = jax.random.key(seed)
        for n, row in enumerate(counts, 1):
            theta = _jax_step(theta, key, np.int32(n), row, chunk)
        return float(theta)


# Numba
#
# Each model has a function that returns its kernel for one type of float, `real`. The kernel `sums(rng, theta, row)`
# gives for each level k the sum of row[k - 1] draws. Every constant is made a `real` first, since a Python number would
# turn the arithmetic into float64. Paths of one number and of two have a loop each, as a user would write them.

_kernel = functools.partial(numba.njit, fastmath=True, nogil=True, error_model="numpy")
_LANES = 256  # paths side by side, so that the steps vectorise although the generator does not
_ALONE = 20_000  # a step of less cost is not worth waking the threads for

Sums = Callable[[np.random.Generator, np.floating, np.ndarray], np.ndarray]


def _scalar_sums(real: type, *, x0: float, maturity: float, change: Callable, payoff: Callable) -> Sums:
    """Return the kernel for paths of one number, from the compiled `change(x, theta, h, dw)` and `payoff(x)`."""
    zero = real(0)
    four = real(4)
    start = real(x0)

    @_kernel
    def sums(rng, theta, row):
        """Return the sum of each level's draws. Here `level` counts from 0, and so has 4**level coarse steps."""
        totals = np.zeros(len(row))
        dw = np.empty((4, _LANES), real)  # the fine increments within one coarse step
        fine = np.empty(_LANES, real)
        coarse = np.empty(_LANES, real)
        for level in range(len(row)):
            h = real(maturity / 4 ** (level + 1))
            root_h = np.sqrt(h)
            for first in range(0, row[level], _LANES):
                lanes = min(_LANES, row[level] - first)
                fine[:lanes] = start
                coarse[:lanes] = start
                for _ in range(4**level):
                    for j in range(4):
                        for i in range(lanes):
                            dw[j, i] = root_h * real(rng.standard_normal())  # as fast as its float32 form, or faster
                        for i in range(lanes):
                            fine[i] += change(fine[i], theta, h, dw[j, i])
                    if level > 0:
                        for i in range(lanes):
                            coarse[i] += change(coarse[i], theta, four * h, dw[0, i] + dw[1, i] + dw[2, i] + dw[3, i])
                total = zero
                for i in range(lanes):
                    total += payoff(fine[i]) - (payoff(coarse[i]) if level > 0 else zero)
                totals[level] += total
        return totals

    return sums


def _pair_sums(real: type, *, y0: float, has_two_motions: bool, step: Callable, payoff: Callable) -> Sums:
    """Return the kernel for paths of a price x and a second number y.

    The compiled `step(x, y, theta, h, dw, db)` gives their next values, and `payoff(x, y)` the draw.
    """
    zero = real(0)
    four = real(4)
    x_start = real(SPOT)
    y_start = real(y0)

    @_kernel
    def sums(rng, theta, row):
        """Return the sum of each level's draws. Here `level` counts from 0, and so has 4**level coarse steps."""
        totals = np.zeros(len(row))
        dw = np.empty((4, _LANES), real)  # the fine increments within one coarse step
        db = np.zeros((4, _LANES), real)
        x = np.empty(_LANES, real)
        y = np.empty(_LANES, real)
        coarse_x = np.empty(_LANES, real)
        coarse_y = np.empty(_LANES, real)
        for level in range(len(row)):
            h = real(MATURITY / 4 ** (level + 1))
            root_h = np.sqrt(h)
            for first in range(0, row[level], _LANES):
                lanes = min(_LANES, row[level] - first)
                x[:lanes] = x_start
                y[:lanes] = y_start
                coarse_x[:lanes] = x_start
                coarse_y[:lanes] = y_start
                for _ in range(4**level):
                    for j in range(4):
                        for i in range(lanes):
                            dw[j, i] = root_h * real(rng.standard_normal())
                        if has_two_motions:
                            for i in range(lanes):
                                db[j, i] = root_h * real(rng.standard_normal())
                        for i in range(lanes):
                            x[i], y[i] = step(x[i], y[i], theta, h, dw[j, i], db[j, i])
                    if level > 0:
                        for i in range(lanes):
                            dw_sum = dw[0, i] + dw[1, i] + dw[2, i] + dw[3, i]
                            db_sum = db[0, i] + db[1, i] + db[2, i] + db[3, i]
                            coarse_x[i], coarse_y[i] = step(coarse_x[i], coarse_y[i], theta, four * h, dw_sum, db_sum)
                total = zero
                for i in range(lanes):
                    total += payoff(x[i], y[i]) - (payoff(coarse_x[i], coarse_y[i]) if level > 0 else zero)
                totals[level] += total
        return totals

    return sums


def _milstein_change(real: type) -> Callable:
    """Return the compiled change of the paper's price over one Milstein step."""
    half, rate = map(real, (0.5, RATE))
    return _kernel(lambda x, theta, h, dw: x * (rate * h + theta * dw + half * theta * theta * (dw * dw - h)))


def _shortfall(real: type, quoted: float) -> Callable:
    """Return the compiled difference of a quoted price and the discounted payoff of the paper's call on x."""
    zero, price, discount, strike = map(real, (0, quoted, DISCOUNT, STRIKE))
    return _kernel(lambda x: price - discount * max(x - strike, zero))


@functools.cache
def _paper_sums(real: type) -> Sums:
    """Return the kernel of the paper's problem."""
    return _scalar_sums(real, x0=SPOT, maturity=MATURITY, change=_milstein_change(real), payoff=_shortfall(real, PRICE))


@functools.cache
def _reverting_sums(real: type) -> Sums:
    """Return the kernel of the second SDE."""
    half, one, speed, target = map(real, (0.5, 1, SPEED, TARGET))

    @_kernel
    def change(x, theta, h, dw):
        """Return the change of x over one Milstein step."""
        return speed * (one - x) * h + theta * np.sqrt(one + x * x) * dw + half * theta * theta * x * (dw * dw - h)

    return _scalar_sums(real, x0=1.0, maturity=1.0, change=change, payoff=_kernel(lambda x: target - x * x))


@functools.cache
def _system_sums(real: type) -> Sums:
    """Return the kernel of the system, in which y is the variance."""
    zero, one, rate, pull, shake = map(real, (0, 1, RATE, PULL, SHAKE))
    rho = real(CORRELATION)
    rho_complement = real(math.sqrt(1 - CORRELATION**2))
    shortfall = _shortfall(real, PRICE)

    @_kernel
    def step(x, y, theta, h, dw, db):
        """Return x and y after one Euler step, from independent increments."""
        root = np.sqrt(max(y, zero))
        next_x = x + x * (rate * h + theta * root * dw)
        next_y = y + pull * (one - y) * h + shake * root * (rho * dw + rho_complement * db)
        return next_x, next_y

    return _pair_sums(real, y0=1.0, has_two_motions=True, step=step, payoff=_kernel(lambda x, y: shortfall(x)))


@functools.cache
def _asian_sums(real: type) -> Sums:
    """Return the kernel of the Asian option, in which y is the integral of the price over time."""
    half = real(0.5)
    per_year = real(1 / MATURITY)
    change = _milstein_change(real)
    shortfall = _shortfall(real, ASIAN_PRICE)

    @_kernel
    def step(x, y, theta, h, dw, db):
        """Return x after one Milstein step, and y by the trapezoidal rule."""
        next_x = x + change(x, theta, h, dw)
        return next_x, y + half * h * (x + next_x)

    payoff = _kernel(lambda x, y: shortfall(y * per_year))
    return _pair_sums(real, y0=0.0, has_two_motions=False, step=step, payoff=payoff)


def _numba_run(kernel_of: Callable[[type], Sums], counts: np.ndarray, seed: int, dtype: type, **scheme) -> float:
    """Run a model's kernel on every core, each thread with its own generator. `scheme` goes to `_robbins_monro`."""
    real = np.dtype(dtype).type
    sums = kernel_of(real)
    levels = np.arange(counts.shape[1])
    costs = 4 ** (levels + 1)
    rngs = [np.random.Generator(np.random.SFC64(each)) for each in np.random.SeedSequence(seed).spawn(CORES)]

    def share(theta: float, row: np.ndarray, thread: int, threads: int) -> np.ndarray:
        """Return the sums of one thread's draws. Those that are left over go to each thread in turn, by level."""
        own_row = (row + (thread + levels) % threads) // threads
        return sums(rngs[thread], real(theta), own_row)

    with concurrent.futures.ThreadPoolExecutor(max(1, CORES - 1)) as pool:

        def estimate(theta: float, row: np.ndarray) -> float:
            """Return f, from these draws of each level. This thread takes the first share itself."""
            threads = CORES if row @ costs > _ALONE else 1
            others = [pool.submit(share, theta, row, thread, threads) for thread in range(1, threads)]
            totals = share(theta, row, 0, threads) + sum(other.result() for other in others)
            return float(np.sum(totals / np.maximum(row, 1)))

        return _robbins_monro(counts, estimate, **scheme)


def numba_threads(counts: np.ndarray, seed: int, dtype: type) -> float:
    """Run a `fastmath` kernel of the paper's problem on every core."""
    return _numba_run(_paper_sums, counts, seed, dtype)


def numba_reverting(counts: np.ndarray, seed: int, dtype: type) -> float:
    """Run a `fastmath` kernel of the second SDE on every core."""
    scheme = {"start": REVERTING_START, "gain": REVERTING_GAIN, "bounds": REVERTING_BOUNDS}
    return _numba_run(_reverting_sums, counts, seed, dtype, **scheme)


def numba_system(counts: np.ndarray, seed: int, dtype: type) -> float:
    """Run a `fastmath` kernel of the system of two on every core."""
    return _numba_run(_system_sums, counts, seed, dtype)


def numba_asian(counts: np.ndarray, seed: int, dtype: type) -> float:
    """Run a `fastmath` kernel of the Asian option on every core."""
    return _numba_run(_asian_sums, counts, seed, dtype)


def main() -> None:
    """Print the error at n = 100 of each rival whose root is known. The paper's scheme has an RMSE of 1.6e-4 there."""
    problem, _, method = paper_run()
    counts = mlsa.plan(problem, method, 100).counts
    roots = {numpy_chunked: ROOT, jax_vmap: ROOT, numba_threads: ROOT, numba_reverting: REVERTING_ROOT}
    for rival, root in roots.items():
        for dtype in (np.float32, np.float64):
            errors = np.array([rival(counts, seed, dtype) - root for seed in range(4)])
            print(f"{rival.__name__:16} {dtype.__name__}  RMSE of {len(errors)} runs {np.sqrt(np.mean(errors**2)):.1e}")
            if not np.abs(errors).max() < _LARGEST_ERROR:
                raise SystemExit(f"{rival.__name__} missed the root {root}.")


if __name__ == "__main__":
    main()
