"""Write the tables of docs/methods.md from what the families and engines declare. `make docs` runs this."""

import re
from pathlib import Path

from dqlm_jax.base.options import declared
from dqlm_jax.engines.choosing import engines_for
from dqlm_jax.engines.common.engine import Feature
from dqlm_jax.engines.registry import ENGINES
from dqlm_jax.families.registry import FAMILIES

PAGE = Path(__file__).with_name("methods.md")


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


def tables():
    families = list(FAMILIES.values())
    pairs = [(f"`{each.name}`", _code(e.name for e in engines_for(each)), _code(declared(each))) for each in families]
    rows = [(each.value, _where(families, lambda e, f, each=each: each in e.features(f))) for each in Feature]
    for name in dict.fromkeys(name for each in families for name, own in declared(each).items() if own.special):
        takers = [family for family in families if name in declared(family)]
        rows.append((f"`{name}`", _where(takers, lambda engine, _, name=name: name in engine.takes)))
    rows += [(_code(declared(engine)), f"`{engine.name}`") for engine in ENGINES.values() if declared(engine)]
    return f"{_table(('likelihood', 'methods', 'options'), pairs)}\n\n{_table(('feature', 'methods'), rows)}"


def page():
    return re.sub(r"(?s)(<!-- tables.py -->\n).*(\n<!-- end -->)", lambda m: m[1] + tables() + m[2], PAGE.read_text())


if __name__ == "__main__":
    PAGE.write_text(page())
