"""Sphinx's settings for `make docs`. The source is the repository's root, so that links mean what they do on GitHub."""

import pathlib
import sys

import mlsa_jax

sys.path.insert(0, str(pathlib.Path(__file__).parent))  # for the three extensions beside this file

project = "mlsa_jax"
release = mlsa_jax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "manual_pages", "manual_reference", "mathml"]

# Which files are pages
root_doc = "README"
include_patterns = ["*.md", "docs/**.md", "docs/reference/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]
nitpicky = True
smartquotes_action = "D"  # dashes alone: a quoted option stays fit to paste

# Markdown and notebooks
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = False  # as on GitHub, so that two prices in a line are not a formula
myst_fence_as_directive = ["math"]
myst_heading_anchors = 6
nb_execution_mode = "off"
nb_merge_streams = True

# The reference
default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # most are pytrees, which would show as Any
napoleon_numpy_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False  # so that arguments may share a description
toc_object_entries_show_parents = "hide"

# The site
html_title = project
html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
html_show_sphinx = False
