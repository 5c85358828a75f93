"""Sphinx's settings. `make docs` builds the site, which needs no network to build or to read."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import physnet

project, release, html_title = "physnet", physnet.__version__, f"physnet {physnet.__version__}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_math_renderer, html_show_copyright = "furo", "mathml", False
html_show_search_summary = False  # A page that is opened from disk may not fetch them.
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, napoleon_use_ivar = "code", True
autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
autodoc_preserve_defaults = True


def _typeset(writer: HTML5Translator, node: nodes.Element) -> None:
    """As MathML, which browsers draw with no script or font to fetch."""
    writer.body.append(
        convert(node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline")
    )
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
