"""A Sphinx extension that makes the README the home page, and its table of pages the navigation."""

import re
import shutil

from sphinx.application import Sphinx
from sphinx.util import logging

# A row of a table that starts with a link to a whole page: its title, and its path without ".md".
_ROW_OF_PAGE = re.compile(r"^\| *\[([^]]+)\]\(([^)#:]+)\.md\)", re.MULTILINE)
_SELF_LISTED = ("docs/site/", "docs/reference/", "notebooks/")  # pages in these folders need no row


def toctree(caption: str, entries: list[str]) -> str:
    """Return the Markdown of one section of the navigation, which does not show on the page itself."""
    return "\n".join(["", "```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *entries, "```", ""])


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """Append the navigation to the README's text, `source[0]`, and warn of each page that its table leaves out."""
    if name != app.config.root_doc:
        return
    rows = _ROW_OF_PAGE.findall(source[0])
    listed = {page for _, page in rows}
    for page in sorted(app.env.found_docs - listed - {name}):
        if not page.startswith(_SELF_LISTED):
            logging.getLogger(__name__).warning("Give this page a row in the README's table of pages.", location=page)
    source[0] += toctree("Manual", [f"{title} <{page}>" for title, page in rows])
    source[0] += toctree("Examples", ["docs/site/notebooks"])
    source[0] += toctree("Reference", ["docs/reference/*"])


def add_index(app: Sphinx, error: Exception | None) -> None:
    """After a build that succeeded, copy the home page to index.html, where a web server looks for it."""
    if error is None:
        shutil.copyfile(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    """Register the extension."""
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
