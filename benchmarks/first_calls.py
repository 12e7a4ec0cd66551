"""What a user waits for, and whether the answer is fresh. The last release comes from git, and takes turns.

    python benchmarks/first_calls.py [SECTION ...]

QUOTES in the environment may name a file of option quotes, as calibration.py takes it. Otherwise they are synthetic.
"""

import contextlib
import gc
import os
import pathlib
import subprocess
import tempfile
import types

import calibration
import jax
import jax.numpy as jnp
import numpy as np
import scipy.interpolate
import timing
from timing import fresh, seconds

import mlsa_jax as mlsa

RELEASE = "f71656d"
ROOT = pathlib.Path(__file__).parents[1]
TRUTH, START = np.array([1.0, 0.5]), np.array([0.5, 1.0])
MOMENTS = np.array([np.exp(-1), np.exp(-2) + (1 - np.exp(-2)) / 8])


@contextlib.contextmanager
def _environment(**variables):
    """For the processes that start inside."""
    before = os.environ.copy()
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def _old(function, *arguments):
    """`fresh`, with the package as it was released."""
    with tempfile.TemporaryDirectory() as directory:
        archive = subprocess.run(["git", "archive", RELEASE, "mlsa_jax"], cwd=ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", directory], input=archive.stdout, check=True)
        with timing.first_on_path(directory):
            if not fresh(_location).startswith(directory):
                raise SystemExit("The released package was not the one imported.")
            return fresh(function, *arguments)


def _location():
    return mlsa.__file__


def _euler(theta, key, level):
    """A sampler by hand: the first two moments at time 1 of dX = -theta[0] X dt + theta[1] dW, from X = 1."""
    steps = 2**level
    noise = jax.random.normal(key, (steps,)) * steps**-0.5

    def powers(increments):
        advance = lambda x, dw: (x - theta[0] * x / increments.size + theta[1] * dw, None)
        last = jax.lax.scan(advance, 1.0, increments)[0]
        return jnp.stack([last, last * last])

    return powers(noise) if level == 1 else powers(noise) - powers(noise[::2] + noise[1::2])


def _plain(key):
    """The yardstick: plain JAX compiles that sampler on ten levels, and its Jacobian on three."""
    mean = lambda level: (
        lambda theta, key: jax.vmap(_euler, (None, 0, None))(theta, jax.random.split(key, 256), level).mean(0)
    )
    functions = [*map(mean, range(1, 11)), *(jax.jacfwd(mean(level)) for level in (1, 2, 3))]
    return [jax.jit(function)(START, key) for function in functions]


def _checked(result, truth, within):
    if not (result.ok and np.abs(result.theta - truth).max() < within):
        raise SystemExit(f"A wrong answer: {result}")


def _residuals(theta, key, level):
    return _euler(theta, key, level) - MOMENTS * (level == 1)


def _solve(key):
    _checked(mlsa.solve(mlsa.Problem(_residuals, domain=mlsa.Box(0.1, 3.0)), START, tol=2e-3, key=key), TRUTH, 0.02)


def _fit(key):
    problem = mlsa.Problem(_euler, domain=mlsa.Box(0.1, 3.0))
    _checked(mlsa.calibrate(problem, MOMENTS, START, tol=1e-3, key=key), TRUTH, 0.02)


_CALL = mlsa.levels.sde(
    drift=lambda t, s, vol: 0.05 * s,
    diffusion=lambda t, s, vol: vol * s,
    payoff=lambda s, vol: jnp.exp(-0.05) * jnp.maximum(s - 100, 0) - 10.45,
    x0=100.0,
    times=1.0,
    scheme="milstein",
)


def _readme(key):
    solution = mlsa.solve(mlsa.Problem(_CALL, domain=mlsa.Box(0.01, 1.0)), 0.5, tol=1e-4, key=key)
    _checked(solution, 0.2, 5e-4)
    return solution


def _readme_cost():
    return np.mean([_readme(jax.random.key(seed)).cost for seed in range(10)])


def _times(job, keys=4):
    """The first call; the slowest with other keys; and the best of the first one again."""
    times = [seconds(lambda seed=seed: job(jax.random.key(seed))) for seed in [*range(keys), *[0] * 7 * (keys > 1)]]
    return times[0], max(times[1:keys], default=np.nan), min(times[keys:], default=np.nan)


def hand_written():
    """An Euler sampler written by hand. Times in brackets are over plain JAX's time to compile it"""
    plain = fresh(_times, _plain, 1)[0]
    print(f"plain JAX {plain:.1f} s")
    for name, job in (("solve", _solve), ("calibrate", _fit)):
        old, new = _old(_times, job), fresh(_times, job)
        for title, (first, later, warm) in (("release", old), ("now", new)):
            print(f"{name:10}{title}: first call {first:4.1f} s ({first / plain:.2f}),", end=" ")
            print(f"other keys up to {later:.2f} s ({later / plain:.2f}), warm {warm:.3f} s ({warm / old[2]:.2f})")
        with (
            tempfile.TemporaryDirectory() as cache,
            _environment(JAX_COMPILATION_CACHE_DIR=cache, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0"),
        ):
            _, second = (fresh(_times, job, 1)[0] for _ in range(2))
        print(
            f"{name:10}now: a second process with the persistent cache {second:.1f} s ({second / plain:.2f})",
            flush=True,
        )


def readme():
    """The README's example: the better of two processes"""
    old, new = np.min([(_old(_times, _readme), fresh(_times, _readme)) for _ in range(2)], axis=0)
    for title, column in (("cold", 0), ("warm", 2)):
        print(f"{title}: {new[column]:.3f} s, against {old[column]:.3f} s released: {new[column] / old[column]:.2f}")
    print(f"mean cost of ten keys: {fresh(_readme_cost):.3g}, against {_old(_readme_cost):.3g} for the release")


def _heston(quotes, vega):
    contracts, prices, fits = calibration.contracts(quotes), quotes["call_price"], []
    options = {"weights": 1 / vega, "tol": 5e-4, "key": jax.random.split(jax.random.key(0), 3)[0]}
    fit = lambda: fits.append(
        mlsa.calibrate(mlsa.models.heston_calls(*contracts), prices, calibration.START, **options)
    )
    cold, warm = seconds(fit), min(seconds(fit) for _ in range(3))
    errors = (mlsa.models.heston_exact(fits[0].theta, *contracts) - prices) / vega
    return cold, warm, float(fits[0].cost), fits[0].ok, 100 * np.sqrt(np.mean(errors**2))


def heston():
    """The Heston fit of calibration.py: the better of two processes"""
    path = os.environ.get("QUOTES")
    quotes = np.genfromtxt(path, delimiter=",", names=True) if path else calibration.synthetic_quotes()
    data = quotes, np.asarray(calibration.vega(quotes))
    old, new = map(min, zip(*((_old(_heston, *data), fresh(_heston, *data)) for _ in range(2)), strict=True))
    for title, (cold, warm, cost, ok, points) in (("release", old), ("now", new)):
        print(f"{title}: cold {cold:.1f} s, warm {warm:.2f} s, cost {cost:.3g}, ok {ok}, {points:.3f} points")


def _edits():
    """Each edit moves the root from 1 to 2."""
    box = types.SimpleNamespace(number=1.0, helper=jax.jit(lambda: 1.0), table=np.ones((200_000, 2)))
    box.curve, box.module = scipy.interpolate.interp1d([0, 1], [1, 1]), types.ModuleType("settings")
    box.module.root = 1.0
    edits = {
        "a number": (lambda: box.number, lambda: setattr(box, "number", 2.0)),
        "a jitted helper": (lambda: box.helper(), lambda: setattr(box, "helper", jax.jit(lambda: 2.0))),
        "a column, in place": (lambda: box.table[:, 1].mean(), lambda: box.table[:, 1].fill(2.0)),
        "an interpolant": (
            lambda: box.curve(0.5),
            lambda: setattr(box, "curve", scipy.interpolate.interp1d([0, 1], [2, 2])),
        ),
        "a module's attribute": (lambda: box.module.root, lambda: setattr(box.module, "root", 2.0)),
    }
    stale = []
    for name, (read, edit) in edits.items():
        problem = mlsa.Problem(
            lambda theta, key, level, read=read: read() - theta + jax.random.normal(key), max_level=1
        )
        root = lambda problem=problem: round(float(mlsa.solve(problem, 0.0, tol=0.02, key=jax.random.key(0)).theta))
        stale += [name] * ((root(), edit(), root()) != (1, None, 2))
    return f"{len(edits) - len(stale)} of {len(edits)} seen" + "".join(f"; not {name}" for name in stale)


def edits():
    """What the sampler reads is changed between two solves"""
    print(f"release: {_old(_edits)}\nnow: {fresh(_edits)}")


def _hundred():
    def solve(i):
        data = jnp.asarray(np.random.default_rng(i).normal(i, 1, 250_000), jnp.float32)
        draw = lambda theta, key, level: jax.random.choice(key, data) + i / 7 - theta
        _checked(mlsa.solve(mlsa.Problem(draw, max_level=1), 0.0, tol=0.02, key=jax.random.key(i)), i * 8 / 7, 0.1)

    marks = []
    for first in (0, 10, 55):
        time = seconds(lambda first=first: [solve(i) for i in range(first, first + (45 if first else 10))])
        gc.collect()
        marks.append(
            f"{timing.peak_megabytes():.0f} MB ({sum(a.nbytes for a in jax.live_arrays()) / 1e6:.0f} in arrays)"
        )
    return f"after 10, 55 and 100: {', '.join(marks)}; {time / 45:.3f} s a solve"


def memory():
    """Peak memory over a hundred solves, each with a new lambda, a new number and a new megabyte of data"""
    print(f"release {_old(_hundred)}\nnow {fresh(_hundred)}")


if __name__ == "__main__":
    timing.main(__doc__, [edits, hand_written, readme, heston, memory])
