"""Read columns of numbers from text: decimal commas, thousands separators, currency signs and missing marks."""

from __future__ import annotations

import pandas as pd

from dqlm_jax.base.errors import InputError

MISSING = (
    "",
    "na",
    "n/a",
    "n.a.",
    "n.a",
    "nan",
    "null",
    "none",
    "nil",
    "#n/a",
    "#na",
    "<na>",
    "missing",
    "-",
    "--",
    "–",
    "—",
    ".",
    "..",
    "?",
)
_GROUPED = {".": r"[+-]?\d{1,3}(?:,\d{2,3})*,\d{3}(?:\.\d*)?", ",": r"[+-]?\d{1,3}(?:\.\d{3})+(?:,\d*)?"}
_PLAIN = {mark: rf"[+-]?(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][+-]?\d+)?" for mark in ".,"}


def cleaned(text: pd.Series) -> pd.Series:
    """Without signs of currency and percent, or spaces and apostrophes between groups of digits."""
    text = text.str.replace("[！-～]", lambda full_width: chr(ord(full_width[0]) - 0xFEE0), regex=True)
    text = text.str.replace("[−–]", "-", regex=True).str.replace(r"^'|^=\"(.*)\"$", r"\1", regex=True)
    text = text.str.replace("[\\s\u00a0\u202f]*[$€£¥₹%][\\s\u00a0\u202f]*", "", regex=True)
    text = text.str.replace("(?<=\\d)[ \u00a0\u202f\u2009'’](?=\\d{3}(?:\\D|$))", "", regex=True)
    return text.str.replace(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", regex=True)


def readable(text: pd.Series, mark: str) -> pd.Series:
    """Which cells are numbers if `mark` is the decimal mark."""
    return text.str.fullmatch(_PLAIN[mark]) | (text.str.fullmatch(_GROUPED[mark]) & ~text.str.match(r"[+-]?0"))


def votes(text: pd.Series) -> dict[str, int]:
    """For each decimal mark, how many cells only it explains."""
    point, comma = readable(text, "."), readable(text, ",")
    return {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}


def decimal_mark(text: pd.Series, name: str, elsewhere: dict[str, int], separator: str | None) -> str:
    """Settled by the column, else by the rest of the file, else by the separator's convention."""
    own = votes(text)
    marked = text[text.str.contains("[.,]") & readable(text, ".")]
    if any(own.values()) or marked.empty:
        return max(own, key=own.__getitem__)
    sign = "," if "," in marked.iloc[0] else "."
    if sum(count > 0 for count in elsewhere.values()) == 1:
        return max(elsewhere, key=elsewhere.__getitem__)
    # Every mark has three digits after it. Beside plain hundreds such as 963, 1,120 is a thousand and more.
    if text.str.fullmatch(r"[+-]?\d{3}").any() and (sign == "," or separator == ";"):
        return "." if sign == "," else ","
    if sign == "." and separator != ";":
        return "."
    if separator == "," or (separator == ";" and sign == ","):
        return "." if separator == "," else ","
    raise InputError(
        f"In column {name!r}, {marked.iloc[0]} at line {marked.index[0]} could have a decimal mark or a thousands "
        "separator. Say which is the decimal mark with --decimal . or --decimal , (decimal= in dq.read_table)."
    )


def to_numbers(text: pd.Series, original: pd.Series, mark: str) -> pd.Series:
    """Floats; a cell that is no number keeps its text, so that using the column names it."""
    valid = readable(text, mark)
    numbers = text[valid].str.replace("," if mark == "." else ".", "").str.replace(",", ".").astype(float)
    return numbers if valid.all() else original.astype(object).mask(valid, numbers)
