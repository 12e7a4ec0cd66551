"""The command line: `python -m mlsa_jax solve`, `paper` and `bench`.

All three work on the paper's problem. `solve` and `bench` exit with 1 if the run or a check fails, and a mistake in the
options exits with 2.
"""

import argparse
import importlib.util
import os
import pathlib
import sys

import jax

import mlsa_jax as mlsa

from . import _bench, _experiment
from ._paper import PRICE, START, VOLATILITY, paper_problem

# The paper's own sizes, for --full.
_FULL_REPLICATIONS = 200
_FULL_PATH_STEPS = 500

# Enough to show the slopes in a quarter of the runs.
_DEFAULT_REPLICATIONS = 50

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def solve(options: argparse.Namespace) -> None:
    """Solve the paper's problem to a tolerance, and print the solution."""
    tol = options.tol
    print(f"The volatility at which a simulated call is worth {PRICE} (exactly {VOLATILITY}), to tol = {tol:g}:")
    solution = mlsa.solve(paper_problem(), START, tol=tol, key=jax.random.key(options.seed))
    print(solution)
    lower, upper = solution.interval(0.95)
    print(f"95% interval: {lower:.6f} to {upper:.6f}")
    sys.exit(0 if solution.ok else 1)


def paper(options: argparse.Namespace) -> None:
    """Run the experiment of the paper's Section 5. It is long, so all that could stop it is checked first."""
    default_replications = _FULL_REPLICATIONS if options.full else _DEFAULT_REPLICATIONS
    sizes = _experiment.Sizes(
        replications=options.replications or default_replications,
        steps=options.steps,
        path_steps=_FULL_PATH_STEPS if options.full else 2 * options.steps,
    )
    if sizes.steps < _experiment.FEWEST_STEPS or sizes.replications < 1:
        raise ValueError(
            f"A slope needs --steps of at least {_experiment.FEWEST_STEPS}, and --replications of at least 1."
        )
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError('The figure needs matplotlib. In a clone, install it with: pip install ".[plot]"')
    output = options.output
    if not output.parent.is_dir() or output.is_dir() or output.suffix not in _FIGURE_SUFFIXES:
        raise ValueError(f"--output must be a .png, .pdf or .svg file in a directory that exists, not {output}.")
    _experiment.report(paper_problem(), sizes, options.seed, output)


def bench(options: argparse.Namespace) -> None:
    """Time and check this machine."""
    passed = _bench.report(options.seed, full=options.full)
    sys.exit(0 if passed else 1)


def _keep_compiled_code() -> None:
    """Turn on JAX's persistent cache, in the user's cache directory unless JAX has been given another."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            directory = pathlib.Path(os.environ.get("XDG_CACHE_HOME") or pathlib.Path.home() / ".cache") / "mlsa_jax"
            directory.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError) as error:  # the second is for a user with no home
            print(
                f"Compiled code will not be kept: {error}. Set JAX_COMPILATION_CACHE_DIR, or give --no-cache.",
                file=sys.stderr,
            )
            return
        jax.config.update("jax_compilation_cache_dir", str(directory))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # a level takes less than JAX's default


def _parser() -> argparse.ArgumentParser:
    """Return the parser of the three commands. Its result has the chosen one as `run`."""
    parser = argparse.ArgumentParser(prog="python -m mlsa_jax", description=mlsa.__doc__)
    commands = parser.add_subparsers(required=True)

    of_solve = commands.add_parser("solve", help="solve the paper's problem to a tolerance, with no tuning")
    of_solve.set_defaults(run=solve)
    of_solve.add_argument("--tol", type=float, default=1e-4, help="the RMSE to reach (default: 1e-4)")

    of_paper = commands.add_parser("paper", help="run Section 5 of the paper for both schemes")
    of_paper.set_defaults(run=paper)
    full_sizes = f"{_FULL_REPLICATIONS} replications, and paths to n = {_FULL_PATH_STEPS}"
    of_paper.add_argument("--full", action="store_true", help=f"the paper's sizes: {full_sizes}")
    of_paper.add_argument("--steps", type=int, default=100, help="of each replication (default: 100)")
    of_paper.add_argument("--replications", type=int, help=f"default: {_DEFAULT_REPLICATIONS}")
    of_paper.add_argument("--output", type=pathlib.Path, default=pathlib.Path("paper.png"), help="default: paper.png")

    of_bench = commands.add_parser("bench", help="time and check this machine, as text to paste in a report")
    of_bench.set_defaults(run=bench, no_cache=True)  # with a cache, its compile times would be those of reading a file
    of_bench.add_argument("--full", action="store_true", help="leave nothing out, even if that takes over two minutes")

    for command in (of_solve, of_paper, of_bench):
        command.add_argument("--seed", type=int, default=0)
    for command in (of_solve, of_paper):
        command.add_argument("--no-cache", action="store_true", help="compile afresh, and keep nothing on disk")
    return parser


def main() -> None:
    """Run the command that `sys.argv` names."""
    parser = _parser()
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
