"""`python -m mlsa_jax bench`: the paper's problem on this machine, timed and checked, as text to paste in a report."""

import math
import platform
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import scipy.linalg

import mlsa_jax as mlsa

from ._hardware import cores
from ._hardware.devices import default_device
from ._hardware.hardware import Hardware
from ._paper import PRICE, START, VOLATILITY, paper_methods, paper_problem
from ._problem.layout import Layout
from ._sampling import keys
from ._sampling.moments import Moments
from ._sampling.sampler import Sampler
from ._sampling.source import Source

BUDGET = 0.25  # seconds that are long enough to trust
ALLOWED = 95.0  # seconds for the solves, which leaves the rest of two minutes to the levels
TOL, STEPS, LEVELS = 1e-4, 40, 8
DERIVATIVE = 0.1786319750  # of the root in the price
VARIANCES = 2.873, 3.62e-4, 2.35e-5, 1.50e-6, 9.36e-8, 5.78e-9  # of the levels, at the root
ENTRY = 1 + 2.0**-12  # exact in float32, and 1 in TF32
_MATRIX = 128  # rows: enough that a GPU would give the product to its tensor cores
_MEMBERS = 3  # of the vmap


class Check(NamedTuple):
    name: str
    error: float
    limit: float

    @property
    def passed(self) -> bool:
        return abs(self.error) <= self.limit < math.inf

    def __str__(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        return f"  {verdict}  {self.name:56}off by {abs(self.error):.1e}, limit {self.limit:.1e}"


def _say(*lines: object) -> None:
    print(*lines, sep="\n", flush=True)


def _mebibytes(size: float) -> str:
    return f"{size / 2**20:,.0f} MiB"


def _machine() -> Iterator[str]:
    device = default_device()
    count = jax.device_count(device.platform)
    threads = f", cores {cores.count()}" if device.platform == "cpu" else ""
    yield f"Device        {device.device_kind} (platform {device.platform}, count {count}, in use 1{threads})"
    yield f"System        {platform.system()} {platform.machine()}, Python {platform.python_version()}"
    yield f"Versions      mlsa_jax {mlsa.__version__}, JAX {jax.__version__}, jaxlib {jaxlib.__version__}"
    yield f"Floats        {jnp.result_type(float)}"
    yield f"Memory limit  {_mebibytes(Hardware.of(None, None).memory)}"


def _peak_memory() -> str:
    if (peak := (default_device().memory_stats() or {}).get("peak_bytes_in_use")) is not None:
        return f"{_mebibytes(peak)} (the device's peak_bytes_in_use)"
    try:
        import resource
    except ImportError:
        return "unknown (neither the device nor the system reports it)"
    unit = 1 if sys.platform == "darwin" else 1024
    return f"{_mebibytes(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)} (the process's peak resident size)"


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - started


def _first_and_warm(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Print the call's times, and return its result. What an earlier call has compiled does not count again."""
    result, first = _timed(function, *arguments)
    warm: list[float] = []
    while len(warm) < 2 or sum(warm) < 4 * BUDGET:
        warm.append(_timed(function, *arguments)[1])
    _say(f"  {name:34}{first - min(warm):10.2f}{min(warm):12.4f}{len(warm):12}")
    return result


def _to_tolerance(key: jax.Array, price: Any = PRICE) -> mlsa.Solution:
    return mlsa.solve(paper_problem(price), START, tol=TOL, key=key, progress=False)


def _by_steps(key: jax.Array) -> mlsa.Solution:
    return mlsa.solve(paper_problem(), START, paper_methods()["Robbins-Monro"], steps=STEPS, key=key, progress=False)


def _derivative(key: jax.Array) -> jax.Array:
    return jax.grad(lambda price: _to_tolerance(key, price).theta)(PRICE)


def _source(key: jax.Array) -> Source:
    sampler = Sampler(paper_problem(), Layout.of(VOLATILITY, "theta")[0], "any")
    return Source(sampler, keys.stream(keys.seed_of(key), keys.Purpose.PILOT), Hardware.of(None, None))


def _moments(source: Source, counts: Sequence[float] | np.ndarray) -> Moments:
    return source.moments(np.array([VOLATILITY]), np.array(counts, float), 1, None, None, lambda *report: None)


def _long_enough(seconds_for: Callable[[int], float]) -> tuple[int, float]:
    """A number of draws, and their time. Each time that counts is the lesser of two, since the first may compile."""
    draws, seconds = 1, min(seconds_for(1), seconds_for(1))
    enough = max(BUDGET, 4 * seconds)  # one draw takes as long as a full bucket, and would understate the rate
    while seconds < enough:
        draws *= 16 if 16 * seconds < enough else 2
        if (seconds := seconds_for(draws)) >= enough:
            seconds = min(seconds, seconds_for(draws))
    return draws, seconds


def _throughput(source: Source, level: int) -> str:
    draws, seconds = _long_enough(lambda draws: _timed(_moments, source, [0] * (level - 1) + [draws])[1])
    steps = source.costs[level - 1]
    return f"  {level:5}{steps:14,.0f}{draws:18,}{seconds:10.3f}{draws * steps / seconds / 1e6:19,.1f}"


def _check_root(name: str, solution: mlsa.Solution) -> Check:
    error = float(solution.theta) - VOLATILITY if solution.ok else math.nan
    limit = 4 * math.hypot(solution.stderr, solution.bias)
    return Check(f"root by {name}, {float(solution.theta):.6f}, against {VOLATILITY}", error, limit)


def _check_derivative(found: float) -> Check:
    limit = 100 * TOL * DERIVATIVE  # it has no error bar, but its relative scatter over keys is about 10 * TOL
    return Check(f"derivative, {found:.6f}, against {DERIVATIVE:.6f}", found - DERIVATIVE, limit)


def _check_vmap(key: jax.Array) -> Check:
    members, root = jax.random.split(key, _MEMBERS), lambda key: _by_steps(key).theta
    singly = np.array([root(member) for member in members])
    error = np.abs(np.asarray(jax.vmap(root)(members)) - singly).max()
    return Check(f"vmap over {_MEMBERS} keys, against one by one", float(error), 1e-5)


def _check_variances(source: Source) -> Check:
    counts = np.minimum(2**20, 2**26 // source.costs[: len(VARIANCES)])  # the limit is then six standard errors or more
    error = np.abs(_moments(source, counts).square.ravel() / (counts - 1) / VARIANCES - 1).max()
    return Check(f"variances of levels 1 to {len(VARIANCES)}, relative to the known", float(error), 0.15)


def _product(theta: jax.Array, key: jax.Array, level: int, matrix: jax.Array) -> jax.Array:
    return jnp.max(matrix @ matrix) / _MATRIX - theta


def _check_precision(key: jax.Array) -> Check:
    """The square of a Hadamard matrix is a multiple of the identity. One whole step without noise lands on the root."""
    problem = mlsa.Problem(_product, args=(ENTRY * scipy.linalg.hadamard(_MATRIX, np.float32),), max_level=1)
    method = mlsa.RobbinsMonro(mlsa.power(1, -1), mlsa.power(1, -0.75), mlsa.power(1, -1.25))
    root = mlsa.solve(problem, 0.0, method, steps=1, key=key, progress=False).theta
    return Check("a sampler's matrix product, at full precision", float(root) - ENTRY**2, (ENTRY**2 - 1) / 10)


def _solves(key: jax.Array, allowed: float) -> Iterator[Check]:
    """Each further part takes about twice as long to compile as the first solve, and may be left out for that."""
    started, (first, second, third) = time.perf_counter(), jax.random.split(key, 3)
    _say("", f"{'Seconds':36}{'compile':>10}{'best warm':>12}{'warm calls':>12}")
    # A warm call has the first one's key, since another could need a level that has not been compiled.
    yield _check_root("tol", _first_and_warm(f"solve, tol={TOL:g}", _to_tolerance, first))
    needed = 2 * (time.perf_counter() - started)
    stepped = f"solve, Robbins-Monro, steps={STEPS}"
    parts: dict[str, Callable[[str], Check]] = {
        "the same, and its gradient": lambda name: _check_derivative(float(_first_and_warm(name, _derivative, first))),
        stepped: lambda name: _check_root("steps", _first_and_warm(name, _by_steps, second)),
        "the check of vmap": lambda name: _check_vmap(third),
    }
    for name, part in parts.items():
        if time.perf_counter() - started + needed < allowed:
            yield part(name)
        else:
            _say(f"  {name:34}left out for time. --full runs it")


def _levels(key: jax.Array) -> Check:
    source = _source(key)
    _say("", "Throughput", f"  {'level':>5}{'fine steps':>14}{'draws':>18}{'seconds':>10}{'million steps/s':>19}")
    for level in range(1, LEVELS + 1):
        _say(_throughput(source, level))
    return _check_variances(source)


def report(seed: int, full: bool) -> bool:
    """Print it, and say whether every check that was made passed."""
    started = time.perf_counter()
    first, second, third = jax.random.split(jax.random.key(seed), 3)
    _say(*_machine(), f"Seed          {seed}")
    checks = [*_solves(first, math.inf if full else ALLOWED), _levels(second), _check_precision(third)]
    _say("", f"Peak memory   {_peak_memory()}", "", "Checks", *checks)
    passed = sum(check.passed for check in checks)
    _say("", f"{passed} of {len(checks)} checks passed, in {time.perf_counter() - started:.0f} s.")
    return passed == len(checks)
