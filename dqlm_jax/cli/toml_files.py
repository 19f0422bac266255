"""TOML as editors save it, and as it is pasted from a page."""

from __future__ import annotations

import re
import sys
import tomllib
from pathlib import Path
from typing import Any

from dqlm_jax.base.decisions import Log
from dqlm_jax.base.errors import InputError
from dqlm_jax.io.files import existing
from dqlm_jax.io.reader.text import decoded, unpacked

_PATHS = re.compile(r"""(?m)^[^#\n]*\b(?:path|directory|future|holidays|source)\s*=\s*"((?:[^"\\\n]|\\.)*\\?)\"""")
_QUOTED = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|[\u00a0\u202f\u3000]""")
_HINTS = {"[“”‘’„]": "Use straight quotes.", r"\\": "In a path, use forward slashes; elsewhere, double each backslash."}


def _check_paths(text: str, path: Path) -> None:
    """Between double quotes, the \\n of C:\\new is a line end."""
    for match in _PATHS.finditer(text):
        if re.search(r'\\(?!u[0-9a-fA-F]{4}|"(?!$))', match[1].replace("\\\\", "")):
            line, mended = text.count("\n", 0, match.start(1)) + 1, re.sub(r"\\+", "/", match[1])
            raise InputError(
                f'In line {line} of {path}, the backslashes of "{match[1]}" are read as escapes. Use forward slashes, '
                f'which Windows takes too: "{mended}".'
            )


def read_toml(path: Path) -> dict[str, Any]:
    text, encoding, guessed = decoded(unpacked(existing(path), Log()), path)
    if guessed:
        print(f"Read {path.name} as {encoding}. If its letters come out wrong, save it as UTF-8.", file=sys.stderr)
    text = _QUOTED.sub(lambda match: match[1] or " ", re.sub(r"\A\s*```\w*|^```\s*\Z", "", text, flags=re.MULTILINE))
    _check_paths(text, path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        line = text.split("\n")[int(at[1]) - 1] if (at := re.search(r"at line (\d+)", str(error))) else ""
        hint = next((f" {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from error
