"""The speed of the paper's Robbins-Monro run. Rates are millions of fine steps a second."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import timing
from problems import Run, asian_run, paper_run, reverting_run, system_run
from rounds import buckets_taken, sequential_rounds
from timing import CORES, best, fresh, peak_megabytes, seconds, timed

import mlsa_jax as mlsa
from mlsa_jax._api.arguments import point_of
from mlsa_jax._hardware import cores
from mlsa_jax._hardware.hardware import Hardware
from mlsa_jax._runs.slices import Slicer
from mlsa_jax._sampling import buckets, counts
from mlsa_jax._schemes.scheme import Scheme

STEPS = 250
_FEWEST_STEPS = 129  # of a run that compiles all the code of one of STEPS
_SLOW = 10  # seconds. A contestant that needs more for its first run gets no other.

# A contestant is one of these two, or the name of a function in rivals.py.
OURS = "mlsa_jax"
OURS_ON_ALL_DEVICES = "mlsa_jax, all devices"


def _solver(run: Callable[[], Run], steps: int, dtype: type = np.float32, **options) -> Callable[[], mlsa.Solution]:
    """Return a function that does this many steps of a run. The options are those of `solve`."""
    problem, start, method = run()
    return lambda: mlsa.solve(problem, dtype(start), method, steps=steps, key=jax.random.key(0), **options)


def _plan(steps: int):
    """Return the plan of the paper's run to this step, which the other three runs share."""
    problem, _, method = paper_run()
    return mlsa.plan(problem, method, steps)


# Races


class Turn(NamedTuple):
    """One run of a contestant."""

    seconds: float
    peak_megabytes: float  # of its process so far
    theta: float


def _contestant(name: str, run: Callable[[], Run], dtype: type, is_short: bool) -> Callable[[], float]:
    """Return a function that gives a contestant's theta after STEPS, or after the shortest run that compiles all."""
    if name in (OURS, OURS_ON_ALL_DEVICES):
        devices = jax.devices() if name == OURS_ON_ALL_DEVICES else None
        solve = _solver(run, _FEWEST_STEPS if is_short else STEPS, dtype, devices=devices)
        return lambda: float(solve().theta)

    import rivals  # only now, so that Numba's memory is not counted against the others

    table = _plan(STEPS).counts
    if is_short:
        table = np.ones_like(table[:1])
    return functools.partial(getattr(rivals, name), table, 0, dtype)


def _turn(name: str, run: Callable[[], Run], dtype: type, is_short: bool = False) -> Turn:
    """Run a contestant once in this process."""
    jax.config.update("jax_enable_x64", dtype is np.float64)
    theta, elapsed = timed(_contestant(name, run, dtype, is_short))
    return Turn(seconds=elapsed, peak_megabytes=peak_megabytes(), theta=theta)


def _take_turns(
    names: list[str], run: Callable[[], Run], dtype: type
) -> tuple[dict[str, float], dict[str, list[Turn]]]:
    """Return each contestant's seconds of compiling, and up to three whole runs. Each has a process of its own."""
    with contextlib.ExitStack() as stack:
        workers = {}
        for name in names:
            cpu_devices = CORES if name == OURS_ON_ALL_DEVICES else 1
            workers[name] = stack.enter_context(timing.process(cpu_devices))

        def turn(name: str, is_short: bool = False) -> Turn:
            """Run a contestant once in its own process."""
            return workers[name].submit(_turn, name, run, dtype, is_short).result()

        compile_seconds = {}
        for name in names:
            cold = turn(name, is_short=True)
            warm = turn(name, is_short=True)
            compile_seconds[name] = cold.seconds - warm.seconds
        turns = {name: [turn(name)] for name in names}
        for _ in range(2):
            for name in names:
                if turns[name][0].seconds < _SLOW:
                    turns[name].append(turn(name))
    return compile_seconds, turns


def _race(run: Callable[[], Run], rivals: list[str], ours: tuple[str, ...] = (OURS,)) -> None:
    """Print a table of the contestants' best turns, in both precisions. The last rival is the yardstick."""
    names = [*rivals, *ours]
    print(f"{'':32}{'compile s':>10}{'run s':>8}{'rate':>7}{'ratio':>7}{'peak MB':>9}{'theta':>10}")
    for dtype in (np.float32, np.float64):
        compile_seconds, turns = _take_turns(names, run, dtype)
        least_seconds = {name: min(turn.seconds for turn in turns[name]) for name in names}
        for name in names:
            warm = least_seconds[name]
            rate = _plan(STEPS).cost / warm / 1e6
            ratio = least_seconds[rivals[-1]] / warm
            last = turns[name][-1]
            print(
                f"{name:23}{dtype.__name__:9}{compile_seconds[name]:10.1f}{warm:8.2f}{rate:7.0f}{ratio:7.2f}"
                f"{last.peak_megabytes:9.0f}{last.theta:10.5f}",
                flush=True,
            )


def rivals() -> None:
    """The paper's problem to n = 250, beside other tools on the same plan"""
    _race(paper_run, ["numpy_chunked", "jax_vmap", "numba_threads"], ours=(OURS, OURS_ON_ALL_DEVICES))


def second_sde() -> None:
    """A mean-reverting SDE with a square root in its diffusion, on the same plan"""
    _race(reverting_run, ["numba_reverting"])


def system() -> None:
    """A system of two with correlated noise, on the same plan"""
    _race(system_run, ["numba_system"])


def asian() -> None:
    """An Asian option, on the same plan"""
    _race(asian_run, ["numba_asian"])


# The parts of the run


def _engine(steps: int):
    """Return the loop of the paper's run, its first carry and its rows, as `solve` would make them."""
    problem, start, method = paper_run()
    layout, x, seed = point_of(problem, start, jax.random.key(0))
    scheme = Scheme(problem, layout, x, method, steps, Hardware())
    loop = scheme.loop()
    carry = scheme.first_carry(loop, seed)
    rows = next(scheme.rows(steps, loop.buckets.top))
    return loop, carry, rows


def _level_rates() -> None:
    """Print the time of each level's draws alone. This leaves the process with one core."""
    loop, carry, rows = _engine(STEPS)
    cores.count = lambda: 1
    slicer = Slicer(loop, carry, rows, False)
    table = counts.to_number(rows.counts)

    def run_through(some_rows) -> list:
        """Take all the steps of these rows."""
        return list(slicer.slices(some_rows, carry))

    for index in np.flatnonzero(table[-1]):
        one_level = np.where(np.arange(table.shape[1]) == index, table, 0)
        its_rows = dataclasses.replace(rows, counts=counts.from_number(one_level))
        (elapsed,) = best(functools.partial(run_through, its_rows), repeats=3)
        cost = (one_level @ loop.costs).sum()
        share = cost / _plan(STEPS).cost
        print(f"level {index + 1}: {share:5.1%} of the cost, {elapsed:.2f} s, rate {cost / elapsed / 1e6:.0f}")


def levels() -> None:
    """Each level's part of that run, on one thread in float32"""
    fresh(_level_rates)


def _padding() -> None:
    """Print the share of padding in the buckets, and the GPU's rounds. The process keeps the GPU's buckets."""
    for steps in (100, STEPS, 500):
        loop, _, rows = _engine(steps)
        numbers, widths = buckets_taken(loop.buckets, counts.to_number(rows.counts))
        padded_cost = (numbers * widths).sum(axis=(0, 2)) @ loop.costs
        print(f"n = {steps}: {1 - _plan(steps).cost / padded_cost:.1%} of the lanes' steps are padding")
    buckets.CPU = buckets.GPU
    rounds = sequential_rounds(STEPS)
    print(f"With the GPU's buckets, n = {STEPS} takes {rounds.sum():,.0f} rounds one after another. By level: {rounds}")


def padding() -> None:
    """Counted, not timed"""
    fresh(_padding)


# A user's own sampler


def _own_payoff(theta: jax.Array, dw: jax.Array) -> jax.Array:
    """Return the payoff of the paper's call with no interest, from one Milstein step for each increment of W."""
    return jnp.maximum(10 * jnp.prod(1 + theta * dw + theta**2 / 2 * (dw**2 - 2 / len(dw))) - 11, 0)


def _own_draw(theta: jax.Array, key: jax.Array, level: int) -> jax.Array:
    """Return one draw of a level, as a user would write it with jax.random."""
    dw = (2 / 4**level) ** 0.5 * jax.random.normal(key, (4**level,))
    if level == 1:
        return 0.8 - _own_payoff(theta, dw)
    return _own_payoff(theta, dw.reshape(-1, 4).sum(axis=1)) - _own_payoff(theta, dw)


@functools.partial(jax.jit, static_argnames=("level", "width", "draws"))
def _bare_loop(theta: jax.Array, *, level: int, width: int, draws: int) -> jax.Array:
    """Return the sum of at least this many draws of a level, made `width` at a time."""

    def add_chunk(i: jax.Array, total: jax.Array) -> jax.Array:
        """Return the total with chunk i."""
        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), i), width)
        return total + jax.vmap(lambda key: _own_draw(theta, key, level))(keys).sum()

    chunks = (draws + width - 1) // width
    return jax.lax.fori_loop(0, chunks, add_chunk, 0.0)


def _fastest_bare_loop(level: int, draws: int) -> Callable[[], jax.Array]:
    """Return the bare loop of these draws with the best width, among chunks of 2**12 to 2**22 normals."""
    widths = {min(draws, max(1, 2**power // 4**level)) for power in range(12, 23, 2)}
    loops = [functools.partial(_bare_loop, 0.2, level=level, width=width, draws=draws) for width in widths]
    return loops[np.argmin(best(*loops, repeats=1))]


def _against_bare_loops(name: str, method: mlsa.RobbinsMonro, steps: int) -> None:
    """Print the rate of a run with the user's sampler, and that of bare loops over the same numbers of draws."""
    problem = mlsa.Problem(_own_draw, refinement=4, alpha=1, beta=1, domain=mlsa.Box(0.05, 0.5))
    plan = mlsa.plan(problem, method, steps)
    loops = [_fastest_bare_loop(level, draws) for level, draws in enumerate(plan.counts.sum(axis=0).tolist(), 1)]
    solve = functools.partial(mlsa.solve, problem, paper_run().start, method, steps=steps, key=jax.random.key(0))
    times = best(solve, lambda: [loop() for loop in loops])
    ours, bare = plan.cost / 1e6 / np.array(times)
    print(f"{name}: rate {ours:.0f}, bare loops {bare:.0f}, ratio {ours / bare:.2f}", flush=True)


def _own_sampler() -> None:
    """Print that comparison for a few large steps, and for many that grow."""
    growing = paper_run().method
    large = mlsa.RobbinsMonro(growing.step_size, noise=mlsa.power(1.2e-4, -0.75), bias=mlsa.power(2e-3, -1.25))
    _against_bare_loops("two large steps", large, steps=2)
    _against_bare_loops("the paper's plan to n = 150", growing, steps=150)


def own_sampler() -> None:
    """A sampler written with jax.random, beside all the same draws in one bare vmap loop a level, of the best width"""
    fresh(_own_sampler)


# Sizes, batches, cores and compiling


def _time_and_memory(steps: int) -> tuple[float, float]:
    """Return the seconds of the paper's run to this step after a short one, and the peak megabytes."""
    warm_up = _solver(paper_run, _FEWEST_STEPS)
    warm_up()
    return seconds(_solver(paper_run, steps)), peak_megabytes()


def _tenfold() -> None:
    """Print how the time grows from a run to one of about ten times its cost."""
    short, long = best(_solver(paper_run, 140), _solver(paper_run, STEPS), repeats=3)
    print(f"{_plan(STEPS).cost / _plan(140).cost:.1f} times the cost takes {long / short:.1f} times as long")


def scaling() -> None:
    """Time and memory against cost"""
    fresh(_tenfold)
    for steps in (140, STEPS, 500):
        elapsed, peak = fresh(_time_and_memory, steps)
        print(f"n = {steps}: cost {_plan(steps).cost:.3g}, {elapsed:.2f} s, peak {peak:.0f} MB", flush=True)


def _replications() -> None:
    """Print the rates of one run, compiled and eager, and of a batch of them."""
    problem, start, method = paper_run()

    def one_run(key: jax.Array) -> jax.Array:
        """Return theta after 100 steps."""
        return mlsa.solve(problem, start, method, steps=100, key=key).theta

    keys = jax.random.split(jax.random.key(0), 200)
    single = jax.jit(one_run)
    batch = jax.jit(jax.vmap(one_run))
    alone, eager, together = best(lambda: single(keys[0]), lambda: one_run(keys[0]), lambda: batch(keys), repeats=2)
    cost = _plan(100).cost / 1e6
    batch_rate = len(keys) * cost / together
    print(f"rates: one run under jit {cost / alone:.0f}, eager {cost / eager:.0f}; the batch {batch_rate:.0f}")


def replications() -> None:
    """200 runs to n = 100 under vmap"""
    fresh(_replications)


def _turn_in(worker: Executor) -> Turn:
    """Do the paper's run in float32 in another process."""
    return worker.submit(_turn, OURS, paper_run, np.float32).result()


def every_core() -> None:
    """A process that has every core, beside one that has one"""
    if not hasattr(os, "sched_setaffinity") or fresh(jax.default_backend) != "cpu":
        print("This needs Linux, and the CPU backend.")
        return
    all_cores = os.sched_getaffinity(0)
    with timing.process() as on_one, timing.process() as on_all:
        # A worker starts at its first call, and keeps the cores that this process has then.
        os.sched_setaffinity(0, [min(all_cores)])
        on_one.submit(os.getpid).result()
        os.sched_setaffinity(0, all_cores)
        one, several = best(lambda: _turn_in(on_one), lambda: _turn_in(on_all), repeats=3)
    print(f"one core {one:.2f} s, {CORES} cores {several:.2f} s: {one / several:.2f} times as fast")


def _compile_seconds(steps: int | None, is_jitted: bool) -> float:
    """Return a first solve's seconds less a second's. With no `steps` it runs to a tolerance."""
    problem, start, method = paper_run()
    options = {"tol": 1e-4} if steps is None else {"method": method, "steps": steps}

    def root(key: jax.Array) -> jax.Array:
        """Return the solution's theta."""
        return mlsa.solve(problem, start, key=key, **options).theta

    call = functools.partial(jax.jit(root) if is_jitted else root, jax.block_until_ready(jax.random.key(0)))
    cold = seconds(call)
    warm = seconds(call)
    return cold - warm


def compiling() -> None:
    """A first call's time less a second's: the better of two processes"""
    kinds = {
        "n = 20": {"steps": 20, "is_jitted": False},
        "n = 100": {"steps": 100, "is_jitted": False},
        "n = 100, theta alone under jit": {"steps": 100, "is_jitted": True},
        "tol": {"steps": None, "is_jitted": False},
    }
    for name, options in kinds.items():
        least = min(fresh(functools.partial(_compile_seconds, **options)) for _ in range(2))
        print(f"{name}: {least:.1f} s", flush=True)


if __name__ == "__main__":
    timing.main(
        __doc__,
        [rivals, second_sde, system, asian, levels, own_sampler, padding, scaling, replications, every_core, compiling],
    )
