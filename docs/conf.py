"""Sphinx's settings. `make docs` builds the site, which needs no network to build or to read."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import physnet

project = "physnet"
release = physnet.__version__
html_title = f"physnet {physnet.__version__}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = False
html_show_search_summary = False  # A page that is opened from disk may not fetch them.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
html_static_path = ["style"]
html_css_files = ["wrap.css"]


def _typeset(writer: HTML5Translator, node: nodes.Element) -> None:
    """As MathML, which browsers draw with no script or font to fetch."""
    writer.body.append(
        convert(node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline")
    )
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
