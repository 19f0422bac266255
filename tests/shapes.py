"""Checks the package's jaxtyping annotations at every call, for the whole suite.

A function is checked if its module imports jaxtyping under `TYPE_CHECKING`. Its arguments and result share one set
of axis names, also through unions, tuples, dicts and the fields of records. There are three exceptions: a record's
`*batch` is its own; `Annotated[X, "own axes"]` shares none, as for a state that has been augmented; nor does a member
of a list, as the series of a batch differ in length.
"""

import ast
import dataclasses
import functools
import importlib
import inspect
import itertools
import sys
import types
import typing
from pathlib import Path

import jaxtyping
import numpy as np

import dqlm_jax

PACKAGE = Path(dqlm_jax.__file__).parent
CHECKED = {}
"""The functions that are checked, by their full names."""
_records, _apart = itertools.count(), jaxtyping.jaxtyped(typechecker=None)


class ShapeError(AssertionError):
    """Not a `TypeError` or `ValueError`, which the package may catch."""


class _Unknown(type):
    """Stands for a name that is imported only for type checking, and for whatever is taken from it."""

    def __getitem__(cls, _):
        return cls

    def __getattr__(cls, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return cls


@functools.cache
def _names(module):
    """The names that a module binds under `TYPE_CHECKING`, over its globals, and which of them are about shapes."""
    names, shaped = dict(vars(module)), set()
    for block in ast.parse(inspect.getsource(module)).body:
        if not (isinstance(block, ast.If) and ast.unparse(block.test).endswith("TYPE_CHECKING")):
            continue
        for line in block.body:
            text = ast.unparse(line)
            if text.startswith(("from jaxtyping ", "import jaxtyping")) or _mentions(line, shaped):
                exec(text, names, found := {})
                names |= found
                shaped |= found.keys() - {"__annotations__"}
            elif isinstance(line, ast.Import | ast.ImportFrom):
                bound = (alias.asname or alias.name.partition(".")[0] for alias in line.names)
                names = {name: _Unknown(name, (), {}) for name in bound} | names
    return names, shaped


def _mentions(node, names):
    return any(isinstance(part, ast.Name) and part.id in names for part in ast.walk(node))


def _resolved(annotations, module):
    names, shaped = _names(sys.modules[module])
    for name, hint in annotations.items():
        hint = hint.__forward_arg__ if isinstance(hint, typing.ForwardRef) else hint
        try:
            yield name, eval(hint, names) if isinstance(hint, str) else hint
        except Exception as error:
            if _mentions(ast.parse(hint), shaped):
                raise ShapeError(f"{module}: cannot resolve {name}: {hint}") from error


@functools.cache
def _fields(record):
    """The annotations of a NamedTuple or dataclass of the package or the tests. Any other class has none."""
    if dataclasses.is_dataclass(record):
        fields = {field.name for field in dataclasses.fields(record)}
    else:
        fields = vars(record).get("_fields", ()) if issubclass(record, tuple) else ()
    ours = (base for base in reversed(record.__mro__) if base.__module__.startswith(("dqlm_jax.", "test_")))
    hints = (pair for base in ours if fields for pair in _resolved(inspect.get_annotations(base), base.__module__))
    return {name: hint for name, hint in hints if name in fields}


@functools.cache
def _array(dtype, axes):
    """NumPy scalars and tracers pass as arrays, and a Python number as one of any type, as it does in JAX."""
    typed, weak = dtype[typing.Any, axes], jaxtyping.Shaped[typing.Any, axes]

    def check(value):
        if isinstance(value, int | float) and not isinstance(value, np.generic):
            return weak.__instancecheck_str__(np.asarray(value))
        return typed.__instancecheck_str__(value)

    return lambda value: (fault := check(value)) and f' is not {dtype.__name__}["{axes}"]: {fault}'


def _plain(hint):
    """For a member of a union that has no shapes."""
    kind = typing.get_origin(hint) or hint
    kind = int | float if kind is float else kind
    if kind is typing.Any or isinstance(kind, _Unknown) or type(kind) not in (type, types.UnionType):
        return lambda value: " is an array" if hasattr(value, "shape") else ""
    return lambda value: "" if isinstance(value, kind) else f" is not {hint}"


def _first(faults):
    return next(filter(None, faults), "")


def _checker(hint, batch="", within=(), variables=None):
    """A function that says what is wrong with a value, or "". None if `hint` says nothing of shapes."""
    if isinstance(hint, typing.TypeVar):
        return (variables or {}).get(hint)
    origin, members = typing.get_origin(hint) or hint, typing.get_args(hint)
    if isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray):
        return _array(hint.dtype, " ".join(axis + batch * axis.endswith("batch") for axis in hint.dim_str.split()))
    checks = [_checker(member, batch, within, variables) for member in members]
    if isinstance(origin, type) and origin not in within and _fields(origin):
        given, batch = dict(zip(getattr(origin, "__parameters__", ()), checks, strict=False)), f"_{next(_records)}"
        fields = {name: _checker(each, batch, (*within, origin), given) for name, each in _fields(origin).items()}
        fields = {name: check for name, check in fields.items() if check}

        def record(value):
            if not isinstance(value, origin):
                return f" is not a {origin.__name__}"
            return _first(
                (fault := check(getattr(value, name))) and f".{name}{fault}" for name, check in fields.items()
            )

        return record if fields else None
    if not any(checks):
        return None
    if origin in (typing.Union, types.UnionType):
        options = list(dict.fromkeys(check or _plain(member) for check, member in zip(checks, members, strict=True)))
        optional = type(None) in members

        def union(value):
            if value is None and optional:
                return ""
            faults = list(itertools.takewhile(bool, (option(value) for option in options)))
            return ", and".join(faults) if len(faults) == len(options) else ""

        return union
    if origin is typing.Annotated:
        return _apart(checks[0]) if "own axes" in members[1:] else checks[0]
    if origin is tuple and members[-1] is not ...:
        return lambda value: (
            _first(
                (fault := c and c(v)) and f"[{i}]{fault}" for i, (c, v) in enumerate(zip(checks, value, strict=True))
            )
            if isinstance(value, tuple) and len(value) == len(checks)
            else f" is not a tuple of {len(checks)}"
        )
    if origin in (tuple, list):
        each = _apart(checks[0]) if origin is list else checks[0]
        return lambda value: _first(map(each, value)) if isinstance(value, origin) else " is not a sequence"
    if origin is dict and checks[1]:
        return lambda value: _first(map(checks[1], value.values())) if isinstance(value, dict) else " is not a dict"
    return None


@dataclasses.dataclass
class _Checks:
    function: types.FunctionType
    positional: tuple
    checks: dict
    context = jaxtyping.jaxtyped("context")

    def arguments(self, args, kwargs):
        """Returns those that must wait, because an axis such as `T+1` uses a name that only the result gives."""
        waiting = []
        for name, value in (*zip(self.positional, args, strict=False), *kwargs.items()):
            try:
                self.check(name, value)
            except jaxtyping.AnnotationError:
                waiting.append((name, value))
        return waiting

    def check(self, name, value):
        if name in self.checks and (fault := self.checks[name](value)):
            raise ShapeError(f"{self.function.__module__}.{self.function.__qualname__}: {name}{fault}")


_CALL = """
def enclosing({free}):
    def call(*args, _shapes, **kwargs):
        [{free}]
        with _shapes.context:
            waiting = _shapes.arguments(args, kwargs)
            result = _shapes.function(*args, **kwargs)
            for name, value in [("return", result), *waiting]:
                _shapes.check(name, value)
        return result
    return call
"""


@functools.cache
def _call(cells):
    """Code for a function with so many closure cells. Its file is in the package, whose frames `warn` passes over."""
    source = _CALL.format(free=", ".join(f"cell{i}" for i in range(cells)))
    exec(compile(source, str(PACKAGE / "<shapes>"), "exec"), found := {})
    return found["enclosing"](*range(cells)).__code__


def instrument(function, owner=None):
    """Have `function` check its calls, if it has shapes. `owner` is the class of a method's `self`.

    The function stays the same object with other code, so whatever holds it already gets the checks too: another
    module, a record, `jit` or `custom_jvp`. It keeps its name, and is pickled by it.
    """
    code, hints = function.__code__, dict(_resolved(function.__annotations__, function.__module__))
    positional = code.co_varnames[: code.co_argcount]
    # JAX builds records from placeholders, so one is not checked while it is made.
    if owner and positional[:1] == ("self",) and not function.__name__.startswith("__"):
        hints.setdefault("self", owner)
    checks = {name: check for name, hint in hints.items() if (check := _checker(hint))}
    if checks:
        bare = types.FunctionType(code, function.__globals__, None, function.__defaults__, function.__closure__)
        bare.__kwdefaults__, bare.__annotations__ = function.__kwdefaults__, function.__annotations__
        function.__code__ = _call(len(code.co_freevars)).replace(co_name=code.co_name)
        function.__kwdefaults__, function.__wrapped__ = {"_shapes": _Checks(bare, positional, checks)}, bare
        CHECKED[f"{function.__module__}.{function.__qualname__}"] = function
    return function


def _functions(holder, module):
    """Each function that `module` defines in `holder`, from under its decorators, with its class."""
    for value in list(vars(holder).values()):
        if isinstance(value, type):
            if value.__module__ == module.__name__:
                _checker(value)  # for its errors, in case no function takes this record
                yield from _functions(value, module)
            continue
        value = value.fget if isinstance(value, property) else value
        value = value.func if isinstance(value, functools.cached_property) else value
        value = inspect.unwrap(value, stop=lambda each: each in CHECKED.values()) if callable(value) else value
        value = value.__func__ if isinstance(value, classmethod) else value
        if isinstance(value, types.FunctionType) and value.__code__.co_filename == module.__file__:
            yield value, holder if isinstance(holder, type) else None


@functools.cache
def install():
    for path in sorted(PACKAGE.rglob("*.py")):
        if "import jaxtyping" in (text := path.read_text("utf-8")) or "from jaxtyping" in text:
            name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
            module = importlib.import_module(name.removesuffix(".__init__"))
            for function, owner in _functions(module, module):
                instrument(function, owner)
