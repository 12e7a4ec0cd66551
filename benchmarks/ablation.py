"""Whether the search needs its constants. Each is switched off in a copy of the package, and its test must then fail.

    python benchmarks/ablation.py [CONSTANT ...]

`ablation.csv` has a row for each: its module in `_search`, the value that switches it off, and the test, which is named
by its function or by its hard problem. The constants that have no row are listed at the end. Each of those has its
source or its reason beside it.
"""

import argparse
import ast
import concurrent.futures
import csv
import pathlib
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from typing import NamedTuple

import timing

REPOSITORY = pathlib.Path(__file__).parents[1]
SEARCH = pathlib.Path("mlsa_jax/_search")
PATIENCE = 180  # seconds, after which a test counts as one that never ends
TESTS_FAILED = 1  # pytest's exit status


class Ablation(NamedTuple):
    """A constant, the value that switches it off, and the test that then fails."""

    module: str
    constant: str
    off: str
    test: str


def ablations() -> list[Ablation]:
    """Return the rows of the table."""
    with pathlib.Path(__file__).with_suffix(".csv").open(encoding="utf-8", newline="") as file:
        return [Ablation(**row) for row in csv.DictReader(file)]


def constants(module: pathlib.Path) -> dict[str, ast.Assign]:
    """Return the statements that define a module's constants, other than texts."""
    statements = (each for each in ast.parse(module.read_text(encoding="utf-8")).body if isinstance(each, ast.Assign))
    return {
        name: each
        for each in statements
        if (name := ast.unparse(each.targets[0])).isupper() and not isinstance(getattr(each.value, "value", 0), str)
    }


def node_id(test: str) -> str:
    """Return pytest's name for a test function, or for the test of a hard problem."""
    if not test.startswith("test_"):
        return f"tests/search/test_hard_problems.py::test_a_hard_problem[{test}]"
    definition = f"def {test.partition('[')[0]}("
    (file,) = (each for each in REPOSITORY.glob("tests/**/*.py") if definition in each.read_text(encoding="utf-8"))
    return f"{file.relative_to(REPOSITORY)}::{test}"


def copy_without(directory: pathlib.Path, switched_off: Iterable[Ablation]) -> None:
    """Copy the package and its tests to a directory, with these constants switched off."""
    for folder in ("mlsa_jax", "tests", "benchmarks"):
        shutil.copytree(REPOSITORY / folder, directory / folder)
    shutil.copy(REPOSITORY / "pyproject.toml", directory)
    for ablation in switched_off:
        module = directory / SEARCH / ablation.module
        statement = constants(module)[ablation.constant]
        lines = module.read_text(encoding="utf-8").splitlines()
        lines[statement.lineno - 1 : statement.end_lineno] = [f"{ablation.constant} = {ablation.off}"]
        module.write_text("\n".join(lines), encoding="utf-8")


def is_missed(ablation: Ablation) -> bool:
    """Say whether the test fails, or never ends, once the constant is switched off."""
    command = [sys.executable, "-m", "pytest", "-x", "-m", "", node_id(ablation.test)]
    with tempfile.TemporaryDirectory() as directory:
        copy_without(pathlib.Path(directory), [ablation])
        try:
            run = subprocess.run(command, cwd=directory, capture_output=True, timeout=PATIENCE, check=False)
        except subprocess.TimeoutExpired:
            return True
    return run.returncode == TESTS_FAILED


def print_untested(table: list[Ablation]) -> None:
    """Print the constants that have no row, by module."""
    tested = {(row.module, row.constant) for row in table}
    for path in sorted((REPOSITORY / SEARCH).rglob("*.py")):
        module = path.relative_to(REPOSITORY / SEARCH).as_posix()
        others = [name for name in constants(path) if (module, name) not in tested]
        if others:
            print(f"No row: {module}: {', '.join(others)}")


def main() -> None:
    """Try the chosen rows, and end with an error if any test does not miss its constant."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("constants", nargs="*", help="all of them by default")
    names = parser.parse_args().constants
    table = ablations()
    if unknown := set(names) - {row.constant for row in table}:
        parser.error(f"ablation.csv has no row for {', '.join(sorted(unknown))}")
    chosen = [row for row in table if not names or row.constant in names]

    not_missed = 0
    with concurrent.futures.ThreadPoolExecutor(timing.CORES) as pool:
        for row, missed in zip(chosen, pool.map(is_missed, chosen), strict=True):
            print(f"{'fails ' if missed else 'PASSES'} {row.module} {row.constant} = {row.off}: {row.test}", flush=True)
            not_missed += not missed
    if not names:
        print_untested(table)
    if not_missed:
        raise SystemExit(f"{not_missed} of {len(chosen)} tests pass without their constant.")


if __name__ == "__main__":
    main()
