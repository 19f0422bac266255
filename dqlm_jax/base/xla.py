"""What the package asks of XLA: one flag for the process, and options for its own kernels."""

import os
import time
from collections.abc import Callable
from importlib import metadata
from typing import TypeVar

Options = dict[str, str | bool]
Kernel = TypeVar("Kernel", bound=Callable[..., object])

IMPORTED_AT = time.time()
"""This is among the first of the package's modules to be read."""
_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_MOSTLY_LOOPS: set[Callable[..., object]] = set()
_GROUP = "--xla_backend_extra_options="


def _is_older() -> bool:
    try:
        return tuple(int(part) for part in metadata.version("jaxlib").split(".")[:2]) < (0, 12)
    except metadata.PackageNotFoundError:
        return False


IS_OLDER = _is_older()
"""Than JAX 0.12, whose CPU backend needs less help."""


def with_loop_kernels(flags: str) -> str:
    """Return `flags` with the loop-size option added and all that they already say kept.

    XLA takes text that does not start with a flag for the name of a file of flags, which can take no addition.
    """
    if _OPTION in flags or (flags.strip() and not flags.lstrip().startswith("--")):
        return flags
    setting = f"{_GROUP}{_OPTION}=1048576"
    if _GROUP in flags:
        return flags.replace(_GROUP, setting + ",")
    return f"{flags} {setting}".strip()


def enable_loop_kernels() -> None:
    """Have XLA's CPU backend compile a filter's whole loop as one kernel.

    JAX 0.12 does so unasked. Older releases need a flag before the backend starts, and run the
    filter several times more slowly without it. `DQLM_XLA_FLAGS=0` leaves the environment alone.
    """
    if IS_OLDER and os.environ.get("DQLM_XLA_FLAGS") != "0":
        os.environ["XLA_FLAGS"] = with_loop_kernels(os.environ.get("XLA_FLAGS", ""))


def mostly_loops(function: Kernel) -> Kernel:
    """Marks a kernel that does next to nothing outside small loops.

    It is optimised less, and by older releases' second code generator, which takes half as long. Such code is slow,
    but not in those loops.
    """
    _MOSTLY_LOOPS.add(function)
    return function


def compiler_options(platform: str, function: Callable[..., object]) -> Options:
    """On a CPU: the widest vectors that it has, and no library for sums, whose calls would split a loop."""
    if platform != "cpu":
        return {}
    options: Options = {"xla_cpu_prefer_vector_width": "512", "xla_cpu_experimental_ynn_fusion_type": ""}
    if function in _MOSTLY_LOOPS:
        options["xla_backend_optimization_level"] = "1"
        options |= {"xla_cpu_use_fusion_emitters": False} if IS_OLDER else {}
    return options
