"""From bytes to text: unpack, within the limits, and decode."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from dqlm_jax.base.decisions import Log, some
from dqlm_jax.base.errors import InputError, bare
from dqlm_jax.base.spelling import spelt
from dqlm_jax.io.limits import check_size, damaged

BROKEN = (OSError, EOFError, ValueError, RuntimeError, OverflowError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
"""What unpacking raises."""
_PACKINGS = {"gzip": rb"\x1f\x8b", "bzip2": rb"BZh[1-9](1AY|\x17rE)", "xz": rb"\xfd7zXZ", "zip": rb"PK\x03\x04"}
_OPENERS: dict[str, Callable[[IO[bytes]], Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CHUNK, _KEPT = 1 << 20, 1 << 25
"""Bytes that are read at once; and that are held before the file is known to be within the limits."""
_HEAD = 4096
"""Bytes in which zeros are counted: a header and some rows, whatever the size of the file."""
_UTF_16_ZEROS = 0.25
"""In UTF-16 every other byte of a digit or a Latin letter is zero, and in other text none is. This lies between."""
_GUESS_FROM = 100_000
"""Bytes from which a code page is guessed, which bounds the time that a large file takes."""
_LATIN, _OTHERS = ("cp1250", "cp1254", "cp1257"), ("cp1251", "cp1253", "cp1255", "cp1256", "cp874")
_WIDE = ("cp932", "gb18030", "cp949", "big5")
_UNLIKE_WESTERN = re.compile(
    r"[ìòù][a-z]|è[aiouyíá]|\bè[a-z]|[a-z][¹³¿¥£¯¼¾\ufffd][a-z]|[a-z]{3}[¹¿¾\ufffd]|øí|[ðþý]\w*[ðþý]"
)
"""What letters of Central Europe and Turkey look like in cp1252, and no Western word does."""


def _member(archive: zipfile.ZipFile, path: Path) -> IO[bytes]:
    """The one table of an archive, beside any notes."""
    names = [x for x in archive.namelist() if not x.endswith("/") and not PurePosixPath(x).name.startswith(".")]
    tables = [name for name in names if name.lower().endswith((".csv", ".tsv"))] or names
    if len(tables) != 1:
        raise InputError(f"{path} holds {some(tables) or 'no file'}. Unpack it, and pass the one to read.")
    return archive.open(tables[0])


def _chunks(file: IO[bytes], packing: str | None, path: Path) -> Iterator[bytes]:
    file.seek(0)
    with ExitStack() as stack:
        stream: Any = file
        if packing == "zip":
            stream = stack.enter_context(_member(stack.enter_context(zipfile.ZipFile(file)), path))
        elif packing is not None:
            stream = stack.enter_context(_OPENERS[packing](file))
        yield from iter(lambda: stream.read(_CHUNK), b"")


def _within_limits(chunks: Iterator[bytes], path: Path, packed: bool, kept: float) -> bytes | None:
    """None if there were more bytes than are `kept`."""
    size, lines, held = 0, 0, list[bytes]()
    for chunk in chunks:
        size, lines = size + len(chunk), lines + (chunk.count(b"\n") or chunk.count(b"\r"))
        check_size(path, size, "bytes", packed)
        check_size(path, lines, "lines", packed)
        if size <= kept:
            held.append(chunk)
    return b"".join(held) if size <= kept else None


def unpacked(path: Path, log: Log) -> bytes:
    with open(path, "rb") as opened:
        file: IO[bytes] = opened
        if not path.is_file():  # a pipe can be read only once
            file = io.BytesIO(_within_limits(iter(lambda: opened.read(_CHUNK), b""), path, False, float("inf")) or b"")
        check_size(path, path.stat().st_size, "bytes")
        head = file.read(16)
        packing = next((name for name, magic in _PACKINGS.items() if re.match(magic, head)), None)
        try:
            data = _within_limits(_chunks(file, packing, path), path, packing is not None, _KEPT)
            if data is None:
                file.seek(0)
                data = b"".join(_chunks(file, packing, path)) if packing else file.read()
        except InputError:
            raise
        except BROKEN as error:
            raise damaged(path, packing or "text", error) from error
    if packing is not None:
        log.note(f"unpacked from {packing}")
    return data


def _code_page(data: bytes, names: Sequence[str]) -> str:
    """The one that spells a wanted name; else the Western one, unless its words are unlike any Western language's."""
    head = data[:_GUESS_FROM]
    for name in (bare(name) for name in names if not name.isascii()):
        for page in ("cp1252", *_LATIN, *_OTHERS, *_WIDE, "mac_roman", "cp850", "cp866", "koi8_r"):
            if name in bare(head.decode(page, "replace")):
                return page
    words = list(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", head)))
    latin = 2 * sum(bool(re.search(rb"[\x80-\xff]{3}", word)) for word in words) < max(len(words), 1)
    if latin and not _UNLIKE_WESTERN.search(b" ".join(words).decode("cp1252", "replace").lower()):
        return "cp1252"
    for page in () if latin else _OTHERS[:2]:  # a word or two are too few for statistics, but show their capitals
        own = [word.decode(page, "replace") for word in words]
        if 2 * sum(word.isalpha() and word[1:].islower() for word in own) > len(own):
            return page
    from charset_normalizer import from_bytes

    guess = from_bytes(b" ".join(words), cp_isolation=list(_LATIN if latin else _OTHERS + _WIDE)).best()
    return guess.encoding if guess else "cp1252"


class Text(NamedTuple):
    text: str
    """With every line end as a line feed."""
    encoding: str
    guessed: bool


def decoded(data: bytes, path: Path, encoding: str | None = None, names: Sequence[str] = ()) -> Text:
    """`names` are words that the text is expected to have."""
    head = data[:_HEAD]
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and head.count(0) > _UTF_16_ZEROS * len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    text = None
    with suppress(UnicodeError, LookupError):
        text = data.decode(encoding or "utf-8")
    if text is None and encoding is not None:
        raise InputError(f"{path} cannot be read as {encoding}. It is damaged, or needs another {spelt('encoding')}")
    guessed = text is None
    if text is None:
        text = data.decode(encoding := _code_page(data, names), errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return Text(text, encoding or "utf-8", guessed)
