"""The site: the manual's Markdown, and a reference from the docstrings. `make docs` builds it."""

import inspect
import runpy
from pathlib import Path

import dqlm_jax
from dqlm_jax.model.component import Component

project, release = "dqlm-jax", dqlm_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
default_role = "literal"
myst_heading_anchors = 3
smartquotes_action = "D"  # quotes mark strings in docstrings, and stay straight
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".gp, .go"

html_theme, html_title = "furo", project
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["tools/style.css"], ["style.css"]
html_theme_options = {"top_of_page_buttons": []}


_given = runpy.run_path(str(Path(__file__).parent / "tools" / "tables.py"))["given"]


def _signature(app, what, name, documented, options, signature, returns):
    """Only what a user gives."""
    if what not in ("class", "function"):
        return None
    own = [each.replace(annotation=each.empty) for each in _given(documented)]
    return str(inspect.Signature(own)) if own or what == "function" else "", None


def _docstring(app, what, name, documented, options, lines):
    if what in ("property", "attribute") and lines:
        lines[0] = f": {lines[0]}"  # or what stands before a colon in its text is taken for its type
    if isinstance(documented, type) and issubclass(documented, Component):  # with the arguments that all have
        end = lines.index("", lines.index("Args:"))
        lines[end:end] = inspect.getdoc(Component).partition("Args:\n")[2].splitlines()


def setup(app):
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-process-docstring", _docstring, priority=400)
