"""Declaring a keyword of `dq.fit` as a field of a dataclass, with its check."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Collection, Iterable
from typing import TYPE_CHECKING, NamedTuple, TypeGuard, TypeVar

from dqlm_jax.base.errors import InputError, choice, number, unknown, whole

if TYPE_CHECKING:
    from _typeshed import DataclassInstance
    from numpyro.distributions import Distribution

T = TypeVar("T")

Check = Callable[[str, object], T]
"""Takes an option's name and the user's value, and gives the value in its plain form or raises an `InputError`."""


class Declaration(NamedTuple):
    check: Check[object]
    special: bool = False
    """A family's option that only the engines which say so can take."""
    simulated: bool = True
    """False if it changes the law of the data in a way that `dq.simulate` would pass over."""


def setting(check: Check[T], default: T, *, simulated: bool = True) -> T:
    """An option with a default."""
    return dataclasses.field(default=default, metadata={Declaration: Declaration(check, False, simulated)})


def option(check: Check[T], *, special: bool = False, simulated: bool = True) -> T | None:
    """An option that is None unless it is given."""
    return dataclasses.field(default=None, metadata={Declaration: Declaration(check, special, simulated)})


def declared(kind: type[DataclassInstance]) -> dict[str, Declaration]:
    return {field.name: field.metadata[Declaration] for field in dataclasses.fields(kind) if field.metadata}


def within(low: float = -math.inf, high: float = math.inf, ends: str = "()") -> Check[float]:
    return lambda name, value: number(name, value, low, high, ends)


def counting(least: int = 1, most: float = math.inf) -> Check[int]:
    return lambda name, value: whole(name, value, least, most)


def one_of(valid: Iterable[str]) -> Check[str]:
    return lambda name, value: choice(name, value, valid)


def or_word(check: Check[float], *words: str) -> Check[float | str]:
    def checked(name: str, value: object) -> float | str:
        if isinstance(value, str) and value not in words:
            raise unknown(name, value, words)
        return value if isinstance(value, str) else check(name, value)

    return checked


def pair(name: str, value: object, what: str) -> tuple[object, object]:
    """Two values, perhaps as text with a comma between them. One that is blank or "none" is None."""
    if isinstance(value, str):
        value = [part.strip(" ()[]'\"") for part in value.split(",")]
    if not isinstance(value, Collection) or len(value) != 2:
        raise InputError(f"{name} is {what}; got {value!r}.")
    first, second = (None if isinstance(end, str) and end.lower() in ("", "none") else end for end in value)
    return first, second


def is_prior(value: object) -> TypeGuard[Distribution]:
    """Whether `value` is a NumPyro distribution."""
    return hasattr(value, "log_prob")


def a_prior(name: str, value: object) -> Distribution:
    if not is_prior(value):
        raise InputError(f"{name} must be a NumPyro distribution; got {value!r}.")
    return value


def either(names: Iterable[str], word: str = "or") -> str:
    *rest, last = map(repr, names)
    return f"{', '.join(rest)} {word} {last}" if rest else last


positive, discount_factor = within(0), within(0, 1, "(]")
