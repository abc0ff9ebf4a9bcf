"""Sphinx's settings for the site that `make docs` builds."""

import ast
import re
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

from jaxsumrate import __version__

project, release = "jaxsumrate", __version__
author = copyright = "The jaxsumrate developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebook keeps its outputs, and a test checks them.
nb_merge_streams = True

smartquotes_action = "D"  # only dashes, since what stands in quotes is mostly a string to type
default_role = "code"
autodoc_default_options = {"members": True}
autodoc_preserve_defaults = True
napoleon_attr_annotations = False
napoleon_use_ivar = True
python_maximum_signature_line_length = 100
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
copybutton_exclude = ".linenos, .gp, .go"


def write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site works offline, and bad TeX fails the build."""
    block = isinstance(node, nodes.math_block)
    mathml = tex2mathml(node.astext(), as_block=block)
    mathml = mathml.replace("<mo>&ApplyFunction;", '<mo class="apply">&ApplyFunction;')
    writer.body.append(f'<div class="formula">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def drop_argument_types(*event: Any) -> tuple[str, str] | None:
    """`ArrayLike` expands to several lines, and the docstrings give the shapes anyway."""
    *_, signature, returns = event
    if not signature:
        return None
    function = ast.parse(f"def _{signature}: ...")
    for node in ast.walk(function):
        if isinstance(node, ast.arg):
            node.annotation = None
    return ast.unparse(function).removeprefix("def _").rpartition(":")[0], returns


def link_names(app: Sphinx, page: nodes.document) -> None:
    """Links the calls on these pages to the reference, so the Markdown can stay plain."""
    if app.env.docname not in ("index", "api"):
        return
    for code in list(page.findall(nodes.literal)):
        if isinstance(code.parent, nodes.paragraph):  # and so not in a link or a heading
            target = f"{project}.{code.astext().partition('(')[0]}"
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            code.replace_self(link)
            link += code


def keep_numbers_whole(_: Sphinx, page: nodes.document) -> None:
    """A narrow column would otherwise break 10 000 or 5 % in two."""
    for text in list(page.findall(nodes.Text)):
        if isinstance(text.parent, nodes.paragraph | nodes.strong):  # and so not in code
            whole = re.sub(r"(?<=\d) (?=%|\d{3}\b)", "\N{NO-BREAK SPACE}", text)
            text.parent.replace(text, nodes.Text(whole))


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-process-signature", drop_argument_types)
    app.connect("doctree-read", link_names)
    app.connect("doctree-read", keep_numbers_whole)
