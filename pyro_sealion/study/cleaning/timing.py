"""Placing each dated or labelled record of a study on its occasion."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pyro_sealion._wording import abridged, did_you_mean
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning import dates, occasions
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.options import Options
from pyro_sealion.study.table import PART, SourceTable, distinct

AFTER_SURVEY = "after the survey"  # a passing column of the log: this death belongs to the next occasion
SURVEY = "survey of the session"  # a passing column of the log: counted from 0
_BY_OCCASION = ("effort", "census", "covariates", "animal_years", "productivity")
_LONG_SURVEY = 90  # days
_WHEN, _MARKING = "(date|year)", "(ring|band|mark|tag|brand)(g?ed|g?ing)?"


@dataclass
class _Times:
    """When the rows of a table took place, as far as one of its columns and its dates say."""

    table: SourceTable
    days: np.ndarray  # [row], NaN where there is no date
    column: str | None = None  # holds years, or the numbers or labels of occasions
    cells: pd.Series = field(init=False)  # [row] of that column, missing where it holds a date

    def __post_init__(self) -> None:
        self.cells = self.table.frame[self.column] if self.column else pd.Series(np.nan, self.table.frame.index)

    @classmethod
    def of(cls, table: SourceTable, column: str, findings: Findings) -> "_Times":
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


def placed(tables: dict[str, SourceTable], options: Options, findings: Findings) -> dict[str, SourceTable]:
    """The tables with an occasion in place of each date or label. A log keeps its dates, as days since 1970."""
    tables, unit = dict(tables), options.occasions if options.occasions != "year" else None
    numbered = "occasions" in tables and _column_named(tables["occasions"], "year") is not None
    if "occasions" in tables and not tables["occasions"].clean:
        tables["occasions"] = occasions.completed(tables["occasions"], findings)
    raw = {name: table for name, table in tables.items() if not table.clean and len(table)}
    if unit in occasions.CALENDAR_UNITS:
        raw |= {name: _dated(raw[name], unit) for name in ("sightings", "animals", *_BY_OCCASION) if name in raw}
    log = _log_times(raw["sightings"], unit, tables, findings) if "sightings" in raw else None
    dead = np.zeros(0, bool) if log is None else _is_dead(log.table)
    animals = _animal_times(raw["animals"], log, unit, findings) if "animals" in raw else {}
    others = {name: _row_times(raw[name], unit, findings) for name in _BY_OCCASION if name in raw}
    live = [*([log.days[~dead]] if log else []), *([animals["marked"].days] if "marked" in animals else [])]
    surveyed = np.concatenate([np.zeros(0), *live])
    surveyed = surveyed[np.isfinite(surveyed)]

    middle, named = None, "occasions" in tables and ("label" in tables["occasions"] or "start" in tables["occasions"])
    if unit and log and not named:
        if unit not in occasions.CALENDAR_UNITS or log.column == unit:
            tables["occasions"], middle = occasions.of_sessions(
                log.labels()[~dead],
                np.where(np.isfinite(log.days), log.days, np.nan)[~dead],
                log.table.source,
                findings,
            )
            _check_order(log, tables["occasions"])
        elif len(surveyed):
            idle = _effort_days(others.get("effort"))
            tables["occasions"], middle = occasions.of_calendar(unit, np.r_[surveyed, idle], log.table.source)
    if named or middle is not None:
        findings.used.add("occasions")
        place: _Listed | _Seasons = _Listed(tables["occasions"], middle, numbered)
    elif not raw:
        return tables
    else:
        unstated = (
            surveyed if log is None or options.season_start else np.setdiff1d(surveyed, log.days[log.cells.notna()])
        )
        place = _Seasons(log.table if log else next(iter(raw.values())), unstated, findings)

    if log and (isinstance(place, _Listed) or "date" in log.table):
        tables["sightings"] = place.log(log, dead, animals.get("marked"), findings)
    if changed := {name: place.animals(name, times, findings) for name, times in animals.items()}:
        known = {name: years for name, years in changed.items() if years is not None}
        tables["animals"] = raw["animals"].holding(raw["animals"].frame.assign(**known))
    for name, times in others.items():
        tables[name] = place.rows(name, times, findings)
    if isinstance(options.surveys, str) and log:
        tables |= _with_surveys(tables, options.surveys, findings)
    if middle is not None and log and unit in occasions.CALENDAR_UNITS:
        tables |= _without_resighting(tables, findings)
    return tables


def _is_dead(log: SourceTable) -> np.ndarray:
    if "status" not in log:
        return np.zeros(len(log), bool)
    codes, statuses = distinct(log.frame["status"])
    return np.array([parsing.normalise_label(status) == "dead" for status in statuses])[codes]


def _column_named(table: SourceTable, *names: object) -> str | None:
    keys = {parsing.name_key(column): column for column in table.frame.columns}
    return next((keys[key] for name in names if name and (key := parsing.name_key(name)) in keys), None)


def _dated(table: SourceTable, unit: str) -> SourceTable:
    """With a date in place of columns for the year, month and day. A month without days is dated at its middle."""
    year, month, day = (_column_named(table, part) for part in ("year", "month", "day"))
    if not (year and month and (day or unit == "month")) or _column_named(table, "date"):
        return table
    if not table.texts(year).dropna().str.fullmatch(r"\d{4}").all() or any(
        dates.month_of(label) is not None for label in table.texts(month).dropna().unique()
    ):
        return table
    date = table.texts(year) + "-" + table.texts(month) + "-" + (table.texts(day) if day else "15")
    return table.holding(table.frame.drop(columns=[part for part in (year, month, day) if part]).assign(date=date))


def _check_order(log: _Times, listed: SourceTable) -> None:
    """Refuse undated sessions that contradict the log's years, as when their numbers start again in each."""
    if "year" not in log.table or not np.isnan(log.days).all():
        return
    years = pd.Series(log.table.numbers("year", Findings(), parsing.year)).groupby(log.labels()).agg(["min", "max"])
    years = years.reindex(listed.frame["label"])
    if len(clash := np.flatnonzero(years["max"].to_numpy()[:-1] > years["min"].to_numpy()[1:])):
        one, other = years.index[clash[0] : clash[0] + 2]
        raise StudyError(
            f"{log.table.source}: {log.column} {one} has records in a later year than some of {log.column} {other}. "
            "Number the occasions through the whole study, or give each a name of its own and each row its date. "
            f'For surveys within each year, set surveys="{log.column}" in place of occasions=.'
        )


def _days(table: SourceTable, findings: Findings) -> np.ndarray:
    column = _column_named(table, "date")
    return np.full(len(table), np.nan) if column is None else dates.read_days(table, findings, column)


def _log_times(log: SourceTable, unit: str | None, tables: dict[str, SourceTable], findings: Findings) -> _Times:
    if unit in occasions.CALENDAR_UNITS and "date" in log:
        return _Times(log, _days(log, findings))
    if unit and not (column := _column_named(log, unit)):
        if "occasions" in tables:
            return _Times(log, _days(log, findings), _column_named(log, "year"))
        needed = "date" if unit in occasions.CALENDAR_UNITS else unit
        raise StudyError(
            f"{log.source}: occasions={unit!r} needs a column {needed!r}, "
            f"and there are only {abridged(log.frame.columns)}.{did_you_mean(unit, log.frame.columns)}"
        )
    if unit:
        return _Times(log.named((), {column: unit}), _days(log, findings), unit)
    given = tables.get("occasions")
    if given is not None and "start" in given and "date" in log:
        return _Times(log, _days(log, findings))
    named = ("occasion", "session") if given is not None and "label" in given else ()
    return _Times(log, _days(log, findings), _column_named(log, *named, "year"))


def _animal_times(animals: SourceTable, log: _Times | None, unit: str | None, findings: Findings) -> dict[str, _Times]:
    times = {name: _Times.of(animals, name, findings) for name in ("marked", "cohort", "removed") if name in animals}
    if "marked" in times or log is None:
        return times
    if column := _column_named(animals, unit):
        times["marked"] = _Times(animals, _days(animals, findings), column)
    elif (column := _column_named(animals, "date")) and ("cohort" not in times or "year" not in log.table or unit):
        trial = Findings()
        try:
            marking = _Times(animals, dates.read_days(animals, trial, column))
        except StudyError as error:
            trial.problems += error.problems
        if trial.problems or _seen_before(marking, log):
            reason = trial.problems[0] if trial.problems else "Some animals are seen before it."
            findings.warn(
                f"{animals.source}: {column} was not taken for the date of marking. {reason} If it is that, set "
                f'columns={{"animals": {{"{column}": "marked"}}}}; if not, give it another name there.'
            )
        else:
            times["marked"] = _Times(animals, _days(animals, findings))
            findings.note(f"{animals.source}: {column} was taken for the date of marking.")
    else:
        usual = f"{_WHEN}_?(of_)?{_MARKING}|{_MARKING}_?{_WHEN}" + "|year" * ("cohort" not in times)
        for column in [name for name in animals.frame if re.fullmatch(usual, parsing.name_key(name))][:1]:
            findings.warn(
                f"{animals.source}: {column} was not taken for the time of marking. If it is that, set "
                f'columns={{"animals": {{"{column}": "marked"}}}}; if not, give it another name there.'
            )
    return times


def _seen_before(marking: _Times, log: _Times) -> bool:
    if "id" not in marking.table or "id" not in log.table:
        return False
    marked = pd.Series(marking.days).groupby(marking.table.texts("id")).min().reindex(log.table.texts("id")).to_numpy()
    if "date" in log.table:
        return bool((np.floor(log.days) < np.floor(marked)).any())
    return bool((log.years(Findings()) < np.floor(1970 + marked / dates.YEAR)).any())


def _row_times(table: SourceTable, unit: str | None, findings: Findings) -> _Times:
    column = _column_named(table, unit, "year", "occasion", "session")
    dated = column is None or (unit in occasions.CALENDAR_UNITS and _column_named(table, "date"))
    return _Times(table, _days(table, findings)) if dated else _Times(table, np.full(len(table), np.nan), column)


def _effort_days(effort: _Times | None) -> np.ndarray:
    """The days on which somebody looked, perhaps without seeing anything."""
    if effort is None or "effort" not in effort.table:
        return np.zeros(0)
    return effort.days[np.isfinite(effort.days) & (effort.table.numbers("effort", Findings()) != 0)]


def _keyed(name: str, times: _Times, years: np.ndarray, findings: Findings) -> SourceTable:
    """A table by occasion, without the rows that fall in none. Days of effort add up."""
    table = times.table
    frame = table.frame.drop(columns=[times.column or _column_named(table, "date")]).assign(year=years)
    if (outside := np.isnan(years)).any():
        findings.note(
            f"{table.source}: the rows {abridged(table.rows[outside] % PART)} fall in no occasion, and were left out."
        )
    table = table.holding(frame).take(np.isfinite(years))
    if name != "effort" or times.column or "effort" not in table:
        return table
    total = pd.Series(table.numbers("effort", findings)).groupby(table.frame["year"]).transform("sum", min_count=1)
    return table.holding(table.frame[["year"]].assign(effort=total)).take(~table.frame["year"].duplicated().to_numpy())


class _Seasons:
    """Occasions that are years."""

    def __init__(self, source: SourceTable, surveyed: np.ndarray, findings: Findings) -> None:
        self.source, self.surveyed, self.findings = source, surveyed, findings

    def _of(self, days: np.ndarray) -> np.ndarray:
        self.findings.used.add("season_start")
        return dates.seasons(self.source, days, self.surveyed)

    def _years(self, times: _Times, findings: Findings) -> np.ndarray:
        years, dated = times.years(findings), np.isfinite(times.days)
        years[dated] = self._of(times.days[dated])
        return np.where(np.isinf(years), np.nan, years)

    def animals(self, name: str, times: _Times, findings: Findings) -> np.ndarray | None:
        return None if np.isnan(times.days).all() else self._years(times, findings)

    def rows(self, name: str, times: _Times, findings: Findings) -> SourceTable:
        return (
            times.table if np.isnan(times.days).all() else _keyed(name, times, self._years(times, findings), findings)
        )

    def log(self, times: _Times, dead: np.ndarray, marking: _Times | None, findings: Findings) -> SourceTable:
        table, days, year = times.table, times.days, times.years(findings)
        known = np.isfinite(days)
        stated, apart = known & np.isfinite(year), np.zeros(len(table), bool)
        apart[stated] = np.abs(dates.calendar(days[stated])[0] - year[stated]) > 1
        fault = "the date is not in or next to {year:.0f}. Correct one of the two."
        hint = ' If that column numbers the sessions, leave it its own name and set occasions="its name".'
        table.flag(findings, apart, fault + hint * bool((year[apart] < 1000).any()), year=year)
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
                f"{table.source}: every sighting is in {live.index[0]:.0f}, which makes one occasion. For shorter "
                'ones, set occasions="month", "week" or "day", or name a column of sessions.'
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
                f"{deaths.source}: no live record has a date, so it is not known which deaths follow their year's "
                "survey and belong to the next. Give the dates of marking, or each death's `year` in place of its date."
            )
            return np.zeros(len(days), bool)
        spans = live.groupby(level=0).agg(["min", "max"])
        nearest = spans.index.get_indexer(year, method="nearest")
        first, last = spans.to_numpy()[nearest].T + (year - spans.index[nearest].to_numpy()) * dates.YEAR
        if (during := (days >= first) & (np.floor(days) <= last) & (last - first > _LONG_SURVEY)).any():
            self.findings.warn(
                f"{deaths.where(int(during.argmax()))}: this death falls within a survey of over {_LONG_SURVEY} days "
                f"({during.sum():,} do), and counts as before it unless the animal was seen in it. For shorter "
                'surveys, set occasions="month" or give a table of their dates.'
            )
        return np.floor(days) > last


class _Listed:
    """Occasions that a table lists, by their dates or labels."""

    def __init__(self, table: SourceTable, middle: np.ndarray | None, numbered: bool) -> None:
        frame, self.numbered = table.frame, numbered
        self.years = table.numbers("year", Findings(), parsing.year)
        self.labels = table.texts("label").str.lower().tolist() if "label" in table else []
        self.dated = "start" in table
        if self.dated:
            self.start, self.end = dates.from_iso(frame["start"]), dates.from_iso(frame["end"])
            self.middle = (self.start + self.end) / 2 if middle is None else middle

    def _holding(self, days: np.ndarray) -> np.ndarray:
        """The occasion within which each day lies, or NaN."""
        if not self.dated:
            return np.full(len(days), np.nan)
        place = np.maximum(np.searchsorted(self.start, days, "right") - 1, 0)
        return np.where((days >= self.start[0]) & (np.floor(days) <= self.end[place]), self.years[place], np.nan)

    def _of(self, times: _Times) -> np.ndarray:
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

    def _flag_strange(self, times: _Times, years: np.ndarray, findings: Findings) -> None:
        choices, labels = abridged(self.labels or map(parsing.text, self.years)), times.labels()
        fault = "{label} is not one of the occasions ({choices}). Give a date or an occasion's label."
        times.table.flag(findings, np.isinf(years), fault, label=labels, choices=[choices] * len(years))

    def animals(self, name: str, times: _Times, findings: Findings) -> np.ndarray | None:
        years, dated = self._of(times), np.isfinite(times.days)
        if name == "cohort":
            return self._cohorts(times, years, findings)
        self._flag_strange(times, years, findings)
        if name == "removed" and self.dated:
            years[dated] = self.years[0] + np.searchsorted(self.start, times.days[dated], "right") - 1
        fault = f"the date of `{name}` falls in no occasion. Correct it, or add or lengthen an occasion."
        times.table.flag(findings, dated & np.isnan(years), fault)
        return np.where(np.isinf(years), np.nan, years)

    def _cohorts(self, times: _Times, years: np.ndarray, findings: Findings) -> np.ndarray:
        """Before the first occasion, the numbers of occasions go back a year at a time."""
        days, written = times.days.copy(), times.years(Findings())
        if self.dated and (calendar := np.isinf(years) & np.isfinite(written) & (written > 1000)).any():
            first = dates.calendar(self.middle[:1])[0][0]
            days[calendar] = self.middle[0] + (written[calendar] - first) * dates.YEAR
            findings.warn(
                f"{times.table.source}: cohort holds years, so ages count from the date of the first occasion in each. "
                "For exact ages, give the date or occasion of birth."
            )
        earlier = np.isinf(years) & (written < self.years[0])
        years[earlier] = written[earlier]
        if self.dated and (open_ := np.isfinite(days) & ~np.isfinite(years)).any():
            before = np.minimum(np.round((days - self.middle[0]) / dates.YEAR), 0)
            within = np.round(np.interp(days, self.middle, self.years))
            if "marked" in times.table:
                within = np.fmin(within, self._of(_Times.of(times.table, "marked", Findings())))
            years[open_] = (within + before)[open_]
        self._flag_strange(times, years, findings)
        return np.where(np.isinf(years), np.nan, years)

    def rows(self, name: str, times: _Times, findings: Findings) -> SourceTable:
        table, years = times.table, self._of(times)
        if times.column is None and np.isnan(times.days).all():
            return table
        if times.column == "year" and np.isinf(years).any():
            written = times.years(Findings())
            if self.dated and name in ("covariates", "animal_years") and (written > 1000).all():
                row, occasion = np.nonzero(written[:, None] == dates.calendar(self.middle)[0])
                findings.note(f"{table.source}: each year's values hold for all the occasions in that calendar year.")
                return table.take(row).holding(table.take(row).frame.assign(year=self.years[occasion]))
            if (np.abs(written - self.years[0]) < 1000).all():
                return table  # numbers, some of them before or after the study
        self._flag_strange(times, years, findings)
        return _keyed(name, times, years, findings)

    def log(self, times: _Times, dead: np.ndarray, marking: _Times | None, findings: Findings) -> SourceTable:
        table, days, year = times.table, times.days, self._of(times)
        self._flag_strange(times, year, findings)
        frame = table.frame.drop(columns=[times.column] if times.column else [])
        if self.dated and (timed := dead & np.isfinite(days)).any():
            place = np.searchsorted(np.floor(self.middle), np.floor(days))
            year[timed] = self.years[np.minimum(place, len(self.years) - 1)][timed]
            frame[AFTER_SURVEY] = timed & (place == len(self.years))
        blank = np.isnan(year) & (np.isnan(days) | (not self.dated))
        table.flag(findings, blank, "the occasion is not known. Give the row a date within one, or its label.")
        if (outside := np.isnan(year) & np.isfinite(days) & ~blank).any():
            findings.warn(
                f"{table.where(int(outside.argmax()))}: the date falls in no occasion, so the row was left out "
                f"({outside.sum():,} such rows). To keep it, add or lengthen an occasion."
            )
        frame = frame.assign(year=year, **({"date": days} if "date" in table else {}))
        return table.holding(frame).take(np.isfinite(year) & ~np.isinf(days))


def _with_surveys(tables: dict[str, SourceTable], by: str, findings: Findings) -> dict[str, SourceTable]:
    """Number the different days, or values of a column, within each occasion."""
    log = tables["sightings"]
    column = _column_named(log, "date" if by == "day" and "date" in log else by)
    if column is None or "year" not in log:
        raise StudyError(
            f"{log.source}: surveys={by!r} needs occasions and a column {'date' if by == 'day' else by!r}, and there "
            f"are only {abridged(log.frame.columns)}."
        )
    findings.used.add("surveys")
    live, year = ~_is_dead(log), log.numbers("year", findings, parsing.year)
    values = pd.Series(np.floor(log.frame["date"])) if column == "date" else log.inferred(column, findings)
    if values.dtype.kind not in "if":  # names, such as night9 and night10
        timed = "date" in log and not log.frame["date"].isna().any()
        order = log.frame["date"] if timed else values.map(lambda name: parsing.numbered(name)[1], na_action="ignore")
        values = order.astype(float).groupby([year, values]).transform("min")
    log.flag(findings, live & values.isna(), "the survey is not known. Give each sighting its date or survey number.")
    findings.stop_if_any()
    survey = values.where(live).groupby(year).rank(method="dense") - 1
    frame = log.frame.drop(columns=[] if column == "date" else [column]).assign(**{SURVEY: survey})
    span = range(int(year.min()), int(year.max()) + 1)
    listed = tables["occasions"].numbers("year", findings, parsing.year) if "occasions" in tables else span
    counts = (survey.groupby(year).max() + 1).reindex(listed).fillna(0).to_numpy(int)
    return {"sightings": log.holding(frame), "occasions": occasions.with_columns(tables, span, surveys=counts)}


def _without_resighting(tables: dict[str, SourceTable], findings: Findings) -> dict[str, SourceTable]:
    """Effort 0 for the occasions that only the dates of marking made, unless `effort` has them."""
    log, listed = tables["sightings"], tables["occasions"].frame.iloc[1:]
    given = tables.get("effort")
    if given is not None and "year" not in given:
        return {}
    stated = np.zeros(0) if given is None else given.numbers("year", Findings(), parsing.year)
    idle = listed[~listed["year"].isin([*log.frame["year"][~_is_dead(log)].unique(), *stated])]
    if idle.empty:
        return {}
    findings.note(
        f"Animals were marked but none was seen again in {abridged(idle['label'])}, so nobody is taken to have looked "
        "then. If somebody did, give it a row in `effort`, by date."
    )
    added = idle[["year"]].assign(effort=0.0)
    if given is None:
        return {"effort": SourceTable.of(added, "effort")}
    rows = np.r_[given.rows, np.zeros(len(added), int)]
    return {"effort": replace(given, frame=pd.concat([given.frame, added], ignore_index=True), rows=rows)}
