"""A posterior as a tree of dicts and arrays, and back. docs/files.md describes the format.

A field may hold a number, an array, None, a dict by name or by `Key`, or a dataclass or named tuple of the same.
The annotation of a record says which class to build again, so that class must be imported at run time.
"""

from __future__ import annotations

import dataclasses
import inspect
import sys
import types
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from dqlm_jax.base.records import fields_of, narrowed
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Posterior
from dqlm_jax.model.keys import Key, Params
from dqlm_jax.problem.problem import Problem
from dqlm_jax.threshold.climate import Climate

T = TypeVar("T")

INLINE = {"inline": True}
"""The metadata of a dict field whose items are stored among the record's own."""
UNSAVED = {"saved": False}
"""That of a field which can be worked out again."""
_SECTIONS = ("carry", "online", "smooth", "draws")
"""The fields that have a section of the file to themselves. The rest go under "info"."""
_OF_THE_JOB = ("floor", "first_scale", "tuned", "converged")


def _names(kind: type) -> list[str]:
    return list(inspect.signature(kind).parameters)


def _inlined(kind: type) -> list[str]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return [field.name for field in fields if field.metadata == INLINE]


def _plain(value: object) -> object:
    if isinstance(value, dict):
        each = {str(key): item for key, item in value.items()}
    elif isinstance(value, tuple):
        each = dict(zip(_names(type(value)), value, strict=True))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        each = fields_of(value)
    else:
        return value
    tree = {name: _plain(item) for name, item in each.items() if item is not None}
    for name in _inlined(type(value)):
        tree |= narrowed(tree.pop(name), dict)
    return tree


def _hint(kind: type, name: str) -> object:
    """One field's annotation. Others may name what is imported only for type checking."""
    owner = next(base for base in kind.__mro__ if name in inspect.get_annotations(base))
    alone = types.SimpleNamespace(__annotations__={name: inspect.get_annotations(owner)[name]})
    return get_type_hints(alone, vars(sys.modules[owner.__module__]))[name]


def _built(hint: object, tree: dict[str, object]) -> object:
    optional = type(None) in get_args(hint)
    hint = get_args(hint)[0] if optional else hint
    kind = get_origin(hint) or hint
    if kind is dict or not isinstance(kind, type):
        return {Key.parse(name) if Key in get_args(hint) else name: item for name, item in tree.items()}
    return None if optional and not tree else _record(kind, tree)


def _record(kind: type[T], tree: dict[str, object], **given: object) -> T:
    """What the class has no field for is passed over."""
    names = _names(kind)
    tree = tree | {name: {key: tree[key] for key in tree if key not in names} for name in _inlined(kind)}
    values = {name: tree[name] for name in names if name in tree}
    built = {name: _built(_hint(kind, name), item) for name, item in values.items() if isinstance(item, dict)}
    return kind(**(values | built | given))


def stored(posterior: Posterior) -> dict[str, object]:
    own, job = fields_of(posterior), fields_of(posterior.job)
    for name in ("job", *(field.name for field in dataclasses.fields(posterior) if field.metadata == UNSAVED)):
        del own[name]
    sections = {name: _plain(own.pop(name)) or {} for name in _SECTIONS}
    tree = {"params": _plain(posterior.params), "law": fields_of(posterior.law), "state": _plain(own.pop("last"))}
    if (climate := posterior.job.climate) is not None:
        prior = posterior.problem.prior
        tree |= {"climate": _plain(climate), "prior": {"mean": prior.mean, "cov": prior.cov}}
    return tree | sections | {"info": _plain({name: job[name] for name in _OF_THE_JOB} | own)}


def restored(problem: Problem, stream: int, tree: dict[str, Any]) -> Posterior:
    engine, info = problem.engine, tree["info"]
    params: Params = {Key.parse(name): value for name, value in tree["params"].items()}
    law = _record(engine.law_type(problem.family), tree["law"])
    job = Job(problem, params, law, stream, **{name: info[name] for name in _OF_THE_JOB if name in info})
    if "climate" in tree:
        own = problem.with_prior(dataclasses.replace(problem.prior, **tree["prior"]))
        job = dataclasses.replace(job, problem=own, climate=_record(Climate, tree["climate"]))
    sections = {name: tree[name] for name in _SECTIONS if tree[name]}
    return _record(engine.record, info | sections | {"last": tree["state"]}, job=job)
