"""The `dqlm` command. Nothing heavy is imported until a command runs, so that `--help` is instant."""

from __future__ import annotations

import gc
import os
import sys
import warnings
from pathlib import Path


def _use_kernel_cache() -> None:
    """Keep compiled kernels between runs. `DQLM_CACHE` names another folder, or is "off"."""
    choice = os.environ.get("DQLM_CACHE")
    if choice == "off":
        return
    folder = Path(choice or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "dqlm-jax")
    if choice or "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def main(arguments: list[str] | None = None) -> None:
    from dqlm_jax.base.errors import FitWarning, InputError
    from dqlm_jax.cli import painter
    from dqlm_jax.cli.commands import app

    _use_kernel_cache()
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
        try:
            app(arguments, prog_name="dqlm")
        except (InputError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
        finally:
            painter.stop()


def start() -> None:
    """The entry point of the process."""
    # Importing and tracing make millions of objects that live on; at its usual pace, and again at exit,
    # the collector spends a fifth of a short run looking them over.
    gc.set_threshold(100_000, 50, 100)
    try:
        main()
    finally:
        gc.freeze()
