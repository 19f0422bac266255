"""The names of months and of units of time in every language that Babel has from the Unicode CLDR."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING

from dqlm_jax.base.errors import InputError
from dqlm_jax.base.spelling import spelt

if TYPE_CHECKING:
    from babel import Locale

WORD = re.compile(r"[^\s\d.,;:/\-–_()\[\]'’\"*+|]+")
"""Not `\\w`, which leaves out the vowel signs of many scripts."""
_ORDINALS = ("st", "nd", "rd", "th", "of", "er", "o", "at")
_UNITS = ("year", "quarter", "month", "week", "day", "hour", "minute", "second")
_SHORTEST = 3
"""Letters of a name that is cut short in a way that the locale does not list, as Sept and Mrz are."""

_NEARLY_ALL = 0.9
"""A language that has all twelve months, and this share of the words, needs no rival to be tried."""
_MOST_WORDS = 40
"""Months and weekdays, with some strays. More are no dates, and no language is tried for them."""

Meanings = dict[str, int]
"""For each word its month, or 0 for one that adds nothing to a date, such as a weekday."""


def folded(word: str) -> str:
    """Without case or accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", word.casefold()) if not "\u0300" <= c <= "\u036f")


def _locale(language: str) -> Locale:
    from babel import Locale, UnknownLocaleError

    try:
        return Locale.parse(language.replace("-", "_"))
    except (UnknownLocaleError, ValueError, TypeError) as error:
        raise InputError(f"Unknown language {language!r}. Give its code, as in {spelt('language', 'de')}.") from error


@functools.cache
def _locales() -> dict[str, list[str]]:
    """Each official language with its regional forms, those with most speakers' countries first."""
    from babel import localedata
    from babel.core import get_global

    found: dict[str, list[str]] = {}
    for territory, spoken in get_global("territory_languages").items():
        for language, facts in spoken.items():
            if facts.get("official_status") in ("official", "de_facto_official") and localedata.exists(language):
                found.setdefault(language, []).append(f"{language}_{territory}")
    return {name: list(filter(localedata.exists, found[name])) for name in sorted(found, key=lambda x: -len(found[x]))}


@functools.cache
def _vocabulary(language: str) -> Meanings:
    from babel.dates import tokenize_pattern

    locale = _locale(language)
    forms = [(context, width) for context in ("format", "stand-alone") for width in ("wide", "abbreviated")]
    months = [pair for context, width in forms for pair in locale.months[context][width].items()]
    idle = [*_ORDINALS, *(name for _, name in months)]
    idle += [name for context, width in (*forms, ("format", "short")) for name in locale.days[context][width].values()]
    for pattern in locale.date_formats.values():
        idle += [str(text) for kind, text in tokenize_pattern(pattern.pattern) if kind == "chars"]
    meanings = {word: 0 for name in idle for word in WORD.findall(folded(name))}
    named = ((WORD.findall(folded(name)), month) for month, name in months if not re.search(r"\d", name))
    return meanings | {words[-1]: month for words, month in named if words}


def _shortens(word: str, name: str) -> bool:
    letters = iter(name)
    return len(word) >= _SHORTEST and word[0] == name[0] and all(letter in letters for letter in word)


def _known(words: Collection[str], language: str) -> Meanings:
    vocabulary = _vocabulary(language)
    found = {word: vocabulary[word] for word in words if word in vocabulary}
    for word in set(words) - set(found) if 2 * len(found) > len(words) else ():
        if len(months := {month for name, month in vocabulary.items() if month and _shortens(word, name)}) == 1:
            found[word] = months.pop()
    return found


def _readings(words: Collection[str]) -> Iterator[tuple[str, Meanings]]:
    for language, regions in _locales().items():
        yield language, (own := _known(words, language))
        if len(words) / 2 < len(own) < len(words):
            yield from ((region, _known(words, region)) for region in regions)


def _has_every_month(meanings: Meanings) -> bool:
    return len(set(meanings.values()) - {0}) == 12


def meanings_of(words: Counter[str], language: str | None, foreign: bool = True) -> tuple[Meanings, str | None]:
    """Of folded words with their counts, in the one language that has most of them; and its name, unless English."""

    def covered(meanings: Meanings) -> int:
        return sum(words[word] for word in meanings)

    if not words:
        return {}, None
    best = {language or "en": _known(words, language or "en")}
    settled = language is not None or covered(best["en"]) == words.total() or _has_every_month(best["en"])
    if foreign and not settled and len(words) <= _MOST_WORDS:
        for name, own in _readings(words):
            if covered(own) > (most := covered(next(iter(best.values())))):
                best = {name: own}
            elif covered(own) == most and own not in best.values():
                best[name] = own
            if _has_every_month(own) and covered(own) > _NEARLY_ALL * words.total():
                break
    (name, meanings), *rivals = best.items()
    if rivals and covered(meanings) == words.total():
        word = next(word for word in meanings if rivals[0][1][word] != meanings[word])
        raise InputError(
            f"{word!r} means one thing in {_locale(name).english_name} and another in "
            f"{_locale(rivals[0][0]).english_name}. Say which with {spelt('language', name)} or "
            f"{spelt('language', rivals[0][0])}."
        )
    return meanings, None if name == "en" or not any(meanings.values()) else _locale(name).english_name


@functools.cache
def _unit_names() -> dict[str, set[str]]:
    from babel.units import format_unit

    found: dict[str, set[str]] = {}
    for language in _locales():
        for unit in _UNITS:
            for word in WORD.findall(folded(format_unit("1", f"duration-{unit}", "long", locale=language)))[-1:]:
                found.setdefault(word, set()).add(unit)
    return found


def units_named(name: str) -> set[str]:
    """The units of time that a word such as Monat or giorno may be."""
    return _unit_names().get(folded(name.strip()), set())


def month_numbers(cells: Mapping[str, int], language: str | None, foreign: bool = True) -> Meanings:
    """Of those cells, given with their counts, that are the name of a month and no more."""
    words = {
        cell: found[0] for cell in cells if len(found := WORD.findall(folded(cell))) == 1 and not re.search(r"\d", cell)
    }
    counts: Counter[str] = Counter()
    for cell, word in words.items():
        counts[word] += cells[cell]
    meanings = meanings_of(counts, language, foreign)[0]
    return {cell: meanings[word] for cell, word in words.items() if meanings.get(word)}
