"""Long runs: what slicing costs, how they scale, and how they take Ctrl-C and being killed."""

import functools
import pathlib
import random
import signal
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np
import timing
from problems import paper_run
from timing import best, fresh, peak_megabytes, seconds

import mlsa_jax as mlsa
from mlsa_jax._runs import shares, slices

_NO_LIMIT = 1e9  # on the length of a slice, in seconds or in shares
_KILLS = 20
_LONGEST_LIFE = 1 / 12  # of a job that is killed, over that of a whole run. All the lives add up to about 5/6 of it.
_INTERRUPT_AFTER = (2.1, 4.5)  # seconds


def _theta_with_slices(slice_seconds: float, longest_share: float) -> jax.Array:
    """Return the end of the paper's run to n = 350, with these limits on a slice. They stay set in this process."""
    slices._SECONDS = slice_seconds
    shares._LONGEST = longest_share
    problem, start, method = paper_run()
    return mlsa.solve(problem, start, method, steps=350, key=jax.random.key(0)).theta


def _slicing() -> None:
    """Print the time and the answer of the run with the usual slices, and with none."""
    sliced = functools.partial(_theta_with_slices, slices._SECONDS, shares._LONGEST)
    whole = functools.partial(_theta_with_slices, _NO_LIMIT, _NO_LIMIT)
    sliced_time, whole_time = best(sliced, whole, repeats=2)
    print(f"sliced {sliced_time:.2f} s, with no step cut {whole_time:.2f} s; theta {sliced():.9f} and {whole():.9f}")


def slicing() -> None:
    """The paper's run to n = 350"""
    fresh(_slicing)


def _noisy(theta: jax.Array, key: jax.Array, level: int) -> jax.Array:
    """Return a draw that costs next to nothing, so that the time is the library's own."""
    return 1 - theta + jax.random.normal(key, theta.shape)


def _sized(steps: int, size: int) -> tuple[float, float]:
    """Return the seconds and the peak megabytes of a run with this many steps, and this many numbers in theta."""
    problem = mlsa.Problem(_noisy, max_level=1)
    method = mlsa.RobbinsMonro(step_size=mlsa.power(1, -1), noise=1, bias=1)

    def solve(steps: int) -> mlsa.Solution:
        """Return the solution after this many steps."""
        return mlsa.solve(problem, np.zeros(size, np.float32), method, steps=steps, key=jax.random.key(0))

    solve(2)
    elapsed = min(seconds(lambda: solve(steps)) for _ in range(2))
    return elapsed, peak_megabytes()


def sizes() -> None:
    """Many steps, and a large theta"""
    for steps, size in ((10**5, 1), (10**6, 1), (50, 10**5), (50, 10**6)):
        elapsed, peak = fresh(_sized, steps, size)
        print(f"{steps:9,} steps, {size:9,} numbers: {elapsed:6.2f} s, peak {peak:.0f} MB")


def run_job(kind: str, checkpoint: str) -> None:
    """Compile on a short run and say so. Then run for some tens of seconds, and print the result, even after Ctrl-C.

    `kind` is "steps" for the paper's scheme, or "tol" for a run to a tolerance.
    """
    problem, start, method = paper_run()
    if kind == "steps":
        short = {"method": method, "steps": 130}
        long = {"method": method, "steps": 400}
    else:
        short = {"tol": 1e-3}
        long = {"tol": 9e-6}
    mlsa.solve(problem, start, key=jax.random.key(0), **short)
    print("ready", flush=True)
    try:
        solution = mlsa.solve(
            problem, start, key=jax.random.key(0), checkpoint=checkpoint, checkpoint_every=0.05, **long
        )
    except KeyboardInterrupt as interrupt:
        solution = interrupt.solution
    print(solution.status, repr(float(solution.theta)), repr(float(solution.stderr)), solution.cost, flush=True)


def _start_job(kind: str, checkpoint: str) -> subprocess.Popen:
    """Start `run_job` in a new process, and return that once it has compiled."""
    command = [sys.executable, "-c", "import sys, long_runs; long_runs.run_job(*sys.argv[1:])", kind, checkpoint]
    job = subprocess.Popen(command, cwd=pathlib.Path(__file__).parent, stdout=subprocess.PIPE, text=True)
    job.stdout.readline()
    return job


def _finish(job: subprocess.Popen) -> str:
    """Wait for a job to end, and return the rest of its output."""
    output, _ = job.communicate()
    return output


def _kill_repeatedly(kind: str, checkpoint: str, longest_life: float, moments: random.Random) -> int:
    """Start and kill jobs on one checkpoint, each within `longest_life` seconds. Return how many were still running."""
    hits = 0
    for _ in range(_KILLS):
        job = _start_job(kind, checkpoint)
        time.sleep(moments.uniform(0, longest_life))
        if job.poll() is None:
            hits += 1
        job.kill()
        _finish(job)
    return hits


def kills() -> None:
    """SIGKILL at 20 random moments, with a restart after each"""
    moments = random.Random(0)
    for kind in ("steps", "tol"):
        with tempfile.TemporaryDirectory() as folder:
            unbroken = _start_job(kind, f"{folder}/unbroken.npz")
            expected, length = timing.timed(functools.partial(_finish, unbroken))
            hits = _kill_repeatedly(kind, f"{folder}/run.npz", length * _LONGEST_LIFE, moments)
            found = _finish(_start_job(kind, f"{folder}/run.npz"))
        print(f"{kind}: {hits} kills in mid-run. Unbroken: {expected.strip()}. Restarted: {found.strip()}", flush=True)
        if found != expected:
            raise SystemExit("The answers differ.")


def _interrupt(kind: str, wait: float) -> float:
    """Send Ctrl-C to a job after `wait` seconds, and return the seconds until it prints its partial solution."""
    with tempfile.TemporaryDirectory() as folder:
        job = _start_job(kind, f"{folder}/run.npz")
        time.sleep(wait)
        job.send_signal(signal.SIGINT)
        answer, delay = timing.timed(job.stdout.readline)
        _finish(job)
    if not answer.startswith("INTERRUPTED"):
        raise SystemExit(f"No partial solution, but {answer!r}.")
    return delay


def interrupts() -> None:
    """The time from Ctrl-C to the partial solution"""
    for kind in ("steps", "tol"):
        delays = [_interrupt(kind, wait) for wait in _INTERRUPT_AFTER]
        print(f"{kind}: at most {max(delays):.2f} s in {len(delays)} tries")


if __name__ == "__main__":
    timing.main(__doc__, [slicing, sizes, kills, interrupts])
