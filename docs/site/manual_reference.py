"""A Sphinx extension that writes the reference, and turns the package's plain docstrings into reStructuredText.

The reference has a page for each public module, one for the classes that calls return, and one for the command line.
The pages are written to docs/reference, which git ignores.
"""

import inspect
import re
import shutil
import subprocess
import sys
import textwrap
from types import ModuleType
from typing import Any

from docutils import nodes
from manual_names import CLASS_NAMES, PUBLIC, RESULTS, is_internal, is_result, returned_classes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

# Code in backticks, with any letter that follows it, or else a character that reStructuredText would take for markup.
_MARKUP = re.compile(r"`(?P<code>[^`]+)`(?=(?P<letter>\w)?)|[*|\\]|_\b")
_FORMULA = re.compile(r" {4}\S")  # the start of an indented block
_BEFORE_NAPOLEON = 400  # a handler's priority


# The pages


def heading(title: str, rule: str = "=") -> str:
    """Return a title, underlined with this character."""
    return f"{title}\n{rule * len(title)}\n"


def entry(name: str, value: Any) -> str:
    """Return the autodoc directive for a class, a function or a constant with this full name."""
    if inspect.isclass(value):
        lines = [f".. autoclass:: {name}", ":members:", ":inherited-members: object, int, str, tuple, BaseException"]
        if is_result(value):  # other classes' fields are in their signatures
            lines.append(":undoc-members:")
        return "\n   ".join(lines) + "\n"
    if callable(value):
        return f".. autofunction:: {name}\n"
    return f".. autodata:: {name}\n"


def module_page(module: ModuleType) -> list[str]:
    """Return the blocks of a module's page, with its names in lower case before the capitalised ones."""
    path = module.__name__
    blocks = [heading(path), f".. automodule:: {path}\n"]
    for name in sorted(module.__all__, key=str.swapcase):
        value = getattr(module, name)
        if not inspect.ismodule(value):
            blocks.append(entry(f"{path}.{name}", value))
    return blocks


def results_page() -> list[str]:
    """Return the blocks of the page of the classes that calls return."""
    note = "Calls return these, and you need not import them. :class:`.Solution` is with the public names.\n"
    results = sorted(RESULTS, key=lambda kind: (kind.__name__, kind.__module__))
    return [heading("Results"), note, *(entry(CLASS_NAMES[kind], kind) for kind in results)]


def usage(*command: str) -> str:
    """Return the help of the command line, or of one of its commands."""
    return subprocess.check_output([sys.executable, "-m", "mlsa_jax", *command, "--help"], text=True)


def usage_page() -> list[str]:
    """Return the blocks of the page of the command line."""
    commands = re.split("[{}]", usage())[1]  # argparse lists them as {first,second}
    blocks = [heading("The command line")]
    for command in commands.split(","):
        blocks += [heading(command, "-"), ".. code-block:: text\n", textwrap.indent(usage(command), "   ")]
    return blocks


def write_pages(app: Sphinx) -> None:
    """Write docs/reference anew."""
    pages = {name: module_page(value) for name, value in PUBLIC.items() if inspect.ismodule(value)}
    pages["results"] = results_page()
    pages["usage"] = usage_page()
    folder = app.srcdir / "docs" / "reference"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, blocks in pages.items():
        (folder / f"{name}.rst").write_text("\n".join(blocks), encoding="utf-8")


# The docstrings


def escape(match: re.Match[str]) -> str:
    """Return the reStructuredText that shows a match of `_MARKUP` as it was meant."""
    if match["code"] is None:
        return f"\\{match[0]}"
    if match["letter"]:  # a literal must end at a space, which is escaped so that it does not show
        return f"``{match['code']}``\\ "
    return f"``{match['code']}``"


def is_example(block: str) -> bool:
    """Say whether a paragraph of a docstring is a doctest."""
    return block.startswith(">>>")


def block_as_rst(block: str) -> str:
    """Return one paragraph of a docstring as reStructuredText."""
    if _FORMULA.match(block):
        return f".. code-block:: text\n\n{block}"
    if is_example(block):
        return block
    return _MARKUP.sub(escape, block)


def with_returns(blocks: list[str], function: Any) -> list[str]:
    """Return a function's paragraphs, with links to the documented classes that it returns before its examples."""
    links = [f":class:`~{CLASS_NAMES[kind]}`" for kind in returned_classes(function) if kind in CLASS_NAMES]
    if not links:
        return blocks
    first_example = next((i for i, block in enumerate(blocks) if is_example(block)), len(blocks))
    return [*blocks[:first_example], f":returns: {' or '.join(links)}", *blocks[first_example:]]


def to_rst(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Rewrite a docstring's lines in place. It is plain text, with `code`, formulas, doctests and Google's sections."""
    blocks = [block_as_rst(block) for block in "\n".join(lines).split("\n\n")]
    if what == "function":
        blocks = with_returns(blocks, value)
    if what in ("attribute", "data", "property") and lines:
        blocks[0] = f": {blocks[0]}"  # or Napoleon takes the words before a colon for a type
    lines[:] = [*"\n\n".join(blocks).splitlines(), ""]


def skip(app: Sphinx, what: str, name: str, member: Any, skipped: bool, options: Any) -> bool | None:
    """Return True for an internal method or a named tuple's bare field, and otherwise None, so that autodoc decides."""
    is_bare_field = str(member.__doc__).startswith("Alias for field number")
    if is_internal(member) or is_bare_field:
        return True
    return None


def hide_constructor(app: Sphinx, what: str, name: str, value: Any, *_: Any) -> tuple[str, None] | None:
    """Return an empty signature for a class that users do not construct, and None to keep any other's."""
    if what == "class" and is_result(value):
        return "", None
    return None


def link_names(app: Sphinx, tree: nodes.document) -> None:
    """On the page of public names, make each of them a link to its docstring."""
    if app.env.docname != "docs/api":
        return
    for node in list(tree.findall(nodes.literal)):
        short_name, _, _ = node.astext().partition("(")
        name = f"mlsa_jax.{short_name}"
        is_linked = isinstance(node.parent.parent, pending_xref)
        if name in PUBLIC and not is_linked:
            node.replace_self(pending_xref("", node.deepcopy(), refdomain="py", reftype="obj", reftarget=name))


def setup(app: Sphinx) -> None:
    """Register the extension."""
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", to_rst, priority=_BEFORE_NAPOLEON)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-skip-member", skip)
    app.connect("doctree-read", link_names)
