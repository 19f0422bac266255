"""Reading a record's fields, and knowing its class."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar, cast

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

T = TypeVar("T")


@functools.lru_cache
def _names(kind: type[DataclassInstance]) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def fields_of(record: DataclassInstance) -> dict[str, object]:
    """Unlike `dataclasses.asdict`, this copies nothing."""
    return {name: getattr(record, name) for name in _names(type(record))}


def given_fields(record: DataclassInstance) -> dict[str, object]:
    return {name: value for name, value in fields_of(record).items() if value is not None}


def narrowed(value: object, kind: Callable[..., T]) -> T:
    """`value`, which earlier checks have made sure is of the class `kind`, abstract or not."""
    assert isinstance(kind, type) and isinstance(value, kind), f"{kind} was expected, not {type(value)}"
    return cast(T, value)
