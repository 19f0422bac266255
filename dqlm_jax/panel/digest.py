"""A digest of anything that can change a result, which is the same in every process.

Installed libraries are known by name and version. The user's functions and classes are known by their code, and by
everything that the code can reach. Any other object is known by what pickling it would save.
"""

from __future__ import annotations

import dis
import functools
import hashlib
import importlib
import site
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from dqlm_jax.base.software import JAX_SETTINGS, PACKAGE, software

_INSTALLED = (
    *(Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "platstdlib", "purelib", "platlib")),
    *(Path(folder).resolve() for folder in (*site.getsitepackages(), site.getusersitepackages())),
    PACKAGE,
)
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes)
_MADE_AT_RUN_TIME = 1 << 9  # Py_TPFLAGS_HEAPTYPE
_DESCRIPTORS = (types.GetSetDescriptorType, types.MemberDescriptorType)
# What Python notes about a class or a module. None of it is behaviour, and some of it depends on the process.
_BOOKKEEPING = frozenset(
    {"__doc__", "__module__", "__annotations__", "__firstlineno__", "__slotnames__", "__orig_bases__", "_abc_impl"}
    | {"__dataclass_fields__", "__dataclass_params__", "__builtins__", "__cached__", "__file__", "__loader__"}
    | {"__path__", "__spec__", "__warningregistry__", "__annotate_func__", "__annotations_cache__"}
)


def digest(*values: object) -> str:
    """If some part cannot be digested, the result matches no other, so whatever rests on it is done again."""
    settings = [str(jax.config.values.get(name)) for name in JAX_SETTINGS]
    try:
        return _Walk().of((software(), settings, values)).hex()
    except Exception:
        return hashlib.sha256(uuid.uuid4().bytes).hexdigest()


@functools.cache
def _release(name: str) -> tuple[str, ...] | None:
    """What identifies an installed module, or None for one of the user's."""
    module = sys.modules.get(name)
    file = getattr(module, "__file__", None)
    if file is None:
        spec = module.__spec__ if isinstance(module, types.ModuleType) else None
        return (name,) if spec is not None and spec.origin in ("built-in", "frozen") else None
    path = Path(file).resolve()
    if name == "__main__" or not any(path.is_relative_to(folder) for folder in _INSTALLED):
        return None
    version = getattr(sys.modules.get(name.partition(".")[0]), "__version__", None)
    return name, str(version), hashlib.sha256(path.read_bytes()).hexdigest()


def _library_name(value: object) -> tuple[str, ...] | None:
    """The name under which an installed module offers this very object, if one does."""
    module, qualified, name = (getattr(value, key, None) for key in ("__module__", "__qualname__", "__name__"))
    name = qualified or name
    if not isinstance(module, str) or not isinstance(name, str) or (release := _release(module)) is None:
        return None
    found: object = sys.modules[module]
    for part in name.split("."):
        found = getattr(found, part, None)
    # A class that is built in, such as that of a function, has no name to be found under.
    built_in = isinstance(value, type) and not value.__flags__ & _MADE_AT_RUN_TIME
    return (*release, name) if found is value or built_in else None


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _reached(function: types.FunctionType) -> dict[str, object]:
    """The globals that a function reads, and the modules that it imports."""
    found: dict[str, object] = {}
    for step in _instructions(function.__code__):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            if step.argval in function.__globals__:
                found[step.argval] = function.__globals__[step.argval]
            elif step.argval in ("eval", "exec", "globals", "__import__"):
                raise TypeError("what this function reads cannot be told from its code")
        elif step.opname == "IMPORT_NAME":
            found[f"import {step.argval}"] = importlib.import_module(step.argval)
    return found


def _namespace(owner: object) -> dict[str, object]:
    return {name: value for name, value in sorted(vars(owner).items()) if name not in _BOOKKEEPING}


def _column(values: pd.Index | pd.Series) -> tuple[object, ...]:
    dtype = values.dtype
    if isinstance(dtype, pd.DatetimeTZDtype):
        return str(dtype), pd.DatetimeIndex(values).asi8
    if isinstance(dtype, pd.CategoricalDtype):
        return dtype.categories, dtype.ordered, pd.Categorical(values).codes
    if dtype.kind == "O" and pd.api.types.infer_dtype(values) == "string":
        codes, distinct = pd.factorize(values)
        return str(dtype), codes, list(distinct)
    return str(dtype), values.to_numpy()


class _Walk:
    def __init__(self) -> None:
        # Holding each object keeps its id from being given to another.
        self._seen: dict[int, tuple[object, bytes]] = {}
        self._depth = 0

    def of(self, value: object) -> bytes:
        kind = type(value)
        if kind in _PLAIN:
            total = hashlib.sha256(f"{kind.__name__}:".encode())
            total.update(value if isinstance(value, bytes) else ascii(value).encode())
            return total.digest()
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self.of(f"cycle {self._depth}")
            self._depth += 1
            total = hashlib.sha256(f"{kind.__name__}(".encode())
            for part in self._parts(value):
                total.update(self.of(part))
            self._depth -= 1
            self._seen[id(value)] = value, total.digest()
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> tuple[object, ...]:
        kind = type(value)
        if kind in (tuple, list):
            return tuple(value)
        if kind in (dict, types.MappingProxyType):
            return tuple(value.items())
        if kind in (set, frozenset):
            return tuple(sorted(map(self.of, value)))
        return _of_data(value) or _of_code(value) or _of_object(value)


def _of_data(value: Any) -> tuple[object, ...] | None:
    if isinstance(value, jax.Array):
        keyed = jax.numpy.issubdtype(value.dtype, jax.dtypes.prng_key)
        return str(value.dtype), np.asarray(jax.random.key_data(value) if keyed else value)
    if type(value) in (np.ndarray, np.memmap) or isinstance(value, np.generic):
        return str(value.dtype), value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()
    if isinstance(value, pd.DataFrame):
        return value.columns, value.index, [_column(column) for _, column in value.items()]
    if isinstance(value, pd.Series):
        return value.name, value.index, _column(value)
    if isinstance(value, pd.Index):
        timed = isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
        return list(value.names), value.freqstr if timed else None, _column(value)
    return None


def _of_code(value: Any) -> tuple[object, ...] | None:
    if isinstance(value, types.ModuleType):
        return _release(value.__name__) or (_namespace(value),)
    if isinstance(value, types.CodeType):
        names = value.co_names, value.co_varnames, value.co_freevars, value.co_cellvars
        counts = value.co_argcount, value.co_posonlyargcount, value.co_kwonlyargcount
        return value.co_code, value.co_consts, *names, value.co_flags, value.co_exceptiontable, *counts
    if callable(value) and (name := _library_name(value)):
        return name
    if isinstance(value, types.FunctionType):
        # A library's function without a name there is a wrapper, such as `vmap` returns, around one in its closure.
        reached = _release(value.__globals__.get("__name__", "")) or _reached(value)
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__name__, value.__code__, value.__defaults__, value.__kwdefaults__, cells, vars(value), reached
    if isinstance(value, type):
        return value.__name__, value.__bases__, _namespace(value)
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, property):
        return value.fget, value.fset
    if isinstance(value, functools.cached_property):
        return (value.func,)
    if isinstance(value, _DESCRIPTORS):
        return (value.__name__,)
    if isinstance(value, staticmethod | classmethod) or type(value).__name__ in ("PjitFunction", "_lru_cache_wrapper"):
        return (value.__wrapped__,)
    return None


def _of_object(value: object) -> tuple[object, ...]:
    kind = type(value)
    # The user's own class may leave out of a pickle what it still computes with.
    own = None if _release(kind.__module__) else getattr(value, "__dict__", None)
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):
        if _library_name(kind) is None:
            raise TypeError("an object that is pickled by name does not show its state")
        return kind, reduced
    make, arguments, state, *items = (*reduced, None, None, None)[:5]
    return kind, make, arguments, _given(kind, state), _given(kind, own), [list(each or ()) for each in items]


def _given(kind: type, state: object) -> object:
    """An object's attributes, without those that it works out from the others when they are first asked for.

    They are sorted because NumPyro sets them in the order of a set, which differs between processes.
    """
    if not isinstance(state, dict):
        return state
    derived = (name for name in state if isinstance(getattr(kind, str(name), None), functools.cached_property))
    return [(name, state[name]) for name in sorted(state.keys() - set(derived), key=repr)]
