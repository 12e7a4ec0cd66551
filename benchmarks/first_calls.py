"""What a user waits for, and whether the answer is fresh. The last release comes from git, and takes turns.

    python benchmarks/first_calls.py [SECTION ...]

QUOTES in the environment may name a file of option quotes, as calibration.py takes it. Otherwise they are synthetic.
"""

import contextlib
import functools
import gc
import os
import pathlib
import subprocess
import tempfile
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import calibration
import jax
import jax.numpy as jnp
import numpy as np
import scipy.interpolate
import timing
from timing import fresh, seconds, timed

import mlsa_jax as mlsa

RELEASE = "f71656d"
REPOSITORY = pathlib.Path(__file__).parents[1]

# Of the sampler that is written by hand: its true theta, the moments there, and where runs start.
TRUTH = np.array([1.0, 0.5])
MOMENTS = np.array([np.exp(-1), np.exp(-2) + (1 - np.exp(-2)) / 8])
START = np.array([0.5, 1.0])

Job = Callable[[jax.Array], Any]  # of a key


@contextlib.contextmanager
def _environment(**variables: str) -> Iterator[None]:
    """Set these environment variables for the processes that start inside."""
    before = os.environ.copy()
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def _location() -> str:
    """Return the file from which this process has imported the package."""
    return mlsa.__file__


def _released(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)`, called in a new process that has the package as it was released."""
    with tempfile.TemporaryDirectory() as directory:
        command = ["git", "archive", RELEASE, "mlsa_jax"]
        archive = subprocess.run(command, cwd=REPOSITORY, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", directory], input=archive.stdout, check=True)
        with timing.first_on_path(directory):
            if not fresh(_location).startswith(directory):
                raise SystemExit("The released package was not the one imported.")
            return fresh(function, *arguments)


def _check(result: Any, truth: np.ndarray | float, *, within: float) -> None:
    """End the benchmark unless a run was OK and near the truth. A quick wrong answer is worth nothing."""
    if not (result.ok and np.abs(result.theta - truth).max() < within):
        raise SystemExit(f"A wrong answer: {result}")


class Times(NamedTuple):
    """The seconds that a job takes in one process."""

    first: float
    other_keys: float  # the slowest of three, which may still have something to compile
    warm: float  # the best of seven, with the first key again


def _time(job: Job, seed: int = 0) -> float:
    """Return the seconds that the job takes with this seed's key."""
    return seconds(lambda: job(jax.random.key(seed)))


def _times(job: Job) -> Times:
    """Return the times of a job that this process has not run before."""
    first = _time(job)
    other_keys = max(_time(job, seed) for seed in (1, 2, 3))
    warm = min(_time(job) for _ in range(7))
    return Times(first, other_keys, warm)


# A sampler that is written by hand


def _euler(theta: jax.Array, key: jax.Array, level: int) -> jax.Array:
    """Return a level's draw of the first two moments at time 1 of dX = -theta[0] X dt + theta[1] dW, from X = 1."""
    steps = 2**level
    noise = jax.random.normal(key, (steps,)) * steps**-0.5

    def powers(increments: jax.Array) -> jax.Array:
        """Return X(1) and its square, from one Euler step for each increment of W."""

        def advance(x: jax.Array, dw: jax.Array) -> tuple[jax.Array, None]:
            """Return X after one step."""
            return x - theta[0] * x / increments.size + theta[1] * dw, None

        last, _ = jax.lax.scan(advance, 1.0, increments)
        return jnp.stack([last, last * last])

    if level == 1:
        return powers(noise)
    return powers(noise) - powers(noise[::2] + noise[1::2])


def _level_mean(theta: jax.Array, key: jax.Array, level: int) -> jax.Array:
    """Return the mean of 256 draws of a level of `_euler`."""
    return jax.vmap(_euler, (None, 0, None))(theta, jax.random.split(key, 256), level).mean(0)


def _plain(key: jax.Array) -> list[jax.Array]:
    """Run the yardstick: plain JAX compiles that sampler on ten levels, and its Jacobian on three."""
    means = [functools.partial(_level_mean, level=level) for level in range(1, 11)]
    jacobians = [jax.jacfwd(mean) for mean in means[:3]]
    return [jax.jit(function)(START, key) for function in means + jacobians]


def _residuals(theta: jax.Array, key: jax.Array, level: int) -> jax.Array:
    """Return a level's draw of the moments less their true values, which only level 1 subtracts."""
    draw = _euler(theta, key, level)
    return draw - MOMENTS if level == 1 else draw


def _solve(key: jax.Array) -> None:
    """Find theta from the moments, as a root."""
    problem = mlsa.Problem(_residuals, domain=mlsa.Box(0.1, 3.0))
    _check(mlsa.solve(problem, START, tol=2e-3, key=key), TRUTH, within=0.02)


def _fit(key: jax.Array) -> None:
    """Find theta from the moments, as a fit."""
    problem = mlsa.Problem(_euler, domain=mlsa.Box(0.1, 3.0))
    _check(mlsa.calibrate(problem, MOMENTS, START, tol=1e-3, key=key), TRUTH, within=0.02)


def _time_from_cache(job: Job) -> float:
    """Return the seconds of the first call in a process that finds another's compiled code in the persistent cache."""
    with (
        tempfile.TemporaryDirectory() as cache,
        _environment(JAX_COMPILATION_CACHE_DIR=cache, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0"),
    ):
        fresh(_time, job)
        return fresh(_time, job)


def hand_written() -> None:
    """An Euler sampler written by hand. Times in brackets are over plain JAX's time to compile it"""
    plain = fresh(_time, _plain)
    print(f"plain JAX {plain:.1f} s")
    for name, job in (("solve", _solve), ("calibrate", _fit)):
        old = _released(_times, job)
        new = fresh(_times, job)
        for title, times in (("release", old), ("now", new)):
            print(
                f"{name:10}{title}: first call {times.first:4.1f} s ({times.first / plain:.2f}), "
                f"other keys up to {times.other_keys:.2f} s ({times.other_keys / plain:.2f}), "
                f"warm {times.warm:.3f} s ({times.warm / old.warm:.2f})"
            )
        cached = _time_from_cache(job)
        print(
            f"{name:10}now: a second process with the persistent cache {cached:.1f} s ({cached / plain:.2f})",
            flush=True,
        )


def _in_turns(function: Callable[..., Any], *arguments: Any) -> tuple[list[Any], list[Any]]:
    """Return the results of two new processes with the release, and of two with this tree, which take turns."""
    old = []
    new = []
    for _ in range(2):
        old.append(_released(function, *arguments))
        new.append(fresh(function, *arguments))
    return old, new


# The README's example

_CALL = mlsa.levels.sde(
    drift=lambda t, s, vol: 0.05 * s,
    diffusion=lambda t, s, vol: vol * s,
    payoff=lambda s, vol: jnp.exp(-0.05) * jnp.maximum(s - 100, 0) - 10.45,
    x0=100.0,
    times=1.0,
    scheme="milstein",
)


def _readme(key: jax.Array) -> mlsa.Solution:
    """Return the solution of the README's example."""
    solution = mlsa.solve(mlsa.Problem(_CALL, domain=mlsa.Box(0.01, 1.0)), 0.5, tol=1e-4, key=key)
    _check(solution, 0.2, within=5e-4)
    return solution


def _readme_cost() -> float:
    """Return the mean cost of the README's example over ten keys."""
    return np.mean([_readme(jax.random.key(seed)).cost for seed in range(10)])


def readme() -> None:
    """The README's example: the better of two processes"""
    old, new = (Times(*np.min(runs, axis=0)) for runs in _in_turns(_times, _readme))
    for title, now, released in (("cold", new.first, old.first), ("warm", new.warm, old.warm)):
        print(f"{title}: {now:.3f} s, against {released:.3f} s released: {now / released:.2f}")
    print(f"mean cost of ten keys: {fresh(_readme_cost):.3g}, against {_released(_readme_cost):.3g} for the release")


# Heston's fit


class HestonFit(NamedTuple):
    """The seconds that the fit takes in one process, and how good it is."""

    cold: float
    warm: float
    cost: float
    ok: bool
    points: float  # the true residual


def _heston(quotes: calibration.Quotes, vega: np.ndarray) -> HestonFit:
    """Fit Heston's model four times. The vegas come from the caller, since the release has no function for them."""
    contracts = calibration.contracts(quotes)
    prices = quotes["call_price"]
    key = jax.random.split(jax.random.key(0), 3)[0]  # that of calibration.py

    def fit() -> Any:
        """Return the fit, from building its problem on."""
        problem = mlsa.models.heston_calls(*contracts)
        return mlsa.calibrate(problem, prices, calibration.START, weights=1 / vega, tol=5e-4, key=key)

    found, cold = timed(fit)
    warm = min(seconds(fit) for _ in range(3))
    errors = (mlsa.models.heston_exact(found.theta, *contracts) - prices) / vega
    return HestonFit(cold, warm, cost=float(found.cost), ok=found.ok, points=100 * np.sqrt(np.mean(errors**2)))


def heston() -> None:
    """The Heston fit of calibration.py: the better of two processes"""
    path = os.environ.get("QUOTES")
    quotes = calibration.read_quotes(path) if path else calibration.synthetic_quotes()
    old, new = _in_turns(_heston, quotes, np.asarray(calibration.vega(quotes)))
    for title, runs in (("release", old), ("now", new)):
        run = min(runs, key=lambda each: each.cold)
        print(
            f"{title}: cold {run.cold:.1f} s, warm {run.warm:.2f} s, cost {run.cost:.3g}, ok {run.ok}, "
            f"{run.points:.3f} points"
        )


# Edits between two solves


def _sees_edit(read: Callable[[], Any], edit: Callable[[], None]) -> bool:
    """Say whether the root of one problem follows `read()`, which `edit()` changes from 1 to 2."""
    problem = mlsa.Problem(lambda theta, key, level: read() - theta + jax.random.normal(key), max_level=1)

    def root() -> int:
        """Solve the problem, and return its root to the nearest integer."""
        return round(float(mlsa.solve(problem, 0.0, tol=0.02, key=jax.random.key(0)).theta))

    before = root()
    edit()
    after = root()
    return before == 1 and after == 2


def _edits() -> str:
    """Return a line that says which of five kinds of edit a second solve sees."""
    module = types.ModuleType("settings")
    module.root = 1.0
    box = types.SimpleNamespace(
        number=1.0,
        helper=jax.jit(lambda: 1.0),
        table=np.ones((200_000, 2)),
        curve=scipy.interpolate.interp1d([0, 1], [1, 1]),
        module=module,
    )
    is_seen = {
        "a number": _sees_edit(read=lambda: box.number, edit=lambda: setattr(box, "number", 2.0)),
        "a jitted helper": _sees_edit(
            read=lambda: box.helper(), edit=lambda: setattr(box, "helper", jax.jit(lambda: 2.0))
        ),
        "a column, in place": _sees_edit(read=lambda: box.table[:, 1].mean(), edit=lambda: box.table[:, 1].fill(2.0)),
        "an interpolant": _sees_edit(
            read=lambda: box.curve(0.5), edit=lambda: setattr(box, "curve", scipy.interpolate.interp1d([0, 1], [2, 2]))
        ),
        "a module's attribute": _sees_edit(read=lambda: box.module.root, edit=lambda: setattr(box.module, "root", 2.0)),
    }
    missed = [name for name, seen in is_seen.items() if not seen]
    return f"{len(is_seen) - len(missed)} of {len(is_seen)} seen" + "".join(f"; not {name}" for name in missed)


def edits() -> None:
    """What the sampler reads is changed between two solves"""
    print(f"release: {_released(_edits)}\nnow: {fresh(_edits)}")


# Memory over many solves


def _solve_new_problem(i: int) -> None:
    """Solve a problem whose sampler is a new lambda, which holds the number i and a megabyte of data about it."""
    data = jnp.asarray(np.random.default_rng(i).normal(i, 1, 250_000), jnp.float32)
    problem = mlsa.Problem(lambda theta, key, level: jax.random.choice(key, data) + i / 7 - theta, max_level=1)
    _check(mlsa.solve(problem, 0.0, tol=0.02, key=jax.random.key(i)), i * 8 / 7, within=0.1)


def _hundred() -> str:
    """Return a line with the memory after 10, 55 and 100 new problems, and the mean time of the last 45."""
    marks = []
    for numbers in (range(10), range(10, 55), range(55, 100)):
        each = np.mean([seconds(functools.partial(_solve_new_problem, i)) for i in numbers])
        gc.collect()
        in_arrays = sum(array.nbytes for array in jax.live_arrays()) / 1e6
        marks.append(f"{timing.peak_megabytes():.0f} MB ({in_arrays:.0f} in arrays)")
    return f"after 10, 55 and 100: {', '.join(marks)}; {each:.3f} s a solve"


def memory() -> None:
    """Peak memory over a hundred solves, each with a new lambda, a new number and a new megabyte of data"""
    print(f"release {_released(_hundred)}\nnow {fresh(_hundred)}")


if __name__ == "__main__":
    timing.main(__doc__, [edits, hand_written, readme, heston, memory])
