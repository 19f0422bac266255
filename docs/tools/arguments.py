"""An extension of Griffe: a component's entry shows every argument that a user may give, and no other."""

import griffe

_BASE = "dqlm_jax.model.component.Component"


def _documented(owner):
    """Its own `Args`."""
    sections = owner.docstring.parse("google", warnings=False) if owner.docstring else []
    return [each for part in sections if part.kind is griffe.DocstringSectionKind.parameters for each in part.value]


class ComponentArguments(griffe.Extension):
    def on_class(self, *, cls, **_):
        base = next((each for each in cls.mro() if each.path == _BASE), None)
        if base is None or not _documented(cls) or "__init__" not in cls.members:
            return
        # The other fields are what a fit learns of the data.
        own, common = ([each.name for each in _documented(owner)] for owner in (cls, base))
        given = cls["__init__"].parameters
        cls["__init__"].parameters = griffe.Parameters(*(given[name] for name in ["self", *own, *common]))
        inherited = base.docstring.value.partition("Args:\n")[2].partition("\n\n")[0]
        head, mark, examples = cls.docstring.value.partition("\n\nExamples:")
        cls.docstring.value = f"{head}\n{inherited}{mark}{examples}"
