"""The `dqlm` command. Nothing heavy is imported until a command runs, so that `--help` is instant."""

from __future__ import annotations

import functools
import gc
import sys
import warnings

from dqlm_jax.base.collector import collecting_seldom


def main(arguments: list[str] | None = None) -> None:
    from dqlm_jax.base.errors import FitWarning, InputError
    from dqlm_jax.base.spelling import speaking
    from dqlm_jax.cli import painter
    from dqlm_jax.cli.commands import app

    with warnings.catch_warnings(), speaking("flags"):
        warnings.simplefilter("always", FitWarning)
        # A table and a figure may give the same warning.
        say_once = functools.cache(lambda text: print(f"Warning: {text}", file=sys.stderr))
        warnings.showwarning = lambda message, *_, **__: say_once(str(message))
        try:
            app(arguments, prog_name="dqlm")
        except (InputError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
        finally:
            painter.stop()


def start() -> None:
    """The entry point of the process."""
    try:
        with collecting_seldom():
            main()
    finally:
        gc.freeze()  # or it would look everything over again on the way out
