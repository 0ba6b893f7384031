"""Sphinx's settings, for scripts/build_site.py."""

from docutils import nodes
from latex2mathml.converter import convert

import gnaredge

project = "gnaredge"
release = gnaredge.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = False
myst_heading_anchors = 3
nb_execution_mode = "off"

default_role = "py:obj"
smartquotes = False  # Docstrings quote the values of options, which readers copy.
autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = f"gnaredge {release}"
html_theme_options = {"show_toc_level": 2}
html_sidebars = {"index": [], "CHANGELOG": []}
html_show_copyright = False
html_show_sourcelink = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]
# Browsers typeset MathML themselves, so equations need no script and no network.
html_math_renderer = "mathml"


def write_math(translator, node):
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
