"""The site: the manual's Markdown, and a reference from the docstrings. `make docs` builds it."""

import dataclasses
import inspect

import dqlm_jax
from dqlm_jax.model.component import Component
from dqlm_jax.result.display import Displayed
from dqlm_jax.result.distribution import QuantileDistribution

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


def _is_component(documented):
    return isinstance(documented, type) and issubclass(documented, Component)


def _signature(app, what, name, documented, options, signature, returns):
    """Only what a user gives: nobody calls a result's class, and a component's other fields are set by a fit."""
    if isinstance(documented, type) and issubclass(documented, Displayed | QuantileDistribution):
        return "", None
    if _is_component(documented):
        given, common = inspect.signature(documented).parameters, {each.name for each in dataclasses.fields(Component)}
        own = [given[each.name] for each in dataclasses.fields(documented) if each.repr]
        own.sort(key=lambda each: (each.kind, each.name in common))
        return str(inspect.Signature([each.replace(annotation=each.empty) for each in own])), None
    if what == "function" and hasattr(documented, "__signature__"):  # the options of `fit` are listed there
        code = documented.__code__.co_varnames
        own = [each for each in documented.__signature__.parameters.values() if each.name in code]
        return str(inspect.Signature([each.replace(annotation=each.empty) for each in own])), None
    return None


def _docstring(app, what, name, documented, options, lines):
    if what in ("property", "attribute") and lines:
        lines[0] = f": {lines[0]}"  # or what stands before a colon in its text is taken for its type
    if _is_component(documented):  # it lists the arguments that all have, too
        end = lines.index("", lines.index("Args:"))
        lines[end:end] = inspect.getdoc(Component).partition("Args:\n")[2].splitlines()


def setup(app):
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-process-docstring", _docstring, priority=400)
