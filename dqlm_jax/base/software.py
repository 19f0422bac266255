"""What identifies the code that is running, for whatever is kept on disk and must not outlive a change to it."""

import functools
import hashlib
import io
import pickle
import sys
import types
from pathlib import Path
from typing import cast

from dqlm_jax.base.xla import IMPORTED_AT

PACKAGE = Path(__file__).resolve().parents[1]
_NUMERICAL = ("holidays", "jax", "jaxlib", "numpy", "numpyro", "optax", "pandas", "scipy")
_VOUCHED = frozenset(
    {"dqlm_jax", *_NUMERICAL, "builtins", "collections", "copyreg", "datetime", "functools", "zoneinfo"}
)
"""The packages whose functions and classes are known by their names, since `software` covers their code."""
JAX_SETTINGS = ("jax_default_prng_impl", "jax_threefry_partitionable", "jax_default_matmul_precision")
"""Those that can change a result."""


@functools.cache
def _sources() -> list[Path]:
    return sorted(PACKAGE.rglob("*.py"))


@functools.cache
def software() -> tuple[str, ...]:
    from importlib.metadata import version

    code = (hashlib.sha256(path.read_bytes()).hexdigest() for path in _sources())
    return (*map(version, _NUMERICAL), str(sys.implementation.cache_tag), *code)


def is_as_imported() -> bool:
    """False once the package has been edited or upgraded under this process, which may then hold some of each."""
    try:
        return bool(_sources()) and all(path.stat().st_ctime < IMPORTED_AT for path in _sources())
    except OSError:
        return False


class _Describer(pickle.Pickler):
    def reducer_override(self, value: object) -> str:
        if isinstance(value, type | types.FunctionType) and value.__module__.partition(".")[0] not in _VOUCHED:
            raise pickle.PicklingError(value)
        return cast(str, NotImplemented)  # as if this method were not here


def described(value: object) -> bytes | None:
    """None if it holds code of the user's, which may read anything and change unseen."""
    describer = _Describer(text := io.BytesIO(), protocol=5)
    describer.fast = True  # or the bytes would depend on which equal parts happen to be one object
    try:
        describer.dump(value)
    except Exception:
        return None
    return text.getvalue()
