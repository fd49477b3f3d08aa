"""Dates as people write them, and the season that each falls in."""

import re
from datetime import date
from typing import Any

import numpy as np

from pyro_sealion.study import parsing
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.options import month_and_day
from pyro_sealion.study.table import SourceTable, distinct

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:length]: i + 1 for i, name in enumerate(_MONTHS.split()) for length in (3, 4, 9)}
_TIME = re.compile(r"[ t](\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)? ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?)?$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_EPOCH = date(1970, 1, 1).toordinal()
_SERIAL_OF_EPOCH = 25569  # spreadsheets count days from 30 December 1899


def _split(cell: Any) -> tuple[str, float]:
    """The date's text, and the time as a share of the day."""
    word = _WEEKDAY.sub("", parsing.text(cell).lower())
    if not (time := _TIME.search(word)):
        return word, 0.0
    hour = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
    return word[: time.start()].rstrip(", "), min(3600 * hour + 60 * int(time[2]) + int(time[3] or 0), 86399) / 86400


def _either_way(word: str) -> tuple[int, int] | None:
    match = re.fullmatch(r"(\d\d?) ?[/.-] ?(\d\d?) ?[/.-] ?(?:\d\d|\d{4})", word)
    return (int(match[1]), int(match[2])) if match else None


def _day(word: str, day_first: bool) -> float:
    """Days since 1970: NaN where blank, and infinite where it is not a date."""
    if word in parsing.BLANKS:
        return np.nan
    if re.fullmatch(r"[1-6]\d{4}(\.\d+)?", word):
        return float(word) - _SERIAL_OF_EPOCH
    word = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", word))
    parts = re.findall(r"\d+|[^\W\d]+", word)
    if len(parts) != 3:
        return np.inf
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[0] in _MONTH or not (day_first or parts[1] in _MONTH):
        month, day, year = parts
    else:
        day, month, year = parts
    try:
        # Sightings are in the past, which settles the century of a two-digit year.
        now = date.today().year
        full = {2: now - (now - int(year)) % 100, 4: int(year)}[len(year)]
        return date(full, _MONTH.get(month) or int(month), int(day)).toordinal() - _EPOCH
    except (KeyError, ValueError, OverflowError):
        return np.inf


def _day_comes_first(table: SourceTable, words: list[str], row_of: Any) -> bool:
    if table.options.day_first is not None:
        return table.options.day_first
    pairs = {word: pair for word in words if (pair := _either_way(word)) and pair[0] != pair[1]}
    proofs = [next((word for word, pair in pairs.items() if pair[i] > 12 >= pair[1 - i]), None) for i in (0, 1)]
    if all(proofs):
        raise StudyError(
            f"{row_of(proofs[0])}: the date {proofs[0]} has its day first, but {proofs[1]} in {row_of(proofs[1])} has "
            "its month first. Write all dates one way, best as 2001-12-31."
        )
    if not any(proofs) and (unclear := [word for word in pairs if "." not in word]):
        raise StudyError(
            f"{row_of(unclear[0])}: the date {unclear[0]} may have its day or its month first, and no other date "
            "settles it. Set day_first=True or day_first=False."
        )
    return not proofs[1]


def read_days(table: SourceTable, findings: Findings) -> np.ndarray:
    """The `date` column as days since 1970, with the time of day as a fraction."""
    codes, written = distinct(table.frame["date"])
    split = [_split(cell) for cell in written]
    word_of, words = distinct(np.array([word for word, _ in split], dtype=object))
    words, word_of = words[:-1], word_of[codes]
    day_first = _day_comes_first(table, words, lambda word: table.where(int(np.argmax(word_of == words.index(word)))))
    days = np.array([_day(word, day_first) for word in words])[word_of] + np.array([time for _, time in split])[codes]
    findings.flag(
        np.isinf(days),
        lambda i: f"{table.where(i)}: date is {words[word_of[i]][:60]!r}, which is not a date. Write it as 2001-12-31.",
    )
    return days


def calendar(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The year of each day, and its month and day as one number such as 1231."""
    stamps = np.floor(days).astype(np.int64).astype("datetime64[D]")
    months = stamps.astype("datetime64[M]")
    count = months.astype(np.int64)
    return 1970 + count // 12, 100 * (count % 12 + 1) + (stamps - months).astype(np.int64) + 1


def seasons(table: SourceTable, days: np.ndarray) -> np.ndarray:
    """The season of each day, named by the year that holds most of it."""
    year, within = calendar(days)
    if start := month_and_day(table.options.season_start):
        return year - (within < 100 * start[0] + start[1]) + (start[0] >= 7)
    if len(both := np.intersect1d(year[within > 1200] + 1, year[within < 200])):
        raise StudyError(
            f"{table.source}: there are sightings in December {both[0] - 1} and January {both[0]}, which may be one "
            'season or two. Set season_start="12-01" (month and day) to count December with the next year, or "01-01".'
        )
    return year
