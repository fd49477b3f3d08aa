"""What the columns of a table say of when each row took place."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import Message, advice
from pyro_sealion._support.wording import abridged, did_you_mean
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning import dates, occasions
from pyro_sealion.study.cleaning.timing.agreement import checked_days
from pyro_sealion.study.errors import Findings, StudyError, problems_of
from pyro_sealion.study.table import SourceTable, distinct

_WHEN, _MARKING = "(date|year)", "(ring|band|mark|tag|brand)(g?ed|g?ing)?"


@dataclass
class Times:
    """When the rows of a table took place, as far as one of its columns and its dates say."""

    table: SourceTable
    days: np.ndarray  # [row], NaN where there is no date
    column: str | None = None  # holds years, or the numbers or labels of occasions
    cells: pd.Series = field(init=False)  # [row] of that column, missing where it holds a date

    def __post_init__(self) -> None:
        self.cells = self.table.frame[self.column] if self.column else pd.Series(np.nan, self.table.frame.index)

    @classmethod
    def of(cls, table: SourceTable, column: str, findings: Findings) -> "Times":
        """From a column that may mix dates with years."""
        times = cls(table, np.full(len(table), np.nan), column)
        codes, cells = distinct(table.frame[column])
        if (dated := np.array([dates.is_date(cell) for cell in cells])[codes]).any():
            times.days[dated] = dates.read_days(table.take(dated), findings, column)
            times.cells = times.cells.astype(object).mask(dated)
        return times

    def years(self, findings: Findings) -> np.ndarray:
        name = self.column or "year"
        return self.table.holding(self.cells.to_frame(name)).numbers(name, findings, parsing.year)

    def labels(self) -> pd.Series:
        return self.table.holding(self.cells.to_frame("label")).texts("label")


def column_named(table: SourceTable, *names: object) -> str | None:
    keys = {parsing.name_key(column): column for column in table.frame.columns}
    return next((keys[key] for name in names if name and (key := parsing.name_key(name)) in keys), None)


def with_dates(table: SourceTable, unit: str) -> SourceTable:
    """With a date in place of columns for the year, month and day. A month without days is dated at its middle."""
    year, month, day = (column_named(table, part) for part in ("year", "month", "day"))
    if not (year and month and (day or unit == "month")) or column_named(table, "date"):
        return table
    if not table.texts(year).dropna().str.fullmatch(r"\d{4}").all() or any(
        dates.month_of(label) is not None for label in table.texts(month).dropna().unique()
    ):
        return table
    date = table.texts(year) + "-" + table.texts(month) + "-" + (table.texts(day) if day else "15")
    return table.holding(table.frame.drop(columns=[part for part in (year, month, day) if part]).assign(date=date))


def with_dates_in_years(table: SourceTable, kept: Collection[str]) -> SourceTable:
    """As `with_dates`, where occasions are longer: if the three columns make dates. The year and those `kept` stay."""
    dated = with_dates(table, "day")
    if dated is table or not all(map(dates.is_date, dated.frame["date"].dropna().unique())):
        return table
    stay = {"year", *map(parsing.name_key, kept)}
    dropped = [column for column in table.frame if parsing.name_key(column) in {"month", "day"} - stay]
    return table.holding(table.frame.drop(columns=dropped).assign(date=dated.frame["date"]))


def _days(table: SourceTable, findings: Findings) -> np.ndarray:
    column = column_named(table, "date")
    if column is None:
        return np.full(len(table), np.nan)
    return checked_days(table, dates.read_days(table, findings, column), findings)


def log_times(log: SourceTable, unit: str | None, tables: dict[str, SourceTable], findings: Findings) -> Times:
    if unit in occasions.CALENDAR_UNITS and "date" in log:
        return Times(log, _days(log, findings))
    if unit and not (column := column_named(log, unit)):
        if "occasions" in tables:
            return Times(log, _days(log, findings), column_named(log, "year"))
        needed = "date" if unit in occasions.CALENDAR_UNITS else unit
        problem = advice("{}: <occasions={!r}> needs a column {!r}", log.source, unit, needed)
        hint = did_you_mean(unit, log.frame.columns)
        raise StudyError(problem + f", and there are only {abridged(log.frame.columns)}.{hint}")
    if unit:
        return Times(log.named((), {column: unit}), _days(log, findings), unit)
    given = tables.get("occasions")
    if given is not None and "start" in given and "date" in log:
        return Times(log, _days(log, findings))
    named = ("occasion", "session") if given is not None and "label" in given else ()
    return Times(log, _days(log, findings), column_named(log, *named, "year"))


def animal_times(animals: SourceTable, log: Times | None, unit: str | None, findings: Findings) -> dict[str, Times]:
    times = {name: Times.of(animals, name, findings) for name in ("marked", "cohort", "removed") if name in animals}
    if "marked" in times or log is None:
        return times
    if column := column_named(animals, unit):
        times["marked"] = Times(animals, _days(animals, findings), column)
    elif (column := column_named(animals, "date")) and ("cohort" not in times or "year" not in log.table or unit):
        trial = Findings()
        try:
            marking = Times(animals, dates.read_days(animals, trial, column))
        except StudyError as error:
            trial.problems += problems_of(error)
        if trial.problems or _seen_before(marking, log):
            reason = trial.problems[0] if trial.problems else "Some animals are seen before it."
            problem = f"{animals.source}: {column} was not taken for the date of marking. " + reason
            findings.warn("possible_marking_date", problem, _marking_remedy(column), [column])
        else:
            times["marked"] = Times(animals, _days(animals, findings))
            problem = f"{animals.source}: {column} was taken for the date of marking."
            findings.note("marking_date_assumed", problem, quantities=[column])
    else:
        usual = f"{_WHEN}_?(of_)?{_MARKING}|{_MARKING}_?{_WHEN}" + "|year" * ("cohort" not in times)
        for column in [name for name in animals.frame if re.fullmatch(usual, parsing.name_key(name))][:1]:
            problem = f"{animals.source}: {column} was not taken for the time of marking."
            findings.warn("possible_marking_date", problem, _marking_remedy(column), [column])
    return times


def _marking_remedy(column: object) -> Message:
    return advice(
        'If it is that, <set columns={{"animals": {{"{}": "marked"}}}}>; if not, give it another name there.', column
    )


def _seen_before(marking: Times, log: Times) -> bool:
    if "id" not in marking.table or "id" not in log.table:
        return False
    marked = pd.Series(marking.days).groupby(marking.table.texts("id")).min().reindex(log.table.texts("id")).to_numpy()
    if "date" in log.table:
        return bool((np.floor(log.days) < np.floor(marked)).any())
    return bool((log.years(Findings()) < np.floor(1970 + marked / dates.YEAR)).any())


def row_times(table: SourceTable, unit: str | None, findings: Findings, by_date: bool = False) -> Times:
    """`by_date` says that a calendar year is not an occasion, so that a date beside it decides."""
    column, date = column_named(table, unit, "year", "occasion", "session"), column_named(table, "date")
    if column is None or (date and unit in occasions.CALENDAR_UNITS):
        return Times(table, _days(table, findings))
    if date and parsing.name_key(column) == "year" and table.texts(date).map(dates.is_date).all():
        if by_date and (table.numbers(column, Findings(), parsing.year) > 1000).all():
            return Times(table, _days(table, findings))
        with suppress(StudyError):  # the year is enough, where it is not clear whether days come first
            checked_days(table, dates.read_days(table, Findings(), date), findings)
    return Times(table, np.full(len(table), np.nan), column)
