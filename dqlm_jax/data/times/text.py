"""Take written dates and times of day apart. Each shape of cell is read once, into the places of its fields."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from dqlm_jax.base.decisions import Log
from dqlm_jax.data.shapes import Shapes, number_at
from dqlm_jax.data.slots import DAY
from dqlm_jax.data.times.languages import WORD, Meanings, folded, meanings_of
from dqlm_jax.data.times.parts import HOUR, MINUTE, SECOND, Parts

Span = tuple[int, int]

_ZONE = (
    r"\s*(?P<half>[ap]\.?\s?m\b\.?)?\s*(?:(?P<utc>z|utc|gmt)\b|\(?(?P<zone>(?-i:[A-Z]{1,4}T|MES?Z|Uhr|h))\b\)?)?"
    r"\s?(?:(?P<sign>[+-])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?(?![0:]))?"
)
_SECONDS = r"(?P<second>00)(?:[.,](?P<fraction>0+))?"
_AFTER_A_DATE = r"(?:0[-/.]00?[-/.]0+|0{8}|[^\W\d]\W*0+\W+0+|0\W*[^\W\d]{3,}\W*0+)(?P<cut>)(?:,?\s+|[t_:])"
_CLOCKS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?P<cut>(?<=0)t|\s-\s)?(?<![0:])(?P<hour>00?)[:h](?P<minute>00)(?!0)(?:[:m]{_SECONDS})?{_ZONE}",
        rf"{_AFTER_A_DATE}(?P<hour>00?)(?:[.:]?(?P<minute>00)(?:[.:]?{_SECONDS})?)?{_ZONE}\s*$",
    )
]
_CLOCK_ALONE = re.compile(
    rf"['\s]*(?P<hour>00?)(?:[:.h]?(?P<minute>00)(?:[:.m]{_SECONDS})?)?{_ZONE}\s*(?:(?:[-–]|to)\s*00?\b.*)?",
    re.IGNORECASE,
)
_UNTIL = re.compile(
    r"(?<=[0)a-z])\s+(?:[-–]|to)\s+0.*|(?<=00)/0000-00.*|\s*\[\w+/\w+\]|\s*\((?:[a-z]|[a-z ]{5,})\)\s*$", re.IGNORECASE
)
"""The end of a range, which is dated by its start; the name of a zone after its offset; a mark such as (p)."""
_MARKS = {
    "quarter": ("q", "qtr", "quarter", "t", "k", "kv"),
    "half": ("h", "s"),
    "week": ("w", "wk", "week", "kw", "ew", "se", "s"),
    "month": ("m",),
}
_WIDTHS = {"quarter": (1,), "half": (1,), "week": (1, 2), "month": (1, 2)}
_MONTHS_IN = {"quarter": 3, "half": 6}
_NUMBERED = {
    (4, 2, 2): ("date", "year", "month", "day"),
    (2, 2, 4): ("either", "month", "day", "year"),
    (2, 2, 2): ("either", "month", "day", "year"),
    (4, 2): ("month", "year", "month"),
    (2, 4): ("month", "month", "year"),
    (2, 2): ("unsure", "month", "year"),
    (4, 3): ("ordinal", "year", "day"),
    (4, 4): ("month", "year", "month"),
    (4,): ("year", "year"),
}
_WITH_A_NAME = {
    (2, 4): ("date", "day", "year"),
    (2, 2): ("date", "day", "year"),
    (4, 2): ("date", "year", "day"),
    (4,): ("month", "year"),
    (2,): ("unsure", "year"),
}
"""By the digits of its numbers, where one counts as two: what kind of time a cell is, and what each number."""
_MOST_SHAPES = 5000
"""Weekdays, months and the widths of days and hours make a thousand or so. More are free text."""


@dataclass
class Form:
    """How to read the cells of one shape."""

    spans: dict[str, Span] = field(default_factory=dict)
    words: list[str] = field(default_factory=list)
    numbers: list[Span] = field(default_factory=list)
    """Of the date."""
    kind: str | None = None
    month: int | None = None
    half: str | None = None
    """Of the day."""
    sign: int | None = None
    """Of the offset, if there is one."""
    zone: str | None = None

    def take_clock(self, match: re.Match[str]) -> None:
        names = ("hour", "minute", "second", "fraction", "zone_hour", "zone_minute")
        self.spans |= {name: match.span(name) for name in names if match[name]}
        self.half, self.zone = match["half"] and match["half"][0].lower(), match["zone"]
        self.sign = -1 if match["sign"] == "-" else 1 if match["sign"] or match["utc"] else None

    def take_mark(self) -> bool:
        """As the Q of 2020-Q3 or of 3Q20."""
        widths = [stop - start for start, stop in self.numbers]
        if len(self.words) != 1 or len(widths) not in (2, 3) or max(widths) not in (2, 4):
            return False
        year = widths.index(max(widths))
        own, *rest = (span for place, span in enumerate(self.numbers) if place != year)
        for unit, marks in _MARKS.items():
            if self.words[0] in marks and own[1] - own[0] in _WIDTHS[unit] and (unit == "week" or not rest):
                self.spans |= {"year": self.numbers[year], unit: own} | ({"day": rest[0]} if rest else {})
                self.kind, self.words = unit, []
                return True
        return False

    def take_date(self, meanings: Meanings) -> None:
        if self.kind is not None or not all(word in meanings for word in self.words):
            return
        self.month = next((meanings[word] for word in reversed(self.words) if meanings[word]), None)
        widths = tuple(max(stop - start, 2) for start, stop in self.numbers)
        if widths == (8,) and self.month is None:
            start = self.numbers[0][0]
            self.numbers, widths = [(start, start + 4), (start + 4, start + 6), (start + 6, start + 8)], (4, 2, 2)
        if roles := (_NUMBERED if self.month is None else _WITH_A_NAME).get(widths):
            self.kind = roles[0]
            self.spans |= dict(zip(roles[1:], self.numbers, strict=True))


def _form(shape: str) -> Form:
    form, rest = Form(), shape
    if (until := _UNTIL.search(shape)) and not re.fullmatch(r"[^:]*-\s+00?:00[^-/.]*", shape):
        rest = shape[: until.start()]
    if match := next(filter(None, (clock.search(rest) for clock in _CLOCKS)), None):
        form.take_clock(match)
        start = match.start("hour" if match["cut"] is None else "cut")
        after = re.sub(r"^\s*[-–]\s*00?:00.*", "", rest[match.end() :])
        rest = rest[:start] + " " * (match.end() - start) + after
    form.words = [word for word in map(folded, WORD.findall(rest)) if word != "fy"]
    form.numbers = [each.span() for each in re.finditer("0+", rest)]
    form.take_mark()
    return form


def _clock(form: Form, shape: str, digits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The time of day, which may be 24:00, and where there is no such time."""

    def value(name: str) -> np.ndarray | int:
        return number_at(digits, shape, form.spans[name]) if name in form.spans else 0

    hour, minute, second = number_at(digits, shape, form.spans["hour"]), value("minute"), value("second")
    if form.half:
        hour = np.where(hour > 12, hour, hour % 12 + 12 * (form.half == "p"))
    clock = ((hour * 60 + minute) * 60 + second) * np.int64(SECOND)
    if "fraction" in form.spans:
        start, stop = form.spans["fraction"]
        clock += number_at(digits, shape, (start, min(stop, start + 6))) * 10 ** max(6 - stop + start, 0)
    return clock, (clock > DAY) | (minute > 59) | (second > 60)


def _offset(form: Form, shape: str, digits: np.ndarray) -> np.ndarray:
    units = {"zone_hour": HOUR, "zone_minute": MINUTE}
    each = (
        number_at(digits, shape, form.spans[name]) * np.int64(unit)
        for name, unit in units.items()
        if name in form.spans
    )
    return np.asarray((form.sign or 0) * sum(each, np.zeros(len(digits), np.int64)))


def _filled(shapes: Shapes, forms: list[Form | None], log: Log) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Every field that some form has, by row, and the rows that cannot be read."""
    count, fields = len(shapes.codes), dict[str, np.ndarray]()
    bad = np.array([form is None for form in forms], bool)[shapes.codes]
    for shape, form, rows in zip(shapes.shapes, forms, shapes.rows(), strict=False):
        if form is None:
            continue
        digits, names = shapes.digits[rows], {"year", "month", "week", "day", *_MONTHS_IN} & set(form.spans)
        own = {name: number_at(digits, shape, form.spans[name]) for name in names}
        if form.kind in _MONTHS_IN:
            own["month"] = (own.pop(form.kind) - 1) * _MONTHS_IN[form.kind] + 1
        own |= {} if form.month is None else {"month": np.array(form.month)}
        if "hour" in form.spans:
            own["clock"], bad[rows] = _clock(form, shape, digits)
        if form.sign is not None:
            own["offset"] = _offset(form, shape, digits)
            bad[rows] |= np.abs(own["offset"]) >= DAY
        elif form.zone and form.zone.isupper():
            log.note("the zone's letters are left out, so times are as on the wall clock")
        for name, values in own.items():
            if name not in fields:
                fields[name] = np.full(count, int(name == "day"), np.int64)
            fields[name][rows] = values
    return fields, bad


def _of_the_usual_kind(forms: list[Form], counts: list[int]) -> tuple[list[Form | None], str | None]:
    """One that is not, such as a bare year among dates or a time with no offset among zoned ones, is a stray."""
    kinds: Counter[tuple[str | None, bool]] = Counter()
    for form, count in zip(forms, counts, strict=False):
        kinds[form.kind, form.sign is None] += count * (form.kind is not None)
    usual = kinds.most_common(1)[0][0] if kinds.total() else ("", False)
    return [form if (form.kind, form.sign is None) == usual else None for form in forms], usual[0] or None


def date_parts(cells: np.ndarray, language: str | None, log: Log, foreign: bool = True) -> tuple[Parts, str | None]:
    """And the kind of time that most cells are. Other languages than English are tried if `foreign`."""
    shapes = Shapes.of(cells)
    forms, counts = [_form(shape) for shape in shapes.shapes[:_MOST_SHAPES]], np.bincount(shapes.codes).tolist()
    words: Counter[str] = Counter()
    for form, count in zip(forms, counts, strict=False):
        words.update(dict.fromkeys(form.words if 0 < len(form.numbers) < 4 else (), count))
    meanings, name = meanings_of(words if 2 * words.total() > len(cells) else Counter(), language, foreign)
    if any(form.zone for form in forms):  # GMT is then the winter's name for the wall clock
        for form in (form for form in forms if "zone_hour" not in form.spans):
            form.sign = None
    for form in forms:
        form.take_date(meanings)
    kept, kind = _of_the_usual_kind(forms, counts)
    if name is not None and kind is not None:
        log.note(f"months are named in {name}")
    fields, bad = _filled(shapes, kept + [None] * (len(shapes.shapes) - len(kept)), log)
    short = any(form.spans["year"][1] - form.spans["year"][0] <= 2 for form in kept if form)
    year = fields.pop("year", np.zeros(len(cells), np.int64))
    return Parts(bad, year, **fields, short=short, either_order=kind == "either"), kind


def clock_parts(cells: np.ndarray, log: Log) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Of times of day such as 18:00, 18.00.00 or 6 pm: each in microseconds, any offsets, and where there is none."""
    shapes, forms = Shapes.of(cells), list[Form | None]()
    for shape in shapes.shapes:
        forms.append(form := Form() if (match := _CLOCK_ALONE.fullmatch(shape)) else None)
        if form and match:
            form.take_clock(match)
    fields, bad = _filled(shapes, forms, log)
    return fields.get("clock", np.zeros(len(cells), np.int64)), fields.get("offset"), bad
