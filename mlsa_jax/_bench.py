"""`python -m mlsa_jax bench`: the paper's problem on this machine, timed and checked, as text to paste in a report.

It describes the machine, times three solves and the draws of each level, and checks what they gave against known
values. The checks are for faults that depend on the hardware, such as a GPU that rounds its matrix products.
"""

import math
import platform
import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import scipy.linalg
from jax.typing import ArrayLike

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

TRUSTED_SECONDS = 0.25  # a time that is long enough to trust
SOLVING_SECONDS = 95.0  # allowed for the solves, which leaves the rest of two minutes to the levels
TOL = 1e-4  # of the run to a tolerance
STEPS = 40  # of the run by the paper's scheme
LEVELS = 8  # whose throughput is measured

DERIVATIVE = 0.1786319750  # of the root in the price, which is 1 / vega
VARIANCES = (2.873, 3.62e-4, 2.35e-5, 1.50e-6, 9.36e-8, 5.78e-9)  # of the first levels, at the root

# A root may be off by this many times its own estimate of its RMSE.
_ROOT_ERRORS = 4

# The derivative may be off by this many times TOL, relatively. It has no error bar, but scatters over keys by about 10.
_DERIVATIVE_TOLS = 100

# The keys under vmap, and the difference from single runs that rounding can explain in a root of 0.2.
_VMAP_KEYS = 3
_VMAP_LIMIT = 1e-5

# Each variance is estimated from at most so many draws, and so many steps. The relative limit is then six standard
# errors or more.
_VARIANCE_DRAWS = 2**20
_VARIANCE_STEPS = 2**26
_VARIANCE_LIMIT = 0.15

# A matrix with enough rows that a GPU would give its product to the tensor cores. The size of its entries is exact in
# float32, and is 1 in TF32.
_MATRIX_ROWS = 128
_MATRIX_ENTRY = 1 + 2.0**-12

T = TypeVar("T")


class Check(NamedTuple):
    """The error of one result, and the most that it may be."""

    name: str
    error: float
    limit: float

    @property
    def passed(self) -> bool:
        """Whether the error is within the limit. A NaN fails, and so does a limit that is not finite."""
        return abs(self.error) <= self.limit < math.inf

    def __str__(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        return f"  {verdict}  {self.name:56}off by {abs(self.error):.1e}, limit {self.limit:.1e}"


def report(seed: int, *, full: bool) -> bool:
    """Print the report, and say whether every check passed. Unless it is `full`, slow solves may be left out."""
    started = time.perf_counter()
    solves_key, levels_key, precision_key = jax.random.split(jax.random.key(seed), 3)
    _say(*_machine(), f"Seed          {seed}")
    checks = _time_solves(solves_key, allowed_seconds=math.inf if full else SOLVING_SECONDS)
    source = _source(levels_key)
    _time_levels(source)
    checks += [_check_variances(source), _check_precision(precision_key)]

    _say("", f"Peak memory   {_peak_memory()}", "", "Checks", *checks)
    passed = sum(check.passed for check in checks)
    _say("", f"{passed} of {len(checks)} checks passed, in {time.perf_counter() - started:.0f} s.")
    return passed == len(checks)


def _say(*lines: object) -> None:
    """Print lines at once, since the next may be long in coming."""
    print(*lines, sep="\n", flush=True)


# The machine


def _mebibytes(size: float) -> str:
    """Return a number of bytes as text."""
    return f"{size / 2**20:,.0f} MiB"


def _machine() -> Iterator[str]:
    """Yield the lines that describe the device, the software and its settings."""
    device = default_device()
    count = jax.device_count(device.platform)
    threads = f", cores {cores.count()}" if device.platform == "cpu" else ""
    yield f"Device        {device.device_kind} (platform {device.platform}, count {count}, in use 1{threads})"
    yield f"System        {platform.system()} {platform.machine()}, Python {platform.python_version()}"
    yield f"Versions      mlsa_jax {mlsa.__version__}, JAX {jax.__version__}, jaxlib {jaxlib.__version__}"
    yield f"Floats        {jnp.result_type(float)}"
    yield f"Memory limit  {_mebibytes(Hardware.of(None, None).memory)}"


def _peak_memory() -> str:
    """Return the most memory used so far, as text that names its source: the device if it tells, or else the system."""
    statistics = default_device().memory_stats() or {}
    device_peak = statistics.get("peak_bytes_in_use")
    if device_peak is not None:
        return f"{_mebibytes(device_peak)} (the device's peak_bytes_in_use)"
    try:
        import resource
    except ImportError:  # on Windows
        return "unknown (neither the device nor the system reports it)"
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    process_peak = bytes_per_unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{_mebibytes(process_peak)} (the process's peak resident size)"


# The solves


def _timed(function: Callable[..., T], *arguments: object) -> tuple[T, float]:
    """Return the result of a call, and the seconds until it was ready."""
    started = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - started


def _print_times(name: str, function: Callable[[jax.Array], T], key: jax.Array) -> T:
    """Print the time that a call takes to compile and to run, and return its result.

    What an earlier call has compiled does not count again. The warm calls have the first one's key, since another could
    need a level that has not been compiled.
    """
    result, first_seconds = _timed(function, key)
    warm: list[float] = []
    while len(warm) < 2 or sum(warm) < 4 * TRUSTED_SECONDS:
        _, seconds = _timed(function, key)
        warm.append(seconds)
    _say(f"  {name:34}{first_seconds - min(warm):10.2f}{min(warm):12.4f}{len(warm):12}")
    return result


def _to_tolerance(key: jax.Array, price: ArrayLike = PRICE) -> mlsa.Solution:
    """Solve the paper's problem to the tolerance."""
    return mlsa.solve(paper_problem(price), START, tol=TOL, key=key, progress=False)


def _by_steps(key: jax.Array) -> mlsa.Solution:
    """Solve the paper's problem by its own Robbins-Monro scheme."""
    return mlsa.solve(paper_problem(), START, paper_methods()["Robbins-Monro"], steps=STEPS, key=key, progress=False)


def _derivative(key: jax.Array) -> jax.Array:
    """Return the derivative in the price of the root that a run to the tolerance finds."""
    return jax.grad(lambda price: _to_tolerance(key, price).theta)(PRICE)


def _time_solves(key: jax.Array, *, allowed_seconds: float) -> list[Check]:
    """Print the times of the solves, and return the checks of their results.

    Each further part takes about twice as long to compile as the first solve, and is left out if that would overrun.
    """
    started = time.perf_counter()
    tol_key, steps_key, vmap_key = jax.random.split(key, 3)
    _say("", f"{'Seconds':36}{'compile':>10}{'best warm':>12}{'warm calls':>12}")
    checks = [_check_root("tol", _print_times(f"solve, tol={TOL:g}", _to_tolerance, tol_key))]
    seconds_per_part = 2 * (time.perf_counter() - started)

    def has_time_for(name: str) -> bool:
        """Say whether a further part fits in the time that is left, and print that it is left out if not."""
        fits = time.perf_counter() - started + seconds_per_part < allowed_seconds
        if not fits:
            _say(f"  {name:34}left out for time. --full runs it")
        return fits

    gradient_name = "the same, and its gradient"
    if has_time_for(gradient_name):
        checks.append(_check_derivative(float(_print_times(gradient_name, _derivative, tol_key))))
    steps_name = f"solve, Robbins-Monro, steps={STEPS}"
    if has_time_for(steps_name):
        checks.append(_check_root("steps", _print_times(steps_name, _by_steps, steps_key)))
    if has_time_for("the check of vmap"):
        checks.append(_check_vmap(vmap_key))
    return checks


# The levels


def _source(key: jax.Array) -> Source:
    """Return the source of draws that a search would use for the paper's problem."""
    layout, _ = Layout.of(VOLATILITY, "theta")
    stream = keys.stream(keys.seed_of(key), keys.Purpose.PILOT)
    return Source(Sampler(paper_problem(), layout, "any"), stream, Hardware.of(None, None))


def _moments(source: Source, counts: np.ndarray) -> Moments:
    """Return the moments of so many draws of each level, at the root."""
    return source.moments(np.array([VOLATILITY]), counts.astype(float), 1, None, None, lambda *progress: None)


def _long_enough(seconds_for: Callable[[int], float]) -> tuple[int, float]:
    """Return a number of draws that takes long enough to be timed, and its seconds.

    Each time that counts is the lesser of two, since the first may compile.
    """
    draws = 1
    seconds = min(seconds_for(draws), seconds_for(draws))
    enough = max(TRUSTED_SECONDS, 4 * seconds)  # one draw takes as long as a full bucket, and would understate the rate
    while seconds < enough:
        draws *= 16 if 16 * seconds < enough else 2  # long strides, while they cannot overshoot
        seconds = seconds_for(draws)
        if seconds >= enough:
            seconds = min(seconds, seconds_for(draws))
    return draws, seconds


def _throughput(source: Source, level: int) -> str:
    """Time the draws of one level, and return its row of the table."""

    def seconds_for(draws: int) -> float:
        """Return the time of so many draws of this level alone."""
        counts = np.zeros(level)
        counts[-1] = draws
        _, seconds = _timed(_moments, source, counts)
        return seconds

    draws, seconds = _long_enough(seconds_for)
    steps = source.costs[level - 1]
    return f"  {level:5}{steps:14,.0f}{draws:18,}{seconds:10.3f}{draws * steps / seconds / 1e6:19,.1f}"


def _time_levels(source: Source) -> None:
    """Print the table of the levels' throughput."""
    _say("", "Throughput", f"  {'level':>5}{'fine steps':>14}{'draws':>18}{'seconds':>10}{'million steps/s':>19}")
    for level in range(1, LEVELS + 1):
        _say(_throughput(source, level))


# The checks


def _check_root(name: str, solution: mlsa.Solution) -> Check:
    """Check a solution against the true root, by its own error bars. One that is not `ok` fails."""
    root = float(solution.theta)
    error = root - VOLATILITY if solution.ok else math.nan
    limit = _ROOT_ERRORS * math.hypot(solution.stderr, solution.bias)
    return Check(f"root by {name}, {root:.6f}, against {VOLATILITY}", error, limit)


def _check_derivative(found: float) -> Check:
    """Check the root's derivative in the price against the true one."""
    limit = _DERIVATIVE_TOLS * TOL * DERIVATIVE
    return Check(f"derivative, {found:.6f}, against {DERIVATIVE:.6f}", found - DERIVATIVE, limit)


def _check_vmap(key: jax.Array) -> Check:
    """Check that runs under `vmap` find the roots that they find one by one."""
    run_keys = jax.random.split(key, _VMAP_KEYS)
    singly = np.array([_by_steps(run_key).theta for run_key in run_keys])
    together = np.asarray(jax.vmap(lambda run_key: _by_steps(run_key).theta)(run_keys))
    error = np.abs(together - singly).max()
    return Check(f"vmap over {_VMAP_KEYS} keys, against one by one", float(error), _VMAP_LIMIT)


def _check_variances(source: Source) -> Check:
    """Check the variances of the first levels against the known ones."""
    counts = np.minimum(_VARIANCE_DRAWS, _VARIANCE_STEPS // source.costs[: len(VARIANCES)])
    variances = _moments(source, counts).square.ravel() / (counts - 1)
    error = np.abs(variances / VARIANCES - 1).max()
    return Check(f"variances of levels 1 to {len(VARIANCES)}, relative to the known", float(error), _VARIANCE_LIMIT)


def _product(theta: jax.Array, key: jax.Array, level: int, matrix: jax.Array) -> jax.Array:
    """A sampler with no noise, whose root is the largest entry of a matrix's square, over its rows."""
    return jnp.max(matrix @ matrix) / _MATRIX_ROWS - theta


def _check_precision(key: jax.Array) -> Check:
    """Check that a matrix product in a sampler keeps all the digits of float32.

    The square of a Hadamard matrix is a multiple of the identity, and one whole step without noise lands on the root.
    """
    matrix = _MATRIX_ENTRY * scipy.linalg.hadamard(_MATRIX_ROWS, np.float32)
    problem = mlsa.Problem(_product, args=(matrix,), max_level=1)
    method = mlsa.RobbinsMonro(mlsa.power(1, -1), mlsa.power(1, -0.75), mlsa.power(1, -1.25))
    root = mlsa.solve(problem, 0.0, method, steps=1, key=key, progress=False).theta
    exact = _MATRIX_ENTRY**2
    error_in_tf32 = exact - 1
    return Check("a sampler's matrix product, at full precision", float(root) - exact, error_in_tf32 / 10)
