"""Every example in the README, the docs and the docstrings runs, and the package keeps its shape."""

import doctest
import importlib
import pathlib
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mlsa_jax as mlsa

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = sorted((ROOT / "mlsa_jax").rglob("*.py"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


@pytest.mark.quick_cases("README.md")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with jax.debug_key_reuse(False):
        for example in examples(page):
            exec(example, names)
    assert all(np.all(value.ok) for value in names.values() if isinstance(value, mlsa.Solution))


@pytest.mark.parametrize("path", [path for path in SOURCES if ">>>" in path.read_text()], ids=module_of)
def test_docstring_examples(path):
    names = {"jax": jax, "jnp": jnp, "np": np} | {name: getattr(mlsa, name) for name in mlsa.__all__}
    failed, attempted = doctest.testmod(importlib.import_module(module_of(path)), globs=names)
    assert attempted and not failed


def test_links_lead_somewhere_and_every_public_name_is_listed():
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
    listed = (ROOT / "docs" / "api.md").read_text()
    for prefix, module in (("", mlsa), ("levels.", mlsa.levels), ("models.", mlsa.models), ("plot.", mlsa.plot)):
        assert not [name for name in module.__all__ if f"`{prefix}{name}" not in listed]


def test_importing_changes_no_setting_and_needs_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import mlsa_jax
assert {name: jax.config.values[name] for name in before} == before
assert not {"matplotlib", "equinox", "flax", "diffrax", "pandas"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # which fails once a backend has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)
