"""Write the manual's tables that follow from the code: of methods, of options, and of a fit's members.

`make tables` runs this.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import dqlm_jax as dq
from dqlm_jax.base.options import declared
from dqlm_jax.engines.choosing import engines_for, option_names
from dqlm_jax.engines.common.engine import Feature
from dqlm_jax.engines.registry import ENGINES
from dqlm_jax.families.registry import FAMILIES
from dqlm_jax.model.component import Component
from dqlm_jax.result.display import Displayed
from dqlm_jax.result.distribution import QuantileDistribution

DOCS = Path(__file__).resolve().parents[1]


def _code(names):
    return ", ".join(f"`{name}`" for name in names)


def _table(head, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))


def _where(families, holds):
    """The engines for which `holds(engine, family)`, with the families named for one that holds for only some."""
    always, sometimes = [], {}
    for engine in ENGINES.values():
        suited = [family for family in families if engine.suits(family)]
        names = tuple(family.name for family in suited if holds(engine, family))
        if names and len(names) == len(suited):
            always.append(engine.name)
        elif names:
            sometimes.setdefault(names, []).append(engine.name)
    parts = [f"{_code(engines)} under {_code(names)}" for names, engines in sometimes.items()]
    return "; ".join([_code(always)] * bool(always) + parts)


def methods():
    families = list(FAMILIES.values())
    pairs = [(f"`{each.name}`", _code(e.name for e in engines_for(each)), _code(declared(each))) for each in families]
    rows = [(each.value, _where(families, lambda e, f, each=each: each in e.features(f))) for each in Feature]
    for name in dict.fromkeys(name for each in families for name, own in declared(each).items() if own.special):
        takers = [family for family in families if name in declared(family)]
        rows.append((f"`{name}`", _where(takers, lambda engine, _, name=name: name in engine.takes)))
    rows += [(_code(declared(engine)), f"`{engine.name}`") for engine in ENGINES.values() if declared(engine)]
    return f"{_table(('likelihood', 'methods', 'options'), pairs)}\n\n{_table(('feature', 'methods'), rows)}"


def given(documented):
    """The arguments that are a user's to give. A component's own come first, and its other fields are set by a fit."""
    if isinstance(documented, type) and issubclass(documented, Displayed | QuantileDistribution | Exception):
        return []
    if isinstance(documented, type) and issubclass(documented, Component):
        written, common = inspect.signature(documented).parameters, arguments(Component)
        own = [written[field.name] for field in dataclasses.fields(documented) if field.repr]
        return sorted(own, key=lambda each: (each.kind, each.name in common))
    function = documented.__init__ if inspect.isfunction(documented.__init__) else documented
    # The options of `fit` are in the signature of each function that passes them on, but not in its code.
    code, written = getattr(inspect.unwrap(function), "__code__", None), inspect.signature(function).parameters
    return [each for name, each in written.items() if name != "self" and (code is None or name in code.co_varnames)]


def arguments(documented):
    """What its docstring says of each."""
    section = (inspect.getdoc(documented) or "").partition("Args:\n")[2].partition("\n\n")[0]
    entries = re.findall(r"(?m)^    \**(\w+): (.*(?:\n        .*)*)", section)
    return {name: " ".join(text.split()) for name, text in entries}


def options():
    given, rows = inspect.signature(dq.fit).parameters, []
    for name, text in arguments(dq.fit).items():
        if name in option_names():
            default = "" if given[name].default in (None, ()) else f"={given[name].default!r}".replace("'", '"')
            rows.append((f"`{name}{default}`", text))
    return _table(("option", "meaning"), rows)


def members():
    public = ((name, member) for name, member in vars(dq.Fit).items() if name[0] != "_")
    rows = [(f"`{name}{'()' * callable(each)}`", inspect.getdoc(each).partition("\n\n")[0]) for name, each in public]
    return _table(("member", "gives"), [(name, " ".join(text.split())) for name, text in rows])


TABLES = {make.__name__: make for make in (methods, options, members)}
PAGES = DOCS / "methods.md", DOCS / "reference.md"


def filled(page):
    marked = r"(?s)(<!-- tables.py (\w+) -->\n).*?(<!-- end -->)"
    return re.sub(marked, lambda found: f"{found[1]}\n{TABLES[found[2]]()}\n\n{found[3]}", page.read_text("utf-8"))


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(filled(page), "utf-8")
