"""A posterior as a tree of dicts and arrays, and back. docs/files.md describes the format.

A field may hold a number, an array, None, a dict by name or by `Key`, or a dataclass or named tuple of the same.
Its annotation says what to build again.
"""

from __future__ import annotations

import dataclasses
import inspect
import sys
import types
from collections.abc import Callable
from typing import Any, get_args, get_origin, get_type_hints

from dqlm_jax.base.records import fields_of
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Posterior
from dqlm_jax.model.keys import Key, Params
from dqlm_jax.problem.problem import Problem

Tree = dict[str, Any]

INLINE = {"inline": True}
"""The metadata of a dict field whose items are stored among the record's own."""
_SECTIONS = ("carry", "online", "smooth", "draws")
"""The fields that have a section of the file to themselves. The rest go under "info"."""
_OF_THE_JOB = ("floor", "first_scale", "tuned", "converged")


def _inlined(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.metadata == INLINE] if _is_data(kind) else []


def _is_data(kind: type) -> bool:
    return dataclasses.is_dataclass(kind)


def _names(kind: type) -> list[str]:
    return list(inspect.signature(kind).parameters)


def _plain(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if not (_is_data(kind) or isinstance(value, tuple)):
        return value
    each = fields_of(value) if _is_data(kind) else dict(zip(_names(kind), value, strict=True))
    tree = {name: _plain(item) for name, item in each.items() if item is not None}
    for name in _inlined(kind):
        tree |= tree.pop(name)
    return tree


def _hint(kind: type, name: str) -> object:
    """One field's annotation. Others may name what is imported only for type checking."""
    owner = next(base for base in kind.__mro__ if name in inspect.get_annotations(base))
    alone = types.SimpleNamespace(__annotations__={name: inspect.get_annotations(owner)[name]})
    return get_type_hints(alone, vars(sys.modules[owner.__module__]))[name]


def _built(hint: Any, tree: Tree) -> object:
    hint, *others = get_args(hint) if type(None) in get_args(hint) else (hint,)
    if get_origin(hint) is dict:
        return {Key.parse(name) if get_args(hint)[0] is Key else name: item for name, item in tree.items()}
    return None if others and not tree else _record(get_origin(hint) or hint, tree)


def _record(kind: Callable[..., Any], tree: Tree, **given: object) -> Any:
    assert isinstance(kind, type)
    names = _names(kind)
    tree = tree | {name: {key: tree[key] for key in tree if key not in names} for name in _inlined(kind)}
    values = {name: tree[name] for name in names if name in tree}
    built = {name: _built(_hint(kind, name), item) for name, item in values.items() if isinstance(item, dict)}
    return kind(**(values | built | given))


def stored(posterior: Posterior) -> Tree:
    own, job = fields_of(posterior), fields_of(posterior.job)
    sections = {name: _plain(own.pop(name)) or {} for name in _SECTIONS}
    tree = {"params": _plain(posterior.params), "law": fields_of(posterior.law), "state": _plain(own.pop("last"))}
    info = {name: job[name] for name in _OF_THE_JOB} | own
    return tree | sections | {"info": {name: _plain(x) for name, x in info.items() if name != "job" and x is not None}}


def restored(problem: Problem, stream: int, tree: Tree) -> Posterior:
    engine, info = problem.engine, tree["info"]
    params: Params = {Key.parse(name): value for name, value in tree["params"].items()}
    law = _record(engine.law_type(problem.family), tree["law"])
    job = Job(problem, params, law, stream, **{name: info[name] for name in _OF_THE_JOB if name in info})
    sections = {name: tree[name] for name in _SECTIONS if tree[name]}
    posterior: Posterior = _record(engine.record, info | sections | {"last": tree["state"]}, job=job)
    return posterior
