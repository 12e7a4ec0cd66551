"""Imports point down the list of folders in docs/architecture.md, and no modules import each other in a circle."""

import ast
import graphlib
import pathlib

import pytest

PACKAGE = pathlib.Path(__file__).parents[1] / "mlsa_jax"
FOLDERS = [
    "_jax",
    "_problem",
    "_domains",
    "_hardware",
    "_sampling",
    "_linearize",
    "_schemes",
    "_search",
    "_runs",
    "_fitting",
    "_derivatives",
    "_api",
    "levels",
    "models",
    "plot",
]


def name_of(path):
    return path.relative_to(PACKAGE).with_suffix("").parts


def imported(path):
    """Yield the package's modules that a file imports, also inside functions and for type checkers."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            origin = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            if not origin.is_dir():
                yield name_of(origin)
                continue
            for alias in node.names:
                is_module = (origin / f"{alias.name}.py").exists()
                is_folder = (origin / alias.name).is_dir()
                inner = origin / alias.name
                yield name_of(inner if is_module else (inner if is_folder else origin) / "__init__")


IMPORTS = {name_of(path): set(imported(path)) for path in PACKAGE.rglob("*.py")}


def test_every_folder_has_a_place():
    assert {name[0] for name in IMPORTS if len(name) > 1} == set(FOLDERS)


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_point_down(folder):
    allowed = FOLDERS[: FOLDERS.index(folder) + 1]
    for module, others in IMPORTS.items():
        if module[0] == folder:
            assert not [other for other in others if other[0] not in allowed], module


def test_no_modules_import_each_other_in_a_circle():
    assert list(graphlib.TopologicalSorter(IMPORTS).static_order())
