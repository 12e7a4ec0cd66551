"""The reference: a page for each module's `__all__`, and one for the classes that those names return.

The pages are written to docs/reference, which git ignores.
"""

import enum
import inspect
import re
import shutil
import subprocess
import sys
import textwrap
import typing
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import mlsa_jax


def walk(module: ModuleType) -> Iterator[tuple[str, Any]]:
    yield module.__name__, module
    for name in module.__all__:
        value = getattr(module, name)
        yield from walk(value) if inspect.ismodule(value) else [(f"{module.__name__}.{name}", value)]


def returned(value: Any) -> list[type]:
    """The package's classes that a function or a property returns, or that a class's public members give."""
    if inspect.isclass(value):
        members = [member for name, member in inspect.getmembers(value) if name[0] != "_" and not internal(member)]
        own = [kind for member in members if not inspect.isclass(member) for kind in returned(member)]
        fields = [hint for name, hint in inspect.get_annotations(value).items() if name[0] != "_"]
        # A field that may be None is one to ask for, as `history` is. The others, as `state`, are opaque or plain.
        return own + [kind for hint in fields if type(None) in typing.get_args(hint) for kind in classes(hint)]
    function = value.fget if isinstance(value, property) else value
    return classes(inspect.get_annotations(function).get("return")) if inspect.isfunction(function) else []


def classes(hint: Any) -> list[type]:
    kinds = [kind for kind in typing.get_args(hint) or [hint] if inspect.isclass(kind)]
    return [kind for kind in kinds if kind.__module__.startswith("mlsa_jax.")]


def internal(member: Any) -> bool:
    """A method with no docstring is not for users."""
    return inspect.isfunction(member) and not inspect.getdoc(member)


PUBLIC = dict(walk(mlsa_jax))
CLASSES = {value: name for name, value in PUBLIC.items() if inspect.isclass(value)}
RESULTS: list[type] = []


def find_results(value: Any) -> None:
    for kind in returned(value):
        if kind not in CLASSES:
            CLASSES[kind] = f"{kind.__module__}.{kind.__name__}"
            RESULTS.append(kind)
            find_results(kind)


for name, value in PUBLIC.items():
    if name.count(".") == 1:  # what a builder returns is only passed on
        find_results(value)


def is_result(kind: type) -> bool:
    """Whether only the package makes objects of this class."""
    private = any(field[0] == "_" for field in getattr(kind, "__dataclass_fields__", ()))
    return private or kind in RESULTS or issubclass(kind, enum.Enum)


def heading(title: str, rule: str = "=") -> str:
    return f"{title}\n{rule * len(title)}\n"


def entry(name: str, value: Any) -> str:
    if not inspect.isclass(value):
        return f".. auto{'function' if callable(value) else 'data'}:: {name}\n"
    options = [":members:", ":inherited-members: object, int, str, tuple, BaseException"]
    options += [":undoc-members:"] * is_result(value)  # other classes' fields are in their signatures
    return "\n   ".join([f".. autoclass:: {name}", *options]) + "\n"


def usage(*command: str) -> str:
    return subprocess.check_output([sys.executable, "-m", "mlsa_jax", *command, "--help"], text=True)


def pages() -> Iterator[tuple[str, list[str]]]:
    for path, module in PUBLIC.items():
        if inspect.ismodule(module):
            values = {f"{path}.{name}": getattr(module, name) for name in sorted(module.__all__, key=str.swapcase)}
            entries = [entry(name, value) for name, value in values.items() if not inspect.ismodule(value)]
            yield path, [heading(path), f".. automodule:: {path}\n", *entries]
    note = "Calls return these, and you need not import them. :class:`.Solution` is with the public names.\n"
    entries = [entry(CLASSES[kind], kind) for kind in sorted(RESULTS, key=lambda kind: kind.__name__)]
    yield "results", [heading("Results"), note, *entries]
    parts = [heading("The command line")]
    for command in re.split("[{}]", usage())[1].split(","):
        parts += [heading(command, "-"), ".. code-block:: text\n", textwrap.indent(usage(command), "   ")]
    yield "usage", parts


def write_pages(app: Sphinx) -> None:
    folder = app.srcdir / "docs" / "reference"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, parts in pages():
        (folder / f"{name}.rst").write_text("\n".join(parts), encoding="utf-8")


def to_rst(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Docstrings are plain text, with `code`, indented formulas, doctests and Google's sections."""
    blocks = []
    for block in "\n".join(lines).split("\n\n"):
        if re.match(r" {4}\S", block):
            block = f".. code-block:: text\n\n{block}"
        elif not block.startswith(">>>"):
            block = re.sub(r"`([^`]+)`(?=(\w)?)|[*|\\]|_\b", escape, block)
        blocks.append(block)
    if what == "function" and (links := [f":class:`~{CLASSES[kind]}`" for kind in returned(value) if kind in CLASSES]):
        first_example = next((i for i, block in enumerate(blocks) if block.startswith(">>>")), len(blocks))
        blocks.insert(first_example, f":returns: {' or '.join(links)}")
    if what in ("attribute", "data", "property") and lines:
        blocks[0] = f": {blocks[0]}"  # or Napoleon takes the words before a colon for a type
    lines[:] = [*"\n\n".join(blocks).splitlines(), ""]


def escape(match: re.Match[str]) -> str:
    return f"``{match[1]}``" + "\\ " * bool(match[2]) if match[1] else f"\\{match[0]}"


def skip(app: Sphinx, what: str, name: str, member: Any, skipped: bool, options: Any) -> bool | None:
    return internal(member) or str(member.__doc__).startswith("Alias for field number") or None


def hide_constructor(app: Sphinx, what: str, name: str, value: Any, *_: Any) -> tuple[str, None] | None:
    return ("", None) if what == "class" and is_result(value) else None


def link_names(app: Sphinx, tree: nodes.document) -> None:
    """On the page of public names, each leads to its docstring."""
    if app.env.docname == "docs/api":
        for node in list(tree.findall(nodes.literal)):
            name = "mlsa_jax." + node.astext().partition("(")[0]
            if name in PUBLIC and not isinstance(node.parent.parent, pending_xref):
                node.replace_self(pending_xref("", node.deepcopy(), refdomain="py", reftype="obj", reftarget=name))


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", to_rst, priority=400)  # before Napoleon
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-skip-member", skip)
    app.connect("doctree-read", link_names)
