"""Formulas become MathML when the site is built, so that it needs no script and no font. Bad LaTeX is a warning."""

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator


def visit(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write one formula into the page as MathML, in place of its LaTeX."""
    is_block = isinstance(node, nodes.math_block)
    try:
        markup = LatexToMathML(fancy_error=False).convert_with_local_state(node.astext(), displaystyle=is_block)
    except LatexError as error:
        logging.getLogger(__name__).warning("Bad LaTeX in %s: %s", node.astext().strip(), error, location=node)
    else:
        translator.body.append(markup)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Register the renderer."""
    app.add_html_math_renderer("mathml", inline_renderers=(visit, None), block_renderers=(visit, None))
