"""Placing each dated or labelled record of a study on its occasion."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import abridged
from pyro_sealion.study import parsing
from pyro_sealion.study.cleaning import occasions
from pyro_sealion.study.cleaning.animal_columns import RECORDS, carried_times
from pyro_sealion.study.cleaning.timing.births import with_true_birth_times
from pyro_sealion.study.cleaning.timing.calendars import Listed, Seasons, added_up
from pyro_sealion.study.cleaning.timing.times import (
    Times,
    animal_times,
    column_named,
    log_times,
    row_times,
    with_dates,
    with_dates_in_years,
)
from pyro_sealion.study.errors import Findings, StudyError
from pyro_sealion.study.known_tables import BIRTH_TIME
from pyro_sealion.study.options import Options
from pyro_sealion.study.table import SourceTable, distinct

SURVEY = "survey of the session"  # a passing column of the log: counted from 0


def placed(
    tables: dict[str, SourceTable], options: Options, findings: Findings
) -> tuple[dict[str, SourceTable], dict[str, list[str]]]:
    """The tables with an occasion in place of each date or label. A log keeps its dates, as days since 1970.

    With them come the columns, such as `marked`, that each table of records carries for the table of animals.
    """
    tables, unit = dict(tables), options.occasions if options.occasions != "year" else None
    numbered = "occasions" in tables and column_named(tables["occasions"], "year") is not None
    if "occasions" in tables and not tables["occasions"].clean:
        tables["occasions"] = occasions.completed(tables["occasions"], findings)
    raw = {name: table for name, table in tables.items() if not table.clean and len(table)}
    by_occasion = [
        name for name, table in raw.items() if table.schema(name).by_occasion and name not in ("sightings", "occasions")
    ]
    if unit in occasions.CALENDAR_UNITS:
        raw |= {name: with_dates(raw[name], unit) for name in ("sightings", "animals", *by_occasion) if name in raw}
    elif findings.first_reading:
        kept = [each for each in (unit, options.surveys, *(options.combine or ())) if isinstance(each, str)]
        raw |= {name: with_dates_in_years(raw[name], kept) for name in ("sightings", "effort") if name in raw}
    log = log_times(raw["sightings"], unit, tables, findings) if "sightings" in raw else None
    dead = np.zeros(0, bool) if log is None else is_dead(log.table)
    animals = animal_times(raw["animals"], log, unit, findings) if "animals" in raw else {}
    by_date = bool(unit or options.season_start or ("occasions" in tables and "start" in tables["occasions"]))
    others = {name: row_times(raw[name], unit, findings, by_date and name == "effort") for name in by_occasion}
    labels = _labels(tables.get("occasions"), log)
    in_years = not (unit or ("occasions" in tables and "start" in tables["occasions"]))
    carried = {
        name: {
            column: Times.of(raw[name], column, findings)
            for column in carried_times(raw[name], labels, in_years, findings)
        }
        for name in RECORDS
        if name in raw
    }
    markings = [times["marked"] for times in (animals, *carried.values()) if "marked" in times]
    surveyed = np.concatenate([log.days[~dead] if log else np.zeros(0), *(times.days for times in markings)])
    surveyed = surveyed[np.isfinite(surveyed)]

    middle, named = None, "occasions" in tables and ("label" in tables["occasions"] or "start" in tables["occasions"])
    if unit and log and not named:
        if unit not in occasions.CALENDAR_UNITS or log.column == unit:
            tables["occasions"], middle = occasions.of_sessions(
                log.labels()[~dead],
                np.where(np.isfinite(log.days), log.days, np.nan)[~dead],
                log.table.source,
                findings,
                unit,
            )
            _check_order(log, tables["occasions"])
        elif len(surveyed):
            idle = _effort_days(others.get("effort"))
            tables["occasions"], middle = occasions.of_calendar(unit, np.r_[surveyed, idle], log.table.source)
    if named or middle is not None:
        findings.used.add("occasions")
        place: Listed | Seasons = Listed(tables["occasions"], middle, numbered)
    elif not raw:
        return tables, {}
    else:
        unstated = (
            surveyed if log is None or options.season_start else np.setdiff1d(surveyed, log.days[log.cells.notna()])
        )
        place = Seasons(log.table if log else next(iter(raw.values())), unstated, findings)

    first_seen = _first_occasions(place, log, dead)
    columns = {name: _placed_animals(raw[name], times, place, first_seen, findings) for name, times in carried.items()}
    if log:
        log.table = _with(log.table, columns["sightings"])
    if "animal_years" in others:
        yearly = others["animal_years"]
        yearly.table = _with(yearly.table, columns["animal_years"])
    if log and (isinstance(place, Listed) or "date" in log.table):
        tables["sightings"] = place.log(log, dead, next(iter(markings), None), findings)
    elif log:
        tables["sightings"] = log.table
    if "animals" in raw:
        table = raw["animals"]
        if isinstance(place, Listed) and place.dated:
            table = with_true_birth_times(table, place.timeline, numbered, findings)
        known = _placed_animals(table, animals, place, first_seen, findings)
        if isinstance(place, Listed) and BIRTH_TIME in known and len(markings) == ("marked" in animals):
            # An animal that was born between occasions, or before them, was not marked at birth.
            later = ~place.is_at_an_occasion(animals["cohort"]) & np.isfinite(known[BIRTH_TIME])
            seen = np.where(later, _of_each(table, first_seen), np.nan)
            known["marked"] = pd.Series(known.get("marked", seen)).fillna(pd.Series(seen)).to_numpy()
        tables["animals"] = _with(table, known)
    for name, times in others.items():
        tables[name] = place.rows(name, times, findings)
    if isinstance(place, Listed) and "covariates" in others:
        unsurveyed = place.unsurveyed(others["covariates"])
        tables |= {} if unsurveyed is None else {"unsurveyed_years": unsurveyed}
    if "effort" in others and _has_days(tables["effort"], others["effort"]):
        tables["effort"] = added_up(tables["effort"], findings)
    if isinstance(options.surveys, str) and log:
        tables |= _with_surveys(tables, options.surveys, findings)
    if middle is not None and log and unit in occasions.CALENDAR_UNITS:
        tables |= _without_resighting(tables, findings)
    return tables, {name: list({**carried[name], **columns[name]}) for name in carried}


def _labels(listed: SourceTable | None, log: Times | None) -> list[str]:
    """What the user may call the occasions, in lower case."""
    labels = listed.texts("label") if listed is not None and "label" in listed else None
    if labels is None and log and log.column not in (None, "year"):
        labels = log.labels()
    return [] if labels is None else labels.dropna().drop_duplicates().str.lower().tolist()


def _first_occasions(place: Listed | Seasons, log: Times | None, dead: np.ndarray) -> pd.Series:
    """Each animal's first live record among dated occasions, by its id in lower case."""
    if not (isinstance(place, Listed) and place.dated and log and "id" in log.table):
        return pd.Series(dtype=float)
    years = pd.Series(place.of(log))
    return years.where(np.isfinite(years) & ~dead).groupby(log.table.texts("id").str.lower()).min()


def _of_each(table: SourceTable, by_id: pd.Series) -> np.ndarray:
    ids = table.texts("id").str.lower() if "id" in table else [None] * len(table)
    return by_id.reindex(ids).to_numpy(float)


def _placed_animals(
    table: SourceTable, times: dict[str, Times], place: Listed | Seasons, first_seen: pd.Series, findings: Findings
) -> dict[str, np.ndarray]:
    if isinstance(place, Seasons) or "cohort" not in times:
        return place.animals(times, findings)
    columns = place.animals({name: each for name, each in times.items() if name != "cohort"}, findings)
    marked = np.fmin(columns.get("marked", np.nan), _of_each(table, first_seen))
    return columns | place.births(times["cohort"], marked, findings)


def _with(table: SourceTable, columns: dict[str, np.ndarray]) -> SourceTable:
    return table.holding(table.frame.assign(**columns)) if columns else table


def _has_days(effort: SourceTable, times: Times) -> bool:
    """Whether effort that its years or labels placed has a row for each date, and several in some occasion."""
    dated = times.column is not None and column_named(effort, "date") is not None
    return dated and "year" in effort and bool(effort.texts("year").duplicated().any())


def is_dead(log: SourceTable) -> np.ndarray:
    if "status" not in log:
        return np.zeros(len(log), bool)
    codes, statuses = distinct(log.frame["status"])
    return np.array([parsing.normalise_label(status) == "dead" for status in statuses])[codes]


def _check_order(log: Times, listed: SourceTable) -> None:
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
            + advice('For surveys within each year, <set surveys="{}"> in place of <occasions=>.', log.column)
        )


def _effort_days(effort: Times | None) -> np.ndarray:
    """The days on which somebody looked, perhaps without seeing anything."""
    if effort is None or "effort" not in effort.table:
        return np.zeros(0)
    return effort.days[np.isfinite(effort.days) & (effort.table.numbers("effort", Findings()) != 0)]


def _with_surveys(tables: dict[str, SourceTable], by: str, findings: Findings) -> dict[str, SourceTable]:
    """Number the different days, or values of a column, within each occasion."""
    log = tables["sightings"]
    column = column_named(log, "date" if by == "day" and "date" in log else by)
    if column is None or "year" not in log:
        needed = "date" if by == "day" else by
        problem = advice("{}: <surveys={!r}> needs occasions and a column {!r}", log.source, by, needed)
        raise StudyError(problem + f", and there are only {abridged(log.frame.columns)}.")
    findings.used.add("surveys")
    live, year = ~is_dead(log), log.numbers("year", findings, parsing.year)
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
    idle = listed[~listed["year"].isin([*log.frame["year"][~is_dead(log)].unique(), *stated])]
    if idle.empty:
        return {}
    findings.note(
        "zero_effort",
        f"Animals were marked but none was seen again in {abridged(idle['label'])}, so nobody is taken to have looked "
        "then.",
        "If somebody did, give it a row in `effort`, by date.",
        ["effort"],
    )
    added = idle[["year"]].assign(effort=0.0)
    if given is None:
        return {"effort": SourceTable.of(added, "effort")}
    rows = np.r_[given.rows, np.zeros(len(added), int)]
    return {"effort": replace(given, frame=pd.concat([given.frame, added], ignore_index=True), rows=rows)}
