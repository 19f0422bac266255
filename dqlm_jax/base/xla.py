"""The one XLA flag that the package sets."""

import os
from importlib import metadata

_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_GROUP = "--xla_backend_extra_options="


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
    if os.environ.get("DQLM_XLA_FLAGS") == "0":
        return
    try:
        release = tuple(int(part) for part in metadata.version("jaxlib").split(".")[:2])
    except metadata.PackageNotFoundError:
        return
    if release < (0, 12):
        os.environ["XLA_FLAGS"] = with_loop_kernels(os.environ.get("XLA_FLAGS", ""))
