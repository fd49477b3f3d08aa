"""The headers of wide histories: which columns are occasions, and when each took place."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import abridged
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning import dates, occasions
from pyro_sealion.study.cleaning.linking import LONGEST_GAP
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.limits import check_limit
from pyro_sealion.study.table import SourceTable

_YEAR = re.compile(r"((?:x|y|yr|year|t|v|occ|occasion|season)[ _.]?)?(\d[\d /.,–-]*)")
_SURVEY = re.compile(r"(?:[a-z]+[ _.]?)?(\d{1,4})(?:[_.]|[_. ]?[a-z]+)(\d{1,3})")
_PAIR = re.compile(r"([ld])[ _.]?(\d{1,4})")
_COUNTED = (
    "week",
    "month",
    "day",
    "date",
    "session",
    "visit",
    "survey",
    "night",
    "period",
    "trip",
    "sample",
    "capture",
)


@dataclass(frozen=True)
class Layout:
    """What the columns of histories, or the characters of a `ch` string, stand for."""

    years: np.ndarray  # [column] its occasion
    surveys: bool = False  # the columns of one occasion are its surveys
    pairs: bool = False  # they are live and dead in turn
    occasions: SourceTable | None = None


def _years(names: list[str]) -> dict[str, int]:
    """The columns named as years or numbers, bare or after one prefix such as R's X, with their years or -1."""
    by_prefix: dict[str, dict[str, int]] = {}
    for name in names:
        if parts := _YEAR.fullmatch(name.lower()):
            try:
                year = int(parsing.year(parts[2]))
            except parsing.CellError:
                year = -1
            by_prefix.setdefault(parts[1] or "", {})[name] = year
    return by_prefix.get("") or max(by_prefix.values(), key=len, default={})


def occasion_columns(names: list[str]) -> tuple[str, list[str]]:
    """The kind of header, and the names that are occasions. Fewer than two are none."""
    years = _years(names)
    if len(years) > 1 and min(years.values()) >= 0 and len(set(years.values())) == len(years):
        return "years", list(years)
    stems = [parsing.numbered(name) for name in names]
    counted = [
        [name for name, (stem, n) in zip(names, stems, strict=True) if stem == s and n is not None] for s in _COUNTED
    ]
    kinds = {
        "pairs": [name for name in names if _PAIR.fullmatch(name.lower())],
        "days": [name for name in names if not name.isdigit() or len(name) == 8 if dates.is_date(name.lstrip("X"))],
        "months": [name for name in names if dates.month_of(name) is not None and not re.search(r"\d[_.]\d", name)],
        "surveys": [name for name in names if _SURVEY.fullmatch(name.lower()) and dates.month_named(name[:3]) is None],
        "counted": max(counted, key=len),
        "years": list(years),
    }
    kinds["pairs"] *= len({name[0].lower() for name in kinds["pairs"]}) == 2
    kind = max(kinds, key=lambda kind: len(kinds[kind]))
    return kind, kinds[kind] if len(kinds[kind]) > 1 else []


def looks_like_header(names: list[str], named: bool) -> bool:
    """Whether some cells are a run of occasions, as data seldom are. `named` says that others are names of ours."""
    years = list(_years(names).values())
    if len(years) > 1 and (named or years[0] > 0) and all(0 < step < 10 for step in np.diff(years)):
        return True
    kind, columns = occasion_columns(names)
    return bool(columns) and (kind in ("pairs", "counted") or all(re.search(r"\d_\d|^\D+-\d\d$", c) for c in columns))


def read_header(wide: SourceTable, findings: Findings) -> tuple[list[str], Layout]:
    """The columns that are occasions, in order."""
    kind, names = occasion_columns(list(wide.frame.columns))
    if not names:
        remedy = advice(
            "Name a column for each occasion by its year, date or number, or name a column of strings with "
            '<columns={{"your name": "ch"}}>.'
        )
        raise StudyError(
            f"{wide.source}: found no histories among the columns {abridged(wide.frame.columns)}. " + remedy
        )
    _doubt_strays(wide, names, findings)
    _doubt_kind(wide.source, kind, names, findings)
    if kind in ("years", "surveys", "pairs"):
        return _by_number(wide, kind, names, findings)
    if kind == "days":
        header = SourceTable.of(pd.DataFrame({"date": [name.lstrip("X") for name in names]}), wide.source, wide.options)
        table = occasions.of_days(names, dates.read_days(header, findings), wide.source, findings)
    else:
        months = [dates.month_of(name) or 0 for name in names]
        if kind == "months" and not (np.diff(months) > 0).all() and not all(re.search(r"\d{4}", n) for n in names):
            raise StudyError(
                f"{wide.source}: the columns {abridged(names)} are out of order as months and years. Write each as a "
                "whole date (2021-03-21) or month (2021-03)."
            )
        table = occasions.of_labels(names, wide.source, findings)
    names = table.frame["label"].tolist()
    if isinstance(wide.options.surveys, list | tuple):
        return names, _in_sessions(wide, table, findings)
    return names, Layout(np.arange(1, len(names) + 1), occasions=table)


def _in_sessions(wide: SourceTable, surveys: SourceTable, findings: Findings) -> Layout:
    """The layout where each column is a survey. If they have dates, a session takes place on the mean of its own."""
    layout = unnamed(wide, len(surveys), findings)
    if "start" not in surveys or not layout.surveys:
        return layout
    session = layout.years - layout.years[0]
    start, end = (pd.Series(dates.from_iso(surveys.frame[column])).groupby(session) for column in ("start", "end"))
    middle = (start.mean() + end.mean()).to_numpy() / 2
    columns = occasions.dated_columns(start.min().to_numpy(), end.max().to_numpy(), middle)
    labels = surveys.frame["label"].groupby(session).first().tolist()
    return Layout(session + 1, surveys=True, occasions=occasions.numbered(labels, wide.source, **columns))


def lettered_occasions(table: SourceTable) -> list[str]:
    """The one run of columns, such as p1, p2 and p3, that holds only 0 and 1, where no others are occasions."""
    names = [parsing.text(name) for name in table.frame.columns]
    if occasion_columns(names)[1]:
        return []
    runs: dict[str, dict[str, int]] = {}
    for name in names:
        stem, number = parsing.numbered(name)
        if number is not None:
            runs.setdefault(stem, {})[name] = number
    codes = ["0", "1", "true", "false", *parsing.BLANKS]
    found = [
        list(run)
        for run in runs.values()
        if len(run) > 1
        and sorted(run.values()) == list(range(min(run.values()), min(run.values()) + len(run)))
        and all(table.texts(name, parsing.normalise_label).dropna().isin(codes).all() for name in run)
    ]
    return found[0] if len(found) == 1 else []


def with_lettered_occasions(wide: SourceTable, findings: Findings) -> SourceTable:
    """With `lettered_occasions` named by their numbers."""
    if not (names := lettered_occasions(wide)):
        return wide
    findings.note("occasions_assumed", f"{wide.source}: the columns {abridged(names)} were read as the occasions.")
    return wide.named((), {name: str(parsing.numbered(name)[1]) for name in names})


def _doubt_strays(wide: SourceTable, names: list[str], findings: Findings) -> None:
    """A column such as 2003* stands among the occasions and holds their codes, but is not named like them."""
    columns = list(wide.frame.columns)
    first, last = min(map(columns.index, names)), max(map(columns.index, names))
    strays = [
        name
        for at, name in enumerate(columns)
        if name not in names
        and (re.search(r"\d", name) if first < at < last else at in (first - 1, last + 1) and name[0].isdigit())
    ]
    if not strays or 2 * len(strays) >= len(names):  # so many are a measurement at each occasion
        return
    codes = {code for name in names for code in wide.texts(name).dropna().unique()}
    if strays := [name for name in strays if (cells := set(wide.texts(name).dropna())) and cells <= codes]:
        remedy = advice(
            "If it is one, name it like {} with <columns=>; if not, give it a name without digits there.", names[0]
        )
        findings.warn(
            "possible_occasion_column",
            f"{wide.source}: {abridged(strays)} holds the same codes as the occasions, and was not read as one.",
            remedy,
            strays,
        )


def _doubt_kind(source: str, kind: str, names: list[str], findings: Findings) -> None:
    """Jun-10 may be a day and not a month, and 2021.03 a month and not a survey."""
    if kind == "months" and not any(re.search(r"\d{4}", name) for name in names):
        numbers = [int(re.findall(r"\d\d", name)[0]) for name in names]
        days = [((dates.month_of(name) or 0) % 12, number) for name, number in zip(names, numbers, strict=True)]
        if len(set(numbers)) == len(names) and days == sorted(days) and 0 < min(numbers) <= max(numbers) <= 31:
            findings.warn(
                "ambiguous_occasions",
                f"{source}: the columns {abridged(names)} were read as months of different years, and may be days of "
                "one.",
                "Write each as a month (2021-03) or a whole date (2021-03-21).",
                names,
            )
    parts = [re.fullmatch(r"X?(\d{4})[_.](0[1-9]|1[012])", name) for name in names] if kind == "surveys" else [None]
    if all(parts) and {part[1] for part in parts if part} != {part[1] for part in parts if part and part[2] == "01"}:
        findings.warn(
            "ambiguous_occasions",
            f"{source}: the columns {abridged(names)} were read as surveys within yearly sessions.",
            "If they are months, write each as 2021-03; if not, number each session's surveys from 1.",
            names,
        )


def _by_number(wide: SourceTable, kind: str, names: list[str], findings: Findings) -> tuple[list[str], Layout]:
    if kind == "years":
        keys = {name: (year, 0) for name, year in _years(names).items()}
    else:
        parts = {name: (_PAIR if kind == "pairs" else _SURVEY).findall(name.lower())[0] for name in names}
        keys = {name: (int(b), a == "d") if kind == "pairs" else (int(a), int(b)) for name, (a, b) in parts.items()}
    names, every = sorted(names, key=keys.__getitem__), list(keys.values())
    if unclear := [name for name in names if keys[name][0] < 0 or every.count(keys[name]) > 1]:
        raise StudyError(f"{wide.source}: the columns {abridged(unclear)} do not each name a year. Correct the header.")
    years = np.array([keys[name][0] for name in names])
    if kind == "pairs" and (len(years) % 2 or (years[::2] != years[1::2]).any()):
        raise StudyError(f"{wide.source}: each occasion needs both an L and a D column. Add those that are missing.")
    check_limit("occasions", np.ptp(years) + 1, f"{wide.source}, columns {names[0]} to {names[-1]}")
    if np.diff(years).max() > LONGEST_GAP:
        at = int(np.diff(years).argmax())
        raise StudyError(
            f"{wide.source}: the columns {names[at]} and {names[at + 1]} are far apart. Write years with four digits, "
            "rename a column that is no occasion, or add blank columns for the years between."
        )
    if kind == "years" and (wide.options.live_dead or isinstance(wide.options.surveys, list | tuple)):
        return names, unnamed(wide, len(names), findings)
    if wide.options.first_year is not None:
        findings.used.add("first_year")
        years = years - years[0] + wide.options.first_year
    findings.used |= {"live_dead"} if kind == "pairs" and wide.options.live_dead else set()
    return names, Layout(years, surveys=kind == "surveys", pairs=kind == "pairs")


def unnamed(wide: SourceTable, length: int, findings: Findings) -> Layout:
    """The layout of so many characters, as the settings give it."""
    options = wide.options
    findings.used |= {"first_year", "live_dead"}
    first = 1 if options.first_year is None else options.first_year
    if options.live_dead:
        if length % 2:
            raise StudyError(
                advice("{}: {} codes cannot be live-dead pairs. <Set live_dead=False>.", wide.source, length)
            )
        return Layout(first + np.arange(length) // 2, pairs=True)
    if not isinstance(options.surveys, list | tuple):
        return Layout(first + np.arange(length))
    findings.used.add("surveys")
    if sum(options.surveys) != length:
        problem = advice("<surveys=> adds up to {}, but each history has {}.", sum(options.surveys), length)
        raise StudyError(f"{wide.source}: " + problem + " Give the number of surveys in each session.")
    return Layout(first + np.repeat(np.arange(len(options.surveys)), options.surveys), surveys=True)
