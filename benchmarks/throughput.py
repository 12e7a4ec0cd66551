"""The speed of the paper's Robbins-Monro run. Rates are millions of fine steps a second."""

import contextlib
import dataclasses
import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import timing
from problems import asian_run, paper_run, reverting_run, system_run
from rounds import sequential_rounds
from timing import CORES, best, fresh, peak_megabytes, seconds

import mlsa_jax as mlsa
from mlsa_jax._api.arguments import point_of
from mlsa_jax._hardware import cores
from mlsa_jax._hardware.hardware import Hardware
from mlsa_jax._runs.slices import Slicer
from mlsa_jax._sampling import buckets, counts
from mlsa_jax._schemes.scheme import Scheme

STEPS = 250


def _solver(run, steps, dtype=np.float32, **options):
    problem, start, method = run()
    return lambda seed=0: mlsa.solve(problem, dtype(start), method, steps=steps, key=jax.random.key(seed), **options)


def _plan(steps):
    problem, _, method = paper_run()
    return mlsa.plan(problem, method, steps)


def _turn(name, run, dtype, steps):
    """The time of a run, the peak memory so far, and theta. With no `steps`, of the least run that compiles all."""
    jax.config.update("jax_enable_x64", dtype is np.float64)
    if name.startswith("mlsa_jax"):
        solve = _solver(run, steps or 129, dtype, devices=jax.devices() if "devices" in name else None)
        once = lambda: solve().theta
    else:
        import rivals  # only now, so that Numba's memory is not counted against the others

        table = _plan(STEPS).counts
        once = functools.partial(getattr(rivals, name), table if steps else np.ones_like(table[:1]), 0, dtype)
    found = []
    return seconds(lambda: found.append(float(once()))), peak_megabytes(), found[0]


def _race(run, rivals, ours=("mlsa_jax",)):
    """The contestants take turns. One that needs over ten seconds gets only one. The last rival is the yardstick."""
    print(f"{'':32}{'compile s':>10}{'run s':>8}{'rate':>7}{'ratio':>7}{'peak MB':>9}{'theta':>10}")
    for dtype in (np.float32, np.float64):
        with contextlib.ExitStack() as stack:
            names = (*rivals, *ours)
            own = {name: stack.enter_context(timing.process(CORES if "devices" in name else 1)) for name in names}
            turn = lambda name, steps, own=own, dtype=dtype: own[name].submit(_turn, name, run, dtype, steps).result()
            compiling = {name: turn(name, None)[0] - turn(name, None)[0] for name in names}
            turns = {name: [turn(name, STEPS)] for name in names}
            for name in names * 2:
                turns[name] += [turn(name, STEPS)] if turns[name][0][0] < 10 else []
        for name in names:
            warm, (_, memory, theta) = min(turns[name])[0], turns[name][-1]
            speed = f"{_plan(STEPS).cost / warm / 1e6:7.0f}{min(turns[rivals[-1]])[0] / warm:7.2f}"
            print(
                f"{name:23}{dtype.__name__:9}{compiling[name]:10.1f}{warm:8.2f}{speed}{memory:9.0f}{theta:10.5f}",
                flush=True,
            )


def rivals():
    """The paper's problem to n = 250, beside other tools on the same plan"""
    _race(paper_run, ["numpy_chunked", "jax_vmap", "numba_threads"], ["mlsa_jax", "mlsa_jax, all devices"])


def second_sde():
    """A mean-reverting SDE with a square root in its diffusion, on the same plan"""
    _race(reverting_run, ["numba_reverting"])


def system():
    """A system of two with correlated noise, on the same plan"""
    _race(system_run, ["numba_system"])


def asian():
    """An Asian option, on the same plan"""
    _race(asian_run, ["numba_asian"])


def _engine(steps):
    problem, start, method = paper_run()
    layout, x, seed = point_of(problem, start, jax.random.key(0))
    scheme = Scheme(problem, layout, x, method, steps, Hardware())
    loop = scheme.loop()
    return loop, scheme.first_carry(loop, seed), next(scheme.rows(steps, loop.buckets.top))


def _level_rates():
    loop, carry, rows = _engine(STEPS)
    cores.count = lambda: 1
    slicer, table = Slicer(loop, carry, rows, False), counts.to_number(rows.counts)
    for level in np.flatnonzero(table[-1]):
        alone = table * (np.arange(table.shape[1]) == level)
        only = dataclasses.replace(rows, counts=counts.from_number(alone))
        (time,) = best(lambda only=only: list(slicer.slices(only, carry)), repeats=3)
        cost = (alone @ loop.costs).sum()
        share = cost / _plan(STEPS).cost
        print(f"level {level + 1}: {share:5.1%} of the cost, {time:.2f} s, rate {cost / time / 1e6:.0f}")


def levels():
    """Each level's part of that run, on one thread in float32"""
    fresh(_level_rates)


def _own(theta, key, level):
    """A user's sampler, written with jax.random."""

    def payoff(dw):
        return jnp.maximum(10 * jnp.prod(1 + theta * dw + theta**2 / 2 * (dw**2 - 2 / len(dw))) - 11, 0)

    dw = (2 / 4**level) ** 0.5 * jax.random.normal(key, (4**level,))
    return (0.8 if level == 1 else payoff(dw.reshape(-1, 4).sum(axis=1))) - payoff(dw)


def _own_sampler():
    _, start, growing = paper_run()
    problem, key = mlsa.Problem(_own, refinement=4, alpha=1, beta=1, domain=mlsa.Box(0.05, 0.5)), jax.random.key(0)
    large = mlsa.RobbinsMonro(growing.step_size, mlsa.power(1.2e-4, -0.75), mlsa.power(2e-3, -1.25))

    @functools.partial(jax.jit, static_argnums=(1, 2, 3))
    def bare(theta, level, width, draws):
        keys = lambda i: jax.random.split(jax.random.fold_in(key, i), width)
        add = lambda i, total: total + jax.vmap(lambda key: _own(theta, key, level))(keys(i)).sum()
        return jax.lax.fori_loop(0, -(-draws // width), add, 0.0)

    for name, method, steps in (("two large steps", large, 2), ("the paper's plan to n = 150", growing, 150)):
        plan, loops = mlsa.plan(problem, method, steps), []
        for level, draws in enumerate(plan.counts.sum(axis=0).tolist(), 1):
            widths = {min(draws, max(1, (1 << size) // 4**level)) for size in range(12, 23, 2)}
            tried = [functools.partial(bare, 0.2, level, width, draws) for width in widths]
            loops.append(tried[np.argmin(best(*tried, repeats=1))])
        ours = functools.partial(mlsa.solve, problem, start, method, steps=steps, key=key)
        rates = plan.cost / 1e6 / np.array(best(ours, lambda loops=loops: [loop() for loop in loops]))
        print(f"{name}: rate {rates[0]:.0f}, bare loops {rates[1]:.0f}, ratio {rates[0] / rates[1]:.2f}", flush=True)


def own_sampler():
    """A sampler written with jax.random, beside all the same draws in one bare vmap loop a level, of the best width"""
    fresh(_own_sampler)


def _buckets(steps):
    """The levels' costs, and the number and the width of the buckets, by step, level and kind of bucket."""
    loop, _, rows = _engine(steps)
    table = counts.to_number(rows.counts).astype(int).tolist()
    taken = np.array([[loop.buckets.taken(*each) for each in enumerate(row)] for row in table])
    return loop.costs, taken[..., 0], taken[..., 1]


def _padding():
    for steps in (100, STEPS, 500):
        costs, number, width = _buckets(steps)
        padded = (number * width).sum(axis=(0, 2)) @ costs
        print(f"n = {steps}: {1 - _plan(steps).cost / padded:.1%} of the lanes' steps are padding")
    buckets.CPU = buckets.GPU
    rounds = sequential_rounds(STEPS)
    print(f"With the GPU's buckets, n = {STEPS} takes {rounds.sum():,.0f} rounds one after another. By level: {rounds}")


def padding():
    """Counted, not timed"""
    fresh(_padding)


def _size(steps):
    solve = _solver(paper_run, steps)
    _solver(paper_run, 129)()
    return seconds(solve), peak_megabytes()


def _tenfold():
    short, long = best(_solver(paper_run, 140), _solver(paper_run, STEPS), repeats=3)
    print(f"{_plan(STEPS).cost / _plan(140).cost:.1f} times the cost takes {long / short:.1f} times as long")


def scaling():
    """Time and memory against cost"""
    fresh(_tenfold)
    for steps in (140, STEPS, 500):
        time, memory = fresh(_size, steps)
        print(f"n = {steps}: cost {_plan(steps).cost:.3g}, {time:.2f} s, peak {memory:.0f} MB", flush=True)


def _replications():
    problem, start, method = paper_run()
    one = lambda key: mlsa.solve(problem, start, method, steps=100, key=key).theta
    keys, single, batch = jax.random.split(jax.random.key(0), 200), jax.jit(one), jax.jit(jax.vmap(one))
    alone, eager, together = best(lambda: single(keys[0]), lambda: one(keys[0]), lambda: batch(keys), repeats=2)
    cost = _plan(100).cost / 1e6
    print(
        f"rates: one run under jit {cost / alone:.0f}, eager {cost / eager:.0f}; the batch {200 * cost / together:.0f}"
    )


def replications():
    """200 runs to n = 100 under vmap"""
    fresh(_replications)


def every_core():
    """A process that has every core, beside one that has one"""
    if not hasattr(os, "sched_setaffinity") or fresh(jax.default_backend) != "cpu":
        return print("This needs Linux, and the CPU backend.")
    every = os.sched_getaffinity(0)
    with timing.process() as alone, timing.process() as shared:
        os.sched_setaffinity(0, [min(every)])
        alone.submit(int).result()  # which starts it, on that core
        os.sched_setaffinity(0, every)
        turn = lambda own: lambda: own.submit(_turn, "mlsa_jax", paper_run, np.float32, STEPS).result()
        one, several = best(turn(alone), turn(shared), repeats=3)
    print(f"one core {one:.2f} s, {CORES} cores {several:.2f} s: {one / several:.2f} times as fast")


def _first_call(kind):
    problem, start, method = paper_run()
    key = jax.block_until_ready(jax.random.key(0))
    options = {"tol": 1e-4} if kind == "tol" else {"method": method, "steps": 20 if "20" in kind else 100}
    call = lambda key: mlsa.solve(problem, start, key=key, **options).theta
    call = jax.jit(call) if "jit" in kind else call
    return seconds(lambda: call(key)) - seconds(lambda: call(key))


def compiling():
    """A first call's time less a second's: the better of two processes"""
    for kind in ("n = 20", "n = 100", "n = 100, theta alone under jit", "tol"):
        print(f"{kind}: {min(fresh(_first_call, kind) for _ in range(2)):.1f} s", flush=True)


if __name__ == "__main__":
    timing.main(
        __doc__,
        [rivals, second_sde, system, asian, levels, own_sampler, padding, scaling, replications, every_core, compiling],
    )
