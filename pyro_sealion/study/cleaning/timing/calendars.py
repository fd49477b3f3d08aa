"""The two kinds of occasion on which records are placed: years, and those that a table lists."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import abridged
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning import dates, occasions
from pyro_sealion.study.cleaning.timing.agreement import warn_of_disagreement
from pyro_sealion.study.cleaning.timing.births import Timeline
from pyro_sealion.study.cleaning.timing.times import Times, column_named
from pyro_sealion.study.errors import Findings
from pyro_sealion.study.known_tables import BIRTH_TIME
from pyro_sealion.study.table import PART, SourceTable, distinct

AFTER_SURVEY = "after the survey"  # a passing column of the log: this death belongs to the next occasion
_LONG_SURVEY = 90  # days
_PLACES = ("site", "colony", "area", "region", "island", "location", "grid", "plot", "group")


def _keyed(name: str, times: Times, years: np.ndarray, findings: Findings) -> SourceTable:
    """A table by occasion, without the rows that fall in none. Days of effort add up."""
    table = times.table
    frame = table.frame.drop(columns=[times.column or column_named(table, "date")]).assign(year=years)
    if (outside := np.isnan(years)).any():
        findings.note(
            "outside_occasions",
            f"{table.source}: the rows {abridged(table.rows[outside] % PART)} fall in no occasion, and were left out.",
        )
    table = table.holding(frame).take(np.isfinite(years))
    return added_up(table, findings) if name == "effort" and not times.column else table


def _warn_of_idle_parts(effort: SourceTable, year: pd.Series, amounts: np.ndarray, findings: Findings) -> None:
    """A total hides a site, or other part of the study, that had no effort in an occasion when the rest had some."""
    for column in effort.frame.columns.difference(["year", "effort", "interval"]):
        parts = effort.texts(column)
        by_part = pd.Series(amounts).groupby([year, parts.to_numpy()]).sum(min_count=1).unstack()
        if parts.nunique() < 2 or parts.nunique() > len(parts) / 2:  # a date or a remark
            continue
        is_place = parsing.name_key(column) in _PLACES
        is_grid = by_part.notna().mean(axis=None) == 1
        idle = (by_part.fillna(0) == 0) & (by_part.sum(axis=1) > 0).to_numpy()[:, None]
        if (is_place or is_grid) and idle.any(axis=None):
            when, part = idle.stack().idxmax()
            findings.warn(
                "partly_surveyed",
                f"{effort.source}: {column} {part} has no effort in {when:.0f}, but effort is added up over each "
                f"{column}, so its animals count as looked for then.",
                "Give those animals an `effort` of 0 for that occasion in animal_years.",
                ["effort", column],
            )


def added_up(effort: SourceTable, findings: Findings) -> SourceTable:
    """Effort with a row for each occasion, from one with a row for each day."""
    if "effort" not in effort:
        return effort
    year = pd.Series(effort.numbers("year", findings, parsing.year))
    amounts = effort.numbers("effort", findings)
    effort.flag(findings, amounts < 0, "effort is {effort}. It must be a number, 0 or more.")
    total = pd.Series(np.where(np.isinf(amounts), np.nan, amounts)).groupby(year).transform("sum", min_count=1)
    # A night whose effort is not known was not one without effort.
    total = total.mask((total == 0) & pd.Series(np.isnan(amounts)).groupby(year).transform("any"))
    _warn_of_idle_parts(effort, year, amounts, findings)
    frame = effort.frame[["year"]].assign(effort=total)
    if "interval" in effort:
        frame["interval"] = pd.Series(effort.numbers("interval", findings)).groupby(year).transform("last")
    return effort.holding(frame).take((~year.duplicated() | year.isna()).to_numpy())


class Seasons:
    """Occasions that are years."""

    def __init__(self, source: SourceTable, surveyed: np.ndarray, findings: Findings) -> None:
        self.source, self.surveyed, self.findings = source, surveyed, findings

    def _of(self, days: np.ndarray) -> np.ndarray:
        self.findings.used.add("season_start")
        return dates.seasons(self.source, days, self.surveyed)

    def _years(self, times: Times, findings: Findings) -> np.ndarray:
        years, dated = times.years(findings), np.isfinite(times.days)
        years[dated] = self._of(times.days[dated])
        return np.where(np.isinf(years), np.nan, years)

    def animals(self, times: Mapping[str, Times], findings: Findings) -> dict[str, np.ndarray]:
        """The columns that held dates, as years."""
        return {name: self._years(each, findings) for name, each in times.items() if not np.isnan(each.days).all()}

    def rows(self, name: str, times: Times, findings: Findings) -> SourceTable:
        return (
            times.table if np.isnan(times.days).all() else _keyed(name, times, self._years(times, findings), findings)
        )

    def log(self, times: Times, dead: np.ndarray, marking: Times | None, findings: Findings) -> SourceTable:
        table, days, year = times.table, times.days, times.years(findings)
        known = np.isfinite(days)
        stated, apart = known & np.isfinite(year), np.zeros(len(table), bool)
        apart[stated] = np.abs(dates.calendar(days[stated])[0] - year[stated]) > 1
        fault = "the date is not in or next to {year:.0f}. Correct one of the two."
        hint = ""
        if (year[apart] < 1000).any():
            hint = advice('If that column numbers the sessions, leave it its own name and <set occasions="its name">.')
        table.flag(findings, apart, fault, hint, year=year)
        reported = np.isinf(days) | np.isinf(year)
        wanted = known if table.options.season_start else known & np.isnan(year)
        year[wanted] = self._of(days[wanted])
        table.flag(findings, np.isnan(year) & ~reported, "date is blank. Fill it in, or give a `year`.")
        usable = ~reported & ~np.isnan(year)
        live = pd.Series(np.floor(days), year)[known & usable & ~dead]
        if marking is not None and len(marked := marking.days[np.isfinite(marking.days)]):
            live = pd.concat([live, pd.Series(np.floor(marked), self._of(marked).astype(float))])
        if live.index.nunique() == 1 < live.nunique() and marking is None:
            findings.note(
                "single_occasion",
                f"{table.source}: every sighting is in {live.index[0]:.0f}, which makes one occasion.",
                advice('For shorter ones, <set occasions="month">, "week" or "day", or name a column of sessions.'),
            )
        frame = table.frame.assign(date=days, year=year)
        if (dated := dead & known & usable).any():
            frame[AFTER_SURVEY] = False
            frame.loc[dated, AFTER_SURVEY] = self._after_survey(table.take(dated), days[dated], year[dated], live)
        return table.holding(frame).take(usable)

    def _after_survey(self, deaths: SourceTable, days: np.ndarray, year: np.ndarray, live: pd.Series) -> np.ndarray:
        """Whether each death follows the last live record of its season, or its anniversary in a season with none."""
        if live.empty:
            self.findings.warn(
                "uncertain_death_occasion",
                f"{deaths.source}: no live record has a date, so it is not known which deaths follow their year's "
                "survey and belong to the next.",
                "Give the dates of marking, or each death's `year` in place of its date.",
                ["date"],
            )
            return np.zeros(len(days), bool)
        spans = live.groupby(level=0).agg(["min", "max"])
        nearest = spans.index.get_indexer(year, method="nearest")
        first, last = spans.to_numpy()[nearest].T + (year - spans.index[nearest].to_numpy()) * dates.YEAR
        if (during := (days >= first) & (np.floor(days) <= last) & (last - first > _LONG_SURVEY)).any():
            self.findings.warn(
                "uncertain_death_occasion",
                f"{deaths.where(int(during.argmax()))}: this death falls within a survey of over {_LONG_SURVEY} days "
                f"({during.sum():,} do), and counts as before it unless the animal was seen in it.",
                advice('For shorter surveys, <set occasions="month"> or give a table of their dates.'),
                ["date"],
            )
        return np.floor(days) > last


class Listed:
    """Occasions that a table lists, by their dates or labels."""

    def __init__(self, table: SourceTable, middle: np.ndarray | None, numbered: bool) -> None:
        frame, self.numbered = table.frame, numbered
        self.years = table.numbers("year", Findings(), parsing.year)
        self.labels = table.texts("label").str.lower().tolist() if "label" in table else []
        self.dated = "start" in table
        if self.dated:
            self.start, self.end = dates.from_iso(frame["start"]), dates.from_iso(frame["end"])
            self.middle = (self.start + self.end) / 2 if middle is None else middle
            self.timeline = Timeline(self.years, self.middle, table.numbers("time", Findings()))

    def _holding(self, days: np.ndarray) -> np.ndarray:
        """The occasion within which each day lies, or NaN."""
        if not self.dated:
            return np.full(len(days), np.nan)
        place = np.maximum(np.searchsorted(self.start, days, "right") - 1, 0)
        return np.where((days >= self.start[0]) & (np.floor(days) <= self.end[place]), self.years[place], np.nan)

    def of(self, times: Times) -> np.ndarray:
        """By label or number where there is one, else by date. Infinite where a cell names no occasion."""
        codes, cells = distinct(times.labels().str.lower())
        by_number = {parsing.text(year): year for year in self.years}
        by_label = dict(zip(self.labels, self.years, strict=False))
        # Our own columns hold numbers, so that a study's tables mean the same when they are given back.
        own = self.numbered and times.column in ("year", "marked", "cohort", "removed")
        own = own and set(cells[:-1]) <= set(by_number)
        labelled = set(cells[:-1]) & set(by_label) or (self.dated and times.column in occasions.CALENDAR_UNITS)
        known = by_label if labelled and not own else by_number
        years = np.array([known.get(cell, np.inf) for cell in cells[:-1]] + [np.nan])[codes]
        return np.where(np.isnan(years), self._holding(times.days), years)

    def _flag_strange(self, times: Times, years: np.ndarray, findings: Findings) -> None:
        choices, labels = abridged(self.labels or map(parsing.text, self.years)), times.labels()
        fault = "{label} is not one of the occasions ({choices}). Give a date or an occasion's label in {column}."
        about: dict[str, Any] = {"choices": [choices] * len(years), "column": [times.column] * len(years)}
        times.table.flag(findings, np.isinf(years), fault, label=labels, **about)

    def _doubt_labels(self, times: Times, dead: np.ndarray, findings: Findings) -> None:
        """Warn of a live record whose date lies in one occasion, and whose label names another."""
        column = times.column or column_named(times.table, "occasion", "session")
        if not (self.dated and column):
            return
        by_label, by_date = self.of(Times(times.table, times.days, column)), self._holding(times.days)
        wrong = np.isfinite(by_label) & np.isfinite(by_date) & (by_label != by_date) & ~dead
        if times.column or 2 * wrong.sum() < len(wrong):  # or else that column counts something else
            warn_of_disagreement(times.table, column, times.days, wrong, findings)

    def animals(self, times: Mapping[str, Times], findings: Findings) -> dict[str, np.ndarray]:
        """Times of marking or removal, as the numbers of occasions."""
        return {name: self._occasions(name, each, findings) for name, each in times.items()}

    def _occasions(self, name: str, times: Times, findings: Findings) -> np.ndarray:
        years, dated = self.of(times), np.isfinite(times.days)
        self._flag_strange(times, years, findings)
        if name == "removed" and self.dated:
            years[dated] = self.years[0] + np.searchsorted(self.start, times.days[dated], "right") - 1
        fault = f"the date of `{name}` falls in no occasion. Correct it, or add or lengthen an occasion."
        times.table.flag(findings, dated & np.isnan(years), fault)
        return np.where(np.isinf(years), np.nan, years)

    def births(self, times: Times, marked: np.ndarray, findings: Findings) -> dict[str, np.ndarray]:
        """The cohorts as the numbers of occasions, and the time of each birth that has a date or a calendar year."""
        years, days, written = self.of(times), times.days.copy(), times.years(Findings())
        earlier = np.isinf(years) & (written < self.years[0])
        years[earlier] = written[earlier]
        calendar = np.isinf(years) & np.isfinite(written) & (written > 1000)
        if self.dated and calendar.any():
            days[calendar] = self.timeline.birthday(written[calendar])
            day = pd.Timestamp(dates.written_as_iso(days[calendar][:1])[0])
            findings.warn(
                "approximate_ages",
                f"{times.table.source}: cohort holds years, so each birth is taken to be on {day.day} "
                f"{day.month_name()}, the first day of the field season.",
                "For exact ages, give the date or occasion of birth.",
                ["cohort"],
            )
        timed, columns = np.isfinite(days), {}
        if not self.dated:
            fault = "cohort is a date, but the occasions have none. Give its occasion, or give the occasions dates."
            times.table.flag(findings, timed, fault)
        elif timed.any():
            days = self._by_marking(times, np.where(timed, days, np.nan), calendar, marked, findings)
            columns[BIRTH_TIME] = self.timeline.time_of(days)
            nearest = self.timeline.cohort_of(columns[BIRTH_TIME])
            years[timed] = np.fmin(nearest, marked)[timed]
        self._flag_strange(times, years, findings)
        return {"cohort": np.where(np.isinf(years), np.nan, years)} | columns

    def _by_marking(
        self, times: Times, days: np.ndarray, calendar: np.ndarray, marked: np.ndarray, findings: Findings
    ) -> np.ndarray:
        """The days of birth, where none follows the marking. A season that spans New Year may have the later name."""
        middle, end = (np.interp(marked, self.years, each) for each in (self.middle, self.end))
        late = np.where(calendar, days - middle > dates.YEAR / 2, np.floor(days) > end)
        fault = "the birth in {cohort} follows the animal's marking or first sighting. Correct one of the two."
        times.table.flag(findings, late, fault)
        return np.where(calendar & (days > middle), middle, days)

    def is_at_an_occasion(self, births: Times) -> np.ndarray:
        """[animal] whether its cohort names one occasion, at which it may then have been marked."""
        named, written = np.isfinite(self.of(births)), births.years(Findings())
        if not self.dated:
            return np.ones(len(named), bool)
        by_year = (written > 1000) & (self.timeline.occasions_in(written) == 1)
        return named | by_year | (written < self.years[0])

    def unsurveyed(self, times: Times) -> SourceTable | None:
        """The rows of a table by calendar year that no occasion falls in, but that a lag may reach."""
        written = times.years(Findings())
        if not (self.dated and times.column == "year" and np.isinf(self.of(times)).any() and (written > 1000).all()):
            return None
        surveyed = dates.calendar(self.middle)[0]
        left = times.table.take(~np.isin(written, surveyed) & (written < surveyed[-1]))
        return left.holding(left.frame.rename(columns={"year": "unsurveyed_year"})) if len(left) else None

    def rows(self, name: str, times: Times, findings: Findings) -> SourceTable:
        table, years = times.table, self.of(times)
        if times.column is None and np.isnan(times.days).all():
            return table
        if times.column == "year" and np.isinf(years).any():
            written = times.years(Findings())
            if self.dated and name in ("covariates", "animal_years") and (written > 1000).all():
                row, occasion = np.nonzero(written[:, None] == dates.calendar(self.middle)[0])
                problem = f"{table.source}: each year's values hold for all the occasions in that calendar year."
                findings.note("yearly_values_repeated", problem)
                return table.take(row).holding(table.take(row).frame.assign(year=self.years[occasion]))
            if (np.abs(written - self.years[0]) < 1000).all():
                return table  # numbers, some of them before or after the study
        self._flag_strange(times, years, findings)
        return _keyed(name, times, years, findings)

    def log(self, times: Times, dead: np.ndarray, marking: Times | None, findings: Findings) -> SourceTable:
        table, days, year = times.table, times.days, self.of(times)
        self._flag_strange(times, year, findings)
        self._doubt_labels(times, dead, findings)
        frame = table.frame.drop(columns=[times.column] if times.column else [])
        if self.dated and (timed := dead & np.isfinite(days)).any():
            place = np.searchsorted(np.floor(self.middle), np.floor(days))
            year[timed] = self.years[np.minimum(place, len(self.years) - 1)][timed]
            frame[AFTER_SURVEY] = timed & (place == len(self.years))
        blank = np.isnan(year) & (np.isnan(days) | (not self.dated))
        table.flag(findings, blank, "the occasion is not known. Give the row a date within one, or its label.")
        if (outside := np.isnan(year) & np.isfinite(days) & ~blank).any():
            findings.warn(
                "outside_occasions",
                f"{table.where(int(outside.argmax()))}: the date falls in no occasion, so the row was left out "
                f"({outside.sum():,} such rows).",
                "To keep it, add or lengthen an occasion.",
                ["date"],
            )
        frame = frame.assign(year=year, **({"date": days} if "date" in table else {}))
        return table.holding(frame).take(np.isfinite(year) & ~np.isinf(days))
