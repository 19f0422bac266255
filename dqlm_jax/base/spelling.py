"""An option as the user would write it: as a keyword in Python, a flag of the command, or a key of a config."""

from __future__ import annotations

import json
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

Interface = Literal["python", "flags", "config"]

_FLAGS = {("dayfirst", False): "--monthfirst"}
_NAMES = {"id_column": "id", "value_column": "column", "time_column": "time"}
_OF_THE_FIT = ("equal_steps", "resample", "aggregate", "empty")
_interface: list[Interface] = ["python"]
"""Of the process, not of a thread: a command's workers speak for it too."""


@contextmanager
def speaking(interface: Interface) -> Iterator[None]:
    _interface.append(interface)
    try:
        yield
    finally:
        _interface.pop()


def in_python() -> bool:
    return _interface[-1] == "python"


def as_flag(name: str, value: object = None) -> str:
    flag = "--" + _NAMES.get(name, name).replace("_", "-")
    if value is None or isinstance(value, bool):
        return _FLAGS.get((name, bool(value) or value is None), flag)
    if name == "na_values" and isinstance(value, list):  # the sign keeps a negative code from being taken for a flag
        return " ".join(f"{flag}={shlex.quote(str(each))}" for each in value)
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return f"{flag} {text if text.replace('_', '').isalnum() else shlex.quote(text)}"


def spelt(name: str, value: object = None) -> str:
    """With its value, if one is given."""
    if _interface[-1] == "flags" or (_interface[-1] == "config" and name in _NAMES):
        return as_flag(name, value)
    if in_python():
        return f"{name}=" + ("" if value is None else repr(value))
    section = "fit" if name in _OF_THE_FIT else "data"
    return name + ("" if value is None else f" = {json.dumps(value, ensure_ascii=False)}") + f" under [{section}]"
