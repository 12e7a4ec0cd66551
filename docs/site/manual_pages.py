"""The README is the home page, and its table of pages is the navigation."""

import re
import shutil

from sphinx.application import Sphinx
from sphinx.util import logging


def toctree(caption: str, entries: list[str]) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *entries, "```", ""])


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    if name != app.config.root_doc:
        return
    rows = re.findall(r"^\| *\[([^]]+)\]\(([^)#:]+)\.md\)", source[0], re.MULTILINE)
    for page in sorted(app.env.found_docs - {name, *(page for _, page in rows)}):
        if not page.startswith(("docs/site/", "docs/reference/", "notebooks/")):
            logging.getLogger(__name__).warning("Give this page a row in the README's table of pages.", location=page)
    source[0] += toctree("Manual", [f"{title} <{page}>" for title, page in rows])
    source[0] += toctree("Examples", ["docs/site/notebooks"])
    source[0] += toctree("Reference", ["docs/reference/*"])


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copyfile(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
