"""Dates as people write them, and the season that each falls in."""

import re
import unicodedata
from datetime import date
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion.study import parsing
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.options import month_and_day
from pyro_sealion.study.table import SourceTable, distinct

YEAR = 365.25  # days
# In English, French, German, Spanish, Portuguese, Italian, Dutch and the Scandinavian languages, without accents.
_MONTHS = (
    "january janvier januar janner enero janeiro gennaio januari",
    "february fevrier februar febrero fevereiro febbraio februari",
    "march mars marz maerz mrz marzo marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maio maggio mei maj",
    "june juin juni junio junho giugno",
    "july juillet juli julio julho luglio",
    "august aout agosto augustus augusti",
    "september septembre septiembre setiembre setembro settembre",
    "october octobre oktober octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dezembro dicembre desember",
)
_TIME = re.compile(
    r"[ t](\d\d?)(?:[:h](\d\d)(?::(\d\d)(?:[.,]\d+)?)?|(?= ?[ap]\.? ?m\b))(?: ?([ap])\.? ?m\b\.?)?"
    r" ?(?:[a-z]{1,5}|[a-z]+/[a-z_]+)? ?(?:[+-]\d\d?:?(?:\d\d)?)?$"  # a zone is left aside: the day is the local one
)
_WEEKDAY = re.compile(r"^[^\W\d]+[,. ]+(?=\d+[/.-]\d+[/.-])")
_FILLERS = re.compile(r"(?<=\d)(?:st|nd|rd|th|er|o)\b|\b(?:de|del|of|den|le)\b")
_NUMBERS = re.compile(r"(\d\d?) ?([/.-]) ?(\d\d?) ?[/.-] ?(\d\d|\d{4})")
_SERIAL = re.compile(r"[1-6]\d{4}([.,]\d+)?")
_EPOCH = date(1970, 1, 1).toordinal()
_SERIAL_OF_EPOCH = 25569  # spreadsheets count days from 30 December 1899


@cache
def month_named(word: str) -> int | None:
    """The month of a name or of its first three or more letters."""
    word = unicodedata.normalize("NFKD", word.lower()).encode("ascii", "ignore").decode()
    months = [i for i, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return months[0] if len(months) == 1 and len(word) > 2 else None


def _split(cell: Any) -> tuple[str, float]:
    """The date's text, and the time as a share of the day."""
    word = parsing.text(cell).lower()
    if not (time := _TIME.search(word)):
        return word, 0.0
    hour = int(time[1]) % 12 + 12 * (time[4] == "p") if time[4] else int(time[1])
    seconds = 3600 * hour + 60 * int(time[2] or 0) + int(time[3] or 0)
    return re.sub("[, ]+(at|um|a|à)?$", "", word[: time.start()]), min(seconds, 86399) / 86400


def _full_year(digits: str) -> int:
    """Sightings are in the past, which settles the century of a two-digit year."""
    now = date.today().year
    return {2: now - (now - int(digits)) % 100, 4: int(digits)}[len(digits)]


def _day(word: str, order: str = "dmy", epoch: int = 0) -> float:
    """Days since 1970: NaN where blank, and infinite where it is not a date."""
    if word in parsing.BLANKS:
        return np.nan
    if order == "ymd" and re.fullmatch(r"\d{5,6}", word):
        word = re.sub(r"(\d\d)", r"\1 ", word.zfill(6))
    if _SERIAL.fullmatch(word):
        return float(word.replace(",", ".")) - _SERIAL_OF_EPOCH + epoch
    word = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", _FILLERS.sub("", word))
    parts = re.findall(r"\d+|[^\W\d]+", word)
    parts = parts[1:] if len(parts) == 4 and parts[0].isalpha() else parts  # the day of the week
    if len(parts) != 3:
        return np.inf
    if parts[0].isdigit() and (len(parts[0]) == 4 or (order == "ymd" and len(parts[2]) < 4)):
        year, month, day = parts
    elif parts[0].isalpha() or (order == "mdy" and parts[1].isdigit()):
        month, day, year = parts
    else:
        day, month, year = parts
    try:
        return date(_full_year(year), month_named(month) or int(month), int(day)).toordinal() - _EPOCH
    except (KeyError, ValueError, OverflowError):
        return np.inf


def is_date(cell: Any) -> bool:
    """Whether a cell can only be a date, where it might also have been a year or a label."""
    word = _split(cell)[0]
    return any(np.isfinite(_day(word, order)) for order in ("dmy", "mdy"))


def month_of(label: str) -> int | None:
    """The months from January 1970 to a label such as Mar-21, March 2021 or 2021-03."""
    match sorted(re.findall(r"\d+|[^\W\d]+", re.sub(r"^X(?=\d)", "", label)), key=str.isalpha):
        case [year, name] if name.isalpha() and re.fullmatch(r"\d\d|\d{4}", year):
            month = month_named(name)
        case [str(year), number] if len(year) == 4 and (year + number).isdecimal():
            month = int(number)
        case _:
            return None
    return 12 * (_full_year(year) - 1970) + month - 1 if month and month <= 12 else None


def _year_comes_first(table: SourceTable, words: list[str], row_of: Any, findings: Findings) -> bool:
    """For dates such as 19-02-15. A study has far fewer different years than days of the month."""
    if table.options.year_first is not None or table.options.day_first is not None:
        return bool(table.options.year_first)
    short = [match for word in words if (match := _NUMBERS.fullmatch(word))]
    if not short or any(len(match[4]) == 4 or np.isinf(_day(match[0], "ymd")) for match in short):
        return False
    if any(int(match[1]) > 31 or int(match[1]) == 0 for match in short):
        return True
    first, last = (np.unique([_full_year(match[part]) for match in short]) for part in (1, 4))
    dashes = short[0][2] == "-"
    if np.ptp(first) < np.ptp(last) and (len(first) > 1 or dashes):
        doubt = (
            f"{row_of(short[0][0])}: the date {short[0][0]} may have its year first ({first[0]} to {first[-1]}) or "
            f"last ({last[0]} to {last[-1]})."
        )
        remedy = advice("<Set year_first=True> or <year_first=False>.")
        if dashes and len(first) > 1 and np.ptp(last) >= 3 * np.ptp(first):
            raise StudyError(f"{doubt} " + remedy)
        findings.warn("ambiguous_dates", doubt, remedy + " It was read as last.")
    return False


def _day_comes_first(table: SourceTable, words: list[str], row_of: Any) -> bool:
    if table.options.day_first is not None:
        return table.options.day_first
    pairs = {match[0]: (int(match[1]), int(match[3])) for word in words if (match := _NUMBERS.fullmatch(word))}
    pairs = {word: pair for word, pair in pairs.items() if pair[0] != pair[1]}
    proofs = [next((word for word, pair in pairs.items() if pair[i] > 12 >= pair[1 - i]), None) for i in (0, 1)]
    if all(proofs):
        raise StudyError(
            f"{row_of(proofs[0])}: the date {proofs[0]} has its day first, but {proofs[1]} in {row_of(proofs[1])} has "
            "its month first. Write all dates one way, best as 2001-12-31."
        )
    if not any(proofs) and (unclear := [word for word in pairs if "." not in word]):
        raise StudyError(
            f"{row_of(unclear[0])}: the date {unclear[0]} may have its day or its month first, and no other date "
            "settles it. " + advice("<Set day_first=True> or <day_first=False>.")
        )
    return not proofs[1]


def _unswapped(table: SourceTable, words: list[str], days: np.ndarray, row_of: Any, findings: Findings) -> np.ndarray:
    """A spreadsheet in another locale turns 05/12/2009 into 12 May, and leaves 20/12/2009 as text."""
    typed = np.array([bool(_NUMBERS.fullmatch(word)) for word in words], bool)
    converted = np.array([bool(_SERIAL.fullmatch(word) or re.match(r"\d{4}-", word)) for word in words], bool)
    converted &= np.isfinite(days)
    year, within = calendar(np.where(np.isfinite(days), days, 0))
    month, day = np.divmod(within, 100)
    changed = converted & (day <= 12) & (day != month)
    swapped = table.options.swapped_dates
    if swapped is None and typed.any() and changed.any() and (day[typed] > 12).all() and (day[converted] <= 12).all():
        swapped = table.frame["date"].dtype == object and not table.frame["date"].map(type).eq(str).all()
        if swapped or changed.sum() >= 3:
            problem = (
                f"{row_of(words[changed.argmax()])}: dates with a day over 12 are text and the others are not, so a "
                "spreadsheet has probably swapped their days and months."
            )
            if swapped:
                remedy = advice("They were swapped back; <set swapped_dates=False> if they were right.")
            else:
                remedy = advice("<Set swapped_dates=True> unless they were right.")
            findings.warn("swapped_dates", problem, remedy)
    if not swapped:
        return days
    starts = (12 * (year - 1970) + day - 1).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    return np.where(changed, starts + month - 1 + days % 1, days)


def read_days(table: SourceTable, findings: Findings, column: str = "date") -> np.ndarray:
    """A column as days since 1970, with the time of day as a fraction: infinite where a problem is recorded."""
    findings.used |= {"day_first", "year_first", "swapped_dates"}
    table = table.holding(table.frame[[column]].set_axis(["date"], axis=1))
    codes, written = distinct(table.frame["date"])
    split = [_split(cell) for cell in written]
    word_of, words = distinct(np.array([_WEEKDAY.sub("", word) for word, _ in split], dtype=object))
    words, word_of = words[:-1], word_of[codes]

    def row_of(word: str) -> str:
        return table.where(int(np.argmax(word_of == words.index(word))))

    if _year_comes_first(table, words, row_of, findings):
        order = "ymd"
    else:
        order = "dmy" if _day_comes_first(table, words, row_of) else "mdy"
    each = np.array([_day(word, order, table.epoch) for word in words])
    with np.errstate(invalid="ignore"):
        days = _unswapped(table, words, each, row_of, findings)[word_of] + np.array([time for _, time in split])[codes]
    findings.flag(
        np.isinf(days),
        lambda i: (
            f"{table.where(i)}: {column} is {words[word_of[i]][:60]!r}, which is not a date. Write it as 2001-12-31."
        ),
    )
    future = np.isfinite(days) & (days > date.today().toordinal() - _EPOCH + 2)
    if future.any() and column not in ("start", "end"):
        at = int(future.argmax())
        hint = "Is it mistyped?"
        if words[word_of[at]].isdigit():
            hint = advice("<Set year_first=True> if it is year, month and day.")
        findings.warn(
            "future_dates",
            f"{table.where(at)}: {column} is {words[word_of[at]]}, read as {written_as_iso(days[[at]])[0]}, which is "
            f"in the future ({future.sum():,} such rows).",
            hint,
            [column],
        )
    return days


def written_as_iso(days: np.ndarray) -> list[str]:
    return np.floor(days).astype(np.int64).astype("datetime64[D]").astype(str).tolist()


def from_iso(column: pd.Series) -> np.ndarray:
    return np.array(column.tolist(), "datetime64[D]").astype(np.int64).astype(float)


def calendar(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The year of each day, and its month and day as one number such as 1231."""
    stamps = np.floor(days).astype(np.int64).astype("datetime64[D]")
    months = stamps.astype("datetime64[M]")
    count = months.astype(np.int64)
    return 1970 + count // 12, 100 * (count % 12 + 1) + (stamps - months).astype(np.int64) + 1


def seasons(table: SourceTable, days: np.ndarray, surveyed: np.ndarray) -> np.ndarray:
    """The season of each day, named by the year that holds most of it. `surveyed` are the days of live records."""
    year, within = calendar(days)
    if start := month_and_day(table.options.season_start):
        return year - (within < 100 * start[0] + start[1]) + (start[0] >= 7)
    years, when = calendar(np.unique(np.floor(surveyed)))
    if len(days) and len(both := np.intersect1d(years[when > 1200] + 1, years[when < 200])):
        problem = (
            f"{table.source}: there are sightings in December {both[0] - 1} and January {both[0]}, which may be one "
            "season or two. "
        )
        remedy = advice(
            '<Set season_start="12-01"> (month and day) to count December with the next year, or "01-01". '
            'For occasions shorter than a year, <set occasions="month">.'
        )
        raise StudyError(problem + remedy)
    return year
