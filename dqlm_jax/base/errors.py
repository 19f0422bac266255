"""The package's error and warning, and the checks that raise them."""

import difflib
import importlib
import math
import numbers
import os
import re
import threading
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import SupportsFloat, SupportsIndex, TypeVar

T = TypeVar("T")
_Floatable = float | int | SupportsFloat | SupportsIndex | bytes
_FILTERS = threading.RLock()
_PACKAGE = os.path.dirname(os.path.dirname(__file__))


class InputError(ValueError):
    """The data, the model or a setting cannot be used. The message says why, and what to do.

    Examples:
        >>> dq.fit([1.0, 2.0, 3.0], quantiles=90)
        Traceback (most recent call last):
        dqlm_jax.base.errors.InputError: A quantile must lie strictly between 0 and 1; got 90. Did you mean 0.9?
    """


class FitWarning(UserWarning):
    """A result came back, but there is a reason to doubt it. A fit keeps them in `warnings`.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", dq.FitWarning)  # in a pipeline, stop at any doubt
        ...     fit = dq.fit(dq.datasets.ukgas())
    """


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the caller's own line."""
    import inspect

    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Without warnings. Their filters belong to the process, and two threads that put them back would spoil them."""
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def unknown(what: str, name: object, valid: Iterable[object], listed: bool = True) -> InputError:
    """The error for a name that is not among `valid`, with the closest one that is."""
    names = {str(item).lower(): str(item) for item in valid}
    close = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {names[close[0]]!r}?" if close else ""
    every = f" Valid: {', '.join(list(names.values())[:40]) or 'none'}." * listed
    return InputError(f"Unknown {what} {name!r}.{hint}{every}")


def choice(what: str, name: object, valid: Iterable[T]) -> T:
    """Return `name` if it is among `valid`."""
    valid = list(valid)
    if name not in valid:
        raise unknown(what, name, valid)
    return name


def bare(name: object) -> str:
    """A name without its letter case and spacing."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def alike(name: object, valid: Iterable[T]) -> T | None:
    """`name` among `valid`, overlooking letter case, and then spacing, if that leaves one match."""
    valid = list(valid)
    for form in (str, lambda x: str(x).strip().casefold(), bare):
        if len(found := [own for own in valid if form(own) == form(name)]) == 1 or (found and form is str):
            return found[0]
    return None


def named(what: str, name: object, valid: Iterable[T]) -> T:
    """The same, or an error."""
    if (found := alike(name, valid := list(valid))) is None:
        raise unknown(what, name, valid)
    return found


def whole(what: str, value: object, least: int = 1, most: float = math.inf) -> int:
    """Return `value` if it is a whole number in range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        limit = f"of at least {least}" if most == math.inf else f"from {least} to {int(most):,}"
        raise InputError(f"{what} must be a whole number {limit}; got {value!r}.")
    return int(value)


def number(what: str, value: object, low: float = -math.inf, high: float = math.inf, ends: str = "()") -> float:
    """Return `value` if it is a finite number in the interval, whose brackets are `ends`."""
    try:
        x = float(value) if isinstance(value, _Floatable) and not isinstance(value, str | bool) else math.nan
    except (TypeError, ValueError):
        x = math.nan
    above = x >= low if ends[0] == "[" else x > low
    below = x <= high if ends[1] == "]" else x < high
    if not (above and below):
        raise InputError(f"{what} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}; got {value!r}.")
    return x


def setting(name: str) -> int:
    """An environment variable that holds a count; 0 if it is not set."""
    text = os.environ.get(name, "").strip() or "0"
    return whole(f"The environment variable {name}", int(text) if text.isdecimal() else text, 0)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"This needs the {module} package: install dqlm-jax[{extra}].") from error
