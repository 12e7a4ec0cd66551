"""The command line: `python -m mlsa_jax solve`, `paper` and `bench`."""

import argparse
import importlib.util
import os
import pathlib
import sys
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

import mlsa_jax as mlsa

from . import _bench
from ._paper import PRICE, START, VOLATILITY, paper_methods, paper_problem

FIRST_FITTED = 20  # the step from which slopes are fitted, in a run that is long enough


def solve(options: argparse.Namespace) -> None:
    print(
        f"The volatility at which a simulated call is worth {PRICE} (exactly {VOLATILITY}), to tol = {options.tol:g}:"
    )
    print(solution := mlsa.solve(paper_problem(), START, tol=options.tol, key=jax.random.key(options.seed)))
    print("95% interval: {:.6f} to {:.6f}".format(*solution.interval(0.95)))
    sys.exit(0 if solution.ok else 1)


class Outcome(NamedTuple):
    path: np.ndarray  # the error of one long run
    rmse: np.ndarray
    cost: np.ndarray
    seconds: dict[int, float]


def _experiment(method: Any, steps: int, replications: int, path_steps: int, key: jax.Array, bar: tqdm) -> Outcome:
    keys = iter(jax.random.split(key, replications + 100))

    def run(steps: int) -> Any:
        solution = mlsa.solve(paper_problem(), START, method, steps=steps, key=next(keys), history=True)
        bar.update(float(solution.cost))
        return solution.history

    histories = [run(steps) for _ in range(replications)]
    errors = np.array([history.theta for history in histories], float) - VOLATILITY
    seconds = {}
    for n in _timed(steps):
        started = time.perf_counter()
        for _ in range(3):
            run(n)
        seconds[n] = (time.perf_counter() - started) / 3
    path = np.asarray(run(path_steps).theta, float) - VOLATILITY
    return Outcome(path, np.sqrt(np.mean(errors**2, axis=0)), histories[0].cost, seconds)


def _timed(steps: int) -> list[int]:
    return sorted({max(1, steps * i // 5) for i in range(1, 6)})


def _slope(x: np.ndarray, y: np.ndarray) -> float:
    first = min(FIRST_FITTED, len(x) // 2) - 1
    return float(np.polyfit(np.log(x[first:]), np.log(y[first:]), 1)[0])


def _figure(outcomes: dict[str, Outcome], path: pathlib.Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7.5), layout="constrained")
    (one, rmse), (cost, seconds) = figure.subplots(2, 2)
    for name, outcome in outcomes.items():
        n = np.arange(1, len(outcome.rmse) + 1)
        one.loglog(np.arange(1, len(outcome.path) + 1), np.abs(outcome.path), linewidth=0.9, label=name)
        rmse.loglog(n, outcome.rmse, label=name)
        cost.loglog(outcome.cost, outcome.rmse, label=name)
        seconds.plot(list(outcome.seconds), list(outcome.seconds.values()), "o-", label=name)
    guide = {"color": "black", "linestyle": "--", "linewidth": 0.8}
    for ax, x, slope in (
        (one, np.array([5, len(outcome.path)]), -2),
        (rmse, n[[4, -1]], -2),
        (cost, outcome.cost[[4, -1]], -0.5),
    ):
        ax.loglog(
            x,
            1.6 * outcome.rmse[-1] * (x / (outcome.cost[-1] if ax is cost else n[-1])) ** slope,
            label=f"slope {slope}",
            **guide,
        )
    one.set(xlabel="step n", ylabel="error", title="One run")
    rmse.set(xlabel="step n", ylabel="RMSE", title="Replications")
    cost.set(xlabel="cost", ylabel="RMSE", title="Error against cost")
    seconds.set(xlabel="step n", ylabel="seconds", title="Mean time, once compiled")
    for ax in figure.axes:
        ax.legend()
    figure.savefig(path, dpi=100)


def paper(options: argparse.Namespace) -> None:
    steps, replications = options.steps, options.replications or (200 if options.full else 50)
    path_steps = 500 if options.full else 2 * steps
    if steps < 6 or replications < 1:
        raise ValueError("A slope needs --steps of at least 6, and --replications of at least 1.")
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError('The figure needs matplotlib. In a clone, install it with: pip install ".[plot]"')
    if (
        not options.output.parent.is_dir()
        or options.output.is_dir()
        or options.output.suffix not in (".png", ".pdf", ".svg")
    ):
        raise ValueError(
            f"--output must be a .png, .pdf or .svg file in a directory that exists, not {options.output}."
        )
    methods = paper_methods()
    cost = lambda n: mlsa.plan(paper_problem(), methods["Robbins-Monro"], n).cost
    total = replications * cost(steps) + cost(path_steps) + 3 * sum(map(cost, _timed(steps)))
    keys = jax.random.split(jax.random.key(options.seed))
    with tqdm(total=2 * total, desc="Section 5", unit=" steps", unit_scale=True, leave=False, disable=None) as bar:
        outcomes = {
            name: _experiment(method, steps, replications, path_steps, key, bar)
            for (name, method), key in zip(methods.items(), keys, strict=True)
        }
    print(f"Section 5 of the paper: {replications} replications to n = {steps}, on {jax.default_backend()}")
    rates = f"{'RMSE ~ n':>10}{'cost ~ n':>10}{'cost ~ RMSE':>13}"
    print(f"{'':16}{'RMSE':>10}{'cost':>12}{rates}{f'error at {path_steps}':>14}")
    n = np.arange(1, steps + 1)
    for name, (path, rmse, costs, _) in outcomes.items():
        slopes = f"{_slope(n, rmse):10.2f}{_slope(n, costs):10.2f}{1 / _slope(costs, rmse):13.2f}"
        print(f"{name:16}{rmse[-1]:10.2e}{costs[-1]:12,.0f}{slopes}{abs(path[-1]):14.1e}")
    print(f"{'theory':38}{-2:10.2f}{4:10.2f}{-2:13.2f}")
    _figure(outcomes, options.output)
    print(f"The figure is in {options.output}")


def bench(options: argparse.Namespace) -> None:
    sys.exit(0 if _bench.report(options.seed, options.full) else 1)


def _keep_compiled_code() -> None:
    """Turn on JAX's persistent cache, in the user's cache directory unless JAX has been given another."""
    directory = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    try:
        if directory is None:
            directory = pathlib.Path(os.environ.get("XDG_CACHE_HOME") or pathlib.Path.home() / ".cache") / "mlsa_jax"
            directory.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError) as error:
        print(
            f"Compiled code will not be kept: {error}. Set JAX_COMPILATION_CACHE_DIR, or give --no-cache.",
            file=sys.stderr,
        )
        return
    jax.config.update("jax_compilation_cache_dir", str(directory))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # a level takes less than JAX's default


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m mlsa_jax", description=mlsa.__doc__)
    commands = parser.add_subparsers(required=True)
    first = commands.add_parser("solve", help="solve the paper's problem to a tolerance, with no tuning")
    first.add_argument("--tol", type=float, default=1e-4, help="the RMSE to reach (default: 1e-4)")
    second = commands.add_parser("paper", help="run Section 5 of the paper for both schemes")
    second.add_argument("--full", action="store_true", help="the paper's sizes: 200 replications, and paths to n = 500")
    second.add_argument("--steps", type=int, default=100, help="of each replication (default: 100)")
    second.add_argument("--replications", type=int, help="default: 50")
    second.add_argument("--output", type=pathlib.Path, default=pathlib.Path("paper.png"), help="default: paper.png")
    third = commands.add_parser("bench", help="time and check this machine, as text to paste in a report")
    third.add_argument("--full", action="store_true", help="leave nothing out, even if that takes over two minutes")
    third.set_defaults(no_cache=True)  # or its compile times would be those of reading a file
    for command, function in ((first, solve), (second, paper), (third, bench)):
        command.add_argument("--seed", type=int, default=0)
        command.set_defaults(run=function)
    for command in (first, second):
        command.add_argument("--no-cache", action="store_true", help="compile afresh, and keep nothing on disk")
    options = parser.parse_args()
    if options.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        _keep_compiled_code()
    try:
        options.run(options)
    except ValueError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
